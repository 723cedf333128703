"""Which nodes stand for a column, and on the rows of which table: parts, per-person values and near()."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

from sccsformula.language import ir
from sccsformula.language.printer import argument_text, name_text
from sccsformula.language.tree import N, children, map_children

PER_PERSON = ("any", "count", "earliest", "latest")
CODE_TESTS = ("isin", "startsWith")
CHOICES = ("coalesce", "ifelse")


class TablePart(str):
    """`rx[condition]`, as the name of a table of its own."""

    # The part as it is written, with any one of its columns.
    node: ir.Part

    @classmethod
    def of(cls, node: ir.Part) -> TablePart:
        part = cls(f"{name_text(node.table)}[{argument_text(node.condition)}]")
        part.node = node
        return part


def source_of(table: str | None) -> str | None:
    """The table that was given, of which this may be a part."""
    return table.node.table if isinstance(table, TablePart) else table


def title_of(table: str) -> str:
    """What results call a table. A study file may have given a part a name."""
    return table.node.title or str(table) if isinstance(table, TablePart) else table


def member(table: str | None, column: str) -> ir.Node:
    """A column of the data, of an extra table or of a part, as a formula holds it."""
    if isinstance(table, TablePart):
        return replace(table.node, column=column, span=None)
    return ir.Member(table, column) if table else ir.Name(column)


def is_derived(node: ir.Node) -> bool:
    """Whether this is a call that is worked out before the analysis, and then read as a column."""
    match node:
        case ir.Call(name, (_, ir.Member() | ir.Part())) if name in CODE_TESTS:
            return True
        case ir.Call(name):
            return name in (*PER_PERSON, "near") or chooses_text(node)
    return False


def is_column(node: ir.Node) -> bool:
    return isinstance(node, ir.Name | ir.Member | ir.Part) or is_derived(node)


def choices(call: ir.Call) -> tuple[ir.Node, ...]:
    """The values among which coalesce() or ifelse() picks."""
    return call.arguments[1:] if call.name == "ifelse" else call.arguments


def chooses_text(node: ir.Node) -> bool:
    if not (isinstance(node, ir.Call) and node.name in CHOICES):
        return False
    return any(isinstance(choice, ir.Text) or chooses_text(choice) for choice in choices(node))


def walk_row(node: ir.Node) -> Iterator[ir.Node]:
    """The nodes of an expression on one row, without those from which its columns are worked out."""
    yield node
    if not is_column(node):
        for child in children(node):
            yield from walk_row(child)


def columns_under(node: ir.Node) -> Iterator[ir.Node]:
    return filter(is_column, walk_row(node))


def table_of(column: ir.Node) -> str | None:
    """The table or part on whose rows a column stands, or None for the data."""
    match column:
        case ir.Member(table):
            return table
        case ir.Part():
            return TablePart.of(column)
        case ir.Call(name, arguments) if name not in PER_PERSON:
            own = arguments if name in CHOICES else arguments[:1]
            tables = [table for node in own for table in map(table_of, columns_under(node)) if table]
            return max(tables, key=lambda table: isinstance(table, TablePart), default=None)
    return None


def parts_in(nodes: Iterable[ir.Node]) -> dict[str, list[TablePart]]:
    """For each table, the parts of it that stand side by side in these arguments."""
    found: dict[str, list[TablePart]] = {}
    for table in dict.fromkeys(table_of(column) for node in nodes for column in columns_under(node)):
        if isinstance(table, TablePart):
            found.setdefault(table.node.table, []).append(table)
    return found


def on_part(node: ir.Node, part: TablePart) -> ir.Node:
    """The expression with the part written out for each plain column of its table."""
    if isinstance(node, ir.Member) and node.table == part.node.table:
        return member(part, node.column)
    return node if is_column(node) else map_children(node, lambda child: on_part(child, part))


def with_condition(tree: N, part: TablePart, condition: ir.Node | None, title: str = "") -> N:
    """`tree` with another condition wherever the part stands. None gives the whole table."""

    def changed(node: ir.Node) -> ir.Node:
        if not (isinstance(node, ir.Part) and TablePart.of(node) == part):
            return map_children(node, changed)
        if condition is None:
            return ir.Member(node.table, node.column, span=node.span)
        return replace(node, condition=condition, title=title)

    return cast(N, changed(tree))


def with_named_parts(node: N, named: dict[str, ir.Part]) -> N:
    """`node` with each part that has a name written out."""

    def written_out(node: ir.Node) -> ir.Node:
        node = map_children(node, written_out)
        match node:
            case ir.Member(table, column) if table in named:
                return replace(named[table], column=column, span=node.span)
            case ir.Part(table, condition, column) if table in named:
                outer = named[table]
                both = ir.Binary("&", outer.condition, _on_whole(condition, TablePart.of(outer)))
                return ir.Part(outer.table, both, column, title=node.title, span=node.span)
        return node

    return cast(N, written_out(node)) if named else node


def _on_whole(node: ir.Node, part: TablePart) -> ir.Node:
    """The reverse of `on_part`, which also moves what is derived for each row of the part."""
    match node:
        case ir.Part() if TablePart.of(node) == part:
            return ir.Member(node.table, node.column, span=node.span)
        case ir.Call("near", (first, *others)):
            return replace(node, arguments=(_on_whole(first, part), *others))
        case ir.Call(name) if name in PER_PERSON:
            return node
    return node if isinstance(node, ir.Part) else map_children(node, lambda child: _on_whole(child, part))
