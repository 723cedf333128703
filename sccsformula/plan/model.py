"""A formula with every call read and checked on its own. No data are needed yet."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from sccsformula.data.enrol import SelectionRules
from sccsformula.data.responses import EventTimes, Response
from sccsformula.language import algebra, ir
from sccsformula.language.arguments import Column
from sccsformula.plan.modifiers import (
    DesignCalls,
    DesignWords,
    own_column,
    read_base,
    read_response,
    read_selection,
)
from sccsformula.plan.strata import Strata
from sccsformula.terms.exposure import Exposure, exposures_among
from sccsformula.terms.kinds import PenaltyTerm
from sccsformula.terms.registry import Term, make_term
from sccsformula.terms.running_time import follow_running_time

if TYPE_CHECKING:
    from sccsformula.data.table import Table

Kind = TypeVar("Kind")


class Product(NamedTuple):
    """A main effect or an interaction."""

    factors: tuple[Term, ...]
    penalty: PenaltyTerm | None = None
    # In the additive model, whether its effect is the same at all times.
    constant: bool = False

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
    # The column by which errors are robust, if it is not the id.
    cluster: Column | None
    # Whether each day must be a cell of its own, as Pearson's statistic needs.
    lists_days: bool = False

    @classmethod
    def of(cls, formula: ir.Formula, words: DesignWords) -> Model:
        parts = DesignCalls.of(formula, words)
        base, id_column = read_base(parts, formula.design, words.bases)
        response = read_response(formula.response, parts)
        expansion = algebra.expand(formula.terms)
        terms, products = _read_terms(expansion, parts.continuous, words)
        follow_running_time(terms, response)
        parts.read("lookback", lambda _: None)
        series = frozenset(c.table for term in terms if term.has_gaps for c in term.columns if c.table)
        selection, strata = read_selection(parts, series), parts.read("strata", Strata)
        if isinstance(response, EventTimes) and strata and "obs" not in parts:
            response = replace(response, default_period=strata.period)
        return cls(
            formula=formula,
            response=response,
            terms=terms,
            products=products,
            intercept=expansion.intercept is not False,
            parts=parts,
            base=base,
            id=id_column or response.implied_id,
            selection=selection,
            strata=strata,
            cluster=parts.read("cluster", lambda args: own_column(args, "column")),
        )

    @property
    def continuous(self) -> bool:
        return self.parts.continuous

    @property
    def looks_back(self) -> bool:
        """Whether each event is compared with earlier time only."""
        return "lookback" in self.parts

    @property
    def columns(self) -> list[Column]:
        """Every column that is read, in the order of the formula."""
        columns = [*self.parts.columns, *(column for term in self.terms for column in term.columns)]
        return sorted(columns, key=lambda column: column.span.start if column.span else 0)

    def columns_in(self, table: Table) -> list[Column]:
        """Those of `columns` that are read when the data are this table."""
        columns, response = self.columns, self.response
        if isinstance(response, EventTimes) and response.is_observed_around_events(table):
            return [c for c in columns if not any(c is default for default in response.bound_columns)]
        return columns

    @property
    def exposures(self) -> list[Exposure]:
        return exposures_among(self.terms)

    def find(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]


def _read_terms(
    expansion: algebra.Expansion, continuous: bool, words: DesignWords
) -> tuple[tuple[Term, ...], tuple[Product, ...]]:
    ordered = expansion.ordered()
    nodes = dict.fromkeys(node for product in ordered for node in product)
    terms = {node: make_term(node, continuous, words.all) for node in nodes}
    calls = {id(call): call for call in expansion.holders.values()}
    penalties = {key: cast(PenaltyTerm, make_term(call, continuous)) for key, call in calls.items()}
    listed = tuple(terms.values())
    for term in listed:
        term.link(listed)
    products = [
        Product(
            tuple(terms[node] for node in product),
            penalties.get(id(expansion.holders.get(frozenset(product)))),
            constant=frozenset(product) in expansion.constant,
        )
        for product in ordered
    ]
    return listed, tuple(products)
