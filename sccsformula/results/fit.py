"""The result of a fit."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.arrays import Array
from sccsformula.errors import ConvergenceError, UsageError
from sccsformula.plan.levels import Level
from sccsformula.progress import progress
from sccsformula.results import stored
from sccsformula.results.base import FitBase, check_level, known_name, normal_quantile, recorded
from sccsformula.results.exact import exact_limits
from sccsformula.results.layout import described, sections
from sccsformula.results.record import Record
from sccsformula.results.response_curves import FittedCurve, Reference, curve_name
from sccsformula.results.series_methods import SeriesMethods, plot_response_curve
from sccsformula.results.summary import summarise
from sccsformula.results.text import Summary
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.profile import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sccsformula.assumptions.verdicts import Checks
    from sccsformula.designs.cohort.prediction import Prediction
    from sccsformula.designs.request import Request

_METHODS = ("wald", "profile", "exact", "mid-p")
# A saved profile covers these log ratios, and these standard errors about the estimate.
_WIDE_GRID = np.linspace(-7, 7, 71)
_FINE_GRID = np.linspace(-6, 6, 31)


class Origin(NamedTuple):
    """What a fit needs in order to be refitted. A fit that was loaded from JSON has none."""

    request: Request
    estimate: Estimate
    # The column of `estimate` behind each coefficient.
    columns: tuple[int, ...]
    # The columns of `estimate` that have no coefficient, and then those that had no person-time.
    dropped: tuple[Level, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Fit(SeriesMethods, FitBase[Origin]):
    """What `sccsformula.fit` returns for every design but `aalen()`. Estimates are on the log scale.

    Every frame that it gives is a copy, so nothing can change it.

    Attributes
    ----------
    loglik : float
        The log-likelihood; NaN for estimating equations.
    dispersion : float
        Pearson's dispersion under `vcov="quasi"`, and otherwise 1.
    n_cases, n_events : int
        The people with an event, and their events.
    formula, solver, seed, converged
        How it was fitted. Failure to converge is an error, so `converged` is always true.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", "vaccine.csv", solver="native")
    >>> print(np.exp(fit.coef["expo[15:28]"]).round(2))
    2.36
    """

    record: Record
    _origin: Origin | None = None

    loglik = recorded("loglik")
    dispersion = recorded("dispersion")

    @property
    def coef(self) -> pd.Series:
        """The log ratios, by name."""
        return pd.Series(self.record.coef, self._index, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(self.record.covariance.diagonal()), self._index, name="std_error")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        return pd.DataFrame(self.record.covariance, self._index, self._index, copy=True)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.record.names, dtype=str)

    @property
    def df(self) -> int:
        """The number of coefficients."""
        return len(self.record.coef)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self.df - self.loglik)

    @property
    def levels(self) -> pd.DataFrame:
        """Events and person-time in each level, reference levels included."""
        rows = [(level.name, level.events, level.time, level.reference) for level in self.record.levels]
        return pd.DataFrame(rows, columns=["term", "events", "person_time", "reference"]).set_index("term")

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Tables that only some models have, by title."""
        return {title: frame.copy() for title, frame in self.record.details.items()}

    def confint(
        self, level: float = 0.95, method: str = "wald", terms: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Confidence limits on the log scale. An infinite coefficient always gets its profile interval.

        Parameters
        ----------
        level : float
            The level of the intervals.
        method : {"wald", "profile", "exact", "mid-p"}
            From the standard error, or from the profile likelihood. The last two need a model in which
            a window's events are a sum of binomials, such as a risk-interval study with no other terms.
        terms : list of str, optional
            The names of the coefficients; by default all.

        Returns
        -------
        pandas.DataFrame
            `ci_lower` and `ci_upper`, by name.
        """
        if method not in _METHODS:
            raise UsageError(f"method must be 'wald', 'profile', 'exact' or 'mid-p', not {method!r}.")
        check_level(level)
        names = self.record.names if terms is None else self.chosen(terms)
        if method in ("exact", "mid-p"):
            if terms is None:
                names = [column.name for column in self.record.columns if column.role != "intercept"]
            found = exact_limits(self.record, self.origin, names, level, mid_p=method == "mid-p")
            return pd.DataFrame(found, self.coef[names].index, ["ci_lower", "ci_upper"], dtype=float)
        coef, margin = self.coef[names], normal_quantile(level) * self.se[names]
        limits = pd.DataFrame({"ci_lower": coef - margin, "ci_upper": coef + margin})
        if method == "profile":
            self._require_likelihood()
        if profiled := names if method == "profile" else list(coef.index[np.isinf(coef)]):
            with progress("Intervals"):
                for name in profiled:
                    limits.loc[name] = (
                        self._profile_limits(name, level, self._profile(name))
                        if np.isfinite(coef[name])
                        else self._boundary(name, level)[:2]
                    )
        return limits

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, on the log scale.

        Parameters
        ----------
        level : float
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            `term`, `estimate`, `std_error`, `ci_lower`, `ci_upper`, `p_value`, `events` and `person_time`.
            Then what the row stands for: its `label`, `exposure`, `window`, `dose` and `group`, and a
            column for each `by=` column and each factor that an exposure is split by.
        """
        coef = self.coef
        p_value = 2 * special.ndtr(-(coef / self.se).abs())
        for name in coef.index[np.isinf(coef)]:
            p_value[name] = self._boundary(name, level)[2]
        table = pd.concat([coef, self.se, self.confint(level), p_value.rename("p_value")], axis=1)
        table = table.join(self.levels[["events", "person_time"]]).rename_axis("term").reset_index()
        return table.join(described(self.record.columns))

    def summary(self, level: float = 0.95) -> Summary:
        """The text that the fit prints: ratios with intervals at `level`, events and person-time."""
        return summarise(self, level)

    def known(self, name: str) -> str:
        """The coefficient with this name or label, and otherwise an error with the near miss."""
        names = self.record.names
        if name not in names and len(meant := [c for c in self.record.columns if c.label == name]) == 1:
            return meant[0].name
        return known_name(name, names)

    def chosen(self, terms: Sequence[str]) -> list[str]:
        """The coefficients that some names, labels and terms of the formula stand for."""
        names = []
        for given in np.atleast_1d(terms).tolist():
            whole = [level.name for level in self.record.columns if level.term == given]
            names += whole or [self.known(given)]
        return names

    def _require_likelihood(self) -> None:
        if not self.record.has_plain_likelihood:
            raise UsageError(
                "A profile needs a plain likelihood: no penalty, no curtailed(), no robust covariance."
            )

    def _profile(self, name: str) -> Profile:
        return Profile(self.origin.estimate, self.origin.columns[self.record.names.index(self.known(name))])

    def _profile_limits(self, name: str, level: float, profile: Profile) -> tuple[float, float]:
        with progress(f"Profile limits of {name}"):
            return profile.interval(normal_quantile(level) ** 2 * self.dispersion, self.se[name])

    @functools.cached_property
    def _boundaries(self) -> dict[tuple[str, float], tuple[float, float, float]]:
        return {(name, 0.95): found for name, found in self.record.boundaries.items()}

    def _boundary(self, name: str, level: float) -> tuple[float, float, float]:
        """The profile limits and the likelihood-ratio p-value of a coefficient that is not finite."""
        if (name, level) not in self._boundaries:
            limits, p_value = (np.nan, np.nan), np.nan
            if not np.isnan(self.loglik):
                with contextlib.suppress(ConvergenceError):
                    profile = self._profile(name)
                    p_value = float(special.chdtrc(1, profile.fall(0.0) / self.dispersion))
                    limits = self._profile_limits(name, level, profile)
            self._boundaries[name, level] = (*limits, p_value)
        return self._boundaries[name, level]

    def profile(self, term: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The log-likelihood, and every other coefficient, with `term` held at each of `values`.

        Parameters
        ----------
        term : str
            The name of a coefficient.
        values : list of float, optional
            Log ratios; by default 41 that span the 99.5% interval.

        Returns
        -------
        pandas.DataFrame
            `value`, `loglik` and a column for each coefficient.
        """
        self._require_likelihood()
        profile = self._profile(term)
        rows = []
        with progress(f"Profile of {term}"):
            if values is None:
                values = profile.grid(*self._profile_limits(self.known(term), 0.995, profile)).tolist()
            for value in np.ravel(values):
                fall, coef = profile.at(value)
                rows.append((value, self.loglik - fall / 2, *coef[list(self.origin.columns)]))
        return pd.DataFrame(rows, columns=["value", "loglik", *self.record.names])

    def profile_grid(self, term: str) -> pd.DataFrame:
        """The profile log-likelihood on the wide and fine grid that `save` writes, for pooling.

        Parameters
        ----------
        term : str
            The name of a coefficient, which may be infinite.

        Returns
        -------
        pandas.DataFrame
            `value` and `loglik`. A loaded fit gives the one that was saved with it.
        """
        name = self.known(term)
        if name in self.record.profiles:
            return self.record.profiles[name].copy()
        if self._origin is None:
            raise UsageError(f"This fit was saved without a profile. Use save(path, profile=[{name!r}]).")
        self._require_likelihood()
        unit, error = self._profile(name).unit, self.se[name] / np.sqrt(self.dispersion)
        values = unit * _WIDE_GRID
        if np.isfinite(error):
            fine = self.coef[name] + min(error, unit) * _FINE_GRID
            # Points that all but coincide would turn rounding errors into wiggles of an interpolant.
            apart = np.abs(values[:, None] - fine).min(axis=1) > min(error, unit) / 20
            values = np.sort(np.append(values[apart], fine))
        # Each fit starts from the one before, so they go outwards from the top.
        top = np.nan_to_num(self.coef[name], posinf=np.inf, neginf=-np.inf)
        sides = [values[values < top][::-1], values[values >= top]]
        grid = np.concatenate([self.profile(name, side).to_numpy(float)[:, :2] for side in sides])
        return pd.DataFrame(grid[np.argsort(grid[:, 0])], columns=["value", "loglik"])

    def curve(
        self,
        name: str | None = None,
        level: float = 0.95,
        *,
        at: float | Sequence[float] | None = None,
        lag: int | Sequence[int] | None = None,
        ref: Reference = None,
    ) -> pd.DataFrame:
        """A smooth effect on the log scale, with its pointwise band.

        Parameters
        ----------
        name : str, optional
            The curve, such as "age"; by default the last.
        level : float
            The level of the band.
        at : list of float, optional
            For a series or a covariate: values in its own units; by default a grid over the data.
        lag : int or list of int, optional
            For a series: the lags at which to give the effect; by default it is summed over them all.
        ref : float or "min", optional
            The value that the ratios are against, or "min" for that of least risk. The default is the
            threshold of the shape, or else the median.

        Returns
        -------
        pandas.DataFrame
            `x`, `estimate`, `std_error`, `ci_lower` and `ci_upper`. A series or covariate adds `ref`, and
            `lag` if it is given.
        """
        if found := curve_name(self.record, name):
            return FittedCurve.of(self.record, found).table(at, lag, ref, level)
        (x, basis, _, dated), columns = self.record.curves[self._curve_name(name, at, lag, ref)]
        present = [k for k, column in enumerate(columns) if column in self.record.names]
        basis, own = basis[:, present], [columns[k] for k in present]
        with np.errstate(invalid="ignore"):
            estimate = basis @ self.coef[own].to_numpy()
            error = np.sqrt(np.maximum(((basis @ self.vcov.loc[own, own].to_numpy()) * basis).sum(axis=1), 0))
        margin = normal_quantile(level) * error
        x = (86400 * x).astype("datetime64[s]") if dated else x
        return pd.DataFrame(
            {
                "x": x,
                "estimate": estimate,
                "std_error": error,
                "ci_lower": estimate - margin,
                "ci_upper": estimate + margin,
            }
        )

    def _curve_name(self, name: str | None, *options: object) -> str:
        """Of a curve over time, which takes none of the options of a series."""
        curves = list(self.record.curves)
        if name in curves or (name is None and curves):
            if any(option is not None for option in options):
                raise UsageError(
                    f"at=, lag= and ref= are for the curve of a series or a covariate; {name or curves[-1]} "
                    "is a curve over time."
                )
            return name or curves[-1]
        curves += self.record.response_curves
        held = f"Its curves are {', '.join(curves)}." if curves else "Curves come from poly= and spline=."
        wanted = f"curve {name!r}" if name else "curve"
        raise UsageError(f"This fit has no {wanted}. {held}")

    def plot(self, ax: Axes | None = None, terms: Sequence[str] | None = None, level: float = 0.95) -> Axes:
        """A forest plot, with events and intervals as text. A fit of smooth terms alone shows its last curve.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        terms : list of str, optional
            The coefficients, or terms of the formula, to show. By default all are, the exposures first.
        level : float
            The level of the intervals.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from sccsformula.plots.estimates import forest

        main, adjustments = (
            [row.name for row in part if not row.reference and row.role != "intercept"]
            for part in sections(self.record)
        )
        if terms is not None:
            main, adjustments = self.chosen(terms), []
        elif not main and self.record.response_curves:
            return self.plot_curve(list(self.record.response_curves)[-1], ax, level)
        elif not main and not adjustments and self.record.curves:
            return self.plot_curve(ax=ax, level=level)
        table = self.tidy(level).set_index("term").loc[main + adjustments].set_index("label")
        return forest(table, self.record.effect, level, ax, adjustments=len(adjustments) if main else 0)

    def plot_curve(
        self,
        name: str | None = None,
        ax: Axes | None = None,
        level: float = 0.95,
        *,
        lag: int | None = None,
        ref: Reference = None,
    ) -> Axes:
        """Draw `curve` with these arguments as ratios, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.estimates import curve

        if found := curve_name(self.record, name):
            return plot_response_curve(self.record, found, ax, level, lag, ref)
        label = self.record.curves[self._curve_name(name, lag, ref)][0].x_label
        return curve(self.curve(name, level), label, self.record.effect, level, ax)

    def plot_profile(self, term: str, ax: Axes | None = None, level: float = 0.95) -> Axes:
        """Draw `profile(term)` and the cut for `level`, on `ax` or on new axes, which it returns."""
        from sccsformula.plots.estimates import profile

        cut = self.loglik - normal_quantile(level) ** 2 * self.dispersion / 2
        return profile(self.profile(term), term, cut, level, ax)

    def predict(
        self, times: Any = None, profile: Any = None, *, start: Any = None, level: float = 0.95
    ) -> Prediction:
        """For an unmatched cohort fit: the intensity at `times`, and the risk from `start` up to them.

        Parameters
        ----------
        times : list, optional
            Days, dates or times, as in the data.
        profile : dict, optional
            One person's value in each column. Terms that it leaves out stay at their reference.
        start : optional
            The time from which the risk is counted.
        level : float
            The level of the intervals.

        Returns
        -------
        Prediction
            With a row for each time in `table`, and `plot()`.
        """
        return self.origin.request.design().predict(self, times, profile, start, level)

    def check(
        self,
        *,
        censoring: str | None = None,
        by: str | None = None,
        delta: float | str | None = None,
        tau: float | str | None = None,
        kappa: float | str | None = None,
        alpha: float = 0.05,
        tolerance: float = 0.1,
        population: int | None = None,
    ) -> Checks:
        """Test the assumptions of a self-controlled fit, as far as the data allow.

        Parameters
        ----------
        censoring : str, optional
            A column that is 1 where observation ended early.
        by : str, optional
            A column of subgroups for the test of censoring.
        delta, tau, kappa : float or str, optional
            The lengths of `diag()`, `pre()` and `terminal()` in the tests. By default they are a tenth of
            the median observation, and at most 30, 30 and 183 days.
        alpha : float
            The chance of a false alarm over all the tests.
        tolerance : float
            The share by which an estimate may move without that mattering.
        population : int, optional
            The number of people among whom the cases arose.

        Returns
        -------
        Checks
            With one overall `verdict`, its `advice`, and each assumption in `table`.
        """
        from sccsformula.assumptions.check import check

        return check(
            self,
            censoring=censoring,
            by=by,
            delta=delta,
            tau=tau,
            kappa=kappa,
            alpha=alpha,
            tolerance=tolerance,
            population=population,
        )

    def to_dict(self, profile: Sequence[str] | None = None) -> dict[str, Any]:
        """The fit as strict JSON data, which `sccsformula.load` reads again. `profile` is as in `save`."""
        names = list(self.record.profiles) if profile is None else self.chosen(profile)
        return stored.fit_to_dict(self.record, self.tidy(), {name: self.profile_grid(name) for name in names})

    def save(
        self, path: str | os.PathLike[str], overwrite: bool = False, *, profile: Sequence[str] | None = None
    ) -> None:
        """Write the fit as JSON, which holds no row of the data and which `sccsformula.load` reads.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool
            Whether a file that exists may be replaced.
        profile : list of str, optional
            Coefficients whose profile likelihood is saved too, even if they are infinite, for `pool`.
        """
        stored.save(stored.dumps(self.to_dict(profile)), path, overwrite)


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise UsageError(f"This needs a fit with log rate ratios, not {type(fit).__name__}.")


def standard_error(fit: Fit, gradient: Array) -> float:
    """Of a function of the coefficients. Those that it does not depend on may be infinite."""
    used = gradient != 0
    return float(np.sqrt(gradient[used] @ fit.record.covariance[np.ix_(used, used)] @ gradient[used]))
