"""Quantities made of several coefficients: linear contrasts, and the events that an exposure accounts for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.arrays import Array
from sccsformula.designs.base import Design
from sccsformula.designs.registry import design_of
from sccsformula.errors import UsageError
from sccsformula.language.parser import parse_formula
from sccsformula.results.base import Result, normal_quantile
from sccsformula.results.fit import Fit
from sccsformula.results.text import Summary, estimate_text, p_text

Levels = str | Sequence[str] | Mapping[str, float]


@dataclass(frozen=True, repr=False)
class Contrast(Result):
    """The result of `contrast`, on the log scale."""

    name: str
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    p_value: float
    level: float

    @property
    def table(self) -> pd.DataFrame:
        """The contrast as one row."""
        return pd.DataFrame([vars(self)]).drop(columns="level")

    @property
    def notes(self) -> list[str]:
        """There are none: a contrast that would need one is refused."""
        return []

    def summary(self) -> Summary:
        """The ratio with its interval."""
        row = [self.name, estimate_text(self.estimate, self.ci_lower, self.ci_upper), p_text(self.p_value)]
        return Summary.of([], [["", f"ratio ({100 * self.level:g}% interval)", "p"], row])


def contrast(fit: Fit, levels: Levels, against: Levels | None = None, level: float = 0.95) -> Contrast:
    """The ratio for `levels`, or their ratio to `against`, with a Wald interval.

    Parameters
    ----------
    fit : Fit
        A fit, which may have been loaded.
    levels, against : str, list or dict
        A coefficient's name; or a list of windows to pool, whose ratios are averaged by their
        person-time; or a dict of weights on the log scale.
    level : float
        The level of the interval.

    Returns
    -------
    Contrast
        With `estimate`, `std_error`, `ci_lower`, `ci_upper` and `p_value`, on the log scale.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", "vaccine.csv", solver="native")
    >>> late = sf.contrast(fit, "expo[15:28]", against="expo[0:14]")
    >>> print(np.exp(late.estimate).round(1))
    1.9
    """
    _require_fit(fit)
    estimate, gradient, name = _side(fit, levels)
    if against is not None:
        other = _side(fit, against)
        estimate, gradient, name = estimate - other[0], gradient - other[1], f"{name} against {other[2]}"
    error = _standard_error(fit, gradient)
    if not error > 0:
        raise UsageError(f"The contrast {name} has no standard error: it is zero, or under an l1 penalty.")
    margin, p_value = normal_quantile(level) * error, 2 * special.ndtr(-abs(estimate) / error)
    return Contrast(name, estimate, error, estimate - margin, estimate + margin, float(p_value), level)


def _require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise UsageError(f"This needs a fit with log rate ratios, not {type(fit).__name__}.")


def _side(fit: Fit, levels: Levels) -> tuple[float, Array, str]:
    """The log ratio, its gradient in the coefficients, and its name."""
    if isinstance(levels, str):
        return *_linear(fit, {levels: 1}), levels
    if isinstance(levels, Mapping):
        return (*_linear(fit, levels), " ".join(f"{weight:+g} {name}" for name, weight in levels.items()))
    names = [fit.known(name) for name in np.ravel(np.array(levels, dtype=object))]
    time, coef = fit.levels.loc[names, "person_time"], fit.coef[names]
    rates = time * np.exp(coef)
    if len(set(names)) < max(1, len(names)) or not 0 < rates.sum(skipna=False) < np.inf:
        raise UsageError(
            "Pooling needs different levels, with person-time and some events, and none at +inf."
        )
    gradient = (rates / rates.sum()).reindex(fit.coef.index, fill_value=0).to_numpy()
    return float(np.log(rates.sum() / time.sum())), gradient, f"{', '.join(names)} pooled"


def _linear(fit: Fit, weights: Mapping[str, float]) -> tuple[float, Array]:
    named = {fit.known(name): weight for name, weight in weights.items()}
    try:
        given = pd.Series(named, dtype=float)
    except (TypeError, ValueError):
        raise UsageError("Weights must be numbers.") from None
    given = given[given != 0]
    if infinite := [name for name in given.index if not np.isfinite(fit.coef[name])]:
        raise UsageError(
            f"{infinite[0]} is not finite, so a contrast with it has no Wald interval. Widen its window."
        )
    return float(given @ fit.coef[given.index]), given.reindex(fit.coef.index, fill_value=0).to_numpy()


def _standard_error(fit: Fit, gradient: Array) -> float:
    used = gradient != 0
    return float(np.sqrt(gradient[used] @ fit.record.covariance[np.ix_(used, used)] @ gradient[used]))


@dataclass(frozen=True, repr=False)
class Attributable(Result):
    """The result of `attributable`."""

    rows: tuple[tuple[str | float, ...], ...]
    n_events: int
    level: float

    @property
    def table(self) -> pd.DataFrame:
        """`fraction` is of the events in the level, and `population_fraction` of all events."""
        table = pd.DataFrame(self.rows, columns=["term", "events", "excess", "excess_lower", "excess_upper"])
        for name, total in (
            ("fraction", table["events"].where(table["events"] > 0)),
            ("population_fraction", self.n_events),
        ):
            for end in ("", "_lower", "_upper"):
                table[name + end] = table["excess" + end] / total
        return table

    @property
    def notes(self) -> list[str]:
        """What the intervals assume."""
        return [f"{100 * self.level:g}% intervals, given the events observed, if the effect is causal."]

    def summary(self) -> Summary:
        """The excess events and their shares."""

        def cell(row: pd.Series, name: str, form: str) -> str:
            value, lower, upper = (
                "-" if np.isnan(row[name + e]) else format(row[name + e], form)
                for e in ("", "_lower", "_upper")
            )
            return f"{value} ({lower}, {upper})"

        rows = [["", "events", "excess events", "share of its events", "share of all events"]]
        for _, row in self.table.iterrows():
            shares = cell(row, "fraction", ".1%"), cell(row, "population_fraction", ".1%")
            rows.append([row["term"], f"{row['events']:,.0f}", cell(row, "excess", ",.1f"), *shares])
        return Summary.of(["Events attributable to exposure."], rows, self.notes)


def attributable(fit: Fit, level: float = 0.95) -> Attributable:
    """The attributable fraction 1 - 1/ratio and the excess events, for each exposure level and term.

    Parameters
    ----------
    fit : Fit
        A fit with risk windows.
    level : float
        The level of the intervals.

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
    _require_fit(fit)
    tidy, rows = fit.tidy(level).set_index("term"), []
    for term, names in _exposure_levels(fit).items():
        own = tidy.loc[names]
        with np.errstate(all="ignore"):
            excess = own["events"].to_numpy()[:, None] * -np.expm1(
                -own[["estimate", "ci_lower", "ci_upper"]].to_numpy()
            )
        rows += [(name, own["events"][name], *values) for name, values in zip(names, excess, strict=True)]
        if len(names) > 1:
            rows.append((f"all of {term}", *_total_excess(fit, own, level)))
    return Attributable(tuple(rows), fit.n_events, level)


def _exposure_levels(fit: Fit) -> dict[str, list[str]]:
    exposures = [row for row in fit.record.levels if row.role == "exposure" and not row.reference]
    terms: dict[str, list[str]] = {}
    for row in exposures:
        terms.setdefault(row.term, []).append(row.name)
    if not terms or any(np.isnan(row.events) for row in exposures):
        raise UsageError(
            "Attributable events need risk windows: expo() terms, and no smooth or graded exposure."
        )
    _require_whole_effects(design_of(parse_formula(fit.formula)))
    return terms


def _require_whole_effects(design: Design) -> None:
    """Each coefficient must be all of an exposure's effect on its days, and nothing else."""
    model = design.model
    products = {frozenset(product.factors) for product in model.products}
    for term in (term for term in model.terms if term.role == "exposure"):
        own, *more = (factors - {term} for factors in products if term in factors)
        has_margin = not own or own in products or design.self_controlled
        if more or not has_margin or any(other.needs_time for other in own):
            raise UsageError(
                f"{term.text} enters an interaction, so no one coefficient is its effect. Give each "
                "fixed group its own: C(sex) / expo(...)."
            )


def _total_excess(fit: Fit, own: pd.DataFrame, level: float) -> tuple[float, ...]:
    """The interval is Wald's for the logarithm of the events expected without exposure."""
    events, expected = own["events"].sum(), own["events"] * np.exp(-own["estimate"])
    if not (np.isfinite(own["estimate"]).all() and expected.sum() > 0):
        return events, events - expected.sum(skipna=False), np.nan, np.nan
    gradient = (expected / expected.sum()).reindex(fit.coef.index, fill_value=0).to_numpy()
    margin = normal_quantile(level) * _standard_error(fit, gradient)
    return events, *(events - expected.sum() * np.exp([0, margin, -margin]))
