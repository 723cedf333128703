"""What the names in a study stand for, as its statements are read from the top."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sccsformula.designs.request import Request
from sccsformula.errors import FormulaError, near_miss
from sccsformula.fitting import check_options, make_request
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.language.statements import Derived
from sccsformula.language.values import Readings, filled, filled_argument
from sccsformula.parallel import seeds
from sccsformula.study.arguments import Signature, value_of
from sccsformula.study.inputs import Input, generate, local_path, read_database, read_file
from sccsformula.study.step import StudyStatement, located

_FIT_OPTIONS = ("solver", "vcov", "seed")
_COLUMN_OPTIONS = ("censoring", "column", "cluster", "by")
_NO_DATA = 'This model has no data. Name them above it: data "cases.csv"'


class Declared(NamedTuple):
    """A model, with the options that were written for it or for the model that it extends."""

    formula: ir.Formula
    options: dict[str, Any]
    # None in a study without data, whose models serve its simulations.
    request: Request | None


@dataclass
class Scope:
    path: Path
    statements: Sequence[StudyStatement]
    has_cluster: bool = False
    min_count: int | None = None
    # Where the caller says that each database is, and the connections that the study has opened.
    places: Mapping[str, Any] = field(default_factory=dict, repr=False)
    databases: dict[str, Any] = field(default_factory=dict)
    seed: int = 1
    report: ir.Text | None = None
    title: str | None = None
    inputs: list[Input] = field(default_factory=list)
    # The files of results that are pooled, by the names that the study gives them.
    files: dict[str, Path] = field(default_factory=dict)
    data: Input | None = None
    tables: dict[str, Input] = field(default_factory=dict)
    lets: dict[str, Readings] = field(default_factory=dict)
    models: dict[str, Declared] = field(default_factory=dict)
    # The columns that name the rows of each.
    screens: dict[str, tuple[str, ...]] = field(default_factory=dict)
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

    def is_additive(self, name: ir.Node) -> bool:
        return not self.fitted(name).design().is_multiplicative

    def written_out(self, arguments: Sequence[ir.Node]) -> list[Any]:
        return [filled_argument(argument, self.lets) for argument in arguments]

    def formula(self, model: ir.Formula | Derived, hidden: str | None = None) -> ir.Formula:
        """`model` in full. The name `hidden` is a sweep's own, whatever a let has made of it."""
        known = {name: let for name, let in self.lets.items() if name != hidden}
        if isinstance(model, ir.Formula):
            return filled(model, known)
        return update(self.model(model.base).formula, model.change, known)

    def check_fit_options(self, statement: StudyStatement, *others: str) -> dict[str, ir.Node]:
        """The statement's options, once they are found to be those of a fit, or `others`."""
        signature = Signature.of(statement.word(), check_options, skip=1).accepting(*others)
        return signature.match(self.written_out(statement.options), statement)

    def fit_options(self, statement: StudyStatement, model: ir.Formula | Derived) -> dict[str, Any]:
        """Those of the statement, over those of the model that `model` extends."""
        signature = Signature.of("with", check_options, skip=1)
        own = [option for option in self.written_out(statement.options) if option.name in _FIT_OPTIONS]
        inherited = self.model(model.base).options if isinstance(model, Derived) else {}
        return inherited | signature.values(own, statement)

    def options_on(
        self, model: ir.Node, signature: Signature, arguments: Sequence[ir.Node], place: ir.Node
    ) -> dict[str, Any]:
        """The options of an analysis of one model. Those that name columns must find them."""
        request = self.fitted(model)
        options = {"seed": request.seed} if "seed" in signature.parameters else {}
        for name, node in signature.match(self.written_out(arguments), place).items():
            options[name] = signature.value(name, node)
            for column in node.items if isinstance(node, ir.List) else [node]:
                if name in _COLUMN_OPTIONS and isinstance(value := value_of(column), str):
                    with located(column):
                        request.table.empty(value)
        return options

    def open(self, name: str, source: ir.Node, options: Sequence[ir.Keyword]) -> Input:
        """Read a file or a database, or run a generator."""
        found, *reading = self.written_out([source, *options])
        if isinstance(found, ir.Text):
            on_cluster = self.has_cluster and not any(s.needs_local_data for s in self.statements)
            self.inputs.append(read_file(name, found, tuple(reading), self.path.parent, on_cluster))
        elif found.name in ("read_table", "read_omop"):
            self.inputs.append(read_database(name, found, reading, self.databases))
        elif reading:
            raise FormulaError("A generator takes its options inside its brackets.", reading[0].span)
        else:
            # Sampling inside a fit must not repeat the random numbers that made the data.
            self.inputs.append(generate(name, found, seeds(self.seed, len(self.inputs) + 1)[-1] % 10**6))
        return self.inputs[-1]

    def connect(self, name: ir.Name) -> None:
        from sccsformula.data.io.databases import connect

        if name.name not in self.places:
            raise FormulaError(
                f"Say where this database is, with --database {name.name}=PLACE on the command line or "
                f'databases={{"{name.name}": place}} in Python.',
                name.span,
            )
        with located(name):
            self.databases[name.name] = connect(self.places[name.name])

    def file(self, name: ir.Text) -> Path:
        path = self.files[name.value] = local_path(name, self.path.parent)
        if not path.is_file():
            raise FormulaError(f"There is no file {path}.", name.span)
        return path

    def add_model(self, name: ir.Name, formula: ir.Formula, options: dict[str, Any], is_fitted: bool) -> None:
        with located(name):
            check_options(formula, **options)
        request = self.request(formula, options, name) if is_fitted else None
        self.models[name.name] = Declared(formula, options, request)

    def request(self, formula: ir.Formula, options: Mapping[str, Any], place: ir.Node) -> Request:
        """A valid model whose columns are all in the data."""
        with located(place):
            check_options(formula, **options)
            if self.data is None:
                raise FormulaError(_NO_DATA)
            tables = {**self.data.tables, **{name: given.table for name, given in self.tables.items()}}
            request = make_request(formula, self.data.table, tables, **{"seed": self.seed, **options})
            request.sources(request.design())
        return request
