"""Some rows of a table, whose cells are typed as they would be in the whole of it.

Alone, the cases' rows could leave the order of day and month open, or make numbers of a factor. So cells of
the whole column are put below them as witnesses. These help to decide, and are never at fault.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula.arrays import Array
from sccsformula.data.io import cells, dates, digit_dates
from sccsformula.data.io.columns import ColumnStore, as_numbers, kind_of_text
from sccsformula.data.io.source import Source, TypedColumn
from sccsformula.data.table import Table

# So many witnesses for each other cell make the majority theirs.
_OUTVOTING = 10
_MOST_FAULTS = 5
_SAMPLE = 4000


class Witnesses(NamedTuple):
    """An even `sample` of a column, and for text how often each cell occurs, if there are not too many."""

    sample: pd.Series
    counts: pd.Series | None = None

    @classmethod
    def of_counts(cls, text: pd.Series, counts: Array) -> Witnesses:
        """`text` may repeat a cell, and may hold empty ones."""
        by_cell = pd.Series(counts).groupby(text.array, sort=False).sum()
        shares = by_cell.to_numpy() * _SAMPLE // max(1, by_cell.sum())
        return cls(pd.Series(by_cell.index.repeat(shares)), by_cell)


class SurveyedTable(Protocol):
    whole: Table

    def witnesses(self, header: str) -> Witnesses | None: ...


@dataclass(frozen=True, eq=False)
class PickedSource(Source):
    """Its `body` has a length, gives a column by its header, and numbers the rows as the whole table does."""

    @classmethod
    def like(cls, whole: Source, body: Any) -> PickedSource:
        conventions = ("row_word", "usual_decimal", "index_names", "units", "unreadable")
        return cls(whole.headers, body, whole.notes, **{name: getattr(whole, name) for name in conventions})

    def column(self, position: int) -> Any:
        return self.body.column(self.names[position])

    def expect(self, header: str) -> None:
        self.body.expect(header)

    def at_hand(self) -> list[int]:
        for position in (positions := super().at_hand()):
            self.expect(self.names[position])
        return positions

    def row_numbers(self, positions: Array) -> Array:
        return self.body.row_numbers(positions)


def excerpt(source: Source, surveyed: SurveyedTable, id_header: str) -> Table:
    return Table(surveyed.whole.name, _WitnessedStore(source, surveyed, id_header), np.arange(len(source)))


class _WitnessedStore(ColumnStore):
    def __init__(self, source: Source, surveyed: SurveyedTable, id_header: str) -> None:
        super().__init__(source, surveyed.whole.read_options)
        self.notes |= dict.fromkeys(surveyed.whole._store.source.later_notes())
        self.named |= surveyed.whole._store.named
        self.surveyed, self.id_header = surveyed, id_header
        self._raw: dict[int, pd.Series] = {}

    def raw(self, position: int) -> pd.Series:
        if position not in self._raw:
            own, header = super().raw(position), self.source.names[position]
            witnesses = self.surveyed.witnesses(header) if self._needs_witnesses(own, header) else None
            self._raw[position] = own if witnesses is None else self._above(own, witnesses, header)
        return self._raw[position]

    def _needs_witnesses(self, own: pd.Series, header: str) -> bool:
        if header == self.id_header:
            return False
        if cells.is_string(own):
            text = self._with_nulls(cells.trimmed(own), header)
            return text.null_count == len(text) or not dates.is_iso(text)
        if own.dtype.kind not in "iuf":
            return False
        numbers = as_numbers(own)
        return not len(numbers) or digit_dates.may_be_dates(numbers)

    def _above(self, own: pd.Series, witnesses: Witnesses, header: str) -> pd.Series:
        sample, counts = witnesses
        if not len(own):
            own = sample.iloc[:0]
        if cells.is_string(own) != cells.is_string(sample):
            return own
        if not cells.is_string(own):
            return _below(own, sample) if digit_dates.may_be_dates(as_numbers(sample)) else own
        column = _below(own, sample.drop_duplicates() if counts is None else pd.Series(counts.index))
        kinds = {kind_of_text(self._with_nulls(cells.trimmed(text), header)) for text in (column, sample)}
        if len(kinds) == 1 or not len(sample):
            return column
        return _below(column, sample.repeat(_OUTVOTING * len(column) // len(sample) + 1))

    def _from_text(self, text: pa.ChunkedArray, name: str) -> TypedColumn:
        column = super()._from_text(text, name)
        if column.fault is None:
            return column

        def without(strays: Array) -> TypedColumn:
            return ColumnStore._from_text(self, pc.if_else(pa.array(strays), None, text), name)

        sound = self._without_strays(column, len(text), without)
        if sound.fault:
            return replace(column, fault=sound.fault)
        # As labels, the cells stay as they are written.
        return replace(sound, values=column.values, numbers=sound.quantities)

    def quantities(self, position: int) -> TypedColumn:
        column = super().quantities(position)
        if column.fault is None or (column.fault.rows < len(self.source)).any():
            return self._with_own_fault(column)
        text = cells.trimmed(self.raw(position))
        is_own = pa.array(np.arange(len(text)) < len(self.source))
        return super()._from_text(pc.if_else(is_own, text, None), self.source.names[position])

    def digits_as_dates(self, numbers: Array, name: str) -> TypedColumn | None:
        def without(strays: Array) -> Any:
            return ColumnStore.digits_as_dates(self, np.where(strays, np.nan, numbers), name)

        return self._without_strays(super().digits_as_dates(numbers, name), len(numbers), without)

    def _without_strays(self, column: Any, size: int, without: Callable[[Array], Any]) -> Any:
        """The column as it is typed `without` the witnesses that are at fault."""
        strays = np.zeros(size, bool)
        for attempt in range(_MOST_FAULTS + 1):
            if column is None or column.fault is None or (column.fault.rows < len(self.source)).any():
                break
            strays[column.fault.rows if attempt < _MOST_FAULTS else slice(len(self.source), None)] = True
            column = without(strays)
        return column and self._with_own_fault(column)

    def _with_own_fault(self, column: TypedColumn) -> TypedColumn:
        if (fault := column.fault) is None:
            return column
        return replace(column, fault=replace(fault, rows=fault.rows[fault.rows < len(self.source)]))

    def _note_mark(self, name: str, mark: str, count: int) -> None:
        witnesses = None if name == self.id_header else self.surveyed.witnesses(name)
        if witnesses is not None and (counts := witnesses.counts) is not None:
            count = counts[counts.index.str.strip(cells.PADDING) == mark].sum()
        super()._note_mark(name, mark, count)


def _below(column: pd.Series, more: pd.Series) -> pd.Series:
    if cells.is_string(column):
        column, more = column.astype(cells.TEXT), more.astype(cells.TEXT)
    return pd.concat([column, more], ignore_index=True) if len(column) else more.reset_index(drop=True)
