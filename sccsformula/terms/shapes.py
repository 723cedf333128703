"""The shape of an effect over a value or over lags: `ns`, `bs`, `poly`, `above`, `below` and `steps`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, quantiles
from sccsformula.data.clock import number_text
from sccsformula.errors import DataError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, items
from sccsformula.language.declarations import Argument, Declaration, read_call
from sccsformula.messages import Message, Safe

MAX_SIZE = 100
_EXAMPLES = "ns([10, 25]), ns(df=4), bs(df=5), poly(2), above(25), below(5) or steps([10, 20])"


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns as weighted sums of B-splines. Every shape has this form, so one form is saved with a fit."""

    knots: Array
    degree: int
    weights: Array
    # Whether the columns go on as straight lines beyond the outer knots.
    natural: bool = False

    @classmethod
    def through(cls, columns: Callable[[Array], Array], breaks: Array, degree: int, natural: bool) -> Basis:
        """The same as `columns`, which are splines of this degree between `breaks`."""
        knots = _clamped(breaks, degree)
        x = np.linspace(breaks[:-1], breaks[1:], 2 * degree + 1).ravel()
        splines = cls(knots, degree, np.eye(len(knots) - degree - 1))
        return cls(knots, degree, np.linalg.lstsq(splines(x), columns(x), rcond=None)[0], natural)

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def __call__(self, x: Array) -> Array:
        from scipy.interpolate import BSpline

        spline = BSpline(self.knots, self.weights, self.degree)
        if not self.natural:
            return spline(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        columns, beyond = spline(inside), np.flatnonzero(inside != x)
        columns[beyond] += (x[beyond] - inside[beyond])[:, None] * spline(inside[beyond], nu=1)
        return columns

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> Basis:
        knots, weights = (np.array(content[key], dtype=float) for key in ("knots", "weights"))
        degree = int(content["degree"])
        if weights.ndim != 2 or len(knots) != len(weights) + degree + 1 or (np.diff(knots) < 0).any():
            raise ValueError("the knots and the weights of a curve disagree")
        return cls(knots, degree, weights, bool(content["natural"]))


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

    @property
    def is_curved(self) -> bool:
        """Whether its coefficients mean nothing one by one."""
        return self.kind in ("ns", "bs", "poly")

    @property
    def threshold(self) -> float | None:
        return self.knots[0] if self.kind in ("above", "below") else None

    @property
    def least_df(self) -> int:
        """The number of columns of a spline without inner knots."""
        return (1 if self.kind == "ns" else self.degree) + self.has_constant

    def as_data(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("kind", "knots", "df", "bounds", "degree")}

    def settled(self, tally: Callable[[], Tally], note: Callable[[Message], None]) -> Shape:
        """With its bounds and knots fixed. `note` is told of whatever the values decide."""
        if not self.is_curved or (self.bounds and self.df is None):
            return self
        values, counts = tally()
        if len(values) < 2:
            raise DataError(
                Message("too-few-values", "{shape} needs values that differ.", shape=Safe(self.text))
            )
        low, high = self.bounds or (values[0], values[-1])
        knots = np.array(self.knots)
        if self.df is not None:
            used = (low <= values) & (values <= high)
            if not used.any():
                raise DataError(
                    Message(
                        "too-few-values", "No value lies within the bounds of {shape}.", shape=Safe(self.text)
                    )
                )
            shares = np.linspace(0, 1, self.df - self.least_df + 2)[1:-1]
            knots = quantiles(values[used], counts[used], shares)
            if (np.diff([low, *knots, high]) <= 0).any():
                raise DataError(
                    Message(
                        "knots-coincide",
                        "The values have so many ties that the knots of {shape} would coincide: "
                        "{knots}. Give the knots, or a smaller df.",
                        shape=Safe(self.text),
                        knots=numbers_text([low, *knots, high]),
                    )
                )
            if len(knots):
                note(knots_note(self.text, [low, *knots, high], "quantiles of the values"))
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

    def basis(self) -> Basis:
        """The columns of a settled shape. Those of `ns` and `bs` are R's."""
        if self.kind == "linear":
            return Basis(np.array([0.0, 0, 1, 1]), 1, np.array([[0], [1 / self.per]]))
        if self.threshold is not None:
            slope = np.array([self.kind == "below", False, self.kind == "above"]) / self.per
            weights = np.column_stack([np.ones(3), slope]) if self.has_constant else slope[:, None]
            return Basis(self.threshold + np.array([-1.0, -1, 0, 1, 1]), 1, weights)
        low, high = self.bounds or (self.knots[0] - 1, self.knots[-1] + 1)
        knots = _clamped(np.array([low, *self.knots, high]), self.degree)
        weights = np.eye(len(knots) - self.degree - 1)[:, 0 if self.has_constant else 1 :]
        if self.kind == "ns":
            return Basis(knots, 3, _straight_at_ends(knots, weights), natural=True)
        return Basis(knots, self.degree, weights)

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


def _clamped(breaks: Array, degree: int) -> Array:
    return np.pad(breaks.astype(float), degree, mode="edge")


def _straight_at_ends(knots: Array, weights: Array) -> Array:
    """The combinations of some cubic splines that have no curvature at the outer knots."""
    from scipy.interpolate import BSpline

    curvature = BSpline(knots, weights, 3)(knots[[0, -1]], nu=2)
    return weights @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]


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
    check_size(args, max(shape.degree, len(shape.knots)))
    return shape


def spline_shape(args: Arguments, shape: Shape) -> Shape:
    """From knots or `df=`, and `bounds=`."""
    knots, df, degree = args["knots"], args["df"], args["degree"] if shape.kind == "bs" else 3
    if args["Boundary.knots"] and args["bounds"]:
        raise args.conflict("bounds= and Boundary.knots= are the same, so give one of them.")
    bounds = args.settle("bounds", args.values.pop("Boundary.knots") or args["bounds"])
    shape = replace(shape, knots=knots or (), df=df, bounds=bounds, degree=degree)
    if df is not None and (df < shape.least_df or knots is not None):
        raise args.conflict(f"give either knots, or df= of at least {shape.least_df}.")
    if shape.kind == "ns" and df is None and knots is None:
        raise args.error("give the knots, as [10, 25], or df=.", code="missing-argument")
    if bounds and knots and not bounds[0] < knots[0] <= knots[-1] < bounds[1]:
        raise args.conflict(f"the knots must lie between the bounds, {numbers_text(bounds)}.")
    check_size(args, max(df or 0, len(shape.knots), degree))
    return shape


def check_size(args: Arguments, size: int) -> None:
    if size > MAX_SIZE:
        raise args.error(f"the limit is {MAX_SIZE} columns.")


def _rising(args: Arguments, node: ir.Node) -> tuple[float, ...]:
    if isinstance(node, ir.Call):
        raise args.error("write the numbers themselves, in square brackets, as [10, 25].", node)
    values = tuple(float(args.as_number(item)) for item in items(node))
    if not values or (np.diff(values) <= 0).any():
        raise args.error("these must be rising numbers, as [10, 25].", node)
    return values


def _read_bounds(args: Arguments, node: ir.Node) -> tuple[float, float]:
    values = _rising(args, node)
    if len(values) != 2:
        raise args.error("the bounds are two numbers, as [-5, 30].", node)
    return values[0], values[1]


DF = Argument("df", "count", "The number of columns, with knots at quantiles.", None, positional=True)
DEGREE = Argument("degree", "count", "The degree of its pieces.", 3)
NATURAL_SPLINE = (
    Argument(
        "knots",
        "numbers",
        "The inner knots.",
        None,
        positional=True,
        read=_rising,
        suits=lambda node: isinstance(node, ir.List),
    ),
    DF,
    Argument("bounds", "numbers", "The two outer knots.", None, read=_read_bounds),
    Argument("Boundary.knots", "numbers", "R's name for bounds.", None, read=_read_bounds),
)
_THRESHOLD = Argument("threshold", "number", "Where the slope starts.", positional=True)
# Its lowest value depends on whether the shape has a constant.
_POWER = Argument("degree", "count", "The highest power.", positional=True, read=lambda _, node: node)
_STEPS = Argument("cuts", "numbers", "The lowest value of each step.", positional=True, read=_rising)
SHAPES = {
    shape.name: shape
    for shape in (
        Declaration("ns", "shape", "A natural cubic spline.", NATURAL_SPLINE),
        Declaration("bs", "shape", "A B-spline.", (*NATURAL_SPLINE, DEGREE)),
        Declaration("poly", "shape", "A polynomial.", (_POWER,)),
        Declaration("above", "shape", "A slope above a threshold.", (_THRESHOLD,)),
        Declaration("below", "shape", "A slope below a threshold.", (_THRESHOLD,)),
        Declaration("steps", "shape", "A level between each two cuts.", (_STEPS,)),
    )
}
