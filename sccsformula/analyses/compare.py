"""Fits side by side, and likelihood-ratio tests between those that are nested."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from sccsformula.arrays import Array
from sccsformula.designs.base import Design, Plan
from sccsformula.errors import UsageError
from sccsformula.messages import (
    Message,
    Safe,
    counted,
    phrase,
)
from sccsformula.plan.expansion import Expander
from sccsformula.plan.matrix import build_matrix
from sccsformula.plan.nodes import at_nodes, highest_degree
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.layout import ADJUSTED_FOR, side_by_side, stacked_estimates
from sccsformula.results.text import Heading, Summary, p_text
from sccsformula.solve.identification import independent_columns
from sccsformula.solve.likelihoods.poisson import Conditional, Poisson
from sccsformula.solve.problem import Problem, column_extremes, dense

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOT_ROBUST = Message(
    "test-not-robust",
    "Likelihood-ratio tests trust the model, and do not use the robust errors. wald() does.",
)
_OTHER_LENGTHS = phrase(
    "offsets of counts or weights of censored() differ, so log-likelihoods and AICs do not compare"
)


def difference_in_data(designs: tuple[Design, Design], plans: tuple[Plan, Plan]) -> str:
    """Why two likelihoods cannot be set against each other; empty if they can."""
    if designs[0].likelihood != designs[1].likelihood:
        return phrase("their designs differ")
    if not all(map(np.array_equal, _support(plans[0]), _support(plans[1]))):
        return phrase("they are not fitted to the same events and time")
    if not np.isclose(plans[0].matrix.time_in_gaps, plans[1].matrix.time_in_gaps, rtol=1e-9):
        return phrase("gaps in a series take different days out of them")
    free = [[v.name for v in plan.coding.variables if v.points is not None] for plan in plans]
    return "" if free[0] == free[1] else phrase("only one of them is semiparametric")


def _support(plan: Plan) -> list[Array]:
    held = plan.comparisons
    return [plan.people.ids, *held.spans, held.span_stratum, *held.events]


def is_nested(small: Plan, large: Plan, self_controlled: bool) -> bool:
    """Whether the columns of `large` span those of `small`, on time that is cut for both."""
    kernels = [plan.problem.dependence for plan in (small, large)]
    if kernels[0] not in (None, kernels[1]):
        return False
    variables = [*large.coding.variables, *small.coding.variables]
    expander = Expander(large.people, variables, large.comparisons)
    degree = max(highest_degree(small.coding), highest_degree(large.coding))
    time, values, _ = at_nodes(expander, degree) or expander.expand(running_totals=False)
    split = len(large.coding.variables)
    parts = [(large, values[:split]), (small, values[split:])]
    outer, inner = (build_matrix(p.coding, v, time.total_time, time.total_events) for p, v in parts)
    live = np.isfinite(outer.offset) & np.isfinite(inner.offset)
    shift = np.subtract(inner.offset, outer.offset, out=np.zeros(len(live)), where=live)
    free = np.ones((len(live), int(large.coding.intercept is None)))
    matrix = sparse.hstack(
        [sparse.csr_array(part) for part in (free, outer.values, inner.values, shift[:, None])], format="csr"
    )
    offset, size = np.where(live, 0, -np.inf), matrix.shape[1]
    if not (large.coding.sparse or small.coding.sparse):
        matrix = dense(matrix)
    once = time.with_blocks(replace(block, counts=np.ones(len(block.person))) for block in time.blocks)
    problem: Problem = Poisson(matrix, offset, once, np.zeros(size))
    if self_controlled:
        low, high = column_extremes(matrix[live])
        problem = Conditional(matrix if sparse.issparse(matrix) else matrix - (low + high) / 2, offset, time)
    kept = independent_columns(problem.evaluate(np.zeros(size)), np.ones(size, dtype=bool))
    return not kept[free.shape[1] + outer.values.shape[1] :].any()


@dataclass(frozen=True, repr=False)
class LikelihoodRatio(Result):
    """A chi-squared `statistic` on `df` degrees of freedom, with its `p_value`."""

    statistic: float
    df: int
    p_value: float

    @property
    def table(self) -> pd.DataFrame:
        """The test as one row."""
        return pd.DataFrame([vars(self)])

    @property
    def notes(self) -> list[Message]:
        """What the test leaves out of account, if anything."""
        return []

    def summary(self) -> Summary:
        """The test in one line."""
        df = counted(self.df, "degree of freedom", "degrees of freedom")
        line = f"Likelihood ratio {self.statistic:.3f} on {df}, p = {self.p_value:.3g}."
        return Summary.of([line], foot=[f"Note: {note}" for note in self.notes])


class ModelBasedRatio(LikelihoodRatio):
    """The test between fits whose errors are robust."""

    @property
    def notes(self) -> list[Message]:
        """That the test is not robust."""
        return [_NOT_ROBUST]


def lrtest(first: Fit, second: Fit) -> LikelihoodRatio:
    """The likelihood-ratio test between two fits to the same data.

    Parameters
    ----------
    first, second : Fit
        One is nested in the other, in either order. Nesting is judged from the columns on the data.

    Returns
    -------
    LikelihoodRatio
        With `statistic`, `df` and `p_value`.

    Examples
    --------
    >>> one = sf.fit("event ~ expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> two = sf.fit("event ~ expo(0:14, 15:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.lrtest(one, two).df
    1
    """
    small, large = sorted((_as_fit(first), _as_fit(second)), key=lambda fit: fit.df)
    if reason := _incomparable(small, large):
        raise UsageError(
            Message("no-test", "These fits have no likelihood-ratio test: {reason}.", reason=reason)
        )
    return _tested(small, large)


def _tested(small: Fit, large: Fit) -> LikelihoodRatio:
    # The solver's own values, since `loglik` leaves out the offset of counts, in which the two may differ.
    gain = large.origin.estimate.loglik - small.origin.estimate.loglik
    statistic, df = max(0.0, 2 * gain) / large.dispersion, large.df - small.df
    test = ModelBasedRatio if large.record.is_robust else LikelihoodRatio
    return test(statistic, df, float(special.chdtrc(df, statistic)))


def _same_lengths(*fits: Fit) -> bool:
    shifts = [fit.loglik - fit.origin.estimate.loglik for fit in fits]
    return not shifts or math.isclose(min(shifts), max(shifts), rel_tol=1e-9, abs_tol=1e-6)


def _as_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise UsageError(
            f"Only fits with coefficients can be compared, and this is {type(fit).__name__}.",
            code="wrong-design",
        )
    return fit


def _incomparable(small: Fit, large: Fit) -> str:
    if math.isnan(small.loglik + large.loglik):
        return phrase(
            "estimating equations have no likelihood; wald() tests several of their coefficients at once"
        )
    if small.record.penalised or large.record.penalised:
        return phrase("a penalised fit does not maximise its likelihood")
    if small._origin is None or large._origin is None:
        return phrase("a fit loaded from JSON does not hold its data")
    requests = small.origin.request, large.origin.request
    designs = requests[0].design(), requests[1].design()
    if cluster := designs[0].model.cluster or designs[1].model.cluster:
        return phrase(
            "the likelihood takes people as independent, and cluster({column}) does not; use wald()",
            column=Safe(str(cluster)),
        )
    plans = requests[0].plan(designs[0]), requests[1].plan(designs[1])
    if reason := difference_in_data(designs, plans):
        return phrase("{reason}, so their AICs do not compare either", reason=reason)
    if designs[0].uses_seed and requests[0].seed != requests[1].seed:
        return phrase("they were fitted to samples drawn with different seeds")
    if designs[0].allows_events_to_end_observation and requests[0].seed != requests[1].seed:
        return phrase("their censoring models were fitted with different seeds, so their weights may differ")
    if not is_nested(*plans, designs[0].self_controlled):
        advice = phrase("compare their AICs") if _same_lengths(small, large) else _OTHER_LENGTHS
        return phrase("neither is nested in the other; {advice}", advice=advice)
    return phrase("they are the same model") if small.df == large.df else ""


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """The result of `compare`."""

    fits: tuple[tuple[str, Fit], ...]
    # For each fit after the first: the fit it is tested against and the test, or why there is none.
    tests: tuple[tuple[str, LikelihoodRatio | str], ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model, with its test against an earlier one."""
        rows = [
            {"model": name, "n_events": fit.n_events, "df": fit.df, "loglik": fit.loglik, "aic": fit.aic}
            for name, fit in self.fits
        ]
        for row, (against, test) in zip(rows[1:], self.tests, strict=True):
            row |= {"against": against, "note": ""}
            if isinstance(test, str):
                row["note"] = f"No test: {test}."
            else:
                row |= {"statistic": test.statistic, "test_df": test.df, "p_value": test.p_value}
        tested = ["against", "statistic", "test_df", "p_value", "note"]
        columns = [*rows[0], *tested]
        return pd.DataFrame([rows[0] | {"against": "", "note": ""}, *rows[1:]], columns=columns)

    @property
    def estimates(self) -> pd.DataFrame:
        """Every fit's `tidy()` table, one under the other."""
        tables = {name: fit.tidy() for name, fit in self.fits}
        return pd.concat(tables, names=["model"]).reset_index(level=0).reset_index(drop=True)

    @property
    def notes(self) -> list[Message]:
        """Why a fit has no test, and what does not compare."""
        notes = [
            Message(
                "no-test",
                "{model} against {against}. No test: {reason}.",
                model=Safe(name),
                against=Safe(against),
                reason=test,
            )
            for (name, _), (against, test) in zip(self.fits[1:], self.tests, strict=True)
            if isinstance(test, str)
        ]
        if not _same_lengths(*(fit for _, fit in self.fits if fit._origin and not math.isnan(fit.loglik))):
            notes.append(Message("aic-not-comparable", "Among these fits, {reason}.", reason=_OTHER_LENGTHS))
        if any(fit.record.is_robust for _, fit in self.fits):
            notes.append(_NOT_ROBUST)
        return notes

    def to_dict(self) -> dict[str, Any]:
        """`table`, `estimates` and `notes` as strict JSON data."""
        return super().to_dict() | {"estimates": stored.plain(self.estimates)}

    def summary(self) -> Summary:
        """The ratios with a column for each model, and the tests below them."""
        table, fits = self.table, dict(self.fits)
        main, adjustments = (side_by_side(list(fits), part)[1:] for part in stacked_estimates(fits))
        rows: list[list[str]] = [["", *fits], *main]
        if main and adjustments:
            rows.append(Heading.of(ADJUSTED_FOR, len(rows[0])))
        rows += [*adjustments, Heading.of("Fit", len(rows[0]))]
        for label, column, form in _FOOT + _TEST_FOOT if table["p_value"].notna().any() else _FOOT:
            rows.append([label, *("" if pd.isna(value) else form(value) for value in table[column])])
        return Summary.of(["Ratios with 95% intervals."], rows, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of every model's estimates, without the adjustments if there are others."""
        from sccsformula.plots.estimates import forest

        main, adjustments = stacked_estimates(dict(self.fits))
        shown = main if len(main) else adjustments
        return forest(shown.set_index(shown["label"] + ", " + shown["model"]), "ratio", 0.95, ax)


_FOOT: tuple[tuple[str, str, Any], ...] = (
    ("events", "n_events", "{:,}".format),
    ("coefficients", "df", str),
    ("log-likelihood", "loglik", "{:,.3f}".format),
    ("AIC", "aic", "{:,.2f}".format),
)
_TEST_FOOT: tuple[tuple[str, str, Any], ...] = (
    ("tested against", "against", str),
    ("likelihood ratio", "statistic", "{:.3f}".format),
    ("degrees of freedom", "test_df", "{:.0f}".format),
    ("p", "p_value", p_text),
)


def compare(*fits: Fit | Mapping[str, Fit], **named: Fit) -> Comparison:
    """Fits side by side. Each is tested against the latest one before it with which it is nested.

    Parameters
    ----------
    *fits : Fit or dict of Fit
        Fits that are numbered in order, or dicts of fits by name.
    **named : Fit
        Fits by name.

    Returns
    -------
    Comparison
        With the tests in `table`, every coefficient in `estimates`, and `plot()`.

    Examples
    --------
    >>> crude = sf.fit("event ~ expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> adjusted = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.compare(crude=crude, adjusted=adjusted).table["df"].tolist()
    [1, 6]
    """
    listed: list[tuple[str, Fit]] = []
    for item in (*fits, named):
        listed += item.items() if isinstance(item, Mapping) else [(f"model {len(listed) + 1}", item)]
    pairs = tuple((str(name), _as_fit(fit)) for name, fit in listed)
    if len(dict(pairs)) < max(2, len(pairs)):
        raise UsageError(
            "compare needs at least two fits, each with a name of its own.", code="invalid-option"
        )
    return Comparison(pairs, tuple(_test_against(pairs[:k], pairs[k][1]) for k in range(1, len(pairs))))


def _test_against(earlier: tuple[tuple[str, Fit], ...], fit: Fit) -> tuple[str, LikelihoodRatio | str]:
    reasons = []
    for name, other in reversed(earlier):
        small, large = sorted((other, fit), key=lambda each: each.df)
        if not (reason := _incomparable(small, large)):
            return name, _tested(small, large)
        reasons.append((name, reason))
    return reasons[0]
