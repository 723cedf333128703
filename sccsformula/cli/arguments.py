"""The options of each command, and its help. Nothing heavy is imported."""

from __future__ import annotations

import argparse
import itertools
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from sccsformula.errors import UsageError
from sccsformula.version import __version__

_FIT = """\
  sccsformula fit "event ~ age(6) + expo(0:14, 15:28) + diag(delta=42) | case(id)" cases.csv
  sccsformula fit "itp ~ age(6) + expo(mmr, 0:42) | case(child) + obs(sta, end)" itp.xlsx --json
  sccsformula fit 'event ~ env(air$pm10, time=day) | case(id) + strata(month)' \\
      cases.csv --table air=pm10.csv --dates dmy
"""
_RUN = """\
  sccsformula run study.sccs
  sccsformula run study.sccs --out results
  sccsformula run study.sccs --dummy --set w=42 --out rehearsal
  sccsformula run simulation.sccs --workers 8 --json
  sccsformula run site.sccs --database cdm=site.duckdb --min-count 5 --out export
"""
_VALIDATE = """\
  sccsformula validate study.sccs
  sccsformula validate site.sccs --data --database cdm=site.duckdb
"""
_DUMMY = """\
  sccsformula dummy study.sccs --out invented
"""
_EXPLAIN = """\
  sccsformula explain "event ~ age(6) + expo(0:14) | case(id)"
  sccsformula explain "event ~ age(6) + expo(0:14) | case(id)" cases.csv
"""
_ROWS = """\
  sccsformula rows "event ~ age(6) + expo(0:14, 15:28) | case(id)" cases.csv --out rows.dta
  sccsformula rows "event ~ age(6) + expo(0:14) | cohort(id)" cohort.xlsx --dates dmy --out rows.parquet
"""
_FMT = """\
  sccsformula fmt study.sccs
  sccsformula fmt --write study.sccs other.sccs
"""
_FORMULAS = """
A formula is `response ~ terms | design`. Put it in quotes: single ones if it holds a $ or a backtick.
Without obs() and without a column in expo(), it reads the columns start, end and expo.
"""
READING = {
    "dates": ("ORDER", "dmy, mdy, ymd, excel, excel1904, or none if no number is a date"),
    "decimal": ("MARK", "point or comma"),
    "separator": ("MARK", "one character, or comma, semicolon, tab, pipe or space"),
    "encoding": ("NAME", "such as utf-8 or cp1252"),
    "sheet": ("NAME", "the table to take from a workbook, R or SAS file, or archive, by name or number"),
    "header": ("LINE", "the line that holds the column names, from 1"),
    "missing": (
        "MARKS",
        "what stands for a missing value, with commas between several; or expo=0 for one column",
    ),
    "first_year": ("YEAR", "the earliest year that a two-digit year can mean"),
}


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, examples: str = "", **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(
            epilog=f"examples:\n{examples}", formatter_class=layout, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        # A misplaced argument may be the address of a database, with its password.
        message = re.sub(r"(\w://)\S+", r"\1...", message)
        raise UsageError(
            f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.", code="invalid-command"
        )


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = _build_parser()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        advice = (
            "" if unknown[0].startswith("--") else ". A formula, or a file's name with spaces, goes in quotes"
        )
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
    return arguments


def asks_for_json(argv: Sequence[str]) -> bool:
    """It must be known of a command line that cannot be parsed, too."""
    options = itertools.takewhile(lambda word: word != "--", argv)
    return any(word.partition("=")[0] == "--json" for word in options)


def _build_parser() -> argparse.ArgumentParser:
    examples = "".join(text.splitlines(keepends=True)[0] for text in (_FIT, _RUN, _EXPLAIN, _ROWS, _FMT))
    parser = _CommandParser(
        examples + _FORMULAS,
        prog="sccsformula",
        description="Self-controlled and recurrent-event studies from one formula.",
    )
    parser.add_argument("--version", action="version", version=f"sccsformula {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    for name, purpose, examples, add_arguments in (
        ("fit", "fit one formula to a data file", _FIT + _FORMULAS, _fit),
        ("run", "run a .sccs study file", _RUN, _run),
        ("validate", "find every fault of a study, and list the data that it needs", _VALIDATE, _validate),
        ("dummy", "write invented tables that a study runs on", _DUMMY, _dummy),
        ("explain", "say in words what a formula would fit", _EXPLAIN + _FORMULAS, _explain),
        ("rows", "write the split person-time, for other software to fit", _ROWS + _FORMULAS, _rows),
        ("fmt", "lay out study files, keeping their comments", _FMT, _fmt),
        ("lsp", "serve an editor of study files, on standard input and output", "  sccsformula lsp\n", _lsp),
    ):
        description = f"{purpose.capitalize()}."
        add_arguments(commands.add_parser(name, help=purpose, description=description, examples=examples))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    _formula_and_data(parser, None)
    add = parser.add_argument
    add("--solver", default="auto", metavar="S", help="auto (the default), glum or native")
    add(
        "--vcov",
        metavar="KIND",
        help="model, robust, jackknife, quasi, or paper with frailty() (default: the design's)",
    )
    add("--seed", type=int, default=1, metavar="N", help="fixes all sampling (default 1)")
    add("--level", type=float, default=0.95, help="of the intervals in the table (default 0.95)")
    add("--json", action="store_true", help="print the fit as JSON, on the log scale")
    add("--profile", action="append", default=[], metavar="TERM", help="add its profile to the JSON, to pool")
    _min_count(parser)
    _placement(parser)


def _run(parser: argparse.ArgumentParser) -> None:
    _study(parser)
    parser.add_argument(
        "--dummy", action="store_true", help="run on invented data, and read none of the study's"
    )
    parser.add_argument("--out", metavar="DIR", help="write the report, CSV and JSON here, and nowhere else")
    parser.add_argument("--json", action="store_true", help="print all results as JSON")
    _database(parser)
    _min_count(parser)
    _placement(parser)


def _validate(parser: argparse.ArgumentParser) -> None:
    _study(parser)
    add = parser.add_argument
    add("--data", action="store_true", help="check the data too, and fit nothing")
    add("--json", action="store_true", help="print the faults and the data request as JSON")
    _database(parser)
    add(
        "--min-count",
        type=_count,
        metavar="N",
        help="with --data, keep small counts and cells out of messages",
    )


def _dummy(parser: argparse.ArgumentParser) -> None:
    _study(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="write here, and overwrite nothing")
    parser.add_argument("--json", action="store_true", help="print what was written as JSON")


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY.sccs")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="replace the value of a let"
    )


def _database(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--database",
        action="append",
        default=[],
        metavar="NAME=PLACE",
        help="where a database that the study names is: a folder, a file or a URL",
    )


def _explain(parser: argparse.ArgumentParser) -> None:
    _formula_and_data(parser, "?")
    parser.add_argument("--json", action="store_true", help="print the model and its words as JSON")


def _rows(parser: argparse.ArgumentParser) -> None:
    _formula_and_data(parser, None)
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="the file to write: .csv, .parquet or .dta")
    add("--overwrite", action="store_true", help="replace that file if it exists")
    add("--seed", type=int, default=1, metavar="N", help="as for fit (default 1)")
    add("--json", action="store_true", help="print what was written as JSON")


def _fmt(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("studies", metavar="STUDY.sccs", nargs="+")
    parser.add_argument("--json", action="store_true", help="print each file's name and new text as JSON")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="change the files, and print nothing")
    mode.add_argument(
        "--check",
        action="store_true",
        help="change nothing; exit with 1 if a file would change, or 2 if it has a fault",
    )


def _lsp(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--stdio", action="store_true", help="changes nothing; some editors add it")


def _formula_and_data(parser: argparse.ArgumentParser, how_many: Any) -> None:
    add = parser.add_argument
    add("formula", metavar="FORMULA", help="response ~ terms | design")
    add("data", metavar="DATA", nargs=how_many, help="CSV, TSV, Parquet, Excel, Stata, SAS, SPSS or R data")
    add("--table", action="append", default=[], metavar="NAME=FILE", help="a table that NAME$column reads")
    reading = parser.add_argument_group("reading files, where they leave a doubt")
    for name, (value, purpose) in READING.items():
        reading.add_argument(f"--{name.replace('_', '-')}", metavar=value, help=purpose)
    add("--check-all", action="store_true", help="check the rows of people without an event too")


def _min_count(parser: argparse.ArgumentParser) -> None:
    purpose = "withhold counts below N, and whatever could reveal them, from every output"
    parser.add_argument("--min-count", type=_count, metavar="N", help=purpose)
    purpose = "show the other counts, and person-time, as multiples of N; implies --min-count N"
    parser.add_argument("--round-counts", type=_count, metavar="N", help=purpose)


def _placement(parser: argparse.ArgumentParser) -> None:
    where = parser.add_argument_group("where the work is done").add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=_count, metavar="N", help="cores to use (default: all, on long work)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="the scheduler of a running Dask cluster")


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text[:9]) <= 4096:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 4096, not {text!r}")
    return int(text)
