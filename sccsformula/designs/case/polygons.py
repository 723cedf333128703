"""The polygons near the diagonal of each person's plane of event pairs (Farrington and Hocine 2009, 5.1)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, distinct_codes, offsets, ragged
from sccsformula.data.people import People
from sccsformula.data.spans import Spans, keyed, rows_of
from sccsformula.designs.case.dependence import EventPairs, event_pairs
from sccsformula.designs.case.pairs import PairBlock, Pairs, polygons
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.plan.rates import ModelRows
from sccsformula.solve.likelihoods.kernels import Band, Kernel, Rectangles
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.person_time import Block
from sccsformula.solve.problem import dense
from sccsformula.threads import thread_map


def pair_problem(people: People, plain: Conditional, spans: list[Spans], kernel: Kernel) -> Pairs:
    """`plain` has a stratum for each person, and `spans` are the entries of its blocks."""
    n_patterns = len(plain.offset)
    paired = people.event_counts() > 1
    if isinstance(kernel, Band) and kernel.continuous:
        # H is then the same on all of the person's plane, and cancels.
        paired &= people.observed.length > kernel.delta
    parts = thread_map(
        lambda part: _BlockPolygons(*part, paired, kernel), list(zip(plain.time.blocks, spans, strict=True))
    )
    count = sum(part.neighbours.sum() for part in parts)
    require_memory(
        count * (20.0 if isinstance(kernel, Band) else 70.0),
        phrase("Cutting {polygons} polygons", polygons=Count(count)),
        phrase("Use a smaller delta."),
    )
    own = thread_map(lambda part: part.cut(n_patterns), parts)
    numbers, keys = distinct_codes(np.concatenate(own), n_patterns**2)
    if not sparse.issparse(plain.matrix):
        what = phrase("A matrix for {kinds} kinds of polygon", kinds=Count(len(keys)))
        require_memory(32.0 * len(keys) * plain.size, what, phrase("Use a smaller delta."))
    numbered = list(zip(parts, np.split(numbers, np.cumsum([len(part) for part in own])), strict=False))
    blocks = thread_map(lambda part: part[0].pair_block(people, part[1], len(keys)), numbered)
    first, second = np.divmod(keys, n_patterns)
    return Pairs(plain=plain, kernel=kernel, blocks=tuple(blocks), first=first, second=second)


class _BlockPolygons:
    """The polygons of one block of people, until the pairs of patterns of all blocks are numbered."""

    def __init__(self, block: Block, spans: Spans, paired: Array, kernel: Kernel) -> None:
        self.block, self.kernel = block, kernel
        self.strata = np.flatnonzero(paired[block.person])
        everyone = len(self.strata) == len(block.person)
        self.time = block.time if everyone else block.time[self.strata]
        self.spans = spans if everyone else spans.take(paired[spans.person])
        person, start, stop = self.spans
        reached = keyed(
            person, stop + np.asarray(kernel.reach, dtype=float if kernel.continuous else np.int64)
        )
        self.neighbours = np.searchsorted(keyed(person, start), reached) - np.arange(len(person))

    def cut(self, n_patterns: int) -> Array:
        """Pair each interval with itself and later ones within reach. Gives the pairs of patterns."""
        _, start, stop = self.spans
        first, second = ragged(np.arange(len(start)), self.neighbours)
        length, pattern = stop - start, self.time.indices
        shapes = Rectangles(start[second] - stop[first], length[first], length[second])
        self.shapes = None if isinstance(self.kernel, Band) else shapes
        self.areas = self.kernel.areas(shapes) if isinstance(self.kernel, Band) else np.ones(len(first))
        self.columns, keys = distinct_codes(
            (pattern * np.int64(n_patterns))[first] + pattern[second], n_patterns**2
        )
        return keys

    def pair_block(self, people: People, numbers: Array, width: int) -> PairBlock:
        bounds = offsets(self.neighbours)[self.time.indptr].astype(np.int32)
        entries = (self.areas, numbers.astype(np.int32)[self.columns], bounds)
        polygons = sparse.csr_array(entries, shape=(len(self.strata), width))
        weights = np.ones(len(self.strata))
        return PairBlock(self.strata, self.time, weights, *self._event_pairs(people), polygons, self.shapes)

    def _event_pairs(self, people: People) -> tuple[EventPairs, Array, Array]:
        block = self.block
        row = np.full(len(block.person), -1)
        row[self.strata] = np.arange(len(self.strata))
        held = slice(int(block.person[0]), int(block.person[-1]) + 1) if len(row) else slice(0, 0)
        events = people.events.take(rows_of(people.events.person, held))
        pairs, first, second = event_pairs(
            events, row[block.event_stratum], len(self.strata), self.kernel, people.clock
        )
        return pairs, block.event_pattern[first], block.event_pattern[second]


def pair_rows(problem: Pairs, matrix: Any) -> ModelRows:
    """Equation (10) of Farrington and Hocine for the band: singletons, then far and near polygons."""
    cells, shapes, offset = problem.singles.time.cells(), polygons(problem, np.log(2)), problem.plain.offset
    k = np.bincount(cells.stratum, cells.events)
    both = dense(matrix[shapes.first] + matrix[shapes.second])
    near = np.repeat([0, 0, 1], [len(cells.time), len(both), len(both)])
    stratum = np.concatenate([cells.stratum, np.tile(len(k) + shapes.stratum, 2)])
    measure = np.concatenate([cells.time, shapes.area - shapes.excess, shapes.excess])
    response = np.concatenate([cells.events, shapes.pairs - shapes.near_pairs, shapes.near_pairs])
    weights = np.append(cells.counts / k, 2 * shapes.weights / np.maximum(k * (k - 1), 1))[stratum]
    shift = np.concatenate([offset[cells.pattern], np.tile(offset[shapes.first] + offset[shapes.second], 2)])
    kept = (measure > 1e-12 * measure.max()) & (weights > 0) & np.isfinite(shift)
    full = np.column_stack([np.vstack([dense(matrix[cells.pattern]), both, both]), near])
    about = {"kind": np.where(stratum < len(k), "single", "pair")[kept], "length": measure[kept]}
    person = cells.person[stratum[kept] % len(k)]
    return ModelRows(
        person,
        about,
        full[kept],
        response[kept],
        np.log(measure[kept]) + shift[kept],
        weights[kept],
        stratum[kept],
    )
