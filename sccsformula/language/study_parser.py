"""The text of a .sccs file to statements."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from lark import Lark

from sccsformula.errors import FormulaError, Span, near_miss
from sccsformula.language import ir, statements
from sccsformula.language.lexical import QUOTED, Passage, is_name_character, stray_character
from sccsformula.language.parser import InlineBuilder, build_parser, read, require_text
from sccsformula.language.statements import Let, Statement
from sccsformula.language.tree import check_nesting, children, summands
from sccsformula.limits import MAX_FORMULA_LENGTH, MAX_STUDY_LENGTH

EXAMPLES = {
    "data": 'data "cases.csv", or data "cases.xlsx" dates=dmy, sheet="2020"',
    "table": 'table air = "pm10.csv"',
    "seed": "seed 1",
    "let": "let ages = age(6), or with one value: let cuts = [427, 488]",
    "model": "model m = event ~ expo(0:14) | case(id), or model m2 = m + age(6)",
    "compare": "compare m1, m2",
    "sweep": "sweep tau in [14, 30, 61]: m + pre(mmr, tau)",
    "check": "check m, or check m with censoring=cen",
    "select": "select m from strata(every=60), strata(every=120) folds 10",
    "report": 'report "study.html"',
    "simulate": "simulate s = generator(name=value) with runs=200: m",
    "bootstrap": "bootstrap m with runs=200",
    "show": "show analysis(m, name=value)",
}


_QUOTED_OR_COMMENT = re.compile(rf"{QUOTED}|#[^\n]*")


@dataclass(frozen=True)
class StudyLayout:
    """`source` has plain line ends and no byte-order mark. Every position refers to it."""

    source: str
    passages: tuple[Passage, ...]
    comments: tuple[Span, ...]


def split_study(text: str, file: str | None = None) -> StudyLayout:
    require_text(text, "study file", MAX_STUDY_LENGTH)
    source = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    found = [match for match in _QUOTED_OR_COMMENT.finditer(source) if match[0].startswith("#")]
    code = _QUOTED_OR_COMMENT.sub(lambda m: " " * len(m[0]) if m[0].startswith("#") else m[0], source)
    passages = [Passage(code[start:end], source, file, start) for start, end in _extents(code, source, file)]
    return StudyLayout(source, tuple(passages), tuple(Span(*match.span(), source, file) for match in found))


def _extents(code: str, source: str, file: str | None) -> list[tuple[int, int]]:
    """Where each statement starts and ends. Blank lines and comments do not end one."""
    extents: list[tuple[int, int]] = []
    for line in re.finditer(r"[^\n]+", code):
        if line[0].isspace():
            continue
        end = line.start() + len(line[0].rstrip())
        if not line[0][0].isspace():
            extents.append((line.start(), end))
        elif extents:
            extents[-1] = (extents[-1][0], end)
        else:
            raise FormulaError(
                "An indented line continues the statement above it, and there is none. Remove the indent.",
                Span(end - len(line[0].strip()), end, source, file),
            )
    return extents


class StudyBuilder(InlineBuilder):
    def __getattr__(self, rule: str) -> Callable[..., Any]:
        """Lark puts a prefix on the rules that study.lark takes from formula.lark."""
        return object.__getattribute__(self, rule.removeprefix("formula__"))

    def whole(self) -> Span:
        return self.passage().span(0, len(self.passage().text))

    def build(
        self, kind: type[statements.Statement], *fields: Any, options: Any = ()
    ) -> statements.Statement:
        statement = kind(*fields, options=options, span=self.whole())
        for part in children(statement):
            if not isinstance(part, statements.Derived | ir.Formula):
                check_nesting(part)
        return statement

    def data(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Data, _named_file(parts[0]), options=parts[1])

    def table(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Table, parts[0], _named_file(parts[1]), options=parts[2])

    def seed(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Seed, _whole_number(parts[0], "A seed", least=0))

    def let_terms(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Let, parts[0], parts[1], None)

    def let_value(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Let, parts[0], None, parts[1])

    def model(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Model, *parts[:2], options=parts[2])

    def compare(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Compare, tuple(parts[:-1]), options=parts[-1])

    def sweep(self, parts: list[Any]) -> statements.Statement:
        if parts[1] == ir.List(()):
            raise FormulaError("A sweep needs values to try, as in [14, 30, 61].", parts[1].span)
        return self.build(statements.Sweep, *parts[:3], options=parts[3])

    def check(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Check, parts[0], options=parts[1])

    def select(self, parts: list[Any]) -> statements.Statement:
        folds = _whole_number(parts[2], "The number of folds", least=2) if len(parts) == 4 else None
        return self.build(statements.Select, *parts[:2], folds, options=parts[-1])

    def report(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Report, _named_file(parts[0]), options=parts[1])

    def simulate(self, parts: list[Any]) -> statements.Statement:
        name, generator, options, model = parts
        return self.build(statements.Simulate, name, generator, model, options=options)

    def bootstrap(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Bootstrap, parts[0], options=parts[1])

    def show(self, parts: list[Any]) -> statements.Statement:
        return self.build(statements.Show, parts[0])

    def several(self, parts: list[ir.Node]) -> tuple[ir.Node, ...]:
        return tuple(parts)

    def option(self, parts: list[Any]) -> ir.Keyword:
        return self.keyword(parts)

    def options(self, parts: list[ir.Keyword]) -> tuple[ir.Keyword, ...]:
        seen = set()
        for option in parts:
            if option.name in seen:
                raise FormulaError(f"The option {option.name} is given twice. Keep one.", option.span)
            seen.add(option.name)
        return tuple(parts)

    def model_expression(self, parts: list[Any]) -> ir.Node:
        return parts[0] if isinstance(parts[0], ir.Formula) else _derived(parts[0])


def _derived(fragment: ir.Fragment) -> statements.Derived:
    (_, base), *added = summands(fragment.terms or fragment)
    if not isinstance(base, ir.Name):
        raise FormulaError(
            "A model is a whole formula, response ~ terms | design, or it starts with the name of "
            "another model, as in standard + diag(delta=42).",
            base.span,
        )
    change = ir.Fragment(_added_terms(added), fragment.design, span=fragment.span)
    return statements.Derived(base, change, span=fragment.span)


def _added_terms(added: list[tuple[str, ir.Node]]) -> ir.Node | None:
    if not added:
        return None
    sign, first = added[0]
    operands = [ir.Unary("-", first, span=first.span) if sign == "-" else first, *(n for _, n in added[1:])]
    if len(operands) == 1 and not isinstance(operands[0], ir.Sum):
        return operands[0]
    # A lone bracketed sum is wrapped too: base + (a - b) must not take b out of the base.
    start, end = first.span, operands[-1].span
    span = Span(start.start, end.end, start.source, start.file) if start and end else None
    return ir.Sum(tuple(operands), ("+", *(sign for sign, _ in added[1:])), span=span)


def _whole_number(number: ir.Number, what: str, least: int) -> int:
    if number.unit or not isinstance(number.value, int) or number.value < least:
        raise FormulaError(f"{what} is a whole number, {least} or more, written in digits.", number.span)
    return number.value


def _named_file(source: ir.Node) -> ir.Node:
    if isinstance(source, ir.Text) and (not source.value.strip() or "\0" in source.value):
        raise FormulaError("This is not the name of a file. Write one between the quotes.", source.span)
    return source


_FIRST_WORD = re.compile(r"[\w.]+|.")
_UNQUOTED_FILE = re.compile(r"""(?:data|report|table\s+[\w.]+\s*=)\s*+([\w./\\~][^\s"'(]*+)(?!\s*\()""")
_INDENTED_STATEMENT = re.compile(rf"(?:{'|'.join(EXAMPLES)})\s")


def parse_study(text: str, file: str | os.PathLike[str] | None = None) -> tuple[Statement, ...]:
    """The statements of a study, in order. `file` is only named in errors."""
    return parse_passages(split_study(text, None if file is None else str(file)).passages)


def parse_passages(passages: tuple[Passage, ...]) -> tuple[Statement, ...]:
    # First words come first: a continuation that lost its indent would else be blamed on the line above.
    words = [_first_word(passage) for passage in passages]
    return tuple(_statement(passage, word) for passage, word in zip(passages, words, strict=True))


def _first_word(passage: Passage) -> str:
    word = _FIRST_WORD.findall(passage.text[:40])[0]
    if word in EXAMPLES:
        return word
    if not word.isprintable() or not (word.isascii() or is_name_character(word[0])):
        raise stray_character(passage.offset, passage.source, passage.file)
    advice = near_miss(word, EXAMPLES) or (
        f" Statements start with {', '.join(EXAMPLES)}. To continue the line above, indent this one."
    )
    raise FormulaError(f"A statement cannot start with {word}.{advice}", passage.span(0, len(word)))


def _statement(passage: Passage, word: str) -> Statement:
    if len(passage.text) > MAX_FORMULA_LENGTH:
        size = f"This statement is {len(passage.text):,} characters long"
        raise FormulaError(f"{size}, and the limit is {MAX_FORMULA_LENGTH:,}.", passage.span(0, len(word)))
    usage = f"Write it like this: {EXAMPLES[word]}"
    if bare := _UNQUOTED_FILE.match(passage.text):
        raise FormulaError(f"A file's name goes in plain quotes. {usage}", passage.span(*bare.span(1)))
    try:
        return _let(passage, usage) if word == "let" else read(_parser(), "statement", passage, usage)
    except FormulaError as error:
        raise _blame_indent(error, passage) from None


def _let(passage: Passage, usage: str) -> Let:
    readings: list[Let] = []
    errors = []
    for start in ("let_terms", "let_value"):
        try:
            readings.append(read(_parser(), start, passage, usage))
        except FormulaError as error:
            errors.append(error)
    if not readings:
        raise max(reversed(errors), key=lambda error: error.span.start if error.span else 0)
    return replace(readings[0], argument=readings[-1].argument)


def _blame_indent(error: FormulaError, passage: Passage) -> FormulaError:
    """A better error, if the parser stopped at a statement that was indented by mistake."""
    span = error.span
    if span is None or span.start == passage.offset or not _INDENTED_STATEMENT.match(span.source, span.start):
        return error
    if span.source[span.start - span.column + 1 : span.start].strip():
        return error
    return FormulaError(
        "An indented line continues the one above. To start a statement, remove the indent.", span
    )


@cache
def _parser() -> Lark:
    return build_parser("study.lark", ["statement", "let_terms", "let_value"], StudyBuilder())
