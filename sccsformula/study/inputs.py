"""The data of a study: files, tables of databases, and frames from generators."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sccsformula.data.io.parquet import folder_parts
from sccsformula.data.table import ReadOptions, Table, load_table
from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.printer import argument_text
from sccsformula.report.provenance import InputRecord
from sccsformula.study.arguments import Signature, value_of
from sccsformula.study.step import located


@dataclass(frozen=True, eq=False)
class Input:
    """`label` is the source as the study wrote it. A generator has no `path`, and may bring `tables`."""

    label: str
    table: Table
    path: Path | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)
    is_spread: bool = False
    is_simulated: bool = False
    # How the cases were drawn from a database.
    selection: Any = None

    def sources(self, models: tuple[str, ...]) -> list[InputRecord]:
        """What the report says of these data, which `models` are fitted to."""
        if self.is_spread and self.path is not None:
            return [InputRecord(self.table.name, self.label, False, *_rows_and_digest(self.path), models)]
        return [
            InputRecord(table.name, self.label, self.is_simulated, len(table), table.digest, users)
            for table, users in ((self.table, models), *((extra, ()) for extra in self.tables.values()))
        ]


def _rows_and_digest(folder: Path) -> tuple[int, str]:
    """As if the folder had been read here, but without holding it."""
    from pyarrow import parquet

    rows, digest = 0, hashlib.sha256()
    for path in folder_parts(folder):
        rows += parquet.read_metadata(path).num_rows
        with path.open("rb") as file:
            own = hashlib.file_digest(file, "sha256").digest()
        digest.update(os.fsencode(path.relative_to(folder).as_posix()) + own)
    return rows, digest.hexdigest()


def relative_path(text: ir.Text) -> Path:
    """A file's name as any system writes it."""
    if not text.value.strip() or not text.value.isprintable():
        raise FormulaError("This is not the name of a file.", text.span)
    return Path(text.value.replace("\\", "/"))


def local_path(source: ir.Text, folder: Path) -> Path:
    if re.match(r"\w\w+://|[/\\]{2}", source.value):
        raise FormulaError("A study reads local files only. Copy this one beside it.", source.span)
    path = folder / os.path.expanduser(relative_path(source))
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):
        raise FormulaError("This is a device or a pipe, not a file.", source.span)
    return path


def reading_options(options: Sequence[ir.Keyword]) -> dict[str, Any]:
    reading = {}
    for option in options:
        reading[option.name] = value_of(option.value)
        with located(option):
            ReadOptions.of(reading)
    return reading


def read_file(
    name: str, source: ir.Text, options: tuple[ir.Keyword, ...], folder: Path, on_cluster: bool
) -> Input:
    """`on_cluster`, a folder of Parquet files is left for the workers to read."""
    reading = reading_options(options)
    path = local_path(source, folder)
    with located(source):
        if on_cluster and path.is_dir():
            from sccsformula.cluster.spread import spread

            return Input(source.value, load_table(spread(path, reading), name), path, is_spread=True)
        return Input(source.value, load_table(path, name, ReadOptions.of(reading)), path)


def read_database(
    name: str, call: ir.Call, options: Sequence[ir.Keyword], databases: Mapping[str, Any]
) -> Input:
    """`read_table(database, name)` or `read_omop(database, ...)`."""
    from sccsformula.omop.reading import read_omop

    first, *rest = call.arguments or [call]
    if not isinstance(first, ir.Name) or first.name not in databases:
        hint = near_miss(str(first), databases) or " Name it above this line: database cdm"
        raise FormulaError(f"{call.name}() starts with the name of a database.{hint}", first.span)
    database, label = databases[first.name], argument_text(call)
    function = read_omop if call.name == "read_omop" else type(database).table
    if options and call.name == "read_omop":
        raise FormulaError("read_omop() takes its options inside its brackets.", options[0].span)
    reading = ReadOptions.of(reading_options(options))
    arguments = Signature.of(f"{call.name}()", function, skip=1).values(rest, call)
    with located(call):
        found = function(database, **arguments)
        if call.name == "read_table":
            return Input(label, load_table(found, name, reading))
        tables = {key: load_table(table, key) for key, table in found.tables.items()}
        return Input(label, load_table(found.data, name), tables=tables, selection=found)


def generator_arguments(call: ir.Call, without: tuple[str, ...] = ()) -> dict[str, Any]:
    from sccsformula.simulate import GENERATORS

    if call.name not in GENERATORS:
        hint = near_miss(call.name, GENERATORS, "`{}(`") or f" There are {', '.join(GENERATORS)}."
        raise FormulaError(f"There is no generator `{call.name}`.{hint}", call.span)
    return Signature.of(f"{call.name}()", GENERATORS[call.name], without=without).values(call.arguments, call)


def generate(name: str, call: ir.Call, seed: int) -> Input:
    from sccsformula.simulate import GENERATORS, Simulated

    arguments = {"seed": seed} | generator_arguments(call)
    with located(call):
        made = GENERATORS[call.name](**arguments)
    frame, tables = (made.data, made.tables) if isinstance(made, Simulated) else (made, {})
    extra = {key: load_table(table, key) for key, table in tables.items()}
    if not any(isinstance(node, ir.Keyword) and node.name == "seed" for node in call.arguments):
        call = replace(call, arguments=(*call.arguments, ir.Keyword("seed", ir.Number(seed))))
    return Input(argument_text(call), load_table(frame, name), None, extra, is_simulated=True)
