"""Person-time and events by stratum and covariate pattern, in blocks of people."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, cut_at, offsets
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.solve.paths import DaySumPath, PatternPath


@dataclass(frozen=True)
class Block:
    """The strata of a run of people. `time` has a row for each stratum; see `PersonTime` for its columns."""

    time: Any
    person: Array
    # What each stratum is conditioned on: its number of events, unless a likelihood says otherwise.
    counts: Array
    event_stratum: Array
    event_pattern: Array
    event_count: Array
    # In `OwnPatterns`, this block's run of them.
    patterns: slice | None = None
    # In `TimeAtNodes`, the lengths of the runs whose nodes come first. Single days and events follow.
    days: Array | None = None

    def moved(self, shift: int, n_patterns: int, patterns: slice | None) -> Block:
        """With `shift` added to the number of each pattern."""
        index = np.int32 if n_patterns < 2**31 else np.int64
        entries = (
            self.time.data,
            (self.time.indices + index(shift)).astype(index, copy=False),
            self.time.indptr,
        )
        time = sparse.csr_array(entries, shape=(len(self.person), n_patterns))
        return replace(self, time=time, event_pattern=self.event_pattern + index(shift), patterns=patterns)

    def alone(self) -> Block:
        """A block that has patterns of its own, with those numbered from 0."""
        assert self.patterns is not None
        return self.moved(-self.patterns.start, self.patterns.stop - self.patterns.start, None)

    @functools.cached_property
    def transposed(self) -> Any:
        return self.time.T

    def time_at(self, rate: Array) -> Any:
        """`time`, with each entry times the rate of its pattern."""
        entries = (self.time.data * rate.take(self.time.indices), self.time.indices, self.time.indptr)
        return sparse.csr_array(entries, shape=self.time.shape)

    def events(self, n_patterns: int) -> Any:
        cells = (self.event_stratum, self.event_pattern)
        return sparse.csr_array((self.event_count, cells), shape=(len(self.person), n_patterns))

    def event_sums(self, values: Array, n_people: int) -> Array:
        """For each person, the sum over their events of `values`, which has an entry for each pattern."""
        observed = self.event_count * np.where(self.event_count > 0, values[self.event_pattern], 0)
        return np.bincount(self.person[self.event_stratum], observed, n_people)

    def reweighted(self, weights: Array) -> Block:
        own = weights[self.person]
        return replace(self, counts=self.counts * own, event_count=self.event_count * own[self.event_stratum])

    def keeping(self, entries: Array) -> Block:
        time = sparse.csr_array(
            (self.time.data * entries, self.time.indices, self.time.indptr), self.time.shape, copy=True
        )
        # Nodes keep their places.
        if self.days is None:
            time.eliminate_zeros()
        return replace(self, time=time)

    @property
    def entry_stratum(self) -> Array:
        return np.repeat(np.arange(len(self.person)), np.diff(self.time.indptr))


def joined(blocks: Sequence[Block]) -> Block:
    """Consecutive blocks as one."""
    starts = offsets(np.array([len(block.person) for block in blocks]))
    strata = np.concatenate(
        [start + block.event_stratum for start, block in zip(starts, blocks, strict=False)]
    )
    names = ("person", "counts", "event_pattern", "event_count")
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(block, name) for block in blocks]) for name in names
    }
    return Block(
        sparse.vstack([block.time for block in blocks], format="csr"), event_stratum=strata, **arrays
    )


def side_by_side(blocks: Sequence[Block]) -> tuple[tuple[Block, ...], int]:
    """Blocks that each number their own patterns from 0, with those put end to end; and how many that is."""
    ends = offsets(np.array([block.time.shape[1] for block in blocks])).tolist()
    placed = (
        block.moved(first, ends[-1], slice(first, last))
        for block, first, last in zip(blocks, ends, ends[1:], strict=False)
    )
    return tuple(placed), ends[-1]


class Cells(NamedTuple):
    """One row for each stratum and pattern that has time."""

    stratum: Array
    pattern: Array
    time: Array
    events: Array
    # For each stratum.
    counts: Array
    person: Array


@dataclass(frozen=True)
class PersonTime:
    """Column k of a block's `time` is the time spent in pattern k. Each subclass is another layout."""

    blocks: tuple[Block, ...]
    n_patterns: int
    day_sums: DaySumPath = field(default=DaySumPath.INTERVALS, kw_only=True)
    pattern_path: ClassVar[PatternPath] = PatternPath.SHARED

    def lift(self, values: Any) -> Any:
        """The table that a block's `time` multiplies to integrate `values`, which has a row per pattern."""
        return values

    def lower(self, sums: Any) -> Array:
        """The transpose of `lift`: weighted time in each pattern, from weighted sums of the columns."""
        return sums

    def weighted_time(self, weights: Iterable[Array]) -> Array:
        """The time in each pattern, given each block's weights for its strata."""
        return self.lower(sum(b.transposed @ own for b, own in zip(self.blocks, weights, strict=True)))

    @functools.cached_property
    def total_time(self) -> Array:
        return self.weighted_time(np.ones(len(block.person)) for block in self.blocks)

    @functools.cached_property
    def total_events(self) -> Array:
        pattern = np.concatenate([block.event_pattern for block in self.blocks])
        counts = np.concatenate([block.event_count for block in self.blocks])
        return np.bincount(pattern, counts, self.n_patterns).astype(float, copy=False)

    @functools.cached_property
    def n_cells(self) -> float:
        """About how many entries the explicit form has."""
        return sum(block.time.nnz for block in self.blocks)

    def explicit(self) -> PersonTime:
        """With a column for each pattern."""
        return self

    def cells(self) -> Cells:
        blocks = self.explicit().blocks
        time = sparse.vstack([block.time for block in blocks], format="csr")
        events = sparse.vstack([block.events(self.n_patterns) for block in blocks], format="csr")
        # Real and imaginary parts keep the two aligned, whichever entries each has.
        both = (time + 1j * events).tocsr()
        both.sum_duplicates()
        both = both.tocoo()
        counts, person = (np.concatenate([getattr(b, name) for b in blocks]) for name in ("counts", "person"))
        return Cells(
            both.row.astype(np.int64),
            both.col.astype(np.int64),
            both.data.real,
            both.data.imag,
            counts,
            person,
        )

    def with_blocks(self, blocks: Iterable[Block]) -> Self:
        return replace(self, blocks=tuple(blocks))

    def as_one_block(self, block: Block) -> PersonTime:
        """With one block that has the columns of them all."""
        return self.with_blocks([block])

    def with_own_patterns(self, blocks: Sequence[Block]) -> OwnPatterns:
        """With other blocks, which each number their own patterns from 0."""
        return OwnPatterns(*side_by_side(blocks), day_sums=self.day_sums)


@dataclass(frozen=True)
class OwnPatterns(PersonTime):
    """Few patterns repeat, so each block has a run of them to itself: its `patterns`."""

    pattern_path = PatternPath.OWN

    def weighted_time(self, weights: Iterable[Array]) -> Array:
        total = np.zeros(self.n_patterns)
        for block, own in zip(self.blocks, weights, strict=True):
            total[block.patterns] = own @ block.alone().time
        return total

    def as_one_block(self, block: Block) -> PersonTime:
        return PersonTime((block,), self.n_patterns, day_sums=self.day_sums)

    def with_own_patterns(self, blocks: Sequence[Block]) -> Self:
        placed, n_patterns = side_by_side(blocks)
        return replace(self, blocks=placed, n_patterns=n_patterns)


@dataclass(frozen=True)
class TimeAtNodes(OwnPatterns):
    """The blocks have `days`, with `n_nodes` patterns for each run. On it, the columns are of `degree`."""

    n_nodes: int
    degree: int
    day_sums: DaySumPath = field(default=DaySumPath.NODES, kw_only=True)


@dataclass(frozen=True)
class RunningTotals(PersonTime):
    """People share a time line of cells, each `widths` days wide.

    Pattern `k * len(widths) + c` is personal pattern k in cell c. The columns are running totals over the
    days of each personal pattern, and a piece of time is +1 at its end and -1 at its start, however many
    cells it crosses.
    """

    widths: Array
    pattern_path = PatternPath.RUNNING_TOTALS

    @property
    def _n_personal(self) -> int:
        return self.n_patterns // len(self.widths)

    def lift(self, values: Any) -> Any:
        daily = np.repeat(
            values.reshape(self._n_personal, len(self.widths), *values.shape[1:]), self.widths, axis=1
        )
        totals = np.zeros((len(daily), daily.shape[1] + 1, *daily.shape[2:]))
        np.cumsum(daily, axis=1, out=totals[:, 1:])
        return totals.reshape(totals.shape[0] * totals.shape[1], *values.shape[1:])

    def lower(self, sums: Any) -> Array:
        daily = -np.cumsum(sums.reshape(self._n_personal, -1, *sums.shape[1:])[:, :-1], axis=1)
        cells = np.add.reduceat(daily, offsets(self.widths)[:-1], axis=1)
        return np.maximum(cells, 0).reshape(-1, *sums.shape[1:])

    @functools.cached_property
    def n_cells(self) -> float:
        entries = sum(block.time.nnz for block in self.blocks)
        return entries / 2 + (self.total_time.reshape(self._n_personal, -1) / self.widths).sum()

    def explicit(self) -> PersonTime:
        return self._explicit

    @functools.cached_property
    def _explicit(self) -> PersonTime:
        require_memory(
            16 * self.n_cells,
            phrase("Listing {intervals} intervals", intervals=Count(self.n_cells)),
            phrase("Use a coarser model of time."),
        )
        return PersonTime(tuple(map(self._explicit_block, self.blocks)), self.n_patterns)

    def _explicit_block(self, block: Block) -> Block:
        edges = offsets(self.widths)
        personal, day = np.divmod(block.time.indices.astype(np.int64), edges[-1] + 1)
        piece, cell, start, stop = cut_at(edges[1:-1], day[::2], day[1::2])
        cells = (block.entry_stratum[::2][piece], personal[::2][piece] * (len(edges) - 1) + cell)
        time = sparse.csr_array(
            ((stop - start).astype(float), cells), shape=(len(block.person), self.n_patterns)
        )
        return replace(block, time=time)


def range_signs(size: int) -> Array:
    """-1, 1, -1, 1, ... Blocks share these, which halves the memory that a registry takes."""
    return _range_signs(max(size, 2).bit_length())[:size]


@functools.lru_cache(maxsize=4)
def _range_signs(bits: int) -> Array:
    return np.tile([-1.0, 1.0], 1 << (bits - 1))
