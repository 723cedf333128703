"""`obs()` that reaches past the data's own `start` or `end`, and so adds time without events."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.bounds import Bound
from sccsformula.data.sources import missing
from sccsformula.data.spans import Spans
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.edit import update
from sccsformula.messages import Message, Safe, phrase
from sccsformula.warning_signs.enrolled_study import (
    EnrolledStudy,
    Share,
    time_by_person,
    within,
)
from sccsformula.warning_signs.last_days import share_ending_soon

# With more than this share of the events that it should hold, the added time was observed after all.
_OBSERVED = 0.2


def unobserved_time(study: EnrolledStudy) -> Iterator[Message]:
    response = study.response
    if response is None or (response.first, response.last) == (Bound(Column("start")), Bound(Column("end"))):
        return
    start = study.default_bound("start")
    # The ends that curtailed() needs are the planned ones, which lie beyond those recorded.
    end = None if study.design.allows_events_to_alter_exposure else study.default_bound("end")
    if start is None and end is None:
        return
    share = _share_added(study, _recorded(study, start, end), "both")
    if share and end is not None and _events_end_observation(study, start, end):
        end = None
        share = _share_added(study, _recorded(study, start, end), "start")
    if not share:
        return
    columns = " and ".join(f"'{name}'" for name, own in (("start", start), ("end", end)) if own is not None)
    fault = Message(
        "unobserved-time",
        "{part} reaches beyond {columns} in the data, and so adds {share}% of the time analysed. That time "
        "was not observed, and counts as free of events.",
        span=study.observation_span,
        part=Safe(study.model.parts.calls["obs"]),
        columns=Safe(columns),
        share=Share(share),
    )
    recorded = within(None if start is None else ir.Name("start"), None if end is None else ir.Name("end"))
    yield study.warning(
        fault,
        phrase("Keep only the time that was observed"),
        update(study.formula, ir.Fragment(design=recorded)),
    )


def _recorded(study: EnrolledStudy, start: Array | None, end: Array | None) -> Spans:
    """The time between the two columns. An empty cell sets no limit."""
    people, clock = study.people, study.people.clock
    person = people.person_of(Column("start"))
    rows = np.flatnonzero(person >= 0)

    def times(values: Array | None, endless: float) -> Array:
        if values is None:
            return clock.times(np.full(len(rows), endless))
        return clock.times(np.where(missing(values[rows]), endless, values[rows]))

    return Spans(person[rows], times(start, -np.inf) - clock.tick, times(end, np.inf)).union()


def _share_added(study: EnrolledStudy, recorded: Spans, key: str) -> float:
    """The share of the time analysed that lies outside `recorded`, or 0 if events show it to be observed."""
    people, size = study.people, len(study.people)
    analysed = time_by_person(people.spells, size)
    added = analysed - time_by_person(people.spells.within(recorded)[1], size)
    outside = (recorded.locate(people.events.person, people.events.time) < 0).sum()
    expected = people.event_counts() @ (added / analysed)
    time_added, time, n_outside, n_expected = study.total(
        f"time added at {key}", added.sum(), analysed.sum(), outside, expected
    )
    return time_added / time if n_outside <= _OBSERVED * n_expected and time_added > 1e-9 * time else 0.0


def _events_end_observation(study: EnrolledStudy, start: Array | None, end: Array) -> bool:
    """If so, obs() is right to put the planned ends in place of those recorded."""
    spells = study.people.spells.within(_recorded(study, start, end))[1]
    return study.design.is_case_series and share_ending_soon(study, spells, "recorded") > 0
