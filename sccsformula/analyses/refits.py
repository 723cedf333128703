"""Fitting again with a changed formula. Formulas change as trees, so no name is pasted into text."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.analyses.compare import LikelihoodRatio
from sccsformula.arrays import Array
from sccsformula.data.counts import Counts
from sccsformula.data.table import Table
from sccsformula.designs.registry import read_model, variant_of
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, FormulaError, SccsError, UsageError
from sccsformula.fitting import fit_request
from sccsformula.language import ir
from sccsformula.language.parser import parse_argument, parse_formula
from sccsformula.language.tree import walk
from sccsformula.language.values import as_node
from sccsformula.limits import require_memory
from sccsformula.messages import (
    Message,
    Safe,
    joined,
    phrase,
)
from sccsformula.plan.model import Product
from sccsformula.results.base import FitBase
from sccsformula.results.fit import Fit
from sccsformula.solve.estimate import Estimate, estimate

# What the planner records as the term of many exposures that it has merged.
_MERGED = "expo(...)"
_BYTES_PER_CELL = 40.0
_DEFAULT_COLUMNS = ("id", "start", "end", "expo")
COLUMNS = ["term", "estimate", "std_error", "ci_lower", "ci_upper", "events"]


def argument(value: Any) -> ir.Node:
    """A Python value as an argument of a call. Text is read as in a formula, and a pair is a range."""
    match value.tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "UO" else value:
        case str(text):
            return parse_argument(text)
        case tuple((first, last)):
            return ir.Range(argument(first), argument(last))
        case list(several):
            return ir.List(tuple(map(argument, several)))
    try:
        return as_node(value)
    except FormulaError:
        advice = 'Give a number, a date, a list, or text such as "6w" or "0:14".'
        raise UsageError(f"{value!r} cannot stand in a formula. {advice}", code="unusable-value") from None


def quick_solver(request: Request) -> str:
    """Newton's method, unless there is a penalty, which may need glum."""
    return "auto" if any(product.penalty for product in read_model(request.formula).products) else "native"


def refit(fit: Fit, formula: ir.Formula, **changes: Any) -> Fit:
    if formula == fit.origin.request.formula and not changes:
        return fit
    request = replace(fit.origin.request, formula=formula, counts_everybody=False, **changes)
    return fit_request(replace(request, solver=quick_solver(request)))


def local_request(request: Request, columns: Collection[str] = ()) -> Request:
    """With the columns that the formula reads, and `columns`, brought from any cluster to this machine."""
    if all(type(table) is Table for table in (request.table, *request.tables.values())):
        return request
    from sccsformula.cluster.spread import DistributedTable

    nodes = list(walk(request.formula))
    wanted = {*columns, *_DEFAULT_COLUMNS, *(node.name for node in nodes if isinstance(node, ir.Name))}
    wanted |= {node.column for node in nodes if isinstance(node, ir.Member | ir.Part)}

    def gathered(table: Table) -> Table:
        if not isinstance(table, DistributedTable):
            return table
        if table.whole is None:
            raise UsageError(
                "The data were on a cluster, so a pickle of the fit lacks them. Fit it again.",
                code="data-needed",
            )
        if hasattr(table.whole, "__dask_graph__"):
            headers = {table.resolve(name) for name in wanted}
            part = table.whole[[column for column in table.whole.columns if str(column) in headers]]
            advice = phrase("Fit a random sample of the people, and use that fit.")
            require_memory(
                _BYTES_PER_CELL * len(part) * len(headers), phrase("Gathering the data for refits"), advice
            )
            table = replace(table, whole=part)
        return table.gathered()

    tables = {name: gathered(table) for name, table in request.tables.items()}
    return replace(request, table=gathered(request.table), tables=tables)


def local(fit: Fit, columns: Collection[str] = ()) -> Fit:
    """A fit that was made on a cluster, made again here."""
    request = local_request(fit.origin.request, columns)
    if request is fit.origin.request and fit.origin.estimate.problem.travels:
        return fit
    return fit_request(replace(request, solver=quick_solver(request)))


def size_name(formula: str) -> str:
    """The cases of counts() rows are units such as cities, so their events say how many people there are."""
    return "n_events" if isinstance(read_model(parse_formula(formula)).response, Counts) else "n_cases"


def people_behind(fit: FitBase) -> int:
    return getattr(fit, size_name(fit.formula))


def reason(error: SccsError) -> Message:
    """An error on one line, without the place and the fix of a formula that the user did not write."""
    problems = error.messages if isinstance(error, DataError) else error.messages[:1]
    return Message(
        problems[0].code,
        "The data have {_number} problems: - {reason}" if problems[1:] else "{reason}",
        _number=Safe(len(problems)),
        reason=joined(problems, " - "),
    )


def names_of(fit: Fit, texts: Collection[str]) -> list[str]:
    """The coefficients of the terms that print as `texts`, and of their interactions."""
    products = read_model(fit.origin.request.formula).products
    return _names(fit, [product for product in products if any(f.text in texts for f in product.factors)])


def _names(fit: Fit, products: Sequence[Product]) -> list[str]:
    texts, labels = {product.text for product in products}, set[str]()
    recorded = {level.term for level in fit.record.levels}
    if _MERGED in recorded and (
        absent := [p for p in products if p.text not in recorded and len(p.factors) == 1]
    ):
        people = fit.origin.request.people(fit.origin.request.design())
        labels = {label for product in absent for label in product.factors[0].variable(people).labels}
    levels = (level for level in fit.record.levels if not level.reference)
    return [row.name for row in levels if row.term in texts or (row.term == _MERGED and row.name in labels)]


def exposure_names(fit: Fit) -> list[str]:
    """What a study is about: its exposures, the unpenalised ones if it has any, or else its covariates."""
    products = read_model(fit.origin.request.formula).products
    levels = [level for level in fit.record.levels if not level.reference]
    free = levels
    if any(product.penalty for product in products):
        names = set(_names(fit, [product for product in products if not product.penalty]))
        free = [level for level in levels if level.name in names]
    for role, among in (("exposure", free), ("exposure", levels), ("covariate", levels)):
        if found := [level.name for level in among if level.role == role]:
            return found
    return []


def with_errors(fit: Fit, names: Sequence[str]) -> Array:
    """A row of estimates and a row of their standard errors."""
    position = {name: index for index, name in enumerate(fit.record.names)}
    at = np.array([position[name] for name in names], dtype=int)
    return np.array([fit.record.coef[at], np.sqrt(fit.record.covariance.diagonal()[at])])


def estimate_rows(fit: Fit, names: Sequence[str]) -> list[tuple]:
    """Some rows of `tidy()`, without the cost of the profile limits of other infinite coefficients."""
    events = {level.name: float(level.events) for level in fit.record.levels if not level.reference}
    names, rows = [name for name in names if name in events], []
    for name, value, error in zip(names, *with_errors(fit, names), strict=True):
        margin = fit.record.student.quantile(0.95) * error
        limits = fit.confint(terms=[name]).iloc[0] if np.isinf(value) else (value - margin, value + margin)
        rows.append((name, value, error, *limits, events[name]))
    return rows


def estimates(fit: Fit, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(estimate_rows(fit, names), columns=COLUMNS).astype(dict.fromkeys(COLUMNS[1:], float))


def columns_of(fit: Fit, names: Sequence[str]) -> Array:
    position = dict(zip(fit.record.names, fit.origin.columns, strict=True))
    return np.array([position[name] for name in names], dtype=int)


def design_word(fit: Fit) -> Safe:
    """The call that decides the fit's likelihood, or that it has none."""
    model = read_model(fit.origin.request.formula)
    return Safe(f"{variant_of(model) or model.base}()")


def held_at_zero(fit: Fit, names: Sequence[str]) -> Estimate:
    """The maximum of the fit's own likelihood with some coefficients at zero."""
    if np.isnan(fit.loglik):
        raise UsageError(
            Message(
                "no-likelihood",
                "This needs a likelihood, which {design} does not have. Try the model without it.",
                design=design_word(fit),
            )
        )
    found = fit.origin.estimate
    held, penalty = np.isin(np.arange(len(found.coef)), columns_of(fit, names)), found.optimiser.penalty
    if penalty is not None and (penalty.columns & held).any():
        raise UsageError("Penalised coefficients have no likelihood-ratio test.", code="no-test")
    solver = "glum" if penalty is not None and penalty.l1.any() else "native"
    return estimate(found.problem, solver, penalty, np.where(held, 0, found.problem.start()), held)


def likelihood_ratio(fit: Fit, names: Sequence[str], null: Estimate | None = None) -> LikelihoodRatio:
    """The test that some coefficients are zero.

    A fit without their term would not always do as the null: pre() takes days from the risk windows, and
    the conditional method of diag() changes the likelihood.
    """
    found, null = fit.origin.estimate, null or held_at_zero(fit, names)
    df = int(found.kept.sum() - null.kept.sum()) + len(names)
    if df < 1 or fit.coef[list(names)].isna().all():
        raise DataError(Message("no-test", "The data cannot tell this effect from those of the other terms."))
    return chi_square(2 * (found.optimum.at.loglik - null.optimum.at.loglik) / fit.dispersion, df)


def joint_test(fit: Fit, names: Sequence[str], without: Fit | None = None) -> LikelihoodRatio:
    """The likelihood-ratio test that some coefficients are zero, or Wald's where there is no likelihood.

    A fit `without` them that is otherwise the same saves maximising again.
    """
    if not np.isnan(fit.loglik):
        if without is not None and not fit.record.penalised and fit.df - without.df == len(names):
            return chi_square(2 * (fit.loglik - without.loglik) / fit.dispersion, len(names))
        return likelihood_ratio(fit, names)
    if not (finite := [name for name in names if np.isfinite(fit.coef[name])]):
        raise DataError(
            Message(
                "no-test",
                "The estimate is infinite, and {design} has no likelihood with which to test it.",
                design=design_word(fit),
            )
        )
    values, covariance = fit.coef[finite].to_numpy(), fit.vcov.loc[finite, finite].to_numpy()
    statistic = max(0.0, float(values @ np.linalg.pinv(covariance, hermitian=True) @ values))
    return LikelihoodRatio(statistic, len(finite), fit.record.student.joint_p_value(statistic, len(finite)))


def chi_square(statistic: float, df: int) -> LikelihoodRatio:
    statistic = max(0.0, float(statistic))
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))
