"""The codes and thresholds that a formula names, each given to the column that it is about."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sccsformula.dummy.needs import Code, ColumnNeed, NamedCodes, Needs, Role
from sccsformula.errors import FormulaError
from sccsformula.language import ir, parts
from sccsformula.language.arguments import items
from sccsformula.language.arithmetic import Constant, constant
from sccsformula.language.expressions import COMPARISONS
from sccsformula.language.tree import children, map_children, summands

# The column of a given table that a node is, if it is one.
Finder = Callable[[ir.Node], ColumnNeed | None]
# What a column that only scales another holds on average.
MULTIPLIER = 1.5
_TRIED = np.geomspace(1e-3, 1e6, 250)


def constant_of(node: ir.Node) -> Constant | None:
    with contextlib.suppress(FormulaError):
        return constant(node)
    return None


def columns_in(node: ir.Node, find: Finder) -> list[ColumnNeed]:
    """Those that give an expression its value. Of a call with options, the unnamed arguments do."""
    if parts.is_column(node):
        if isinstance(node, ir.Call) and node.name in ("earliest", "latest"):
            return columns_in(node.arguments[0], find)
        return list(filter(None, [find(node)]))
    inner = (child for child in children(node) if not isinstance(child, ir.Keyword))
    return list(dict.fromkeys(column for child in inner for column in columns_in(child, find)))


def code_tests(node: ir.Node, find: Finder) -> Iterator[tuple[ColumnNeed, NamedCodes]]:
    """The tests of codes that this one node makes."""
    named: tuple[ir.Node, ...] = ()
    tested, is_prefix = node, False
    match node:
        case ir.Binary("==" | "!=", left, right):
            tested, value = (right, left) if _code(left) is not None else (left, right)
            named = (value,)
        case ir.Call(name, (tested, listed)) if name in parts.CODE_TESTS:
            named, is_prefix = items(listed), name == "startsWith"
        case ir.Call(_, (tested, *rest)):
            named = tuple(own.value for own in rest if isinstance(own, ir.Keyword) and own.name == "ref")
            named = tuple(ir.Text(own.name) if isinstance(own, ir.Name) else own for own in named)
    if not named:
        return
    codes = tuple(code for code in map(_code, named) if code is not None)
    source = find(named[0]) if isinstance(node, ir.Call) else None
    columns = columns_in(tested, find)
    is_text = any(isinstance(code, str) for code in codes)
    for column in columns if len(columns) == 1 or is_text else []:
        if column.kind != "time" and (codes or source):
            yield column, NamedCodes(codes, is_prefix, source)


def note_constants(node: ir.Node, find: Finder, needs: Needs, picks_rows: bool = True) -> None:
    for column, test in code_tests(node, find):
        column.add_test(test, picks_rows)
        if test.listed_in:
            test.listed_in.roles.add(Role.CODE_LIST)
    match node:
        case ir.Binary(operator, left, right) if operator in COMPARISONS and operator not in ("==", "!="):
            note_thresholds(left, [constant_of(right)], find, needs)
            note_thresholds(right, [constant_of(left)], find, needs)
        case ir.Binary("&" | "|") | ir.Unary("!"):
            for operand in children(node):
                note_flag(operand, find)
        case ir.Call("any" | "count" | "ifelse", (condition, *_)) | ir.Part(condition=condition):
            note_flag(condition, find)
        case ir.Call("is.na", (tested,)) if optional := find(tested):
            optional.may_be_empty = True
        case ir.Call(name, (subject, *rest)) if name not in parts.CODE_TESTS:
            _note_cuts(subject, rest, find, needs)
    is_history = isinstance(node, ir.Call) and node.name in ("any", "count")
    for child in children(node):
        note_constants(child, find, needs, picks_rows and not is_history)


def note_flag(node: ir.Node, find: Finder) -> None:
    """A column that stands alone as a condition."""
    if column := find(node):
        column.roles.add(Role.FLAG)


def _note_cuts(subject: ir.Node, arguments: Sequence[ir.Node], find: Finder, needs: Needs) -> None:
    """A list after a value, as in cut(x, [40]) or ns(x, knots=[3]), holds points on that value's scale."""
    for argument in arguments:
        name, value = (argument.name, argument.value) if isinstance(argument, ir.Keyword) else ("", argument)
        if isinstance(value, ir.List) and name in ("", "cuts", "knots"):
            note_thresholds(subject, list(map(constant_of, value.items)), find, needs)


def note_thresholds(subject: ir.Node, given: Sequence[Constant | None], find: Finder, needs: Needs) -> None:
    values, columns = [own for own in given if own], columns_in(subject, find)
    if not (values and columns):
        return
    first, *others = columns
    if others and first.kind == "time" and not values[0].dated:
        needs.gaps += [(others[-1], days) for days in solved(subject, values, first, find, others=0)]
        others[-1].roles.add(Role.BIRTH)
    elif find(subject) or values[0].dated:
        first.thresholds |= {value.value for value in values}
        first.has_dated_thresholds |= values[0].dated
        first.kinds |= {"time"} if values[0].dated else set()
    else:
        first.implied_thresholds |= set(solved(subject, values, first, find))
        for column in others:
            column.is_multiplier = True


def solved(
    node: ir.Node, targets: Sequence[Constant], free: ColumnNeed, find: Finder, others: float = MULTIPLIER
) -> list[float]:
    """For each target, the value of the `free` column that brings the expression nearest to it."""

    def at(own: ir.Node, value: float) -> ir.Node:
        if parts.is_column(own):
            return ir.Number(value if free in columns_in(own, find) else others)
        if isinstance(own, ir.Call) and own.arguments and own.name not in ("log", "exp", "sqrt"):
            return at(own.arguments[0], value)
        if isinstance(own, ir.Number) and own.unit and (days := constant_of(own)):
            return ir.Number(days.value)
        return map_children(own, lambda child: at(child, value))

    if all((own := constant_of(at(node, value))) and own.value == value for value in (2.0, 3.0)):
        return [target.value for target in targets]
    found = (constant_of(at(node, float(value))) for value in _TRIED)
    results = np.array([own.value if own else np.inf for own in found])
    nearest = (_TRIED[np.argmin(np.abs(results - target.value))] for target in targets)
    return [float(f"{value:.2g}") for value in nearest] if np.isfinite(results).any() else []


def anchors(node: ir.Node, find: Finder, offset: float = 0) -> Iterator[tuple[ColumnNeed | Constant, float]]:
    """The columns and constants among which a time is picked, each with the days that are added to it."""
    if value := constant_of(node):
        yield value, offset
    elif isinstance(node, ir.Sum):
        constants = [(sign, constant_of(own)) for sign, own in summands(node)]
        offset += sum(own.value * (1 if sign == "+" else -1) for sign, own in constants if own)
        moving = (own for sign, own in summands(node) if sign == "+" and not constant_of(own))
        if first := next(moving, None):
            yield from anchors(first, find, offset)
    elif parts.is_column(node):
        yield from ((column, offset) for column in columns_in(node, find))
    elif isinstance(node, ir.Call):
        for choice in parts.choices(node):
            yield from anchors(choice, find, offset)


def is_named(column: ColumnNeed, words: str) -> bool:
    """Where the formula leaves it open, a name such as `dob` or `death` says what would look right."""
    return re.search(rf"(^|[^a-z])({words})", column.name.lower()) is not None


def _code(node: ir.Node) -> Code | None:
    if isinstance(node, ir.Text):
        return node.value
    if isinstance(node, ir.Number) and not node.unit:
        return node.value
    value = constant_of(node)
    return value.value if value and value.is_plain else None
