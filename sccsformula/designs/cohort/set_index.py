"""Which risk sets there are, and which of them each span of time is in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array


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
