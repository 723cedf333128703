"""What the signs share: the study that they look at, and the form of a warning."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.clock import Clock, number_text
from sccsformula.data.people import Axis, People
from sccsformula.data.responses import EventTimes
from sccsformula.data.sources import missing
from sccsformula.data.spans import Spans
from sccsformula.errors import DataError, FormulaError, Span
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.expressions import node_of
from sccsformula.language.parts import is_derived
from sccsformula.language.values import as_node, call
from sccsformula.messages import Message, Safe, followed_by, phrase, restated
from sccsformula.plan.column_kinds import column_kinds
from sccsformula.plan.model import Model
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.terms.variable import joined_spans

if TYPE_CHECKING:
    from sccsformula.designs.base import Design

# A formula with more exposures than this adjusts for most of them, and reading each again would be slow.
_MOST_EXPOSURES = 20


@dataclass(frozen=True)
class EnrolledStudy:
    """A design with its people, before any fit."""

    design: Design
    people: People
    design_of: Callable[[ir.Formula], Design]

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def formula(self) -> ir.Formula:
        return self.model.formula

    @functools.cached_property
    def response(self) -> EventTimes | None:
        """The response, if it is a column of event times whose observation the data give."""
        response = self.model.response
        if isinstance(response, EventTimes) and not response.is_observed_around_events(
            self.people.sources.table
        ):
            return response
        return None

    @property
    def has_time_strata(self) -> bool:
        strata = self.model.strata
        return bool(strata and (strata.period or strata.every or strata.cuts))

    @property
    def adjusts_for_time(self) -> bool:
        return self.has_time_strata or any(term.role == "time" for term in self.model.terms)

    @property
    def axes(self) -> list[Axis]:
        """The study's own time, and the other of age and date if born() gives it."""
        people = self.people
        return [people.age()] if people.born is None else [people.age(), *filter(None, [people.calendar()])]

    def total(self, key: str, *counts: Any) -> Array:
        return self.people.study_facts.total(f"warning of {key}", np.array(counts, dtype=float))

    def extent(self, key: str, lows: Array, highs: Array) -> tuple[float, float]:
        return self.people.study_facts.extent(f"warning of {key}", lows, highs)

    @functools.cached_property
    def exposures(self) -> dict[Exposure, Exposures]:
        """The exposures that are not penalised, with their episodes."""
        plain = {term for product in self.model.products if not product.penalty for term in product.factors}
        terms = [own for own in self.model.exposures if own.term in plain and own.has_episodes(self.people)]
        return {term: term.exposures(self.people) for term in terms[:_MOST_EXPOSURES]}

    @functools.cached_property
    def distinct_exposures(self) -> dict[Exposure, Exposures]:
        """The first of each set of them that read the same records."""
        first: dict[object, Exposure] = {}
        for term in self.exposures:
            first.setdefault((term.source.starts, term.source.where), term)
        return {term: self.exposures[term] for term in first.values()}

    def columns_of_kind(self, kind: str) -> list[Column]:
        """The user's own columns that the model reads as this kind, those in parts of tables among them."""
        given = (own for own in self.model.used_columns if not (own.is_optional or is_derived(node_of(own))))
        return [column for column, own in column_kinds(given).items() if own == kind]

    @functools.cached_property
    def windows(self) -> Spans:
        """The time in any of their windows."""
        clock = self.people.clock
        spans = [term.window_spans(clock, own) for term, own in self.exposures.items()]
        return joined_spans([self.people.spells.take(slice(0, 0)), *spans]).union()

    def default_bound(self, name: str) -> Array | None:
        """The data's column `start` or `end` by row, if it holds times and no term reads it."""
        sources, column = self.people.sources, Column(name)
        if any(column in term.columns for term in self.model.terms):
            return None
        try:
            values, dated = sources.table.times(name) if sources.table.resolve(name) else (None, False)
        except DataError:
            values = None
        filled = 0 if values is None else (~missing(values)).sum()
        unfit = values is None or (filled and dated != self.people.clock.dated)
        n_filled, n_unfit = self.total(f"column {name}", filled, unfit)
        return values if n_filled and not n_unfit else None

    def is_valid(self, formula: ir.Formula) -> bool:
        return _is_valid(formula, self.design_of)

    def warning(
        self, fault: Message, remedy: Message, mended: ir.Formula | None = None, quotes_data: bool = False
    ) -> Message:
        return advised(fault, remedy, mended, self.design_of, quotes_data)

    @property
    def observation_span(self) -> Span | None:
        """The place of obs(), or of the design that implies it."""
        calls = self.model.parts.calls
        return calls.get("obs", calls[self.model.base]).span

    @property
    def observation_start(self) -> ir.Node:
        """The first argument of obs(), as it is written or implied."""
        written = self.model.parts.calls.get("obs")
        return Arguments(written).take("start", lambda node: node) if written else ir.Name("start")


def _is_valid(formula: ir.Formula, design_of: Callable[[ir.Formula], Design]) -> bool:
    try:
        design_of(formula)
    except FormulaError:
        return False
    return True


def advised(
    fault: Message,
    remedy: Message,
    mended: ir.Formula | None,
    design_of: Callable[[ir.Formula], Design],
    quotes_data: bool = False,
) -> Message:
    """The mended formula comes last, so that it can be copied. One that `quotes_data` is not safe."""
    if mended is not None and _is_valid(mended, design_of):
        advice = phrase("{remedy}: {fix}", remedy=remedy, fix=mended if quotes_data else Safe(mended))
    else:
        advice = phrase("{remedy}.", remedy=remedy)
    return restated(followed_by(fault, advice), severity="warning")


class Share(float):
    """A field that is a number from 0 to 1, and reads as the figure before a per cent sign."""

    def __str__(self) -> str:
        if 0.995 <= self < 1:
            return "over 99"
        return "under 1" if self < 0.005 else f"{100 * self:.0f}"


def within(first: ir.Node | None, last: ir.Node | None) -> ir.Call:
    """within(), where None is an open end. A column that is called inf is told from one by I()."""

    def end(node: ir.Node | None, endless: float) -> ir.Node:
        if node is None:
            return as_node(endless)
        return call("I", node) if node in (ir.Name("inf"), ir.Name("Inf")) else node

    return call("within", end(first, -np.inf), end(last, np.inf))


def time_node(clock: Clock, time: float) -> ir.Node:
    """A time as a formula holds it. A date is a whole day."""
    if not clock.dated:
        return rounded(time)
    return ir.Date(clock.text(np.floor(time)))


def rounded(number: float) -> ir.Node:
    """Without the last digits, which are noise from arithmetic on times."""
    return as_node(float(number_text(number)))


def time_by_person(spans: Spans, size: int) -> Array:
    return np.bincount(spans.person, spans.length, size)
