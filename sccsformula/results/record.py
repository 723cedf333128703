"""The plain content of a fit: everything that is saved, and nothing of the data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from sccsformula.arrays import Array
from sccsformula.data.attrition import Exclusion
from sccsformula.plan.matrix import Level
from sccsformula.terms.variable import Curve


@dataclass(frozen=True, eq=False)
class Record:
    formula: str
    design: str
    # What exp(coefficient) is called in this design.
    effect: str
    time_unit: str
    solver: str
    covariance_kind: str
    seed: int
    levels: tuple[Level, ...]
    coef: Array
    covariance: Array
    loglik: float
    n_people: int
    n_cases: int
    n_events: int
    dispersion: float
    penalised: bool
    notes: tuple[str, ...]
    losses: tuple[Exclusion, ...]
    curves: dict[str, tuple[Curve, tuple[str, ...]]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    # For a loaded fit: the 95% profile limits and the p-value of each infinite coefficient.
    boundaries: dict[str, tuple[float, float, float]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [level.name for level in self.levels if not level.reference]
