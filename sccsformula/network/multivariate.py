"""Multivariate meta-regression: y_i ~ N(x_i B, S_i + Psi), with Psi unstructured (Gasparrini et al. 2012)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message

# The largest slope of the restricted likelihood, for each site, that passes for its maximum.
_LEVEL = 1e-4


class MetaRegression(NamedTuple):
    # A row for each column of the moderators. `covariance` is of those rows, end to end.
    coef: Array
    covariance: Array
    between: Array
    # Cochran's statistic, from the fit without variation between sites.
    q: float
    q_df: int
    # Each site's best linear unbiased prediction, and its covariance.
    predictions: Array
    prediction_covariances: Array


class _Weighted(NamedTuple):
    """Generalised least squares, for a known variation between sites."""

    weights: Array
    coef: Array
    covariance: Array
    residuals: Array
    # The residuals times their weights.
    scores: Array

    @classmethod
    def of(cls, y: Array, total: Array, x: Array) -> _Weighted:
        weights, size = np.linalg.inv(total), x.shape[1] * y.shape[1]
        information = np.einsum("ia,ib,ijk->ajbk", x, x, weights).reshape(size, size)
        covariance = np.linalg.inv(information)
        coef = (covariance @ (x.T @ _times(weights, y)).ravel()).reshape(x.shape[1], -1)
        residuals = y - x @ coef
        return cls(weights, coef, covariance, residuals, _times(weights, residuals))

    @property
    def q(self) -> float:
        return float((self.residuals * self.scores).sum())


def covariance_at(x: Array, covariance: Array) -> Array:
    """Of the mean that each row of `x` has."""
    size = len(covariance) // x.shape[1]
    return np.einsum("ia,ib,ajbk->ijk", x, x, covariance.reshape(x.shape[1], size, x.shape[1], size))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def meta_regression(y: Array, within: Array, x: Array, is_random: bool = True) -> MetaRegression:
    """`y` has a row for each site, `within` its covariance, and `x` its moderators, with the constant."""
    # In these units, neither the scale of a moderator nor that of a basis matters to the search.
    x, scale = np.linalg.qr(x)
    root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(within).mean(axis=0)))
    to_unit = np.linalg.inv(root)
    y, within = y @ to_unit.T, to_unit @ within @ to_unit.T
    common = _Weighted.of(y, within, x)
    between = _reml(y, within, x, common.residuals) if is_random else np.zeros_like(root)
    found = _Weighted.of(y, within + between, x)
    predictions = x @ found.coef + found.scores @ between
    covariances = covariance_at(x, found.covariance) + between - between @ found.weights @ between
    back = np.kron(linalg.inv(scale), root)
    return MetaRegression(
        coef=(back @ found.coef.ravel()).reshape(found.coef.shape),
        covariance=back @ found.covariance @ back.T,
        between=root @ between @ root.T,
        q=common.q,
        q_df=y.size - found.coef.size,
        predictions=predictions @ root.T,
        prediction_covariances=root @ covariances @ root.T,
    )


def _reml(y: Array, within: Array, x: Array, residuals: Array) -> Array:
    """The search is over a square root of the matrix, so that it may be singular but never negative."""
    size = y.shape[1]

    def deviance(entries: Array) -> tuple[float, Array]:
        root = entries.reshape(size, size)
        total = within + root @ root.T
        found = _Weighted.of(y, total, x)
        value = np.linalg.slogdet(total)[1].sum() - np.linalg.slogdet(found.covariance)[1] + found.q
        projected = found.weights - found.weights @ covariance_at(x, found.covariance) @ found.weights
        return value, (2 * (projected.sum(axis=0) - found.scores.T @ found.scores) @ root).ravel()

    variances, axes = np.linalg.eigh(residuals.T @ residuals / len(y))
    # A start of full rank, as no step can leave a direction in which the root is 0.
    start = axes * np.sqrt(np.maximum(variances - 1, 0.1))
    options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 5000, "maxcor": 30}
    best = optimize.minimize(deviance, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    if not np.abs(best.jac).max() < _LEVEL * len(y):
        raise ConvergenceError(
            Message(
                "pooling-not-converged",
                "The variation between the sites' curves could not be estimated. Take a shape with fewer "
                "knots, or fewer moderators.",
            )
        )
    root = best.x.reshape(size, size)
    return root @ root.T
