"""Solving a planned likelihood, and writing down the estimates with the notes that they call for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.data.clusters import clusters_of
from sccsformula.data.responses import Counts
from sccsformula.designs.base import Design, Plan
from sccsformula.designs.notes import (
    note_clusters,
    note_columns,
    note_penalty,
    note_robust_errors,
    note_tuning,
)
from sccsformula.designs.request import Request
from sccsformula.designs.standard_errors import Units, check_clusters, check_heterogeneity, jackknifed
from sccsformula.designs.time_clusters import estimate_by_period, period_problem
from sccsformula.errors import DataError, UsageError
from sccsformula.language.arguments import Column
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.plan.curves import response_curves
from sccsformula.plan.matrix import DesignMatrix, Level
from sccsformula.progress import progress
from sccsformula.results.exact import few_events_notes
from sccsformula.results.fit import Fit, Origin
from sccsformula.results.record import ROBUST_KINDS, Record
from sccsformula.solve.estimate import Estimate, accurate_estimate, choose_solver
from sccsformula.solve.likelihoods.periods import PeriodRates
from sccsformula.solve.paths import SolverPath
from sccsformula.solve.penalty import Penalty, has_l1
from sccsformula.solve.problem import Problem
from sccsformula.solve.tuning import Tuning, tune


@dataclass(frozen=True)
class PlanSummary:
    """All that estimation needs of a plan. It holds no people, so a cluster can make one from many."""

    attrition: Attrition
    matrix: DesignMatrix
    problem: Problem
    # People, cases and events.
    counts: Array
    loglik_shift: float
    details: dict[str, Any]
    estimator: Callable[[str], Any] | None
    response_curves: dict[str, Any]
    # With `cluster(column)`, each person's cluster.
    clusters: Array | None = None
    # With `cluster(month)`, the likelihood by period.
    periods: PeriodRates | None = None
    needs_robust_errors: bool = False

    @classmethod
    def of(cls, plan: Plan, cluster: Column | None = None) -> PlanSummary:
        events = plan.comparisons.events
        counts = [len(plan.people), np.count_nonzero(np.bincount(events.person)), events.count.sum()]
        return cls(
            attrition=plan.people.attrition,
            matrix=plan.matrix,
            problem=plan.problem,
            counts=np.array(counts),
            loglik_shift=plan.loglik_shift,
            details=plan.details,
            estimator=plan.estimator,
            response_curves=response_curves(plan.coding, plan.matrix),
            clusters=clusters_of(plan.people, cluster).code if cluster else None,
            needs_robust_errors=plan.needs_robust_errors,
        )


class LikelihoodDesign(Design):
    """A design whose plan holds a likelihood, or equations, in a vector of coefficients."""

    def paths(self, plan: Plan, solver: str) -> tuple[Enum, ...]:
        return *plan.problem.paths, choose_solver(plan.problem, solver, plan.matrix.penalties)

    def fit(self, request: Request, plan: Plan) -> Fit:
        summary = PlanSummary.of(plan, self.model.cluster_column)
        if self.model.cluster_period:
            summary = replace(summary, periods=period_problem(self, plan))
        return estimated_fit(request, self, summary)


def estimated_fit(request: Request, design: Design, plan: PlanSummary) -> Fit:
    attrition = plan.attrition
    if plan.needs_robust_errors and request.vcov == "model":
        request = replace(request, vcov="robust")
    if request.vcov == "quasi" and plan.matrix.penalties:
        raise UsageError('vcov="quasi" is not defined with a penalty. Use "robust".', code="invalid-vcov")
    n_people, n_cases, n_events = map(int, plan.counts)
    is_by_person = request.vcov in ROBUST_KINDS and plan.periods is None
    if is_by_person and (n_cases if design.self_controlled else n_people) < 2:
        raise DataError(
            Message(
                "one-unit",
                "Robust errors compare people or units with each other, and these data hold one. For one "
                'series of counts, vcov="quasi" allows for overdispersion, and cluster(month) for '
                "dependence between days.",
            )
        )
    with progress("Solving"):
        tuning, found = _solved(plan, request)
    loglik = found.loglik + plan.loglik_shift
    note_columns(attrition, plan.matrix, found, has_likelihood=not np.isnan(loglik))
    note_tuning(attrition, tuning, request.seed)
    if found.optimiser.penalty:
        note_penalty(attrition, found, tuning)
    dispersion = _dispersion(found, attrition) if request.vcov == "quasi" else 1.0
    kept = np.flatnonzero(found.kept)
    units = _units(design, plan, found)
    with progress("Standard errors"):
        covariance = _covariance(request.vcov, design, plan, units, dispersion)
    if request.vcov in ROBUST_KINDS and tuning.paths:
        covariance += found.smoothing_bias()
    covariance = sum((path.added_covariance(found) for path in tuning.paths), covariance)
    record = Record(
        formula=str(request.formula),
        design=design.title,
        effect=design.effect,
        time_unit=_time_unit(design),
        solver=found.solver,
        covariance_kind=request.vcov,
        seed=request.seed,
        levels=_kept_levels(plan.matrix.levels, found.kept),
        coef=_frozen(found.coef[kept]),
        covariance=_frozen(covariance[np.ix_(kept, kept)]),
        degrees_of_freedom=units.number - 1.0 if request.vcov == "jackknife" else np.inf,
        loglik=loglik,
        n_people=n_people,
        n_cases=n_cases,
        n_events=n_events,
        dispersion=dispersion,
        penalised=found.optimiser.penalty is not None,
        notes=attrition.notes(),
        warnings=tuple(attrition.warnings),
        losses=attrition.losses(),
        curves=plan.matrix.curves,
        response_curves=plan.response_curves,
        details=plan.details | _tuning_tables(tuning),
    )
    record = replace(record, notes=(*record.notes, *few_events_notes(record)))
    dropped = _dropped(plan.matrix, found.kept)
    return Fit(record, Origin(request, found, tuple(map(int, kept)), dropped, plan.matrix.factors))


def _solved(plan: PlanSummary, request: Request) -> tuple[Tuning, Estimate]:
    _check_penalties(plan, request)
    problem, n_people = plan.problem, int(plan.counts[0])
    path = choose_solver(problem, request.solver, plan.matrix.penalties)
    solver, note = path.solver, _why_not_glum(problem, request.solver) if path is SolverPath.NATIVE else None
    for _ in range(2):
        tuning = tune(problem, plan.matrix.penalties, n_people, request.seed)
        penalty = Penalty.of(tuning.parts, problem.size) if tuning.parts else None
        found = plan.estimator(solver) if plan.estimator else accurate_estimate(problem, solver, penalty)
        # A curve that was too steep for its first nodes has its smoothing chosen again.
        if found.problem is problem or not tuning.paths:
            break
        problem = found.problem
    if found.optimum.fell_back:
        note = Message(
            "solver-changed",
            "glum gave no usable step, so the native solver took over. The estimates are not affected.",
        )
    if note:
        plan.attrition.note(note)
    return tuning, found


def _why_not_glum(problem: Problem, asked: str) -> Message | None:
    """A note, if glum was ruled out because it would get no rows of the data."""
    if asked == "native" or np.isfinite(problem.glm_size()):
        return None
    reason = problem.why_no_glm_rows
    if reason is None and asked == "glum":
        reason = phrase("the rows are not on one machine")
    if reason is None:
        return None
    return Message("solver-changed", "The native solver was used, not glum, because {reason}.", reason=reason)


def _dropped(matrix: DesignMatrix, kept: Array) -> tuple[Level, ...]:
    columns = (level for level in matrix.levels if not level.reference)
    return (*(level for level, keep in zip(columns, kept, strict=True) if not keep), *matrix.absent)


def _frozen(values: Array) -> Array:
    values.flags.writeable = False
    return values


def _time_unit(design: Design) -> str:
    if design.time_unit:
        return design.time_unit
    if isinstance(design.model.response, Counts):
        return "person-time" if any(term.role == "offset" for term in design.model.terms) else "rows"
    return "person-time" if design.model.continuous else "person-days"


def _check_penalties(plan: PlanSummary, request: Request) -> None:
    parts = plan.matrix.penalties
    if request.solver == "native" and has_l1(parts):
        raise UsageError(
            'An l1 penalty is fitted by glum, at any size. Use solver="auto" or "glum".',
            code="invalid-solver",
        )
    if parts and plan.estimator:
        raise UsageError(
            f"The penalty of {parts[0].name} is weighed against a likelihood, and this design solves "
            "equations that have none. Leave out smoothing=, and give the spline fewer columns.",
            code="invalid-penalty",
        )


def _tuning_tables(tuning: Tuning) -> dict[str, pd.DataFrame]:
    smoothing = [trial for path in tuning.paths for trial in path.trials()]
    tables: dict[str, list] = {"cross-validation": tuning.trials, "smoothing": smoothing}
    return {title: pd.DataFrame(rows) for title, rows in tables.items() if rows}


def _units(design: Design, plan: PlanSummary, found: Estimate) -> Units:
    name = str(design.model.cluster or ("set" if design.case_noun == "set" else "person"))
    if plan.periods is not None:
        return Units(estimate_by_period(plan.periods, found), np.arange(plan.periods.n_periods), name)
    return Units(
        found, np.arange(plan.counts[0], dtype=int) if plan.clusters is None else plan.clusters, name
    )


def _covariance(kind: str, design: Design, plan: PlanSummary, units: Units, dispersion: float) -> Array:
    """With the notes and warnings that it calls for."""
    attrition, found, (_, n_cases, n_events) = plan.attrition, units.found, map(int, plan.counts)
    columns = [level for level in plan.matrix.levels if not level.reference]
    if kind == "jackknife":
        return jackknifed(attrition, units, columns)
    if kind == "robust":
        covariance = found.covariance(True, units.code if design.model.cluster else None)
        if design.model.cluster:
            note_clusters(attrition, units.name, units.number)
            check_clusters(attrition, units, columns, covariance)
        note_robust_errors(
            attrition, plan.matrix, found, covariance, n_cases if plan.periods is None else n_events
        )
        return covariance
    covariance = dispersion * found.covariance()
    if not design.self_controlled and "robust" in design.covariances and n_events > n_cases:
        check_heterogeneity(attrition, units, columns, covariance)
    return covariance


def _dispersion(found: Estimate, attrition: Attrition) -> float:
    statistic, cells = found.optimiser.problem.pearson_sums(found.optimum.beta)
    df = cells - int(found.optimiser.free.sum())
    if df < 1:
        raise DataError(
            Message("no-dispersion", 'vcov="quasi" needs more rows than strata and coefficients together.')
        )
    attrition.note(
        Message(
            "dispersion",
            "Variances are scaled by the Pearson dispersion, {dispersion:.4g} on {df} degrees of freedom.",
            dispersion=Safe(statistic / df),
            df=Count(df),
        )
    )
    return statistic / df


def _kept_levels(levels: tuple[Level, ...], kept: Array) -> tuple[Level, ...]:
    keep = iter(kept)
    levels = tuple(level for level in levels if level.reference or next(keep))
    terms = {level.term for level in levels if not level.reference}
    return tuple(level for level in levels if level.term in terms)
