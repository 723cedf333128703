"""Equation (11) of Dewanji and Moolgavkar (2002): fit without each fold, and score that fold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, offsets, ragged
from sccsformula.designs.base import Plan
from sccsformula.errors import ConvergenceError, UsageError
from sccsformula.messages import Levels, phrase
from sccsformula.parallel import run_jobs
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.likelihoods.poisson import Conditional, Poisson
from sccsformula.solve.likelihoods.shared_strata import SharedBlock, SharedConditional
from sccsformula.solve.penalty import Penalty
from sccsformula.solve.person_time import Block, PersonTime, RunningTotals
from sccsformula.solve.problem import dense, scaled
from sccsformula.stratification.candidates import ONE_STRATUM

_MAX_STEPS = 30
# The squared length of the last step, in standard errors.
_CONVERGED = 1e-13
# A fold that holds all the information in some direction has a leverage of 1 or more.
_MAX_LEVERAGE = 0.9
_CANCELLATION = 1e-8
# A running total costs about as much as this many entries of a sparse product.
_ENTRIES_PER_TOTAL = 8
# The arrays of a batch of folds should stay in the processor's cache.
_ENTRIES_IN_BATCH = 250_000
_MIN_BATCH = 16


@dataclass(frozen=True)
class Candidate:
    """The likelihood under one stratification, with its baselines conditioned or profiled out."""

    name: str
    names: list[str]
    problem: Conditional
    penalty: Penalty | None
    # Levels in which nobody has an event. They have no rate under any candidate, so they are no obstacle.
    eventless: Array
    # For a cohort: its Poisson likelihood, and the step of the baseline that each pattern is in.
    cohort: tuple[Poisson, Array] | None = None

    @classmethod
    def of(cls, name: str, plan: Plan, self_controlled: bool) -> Candidate:
        problem, levels = plan.problem, [level for level in plan.matrix.levels if not level.reference]
        baseline = np.array([level.role == "intercept" or level.term == name for level in levels], dtype=bool)
        names = [level.name for level, skipped in zip(levels, baseline, strict=True) if not skipped]
        if not names:
            raise UsageError(
                f"Under {name} the model has no coefficient by which to judge it.", code="invalid-candidate"
            )
        penalty = _penalty(plan, baseline)
        eventless = np.array([level.events == 0 for level in levels])[~baseline]
        if penalty:
            eventless &= ~penalty.columns
        if self_controlled:
            assert isinstance(problem, Conditional)
            return cls(name, names, problem, penalty, eventless)
        assert isinstance(problem, Poisson)
        _check_steps(name, plan)
        step_number = problem.matrix[:, np.flatnonzero(baseline)] @ np.arange(1.0, baseline.sum() + 1)
        step = np.unique(step_number, return_inverse=True)[1]
        rest = replace(problem, matrix=problem.matrix[:, np.flatnonzero(~baseline)])
        return cls(name, names, _profiled(rest, step), penalty, eventless, (rest, step))

    def among(self, people: Array) -> Conditional:
        """The likelihood of the people of a mask."""
        if self.cohort is None:
            return self.problem.reweighted(people.astype(float))
        return _profiled(self.cohort[0].reweighted(people.astype(float)), self.cohort[1])

    def with_events_as_people(self, plan: Plan) -> Candidate:
        """For one series of counts. Events are numbered in order of time, as rows of their own would be."""
        _, day, count = plan.comparisons.events
        order, first = np.argsort(day), np.zeros(len(day), dtype=np.int64)
        first[order] = offsets(count[order].astype(np.int64))[:-1]
        blocks, start = [], 0
        for block in self.problem.time.blocks:
            own = slice(start, start + len(block.event_count))
            cell, person = ragged(first[own], block.event_count.astype(np.int64))
            single = replace(
                block,
                event_stratum=block.event_stratum[cell],
                event_pattern=block.event_pattern[cell],
                event_count=np.ones(len(cell)),
            )
            blocks.append(
                SharedBlock.of(single, person, day[own][cell], np.arange(len(block.person)), block.counts)
            )
            start = own.stop
        time = self.problem.time.with_blocks(blocks)
        return replace(self, problem=SharedConditional(self.problem.matrix, self.problem.offset, time))


def n_strata(plan: Plan, candidate: Candidate) -> int:
    """Those that hold an event."""
    if candidate.cohort:
        return int(np.count_nonzero(candidate.problem.time.blocks[0].counts))
    return int(np.count_nonzero(np.bincount(plan.comparisons.event_stratum)))


def _penalty(plan: Plan, baseline: Array) -> Penalty | None:
    parts, position = plan.matrix.penalties, np.cumsum(~baseline) - 1
    if unset := [part.name for part in parts if None in (part.l1, part.l2)]:
        raise UsageError(
            f"Give {unset[0]} its strength, so that the candidates differ in their strata alone.",
            code="invalid-candidate",
        )
    return Penalty.of([p._replace(columns=position[p.columns]) for p in parts], int((~baseline).sum()))


def _check_steps(name: str, plan: Plan) -> None:
    coding = plan.coding
    if not coding.intercept:
        raise UsageError(
            "A cohort needs its intercept here, which is the baseline of the first stratum.",
            code="invalid-candidate",
        )
    own = [effect for effect in coding.effects if effect.text == name]
    if name != ONE_STRATUM and not any(
        effect.role == "time" and coding.variables[effect.variables[0]].factor for effect in own
    ):
        raise UsageError(
            f"{name} is not a step function of time, such as age(every=30) or calendar(month).",
            code="invalid-candidate",
        )


def _profiled(cohort: Poisson, step: Array) -> Conditional:
    """The last likelihood of section 7, in which everybody shares the baseline of each step."""
    exposure, events = cohort.exposure, cohort.time.total_events
    seen, size = np.flatnonzero(events), step.max() + 1
    counts = np.bincount(step, events, size)
    used = np.flatnonzero((exposure > 0) & (counts[step] > 0))
    time = sparse.csr_array((exposure[used], (step[used], used)), (size, len(step)))
    block = Block(time, np.zeros(size, dtype=int), counts, step[seen], seen, events[seen])
    return Conditional(cohort.matrix, cohort.offset, PersonTime((block,), len(step)))


def time_per_event(plan: Plan, candidate: Candidate) -> float:
    """The mean time that an event is compared with; in a cohort, the person-time of its step."""
    if candidate.cohort:
        [block] = candidate.problem.time.blocks
        return float(np.average(block.time.sum(axis=1), weights=block.counts))
    held = plan.comparisons
    lengths = np.bincount(held.span_stratum, held.spans.length)
    return float(np.average(lengths[held.event_stratum], weights=held.events.count))


@dataclass(frozen=True)
class FoldLikelihoods:
    """The likelihoods of many folds at once. Strata that have the same time are merged."""

    problem: Conditional
    merged: PersonTime
    # The events of each fold, by merged stratum and by pattern.
    counts: Any
    events: Any

    @classmethod
    def of(cls, problem: Conditional, fold: Array) -> FoldLikelihoods:
        blocks, n_folds = problem.time.blocks, int(fold.max()) + 1
        time = sparse.vstack([block.time for block in blocks], format="csr")
        fingerprint = time @ np.random.default_rng(0).random((time.shape[1], 2))
        _, first, merged_stratum = np.unique(
            fingerprint[:, 0] + 1j * fingerprint[:, 1], return_index=True, return_inverse=True
        )
        starts = offsets(np.array([len(block.person) for block in blocks]))
        stratum = np.concatenate([start + b.event_stratum for start, b in zip(starts, blocks, strict=False)])
        own_fold = fold[np.concatenate([_event_people(block) for block in blocks])]
        count = np.concatenate([block.event_count for block in blocks])
        pattern = np.concatenate([block.event_pattern for block in blocks])
        counts = sparse.csr_array((count, (own_fold, merged_stratum[stratum])), (n_folds, len(first)))
        events = sparse.csr_array((count, (own_fold, pattern)), (n_folds, len(problem.offset)))
        merged = _cheapest(problem.time, time[first])
        return cls(problem, merged, counts, events)

    @property
    def time(self) -> Any:
        return self.merged.blocks[0].time

    @property
    def entries_per_fold(self) -> int:
        return max(self.time.shape)

    def held_out(self, betas: Array, folds: Array) -> Array:
        """The log-likelihood of each fold's own people, at that fold's row of `betas`."""
        log_rate, _, totals = self._rates(betas)
        events, counts = self.events[folds].tocoo(), self.counts[folds].tocoo()
        observed = np.bincount(events.row, events.data * log_rate[events.col, events.row], len(folds))
        return observed - np.bincount(
            counts.row, counts.data * np.log(totals[counts.col, counts.row]), len(folds)
        )

    def maxima(self, beta: Array, inverse: Array, folds: Array) -> Array:
        """A row for each fold left out, from the maximum for everybody and its inverse information.

        One fold changes the information little, so every step can use that inverse. The row is NaN where
        this does not settle, or where the fold may be all that identifies a coefficient.
        """
        own_score, leverage = self._influence(beta, inverse, folds)
        moving = np.flatnonzero(leverage < _MAX_LEVERAGE)
        stretch = 1 / (1 - np.minimum(leverage, _MAX_LEVERAGE) / max(1, inverse.any(axis=0).sum()))
        betas = beta - stretch[:, None] * own_score @ inverse
        result = np.full(betas.shape, np.nan)
        for _ in range(_MAX_STEPS):
            if not len(moving):
                break
            score = self._training_scores(betas[moving], folds[moving])
            step = stretch[moving, None] * score @ inverse
            betas[moving] += step
            decrement = (step * score).sum(axis=1)
            settled = moving[decrement < _CONVERGED]
            result[settled] = betas[settled]
            moving = moving[decrement >= _CONVERGED]
        return result

    def _rates(self, betas: Array) -> tuple[Array, Array, Array]:
        """A column for each row of `betas`. The total of a stratum is NaN where it has lost its digits."""
        log_rate = self.problem.matrix @ betas.T + self.problem.offset[:, None]
        log_rate -= log_rate.max(axis=0)
        rate = np.exp(log_rate)
        table = self.merged.lift(rate)
        totals = self.time @ table
        floor = _CANCELLATION * table.max(axis=0) if isinstance(self.merged, RunningTotals) else 0
        return log_rate, rate, np.where(totals > floor, totals, np.nan)

    def _training_scores(self, betas: Array, folds: Array) -> Array:
        _, rate, totals = self._rates(betas)
        counts = self.counts.sum(axis=0)[:, None] - self.counts[folds].T.toarray()
        rate *= self.merged.lower(self.time.T @ (counts / totals))
        matrix = self.problem.matrix
        observed = self.problem.time.total_events @ matrix - dense(self.events[folds] @ matrix)
        return observed - rate.T @ matrix

    def _influence(self, beta: Array, inverse: Array, folds: Array) -> tuple[Array, Array]:
        """Each fold's score, and the trace of its information over everybody's."""
        _, rate, totals = self._rates(beta[None])
        matrix, counts = dense(self.problem.matrix), self.counts[folds]
        used = np.unique(counts.indices)
        values = np.column_stack([matrix, (matrix @ inverse * matrix).sum(axis=1)])
        moments = self.time[used] @ self.merged.lift(scaled(rate[:, 0], values)) / totals[used]
        means, counts = moments[:, :-1], counts[:, used]
        spread = moments[:, -1] - (means @ inverse * means).sum(axis=1)
        return self.events[folds] @ matrix - counts @ means, counts @ spread


def _event_people(block: Block) -> Array:
    return block.event_person if isinstance(block, SharedBlock) else block.person[block.event_stratum]


def _cheapest(whole: PersonTime, rows: Any) -> PersonTime:
    """Some rows of person-time. Once strata are few, listing their cells beats running totals."""
    none = np.zeros(0, dtype=int)
    time = whole.as_one_block(Block(rows, np.arange(rows.shape[0]), np.ones(rows.shape[0]), none, none, none))
    return time.explicit() if time.n_cells < _ENTRIES_PER_TOTAL * rows.shape[1] else time


class Fitted(NamedTuple):
    """A candidate on everybody. `failure` says why it cannot be scored, if it cannot."""

    candidate: Candidate
    estimate: Estimate | None
    failure: str = ""

    @classmethod
    def of(cls, candidate: Candidate) -> Fitted:
        try:
            found = estimate(candidate.problem, "native", candidate.penalty)
        except ConvergenceError:
            return cls(candidate, None, phrase("its fit does not converge"))
        if (lost := found.kept & ~np.isfinite(found.coef) & ~candidate.eventless).any():
            names = Levels([name for name, gone in zip(candidate.names, lost, strict=True) if gone])
            return cls(candidate, found, phrase("it has no finite estimate of {levels}", levels=names))
        return cls(
            candidate, found, "" if found.optimiser.free.any() else phrase("no term varies within its strata")
        )


@dataclass(frozen=True)
class _CrossValidation:
    fold: Array
    fitted: list[Fitted]
    by_fold: list[FoldLikelihoods | None]
    finest: Candidate
    finest_by_fold: FoldLikelihoods | None


def held_out_logliks(
    fitted: list[Fitted], finest: Candidate, fold: Array, workers: int | None, client: Any
) -> Array:
    """A row for each fold and a column for each candidate; NaN where the fit without that fold fails."""
    scorer = None if finest.cohort else FoldLikelihoods.of(finest.problem.without(finest.eventless), fold)
    study = _CrossValidation(fold, fitted, [_by_fold(one, fold) for one in fitted], finest, scorer)
    n_folds = int(fold.max()) + 1
    entries = max(
        (one.entries_per_fold for one in (scorer, *study.by_fold) if one), default=_ENTRIES_IN_BATCH
    )
    size = max(_MIN_BATCH, _ENTRIES_IN_BATCH // entries)
    batches = [np.arange(first, min(first + size, n_folds)) for first in range(0, n_folds, size)]
    return np.vstack(
        run_jobs(_score_batch, batches, shared=study, progress="Folds", workers=workers, client=client)
    )


def _by_fold(fitted: Fitted, fold: Array) -> FoldLikelihoods | None:
    if fitted.failure or fitted.candidate.cohort or fitted.candidate.penalty:
        return None
    assert fitted.estimate and isinstance(fitted.estimate.optimiser.problem, Conditional)
    return FoldLikelihoods.of(fitted.estimate.optimiser.problem, fold)


def _score_batch(study: _CrossValidation, folds: Array) -> Array:
    scores = np.full((len(folds), len(study.fitted)), np.nan)
    for index, (fitted, by_fold) in enumerate(zip(study.fitted, study.by_fold, strict=True)):
        if not fitted.failure:
            betas = _maxima(fitted, by_fold, study.fold, folds)
            if (found := ~np.isnan(betas).any(axis=1)).any():
                betas = _in_columns(betas[found], fitted.candidate.names, study.finest.names)
                scores[found, index] = _scores(study, betas, folds[found])
    return scores


def _maxima(fitted: Fitted, by_fold: FoldLikelihoods | None, fold: Array, folds: Array) -> Array:
    whole = fitted.estimate
    assert whole is not None
    betas = np.full((len(folds), len(whole.coef)), np.nan)
    if by_fold:
        with np.errstate(all="ignore"):
            betas = by_fold.maxima(whole.optimum.beta, np.nan_to_num(whole.covariance()), folds)
    for row in np.flatnonzero(np.isnan(betas).any(axis=1)):
        betas[row] = _refit(fitted.candidate, whole, fold != folds[row])
    return betas


def _refit(candidate: Candidate, whole: Estimate, people: Array) -> Array | float:
    """NaN unless these people determine every coefficient that all people do."""
    try:
        found = estimate(
            candidate.among(people), "native", candidate.penalty, whole.optimum.beta, ~whole.kept
        )
    except ConvergenceError:
        return np.nan
    return found.optimum.beta if np.isfinite(found.coef[np.isfinite(whole.coef)]).all() else np.nan


def _in_columns(betas: Array, names: list[str], wanted: list[str]) -> Array:
    """A column that a candidate lacks has no time in its strata, so no events, and is never read."""
    position = {name: index for index, name in enumerate(names)}
    return np.column_stack([betas, np.zeros(len(betas))])[:, [position.get(name, -1) for name in wanted]]


def _scores(study: _CrossValidation, betas: Array, folds: Array) -> Array:
    with np.errstate(all="ignore"):
        by_fold = study.finest_by_fold
        scores = by_fold.held_out(betas, folds) if by_fold else np.full(len(folds), np.nan)
        for row in np.flatnonzero(np.isnan(scores)):
            scores[row] = _contribution(study, betas[row], study.fold != folds[row])
    return np.where(np.isfinite(scores), scores, np.nan)


def _contribution(study: _CrossValidation, beta: Array, others: Array) -> float:
    """What a fold adds to the others. This is defined in a cohort too (Verweij and van Houwelingen 1993)."""
    everybody, without = (
        problem.without(study.finest.eventless).evaluate(beta, information=False).loglik
        for problem in (study.finest.problem, study.finest.among(others))
    )
    return everybody - without
