"""The strength of penalties: an elastic net's by cross-validation over people, a curve's by `smoothing`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError, DataError
from sccsformula.messages import Message, Safe
from sccsformula.progress import progress
from sccsformula.solve.estimate import estimate
from sccsformula.solve.penalty import Penalty, PenaltyPart
from sccsformula.solve.smoothing import SmoothingPath, choose_smoothing, is_open, straightened

FOLDS = 5
_LASSO_STEPS = np.geomspace(1, 1e-2, 12)
_QUADRATIC_STEPS = np.geomspace(1e3, 1e-3, 13)
# The path stops once the held-out likelihood has been below its best for this many steps.
_PATIENCE = 3


class PenaltyTrial(NamedTuple):
    penalty: str
    option: str
    strength: float
    cv_loglik: float
    chosen: bool = False


class Tuning(NamedTuple):
    """The penalties with all their strengths settled, and what was tried."""

    parts: list[PenaltyPart]
    trials: list[PenaltyTrial]
    paths: list[SmoothingPath]


def tune(problem: Any, parts: list[PenaltyPart], n_people: int, seed: int) -> Tuning:
    """Settle each open strength in turn, with those still open held at their strongest."""
    curves = [index for index, part in enumerate(parts) if is_open(part)]
    parts = straightened(problem, parts)
    strongest = {index: parts[index] for index in curves}
    options = {
        i: "l1" if part.l1 is None else "l2" for i, part in enumerate(parts) if None in (part.l1, part.l2)
    }
    if options and n_people < FOLDS:
        raise DataError(
            Message(
                "too-few-to-cross-validate",
                "Cross-validating a penalty needs at least {folds} people. Give its strength instead.",
                folds=Safe(FOLDS),
            )
        )
    grids = {index: _grid(problem, parts[index], parts) for index in options}
    parts = [p._replace(**{options[i]: grids[i][0]}) if i in grids else p for i, p in enumerate(parts)]
    parts, paths = choose_smoothing(problem, parts, strongest)
    trials: list[PenaltyTrial] = []
    for index, option in options.items():
        path = [
            [*parts[:index], parts[index]._replace(**{option: s}), *parts[index + 1 :]] for s in grids[index]
        ]
        scores = _held_out_logliks(problem, path, np.random.default_rng(seed).permutation(n_people) % FOLDS)
        best = int(np.argmax(scores))
        parts = path[best]
        trials += [
            PenaltyTrial(parts[index].name, option, float(grids[index][k]), s, k == best)
            for k, s in enumerate(scores)
        ]
    if options:
        parts, paths = choose_smoothing(problem, parts, strongest)
    return Tuning(parts, trials, paths)


def _grid(problem: Any, part: PenaltyPart, parts: list[PenaltyPart]) -> Array:
    """Strengths from one that flattens the part entirely, downwards."""
    held = np.isin(np.arange(problem.size), np.concatenate([other.columns for other in parts]))
    at = estimate(problem, held=held).optimum.at
    if part.l1 is None:
        return max(np.abs(at.score[part.columns]).max(initial=0), 1e-8) * _LASSO_STEPS
    information = at.information.diagonal()[part.columns]
    return (information.mean() if information.any() else 1) * _QUADRATIC_STEPS


def _held_out_logliks(problem: Any, path: list[list[PenaltyPart]], fold: Array) -> list[float]:
    training = [problem.reweighted((fold != k).astype(float)) for k in range(FOLDS)]
    starts, scores = [problem.start()] * FOLDS, list[float]()
    for parts in path:
        penalty = Penalty.of(parts, problem.size)
        try:
            # An unpenalised level that is infinite in a fold stays at its start, for all strengths alike.
            with progress(f"cross-validating strength {len(scores) + 1} of at most {len(path)}"):
                both = zip(training, starts, strict=True)
                starts = [estimate(own, "native", penalty, start).optimum.beta for own, start in both]
        except ConvergenceError:
            if scores:
                break
            raise
        scores.append(
            sum(problem.person_logliks(beta, len(fold))[fold == k].sum() for k, beta in enumerate(starts))
        )
        if len(scores) - 1 - np.argmax(scores) >= _PATIENCE and max(scores) - scores[-1] > 2:
            break
    return scores
