"""Calendar time, and its years, months and other periods."""

from __future__ import annotations

from sccsformula.arrays import Array, run_starts
from sccsformula.data import dates
from sccsformula.data.clock import IF_EXCEL
from sccsformula.data.people import Axis, People
from sccsformula.errors import FormulaError, Span
from sccsformula.terms.variable import days_of


def dated_axis(people: People, text: str, span: Span | None) -> Axis:
    axis = people.calendar()
    if axis is None or not axis.clock.dated:
        raise FormulaError(
            f"{text} needs dates: event times as dates, or ages with `+ born(date of birth)`. {IF_EXCEL}",
            span,
            code="needs-dates",
        )
    return axis


def period_edges(people: People, axis: Axis, period: str) -> Array:
    """The times after which a new year, month or other period starts."""
    days = days_of(people, axis)
    return axis.clock.start_of_day(days[run_starts(dates.period_number(days, period))][1:])
