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
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logsumexp

from sccsformula.arrays import Array, offsets, run_starts
from sccsformula.designs.aalen.polynomials import AtNodes, Polynomials, floored_exp
from sccsformula.solve.problem import summing

_STEP = 0.36
_BEND = 1.2
_TAIL = 3.6
_BLOCK = 5000
_LARGE_CLUSTER = 250
_MANY_NODES = 70
_LONG = 24
_STRIDE = 12
_NEGLIGIBLE = 30.0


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
        self._sums, sizes = summing(self.code, self.count), np.bincount(self.code)
        # A block's largest cluster sets the number of nodes, so clusters of like size go together.
        order, sizes = np.lexsort((self.code, sizes[self.code])), np.sort(sizes)
        starts, doublings = offsets(sizes)[:-1], np.frexp(sizes // _LARGE_CLUSTER)[1]
        edges = [*starts[run_starts(starts // _BLOCK) | run_starts(doublings)], len(order)]
        self.blocks = [order[a:b] for a, b in pairwise(edges)]

    def totals(self, values: Array) -> Array:
        return np.bincount(self.code, values, self.count)

    def row_totals(self, rows: Array) -> Array:
        return self._sums @ rows


class Posterior(NamedTuple):
    """Each person's expected frailty."""

    mean: Array
    # If asked for: the frailties' covariance is diag(own_variance) plus loading loading' within a cluster.
    own_variance: Array
    loading: Array


def posterior(
    clusters: Clusters, counts: Array, hazards: Array, shared: float, individual: float, spread: bool = False
) -> Posterior:
    """`shared` and `individual` are the components' variances, both above zero."""
    prior = _Components(clusters, hazards, shared, individual)
    # Moments in units of the components' scales. Without an event, each is still gamma.
    cluster_mean, cluster_variance = np.full((2, clusters.count), prior.shared_shape)
    powers = np.zeros((3 if spread else 1, len(counts)))
    for integral in prior.integrals(counts):
        cluster_mean[integral.clusters] = integral.mean
        if spread:
            cluster_variance[integral.clusters] = integral.variance()
        integral.store_powers(powers, spread)
    # The events that are not put down to the shared component add to the shape of a person's own.
    own_mean = prior.own_shape + counts - powers[0]
    mean = (cluster_mean * prior.cluster_scale)[clusters.code] + own_mean * prior.own_scale
    if not spread:
        return Posterior(mean, mean[:0], mean[:0])
    # People are independent given the shared component. Their dependence on it is taken as linear.
    deviation = np.sqrt(cluster_variance)[clusters.code]
    slope = (powers[0] * cluster_mean[clusters.code] - powers[2]) / deviation
    loading = deviation * prior.cluster_scale[clusters.code] + slope * prior.own_scale
    own_variance = own_mean + powers[1] - powers[0] ** 2
    return Posterior(mean, (own_variance - slope**2) * prior.own_scale**2, loading)


def log_expectations(
    clusters: Clusters, counts: Array, hazards: Array, shared: float, individual: float
) -> Array:
    """By cluster, log E[prod Z^count exp(-Z hazard)], for variances that are both above zero."""
    prior, scale = _Components(clusters, hazards, shared, individual), shared + individual
    of_people = (prior.own_shape + counts) * np.log(prior.own_scale) - prior.own_shape * math.log(scale)
    log_value = prior.shared_shape * np.log(prior.cluster_scale / scale) + clusters.totals(of_people)
    for integral in prior.integrals(counts):
        log_value[integral.clusters] += integral.log_value()
    return log_value


class _Components:
    """The gamma components of the frailties after these cumulative intensities, had there been no event."""

    def __init__(self, clusters: Clusters, hazards: Array, shared: float, individual: float) -> None:
        self.clusters, scale = clusters, shared + individual
        self.shared_shape, self.own_shape = shared / scale**2, individual / scale**2
        self.own_scale = scale / (1 + scale * hazards)
        self.cluster_scale = scale / (1 + scale * clusters.totals(hazards))

    def integrals(self, counts: Array) -> Iterator[_Integral]:
        for block in self.clusters.blocks:
            if len(cases := block.compress(counts[block] > 0)):
                yield _Integral(self, cases, counts[cases].astype(np.intp))


class _Integral:
    """Over the shared component of each of the `clusters` of some cases, who come cluster by cluster."""

    def __init__(self, prior: _Components, cases: Array, counts: Array) -> None:
        code = prior.clusters.code[cases]
        starts = run_starts(code).nonzero()[0]
        self.clusters = code[starts]
        degree = math.ceil(math.sqrt(np.add.reduceat(counts, starts).max() + 1)) ** 2
        nodes, log_weight = gamma_rule(prior.shared_shape, degree)
        log_ratio = np.log(nodes[-1] * prior.cluster_scale[code] / prior.own_scale[cases])
        log_x, groups = np.log(nodes / nodes[-1]), _by_degree(counts, starts)
        self.cases = [cases[own] for own, _ in groups]
        parts = [Polynomials(sizes, counts[own], log_ratio[own], prior.own_shape) for own, sizes in groups]
        if len(nodes) > _MANY_NODES:
            kept = _relevant_nodes(parts, log_x, log_weight)
            nodes, log_x, log_weight = nodes[kept], log_x[kept], log_weight[kept]
        self.nodes, self.parts = nodes, [AtNodes(part, log_x) for part in parts]
        joint = sum((part.log_products for part in self.parts), log_weight[:, None])
        self.top = joint.max(axis=0)
        joint -= self.top
        # Nodes by clusters.
        self.weights = floored_exp(joint)
        self.total = self.weights.sum(axis=0)
        self.weights /= self.total
        self.mean = nodes @ self.weights

    def log_value(self) -> Array:
        return sum((part.polynomials.log_scale() for part in self.parts), self.top + np.log(self.total))

    def variance(self) -> Array:
        return (self.weights * (self.nodes[:, None] - self.mean) ** 2).sum(axis=0)

    def store_powers(self, powers: Array, spread: bool) -> None:
        """Put the `moments` of each case in their column."""
        for cases, part in zip(self.cases, self.parts, strict=True):
            moments = part.moments(self.weights, self.nodes if spread else None)
            for row, moment in zip(powers, moments, strict=True):
                row[cases] = moment


def _by_degree(counts: Array, starts: Array) -> list[tuple[Array | slice, Array]]:
    """One or two groups of cases, with how many each has in each cluster.

    A few people with very many events would make everybody's polynomials long.
    """
    sizes = np.concatenate([starts[1:], [len(counts)]]) - starts
    if counts.max() <= _LONG or not (many := counts > 2 * counts.sum() / len(counts) + 4).any():
        return [(slice(None), sizes)]
    with_many = np.add.reduceat(many, starts, dtype=np.intp)
    return [(many, with_many), (~many, sizes - with_many)]


def _relevant_nodes(parts: list[Polynomials], log_x: Array, log_weight: Array) -> Array:
    """The nodes that can matter. The log of such a polynomial is convex in log x, so its chords bound it."""
    few = np.append(np.arange(0, len(log_x) - 1, _STRIDE), len(log_x) - 1)
    sampled = np.sum([AtNodes(part, log_x[few]).log_products for part in parts], axis=0)
    left = np.minimum(np.arange(len(log_x)) // _STRIDE, len(few) - 2)
    share = ((log_x - log_x[few[left]]) / np.diff(log_x[few])[left])[:, None]
    bounds = (1 - share) * sampled[left] + share * sampled[left + 1] + log_weight[:, None]
    return (bounds > bounds[few].max(axis=0) - _NEGLIGIBLE).any(axis=1)
