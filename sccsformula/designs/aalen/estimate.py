"""Fitting: one pass forward in time for each frailty variance, and the increments with their variances."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.aalen.frailty import LARGEST_VARIANCE, Clusters, GammaFrailty
from sccsformula.designs.aalen.risk_sets import (
    CountingRows,
    RiskSets,
    by_glum,
    by_native,
    cross_products,
    dependent_columns,
    inverses,
    lasso_by_glum,
    longest_block,
    risk_sets,
    spaced,
)
from sccsformula.errors import ConvergenceError, DataError, counted

_ROUNDING = 1e-10
_CELLS = 2_000_000
# Work is counted in people visited. Past this much in a pass, frailties are updated at fewer times.
_EXACT_WORK = 2e8
_FEWEST_UPDATES = 500
_MOST_PASSES = 80
# What glum fits in about a second: each event time costs as much as this many cells of its rows.
_GLUM_CELLS = 3e6
_CELLS_PER_GLUM_CALL = 3e4


@dataclass(frozen=True, eq=False)
class CountingProcess:
    """What a pass needs. Expected frailties are brought up to date before the times in `updates`."""

    rows: CountingRows
    risk: RiskSets
    frailty: GammaFrailty
    updates: Array


class TimeBlock:
    """A run of event times over which the expected frailties stay as they are.

    `x` is the paper's X*: the centred covariates of the rows at risk, times the expected frailty.
    """

    increments: Array

    def __init__(
        self, process: CountingProcess, first: int, last: int, rows: Array, frailty: Array | None
    ) -> None:
        self.risk, self.ridge = process.risk, process.rows.l2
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
    def inverse(self) -> Array:
        """At each time, the matrix that takes a row of `x` to its effect on the uncentred increments."""
        return self.risk.uncentred(inverses(self.products))

    @cached_property
    def test_weights(self) -> Array:
        """The reciprocal diagonal of the inverse of the uncentred X*'X*."""
        return 1 / np.einsum("kii->ki", self.risk.uncentred(self.inverse.transpose(0, 2, 1)))

    def by_time(self, per_event: Array) -> Array:
        starts = self.risk.event_offsets[self.times]
        return np.add.reduceat(per_event * self.event_counts[:, None], starts - starts[0])

    def event_effects(self, inverse: Array) -> Array:
        """What each event adds to the increments."""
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


@dataclass(frozen=True, eq=False)
class AdditiveEstimate:
    """Arrays have a row for each usable event time and a column for each term."""

    process: CountingProcess
    solver: str
    # Why the solver is not the one that was asked for, or did only part of the work.
    solver_note: str
    centred: Array
    variances: Array
    test_weights: Array
    # The time that has passed with an estimable design, against which a constant effect is a line.
    elapsed: Array
    skipped_times: Array
    skipped_events: float
    floored_people: int
    # People who have events although their fitted cumulative intensity ends at zero or below.
    unexplained_people: int

    @property
    def times(self) -> Array:
        return self.process.risk.times

    @property
    def increments(self) -> Array:
        return self.process.risk.uncentred(self.centred)

    @property
    def statistic(self) -> Array:
        """The paper's U: each term's weighted sum of increments."""
        return (self.test_weights * self.increments).sum(axis=0)

    def replay(self, checkpoints: Array | None = None) -> ForwardPass:
        """The fitted pass again, with blocks that also end after these numbers of event times."""
        return ForwardPass(self.process, lambda block: self.centred[block.times], checkpoints)


def estimate_additive(
    rows: CountingRows, frailty: bool = False, solver: str = "native", start: tuple[float, float] = (0.0, 0.0)
) -> AdditiveEstimate:
    """The fit. A frailty is correlated if `rows` have clusters; `start` guesses its two variances."""
    times = np.unique(rows.stop[rows.events > 0])
    risk, usable = _usable_risk_sets(rows, times)
    clusters = Clusters(rows.cluster) if frailty and rows.cluster is not None else None
    process = CountingProcess(
        rows, risk, GammaFrailty(*start, clusters), _updates(rows, len(risk.times), clusters)
    )
    note = ""
    if solver == "auto":
        solver = "glum" if rows.l1.any() or (not frailty and _is_quick_in_glum(risk)) else "native"
    if frailty:
        process = _with_best_frailty(process, _increments("glum" if rows.l1.any() else "native", rows))
        if solver == "glum" and not rows.l1.any():
            note = "glum fitted the increments at the frailty variance, which native passes had found."
    try:
        forward, parts = _final_pass(process, solver)
    except ConvergenceError as error:
        if rows.l1.any():
            raise
        solver, note = "native", f"{error} The native solver fitted the model instead."
        forward, parts = _final_pass(process, solver)
    centred, variances, test_weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    return AdditiveEstimate(
        process=process,
        solver=solver,
        solver_note=note,
        centred=centred,
        variances=variances,
        test_weights=test_weights,
        elapsed=np.cumsum(np.diff(rows.time_with_anyone_at_risk(times), prepend=0.0)[usable]),
        skipped_times=times[~usable],
        skipped_events=float(rows.events.sum() - risk.event_counts.sum()),
        unexplained_people=int(((forward.floored_hazards() == 0) & (forward.counts > 0)).sum()),
        floored_people=int(forward.floored.sum()),
    )


def _final_pass(
    process: CountingProcess, solver: str
) -> tuple[ForwardPass, list[tuple[Array, Array, Array]]]:
    """The finished pass, and each block's increments, their variances and their weights in the tests."""
    forward = ForwardPass(process, _increments(solver, process.rows))
    return forward, [
        (block.increments, block.by_time(block.event_effects(block.inverse) ** 2), block.test_weights)
        for block in forward
    ]


def _is_quick_in_glum(risk: RiskSets) -> bool:
    cells = (risk.last - risk.first).sum() * (1.0 + risk.matrix.shape[1])
    return cells + _CELLS_PER_GLUM_CALL * len(risk.times) <= _GLUM_CELLS


def _increments(solver: str, rows: CountingRows) -> Callable[[TimeBlock], Array]:
    def fitted(block: TimeBlock) -> Array:
        if solver == "native":
            return by_native(block.products, block.by_time(block.event_x))
        if rows.l1.any():
            sums = zip(block.products, block.by_time(block.event_x), strict=True)
            return np.array([lasso_by_glum(products, score, rows.l1) for products, score in sums])
        return np.array([by_glum(x, events, rows.l2) for x, events in block.risk_sets()])

    return fitted


def _usable_risk_sets(rows: CountingRows, times: Array) -> tuple[RiskSets, Array]:
    if not len(times):
        raise DataError("There are no events, so there is nothing to fit.")
    # Frailties are positive, so they cannot change which designs are singular.
    risk = risk_sets(rows, times)
    forward = ForwardPass(
        CountingProcess(rows, risk, GammaFrailty(), times[:0]),
        lambda s: np.zeros((s.length, len(rows.names))),
    )
    dependent = np.concatenate([dependent_columns(block.products) for block in forward])
    usable = np.count_nonzero(dependent, axis=1) == 0
    if not usable.any():
        raise DataError(_singular_throughout(rows.names, dependent))
    return (risk if usable.all() else risk_sets(rows, times[usable])), usable


def _singular_throughout(names: tuple[str, ...], dependent: Array) -> str:
    always = dependent.all(axis=0)
    culprits = [names[j] for j in np.flatnonzero(always if always.any() else dependent.any(axis=0))]
    listed = ", ".join(culprits[:8]) + (", ..." if len(culprits) > 8 else "")
    return (
        f"The design is singular at every event time ({counted(len(dependent), 'time')}), so nothing can be "
        f"estimated. Among the people at risk, these terms are constant or follow from the others: {listed}. "
        "The additive model's baseline already changes freely with time, and each term must differ "
        "between people who are at risk at the same time."
    )


def _updates(rows: CountingRows, n_times: int, clusters: Clusters | None) -> Array:
    work = rows.n_people + 2000.0
    if clusters is not None:
        events = clusters.totals(np.bincount(rows.person, rows.events, rows.n_people))
        work = rows.n_people * (8 + np.sqrt(events.max())) + 8000
    return spaced(n_times, n_times if n_times * work <= _EXACT_WORK else _FEWEST_UPDATES)[:-1]


def _with_best_frailty(process: CountingProcess, solve: Callable[[TimeBlock], Array]) -> CountingProcess:
    """The process whose frailty has the greatest likelihood for the intensities that it gives itself."""
    tolerance = 1e-7 if process.frailty.clusters is None else 1e-5
    tried, found = [], []
    for _ in range(_MOST_PASSES):
        forward, old = ForwardPass(process, solve), process.frailty
        for _block in forward:
            pass
        new = old.refitted(forward.counts, forward.floored_hazards())
        tried.append([old.shared, old.individual])
        found.append([new.shared, new.individual])
        if np.abs(np.subtract(found[-1], tried[-1])).max() <= tolerance * max(new.variance, 0.01):
            return replace(process, frailty=new)
        shared, individual = _limited_growth(_next_guess(np.array(tried), np.array(found)), old).tolist()
        process = replace(process, frailty=replace(old, shared=shared, individual=individual))
    raise ConvergenceError(
        f"The frailty variance did not settle in {_MOST_PASSES} passes. There may be too few people "
        "at risk at the last event times, or too few events for so many terms."
    )


def _limited_growth(guess: Array, old: GammaFrailty) -> Array:
    """Events in people whose intensity is floored call for a huge variance, which keeps them floored.

    That is a second, spurious solution. Growing slowly stops at the sound one below it.
    """
    most = max(1.0, 2 * old.variance)
    return guess * most / max(guess.sum(), most)


def _next_guess(tried: Array, found: Array) -> Array:
    """Anderson's extrapolation. If that has not worked soon, damped steps."""
    gaps = found - tried
    if len(tried) > 15:
        reversals = (np.einsum("ij,ij->i", gaps[15:], gaps[14:-1]) < 0).sum()
        return tried[-1] + gaps[-1] / (2 + reversals)
    depth = min(len(tried) - 1, int(np.count_nonzero(found[-1])))
    if depth == 0:
        return found[-1]
    mix = np.linalg.lstsq(np.diff(gaps[-depth - 1 :], axis=0).T, gaps[-1], rcond=1e-6)[0]
    guess = found[-1] - mix @ np.diff(found[-depth - 1 :], axis=0)
    return guess.clip(found[-1] / 2, np.minimum(found[-1] * 2, LARGEST_VARIANCE))
