"""`cut(x, [40, 65])`: a number or a date in groups, and the covariates that take several values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.data.expressions import Evaluator
from sccsformula.data.people import People
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Moment, items
from sccsformula.language.declarations import Argument
from sccsformula.language.expressions import PICKS
from sccsformula.language.parts import PER_PERSON
from sccsformula.language.printer import argument_text
from sccsformula.messages import Message, Safe
from sccsformula.terms.covariate import Covariate, read_row_value, row_argument
from sccsformula.terms.last_value import LAST
from sccsformula.terms.registry import register_term
from sccsformula.terms.variable import Variable


@register_term("isin", "is.na", *PICKS, "startsWith", *PER_PERSON, "near", "round")
class RowFunction(Covariate):
    """The whole call is the expression, as it would be inside I()."""

    help = "A covariate that tests or picks among the columns of one row, or sums up a person's rows."
    arguments = (
        Argument("x", "values", "As inside I().", repeated=True, in_data=True, read=lambda _, node: node),
    )

    def __init__(self, args: Arguments) -> None:
        args.kind = "covariate"
        args.settle("x", read_row_value(args, args.call))
        super().__init__(args)


@register_term("last")
class LastRecord(Covariate):
    help = "The value of the person's latest record, which changes with time. It may stand in any covariate."
    arguments = LAST

    def __init__(self, args: Arguments) -> None:
        value = args["x"]
        args.settle("x", read_row_value(args, args.call, kind=""))
        super().__init__(args)
        args.settle("x", value)


def _read_cuts(args: Arguments, node: ir.Node) -> list[Moment]:
    if isinstance(node, ir.Number | ir.Binary):
        # R would take a bare number for the number of groups.
        raise args.error(f"list the cuts, each the lowest value of its group: [{node}].", node)
    if not items(node):
        raise args.error("the list of cuts is empty.", node)
    return Arguments(args.call, continuous=True).as_cuts(node)


CUTS = Argument(
    "cuts", "cuts", "The lowest value of each group after the first.", positional=True, read=_read_cuts
)
NAME = Argument("name", "label", "What the coefficients are called.", None)


@register_term("cut")
class Cut(Covariate):
    help = "A number or a date in groups."
    arguments = (row_argument("A column, or an expression."), CUTS, NAME)

    def __init__(self, args: Arguments) -> None:
        super().__init__(args)
        self.cuts, self.written_cuts = args["cuts"], args.nodes["cuts"]
        self.name = args.settle(
            "name", str(argument_text(self.value.written) if args["name"] is None else args["name"])
        )
        if self.cuts[0].dated:
            args.columns[0] = replace(args.columns[0], kind="time")

    def _describe(self) -> str:
        return "a factor, whose groups start at the cuts"

    def _variable(self, people: People) -> Variable:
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
                Message(
                    "dates-and-numbers",
                    "The cuts of {term} are dates, but {column} holds numbers.",
                    term=Safe(self.text),
                    column=Safe(argument_text(self.value.written)),
                )
            )
        return days[people.first_rows if people.periods is None else people.periods.rows]
