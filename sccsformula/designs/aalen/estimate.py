"""Fitting the additive model: the usable times, the frailty, and the increments with their variances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.aalen.constant import ConstantEffects, constant_effects, with_best_rates
from sccsformula.designs.aalen.forward import CountingProcess, ForwardPass, fitted_increments
from sccsformula.designs.aalen.frailty import LARGEST_VARIANCE, GammaFrailty
from sccsformula.designs.aalen.posterior import Clusters
from sccsformula.designs.aalen.risk_sets import (
    CountingRows,
    RiskSets,
    dependent_columns,
    front_loaded,
    risk_sets,
    spaced,
)
from sccsformula.errors import ConvergenceError, DataError
from sccsformula.messages import Count, Levels, Message, Safe
from sccsformula.solve.paths import SolverPath

# Work is counted in people visited. Past this much in a pass, frailties are updated at fewer times.
_EXACT_WORK = 2e8
_FEWEST_UPDATES = 500
# The search for the variances begins with passes that update the frailties only this often.
_ROUGH_UPDATES = 20
# As a share of the variance. With clusters and many times a pass is costly.
_LONG_PASS_TOLERANCE = 5e-4
_MOST_PASSES = 80
# What glum fits in about a second: each event time costs as much as this many cells of its rows.
_GLUM_CELLS = 3e6
_CELLS_PER_GLUM_CALL = 3e4


@dataclass(frozen=True, eq=False)
class AdditiveEstimate:
    """Arrays have a row for each usable time and a column for each term, those of `const()` last."""

    process: CountingProcess
    solver: str
    centred: Array
    # The steps of the martingale variance, and that variance of each test statistic.
    variances: Array
    test_weights: Array
    test_variances: Array
    # Each person's events and floored cumulative intensity at the end.
    counts: Array
    hazards: Array
    floored_people: int
    constant: ConstantEffects | None = None
    # Why the solver is not the one that was asked for, or did only part of the work.
    solver_note: Message | None = None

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

    @property
    def elapsed(self) -> Array:
        """The time that has passed with an estimable design, against which a constant effect is a line."""
        times = self.process.rows.steps()[0]
        passed = np.diff(self.process.rows.time_with_anyone_at_risk(times), prepend=0.0)
        return np.cumsum(passed[np.searchsorted(times, self.times)])

    @property
    def skipped_times(self) -> Array:
        rows = self.process.rows
        return np.setdiff1d(rows.stop[rows.events > 0], self.times)

    @property
    def skipped_events(self) -> float:
        return float(self.process.rows.events.sum() - self.counts.sum())

    @property
    def unexplained_people(self) -> int:
        """People who have events although their fitted cumulative intensity ends at zero or below."""
        return int(((self.hazards == 0) & (self.counts > 0)).sum())

    def replay(self, checkpoints: Array | None = None) -> ForwardPass:
        """The fitted pass again, with blocks that also end after these numbers of event times."""
        return ForwardPass(self.process, lambda block: self.centred[block.times], checkpoints)


def estimate_additive(
    rows: CountingRows, frailty: bool = False, solver: str = "native", start: tuple[float, float] = (0.0, 0.0)
) -> AdditiveEstimate:
    """The fit. A frailty is correlated if `rows` have clusters; `start` guesses its two variances."""
    risk = _usable_risk_sets(rows)
    clusters = Clusters(rows.cluster) if frailty and rows.cluster is not None else None
    updates, rates = _updates(rows, len(risk.times), clusters), np.zeros(rows.n_constant)
    process = CountingProcess(rows, risk, GammaFrailty(*start, clusters), updates, rates)
    solver = choose_additive_solver(rows, frailty, solver).solver
    if rows.l1.any():
        return _with_best_frailty(process, "glum") if frailty else _fitted(process, "glum")
    note = None
    if frailty or rows.n_constant:
        found = (
            _with_best_frailty(process, "native") if frailty else _fitted(with_best_rates(process), "native")
        )
        if solver == "native":
            return found
        given = "frailty variance" if frailty else "constant effects"
        process = found.process
        note = Message(
            "solver-changed",
            "glum fitted the increments at the {given} that native passes found.",
            given=Safe(given),
        )
    try:
        return replace(_fitted(process, solver), solver_note=note)
    except ConvergenceError as error:
        note = Message(
            "solver-changed",
            "{reason} The native solver took over, and the estimates are not affected.",
            reason=error.messages[0],
        )
        return replace(_fitted(process, "native"), solver_note=note)


def _fitted(process: CountingProcess, solver: str) -> AdditiveEstimate:
    """One pass, at the process's own frailty and constant effects."""
    forward = ForwardPass(process, fitted_increments(solver, process))
    parts = [
        (block.increments, block.by_time(block.event_effects(block.inverse) ** 2), block.test_weights)
        for block in forward
    ]
    centred, variances, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    found = AdditiveEstimate(
        process=process,
        solver=solver,
        centred=centred,
        variances=variances,
        test_weights=weights,
        test_variances=(weights**2 * variances).sum(axis=0),
        counts=forward.counts,
        hazards=forward.floored_hazards(),
        floored_people=int(forward.floored.sum()),
    )
    if not process.rows.n_constant:
        return found
    constant, added, added_to_tests = constant_effects(found.replay())
    return replace(
        found,
        constant=constant,
        variances=variances + added,
        test_variances=found.test_variances + added_to_tests,
    )


def choose_additive_solver(rows: CountingRows, frailty: bool, asked: str) -> SolverPath:
    """glum for an l1 penalty, if it is asked for, or if the fit is one pass that would be quick."""
    if rows.l1.any() or asked == "glum":
        return SolverPath.GLUM
    if asked == "native" or frailty or rows.n_constant:
        return SolverPath.NATIVE
    times, _ = rows.steps()
    n_members = (
        np.searchsorted(times, rows.stop, "right") - np.searchsorted(times, rows.start, "right")
    ).sum()
    cells = n_members * (1.0 + len(rows.names)) + _CELLS_PER_GLUM_CALL * len(times)
    return SolverPath.GLUM if cells <= _GLUM_CELLS else SolverPath.NATIVE


def _usable_risk_sets(rows: CountingRows) -> RiskSets:
    if not rows.events.any():
        raise DataError(Message("no-events", "There are no events, so there is nothing to fit."))
    # Frailties are positive, so they cannot change which designs are singular.
    (times, widths), free = rows.steps(), rows.n_curves
    risk = risk_sets(rows, times, widths)
    process = CountingProcess(rows, risk, GammaFrailty(), times[:0])
    forward = ForwardPass(process, lambda block: np.zeros((block.length, len(rows.names))))
    dependent = np.concatenate([dependent_columns(block.products[:, :free, :free]) for block in forward])
    usable, has_event = np.count_nonzero(dependent, axis=1) == 0, np.diff(risk.event_offsets) > 0
    if not usable[has_event].any():
        raise DataError(_singular_throughout(rows.names, dependent[has_event]))
    return risk if usable.all() else risk_sets(rows, times[usable], widths[usable])


def _singular_throughout(names: tuple[str, ...], dependent: Array) -> Message:
    always = dependent.all(axis=0)
    culprits = [names[j] for j in np.flatnonzero(always if always.any() else dependent.any(axis=0))]
    return Message(
        "singular-times",
        "The design is singular at every event time ({times}), so nothing can be estimated. Among "
        "the people at risk, these terms are constant or follow from the others: {coefficients}. The "
        "additive model's baseline already changes freely with time, and each term must differ "
        "between people who are at risk at the same time.",
        times=Count(len(dependent), "time"),
        coefficients=Levels(culprits),
    )


def _updates(rows: CountingRows, n_times: int, clusters: Clusters | None) -> Array:
    work = rows.n_people + 2000.0
    if clusters is not None:
        events = clusters.totals(np.bincount(rows.person, rows.events, rows.n_people))
        work = rows.n_people * (8 + np.sqrt(events.max())) + 8000
    return spaced(n_times, n_times if n_times * work <= _EXACT_WORK else _FEWEST_UPDATES)[:-1]


def _with_best_frailty(process: CountingProcess, solver: str) -> AdditiveEstimate:
    """The fit whose frailty has the greatest likelihood for the intensities that it gives itself."""
    tolerance = 1e-7 if process.frailty.clusters is None else 1e-5
    tried, found, slope = [], [], None
    if len(process.updates) > 8 * _ROUGH_UPDATES and solver == "native" and not process.rows.n_constant:
        process, slope = _rough_solution(process)
        tolerance = tolerance if slope is None else _LONG_PASS_TOLERANCE
    for _ in range(_MOST_PASSES):
        process = with_best_rates(process)
        fit, here, there = _iterated(process, solver)
        if (
            np.abs(there - here).max() <= tolerance * max(there.sum(), 0.01)
            and ((here > 0) == (there > 0)).all()
        ):
            return fit
        tried.append(here)
        found.append(there)
        if slope is not None and len(tried) <= 2 and there.all():
            guess = _newton_guess(here, there, slope)
        else:
            guess = _next_guess(np.array(tried), np.array(found))
        process = _with_variances(process, _limited_growth(guess, process.frailty))
    raise ConvergenceError(
        Message(
            "no-convergence",
            "The frailty variance did not settle in {passes} passes. There may be too few people at risk "
            "at the last event times, or too few events for so many terms.",
            passes=Safe(_MOST_PASSES),
        )
    )


def _iterated(process: CountingProcess, solver: str) -> tuple[AdditiveEstimate, Array, Array]:
    """A pass, its shared and individual variance, and those of greatest likelihood for its intensities."""
    fit, old = _fitted(process, solver), process.frailty
    new = old.refitted(fit.counts, fit.hazards)
    return fit, np.array([old.shared, old.individual]), np.array([new.shared, new.individual])


def _with_variances(process: CountingProcess, variances: Array) -> CountingProcess:
    shared, individual = variances.tolist()
    return replace(process, frailty=replace(process.frailty, shared=shared, individual=individual))


def _rough_solution(process: CountingProcess) -> tuple[CountingProcess, Array | None]:
    """A start from passes with few updates, and the slope there of the variances found in those tried."""

    def rough(variances: Array, count: int) -> Array:
        updates = process.updates[front_loaded(len(process.updates), count)[:-1]]
        return _iterated(replace(_with_variances(process, variances), updates=updates), "native")[2]

    here = np.array([process.frailty.shared, process.frailty.individual])
    for _ in range(_ROUGH_UPDATES):
        there = rough(here, _ROUGH_UPDATES)
        if np.abs(there - here).max() <= 0.1 * there.sum():
            break
        here = _limited_growth(there, _with_variances(process, here).frailty)
    if not (here.all() and there.all()):
        return _with_variances(process, here), None
    finer = rough(here, 3 * _ROUGH_UPDATES)
    # The error is about proportional to the number of times between updates, less one.
    exact = finer + (finer - there) * (1 - 3 * _ROUGH_UPDATES / len(process.updates)) / 2
    moved = [rough(here + move, 3 * _ROUGH_UPDATES) for move in np.diag(0.05 * here)]
    slope = (np.array(moved) - finer).T / (0.05 * here)
    return _with_variances(process, _newton_guess(here, exact.clip(min=0), slope)), slope


def _newton_guess(tried: Array, found: Array, slope: Array) -> Array:
    guess = tried + np.linalg.lstsq(np.eye(2) - slope, found - tried, rcond=None)[0]
    return guess.clip(found / 2, found * 2)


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
