"""Values that the caller gives in place of a study's lets. Each is only ever a value."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from sccsformula.errors import FormulaError, UsageError, near_miss
from sccsformula.language import ir
from sccsformula.language.arithmetic import constant
from sccsformula.language.parser import parse_argument
from sccsformula.language.tree import map_children
from sccsformula.language.values import Readings, as_node

_WORDS = ("true", "false", "TRUE", "FALSE", "True", "False", "inf", "Inf")
_VALUES = (
    'a number, a length such as 6w, a date, a text such as "I21", a range such as 0:28, or a list of these'
)


class Typed(str):
    """A value as it is typed after --set, which is still to be read. Any other string is a text."""


def check_names(values: Any, lets: Collection[str]) -> None:
    if not isinstance(values, Mapping):
        message = 'values maps the names of lets to what replaces them: values={"w": 42}.'
        raise UsageError(message, code="invalid-option")
    for name in values:
        if name not in lets:
            known = f"Its lets are {', '.join(lets)}." if lets else "It has none."
            message = f"The study has no let {name} to set. {known}{near_miss(str(name), lets)}"
            raise UsageError(message, code="unknown-let")


def replacement(name: str, given: Any, written: Readings) -> ir.Node:
    """What stands for `name`, in place of what the study has `written`."""
    if written.argument is None or not _is_value(written.argument):
        message = (
            f"{name} stands for terms or columns, and only a value can be set. Change the study instead."
        )
        raise UsageError(message, code="not-a-value")
    try:
        node = _read(given, written.argument) if isinstance(given, Typed) else as_node(given)
        if _is_value(node):
            return _unplaced(node)
    except FormulaError:
        pass
    raise UsageError(f"{name} can be set only to {_VALUES}.", code="not-a-value")


def _read(typed: str, old: ir.Node) -> ir.Node:
    # A shell takes the quotes off code="I21.0".
    if isinstance(old, ir.Text) and not typed.startswith(('"', "'", "[")):
        return ir.Text(str(typed))
    return parse_argument(str(typed))


def _is_value(node: ir.Node, words: tuple[str, ...] = _WORDS) -> bool:
    match node:
        case ir.Text():
            return True
        case ir.Name(name) | ir.Unary("-", ir.Name(name)):
            return name in words
        case ir.List(items):
            return all(map(_is_value, items))
        case ir.Range(first, last):
            return _is_value(first, (*words, "stop")) and _is_value(last, (*words, "stop"))
        case ir.Sum(operands) if "stop" in words:
            return all(_is_value(operand, words) for operand in operands)
    return constant(node) is not None


def _unplaced(node: ir.Node) -> ir.Node:
    """Without a place of its own, a fault in the value is shown where the study uses it."""
    return replace(map_children(node, _unplaced), span=None)
