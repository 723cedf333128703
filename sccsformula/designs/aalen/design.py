"""`aalen(id)`: the additive intensity model, with or without `frailty()`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.clusters import Clustering, check_cluster_column, clusters_of
from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.data.spans import keyed
from sccsformula.designs.aalen.estimate import AdditiveEstimate, choose_additive_solver, estimate_additive
from sccsformula.designs.aalen.fit import AdditiveFit, AdditiveOrigin
from sccsformula.designs.aalen.jackknife import with_jackknife_errors
from sccsformula.designs.aalen.notes import note_fit
from sccsformula.designs.aalen.record import AdditiveRecord, ConstantRecord, Frailty
from sccsformula.designs.aalen.risk_sets import CountingRows
from sccsformula.designs.aalen.robust import with_robust_errors
from sccsformula.designs.base import NO_DIAG, Design
from sccsformula.designs.cohort.design import note_if_only_cases
from sccsformula.designs.cohort.strata import STRATIFIED_MODIFIERS, stratified, warn_if_marginal, whole_people
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, FormulaError, UsageError
from sccsformula.language.arguments import Column
from sccsformula.language.declarations import Argument
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons, whole
from sccsformula.plan.matrix import DesignMatrix, listed
from sccsformula.plan.model import Model
from sccsformula.plan.moments import RiskRows, risk_rows
from sccsformula.plan.rates import ModelRows
from sccsformula.progress import progress
from sccsformula.solve.problem import dense

_NO_CROSS_VALIDATION = Message(
    "invalid-penalty",
    "The additive model fits each event time on its own, and one time holds too little to "
    "cross-validate a penalty. Give its strength, as in penalize(x, l2=10).",
)


@dataclass(frozen=True)
class AdditivePlan:
    coding: Coding
    matrix: DesignMatrix
    comparisons: Comparisons
    problem: CountingRows
    people: People
    # The person of each of the problem's, which are time lines where rows overlap across strata.
    owner: Array

    def rows(self) -> ModelRows:
        """The counting-process rows. Those at risk at an event time are that time's Gaussian fit."""
        own = self.problem
        about = {"start": own.start, "stop": own.stop, "length": own.stop - own.start}
        zeros = np.zeros(len(own.person))
        matrix = own.matrix[:, [own.names.index(name) for name in self.matrix.names]]
        return ModelRows(
            self.owner[own.person], about, matrix, own.events, zeros, zeros + 1, None, "gaussian"
        )


class Aalen(Design):
    title = "additive intensity model"
    help = "Effects that add to the rate, and may change with time."
    effect = "cumulative coefficient"
    is_multiplicative = False
    modifiers = STRATIFIED_MODIFIERS
    covariances = ("model", "robust", "paper")
    refused = {**NO_DIAG, "is_offset": "an offset multiplies the rate, and here terms add to it."}

    def __init__(self, model: Model) -> None:
        super().__init__(stratified(model, self.title, as_terms=True))
        self.has_frailty = "frailty" in model.parts
        self.cluster = model.parts.read("frailty", lambda args: args["cluster"], self.arguments)
        if not model.intercept:
            message = Message(
                "invalid-in-design",
                "The additive model needs its Intercept, which is the baseline. Remove the 0 or -1.",
            )
            raise FormulaError(message, model.formula.terms.span)
        for penalty in (product.penalty for product in model.products if product.penalty):
            if None in (penalty.l1, penalty.l2):
                raise penalty.error(_NO_CROSS_VALIDATION)
            if any(product.constant for product in model.products):
                raise penalty.error(
                    Message(
                        "invalid-penalty",
                        "A penalty biases the curves, and the effects of const() would take up that bias.",
                    )
                )

    @property
    def default_vcov(self) -> str:
        return "robust" if self.has_frailty else super().default_vcov

    def describe(self) -> list[str]:
        lines = [
            "At each event time, those with an event are compared with everybody at risk, by least squares.",
            "Terms add to the event rate, and their effects may change with time (Aalen's model).",
        ]
        if constant := [product.text for product in self.model.products if product.constant]:
            lines.append(f"The effect of {listed(constant)} is one rate difference at all times.")
        if self.has_frailty:
            shared = f", part of which is shared within each {self.cluster}" if self.cluster else ""
            lines.append(f"Each person's rate is multiplied by a gamma frailty{shared}.")
        return lines

    def check_rows(self, sources: Sources) -> None:
        if self.cluster:
            check_cluster_column(sources, self.cluster)
        if self.model.strata:
            self.model.strata.check_rows(sources)

    def plan(self, people: People, seed: int) -> AdditivePlan:
        coding = Coding.of(self.model, people, intercept=True)
        people, owner = whole_people(self.model, coding.people)
        note_if_only_cases(people)
        rows, matrix = risk_rows(coding)
        cluster = _separable(clusters_of(people, self.cluster), self.cluster) if self.cluster else None
        if self.has_frailty and not _follows_events(rows):
            _check_single_events(people, clustered=cluster is not None)
        error_cluster = owner if len(people) < len(owner) else None
        if self.model.cluster:
            error_cluster = clusters_of(people, self.model.cluster).code[owner]
            self._check_nested(cluster, error_cluster)
        constant = _constant_effects(self.model, coding)
        if constant and any(variable.smooth for variable in coding.variables):
            people.attrition.note(
                Message(
                    "smooth-term-held",
                    "Between event times, a term that changes smoothly is held at its next value.",
                )
            )
        problem = replace(
            _problem(rows, matrix, len(owner), constant), cluster=cluster, error_cluster=error_cluster
        )
        return AdditivePlan(coding, matrix, whole(people), problem, people, owner)

    def _check_nested(self, cluster: Array | None, error_cluster: Array) -> None:
        if cluster is not None and len(np.unique(keyed(cluster, error_cluster))) > cluster.max() + 1:
            raise DataError(
                Message(
                    "clusters-not-nested",
                    "cluster({column}) takes as independent some people who share the frailty of one "
                    "'{frailty}'. Leave it out: the errors are then by '{frailty}'.",
                    column=Safe(self.model.cluster),
                    frailty=Safe(self.cluster),
                )
            )

    def paths(self, plan: AdditivePlan, solver: str) -> tuple[Enum, ...]:
        return (choose_additive_solver(plan.problem, self.has_frailty, solver),)

    def fit(self, request: Request, plan: AdditivePlan) -> AdditiveFit:
        return _additive_fit(request, self, plan)


class AalenWithFrailty(Aalen):
    help = "Gives each person a gamma multiplier of their rate."
    arguments = (
        Argument(
            "cluster",
            "category",
            "People of one level share part of it.",
            None,
            positional=True,
            in_data=True,
        ),
    )


def _constant_effects(model: Model, coding: Coding) -> set[str]:
    """The effects that `const()` holds, by their text. Very many expo() terms are coded as one effect."""
    constant = {product.text for product in model.products if product.constant}
    written, coded = {product.text for product in model.products}, {effect.text for effect in coding.effects}
    if not (merged := written - coded) & constant:
        return constant
    if merged - constant:
        raise FormulaError(
            "So many expo() terms are coded as one, so const() must hold all of them, or none.",
            code="invalid-in-design",
        )
    return constant | (coded - written)


def _separable(clusters: Clustering, column: Column) -> Array:
    if len(clusters.labels) == len(clusters.code):
        raise DataError(
            Message(
                "frailty-not-identified",
                "Column '{column}' makes {clusters} of one person each, so shared and individual frailty "
                "cannot be told apart. Use frailty() without a cluster.",
                column=Safe(column),
                clusters=Count(len(clusters.labels), "cluster"),
            )
        )
    return clusters.code


def _follows_events(rows: RiskRows) -> bool:
    """Whether anybody is at risk after an event of their own, or there is no event to follow."""
    return not rows.events.any() or bool(rows.events[:-1][np.diff(rows.person) == 0].any())


def _check_single_events(people: People, clustered: bool) -> None:
    """A free baseline absorbs the selection by frailty, so only recurrences or clusters can show it."""
    if not clustered:
        raise DataError(
            Message(
                "frailty-not-identified",
                "Nobody is at risk after an event, so frailty() cannot be told from a baseline that "
                "falls with time. It needs follow-up for recurrences, or cluster=. Fit the model without "
                "it.",
            )
        )
    people.attrition.note(
        Message(
            "frailty-not-identified",
            "Nobody is at risk after an event, so the data say next to nothing of the individual part of "
            "the frailty variance. The curves depend on it: compare them with those of the fit without "
            "frailty().",
        )
    )


def _problem(rows: RiskRows, matrix: DesignMatrix, n_people: int, constant: set[str]) -> CountingRows:
    """The columns of the terms in `constant` come last."""
    size, width, n_times = len(rows.person), len(matrix.names), len(np.unique(rows.stop[rows.events > 0]))
    what = phrase(
        "An additive model of {rows} rows and {columns} columns", rows=Count(size), columns=Count(width)
    )
    require_memory(32.0 * width * (size + 2 * n_times + 2 * width), what, phrase("Use fewer columns."))
    l1, l2 = np.zeros(width), np.zeros(width)
    for part in matrix.penalties:
        if part.roughness is not None:
            raise FormulaError(
                f"The additive model cannot smooth {part.name}. Use bs() or poly().", code="invalid-penalty"
            )
        l1[part.columns], l2[part.columns] = part.l1, part.l2
    is_constant = np.array([level.term in constant for level in matrix.levels if not level.reference])
    order = np.argsort(is_constant, kind="stable")
    return CountingRows(
        person=rows.person,
        start=rows.start.astype(float),
        stop=rows.stop.astype(float),
        events=rows.events,
        matrix=dense(matrix.values).take(order, axis=1)[rows.pattern],
        names=tuple(matrix.names[k] for k in order),
        n_people=n_people,
        l1=l1,
        l2=l2,
        n_constant=int(is_constant.sum()),
    )


def _additive_fit(request: Request, design: Aalen, plan: AdditivePlan) -> AdditiveFit:
    rows, attrition, clock = plan.problem, plan.people.attrition, plan.people.clock
    if request.solver == "native" and rows.l1.any():
        raise UsageError(
            'An l1 penalty is fitted by glum, at any size. Use solver="auto" or "glum".',
            code="invalid-solver",
        )
    if request.vcov == "paper" and design.model.cluster:
        raise UsageError(
            'cluster() asks for robust errors, and vcov="paper" for others. Leave one out.',
            code="invalid-vcov",
        )
    with progress("additive model"):
        found = estimate_additive(rows, design.has_frailty, request.solver)
    # The martingale errors are the paper's. With a frailty they are wrong, and come only by that name.
    kind = {"model": "robust"} if design.has_frailty else {"paper": "model"}
    vcov = kind.get(request.vcov, request.vcov)
    column = design.model.cluster or design.cluster
    record = AdditiveRecord(
        formula=str(request.formula),
        design=design.title,
        solver=found.solver,
        covariance_kind=vcov,
        seed=request.seed,
        n_people=len(plan.people),
        n_cases=len(np.unique(plan.owner[found.counts > 0])),
        n_events=int(found.counts.sum()),
        notes=(),
        losses=(),
        clock=clock,
        frailty=frailty_of(found) if design.has_frailty else None,
        unit=str(column) if column else "person",
        **_curves(found),
    )
    if vcov == "robust":
        with progress("robust errors"):
            record = with_robust_errors(record, found)
    elif vcov == "jackknife":
        with progress("jackknife"):
            record = with_jackknife_errors(record, found)
    else:
        warn_if_marginal(design.model, plan.coding.people)
    note_fit(attrition, record, found, plan.matrix.levels)
    record = replace(
        record, notes=attrition.notes(), losses=attrition.losses(), warnings=tuple(attrition.warnings)
    )
    return AdditiveFit(record, AdditiveOrigin(request, found, plan.coding.people, design.cluster))


def frailty_of(found: AdditiveEstimate) -> Frailty:
    gamma = found.process.frailty
    return Frailty(gamma.shared, gamma.individual, None if gamma.clusters is None else gamma.clusters.count)


def _curves(found: AdditiveEstimate) -> dict[str, Any]:
    """The record's estimates with their martingale errors, which a lasso does not have."""
    process, free = found.process, found.process.rows.n_curves
    unknown = np.broadcast_to(np.nan, (len(found.times), free))
    variances, test_variances = np.cumsum(found.variances[:, :free], axis=0), found.test_variances[:free]
    constant = found.constant and ConstantRecord(
        names=process.rows.names[free:],
        coef=process.rates,
        covariance=found.constant.covariance,
        degrees_of_freedom=np.full(len(process.rates), np.inf),
        widths=process.risk.widths,
        slopes=process.rates @ found.constant.drift[:, :, :free] / process.risk.widths[:, None],
    )
    return {
        "names": process.rows.names[:free],
        "times": found.times,
        "cumulative": np.cumsum(found.increments[:, :free], axis=0),
        "statistic": found.statistic[:free],
        "model_se": unknown if process.rows.l1.any() else np.sqrt(variances.clip(min=0)),
        "model_test_se": unknown[0] if process.rows.l1.any() else np.sqrt(test_variances),
        "robust_se": unknown,
        "robust_test_se": unknown[0],
        "degrees_of_freedom": np.full(free, np.inf),
        "constant": constant,
    }
