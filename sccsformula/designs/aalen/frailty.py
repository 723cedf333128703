"""Gamma frailties of mean one: their expected values, and the variances of greatest likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.aalen.posterior import Clusters, log_expectations, posterior
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message, Safe

LARGEST_VARIANCE = 1000.0
_ZERO = 1e-9
_GRID = np.append(0.0, np.geomspace(1e-4, LARGEST_VARIANCE, 22))


@dataclass(frozen=True, eq=False)
class GammaFrailty:
    """A frailty that is the sum of a cluster's component and a person's, with these variances."""

    shared: float = 0.0
    individual: float = 0.0
    clusters: Clusters | None = None

    @property
    def variance(self) -> float:
        return self.shared + self.individual

    def expected(self, counts: Array, hazards: Array) -> Array:
        """Each person's expected frailty, given everyone's events and cumulative intensities."""
        if self.clusters is None or self.shared == 0:
            return (1 + self.individual * counts) / (1 + self.individual * hazards)
        if self.individual == 0:
            totals = self.clusters.totals(counts), self.clusters.totals(hazards)
            return GammaFrailty(0.0, self.shared).expected(*totals)[self.clusters.code]
        return posterior(self.clusters, counts, hazards, self.shared, self.individual).mean

    def spread(self, counts: Array, hazards: Array) -> tuple[Array, Array, Array]:
        """`expected`, and the `own_variance` and `loading` of a `Posterior`.

        The covariance of two frailties is minus the derivative of one's mean in the other's hazard.
        """
        if self.clusters is not None and self.shared and self.individual:
            return posterior(self.clusters, counts, hazards, self.shared, self.individual, spread=True)
        mean, none = self.expected(counts, hazards), np.zeros(len(counts))
        if self.clusters is None or self.shared == 0:
            return mean, mean * self.individual / (1 + self.individual * hazards), none
        total = self.clusters.totals(hazards)[self.clusters.code]
        return mean, none, np.sqrt(mean * self.shared / (1 + self.shared * total))

    def log_expectations(self, counts: Array, hazards: Array) -> Array:
        """`log_expectation` for each cluster, or for each person if there are none."""
        if self.clusters is None:
            return _log_gamma_mixture(counts, hazards, self.individual)
        if self.shared == 0:
            return self.clusters.totals(_log_gamma_mixture(counts, hazards, self.individual))
        if self.individual == 0:
            return _log_gamma_mixture(
                self.clusters.totals(counts), self.clusters.totals(hazards), self.shared
            )
        return log_expectations(self.clusters, counts, hazards, self.shared, self.individual)

    def log_expectation(self, counts: Array, hazards: Array) -> float:
        """log E[prod Z^count exp(-Z hazard)]: all of the marginal likelihood that the variances touch."""
        return float(self.log_expectations(counts, hazards).sum())

    def refitted(self, counts: Array, hazards: Array) -> GammaFrailty:
        """The frailty of greatest likelihood for these cumulative intensities."""
        if self.clusters is None:
            best = GammaFrailty(0.0, _NegativeBinomial(counts, hazards).best())
        else:
            best = _best_pair(self, self.clusters, counts, hazards)
        if best.variance > 0.99 * LARGEST_VARIANCE:
            raise ConvergenceError(
                Message(
                    "no-convergence",
                    "The frailty variance grows past {largest:,.0f}: the events fall on too few people "
                    "to estimate it. Fit the model without frailty(), with robust errors.",
                    largest=Safe(LARGEST_VARIANCE),
                )
            )
        return best


def _log_gamma_mixture(counts: Array, hazards: Array, variance: float) -> Array:
    if variance == 0:
        return -hazards
    rising = np.append(0.0, np.cumsum(np.log1p(variance * np.arange(counts.max()))))
    return rising[counts.astype(np.intp)] - (counts + 1 / variance) * np.log1p(variance * hazards)


class _NegativeBinomial:
    def __init__(self, counts: Array, hazards: Array) -> None:
        self.counts, self.hazards = counts, hazards
        # How many people have more than 0, 1, 2, ... events.
        self.beyond = len(counts) - np.cumsum(np.bincount(counts.astype(np.intp)))
        self.k = np.arange(len(self.beyond))

    def value(self, variance: float) -> float:
        if variance == 0:
            return -float(self.hazards.sum())
        rising = self.beyond @ np.log1p(variance * self.k)
        return float(rising - (self.counts + 1 / variance) @ np.log1p(variance * self.hazards))

    def slope(self, variance: float) -> float:
        if variance < _ZERO:
            return float(((self.counts - self.hazards) ** 2 - self.counts).sum() / 2)
        x = variance * self.hazards
        rising = self.beyond @ (self.k / (1 + variance * self.k))
        curved = (np.log1p(x) - x / (1 + x)).sum() / variance**2
        return float(rising + curved - self.counts @ (self.hazards / (1 + x)))

    def best(self) -> float:
        from scipy.optimize import brentq

        # The likelihood can have two peaks, so the root is sought beside the best point of a grid.
        peak = int(np.argmax([self.value(variance) for variance in _GRID]))
        rising = self.slope(_GRID[peak]) > 0
        other = min(peak + 1, len(_GRID) - 1) if rising else max(peak - 1, 0)
        if (self.slope(_GRID[other]) > 0) == rising:
            return float(_GRID[peak])
        return float(brentq(self.slope, _GRID[peak], _GRID[other], xtol=1e-12, rtol=1e-10))


def _best_pair(start: GammaFrailty, clusters: Clusters, counts: Array, hazards: Array) -> GammaFrailty:
    # On this scale both variances are about as precise everywhere, and zero is a bound.
    units = np.array([clusters.count, len(counts)])
    noise, spread = np.minimum(units / counts.sum(), 10.0), np.sqrt(units / 2)

    def frailty(point: Array) -> GammaFrailty:
        variances = noise * np.expm1(point / spread)
        return GammaFrailty(*np.where(variances < _ZERO, 0.0, variances).tolist(), clusters)  # type: ignore[call-arg]

    def loss(point: Array) -> float:
        return -frailty(point).log_expectation(counts, hazards)

    guesses = [(start.shared, start.individual)] if start.variance else _guesses(clusters, counts, hazards)
    first = min((spread * np.log1p(np.array(guess) / noise) for guess in guesses), key=loss)
    if (near := _newton(loss, first)) is not None:
        return frailty(near)
    from scipy.optimize import minimize

    bounds = [(0.0, top) for top in spread * np.log1p(LARGEST_VARIANCE / noise)]
    options = {"ftol": 1e-15, "gtol": 1e-5, "maxls": 8}
    found = minimize(loss, first, jac=lambda at: _gradient(loss, at), bounds=bounds, options=options)
    inward = np.where(found.x > 0, np.abs(found.jac), -found.jac)
    if inward.max() > 1e-2 and frailty(found.x).variance < 0.99 * LARGEST_VARIANCE:
        raise ConvergenceError(
            Message("no-convergence", "The shared and individual frailty variances did not reach a maximum.")
        )
    return frailty(found.x)


def _newton(loss: Callable[[Array], float], at: Array, step: float = 2e-3) -> Array | None:
    """The minimum of a function of two variables, if it is close by and away from the bounds at zero."""
    moves = step * np.eye(2)
    for _ in range(4):
        if at.min() <= step:
            return None
        here = loss(at)
        up, down = (np.array([loss(at + sign * move) for move in moves]) for sign in (1, -1))
        curvature = np.diag(up + down - 2 * here)
        curvature[0, 1] = curvature[1, 0] = loss(at + step) - up.sum() + here
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            return None
        change = np.linalg.solve(curvature, (down - up) * step / 2)
        if np.abs(change).max() > 2:
            return None
        at = at + change
        if np.abs(change).max() < step and at.min() > 0:
            return at
    return None


def _guesses(clusters: Clusters, counts: Array, hazards: Array) -> list[tuple[float, float]]:
    total = _NegativeBinomial(counts, hazards).best()
    between = _NegativeBinomial(clusters.totals(counts), clusters.totals(hazards)).best()
    return [(between, 0.0), *((share * total, (1 - share) * total) for share in (0.0, 0.1, 0.3, 0.6, 0.9))]


def _gradient(function: Callable[[Array], float], at: Array, step: float = 1e-3) -> Array:
    """Central differences, or one-sided ones of the same order beside the bound at zero."""
    return np.array(
        [
            (function(at + move) - function(at - move)) / (2 * step)
            if here >= step
            else (4 * function(at + move) - function(at + 2 * move) - 3 * function(at)) / (2 * step)
            for here, move in zip(at, step * np.eye(len(at)), strict=True)
        ]
    )
