"""The statements of a text that may be half typed: where each is, what it names, and what it needs."""

from __future__ import annotations

import functools
import pkgutil
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sccsformula.errors import FormulaError
from sccsformula.language.lexical import QUOTED, unquote
from sccsformula.language.statements import Slot, syntax_items
from sccsformula.language.study_parser import StudyLayout, split_study
from sccsformula.study.statements import STATEMENTS
from sccsformula.study.statements.settings import DataStatement
from sccsformula.study.step import StudyStatement

_TOKEN = re.compile(rf"""{QUOTED}|["'`].*|[\w.]+|[=!<>]=|\S""")


class Token(NamedTuple):
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def name(self) -> str:
        """What it names, without any backticks. Empty for a sign or a string."""
        if self.text.startswith("`"):
            return unquote(self.text)
        return self.text if re.match(r"[\w.]", self.text) else ""


def statement_kinds() -> dict[str, type[StudyStatement]]:
    return _kinds(*STATEMENTS)


@functools.cache
def _kinds(*homes: str) -> dict[str, type[StudyStatement]]:
    return {kind.word(): kind for kind in map(pkgutil.resolve_name, homes)}


@dataclass(frozen=True)
class Entry:
    """One statement, with its comments blanked. It need not be valid."""

    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @functools.cached_property
    def tokens(self) -> list[Token]:
        return [Token(found[0], self.start + found.start()) for found in _TOKEN.finditer(self.text)]

    @functools.cached_property
    def kind(self) -> type[StudyStatement] | None:
        return statement_kinds().get(self._head[0].text)

    @functools.cached_property
    def _head(self) -> list[Token]:
        found = _TOKEN.finditer(self.text)
        return [Token(own[0], self.start + own.start()) for _, own in zip(range(2), found, strict=False)]

    @functools.cached_property
    def defined(self) -> Token | None:
        """The name that it gives."""
        defines = self.kind is None or _defines(self.kind.syntax)
        return self._head[1] if defines and self._head[1:] and self._head[1].name else None


@functools.cache
def _defines(syntax: str) -> bool:
    return syntax_items(syntax)[:1] == [Slot("name", "name")]


class Outline:
    """`source` has plain line ends and no byte-order mark. Every position refers to it."""

    def __init__(self, text: str, path: Path | None = None) -> None:
        try:
            layout = split_study(text)
        except FormulaError:
            layout = StudyLayout(text, (), ())
        self.text, self.path, self.source, self.comments = text, path, layout.source, layout.comments
        self.entries = [Entry(passage.text, passage.offset) for passage in layout.passages]
        self._definitions: dict[str, list[Entry]] = {}
        for entry in self.entries:
            if entry.defined:
                self._definitions.setdefault(entry.defined.name, []).append(entry)

    def entry_at(self, position: int) -> Entry | None:
        """The last statement that starts at or before `position`."""
        return next((entry for entry in reversed(self.entries) if entry.start <= position), None)

    def definitions(self, name: str) -> list[Entry]:
        return self._definitions.get(name, [])

    def needed_by(self, entries: Iterable[Entry]) -> set[Entry]:
        """With all that they name, directly or not, and the statements that bear on every other."""
        has_data = any(entry.kind is DataStatement for entry in self.entries)
        waiting = [*entries, *(entry for entry in self.entries if _is_shared(entry, has_data))]
        needed = set()
        while waiting:
            if (entry := waiting.pop()) not in needed:
                needed.add(entry)
                waiting += [other for token in entry.tokens for other in self.definitions(token.name)]
        return needed

    def only(self, kept: Collection[Entry]) -> str:
        """The source with all other statements blanked, so that positions stay as they are."""
        pieces, end = [], 0
        for entry in sorted(kept, key=lambda entry: entry.start):
            pieces += [_blank(self.source[end : entry.start]), entry.text]
            end = entry.end
        return "".join(pieces)


def _is_shared(entry: Entry, has_data: bool) -> bool:
    kind = entry.kind
    return kind in (None, DataStatement) or bool(
        kind and (kind.is_unique or (kind.brings_data and not has_data))
    )


def _blank(text: str) -> str:
    return "\n".join(" " * len(line) for line in text.split("\n"))
