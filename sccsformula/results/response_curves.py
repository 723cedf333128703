"""A fitted curve in the exposure's own units: its ratios, its value of least risk, and its summary."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from sccsformula.arrays import Array
from sccsformula.data.dates import share_of_year
from sccsformula.errors import SccsWarning, UsageError, near_miss
from sccsformula.messages import Aside, Message, Safe
from sccsformula.results.base import Result
from sccsformula.results.student import NORMAL, Student, check_level
from sccsformula.results.text import Summary
from sccsformula.terms.response_curve import ResponseCurve

if TYPE_CHECKING:
    from sccsformula.results.record import Record

Reference = float | str | None
_POINTS = 101
_FINE_POINTS = 1001
_PERCENTILES = {1: "1st", 10: "10th", 90: "90th", 99: "99th"}
# Entries of a contrast below this are rounding.
_ZERO = 1e-12


def curve_name(record: Record, name: str | None) -> str | None:
    """The curve that `name` means: itself, its term or its coefficient. None if it means none."""
    curves = record.all_curves
    if name is None:
        # A shaped series is what a study is about; other curves are mostly adjustments.
        shaped = [key for key, curve in curves.items() if curve.parts[0].lags and not curve.is_one_slope]
        return next(reversed(shaped or list(record.curves or curves)), None)
    if name in curves:
        return name
    terms = {level.name: level.term for level in record.levels}
    found = [
        key
        for key, curve in curves.items()
        if name == curve.exposure or any(name in (column, terms.get(column)) for column in curve.columns)
    ]
    if len(found) > 1:
        raise UsageError(
            Message(
                "no-curve",
                "{name} has a curve in each group. Name one of {curves}.",
                name=Safe(name),
                curves=", ".join(found[:20]),
            )
        )
    return found[0] if found else None


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A curve with its coefficients. One that the fit had to leave out is NaN."""

    name: str
    curve: ResponseCurve
    coef: Array
    covariance: Array
    student: Student = NORMAL

    @classmethod
    def of(cls, record: Record, name: str | None) -> FittedCurve:
        curves = record.all_curves
        if (found := curve_name(record, name)) is None:
            held = "Curves come from poly= and spline=, and from env(), ns(), bs(), cr() and poly()."
            held = f"Its curves are {', '.join(curves)}." if curves else held
            raise UsageError(
                Message(
                    "no-curve",
                    "This fit has no {wanted}.{_held}",
                    wanted=Safe(f"curve {name!r}" if name else "curve"),
                    _held=Aside(f" {held}{near_miss(str(name), curves, '{!r}')}"),
                )
            )
        position = pd.Index(record.names).get_indexer(curves[found].columns)
        # A column of time that was left out is one that the other terms of time, or none, could tell.
        absent = 0.0 if curves[found].is_over_time else np.nan
        covariance = np.pad(record.covariance, (0, 1), constant_values=absent)
        return cls(
            found,
            curves[found],
            np.append(record.coef, absent)[position],
            covariance[np.ix_(position, position)],
            record.student,
        )

    @classmethod
    def of_values(cls, record: Record, name: str | None) -> FittedCurve:
        """As `of`, but by default the curve of a series or a covariate comes before any over time."""
        if name is None and curve_name(record, None) in record.curves:
            name = next(reversed(record.response_curves), None)
        return cls.of(record, name)

    def summed(self) -> FittedCurve:
        """With one coefficient for each column of the basis (Gasparrini and Armstrong 2013)."""
        curve, sums = self.curve.summed()
        return replace(self, curve=curve, coef=sums @ self.coef, covariance=sums @ self.covariance @ sums.T)

    def contrasts(self, values: Array, ref: float | None, lag: int | None = None) -> Array:
        """A row for each value, which times the coefficients is its log ratio to `ref` or the baseline."""
        points = values if ref is None else np.append(values, ref)
        rows = np.hstack([part.rows(points, lag) for part in self.curve.parts])
        rows = rows if ref is None else rows[:-1] - rows[-1]
        return np.where(np.abs(rows) < _ZERO, 0, rows)

    def log_ratios(self, values: Array, ref: float | None, lag: int | None = None) -> tuple[Array, Array]:
        """With their standard errors. A coefficient that is not finite spoils only values that need it."""
        rows, sound = self.contrasts(values, ref, lag), np.isfinite(self.covariance.diagonal())
        with np.errstate(invalid="ignore"):
            estimate = np.where(rows == 0, 0, rows * self.coef).sum(axis=1)
        variance = (rows[:, sound] @ self.covariance[np.ix_(sound, sound)] * rows[:, sound]).sum(axis=1)
        return estimate, np.where(rows[:, ~sound].any(axis=1), np.nan, np.sqrt(np.maximum(variance, 0)))

    def table(self, at: Any, lag: Any, ref: Reference, level: float) -> pd.DataFrame:
        reference = self.reference(ref)
        also = [] if reference is None else [reference]
        if at is not None:
            values = _numbers(self._as_days(at), "at")
        else:
            values = self.grid(_POINTS, *also) if self.curve.times is None else self.curve.times
        self.warn_if_beyond(np.append(values, also))
        return self.at_values(values, self._lags(lag), reference, level)

    def at_values(
        self, values: Array, chosen_lags: Sequence[int | None], reference: float | None, level: float
    ) -> pd.DataFrame:
        margin, tables = self.student.quantile(level), []
        for own in chosen_lags:
            estimate, error = self.log_ratios(values, reference, own)
            limits = {"ci_lower": estimate - margin * error, "ci_upper": estimate + margin * error}
            lags = {} if own is None else {"lag": own}
            tables.append(
                pd.DataFrame({"x": values, **lags, "estimate": estimate, "std_error": error, **limits})
            )
        table = pd.concat(tables, ignore_index=True)
        table = table if reference is None else table.assign(ref=reference)
        if self.curve.dated:
            table = table.assign(**{name: self._dates(table[name]) for name in ("x", "ref") if name in table})
        if table["estimate"].isna().any() and np.isnan(self.coef).any():
            message = Message(
                "curve-incomplete",
                "The curve of {curve} is NaN where it needs a coefficient that the fit left out. "
                "The fit's notes say why.",
                severity="warning",
                curve=Aside(self.name, self.curve.exposure),
            )
            warnings.warn(message, SccsWarning, stacklevel=4)
        return table

    def _as_days(self, given: Any) -> Any:
        """Dates as the numbers that the curve runs over. Anything else is left to be checked."""
        try:
            if not (self.curve.dated or self.curve.is_cyclic) or np.asarray(given).dtype.kind in "biuf":
                return given
            days = (pd.to_datetime(given, format="ISO8601") - pd.Timestamp(0)) / pd.Timedelta(days=1)
        except (TypeError, ValueError):
            return given
        if self.curve.dated or not np.isfinite(days).all():
            return days
        return 0.5 + 365 * share_of_year(np.floor(np.asarray(days)).astype(np.int64))

    def _dates(self, days: pd.Series) -> Any:
        return (
            (86400 * days.to_numpy()).astype("datetime64[s]") if self.curve.is_over_time else _as_dates(days)
        )

    def grid(self, size: int, *also: float, between: tuple[float, float] | None = None) -> Array:
        """Even steps over the values analysed, and the knots, at which a curve may bend or jump."""
        low, high = between or (self.curve.distribution.low, self.curve.distribution.high)
        corners = [part.basis.knots for part in self.curve.parts if part.basis.degree < 2]
        points = np.concatenate([np.linspace(low, high, size), *corners, also])
        return np.unique(points[(low <= points) & (points <= high)])

    def reference(self, ref: Reference) -> float | None:
        if ref is None:
            return self.curve.reference
        if isinstance(ref, str) and ref == "min":
            return self.minimum()
        ref = self._as_days(ref)
        if not isinstance(ref, numbers.Real) or isinstance(ref, bool) or not np.isfinite(float(ref)):
            raise UsageError(
                f'ref is a value of {self.curve.exposure}, or "min" for that of least risk; not {ref!r}.'
            )
        return float(ref)

    def warn_if_beyond(self, values: Array) -> None:
        low, high = self.curve.distribution.low, self.curve.distribution.high
        if self.curve.is_coarse and not np.isin(values, np.asarray(self.curve.times)).all():
            message = Message(
                "curve-interpolated",
                "An earlier release saved this curve at too few times to give it exactly between them. "
                "Fit it again.",
                severity="warning",
            )
            warnings.warn(message, SccsWarning, stacklevel=4)
        low, high = (0.5, 366) if self.curve.is_cyclic else (low, high)
        if len(beyond := np.unique(values[(values < low) | (values > high)])):
            shown = ", ".join(map(self._text, beyond[:5])) + (", ..." if len(beyond) > 5 else "")
            if self.curve.is_over_time:
                raise UsageError(
                    Message(
                        "beyond-curve",
                        "The curve of {curve} runs from {low} to {high}, so it has no value at {values}.",
                        curve=Aside(self.name, "time"),
                        low=self._text(low),
                        high=self._text(high),
                        values=Safe(shown),
                    )
                )
            message = Message(
                "extrapolation",
                "The values of {exposure} in the data run from {low} to {high}. At {values}, outside that "
                "range, the curve is an extrapolation.",
                severity="warning",
                exposure=Safe(self.curve.exposure),
                low=self._text(low),
                high=self._text(high),
                values=shown,
            )
            warnings.warn(message, SccsWarning, stacklevel=4)

    def _text(self, value: float) -> str:
        return _value_text(self.curve, value)

    def _lags(self, lag: Any) -> list[int | None]:
        if lag is None:
            return [None]
        known, lags = self.curve.lags, _numbers(lag, "lag")
        if not known:
            raise UsageError(
                Message(
                    "no-lag",
                    "{curve} has no effect at a single lag. That needs env(..., lags=0:3).",
                    curve=self.name,
                )
            )
        if not np.isin(lags, known).all():
            raise UsageError(
                Message(
                    "no-lag",
                    "The lags of {curve} are whole days from {first} to {last}, not {lag!r}.",
                    curve=self.name,
                    first=Safe(known[0]),
                    last=Safe(known[-1]),
                    lag=Safe(lag),
                )
            )
        return [int(own) for own in lags]

    def minimum(self, between: tuple[float, float] | None = None) -> float:
        """The value of least risk, summed over the lags. Of several, the nearest to the usual reference."""
        values = self._candidates(between)
        for _ in range(2):
            estimate = self.log_ratios(values, self.curve.reference)[0]
            if np.isnan(estimate).any():
                raise UsageError(
                    Message(
                        "curve-incomplete",
                        "{curve} has no least risk, as the fit left out some of its coefficients.",
                        curve=self.name,
                    )
                )
            best, step = values[np.argmin(estimate)], np.ptp(values) / (_FINE_POINTS - 1)
            values = self._candidates((max(values.min(), best - step), min(values.max(), best + step)), best)
        return float(best)

    def flatness_p_value(self) -> float:
        """Of Wald's test that the risk, summed over the lags, is the same at every value."""
        rows = self.contrasts(self.grid(_POINTS), self.curve.reference)
        used = rows.any(axis=0)
        rows, covariance = rows[:, used], self.covariance[np.ix_(used, used)]
        error = np.sqrt(covariance.diagonal())
        axes = linalg.orth((rows * error).T, rcond=1e-9).T / error
        distances = axes @ self.coef[used]
        statistic = distances @ np.linalg.pinv(axes @ covariance @ axes.T, hermitian=True) @ distances
        return self.student.joint_p_value(statistic, len(axes))

    def _candidates(self, between: tuple[float, float] | None, *also: float) -> Array:
        usual = self.curve.distribution.low if self.curve.reference is None else self.curve.reference
        values = self.grid(_FINE_POINTS, usual, *also, between=between)
        return values[np.argsort(np.abs(values - usual), kind="stable")]

    def least_risk(self, level: float, between: Any, draws: int, seed: int) -> LeastRisk:
        """The interval is that of the minimum over draws of the coefficients (Tobías et al. 2017)."""
        check_level(level)
        if between is not None:
            between = tuple(_numbers(self._as_days(between), "between"))
            if len(between) != 2 or not between[0] < between[1]:
                raise UsageError("between is the lowest and the highest value to search, such as (10, 30).")
            self.warn_if_beyond(np.array(between))
        best, values = self.minimum(between), self._candidates(between)
        rows = self.contrasts(values, self.curve.reference)
        used, notes = rows.any(axis=0), []
        covariance = self.covariance[np.ix_(used, used)]
        if (drawn := coefficient_draws(self.coef[used], covariance, draws, seed, self.student)) is None:
            lower = upper = np.nan
            notes.append(
                Message(
                    "least-risk-no-interval", "There is no interval, as a coefficient has no standard error."
                )
            )
        else:
            lows, highs = np.transpose([_lowest_stretch(values, rows[:, used] @ own) for own in drawn])
            lower, upper = np.quantile(lows, (1 - level) / 2), np.quantile(highs, (1 + level) / 2)
        low, high = _lowest_stretch(values, self.log_ratios(values, self.curve.reference)[0])
        if self.curve.dated:
            notes.append(
                Message(
                    "least-risk-date",
                    "These are days from 1970-01-01, and the estimate is {date}.",
                    date=self._text(best),
                )
            )
        if high - low > np.ptp(values) / _FINE_POINTS:
            notes.append(
                Message(
                    "least-risk-flat",
                    "The curve is equally low from {low:.4g} to {high:.4g}, so no one value is best.",
                    low=low,
                    high=high,
                )
            )
        elif best in (values.min(), values.max()):
            notes.append(
                Message(
                    "least-risk-at-end",
                    "The least risk is at an end of the values searched, so the curve has no "
                    "turning point there.",
                )
            )
        percentile = float(np.interp(best, self.curve.distribution.percentiles, np.arange(101)))
        percentile = np.nan if self.curve.is_over_time else percentile
        return LeastRisk(
            self.name, best, float(lower), float(upper), percentile, level, draws, seed, tuple(notes)
        )


def _lowest_stretch(values: Array, effects: Array) -> tuple[float, float]:
    """The first and the last value of least risk, which differ where a step or a threshold is flat."""
    lowest = values[effects <= effects.min() + _ZERO]
    return lowest.min(), lowest.max()


def _value_text(curve: ResponseCurve, value: float) -> str:
    return f"{_as_dates(value):%Y-%m-%d}" if curve.dated else f"{value:g}"


def _as_dates(days: Any) -> Any:
    return pd.to_datetime(days, unit="D")


def coefficient_draws(
    coef: Array, covariance: Array, draws: int, seed: int, student: Student = NORMAL
) -> Array | None:
    """A row for each draw from the estimates' distribution; None if they have none."""
    if not isinstance(draws, numbers.Integral) or not 100 <= draws <= 10**6:
        raise UsageError(f"draws must be a whole number from 100 to 1,000,000, not {draws!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise UsageError(f"seed must be a whole number from 0, not {seed!r}.")
    if not np.isfinite(covariance).all():
        return None
    # The symmetric root is unique, so a seed draws the same whichever solver or machine made the fit.
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    random = np.random.default_rng(seed)
    moves = random.standard_normal((draws, len(coef))) @ root
    return coef + student.scales(random, draws)[:, None] * moves


def _numbers(given: Any, name: str) -> Array:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise UsageError(f"{name} is a number or a list of numbers, not {given!r}.")
    return values


@dataclass(frozen=True, eq=False, repr=False)
class LeastRisk(Result):
    """The value at which a curve is lowest, in the exposure's own units.

    Attributes
    ----------
    estimate, ci_lower, ci_upper : float
        The value and its interval.
    percentile : float
        Where the estimate stands among the values analysed, from 0 to 100.
    """

    name: str
    estimate: float
    ci_lower: float
    ci_upper: float
    percentile: float
    level: float
    draws: int
    seed: int
    notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """One row, with the name, the value, its interval and its percentile."""
        return pd.DataFrame([vars(self)])[["name", "estimate", "ci_lower", "ci_upper", "percentile"]]

    def summary(self) -> Summary:
        """The value and its interval as text."""
        interval = f"({self.ci_lower:.4g}, {self.ci_upper:.4g})"
        percentile = "" if np.isnan(self.percentile) else f"{self.percentile:.0f}"
        header = ["", "least risk at", f"{100 * self.level:g}% interval", "percentile"]
        foot = [
            f"The interval is from {self.draws:,} draws of the coefficients, seed {self.seed}.",
            *self.notes,
        ]
        return Summary.of([], [header, [self.name, f"{self.estimate:.4g}", interval, percentile]], foot)


class CurveRow(NamedTuple):
    """A line of a fit's summary, on the log scale."""

    label: str
    estimate: float
    ci_lower: float
    ci_upper: float
    p_value: float


class Folded(NamedTuple):
    """What a summary says in place of a term's coefficients, and the curve that shows them, if one does."""

    description: str
    curve: str | None = None


def folded_by_curves(record: Record) -> dict[str, Folded]:
    """The terms whose coefficients give way to ratios at some percentiles, and what to say of each."""
    folded: dict[str, Folded] = {}
    for name, curve in record.response_curves.items():
        lags = f", summed over lags {curve.lags[0]} to {curve.lags[-1]}" if len(curve.lags) > 1 else ""
        for term in curve.folded_terms:
            folded.setdefault(term, Folded(f"a curve{lags}", name))
    return folded


def curve_rows(record: Record, level: float) -> Iterator[CurveRow]:
    """Ratios in the exposure's units, for each curve that its coefficients do not tell plainly."""
    margin = record.student.quantile(level)
    for name, curve in record.response_curves.items():
        # A curve of dates is an adjustment for time.
        if (curve.folded_terms or len(curve.lags) > 1) and not curve.dated:
            labels, values, reference = points_shown(name, curve)
            for label, estimate, error in zip(
                labels, *FittedCurve.of(record, name).log_ratios(values, reference), strict=True
            ):
                if error != 0:
                    p_value = record.student.p_value(estimate / error)
                    yield CurveRow(
                        label, estimate, estimate - margin * error, estimate + margin * error, p_value
                    )


def points_shown(name: str, curve: ResponseCurve) -> tuple[Sequence[str], Array, float | None]:
    name = f"{name} ({curve.remark})" if curve.remark else name
    if curve.times is not None:
        times = np.unique(np.quantile(curve.times, np.linspace(0, 1, 5), method="nearest"))
        return [f"{name} at {_value_text(curve, time)}" for time in times], times, None
    if curve.unit is not None:
        return [f"{name}, all lags, per {curve.unit:g}"], np.array([curve.unit]), 0.0
    if all(part.basis.degree == 0 and len(part.basis.knots) > 2 for part in curve.parts):
        cuts = np.unique(np.concatenate([part.basis.knots[1:-1] for part in curve.parts]))
        steps = [*(f"{low:g} to <{high:g}" for low, high in pairwise(cuts)), f"from {cuts[-1]:g}"]
        return [f"{name} {step} vs <{cuts[0]:g}, all lags" for step in steps], cuts, cuts[0] - 1
    # The ratios are those of the figures that are printed.
    shown = {curve.distribution.rounded(curve.distribution.percentiles[k]): k for k in _PERCENTILES}
    labels = [
        f"{name} {value:g} vs {curve.reference:g} ({_PERCENTILES[k]} percentile)"
        for value, k in shown.items()
    ]
    return labels, np.array(list(shown)), curve.reference
