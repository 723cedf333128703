"""What the reader of an additive fit should be told."""

from __future__ import annotations

import numpy as np

from sccsformula.data.attrition import Attrition
from sccsformula.data.clock import Clock
from sccsformula.designs.aalen.estimate import AdditiveEstimate
from sccsformula.designs.aalen.jackknife import check_errors
from sccsformula.designs.aalen.record import AdditiveRecord, Frailty
from sccsformula.designs.notes import note_few_cases
from sccsformula.designs.standard_errors import note_jackknife
from sccsformula.messages import Count, Levels, Message, Safe
from sccsformula.plan.matrix import Level

_FEW_CASES = 30
_FEW_EVENTS = 10
_FEW_CLUSTERS = 10


def note_fit(
    attrition: Attrition, record: AdditiveRecord, found: AdditiveEstimate, levels: tuple[Level, ...]
) -> None:
    if found.solver_note:
        attrition.note(found.solver_note)
    _note_skipped(attrition, found, record.clock)
    _note_penalty(attrition, found)
    _note_sparse_levels(attrition, levels)
    if record.frailty:
        if record.covariance_kind == "paper" and record.frailty.variance:
            attrition.note(_too_small(found, record.frailty))
        _note_frailty(attrition, found, record.frailty)
    if record.covariance_kind == "robust":
        _note_robust(attrition, record, found)
    if record.covariance_kind == "jackknife" and not found.process.rows.l1.any():
        note_jackknife(attrition, record.unit, found.process.rows.n_units)
    check_errors(attrition, record, found)


def _note_robust(attrition: Attrition, record: AdditiveRecord, found: AdditiveEstimate) -> None:
    rows = found.process.rows
    if record.unit == "person":
        if record.n_cases < max(_FEW_CASES, 2 * len(rows.names)):
            note_few_cases(attrition, record.n_cases)
    elif record.frailty and rows.n_units < _FEW_CASES:
        attrition.note(
            Message(
                "few-clusters",
                "The errors rest on only {clusters} clusters. Intervals and tests allow for that by "
                "Student's t, but can still be too narrow for the baseline and the variances.",
                clusters=Count(rows.n_units),
            )
        )
    df = np.append(record.degrees_of_freedom, record.constant.degrees_of_freedom if record.constant else [])
    if unknown := [name for name, own in zip(rows.names, df, strict=True) if own < 1]:
        attrition.note(
            Message(
                "one-unit",
                "The effect of {coefficients} rests on about one {unit}, and cannot be told from its "
                "frailty. It has no interval or test.",
                coefficients=Levels(unknown),
                unit=Safe(record.unit),
            )
        )


def _note_skipped(attrition: Attrition, found: AdditiveEstimate, clock: Clock) -> None:
    skipped = found.skipped_times
    if found.constant:
        rows = found.process.rows
        times, widths = rows.steps()
        lost = np.diff(rows.time_with_anyone_at_risk(times), prepend=0.0)[~np.isin(times, found.times)].sum()
        if lost > 1e-9 * widths.sum():
            attrition.note(
                Message(
                    "singular-times",
                    "The design is singular over {lost:.4g} of the time line's {total:.4g}, which the "
                    "constant effects leave out too.",
                    lost=lost,
                    total=widths.sum(),
                )
            )
    attrition.left_out(
        len(skipped),
        "event time",
        Message("singular-times", "the design is singular among the people then at risk"),
    )
    attrition.left_out(
        found.skipped_events, "event", Message("singular-times", "at a time when the design is singular")
    )
    if len(skipped):
        shown = ", ".join(clock.text(time) for time in skipped[:5]) + (", ..." if len(skipped) > 5 else "")
        attrition.note(
            Message(
                "singular-times",
                "Every cumulative coefficient, the baseline too, stays flat over the skipped times "
                "({times}). A time is skipped when a term does not vary among those at risk, or follows "
                "from the others.",
                times=shown,
            )
        )


def _note_sparse_levels(attrition: Attrition, levels: tuple[Level, ...]) -> None:
    if sparse := [level.name for level in levels if level.events < _FEW_EVENTS]:
        attrition.note(
            Message(
                "few-events-in-level",
                "There are under {fewest} events in {coefficients}. Errors rest on the events seen, so "
                "there they are too small, and a level without events looks protective by chance.",
                fewest=Safe(_FEW_EVENTS),
                coefficients=Levels(sparse),
            )
        )


def _note_penalty(attrition: Attrition, found: AdditiveEstimate) -> None:
    rows = found.process.rows
    if rows.l1.any():
        attrition.note(
            Message(
                "penalised",
                "Each increment is shrunk by an l1 penalty, so there are no errors, intervals or tests.",
            )
        )
    elif rows.l2.any():
        attrition.note(
            Message(
                "penalised",
                "Each increment is shrunk by an l2 penalty. Errors and tests leave out the bias that "
                "this brings.",
            )
        )


def _too_small(found: AdditiveEstimate, frailty: Frailty) -> Message:
    # Under gamma frailty, a person with m expected events holds the information of m / (1 + variance m).
    events_each = found.process.risk.event_counts.sum() / found.process.rows.n_people
    return Message(
        "martingale-errors",
        "Errors and tests are the paper's, which take the estimated frailties as known. By the end "
        "they may be too small by a factor of about {factor:.1f}. For decisions, leave out "
        'vcov="paper".',
        factor=np.sqrt(1 + frailty.variance * events_each),
    )


def _note_frailty(attrition: Attrition, found: AdditiveEstimate, frailty: Frailty) -> None:
    if found.floored_people:
        attrition.note(
            Message(
                "frailty-floored",
                "The fitted cumulative intensity of {people} was negative at some time, and was floored "
                "at zero in the frailty.",
                people=Count(found.floored_people, "person", "people"),
            )
        )
    if frailty.variance and found.unexplained_people:
        attrition.note(
            Message(
                "frailty-floored",
                "For {people} with events it is still floored at the end. The terms do not add up well "
                "for them, which inflates the frailty variance.",
                people=Count(found.unexplained_people, "person", "people"),
            )
        )
    if frailty.variance == 0:
        attrition.note(
            Message(
                "frailty-zero",
                "The frailty variance is zero: people differ no more than by chance. This is the plain fit.",
            )
        )
    elif frailty.n_clusters and 0 in (frailty.shared, frailty.individual):
        attrition.note(
            Message(
                "frailty-zero",
                "The {part} part of the frailty variance is zero.",
                part=Safe("individual" if frailty.shared else "shared"),
            )
        )
    if frailty.n_clusters and frailty.n_clusters < _FEW_CLUSTERS:
        attrition.note(
            Message(
                "few-clusters",
                "With only {clusters} clusters, the shared variance is imprecise and tends to be low.",
                clusters=Count(frailty.n_clusters),
            )
        )
    if frailty.variance and len(found.process.updates) < len(found.times):
        attrition.note(
            Message(
                "frailty-updates",
                "With so many people and times, expected frailties were updated at {updates} of the "
                "{times} event times, and held in between.",
                updates=Count(len(found.process.updates)),
                times=Count(len(found.times)),
            )
        )
