"""The columns of one source, each typed when first asked for, under conventions shared by them all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula.data.io import cells, dates, digit_dates, numerals
from sccsformula.data.io.dates import ORDERS, written_date
from sccsformula.data.io.labels import lookalikes_note
from sccsformula.data.io.missing import MissingMarks
from sccsformula.data.io.options import ReadOptions, how_to_set
from sccsformula.data.io.source import Fault, Source, TypedColumn
from sccsformula.messages import Aside, Count, Message, Safe, phrase

_SAMPLE = 400


class ColumnStore:
    """The typed columns of a source, and the notes that typing them gave."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.options = source, options
        self.notes = dict.fromkeys(source.notes)
        # The headers that a formula has named. The other columns may settle a doubt, but raise none.
        self.named: set[str] = set()
        # What has been asked of the whole source in the search for cases, and the answers.
        self.scan: Any = None
        self._read: dict[int, TypedColumn] = {}
        self._written: dict[int, pd.Series | None] = {}

    def __getitem__(self, position: int) -> TypedColumn:
        if position not in self._read:
            values = self.raw(position)
            if not cells.is_string(values):
                return TypedColumn(self._marks(self.source.names[position]).blanked(values))
            self._read[position] = self._from_text(cells.trimmed(values), self.source.names[position])
        return self.noted(self._read[position])

    def raw(self, position: int) -> pd.Series:
        return cells.plain(self.source.column(position))

    def with_last_zeros(self, position: int) -> pd.Series | None:
        """Text that was read as numbers, as it is written, if that has zeros which the numbers have lost."""
        if position not in self._written:
            self._written[position] = None
            values = self[position].values
            if position in self._read and values.dtype.kind in "iuf":
                self._written[position] = numerals.with_last_zeros(cells.trimmed(self.raw(position)), values)
        return self._written[position]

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
            text = self._with_nulls(cells.trimmed(column.values), self.source.names[position])
            stray = cells.present(text) & ~cells.matches(text, numerals.ANY_NUMBER)
            return replace(column, fault=numerals.stray_cells(text, stray, numerals.NOT_A_NUMBER))
        if column.values.dtype.kind == "M" and (
            note := dates.zone_note(column.values, self.source.names[position])
        ):
            self.notes[note] = None
        return self.noted(column)

    def digits_as_dates(self, numbers: np.ndarray, name: str) -> TypedColumn | None:
        """A numeric column that is used as times, unless its numbers are day numbers."""
        spelling = digit_dates.spelling_of(numbers)
        if spelling and not spelling.certain and not self._has_short_dates():
            spelling = None
        escape = phrase(
            "If they are day numbers, say so: {option}.", option=Safe(how_to_set("dates", "none"))
        )
        # 201105 is a month, unless the user has given the century that it lacks as a date.
        if (spelling is None or self.options.first_year is None) and digit_dates.start_with_a_year(numbers):
            what = Message("not-a-date", "has a year run together with a month, week or day of the year")
            fault = Fault(
                what, np.flatnonzero(numbers > 0), phrase("Turn these into dates. {escape}", escape=escape)
            )
            return TypedColumn(pd.Series(numbers), fault=fault)
        if spelling is None:
            return None
        column = dates.read_dates(spelling.text(numbers), self.options, self._date_orders)
        if column.fault:
            return replace(column, fault=_digits_fault(column.fault, numbers, name, spelling, escape))
        words, example = ("eight", "20200131") if spelling.digits == 8 else ("six", "200131")
        note = Message(
            "digit-dates",
            "Times of {digits} digits, such as {example}, are read as dates.",
            digits=Safe(words),
            example=Safe(example),
        )
        self.notes[note] = None
        return self.noted(column)

    def _has_short_dates(self) -> bool:
        """Whether the user has said that there are dates without a century, and in which order."""
        return self.options.first_year is not None and (
            self.options.dates in ORDERS
            or any(spelling.digits == 6 for _, spelling, _ in self._digit_columns())
        )

    def _from_categories(self, values: pd.Series, name: str) -> TypedColumn:
        levels = cells.plain(pd.Series(values.cat.categories.array))
        if levels.dtype.kind in "iub":
            levels = levels.astype(float)
        values = pd.Series(levels.array.take(values.cat.codes.to_numpy(), allow_fill=True))
        return (
            self._from_text(cells.trimmed(values), name) if cells.is_string(values) else TypedColumn(values)
        )

    def _from_text(self, text: pa.ChunkedArray, name: str) -> TypedColumn:
        marks, cleaned = self._marks(name), self._with_nulls(text, name)
        typed = self._typed(cleaned)
        if typed is not None and typed.fault is None:
            self._note_missing(text, cleaned, name, ("None",))
            numbers = None if typed.numbers is None else marks.blanked(typed.numbers)
            return replace(typed, values=marks.blanked(typed.values), numbers=numbers)
        labels = cells.without(text, marks.among_labels) if cleaned.null_count else text
        self._note_missing(text, labels, name, marks.among_labels)
        labels = cells.composed(labels)
        fault, note = typed.fault if typed else None, lookalikes_note(labels, name)
        return TypedColumn(cells.text_series(labels), fault=fault, note=note)

    def _typed(self, text: pa.ChunkedArray) -> TypedColumn | None:
        if text.null_count == len(text):
            return TypedColumn(pd.Series(np.full(len(text), np.nan)))
        if digits := numerals.read_digits(text):
            return digits
        kind = kind_of_text(text)
        if kind == "dates":
            return dates.read_dates(text, self.options, self._date_orders)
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
        note = Message(
            "missing-mark",
            "In column '{column}', '{mark}' is read as missing in {rows}.",
            column=Safe(name),
            mark=Safe(mark),
            rows=Count(count, "row"),
        )
        self.notes[note] = None

    def _marks(self, name: str) -> MissingMarks:
        return MissingMarks.of(self.options, name)

    def _with_nulls(self, text: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
        return cells.without(text, self._marks(name).among_numbers)

    def _columns(self) -> Iterator[tuple[str, pd.Series]]:
        """Every column that can be looked at, with a category as its levels."""
        for position in self.source.at_hand():
            name = self.source.names[position]
            try:
                values = self.raw(position)
            except (pa.ArrowException, ValueError, OverflowError):
                continue
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = cells.plain(pd.Series(values.cat.categories.array))
            yield name, values

    def _texts(self, kind: str) -> Iterator[tuple[str, pa.ChunkedArray]]:
        for name, values in self._columns():
            if (
                cells.is_string(values)
                and kind_of_text(text := self._with_nulls(cells.trimmed(values), name)) == kind
            ):
                yield name, text

    def _digit_columns(self) -> Iterator[tuple[str, digit_dates.Spelling, np.ndarray]]:
        """The columns whose numbers are certainly dates."""
        for name, values in self._columns():
            if cells.is_string(values):
                digits = numerals.read_digits(self._with_nulls(cells.trimmed(values), name))
                values = values if digits is None else digits.quantities
            if values.dtype.kind in "iuf":
                numbers = as_numbers(self._marks(name).blanked(values))
                if (spelling := digit_dates.spelling_of(numbers)) and spelling.certain:
                    yield name, spelling, numbers

    @cached_property
    def _orders_by_column(self) -> dict[str, set[str]]:
        texts = {name: text for name, text in self._texts("dates") if not dates.is_iso(text)}
        texts |= {name: spelling.text(numbers) for name, spelling, numbers in self._digit_columns()}
        first_year = self.options.first_year
        return {name: dates.DateCells(text, first_year).possible_orders() for name, text in texts.items()}

    def _date_orders(self) -> set[str]:
        """The orders that fit every column, or failing that, every column that is used."""
        by_column = self._orders_by_column
        if (orders := set(ORDERS).intersection(*by_column.values())) or not self.named:
            return orders
        return set(ORDERS).intersection(*(own for name, own in by_column.items() if name in self.named))

    @cached_property
    def _decimals_by_column(self) -> dict[str, str]:
        fitting = {name: numerals.decimal_marks(text) for name, text in self._texts("numbers")}
        return {name: min(marks) for name, marks in fitting.items() if len(marks) == 1}

    @property
    def _decimal_marks(self) -> set[str]:
        """The marks that some column can only be read with."""
        marks = set(self._decimals_by_column.values())
        used = {mark for name, mark in self._decimals_by_column.items() if name in self.named}
        return used if len(marks) > 1 and used else marks

    def _settle_decimal(self, written: str, looks_grouped: bool) -> str | None:
        """The decimal mark for a column whose cells, with `written` in them, read both ways."""
        usual = written == self.source.usual_decimal and not looks_grouped
        if len(self._decimal_marks) != 1:
            return written if usual else None
        # A list such as "1,2" in another column must not make 1.234 a thousand.
        return None if usual and written not in self._decimal_marks else min(self._decimal_marks)


def _digits_fault(
    fault: Fault, numbers: np.ndarray, name: str, spelling: digit_dates.Spelling, escape: Message
) -> Fault:
    """With the advice that suits dates of plain digits, among which a number marks the missing ones."""
    if fault.ambiguous and spelling.digits == 8:
        return fault
    if fault.ambiguous:
        what = Message(fault.what.code, "seems to hold dates of six digits, and {fault}", fault=fault.what)
        return replace(fault, what=what).advising(escape)
    if len(strays := np.unique(numbers[fault.rows])) > 2:
        return fault.advising(escape)
    # For this column alone, since 0 is a value in others.
    marks = ",".join(f"{name}={stray:.15g}" for stray in strays)
    option = Aside(how_to_set("missing", marks), "the option missing")
    return replace(fault, advice=phrase("If that marks a missing date, say so: {option}.", option=option))


def as_numbers(values: pd.Series) -> np.ndarray:
    """A plain integer column as it is, and any other as floats with NaN for missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        return values.to_numpy()
    if values.dtype == np.float64:
        return values.to_numpy()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "u" and values.max() < 2**63:
        return values.to_numpy(np.int64)  # Differences of unsigned numbers would wrap round.
    return values.to_numpy(np.float64, na_value=np.nan)


def kind_of_text(text: pa.ChunkedArray) -> str:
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
