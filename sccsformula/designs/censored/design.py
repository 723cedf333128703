"""`case(id) + censored(cen)`: events that shorten observation (Farrington et al. 2011)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from sccsformula.arrays import Array, run_starts
from sccsformula.data.people import People
from sccsformula.data.responses import EventTimes
from sccsformula.data.sources import EMPTY, Sources
from sccsformula.designs.base import NO_PRIOR, Plan
from sccsformula.designs.censored.models import FAMILIES, YEAR, Choice, choose
from sccsformula.designs.censored.weights import EndWeights, observed_ends
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.errors import DataError, LimitError
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.declarations import Argument
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.model import Model
from sccsformula.plan.rates import ExpandedRates, conditional_problem, expand_rates, interval_rows
from sccsformula.terms.factor_levels import settled_levels

_MOST_GROUPS = 20
_KNOWN_WEIGHTS = Message(
    "weights-taken-as-known",
    "Standard errors and intervals take the weights of censored() as known, and the log-likelihood "
    "and AIC leave the censoring model out.",
)


class Censored(LikelihoodDesign):
    title = "case series with censored observation"
    responses = (EventTimes,)
    modifiers = ("obs", "born", "first", "where", "time")
    self_controlled = True
    is_case_series = True
    uses_first_events_only = True
    allows_events_to_end_observation = True
    refused = {**NO_PRIOR, "pairs_events": "it uses first events only, so there are no pairs of events."}
    help = "Allows for events that end observation early."
    arguments = (
        Argument(
            "column",
            "values",
            "1 where observation ended before its planned end.",
            positional=True,
            in_data=True,
        ),
        Argument(
            "model",
            "word",
            "The censoring model, in place of the best by AIC.",
            None,
            choices=tuple(FAMILIES),
        ),
        Argument("by", "category", "A censoring model for each level.", None, in_data=True),
    )

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        model.parts.read("censored", self._read, self.arguments)

    def _read(self, args: Arguments) -> None:
        self.flag: Column = args["column"]
        self.forced: str | None = args["model"]
        self.by: Column | None = args["by"]

    def describe(self) -> list[str]:
        which = self.forced or f"the best by AIC of {', '.join(FAMILIES)}"
        return [
            f"Each {self.model.id}'s first event is compared with their own other time, weighted by "
            "how likely their end of observation would be after an event at that time.",
            f"Column {self.flag} is 1 where observation ended early. The censoring model is {which}"
            + (f", for each level of {self.by}." if self.by else "."),
            "The likelihood is conditional Poisson, with those weights taken as known.",
        ]

    def check_rows(self, sources: Sources) -> None:
        if self.by:
            codes = sources.table.labels(self.by.name).codes
            sources.refuse(self.by, EMPTY, codes < 0)
            sources.require_fixed(self.by, np.where(codes < 0, np.nan, codes))
        flags = sources.numbers(self.flag)
        meaning = phrase("It must be 1 where observation ended before its planned end, and 0 elsewhere.")
        sources.refuse(self.flag, EMPTY, np.isnan(flags), meaning)
        sources.refuse(
            self.flag,
            Message("not-0-or-1", "is neither 0 nor 1"),
            (flags != 0) & (flags != 1) & ~np.isnan(flags),
            meaning,
        )
        sources.require_fixed(self.flag, flags, phrase("It describes the end of the person's last spell."))

    def plan(self, people: People, seed: int) -> Plan:
        people = people.without_events(
            ~run_starts(people.events.person),
            Message("first-events-only", "censored() uses first events only"),
        )
        coding = Coding.of(self.model, replace(people, history=people.events), intercept=None)
        people, comparisons = coding.people, whole(coding.people)
        rates = expand_rates(self.model, coding, comparisons, keep_spans=True)
        weights, table = self._weights(people, seed)
        return Plan(
            coding,
            rates.matrix,
            conditional_problem(coding, _weighted(rates, weights)),
            lambda: interval_rows(coding, comparisons, True, weights.over),
            comparisons,
            weights.at_events(),
            details={"censoring models": table},
            measure=weights.over,
        )

    def _weights(self, people: People, seed: int) -> tuple[EndWeights, pd.DataFrame]:
        _check_ages(people)
        early = people.sources.numbers(self.flag)[people.first_rows] == 1
        end, early = self._ends(people, early)
        ends, (group, names) = observed_ends(people, end, early), self._groups(people)
        choices: list[Choice] = []
        for index, name in enumerate(names):
            where = (
                phrase(" where {column} is {level}", column=Safe(self.by), level=name)
                if self.by
                else phrase("")
            )
            ages = _age_range(people, group == index)
            choices.append(choose(ends.take(group == index), ages, self.forced, where, seed))
        for note in (*(note for choice in choices for note in choice.notes()), _KNOWN_WEIGHTS):
            people.attrition.note(note)
        rows = [
            ({"group": name} if self.by else {}) | row
            for name, choice in zip(names, choices, strict=True)
            for row in choice.rows()
        ]
        return EndWeights(people, end, early, group, tuple(c.chosen for c in choices)), pd.DataFrame(rows)

    def _ends(self, people: People, early: Array) -> tuple[Array, Array]:
        """When each case's follow-up ended, and whether early.

        A study period or an age limit is a planned end. Time that without() or another table's rows take
        out is not: the case was still followed then, and may have died in it.
        """
        spells = people.enrolled
        end = spells.stop[np.roll(run_starts(spells.person), -1)]
        planned = end.copy()
        for limit in self.model.selection.limits:
            if limit.keeps and limit.table is None:
                last, own = np.full(len(people) + 1, -np.inf), limit.last.values(people.sources)
                np.maximum.at(last, people.person_of(self.flag), np.where(np.isnan(own), np.inf, own))
                planned = np.minimum(planned, people.clock.times(last[:-1]))
        if later := int((early & (planned < end)).sum()):
            people.attrition.note(
                Message(
                    "early-end-outside-time",
                    "In {cases}, observation ended early only after the last day that within() keeps, so "
                    "censored() takes it to have run to its planned end.",
                    cases=Count(later, "case"),
                )
            )
        return planned, early & (planned == end)

    def _groups(self, people: People) -> tuple[Array, list[str]]:
        if self.by is None:
            return np.zeros(len(people), dtype=np.int64), [""]
        codes, levels = people.sources.table.labels(self.by.name)
        group, names = settled_levels(people, "censored", codes[people.first_rows], levels)
        if len(names) > _MOST_GROUPS:
            raise LimitError(
                Message(
                    "too-many-groups",
                    "censored() would fit its models to each of {levels} levels of {column}; the limit "
                    "is {limit}.",
                    levels=Count(len(names)),
                    column=Safe(self.by),
                    limit=Safe(_MOST_GROUPS),
                )
            )
        return group, names


def _check_ages(people: People) -> None:
    if people.clock.dated and people.born is None:
        raise DataError(
            Message(
                "censoring-needs-age",
                "The censoring models of censored() depend on age, and the times are dates. Add "
                "born(COLUMN) with each date of birth, or with another date from which time should "
                "count.",
            )
        )
    person, start, _ = people.observed
    if unborn := int((people.age().at(person, start) + people.clock.tick < 0).sum()):
        raise DataError(
            Message(
                "censoring-needs-age",
                "The censoring models of censored() read times as ages, and observation starts before 0 "
                "in {cases}. Count time from an earlier origin.",
                cases=Count(unborn, "case"),
            )
        )


def _age_range(people: People, members: Array) -> tuple[float, float]:
    person, start, stop = people.observed.take(members)
    return people.age().at(person, start).min() / YEAR, people.age().at(person, stop).max() / YEAR


def _weighted(rates: ExpandedRates, weights: EndWeights) -> ExpandedRates:
    """Each interval counts for the integral of its weight. The summary keeps the real person-time."""
    time, blocks = rates.expansion.time, []
    for block, spans in zip(time.blocks, rates.expansion.spans, strict=True):
        entries = (weights.over(spans), block.time.indices, block.time.indptr)
        blocks.append(replace(block, time=sparse.csr_array(entries, block.time.shape)))
    return rates._replace(expansion=rates.expansion._replace(time=time.with_blocks(blocks)))
