"""The levels of `by=`: those of a column, the values of an expression, or the groups of `cut()`."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.expressions import Evaluator
from sccsformula.data.sources import Sources
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Moment, column_of, items
from sccsformula.language.declarations import Argument, read_call
from sccsformula.language.expressions import COMPARISONS, Expression, node_of, read_column_values
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import map_children
from sccsformula.messages import Message, Safe
from sccsformula.terms.cut import CUTS, NAME

_CUT = (Argument("x", "values", "A column, or an expression.", positional=True), CUTS, NAME)
_TESTS = ("isin", "is.na", "startsWith", "any", "near")


@dataclass(frozen=True)
class Groups(Expression):
    """`cut(x, [...])`, whose `node` is the whole call."""

    values: Column = field(kw_only=True)
    cuts: tuple[Moment, ...] = field(kw_only=True)
    written_cuts: ir.Node = field(kw_only=True)
    title: str = field(kw_only=True)

    @property
    def labels(self) -> list[str]:
        """The first is in words, since `mg=<40` would read as "at most 40"."""
        texts = [argument_text(cut) for cut in items(self.written_cuts)]
        middle = [f"{low} to <{high}" for low, high in itertools.pairwise(texts)]
        return [f"{'before' if self.cuts[0].dated else 'under'} {texts[0]}", *middle, f"{texts[-1]}+"]


def read_attribute(args: Arguments, node: ir.Node) -> Column:
    if column_of(node):
        return args.as_column(node, "category")
    match node:
        case ir.Call("C" | "factor", (inner,)):
            return read_attribute(args, inner)
        case ir.Call("cut"):
            own = args.nested(node)
            groups = read_call(own, _CUT, _groups)
            args.columns += own.columns
            return groups
    return read_column_values(args, node)


def _groups(args: Arguments) -> Groups:
    values = args["x"]
    return Groups(
        str(args.call),
        values.table,
        args.call.span,
        node=args.call,
        inputs=tuple(args.columns),
        values=values,
        cuts=tuple(args["cuts"]),
        written_cuts=args.nodes["cuts"],
        title=attribute_name(values) if args["name"] is None else str(args["name"]),
    )


def attribute_name(column: Column) -> str:
    """What stands before the `=` in a coefficient's name."""
    if isinstance(column, Groups):
        return column.title
    if not isinstance(column, Expression):
        return column.name
    text = argument_text(_without_tables(column.node))
    return text if isinstance(column.node, ir.Call | ir.Name | ir.Member) else f"({text})"


def _without_tables(node: ir.Node) -> ir.Node:
    if isinstance(node, ir.Member | ir.Part):
        return ir.Name(node.column)
    return node if column_of(node) else map_children(node, _without_tables)


def values_of(column: Column) -> Column:
    """What is empty where an episode has no level."""
    return column.values if isinstance(column, Groups) else column


def attribute_labels(sources: Sources, column: Column) -> tuple[Array, Array]:
    """The code in each row of the column's table, which is -1 for none, and the levels in order."""
    if isinstance(column, Groups):
        values = _grouped_values(sources, column)
        codes = np.searchsorted([cut.value for cut in column.cuts], values, side="right")
        return np.where(np.isnan(values), -1, codes), np.array(column.labels, dtype=object)
    if not (isinstance(column, Expression) or (column.is_derived and _is_condition(node_of(column)))):
        return sources.table_of(column).labels(column.name)
    values = np.round(sources.numbers(column), 9)
    if _is_condition(node_of(column)):
        return np.nan_to_num(values, nan=-1).astype(np.int64), np.array(["false", "true"], dtype=object)
    levels = np.unique(values[~np.isnan(values)])
    return np.where(np.isnan(values), -1, np.searchsorted(levels, values)), levels


def _grouped_values(sources: Sources, groups: Groups) -> Array:
    evaluator, node = Evaluator(sources, table=groups.table), node_of(groups.values)
    if not groups.cuts[0].dated:
        evaluator.refuse_dates(node, groups.written_cuts)
        # 0.1 * 3 belongs to the group that starts at 0.3, on whichever side its float falls.
        return np.round(evaluator(node), 9)
    days, dated = evaluator.times(ir.Call("floor", (node,)))
    if not sources.study_facts.total(f"{groups} has dates", int(dated)):
        raise DataError(
            Message(
                "dates-and-numbers",
                "The cuts of {term} are dates, but {column} holds numbers.",
                term=Safe(str(groups)),
                column=Safe(str(groups.values)),
            )
        )
    return days


def _is_condition(node: ir.Node) -> bool:
    match node:
        case ir.Call("I", (inner,)):
            return _is_condition(inner)
        case ir.Call(name):
            return name in _TESTS
        case ir.Binary(operator) | ir.Unary(operator):
            return operator in (*COMPARISONS, "&", "|", "!")
    return False
