"""What the signs share: the study that they look at, and ways to mend its formula."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.clock import Clock
from sccsformula.data.people import Axis, People
from sccsformula.data.responses import EventTimes
from sccsformula.data.sources import missing
from sccsformula.data.spans import Spans
from sccsformula.errors import DataError, FormulaError
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.expressions import Expression
from sccsformula.language.parser import parse_fragment
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import extend, map_children
from sccsformula.plan.model import Model
from sccsformula.terms.expo import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.terms.variable import joined_spans

if TYPE_CHECKING:
    from sccsformula.designs.base import Design

# A formula with more exposures than this adjusts for most of them, and reading each again would be slow.
_MOST_EXPOSURES = 20
# An earlier date is a code for an unknown one.
YEAR_1901 = np.datetime64("1901-01-01").astype(int)


@dataclass(frozen=True)
class Study:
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
        """The expo() terms that are not penalised, with their episodes."""
        plain = {term for product in self.model.products if not product.penalty for term in product.factors}
        terms = [term for term in self.model.find(Exposure) if term in plain]
        return {term: term.exposures(self.people) for term in terms[:_MOST_EXPOSURES]}

    @functools.cached_property
    def windows(self) -> Spans:
        """The time in any of their windows."""
        clock = self.people.clock
        spans = [
            own.joined(clock, term.source.gap).window_spans(clock, term.windows)
            for term, own in self.exposures.items()
        ]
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
        try:
            self.design_of(formula)
        except FormulaError:
            return False
        return True

    def warning(self, fault: str, remedy: str, mended: ir.Formula | None = None) -> str:
        """The mended formula comes last, so that it can be copied."""
        if mended is not None and self.is_valid(mended):
            return f"{fault} {remedy}: {mended}"
        return f"{fault} {remedy}."

    def with_observation(self, first: str, last: str) -> ir.Formula:
        text = f"obs({first}, {last})"
        if "obs" not in self.model.parts:
            return with_parts(self.formula, text)
        return replaced(self.formula, self.model.parts.calls["obs"], parse_fragment(text).terms)

    @property
    def observation(self) -> tuple[str, str]:
        """The arguments of obs(), as they are written or implied."""
        call = self.model.parts.calls.get("obs")
        given = call.arguments if call else ()
        named = {node.name: node.value for node in given if isinstance(node, ir.Keyword)}
        unnamed = iter(node for node in given if not isinstance(node, ir.Keyword))
        first, last = (named.get(name) or next(unnamed, ir.Name(name)) for name in ("start", "end"))
        return argument_text(first), argument_text(last)


def with_parts(formula: ir.Formula, parts: str) -> ir.Formula:
    return extend(formula, parse_fragment(f"| {parts}"))


def replaced(tree: Any, old: ir.Node, new: ir.Node | None) -> Any:
    """The tree with `new` wherever `old` is. A summand that is replaced by None is taken out."""
    if tree == old:
        return new
    if new is None and isinstance(tree, ir.Sum) and old in tree.operands:
        kept = [(sign, node) for sign, node in zip(tree.signs, tree.operands, strict=True) if node != old]
        return replace(tree, signs=tuple(sign for sign, _ in kept), operands=tuple(node for _, node in kept))
    return map_children(tree, lambda node: replaced(node, old, new))


def column_text(column: Column) -> str:
    """A column as a formula writes it."""
    if isinstance(column, Expression):
        return str(column)
    return str(ir.Member(column.table, column.name) if column.table else ir.Name(column.name))


def time_text(clock: Clock, time: float) -> str:
    """A time as a formula writes it. A date is a whole day."""
    return clock.text(np.floor(time) if clock.dated else time)


def percent(share: float) -> str:
    if 0.995 <= share < 1:
        return "over 99%"
    return "under 1%" if share < 0.005 else f"{share:.0%}"


def time_by_person(spans: Spans, size: int) -> Array:
    return np.bincount(spans.person, spans.length, size)
