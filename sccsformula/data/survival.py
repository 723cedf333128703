"""`Surv(start, stop, status)`: counting-process rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import Events, Periods, Timeline
from sccsformula.data.sources import EACH_ROW, EMPTY, ImpliedId, Sources, missing
from sccsformula.data.spans import Spans, keyed
from sccsformula.data.ties import tied_times
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.elsewhere import COMPETING_RISKS
from sccsformula.language.expressions import Expression
from sccsformula.language.tree import walk
from sccsformula.messages import Message, Safe, followed_by, phrase


@dataclass(frozen=True)
class Survival:
    start: Column | None
    stop: Column
    status: Column
    # Gives each row's stratum, in a design that lets one person's rows overlap across strata.
    levels: Callable[[Sources], Array] | None = field(default=None, compare=False)
    # The part of the formula, if any, that needs each person on a single time line even so.
    needs_one_timeline: str = field(default="", compare=False)

    @property
    def time_column(self) -> Column:
        return self.stop

    @property
    def exit_columns(self) -> set[str]:
        """The columns that tell when a row ends. An origin or an entry is known from the start."""
        if not isinstance(self.stop, Expression):
            return {self.stop.name}
        taken_off = [
            operand
            for node in walk(self.stop.node)
            if isinstance(node, ir.Sum)
            for operand, sign in zip(node.operands, node.signs, strict=True)
            if sign == "-"
        ]
        origins = {part.name for node in taken_off for part in walk(node) if isinstance(part, ir.Name)}
        entries = self.start.inputs if isinstance(self.start, Expression) else filter(None, [self.start])
        return {column.name for column in self.stop.inputs} - origins - {column.name for column in entries}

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
                    sources.refuse(column, EMPTY, missing(sources.times(column)))
        readable = len(sources.problems) == before
        with sources.collecting():
            status = self._status(sources)
            if (wrong := (status != 0) & (status != 1)).any():
                what = Message("not-0-or-1", "is not 0 or 1")
                sources.refuse(self.status, what, wrong, self._status_advice(status))
            if readable:
                self._check_order(sources, status)

    def _status(self, sources: Sources) -> Array:
        try:
            return sources.numbers(self.status)
        except DataError as error:
            if isinstance(self.status, Expression):
                raise
            advice = phrase(
                'For a status in words, write a condition such as {column} == "dead".',
                column=Safe(str(ir.Name(self.status.name))),
            )
            raise DataError(*(followed_by(problem, advice) for problem in error.problems)) from None

    def _status_advice(self, status: Array) -> Message | None:
        codes = np.unique(status[~missing(status)])
        if isinstance(self.status, Expression) or np.isin(codes, (0, 1)).all() or (codes % 1).any():
            return None
        condition = phrase(
            "{column} == {value:g}", column=Safe(str(ir.Name(self.status.name))), value=codes[-1]
        )
        if 0 not in codes and len(codes) <= 2:
            return phrase(
                "Say which code is the event, with a condition such as {condition} as the status.",
                condition=condition,
            )
        return phrase(
            "If the codes are causes, a condition such as {condition} as the status gives the rate of one, "
            "with the others as censoring. {more}",
            condition=condition,
            more=Safe(COMPETING_RISKS),
        )

    def _check_order(self, sources: Sources, status: Array) -> None:
        spans = self._spans(sources)
        origin = Safe(f"'{self.start}'" if self.start else "time 0")
        what = Message("end-before-start", "is before {origin}", origin=origin)
        sources.refuse(self.stop, what, spans.stop < spans.start)
        what = Message(
            "event-without-time", "has an event with no time at risk after {origin}", origin=origin
        )
        sources.refuse(self.stop, what, (spans.length == 0) & (status == 1))
        overlaps, whose, advice = _overlaps(spans), "person", None
        if self.levels and sources.study_facts.total("overlaps", int(overlaps.any())):
            if self.needs_one_timeline:
                advice = phrase(
                    "Strata may overlap, but {part} needs each person on one time line.",
                    part=Safe(self.needs_one_timeline),
                )
            else:
                _split_by_level(sources, self.levels(sources))
                overlaps, whose = _overlaps(spans._replace(person=sources.person)), "person and stratum"
        if self.start is None and not advice:
            design = f"cohort() + cluster({ir.Name(sources.id.name)})"
            advice = phrase(
                "If these are gap times in a cohort, take each row alone: {design}.", design=Safe(design)
            )
        what = Message(
            "overlapping-rows",
            "starts a period that overlaps another row of the same {whose}",
            whose=Safe(whose),
        )
        sources.refuse(self.start or self.stop, what, overlaps, advice)

    def _spans(self, sources: Sources) -> Spans:
        if self.start is None and sources.clock.dated:
            sources.problems.append(
                Message(
                    "dates-and-numbers",
                    "Surv(time, status) counts from 0, so dates need Surv(start, stop, status).",
                )
            )
        stop = sources.clock.times(sources.times(self.stop))
        start = sources.clock.times(sources.times(self.start)) if self.start else None
        start, stop = tied_times(sources, start, stop, sources.numbers(self.status) == 1)
        return Spans(sources.person.astype(np.int64), np.zeros(len(stop)) if start is None else start, stop)

    def timeline(self, sources: Sources) -> Timeline:
        spans = self._spans(sources)
        rows = _filled_rows(spans)
        reason = Message("row-without-time", "they start and stop at the same time")
        sources.attrition.left_out(len(sources.table) - len(rows), "row", reason)
        spans = spans.take(rows)
        ended = spans.take(sources.numbers(self.status)[rows] == 1)
        return spans, Events.single(ended.person, ended.stop), Periods(spans, rows)


def _filled_rows(spans: Spans) -> Array:
    """The rows that have some length, by person and time."""
    keys = keyed(spans.person, spans.start)
    order = np.arange(len(keys)) if (keys[1:] >= keys[:-1]).all() else np.argsort(keys, kind="stable")
    return order[(spans.stop > spans.start)[order]]


def _overlaps(spans: Spans) -> Array:
    rows, overlaps = _filled_rows(spans), np.zeros(len(spans.person), dtype=bool)
    person, start, stop = spans.take(rows)
    overlaps[rows[1:]] = keyed(person, start)[1:] < np.maximum.accumulate(keyed(person, stop))[:-1]
    return overlaps & (spans.person >= 0)


def _split_by_level(sources: Sources, level: Array) -> None:
    """Give each person a time line for each of their strata. These are neighbours, under the same id."""
    known, size = sources.person >= 0, int(level.max(initial=0)) + 2
    pairs, number = np.unique(
        (sources.person.astype(np.int64) * size + level + 1)[known], return_inverse=True
    )
    sources.person, sources.ids = np.full(len(known), -1), np.asarray(sources.ids)[pairs // size]
    sources.person[known] = number
