"""Whether counts vary more than Poisson counts do, and whether one day's residual foretells the next."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.analyses.fitted import CountCells
from sccsformula.arrays import Array, run_starts
from sccsformula.data.spans import keyed
from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Message, Safe
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, p_text
from sccsformula.solve.problem import dense, scaled, summing

# Days further apart can share a stratum of month and weekday, which hides their correlation.
_LONGEST_LAG = 6
_FEWEST_PAIRS = 20


@dataclass(frozen=True, eq=False, repr=False)
class CountTest(Result):
    """A one-sided test on the residuals of counts.

    Attributes
    ----------
    estimate : float
        The dispersion, or the correlation of one day with the next.
    statistic, df, p_value : float
        Pearson's statistic, or a z on 1 degree of freedom, and the chance of one as large.
    error_ratio : float
        The most that allowing for it multiplies the standard error of an exposure by.

    Examples
    --------
    >>> days = pd.DataFrame({"day": range(100), "x": np.arange(100) % 7, "y": [5, 40] * 50})
    >>> fit = sf.fit("counts(y, time=day) ~ env(x) | case()", days, solver="native")
    >>> sf.assumptions.overdispersion(fit).name
    'dispersion'
    """

    name: str
    estimate: float
    statistic: float
    df: int
    p_value: float
    error_ratio: float
    notes: tuple[Message, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """One row, with the attributes as columns."""
        return pd.DataFrame([vars(self)]).drop(columns="notes")

    def summary(self) -> Summary:
        """The estimate, its p-value and what it does to the standard errors."""
        row = [self.name, f"{self.estimate:.3f}", p_text(self.p_value), f"{self.error_ratio:.2f}"]
        return Summary.of([], [["", "estimate", "p", "standard errors times"], row], self.notes)


class Residuals:
    """Pearson residuals. A cohort is taken as one stratum, as its intercept fixes the total."""

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit, Fit):
            raise UsageError(f"This needs a fit of counts, not {type(fit).__name__}.")
        self.cells = CountCells.of(fit)
        rows = self.cells.rows
        self.used = np.flatnonzero(self.cells.expected > 0)
        self.expected = self.cells.expected[self.used]
        self.values = (rows.response[self.used] - self.expected) / np.sqrt(self.expected)
        strata = np.zeros(len(self.used)) if rows.strata is None else rows.strata[self.used]
        self.stratum = np.cumsum(run_starts(strata)) - 1
        self.totals = np.bincount(self.stratum, self.expected)
        self.share = self.expected / self.totals[self.stratum]
        found = fit.origin.estimate
        self.free = found.optimiser.free
        n_coefficients = round(found.effective_df) if fit.record.penalised else int(self.free.sum())
        self.df = len(self.used) - n_coefficients - (0 if rows.strata is None else len(self.totals))
        if self.df < 1:
            raise DataError(
                Message("cannot-test", "It needs more cells than strata and coefficients together.")
            )
        self.pearson = float(self.values @ self.values)

    @property
    def dispersion(self) -> float:
        return self.pearson / self.df

    @functools.cached_property
    def moments(self) -> Array:
        units = self.cells.units()
        unit = (
            units.groupby(list(units), observed=True).ngroup().to_numpy()
            if len(units.columns)
            else np.zeros(len(units))
        )
        return keyed(unit, self.cells.day)[self.used]

    def pairs(self, lag: int) -> tuple[Array, Array]:
        """The cells of one unit that are `lag` days apart."""
        later = self._index.get_indexer(self.moments + lag)
        return np.flatnonzero(later >= 0), later[later >= 0]

    @functools.cached_property
    def _index(self) -> pd.Index:
        index = pd.Index(self.moments)
        if not index.is_unique:
            raise DataError(
                Message(
                    "cannot-test",
                    "People differ in their time or their exposures, so their days are no one series.",
                )
            )
        return index

    def products(self, first: Array, second: Array) -> Array:
        """Less their expectation: two days of a stratum share its total, so they correlate negatively."""
        shared = self.stratum[first] == self.stratum[second]
        expected = -self.dispersion * shared * np.sqrt(self.share[first] * self.share[second])
        return self.values[first] * self.values[second] - expected

    def correlation(self, first: Array, second: Array) -> float:
        scale = self.dispersion * np.sqrt((1 - self.share[first]) * (1 - self.share[second])).sum()
        return float(self.products(first, second).sum() / scale) if scale > 0 else 0.0


def overdispersion(fit: Fit) -> CountTest:
    """Test whether counts vary more than Poisson counts would.

    Pearson's statistic is set against its first three moments given each stratum's total (Haldane 1937),
    so the test holds where most cells are empty.

    Parameters
    ----------
    fit : Fit
        A fit of `counts()`, or a case series of event days with `env()`.

    Returns
    -------
    CountTest
        `estimate` is the dispersion, which `vcov="quasi"` allows for.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> days = pd.DataFrame({"day": range(300), "x": rng.normal(size=300)})
    >>> days["y"] = rng.poisson(rng.gamma(9, 2, 300))
    >>> fit = sf.fit("counts(y, time=day) ~ env(x) | case()", days, solver="native")
    >>> sf.assumptions.overdispersion(fit).p_value < 0.001
    True
    """
    return dispersion_test(Residuals(fit))


def dispersion_test(found: Residuals) -> CountTest:
    k, n = np.bincount(found.stratum).astype(float), found.totals
    r1, r2 = (np.bincount(found.stratum, found.share**-power) for power in (1.0, 2.0))
    variance = (2 * (k - 1) + (r1 - k**2 - 2 * k + 2) / n).sum()
    third = 8 * (k - 1) + (22 * r1 - 2 * (9 * k**2 + 18 * k - 16)) / n
    third = (third + (r2 - (3 * k + 22) * r1 + 2 * (k**3 + 9 * k**2 + 14 * k - 12)) / n**2).sum()
    if n.max() < 1.5:
        raise DataError(
            Message("cannot-test", "No stratum has two events, so nothing shows how much counts vary.")
        )
    # A shifted gamma distribution with those moments, and at least the skewness of a chi-squared.
    shape = 4 * variance**3 / max(third, 2 * variance**2 / found.df) ** 2
    z = (found.pearson - found.df) / np.sqrt(variance)
    p_value = float(special.gammaincc(shape, max(shape + z * np.sqrt(shape), 0)))
    return CountTest("dispersion", found.dispersion, found.pearson, found.df, p_value, found.dispersion**0.5)


def autocorrelation(fit: Fit) -> CountTest:
    """Test whether a day's residual is positively correlated with the next day's, within a unit.

    The test allows for overdispersion, and for the totals on which the strata are conditioned.

    Parameters
    ----------
    fit : Fit
        A fit of `counts(y, time=date)`, or a case series of event days with `env()`.

    Returns
    -------
    CountTest
        `error_ratio` is from the correlations up to 6 days apart, against quasi-Poisson errors.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> days = pd.DataFrame({"day": range(300), "x": rng.normal(size=300)})
    >>> days["y"] = rng.poisson(20 + 5 * np.sin(days["day"] / 5))
    >>> fit = sf.fit("counts(y, time=day) ~ env(x) | case()", days, solver="native")
    >>> sf.assumptions.autocorrelation(fit).p_value < 0.001
    True
    """
    return autocorrelation_test(Residuals(fit))


def _require_days(found: Residuals) -> None:
    if found.cells.design.model.response.time_column is None:
        raise UsageError(Message("cannot-test", "It needs the day of each row: counts(y, time=date)."))


def autocorrelation_test(found: Residuals) -> CountTest:
    _require_days(found)
    first, second = found.pairs(1)
    if len(first) < _FEWEST_PAIRS or not (variance := _variance(found, first, second)) > 0:
        raise DataError(
            Message(
                "cannot-test",
                "It needs at least {limit} pairs of consecutive days that are free to vary.",
                limit=Safe(_FEWEST_PAIRS),
            )
        )
    z = float(found.products(first, second).sum() / np.sqrt(variance))
    correlation, p_value = found.correlation(first, second), float(special.ndtr(-z))
    return CountTest("autocorrelation", correlation, z, 1, p_value, _error_ratio(found))


def _variance(found: Residuals, first: Array, second: Array) -> float:
    """Of the sum of the products. Those that join the same two strata are correlated through their totals."""
    a, b = found.share[first], found.share[second]
    joined = pd.factorize(found.stratum[first] * len(found.totals) + found.stratum[second])[0]
    together = (1 - a - b).sum() + (np.bincount(joined, np.sqrt(a * b)) ** 2).sum()
    apart = ((1 - a) * (1 - b)).sum()
    if not apart > 0:
        return 0.0
    # Where the dispersion differs from unit to unit, the products vary more than its mean says.
    return together * max(found.dispersion**2, (found.products(first, second) ** 2).sum() / apart)


def _influence(found: Residuals) -> Array:
    """What each cell's residual adds to each exposure's estimate."""
    rows, levels = found.cells.rows, found.cells.plan.matrix.levels
    roles = np.array([level.role for level in levels if not level.reference], dtype=str)[found.free]
    if not len(roles):
        return np.zeros((len(found.used), 0))
    matrix = dense(rows.matrix[found.used][:, np.flatnonzero(found.free)])
    if rows.strata is not None:
        matrix = matrix - (summing(found.stratum, len(found.totals), found.share) @ matrix)[found.stratum]
    scores = scaled(np.sqrt(found.expected), matrix)
    inverse = np.linalg.pinv(scores.T @ scores, hermitian=True)
    return scores @ (inverse[:, roles == "exposure"] if "exposure" in roles else inverse)


def _largest_ratio(influence: Array, covariances: Array) -> float:
    """Of the standard errors with the residuals' `covariances` to those without."""
    independent = (influence**2).sum(axis=0)
    ratios = 1 + covariances[independent > 0] / independent[independent > 0]
    return float(np.sqrt(max(ratios.max(), 0))) if len(ratios) else 1.0


def _error_ratio(found: Residuals) -> float:
    influence = _influence(found)
    covariances = np.zeros(influence.shape[1])
    for lag in range(1, _LONGEST_LAG + 1):
        first, second = found.pairs(lag)
        covariances += (
            2 * found.correlation(first, second) * (influence[first] * influence[second]).sum(axis=0)
        )
    return _largest_ratio(influence, covariances)


def shared_days_test(found: Residuals) -> CountTest:
    """Whether the residuals summed by day vary more than their parts do, as when areas share waves."""
    _require_days(found)
    day = np.unique(found.cells.day[found.used], return_inverse=True)[1]
    sums, squares, fourths, sizes = (np.bincount(day, found.values**power) for power in (1, 2, 4, 0))
    if (sizes > 1).sum() < _FEWEST_PAIRS or not (variance := 2 * (squares**2 - fourths).sum()) > 0:
        raise DataError(Message("cannot-test", "It needs several units that are observed on the same days."))
    # The days of a stratum share its total, and those of a unit may follow each other.
    serial = sum(max(found.correlation(*found.pairs(lag)), 0) ** 2 for lag in range(1, _LONGEST_LAG + 1))
    variance *= len(found.used) / found.df * (1 + 2 * serial)
    # A shifted chi-squared with that variance, and the skewness of a sum over so many days.
    products = (sums**2 - squares).sum()
    z, df = products / np.sqrt(variance), min(2 * squares.sum() ** 2 / variance, len(sizes))
    p_value = float(special.chdtrc(df, max(df + z * np.sqrt(2 * df), 0)))
    correlation = float(products / ((sizes - 1) * squares).sum())
    influence = _influence(found)
    pairs = ((summing(day, len(sizes)) @ influence) ** 2).sum(axis=0) - (influence**2).sum(axis=0)
    ratio = _largest_ratio(influence, correlation * pairs)
    return CountTest("correlation between units", correlation, float(z), 1, p_value, ratio)
