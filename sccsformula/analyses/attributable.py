"""The events that an exposure accounts for: those on its days, less those expected there without it."""

from __future__ import annotations

import functools
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.analyses.burden import (
    Burden,
    BurdenOptions,
    event_dispersion,
    series_burden,
    series_of,
    value_range,
)
from sccsformula.analyses.doses import counted_doses
from sccsformula.analyses.pooled_burden import pooled_burden
from sccsformula.analyses.refits import refit
from sccsformula.arrays import Array
from sccsformula.data.responses import EventTimes
from sccsformula.designs.base import Design
from sccsformula.designs.registry import design_of
from sccsformula.errors import SccsWarning, UsageError, near_miss
from sccsformula.language import ir
from sccsformula.language.edit import rewritten
from sccsformula.language.parser import parse_formula
from sccsformula.messages import (
    Levels,
    Message,
    Safe,
)
from sccsformula.plan.levels import Level
from sccsformula.plan.matrix import listed
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit, require_fit, standard_error
from sccsformula.results.layout import folded_terms, label_of, window_days
from sccsformula.results.pooled_curve import PooledCurve
from sccsformula.results.response_curves import Reference
from sccsformula.results.text import Summary
from sccsformula.solve.likelihoods.rates import RateProblem
from sccsformula.solve.problem import dense
from sccsformula.terms.exposure import Exposure

# A log ratio that stands in for an infinite one, and still leaves digits in what it multiplies.
_FAR = 16.0
_ALL = "all exposures"
_INTERVALS = {"expected": "for the excess expected in such a study", "observed": "given the events observed"}
_JOINT = Message(
    "excesses-overlap",
    "An exposure's row holds the events that would go without it, its interactions included. An "
    "interaction's row is the joint effect on the days that the exposures share. The rows overlap, and must "
    "not be added.",
)
_OWN_SHARE = Message(
    "excesses-overlap",
    "These events would go without this exposure alone. Those of an interaction's row are in the exposure's "
    "own row too, and must not be added.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Attributable(Result):
    """The result of `attributable`."""

    # The term, its events, the excess among them with its limits, and the limits given those events.
    rows: tuple[tuple[str | float, ...], ...]
    n_events: int
    level: float
    remarks: tuple[Message, ...] = ()
    # What to print for a term, where that is not its name.
    labels: Mapping[str, str] = field(default_factory=dict)
    interval: str = "expected"
    warnings: tuple[Message, ...] = ()
    # For how many doses the excess is given too, and the doses behind each row.
    per: float | None = None
    doses: tuple[float, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """`fraction` is of the events in the level, and `population_fraction` of all events."""
        names = ["term", "events", "excess", "excess_lower", "excess_upper"]
        table = pd.DataFrame(self.rows, columns=[*names, "given_lower", "given_upper"])
        exposed = table["events"].where(table["events"] > 0)
        table["fraction"] = table["excess"] / exposed
        for end in ("_lower", "_upper"):
            # A level's fraction is a function of its ratio alone.
            given = table.pop("given" + end)
            table["fraction" + end] = given / exposed
            if self.interval == "observed":
                table["excess" + end] = given
        for end in ("", "_lower", "_upper"):
            table["population_fraction" + end] = (table["excess" + end] / self.n_events).clip(upper=1)
        if self.per:
            table["doses"] = self.doses
            given = table["doses"].where(table["doses"] > 0)
            for end in ("", "_lower", "_upper"):
                table["excess_per_doses" + end] = self.per * table["excess" + end] / given
        return table

    @property
    def notes(self) -> list[Message]:
        """What the intervals assume, and what was not counted."""
        assumed = Message(
            "interval-method",
            "{percent:g}% intervals, {meaning}, if the effect is causal.",
            meaning=Safe(_INTERVALS[self.interval]),
            percent=Safe(100 * self.level),
        )
        return [assumed, *self.remarks]

    def summary(self) -> Summary:
        """The excess events and their shares."""
        rows = [["", "events", "excess events", "share of its events", "share of all events"]]
        if self.per:
            rows[0].append(f"excess per {self.per:,.0f} doses")
        for _, row in self.table.iterrows():
            shares = _cell(row, "fraction", ".1%"), _cell(row, "population_fraction", ".1%")
            label = self.labels.get(row["term"], row["term"])
            rows.append([label, f"{row['events']:,.0f}", _cell(row, "excess", ",.1f"), *shares])
            if self.per:
                rows[-1].append(_cell(row, "excess_per_doses", ",.2f"))
        return Summary.of(["Events attributable to exposure."], rows, self.notes, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        return super().to_dict() | stored.plain({"interval": self.interval, "warnings": self.warnings})


def _cell(row: pd.Series, name: str, form: str) -> str:
    figures = (row[name + end] for end in ("", "_lower", "_upper"))
    value, lower, upper = ("-" if np.isnan(figure) else format(figure, form) for figure in figures)
    return f"{value} ({lower}, {upper})"


def _of_series(burden: Burden, n_events: int, level: float, interval: str) -> Attributable:
    rows, notes, alerts = burden
    for alert in alerts:
        warnings.warn(alert, SccsWarning, stacklevel=3)
    return Attributable(rows, n_events, level, notes, interval=interval, warnings=alerts)


def attributable(
    fit: Fit | PooledCurve,
    level: float = 0.95,
    *,
    term: str | None = None,
    ref: Reference = None,
    between: Sequence[float] | None = None,
    draws: int = 1000,
    seed: int | None = None,
    interval: str = "expected",
    pooled: PooledCurve | None = None,
    site: str | None = None,
    per: float | None = None,
    doses: float | None = None,
) -> Attributable:
    """The excess events and the attributable fraction 1 - 1/ratio, on the days that exposure can affect.

    Days before an exposure are not counted. Risk days that are also before the next dose are. Where
    exposures interact, each one's row includes the interaction, and the interaction's is their joint effect.

    Parameters
    ----------
    fit : Fit or PooledCurve
        A fit with risk windows, or with a series; or a curve that was pooled from fits with their data.
    level : float
        The level of the intervals.
    term : str, optional
        One exposure, by its name; by default all that have windows.
    ref : float or "min", optional
        For a series: the value that each day's is set against, or "min" for that of least risk. The
        first row is then the total, and rows for the values below and above `ref` follow.
    between : (float, float), optional
        For a series: count only the effect of values in this range, ends included, such as (25, inf).
    draws, seed : int, optional
        For a series: how many draws of the coefficients give the intervals, and their seed.
    interval : {"expected", "observed"}
        By default the limits are for the number of excess events that such a study would be expected to
        have. "observed" takes the events as given, and allows only for the error of the ratios.
    pooled : PooledCurve, optional
        The curve to use in place of the fit's own, as at a site that has sent only its saved fit.
    site : str, optional
        With a pooled curve: take this site's best prediction, and its events alone.
    per, doses : float, optional
        Give the excess for `per` doses too, by default 100,000. `doses` is the number given to the whole
        population in which the cases arose. Without it they are counted, if the data hold the non-cases.

    Returns
    -------
    Attributable
        Its `table` has the excess events, and their fraction of the level's events and of all events.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", "vaccine.csv", solver="native")
    >>> sf.attributable(fit).table["excess"].round().tolist()
    [5.0, 25.0, 30.0]
    """
    if interval not in tuple(_INTERVALS):
        raise UsageError(
            f"interval must be 'expected' or 'observed', not {interval!r}.", code="invalid-option"
        )
    for name, value in {"per": per, "doses": doses}.items():
        if value is not None and not (isinstance(value, numbers.Real) and 1 <= value < np.inf):
            raise UsageError(
                f"{name} must be a number of doses, from 1, not {value!r}.", code="invalid-option"
            )
    options = BurdenOptions(ref, value_range(between), level, draws, seed, interval == "observed")
    is_of_series = any(own is not None for own in (ref, between, pooled, site)) or isinstance(
        fit, PooledCurve
    )
    if (per or doses) and (is_of_series or not (isinstance(fit, Fit) and _has_levels(fit, term))):
        raise UsageError("per= and doses= need an exposure with risk windows.", code="not-applicable")
    if isinstance(fit, PooledCurve) or pooled is not None or site is not None:
        return _of_series(*pooled_burden(fit, pooled, site, term, options), level, interval)
    require_fit(fit)
    if ref is not None or between is not None or (series_of(fit, term) and not _has_levels(fit, term)):
        return _of_series(series_burden(fit, term, options), fit.n_events, level, interval)
    design = design_of(parse_formula(fit.formula))
    effects, remarks = _effects(fit, design, term)
    excess = Excess(fit, design, level, effects)
    by_term = _by_term(effects)
    folded, rows = folded_terms(fit.record), []
    for text, own in by_term.items():
        is_curve = any(effect.level.term in folded for effect in own)
        rows += [excess.of_level(effect) for effect in own if effect.level.term not in folded]
        if len(own) == 1 and not is_curve:
            continue
        if excess.has_events(own) or _are_exclusive(design, text):
            rows.append((f"all of {text}", *excess.total(own)))
        else:
            remarks.append(
                Message(
                    "excesses-overlap",
                    "The windows of {term} can overlap, so their excesses must not be added.",
                    term=Safe(text),
                )
            )
    interacts = any(effect.level.other_exposures for effect in effects)
    if interacts:
        remarks.append(_JOINT if term is None else _OWN_SHARE)
    if len(by_term) > 1 and excess.has_events(effects):
        rows.append((f"all of {term}" if term and interacts else _ALL, *excess.total(effects)))
    elif len(by_term) > 1:
        remarks.append(
            Message(
                "excesses-overlap", "Separate terms can overlap in time, so their excesses must not be added."
            )
        )
    if unknown := [
        label_of(e.level) for e in effects if e.log_ratio == -np.inf and np.isnan(excess.missed(e))
    ]:
        remarks.append(
            Message(
                "excess-not-counted",
                "{levels}: with no events, its excess cannot be worked out from this fit.",
                levels=Levels(unknown),
            )
        )
    labels = {effect.level.name: label_of(effect.level) for effect in effects}
    result = Attributable(tuple(rows), fit.n_events, level, tuple(remarks), labels, interval)
    return _with_doses(result, fit, term, per or 100_000, doses) if per or doses else result


def _with_doses(
    result: Attributable, fit: Fit, term: str | None, per: float, doses: float | None
) -> Attributable:
    if doses:
        of_level, total = dict[str, float](), doses
        note = Message(
            "excess-per-doses", "Every row is set against all the {doses:,.0f} doses.", doses=Safe(doses)
        )
    else:
        of_level, total = counted_doses(fit, term)
        note = Message(
            "excess-per-doses",
            "Each row is set against its own doses in observed time, counted in cases and others alike. "
            "That holds if the data are the whole population, not a sample of the non-cases. The doses "
            "of subgroups are not counted.",
        )
    each = tuple(of_level.get(str(row[0]), total) for row in result.rows)
    return replace(result, per=per, doses=each, remarks=(*result.remarks, note))


def _has_levels(fit: Fit, term: str | None) -> bool:
    """Whether there are windows to count. A series of zeros and ones is one, if no series is named."""
    return any(
        term in (None, row.exposure) and (row.exposure or not np.isnan(row.events))
        for row in fit.record.columns
        if row.role == "exposure" and (row.exposure or row.term not in folded_terms(fit.record))
    )


class WindowEffect(NamedTuple):
    """What exposure does to the days of a level: its coefficient, less that of `without`."""

    level: Level
    log_ratio: float
    # The level that these days would have been in, if it is not the reference.
    without: str | None = None
    # Whether `level` has only the events from day 0 on, in a fit whose windows also hold earlier days.
    is_trimmed: bool = False


def _effects(fit: Fit, design: Design, term: str | None) -> tuple[list[WindowEffect], list[Message]]:
    levels = [row for row in fit.record.columns if row.role == "exposure" or row.window == "overlap"]
    if term is not None:
        known = list(dict.fromkeys(own.exposure or own.term for row in levels for own in _windows_of(row)))
        levels = [row for row in levels if _windows_of(row, term)]
        if not levels:
            hint = near_miss(str(term), known, "{!r}") or f" It has {listed(known) or 'none'}."
            raise UsageError(f"This fit has no exposure {term!r}.{hint}", code="no-coefficient")
    graded = [row for row in levels if np.isnan(row.events) and not row.exposure]
    before = [row for row in levels if all(_is_before(own, design) for own in _windows_of(row, term))]
    counted = [row for row in levels if row not in graded and row not in before]
    if not any(row.role == "exposure" for row in counted):
        raise UsageError(
            "Attributable events need risk windows: an expo() term with days from 0 on.",
            code="not-applicable",
        )
    _require_whole_effects(fit, design, counted)
    remarks = []
    if graded:
        others = listed(list(dict.fromkeys(row.term for row in graded)))
        remarks.append(
            Message(
                "excess-not-counted",
                "{terms} has no windows, and is not counted. A series needs term= and ref=.",
                terms=Safe(others),
            )
        )
    if before:
        remarks.append(
            Message(
                "excess-not-counted",
                "{levels} is not counted: no exposure acts before it starts.",
                levels=Levels(list(map(label_of, before))),
            )
        )
    if any(row.window == "overlap" for row in counted) and _overlap_holds_days_before(design):
        raise UsageError(
            "The overlap of pre() mixes risk days with the negative window's. Keep one of the two.",
            code="not-applicable",
        )
    if _with_period_before(design, "pre"):
        remarks.append(
            Message(
                "excess-not-counted",
                "Any risk days before a later dose are not counted. pre(overlap=separate) counts them.",
            )
        )
    effects = [_effect(fit, row) for row in counted]
    if across := [row for row in counted if any(_is_across_day_0(own, design) for own in _windows_of(row))]:
        effects = _from_day_0(fit, design, effects, across)
        remarks.append(
            Message(
                "window-across-day-0",
                "{levels}: only the events from day 0 on are counted, but the "
                "ratio is that of the whole window. Split the window at 0 to give those days their own.",
                levels=Levels(list(map(label_of, across))),
            )
        )
    return effects, remarks


def _windows_of(level: Level, term: str | None = None) -> list[Level]:
    """The level as one of each exposure that is in it, or of the one that `term` names."""
    return [own for own in level.of_each_exposure() if term in (None, own.exposure, own.term)]


def _is_before(level: Level, design: Design) -> bool:
    return _days(level, design)[0] < 0 and not _is_across_day_0(level, design)


def _days(level: Level, design: Design) -> tuple[float, float]:
    if not level.window.startswith("spline"):
        return window_days(level)
    (window,) = next(term.windows for term in _exposure_terms(design, level.term) if term.spline)
    return window.first.days, window.last.days


def _is_across_day_0(level: Level, design: Design) -> bool:
    first, last = _days(level, design)
    return first < 0 and last > _last_day_before(design)


def _last_day_before(design: Design) -> int:
    return 0 if design.model.continuous else -1


def _with_period_before(design: Design, overlap: str) -> list[Exposure]:
    return [t for t in design.model.exposures if any(own.overlap == overlap for own in t.periods_before)]


def _overlap_holds_days_before(design: Design) -> bool:
    ends = (window.last for term in _with_period_before(design, "separate") for window in term.windows)
    return any(not end.from_stop and end.days <= _last_day_before(design) for end in ends)


def _from_day_0(
    fit: Fit, design: Design, effects: list[WindowEffect], across: list[Level]
) -> list[WindowEffect]:
    """The same effects, with the events that their levels hold once no window starts before day 0."""
    if fit._origin is None or any(np.isnan(e.level.events) or e.level.other_exposures for e in effects):
        cause = "a loaded fit lacks the data" if fit._origin is None else "its effect differs from day to day"
        raise UsageError(
            Message(
                "window-across-day-0",
                "{level} holds days before the exposure, which it cannot affect, and days after. "
                "They cannot be counted apart, as {cause}. Split the window in two: "
                "{first:g}:{last}, and the rest from 0.",
                level=Levels([label_of(across[0])]),
                cause=Safe(cause),
                first=Safe(_days(across[0], design)[0]),
                last=Safe(_last_day_before(design)),
            )
        )
    early = (term for term in design.model.exposures if any(w.first.days < 0 for w in term.windows))
    calls: dict[ir.Node, ir.Node] = {term.call: _started_at_0(term, design) for term in early}
    trimmed = refit(fit, rewritten(design.model.formula, lambda own: tuple(calls.get(f, f) for f in own)))
    events = {level.name: level.events for level in (*trimmed.record.columns, *trimmed.origin.dropped)}

    def counted(level: Level) -> Level:
        window = f"0:{level.window.partition(':')[2]}" if level in across else level.window
        name = level.name.replace(f"[{level.window}]", f"[{window}]")
        return level._replace(events=np.nan_to_num(events.get(name, 0.0)))

    return [effect._replace(level=counted(effect.level), is_trimmed=True) for effect in effects]


def _started_at_0(term: Exposure, design: Design) -> ir.Call:
    nodes = [node for node in term.call.arguments if isinstance(node, ir.Range)]
    trimmed: dict[ir.Node, ir.Node] = {
        node: ir.Range(ir.Number(0), node.last)
        for node, (first, last) in zip(nodes, term.windows, strict=True)
        if first.days < 0 and not first.from_stop and (last.from_stop or last.days > _last_day_before(design))
    }
    return replace(term.call, arguments=tuple(trimmed.get(node, node) for node in term.call.arguments))


def _effect(fit: Fit, level: Level) -> WindowEffect:
    value = float(fit.coef[level.name])
    if level.window != "overlap":
        return WindowEffect(level, value)
    # Without the earlier dose, these would still be days before the next one.
    for other in fit.record.columns:
        if other.window == "pre" and _stratum(other) == _stratum(level):
            return WindowEffect(level, value - float(fit.coef[other.name]), other.name)
    return WindowEffect(level, np.nan)


def _stratum(level: Level) -> tuple[object, ...]:
    return level.term, level.exposure, level.dose, level.by, level.groups


def _by_term(effects: list[WindowEffect]) -> dict[str, list[WindowEffect]]:
    """The overlap of pre() goes with the term whose days it took, where there is only one."""
    windows = [effect.level for effect in effects if effect.level.role == "exposure"]
    terms: dict[str, list[WindowEffect]] = {level.term: [] for level in windows}
    for effect in effects:
        text = effect.level.term
        if effect.level.role != "exposure":
            owners = {w.term for w in windows if w.exposure == effect.level.exposure} or {
                w.term for w in windows
            }
            text = owners.pop() if len(owners) == 1 else text
        terms.setdefault(text, []).append(effect)
    return {
        text: sorted(own, key=lambda effect: effect.level.role != "exposure") for text, own in terms.items()
    }


def _require_whole_effects(fit: Fit, design: Design, levels: list[Level]) -> None:
    """The coefficients of an exposure, and of its products with others, must be its effect and no more."""
    model, counted = design.model, {level.term for level in levels}
    products = {frozenset(product.factors) for product in model.products}
    used = {term for product in model.products if product.text in counted for term in product.factors}
    shared = [row for row in fit.record.columns if row.other_exposures]
    # Without its main effects, a product has columns for unexposed days too.
    joint = {row.term for row in shared} - {
        row.term
        for row in shared
        if row.role != "exposure" or any(w.window == "none" for w in _windows_of(row))
    }
    exposures = {exposure.term for exposure in model.exposures}
    for term in (term for term in model.terms if term in used and term.role in ("exposure", "check")):
        own, *more = {
            frozenset(product.factors) - (exposures if product.text in joint else {term})
            for product in model.products
            if term in product.factors
        }
        has_margin = not own or own in products or design.self_controlled
        if more or not has_margin or any(other.needs_time for other in own):
            raise UsageError(
                f"{term.text} enters an interaction, so no one coefficient is its effect. Give each "
                "fixed group its own, as in C(sex) / expo(...), and write two exposures as "
                "expo(...) * expo(...).",
                code="not-applicable",
            )


def _exposure_terms(design: Design, text: str) -> list[Exposure]:
    factors = {term for product in design.model.products if product.text == text for term in product.factors}
    return [exposure for exposure in design.model.exposures if exposure.term in factors]


def _are_exclusive(design: Design, text: str) -> bool:
    """Whether a day is in at most one level of the term."""
    terms = _exposure_terms(design, text)
    return bool(terms) and all(
        term.overlap == "latest" or (term.overlap == "multiply" and not term.by) for term in terms
    )


@dataclass(frozen=True)
class Excess:
    """An event on days with log ratio b would have happened anyway with probability exp(-b)."""

    fit: Fit
    design: Design
    level: float
    # All that are counted.
    effects: list[WindowEffect]

    @functools.cached_property
    def _problem(self) -> RateProblem | None:
        """The fit's own patterns of time, if it holds them."""
        if self.fit._origin is None or np.isnan(self.fit.loglik):
            return None
        problem = self.fit.origin.estimate.problem.without_dependence
        return problem if isinstance(problem, RateProblem) else None

    def _column(self, level: Level) -> int:
        return self.fit.origin.columns[self.fit.record.names.index(level.name)]

    def has_events(self, effects: list[WindowEffect]) -> bool:
        """Whether each event's own values are at hand. Rows of periods have their graded columns centred."""
        if any(effect.is_trimmed for effect in effects):
            return False
        graded = any(np.isnan(effect.level.events) for effect in effects)
        if self._problem is not None and (not graded or isinstance(self.design.model.response, EventTimes)):
            return not self._problem.extremes[0][[self._column(effect.level) for effect in effects]].any()
        return False

    def _events(self, effects: list[WindowEffect]) -> tuple[Array, Array]:
        """The number of events in each pattern that has some, and its value in each effect's column."""
        if self._problem is not None and self.has_events(effects):
            counts = self._problem.time.total_events
            values = self._problem.matrix[counts > 0][:, [self._column(effect.level) for effect in effects]]
            return counts[counts > 0], dense(values)
        counts = np.array([effect.level.events for effect in effects])
        if np.isnan(counts).any() or any(effect.level.other_exposures for effect in effects):
            raise UsageError(
                "A smooth, added or interacting effect differs from event to event, so this needs a "
                "case(id) or cohort(id) fit of event times that holds its data.",
                code="not-applicable",
            )
        return counts[counts > 0], np.eye(len(effects))[counts > 0]

    def missed(self, effect: WindowEffect) -> float:
        """The events expected without exposure in a level that has none: the limit of events / ratio."""
        if self._problem is None or effect.is_trimmed or (self.fit.coef == np.inf).any():
            return np.nan
        if effect.level.events > 0:
            return np.nan
        coef = self.fit.origin.estimate.coef[: self._problem.size]
        score = self._problem.evaluate(np.nan_to_num(coef, neginf=-_FAR), information=False).score
        baseline = self.fit.coef[effect.without] if effect.without else 0.0
        return float(-score[self._column(effect.level)] * np.exp(_FAR + baseline))

    def of_level(self, effect: WindowEffect) -> tuple[str | float, ...]:
        name, events = effect.level.name, effect.level.events
        if effect.without or np.isnan(events) or np.isnan(effect.log_ratio) or self._partners([effect]):
            return name, *self.total([effect])
        log_ratios = np.append(effect.log_ratio, self.fit.confint(self.level, terms=[name]).iloc[0])
        with np.errstate(all="ignore"):
            if events == 0 and effect.log_ratio == -np.inf:
                excess, *limits = self.missed(effect) * np.expm1(log_ratios)
                return name, events, excess, *limits, *limits
            anyway = events * np.exp(-log_ratios)
            if np.isinf(effect.log_ratio):
                limits = self._expected_limits(events, anyway, self.fit.dispersion)
            else:
                gradient = (self.fit.coef.index == name).astype(float)
                limits = self._finite_limits(events, anyway[0], 1 / events, gradient)
            return name, events, events - anyway[0], *limits, *(events - anyway[1:])

    def _partners(self, own: list[WindowEffect]) -> list[WindowEffect]:
        """The other effects that go when these exposures do, because the exposures interact."""
        windows = set().union(*(effect.level.windows for effect in own))
        return [
            effect
            for effect in self.effects
            if effect.level.windows & windows
            and not any(effect is each for each in own)
            and any(each.level.other_exposures for each in (effect, *own))
        ]

    def _missed_without(self, effect: WindowEffect, effects: list[WindowEffect]) -> float:
        """As `missed`, but without the lower terms of an interaction too."""
        lower = sum(own.log_ratio for own in effects if own.level.factors < effect.level.factors)
        with np.errstate(all="ignore"):
            return self.missed(effect) * np.exp(-lower)

    def total(self, own: list[WindowEffect]) -> tuple[float, ...]:
        """On the days of these effects. The interval is Wald's for the log of the events expected anyway."""
        effects = [*own, *self._partners(own)]
        counts, values = self._events(effects)
        exposed = values[:, : len(own)].any(axis=1)
        counts, values = counts[exposed], values[exposed]
        log_ratios = np.array([effect.log_ratio for effect in effects])
        with np.errstate(all="ignore"):
            anyway = counts * np.exp(-np.where(values != 0, values * log_ratios, 0).sum(axis=1))
        empty = (e for e in effects if e.log_ratio == -np.inf)
        inside = (e for e in empty if any(each.level.factors <= e.level.factors for each in own))
        expected = anyway.sum() + sum(self._missed_without(effect, effects) for effect in inside)
        events = float(counts.sum())
        if not (np.isfinite(log_ratios[values.any(axis=0)]).all() and anyway.sum() > 0):
            return events, events - expected, *[np.nan] * 4
        gradient = pd.Series(0.0, self.fit.coef.index)
        for effect, share in zip(effects, anyway @ values / expected, strict=True):
            gradient[effect.level.name] += share
            if effect.without:
                gradient[effect.without] -= share
        margin = self.fit.record.student.quantile(self.level) * standard_error(self.fit, gradient.to_numpy())
        counted = anyway**2 @ (1 / counts) / expected**2
        limits = self._finite_limits(events, expected, counted, gradient.to_numpy())
        return events, events - expected, *limits, *(events - expected * np.exp([margin, -margin]))

    def _finite_limits(self, events: float, anyway: float, counted: float, gradient: Array) -> list[float]:
        """The events expected `anyway` rest on the other time alone.

        So their variance, on the log scale, is that of the ratios less the part `counted` of it that
        comes from the exposed events themselves.
        """
        variance = standard_error(self.fit, gradient) ** 2
        dispersion = event_dispersion(self.fit, gradient, most=variance / counted)
        margin = self.fit.record.student.quantile(self.level) * np.sqrt(
            max(variance - dispersion * counted, 0)
        )
        return self._expected_limits(events, anyway * np.exp([0, margin, -margin]), dispersion)

    def _expected_limits(self, events: float, anyway: Array, dispersion: float) -> list[float]:
        """Of the difference of two independent estimates, from the limits of each.

        `anyway` is an estimate, with its upper and its lower limit.
        """
        margin = self.fit.record.student.quantile(self.level) * np.sqrt(dispersion / events)
        below, above = np.hypot(events * np.expm1([-margin, margin]), anyway[1:] - anyway[0])
        return [events - anyway[0] - below, events - anyway[0] + above]
