"""One pass forward in time, which fits the increments and keeps everybody's expected frailty up to date."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.aalen.frailty import GammaFrailty
from sccsformula.designs.aalen.risk_sets import (
    CountingRows,
    RiskSets,
    by_glum,
    cross_products,
    inverses,
    lasso_by_glum,
    longest_block,
)

_ROUNDING = 1e-10
_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class CountingProcess:
    """What a pass needs. Expected frailties are brought up to date before the times in `updates`."""

    rows: CountingRows
    risk: RiskSets
    frailty: GammaFrailty
    updates: Array
    # The effects of the `const()` columns, per unit of time.
    rates: Array = field(default_factory=lambda: np.zeros(0))


class TimeBlock:
    """A run of event times over which the expected frailties stay as they are.

    `x` is the paper's X*: the centred covariates of the rows at risk, times the expected frailty.
    """

    increments: Array

    def __init__(
        self, process: CountingProcess, first: int, last: int, rows: Array, frailty: Array | None
    ) -> None:
        self.risk, self.ridge, self.n_curves = process.risk, process.rows.l2, process.rows.n_curves
        self.widths = process.risk.widths[first:last]
        self.times, self.length, self.rows = slice(first, last), last - first, rows
        self.person, self.x = self._weighted(rows, frailty)
        events = slice(self.risk.event_offsets[first], self.risk.event_offsets[last])
        self.event_rows = self.risk.event_rows[events]
        self.event_person, self.event_x = self._weighted(self.event_rows, frailty)
        self.event_counts = self.risk.event_counts[events]
        self.event_time = self.risk.last[self.event_rows] - 1 - first

    def _weighted(self, rows: Array, frailty: Array | None) -> tuple[Array, Array]:
        person, x = self.risk.person.take(rows), self.risk.matrix.take(rows, axis=0)
        if frailty is not None:
            x *= frailty.take(person)[:, None]
        return person, x

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """Each row's times at risk, counted from the start of the block."""
        first, last = (ends[self.rows] - self.times.start for ends in (self.risk.first, self.risk.last))
        return np.maximum(first, 0), np.minimum(last, self.length)

    @cached_property
    def products(self) -> Array:
        """X*'X* at each time, with the ridge penalty."""
        products = (
            (self.x.T @ self.x)[None]
            if self.length == 1
            else cross_products(self.x, *self.spans, self.length)
        )
        return products + np.diag(self.ridge) if self.ridge.any() else products

    @cached_property
    def centred_inverse(self) -> Array:
        """Of the products of the columns whose effects change with time."""
        return inverses(self.products[:, : self.n_curves, : self.n_curves])

    @cached_property
    def inverse(self) -> Array:
        """At each time, what takes a row of `x` to its effect on the uncentred increments, at given rates."""
        padded = np.zeros(self.products.shape)
        padded[:, : self.n_curves, : self.n_curves] = self.centred_inverse
        return self.risk.uncentred(padded)

    @cached_property
    def residual_maker(self) -> Array:
        """At each time, what takes a row of `x` to what the other columns leave of its `const()` ones."""
        slopes = self.centred_inverse @ self.products[:, : self.n_curves, self.n_curves :]
        size = slopes.shape[2]
        return np.concatenate([-slopes, np.broadcast_to(np.eye(size), (self.length, size, size))], axis=1)

    @cached_property
    def test_weights(self) -> Array:
        """The reciprocal diagonal of the inverse of the uncentred X*'X*; 1 for a constant effect."""
        diagonal = np.einsum("kii->ki", self.inverse).copy()
        diagonal[:, 0] -= self.inverse[:, :, 0] @ self.risk.centre
        diagonal[:, self.n_curves :] = 1.0
        return 1 / diagonal

    def by_time(self, per_event: Array) -> Array:
        """Sums over the events of each time."""
        if self.length == 1:
            return (self.event_counts @ per_event)[None]
        total = np.zeros((self.length, per_event.shape[1]))
        np.add.at(total, self.event_time, per_event * self.event_counts[:, None])
        return total

    def event_effects(self, inverse: Array) -> Array:
        """Each event's row of `x` times the matrix of its time."""
        if self.length == 1:
            return self.event_x @ inverse[0]
        return sum(self.event_x[:, [j]] * inverse[self.event_time, j] for j in range(self.x.shape[1]))  # type: ignore[return-value]

    def expected_events(self) -> Array:
        """Each row's fitted intensity, frailty included, summed over the block."""
        if self.length == 1:
            return self.x @ self.increments[0]
        running = np.vstack([np.zeros(self.x.shape[1]), np.cumsum(self.increments, axis=0)])
        (first, last), expected = self.spans, self.x @ running[-1]
        part = np.flatnonzero(last - first < self.length)
        expected[part] = np.einsum("ij,ij->i", self.x[part], running[last[part]] - running[first[part]])
        return expected

    def risk_sets(self) -> Iterator[tuple[Array, Array]]:
        """At each time, `x` of the rows then at risk, and their events."""
        first, last = self.spans
        events = np.zeros(len(self.risk.person))
        events[self.event_rows] = self.event_counts
        events = events[self.rows]
        for time in range(self.length):
            at_risk = (first <= time) & (time < last)
            yield self.x[at_risk], np.where(last[at_risk] == time + 1, events[at_risk], 0.0)

    def parts(self) -> Iterator[tuple[Array, Array | None]]:
        """Rows in small groups, with a mask of their times at risk, or None if that is all of them."""
        first, last = self.spans
        throughout = last - first == self.length
        step, times = max(1, _CELLS // max(self.length, self.x.shape[1] ** 2)), np.arange(self.length)
        for whole in (True, False):
            rows = np.flatnonzero(throughout == whole)
            for part in (rows[at : at + step] for at in range(0, len(rows), step)):
                yield part, None if whole else (first[part, None] <= times) & (times < last[part, None])


class ForwardPass:
    """Iterating gives the blocks. When one is given, `counts` and `hazards` include it."""

    def __init__(
        self, process: CountingProcess, solve: Callable[[TimeBlock], Array], checkpoints: Array | None = None
    ) -> None:
        self.process, self.solve = process, solve
        n_times, n_people = len(process.risk.times), process.rows.n_people
        self.counts, self.hazards = np.zeros(n_people), np.zeros(n_people)
        self.floored = np.zeros(n_people, dtype=bool)
        self.updates = process.updates if process.frailty.variance else np.zeros(0, dtype=np.intp)
        regular = np.arange(0, n_times, longest_block(len(process.rows.names)))
        extra = [] if checkpoints is None else [checkpoints]
        self.edges = np.unique(np.concatenate([regular, self.updates, [n_times], *extra]))

    def floored_hazards(self) -> Array:
        """Least squares can make a cumulative intensity negative, which no likelihood allows."""
        self.floored |= self.hazards < -_ROUNDING
        return np.maximum(self.hazards, 0.0)

    def expected_frailty(self) -> Array:
        return self.process.frailty.expected(self.counts, self.floored_hazards())

    def __iter__(self) -> Iterator[TimeBlock]:
        frailty, updates = None, set(self.updates.tolist())
        for first, last, rows in self.process.risk.blocks(self.edges):
            if first in updates:
                frailty = self.expected_frailty()
            block = TimeBlock(self.process, first, last, rows, frailty)
            block.increments = self.solve(block)
            # The first column of X* is the frailty, which the cumulative intensity leaves out.
            np.add.at(self.hazards, block.person, block.expected_events() / block.x[:, 0])
            np.add.at(self.counts, block.event_person, block.event_counts)
            yield block


def fitted_increments(solver: str, process: CountingProcess) -> Callable[[TimeBlock], Array]:
    """What gives a block's centred increments. Those of constant effects are the process's own rates."""
    rows = process.rows
    free = rows.n_curves

    def fitted(block: TimeBlock) -> Array:
        if rows.l1.any():
            sums = zip(block.products, block.by_time(block.event_x), strict=True)
            return np.array([lasso_by_glum(products, score, rows.l1) for products, score in sums])
        fixed = block.widths[:, None] * process.rates
        if solver == "glum":
            found = [
                by_glum(x[:, :free], events - x[:, free:] @ known, rows.l2[:free])
                for (x, events), known in zip(block.risk_sets(), fixed, strict=True)
            ]
            return np.hstack([found, fixed])
        scores = (
            block.by_time(block.event_x)[:, :free, None] - block.products[:, :free, free:] @ fixed[..., None]
        )
        return np.hstack([(block.centred_inverse @ scores)[..., 0], fixed])

    return fitted
