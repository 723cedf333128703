"""The conditional Poisson likelihood (Farrington and Hocine 2009, equation 3), and that of a whole cohort."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, sorted_distinct
from sccsformula.limits import require_memory
from sccsformula.messages import phrase
from sccsformula.solve.likelihoods.rates import INSTANT, RateProblem
from sccsformula.solve.person_time import Block, Cells, OwnPatterns, PersonTime, RunningTotals
from sccsformula.solve.problem import TIE, Evaluation, GlmRows, dense, gram, scaled, summing
from sccsformula.threads import thread_results

# A difference of running totals this small beside them has lost half its digits.
_CANCELLATION = 1e-8
PILOT_STRIDE = 40
# With fewer events for each column, a pilot's estimates are mostly infinite or noise.
_PILOT_EVENTS = 3


@dataclass(frozen=True)
class Conditional(RateProblem):
    def log_rates(self, beta: Array) -> Array:
        """Scaled so that the largest rate is 1, which the likelihood does not see."""
        log_rate = self.matrix @ beta
        log_rate += self.offset
        if (largest := log_rate.max(initial=-np.inf)) != -np.inf:
            log_rate -= largest
        return log_rate

    @functools.cached_property
    def _parts(self) -> list[Conditional]:
        """Where blocks have patterns of their own, each is a problem that fits in the processor's cache."""
        if not isinstance(self.time, OwnPatterns):
            return []
        parts = map(self.part_of, self.time.blocks)
        return [Conditional(matrix, offset, PersonTime((b,), len(offset))) for b, matrix, offset in parts]

    def pilot(self) -> tuple[Conditional, float] | None:
        blocks = self.time.blocks
        if not self.is_large or len(blocks) < 3:
            return None
        if isinstance(self.time, OwnPatterns):
            stride = min(PILOT_STRIDE, max(6, len(blocks) // 4))
            part = self.on_sample(blocks[::stride])
        elif len(self.offset) <= blocks[0].time.nnz:
            part = replace(self, time=self.time.with_blocks(blocks[::PILOT_STRIDE]))
        else:
            return None
        n_events = part._events[1].sum()
        return (part, n_events / self._events[1].sum()) if n_events >= _PILOT_EVENTS * self.size else None

    def change(self, step: Array) -> float:
        if self._parts:
            return max(thread_results(lambda part: part.change(step), self._parts))
        moved = self.matrix @ step
        moved = moved if self.live.all() else moved[self.live]
        return float(np.ptp(moved)) if len(moved) else 0.0

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        if self._parts:
            sums = thread_results(lambda part: _quietly(part, beta, information), self._parts)
            return functools.reduce(Evaluation.plus, sums)
        log_rate = self.log_rates(beta)
        rate = np.exp(log_rate)
        table = self.time.lift(rate)
        moments = self._moments(rate) if information else None
        parts = thread_results(lambda block: _block_sums(block, table, moments), self.time.blocks)
        least, log_totals, column_sums, mean_products = functools.reduce(_combined, parts)
        if isinstance(self.time, RunningTotals) and least < _CANCELLATION * table.max():
            return replace(self, time=self.time.explicit()).evaluate(beta, information)
        expected = rate * self.time.lower(column_sums)
        loglik, score = (
            self.event_sum(log_rate) - log_totals,
            self.score_from(expected),
        )
        if not information:
            return Evaluation(loglik, score)
        second = gram(self.matrix, expected)
        return Evaluation(loglik, score, second - mean_products, second.diagonal())

    def _moments(self, rate: Array) -> Callable[[Block], Any]:
        """For each stratum of a block, the sum over its time of the rate times each column."""
        if not isinstance(self.time, RunningTotals) and self.time.n_cells < self.size * len(rate) / 4:
            # Where patterns seldom repeat, scaling the time is less work than scaling the matrix.
            return lambda block: block.time_at(rate) @ self.matrix
        table = self.time.lift(scaled(rate, self.matrix))
        return lambda block: block.time @ table

    def _precise_time(self, rate: Array) -> PersonTime:
        if not isinstance(self.time, RunningTotals):
            return self.time
        table = self.time.lift(rate)
        least = min((block.time @ table).min(initial=np.inf) for block in self.time.blocks)
        return self.time.explicit() if least < _CANCELLATION * table.max() else self.time

    def stratum_scores(self, beta: Array) -> Iterator[Any]:
        if self._parts:
            yield from (scores for part in self._parts for scores in part.stratum_scores(beta))
            return
        rate = np.exp(self.log_rates(beta))
        time = self._precise_time(rate)
        table, moments = time.lift(rate), replace(self, time=time)._moments(rate)
        for block in time.blocks:
            expected = scaled(block.counts / _totals(block, table), moments(block))
            yield block.events(len(rate)) @ self.matrix - expected

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        log_rate = self.log_rates(beta)
        time = self._precise_time(np.exp(log_rate))
        table, result = time.lift(np.exp(log_rate)), np.zeros(n_people)
        for block in time.blocks:
            result += block.event_sums(log_rate, n_people)
            result -= np.bincount(block.person, block.counts * np.log(_totals(block, table)), n_people)
        return result

    def expected_events(self, beta: Array, cells: Cells) -> tuple[Array, int]:
        mass = cells.time * np.exp(self.log_rates(beta))[cells.pattern]
        shares = mass / np.bincount(cells.stratum, mass)[cells.stratum]
        return cells.counts[cells.stratum] * shares, int(np.count_nonzero(cells.counts))

    def glm_rows(self, beta: Array) -> GlmRows:
        stratum, pattern, time, events, counts, _ = self.time.cells()
        time = np.where((time == 0) & (events > 0), INSTANT, time)
        mass = time * np.exp(self.log_rates(beta))[pattern]
        return centred_rows(dense(self.matrix[pattern]), stratum, mass, events, counts)

    def constraints(self) -> Any:
        """No pattern may rise against one that holds an event of the same stratum."""
        if self._parts:
            return sparse.vstack([sparse.csr_array(part.constraints()) for part in self._parts], format="csr")
        blocks = self.time.explicit().blocks
        beside = sum(block.events(len(self.offset)).T @ block.time for block in blocks).tocoo()  # type: ignore[union-attr]
        kept = self.live[beside.col] & (beside.row != beside.col) & (beside.data > 0)
        width = 3 * self.matrix.nnz / len(self.offset) if sparse.issparse(self.matrix) else self.size
        require_memory(
            32.0 * kept.sum() * width,
            phrase("The search for infinite coefficients"),
            phrase("Simplify the model."),
        )
        return self.matrix[beside.col[kept]] - self.matrix[beside.row[kept]]

    def limit(self, direction: Array) -> Conditional:
        height, time = self.matrix @ direction, self.time.explicit()
        blocks = (
            b.keeping(height[b.time.indices] > event_heights(b, height)[b.entry_stratum] - TIE)
            for b in time.blocks
        )
        time = time.with_blocks(blocks)
        return replace(
            self, time=time, offset=np.where(time.total_time + time.total_events > 0, self.offset, -np.inf)
        )

    def centred_within(self, columns: Array) -> Conditional:
        """The same likelihood with some columns, and the offset, measured from an event of each stratum.

        A covariate can differ far more between strata than within them, which would overflow the rates.
        """
        blocks = self.time.blocks
        shared = ((block, self.matrix, self.offset) for block in blocks)
        parts = map(self.part_of, blocks) if isinstance(self.time, OwnPatterns) else shared
        most_rows = sum(block.time.nnz + len(block.event_pattern) for block in blocks)
        return self.of_blocks((_centred(*part, columns) for part in parts), most_rows)

    def uninformative_strata(self, sizes: Array | None = None) -> int:
        """How many strata have the same covariates on all their time. Each counts for its `sizes`."""
        # Equal rows must give equal sums, which BLAS does not promise.
        weights = np.random.default_rng(0).uniform(1, 2, self.size)
        is_sparse = sparse.issparse(self.matrix)
        mix = self.matrix @ weights if is_sparse else np.einsum("rc,c->r", self.matrix, weights)
        if not isinstance(self.time, RunningTotals):
            constant = np.concatenate([_are_constant(block, mix, self.live) for block in self.time.blocks])
        else:
            rank = np.unique(mix, return_inverse=True)[1] % 1009.0
            table = self.time.lift(self.live[:, None] * rank[:, None] ** np.arange(3))
            sums = np.concatenate([block.time @ table for block in self.time.blocks])
            constant = sums[:, 0] * sums[:, 2] - sums[:, 1] ** 2 <= 1e-13 * sums[:, 1] ** 2
        return int(constant.sum() if sizes is None else sizes[constant].sum())


def _quietly(problem: Conditional, beta: Array, information: bool) -> Evaluation:
    # Each thread has its own handling of errors, and a trial step may overflow.
    with np.errstate(all="ignore"):
        return problem.evaluate(beta, information)


def _are_constant(block: Block, values: Array, live: Array) -> Array:
    """Which strata have one value, or none, on their live patterns."""
    kept = live[block.time.indices] & (block.time.data > 0)
    stratum, own = block.entry_stratum[kept], values[block.time.indices[kept]]
    changes = (own[1:] != own[:-1]) & (stratum[1:] == stratum[:-1])
    return np.bincount(stratum[1:][changes], minlength=len(block.person)) == 0


def _centred(block: Block, matrix: Array, offset: Array, columns: Array) -> tuple[Block, Array, Array]:
    """A block with a pattern for each of its cells, and their rows less those of an event of the stratum."""
    stratum, width = block.entry_stratum, np.int64(len(offset))
    keys = np.append(stratum * width + block.time.indices, block.event_stratum * width + block.event_pattern)
    cells = sorted_distinct(keys)
    cell = np.searchsorted(cells, keys)
    owner, pattern = np.divmod(cells, width)
    anchor = np.zeros(len(block.person), dtype=np.int64)
    anchor[owner] = pattern
    anchor[block.event_stratum] = block.event_pattern
    rows = matrix.take(pattern, axis=0)
    rows -= (matrix.take(anchor, axis=0) * columns).take(owner, axis=0)
    origin = np.where(np.isfinite(offset[anchor]), offset[anchor], 0)
    time = sparse.csr_array(
        (block.time.data, cell[: len(stratum)], block.time.indptr), shape=(len(block.person), len(cells))
    )
    return (
        replace(block, time=time, event_pattern=cell[len(stratum) :]),
        rows,
        offset[pattern] - origin[owner],
    )


def _totals(block: Block, table: Array) -> Array:
    totals = block.time @ table
    return totals if block.counts.all() else np.where(block.counts == 0, 1, totals)


def _block_sums(block: Block, table: Array, moments: Callable[[Block], Any] | None) -> tuple[Any, ...]:
    totals = _totals(block, table)
    with np.errstate(all="ignore"):
        shares = block.counts / totals
        products = 0 if moments is None else gram(moments(block), shares / totals, overwrite=True)
        return totals.min(initial=np.inf), block.counts @ np.log(totals), block.transposed @ shares, products


def _combined(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return min(first[0], second[0]), *(a + b for a, b in zip(first[1:], second[1:], strict=True))


def event_heights(block: Block, height: Array) -> Array:
    """The height of each stratum's events, which a direction that keeps the constraints makes equal."""
    top = np.full(len(block.person), -np.inf)
    seen = block.event_count > 0
    top[block.event_stratum[seen]] = height[block.event_pattern[seen]]
    return top


def centred_rows(matrix: Array, stratum: Array, mass: Array, events: Array, counts: Array) -> GlmRows:
    """Poisson rows with the score and information of the multinomial, and no column for each stratum.

    Where a stratum is conditioned on fewer than its `events`, that share is the weight of its rows.
    """
    kept = (mass > 1e-290) & (counts[stratum] > 0)
    matrix, stratum, mass, events = matrix[kept], stratum[kept], mass[kept], events[kept]
    share = mass / np.bincount(stratum, mass, len(counts))[stratum]
    means = summing(stratum, len(counts), share) @ matrix
    seen = np.bincount(stratum, events, len(counts))[stratum]
    return GlmRows(matrix - means[stratum], events, counts[stratum] / seen, np.log(seen * share))


@dataclass(frozen=True)
class Poisson(RateProblem):
    """Each stratum is a person, and its `counts` are that person's weight."""

    initial: Array

    @functools.cached_property
    def exposure(self) -> Array:
        return self.time.weighted_time(block.counts for block in self.time.blocks) * self.live

    @property
    def is_large(self) -> bool:
        return False

    def start(self) -> Array:
        return self.initial.copy()

    def change(self, step: Array) -> float:
        return float(np.abs((self.matrix @ step)[self.live]).max(initial=0))

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        log_rate = self.matrix @ beta + self.offset
        expected = self.exposure * np.exp(log_rate)
        loglik, score = (
            self.event_sum(log_rate) - expected.sum(),
            self.score_from(expected),
        )
        if not information:
            return Evaluation(loglik, score)
        second = gram(self.matrix, expected)
        return Evaluation(loglik, score, second, second.diagonal())

    def stratum_scores(self, beta: Array) -> Iterator[Any]:
        if isinstance(self.time, OwnPatterns):
            for block, matrix, offset in map(self.part_of, self.time.blocks):
                yield from Poisson(matrix, offset, PersonTime((block,), len(offset)), beta).stratum_scores(
                    beta
                )
            return
        moments = self.time.lift(scaled(np.exp(self.matrix @ beta + self.offset), self.matrix))
        for block in self.time.blocks:
            yield block.events(len(self.offset)) @ self.matrix - scaled(block.counts, block.time @ moments)

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        log_rate = self.matrix @ beta + self.offset
        table, result = self.time.lift(np.exp(log_rate)), np.zeros(n_people)
        for block in self.time.blocks:
            result += block.event_sums(log_rate, n_people)
            result -= np.bincount(block.person, block.counts * (block.time @ table), n_people)
        return result

    def expected_events(self, beta: Array, cells: Cells) -> tuple[Array, int]:
        return cells.time * np.exp(self.matrix @ beta + self.offset)[cells.pattern], 0

    def glm_size(self) -> float:
        return len(self.offset)

    def glm_rows(self, beta: Array) -> GlmRows:
        instant = (self.exposure == 0) & (self.time.total_events > 0)
        exposure = np.where(instant, INSTANT * self.exposure.sum() / len(instant), self.exposure)
        kept = exposure > 0
        offset = (self.matrix @ beta + self.offset)[kept] + np.log(exposure[kept])
        return GlmRows(dense(self.matrix[kept]), self.time.total_events[kept], np.ones(len(offset)), offset)

    def constraints(self) -> Any:
        """No rate may rise, and none that has events may fall."""
        stack = sparse.vstack if sparse.issparse(self.matrix) else np.vstack
        return stack([self.matrix[self.exposure > 0], -self.matrix[self.time.total_events > 0]])

    def limit(self, direction: Array) -> Poisson:
        return replace(self, offset=np.where(self.matrix @ direction < -TIE, -np.inf, self.offset))
