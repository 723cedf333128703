"""Jackknife errors of an additive fit, and the signs that its other errors are too small."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.designs.aalen.estimate import AdditiveEstimate, estimate_additive
from sccsformula.designs.aalen.influence import evaluation_points, influences, rate_influences, unit_sums
from sccsformula.designs.aalen.record import AdditiveRecord
from sccsformula.designs.aalen.robust import with_robust_errors
from sccsformula.designs.standard_errors import no_jackknife, warn_of_few_clusters, warn_of_heterogeneity
from sccsformula.errors import ConvergenceError, DataError
from sccsformula.solve.jackknife import ALWAYS_REFITTED, effective_clusters, jackknife_moves
from sccsformula.solve.problem import gram


def with_jackknife_errors(record: AdditiveRecord, found: AdditiveEstimate) -> AdditiveRecord:
    """The tests keep the weights of the whole fit, and a frailty's variances their robust errors."""
    rows, free = found.process.rows, len(record.names)
    if rows.l1.any():
        return record
    variances = np.zeros((len(found.times), free))

    def move_without(unit: int) -> Array:
        without = _refitted(record, found, unit)
        reached = np.searchsorted(without.times, found.times, "right")
        curves = np.pad(np.cumsum(without.increments[:, :free], axis=0), ((1, 0), (0, 0)))[reached]
        moved = curves - record.cumulative
        variances[:] += moved**2
        tests = (found.test_weights[:, :free] * np.diff(moved, axis=0, prepend=0)).sum(axis=0)
        return np.concatenate([moved[-1], tests, without.process.rates - found.process.rates])

    if record.frailty or rows.n_units <= ALWAYS_REFITTED:
        moves = np.array([move_without(unit) for unit in range(rows.n_units)])
    else:
        moves, refitted = jackknife_moves(_first_order(found, free), _leverages(found), move_without)
        variances += _variances_of(found, ~refitted)[:, :free]
    df, on_rates = rows.n_units - 1.0, moves[:, 2 * free :]
    return replace(
        record,
        covariance_kind="jackknife",
        robust_se=np.sqrt(variances),
        robust_test_se=np.linalg.norm(moves[:, free : 2 * free], axis=0),
        degrees_of_freedom=np.full(free, df),
        frailty=record.frailty and with_robust_errors(record, found).frailty,
        constant=record.constant
        and replace(
            record.constant, covariance=on_rates.T @ on_rates, degrees_of_freedom=np.full(rows.n_constant, df)
        ),
    )


def _refitted(record: AdditiveRecord, found: AdditiveEstimate, unit: int) -> AdditiveEstimate:
    rows, gamma = found.process.rows, found.process.frailty
    kept = np.flatnonzero((np.arange(rows.n_people) if rows.units is None else rows.units) != unit)
    cluster = None if rows.cluster is None else np.unique(rows.cluster[kept], return_inverse=True)[1]
    start = gamma.shared, gamma.individual
    try:
        return estimate_additive(rows.of_people(kept, cluster), record.frailty is not None, start=start)
    except (ConvergenceError, DataError) as error:
        raise no_jackknife(record.unit, error) from None


def _first_order(found: AdditiveEstimate, free: int) -> Array:
    """Each unit's influence on the ends of the curves, on the tests, and on the constant effects."""
    end = np.array([len(found.times)])
    parts = [next(influences(found, end, weighted))[:, :free] for weighted in (False, True)]
    return np.hstack([*parts, rate_influences(found)] if found.constant else parts)


def _leverages(found: AdditiveEstimate) -> Array:
    """Units by terms: each one's part of the variance of least squares on all the time at risk."""
    rows = found.process.rows
    time, centred = rows.stop - rows.start, rows.matrix - found.process.risk.centre
    weights = centred @ np.linalg.pinv(gram(centred, time), hermitian=True)
    unit = rows.person if rows.units is None else rows.units[rows.person]
    return unit_sums(unit, rows.n_units)(time[:, None] * weights**2)


def _variances_of(found: AdditiveEstimate, units: Array) -> Array:
    """These units' part of the robust variances. With very many times, it is interpolated between some."""
    n_times = len(found.times)
    checkpoints = evaluation_points(n_times)
    known = np.array([(each[units] ** 2).sum(axis=0) for each in influences(found, checkpoints)])
    every = np.arange(1, n_times + 1)
    return np.column_stack([np.interp(every, [0, *checkpoints], [0, *own]) for own in known.T])


def check_errors(attrition: Attrition, record: AdditiveRecord, found: AdditiveEstimate) -> None:
    """A frailty's errors allow for both faults by themselves."""
    rows = found.process.rows
    if record.frailty or rows.l1.any():
        return
    if record.covariance_kind == "model" and record.n_events > record.n_cases:
        # The pass has left each person's events and fitted intensity, so this costs nothing.
        residuals = unit_sums(rows.units)(found.counts - found.hazards)
        warn_of_heterogeneity(attrition, rows.names[:1], residuals[:, None], np.array([record.n_events]))
    elif record.covariance_kind == "robust" and record.unit != "person" and rows.units is not None:
        judged = slice(1 if len(rows.names) > 1 else 0, None)
        residuals = unit_sums(rows.units)(found.counts - found.hazards)
        design_effect = np.array([residuals @ residuals / record.n_events])
        effective = effective_clusters(_leverages(found)[:, judged], np.bincount(rows.units), design_effect)
        warn_of_few_clusters(attrition, record.unit, rows.n_units, rows.names[judged], effective)
