"""`const()`: effects that are constant in time, beside those that are not (McKeague and Sasieni 1994).

At each time the other columns are regressed out of the constant ones. Least squares on what is left, over
all the time at risk, gives the rates. The curves are then fitted to the events that the rates leave.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.aalen.forward import CountingProcess, ForwardPass, TimeBlock, fitted_increments
from sccsformula.designs.aalen.risk_sets import inverses
from sccsformula.errors import ConvergenceError, DataError
from sccsformula.messages import Levels, Message

# A column is aliased if the others leave less than this share of its sum of squares.
_ALIASED = 1e-10
# In units of the rates' own errors.
_TOLERANCE = 1e-7
_STEP = 1e-3
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class ConstantEffects:
    """What the errors of a fit with constant effects need."""

    # Takes the score of the rates to their change, and their martingale covariance.
    bread: Array
    covariance: Array
    # Times by rates by terms: the derivative of each uncentred increment in each rate.
    drift: Array


def rate_score(block: TimeBlock, rates: Array) -> Array:
    """A block's share of the equations that the rates solve."""
    return _event_scores(block).T @ block.event_counts - _information(block) @ rates


def _event_scores(block: TimeBlock) -> Array:
    return block.event_effects(block.residual_maker)


def _information(block: TimeBlock) -> Array:
    return np.tensordot(block.widths, block.products[:, block.n_curves :] @ block.residual_maker, axes=1)


def _equations(process: CountingProcess, rates: Array) -> tuple[Array, Array]:
    """The score at `rates`, and the information."""
    process, free = replace(process, rates=rates), process.rows.n_curves
    score, information, squares = np.zeros(len(rates)), np.zeros((len(rates),) * 2), np.zeros(len(rates))
    for block in ForwardPass(process, fitted_increments("native", process)):
        score += rate_score(block, rates)
        information += _information(block)
        squares += block.widths @ np.einsum("kii->ki", block.products)[:, free:]
    _check_estimable(process.rows.names[free:], information, squares)
    return score, information


def _check_estimable(names: tuple[str, ...], information: Array, squares: Array) -> None:
    size = np.sqrt(np.where(squares > 0, squares, 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    aliased = (vectors[:, values < _ALIASED] ** 2).sum(axis=1) > 1e-6
    if aliased.any():
        raise DataError(
            Message(
                "not-estimable",
                "The constant effect of {coefficients} cannot be estimated. Among the people at risk at "
                "any one time, it does not vary or follows from the other terms, and the baseline "
                "already changes freely with time. Leave it out.",
                coefficients=Levels([names[k] for k in np.flatnonzero(aliased)]),
            )
        )


def with_best_rates(process: CountingProcess) -> CountingProcess:
    """The process with the constant effects that solve their equations at its frailty."""
    if not process.rows.n_constant:
        return process
    rates = process.rates
    score, information = _equations(process, rates)
    if not process.frailty.variance:
        return replace(process, rates=rates + inverses(information) @ score)
    # The rates move the expected frailties, so the equations are no longer linear. This is Broyden's method.
    crude = process.rows.events.sum() / (process.rows.stop - process.rows.start).sum()
    unit = np.sqrt(crude * inverses(information).diagonal())
    moved = [_equations(process, rates + step)[0] for step in np.diag(_STEP * unit)]
    slope = (np.array(moved) - score).T / _STEP
    for _ in range(_MOST_STEPS):
        step = -np.linalg.solve(slope, score)
        if np.abs(step).max() < _TOLERANCE:
            return replace(process, rates=rates)
        step /= max(1.0, np.abs(step).max() / 3)
        rates, before = rates + step * unit, score
        score = _equations(process, rates)[0]
        slope += np.outer(score - before - slope @ step, step) / (step @ step)
    raise ConvergenceError(
        Message(
            "no-convergence",
            "The constant effects did not settle under the frailty. Fit the model without frailty(), "
            'with vcov="robust".',
        )
    )


def constant_effects(forward: ForwardPass) -> tuple[ConstantEffects, Array, Array]:
    """With what estimating the rates adds to each step of the martingale variances, and to the tests'."""
    size = forward.process.rows.n_constant
    information, meat, parts = np.zeros((size, size)), np.zeros((size, size)), []
    for block in forward:
        scores, effects = _event_scores(block), block.event_effects(block.inverse)
        information += _information(block)
        meat += (scores.T * block.event_counts) @ scores
        shared = np.stack([block.by_time(scores[:, [k]] * effects) for k in range(size)], axis=1)
        drift = block.widths[:, None, None] * block.risk.uncentred(block.residual_maker.transpose(0, 2, 1))
        parts.append((shared, drift, block.test_weights[:, None, :]))
    shared, drift, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    bread = inverses(information)
    covariance = bread @ meat @ bread

    def added(shared: Array, drift: Array) -> Array:
        return (drift * (2 * bread @ shared + covariance @ drift)).sum(axis=-2)

    to_curves = np.diff(added(shared.cumsum(axis=0), drift.cumsum(axis=0)), axis=0, prepend=0.0)
    to_tests = added((weights * shared).sum(axis=0), (weights * drift).sum(axis=0))
    return ConstantEffects(bread, covariance, drift), to_curves, to_tests
