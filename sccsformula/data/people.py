"""The people of an analysis: when each was observed, and their events."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, is_rising, run_starts, sorted_distinct
from sccsformula.data.attrition import Attrition
from sccsformula.data.clock import Clock
from sccsformula.data.facts import StudyFacts
from sccsformula.data.sources import Sources, missing
from sccsformula.data.spans import Spans, keyed, unkeyed
from sccsformula.language.arguments import Column
from sccsformula.messages import Message


class Events(NamedTuple):
    """Sorted by person and time. `count` is 1 except for a `counts()` response."""

    person: Array
    time: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def single(cls, person: Array, time: Array) -> Events:
        return cls(person, time, np.broadcast_to(1.0, len(person)))

    def take(self, rows: Array | slice) -> Events:
        return Events(self.person[rows], self.time[rows], self.count[rows])


class Periods(NamedTuple):
    """The time that each row of `Surv()` or `counts()` data stands for, sorted."""

    spans: Spans
    rows: Array


# The time at risk, the events, and the rows' own periods if they have them.
Timeline = tuple[Spans, Events, Periods | None]


class Axis(NamedTuple):
    """Age or calendar time: the study's own time, plus each person's `shift` if there is one."""

    clock: Clock
    shift: Array | None = None

    def at(self, person: Array, time: Array) -> Array:
        return time if self.shift is None else time + self.shift[person]


@dataclass(frozen=True)
class People:
    """People are numbered from 0 in the order of their ids, and everything is sorted by that number."""

    sources: Sources
    # Each person's position in `sources.ids`.
    members: Array
    spells: Spans
    events: Events
    # Events that `events` may have lost since, but that later ones still follow.
    history: Events
    periods: Periods | None = None
    born: Array | None = None
    born_dated: bool = False
    # The time after each event in which `washout()` allows no new one.
    washed_out: Spans | None = None
    # Where observation ended, if `spells` have since lost the time after events.
    ended: Array | None = None
    # Tells `study_facts` that these are not the people it was asked about before.
    stage: str = ""
    # The spells as they were recorded, if within() or without() has cut them since.
    recorded_spells: Spans | None = None
    # The events that lie outside the time that is kept, if there are any.
    unobserved: Events | None = None

    def __len__(self) -> int:
        return len(self.members)

    @property
    def clock(self) -> Clock:
        return self.sources.clock

    @property
    def attrition(self) -> Attrition:
        return self.sources.attrition

    @property
    def study_facts(self) -> StudyFacts:
        return self.sources.study_facts

    @property
    def ids(self) -> Array:
        return np.asarray(self.sources.ids)[self.members]

    @functools.cached_property
    def observed(self) -> Spans:
        """One span for each person, from the start of their first spell to the end of their last."""
        if len(self.spells.person) == len(self):
            return self.spells
        opens = run_starts(self.spells.person)
        return Spans(np.arange(len(self)), self.spells.start[opens], self.spells.stop[np.roll(opens, -1)])

    @property
    def enrolled(self) -> Spans:
        """The spells before within() and without()."""
        return self.spells if self.recorded_spells is None else self.recorded_spells

    def person_of(self, column: Column) -> Array:
        """The person of each row of a column's table; -1 for somebody who is not analysed."""
        return self._number_of[self.sources.person_of(column)]

    @functools.cached_property
    def _number_of(self) -> Array:
        number = np.full(len(self.sources.ids) + 1, -1)
        number[self.members] = np.arange(len(self))
        return number

    @functools.cached_property
    def first_rows(self) -> Array:
        return self.sources.first_rows()[self.members]

    def times(self, column: Column) -> tuple[Array, Array]:
        """The distinct times in a column, as (person, time). An empty cell is no time."""
        person, (time,) = self.records(column)
        return (person, time) if is_rising(person) else unkeyed(sorted_distinct(keyed(person, time)))

    def records(self, column: Column, *others: Column) -> tuple[Array, list[Array]]:
        """The person and the times of every row in which `column` is filled in."""
        rows = self.filled_rows(column)
        person = self._number_of[self.sources.person_of(column)[rows]]
        return person, [self.clock.times(self.sources.times(c)[rows]) for c in (column, *others)]

    def filled_rows(self, column: Column) -> Array | slice:
        filled = ~missing(self.sources.times(column))
        if column.table is not None or len(self) < len(self.sources.ids):
            filled &= self.person_of(column) >= 0
        return slice(None) if filled.all() else np.flatnonzero(filled)

    def age(self) -> Axis:
        """Age where `born()` gives it, and otherwise the study's own time line."""
        if self.born is None or not self.clock.dated:
            return Axis(self.clock)
        return Axis(Clock(self.clock.continuous), -self.born)

    def calendar(self) -> Axis | None:
        if self.clock.dated:
            return Axis(self.clock)
        return None if self.born is None else Axis(replace(self.clock, dated=self.born_dated), self.born)

    def extent(self, axis: Axis) -> tuple[float, float]:
        """The span (start, stop] that holds everybody's observation on an axis."""
        person, start, stop = self.observed
        key = f"extent {self.stage} {axis.clock.dated} {axis.shift is None}"
        return self.study_facts.extent(key, axis.at(person, start), axis.at(person, stop))

    def event_tally(self, axis: Axis) -> tuple[Array, Array]:
        key = f"events {self.stage} {axis.clock.dated} {axis.shift is None}"
        return self.study_facts.tally(key, axis.at(self.events.person, self.events.time))

    def without_events(self, lost: Array, reason: Message, asked: bool = False) -> People:
        self.attrition.left_out(self.events.count[lost].sum(), "event", reason, asked)
        return replace(self, events=self.events.take(~lost)) if lost.any() else self

    def without_unobserved(self, lost: Array, reason: Message, asked: bool = False) -> People:
        """Without some events that lie outside the observed time, which `unobserved` remembers."""
        if not lost.any():
            return self.without_events(lost, reason, asked)
        unobserved = self.events.take(lost)
        if self.unobserved is not None:
            both = Events(*map(np.concatenate, zip(self.unobserved, unobserved, strict=True)))
            unobserved = both.take(np.argsort(keyed(both.person, both.time), kind="stable"))
        people = self.without_events(lost, reason, asked)
        return replace(people, unobserved=unobserved, history=people.events)

    def only_during(self, spells: Spans, reason: Message) -> People:
        """With only these parts of the spells. The other events were observed, so they stay in `history`."""
        self.attrition.left_out(
            float(self.spells.length.sum() - spells.length.sum()), self.clock.unit, reason
        )
        people = self.without_events(spells.locate(self.events.person, self.events.time) < 0, reason)
        ended = self.observed.stop if self.ended is None else self.ended
        people = replace(people, spells=spells, recorded_spells=self.enrolled, ended=ended)
        return people.with_time(Message("no-time-left", "on all their days {reason}", reason=reason))

    def with_time(self, reason: Message) -> People:
        """Without the people who have no spell."""
        return self.only(np.bincount(self.spells.person, minlength=len(self)) > 0, reason)

    def only(self, kept: Array, reason: Message, unit: str = "person") -> People:
        """The people of a mask, numbered anew."""
        self.attrition.left_out(len(kept) - int(np.count_nonzero(kept)), unit, reason)
        if kept.all():
            return self
        number = np.cumsum(kept) - 1

        def renumbered(held: Spans | Events) -> tuple[Array, ...]:
            person, *rest = held.take(kept[held.person])
            return (number[person], *rest)

        periods = self.periods and Periods(
            Spans(*renumbered(self.periods.spans)), self.periods.rows[kept[self.periods.spans.person]]
        )
        return replace(
            self,
            members=self.members[kept],
            spells=Spans(*renumbered(self.spells)),
            events=Events(*renumbered(self.events)),
            history=Events(*renumbered(self.history)),
            periods=periods,
            washed_out=self.washed_out and Spans(*renumbered(self.washed_out)),
            recorded_spells=self.recorded_spells and Spans(*renumbered(self.recorded_spells)),
            unobserved=self.unobserved and Events(*renumbered(self.unobserved)),
            ended=None if self.ended is None else self.ended[kept],
            born=None if self.born is None else self.born[kept],
        )

    def event_counts(self) -> Array:
        return np.bincount(self.events.person, self.events.count, len(self))
