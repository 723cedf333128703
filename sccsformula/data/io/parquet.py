"""Parquet files and folders, and Feather files."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from sccsformula.data.io.decoding import check_memory
from sccsformula.data.io.folders import list_folder
from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import Source
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe


def read_parquet(data: bytes, options: ReadOptions) -> Source:
    return _source(_parquet_table(data))


def read_feather(data: bytes, options: ReadOptions) -> Source:
    if data.startswith(b"FEA1"):
        from pyarrow import feather

        return _source(feather.read_table(pa.BufferReader(data)))
    reader = pa.ipc.open_file if data.startswith(b"ARROW1") else pa.ipc.open_stream
    return _source(reader(pa.BufferReader(data)).read_all())


def read_folder(folder: Path) -> Source:
    """The parts of one Parquet table, in the order of their names, with key=value folders as columns."""
    paths, notes = list_folder(folder)
    if not paths:
        raise DataError(Message("no-table", "It is a folder with no Parquet files. Name a file in it."))
    parts, digest, common = {}, hashlib.sha256(), None
    for path in paths:
        name, data = path.relative_to(folder), path.read_bytes()
        digest.update(os.fsencode(name.as_posix()) + hashlib.sha256(data).digest())
        table = _parquet_table(data)
        common = set(table.column_names) if common is None else common & set(table.column_names)
        if not common:
            raise DataError(
                Message(
                    "parts-differ", "Its part '{part}' has other columns than the first part.", part=str(name)
                )
            )
        parts[name] = _with_keys(table, name)
    if len({frozenset(table.column_names) for table in parts.values()}) > 1:
        notes += (
            Message(
                "parts-differ", "The parts of the folder differ in their columns. Check that none is stale."
            ),
        )
    return replace(_joined(parts), notes=notes, digest=digest.hexdigest())


def _joined(parts: dict[Path, pa.Table]) -> Source:
    """The parts one below the other. A column that they do not all hold alike cannot be used."""
    tables = list(parts.values())
    columns, unreadable = {}, {}
    for header in dict.fromkeys(header for table in tables for header in table.column_names):
        if lacking := [name for name, table in parts.items() if header not in table.schema.names]:
            unreadable[header] = lacks_column(lacking[0], header)
            continue
        try:
            pieces = [table.select([header]) for table in tables]
            columns[header] = pa.concat_tables(pieces, promote_options="permissive")[header]
        except (pa.ArrowTypeError, pa.ArrowInvalid):
            types = " and ".join(dict.fromkeys(str(table[header].type) for table in tables))
            unreadable[header] = Message(
                "mixed-types",
                "Its column '{column}' is stored as {types} in different parts. Give it one type.",
                column=Safe(header),
                types=Safe(types),
            )
    columns |= dict.fromkeys(unreadable, pa.nulls(sum(map(len, tables))))
    return replace(_source(pa.table(columns)), unreadable=unreadable)


def lacks_column(part: Path, header: str) -> Message:
    return Message(
        "parts-differ",
        "Its part '{part}' has other columns than the rest: it lacks '{column}'.",
        part=part.as_posix(),
        column=Safe(header),
    )


def read_part(folder: Path, path: Path, wanted: list[str]) -> tuple[pa.Table, list[str]]:
    """Some columns of one part with its key=value folders, and the names of all its columns."""
    from pyarrow import parquet

    with parquet.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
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


def _parquet_table(data: bytes) -> pa.Table:
    from pyarrow import parquet

    # Spark's old timestamps would wrap round in nanoseconds, at 9999-12-31 for one.
    file = parquet.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit="us")
    check_memory(file.metadata.num_rows * file.metadata.num_columns, 12)
    return file.read()


def _source(table: pa.Table) -> Source:
    return Source(tuple(table.column_names), table)
