"""The events that a series accounts for, looking back over each day's lags (Gasparrini and Leone 2014)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.cluster.fitting import in_memory
from sccsformula.designs.base import Plan
from sccsformula.errors import UsageError, near_miss
from sccsformula.messages import (
    Levels,
    Message,
    Safe,
)
from sccsformula.plan.curves import GroupCurve, group_curves
from sccsformula.plan.matrix import columns_like
from sccsformula.plan.model import Model
from sccsformula.results.fit import Fit, standard_error
from sccsformula.results.response_curves import FittedCurve, Reference, coefficient_draws
from sccsformula.results.student import check_level
from sccsformula.solve.problem import dense
from sccsformula.terms.kinds import RowTerm
from sccsformula.terms.series_variable import SeriesVariable

_ENTRIES_AT_ONCE = 500_000
Row = tuple[str | float, ...]
Range = tuple[float, float]
Burden = tuple[tuple[Row, ...], tuple[Message, ...], tuple[Message, ...]]
_EVERY_VALUE = (-np.inf, np.inf)


class BurdenOptions(NamedTuple):
    ref: Reference
    between: Range
    level: float
    draws: int
    seed: int | None
    as_observed: bool


def value_range(between: Any) -> Range:
    try:
        low, high = _EVERY_VALUE if between is None else map(float, between)
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(between, str) or not low < high:
        raise UsageError(
            f"between is the lowest and the highest value to count, such as (25, inf); not {between!r}.",
            code="invalid-option",
        )
    return low, high


def series_of(fit: Fit, term: str | None) -> list[str]:
    """The curves that `term` means, by the name of a series, a curve, a term or a coefficient; or all."""
    terms = {level.name: level.term for level in fit.record.levels}
    return [
        name
        for name, curve in fit.record.response_curves.items()
        if any(part.lags for part in curve.parts)
        and (term in (None, name, curve.exposure) or any(term in (c, terms.get(c)) for c in curve.columns))
    ]


def series_burden(fit: Fit, term: str | None, options: BurdenOptions) -> Burden:
    """The rows of `Attributable`, the total first, with their notes and their warnings."""
    ref, between, level, draws, seed, as_observed = options
    check_level(level)
    groups, events = groups_and_events(fit, term)
    plan, seed = events.plan, fit.seed if seed is None else seed
    references = {
        found.name: required_reference(FittedCurve.of(fit.record, found.name), ref) for found in groups
    }
    parts = [events.contrasts(found, references[found.name], between) for found in groups]
    used = np.any([part.rows.any(axis=0) for own in parts for part in own], axis=0)
    columns = [name for name, kept in zip(plan.matrix.names, used, strict=True) if kept]
    coef, covariance = finite_estimates(fit, columns)
    drawn = coefficient_draws(coef, covariance, draws, seed, fit.record.student)
    betas = np.vstack([coef, *([] if drawn is None else [drawn])]).T
    slope = pd.Series(sum(own[0].counts @ own[0].rows[:, used] for own in parts), columns)
    dispersion = event_dispersion(fit, slope.reindex(fit.coef.index, fill_value=0).to_numpy())
    sums = np.array([[part.sums(used, betas, dispersion) for part in own] for own in parts])
    flat = _flat_curves(fit, list(references), level) if ref == "min" and drawn is not None else []
    exposure = groups[0].curve.exposure if len(groups) > 1 else groups[0].name
    distinct = set(references.values())
    against = f"{distinct.pop():.4g}" if len(distinct) == 1 else "each group's least risk"
    labels = side_labels(exposure, against, between)
    rows = [
        burden_row(label, own, level, len(flat) == len(groups), as_observed)
        for label, own in zip(labels, sums.sum(axis=0), strict=True)
    ]
    if len(groups) > 1:
        rows += [
            burden_row(found.name, own[0], level, found.name in flat, as_observed)
            for found, own in zip(groups, sums, strict=True)
        ]
    remarks = burden_notes(exposure, against, len(groups[0].curve.lags) > 1, drawn is not None, options, seed)
    return tuple(rows), tuple(remarks), (undetermined_reference(flat),) if flat else ()


def groups_and_events(fit: Fit, term: str | None) -> tuple[list[GroupCurve], _EventPatterns]:
    names = _chosen_curves(fit, term)
    request = in_memory(fit.origin.request)
    design = request.design()
    plan = request.plan(design)
    groups = [found for found in group_curves(plan.coding, plan.matrix) if found.name in names]
    _check_not_a_covariate(design.model, groups[0].curve.exposure)
    if not (groups := [found for found in groups if found.group is not None]):
        raise UsageError(
            f"{term} is a change in a curve, not an effect. Name the series itself.", code="not-applicable"
        )
    return groups, _EventPatterns.of(plan)


def side_labels(exposure: str, against: str, between: Range) -> list[str]:
    if between != _EVERY_VALUE:
        exposure = f"{exposure} from {between[0]:g} to {between[1]:g}"
    comma = "," * (between != _EVERY_VALUE)
    return [exposure, f"{exposure}{comma} below {against}", f"{exposure}{comma} above {against}"]


def burden_notes(
    exposure: str, against: str, has_lags: bool, has_intervals: bool, options: BurdenOptions, seed: int
) -> list[Message]:
    remarks = [
        Message(
            "reference-value",
            "Each day's events are set against those had {series} stood at {reference}.",
            series=Levels([exposure]),
            reference=against if options.ref == "min" else Safe(against),
        )
    ]
    if has_lags:
        remarks.append(
            Message(
                "excesses-overlap",
                "One day's lags can lie on both sides of that, so the two parts need not "
                "add up to the total.",
            )
        )
    if not has_intervals:
        remarks.append(
            Message("no-standard-error", "There are no intervals, as a coefficient has no standard error.")
        )
    else:
        remarks.append(
            Message(
                "interval-method",
                "Intervals are from {draws:,} draws of the coefficients, seed {seed}, "
                "with the reference fixed.",
                draws=Safe(options.draws),
                seed=Safe(seed),
            )
        )
    return remarks


def event_dispersion(fit: Fit, gradient: Array, most: float = 1.0) -> float:
    """How many times their Poisson variance the events have, on the days that `gradient` is about.

    A loaded fit with robust errors does not say, and is given the `most` that those errors allow.
    """
    if not fit.record.is_robust or np.isnan(fit.loglik):
        return fit.dispersion
    if fit._origin is None:
        return most
    columns = np.array(fit.origin.columns)[gradient != 0]
    own = gradient[gradient != 0]
    by_model = own @ fit.origin.estimate.covariance()[np.ix_(columns, columns)] @ own
    return standard_error(fit, gradient) ** 2 / by_model if by_model > 0 else 1.0


def _flat_curves(fit: Fit, names: list[str], level: float) -> list[str]:
    """Those that cannot be told from no effect, at the error rate of one end of an interval."""
    wanted = (1 - level) / 2 / len(names)
    return [name for name in names if not FittedCurve.of(fit.record, name).flatness_p_value() < wanted]


def undetermined_reference(flat: list[str]) -> Message:
    return Message(
        "reference-not-determined",
        "The curve of {curves} cannot be told from a flat one, so its value of least risk is chance, and "
        "the excess against that value is too large: it may be none. Give ref= a value that was chosen "
        "beforehand.",
        severity="warning",
        curves=Levels(flat),
    )


def _chosen_curves(fit: Fit, term: str | None) -> list[str]:
    names, curves = series_of(fit, term), fit.record.response_curves
    known = list(dict.fromkeys(curves[name].exposure for name in series_of(fit, None)))
    if not names:
        held = f"Its series are {', '.join(known)}." if known else "It has no env() term."
        raise UsageError(
            f"This fit has no series {term!r}. {held}{near_miss(str(term), known, '{!r}')}",
            code="no-coefficient",
        )
    if len({curves[name].exposure for name in names}) > 1:
        raise UsageError(f"Name the series with term=: one of {', '.join(known)}.", code="missing-argument")
    return names


def _check_not_a_covariate(model: Model, exposure: str) -> None:
    """A column of counts can be in the model twice, and only env() can be read at other values."""
    read = (term.daily_series for term in model.terms if term.daily_series)
    series = {(own.column.table, own.column.name) for own in read if own.exposure == exposure}
    for term in model.find(RowTerm):
        if shared := [column for column in term.columns if (column.table, column.name) in series]:
            raise UsageError(
                f"{shared[0]} is also the covariate {term.text}, whose share of the events would be missed. "
                f"Write that as a series too: env({shared[0]}), with shape= for a curve.",
                code="not-applicable",
            )


def required_reference(found: FittedCurve, ref: Reference) -> float:
    if ref is None:
        raise UsageError(
            f"The events that {found.curve.exposure} accounts for depend on the value it is set against. "
            'Give ref=, such as ref=0 for a pollutant, or ref="min" for the value of least risk.',
            code="missing-argument",
        )
    reference = found.reference(ref)
    assert reference is not None
    found.warn_if_beyond(np.array([reference]))
    return reference


def finite_estimates(fit: Fit, names: list[str]) -> tuple[Array, Array]:
    coef = fit.coef.reindex(names)
    if len(lacking := coef.index[~np.isfinite(coef)]):
        raise UsageError(
            Message(
                "infinite-estimate",
                "{level} has no finite estimate, so some days' effect is unknown. Try a simpler shape.",
                level=Levels([lacking[0]]),
            )
        )
    return coef.to_numpy(), fit.vcov.loc[names, names].to_numpy()


def burden_row(label: str, sums: Array, level: float, may_be_none: bool, as_observed: bool) -> Row:
    (events, added, excess), drawn = sums[:3], sums[3:]
    limits = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2]) if len(drawn) else np.full(2, np.nan)
    if not as_observed and len(drawn) and (variance := drawn.var()) > 0:
        limits = excess + (limits - excess) * np.sqrt(max(1 + added / variance, 0))
        if may_be_none:
            limits[0] = min(limits[0], 0)
    return (label, *map(float, [events, excess, *limits, *limits]))


class _Contrasts(NamedTuple):
    """Times the coefficients, each row is the effect on `counts` events."""

    rows: Array
    counts: Array

    def sums(self, used: Array, betas: Array, dispersion: float) -> Array:
        """The events, the variance that their own chance adds to the excess, and that for each of `betas`."""
        added = dispersion * self.counts @ -np.expm1(-2 * self.rows[:, used] @ betas[:, 0])
        return np.concatenate([[self.counts.sum(), added], self.excess(used, betas)])

    def excess(self, used: Array, betas: Array) -> Array:
        """For each column of `betas`."""
        rows, total = self.rows[:, used], np.zeros(betas.shape[1])
        step = max(1, _ENTRIES_AT_ONCE // betas.shape[1])
        with np.errstate(over="ignore"):
            for first in range(0, len(rows), step):
                effects = rows[first : first + step] @ -betas
                total += self.counts[first : first + step] @ np.exp(effects, out=effects)
        return self.counts.sum() - total


class _EventPatterns(NamedTuple):
    plan: Plan
    # Each variable's value in each distinct pattern of the events.
    values: list[Array]
    counts: Array

    @classmethod
    def of(cls, plan: Plan) -> _EventPatterns:
        person, time, count = plan.comparisons.events
        pattern, values = plan.coding.at(person, time)
        return cls(plan, values, np.bincount(pattern, count))

    def contrasts(self, found: GroupCurve, ref: float, between: Range) -> list[_Contrasts]:
        """For one group's events: of all values in a range, of those below `ref`, and of those above."""
        member = np.ones(len(self.counts), dtype=bool)
        for index, level in (found.group or {}).items():
            member &= self.values[index] == level
        values, counts = [column[member] for column in self.values], self.counts[member]
        if not member.any():
            return [_Contrasts(np.zeros((0, len(self.plan.matrix.names))), counts)] * 3
        at_reference = self._columns(found, values, partial(np.full_like, fill_value=ref))

        def of_values(low: float, high: float) -> _Contrasts:
            def wanted(own: Array) -> Array:
                return (max(low, between[0]) <= own) & (own <= min(high, between[1]))

            held = [
                self._series(index).cross_basis.reaches(values[index], wanted) for index in found.variables
            ]
            rows = self._columns(found, values, lambda own: np.where(wanted(own), own, ref)) - at_reference
            return _Contrasts(rows[np.any(held, axis=0)], counts[np.any(held, axis=0)])

        below, above = np.nextafter(ref, -np.inf), np.nextafter(ref, np.inf)
        return [of_values(*side) for side in (between, (-np.inf, below), (above, np.inf))]

    def _series(self, index: int) -> SeriesVariable:
        variable = self.plan.coding.variables[index]
        assert isinstance(variable, SeriesVariable)
        return variable

    def _columns(self, found: GroupCurve, values: list[Array], change: Callable[[Array], Array]) -> Array:
        """The fit's columns, had the series held `change(values)`."""
        coding, matrix = self.plan.coding, self.plan.matrix
        variables = [
            self._series(index).with_values(change) if index in found.variables else variable
            for index, variable in enumerate(coding.variables)
        ]
        return dense(columns_like(replace(coding, variables=variables), matrix, values))
