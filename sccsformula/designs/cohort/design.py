"""`cohort(id)`: a Poisson intensity model on everybody, with or without events."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sccsformula.data.people import People
from sccsformula.data.responses import Counts, EventTimes, Survival
from sccsformula.designs.base import Plan
from sccsformula.designs.cohort.prediction import Prediction, prediction
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.rates import expand_rates, interval_rows
from sccsformula.results.fit import Fit
from sccsformula.solve.likelihoods.poisson import Poisson

ONLY_CASES = (
    "Everybody in these data has an event. If they are a series of cases, a cohort design gives wrong rates; "
    "use case(id)."
)


def note_if_only_cases(people: People) -> None:
    if not people.study_facts.total("without events", int((people.event_counts() == 0).sum())):
        people.attrition.note(ONLY_CASES)


class AbsoluteRateDesign(LikelihoodDesign):
    """A design that estimates the baseline too, and so can predict."""

    def predict(self, fit: Fit, times: Any, profile: Any, start: Any, level: float) -> Prediction:
        return prediction(fit.record, fit.origin, times, profile, start, level)


class Cohort(AbsoluteRateDesign):
    title = "Poisson cohort model"
    effect = "rate ratio"
    responses = (EventTimes, Survival, Counts)
    reweights = True
    covariances = ("model", "robust", "quasi")
    is_plain_poisson = True

    def describe(self) -> list[str]:
        return [
            "All events are compared with all the time at risk in the cohort.",
            "The likelihood is Poisson.",
        ]

    def plan(self, people: People, seed: int) -> Plan:
        coding = Coding.of(self.model, people, intercept=self.model.intercept)
        note_if_only_cases(coding.people)
        comparisons = whole(coding.people)
        expansion, matrix, shift = expand_rates(self.model, coding, comparisons)
        time = expansion.time.with_blocks(
            replace(b, counts=np.ones(len(b.person))) for b in expansion.time.blocks
        )
        start = np.zeros(len(matrix.names))
        if self.model.intercept:
            totals = np.array(
                [expansion.time.total_events.sum(), expansion.time.total_time @ np.exp(matrix.offset)]
            )
            start[0] = np.log(np.divide(*people.study_facts.total("crude rate", totals)))
        problem = Poisson(matrix.values, matrix.offset, time, start)
        return Plan(
            coding, matrix, problem, lambda: interval_rows(coding, comparisons, False), comparisons, shift
        )
