"""Gamma frailties of mean one: their expected values, and the variances of greatest likelihood.

Given the shared component, people are independent, and each gives a polynomial in it with positive
coefficients. Multiplied out by convolution, they make the shared component's posterior a mixture of
gamma densities with shapes nu, nu + 1, ..., nu + events. The rule in `gamma_rule` integrates each of
those to nine digits, so it does the same for any mixture, and the product need never be expanded.
Its nodes grow with the square root of a cluster's events; convolution grows with the square.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit, gammaln, logsumexp

from sccsformula.arrays import Array, offsets, run_starts
from sccsformula.errors import ConvergenceError

# Smaller factors are dropped, because subnormal products are very slow. Sums near them are redone in logs.
_LOG_TINY = -345.0
_SAFE = 1e-130
_CELLS = 1_000_000
_STEP = 0.36
_BEND = 1.2
_TAIL = 3.6
_BLOCK = 1000
_MANY_NODES = 120
_STRIDE = 12
_NEGLIGIBLE = 30.0
LARGEST_VARIANCE = 1000.0
_ZERO = 1e-9


def flushed_exp(logs: Array) -> Array:
    values = np.exp(np.maximum(logs, _LOG_TINY))
    values[logs <= _LOG_TINY] = 0.0
    return values


@functools.lru_cache(maxsize=16)
def _log_tables(shape: float, degree: int) -> tuple[Array, Array]:
    """log k!, and the log of the rising factorial of `shape` over k!."""
    k = np.arange(degree + 1)
    factorial = gammaln(k + 1)
    return factorial, np.append(0, np.cumsum(np.log(shape + k[:-1]))) - factorial


class FrailtyMoments:
    """U has this `shape`, and w is each person's ratio times a node x <= 1."""

    def __init__(self, counts: Array, log_ratio: Array, shape: float) -> None:
        # A few people with very many events would make everybody's rows long.
        many = counts > 2 * counts.mean() + 4
        self.size = len(counts)
        self.groups: list = [many, ~many] if counts.max() > 24 and many.any() else [slice(None)]
        self.parts = [_Polynomials(counts[group], log_ratio[group], shape) for group in self.groups]

    def at(self, log_x: Array) -> tuple[Array, Array]:
        """People by rising nodes: the log moment, and the mean of U when weighted by (w + U)^count."""
        if len(self.parts) == 1:
            return self.parts[0].at(log_x)
        value, mean = np.empty((2, self.size, len(log_x)))
        for group, part in zip(self.groups, self.parts, strict=True):
            value[group], mean[group] = part.at(log_x)
        return value, mean


class _Polynomials:
    def __init__(self, counts: Array, log_ratio: Array, shape: float) -> None:
        self.k = k = np.arange(counts.max() + 1)
        factorial, rising = _log_tables(shape, 1 << len(k).bit_length())
        own = counts[:, None] - k
        logs = np.where(own >= 0, rising.take(own, mode="clip"), -np.inf)
        logs += log_ratio[:, None] * k - factorial[k]
        top = logs.max(axis=1, keepdims=True)
        self.logs, self.log_scale, self.means = logs - top, top + factorial[counts][:, None], shape + own
        self.terms = flushed_exp(self.logs)

    def at(self, log_x: Array) -> tuple[Array, Array]:
        powers = flushed_exp(self.k[:, None] * log_x)
        value = self.terms @ powers
        unsafe = np.nonzero(value < _SAFE) if value[:, 0].min() < _SAFE else None
        value = np.maximum(value, _SAFE, out=value)
        mean = (self.terms * self.means) @ powers / value
        value = np.log(value, out=value)
        if unsafe is not None:
            value[unsafe], mean[unsafe] = self._in_logs(unsafe[0], log_x[unsafe[1]])
        value += self.log_scale
        return value, mean

    def _in_logs(self, people: Array, log_x: Array) -> tuple[Array, Array]:
        (value, mean), step = np.empty((2, len(people))), 1 + _CELLS // len(self.k)
        for part in (slice(at, at + step) for at in range(0, len(people), step)):
            terms = self.logs[people[part]] + log_x[part, None] * self.k
            top = terms.max(axis=1)
            terms = flushed_exp(terms - top[:, None])
            value[part] = top + np.log(terms.sum(axis=1))
            mean[part] = (terms * self.means[people[part]]).sum(axis=1) / terms.sum(axis=1)
        return value, mean


@functools.lru_cache(maxsize=64)
def gamma_rule(shape: float, degree: int) -> tuple[Array, Array]:
    """Nodes and log weights for E[Y^k] of a unit gamma variable, for every k up to `degree`.

    It is the trapezoid rule in sqrt(y), in which all gamma densities are equally wide, bent so that
    zero is approached double-exponentially. A node at zero takes the mass that is left.
    """
    lowest = (math.sqrt(shape) - _TAIL) / _BEND
    first = math.floor(lowest / _STEP) if lowest > 2 else -7
    t = _STEP * np.arange(first, math.ceil((math.sqrt(shape + degree) + _TAIL) / _BEND / _STEP) + 1)
    bent = t - np.exp(-t)
    root = _BEND * np.logaddexp(0, bent)
    log_width = np.log(2 * _BEND * _STEP * expit(bent) * (1 + np.exp(-t)) / root)
    log_weight = 2 * shape * np.log(root) - root**2 - gammaln(shape) + log_width
    if shape > 2:
        return root**2, log_weight - logsumexp(log_weight)
    rest = max(1 - np.exp(log_weight).sum(), 1e-300)
    return np.append(1e-300, root**2), np.append(math.log(rest), log_weight)


class Clusters:
    """People in blocks of whole clusters, each small enough to be worked on at once."""

    def __init__(self, cluster: Array) -> None:
        self.code = np.unique(cluster, return_inverse=True)[1]
        self.count = int(self.code.max()) + 1
        order, starts = np.argsort(self.code, kind="stable"), offsets(np.bincount(self.code))[:-1]
        alone = np.diff(starts, append=len(order)) > _BLOCK // 4
        edges = [*starts[run_starts(starts // _BLOCK) | alone | np.roll(alone, 1)], len(order)]
        self.blocks = [order[a:b] for a, b in pairwise(edges)]

    def totals(self, values: Array) -> Array:
        return np.bincount(self.code, values, self.count)


def posterior(
    clusters: Clusters, counts: Array, hazards: Array, shared: float, individual: float
) -> tuple[float, Array, Array]:
    """log E[prod Z^count exp(-Z hazard)], and the expected shared and individual components.

    `shared` and `individual` are the components' variances, both above zero.
    """
    scale = shared + individual
    shapes = shared / scale**2, individual / scale**2
    own_scale, cluster_scale = (scale / (1 + scale * h) for h in (hazards, clusters.totals(hazards)))
    log_value = shapes[0] * -np.log1p(scale * clusters.totals(hazards)).sum()
    log_value += shapes[1] * -np.log1p(scale * hazards).sum() + counts @ np.log(own_scale)
    cluster_mean, own_mean = np.full(clusters.count, shapes[0]), np.full(len(counts), shapes[1])
    for block in clusters.blocks:
        if len(people := block[counts[block] > 0]):
            code = clusters.code[people]
            ratio = cluster_scale[code] / own_scale[people]
            part, means, own_mean[people] = _integrated(code, counts[people].astype(np.intp), ratio, *shapes)
            cluster_mean[code] = means
            log_value += part
    return float(log_value), (cluster_mean * cluster_scale)[clusters.code], own_mean * own_scale


def _integrated(
    code: Array, counts: Array, ratio: Array, shared_shape: float, own_shape: float
) -> tuple[float, Array, Array]:
    """The log of the integral, and each person's shared and own component in units of their scales."""
    first = run_starts(code)
    starts, member = np.flatnonzero(first), np.cumsum(first) - 1
    degree = math.ceil(math.sqrt(np.add.reduceat(counts, starts).max() + 1)) ** 2
    nodes, log_weight = gamma_rule(shared_shape, degree)
    moments, log_x = FrailtyMoments(counts, np.log(ratio * nodes[-1]), own_shape), np.log(nodes / nodes[-1])
    kept = _relevant_nodes(moments, starts, log_x, log_weight) if len(nodes) > _MANY_NODES else slice(None)
    values, own_means = moments.at(log_x[kept])
    joint = np.add.reduceat(values, starts) + log_weight[kept]
    top = joint.max(axis=1, keepdims=True)
    weight = flushed_exp(joint - top)
    total = weight.sum(axis=1, keepdims=True)
    weight /= total
    own_mean = np.einsum("iq,iq->i", own_means, weight[member])
    return (top + np.log(total)).sum(), (weight @ nodes[kept])[member], own_mean


def _relevant_nodes(moments: FrailtyMoments, starts: Array, log_x: Array, log_weight: Array) -> Array:
    """The nodes that can matter. The log of such a polynomial is convex in log x, so its chords bound it."""
    few = np.append(np.arange(0, len(log_x) - 1, _STRIDE), len(log_x) - 1)
    sampled = np.add.reduceat(moments.at(log_x[few])[0], starts)
    bounds = np.array([np.interp(log_x, log_x[few], row) for row in sampled]) + log_weight
    return (bounds > bounds[:, few].max(axis=1, keepdims=True) - _NEGLIGIBLE).any(axis=0)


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
        _, shared, own = posterior(self.clusters, counts, hazards, self.shared, self.individual)
        return shared + own

    def log_expectation(self, counts: Array, hazards: Array) -> float:
        """log E[prod Z^count exp(-Z hazard)]: all of the marginal likelihood that the variances touch."""
        if self.clusters is None or self.shared == 0:
            return _NegativeBinomial(counts, hazards).value(self.individual)
        if self.individual == 0:
            totals = self.clusters.totals(counts), self.clusters.totals(hazards)
            return _NegativeBinomial(*totals).value(self.shared)
        return posterior(self.clusters, counts, hazards, self.shared, self.individual)[0]

    def refitted(self, counts: Array, hazards: Array) -> GammaFrailty:
        """The frailty of greatest likelihood for these cumulative intensities."""
        if self.clusters is None:
            best = GammaFrailty(0.0, _NegativeBinomial(counts, hazards).best())
        else:
            best = _best_pair(self, self.clusters, counts, hazards)
        if best.variance > 0.99 * LARGEST_VARIANCE:
            raise ConvergenceError(
                f"The frailty variance grows past {LARGEST_VARIANCE:,.0f}: the events fall on too few "
                "people to estimate it. Fit the model without frailty(), with robust errors."
            )
        return best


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
    from scipy.optimize import minimize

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
    bounds = [(0.0, top) for top in spread * np.log1p(LARGEST_VARIANCE / noise)]
    options = {"ftol": 1e-15, "gtol": 1e-5, "maxls": 8}
    found = minimize(loss, first, jac=lambda at: _gradient(loss, at), bounds=bounds, options=options)
    inward = np.where(found.x > 0, np.abs(found.jac), -found.jac)
    if inward.max() > 1e-2 and frailty(found.x).variance < 0.99 * LARGEST_VARIANCE:
        raise ConvergenceError("The shared and individual frailty variances did not reach a maximum.")
    return frailty(found.x)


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
