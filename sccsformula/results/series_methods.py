"""The methods of a fit that belong to curves and to counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.errors import UsageError
from sccsformula.messages import Message
from sccsformula.results.response_curves import FittedCurve, LeastRisk, Reference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sccsformula.results.record import Record

_MOST_CURVES_DRAWN = 12


class SeriesMethods:
    record: Record

    def least_risk(
        self,
        name: str | None = None,
        level: float = 0.95,
        *,
        between: Sequence[float] | None = None,
        draws: int = 2000,
        seed: int | None = None,
    ) -> LeastRisk:
        """The value at which a curve, summed over its lags, is lowest: the minimum-mortality temperature.

        Parameters
        ----------
        name : str, optional
            The curve; by default the last series with a shape.
        level : float
            The level of the interval.
        between : (float, float), optional
            Where to search; by default over all the values analysed.
        draws, seed : int
            The interval is from so many draws of the coefficients. The seed defaults to the fit's.

        Returns
        -------
        LeastRisk
        """
        seed = self.record.seed if seed is None else seed
        return FittedCurve.of_values(self.record, name).least_risk(level, between, draws, seed)

    def plot_lags(
        self,
        name: str | None = None,
        ax: Axes | None = None,
        level: float = 0.95,
        *,
        at: float | Sequence[float] | None = None,
        ref: Reference = None,
    ) -> Axes:
        """Draw the ratio at each lag, for some values of a series.

        Parameters
        ----------
        name : str, optional
            The series; by default the last.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        level : float
            The level of the bands.
        at : float or list of float, optional
            The values; by default the 1st and 99th percentiles.
        ref : float or "min", optional
            As in `curve`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from sccsformula.plots.response_curves import lag_slices

        found = self._with_lags(name)
        spread, reference = found.curve.distribution, found.reference(ref)
        if at is None:
            ends = [spread.rounded(value) for value in spread.percentiles[[1, 99]]]
            at = [value for value in ends if found.contrasts(np.array([value]), reference).any()] or ends
        table = found.table(at, found.curve.lags, reference, level)
        return lag_slices(table, found.name, self.record.effect, level, ax)

    def plot_surface(self, name: str | None = None, ax: Axes | None = None, *, ref: Reference = None) -> Axes:
        """Draw the ratio by value and lag as a heat map.

        Parameters
        ----------
        name : str, optional
            The series; by default the last.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        ref : float or "min", optional
            As in `curve`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from sccsformula.plots.response_curves import surface

        found = self._with_lags(name)
        return surface(found.table(None, found.curve.lags, ref, 0.95), found.name, self.record.effect, ax)

    def fitted(self) -> pd.Series:
        """The expected counts. In a case series they add up to the events of each stratum.

        Returns
        -------
        pandas.Series
            For `counts()`, a value for each row of the data, in their order, and NaN for a row that was
            left out. For event times with a series, one for each daily cell of the pooled people.
        """
        from sccsformula.analyses.fitted import fitted_counts

        return fitted_counts(self)

    def residuals(self, kind: str = "pearson") -> pd.Series:
        """The residuals of the counts.

        Parameters
        ----------
        kind : {"pearson", "deviance", "response"}
            None is scaled by the dispersion. "response" is observed less expected.

        Returns
        -------
        pandas.Series
            With the index of `fitted()`.
        """
        from sccsformula.analyses.fitted import count_residuals

        return count_residuals(self, kind)

    def _with_lags(self, name: str | None) -> FittedCurve:
        lagged = [key for key, curve in self.record.response_curves.items() if len(curve.lags) > 1]
        found = FittedCurve.of_values(self.record, lagged[-1] if name is None and lagged else name)
        if found.name not in lagged:
            raise UsageError(
                Message(
                    "no-lag",
                    "{curve} has no effect at each lag. That needs env(..., lags=0:3).",
                    curve=found.name,
                )
            )
        return found


def plot_response_curve(
    record: Record, name: str | None, ax: Axes | None, level: float, lag: Any = None, ref: Reference = None
) -> Axes:
    """The curve, over a histogram if it is of a series; or at some lags, a line for each."""
    from sccsformula.plots.estimates import curve
    from sccsformula.plots.response_curves import over_histogram

    found = FittedCurve.of(record, name)
    table = found.table(None, lag, ref, level)
    if "ref" not in table:
        return curve(table, found.curve.exposure, record.effect, level, ax)
    label = found.curve.exposure if found.curve.is_over_time else found.name
    return over_histogram(table, label, found.curve, record.effect, level, ax)


def curve_figures(fit: SeriesMethods, level: float = 0.95) -> list[tuple[str, Callable[[], object]]]:
    """What a report shows: each figure's description, and what draws it."""
    figures: list[tuple[str, Callable[[], object]]] = []
    curves = fit.record.response_curves
    shown = [name for name, curve in curves.items() if not curve.is_one_slope]
    for name in shown[:_MOST_CURVES_DRAWN]:
        curve = curves[name]
        if curve.unit is None:
            figures.append(
                (f"The curve of {name}", partial(plot_response_curve, fit.record, name, None, level))
            )
        if len(curve.lags) > 1:
            figures.append((f"The effect of {name} at each lag", partial(fit.plot_lags, name, level=level)))
        if len(curve.lags) > 1 and curve.unit is None:
            figures.append((f"The effect of {name} by value and lag", partial(fit.plot_surface, name)))
    return figures
