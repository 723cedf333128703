"""Each case's polynomial in the shared component of the frailty, and their products by cluster.

A pass needs these for every case, node and event time, so nothing else is done at that size but two matrix
products, a product and a division. Logarithms and sums by cluster are taken of bundles of several cases.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import gammaln

from sccsformula.arrays import Array

# Smaller factors are raised to this, as subnormal products are slow. Sums near it are redone in logs.
_LOG_TINY = -345.0
_SAFE = 1e-130
_LOG_SAFE_PRODUCT = -650.0
_CELLS = 1_000_000
_SMALL_COUNT = 128
_TALLEST = 40
_USUAL_HEIGHT = 8
_PADDING = 1.6


def floored_exp(logs: Array) -> Array:
    floored = np.maximum(logs, _LOG_TINY)
    return np.exp(floored, out=floored)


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


class _Bundles:
    """A table of people in which each column is of one cluster, and each cluster has at least a column."""

    def __init__(self, sizes: Array) -> None:
        n_people, self.height = int(sizes.sum()), int(sizes.max())
        if self.height > min(_TALLEST, _PADDING * n_people / len(sizes)):
            self.height = min(_USUAL_HEIGHT, 1 + n_people // (2 * len(sizes)))
        self.widths = np.maximum(-(-sizes // self.height), 1)
        self.starts, self.count = self.widths.cumsum() - self.widths, int(self.widths.sum())
        by_column = np.arange(n_people) + (self.starts * self.height - sizes.cumsum() + sizes).repeat(sizes)
        column = by_column // self.height
        # Each person's place in the flattened table.
        self.places = (by_column - column * self.height) * self.count + column

    def padded(self, values: Array) -> Array:
        table = np.zeros(self.height * self.count, dtype=values.dtype)
        table[self.places] = values
        return table

    def totals(self, by_bundle: Array) -> Array:
        """Along the last axis, from bundles to clusters."""
        if self.count == len(self.widths):
            return by_bundle
        return np.add.reduceat(by_bundle, self.starts, axis=-1)

    def repeated(self, by_cluster: Array) -> Array:
        """Along the last axis, from clusters to bundles."""
        return by_cluster if self.count == len(self.widths) else by_cluster.repeat(self.widths, axis=-1)


class Polynomials:
    """E[(w + U)^count] for some people. U has this `shape`, and w is each one's ratio times a node x <= 1.

    The people come cluster by cluster, `sizes` of each. A gap in a bundle has no events: its polynomial is 1.
    """

    def __init__(self, sizes: Array, counts: Array, log_ratio: Array, shape: float) -> None:
        self.bundles, size = _Bundles(sizes), int(counts.max()) + 1
        self.k, counts = np.arange(float(size)), self.bundles.padded(counts)
        if size <= _SMALL_COUNT:
            self.logs = _small_coefficients(shape)[:size].take(counts, axis=1)
        else:
            self.logs = _log_coefficients(counts, size, shape)
        self.logs += self.k[:, None] * self.bundles.padded(log_ratio)
        self.largest = self.logs.max(axis=0)
        self.logs -= self.largest
        # Powers by people, with each person's largest at 1.
        self.terms = floored_exp(self.logs)

    def log_scale(self) -> Array:
        """By cluster, the log of the factor that `terms` leave out."""
        return self.bundles.totals(self.largest.reshape(self.bundles.height, -1).sum(axis=0))

    def in_logs(self, people: Array, log_x: Array) -> Array:
        """For pairs of a person and a node: the log of the value, and the mean power and its mean square."""
        found, step = np.empty((3, len(people))), 1 + _CELLS // len(self.k)
        for part in (slice(at, at + step) for at in range(0, len(people), step)):
            terms = self.logs[:, people[part]] + self.k[:, None] * log_x[part]
            top = terms.max(axis=0)
            terms = floored_exp(terms - top)
            total = terms.sum(axis=0)
            found[:, part] = top + np.log(total), self.k @ terms / total, self.k**2 @ terms / total
        return found


class AtNodes:
    """The polynomials at rising nodes. `log_products` is nodes by clusters, and lacks their `log_scale`."""

    def __init__(self, polynomials: Polynomials, log_x: Array) -> None:
        self.polynomials, bundles = polynomials, polynomials.bundles
        self.powers = floored_exp(log_x[:, None] * polynomials.k)
        values = self.powers @ polynomials.terms
        self.values = values.reshape(len(log_x), bundles.height, bundles.count)
        # A polynomial is least at the first node.
        self.unsafe = np.nonzero(values < _SAFE) if values[0].min() < _SAFE else None
        if self.unsafe is None and np.log(self.values[0]).sum(axis=0).min() > _LOG_SAFE_PRODUCT:
            self.log_products = bundles.totals(np.log(self.values.prod(axis=1)))
            return
        logs = np.log(values)
        if self.unsafe is not None:
            found = polynomials.in_logs(self.unsafe[1], log_x[self.unsafe[0]])
            # An infinite value leaves that node out of the matrix products.
            logs[self.unsafe], self.unsafe_moments, values[self.unsafe] = found[0], found[1:], np.inf
        self.log_products = bundles.totals(logs.reshape(self.values.shape).sum(axis=1))

    def moments(self, weights: Array, nodes: Array | None = None) -> Array:
        """Each person's mean power of w, where `weights` is nodes by clusters. This can be asked only once.

        Given the `nodes`, there are also rows for the mean of its square and of its product with the node.
        """
        terms, k, bundles = self.polynomials.terms, self.polynomials.k, self.polynomials.bundles
        weights = bundles.repeated(weights)
        ratios = np.divide(weights[:, None, :], self.values, out=self.values).reshape(len(weights), -1)
        chances = self.powers.T @ ratios
        chances *= terms
        if nodes is None:
            found = (k @ chances)[None]
        else:
            found = np.array([k @ chances, k**2 @ chances, k @ ((self.powers.T * nodes) @ ratios * terms)])
        if self.unsafe is not None:
            (node, person), (mean, square) = self.unsafe, self.unsafe_moments
            given_node = [mean] if nodes is None else [mean, square, mean * nodes[node]]
            weight = weights[node, person % bundles.count]
            found += [np.bincount(person, weight * moment, found.shape[1]) for moment in given_node]
        return found.take(bundles.places, axis=1)
