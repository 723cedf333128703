"""A formula with every call read and checked on its own. No data are needed yet."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

from sccsformula.data.enrol import SelectionRules
from sccsformula.data.responses import Response
from sccsformula.language import algebra, ir
from sccsformula.language.arguments import Column
from sccsformula.plan.modifiers import DesignCalls, DesignWords, read_base, read_response, read_selection
from sccsformula.plan.strata import Strata
from sccsformula.terms.penalize import Penalize
from sccsformula.terms.registry import Term, make_term

Kind = TypeVar("Kind", bound=Term)


class Product(NamedTuple):
    """A main effect or an interaction."""

    factors: tuple[Term, ...]
    penalty: Penalize | None = None

    @property
    def text(self) -> str:
        return ":".join(term.text for term in self.factors)


@dataclass(frozen=True)
class Model:
    formula: ir.Formula
    response: Response
    terms: tuple[Term, ...]
    products: tuple[Product, ...]
    intercept: bool
    parts: DesignCalls
    base: str
    id: Column
    selection: SelectionRules
    strata: Strata | None

    @classmethod
    def of(cls, formula: ir.Formula, words: DesignWords) -> Model:
        parts = DesignCalls.of(formula, words)
        base, id_column = read_base(parts, formula.design, words.bases)
        response = read_response(formula.response, parts)
        expansion = algebra.expand(formula.terms)
        terms, products = _read_terms(expansion, parts.continuous, words)
        parts.read("lookback", lambda _: None)
        selection = read_selection(parts)
        intercept, strata = expansion.intercept is not False, parts.read("strata", Strata)
        return cls(formula, response, terms, products, intercept, parts, base, id_column, selection, strata)

    @property
    def continuous(self) -> bool:
        return self.parts.continuous

    @property
    def columns(self) -> list[Column]:
        """Every column that is read, in the order of the formula."""
        columns = [*self.parts.columns, *(column for term in self.terms for column in term.columns)]
        return sorted(columns, key=lambda column: column.span.start if column.span else 0)

    def find(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]


def _read_terms(
    expansion: algebra.Expansion, continuous: bool, words: DesignWords
) -> tuple[tuple[Term, ...], tuple[Product, ...]]:
    ordered = expansion.ordered()
    nodes = dict.fromkeys(node for product in ordered for node in product)
    terms = {node: make_term(node, continuous, words.all) for node in nodes}
    calls = {id(call): call for call in expansion.holders.values()}
    penalties = {key: cast(Penalize, make_term(call, continuous)) for key, call in calls.items()}
    listed = tuple(terms.values())
    for term in listed:
        term.link(listed)
    products = [
        Product(
            tuple(terms[node] for node in product),
            penalties.get(id(expansion.holders.get(frozenset(product)))),
        )
        for product in ordered
    ]
    return listed, tuple(products)
