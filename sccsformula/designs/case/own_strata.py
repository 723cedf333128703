"""A case series within the strata that a design of one's own gives."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged
from sccsformula.data.enrol import with_events
from sccsformula.data.people import People
from sccsformula.data.responses import EventTimes
from sccsformula.data.spans import Spans, keyed
from sccsformula.designs.base import NO_DIAG, NO_PRIOR, Plan
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.designs.extension import SelfControlledDesign
from sccsformula.errors import DataError, UsageError
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import declared_by
from sccsformula.messages import Count, Message, Safe
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.model import Model
from sccsformula.plan.rates import conditional_problem, expand_rates, interval_rows
from sccsformula.terms.exposure_source import inputs_of
from sccsformula.terms.registry import as_spans


class StratumTime(NamedTuple):
    """Disjoint spans in the order of person and time, with the stratum of each."""

    spans: Spans
    stratum: Array


class OwnStrata(LikelihoodDesign):
    """The registry makes a subclass of this for each registered design."""

    word: ClassVar[str]
    extension: ClassVar[type[SelfControlledDesign]]
    responses = (EventTimes,)
    modifiers = ("obs", "born", "first", "where", "time")
    refused = {**NO_PRIOR, **NO_DIAG}
    reweights = True
    self_controlled = True
    is_case_series = True
    chooses_own_strata = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.text = str(model.parts.calls[self.word])
        model.parts.read(self.word, self._read, declared_by(type(self)))

    def _read(self, args: Arguments) -> None:
        self.own, self.columns = self.extension(args), args.columns

    def describe(self) -> list[str]:
        return [
            f"Each {self.model.id}'s events are compared with their own other time, within the strata of "
            f"{self.text}.",
            self.own.describe(),
            "The likelihood is conditional Poisson.",
        ]

    def select(self, people: People) -> People:
        """The strata are asked for once, and kept by each person's place in the data."""
        self._warn_if_set_by_events(people)
        spans, stratum = self._strata(people)
        self._chosen = StratumTime(spans._replace(person=people.members[spans.person]), stratum)
        reason = Message("outside-strata", "outside the strata of {design}", design=Safe(self.text))
        people.attrition.left_out(people.spells.length.sum() - spans.length.sum(), people.clock.unit, reason)
        lost = spans.locate(people.events.person, people.events.time) < 0
        kept = people.without_unobserved(lost, reason, asked=True)
        return with_events(
            replace(kept, spells=spans.union(), recorded_spells=people.enrolled), True, "strata"
        )

    def plan(self, people: People, seed: int) -> Plan:
        coding = Coding.of(self.model, people, intercept=None)
        compared = self._comparisons(coding.people)
        rates = expand_rates(self.model, coding, compared)
        problem = conditional_problem(coding, rates)
        return Plan(coding, rates.matrix, problem, lambda: interval_rows(coding, compared, True), compared)

    def _strata(self, people: People) -> StratumTime:
        spans, number = self._periods(people)
        pairs, stratum = np.unique(np.column_stack([spans.person, number]), axis=0, return_inverse=True)
        joined = spans._replace(person=stratum.ravel()).union()
        source, spans = joined._replace(person=pairs[joined.person, 0]).within(people.spells)
        order = np.argsort(keyed(spans.person, spans.start), kind="stable")
        spans, stratum = spans.take(order), joined.person[source][order]
        shared = (spans.person[1:] == spans.person[:-1]) & (spans.start[1:] < spans.stop[:-1])
        if shared.any():
            raise DataError(
                Message(
                    "strata-overlap",
                    "The strata of {design} share days in {people}, so an event could count twice.",
                    design=Safe(self.text),
                    people=Count(len(np.unique(spans.person[1:][shared])), "person", "people"),
                )
            )
        return StratumTime(spans, stratum)

    def _periods(self, people: People) -> tuple[Spans, Array]:
        """What the design gives, once it is found to be periods of these people."""
        given = self.own.strata(people)
        if not (isinstance(given, tuple) and len(given) in (3, 4)):
            raise self._misuse("must return (person, first day, last day), and perhaps the stratum")
        try:
            arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(own, dtype=float)) for own in given))
        except (TypeError, ValueError):
            raise self._misuse("must return arrays of numbers, all of one length") from None
        person, first, last, number = (*arrays, np.zeros(arrays[0].shape))[:4]
        if person.ndim > 1 or any(np.isnan(own).any() for own in arrays):
            raise self._misuse("must return flat arrays with no missing value")
        if not np.isin(person, np.arange(len(people))).all():
            raise self._misuse("must number people from 0 to len(people) - 1, as people.times() does")
        if not people.clock.continuous and any((own != np.floor(own)).any() for own in (first, last)):
            raise self._misuse("must return whole days, unless the formula has time(continuous)")
        number = np.unique(number, return_inverse=True)[1]
        return as_spans(people, person.astype(np.int64), first, last), number

    def _misuse(self, rule: str) -> UsageError:
        return UsageError(f"The `strata` method of {self.text} {rule}.", code="invalid-extension")

    def _comparisons(self, people: People) -> Comparisons:
        """The strata that hold an event; the others say nothing."""
        spans, stratum = self._chosen
        kept = np.isin(spans.person, people.members)
        spans, stratum = spans.take(kept), stratum[kept]
        spans = spans._replace(person=np.searchsorted(people.members, spans.person))
        of_event = stratum[spans.locate(people.events.person, people.events.time)]
        used, event_stratum = np.unique(of_event, return_inverse=True)
        by_stratum = np.argsort(stratum, kind="stable")
        first = np.searchsorted(stratum[by_stratum], used)
        span_stratum, row = ragged(first, np.bincount(stratum)[used])
        order = np.argsort(event_stratum, kind="stable")
        person = spans.person[by_stratum[first]]
        return Comparisons(
            person, spans.take(by_stratum[row]), span_stratum, people.events.take(order), event_stratum[order]
        )

    def _warn_if_set_by_events(self, people: People) -> None:
        if inputs_of(self.model.response.time_column) & set(self.columns):
            people.attrition.warn(
                Message(
                    "strata-by-event",
                    "{design} reads the time of the event. The estimates are biased unless an event on any "
                    "other day of its stratum would have given the same stratum.",
                    design=Safe(self.text),
                )
            )
