"""Signs in the data that a fit's numbers are probably wrong. Each module looks for one, before any fit.

A sign is a function from an `EnrolledStudy` to its warnings. It decides from totals over the whole study, so
that every worker of a cluster says the same, and does costly work only once a cheap count has raised a
suspicion.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from sccsformula.messages import Message
from sccsformula.warning_signs.absent_days import absent_days
from sccsformula.warning_signs.after_first_event import at_risk_after_first_event
from sccsformula.warning_signs.broken_courses import broken_courses
from sccsformula.warning_signs.coded_values import coded_values
from sccsformula.warning_signs.dose_order import dose_number_columns, doses_out_of_order
from sccsformula.warning_signs.ends_after_events import ends_after_events
from sccsformula.warning_signs.enrolled_study import EnrolledStudy
from sccsformula.warning_signs.episode_records import absurd_lengths, late_tables
from sccsformula.warning_signs.exposed_first import no_event_before_exposure
from sccsformula.warning_signs.exposure_by_event import exposure_by_event
from sccsformula.warning_signs.heaped_dates import heaped_dates
from sccsformula.warning_signs.idle_terms import lost_cuts, times_as_covariates
from sccsformula.warning_signs.inclusive_rows import inclusive_rows
from sccsformula.warning_signs.merged_events import merged_events
from sccsformula.warning_signs.open_ends import open_ends
from sccsformula.warning_signs.selected_times import selected_event_times
from sccsformula.warning_signs.shared_days import shared_days
from sccsformula.warning_signs.spikes import spikes_at_exposure
from sccsformula.warning_signs.taken_days import taken_days
from sccsformula.warning_signs.unobserved_time import unobserved_time

if TYPE_CHECKING:
    from sccsformula.data.people import People
    from sccsformula.data.table import Table
    from sccsformula.designs.base import Design
    from sccsformula.language import ir
    from sccsformula.plan.model import Model

SIGNS = (
    open_ends,
    unobserved_time,
    inclusive_rows,
    ends_after_events,
    selected_event_times,
    exposure_by_event,
    at_risk_after_first_event,
    no_event_before_exposure,
    spikes_at_exposure,
    taken_days,
    doses_out_of_order,
    merged_events,
    coded_values,
    heaped_dates,
    absent_days,
    absurd_lengths,
    late_tables,
    broken_courses,
    shared_days,
    lost_cuts,
    times_as_covariates,
)


def record_warnings(design: Design, people: People, design_of: Callable[[ir.Formula], Design]) -> None:
    """`design_of` tells whether a mended formula is a valid model."""
    study = EnrolledStudy(design, people, design_of)
    found: dict[Callable, list[Message]] = {}
    n_notes = len(people.attrition.remarks)
    for sign in SIGNS:
        # "Soon after" is a share of the time observed, which means nothing while that has open ends.
        if not (sign is ends_after_events and found[open_ends]):
            found[sign] = people.study_facts.once(sign.__name__, functools.partial(_warnings_of, sign, study))
            for warning in found[sign]:
                people.attrition.warn(warning)
    # A term notes again when it is planned, and counts then only the people that the design has kept.
    del people.attrition.remarks[n_notes:]


def columns_for_signs(model: Model, table: Table, is_data: bool) -> list[str]:
    """The columns that signs read although the formula does not, and that a cluster must move too."""
    bounds = [name for name in ("start", "end") if is_data and "obs" in model.parts and table.resolve(name)]
    numbers_doses = any(term.source.numbers_rows for term in model.exposures)
    return bounds + (dose_number_columns(table) if numbers_doses else [])


def _warnings_of(sign: Callable[[EnrolledStudy], Iterator[Message]], study: EnrolledStudy) -> list[Message]:
    return list(sign(study))
