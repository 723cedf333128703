"""Results as they may leave a site under a minimum count.

Nothing is struck out of a result. A new one is built from the parts that are listed here as safe, so a
field, a column or a table that this module does not know of is never shown. Of a message, only the fields
that are marked safe are kept, and the names of those coefficients that a shown fit has.

Exact counts are audited against each other. Rounded ones need no audit, but then no exact one may leave.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
import numbers
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.analyses.refits import people_behind, size_name
from sccsformula.assumptions.evidence import INFORMATION
from sccsformula.assumptions.verdicts import Checks
from sccsformula.data.attrition import Exclusion
from sccsformula.designs.registry import read_model
from sccsformula.errors import (
    FormulaError,
    SccsError,
    UsageError,
)
from sccsformula.language.parser import parse_formula
from sccsformula.messages import (
    WITHHELD,
    Message,
    Safe,
    followed_by,
    is_plain_text,
    phrase,
    restated,
    withheld,
)
from sccsformula.network.outcomes import Outcome, with_messages
from sccsformula.network.screen import ESTIMATES, MODEL_WARNING, Screen
from sccsformula.plan.levels import Level
from sccsformula.report.findings import frame_table
from sccsformula.report.flow import other_notes
from sccsformula.report.rounding import Rounding, blurred
from sccsformula.report.small_counts import CountAudit
from sccsformula.results import stored
from sccsformula.results.base import FitBase, Result
from sccsformula.results.fit import Fit
from sccsformula.results.record import Record
from sccsformula.results.text import Summary, SummaryParts
from sccsformula.tables.delimited import flat

_NAMES = ("model", "against", "term", "name", "assumption", "test", "hypothesis", "candidate")
_FIGURES = (
    *(*ESTIMATES, "estimate_without", "adjusted_estimate", "statistic", "df", "test_df"),
    *("lr_statistic", "lr_df", "lr_p_value", "adjusted_p_value", "verdict", "best", "similar", "chosen"),
)
_COUNTS = ("events", "n_events", "n_cases", "excess", "excess_lower", "excess_upper")
_OF_A_RECORD = (
    *("formula", "design", "effect", "time_unit", "solver", "covariance_kind", "seed"),
    *("dispersion", "penalised"),
)
_OF_A_LEVEL = (
    *("name", "term", "role", "reference", "label"),
    *("exposure", "window", "dose", "by", "groups", "other_exposures", "control_of"),
)
# The kinds of count that the number of events is set against, and those of the attrition by its unit.
_KINDS = ("time", "terms", "events", "people")
_KIND_OF_UNIT = {"event": "events", "row": "events", "person": "people", "case": "people", "term": "columns"}
# The `pool` of release 86abe92 knows a withheld site, and a withheld profile, by the words of their notes.
TOO_FEW_CASES = Message("too-few-cases", "The model rests on too few cases, so its estimates are withheld.")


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
    # Part of the journal's name, so that progress which was kept under other rules is not taken up.
    rules: int = 2
    rounding: Rounding | None = None

    def __call__(self, outcome: Outcome) -> Outcome:
        if "failure" in outcome:
            return {"failure": _released(outcome["failure"], self.rounding)}
        audit, total = CountAudit(self.least), outcome["n_events"]
        audit.total(total, ["terms"])
        rows = []
        for name, *estimates, events in outcome["rows"]:
            count = math.nan if events is None else events
            # Another term's level with so few events may be one person, or the time of their event.
            if name in outcome["exposures"] or not audit.is_small(count):
                if self.rounding:
                    shown = self.rounding.count(count)
                else:
                    [shown] = audit.cells([count], total, "terms") if self.with_events else [math.nan]
                rows.append([name, *estimates, stored.plain(shown)])
        if outcome[self.size] < self.least or (outcome["rows"] and not rows):
            return {"is_withheld": True}
        kept = {name: outcome[name] for name in ("warnings", "verdict", "passed")}
        kept |= {"rows": rows, "left_out": [[unit, None, reason] for unit, _, reason in outcome["left_out"]]}
        names = {row[0] for row in rows}
        return with_messages(kept, lambda message: _withheld(message, self.rounding, names))


def check_rule(least: object, rounding: object) -> None:
    for what, given, lowest in (("The minimum count", least, 1), ("round_counts", rounding, 2)):
        is_whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
        if given is not None and not (is_whole and int(given) >= lowest):  # type: ignore[call-overload]
            raise UsageError(f"{what} must be a whole number from {lowest}, such as 5, not {given!r}.")


class Disclosure:
    """One serves all the results of a run, since a count can be worked out from those of another model."""

    def __init__(self, least: int | None, rounding: int | None = None) -> None:
        check_rule(least, rounding)
        self.rounding = Rounding.of(int(rounding), int(least or 1)) if rounding else None
        self.least = self.rounding.least if self.rounding else int(least or 1)
        self._audit = CountAudit(self.least)
        # Coefficients whose names stand for individuals, such as their event times.
        self._hidden_names: set[str] = set()
        # The names and labels of coefficients that a message may give.
        self._shown_names: set[str] = set()
        self._has_shown_counts = False
        self.rule = _rule(self.least, self.rounding)

    def text(self, message: str) -> Message:
        """A note, a warning or an error without exact counts, or any other field that is not marked safe."""
        return _released(message, self.rounding, self._shown_names - self._hidden_names)

    def count(self, count: float, kinds: Sequence[str] = _KINDS) -> float:
        """A count as it may be shown, or NaN. An exact one is set against those of `kinds` shown so far."""
        if self.rounding:
            return self.rounding.count(count)
        return count if self._audit.total(count, kinds) else math.nan

    def person_time(self, time: float) -> float:
        """In full it would count people, so it is shown only rounded."""
        return float(self.rounding.count(time)) if self.rounding else math.nan

    def is_too_small(self, fit: FitBase) -> bool:
        return people_behind(fit) < self.least

    def left_out(self, parts: Sequence[str], why: str = "it may show individuals or small counts") -> Excerpt:
        """Each of a result's tables says only this, and so replaces that of any earlier run."""
        note = Message(
            "result-withheld", "This is left out under a minimum count, because {why}.", why=Safe(why)
        )
        return Excerpt(dict.fromkeys(parts, pd.DataFrame({"note": [str(note)]})), (note,))

    @contextlib.contextmanager
    def errors(self, *more: type[SccsError]) -> Iterator[None]:
        """Errors lose their counts, rows and cells.

        A fault in a formula or an argument that is plain text quotes only those, and stays unless its class
        is among `more`.
        """
        try:
            yield
        except SccsError as error:
            is_of_input = isinstance(error, FormulaError | UsageError) and not isinstance(error, more)
            shown = [own if is_of_input and is_plain_text(own) else self.text(own) for own in error.messages]
            if shown != list(error.messages):
                advice = phrase("To see all of this message, run it without a minimum count.")
                shown[-1] = followed_by(shown[-1], advice)
            # Even if the text is the same, fields that it does not show may have been withheld.
            released = copy.copy(error)
            released.messages, released.args = tuple(shown), (shown[0],)
            raise released.with_traceback(error.__traceback__) from None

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
            self._learn_names(fit, levels, hidden_terms)
            notes += [
                Message(
                    "term-withheld",
                    "{term} is withheld, because its levels single people out.",
                    term=Safe(term),
                )
                for term in hidden_terms
            ]
        names = [own.name for own in levels if not own.reference]
        kept = np.flatnonzero(np.isin(record.names, names))
        losses = () if self.is_too_small(fit) else self._losses(record.losses, totals)
        profiles = {
            # Its height would be the log-likelihood, and pooling needs only its shape.
            name: grid.assign(loglik=grid["loglik"] - grid["loglik"].max())
            for name, grid in record.profiles.items()
            if self._may_share(name, grid, levels, fit)
        }
        # Even the name of a withheld level may be the day of somebody's event.
        unshared = tuple(name for name in record.profiles if name not in profiles and name in names)
        notes += [
            Message(
                "profile-withheld",
                "The profile likelihood of {term} is withheld, because its slopes are counts.",
                term=Safe(name),
            )
            for name in unshared
        ]
        degrees_of_freedom = math.inf if self.is_too_small(fit) else self._degrees_of_freedom(fit)
        if math.isfinite(degrees_of_freedom) and degrees_of_freedom != record.degrees_of_freedom:
            notes.append(
                Message(
                    "intervals-widened",
                    "The jackknife's degrees of freedom are rounded down, because they count people.",
                )
            )
        infinite = [name for name in names if np.isinf(fit.coef[name])]
        shared = Fit(
            Record(
                **{name: getattr(record, name) for name in _OF_A_RECORD},
                **totals,
                levels=tuple(levels),
                coef=record.coef[kept],
                covariance=record.covariance[np.ix_(kept, kept)],
                loglik=math.nan,
                degrees_of_freedom=degrees_of_freedom,
                notes=(
                    *map(_loss_note, losses),
                    *(() if self.is_too_small(fit) else self._remarks(fit)),
                    *notes,
                ),
                warnings=self._warnings(fit),
                losses=losses,
                curves={name: own for name, own in record.curves.items() if set(own.columns) & set(names)},
                response_curves=_shared_series(record, names),
                boundaries={name: fit._boundary(name, 0.95) for name in infinite},
                profiles=profiles,
                withheld=self.is_too_small(fit),
                withheld_profiles=unshared,
            )
        )
        shared._boundaries.update({(name, level): fit._boundary(name, level) for name in infinite})
        return shared

    def _degrees_of_freedom(self, fit: Fit) -> float:
        """A jackknife's are its units less one. The fewest units that look the same keep intervals valid."""
        units = fit.record.degrees_of_freedom + 1
        if not self.least <= units < math.inf:
            return units - 1
        are_periods = fit._origin is not None and fit.origin.request.design().model.cluster_period
        if are_periods or (not self.rounding and self._audit.total(units, ["people"])):
            return units - 1
        return (self.rounding or Rounding(self.least, self.least)).bounds(units)[0] - 1.0

    def warned(self, site: Any) -> Any:
        """Another site's result, whose warnings and curves are all that pooling repeats of it."""
        if not isinstance(site, Fit):
            return site
        warnings, curves = (
            tuple(map(self.text, site.warnings)),
            _shared_series(site.record, site.record.names),
        )
        return Fit(replace(site.record, warnings=warnings, response_curves=curves))

    def _learn_names(self, fit: Fit, shown: Sequence[Level], hidden_terms: Sequence[str]) -> None:
        """A level that was dropped may be named if it is an exposure's, or if its term is shown."""
        terms = {own.term for own in shown}
        dropped = fit._origin.dropped if fit._origin else ()
        named = [*shown, *(own for own in dropped if own.role == "exposure" or own.term in terms)]
        self._shown_names |= _names(named)
        self._hidden_names |= _names(
            [own for own in (*fit.record.levels, *dropped) if own.term in hidden_terms]
        )

    def _warnings(self, fit: FitBase) -> tuple[Message, ...]:
        """Those of a few cases describe individuals, and may advise the date of one's event."""
        return () if self.is_too_small(fit) else tuple(map(self.text, fit.warnings))

    def _totals(self, fit: FitBase) -> dict[str, Any]:
        self._has_shown_counts = True
        totals = dict.fromkeys(("n_events", "n_cases", "n_people"))
        if not self.is_too_small(fit):
            totals["n_events"] = _or_none(self.count(fit.n_events))
        if totals["n_events"] is not None:
            for name in ("n_cases", "n_people"):
                totals[name] = _or_none(self.count(getattr(fit.record, name), ["people"]))
        return totals

    def _levels(self, fit: Fit, total: int | None) -> tuple[list[Level], list[str]]:
        terms = [list(own) for _, own in itertools.groupby(fit.record.levels, key=lambda level: level.term)]
        hidden = [own for own in terms if self._singles_out(own)]
        events: dict[str, float] = {}
        # The first term to be audited is the likeliest to keep its counts.
        for own in sorted(terms, key=lambda own: own[0].role != "exposure"):
            if total is not None and own not in hidden:
                counts = self._cells(own, fit)
                events |= zip((level.name for level in own), counts, strict=True)
        levels = [
            Level(
                **{name: getattr(level, name) for name in _OF_A_LEVEL},
                events=events.get(level.name, np.nan),
                time=self.person_time(level.time),
            )
            for own in terms
            if own not in hidden
            for level in own
        ]
        return levels, [own[0].term for own in hidden]

    def _cells(self, levels: Sequence[Level], fit: Fit) -> list[float]:
        counts = [float(level.events) for level in levels]
        if self.rounding:
            return [float(count) for count in self.rounding.cells(counts, fit.n_events)]
        if levels[0].role == "time":
            return self._audit.cells(counts, fit.n_events, "time")
        # Where people's observation ends together, its last days are a span of time.
        products = read_model(parse_formula(fit.formula)).products
        at_end = [own.text for own in products if any(term.marks_last_days for term in own.factors)]
        return self._audit.cells(
            counts, fit.n_events, "terms", *(["time"] if levels[0].term in at_end else [])
        )

    def _singles_out(self, levels: Sequence[Level]) -> bool:
        """As age(free) does, whose levels are event times, or a factor with a level for each person."""
        small = sum(self._audit.is_small(level.events) for level in levels)
        filled = sum(level.events > 0 for level in levels)
        return levels[0].role != "exposure" and small >= self.least and 2 * small > filled

    def _losses(self, losses: Sequence[Exclusion], totals: Mapping[str, Any]) -> tuple[Exclusion, ...]:
        shared = []
        for unit, count, reason in losses:
            clause = _withheld(reason, self.rounding, self._shown_names - self._hidden_names)
            # There may be a withheld level for each person, or for each event.
            if totals["n_events"] is None or (unit == "term" and clause != reason):
                shown = math.nan
            elif unit in _KIND_OF_UNIT:
                shown = self.count(count, [_KIND_OF_UNIT[unit]])
            else:
                shown = self.person_time(count)
            shared.append(Exclusion(unit, _or_none(shown), clause))
        return tuple(shared)

    def _remarks(self, fit: FitBase) -> list[Message]:
        return [self.text(note) for note in other_notes(fit.record)]

    def _may_share(self, name: str, grid: pd.DataFrame, levels: Sequence[Level], fit: Fit) -> bool:
        """A profile's far slopes are counts: the level's events, and the other events of its people."""
        own = [level for level in fit.record.levels if level.name == name]
        shown = [level for level in levels if level.name == name]
        if self.rounding or not shown or (own[0].events > 0 and np.isnan(shown[0].events)):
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
        if is_jackknifed(fit):
            table = blurred(table)
        if self.is_too_small(fit):
            table, notes = table[:0], [TOO_FEW_CASES]
        else:
            self._shown_names |= set(table["term"])
            notes = [
                Message(
                    "curves-withheld",
                    "These are the cumulative coefficients at the last event time; the curves are withheld.",
                )
            ]
            notes += [*map(_loss_note, self._losses(fit.record.losses, totals)), *self._remarks(fit)]
        headline = {"formula": fit.formula, "solver": fit.solver, "loglik": None, "df": len(table), **totals}
        headline |= {"coefficients": table}
        return Excerpt({"table": table}, (*notes, self.rule), self._warnings(fit), headline)

    def screen_release(self, formula: str) -> ScreenRelease:
        """Combinations may add up to any other model's counts, so they are shown only in place of those."""
        with_events = not self._has_shown_counts
        self._has_shown_counts = True
        if with_events:
            self._audit.close()
        return ScreenRelease(self.least, size_name(formula), with_events, rounding=self.rounding)

    def screen(self, screen: Screen, has_t_intervals: bool = False) -> Screen:
        """Of a screen whose combinations have been through `screen_release`."""
        own = ("term", *ESTIMATES, "events", "note", "verdict", "q_value", MODEL_WARNING)
        table = screen.table[[*screen.each, *(name for name in own if name in screen.table)]]
        table = blurred(table) if has_t_intervals else table
        notes = [self.text(note) for note in screen.notes]
        no_row = Message(
            "combination-withheld",
            "A combination with no fit or with fewer than {least} cases has no row.",
            least=Safe(self.least),
        )
        notes += [no_row, self.rule]
        warnings = tuple(map(self.text, screen.warnings))
        totals = pd.DataFrame(index=table.index)
        return Screen(table, screen.each, screen.formula, totals, screen.level, tuple(notes), warnings)

    def excerpt(
        self,
        tables: Mapping[str, pd.DataFrame],
        result: Any,
        keys: Sequence[str] = (),
        has_t_intervals: bool = False,
    ) -> Excerpt:
        """Of any other result, the columns that hold names, estimates and tests. `keys` name its rows."""
        # A result that refits on fewer people says how many each row of its main table rests on.
        too_few = np.array(getattr(result, "_people_behind", ()), dtype=float) < self.least
        shown = (*keys, *_NAMES, *_FIGURES, *(_COUNTS if self.rounding else ()))
        shared = {}
        for part, given in tables.items():
            table = flat(given).rename(columns={"index": "term"} if "term" not in given else {})
            if too_few.any():
                table = table[~too_few] if part == "table" else table[:0]
            if "verdict" in table:
                table = table[table["verdict"] != INFORMATION]
            if {"role", "events"} <= set(table):
                is_rare = table["events"].between(1, self.least - 1)
                table = table[table["role"].isin(["exposure", "check"]) | ~is_rare]
            if "n_events" in table:
                table = table[~(table["n_events"] < self.least)]
            table = table[[name for name in table if name in shown]]
            table = table.assign(
                **{name: table[name].astype(float).map(self.count) for name in _COUNTS if name in table}
            )
            table = blurred(table) if has_t_intervals else table
            shared[part] = table[~table.isin(self._hidden_names).any(axis=1)].reset_index(drop=True)
        notes = [
            Message(
                "estimates-only",
                "Under a minimum count, only estimates and tests are shown, without their notes.",
            )
        ]
        if {"std_error", "adjusted_estimate"} & set(shared["table"]):
            notes.append(Message("log-scale", "Estimates are on the log scale."))
        if self.rounding and set(_COUNTS) & set(shared["table"]):
            notes.append(self.rule)
        if too_few.any():
            notes.append(
                Message(
                    "too-few-cases",
                    "Estimates from fewer than {least} cases are withheld, with their tests and advice.",
                    least=Safe(self.least),
                )
            )
        if isinstance(result, Checks):
            overall = Message("overall-verdict", "Overall: {verdict}.", verdict=Safe(result.verdict))
            notes.insert(0, overall if too_few.any() else self.text(followed_by(overall, result.advice)))
        given = result.warnings if isinstance(result, Result) and hasattr(result, "warnings") else ()
        return Excerpt(shared, tuple(notes), tuple(map(self.text, given)))


def is_jackknifed(fit: FitBase) -> bool:
    return fit.record.covariance_kind == "jackknife"


def _rule(least: int, rounding: Rounding | None) -> Message:
    if rounding:
        return Message(
            "rounded-counts",
            "Counts and person-time are rounded to a multiple of {step}, so they may not add up. "
            "Counts below {least} are withheld, with the log-likelihood.",
            step=Safe(rounding.step),
            least=Safe(least),
        )
    return Message(
        "minimum-count",
        "The minimum count is {least}. Smaller counts are withheld, with any that could reveal them, "
        "person-time and the log-likelihood.",
        least=Safe(least),
    )


def _or_none(count: float) -> Any:
    return None if math.isnan(count) else count


def _shared_series(record: Record, names: Sequence[str]) -> dict[str, Any]:
    """A curve holds the percentiles of its values, which are nobody's own only in a series for everybody."""
    curves = record.response_curves.items()
    return {
        # In full, the shares of a histogram would give the person-days in each bin.
        name: replace(own, distribution=own.distribution._replace(shares=own.distribution.shares.round(3)))
        for name, own in curves
        if own.is_shared_series and set(names) & set(own.columns)
    }


def _names(levels: Sequence[Level]) -> set[str]:
    return {name for own in levels for name in (own.name, own.label) if name}


def _withheld(message: str, rounding: Rounding | None, levels: Container[str]) -> Message:
    return withheld(message, rounding.in_message, levels) if rounding else withheld(message, levels=levels)


def _released(message: str, rounding: Rounding | None, levels: Container[str] = ()) -> Message:
    released = _withheld(message, rounding, levels)
    if released != WITHHELD:
        return released
    return Message(
        released.code,
        "The text of this {_kind} is withheld, because it may quote the data.",
        severity=released.severity,
        span=released.span,
        _kind=Safe(released.severity),
    )


def _loss_note(loss: Exclusion) -> Message:
    if loss.count is not None:
        return loss.message
    reason = restated(loss.reason)
    return Message(reason.code, "Left out, by {unit}: {reason}.", unit=Safe(loss.unit), reason=reason)


def _far_slope(values: np.ndarray, loglik: np.ndarray) -> float:
    """The limit of the slope beyond the first value, on which it closes geometrically."""
    outer, middle, inner = np.diff(loglik) / np.diff(values)
    change, before = outer - middle, middle - inner
    return (
        float(outer + change**2 / (before - change))
        if abs(before) > 1.05 * abs(change) > 1e-9
        else float(outer)
    )
