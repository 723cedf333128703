"""The statements that set up a study and fit nothing: its inputs, names, seed, report and minimum count."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.lexical import QUOTED
from sccsformula.language.printer import argument_text
from sccsformula.language.statements import Phrase, Rows, lay_out, one_line
from sccsformula.language.tree import walk
from sccsformula.language.values import Readings, filled, filled_argument
from sccsformula.study.arguments import Signature, whole_number
from sccsformula.study.replacements import replacement
from sccsformula.study.statements import parse_study
from sccsformula.study.step import Step, StudyStatement, together

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope

_AS_TERMS = "let {name:name} = {terms:terms_or_design}"
_AS_DESIGN = "let {name:name} = | {terms:terms}"
_AS_VALUE = "let {name:name} = {argument:value}"


@dataclass(frozen=True)
class DataStatement(StudyStatement):
    syntax = "data {source:source} {options:reading}"
    example = 'data "cases.csv", or data "cases.xlsx" dates=dmy, sheet="2020"'
    help = "Names the data of the models below it, up to the next `data`."
    needs_local_data = False

    source: ir.Text | ir.Call

    def prepare(self, scope: Scope) -> Step | None:
        data = scope.data = scope.add_input("data", self.source, self.options)
        if not data.selects_cases:
            return None
        return Step(self, "", "Cases drawn from the database", lambda work: data.opened.selection)


@dataclass(frozen=True)
class DatabaseStatement(StudyStatement):
    """A name alone: a file that may come from anyone never says where to connect."""

    syntax = "database {name:name}"
    example = "database cdm, and give its place as the study is run: --database cdm=PLACE"
    help = "Names a database, whose place is given as the study is run."
    needs_local_data = False

    name: ir.Name

    def prepare(self, scope: Scope) -> None:
        scope.claim(self.name)
        scope.add_database(self.name)


@dataclass(frozen=True)
class TableStatement(StudyStatement):
    syntax = "table {name:name} = {source:table_source} {options:reading}"
    example = 'table air = "pm10.csv", or for some rows of another: table nsaid = rx[rx$atc == "M01AE01"]'
    help = "Names a further table, or some rows of one."
    needs_local_data = False

    name: ir.Name
    source: ir.Text | ir.Call | Rows

    def prepare(self, scope: Scope) -> None:
        if self.name.name in scope.tables or self.name.name in scope.parts:
            raise FormulaError(f"There is a table {self.name} already.", self.name.span, code="name-taken")
        if not isinstance(self.source, Rows):
            scope.tables[self.name.name] = scope.add_input(self.name.name, self.source, self.options)
        elif self.options:
            message = "A part is read as its table is. Give the option where that table is named."
            raise FormulaError(message, self.options[0].span, code="misplaced-option")
        else:
            scope.add_part(self.name.name, self.source)


@dataclass(frozen=True)
class SeedStatement(StudyStatement):
    syntax = "seed {value:number}"
    example = "seed 1"
    help = "Fixes the random numbers of the whole study."
    is_unique = True
    needs_local_data = False

    value: int

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        return cls(whole_number(parts["value"], "A seed", least=0), span=parts["span"])

    def declare(self, scope: Scope) -> None:
        scope.seed = self.value


@dataclass(frozen=True)
class MinCountStatement(StudyStatement):
    syntax = "min_count {value:number}"
    example = "min_count 5"
    help = "Withholds smaller counts from every output."
    is_unique = True
    needs_local_data = False

    value: int

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        return cls(whole_number(parts["value"], "A minimum count", least=1), span=parts["span"])

    def declare(self, scope: Scope) -> None:
        # A study can raise the minimum that a site sets, and never lower it.
        scope.min_count = max(self.value, scope.min_count or 1)


@dataclass(frozen=True)
class RoundCountsStatement(StudyStatement):
    syntax = "round_counts {value:number}"
    example = "round_counts 5"
    help = "Rounds the counts in every output."
    is_unique = True
    needs_local_data = False

    value: int

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        return cls(whole_number(parts["value"], "The step of rounding", least=2), span=parts["span"])


@dataclass(frozen=True)
class ReportStatement(StudyStatement):
    syntax = "report {path:file} {options:options}"
    example = 'report "study.html"'
    help = "Writes the results as one page."
    needs_local_data = False

    path: ir.Text

    def prepare(self, scope: Scope) -> None:
        from sccsformula.study.outputs import is_word, report_path

        _, options = together(
            lambda: report_path(self.path),
            lambda: Signature("report").accepting("title").values(self.options, self),
        )
        if any(is_word(earlier) == is_word(self.path) for earlier in scope.reports):
            message = "A study has one report as a web page and one in Word, and this is a second."
            raise FormulaError(message, self.span, code="repeated-statement")
        scope.reports.append(self.path)
        scope.title = str(options.get("title", "")) or scope.title


@dataclass(frozen=True)
class TextStatement(StudyStatement):
    syntax = "text {prose:text}"
    example = 'text "Does the vaccine raise the risk of carditis?"'
    help = "Adds a paragraph to the report, under the result of the statement above it."
    needs_local_data = False

    prose: ir.Text

    def prepare(self, scope: Scope) -> None:
        scope.prose[self.span.line if self.span else 0] = self.prose.value


@dataclass(frozen=True)
class LetStatement(StudyStatement):
    """`a:b` is an interaction between terms and a range in a call, so a let is read both ways."""

    syntax = f"{_AS_TERMS}\n{_AS_VALUE}"
    example = "let ages = age(6), or with one value: let cuts = [427, 488]"
    help = "Gives a name to terms, design parts or a value."
    needs_local_data = False

    name: ir.Name
    terms: ir.Node | None = None
    argument: ir.Node | None = None

    def prepare(self, scope: Scope) -> None:
        scope.claim(self.name)
        scope.require_lets(self.terms, self.argument, hidden=self.name.name)
        name, readings = self.name.name, define(self, scope.lets)
        if name in scope.values:
            value = replacement(name, scope.values[name], readings)
            readings, scope.replaced[name] = Readings(None, value), argument_text(value)
        scope.lets[name] = readings

    def phrases(self) -> list[Phrase]:
        """The first spelling that keeps both readings: dropping a bracket can change just one of them."""
        terms, values = [_AS_TERMS, _AS_DESIGN] if self.terms else [], [_AS_VALUE] if self.argument else []
        kinds = {type(node) for node in walk(self.argument)} if self.argument else set()
        is_window = {ir.Range, ir.Number} <= kinds and ir.Call not in kinds
        spellings = [lay_out(self, syntax) for syntax in (values + terms if is_window else terms + values)]
        for spelling in spellings:
            with contextlib.suppress(FormulaError):
                if parse_study(one_line(spelling)) == (self,):
                    return spelling
        if self.span is None:
            return spellings[0]
        written = self.span.source[self.span.start : self.span.end]
        return [Phrase(re.sub(rf"({QUOTED})|(?:\s|#[^\n]*)+", lambda match: match[1] or " ", written), 0)]


def define(let: LetStatement, earlier: Mapping[str, Readings]) -> Readings:
    """What `let` stands for, with the earlier lets written out in it."""
    argument = let.argument and filled_argument(let.argument, earlier)
    try:
        terms = let.terms and filled(let.terms, earlier)
    except FormulaError:
        if argument is None:
            raise
        terms = None
    return Readings(terms, argument)
