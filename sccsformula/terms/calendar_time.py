"""`calendar(...)`: the options of `age`, on calendar time."""

from __future__ import annotations

from sccsformula.arrays import Array
from sccsformula.data import dates
from sccsformula.data.people import Axis, People
from sccsformula.terms.age import Age, time_arguments
from sccsformula.terms.calendar_axis import dated_axis, period_edges
from sccsformula.terms.registry import register_term


@register_term("calendar")
class Calendar(Age):
    help = "The effect of calendar time, in one of these forms."
    name = "calendar"
    follows_age = False
    words = ("free", *dates.PERIODS)
    arguments = time_arguments(words, "A free value at each event time, or a group for each such period.")
    kind_hint = " Write a date as 2020-01-31."

    def time_axis(self, people: People) -> Axis:
        axis = people.calendar()
        return axis if axis and self.form not in dates.PERIODS else dated_axis(people, self.text, self.span)

    def edges(self, people: People, axis: Axis) -> Array:
        if self.form not in dates.PERIODS:
            return super().edges(people, axis)
        edges = period_edges(people, axis, self.form)
        return edges[edges > people.extent(axis)[0]]
