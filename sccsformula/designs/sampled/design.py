"""`base(ratio)`: case-base sampling, unmatched and self-matched (Saarela 2015, sections 2 and 3)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.data.responses import EventTimes, Survival
from sccsformula.data.sources import Sources
from sccsformula.designs.base import NO_DIAG, NO_PRIOR, Plan
from sccsformula.designs.case.design import CaseSeries
from sccsformula.designs.cohort.design import AbsoluteRateDesign, CohortPlan, note_if_only_cases
from sccsformula.designs.cohort.strata import whole_people
from sccsformula.designs.sampled.base_series import Sampler
from sccsformula.errors import DataError
from sccsformula.messages import Message
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.model import Model
from sccsformula.solve.likelihoods.matched import Matched, empty_columns
from sccsformula.solve.problem import TIE, Evaluation, GlmRows, Problem, dense, gram


class CohortBase(AbsoluteRateDesign):
    title = "case-base analysis of a cohort"
    help = Sampler.help
    arguments = Sampler.arguments
    effect = "rate ratio"
    reweights = True
    uses_seed = True
    samples_base_series = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.sampler = Sampler.of(model)

    def describe(self) -> list[str]:
        return [
            "All events are compared with a sample of the time at risk in the cohort.",
            self.sampler.describe("everybody's time"),
            "The likelihood is logistic, with minus the log of the sampling intensity as an offset.",
        ]

    def check_rows(self, sources: Sources) -> None:
        super().check_rows(sources)
        self.sampler.intensity.check_rows(sources)

    def plan(self, people: People, seed: int) -> Plan:
        coding = Coding.of(self.model, people, intercept=self.model.intercept)
        series, matrix = self.sampler.series(coding, whole(coding.people), seed)
        people, owner = whole_people(self.model, coding.people)
        note_if_only_cases(people)
        series = series._replace(person=owner[series.person])
        person, _, _, is_event, pattern, offset = series
        start = np.zeros(len(matrix.names))
        if self.model.intercept:
            start[0] = np.log(is_event.sum()) - special.logsumexp(offset[~is_event])
        problem = Logistic(matrix.values, start, pattern, offset, is_event, person, np.ones(len(person)))
        return CohortPlan(
            coding,
            matrix,
            problem,
            lambda: series.rows(matrix, matched=False),
            whole(people),
            whole_people=people,
        )


class SelfMatchedBase(CaseSeries):
    title = "self-matched case-base analysis"
    help = Sampler.help
    arguments = Sampler.arguments
    responses = (EventTimes, Survival)  # type: ignore[assignment]
    refused = NO_PRIOR | NO_DIAG  # type: ignore[assignment]
    takes_free_age = False
    uses_seed = True
    samples_base_series = True
    is_plain_poisson = False
    covariances = ("model", "robust")  # type: ignore[assignment]

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.sampler = Sampler.of(model)

    def describe(self) -> list[str]:
        return [
            *super().describe()[:-1],
            self.sampler.describe("the cases' time"),
            "The likelihood is exact conditional logistic, on the events and the base moments.",
        ]

    def check_rows(self, sources: Sources) -> None:
        super().check_rows(sources)
        self.sampler.intensity.check_rows(sources)

    def plan(self, people: People, seed: int) -> Plan:
        coding = Coding.of(self.model, people, intercept=None)
        comparisons = self._comparisons(coding.people)
        series, matrix = self.sampler.series(coding, comparisons, seed)
        problem = Matched.of(
            matrix.values, series.pattern, series.offset, series.stratum, series.is_event, comparisons.person
        )
        if not len(problem.person):
            raise DataError(
                Message(
                    "base-series-too-small",
                    "No event has a base moment to be compared with. Use a larger ratio in base().",
                )
            )
        people.attrition.left_out(
            series.is_event.sum() - problem.is_event.sum(),
            "event",
            Message(
                "base-series-too-small",
                "no base moment fell in the time that they are compared with; a larger ratio would keep them",
            ),
        )
        return Plan(coding, matrix, problem, lambda: series.rows(matrix, matched=True), comparisons)


@dataclass(frozen=True)
class Logistic(Problem):
    """Row i has log odds `matrix[pattern[i]] @ beta + offset[i]`."""

    matrix: Any
    initial: Array
    pattern: Array
    offset: Array
    is_event: Array
    person: Array
    weights: Array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def start(self) -> Array:
        return self.initial.copy()

    def change(self, step: Array) -> float:
        return float(np.abs((self.matrix @ step)[self.pattern]).max(initial=0))

    def _log_odds(self, beta: Array) -> Array:
        return (self.matrix @ beta)[self.pattern] + self.offset

    def _fitted(self, beta: Array) -> tuple[Array, Array]:
        """Each row's log-likelihood and residual."""
        sign = 2.0 * self.is_event - 1
        agreement = sign * self._log_odds(beta)
        return special.log_expit(agreement), sign * special.expit(-agreement)

    def _by_pattern(self, values: Array) -> Array:
        return np.bincount(self.pattern, self.weights * values, self.matrix.shape[0])

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        logliks, residuals = self._fitted(beta)
        loglik, score = float(self.weights @ logliks), self._by_pattern(residuals) @ self.matrix
        if not information:
            return Evaluation(loglik, score)
        second = gram(self.matrix, self._by_pattern(np.abs(residuals) * (1 - np.abs(residuals))))
        return Evaluation(loglik, score, second, second.diagonal())

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        return np.bincount(self.person, self.weights * self._fitted(beta)[0], n_people)

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Any]]:
        shape = (self.person.max(initial=0) + 1, self.matrix.shape[0])
        residuals = sparse.csr_array(
            (self.weights * self._fitted(beta)[1], (self.person, self.pattern)), shape
        )
        yield np.arange(shape[0]), residuals @ self.matrix

    def _keeping(self, rows: Array) -> Logistic:
        own = (self.pattern, self.offset, self.is_event, self.person, self.weights)
        return Logistic(self.matrix, self.initial, *(column[rows] for column in own))

    def reweighted(self, weights: Array) -> Logistic:
        own = self.weights * weights[self.person]
        return replace(self, weights=own)._keeping(own > 0)

    def glm_size(self) -> float:
        return len(self.pattern)

    def glm_rows(self, beta: Array) -> GlmRows:
        rows = dense(self.matrix[self.pattern])
        return GlmRows(rows, 1.0 * self.is_event, self.weights, self._log_odds(beta), "binomial")

    def empty_columns(self) -> Array:
        return empty_columns(self.matrix, self.pattern, self.pattern[self.is_event])

    def constraints(self) -> Any:
        """The odds may not rise at a base moment, nor fall at an event."""
        stack = sparse.vstack if sparse.issparse(self.matrix) else np.vstack
        base, events = (np.unique(self.pattern[kind]) for kind in (~self.is_event, self.is_event))
        return stack([self.matrix[base], -self.matrix[events]])

    def limit(self, direction: Array) -> Logistic:
        return self._keeping(np.abs(self.matrix @ direction)[self.pattern] < TIE)
