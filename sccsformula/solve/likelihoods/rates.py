"""What the Poisson and the conditional Poisson likelihoods share: a log-linear rate on covariate patterns."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.solve.person_time import Block, Cells, PersonTime
from sccsformula.solve.problem import Problem, column_extremes, gram, summing

_LARGE = 400_000
# Under a smooth rate in continuous time an event has a pattern of its own, which needs a length to be a row.
INSTANT = 1e-12


@dataclass(frozen=True)
class RateProblem(Problem):
    """Pattern k has log rate `matrix[k] @ beta + offset[k]`. An offset of minus infinity takes it out."""

    matrix: Any
    offset: Array
    time: PersonTime

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def is_large(self) -> bool:
        return self.size > 3 and self.size * sum(block.time.nnz for block in self.time.blocks) > _LARGE

    @functools.cached_property
    def live(self) -> Array:
        return np.isfinite(self.offset)

    def event_sum(self, log_rate: Array) -> float:
        seen = self.time.total_events > 0
        return float(self.time.total_events[seen] @ log_rate[seen])

    def glm_size(self) -> float:
        return self.time.n_cells

    def reweighted(self, weights: Array) -> Self:
        return replace(
            self, time=self.time.with_blocks(block.reweighted(weights) for block in self.time.blocks)
        )

    @functools.cached_property
    def extremes(self) -> tuple[Array, Array]:
        return column_extremes(self.matrix[self.live])

    def empty_columns(self) -> Array:
        low, high = self.extremes
        return (low == 0) & (high > 0) & (self.time.total_events @ self.matrix == 0)

    def without(self, empty: Array) -> Self:
        return replace(self, offset=np.where(self.matrix @ empty.astype(float) > 0, -np.inf, self.offset))

    @abstractmethod
    def stratum_scores(self, beta: Array) -> Iterator[Any]:
        """For each block, a matrix of the scores of its strata."""

    @abstractmethod
    def person_logliks(self, beta: Array, n_people: int) -> Array: ...

    @abstractmethod
    def expected_events(self, beta: Array, cells: Cells) -> tuple[Array, int]:
        """In each cell, and the number of totals that the likelihood conditions on."""

    def pearson_sums(self, beta: Array) -> tuple[float, int]:
        cells = self.time.cells()
        if ((cells.time == 0) & (cells.events > 0)).any():
            raise UsageError(
                'vcov="quasi" needs cells, and a smooth term in continuous time has none. Use "robust".'
            )
        expected, n_totals = self.expected_events(beta, cells)
        used = expected > 0
        statistic = ((cells.events[used] - expected[used]) ** 2 / expected[used]).sum()
        return float(statistic), int(used.sum() - n_totals)

    def score_products(self, beta: Array) -> Array:
        return sum(map(person_products, self.time.blocks, self.stratum_scores(beta)))  # type: ignore[return-value]


def person_products(block: Block, scores: Any) -> Array:
    people, person = np.unique(block.person, return_inverse=True)
    return gram(summing(person, len(people)) @ scores, np.ones(len(people)))
