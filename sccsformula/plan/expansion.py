"""Person-time by stratum and covariate pattern, for blocks of people at a time.

People are first cut at their own times, such as exposures. Times that everybody shares, such as ages or the
days of a series, come second, and are not cut at all where running totals are cheaper.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, cut_at, distinct_codes, offsets, sorted_distinct
from sccsformula.data.people import Events, People
from sccsformula.data.spans import Spans, keyed, rows_of
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.plan import pieces as cutting
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.pieces import distinct_patterns, merged_patterns
from sccsformula.solve.paths import PatternPath
from sccsformula.solve.person_time import (
    Block,
    OwnPatterns,
    PersonTime,
    RunningTotals,
    joined,
    range_signs,
    side_by_side,
)
from sccsformula.terms.variable import Track, Variable
from sccsformula.threads import thread_map

# A block's arrays should stay in the processor's cache.
_PIECES_IN_BLOCK = 100_000
_FEWEST_BLOCKS = 4
_SAMPLE = 2_000
_MANY_CELLS = 200_000
_ADVICE = phrase("Use coarser groups, shorter observation or fewer people.")


@dataclass
class CutBlock:
    """The pieces of time and the events of a block of people. Strata are numbered within it."""

    person: Array
    # Where each stratum's pieces begin.
    bounds: Array
    start: Array
    stop: Array
    # None where it is `stop - start`.
    length: Array | None
    pattern: Array
    event_stratum: Array
    event_time: Array
    event_count: Array
    event_pattern: Array

    def renumber(self, numbers: Array) -> None:
        if not np.array_equal(numbers, np.arange(len(numbers))):
            numbers = numbers.astype(np.int32)
            self.pattern, self.event_pattern = numbers[self.pattern], numbers[self.event_pattern]

    def spans(self) -> Spans:
        return Spans(np.repeat(self.person, np.diff(self.bounds)), self.start, self.stop)

    def block(self, data: Array, columns: Array, bounds: Array, width: int) -> Block:
        index = np.int32 if max(width, len(data)) < 2**31 else np.int64
        entries = (data, columns.astype(index, copy=False), bounds.astype(index, copy=False))
        counts = np.bincount(self.event_stratum, self.event_count, len(self.person))
        time = sparse.csr_array(entries, shape=(len(self.person), width))
        return Block(time, self.person, counts, self.event_stratum, self.event_pattern, self.event_count)


Measure = Callable[[Spans], Array]


class ExpandedTime(NamedTuple):
    time: PersonTime
    # Each variable's value in each pattern.
    values: list[Array]
    # If asked for: the span of each entry of each block's `time`.
    spans: list[Spans]

    def consolidated(self, n_columns: int) -> ExpandedTime:
        """With fewer blocks, if what each of them sums into is larger than the block itself.

        That is a vector of all the patterns, and a square matrix of all the columns.
        """
        blocks = self.time.blocks
        by_patterns = sum(block.time.nnz for block in blocks) // max(1, blocks[0].time.shape[1])
        by_columns = sum(len(block.person) for block in blocks) // max(1, n_columns)
        wanted = max(_FEWEST_BLOCKS, min(by_patterns, by_columns))
        if len(blocks) < 2 * wanted:
            return self
        groups = [
            slice(first, first + len(blocks) // wanted)
            for first in range(0, len(blocks), len(blocks) // wanted)
        ]
        spans = [
            Spans(*map(np.concatenate, zip(*self.spans[group], strict=True)))
            for group in groups
            if self.spans
        ]
        return ExpandedTime(
            self.time.with_blocks(joined(blocks[group]) for group in groups), self.values, spans
        )


class Expander:
    def __init__(
        self,
        people: People,
        variables: Sequence[Variable],
        comparisons: Comparisons,
        at_events: Sequence[Variable] | None = None,
    ) -> None:
        """`at_events` are read at the events, if `variables` are smooth stand-ins for them."""
        self.people, self.variables, self.comparisons = people, variables, comparisons
        self.at_events = at_events
        self.points = next((variable for variable in variables if variable.points is not None), None)
        self.smooth = any(variable.smooth for variable in variables)
        # With points or quadrature, every variable is read at each of them.
        self.pointwise = self.smooth or self.points is not None
        self.shared = [] if self.pointwise else [v for v in variables if v.edges is not None]
        self.personal = [v for v in variables if self.pointwise or v.edges is None]
        spans = comparisons.spans
        self.origin, self.end = (
            (spans.start.min(), spans.stop.max()) if len(spans.person) else people.clock.times([0, 1])
        )
        edges = sorted_distinct(
            np.concatenate([spans.start[:0], *(v.edges for v in variables if v.edges is not None)])
        )
        self.edges = edges[(self.origin < edges) & (edges < self.end)]
        self.n_pieces, self.n_cells = self._sizes()
        # The kind of each cell between the edges. Cells of one kind make one pattern.
        self.kind, self.n_kinds = np.arange(len(self.edges) + 1), len(self.edges) + 1

    def _sizes(self) -> tuple[float, float]:
        """About how many pieces the personal cuts make, and how many all cuts make."""
        spans = self.comparisons.spans
        sample = spans.take(slice(None, None, 1 + len(spans.person) // _SAMPLE))
        scale = len(spans.person) / max(1, len(sample.person))
        if self.points is not None and self.points.points is not None:
            count = (
                scale * cutting.point_ranges(sample, self.points.points, self.points.points_shift)[1].sum()
            )
            return count, count
        covered = scale * sample.length.sum() / (self.people.spells.length.sum() or 1)
        n_cuts = [variable.n_cuts for variable in self.variables]
        if self.people.periods is not None:
            # Columns of the rows all cut where the rows end, as the spans may do already.
            n_rows = len(self.people.periods.rows)
            n_cuts = [count for count in n_cuts if count != n_rows] + [max(0, n_rows - len(spans.person))]
        own = len(spans.person) + covered * sum(n_cuts)
        cells = (
            own
            + scale
            * (np.searchsorted(self.edges, sample.stop) - np.searchsorted(self.edges, sample.start)).sum()
        )
        return (cutting.QUADRATURE_NODES * cells,) * 2 if self.smooth else (own, cells)

    def expand(
        self,
        *,
        running_totals: bool,
        keep_spans: bool = False,
        measure: Measure | None = None,
        n_columns: int = 1,
        merges_cells: bool = False,
    ) -> ExpandedTime:
        """`measure` gives what each span counts for, in place of its length.

        With `merges_cells`, shared times that have the same values, as all Mondays do, may be one pattern.
        """
        size = self.n_pieces * (60 if self.pointwise else 30)
        require_memory(
            size,
            phrase("Cutting the data into about {intervals} intervals", intervals=Count(self.n_pieces)),
            _ADVICE,
        )
        runs = self.blocks(self.n_pieces * np.clip(len(self.personal) / 4, 1, 4))
        parts, tables, sizes = zip(*thread_map(self._cut_personal, runs), strict=True)
        path, merged = self.choose_patterns(tables, sizes, running_totals and not measure, keep_spans)
        if merged is None:
            return self._with_own_patterns(parts, tables, sizes, measure)
        numbers, table, n_personal = merged
        for part, own in zip(parts, numbers, strict=True):
            part.renumber(own)
        if path is PatternPath.RUNNING_TOTALS:
            return self._as_running_totals(parts, table, n_personal).consolidated(n_columns)
        self._require_memory_for_cells()
        if merges_cells and self.shared and self.n_cells > _MANY_CELLS:
            self.kind = distinct_patterns(self.shared, self._shared_values(), len(self.kind))[0]
            self.n_kinds = int(self.kind.max()) + 1
        keys = self._cut_shared(parts, n_personal) if self.shared else np.arange(n_personal)
        spans = [part.spans() for part in parts] if keep_spans else []
        blocks = thread_map(lambda part: self._explicit(part, len(keys), measure), parts)
        values = self._values(table, keys) if self.shared else table
        return ExpandedTime(PersonTime(tuple(blocks), len(keys)), values, spans).consolidated(n_columns)

    def choose_patterns(
        self, tables: Sequence[list[Array]], sizes: Sequence[int], running_totals: bool, keep_spans: bool
    ) -> tuple[PatternPath, tuple[list[Array], list[Array], int] | None]:
        """The path, and the blocks' `merged_patterns` unless each is to keep its own."""
        by_totals = running_totals and not keep_spans
        surely_by_totals = by_totals and self._totals_are_cheaper(sum(sizes))
        if not (keep_spans or surely_by_totals) and self._patterns_seldom_repeat(tables, sizes):
            return PatternPath.OWN, None
        _, _, n_personal = merged = merged_patterns(self.personal, tables, sizes)
        by_totals = by_totals and self._totals_are_cheaper(n_personal)
        return PatternPath.RUNNING_TOTALS if by_totals else PatternPath.SHARED, merged

    def _patterns_seldom_repeat(self, tables: Sequence[list[Array]], sizes: Sequence[int]) -> bool:
        """Whether there are many, and the last two blocks have few in common."""
        if len(sizes) < 2 or 16 * sum(sizes) < self.n_pieces:
            return False
        _, _, n_distinct = merged_patterns(self.personal, tables[-2:], sizes[-2:])
        return n_distinct > 0.97 * sum(sizes[-2:])

    def _with_own_patterns(
        self,
        parts: Sequence[CutBlock],
        tables: Sequence[list[Array]],
        sizes: Sequence[int],
        measure: Measure | None,
    ) -> ExpandedTime:
        def own(k: int) -> tuple[Block, list[Array]]:
            if not self.shared:
                return self._explicit(parts[k], sizes[k], measure), tables[k]
            keys = self._cut_block(parts[k], sizes[k])
            return self._explicit(parts[k], len(keys), measure), self._values(tables[k], keys)

        self._require_memory_for_cells()
        blocks, own_values = zip(*thread_map(own, range(len(parts))), strict=True)
        values = [np.concatenate(columns) for columns in zip(*own_values, strict=True)]
        return ExpandedTime(OwnPatterns(*side_by_side(blocks)), values, [])

    def _require_memory_for_cells(self) -> None:
        if self.shared:
            what = phrase("Cutting the data into about {intervals} intervals", intervals=Count(self.n_cells))
            require_memory(30 * self.n_cells, what, _ADVICE)

    def _totals_are_cheaper(self, n_personal: int) -> bool:
        cost = 3 * n_personal * float(self.end - self.origin) + 2 * self.n_pieces
        return bool(self.shared) and not self.people.clock.continuous and cost < self.n_cells

    def _as_running_totals(
        self, parts: Sequence[CutBlock], table: list[Array], n_personal: int
    ) -> ExpandedTime:
        widths = np.diff(np.concatenate([[self.origin], self.edges, [self.end]]))
        blocks = thread_map(lambda part: self._ranged(part, n_personal), parts)
        time = RunningTotals(tuple(blocks), n_personal * len(widths), widths)
        return ExpandedTime(time, self._values(table, np.arange(time.n_patterns)), [])

    def blocks(self, n_rows: float) -> list[slice]:
        """Runs of people among whom `n_rows` are shared out."""
        count = int(np.ceil(n_rows / _PIECES_IN_BLOCK))
        if count > 1:
            count += count % 2
        count = max(1, min(count, len(self.people)))
        # The first block of a large problem is a small one, for the solver's pilot fit.
        pilot = len(self.people) // (4 * count) if count > 1 else 0
        bounds = np.unique(np.append(0, np.linspace(pilot, len(self.people), count + 1).astype(int)))
        bounds = bounds if len(bounds) > 1 else np.zeros(2)
        return [slice(int(first), int(last)) for first, last in zip(bounds, bounds[1:], strict=False)]

    def _cut_personal(self, block: slice) -> tuple[CutBlock, list[Array], int]:
        held = self.comparisons
        strata, rows = rows_of(held.person, block), rows_of(held.spans.person, block)
        own = rows_of(held.events.person, block)
        events = held.events.take(own)
        pieces, values = self._read(held.spans.take(rows), events, block)
        size = len(pieces.source)
        pattern, table = distinct_patterns(self.personal, values, size + len(events.time))
        first_spans = offsets(
            np.bincount(held.span_stratum[rows] - strata.start, None, strata.stop - strata.start)
        )
        compact = float if self.people.clock.continuous or max(-self.origin, self.end) >= 2**30 else np.int32
        part = CutBlock(
            person=held.person[strata],
            bounds=offsets(np.bincount(pieces.source, minlength=rows.stop - rows.start))[first_spans],
            start=pieces.start.astype(compact),
            stop=pieces.stop.astype(compact),
            length=pieces.length if self.pointwise else None,
            pattern=pattern[:size].astype(np.int32),
            event_stratum=(held.event_stratum[own] - strata.start).astype(np.int32),
            event_time=events.time,
            event_count=events.count,
            event_pattern=pattern[size:].astype(np.int32),
        )
        return part, table, int(pattern.max(initial=-1)) + 1

    def _read(self, spans: Spans, events: Events, block: slice) -> tuple[cutting.Pieces, list[Array]]:
        """The pieces, and each personal variable's values on them and then at the events."""
        tracks = [variable.track(block) for variable in self.personal]
        if self.points is not None and self.points.points is not None:
            pieces = cutting.at_points(spans, self.points.points, self.points.points_shift)
        else:
            cuts = cutting.merged_cuts(track.cuts for track in tracks)
            step, pieces = cutting.split_in_steps(spans, cuts)
            pieces = cutting.quadrature(pieces.cut(self.edges)[2]) if self.smooth else pieces

        def values(track: Track, at_events: Track) -> Array:
            # Where a variable made all the cuts, each piece's place among them is known without a search.
            if not self.pointwise and track.values is not None and _are_same(track.cuts, cuts):
                return track.values[steps()]
            return np.concatenate(
                [track.at(pieces.person, pieces.moment), at_events.at(events.person, events.time)]
            )

        @functools.cache
        def steps() -> Array:
            return np.append(step, np.searchsorted(cuts, keyed(events.person, events.time)))  # type: ignore[arg-type]

        exact = tracks if self.at_events is None else [variable.track(block) for variable in self.at_events]
        return pieces, list(map(values, tracks, exact))

    def _event_keys(self, part: CutBlock) -> Array:
        cell = np.searchsorted(self.edges, part.event_time)
        return part.event_pattern.astype(np.int64) * self.n_kinds + self.kind[cell]

    def _ranged(self, part: CutBlock, n_personal: int) -> Block:
        row = int(self.end - self.origin) + 1
        base = part.pattern * np.int64(row) - self.origin
        columns = np.empty(2 * len(base), dtype=np.int32 if n_personal * row < 2**31 else np.int64)
        np.add(base, part.start, out=columns[::2], casting="unsafe")
        np.add(base, part.stop, out=columns[1::2], casting="unsafe")
        part.event_pattern = self._event_keys(part)
        part.pattern = part.start = part.stop = base[:0].copy()
        return part.block(range_signs(len(columns)), columns, 2 * part.bounds, n_personal * row)

    def _cut_shared(self, parts: Sequence[CutBlock], n_personal: int) -> Array:
        """Cut the blocks at the shared edges. Their patterns become positions in the keys returned."""
        own = thread_map(lambda part: self._cut_block(part, n_personal), parts)
        numbers, keys = distinct_codes(np.concatenate(own), n_personal * self.n_kinds)
        ends = np.cumsum([len(held) for held in own])
        for part, new_numbers in zip(parts, np.split(numbers, ends[:-1]), strict=True):
            part.renumber(new_numbers)
        return keys

    def _cut_block(self, part: CutBlock, n_personal: int) -> Array:
        edges = self.edges.astype(part.start.dtype)
        owner, cell, part.start, part.stop = cut_at(edges, part.start, part.stop)
        codes = self.kind[cell] + (part.pattern * np.int64(self.n_kinds))[owner]
        pattern, keys = distinct_codes(np.append(codes, self._event_keys(part)), n_personal * self.n_kinds)
        part.bounds = offsets(np.bincount(owner, minlength=len(part.pattern)))[part.bounds]
        part.pattern, part.event_pattern = np.split(pattern.astype(np.int32), [len(cell)])
        return keys

    def _explicit(self, part: CutBlock, n_patterns: int, measure: Measure | None) -> Block:
        length = part.stop - part.start if part.length is None else part.length
        if measure is not None:
            length = measure(part.spans())
        part.start = part.stop = part.start[:0].copy()
        return part.block(length.astype(float, copy=False), part.pattern, part.bounds, n_patterns)

    def _values(self, table: list[Array], keys: Array) -> list[Array]:
        personal, kind = np.divmod(keys, self.n_kinds)
        cell = np.unique(self.kind, return_index=True)[1][kind]
        own, shared = iter(table), iter(self._shared_values())
        return [next(own)[personal] if v.edges is None else next(shared)[cell] for v in self.variables]

    def _shared_values(self) -> list[Array]:
        """Those of each shared variable in each cell."""
        ends = np.concatenate([[self.origin], self.edges, [self.end]])
        moment = (ends[:-1] + ends[1:]) / 2 if self.people.clock.continuous else ends[1:]
        return [
            variable.at(self.people, np.zeros(len(moment), dtype=int), moment) for variable in self.shared
        ]


def _are_same(first: Array | None, second: Array | None) -> bool:
    return first is not None and second is not None and (first is second or np.array_equal(first, second))
