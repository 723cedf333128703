"""Robust errors, as the record of a fit keeps them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.designs.aalen.estimate import AdditiveEstimate
from sccsformula.designs.aalen.frailty_errors import frailty_errors
from sccsformula.designs.aalen.influence import MOST_TIMES, rate_influences, robust_test_se, robust_variances
from sccsformula.designs.aalen.record import AdditiveRecord
from sccsformula.designs.aalen.risk_sets import spaced

_TIMES_KEPT = 200


def with_robust_errors(record: AdditiveRecord, found: AdditiveEstimate) -> AdditiveRecord:
    """Without a frailty and with very many times, the errors at most of them are left to be asked for."""
    if found.process.rows.l1.any():
        return record
    free, constant = len(record.names), record.constant
    if record.frailty:
        errors = frailty_errors(found)
        df = errors.degrees_of_freedom
        return replace(
            record,
            robust_se=errors.curve_se[:, :free],
            robust_test_se=errors.test_se[:free],
            degrees_of_freedom=df[:free],
            frailty=replace(record.frailty, errors=errors.variance_errors),
            constant=constant
            and replace(constant, covariance=errors.rate_covariance, degrees_of_freedom=df[free:]),
        )
    n_times, curve_se = len(found.times), record.robust_se.copy()
    checkpoints = spaced(n_times, n_times if n_times <= MOST_TIMES else _TIMES_KEPT)[1:]
    curve_se[checkpoints - 1] = np.sqrt(robust_variances(found, checkpoints))[:, :free]
    if constant:
        on_rates = rate_influences(found)
        constant = replace(constant, covariance=on_rates.T @ on_rates)
    return replace(record, robust_se=curve_se, robust_test_se=robust_test_se(found)[:free], constant=constant)
