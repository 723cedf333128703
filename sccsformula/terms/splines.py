"""Every spline and shape as weighted sums of B-splines: the one form that is built, evaluated and saved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sccsformula.arrays import Array
from sccsformula.terms.piecewise import cubic_pieces

# The knots beyond the outer ones: repeats of them, more steps of the same length, or those of the next cycle.
Ends = Literal["clamped", "extended", "cyclic"]


@dataclass(frozen=True, eq=False)
class Basis:
    """Some columns as functions of a value."""

    knots: Array
    degree: int
    weights: Array
    # Whether the columns go on as straight lines beyond the outer knots, or repeat there.
    natural: bool = False
    cyclic: bool = False

    @classmethod
    def on(cls, breaks: Array, degree: int, ends: Ends = "clamped") -> Basis:
        """All the B-splines between `breaks`. They add up to 1."""
        breaks = np.asarray(breaks, dtype=float)
        size = len(breaks) + degree - 1
        if ends == "cyclic":
            size, period = len(breaks) - 1, breaks[-1] - breaks[0]
            cycle, place = np.divmod(np.arange(-degree, size + degree + 1), size)
            weights = np.eye(size)[np.arange(size + degree) % size]
            return cls(breaks[place] + period * cycle, degree, weights, cyclic=True)
        steps = np.arange(1, degree + 1) * (ends == "extended")
        before, after = (breaks[1] - breaks[0]) * steps[::-1], (breaks[-1] - breaks[-2]) * steps
        # A knot that ties with an outer one adds a column of zeros.
        inner = breaks[(breaks[0] < breaks) & (breaks < breaks[-1])]
        knots = np.concatenate([breaks[0] - before, breaks[:1], inner, breaks[-1:], breaks[-1] + after])
        return cls(knots, degree, np.eye(len(inner) + degree + 1, size, int((breaks[1:] == breaks[0]).sum())))

    @classmethod
    def through(cls, columns: Callable[[Array], Array], low: float, high: float, degree: int) -> Basis:
        """The same as `columns`, which are polynomials of this degree."""
        splines, x = cls.on(np.array([low, high]), degree), np.linspace(low, high, 2 * degree + 1)
        return replace(splines, weights=np.linalg.lstsq(splines(x), columns(x), rcond=None)[0])

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    @property
    def breaks(self) -> Array:
        """The inner knots with the two outer ones."""
        return self.knots[self.degree : len(self.knots) - self.degree]

    def __call__(self, x: Array) -> Array:
        from scipy.interpolate import BSpline

        spline = BSpline(self.knots, self.weights, self.degree, "periodic" if self.cyclic else True)
        if not self.natural:
            return spline(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        columns, beyond = spline(inside), np.flatnonzero(inside != x)
        columns[beyond] += (x[beyond] - inside[beyond])[:, None] * spline(inside[beyond], nu=1)
        return columns

    def quick(self, breaks: Array | None = None) -> Callable[[Array], Array]:
        """A cubic basis for millions of values, which lie within its own breaks or those given."""
        return cubic_pieces(self, self.breaks if breaks is None else breaks)

    def without_first(self) -> Basis:
        return replace(self, weights=self.weights[:, 1:])

    def less(self, row: Array) -> Basis:
        """With a constant taken from each column."""
        return replace(self, weights=self.weights - row)

    def in_units(self, origin: float, unit: float = 1.0) -> Basis:
        """The same columns, of `origin + unit * x`."""
        return replace(self, knots=origin + unit * self.knots)

    def straight_at_ends(self) -> Basis:
        """The combinations of some cubic splines that have no curvature at the outer knots."""
        from scipy.interpolate import BSpline

        curvature = BSpline(self.knots, self.weights, 3)(self.knots[[0, -1]], nu=2)
        weights = self.weights @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        return replace(self, weights=weights, natural=True)

    def roughness(self) -> Array:
        """Contrasts of the coefficients that are 0 for a straight line: on even knots, second differences."""
        weights = self.weights[: len(self.weights) - self.cyclic]
        # A line's coefficients are its values at these means of the knots.
        centres = np.convolve(self.knots[1:-1], np.ones(self.degree) / self.degree, "valid")
        gaps = np.diff(centres[: len(weights)])[:, None]
        gaps = gaps / gaps.mean()
        return np.diff(np.diff(weights, axis=0) / gaps, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)

    def is_like(self, other: Basis) -> bool:
        """Whether the columns are the same functions, but for rounding and a constant."""
        if self.size != other.size:
            return False
        breaks = np.union1d(self.breaks, other.breaks)
        x = np.linspace(breaks[:-1], breaks[1:], max(self.degree, other.degree) + 3)[1:-1].ravel()
        one, two = (basis(x) - basis(x[:1]) for basis in (self, other))
        return bool((np.abs(one - two) <= 1e-6 * np.abs(one).max(axis=0)).all())

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> Basis:
        knots, weights = (np.array(content[key], dtype=float) for key in ("knots", "weights"))
        degree = int(content["degree"])
        if weights.ndim != 2 or len(knots) != len(weights) + degree + 1 or (np.diff(knots) < 0).any():
            raise ValueError("the knots and the weights of a curve disagree")
        return cls(knots, degree, weights, bool(content["natural"]), bool(content.get("cyclic", False)))
