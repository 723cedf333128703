"""Poisson likelihoods whose independent units are periods of time. Each period stands for a person."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.solve.likelihoods.poisson import Conditional, Poisson
from sccsformula.solve.likelihoods.rates import RateProblem
from sccsformula.solve.person_time import Block
from sccsformula.solve.problem import dense, summing


@dataclass(frozen=True, kw_only=True)
class PeriodRates(RateProblem):
    # The period in which each pattern lies, numbered from 0.
    period: Array

    @property
    def n_periods(self) -> int:
        return int(self.period.max()) + 1

    def reweighted(self, weights: Array) -> Self:
        own = weights[self.period]
        blocks = (
            self._with_events(block, block.event_count * own[block.event_pattern])
            for block in self.time.blocks
        )
        with np.errstate(divide="ignore"):
            return replace(self, offset=self.offset + np.log(own), time=self.time.with_blocks(blocks))

    def _with_events(self, block: Block, counts: Array) -> Block:
        return replace(block, event_count=counts)

    def _summed(self, residuals: Array) -> Array:
        """The score of each period, from each pattern's events less those expected."""
        return dense(summing(self.period, self.n_periods, residuals) @ self.matrix)


@dataclass(frozen=True, kw_only=True)
class PeriodPoisson(PeriodRates, Poisson):
    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Any]]:
        expected = self.exposure * np.exp(self.matrix @ beta + self.offset)
        yield np.arange(self.n_periods), self._summed(self.time.total_events - expected)


@dataclass(frozen=True, kw_only=True)
class PeriodConditional(PeriodRates, Conditional):
    def _with_events(self, block: Block, counts: Array) -> Block:
        """A stratum is conditioned on the events that it has left."""
        totals = np.bincount(block.event_stratum, counts, len(block.person))
        return replace(block, event_count=counts, counts=totals)

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Any]]:
        """A stratum can span periods, so each column is measured from its mean in the stratum."""
        cells = self.time.cells()
        with np.errstate(invalid="ignore"):
            expected = np.nan_to_num(self.expected_events(beta, cells)[0])
        residuals, n_strata = cells.events - expected, len(cells.counts)
        shares = expected / np.maximum(cells.counts, 1)[cells.stratum]
        means = sparse.csr_array((shares, (cells.stratum, cells.pattern)), (n_strata, len(self.offset)))
        by_stratum = sparse.csr_array(
            (residuals, (self.period[cells.pattern], cells.stratum)), (self.n_periods, n_strata)
        )
        plain = self._summed(np.bincount(cells.pattern, residuals, len(self.offset)))
        yield np.arange(self.n_periods), plain - dense(by_stratum @ (means @ self.matrix))
