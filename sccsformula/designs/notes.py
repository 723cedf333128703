"""The notes that estimates call for: dropped and infinite columns, penalties, and doubtful errors."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.messages import Count, Levels, Message, Safe, followed_by, phrase
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.tuning import FOLDS, Tuning

_FEW_CASES = 30


def _named(matrix: DesignMatrix, mask: Array) -> Levels:
    names = matrix.names
    return Levels([names[index] for index in np.flatnonzero(mask)])


def note_columns(attrition: Attrition, matrix: DesignMatrix, found: Estimate, has_likelihood: bool) -> None:
    events = np.array([level.events for level in matrix.levels if not level.reference])
    flat, aliased = _named(matrix, found.flat), _named(matrix, found.aliased)
    others = _named(matrix, found.entangled & found.kept)
    attrition.left_out(
        found.flat.sum(),
        "term",
        Message(
            "constant-term",
            "{coefficients} never varies within a comparison, so it drops out",
            coefficients=flat,
        ),
    )
    reason = Message(
        "aliased-term",
        "{coefficients} is aliased with {others}, whose estimates now hold its effect too",
        coefficients=aliased,
        others=others,
    )
    attrition.left_out(found.aliased.sum(), "term", reason)
    if np.isnan(events[found.aliased]).any():
        attrition.note(
            Message(
                "nearly-aliased",
                "If a covariate is only nearly aliased, as raw powers of a year are, use scale() or poly().",
            )
        )
    _note_limits(attrition, matrix, found, events == 0, has_likelihood)


def _note_limits(
    attrition: Attrition, matrix: DesignMatrix, found: Estimate, no_events: Array, profiled: bool
) -> None:
    interval = Safe("its interval comes from the profile likelihood" if profiled else "it has no interval")
    low, high = found.coef == -np.inf, found.coef == np.inf
    for mask, why in (
        (low & no_events, "-inf, a ratio of 0, as it has no events"),
        (low & ~no_events, "-inf, a ratio of 0, as the likelihood keeps rising that way"),
        (high, "+inf, as the likelihood keeps rising that way (it does when a reference has no events)"),
    ):
        if mask.any():
            attrition.note(
                Message(
                    "infinite-estimate",
                    "{coefficients}: the estimate is {why}. The other estimates are their limits, and "
                    "{interval}.",
                    coefficients=_named(matrix, mask),
                    why=Safe(why),
                    interval=interval,
                )
            )
    if (undetermined := np.isnan(found.coef) & found.kept).any():
        names = _named(matrix, undetermined)
        attrition.note(
            Message(
                "not-estimable",
                "{coefficients} cannot be estimated, as infinite coefficients take out its time.",
                coefficients=names,
            )
        )


def note_penalty(attrition: Attrition, found: Estimate, tuning: Tuning) -> None:
    note = Message(
        "penalised",
        "The fit is penalised, with {effective_df:.1f} effective coefficients.",
        effective_df=Safe(found.effective_df),
    )
    if len(tuning.paths) < len(tuning.parts):
        which = "strength of the other penalties" if tuning.paths else "strength"
        note = followed_by(
            note,
            phrase(
                "Intervals take the {which} as known, and coefficients under an l1 penalty have none.",
                which=Safe(which),
            ),
        )
    attrition.note(note)


def note_clusters(attrition: Attrition, unit: str, n_clusters: int) -> None:
    attrition.note(
        Message(
            "clustered-errors",
            "Errors are robust by {column}, in {clusters} clusters.",
            column=Safe(unit),
            clusters=Count(n_clusters),
        )
    )


def note_few_cases(attrition: Attrition, n_cases: int) -> None:
    attrition.note(
        Message(
            "few-cases",
            "Robust errors from only {cases} cases are likely to be too small.",
            cases=Count(n_cases),
        )
    )


def note_robust_errors(
    attrition: Attrition, matrix: DesignMatrix, found: Estimate, robust: Array, n_cases: int
) -> None:
    if n_cases < max(_FEW_CASES, 2 * found.kept.sum()):
        note_few_cases(attrition, n_cases)
    if (shrunk := 4 * robust.diagonal() < found.covariance().diagonal()).any():
        attrition.note(
            Message(
                "small-robust-error",
                "The robust error of {coefficients} is under half the model's. That happens when an "
                "estimate rests on very few people, and the robust error is then far too small.",
                coefficients=_named(matrix, shrunk),
            )
        )


def note_tuning(attrition: Attrition, tuning: Tuning, seed: int) -> None:
    for trial in (trial for trial in tuning.trials if trial.chosen):
        attrition.note(
            Message(
                "penalty-chosen",
                "{term}: {option}={strength:.4g} was chosen by {folds}-fold cross-validation over people, "
                "seed {seed}.",
                term=Safe(trial.penalty),
                option=Safe(trial.option),
                strength=Safe(trial.strength),
                folds=Safe(FOLDS),
                seed=Safe(seed),
            )
        )
    for path in tuning.paths:
        attrition.note(
            Message(
                "smoothing-chosen",
                "{term}: smoothing={smoothing:.4g} was chosen by marginal likelihood. The band and the "
                "intervals allow for that choice. A peak that the data barely show is flattened.",
                term=Safe(path.name),
                smoothing=Safe(path.strength),
            )
        )
