"""Observed and expected counts: by row for `counts()`, and by daily cell for event times with a series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from sccsformula.arrays import Array, run_starts
from sccsformula.cluster.fitting import in_memory
from sccsformula.data.responses import Counts
from sccsformula.designs.base import Design, Plan
from sccsformula.errors import DataError, UsageError, near_miss
from sccsformula.messages import (
    Message,
)
from sccsformula.plan.rates import ModelRows, interval_rows
from sccsformula.plan.shared_strata import SharedStrata, has_daily_cells, reads_series_by_age
from sccsformula.results.fit import Fit
from sccsformula.solve.estimate import Estimate, estimate
from sccsformula.solve.likelihoods.poisson import Conditional, Poisson
from sccsformula.solve.person_time import Block, PersonTime
from sccsformula.terms.variable import label_of

_RESIDUALS: dict[str, Callable[[Array, Array], Array]] = {
    "pearson": lambda y, mu: (y - mu) / np.sqrt(np.where(mu > 0, mu, 1)),
    "deviance": lambda y, mu: np.sign(y - mu) * np.sqrt(2 * np.maximum(special.kl_div(y, mu), 0)),
    "response": np.subtract,
}


@dataclass(frozen=True)
class CountCells:
    """The cells that the likelihood runs over, in the order of their strata."""

    design: Design
    plan: Plan
    rows: ModelRows
    expected: Array

    @classmethod
    def of(cls, fit: Fit) -> CountCells:
        design = fit.origin.request.design()
        counts = isinstance(design.model.response, Counts)
        if not design.is_plain_poisson:
            raise UsageError(
                f"The {design.title} has no Poisson counts, so it has no expected ones.",
                code="wrong-design",
            )
        if not counts and not (design.self_controlled and has_daily_cells(design.model)):
            raise UsageError(
                "Expected counts need cells of several events: counts() rows, or a case series of event days "
                "with env(), whose people are pooled by day. One person's day is an event or none.",
                code="not-applicable",
            )
        plan = in_memory(fit.origin.request).plan(design)
        if counts:
            rows = plan.rows()
        elif reads_series_by_age(plan.coding):
            raise DataError(
                Message(
                    "dates-and-numbers",
                    "Expected counts are by day of the series, and the event times are "
                    "ages. Give them as dates.",
                )
            )
        else:
            shared = SharedStrata.of(plan.coding, plan.comparisons, single_days=True)
            rows = interval_rows(shared.coding, shared.comparisons, True)
        return cls(design, plan, rows, _expected(rows, fit.origin.estimate))

    @property
    def day(self) -> Array:
        return self.rows.about["stop"].astype(np.int64)

    def units(self) -> pd.DataFrame:
        """What tells apart the cells of one day: a unit of counts, or the keys and covariates of people."""
        people, person = self.plan.people, self.rows.person
        if people.periods is not None:
            return pd.DataFrame({"unit": person})
        columns = {}
        series = (term.daily_series for term in self.design.model.terms if term.daily_series)
        for key in (own.by for own in series if own.by):
            codes, labels = people.sources.table.labels(key.name)
            columns[key.name] = pd.Categorical.from_codes(codes[people.first_rows[person]], labels)
        for variable in (variable for variable in self.plan.coding.variables if variable.constant):
            values = variable.at(people, person, self.day)
            if variable.factor:
                names = [label_of(variable, level) for level in range(len(variable.labels))]
                values = pd.Categorical.from_codes(values, [text[text.find("[") + 1 : -1] for text in names])
            columns.setdefault(variable.name, values)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(person)))

    def as_series(self, values: Array, name: str) -> pd.Series:
        people = self.plan.people
        if people.periods is None:
            return pd.Series(values, self._daily_index(), name=name).sort_index()
        row = people.periods.rows[people.periods.spans.locate(self.rows.person, self.day)]
        whole, kept = people.sources.whole.get(None, (people.sources.table, None))
        result = np.full(len(whole), np.nan)
        result[row if kept is None else kept[row]] = values
        return pd.Series(result, whole.row_index, name=name)

    def _daily_index(self) -> pd.Index:
        days = (
            self.day.astype("datetime64[D]").astype("datetime64[ns]")
            if self.plan.people.clock.dated
            else self.day
        )
        labels = self.units()
        labels.insert(
            len(labels.columns), str(self.design.model.response.time_column), days, allow_duplicates=True
        )
        if labels.duplicated().any():
            labels.insert(
                len(labels.columns), "stratum", np.asarray(self.rows.strata) + 1, allow_duplicates=True
            )
        return pd.MultiIndex.from_frame(labels) if len(labels.columns) > 1 else pd.Index(labels.iloc[:, 0])


def _expected(rows: ModelRows, found: Estimate) -> Array:
    beta, offset = found.optimum.beta, rows.offset
    if not np.isfinite(found.coef[found.kept]).all():
        beta, offset = _in_the_limit(rows, found)
    log_rate = rows.matrix @ beta + offset
    if rows.strata is None:
        return np.exp(log_rate)
    opens = run_starts(rows.strata)
    stratum, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
    rate = np.exp(log_rate - np.maximum.reduceat(log_rate, firsts)[stratum])
    return rate * (np.add.reduceat(rows.response, firsts) / np.add.reduceat(rate, firsts))[stratum]


def _in_the_limit(rows: ModelRows, found: Estimate) -> tuple[Array, Array]:
    """The finite part of the coefficients, and an offset of -inf where the infinite ones leave no rate."""
    size, seen = len(rows.offset), np.flatnonzero(rows.response)
    stratum = np.zeros(size, dtype=int) if rows.strata is None else np.cumsum(run_starts(rows.strata)) - 1
    counts = np.ones(1) if rows.strata is None else np.bincount(stratum, rows.response)
    time = sparse.csr_array((np.ones(size), (stratum, np.arange(size))))
    cells = PersonTime(
        (Block(time, np.arange(len(counts)), counts, stratum[seen], seen, rows.response[seen]),), size
    )
    beta = found.optimum.beta
    if rows.strata is None:
        problem: Any = Poisson(rows.matrix, rows.offset, cells, beta)
    else:
        problem = Conditional(rows.matrix, rows.offset, cells)
    again = estimate(problem, "native", found.optimiser.penalty, beta, ~found.kept)
    problem = again.optimiser.problem
    return again.optimum.beta, np.where(problem.time.total_time > 0, problem.offset, -np.inf)


def fitted_counts(fit: Any) -> pd.Series:
    cells = CountCells.of(fit)
    return cells.as_series(cells.expected, "fitted")


def count_residuals(fit: Any, kind: str) -> pd.Series:
    if not isinstance(kind, str) or kind not in _RESIDUALS:
        hint = near_miss(str(kind), _RESIDUALS, "{!r}")
        raise UsageError(
            f"kind must be one of {', '.join(_RESIDUALS)}, not {kind!r}.{hint}", code="invalid-option"
        )
    cells = CountCells.of(fit)
    return cells.as_series(_RESIDUALS[kind](cells.rows.response, cells.expected), "residual")
