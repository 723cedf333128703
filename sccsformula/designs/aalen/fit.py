"""The result of `aalen(id)`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from sccsformula.designs.aalen.jackknife import with_jackknife_errors
from sccsformula.designs.aalen.record import (
    AdditiveRecord,
    ConstantRecord,
    additive_record_to_dict,
    read_times,
    t_quantile,
    time_index,
)
from sccsformula.designs.aalen.robust import with_robust_errors
from sccsformula.designs.request import Request
from sccsformula.errors import UsageError
from sccsformula.language.arguments import Column
from sccsformula.messages import counted, phrase
from sccsformula.plots import additive as plots
from sccsformula.results.base import FitBase, known_name, recorded
from sccsformula.results.fit import Fit
from sccsformula.results.record import ROBUST_KINDS
from sccsformula.results.text import Summary, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_FORMULA = 600
_RECURRENT = (
    "Martingale errors are too small if some people are more prone to events than the terms allow. "
    'vcov="robust" allows for that.'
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
        The `variance`, its `shared` and `individual` parts, the `shared_fraction`, and `confint()`.
    coef, se, vcov
        The rate differences of `const()` terms, in events per unit of time, with their errors.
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
            "See its cumulative(), tests() and tidy(), and sccsformula.additive. Only const() terms have a "
            "single coefficient."
        )

    @property
    def _constant(self) -> ConstantRecord:
        if self.record.constant is None:
            raise NotAdditive(
                "This fit has no likelihood and no const() term. See its cumulative() and tidy()."
            )
        return self.record.constant

    @property
    def coef(self) -> pd.Series:
        """The effects of `const()` terms: extra events per person and unit of time."""
        return pd.Series(self._constant.coef, list(self._constant.names), name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(self._constant.covariance.diagonal()), self.coef.index, name="std_error")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef`."""
        return pd.DataFrame(self._constant.covariance, self.coef.index, self.coef.index, copy=True)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for the effects of `const()` terms.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            `ci_lower` and `ci_upper` by term, as rate differences.
        """
        return pointwise(self.coef, self.se, level, self._constant.degrees_of_freedom)[
            ["ci_lower", "ci_upper"]
        ]

    def cumulative(self, times: Any = None) -> pd.DataFrame:
        """The cumulative coefficients, which are steps at the events, and drift between them under `const()`.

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
        table = self._frame(times, n_times, self.record.cumulative[n_times - 1])
        if constant := self.record.constant:
            following = n_times.clip(max=len(constant.widths) - 1)
            since = (times - self.record.times[following] + constant.widths[following]).clip(min=0)
            table += np.where(following == n_times, since, 0.0)[:, None] * constant.slopes[following]
        return table

    def cumulative_se(self, times: Any = None, vcov: str | None = None) -> pd.DataFrame:
        """The standard errors of the cumulative coefficients.

        Parameters
        ----------
        times : number, date or sequence, optional
            By default, every event time.
        vcov : {"model", "robust", "jackknife", "paper"}, optional
            As in `sccsformula.fit`. By default, the fit's own.

        Returns
        -------
        DataFrame
            A row for each time and a column for each term.
        """
        times, n_times = self._count_times(times)
        return self._frame(times, n_times, self._errors(n_times, vcov))

    def tests(self, vcov: str | None = None) -> pd.DataFrame:
        """For each term, the weighted test that it has no effect at any time.

        Parameters
        ----------
        vcov : {"model", "robust", "jackknife", "paper"}, optional
            As in `sccsformula.fit`. By default, the fit's own.

        Returns
        -------
        DataFrame
            By term: `statistic`, `std_error`, `z` and `p_value`.
        """
        record, error = self.record, self.record.model_test_se
        if self._kind(vcov) in ROBUST_KINDS:
            error = self._with_errors(vcov).robust_test_se
            if np.isnan(error).any() and self._has_errors:
                error = robust_test_se(self.origin.estimate)[: len(error)]
        z = record.statistic / np.where(error > 0, error, np.nan)
        table = {
            "statistic": record.statistic,
            "std_error": error,
            "z": z,
            "p_value": _p_value(z, self._df(vcov)),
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
            `term`, `estimate`, `std_error`, `ci_lower`, `ci_upper`, `z` and `p_value`. The rate differences
            of any `const()` terms follow, and a column `constant` marks them.
        """
        times, n_times = self._count_times(None if time is None else [time])
        estimate = self.cumulative(None if time is None else [time]).iloc[-1]
        last = estimate, self._frame(times[-1:], n_times[-1:], self._errors(n_times[-1:], None)).iloc[0]
        table = pointwise(*last, level, self._df(None)).join(self.tests()[["z", "p_value"]])
        if constant := self.record.constant:
            z, df = self.coef / self.se, constant.degrees_of_freedom
            rates = pointwise(self.coef, self.se, level, df).assign(z=z, p_value=_p_value(z, df))
            table = pd.concat([table.assign(constant=False), rates.assign(constant=True)])
        return table.rename_axis("term").reset_index()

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
            raise UsageError("This fit has no frailty. Add + frailty() to its design.", code="no-frailty")
        estimate, people = self.origin.estimate, self.origin.people
        times = read_times(times, self.record.clock)
        limits.require_memory(
            16.0 * len(times) * len(people),
            phrase("These expected frailties"),
            phrase("Ask for fewer times."),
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

    def _kind(self, vcov: str | None) -> str:
        if vcov not in (None, "model", *ROBUST_KINDS, "paper"):
            raise UsageError(
                f"vcov must be 'model' or 'robust', 'jackknife', or 'paper' with frailty(), not {vcov!r}.",
                code="invalid-vcov",
            )
        return "robust" if vcov == "model" and self.frailty else vcov or self.record.covariance_kind

    def _with_errors(self, vcov: str | None) -> AdditiveRecord:
        """A record that has robust errors of this kind, or NaN where they are left to be worked out."""
        kind, own = self._kind(vcov), self.record.covariance_kind
        if kind == own or (kind == "robust" and own == "model"):
            return self.record
        return self._jackknife_record if kind == "jackknife" else self._robust_record

    @functools.cached_property
    def _robust_record(self) -> AdditiveRecord:
        unknown, df = np.full_like(self.record.robust_se, np.nan), np.full(len(self.record.names), np.inf)
        plain = replace(self.record, robust_se=unknown, degrees_of_freedom=df)
        return with_robust_errors(plain, self.origin.estimate)

    @functools.cached_property
    def _jackknife_record(self) -> AdditiveRecord:
        return with_jackknife_errors(self.record, self.origin.estimate)

    def _df(self, vcov: str | None) -> Array:
        if self._kind(vcov) in ROBUST_KINDS:
            return self._with_errors(vcov).degrees_of_freedom
        return np.full(len(self.record.names), np.inf)

    def _errors(self, n_times: Array, vcov: str | None) -> Array:
        if self._kind(vcov) not in ROBUST_KINDS:
            return self.record.model_se[n_times - 1]
        errors = self._with_errors(vcov).robust_se[n_times - 1]
        if (unknown := np.isnan(errors[:, 0]) & (n_times > 0)).any() and self._has_errors:
            checkpoints, position = np.unique(n_times[unknown], return_inverse=True)
            variances = robust_variances(self.origin.estimate, checkpoints)
            errors[unknown] = np.sqrt(variances[position, : errors.shape[1]])
        return errors

    def _curves(self, n_times: Array, level: float) -> dict[str, pd.DataFrame]:
        times = self.record.times[n_times - 1]
        estimate = self._frame(times, n_times, self.record.cumulative[n_times - 1])
        error = self._frame(times, n_times, self._errors(n_times, None))
        terms = zip(self.record.names, self._df(None), strict=True)
        return {name: pointwise(estimate[name], error[name], level, df) for name, df in terms}


def pointwise(
    estimate: pd.Series, error: pd.Series, level: float, df: Array | float = np.inf
) -> pd.DataFrame:
    margin = t_quantile(level, df) * error
    ends = {"ci_lower": estimate - margin, "ci_upper": estimate + margin}
    return pd.DataFrame({"estimate": estimate, "std_error": error, **ends})


def _p_value(z: Any, df: Array) -> Array:
    return np.where(df >= 1, 2 * special.stdtr(df, -np.abs(z)), np.nan)


def term_positions(names: Sequence[str], terms: Sequence[str] | str | None) -> Array:
    wanted = list(names) if terms is None else list(dict.fromkeys(np.atleast_1d(terms).tolist()))
    return np.array([names.index(known_name(name, names)) for name in wanted or [""]])


def summarise(fit: AdditiveFit, level: float, with_notes: bool = True) -> Summary:
    record, table = fit.record, fit.tidy(level)
    titles = ["std. error", f"{100 * level:g}% interval", "z", "p"]
    rows = [["", "cumulative", *titles], *map(_cells, table.iloc[: len(record.names)].itertuples())]
    end = "the end of follow-up" if record.constant else "the last event time"
    foot = [
        "Cumulative coefficients are extra events per person at risk, up to "
        f"{record.clock.text(record.times[-1])}, {end}; they are not ratios.",
        "z and p test for no effect over all times, with most weight where the estimates are precise.",
    ]
    if record.constant:
        rows += [["constant effects", "rate", *titles], *map(_cells, table[table["constant"]].itertuples())]
        unit = "unit of time" if record.clock.continuous and not record.clock.dated else "day"
        foot.append(f"Constant effects are rate differences: extra events per person and {unit}.")
    if record.covariance_kind == "model" and not record.frailty and record.n_events > record.n_cases:
        foot.append(_RECURRENT)
    if record.frailty and record.frailty.errors:
        foot.append(
            "The variance and its interval take the frailty to be gamma; the errors of the effects do not."
        )
    if not with_notes:
        return Summary.of(_head(record, level), rows, foot)
    return Summary.of(
        _head(record, level), rows, [*foot, *(f"Note: {note}" for note in record.notes)], record.warnings
    )


def _cells(row: Any) -> list[str]:
    limits = "" if math.isnan(row.ci_lower) else f"({figure_text(row.ci_lower)}, {figure_text(row.ci_upper)})"
    z = "" if math.isnan(row.z) else f"{row.z:.2f}"
    return [row.term, figure_text(row.estimate), figure_text(row.std_error), limits, z, p_text(row.p_value)]


def _head(record: AdditiveRecord, level: float) -> list[str]:
    people = f"{counted(record.n_cases, 'case')} of {counted(record.n_people, 'person', 'people')}"
    errors = "the paper's errors, which are too small" if record.frailty else "martingale errors"
    if math.isnan(record.model_test_se[0]):
        errors = "no errors"
    elif record.covariance_kind in ROBUST_KINDS:
        errors = f"{record.covariance_kind} errors by {record.unit}"
    times = counted(len(record.times), "time" if record.constant else "event time")
    return [
        record.formula[:_LONGEST_FORMULA] + (" ..." if len(record.formula) > _LONGEST_FORMULA else ""),
        f"{record.design.capitalize()}: {counted(record.n_events, 'event')} in {people}.",
        f"{times}, fitted by {record.solver}, {errors}.",
        *([record.frailty.text(level)] if record.frailty else []),
    ]


def figure_text(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
