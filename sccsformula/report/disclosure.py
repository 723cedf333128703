"""Results as they may leave a site under a minimum count.

Nothing is struck out of a result. A new one is built from the parts that are listed here as safe, so a
field, a column or a table that this module does not know of is never shown.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.assumptions.evidence import INFORMATION
from sccsformula.assumptions.verdicts import Checks
from sccsformula.data.attrition import Exclusion
from sccsformula.data.counts import Counts
from sccsformula.designs.registry import read_model
from sccsformula.errors import (
    ConvergenceError,
    DataError,
    LimitError,
    SccsError,
    UsageError,
    placed,
)
from sccsformula.language.parser import parse_formula
from sccsformula.messages import followed_by, phrase, restated
from sccsformula.network.pool import PROFILE_WITHHELD
from sccsformula.network.screen import ESTIMATES, Outcome, Screen
from sccsformula.network.sites import TOO_FEW_CASES
from sccsformula.plan.levels import Level
from sccsformula.report.findings import frame_table
from sccsformula.report.small_counts import CountAudit, without_numbers
from sccsformula.report.tables import flat
from sccsformula.results import stored
from sccsformula.results.base import FitBase, Result
from sccsformula.results.fit import Fit
from sccsformula.results.record import Record
from sccsformula.results.text import Summary, SummaryParts

_NAMES = ("model", "against", "term", "name", "assumption", "test", "hypothesis", "candidate")
_FIGURES = (
    *(*ESTIMATES, "estimate_without", "adjusted_estimate", "statistic", "df", "test_df"),
    *("lr_statistic", "lr_df", "lr_p_value", "adjusted_p_value", "verdict", "best", "similar", "chosen"),
)
_OF_A_RECORD = (
    *("formula", "design", "effect", "time_unit", "solver", "covariance_kind", "seed"),
    *("dispersion", "penalised"),
)
_OF_A_LEVEL = ("name", "term", "role", "reference", "label", "exposure", "window", "dose", "by", "groups")
# The kinds of count that the number of events is set against, and those of the attrition by its unit.
_KINDS = ("time", "terms", "events", "people")
_KIND_OF_UNIT = {"event": "events", "row": "events", "person": "people", "case": "people", "term": "columns"}


@dataclass(frozen=True, eq=False, repr=False)
class Excerpt(Result):
    """The columns of a result that may be shown. Without any, only its notes."""

    tables: Mapping[str, pd.DataFrame]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    headline: Mapping[str, Any] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        return self.tables.get("table", pd.DataFrame())

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("tables", ()):
            raise AttributeError(name)
        return self.tables[name]

    def summary(self) -> Summary:
        _, rows, foot = (
            frame_table(self.table).parts if set(self.table) - {"note"} else None
        ) or SummaryParts()
        return Summary.of([], rows, [*foot, *(f"Note: {note}" for note in self.notes)], self.warnings)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | stored.plain({"warnings": self.warnings, **self.headline})


@dataclass(frozen=True)
class ScreenRelease:
    """What a screen keeps of a combination. Its progress holds no more, so it can lie among the outputs."""

    least: int
    # The total that says how many people there are.
    size: str
    with_events: bool

    def __call__(self, outcome: Outcome) -> Outcome:
        if "failure" in outcome:
            return {"failure": without_numbers(outcome["failure"], self.least)}
        audit, total = CountAudit(self.least), outcome["n_events"]
        audit.total(total, ["terms"])
        rows = []
        for name, *estimates, events in outcome["rows"]:
            count = math.nan if events is None else events
            # Another term's level with so few events may be one person, or the time of their event.
            if name in outcome["exposures"] or not audit.is_small(count):
                [shown] = audit.cells([count], total, "terms") if self.with_events else [math.nan]
                rows.append([name, *estimates, stored.plain(shown)])
        if outcome[self.size] < self.least or (outcome["rows"] and not rows):
            return {"is_withheld": True}
        return {
            "rows": rows,
            "left_out": [
                [unit, None, without_numbers(reason, self.least)] for unit, _, reason in outcome["left_out"]
            ],
            "warnings": [without_numbers(warning, self.least) for warning in outcome["warnings"]],
            "verdict": outcome["verdict"],
            "passed": outcome["passed"],
        }


def check_min_count(least: object) -> None:
    if isinstance(least, bool) or not isinstance(least, numbers.Integral) or least < 1:
        raise UsageError(f"The minimum count must be a whole number from 1, such as 5, not {least!r}.")


class Disclosure:
    """One serves all the results of a run, since a count can be worked out from those of another model."""

    def __init__(self, least: int) -> None:
        check_min_count(least)
        self.least = int(least)
        self._audit = CountAudit(self.least)
        # Coefficients whose names stand for individuals, such as their event times.
        self._hidden_names: set[str] = set()
        self._has_shown_counts = False
        self.rule = (
            f"The minimum count is {least}. Smaller counts are withheld, with any that could reveal them, "
            "person-time and the log-likelihood."
        )

    def text(self, text: str) -> str:
        return without_numbers(text, self.least)

    def is_too_small(self, fit: FitBase) -> bool:
        return getattr(fit, _size_of(fit.formula)) < self.least

    def left_out(self, parts: Sequence[str], why: str = "it may show individuals or small counts") -> Excerpt:
        """Each of a result's tables says only this, and so replaces that of any earlier run."""
        note = f"This is left out under a minimum count, because {why}."
        return Excerpt(dict.fromkeys(parts, pd.DataFrame({"note": [note]})), (note,))

    @contextlib.contextmanager
    def errors(self, *more: type[SccsError]) -> Iterator[None]:
        """Errors that the data cause lose their counts, rows and cells."""
        caused: tuple[type[SccsError], ...] = (DataError, LimitError, ConvergenceError, *more)
        try:
            yield
        except caused as error:
            masked = [restated(self.text(own), code=own.code, span=own.span) for own in error.messages]
            if [own.split() for own in masked] == [own.split() for own in error.messages]:
                raise
            advice = phrase("To see all of this message, run it without a minimum count.")
            raise placed(type(error)(*masked[:-1], followed_by(masked[-1], advice)), error.span) from None

    def fit(self, fit: FitBase, level: float = 0.95) -> Fit | Excerpt:
        if not isinstance(fit, Fit):
            return self._additive(fit, level)
        record, totals = fit.record, self._totals(fit)
        notes = [self.rule]
        levels: list[Level] = []
        if self.is_too_small(fit):
            notes.append(TOO_FEW_CASES)
        else:
            levels, hidden_terms = self._levels(fit, totals["n_events"])
            self._hidden_names |= {own.name for own in record.levels if own.term in hidden_terms}
            notes += [f"{term} is withheld, because its levels single people out." for term in hidden_terms]
        names = [own.name for own in levels if not own.reference]
        kept = np.flatnonzero(np.isin(record.names, names))
        losses = () if self.is_too_small(fit) else self._losses(record.losses, totals)
        profiles = {
            # Its height would be the log-likelihood, and pooling needs only its shape.
            name: grid.assign(loglik=grid["loglik"] - grid["loglik"].max())
            for name, grid in record.profiles.items()
            if self._may_share(name, grid, levels, fit)
        }
        notes += [PROFILE_WITHHELD.format(name) for name in record.profiles if name not in profiles]
        infinite = [name for name in names if np.isinf(fit.coef[name])]
        shared = Fit(
            Record(
                **{name: getattr(record, name) for name in _OF_A_RECORD},
                **totals,
                levels=tuple(levels),
                coef=record.coef[kept],
                covariance=record.covariance[np.ix_(kept, kept)],
                loglik=math.nan,
                notes=(
                    *map(_loss_text, losses),
                    *(() if self.is_too_small(fit) else self._remarks(fit)),
                    *notes,
                ),
                warnings=self._warnings(fit),
                losses=losses,
                curves={name: own for name, own in record.curves.items() if set(own[1]) & set(names)},
                response_curves=_shared_series(record, names),
                boundaries={name: fit._boundary(name, 0.95) for name in infinite},
                profiles=profiles,
                withheld=self.is_too_small(fit),
                withheld_profiles=tuple(name for name in record.profiles if name not in profiles),
            )
        )
        shared._boundaries.update({(name, level): fit._boundary(name, level) for name in infinite})
        return shared

    def warned(self, site: Any) -> Any:
        """Another site's result, whose warnings are all that pooling repeats of its text."""
        if not isinstance(site, Fit):
            return site
        return Fit(replace(site.record, warnings=tuple(map(self.text, site.warnings))))

    def _warnings(self, fit: FitBase) -> tuple[str, ...]:
        """Those of a few cases describe individuals, and may advise the date of one's event."""
        return () if self.is_too_small(fit) else tuple(map(self.text, fit.warnings))

    def _totals(self, fit: FitBase) -> dict[str, Any]:
        self._has_shown_counts = True
        totals = dict.fromkeys(("n_events", "n_cases", "n_people"))
        if not self.is_too_small(fit) and self._audit.total(fit.n_events, _KINDS):
            totals["n_events"] = fit.n_events
            for name in ("n_cases", "n_people"):
                count = getattr(fit.record, name)
                totals[name] = count if self._audit.total(count, ["people"]) else None
        return totals

    def _levels(self, fit: Fit, total: int | None) -> tuple[list[Level], list[str]]:
        terms = [list(own) for _, own in itertools.groupby(fit.record.levels, key=lambda level: level.term)]
        hidden = [own for own in terms if self._singles_out(own)]
        events: dict[str, float] = {}
        # The first term to be audited is the likeliest to keep its counts.
        for own in sorted(terms, key=lambda own: own[0].role != "exposure"):
            if total is not None and own not in hidden:
                kind = "time" if own[0].role == "time" else "terms"
                counts = self._audit.cells([float(level.events) for level in own], total, kind)
                events |= zip((level.name for level in own), counts, strict=True)
        levels = [
            Level(
                **{name: getattr(level, name) for name in _OF_A_LEVEL}, events=events.get(level.name, np.nan)
            )
            for own in terms
            if own not in hidden
            for level in own
        ]
        return levels, [own[0].term for own in hidden]

    def _singles_out(self, levels: Sequence[Level]) -> bool:
        """As age(free) does, whose levels are event times, or a factor with a level for each person."""
        small = sum(self._audit.is_small(level.events) for level in levels)
        filled = sum(level.events > 0 for level in levels)
        return levels[0].role != "exposure" and small >= self.least and 2 * small > filled

    def _losses(self, losses: Sequence[Exclusion], totals: Mapping[str, Any]) -> tuple[Exclusion, ...]:
        shared = []
        for unit, count, reason in losses:
            kind = _KIND_OF_UNIT.get(unit) if totals["n_events"] is not None else None
            is_shown = kind is not None and self._audit.total(count, [kind])
            if not self._names_hidden(reason):
                shared.append(Exclusion(unit, count if is_shown else None, self.text(reason)))  # type: ignore[arg-type]
        return tuple(shared)

    def _remarks(self, fit: FitBase) -> list[str]:
        counted = {str(loss) for loss in fit.record.losses}
        return [self.text(note) for note in fit.notes if note not in counted and not self._names_hidden(note)]

    def _names_hidden(self, text: str) -> bool:
        return any(name in text for name in self._hidden_names)

    def _may_share(self, name: str, grid: pd.DataFrame, levels: Sequence[Level], fit: Fit) -> bool:
        """A profile's far slopes are counts: the level's events, and the other events of its people."""
        own = [level for level in fit.record.levels if level.name == name]
        shown = [level for level in levels if level.name == name]
        if not shown or (own[0].events > 0 and np.isnan(shown[0].events)):
            return False
        values, loglik = grid["value"].to_numpy(), grid["loglik"].to_numpy()
        inside, outside = _far_slope(values[:4], loglik[:4]), -_far_slope(values[:-5:-1], loglik[:-5:-1])
        counts = [inside, outside, own[0].events - inside]
        # Where other coefficients keep the slope from settling on a whole number, it is no count.
        if abs(outside - np.round(outside)) < 0.05 + 0.002 * outside:
            counts.append(fit.n_events - inside - outside)
        return np.isnan(own[0].events) or not any(self._audit.is_small(np.round(count)) for count in counts)

    def _additive(self, fit: FitBase, level: float) -> Excerpt:
        """Its curves jump at each event's time, so only their ends are shown."""
        totals = self._totals(fit)
        table = fit.tidy(level)[["term", *ESTIMATES]]  # type: ignore[call-arg]
        notes = ["These are the cumulative coefficients at the last event time; the curves are withheld."]
        notes += [*map(_loss_text, self._losses(fit.record.losses, totals)), *self._remarks(fit)]
        if self.is_too_small(fit):
            table, notes = table[:0], [TOO_FEW_CASES]
        headline = {"formula": fit.formula, "solver": fit.solver, "loglik": None, "df": len(table), **totals}
        headline |= {"coefficients": table}
        return Excerpt({"table": table}, (*notes, self.rule), self._warnings(fit), headline)

    def screen_release(self, formula: str) -> ScreenRelease:
        """Combinations may add up to any other model's counts, so they are shown only in place of those."""
        with_events = not self._has_shown_counts
        self._has_shown_counts = True
        if with_events:
            self._audit.close()
        return ScreenRelease(self.least, _size_of(formula), with_events)

    def screen(self, screen: Screen) -> Screen:
        """Of a screen whose combinations have been through `screen_release`."""
        own = ("term", *ESTIMATES, "events", "note", "verdict", "q_value")
        table = screen.table[[*screen.each, *(name for name in own if name in screen.table)]]
        notes = [self.text(note) for note in screen.notes]
        notes += [f"A combination with no fit or with fewer than {self.least} cases has no row.", self.rule]
        warnings = tuple(map(self.text, screen.warnings))
        totals = pd.DataFrame(index=table.index)
        return Screen(table, screen.each, screen.formula, totals, screen.level, tuple(notes), warnings)

    def excerpt(self, tables: Mapping[str, pd.DataFrame], result: Any, keys: Sequence[str] = ()) -> Excerpt:
        """Of any other result, the columns that hold names, estimates and tests. `keys` name its rows."""
        shared = {}
        for part, given in tables.items():
            table = flat(given).rename(columns={"index": "term"} if "term" not in given else {})
            if "verdict" in table:
                table = table[table["verdict"] != INFORMATION]
            if {"role", "events"} <= set(table):
                is_rare = table["events"].between(1, self.least - 1)
                table = table[table["role"].isin(["exposure", "check"]) | ~is_rare]
            if "n_events" in table:
                table = table[~(table["n_events"] < self.least)]
            table = table[[name for name in table if name in (*keys, *_NAMES, *_FIGURES)]]
            shared[part] = table[~table.isin(self._hidden_names).any(axis=1)].reset_index(drop=True)
        notes = ["Under a minimum count, only estimates and tests are shown, without their notes."]
        if {"std_error", "adjusted_estimate"} & set(shared["table"]):
            notes.append("Estimates are on the log scale.")
        if isinstance(result, Checks):
            notes.insert(0, self.text(f"Overall: {result.verdict}. {result.advice}".strip()))
        given = result.warnings if isinstance(result, Result) and hasattr(result, "warnings") else ()
        return Excerpt(shared, tuple(notes), tuple(map(self.text, given)))


def _size_of(formula: str) -> str:
    """The cases of counts() rows are units such as cities, so their events say how many people there are."""
    return "n_events" if isinstance(read_model(parse_formula(formula)).response, Counts) else "n_cases"


def _shared_series(record: Record, names: Sequence[str]) -> dict[str, Any]:
    """A curve holds the percentiles of its values, which are nobody's own only in a series for everybody."""
    shared = {own.name for own in record.columns if "env(" in own.term and not re.search(r"\bby=", own.term)}
    curves = record.response_curves.items()
    return {name: curve for name, curve in curves if shared.intersection(names).intersection(curve.columns)}


def _loss_text(loss: Exclusion) -> str:
    return str(loss) if loss.count is not None else f"Left out, by {loss.unit}: {loss.reason}."


def _far_slope(values: np.ndarray, loglik: np.ndarray) -> float:
    """The limit of the slope beyond the first value, on which it closes geometrically."""
    outer, middle, inner = np.diff(loglik) / np.diff(values)
    change, before = outer - middle, middle - inner
    return (
        float(outer + change**2 / (before - change))
        if abs(before) > 1.05 * abs(change) > 1e-9
        else float(outer)
    )
