"""Empirical calibration by negative controls (Schuemie et al. 2014)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from sccsformula.arrays import Array
from sccsformula.errors import DataError, SccsWarning, UsageError
from sccsformula.language import ir
from sccsformula.messages import Count, Message, Safe, counted, followed_by
from sccsformula.network.estimate_tables import MOST_RATIO, estimate_table, is_extreme, rows_meeting
from sccsformula.network.predictive import SystematicError
from sccsformula.network.screen import Screen, labels_of, shown_rows
from sccsformula.results import stored
from sccsformula.results.base import Result, known_name
from sccsformula.results.student import normal_quantile
from sccsformula.results.text import Summary
from sccsformula.wording import estimate_text, p_text, ratio_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For each kind of interval, the controls without which it covers too seldom: see docs/validation/network.md.
_ENOUGH_CONTROLS = {"predictive": 10, "normal": 15}


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """What `calibrate` returns. Everything is on the log scale.

    Attributes
    ----------
    mean, sd : float
        Of the normal distribution of systematic error.
    table : pandas.DataFrame
        The rows that were given, with `is_control`, `calibrated_estimate`, `calibrated_std_error`,
        `calibrated_ci_lower`, `calibrated_ci_upper` and `calibrated_p_value`.
    n_controls : int
        The controls that were used.
    interval : str
        "predictive" or "normal".
    notes, warnings : tuple of Message
    """

    mean: float
    sd: float
    table: pd.DataFrame
    n_controls: int
    level: float
    # The columns of `table` that name a row.
    names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    interval: str = "normal"
    # Which rows gave the systematic error, and what the intervals take it to be.
    _used: Array = field(kw_only=True)
    _error: SystematicError = field(kw_only=True)

    @property
    def ease(self) -> float:
        """The expected absolute systematic error."""
        if self.sd == 0:
            return abs(self.mean)
        z = self.mean / self.sd
        return float(
            self.sd * np.sqrt(2 / np.pi) * np.exp(-z * z / 2) + self.mean * special.erf(z / np.sqrt(2))
        )

    def summary(self) -> Summary:
        """The systematic error, and each row that is not a control, before and after calibration."""
        others = self.table[~self.table["is_control"] & self.table["calibrated_estimate"].notna()]
        table, z = shown_rows(others, "calibrated_p_value"), normal_quantile(self.level)
        interval = f"({100 * self.level:g}% interval)"
        rows = [[", ".join(self.names), f"ratio {interval}", "p", f"calibrated {interval}", "calibrated p"]]
        for label, row in zip(_labels(table, self.names), table.to_dict("records"), strict=True):
            estimate, error = row["estimate"], row["std_error"]
            before = estimate_text(estimate, estimate - z * error, estimate + z * error)
            after = estimate_text(
                *(row[f"calibrated_{name}"] for name in ("estimate", "ci_lower", "ci_upper"))
            )
            p_before = p_text(2 * special.ndtr(-abs(estimate / error)))
            rows.append([label, before, p_before, after, p_text(row["calibrated_p_value"])])
        head = [
            f"Systematic error from {counted(self.n_controls, 'negative control')}, on the log scale: "
            f"mean {self.mean:.3f} (a ratio of {ratio_text(self.mean)}), standard deviation {self.sd:.3f}.",
            f"Expected absolute systematic error {self.ease:.3f}.",
        ]
        foot = [f"Note: {note}" for note in self.notes]
        if len(table) < len(others):
            foot.insert(0, f"These are the {len(table)} smallest calibrated p-values of {len(others):,}.")
        return Summary.of(head, rows if len(table) else [], foot, self.warnings)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Estimates against errors, with both regions of significance, on `ax` or on new axes."""
        from sccsformula.plots.network import calibration

        table = self.table[
            self._used | (~self.table["is_control"] & self.table["calibrated_estimate"].notna())
        ]
        return calibration(table, _labels(table, self.names), self._error.limits, self.level, ax)

    @property
    def headline(self) -> dict[str, float]:
        """`mean`, `sd`, `ease` and `n_controls`, by name."""
        return {name: getattr(self, name) for name in ("mean", "sd", "ease", "n_controls")}

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        return super().to_dict() | stored.plain(
            {**self.headline, "level": self.level, "interval": self.interval, "warnings": self.warnings}
        )


def calibrate(
    table: Any, controls: Any, *, term: str | None = None, level: float = 0.95, interval: str = "predictive"
) -> Calibration:
    """Correct estimates for the systematic error that negative controls show.

    Parameters
    ----------
    table : Screen, frame or path
        Rows with `estimate` and `std_error` on the log scale.
    controls : mask or str
        The rows whose true ratio is 1: true or false for each row, or a condition on the table's columns
        such as `'code != "myo"'`.
    term : str, optional
        Use only the rows of this `term`.
    level : float
        The level of the intervals.
    interval : {"predictive", "normal"}
        Intervals and p-values allow for how little the controls say of the systematic error, or take its
        mean and standard deviation as known.

    Returns
    -------
    Calibration
        With `mean`, `sd`, `ease`, `plot()` and the calibrated `table`.

    Examples
    --------
    >>> table = pd.DataFrame({"estimate": [*np.linspace(0, 0.6, 30), 1.2], "std_error": 0.1})
    >>> found = sf.calibrate(table, controls=table.index < 30)
    >>> round(found.mean, 2), round(found.sd, 2)
    (0.3, 0.15)
    """
    z = normal_quantile(level)
    if not isinstance(interval, str) or interval not in _ENOUGH_CONTROLS:
        raise UsageError(
            f"interval must be 'predictive' or 'normal', not {interval!r}.", code="invalid-option"
        )
    rows = estimate_table(table, "The table")
    rows["is_control"] = _mask(rows, controls)
    if term is not None:
        if "term" not in rows:
            raise UsageError("The table has no column `term` to choose from.")
        rows = rows[rows["term"] == known_name(term, list(rows["term"].dropna().unique()))].copy()
    estimate, error = rows["estimate"].to_numpy(), rows["std_error"].to_numpy()
    is_control, is_finite = rows["is_control"].to_numpy(), np.isfinite(estimate) & np.isfinite(error)
    usable = is_finite & (error > 0)
    used = usable & is_control & ~is_extreme(estimate)
    notes = _notes(rows, is_finite, usable)
    alerts = _failure_warnings(rows, _naming_columns(table, rows), is_control & is_finite & ~used)
    if used.sum() < 2:
        lack = Message(
            "too-few-controls",
            "Calibration needs at least 2 negative controls with a finite estimate, and has {controls}.",
            controls=Safe(int(used.sum())),
        )
        raise DataError(followed_by(lack, *alerts, *notes))
    mean, sd = _systematic_error(estimate[used], error[used])

    if interval == "normal":
        systematic = SystematicError.known(mean, sd)
    else:
        systematic = SystematicError.predicted(estimate[used], error[used])
    estimate, error = np.where(usable, estimate, np.nan), np.where(usable, error, np.nan)
    low, high = systematic.limits(error, level)
    rows = rows.assign(
        calibrated_estimate=estimate - mean,
        calibrated_std_error=(high - low) / (2 * z),
        calibrated_ci_lower=estimate - high,
        calibrated_ci_upper=estimate - low,
        calibrated_p_value=systematic.p_value(estimate, error),
    )
    if used.sum() < _ENOUGH_CONTROLS[interval]:
        alerts.append(
            Message(
                "few-negative-controls",
                "Only {controls} negative controls have an estimate, too few to measure the systematic "
                "error: calibrated intervals may be too narrow. Use {enough} or more.",
                severity="warning",
                controls=Safe(int(used.sum())),
                enough=Safe(_ENOUGH_CONTROLS[interval]),
            )
        )
    for alert in alerts:
        warnings.warn(alert, SccsWarning, stacklevel=2)
    return Calibration(
        mean,
        sd,
        rows,
        int(used.sum()),
        level,
        _naming_columns(table, rows),
        tuple(notes),
        tuple(alerts),
        interval,
        _used=used,
        _error=systematic,
    )


def _failure_warnings(rows: pd.DataFrame, names: tuple[str, ...], failed: Array) -> list[Message]:
    if not failed.any():
        return []
    warning = Message(
        "control-failed",
        "{controls} left out ({which}): the standard error is not above zero, or the ratio is beyond {most} "
        "either way. Such a fit has failed, or its outcome is no negative control.",
        severity="warning",
        controls=Count(failed.sum(), "control"),
        which="; ".join(_labels(rows[failed][:10], names)),
        most=Safe(MOST_RATIO),
    )
    return [warning]


def _labels(table: pd.DataFrame, names: tuple[str, ...]) -> list[str]:
    return labels_of(table, names) if names else [str(label) for label in table.index]


def _mask(rows: pd.DataFrame, controls: Any) -> Array:
    if isinstance(controls, str | ir.Node):
        return rows_meeting(rows, controls)
    if isinstance(controls, pd.Series) and not controls.index.equals(rows.index):
        if not (controls.index.is_unique and rows.index.isin(controls.index).all()):
            raise UsageError("The index of controls is not that of the table. Make the mask from the table.")
        controls = controls.reindex(rows.index)
    values = pd.Series(np.ravel(controls), dtype=object)
    if len(values) != len(rows) or not values.dropna().isin([True, False]).all() or values.isna().any():
        raise UsageError(
            f"controls is true or false for each of the table's {counted(len(rows), 'row')}, "
            """or a condition such as 'code != "myo"'."""
        )
    return values.to_numpy(bool)


def _notes(rows: pd.DataFrame, is_finite: Array, usable: Array) -> list[Message]:
    is_control, infinite = rows["is_control"].to_numpy(), np.isinf(rows["estimate"].to_numpy())
    notes = []
    if missing := (is_control & ~is_finite & ~infinite).sum():
        notes.append(
            Message(
                "control-left-out",
                "{controls} left out: the estimate or its error is missing.",
                controls=Count(missing, "control"),
            )
        )
    if unbounded := (is_control & infinite).sum():
        notes.append(
            Message(
                "control-left-out",
                "{controls} left out: the estimate is infinite. If many have no exposed event, "
                "the mean is too high.",
                controls=Count(unbounded, "control"),
            )
        )
    if skipped := (~is_control & ~usable).sum():
        notes.append(
            Message(
                "not-calibrated",
                "{rows} not calibrated: there is no finite estimate with a standard error.",
                rows=Count(skipped, "other row"),
            )
        )
    if "term" in rows and (terms := rows["term"][is_control & usable].nunique()) > 1:
        notes.append(
            Message(
                "controls-of-several-terms",
                "The controls of {terms} terms share one systematic error. For one term's, give term=.",
                terms=Safe(terms),
            )
        )
    return notes


def _systematic_error(estimate: Array, error: Array) -> tuple[float, float]:
    """The mean and standard deviation of greatest likelihood."""
    variance = between_variance(estimate, error**2, restricted=False)
    return float(np.average(estimate, weights=1 / (error**2 + variance))), float(np.sqrt(variance))


def between_variance(estimate: Array, variance: Array, restricted: bool) -> float:
    """The variance of normal true values behind estimates, by maximum likelihood or by REML.

    The likelihood can have several peaks, so every one on a wide grid is found and the highest is kept.
    """

    def loglik_and_slope(extra: float | Array) -> tuple[Array, Array]:
        weight = 1 / np.add.outer(extra, variance)
        total = weight.sum(axis=-1)
        squares = weight * np.subtract.outer(weight @ estimate / total, estimate) ** 2
        loglik = (np.log(weight) - squares).sum(axis=-1)
        slope = (weight * squares).sum(axis=-1) - total
        if restricted:
            return loglik - np.log(total), slope + (weight**2).sum(axis=-1) / total
        return loglik, slope

    grid = np.append(0, np.geomspace(variance.min() / 1e4, 4 * (np.ptp(estimate) ** 2 + variance.max()), 120))
    slopes = loglik_and_slope(grid)[1]
    peaks = [
        optimize.brentq(lambda extra: loglik_and_slope(extra)[1], grid[k], grid[k + 1], xtol=1e-300)
        for k in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    ]
    return float(max([0.0, *peaks], key=lambda extra: float(loglik_and_slope(extra)[0])))


def _naming_columns(given: Any, rows: pd.DataFrame) -> tuple[str, ...]:
    if isinstance(given, Screen):
        return (*given.each, "term") if rows["term"][rows["term"] != ""].nunique() > 1 else given.each
    before = rows.columns[: rows.columns.get_loc("estimate")]
    return tuple(name for name in before if rows[name].dtype.kind in "OiuT" and isinstance(name, str))[:3]
