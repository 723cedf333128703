"""The two ends of a period, as `obs()`, `within()` and `without()` give them."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.clock import Clock
from sccsformula.data.sources import Sources
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Moment
from sccsformula.language.arithmetic import Constant, anchored, constant
from sccsformula.language.declarations import Argument
from sccsformula.language.expressions import Expression, node_of, quoted_date_hint, read_times


class Bound(NamedTuple):
    """A constant, or a column or expression plus `offset`."""

    source: Column | Moment
    offset: float = 0

    def __str__(self) -> str:
        if isinstance(self.source, Moment):
            return Clock(dated=self.source.dated).text(self.source.value)
        if not self.offset:
            return str(self.source)
        return f"{self.source} {'+' if self.offset > 0 else '-'} {abs(self.offset):g}"

    def as_data(self) -> object:
        if isinstance(self.source, Moment) or not self.offset:
            return self.source
        signs = ("+", "+" if self.offset > 0 else "-")
        return ir.Sum((node_of(self.source), ir.Number(abs(self.offset))), signs)

    @property
    def column(self) -> Column | None:
        return self.source if isinstance(self.source, Column) else None

    @property
    def is_plain_column(self) -> bool:
        return self.column is not None and not self.offset and not isinstance(self.source, Expression)

    def values(self, sources: Sources, table: str | None = None) -> Array:
        """The time in each row of an extra table, or of the data."""
        if isinstance(self.source, Moment):
            endless = math.isinf(self.source.value)
            value = self.source.value if endless else sources.clock.value(self.source)
            return np.full(len(sources.table_of(Column("", table))), value)
        values = sources.on_rows_of(table, self.source, sources.times(self.source))
        return values + self.offset if self.offset else values


def period_arguments(may_be_endless: bool) -> tuple[Argument, Argument]:
    def end(name: str, meaning: str, is_last: bool) -> Argument:
        read = functools.partial(_read_bound, is_last=is_last, may_be_endless=may_be_endless)
        return Argument(name, "times", meaning, positional=True, read=read)

    return (
        end("start", "The first day: a column, an expression or a constant.", is_last=False),
        end("end", "The last day.", is_last=True),
    )


def read_bounds(args: Arguments) -> tuple[Bound, Bound]:
    first, last = args["start"], args["end"]
    if isinstance(first.source, Moment) and isinstance(last.source, Moment):
        if last.source.value < first.source.value:
            raise args.error("the end is before the start.", code="end-before-start")
    elif first.source == last.source and last.offset < first.offset:
        raise args.error("the end is before the start.", code="end-before-start")
    return first, last


def _read_bound(args: Arguments, node: ir.Node, is_last: bool, may_be_endless: bool) -> Bound:
    rounded = args.last_day if is_last else args.first_day
    match node:
        case ir.Name("inf" | "Inf") if may_be_endless:
            return Bound(Moment(math.inf, False, node.span))
        case ir.Unary("-", ir.Name("inf" | "Inf")) if may_be_endless:
            return Bound(Moment(-math.inf, False, node.span))
        case _ if constant(node) or isinstance(node, ir.Unary):
            moment = args.as_moment(node)
            return Bound(Moment(rounded(moment.value), moment.dated, moment.span))
        case ir.Sum() if (parts := anchored(node)) and _is_offset(args, parts[1]):
            return Bound(read_times(args, parts[0], is_last), rounded(args.days_of(parts[1], node)))
        case ir.Name() | ir.Member() | ir.Part() | ir.Sum() | ir.Call() | ir.Binary("*" | "/"):
            return Bound(read_times(args, node, is_last))
        case ir.Range(first, last):
            raise args.error(
                f"its two ends are parted by a comma: {ir.Call(args.call.name, (first, last))}.", node
            )
    forms = "a column, a number, a date, or an expression such as column + days"
    raise args.error(f"each end is {forms}.{quoted_date_hint(node)}", node)


def _is_offset(args: Arguments, shift: Constant) -> bool:
    """Any other sum is an expression, which is worked out and rounded row by row."""
    return args.continuous or shift.rounds or shift.value == int(shift.value)
