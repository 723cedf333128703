"""Checks of the generators' arguments, which may come from a study file."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from sccsformula import limits
from sccsformula.errors import UsageError, near_miss
from sccsformula.messages import (
    phrase,
)

_BYTES_PER_CELL = 100


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def as_list(value: Any) -> list:
    return list(value) if is_list(value) else [value]


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not (_is_number(value) and low <= value <= high):
        bounds = (f" from {low:g}" if low > -math.inf else "") + (f" to {high:g}" if high < math.inf else "")
        raise UsageError(f"{name} must be a number{bounds}, not {value!r}.", code="invalid-option")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise UsageError(f"{name} must be a number above 0, not {value!r}.", code="invalid-option")
    return float(value)


def share(name: str, value: Any) -> float:
    return number(name, value, 0, 1)


def whole(name: str, value: Any, least: int = -limits.MAX_DAY) -> int:
    if not (_is_number(value) and value == int(value) and least <= value <= limits.MAX_DAY):
        bound = f" from {least}" if least > -limits.MAX_DAY else ""
        raise UsageError(
            f"{name} must be a whole number{bound} up to {limits.MAX_DAY:,}, not {value!r}.",
            code="invalid-option",
        )
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise UsageError(f"{name} must be true or false, not {value!r}.", code="invalid-option")
    return bool(value)


def word(name: str, value: Any, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        hint = near_miss(str(value), known)
        raise UsageError(
            f"{name} must be one of {', '.join(known)}, not {value!r}.{hint}", code="invalid-option"
        )
    return value


def day_range(name: str, value: Any) -> tuple[int, int]:
    """A day, or `[first, last]`."""
    days = [whole(name, day) for day in as_list(value)]
    if len(days) not in (1, 2) or days[0] > days[-1]:
        raise UsageError(
            f"{name} must be a day, or [first, last] in that order, not {value!r}.", code="invalid-option"
        )
    return days[0], days[-1]


def cuts(name: str, value: Any, first: int, last: int) -> list[int]:
    """The first days of all groups but the first."""
    days = [whole(name, day) for day in as_list(value)]
    if any(a >= b for a, b in zip([first, *days], [*days, last + 1], strict=True)):
        raise UsageError(
            f"{name} must rise, after day {first} and no later than day {last}, not {value!r}.",
            code="invalid-option",
        )
    return days


def one_each(name: str, value: Any, count: int, noun: str) -> list:
    if len(values := as_list(value)) != count:
        raise UsageError(
            f"{name} needs one value for each {noun}: {count}, not {len(values)}.", code="invalid-option"
        )
    return values


def room_for(cells: float) -> None:
    limits.require_memory(
        cells * _BYTES_PER_CELL, phrase("Simulating these data"), phrase("Ask for fewer people or days.")
    )


def random_numbers(seed: Any) -> np.random.Generator:
    if seed is not None and (
        isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0
    ):
        raise UsageError(
            f"seed must be a whole number that is not negative, not {seed!r}.", code="invalid-option"
        )
    return np.random.default_rng(None if seed is None else int(seed))
