"""Equation (11) of Dewanji and Moolgavkar (2002): fit without each fold, and score that fold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError
from sccsformula.parallel import run_jobs
from sccsformula.plan.matrix import listed
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.person_time import Block, PersonTime
from sccsformula.solve.problem import dense, scaled, summing
from sccsformula.stratification.candidates import Candidate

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
class Folded:
    """Strata that have the same time are pooled, as they are when people share a series."""

    problem: Conditional
    pooled: PersonTime
    # The events of each fold, by pooled stratum and by pattern.
    counts: Any
    events: Any

    @classmethod
    def of(cls, problem: Conditional, fold: Array) -> Folded:
        blocks, n_folds = problem.time.blocks, int(fold.max()) + 1
        time = sparse.vstack([block.time for block in blocks], format="csr")
        marks = time @ np.random.default_rng(0).random((time.shape[1], 2))
        _, first, pool = np.unique(marks[:, 0] + 1j * marks[:, 1], return_index=True, return_inverse=True)
        by_fold = summing(fold[np.concatenate([block.person for block in blocks])], n_folds)
        counts = summing(pool, len(first), np.concatenate([block.counts for block in blocks]))
        events = sparse.vstack([block.events(len(problem.offset)) for block in blocks], format="csr")
        pooled = _cheapest(problem.time, time[first])
        return cls(problem, pooled, (by_fold @ counts.T).tocsr(), (by_fold @ events).tocsr())

    @property
    def time(self) -> Any:
        return self.pooled.blocks[0].time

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
        table = self.pooled.lift(rate)
        totals = self.time @ table
        floor = 0 if self.pooled.widths is None else _CANCELLATION * table.max(axis=0)
        return log_rate, rate, np.where(totals > floor, totals, np.nan)

    def _training_scores(self, betas: Array, folds: Array) -> Array:
        _, rate, totals = self._rates(betas)
        counts = self.counts.sum(axis=0)[:, None] - self.counts[folds].T.toarray()
        rate *= self.pooled.lower(self.time.T @ (counts / totals))
        matrix = self.problem.matrix
        observed = self.problem.time.total_events @ matrix - dense(self.events[folds] @ matrix)
        return observed - rate.T @ matrix

    def _influence(self, beta: Array, inverse: Array, folds: Array) -> tuple[Array, Array]:
        """Each fold's score, and the trace of its information over everybody's."""
        _, rate, totals = self._rates(beta[None])
        matrix, counts = dense(self.problem.matrix), self.counts[folds]
        used = np.unique(counts.indices)
        values = np.column_stack([matrix, (matrix @ inverse * matrix).sum(axis=1)])
        moments = self.time[used] @ self.pooled.lift(scaled(rate[:, 0], values)) / totals[used]
        means, counts = moments[:, :-1], counts[:, used]
        spread = moments[:, -1] - (means @ inverse * means).sum(axis=1)
        return self.events[folds] @ matrix - counts @ means, counts @ spread


def _cheapest(whole: PersonTime, rows: Any) -> PersonTime:
    """Some rows of person-time. Once strata are few, listing their cells beats running totals."""
    none = np.zeros(0, dtype=int)
    time = whole.with_blocks(
        [Block(rows, np.arange(rows.shape[0]), np.ones(rows.shape[0]), none, none, none)]
    )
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
            return cls(candidate, None, "its fit does not converge")
        if (lost := found.kept & ~np.isfinite(found.coef) & ~candidate.eventless).any():
            names = listed([name for name, gone in zip(candidate.names, lost, strict=True) if gone])
            return cls(candidate, found, f"it has no finite estimate of {names}")
        return cls(candidate, found, "" if found.optimiser.free.any() else "no term varies within its strata")


@dataclass(frozen=True)
class _Study:
    fold: Array
    fitted: list[Fitted]
    folded: list[Folded | None]
    finest: Candidate
    finest_folded: Folded | None


def held_out_logliks(fitted: list[Fitted], finest: Candidate, fold: Array, **placement: Any) -> Array:
    """A row for each fold and a column for each candidate; NaN where the fit without that fold fails."""
    scorer = None if finest.cohort else Folded.of(finest.problem.without(finest.eventless), fold)
    study = _Study(fold, fitted, [_folded(one, fold) for one in fitted], finest, scorer)
    n_folds = int(fold.max()) + 1
    entries = max((one.entries_per_fold for one in (scorer, *study.folded) if one), default=_ENTRIES_IN_BATCH)
    size = max(_MIN_BATCH, _ENTRIES_IN_BATCH // entries)
    batches = [np.arange(first, min(first + size, n_folds)) for first in range(0, n_folds, size)]
    return np.vstack(run_jobs(_score_batch, batches, shared=study, progress="Folds", **placement))


def _folded(fitted: Fitted, fold: Array) -> Folded | None:
    if fitted.failure or fitted.candidate.cohort or fitted.candidate.penalty:
        return None
    assert fitted.estimate and isinstance(fitted.estimate.optimiser.problem, Conditional)
    return Folded.of(fitted.estimate.optimiser.problem, fold)


def _score_batch(study: _Study, folds: Array) -> Array:
    scores = np.full((len(folds), len(study.fitted)), np.nan)
    for index, (fitted, folded) in enumerate(zip(study.fitted, study.folded, strict=True)):
        if not fitted.failure:
            betas = _maxima(fitted, folded, study.fold, folds)
            if (found := ~np.isnan(betas).any(axis=1)).any():
                betas = _in_columns(betas[found], fitted.candidate.names, study.finest.names)
                scores[found, index] = _scores(study, betas, folds[found])
    return scores


def _maxima(fitted: Fitted, folded: Folded | None, fold: Array, folds: Array) -> Array:
    whole = fitted.estimate
    assert whole is not None
    betas = np.full((len(folds), len(whole.coef)), np.nan)
    if folded:
        with np.errstate(all="ignore"):
            betas = folded.maxima(whole.optimum.beta, np.nan_to_num(whole.covariance()), folds)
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


def _scores(study: _Study, betas: Array, folds: Array) -> Array:
    with np.errstate(all="ignore"):
        folded = study.finest_folded
        scores = folded.held_out(betas, folds) if folded else np.full(len(folds), np.nan)
        for row in np.flatnonzero(np.isnan(scores)):
            scores[row] = _contribution(study, betas[row], study.fold != folds[row])
    return np.where(np.isfinite(scores), scores, np.nan)


def _contribution(study: _Study, beta: Array, others: Array) -> float:
    """What a fold adds to the others. This is defined in a cohort too (Verweij and van Houwelingen 1993)."""
    everybody, without = (
        problem.without(study.finest.eventless).evaluate(beta, information=False).loglik
        for problem in (study.finest.problem, study.finest.among(others))
    )
    return everybody - without
