"""All the checks of a fit, with their one verdict and their one piece of advice."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from sccsformula.analyses import refits
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, stacked
from sccsformula.assumptions.detectable import DETECTABLE
from sccsformula.assumptions.displays import plot_exposure_intervals, plot_gaps, plot_time_to_end
from sccsformula.assumptions.evidence import (
    FAILED,
    HANDLED,
    INCONCLUSIVE,
    INFORMATION,
    MATTERS,
    NO_EVIDENCE,
    NOT_TESTED,
    SMALL,
    VIOLATED,
    Finding,
    Remedy,
    Rules,
)
from sccsformula.assumptions.observation import dose_times
from sccsformula.assumptions.scan import Scan
from sccsformula.assumptions.stability import Stability
from sccsformula.errors import UsageError
from sccsformula.messages import Message, counted, joined
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BY_CONCERN = (MATTERS, VIOLATED, INCONCLUSIVE, NOT_TESTED, SMALL, HANDLED, NO_EVIDENCE)
_MOST_PLOTTED = 6
_OVERALL = ("verdict", "p_value", "advice", "advised_formula")


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Result):
    """What `Fit.check` found: a verdict, at most one piece of advice, and a row for each assumption.

    Examples
    --------
    >>> data = sf.simulate.removed_exposures(cases=1000, tau="permanent", seed=1)
    >>> checks = sf.fit("event ~ age(3) + expo(0:9) | case(id)", data, solver="native").check()
    >>> checks.verdict
    'violated, and it matters'
    >>> print(checks.advice.code, checks.advice.fix)
    use-curtailed event ~ age(3) + expo(0:9) | case(id) + curtailed()
    """

    fit: Fit
    findings: tuple[Finding, ...]
    rules: Rules
    notes: tuple[Message, ...]
    # The censoring column, if it was found fit for its test.
    censoring: str | None = None

    @property
    def verdict(self) -> str:
        """The gravest verdict of any assumption. A fit that has a warning is at best inconclusive."""
        given = {found.verdict for found in self.findings} - {NOT_TESTED}
        if self.fit.warnings:
            given.add(INCONCLUSIVE)
        return next((verdict for verdict in BY_CONCERN if verdict in given), NOT_TESTED)

    @property
    def failed(self) -> list[str]:
        """The assumptions that are violated."""
        return [str(found.assumption) for found in self.findings if found.verdict in FAILED]

    @property
    def passed(self) -> bool:
        """Whether no assumption was found to be violated. See `verdict` for how much that says."""
        return not self.failed

    @property
    def p_value(self) -> float:
        """The smallest p-value times the number of tests: a test that all the assumptions hold exactly."""
        return float(self.tests["adjusted_p_value"].min())

    @property
    def _remedy(self) -> Remedy:
        return next((found.remedy for found in self.findings if found.remedy.advice), Remedy())

    @property
    def advice(self) -> Message:
        """What to do next, or an empty message. Its `fix` is the next formula, if there is one."""
        return self._remedy.advice

    @property
    def messages(self) -> list[Message]:
        """The fit's warnings, a message for each check, any advice, and the notes."""
        statements = [found.statement for found in self.findings]
        return [*self.fit.warnings, *statements, *filter(None, [self.advice]), *self.notes]

    @property
    def advised_fit(self) -> Fit | None:
        """The model that the advice leads to, if its conditions hold. Check it in its turn."""
        return self._remedy.fit

    @property
    def advised_formula(self) -> str | None:
        """The formula of `advised_fit`, unless only its `vcov` differs."""
        return None if self.advice.fix is None else str(self.advice.fix)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check. `term` is the exposure's coefficient that moves most, on the log scale."""
        table = pd.DataFrame(map(_row, self.findings))
        return table.assign(adjusted_p_value=(table["p_value"] * len(self._all_results)).clip(upper=1))

    @property
    def _people_behind(self) -> list[float]:
        """For a minimum count: the fewest people that a test of each row rests on."""
        tests = [found.evidence.results if found.evidence else () for found in self.findings]
        return [
            min((size for test in own for size in test._people_behind), default=float("inf")) for own in tests
        ]

    @property
    def _all_results(self) -> list[tuple[str, Sensitivity]]:
        return [
            (str(f.assumption), result) for f in self.findings if f.evidence for result in f.evidence.results
        ]

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test that was made. An assumption can have two."""
        results = self._all_results
        rows = [
            (name, r.label, r.statistic, r.df, r.p_value, min(1, r.p_value * len(results)))
            for name, r in results
        ]
        return pd.DataFrame(
            rows, columns=["assumption", "test", "statistic", "df", "p_value", "adjusted_p_value"]
        )

    @property
    def results(self) -> dict[str, Sensitivity]:
        """The test behind each check that could be made, with all its estimates and fits."""
        return {str(found.assumption): found.result for found in self.findings if found.result is not None}

    @property
    def scan(self) -> Scan | None:
        """Observed against expected events on each clock, with `clocks` and `plot()`, if it could be made."""
        return next((result for _, result in self._all_results if isinstance(result, Scan)), None)

    def summary(self, full: bool = False) -> Summary:
        """The verdict and its reasons, as text.

        Parameters
        ----------
        full : bool
            Show the table and every reason, even for a study in which nothing was found.

        Returns
        -------
        Summary
        """
        checks = [found for found in self.findings if found.verdict != INFORMATION]
        head = [f"Checks of {self.fit.formula}", f"Verdict: {self.verdict}."]
        if self.advice:
            head.append(f"Next step: {self.advice}")
        if self.advised_formula:
            head.append(f"Then check again: {self.advised_formula}")
        rows = [["assumption", "statistic", "df", "p", "estimate moves", "verdict"], *map(_cells, checks)]
        told = [found for found in checks if full or found.remarkable]
        foot = [
            *(f"Warning of the fit: {text}" for text in self.fit.warnings),
            *(found.statement for found in told),
            *(
                []
                if full or self.failed
                else _by_verdict([f for f in checks if f not in told and f.message.code != DETECTABLE.code])
            ),
            *self._detectable(),
            joined([self.error_rate, *self.notes]),
        ]
        return Summary.of(head, rows if full or self.failed else (), foot)

    @property
    def error_rate(self) -> str:
        """The sentence that says how often a sound study fails, and what move matters."""
        if not (count := len(self._all_results)):
            return ""
        return (
            f"The chance of a false alarm is {100 * self.rules.alpha:g}% over {counted(count, 'test')}, "
            f"and a move matters above {100 * self.rules.tolerance:g}%."
        )

    def _detectable(self) -> list[str]:
        sizes = "; ".join(found.message for found in self.findings if found.verdict == INFORMATION)
        return [f"Minimum relative incidence detectable with 80% power: {sizes}."] if sizes else []

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of the exposure's estimates as fitted, under each check and as advised.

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
        if self.advised_fit is not None:
            tables["as advised"] = refits.estimates(self.advised_fit, names)
        table = stacked(tables)
        table = pd.concat(table[table["term"] == name] for name in names)
        return forest(
            table.set_index(table["term"] + ", " + table["model"]), self.fit.record.effect, 0.95, ax
        )

    def plots(self) -> dict[str, Callable[..., Axes]]:
        """Every plot that goes with the checks, by title. Each takes `ax=`, and draws when it is called."""
        found: dict[str, Callable[..., Axes]] = {}
        if not CheckedFit.obstacle(self.fit):
            if self.results and refits.exposure_names(self.fit):
                found["Estimates under each check"] = self.plot
            found |= self._plots_of_cases(CheckedFit(self.fit))
        for assumption, result in self._all_results:
            if isinstance(result, Stability):
                found[f"Observed over expected events under the {assumption}"] = result.plot
            elif isinstance(result, Scan):
                found["Observed over expected events on each clock"] = result.plot
        return found

    def _plots_of_cases(self, subject: CheckedFit) -> dict[str, Callable[..., Axes]]:
        found: dict[str, Callable[..., Axes]] = {}
        if subject.has_recurrences:
            found["Gaps between events"] = functools.partial(plot_gaps, self.fit)
        for label, terms in list(subject.exposures.items())[:_MOST_PLOTTED]:
            if len(dose_times(subject, terms)[0]):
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
        overall = {name: getattr(self, name) for name in _OVERALL}
        messages = [message.to_dict() for message in self.messages]
        return stored.header("checks") | stored.plain(content | overall) | {"messages": messages}


def _row(found: Finding) -> dict[str, Any]:
    move = found.move
    return {
        "assumption": str(found.assumption),
        "test": found.result.label if found.result else "",
        **{name: float(getattr(found.result, name, math.nan)) for name in ("statistic", "df", "p_value")},
        "term": move.term,
        "estimate": move.before,
        "adjusted_estimate": move.after,
        "change": move.change,
        "detectable": found.detectable,
        "verdict": found.verdict,
        "next_step": found.remedy.step,
        "message": str(joined([found.message, found.remedy.advice])),
    }


def _cells(found: Finding) -> list[str]:
    result = found.result
    test = [f"{result.statistic:.2f}", str(result.df), p_text(result.p_value)] if result else ["", "", ""]
    return [found.assumption, *test, found.move.size_text, found.verdict]


def _by_verdict(findings: Sequence[Finding]) -> list[str]:
    lines = []
    for verdict in reversed(BY_CONCERN):
        if names := [found.assumption for found in findings if found.verdict == verdict]:
            why = ", as the data are too few" if verdict == INCONCLUSIVE else ""
            lines.append(f"{verdict.capitalize()}{why}: {'; '.join(names)}.")
    return lines


def _adjusted(found: Finding, fit: Fit) -> dict[str, pd.DataFrame]:
    result = found.result
    if result is None or result.adjusted is fit or not found.move.term:
        return {}
    table = result.table
    shown = table[table["cases"] != "all"] if "cases" in table else result.adjusted_rows
    return {str(label): rows.drop(columns="model") for label, rows in shown.groupby("model", sort=False)}
