"""The three shapes of data. Each checks its rows, and then gives their time at risk and events."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, is_rising, sorted_distinct
from sccsformula.data.attrition import REPEATED
from sccsformula.data.people import Events, Periods
from sccsformula.data.sources import Sources, missing
from sccsformula.data.spans import Spans, keyed, unkeyed
from sccsformula.language.arguments import Column, Moment

Timeline = tuple[Spans, Events, Periods | None]


class Bound(NamedTuple):
    """One end of observation: a constant, or a column plus `offset`."""

    source: Column | Moment
    offset: float = 0

    def values(self, sources: Sources) -> Array:
        if isinstance(self.source, Moment):
            return np.full(len(sources.table), sources.clock.value(self.source))
        values = sources.times(self.source)
        return values + self.offset if self.offset else values


def _ones(size: int) -> Array:
    return np.broadcast_to(1.0, size)


@dataclass(frozen=True)
class EventTimes:
    event: Column
    first: Bound
    last: Bound

    @property
    def time_column(self) -> Column:
        return self.event

    def check_rows(self, sources: Sources) -> None:
        with sources.collecting():
            sources.times(self.event)
        columns = [bound.source for bound in (self.first, self.last) if isinstance(bound.source, Column)]
        for column in columns:
            with sources.collecting():
                sources.refuse(column, "is empty", missing(sources.times(column)))
        with sources.collecting():
            backwards = self.last.values(sources) < self.first.values(sources)
            if isinstance(self.last.source, Column):
                start = f" in '{columns[0]}'" if len(columns) == 2 else ""
                sources.refuse(columns[-1], f"is before the start of observation{start}", backwards)
            elif columns:
                sources.refuse(columns[0], "is after the end of observation", backwards)

    def timeline(self, sources: Sources) -> Timeline:
        clock, person = sources.clock, sources.person.astype(np.int64)
        start = clock.times(self.first.values(sources)) - clock.tick
        spells = Spans(person, start, clock.times(self.last.values(sources))).union()
        time = sources.times(self.event)
        if (empty := missing(time)).any():
            person, time = person[~empty], time[~empty]
        rows, time = len(person), clock.times(time)
        if not is_rising(person):
            person, time = unkeyed(sorted_distinct(keyed(person, time)))
        sources.attrition.left_out(rows - len(person), "row", REPEATED)
        return spells, Events(person, time, _ones(len(person))), None


@dataclass(frozen=True)
class Survival:
    start: Column | None
    stop: Column
    status: Column

    @property
    def time_column(self) -> Column:
        return self.stop

    def check_rows(self, sources: Sources) -> None:
        before = len(sources.problems)
        for column in (self.start, self.stop):
            with sources.collecting():
                if column:
                    sources.refuse(column, "is empty", missing(sources.times(column)))
        readable = len(sources.problems) == before
        with sources.collecting():
            status = sources.table.numbers(self.status.name)
            sources.refuse(self.status, "is not 0 or 1", (status != 0) & (status != 1))
            if readable:
                self._check_order(sources, status)

    def _check_order(self, sources: Sources, status: Array) -> None:
        person, start, stop = self._spans(sources)
        origin = f"'{self.start}'" if self.start else "time 0"
        sources.refuse(self.stop, f"is before {origin}", stop < start)
        sources.refuse(
            self.stop, f"has an event with no time at risk after {origin}", (stop == start) & (status == 1)
        )
        rows = self._filled_rows(sources)
        reach = np.maximum.accumulate(keyed(person, stop)[rows])
        overlaps = np.zeros(len(person), dtype=bool)
        overlaps[rows[1:]] = keyed(person, start)[rows[1:]] < reach[:-1]
        what = "starts a period that overlaps another row of the same person"
        sources.refuse(self.start or self.stop, what, overlaps & (person >= 0))

    def _spans(self, sources: Sources) -> Spans:
        if self.start is None and sources.clock.dated:
            sources.problems.append(
                "Surv(time, status) counts from 0, so dates need Surv(start, stop, status)."
            )
        stop = sources.clock.times(sources.times(self.stop))
        start = sources.clock.times(sources.times(self.start)) if self.start else np.zeros(len(stop))
        return Spans(sources.person.astype(np.int64), start, stop)

    def _filled_rows(self, sources: Sources) -> Array:
        person, start, stop = self._spans(sources)
        order = np.lexsort((start, person))
        return order[(stop > start)[order]]

    def timeline(self, sources: Sources) -> Timeline:
        rows = self._filled_rows(sources)
        sources.attrition.left_out(
            len(sources.table) - len(rows), "row", "they start and stop at the same time"
        )
        spans = self._spans(sources).take(rows)
        ended = spans.take(sources.table.numbers(self.status.name)[rows] == 1)
        return spans, Events(ended.person, ended.stop, _ones(len(ended.stop))), Periods(spans, rows)


@dataclass(frozen=True)
class Counts:
    """Rows without times. Each is laid out as one day of its own, so that the planner needs no other path."""

    counts: Column
    time_column = None

    def check_rows(self, sources: Sources) -> None:
        with sources.collecting():
            counts = sources.table.numbers(self.counts.name)
            sources.refuse(self.counts, "is empty", missing(counts))
            sources.refuse(self.counts, "is a negative count", counts < 0)
            sources.refuse(
                self.counts,
                "is a fractional or infinite count",
                (counts > np.floor(counts)) | np.isinf(counts),
            )

    def timeline(self, sources: Sources) -> Timeline:
        rows = np.argsort(sources.person, kind="stable")
        day = np.arange(1, len(rows) + 1)
        spans = Spans(sources.person[rows].astype(np.int64), day - 1, day)
        counts = sources.table.numbers(self.counts.name)[rows].astype(float)
        return spans, Events(spans.person, day, counts).take(counts > 0), Periods(spans, rows)


Response = EventTimes | Survival | Counts
