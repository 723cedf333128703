"""The case-crossover (Maclure 1991), and the same on controls, which takes out a trend (Suissa 1995)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.enrol import with_events
from sccsformula.data.people import People
from sccsformula.data.responses import Counts
from sccsformula.data.sources import Sources
from sccsformula.designs.base import COHORT_MODIFIERS, NO_DIAG, NO_PRIOR, Plan
from sccsformula.designs.crossover.columns import only_as_modifiers, with_controls
from sccsformula.designs.crossover.controls import Controls, first_event_times
from sccsformula.designs.crossover.referents import (
    REFERENT_DAY,
    ComparedDays,
    IndexDays,
    Referents,
    UsableDays,
)
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.errors import DataError, FormulaError
from sccsformula.language.edit import update, without_terms
from sccsformula.messages import Count, Levels, Message, Safe, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.matrix import DesignMatrix, build_matrix
from sccsformula.plan.model import Model
from sccsformula.plan.moments import INSTANT
from sccsformula.plan.rates import ModelRows
from sccsformula.solve.likelihoods.matched import Matched
from sccsformula.terms.kinds import RowTerm, TimeTerm
from sccsformula.terms.registry import Term

_CHOOSES_DAYS = "it is another way to choose the days that an event is compared with. Use one or the other."
_NO_REFERENT = Message("no-referent", "none of their referent days can be compared")
_LATER_REFERENTS = Message(
    "later-referents",
    "Referents after the event are valid only if the event changes neither exposure nor observation. "
    "Earlier days are negative, as in referents(-60).",
)


class CaseCrossover(LikelihoodDesign):
    title = "case-crossover analysis"
    help = "Compares the day of each event with the same person's days at fixed distances."
    arguments = Referents.arguments
    effect = "odds ratio"
    time_unit = "referent days"
    # The periods of within(strata=true) are strata too.
    modifiers = (*COHORT_MODIFIERS, "strata")
    refused = {
        **NO_PRIOR,
        **NO_DIAG,
        "marks_last_days": "observation may end with the event here, so its last days need no term.",
    }
    refused_modifiers = dict.fromkeys(("strata", "lookback"), _CHOOSES_DAYS)
    reweights = True
    self_controlled = True
    adds_over_people = True
    own_checks = "sccsformula.assumptions.crossover:check_crossover"
    _why_no_effect = (
        "every event lies the same days from its referents, so the passing of time cannot be told from "
        "being the event. For a trend in exposure, add controls(4)."
    )

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.referents = Referents.of(model)
        self._refuse_effects_of_the_day()

    def _check_response(self) -> None:
        if isinstance(self.model.response, Counts):
            raise FormulaError(
                "referents() are counted from one person's event, and a count is of many people. For a "
                "series, strata(month, weekday) is the case-crossover that has no bias from a trend.",
                self.model.formula.response.span,
                code="invalid-response",
            )

    def _is_set_by_the_day(self, term: Term) -> bool:
        """Whether the choice of days alone would decide its effect. A cycle, such as season(), is not."""
        return term.role == "time" and isinstance(term, TimeTerm | RowTerm)

    def _refuse_effects_of_the_day(self) -> None:
        model = self.model
        for term in filter(self._is_set_by_the_day, model.terms):
            beside = (other for own in model.products if term in own.factors for other in own.factors)
            if all(map(self._is_set_by_the_day, beside)):
                raise term.error(
                    Message(
                        "invalid-in-design",
                        "{term} is not valid in the {design}: {reason} Leave it out: {fix}",
                        term=Safe(term.text),
                        design=Safe(self.title),
                        reason=Safe(self._why_no_effect),
                        fix=Safe(without_terms(model.formula, term.written)),
                    )
                )

    def describe(self) -> list[str]:
        return [
            f"The day of each event is compared with the same person's referent days, "
            f"{self.referents.describe()} it.",
            "A referent that was not observed is left out, and so is an event that has none.",
            "The likelihood is conditional logistic. If anybody is in several sets, errors are by person.",
        ]

    def plan(self, people: People, seed: int) -> Plan:
        usable = UsableDays.of(self.model, people, self.referents)
        people, cases = self._cases(usable)
        people = with_events(people, True, "with referents")
        coding, cases = self._coding(people), cases._replace(person=people.events.person)
        days = cases.days(people, self.referents)
        pattern, matrix = _matrix(coding, days, np.ones(len(days.time), dtype=bool))
        return self._plan(coding, replace(matrix, time_in_gaps=usable.referents_in_gaps), days, pattern, {})

    def _cases(self, usable: UsableDays) -> tuple[People, IndexDays]:
        """The people with only the events that have a referent, and the set of each of those events."""
        people = usable.people
        if self.referents.follow_events and self.model.exposures:
            people.attrition.note(_LATER_REFERENTS)
        person, time, _ = people.events
        self.referents.require_memory(len(time))
        people = replace(people, events=people.events.take(usable.with_values(person, time, "event")))
        person, time, _ = people.events
        wanted = IndexDays(person, time, np.ones((len(time), len(self.referents.offsets)), dtype=bool))
        cases = usable.with_usable_referents(wanted, REFERENT_DAY)
        kept = cases.can_be_compared
        return people.without_events(~kept, _NO_REFERENT, asked=True), cases.take(kept)

    def _coding(self, people: People) -> Coding:
        coding = Coding.of(self.model, people, intercept=None)
        return only_as_modifiers(self.model, coding, list(filter(self._is_set_by_the_day, self.model.terms)))

    def _plan(
        self,
        coding: Coding,
        matrix: DesignMatrix,
        days: ComparedDays,
        pattern: Array,
        about: dict[str, Array],
    ) -> Plan:
        people, is_index, offset = coding.people, days.offset == 0, matrix.offset[pattern]
        owner = days.person[is_index]
        problem = Matched.of(matrix.values, pattern, offset, days.stratum, is_index, owner)
        repeated = people.study_facts.total("people in several sets", int((np.bincount(owner) > 1).sum()))
        if repeated and not self.model.cluster:
            people.attrition.note(
                Message(
                    "errors-by-person",
                    "Errors are by person, since {people} {people:has|have} several index days.",
                    people=Count(repeated, "person", "people"),
                )
            )

        def rows() -> ModelRows:
            ones = np.ones(len(pattern))
            return ModelRows(
                days.person,
                {"time": days.time, "days_from_index": days.offset, **about},
                matrix.values[pattern],
                ones * is_index,
                offset,
                ones,
                days.stratum,
                "conditional logistic",
            )

        return Plan(coding, matrix, problem, rows, whole(people), needs_robust_errors=bool(repeated))


class CaseTimeControl(CaseCrossover):
    title = "case-time-control analysis"
    help = "With referents(): divides the cases' odds ratio by that of controls on the same days."
    arguments = Controls.arguments  # type: ignore[assignment]
    builds_on = "referents"
    refused_modifiers = CaseCrossover.refused_modifiers | {
        "recurrences": "controls are people who have had no event yet, and it observes none of them."
    }
    needs_non_cases = True
    uses_seed = True
    _why_no_effect = (
        "a control has the same days as the case, so whatever depends on the day alone cancels, and is "
        "allowed for already."
    )

    def __init__(self, model: Model) -> None:
        if self.builds_on not in model.parts:
            raise model.parts.error(
                "controls",
                Message(
                    "invalid-in-design",
                    "controls() gives a case's referent days to other people, so it needs them: {fix}",
                    fix=Safe(update(model.formula, "| referents(-60)")),
                ),
            )
        self.controls = Controls.of(model)
        super().__init__(model)

    def _is_set_by_the_day(self, term: Term) -> bool:
        if series := term.daily_series:
            return series.by is None or any(
                own.columns == [series.by] for own in self.controls.matching.terms
            )
        return term.role == "time"

    def describe(self) -> list[str]:
        *compared, likelihood = super().describe()
        effect = "The effect is the odds ratio of the cases over that of the controls, which is the trend."
        return [*compared, self.controls.describe(), effect, likelihood]

    def check_rows(self, sources: Sources) -> None:
        self.controls.matching.check_rows(sources)

    def select(self, people: People) -> People:
        return self.controls.matching.on_known_days(people)

    def plan(self, people: People, seed: int) -> Plan:
        first_event = first_event_times(people)
        usable = UsableDays.of(self.model, people, self.referents)
        people, cases = self._cases(usable)
        people = with_events(people, False, people.stage)
        controls = self._controls(usable, first_event, cases, seed)
        sets = IndexDays(*map(np.concatenate, zip(cases, controls, strict=True)))
        used = np.bincount(sets.person, minlength=len(people)) > 0
        people = people.only(used, Message("not-a-case", "they have no event to compare, and are no control"))
        coding = self._coding(replace(people, stage="with controls"))
        days = sets._replace(person=(np.cumsum(used) - 1)[sets.person]).days(people, self.referents)
        is_case = days.stratum < len(cases.time)
        pattern, matrix = _matrix(coding, days, is_case)
        _warn_if_uncorrected(people, matrix, days, pattern, is_case)
        pattern = pattern + len(matrix.offset) * ~is_case
        matrix = replace(with_controls(matrix), time_in_gaps=usable.referents_in_gaps)
        plan = self._plan(coding, matrix, days, pattern, {"is_case": 1 * is_case})
        # The sum of the two likelihoods would reward a term for fitting the trend, so nothing may test it.
        return replace(plan, loglik_shift=np.nan)

    def _controls(self, usable: UsableDays, first_event: Array, cases: IndexDays, seed: int) -> IndexDays:
        people = usable.people
        controls = self.controls.draw(people, first_event, cases, self.referents, seed)
        controls = controls.take(usable.with_values(controls.person, controls.time, "control"))
        controls = usable.with_usable_referents(controls, f"control {REFERENT_DAY}")
        kept = controls.can_be_compared
        people.attrition.left_out((~kept).sum(), "control", _NO_REFERENT)
        controls = controls.take(kept)
        counts = [
            kept.sum(),
            len(np.unique(controls.person)),
            np.isfinite(first_event[controls.person]).sum(),
        ]
        n_controls, n_people, n_later_cases = people.study_facts.total("controls kept", np.array(counts))
        if not n_controls:
            raise DataError(
                Message(
                    "no-controls",
                    "There are no controls: nobody{alike} was observed without an event yet on the day of a "
                    "case and on one of its referents. The data must hold people without events too.",
                    alike=phrase(" with the same by=" if self.controls.matching.terms else ""),
                )
            )
        people.attrition.note(
            Message(
                "controls-drawn",
                "The cases' days went to {controls} among {people}, drawn with seed {seed}.",
                controls=Count(n_controls, "control"),
                people=Count(n_people, "person", "people"),
                seed=Safe(seed),
            )
        )
        if 2 * n_later_cases > n_controls:
            people.attrition.note(
                Message(
                    "controls-are-later-cases",
                    "Most controls have the event later. If the data were picked for holding cases, part of "
                    "a true effect shows in the controls, and the estimate is biased towards 1.",
                )
            )
        return controls


def _matrix(coding: Coding, days: ComparedDays, is_case: Array) -> tuple[Array, DesignMatrix]:
    """The pattern of each day, and the matrix. A level's totals are the cases' events and referent days."""
    pattern, values = coding.at(days.person, days.time)
    is_index = days.offset == 0
    events, referents = (np.bincount(pattern, is_case & own) for own in (is_index, ~is_index))
    # A pattern that only controls have is coded too.
    matrix = build_matrix(coding, values, referents + INSTANT, events)
    return pattern, replace(
        matrix, levels=tuple(own._replace(time=np.round(own.time)) for own in matrix.levels)
    )


def _warn_if_uncorrected(
    people: People, matrix: DesignMatrix, days: ComparedDays, pattern: Array, is_case: Array
) -> None:
    """A column that changes in no control's set shows no trend, and its estimate is the cases' own."""
    of_index = pattern[days.offset == 0][days.stratum]

    def changes(rows: Array) -> Any:
        rows = rows & (pattern != of_index)
        return (matrix.values[pattern[rows]] != matrix.values[of_index[rows]]).sum(axis=0)

    in_cases, in_controls = people.study_facts.total(
        "changes", np.array([changes(is_case), changes(~is_case)])
    )
    if names := [matrix.names[k] for k in np.flatnonzero((in_cases > 0) & (in_controls == 0))]:
        people.attrition.warn(
            Message(
                "trend-not-estimable",
                "{coefficients}: no control differs in it between their days, so the estimate is that of "
                "the cases alone, with any trend still in it. Draw more controls.",
                coefficients=Levels(names),
            )
        )
