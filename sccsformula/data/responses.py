"""A column of event times, and the other shapes of data. Each checks its rows, and gives its timeline."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sccsformula.arrays import is_rising, sorted_distinct
from sccsformula.data import dates
from sccsformula.data.attrition import REPEATED
from sccsformula.data.bounds import Bound
from sccsformula.data.counts import Counts
from sccsformula.data.people import Events, Timeline
from sccsformula.data.sources import EACH_ROW, EMPTY, ImpliedId, Sources, missing
from sccsformula.data.spans import Spans, keyed, unkeyed
from sccsformula.data.survival import Survival
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.expressions import Expression
from sccsformula.language.tree import walk
from sccsformula.messages import Message, Safe, phrase

if TYPE_CHECKING:
    from sccsformula.data.table import Table

# No calendar stratum is longer.
_LONGEST_STRATUM = 366
_FOR_OPEN_ENDS = (
    "If they were still observed, end obs() with min({end}, LAST), where LAST is the data's last day."
)
_FOR_STUDY_PERIODS = phrase(
    "Set a study period with within(a, b), which leaves out those who were not observed in it."
)


@dataclass(frozen=True)
class EventTimes:
    event: Column
    first: Bound
    last: Bound
    # The calendar period of a case series' strata, where obs() is not given. In data without the default
    # columns, each case is observed over those periods that hold their events.
    default_period: str | None = None

    @property
    def time_column(self) -> Column:
        return self.event

    @property
    def implied_id(self) -> ImpliedId:
        """What a person is, in a design that names no id."""
        return EACH_ROW

    @property
    def bound_columns(self) -> list[Column]:
        return [bound.column for bound in (self.first, self.last) if bound.column]

    def is_observed_around_events(self, table: Table) -> bool:
        return bool(self.default_period) and not any(table.resolve(c.name) for c in self.bound_columns)

    def describe(self, continuous: bool) -> str:
        period = f"from {self.first} to {self.last}"
        if self.default_period:
            period += f", or without those columns over each {self.default_period} with an event"
        convention = (
            "Time is continuous, and a:b is (a, b]"
            if continuous
            else "Times are whole days, and both ends count"
        )
        return f"Column {self.event} holds event times, observed {period}. {convention}."

    def count_events(self, sources: Sources) -> float:
        """The events in the rows of the data, before they are checked. The join counts an extra table's."""
        if self.event.table:
            return 0
        time = sources.raw_times(self.event)[0]
        person, filled = sources.table.labels(sources.id.name).codes, ~missing(time)
        return len(sorted_distinct(keyed(person[filled], time[filled].astype(float))))

    def check_rows(self, sources: Sources) -> None:
        with sources.collecting():
            sources.times(self.event)
        with sources.collecting():
            sources.person_of(self.event)
        if not self.is_observed_around_events(sources.table):
            self._check_bounds(sources)
            with sources.collecting():
                self._check_partly_filled(sources)

    def _check_bounds(self, sources: Sources) -> None:
        columns = self.bound_columns
        for column in columns:
            with sources.collecting():
                advice = phrase(_FOR_OPEN_ENDS, end=Safe(str(column))) if column is self.last.column else None
                sources.refuse(column, EMPTY, missing(sources.times(column)), advice)
        with sources.collecting():
            backwards = self.last.values(sources) < self.first.values(sources)
            advice = _FOR_STUDY_PERIODS if self._has_constant() else None
            if self.last.column:
                start = f" in '{columns[0]}'" if len(columns) == 2 else ""
                what = Message(
                    "end-before-start", "is before the start of observation{start}", start=Safe(start)
                )
                sources.refuse(columns[-1], what, backwards, advice)
            elif columns:
                what = Message("end-before-start", "is after the end of observation")
                sources.refuse(columns[0], what, backwards, advice)

    def _check_partly_filled(self, sources: Sources) -> None:
        """A death on one of a person's rows would not end the others, whose time is added to it."""
        end = self.last.column
        if not isinstance(end, Expression) or len(sources.person) == len(sources.ids):
            return
        if not (isinstance(end.node, ir.Call) and end.node.name in ("min", "pmin")):
            return
        first, last = self.first.values(sources), self.last.values(sources)
        for column in (column for column in end.inputs if ir.Name(column.name) in end.node.arguments):
            times, earliest = sources.times(column), np.full(len(sources.ids) + 1, np.inf)
            np.fmin.at(earliest, sources.person, times)
            overruns = (
                missing(times) & (first <= earliest[sources.person]) & (earliest[sources.person] < last)
            )
            advice = phrase(
                "Another row of the same person has it, and these rows run past it. Give it in each row."
            )
            sources.refuse(column, EMPTY, overruns, advice)

    def _has_constant(self) -> bool:
        expressions = (column.node for column in self.bound_columns if isinstance(column, Expression))
        parts = (part for node in expressions for part in walk(node))
        return len(self.bound_columns) < 2 or any(isinstance(part, ir.Date | ir.Number) for part in parts)

    def timeline(self, sources: Sources) -> Timeline:
        events = self._events(sources)
        if self.is_observed_around_events(sources.table):
            return self._periods_around(sources, events), events, None
        clock, person = sources.clock, sources.person.astype(np.int64)
        start = clock.times(self.first.values(sources)) - clock.tick
        return Spans(person, start, clock.times(self.last.values(sources))).union(), events, None

    def _events(self, sources: Sources) -> Events:
        person, time = sources.person_of(self.event).astype(np.int64), sources.times(self.event)
        unusable = missing(time)
        if self.event.table:
            reason = Message(
                "no-event-time",
                "they have no time in '{column}', so they are no event",
                column=Safe(str(self.event)),
            )
            sources.attrition.left_out((unusable & (person >= 0)).sum(), "row", reason)
            unusable |= person < 0
        if unusable.any():
            person, time = person[~unusable], time[~unusable]
        rows, time = len(person), sources.clock.times(time)
        if not is_rising(person):
            person, time = unkeyed(sorted_distinct(keyed(person, time)))
        sources.attrition.left_out(rows - len(person), "row", REPEATED)
        return Events.single(person, time)

    def _periods_around(self, sources: Sources, events: Events) -> Spans:
        clock, period = sources.clock, str(self.default_period)
        if not clock.dated:
            raise DataError(
                Message(
                    "no-observation-period",
                    "The data have no columns 'start' and 'end', and '{column}' holds no dates from which "
                    "to take each event's {period}. Write obs(START, END) after the `|`.",
                    column=Safe(str(self.event)),
                    period=Safe(period),
                )
            )
        sources.attrition.note(
            Message(
                "observed-around-events",
                "The data have no columns 'start' and 'end', so each case is observed over each {period} "
                "that holds one of their events.",
                period=Safe(period),
            )
        )
        day = clock.day(events.time)
        if not len(day):
            return Spans(events.person, events.time, events.time)
        days = np.arange(day.min() - _LONGEST_STRATUM, day.max() + _LONGEST_STRATUM + 1)
        number = dates.period_number(days, period)
        own = number[day - days[0]]
        first, following = days[np.searchsorted(number, own)], days[np.searchsorted(number, own + 1)]
        return Spans(events.person, clock.start_of_day(first), clock.start_of_day(following)).union()


Response = EventTimes | Survival | Counts
