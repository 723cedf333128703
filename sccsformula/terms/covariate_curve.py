"""Curved covariates: `ns(x, df=4)`, and formulaic's `poly(x, 2)`, `bs(x, df=5)` and `cr(x, df=4)`."""

from __future__ import annotations

from collections.abc import Callable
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
from sccsformula.terms.response_curve import CurvedVariable, CurveSource, Distribution, Part
from sccsformula.terms.shapes import (
    DEGREE,
    DF,
    NATURAL_SPLINE,
    Basis,
    Shape,
    Tally,
    check_size,
    knots_note,
    spline_shape,
)
from sccsformula.terms.variable import Variable

Columns = Callable[[Array], Array]
_LAST_DAY = 100_000


class CovariateCurve(Covariate):
    def __init__(self, args: Arguments, **options: Any) -> None:
        """`options` are those of formulaic's function."""
        super().__init__(args)
        self.shape, self.options = Shape(args.call.name, str(args.call)), options
        check_size(args, max(options.get("df") or 0, options.get("degree", 0)))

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
        source = CurveSource(name, name, self.shape, Part(labels, basis), spread, folded, dated)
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
        if self.shape.kind != "ns":
            return self._by_formulaic(tally, note)
        basis = self.shape.settled(lambda: tally, note).basis()
        self._check_distinct(basis.size, tally)
        return basis, basis

    def _by_formulaic(self, tally: Tally, note: Callable[[Message], None]) -> tuple[Columns, Basis]:
        from formulaic.transforms import TRANSFORMS

        kind, state = self.shape.kind, dict[str, Any]()

        def columns(x: Array) -> Array:
            found = TRANSFORMS[kind](x, **self.options, _state=state)
            return np.column_stack(list(found.values())) if hasattr(found, "keys") else np.asarray(found)

        try:
            with np.errstate(all="ignore"):
                # The first call stores the knots or the orthogonal polynomials in `state`.
                size = columns(np.repeat(*tally)).shape[1]
        except ValueError as error:
            raise DataError(
                Message(
                    "unsuitable-shape",
                    "{term} does not suit these data: {reason}",
                    term=Safe(self.text),
                    reason=str(error),
                )
            ) from None
        self._check_distinct(size, tally)
        breaks = np.unique(state.get("knots", tally.values[[0, -1]]))
        if kind == "cr" and self.options["df"]:
            note(
                knots_note(self.text, breaks, "quantiles of the distinct values, where ns() counts ties too")
            )
        elif self.options.get("df"):
            note(knots_note(self.text, breaks, "quantiles of the values"))
        return columns, Basis.through(columns, breaks, self.options.get("degree", 3), natural=kind == "cr")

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


def _read_knots(args: Arguments, node: ir.Node) -> list[float]:
    return sorted(args.as_number(item) for item in items(node))


def _spline_size(args: Arguments, least: int) -> dict[str, Any]:
    df, knots = args["df"], args["knots"]
    if df is not None and (df < least or knots is not None):
        raise args.conflict(f"give either knots=, or df= of at least {least}.")
    return {"df": df, "knots": knots}


_X = row_argument("A column, or an expression.", _read_covariate)
_KNOTS = Argument("knots", "numbers", "The inner knots.", None, read=_read_knots)


@register_term("poly")
class PolynomialCurve(CovariateCurve):
    help = "A covariate as an orthogonal polynomial."
    arguments = (
        _X,
        Argument("degree", "count", "The highest power.", 1, positional=True),
        Argument("raw", "flag", "Plain powers, in place of orthogonal ones.", False),
    )

    def __init__(self, args: Arguments) -> None:
        super().__init__(args, degree=args["degree"], raw=args["raw"])


@register_term("bs")
class BSplineCurve(CovariateCurve):
    help = "A covariate as a B-spline."
    arguments = (_X, DF, _KNOTS, DEGREE)

    def __init__(self, args: Arguments) -> None:
        super().__init__(args, degree=args["degree"], **_spline_size(args, args["degree"]))


@register_term("cr")
class RegressionSplineCurve(CovariateCurve):
    help = "A covariate as the natural cubic spline of mgcv."
    arguments = (_X, DF, _KNOTS)

    def __init__(self, args: Arguments) -> None:
        # Without the constraint the columns would sum to the intercept.
        super().__init__(args, constraints="center", **_spline_size(args, 2))
        if args["df"] is None and args["knots"] is None:
            raise args.error("give df= or knots=.", code="missing-argument")


@register_term("ns")
class NaturalSplineCurve(CovariateCurve):
    help = "A covariate as the natural cubic spline of R."
    arguments = (_X, *NATURAL_SPLINE)

    def __init__(self, args: Arguments) -> None:
        super().__init__(args)
        self.shape = spline_shape(args, self.shape)
