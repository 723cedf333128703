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
from sccsformula.terms import splines
from sccsformula.terms.age import SMOOTHING, smoothed
from sccsformula.terms.calendar_axis import dated_axis
from sccsformula.terms.piecewise import cubic_pieces
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Curve, Variable, by_day, days_of, on_axis

_MAX_SPLINE = 52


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
        Argument("spline", "count", "A cyclic cubic spline with so many columns.", None, least=2),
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
        if sum(form is not None for form in (self.cuts, self.spline, self.period)) != 1:
            raise args.conflict('give exactly one of: month, quarter, cuts=["03-01", "09-01"], spline=.')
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
        size = self.spline + 1
        basis = cubic_pieces(
            lambda share: splines.cyclic_basis(share, size)[:, 1:], np.linspace(0, 1, size + 1)
        )
        x = np.arange(1.0, 366)
        shape = basis((x - 0.5) / 365)
        labels = tuple(f"season[spline {k + 1}]" for k in range(self.spline))
        curve = Curve(x, shape - shape.mean(axis=0), "day of the year")
        values = dates.share_of_year(days)
        variable = by_day(people, axis, days, values, name="season", labels=labels, basis=basis, curve=curve)
        if self.smoothing is not None:
            around = np.diff(np.eye(size)[np.arange(size + 2) % size], 2, axis=0)
            variable = replace(variable, **smoothed(around[:, 1:], self.smoothing))
        # Knots are at even shares of each year, and the new year is one of them.
        edges = axis.clock.start_of_day(days[1:][np.diff(np.floor(size * values)) != 0])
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
