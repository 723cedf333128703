"""The data of a study: files, tables of databases, and frames from generators."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sccsformula.data.io.parquet import folder_parts, parts_digest
from sccsformula.data.table import ReadOptions, Table, load_table
from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.printer import argument_text
from sccsformula.passwords import without_password
from sccsformula.report.provenance import InputRecord
from sccsformula.study.arguments import Signature, value_of
from sccsformula.study.step import located, together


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

    paths = folder_parts(folder)
    rows = sum(parquet.read_metadata(path).num_rows for path in paths)
    return rows, parts_digest([path.relative_to(folder) for path in paths], paths)


@dataclass(frozen=True, eq=False)
class NamedInput:
    """A table as the study names it. Nothing is read until `opened` is asked for."""

    name: str
    # A file's name, or a call of a generator or on a database, with the lets written out.
    source: ir.Text | ir.Call
    reading: Mapping[str, Any]
    read: Callable[[], Input] = field(repr=False)
    # Whether it may come with extra tables, whose names are known only once it is read.
    brings_tables: bool = False
    # Whether it draws the cases from a database, which is a result of its own.
    selects_cases: bool = False
    # The database that it is read from, and the other arguments of that call.
    database: str | None = None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    # In a dummy run, what gives invented data in its place.
    stand_in: Callable[[NamedInput], Input] | None = field(default=None, repr=False)

    @functools.cached_property
    def opened(self) -> Input:
        with located(self.source):
            return self.stand_in(self) if self.stand_in else self.read()


def relative_path(text: ir.Text) -> Path:
    """A file's name as any system writes it."""
    if not text.value.strip() or not text.value.isprintable():
        raise FormulaError("This is not the name of a file.", text.span, code="invalid-file-name")
    return Path(text.value.replace("\\", "/"))


def local_path(source: ir.Text, folder: Path) -> Path:
    if re.match(r"\w\w+://|[/\\]{2}", source.value):
        message = "A study reads local files only. Copy this one beside it."
        raise FormulaError(message, source.span, code="invalid-file-name")
    path = folder / os.path.expanduser(relative_path(source))
    # Joined to the folder, the address of a database would be quoted as any other path.
    if without_password(source.value) != source.value and not os.path.exists(path):
        message = "There is no such file. If this is the address of a database, give it with --database."
        raise FormulaError(message, source.span, code="invalid-file-name")
    return path


def refuse_device(path: Path, source: ir.Text) -> None:
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):
        raise FormulaError("This is a device or a pipe, not a file.", source.span, code="unreadable-file")


def _reading_options(options: Sequence[ir.Keyword]) -> dict[str, Any]:
    def checked(option: ir.Keyword) -> tuple[str, Any]:
        value = value_of(option.value)
        with located(option):
            ReadOptions.of({option.name: value})
        return option.name, value

    return dict(together(*(functools.partial(checked, option) for option in options)))


def file_input(
    name: str, source: ir.Text, options: Sequence[ir.Keyword], folder: Path, on_cluster: bool
) -> NamedInput:
    """`on_cluster`, a folder of Parquet files is left for the workers to read."""
    reading, path = together(lambda: _reading_options(options), lambda: local_path(source, folder))

    def read() -> Input:
        refuse_device(path, source)
        if on_cluster and path.is_dir():
            from sccsformula.cluster.spread import spread

            return Input(source.value, load_table(spread(path, reading), name), path, is_spread=True)
        return Input(source.value, load_table(path, name, ReadOptions.of(reading)), path)

    return NamedInput(name, source, reading, read)


def frame_input(name: str, source: ir.Text, options: Sequence[ir.Keyword], frame: Any) -> NamedInput:
    reading = _reading_options(options)
    return NamedInput(
        name, source, reading, lambda: Input(source.value, load_table(frame, name, ReadOptions.of(reading)))
    )


def database_input(
    name: str, call: ir.Call, options: Sequence[ir.Keyword], connection: Callable[[], Any]
) -> NamedInput:
    """`read_table(database, name)` or `read_omop(database, ...)`."""
    from sccsformula.data.io.databases import Database
    from sccsformula.omop.reading import criteria_of, read_omop

    label, is_omop = argument_text(call), call.name == "read_omop"
    if options and is_omop:
        message = "read_omop() takes its options inside its brackets."
        raise FormulaError(message, options[0].span, code="misplaced-option")
    reading = _reading_options(options)
    signature = Signature.of(f"{call.name}()", read_omop if is_omop else Database.table, skip=1)
    arguments = signature.values(call.arguments[1:], call)

    def read() -> Input:
        if not is_omop:
            return Input(label, load_table(connection().table(**arguments), name, ReadOptions.of(reading)))
        found = read_omop(connection(), **arguments)
        tables = {key: load_table(table, key) for key, table in found.tables.items()}
        return Input(label, load_table(found.data, name), tables=tables, selection=found)

    if is_omop:
        with located(call):
            criteria_of(arguments)
    return NamedInput(name, call, reading, read, is_omop, is_omop, str(call.arguments[0]), arguments)


def generator_arguments(call: ir.Call, without: tuple[str, ...] = ()) -> dict[str, Any]:
    from sccsformula.simulate import GENERATORS

    if call.name not in GENERATORS:
        hint = near_miss(call.name, GENERATORS, "`{}(`") or f" There are {', '.join(GENERATORS)}."
        raise FormulaError(f"There is no generator `{call.name}`.{hint}", call.span, code="unknown-generator")
    return Signature.of(f"{call.name}()", GENERATORS[call.name], without=without).values(call.arguments, call)


def generated_input(name: str, call: ir.Call, seed: int) -> NamedInput:
    from sccsformula.simulate import GENERATORS, Simulated

    given = generator_arguments(call)
    seeding = () if "seed" in given else (ir.Keyword("seed", ir.Number(seed)),)
    label = argument_text(replace(call, arguments=(*call.arguments, *seeding)))

    def read() -> Input:
        made = GENERATORS[call.name](**{"seed": seed} | given)
        frame, tables = (made.data, made.tables) if isinstance(made, Simulated) else (made, {})
        extra = {key: load_table(table, key) for key, table in tables.items()}
        return Input(label, load_table(frame, name), None, extra, is_simulated=True)

    return NamedInput(name, call, {}, read, brings_tables=True)
