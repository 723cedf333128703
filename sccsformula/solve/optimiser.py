"""Maximising a likelihood, by Newton's method or by rounds of glum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message
from sccsformula.solve.glum_steps import glm_step, lasso_step
from sccsformula.solve.identification import scaled_cholesky
from sccsformula.solve.penalty import Penalty
from sccsformula.solve.problem import Evaluation, Problem
from sccsformula.threads import one_blas_thread

_MAX_STEPS = 100
_MAX_CHEAP_STEPS = 25
# The decrement is the squared distance to the maximum in standard errors.
_CONVERGED = 1e-14
# Nodes give the information to seven digits at best, so it need not be taken any closer to the maximum.
_CONVERGED_AT_NODES = 1e-9
_NEARLY_FLAT = 1e-6
_LONGEST_FIRST_STEP = 5.0
# With this many columns, matrix products are long enough to gain by threads of their own.
_WIDE = 1500


class Diverged(ConvergenceError):
    """The estimates stopped at `beta`, perhaps on their way to infinity."""

    def __init__(self, beta: Array) -> None:
        super().__init__(
            Message(
                "no-convergence",
                "The fit did not converge: the likelihood has no clear maximum. The data may hold too "
                "little information for so many coefficients; try fewer levels or a simpler curve.",
            )
        )
        self.beta = beta

    def __reduce__(self) -> tuple[object, ...]:
        return Diverged, (self.beta,), vars(self)


class Point(NamedTuple):
    beta: Array
    # With any penalty applied.
    at: Evaluation
    # For a maximum: the solver whose steps reached it, and whether that is because glum failed.
    solver: str = ""
    fell_back: bool = False


@dataclass(frozen=True)
class Optimiser:
    problem: Problem
    free: Array
    solver: str = "native"
    penalty: Penalty | None = None
    # Carry on where the likelihood is nearly flat, because its maximum is known to be finite.
    patient: bool = False

    def point(self, beta: Array, information: bool = True) -> Point:
        with np.errstate(all="ignore"), one_blas_thread(self.problem.size < _WIDE):
            plain = self.problem.evaluate(beta, information)
            return Point(beta, self.penalty.applied(beta, plain) if self.penalty else plain)

    def maximum(self, here: Point) -> Point:
        """Newton's step always judges convergence, whichever solver's step is taken."""
        solver, fell_back = "glum" if self._has_l1 else "native", False
        for _ in range(_MAX_STEPS):
            step, decrement = self._newton_step(here)
            change = self.problem.change(step)
            if self._is_last(decrement, change):
                return _after(here, step, decrement)._replace(solver=solver, fell_back=fell_back)
            runs_away = decrement < _NEARLY_FLAT and change > 0.1 and not self.patient
            if runs_away or self.problem.is_lost(here.beta):
                break
            if self._gives_glum_rows and not fell_back and decrement > 1e-10:
                if (found := self._glum_step(here, step, change)) is None:
                    solver, fell_back = "native", True
                else:
                    solver, (step, change) = "glum", found
            here = self._advance(here, step, change)
        raise Diverged(here.beta)

    def approach(self, beta: Array, information: Array, pilot: Problem) -> Array:
        """Move from `beta` towards the maximum on scores alone, with a pilot's guess at the information."""
        here = self.point(beta, information=False)
        here = here._replace(at=here.at._replace(information=information, magnitude=information.diagonal()))
        step, _ = self._newton_step(here)
        return self._by_scores(here, step, pilot.change(step), pilot)

    def near_maximum(self, here: Point, tolerance: float) -> tuple[Point, Point]:
        """A point within `tolerance` of the maximum in any log rate, and the maximum as seen from it."""
        for _ in range(_MAX_STEPS):
            step, decrement = self._newton_step(here)
            if (change := self.problem.change(step)) < tolerance:
                return here, Point(here.beta + step, here.at._replace(loglik=here.at.loglik + decrement / 2))
            here = self._search(here, step, change, information=True)
        raise Diverged(here.beta)

    def stepped(self, near: Point) -> Point:
        """The maximum, from a point that is all but there."""
        return _after(near, *self._newton_step(near))

    def _is_last(self, decrement: float, change: float) -> bool:
        """Whether the information still holds after a step, which is then exact to the last digit."""
        converged = _CONVERGED_AT_NODES if self.problem.has_nodes and self.problem.is_large else _CONVERGED
        return change < 1e-7 or (decrement < converged and change < 1e-4)

    def _advance(self, here: Point, step: Array, change: float) -> Point:
        if self.problem.is_large and self._has_l1:
            return self.point(self._by_old_information(here, step, change))
        if self.problem.is_large and self.solver == "native":
            return self.point(self._by_scores(here, step, change, self.problem))
        return self._search(here, step, change, information=True)

    def _by_old_information(self, here: Point, step: Array, change: float) -> Array:
        """Lasso steps on fresh scores alone, for as long as they shrink quickly."""
        for _ in range(_MAX_CHEAP_STEPS):
            beta, at = self._search(here, step, change, information=False)[:2]
            here, before = Point(beta, here.at._replace(loglik=at.loglik, score=at.score)), change
            step, decrement = self._newton_step(here)
            change = self.problem.change(step)
            if self._is_last(decrement, change):
                return beta + step
            if change > before / 4:
                break
        return here.beta

    @property
    def _has_l1(self) -> bool:
        return self.penalty is not None and bool(self.penalty.l1.any())

    @property
    def _gives_glum_rows(self) -> bool:
        return self.solver == "glum" and not self._has_l1 and bool(self.free[: self.problem.n_linear].any())

    def _newton_step(self, here: Point) -> tuple[Array, float]:
        moving, step = self.free, np.zeros(len(here.beta))
        if self.penalty is not None:
            moving = moving & (
                (here.beta != 0) | (np.abs(here.at.score) > self.penalty.l1) | (self.penalty.l1 == 0)
            )
        if not moving.any():
            return step, 0.0
        information, score = here.at.information[np.ix_(moving, moving)], here.at.score[moving]
        if not (np.isfinite(information).all() and np.isfinite(score).all()):
            raise Diverged(here.beta)
        if self.penalty is not None and self._has_l1:
            step[moving] = self._lasso_step(here, information, moving, self.penalty.l1[moving])
        else:
            step[moving] = self._solved(here, information, moving)
        return step, abs(float(step[moving] @ information @ step[moving]))

    def _lasso_step(self, here: Point, information: Array, moving: Array, l1: Array) -> Array:
        try:
            return lasso_step(information, here.at.score[moving], here.beta[moving], l1)
        except (linalg.LinAlgError, ValueError):
            raise Diverged(here.beta) from None

    def _solved(self, here: Point, information: Array, moving: Array) -> Array:
        score = here.at.score[moving]
        factor, scale, sound = scaled_cholesky(information, here.at.magnitude[moving], 1e-13)
        if sound == len(score):
            return linalg.cho_solve((factor, True), score / scale, check_finite=False) / scale
        if sound < moving[: self.problem.n_linear].sum():
            raise Diverged(here.beta)
        # Only the last coefficient can make the likelihood convex: step uphill in it; the rest follow.
        step = np.linalg.solve(information[:-1, :-1], np.column_stack([score[:-1], information[:-1, -1]]))
        uphill = np.sign(score[-1] - information[-1, :-1] @ step[:, 0]) or 1.0
        return np.append(step[:, 0] - uphill * step[:, 1], uphill)

    def _glum_step(self, here: Point, newton: Array, change: float) -> tuple[Array, float] | None:
        """glum's step in the linear coefficients, after Newton's in any other. None if glum fails."""
        n_linear = self.problem.n_linear
        linear = self.free & (np.arange(len(newton)) < n_linear)
        step = np.where(linear, 0, newton) * min(1, _LONGEST_FIRST_STEP / change)
        try:
            step[linear] = glm_step(self.problem, here.beta + step, linear[:n_linear], self.penalty)
        except (linalg.LinAlgError, ValueError):
            return None
        reached = self.problem.change(step)
        if not (0 < reached < np.inf and step @ here.at.score > 0):
            return None
        # Where a coefficient is infinite, glum would leap past the range in which that can still be seen.
        return step * min(1, 3 * change / reached), min(reached, 3 * change)

    def _search(self, here: Point, step: Array, change: float, information: bool) -> Point:
        if change > _LONGEST_FIRST_STEP:
            step = step * min(1, max(_LONGEST_FIRST_STEP, self.problem.change(here.beta) / 2) / change)
        for _ in range(40):
            there = self.point(here.beta + step, information)
            if np.isfinite(there.at.loglik) and there.at.loglik >= here.at.loglik - 1e-11 * (
                1 + abs(here.at.loglik)
            ):
                return there
            step = step / 2
        raise Diverged(here.beta)

    def _by_scores(self, here: Point, step: Array, change: float, rows: Problem) -> Array:
        """Go on from a Newton step by BFGS updates of its information, since scores are far cheaper.

        Steps are measured on `rows`, which may be a part of the problem.
        """
        free = self.free
        factor, scale, sound = scaled_cholesky(
            here.at.information[np.ix_(free, free)], here.at.magnitude[free], 1e-13
        )
        if not 0 < sound == len(scale):
            return self._search(here, step, change, information=False).beta
        inverse = linalg.cho_solve((factor, True), np.eye(sound), check_finite=False) / np.outer(scale, scale)
        decrement = np.inf
        # The wider the information, the more scores it costs.
        for _ in range(max(_MAX_CHEAP_STEPS, sound // 20)):
            there = self._search(here, step, change, information=False)
            inverse = _bfgs(inverse, (there.beta - here.beta)[free], (here.at.score - there.at.score)[free])
            here, step = there, np.zeros(len(step))
            step[free] = inverse @ here.at.score[free]
            if not np.isfinite(step).all():
                break
            before, decrement = decrement, float(step @ here.at.score)
            # Measuring a step reads all the rows. Near the maximum it shrinks as the decrement's root does.
            closing_in = before < 10 and 0 < 10 * decrement < before
            change = change * np.sqrt(decrement / before) if closing_in else rows.change(step)
            if self._is_last(decrement / 25, change / 5):
                return here.beta + step
            if decrement < 1e-3 and change > 0.05:
                break
        return here.beta


def _after(here: Point, step: Array, decrement: float) -> Point:
    """A last step is so short that the information at hand gives the likelihood and the score there."""
    at, moved = here.at, step != 0
    score = at.score - at.information[:, moved] @ step[moved]
    return here._replace(beta=here.beta + step, at=at._replace(loglik=at.loglik + decrement / 2, score=score))


def _bfgs(inverse: Array, moved: Array, fall: Array) -> Array:
    curvature = moved @ fall
    if curvature <= 0:
        return inverse
    mapped = inverse @ fall
    lever = (1 + fall @ mapped / curvature) * moved / 2 - mapped
    return inverse + (np.outer(lever, moved) + np.outer(moved, lever)) / curvature
