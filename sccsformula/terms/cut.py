"""`cut(x, [40, 65])`: a number or a date in groups, and the covariates that take several values."""

from __future__ import annotations

import numpy as np

from sccsformula.data.expressions import Evaluator
from sccsformula.data.people import People
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Moment, items
from sccsformula.language.expressions import ROW_EXTREMES, read_expression
from sccsformula.language.printer import argument_text
from sccsformula.terms.covariate import Covariate
from sccsformula.terms.registry import register_term
from sccsformula.terms.variable import Variable


@register_term("isin", "is.na", *ROW_EXTREMES)
class RowFunction(Covariate):
    """The whole call is the expression, as it would be inside I()."""

    def __init__(self, args: Arguments) -> None:
        self.node = args.call
        self.needed = read_expression(args, args.call)
        args.rest()
        if not args.columns:
            raise args.error("a covariate needs a column.")


@register_term("cut")
class Cut(Covariate):
    def __init__(self, args: Arguments) -> None:
        super().__init__(args)
        self.written_cuts: ir.Node = args.take("cuts", lambda node: node)
        self.cuts = _read_cuts(args, self.written_cuts)
        self.name = str(args.option("name", args.as_label, argument_text(self.node)))

    def describe(self) -> str:
        return "a factor, whose groups start at the cuts"

    def variable(self, people: People) -> Variable:
        dated = self.cuts[0].dated
        texts = [argument_text(cut) for cut in items(self.written_cuts)]
        middle = [f"{low} to <{high}" for low, high in zip(texts, texts[1:], strict=False)]
        labels = tuple(f"{self.name}[{group}]" for group in (f"<{texts[0]}", *middle, f"{texts[-1]}+"))
        if self.clock_name:
            return self.groups_of_time(people, self.cuts, labels)
        if not dated:
            Evaluator(people.sources).refuse_dates(self.node, self.written_cuts)
        values = self._days(people) if dated else self.numbers(people)
        codes = np.searchsorted([cut.value for cut in self.cuts], values, side="right")
        return self.spread(people, codes, labels=labels, factor=True)

    def _days(self, people: People) -> np.ndarray:
        self.numbers(people)
        days, dated = Evaluator(people.sources).times(ir.Call("floor", (self.node,)))
        if not people.study_facts.total(f"{self.text} has dates", int(dated)):
            raise DataError(
                f"The cuts of {self.text} are dates, but {argument_text(self.node)} holds numbers."
            )
        return days[people.first_rows if people.periods is None else people.periods.rows]


def _read_cuts(args: Arguments, node: ir.Node) -> list[Moment]:
    if isinstance(node, ir.Number):
        # R would take a bare number for the number of groups.
        raise args.error(f"list the cuts, each the lowest value of its group: [{node}].", node)
    if not items(node):
        raise args.error("the list of cuts is empty.", node)
    return Arguments(args.call, continuous=True).as_cuts(node)
