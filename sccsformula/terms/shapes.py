"""The shape of an effect over a value, lags or time: how it is written, and where its knots go."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from sccsformula.arrays import Array, quantiles
from sccsformula.data.clock import number_text
from sccsformula.errors import DataError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, items
from sccsformula.language.declarations import Argument, Declaration, read_call
from sccsformula.messages import Message, Safe
from sccsformula.terms.splines import Basis, Ends

MAX_SIZE = 1000
_MAX_DEGREE = 100
_EXAMPLES = "ns([10, 25]), ns(df=4), bs(df=5), poly(2), above(25), below(5) or steps([10, 20])"


class Tally(NamedTuple):
    """Sorted distinct values, and how often each is seen."""

    values: Array
    counts: Array


@dataclass(frozen=True)
class Shape:
    """A shape as it is written. The values settle what it leaves open."""

    kind: str = "linear"
    text: str = ""
    # Inner knots, the threshold, or the cuts between steps.
    knots: tuple[float, ...] = ()
    df: int | None = None
    bounds: tuple[float, float] | None = None
    degree: int = 1
    per: float = 1.0
    # A shape over lags has one, and counts it in `df`, as dlnm does.
    has_constant: bool = False
    # Of the values, at which the inner knots go.
    percentiles: tuple[float, ...] = ()
    # Unless they are clamped, `df` spaces the knots evenly. A cycle has length 1.
    ends: Ends = "clamped"
    # What becomes of knots that the values place on one another.
    ties: Literal["refused", "kept", "merged"] = "refused"

    @property
    def is_curved(self) -> bool:
        """Whether its coefficients mean nothing one by one."""
        return self.kind in ("ns", "bs", "cr", "poly")

    @property
    def threshold(self) -> float | None:
        return self.knots[0] if self.kind in ("above", "below") else None

    @property
    def least_df(self) -> int:
        """The number of columns of a spline without inner knots."""
        return (1 if self.kind in ("ns", "cr") else self.degree) + self.has_constant

    def as_data(self) -> dict[str, Any]:
        content = {name: getattr(self, name) for name in ("kind", "knots", "df", "bounds", "degree")}
        return content | ({"percentiles": self.percentiles} if self.percentiles else {})

    def settled(self, tally: Callable[[], Tally], note: Callable[[Message], None]) -> Shape:
        """With its bounds and knots fixed. `note` is told of whatever the values decide."""
        if not self.is_curved:
            return self
        if self.ends == "cyclic":
            return self._settled_cycle(tally)
        low, high = self.bounds or self._range(tally())
        knots = np.array(self.knots)
        if self.df is not None and self.ends == "extended":
            knots = low + (high - low) * self._shares()
        elif self.df is not None or self.percentiles:
            knots = self._placed(tally(), low, high, note)
        elif (outside := (knots <= low) | (knots >= high)).any():
            note(
                Message(
                    "knots-dropped",
                    "{shape}: knots outside the data ({low:.6g} to {high:.6g}), or at their ends, were "
                    "dropped: {knots}.",
                    shape=Safe(self.text),
                    low=low,
                    high=high,
                    knots=numbers_text(knots[outside]),
                )
            )
            knots = knots[~outside]
        return replace(self, knots=tuple(map(float, knots)), df=None, bounds=(float(low), float(high)))

    def _range(self, tally: Tally) -> tuple[float, float]:
        if len(tally.values) < 2:
            raise DataError(
                Message("too-few-values", "{shape} needs values that differ.", shape=Safe(self.text))
            )
        return tally.values[0], tally.values[-1]

    def _shares(self) -> Array:
        if self.df is None:
            return np.array(self.percentiles) / 100
        pieces = self.df - self.least_df + 1
        return np.arange(1, pieces) / pieces

    def _placed(self, tally: Tally, low: float, high: float, note: Callable[[Message], None]) -> Array:
        """Inner knots at quantiles of the values. Only those of `df` depend on the bounds, as in R."""
        values, counts = tally
        used = ((low <= values) & (values <= high)) | bool(self.percentiles)
        if not used.any():
            raise DataError(
                Message(
                    "too-few-values", "No value lies within the bounds of {shape}.", shape=Safe(self.text)
                )
            )
        rule = "percentiles of the values" if self.percentiles else "quantiles of the values"
        if self.kind == "cr" and not self.percentiles:
            counts, rule = (
                np.ones_like(counts),
                "quantiles of the distinct values, where ns() counts ties too",
            )
        knots = quantiles(values[used], counts[used], self._shares())
        if self.ties == "refused" or self.percentiles:
            self._check_apart(np.array([low, *knots, high]))
        elif self.ties == "merged":
            apart = np.unique(knots[(low < knots) & (knots < high)])
            if len(apart) < len(knots):
                note(
                    Message(
                        "knots-coincide",
                        "{term} has {columns} columns, because some of its knots coincide.",
                        term=Safe(self.text),
                        columns=len(apart) + self.least_df,
                    )
                )
            return apart
        if len(knots) or self.ties == "kept":
            note(knots_note(self.text, [low, *knots, high], rule))
        return knots

    def _check_apart(self, breaks: Array) -> None:
        if (np.diff(breaks) <= 0).any():
            raise DataError(
                Message(
                    "knots-coincide",
                    "The values have so many ties that the knots of {shape} would coincide: "
                    "{knots}. Give the knots, or {_fewer}.",
                    shape=Safe(self.text),
                    knots=numbers_text(breaks),
                    _fewer=Safe("other percentiles or bounds" if self.percentiles else "a smaller df"),
                )
            )

    def _settled_cycle(self, tally: Callable[[], Tally]) -> Shape:
        knots = np.array(self.knots)
        if self.df is not None:
            knots = np.arange(self.df + 1) / (self.df + 1)
        elif self.percentiles:
            knots = quantiles(*tally(), self._shares())
            self._check_apart(knots)
        first, *inner = map(float, knots)
        return replace(self, knots=tuple(inner), df=None, bounds=(first, first + 1))

    def basis(self, tally: Tally | None = None) -> Basis:
        """The columns of a settled shape. Those of `ns` and `bs` are R's; `cr` is centred on `tally`."""
        if self.kind == "linear":
            return Basis(np.array([0.0, 0, 1, 1]), 1, np.array([[0], [1 / self.per]]))
        if self.threshold is not None:
            slope = np.array([self.kind == "below", False, self.kind == "above"]) / self.per
            weights = np.column_stack([np.ones(3), slope]) if self.has_constant else slope[:, None]
            return Basis(self.threshold + np.array([-1.0, -1, 0, 1, 1]), 1, weights)
        low, high = self.bounds or (self.knots[0] - 1, self.knots[-1] + 1)
        basis = Basis.on(np.array([low, *self.knots, high]), self.degree, self.ends)
        if self.kind == "cr":
            assert tally is not None
            return _centred(basis.straight_at_ends(), tally)
        basis = basis if self.has_constant else basis.without_first()
        return basis.straight_at_ends() if self.kind == "ns" else basis

    def labels(self) -> list[str]:
        """What each column of a settled shape adds to the name of its term."""
        if self.kind == "linear":
            return [""]
        cuts = list(map(number_text, self.knots))
        if self.threshold is not None:
            return [f"[{self.kind} {cuts[0]}]"]
        if self.kind == "steps":
            between = (f"[{low} to <{high}]" for low, high in zip(cuts, cuts[1:], strict=False))
            return [*between, f"[from {cuts[-1]}]"]
        return [f"[{column + 1}]" for column in range(self.basis().size)]


def _centred(natural: Basis, tally: Tally) -> Basis:
    """The form of Wood (2017): of the splines that are 1 at one knot, the combinations that average 0."""
    cardinal = replace(natural, weights=natural.weights @ np.linalg.inv(natural(natural.breaks)))
    means = np.average(cardinal(tally.values), axis=0, weights=tally.counts)
    return replace(
        natural, weights=cardinal.weights @ np.linalg.qr(means[:, None], mode="complete")[0][:, 1:]
    )


def numbers_text(values: Any) -> str:
    return ", ".join(f"{value:.6g}" for value in values)


def knots_note(text: str, knots: Any, rule: str) -> Message:
    """`knots` holds the bounds too."""
    fields = {"shape": Safe(text), "low": knots[0], "high": knots[-1]}
    if len(knots) == 2:
        return Message(
            "knots-placed", "{shape} has no inner knots, and bounds at {low:.6g} and {high:.6g}.", **fields
        )
    return Message(
        "knots-placed",
        "{shape} has knots at {knots} ({rule}), and bounds at {low:.6g} and {high:.6g}.",
        knots=numbers_text(knots[1:-1]),
        rule=Safe(rule),
        **fields,
    )


def read_shape(owner: Arguments, node: ir.Node, has_constant: bool = False) -> Shape:
    if not isinstance(node, ir.Call) or node.name not in SHAPES:
        word = node.name if isinstance(node, ir.Call | ir.Name) else ""
        message = f"a shape is such as {_EXAMPLES}.{near_miss(word, SHAPES, '`{}(`')}"
        raise owner.misspelt(message, node, word, tuple(SHAPES), code="invalid-argument")
    shape = Shape(node.name, str(node), has_constant=has_constant)
    return read_call(Arguments(node), SHAPES[node.name].arguments, lambda args: _shape(args, shape))


def _shape(args: Arguments, shape: Shape) -> Shape:
    if args["constant"] is not None:
        if not shape.has_constant:
            raise args.conflict("constant= is for lag_shape=. A shape over values never has a constant.")
        shape = replace(shape, has_constant=args["constant"])
    if shape.kind in ("ns", "bs"):
        if any(node is args.nodes.get("df") for node in args.call.arguments):
            # After a covariate a bare number is the df, as in R. Here it might be one knot.
            raise args.error(
                "write the knots in square brackets, as [10, 25], or give df=.", args.nodes["df"]
            )
        return spline_shape(args, shape)
    if shape.kind == "poly":
        shape = replace(shape, degree=args.as_count(args["degree"], least=0 if shape.has_constant else 1))
    elif shape.kind == "steps":
        shape = replace(shape, knots=args["cuts"], degree=0)
    else:
        shape = replace(shape, knots=(args["threshold"],))
    check_size(args, len(shape.knots), shape.degree)
    return shape


def spline_shape(args: Arguments, shape: Shape) -> Shape:
    """From knots, `percentiles=` or `df=`, and `bounds=`."""
    knots, df, degree = args["knots"], args["df"], args["degree"] if shape.kind == "bs" else 3
    if args["Boundary.knots"] and args["bounds"]:
        raise args.conflict("bounds= and Boundary.knots= are the same, so give one of them.")
    bounds = args.settle("bounds", args.values.pop("Boundary.knots") or args["bounds"])
    percentiles = args["percentiles"] or ()
    shape = replace(shape, knots=knots or (), percentiles=percentiles, df=df, bounds=bounds, degree=degree)
    given, least = sum(own is not None for own in (knots, df, percentiles or None)), shape.least_df
    least += shape.kind == "cr"
    if given > 1 or (df is not None and df < least):
        raise args.conflict(f"give either knots, percentiles=, or df= of at least {least}.")
    if shape.kind != "bs" and not given:
        raise args.error("give the knots, as [10, 25], or df= or percentiles=.", code="missing-argument")
    if bounds and knots and not bounds[0] < knots[0] <= knots[-1] < bounds[1]:
        raise args.conflict(f"the knots must lie between the bounds, {numbers_text(bounds)}.")
    check_size(args, max(df or 0, len(shape.knots), len(percentiles)), degree)
    return shape


def check_size(args: Arguments, size: int, degree: int = 3) -> None:
    if degree > _MAX_DEGREE:
        raise args.error(f"the limit is {_MAX_DEGREE} columns, for the degree.")
    if size > MAX_SIZE:
        raise args.error(f"the limit is {MAX_SIZE:,} columns.")


def spline_argument(meaning: str, least: int, read_knots: Callable[[Arguments, ir.Node], Any]) -> Argument:
    """`spline=` of a term of time: a number of columns, or a list of knots."""

    def read(args: Arguments, node: ir.Node) -> Any:
        return read_knots(args, node) if isinstance(node, ir.List) else args.as_count(node, least)

    return Argument("spline", "count or knots", meaning, None, least=least, read=read)


def rising(args: Arguments, node: ir.Node) -> tuple[float, ...]:
    if isinstance(node, ir.Call):
        raise args.error("write the numbers themselves, in square brackets, as [10, 25].", node)
    values = tuple(float(args.as_number(item)) for item in items(node))
    if not values or (np.diff(values) <= 0).any():
        raise args.error("these must be rising numbers, as [10, 25].", node)
    return values


def _read_bounds(args: Arguments, node: ir.Node) -> tuple[float, float]:
    values = rising(args, node)
    if len(values) != 2:
        raise args.error("the bounds are two numbers, as [-5, 30].", node)
    return values[0], values[1]


def _read_percentiles(args: Arguments, node: ir.Node) -> tuple[float, ...]:
    values = rising(args, node)
    # Those that are all below 1 were surely meant as shares.
    if not (values[0] > 0 and 1 <= values[-1] < 100):
        raise args.error("percentiles lie between 0 and 100, as [10, 75, 90].", node)
    return values


def percentiles_argument(meaning: str) -> Argument:
    return Argument("percentiles", "numbers", meaning, None, read=_read_percentiles)


DEGREE = Argument("degree", "count", "The degree of its pieces.", 3)
KNOTS = Argument(
    "knots",
    "numbers",
    "The inner knots.",
    None,
    positional=True,
    read=rising,
    suits=lambda node: isinstance(node, ir.List),
)
# All of a spline's arguments but its knots.
PLACING = (
    Argument("df", "count", "The number of columns, with knots at quantiles.", None, positional=True),
    percentiles_argument("Knots at these percentiles of the values."),
    Argument("bounds", "numbers", "The two outer knots.", None, read=_read_bounds),
    Argument("Boundary.knots", "numbers", "R's name for bounds.", None, read=_read_bounds),
)
_CONSTANT = Argument("constant", "flag", "With false, a shape over lags has no constant.", None)
_THRESHOLD = Argument("threshold", "number", "Where the slope starts.", positional=True)
# Its lowest value depends on whether the shape has a constant.
_POWER = Argument("degree", "count", "The highest power.", positional=True, read=lambda _, node: node)
_STEPS = Argument("cuts", "numbers", "The lowest value of each step.", positional=True, read=rising)
SHAPES = {
    shape.name: shape._replace(arguments=(*shape.arguments, _CONSTANT))
    for shape in (
        Declaration("ns", "shape", "A natural cubic spline.", (KNOTS, *PLACING)),
        Declaration("bs", "shape", "A B-spline.", (KNOTS, *PLACING, DEGREE)),
        Declaration("poly", "shape", "A polynomial.", (_POWER,)),
        Declaration("above", "shape", "A slope above a threshold.", (_THRESHOLD,)),
        Declaration("below", "shape", "A slope below a threshold.", (_THRESHOLD,)),
        Declaration("steps", "shape", "A level between each two cuts.", (_STEPS,)),
    )
}
