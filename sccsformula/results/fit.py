"""The result of a fit: its tables, curves and plots, and how it is saved."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.files import write_new
from sccsformula.messages import Message, Safe
from sccsformula.results import stored
from sccsformula.results.coefficients import Coefficients, Origin
from sccsformula.results.controls import in_groups, side_by_side
from sccsformula.results.layout import described, sections
from sccsformula.results.record import Record
from sccsformula.results.response_curves import FittedCurve, Reference
from sccsformula.results.series_methods import SeriesMethods, plot_response_curve
from sccsformula.results.student import normal_quantile
from sccsformula.results.summary import summarise
from sccsformula.results.text import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sccsformula.assumptions.verdicts import Checks
    from sccsformula.designs.cohort.prediction import Prediction
    from sccsformula.tables.model import PaperTable


@dataclass(frozen=True, eq=False, repr=False)
class Fit(SeriesMethods, Coefficients):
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

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each coefficient, on the log scale.

        Parameters
        ----------
        level : float
            The level of the intervals.
        exponentiate : bool
            Give the estimates and their limits as ratios. Standard errors stay on the log scale.

        Returns
        -------
        pandas.DataFrame
            `term`, `estimate`, `std_error`, `ci_lower`, `ci_upper`, `p_value`, `events` and `person_time`.
            Then what the row stands for: its `label`, `exposure`, `window`, `dose` and `group`, and a
            column for each `by=` column and each factor that an exposure is split by. With `controls()`,
            an effect's row ends with its two parts, from `cases_estimate` to `controls_p_value`.
        """
        table = self._estimates(self.record.names, level).join(self.levels[["events", "person_time"]])
        table = table.rename_axis("term").reset_index().join(described(self.record.columns))
        groups = in_groups(self.record, level)
        parts = side_by_side(groups) if groups else pd.DataFrame()
        table = table.join(parts, on="term") if groups else table
        if exponentiate:
            logarithms = ("estimate", "ci_lower", "ci_upper")
            names = [*logarithms, *(name for name in parts.columns if name.endswith(logarithms))]
            with np.errstate(over="ignore"):
                table[names] = np.exp(table[names])
        return table

    def summary(self, level: float = 0.95) -> Summary:
        """The text that the fit prints: ratios with intervals at `level`, events and person-time."""
        return summarise(self, level)

    def paper_table(self) -> PaperTable:
        """The table that `save` writes, which is that of `sccsformula.table`."""
        from sccsformula.presentation.estimates import table

        return table(self).paper_table()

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
            Values, days or dates, in the curve's own units; by default a grid over the data.
        lag : int or list of int, optional
            For a series: the lags at which to give the effect; by default it is summed over them all.
        ref : float or "min", optional
            The value that the ratios are against, or "min" for that of least risk. The default is the
            threshold of the shape, or else the median; for `expo()` no exposure, and for `season()` the
            year's mean.

        Returns
        -------
        pandas.DataFrame
            `x`, `estimate`, `std_error`, `ci_lower` and `ci_upper`. Then `ref` and `lag` if they are
            given; a series or covariate always has `ref`.
        """
        return FittedCurve.of(self.record, name).table(at, lag, ref, level)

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
        return plot_response_curve(self.record, name, ax, level, lag, ref)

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
        content = stored.fit_to_dict(
            self.record, self.tidy(), {name: self.profile_grid(name) for name in names}
        )
        groups = in_groups(self.record, 0.95)
        return content | {group: stored.plain(table.reset_index()) for group, table in groups.items()}

    def save(
        self, path: str | os.PathLike[str], overwrite: bool = False, *, profile: Sequence[str] | None = None
    ) -> None:
        """Write the fit as JSON, which holds no row of the data and which `sccsformula.load` reads.

        Parameters
        ----------
        path : str or path
            The file to write. Without `profile`, a .docx, .xlsx, .tex, .md, .html or .csv file gets the
            table of estimates in place of JSON.
        overwrite : bool
            Whether a file that exists may be replaced.
        profile : list of str, optional
            Coefficients whose profile likelihood is saved too, even if they are infinite, for `pool`.
        """
        table = self._as_table(path) if profile is None else None
        write_new(path, table or f"{stored.dumps(self.to_dict(profile))}\n".encode(), overwrite)


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise UsageError(
            Message(
                "wrong-design",
                "This needs a fit with log rate ratios, not {kind}.",
                kind=Safe(type(fit).__name__),
            )
        )


def standard_error(fit: Fit, gradient: Array) -> float:
    """Of a function of the coefficients. Those that it does not depend on may be infinite."""
    used = gradient != 0
    return float(np.sqrt(gradient[used] @ fit.record.covariance[np.ix_(used, used)] @ gradient[used]))
