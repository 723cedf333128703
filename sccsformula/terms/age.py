"""`age(...)`: the effect of time, as groups, a smooth curve or a free value at each event time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array, quantiles
from sccsformula.data.people import Axis, People
from sccsformula.errors import DataError, LimitError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.messages import Message, Safe, followed_by, phrase
from sccsformula.terms.kinds import TimeTerm
from sccsformula.terms.registry import register_term
from sccsformula.terms.response_curve import ResponseCurve
from sccsformula.terms.shapes import MAX_SIZE, Shape, Tally, percentiles_argument, spline_argument
from sccsformula.terms.splines import Basis
from sccsformula.terms.variable import Variable, days_of, on_axis

_FORMS = "a number of groups, cuts=[...], every=, quantiles=, poly=, spline=, percentiles="
_LOG_HINT = " For a power of time, use Surv(time, status) and write log(time) as a term."
_MAX_DEGREE = 12
_YEAR = 365.25
# Ages that reach past this are shown in years.
_INFANCY = 4 * _YEAR
_QUADRATURE_CELLS = 16
# For sums over whole days, a curve is cut at its knots and into so many equal runs.
_RUNS = 4


def _read_smoothing(args: Arguments, node: ir.Node) -> float | str:
    if isinstance(node, ir.Name | ir.Text):
        return args.as_word(node, SMOOTHING.choices)
    if (strength := args.as_number(node)) < 0:
        raise args.error("smoothing= is auto, or a number that is not negative.", node)
    return strength


SMOOTHING = Argument(
    "smoothing",
    "strength",
    "The penalty on a spline's roughness.",
    None,
    choices=("auto",),
    read=_read_smoothing,
)
_SIZES = (
    Argument(
        "groups",
        "count",
        "So many groups of equal length.",
        None,
        positional=True,
        suits=lambda node: not isinstance(node, ir.Name),
    ),
    Argument("cuts", "cuts", "The first day of each group after the first.", None),
    Argument("every", "length", "Groups of this length, from the first day observed.", None),
    Argument("quantiles", "count", "So many groups, cut at quantiles of the event times.", None),
    Argument("poly", "count", "A polynomial of this degree.", None),
    spline_argument("A cubic spline with so many columns, or with these knots.", 3, Arguments.as_cuts),
    percentiles_argument("A cubic spline with knots at these percentiles of the event times."),
)


def time_arguments(words: tuple[str, ...], meaning: str) -> tuple[Argument, ...]:
    """The arguments of a term of time whose form may also be one of these words."""

    def read(args: Arguments, node: ir.Node) -> str:
        word = node.name if isinstance(node, ir.Name) else ""
        if word in words:
            return word
        hint = _LOG_HINT if word == "log" else near_miss(word, words)
        hint = hint or f" If {node} holds dates of birth, write `+ born({node})` after the `|`."
        message = f"this must be one of: {_FORMS}, {', '.join(words)}.{hint}"
        raise args.misspelt(message, node, word, words, code="unknown-choice")

    return (
        *_SIZES,
        Argument("form", "word", meaning, None, choices=words, positional=True, read=read),
        SMOOTHING,
    )


@register_term("age")
class Age(TimeTerm):
    help = "The effect of age, in one of these forms."
    name = "age"
    follows_age = True
    words: tuple[str, ...] = ("free",)
    arguments = time_arguments(words, "A free value at each event time.")
    kind_hint = " With dates, `+ born(dob)` gives ages and calendar(...) takes dates."

    def __init__(self, args: Arguments) -> None:
        given = [(size.name, args[size.name]) for size in _SIZES if args[size.name] is not None]
        if args["form"]:
            given.append((args["form"], 0))
        if len(given) != 1:
            raise args.conflict(f"give exactly one of: {_FORMS}, {', '.join(self.words)}.")
        self.form, self.size = given[0]
        self.percentiles, self.knots = args["percentiles"] or (), []
        if self.percentiles:
            self.form, self.size = "spline", len(self.percentiles) + 3
        elif self.form == "spline" and isinstance(self.size, list):
            self.knots, self.size = self.size, len(self.size) + 3
        self.smoothing = args["smoothing"]
        if self.smoothing is not None and (self.form != "spline" or self.size > MAX_SIZE):
            raise args.conflict(f"smoothing= goes with spline=, of up to {MAX_SIZE:,} columns.")
        self.is_free_at_event_times = self.form == "free"
        self.may_interact = not self.is_free_at_event_times
        largest = _MAX_DEGREE if self.form == "poly" else limits.MAX_COLUMNS
        if self.form in ("groups", "quantiles", "poly", "spline") and self.size > largest:
            raise args.error(f"the limit here is {largest:,}, for the number of columns.")

    def describe(self) -> str:
        if self.smoothing is not None:
            return f"{self.name} as a penalised spline with {self.size} columns"
        return {
            "groups": f"{self.name} in {self.size} groups of equal length",
            "cuts": f"{self.name} in groups that start at the given cuts",
            "every": f"{self.name} in groups of {self.size} days from the first day observed",
            "quantiles": f"{self.name} in {self.size} groups cut at quantiles of the event times",
            "poly": f"{self.name} as a polynomial of degree {self.size}",
            "spline": f"{self.name} as a cubic spline with {self.size} degrees of freedom",
            "free": f"a free {self.name} effect at each distinct event time",
        }.get(self.form, f"one effect for each {self.form}")

    def time_axis(self, people: People) -> Axis:
        if people.clock.dated and people.born is None:
            people.attrition.note(
                Message(
                    "age-is-calendar",
                    "The times are dates and there is no born(), so age() follows calendar time.",
                )
            )
        return people.age()

    def group_edges(self, people: People, axis: Axis) -> Array | None:
        return None if self.form in ("poly", "spline", "free") else self.edges(people, axis)

    def variable(self, people: People) -> Variable:
        axis = self.time_axis(people)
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
                Message(
                    "cuts-dropped",
                    "{term}(): cuts outside the data, or on its first day, were dropped: {cuts}.",
                    term=Safe(self.name),
                    cuts=dropped,
                )
            )
        elif len(edges) < len(asked):
            people.attrition.note(
                Message(
                    "cuts-coincide",
                    "{term} has {groups} groups, because some of its cuts coincide.",
                    term=Safe(self.text),
                    groups=len(edges) + 1,
                )
            )
        bounds = [start, *edges, stop]
        labels = [
            f"{self.name}[{clock.text(a + clock.tick)}:{clock.text(b)}]"
            for a, b in zip(bounds, bounds[1:], strict=False)
        ]
        # Continuous time is in days only if it comes from dates.
        in_days = not clock.continuous or people.clock.dated
        in_years = self.name == "age" and in_days and not clock.dated and start >= -1 and stop > _INFANCY
        return on_axis(
            people,
            axis,
            edges,
            edges.searchsorted,
            name=self.name,
            labels=tuple(labels),
            shown=_in_years(np.array(bounds) + clock.tick) if in_years else (),
            factor=True,
        )

    def _smooth(self, people: People, axis: Axis) -> Variable:
        start, last = people.extent(axis)
        first, tally = start + axis.clock.tick, people.event_tally(axis)
        if last <= first:
            raise DataError(
                Message(
                    "too-few-values", "{term} needs more than one day of observation.", term=Safe(self.text)
                )
            )
        basis, saved = self._basis(people, axis, first, last, Tally(*tally))
        inner, labels = (
            saved.breaks[1:-1],
            tuple(f"{self.name}[{self.form} {k + 1}]" for k in range(saved.size)),
        )

        def cut_at(edges: Array, **fields: Any) -> Variable:
            return on_axis(
                people, axis, edges, _as_float, name=self.name, labels=labels, basis=basis, **fields
            )

        centred, times = saved.less(saved(quantiles(*tally, np.array([0.5])))), np.linspace(first, last, 200)
        fields: dict[str, Any] = {
            "curve": ResponseCurve.over_time(self.name, labels, centred, times, axis.clock.dated)
        }
        if self.smoothing is not None:
            # The first B-spline's coefficient is 0, which costs nothing: a constant has no roughness.
            fields |= smoothed(saved.roughness(), self.smoothing)
        if axis.clock.continuous:
            edges = np.union1d(np.linspace(first, last, _QUADRATURE_CELLS + 1)[1:-1], inner)
            return cut_at(edges, smooth=True, **fields)
        # The cuts round the events put nodes among them, however narrow their range.
        marks = [inner, np.linspace(first, last, _RUNS + 1)[1:-1], tally[0][[0, -1]] - [1, 0]]
        return cut_at(
            days_of(people, axis)[1:-1],
            between_knots=cut_at(np.unique(np.floor(np.concatenate(marks)))),
            degree=self.size if self.form == "poly" else 3,
            **fields,
        )

    def _basis(
        self, people: People, axis: Axis, first: float, last: float, tally: Tally
    ) -> tuple[Callable[[Array], Array], Basis]:
        """The columns, and the same in the form that is saved."""

        def legendre(x: Array) -> Array:
            # Powers of raw days would be nearly collinear.
            return np.polynomial.legendre.legvander(2 * (x - first) / (last - first) - 1, self.size)[:, 1:]

        def note(own: Message) -> None:
            has_dates = axis.clock.dated and "knots" in own.fields
            people.attrition.note(
                followed_by(own, phrase("These are days from 1970-01-01.") if has_dates else "")
            )

        if self.form == "poly":
            return legendre, Basis.through(legendre, first, last, self.size)
        shape = Shape(
            "bs",
            self.text,
            knots=tuple(axis.clock.value(knot, self.kind_hint) for knot in self.knots),
            percentiles=self.percentiles,
            df=None if self.knots or self.percentiles else self.size,
            bounds=(first, last),
            degree=3,
            ends="clamped" if self.smoothing is None else "extended",
            ties="merged",
        )
        basis = shape.settled(lambda: tally, note).basis()
        return basis.quick(), basis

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
                Message(
                    "too-many-columns",
                    "{term} would make {columns:,.0f} columns; the limit is {limit:,}.",
                    term=Safe(self.text),
                    columns=columns,
                    limit=Safe(limits.MAX_COLUMNS),
                )
            )


def _as_float(time: Array) -> Array:
    return time.astype(float, copy=False)


def smoothed(roughness: Array, smoothing: float | str) -> dict[str, Any]:
    """The fields of a variable under a roughness penalty."""
    return {"roughness": roughness, "smoothing": None if smoothing == "auto" else smoothing}


def _in_years(days: Array) -> tuple[str, ...]:
    """Labels of the groups between `days`, with as few decimals as tell their ends well apart."""
    digits = int(np.clip(np.ceil(-np.log10(np.diff(days).min() / _YEAR / 2)), 1, 3))
    ends = [f"{max(day, 0) / _YEAR:.{digits}f}".rstrip("0").rstrip(".") for day in days]
    return tuple(f"age[{first} to <{last} years]" for first, last in zip(ends, ends[1:], strict=False))
