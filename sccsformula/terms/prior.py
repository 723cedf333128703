"""`prior(...)`: the person's own earlier events, N(t-)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array, offsets, run_starts, sorted_distinct
from sccsformula.data.people import Axis, People
from sccsformula.data.sources import Sources
from sccsformula.data.spans import Spans, keyed, rows_of
from sccsformula.errors import DataError
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.messages import Message
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Track, Variable, on_axis, regular_cuts

# Quadrature of 1/t is accurate on cells whose ends are in this ratio.
_GROWTH = 1.5


@register_term("prior")
class Prior(Term):
    role = "covariate"
    counts_earlier_events = True
    help = "The person's earlier events, in one of these forms."
    arguments = (
        Argument("levels", "count", "A level for each number of them, up to this or more.", None),
        Argument(
            "form",
            "word",
            "Their number, or their number per unit of time.",
            None,
            choices=("count", "rate"),
            positional=True,
        ),
    )

    def __init__(self, args: Arguments) -> None:
        self.top_level, self.form = args["levels"], args["form"]
        if (self.top_level is None) == (self.form is None) or (self.top_level or 0) > limits.MAX_COLUMNS:
            raise args.conflict(f"give exactly one of: count, rate, levels= (up to {limits.MAX_COLUMNS:,}).")

    def describe(self) -> str:
        how = {"count": "", "rate": " per unit of time"}.get(
            self.form, f", as levels up to {self.top_level} or more"
        )
        return f"the number of the person's earlier events{how}"

    def check_rows(self, sources: Sources) -> None:
        if sources.day_column:
            raise self.error(
                "prior() counts one person's earlier events, and a day's count is of many people. For "
                "earlier counts as a term, write env(y, lag=1)."
            )

    def variable(self, people: People) -> Variable:
        events = people.history
        keys = keyed(events.person, events.time)
        before = offsets(np.bincount(events.person, minlength=len(people)))

        def count(person: Array, time: Array) -> Array:
            earlier = np.searchsorted(keys, keyed(person, time)) - before[person]
            return np.minimum(earlier, self.top_level) if self.top_level else earlier.astype(float)

        labels = [
            f"prior[{k}{'+' if k == self.top_level else ''}]" for k in range((self.top_level or -1) + 1)
        ]
        counted = Variable(
            name="prior",
            labels=tuple(labels or [f"prior[{self.form}]"]),
            track=lambda block: Track(keys[rows_of(events.person, block)], count),
            factor=bool(self.top_level),
            n_cuts=len(keys),
        )
        return self._per_time(people, counted) if self.form == "rate" else counted

    def _per_time(self, people: People, counted: Variable) -> Variable:
        person, time, _ = people.history.take(run_starts(people.history.person))
        earliest = people.study_facts.extent("first event", time, time)[0]
        if people.clock.dated or earliest + people.clock.tick <= 0:
            raise DataError(
                Message(
                    "time-not-from-zero",
                    "prior(rate) divides by the time, so times must be numbers counted from 0.",
                )
            )
        after = Spans(person, time, people.observed.stop[person])
        end = people.extent(Axis(people.clock))[1]
        cells = np.ceil(np.log(end / earliest) / np.log(_GROWTH)) if people.clock.continuous else 0
        edges = earliest * _GROWTH ** np.arange(cells)
        growing = on_axis(
            people, Axis(people.clock, np.zeros(len(people))), edges, np.asarray, name="", labels=()
        )

        def track(block: slice) -> Track:
            own = counted.track(block)
            held = after.take(rows_of(person, block))
            cuts = growing.track(block).cuts if people.clock.continuous else regular_cuts(held, 1)
            cuts = sorted_distinct(np.concatenate([np.asarray(own.cuts), np.asarray(cuts)]))
            return Track(cuts, lambda person, time: own.at(person, time) / np.where(time > 0, time, 1))

        extra = growing.n_cuts if people.clock.continuous else int(after.length.sum())
        return replace(counted, track=track, smooth=people.clock.continuous, n_cuts=counted.n_cuts + extra)
