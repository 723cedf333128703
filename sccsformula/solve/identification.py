"""Columns that the data cannot tell apart, and infinite coefficients, both found from the design."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message, Safe
from sccsformula.solve.problem import TIE, Evaluation, column_extremes

# Shares of a column's sum of squares: what it keeps within comparisons, and beyond the columns before it.
_FLAT, _ALIASED = 1e-10, 1e-12
# A share so small is checked against the rounding of the columns that it is measured beyond.
_SUSPECT, _ROUNDING = 1e-6, 3e-14
_ROWS_PER_ROUND = 2000


def scaled_cholesky(information: Array, magnitude: Array, tolerance: float) -> tuple[Array, Array, int]:
    """The lower factor of the scaled information, the scale, and how many leading pivots are sound."""
    scale = np.sqrt(np.where(magnitude > 0, magnitude, 1))
    factor, failed = lapack.dpotrf(information / np.outer(scale, scale), lower=True)
    pivots = factor.diagonal()[: failed - 1 if failed else None] ** 2
    return factor, scale, int(np.append(~(pivots > tolerance), True).argmax())


def flat_columns(at: Evaluation) -> Array:
    """The columns that do not vary within any comparison."""
    return ~(at.information.diagonal() > _FLAT * at.magnitude)


def independent_columns(at: Evaluation, candidates: Array) -> Array:
    """As in R, of columns that depend on each other the last is the one to go."""
    kept = candidates & ~flat_columns(at)
    while kept.any():
        factor, _, sound = scaled_cholesky(at.information[np.ix_(kept, kept)], at.magnitude[kept], _ALIASED)
        sound = _above_rounding(factor[:sound, :sound])
        if sound == kept.sum():
            break
        kept[np.flatnonzero(kept)[sound]] = False
    return kept


def _above_rounding(factor: Array) -> int:
    """How many leading pivots are more than rounding.

    A rare column that depends on common ones keeps their rounding errors, which can be large beside its own
    size. Each row of the inverse factor gives that combination, so its length tells how much is left of it.
    """
    if not (factor.diagonal() ** 2 < _SUSPECT).any():
        return len(factor)
    inverse = lapack.dtrtri(factor, lower=True)[0]
    return int(np.append(_ROUNDING * (inverse**2).sum(axis=1) > 1, True).argmax())


def _mixtures(at: Evaluation, kept: Array, dropped: Array) -> Array:
    """Each dropped column as a sum of the kept ones, all scaled to one size."""
    scale = np.sqrt(np.where(at.magnitude > 0, at.magnitude, 1))
    unit = at.information / np.outer(scale, scale)
    return np.linalg.solve(unit[np.ix_(kept, kept)], unit[np.ix_(kept, dropped)])


def entangled_columns(at: Evaluation, kept: Array, dropped: Array) -> Array:
    """The `dropped` columns, and the `kept` ones whose meaning changed because those went."""
    result = dropped.copy()
    if kept.any() and dropped.any():
        result[kept] = (np.abs(_mixtures(at, kept, dropped)) > 1e-6).any(axis=1)
    return result


def moving_together(at: Evaluation, kept: Array, dropped: Array) -> list[Array]:
    """The entangled columns, in groups that move in proportion along every direction left open."""
    moves = np.zeros((len(kept), dropped.sum()))
    moves[dropped] = np.eye(dropped.sum())
    if kept.any() and dropped.any():
        moves[kept] = -_mixtures(at, kept, dropped)
    columns = np.flatnonzero((np.abs(moves) > 1e-6).any(axis=1))
    shapes = moves[columns] / np.abs(moves[columns]).max(axis=1, initial=0)[:, None]
    groups: dict[bytes, list[int]] = {}
    for column, shape in zip(columns, np.rint(1e7 * shapes).astype(np.int64), strict=True):
        groups.setdefault(shape.tobytes(), []).append(int(column))
    return [np.array(group) for group in groups.values()]


class RecessionCone:
    """The directions d, in the `free` coefficients, with A d <= 0: along them the likelihood never falls."""

    def __init__(self, constraints: Any, free: Array) -> None:
        self.free = free
        rows = sparse.csr_array(constraints)[:, np.flatnonzero(free)]
        low, high = column_extremes(rows)
        self.scale = np.where(np.maximum(-low, high) > 0, np.maximum(-low, high), 1)
        self.rows = sparse.csr_array(rows / self.scale)
        # The programme sees only the rows that have got in its way, since a registry has millions.
        self.binding = np.full(rows.shape[0], rows.shape[0] <= _ROWS_PER_ROUND)

    def _lowest(self, cost: Array) -> Array:
        from scipy.optimize import linprog

        while True:
            rows = self.rows[self.binding]
            tolerance = {"primal_feasibility_tolerance": 1e-10}
            found = linprog(cost, A_ub=rows, b_ub=np.zeros(rows.shape[0]), bounds=(-1, 1), options=tolerance)
            if found.x is None:
                raise ConvergenceError(
                    Message(
                        "no-convergence",
                        "The search for infinite coefficients failed: {reason}",
                        reason=Safe(found.message),
                    )
                )
            breach = np.where(self.binding, 0, self.rows @ found.x)
            worst = np.argsort(-breach)[:_ROWS_PER_ROUND]
            if not (breach[worst] > 1e-10).any():
                return found.x
            self.binding[worst[breach[worst] > 1e-10]] = True

    def interior(self) -> Array | None:
        """A direction that takes out all the time that any can; None if the estimates are finite."""
        direction, left = np.zeros(len(self.scale)), np.ones(self.rows.shape[0], dtype=bool)
        while left.any() and len(direction):
            cost = left @ self.rows
            step = self._lowest(cost / (np.abs(cost).max() or 1))
            if not (gone := left & (self.rows @ step < -10 * TIE)).any():
                break
            direction, left = direction + step, left & ~gone
        if left.all():
            return None
        full = np.zeros(len(self.free))
        full[self.free] = direction / self.scale
        return full

    def limit_of(self, column: int, interior: Array) -> float:
        """Infinity with a sign if every direction moves a coefficient the same way, and otherwise NaN."""
        place = int(self.free[:column].sum())
        if not self.free[column] or abs(interior[column] * self.scale[place]) < TIE:
            return np.nan
        sign = np.sign(interior[column])
        cost = sign * (np.arange(len(self.scale)) == place)
        return np.nan if cost @ self._lowest(cost) < -TIE else sign * np.inf
