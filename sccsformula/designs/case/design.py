"""`case(id)`: the self-controlled case series, alone or within strata of time."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import run_starts
from sccsformula.data.people import People
from sccsformula.data.responses import Counts, EventTimes, Survival
from sccsformula.data.sources import Sources
from sccsformula.designs.base import NO_PRIOR, Plan, no_baseline_by_period
from sccsformula.designs.case.day_lines import choose_pairs, day_pair_problem
from sccsformula.designs.case.day_pairs import DayPairs
from sccsformula.designs.case.pairs import Pairs
from sccsformula.designs.case.polygons import pair_problem, pair_rows
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.errors import UsageError
from sccsformula.messages import Message, Safe
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons, looking_back, outside_washouts, whole
from sccsformula.plan.matrix import Level
from sccsformula.plan.model import Model
from sccsformula.plan.modifiers import MODIFIERS
from sccsformula.plan.rates import ExpandedRates, ModelRows, conditional_problem, expand_rates, interval_rows
from sccsformula.plan.shared_strata import SharedStrata, choose_strata, note_dispersion_cells
from sccsformula.solve.likelihoods.kernels import Band
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.paths import PairPath, StrataPath
from sccsformula.terms.kinds import Dependence

_TREND_WARNING = Message(
    "lookback-trend",
    "lookback() compares each event with earlier days only, so it is biased if a covariate has a "
    "trend in time. strata() alone is not.",
)


class CaseSeries(LikelihoodDesign):
    title = "self-controlled case series"
    help = "Compares each case's events with their own other time."
    responses = (EventTimes, Survival, Counts)
    modifiers = MODIFIERS
    refused = NO_PRIOR
    takes_free_age = True
    reweights = True
    covariances = ("model", "robust", "quasi")
    self_controlled = True
    is_case_series = True
    is_plain_poisson = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if model.strata and model.strata.divides_time and model.response.time_column is None:
            raise model.parts.error(
                "strata",
                Message(
                    "invalid-in-design",
                    "strata() needs times, and counts() rows have none. Give them as counts(y, "
                    "time=date), or name a column: strata(C(month)) if it has the name of a period.",
                ),
            )
        diagonals = model.find(Dependence)
        self.diag = diagonals[0] if diagonals else None
        if self.diag is None:
            return
        if isinstance(model.response, Counts):
            raise self.diag.error(
                Message(
                    "invalid-in-design", "diag() pairs one person's events, and a count is of many people."
                )
            )
        if len(diagonals) > 1:
            raise diagonals[1].error(
                Message("invalid-in-design", "A model has one diag() term. To try several, sweep over delta.")
            )
        if any(product.penalty for product in model.products if self.diag in product.factors):
            raise self.diag.error(Message("invalid-penalty", "diag() cannot be penalised."))
        if model.strata and model.strata.limits:
            reason = "diag() needs all of a person's events together, and the periods part them"
            raise no_baseline_by_period(model.strata, "case series with diag()", reason)
        for name in ("first", "strata", "lookback", "washout"):
            if name in model.parts:
                reason = (
                    "first() leaves no recurrent events"
                    if name == "first"
                    else f"{name}() parts a person's events"
                )
                raise model.parts.error(
                    name,
                    Message(
                        "invalid-in-design",
                        "diag() needs all of a person's events together, and {reason}.",
                        reason=Safe(reason),
                    ),
                )

    def describe(self) -> list[str]:
        model, rows = self.model, "rows" if isinstance(self.model.response, Counts) else "time"
        within = f", within the same {model.strata.describe()}" if model.strata else ""
        lines = [f"Each {model.id}'s events are compared with their own other {rows}{within}."]
        if model.looks_back:
            lines.append("Only the time since the previous event, up to the event itself, is compared.")
        pairs = self.diag is not None and self.diag.method == "pairs"
        return [
            *lines,
            f"The likelihood is {'weighted singletons and pairs' if pairs else 'conditional Poisson'}.",
        ]

    def check_rows(self, sources: Sources) -> None:
        if self.model.strata:
            self.model.strata.check_rows(sources)

    def plan(self, people: People, seed: int) -> Plan:
        pairs = self.diag if self.diag and self.diag.method == "pairs" else None
        coding = Coding.of(self.model, people, intercept=None, skip=[pairs] if pairs else [])
        if self.diag:
            self.diag.check_testable(coding.people)
        if pairs:
            return self._with_pairs(coding, pairs)
        comparisons = self._comparisons(coding.people)
        rates, problem = self._likelihood(coding, comparisons)
        has_strata = self.model.strata or self.model.looks_back
        if problem.size and (has_strata or isinstance(self.model.response, Counts)):
            reason = Message(
                "stratum-without-variation", "no term varies within them, so they hold no information"
            )
            people.attrition.left_out(problem.uninformative_strata(), "stratum", reason)
        return Plan(
            coding,
            rates.matrix,
            problem,
            lambda: interval_rows(coding, comparisons, True),
            comparisons,
            rates.loglik_shift,
        )

    def _likelihood(self, coding: Coding, comparisons: Comparisons) -> tuple[ExpandedRates, Conditional]:
        model = self.model
        shared = choose_strata(model, coding) is StrataPath.SHARED
        note_dispersion_cells(model, coding.people, shared)
        if shared:
            return SharedStrata.of(coding, comparisons).problem(model)
        rates = expand_rates(model, coding, comparisons)
        return rates, conditional_problem(coding, rates)

    def _comparisons(self, people: People) -> Comparisons:
        model = self.model
        if self.diag:
            return _last_given_previous(people, self.diag)
        comparisons = model.strata.comparisons(people) if model.strata else whole(people)
        if model.looks_back:
            people.attrition.note(_TREND_WARNING)
            return looking_back(people, comparisons)
        if people.washed_out is not None and not model.selection.first_only:
            return outside_washouts(people, comparisons, people.washed_out)
        return comparisons

    def _with_pairs(self, coding: Coding, diag: Dependence) -> Plan:
        if any(variable.smooth or variable.points is not None for variable in coding.variables):
            raise diag.error(
                Message(
                    "invalid-in-design",
                    "Pairs need rates that are constant on intervals, which a free term, or a smooth one "
                    "in continuous time, does not give. Use groups, or diag(method=conditional).",
                )
            )
        comparisons, kernel = whole(coding.people), diag.kernel

        def with_polygons() -> tuple[ExpandedRates, Pairs]:
            rates = expand_rates(self.model, coding, comparisons, keep_spans=True)
            plain = conditional_problem(coding, rates)
            return rates, pair_problem(coding.people, plain, rates.expansion.spans, kernel)

        problem: Pairs | DayPairs
        if choose_pairs(coding, comparisons, kernel) is PairPath.CONVOLUTION:
            rates = expand_rates(self.model, coding, comparisons)
            problem = day_pair_problem(coding, rates.matrix, conditional_problem(coding, rates), kernel)
        else:
            rates, problem = with_polygons()

        def rows() -> ModelRows:
            if not isinstance(kernel, Band):
                raise UsageError(
                    "The Gaussian kernel is not constant on polygons, so it has no rows of a GLM.",
                    code="no-rows",
                )
            listed, pairs = (rates, problem) if isinstance(problem, Pairs) else with_polygons()
            return pair_rows(pairs, listed.matrix.values)

        return Plan(
            coding, rates.matrix.with_level(Level("diag", diag.text, diag.role)), problem, rows, comparisons
        )


def _last_given_previous(people: People, diag: Dependence) -> Comparisons:
    """Equation (11) of Farrington and Hocine (2009)."""
    if people.study_facts.total("three events", int((np.bincount(people.history.person) > 2).sum())):
        people.attrition.note(
            Message(
                "last-event-only",
                "For people with three or more events, the conditional method uses the last given the "
                "one before.",
            )
        )
    after, start = diag.since_previous(people), people.observed.start.copy()
    start[after.person] = after.start
    last = np.roll(run_starts(people.events.person), -1) & (people.events.time > start[people.events.person])
    people = people.without_events(
        ~last,
        Message("last-event-only", "the conditional method conditions on events before the last"),
        asked=True,
    )
    return whole(people).clipped(start, people.observed.stop)
