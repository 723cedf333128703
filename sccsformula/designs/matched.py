"""`matched(set)`: exact conditional logistic regression on rows of 0 and 1."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.data.people import People
from sccsformula.data.responses import Counts
from sccsformula.data.sources import Sources
from sccsformula.data.spans import keyed
from sccsformula.designs.base import NO_DIAG, NO_PRIOR, Plan
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.errors import DataError
from sccsformula.language.arguments import Column
from sccsformula.messages import Message, Safe, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.matrix import build_matrix
from sccsformula.plan.model import Model
from sccsformula.plan.rates import ModelRows
from sccsformula.solve.likelihoods.matched import Matched


class MatchedSets(LikelihoodDesign):
    title = "conditional logistic regression"
    help = "Compares the rows of each matched set, by conditional logistic regression."
    effect = "odds ratio"
    time_unit = "rows"
    responses = (Counts,)
    modifiers = ("where",)
    refused = {**NO_PRIOR, **NO_DIAG}
    reweights = True
    case_noun = "set"
    self_controlled = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._within_sets = self.model
        # Enrolment keeps the sets without events, so that `plan` can count them as sets.
        self.model = replace(model, selection=replace(model.selection, self_controlled=False))

    def describe(self) -> list[str]:
        return [
            f"The rows with an event are compared with the other rows of the same {self.model.id}.",
            "The likelihood is exact conditional logistic, for any number of events in a set.",
        ]

    def check_rows(self, sources: Sources) -> None:
        assert isinstance(self.model.response, Counts)
        column = self.model.response.counts
        advice = phrase(
            "In matched() each row is 0 or 1; for counts of events, use case({id}).", id=Safe(self.model.id)
        )
        sources.refuse(
            column, Message("not-0-or-1", "is above 1"), sources.table.numbers(column.name) > 1, advice
        )
        for term in self.model.exposures:
            for start in term.source.starts:
                if start.table is None and term.source.term is None:
                    with sources.collecting():
                        self._check_one_history(sources, start)

    def _check_one_history(self, sources: Sources, start: Column) -> None:
        """The rows of a set may be of different people, whose exposures must not be pooled."""
        assert self.model.response.time_column is not None
        advice = phrase(
            "In matched(), expo() reads a set's rows as days of one person, and every row must have the same "
            "exposures. For each row's own, write a covariate, such as "
            "I(coalesce({lag} >= 1 & {lag} <= 28, 0)).",
            lag=Safe(f"{self.model.response.time_column} - {start}"),
        )
        sources.require_fixed(start, np.nan_to_num(sources.times(start), nan=np.inf), advice)

    def plan(self, people: People, seed: int) -> Plan:
        people = _mixed_sets(self._with_values(people))
        coding = Coding.of(self._within_sets, people, intercept=None)
        assert people.periods is not None
        stratum, _, moment = people.spells
        source = people.periods.rows[people.periods.spans.locate(stratum, moment)]
        is_event, ones = np.zeros(len(moment), dtype=bool), np.ones(len(moment))
        is_event[np.searchsorted(keyed(stratum, moment), keyed(*people.events[:2]))] = True
        values = [variable.at(people, stratum, moment) for variable in coding.variables]
        pattern = np.arange(len(moment))
        if all(variable.factor for variable in coding.variables):
            pattern, values = coding.at(stratum, moment)
        matrix = build_matrix(coding, values, np.bincount(pattern, ones), np.bincount(pattern, is_event))
        offset = matrix.offset[pattern]
        problem = Matched.of(matrix.values, pattern, offset, stratum, is_event, np.arange(len(people)))

        def rows() -> ModelRows:
            response, family = ones * is_event, "conditional logistic"
            return ModelRows(
                stratum, {"row": source}, matrix.values[pattern], response, offset, ones, stratum, family
            )

        return Plan(coding, matrix, problem, rows, whole(people))

    def _with_values(self, people: People) -> People:
        """A row on a day that a series lacks leaves its set, before the sets are judged."""
        for term in (term for term in self.model.terms if term.has_gaps):
            variable = term.variable(people)
            if variable.gaps:
                lacking = np.isnan(variable.at(people, people.spells.person, people.spells.stop))
                people = people.only_during(people.spells.take(~lacking), variable.gaps)
        return people


def _mixed_sets(people: People) -> People:
    people = people.only(
        people.event_counts() > 0,
        Message("set-without-contrast", "none of their rows has an event"),
        unit="set",
    )
    full = people.event_counts() == np.bincount(people.spells.person, people.spells.length)
    if full.all():
        raise DataError(
            Message(
                "set-without-contrast",
                "No {id} has rows both with and without an event, so there is nothing to compare.",
                id=Safe(people.sources.id),
            )
        )
    people = people.without_events(
        full[people.events.person], Message("set-without-contrast", "every row of their set has an event")
    )
    return people.only(~full, Message("set-without-contrast", "all of their rows have an event"), unit="set")
