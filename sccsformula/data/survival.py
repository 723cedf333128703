"""`Surv(start, stop, status)`: counting-process rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import Events, Periods, Timeline
from sccsformula.data.sources import EACH_ROW, ImpliedId, Sources, missing
from sccsformula.data.spans import Spans, keyed
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.expressions import Expression, read_own_times, read_own_values


@dataclass(frozen=True)
class Survival:
    start: Column | None
    stop: Column
    status: Column

    @classmethod
    def read(cls, args: Arguments) -> Survival:
        has_start = len(args.call.arguments) != 2
        start = read_own_times(args, "start") if has_start else None
        return cls(
            start, read_own_times(args, "stop" if has_start else "time"), read_own_values(args, "status")
        )

    @property
    def time_column(self) -> Column:
        return self.stop

    @property
    def implied_id(self) -> ImpliedId:
        """What a person is, in a design that names no id."""
        return EACH_ROW

    def describe(self, continuous: bool) -> str:
        ending = f"{self.status} holds" if isinstance(self.status, Expression) else f"{self.status} is 1"
        return f"Each row is at risk on ({self.start or 0}, {self.stop}], and ends in an event if {ending}."

    def count_events(self, sources: Sources) -> float:
        return int((sources.numbers(self.status) == 1).sum())

    def check_rows(self, sources: Sources) -> None:
        before = len(sources.problems)
        for column in (self.start, self.stop):
            with sources.collecting():
                if column:
                    sources.refuse(column, "is empty", missing(sources.times(column)))
        readable = len(sources.problems) == before
        with sources.collecting():
            status = sources.numbers(self.status)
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
        ended = spans.take(sources.numbers(self.status)[rows] == 1)
        return spans, Events.single(ended.person, ended.stop), Periods(spans, rows)
