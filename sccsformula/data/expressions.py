"""Arithmetic and comparisons on columns, worked out from the IR. No text is ever run as Python."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.sources import Sources
from sccsformula.errors import DataError, FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column

FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "I": np.asarray,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_ARITHMETIC: dict[str, Any] = {"*": np.multiply, "/": np.divide, "^": np.power}
_COMPARISONS: dict[str, Any] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_TRUTH = {"true": 1.0, "TRUE": 1.0, "false": 0.0, "FALSE": 0.0}


def read_expression(args: Arguments, node: ir.Node) -> list[Column]:
    """Check an expression without data, and give the columns whose values it needs."""
    match node:
        case ir.Name(name) if name in _TRUTH:
            return []
        case ir.Name():
            return [args.as_column(node)]
        case ir.Number():
            return []
        case ir.Unary(_, operand):
            return read_expression(args, operand)
        case ir.Sum(operands):
            return [column for operand in operands for column in read_expression(args, operand)]
        case ir.Binary(operator, left, right) if operator != ":":
            constants: tuple[type, ...] = (ir.Date,) if operator in _COMPARISONS else ()
            if operator in ("==", "!="):
                constants += (ir.Text,)
            sides = [side for side in (left, right) if not isinstance(side, constants)]
            if len(sides) == 2 or (sides and isinstance(sides[0], ir.Name)):
                return [column for side in sides for column in read_expression(args, side)]
        case ir.Call("is.na", (ir.Name() as name,)):
            args.as_column(name)
            return []
        case ir.Call(name, (argument,)) if name in FUNCTIONS or name == "scale":
            return read_expression(args, argument)
        case ir.Call(name):
            known = ", ".join([*FUNCTIONS, "scale", "is.na"])
            hint = near_miss(name, FUNCTIONS, "{}()") if name not in FUNCTIONS else ""
            raise args.error(f"the functions allowed here are {known}, each of one argument.{hint}", node)
        case ir.Member():
            raise args.error("a covariate must be a column of the data. Use env() for a shared series.", node)
    raise args.error("this is not arithmetic or a comparison of columns and numbers.", node)


@dataclass(frozen=True)
class Evaluator:
    """Gives an expression's value in each row of the data. Truth is 0 or 1, and NaN is unknown."""

    sources: Sources
    scale: Callable[[str, Array], Array] | None = None

    def __call__(self, node: ir.Node) -> Array:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self._value(node), dtype=float), len(self.sources.table))

    def _value(self, node: ir.Node) -> Any:
        match node:
            case ir.Name(name):
                known = name in _TRUTH and name not in self.sources.table.columns
                return _TRUTH[name] if known else self.sources.table.numbers(name).astype(float)
            case ir.Number():
                return np.float64(
                    Arguments(ir.Call("I"), continuous=True).as_days(node) if node.unit else node.value
                )
            case ir.Unary(operator, operand):
                return -self._value(operand) if operator == "-" else 1 - self._truth(operand)
            case ir.Sum(operands, signs):
                signed = (
                    self._value(o) * (1 if s == "+" else -1) for o, s in zip(operands, signs, strict=True)
                )
                return functools.reduce(np.add, signed)
            case ir.Binary():
                return self._binary(node)
            case ir.Call("is.na", (ir.Name(name),)):
                return self.sources.table.empty(name).astype(float)
            case ir.Call("scale", (argument,)) if self.scale:
                return self.scale(str(node), self(argument))
            case ir.Call(name, (argument,)) if name in FUNCTIONS:
                return FUNCTIONS[name](self._value(argument))
        raise FormulaError("This cannot be used here.", node.span)

    def _truth(self, node: ir.Node) -> Array:
        return np.abs(np.sign(self._value(node)))

    def _binary(self, node: ir.Binary) -> Array:
        if node.operator in _ARITHMETIC:
            return _ARITHMETIC[node.operator](self._value(node.left), self._value(node.right))
        if node.operator in _COMPARISONS:
            left, right = self._sides(node)
            return np.where(
                np.isnan(left) | np.isnan(right), np.nan, _COMPARISONS[node.operator](left, right)
            )
        left, right = self._truth(node.left), self._truth(node.right)
        # As in R, one side can settle the answer although the other is unknown.
        deciding = 0.0 if node.operator == "&" else 1.0
        unknown = np.where(np.isnan(left + right), np.nan, 1 - deciding)
        return np.where((left == deciding) | (right == deciding), deciding, unknown)

    def _sides(self, node: ir.Binary) -> tuple[Any, Any]:
        match node.left, node.right:
            case (ir.Name(name), ir.Text(text)) | (ir.Text(text), ir.Name(name)):
                return self._matches(name, text), 1.0
            case ir.Name(name), ir.Date(iso):
                return self._dates(name), float(np.datetime64(iso, "D").astype(int))
            case ir.Date(iso), ir.Name(name):
                return float(np.datetime64(iso, "D").astype(int)), self._dates(name)
            case ir.Name(left), ir.Name(right) if left not in _TRUTH and right not in _TRUTH:
                first, second = self.sources.table.times(left), self.sources.table.times(right)
                if first.dated != second.dated:
                    raise DataError(f"Only one of the columns '{left}' and '{right}' holds dates.")
                return first.values, second.values
        return self._value(node.left), self._value(node.right)

    def _dates(self, name: str) -> Array:
        values, dated = self.sources.table.times(name)
        if not dated and not np.isnan(values).all():
            raise DataError(f"Column '{name}' holds numbers, but the formula compares it with a date.")
        return np.floor(values)

    def _matches(self, name: str, text: str) -> Array:
        from sccsformula.data.table import label_text

        codes, levels = self.sources.table.labels(name)
        texts = [label_text(level) for level in levels]
        if not self.sources.study_facts.total(f"{name} is {text}", int(text in texts)):
            self.sources.attrition.note(
                f"Column '{name}' is never '{text}'.{near_miss(text, texts[:1000], '{!r}')}"
            )
        return np.array([*(level == text for level in texts), np.nan], dtype=float)[codes]
