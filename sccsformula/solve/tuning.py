"""The strength of penalties, by cross-validation over people."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError, DataError
from sccsformula.solve.estimate import estimate
from sccsformula.solve.penalty import Penalty, PenaltyPart

FOLDS = 5
_LASSO_STEPS = np.geomspace(1, 1e-2, 12)
_QUADRATIC_STEPS = np.geomspace(1e3, 1e-3, 13)
# The path stops once the held-out likelihood has been below its best for this many steps.
_PATIENCE = 3
# Past this multiple of the data's information, a roughness penalty rounds away the straight line it leaves.
_STIFFEST = 1e9


class PenaltyTrial(NamedTuple):
    penalty: str
    option: str
    strength: float
    cv_loglik: float
    chosen: bool = False


def tune(
    problem: Any, parts: list[PenaltyPart], n_people: int, seed: int
) -> tuple[list[PenaltyPart], list[PenaltyTrial]]:
    """Settle each open strength in turn, with those still open held at their strongest."""
    open_parts = [index for index, part in enumerate(parts) if None in (part.l1, part.l2)]
    if open_parts and n_people < FOLDS:
        raise DataError(
            f"Cross-validating a penalty needs at least {FOLDS} people. Give its strength instead."
        )
    options = {index: "l1" if parts[index].l1 is None else "l2" for index in open_parts}
    grids = {index: _grid(problem, parts[index], parts) for index in open_parts}
    parts = [p._replace(**{options[i]: grids[i][0]}) if i in grids else p for i, p in enumerate(parts)]
    trials: list[PenaltyTrial] = []
    for index in open_parts:
        path = [
            [*parts[:index], parts[index]._replace(**{options[index]: s}), *parts[index + 1 :]]
            for s in grids[index]
        ]
        scores = _held_out_logliks(problem, path, np.random.default_rng(seed).permutation(n_people) % FOLDS)
        best = int(np.argmax(scores))
        parts = path[best]
        option = options[index] if parts[index].roughness is None else "smoothing"
        trials += [
            PenaltyTrial(parts[index].name, option, float(grids[index][k]), s, k == best)
            for k, s in enumerate(scores)
        ]
    return parts, trials


def require_not_too_stiff(problem: Any, parts: list[PenaltyPart]) -> None:
    given = [(part, part.l2) for part in parts if part.roughness is not None and part.l2]
    if not given:
        return
    diagonal = problem.evaluate(problem.start(), True).information.diagonal()
    for part, smoothing in given:
        information = diagonal[part.columns].mean()
        if 0 < _STIFFEST * information < smoothing:
            raise DataError(
                f"{part.name}: smoothing={smoothing:g} is so strong that the data would be lost in rounding. "
                f"Here smoothing={_STIFFEST * information / 100:.0e} already gives a straight line."
            )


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
            starts = [
                estimate(p, "native", penalty, s).optimum.beta for p, s in zip(training, starts, strict=True)
            ]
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
