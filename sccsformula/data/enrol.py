"""From checked rows to the people of an analysis, counting whatever is left out on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from sccsformula.arrays import run_starts
from sccsformula.data.attrition import Attrition
from sccsformula.data.conditions import keep_people, keep_records
from sccsformula.data.people import People
from sccsformula.data.responses import EventTimes, Response
from sccsformula.data.sources import EMPTY, Sources, missing
from sccsformula.data.spans import Spans, keyed
from sccsformula.data.time_limits import TimeLimit
from sccsformula.errors import DataError
from sccsformula.language.arguments import Column
from sccsformula.messages import Count, Message, Safe, followed_by, phrase

NOT_A_CASE = Message("not-a-case", "they have no event to compare")
_CENTURY = 36_525


@dataclass(frozen=True)
class SelectionRules:
    """The modifiers that say who and what is analysed."""

    conditions: tuple[Column, ...] = ()
    limits: tuple[TimeLimit, ...] = ()
    # The extra tables that everybody shares, and that are not joined on the id.
    series_tables: frozenset[str] = frozenset()
    born: Column | None = None
    first_only: bool = False
    recurrences_only: bool = False
    washout: float = 0
    # A self-controlled design learns nothing from people without events, and keeps the time after an event.
    self_controlled: bool = True
    needs_non_cases: bool = False

    @property
    def cases_only(self) -> bool:
        """Whether the people without events play no part."""
        return self.self_controlled and not self.needs_non_cases

    def describe(self) -> list[str]:
        lines = [
            f"Only rows{f' of {condition.table}' if condition.table else ''} where {condition} are kept."
            for condition in self.conditions
        ]
        optional = {
            f"Column {self.born} links age and calendar time.": self.born,
            f"No new event can occur for {self.washout:g} days after any record.": self.washout,
            "Only first events count.": self.first_only,
            "Observation starts after each person's first event.": self.recurrences_only,
        }
        lines += [limit.describe() for limit in self.limits]
        return lines + [line for line, holds in optional.items() if holds]


def enrol(
    sources: Sources,
    response: Response,
    selection: SelectionRules,
    checks: Iterable[Callable[[Sources], None]],
) -> People:
    if not sources.study_facts.total("rows", len(sources.table)):
        raise DataError(Message("no-events", "The data have no rows, so there are no events."))
    keep_people(sources, selection.conditions, response.count_events)
    sources.identify()
    keep_records(sources, selection.conditions, selection.series_tables)
    sources.event_table = response.time_column.table if response.time_column else None
    _check_rows(sources, response, selection, checks)
    people = _observed_people(sources, response, selection)
    if people.washed_out is not None:
        people = _after_washouts(people, people.washed_out, selection.self_controlled)
    if selection.first_only:
        people = _first_events(people, selection)
    if selection.recurrences_only:
        people = _recurrences(people)
    return with_events(people, selection.cases_only, "observed")


def with_events(people: People, cases_only: bool, stage: str) -> People:
    """Refuse data without events, and drop the people who have none if only cases count."""
    if not people.study_facts.total(f"events {stage}", len(people.events.person)):
        attrition = people.study_facts.settle("attrition", people.attrition, Attrition.merged)
        losses = [loss.message for loss in attrition.losses() if loss.unit == "event"]
        raise DataError(followed_by(Message("no-events", "There are no events to analyse."), *losses))
    people = replace(people, stage=stage)
    return people.only(people.event_counts() > 0, NOT_A_CASE) if cases_only else people


def _check_rows(
    sources: Sources,
    response: Response,
    selection: SelectionRules,
    checks: Iterable[Callable[[Sources], None]],
) -> None:
    _set_clock(sources, response)
    response.check_rows(sources)
    if born := selection.born:
        with sources.collecting():
            days, _ = sources.any_times(born)
            sources.refuse(born, EMPTY, missing(days))
            sources.require_fixed(born, days)
    for limit in selection.limits:
        with sources.collecting():
            limit.check_rows(sources, response.bound_columns if isinstance(response, EventTimes) else ())
    for check in checks:
        with sources.collecting():
            check(sources)
    sources.raise_problems()


def _set_clock(sources: Sources, response: Response) -> None:
    if response.time_column is None:
        return
    with sources.collecting():
        values, dated = sources.raw_times(response.time_column)
        stamped = dated and sources.clock.continuous and bool((values > np.floor(values)).any())
        filled = len(values) - missing(values).sum()
        seen = sources.study_facts.total("clock", np.array([dated, stamped, filled], dtype=int))
        if not seen[2] and isinstance(response, EventTimes):
            sources.problems.append(
                Message(
                    "no-events",
                    "There are no events: column '{column}' is empty in every row.",
                    column=Safe(str(response.event)),
                )
            )
            sources.raise_problems()
        sources.clock = replace(sources.clock, dated=bool(seen[0]), stamped=bool(seen[1]))
        return
    # Without the event times, nothing tells whether the other columns should be dates.
    sources.raise_problems()


def _observed_people(sources: Sources, response: Response, selection: SelectionRules) -> People:
    spells, events, periods = response.timeline(sources)
    people = People(sources, np.arange(len(sources.ids)), spells, events, events, periods)
    if isinstance(response, EventTimes):
        unseen = spells.locate(events.person, events.time) < 0
        people = people.without_unobserved(
            unseen, Message("outside-observation", "outside the person's observation period")
        )
    people = people.with_time(Message("no-time-left", "they have no time under observation"))
    if selection.washout:
        # Before the limits, since an episode that began outside them still continues inside.
        people = _merged_episodes(people, selection)
    if selection.limits:
        people = replace(people, recorded_spells=people.spells)
    for limit in selection.limits:
        people = limit.applied(people)
    if selection.first_only or selection.recurrences_only:
        note_unseen_firsts(people)
    return _with_births(people, selection.born) if selection.born else people


def note_unseen_firsts(people: People) -> None:
    first_seen = np.full(len(people), -np.inf)
    firsts = people.events.take(run_starts(people.events.person))
    first_seen[firsts.person] = firsts.time
    person, time, _ = people.unobserved or firsts
    earlier = len(np.unique(person[time < first_seen[person]]))
    if count := people.study_facts.total("unseen first events", earlier):
        people.attrition.note(
            Message(
                "earlier-event-unseen",
                "For {people}, the first event observed is taken as the first, "
                "although an earlier one lies outside observation.",
                people=Count(count, "person", "people"),
            )
        )


def _merged_episodes(people: People, selection: SelectionRules) -> People:
    """A record outside observation is no event, but it shows that an episode was under way."""
    records = filter(None, (people.events, people.unobserved))
    person, time, _ = map(np.concatenate, zip(*records, strict=True))
    washed_out = Spans(person, time, people.clock.shifted(time, selection.washout)).union()
    people = people.without_events(
        washed_out.locate(people.events.person, people.events.time) >= 0,
        Message("same-episode", "within the washout of the one before, so part of the same episode"),
    )
    return replace(people, history=people.events, washed_out=washed_out)


def _after_washouts(people: People, washed_out: Spans, self_controlled: bool) -> People:
    """Without the time not at risk. A case series keeps that after its own events, for their comparisons."""
    events = keyed(people.events.person, people.events.time)
    stays = np.isin(keyed(washed_out.person, washed_out.start), events) & self_controlled
    if stays.all():
        return people
    if self_controlled:
        people = replace(people, washed_out=washed_out.take(stays))
    people = _not_at_risk(people, washed_out.take(~stays), "washout()")
    return people.with_time(Message("no-time-left", "all their time is in the washout of an earlier event"))


def _first_events(people: People, selection: SelectionRules) -> People:
    people = people.without_events(
        ~run_starts(people.events.person), Message("later-event", "first() keeps first events"), asked=True
    )
    people = replace(people, history=people.events)
    if selection.self_controlled:
        return people
    person, time, _ = people.events
    return _not_at_risk(people, Spans(person, time, people.observed.stop[person]), "first()")


def _recurrences(people: People) -> People:
    first = run_starts(people.events.person)
    if not people.study_facts.total("recurrences", int((~first).sum())):
        raise DataError(
            Message("no-events", "recurrences() has no events to analyse: nobody has a recurrent event.")
        )
    until = people.observed.stop.copy()
    until[people.events.person[first]] = people.events.time[first]
    people = people.without_events(
        first, Message("first-event", "recurrences() starts after the first event"), asked=True
    )
    people = _not_at_risk(people, people.observed._replace(stop=until), "recurrences()")
    return people.with_time(Message("no-time-left", "no time after a first event"))


def _not_at_risk(people: People, removed: Spans, modifier: str) -> People:
    spells = people.spells.outside(removed)[1]
    lost = people.spells.length.sum() - spells.length.sum()
    reason = Message("not-at-risk", "not at risk under {modifier}", modifier=Safe(modifier))
    people.attrition.left_out(lost, people.clock.unit, reason)
    return replace(
        people, spells=spells, ended=people.observed.stop if people.ended is None else people.ended
    )


def _with_births(people: People, column: Column) -> People:
    days, dated = people.sources.any_times(column)
    clock = people.clock
    if clock.dated and not dated:
        raise DataError(
            Message(
                "dates-and-numbers",
                "Column '{column}' holds numbers, but born() needs dates when the event times are dates.",
                column=Safe(str(column)),
            )
        )
    born = clock.times(days[people.first_rows])
    person, start, _ = people.spells
    unborn = start + clock.tick < born[person]
    if clock.dated:
        people.sources.refuse(
            column,
            Message("born-after-start", "is after the start of observation"),
            np.isin(people.person_of(column), person[unborn]),
        )
        people.sources.raise_problems()
    else:
        _check_times_are_ages(people, column, after_birth=0 if dated else int((~unborn).sum()))
    return replace(people, born=born, born_dated=dated)


def _check_times_are_ages(people: People, column: Column, after_birth: int) -> None:
    """Dates that were saved as day numbers would pass for ages, and age() would follow the calendar."""
    start = people.spells.start
    counts = people.study_facts.total(
        "like dates", np.array([len(start), after_birth, (start > _CENTURY).sum()])
    )
    spells, after_birth, centenarians = counts
    remedy = phrase("If they are Excel dates, give the option dates=excel; write any other dates as dates.")
    if 2 * after_birth > spells:
        raise DataError(
            Message(
                "ages-or-dates",
                "The times and '{column}' are all numbers, so the times could be ages or calendar days. "
                "{remedy} If they are ages, write '{column}' as dates.",
                column=Safe(str(column)),
                remedy=remedy,
            )
        )
    if 2 * centenarians > spells:
        people.attrition.note(
            Message(
                "ages-or-dates",
                "The times are read as ages in days, and most are over 100 years. {remedy}",
                remedy=remedy,
            )
        )
