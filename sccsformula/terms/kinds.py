"""Kinds of term that offer more than a variable. Other packages ask for a kind, and never for a term."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.data.people import Axis, People
from sccsformula.data.spans import Spans
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe
from sccsformula.solve.likelihoods.kernels import Kernel
from sccsformula.terms.registry import Term


class RowTerm(Term):
    """A function of the columns of one row of the data."""

    role = "covariate"
    needs_time = False
    # The time column of Surv(), if the term reads it.
    clock_name = ""

    def numbers(self, people: People) -> Array:
        """The value for each person, or for each row where rows are periods."""
        raise NotImplementedError

    def on_known_days(self, people: People) -> People:
        """Without the days on which it has no value, and their events."""
        return people

    def follow_clock(self, name: str) -> None:
        """From here on, the column `name` is the running time, and is not read from the rows."""
        self.clock_name = name
        self.columns = [column for column in self.columns if column.name != name]
        if not self.columns and self.role == "covariate":
            self.role = "time"


class TimeTerm(Term):
    """The effect of age or of calendar time."""

    role = "time"

    def time_axis(self, people: People) -> Axis:
        raise NotImplementedError

    def group_edges(self, people: People, axis: Axis) -> Array | None:
        """The times after which a new group starts, or None for a curve."""
        raise NotImplementedError


class PenaltyTerm(Term):
    """The strengths of a penalty on other terms. None leaves one to cross-validation."""

    l1: float | None
    l2: float | None


class Dependence(Term):
    """Dependence between a person's events that are close in time."""

    role = "check"
    may_interact = False
    pairs_events = True
    delta: float
    kernel: Kernel
    # "pairs" for all pairs of events, or "conditional" for the last given the one before.
    method: str

    def check_testable(self, people: People) -> None:
        recurrent = np.bincount((people.events if self.method == "pairs" else people.history).person) > 1
        lengths = people.observed.length[: len(recurrent)][recurrent]
        longest = people.study_facts.extent("longest with recurrence", lengths, lengths)[1]
        if longest < 0:
            raise DataError(
                Message(
                    "no-recurrences",
                    "{term} cannot be estimated: there are no recurrent events, as nobody has two.",
                    term=Safe(self.text),
                )
            )
        if self.delta >= longest:
            raise DataError(
                Message(
                    "delta-too-long",
                    "{term} cannot be estimated: delta is not shorter than any observation with a "
                    "recurrent event (the longest is {longest:g} days), so all pairs of events are close. "
                    "Use a smaller delta.",
                    term=Safe(self.text),
                    longest=longest,
                )
            )

    def since_previous(self, people: People) -> Spans:
        """For those with a recurrence, the time observed after their last event but one."""
        person, time, _ = people.history
        first = run_starts(person)
        before_last = np.flatnonzero(np.roll(first, -1) & ~first) - 1
        return Spans(person[before_last], time[before_last], people.observed.stop[person[before_last]])
