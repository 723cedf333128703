"""From a problem to estimates, with aliased and infinite coefficients set apart."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message
from sccsformula.solve.identification import (
    RecessionCone,
    entangled_columns,
    flat_columns,
    independent_columns,
    moving_together,
)
from sccsformula.solve.optimiser import Diverged, Optimiser, Point
from sccsformula.solve.paths import SolverPath
from sccsformula.solve.penalty import Penalty, PenaltyPart, has_l1
from sccsformula.solve.problem import Evaluation, Problem, gram
from sccsformula.threads import one_blas_thread

# glum takes about a second for a matrix with this many entries, each row counting as a few more.
_GLUM_ENTRIES = 1.5e6
_ROW_OVERHEAD = 8
# The information in a non-linear coefficient above which one peak is trusted, and where else to start from.
_WELL_DETERMINED = 6.0
_OTHER_STARTS = (-4.0, 4.0)
# How far sums over days at nodes may move a coefficient: uncorrected, if a sample of the people gives the
# correction, and if everybody's nodes get new weights first.
_NODE_ERROR, _SAMPLED_NODE_ERROR, _WEIGHTED_NODE_ERROR = 1e-7, 1e-5, 2e-4
# With fewer rows than this, more nodes cost so little that they are always preferred to a correction.
_MANY_NODES = 200_000
_MOST_DOUBLINGS = 7


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    # NaN for a column that was dropped, or whose limit the data leave open.
    coef: Array
    # Columns that vary within no comparison, and others that depend on those before them.
    flat: Array
    aliased: Array
    # The columns whose meaning changed because aliased ones were dropped.
    entangled: Array
    # The problem in the limit, and its maximum.
    optimiser: Optimiser
    optimum: Point

    @property
    def kept(self) -> Array:
        return ~(self.flat | self.aliased)

    @functools.cached_property
    def unpenalised(self) -> Evaluation:
        penalty, optimum = self.optimiser.penalty, self.optimum
        return penalty.removed(optimum.beta, optimum.at) if penalty else optimum.at

    @property
    def solver(self) -> str:
        """The solver that did the work, which need not be the one that was asked for."""
        return self.optimum.solver or self.optimiser.solver

    @property
    def loglik(self) -> float:
        return float(self.unpenalised.loglik)

    @functools.cached_property
    def bread(self) -> Array:
        """What turns a change in the score into one of the coefficients."""
        active, penalty = self.optimiser.free, self.optimiser.penalty
        if penalty is not None:
            active = independent_columns(
                self.optimum.at, active & ((penalty.l1 == 0) | (self.optimum.beta != 0))
            )
        information = self.optimum.at.information[np.ix_(active, active)]
        root = np.sqrt(np.abs(information.diagonal()))
        scale = np.outer(root, root)
        bread = np.zeros((len(active), len(active)))
        bread[np.ix_(active, active)] = np.linalg.inv(information / scale) / scale
        return (bread + bread.T) / 2

    @property
    def effective_df(self) -> float:
        return float(np.sum(self.bread * self.unpenalised.information))

    def smoothing_bias(self) -> Array:
        """The mean squared bias under the penalty's prior: a sandwich lacks this part."""
        return self.bread @ (self.optimum.at.information - self.unpenalised.information) @ self.bread

    def moved_by(self, error: Array) -> float:
        """How far an error in the score moves any coefficient, in standard errors where those exceed 1."""
        scale = np.maximum(1, np.sqrt(np.abs(self.bread.diagonal())))
        return float((np.abs(self.bread @ error) / scale).max(initial=0))

    def covariance(self, robust: bool = False, clusters: Array | None = None) -> Array:
        """NaN for coefficients that are not finite, and for those that the lasso selects among.

        Robust errors are by person, unless each person's cluster is given.
        """
        bread, problem, beta = self.bread, self.optimiser.problem, self.optimum.beta
        if clusters is not None:
            sums = self.cluster_scores(beta, clusters)
            result = bread @ gram(sums, np.ones(sums.shape[0])) @ bread
        else:
            result = bread @ problem.score_products(beta) @ bread if robust else bread.copy()
        # A sandwich that is all but zero may round to less.
        np.fill_diagonal(result, np.abs(result.diagonal()))
        void = ~np.isfinite(self.coef) | (
            self.optimiser.penalty is not None and self.optimiser.penalty.l1 > 0
        )
        result[void], result[:, void] = np.nan, np.nan
        return result

    def cluster_scores(self, beta: Array, clusters: Array) -> Any:
        return self.optimiser.problem.score_sums(beta, clusters, int(clusters.max()) + 1)

    def influences(self, clusters: Array) -> Array:
        """Clusters by coefficients: to first order, how far each cluster has moved them."""
        return self.cluster_scores(self.optimum.beta, clusters) @ self.bread.T

    def reweighted(self, weights: Array) -> Array:
        """The coefficients if person i counts `weights[i]` times."""
        problem = self.problem.reweighted(weights)
        found = estimate(problem, "native", self.optimiser.penalty, self.optimum.beta, ~self.kept)
        # A coefficient that took over an aliased one's effect is no longer the same quantity.
        return np.where(found.entangled, np.nan, found.coef)


class _Peak(NamedTuple):
    """The problem in the limit, its maximum, and each coefficient's limit, or 0 if it is finite."""

    optimiser: Optimiser
    point: Point
    limits: Array


def choose_solver(problem: Problem, asked: str, parts: Sequence[PenaltyPart]) -> SolverPath:
    """glum for an l1 penalty, and otherwise if it can have rows, and is asked for or would be quick."""
    if asked == "native":
        return SolverPath.NATIVE
    if has_l1(parts):
        return SolverPath.GLUM
    size = problem.glm_size()
    is_quick = size * (problem.size + _ROW_OVERHEAD) <= _GLUM_ENTRIES and not problem.has_nodes
    return SolverPath.GLUM if is_quick or (asked == "glum" and np.isfinite(size)) else SolverPath.NATIVE


def estimate(
    problem: Problem,
    solver: str = "native",
    penalty: Penalty | None = None,
    start: Array | None = None,
    held: Array | None = None,
) -> Estimate:
    """Maximise the likelihood from `start`, where the `held` coefficients stay."""
    wanted = np.ones(problem.size, dtype=bool) if held is None else ~held
    optimiser = Optimiser(problem, wanted, solver, penalty)
    here = optimiser.point(_first_guess(optimiser) if start is None else start.copy())
    if not np.isfinite(here.at.loglik):
        raise Diverged(here.beta)
    checked = wanted & _linear(problem)
    flat = checked & flat_columns(here.at)
    independent = _identified(optimiser, here, checked & ~flat)
    aliased = checked & ~flat & ~independent
    entangled = entangled_columns(here.at, independent & ~_lasso(optimiser), aliased)
    if here.beta[flat | aliased].any():
        here = optimiser.point(np.where(flat | aliased, 0, here.beta))
    optimiser, optimum, limits = _highest_peak(replace(optimiser, free=wanted & ~flat & ~aliased), here)
    if not np.isfinite(optimum.at.loglik):
        raise Diverged(optimum.beta)
    coef = np.where(flat | aliased, np.nan, np.where(limits == 0, optimum.beta, limits))
    return Estimate(problem, coef, flat, aliased, entangled, optimiser, optimum)


def accurate_estimate(problem: Problem, solver: str, penalty: Penalty | None) -> Estimate:
    """`estimate`, with the nodes of any sums over days doubled until more would not move it."""
    found = estimate(problem, solver, penalty)
    for _ in range(_MOST_DOUBLINGS):
        error = found.optimiser.problem.quadrature_error(found.optimum.beta)
        if error is None or (moved := found.moved_by(error.score)) < _NODE_ERROR:
            return found
        if moved < _WEIGHTED_NODE_ERROR and problem.glm_size() > _MANY_NODES:
            return _corrected(found, error) if moved < _SAMPLED_NODE_ERROR else _with_new_weights(found)
        problem = problem.with_more_nodes()
        found = estimate(problem, solver, penalty, found.optimum.beta)
    raise ConvergenceError(
        Message(
            "steep-curve",
            "The fitted curve is too steep to be summed over the days. Use groups, or a simpler curve.",
        )
    )


def _with_new_weights(found: Estimate) -> Estimate:
    """The estimate of twice as many nodes, without their memory.

    Each node is reweighted so that, at the fitted rate, the log-likelihood and the score are those of twice
    as many. That does not hold for the information, whose error is taken from a sample of the people.
    """
    beta, limit = found.optimum.beta, found.optimiser.problem
    optimiser = replace(found.optimiser, problem=limit.with_weights_for(beta))
    problem = optimiser.problem if limit is found.problem else found.problem.with_weights_for(beta)
    fresh, old = optimiser.point(beta, information=False).at, found.optimum.at
    error = limit.quadrature_error(beta)
    assert error is not None
    error = error._replace(loglik=fresh.loglik - old.loglik, score=fresh.score - old.score)
    return _corrected(replace(found, problem=problem, optimiser=optimiser), error)


def _corrected(found: Estimate, error: Evaluation) -> Estimate:
    """So small a change in the likelihood takes one Newton step."""
    optimum = found.optimiser.stepped(found.optimum._replace(at=found.optimum.at.plus(error)))
    return replace(found, coef=np.where(np.isfinite(found.coef), optimum.beta, found.coef), optimum=optimum)


def _first_guess(optimiser: Optimiser) -> Array:
    """A large problem is all but solved from a pilot fit, and then needs its information only once."""
    start = optimiser.problem.start()
    if optimiser.solver != "native" or optimiser.penalty or not (pilot := optimiser.problem.pilot()):
        return start
    part, share = pilot
    try:
        found = estimate(part, start=start, held=~optimiser.free)
        # What is finite in a part is finite in the whole, so this cannot run away.
        finite = replace(optimiser, free=optimiser.free & np.isfinite(found.coef))
        with one_blas_thread():
            return finite.approach(
                np.where(finite.free, found.coef, start), found.optimum.at.information / share, part
            )
    except ConvergenceError:
        return start


def _linear(problem: Problem) -> Array:
    return np.arange(problem.size) < problem.n_linear


def _lasso(optimiser: Optimiser) -> Array:
    return optimiser.penalty.l1 > 0 if optimiser.penalty else np.zeros(len(optimiser.free), dtype=bool)


def _identified(optimiser: Optimiser, here: Point, candidates: Array) -> Array:
    """The lasso settles its own columns, and a non-linear coefficient is never aliased."""
    exempt = _lasso(optimiser) | ~_linear(optimiser.problem)
    return independent_columns(here.at, candidates & ~exempt) | (candidates & exempt)


def _highest_peak(optimiser: Optimiser, here: Point) -> _Peak:
    """A non-linear coefficient can have a peak on each side of 0, if the data say little about it."""
    best = _supremum(optimiser, here)
    if not optimiser.free[optimiser.problem.n_linear :].any() or optimiser.problem.empty_columns()[-1]:
        return best
    if best.limits[-1] == 0 and best.point.at.information[-1, -1] > _WELL_DETERMINED:
        return best
    for guess in _OTHER_STARTS:
        with contextlib.suppress(Diverged):
            rival = _supremum(optimiser, optimiser.point(np.append(here.beta[:-1], guess)))
            best = rival if rival.point.at.loglik > best.point.at.loglik + 1e-8 else best
    return best


def _supremum(optimiser: Optimiser, here: Point) -> _Peak:
    unbounded = optimiser.free & ~optimiser.penalty.columns if optimiser.penalty else optimiser.free
    empty = unbounded & optimiser.problem.empty_columns()
    limits = np.where(empty, -np.inf, 0)
    reduced = (
        replace(optimiser, problem=optimiser.problem.without(empty), free=optimiser.free & ~empty)
        if empty.any()
        else optimiser
    )
    try:
        start = reduced.point(here.beta) if empty.any() else here
        if not empty.any() or (_identified(reduced, start, reduced.free) == reduced.free).all():
            return _Peak(reduced, reduced.maximum(start), limits)
    except Diverged:
        pass
    reduced, limits = _separated(optimiser, reduced, here.beta, unbounded, empty)
    return _finite_maximum(replace(reduced, patient=True), here.beta, limits)


def _separated(
    optimiser: Optimiser, reduced: Optimiser, beta: Array, unbounded: Array, empty: Array
) -> tuple[Optimiser, Array]:
    """The general case: a reference level without events, or a mixture of columns that runs away."""
    linear, limits = _linear(optimiser.problem), np.zeros(len(beta))
    cone = RecessionCone(optimiser.problem.constraints(), (unbounded & linear)[: optimiser.problem.n_linear])
    if (direction := cone.interior()) is not None:
        problem = reduced.problem.limit(np.append(direction, np.zeros((~linear).sum())))
        reduced = replace(reduced, problem=problem)
        here = reduced.point(beta)
        kept = _identified(reduced, here, reduced.free)
        lost = optimiser.free & linear & ~kept
        for group in moving_together(here.at, kept & linear & ~_lasso(optimiser), lost):
            # One linear programme settles them all.
            if len(group := group[~empty[group]]):
                limits[group] = cone.limit_of(int(group[0]), direction)
        reduced = replace(reduced, free=kept)
    return reduced, np.where(empty, -np.inf, limits)


def _finite_maximum(optimiser: Optimiser, beta: Array, limits: Array) -> _Peak:
    """The linear coefficients are now known to be finite, so only a non-linear one can still run away."""
    try:
        return _Peak(optimiser, optimiser.maximum(optimiser.point(beta)), limits)
    except Diverged as stop:
        if not optimiser.free[-1] or (pinned := optimiser.problem.runaway(stop.beta)) is None:
            raise
        limits[-1] = np.copysign(np.inf, stop.beta[-1])
    optimiser = replace(optimiser, problem=pinned, free=optimiser.free & _linear(pinned))
    return _Peak(optimiser, optimiser.maximum(optimiser.point(beta)), limits)
