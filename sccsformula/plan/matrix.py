"""The design matrix on the patterns: its columns that have person-time, their totals and penalties."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from sccsformula.arrays import Array
from sccsformula.errors import FormulaError
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Levels, Message, phrase
from sccsformula.plan.coding import Coding, Effect
from sccsformula.plan.columns import CodedColumns, MatrixColumn, coded_columns
from sccsformula.plan.levels import Level, level_of
from sccsformula.solve.penalty import PenaltyPart
from sccsformula.terms.response_curve import ResponseCurve
from sccsformula.terms.variable import Variable, curve_name, label_of

_ROWS_AT_A_TIME = 20_000


@dataclass(frozen=True)
class DesignMatrix:
    values: Any
    # Minus infinity for a pattern that has no time, or lacks a value.
    offset: Array
    levels: tuple[Level, ...]
    # Each smooth effect of time.
    curves: dict[str, ResponseCurve]
    penalties: list[PenaltyPart]
    time_in_gaps: float
    # The columns that were left out for want of person-time.
    absent: tuple[Level, ...] = ()
    # The levels that are coded of each factor, by its position in the coding; the reference is first.
    present: dict[int, Array] = field(default_factory=dict)
    # The labels whose values each column multiplies, by its name. Those that are absent are here too.
    factors: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [level.name for level in self.levels if not level.reference]

    def with_level(self, level: Level) -> DesignMatrix:
        """With a last coefficient that has no column."""
        return replace(self, levels=(*self.levels, level))


def build_matrix(
    coding: Coding, values: list[Array], time: Array, events: Array, *, offset_is_time: bool = False
) -> DesignMatrix:
    """`values`, `time` and `events` have an entry for each pattern."""
    if not coding.sparse:
        what = phrase(
            "A design matrix of {rows} rows and {columns} columns",
            rows=Count(len(time)),
            columns=Count(coding.width),
        )
        require_memory(
            20.0 * len(time) * coding.width,
            what,
            phrase("Use fewer columns, or round continuous covariates."),
        )
    live = _with_values(coding, values, time) & ((time > 0) | (events > 0))
    offset = _offset(coding, values, live)
    present = _present_levels(coding, values, live)
    columns = coded_columns(coding, values, present, len(time))
    _check_distinct(columns.names(coding))
    observed = np.where(live, time, 0) if (time_in_gaps := time[~live].sum()) else time
    if offset_is_time:
        with np.errstate(over="ignore", invalid="ignore"):
            observed = observed * np.exp(offset)
    local = _Totals(_totals(columns.matrix, events, observed, live), np.array([events.sum(), observed.sum()]))
    totals, overall = coding.people.study_facts.total("columns", local)
    kept = _observed_columns(coding, columns, totals[3] > 0)
    absent = _absent(coding, columns, kept)
    factors = {column.name(coding): column.labels(coding) for column in columns.columns}
    columns = columns.take(kept)
    matrix = columns.matrix if coding.sparse else np.ascontiguousarray(columns.matrix)
    levels = _levels(coding, columns, present, np.where(totals[2] > 0, np.nan, totals[:2])[:, kept], overall)
    return DesignMatrix(
        matrix,
        offset,
        levels,
        _curves(coding, columns),
        _penalties(coding, columns),
        time_in_gaps,
        absent,
        present,
        factors,
    )


def columns_like(coding: Coding, matrix: DesignMatrix, values: list[Array]) -> Any:
    """The columns of `matrix` at other values of the variables."""
    coded = coded_columns(coding, values, matrix.present, len(values[0]))
    position = {name: index for index, name in enumerate(coded.names(coding))}
    return coded.take([position[name] for name in matrix.names]).matrix


def offset_of(coding: Coding, values: list[Array]) -> Array:
    """Minus infinity where a variable has no value."""
    known = np.ones(len(values[0]), dtype=bool)
    for variable, column in zip(coding.variables, values, strict=True):
        if variable.gaps:
            known &= ~np.isnan(column)
    return _offset(coding, values, known)


def _offset(coding: Coding, values: list[Array], live: Array) -> Array:
    offsets = (values[effect.variables[0]] for effect in coding.effects if effect.role == "offset")
    return np.where(live, sum(offsets, 0.0), -np.inf)


class _Totals(NamedTuple):
    columns: Array
    overall: Array

    def __add__(self, other: Any) -> _Totals:  # type: ignore[override]
        return _Totals(self.columns + other.columns, self.overall + other.overall)


def _totals(matrix: Any, events: Array, time: Array, live: Array) -> Array:
    """For each column: events, time, and whether it has entries that are not 0 or 1, and not 0."""
    if sparse.issparse(matrix):
        used = np.repeat(live, np.diff(matrix.indptr)) & (matrix.data != 0)
        entries = (used & (matrix.data != 1), used)
        counts = [np.bincount(matrix.indices[own], minlength=matrix.shape[1]) for own in entries]
        with np.errstate(invalid="ignore"):
            return np.vstack([events @ matrix, time @ matrix, *counts])
    totals = np.zeros((4, matrix.shape[1]))
    for first in range(0, len(matrix), _ROWS_AT_A_TIME):
        # A column that is known to be no indicator needs no more reading.
        rows, unknown = slice(first, first + _ROWS_AT_A_TIME), np.flatnonzero(totals[2] == 0)
        part = matrix[rows].T[unknown]
        filled = (part != 0) & live[rows]
        with np.errstate(invalid="ignore"):
            sums = [part @ events[rows], part @ time[rows]]
        totals[:, unknown] += [*sums, (filled & (part != 1)).any(axis=1), filled.any(axis=1)]
    return totals


def _with_values(coding: Coding, values: list[Array], time: Array) -> Array:
    known = np.ones(len(time), dtype=bool)
    unit = coding.people.clock.unit
    for variable, column in zip(coding.variables, values, strict=True):
        if variable.gaps:
            coding.people.attrition.left_out(time[known & np.isnan(column)].sum(), unit, variable.gaps)
            known &= ~np.isnan(column)
    return known


def _present_levels(coding: Coding, values: list[Array], live: Array) -> dict[int, Array]:
    """A factor's reference is its first level that has time; that of windows is the time outside them."""
    factors = [index for index, variable in enumerate(coding.variables) if variable.factor]
    counts = [np.bincount(values[i][live], minlength=len(coding.variables[i].labels)) for i in factors]
    settled = coding.people.study_facts.total("levels", np.concatenate([np.zeros(0, dtype=int), *counts]))
    levels = {}
    for index, seen in zip(factors, np.split(settled > 0, np.cumsum([len(c) for c in counts])), strict=False):
        variable = coding.variables[index]
        levels[index] = np.flatnonzero(seen | variable.windows)
        _leave_out(coding, [variable.labels[k] for k in np.flatnonzero(~(seen | variable.windows))])
    return levels


def _observed_columns(coding: Coding, columns: CodedColumns, observed: Array) -> Array:
    kept = observed.copy()
    # A roughness penalty carries a curve across a stretch without time.
    for curve in _smoothed_curves(coding, columns):
        kept[curve.columns] = observed[curve.columns].any() or not curve.has_others
    _leave_out(coding, [columns.columns[k].name(coding) for k in np.flatnonzero(~kept)])
    return np.flatnonzero(kept)


def _absent(coding: Coding, columns: CodedColumns, kept: Array) -> tuple[Level, ...]:
    gone = np.setdiff1d(np.arange(len(columns.columns)), kept)
    return tuple(level_of(coding, columns.columns[k]) for k in gone)


def listed(names: list[str]) -> str:
    return str(Levels(names))


def _leave_out(coding: Coding, names: list[str]) -> None:
    coding.people.attrition.left_out(
        len(names),
        "term",
        Message("no-person-time", "no person-time in {coefficients}", coefficients=Levels(names)),
    )


def _check_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise FormulaError(
            Message(
                "repeated-coefficient",
                "Two terms would both give the coefficient {coefficients}. Remove one, or give an expo() "
                "or env() term its own name=.",
                coefficients=Levels(repeated),
            )
        )


def _levels(
    coding: Coding, columns: CodedColumns, present: dict[int, Array], totals: Array, overall: Array
) -> tuple[Level, ...]:
    groups: dict[Effect, list[int]] = {}
    for index, column in enumerate(columns.columns):
        groups.setdefault(column.effect, []).append(index)
    levels = []
    for own in groups.values():
        if reference := _reference(coding, columns.columns[own[0]], present):
            events, time = np.maximum(overall - totals[:, own].sum(axis=1), 0)
            levels.append(level_of(coding, reference, events, time, reference=True))
        levels += [level_of(coding, columns.columns[k], *totals[:, k]) for k in own]
    return tuple(levels)


def _reference(coding: Coding, first: MatrixColumn, present: dict[int, Array]) -> MatrixColumn | None:
    """The level that a factor's main effect is measured against, if it has a name and no column."""
    if len(first.effect.variables) != 1 or (index := first.effect.variables[0]) not in present:
        return None
    number = int(present[index][0])
    reference = first._replace(parts=((index, number),))
    return reference if reference != first and coding.variables[index].labels[number] else None


class _SmoothedCurve(NamedTuple):
    """The columns of one penalised curve. A term has several if it has levels or is in an interaction."""

    name: str
    effect: Effect
    variable: Variable
    columns: list[int]
    has_others: bool


def _smoothed_curves(coding: Coding, columns: CodedColumns) -> list[_SmoothedCurve]:
    found: dict[tuple[Effect, int, str], list[int]] = {}
    for position, (effect, parts) in enumerate(columns.columns):
        smoothed = next((i for i, _ in parts if coding.variables[i].roughness is not None), None)
        if smoothed is not None:
            variables = [(coding.variables[i], number, i == smoothed) for i, number in parts]
            name = ":".join(curve_name(v, k) if own else label_of(v, k) for v, k, own in variables)
            found.setdefault((effect, smoothed, name), []).append(position)
    counts = Counter(effect for effect, _, _ in found)
    return [
        _SmoothedCurve(name, effect, coding.variables[index], own, counts[effect] > 1)
        for (effect, index, name), own in found.items()
    ]


def _curves(coding: Coding, columns: CodedColumns) -> dict[str, ResponseCurve]:
    alone = (coding.variables[effect.variables[0]] for effect in coding.effects if len(effect.variables) == 1)
    curves = {v.name: v.curve for v in alone if v.curve and not v.curve_names}
    for own in _smoothed_curves(coding, columns):
        if own.variable.curve:
            names = tuple(columns.columns[k].name(coding) for k in own.columns)
            curves[own.name] = own.variable.curve.with_columns(names)
    return curves


def _penalties(coding: Coding, columns: CodedColumns) -> list[PenaltyPart]:
    parts, effects = [], [column.effect for column in columns.columns]
    for penalty in dict.fromkeys(effect.penalty for effect in effects if effect.penalty):
        own = np.flatnonzero([effect.penalty is penalty for effect in effects])
        name = penalty.text if len(penalty.text) < 60 else "penalize(...)"
        parts.append(PenaltyPart(name, own, penalty.l1, penalty.l2))
    by_effect: dict[Effect, list[_SmoothedCurve]] = {}
    for curve in _smoothed_curves(coding, columns):
        by_effect.setdefault(curve.effect, []).append(curve)
    for effect, curves in by_effect.items():
        variable, own = curves[0].variable, np.concatenate([curve.columns for curve in curves])
        roughness = linalg.block_diag(*(variable.roughness for _ in curves))
        parts.append(PenaltyPart(effect.text, own, 0, variable.smoothing, roughness))
    return parts
