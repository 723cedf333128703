"""The text of a .sccs file to statements, of whichever kinds the caller lists."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from lark import Lark

from sccsformula.errors import FormulaError, Span, near_miss
from sccsformula.language import ir
from sccsformula.language.elsewhere import elsewhere
from sccsformula.language.lexical import QUOTED, Passage, is_name_character, stray_character
from sccsformula.language.parser import InlineBuilder, grammar_directory, read, require_text
from sccsformula.language.statements import Derived, GridVariable, Rows, Slot, Statement, syntax_items
from sccsformula.language.tree import sum_of, summands
from sccsformula.limits import MAX_FORMULA_LENGTH, MAX_STUDY_LENGTH

_QUOTED_OR_COMMENT = re.compile(rf"{QUOTED}|#[^\n]*")
_FIRST_WORD = re.compile(r"[\w.]+|.")
_SECOND_WORD = re.compile(r"\w+\s+([\w.]+|`[^`]+`)")
_FILE_PARTS = ("file", "source", "table_source")


@dataclass(frozen=True)
class StudyLayout:
    """`source` has plain line ends and no byte-order mark. Every position refers to it."""

    source: str
    passages: tuple[Passage, ...]
    comments: tuple[Span, ...]


@dataclass(frozen=True)
class Unreadable:
    """A statement that cannot be read, with its kind and the name that it defines, if these show."""

    # None if the fault is that of the next line.
    error: FormulaError | None
    kind: type[Statement] | None = None
    name: str | None = None
    passage: Passage | None = None


def split_study(text: str, file: str | None = None) -> StudyLayout:
    require_text(text, "study file", MAX_STUDY_LENGTH)
    source = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    found = [match for match in _QUOTED_OR_COMMENT.finditer(source) if match[0].startswith("#")]
    code = _QUOTED_OR_COMMENT.sub(lambda m: " " * len(m[0]) if m[0].startswith("#") else m[0], source)
    passages = [Passage(code[start:end], source, file, start) for start, end in _extents(code)]
    return StudyLayout(source, tuple(passages), tuple(Span(*match.span(), source, file) for match in found))


def _extents(code: str) -> list[tuple[int, int]]:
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
            extents.append((end - len(line[0].strip()), end))
    return extents


class StudyParser:
    def __init__(self, kinds: Iterable[type[Statement]]) -> None:
        self._kinds = {kind.word(): kind for kind in kinds}
        readings = [line for kind in self._kinds.values() for line in kind.syntax.splitlines()]
        self._rules = {syntax: f"statement_{number}" for number, syntax in enumerate(readings)}
        path = grammar_directory() / "study.lark"
        parts = path.read_text("utf-8")
        self._lark = Lark(
            "\n".join([parts, *_grammar(self._rules, parts)]),
            source_path=str(path),
            parser="lalr",
            start=list(self._rules.values()),
            transformer=_PartBuilder(),
        )

    def parse(self, passages: tuple[Passage, ...]) -> tuple[Statement, ...]:
        entries = self.parse_each(passages)
        for entry in entries:
            if isinstance(entry, Unreadable) and entry.error:
                raise entry.error
        return tuple(entry for entry in entries if isinstance(entry, Statement))

    def parse_each(self, passages: tuple[Passage, ...]) -> list[Statement | Unreadable]:
        entries: list[Statement | Unreadable] = []
        for passage in passages:
            kind = None
            try:
                kind = self._kind(passage)
                entries.append(self._statement(passage, kind))
            except FormulaError as error:
                above = entries[-1] if entries else None
                if kind is None and isinstance(above, Unreadable) and self._continues(passage, above):
                    entries[-1] = replace(above, error=None)
                entries.append(Unreadable(error, kind, _defined_name(passage, kind), passage))
        return entries

    def _continues(self, passage: Passage, above: Unreadable) -> bool:
        """Whether the one fault of both is that `passage` has lost its indent."""
        if above.kind is None or above.passage is None:
            return False
        gap = " " * (passage.offset - above.passage.offset - len(above.passage.text))
        try:
            self._statement(replace(above.passage, text=above.passage.text + gap + passage.text), above.kind)
        except FormulaError as error:
            # What is still amiss at the very end may be on yet another line.
            return error.span is not None and error.span.start > passage.offset
        return True

    def _kind(self, passage: Passage) -> type[Statement]:
        if passage.offset and passage.source[passage.offset - 1] != "\n":
            raise FormulaError(
                "An indented line continues the statement above it, and there is none. Remove the indent.",
                passage.span(0, len(passage.text.partition("\n")[0].rstrip())),
                code="syntax",
            )
        word = _FIRST_WORD.findall(passage.text[:40])[0]
        if word in self._kinds:
            return self._kinds[word]
        if not word.isprintable() or not (word.isascii() or is_name_character(word[0])):
            raise stray_character(passage.offset, passage.source, passage.file)
        words = ", ".join(self._kinds)
        usage = f" Statements start with {words}. To continue the line above, indent this one."
        advice = elsewhere(word) or near_miss(word, self._kinds) or usage
        raise FormulaError(
            f"A statement cannot start with {word}.{advice}",
            passage.span(0, len(word)),
            code="unknown-statement",
        )

    def _statement(self, passage: Passage, kind: type[Statement]) -> Statement:
        if len(passage.text) > MAX_FORMULA_LENGTH:
            size = f"This statement is {len(passage.text):,} characters long"
            first_word = passage.span(0, len(kind.word()))
            raise FormulaError(
                f"{size}, and the limit is {MAX_FORMULA_LENGTH:,}.", first_word, code="too-long"
            )
        usage = f"Write it like this: {kind.example}"
        if bare := _unquoted_file(kind, passage.text):
            raise FormulaError(
                f"A file's name goes in plain quotes. {usage}", passage.span(*bare.span(1)), code="syntax"
            )
        parts: dict[str, Any] = {}
        errors, readings = [], kind.syntax.splitlines()
        for syntax in readings:
            try:
                parts |= self._read(syntax, passage, usage)
            except FormulaError as error:
                errors.append(error)
        if len(errors) == len(readings):
            furthest = max(reversed(errors), key=lambda error: error.span.start if error.span else 0)
            raise self._blame_indent(furthest, passage) from None
        return kind.from_parts(**parts, span=passage.span(0, len(passage.text)))

    def _read(self, syntax: str, passage: Passage, usage: str) -> dict[str, Any]:
        items = syntax_items(syntax)
        slots = [item for item in items if isinstance(item, Slot)]
        before_model = (items[k - 1] for k, item in enumerate(items) if item in slots and item[1] == "model")
        values = read(self._lark, self._rules[syntax], passage, usage, str(next(before_model, "")) or None)
        for slot, value in zip(slots, values, strict=True):
            for node in value if isinstance(value, tuple) else [value]:
                if slot.part in _FILE_PARTS:
                    _check_file_name(node)
        return {slot.field: value for slot, value in zip(slots, values, strict=True)}

    def _blame_indent(self, error: FormulaError, passage: Passage) -> FormulaError:
        """A better error, if the parser stopped at a statement that was indented by mistake."""
        span, opening = error.span, re.compile(rf"(?:{'|'.join(self._kinds)})\s")
        if span is None or span.start == passage.offset or not opening.match(span.source, span.start):
            return error
        if span.source[span.start - span.column + 1 : span.start].strip():
            return error
        return FormulaError(
            "An indented line continues the one above. To start a statement, remove the indent.",
            span,
            code="misplaced-indent",
        )


def _grammar(rules: dict[str, str], parts: str) -> list[str]:
    """Lark's rule for each syntax, and a terminal for each word inside one that the `parts` lack."""
    lines = []
    terminals: dict[str, str] = {}
    for syntax, rule in rules.items():
        symbols = ["_FIRST_WORD"]
        for item in syntax_items(syntax):
            if isinstance(item, Slot):
                symbols.append(item.part)
            elif item.isalpha():
                # After anything but a name, `word=` may be an option.
                end = r"[\w.]" if symbols[-1] == "name" else r"[\w.]|\s*="
                symbols.append(f"_WORD_{item.upper()}")
                terminals.setdefault(symbols[-1], f"{symbols[-1]}.3: /{item}(?!{end})/")
            else:
                symbols.append(item if item in "[]" else f'"{item}"')
        lines.append(f"{rule}: {' '.join(symbols)} -> several")
    return [*lines, *(line for name, line in terminals.items() if f"\n{name}." not in parts)]


def _defined_name(passage: Passage, kind: type[Statement] | None) -> str | None:
    defines = kind is None or Slot("name", "name") in syntax_items(kind.syntax)
    found = _SECOND_WORD.match(passage.text) if defines else None
    return found[1].strip("`") if found else None


def _unquoted_file(kind: type[Statement], text: str) -> re.Match[str] | None:
    pattern = kind.word()
    for item in syntax_items(kind.syntax):
        if not isinstance(item, Slot):
            pattern += rf"\s*{re.escape(item)}"
        elif item.part == "name":
            pattern += r"\s+[\w.]+"
        elif item.part in _FILE_PARTS:
            return re.match(pattern + r"""\s*+([\w./\\~][^\s"'(\[]*+)(?!\s*[(\[])""", text)
        else:
            break
    return None


def _check_file_name(node: ir.Node) -> None:
    if isinstance(node, ir.Text) and (not node.value.strip() or "\0" in node.value):
        raise FormulaError(
            "This is not the name of a file. Write one between the quotes.", node.span, code="syntax"
        )


class _PartBuilder(InlineBuilder):
    def __getattr__(self, rule: str) -> Callable[..., Any]:
        """Lark puts a prefix on the rules that study.lark takes from formula.lark."""
        return object.__getattribute__(self, rule.removeprefix("formula__"))

    def several(self, parts: list[ir.Node]) -> tuple[ir.Node, ...]:
        return tuple(parts)

    def rows(self, parts: list[Any]) -> Rows:
        return Rows(self.name_of(parts[0]), parts[2], span=self.span_of(parts[0], parts[3]))

    def axis(self, parts: list[Any]) -> GridVariable:
        return GridVariable(*parts, span=self.span_of(*parts))

    def option(self, parts: list[Any]) -> ir.Keyword:
        return self.keyword(parts)

    def options(self, parts: list[ir.Keyword]) -> tuple[ir.Keyword, ...]:
        seen = set()
        for option in parts:
            if option.name in seen:
                raise FormulaError(
                    f"The option {option.name} is given twice. Keep one.",
                    option.span,
                    code="repeated-argument",
                )
            seen.add(option.name)
        return tuple(parts)

    def model(self, parts: list[Any]) -> ir.Node:
        return parts[0] if isinstance(parts[0], ir.Formula) else _derived(parts[0])


def _derived(fragment: ir.Fragment) -> Derived:
    (_, base), *added = summands(fragment.terms or fragment)
    if isinstance(base, ir.Sum) and not added:
        (_, base), *added = summands(base)
    if not isinstance(base, ir.Name):
        raise FormulaError(
            "A model is a whole formula, response ~ terms | design, or it starts with the name of "
            "another model, as in standard + diag(delta=42).",
            base.span,
            code="syntax",
        )
    change = ir.Fragment(_added_terms(added), fragment.design, span=fragment.span)
    return Derived(base, change, span=fragment.span)


def _added_terms(added: list[tuple[str, ir.Node]]) -> ir.Node | None:
    if not added:
        return None
    start, end = added[0][1].span, added[-1][1].span
    span = Span(start.start, end.end, start.source, start.file) if start and end else None
    terms = sum_of(added, span)
    # A lone bracketed sum is wrapped too: base + (a - b) must not take b out of the base.
    return ir.Sum((terms,), ("+",), span=span) if len(added) == 1 and isinstance(terms, ir.Sum) else terms
