"""Values in place of names: Python's values as nodes, and the `let`s of a study."""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.expressions import node_of
from sccsformula.language.tree import N, map_children, sum_of, summands
from sccsformula.limits import MAX_NESTING

# Beyond this a float no longer holds every whole number, and its digits would be made up.
_LARGEST_WHOLE_FLOAT = 2**53


@dataclass(frozen=True)
class Readings:
    """What a name stands for between terms and inside a call: `a:b` is an interaction, or a range."""

    terms: ir.Node | None
    argument: ir.Node | None


def filled(node: N, values: Mapping[str, Any]) -> N:
    """A formula, a fragment or terms with `values` in place of names. Functions and options keep theirs."""
    result = _in_terms(node, _readings(values))
    if isinstance(result, ir.Formula | ir.Fragment):
        result = map_children(result, _flat)
    return cast(N, result)


def filled_argument(node: ir.Node, values: Mapping[str, Any]) -> ir.Node:
    """The same for an argument, a list or an option."""
    return _in_call(node, _readings(values))


def call(function: str, /, *arguments: Any, **options: Any) -> ir.Call:
    """A call with these values. An option that is None is left out."""
    keywords = (ir.Keyword(name, as_node(value)) for name, value in options.items() if value is not None)
    return ir.Call(function, (*map(as_node, arguments), *keywords))


def as_node(value: Any, depth: int = 0) -> ir.Node:
    """The node of a Python, NumPy or pandas value. A string is never read as formula text."""
    if depth > MAX_NESTING:
        raise ir.too_deep(None)
    match _python_value(value):
        case ir.Node() as node:
            return node
        case Column() as column:
            return node_of(column)
        case str(text):
            return ir.Text(text)
        case bool(truth):
            return ir.Name("true" if truth else "false")
        case numbers.Real() | decimal.Decimal() as number:
            return _number(number)
        case datetime.timedelta() as length:
            return _number(length / datetime.timedelta(days=1))
        case datetime.date() as day:
            return _date(day)
        case list() | tuple() | range() as several:
            return ir.List(tuple(as_node(item, depth + 1) for item in several))
        case None:
            raise _unusable("A missing value cannot stand in a formula.")
    raise _unusable(
        f"A value of type {type(value).__name__} cannot stand in a formula. "
        "Give a number, a date, a string, a list of these, or a node of sf.ir."
    )


def as_argument(node: ir.Node) -> ir.Node:
    """Terms as a call such as penalize() holds them, where a colon is read as a range."""
    if isinstance(node, ir.Binary) and node.operator == ":":
        return ir.Range(as_argument(node.left), as_argument(node.right), span=node.span)
    return map_children(node, as_argument) if isinstance(node, ir.Sum | ir.Binary | ir.Unary) else node


def _as_terms(node: ir.Node) -> ir.Node | None:
    match node:
        case ir.Range(ir.Name() | ir.Call() as first, ir.Name() | ir.Call() as last):
            return ir.Binary(":", first, last, span=node.span)
    return node if ir.is_terms(node) else None


def _unusable(message: str) -> FormulaError:
    return FormulaError(message, code="unusable-value")


def _python_value(value: Any) -> Any:
    """NumPy's and pandas's arrays and scalars are known by their dtype, so neither need be imported."""
    if isinstance(value, type) or not hasattr(value, "dtype"):
        return value
    if getattr(value, "ndim", 1) and isinstance(value, Iterable):
        return list(value)
    kind = getattr(value.dtype, "kind", "")
    if kind in ("M", "m"):
        # In nanoseconds, tolist() would give a plain integer.
        return value.astype(f"{kind}8[us]").tolist()
    plain = value.tolist() if hasattr(value, "tolist") else value
    # By its text, a 32-bit 0.1 stays 0.1.
    return float(str(value)) if kind == "f" and plain is not None else plain


def _number(number: Any) -> ir.Node:
    value = int(number) if isinstance(number, numbers.Integral) else float(number)
    if value != value:
        raise _unusable("A missing value cannot stand in a formula.")
    if value < 0:
        return ir.Unary("-", _number(-value))
    if value == math.inf:
        return ir.Name("inf")
    return ir.Number(int(value) if value <= _LARGEST_WHOLE_FLOAT and value == int(value) else value)


def _date(day: datetime.date) -> ir.Date:
    if day != day:
        raise _unusable("A missing value cannot stand in a formula.")
    if (text := day.isoformat())[10:] not in ("", "T00:00:00"):
        raise _unusable(f"{text} has a time of day or a time zone, and a formula's dates are whole days.")
    return ir.Date(text[:10])


def _readings(values: Mapping[str, Any]) -> dict[str, Readings]:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise _unusable('values maps names to what they stand for, as in values={"w": 28}.')
    return {name: _read(name, value) for name, value in values.items()}


def _read(name: str, value: Any) -> Readings:
    if isinstance(value, Readings):
        return value
    try:
        node = as_node(value)
    except FormulaError as error:
        raise _unusable(f"The value of `{name}` cannot be used. {error.message}") from None
    return Readings(_as_terms(node), as_argument(node))


def _in_terms(node: ir.Node, values: Mapping[str, Readings]) -> ir.Node:
    if isinstance(node, ir.Name) and node.name in values:
        return _placed(_terms_of(node, values[node.name]), node)
    if isinstance(node, ir.Call):
        return _in_call(node, values)
    return map_children(node, lambda child: _in_terms(child, values))


def _in_call(node: ir.Node, values: Mapping[str, Readings]) -> ir.Node:
    if isinstance(node, ir.Name) and node.name in values:
        own = values[node.name]
        return _placed(own.argument or as_argument(_terms_of(node, own)), node)
    return map_children(node, lambda child: _in_call(child, values))


def _terms_of(name: ir.Name, readings: Readings) -> ir.Node:
    if readings.terms is None:
        message = f"{name} stands for a value, not for terms. Use it inside a call."
        raise FormulaError(message, name.span, code="value-as-term")
    return readings.terms


def _placed(value: ir.Node, name: ir.Name) -> ir.Node:
    """An error in a value that was never text points at its name."""
    if value.span is not None or name.span is None:
        return value
    return replace(map_children(value, lambda child: _placed(child, name)), span=name.span)


def _flat(node: ir.Node) -> ir.Node:
    """Without the brackets that a name for several terms or design parts leaves in a sum."""
    if not isinstance(node, ir.Sum):
        return node
    parts = []
    for sign, operand in summands(node):
        inner = summands(_flat(operand)) if isinstance(operand, ir.Sum) else []
        only_adds = all(s == "+" and not isinstance(o, ir.Number | ir.Unary) for s, o in inner)
        parts += inner if sign == "+" and inner and only_adds else [(sign, operand)]
    return node if parts == summands(node) else sum_of(parts, node.span)
