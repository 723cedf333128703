"""The result of `aalen(id)`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sccsformula import limits
from sccsformula.arrays import Array, run_starts
from sccsformula.data.people import People
from sccsformula.designs.aalen.estimate import AdditiveEstimate
from sccsformula.designs.aalen.influence import (
    evaluation_points,
    expected_frailties,
    robust_test_se,
    robust_variances,
)
from sccsformula.designs.aalen.record import AdditiveRecord, additive_record_to_dict, read_times, time_index
from sccsformula.designs.request import Request
from sccsformula.errors import UsageError, counted
from sccsformula.language.arguments import Column
from sccsformula.plots import additive as plots
from sccsformula.results.base import FitBase, known_name, normal_quantile, recorded
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_FORMULA = 600
_ERRORS = {"model": "martingale errors", "robust": "robust errors by person"}
_RECURRENT = (
    "Martingale errors are too small if some people are more prone to events than the terms allow. "
    'vcov="robust" allows for that.'
)
NO_ROBUST_FRAILTY = (
    "With frailty(), robust errors would take the estimated frailties as known, and be too small. "
    'Use sccsformula.additive.bootstrap(fit), or vcov="robust" without frailty().'
)


class AdditiveOrigin(NamedTuple):
    """What the analyses of a fit need. A fit that was loaded from JSON has none."""

    request: Request
    estimate: AdditiveEstimate
    people: People
    # The column of the frailty's clusters.
    cluster: Column | None


class NotAdditive(UsageError, AttributeError):
    """Something that only fits with a likelihood have."""


@dataclass(frozen=True, eq=False, repr=False)
class AdditiveFit(FitBase[AdditiveOrigin]):
    """The result of `aalen(id)`: cumulative coefficients, which are extra events per person at risk.

    `sccsformula.fit` and `sccsformula.load` make it. Every frame that it gives is a copy.

    Attributes
    ----------
    frailty : Frailty or None
        The `variance`, its `shared` and `individual` parts, and the `shared_fraction`.
    formula, solver, seed, n_cases, n_events, notes, attrition
        As on a `Fit`.

    Examples
    --------
    >>> data = sf.simulate.additive_cohort(people=80, duration=20, clusters=4, seed=1)
    >>> fit = sf.fit("Surv(start, stop, status) ~ x1 | aalen(id)", data)
    >>> fit.cumulative([10, 20]).shape
    (2, 2)
    """

    record: AdditiveRecord
    _origin: AdditiveOrigin | None = None

    frailty = recorded("frailty")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Fit, name):
            raise AttributeError(f"An additive fit has no attribute {name!r}.")
        raise NotAdditive(
            f"An additive fit has no `{name}`: it has no likelihood, and its effects are curves over time. "
            "See its cumulative(), tests() and tidy(), and sccsformula.additive."
        )

    def cumulative(self, times: Any = None) -> pd.DataFrame:
        """The cumulative coefficients, which are steps that stay flat between events.

        Parameters
        ----------
        times : number, date or sequence, optional
            By default, every event time.

        Returns
        -------
        DataFrame
            A row for each time and a column for each term.
        """
        times, n_times = self._count_times(times)
        return self._frame(times, n_times, self.record.cumulative[n_times - 1])

    def cumulative_se(self, times: Any = None, vcov: str | None = None) -> pd.DataFrame:
        """The standard errors of the cumulative coefficients.

        Parameters
        ----------
        times : number, date or sequence, optional
            By default, every event time.
        vcov : {"model", "robust"}, optional
            Martingale errors, or those by person. By default, the fit's own.

        Returns
        -------
        DataFrame
            A row for each time and a column for each term.
        """
        times, n_times = self._count_times(times)
        errors = self._robust_se(n_times) if self._is_robust(vcov) else self.record.model_se[n_times - 1]
        return self._frame(times, n_times, errors)

    def tests(self, vcov: str | None = None) -> pd.DataFrame:
        """For each term, the weighted test that it has no effect at any time.

        Parameters
        ----------
        vcov : {"model", "robust"}, optional
            Martingale errors, or those by person. By default, the fit's own.

        Returns
        -------
        DataFrame
            By term: `statistic`, `std_error`, `z` and `p_value`.
        """
        record = self.record
        error = record.robust_test_se if self._is_robust(vcov) else record.model_test_se
        if np.isnan(error).any() and self._has_errors:
            error = robust_test_se(self.origin.estimate)
        z = record.statistic / np.where(error > 0, error, np.nan)
        table = {
            "statistic": record.statistic,
            "std_error": error,
            "z": z,
            "p_value": 2 * special.ndtr(-abs(z)),
        }
        return pd.DataFrame(table, pd.Index(record.names, name="term"), copy=True)

    def tidy(self, level: float = 0.95, time: Any = None) -> pd.DataFrame:
        """Each cumulative coefficient at one time, beside its test over all times.

        Parameters
        ----------
        level : float
            The confidence level.
        time : number or date, optional
            By default, the last event time.

        Returns
        -------
        DataFrame
            `term`, `estimate`, `std_error`, `ci_lower`, `ci_upper`, `z` and `p_value`.
        """
        n_times = np.array([len(self.record.times)]) if time is None else self._count_times([time])[1]
        table = pd.concat(self._curves(n_times, level).values(), ignore_index=True)
        table.insert(0, "term", self.record.names)
        return table.join(self.tests()[["z", "p_value"]], on="term")

    def expected_frailty(self, times: Any) -> pd.DataFrame:
        """Each person's expected frailty, given all earlier events.

        Parameters
        ----------
        times : number, date or sequence
            Events before each time count.

        Returns
        -------
        DataFrame
            A row for each time and a column for each person.
        """
        if self.frailty is None:
            raise UsageError("This fit has no frailty. Add + frailty() to its design.")
        estimate, people = self.origin.estimate, self.origin.people
        times = read_times(times, self.record.clock)
        limits.require_memory(
            16.0 * len(times) * len(people), "These expected frailties", "Ask for fewer times."
        )
        values = expected_frailties(estimate, np.searchsorted(self.record.times, times))
        return pd.DataFrame(values.T, time_index(times, self.record.clock), pd.Index(people.ids, name="id"))

    def summary(self, level: float = 0.95) -> Summary:
        """The table that the fit prints.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        Summary
        """
        return summarise(self, level)

    def plot(self, ax: Any = None, terms: Sequence[str] | None = None, level: float = 0.95) -> Axes:
        """Draw the cumulative coefficients with pointwise bands.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for all curves, or one each. By default, a new panel each.
        terms : sequence of str, optional
            By default, all.
        level : float
            The confidence level.

        Returns
        -------
        Axes
        """
        worked_out = np.flatnonzero(~np.isnan(self.record.robust_se[:, 0])) + 1
        curves = self._curves(
            worked_out if len(worked_out) else evaluation_points(len(self.record.times)), level
        )
        names = [self.record.names[k] for k in term_positions(self.record.names, terms)]
        return plots.cumulative({name: curves[name] for name in names}, ax)

    def plot_events(self, ax: Axes | None = None, people: int = 50) -> Axes:
        """Draw people's time at risk, their events, and whether they left before the end.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        people : int
            How many to show, from the first.

        Returns
        -------
        Axes
        """
        if not isinstance(people, int | np.integer) or people < 1:
            raise UsageError(f"people must be a whole number from 1, not {people!r}.")
        everybody, clock = self.origin.estimate.process.rows, self.record.clock
        rows = everybody.take(everybody.person < people)
        left = np.roll(run_starts(rows.person), -1) & (rows.stop < everybody.stop.max()) & (rows.events == 0)
        table = {"id": self.origin.people.ids[rows.person], "event": rows.events > 0, "dropout": left}
        table |= {"start": time_index(rows.start, clock), "stop": time_index(rows.stop, clock)}
        return plots.event_patterns(pd.DataFrame(table), ax)

    def to_dict(self) -> dict[str, Any]:
        """The fit as strict JSON data, which `sccsformula.load` reads again."""
        return additive_record_to_dict(self.record, self.tidy())

    def _count_times(self, times: Any) -> tuple[Array, Array]:
        """The times, and how many event times there are up to each."""
        times = self.record.times if times is None else read_times(times, self.record.clock)
        return times, np.searchsorted(self.record.times, times, "right")

    def _frame(self, times: Array, n_times: Array, values: Array) -> pd.DataFrame:
        values = np.where(n_times[:, None] > 0, values, 0.0)
        return pd.DataFrame(values, time_index(times, self.record.clock), list(self.record.names))

    @property
    def _has_errors(self) -> bool:
        return not np.isnan(self.record.model_test_se).any()

    def _is_robust(self, vcov: str | None) -> bool:
        if vcov not in (None, "model", "robust"):
            raise UsageError(f"vcov must be 'model' or 'robust', not {vcov!r}.")
        if vcov == "robust" and self.frailty:
            raise UsageError(NO_ROBUST_FRAILTY)
        return (vcov or self.record.covariance_kind) == "robust"

    def _robust_se(self, n_times: Array) -> Array:
        errors = self.record.robust_se[n_times - 1]
        if (unknown := np.isnan(errors[:, 0]) & (n_times > 0)).any() and self._has_errors:
            checkpoints, position = np.unique(n_times[unknown], return_inverse=True)
            errors[unknown] = np.sqrt(robust_variances(self.origin.estimate, checkpoints))[position]
        return errors

    def _curves(self, n_times: Array, level: float) -> dict[str, pd.DataFrame]:
        errors = self._robust_se(n_times) if self._is_robust(None) else self.record.model_se[n_times - 1]
        times = self.record.times[n_times - 1]
        estimate, error = (
            self._frame(times, n_times, v) for v in (self.record.cumulative[n_times - 1], errors)
        )
        return {name: pointwise(estimate[name], error[name], level) for name in self.record.names}


def pointwise(estimate: pd.Series, error: pd.Series, level: float) -> pd.DataFrame:
    margin = normal_quantile(level) * error
    ends = {"ci_lower": estimate - margin, "ci_upper": estimate + margin}
    return pd.DataFrame({"estimate": estimate, "std_error": error, **ends})


def term_positions(names: Sequence[str], terms: Sequence[str] | str | None) -> Array:
    wanted = list(names) if terms is None else list(dict.fromkeys(np.atleast_1d(terms).tolist()))
    return np.array([names.index(known_name(name, names)) for name in wanted or [""]])


def summarise(fit: AdditiveFit, level: float, with_notes: bool = True) -> Summary:
    record = fit.record
    rows = [["", "cumulative", "std. error", f"{100 * level:g}% interval", "z", "p"]]
    for row in fit.tidy(level).itertuples():
        interval = (
            "" if math.isnan(row.ci_lower) else f"({figure_text(row.ci_lower)}, {figure_text(row.ci_upper)})"
        )
        z = "" if math.isnan(row.z) else f"{row.z:.2f}"
        figures = figure_text(row.estimate), figure_text(row.std_error)
        rows.append([row.term, *figures, interval, z, p_text(row.p_value)])
    foot = [
        "Cumulative coefficients are extra events per person at risk, up to "
        f"{record.clock.text(record.times[-1])}, the last event time; they are not ratios.",
        "z and p test for no effect over all times, with most weight where the estimates are precise.",
    ]
    if record.covariance_kind == "model" and not record.frailty and record.n_events > record.n_cases:
        foot.append(_RECURRENT)
    return Summary.of(_head(fit), rows, foot + [f"Note: {note}" for note in record.notes if with_notes])


def _head(fit: AdditiveFit) -> list[str]:
    record = fit.record
    people = f"{counted(record.n_cases, 'case')} of {counted(record.n_people, 'person', 'people')}"
    errors = "no errors" if math.isnan(record.model_test_se[0]) else _ERRORS[record.covariance_kind]
    return [
        record.formula[:_LONGEST_FORMULA] + (" ..." if len(record.formula) > _LONGEST_FORMULA else ""),
        f"{record.design.capitalize()}: {counted(record.n_events, 'event')} in {people}.",
        f"{counted(len(record.times), 'event time')}, fitted by {record.solver}, {errors}.",
        *([str(record.frailty)] if record.frailty else []),
    ]


def figure_text(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
