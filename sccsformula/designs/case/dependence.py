"""What the likelihoods with diagonal dependence share, whether they sum over polygons or over days."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sccsformula.arrays import Array, ragged
from sccsformula.data.clock import Clock
from sccsformula.data.people import Events
from sccsformula.data.spans import keyed
from sccsformula.errors import UsageError
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.solve.likelihoods.kernels import Band, Kernel
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.problem import Problem

# A fit that fails with theta beyond the first is on its way to infinity; none goes on past the second.
_RUNAWAY, _LOST = 12.0, 22.0


class EventPairs(NamedTuple):
    """Each person's number of pairs of events. For those within the kernel's reach: whose, and how close."""

    n_pairs: Array
    row: Array
    closeness: Array

    def log_mean(self, theta: float) -> tuple[Array, Array, Array]:
        """The log of the mean of H over each person's pairs, and its two derivatives."""
        row, closeness, size = self.row, self.closeness, len(self.n_pairs)
        height = np.exp(theta * closeness)
        total = self.n_pairs - np.bincount(row, minlength=size) + np.bincount(row, height, size)
        slope = np.bincount(row, height * closeness, size) / total
        curve = np.bincount(row, height * closeness**2, size) / total - slope**2
        return np.log(total / self.n_pairs), slope, curve


def event_pairs(
    events: Events, row: Array, size: int, kernel: Kernel, clock: Clock
) -> tuple[EventPairs, Array, Array]:
    """`row` is each event's place among `size` people, or -1. Each close pair's two events follow."""
    person, time, count = events
    later, reach = np.arange(1, len(time) + 1), clock.times(kernel.reach)
    reached = np.searchsorted(keyed(person, time), keyed(person, time + reach), "right")
    n_close = (reached - later) * (row >= 0)
    require_memory(
        80.0 * n_close.sum(),
        phrase("Listing {pairs} close pairs of events", pairs=Count(n_close.sum())),
        phrase("Use a smaller delta."),
    )
    first, second = ragged(later, n_close)
    closeness = kernel.closeness(time[second] - time[first])
    first, second, closeness = (column[closeness > 0] for column in (first, second, closeness))
    n_events = np.bincount(row[row >= 0], count[row >= 0], size)
    return EventPairs(n_events * (n_events - 1) / 2, row[first], closeness), first, second


@dataclass(frozen=True, kw_only=True)
class DependentEvents(Problem):
    """The coefficients are those of `plain`, which has a stratum for each person, and then theta."""

    plain: Conditional
    kernel: Kernel
    # The value that stands for an infinite theta.
    pinned: float | None = None

    @abstractmethod
    def weighted_pairs(self) -> list[tuple[Array, EventPairs]]:
        """For each block of those who have a pair of events: their weights, and the pairs."""

    @property
    def size(self) -> int:
        return self.plain.size + 1

    @property
    def n_linear(self) -> int:
        return self.plain.size

    @property
    def is_large(self) -> bool:
        return self.plain.is_large

    @property
    def dependence(self) -> Kernel:
        return self.kernel

    @property
    def without_dependence(self) -> Conditional:
        return self.plain

    def theta(self, beta: Array) -> float:
        return float(beta[-1]) if self.pinned is None else self.pinned

    def change(self, step: Array) -> float:
        return max(self.plain.change(step[:-1]), abs(step[-1]))

    def pearson_sums(self, beta: Array) -> tuple[float, int]:
        raise UsageError(
            'vcov="quasi" is not defined with pairs of events. Use "robust".', code="invalid-vcov"
        )

    def constraints(self) -> Any:
        """While theta is finite H is bounded, so the standard model has the same limits."""
        return self.plain.constraints()

    def empty_columns(self) -> Array:
        near = any(weights[pairs.row].any() for weights, pairs in self.weighted_pairs())
        paired = any(weights.any() for weights, _ in self.weighted_pairs())
        return np.append(self.plain.empty_columns(), paired and not near)

    def without(self, empty: Array) -> Self:
        return replace(
            self, plain=self.plain.without(empty[:-1]), pinned=self.kernel.floor if empty[-1] else self.pinned
        )

    def is_lost(self, beta: Array) -> bool:
        return self.pinned is None and isinstance(self.kernel, Band) and abs(beta[-1]) > _LOST

    def runaway(self, beta: Array) -> Self | None:
        if self.pinned is None and isinstance(self.kernel, Band) and abs(beta[-1]) > _RUNAWAY:
            return replace(self, pinned=float(np.copysign(self.kernel.floor, beta[-1])))
        return None
