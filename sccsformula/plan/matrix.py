"""The design matrix on the patterns, coded by formulaic from lookups so that nothing reaches `eval`."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.errors import FormulaError
from sccsformula.limits import require_memory
from sccsformula.plan.coding import Coding, Effect
from sccsformula.solve.penalty import PenaltyPart
from sccsformula.terms.variable import Curve

_LISTED = 12
INTERCEPT = Effect((), "1", "intercept")
_PART = re.compile(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?")


class CodedColumns(NamedTuple):
    matrix: Any
    names: list[str]
    effects: list[Effect]

    def take(self, kept: Array | list[int]) -> CodedColumns:
        return CodedColumns(
            self.matrix[:, kept], [self.names[k] for k in kept], [self.effects[k] for k in kept]
        )


def coded_columns(coding: Coding, values: list[Array], levels: dict[int, Array], size: int) -> CodedColumns:
    """`levels` holds the levels of each factor that are to be coded, the reference first."""
    effects = [effect for effect in coding.effects if effect.role != "offset"]
    direct = [effect for effect in effects if coding.variables[effect.variables[0]].sparse]
    parts = [
        _by_formulaic(coding, [effect for effect in effects if effect not in direct], values, levels, size)
    ]
    for effect in direct:
        variable = coding.variables[effect.variables[0]]
        assert variable.basis is not None
        parts.append(
            CodedColumns(
                variable.basis(values[effect.variables[0]]),
                [*variable.labels],
                [effect] * len(variable.labels),
            )
        )
    matrix = (
        sparse.hstack([part.matrix for part in parts], format="csr") if coding.sparse else parts[0].matrix
    )
    names = [name for part in parts for name in part.names]
    owners = [effect for part in parts for effect in part.effects]
    ordered = [INTERCEPT, *effects] if coding.intercept else effects
    rank = {effect: index for index, effect in enumerate(ordered)}
    kept = [index for index, effect in enumerate(owners) if effect in rank and not effect.hidden]
    kept.sort(key=lambda index: rank[owners[index]])
    return CodedColumns(matrix, names, owners).take(kept)


def _by_formulaic(
    coding: Coding, effects: list[Effect], values: list[Array], levels: dict[int, Array], size: int
) -> CodedColumns:
    import pandas as pd
    from formulaic.formula import SimpleFormula
    from formulaic.parser.types import Factor, Term

    terms = [Term([Factor(f"v{i}", eval_method="lookup") for i in effect.variables]) for effect in effects]
    if coding.intercept is not False:
        effects, terms = [INTERCEPT, *effects], [Term([Factor("1", eval_method="literal")]), *terms]
    if not terms:
        return CodedColumns(sparse.csr_array((size, 0)) if coding.sparse else np.zeros((size, 0)), [], [])
    used = {index for effect in effects for index in effect.variables}
    given = {f"v{index}": _factor_values(coding, index, values[index], levels) for index in used}
    # Several columns under one name cannot stand in a frame, so those are looked up in the context.
    context = {name: value for name, value in given.items() if isinstance(value, dict)}
    frame = pd.DataFrame(
        {name: given[name] for name in given if name not in context}, index=pd.RangeIndex(size)
    )
    coded = SimpleFormula(terms, _ordering="none").get_model_matrix(
        frame, context=context, output="sparse" if coding.sparse else "numpy", na_action="raise"
    )
    structure = zip(effects, coded.model_spec.structure, strict=True)
    named = [(_name(coding, effect, column), effect) for effect, term in structure for column in term.columns]
    matrix = sparse.csr_array(coded.__wrapped__) if coding.sparse else np.asarray(coded.__wrapped__)
    return CodedColumns(
        matrix.astype(float, copy=False), [name for name, _ in named], [effect for _, effect in named]
    )


def _factor_values(coding: Coding, index: int, values: Array, levels: dict[int, Array]) -> Any:
    import pandas as pd

    variable = coding.variables[index]
    if variable.factor:
        # A pattern with a level that is not coded has no time, so its row is never used.
        codes = np.minimum(np.searchsorted(levels[index], values), len(levels[index]) - 1)
        return pd.Categorical.from_codes(codes, levels[index])
    if variable.basis is None:
        return np.nan_to_num(values.astype(float))
    distinct, position = np.unique(values, return_inverse=True)
    return {number: column[position] for number, column in enumerate(variable.basis(distinct).T)}


def _name(coding: Coding, effect: Effect, column: str) -> str:
    level = {int(index): int(number or 0) for index, number in _PART.findall(column)}
    parts = [(coding.variables[index], level[index]) for index in effect.variables if index in level]
    return (
        ":".join(variable.labels[number] or f"{variable.name}[none]" for variable, number in parts)
        or "Intercept"
    )


class Level(NamedTuple):
    """A column, or the reference of a factor. Events and time are NaN unless the column is an indicator."""

    name: str
    term: str
    role: str
    events: float = np.nan
    time: float = np.nan
    reference: bool = False


@dataclass(frozen=True)
class DesignMatrix:
    values: Any
    # Minus infinity for a pattern that has no time, or lacks a value.
    offset: Array
    levels: tuple[Level, ...]
    # Each smooth effect, with the names of its columns.
    curves: dict[str, tuple[Curve, tuple[str, ...]]]
    penalties: list[PenaltyPart]
    time_in_gaps: float
    # The columns that were left out for want of person-time.
    absent: tuple[Level, ...] = ()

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
        what = f"A design matrix of {len(time):,} rows and {coding.width:,} columns"
        require_memory(
            40.0 * len(time) * coding.width, what, "Use fewer columns, or round continuous covariates."
        )
    live = _with_values(coding, values, time) & ((time > 0) | (events > 0))
    offsets = (values[effect.variables[0]] for effect in coding.effects if effect.role == "offset")
    offset = np.where(live, sum(offsets, np.zeros(len(time))), -np.inf)
    present = _present_levels(coding, values, live)
    columns = coded_columns(coding, values, present, len(time))
    _require_distinct(columns.names)
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.stack(
            [events, np.where(live, time * (np.exp(offset) if offset_is_time else 1), 0), live]
        )
    totals, overall = coding.people.study_facts.total(
        "columns", _Totals(_totals(columns.matrix, weights), weights.sum(1))
    )
    kept = _observed_columns(coding, columns, totals[3] > 0)
    absent = _absent(columns, kept)
    columns = columns.take(kept)
    matrix = columns.matrix if coding.sparse else np.ascontiguousarray(columns.matrix)
    levels = _levels(
        coding, columns, present, np.where(totals[2] > 0, np.nan, totals[:2])[:, kept], overall[:2]
    )
    return DesignMatrix(
        matrix, offset, levels, _curves(coding), _penalties(coding, columns), time[~live].sum(), absent
    )


class _Totals(NamedTuple):
    columns: Array
    overall: Array

    def __add__(self, other: Any) -> _Totals:  # type: ignore[override]
        return _Totals(self.columns + other.columns, self.overall + other.overall)


def _totals(matrix: Any, weights: Array) -> Array:
    """For each column: events, time, and its number of entries that are not 0 or 1, and not 0."""
    filled = matrix != 0
    graded = filled > (matrix == 1) if sparse.issparse(matrix) else filled & (matrix != 1)
    with np.errstate(invalid="ignore"):
        return np.vstack([weights[:2] @ matrix, weights[2] @ graded, weights[2] @ filled])


def _with_values(coding: Coding, values: list[Array], time: Array) -> Array:
    known = np.ones(len(time), dtype=bool)
    unit = "unit of time" if coding.people.clock.continuous else "day"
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
    # A roughness penalty carries a curve across a stretch without time.
    smoothed = [any(coding.variables[i].roughness is not None for i in e.variables) for e in columns.effects]
    kept = observed | np.array(smoothed, dtype=bool)
    _leave_out(coding, [name for name, keep in zip(columns.names, kept, strict=True) if not keep])
    return np.flatnonzero(kept)


def _absent(columns: CodedColumns, kept: Array) -> tuple[Level, ...]:
    gone = np.setdiff1d(np.arange(len(columns.names)), kept)
    return tuple(Level(columns.names[k], columns.effects[k].text, columns.effects[k].role) for k in gone)


def listed(names: list[str]) -> str:
    shown = ", ".join(names[:_LISTED])
    return f"{shown} and {len(names) - _LISTED:,} more" if len(names) > _LISTED else shown


def _leave_out(coding: Coding, names: list[str]) -> None:
    coding.people.attrition.left_out(len(names), "term", f"no person-time in {listed(names)}")


def _require_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        message = f"Two terms would both give the coefficient {listed(repeated)}."
        raise FormulaError(f"{message} Remove one, or give an expo() or env() term its own name=.")


def _levels(
    coding: Coding, columns: CodedColumns, present: dict[int, Array], totals: Array, overall: Array
) -> tuple[Level, ...]:
    groups: dict[Effect, list[int]] = {}
    for index, effect in enumerate(columns.effects):
        groups.setdefault(effect, []).append(index)
    levels = []
    for effect, own in groups.items():
        if reference := _reference(coding, effect, present, columns.names[own[0]]):
            events, time = np.maximum(overall - totals[:, own].sum(axis=1), 0)
            levels.append(Level(reference, effect.text, effect.role, events, time, reference=True))
        levels += [Level(columns.names[k], effect.text, effect.role, *totals[:, k]) for k in own]
    return tuple(levels)


def _reference(coding: Coding, effect: Effect, present: dict[int, Array], first_column: str) -> str:
    if len(effect.variables) != 1 or (index := effect.variables[0]) not in present:
        return ""
    first = coding.variables[index].labels[present[index][0]]
    return "" if first == first_column else first


def _curves(coding: Coding) -> dict[str, tuple[Curve, tuple[str, ...]]]:
    alone = (coding.variables[effect.variables[0]] for effect in coding.effects if len(effect.variables) == 1)
    return {variable.name: (variable.curve, variable.labels) for variable in alone if variable.curve}


def _penalties(coding: Coding, columns: CodedColumns) -> list[PenaltyPart]:
    parts = []
    for penalty in dict.fromkeys(effect.penalty for effect in columns.effects if effect.penalty):
        own = np.flatnonzero([effect.penalty is penalty for effect in columns.effects])
        parts.append(
            PenaltyPart(
                penalty.text if len(penalty.text) < 60 else "penalize(...)", own, penalty.l1, penalty.l2
            )
        )
    for effect in dict.fromkeys(effect for effect in columns.effects if effect.variables):
        if (variable := coding.variables[effect.variables[0]]).roughness is not None:
            own = np.flatnonzero([other == effect for other in columns.effects])
            parts.append(PenaltyPart(effect.text, own, 0, variable.smoothing, variable.roughness))
    return parts
