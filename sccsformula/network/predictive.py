"""The systematic error of one more estimate, given negative controls that measure it imperfectly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from sccsformula.arrays import Array

# The shape and rate of the gamma prior on the precision, as in OHDSI's EmpiricalCalibration.
_VAGUE = 1e-4
_LEAST_SD = 1e-3
_NODES = 64
# A node whose log density is so far below the highest has no weight.
_NEGLIGIBLE = 30
_ROWS_AT_ONCE = 4096
_HALVINGS = 28


class SystematicError(NamedTuple):
    """A mixture of normal distributions."""

    weight: Array
    mean: Array
    variance: Array

    @classmethod
    def known(cls, mean: float, sd: float) -> SystematicError:
        return cls(np.ones(1), np.array([mean]), np.array([sd**2]))

    @classmethod
    def predicted(cls, estimate: Array, error: Array) -> SystematicError:
        """The posterior predictive distribution, by quadrature over the sd. The mean has a flat prior."""

        def given(log_sd: Array) -> tuple[Array, Array, Array]:
            spread = np.exp(2 * log_sd)
            weight = 1 / (error**2 + spread[:, None])
            total = weight.sum(axis=1)
            mean = weight @ estimate / total
            deviance = (weight * (estimate - mean[:, None]) ** 2 - np.log(weight)).sum(axis=1) + np.log(total)
            log_density = -deviance / 2 - _VAGUE * (2 * log_sd + 1 / spread)
            return log_density - log_density.max(), mean, spread + 1 / total

        wide = np.linspace(np.log(_LEAST_SD), np.log(1e4 * (np.ptp(estimate) + error.max())), 4 * _NODES)
        held = np.flatnonzero(given(wide)[0] > -_NEGLIGIBLE)
        low, high = wide[np.clip([held[0] - 1, held[-1] + 1], 0, len(wide) - 1)]
        log_density, mean, variance = given(np.linspace(low, high, _NODES))
        return cls(special.softmax(log_density), mean, variance)

    def p_value(self, estimate: Array, error: Array) -> Array:
        """Two-sided, for a true ratio of 1."""
        tails = np.empty(len(estimate))
        for rows in _batches(len(estimate)):
            z = (estimate[rows, None] - self.mean) / np.sqrt(error[rows, None] ** 2 + self.variance)
            tails[rows] = np.minimum(special.ndtr(z) @ self.weight, special.ndtr(-z) @ self.weight)
        return np.minimum(2 * tails, 1)

    def limits(self, error: Array, level: float) -> tuple[Array, Array]:
        """Between which an estimate with each standard error falls, if its true ratio is 1."""
        return self._quantile(error, (1 - level) / 2), self._quantile(error, (1 + level) / 2)

    def _quantile(self, error: Array, share: float) -> Array:
        found = np.empty(len(error))
        for rows in _batches(len(error)):
            sd = np.sqrt(error[rows, None] ** 2 + self.variance)
            # That of the mixture lies among those of its parts.
            own = self.mean + special.ndtri(share) * sd
            low, high = own.min(axis=1), own.max(axis=1)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_below = special.ndtr((middle[:, None] - self.mean) / sd) @ self.weight < share
                low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
            found[rows] = (low + high) / 2
        return found


def _batches(size: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, size, _ROWS_AT_ONCE)]
