"""`cohort(id)`: a Poisson intensity model on everybody, with or without events."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from sccsformula.data.people import People
from sccsformula.data.responses import Counts, EventTimes, Survival
from sccsformula.data.sources import Sources
from sccsformula.designs.base import Plan
from sccsformula.designs.cohort.prediction import Prediction, prediction
from sccsformula.designs.cohort.strata import STRATIFIED_MODIFIERS, stratified, warn_if_marginal, whole_people
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.designs.request import Request
from sccsformula.messages import Message
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.model import Model
from sccsformula.plan.rates import ModelRows, expand_rates, interval_rows
from sccsformula.plan.shared_strata import with_daily_cells, with_daily_patterns
from sccsformula.results.fit import Fit
from sccsformula.results.record import ROBUST_KINDS
from sccsformula.solve.likelihoods.poisson import Poisson
from sccsformula.solve.person_time import joined

ONLY_CASES = Message(
    "only-cases",
    "Everybody in these data has an event. If they are a series of cases, a cohort design gives "
    "wrong rates; use case(id).",
)


def note_if_only_cases(people: People) -> None:
    """Where hardly any count is as low as 1, as in the months of a population, none would be 0."""
    counts = people.event_counts()
    tally = np.array([(counts == 0).sum(), (counts == 1).sum(), len(counts)])
    n_without, n_single, n_people = people.study_facts.total("without events", tally)
    if not n_without and n_single > n_people / 20:
        people.attrition.note(ONLY_CASES)


@dataclass(frozen=True)
class CohortPlan(Plan):
    """Where rows overlap across strata, the coding's people are time lines, and these are the people."""

    whole_people: People = field(kw_only=True)

    @property
    def people(self) -> People:
        return self.whole_people


class CohortDesign(LikelihoodDesign):
    """A design that compares people with each other, within any `strata(column)`."""

    modifiers = STRATIFIED_MODIFIERS
    # Whether each stratum's baseline is a coefficient, or cancels.
    estimates_baselines: ClassVar[bool] = True

    def __init__(self, model: Model) -> None:
        super().__init__(stratified(model, self.title, as_terms=self.estimates_baselines))

    def check_rows(self, sources: Sources) -> None:
        if self.model.strata:
            self.model.strata.check_rows(sources)

    def fit(self, request: Request, plan: Plan) -> Fit:
        if request.vcov not in ROBUST_KINDS:
            warn_if_marginal(self.model, plan.coding.people)
        return super().fit(request, plan)


class AbsoluteRateDesign(CohortDesign):
    """A design that estimates the baseline too, and so can predict."""

    def predict(self, fit: Fit, times: Any, profile: Any, start: Any, level: float) -> Prediction:
        return prediction(fit.record, fit.origin, times, profile, start, level)


class Cohort(AbsoluteRateDesign):
    title = "Poisson cohort model"
    help = "Compares rates in the whole cohort."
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
        people, owner = whole_people(self.model, coding.people)
        note_if_only_cases(people)
        comparisons = whole(coding.people)
        expansion, matrix, shift = expand_rates(
            self.model, with_daily_patterns(self.model, coding), comparisons
        )
        time = expansion.time
        if len(people) < len(owner):
            # A person's time lines must not be parted between blocks.
            time = time.as_one_block(joined([replace(b, person=owner[b.person]) for b in time.blocks]))
        time = time.with_blocks(replace(block, counts=np.ones(len(block.person))) for block in time.blocks)
        start = np.zeros(len(matrix.names))
        if self.model.intercept:
            totals = np.array(
                [expansion.time.total_events.sum(), expansion.time.total_time @ np.exp(matrix.offset)]
            )
            start[0] = np.log(np.divide(*people.study_facts.total("crude rate", totals)))
        problem = with_daily_cells(
            self.model, Poisson(matrix.values, matrix.offset, time, start), expansion.values
        )

        def rows() -> ModelRows:
            own = interval_rows(coding, comparisons, False)
            return own._replace(person=owner[own.person])

        return CohortPlan(coding, matrix, problem, rows, whole(people), shift, whole_people=people)
