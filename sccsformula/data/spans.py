"""Sets of time for many people at once.

Every span is (start, stop], and whole day d is (d - 1, d]. Whole days are integers and continuous times are
floats. A key puts a person and a time in one sortable number, so that one search serves everybody.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, is_rising, ragged, run_starts, sorted_distinct

_TIME_BITS = 35
FOREVER = 2**32


def keyed(person: Array, time: Array) -> Array:
    if time.dtype.kind != "f":
        return (person.astype(np.int64, copy=False) << _TIME_BITS) + time
    # Complex numbers sort by their real part first, and lose no digits of the time.
    keys = np.empty(np.broadcast_shapes(person.shape, time.shape), dtype=complex)
    keys.real, keys.imag = person, time
    return keys


def unkeyed(keys: Array) -> tuple[Array, Array]:
    if keys.dtype.kind == "c":
        return keys.real.astype(np.int64), keys.imag
    person = (keys + (1 << (_TIME_BITS - 1))) >> _TIME_BITS
    return person, keys - (person << _TIME_BITS)


def rows_of(person: Array, people: slice) -> slice:
    """Where a run of people stands in an array that is sorted by person."""
    first, last = np.searchsorted(person, np.array([people.start, people.stop], dtype=person.dtype))
    return slice(int(first), int(last))


class Spans(NamedTuple):
    person: Array
    start: Array
    stop: Array

    def take(self, rows: Array | slice) -> Spans:
        return Spans(self.person[rows], self.start[rows], self.stop[rows])

    @property
    def length(self) -> Array:
        return self.stop - self.start

    def union(self) -> Spans:
        """The same time as sorted spans that neither overlap nor touch."""
        spans = self if (filled := self.stop > self.start).all() else self.take(filled)
        if is_rising(spans.person):
            return spans
        start, stop = keyed(spans.person, spans.start), keyed(spans.person, spans.stop)
        order = np.argsort(start, kind="stable")
        start, reach = start[order], np.maximum.accumulate(stop[order])
        opens = np.append(True, start[1:] > reach[:-1])
        return Spans(*unkeyed(start[opens]), unkeyed(reach[np.roll(opens, -1)])[1])

    def _pairs_with(self, person: Array) -> bool:
        """Whether each of these people has one span, in the same place, so that nothing need be searched."""
        return len(person) == len(self.person) and is_rising(person) and np.array_equal(person, self.person)

    def locate(self, person: Array, time: Array) -> Array:
        """Which of these sorted, disjoint spans holds each moment; -1 for none."""
        if not len(self.person):
            return np.full(len(person), -1)
        if self._pairs_with(person):
            return np.where((self.start < time) & (time <= self.stop), np.arange(len(person)), -1)
        row = np.searchsorted(keyed(self.person, self.stop), keyed(person, time))
        row = np.minimum(row, len(self.person) - 1)
        inside = (self.person[row] == person) & (self.start[row] < time) & (time <= self.stop[row])
        return np.where(inside, row, -1)

    def within(self, allowed: Spans) -> tuple[Array, Spans]:
        """The parts of these spans inside sorted, disjoint `allowed`, and the span each came from."""
        if self._pairs_with(allowed.person):
            start, stop = np.maximum(self.start, allowed.start), np.minimum(self.stop, allowed.stop)
            source = np.flatnonzero(stop > start)
            return source, Spans(self.person, start, stop).take(source)
        first = np.searchsorted(keyed(allowed.person, allowed.stop), keyed(self.person, self.start), "right")
        last = np.searchsorted(keyed(allowed.person, allowed.start), keyed(self.person, self.stop))
        source, row = ragged(first, np.where(self.stop > self.start, np.maximum(last - first, 0), 0))
        start = np.maximum(self.start[source], allowed.start[row])
        return source, Spans(self.person[source], start, np.minimum(self.stop[source], allowed.stop[row]))

    def outside(self, removed: Spans) -> tuple[Array, Spans]:
        """The parts of these spans that `removed` does not cover, and the span each came from."""
        removed = removed.union()
        everyone = np.arange(max(self.person.max(initial=0), removed.person.max(initial=0)) + 1)
        forever = np.full(len(everyone), np.inf if self.start.dtype.kind == "f" else 2 * FOREVER)
        starts = np.sort(
            np.append(keyed(everyone, -forever), keyed(removed.person, removed.stop)), kind="stable"
        )
        stops = np.sort(
            np.append(keyed(everyone, forever), keyed(removed.person, removed.start)), kind="stable"
        )
        return self.within(Spans(*unkeyed(starts), unkeyed(stops)[1]))


class Steps(NamedTuple):
    """A step function for each person: `values[i]` holds up to and including the key `cuts[i]`."""

    cuts: Array
    values: Array

    def at(self, person: Array, time: Array) -> Array:
        return self.values[np.searchsorted(self.cuts, keyed(person, time))]

    def of(self, people: slice) -> Steps:
        start = np.array([-np.inf if self.cuts.dtype.kind == "c" else -2 * FOREVER])
        first, last = np.searchsorted(self.cuts, keyed(np.array([people.start, people.stop]), start))
        return Steps(self.cuts[first:last], self.values[first : last + 1])

    def spans(self) -> tuple[Spans, Array]:
        """Where the value is not 0, and what it is there."""
        person, time = unkeyed(self.cuts)
        step = np.flatnonzero(self.values[:-1])
        return Spans(person[step], time[step - 1], time[step]), self.values[step]


def steps_over(spans: Spans, levels: Array) -> Steps:
    """Steps at `levels` over `spans` and at 0 elsewhere. Where spans overlap, the later one wins."""
    if not (filled := spans.stop > spans.start).all():
        spans, levels = spans.take(filled), levels[filled]
    start, stop = keyed(spans.person, spans.start), keyed(spans.person, spans.stop)
    if (start[1:] >= stop[:-1]).all():
        return _disjoint_steps(start, stop, levels)
    cuts = sorted_distinct(np.concatenate([start, stop]))
    top = _last_cover(np.searchsorted(cuts, start) + 1, np.searchsorted(cuts, stop) + 1, len(cuts) + 1)
    values = np.append(levels, 0)[top]
    changes = run_starts(values)
    return Steps(cuts[changes[1:]], values[changes])


def _disjoint_steps(start: Array, stop: Array, levels: Array) -> Steps:
    cuts = np.stack([start, stop], axis=1).ravel()
    values = np.zeros(len(cuts) + 1, dtype=levels.dtype)
    values[1::2] = levels
    new = run_starts(cuts)
    return Steps(cuts[new], values[np.append(new, True)])


def _last_cover(first: Array, last: Array, size: int) -> Array:
    """For each position, the last range `first:last` over it, or -1.

    Each range is two blocks of a power of two, which are halved in turn. Listing the positions under every
    range would be quadratic in a person's overlapping episodes.
    """
    power = np.frexp(last - first)[1] - 1
    top = np.full(size, -1)
    for level in range(power.max(), -1, -1):
        chosen = np.flatnonzero(power == level)
        np.maximum.at(top, first[chosen], chosen)
        np.maximum.at(top, last[chosen] - (1 << level), chosen)
        if half := (1 << level) // 2:
            top[half:] = np.maximum(top[half:], top[:-half])
    return top
