"""The fit whose assumptions are tested, and the result of a test: several models side by side."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from sccsformula.analyses import refits
from sccsformula.analyses.compare import LikelihoodRatio
from sccsformula.data.people import People
from sccsformula.data.responses import Counts, EventTimes
from sccsformula.designs.base import Design, Plan
from sccsformula.errors import UsageError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.messages import Message, Safe, phrase
from sccsformula.plan.model import Model
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, estimate_text, p_text
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.windows import Window

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_DEFAULT = {"delta": 30, "tau": 30, "kappa": 183}


class _Option(Arguments):
    """An option of a function, read as the one argument of a call. Its faults have no place in a formula."""

    def error(self, message: str, node: ir.Node | None = None, **_: Any) -> NoReturn:
        raise UsageError(f"{self.call.name}={self.call.arguments[0]}: {message}")


@dataclass(frozen=True)
class CheckedFit:
    """A fit, with what the tests read from its formula and its data."""

    fit: Fit
    _refits: dict[ir.Formula, Fit] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, fit: Any, *columns: Any) -> CheckedFit:
        """`fit`, if it is a self-controlled one with times. `columns` are read besides the formula's."""
        if obstacle := cls.obstacle(fit):
            raise UsageError(obstacle)
        return cls(refits.local(fit, [column for column in columns if isinstance(column, str)]))

    @staticmethod
    def obstacle(fit: Any) -> Message:
        """Why the assumptions of `fit` cannot be tested, or nothing if they can."""
        if not isinstance(fit, Fit):
            return Message(
                "not-a-case-series",
                "This needs the fit of a case series, from sf.fit; it was given {given}.",
                given=Safe(type(fit).__name__),
            )
        design = fit.origin.request.design()
        if not design.is_case_series:
            return Message(
                "not-a-case-series",
                "These are assumptions of case(id), which {design}() does not make in this form.",
                design=Safe(design.model.base),
            )
        if isinstance(design.model.response, Counts):
            return Message(
                "cannot-test", "This needs each person's event times, which counts() rows do not give."
            )
        return phrase("")

    @property
    def formula(self) -> ir.Formula:
        return self.fit.origin.request.formula

    @property
    def model(self) -> Model:
        return self.design.model

    @functools.cached_property
    def design(self) -> Design:
        return self.fit.origin.request.design()

    @functools.cached_property
    def plan(self) -> Plan:
        return self.fit.origin.request.plan(self.design)

    @functools.cached_property
    def people(self) -> People:
        # Only a plan leaves out the events on days that a series lacks.
        gappy = any(term.has_gaps for term in self.model.terms)
        return self.plan.people if gappy else self.fit.origin.request.people(self.design)

    @functools.cached_property
    def effects(self) -> list[str]:
        """The coefficients that the study is about."""
        return refits.exposure_names(self.fit)

    @functools.cached_property
    def slopes(self) -> set[str]:
        """The coefficients of numbers, such as a series. Those of expo() are all log ratios of periods."""
        graded = {level.name for level in self.fit.record.levels if np.isnan(level.events)}
        periods = [term.text for terms in self.exposures.values() for term in terms]
        return graded - set(refits.names_of(self.fit, periods))

    @property
    def has_counts(self) -> bool:
        return isinstance(self.model.response, Counts)

    @property
    def has_recorded_ends(self) -> bool:
        """A case-crossover study without obs() observes each case over the strata of their events."""
        response = self.model.response
        return not (
            isinstance(response, EventTimes)
            and response.is_observed_around_events(self.fit.origin.request.table)
        )

    @property
    def has_recurrences(self) -> bool:
        return len(self.people.history.person) > len(self.people)

    @property
    def uses_first_events(self) -> bool:
        return self.design.uses_first_events_only or self.model.selection.first_only

    @property
    def controls_time_by_design(self) -> bool:
        strata = self.model.strata
        return bool(strata and (strata.period or strata.every or strata.cuts)) or self.model.looks_back

    def refit(self, formula: ir.Formula) -> Fit:
        if formula not in self._refits:
            self._refits[formula] = refits.refit(self.fit, formula)
        return self._refits[formula]

    @functools.cached_property
    def exposures(self) -> dict[str, list[Exposure]]:
        """The exposures that count from the same episodes, by their columns and any condition."""
        groups: dict[str, list[Exposure]] = {}
        for term in (term for term in self.model.exposures if term not in self.without_episodes):
            label = ", ".join(map(str, term.source.starts))
            if term.source.where is not None:
                label += f" where {term.source.where}"
            groups.setdefault(label, []).append(term)
        return groups

    @functools.cached_property
    def free_exposures(self) -> dict[str, list[Exposure]]:
        """Those of `exposures` that are under no penalty."""
        free = {term for product in self.model.products if not product.penalty for term in product.factors}
        return {label: terms for label, terms in self.exposures.items() if any(t.term in free for t in terms)}

    @functools.cached_property
    def without_episodes(self) -> list[Exposure]:
        """Exposures of one's own that are a number for each day."""
        return [t for t in self.model.exposures if t.source.term and not t.has_episodes(self.people)]

    def is_before(self, window: Window) -> bool:
        return not window.last.from_stop and window.last.days <= -self.people.clock.tick

    def exposure(self, name: str | None) -> list[Exposure]:
        """The terms of the exposure with this column or name, or of the only exposure."""
        if not self.exposures:
            raise UsageError(
                "The model has no expo() term, so there are no exposure times.", code="no-exposure"
            )
        found = [
            terms
            for label, terms in self.exposures.items()
            if name in (None, label) or any(name in (*t.names, *map(str, t.source.starts)) for t in terms)
        ]
        if len(found) != 1:
            listed = "; ".join(list(self.exposures)[:20])
            raise UsageError(
                f"exposure= must name one of the model's exposures: {listed}.", code="no-exposure"
            )
        return found[0]

    def length(self, option: str, value: Any) -> ir.Node:
        """A length of time as a formula would hold it. The default is a tenth of the median observation."""
        node = refits.argument(self.default_length(option) if value is None else value)
        _Option(ir.Call(option, (node,)), self.model.continuous).length(option)
        return node

    def default_length(self, option: str) -> float:
        clock, tenth = self.people.clock, float(np.median(self.people.observed.length)) / 10
        if not clock.continuous:
            return min(max(round(tenth), 2), _LONGEST_DEFAULT[option])
        # Without dates, continuous time may be in any unit.
        return float(f"{min(tenth, _LONGEST_DEFAULT[option] if clock.dated else np.inf):.2g}")


def side_by_side(fits: Mapping[str, Fit], names: Sequence[str]) -> pd.DataFrame:
    rows = [(label, *row) for label, fit in fits.items() for row in refits.estimate_rows(fit, names)]
    table = pd.DataFrame(rows, columns=["model", *refits.COLUMNS])
    return table if rows else table.astype(dict.fromkeys(refits.COLUMNS[1:], float))


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["model"]).reset_index(level=0).reset_index(drop=True)


def _test_text(test: LikelihoodRatio) -> str:
    p = "< 0.001" if test.p_value < 0.001 else f"= {p_text(test.p_value)}"
    return f"{test.statistic:.2f} on {test.df:.0f} df, p {p}"


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """The test of one assumption, with the estimates of its models side by side."""

    title: str
    _table: pd.DataFrame
    _fits: Mapping[str, Fit]
    # The first is the test of the assumption, and any others are its parts.
    _tests: Mapping[str, LikelihoodRatio]
    # The coefficients that are zero if the assumption holds.
    tested: tuple[str, ...] = ()
    notes: tuple[Message, ...] = ()
    # The terms that the test adds to the model, and its name if that is not the last model's.
    added: tuple[ir.Call, ...] = ()
    name: str = ""
    # Whether the period tested is all the time before exposure.
    is_lasting: bool = field(default=False, kw_only=True)
    # How many people each model of the table rests on, where those are not its fits.
    _sizes: Mapping[str, int] = field(default_factory=dict, kw_only=True)

    @property
    def _people_behind(self) -> list[float]:
        """For a minimum count: how many people each row of the table rests on."""
        sizes = self._sizes or {label: refits.people_behind(fit) for label, fit in self._fits.items()}
        table, fewest = self.table, min(sizes.values(), default=math.inf)
        return [sizes.get(label, fewest) for label in table.get("model", [""] * len(table))]

    @property
    def label(self) -> str:
        """The test in a few words."""
        return self.name or list(self._fits)[-1]

    @property
    def unadjusted(self) -> Fit:
        """The first of `fits`."""
        return next(iter(self._fits.values()))

    @property
    def adjusted(self) -> Fit:
        """The last of `fits`."""
        return list(self._fits.values())[-1]

    @property
    def adjusted_rows(self) -> pd.DataFrame:
        """The rows of the table for that model."""
        return self._table[self._table["model"] == list(self._fits)[-1]]

    @functools.cached_property
    def tested_rows(self) -> pd.DataFrame:
        """Those of them that are zero if the assumption holds."""
        rows = self.adjusted_rows
        return rows[rows["term"].isin(self.tested)]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model and coefficient, on the log scale."""
        return self._table.copy()

    @property
    def fits(self) -> dict[str, Fit]:
        """The models by label, the simplest first."""
        return dict(self._fits)

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each likelihood-ratio test: the assumption's, then any parts of it."""
        rows = [{"test": label, **vars(test)} for label, test in self._tests.items()]
        return pd.DataFrame(rows, columns=["test", "statistic", "df", "p_value"])

    @property
    def _main(self) -> LikelihoodRatio:
        return next(iter(self._tests.values()), LikelihoodRatio(math.nan, 0, math.nan))

    @property
    def statistic(self) -> float:
        """The likelihood ratio of the assumption's test; for curtailed(), the Wald statistic."""
        return self._main.statistic

    @property
    def df(self) -> int:
        """Its degrees of freedom."""
        return self._main.df

    @property
    def p_value(self) -> float:
        """Its p-value, with no allowance for other tests."""
        return self._main.p_value

    def exact_if_empty(self) -> Sensitivity:
        """The same test, but where the period holds no event its p-value is the chance of that.

        The chi-squared distribution makes that p-value three or four times too small.
        """
        if self.df != 1 or not np.isinf(self.tested_rows["estimate"]).any():
            return self
        exact = replace(self._main, p_value=math.exp(-self.statistic / 2))
        return replace(self, _tests={**self._tests, next(iter(self._tests)): exact})

    def summary(self) -> Summary:
        """The ratios side by side, and the tests, as text."""
        table = self._table
        cells = {
            (r.term, r.model): estimate_text(r.estimate, r.ci_lower, r.ci_upper) for r in table.itertuples()
        }
        terms, models = list(table["term"].unique()), list(table["model"].unique())
        if len(models) > max(3, len(terms)):
            rows = [["", *terms], *([m, *(cells.get((t, m), "") for t in terms)] for m in models)]
        else:
            rows = [["", *models], *([t, *(cells.get((t, m), "") for m in models)] for t in terms)]
        kind = "Wald statistic" if math.isnan(self.adjusted.loglik) else "likelihood ratio"
        tests = [f"{label}: {kind} {_test_text(test)}." for label, test in self._tests.items()]
        head = [self.title, "Relative incidence with 95% interval."] if terms else [self.title]
        return Summary.of(head, rows if terms else (), [*tests, *self._remarks()])

    def _remarks(self) -> list[str]:
        return list(self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """A forest plot of the table.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.estimates import forest

        table = self._table.sort_values("term", key=lambda terms: terms.factorize()[0], kind="stable")
        return forest(table.set_index(table["term"] + ", " + table["model"]), "relative incidence", 0.95, ax)

    def to_dict(self) -> dict[str, Any]:
        """The tests and estimates as strict JSON data."""
        content = {"title": self.title, "tests": self.tests, "estimates": self._table, "notes": self.notes}
        return stored.header("sensitivity") | stored.plain(content) | stored.messages_of(self)
