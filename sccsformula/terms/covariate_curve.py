"""Curved covariates: `ns(x, df=4)`, `bs(x, [5, 10])`, `cr(x, df=4)`, and formulaic's `poly(x, 2)`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, items
from sccsformula.language.declarations import Argument
from sccsformula.messages import Count, Message, Safe, followed_by, phrase
from sccsformula.terms.covariate import Covariate, RowValue, read_row_value, row_argument
from sccsformula.terms.registry import register_term
from sccsformula.terms.response_curve import CurvedVariable, CurvePart, CurveSource, Distribution, Placement
from sccsformula.terms.shapes import DEGREE, KNOTS, PLACING, Shape, Tally, check_size, spline_shape
from sccsformula.terms.splines import Basis
from sccsformula.terms.variable import Variable

Columns = Callable[[Array], Array]
_LAST_DAY = 100_000


class CovariateCurve(Covariate):
    def __init__(self, args: Arguments) -> None:
        super().__init__(args)
        self.shape = self._shape(args, Shape(args.call.name, str(args.call)))

    def _shape(self, args: Arguments, shape: Shape) -> Shape:
        return spline_shape(args, shape)

    def _describe(self) -> str:
        return f"a covariate as a {'polynomial' if self.shape.kind == 'poly' else 'spline'}"

    def _variable(self, people: People) -> Variable:
        values = self.numbers(people)
        tally = Tally(*people.study_facts.tally(self.text, values))
        dated = self._is_dated(people, tally)
        unit = phrase("These are days from 1970-01-01.") if dated else ""
        columns, basis = self._basis(tally, lambda note: people.attrition.note(followed_by(note, unit)))
        labels = tuple(f"{self.text}[{k + 1}]" for k in range(basis.size))
        name, folded = str(self.value.written), self.shape.kind != "poly"
        # A histogram would put counts of people into a saved fit.
        spread = Distribution.of(tally)._replace(shares=np.zeros(0))
        part = CurvePart(labels, basis, placement=Placement.of(self.shape))
        source = CurveSource(name, name, self.shape, part, spread, folded, dated)
        return CurvedVariable(
            **vars(self.spread(people, values, labels=labels, basis=columns)), source=source
        )

    def _is_dated(self, people: People, tally: Tally) -> bool:
        if not isinstance(self.node, ir.Name):
            return False
        if self.clock_name:
            return people.clock.dated
        try:
            # Dates in digits, such as 20200131, are plain numbers to a covariate.
            return tally.values[-1] < _LAST_DAY and people.sources.table.times(self.node.name).dated
        except DataError:
            return False

    def _basis(self, tally: Tally, note: Callable[[Message], None]) -> tuple[Columns, Basis]:
        """The columns, and the same in the form that is saved."""
        basis = self.shape.settled(lambda: tally, note).basis(tally)
        self._check_distinct(basis.size, tally)
        return (basis if basis.natural or self.shape.bounds else partial(_within_bounds, basis)), basis

    def _check_distinct(self, size: int, tally: Tally) -> None:
        if size >= len(tally.values):
            raise DataError(
                Message(
                    "too-few-values",
                    "{term} needs more than {columns} distinct values, and there are {values}.",
                    term=Safe(self.text),
                    columns=Safe(size),
                    values=Count(len(tally.values)),
                )
            )


def _within_bounds(basis: Basis, values: Array) -> Array:
    """Beyond the values that placed its knots, a cubic runs away."""
    if ((values < basis.knots[0]) | (values > basis.knots[-1])).any():
        raise ValueError("some values lie beyond the outer knots")
    return basis(values)


def _read_covariate(args: Arguments, node: ir.Node) -> RowValue:
    # `cr(env(...), df=4)` is how R would say it.
    match args.call.arguments:
        case (ir.Call("env", inner), *options):
            kind = "ns" if args.call.name == "cr" else args.call.name
            if options and isinstance(options[0], ir.Number) and kind != "poly":
                options[0] = ir.Keyword("df", options[0])
            wanted = ir.Call("env", (*inner, ir.Keyword("shape", ir.Call(kind, tuple(options)))))
            raise args.error(f"a series takes its shape inside env(). Write `{wanted}`.")
    return read_row_value(args, node)


def _read_knots(args: Arguments, node: ir.Node) -> tuple[float, ...]:
    """In any order. A B-spline is less smooth at a knot that is repeated."""
    knots = [float(args.as_number(item)) for item in items(node)]
    return tuple(sorted(knots if args.call.name == "bs" else set(knots)))


_X = row_argument("A column, or an expression.", _read_covariate)
_ANY_KNOTS = replace(KNOTS, read=_read_knots)


@register_term("poly")
class PolynomialCurve(CovariateCurve):
    help = "A covariate as an orthogonal polynomial."
    arguments = (
        _X,
        Argument("degree", "count", "The highest power.", 1, positional=True),
        Argument("raw", "flag", "Plain powers, in place of orthogonal ones.", False),
    )

    def _shape(self, args: Arguments, shape: Shape) -> Shape:
        self.is_raw = args["raw"]
        check_size(args, 0, args["degree"])
        return replace(shape, degree=args["degree"])

    def _basis(self, tally: Tally, note: Callable[[Message], None]) -> tuple[Columns, Basis]:
        from formulaic.transforms import TRANSFORMS

        degree, state = self.shape.degree, dict[str, Any]()

        def columns(x: Array) -> Array:
            return np.asarray(TRANSFORMS["poly"](x, degree=degree, raw=self.is_raw, _state=state))

        self._check_distinct(degree, tally)
        with np.errstate(all="ignore"):
            # The first call stores the orthogonal polynomials in `state`.
            columns(np.repeat(*tally))
        return columns, Basis.through(columns, tally.values[0], tally.values[-1], degree)


@register_term("bs")
class BSplineCurve(CovariateCurve):
    help = "A covariate as a B-spline."
    arguments = (_X, _ANY_KNOTS, *PLACING, DEGREE)

    def _shape(self, args: Arguments, shape: Shape) -> Shape:
        return spline_shape(args, replace(shape, ties="kept"))


@register_term("cr")
class RegressionSplineCurve(CovariateCurve):
    help = "A covariate as the natural cubic spline of mgcv."
    arguments = (_X, _ANY_KNOTS, *PLACING)


@register_term("ns")
class NaturalSplineCurve(CovariateCurve):
    help = "A covariate as the natural cubic spline of R."
    arguments = (_X, KNOTS, *PLACING)
