"""`aalen(id)`: the additive intensity model, with or without `frailty()`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.data.clock import Clock
from sccsformula.data.clusters import Clustering, check_cluster_column, clusters_of
from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.designs.aalen.estimate import AdditiveEstimate, estimate_additive
from sccsformula.designs.aalen.fit import NO_ROBUST_FRAILTY, AdditiveFit, AdditiveOrigin
from sccsformula.designs.aalen.influence import MOST_TIMES, robust_test_se, robust_variances
from sccsformula.designs.aalen.record import AdditiveRecord, Frailty
from sccsformula.designs.aalen.risk_sets import CountingRows, spaced
from sccsformula.designs.base import NO_DIAG, Design
from sccsformula.designs.cohort.design import note_if_only_cases
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, FormulaError, UsageError, counted
from sccsformula.language.arguments import Arguments, Column
from sccsformula.limits import require_memory
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons, whole
from sccsformula.plan.matrix import DesignMatrix, Level, listed
from sccsformula.plan.model import Model
from sccsformula.plan.modifiers import own_column
from sccsformula.plan.moments import RiskRows, risk_rows
from sccsformula.plan.rates import ModelRows
from sccsformula.solve.problem import dense
from sccsformula.terms.covariate import Offset
from sccsformula.terms.prior import Prior

_NO_CROSS_VALIDATION = (
    "The additive model fits each event time on its own, and one time holds too little to cross-validate "
    "a penalty. Give its strength, as in penalize(x, l2=10)."
)
_FEW_CASES = 30
_FEW_EVENTS = 10
_FEW_CLUSTERS = 10
_ROBUST_TIMES_KEPT = 200


@dataclass(frozen=True)
class AdditivePlan:
    coding: Coding
    matrix: DesignMatrix
    comparisons: Comparisons
    problem: CountingRows
    frailty: bool

    @property
    def people(self) -> People:
        return self.coding.people

    def rows(self) -> ModelRows:
        """The counting-process rows. Those at risk at an event time are that time's Gaussian fit."""
        own = self.problem
        about = {"start": own.start, "stop": own.stop, "length": own.stop - own.start}
        zeros = np.zeros(len(own.person))
        return ModelRows(own.person, about, own.matrix, own.events, zeros, zeros + 1, None, "gaussian")


class Aalen(Design):
    title = "additive intensity model"
    effect = "cumulative coefficient"
    is_multiplicative = False
    refused = {**NO_DIAG, Offset: "an offset multiplies the rate, and here terms add to it."}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.has_frailty = "frailty" in model.parts
        self.cluster = model.parts.read("frailty", _read_cluster)
        if not model.intercept:
            message = "The additive model needs its Intercept, which is the baseline. Remove the 0 or -1."
            raise FormulaError(message, model.formula.terms.span)
        for penalty in (product.penalty for product in model.products if product.penalty):
            if None in (penalty.l1, penalty.l2):
                raise penalty.error(_NO_CROSS_VALIDATION)

    def describe(self) -> list[str]:
        lines = [
            "At each event time, those with an event are compared with everybody at risk, by least squares.",
            "Terms add to the event rate, and their effects may change with time (Aalen's model).",
        ]
        if self.has_frailty:
            shared = f", part of which is shared within each {self.cluster}" if self.cluster else ""
            lines.append(f"Each person's rate is multiplied by a gamma frailty{shared}.")
        return lines

    def variants(self, dated: bool) -> dict[str, str]:
        """The formula with fixed covariates only, with a dynamic one, and with frailty, by name."""
        model = self.model
        dynamic = [p.text for p in model.products if any(isinstance(term, Prior) for term in p.factors)]
        own = f"{model.formula.response} ~ {model.formula.terms}"
        fixed = own + "".join(f" - {text}" for text in dynamic)
        design = " + ".join(str(call) for call in model.parts.listed if call.name != "frailty")
        # Dates have no origin to count a rate from.
        added = ", ".join(dynamic) or ("prior(count)" if dated else "prior(rate)")
        return {
            "fixed": f"{fixed} | {design}",
            f"dynamic: {added}": f"{own if dynamic else f'{own} + {added}'} | {design}",
            "frailty": f"{fixed} | {design} + {model.parts.calls.get('frailty', 'frailty()')}",
        }

    def check_rows(self, sources: Sources) -> None:
        if self.cluster:
            check_cluster_column(sources, self.cluster)

    def plan(self, people: People, seed: int) -> AdditivePlan:
        coding = Coding.of(self.model, people, intercept=True)
        note_if_only_cases(coding.people)
        rows, matrix = risk_rows(coding)
        cluster = _separable(clusters_of(coding.people, self.cluster), self.cluster) if self.cluster else None
        if self.has_frailty and not _follows_events(rows):
            _check_single_events(coding.people, clustered=cluster is not None)
        problem = _problem(rows, matrix, len(coding.people), cluster)
        return AdditivePlan(coding, matrix, whole(coding.people), problem, self.has_frailty)

    def fit(self, request: Request, plan: AdditivePlan) -> AdditiveFit:
        return _additive_fit(request, self, plan)


def _read_cluster(args: Arguments) -> Column | None:
    return own_column(args, "cluster") if args.call.arguments else None


def _separable(clusters: Clustering, column: Column) -> Array:
    if len(clusters.labels) == len(clusters.code):
        raise DataError(
            f"Column '{column}' makes {counted(len(clusters.labels), 'cluster')} of one person each, so "
            "shared and individual frailty cannot be told apart. Use frailty() without a cluster."
        )
    return clusters.code


def _follows_events(rows: RiskRows) -> bool:
    """Whether anybody is at risk after an event of their own, or there is no event to follow."""
    return not rows.events.any() or bool(rows.events[:-1][np.diff(rows.person) == 0].any())


def _check_single_events(people: People, clustered: bool) -> None:
    """A free baseline absorbs the selection by frailty, so only recurrences or clusters can show it."""
    if not clustered:
        raise DataError(
            "Nobody is at risk after an event, so frailty() cannot be told from a baseline that falls with "
            "time. It needs follow-up for recurrences, or cluster=. Fit the model without it."
        )
    people.attrition.note(
        "Nobody is at risk after an event, so the data say next to nothing of the individual part of the "
        "frailty variance. The curves depend on it: compare them with those of the fit without frailty()."
    )


def _problem(rows: RiskRows, matrix: DesignMatrix, n_people: int, cluster: Array | None) -> CountingRows:
    size, width, n_times = len(rows.person), len(matrix.names), len(np.unique(rows.stop[rows.events > 0]))
    what = f"An additive model of {size:,} rows and {width:,} columns"
    require_memory(32.0 * width * (size + 2 * n_times + 2 * width), what, "Use fewer columns.")
    l1, l2 = np.zeros(width), np.zeros(width)
    for part in matrix.penalties:
        if part.roughness is not None:
            raise FormulaError(f"The additive model cannot smooth {part.name}. Use bs() or poly().")
        l1[part.columns], l2[part.columns] = part.l1, part.l2
    return CountingRows(
        person=rows.person,
        start=rows.start.astype(float),
        stop=rows.stop.astype(float),
        events=rows.events,
        matrix=dense(matrix.values)[rows.pattern],
        names=tuple(matrix.names),
        n_people=n_people,
        l1=l1,
        l2=l2,
        cluster=cluster,
    )


def _additive_fit(request: Request, design: Aalen, plan: AdditivePlan) -> AdditiveFit:
    rows, attrition = plan.problem, plan.people.attrition
    if request.solver == "native" and rows.l1.any():
        raise UsageError('An l1 penalty is fitted by glum, at any size. Use solver="auto" or "glum".')
    if request.vcov == "robust" and plan.frailty:
        raise UsageError(NO_ROBUST_FRAILTY)
    found = estimate_additive(rows, plan.frailty, request.solver)
    risk, frailty = found.process.risk, frailty_of(found) if plan.frailty else None
    n_cases = len(np.unique(risk.person[risk.event_rows]))
    if found.solver_note:
        attrition.note(found.solver_note)
    _note_skipped(attrition, found, plan.people.clock)
    _note_penalty(attrition, found)
    _note_sparse_levels(attrition, plan.matrix.levels)
    if frailty:
        _note_frailty(attrition, found, frailty)
    if request.vcov == "robust" and n_cases < max(_FEW_CASES, 2 * len(rows.names)):
        attrition.note(f"Robust errors from only {n_cases} cases are likely to be too small.")
    record = AdditiveRecord(
        formula=str(request.formula),
        design=design.title,
        solver=found.solver,
        covariance_kind=request.vcov,
        seed=request.seed,
        n_people=rows.n_people,
        n_cases=n_cases,
        n_events=int(risk.event_counts.sum()),
        notes=attrition.notes(),
        losses=attrition.losses(),
        clock=plan.people.clock,
        frailty=frailty,
        names=rows.names,
        times=found.times,
        cumulative=np.cumsum(found.increments, axis=0),
        statistic=found.statistic,
        **_errors(found, request.vcov == "robust"),
    )
    return AdditiveFit(record, AdditiveOrigin(request, found, plan.people, design.cluster))


def frailty_of(found: AdditiveEstimate) -> Frailty:
    gamma = found.process.frailty
    return Frailty(gamma.shared, gamma.individual, None if gamma.clusters is None else gamma.clusters.count)


def _errors(found: AdditiveEstimate, robust: bool) -> dict[str, Array]:
    n_times, n_terms = found.variances.shape
    errors = {name: np.broadcast_to(np.nan, (n_times, n_terms)) for name in ("model_se", "robust_se")}
    errors |= {name: np.full(n_terms, np.nan) for name in ("model_test_se", "robust_test_se")}
    if found.process.rows.l1.any():
        return errors
    errors["model_se"] = np.sqrt(np.cumsum(found.variances, axis=0))
    errors["model_test_se"] = np.sqrt(found.test_variances)
    if robust:
        checkpoints = spaced(n_times, n_times if n_times <= MOST_TIMES else _ROBUST_TIMES_KEPT)[1:]
        errors["robust_se"], errors["robust_test_se"] = errors["robust_se"].copy(), robust_test_se(found)
        errors["robust_se"][checkpoints - 1] = np.sqrt(robust_variances(found, checkpoints))
    return errors


def _note_skipped(attrition: Attrition, found: AdditiveEstimate, clock: Clock) -> None:
    skipped = found.skipped_times
    attrition.left_out(len(skipped), "event time", "the design is singular among the people then at risk")
    attrition.left_out(found.skipped_events, "event", "at a time when the design is singular")
    if len(skipped):
        shown = ", ".join(clock.text(time) for time in skipped[:5]) + (", ..." if len(skipped) > 5 else "")
        attrition.note(
            f"Every cumulative coefficient, the baseline too, stays flat over the skipped times ({shown}). "
            "A time is skipped when a term does not vary among those at risk, or follows from the others."
        )


def _note_sparse_levels(attrition: Attrition, levels: tuple[Level, ...]) -> None:
    if sparse := [level.name for level in levels if level.events < _FEW_EVENTS]:
        attrition.note(
            f"There are under {_FEW_EVENTS} events in {listed(sparse)}. Errors rest on the events seen, "
            "so there they are too small, and a level without events looks protective by chance."
        )


def _note_penalty(attrition: Attrition, found: AdditiveEstimate) -> None:
    rows = found.process.rows
    if rows.l1.any():
        attrition.note(
            "Each increment is shrunk by an l1 penalty, so there are no errors, intervals or tests."
        )
    elif rows.l2.any():
        attrition.note(
            "Each increment is shrunk by an l2 penalty. Errors and tests leave out the bias that this brings."
        )


def _too_small(found: AdditiveEstimate, frailty: Frailty) -> str:
    # Under gamma frailty, a person with m expected events holds the information of m / (1 + variance m).
    events_each = found.process.risk.event_counts.sum() / found.process.rows.n_people
    other = "" if frailty.shared else ', or vcov="robust" without frailty()'
    return (
        "Errors and tests are the paper's, which take the estimated frailties as known. By the end "
        f"they may be too small by a factor of about {np.sqrt(1 + frailty.variance * events_each):.1f}. "
        f"For decisions use sccsformula.additive.bootstrap(fit){other}."
    )


def _note_frailty(attrition: Attrition, found: AdditiveEstimate, frailty: Frailty) -> None:
    if frailty.variance:
        attrition.note(_too_small(found, frailty))
    if found.floored_people:
        attrition.note(
            f"The fitted cumulative intensity of {counted(found.floored_people, 'person', 'people')} was "
            "negative at some time, and was floored at zero in the frailty."
        )
    if frailty.variance and found.unexplained_people:
        attrition.note(
            f"For {counted(found.unexplained_people, 'person', 'people')} with events it is still "
            "floored at the end. The terms do not add up well for them, which inflates the frailty variance."
        )
    if frailty.variance == 0:
        attrition.note(
            "The frailty variance is zero: people differ no more than by chance. This is the plain fit."
        )
    elif frailty.n_clusters and 0 in (frailty.shared, frailty.individual):
        attrition.note(
            f"The {'individual' if frailty.shared else 'shared'} part of the frailty variance is zero."
        )
    if frailty.n_clusters and frailty.n_clusters < _FEW_CLUSTERS:
        attrition.note(
            f"With only {frailty.n_clusters} clusters, the shared variance is imprecise and tends to be low."
        )
    if frailty.variance and len(found.process.updates) < len(found.times):
        attrition.note(
            f"With so many people and times, expected frailties were updated at "
            f"{len(found.process.updates):,} of the {len(found.times):,} event times, and held in between."
        )
