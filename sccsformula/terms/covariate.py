"""Columns of the data as terms: `x`, `C(x)`, `log(x)`, `I(x > 2)`, `offset(...)`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.data.clock import number_text
from sccsformula.data.expressions import FUNCTIONS, Evaluator
from sccsformula.data.people import People
from sccsformula.data.sources import EMPTY, Sources
from sccsformula.data.spans import Steps, keyed
from sccsformula.errors import DataError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Moment, column_of
from sccsformula.language.declarations import Argument
from sccsformula.language.expressions import read_expression
from sccsformula.messages import Aside, Message, Safe, phrase
from sccsformula.terms.factor_levels import filling_in, settled_levels, too_many_levels
from sccsformula.terms.kinds import RowTerm
from sccsformula.terms.last_value import LastValue, in_stretches, with_stand_ins
from sccsformula.terms.registry import register_term
from sccsformula.terms.running_time import RunningExpression
from sccsformula.terms.variable import Track, Variable, stepped

_FIXED = phrase(
    "With event times a covariate is fixed for each person; last(), expo(), env() and Surv() rows can change."
)


class RowValue(NamedTuple):
    """An expression on one row of the data."""

    written: ir.Node
    # The same with a name in place of each of `lasts`.
    node: ir.Node
    lasts: list[LastValue]
    # The columns that it reads in the row, and those of them without which it has no value.
    columns: list[Column]
    needed: list[Column]

    def as_data(self) -> ir.Node:
        return self.written


def read_row_value(args: Arguments, node: ir.Node, kind: str = "number") -> RowValue:
    """`kind` is that of a bare column."""
    plain, lasts = with_stand_ins(args, node)
    known, stand_ins = len(args.columns), {last.name for last in lasts}
    needed = read_expression(args, plain, kind=kind if column_of(plain) else "number")
    categories = {column.name for column in args.columns[known:] if column.kind == "category"}
    args.columns[known:] = (column for column in args.columns[known:] if column.name not in stand_ins)
    if not args.columns:
        raise args.error("a covariate needs a column.")
    lasts = [replace(last, is_category=last.name in categories) for last in lasts]
    return RowValue(node, plain, lasts, args.columns[known:], needed)


def row_argument(meaning: str, read: Callable[[Arguments, ir.Node], RowValue] = read_row_value) -> Argument:
    return Argument("x", "values", meaning, positional=True, in_data=True, read=read)


def _read_transformed(args: Arguments, node: ir.Node) -> RowValue:
    name = args.call.name
    if name == "covariate":
        return read_row_value(args, node, kind="")
    if name == "exp" and any(isinstance(each, ir.Range) for each in args.call.arguments):
        args.rest()
        message = "this is the exponential function, and takes no window. Did you mean `expo(`?"
        raise args.misspelt(message, None, name, ["expo"], code="invalid-argument")
    return read_row_value(args, ir.Call(name, (node,), span=args.call.span))


@register_term("covariate", "scale", *(name for name in FUNCTIONS if name != "round"))
class Covariate(RowTerm):
    help = "A covariate that is worked out from the columns of one row."
    arguments: tuple[Argument, ...] = (row_argument("A column, or an expression.", _read_transformed),)

    def __init__(self, args: Arguments) -> None:
        self.value: RowValue = args["x"]
        self.node, self.needs_time = self.value.node, bool(self.value.lasts)

    def describe(self) -> str:
        return "; ".join([self._describe(), *(last.describe() for last in self.value.lasts)])

    def _describe(self) -> str:
        return f"a function of the running time, {self.clock_name}" if self.clock_name else "a covariate"

    def _running(self, people: People) -> RunningExpression:
        people.attrition.note(
            Message(
                "running-time",
                "In a term, '{column}' is the running time, not the time at which the row ends.",
                column=Safe(self.clock_name),
            )
        )
        return RunningExpression(self.node, self.clock_name, self.text, people)

    def groups_of_time(self, people: People, cuts: Sequence[Moment], labels: tuple[str, ...]) -> Variable:
        """A factor of the running time. As in age(), a group is (cut, next cut]."""
        values = np.array(
            [people.clock.value(cut) if isinstance(self.node, ir.Name) else cut.value for cut in cuts]
        )
        return self._running(people).variable(values.searchsorted, labels=labels, factor=True)

    def check_rows(self, sources: Sources) -> None:
        for last in self.value.lasts:
            with sources.collecting():
                last.check_rows(sources)
        for column in self._columns_in(sources):
            with sources.collecting():
                empty = sources.table.empty(column.name)
                if column in self.value.needed:
                    sources.refuse(column, EMPTY, empty, filling_in(column))
                if not sources.rows_are_periods and len(empty) > len(sources.ids):
                    sources.require_fixed(
                        column, np.where(empty, np.nan, self._compared(sources, column)), _FIXED
                    )

    def _columns_in(self, sources: Sources) -> list[Column]:
        in_row = (column for column in self.columns if column in self.value.columns)
        return [own for own in in_row if not own.is_optional or sources.table.resolve(own.name)]

    def _compared(self, sources: Sources, column: Column) -> Array:
        """Numbers that are equal where the cells are."""
        table = sources.table
        return table.labels(column.name).codes if table.is_text(column.name) else table.numbers(column.name)

    def on_known_days(self, people: People) -> People:
        for last in self.value.lasts:
            people = last.on_known_days(people)
        return people

    def variable(self, people: People) -> Variable:
        return self._variable(in_stretches(people, self.value.lasts) if self.value.lasts else people)

    def _variable(self, people: People) -> Variable:
        table = people.sources.table
        named = column.name if (column := column_of(self.node)) else None
        if self.clock_name:
            return self._running(people).variable(labels=(named or self.text,))
        if named and people.study_facts.total(f"{self.text} is text", int(table.is_text(named))):
            return self.factor(people)
        return self.spread(people, self.numbers(people), labels=(named or self.text,))

    def numbers(self, people: People) -> Array:
        """The value for each person, or for each row where rows are periods.

        For a function of the running time, they are values to choose knots from.
        """
        if self.clock_name:
            return self._running(people).sample()
        rows = _rows(people)

        def scale(key: str, values: Array) -> Array:
            distinct, counts = people.study_facts.tally(key, values[rows])
            mean = np.average(distinct, weights=counts)
            return (values - mean) / np.sqrt(counts @ (distinct - mean) ** 2 / (counts.sum() - 1))

        values = Evaluator(people.sources, scale)(self.node)[rows]
        if self.value.lasts and not np.isfinite(values).all():
            raise DataError(
                Message("not-finite", "{term} is infinite or undefined on some days.", term=Safe(self.text))
            )
        if not (finite := np.isfinite(values)).all():
            what = Message("not-finite", "makes {term} infinite or undefined", term=Safe(self.text))
            column = next(iter(self._columns_in(people.sources)), people.sources.id)
            raise DataError(people.sources.table.problem(column.name, what, np.sort(rows[~finite])))
        return values

    def factor(self, people: People, reference: str | float | None = None) -> Variable:
        if self.clock_name:
            levels = self._running(people).levels()
            name, codes = self.text, np.arange(len(levels))
        elif column := column_of(self.node):
            name, (codes, levels) = column.name, people.sources.table.labels(column.name)
            codes = codes[_rows(people)]
        else:
            name, (levels, codes) = self.text, np.unique(self.numbers(people), return_inverse=True)
        codes, names = settled_levels(people, self.text, codes, levels)
        if len(names) > limits.MAX_COLUMNS:
            raise too_many_levels(self.text, len(names))
        if reference is not None:
            first = self._position(reference, names)
            codes = np.where(codes == first, 0, codes + (codes < first))
            names.insert(0, names.pop(first))
        labels = tuple(f"{name}[{level}]" for level in names)
        if self.clock_name:
            middles = (levels[1:] + levels[:-1]) / 2
            return self._running(people).variable(
                lambda x: codes[middles.searchsorted(x)], labels=labels, factor=True
            )
        return self.spread(people, codes, labels=labels, factor=True)

    def _position(self, reference: str | float, names: list[str]) -> int:
        text = reference if isinstance(reference, str) else number_text(reference)
        if text not in names:
            hint = near_miss(text, names, "{!r}") or f" The levels are {', '.join(names[:20])}."
            raise self.error(
                Message(
                    "unknown-level",
                    "The reference level '{level}' is not among those analysed.{hint}",
                    level=Safe(text),
                    hint=Aside(hint),
                )
            )
        return names.index(text)

    def spread(self, people: People, values: Array, **fields: Any) -> Variable:
        """The variable that has `values` on each person's time, or on each row's."""
        if self.clock_name:
            return self._in_time(people, **fields)
        if people.periods is not None:
            person, _, stop = people.periods.spans
            changes = (values[1:] != values[:-1]) & (person[1:] == person[:-1])
            if people.study_facts.total(f"{self.text} changes", int(changes.any())):
                steps = Steps(keyed(person, stop), np.append(values, values[-1:]))
                return Variable(
                    name=self.text, track=lambda block: stepped(steps.of(block)), n_cuts=len(stop), **fields
                )
            values = values[np.searchsorted(person, np.arange(len(people)))]
        track = Track(None, lambda person, _: values[person])
        return Variable(name=self.text, track=lambda _: track, constant=True, **fields)

    def _in_time(
        self, people: People, basis: Callable[[Array], Array] | None = None, **fields: Any
    ) -> Variable:
        if fields.get("factor"):
            raise self.error(f"{self.text} cannot follow the running time, '{self.clock_name}'.")

        def checked(values: Array) -> Array:
            assert basis is not None
            try:
                return basis(values)
            except ValueError:
                raise DataError(
                    Message(
                        "beyond-knots",
                        "{term} is needed beyond its outer knots, as the time runs from the start of each "
                        "row. Use ns(), which goes on as a line there.",
                        term=Safe(self.text),
                    )
                ) from None

        return self._running(people).variable(basis=basis and checked, **fields)


@register_term("C", "factor")
class Factor(Covariate):
    help = "A factor."
    arguments = (
        row_argument(
            "The column that holds the levels.", lambda args, node: read_row_value(args, node, "category")
        ),
        Argument("ref", "label", "The reference level, in place of the first.", None),
    )

    def __init__(self, args: Arguments) -> None:
        super().__init__(args)
        self.reference = args["ref"]

    def _describe(self) -> str:
        return (
            f"a factor, against its {'first level' if self.reference is None else f'level {self.reference}'}"
        )

    def _compared(self, sources: Sources, column: Column) -> Array:
        if column_of(self.node):
            return sources.table.labels(column.name).codes
        return super()._compared(sources, column)

    def _variable(self, people: People) -> Variable:
        return self.factor(people, self.reference)


@register_term("offset")
class Offset(Covariate):
    role = "offset"
    is_offset = True
    may_interact = False
    help = "A term whose coefficient is fixed at 1."
    arguments = (row_argument("Its value, such as log(days)."),)

    def _describe(self) -> str:
        return "an offset: a term whose coefficient is fixed at 1"

    def _variable(self, people: People) -> Variable:
        if self.clock_name and isinstance(self.node, ir.Call) and self.node.name == "log":
            people.attrition.warn(
                Message(
                    "offset-of-time",
                    "{term} follows the running time, so it forces the rate itself to rise with time. "
                    "Surv() already counts each row's time at risk: for a model of rates, leave the "
                    "offset out.",
                    term=Safe(self.text),
                    span=self.span,
                )
            )
        return self.spread(people, self.numbers(people), labels=(self.text,))


def _rows(people: People) -> Array:
    return people.first_rows if people.periods is None else people.periods.rows
