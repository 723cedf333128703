"""The two ends of a period, as `obs()`, `within()` and `without()` give them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.clock import Clock
from sccsformula.data.sources import Sources
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Moment
from sccsformula.language.expressions import Expression, quoted_date_hint, read_times
from sccsformula.language.tree import sum_of, walk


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


def read_bounds(args: Arguments, may_be_endless: bool = False) -> tuple[Bound, Bound]:
    first = args.take("start", lambda node: _read_bound(args, node, False, may_be_endless))
    last = args.take("end", lambda node: _read_bound(args, node, True, may_be_endless))
    if isinstance(first.source, Moment) and isinstance(last.source, Moment):
        if last.source.value < first.source.value:
            raise args.error("the end is before the start.")
    elif first.source == last.source and last.offset < first.offset:
        raise args.error("the end is before the start.")
    return first, last


def _read_bound(args: Arguments, node: ir.Node, is_last: bool, may_be_endless: bool) -> Bound:
    rounded = args.last_day if is_last else args.first_day
    match node:
        case ir.Name("inf" | "Inf") if may_be_endless:
            return Bound(Moment(math.inf, False, node.span))
        case ir.Unary("-", ir.Name("inf" | "Inf")) if may_be_endless:
            return Bound(Moment(-math.inf, False, node.span))
        case ir.Number() | ir.Date() | ir.Unary():
            moment = args.as_moment(node)
            return Bound(Moment(rounded(moment.value), moment.dated, moment.span))
        case ir.Sum((anchor, *rest), (_, *signs)) if all(map(_is_length, rest)):
            days = args.as_days(sum_of(list(zip(signs, rest, strict=True))))
            if isinstance(anchor, ir.Date | ir.Number):
                moment = args.as_moment(anchor)
                return Bound(Moment(rounded(moment.value + days), moment.dated, node.span))
            return Bound(read_times(args, anchor, is_last), rounded(days))
        case ir.Name() | ir.Member() | ir.Sum() | ir.Call() | ir.Binary("*" | "/"):
            return Bound(read_times(args, node, is_last))
        case ir.Range(first, last):
            raise args.error(
                f"its two ends are parted by a comma: {ir.Call(args.call.name, (first, last))}.", node
            )
    forms = "a column, a number, a date, or an expression such as column + days"
    raise args.error(f"each end is {forms}.{quoted_date_hint(node)}", node)


def _is_length(node: ir.Node) -> bool:
    return all(isinstance(part, ir.Number | ir.Unary | ir.Sum) for part in walk(node))
