"""The conditional Poisson likelihood (Farrington and Hocine 2009, equation 3), and that of a whole cohort."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, offsets
from sccsformula.limits import require_memory
from sccsformula.solve.likelihoods.rates import INSTANT, RateProblem
from sccsformula.solve.person_time import Block, Cells, PersonTime
from sccsformula.solve.problem import TIE, Evaluation, GlmRows, dense, gram, scaled, summing
from sccsformula.threads import thread_results

# A difference of running totals this small beside them has lost half its digits.
_CANCELLATION = 1e-8
PILOT_STRIDE = 40


@dataclass(frozen=True)
class Conditional(RateProblem):
    def log_rates(self, beta: Array) -> Array:
        """Scaled so that the largest rate is 1, which the likelihood does not see."""
        log_rate = self.matrix @ beta + self.offset
        return log_rate - log_rate.max() if self.live.any() else log_rate

    def pilot(self) -> tuple[Conditional, float] | None:
        if not self.is_large or len(self.time.blocks) < 3 or len(self.offset) > self.time.blocks[0].time.nnz:
            return None
        part = self.time.with_blocks(self.time.blocks[::PILOT_STRIDE])
        return replace(self, time=part), part.total_events.sum() / self.time.total_events.sum()

    def change(self, step: Array) -> float:
        return float(np.ptp((self.matrix @ step)[self.live])) if self.live.any() else 0.0

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        log_rate = self.log_rates(beta)
        rate = np.exp(log_rate)
        table = self.time.lift(rate)
        moments = self.time.lift(scaled(rate, self.matrix)) if information else None
        parts = thread_results(lambda block: _block_sums(block, table, moments), self.time.blocks)
        least, log_totals, column_sums, mean_products = functools.reduce(_combined, parts)
        if self.time.widths is not None and least < _CANCELLATION * table.max():
            return replace(self, time=self.time.explicit()).evaluate(beta, information)
        expected = rate * self.time.lower(column_sums)
        loglik, score = (
            self.event_sum(log_rate) - log_totals,
            (self.time.total_events - expected) @ self.matrix,
        )
        if not information:
            return Evaluation(loglik, score)
        second = gram(self.matrix, expected)
        return Evaluation(loglik, score, second - mean_products, second.diagonal())

    def _precise_time(self, rate: Array) -> PersonTime:
        if self.time.widths is None:
            return self.time
        table = self.time.lift(rate)
        least = min((block.time @ table).min(initial=np.inf) for block in self.time.blocks)
        return self.time.explicit() if least < _CANCELLATION * table.max() else self.time

    def stratum_scores(self, beta: Array) -> Iterator[Any]:
        rate = np.exp(self.log_rates(beta))
        time = self._precise_time(rate)
        table, moments = time.lift(rate), time.lift(scaled(rate, self.matrix))
        for block in time.blocks:
            expected = scaled(block.counts / _totals(block, table), block.time @ moments)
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
        blocks = self.time.explicit().blocks
        beside = sum(block.events(len(self.offset)).T @ block.time for block in blocks).tocoo()  # type: ignore[union-attr]
        kept = self.live[beside.col] & (beside.row != beside.col) & (beside.data > 0)
        width = 3 * self.matrix.nnz / len(self.offset) if sparse.issparse(self.matrix) else self.size
        require_memory(
            32.0 * kept.sum() * width, "The search for infinite coefficients", "Simplify the model."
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
        stratum, pattern, time, events, counts, person = self.time.cells()
        anchor = np.zeros(len(counts), dtype=np.int64)
        anchor[stratum[events > 0]] = pattern[events > 0]
        matrix = self.matrix[pattern] - self.matrix[anchor[stratum]] * columns
        entries = (time, np.arange(len(time)), offsets(np.bincount(stratum, minlength=len(counts))))
        seen = np.flatnonzero(events)
        block = Block(
            sparse.csr_array(entries, (len(counts), len(time))),
            person,
            counts,
            stratum[seen],
            seen,
            events[seen],
        )
        return Conditional(
            matrix, self.offset[pattern] - self.offset[anchor[stratum]], PersonTime((block,), len(time))
        )

    def uninformative_strata(self) -> int:
        """How many strata have the same covariates on all their time."""
        mix = self.matrix @ np.random.default_rng(0).uniform(1, 2, self.size)
        rank = np.unique(mix, return_inverse=True)[1] % 1009.0
        table = self.time.lift(self.live[:, None] * rank[:, None] ** np.arange(3))
        sums = np.concatenate([block.time @ table for block in self.time.blocks])
        return int((sums[:, 0] * sums[:, 2] - sums[:, 1] ** 2 <= 1e-13 * sums[:, 1] ** 2).sum())


def _totals(block: Block, table: Array) -> Array:
    totals = block.time @ table
    return totals if block.counts.all() else np.where(block.counts == 0, 1, totals)


def _block_sums(block: Block, table: Array, moments: Any) -> tuple[Any, ...]:
    totals = _totals(block, table)
    with np.errstate(all="ignore"):
        shares = block.counts / totals
        products = 0 if moments is None else gram(block.time @ moments, shares / totals, overwrite=True)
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
    kept = (mass > 0) & (counts[stratum] > 0)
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
        return self.time.lower(sum(block.counts @ block.time for block in self.time.blocks)) * self.live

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
            (self.time.total_events - expected) @ self.matrix,
        )
        if not information:
            return Evaluation(loglik, score)
        second = gram(self.matrix, expected)
        return Evaluation(loglik, score, second, second.diagonal())

    def stratum_scores(self, beta: Array) -> Iterator[Any]:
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
