"""`season(...)`: an effect that repeats each year."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data import dates
from sccsformula.data.clock import Clock
from sccsformula.data.people import Axis, People
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, items
from sccsformula.language.arithmetic import constant, date_text
from sccsformula.language.declarations import Argument
from sccsformula.terms.age import SMOOTHING, smoothed
from sccsformula.terms.calendar_axis import dated_axis
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.response_curve import ResponseCurve
from sccsformula.terms.shapes import Shape, Tally, percentiles_argument, spline_argument
from sccsformula.terms.variable import Variable, by_day, days_of, on_axis

_MAX_SPLINE = 364


def _read_cuts(args: Arguments, node: ir.Node) -> list[int | str]:
    cuts = [_read_cut(args, item) for item in items(node)]
    if len(set(cuts)) < max(2, len(cuts)) or len({*map(type, cuts)}) > 1:
        raise args.error('give two or more different cuts, all days of the year or all as "MM-DD".')
    return sorted(cuts)


@register_term("season")
class Season(Term):
    role = "time"
    is_seasonal = True
    help = "The effect of the time of year, in one of these forms."
    arguments = (
        Argument(
            "cuts",
            "days of the year",
            'The first day of each part, as a number or as "03-01".',
            None,
            read=_read_cuts,
        ),
        spline_argument(
            "A cyclic cubic spline with so many columns, or with knots on these days.", 2, _read_cuts
        ),
        percentiles_argument("The same with knots at these percentiles of the events' days of the year."),
        SMOOTHING,
        Argument(
            "period",
            "word",
            "A group for each such period.",
            None,
            choices=("month", "quarter"),
            positional=True,
        ),
    )

    def __init__(self, args: Arguments) -> None:
        self.cuts, self.spline, self.period = args["cuts"], args["spline"], args["period"]
        self.smoothing = args["smoothing"]
        self.percentiles, self.knots = args["percentiles"] or (), tuple[float, ...]()
        if sum(bool(form) for form in (self.cuts, self.spline, self.period, self.percentiles)) != 1:
            raise args.conflict(
                'give exactly one of: month, quarter, cuts=["03-01", "09-01"], spline=, percentiles=.'
            )
        if isinstance(self.spline, list):
            self.knots = tuple(sorted(set(map(_share_of_year, self.spline))))
        if placed := self.knots or self.percentiles:
            if len(placed) < 3:
                raise args.error("a cycle needs three or more knots.")
            self.spline = len(placed) - 1
        if self.smoothing is not None and not self.spline:
            raise args.conflict("smoothing= goes with spline=.")
        if self.spline and self.spline > _MAX_SPLINE:
            raise args.error(f"the limit for spline= is {_MAX_SPLINE}.")

    def describe(self) -> str:
        if self.smoothing is not None:
            return f"time of year as a penalised cyclic spline with {self.spline} columns"
        if self.spline:
            return f"time of year as a cyclic cubic spline with {self.spline} degrees of freedom"
        return f"time of year by {self.period or 'the given cuts'}"

    def variable(self, people: People) -> Variable:
        axis = dated_axis(people, self.text, self.span)
        days = days_of(people, axis)
        if self.spline:
            return self._smooth(people, axis, days)
        codes, levels = self._levels(days)
        labels = tuple(f"season[{level}]" for level in levels)
        return by_day(people, axis, days, codes, name="season", labels=labels, factor=True)

    def _levels(self, days: Array) -> tuple[Array, list[str]]:
        month = dates.month_number(days) % 12
        if self.period:
            return (
                (month, list(dates.MONTHS))
                if self.period == "month"
                else (month // 3, ["Q1", "Q2", "Q3", "Q4"])
            )
        cuts = self.cuts
        if isinstance(cuts[0], int):
            place, starts = dates.day_of_year(days), cuts
        else:
            place, starts = (
                100 * (month + 1) + dates.day_of_month(days),
                [int(c.replace("-", "")) for c in cuts],
            )
        # The last group runs on over the new year.
        return (np.searchsorted(starts, place, side="right") - 1) % len(cuts), [f"from {cut}" for cut in cuts]

    def _smooth(self, people: People, axis: Axis, days: Array) -> Variable:
        def tally() -> Tally:
            times, counts = people.event_tally(axis)
            shares, position = np.unique(dates.share_of_year(axis.clock.day(times)), return_inverse=True)
            return Tally(shares, np.bincount(position, counts).astype(np.int64))

        df = None if self.knots or self.percentiles else self.spline
        shape = Shape("bs", self.text, self.knots, df, degree=3, percentiles=self.percentiles, ends="cyclic")
        cycle = shape.settled(tally, people.attrition.note).basis()
        # The new year ends a piece, whether or not it is a knot.
        breaks = np.union1d(cycle.breaks[:-1], [0, 1])
        labels = tuple(f"season[spline {k + 1}]" for k in range(self.spline))
        x, by_date = np.arange(1.0, 366), cycle.in_units(0.5, 365)
        curve = ResponseCurve.over_time("day of the year", labels, by_date.less(by_date(x).mean(axis=0)), x)
        values = dates.share_of_year(days)
        variable = by_day(
            people, axis, days, values, name="season", labels=labels, basis=cycle.quick(breaks), curve=curve
        )
        if self.smoothing is not None:
            variable = replace(variable, **smoothed(cycle.roughness(), self.smoothing))
        edges = axis.clock.start_of_day(days[1:][np.diff(np.searchsorted(breaks, values, side="right")) != 0])
        between_knots = on_axis(
            people,
            axis,
            edges,
            _share_between_days(axis.clock, days, values),
            name="season",
            labels=labels,
            smooth=axis.clock.continuous,
        )
        return replace(variable, between_knots=between_knots, degree=3)


def _share_between_days(clock: Clock, days: Array, shares: Array) -> Callable[[Array], Array]:
    """The share of the year at any time. A day has its own at its number, or in continuous time at noon."""
    slope = 2 * dates.share_of_year(days - dates.day_of_year(days) + 1)
    origin, noon = (clock.start_of_day(days[0]), 0.5) if clock.continuous else (days[0], 0)

    def share(time: Array) -> Array:
        day = np.clip((time - origin).astype(np.int64), 0, len(days) - 1)
        return shares[day] + slope[day] * (time - (origin + noon) - day)

    return share


def _share_of_year(day: int | str) -> float:
    """At noon of a day of the year, or of a month and day, in a year of 365 days."""
    if isinstance(day, str):
        day = datetime.date.fromisoformat(f"2001-{day.replace('02-29', '03-01')}").timetuple().tm_yday
    return (min(day, 365) - 0.5) / 365


def _read_cut(args: Arguments, node: ir.Node) -> int | str:
    if (time := constant(node)) and time.dated:
        return date_text(args.as_moment(node).value)[-5:]
    if isinstance(node, ir.Text):
        try:
            return datetime.date.fromisoformat(f"2000-{node.value}").isoformat()[-5:]
        except ValueError:
            raise args.error('write a cut as month and day, such as "03-01".', node) from None
    if (day := args.as_count(node)) > 366:
        raise args.error("a day of the year runs from 1 to 366.", node)
    return day
