"""The likelihood with diagonal dependence: equations (10) and (13) of Farrington and Hocine (2009).

Somebody with k >= 2 events, total rate D and pair integral Q = D^2 + 2 sum(rate * rate * (H - 1)) contributes
    sum(log rate) + log(mean of H over their pairs) - log Q - (k - 2) log D,
which is the standard likelihood at theta = 0. Only polygons near the diagonal enter the sum in Q.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, offsets, ragged
from sccsformula.designs.case.dependence import DependentEvents, EventPairs
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.solve.likelihoods.kernels import Gaussian, Kernel, Rectangles
from sccsformula.solve.likelihoods.poisson import PILOT_STRIDE, Conditional, centred_rows, event_heights
from sccsformula.solve.paths import PairPath
from sccsformula.solve.person_time import Block
from sccsformula.solve.problem import TIE, Evaluation, GlmRows, dense, gram, scaled
from sccsformula.threads import thread_map


@dataclass(frozen=True)
class PairBlock:
    """Those in a block who have a pair of events. `strata` are their rows in that block."""

    strata: Array
    time: Any
    weights: Array
    pairs: EventPairs
    # The patterns of the two events of each close pair.
    first: Array
    second: Array
    # A row for each person and a column for each pair of patterns. For the band, the entries are areas
    # inside it; otherwise they are 1, and `rectangles` has their shapes.
    polygons: Any
    rectangles: Rectangles | None

    def excess(self, kernel: Kernel, theta: float, order: int) -> tuple[float, Any]:
        """The integrals of H - 1, or of a derivative, as a number times a matrix."""
        if not isinstance(kernel, Gaussian) or self.rectangles is None:
            return float(np.exp(theta) if order else np.expm1(theta)), self.polygons
        data = self.polygons.data * kernel.excess(self.rectangles, theta, order)
        return 1.0, sparse.csr_array((data, self.polygons.indices, self.polygons.indptr), self.polygons.shape)


class PairRates(NamedTuple):
    theta: float
    single: Array
    pair: Array
    single_moments: Any = None
    pair_moments: Any = None


class Integrals:
    """Q and its derivatives, for the people of one block."""

    def __init__(self, block: PairBlock, kernel: Kernel, rates: PairRates) -> None:
        self.block, self.kernel, self.rates = block, kernel, rates
        self.excess, self.slope = (block.excess(kernel, rates.theta, order) for order in (0, 1))
        self.total = block.time @ rates.single
        self.near = self.excess[1] @ rates.pair
        self.q = np.where(block.weights > 0, self.total**2 + 2 * self.excess[0] * self.near, 1)
        with np.errstate(all="ignore"):
            log_mean, slope, self.observed_curve = block.pairs.log_mean(rates.theta)
            self.q_slope = self._relative(self.slope)
            self.logliks, self.theta_scores = log_mean - np.log(self.q), slope - self.q_slope

    def _relative(self, derivative: tuple[float, Any]) -> Array:
        factor, matrix = derivative
        return 2 * factor * (self.near if matrix is self.excess[1] else matrix @ self.rates.pair) / self.q

    def gradients(self) -> tuple[Any, Any]:
        """Of D, and of log Q, in the linear coefficients."""
        of_total = self.block.time @ self.rates.single_moments
        of_near = self.excess[1] @ self.rates.pair_moments
        return of_total, scaled(2 * self.total / self.q, of_total) + scaled(
            2 * self.excess[0] / self.q, of_near
        )

    def sums(self) -> dict[str, Any]:
        weights = self.block.weights
        with np.errstate(all="ignore"):
            shares = 2 * weights / self.q
            spread = shares @ self.excess[1]
            sums = {"loglik": weights @ self.logliks, "score": weights @ self.theta_scores}
            sums |= {"time": (shares * self.total) @ self.block.time, "excess": self.excess[0] * spread}
            return sums if self.rates.single_moments is None else sums | self._second_sums(shares, spread)

    def _second_sums(self, shares: Array, spread: Array) -> dict[str, Any]:
        weights, (factor, matrix) = self.block.weights, self.slope
        of_total, of_log_q = self.gradients()
        curve = self._relative(self.block.excess(self.kernel, self.rates.theta, 2)) - self.q_slope**2
        return {
            "products": gram(of_total, shares) - gram(of_log_q, weights),
            "slope": factor * (spread if matrix is self.excess[1] else shares @ matrix),
            "mixed": (weights * self.q_slope) @ of_log_q,
            "curvature": weights @ (curve - self.observed_curve),
        }


@dataclass(frozen=True, kw_only=True)
class Pairs(DependentEvents):
    """`plain` is explicit."""

    blocks: tuple[PairBlock, ...]
    # The two patterns of each column of the polygons.
    first: Array
    second: Array

    def weighted_pairs(self) -> list[tuple[Array, EventPairs]]:
        return [(block.weights, block.pairs) for block in self.blocks]

    def pilot(self) -> tuple[Pairs, float] | None:
        pilot = self.plain.pilot()
        return pilot and (replace(self, plain=pilot[0], blocks=self.blocks[::PILOT_STRIDE]), pilot[1])

    @functools.cached_property
    def singles(self) -> Conditional:
        """Every event's numerator, with k - 2 of each person's k denominators."""
        blocks = []
        for block, pairs in zip(self.plain.time.blocks, self.blocks, strict=True):
            counts = block.counts.astype(float)
            counts[pairs.strata] -= 2 * pairs.weights
            blocks.append(replace(block, counts=np.maximum(counts, 0)))
        return replace(self.plain, time=self.plain.time.with_blocks(blocks))

    @functools.cached_property
    def pair_matrix(self) -> Any:
        return self.plain.matrix[self.first] + self.plain.matrix[self.second]

    def _rates(self, beta: Array, moments: bool) -> PairRates:
        single = np.exp(self.plain.log_rates(beta[:-1]))
        rates = PairRates(self.theta(beta), single, single[self.first] * single[self.second])
        if not moments:
            return rates
        return rates._replace(
            single_moments=scaled(single, self.plain.matrix),
            pair_moments=scaled(rates.pair, self.pair_matrix),
        )

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        singles, rates = self.singles.evaluate(beta[:-1], information), self._rates(beta, information)
        parts = thread_map(lambda block: Integrals(block, self.kernel, rates).sums(), self.blocks)
        sums = {name: sum(part[name] for part in parts) for name in parts[0]}
        by_pattern, by_pair = rates.single * sums["time"], rates.pair * sums["excess"]
        score = np.append(
            singles.score - by_pattern @ self.plain.matrix - by_pair @ self.pair_matrix, sums["score"]
        )
        if not information:
            return Evaluation(singles.loglik + sums["loglik"], score)
        total = np.zeros((self.size, self.size))
        second = gram(self.plain.matrix, by_pattern)
        total[:-1, :-1] = singles.information + second + sums["products"]
        total[:-1, :-1] += dense(self.pair_matrix.T @ scaled(by_pair, self.pair_matrix))
        total[-1, :-1] = total[:-1, -1] = (rates.pair * sums["slope"]) @ self.pair_matrix - sums["mixed"]
        total[-1, -1] = sums["curvature"]
        magnitude = np.append(singles.magnitude + second.diagonal(), abs(sums["curvature"]))
        return Evaluation(singles.loglik + sums["loglik"], score, total, magnitude)

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Array]]:
        rates = self._rates(beta, True)
        for block, pairs, singles in zip(
            self.plain.time.blocks, self.blocks, self.singles.stratum_scores(beta[:-1]), strict=True
        ):
            integrals = Integrals(pairs, self.kernel, rates)
            scores = np.column_stack([dense(singles), np.zeros(len(block.person))])
            scores[pairs.strata, :-1] -= scaled(pairs.weights, dense(integrals.gradients()[1]))
            scores[pairs.strata, -1] = pairs.weights * integrals.theta_scores
            yield block.person, scores

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        result, rates = self.singles.person_logliks(beta[:-1], n_people), self._rates(beta, False)
        for block, pairs in zip(self.plain.time.blocks, self.blocks, strict=True):
            result[block.person[pairs.strata]] += pairs.weights * Integrals(pairs, self.kernel, rates).logliks
        return result

    def reweighted(self, weights: Array) -> Pairs:
        both = zip(self.plain.time.blocks, self.blocks, strict=True)
        blocks = (
            replace(pairs, weights=pairs.weights * weights[block.person[pairs.strata]])
            for block, pairs in both
        )
        return replace(self, plain=self.plain.reweighted(weights), blocks=tuple(blocks))

    @property
    def paths(self) -> tuple[Enum, ...]:
        return *self.plain.paths, PairPath.POLYGONS

    def glm_size(self) -> float:
        return self.plain.glm_size() + sum((np.diff(b.time.indptr) ** 2.0).sum() / 2 for b in self.blocks)

    def glm_rows(self, beta: Array) -> GlmRows:
        return weighted_rows(self, beta)

    def limit(self, direction: Array) -> Pairs:
        plain, height = self.plain.limit(direction[:-1]), self.plain.matrix @ direction[:-1]
        lower = np.minimum(height[self.first], height[self.second])
        blocks = (
            _limit_of(pairs, block, height, lower)
            for block, pairs in zip(plain.time.blocks, self.blocks, strict=True)
        )
        return replace(self, plain=plain, blocks=tuple(blocks))


def _limit_of(pairs: PairBlock, block: Block, height: Array, lower: Array) -> PairBlock:
    polygons = pairs.polygons.copy()
    top = np.repeat(event_heights(block, height)[pairs.strata], np.diff(polygons.indptr))
    polygons.data *= lower[polygons.indices] > top - TIE
    return replace(pairs, time=block.time[pairs.strata], polygons=polygons)


class Polygons(NamedTuple):
    """A row for each person with a pair of events, and each unordered pair of their patterns."""

    stratum: Array
    first: Array
    second: Array
    area: Array
    # The integral of H - 1.
    excess: Array
    pairs: Array
    near_pairs: Array
    # For each stratum: the weight of the person, or 0 if they have no pair.
    weights: Array


def polygons(problem: Pairs, theta: float) -> Polygons:
    size = problem.glm_size()
    require_memory(
        size * (100 + 32 * problem.size),
        phrase("Listing {polygons} polygons", polygons=Count(size)),
        phrase('Use solver="native".'),
    )
    cells = problem.plain.time.cells()
    starts = offsets(np.array([len(block.person) for block in problem.plain.time.blocks]))
    weights = np.zeros(len(cells.person))
    for start, block in zip(starts, problem.blocks, strict=False):
        weights[start + block.strata] = block.weights
    ends = np.searchsorted(cells.stratum, cells.stratum, side="right")
    counts = (ends - np.arange(len(ends))) * (weights[cells.stratum] > 0)
    a, b = ragged(np.arange(len(ends)), counts)
    first_row, keys = offsets(counts), cells.stratum * len(problem.plain.offset) + cells.pattern

    def by_polygon(stratum: Array, first: Array, second: Array, values: Array) -> Array:
        kept = (weights[stratum] > 0) & (values != 0)
        base = stratum[kept] * len(problem.plain.offset)
        low, high = (
            np.searchsorted(keys, base + pick(first, second)[kept]) for pick in (np.minimum, np.maximum)
        )
        return np.bincount(first_row[low] + high - low, values[kept], len(a))

    excess, near = np.zeros(len(a)), np.zeros(len(a))
    for start, block in zip(starts, problem.blocks, strict=False):
        strata, (factor, matrix) = start + block.strata, block.excess(problem.kernel, theta, 0)
        owner = np.repeat(strata, np.diff(matrix.indptr))
        excess += by_polygon(
            owner, problem.first[matrix.indices], problem.second[matrix.indices], factor * matrix.data
        )
        near += by_polygon(strata[block.pairs.row], block.first, block.second, block.pairs.closeness)
    events, same = cells.events / np.where(weights > 0, weights, 1)[cells.stratum], a == b
    area, pairs = cells.time[a] * cells.time[b] / (1 + same), events[a] * (events[b] - same) / (1 + same)
    return Polygons(cells.stratum[a], cells.pattern[a], cells.pattern[b], area, excess, pairs, near, weights)


def weighted_rows(problem: Pairs, beta: Array) -> GlmRows:
    """Singletons weighted (k - 2) / k and pairs 2 / (k (k - 1)), with theta in the offset.

    J_k holds theta alone, so it enters through the step that the caller takes in theta.
    """
    shapes, matrix = polygons(problem, problem.theta(beta)), problem.plain.matrix
    rate = np.exp(problem.plain.log_rates(beta[:-1]))
    mass = (shapes.area + shapes.excess) * rate[shapes.first] * rate[shapes.second]
    pairs = centred_rows(
        dense(matrix[shapes.first] + matrix[shapes.second]),
        shapes.stratum,
        mass,
        shapes.pairs,
        shapes.weights,
    )
    singles = problem.singles.glm_rows(beta[:-1])
    return GlmRows(*(np.concatenate(both) for both in zip(singles[:4], pairs[:4], strict=True)))  # type: ignore[arg-type]
