"""`age(...)`: the effect of time, as groups, a smooth curve or a free value at each event time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array, quantiles
from sccsformula.data.people import Axis, People
from sccsformula.errors import DataError, LimitError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.terms import splines
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Curve, Variable, days_of, on_axis

_MAX_DEGREE = 12
_QUADRATURE_CELLS = 16


@register_term("age")
class Age(Term):
    role = "time"
    name = "age"
    words: tuple[str, ...] = ("free",)
    kind_hint = " With dates, `+ born(dob)` gives ages and calendar(...) takes dates."

    def __init__(self, args: Arguments) -> None:
        readers: dict[str, Callable[[ir.Node], Any]] = {
            "groups": args.as_count,
            "cuts": args.as_cuts,
            "every": args.as_length,
            "quantiles": args.as_count,
            "poly": args.as_count,
            "spline": functools.partial(args.as_count, least=3),
        }
        given = [
            (form, size) for form, read in readers.items() if (size := args.option(form, read)) is not None
        ]
        for node in args.rest():
            named = isinstance(node, ir.Name)
            given.append((args.as_word(node, self.words), 0) if named else ("groups", args.as_count(node)))
        args.refuse_unread()
        if len(given) != 1:
            forms = "a number of groups, cuts=[...], every=, quantiles=, poly=, spline="
            raise args.error(f"give exactly one of: {forms}, {', '.join(self.words)}.")
        self.form, self.size = given[0]
        self.may_interact = self.form != "free"
        largest = _MAX_DEGREE if self.form == "poly" else limits.MAX_COLUMNS
        if self.form in ("groups", "quantiles", "poly", "spline") and self.size > largest:
            raise args.error(f"the limit here is {largest:,}, for the number of columns.")

    def describe(self) -> str:
        return {
            "groups": f"{self.name} in {self.size} groups of equal length",
            "cuts": f"{self.name} in groups that start at the given cuts",
            "every": f"{self.name} in groups of {self.size} days from the first day observed",
            "quantiles": f"{self.name} in {self.size} groups cut at quantiles of the event times",
            "poly": f"{self.name} as a polynomial of degree {self.size}",
            "spline": f"{self.name} as a cubic spline with {self.size} degrees of freedom",
            "free": f"a free {self.name} effect at each distinct event time",
        }.get(self.form, f"one effect for each {self.form}")

    def axis(self, people: People) -> Axis:
        if people.clock.dated and people.born is None:
            people.attrition.note(
                "The times are dates and there is no born(), so age() follows calendar time."
            )
        return people.age()

    def variable(self, people: People) -> Variable:
        axis = self.axis(people)
        if self.form == "free":
            return self._free(people, axis)
        if self.form in ("poly", "spline"):
            return self._smooth(people, axis)
        return self._groups(people, axis)

    def edges(self, people: People, axis: Axis) -> Array:
        """The times after which a new group starts."""
        start, stop = people.extent(axis)
        tick = axis.clock.tick
        if self.form == "cuts":
            return np.array([axis.clock.value(cut, self.kind_hint) - tick for cut in self.size])
        if self.form == "every":
            self._limit((stop - start) / self.size)
            lengths = np.arange(1, np.ceil((stop - start) / self.size - 1e-9)) * self.size
            return start + (np.ceil(lengths) if tick else lengths)
        steps = np.arange(1, self.size)
        if self.form == "groups":
            return (
                start - (-steps * (stop - start) // self.size)
                if tick
                else start + steps * (stop - start) / self.size
            )
        cuts = quantiles(*people.event_tally(axis), steps / self.size)
        return np.ceil(cuts - 1e-9) - 1 if tick else cuts

    def _groups(self, people: People, axis: Axis) -> Variable:
        start, stop = people.extent(axis)
        clock, asked = axis.clock, self.edges(people, axis)
        edges = clock.times(np.unique(asked[(start < asked) & (asked < stop)]))
        if len(edges) < len(asked) and self.form == "cuts":
            dropped = ", ".join(clock.text(edge + clock.tick) for edge in np.setdiff1d(asked, edges))
            people.attrition.note(
                f"{self.name}(): cuts outside the data, or on its first day, were dropped: {dropped}."
            )
        elif len(edges) < len(asked):
            people.attrition.note(
                f"{self.text} has {len(edges) + 1} groups, because some of its cuts coincide."
            )
        bounds = [start, *edges, stop]
        labels = [
            f"{self.name}[{clock.text(a + clock.tick)}:{clock.text(b)}]"
            for a, b in zip(bounds, bounds[1:], strict=False)
        ]
        return on_axis(
            people, axis, edges, edges.searchsorted, name=self.name, labels=tuple(labels), factor=True
        )

    def _smooth(self, people: People, axis: Axis) -> Variable:
        start, last = people.extent(axis)
        first, tally = start + axis.clock.tick, people.event_tally(axis)
        if last <= first:
            raise DataError(f"{self.text} needs more than one day of observation.")
        basis, inner = self._basis(people, first, last, tally)
        if axis.clock.continuous:
            edges = np.union1d(np.linspace(first, last, _QUADRATURE_CELLS + 1)[1:-1], inner)
        else:
            edges = days_of(people, axis)[1:-1]
        x = np.linspace(first, last, 200)
        shape = basis(x) - basis(quantiles(*tally, np.array([0.5])))
        return on_axis(
            people,
            axis,
            edges,
            lambda time: time.astype(float),
            name=self.name,
            labels=tuple(f"{self.name}[{self.form} {k + 1}]" for k in range(shape.shape[1])),
            basis=basis,
            smooth=axis.clock.continuous,
            curve=Curve(x, shape, self.name, axis.clock.dated),
        )

    def _basis(
        self, people: People, first: float, last: float, tally: tuple[Array, Array]
    ) -> tuple[Callable[[Array], Array], Array]:
        if self.form == "poly":
            return lambda x: splines.polynomial_basis(x, first, last, self.size), np.zeros(0)
        inner = np.unique(quantiles(*tally, np.arange(1, self.size - 2) / (self.size - 2)))
        inner = inner[(first < inner) & (inner < last)]
        if len(inner) < self.size - 3:
            people.attrition.note(
                f"{self.text} has {len(inner) + 3} columns, because some of its knots coincide."
            )
        knots = splines.clamped_knots(first, inner, last)
        return lambda x: splines.cubic_basis(x, knots)[:, 1:], inner

    def _free(self, people: People, axis: Axis) -> Variable:
        from scipy import sparse

        points, _ = people.event_tally(axis)
        self._limit(len(points))
        columns = sparse.eye_array(len(points), format="csr")[:, 1:]
        return on_axis(
            people,
            axis,
            np.zeros(0),
            # Shifting to an axis and back can move a continuous time by its last digit.
            lambda time: np.searchsorted((points[1:] + points[:-1]) / 2, time),
            name=self.name,
            labels=tuple(f"{self.name}[{axis.clock.text(point)}]" for point in points[1:]),
            basis=lambda codes: columns[codes],
            sparse=True,
            points=points,
            points_shift=axis.shift,
        )

    def _limit(self, columns: float) -> None:
        if columns > limits.MAX_COLUMNS:
            raise LimitError(
                f"{self.text} would make {columns:,.0f} columns; the limit is {limits.MAX_COLUMNS:,}."
            )
