"""What the values of a column look like, as summaries that add up over the workers of a cluster.

Numbers and lengths of episodes are judged by their ends, and dates by how many people have each.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data import dates
from sccsformula.data.clock import Clock

# An earlier date is a code for an unknown one.
YEAR_1901 = np.datetime64("1901-01-01").astype(int)
_YEAR_2200 = np.datetime64("2200-01-01").astype(int)
_NINES = 10 ** np.arange(3, 10) - 1
# The digits of the usual codes for "unknown", "refused" and the like: 9, 98, 99.9, 888.
_CODE_DIGITS = re.compile(r"9|9+[6-9]|8{2,}|7{2,}")
# The distinct values that are kept at each end, and how many of them may be codes.
_KEPT, _MOST_CODES = 16, 3
_SAMPLE = 2000
# The days of the year that are written when only the year is known, as (month, day).
_FOR_A_YEAR = ((1, 1), (6, 15), (6, 30), (7, 1), (7, 2), (12, 31))
# A heap holds this many times what the days near it do, with this log likelihood ratio.
_HEAPED, _HEAP_EVIDENCE = 2.5, 12


def are_coded_times(clock: Clock, times: Array) -> Array:
    """Which times are a row of nines, a date that has yet to come, or one from before 1901."""
    if clock.dated:
        return (times > time.time() / 86400) | (times < YEAR_1901)
    return np.isin(np.abs(times), _NINES)


def added_tallies(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    values, counts = map(np.concatenate, zip(*parts, strict=True))
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, counts, len(distinct))


class Strays(NamedTuple):
    """Values at one end of a column that do not belong with the rest."""

    # From the one nearest to the rest.
    values: Array
    rows: int
    # The ordinary value that is nearest to them.
    nearest: float


class NumberProfile(NamedTuple):
    """The lowest and the highest distinct values with their counts, and the size and sum of all."""

    values: Array
    counts: Array
    size: int
    total: float

    @classmethod
    def of(cls, numbers: Array) -> NumberProfile:
        finite = outer = numbers[np.isfinite(numbers)]
        # The ends of a sample lie inside those of the column, so the values between them need no sorting.
        sample = np.unique(finite[:: 1 + len(finite) // _SAMPLE])
        if len(sample) > 2 * _KEPT:
            outer = finite[(finite <= sample[_KEPT - 1]) | (finite >= sample[-_KEPT])]
        values, counts = np.unique(outer, return_counts=True)
        return cls(*_ends(values.astype(float), counts), len(finite), float(finite.sum(dtype=float)))

    @classmethod
    def merged(cls, parts: Sequence[NumberProfile]) -> NumberProfile:
        ends = _ends(*added_tallies([(part.values, part.counts) for part in parts]))
        return cls(*ends, sum(part.size for part in parts), sum(part.total for part in parts))

    def strays(self) -> Iterator[Strays]:
        for values, counts in ((self.values, self.counts), (self.values[::-1], self.counts[::-1])):
            # At least two values must be left to tell what is ordinary.
            for n_codes in range(min(_MOST_CODES, len(values) - 2), 0, -1):
                if self._stand_apart(values, counts, n_codes):
                    rows = int(counts[:n_codes].sum())
                    yield Strays(values[:n_codes][::-1], rows, values[n_codes])
                    break

    def _stand_apart(self, values: Array, counts: Array, n_codes: int) -> bool:
        """Whether the first few of these ordered values lie too far out, in too many rows, to be real."""
        codes, rest, rows = values[:n_codes], values[n_codes:], counts[:n_codes].sum()
        centre = (self.total - codes @ counts[:n_codes]) / (self.size - rows)
        gap, steps = abs(codes[-1] - rest[0]), np.abs(np.diff(rest[:4]))
        if gap <= 3 * np.median(steps) or rows > self.size / 2 or rest[0] == centre:
            return False
        ratio = abs((codes[-1] - centre) / (rest[0] - centre))
        # Minus the log of the chance of such a gap in a tail as heavy as Cauchy's.
        evidence = rows * np.log(ratio)
        if all(_looks_like_code(code, rest) for code in codes):
            # A single digit is often real, and 999 may be where values are cut off. -999 is neither.
            needed = 8 if abs(codes[-1]) <= 9 else 4 if codes[-1] > 0 else 1
            return ratio > 1.4 and evidence > needed
        # Strengths of tablets are few and far apart, and 0 may be everybody who is unexposed.
        is_measured = len(self.values) == 2 * _KEPT and rows < self.size / 10
        return n_codes == 1 and is_measured and ratio > (2 if codes[0] == 0 else 5) and evidence > 12


def _ends(values: Array, counts: Array) -> tuple[Array, Array]:
    kept = np.r_[:_KEPT, -_KEPT:0] if len(values) > 2 * _KEPT else slice(None)
    return values[kept], counts[kept]


def _looks_like_code(value: float, rest: Array) -> bool:
    if value < 0 <= rest.min() and value == int(value):
        return True
    return bool(_CODE_DIGITS.fullmatch(f"{abs(value):.7g}".replace(".", "")))


class Heap(NamedTuple):
    """A day of the month, or with `month` a day of the year, that far too many dates have."""

    # 0 stands for the last day of the month.
    day: int
    month: int | None
    # The share of all dates that are there in excess of the days near by.
    share: float


class DateProfile(NamedTuple):
    """Distinct days, and how many people have each. Somebody with several dates counts once in all."""

    days: Array
    people: Array

    @classmethod
    def of(cls, person: Array, days: Array) -> DateProfile:
        weights = 1 / np.bincount(person)[person]
        real = (days >= YEAR_1901) & (days < _YEAR_2200)
        if not real.all():
            days, weights = days[real], weights[real]
        first = days.min() if len(days) else 0
        people = np.bincount(days - first, weights)
        return cls(np.flatnonzero(people) + first, people[people > 0])

    @classmethod
    def merged(cls, parts: Sequence[DateProfile]) -> DateProfile:
        return cls(*added_tallies(parts))

    def heap(self, least_share: float, one_new_year_counts: bool) -> Heap | None:
        """The largest heap. A campaign or two fill single dates, so a heap must recur beyond those."""
        if not len(self.days):
            return None
        size, usual = self.people.sum(), self._usual()
        month_number = dates.month_number(self.days)
        day, month = self.days - dates.month_start(month_number) + 1, month_number % 12 + 1

        def excess(rows: Array, period: float, spared: int) -> float:
            people, expected = self.people[rows], usual[rows]
            others = np.argsort(people)
            if spared:
                # A clinic on the first Monday of each month meets some days of the month again and again.
                weekday = dates.weekday(self.days[rows])
                others = others[weekday[others] != np.bincount(weekday, people, 7).argmax()]
                others = others[: max(0, len(others) - spared + 1)]
            seen, due = people[others].sum(), max(expected[others].sum(), size / period)
            if seen < _HEAPED * due or seen * np.log(seen / due) - seen + due < _HEAP_EVIDENCE:
                return 0.0
            return float((people.sum() - expected.sum()) / size)

        heaps = []
        for own_month, own_day in _FOR_A_YEAR:
            rows = (month == own_month) & (day == own_day)
            alone = one_new_year_counts and (own_month, own_day) == (1, 1)
            # A date that most people have is that of a policy.
            spared = 0 if alone and self.people[rows].max(initial=0) < size / 2 else 1
            heaps.append(Heap(own_day, own_month, excess(rows, 365.25, spared)))
        crowded = np.flatnonzero(np.bincount(day, self.people) > _HEAPED * size / 30.4)
        in_month = [Heap(int(own), None, excess(day == own, 30.4, 2)) for own in crowded]
        is_last = dates.month_start(month_number + 1) == self.days + 1
        in_month.append(Heap(0, None, excess(is_last, 30.4, 2)))
        of_year, of_month = (max(own, key=lambda heap: heap.share) for own in (heaps, in_month))
        # 1 January is also the first of a month.
        largest = of_year if of_year.share > 0.8 * of_month.share else of_month
        return largest if largest.share >= least_share else None

    def _usual(self) -> Array:
        """What each day would hold by the days before it, those after it, or the same weekday: the most."""
        at = self.days - self.days[0] + 7
        daily = np.bincount(at, self.people, at[-1] + 8)
        near = ((-3, -2, -1), (1, 2, 3), (-7, 7))
        return np.max([np.mean([daily[at + step] for step in steps], axis=0) for steps in near], axis=0)
