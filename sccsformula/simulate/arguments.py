"""Checks of the generators' arguments, which may come from a study file."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.errors import UsageError, near_miss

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
        raise UsageError(f"{name} must be a number{bounds}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise UsageError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def share(name: str, value: Any) -> float:
    return number(name, value, 0, 1)


def whole(name: str, value: Any, least: int = -limits.MAX_DAY) -> int:
    if not (_is_number(value) and value == int(value) and least <= value <= limits.MAX_DAY):
        bound = f" from {least}" if least > -limits.MAX_DAY else ""
        raise UsageError(f"{name} must be a whole number{bound} up to {limits.MAX_DAY:,}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise UsageError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def word(name: str, value: Any, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        hint = near_miss(str(value), known)
        raise UsageError(f"{name} must be one of {', '.join(known)}, not {value!r}.{hint}")
    return value


def day_range(name: str, value: Any) -> tuple[int, int]:
    """A day, or `[first, last]`."""
    days = [whole(name, day) for day in as_list(value)]
    if len(days) not in (1, 2) or days[0] > days[-1]:
        raise UsageError(f"{name} must be a day, or [first, last] in that order, not {value!r}.")
    return days[0], days[-1]


def cuts(name: str, value: Any, first: int, last: int) -> list[int]:
    """The first days of all groups but the first."""
    days = [whole(name, day) for day in as_list(value)]
    if any(a >= b for a, b in zip([first, *days], [*days, last + 1], strict=True)):
        raise UsageError(f"{name} must rise, after day {first} and no later than day {last}, not {value!r}.")
    return days


def one_each(name: str, value: Any, count: int, noun: str) -> list:
    if len(values := as_list(value)) != count:
        raise UsageError(f"{name} needs one value for each {noun}: {count}, not {len(values)}.")
    return values


def room_for(cells: float) -> None:
    limits.require_memory(cells * _BYTES_PER_CELL, "Simulating these data", "Ask for fewer people or days.")


def random_numbers(seed: Any) -> np.random.Generator:
    if seed is not None and (
        isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0
    ):
        raise UsageError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return np.random.default_rng(None if seed is None else int(seed))


# The share of the peak log relative incidence, by position in the window from 0 to 1.
_CURVES = {"hump": lambda x: np.sin(np.pi * x) ** 2, "decay": lambda x: (1 - x) ** 2}
SHAPES = ("flat", *_CURVES)


def read_windows(windows: Any, relative_incidence: Any) -> tuple[Array, Array]:
    """Sorted rows `(first, last)`, and the relative incidence of each."""
    listed = as_list(windows)
    spans = np.array([_read_window(w) for w in (listed if any(map(is_list, listed)) else [listed])])
    if not is_list(relative_incidence):
        relative_incidence = [relative_incidence] * len(spans)
    given = one_each("relative_incidence", relative_incidence, len(spans), "window")
    effects = np.array([positive("relative_incidence", value) for value in given])
    order = np.argsort(spans[:, 0])
    if (spans[order][1:, 0] <= spans[order][:-1, 1]).any():
        raise UsageError(f"windows may not overlap, and both ends of each count: {windows!r}.")
    return spans[order], effects[order]


def _read_window(window: Any) -> tuple[float, float]:
    if not is_list(window) or len(window) != 2:
        raise UsageError(f"A window is [first, last], in days from exposure, not {window!r}.")
    first = whole("The first day of a window", window[0])
    if window[1] in ("inf", math.inf):
        return first, math.inf
    return float(first), whole("The last day of this window", window[1], least=first)


def shaped(windows: Array, effects: Array, shape: str) -> tuple[Array, Array]:
    """One window as a window for each of its days, with its relative incidence at the curve's peak."""
    if len(windows) != 1 or not np.isfinite(windows[0, 1]) or windows[0, 1] - windows[0, 0] < 2:
        raise UsageError(f"shape={shape} needs a single window with an end, at least 3 days long.")
    room_for(windows[0, 1] - windows[0, 0])
    lags = np.arange(windows[0, 0], windows[0, 1] + 1)
    return np.column_stack([lags, lags]), effects[0] ** _CURVES[shape](np.linspace(0, 1, len(lags)))
