"""The curves of a model: one for each series or curved covariate, in each group that modifies it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from sccsformula.plan.coding import Coding, Effect
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.terms.response_curve import CurvedVariable, CurveSource, ResponseCurve
from sccsformula.terms.variable import label_of

_MOST_GROUPS = 500
# A level of a factor, or a column of a numeric variable, for each of some variables by position.
Levels = dict[int, int]


class GroupCurve(NamedTuple):
    name: str
    curve: ResponseCurve
    # The positions of the variables that hold the exposure.
    variables: tuple[int, ...]
    # None for the change in the curve per unit of a numeric modifier.
    group: Levels | None


def response_curves(coding: Coding, matrix: DesignMatrix) -> dict[str, ResponseCurve]:
    return {found.name: found.curve for found in group_curves(coding, matrix)}


def group_curves(coding: Coding, matrix: DesignMatrix) -> Iterator[GroupCurve]:
    """Terms on one series, such as a threshold for heat and another for cold, add up to one curve."""
    exposures: dict[str, dict[int, CurveSource]] = {}
    for index, variable in enumerate(coding.variables):
        if isinstance(variable, CurvedVariable):
            exposures.setdefault(variable.source.identity, {})[index] = variable.source
    names = [next(iter(sources.values())).exposure for sources in exposures.values()]
    for name, (identity, sources) in zip(names, exposures.items(), strict=True):
        yield from _Exposure(coding, matrix, name if names.count(name) == 1 else identity, sources).curves()


class _Exposure:
    def __init__(
        self, coding: Coding, matrix: DesignMatrix, name: str, sources: dict[int, CurveSource]
    ) -> None:
        self.variables, self.name, self.sources, self.present = (
            coding.variables,
            name,
            sources,
            matrix.present,
        )
        self.coded = {*matrix.names, *(level.name for level in matrix.absent)}
        self.effects = [e for e in coding.effects if not e.hidden and sources.keys() & set(e.variables)]

    def curves(self) -> Iterator[GroupCurve]:
        # A series that multiplies itself has no curve that is a sum over its terms.
        if any(len(self.sources.keys() & set(effect.variables)) > 1 for effect in self.effects):
            return
        modifiers = [
            i for i in dict.fromkeys(i for e in self.effects for i in e.variables) if i not in self.sources
        ]
        factors = [index for index in modifiers if self.variables[index].factor]
        numeric = [index for index in modifiers if index not in factors]
        choices = [self.present[index].tolist() for index in factors]
        choices += [[None, *range(len(self.variables[index].labels))] for index in numeric]
        if math.prod(map(len, choices)) > _MOST_GROUPS:
            return
        for chosen in itertools.product(*choices):
            levels = {
                i: level for i, level in zip([*factors, *numeric], chosen, strict=True) if level is not None
            }
            if curve := self._curve(levels, numeric):
                name = ":".join([*(self._label(*item) for item in levels.items()), self.name])
                yield GroupCurve(
                    name, curve, tuple(self.sources), levels if len(levels) == len(factors) else None
                )

    def _curve(self, levels: Levels, numeric: list[int]) -> ResponseCurve | None:
        slopes = [index for index in numeric if index in levels]
        parts, folded = [], []
        for effect in self.effects:
            if [index for index in numeric if index in effect.variables] != slopes:
                continue
            [source] = [self.sources[index] for index in effect.variables if index in self.sources]
            columns = tuple(self._column(effect, levels, label) for label in source.part.columns)
            # The reference level of a modifier has no columns.
            if self.coded.intersection(columns):
                parts.append(source.part._replace(columns=columns))
                if source.folded:
                    folded.append(effect.text)
        if not parts:
            return None
        sources = list(self.sources.values())
        return ResponseCurve(
            exposure=self.name,
            parts=tuple(parts),
            distribution=sources[0].distribution,
            reference=_reference(sources),
            unit=sources[0].shape.per if all(source.shape.kind == "linear" for source in sources) else None,
            folded_terms=tuple(folded),
            remark=self._remark(levels, numeric),
            dated=sources[0].dated,
            is_shared_series=all(source.is_shared_series for source in sources),
        )

    def _remark(self, levels: Levels, numeric: list[int]) -> str:
        if slopes := [self._label(index, levels[index]) for index in numeric if index in levels]:
            return f"the change for each unit of {' and '.join(slopes)}"
        at_zero = [
            own.labels[0] if len(own.labels) == 1 else f"every column of {own.name}"
            for own in (self.variables[index] for index in numeric)
        ]
        return f"where {' and '.join(at_zero)} is 0" if at_zero else ""

    def _label(self, index: int, level: int) -> str:
        return label_of(self.variables[index], level)

    def _column(self, effect: Effect, levels: Levels, label: str) -> str:
        return ":".join(label if i in self.sources else self._label(i, levels[i]) for i in effect.variables)


def _reference(sources: list[CurveSource]) -> float:
    """A threshold, where the shapes have one; the lowest step; and otherwise the median."""
    shapes, distribution = [source.shape for source in sources], sources[0].distribution
    if all(shape.threshold is not None for shape in shapes):
        return shapes[0].knots[0]
    if all(shape.kind == "steps" for shape in shapes):
        return distribution.low
    return distribution.rounded(distribution.percentiles[50])
