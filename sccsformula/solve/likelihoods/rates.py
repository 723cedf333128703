"""What the Poisson and the conditional Poisson likelihoods share: a log-linear rate on covariate patterns."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from typing import Any, Self

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, distinct_codes
from sccsformula.errors import UsageError
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.solve.day_sums import weighted_for, with_more_nodes
from sccsformula.solve.person_time import Block, Cells, PersonTime, TimeAtNodes
from sccsformula.solve.problem import Evaluation, Problem, column_extremes, matrix_product
from sccsformula.threads import thread_map

_LARGE = 400_000
# The error of the sums over days is judged on about so many blocks.
_CHECKED_BLOCKS = 2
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

    @functools.cached_property
    def _events(self) -> tuple[Array, Array]:
        """The patterns that have events, and how many."""
        pattern = np.concatenate([block.event_pattern for block in self.time.blocks])
        counts = np.concatenate([block.event_count for block in self.time.blocks])
        position, distinct = distinct_codes(pattern, len(self.offset))
        counts = np.bincount(position, counts, len(distinct))
        return distinct[counts > 0], counts[counts > 0]

    def event_sum(self, values: Any) -> Any:
        """The sum over the events of a vector or matrix with a row for each pattern."""
        pattern, counts = self._events
        return counts @ values[pattern]

    def score_from(self, expected: Array) -> Array:
        pattern, counts = self._events
        residuals = -expected
        residuals[pattern] += counts
        return matrix_product(residuals, self.matrix)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def of_blocks(self, parts: Iterable[tuple[Block, Any, Array]], most_rows: int) -> Self:
        """The same kind of problem on blocks that each come with their own matrix and offset."""
        # Dense rows go straight to their place, so that they are never all held twice.
        is_sparse = sparse.issparse(self.matrix)
        matrix = np.empty((0 if is_sparse else most_rows, self.size))
        blocks, sparse_parts, offsets, n_rows = [], [], [], 0
        for block, rows, offset in parts:
            if is_sparse:
                sparse_parts.append(rows)
            else:
                matrix[n_rows : n_rows + len(offset)] = rows
            blocks.append(block)
            offsets.append(offset)
            n_rows += len(offset)
        return replace(
            self,
            matrix=sparse.vstack(sparse_parts, format="csr") if is_sparse else matrix[:n_rows],
            offset=np.concatenate(offsets),
            time=self.time.with_own_patterns(blocks),
        )

    def on_sample(self, blocks: Sequence[Block]) -> Self:
        """The problem on some of its blocks, which have patterns of their own."""
        parts = [self.part_of(block) for block in blocks]
        return self.of_blocks(parts, sum(len(offset) for _, _, offset in parts))

    def part_of(self, block: Block) -> tuple[Block, Any, Array]:
        return block.alone(), self.matrix[block.patterns], self.offset[block.patterns]

    @property
    def has_nodes(self) -> bool:
        return isinstance(self.time, TimeAtNodes)

    @property
    def paths(self) -> tuple[Enum, ...]:
        return self.time.day_sums, self.time.pattern_path

    def quadrature_error(self, beta: Array) -> Evaluation | None:
        if not self.has_nodes:
            return None
        blocks = self.time.blocks
        stride = max(1, len(blocks) // _CHECKED_BLOCKS)
        sample = self.on_sample(blocks[stride // 2 :: stride])
        coarse, fine = (own.evaluate(beta) for own in (sample, sample.with_more_nodes()))
        share = max(1, len(sample.offset)) / len(self.offset)
        return fine.plus(coarse.times(-1)).times(1 / share)

    def with_weights_for(self, beta: Array) -> Self:
        if not isinstance(time := self.time, TimeAtNodes):
            return self

        def weighted(block: Block) -> Block:
            log_rate = self.matrix[block.patterns] @ beta + self.offset[block.patterns]
            return weighted_for(block, log_rate, time.n_nodes)

        return replace(self, time=time.with_blocks(thread_map(weighted, time.blocks)))

    def with_more_nodes(self) -> Self:
        if not isinstance(time := self.time, TimeAtNodes):
            return self
        what = phrase("Summing a steep curve at {nodes} nodes", nodes=Count(2 * len(self.offset)))
        width = 3 * self.matrix.nnz / len(self.offset) if sparse.issparse(self.matrix) else self.size
        require_memory(16.0 * len(self.offset) * (width + 6), what, phrase("Use groups, or a simpler curve."))
        parts = (with_more_nodes(*self.part_of(b), time.n_nodes, time.degree) for b in time.blocks)
        doubled = replace(self, time=replace(time, n_nodes=2 * time.n_nodes))
        return doubled.of_blocks(parts, 2 * len(self.offset))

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
        empty = self.event_sum(self.matrix) == 0
        if empty.any():
            low, high = column_extremes(self.matrix[:, np.flatnonzero(empty)][self.live])
            empty[empty] = (low == 0) & (high > 0)
        return empty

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
                'vcov="quasi" needs cells, and a smooth term in continuous time has none. Use "robust".',
                code="invalid-vcov",
            )
        expected, n_totals = self.expected_events(beta, cells)
        used = expected > 0
        statistic = ((cells.events[used] - expected[used]) ** 2 / expected[used]).sum()
        return float(statistic), int(used.sum() - n_totals)

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Any]]:
        return zip((block.person for block in self.time.blocks), self.stratum_scores(beta), strict=True)
