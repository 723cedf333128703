"""The arithmetic of meta-analysis: by weights, and by adding profile likelihoods."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, special

from sccsformula.arrays import Array
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe
from sccsformula.network.calibrate import between_variance
from sccsformula.results.student import normal_quantile


class PooledEffect(NamedTuple):
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    p_value: float
    tau2: float
    q: float
    i2: float
    # Each site's share of the information.
    weights: Array
    prediction_interval: tuple[float, float] | None = None


def by_weights(
    estimate: Array, error: Array, method: str, level: float, takes_tau_as_known: bool
) -> PooledEffect:
    weight, df = 1 / error**2, len(estimate) - 1
    q = float(weight @ (estimate - np.average(estimate, weights=weight)) ** 2)
    spread = weight.sum() - weight @ weight / weight.sum()
    tau2, i2 = 0.0, beyond_chance(q, df)
    if method == "dl" and df:
        tau2 = max(0.0, (q - df) / spread)
    elif method == "reml" and df:
        tau2 = between_variance(estimate, error**2, restricted=True)
        i2 = tau2 / (tau2 + df / spread)
    weight = 1 / (error**2 + tau2)
    pooled, se = float(np.average(estimate, weights=weight)), float(weight.sum() ** -0.5)
    is_random, t_df = method != "fixed" and df > 0, np.inf
    if is_random and not takes_tau_as_known:
        # Hartung and Knapp's error, but never below the usual one, as it is where sites happen to agree.
        se, t_df = se * float(np.sqrt(max(1.0, weight @ (estimate - pooled) ** 2 / df))), df
    t = float(special.stdtrit(t_df, (1 + level) / 2) if np.isfinite(t_df) else normal_quantile(level))
    p_value = float(2 * special.stdtr(t_df, -abs(pooled / se)))
    margin = t * float(np.sqrt(se**2 + tau2))
    another = (pooled - margin, pooled + margin) if is_random else None
    return PooledEffect(
        pooled, se, pooled - t * se, pooled + t * se, p_value, tau2, q, i2, weight / weight.sum(), another
    )


def beyond_chance(q: float, df: int) -> float:
    return np.nan if not df else (q - df) / q if q > df else 0.0


class SiteLikelihood(NamedTuple):
    """A profile log-likelihood that is 0 at its highest, on the span where it is known."""

    curve: Callable[..., Array]
    estimate: float
    low: float
    high: float

    @classmethod
    def interpolated(cls, values: Array, loglik: Array, estimate: float) -> SiteLikelihood:
        known = np.isfinite(loglik)
        order = np.argsort(values[known])
        values, loglik = values[known][order], loglik[known][order]
        if len(values) < 6:
            raise DataError(
                Message("no-profile", "A saved profile likelihood has too few points to be pooled.")
            )
        curve = interpolate.make_interp_spline(values, loglik, k=5)
        if values[0] < estimate < values[-1]:
            top = float(curve(estimate))
        elif np.isinf(estimate):
            # Towards an infinite estimate the curve closes on its limit exponentially.
            end = values[0] if estimate < 0 else values[-1]
            slope, bend = float(curve(end, 1)), float(curve(end, 2))
            top = float(curve(end)) + (min(slope**2 / -bend, 2 * abs(slope)) if bend < 0 else 0.0)
        else:
            top = float(loglik.max())
        return cls(interpolate.make_interp_spline(values, loglik - top, k=5), estimate, values[0], values[-1])

    @classmethod
    def normal(cls, estimate: float, error: float) -> SiteLikelihood:
        values = estimate + error * np.linspace(-1, 1, 3)
        curve = interpolate.make_interp_spline(values, [-0.5, 0, -0.5], k=2)
        return cls(curve, estimate, min(-7, estimate - 10 * error), max(7, estimate + 10 * error))

    def extended(self, values: Array) -> Array:
        """Beyond its span, a profile goes on as a straight line, and never rises above its top."""
        inside = np.clip(values, self.low, self.high)
        slope = np.where(values < self.low, self.curve(self.low, 1), self.curve(self.high, 1))
        return np.minimum(self.curve(inside) + slope * (values - inside), 0)


def by_likelihood(sites: Sequence[SiteLikelihood], z: float) -> PooledEffect:
    """One effect for all sites, each with its own other coefficients. Limits are from the summed profile."""
    low, high = max(site.low for site in sites), min(site.high for site in sites)

    def total(value: float | Array, derivative: int = 0) -> Array:
        return np.sum([site.curve(value, derivative) for site in sites], axis=0)

    own = np.array([site.estimate for site in sites])
    weights = np.full(len(sites), np.nan)
    if np.isinf(own[0]) and (own == own[0]).all():
        estimate, se, top = float(own[0]), np.nan, 0.0
    else:
        estimate = _highest(total, low, high, own)
        curvature = -np.array([site.curve(estimate, 2) for site in sites])
        se, top, weights = curvature.sum() ** -0.5, float(total(estimate)), curvature / curvature.sum()

    inside, cut = float(np.clip(estimate, low, high)), top - z * z / 2

    def limit(end: float, beyond: float) -> float:
        """A limit that the profiles do not reach is moved outwards, which keeps the interval valid."""
        if estimate == beyond or total(end) > cut:
            return beyond
        if total(inside) < cut:
            return inside
        return float(optimize.brentq(lambda value: total(value) - cut, inside, end, xtol=1e-12))

    lower, upper = limit(low, -np.inf), limit(high, np.inf)
    p_value = float(special.chdtrc(1, max(0.0, 2 * (top - float(total(0.0))))))
    q = max(0.0, -2 * top)
    return PooledEffect(
        estimate, float(se), lower, upper, p_value, 0.0, q, beyond_chance(q, len(sites) - 1), weights
    )


def _highest(total: Callable[..., Array], low: float, high: float, estimates: Array) -> float:
    grid = np.unique(
        np.concatenate([np.linspace(low, high, 2001), estimates[(estimates > low) & (estimates < high)]])
    )
    best = int(np.argmax(total(grid)))
    if best in (0, len(grid) - 1):
        raise DataError(
            Message(
                "beyond-profiles",
                "The pooled estimate lies beyond the log ratios from {low:.3g} to {high:.3g}, which all the "
                'profiles span. Use method="fixed".',
                low=Safe(low),
                high=Safe(high),
            )
        )
    return float(optimize.brentq(lambda value: total(value, 1), grid[best - 1], grid[best + 1], xtol=1e-14))
