"""The columns of one source, each typed when first asked for, under conventions shared by them all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula.data.io import cells, dates, numerals
from sccsformula.data.io.dates import ORDERS, written_date
from sccsformula.data.io.labels import lookalikes_note
from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import Source, TypedColumn
from sccsformula.errors import counted

_SAMPLE = 400


class ColumnStore:
    """The typed columns of a source, and the notes that typing them gave."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.options = source, options
        self.notes = dict.fromkeys(source.notes)
        self._read: dict[int, TypedColumn] = {}

    def __getitem__(self, position: int) -> TypedColumn:
        if position not in self._read:
            values = self.raw(position)
            if not cells.is_string(values):
                return TypedColumn(self._without_codes(values))
            self._read[position] = self._from_text(cells.trimmed(values), self.source.names[position])
        return self.noted(self._read[position])

    def raw(self, position: int) -> pd.Series:
        return cells.plain(self.source.column(position))

    def noted(self, column: TypedColumn) -> TypedColumn:
        if column.note:
            self.notes[column.note] = None
        return column

    def quantities(self, position: int) -> TypedColumn:
        """The column for use as numbers or times: a category stands for its label, never its code."""
        column = self[position]
        values = column.values
        if isinstance(values.dtype, pd.CategoricalDtype):
            column = self._from_categories(values, self.source.names[position])
        if column.fault is None and cells.is_string(column.quantities):
            text = self._with_nulls(cells.trimmed(column.values))
            stray = cells.present(text) & ~cells.matches(text, numerals.ANY_NUMBER)
            return replace(column, fault=numerals.not_numbers(text, stray))
        return self.noted(column)

    def compact_dates(self, numbers: np.ndarray) -> TypedColumn | None:
        if (text := dates.compact_dates(numbers)) is None:
            return None
        column = dates.read_dates(text, self.options, lambda: self._date_orders)
        self.notes["Times of eight digits, such as 20200131, are read as dates."] = None
        return self.noted(column)

    def _from_categories(self, values: pd.Series, name: str) -> TypedColumn:
        levels = cells.plain(pd.Series(values.cat.categories.array))
        if levels.dtype.kind in "iub":
            levels = levels.astype(float)
        values = pd.Series(levels.array.take(values.cat.codes.to_numpy(), allow_fill=True))
        return (
            self._from_text(cells.trimmed(values), name) if cells.is_string(values) else TypedColumn(values)
        )

    def _from_text(self, text: pa.ChunkedArray, name: str) -> TypedColumn:
        cleaned = self._with_nulls(text)
        typed = self._typed(cleaned)
        if typed is not None and typed.fault is None:
            self._note_missing(text, cleaned, name, ("None",))
            return typed
        marks = cells.MISSING if self.options.missing is None else self.options.missing
        labels = cells.without(text, marks)
        self._note_missing(text, labels, name, marks)
        labels = cells.composed(labels)
        fault, note = typed.fault if typed else None, lookalikes_note(labels, name)
        return TypedColumn(cells.text_series(labels), fault=fault, note=note)

    def _typed(self, text: pa.ChunkedArray) -> TypedColumn | None:
        if text.null_count == len(text):
            return TypedColumn(pd.Series(np.full(len(text), np.nan)))
        if digits := numerals.read_digits(text):
            return digits
        kind = _kind(text)
        if kind == "dates":
            return dates.read_dates(text, self.options, lambda: self._date_orders)
        if kind == "numbers":
            return numerals.read_numbers(text, self.options.decimal, self._settle_decimal)
        return None

    def _note_missing(
        self, text: pa.ChunkedArray, cleaned: pa.ChunkedArray, name: str, doubtful: tuple[str, ...]
    ) -> None:
        """Say so where a mark that was read as missing could have been a level."""
        if cleaned.null_count:
            for entry in pc.value_counts(text.filter(cleaned.is_null())).to_pylist():
                if (mark := entry["values"]) and mark in doubtful:
                    self._note_mark(name, mark, entry["counts"])

    def _note_mark(self, name: str, mark: str, count: int) -> None:
        self.notes[f"In column '{name}', '{mark}' is read as missing in {counted(count, 'row')}."] = None

    def _with_nulls(self, text: pa.ChunkedArray) -> pa.ChunkedArray:
        usual = cells.MISSING + cells.MISSING_AMONG_NUMBERS
        return cells.without(text, usual if self.options.missing is None else self.options.missing)

    def _without_codes(self, values: pd.Series) -> pd.Series:
        """Marks such as 999 are missing in a numeric column too, as they would be in its CSV."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cells.without_levels(values, ("", *(self.options.missing or ())))
        if not self.options.missing or values.dtype.kind not in "iuf":
            return values
        coded = values.isin(pd.to_numeric(pd.Series(self.options.missing), errors="coerce").dropna())
        return values.convert_dtypes().mask(coded) if coded.any() else values

    def _texts(self) -> Iterator[pa.ChunkedArray]:
        for position in range(len(self.source.names)):
            values = self.raw(position)
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = cells.plain(pd.Series(values.cat.categories.array))
            if cells.is_string(values):
                yield self._with_nulls(cells.trimmed(values))
            elif values.dtype.kind in "iuf" and (text := dates.compact_dates(as_numbers(values))):
                yield text

    @cached_property
    def _date_orders(self) -> set[str]:
        orders = set(ORDERS)
        for text in self._texts():
            if (digits := numerals.read_digits(text)) is not None:
                text = dates.compact_dates(as_numbers(digits.quantities))
            if text is not None and _kind(text) == "dates" and not dates.is_iso(text):
                orders &= dates.DateCells(text, self.options.first_year).possible_orders()
        return orders

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some column can only be read with."""
        fitting = [numerals.decimal_marks(text) for text in self._texts() if _kind(text) == "numbers"]
        return {mark for marks in fitting if len(marks) == 1 for mark in marks}

    def _settle_decimal(self, written: str, looks_grouped: bool) -> str | None:
        """The decimal mark for a column whose cells, with `written` in them, read both ways."""
        usual = written == self.source.usual_decimal and not looks_grouped
        if len(self._decimal_marks) != 1:
            return written if usual else None
        # A list such as "1,2" in another column must not make 1.234 a thousand.
        return None if usual and written not in self._decimal_marks else min(self._decimal_marks)


def as_numbers(values: pd.Series) -> np.ndarray:
    """A plain integer column as it is, and any other as floats with NaN for missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        return values.to_numpy()
    if values.dtype == np.float64:
        return values.to_numpy()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "u" and values.max() < 2**63:
        return values.to_numpy(np.int64)  # Differences of unsigned numbers would wrap round.
    return values.to_numpy(np.float64, na_value=np.nan)


def _kind(text: pa.ChunkedArray) -> str:
    """What at least half of the cells are, by an even sample: numbers, dates, or else text."""
    filled = text.drop_null()
    if not len(filled):
        return "text"
    sample = filled.take(np.linspace(0, len(filled) - 1, min(len(filled), _SAMPLE)).astype(np.int64))
    # Percentages and prices count, so that they are refused and do not become factors.
    numbers = cells.matches(sample, f"[$€£]? ?(?:{numerals.ANY_NUMBER}) ?[%$€£]?").sum()
    days = sum(written_date(cell) is not None for cell in sample.to_pylist())
    if 2 * (numbers + days) < len(sample):
        return "text"
    return "dates" if days >= numbers else "numbers"
