"""The immutable tree that a formula parses to. Equality ignores source positions."""

from __future__ import annotations

from dataclasses import dataclass, field

from sccsformula.errors import Span


@dataclass(frozen=True)
class Node:
    span: Span | None = field(default=None, compare=False, repr=False, kw_only=True)

    def __str__(self) -> str:
        """Canonical text, which parses back to an equal tree."""
        from sccsformula.language.printer import text

        return text(self)


@dataclass(frozen=True)
class Name(Node):
    """A column or an option word. No word is reserved, so `true` and `inf` are names too."""

    name: str


@dataclass(frozen=True)
class Member(Node):
    """`table$column`."""

    table: str
    column: str


@dataclass(frozen=True)
class Number(Node):
    """A number without a sign; `unit` is "", "d", "w" or "y"."""

    value: int | float
    unit: str = ""


@dataclass(frozen=True)
class Date(Node):
    iso: str


@dataclass(frozen=True)
class Text(Node):
    value: str


@dataclass(frozen=True)
class List(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Range(Node):
    """`first:last` inside a call."""

    first: Node
    last: Node


@dataclass(frozen=True)
class Keyword(Node):
    """`name=value` among a call's arguments."""

    name: str
    value: Node


@dataclass(frozen=True)
class Call(Node):
    name: str
    arguments: tuple[Node, ...] = ()


@dataclass(frozen=True)
class Unary(Node):
    """`-x` or `!x`."""

    operator: str
    operand: Node


@dataclass(frozen=True)
class Binary(Node):
    """`* / ^ == != < <= > >= & |`, and `:` between terms."""

    operator: str
    left: Node
    right: Node


@dataclass(frozen=True)
class Sum(Node):
    """`a + b - c`, kept flat so that a thousand terms do not nest. The first sign is always "+"."""

    operands: tuple[Node, ...]
    signs: tuple[str, ...]


@dataclass(frozen=True)
class Formula(Node):
    """A formula as an immutable tree, from `parse`. `str()` gives its canonical text.

    Attributes
    ----------
    response, terms, design
        The nodes before `~`, between `~` and `|`, and after `|`. Each has the `span` of its text.

    Examples
    --------
    >>> formula = sf.parse("event ~ age(3) + expo(0:28) | case(id)")
    >>> print(formula.design)
    case(id)
    >>> sf.Formula.from_json(formula.to_json()) == formula
    True
    """

    response: Node
    terms: Node
    design: Node

    def to_json(self) -> str:
        """The tree as JSON with a format version. Positions are left out."""
        from sccsformula.language.serialize import to_json

        return to_json(self)

    @staticmethod
    def from_json(text: str | bytes) -> Formula:
        """The formula that `to_json` wrote. Its positions point into its canonical text."""
        from sccsformula.language.serialize import from_json

        return from_json(text)


@dataclass(frozen=True)
class Fragment(Node):
    """What is added to a formula: `terms`, `terms | design` or `| design`."""

    terms: Node | None = None
    design: Node | None = None
