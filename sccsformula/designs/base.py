"""What every design has in common: the checks of a whole formula, and the plan that it ends in."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, ClassVar

from sccsformula.data.people import People
from sccsformula.data.responses import Counts, EventTimes, Survival
from sccsformula.data.sources import Sources
from sccsformula.errors import FormulaError, Span, UsageError
from sccsformula.language.declarations import Argument
from sccsformula.language.faults import Faults
from sccsformula.messages import Message, Safe
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.expansion import Measure
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.plan.model import Model
from sccsformula.plan.modifiers import MODIFIERS, SELECTING
from sccsformula.plan.rates import ModelRows
from sccsformula.plan.strata import Strata
from sccsformula.solve.problem import Problem
from sccsformula.terms.registry import Term

if TYPE_CHECKING:
    from sccsformula.designs.cohort.prediction import Prediction
    from sccsformula.designs.request import Request
    from sccsformula.results.base import FitBase
    from sccsformula.results.fit import Fit

_RESPONSES = {EventTimes: "a column of event times", Survival: "Surv() rows", Counts: "counts() rows"}
COHORT_MODIFIERS = ("obs", "born", "first", "recurrences", "where", "time", "washout")
NO_PRIOR = {
    "counts_earlier_events": "a self-controlled or matched design conditions on the number of events, so "
    "earlier ones cannot be a covariate. Use cohort(id) or aalen(id), or diag() for short-term dependence."
}
NO_DIAG = {"pairs_events": "its likelihood is built on the standard case series, case(id)."}


@dataclass(frozen=True)
class Plan:
    coding: Coding
    matrix: DesignMatrix
    problem: Problem
    rows: Callable[[], ModelRows]
    # What the likelihood runs over. Fits can be tested against each other only if they share it.
    comparisons: Comparisons
    loglik_shift: float = 0.0
    # Tables that the design adds to its fit, by title.
    details: dict[str, Any] = field(default_factory=dict)
    # Takes the solver's name, for a design that solves equations other than its problem's score.
    estimator: Callable[[str], Any] | None = None
    # Whether the likelihood takes parts of one person as independent, so that errors must be by person.
    needs_robust_errors: bool = False
    # What a span of time counts for in the likelihood, if that is not its length.
    measure: Measure | None = None

    @property
    def people(self) -> People:
        return self.coding.people


class Design:
    """A subclass declares what it is and accepts, reads its own arguments in `__init__`, plans and fits.

    The rest of the package asks these declarations, and never tests a design's name.
    """

    title: ClassVar[str]
    # For the word that picks this design. A first word, such as `case`, takes only the id.
    help: ClassVar[str] = ""
    arguments: ClassVar[tuple[Argument, ...]] = ()
    # Another word of the design that this one adds to, where two would otherwise be rivals.
    builds_on: ClassVar[str] = ""
    effect: ClassVar[str] = "relative incidence"
    # What the time in a level is counted in, if it is not person-time.
    time_unit: ClassVar[str] = ""
    responses: ClassVar[tuple[type, ...]] = (EventTimes, Survival)
    modifiers: ClassVar[tuple[str, ...]] = COHORT_MODIFIERS
    # The reason against a modifier, where there is more to say than which ones are taken.
    refused_modifiers: ClassVar[Mapping[str, str]] = {}
    # Why a term with one of these traits is not valid here.
    refused: ClassVar[Mapping[str, str]] = NO_DIAG
    takes_free_age: ClassVar[bool] = False
    # Whether a bootstrap may weight the people of one plan, instead of planning each resample.
    reweights: ClassVar[bool] = False
    covariances: ClassVar[tuple[str, ...]] = ("model", "robust")
    # What one value of the id stands for, among those with an event.
    case_noun: ClassVar[str] = "case"
    # Events are compared within a person or set, so whatever is constant there cancels.
    self_controlled: ClassVar[bool] = False
    # Whether it reads the people without events, although it is self-controlled.
    needs_non_cases: ClassVar[bool] = False
    # Each person's events are compared with their own time, under the assumptions of a case series.
    is_case_series: ClassVar[bool] = False
    # Terms multiply the rate and have coefficients. In the additive model they are curves over time.
    is_multiplicative: ClassVar[bool] = True
    # Whether the baseline rate has coefficients, as in a Poisson cohort model.
    estimates_baselines: ClassVar[bool] = False
    has_frailty: bool = False
    # Whether the comparison is a random sample, so that only fits with one seed share a likelihood.
    uses_seed: ClassVar[bool] = False
    samples_base_series: ClassVar[bool] = False
    # The likelihood is a Poisson one, summed over people: it can be shared among workers, or stratified.
    is_plain_poisson: ClassVar[bool] = False
    # The likelihood is not Poisson, but is still a sum over people that workers can share.
    adds_over_people: ClassVar[bool] = False
    # For assumptions other than a case series': the function from a fit and the rules to its `Checks`.
    own_checks: ClassVar[str] = ""
    chooses_own_strata: ClassVar[bool] = False
    uses_first_events_only: ClassVar[bool] = False
    # The failed assumptions of a case series that the design itself allows for.
    allows_events_to_alter_exposure: ClassVar[bool] = False
    allows_events_to_end_observation: ClassVar[bool] = False

    def __init__(self, model: Model) -> None:
        selection = replace(
            model.selection, self_controlled=self.self_controlled, needs_non_cases=self.needs_non_cases
        )
        self.model = replace(model, selection=selection)
        if isinstance(model.response, EventTimes) and not self.self_controlled:
            # Only a case series can take its time from around the events.
            self.model = replace(self.model, response=replace(model.response, default_period=None))
        faults = Faults()
        faults.attempt(self._check_response)
        for name in (name for name in model.parts.calls if name in MODIFIERS):
            faults.attempt(self._check_modifier, name)
        if model.strata and model.strata.limits and "strata" not in self.modifiers:
            reason = "its likelihood is built on all of a person's time under one baseline"
            faults.add(no_baseline_by_period(model.strata, self.title, reason))
        for product in model.products:
            if product.constant and self.is_multiplicative:
                message = Message(
                    "invalid-in-design",
                    "const() belongs to aalen(id). In the {design} an effect is constant unless it "
                    "interacts with time, so leave const() out.",
                    design=Safe(self.title),
                )
                faults.add(_invalid(product.factors[0].span, message))
            for term in product.factors:
                faults.attempt(self._check_term, term, len(product.factors) == 1)
        faults.raise_all()

    @classmethod
    def of(cls, model: Model) -> Design:
        """The design for this model, which its arguments may make a subclass."""
        return cls(model)

    @property
    def default_vcov(self) -> str:
        return "robust" if self.model.cluster else "model"

    def describe(self) -> list[str]:
        """What is compared with what, and by which likelihood."""
        raise NotImplementedError

    def check_rows(self, sources: Sources) -> None:
        """Record what is wrong with the rows that the design itself reads."""

    def select(self, people: People) -> People:
        """The people, with only the time that the design compares."""
        return people

    def plan(self, people: People, seed: int) -> Any:
        raise NotImplementedError

    def paths(self, plan: Any, solver: str) -> tuple[Enum, ...]:
        """The ways of working that were chosen for this plan, for `explain`."""
        return ()

    def fit(self, request: Request, plan: Any) -> FitBase:
        raise NotImplementedError

    def predict(self, fit: Fit, times: Any, profile: Any, start: Any, level: float) -> Prediction:
        """Absolute rates, which only a design that keeps the baseline has."""
        raise UsageError(
            f"The baseline cancels in the {self.title}, so it has no absolute rates. "
            "Use cohort(id), or cohort(id) + base(100), on the whole cohort.",
            code="no-prediction",
        )

    @property
    def likelihood(self) -> tuple[object, ...]:
        """Equal for two designs whose log-likelihoods can be set against each other on the same data."""
        return (
            type(self),
            *(call for name, call in self.model.parts.calls.items() if self._is_variant(name)),
        )

    def _is_variant(self, word: str) -> bool:
        return word != self.model.base and word not in MODIFIERS

    def _check_response(self) -> None:
        if not isinstance(self.model.response, self.responses):
            wanted = " or ".join(_RESPONSES[kind] for kind in self.responses)
            raise FormulaError(
                f"The {self.title} needs {wanted} as its response.",
                self.model.formula.response.span,
                code="invalid-response",
            )

    def _check_modifier(self, name: str) -> None:
        parts, response = self.model.parts, self.model.response
        if name == "cluster":
            self._check_cluster()
        elif name in self.refused_modifiers:
            message = Message(
                "invalid-in-design",
                "{modifier}() is not valid in the {design}: {reason}",
                modifier=Safe(name),
                design=Safe(self.title),
                reason=Safe(self.refused_modifiers[name]),
            )
            raise _invalid(parts.calls[name].span, message)
        elif name not in (*self.modifiers, *SELECTING):
            allowed = ", ".join(f"{word}()" for word in dict.fromkeys([*self.modifiers, *SELECTING]))
            raise _invalid(
                parts.calls[name].span,
                Message(
                    "invalid-in-design",
                    "{modifier}() is not valid in the {design}, which takes {allowed}.",
                    modifier=Safe(name),
                    design=Safe(self.title),
                    allowed=Safe(allowed),
                ),
            )
        if isinstance(response, Counts) and (reason := response.refusal(name)):
            raise _invalid(parts.calls[name].span, reason)
        if name == "obs" and not isinstance(response, EventTimes):
            rows = _RESPONSES[type(response)]
            raise _invalid(
                parts.calls[name].span,
                Message(
                    "invalid-in-design",
                    "{rows} give the time at risk themselves, so obs() has no place. within() limits it.",
                    rows=Safe(rows),
                ),
            )

    def _check_cluster(self) -> None:
        if "robust" not in self.covariances:
            message = Message(
                "invalid-in-design",
                "cluster() gives robust errors, which are not valid in the {design}.",
                design=Safe(self.title),
            )
            raise _invalid(self.model.parts.calls["cluster"].span, message)

    def _check_term(self, term: Term, alone: bool) -> None:
        for trait, reason in self.refused.items():
            if getattr(term, trait):
                raise _invalid(
                    term.span,
                    Message(
                        "invalid-in-design",
                        "{term} is not valid in the {design}: {reason}",
                        term=Safe(term.text),
                        design=Safe(self.title),
                        reason=Safe(reason),
                    ),
                )
        if term.needs_time and self.model.response.time_column is None:
            raise _invalid(
                term.span,
                Message(
                    "invalid-in-design",
                    "{term} needs times, and counts() rows have none. Give its values as a column.",
                    term=Safe(term.text),
                ),
            )
        if not (alone or term.may_interact):
            raise _invalid(
                term.span,
                Message(
                    "invalid-in-design", "{term} cannot be part of an interaction.", term=Safe(term.text)
                ),
            )
        if term.is_free_at_event_times:
            if not self.takes_free_age:
                raise _invalid(
                    term.span,
                    Message(
                        "invalid-in-design",
                        "{term} is the semiparametric case series; it is not valid in the {design}.",
                        term=Safe(term.text),
                        design=Safe(self.title),
                    ),
                )
            if sum(other.is_free_at_event_times for other in self.model.terms) > 1:
                raise _invalid(
                    term.span, Message("invalid-in-design", "Only one term can be free at each event time.")
                )


def no_baseline_by_period(strata: Strata, title: str, reason: str) -> FormulaError:
    message = Message(
        "invalid-in-design",
        "strata=true gives each period of each person a baseline of its own, which is not valid in the "
        "{design}: {reason}. Leave it out, or use plain case(id).",
        design=Safe(title),
        reason=Safe(reason),
    )
    return _invalid(strata.limits[0].call.span, message)


def _invalid(span: Span | None, message: str) -> FormulaError:
    return FormulaError(message, span, code="invalid-in-design")
