"""The dependence function H = exp(theta * closeness(gap)), and its integrals over pairs of intervals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.limits import require_memory
from sccsformula.messages import phrase

# Beyond this many deltas the Gaussian kernel is below 1e-13.
_GAUSSIAN_REACH = 7.8
_GAUSSIAN_NODES = 2001


class Rectangles(NamedTuple):
    """Pairs of intervals: the gap between them and their lengths. An interval with itself has gap -length."""

    gap: Array
    first: Array
    second: Array

    def integral(self, ramp: Callable[[Array], Array], total: float) -> Array:
        """The sum of f(t - s) over s < t, given `total` = sum f(g) and `ramp(x)` = sum (g - x)+ f(g)."""
        near, far = np.maximum(self.gap, 0), self.gap + self.first
        corners = ramp(near) - ramp(far) - ramp(self.gap + self.second) + ramp(far + self.second)
        return corners + (near - self.gap) * total


@dataclass(frozen=True)
class Kernel(ABC):
    delta: float
    continuous: bool

    # A value of theta at which H is its limit to the last digit.
    floor = -40.0

    @property
    @abstractmethod
    def reach(self) -> float:
        """The longest gap at which H differs from 1."""

    @abstractmethod
    def closeness(self, gap: Array) -> Array: ...

    @abstractmethod
    def neighbour_sums(self, daily: Array, theta: float, order: int) -> Array:
        """For each day on the last axis, the sum of the others' values times H - 1, or a derivative of it."""


@dataclass(frozen=True)
class Band(Kernel):
    @property
    def reach(self) -> float:
        return self.delta if self.continuous else math.ceil(self.delta) - 1

    def closeness(self, gap: Array) -> Array:
        return ((gap > 0) & (gap < self.delta)).astype(float)

    def neighbour_sums(self, daily: Array, theta: float, order: int) -> Array:
        from scipy.ndimage import uniform_filter1d

        width = 2 * int(self.reach) + 1
        sums = width * uniform_filter1d(daily, width, mode="constant") - daily
        return sums * (np.exp(theta) if order else np.expm1(theta))

    def areas(self, rectangles: Rectangles) -> Array:
        """The measure of each rectangle inside the band; in whole days, its number of day pairs."""

        def twice_triangle(x: Array) -> Array:
            side = np.maximum(self.reach - x, 0)
            return side * (side if self.continuous else side + 1)

        return rectangles.integral(twice_triangle, 2 * self.reach) / 2


@dataclass(frozen=True)
class Gaussian(Kernel):
    floor = -1e16

    @property
    def reach(self) -> float:
        return _GAUSSIAN_REACH * self.delta if self.continuous else math.ceil(_GAUSSIAN_REACH * self.delta)

    def closeness(self, gap: Array) -> Array:
        return np.where((gap > 0) & (gap <= self.reach), np.exp(-0.5 * (gap / self.delta) ** 2), 0)

    def neighbour_sums(self, daily: Array, theta: float, order: int) -> Array:
        from scipy.signal import oaconvolve

        height = _height(self.closeness(np.abs(np.arange(-self.reach, self.reach + 1))), theta, order)
        return oaconvolve(daily, np.array(height, ndmin=daily.ndim), "same", axes=-1) if daily.size else daily

    def excess(self, rectangles: Rectangles, theta: float, order: int) -> Array:
        """The integral of H - 1 over each rectangle, or its first or second derivative in theta."""
        if not self.continuous:
            require_memory(50.0 * self.reach, phrase("The Gaussian kernel"), phrase("Use a smaller delta."))
        gap = np.linspace(0, self.reach, _GAUSSIAN_NODES) if self.continuous else np.arange(self.reach + 1.0)
        height = _height(np.exp(-0.5 * (gap / self.delta) ** 2), theta, order)
        return rectangles.integral(
            *(self._ramp_in_time(gap, height) if self.continuous else _ramp_in_days(height))
        )

    def _ramp_in_time(self, gap: Array, height: Array) -> tuple[Callable[[Array], Array], float]:
        from scipy.interpolate import CubicSpline

        from_far = CubicSpline(gap, height[::-1]).antiderivative(2)
        return lambda x: from_far(np.maximum(self.reach - x, 0)), float(from_far(self.reach, 1))


def _height(closeness: Array, theta: float, order: int) -> Array:
    """H - 1, or a derivative of it in theta."""
    return closeness**order * np.exp(theta * closeness) if order else np.expm1(theta * closeness)


def _ramp_in_days(height: Array) -> tuple[Callable[[Array], Array], float]:
    # A day paired with itself has H = 1, so the sums start at a gap of one day.
    beyond = np.cumsum(height[:0:-1])
    table = np.append(np.cumsum(beyond)[::-1], 0)
    return lambda x: table.take(x, mode="clip"), float(beyond[-1])
