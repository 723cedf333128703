"""Dates of events or of exposures that are known only to the month or the year, and were filled in."""

from __future__ import annotations

from collections.abc import Iterator

from sccsformula.arrays import Array
from sccsformula.data.dates import MONTHS
from sccsformula.data.responses import EventTimes
from sccsformula.errors import Span
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.exposure import Exposure
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, Share
from sccsformula.warning_signs.profiles import DateProfile, Heap

# The share of dates that must be heaped.
_NOTABLE = 0.04
# Windows this long lose little to dates that are half a month out.
_LONG_WINDOW = 180


def heaped_dates(study: EnrolledStudy) -> Iterator[Message]:
    people, response = study.people, study.model.response
    if not people.clock.dated:
        return

    def heap_in(name: str, person: Array, times: Array, new_year: bool) -> Heap | None:
        own = DateProfile.of(person, people.clock.day(times))
        profile = people.study_facts.settle(f"profile of {name}", own, DateProfile.merged)
        return profile.heap(_NOTABLE, one_new_year_counts=new_year)

    has_series = any(term.daily_series for term in study.model.terms)
    if isinstance(response, EventTimes) and (has_series or study.exposures):
        heap = heap_in("events", people.events.person, people.events.time, True)
        if heap and (heap.month or has_series or any(map(_has_short_window, study.exposures))):
            yield _warning(study, heap, str(response.event), study.formula.response.span)
    for term, (episodes, *_) in study.distinct_exposures.items():
        # Courses that began earlier are often cut to the first day of the data, a 1 January.
        heap = heap_in(term.text, episodes.person, episodes.start, episodes.stop is None)
        if heap and (heap.month or _has_short_window(term)):
            yield _warning(study, heap, term.title, term.call.span)


def _has_short_window(term: Exposure) -> bool:
    return any(
        first.from_stop != last.from_stop or last.days - first.days < _LONG_WINDOW
        for first, last in term.windows
    )


def _warning(study: EnrolledStudy, heap: Heap, column: str, span: Span | None) -> Message:
    if heap.month:
        day = f"{heap.day} {MONTHS[heap.month - 1]}"
    else:
        day = f"day {heap.day} of the month" if heap.day else "the last day of the month"
    fault = Message(
        "heaped-dates",
        "In {column}, {share}% of the dates are heaped on {day}. If only their {period} is known, they are "
        "coarser than the windows, so events are counted in the wrong ones and ratios come out too close "
        "to 1.",
        span=span,
        column=Safe(column),
        share=Share(heap.share),
        day=day,
        period=Safe("year" if heap.month else "month"),
    )
    return study.warning(fault, phrase("Get the exact dates, or leave out the people with such dates"))
