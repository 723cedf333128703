"""`weekday()`."""

from __future__ import annotations

from sccsformula.data import dates
from sccsformula.data.people import People
from sccsformula.terms.calendar_axis import dated_axis
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Variable, by_day, days_of


@register_term("weekday")
class Weekday(Term):
    role = "time"
    help = "The day of the week, against Monday."

    def describe(self) -> str:
        return "the day of the week, against Monday"

    def variable(self, people: People) -> Variable:
        axis = dated_axis(people, self.text, self.span)
        days = days_of(people, axis)
        labels = tuple(f"weekday[{day}]" for day in dates.WEEKDAYS)
        return by_day(people, axis, days, dates.weekday(days), name="weekday", labels=labels, factor=True)
