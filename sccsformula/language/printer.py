"""Canonical text for a tree, with the fewest brackets that parse back to it."""

from __future__ import annotations

import re

from sccsformula.language import ir
from sccsformula.language.lexical import is_plain_name, is_python_name, quote

# How tightly each form binds. The levels follow the rules of formula.lark.
_OR, _AND, _NOT, _COMPARISON, _RANGE, _SUM, _SIGNED_TERM, _PRODUCT, _SIGNED, _COLON, _POWER, _ATOM = range(12)
_TERM_LEVELS = {"*": _PRODUCT, "/": _PRODUCT, ":": _COLON, "^": _POWER}
_VALUE_LEVELS = {**_TERM_LEVELS, ":": _RANGE, "|": _OR, "&": _AND}
_START_OF_DATE = re.compile(r"[0-9][-/][0-9]{1,2}$")


def text(node: ir.Node) -> str:
    """What `str(node)` gives: `node` as terms if it can stand among terms, and else as an argument."""
    match node:
        case ir.Formula(response, terms, design):
            return f"{terms_text(response)} ~ {terms_text(terms)} | {terms_text(design)}"
        case ir.Fragment(terms, design):
            parts = [terms and terms_text(terms), design and f"| {terms_text(design)}"]
            return " ".join(part for part in parts if part)
    return terms_text(node) if ir.is_terms(node) else argument_text(node)


def terms_text(node: ir.Node) -> str:
    """`node` as it stands between terms."""
    return _Printer(in_call=False).text(node)


def operand_text(node: ir.Node) -> str:
    """`node` as it stands after a + or - between terms."""
    return _Printer(in_call=False).text(node, _SIGNED_TERM)


def argument_text(node: ir.Node) -> str:
    """`node` as it stands inside a call."""
    return _Printer(in_call=True).text(node)


def arithmetic_text(node: ir.Node) -> str:
    """`node` as an argument that a colon may follow."""
    return _Printer(in_call=True).text(node, _SUM)


def name_text(name: str) -> str:
    return name if is_plain_name(name) else quote(name, "`")


class _Printer:
    def __init__(self, in_call: bool, in_range: bool = False) -> None:
        self.in_call = in_call
        self.in_range = in_range

    def text(self, node: ir.Node, least: int = _OR) -> str:
        """`node`, in brackets if it binds looser than `least`."""
        level = self._level(node)
        bare = self._bare(node, level)
        return bare if level >= least else f"({bare})"

    def _level(self, node: ir.Node) -> int:
        match node:
            case ir.Sum():
                return _SUM
            case ir.Range():
                return _RANGE
            case ir.Unary(operator):
                return _NOT if operator == "!" else _SIGNED if self.in_call else _SIGNED_TERM
            case ir.Binary(operator):
                return (_VALUE_LEVELS if self.in_call else _TERM_LEVELS).get(operator, _COMPARISON)
        return _ATOM

    def _bare(self, node: ir.Node, level: int) -> str:
        match node:
            case ir.Range(first, last) | ir.Binary(_, first, last) if level == _RANGE:
                ends = _Printer(in_call=True, in_range=True)
                return f"{ends.text(first, _SUM)}:{ends.text(last, _SUM)}"
            case ir.Sum():
                return self._sum(node)
            case ir.Unary(operator, operand):
                return operator + self.text(operand, level)
            case ir.Binary():
                return self._binary(node, level)
        return _atom(node)

    def _sum(self, node: ir.Sum) -> str:
        parts = [self.text(node.operands[0], _SIGNED_TERM)]
        for sign, operand in zip(node.signs[1:], node.operands[1:], strict=True):
            right = self.text(operand, _SIGNED_TERM)
            parts.append(self._spaced(sign, "".join(parts[-2:]), right) + right)
        return "".join(parts)

    def _binary(self, node: ir.Binary, level: int) -> str:
        if level == _POWER:
            exponent = self.text(node.right, _SIGNED if self.in_call else _POWER)
            return f"{self.text(node.left, _ATOM)}^{exponent}"
        left = self.text(node.left, level + 1 if level == _COMPARISON else level)
        right = self.text(node.right, level + 1)
        return left + (":" if level == _COLON else self._spaced(node.operator, left, right)) + right

    def _spaced(self, operator: str, left: str, right: str) -> str:
        """A range has no spaces, unless the digits round this operator could then be read as a date."""
        if not self.in_range:
            return f" {operator} "
        between_digits = operator in "-/" and left[-1].isdigit() and right[0].isdigit()
        date_like = between_digits and (_START_OF_DATE.search(left[-4:]) or re.match(r"\d+[-/]\d", right))
        return f" {operator} " if date_like else operator


def _atom(node: ir.Node) -> str:
    match node:
        case ir.Name(name):
            return name_text(name)
        case ir.Member(table, column):
            return f"{name_text(table)}${name_text(column)}"
        case ir.Part(table, condition, column):
            return f"{name_text(table)}[{argument_text(condition)}]${name_text(column)}"
        case ir.Number(value, unit):
            return f"{value}{unit}"
        case ir.Date(iso):
            return iso
        case ir.Text(value):
            return quote(value, "'" if '"' in value and "'" not in value else '"')
        case ir.List(items):
            return f"[{', '.join(map(argument_text, items))}]"
        case ir.Keyword(name, value):
            return f"{name_text(name)}={argument_text(value)}"
        case ir.Call(name, arguments):
            function = quote(name, "`") if is_python_name(name) else name_text(name)
            return f"{function}({', '.join(map(argument_text, arguments))})"
    return text(node) if isinstance(node, ir.Formula | ir.Fragment) else repr(node)
