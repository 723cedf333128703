"""What the workers keep, and tables whose rows they read: Dask frames and folders of Parquet files."""

from __future__ import annotations

import functools
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa

from sccsformula.data.io import cells, folders, parquet
from sccsformula.data.io.columns import ColumnStore
from sccsformula.data.io.source import Source, cannot_read, from_frame
from sccsformula.data.table import ReadOptions, Table, load_table
from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Aside, Message

_ROWS_IN_PARTITION = 1_000_000


class WorkerState:
    """A value that tells Dask its size, so that tasks are moved to it and not it to them."""

    def __sizeof__(self) -> int:
        import cloudpickle

        arrays: list[Any] = []
        rest = cloudpickle.dumps(self, protocol=5, buffer_callback=arrays.append)
        return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def each(client: Any, function: Callable, *arguments: list[Any]) -> list[Any]:
    """A future for each of the `arguments`. Nothing is scattered, so Dask can compute any of them again."""
    # Dask takes many tasks of one name on few inputs for roots, and sends those inputs to any idle worker.
    group = (
        f"{getattr(getattr(function, 'func', function), '__name__', 'part').strip('_')}-{uuid.uuid4().hex}"
    )
    keys = [(group, index) for index in range(len(arguments[0]))]
    # Inside a partial, lists and tuples stay data: Dask would search bare ones for tasks.
    return client.map(functools.partial(function), *arguments, key=keys)


def answers(client: Any, function: Callable, futures: list[Any]) -> list[Any]:
    """One round trip."""
    return client.gather(each(client, function, futures))


@dataclass(frozen=True, eq=False, repr=False)
class DistributedTable(Table):
    """The headers of such a table. `whole` is the frame or the folder, and is not pickled."""

    whole: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"whole": None}

    def __repr__(self) -> str:
        return f"<Table {self.name} on a cluster: {', '.join(self.columns)}>"

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise UsageError(
            "This is local: it needs all the data on one machine, and this fit left them on a cluster. "
            "Fit it again from a pandas frame or a file.",
            code="local-only",
        )

    __len__ = _ref = _refs = take = _refuse

    def gathered(self) -> Table:
        whole = self.whole if isinstance(self.whole, Path) else self.whole.compute()
        return load_table(whole, self.name, self._store.options)


def spread(source: Any, reading: dict[str, Any]) -> Any:
    """A Dask frame or a folder as a table, without reading its rows. Anything else stays as it is."""
    options = ReadOptions.of(reading)
    if hasattr(source, "__dask_graph__"):
        if not isinstance(getattr(source, "_meta", None), pd.DataFrame):
            raise UsageError(
                f"Data must be a Dask frame, not a Dask {type(source).__name__}.", code="not-a-table"
            )
        return DistributedTable("data", ColumnStore(from_frame(source._meta), options), whole=source)
    if isinstance(source, str | os.PathLike) and os.path.isdir(named := os.path.expanduser(source)):
        folder = Path(named).absolute()
        parts, notes = _listing(folder)
        if not parts:
            return source
        headers = tuple(_read_part(folder, [], parts[0])[1])
        return DistributedTable(
            "data", ColumnStore(Source(headers, pd.DataFrame(columns=headers), notes), options), whole=folder
        )
    return source


def _listing(folder: Path) -> folders.Listing:
    try:
        return folders.list_folder(folder)
    except DataError as error:
        raise DataError(*(cannot_read(folder, reason) for reason in error.messages)) from None


class Partitions(NamedTuple):
    """Futures of frames that hold some columns as they were stored, and what messages call their rows."""

    frames: list[Any]
    numbering: Any = 1


def partitions(client: Any, table: Table, headers: list[str], id_header: str) -> Partitions:
    if not isinstance(table, DistributedTable):
        return _sent(client, table, headers, id_header)
    if isinstance(folder := table.whole, Path):
        read = partial(_part_cells, folder, headers)
        return Partitions(each(client, read, _listing(folder).parts))
    columns = [column for column in table.whole.columns if str(column) in headers]
    frames = client.compute(table.whole[columns].to_delayed())
    return Partitions(each(client, partial(_frame_cells, headers), frames))


def _sent(client: Any, table: Table, headers: list[str], id_header: str) -> Partitions:
    """The rows go inside the tasks, so the scheduler can send them again if a worker dies."""
    if id_header in headers:
        table.labels(id_header)
    frame = pd.DataFrame({header: _stored(table, header, header == id_header) for header in headers})
    starts = range(0, max(1, len(frame)), _ROWS_IN_PARTITION)
    pieces = (frame.iloc[first : first + _ROWS_IN_PARTITION].reset_index(drop=True) for first in starts)
    numbering: Any = table._store.source.row_numbers(
        np.arange(len(table)) if table._rows is None else table._rows
    )
    if len(numbering) and (np.diff(numbering) == 1).all():
        numbering = int(numbering[0])
    return Partitions(
        [client.submit(partial(pd.DataFrame, piece), pure=False) for piece in pieces], numbering
    )


def _stored(table: Table, header: str, typed: bool) -> pd.Series:
    ref = table._ref(header)
    return ref.kept(ref.store[ref.position].values if typed else ref.store.raw(ref.position))


def _cells(source: Source, headers: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {header: cells.plain(source.column(source.names.index(header))) for header in headers}
    )


def _frame_cells(headers: list[str], frame: pd.DataFrame) -> pd.DataFrame:
    return _cells(from_frame(frame), headers)


def _part_cells(folder: Path, headers: list[str], path: Path) -> pd.DataFrame:
    table, columns = _read_part(folder, headers, path)
    if absent := [header for header in headers if header not in columns]:
        reason = parquet.lacks_column(path.relative_to(folder), absent[0])
        raise DataError(cannot_read(folder, reason))
    return _cells(Source(tuple(table.column_names), table), headers)


def _read_part(folder: Path, headers: list[str], path: Path) -> tuple[pa.Table, list[str]]:
    """Some columns of one file, and the names of them all."""
    try:
        return parquet.read_part(folder, path, headers)
    except (OSError, pa.ArrowException) as error:
        cause = " ".join(str(error).split())[:200]
        raise DataError(
            Message(
                "unreadable-file",
                "Cannot read '{file}'{cause}. Each worker must see it at this path.",
                file=Aside(str(path), instead=str(folder)),
                cause=Aside(f" ({cause})"),
            )
        ) from None


def row_numbers(numbering: Any, lengths: list[int]) -> list[Any]:
    """For each partition, the number of its first row, or those of all its rows."""
    ends = np.cumsum(lengths)
    if isinstance(numbering, int):
        return [numbering + int(end) - length for end, length in zip(ends, lengths, strict=True)]
    return list(np.split(numbering, ends[:-1]))


def gathered(table: Table) -> Table:
    return table.gathered() if isinstance(table, DistributedTable) else table
