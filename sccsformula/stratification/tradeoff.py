"""What a stratification costs in variance and risks in bias (Dewanji and Moolgavkar 2002, section 3).

As in the paper, expectations are taken given the number of events in each stratum.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.data.table import load_table
from sccsformula.designs.base import Plan
from sccsformula.errors import ConvergenceError, DataError, UsageError
from sccsformula.messages import (
    Levels,
    Message,
    Safe,
)
from sccsformula.plan.model import Model
from sccsformula.plan.rates import conditional_problem, expand_rates
from sccsformula.results.base import Result, known_name
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary
from sccsformula.solve.identification import entangled_columns, flat_columns, independent_columns
from sccsformula.solve.problem import Evaluation, Problem
from sccsformula.stratification.candidates import (
    ONE_STRATUM,
    Candidates,
    check_same_references,
    check_stratifiable,
    plans_of,
    variants,
)
from sccsformula.terms.kinds import Dependence
from sccsformula.terms.variable import Variable, on_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def baseline_variable(people: People, baseline: Any) -> Variable:
    """The log of the stated baseline. As with cuts, dates are calendar time and numbers are ages."""
    days, dated, rates = _steps(baseline)
    axis = people.calendar() if dated else people.age()
    if axis is None or axis.clock.dated != dated:
        given, held = ("dates", "day numbers") if dated else ("numbers", "dates")
        raise UsageError(
            f"The baseline is given by {given}, but the time line is in {held}.", code="dates-and-numbers"
        )
    clock, start = axis.clock, people.extent(axis)[0]
    if not clock.continuous and (days % 1).any():
        raise UsageError(
            "The baseline changes within a day, but times are whole days here.", code="invalid-option"
        )
    if days[0] - clock.tick > start:
        raise UsageError(
            Message(
                "invalid-option",
                "The baseline starts at {first}, but observation at {start}.",
                first=Safe(clock.text(days[0])),
                start=clock.text(start + clock.tick),
            )
        )
    edges, logs = clock.times(days[1:] - clock.tick), np.log(rates)
    return on_axis(
        people, axis, edges, lambda time: logs[edges.searchsorted(time)], name="baseline", labels=()
    )


def _steps(baseline: Any) -> tuple[Array, bool, Array]:
    if not isinstance(baseline, Mapping | pd.Series) or not len(baseline):
        raise UsageError(
            "baseline maps days or dates to the rate from then on, such as {1: 1.0, 51: 2.0}.",
            code="invalid-option",
        )
    times, values = zip(*baseline.items(), strict=True)
    table = load_table({"time": times, "rate": values}, "baseline")
    (days, dated), rates = table.times("time"), table.numbers("rate")
    if (bad := ~(np.isfinite(rates) & (rates > 0))).any():
        raise DataError(table.problem("rate", Message("out-of-range", "is not a positive number"), bad))
    if (bad := pd.Series(days).duplicated().to_numpy() | ~np.isfinite(days)).any():
        raise DataError(table.problem("time", Message("repeated-day", "is empty or repeated"), bad))
    order = np.argsort(days)
    return days[order], dated, rates[order]


def _estimable(at: Evaluation) -> tuple[Array, Array]:
    """The columns that a fit would keep, and those of them that keep their meaning."""
    kept = independent_columns(at, np.ones(len(at.score), dtype=bool))
    return kept, kept & ~entangled_columns(at, kept, ~kept)


def standard_errors(at: Evaluation) -> Array:
    """NaN for a coefficient that these strata cannot estimate."""
    kept, identified = _estimable(at)
    errors = np.full(len(at.score), np.nan)
    errors[kept] = np.sqrt(np.linalg.inv(at.information[np.ix_(kept, kept)]).diagonal())
    return np.where(identified, errors, np.nan)


def biases(model: Model, plan: Plan, beta: Array, baseline: Variable) -> dict[str, Array]:
    """The events enter both scores alike, so the expected score is the assumed one less the true one."""
    coding = plan.coding.with_variable(baseline)
    rates = expand_rates(model, coding, plan.comparisons)
    true_matrix = replace(rates.matrix, offset=rates.matrix.offset + rates.expansion.values[-1])
    true_score = conditional_problem(coding, rates._replace(matrix=true_matrix)).evaluate(beta, False).score
    at = plan.problem.evaluate(beta)
    kept, identified = _estimable(at)
    first_order, exact = np.zeros((2, len(beta)))
    if kept.any():
        first_order[kept] = np.linalg.solve(at.information[np.ix_(kept, kept)], (at.score - true_score)[kept])
        exact[kept] = _root(plan.problem, beta, kept, true_score)
    columns = {"bias": exact, "first_order": first_order, "std_error": standard_errors(at)}
    return {name: np.where(identified, values, np.nan) for name, values in columns.items()}


def _root(problem: Problem, beta: Array, kept: Array, target: Array) -> Array:
    """How far from `beta` the score is `target`, sought in units in which the information starts as 1."""
    from scipy.optimize import root

    units = np.zeros((len(beta), kept.sum()))
    units[kept] = np.linalg.inv(np.linalg.cholesky(problem.evaluate(beta).information[np.ix_(kept, kept)])).T

    def excess(moved: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            at = problem.evaluate(beta + units @ moved)
        return (at.score - target) @ units, -units.T @ at.information @ units

    found = root(excess, np.zeros(kept.sum()), jac=True, tol=1e-12)
    if not np.abs(found.fun).max() < 1e-6:
        raise ConvergenceError(
            Message(
                "no-convergence", "The expected score has no root within reach. Try a less extreme baseline."
            )
        )
    return (units @ found.x)[kept]


@dataclass(frozen=True, eq=False, repr=False)
class _ByCandidate(Result):
    formula: str
    _main_term: str
    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate and coefficient, on the log scale."""
        return self._table.copy()

    @property
    def notes(self) -> list[Message]:
        """What the reader of the table should know."""
        if self._table["std_error"].isna().any():
            return [Message("not-estimable", "A dash marks a coefficient that those strata cannot estimate.")]
        return []

    def _summary(self, table: pd.DataFrame, title: str, headers: list[str], foot: str) -> Summary:
        rows = [
            [candidate, term, *("-" if np.isnan(value) else f"{value:.4g}" for value in values)]
            for candidate, term, *values in table.itertuples(index=False)
        ]
        header = ["candidate", "term", *headers]
        return Summary.of([self.formula, title], [header, *rows], [foot, *self.notes])

    def _rows_of(self, term: str | None) -> pd.DataFrame:
        term = known_name(term or self._main_term, list(self._table["term"].unique()))
        return self._table[self._table["term"] == term]


@dataclass(frozen=True, eq=False, repr=False)
class Information(_ByCandidate):
    """The information, standard error and efficiency of each coefficient under each candidate."""

    _matrices: dict[str, pd.DataFrame]

    @property
    def matrices(self) -> dict[str, pd.DataFrame]:
        """The whole information matrix of each candidate."""
        return {name: matrix.copy() for name, matrix in self._matrices.items()}

    def summary(self) -> Summary:
        """The table as text."""
        return self._summary(
            self._table,
            "Expected information, given the number of events in each stratum.",
            ["information", "std error", "efficiency"],
            "Efficiency is the smallest variance among the candidates over this one.",
        )

    def plot(self, ax: Axes | None = None, term: str | None = None) -> Axes:
        """The standard error of one coefficient under each candidate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        term : str, optional
            The coefficient; the first exposure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from sccsformula.plots.strata import standard_errors

        return standard_errors(self._rows_of(term), ax)


@dataclass(frozen=True, eq=False, repr=False)
class Bias(_ByCandidate):
    """The asymptotic bias and standard error of each coefficient under each candidate."""

    def summary(self) -> Summary:
        """The table as text."""
        shown = self._table.copy()
        # What is left of a bias of zero is rounding.
        for column in ("bias", "first_order"):
            shown[column] = shown[column].mask(shown[column].abs() < 1e-9 * shown["std_error"], 0)
        return self._summary(
            shown,
            "Asymptotic bias under the stated baseline, given the number of events in each stratum.",
            ["truth", "bias", "first order", "std error", "RMSE"],
            "Bias is from the root of the expected score; first order is that score over the information.",
        )

    def plot(self, ax: Axes | None = None, term: str | None = None) -> Axes:
        """The bias of one coefficient under each candidate, beside its standard error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        term : str, optional
            The coefficient; the first exposure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from sccsformula.plots.strata import biases

        return biases(self._rows_of(term), ax)


def information(
    fit: Fit, candidates: Candidates | None = None, *, coef: Mapping[str, float] | None = None
) -> Information:
    """The expected information under each stratification: equation (10) of the paper.

    Parameters
    ----------
    fit : Fit
        A fit of `case(id)`.
    candidates : list of str, optional
        Stratifications, as in `sccsformula.select`; the fit's own by default.
    coef : dict, optional
        True coefficients by name, in place of the fit's estimates.

    Returns
    -------
    Information
        Its `table` has each standard error and efficiency, and `matrices` the whole information.

    Examples
    --------
    >>> study = sf.simulate.stratified_series(people=100, seed=1)
    >>> fit = sf.fit("event ~ env(air$x, time=day) | case(id)", study.data, study.tables)
    >>> sf.stratification.information(fit, ["none", "strata(every=10)"]).table["efficiency"].round(1).tolist()
    [1.0, 0.4]
    """
    plans, truth = _plans(fit, candidates), _truth(fit, coef)
    tables, matrices = [], {}
    for name, plan in plans.items():
        names, at = plan.matrix.names, plan.problem.evaluate(_beta(plan, truth))
        matrices[name] = pd.DataFrame(at.information, names, names)
        columns = {
            "information": np.where(flat_columns(at), 0, at.information.diagonal()),
            "std_error": standard_errors(at),
        }
        tables.append(pd.DataFrame({"candidate": name, "term": names, **columns}))
    table = pd.concat(tables, ignore_index=True)
    table["efficiency"] = (table.groupby("term")["std_error"].transform("min") / table["std_error"]) ** 2
    return Information(fit.formula, _main_term(fit), table, matrices)


def bias(
    fit: Fit,
    baseline: Mapping[Any, float] | pd.Series,
    candidates: Candidates | None = None,
    *,
    coef: Mapping[str, float] | None = None,
) -> Bias:
    """The asymptotic bias under each stratification, if `baseline` is the true one.

    Parameters
    ----------
    fit : Fit
        A fit of `case(id)`.
    baseline : dict or pandas.Series
        The relative rate from each day or date on: `{1: 1.0, 51: 2.0}`, or a daily series.
    candidates : list of str, optional
        Stratifications, as in `sccsformula.select`; the fit's own by default.
    coef : dict, optional
        True coefficients by name, in place of the fit's estimates.

    Returns
    -------
    Bias
        Its `table` has the exact and the first-order bias, on the log scale.

    Examples
    --------
    >>> study = sf.simulate.stratified_series(people=100, seed=1)
    >>> fit = sf.fit("event ~ env(air$x, time=day) | case(id)", study.data, study.tables)
    >>> sf.stratification.bias(fit, {1: 1, 51: 2}, coef={"x": 0.05}).table["bias"].round(2).tolist()
    [0.13]
    """
    plans, truth = _plans(fit, candidates), _truth(fit, coef)
    model = fit.origin.request.design().model
    if model.looks_back:
        raise UsageError(
            "The expected score of section 3 needs strata fixed in advance; lookback() has none.",
            code="not-applicable",
        )
    tables = []
    for name, plan in plans.items():
        beta = _beta(plan, truth)
        columns = biases(model, plan, beta, baseline_variable(plan.people, baseline))
        tables.append(pd.DataFrame({"candidate": name, "term": plan.matrix.names, "truth": beta, **columns}))
    table = pd.concat(tables, ignore_index=True)
    table["rmse"] = np.hypot(table["bias"], table["std_error"])
    return Bias(fit.formula, _main_term(fit), table)


def _plans(fit: Fit, candidates: Candidates | None) -> dict[str, Plan]:
    if not isinstance(fit, Fit):
        raise UsageError(f"Give a fit of case(id), not {type(fit).__name__}.", code="wrong-design")
    request = fit.origin.request
    check_stratifiable(request.formula)
    design = request.design()
    model = design.model
    if not design.self_controlled or model.response.time_column is None or model.find(Dependence):
        raise UsageError("Section 3 is about case(id) with times, and without diag().", code="wrong-design")
    if fit.record.penalised:
        raise UsageError(
            "Section 3 is about the plain likelihood, and this fit is penalised.", code="not-applicable"
        )
    own = {model.strata.text if model.strata else ONE_STRATUM: request.formula}
    if not (formulas := own if candidates is None else variants(request.formula, candidates)):
        raise UsageError("The list of candidates is empty.", code="invalid-candidate")
    plans = plans_of(request, formulas)
    check_same_references([fit.record.levels, *(plan.matrix.levels for plan in plans.values())])
    return plans


def _truth(fit: Fit, coef: Mapping[str, float] | None) -> dict[str, float]:
    if coef is not None and not isinstance(coef, Mapping | pd.Series):
        raise UsageError('coef maps names to log effects, such as {"pm10": 0.002}.', code="invalid-option")
    given = {} if coef is None else {fit.known(name): value for name, value in coef.items()}
    truth = dict(fit.coef) | given
    for name, value in truth.items():
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise UsageError(
                Message(
                    "infinite-estimate",
                    "{level} is {value}; give it a finite value with coef=.",
                    level=Levels([name]),
                    value=Safe(value),
                )
            )
    return truth


def _beta(plan: Plan, truth: dict[str, float]) -> Array:
    """A column that the fit had to drop is 0, as it was there."""
    return np.array([truth.get(name, 0.0) for name in plan.matrix.names], dtype=float)


def _main_term(fit: Fit) -> str:
    """What a plot shows unless told otherwise."""
    levels = [level for level in fit.record.levels if not level.reference]
    return next((level.name for level in [*(one for one in levels if one.role == "exposure"), *levels]), "")
