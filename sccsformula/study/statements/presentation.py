"""`label`, and the analyses of `show` that give a paper's tables."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.printer import argument_text
from sccsformula.study.arguments import Signature
from sccsformula.study.step import Release, Step, StudyStatement, Work

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope


@dataclass(frozen=True)
class LabelStatement(StudyStatement):
    syntax = "label {subject:value} = {text:file}"
    example = 'label vac = "Vaccine", or for one level of a column: label sex == "F" = "Women"'
    help = "Gives the words for a model, table, column or level in a paper's tables and plots."
    needs_local_data = False

    subject: ir.Node
    text: ir.Text

    def declare(self, scope: Scope) -> None:
        scope.labels.setdefault(self._key, self.text.value)

    def prepare(self, scope: Scope) -> None:
        if scope.labels.get(self._key, self.text.value) != self.text.value:
            raise FormulaError(f"{self._key} has a label already.", self.subject.span, code="name-taken")
        # A fit knows its formula only in full, without the names of lets and parts.
        if isinstance(self.subject, ir.Name) and self.subject.name in scope.parts:
            scope.labels.setdefault(argument_text(scope.parts[self.subject.name].condition), self.text.value)
        elif not isinstance(self.subject, ir.Name | ir.Text):
            scope.labels.setdefault(argument_text(*scope.written_out([self.subject])), self.text.value)

    @property
    def _key(self) -> str:
        match self.subject:
            case ir.Binary("==", ir.Name(column) | ir.Member(_, column), level):
                return f"{column}={_plain(level)}"
        return _plain(self.subject)


def _plain(node: ir.Node) -> str:
    return (
        node.name
        if isinstance(node, ir.Name)
        else node.value
        if isinstance(node, ir.Text)
        else argument_text(node)
    )


def _models(call: ir.Call, scope: Scope, most: int | None = None) -> list[str]:
    given = [node for node in call.arguments[:most] if not isinstance(node, ir.Keyword)]
    if not given:
        raise FormulaError(
            f"{call.name}() starts with the name of a model.", call.span, code="missing-argument"
        )
    for node in given:
        if scope.is_additive(node):
            message = f"{call.name}() is not for additive models, those of aalen(id)."
            raise FormulaError(message, node.span, code="wrong-design")
    return list(map(_plain, given))


def table_step(statement: StudyStatement, call: ir.Call, scope: Scope) -> Step:
    from sccsformula.presentation.estimates import table

    names = _models(call, scope)
    keywords = scope.written_out([node for node in call.arguments if isinstance(node, ir.Keyword)])
    options = Signature.of("table()", table, skip=1, without=("labels",)).values(keywords, call)

    def run(work: Work) -> Any:
        fits = work.shown if work.disclosure else work.fits
        return table({name: fits[name] for name in names}, labels=scope.labels, **options)

    subject = ", ".join(names)
    return Step(statement, subject, f"Results: {subject}", run, release=Release.WHOLE, models=tuple(names))


def describe_step(statement: StudyStatement, call: ir.Call, scope: Scope) -> Step:
    from sccsformula.presentation.people import describe, described

    (name,) = _models(call, scope, most=1)
    signature = Signature.of("describe()", describe, skip=1, without=("labels",))
    given = signature.match(scope.written_out(call.arguments[1:]), call)
    listed, by = given.get("columns", ir.List(())), given.get("by")
    columns = listed.items if isinstance(listed, ir.List) else (listed,)
    read = [ir.Name(own.value) if isinstance(own, ir.Text) else own for own in (*columns, by) if own]
    # Age may come from born(), in place of a column.
    scope.reads(scope.fitted(call.arguments[0]), [own for own in read if own != ir.Name("age")])
    make = functools.partial(described, columns=list(map(_plain, columns)), by=_plain(by) if by else None)

    def run(work: Work) -> Any:
        if work.disclosure and work.disclosure.is_too_small(work.fits[name]):
            return work.disclosure.left_out(("table",))
        return make(work.fits[name], labels=scope.labels, disclosure=work.disclosure)

    return Step(
        statement,
        name,
        f"The people analysed: {name}",
        run,
        release=Release.WHOLE,
        models=(name,),
        section="people",
    )


PAPER_TABLES = {"table": table_step, "describe": describe_step}
