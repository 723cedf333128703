"""Passes over the rows of a file or frame, a batch at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.cases import scans
from sccsformula.cases.excerpts import PickedSource, Witnesses, excerpt
from sccsformula.cases.ids import Ids, IdSet, keys_of, keys_of_labels
from sccsformula.cases.scans import Roster, RowKindRule, RowKinds, TableScan
from sccsformula.data.io import cells, dates
from sccsformula.data.io.streams import NeedsWholeTable, StreamedSource
from sccsformula.data.table import Table
from sccsformula.errors import DataError
from sccsformula.messages import phrase

Question = TypeVar("Question", bound=Callable)

BATCH_ROWS = 1 << 20
_SAMPLE = 1000
_MOST_BINS = 1 << 22
# A cell as it is stored, as it is typed, and as the fit holds it.
_MEMORY_PER_BYTE = 4


def _or_on_whole_table(ask: Question) -> Question:
    """Where the stored cells will not do, the table is read whole and its ids are typed."""

    @functools.wraps(ask)
    def asked(scan: LocalScan, *arguments: Any) -> Any:
        try:
            return ask(scan, *arguments)
        except NeedsWholeTable:
            scan.is_streamed, scan.types_ids = False, True
            return ask(scan, *arguments)

    return cast(Question, asked)


class LocalScan(TableScan):
    def __init__(self, whole: Table) -> None:
        super().__init__(whole)
        self.source = whole._store.source
        self.is_streamed, self.types_ids = isinstance(self.source, StreamedSource), False
        self._witnesses: dict[str, Witnesses] = {}
        self._everybody: dict[str, Ids] = {}
        # The columns of ids that the next pass for the cases is to gather whole.
        self._gathered: set[str] = set()

    @_or_on_whole_table
    def ids_where(self, id_header: str, accepted: Mapping[str, Any], filled: Sequence[str] = ()) -> IdSet:
        parts = []
        for batch, keys in self._with_keys(id_header, [*accepted, *filled]):
            tests = [self.is_filled(batch, header) for header in filled]
            tests += [_is_among(batch[header], wanted) for header, wanted in accepted.items()]
            parts.append(pc.unique(keys.filter(functools.reduce(pc.and_, tests)) if tests else keys))
        return Ids(parts)

    def is_filled(self, batch: pa.Table, header: str) -> Any:
        if not _is_text(column := batch[header]):
            return pc.invert(column.is_null(nan_is_null=True))
        text = pc.utf8_trim(_decoded(column), cells.PADDING)
        return cells.without(text, self.marks(header).among_numbers).is_valid()

    @_or_on_whole_table
    def is_mostly_filled(self, header: str) -> bool:
        """To judge by the first batch."""
        if ("mostly filled", header) not in self.kept:
            first = next(self.batches([header]), None)
            n_filled = 0 if first is None else pc.sum(self.is_filled(first, header)).as_py()
            self.kept["mostly filled", header] = first is None or 2 * n_filled > len(first)
        return self.kept["mostly filled", header]

    def expects_everybody(self, id_header: str) -> None:
        self._gathered.add(id_header)

    @_or_on_whole_table
    def everybody(self, id_header: str) -> IdSet:
        if id_header not in self._everybody:
            self._everybody[id_header] = Ids(keys for _, keys in self._with_keys(id_header, []))
        return self._everybody[id_header]

    @_or_on_whole_table
    def witnesses(self, header: str) -> Witnesses | None:
        if header not in self._witnesses:
            survey = _Survey()
            for batch in self.batches([header]):
                survey.add(batch[header])
            self._witnesses[header] = survey.witnesses()
        return self._witnesses[header]

    @_or_on_whole_table
    def _pick(
        self, id_header: str, cases: IdSet, headers: Sequence[str], grouping: RowKindRule | None
    ) -> Table:
        wanted, start, rows, everybody = cases.local(), 0, [], []
        picker, counter = self.picker(headers), grouping and _Counter(self, grouping)
        picker.surveys.pop(id_header, None)
        gathers = id_header in self._gathered and id_header not in self._everybody
        counted = [*grouping.cells, *grouping.filled] if grouping else []
        for batch, keys in self._with_keys(id_header, [*picker.pieces, *counted], _batch_for(grouping)):
            own = np.flatnonzero(
                wanted.has(keys) | ~cells.present(keys) if keys.null_count else wanted.has(keys)
            )
            rows.append(start + own)
            start += len(batch)
            picker.add(batch, own, grouping.cells if grouping else ())
            if counter:
                counter.add(batch, keys)
            if gathers:
                everybody.append(keys)
        if gathers:
            self._everybody[id_header] = Ids(everybody)
        if grouping and counter:
            self._keep(id_header, grouping, counter.groups())
        positions = np.concatenate([np.zeros(0, np.intp), *rows])
        if len(positions) == start and not self.is_streamed:
            return self.whole
        columns = picker.columns()
        if self.types_ids:  # A category is not typed again.
            columns[id_header] = pd.Series(
                pd.Categorical.from_codes(*self.whole.labels(id_header)).take(positions)
            )
        body = _PickedRows(self, positions, columns)
        return excerpt(PickedSource.like(self.source, body), self, id_header)

    @_or_on_whole_table
    def _count(self, id_header: str, grouping: RowKindRule) -> RowKinds | None:
        counter, headers = _Counter(self, grouping), [*grouping.cells, *grouping.filled]
        if grouping.roster:
            for batch, keys in self._with_keys(id_header, headers, _batch_for(grouping)):
                counter.add(batch, keys)
        else:
            for batch in self.batches(headers):
                counter.add(batch, None)
        return counter.groups()

    def picker(self, headers: Sequence[str]) -> _Picker:
        """Of a frame, a column is taken when it is needed. Of text, all are taken, since all are parsed."""
        if not self.is_streamed:
            return _Picker(self, ())
        return _Picker(self, headers if self.source.body.is_columnar else self.source.headers)

    def _with_keys(
        self, id_header: str, headers: Sequence[str], least: int = 0
    ) -> Iterator[tuple[pa.Table, pa.Array]]:
        """Batches of some columns, each with the ids of its rows."""
        if not self.types_ids:
            for batch in self.batches([id_header, *headers], least):
                column = batch[id_header]
                is_coded = self.is_streamed and not self.source.body.is_category(id_header)
                yield (
                    batch,
                    keys_of(_decoded(column) if is_coded else column, self.marks(id_header).among_labels),
                )
            return
        codes, levels = self.whole.labels(id_header)
        keys, start = keys_of_labels(levels), 0
        for batch in self.batches([id_header, *headers], least):
            own = codes[start : (start := start + len(batch))]
            yield batch, keys.take(pa.array(own, mask=own < 0))

    def batches(self, headers: Sequence[str], least: int = 0) -> Iterator[pa.Table]:
        """Short ones are joined, to at `least` so many rows if that is given."""
        headers, waiting = list(dict.fromkeys(headers)), []
        for header in set(headers) & set(self.source.unreadable):
            raise DataError(self.source.unreadable[header])
        if self.is_streamed:
            tables = self.source.body.batches(headers)
        else:
            tables = iter([pa.table({header: self._in_arrow(header) for header in headers})])
        size, least = max(least, BATCH_ROWS), max(least, BATCH_ROWS // 4)
        for table in tables:
            for first in range(0, len(table), size):
                waiting.append(table.slice(first, size))
                if sum(map(len, waiting)) >= least:
                    yield from _together(waiting)
                    waiting = []
        yield from _together(waiting)

    def _in_arrow(self, header: str) -> Any:
        column = self.source.column(self.source.names.index(header))
        is_plain = not isinstance(column, pd.Series) and not pa.types.is_string_view(_value_type(column))
        try:
            return column if is_plain else pa.array(cells.plain(column))
        except (pa.ArrowException, OverflowError):
            raise NeedsWholeTable from None


def _batch_for(grouping: RowKindRule | None) -> int:
    """Arrow hashes a set of text anew for each batch, so a batch should outweigh the set."""
    present = grouping.roster.present.local() if grouping and grouping.roster else None
    return min(2 * len(present), 8 * BATCH_ROWS) if present is not None and present.is_text else 0


def _together(tables: list[pa.Table]) -> list[pa.Table]:
    return [pa.concat_tables(tables)] if len({table.schema for table in tables}) == 1 else tables


def _value_type(column: Any) -> pa.DataType:
    return column.type.value_type if pa.types.is_dictionary(column.type) else column.type


def _is_text(column: Any) -> bool:
    return pa.types.is_string(kind := _value_type(column)) or pa.types.is_large_string(kind)


def _decoded(column: Any) -> Any:
    return column.cast(_value_type(column))


def _is_among(column: pa.ChunkedArray, wanted: Any) -> pa.ChunkedArray:
    return pc.is_in(column, wanted.cast(_value_type(column)).combine_chunks())


class _PickedRows:
    """The body of a source. A column that was not taken with the others costs one more pass."""

    def __init__(self, scan: LocalScan, positions: Array, columns: dict[str, Any]) -> None:
        self.scan, self.positions, self.columns = scan, positions, columns
        self.expected: dict[str, None] = {}

    def __len__(self) -> int:
        return len(self.positions)

    def expect(self, header: str) -> None:
        self.expected[header] = None

    def column(self, header: str) -> Any:
        source = self.scan.source
        if header in self.columns:
            return self.columns[header]
        if reason := source.unreadable.get(header):
            raise DataError(reason)
        if not self.scan.is_streamed:
            return _rows_of(source.column(source.names.index(header)), self.positions)
        absent = [h for h in (header, *self.expected) if h not in self.columns and h not in source.unreadable]
        picker, start = self.scan.picker(absent), 0
        for batch in self.scan.batches(list(picker.pieces)):
            first, last = np.searchsorted(self.positions, [start, start + len(batch)])
            picker.add(batch, self.positions[first:last] - start)
            start += len(batch)
        self.columns |= picker.columns()
        return self.columns[header]

    def row_numbers(self, positions: Array) -> Array:
        return self.scan.source.row_numbers(self.positions[positions])


class _Picker:
    """Takes some rows of a file's columns, and surveys all their rows."""

    def __init__(self, scan: LocalScan, headers: Sequence[str]) -> None:
        self.scan, self.size = scan, 0
        self.pieces: dict[str, list[pa.Array]] = {header: [] for header in headers}
        self.surveys = {header: _Survey() for header in headers if header not in scan._witnesses}

    def add(self, batch: pa.Table, rows: Array, counted: Sequence[str] = ()) -> None:
        """Text that is being `counted` anyway needs no survey."""
        for header, pieces in self.pieces.items():
            # Even an empty piece of a category holds its levels, and so their order.
            own = _taken(batch[header], rows)
            pieces += own if self.scan.source.body.is_category(header) else map(_decoded, own)
            self.size += sum(piece.nbytes for piece in pieces[len(pieces) - len(own) :])
        for header, survey in self.surveys.items():
            if not pa.types.is_temporal(batch[header].type) and not (
                header in counted and _is_text(batch[header])
            ):
                survey.add(batch[header])
        advice = phrase("Narrow the outcome, or keep only the columns needed.")
        limits.require_memory(_MEMORY_PER_BYTE * self.size, phrase("Reading the cases' rows"), advice)

    def columns(self) -> dict[str, Any]:
        self.scan._witnesses |= {
            header: survey.witnesses() for header, survey in self.surveys.items() if survey.samples
        }
        return {header: _stacked(pieces) for header, pieces in self.pieces.items()}


def _rows_of(column: Any, rows: Array) -> Any:
    """Of a frame's column. What Python objects are is decided by all of them."""
    if not isinstance(column, pd.Series) and not pa.types.is_string_view(_value_type(column)):
        return _stacked(_taken(pa.chunked_array([column]) if isinstance(column, pa.Array) else column, rows))
    is_typed = isinstance(column, pd.Series) and column.dtype != object
    return (column if is_typed else cells.plain(column)).take(rows).reset_index(drop=True)


def _taken(column: pa.ChunkedArray, rows: Array) -> list[pa.Array]:
    """Chunk by chunk, since Arrow would first copy them all into one."""
    starts = np.cumsum([0, *map(len, column.chunks)])
    edges = np.searchsorted(rows, starts)
    return [chunk.take(rows[edges[k] : edges[k + 1]] - starts[k]) for k, chunk in enumerate(column.chunks)]


def _stacked(pieces: Sequence[pa.Array]) -> pa.ChunkedArray:
    tables = [pa.table({"cells": piece}) for piece in pieces]
    return pa.concat_tables(tables, promote_options="permissive")["cells"].unify_dictionaries()


class _Survey:
    """Gathers the witnesses of one column."""

    def __init__(self) -> None:
        self.samples: list[pa.Array] = []
        self.tally: _Tally | None = None

    def add(self, column: pa.ChunkedArray) -> None:
        sample = [
            _decoded(piece) for piece in _taken(column, np.arange(0, len(column), _stride(len(column))))
        ]
        if not self.samples and _is_text(column) and not _is_plain(_stacked(sample)):
            self.tally = _Tally(scans.MOST_CELLS)
        self.samples += sample
        if self.tally:
            self.tally.add([column])

    def witnesses(self) -> Witnesses:
        if self.tally and (found := self.tally.total()):
            return Witnesses.of_counts(cells.text_series(found[0]), np.asarray(found[1]))
        return Witnesses(cells.plain(_stacked(self.samples) if self.samples else pa.nulls(0)))


def _stride(size: int) -> int:
    # Odd, so that it does not keep step with rows that come in twos or tens.
    return (size // _SAMPLE) | 1


def _is_plain(text: pa.ChunkedArray) -> bool:
    """Digits and ISO dates read in one way only, whatever else their column holds."""
    filled = cells.without(text, ())
    return filled.null_count < len(filled) and (
        pc.all(pc.ascii_is_decimal(filled)).as_py() or dates.is_iso(filled)
    )


class _Counter:
    """Counts the rows of each kind."""

    def __init__(self, scan: LocalScan, grouping: RowKindRule) -> None:
        self.scan, self.grouping, self.tally = scan, grouping, _Tally(scans.MOST_GROUPS)

    def add(self, batch: pa.Table, keys: pa.Array | None) -> None:
        grouping, roster = self.grouping, self.grouping.roster
        columns = [batch[header] for header in grouping.cells]
        columns += [self.scan.is_filled(batch, header) for header in grouping.filled]
        owners = _owners(roster, keys) if roster else np.zeros(len(batch), np.int8)
        kinds = np.arange(scans.LEFT_OUT + (len(roster.left_out) if roster else 0))
        self.tally.add(
            [*columns, pa.chunked_array([pa.DictionaryArray.from_arrays(owners, kinds, safe=False)])]
        )

    def groups(self) -> RowKinds | None:
        if (found := self.tally.total()) is None:
            return None
        *columns, owner, counts = found
        own, filled = self.grouping.cells, self.grouping.filled
        for header, column in zip(own, columns, strict=False):
            if _is_text(column):
                self.scan._witnesses[header] = Witnesses.of_counts(
                    cells.text_series(column), np.asarray(counts)
                )
        return RowKinds(
            dict(zip(own, columns, strict=False)),
            dict(zip(filled, map(np.asarray, columns[len(own) :]), strict=True)),
            np.asarray(owner),
            np.asarray(counts),
        )


class _Tally:
    """The distinct rows of some columns over all batches, unless there are more than `most`."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.parts: list[pa.Table] | None = []

    def add(self, columns: list[pa.ChunkedArray]) -> None:
        if self.parts is not None:
            self.parts.append(_counted(columns))
            if sum(map(len, self.parts)) > 2 * self.most:
                self.total()

    def total(self) -> list[pa.ChunkedArray] | None:
        """The columns, and last how often each row occurs."""
        if not self.parts:
            return None
        table = pa.concat_tables(self.parts, promote_options="permissive")
        names = table.column_names[:-1]
        merged = table.group_by(names, use_threads=False).aggregate([("n", "sum")])
        merged = merged.select([*names, "n_sum"]).rename_columns(table.column_names)
        self.parts = [merged] if len(merged) <= self.most else None
        return merged.columns if self.parts else None


def _counted(columns: list[pa.ChunkedArray]) -> pa.Table:
    names = [str(position) for position in range(len(columns))]
    columns = [column.cast(pa.float64()) if pa.types.is_null(column.type) else column for column in columns]
    coded = [column.dictionary_encode().unify_dictionaries().combine_chunks() for column in columns]
    # The last code of each column is for an empty cell.
    sizes = [len(own.dictionary) + 1 for own in coded]
    if math.prod(sizes) > _MOST_BINS:
        found = pa.table(coded, names).group_by(names, use_threads=False).aggregate([([], "count_all")])
        return pa.table([*(_decoded(found[name]) for name in names), found["count_all"]], [*names, "n"])
    # Several times quicker than Arrow's grouping.
    bins = np.zeros(len(coded[0]), np.intp)
    for own, size in zip(coded, sizes, strict=True):
        bins *= size
        bins += np.asarray(
            own.indices.cast(pa.int32()).fill_null(size - 1) if own.null_count else own.indices
        )
    counts = np.bincount(bins)
    codes = np.unravel_index(seen := np.flatnonzero(counts), sizes)
    kinds = [
        own.dictionary.take(pa.array(k, mask=k == size - 1))
        for own, k, size in zip(coded, codes, sizes, strict=True)
    ]
    return pa.table([*kinds, counts[seen]], [*names, "n"])


def _owners(roster: Roster, keys: pa.Array) -> Array:
    present = roster.present.local()
    owner = np.full(len(keys), scans.IN_DATA, np.int8)
    if not len(rows := np.flatnonzero(~present.has(keys))):
        return owner
    others = keys.take(rows)
    kind = np.where(present.has_but_for_zeros(others), scans.OTHER_ZEROS, scans.UNKNOWN_ID)
    for number, ids in enumerate(roster.left_out):
        kind[ids.local().has(others)] = scans.LEFT_OUT + number
    owner[rows] = np.where(cells.present(others), kind, scans.EMPTY_ID)
    return owner
