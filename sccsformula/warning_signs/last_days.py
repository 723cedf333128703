"""Whether events crowd into the last days of observation, beyond what the exposures and time explain."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.data.people import Axis
from sccsformula.data.spans import Spans
from sccsformula.warning_signs.enrolled_study import EnrolledStudy

# The share of cases from which the estimates suffer.
FEWEST = 0.05
# The last stretches of observation that are tried, as shares of its mean length.
_STRETCHES = np.array([0, 0.005, 0.02, 0.08, 0.32])
_ODDS_RATIO = 1.8
_LEVEL = 1e-4
_MOST_STEPS = 24
_ROUNDS = 4

# How many events a span is due, up to a factor for each person.
Measure = Callable[[Spans], Array]


def share_ending_soon(study: EnrolledStudy, spells: Spans, key: str) -> float:
    """The share of cases whose sorted spells end soon after an event beyond chance; 0 if that is no sign."""
    people, opens = study.people, run_starts(spells.person)
    person, start, stop = spells.person[opens], spells.start[opens], spells.stop[np.roll(opens, -1)]
    early = np.ones(len(person), dtype=bool)
    # Ends on the last date, at the oldest age or after the longest follow-up are planned.
    if not _mostly_at_the_end(study, key):
        for name, own in (("end", stop), ("age", people.age().at(person, stop)), ("length", stop - start)):
            early &= own < study.extent(f"{key} {name}", own, own)[1]
    n_early, length, n_cases = study.total(
        f"{key} early", early.sum(), (stop - start)[early].sum(), len(people)
    )
    if n_early < FEWEST * n_cases:
        return 0.0
    reach = _STRETCHES * length / n_early
    reach = reach if people.clock.continuous else np.floor(reach) + 1
    end = np.full(len(people), np.nan)
    end[person[early]] = stop[early]
    excess = _excess(study, spells, end, reach, lambda spans: spans.length, key)
    if excess < FEWEST * n_cases:
        return 0.0
    # Observation may be meant to end with a risk window, or may end where everybody's rate is high.
    plain = spells.outside(study.windows)[1]
    for number, axis in enumerate(study.axes):
        name = f"{key} on axis {number}"
        if not _excess(study, plain, end, reach, _baseline(study, plain, axis, name), name):
            return 0.0
    return excess / n_cases


def _mostly_at_the_end(study: EnrolledStudy, key: str) -> bool:
    """So it is if observation was laid out backwards from the event, and then equal lengths are no plan."""
    _, start, stop = study.people.observed
    person, time, _ = study.people.events
    late = time > (stop - _STRETCHES[-2] * (stop - start))[person]
    n_late, n_events = study.total(f"{key} late events", late.sum(), len(time))
    return study.response is not None and n_late > 0.5 * n_events


def _excess(
    study: EnrolledStudy, spells: Spans, end: Array, reach: Array, measure: Measure, key: str
) -> float:
    """The most cases too many in a last stretch that holds far too many. `end` is NaN for those left out."""
    from scipy import special

    people = study.people
    spells = spells.take(np.flatnonzero(np.isfinite(end)[spells.person]))
    events = people.events.take(np.flatnonzero(np.isfinite(end)[people.events.person]))
    person, time, _ = events.take(spells.locate(events.person, events.time) >= 0)
    # A person counts once, since their events may come in clusters.
    counts = np.bincount(person, minlength=len(people))
    weight, wait = 1 / counts[person], end[person] - time + people.clock.tick
    whole = np.bincount(spells.person, measure(spells), len(people))[spells.person]
    density, last = (counts[spells.person] > 0) / np.maximum(whole, 1e-300), end[spells.person]
    seen = [weight[wait <= days].sum() for days in reach]
    due = [measure(spells._replace(start=np.clip(last - days, *spells[1:]))) @ density for days in reach]
    seen, due, cases = study.total(f"{key} ends", seen, due, np.full(len(reach), weight.sum()))
    others, share = np.maximum(cases - seen, 0), np.clip(due / np.maximum(cases, 1), 0, 1 - 1e-9)
    usual = others * share / (1 - share)
    crowded = (seen > _ODDS_RATIO * usual) & (special.betainc(seen + 1e-9, others + 1, share) < _LEVEL)
    return float((seen - usual)[crowded].max(initial=0))


def _baseline(study: EnrolledStudy, spells: Spans, axis: Axis, key: str) -> Measure:
    """A rough rate in steps of time, by a few rounds of the case series' fixed-point equation."""
    people = study.people
    events = people.events.take(spells.locate(people.events.person, people.events.time) >= 0)
    times, counts = axis.at(events.person, events.time), np.bincount(events.person, minlength=len(people))
    low, high = study.extent(f"{key} events", times, times)
    size = int(np.clip(np.sqrt(study.total(f"{key} events in all", len(times))[0]) / 2, 1, _MOST_STEPS))
    inner = np.linspace(low, high, size + 1)[1:-1] if low < high else np.zeros(0)
    (seen,) = study.total(
        f"{key} steps", np.bincount(np.searchsorted(inner, times), minlength=len(inner) + 1)
    )
    rates = np.ones(len(inner) + 1)

    def parts(spans: Spans) -> Iterator[Array]:
        """The time that the spans have in each step."""
        start, stop = axis.at(spans.person, spans.start), axis.at(spans.person, spans.stop)
        for first, last in itertools.pairwise([-np.inf, *inner, np.inf]):
            yield np.maximum(np.minimum(stop, last) - np.maximum(start, first), 0)

    def measure(spans: Spans) -> Array:
        return sum(
            (rate * time for rate, time in zip(rates, parts(spans), strict=True)), np.zeros(len(spans.person))
        )

    for number in range(_ROUNDS):
        own = counts / np.maximum(np.bincount(spells.person, measure(spells), len(people)), 1e-300)
        weight = own[spells.person]
        (due,) = study.total(f"{key} round {number}", [time @ weight for time in parts(spells)])
        rates = (seen + 0.5) / np.maximum(due + 0.5 / rates, 1e-300)
    return measure
