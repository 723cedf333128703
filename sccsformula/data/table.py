"""A user's file or frame as named columns of numbers, times and labels."""

from __future__ import annotations

import hashlib
import os
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.data.io.cells import PADDING, is_string
from sccsformula.data.io.columns import ColumnStore, as_numbers
from sccsformula.data.io.dates import days_since_1970, excel_days
from sccsformula.data.io.labels import Labels, encode, label_text, match_labels, rounded_labels
from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import Fault, TypedColumn, from_frame
from sccsformula.errors import DataError, UsageError, counted, near_miss

__all__ = ["Labels", "ReadOptions", "Table", "Times", "label_text", "load_table", "match_labels", "read"]

_SHOWN = 3
_NO_OPTIONS = ReadOptions()
_KEPT_OPTIONS = "sccsformula.options"


class Times(NamedTuple):
    """Days, counted from 1970-01-01 if `dated`."""

    values: np.ndarray
    dated: bool


class _Slot(NamedTuple):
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
    _added: tuple[tuple[str, _Slot], ...] = ()

    def __len__(self) -> int:
        return len(self._store.source if self._rows is None else self._rows)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {counted(len(self), 'row')} of {', '.join(self.columns)}>"

    @property
    def columns(self) -> list[str]:
        headers = self._store.source.headers
        return [*headers, *(name for name, _ in self._added if name not in headers)]

    @property
    def notes(self) -> list[str]:
        """What was skipped, decoded or matched. It grows as columns are used."""
        return [note if self.name == "data" else f"Table '{self.name}': {note}" for note in self._store.notes]

    @cached_property
    def digest(self) -> str:
        if self._store.source.digest and self._rows is None and not self._added:
            return self._store.source.digest
        digest = hashlib.sha256(repr(self.columns).encode())
        for slot in self._slots():
            values = slot.kept(slot.store.raw(slot.position))
            digest.update(pd.util.hash_pandas_object(values, index=False).to_numpy().tobytes())
        return digest.hexdigest()

    @property
    def frame(self) -> pd.DataFrame:
        """Every column typed, except that one with unreadable cells stays text."""
        columns = {i: slot.kept(slot.store[slot.position].values) for i, slot in enumerate(self._slots())}
        frame = pd.DataFrame(columns, copy=False).set_axis(self.columns, axis=1)
        options = self._store.options
        if options.missing is not None or (options.dates or "").startswith("excel"):
            frame.attrs[_KEPT_OPTIONS] = {"dates": options.dates, "missing": options.missing}
        return frame

    def take(self, rows: np.ndarray) -> Table:
        """The rows in a mask or at some positions. Messages still use their original numbers."""
        chosen = _positions(rows)
        added = tuple(
            (n, s._replace(rows=chosen if s.rows is None else s.rows[chosen])) for n, s in self._added
        )
        return replace(self, _rows=chosen if self._rows is None else self._rows[chosen], _added=added)

    def with_columns(self, columns: Mapping[str, Any]) -> Table:
        store = ColumnStore(from_frame(columns), _NO_OPTIONS)
        if columns and len(store.source) != len(self):
            raise UsageError(f"New columns need {counted(len(self), 'row')}, not {len(store.source):,}.")
        added = {name: _Slot(store, position, None) for position, name in enumerate(columns)}
        return replace(self, _added=tuple((dict(self._added) | added).items()))

    def resolve(self, name: str) -> str | None:
        """The header that `name` means: itself, or the only one that differs in case and spaces alone."""
        known = [*self.columns, *self._store.source.index_names]
        found = [header for header in known if header == name]
        found = found or [header for header in known if _folded(header) == _folded(name)]
        if len(found) > 1:
            listed = ", ".join(f"'{header}'" for header in found)
            raise DataError(
                f"{len(found)} columns{self._of} could be '{name}': {listed}. Rename all but one."
            )
        if found and found[0] != name:
            self._store.notes[f"Column '{found[0]}' is used for '{name}'."] = None
        return found[0] if found else None

    def numbers(self, name: str) -> np.ndarray:
        slot, values = self._quantities(name)
        if values.dtype.kind in "Mm":
            return days_since_1970(slot.kept(values).to_numpy())
        return as_numbers(slot.kept(values))

    def times(self, name: str) -> Times:
        slot, values = self._quantities(name)
        if values.dtype.kind == "b":
            raise DataError(f"Column '{name}'{self._of} holds true and false, where times are needed.")
        if values.dtype.kind not in "Mm":
            numbers, system = as_numbers(values), slot.store.options.dates or ""
            if system.startswith("excel"):
                return Times(excel_days(as_numbers(slot.kept(values)), system), True)
            if (compact := slot.store.compact_dates(numbers)) is None:
                return Times(numbers if slot.rows is None else numbers[slot.rows], False)
            values = self._sound(name, compact).values
        return Times(days_since_1970(slot.kept(values).to_numpy()), values.dtype.kind == "M")

    def labels(self, name: str, sort: bool = True) -> Labels:
        slot = self._slot(name)
        column = slot.store[slot.position]
        if fault := rounded_labels(column):
            raise self._refusal(name, fault)
        return encode(slot.kept(column.values), sort)

    def empty(self, name: str) -> np.ndarray:
        """Which cells are missing, whatever the others hold."""
        slot = self._slot(name)
        return slot.kept(slot.store[slot.position].values).isna().to_numpy()

    def is_text(self, name: str) -> bool:
        """Whether the column is a factor: words, or a declared category."""
        slot = self._slot(name)
        column = slot.store[slot.position]
        if column.fault:
            factor = "" if column.fault.ambiguous else f" If a factor is meant, write C({name})."
            raise self._refusal(name, replace(column.fault, advice=(column.fault.advice + factor).strip()))
        return is_string(column.quantities) or isinstance(column.values.dtype, pd.CategoricalDtype)

    def problem(self, column: str, what: str, rows: np.ndarray) -> str:
        """One sentence that says how many rows of a column are at fault, and quotes some."""
        positions, slot = _positions(rows), self._slot(column)
        first = positions[:_SHOWN] if slot.rows is None else slot.rows[positions[:_SHOWN]]
        values = ", ".join(_shown(value) for value in slot.store.raw(slot.position).iloc[first])
        place = f"{self.rows_text(positions)}: {values}"
        return f"Column '{column}'{self._of} {what} in {counted(len(positions), 'row')} ({place})."

    def rows_text(self, rows: np.ndarray) -> str:
        """'rows 4, 9, 12', or 'lines 4, 9, 12' for a text file, and '...' if there are more."""
        positions, source = _positions(rows), self._store.source
        first = positions[:_SHOWN] if self._rows is None else self._rows[positions[:_SHOWN]]
        listed = ", ".join(map(str, source.row_numbers(first))) + ", ..." * (len(positions) > _SHOWN)
        return f"{source.row_word}{'s' * (len(positions) != 1)} {listed}"

    @property
    def _of(self) -> str:
        return "" if self.name == "data" else f" of table '{self.name}'"

    def _slots(self) -> list[_Slot]:
        added = dict(self._added)
        return [added.get(h) or _Slot(self._store, i, self._rows) for i, h in enumerate(self.columns)]

    def _slot(self, name: str) -> _Slot:
        if (header := self.resolve(name)) is None:
            hint = (
                near_miss(name, self.columns, "'{}'") or f" The columns are {', '.join(self.columns[:30])}."
            )
            raise DataError(f"There is no column '{name}'{self._of.replace(' of ', ' in ', 1)}.{hint}")
        added = dict(self._added).get(header)
        return added or _Slot(self._store, self._store.source.names.index(header), self._rows)

    def _quantities(self, name: str) -> tuple[_Slot, pd.Series]:
        slot = self._slot(name)
        return slot, self._sound(name, slot.store.quantities(slot.position)).quantities

    def _sound(self, name: str, column: TypedColumn) -> TypedColumn:
        if column.fault:
            raise self._refusal(name, column.fault)
        return column

    def _refusal(self, name: str, fault: Fault) -> DataError:
        whole = Table(self.name, self._slot(name).store)
        return DataError(f"{whole.problem(name, fault.what, fault.rows)} {fault.advice}".strip())


def load_table(source: Any, name: str = "data", options: ReadOptions = _NO_OPTIONS) -> Table:
    """A frame, a dict of columns or a local file as a table. A string is never a URL."""
    if isinstance(source, Table):
        return source if source.name == name else replace(source, name=name)
    if isinstance(source, str | os.PathLike):
        from sccsformula.data.io.files import from_file

        return Table(name, ColumnStore(from_file(source, options), options))
    kept = source.attrs.get(_KEPT_OPTIONS, {}) if isinstance(source, pd.DataFrame) else {}
    options = replace(options, **{key: kept[key] for key in kept if getattr(options, key) is None})
    return Table(name, ColumnStore(from_frame(source), options))


def read(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """A file as a clean, typed frame that fits as the file does. `attrs["notes"]` says what was done."""
    table = load_table(path, options=ReadOptions.of(options))
    for position, header in enumerate(table.columns):
        if (fault := table._store[position].fault) and fault.ambiguous:
            raise table._refusal(header, fault)
    frame = table.frame
    frame.attrs["notes"] = table.notes
    return frame


def _positions(rows: np.ndarray) -> np.ndarray:
    rows = np.asarray(rows)
    return np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)


def _folded(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", header.strip(PADDING)).casefold().split())


def _shown(value: Any) -> str:
    text = "" if pd.isna(value) else label_text(value).strip()
    text = "".join(c if c.isprintable() else " " for c in text[:40]) + "..." * (len(text) > 40)
    return text or "empty"
