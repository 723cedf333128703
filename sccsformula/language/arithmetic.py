"""Arithmetic on constants: numbers, lengths such as `6w`, and dates."""

from __future__ import annotations

import datetime
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from sccsformula.errors import FormulaError
from sccsformula.language import ir

_DAYS_IN = {"": 1, "d": 1, "w": 7, "y": 365.25}
_EPOCH = datetime.date(1970, 1, 1)
_CALENDAR = ((datetime.date.min - _EPOCH).days, (datetime.date.max - _EPOCH).days)
_OPERATORS: dict[str, Callable[..., float]] = {"*": operator.mul, "/": operator.truediv, "^": math.pow}
_FUNCTIONS: dict[str, Callable[..., float]] = {"log": math.log, "exp": math.exp, "sqrt": math.sqrt}
_NO_NAMES: Mapping[str, float] = MappingProxyType({})


class Constant(NamedTuple):
    """A length is in days, and a date in days since 1970-01-01."""

    value: float
    # The power of days in its unit: 0 for a plain number, 1 for a length, and -1 for a rate such as 2 / 1y.
    power: int = 0
    dated: bool = False
    # Whether weeks or years went into it, which need not come to whole days.
    rounds: bool = False

    @property
    def is_plain(self) -> bool:
        return not (self.power or self.dated)


def constant(node: ir.Node, names: Mapping[str, float] = _NO_NAMES) -> Constant | None:
    """The value of `node`, or None if it holds anything but constants and these `names`."""
    match node:
        case ir.Number(value, unit):
            return Constant(value * _DAYS_IN[unit], power=int(bool(unit)), rounds=unit in ("w", "y"))
        case ir.Date(iso):
            return Constant((datetime.date.fromisoformat(iso) - _EPOCH).days, dated=True)
        case ir.Name(name) if name in names:
            return Constant(names[name])
        case ir.Unary("-", operand):
            return signed_sum([("-", operand)], node, names)
        case ir.Sum(operands, signs):
            return signed_sum(list(zip(signs, operands, strict=True)), node, names)
        case ir.Binary(symbol, left, right) if symbol in _OPERATORS:
            first, second = constant(left, names), constant(right, names)
            return _product(symbol, first, second, node) if first and second else None
        case ir.Call(name, (operand,)) if name in _FUNCTIONS:
            given = constant(operand, names)
            return None if given is None else Constant(_worked_out(_FUNCTIONS[name], [given], node))
    return None


def signed_sum(
    summands: Sequence[tuple[str, ir.Node]], place: ir.Node, names: Mapping[str, float] = _NO_NAMES
) -> Constant | None:
    """Beside a length or a date, a plain number is days. Errors point at `place`."""
    parts, signs = [], [1 if sign == "+" else -1 for sign, _ in summands]
    for _, node in summands:
        if (part := constant(node, names)) is None:
            return None
        parts.append(part)
    n_dates = sum(sign for sign, part in zip(signs, parts, strict=True) if part.dated)
    if n_dates not in (0, 1):
        fault = "adds two dates" if n_dates > 1 else "takes a date from a number"
        raise _error(f"This {fault}, which gives neither a date nor a number of days.", place)
    powers = {1 if part.dated else part.power for part in parts} - {0}
    if len(powers) > 1:
        raise _error("This adds things of different units, such as a length and a rate.", place)
    days = [part._replace(dated=False) for part in parts]
    total = _worked_out(lambda *values: sum(map(operator.mul, signs, values)), days, place)
    if n_dates and not _CALENDAR[0] <= total <= _CALENDAR[1]:
        raise _error("This date is outside the years 1 to 9999.", place)
    power = powers.pop() if powers and not n_dates else 0
    return Constant(total, power, bool(n_dates), any(part.rounds for part in parts))


def anchored(node: ir.Node) -> tuple[ir.Node, Constant] | None:
    """`x` and the days in a sum such as `x + 2 * 7`, in which one summand alone is no constant."""
    parts = list(_flat_summands(node, "+"))
    values = [constant(part) for _, part in parts]
    free = [k for k, value in enumerate(values) if value is None]
    if len(free) != 1 or parts[free[0]][0] != "+" or any(value.dated for value in values if value):
        return None
    anchor = parts.pop(free[0])[1]
    shift = signed_sum(parts, node)
    return None if shift is None else (anchor, shift)


def _flat_summands(node: ir.Node, sign: str) -> Iterator[tuple[str, ir.Node]]:
    if not isinstance(node, ir.Sum):
        yield sign, node
        return
    for own, operand in zip(node.signs, node.operands, strict=True):
        yield from _flat_summands(operand, "+" if own == sign else "-")


def date_text(days: float) -> str:
    """The ISO date of the first whole day at or after `days`."""
    return (_EPOCH + datetime.timedelta(math.ceil(days))).isoformat()


def _product(symbol: str, left: Constant, right: Constant, node: ir.Node) -> Constant:
    if symbol == "^" and (left.power or right.power):
        raise _error("A power takes plain numbers, without d, w or y.", node)
    value = _worked_out(_OPERATORS[symbol], [left, right], node)
    power = left.power + (-right.power if symbol == "/" else right.power)
    if abs(power) > 1:
        raise _error(
            "This multiplies a length by a length. Give one of them without a unit, as in 2 * 3w.", node
        )
    return Constant(value, power, rounds=power == 1 and (left.rounds or right.rounds))


def _worked_out(function: Callable[..., float], operands: Sequence[Constant], node: ir.Node) -> float:
    if any(operand.dated for operand in operands):
        raise _error("A date can only have days added or taken off, as in 2020-01-01 + 4w.", node)
    values = [operand.value for operand in operands]
    try:
        result = function(*values)
        if math.isinf(result) and all(map(math.isfinite, values)):
            raise OverflowError
    except ZeroDivisionError:
        raise _error("This is not a number that can be worked out: it divides by zero.", node) from None
    except OverflowError:
        raise _error("This is not a number that can be worked out: it is too large.", node) from None
    except ValueError:
        result = math.nan
    if math.isnan(result):
        raise _error("This is not a number that can be worked out.", node)
    # 0.07 * 100 is a whole number, though not in binary.
    is_whole = abs(result) < 2**53 and abs(result - round(result)) <= 4 * math.ulp(result)
    return round(result) if is_whole else float(result)


def _error(message: str, node: ir.Node) -> FormulaError:
    return FormulaError(message, node.span, code="invalid-arithmetic")
