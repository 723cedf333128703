"""Tables of estimates that come from elsewhere, which calibration and pooling start from."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.clock import Clock
from sccsformula.data.conditions import read_condition, truth_of
from sccsformula.data.sources import Sources
from sccsformula.data.table import label_text, load_table
from sccsformula.errors import DataError, UsageError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.parser import parse_argument
from sccsformula.messages import Count, Message, Safe, followed_by, following
from sccsformula.results.base import Result

# A fit that does not converge often stops at a log ratio near -18 or 18, and reports it as an estimate.
MOST_RATIO = 100


def estimate_table(source: Any, what: str) -> pd.DataFrame:
    """A copy whose `estimate` and `std_error` are floats. `what` starts the messages."""
    if isinstance(source, Result):
        source = source.table
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".csv"):
        source = _with_codes_as_written(source)
    elif not isinstance(source, pd.DataFrame):
        source = load_table(source).frame
    table = source.copy()
    for name in ("estimate", "std_error"):
        if name not in table:
            raise DataError(
                Message(
                    "no-column",
                    "{what} has no column '{column}'. It needs `estimate` and `std_error`, on the log scale, "
                    "and has {held}.",
                    what=Safe(what),
                    column=Safe(name),
                    held=Safe(", ".join(map(str, table.columns[:30]))),
                )
            )
        try:
            table[name] = table[name].astype(object).where(table[name].notna(), np.nan).astype(float)
        except (TypeError, ValueError):
            raise DataError(
                Message(
                    "invalid-estimates",
                    "{what} has something other than numbers in column '{column}'.",
                    what=Safe(what),
                    column=Safe(name),
                )
            ) from None
    if faulty := int((table["std_error"] < 0).sum()):
        raise DataError(
            Message(
                "invalid-estimates",
                "{what} has a `std_error` below zero in {rows}.",
                what=Safe(what),
                rows=Count(faulty, "row"),
            )
        )
    return table


def is_extreme(log_ratio: Array) -> Array:
    return np.isfinite(log_ratio) & (np.abs(log_ratio) > np.log(MOST_RATIO))


def _with_codes_as_written(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The columns before a screen's `term` are labels, so that 250.10 is not the code 250.1."""
    try:
        with open(os.path.expanduser(path), encoding="utf-8-sig", newline="") as file:
            written = pd.read_csv(file, dtype=object, keep_default_na=False)
    except (OSError, ValueError):
        written = pd.DataFrame()
    if "term" not in written:
        return load_table(path).frame
    # A site whose combinations were all withheld sends only the header.
    if written.empty:
        return written
    table = load_table(path).frame
    for name in written.columns[: list(written).index("term")]:
        if name in table and table[name].dtype.kind == "f" and len(table) == len(written):
            texts = zip(written[name], table[name], strict=True)
            if any(text not in ("", str(number), label_text(number)) for text, number in texts):
                table[name] = written[name]
    return table


def rows_meeting(table: pd.DataFrame, condition: str | ir.Node) -> Array:
    """Where a condition in the language of `where()` is true."""
    node = parse_argument(condition) if isinstance(condition, str) else condition
    arguments = Arguments(ir.Call("where", (node,), span=node.span), continuous=True)
    column = read_condition(arguments)
    if column.table is not None:
        raise UsageError(f"The table of estimates has its columns under bare names: drop {column.table}$.")
    rows = load_table(table.reset_index(drop=True))
    sources = Sources(rows, {}, Column(""), Clock(continuous=True))
    sources.require(arguments.columns)
    try:
        return truth_of(sources, column, str(column)) == 1
    except DataError as error:
        if error.messages[0].code != "condition-never-met":
            raise
        unmet = Message("condition-never-met", "No row meets {condition}.", condition=Safe(str(column)))
        raise DataError(followed_by(unmet, *following(error.messages[0]))) from None
