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
from sccsformula.terms.covariate import Covariate
from sccsformula.terms.registry import register_term
from sccsformula.terms.response_curve import CurvedVariable, CurveSource, Distribution, Part
from sccsformula.terms.shapes import Basis, Shape, Tally, check_size, knots_note, read_spline
from sccsformula.terms.variable import Variable

Columns = Callable[[Array], Array]
_LAST_DAY = 100_000


@register_term("poly", "bs", "cr", "ns")
class CovariateCurve(Covariate):
    def __init__(self, args: Arguments) -> None:
        _refuse_series(args)
        super().__init__(args)
        self.shape = Shape(args.call.name, str(args.call))
        self.options: dict[str, Any] = {}
        if self.shape.kind == "ns":
            self.shape = read_spline(args, self.shape, bare_number_is_df=True)
        elif self.shape.kind == "poly":
            self.options.update(
                degree=args.take("degree", args.as_count, 1), raw=args.option("raw", args.as_flag, False)
            )
        else:
            self._read_options(args)
        check_size(args, max(self.options.get("df") or 0, self.options.get("degree", 0)))

    def _read_options(self, args: Arguments) -> None:
        df = args.take("df", args.as_count, None)
        knots = args.option("knots", lambda node: sorted(args.as_number(item) for item in items(node)))
        if self.shape.kind == "bs":
            self.options.update(degree=args.option("degree", args.as_count, 3))
        else:
            # Without the constraint the columns would sum to the intercept.
            self.options.update(constraints="center")
        least = self.options.get("degree", 2)
        if df is not None and (df < least or knots is not None):
            raise args.error(f"give either knots=, or df= of at least {least}.")
        if self.shape.kind == "cr" and df is None and knots is None:
            raise args.error("give df= or knots=.")
        self.options.update(df=df, knots=knots)

    def describe(self) -> str:
        return f"a covariate as a {'polynomial' if self.shape.kind == 'poly' else 'spline'}"

    def variable(self, people: People) -> Variable:
        values = self.numbers(people)
        tally = Tally(*people.study_facts.tally(self.text, values))
        dated = self._is_dated(people, tally)
        unit = " These are days from 1970-01-01." if dated else ""
        columns, basis = self._basis(tally, lambda text: people.attrition.note(text + unit))
        labels = tuple(f"{self.text}[{k + 1}]" for k in range(basis.size))
        name, folded = str(self.node), self.shape.kind != "poly"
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

    def _basis(self, tally: Tally, note: Callable[[str], None]) -> tuple[Columns, Basis]:
        """The columns, and the same in the form that is saved."""
        if self.shape.kind != "ns":
            return self._by_formulaic(tally, note)
        basis = self.shape.settled(lambda: tally, note).basis()
        self._check_distinct(basis.size, tally)
        return basis, basis

    def _by_formulaic(self, tally: Tally, note: Callable[[str], None]) -> tuple[Columns, Basis]:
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
            raise DataError(f"{self.text} does not suit these data: {error}") from None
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
                f"{self.text} needs more than {size} distinct values, and there are {len(tally.values)}."
            )


def _refuse_series(args: Arguments) -> None:
    """`cr(env(...), df=4)` is how R would say it."""
    match args.call.arguments:
        case (ir.Call("env", inner), *options):
            kind = "ns" if args.call.name == "cr" else args.call.name
            if options and isinstance(options[0], ir.Number) and kind != "poly":
                options[0] = ir.Keyword("df", options[0])
            wanted = ir.Call("env", (*inner, ir.Keyword("shape", ir.Call(kind, tuple(options)))))
            raise args.error(f"a series takes its shape inside env(). Write `{wanted}`.")
