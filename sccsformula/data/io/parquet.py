"""Parquet files and folders, and Feather files."""

from __future__ import annotations

import functools
import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from sccsformula.data.io.decoding import check_memory
from sccsformula.data.io.folders import list_folder
from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import Source
from sccsformula.data.io.streams import LargeFile, StreamedSource, file_digest
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe

LARGE_ROWS = 200_000
BATCH_ROWS = 1 << 19
# A cell as it is stored, and again once it is typed.
_MEMORY_PER_CELL = 12


def read_parquet(data: bytes, options: ReadOptions) -> Source:
    file = _parquet_file(pa.BufferReader(data))
    check_memory(file.metadata.num_rows * file.metadata.num_columns, _MEMORY_PER_CELL)
    return _source(file.read())


def read_feather(data: bytes, options: ReadOptions) -> Source:
    if data.startswith(b"FEA1"):
        from pyarrow import feather

        return _source(feather.read_table(pa.BufferReader(data)))
    reader = pa.ipc.open_file if data.startswith(b"ARROW1") else pa.ipc.open_stream
    return _source(reader(pa.BufferReader(data)).read_all())


def open_file(name: str, path: Path) -> Source:
    with _parquet_file(path) as file:
        headers, is_large = file.schema_arrow.names, file.metadata.num_rows > LARGE_ROWS
        if not is_large or len(set(headers)) < len(headers):
            check_memory(file.metadata.num_rows * file.metadata.num_columns, _MEMORY_PER_CELL)
            return replace(_source(file.read()), digest=file_digest(path).hex())
    return _Parts(name, [path], None).source()


def open_folder(name: str, folder: Path) -> Source:
    """The parts of one Parquet table, in the order of their names, with key=value folders as columns."""
    paths, notes = list_folder(folder)
    if not paths:
        raise DataError(Message("no-table", "It is a folder with no Parquet files. Name a file in it."))
    return _Parts(name, paths, folder).source(notes)


class _Parts(LargeFile):
    """Parts one below the other. A column that they do not all hold alike cannot be used."""

    is_columnar = True

    def __init__(self, name: str, paths: list[Path], folder: Path | None) -> None:
        super().__init__(name, paths)
        self.is_folder = folder is not None
        self.names = [path.relative_to(folder or path.parent) for path in paths]
        self.schemas: list[pa.Schema] = []
        self.n_rows, common = 0, None
        for path, part in zip(paths, self.names, strict=True):
            with _parquet_file(path) as file:
                self.n_rows += file.metadata.num_rows
                stored = file.schema_arrow
            common = set(stored.names) if common is None else common & set(stored.names)
            if not common:
                text = "Its part '{part}' has other columns than the first part."
                raise DataError(Message("parts-differ", text, part=str(part)))
            self.schemas.append(_with_keys(pa.Table.from_batches([], stored), part).schema)
        self.types: dict[str, pa.DataType] = {}
        for header in dict.fromkeys(header for schema in self.schemas for header in schema.names):
            self._settle_type(header)
        self._columns: dict[str, pa.ChunkedArray] = {}

    def _settle_type(self, header: str) -> None:
        lacking = [
            part for part, own in zip(self.names, self.schemas, strict=True) if header not in own.names
        ]
        if lacking:
            self.unreadable[header] = lacks_column(lacking[0], header)
            return
        fields = [schema.field(header) for schema in self.schemas]
        try:
            unified = pa.unify_schemas([pa.schema([own]) for own in fields], promote_options="permissive")
            self.types[header] = unified.field(header).type
        except (pa.ArrowTypeError, pa.ArrowInvalid):
            self.unreadable[header] = Message(
                "mixed-types",
                "Its column '{column}' is stored as {types} in different parts. Give it one type.",
                column=Safe(header),
                types=Safe(" and ".join(dict.fromkeys(str(own.type) for own in fields))),
            )

    def source(self, notes: tuple[Message, ...] = ()) -> Source:
        if len({frozenset(schema.names) for schema in self.schemas}) > 1:
            text = "The parts of the folder differ in their columns. Check that none is stale."
            notes += (Message("parts-differ", text),)
        if self.n_rows > LARGE_ROWS:
            return StreamedSource((*self.types, *self.unreadable), self, notes, unreadable=self.unreadable)
        table = self._whole(list(self.types))
        for header in self.unreadable:
            table = table.append_column(header, pa.nulls(self.n_rows))
        return replace(_source(table), notes=notes, digest=self.digest, unreadable=self.unreadable)

    def __len__(self) -> int:
        return self.n_rows

    def is_category(self, header: str) -> bool:
        return pa.types.is_dictionary(self.types[header])

    def column(self, position: int) -> pa.ChunkedArray:
        header = list(self.types)[position]
        if header not in self._columns:
            with self.opened():
                self._columns[header] = self._whole([header])[header]
        return self._columns[header]

    def _whole(self, headers: list[str]) -> pa.Table:
        check_memory(self.n_rows * len(headers), _MEMORY_PER_CELL)
        parts = []
        for path, part in zip(self.paths, self.names, strict=True):
            with _parquet_file(path) as file:
                parts.append(self._unified(file.read(_stored(file, headers)), part, headers))
        return pa.concat_tables(parts)

    def batches(self, headers: Sequence[str]) -> Iterator[pa.Table]:
        with self.opened():
            for path, part, schema in zip(self.paths, self.names, self.schemas, strict=True):
                with _parquet_file(path) as file:
                    stored = _stored(file, headers)
                    coded = [header for header in stored if _has_few_texts(file, schema.field(header))]
                with _parquet_file(
                    path, read_dictionary=coded, pre_buffer=False, buffer_size=1 << 20
                ) as file:
                    # A batch cannot span row groups, since each has dictionaries of its own.
                    for group in range(file.num_row_groups):
                        for batch in file.iter_batches(BATCH_ROWS, [group], stored):
                            yield self._unified(pa.table(batch), part, headers, coded)

    def _unified(
        self, table: pa.Table, part: Path, headers: Sequence[str], coded: Sequence[str] = ()
    ) -> pa.Table:
        table = _with_keys(table, part)
        return pa.table({h: table[h] if h in coded else table[h].cast(self.types[h]) for h in headers})

    @functools.cached_property
    def digest(self) -> str:
        with self.opened():
            return (
                parts_digest(self.names, self.paths) if self.is_folder else file_digest(self.paths[0]).hex()
            )


def parts_digest(names: Sequence[Path], paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for name, path in zip(names, paths, strict=True):
        digest.update(os.fsencode(name.as_posix()) + file_digest(path))
    return digest.hexdigest()


def _stored(file: Any, headers: Sequence[str]) -> list[str]:
    """Those of some columns that are in a file, and not in the name of its folder."""
    return [header for header in file.schema_arrow.names if header in headers]


def _has_few_texts(file: Any, field: pa.Field) -> bool:
    """Whether a column of text takes so little room that it must be stored as codes."""
    if (
        not (pa.types.is_string(field.type) or pa.types.is_large_string(field.type))
        or not file.num_row_groups
    ):
        return False
    group = file.metadata.row_group(0)
    chunks = (group.column(position) for position in range(group.num_columns))
    sizes = [chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema == field.name]
    return sum(sizes) < 3 * group.num_rows


def lacks_column(part: Path, header: str) -> Message:
    return Message(
        "parts-differ",
        "Its part '{part}' has other columns than the rest: it lacks '{column}'.",
        part=part.as_posix(),
        column=Safe(header),
    )


def read_part(folder: Path, path: Path, wanted: list[str]) -> tuple[pa.Table, list[str]]:
    """Some columns of one part with its key=value folders, and the names of all its columns."""
    with _parquet_file(path) as file:
        stored = file.schema_arrow.names
        table = file.read([name for name in stored if name in wanted], use_pandas_metadata=False)
    table = _with_keys(table, path.relative_to(folder))
    return table, list(dict.fromkeys([*stored, *table.column_names]))


def folder_parts(folder: Path) -> list[Path]:
    return list_folder(folder).parts


def _with_keys(table: pa.Table, name: Path) -> pa.Table:
    for key, equals, value in (unquote(level).partition("=") for level in name.parent.parts):
        if equals and key not in table.column_names:
            cell = pa.scalar(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pa.string())
            table = table.append_column(key, pa.repeat(cell, len(table)))
    return table


def _parquet_file(source: Path | pa.BufferReader, **options: Any) -> Any:
    from pyarrow import parquet

    # Spark's old timestamps would wrap round in nanoseconds, at 9999-12-31 for one.
    return parquet.ParquetFile(source, coerce_int96_timestamp_unit="us", **options)


def _source(table: pa.Table) -> Source:
    return Source(tuple(table.column_names), table)
