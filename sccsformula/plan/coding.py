"""The variables of a formula on some people, and the products of them that become columns."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.data.enrol import with_events
from sccsformula.data.people import People
from sccsformula.data.spans import Steps
from sccsformula.errors import LimitError, UsageError
from sccsformula.messages import Count, Message, Safe
from sccsformula.plan.model import Model, Product
from sccsformula.plan.pieces import distinct_patterns
from sccsformula.terms.kinds import PenaltyTerm
from sccsformula.terms.registry import Term
from sccsformula.terms.variable import (
    FEW_COLUMNS,
    ExposureLevel,
    Variable,
    joined_spans,
    overlay,
    shown_label,
)

_MANY_WINDOWS = 8
_MANY_COLUMNS = 150
_MANY_ENTRIES = 2_000_000
_ROLES = ("check", "exposure", "time", "covariate", "offset")


class Effect(NamedTuple):
    """A product of variables, by their positions."""

    variables: tuple[int, ...]
    text: str
    role: str
    penalty: PenaltyTerm | None = None
    # In the matrix only so that the others are coded against it.
    hidden: bool = False


@dataclass(frozen=True)
class Coding:
    people: People
    variables: list[Variable]
    effects: list[Effect]
    # True or False as in the formula, or None where the likelihood cancels it.
    intercept: bool | None
    prefers_sparse: bool = False

    @classmethod
    def of(cls, model: Model, people: People, *, intercept: bool | None, skip: Sequence[Term] = ()) -> Coding:
        """`people` of the result have lost any events on days without a value."""
        people = _without_gaps(model, people)
        built = _variables([term for term in model.terms if term not in skip], people)
        products = [product for product in model.products if not set(product.factors) & set(skip)]
        hidden: list[Product] = []
        if model.selection.self_controlled:
            products, hidden = _without_constants(products, built, people)
        position = {
            term: index for index, term in enumerate(dict.fromkeys(t for p in products for t in p.factors))
        }
        effects = [_effect(product, position, product in hidden) for product in [*hidden, *products]]
        effects.sort(key=lambda effect: len(effect.variables))
        coding = cls(people, [built[term] for term in position], effects, intercept)
        if coding.width > limits.MAX_COLUMNS:
            raise LimitError(
                Message(
                    "too-many-columns",
                    "The formula would make {columns} columns; the limit is {limit:,}.",
                    columns=Count(coding.width),
                    limit=Safe(limits.MAX_COLUMNS),
                )
            )
        return coding._with_overlays()

    @property
    def width(self) -> int:
        """About how many columns there will be."""
        sizes = [max(1, len(v.labels) - v.factor) for v in self.variables]
        return sum(math.prod(sizes[i] for i in effect.variables) for effect in self.effects)

    @property
    def sparse(self) -> bool:
        wide = any(v.sparse and (len(v.labels) > FEW_COLUMNS or v.points is not None) for v in self.variables)
        return self.prefers_sparse or self.width > _MANY_COLUMNS or wide

    def for_patterns(self, count: int) -> Coding:
        """Sparse, if a row for each of so many patterns would be large and mostly zeros."""
        sizes = [1 if variable.factor else len(variable.labels) for variable in self.variables]
        filled = sum(math.prod(sizes[i] for i in effect.variables) for effect in self.effects)
        return replace(self, prefers_sparse=count * self.width > _MANY_ENTRIES and 3 * filled < self.width)

    def at(self, person: Array, time: Array) -> tuple[Array, list[Array]]:
        """The pattern of each person-moment, and each variable's value in each pattern."""
        values = [variable.at(self.people, person, time) for variable in self.variables]
        return distinct_patterns(self.variables, values, len(person))

    def with_variable(self, variable: Variable) -> Coding:
        """With a variable that tells patterns apart and has no column."""
        return replace(self, variables=[*self.variables, variable])

    def _with_overlays(self) -> Coding:
        """Merge many exposures into one sparse variable; each alone would be read on every piece."""
        uses = Counter(index for effect in self.effects for index in effect.variables)
        groups: dict[tuple[int, str], list[Effect]] = {}
        for effect in self.effects:
            if (
                len(effect.variables) == uses[effect.variables[0]] == 1
                and self.variables[effect.variables[0]].windows
            ):
                groups.setdefault((id(effect.penalty), effect.role), []).append(effect)
        variables, effects = list(self.variables), list(self.effects)
        for group in groups.values():
            if len(group) > _MANY_WINDOWS and self.intercept is not False:
                variables.append(
                    _overlaid(self.people, [self.variables[effect.variables[0]] for effect in group])
                )
                effects[effects.index(group[0])] = group[0]._replace(
                    variables=(len(variables) - 1,), text="expo(...)"
                )
                gone = {effect.variables for effect in group}
                effects = [effect for effect in effects if effect.variables not in gone]
        used = {
            old: new for new, old in enumerate(sorted({i for effect in effects for i in effect.variables}))
        }
        effects = [effect._replace(variables=tuple(used[i] for i in effect.variables)) for effect in effects]
        return Coding(self.people, [variables[old] for old in used], effects, self.intercept)


def _variables(terms: Sequence[Term], people: People) -> dict[Term, Variable]:
    built = {}
    for term in terms:
        with people.sources.collecting():
            built[term] = term.variable(people)
            if not isinstance(built[term], Variable):
                raise UsageError(
                    f"The `variable` method of {term.text} must return a variable, as `periods` does.",
                    code="invalid-term",
                )
    people.sources.raise_problems()
    return built


def _without_gaps(model: Model, people: People) -> People:
    gappy = _variables([term for term in model.terms if term.has_gaps], people)
    for variable in gappy.values():
        unknown = np.isnan(variable.at(people, people.events.person, people.events.time))
        if variable.gaps:
            people = people.without_events(unknown, variable.gaps)
    return with_events(people, model.selection.cases_only, "with values") if gappy else people


def _without_constants(
    products: list[Product], built: dict[Term, Variable], people: People
) -> tuple[list[Product], list[Product]]:
    """The products that vary within a person, and the constant parts of their interactions."""
    varying, margins = [], {}
    for product in products:
        constant = tuple(term for term in product.factors if built[term].constant)
        if len(constant) == len(product.factors):
            people.attrition.left_out(
                1,
                "term",
                Message(
                    "constant-term",
                    "{term} is constant within each person or set, so it drops out",
                    term=Safe(product.text),
                ),
            )
            continue
        varying.append(product)
        if constant:
            margins[frozenset(constant)] = Product(constant)
    return varying, list(margins.values())


def _effect(product: Product, position: dict[Term, int], hidden: bool) -> Effect:
    role = next((role for role in _ROLES if any(term.role == role for term in product.factors)), "exposure")
    return Effect(
        tuple(position[term] for term in product.factors), product.text, role, product.penalty, hidden
    )


def _overlaid(people: People, variables: list[Variable]) -> Variable:
    labels, spans, columns = list[str](), [], []
    for variable in variables:
        cuts, _, values = variable.track(slice(0, len(people)))
        own, levels = Steps(np.asarray(cuts), np.asarray(values)).spans()
        spans.append(own)
        columns.append(len(labels) + levels - 1)
        labels += variable.labels[1:]
    parts = [(variable, k) for variable in variables for k in range(1, len(variable.labels))]
    return overlay(
        "exposures",
        labels,
        joined_spans(spans),
        np.concatenate(columns),
        shown=tuple(shown_label(variable, k) for variable, k in parts),
        exposure_levels=tuple(
            v.exposure_levels[k] if v.exposure_levels else ExposureLevel() for v, k in parts
        ),
    )
