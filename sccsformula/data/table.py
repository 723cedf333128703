"""A user's file or frame as named columns of numbers, times and labels."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Never

import numpy as np
import pandas as pd

from sccsformula.data.faulty_rows import QuotedRows
from sccsformula.data.io.cells import folded, is_string
from sccsformula.data.io.columns import ColumnStore, as_numbers
from sccsformula.data.io.dates import days_since_1970, excel_days
from sccsformula.data.io.labels import Labels, encode, label_text, match_labels, rounded_labels
from sccsformula.data.io.options import ReadOptions, how_to_set
from sccsformula.data.io.source import (
    KEPT_UNITS,
    QUOTED,
    Fault,
    Source,
    TypedColumn,
    from_frame,
    is_expression,
)
from sccsformula.errors import DataError, UsageError, near_miss
from sccsformula.messages import Count, Message, Safe, counted, followed_by, phrase

__all__ = ["Labels", "ReadOptions", "Table", "Times", "label_text", "load_table", "match_labels", "read"]

_NO_OPTIONS = ReadOptions()
_AS_WORKED_OUT = ReadOptions(dates="none", missing=())
_WEIGHT = "(rows of this kind)"
_KEPT_OPTIONS = "sccsformula.options"


class Times(NamedTuple):
    """Days, counted from 1970-01-01 if `dated`."""

    values: np.ndarray
    dated: bool


class ColumnRef(NamedTuple):
    """Where a column lives, and which of its rows the table keeps."""

    store: ColumnStore
    position: int
    rows: np.ndarray | None

    def kept(self, values: pd.Series) -> pd.Series:
        return values if self.rows is None else pd.Series(values.array.take(self.rows), copy=False)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Types are decided on the whole source, so a subset of its rows reads the same way."""

    name: str
    _store: ColumnStore
    _rows: np.ndarray | None = None
    _added: tuple[tuple[str, ColumnRef], ...] = ()

    def __len__(self) -> int:
        return len(self._store.source if self._rows is None else self._rows)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {counted(len(self), 'row')} of {', '.join(self.columns)}>"

    @property
    def columns(self) -> list[str]:
        headers = self._store.source.headers
        return [*headers, *(name for name, _ in self._added if name not in headers)]

    @property
    def read_options(self) -> ReadOptions:
        return self._store.options

    @property
    def row_index(self) -> pd.Index:
        """The index of the pandas frame that was given, or else positions, for the rows that are kept."""
        body = self._store.source.body
        index = body.index if isinstance(body, pd.DataFrame) else pd.RangeIndex(len(body))
        return index if self._rows is None else index[self._rows]

    @property
    def notes(self) -> list[Message]:
        """What was skipped, decoded or matched. It grows as columns are used."""
        notes = list(dict.fromkeys([*self._store.source.later_notes(), *self._store.notes]))
        if self.name == "data":
            return notes
        return [
            Message(note.code, "Table '{table}': {note}", table=Safe(self.name), note=note) for note in notes
        ]

    @property
    def digest(self) -> str:
        if self._rows is None and not self._added and (of_file := self._store.source.file_digest()):
            return of_file
        digest = hashlib.sha256(repr(self.columns).encode())
        if self._store.source.is_in_database and self._store.scan:
            digest.update("".join(own.digest for own in self._store.scan.excerpts.values()).encode())
        at_hand = self._store.source.at_hand()
        for ref in self._refs():
            if ref.store is not self._store or ref.position in at_hand:
                values = ref.kept(ref.store.raw(ref.position))
                digest.update(pd.util.hash_pandas_object(values, index=False).to_numpy().tobytes())
                if isinstance(values.dtype, pd.CategoricalDtype):  # Their order picks the reference.
                    digest.update(repr(values.cat.categories.tolist()).encode())
        if self._store.source.index_names:
            digest.update(pd.util.hash_pandas_object(self.row_index).to_numpy().tobytes())
        return digest.hexdigest()

    @property
    def frame(self) -> pd.DataFrame:
        """Every column typed, except that one with unreadable cells stays text."""
        for header in self._store.source.headers:
            self._store.source.expect(header)
        columns = {i: ref.kept(ref.store[ref.position].values) for i, ref in enumerate(self._refs())}
        frame = pd.DataFrame(columns, copy=False).set_axis(self.columns, axis=1)
        options = self._store.options
        kept = {"dates": options.dates, "first_year": options.first_year, "missing": options.missing}
        if any(value is not None for value in kept.values()):
            frame.attrs[_KEPT_OPTIONS] = kept
        if units := self._store.source.units:
            frame.attrs[KEPT_UNITS] = dict(units)
        return frame

    @property
    def is_as_given(self) -> bool:
        """Whether it has the rows and columns of its source, on this machine, and no others."""
        return type(self) is Table and self._rows is None and not self._added

    def weighted(self, counts: np.ndarray) -> Table:
        """With each row standing for so many."""
        return self.with_derived(_WEIGHT, counts)

    @property
    def weights(self) -> np.ndarray | None:
        return self.numbers(_WEIGHT) if _WEIGHT in dict(self._added) else None

    def count(self, rows: np.ndarray) -> int:
        """How many rows those of a mask stand for."""
        return int(np.count_nonzero(rows) if (weights := self.weights) is None else weights[rows].sum())

    def take(self, rows: np.ndarray) -> Table:
        """The rows in a mask or at some positions. Messages still use their original numbers."""
        chosen = row_positions(rows)
        added = tuple(
            (n, s._replace(rows=chosen if s.rows is None else s.rows[chosen])) for n, s in self._added
        )
        return replace(self, _rows=chosen if self._rows is None else self._rows[chosen], _added=added)

    def with_columns(self, columns: Mapping[str, Any]) -> Table:
        store = ColumnStore(from_frame(columns), _NO_OPTIONS)
        if columns and len(store.source) != len(self):
            raise UsageError(
                Message(
                    "uneven-columns",
                    "New columns need {rows}, not {given}.",
                    rows=Count(len(self), "row"),
                    given=Count(len(store.source)),
                )
            )
        added = {name: ColumnRef(store, position, None) for position, name in enumerate(columns)}
        return replace(self, _added=tuple((dict(self._added) | added).items()))

    def with_derived(self, name: str, values: np.ndarray) -> Table:
        """With a column that was worked out, in which no number is a date and no text a missing value."""
        store = ColumnStore(from_frame({name: values}), _AS_WORKED_OUT)
        return replace(self, _added=tuple((dict(self._added) | {name: ColumnRef(store, 0, None)}).items()))

    def resolve(self, name: str) -> str | None:
        """The header that `name` means, which is then counted among the columns in use."""
        if (header := self._header(name)) is not None:
            self._store.named.add(header)
        return header

    def _header(self, name: str) -> str | None:
        """`name` itself, or the only header that differs from it in case and spaces alone."""
        known = [*self.columns, *self._store.source.index_names]
        found = [header for header in known if header == name]
        found = found or [header for header in known if folded(header) == folded(name)]
        if len(found) > 1:
            listed = ", ".join(f"'{header}'" for header in found)
            raise DataError(
                Message(
                    "ambiguous-column",
                    "{n} columns{_of} could be '{column}': {headers}. Rename all but one.",
                    n=Safe(len(found)),
                    _of=of_table(self.name),
                    column=Safe(name),
                    headers=Safe(listed),
                )
            )
        if found and found[0] != name:
            note = Message(
                "column-matched",
                "Column '{header}' is used for '{column}'.",
                header=Safe(found[0]),
                column=Safe(name),
            )
            self._store.notes[note] = None
        if not found:
            return None
        self._store.source.expect(found[0])
        return found[0]

    def numbers(self, name: str) -> np.ndarray:
        ref, values = self._quantities(name)
        if values.dtype.kind in "Mm":
            return days_since_1970(ref.kept(values).to_numpy())
        return as_numbers(ref.kept(values))

    def times(self, name: str) -> Times:
        ref, values = self._quantities(name)
        if values.dtype.kind == "b":
            raise DataError(
                Message(
                    "not-times",
                    "Column '{column}'{_of} holds true and false, where times are needed.",
                    column=Safe(name),
                    _of=of_table(self.name),
                )
            )
        if values.dtype.kind not in "Mm":
            numbers, system = as_numbers(values), ref.store.options.dates or ""
            header = ref.store.source.names[ref.position]
            if (unit := self._store.source.units.get(header)) and system != "none":
                raise DataError(
                    Message(
                        "time-unit",
                        "Column '{column}'{_of} counts {unit}, by its format, and times are days. "
                        "Turn it into dates, or to count all times and windows in {unit}: {option}.",
                        column=Safe(name),
                        _of=of_table(self.name),
                        unit=Safe(unit),
                        option=Safe(how_to_set("dates", "none")),
                    )
                )
            if system.startswith("excel"):
                return Times(excel_days(as_numbers(ref.kept(values)), system), True)
            as_dates = None if system == "none" else ref.store.digits_as_dates(numbers, header)
            if as_dates is None:
                return Times(numbers if ref.rows is None else numbers[ref.rows], False)
            values = self._checked(name, as_dates).values
        return Times(days_since_1970(ref.kept(values).to_numpy()), values.dtype.kind == "M")

    def labels(self, name: str, sort: bool = True) -> Labels:
        ref = self._ref(name)
        column = ref.store[ref.position]
        if fault := rounded_labels(column):
            raise self._refusal(name, fault)
        return encode(ref.kept(column.values), sort)

    def codes(self, name: str) -> Labels:
        """The labels, with any zeros that a number was written with: 250.00 is not 250.0."""
        ref = self._ref(name)
        written = ref.store.with_last_zeros(ref.position)
        return self.labels(name) if written is None else encode(ref.kept(written))

    def is_written(self, name: str) -> bool:
        """Whether the labels are text, even if they also read as numbers, as 0410 does."""
        ref = self._ref(name)
        values = ref.store[ref.position].values
        if isinstance(values.dtype, pd.CategoricalDtype):
            return pd.api.types.infer_dtype(values.cat.categories) == "string"
        return is_string(values)

    def is_damaged(self, name: str) -> bool:
        """Whether it is mostly numbers or dates, and some cells cannot be read as such."""
        ref = self._ref(name)
        return ref.store[ref.position].fault is not None

    def empty(self, name: str) -> np.ndarray:
        """Which cells are missing, whatever the others hold."""
        ref = self._ref(name)
        return ref.kept(ref.store[ref.position].values).isna().to_numpy()

    def is_text(self, name: str) -> bool:
        """Whether the column is a factor: words, or a declared category."""
        ref = self._ref(name)
        column = ref.store[ref.position]
        if column.fault:
            factor = phrase("If a factor is meant, write C({column}).", column=Safe(name))
            raise self._refusal(
                name, column.fault if column.fault.ambiguous else column.fault.advising(factor)
            )
        return is_string(column.quantities) or isinstance(column.values.dtype, pd.CategoricalDtype)

    def problem(self, column: str, what: Message, rows: np.ndarray, advice: Message | None = None) -> Message:
        """How many rows of a column are at fault, with some quoted. The clause `what` gives the code."""
        positions, ref, source = row_positions(rows), self._ref(column), self._store.source
        first = positions[:QUOTED]
        cells = ref.store.raw(ref.position).iloc[first if ref.rows is None else ref.rows[first]]
        numbers = source.row_numbers(first if self._rows is None else self._rows[first]).tolist()
        quoted = QuotedRows.of(
            source.row_word, len(positions), zip(numbers, map(quoted_cell, cells), strict=True)
        )
        problem = Message(
            getattr(what, "code", "") or "invalid-data",
            "Column '{column}'{_of} {fault} in {rows}{quoted}.",
            severity="error",
            column=Safe(column),
            table=Safe(self.name),
            _of=of_table(self.name),
            fault=what,
            rows=quoted.count,
            quoted=quoted,
        )
        return followed_by(problem, advice) if advice else problem

    def _refs(self) -> list[ColumnRef]:
        added = dict(self._added)
        return [added.get(h) or ColumnRef(self._store, i, self._rows) for i, h in enumerate(self.columns)]

    def _ref(self, name: str) -> ColumnRef:
        if (header := self._header(name)) is None:
            hint = (
                near_miss(name, self.columns, "'{}'") or f" The columns are {', '.join(self.columns[:30])}."
            )
            raise DataError(
                Message(
                    "no-column",
                    "There is no column '{column}'{_in}.{_hint}",
                    column=Safe(name),
                    _in=Safe("" if self.name == "data" else f" in table '{self.name}'"),
                    _hint=Safe(hint),
                )
            )
        added = dict(self._added).get(header)
        return added or ColumnRef(self._store, self._store.source.names.index(header), self._rows)

    def _quantities(self, name: str) -> tuple[ColumnRef, pd.Series]:
        ref = self._ref(name)
        return ref, self._checked(name, ref.store.quantities(ref.position)).quantities

    def _checked(self, name: str, column: TypedColumn) -> TypedColumn:
        if column.fault:
            raise self._refusal(name, column.fault)
        return column

    def _refusal(self, name: str, fault: Fault) -> DataError:
        whole = Table(self.name, self._ref(name).store)
        return DataError(whole.problem(name, fault.what, fault.rows, fault.advice))


def load_table(source: Any, name: str = "data", options: ReadOptions = _NO_OPTIONS) -> Table:
    """A frame, a dict of columns, an Ibis expression or a local file as a table. A string is never a URL."""
    if isinstance(source, Table):
        return source if source.name == name else replace(source, name=name)
    if isinstance(source, Source):
        return Table(name, ColumnStore(source, options))
    if is_expression(source):
        from sccsformula.data.io.queries import QuerySource

        return Table(name, ColumnStore(QuerySource.of(source), options))
    if isinstance(source, str | os.PathLike):
        from sccsformula.data.io.files import from_file

        return Table(name, ColumnStore(from_file(source, options), options))
    kept = source.attrs.get(_KEPT_OPTIONS, {}) if isinstance(source, pd.DataFrame) else {}
    options = replace(options, **{key: kept[key] for key in kept if getattr(options, key) is None})
    return Table(name, ColumnStore(from_frame(source), options))


def read(
    path: str | os.PathLike[str],
    *,
    dates: str | None = None,
    first_year: int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[Any] | Mapping[str, Any] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    **misspelt: Never,
) -> pd.DataFrame:
    """Read a file as a fit sees it. An option that is not given is found from the data.

    Parameters
    ----------
    path : str or path
        A text, Excel, Parquet, Feather, Stata, SAS, SPSS or R file, or a folder of Parquet parts.
    dates : {"dmy", "mdy", "ymd", "excel", "excel1904", "none"}, optional
        The order of day, month and year, or the system of Excel's day numbers.
        With "none", no number is a date.
    first_year : int, optional
        The earliest year that two digits can mean.
    decimal : {"point", "comma"}, optional
        The decimal mark.
    missing : str, list or dict, optional
        The marks of a missing value, in place of the usual ones: "NA,-,999". With "expo=0" or {"expo": 0},
        a further mark for one column.
    encoding : str, optional
        The encoding of text, such as "cp1250".
    separator : str, optional
        One character, or "comma", "semicolon", "tab", "pipe" or "space".
    header : int, optional
        The line or row with the column names, from 1.
    sheet : str or int, optional
        The name or number, from 1, of the table to take from a file that holds several.
    **misspelt
        Any other keyword is an error that names the nearest option.

    Returns
    -------
    pandas.DataFrame
        Typed columns, which fit as the file does. `attrs["notes"]` says what was skipped or inferred.

    Examples
    --------
    >>> list(sf.read("vaccine.csv").columns[:5])
    ['id', 'event', 'start', 'end', 'expo']
    """
    ReadOptions.check_names(misspelt, without="check_all")
    options = ReadOptions(
        dates=dates,
        first_year=first_year,
        decimal=decimal,
        missing=missing,
        encoding=encoding,
        separator=separator,
        header=header,
        sheet=sheet,
    )
    table = load_table(path, options=options)
    for position, name in enumerate(table.columns):
        if (fault := table._store[position].fault) and fault.ambiguous:
            raise table._refusal(name, fault)
    frame = table.frame.copy()  # Arrow's memory is read-only, and the frame is the user's to change.
    frame.attrs["notes"] = table.notes
    return frame


def of_table(name: str) -> Safe:
    """What follows a column's name in a message, to say which table has it."""
    return Safe("" if name == "data" else f" of table '{name}'")


def row_positions(rows: np.ndarray) -> np.ndarray:
    rows = np.asarray(rows)
    return np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)


def quoted_cell(value: Any) -> str:
    text = "" if pd.isna(value) else label_text(value).strip()
    start = "".join(c if c.isprintable() else " " for c in text[:40])
    return f"{start}..." if len(text) > 40 else start or "empty"
