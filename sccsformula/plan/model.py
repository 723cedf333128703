"""A formula with every call read and checked on its own. No data are needed yet."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from sccsformula.data.enrol import SelectionRules
from sccsformula.data.responses import EventTimes, Response
from sccsformula.errors import FormulaError
from sccsformula.language import algebra, ir
from sccsformula.language.arguments import Column, Derivation, all_columns, derivations_of, given_columns
from sccsformula.language.faults import Faults, messages_from, with_fixes
from sccsformula.language.parts import CODE_TESTS, TablePart, source_of
from sccsformula.language.tree import summands
from sccsformula.messages import Message
from sccsformula.plan.modifiers import (
    DesignCalls,
    DesignWords,
    read_base,
    read_id,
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
    # Such as "month", if `cluster` names no column of the data but a period of the calendar.
    cluster_period: str | None = None

    @classmethod
    def of(cls, formula: ir.Formula, words: DesignWords) -> Model:
        def faults_in(tried: ir.Formula) -> tuple[Message, ...]:
            return messages_from(lambda faults: cls.of_sound_parts(tried, words, faults))

        try:
            model = cls.of_sound_parts(formula, words, faults := Faults())
            faults.raise_all()
        except FormulaError as error:
            error.messages = with_fixes(formula, error.messages, faults_in)
            raise
        return model

    @classmethod
    def of_sound_parts(cls, formula: ir.Formula, words: DesignWords, faults: Faults) -> Model:
        """The model without whatever has a fault. If there is any, it serves only to look for more."""
        parts = DesignCalls.of(formula, words, faults)
        base = faults.attempt(read_base, parts, formula.design, words.bases) or ""
        id_column = faults.attempt(read_id, parts, base)
        response = read_response(formula.response, parts, faults)
        expansion = faults.attempt(algebra.expand, formula.terms) or _sound_summands(formula.terms, faults)
        terms, products = _read_terms(expansion, parts.continuous, words, faults)
        for term in terms:
            faults.attempt(follow_running_time, [term], response)
        faults.attempt(parts.read, "lookback", lambda _: None)
        series = frozenset(c.table for term in terms if term.has_gaps for c in term.columns if c.table)
        selection, strata = (
            read_selection(parts, series, faults),
            faults.attempt(parts.read, "strata", Strata.read),
        )
        strata = Strata.with_limits(strata, selection.limits)
        used = [*parts.columns, *(column for term in terms for column in term.columns)]
        code_tables = faults.attempt(_code_tables, used) or frozenset()
        selection = replace(
            selection, series_tables=frozenset(str(source_of(own)) for own in series) | code_tables
        )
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
            cluster=faults.attempt(parts.read, "cluster", lambda args: args["column"]),
        )

    @property
    def continuous(self) -> bool:
        return self.parts.continuous

    @property
    def cluster_column(self) -> Column | None:
        """The column that puts people in clusters."""
        return None if self.cluster_period else self.cluster

    @property
    def looks_back(self) -> bool:
        """Whether each event is compared with earlier time only."""
        return "lookback" in self.parts

    @property
    def used_columns(self) -> list[Column]:
        """The columns that the calls read, some of them in parts or derived, in the order of the formula."""
        columns = [*self.parts.columns, *(column for term in self.terms for column in term.columns)]
        if self.cluster and self.cluster_period:
            columns.remove(self.cluster)
        return _in_order(columns)

    @property
    def columns(self) -> list[Column]:
        """Every column that the user's tables must have, in the order of the formula."""
        return [column for column in _in_order(given_columns(self.used_columns)) if not column.is_optional]

    @property
    def derivations(self) -> tuple[Derivation, ...]:
        """The parts and columns that are worked out before the analysis."""
        return derivations_of(self.used_columns)

    @property
    def needed_parts(self) -> frozenset[TablePart]:
        """Those whose rows are analysed or give the events. Any other may well be empty."""
        event = self.response.time_column
        tables = (column.table for column in (*self.used_columns, *all_columns([event] if event else [])))
        return frozenset(table for table in tables if isinstance(table, TablePart))

    def columns_in(self, table: Table) -> list[Column]:
        """The columns that are read when the data are this table."""
        given, response = _in_order(given_columns(self.used_columns)), self.response
        columns = [column for column in given if not column.is_optional or table.resolve(column.name)]
        if isinstance(response, EventTimes) and response.is_observed_around_events(table):
            return [c for c in columns if not any(c is default for default in response.bound_columns)]
        return columns

    @property
    def exposures(self) -> list[Exposure]:
        return exposures_among(self.terms)

    def find(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]


def _in_order(columns: list[Column]) -> list[Column]:
    return sorted(columns, key=lambda column: column.span.start if column.span else 0)


def _code_tables(columns: list[Column]) -> frozenset[str]:
    """The tables that hold lists of codes. Everybody shares them, so none may also be read by person."""
    tests = (own for own in derivations_of(columns) if own.function in CODE_TESTS)
    lists = {str(source_of(own.inputs[1].table)): own.inputs[1] for own in tests}

    def by_person(columns: Iterable[Column]) -> Iterator[Column]:
        for column in (own for each in columns for own in each.read_columns):
            yield column
            if made := column.made_by:
                yield from by_person(made.inputs[: 1 if made.function in CODE_TESTS else None])

    for column in by_person(columns):
        if (table := source_of(column.table)) in lists:
            message = (
                f"Table '{table}' is a list of codes in {lists[table]}, which is the same for everybody, and "
                "is read by person here. Give the list as a table of its own."
            )
            raise FormulaError(message, column.span, code="wrong-table")
    return frozenset(lists)


def _sound_summands(terms: ir.Node, faults: Faults) -> algebra.Expansion:
    total = algebra.Expansion()
    for node in (node for sign, node in summands(terms) if sign == "+"):
        with faults.collecting():
            part = algebra.expand(node)
            total.add(part.products.values(), terms).holders.update(part.holders)
    return total


def _read_terms(
    expansion: algebra.Expansion, continuous: bool, words: DesignWords, faults: Faults
) -> tuple[tuple[Term, ...], tuple[Product, ...]]:
    ordered = expansion.ordered()
    nodes = dict.fromkeys(node for product in ordered for node in product)
    made = {node: faults.attempt(make_term, node, continuous, words.all) for node in nodes}
    terms = {node: term for node, term in made.items() if term is not None}
    calls = {id(call): call for call in expansion.holders.values()}
    penalties = {
        key: cast(PenaltyTerm, faults.attempt(make_term, call, continuous)) for key, call in calls.items()
    }
    listed = tuple(terms.values())
    for term in listed:
        faults.attempt(term.link, listed)
    products = [
        Product(
            tuple(terms[node] for node in product),
            penalties.get(id(expansion.holders.get(frozenset(product)))),
            constant=frozenset(product) in expansion.constant,
        )
        for product in ordered
        if all(node in terms for node in product)
    ]
    return listed, tuple(products)
