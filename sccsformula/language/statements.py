"""The base of all statements. One line of `syntax` gives both a statement's grammar and its layout."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

from sccsformula.language import ir
from sccsformula.language.printer import argument_text, arithmetic_text, name_text, operand_text
from sccsformula.language.tree import summands


class Slot(NamedTuple):
    """`{field:part}` in a syntax: a field of the statement, and the rule of study.lark that reads it."""

    field: str
    part: str


class Phrase(NamedTuple):
    """Canonical text, within which a line never breaks."""

    text: str
    start: int  # Where it stood in the source, which decides the comments that go with it.
    opens_part: bool = False  # A statement that needs several lines breaks here first.


@dataclass(frozen=True)
class Derived(ir.Node):
    """`base + terms | design parts`. Both parts of `change` are None for a bare `base`."""

    base: ir.Name
    change: ir.Fragment

    def __str__(self) -> str:
        return one_line(_model_phrases(self))


@dataclass(frozen=True)
class Rows(ir.Node):
    """`rx[condition]`, a part of a table without any of its columns."""

    table: str
    condition: ir.Node

    def __str__(self) -> str:
        return f"{name_text(self.table)}[{argument_text(self.condition)}]"


@dataclass(frozen=True)
class GridVariable(ir.Node):
    """`variable in values`: one variable of a grid."""

    variable: ir.Name
    values: ir.List | ir.Name

    def __str__(self) -> str:
        return f"{self.variable} in {self.values}"


@dataclass(frozen=True)
class Statement(ir.Node):
    """A subclass has a field for each slot of its `syntax`. Names are nodes, so errors can point at them."""

    # Words, signs and slots, with [ ] round a word and a slot that may be left out together:
    # "select {model:name} from {candidates:candidates} [folds {folds:number}] {options:options}".
    # Text with several readings has a line for each, and the fields of those that fail are None.
    syntax: ClassVar[str]
    # Shown when a statement of this kind cannot be read.
    example: ClassVar[str]
    # One line that says what it does, for editors.
    help: ClassVar[str] = ""

    # The `name=value` pairs, of which no name comes twice.
    options: tuple[ir.Keyword, ...] = field(default=(), kw_only=True)

    @classmethod
    def word(cls) -> str:
        return cls.syntax.split()[0]

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        """The statement from what its slots read. A subclass may check or convert them first."""
        return cls(**parts)

    def phrases(self) -> list[Phrase]:
        return lay_out(self, self.syntax)

    def __str__(self) -> str:
        return one_line(self.phrases())


def syntax_items(syntax: str) -> list[str | Slot]:
    """What follows the first word."""
    found = re.findall(r"\{(\w+):(\w+)\}|(\w+|\S)", syntax)[1:]
    return [literal or Slot(name, part) for name, part, literal in found]


def one_line(phrases: list[Phrase]) -> str:
    return " ".join(phrase.text for phrase in phrases)


def lay_out(statement: Statement, syntax: str) -> list[Phrase]:
    """A line may break inside a slot, before options and after a colon. All else stays together."""
    phrases, waiting = [Phrase(statement.word(), 0)], ""
    for item in syntax_items(syntax):
        if not isinstance(item, Slot):
            waiting += "" if item in "[]" else item if item in ":," else f" {item}"
            continue
        value = getattr(statement, item.field)
        to_phrases = _PHRASES.get(item.part, lambda whole: _several((whole,)))
        own = [] if value is None else to_phrases(value)
        if item.field == "options":
            phrases = _followed(phrases, waiting) + own
        elif waiting.endswith(":"):
            phrases = _followed(phrases, waiting) + _part("", own)
        elif own:
            phrases = _followed(phrases, f"{waiting} {own[0].text}") + own[1:]
        waiting = ""
    return _followed(phrases, waiting)


def _model_phrases(model: ir.Formula | Derived) -> list[Phrase]:
    if isinstance(model, ir.Formula):
        return [*_led(f"{model.response} ~ ", _sum(model.terms)), *_part("| ", _sum(model.design))]
    terms, design = model.change.terms, model.change.design
    added = _sum(terms) if terms else []
    if added and added[0].text.startswith("-"):
        added[0] = added[0]._replace(text=f"- {added[0].text[1:]}")
    else:
        added = _led("+ ", added)
    return [_phrase(str(model.base), model.base), *added, *_part("| ", _sum(design) if design else [])]


def _options(options: tuple[ir.Keyword, ...]) -> list[Phrase]:
    return _listed([_phrase(argument_text(option), option) for option in options])


def _inner_options(options: tuple[ir.Keyword, ...]) -> list[Phrase]:
    return _listed([_phrase(f"{name_text(o.name)}={arithmetic_text(o.value)}", o) for o in options])


def _several(nodes: tuple[Any, ...]) -> list[Phrase]:
    return _listed([_phrase(str(node), node) for node in nodes])


def _sum(node: ir.Node) -> list[Phrase]:
    (_, first), *rest = summands(node)
    later = [_phrase(f"{sign} {operand_text(operand)}", operand) for sign, operand in rest]
    return [_phrase(operand_text(first), first), *later]


def _phrase(text: str, node: object) -> Phrase:
    return Phrase(text, node.span.start if isinstance(node, ir.Node) and node.span else 0)


def _led(lead: str, phrases: list[Phrase]) -> list[Phrase]:
    return [first._replace(text=lead + first.text) for first in phrases[:1]] + phrases[1:]


def _part(lead: str, phrases: list[Phrase]) -> list[Phrase]:
    return [first._replace(opens_part=True) for first in _led(lead, phrases[:1])] + phrases[1:]


def _followed(phrases: list[Phrase], tail: str) -> list[Phrase]:
    return [*phrases[:-1], phrases[-1]._replace(text=phrases[-1].text + tail)]


def _listed(phrases: list[Phrase]) -> list[Phrase]:
    return [phrase._replace(text=f"{phrase.text},") for phrase in phrases[:-1]] + phrases[-1:]


# Any other part of study.lark is one phrase.
_PHRASES: dict[str, Callable[[Any], list[Phrase]]] = {
    "names": _several,
    "candidates": _several,
    "columns": _several,
    "sites": _several,
    "axes": _several,
    "value": lambda node: [_phrase(argument_text(node), node)],
    "terms": _sum,
    "terms_or_design": _sum,
    "model": _model_phrases,
    "options": lambda options: _part("with ", _options(options)),
    "reading": lambda options: _part("", _options(options)),
    "inner_options": lambda options: _led("with ", _inner_options(options)),
}
