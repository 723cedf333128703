"""`poly(x, 2)`, `bs(x, df=5)` and `cr(x, df=4)`: formulaic's transforms, called as plain functions."""

from __future__ import annotations

from typing import Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.errors import DataError
from sccsformula.language.arguments import Arguments, items
from sccsformula.terms.covariate import Covariate
from sccsformula.terms.registry import register_term
from sccsformula.terms.variable import Variable

_MAX_SIZE = 100


@register_term("poly", "bs", "cr")
class CovariateCurve(Covariate):
    def __init__(self, args: Arguments) -> None:
        super().__init__(args)
        self.transform = args.call.name
        self.options: dict[str, Any] = {}
        if self.transform == "poly":
            self.options.update(
                degree=args.take("degree", args.as_count, 1), raw=args.option("raw", args.as_flag, False)
            )
        else:
            self._read_spline(args)
        if max(self.options.get("df") or 0, self.options.get("degree", 0)) > _MAX_SIZE:
            raise args.error(f"the limit is {_MAX_SIZE} columns.")

    def _read_spline(self, args: Arguments) -> None:
        df = args.take("df", args.as_count, None)
        knots = args.option("knots", lambda node: sorted(args.as_number(item) for item in items(node)))
        if self.transform == "bs":
            self.options.update(degree=args.option("degree", args.as_count, 3))
        else:
            # Without the constraint the columns would sum to the intercept.
            self.options.update(constraints="center")
        least = self.options.get("degree", 2)
        if df is not None and (df < least or knots is not None):
            raise args.error(f"give either knots=, or df= of at least {least}.")
        if self.transform == "cr" and df is None and knots is None:
            raise args.error("give df= or knots=.")
        self.options.update(df=df, knots=knots)

    def describe(self) -> str:
        return f"a covariate as a {'polynomial' if self.transform == 'poly' else 'spline'}"

    def variable(self, people: People) -> Variable:
        from formulaic.transforms import TRANSFORMS

        values, state = self.numbers(people), dict[str, Any]()

        def basis(x: Array) -> Array:
            columns = TRANSFORMS[self.transform](x, **self.options, _state=state)
            return (
                np.column_stack(list(columns.values())) if hasattr(columns, "keys") else np.asarray(columns)
            )

        distinct, counts = people.study_facts.tally(self.text, values)
        try:
            with np.errstate(all="ignore"):
                # The first call stores the knots or the orthogonal polynomials in `state`.
                size = basis(np.repeat(distinct, counts)).shape[1]
        except ValueError as error:
            raise DataError(f"{self.text} does not suit these data: {error}") from None
        if size >= len(distinct):
            raise DataError(
                f"{self.text} needs more than {size} distinct values, and there are {len(distinct)}."
            )
        return self.spread(
            people, values, labels=tuple(f"{self.text}[{k + 1}]" for k in range(size)), basis=basis
        )
