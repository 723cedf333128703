"""Terms that do nothing on these data: an adjustment that loses all its cuts, and times as a covariate."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import Axis
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Column, Moment
from sccsformula.language.edit import replaced, with_options
from sccsformula.language.values import as_node, call
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.kinds import RowTerm, TimeTerm
from sccsformula.terms.registry import Term
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, rounded

_YEAR = 365.25
_UNITS = {"years": _YEAR, "months": _YEAR / 12, "weeks": 7}


def lost_cuts(study: EnrolledStudy) -> Iterator[Message]:
    people, strata = study.people, study.model.strata
    for term in study.model.find(TimeTerm):
        if isinstance(term.written, ir.Call) and term.as_read.values.get("cuts"):
            axis = term.time_axis(people)
            yield from _lost(study, term.written, axis, term.as_read.values["cuts"])
    for grouped in study.model.find(RowTerm):
        if (cuts := grouped.as_read.values.get("cuts")) and not cuts[0].dated and not grouped.clock_name:
            yield from _one_group(study, grouped, cuts)
    if strata and strata.cuts:
        yield from _lost(study, study.model.parts.calls["strata"], strata.edges(people)[0], strata.cuts)


def _lost(study: EnrolledStudy, written: ir.Call, axis: Axis, moments: Sequence[Moment]) -> Iterator[Message]:
    clock, cuts = axis.clock, np.array([moment.value for moment in moments])
    start, stop = study.people.extent(axis)

    def inside(days: Array) -> Array:
        return (start + clock.tick < days) & (days - clock.tick < stop)

    if inside(cuts).any() or moments[0].dated != clock.dated:
        return
    fault = Message(
        "all-cuts-dropped",
        "Every cut of {term} lies outside the time observed, {first} to {last}, so it adjusts for nothing.",
        span=written.span,
        term=Safe(written),
        first=clock.text(start + clock.tick),
        last=clock.text(stop),
    )
    unit = None if clock.dated else next((name for name, n in _UNITS.items() if inside(n * cuts).all()), None)
    if unit:
        meant = [
            ir.Number(cut, "y") if unit == "years" else rounded(np.ceil(cut * _UNITS[unit]))
            for cut in (int(own) if own % 1 == 0 else float(own) for own in cuts)
        ]
        remedy = phrase("Cuts are days. If these are {unit}", unit=Safe(unit))
        mended = with_options(written, cuts=meant)
    else:
        remedy = phrase("Give cuts inside that time")
        mended = with_options(written, cuts=None, quantiles=len(cuts) + 1)
    yield study.warning(fault, remedy, replaced(study.formula, written, mended))


def _one_group(study: EnrolledStudy, term: RowTerm, cuts: list[Moment]) -> Iterator[Message]:
    """Of a covariate that is worked out from the columns of the data."""
    if any(column.table for column in term.columns):
        return
    values = term.numbers(study.people)
    low, high = study.extent(f"values of {term.text}", values, values)
    if not any(low < cut.value <= high for cut in cuts):
        fault = Message(
            "all-cuts-dropped",
            "Every cut of {term} lies outside the values analysed, {low:g} to {high:g}, so all are alike.",
            span=term.span,
            term=Safe(term.text),
            low=low,
            high=high,
        )
        yield study.warning(fault, phrase("Give the cuts in the units of those values"))


def times_as_covariates(study: EnrolledStudy) -> Iterator[Message]:
    if not study.design.self_controlled or study.people.periods is not None:
        return
    products, numbers = [product.factors for product in study.model.products], study.columns_of_kind("number")
    for term in study.model.find(RowTerm):
        is_bare = isinstance(term.written, ir.Name) and term.columns[0] in numbers
        if is_bare and [own for own in products if term in own] == [(term,)] and _holds_times(study, term):
            fault = Message(
                "times-as-covariate",
                "Column '{column}' seems to hold times. By itself it is a number that is constant within "
                "each person, so it drops out, and the model has no such exposure.",
                span=term.span,
                column=Safe(term.text),
            )
            exposure = call("expo", term.written, ir.Range(as_node(0), as_node(28)))
            mended = ir.Formula(
                study.formula.response,
                replaced(study.formula.terms, term.written, exposure),
                study.formula.design,
            )
            yield study.warning(
                fault, phrase("Give it the risk windows that you have in mind, as in"), mended
            )


def _holds_times(study: EnrolledStudy, term: Term) -> bool:
    """Whether most values lie in their person's observation, and are dates or range over much of it."""
    people, column = study.people, Column(term.columns[0].name)
    times = np.full(len(people), np.nan)
    with contextlib.suppress(DataError):
        values, dated = people.sources.raw_times(column)
        times = values[people.first_rows] if dated == people.clock.dated else times
    _, start, stop = people.observed
    inside = (start < times) & (times <= stop)
    n_inside, n_people, days = study.total(
        f"times in {column}", inside.sum(), len(people), (stop - start).sum()
    )
    if n_inside < n_people / 2:
        return False
    low, high = study.extent(f"range of {column}", times[inside], times[inside])
    # A weight or a count may happen to lie among the day numbers.
    least = 0.6 if any(own.role == "exposure" for own in study.model.terms) else 0.15
    return people.clock.dated or high - low > max(least * days / n_people, 14)
