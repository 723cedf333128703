"""`cluster(month)`: errors that take periods of the calendar as independent, and not people."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data import dates
from sccsformula.designs.base import Design, Plan
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe
from sccsformula.plan.comparisons import whole
from sccsformula.plan.rates import conditional_problem, expand_rates
from sccsformula.plan.shared_strata import SharedStrata, choose_strata
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.likelihoods.periods import PeriodConditional, PeriodPoisson, PeriodRates
from sccsformula.solve.paths import StrataPath
from sccsformula.terms.calendar_axis import dated_axis
from sccsformula.terms.variable import by_day, days_of


def check_time_clusters(design: Design) -> None:
    model = design.model
    if model.response.time_column is None:
        reason = "counts() rows have no times. Give them as counts(y, time=date), or name a column"
    elif any(term.pairs_events for term in model.terms):
        reason = "diag() ties a person's events in one period to those in the next. Name a column"
    elif not design.is_plain_poisson:
        reason = (
            f"the {design.title} is no sum over days from which a period can be taken out. Use plain "
            "case(id) or cohort(id), or name a column"
        )
    else:
        return
    raise model.parts.error(
        "cluster",
        Message(
            "invalid-in-design",
            "No column is called '{period}', so cluster({period}) means periods of time, and {reason}.",
            period=Safe(model.cluster_period),
            reason=Safe(reason),
        ),
    )


def _period_numbers(days: Array, period: str) -> Array:
    """Weeks start on Monday."""
    return (days - dates.weekday(days)) // 7 if period == "week" else dates.period_number(days, period)


def period_problem(design: Design, plan: Plan) -> PeriodRates:
    """The plan's likelihood, with the same columns, on patterns that each lie in one period."""
    model, coding = design.model, plan.coding
    assert model.cluster and model.cluster_period
    people = coding.people
    axis = dated_axis(people, f"cluster({model.cluster_period})", model.cluster.span)
    comparisons = plan.comparisons if design.self_controlled else whole(people)
    if design.self_controlled and choose_strata(model, coding) is StrataPath.SHARED:
        coding, comparisons = SharedStrata.of(coding, comparisons)[:2]
    days, position = days_of(people, axis), len(coding.variables)
    numbers = _period_numbers(days, model.cluster_period).astype(float)
    coding = coding.with_variable(by_day(people, axis, days, numbers, name="period", labels=()))
    rates = expand_rates(model, coding, comparisons, keep_spans=True)
    assert rates.matrix.names == plan.matrix.names
    period = np.unique(rates.expansion.values[position], return_inverse=True)[1]
    if not period.any():
        raise DataError(
            Message(
                "one-cluster",
                "All the time analysed lies in one {period}. At least two clusters are needed.",
                period=Safe(model.cluster_period),
            )
        )
    if design.self_controlled:
        plain = conditional_problem(coding, rates)
        return PeriodConditional(plain.matrix, plain.offset, plain.time, period=period)
    time = rates.expansion.time
    time = time.with_blocks(replace(block, counts=np.ones(len(block.person))) for block in time.blocks)
    return PeriodPoisson(rates.matrix.values, rates.matrix.offset, time, plan.problem.start(), period=period)


def estimate_by_period(problem: PeriodRates, found: Estimate) -> Estimate:
    """The same estimate, of a problem whose scores and weights are those of periods."""
    start = np.where(found.kept, found.optimum.beta, 0)
    again = estimate(problem, "native", found.optimiser.penalty, start, ~found.kept)
    return replace(
        again, coef=np.where(found.kept, again.coef, np.nan), flat=found.flat, aliased=found.aliased
    )
