"""Formula text to a tree: the grammar files, the parser, and the nodes that its rules become."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, UnexpectedInput, UnexpectedToken

from sccsformula.errors import FormulaError, Span
from sccsformula.language import ir, lexical
from sccsformula.language.ir import Formula, Fragment, Node
from sccsformula.language.lexical import Passage, respelt
from sccsformula.language.syntax_errors import check_depth, syntax_error
from sccsformula.limits import MAX_FORMULA_LENGTH
from sccsformula.messages import (
    Safe,
)

_MOST_RESPELLINGS = 10
USAGE = {
    "formula": "A formula is response ~ terms | design, as in event ~ age(6) + expo(0:14) | case(id).",
    "fragment": "Write terms, terms | design or | design, as in pre(mmr, 14) | first().",
    "argument": "An argument is a column, number, date, string, range, [list] or name=value.",
}


class NodeBuilder:
    """One method for each rule. A subclass supplies `passage`."""

    def passage(self) -> Passage:
        """The text being parsed."""
        raise NotImplementedError

    def span_of(self, first: Any, last: Any = None) -> Span:
        """From the start of one token or node to the end of another."""
        passage, last = self.passage(), first if last is None else last
        start = first.span.start if hasattr(first, "span") else first.start_pos + passage.offset
        end = last.span.end if hasattr(last, "span") else last.end_pos + passage.offset
        return Span(start, end, passage.source, passage.file)

    def name_of(self, token: Any) -> str:
        return lexical.read_name(str(token), self.span_of(token))

    def whole_formula(self, parts: list[Any]) -> ir.Formula:
        return ir.Formula(*parts[::2], span=self.span_of(parts[0], parts[-1]))

    def whole_fragment(self, parts: list[Any]) -> ir.Fragment:
        terms = None if isinstance(parts[0], Token) else parts[0]
        design = parts[-1] if len(parts) > 1 else None
        if isinstance(terms, ir.Sum) and self.span_of(terms).start < self.span_of(terms.operands[0]).start:
            # The brackets stay: + (a - b) must not take b out of the formula that it is added to.
            terms = ir.Sum((terms,), ("+",), span=terms.span)
        return ir.Fragment(terms, design, span=self.span_of(parts[0], parts[-1]))

    def sum(self, parts: list[Any]) -> ir.Node:
        if len(parts) == 1:
            return parts[0]
        signs = ("+", *map(str, parts[1::2]))
        return ir.Sum(tuple(parts[::2]), signs, span=self.span_of(parts[0], parts[-1]))

    def unary(self, parts: list[Any]) -> ir.Node:
        operator, operand = parts
        span = self.span_of(operator, operand)
        if operator == "+":
            return replace(operand, span=span)
        return ir.Unary(str(operator), operand, span=span)

    def binary(self, parts: list[Any]) -> ir.Node:
        left, operator, right = parts
        return ir.Binary(
            "^" if operator == "**" else str(operator), left, right, span=self.span_of(left, right)
        )

    def group(self, parts: list[Any]) -> ir.Node:
        return replace(parts[1], span=self.span_of(parts[0], parts[2]))

    def call(self, parts: list[Any]) -> ir.Call:
        if lexical.is_python_name(parts[0]):
            raise FormulaError(
                f"{parts[0]} is Python. {lexical.NEVER_PYTHON} Compute the column beforehand.",
                self.span_of(parts[0]),
                code="foreign-syntax",
            )
        return ir.Call(self.name_of(parts[0]), tuple(parts[2:-1:2]), span=self.span_of(parts[0], parts[-1]))

    def keyword(self, parts: list[Any]) -> ir.Keyword:
        return ir.Keyword(self.name_of(parts[0]), parts[2], span=self.span_of(parts[0], parts[2]))

    def window(self, parts: list[Any]) -> ir.Range:
        return ir.Range(parts[0], parts[2], span=self.span_of(parts[0], parts[2]))

    def name(self, parts: list[Any]) -> ir.Name:
        return ir.Name(self.name_of(parts[0]), span=self.span_of(*parts))

    def member(self, parts: list[Any]) -> ir.Member:
        return ir.Member(*map(self.name_of, parts[::2]), span=self.span_of(parts[0], parts[2]))

    def part(self, parts: list[Any]) -> ir.Part:
        table, _, condition, _, _, column = parts
        return ir.Part(self.name_of(table), condition, self.name_of(column), span=self.span_of(table, column))

    def number(self, parts: list[Any]) -> ir.Number:
        return lexical.read_number(str(parts[0]), self.span_of(*parts))

    def date(self, parts: list[Any]) -> ir.Date:
        return lexical.read_date(str(parts[0]), self.span_of(*parts))

    def misplaced_date(self, parts: list[Any]) -> ir.Node:
        raise FormulaError(
            "A date can only stand inside a call, as in obs(2020-01-01, end).",
            parts[0].span,
            code="invalid-date",
        )

    def text(self, parts: list[Any]) -> ir.Text:
        return ir.Text(lexical.unquote(str(parts[0])), span=self.span_of(*parts))

    def items(self, parts: list[Any]) -> ir.List:
        return ir.List(tuple(parts[1:-1:2]), span=self.span_of(parts[0], parts[-1]))


# Parsers are shared between threads, so the text that a builder is reading cannot be kept on it.
_PASSAGE: ContextVar[Passage] = ContextVar("passage")


class InlineBuilder(NodeBuilder):
    """Builds nodes while `read` parses, so that a limit stops the parser at once."""

    def passage(self) -> Passage:
        return _PASSAGE.get()


def grammar_directory() -> Path:
    """grammar/ is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "grammar" if (package / "grammar").is_dir() else package.parent / "grammar"


def build_parser(grammar: str, starts: list[str], builder: InlineBuilder) -> Lark:
    path = str(grammar_directory() / grammar)
    return Lark.open(path, parser="lalr", start=starts, transformer=builder, maybe_placeholders=False)


def read(parser: Lark, start: str, passage: Passage, usage: str, opener: str | None = None) -> Any:
    """Parse by the rule `start`. `usage` says what would work, for errors that have no better advice.

    In a statement that holds a model, `opener` is the word after which the model starts.
    """
    check_depth(passage)
    outer = _PASSAGE.set(passage)
    try:
        return parser.parse(passage.text, start=start)
    except UnexpectedInput as error:
        at_end = isinstance(error, UnexpectedToken) and error.token.type == "$END"
        position = len(passage.text) if at_end else error.pos_in_stream or 0
        raise syntax_error(passage, position, start, usage, opener) from None
    finally:
        _PASSAGE.reset(outer)


def require_text(text: object, what: str, limit: int) -> None:
    if not isinstance(text, str):
        raise FormulaError(f"A {what} must be given as text, not as {type(text).__name__}.", code="not-text")
    if len(text) > limit:
        raise FormulaError(
            f"This {what} is {len(text):,} characters long, and the limit is {limit:,}.", code="too-long"
        )


def parse_formula(text: str) -> Formula:
    """Read `response ~ terms | design`."""
    try:
        return _parse(text, "formula")
    except FormulaError as error:
        if fix := _mended(text, error):
            raise FormulaError(error.message, error.span, fix=Safe(fix)) from None
        raise


def _mended(text: str, error: FormulaError) -> Formula | None:
    """The formula, if each of its faults has one definite replacement."""
    for _ in range(_MOST_RESPELLINGS):
        if error.span is None or (replacement := error.message.fields.get("replacement")) is None:
            break
        text = respelt(text, error.span, replacement)
        try:
            return _parse(text, "formula")
        except FormulaError as later:
            error = later
    return None


def parse_fragment(text: str) -> Fragment:
    """Read `terms`, `terms | design` or `| design`."""
    return _parse(text, "fragment")


def parse_argument(text: str) -> Node:
    """Read one argument of a call, such as `0:14` or `delta=42`."""
    return _parse(text, "argument")


def _parse(text: str, start: str) -> Any:
    require_text(text, "formula", MAX_FORMULA_LENGTH)
    return read(_parser(), start, Passage(text, text), USAGE[start])


@cache
def _parser() -> Lark:
    return build_parser("formula.lark", ["formula", "fragment", "argument"], InlineBuilder())


def as_formula(formula: str | ir.Formula) -> ir.Formula:
    return formula if isinstance(formula, ir.Formula) else parse_formula(formula)
