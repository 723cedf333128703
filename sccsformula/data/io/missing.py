"""The marks of a missing value, matched in columns of every type."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sccsformula.data.io import cells
from sccsformula.data.io.dates import ORDERS, days_since_1970, written_date
from sccsformula.data.io.digit_dates import spelling_of
from sccsformula.data.io.options import ReadOptions

_FOR_ONE_COLUMN = re.compile(r"(\w[^=]*)=(.+)")


@dataclass(frozen=True)
class MissingMarks:
    """The marks that the user has `given` for one column, and whether the `usual` ones hold besides."""

    given: tuple[str, ...]
    usual: bool

    @classmethod
    def of(cls, options: ReadOptions, header: str) -> MissingMarks:
        """`expo=0` is a mark for that column alone, and takes the place of no other."""
        if options.missing is None:
            return cls((), True)
        pairs = [_FOR_ONE_COLUMN.fullmatch(mark) for mark in options.missing]
        own = [pair[2].strip() for pair in pairs if pair and cells.folded(pair[1]) == cells.folded(header)]
        general = [mark for mark, pair in zip(options.missing, pairs, strict=True) if not pair]
        marks = [*general, *own]
        whole = [mark.removesuffix(".0") for mark in marks if re.fullmatch(r"-?\d+(\.0)?", mark)]
        twins = [spelling for mark in whole for spelling in (mark, f"{mark}.0")]
        return cls(tuple(dict.fromkeys(marks + twins)), usual=bool(pairs) and not general)

    @property
    def among_labels(self) -> tuple[str, ...]:
        return self.given + cells.MISSING if self.usual else self.given

    @property
    def among_numbers(self) -> tuple[str, ...]:
        return self.among_labels + cells.MISSING_AMONG_NUMBERS if self.usual else self.given

    def blanked(self, values: pd.Series) -> pd.Series:
        """A typed column without the values that equal a mark, however either was written."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = cells.plain(pd.Series(values.cat.categories.array))
            return cells.without_levels(values, self._marked(levels))
        if not self.given or cells.is_string(values) or not (marked := self._marked(values)).any():
            return values
        return (values.convert_dtypes() if values.dtype.kind in "iu" else values).mask(marked)

    def _marked(self, values: pd.Series) -> np.ndarray:
        if cells.is_string(values):
            return values.isin(["", *self.given]).to_numpy(bool)
        if not self.given or values.dtype.kind == "b":
            return np.zeros(len(values), bool)
        if values.dtype.kind == "M":
            return np.isin(values.to_numpy().astype("datetime64[D]"), self._dates())
        if values.dtype.kind == "m":
            return np.isin(days_since_1970(values.to_numpy()), self._numbers())
        numbers = self._numbers() + [int(str(date).replace("-", "")) for date in self._dates()]
        if values.dtype.kind == "f":  # In single precision, -99.9 is another number.
            precision = np.float32 if values.dtype.itemsize == 4 else np.float64
            return np.isin(values.to_numpy(precision, na_value=np.nan), np.array(numbers, precision))
        return values.isin([int(number) for number in numbers if number % 1 == 0]).to_numpy(bool)

    def _numbers(self) -> list[float]:
        numbers = (pd.to_numeric(mark.replace(",", "."), errors="coerce") for mark in self.given)
        return [number for number in numbers if not np.isnan(number)]

    def _dates(self) -> np.ndarray:
        texts = list(self.given)
        for number in self._numbers():
            if (spelling := spelling_of(np.array([number], float))) and spelling.digits == 8:
                texts += spelling.text(np.array([number])).to_pylist()
        written = [date for date in map(written_date, texts) if date and not date.short_year]
        moments = [date.moment(order, None) for date in written for order in ORDERS]
        return np.array([moment for moment in moments if moment], dtype="datetime64[D]")
