"""The values of expressions on columns, worked out from the IR. No text is ever run as Python."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.clock import IF_EXCEL
from sccsformula.data.codes import (
    CodeTest,
    bare_code,
    holds_codes,
    noted_numbers,
    same_codes,
    tested_codes,
    written_codes,
)
from sccsformula.errors import DataError, FormulaError
from sccsformula.language import ir, parts
from sccsformula.language.arguments import Arguments, Column, column_of, items
from sccsformula.language.expressions import COMPARISONS, PICKS, ROUNDINGS, TRUTH, digits_of
from sccsformula.language.printer import argument_text
from sccsformula.messages import Message, Safe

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
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "ceiling": np.ceil,
    "round": np.rint,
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
# From here on, a float stands for several whole numbers.
_LONG_NUMBERS = 2**53
_NAMED = {**TRUTH, "pi": np.pi}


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
    # What the tests of codes have missed.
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

    def texts(self, node: ir.Node) -> Array:
        """A text, or a column's codes as they are written, in each row. None is an empty cell."""
        if (column := self._as_column(node)) is None:
            assert isinstance(node, ir.Text)
            return np.full(len(self.sources.table_of(Column("", self.table))), node.value, dtype=object)
        positions, codes = written_codes(self.sources, column)
        own = self._on_rows(column, np.where(positions < 0, np.nan, positions))
        return np.array([*codes, None], dtype=object)[np.nan_to_num(own, nan=-1).astype(np.intp)]

    def _as_column(self, node: ir.Node) -> Column | None:
        if isinstance(node, ir.Name) and node.name in _NAMED:
            table = self.sources.table
            if node.name not in table.columns and (node.name in TRUTH or table.resolve(node.name) is None):
                return None
        column = column_of(node)
        # On the rows of a part, a plain column of its table is read in those rows.
        if column and column.table and column.table == parts.source_of(self.table):
            return replace(column, table=self.table)
        return column

    def _number(self, node: ir.Node) -> Any:
        if column := self._as_column(node):
            return self.column(column)
        match node:
            case ir.Name(name):
                return _NAMED[name]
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
            case ir.Call("isin" | "startsWith", (operand, listed)):
                return self._is_among(node, operand, items(listed))
            case ir.Call(name) if name in PICKS:
                if self._holds_dates(node):
                    return self._time(node).numbers
                return self._picked(node, [self._number(operand) for operand in parts.choices(node)])
            case ir.Call("round", (argument, _)):
                return _rounded(self._number(argument), digits_of(_CONSTANTS, node))
            case ir.Call("scale", (argument,)) if self.scale:
                return self.scale(str(node), self(argument))
            case ir.Call(name, (argument,)) if name in FUNCTIONS:
                return FUNCTIONS[name](self._number(argument))
        raise FormulaError("This cannot be used here.", node.span)

    def _picked(self, call: ir.Call, values: Sequence[Any]) -> Any:
        if call.name == "ifelse":
            test = self._number(call.arguments[0])
            return np.where(np.isnan(test), np.nan, np.where(test != 0, *values))
        if call.name == "coalesce":
            return functools.reduce(lambda first, other: np.where(np.isnan(first), other, first), values)
        return functools.reduce(np.fmin if call.name.endswith("min") else np.fmax, values)

    def _holds_dates(self, node: ir.Node) -> bool:
        """Whether a sum or an extreme has to read its columns as times, and not as plain numbers."""
        match node:
            case ir.Date():
                return True
            case ir.Sum(operands, signs):
                return _has_date(operands) or ("-" in signs and any(map(self._holds_dates, operands)))
            case ir.Call(name) if name in PICKS and not parts.is_column(node):
                return any(map(self._holds_dates, parts.choices(node)))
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
            case ir.Call(name, (argument,)) if name in ROUNDINGS:
                numbers, dated = self._time(argument)
                return Value(FUNCTIONS[name](numbers), dated)
            case ir.Call(name) if name in PICKS:
                operands = parts.choices(node)
                times = [self._time(operand, whole_days) for operand in operands]
                _require_alike(operands, times)
                return Value(self._picked(node, [t.numbers for t in times]), any(t.dated for t in times))
        return Value(self._number(node))

    def _time_sum(self, node: ir.Sum, whole_days: bool) -> Value:
        """A date plus or minus days is a date, and the difference of two dates is days."""
        summands, n_dates = [], 0
        for operand, sign in zip(node.operands, node.signs, strict=True):
            numbers, dated = self._time(operand, whole_days)
            if dated and sign == "+" and n_dates > 0 and self._as_column(operand):
                # Under dates="excel" any number reads as a date, but what is added to a date is days.
                days = self._number(operand)
                numbers, dated = days, np.array_equal(days, numbers, equal_nan=True)
            n_dates += int(dated) if sign == "+" else -int(dated)
            summands.append(numbers)
        total = Value(_signed_sum(summands, node.signs), dated=n_dates == 1)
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
            left, right = self._sides(node)
            return np.where(np.isnan(left) | np.isnan(right), np.nan, _COMPARE[node.operator](left, right))
        left, right = self._truth(node.left), self._truth(node.right)
        # As in R, one side can settle the answer although the other is unknown.
        deciding = 0.0 if node.operator == "&" else 1.0
        unknown = np.where(np.isnan(left + right), np.nan, 1 - deciding)
        return np.where((left == deciding) | (right == deciding), deciding, unknown)

    def _sides(self, node: ir.Binary) -> tuple[Any, Any]:
        left, right = node.left, node.right
        if node.operator in ("==", "!="):
            for tested, other in ((left, right), (right, left)):
                if isinstance(other, ir.Text) or self._is_code(tested, other):
                    return self._is_among(node, tested, [other]), 1.0
            if self._are_both_codes(left, right):
                return same_codes(self.sources, node, self.texts(left), self.texts(right)), 1.0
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
            case ir.Call(name) if name in (*PICKS, *ROUNDINGS) and not parts.is_column(node):
                return any(map(self._is_dated, parts.choices(node)))
        return self._as_column(node) is not None

    def _is_dated(self, node: ir.Node) -> bool:
        column = self._as_column(node)
        return self._are_dates(column) if column else self._may_be_time(node)

    def _is_code(self, tested: ir.Node, number: ir.Node) -> bool:
        """Whether a number stands for a code in this column, as a float would not tell it from others."""
        if not isinstance(number, ir.Number) or number.unit or (column := self._as_column(tested)) is None:
            return False
        is_long = isinstance(number.value, int) and number.value >= _LONG_NUMBERS
        return is_long or holds_codes(self.sources, column)

    def _are_both_codes(self, *nodes: ir.Node) -> bool:
        """Whether two columns are compared as they are written."""
        columns = [column for node in nodes if (column := self._as_column(node))]
        if len(columns) < len(nodes) or any(map(self._are_dates, columns)):
            return False
        tables = [(self.sources.table_of(column), column.name) for column in columns]
        are_words = any(table.is_written(name) and not table.is_damaged(name) for table, name in tables)
        if are_words or any(holds_codes(self.sources, column) for column in columns):
            return True
        longest = (np.abs(table.numbers(name)) >= _LONG_NUMBERS for table, name in tables)
        count = sum(int(own.any()) for own in longest)
        return bool(self.sources.study_facts.total(f"long numbers in {' and '.join(map(str, nodes))}", count))

    def _is_among(self, test: ir.Node, tested: ir.Node, wanted: Sequence[ir.Node]) -> Array:
        column, is_bare = self._as_column(tested), not isinstance(wanted[0], ir.Text)
        if column is None or (is_bare and not any(self._is_code(tested, each) for each in wanted)):
            self.refuse_dates(tested, wanted[0])
            values, numbers = self._number(tested), [self._number(each) for each in wanted]
            if column:
                seen = 1 * np.isin(numbers, values[np.isin(values, numbers)])
                listed = [argument_text(each) for each in wanted]
                self.unmatched.extend(noted_numbers(self.sources, CodeTest(str(test), column, listed), seen))
            return np.where(np.isnan(values), np.nan, np.isin(values, numbers))
        codes = [each.value if isinstance(each, ir.Text) else bare_code(column, each) for each in wanted]
        by_prefix = isinstance(test, ir.Call) and test.name == "startsWith"
        own = CodeTest(argument_text(test), column, codes, by_prefix, is_bare, test.span)
        truth, remarks = tested_codes(self.sources, own)
        self.unmatched.extend(remarks)
        return self._on_rows(column, truth)


def _has_date(nodes: Sequence[ir.Node]) -> bool:
    return any(
        isinstance(node, ir.Date) or (isinstance(node, ir.Sum) and _has_date(node.operands)) for node in nodes
    )


def _signed_sum(summands: Sequence[Any], signs: Sequence[str]) -> Any:
    signed = (part if sign == "+" else -part for part, sign in zip(summands, signs, strict=True))
    return functools.reduce(np.add, signed)


def _rounded(values: Any, digits: int) -> Any:
    """As in R: the nearer of the two candidates as they are stored, and the even one if both are as near."""
    scale = 10.0**digits
    steps = np.floor(values * scale)
    low, high = steps / scale, np.ceil(values * scale) / scale
    goes_down = (values - low < high - values) | ((values - low == high - values) & (steps % 2 == 0))
    return np.where(goes_down, low, high)


def _require_alike(nodes: Sequence[ir.Node], times: Sequence[Value]) -> None:
    if any(time.dated for time in times):
        for node, time in zip(nodes, times, strict=True):
            if not time.dated and not time.is_empty:
                raise DataError(
                    Message(
                        "dates-and-numbers",
                        "'{column}' holds numbers, but is set beside dates. {_hint}",
                        _hint=Safe(IF_EXCEL),
                        column=Safe(argument_text(node)),
                        span=node.span,
                    )
                )


def _unlike_sides(numbers: ir.Node, dates: ir.Node) -> Message:
    if parts.is_column(numbers) and isinstance(dates, ir.Date):
        return Message(
            "dates-and-numbers",
            "Column '{column}' holds numbers, but the formula compares it with a date. {_hint}",
            _hint=Safe(IF_EXCEL),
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
