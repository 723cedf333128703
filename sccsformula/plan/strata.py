"""`strata(...)`: a baseline for each person and period (Dewanji and Moolgavkar 2002)."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array, cut_at, ragged, run_starts, sorted_distinct
from sccsformula.data import dates
from sccsformula.data.people import Axis, People
from sccsformula.data.spans import Spans
from sccsformula.language.arguments import Arguments
from sccsformula.limits import require_memory
from sccsformula.plan.comparisons import Comparisons
from sccsformula.terms.calendar_time import dated_axis, period_edges

_PEOPLE_AT_ONCE = 10_000


class Strata:
    def __init__(self, args: Arguments) -> None:
        self.text, self.span = str(args.call), args.call.span
        self.every = args.option("every", args.as_length)
        self.cuts = args.option("cuts", args.as_cuts)
        words = [args.as_word(node, (*dates.PERIODS, "weekday")) for node in args.rest()]
        args.refuse_unread()
        self.by_weekday = "weekday" in words
        periods = [word for word in words if word != "weekday"]
        # A month is a month of one year already.
        periods = [word for word in periods if word != "year"] or periods
        self.period = periods[0] if periods else None
        forms = len(periods) + (self.every is not None) + (self.cuts is not None)
        if forms > 1 or not (forms or self.by_weekday):
            raise args.error(
                f"give one of every=, cuts=[...], {', '.join(dates.PERIODS)}; weekday may be added."
            )

    def describe(self) -> str:
        period = self.period or (
            f"period of {self.every:g} days" if self.every else "period between the cuts"
        )
        return f"{period} and day of the week" if self.by_weekday else period

    def edges(self, people: People) -> tuple[Axis, Array]:
        """The axis of the strata, and the times on it after which a new one starts."""
        if self.period:
            axis = dated_axis(people, self.text, self.span)
            return axis, period_edges(people, axis, self.period)
        axis = Axis(people.clock)
        if self.cuts:
            axis = (people.calendar() if self.cuts[0].dated else people.age()) or axis
            edges = np.array([axis.clock.value(cut) - axis.clock.tick for cut in self.cuts])
            return axis, self._inside(people, axis, axis.clock.times(edges))
        start, stop = people.extent(axis)
        count = np.ceil((stop - start) / self.every - 1e-9) if self.every else 0
        require_memory(50 * count, f"Cutting {count:,.0f} strata", "Use longer strata.")
        lengths = np.arange(1, count) * (self.every or 0)
        return axis, axis.clock.times(start + (lengths if axis.clock.continuous else np.ceil(lengths)))

    def _inside(self, people: People, axis: Axis, edges: Array) -> Array:
        start, stop = people.extent(axis)
        if not (inside := (start < edges) & (edges < stop)).all():
            dropped = ", ".join(axis.clock.text(edge + axis.clock.tick) for edge in edges[~inside])
            people.attrition.note(
                f"strata(): cuts outside the data, or on its first day, were dropped: {dropped}."
            )
        return edges[inside]

    def comparisons(self, people: People) -> Comparisons:
        """The strata that hold an event; the others say nothing about the coefficients."""
        axis, edges = self.edges(people)
        person, time, _ = people.events
        keys = self._keys(
            person, np.searchsorted(edges, axis.at(person, time)), people.clock.day(time), len(edges)
        )
        order = np.argsort(keys, kind="stable")
        opens = run_starts(keys[order])
        first = people.events.take(order[opens])
        stratum, spans = self._spans(people, axis, edges, first.person, first.time)
        source, spans = spans.within(people.spells)
        self._count_eventless(people, axis, edges, len(first.person))
        return Comparisons(
            first.person, spans, stratum[source], people.events.take(order), np.cumsum(opens) - 1
        )

    def _keys(self, person: Array, cell: Array, day: Array, n_edges: int) -> Array:
        return (person * (n_edges + 1) + cell) * 7 + (day % 7 if self.by_weekday else 0)

    def _spans(
        self, people: People, axis: Axis, edges: Array, person: Array, time: Array
    ) -> tuple[Array, Spans]:
        """The time of the stratum around each of some moments."""
        clock, observed = people.clock, people.observed.take(person)
        bounds = np.concatenate([clock.times([-np.inf]), edges, clock.times([np.inf])])
        cell, shift = (
            np.searchsorted(edges, axis.at(person, time)),
            0 if axis.shift is None else axis.shift[person],
        )
        start, stop = (
            np.maximum(bounds[cell] - shift, observed.start),
            np.minimum(bounds[cell + 1] - shift, observed.stop),
        )
        if not self.by_weekday:
            return np.arange(len(person)), Spans(person, start, stop)
        day = clock.day(time)
        back, on = (day - clock.day(start)) // 7, (clock.day(stop) - day) // 7
        stratum, week = ragged(-back, back + on + 1)
        start_of_day = clock.start_of_day(day[stratum] + 7 * week)
        return stratum, Spans(
            person[stratum],
            np.maximum(start_of_day, start[stratum]),
            np.minimum(start_of_day + 1, stop[stratum]),
        )

    def _count_eventless(self, people: People, axis: Axis, edges: Array, with_events: int) -> None:
        person, start, stop = people.spells
        start, stop = axis.at(person, start), axis.at(person, stop)
        if self.by_weekday:
            bounds = np.searchsorted(person, np.arange(0, len(people) + _PEOPLE_AT_ONCE, _PEOPLE_AT_ONCE))
            parts = (
                Spans(person, start, stop).take(slice(a, b)) for a, b in zip(bounds, bounds[1:], strict=False)
            )
            total = sum(self._weekday_strata(people, spans, edges) for spans in parts)
        else:
            first, last = np.searchsorted(edges, start, side="right"), np.searchsorted(edges, stop)
            total = (last - first + 1).sum() - (~run_starts(person) & (first == np.roll(last, 1))).sum()
        people.attrition.left_out(total - with_events, "stratum", "no event in them, so no information")

    def _weekday_strata(self, people: People, spans: Spans, edges: Array) -> int:
        span, cell, start, stop = cut_at(edges, spans.start, spans.stop)
        first = people.clock.day(np.nextafter(start, np.inf) if people.clock.continuous else start + 1)
        piece, day = ragged(first, np.minimum(people.clock.day(stop) - first + 1, 7))
        return len(sorted_distinct(self._keys(spans.person[span][piece], cell[piece], day, len(edges))))
