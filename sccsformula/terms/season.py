"""`season(...)`: an effect that repeats each year."""

from __future__ import annotations

import datetime
import functools

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data import dates
from sccsformula.data.people import Axis, People
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, items
from sccsformula.terms import splines
from sccsformula.terms.calendar_time import dated_axis
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Curve, Variable, by_day, days_of

_MAX_SPLINE = 52


@register_term("season")
class Season(Term):
    role = "time"

    def __init__(self, args: Arguments) -> None:
        self.cuts = args.option("cuts", lambda node: [_read_cut(args, item) for item in items(node)])
        self.spline = args.option("spline", functools.partial(args.as_count, least=2))
        self.period = args.word("period", ("month", "quarter"), None)
        args.refuse_unread()
        if sum(form is not None for form in (self.cuts, self.spline, self.period)) != 1:
            raise args.error('give exactly one of: month, quarter, cuts=["03-01", "09-01"], spline=.')
        if self.cuts is not None and (
            len(set(self.cuts)) < max(2, len(self.cuts)) or len({*map(type, self.cuts)}) > 1
        ):
            raise args.error('give two or more different cuts, all days of the year or all as "MM-DD".')
        if self.spline and self.spline > _MAX_SPLINE:
            raise args.error(f"the limit for spline= is {_MAX_SPLINE}.")

    def describe(self) -> str:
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
        cuts = sorted(self.cuts)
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
        def basis(share: Array) -> Array:
            return splines.cyclic_basis(share, self.spline + 1)[:, 1:]

        x = np.arange(1.0, 366)
        shape = basis((x - 0.5) / 365)
        labels = tuple(f"season[spline {k + 1}]" for k in range(self.spline))
        curve = Curve(x, shape - shape.mean(axis=0), "day of the year")
        values = dates.share_of_year(days)
        return by_day(people, axis, days, values, name="season", labels=labels, basis=basis, curve=curve)


def _read_cut(args: Arguments, node: ir.Node) -> int | str:
    if isinstance(node, ir.Date):
        return node.iso[-5:]
    if isinstance(node, ir.Text):
        try:
            return datetime.date.fromisoformat(f"2000-{node.value}").isoformat()[-5:]
        except ValueError:
            raise args.error('write a cut as month and day, such as "03-01".', node) from None
    if (day := args.as_count(node)) > 366:
        raise args.error("a day of the year runs from 1 to 366.", node)
    return day
