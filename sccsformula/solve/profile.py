"""The profile likelihood of one coefficient."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.optimiser import Diverged

# A log rate ratio beyond this is as good as infinite.
_FARTHEST = 30.0


class Profile:
    def __init__(self, fitted: Estimate, column: int) -> None:
        self.fitted, self.column = fitted, column
        self.estimate = float(fitted.coef[column])
        self.alone = np.arange(len(fitted.coef)) == column
        self.unit = 1 / (fitted.problem.change(self.alone.astype(float)) or 1)
        self._latest = fitted.optimum.beta

    def fall(self, value: float) -> float:
        """Twice the drop of the log-likelihood from its maximum, with the coefficient held at `value`."""
        return self.at(value)[0]

    def at(self, value: float) -> tuple[float, Array]:
        """The fall, and all the coefficients, at `value`."""
        fitted = self.fitted
        if np.isfinite(self.estimate):
            optimiser = replace(
                fitted.optimiser, free=fitted.optimiser.free & ~self.alone, solver="native", patient=True
            )
            try:
                optimum = optimiser.maximum(optimiser.point(np.where(self.alone, value, self._latest)))
                self._latest = optimum.beta
                return max(0.0, 2 * (fitted.optimum.at.loglik - optimum.at.loglik)), np.where(
                    np.isfinite(fitted.coef), optimum.beta, fitted.coef
                )
            except Diverged:
                pass
        start = np.where(self.alone, value, fitted.problem.start())
        held = estimate(fitted.problem, "native", fitted.optimiser.penalty, start, self.alone | ~fitted.kept)
        return max(0.0, 2 * (fitted.optimum.at.loglik - held.optimum.at.loglik)), held.coef

    def interval(self, critical: float, standard_error: float) -> tuple[float, float]:
        """Where `fall` reaches `critical` on each side."""
        if np.isnan(self.estimate):
            return -np.inf, np.inf
        if np.isfinite(self.estimate):
            stride = min(np.sqrt(critical) * standard_error, 2 * self.unit)
            return self._crossing(self.estimate, -stride, critical), self._crossing(
                self.estimate, stride, critical
            )
        inwards = -np.sign(self.estimate) * self.unit
        inside = self.fall(0.0) < critical
        limit = self._crossing(0.0, inwards if inside else -inwards, critical, inside)
        return (self.estimate, limit) if self.estimate < 0 else (limit, self.estimate)

    def grid(self, lower: float, upper: float) -> Array:
        """Values to plot between two limits, of which either may be infinite."""
        near = next((limit for limit in (lower, upper) if np.isfinite(limit)), 0.0)
        lower = lower if np.isfinite(lower) else near - 6 * self.unit
        return np.linspace(lower, upper if np.isfinite(upper) else near + 6 * self.unit, 41)

    def _crossing(self, start: float, stride: float, critical: float, inside: bool = True) -> float:
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return float(np.sqrt(self.fall(value)) - np.sqrt(critical))

        self._latest, near, gone = self.fitted.optimum.beta, start, 0.0
        farthest = _FARTHEST * self.unit + (
            0 if not np.isfinite(self.estimate) else 20 * self._standard_error()
        )
        while abs(gone) < farthest:
            gone, stride = gone + stride, 1.5 * stride
            if (excess(start + gone) > 0) == inside:
                return float(brentq(excess, near, start + gone, xtol=1e-7 * abs(stride)))
            near = start + gone
        return float(np.copysign(np.inf, stride))

    def _standard_error(self) -> float:
        return float(np.sqrt(self.fitted.covariance()[self.column, self.column]))
