"""Random effects on profile likelihoods (Schuemie et al. 2022), by quadrature.

Each site's log ratio is normal about `mu` with standard deviation `tau`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import integrate, interpolate, optimize, special

from sccsformula.arrays import Array
from sccsformula.network.pooling_methods import PooledEffect, SiteLikelihood, beyond_chance

# Of the normal prior on mu, and of the half-normal prior on tau.
MU_SCALE, TAU_SCALE = 2.0, 0.5
# The nodes for tau are evenly spaced below the first, and geometrically above it, up to the second.
_SMALL_TAU, _MOST_TAU = 0.002, 8.0
_MU_NODES = 33
_MOST_ZOOMS = 12
# A node whose log density is so far below the highest has no weight.
_NEGLIGIBLE = 25
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def by_posterior(sites: Sequence[SiteLikelihood], level: float) -> PooledEffect:
    """The posterior mean of mu with its equal-tailed interval, and the posterior median of tau."""
    step = min(0.12, 0.7 / np.sqrt(len(sites)))
    edges = np.arange(0, np.arcsinh(_MOST_TAU / _SMALL_TAU), step)
    nodes = edges[1:] - step / 2
    tau = _SMALL_TAU * np.sinh(nodes)
    reach = 8 * MU_SCALE + max((abs(own.estimate) for own in sites if np.isfinite(own.estimate)), default=0)
    mu, log_density = _given_tau(sites, tau, reach)
    log_density += (np.log(np.cosh(nodes)) - (tau / TAU_SCALE) ** 2 / 2)[:, None]

    # The log density is smooth, so a spline gives it on a grid that is fine enough for quantiles.
    coarse, fine = np.linspace(0, 1, _MU_NODES), np.linspace(0, 1, 12 * _MU_NODES)
    width = mu[:, -1:] - mu[:, :1]
    mu = mu[:, :1] + width * fine
    mass = special.softmax(interpolate.CubicSpline(coarse, log_density, axis=1)(fine) + np.log(width))
    below = integrate.cumulative_trapezoid(mass, axis=1, initial=0)

    def share_below(value: float) -> float:
        return float(sum(np.interp(value, *row) for row in zip(mu, below, strict=True)) / below[:, -1].sum())

    def share_of_sites_below(value: float) -> float:
        return float((mass * special.ndtr((value - mu) / tau[:, None])).sum())

    estimate = float((mass * mu).sum())
    median = _SMALL_TAU * np.sinh(np.interp(0.5, np.append(0, mass.sum(axis=1).cumsum()), edges))
    lower, upper = _equal_tails(share_below, level, reach)
    q = _heterogeneity(sites, reach)
    return PooledEffect(
        estimate=estimate,
        std_error=float(np.sqrt((mass * (mu - estimate) ** 2).sum())),
        ci_lower=lower,
        ci_upper=upper,
        p_value=max(0.0, 2 * min(share_below(0), 1 - share_below(0))),
        tau2=float(median**2),
        q=q,
        i2=beyond_chance(q, len(sites) - 1),
        weights=_shares_of_information(sites, estimate, median),
        prediction_interval=_equal_tails(share_of_sites_below, level, reach + 10 * _MOST_TAU),
    )


def _given_tau(sites: Sequence[SiteLikelihood], tau: Array, reach: float) -> tuple[Array, Array]:
    """For each tau, a row of values of mu that closes in on where its density lies, and that density."""
    low, high, rows = np.full(len(tau), -reach), np.full(len(tau), reach), np.arange(len(tau))
    mus, densities = np.empty((2, len(tau), _MU_NODES))
    for _ in range(_MOST_ZOOMS):
        mus[rows] = mu = np.linspace(low, high, _MU_NODES, axis=1)
        densities[rows] = sum(_marginal(site, mu, tau[rows]) for site in sites) - (mu / MU_SCALE) ** 2 / 2
        held = densities[rows] > densities[rows].max(axis=1, keepdims=True) - _NEGLIGIBLE
        first = np.maximum(held.argmax(axis=1) - 1, 0)
        last = np.minimum(_MU_NODES - held[:, ::-1].argmax(axis=1), _MU_NODES - 1)
        rough = np.flatnonzero(last - first < _MU_NODES // 2)
        if not len(rough):
            break
        low, high, rows = mu[rough, first[rough]], mu[rough, last[rough]], rows[rough]
    return mus, densities


def _marginal(site: SiteLikelihood, mu: Array, tau: Array) -> Array:
    """The log-likelihood with the site's own effect integrated out, by Gauss-Hermite nodes about its mode."""
    values = np.linspace(site.low, site.high, 400)
    if np.isfinite(site.estimate):
        near = np.geomspace(1e-4, 1, 50)
        values = np.union1d(values, np.clip(site.estimate + np.append(-near, near), site.low, site.high))
    slopes = np.minimum.accumulate(site.curve(values, 1))
    # At the mode, the likelihood's slope balances the pull towards mu.
    slope = np.array(
        [np.interp(row, values - own**2 * slopes, slopes) for row, own in zip(mu, tau, strict=True)]
    )
    spread = tau[:, None] ** 2
    mode = mu + spread * slope
    bend = np.maximum(-site.curve(np.clip(mode, site.low, site.high), 2), 0)
    scale = (1 / spread + bend) ** -0.5
    effect = mode[..., None] + scale[..., None] * _HERMITE_NODES
    terms = site.extended(effect) - (effect - mu[..., None]) ** 2 / (2 * spread[..., None])
    terms += _HERMITE_NODES**2 / 2 + np.log(_HERMITE_WEIGHTS)
    top = terms.max(axis=-1)
    return top + np.log(np.exp(terms - top[..., None]).sum(axis=-1) * scale / tau[:, None])


def _equal_tails(share_below: Callable[[float], float], level: float, reach: float) -> tuple[float, float]:
    def quantile(share: float) -> float:
        return float(optimize.brentq(lambda value: share_below(value) - share, -reach, reach, xtol=1e-6))

    return quantile((1 - level) / 2), quantile((1 + level) / 2)


def _heterogeneity(sites: Sequence[SiteLikelihood], reach: float) -> float:
    """The likelihood ratio of an effect for each site against one for all."""
    best = optimize.minimize_scalar(
        lambda value: -sum(float(site.extended(value)) for site in sites), bounds=(-reach, reach)
    )
    return max(0.0, 2 * float(best.fun))


def _shares_of_information(sites: Sequence[SiteLikelihood], mu: float, tau: float) -> Array:
    about = mu + np.array([[-1, 0, 1]]) * max(tau, 0.05)
    bends = np.array([-np.diff(_marginal(site, about, np.array([tau]))[0], 2)[0] for site in sites])
    bends = np.maximum(bends, np.finfo(float).tiny)
    return bends / bends.sum()
