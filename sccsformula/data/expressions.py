"""The values of expressions on columns, worked out from the IR. No text is ever run as Python."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import DataError, FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, items
from sccsformula.language.expressions import COMPARISONS, ROW_EXTREMES, TRUTH
from sccsformula.language.printer import argument_text
from sccsformula.messages import Aside, Message, Safe

if TYPE_CHECKING:
    from sccsformula.data.sources import Sources

FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "I": np.asarray,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
}
_ARITHMETIC: dict[str, Any] = {"*": np.multiply, "/": np.divide, "^": np.power}
_COMPARE: dict[str, Any] = dict(
    zip(
        COMPARISONS,
        (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
        strict=True,
    )
)
_CONSTANTS = Arguments(ir.Call("I"), continuous=True)
# Whole numbers from here on may be dates written as digits, such as 20200131.
_DIGIT_DATES = 1e5


class Value(NamedTuple):
    """One number or one for each row. Dates are days since 1970-01-01."""

    numbers: Any
    dated: bool = False

    @property
    def is_empty(self) -> bool:
        """A column without any value is neither dates nor numbers."""
        return bool(np.isnan(self.numbers).all())


@dataclass(frozen=True)
class Evaluator:
    """Gives an expression's value in each row of a table. Truth is 0 or 1, and NaN is unknown."""

    sources: Sources
    scale: Callable[[str, Array], Array] | None = None
    # The extra table whose rows are meant, or None for the data.
    table: str | None = None
    # A sentence for each text that a column never holds.
    unmatched: list[Message] = field(default_factory=list)

    def __call__(self, node: ir.Node) -> Array:
        with np.errstate(all="ignore"):
            return self._in_each_row(self._number(node))

    def times(self, node: ir.Node) -> Value:
        with np.errstate(all="ignore"):
            numbers, dated = self._time(node, whole_days=not self.sources.clock.continuous)
        return Value(self._in_each_row(numbers), dated)

    def _in_each_row(self, numbers: Any) -> Array:
        size = len(self.sources.table_of(Column("", self.table)))
        return np.broadcast_to(np.asarray(numbers, dtype=float), size)

    def column(self, column: Column) -> Any:
        """The numbers in a column. A subclass may give some column another meaning."""
        return self._on_rows(column, self.sources.table_of(column).numbers(column.name))

    def _on_rows(self, column: Column, values: Array) -> Array:
        return self.sources.on_rows_of(self.table, column, values.astype(float, copy=False))

    def _as_column(self, node: ir.Node) -> Column | None:
        match node:
            case ir.Name(name) if name not in TRUTH or name in self.sources.table.columns:
                return Column(name, None, node.span)
            case ir.Member(table, name):
                return Column(name, table, node.span)
        return None

    def _number(self, node: ir.Node) -> Any:
        if column := self._as_column(node):
            return self.column(column)
        match node:
            case ir.Name(name):
                return TRUTH[name]
            case ir.Number(value, unit):
                return np.float64(_CONSTANTS.as_days(node) if unit else value)
            case ir.Date():
                return np.float64(_CONSTANTS.as_moment(node).value)
            case ir.Unary(operator, operand):
                return -self._number(operand) if operator == "-" else 1 - self._truth(operand)
            case ir.Sum(operands, signs):
                if self._holds_dates(node):
                    return self._time(node).numbers
                return _signed_sum([self._number(operand) for operand in operands], signs)
            case ir.Binary():
                return self._binary(node)
            case ir.Call("is.na", (operand,)) if column := self._as_column(operand):
                return self._on_rows(column, self.sources.table_of(column).empty(column.name))
            case ir.Call("isin", (operand, listed)):
                return self._is_among(operand, items(listed))
            case ir.Call(name, operands) if name in ROW_EXTREMES:
                if self._holds_dates(node):
                    return self._time(node).numbers
                return _extreme(name, [self._number(operand) for operand in operands])
            case ir.Call("scale", (argument,)) if self.scale:
                return self.scale(str(node), self(argument))
            case ir.Call(name, (argument,)) if name in FUNCTIONS:
                return FUNCTIONS[name](self._number(argument))
        raise FormulaError("This cannot be used here.", node.span)

    def _holds_dates(self, node: ir.Node) -> bool:
        """Whether a sum or an extreme has to read its columns as times, and not as plain numbers."""
        match node:
            case ir.Date():
                return True
            case ir.Sum(operands, signs):
                return _has_date(operands) or ("-" in signs and any(map(self._holds_dates, operands)))
            case ir.Call(name, operands) if name in ROW_EXTREMES:
                return any(map(self._holds_dates, operands))
        if column := self._as_column(node):
            table = self.sources.table_of(column)
            return bool((table.numbers(column.name) >= _DIGIT_DATES).any()) and self._are_dates(column)
        return False

    def _are_dates(self, column: Column) -> bool:
        try:
            return self.sources.table_of(column).times(column.name).dated
        except DataError:
            # Large numbers that are no dates, such as incomes.
            return False

    def _time(self, node: ir.Node, whole_days: bool = False) -> Value:
        """With `whole_days`, a column's times of day are refused unless floor() takes them off."""
        if column := self._as_column(node):
            read = self.sources.any_times(column) if whole_days else None
            values, dated = read or self.sources.table_of(column).times(column.name)
            return Value(self._on_rows(column, values), dated)
        match node:
            case ir.Date():
                return Value(self._number(node), dated=True)
            case ir.Sum():
                return self._time_sum(node, whole_days)
            case ir.Call("I", (argument,)):
                return self._time(argument, whole_days)
            case ir.Call("floor", (argument,)):
                numbers, dated = self._time(argument)
                return Value(np.floor(numbers), dated)
            case ir.Call(name, operands) if name in ROW_EXTREMES:
                times = [self._time(operand, whole_days) for operand in operands]
                _require_alike(operands, times)
                return Value(_extreme(name, [t.numbers for t in times]), any(t.dated for t in times))
        return Value(self._number(node))

    def _time_sum(self, node: ir.Sum, whole_days: bool) -> Value:
        """A date plus or minus days is a date, and the difference of two dates is days."""
        parts, n_dates = [], 0
        for operand, sign in zip(node.operands, node.signs, strict=True):
            numbers, dated = self._time(operand, whole_days)
            if dated and sign == "+" and n_dates > 0 and self._as_column(operand):
                # Under dates="excel" any number reads as a date, but what is added to a date is days.
                days = self._number(operand)
                numbers, dated = days, np.array_equal(days, numbers, equal_nan=True)
            n_dates += int(dated) if sign == "+" else -int(dated)
            parts.append(numbers)
        total = Value(_signed_sum(parts, node.signs), dated=n_dates == 1)
        if n_dates not in (0, 1) and not total.is_empty:
            fault = "adds two dates" if n_dates > 1 else "takes a date from a number"
            raise DataError(
                Message(
                    "date-arithmetic",
                    "{expression} {fault}, which gives neither a date nor a number of days.",
                    expression=Safe(argument_text(node)),
                    fault=Safe(fault),
                    span=node.span,
                )
            )
        return total

    def _truth(self, node: ir.Node) -> Array:
        return np.abs(np.sign(self._number(node)))

    def _binary(self, node: ir.Binary) -> Array:
        if node.operator in _ARITHMETIC:
            return _ARITHMETIC[node.operator](self._number(node.left), self._number(node.right))
        if node.operator in _COMPARE:
            left, right = self._sides(node.left, node.right)
            return np.where(np.isnan(left) | np.isnan(right), np.nan, _COMPARE[node.operator](left, right))
        left, right = self._truth(node.left), self._truth(node.right)
        # As in R, one side can settle the answer although the other is unknown.
        deciding = 0.0 if node.operator == "&" else 1.0
        unknown = np.where(np.isnan(left + right), np.nan, 1 - deciding)
        return np.where((left == deciding) | (right == deciding), deciding, unknown)

    def _sides(self, left: ir.Node, right: ir.Node) -> tuple[Any, Any]:
        if isinstance(right, ir.Text):
            return self._is_among(left, [right]), 1.0
        if isinstance(left, ir.Text):
            return self._is_among(right, [left]), 1.0
        if isinstance(right, ir.Number):
            self.refuse_dates(left, right)
        if isinstance(left, ir.Number):
            self.refuse_dates(right, left)
        if not (_has_date([left, right]) or (self._may_be_time(left) and self._may_be_time(right))):
            return self._number(left), self._number(right)
        first, second = self._time(left), self._time(right)
        if first.dated != second.dated and not (first.is_empty or second.is_empty):
            raise DataError(_unlike_sides(*((left, right) if second.dated else (right, left))))
        if isinstance(left, ir.Date) or isinstance(right, ir.Date):
            # A timestamp is on the date of its day.
            return np.floor(first.numbers), np.floor(second.numbers)
        return first.numbers, second.numbers

    def refuse_dates(self, node: ir.Node, number: ir.Node) -> None:
        """Dates would meet a number as days since 1970, which nobody means by 40 or by 1980."""
        if not self._is_dated(node):
            return
        with np.errstate(all="ignore"):
            days = self._time(node)
            # Dates that are stored as Excel's serial numbers, or as digits, can be set against their like.
            is_stored_as_dates = np.array_equal(days.numbers, self._number(node), equal_nan=True)
        if days.dated and is_stored_as_dates and not days.is_empty:
            raise DataError(
                Message(
                    "dates-and-numbers",
                    "'{column}' holds dates, but the formula sets it against {number}. Write a "
                    "date, such as 1980-01-01, or an age in years, such as (2021-01-01 - {column}) / 1y.",
                    column=Safe(argument_text(node)),
                    number=Safe(argument_text(number)),
                    span=node.span,
                )
            )

    def _may_be_time(self, node: ir.Node) -> bool:
        """A column, or an expression that moves or picks dates."""
        match node:
            case ir.Sum((anchor, *rest), (_, *signs)):
                is_difference = any(s == "-" and self._as_column(n) for n, s in zip(rest, signs, strict=True))
                return not is_difference and self._is_dated(anchor)
            case ir.Call(name, operands) if name in (*ROW_EXTREMES, "floor"):
                return any(map(self._is_dated, operands))
        return self._as_column(node) is not None

    def _is_dated(self, node: ir.Node) -> bool:
        column = self._as_column(node)
        return self._are_dates(column) if column else self._may_be_time(node)

    def _is_among(self, node: ir.Node, wanted: Sequence[ir.Node]) -> Array:
        from sccsformula.data.table import label_text

        column = self._as_column(node)
        if column is None or not isinstance(wanted[0], ir.Text):
            self.refuse_dates(node, wanted[0])
            values = self._number(node)
            return np.where(
                np.isnan(values), np.nan, np.isin(values, [self._number(each) for each in wanted])
            )
        codes, levels = self.sources.table_of(column).labels(column.name)
        texts = [label_text(level) for level in levels]
        listed = [each.value for each in wanted if isinstance(each, ir.Text)]
        self._note_unmatched(column, listed, texts)
        return self._on_rows(column, np.append(np.isin(texts, listed), np.nan)[codes])

    def _note_unmatched(self, column: Column, listed: list[str], texts: list[str]) -> None:
        seen = self.sources.study_facts.total(f"{column} is among {listed}", 1 * np.isin(listed, texts))
        for text in (text for text, count in zip(listed, seen, strict=True) if not count):
            never = Message(
                "level-never-seen",
                "Column '{column}' is never '{level}'.{_hint}",
                column=Safe(str(column)),
                level=Safe(text),
                _hint=Aside(near_miss(text, texts, "{!r}")),
                span=column.span,
            )
            self.unmatched.append(never)
            self.sources.attrition.note(never)


def _has_date(nodes: Sequence[ir.Node]) -> bool:
    return any(
        isinstance(node, ir.Date) or (isinstance(node, ir.Sum) and _has_date(node.operands)) for node in nodes
    )


def _signed_sum(parts: Sequence[Any], signs: Sequence[str]) -> Any:
    signed = (part if sign == "+" else -part for part, sign in zip(parts, signs, strict=True))
    return functools.reduce(np.add, signed)


def _extreme(name: str, parts: Sequence[Any]) -> Any:
    return functools.reduce(np.fmin if name.endswith("min") else np.fmax, parts)


def _require_alike(nodes: Sequence[ir.Node], times: Sequence[Value]) -> None:
    if any(time.dated for time in times):
        for node, time in zip(nodes, times, strict=True):
            if not time.dated and not time.is_empty:
                raise DataError(
                    Message(
                        "dates-and-numbers",
                        "'{column}' holds numbers, but is set beside dates.",
                        column=Safe(argument_text(node)),
                        span=node.span,
                    )
                )


def _unlike_sides(numbers: ir.Node, dates: ir.Node) -> Message:
    if isinstance(numbers, ir.Name | ir.Member) and isinstance(dates, ir.Date):
        return Message(
            "dates-and-numbers",
            "Column '{column}' holds numbers, but the formula compares it with a date.",
            column=Safe(str(numbers)),
            span=numbers.span,
        )
    return Message(
        "dates-and-numbers",
        "Only one of the columns '{numbers}' and '{dates}' holds dates.",
        numbers=Safe(argument_text(numbers)),
        dates=Safe(argument_text(dates)),
        span=numbers.span,
    )
