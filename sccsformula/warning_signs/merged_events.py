"""An id that is a site or an area and no person, so that different people's events of one day become one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sccsformula.arrays import run_starts
from sccsformula.data.attrition import REPEATED
from sccsformula.data.responses import EventTimes
from sccsformula.data.spans import keyed, unkeyed
from sccsformula.language import ir
from sccsformula.language.edit import replaced
from sccsformula.messages import Message, Safe, phrase
from sccsformula.warning_signs.enrolled_study import (
    EnrolledStudy,
    Share,
    time_by_person,
)

# The share of events that must be lost, and the share of an id's days with an event that makes it chance.
_LOST = 0.05
_CROWDED = 0.05
_MANY_EVENTS = 8


def merged_events(study: EnrolledStudy) -> Iterator[Message]:
    people, response = study.people, study.model.response
    if not isinstance(response, EventTimes):
        return
    (n_merged,) = study.total("merged rows", people.attrition.counts.get(("row", REPEATED), 0))
    if not n_merged:
        return
    counts = people.event_counts()
    crowded = (counts >= _MANY_EVENTS) & (counts >= _CROWDED * time_by_person(people.spells, len(people)))
    if not study.total("crowded ids", crowded.sum())[0]:
        return
    person, (time,) = people.records(response.event)
    keys, rows = np.unique(keyed(person, time), return_counts=True)
    person = unkeyed(keys)[0]
    # Rows for episodes or spells repeat each of a person's events equally often.
    opens = np.flatnonzero(run_starts(person))
    usual = (
        np.repeat(np.minimum.reduceat(rows, opens), np.diff(opens, append=len(rows))) if len(rows) else rows
    )
    n_lost, n_rows = study.total("merged events", (rows - usual)[crowded[person]].sum(), rows.sum())
    if n_lost < _LOST * n_rows:
        return
    model = study.model
    joins = any(column.table not in (None, *model.selection.series_tables) for column in model.columns)
    base = model.parts.calls[model.base]
    fault = Message(
        "id-is-a-group",
        "Each {id} has events on so many days that it is probably a group and no person. Rows with the same "
        "{id} and time are one event, so at least {share}% of the events are lost, most where the rate is "
        "highest, and ratios come out too close to 1.",
        span=base.span,
        id=Safe(model.id),
        share=Share(n_lost / n_rows),
    )
    yield study.warning(
        fault,
        phrase("Name the column of each person's id" if joins else "If each row is a person, name no id"),
        None if joins else replaced(study.formula, base, ir.Call(base.name)),
    )
