"""What the names in a study stand for, as its statements are read from the top. No data are read here."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from sccsformula.data.sources import no_table
from sccsformula.designs.base import Design
from sccsformula.designs.registry import design_of, read_model
from sccsformula.designs.request import Request
from sccsformula.designs.validation import faults_of
from sccsformula.errors import FormulaError, SccsError, near_miss
from sccsformula.fitting import check_options, make_request
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, given_columns
from sccsformula.language.edit import update
from sccsformula.language.parser import parse_formula
from sccsformula.language.parts import with_named_parts
from sccsformula.language.statements import Derived, Rows, Statement
from sccsformula.language.tree import sum_of, summands, walk
from sccsformula.language.values import Readings, filled, filled_argument
from sccsformula.parallel import seeds
from sccsformula.study.arguments import Signature, value_of
from sccsformula.study.inputs import (
    NamedInput,
    database_input,
    file_input,
    frame_input,
    generated_input,
    local_path,
    refuse_device,
)
from sccsformula.study.statements.settings import DataStatement, LetStatement, TableStatement
from sccsformula.study.step import StudyStatement, located, together

if TYPE_CHECKING:
    from sccsformula.study.rehearsal import Rehearsal

_FIT_OPTIONS = ("solver", "vcov", "seed")
_COLUMN_OPTIONS = ("censoring", "column", "cluster", "by")
_NO_DATA = 'This model has no data. Name them above it: data "cases.csv"'


class FollowOnError(SccsError):
    """A statement needs one that has a fault, which is reported there and only there."""


class Broken(NamedTuple):
    """A statement that has a fault, and the name that it was to define. Either may be unknown."""

    kind: type[Statement] | None
    name: str | None


@dataclass(frozen=True, eq=False)
class StudyModel:
    """A valid model, with the options that were written for it or for the model that it extends."""

    formula: ir.Formula
    design: Design = field(repr=False)
    options: Mapping[str, Any]
    seed: int
    place: ir.Node = field(repr=False)
    # None in a study without data, whose models serve its simulations.
    data: NamedInput | None = None
    tables: Mapping[str, NamedInput] = field(default_factory=dict)

    @functools.cached_property
    def request(self) -> Request:
        """This opens the data, and finds all the model's columns in them."""
        assert self.data is not None
        data, extra = self.data.opened, {name: given.opened.table for name, given in self.tables.items()}
        with located(self.place):
            options = {**self.options, "seed": self.seed}
            request = make_request(self.formula, data.table, {**data.tables, **extra}, **options)
            request.sources(request.design())
        return request

    @property
    def is_on_cluster(self) -> bool:
        return any(given and given.opened.is_spread for given in (self.data, *self.tables.values()))


class Use(NamedTuple):
    """What a statement reads of a model's data, beside what the model does."""

    model: StudyModel
    nodes: Sequence[ir.Node]
    options: Mapping[str, Any]
    # Whether the model is fitted at each level of these columns.
    is_screened: bool = False


@dataclass
class Scope:
    folder: Path
    statements: Sequence[StudyStatement]
    has_cluster: bool = False
    min_count: int | None = None
    # Where the caller says that each database is, and the connection to each, which is None until it is made.
    places: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # A notebook's frames, by the names that stand for them in place of a file's.
    frames: Mapping[str, Any] = field(default_factory=dict, repr=False)
    databases: dict[str, Any] = field(default_factory=dict)
    # What the caller gives in place of lets, and the text of each value that was put in.
    values: Mapping[str, Any] = field(default_factory=dict)
    replaced: dict[str, str] = field(default_factory=dict)
    # Whether invented data stand in for every file and database.
    is_dummy: bool = False
    # Whether a file of results that is pooled came from invented data.
    pools_dummy: bool = False
    # Every model that reads data, those of sweeps and screens too, and what else is asked of their data.
    data_models: list[StudyModel] = field(default_factory=list)
    uses: list[Use] = field(default_factory=list)
    # For each screen, its model and columns if it is fitted here, and the conditions on its rows.
    screened: dict[str, tuple[StudyModel, dict[str, ir.Node]]] = field(default_factory=dict)
    controls: dict[str, list[ir.Node]] = field(default_factory=dict)
    seed: int = 1
    reports: list[ir.Text] = field(default_factory=list)
    # The study's own paragraphs, by their lines.
    prose: dict[int, str] = field(default_factory=dict)
    title: str | None = None
    labels: dict[str, str] = field(default_factory=dict)
    inputs: list[NamedInput] = field(default_factory=list)
    # The files of results that are pooled, by the names that the study gives them.
    files: dict[str, Path] = field(default_factory=dict)
    data: NamedInput | None = None
    tables: dict[str, NamedInput] = field(default_factory=dict)
    # Each part that has a name, as it is written out, with any one column.
    parts: dict[str, ir.Part] = field(default_factory=dict)
    lets: dict[str, Readings] = field(default_factory=dict)
    models: dict[str, StudyModel] = field(default_factory=dict)
    # The columns that name the rows of each.
    screens: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # The `pool` statements that may give a curve.
    pools: set[str] = field(default_factory=set)
    lines: dict[str, int] = field(default_factory=dict)
    faults: list[SccsError] = field(default_factory=list)
    broken: list[Broken] = field(default_factory=list)
    # All that reads data before the first fit, in the order of the statements.
    data_checks: list[Callable[[], object]] = field(default_factory=list)

    @functools.cached_property
    def rehearsal(self) -> Rehearsal:
        """The invented data, which may be asked for once every statement is prepared."""
        from sccsformula.study.rehearsal import Rehearsal

        return Rehearsal(self)

    def reads(self, model: StudyModel, nodes: Sequence[ir.Node], is_screened: bool = False) -> None:
        """Have these columns or expressions listed in the data request, and invented for a dummy run."""
        self.uses.append(Use(model, nodes, {}, is_screened))

    @contextlib.contextmanager
    def noting_faults(self, otherwise: Broken | None = None) -> Iterator[None]:
        """A fault is kept in `faults`, and reading goes on after the block."""
        try:
            yield
        except* SccsError as group:
            self.faults += [error for error in _flattened(group) if not isinstance(error, FollowOnError)]
            self.broken += [otherwise] if otherwise else []

    def with_data(self, check: Callable[[], object], place: ir.Node) -> None:
        """Have `check` called before the first fit, if the study is run."""
        self.data_checks.append(located(place)(check))

    def claim(self, name: ir.Name) -> None:
        """Lets, models and simulations share one set of names, and none is used twice."""
        if name.name in self.lines:
            message = f"The name {name} is taken, on line {self.lines[name.name]}."
            raise FormulaError(message, name.span, code="name-taken")
        self.lines[name.name] = name.span.line if name.span else 0

    def undefined(self, name: ir.Node, message: str, code: str) -> SccsError:
        """The error for a name that stands for nothing, unless that is because its statement has a fault."""
        if isinstance(name, ir.Name) and self._is_broken(name.name):
            return FollowOnError()
        return FormulaError(message, name.span, code=code)

    def _is_broken(self, name: str) -> bool:
        return any(broken.name == name for broken in self.broken)

    def model(self, name: ir.Node) -> StudyModel:
        if isinstance(name, ir.Name) and name.name in self.models:
            return self.models[name.name]
        known = f" The models are {', '.join(self.models)}." if self.models else ""
        hint = near_miss(str(name), self.models) or known
        raise self.undefined(name, f"There is no model {name} above this line.{hint}", "unknown-model")

    def fitted(self, name: ir.Node) -> StudyModel:
        if (model := self.model(name)).data is None:
            self._note_no_data(name)
        return model

    def is_additive(self, name: ir.Node) -> bool:
        return not self.fitted(name).design.is_multiplicative

    def require_lets(self, *nodes: ir.Node | None, hidden: str | None = None) -> None:
        """The name of a let that has a fault would else be taken for a column."""
        lost = {name for kind, name in self.broken if kind is LetStatement}
        lost |= {name for kind, name in self.broken if kind is None} - self.lines.keys()
        lost -= {hidden, *self.lets}
        if lost and any(
            isinstance(n, ir.Name) and n.name in lost for node in nodes if node for n in walk(node)
        ):
            raise FollowOnError

    def written_out(self, arguments: Sequence[ir.Node]) -> list[Any]:
        self.require_lets(*arguments)
        return [with_named_parts(filled_argument(argument, self.lets), self.parts) for argument in arguments]

    def formula(self, model: ir.Formula | Derived) -> ir.Formula:
        """`model` in full."""
        written = model if isinstance(model, ir.Formula) else model.change
        try:
            self.require_lets(written)
            if isinstance(model, ir.Formula):
                return with_named_parts(filled(model, self.lets), self.parts)
            change = with_named_parts(filled(model.change, self.lets), self.parts)
            return update(self.model(model.base).formula, change)
        except FollowOnError:
            self.faults += _unknown_words(written)
            raise

    def check_fit_options(self, statement: StudyStatement, *others: str) -> dict[str, ir.Node]:
        """The statement's options, once they are found to be those of a fit, or `others`."""
        signature = Signature.of(statement.word(), check_options, skip=1).accepting(*others)
        return signature.match(self.written_out(statement.options), statement)

    def fit_options(self, statement: StudyStatement, model: ir.Formula | Derived) -> dict[str, Any]:
        """Those of the statement, over those of the model that `model` extends."""
        signature = Signature.of("with", check_options, skip=1)
        own = [option for option in self.written_out(statement.options) if option.name in _FIT_OPTIONS]
        values = signature.values(own, statement)
        return {**(self.model(model.base).options if isinstance(model, Derived) else {}), **values}

    def formula_and_options(
        self, statement: StudyStatement, model: ir.Formula | Derived
    ) -> tuple[ir.Formula, dict[str, Any]]:
        formula, options = together(
            lambda: _valid(self.formula(model)), lambda: self.fit_options(statement, model)
        )
        return formula, options

    def options_on(
        self, model: ir.Node, signature: Signature, arguments: Sequence[ir.Node], place: ir.Node
    ) -> dict[str, Any]:
        """The options of an analysis of one model. Those that name columns must find them."""
        fitted, arguments = self.fitted(model), self.written_out(arguments)
        options = {"seed": fitted.seed} if "seed" in signature.parameters else {}
        options |= signature.values(arguments, place)
        self.uses.append(Use(fitted, (), options))
        for name, node in signature.match(arguments, place).items():
            for column in node.items if isinstance(node, ir.List) else [node]:
                if name in _COLUMN_OPTIONS and isinstance(value := value_of(column), str):
                    self.with_data(functools.partial(_require_column, fitted, value), column)
        return options

    def add_input(self, name: str, source: ir.Node, options: Sequence[ir.Keyword]) -> NamedInput:
        """A file, a table of a database, or a generator."""
        found, *reading = self.written_out([source, *options])
        if isinstance(found, ir.Text) and found.value in self.frames:
            given = frame_input(name, found, reading, self.frames[found.value])
        elif isinstance(found, ir.Text):
            on_cluster = self.has_cluster and not any(s.needs_local_data for s in self.statements)
            given = file_input(name, found, reading, self.folder, on_cluster)
        elif found.name in ("read_table", "read_omop"):
            database = self._database_of(found)
            given = database_input(name, found, reading, functools.partial(self._connection, database))
        elif reading:
            message = "A generator takes its options inside its brackets."
            raise FormulaError(message, reading[0].span, code="misplaced-option")
        else:
            # Sampling inside a fit must not repeat the random numbers that made the data.
            given = generated_input(name, found, seeds(self.seed, len(self.inputs) + 1)[-1] % 10**6)
        if self.is_dummy:
            given = replace(given, stand_in=lambda own: self.rehearsal.opened(own))
        self.inputs.append(given)
        self.with_data(lambda: given.opened, source)
        return given

    def add_part(self, name: str, rows: Rows) -> None:
        (part,) = self.written_out([ir.Part(rows.table, rows.condition, name, title=name, span=rows.span)])
        column = Arguments(ir.Call("table", span=rows.span)).as_column(part)
        for own in given_columns([column]):
            if own.table and own.table not in self.tables and not (self.data and self.data.brings_tables):
                missing = FormulaError(no_table(own.table, self.tables), own.span)
                raise FollowOnError() if self._is_broken(own.table) else missing
        self.parts[name] = part

    def close(self) -> None:
        for database in self.databases.values():
            if database is not None:
                database.close()

    def _connection(self, name: str) -> Any:
        if self.databases[name] is None:
            raise FollowOnError
        return self.databases[name]

    def _database_of(self, call: ir.Call) -> str:
        first = call.arguments[0] if call.arguments else call
        if isinstance(first, ir.Name) and first.name in self.databases:
            return first.name
        hint = near_miss(str(first), self.databases) or " Name it above this line: database cdm"
        message = f"{call.name}() starts with the name of a database.{hint}"
        raise self.undefined(first, message, "unknown-database")

    def add_database(self, name: ir.Name) -> None:
        def connect() -> None:
            from sccsformula.data.io.databases import connect

            if self.is_dummy:
                self.databases[name.name] = self.rehearsal.database(name.name)
                return
            if name.name not in self.places:
                raise FormulaError(
                    f"Say where this database is, with --database {name.name}=PLACE on the command line or "
                    f'databases={{"{name.name}": place}} in Python.',
                    code="database-not-given",
                )
            self.databases[name.name] = connect(self.places[name.name])

        self.databases[name.name] = None
        self.with_data(connect, name)

    def add_file(self, name: ir.Text) -> Path:
        path = self.files[name.value] = local_path(name, self.folder)

        def find() -> None:
            refuse_device(path, name)
            if not path.is_file():
                raise FormulaError(f"There is no file {path}.", code="no-file")

        if not self.is_dummy:
            self.with_data(find, name)
        return path

    def checked(
        self,
        formula: ir.Formula,
        options: Mapping[str, Any],
        place: ir.Node,
        data: NamedInput | None = None,
        tables: Mapping[str, NamedInput] | None = None,
    ) -> StudyModel:
        """A valid model. If it has `data`, its columns are looked for in them before the first fit."""
        with located(place):
            check_options(_valid(formula), **options)
        seed = options.get("seed", self.seed)
        model = StudyModel(formula, design_of(formula), options, seed, place, data, dict(tables or {}))
        if data is not None:
            self.with_data(lambda: model.request, place)
            self.data_models.append(model)
        return model

    def on_data(self, formula: ir.Formula, options: Mapping[str, Any], place: ir.Node) -> StudyModel:
        """A valid model of the data and the tables that are named above."""
        model = self.checked(formula, options, place, self.data, self.tables)
        if self.data is None:
            self._note_no_data(place)
        elif not (self.data.brings_tables or Broken(DataStatement, None) in self.broken):
            self._note_missing_tables(model)
        return model

    def _note_no_data(self, place: ir.Node) -> None:
        """The model stands, so that the statements which use it are checked too."""
        kinds = [kind for kind, _ in self.broken]
        if not any(kind in (None, DataStatement) or getattr(kind, "brings_data", False) for kind in kinds):
            self.faults.append(FormulaError(_NO_DATA, place.span, code="no-data"))
            self.broken.append(Broken(DataStatement, None))

    def _note_missing_tables(self, model: StudyModel) -> None:
        for column in model.design.model.columns:
            if column.table and column.table not in self.tables and not self._is_broken(column.table):
                self.faults.append(FormulaError(no_table(column.table, self.tables), column.span))
                self.broken.append(Broken(TableStatement, column.table))


def _valid(formula: ir.Formula) -> ir.Formula:
    """After the fault that a fit would raise come all that `validate` finds, with their fixes."""
    try:
        design_of(formula)
    except FormulaError as error:
        raise ExceptionGroup("Faults of a formula", [error, *map(FormulaError, faults_of(formula))]) from None
    return formula


def _unknown_words(written: ir.Formula | ir.Fragment) -> Iterator[FormulaError]:
    """The faults of part of a model that are faults whatever the rest of it may be."""
    plain = parse_formula("event ~ 1 | case(id)")
    terms, parts = (
        [own for _, own in summands(node)] if node else [] for node in (written.terms, written.design)
    )
    trials = [(replace(plain, terms=term), {"unknown-term", "unknown-option"}) for term in terms]
    trials += [
        (replace(plain, design=sum_of([("+", plain.design), ("+", part)])), {"unknown-part"})
        for part in parts
        if isinstance(part, ir.Call)
    ]
    for formula, codes in trials:
        try:
            read_model(formula)
        except FormulaError as error:
            yield from (FormulaError(message) for message in error.messages if message.code in codes)


def _require_column(model: StudyModel, name: str) -> None:
    model.request.on_cases().table.empty(name)


def _flattened(group: BaseExceptionGroup) -> Iterator[Any]:
    for error in group.exceptions:
        yield from _flattened(error) if isinstance(error, BaseExceptionGroup) else [error]
