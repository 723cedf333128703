"""Cutting spans into pieces on which the variables are constant, and the distinct patterns of values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, cut_at, distinct_codes, offsets, ragged, sorted_distinct
from sccsformula.data.spans import Spans, keyed, unkeyed
from sccsformula.terms.variable import Variable

QUADRATURE_NODES = 5


class Pieces(NamedTuple):
    """Parts of the spans `source`. The variables are read at `moment`, and the piece counts for `length`."""

    source: Array
    person: Array
    start: Array
    stop: Array
    moment: Array
    length: Array

    def take(self, rows: Array) -> Pieces:
        return Pieces(*(column[rows] for column in self))

    def cut(self, edges: Array) -> tuple[Array, Array, Pieces]:
        """Cut at times that everybody shares, as (the piece each came from, its cell, the new pieces)."""
        owner, cell, start, stop = cut_at(edges, self.start, self.stop)
        return owner, cell, _plain(self.source[owner], self.person[owner], start, stop)


def _plain(source: Array, person: Array, start: Array, stop: Array) -> Pieces:
    return Pieces(
        source, person, start, stop, (start + stop) / 2 if start.dtype.kind == "f" else stop, stop - start
    )


def merged_cuts(cuts: Iterable[Array | None]) -> Array | None:
    given: list[Array] = []
    for keys in cuts:
        # Columns of the same rows all have the same cuts.
        if keys is not None and len(keys) and not (given and np.array_equal(keys, given[-1])):
            given.append(keys)
    return sorted_distinct(np.concatenate(given) if len(given) > 1 else given[0]) if given else None


def split(spans: Spans, cuts: Array | None) -> Pieces:
    return split_in_steps(spans, cuts)[1]


def split_in_steps(spans: Spans, cuts: Array | None) -> tuple[Array, Pieces]:
    """The first cut at or after the end of each piece, and the pieces."""
    if cuts is None:
        return np.zeros(len(spans.person), dtype=int), _plain(np.arange(len(spans.person)), *spans)
    source, step, start, stop = cut_at(
        cuts, keyed(spans.person, spans.start), keyed(spans.person, spans.stop)
    )
    person, stop = unkeyed(stop)
    return step, _plain(source, person, unkeyed(start)[1], stop)


def quadrature(pieces: Pieces) -> Pieces:
    """Gauss-Legendre nodes in each piece, for a rate that changes smoothly within it."""
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
    start, length = pieces.start[:, None], pieces.length[:, None]
    ends = start + length * np.append(0, np.cumsum(weights / 2))
    ends[:, -1] = pieces.stop
    source, person = (np.repeat(column, QUADRATURE_NODES) for column in pieces[:2])
    moment = (start + length * (nodes + 1) / 2).ravel()
    return Pieces(
        source, person, ends[:, :-1].ravel(), ends[:, 1:].ravel(), moment, (length * weights / 2).ravel()
    )


def point_ranges(spans: Spans, points: Array, shift: Array | None) -> tuple[Array, Array]:
    """The first of the `points` in each span, and how many there are."""
    moved = 0 if shift is None else shift[spans.person]
    first = np.searchsorted(points, spans.start + moved, side="right")
    return first, np.searchsorted(points, spans.stop + moved, side="right") - first


def at_points(spans: Spans, points: Array, shift: Array | None) -> Pieces:
    """Only these times count, each with length one."""
    source, point = ragged(*point_ranges(spans, points, shift))
    person = spans.person[source]
    time = points[point] - (0 if shift is None else shift[person])
    return Pieces(source, person, time - (time.dtype.kind != "f"), time, time, np.ones(len(time)))


def distinct_patterns(
    variables: Sequence[Variable], values: Sequence[Array], size: int
) -> tuple[Array, list[Array]]:
    """The pattern of each of `size` moments, and each variable's value in each pattern."""
    code, n_codes = np.zeros(size, dtype=np.int64), 1
    examples = None
    for variable, column in zip(variables, values, strict=True):
        if not variable.factor and n_codes > size // 4 > 0:
            # Most moments are told apart already, and to check that a column adds nothing is cheap.
            if examples is None:
                code, n_codes = _numbered(code)
                examples = _examples(code, n_codes)[code]
            if np.array_equal(column, column[examples]):
                continue
        examples = None
        own, n_own = (column, len(variable.labels)) if variable.factor else _numbered(column)
        if n_codes * n_own > 2**62:
            code, n_codes = _numbered(code)
        code, n_codes = own if n_codes == 1 else code * n_own + own, n_codes * n_own
    if n_codes > 4 * size:
        code, n_codes = _numbered(code)
    pattern, distinct = distinct_codes(code, n_codes)
    if len(variables) == 1 and variables[0].factor and n_codes == len(variables[0].labels) <= 4 * size:
        return pattern, [distinct]
    example = _examples(pattern, len(distinct))
    return pattern, [column[example] for column in values]


def _examples(codes: Array, n_codes: int) -> Array:
    """A position at which each code is found."""
    example = np.zeros(n_codes, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    return example


def _numbered(values: Array) -> tuple[Array, int]:
    import pandas as pd

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return codes, len(distinct)


def merged_patterns(
    variables: Sequence[Variable], tables: Sequence[Sequence[Array]], sizes: Sequence[int]
) -> tuple[list[Array], list[Array], int]:
    """One table from those of several blocks, as (each block's new numbers, the table, its size)."""
    ends = offsets(np.array(sizes))
    values = [np.concatenate(columns) for columns in zip(*tables, strict=True)]
    pattern, table = distinct_patterns(variables, values, int(ends[-1]))
    return np.split(pattern, ends[1:-1]), table, int(pattern.max(initial=-1)) + 1
