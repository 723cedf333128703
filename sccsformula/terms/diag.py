"""`diag(...)`: dependence between events that are close in time (Farrington and Hocine 2009)."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.data.people import People
from sccsformula.data.spans import Spans, rows_of
from sccsformula.errors import DataError
from sccsformula.language.arguments import Arguments
from sccsformula.solve.likelihoods.kernels import Band, Gaussian, Kernel
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Track, Variable, regular_cuts


@register_term("diag")
class Diagonal(Term):
    role = "check"
    may_interact = False

    def __init__(self, args: Arguments) -> None:
        self.delta = args.length("delta")
        shape = args.word("kernel", ("band", "gaussian"), "band")
        self.method = args.word("method", ("pairs", "conditional"), "pairs")
        self.kernel: Kernel = (Band if shape == "band" else Gaussian)(self.delta, args.continuous)
        if self.kernel.reach <= 0:
            raise args.error("no two days are less than 1 day apart, so delta must be 2 or more.")

    def describe(self) -> str:
        near = f"less than {self.delta:g} days apart"
        if isinstance(self.kernel, Gaussian):
            near = f"that fades with their gap as a Gaussian of scale {self.delta:g} days"
        how = "all pairs of events" if self.method == "pairs" else "each last event given the one before it"
        return f"dependence between two events {near}, from {how}"

    def check_testable(self, people: People) -> None:
        recurrent = np.bincount((people.events if self.method == "pairs" else people.history).person) > 1
        lengths = people.observed.length[: len(recurrent)][recurrent]
        longest = people.study_facts.extent("longest with recurrence", lengths, lengths)[1]
        if longest < 0:
            raise DataError(
                f"{self.text} cannot be estimated: there are no recurrent events, as nobody has two."
            )
        if self.delta >= longest:
            raise DataError(
                f"{self.text} cannot be estimated: delta is not shorter than any observation with a "
                f"recurrent event (the longest is {longest:g} days), so all pairs of events are close. "
                "Use a smaller delta."
            )

    def since_previous(self, people: People) -> Spans:
        """For those with a recurrence, the time observed after their last event but one."""
        person, time, _ = people.history
        first = run_starts(person)
        before_last = np.flatnonzero(np.roll(first, -1) & ~first) - 1
        return Spans(person[before_last], time[before_last], people.observed.stop[person[before_last]])

    def variable(self, people: People) -> Variable:
        """Closeness to the event before the last: the covariate of the conditional method."""
        after = self.since_previous(people)
        near = after._replace(
            stop=np.minimum(after.stop, after.start + people.clock.times(self.kernel.reach))
        )
        previous = np.full(len(people), np.inf)
        previous[after.person] = after.start
        smooth = isinstance(self.kernel, Gaussian)
        step = self.kernel.reach if not smooth else self.delta / 2 if people.clock.continuous else 1

        def closeness(person: Array, time: Array) -> Array:
            return self.kernel.closeness(time - previous[person])

        return Variable(
            name="diag",
            labels=("diag",),
            track=lambda block: Track(regular_cuts(near.take(rows_of(near.person, block)), step), closeness),
            smooth=smooth and people.clock.continuous,
            n_cuts=int(near.length.sum() / step) + 2 * len(near.person),
        )
