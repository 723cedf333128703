"""One stratum for all the people who share their time, series and covariates, before days are cut."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, offsets, ragged
from sccsformula.data.people import Axis, Events, People
from sccsformula.data.responses import Counts, EventTimes
from sccsformula.data.spans import Spans, keyed, rows_of
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.model import Model
from sccsformula.plan.pieces import split_in_steps
from sccsformula.plan.rates import ExpandedRates, conditional_problem, expand_rates
from sccsformula.solve.likelihoods.poisson import Poisson
from sccsformula.solve.likelihoods.shared_strata import DailyPoisson, SharedBlock, SharedConditional
from sccsformula.solve.paths import StrataPath
from sccsformula.terms.series_variable import SeriesVariable
from sccsformula.terms.variable import Track, Variable, by_day, days_of

_PEOPLE_AT_ONCE = 50_000
_DAILY_CELLS = Message(
    "dispersion-by-day",
    "For the dispersion, people who share their strata, series and covariates are pooled by day.",
)
_OWN_CELLS = Message(
    "dispersion-by-person",
    "The dispersion is that of each person's own time, and cannot show overdispersion of the daily "
    "totals. That needs counts(), or event times that are whole days of the series and not ages, "
    "without lookback(), washout() or diag().",
)


def has_daily_cells(model: Model) -> bool:
    """Whether events are counted by the days of a series, against days that they do not choose."""
    own_comparison = (
        model.looks_back
        or any(term.pairs_events for term in model.terms)
        or (model.selection.washout and not model.selection.first_only)
    )
    whole_days = isinstance(model.response, EventTimes) and not model.continuous
    return whole_days and any(term.daily_series for term in model.terms) and not own_comparison


def reads_series_by_age(coding: Coding) -> bool:
    """People who are observed over the same ages then see different days, so their strata are not alike."""
    return any(isinstance(variable, SeriesVariable) and variable.shifted for variable in coding.variables)


def note_dispersion_cells(model: Model, people: People, daily: bool) -> None:
    """Say which cells the dispersion of a series is over."""
    if (
        model.lists_days
        and any(term.daily_series for term in model.terms)
        and not isinstance(model.response, Counts)
    ):
        people.attrition.note(_DAILY_CELLS if daily else _OWN_CELLS)


def choose_strata(model: Model, coding: Coding) -> StrataPath:
    """Pearson's statistic always needs them shared. That is quicker only if many people may be alike."""
    if reads_series_by_age(coding) or not has_daily_cells(model):
        return StrataPath.SEPARATE
    shared = (v.edges is not None or v.constant or isinstance(v, SeriesVariable) for v in coding.variables)
    many_alike = all(shared) and (model.strata is not None or any(map(_is_keyed, coding.variables)))
    return StrataPath.SHARED if model.lists_days or many_alike else StrataPath.SEPARATE


def with_daily_patterns(model: Model, coding: Coding) -> Coding:
    """For a cohort's dispersion: no pattern then holds two days, or two series that happen to agree."""
    people = coding.people
    note_dispersion_cells(model, people, has_daily_cells(model))
    if not (model.lists_days and has_daily_cells(model)):
        return coding
    axis = people.calendar() or Axis(people.clock)
    for keys in [v.series_of_person for v in coding.variables if isinstance(v, SeriesVariable) and v.read]:
        coding = coding.with_variable(_fixed(keys))
    days = days_of(people, axis)
    return coding.with_variable(by_day(people, axis, days, days.astype(float), name="day", labels=()))


def _fixed(values: Array) -> Variable:
    return Variable(
        name="series", labels=(), track=lambda _: Track(None, lambda person, _: values[person]), constant=True
    )


def with_daily_cells(model: Model, problem: Poisson, values: list[Array]) -> Poisson:
    """`values` are those of the patterns of `with_daily_patterns`."""
    if not (model.lists_days and has_daily_cells(model)):
        return problem
    fingerprint = np.zeros(len(problem.offset), dtype=np.uint64)
    for column in values:
        fingerprint = _hashed(fingerprint ^ _hashed(column.astype(float) + 0.0))
    return DailyPoisson(problem.matrix, problem.offset, problem.time, problem.initial, fingerprint)


class SharedStrata(NamedTuple):
    """The strata that are left, each under the first of its people."""

    coding: Coding
    comparisons: Comparisons
    # How many people each stands for.
    sizes: Array
    fingerprint: Array
    event_person: Array

    @classmethod
    def of(cls, coding: Coding, comparisons: Comparisons, single_days: bool = False) -> SharedStrata:
        import pandas as pd

        shared, fingerprint = pd.factorize(_fingerprints(coding, comparisons))
        is_first = np.diff(np.maximum.accumulate(shared), prepend=-1) > 0
        person, kept = comparisons.person[is_first], is_first[comparisons.span_stratum]
        spans, span_stratum = comparisons.spans.take(kept), shared[comparisons.span_stratum[kept]]
        if single_days or any(_is_keyed(variable) for variable in coding.variables):
            # Only the strata that are left are cut into days, and not everybody's observation.
            source, spans = _single_days(spans)
            span_stratum = span_stratum[source]
            variables = [v.without_cuts() if isinstance(v, SeriesVariable) else v for v in coding.variables]
            coding = replace(coding, variables=variables)
        events, event_stratum = comparisons.events, shared[comparisons.event_stratum]
        order = np.argsort(keyed(event_stratum, events.time), kind="stable")
        events, event_stratum = events.take(order), event_stratum[order]
        shared_events = Events(person[event_stratum], events.time, events.count)
        merged = Comparisons(person, spans, span_stratum, shared_events, event_stratum)
        return cls(coding, merged, np.bincount(shared), fingerprint, events.person)

    def problem(self, model: Model) -> tuple[ExpandedRates, SharedConditional]:
        rates = expand_rates(model, self.coding, self.comparisons, sizes=self.sizes)
        plain = conditional_problem(self.coding, rates)
        blocks = plain.time.blocks
        stratum_ends = np.cumsum([len(block.person) for block in blocks])[:-1]
        event_ends = np.cumsum([len(block.event_count) for block in blocks])[:-1]
        parts = zip(
            blocks,
            np.split(self.event_person, event_ends),
            np.split(self.comparisons.events.time, event_ends),
            np.split(self.fingerprint, stratum_ends),
            np.split(self.sizes, stratum_ends),
            strict=True,
        )
        time = plain.time.with_blocks(SharedBlock.of(*part) for part in parts)
        return rates, SharedConditional(plain.matrix, plain.offset, time)


def _is_keyed(variable: Variable) -> bool:
    return isinstance(variable, SeriesVariable) and variable.edges is None


def _single_days(spans: Spans) -> tuple[Array, Spans]:
    lengths = spans.length
    if (lengths == 1).all():
        return np.arange(len(lengths)), spans
    require_memory(
        100.0 * lengths.sum(),
        phrase("A row for each of {days} days", days=Count(lengths.sum())),
        phrase("Use shorter strata."),
    )
    source, start = ragged(spans.start, lengths)
    return source, Spans(spans.person[source], start, start + 1)


def _fingerprints(coding: Coding, comparisons: Comparisons) -> Array:
    """A 64-bit hash of each stratum's days, and of every variable's value on them.

    A span adds the hash of its end less that of its start, so where time happens to be cut does not matter.
    """
    spans = comparisons.spans
    hashes = _of_time(spans)
    by_person = np.zeros(len(coding.people), dtype=np.uint64)
    everybody = np.arange(len(coding.people))
    for position, variable in enumerate(coding.variables):
        if variable.edges is not None:
            continue
        if isinstance(variable, SeriesVariable):
            by_person = _hashed(by_person ^ _hashed(variable.series_of_person))
        elif variable.points_shift is not None:
            by_person = _hashed(by_person ^ _hashed(variable.points_shift))
        elif variable.constant:
            by_person = _hashed(by_person ^ _hashed(variable.at(coding.people, everybody, everybody)))
        else:
            hashes += _of_values(coding.people, variable, spans) * np.uint64(2 * position + 3)
    totals = _sums(hashes, comparisons.span_stratum, len(comparisons.person))
    return _hashed(totals) ^ by_person[comparisons.person]


def _of_time(spans: Spans) -> Array:
    return _hashed(spans.stop) - _hashed(spans.start)


def _of_values(people: People, variable: Variable, spans: Spans) -> Array:
    """For each span, a hash of when a variable has which value."""
    hashes = np.zeros(len(spans.person), dtype=np.uint64)
    for first in range(0, len(people), _PEOPLE_AT_ONCE):
        block = slice(first, min(first + _PEOPLE_AT_ONCE, len(people)))
        rows, track = rows_of(spans.person, block), variable.track(block)
        pieces = split_in_steps(spans.take(rows), track.cuts)[1]
        values = _hashed(track.at(pieces.person, pieces.moment).astype(float) + 0.0) | np.uint64(1)
        own = values * _of_time(Spans(pieces.person, pieces.start, pieces.stop))
        hashes[rows] = _sums(own, pieces.source, rows.stop - rows.start)
    return hashes


def _sums(hashes: Array, groups: Array, size: int) -> Array:
    """By sorted group, round 2^64."""
    running = np.append(np.uint64(0), np.cumsum(hashes, dtype=np.uint64))
    return np.diff(running[offsets(np.bincount(groups, minlength=size))])


def _hashed(values: Array) -> Array:
    import pandas as pd

    wide = (
        values
        if values.dtype.itemsize == 8
        else values.astype(float if values.dtype.kind == "f" else np.int64)
    )
    # The hash of 0 is 0, which would not tell one variable at 0 from another.
    return pd.util.hash_array(wide.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15))
