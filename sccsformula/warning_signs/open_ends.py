"""Observation that runs on where the data hold no events, as it does to an open end of 9999-12-31."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.counts import Counts
from sccsformula.warning_signs.study import Study, percent, time_by_person, time_text, with_parts

# At a constant rate, time that is expected to hold this many events holds none once in 160,000 studies.
_MISSING_EVENTS = 12
# How far observation reaches beyond the events, as a multiple of the time from the first to the last:
# enough to matter, too far for a rate that merely falls with age, and too far even for one person.
_NOTABLE, _FAR, _ABSURD = 0.25, 5, 50


def open_ends(study: Study) -> Iterator[str]:
    people, design = study.people, study.design
    # Risk sets and strata of time compare an event only with the time near it.
    uses_all_time = design.is_case_series or design.is_plain_poisson or design.samples_base_series
    if not uses_all_time or study.has_time_strata or isinstance(study.model.response, Counts):
        return
    clock, events = people.clock, people.events.time
    first, last = study.extent("events", events, events)
    start, stop = study.extent("observation", people.spells.start, people.spells.stop)
    first, span = first - clock.tick, last - first + clock.tick
    ends = "lookback" not in study.model.parts and _is_open(study, last, stop, span)
    # Nobody is followed from before time 0 of Surv(), and its rates are often low at first.
    starts = study.response is not None and _is_open(study, first, start, span)
    if not (starts or ends):
        return
    faults = []
    if starts:
        opening, event = (time_text(clock, each + clock.tick) for each in (start, first))
        faults.append(f"starts as early as {opening}, but no event is before {event}")
    if ends:
        faults.append(f"runs to {time_text(clock, stop)}, but no event is after {time_text(clock, last)}")
    low, high = first if starts else start, last if ends else stop
    spells = people.spells
    kept = np.clip(spells.stop, low, high) - np.clip(spells.start, low, high)
    n_kept, n_all = study.total("time among events", kept.sum(), spells.length.sum())
    # In continuous time a period leaves out its first instant, and its text is rounded.
    margin = span / 1000 if clock.continuous else 0
    opens = time_text(clock, first + clock.tick - margin)
    closes = time_text(clock, np.ceil(last) if clock.dated else last + margin)
    yield study.warning(
        f"Observation {', and '.join(faults)}. That is {percent(1 - n_kept / n_all)} of the time analysed. "
        "If it stands for an open or unknown date, time that nobody observed counts as free of events, and "
        "the ratios are biased.",
        "Give each person the dates on which they were really observed. If all were observed for as long as "
        "the data hold events, keep that period",
        with_parts(study.formula, f"within({opens if starts else '-inf'}, {closes if ends else 'inf'})"),
    )


def _is_open(study: Study, event: float, bound: float, span: float) -> bool:
    """Whether the time from the outermost `event` to the outermost `bound` was probably not observed."""
    reach = abs(bound - event) / span if span else 0
    is_code = _is_code(study, event, bound)
    if reach <= _NOTABLE and not is_code:
        return False
    missing, n_events = study.total(f"events beyond {event}", *_missing_events(study, event, bound))
    if n_events >= 10 and reach > (_FAR if is_code else _ABSURD) and study.response:
        return True
    # A survival curve may level off, and a term of time can follow a rate that falls to nothing.
    may_fall = study.adjusts_for_time or study.response is None
    return missing > _MISSING_EVENTS and (is_code or reach > (_FAR if may_fall else _NOTABLE))


def _is_code(study: Study, event: float, bound: float) -> bool:
    """Whether a bound is a row of nines, a date that has yet to come, or one from before 1901."""
    clock = study.people.clock
    if not clock.dated:
        return bool(re.fullmatch(r"-?9{3,}", clock.text(bound if bound > event else bound + clock.tick)))
    return event < time.time() / 86400 < bound or bound < np.datetime64("1901-01-01").astype(int) < event


def _missing_events(study: Study, event: float, bound: float) -> tuple[float, float]:
    """Minus the log of the chance that no event lies between two times, and the number of events."""
    people, (low, high) = study.people, sorted([event, bound])
    spells, counts = people.spells, people.event_counts()
    beyond = spells._replace(start=np.clip(spells.start, low, high), stop=np.clip(spells.stop, low, high))
    share: Array = time_by_person(beyond, len(people)) / time_by_person(spells, len(people))
    if not study.design.self_controlled:
        share = np.divide(*study.total(f"time beyond {event}", beyond.length.sum(), spells.length.sum()))
    return -(counts * np.log1p(-np.minimum(share, 1 - 1e-9))).sum(), counts.sum()
