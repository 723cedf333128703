"""Reading the arguments of a call, with errors that point at the one that is wrong."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from sccsformula import limits
from sccsformula.errors import FormulaError, Span, near_miss
from sccsformula.language import ir
from sccsformula.language.elsewhere import elsewhere

REQUIRED: Any = object()
_DAYS_IN = {"": 1, "d": 1, "w": 7, "y": 365.25}


@dataclass(frozen=True)
class Column:
    """A column of the data, or of the extra table `table`."""

    name: str
    table: str | None = None
    span: Span | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.table}${self.name}" if self.table else self.name


@dataclass(frozen=True)
class Moment:
    """A constant on a time line. Dates are days since 1970-01-01."""

    value: float
    dated: bool
    span: Span | None = field(default=None, compare=False, repr=False)


class Arguments:
    """The arguments of one call. Each reader takes `name=value`, or else the next unnamed argument."""

    def __init__(self, call: ir.Call, continuous: bool = False) -> None:
        self.call = call
        self.continuous = continuous
        self.unnamed = [node for node in call.arguments if not isinstance(node, ir.Keyword)]
        self.columns: list[Column] = []
        self._named: dict[str, ir.Keyword] = {}
        self._asked: list[str] = []
        for keyword in (node for node in call.arguments if isinstance(node, ir.Keyword)):
            if self._named.setdefault(keyword.name, keyword) is not keyword:
                raise self.error(f"`{keyword.name}=` is given twice.", keyword)

    def error(self, message: str, node: ir.Node | None = None) -> FormulaError:
        return FormulaError(f"{self.call.name}(): {message}", (node and node.span) or self.call.span)

    def option(self, name: str, read: Callable[[ir.Node], Any], default: Any = None) -> Any:
        """An argument that must be given by name."""
        self._asked.append(name)
        return read(self._named.pop(name).value) if name in self._named else default

    def take(self, name: str, read: Callable[[ir.Node], Any], default: Any = REQUIRED) -> Any:
        if name in self._named or not self.unnamed:
            if name not in self._named and default is REQUIRED:
                slip = near_miss(name, self._named) and f" Did you mean `{name}=`?"
                raise self.error(f"the argument `{name}` is missing.{slip}")
            return self.option(name, read, default)
        self._asked.append(name)
        return read(self.unnamed.pop(0))

    def rest(self) -> list[ir.Node]:
        nodes, self.unnamed = self.unnamed, []
        return nodes

    def refuse_unread(self) -> None:
        """Refuse whatever no reader has taken."""
        for name, keyword in self._named.items():
            known = f" It takes {', '.join(f'{n}=' for n in self._asked)}." if self._asked else ""
            hint = elsewhere(name) or near_miss(name, self._asked, "`{}=`") or known
            raise self.error(f"there is no option `{name}`.{hint}", keyword)
        if self.unnamed:
            raise self.error("this argument is one too many.", self.unnamed[0])

    def column(self, name: str = "column", default: Any = REQUIRED) -> Column:
        return self.take(name, self.as_column, default)

    def length(self, name: str, default: Any = REQUIRED) -> float:
        """A length of time above zero, in days."""
        return self.take(name, self.as_length, default)

    def number(self, name: str, default: Any = REQUIRED) -> float:
        return self.take(name, self.as_number, default)

    def word(self, name: str, choices: Sequence[str], default: Any = REQUIRED) -> str:
        return self.take(name, lambda node: self.as_word(node, choices), default)

    def as_column(self, node: ir.Node) -> Column:
        match node:
            case ir.Name(name):
                self.columns.append(Column(name, None, node.span))
            case ir.Member(table, name):
                self.columns.append(Column(name, table, node.span))
            case _:
                raise self.error("a column name is needed here.", node)
        return self.columns[-1]

    def as_number(self, node: ir.Node) -> float:
        match node:
            case ir.Number(value, ""):
                return value
            case ir.Unary("-", operand):
                return -self.as_number(operand)
        raise self.error("a plain number is needed here.", node)

    def as_count(self, node: ir.Node, least: int = 1) -> int:
        value = self.as_number(node)
        if value != int(value) or not least <= value <= limits.MAX_DAY:
            raise self.error(f"a whole number from {least} to {limits.MAX_DAY:,} is needed here.", node)
        return int(value)

    def as_days(self, node: ir.Node) -> float:
        """A signed number of days. In whole days, only a length with a unit may have a fraction."""
        match node:
            case ir.Unary("-", operand):
                return -self.as_days(operand)
            case ir.Sum(operands, signs):
                return sum(
                    self.as_days(o) * (1 if s == "+" else -1) for o, s in zip(operands, signs, strict=True)
                )
            case ir.Number(value, unit):
                if value > limits.MAX_DAY / _DAYS_IN[unit]:
                    raise self.error(f"times are limited to {limits.MAX_DAY:,} days.", node)
                if not self.continuous and unit in ("", "d") and value != int(value):
                    raise self.error("time is in whole days; add `+ time(continuous)` for fractions.", node)
                return value * _DAYS_IN[unit]
        raise self.error("a number of days is needed here, such as 42, 6w or 1y.", node)

    def as_length(self, node: ir.Node) -> float:
        days = self.as_days(node)
        if days <= 0 or (days < 1 and not self.continuous):
            raise self.error("the length must be above zero.", node)
        return days

    def as_moment(self, node: ir.Node) -> Moment:
        if isinstance(node, ir.Date):
            days = (datetime.date.fromisoformat(node.iso) - datetime.date(1970, 1, 1)).days
            return Moment(days, True, node.span)
        return Moment(self.as_days(node), False, node.span)

    def as_cuts(self, node: ir.Node) -> list[Moment]:
        """Rising times, each the first day of a group."""
        if isinstance(node, ir.Call) and node.name in ("c", "seq"):
            raise self.error(
                "a list is written in square brackets, as [427, 488]; even steps are every=.", node
            )
        cuts = [self.as_moment(item) for item in items(node)]
        for before, cut in zip(cuts, cuts[1:], strict=False):
            if cut.dated != before.dated or cut.value <= before.value:
                raise FormulaError(f"{self.call.name}(): cuts must rise, all days or all dates.", cut.span)
        return [Moment(self.first_day(cut.value), cut.dated, cut.span) for cut in cuts]

    def as_word(self, node: ir.Node, choices: Sequence[str]) -> str:
        word = node.name if isinstance(node, ir.Name) else node.value if isinstance(node, ir.Text) else ""
        if word not in choices:
            raise self.error(f"this must be one of {', '.join(choices)}.{near_miss(word, choices)}", node)
        return word

    def as_flag(self, node: ir.Node) -> bool:
        return self.as_word(node, ("true", "false", "TRUE", "FALSE", "True", "False")).lower() == "true"

    def as_label(self, node: ir.Node) -> str | float:
        match node:
            case ir.Name(text) | ir.Text(text) | ir.Date(text):
                return text
        return self.as_number(node)

    def first_day(self, days: float) -> float:
        """The first whole day at or after `days`; in continuous time, `days` itself."""
        return days if self.continuous or math.isinf(days) else math.ceil(days)

    def last_day(self, days: float) -> float:
        return days if self.continuous or math.isinf(days) else math.floor(days)


def items(node: ir.Node) -> tuple[ir.Node, ...]:
    """The items of a list; anything else is a list of one."""
    return node.items if isinstance(node, ir.List) else (node,)
