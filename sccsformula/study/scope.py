"""What the names in a study stand for, as its statements are read from the top."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sccsformula.designs.registry import design_words
from sccsformula.designs.request import Request
from sccsformula.errors import FormulaError, near_miss
from sccsformula.fitting import check_options
from sccsformula.language import ir, lets, statements
from sccsformula.language.tree import N, extend, map_children, summands
from sccsformula.study.binding import Signature
from sccsformula.study.inputs import Input
from sccsformula.study.located import located

FIT_OPTIONS = ("solver", "vcov", "seed")
_NO_DATA = 'This model has no data. Name them above it: data "cases.csv"'


class Declared(NamedTuple):
    """A model, with the options that were written for it or for the model that it extends."""

    formula: ir.Formula
    options: dict[str, Any]
    # None in a study without data, whose models serve its simulations.
    request: Request | None


@dataclass
class Scope:
    seed: int = 1
    data: Input | None = None
    tables: dict[str, Input] = field(default_factory=dict)
    lets: dict[str, statements.Let] = field(default_factory=dict)
    models: dict[str, Declared] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def claim(self, name: ir.Name) -> None:
        """Lets, models and simulations share one set of names, and none is used twice."""
        if name.name in self.lines:
            raise FormulaError(f"The name {name} is taken, on line {self.lines[name.name]}.", name.span)
        self.lines[name.name] = name.span.line if name.span else 0

    def model(self, name: ir.Node) -> Declared:
        if isinstance(name, ir.Name) and name.name in self.models:
            return self.models[name.name]
        known = f" The models are {', '.join(self.models)}." if self.models else ""
        hint = near_miss(str(name), self.models) or known
        raise FormulaError(f"There is no model {name} above this line.{hint}", name.span)

    def fitted(self, name: ir.Node) -> Request:
        if (request := self.model(name).request) is None:
            raise FormulaError(_NO_DATA, name.span)
        return request

    def written_out(self, arguments: Sequence[ir.Node]) -> list[Any]:
        return [lets.expand_argument(argument, self.lets) for argument in arguments]

    def formula(self, model: ir.Formula | statements.Derived, hidden: str | None = None) -> ir.Formula:
        """`model` in full. The name `hidden` is a sweep's own, whatever a let has made of it."""
        known = {name: let for name, let in self.lets.items() if name != hidden}
        if isinstance(model, ir.Formula):
            return _flattened(lets.expand_terms(model, known))
        base, change = self.model(model.base).formula, _flattened(lets.expand_terms(model.change, known))
        if change.design is not None and _is_whole_design(change.design):
            base, change = replace(base, design=change.design), replace(change, design=None)
        return extend(base, change)

    def fit_options(
        self, statement: statements.Model | statements.Sweep | statements.Simulate
    ) -> dict[str, Any]:
        model, signature = statement.model, Signature.of("with", check_options, skip=1)
        own = [option for option in self.written_out(statement.options) if option.name in FIT_OPTIONS]
        inherited = self.model(model.base).options if isinstance(model, statements.Derived) else {}
        return inherited | signature.values(own, statement)

    def request(self, formula: ir.Formula, options: Mapping[str, Any], place: ir.Node) -> Request:
        """A valid model whose columns are all in the data."""
        with located(place):
            check_options(formula, **options)
            if self.data is None:
                raise FormulaError(_NO_DATA)
            tables = {**self.data.tables, **{name: given.table for name, given in self.tables.items()}}
            request = Request(formula, self.data.table, tables, **{"seed": self.seed, **options})
            request.sources(request.design())
        return request


def _flattened(model: N) -> N:
    """Without the brackets that a let of several terms or design parts leaves in a sum."""
    return map_children(model, _flat_sum)


def _flat_sum(node: ir.Node) -> ir.Node:
    parts = []
    for sign, operand in summands(node):
        inner = summands(_flat_sum(operand)) if isinstance(operand, ir.Sum) else []
        only_adds = all(s == "+" and not isinstance(o, ir.Number | ir.Unary) for s, o in inner)
        parts += inner if sign == "+" and inner and only_adds else [(sign, operand)]
    signs, operands = zip(*parts, strict=True)
    return ir.Sum(operands, signs, span=node.span) if isinstance(node, ir.Sum) else node


def _is_whole_design(design: ir.Node) -> bool:
    return any(
        isinstance(part, ir.Call) and part.name in design_words().bases for _, part in summands(design)
    )
