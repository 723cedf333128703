"""The values of columns that hold no times: codes, levels and numbers, drawn without regard to any event."""

from __future__ import annotations

import string
from collections.abc import Iterable, Sequence

import numpy as np

from sccsformula.arrays import Array
from sccsformula.dummy.constants import is_named
from sccsformula.dummy.needs import Code, ColumnNeed, NamedCodes, Role

_CLUSTERS = 60
# Enough negative controls to calibrate a screen with.
OUTCOMES_SCREENED = 12
_CODES_IN_A_LIST = 3
_OFFSET = 100


def around(thresholds: Iterable[float], rng: np.random.Generator, size: int) -> Array:
    """As many values below the first threshold as between any two, and as above the last."""
    points = sorted(set(thresholds))
    margin = (points[-1] - points[0]) / 2 or abs(points[0]) / 2 or 1
    # What is never cut below zero is taken to be an amount, whose logarithm may be wanted.
    lowest = max(points[0] - margin, points[0] / 4) if points[0] >= 0 else points[0] - margin
    edges = np.array([lowest, *points, points[-1] + margin])
    group = rng.integers(0, len(edges) - 1, size)
    return rng.uniform(edges[group], edges[group + 1])


def listed_codes(column: ColumnNeed) -> list[Code]:
    """The invented content of a code list, with some codes for each part of it that the study names."""
    others = (own for own in column.table.columns.values() if own.role is not Role.CODE_LIST)
    size = _CODES_IN_A_LIST * int(np.prod([len(levels(own)) for own in others if own.tests]))
    return [f"{column.table.name}_{column.name}_{number:03}".upper() for number in range(1, size + 1)]


def codes_meeting(test: NamedCodes) -> list[Code]:
    codes = listed_codes(test.listed_in) if test.listed_in else list(test.codes)
    return [f"{code}{digit}" for code in codes for digit in "12"] if test.is_prefix else codes


def unnamed_levels(column: ColumnNeed) -> list[Code]:
    """Levels that meet none of the study's tests: at least one, so that `!=` is sometimes true."""
    named = column.codes()
    is_outcome = column.role is Role.SCREENED and bool(column.table.with_role(Role.EVENT))
    is_outcome &= bool(column.table.with_role(Role.ID)) and not column.table.with_role(Role.START, Role.END)
    count = _CLUSTERS if column.role is Role.CLUSTER else OUTCOMES_SCREENED if is_outcome else 0
    count = count or (1 if column.tests else 2)
    if column.kind == "number" or (named and not any(isinstance(code, str) for code in named)):
        numbers: list[Code] = [number for number in range(count + len(named)) if number not in named]
        return numbers[:count]
    if not column.tests and count == 2:
        return ["F", "M"] if is_named(column, "sex|gender") else list(string.ascii_uppercase[:2])
    prefixes = tuple(map(str, column.codes(prefixes=True)))
    names = (f"{stem}{number:02}" for stem in ("other", "unlisted") for number in range(1, count + 1))
    texts: list[Code] = [name for name in names if name not in named and not name.startswith(prefixes)]
    return texts[:count]


def code_groups(column: ColumnNeed) -> list[list[Code]]:
    """The codes that meet each test, and then each level that meets none."""
    return [*map(codes_meeting, column.tests), *([level] for level in unnamed_levels(column))]


def levels(column: ColumnNeed) -> list[Code]:
    return list(dict.fromkeys(code for group in code_groups(column) for code in group))


def picked(codes: Sequence[Code], rng: np.random.Generator, size: int) -> Array:
    return np.array(codes, dtype=object)[rng.integers(0, len(codes), size)]


def has_levels(column: ColumnNeed) -> bool:
    return column.kind == "category" or (column.kind == "number" and bool(column.tests))


def draw_values(column: ColumnNeed, rng: np.random.Generator, size: int) -> Array:
    if not has_levels(column):
        return _numbers(column, rng, size)
    groups = code_groups(column)
    if column.thresholds and column.kind == "number":
        groups.append(list(_numbers(column, rng, size)))
    group, values = rng.integers(0, len(groups), size), np.empty(size, dtype=object)
    for number, codes in enumerate(groups):
        values[group == number] = picked(codes, rng, int((group == number).sum()))
    return values


def _numbers(column: ColumnNeed, rng: np.random.Generator, size: int) -> Array:
    points = column.thresholds | column.implied_thresholds
    if column.role is Role.OFFSET:
        return np.full(size, _OFFSET)
    if column.role is Role.FLAG or not (points or "number" in column.kinds or column.role is Role.SERIES):
        return rng.integers(0, 2, size)
    if column.is_multiplier and not points:
        return rng.integers(1, 3, size)
    if column.bounds:
        return np.round(rng.uniform(*column.bounds, size), 6).clip(*column.bounds)
    values = around(points or [10], rng, size)
    if column.role is Role.SUPPLY:
        # An even quantity lasts whole days at one or two a day.
        return 2 * np.ceil(values / 2).astype(int)
    if np.ptp(values) >= 10 and column.role is not Role.SERIES:
        return np.ceil(values).astype(int)
    return np.round(values, 2 - int(np.floor(np.log10(np.abs(values).max(initial=1e-9)))))
