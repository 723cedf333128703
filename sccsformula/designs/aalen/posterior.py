"""The frailties of people in clusters, given everybody's events and cumulative intensities.

Given the shared component, people are independent, and each gives a polynomial in it with positive
coefficients. Multiplied out by convolution, they make the shared component's posterior a mixture of
gamma densities with shapes nu, nu + 1, ..., nu + events. The rule in `gamma_rule` integrates each of
those to nine digits, so it does the same for any mixture, and the product need never be expanded.
Its nodes grow with the square root of a cluster's events; convolution grows with the square.
"""

from __future__ import annotations

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logsumexp

from sccsformula.arrays import Array, offsets, run_starts

# Smaller factors are raised to this, as subnormal products are slow. Sums near it are redone in logs.
_LOG_TINY = -345.0
_SAFE = 1e-130
_CELLS = 1_000_000
_STEP = 0.36
_BEND = 1.2
_TAIL = 3.6
_BLOCK = 1000
_MANY_NODES = 120
_SMALL_COUNT = 128
_FEW_CLUSTERS = 32
_STRIDE = 12
_NEGLIGIBLE = 30.0


def _floored_exp(logs: Array) -> Array:
    """Overwrites `logs`."""
    return np.exp(np.maximum(logs, _LOG_TINY, out=logs), out=logs)


@functools.lru_cache(maxsize=16)
def _log_tables(shape: float, degree: int) -> tuple[Array, Array]:
    """log k!, and the log of the rising factorial of `shape` over k!."""
    k = np.arange(degree + 1)
    factorial = gammaln(k + 1)
    return factorial, np.append(0, np.cumsum(np.log(shape + k[:-1]))) - factorial


def _log_coefficients(counts: Array, size: int, shape: float) -> Array:
    """Powers by `counts`: the log of the coefficient of w^k in E[(w + U)^count]."""
    factorial, rising = _log_tables(shape, 1 << size.bit_length())
    own = counts - np.arange(size)[:, None]
    return (
        np.where(own >= 0, rising.take(own, mode="clip"), -np.inf)
        - factorial[:size, None]
        + factorial[counts]
    )


@functools.lru_cache(maxsize=4)
def _small_coefficients(shape: float) -> Array:
    return _log_coefficients(np.arange(_SMALL_COUNT), _SMALL_COUNT, shape)


class _Polynomials:
    """E[(w + U)^count] for some people. U has this `shape`, and w is each one's ratio times a node x <= 1."""

    def __init__(self, counts: Array, log_ratio: Array, shape: float) -> None:
        size = int(counts.max()) + 1
        self.k, self.largest_mean = np.arange(float(size)), shape + counts
        if size <= _SMALL_COUNT:
            self.logs = _small_coefficients(shape)[:size].take(counts, axis=1)
        else:
            self.logs = _log_coefficients(counts, size, shape)
        self.logs += self.k[:, None] * log_ratio
        self.log_scale = self.logs.max(axis=0)
        self.logs -= self.log_scale
        self.terms = _floored_exp(self.logs.copy())

    def at(self, log_x: Array, order: int = 1) -> tuple[Array, Array]:
        """People by rising nodes: the log of the value less `log_scale`, and a moment of the power of w."""
        powers, counted = _floored_exp(self.k[:, None] * log_x), self.k**order
        value, moment = self.terms.T @ powers, self.terms.T @ (counted[:, None] * powers)
        unsafe = np.nonzero(value < _SAFE) if value[:, 0].min() < _SAFE else None
        moment /= value
        np.log(value, out=value)
        if unsafe is not None:
            value[unsafe], moment[unsafe] = self._in_logs(unsafe[0], log_x[unsafe[1]], counted)
        return value, moment

    def _in_logs(self, people: Array, log_x: Array, counted: Array) -> tuple[Array, Array]:
        (value, moment), step = np.empty((2, len(people))), 1 + _CELLS // len(self.k)
        for part in (slice(at, at + step) for at in range(0, len(people), step)):
            terms = self.logs[:, people[part]] + self.k[:, None] * log_x[part]
            top = terms.max(axis=0)
            terms = _floored_exp(terms - top)
            value[part], moment[part] = top + np.log(terms.sum(axis=0)), counted @ terms / terms.sum(axis=0)
        return value, moment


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
        self._order, self._starts = order, starts
        alone = np.diff(starts, append=len(order)) > _BLOCK // 4
        edges = [*starts[run_starts(starts // _BLOCK) | alone | np.roll(alone, 1)], len(order)]
        self.blocks = [order[a:b] for a, b in pairwise(edges)]

    def totals(self, values: Array) -> Array:
        return np.bincount(self.code, values, self.count)

    def row_totals(self, rows: Array) -> Array:
        return np.add.reduceat(rows[self._order], self._starts)


class Posterior(NamedTuple):
    """By cluster, log E[prod Z^count exp(-Z hazard)]; by person, the expected frailty."""

    log_expectation: Array
    mean: Array
    # If asked for: the frailties' covariance is diag(own_variance) plus loading loading' within a cluster.
    own_variance: Array
    loading: Array


def posterior(
    clusters: Clusters, counts: Array, hazards: Array, shared: float, individual: float, spread: bool = False
) -> Posterior:
    """`shared` and `individual` are the components' variances, both above zero."""
    scale = shared + individual
    shared_shape, own_shape = shared / scale**2, individual / scale**2
    own_scale, cluster_scale = scale / (1 + scale * hazards), scale / (1 + scale * clusters.totals(hazards))
    log_own = np.log(own_scale)
    log_value = shared_shape * np.log(cluster_scale / scale)
    log_value += clusters.totals((own_shape + counts) * log_own - own_shape * math.log(scale))
    # Moments in units of the components' scales. Without an event, each is still gamma.
    cluster_moments = np.full((2, clusters.count), shared_shape)
    own = np.zeros((3, len(counts)))
    own[:2] = own_shape
    for block in clusters.blocks:
        if len(people := block[counts[block] > 0]):
            code = clusters.code[people]
            log_ratio = np.log(cluster_scale)[code] - log_own[people]
            present, part, moments, own[:, people] = _integrated(
                code, counts[people].astype(np.intp), log_ratio, shared_shape, own_shape, spread
            )
            log_value[present] += part
            cluster_moments[:, present] = moments
    mean = (cluster_moments[0] * cluster_scale)[clusters.code] + own[0] * own_scale
    if not spread:
        return Posterior(log_value, mean, mean[:0], mean[:0])
    # People are independent given the shared component. Their dependence on it is taken as linear.
    deviation = np.sqrt(cluster_moments[1])[clusters.code]
    slope = own[2] / deviation
    loading = deviation * cluster_scale[clusters.code] + slope * own_scale
    return Posterior(log_value, mean, (own[1] - slope**2) * own_scale**2, loading)


def _integrated(
    code: Array, counts: Array, log_ratio: Array, shared_shape: float, own_shape: float, spread: bool
) -> tuple[Array, Array, Array, Array]:
    """The clusters in `code`; the log of each one's integral; the mean and variance of its component; and
    the mean of each person's own, with its variance and its covariance with the cluster's if `spread`.
    """
    first = run_starts(code)
    member, n_clusters = np.cumsum(first) - 1, int(first.sum())
    degree = math.ceil(math.sqrt(np.bincount(member, counts).max() + 1)) ** 2
    nodes, log_weight = gamma_rule(shared_shape, degree)
    log_ratio, log_x = log_ratio + math.log(nodes[-1]), np.log(nodes / nodes[-1])
    # A few people with very many events would make everybody's polynomials long.
    many = counts > 2 * counts.mean() + 4
    groups: list = [many, ~many] if counts.max() > 24 and many.any() else [slice(None)]
    parts = [(_Polynomials(counts[group], log_ratio[group], own_shape), member[group]) for group in groups]
    if len(nodes) > _MANY_NODES:
        kept = _relevant_nodes(parts, n_clusters, log_x, log_weight)
        nodes, log_x, log_weight = nodes[kept], log_x[kept], log_weight[kept]
    joint, powers = _by_cluster(parts, n_clusters, log_x)
    joint += log_weight
    top = joint.max(axis=1)
    weight = _floored_exp(joint - top[:, None])
    total = weight.sum(axis=1)
    weight /= total[:, None]
    log_value, mean = top + np.log(total), weight @ nodes
    centred = nodes - mean[:, None]
    own = np.zeros((3, len(counts)))
    for group, (part, cluster), power in zip(groups, parts, powers, strict=True):
        log_value += np.bincount(cluster, part.log_scale, n_clusters)
        mean_power = np.einsum("iq,iq->i", power, weight[cluster])
        own[0, group] = part.largest_mean - mean_power
        if spread:
            square = np.einsum("iq,iq->i", part.at(log_x, order=2)[1], weight[cluster])
            own[1, group] = own[0, group] + square - mean_power**2
            own[2, group] = -np.einsum("iq,iq->i", power, (weight * centred)[cluster])
    return code[first], log_value, np.array([mean, (weight * centred**2).sum(axis=1)]), own


def _by_cluster(
    parts: list[tuple[_Polynomials, Array]], n_clusters: int, log_x: Array
) -> tuple[Array, list[Array]]:
    """Clusters by nodes, the sum of the logs of their people's polynomials; and each part's mean powers."""
    total, powers = np.zeros((n_clusters, len(log_x))), []
    for part, cluster in parts:
        values, power = part.at(log_x)
        if n_clusters <= _FEW_CLUSTERS:
            total += (cluster == np.arange(n_clusters)[:, None]).astype(float) @ values
        else:
            starts = np.flatnonzero(run_starts(cluster))
            total[cluster[starts]] += np.add.reduceat(values, starts)
        powers.append(power)
    return total, powers


def _relevant_nodes(
    parts: list[tuple[_Polynomials, Array]], n_clusters: int, log_x: Array, log_weight: Array
) -> Array:
    """The nodes that can matter. The log of such a polynomial is convex in log x, so its chords bound it."""
    few = np.append(np.arange(0, len(log_x) - 1, _STRIDE), len(log_x) - 1)
    sampled = _by_cluster(parts, n_clusters, log_x[few])[0]
    bounds = np.array([np.interp(log_x, log_x[few], row) for row in sampled]) + log_weight
    return (bounds > bounds[:, few].max(axis=1, keepdims=True) - _NEGLIGIBLE).any(axis=0)
