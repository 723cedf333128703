"""One check's outcome, the rules that turn a test into a verdict, and all the checks of a fit."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.analyses import refits
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, stacked
from sccsformula.assumptions.displays import plot_exposure_intervals, plot_gaps, plot_time_to_end
from sccsformula.assumptions.stability import Stability
from sccsformula.errors import UsageError
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, p_text, ratio_digits, ratio_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MATTERS = "violated, and it matters"
VIOLATED = "violated"
INCONCLUSIVE = "inconclusive"
NO_EVIDENCE = "no evidence against"
HANDLED = "handled by the model"
NOT_TESTED = "not tested"
INFORMATION = "for information"
_MOST_PLOTTED = 6

BY_CONCERN = (MATTERS, VIOLATED, INCONCLUSIVE, NOT_TESTED, HANDLED, NO_EVIDENCE)

# A test that cannot rule out a doubling or a halving is no reassurance.
WIDE = math.log(2)


def percent(change: float) -> str:
    return f"{change:+.0%}" if abs(change) > 0.005 else "0%"


class Move(NamedTuple):
    """The exposure estimate that a check moves most, on the log scale."""

    term: str = ""
    before: float = math.nan
    after: float = math.nan
    matters: bool = False

    @property
    def change(self) -> float:
        """As a share of the relative incidence."""
        return 0.0 if self.before == self.after else float(np.expm1(min(self.after - self.before, 700)))

    def __str__(self) -> str:
        digits = ratio_digits(0, 10 * abs(self.after - self.before)) if abs(self.before) < 0.05 else 3
        before, after = (ratio_text(value, min(digits, 6)) for value in (self.before, self.after))
        share = f" ({percent(self.change)})" if math.isfinite(self.after - self.before) else ""
        return f"{self.term} goes from {before} to {after}{share}"


@dataclass(frozen=True)
class Finding:
    assumption: str
    verdict: str
    message: str
    test: str = ""
    result: Sensitivity | None = None
    move: Move = Move()
    # A piece of a formula, and the sentence that explains it.
    next_step: str = ""
    advice: str = ""
    detectable: float = math.nan


@dataclass(frozen=True)
class Rules:
    alpha: float
    tolerance: float

    def move(
        self, before: pd.DataFrame, after: pd.DataFrame, skip: Collection[str] = (), noisy: bool = False
    ) -> Move:
        """A move matters if it is over the tolerance, and over a standard error or across significance.

        Where the second estimate may differ by chance alone, it is `noisy`, and the larger error counts.
        """
        both = before[~before["term"].isin(skip)].merge(after, on="term", suffixes=("", "_after"))
        if (both := both.dropna(subset=["estimate", "estimate_after"])).empty:
            return Move()
        size = (both["estimate_after"] - both["estimate"]).abs().fillna(0)
        errors = both[["std_error", "std_error_after"] if noisy else ["std_error"]]
        scaled = (size / errors.max(axis=1, skipna=False)).where(np.isfinite(size))
        # An infinite estimate has no error, so its interval tells whether the other one is compatible.
        apart = (both["estimate"] < both["ci_lower_after"]) | (both["estimate"] > both["ci_upper_after"])
        back = (both["estimate_after"] < both["ci_lower"]) | (both["estimate_after"] > both["ci_upper"])
        scaled = scaled.fillna(1.01 * back.where(np.isinf(both["estimate"]), apart))
        crosses = (_side(both, "") != _side(both, "_after")) & (not noisy)
        matters = (size > math.log1p(self.tolerance)) & ((scaled > 1) | crosses)
        row = both.loc[
            pd.DataFrame({"m": matters, "s": scaled, "z": size}).sort_values(["m", "s", "z"]).index[-1]
        ]
        return Move(row["term"], float(row["estimate"]), float(row["estimate_after"]), bool(matters.any()))

    def verdict(self, result: Sensitivity, move: Move, weak: bool) -> str:
        if self.rejects(result):
            return MATTERS if move.matters else VIOLATED
        return INCONCLUSIVE if weak or move.matters else NO_EVIDENCE

    def rejects(self, result: Sensitivity) -> bool:
        return bool(result.p_value < self.alpha)


def _side(table: pd.DataFrame, suffix: str) -> pd.Series:
    return (table[f"ci_lower{suffix}"] > 0).astype(int) - (table[f"ci_upper{suffix}"] < 0)


def models(result: Sensitivity) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimates of a test's first model and of its last."""
    table, labels = result.table, list(result.fits)
    return table[table["model"] == labels[0]], table[table["model"] == labels[-1]]


def tested_rows(result: Sensitivity) -> pd.DataFrame:
    last = models(result)[1]
    return last[last["term"].isin(result.tested)]


def is_wide(rows: pd.DataFrame) -> bool:
    return not ((rows["ci_lower"] > -WIDE) & (rows["ci_upper"] < WIDE)).all()


def conclusion(verdict: str, move: Move, weak: bool, adjusted: str) -> str:
    """What follows the statement of the test itself. `adjusted` says what moved the estimate."""
    moved = f"{adjusted}, {move}." if move.term else ""
    if verdict == INCONCLUSIVE and weak:
        return f"This is not significant, but the data are too few for that to reassure. {moved}".strip()
    if verdict == INCONCLUSIVE:
        return f"This is not significant, but the estimate is sensitive. {moved}"
    return moved


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Result):
    """What `Fit.check` found."""

    fit: Fit
    findings: tuple[Finding, ...]
    rules: Rules
    notes: tuple[str, ...]
    # The censoring column, if it was found fit for its test.
    censoring: str | None = None

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check. `term` is the exposure's coefficient that moves most, on the log scale."""
        return pd.DataFrame(map(_row, self.findings))

    @property
    def results(self) -> dict[str, Sensitivity]:
        """The test behind each check that could be made, with all its estimates and fits."""
        return {found.assumption: found.result for found in self.findings if found.result is not None}

    def summary(self) -> Summary:
        """The verdicts and their reasons, as text."""
        checks = [found for found in self.findings if found.verdict != INFORMATION]
        rows = [
            ["assumption", "likelihood ratio", "df", "p", "estimate moves", "verdict"],
            *map(_cells, checks),
        ]
        paragraphs = [*map(_paragraph, checks), *self._detectable(), *self.notes]
        foot = [line for paragraph in paragraphs for line in ("", paragraph)][1:]
        return Summary.of([f"Checks of {self.fit.formula}"], rows, foot)

    def _detectable(self) -> list[str]:
        sizes = "; ".join(found.message for found in self.findings if found.verdict == INFORMATION)
        caution = "A result that is not significant does not rule out a smaller effect."
        return [f"Minimum relative incidence detectable with 80% power: {sizes}. {caution}"] if sizes else []

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of the exposure's estimates as fitted and under each check.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.estimates import forest

        if not (names := refits.exposure_names(self.fit)[:_MOST_PLOTTED]):
            raise UsageError("The model has no exposure whose estimate the checks could move.")
        tables = {"as fitted": refits.estimates(self.fit, names)}
        for found in self.findings:
            tables |= _adjusted(found, self.fit)
        table = stacked(tables)
        table = pd.concat(table[table["term"] == name] for name in names)
        return forest(
            table.set_index(table["term"] + ", " + table["model"]), self.fit.record.effect, 0.95, ax
        )

    def plots(self) -> dict[str, Callable[..., Axes]]:
        """Every plot that goes with the checks, by title. Each takes `ax=`, and draws when it is called."""
        found: dict[str, Callable[..., Axes]] = {}
        if self.results and refits.exposure_names(self.fit):
            found["Estimates under each check"] = self.plot
        if not CheckedFit.obstacle(self.fit):
            found |= self._plots_of_cases(CheckedFit(self.fit))
        for assumption, result in self.results.items():
            if isinstance(result, Stability):
                found[f"Observed over expected events under the {assumption}"] = result.plot
        return found

    def _plots_of_cases(self, subject: CheckedFit) -> dict[str, Callable[..., Axes]]:
        people = subject.people
        found: dict[str, Callable[..., Axes]] = {}
        if len(people.history.person) > len(people):
            found["Gaps between events"] = functools.partial(plot_gaps, self.fit)
        for label, terms in list(subject.exposures.items())[:_MOST_PLOTTED]:
            if any(len(people.times(column)[0]) for column in terms[0].source.starts):
                by_dose = len(terms[0].source.starts) > 1
                draw = functools.partial(plot_exposure_intervals, self.fit, label, by_dose=by_dose)
                found[f"Time from {label} to event"] = draw
        found["Time from event to end of observation"] = functools.partial(
            plot_time_to_end, self.fit, self.censoring
        )
        return found

    def to_dict(self) -> dict[str, Any]:
        """The checks as strict JSON data."""
        content = {"formula": self.fit.formula, **vars(self.rules), "checks": self.table, "notes": self.notes}
        return stored.header("checks") | stored.plain(content)


def _row(found: Finding) -> dict[str, Any]:
    test = {name: float(getattr(found.result, name, math.nan)) for name in ("statistic", "df", "p_value")}
    move = found.move
    return {
        "assumption": found.assumption,
        "test": found.test,
        **test,
        "term": move.term,
        "estimate": move.before,
        "adjusted_estimate": move.after,
        "change": move.change,
        "detectable": found.detectable,
        "verdict": found.verdict,
        "next_step": found.next_step,
        "message": " ".join(f"{found.message} {found.advice}".split()),
    }


def _cells(found: Finding) -> list[str]:
    result, change = found.result, found.move.change
    test = [f"{result.statistic:.2f}", str(result.df), p_text(result.p_value)] if result else ["", "", ""]
    moved = "" if math.isnan(change) else percent(change) if abs(change) < 100 else "without bound"
    return [found.assumption, *test, moved, found.verdict]


def _paragraph(found: Finding) -> str:
    title = found.assumption[0].upper() + found.assumption[1:] + (f", by {found.test}" if found.test else "")
    advice = f"\n  Next step: {found.advice}" if found.advice else ""
    return f"{title}: {found.verdict}.\n  {' '.join(found.message.split())}".rstrip() + advice


def _adjusted(found: Finding, fit: Fit) -> dict[str, pd.DataFrame]:
    if found.result is None or list(found.result.fits.values())[-1] is fit:
        return {}
    table = found.result.table
    shown = table[table["cases"] != "all"] if "cases" in table else models(found.result)[1]
    return {str(label): rows.drop(columns="model") for label, rows in shown.groupby("model", sort=False)}
