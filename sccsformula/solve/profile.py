"""The profile likelihood of one coefficient."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message, Safe
from sccsformula.progress import progress
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.optimiser import Diverged, Optimiser, Point

# A log rate ratio beyond this is as good as infinite.
_FARTHEST = 30.0
# For one limit. Three or four are usual.
MOST_REFITS = 25


class _ProfilePoint(NamedTuple):
    fall: float
    # The derivative of the fall, which the score of the held coefficient gives at no cost.
    slope: float
    coef: Array


class Profile:
    def __init__(self, fitted: Estimate, column: int) -> None:
        self.fitted, self.column = fitted, column
        self.estimate = float(fitted.coef[column])
        self.alone = np.arange(len(fitted.coef)) == column
        self.unit = 1 / (fitted.problem.change(self.alone.astype(float)) or 1)
        self._refits: dict[float, _ProfilePoint] = {}
        # Which of the other coefficients are infinite does not depend on the value held, so the problem in
        # their limit is found once. `_coef` has those limits, and `_optima` are starts for later refits.
        self._optimiser: Optimiser | None = None
        self._coef, self._optima = fitted.coef, list[Point]()
        if np.isfinite(self.estimate):
            self._keep(fitted)

    def fall(self, value: float) -> float:
        """Twice the drop of the log-likelihood from its maximum, with the coefficient held at `value`."""
        return self._refit(value).fall

    def at(self, value: float) -> tuple[float, Array]:
        """The fall, and all the coefficients, at `value`."""
        found = self._refit(value)
        return found.fall, found.coef

    def _refit(self, value: float) -> _ProfilePoint:
        if (value := float(value)) not in self._refits:
            optimum, coef = self._maximum(value)
            fall = max(0.0, 2 * (self.fitted.optimum.at.loglik - optimum.at.loglik))
            self._refits[value] = _ProfilePoint(fall, -2 * float(optimum.at.score[self.column]), coef)
        return self._refits[value]

    def _maximum(self, value: float) -> tuple[Point, Array]:
        if (optimiser := self._optimiser) is not None:
            with contextlib.suppress(Diverged):
                optimum = optimiser.maximum(self._start(optimiser, value))
                self._optima = [*self._optima[-3:], optimum]
                return optimum, np.where(np.isfinite(self._coef), optimum.beta, self._coef)
        try:
            found = self._estimate_from(self.fitted.optimum.beta, value)
        except Diverged:
            found = self._estimate_from(self.fitted.problem.start(), value)
        # Whether a non-linear coefficient is infinite can depend on the value.
        if optimiser is None and np.isfinite(found.coef[found.problem.n_linear :]).all():
            self._keep(found)
        return found.optimum, found.coef

    def _estimate_from(self, beta: Array, value: float) -> Estimate:
        fitted, start = self.fitted, np.where(self.alone, value, beta)
        return estimate(fitted.problem, "native", fitted.optimiser.penalty, start, self.alone | ~fitted.kept)

    def _keep(self, found: Estimate) -> None:
        free = found.optimiser.free & ~self.alone
        self._optimiser = replace(found.optimiser, free=free, solver="native", patient=True)
        self._coef, self._optima = found.coef, [found.optimum]

    def _start(self, optimiser: Optimiser, value: float) -> Point:
        """From the nearest maximum so far, with the other coefficients moved as its information says."""
        near = min(self._optima, key=lambda optimum: abs(optimum.beta[self.column] - value))
        free, information = optimiser.free, near.at.information
        beta, step = np.where(self.alone, value, near.beta), value - near.beta[self.column]
        if abs(step) <= 2 * self.unit and optimiser.penalty is None:
            with contextlib.suppress(np.linalg.LinAlgError):
                beta[free] -= step * np.linalg.solve(
                    information[np.ix_(free, free)], information[free, self.column]
                )
        return optimiser.point(beta)

    def interval(self, critical: float, standard_error: float) -> tuple[float, float]:
        """Where `fall` reaches `critical` on each side."""
        if np.isnan(self.estimate):
            return -np.inf, np.inf
        with progress("Profile limits"):
            if np.isfinite(self.estimate):
                first = min(np.sqrt(critical) * standard_error, 2 * self.unit)
                return self._limit(-1, first, critical), self._limit(1, first, critical)
            limit = self._limit(-np.sign(self.estimate), 0.0, critical)
        return (self.estimate, limit) if self.estimate < 0 else (limit, self.estimate)

    def grid(self, lower: float, upper: float) -> Array:
        """Values to plot between two limits, of which either may be infinite."""
        near = next((limit for limit in (lower, upper) if np.isfinite(limit)), 0.0)
        lower = lower if np.isfinite(lower) else near - 6 * self.unit
        return np.linspace(lower, upper if np.isfinite(upper) else near + 6 * self.unit, 41)

    def _limit(self, side: float, distance: float, critical: float) -> float:
        """Newton's method within a bracket. Distances are from a finite estimate, or else from 0."""
        finite = bool(np.isfinite(self.estimate))
        origin = self.estimate if finite else 0.0
        farthest = _FARTHEST * self.unit + (20 * self._standard_error() if finite else 0)
        inside, outside = 0.0 if finite else -np.inf, np.inf
        scale = distance if finite else self.unit
        longest = 2 * scale
        for _ in range(MOST_REFITS):
            fall, slope, _ = self._refit(origin + side * distance)
            inside, outside = (distance, outside) if fall < critical else (inside, distance)
            if inside >= farthest or outside <= -farthest:
                return float(side * np.copysign(np.inf, distance))
            step = _newton_step(fall, side * slope, critical, finite)
            if abs(step) < 1e-4 * scale:
                return float(origin + side * (distance + step))
            distance, longest = distance + np.clip(step, -longest, longest), 2 * longest
            distance = np.clip(distance, -farthest, farthest)
            if not inside < distance < outside:
                distance = (inside + outside) / 2
        raise ConvergenceError(
            Message(
                "no-profile-limit",
                "A profile limit was not found in {refits} refits.",
                refits=Safe(MOST_REFITS),
            )
        )

    def _standard_error(self) -> float:
        return float(np.sqrt(self.fitted.covariance()[self.column, self.column]))


def _newton_step(fall: float, slope: float, critical: float, finite: bool) -> float:
    """The fall is nearly quadratic round a finite estimate, and nearly exponential from an infinite one."""
    if fall <= 0 or slope <= 0:
        return np.copysign(np.inf, critical - fall)
    if finite:
        return 2 * (np.sqrt(critical * fall) - fall) / slope
    return np.log(critical / fall) * fall / slope
