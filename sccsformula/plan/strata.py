"""`strata(...)`: a baseline for each person and stratum (Dewanji and Moolgavkar 2002)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sccsformula.arrays import Array, offsets, ragged, run_starts
from sccsformula.data import dates
from sccsformula.data.people import Axis, People
from sccsformula.data.sources import EMPTY, Sources
from sccsformula.data.spans import Spans
from sccsformula.data.time_limits import TimeLimit
from sccsformula.errors import Span, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Moment
from sccsformula.language.declarations import Argument
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.plan.comparisons import Comparisons
from sccsformula.terms.calendar_axis import dated_axis, period_edges
from sccsformula.terms.factor_levels import settled_levels

_WORDS = (*dates.PERIODS, "weekday", "spell")
_DAYS_SET = np.array([bits.bit_count() for bits in range(128)])
_NO_EVENT = Message("stratum-without-event", "no event in them, so no information")


def _is_column(node: ir.Node) -> bool:
    """A column that has the name of a period is written C(month)."""
    match node:
        case ir.Name() | ir.Call("C" | "factor", (ir.Name(),)):
            return str(node) not in _WORDS
    return False


def _read_column(args: Arguments, node: ir.Node) -> Column:
    name = node.arguments[0] if isinstance(node, ir.Call) else node
    return args.as_column(replace(name, span=node.span), "category")


@dataclass(frozen=True)
class Strata:
    """Periods of time, days of the week, spells of observation and the levels of columns, all crossed."""

    text: str
    span: Span | None
    every: float | None = None
    cuts: Sequence[Moment] | None = None
    period: str | None = None
    by_weekday: bool = False
    by_spell: bool = False
    columns: tuple[Column, ...] = ()
    # Each within(strata=true).
    limits: tuple[TimeLimit, ...] = ()

    arguments: ClassVar[tuple[Argument, ...]] = (
        Argument("every", "length", "Periods of this length, from the first day observed.", None),
        Argument("cuts", "cuts", "The first day of each period after the first.", None),
        Argument(
            "columns",
            "category",
            "A stratum for each level.",
            repeated=True,
            in_data=True,
            read=_read_column,
            suits=_is_column,
        ),
        Argument("periods", "word", "A stratum for each.", choices=_WORDS, repeated=True),
    )

    @classmethod
    def read(cls, args: Arguments) -> Strata:
        every, cuts, words, columns = args["every"], args["cuts"], args["periods"], args["columns"]
        periods = [word for word in words if word in dates.PERIODS]
        # A month is a month of one year already.
        periods = [word for word in periods if word != "year"] or periods
        forms = len(periods) + (every is not None) + (cuts is not None)
        args.settle("periods", sorted({*periods, *(word for word in words if word not in dates.PERIODS)}))
        args.settle("columns", sorted(set(columns), key=str))
        if forms > 1 or not (forms or words or columns):
            raise args.conflict(
                f"give one of every=, cuts=[...], {', '.join(dates.PERIODS)}; weekday, spell and columns "
                "may be added, or stand alone."
            )
        return cls(
            str(args.call),
            args.call.span,
            every,
            cuts,
            period=periods[0] if periods else None,
            by_weekday="weekday" in words,
            by_spell="spell" in words,
            columns=tuple(columns),
        )

    @classmethod
    def with_limits(cls, written: Strata | None, limits: Sequence[TimeLimit]) -> Strata | None:
        """Those of strata(), crossed with the periods of each limit that asks for it."""
        if not (own := tuple(limit for limit in limits if limit.makes_strata)):
            return written
        return replace(written or cls(own[0].text, own[0].call.span), limits=own)

    @property
    def divides_time(self) -> bool:
        return any((self.every, self.cuts, self.period, self.by_weekday, self.by_spell, self.limits))

    def describe(self) -> str:
        parts: dict[str | None, object] = {
            self.period: self.period,
            f"period of {self.every or 0:g} days": self.every,
            "period between the cuts": self.cuts,
            "day of the week": self.by_weekday,
            "spell of observation": self.by_spell,
            **{f"period from {limit.first} to {limit.last}": limit for limit in self.limits},
            f"level of {' and '.join(map(str, self.columns))}": self.columns,
        }
        return " and ".join(str(text) for text, given in parts.items() if given)

    def hints(self, absent: set[str]) -> list[str]:
        """For names that are no column, and may be a misspelt word."""
        slips = (near_miss(column.name, _WORDS) for column in self.columns if column.name in absent)
        return [f"strata() also takes {', '.join(_WORDS)}.{slip}" for slip in slips if slip]

    def check_rows(self, sources: Sources) -> None:
        for column in self.columns:
            codes = sources.table.labels(column.name).codes
            advice = phrase(
                "Fill it in, or leave those rows out with where(!is.na({column})).",
                column=Safe(ir.Name(column.name)),
            )
            sources.refuse(column, EMPTY, codes < 0, advice)
            if not sources.rows_are_periods:
                advice = phrase("For a baseline in each period of observation, write strata(spell).")
                sources.require_fixed(column, np.where(codes < 0, np.nan, codes), advice)

    def row_levels(self, sources: Sources) -> tuple[Array, list[str]]:
        """Each row's combination of the columns' levels, and the names of those that occur."""
        codes, names = np.zeros(len(sources.table), dtype=np.int64), [""]
        for column in self.columns:
            own, levels = sources.table.labels(column.name)
            own, texts = settled_levels(sources, f"{self.text} {column}", own, levels)  # type: ignore[arg-type]
            combined = codes * len(texts) + own
            seen = sources.study_facts.tally(f"{self.text} up to {column}", combined)[0]
            names = [f"{names[k // len(texts)]}:{column}[{texts[k % len(texts)]}]" for k in seen]
            codes = np.searchsorted(seen, combined)
        return codes, [name[1:] for name in names]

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
        require_memory(
            50 * count, phrase("Cutting {strata} strata", strata=Count(count)), phrase("Use longer strata.")
        )
        lengths = np.arange(1, count) * (self.every or 0)
        return axis, axis.clock.times(start + (lengths if axis.clock.continuous else np.ceil(lengths)))

    def _inside(self, people: People, axis: Axis, edges: Array) -> Array:
        start, stop = people.extent(axis)
        if not (inside := (start < edges) & (edges < stop)).all():
            dropped = ", ".join(axis.clock.text(edge + axis.clock.tick) for edge in edges[~inside])
            people.attrition.note(
                Message(
                    "cuts-dropped",
                    "strata(): cuts outside the data, or on its first day, were dropped: {cuts}.",
                    cuts=dropped,
                )
            )
        return edges[inside]

    def comparisons(self, people: People) -> Comparisons:
        """The strata that hold an event. The others hold no information, and are only counted."""
        axis, edges = self.edges(people)
        spells, events = people.spells, people.events
        part = self._parts(people)
        event_part = events.person if part is spells.person else part[spells.locate(*events[:2])]
        keys = event_part * (len(edges) + 1) + np.searchsorted(edges, axis.at(events.person, events.time))
        if self.by_weekday:
            keys = 7 * keys + people.clock.day(events.time) % 7
        order = np.argsort(keys, kind="stable")
        opens = run_starts(keys[order])
        firsts = order[opens]
        stratum, spans = self._spans(people, axis, edges, events.person[firsts], events.time[firsts])
        # From here on each part of a person's observation stands for a person.
        parts, person = spells._replace(person=part), spells.person
        if self.columns:
            by_part = np.argsort(part, kind="stable")
            parts, person = parts.take(by_part), person[by_part]
        joined, opens_run = _joined(parts)
        if len(spells.person) > len(people):
            # Rows of counts must stay apart, as single days of the week do by themselves.
            allowed = joined if self.by_weekday and not people.clock.continuous else parts
            source, within = spans._replace(person=event_part[firsts][stratum]).within(allowed)
            stratum, spans = stratum[source], within._replace(person=spans.person[source])
        elif not (filled := spans.stop > spans.start).all():
            stratum, spans = stratum[filled], spans.take(filled)
        person = person[opens_run]
        on_axis = Spans(joined.person, axis.at(person, joined.start), axis.at(person, joined.stop))
        total = self._count(people, on_axis, edges)
        people.attrition.left_out(total - len(firsts), "stratum", _NO_EVENT)
        return Comparisons(events.person[firsts], spans, stratum, events.take(order), np.cumsum(opens) - 1)

    def _parts(self, people: People) -> Array:
        """A number for each of `people.spells`. It rises with the person, and tells their strata apart."""
        person, _, stop = people.spells
        part = person
        if self.by_spell:
            part = people.enrolled.union().locate(person, stop)
        for limit in self.limits:
            part = np.cumsum(run_starts(part) | run_starts(limit.periods(people).locate(person, stop))) - 1
        if self.columns and people.periods is not None:
            codes, names = self.row_levels(people.sources)
            level = codes[people.periods.rows[people.periods.spans.locate(person, stop)]]
            part = np.unique(part * len(names) + level, return_inverse=True)[1]
        elif self.columns:
            columns = ", ".join(f"'{column}'" for column in self.columns)
            people.attrition.note(
                Message(
                    "idle-strata",
                    "strata(): {columns} divides nobody's time, as it is fixed for each person.",
                    columns=Safe(columns),
                )
            )
        return part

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

    def _count(self, people: People, spans: Spans, edges: Array) -> int:
        """How many strata have some of these spans' time, without listing them."""
        first, last = np.searchsorted(edges, spans.start, side="right"), np.searchsorted(edges, spans.stop)
        if not self.by_weekday:
            shared = ~run_starts(spans.person) & (first == np.roll(last, 1))
            return int((last - first + 1).sum() - shared.sum())
        clock = people.clock

        def weekdays(start: Array, stop: Array) -> Array:
            """A bit for each day of the week in (start, stop]."""
            day = clock.day(np.nextafter(start, np.inf) if clock.continuous else start + 1)
            bits = ((1 << np.clip(clock.day(stop) - day + 1, 0, 7)) - 1) << (day % 7)
            return ((bits | bits >> 7) & 127).astype(np.uint8)

        before = offsets(_DAYS_SET[weekdays(edges[:-1], edges[1:])])
        whole = before[last[last > first] - 1] - before[first[last > first]]
        # Only the periods at the two ends of a span can be shared with the person's other spans.
        bounds = np.concatenate([[spans.start.min(initial=0)], edges, [spans.stop.max(initial=0)]])
        period = np.column_stack([first, last]).ravel()
        person, start, stop = (np.repeat(column, 2) for column in spans)
        bits = weekdays(np.maximum(start, bounds[period]), np.minimum(stop, bounds[period + 1]))
        opens = np.flatnonzero(run_starts(person) | run_starts(period))
        return int(whole.sum() + _DAYS_SET[np.bitwise_or.reduceat(bits, opens)].sum())


def _joined(spans: Spans) -> tuple[Spans, Array]:
    """Sorted, disjoint spans with those that touch as one, and a mask of those that start one."""
    opens = run_starts(spans.person)
    opens[1:] |= spans.start[1:] != spans.stop[:-1]
    return Spans(spans.person[opens], spans.start[opens], spans.stop[np.roll(opens, -1)]), opens
