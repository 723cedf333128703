"""Empirical calibration by negative controls (Schuemie et al. 2014)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from sccsformula.arrays import Array
from sccsformula.errors import DataError, SccsWarning, UsageError
from sccsformula.language import ir
from sccsformula.messages import Count, Message, Safe, counted, followed_by
from sccsformula.network.estimate_tables import estimate_table, rows_meeting
from sccsformula.network.screen import Screen, labels_of, shown_rows
from sccsformula.results import stored
from sccsformula.results.base import Result, known_name, normal_quantile
from sccsformula.results.text import Summary
from sccsformula.wording import estimate_text, p_text, ratio_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer, a 95% interval can cover as little as 90% of the time: see docs/validation/network.md.
FEW_CONTROLS = 15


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
        for label, row in zip(self._labels(table), table.to_dict("records"), strict=True):
            cells = [label]
            for kind in ("", "calibrated_"):
                estimate, error = row[f"{kind}estimate"], row[f"{kind}std_error"]
                ratio = estimate_text(estimate, estimate - z * error, estimate + z * error)
                cells += [ratio, p_text(2 * special.ndtr(-abs(estimate / error)))]
            rows.append(cells)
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

        return calibration(self.table, self._labels(self.table), self.mean, self.sd, self.level, ax)

    @property
    def headline(self) -> dict[str, float]:
        """`mean`, `sd`, `ease` and `n_controls`, by name."""
        return {name: getattr(self, name) for name in ("mean", "sd", "ease", "n_controls")}

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        return super().to_dict() | stored.plain(
            {**self.headline, "level": self.level, "warnings": self.warnings}
        )

    def _labels(self, table: pd.DataFrame) -> list[str]:
        return labels_of(table, self.names) if self.names else [str(label) for label in table.index]


def calibrate(table: Any, controls: Any, *, term: str | None = None, level: float = 0.95) -> Calibration:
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
    rows = estimate_table(table, "The table")
    rows["is_control"] = _mask(rows, controls)
    if term is not None:
        if "term" not in rows:
            raise UsageError("The table has no column `term` to choose from.")
        rows = rows[rows["term"] == known_name(term, list(rows["term"].dropna().unique()))].copy()
    estimate, error = rows["estimate"].to_numpy(), rows["std_error"].to_numpy()
    usable, is_control = np.isfinite(estimate) & np.isfinite(error), rows["is_control"].to_numpy()
    used = usable & is_control
    notes = _notes(rows, usable)
    if used.sum() < 2:
        lack = Message(
            "too-few-controls",
            "Calibration needs at least 2 negative controls with a finite estimate, and has {controls}.",
            controls=Safe(int(used.sum())),
        )
        raise DataError(followed_by(lack, *notes))
    mean, sd = _systematic_error(estimate[used], error[used])

    shifted, widened = (
        np.where(usable, estimate - mean, np.nan),
        np.where(usable, np.hypot(error, sd), np.nan),
    )
    rows = rows.assign(
        calibrated_estimate=shifted,
        calibrated_std_error=widened,
        calibrated_ci_lower=shifted - z * widened,
        calibrated_ci_upper=shifted + z * widened,
        calibrated_p_value=2 * special.ndtr(-np.abs(shifted / widened)),
    )
    alerts = []
    if used.sum() < FEW_CONTROLS:
        alerts.append(
            Message(
                "few-negative-controls",
                "Only {controls} negative controls have an estimate, too few to measure the systematic "
                "error: calibrated intervals are likely to be too narrow. Use {enough} or more.",
                severity="warning",
                controls=Safe(int(used.sum())),
                enough=Safe(FEW_CONTROLS),
            )
        )
        warnings.warn(alerts[0], SccsWarning, stacklevel=2)
    names = _naming_columns(table, rows)
    return Calibration(mean, sd, rows, int(used.sum()), level, names, tuple(notes), tuple(alerts))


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


def _notes(rows: pd.DataFrame, usable: Array) -> list[Message]:
    is_control, infinite = rows["is_control"].to_numpy(), np.isinf(rows["estimate"].to_numpy())
    notes = []
    if missing := (is_control & ~usable & ~infinite).sum():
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
                "{rows} not calibrated: there is no finite estimate.",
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

    def loglik_and_slope(extra: float) -> tuple[float, float]:
        weight = 1 / (variance + extra)
        residual = estimate - np.average(estimate, weights=weight)
        loglik = np.log(weight).sum() - weight @ residual**2
        slope = weight**2 @ residual**2 - weight.sum()
        if restricted:
            return loglik - np.log(weight.sum()), slope + weight @ weight / weight.sum()
        return loglik, slope

    grid = np.append(0, np.geomspace(variance.min() / 1e4, 4 * (np.ptp(estimate) ** 2 + variance.max()), 120))
    slopes = np.array([loglik_and_slope(extra)[1] for extra in grid])
    peaks = [
        optimize.brentq(lambda extra: loglik_and_slope(extra)[1], grid[k], grid[k + 1], xtol=1e-300)
        for k in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    ]
    return float(max([0.0, *peaks], key=lambda extra: loglik_and_slope(extra)[0]))


def _naming_columns(given: Any, rows: pd.DataFrame) -> tuple[str, ...]:
    if isinstance(given, Screen):
        return (*given.each, "term") if rows["term"][rows["term"] != ""].nunique() > 1 else given.each
    before = rows.columns[: rows.columns.get_loc("estimate")]
    return tuple(name for name in before if rows[name].dtype.kind in "OiuT" and isinstance(name, str))[:3]
