"""What the reader of an additive fit should be told."""

from __future__ import annotations

import numpy as np

from sccsformula.data.attrition import Attrition
from sccsformula.data.clock import Clock
from sccsformula.designs.aalen.estimate import AdditiveEstimate
from sccsformula.designs.aalen.record import AdditiveRecord, Frailty
from sccsformula.messages import counted
from sccsformula.plan.matrix import Level, listed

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


def _note_robust(attrition: Attrition, record: AdditiveRecord, found: AdditiveEstimate) -> None:
    rows = found.process.rows
    if record.unit == "person":
        if record.n_cases < max(_FEW_CASES, 2 * len(rows.names)):
            attrition.note(f"Robust errors from only {record.n_cases} cases are likely to be too small.")
    elif rows.n_units < _FEW_CASES:
        attrition.note(
            f"The errors rest on only {rows.n_units} clusters. Intervals and tests allow for that by "
            "Student's t, but can still be too narrow for the baseline and the variances."
            if record.frailty
            else f"Robust errors from only {rows.n_units} clusters are likely to be too small."
        )
    df = np.append(record.degrees_of_freedom, record.constant.degrees_of_freedom if record.constant else [])
    if unknown := [name for name, own in zip(rows.names, df, strict=True) if own < 1]:
        attrition.note(
            f"The effect of {listed(unknown)} rests on about one {record.unit}, and cannot be told from its "
            "frailty. It has no interval or test."
        )


def _note_skipped(attrition: Attrition, found: AdditiveEstimate, clock: Clock) -> None:
    skipped = found.skipped_times
    if found.constant:
        rows = found.process.rows
        times, widths = rows.steps()
        lost = np.diff(rows.time_with_anyone_at_risk(times), prepend=0.0)[~np.isin(times, found.times)].sum()
        if lost > 1e-9 * widths.sum():
            attrition.note(
                f"The design is singular over {lost:.4g} of the time line's {widths.sum():.4g}, which the "
                "constant effects leave out too."
            )
    attrition.left_out(len(skipped), "event time", "the design is singular among the people then at risk")
    attrition.left_out(found.skipped_events, "event", "at a time when the design is singular")
    if len(skipped):
        shown = ", ".join(clock.text(time) for time in skipped[:5]) + (", ..." if len(skipped) > 5 else "")
        attrition.note(
            f"Every cumulative coefficient, the baseline too, stays flat over the skipped times ({shown}). "
            "A time is skipped when a term does not vary among those at risk, or follows from the others."
        )


def _note_sparse_levels(attrition: Attrition, levels: tuple[Level, ...]) -> None:
    if sparse := [level.name for level in levels if level.events < _FEW_EVENTS]:
        attrition.note(
            f"There are under {_FEW_EVENTS} events in {listed(sparse)}. Errors rest on the events seen, "
            "so there they are too small, and a level without events looks protective by chance."
        )


def _note_penalty(attrition: Attrition, found: AdditiveEstimate) -> None:
    rows = found.process.rows
    if rows.l1.any():
        attrition.note(
            "Each increment is shrunk by an l1 penalty, so there are no errors, intervals or tests."
        )
    elif rows.l2.any():
        attrition.note(
            "Each increment is shrunk by an l2 penalty. Errors and tests leave out the bias that this brings."
        )


def _too_small(found: AdditiveEstimate, frailty: Frailty) -> str:
    # Under gamma frailty, a person with m expected events holds the information of m / (1 + variance m).
    events_each = found.process.risk.event_counts.sum() / found.process.rows.n_people
    return (
        "Errors and tests are the paper's, which take the estimated frailties as known. By the end "
        f"they may be too small by a factor of about {np.sqrt(1 + frailty.variance * events_each):.1f}. "
        'For decisions, leave out vcov="paper".'
    )


def _note_frailty(attrition: Attrition, found: AdditiveEstimate, frailty: Frailty) -> None:
    if found.floored_people:
        attrition.note(
            f"The fitted cumulative intensity of {counted(found.floored_people, 'person', 'people')} was "
            "negative at some time, and was floored at zero in the frailty."
        )
    if frailty.variance and found.unexplained_people:
        attrition.note(
            f"For {counted(found.unexplained_people, 'person', 'people')} with events it is still "
            "floored at the end. The terms do not add up well for them, which inflates the frailty variance."
        )
    if frailty.variance == 0:
        attrition.note(
            "The frailty variance is zero: people differ no more than by chance. This is the plain fit."
        )
    elif frailty.n_clusters and 0 in (frailty.shared, frailty.individual):
        attrition.note(
            f"The {'individual' if frailty.shared else 'shared'} part of the frailty variance is zero."
        )
    if frailty.n_clusters and frailty.n_clusters < _FEW_CLUSTERS:
        attrition.note(
            f"With only {frailty.n_clusters} clusters, the shared variance is imprecise and tends to be low."
        )
    if frailty.variance and len(found.process.updates) < len(found.times):
        attrition.note(
            f"With so many people and times, expected frailties were updated at "
            f"{len(found.process.updates):,} of the {len(found.times):,} event times, and held in between."
        )
