"""The variable of a daily series, which people who read the same series share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.terms.cross_basis import CrossBasis
from sccsformula.terms.response_curve import CurvedVariable
from sccsformula.terms.variable import Track

Reader = Callable[[Array, Array], Array]


@dataclass(frozen=True, kw_only=True)
class SeriesVariable(CurvedVariable):
    cross_basis: CrossBasis
    # Which series each person reads. People who read the same can be pooled.
    series_of_person: Array
    # Set if people have different series: the value at each (person, time).
    read: Reader | None = None
    # Whether times are ages and the series is by date, so that one age is another day for each person.
    shifted: bool = False

    def at(self, people: People, person: Array, time: Array) -> Array:
        # A track would first cut everybody's time into days.
        return self.read(person, time) if self.read else super().at(people, person, time)

    def without_cuts(self) -> SeriesVariable:
        """For spans that are single days already."""
        if (read := self.read) is None:
            return self
        return replace(self, track=lambda _: Track(None, read), n_cuts=0)

    def with_values(self, change: Callable[[Array], Array]) -> SeriesVariable:
        """The same term, had the series held `change(values)`."""
        return replace(self, basis=replace(self.cross_basis, change=change).columns)
