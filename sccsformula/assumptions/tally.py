"""Observed and expected events by the day of some clock, and the two tests of their difference."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from sccsformula.arrays import Array, cut_at
from sccsformula.assumptions.expected import ExpectedEvents, inverse_within
from sccsformula.data.spans import Spans
from sccsformula.solve.problem import dense, gram, scaled

WIDTHS = (1, 2, 4, 8, 16, 32, 64)
# A direction of which the model's own terms hold more than the rest is not tested.
_LEAST_FREE = 1e-3
_NONE = 1e-9


class ClockReadings(NamedTuple):
    """On each of some sorted, disjoint spans, a clock reads the time since `origin`."""

    spans: Spans
    origin: Array
    # Groups are tallied apart.
    group: Array | None = None

    def between(self, low: float, high: float) -> Spans:
        """The time in which the clock reads above `low`, and up to `high`."""
        person, start, stop = self.spans
        first, last = (self.origin + np.asarray(edge).astype(start.dtype) for edge in (low, high))
        return Spans(person, np.maximum(start, first), np.minimum(stop, last))


class ShapeTest(NamedTuple):
    statistic: float
    df: int
    # What adding the columns would do to each coefficient, to first order, and its variance then.
    move: Array
    variance: Array


@dataclass(frozen=True)
class DailyTally:
    """Sums by day, from the two ends of each interval. Day d is (d - 1, d], in steps of `unit`."""

    expected_events: ExpectedEvents
    readings: ClockReadings
    unit: float
    days: Array
    # A row for each group.
    observed: Array
    # For each interval that the clock covers: which it is, and where its ends lie among all rows' days.
    source: Array
    ends: Array

    @classmethod
    def of(cls, found: ExpectedEvents, readings: ClockReadings, unit: float) -> DailyTally | None:
        source, spans = found.spans.within(readings.spans)
        if not len(source):
            return None
        own = readings.spans.locate(spans.person, spans.stop)
        group = np.zeros(len(readings.origin), dtype=np.int64) if readings.group is None else readings.group
        ends = np.round((np.stack([spans.start, spans.stop]) - readings.origin[own]) / unit, 9)
        low, high = math.floor(ends[0].min()), math.ceil(ends[1].max())
        size, n_groups = high - low, int(group.max()) + 1
        seen = readings.spans.locate(*found.events[:2])
        events, seen = found.events.take(seen >= 0), seen[seen >= 0]
        day = np.ceil(np.round((events.time - readings.origin[seen]) / unit, 9)).astype(np.int64) - low - 1
        observed = np.bincount(group[seen] * size + day.clip(0, size - 1), events.count, n_groups * size)
        days, ends = np.arange(low + 1, high + 1), ends - low + size * group[own]
        return cls(found, readings, unit, days, observed.reshape(n_groups, size), source, ends)

    def _signs(self, rows: Array, n_rows: int) -> Any:
        """Times running totals over the days, this gives each row's sum over its expected events."""
        rate = self.expected_events.rate[self.source] * self.unit
        day = np.floor(self.ends).astype(np.int64)
        weight, part = np.stack([-rate, rate]), self.ends - day
        if part.any():
            day, weight = np.vstack([day, day + 1]), np.vstack([weight * (1 - part), weight * part])
        cells = (np.tile(rows, len(day)), day.ravel().clip(max=self.observed.size))
        return sparse.coo_array((weight.ravel(), cells), shape=(n_rows, self.observed.size + 1))

    @functools.cached_property
    def expected(self) -> Array:
        signs = self._signs(np.zeros(len(self.source), dtype=np.int64), 1)
        sums = -np.cumsum(np.bincount(signs.col, signs.data, signs.shape[1]))[:-1]
        return np.where(sums > _NONE, sums, 0).reshape(self.observed.shape)

    @functools.cached_property
    def _by_stratum(self) -> Any:
        found = self.expected_events
        return self._signs(found.stratum[self.source], len(found.counts)).tocsr()

    @functools.cached_property
    def column_sums(self) -> Array:
        """Each day's sum of every column over its expected events, measured from their stratum's mean."""
        found = self.expected_events
        by_pattern = self._signs(found.pattern[self.source], found.matrix.shape[0]).T.tocsr()
        means = scaled(found.inverse_counts, found.stratum_sums)
        signs = dense(by_pattern @ found.matrix) - dense(self._by_stratum.T @ means)
        return -np.cumsum(signs, axis=0)[:-1]

    def shape_test(self, columns: Array) -> ShapeTest:
        """The score test of some columns, which have a row for each day, given the model's own."""
        found, expected = self.expected_events, self.expected.ravel()
        by_stratum = self._by_stratum @ np.vstack([np.zeros(columns.shape[1]), np.cumsum(columns, axis=0)])
        second, cross = gram(columns, expected), self.column_sums.T @ columns
        taken = found.covariance @ cross
        information = second - gram(by_stratum, found.inverse_counts) - cross.T @ taken
        score = (self.observed.ravel() - expected) @ columns - found.score @ taken
        inverse, df = inverse_within(information, second.diagonal(), _LEAST_FREE)
        variance = found.covariance.diagonal() + ((taken @ inverse) * taken).sum(axis=1)
        return ShapeTest(float(score @ inverse @ score), df, -taken @ inverse @ score, variance)

    def absorbed(self) -> ExpectedEvents:
        """The expected events, once they follow the observed ones in ever longer runs of this clock."""
        found, low, readings = self.expected_events, self.days[0] - 1, self.readings
        edges = np.unique(np.round(1.3 ** np.arange(40))).astype(np.int64)
        cell = edges.searchsorted(self.days - low)
        observed, expected = (np.bincount(cell, own.sum(axis=0)) for own in (self.observed, self.expected))
        source, spans = found.spans.within(readings.spans)
        origin = readings.origin[readings.spans.locate(spans.person, spans.stop)]
        cuts = found.people.clock.times((edges + low) * self.unit)
        piece, cell, start, stop = cut_at(cuts, spans.start - origin, spans.stop - origin)
        inside = Spans(spans.person[piece], start + origin[piece], stop + origin[piece])
        others, outside = found.spans.outside(readings.spans)
        found = found.cut(np.append(source[piece], others), Spans(*map(np.append, inside, outside)))
        ratio = ((observed + 0.5) / (expected + 0.5))[cell.clip(max=len(observed) - 1)]
        return replace(found, rate=found.rate * np.append(ratio, np.ones(len(others)))).balanced()


class Run(NamedTuple):
    """Some consecutive bins of one group. On a cycle, `last` may count on past the end."""

    group: int
    first: int
    last: int
    observed: float
    expected: float
    # Minus the log of its p-value, which allows for all the runs that were tried.
    strength: float


def _deviance(observed: Array, expected: Array) -> Array:
    return np.where(expected > _NONE, special.kl_div(np.maximum(observed, 0), np.maximum(expected, _NONE)), 0)


def worst_run(
    observed: Array, expected: Array, is_cycle: bool, lengths: Sequence[int] = WIDTHS
) -> Run | None:
    """The run of 1, 2, 4, up to 64 bins whose Poisson tail is least. The widths share the error rate."""
    size = observed.shape[1]
    widths = [width for width in lengths if width == 1 or width <= (size // 2 if is_cycle else size)]
    totals = [
        np.pad(np.cumsum(np.tile(own, 1 + is_cycle), axis=1), ((0, 0), (1, 0)))
        for own in (observed, expected)
    ]
    best = None
    for width in widths:
        first = np.arange(0, size if is_cycle else size - width + 1, max(1, width // 4))
        seen, due = (own[:, first + width] - own[:, first] for own in totals)
        if not (tried := int((due > _NONE).sum())):
            continue
        deviance = _deviance(seen, due)
        group, k = np.unravel_index(deviance.argmax(), deviance.shape)
        count, mean = max(seen[group, k], 0), max(due[group, k], _NONE)
        tail = special.gammainc(count, mean) if count > mean else special.gammaincc(count + 1, mean)
        strength = -math.log(tail) if tail > 0 else deviance[group, k]
        strength -= math.log(2 * tried * len(widths))
        if best is None or strength > best.strength:
            best = Run(int(group), int(first[k]), int(first[k]) + width - 1, count, mean, float(strength))
    if best is None:
        return None
    longest = size // 2 if is_cycle else size
    return _with_true_ends(best, totals[0][best.group], totals[1][best.group], longest)


def _with_true_ends(run: Run, observed: Array, expected: Array, longest: int) -> Run:
    """The run nearby that fits worst, of any width. `observed` and `expected` are running totals."""
    width = run.last - run.first + 1
    edges = np.arange(max(run.first - width, 0), min(run.last + width + 2, len(observed)), 1 + width // 100)
    seen, due = (own[edges][None, :] - own[edges][:, None] for own in (observed, expected))
    lengths = edges[None, :] - edges[:, None]
    alike = (lengths > 0) & (lengths <= max(longest, 1)) & ((seen > due) == (run.observed > run.expected))
    # Of equal runs, the shortest has no bin without time.
    first, last = np.unravel_index((alike * (_deviance(seen, due) - 1e-7 * lengths)).argmax(), seen.shape)
    if not alike[first, last]:
        return run
    ends = int(edges[first]), int(edges[last]) - 1
    return Run(run.group, *ends, float(seen[first, last]), float(due[first, last]), run.strength)


def chi_square_strength(statistic: float, df: int) -> float:
    """Minus the log of the p-value, which stays finite where that is too small for a float."""
    if (p_value := special.chdtrc(df, statistic)) > 0:
        return -math.log(p_value)
    return statistic / 2 - (df / 2 - 1) * math.log(statistic / 2) + math.lgamma(df / 2)
