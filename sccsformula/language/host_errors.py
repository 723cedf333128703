"""Tells a fault in a formula from a fault of the grammar that imports it, and words it as `parse` does."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedEOF, UnexpectedInput, UnexpectedToken
from lark.exceptions import GrammarError
from lark.parsers.lalr_analysis import Shift

from sccsformula.errors import FormulaError
from sccsformula.language.lexical import QUOTED, Passage
from sccsformula.language.parser import USAGE
from sccsformula.language.syntax_errors import WORD, syntax_error
from sccsformula.messages import Safe, followed_by, phrase

PREFIX = "sccsformula__"
_WHOLE_RULES = {"whole_formula": "formula", "whole_fragment": "fragment"}
_DEPTHS = {"(": 1, "[": 1, ")": -1, "]": -1}
_TWINS: WeakKeyDictionary[Lark, Lark | None] = WeakKeyDictionary()


class FormulaTokenError(FormulaError, UnexpectedToken):
    """Hosts may catch the error under either name."""


class FormulaCharacterError(FormulaError, UnexpectedCharacters):
    """Hosts may catch the error under either name."""


class FormulaEndError(FormulaError, UnexpectedEOF):
    """Hosts may catch the error under either name."""


_KINDS: dict[type, type[FormulaError]] = {
    UnexpectedToken: FormulaTokenError,
    UnexpectedCharacters: FormulaCharacterError,
    UnexpectedEOF: FormulaEndError,
}


def formula_error(
    parser: Lark, error: UnexpectedInput, passage: Passage, start: str | None
) -> FormulaError | None:
    """`error` as a `FormulaError` that is Lark's error too, or None if the fault is the host's."""
    if type(error) not in _KINDS or not (found := _with_stack(parser, error, passage.text, start)):
        return None
    if (own := _Failure(*found, passage).error()) is None:
        return None
    both = _KINDS[type(error)](own.message, own.span)
    vars(both).update(vars(error))
    return both


def _position(error: UnexpectedInput, text: str) -> int:
    at_end = isinstance(error, UnexpectedToken) and error.token.type == "$END"
    return len(text) if at_end or isinstance(error, UnexpectedEOF) else error.pos_in_stream or 0


def _with_stack(
    parser: Lark, error: UnexpectedInput, text: str, start: str | None
) -> tuple[Lark, UnexpectedInput] | None:
    """Only an LALR parser that builds trees shows where it was. A twin of that kind stands in for others."""
    if parser.options.parser == "lalr" and parser.options.transformer is None:
        return (parser, error) if getattr(error, "interactive_parser", None) else None
    if parser not in _TWINS:
        _TWINS[parser] = _twin(parser)
    if twin := _TWINS[parser]:
        try:
            twin.parse(text, start=start)
        except UnexpectedInput as again:
            return (twin, again) if _position(again, text) == _position(error, text) else None
    return None


def _twin(parser: Lark) -> Lark | None:
    options = {name: getattr(parser.options, name) for name in ("start", "postlex", "regex", "g_regex_flags")}
    try:
        return Lark(parser.grammar, parser="lalr", **options) if hasattr(parser, "grammar") else None
    except GrammarError:
        return None


@dataclass
class _Failure:
    """An LALR parser where it stopped."""

    parser: Lark
    stopped: UnexpectedInput
    passage: Passage

    def __post_init__(self) -> None:
        self.position = _position(self.stopped, self.passage.text)
        self.state: Any = self.stopped.interactive_parser.parser_state
        self.table = self.state.parse_conf.states
        self.patterns = {terminal.name: terminal.pattern for terminal in self.parser.terminals}
        rules = self.parser.rules
        # The imported `formula` and `fragment`, under whatever names the host gave them.
        self.wholes = {
            rule.origin.name: _WHOLE_RULES[alias]
            for rule in rules
            if PREFIX in (rule.alias or "")
            and (alias := str(rule.alias).rpartition(PREFIX)[2]) in _WHOLE_RULES
        }
        self.inner: set[str] = set()
        reached = set(self.wholes)
        while reached:
            self.inner |= reached
            reached = {s.name for rule in rules if rule.origin.name in reached for s in rule.expansion}
            reached -= self.inner
        self.hosts = {s.name for rule in rules if rule.origin.name not in self.inner for s in rule.expansion}
        self.inner -= set(self.wholes)

    def error(self) -> FormulaError | None:
        if not (opened := self._open_formula()):
            # Nothing of a formula was read, so the fault is ours only if nothing else could come here.
            expected = self.table[self.state.position].keys() & {*self.patterns, "$END"}
            if not expected <= self.inner or not any(PREFIX in name for name in expected):
                return None
            kind = "fragment" if "|" in self._literals(expected) else "formula"
            return self._worded(kind, self.position, self._end(self.position, self.hosts))
        rule, start, followers = opened
        # A whole formula, and no other, lets the host go on.
        onward = set() if self._depth(start) else self.stopped.interactive_parser.accepts() & followers
        if onward and self._is_hosts_word():
            return None
        error = self._worded(self.wholes[rule], start, self._end(start, followers))
        if words := self._literals(onward):
            hint = phrase(
                "If the formula ends here, {words} comes next.", words=Safe(" or ".join(map(repr, words)))
            )
            return FormulaError(followed_by(error.message, hint), error.span)
        return error

    def _depth(self, start: int) -> int:
        """How many of the formula's brackets are open."""
        return sum(_DEPTHS.get(word, 0) for word in WORD.findall(self._text, start, self.position))

    def _open_formula(self) -> tuple[str, int, set[str]] | None:
        """The rule that was being read, where its text starts, and the terminals that may follow it."""
        stack = self.state.state_stack
        for depth in reversed(range(len(stack) - 1)):
            actions = self.table[stack[depth]]
            if not any(actions.get(symbol) == (Shift, stack[depth + 1]) for symbol in self.inner):
                return None
            for rule in sorted(self.wholes.keys() & actions.keys(), key=self.wholes.__getitem__):
                first = self.state.value_stack[depth]
                if isinstance(first, Tree):
                    first = next(first.scan_values(lambda value: isinstance(value, Token)))
                return rule, first.start_pos, set(self.table[actions[rule][1]])
        return None

    def _literals(self, terminals: set[str]) -> list[str]:
        patterns = (self.patterns[name] for name in terminals if name in self.patterns)
        return sorted(own.value for own in patterns if own.type == "str" and own.value.strip())

    def _is_hosts_word(self) -> bool:
        """After a whole formula, the end of the line or a word of the host's is no fault of the formula."""
        text = self.passage.text
        word = WORD.match(text, self.position)
        starts_line = not text[: self.position].rpartition("\n")[2].strip()
        return word is None or starts_line or word[0] in self._literals(self.hosts)

    def _end(self, start: int, followers: set[str]) -> int:
        """How much of the text is the formula's, as far as it bears on the fault."""
        text = self._text
        if not (word := WORD.match(text, self.position)):
            return self.position
        depth = self._depth(start)
        if depth <= 0 and word[0] in self._literals(followers | (self.hosts - self.inner)):
            return self.position
        for later in WORD.finditer(text, self.position):
            if (depth := depth + _DEPTHS.get(later[0], 0)) <= 0:
                return later.end()
        return word.end()

    @cached_property
    def _text(self) -> str:
        """The text with spaces for the host's comments."""
        ignored = (self.patterns[name].to_regexp() for name in self.parser.ignore_tokens)
        pattern = self.parser.lexer_conf.re_module.compile("|".join([f"(?P<quoted>{QUOTED})", *ignored]))
        return pattern.sub(lambda found: found["quoted"] or re.sub(r".", " ", found[0]), self.passage.text)

    def _worded(self, kind: str, start: int, end: int) -> FormulaError:
        own = Passage(self._text[start:end], self.passage.source, self.passage.file, start)
        return syntax_error(own, self.position - start, kind, USAGE[kind], None)
