"""No event before exposure though there is time before it, as when events prevent exposure."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import Axis, Events
from sccsformula.data.spans import Spans
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure import Exposure
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, time_by_person, within

# The share of the events due before exposure that may be there all the same, as slips in the dates.
_STRAYS = 0.02
# Minus the log of the chance that there is none.
_EVIDENCE = 7
_GRID = 512


def no_event_before_exposure(study: EnrolledStudy) -> Iterator[Message]:
    if not study.design.is_case_series or study.response is None or study.model.looks_back:
        return
    people, allowed = study.people, study.design.allows_events_to_alter_exposure
    person, time, _ = people.events
    seen = set()
    for term, exposures in study.exposures.items():
        if (source := (term.source.starts, term.source.where)) in seen:
            continue
        seen.add(source)
        first = _first_starts(exposures.episodes, len(people)) - people.clock.tick
        own = first[person]
        unexposed = np.isinf(own)
        before, n_unexposed, n_events = study.total(
            f"events before {term.text}", (time <= own).sum(), unexposed.sum(), len(time)
        )
        # Where events stop exposure, those that came first are those of the unexposed.
        before -= 0 if allowed else n_unexposed
        if before > _STRAYS * (n_events - n_unexposed):
            continue
        evidence, expected = _due_before(study, first, term.text)
        if evidence > _EVIDENCE and before <= _STRAYS * expected:
            yield _warning(study, term, exposures.episodes, has_unexposed=n_unexposed > _STRAYS * expected)


def _first_starts(episodes: Episodes, size: int) -> Array:
    first = np.full(size, np.inf)
    np.minimum.at(first, episodes.person, episodes.start.astype(float))
    return first


def _due_before(study: EnrolledStudy, first: Array, key: str) -> tuple[float, float]:
    """The evidence, and the events expected before exposure, from the time outside the risk windows."""
    people, size = study.people, len(study.people)
    exposed = people.spells.take(np.isfinite(first)[people.spells.person])
    plain = exposed.outside(study.windows)[1]
    events = people.events.take(plain.locate(people.events.person, people.events.time) >= 0)
    before = plain._replace(stop=np.clip(people.clock.times(first[plain.person]), plain.start, plain.stop))
    length = np.maximum(time_by_person(plain, size), 1e-300)
    shares = [(time_by_person(before, size) / length)[events.person]]
    if study.adjusts_for_time:
        # The rate may be low at the ages or dates before exposure, so go by the others of the same time too.
        shares += [
            _shares_at(study, axis, before, plain, 1 / length, events, f"{key} {k}")
            for k, axis in enumerate(study.axes)
        ]
    sums = [(-np.log1p(-np.minimum(share, 0.99)).sum(), share.sum()) for share in shares]
    evidence, expected = study.total(f"due before {key}", *sums).min(axis=0)
    return evidence, expected


def _shares_at(
    study: EnrolledStudy, axis: Axis, part: Spans, whole: Spans, weight: Array, events: Events, key: str
) -> Array:
    """At each event, the share of those then in `whole` who are in `part`."""
    times = axis.at(events.person, events.time)
    low, high = study.extent(f"times for {key}", times, times)
    grid = np.linspace(low, high, _GRID) if low <= high else np.zeros(1)

    def present(spans: Spans) -> Array:
        opens, closes = (np.searchsorted(grid, axis.at(spans.person, t), side="right") for t in spans[1:])
        own = weight[spans.person]
        return np.cumsum(np.bincount(opens, own, _GRID + 1) - np.bincount(closes, own, _GRID + 1))

    in_part, in_whole = study.total(f"present for {key}", present(part), present(whole))
    return np.clip(in_part / np.maximum(in_whole, 1e-12), 0, 1)[np.searchsorted(grid, times)]


def _warning(study: EnrolledStudy, term: Exposure, episodes: Episodes, has_unexposed: bool) -> Message:
    fault = Message(
        "no-event-before-exposure",
        "Hardly any exposed case has an event before their first {exposure}, though they are observed "
        "then. That time counts as free of events, so the ratios are biased.",
        span=term.call.span,
        exposure=Safe(term.title),
    )
    curtailed = update(study.formula, "| curtailed()")
    if has_unexposed:
        remedy = phrase("It seems that an event prevents exposure, which curtailed() allows for")
        return study.warning(fault, remedy, curtailed)
    remedy = phrase(
        "curtailed() needs the cases who were never exposed too. Add them to the data, or start at the "
        "first exposure"
        if study.design.allows_events_to_alter_exposure
        else "It seems that only those exposed before their event are in the data. Start at the first "
        "exposure"
    )
    if (start := term.first_start(study.people)) is None:
        return study.warning(fault, remedy)
    part = within(start, None)
    person = episodes.ordered().person
    (n_later,) = study.total(f"later doses of {term.text}", (person[1:] == person[:-1]).sum())
    # An event that prevents the first dose will prevent the later ones too.
    with_later = n_later and study.is_valid(update(curtailed, ir.Fragment(design=part)))
    return study.warning(
        fault, remedy, update(curtailed if with_later else study.formula, ir.Fragment(design=part))
    )
