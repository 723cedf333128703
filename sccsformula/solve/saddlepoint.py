"""The p-value of a count of events, given the counts that the other coefficients rest on."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from sccsformula.solve.estimate import Estimate
from sccsformula.solve.optimiser import Optimiser, Point
from sccsformula.solve.profile import Profile

# So near the null the formula is 0 over 0, and each tail holds about half or more.
_CENTRE = 0.02


def conditional_p_value(found: Estimate, column: int) -> float:
    """Twice the chance, with no effect, of a count as extreme as the one in a column of zeros and ones.

    It is Skovgaard's double saddlepoint approximation for a whole number, which needs one more
    fit. An infinite estimate has the most extreme count there is, whose chance is the likelihood ratio.
    """
    estimate = found.coef[column]
    if np.isinf(estimate):
        return min(1.0, 2 * math.exp(-Profile(found, column).fall(0.0) / 2))
    is_other = np.arange(len(found.coef)) != column
    held = replace(found.optimiser, free=found.optimiser.free & is_other, solver="native", patient=True)
    null = held.maximum(held.point(found.optimum.beta * is_other))
    root = math.sqrt(2 * max(found.optimum.at.loglik - null.at.loglik, 0))
    if root < _CENTRE:
        return 1.0
    log_ratio = _log_determinant(found.optimiser, found.optimum) - _log_determinant(held, null)
    wald = -math.expm1(-abs(estimate)) * math.exp(log_ratio / 2)
    density = math.exp(-(root**2) / 2) / math.sqrt(2 * math.pi)
    return float(np.clip(2 * (special.ndtr(-root) + density * (1 / wald - 1 / root)), 0, 1))


def _log_determinant(optimiser: Optimiser, point: Point) -> float:
    return float(np.linalg.slogdet(point.at.information[np.ix_(optimiser.free, optimiser.free)])[1])
