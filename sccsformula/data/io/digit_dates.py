"""Telling dates that are written as plain digits, such as 20200131 or 310120, from day numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

# Where the digits are cut, counted from the left, for each number of digits and order.
_CUTS = {
    (8, "ymd"): (4, 6),
    (8, "dmy"): (2, 4),
    (8, "mdy"): (2, 4),
    (6, "ymd"): (2, 4),
    (6, "dmy"): (2, 4),
    (6, "mdy"): (2, 4),
}
_DAYS_IN_MONTH = np.array([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_SMALLEST = 10_101  # 010101 without its first zero
_PLACEHOLDERS = (99_999, 999_999, 9_999_999, 99_999_999)
_SAMPLE = 1000
# So many distinct day numbers all look like dates by chance less than once in 100,000 times.
_ENOUGH = 12


class Spelling(NamedTuple):
    """How a column's numbers spell dates. They are not `certain` if day numbers could look the same."""

    digits: int
    order: str
    certain: bool = True

    def text(self, numbers: np.ndarray) -> pa.ChunkedArray:
        """The dates with separators put in. Any other number stays as it is, and is then refused."""
        codes, distinct = pd.factorize(numbers)
        first, second = _CUTS[self.digits, self.order]
        texts = []
        for number in distinct:
            if 100 < number < 10**self.digits and number % 1 == 0 and number not in _PLACEHOLDERS:
                digits = f"{int(number):0{self.digits}d}"
                texts.append(f"{digits[:first]}-{digits[first:second]}-{digits[second:]}")
            else:
                texts.append(f"{number:.15g}")
        return pa.chunked_array([pa.array(texts, pa.string()).take(pa.array(codes, mask=codes < 0))])


def spelling_of(numbers: np.ndarray) -> Spelling | None:
    """The spelling that makes dates of most of the numbers, if there is one."""
    sample = _candidates(numbers)
    if not len(sample) or sample[-1] < _SMALLEST:
        return None
    fitting = []
    for digits, order in _CUTS:
        is_date = _are_dates(sample, digits, order)
        if digits == 8 and is_date.mean() >= 0.5:
            return Spelling(digits, order)
        if digits == 6 and is_date.mean() >= 0.8:
            fitting.append(Spelling(digits, order, _unlike_day_numbers(sample[is_date], order)))
    return max(fitting, key=lambda spelling: spelling.certain, default=None)


def start_with_a_year(numbers: np.ndarray) -> bool:
    """Whether the numbers are a year and its month or week (202004), or its day (2020118)."""
    sample = _candidates(numbers)
    if not len(sample) or sample[-1] < 190_001:
        return False
    # Dates of 2019 and 2020 without their century start as years do, but have days past the 12th.
    for scale, most in ((100, 12 if spelling_of(sample) else 53), (1000, 366)):
        year, part = np.divmod(sample, scale)
        if np.mean((year >= 1900) & (year <= 2100) & (part >= 1) & (part <= most)) >= 0.9:
            return True
    return False


def may_be_dates(numbers: np.ndarray) -> bool:
    """Whether some rows of a column leave open that the whole of it is dates."""
    only_placeholders = not len(_candidates(numbers)) and len(pd.unique(numbers[:_SAMPLE])) <= 3
    return only_placeholders or spelling_of(numbers) is not None or start_with_a_year(numbers)


def _candidates(numbers: np.ndarray) -> np.ndarray:
    """Sorted distinct values from an even sample, without the codes that stand for no date."""
    sample = _without_placeholders(numbers[:: len(numbers) // _SAMPLE + 1])
    if len(sample) < _ENOUGH and len(numbers) >= _SAMPLE and np.fmax.reduce(numbers) >= _SMALLEST:
        return _without_placeholders(pd.unique(numbers))
    return sample


def _without_placeholders(numbers: np.ndarray) -> np.ndarray:
    distinct = np.unique(numbers).astype(float)
    return distinct[(distinct > 0) & np.isfinite(distinct) & ~np.isin(distinct, _PLACEHOLDERS)]


def _are_dates(numbers: np.ndarray, digits: int, order: str) -> np.ndarray:
    first, second = (10 ** (digits - cut) for cut in _CUTS[digits, order])
    parts = (numbers // first, numbers % first // second, numbers % second)
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    last_day = _DAYS_IN_MONTH[np.where(month <= 12, month, 0).astype(int)]
    known_year = year < 100 if digits == 6 else ((year >= 1800) & (year <= 2200)) | (year == 9999)
    return known_year & (day >= 1) & (day <= last_day) & (numbers % 1 == 0)


def _unlike_day_numbers(dates: np.ndarray, order: str) -> bool:
    """Numbers under 100,000 may be ages, or days since 1960, and then only their gaps give dates away."""
    if np.mean(dates >= 100_000) >= 0.2:
        return True
    if len(dates) < _ENOUGH or np.median(dates) < _SMALLEST:
        return False
    # A run of day numbers can fill the days of one month, or with the year last, a thousand or so in a row.
    runs = dates // (100 if order == "ymd" else 10_000)
    _, sizes = np.unique(runs, return_counts=True)
    return len(sizes) >= (2 if order == "ymd" else 3) and sizes.max() <= 0.7 * len(dates)
