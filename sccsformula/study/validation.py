"""Reads a whole study without its data. `run` starts with this, and `validate` is nothing more."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sccsformula.errors import FormulaError, SccsError, Span, UsageError, near_miss
from sccsformula.files import read_study
from sccsformula.language import ir
from sccsformula.language.study_parser import Unreadable
from sccsformula.messages import Message, restated
from sccsformula.study.inputs import NamedInput
from sccsformula.study.replacements import check_names
from sccsformula.study.scope import Broken, Scope, StudyModel
from sccsformula.study.statements import read_statements
from sccsformula.study.statements.settings import LetStatement
from sccsformula.study.step import Step, StudyStatement, located


@dataclass(frozen=True)
class PreparedStudy:
    """All that the text of a study says. Statements that have a fault are left out."""

    scope: Scope
    steps: tuple[Step, ...]
    # Where a fault of the whole study is shown.
    opening: Span

    @property
    def models(self) -> Mapping[str, StudyModel]:
        return self.scope.models

    @property
    def inputs(self) -> tuple[NamedInput, ...]:
        return tuple(self.scope.inputs)

    @property
    def messages(self) -> tuple[Message, ...]:
        """Every fault, from the top. One in a let comes once, however many models use it."""
        faults = self.scope.faults or ([] if self.steps else [self.nothing_to_run()])
        found = [message for fault in faults for message in fault.messages]
        found = [message if message.span else restated(message, span=self.opening) for message in found]
        distinct = {(message.line, message.column, str(message)): message for message in found}
        return tuple(sorted(distinct.values(), key=lambda message: (message.line, message.column)))

    def nothing_to_run(self) -> UsageError:
        advice = "Add a model: model m = event ~ expo(0:14) | case(id)"
        message = f"{self.opening.file or 'The study'} has nothing to run. {advice}"
        return UsageError(message, code="nothing-to-run")


def validate_study(path: Path) -> tuple[Message, ...]:
    try:
        text = read_study(path)
    except SccsError as error:
        return error.messages
    return prepare_study(text, path).messages


def prepare_study(text: str, path: Path | None = None, **settings: Any) -> PreparedStudy:
    """`path` is where the text is from, if it is from a file. `settings` are fields of `Scope`."""
    entries = read_statements(text, path)
    statements = [entry for entry in entries if isinstance(entry, StudyStatement)]
    scope = Scope(path.parent if path else Path(), statements, **settings)
    lets = [statement.name.name for statement in statements if isinstance(statement, LetStatement)]
    # A let that cannot be read has a fault of its own.
    if not any(isinstance(entry, Unreadable) for entry in entries):
        check_names(scope.values, lets)
    for entry in entries:
        if isinstance(entry, Unreadable):
            scope.faults += [entry.error] if entry.error else []
            scope.broken.append(Broken(entry.kind, entry.name))
    for position, statement in enumerate(statements):
        with scope.noting_faults():
            _check_unique(statement, statements[:position] if statement.is_unique else [])
            statement.declare(scope)
    steps = []
    for statement in statements:
        name = getattr(statement, "name", None)
        broken = Broken(type(statement), name.name if isinstance(name, ir.Name) else None)
        with scope.noting_faults(broken), located(statement):
            steps.append(statement.prepare(scope))
    return PreparedStudy(scope, tuple(filter(None, steps)), Span(0, 0, text, str(path) if path else None))


def check_places(scope: Scope) -> None:
    """No message repeats a place, which may hold a password."""
    for name in scope.places:
        if name not in scope.databases:
            hint = near_miss(str(name), scope.databases)
            raise UsageError(f"The study names no database {name}.{hint}", code="unknown-database")


def faults_in_data(scope: Scope) -> tuple[Message, ...]:
    """Every fault of the data that shows before a fit. One that several models meet comes once."""
    from sccsformula.report.disclosure import Disclosure
    from sccsformula.study.statements.settings import RoundCountsStatement

    check_places(scope)
    steps = [own.value for own in scope.statements if isinstance(own, RoundCountsStatement)]
    least, known = max([scope.min_count or 0, *steps]), len(scope.faults)
    try:
        for check in scope.data_checks:
            with scope.noting_faults(), Disclosure(least).errors() if least else contextlib.nullcontext():
                check()
    finally:
        scope.close()
    distinct: dict[str, Message] = {}
    for message in (message for fault in scope.faults[known:] for message in fault.messages):
        distinct.setdefault(str(message), message)
    return tuple(distinct.values())


def _check_unique(statement: StudyStatement, earlier: list[StudyStatement]) -> None:
    if type(statement) in map(type, earlier):
        message = f"A study has one {statement.word()}, which covers all of it, and this is a second."
        raise FormulaError(message, statement.span, code="repeated-statement")
