"""The plain content of a fit: everything that is saved, and nothing of the data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from sccsformula.arrays import Array
from sccsformula.data.attrition import Exclusion
from sccsformula.messages import as_messages
from sccsformula.plan.levels import Level
from sccsformula.results.student import Student
from sccsformula.terms.response_curve import ResponseCurve

# The kinds of covariance that need only the people, or their clusters, to be independent.
ROBUST_KINDS = ("robust", "jackknife")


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
    # The curves over time.
    curves: dict[str, ResponseCurve] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    # For a loaded fit: the 95% profile limits and the p-value of each infinite coefficient.
    boundaries: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    # The curves of series and covariates.
    response_curves: dict[str, ResponseCurve] = field(default_factory=dict)
    # Why a number shown is probably wrong, and what mends it.
    warnings: tuple[str, ...] = ()
    # For a loaded fit: the `value` and `loglik` of each profile that was saved with it.
    profiles: dict[str, Any] = field(default_factory=dict)
    # Under a minimum count: whether every estimate was held back, and the coefficients whose profile was.
    withheld: bool = False
    withheld_profiles: tuple[str, ...] = ()
    # Of every interval and test that is made from the covariance.
    degrees_of_freedom: float = math.inf

    @property
    def all_curves(self) -> dict[str, ResponseCurve]:
        return self.response_curves | self.curves

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", as_messages(self.notes, "note"))
        object.__setattr__(self, "warnings", as_messages(self.warnings, "warning"))

    @property
    def columns(self) -> list[Level]:
        """The levels that have a coefficient, in its order."""
        return [level for level in self.levels if not level.reference]

    @property
    def has_plain_likelihood(self) -> bool:
        """Whether intervals may be read from the likelihood, in place of the standard errors."""
        return not (self.penalised or math.isnan(self.loglik) or self.is_robust)

    @property
    def is_robust(self) -> bool:
        return self.covariance_kind in ROBUST_KINDS

    @property
    def student(self) -> Student:
        return Student(self.degrees_of_freedom)

    @property
    def names(self) -> list[str]:
        return [level.name for level in self.columns]
