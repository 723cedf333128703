"""The events that a fit expects on each interval of time, beside those that were observed."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, cut_at, quantiles, sorted_distinct
from sccsformula.assumptions.case_series import CheckedFit
from sccsformula.data.people import Events, People
from sccsformula.data.spans import Spans, keyed
from sccsformula.designs.base import Plan
from sccsformula.designs.cohort.strata import level_at
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe
from sccsformula.plan.coding import Coding
from sccsformula.plan.columns import coded_columns
from sccsformula.plan.comparisons import Comparisons, whole
from sccsformula.plan.expansion import Expander
from sccsformula.plan.matrix import offset_of
from sccsformula.plan.moments import constant_pieces
from sccsformula.plan.pieces import split
from sccsformula.plan.shared_strata import SharedStrata, has_daily_cells, reads_series_by_age
from sccsformula.results.fit import Fit
from sccsformula.solve.problem import dense, gram, scaled
from sccsformula.terms.kinds import Dependence

# Beyond this many intervals, a regular sample of the strata is scanned.
MOST_INTERVALS = 2_000_000
# The free baseline of a risk-set analysis is taken as constant in so many bands of time.
_BANDS = 50
_FAR = 25.0
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class ExpectedEvents:
    """Intervals with a rate each. The rates of a stratum add up to its events."""

    people: People
    spans: Spans
    stratum: Array
    pattern: Array
    # Expected events in one unit of time.
    rate: Array
    events: Events
    event_stratum: Array
    event_pattern: Array
    # A row for each pattern, and the name of each column.
    matrix: Any
    names: list[str]
    # Whether people who are alike have been merged, so that no case can be followed.
    is_merged: bool = False
    notes: tuple[Message, ...] = ()

    @classmethod
    def of(cls, subject: CheckedFit) -> ExpectedEvents:
        _require_rates(subject)
        plan, design = subject.plan, subject.design
        coding, comparisons = plan.coding, plan.comparisons
        if not design.self_controlled:
            comparisons = whole(coding.people)
        size = Expander(coding.people, coding.variables, comparisons).n_cells
        if is_merged := size > MOST_INTERVALS and _may_be_merged(subject, coding):
            coding, comparisons, *_ = SharedStrata.of(coding, comparisons)
            size = float(comparisons.spans.length.sum())
        stride = math.ceil(size / MOST_INTERVALS)
        comparisons, weights = _sampled(comparisons, stride, design.self_controlled)
        found = replace(_on_intervals(subject, plan, coding, comparisons, weights), is_merged=is_merged)
        if stride > 1:
            note = Message(
                "scope-of-tests",
                "The data are large, so observed and expected events are those of a regular sample.",
            )
            found = replace(found, notes=(note,))
        if not design.self_controlled:
            return found._against_everybody(subject)
        if design.allows_events_to_alter_exposure:
            return found._just_after_doses(subject)
        pairs = [term for term in subject.model.find(Dependence) if term.method == "pairs"]
        return found._first_events_apart(pairs[0].delta) if pairs else found.balanced()

    @functools.cached_property
    def counts(self) -> Array:
        """The events of each stratum."""
        return np.bincount(self.event_stratum, self.events.count, self.stratum.max(initial=-1) + 1)

    @functools.cached_property
    def mass(self) -> Array:
        """The events expected in each interval."""
        return self.rate * self.spans.length

    @functools.cached_property
    def inverse_counts(self) -> Array:
        return np.divide(1, self.counts, out=np.zeros(len(self.counts)), where=self.counts > 0)

    @functools.cached_property
    def stratum_sums(self) -> Any:
        """Each column's sum over the events that a stratum expects."""
        shape = (len(self.counts), self.matrix.shape[0])
        return sparse.csr_array((self.mass, (self.stratum, self.pattern)), shape=shape) @ self.matrix

    @functools.cached_property
    def score(self) -> Array:
        size = self.matrix.shape[0]
        observed = np.bincount(self.event_pattern, self.events.count, size)
        return (observed - np.bincount(self.pattern, self.mass, size)) @ self.matrix

    @functools.cached_property
    def covariance(self) -> Array:
        """The inverse of the information, and 0 in the directions of which these intervals say nothing."""
        second = gram(self.matrix, np.bincount(self.pattern, self.mass, self.matrix.shape[0]))
        return inverse_within(second - gram(self.stratum_sums, self.inverse_counts), second.diagonal(), 1e-9)[
            0
        ]

    def balanced(self) -> ExpectedEvents:
        totals = np.bincount(self.stratum, self.mass, len(self.counts))
        factor = np.divide(self.counts, totals, out=np.zeros(len(totals)), where=totals > 0)
        return replace(self, rate=self.rate * factor[self.stratum])

    def cut(self, source: Array, spans: Spans) -> ExpectedEvents:
        """With `spans`, each a part of the interval `source`."""
        own = self.stratum[source], self.pattern[source], self.rate[source]
        return replace(self, spans=spans, stratum=own[0], pattern=own[1], rate=own[2])

    def _with_events(self, kept: Array) -> ExpectedEvents:
        return replace(
            self,
            events=self.events.take(kept),
            event_stratum=self.event_stratum[kept],
            event_pattern=self.event_pattern[kept],
        )

    def by_person(self) -> ExpectedEvents:
        """With a stratum for each person, so that people may differ in their rates."""
        return replace(self, stratum=self.spans.person, event_stratum=self.events.person)

    def given(self, stretches: Spans) -> ExpectedEvents:
        """With each stretch as a stratum. They are sorted and disjoint, with a stratum for their `person`."""
        source, spans = self.spans._replace(person=self.stratum).within(stretches)
        found = self.cut(source, spans._replace(person=self.spans.person[source]))
        found = replace(
            found,
            stratum=stretches.locate(spans.person, spans.stop),
            event_stratum=stretches.locate(self.event_stratum, self.events.time),
        )
        return found._with_events(found.event_stratum >= 0).balanced()

    def moved_without(self, removed: Spans) -> tuple[Array, Array]:
        """How far the coefficients move if some time is left out, and their variances then."""
        gone = removed.union().locate(self.events.person, self.events.time) >= 0
        found = self.cut(*self.spans.outside(removed))._with_events(~gone).balanced()
        move = -self.covariance @ self.score
        for _ in range(_NEWTON_STEPS):
            step = found.covariance @ found.score
            change = self.matrix @ step
            if not (width := np.ptp(change[found.pattern]) if len(found.pattern) else 0) > 1e-3:
                break
            share = min(1, 2 / width)
            move += share * step
            rate = found.rate * np.exp(share * (change - change[found.pattern].max())[found.pattern])
            found = replace(found, rate=rate).balanced()
        return move, found.covariance.diagonal()

    def _against_everybody(self, subject: CheckedFit) -> ExpectedEvents:
        """A cohort is one stratum. Risk sets are one for each band of time and level of strata()."""
        if subject.design.estimates_baselines:
            zeros = np.zeros_like(self.stratum), np.zeros_like(self.event_stratum)
            return replace(self, stratum=zeros[0], event_stratum=zeros[1]).balanced()
        times, counts = np.unique(self.events.time, return_counts=True)
        edges = quantiles(times, counts, np.arange(1, _BANDS) / _BANDS)
        edges = sorted_distinct(self.people.clock.times(edges))
        source, band, start, stop = cut_at(edges, self.spans.start, self.spans.stop)
        found = self.cut(source, Spans(self.spans.person[source], start, stop))

        def stratum(person: Array, time: Array, band: Array) -> Array:
            return _BANDS * level_at(subject.model, self.people, person, time) + band

        return replace(
            found,
            stratum=stratum(found.spans.person, stop, band),
            event_stratum=stratum(*self.events[:2], edges.searchsorted(self.events.time)),
        ).balanced()

    def _just_after_doses(self, subject: CheckedFit) -> ExpectedEvents:
        """The time from each dose in which nobody has a further one, so that no event can have stopped it."""
        own = [term.exposures(self.people).episodes for term in subject.model.exposures]
        person, start = (
            np.concatenate([getattr(each, name) for each in own]) for name in ("person", "start")
        )
        order = np.unique(keyed(person, start), return_index=True)[1]
        person, start = person[order], start[order] - self.people.clock.tick
        gaps = np.diff(start)[person[1:] == person[:-1]]
        stop = start + gaps.min() if len(gaps) else self.people.observed.stop[person]
        return self.given(Spans(person, start, stop).take(stop > start))

    def _first_events_apart(self, delta: float) -> ExpectedEvents:
        """Each first event given the others, over the time in which diag() leaves its rate as it is."""
        person, time, _ = self.events
        stretches = self.people.observed
        stop = stretches.stop.copy()
        later = np.flatnonzero(person[1:] == person[:-1]) + 1
        np.minimum.at(stop, person[later], self.people.clock.shifted(time[later], -delta))
        return self.given(stretches._replace(stop=stop).take(stop > stretches.start))


def inverse_within(information: Array, scale: Array, least: float) -> tuple[Array, int]:
    """The inverse over the directions that keep more than `least` of `scale`, and their number."""
    root = np.divide(1, np.sqrt(np.abs(scale)), out=np.zeros(len(scale)), where=scale > 1e-9)
    values, vectors = np.linalg.eigh(information * np.outer(root, root))
    vectors, values = scaled(root, vectors[:, values > least]), values[values > least]
    return (vectors / values) @ vectors.T, len(values)


def _require_rates(subject: CheckedFit) -> None:
    model, design = subject.model, subject.design
    if model.response.time_column is None or (design.self_controlled and not design.is_case_series):
        raise DataError(Message("cannot-test", "It needs the time of each event, and the time at risk."))
    if model.looks_back:
        raise DataError(
            Message("cannot-test", "lookback() expects no events after the one that it compares.")
        )
    if free := [term.text for term in model.terms if term.is_free_at_event_times]:
        raise DataError(
            Message("cannot-test", "{term} expects events only where there are some.", term=Safe(free[0]))
        )


def _finite_coefficients(fit: Fit) -> dict[str, float]:
    """An infinite coefficient is far out, and keeps its finite distance from any others that are."""
    finite = fit.origin.estimate.optimum.beta[list(fit.origin.columns)]
    values = finite + _FAR * np.isinf(fit.record.coef) * np.sign(np.nan_to_num(fit.record.coef))
    return dict(
        zip(fit.record.names, np.where(np.isfinite(fit.record.coef), fit.record.coef, values), strict=True)
    )


def _may_be_merged(subject: CheckedFit, coding: Coding) -> bool:
    model = subject.model
    is_plain = subject.design.is_plain_poisson and subject.design.self_controlled
    return is_plain and has_daily_cells(model) and not model.exposures and not reads_series_by_age(coding)


def _sampled(comparisons: Comparisons, stride: int, self_controlled: bool) -> tuple[Comparisons, Array]:
    """One stratum in `stride`, and what each stands for. A cohort keeps its cases if they are few."""
    size = len(comparisons.person)
    weights = (np.arange(size) % max(stride, 1) == 0) * float(max(stride, 1))
    if stride <= 1:
        return comparisons, weights
    if not self_controlled and len(cases := np.unique(comparisons.event_stratum)) * stride < size:
        weights[cases] = 1
    spans, events = np.flatnonzero(weights[comparisons.span_stratum]), weights[comparisons.event_stratum] > 0
    comparisons = comparisons.narrowed(spans, comparisons.spans.take(spans))
    kept = comparisons.events.take(events), comparisons.event_stratum[events]
    return comparisons._replace(events=kept[0], event_stratum=kept[1]), weights


def _on_intervals(
    subject: CheckedFit, plan: Plan, coding: Coding, comparisons: Comparisons, weights: Array
) -> ExpectedEvents:
    people, events = coding.people, comparisons.events
    spans, stratum = comparisons.spans, comparisons.span_stratum
    if plan.measure:
        # The weights of censored() change fastest just before the end.
        before = np.append(0, 2 ** np.arange(0, 14, 0.5))[::-1]
        person = np.repeat(np.arange(len(people)), len(before))
        cuts = people.clock.times((people.observed.stop[:, None] - before).ravel())
        pieces = split(spans, sorted_distinct(keyed(person, cuts)))
        spans, stratum = Spans(*pieces[1:4]), stratum[pieces.source]
    pieces = constant_pieces(people, coding.variables, spans)
    spans, stratum = Spans(*pieces[1:4]), stratum[pieces.source]
    pattern, values = coding.at(
        np.append(pieces.person, events.person), np.append(pieces.moment, events.time)
    )
    pattern, event_pattern = np.split(pattern, [len(stratum)])
    size = int(max(pattern.max(), event_pattern.max(initial=0))) + 1
    coded, coef = coded_columns(coding, values, plan.matrix.present, size), _finite_coefficients(subject.fit)
    coded = coded.take([k for k, name in enumerate(coded.names(coding)) if name in coef])
    names, offset = coded.names(coding), offset_of(coding, values) if values else np.zeros(size)
    matrix = coded.matrix
    if sparse.issparse(matrix):
        matrix.data = np.nan_to_num(matrix.data)
    else:
        matrix = np.where(np.isfinite(offset)[:, None], dense(matrix), 0)
    log_rate = (matrix @ np.array([coef[name] for name in names]) + offset)[pattern]
    top = np.full(len(weights), -np.finfo(float).max)
    np.maximum.at(top, stratum, log_rate)
    rate = weights[stratum] * np.exp(
        log_rate - (top[stratum] if subject.design.self_controlled else top.max())
    )
    if plan.measure:
        rate *= plan.measure(spans) / spans.length
    return ExpectedEvents(
        people, spans, stratum, pattern, rate, events, comparisons.event_stratum, event_pattern, matrix, names
    )
