"""The strength of roughness penalties, by marginal likelihood, and the variance that choosing it adds.

A roughness penalty is a normal prior on a curve's second differences. Laplace's approximation integrates the
coefficients out, which leaves a likelihood for the strength alone.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sccsformula.arrays import Array
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe
from sccsformula.progress import progress
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.optimiser import Diverged, Point
from sccsformula.solve.penalty import Penalty, PenaltyPart
from sccsformula.solve.problem import Problem

# Strengths are tried in half decades, from one that leaves a straight line, downwards.
_STEP = np.log(10) / 2
_STRAIGHT = 1e3
_WEAKEST = 1e-7
# Below a strength of 1, the path ends once the log of the posterior is this far under its best.
_NEGLIGIBLE = 7.0
# Past this multiple of the data's information, a roughness penalty rounds away the straight line it leaves.
_STIFFEST = 1e9
_MOST_SWEEPS = 5
# The fits on the path only weigh the strengths, for which log rates to this accuracy are enough.
_NEAR = 1e-3
# The variance of a log curve's second differences beyond which their prior falls away.
_ROUGH = 4.0


class SmoothingTrial(NamedTuple):
    penalty: str
    smoothing: float
    marginal_loglik: float
    # The strength's share in the covariance.
    weight: float


class _Fit(NamedTuple):
    log_strength: float
    marginal_loglik: float
    # Less the bias that the penalty would give if this estimate were the truth.
    beta: Array
    covariance: Array


class SmoothingPath(NamedTuple):
    """The fits at many strengths of one penalty, strongest first."""

    name: str
    fits: list[_Fit]

    @property
    def log_posterior(self) -> Array:
        """Under a prior that rises with the variance of the second differences, until that is implausible.

        It favours weak penalties, since a band must cover the peaks that the data are too few to prove.
        """
        log_strength, marginal_loglik = np.array([fit[:2] for fit in self.fits]).T
        return marginal_loglik - 1.5 * log_strength - 2.5 * np.log1p(np.exp(-log_strength) / _ROUGH)

    @property
    def weights(self) -> Array:
        weights = np.exp(self.log_posterior - self.log_posterior.max())
        return weights / weights.sum()

    @property
    def strength(self) -> float:
        """Where the marginal likelihood is highest, between the strengths tried."""
        from scipy.interpolate import CubicSpline

        x, y = np.array([fit[:2] for fit in reversed(self.fits)]).T
        if (best := int(y.argmax())) in (0, len(x) - 1):
            return float(np.exp(x[best]))
        curve = CubicSpline(x, y)
        peaks = np.append(curve.derivative().roots(extrapolate=False), x[best])
        peaks = peaks[np.abs(peaks - x[best]) < _STEP]
        return float(np.exp(peaks[curve(peaks).argmax()]))

    def trials(self) -> list[SmoothingTrial]:
        return [
            SmoothingTrial(self.name, float(np.exp(fit.log_strength)), fit.marginal_loglik, float(weight))
            for fit, weight in zip(self.fits, self.weights, strict=True)
        ]

    def added_covariance(self, found: Estimate) -> Array:
        """The mean squared error of `found` over the strengths, where that exceeds its own covariance."""
        added = np.zeros((len(found.coef),) * 2)
        for fit, weight in zip(self.fits, self.weights, strict=True):
            shift = fit.beta - found.optimum.beta
            added += weight * (fit.covariance + np.outer(shift, shift))
        used = np.ix_(free := _integrated(found), free)
        root = linalg.cholesky(_inverse(found.optimum.at.information[used])[0], lower=True)
        relative = linalg.solve_triangular(
            root, linalg.solve_triangular(root, added[used], lower=True).T, lower=True
        )
        ratios, axes = np.linalg.eigh(relative)
        excess = root @ axes * np.sqrt(np.maximum(ratios - 1, 0))
        added = np.zeros(added.shape)
        added[used] = excess @ excess.T
        return added


def is_open(part: PenaltyPart) -> bool:
    return part.roughness is not None and part.l2 is None


def straightened(problem: Problem, parts: list[PenaltyPart]) -> list[PenaltyPart]:
    """With each open roughness penalty so strong that it leaves a straight line."""
    if all(part.roughness is None for part in parts):
        return parts
    diagonal = problem.evaluate(problem.start(), True).information.diagonal()
    result = []
    for part in parts:
        information = max(diagonal[part.columns].mean(), 0) if part.roughness is not None else 0
        if part.l2 and 0 < _STIFFEST * information < part.l2:
            raise DataError(
                Message(
                    "smoothing-too-strong",
                    "{term}: smoothing={smoothing:g} is so strong that the data would be lost in "
                    "rounding. Here smoothing={enough:.0e} already gives a straight line.",
                    term=Safe(part.name),
                    smoothing=Safe(part.l2),
                    enough=_STIFFEST * information / 100,
                )
            )
        if is_open(part):
            strength = _STRAIGHT * max(information, 1e-3) / _eigenvalues(part).min()
            part = part._replace(l2=float(np.exp(_STEP * np.ceil(np.log(strength) / _STEP))))
        result.append(part)
    return result


def choose_smoothing(
    problem: Problem, parts: list[PenaltyPart], strongest: dict[int, PenaltyPart]
) -> tuple[list[PenaltyPart], list[SmoothingPath]]:
    """Settle the parts at the positions in `strongest`, in turn and again until they stop moving."""
    parts, paths = list(parts), dict[int, SmoothingPath]()
    settled = 0
    for index in list(strongest) * _MOST_SWEEPS:
        if settled == len(strongest):
            break
        with progress(f"choosing the smoothing of {parts[index].name}"):
            paths[index] = _path(problem, [*parts[:index], strongest[index], *parts[index + 1 :]], index)
        strength = paths[index].strength
        settled = settled + 1 if abs(np.log(strength / (parts[index].l2 or 1))) < 0.05 else 1
        parts[index] = parts[index]._replace(l2=strength)
    return parts, list(paths.values())


def _path(problem: Problem, parts: list[PenaltyPart], index: int) -> SmoothingPath:
    part, path = parts[index], SmoothingPath(parts[index].name, [])
    assert part.roughness is not None
    found = estimate(problem, "native", Penalty.of(parts, problem.size))
    free, rank, optimiser = _integrated(found), len(_eigenvalues(part)), found.optimiser
    here = optimiser.point(found.optimum.beta)
    for log_strength in np.arange(np.log(part.l2 or 1), np.log(_WEAKEST), -_STEP):
        parts[index] = part._replace(l2=float(np.exp(log_strength)))
        penalty = Penalty.of(parts, problem.size)
        assert penalty is not None and optimiser.penalty is not None
        # The data's sums at the last point serve the next strength too, until its estimate moves away.
        here = Point(here.beta, penalty.applied(here.beta, optimiser.penalty.removed(here.beta, here.at)))
        optimiser = replace(optimiser, penalty=penalty)
        try:
            here, optimum = optimiser.near_maximum(here, _NEAR)
            inverse, log_determinant = _inverse(optimum.at.information[np.ix_(free, free)])
        except (Diverged, linalg.LinAlgError):
            if not path.fits:
                raise Diverged(here.beta) from None
            break
        covariance = np.zeros((problem.size, problem.size))
        covariance[np.ix_(free, free)] = inverse
        marginal = optimum.at.loglik + (rank * log_strength - log_determinant) / 2
        pull = np.exp(log_strength) * part.roughness.T @ (part.roughness @ optimum.beta[part.columns])
        corrected = optimum.beta + covariance[:, part.columns] @ pull
        path.fits.append(_Fit(float(log_strength), float(marginal), corrected, covariance))
        past_peak = marginal < max(fit.marginal_loglik for fit in path.fits) - 1
        if log_strength < 0 and past_peak and path.log_posterior[-1] < path.log_posterior.max() - _NEGLIGIBLE:
            break
    return path


def _integrated(found: Estimate) -> Array:
    """The coefficients that have a normal approximation: all that are finite and under no l1 penalty."""
    assert found.optimiser.penalty is not None
    return found.optimiser.free & (found.optimiser.penalty.l1 == 0)


def _eigenvalues(part: PenaltyPart) -> Array:
    """Those of the penalty's matrix that are not 0."""
    assert part.roughness is not None
    roots = np.linalg.svd(part.roughness, compute_uv=False)
    return roots[roots > 1e-9 * roots.max()] ** 2


def _inverse(information: Array) -> tuple[Array, float]:
    """With the log of the determinant."""
    scale = np.sqrt(np.abs(information.diagonal()))
    factor = linalg.cho_factor(information / np.outer(scale, scale))
    inverse = linalg.cho_solve(factor, np.eye(len(scale))) / np.outer(scale, scale)
    return inverse, float(2 * np.log(factor[0].diagonal() * scale).sum())
