"""The weighted score equations of Farrington, Whitaker and Hocine (2009).

Each stratum holds one event and leaves out the doses that came after its start. The event's weight is its
rate without those doses over its rate with them, so the weights move with the coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Levels, Message
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.glum_steps import glm_step
from sccsformula.solve.identification import RecessionCone
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.problem import TIE, Evaluation, dense, gram, scaled, summing

_MAX_STEPS = 100
_LONGEST_STEP = 1.0
# No weight of a real root is this far from 1, on the log scale.
_RUNAWAY = 25.0
_NO_WEIGHTS = Message(
    "no-root",
    "curtailed() weights some events by an exposure effect that the data cannot give: the time from "
    "a dose on holds nothing to compare its window with. Observation must go on past the windows, in "
    "the same age groups; try shorter windows, fewer age groups, or one effect for all doses.",
)


@dataclass(frozen=True)
class Root(Estimate):
    """A solution of equations that are no likelihood."""

    # The inverse of the equations' slope, and each case's part of the equations.
    inverse_slope: Array
    scores: Any
    equations: WeightedScores

    @property
    def loglik(self) -> float:
        return np.nan

    @property
    def bread(self) -> Array:
        return self.inverse_slope

    def cluster_scores(self, beta: Array, clusters: Array) -> Any:
        return super().cluster_scores(beta, np.append(clusters[self.equations.case], clusters.max()))

    def reweighted(self, weights: Array) -> Array:
        """Each weight is 0 or 1."""
        whole, kept = self.equations, weights[self.equations.case]
        without = replace(whole, counted=whole.counted * kept, shift=scaled(kept, whole.shift)).solve(
            "native"
        )
        return np.where(without.entangled & ~self.entangled, np.nan, without.coef)

    def covariance(self, robust: bool = False, clusters: Array | None = None) -> Array:
        scores = self.scores
        if clusters is not None:
            scores = summing(clusters[: scores.shape[0]], int(clusters.max()) + 1) @ scores
        result = self.bread @ gram(scores, np.ones(scores.shape[0])) @ self.bread.T
        result, void = (result + result.T) / 2, ~np.isfinite(self.coef)
        result[void], result[:, void] = np.nan, np.nan
        return result


class _State(NamedTuple):
    beta: Array
    problem: Conditional
    at: Evaluation
    scores: Any
    # Minus the derivative of the equations: the information, less what comes through the weights.
    slope: Array


@dataclass(frozen=True)
class WeightedScores:
    # Each stratum is a person of its own here.
    problem: Conditional
    # For each stratum: its case, and its event's columns less those that the event really had.
    case: Array
    shift: Any
    # 1, or 0 for a stratum whose weight has vanished in the limit.
    counted: Array
    names: Sequence[str]

    def solve(self, solver: str) -> Root:
        equations, found = self._without_vanishing(solver)
        free = found.optimiser.free
        equations._check_weights(found.optimum.at, free)
        limit = replace(equations, problem=found.optimiser.problem)  # type: ignore[arg-type]
        root = limit._root(found.optimum.beta, free, found.solver)
        bread = np.zeros(root.slope.shape)
        bread[np.ix_(free, free)] = np.linalg.inv(root.slope[np.ix_(free, free)])
        return Root(
            problem=found.problem,
            coef=np.where(np.isfinite(found.coef), root.beta, found.coef),
            flat=found.flat,
            aliased=found.aliased,
            entangled=found.entangled,
            optimiser=replace(found.optimiser, problem=root.problem),
            optimum=found.optimum._replace(beta=root.beta, at=root.at),
            inverse_slope=bread,
            equations=self,
            scores=summing(self.case, self.case.max() + 1) @ root.scores,
        )

    def _without_vanishing(self, solver: str) -> tuple[WeightedScores, Estimate]:
        """Which coefficients are infinite depends only on which weights are 0, and those on them in turn."""
        equations = self
        while True:
            problem = self.problem.reweighted(equations.counted)
            found = estimate(problem, solver)
            infinite = found.kept & ~np.isfinite(found.coef)
            if not (equations.counted @ abs(self.shift))[infinite].any():
                return equations, found
            direction = RecessionCone(problem.constraints(), found.kept).interior()
            vanishing = self.shift @ (0 * found.optimum.beta if direction is None else direction) < -TIE
            if not equations.counted[vanishing].any():
                return equations, found
            equations = replace(equations, counted=equations.counted * ~vanishing)

    def _check_weights(self, at: Evaluation, free: Array) -> None:
        """No weight may move along a direction that the data leave open."""
        if free.all():
            return
        open_directions = np.eye(len(free))[:, ~free]
        open_directions[free] = -np.linalg.solve(
            at.information[np.ix_(free, free)], at.information[np.ix_(free, ~free)]
        )
        moved = self.shift[self.counted > 0] @ open_directions
        if (np.abs(moved) > 1e-6 * max(1, abs(self.shift).max())).any():
            raise ConvergenceError(_NO_WEIGHTS)

    def _state(self, beta: Array, log_weights: Array) -> _State:
        problem = self.problem.reweighted(np.exp(log_weights))
        at, parts = problem.evaluate(beta), list(problem.stratum_scores(beta))
        scores = sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.vstack(parts)
        return _State(beta, problem, at, scores, at.information - dense(self.shift.T @ scores).T)

    def _root(self, beta: Array, free: Array, solver: str) -> _State:
        travelled = np.zeros(len(beta))
        for _ in range(_MAX_STEPS):
            log_weights = self.counted * (self.shift @ beta)
            if not np.abs(log_weights).max() < _RUNAWAY:
                break
            here = self._state(beta, log_weights)
            try:
                step = _step(here, free, solver)
            except (linalg.LinAlgError, ValueError):
                break
            if (change := self.problem.change(step)) < 1e-9:
                return here
            step = step * min(1, _LONGEST_STEP / change)
            beta, travelled = beta + step, travelled + np.abs(step)
        restless = np.flatnonzero(free & ~(travelled < travelled.max() / 2))
        raise ConvergenceError(
            Message(
                "no-root",
                "The equations of curtailed() have no finite solution on these data: too few events follow "
                "the doses to tell exposure from time. What does not settle is {coefficients}. Try fewer "
                "windows or age groups, or one effect for all doses or brands.",
                coefficients=Levels([self.names[int(k)] for k in restless]),
            )
        )


def _step(here: _State, free: Array, solver: str) -> Array:
    """The step of the fit with the current weights, corrected for how they will move."""
    step, own = np.zeros(len(free)), np.ix_(free, free)
    information, slope, score = here.at.information[own], here.slope[own], here.at.score[free]
    step[free] = np.linalg.solve(information, score)
    if solver == "glum" and step[free] @ score > 1e-10:
        step[free] = glm_step(here.problem, here.beta, free)
    # Far from the root the correction can point back; the plain refit never does.
    if (np.linalg.eigvals(np.linalg.solve(information, slope)).real > 0).all():
        step[free] = np.linalg.solve(slope, information @ step[free])
    return step


def weighted_scores(problem: Conditional, case: Array, usable: Array, names: Sequence[str]) -> WeightedScores:
    """Strata are in the order of their cases, and a case's last one holds its event as it really was."""
    pattern = np.concatenate([block.event_pattern for block in problem.time.blocks])
    matrix = sparse.csr_array(problem.matrix)
    supposed, real = matrix[pattern], matrix[pattern[np.searchsorted(case, case, side="right") - 1]]
    # A level in which no event really fell has a rate of 0, so an event supposed to lie in it has no weight.
    empty = (problem.extremes[0] == 0) & (np.ones(len(case)) @ abs(real) == 0)
    counted = usable & (supposed @ empty.astype(float) == 0)
    return WeightedScores(problem, case, scaled(counted * 1.0, supposed - real), counted * 1.0, names)
