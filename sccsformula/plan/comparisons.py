"""What each event is compared with: the time of its stratum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged, run_starts
from sccsformula.data.people import Events, People
from sccsformula.data.spans import Spans, keyed
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, phrase

# The share of time in washouts beyond which benchmarks/validate_washout.py finds a bias.
_CROWDED = 0.2


class Comparisons(NamedTuple):
    """Strata in the order of their people; spans and events in the order of their strata."""

    person: Array
    spans: Spans
    span_stratum: Array
    events: Events
    event_stratum: Array

    def narrowed(self, source: Array, spans: Spans) -> Comparisons:
        """The same strata with `spans`, each a part of the span `source`."""
        return self._replace(spans=spans, span_stratum=self.span_stratum[source])

    def for_each_event(self) -> Comparisons:
        """A copy of its stratum for each event."""
        first = np.searchsorted(self.span_stratum, self.event_stratum)
        counts = np.searchsorted(self.span_stratum, self.event_stratum, side="right") - first
        event, span = ragged(first, counts)
        return Comparisons(
            self.events.person, self.spans.take(span), event, self.events, np.arange(len(first))
        )

    def clipped(self, start: Array, stop: Array) -> Comparisons:
        """Each stratum cut down to its own span (start, stop]."""
        start = np.maximum(self.spans.start, start[self.span_stratum])
        stop = np.minimum(self.spans.stop, stop[self.span_stratum])
        kept = np.flatnonzero(stop > start)
        return self.narrowed(kept, Spans(self.spans.person, start, stop).take(kept))


def whole(people: People) -> Comparisons:
    """One stratum for each person."""
    return Comparisons(
        np.arange(len(people)), people.spells, people.spells.person, people.events, people.events.person
    )


def looking_back(people: People, comparisons: Comparisons) -> Comparisons:
    """Each event against the time since the one before (Dewanji and Moolgavkar 2002, section 7)."""
    each, history = comparisons.for_each_event(), people.history
    own = np.searchsorted(keyed(history.person, history.time), keyed(each.events.person, each.events.time))
    at_risk_again = (
        history.time if people.washed_out is None else people.washed_out.stop[_washouts(people, history)]
    )
    previous = np.where(
        run_starts(history.person)[own], people.observed.start[each.person], at_risk_again[own - 1]
    )
    return each.clipped(previous, each.events.time)


def outside_washouts(people: People, comparisons: Comparisons, washed_out: Spans) -> Comparisons:
    """Each event against the time that is not in the washout of another event.

    Taking its own washout out too would let an event shorten its own comparison.
    """
    _note_washouts(people, washed_out)
    each = comparisons.for_each_event()
    first = np.searchsorted(washed_out.person, each.person)
    counts = np.searchsorted(washed_out.person, each.person, side="right") - first
    require_memory(
        400.0 * counts.sum(),
        phrase("washout() with {pairs} pairs of events", pairs=Count(counts.sum())),
        phrase("Try first()."),
    )
    event, other = ragged(first, counts)
    kept = other != _washouts(people, each.events)[event]
    event, other = event[kept], other[kept]
    barred = washed_out.take(other)._replace(person=event)
    source, spans = each.spans._replace(person=each.span_stratum).outside(barred)
    return each.narrowed(source, spans._replace(person=each.spans.person[source]))


def _note_washouts(people: People, washed_out: Spans) -> None:
    people.attrition.note(
        Message(
            "washout-time",
            "Under washout(), person-time is counted once for each event that is compared with it.",
        )
    )
    lengths = np.array([washed_out.within(people.spells)[1].length.sum(), people.spells.length.sum()])
    if (share := np.divide(*people.study_facts.total("washed out", lengths))) > _CROWDED:
        people.attrition.note(
            Message(
                "crowded-washouts",
                "Washouts fill {share:.0%} of the time observed. With so many events, a case series is "
                "biased towards no effect; compare with cohort(id) or aalen(id).",
                share=share,
            )
        )


def _washouts(people: People, events: Events) -> Array:
    """Which span of `washed_out` follows each event."""
    assert people.washed_out is not None
    return np.searchsorted(
        keyed(people.washed_out.person, people.washed_out.start), keyed(events.person, events.time)
    )
