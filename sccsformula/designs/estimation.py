"""Solving a planned likelihood, and writing down the estimates with the notes that they call for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.data.clusters import clusters_of
from sccsformula.data.responses import Counts
from sccsformula.designs.base import Design, Plan
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, UsageError
from sccsformula.language.arguments import Column
from sccsformula.plan.matrix import DesignMatrix, Level, listed
from sccsformula.progress import progress
from sccsformula.results.exact import few_events_notes
from sccsformula.results.fit import Fit, Origin
from sccsformula.results.record import Record
from sccsformula.solve.estimate import Estimate, accurate_estimate, choose_solver
from sccsformula.solve.penalty import Penalty
from sccsformula.solve.problem import Problem
from sccsformula.solve.tuning import FOLDS, Tuning, tune

_FEW_CASES = 30
_VERY_FEW_CLUSTERS = 10


def _named(matrix: DesignMatrix, mask: Array) -> str:
    names = matrix.names
    return listed([names[index] for index in np.flatnonzero(mask)])


def note_columns(attrition: Attrition, matrix: DesignMatrix, found: Estimate) -> None:
    events = np.array([level.events for level in matrix.levels if not level.reference])
    flat, aliased = _named(matrix, found.flat), _named(matrix, found.aliased)
    others = _named(matrix, found.entangled & found.kept)
    attrition.left_out(found.flat.sum(), "term", f"{flat} never varies within a comparison, so it drops out")
    reason = f"{aliased} is aliased with {others}, whose estimates now hold its effect too"
    attrition.left_out(found.aliased.sum(), "term", reason)
    if np.isnan(events[found.aliased]).any():
        attrition.note(
            "If a covariate is only nearly aliased, as raw powers of a year are, use scale() or poly()."
        )
    _note_limits(attrition, matrix, found, events == 0)


def _note_limits(attrition: Attrition, matrix: DesignMatrix, found: Estimate, no_events: Array) -> None:
    profiled = not np.isnan(found.loglik)
    interval = "its interval comes from the profile likelihood" if profiled else "it has no interval"
    low, high = found.coef == -np.inf, found.coef == np.inf
    for mask, why in (
        (low & no_events, "-inf, a ratio of 0, as it has no events"),
        (low & ~no_events, "-inf, a ratio of 0, as the likelihood keeps rising that way"),
        (high, "+inf, as the likelihood keeps rising that way (it does when a reference has no events)"),
    ):
        if mask.any():
            limits = f"The other estimates are their limits, and {interval}."
            attrition.note(f"{_named(matrix, mask)}: the estimate is {why}. {limits}")
    if (undetermined := np.isnan(found.coef) & found.kept).any():
        names = _named(matrix, undetermined)
        attrition.note(f"{names} cannot be estimated, as infinite coefficients take out its time.")


def note_penalty(attrition: Attrition, found: Estimate, tuning: Tuning) -> None:
    notes = [f"The fit is penalised, with {found.effective_df:.1f} effective coefficients."]
    if len(tuning.paths) < len(tuning.parts):
        which = "strength of the other penalties" if tuning.paths else "strength"
        notes.append(f"Intervals take the {which} as known, and coefficients under an l1 penalty have none.")
    attrition.note(" ".join(notes))


def note_clusters(attrition: Attrition, column: Column, n_clusters: int, n_coefficients: int) -> None:
    attrition.note(f"Errors are robust by {column}, in {n_clusters:,} clusters.")
    message = f"Robust errors from only {n_clusters} clusters are likely to be too small."
    if n_clusters < max(_VERY_FEW_CLUSTERS, n_coefficients + 1):
        attrition.warn(
            f"{message} Use smaller clusters, or leave out cluster({column}) for errors by person."
        )
    elif n_clusters < max(_FEW_CASES, 2 * n_coefficients):
        attrition.note(message)


def note_robust_errors(
    attrition: Attrition, matrix: DesignMatrix, found: Estimate, robust: Array, n_cases: int
) -> None:
    if n_cases < max(_FEW_CASES, 2 * found.kept.sum()):
        attrition.note(f"Robust errors from only {n_cases} cases are likely to be too small.")
    if (shrunk := 4 * robust.diagonal() < found.covariance().diagonal()).any():
        attrition.note(
            f"The robust error of {_named(matrix, shrunk)} is under half the model's. That happens when an "
            "estimate rests on very few people, and the robust error is then far too small."
        )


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
    # With `cluster(column)`, each person's cluster.
    clusters: Array | None = None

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
            clusters=clusters_of(plan.people, cluster).code if cluster else None,
        )


class LikelihoodDesign(Design):
    """A design whose plan holds a likelihood, or equations, in a vector of coefficients."""

    def fit(self, request: Request, plan: Plan) -> Fit:
        return estimated_fit(request, self, PlanSummary.of(plan, self.model.cluster))


def estimated_fit(request: Request, design: Design, plan: PlanSummary) -> Fit:
    attrition = plan.attrition
    if request.vcov == "quasi" and plan.matrix.penalties:
        raise UsageError('vcov="quasi" is not defined with a penalty. Use "robust".')
    with progress("Solving"):
        tuning = _tuned(plan, request)
        penalty = Penalty.of(tuning.parts, plan.problem.size) if tuning.parts else None
        found = _solved(plan, request.solver, penalty)
        covariance = _covariance(found, tuning, request.vcov == "robust", plan.clusters)
    note_columns(attrition, plan.matrix, found)
    if penalty:
        note_penalty(attrition, found, tuning)
    dispersion = _dispersion(found, attrition) if request.vcov == "quasi" else 1.0
    kept = np.flatnonzero(found.kept)
    n_people, n_cases, n_events = map(int, plan.counts)
    if request.vcov == "robust" and design.model.cluster:
        assert plan.clusters is not None
        note_clusters(attrition, design.model.cluster, int(plan.clusters.max()) + 1, len(kept))
    if request.vcov == "robust":
        note_robust_errors(attrition, plan.matrix, found, covariance, n_cases)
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
        covariance=_frozen(dispersion * covariance[np.ix_(kept, kept)]),
        loglik=found.loglik + plan.loglik_shift,
        n_people=n_people,
        n_cases=n_cases,
        n_events=n_events,
        dispersion=dispersion,
        penalised=penalty is not None,
        notes=attrition.notes(),
        warnings=tuple(attrition.warnings),
        losses=attrition.losses(),
        curves=plan.matrix.curves,
        details=plan.details | _tuning_tables(tuning),
    )
    record = replace(record, notes=(*record.notes, *few_events_notes(record)))
    return Fit(record, Origin(request, found, tuple(map(int, kept)), _dropped(plan.matrix, found.kept)))


def _solved(plan: PlanSummary, asked: str, penalty: Penalty | None) -> Estimate:
    solver, note = choose_solver(plan.problem, asked, penalty)
    found: Estimate = (
        plan.estimator(solver) if plan.estimator else accurate_estimate(plan.problem, solver, penalty)
    )
    if found.optimum.fell_back:
        note = "glum gave no usable step, so the native solver took over. The estimates are not affected."
    if note:
        plan.attrition.note(note)
    return found


def _dropped(matrix: DesignMatrix, kept: Array) -> tuple[Level, ...]:
    columns = (level for level in matrix.levels if not level.reference)
    return (*(level for level, keep in zip(columns, kept, strict=True) if not keep), *matrix.absent)


def _frozen(values: Array) -> Array:
    values.flags.writeable = False
    return values


def _time_unit(design: Design) -> str:
    if design.case_noun == "set":
        return "rows"
    if isinstance(design.model.response, Counts):
        return "person-time" if any(term.role == "offset" for term in design.model.terms) else "rows"
    return "person-time" if design.model.continuous else "person-days"


def _tuned(plan: PlanSummary, request: Request) -> Tuning:
    parts = plan.matrix.penalties
    if request.solver == "native" and any(part.l1 != 0 for part in parts):
        raise UsageError('An l1 penalty is fitted by glum, at any size. Use solver="auto" or "glum".')
    if parts and plan.estimator:
        raise UsageError(
            f"The penalty of {parts[0].name} is weighed against a likelihood, and this design solves "
            "equations that have none. Leave out smoothing=, and give the spline fewer columns."
        )
    tuning = tune(plan.problem, parts, int(plan.counts[0]), request.seed)
    for trial in (trial for trial in tuning.trials if trial.chosen):
        how = f"{FOLDS}-fold cross-validation over people, seed {request.seed}"
        plan.attrition.note(f"{trial.penalty}: {trial.option}={trial.strength:.4g} was chosen by {how}.")
    for path in tuning.paths:
        plan.attrition.note(
            f"{path.name}: smoothing={path.strength:.4g} was chosen by marginal likelihood. "
            "The band and the intervals allow for that choice."
        )
    return tuning


def _tuning_tables(tuning: Tuning) -> dict[str, pd.DataFrame]:
    smoothing = [trial for path in tuning.paths for trial in path.trials()]
    tables: dict[str, list] = {"cross-validation": tuning.trials, "smoothing": smoothing}
    return {title: pd.DataFrame(rows) for title, rows in tables.items() if rows}


def _covariance(found: Estimate, tuning: Tuning, robust: bool, clusters: Array | None) -> Array:
    covariance = (
        found.covariance(robust, clusters) if robust and clusters is not None else found.covariance(robust)
    )
    if robust and tuning.paths:
        covariance += found.smoothing_bias()
    return sum((path.added_covariance(found) for path in tuning.paths), covariance)


def _dispersion(found: Estimate, attrition: Attrition) -> float:
    statistic, cells = found.optimiser.problem.pearson_sums(found.optimum.beta)
    df = cells - int(found.optimiser.free.sum())
    if df < 1:
        raise DataError('vcov="quasi" needs more rows than strata and coefficients together.')
    attrition.note(
        f"Variances are scaled by the Pearson dispersion, {statistic / df:.4g} on {df:,} degrees of freedom."
    )
    return statistic / df


def _kept_levels(levels: tuple[Level, ...], kept: Array) -> tuple[Level, ...]:
    keep = iter(kept)
    levels = tuple(level for level in levels if level.reference or next(keep))
    terms = {level.term for level in levels if not level.reference}
    return tuple(level for level in levels if level.term in terms)
