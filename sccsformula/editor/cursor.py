"""Where in its statement a position is, found from the tokens before it and the statement's `syntax`."""

from __future__ import annotations

from dataclasses import dataclass, field

from sccsformula.editor.outline import Entry, Outline, Token
from sccsformula.language.statements import Slot, syntax_items

OPTION_PARTS = ("options", "inner_options", "reading")
# The parts of study.lark that end with their first name, string or closing bracket.
_SINGLE_PARTS = ("name", "number", "text", "file", "source", "table_source", "call", "list")
_CLOSERS = {"(": ")", "[": "]"}


@dataclass
class Bracket:
    """One that is still open. `call` is the name before a round one."""

    closer: str
    call: str


@dataclass
class Cursor:
    entry: Entry
    # The name that is being typed or pointed at, which may be empty, and the tokens on either side.
    word: Token
    before: list[Token]
    following: str
    brackets: list[Bracket] = field(default_factory=list)
    # What the syntax has from here on, and the tokens outside brackets that the first of these has had.
    rest: list[str | Slot] = field(default_factory=list)
    in_slot: list[str] = field(default_factory=list)

    @property
    def previous(self) -> str:
        return self.before[-1].text if self.before else ""

    @property
    def slot(self) -> Slot | None:
        return self.rest[0] if self.rest and isinstance(self.rest[0], Slot) else None

    @property
    def call(self) -> str:
        """The name of the innermost call."""
        return next((bracket.call for bracket in reversed(self.brackets) if bracket.call), "")

    @property
    def table(self) -> str:
        """After `rx$` or `rx[...]$`, the name of the table."""
        depth = 0
        for token in reversed(self.before[:-1]):
            depth += (token.text == "]") - (token.text == "[")
            if depth == 0 and token.text != "[":
                return token.name
        return ""


def cursor_at(outline: Outline, position: int) -> Cursor | None:
    """None in a comment or a string."""
    if any(comment.start < position <= comment.end for comment in outline.comments):
        return None
    entry, blank = outline.entry_at(position), Token("", position)
    starts_line = position == 0 or outline.source[position - 1 : position] == "\n"
    if entry is None or (starts_line and entry.start != position):
        return Cursor(Entry("?", position), blank, [], "")
    if any(own.text[0] in "\"'" and own.start < position < own.end + _is_open(own) for own in entry.tokens):
        return None
    word = next((own for own in entry.tokens if own.name and own.start <= position <= own.end), blank)
    following = next((own.text for own in entry.tokens if own.start >= word.end), "")
    cursor = Cursor(entry, word, [own for own in entry.tokens if own.end <= word.start], following)
    if entry.kind and cursor.before:
        cursor.rest = syntax_items(entry.kind.syntax.splitlines()[0])
        for number in range(1, len(cursor.before)):
            _read(cursor, number)
    return cursor


def _is_open(string: Token) -> bool:
    return string.text.count(string.text[0]) % 2 == 1


def _read(cursor: Cursor, number: int) -> None:
    last, token, *later = cursor.before[number - 1 : number + 2]
    if token.text in _CLOSERS:
        is_call = token.text == "(" and last.end == token.start
        cursor.brackets.append(Bracket(_CLOSERS[token.text], last.name if is_call else ""))
        return
    if cursor.brackets and token.text in _CLOSERS.values():
        cursor.brackets.pop()
    if cursor.brackets:
        return
    for index, item in enumerate(cursor.rest):
        if item == token.text and item not in "[]":
            cursor.rest, cursor.in_slot = cursor.rest[index + 1 :], []
            return
        if token.text == "with" and isinstance(item, Slot) and item.part in OPTION_PARTS:
            cursor.rest, cursor.in_slot = cursor.rest[index:], ["with"]
            return
    cursor.in_slot.append(token.text)
    if cursor.slot and cursor.slot.part in _SINGLE_PARTS and not (later and later[0].text in _CLOSERS):
        cursor.rest, cursor.in_slot = cursor.rest[1:], []
