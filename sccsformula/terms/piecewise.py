"""A spline basis as polynomials between its knots, which are far quicker to evaluate than B-splines."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sccsformula.arrays import Array


def cubic_pieces(basis: Callable[[Array], Array], knots: Array) -> Callable[[Array], Array]:
    """`basis`, which is cubic between the distinct `knots`. Beyond them it keeps its value at the ends."""
    from scipy.interpolate import PPoly

    widths, shares = np.diff(knots), np.array([0, 0.25, 0.5, 0.875])
    values = basis((knots[:-1, None] + widths[:, None] * shares).ravel()).reshape(len(widths), 4, -1)
    table = np.linalg.solve(np.vander(shares), values)
    # A B-spline that starts at a knot must be exactly 0 there, to be found empty of events.
    table[np.abs(table) < 1e-13] = 0
    pieces = PPoly((table / np.vander(widths, 4)[:, :, None]).transpose(1, 0, 2), knots)
    return lambda x: pieces(np.clip(x, knots[0], knots[-1]))
