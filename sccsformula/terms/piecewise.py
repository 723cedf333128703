"""A spline basis as polynomials between its knots, which are far quicker to evaluate than B-splines."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from sccsformula.arrays import Array


def cubic_pieces(basis: Callable[[Array], Array], knots: Array) -> Callable[[Array], Array]:
    """`basis`, which is cubic between the distinct `knots`. Beyond them it keeps its value at the ends."""
    widths, shares = np.diff(knots), np.array([0, 0.25, 0.5, 0.875])
    values = basis((knots[:-1, None] + widths[:, None] * shares).ravel()).reshape(len(widths), 4, -1)
    table = np.linalg.solve(np.vander(shares, increasing=True), values)
    # A B-spline that starts at a knot must be exactly 0 there, to be found empty of events.
    table[np.abs(table) < 1e-13] = 0
    table /= np.vander(widths, 4, increasing=True)[:, :, None]
    return functools.partial(_evaluated, table, knots)


def _evaluated(table: Array, knots: Array, x: Array) -> Array:
    """In order of piece, each takes one matrix product. That is twice as quick as SciPy's PPoly."""
    piece = np.searchsorted(knots[1:-1], x, side="right").astype(np.int16)
    order = np.argsort(piece, kind="stable")
    ends = np.searchsorted(piece[order], np.arange(len(knots), dtype=np.int16))
    powers, rows = np.ones((4, len(x))), np.empty((len(x), table.shape[2]))
    powers[1] = np.clip(x[order], knots[0], knots[-1]) - np.repeat(knots[:-1], np.diff(ends))
    np.multiply(powers[1], powers[1], out=powers[2])
    np.multiply(powers[2], powers[1], out=powers[3])
    for coefficients, first, last in zip(table, ends, ends[1:], strict=False):
        np.matmul(powers[:, first:last].T, coefficients, out=rows[first:last])
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return rows.take(position, axis=0)
