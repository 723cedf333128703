"""`within(a, b)` and `without(a, b)`: observed time as one set, intersected and subtracted."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.data.bounds import Bound, read_bounds
from sccsformula.data.people import People
from sccsformula.data.sources import Sources, missing
from sccsformula.data.spans import Spans
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.declarations import Argument
from sccsformula.messages import Count, Message, Safe, phrase

# 1 January 2200. Observation that is recorded as ending later is still open.
_OPEN_DATE = 84_006


def _read_gap(args: Arguments, node: ir.Node) -> float:
    if (gap := args.as_days(node)) < 0:
        raise args.error("gap= is the most days between two periods that are joined, so at least 0.", node)
    return args.last_day(gap)


GAP = Argument("gap", "days", "Periods at most so many days apart are joined.", 0, read=_read_gap)
OWN_BASELINES = Argument("strata", "flag", "A baseline for each period.", False)


@dataclass(frozen=True)
class TimeLimit:
    call: ir.Call
    # True for within(), and False for without().
    keeps: bool
    first: Bound
    last: Bound
    # The extra table that has a row for each period, or None for the data.
    table: str | None
    gap: float = 0
    # Whether events are compared only within their own period.
    makes_strata: bool = False

    @classmethod
    def read(cls, args: Arguments) -> TimeLimit:
        first, last = read_bounds(args)
        table = args.one_table()
        keeps = args.call.name == "within"
        return cls(args.call, keeps, first, last, table, args["gap"], keeps and args["strata"])

    @property
    def text(self) -> str:
        return str(self.call)

    def describe(self) -> str:
        rows = f", in any of a person's rows of {self.table}," if self.table else ""
        period = f"time from {self.first} to {self.last}{rows}"
        text = f"Only the observed {period} is kept." if self.keeps else f"The {period} is taken out."
        return f"{text} Periods at most {self.gap:g} days apart are joined." if self.gap else text

    def check_rows(self, sources: Sources, observation: Collection[Column]) -> None:
        """`observation` holds the columns that bound it, which another time may well lie beyond."""
        first, last = self.first.values(sources, self.table), self.last.values(sources, self.table)
        start, end = self.first.column, self.last.column
        is_recorded_period = (
            self.first.is_plain_column and self.last.is_plain_column and not {start, end} & set(observation)
        )
        if start and end and is_recorded_period and start.table == end.table:
            what = Message("end-before-start", "is before '{start}'", start=Safe(start.name))
            advice = phrase("{limit} needs periods that do not end before they start.", limit=Safe(self.text))
            sources.refuse(end, what, last < first, advice)

    def applied(self, people: People) -> People:
        periods = self.periods(people)
        spells = (people.spells.within(periods) if self.keeps else people.spells.outside(periods))[1]
        limit = Safe(self.text)
        reason = Message(
            "time-limit", "outside {limit}" if self.keeps else "taken out by {limit}", limit=limit
        )
        self._require_time(people, spells)
        people.attrition.left_out(_time_lost(people, spells, self.text), people.clock.unit, reason)
        lost = spells.locate(people.events.person, people.events.time) < 0
        people = replace(people.without_unobserved(lost, reason, asked=True), spells=spells)
        return people.with_time(Message("no-time-left", "no time is left to them by {limit}", limit=limit))

    def periods(self, people: People) -> Spans:
        """Sorted, and joined where they overlap, touch, or lie within `gap` of each other."""
        sources, clock = people.sources, people.clock
        first, last = self.first.values(sources, self.table), self.last.values(sources, self.table)
        person = people.person_of(Column("", self.table))
        no_start, no_end = missing(first) & (person >= 0), missing(last) & (person >= 0)
        rows = (person >= 0) & ~no_start
        self._note_rows(people, rows, no_start, no_end, backwards=rows & (last < first))
        if no_end.any():
            last = np.where(no_end, np.inf, last)
        if not rows.all():
            person, first, last = person[rows], first[rows], last[rows]
        periods = Spans(person, clock.times(first) - clock.tick, clock.times(last)).union()
        if not self.gap:
            return periods
        person, start, stop = periods
        opens = run_starts(person) | (start > clock.shifted(np.roll(stop, 1), self.gap))
        return Spans(person[opens], start[opens], stop[np.roll(opens, -1)])

    def _note_rows(
        self, people: People, rows: Array, no_start: Array, no_end: Array, backwards: Array
    ) -> None:
        counts = np.array([rows.sum(), (no_start > no_end).sum(), (no_end > no_start).sum(), backwards.sum()])
        n_periods, n_no_start, n_no_end, n_backwards = people.study_facts.total(
            f"rows of {self.text}", counts
        )
        limit = Safe(self.text)
        if n_backwards == n_periods > 0:
            raise DataError(
                Message(
                    "end-before-start", "In {limit} the end is before the start, in every row.", limit=limit
                )
            )
        if n_no_start and not self.keeps:
            people.attrition.note(
                Message(
                    "period-without-start",
                    "{limit} has no start in {rows}, which takes no time out.",
                    limit=limit,
                    rows=Count(n_no_start, "row"),
                )
            )
        if n_no_end:
            people.attrition.note(
                Message(
                    "period-without-end",
                    "{limit} has no end in {rows}, where the period is taken to last "
                    "to the end of observation.",
                    limit=limit,
                    rows=Count(n_no_end, "row"),
                )
            )

    def _require_time(self, people: People, kept: Spans) -> None:
        if not people.study_facts.total(f"spells after {self.text}", len(kept.person)):
            clock, spells = people.clock, people.spells
            start, stop = people.study_facts.extent(f"before {self.text}", spells.start, spells.stop)
            raise DataError(
                Message(
                    "no-time-left",
                    "No observed time is left after {limit}. Before it, observation runs from {first} to "
                    "{last}.",
                    limit=Safe(self.text),
                    first=clock.text(start + clock.tick),
                    last=clock.text(stop),
                )
            )


def _time_lost(people: People, kept: Spans, text: str) -> float:
    """An open end, such as 9999-12-31, is no count of days, so it counts up to the last day that is kept."""
    before = people.spells
    if people.clock.dated:
        last = people.study_facts.extent(f"after {text}", kept.start, kept.stop)[1]
        if last < _OPEN_DATE:
            before = before._replace(
                stop=np.where(before.stop < _OPEN_DATE, before.stop, np.maximum(before.start, last))
            )
    return float(before.length.sum() - kept.length.sum())
