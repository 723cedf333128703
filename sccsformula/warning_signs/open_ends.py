"""Observation that runs on where the data hold no events, as it does to an open end of 9999-12-31."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.counts import Counts
from sccsformula.data.people import Axis
from sccsformula.data.spans import Spans
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.messages import Message, joined, phrase
from sccsformula.terms.kinds import TimeTerm
from sccsformula.warning_signs.enrolled_study import (
    EnrolledStudy,
    Share,
    time_by_person,
    time_node,
    within,
)
from sccsformula.warning_signs.profiles import are_coded_times

# At a constant rate, time that is expected to hold this many events holds none once in 160,000 studies.
_MISSING_EVENTS = 12
# How far observation reaches beyond the events, as a multiple of the time from the first to the last:
# enough to matter, too far for a rate that merely falls with age, and too far even for one person.
_NOTABLE, _FAR, _ABSURD = 0.25, 5, 50
# The share of events whose own time may be a code for "unknown".
_STRAYS = 0.05


def open_ends(study: EnrolledStudy) -> Iterator[Message]:
    people, design, strata = study.people, study.design, study.model.strata
    # Risk sets and regular strata of time compare an event only with the time near it.
    uses_all_time = design.is_case_series or design.is_plain_poisson or design.samples_base_series
    if not uses_all_time or isinstance(study.model.response, Counts):
        return
    if strata and (strata.period or strata.every):
        return
    clock, spells = people.clock, people.spells
    if strata and strata.cuts:
        spells = _in_groups_with_events(study, spells, *strata.edges(people), strata.text)
    first, last = _outermost_events(study)
    start, stop = study.extent("observation", spells.start, spells.stop)
    first, span = first - clock.tick, last - first + clock.tick
    ends = not study.model.looks_back and _is_open(study, spells, last, stop, span)
    # Nobody is followed from before time 0 of Surv(), and its rates are often low at first.
    starts = study.response is not None and _is_open(study, spells, first, start, span)
    if not (starts or ends):
        return
    opens_early = phrase(
        "starts as early as {start}, but the events begin at {first_event}",
        start=time_node(clock, start + clock.tick),
        first_event=time_node(clock, first + clock.tick),
    )
    closes_late = phrase(
        "runs to {end}, but the events stop at {last_event}",
        end=time_node(clock, stop),
        last_event=time_node(clock, last),
    )
    kept = _clipped(spells, first if starts else start, last if ends else stop)
    n_kept, n_all = study.total("time among events", kept.length.sum(), spells.length.sum())
    # In continuous time a period leaves out its first instant, and its text is rounded.
    margin = span / 1000 if clock.continuous else 0
    opens = time_node(clock, first + clock.tick - margin) if starts else None
    closes = time_node(clock, np.ceil(last) if clock.dated else last + margin) if ends else None
    fault = Message(
        "open-ends",
        "Observation {reach}. That is {share}% of the time analysed. If it stands for an open or unknown "
        "date, or the records of events do not cover it, time that nobody observed counts as free of events, "
        "and the ratios are biased.",
        span=study.observation_span,
        reach=joined([opens_early if starts else "", closes_late if ends else ""], ", and "),
        share=Share(1 - n_kept / n_all),
    )
    remedy = phrase(
        "Give each person the dates on which they were really observed. If all were observed for as long as "
        "the data hold events, keep that period"
    )
    yield study.warning(
        fault, remedy, update(study.formula, ir.Fragment(design=within(opens, closes))), quotes_data=True
    )


def _outermost_events(study: EnrolledStudy) -> tuple[float, float]:
    """The first and the last event, apart from a few whose own time is a code."""
    clock, times = study.people.clock, study.people.events.time
    extent = study.extent("events", times, times)
    if are_coded_times(clock, np.array(extent)).any():
        real = times[~are_coded_times(clock, times)]
        n_real, n_events = study.total("real events", len(real), len(times))
        if n_events - n_real <= max(1, _STRAYS * n_events) and n_real:
            return study.extent("real events' times", real, real)
    return extent


def _is_open(study: EnrolledStudy, spells: Spans, event: float, bound: float, span: float) -> bool:
    """Whether the time from the outermost `event` to the outermost `bound` was probably not observed."""
    clock, (low, high) = study.people.clock, sorted([event, bound])
    reach = (high - low) / span if span else 0
    codes = are_coded_times(clock, np.array([event, bound]) + (0 if bound > event else clock.tick))
    is_code = codes[1] and not codes[0]
    if reach <= _NOTABLE and not is_code:
        return False
    missing, n_events = _missing_events(study, spells, low, high, "observed")
    if n_events >= 10 and reach > (_FAR if is_code else _ABSURD) and study.response:
        return True
    if missing <= _MISSING_EVENTS or is_code or reach > _FAR:
        return missing > _MISSING_EVENTS
    # A survival curve may level off.
    if study.response is None:
        return False
    # A term of time can give a rate of nothing to the groups without events, which then do no harm.
    for axis, edges, text in _groups_of_time(study):
        spells = _in_groups_with_events(study, spells, axis, edges, text)
    rest = _clipped(spells, low, high)
    rest = rest.take(rest.length > 0)
    first, last = study.extent(f"rest beyond {low}", rest.start, rest.stop)
    return (
        last - first > _NOTABLE * span
        and _missing_events(study, spells, low, high, "rest")[0] > _MISSING_EVENTS
    )


def _groups_of_time(study: EnrolledStudy) -> Iterator[tuple[Axis, Array | None, str]]:
    """Each term's axis and the edges of its groups; None for a curve, which can fall to nothing anywhere."""
    people = study.people
    for term in study.model.terms:
        if isinstance(term, TimeTerm):
            axis = term.time_axis(people)
            yield axis, term.group_edges(people, axis), term.text
        elif term.is_seasonal and (calendar := people.calendar()):
            start, stop = people.extent(calendar)
            if stop - start <= 366:
                yield calendar, None, term.text


def _in_groups_with_events(
    study: EnrolledStudy, spells: Spans, axis: Axis, edges: Array | None, key: str
) -> Spans:
    """The spells from the group of the first event to that of the last."""
    times = axis.at(*study.people.events[:2])
    low, high = study.extent(f"events for {key}", times, times)
    low -= axis.clock.tick
    if edges is not None:
        edges = np.asarray(edges, dtype=float)
        low, high = edges[edges <= low].max(initial=-np.inf), edges[edges >= high].min(initial=np.inf)
    shift = 0 if axis.shift is None else axis.shift[spells.person]
    spells = _clipped(spells, low - shift, high - shift)
    return spells.take(spells.length > 0)


def _clipped(spells: Spans, low: Array | float, high: Array | float) -> Spans:
    return spells._replace(start=np.clip(spells.start, low, high), stop=np.clip(spells.stop, low, high))


def _missing_events(study: EnrolledStudy, spells: Spans, low: float, high: float, key: str) -> Array:
    """Minus the log of the chance that no event lies between two times, and the number of events."""
    size, counts, beyond = len(study.people), study.people.event_counts(), _clipped(spells, low, high)
    if study.design.self_controlled:
        share = time_by_person(beyond, size) / np.maximum(time_by_person(spells, size), 1e-300)
    else:
        share = np.divide(*study.total(f"{key} time beyond {low}", beyond.length.sum(), spells.length.sum()))
    missing = -(counts * np.log1p(-np.minimum(share, 1 - 1e-9))).sum()
    return study.total(f"{key} events beyond {low}", missing, counts.sum())
