"""Steps fitted by glum. Covariance and log-likelihood never come from it: its own carry extra factors."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np
from scipy import linalg

from sccsformula.arrays import Array
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.solve.penalty import Penalty
from sccsformula.solve.problem import Problem


@functools.cache
def _openmp() -> Any:
    """Call this after glum is imported, since only the libraries then loaded are found."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def fitted_by_glum(matrix: Array, response: Array, options: dict[str, Any], **data: Array) -> Array:
    """The coefficients of a model without an intercept. `data` are the weights and the offset."""
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(fit_intercept=False, **options)
    # The caller judges convergence by the exact score, and asks for another round if need be.
    # glum's threads add up in any order, which would change the last digits from run to run.
    with warnings.catch_warnings(), np.errstate(all="ignore"), _openmp().limit(limits=1):
        warnings.simplefilter("ignore")
        return np.asarray(model.fit(matrix, response, **data).coef_)


def glm_step(problem: Problem, beta: Array, free: Array, penalty: Penalty | None = None) -> Array:
    """One round of glum on the problem's rows, for the `free` linear coefficients, under any l2 penalty."""
    size = problem.glm_size()
    require_memory(
        size * (100 + 40 * problem.size),
        phrase("Giving glum {rows} rows", rows=Count(size)),
        phrase('Use solver="native".'),
    )
    rows = problem.glm_rows(beta)
    scale = np.abs(rows.matrix[:, free]).max(axis=0)
    scale[scale == 0] = 1
    matrix, origin = rows.matrix[:, free] / scale, np.zeros(len(scale))
    options = {"family": rows.family, "alpha": 0, "solver": "irls-ls", "gradient_tol": 1e-12, "max_iter": 6}
    axes = np.eye(len(scale))
    if penalty is not None:
        # glum shrinks each coefficient towards zero, so take the penalty's own axes, from where it is least.
        root = penalty.root.toarray()[:, np.flatnonzero(free)] / scale
        strengths, axes = np.linalg.eigh(root.T @ root)
        strengths[strengths < 1e-13 * strengths.max()] = 0
        np.divide(penalty.root @ beta @ root @ axes, strengths, out=origin, where=strengths > 0)
        options |= {"alpha": 1 / rows.weights.sum(), "l1_ratio": 0, "P2": strengths}
        matrix, options["start_params"] = matrix @ axes, origin.copy()
    offset = rows.offset - matrix @ origin
    found = fitted_by_glum(matrix, rows.response, options, sample_weight=rows.weights, offset=offset)
    return axes @ (found - origin) / scale


def lasso_step(information: Array, score: Array, beta: Array, l1: Array) -> Array:
    """The step to the maximum of a quadratic likelihood less sum(l1 * |beta|).

    glum gets the Cholesky factor as its rows, which have the data's score and information at any size.
    """
    scale = np.sqrt(information.diagonal())
    unit = information / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    factor = linalg.cholesky(unit)
    response = factor @ (beta * scale) + linalg.solve_triangular(factor, score / scale, trans="T")
    options: dict[str, Any] = {"family": "normal", "alpha": 0, "gradient_tol": 1e-10, "max_iter": 20}
    if l1.any():
        options |= {"alpha": 1 / len(beta), "l1_ratio": 1, "P1": l1 / scale, "start_params": beta * scale}
    # glum refuses a single row or a constant response, and a mirrored copy is neither.
    rows, mirrored = np.vstack([factor, -factor]), np.append(response, -response)
    found = fitted_by_glum(rows, mirrored, options) if response.any() else response
    return _on_support(unit, factor.T @ response, l1 / scale, found) / scale - beta


def _on_support(information: Array, target: Array, l1: Array, found: Array) -> Array:
    """Coordinate descent finds the signs long before the last digits; given the signs, those are exact."""
    support = (found != 0) | (l1 == 0)
    exact = np.zeros(len(found))
    exact[support] = np.linalg.solve(
        information[np.ix_(support, support)], (target - l1 * np.sign(found))[support]
    )
    return exact if (np.sign(exact) == np.sign(found))[l1 > 0].all() else found
