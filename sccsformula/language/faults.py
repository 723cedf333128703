"""Finding all the faults of a formula at once, and mending a misspelt word."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from sccsformula.errors import FormulaError, Span
from sccsformula.language import ir
from sccsformula.language.tree import map_children, walk
from sccsformula.messages import Message, Safe, restated

Read = TypeVar("Read")
MOST_FAULTS = 100
# Each fix is tried by reading the whole formula again.
_MOST_FIXES = 10
# Too many words are one letter from a shorter one.
_SHORTEST_SLIP = 3


class Faults:
    """The errors met so far. What is raised is the first of them, with every fault among its `messages`."""

    def __init__(self) -> None:
        self.first: FormulaError | None = None
        self._messages: dict[tuple[str, Span | None], Message] = {}

    def add(self, error: FormulaError) -> None:
        self.first = self.first or error
        for message in error.messages:
            self._messages.setdefault((str(message), message.span), message)
        if len(self._messages) >= MOST_FAULTS:
            self.raise_all()

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except FormulaError as error:
            self.add(error)

    def attempt(self, read: Callable[..., Read], *given: Any) -> Read | None:
        """What `read` gives, or None once its fault is recorded."""
        try:
            return read(*given)
        except FormulaError as error:
            self.add(error)
            return None

    def any_in(self, node: ir.Node) -> bool:
        return any(node.span is None or _lies_in(span, node.span) for _, span in self._messages)

    def raise_all(self) -> None:
        if self.first is not None:
            self.first.messages = tuple(self._messages.values())[:MOST_FAULTS]
            raise self.first


def messages_from(look: Callable[[Faults], object]) -> tuple[Message, ...]:
    """Every fault that `look` records or raises."""
    faults = Faults()
    try:
        faults.attempt(look, faults)
        faults.raise_all()
    except FormulaError as error:
        return error.messages
    return ()


def misspelt(text: str, span: Span | None, word: str, known: Iterable[str], *, code: str) -> FormulaError:
    """An error about a `word` that is not among the `known`. Its field `near` has those a keystroke away."""
    near = tuple(name for name in known if _is_slip(word.lower(), name.lower()))
    return FormulaError(Message(code, "{_text}", _text=Safe(text), word=Safe(word), near=Safe(near)), span)


def with_fixes(
    formula: ir.Formula, messages: Sequence[Message], faults_in: Callable[[ir.Formula], Sequence[Message]]
) -> tuple[Message, ...]:
    """A misspelt word gets a fix if exactly one of the words near it reads without a fault of its own."""

    def mended(message: Message) -> Message:
        others = {(own.code, own.span) for own in messages if own is not message}

        def is_mended(tried: ir.Formula) -> bool:
            new = (own for own in faults_in(tried) if (own.code, own.span) not in others)
            return not any(_lies_in(own.span, message.span) for own in new)

        fixes = list(filter(is_mended, _respellings(formula, message)))
        return restated(message, fix=Safe(fixes[0])) if len(fixes) == 1 else message

    return (*map(mended, messages[:_MOST_FIXES]), *messages[_MOST_FIXES:])


def _lies_in(inner: Span | None, outer: Span | None) -> bool:
    return inner is not None and outer is not None and outer.start <= inner.start < outer.end


def _respellings(formula: ir.Formula, message: Message) -> list[ir.Formula]:
    """The formula with each word that a fault from `misspelt` may have meant, or with its `rewritten`."""
    if rewritten := message.fields.get("rewritten"):
        return [_in_place_of(formula, message.fields["written"], rewritten)]
    near = message.fields.get("near")
    for node in walk(formula) if near else ():
        if _lies_in(node.span, message.span) and getattr(node, "name", None) == message.fields["word"]:
            return [_renamed(formula, node, name) for name in near or ()]
    return []


def _in_place_of(tree: Any, old: ir.Node, new: ir.Node) -> Any:
    return new if tree == old else map_children(tree, lambda child: _in_place_of(child, old, new))


def _renamed(tree: Any, node: Any, name: str) -> Any:
    if tree is node:
        return replace(tree, name=name)
    return map_children(tree, lambda child: _renamed(child, node, name))


def _is_slip(word: str, name: str) -> bool:
    """Whether they differ at most by one letter, or by two neighbours that changed places."""
    if len(word) < _SHORTEST_SLIP:
        return word == name
    same = next((k for k, (a, b) in enumerate(zip(word, name, strict=False)) if a != b), None)
    if same is None:
        return abs(len(word) - len(name)) <= 1
    word, name = word[same:], name[same:]
    return word[1:] in (name, name[1:]) or name[1:] == word or word[1::-1] + word[2:] == name
