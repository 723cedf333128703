"""The notes that estimates call for: dropped and infinite columns, penalties, and doubtful errors."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.language.arguments import Column
from sccsformula.plan.matrix import DesignMatrix, listed
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.tuning import FOLDS, Tuning

_FEW_CASES = 30
_VERY_FEW_CLUSTERS = 10


def _named(matrix: DesignMatrix, mask: Array) -> str:
    names = matrix.names
    return listed([names[index] for index in np.flatnonzero(mask)])


def note_columns(attrition: Attrition, matrix: DesignMatrix, found: Estimate) -> None:
    events = np.array([level.events for level in matrix.levels if not level.reference])
    flat, aliased = _named(matrix, found.flat), _named(matrix, found.aliased)
    others = _named(matrix, found.entangled & found.kept)
    attrition.left_out(found.flat.sum(), "term", f"{flat} never varies within a comparison, so it drops out")
    reason = f"{aliased} is aliased with {others}, whose estimates now hold its effect too"
    attrition.left_out(found.aliased.sum(), "term", reason)
    if np.isnan(events[found.aliased]).any():
        attrition.note(
            "If a covariate is only nearly aliased, as raw powers of a year are, use scale() or poly()."
        )
    _note_limits(attrition, matrix, found, events == 0)


def _note_limits(attrition: Attrition, matrix: DesignMatrix, found: Estimate, no_events: Array) -> None:
    profiled = not np.isnan(found.loglik)
    interval = "its interval comes from the profile likelihood" if profiled else "it has no interval"
    low, high = found.coef == -np.inf, found.coef == np.inf
    for mask, why in (
        (low & no_events, "-inf, a ratio of 0, as it has no events"),
        (low & ~no_events, "-inf, a ratio of 0, as the likelihood keeps rising that way"),
        (high, "+inf, as the likelihood keeps rising that way (it does when a reference has no events)"),
    ):
        if mask.any():
            limits = f"The other estimates are their limits, and {interval}."
            attrition.note(f"{_named(matrix, mask)}: the estimate is {why}. {limits}")
    if (undetermined := np.isnan(found.coef) & found.kept).any():
        names = _named(matrix, undetermined)
        attrition.note(f"{names} cannot be estimated, as infinite coefficients take out its time.")


def note_penalty(attrition: Attrition, found: Estimate, tuning: Tuning) -> None:
    notes = [f"The fit is penalised, with {found.effective_df:.1f} effective coefficients."]
    if len(tuning.paths) < len(tuning.parts):
        which = "strength of the other penalties" if tuning.paths else "strength"
        notes.append(f"Intervals take the {which} as known, and coefficients under an l1 penalty have none.")
    attrition.note(" ".join(notes))


def note_clusters(attrition: Attrition, column: Column, n_clusters: int, n_coefficients: int) -> None:
    attrition.note(f"Errors are robust by {column}, in {n_clusters:,} clusters.")
    message = f"Robust errors from only {n_clusters} clusters are likely to be too small."
    if n_clusters < max(_VERY_FEW_CLUSTERS, n_coefficients + 1):
        attrition.warn(
            f"{message} Use smaller clusters, or leave out cluster({column}) for errors by person."
        )
    elif n_clusters < max(_FEW_CASES, 2 * n_coefficients):
        attrition.note(message)


def note_robust_errors(
    attrition: Attrition, matrix: DesignMatrix, found: Estimate, robust: Array, n_cases: int
) -> None:
    if n_cases < max(_FEW_CASES, 2 * found.kept.sum()):
        attrition.note(f"Robust errors from only {n_cases} cases are likely to be too small.")
    if (shrunk := 4 * robust.diagonal() < found.covariance().diagonal()).any():
        attrition.note(
            f"The robust error of {_named(matrix, shrunk)} is under half the model's. That happens when an "
            "estimate rests on very few people, and the robust error is then far too small."
        )


def note_tuning(attrition: Attrition, tuning: Tuning, seed: int) -> None:
    for trial in (trial for trial in tuning.trials if trial.chosen):
        how = f"{FOLDS}-fold cross-validation over people, seed {seed}"
        attrition.note(f"{trial.penalty}: {trial.option}={trial.strength:.4g} was chosen by {how}.")
    for path in tuning.paths:
        attrition.note(
            f"{path.name}: smoothing={path.strength:.4g} was chosen by marginal likelihood. "
            "The band and the intervals allow for that choice. A peak that the data barely show is flattened."
        )
