"""Which risk sets there are, which of them each span of time is in, and samples of their members."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged


def sets_of(times: Array, start: Array, stop: Array) -> tuple[Array, Array]:
    """The range of the sorted `times` in each span (start, stop]."""
    return np.searchsorted(times, start, side="right"), np.searchsorted(times, stop, side="right")


class RiskSetIndex(NamedTuple):
    """A set for each stratum and event time, in that order."""

    times: Array
    # Each set's stratum times the number of distinct times, plus the place of its time among them.
    keys: Array

    @classmethod
    def of(cls, level: Array, time: Array) -> RiskSetIndex:
        times, place = np.unique(time, return_inverse=True)
        return cls(times, np.unique(level * len(times) + place))

    @property
    def set_times(self) -> Array:
        return self.times[self.keys % len(self.times)]

    def ranges(self, level: Array, start: Array, stop: Array) -> tuple[Array, Array]:
        """The sets `first:last` that each span (start, stop] is in."""
        first, last = sets_of(self.times, start, stop)
        base = level * len(self.times)
        if (size := int(level.max(initial=0) + 1) * len(self.times)) <= 4 * len(level):
            before = np.searchsorted(self.keys, np.arange(size + 1))
            return before[base + first], before[base + last]
        return np.searchsorted(self.keys, base + first), np.searchsorted(self.keys, base + last)

    def of_events(self, level: Array, time: Array) -> Array:
        return np.searchsorted(self.keys, level * len(self.times) + np.searchsorted(self.times, time))


def distinct_ranks(counts: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """For each i, `size` distinct numbers below `counts[i]`, or all of them, as (i, number)."""
    few, many = np.flatnonzero(counts <= 3 * size), np.flatnonzero(counts > 3 * size)
    owner, place = ragged(np.zeros(len(few), dtype=np.int64), counts[few])
    shuffled, kept = place[np.lexsort((rng.random(len(owner)), owner))], place < size
    if not len(many):
        return few[owner[kept]], shuffled[kept]
    drawn = _by_rejection(counts[many], size, rng).ravel()
    return np.append(few[owner[kept]], np.repeat(many, size)), np.append(shuffled[kept], drawn)


def _by_rejection(counts: Array, size: int, rng: np.random.Generator) -> Array:
    drawn, unsettled = rng.integers(counts[:, None], size=(len(counts), size)), np.arange(len(counts))
    while len(unsettled):
        drawn[unsettled] = own = np.sort(drawn[unsettled], axis=1)
        row, column = np.nonzero(own[:, 1:] == own[:, :-1])
        drawn[unsettled[row], column] = rng.integers(counts[unsettled[row]])
        unsettled = unsettled[np.unique(row)]
    return drawn
