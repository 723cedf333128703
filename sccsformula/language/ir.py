"""The immutable tree that a formula parses to. Equality ignores source positions.

Each node checks itself as it is built, so every tree that exists has a text that parses back to it.
"""

from __future__ import annotations

import datetime
import numbers
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from sccsformula.errors import FormulaError, Span
from sccsformula.limits import MAX_FORMULA_LENGTH, MAX_NESTING

# The places where a node may stand, as bits. A term is also a change, and a value an argument.
_AS_TERM, _AS_CHANGE, _AS_VALUE, _AS_ARGUMENT = 1, 2, 4, 8
_OUTSIDE_CALLS, _INSIDE_CALLS = _AS_TERM | _AS_CHANGE, _AS_VALUE | _AS_ARGUMENT
_ANYWHERE = _OUTSIDE_CALLS | _INSIDE_CALLS
_UNARY = {"-": _ANYWHERE, "!": _INSIDE_CALLS}
_BINARY = {
    **dict.fromkeys(("*", "/", "^"), _ANYWHERE),
    ":": _OUTSIDE_CALLS,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "&", "|"), _INSIDE_CALLS),
}


@dataclass(frozen=True)
class Node:
    """The base of all nodes. `str()` gives canonical text, which parses back to an equal tree.

    Attributes
    ----------
    span
        The place in the text, with `line`, `column`, `start` and `end`. None for a node made in Python.

    Examples
    --------
    >>> sf.parse("event ~ age(3) | case(id)").terms.span.column
    9
    """

    span: Span | None = field(default=None, compare=False, repr=False, kw_only=True)

    _places: ClassVar[int] = 0
    _levels: ClassVar[int] = 1
    _size: ClassVar[int] = 1

    def __str__(self) -> str:
        from sccsformula.language.printer import text

        return text(self)

    def __post_init__(self) -> None:
        if self.span is not None and not isinstance(self.span, Span):
            raise FormulaError("A span is that of another node, or None.", code="invalid-tree")
        self._check()

    def _check(self) -> None:
        """Refuse what no text could give."""


@dataclass(frozen=True)
class Name(Node):
    """A column or an option word. No word is reserved, so `true` and `inf` are names too.

    Attributes
    ----------
    name : str
        As the data have it, without backticks.

    Examples
    --------
    >>> print(sf.ir.Name("date of birth"))
    `date of birth`
    """

    name: str

    _places = _ANYWHERE

    def _check(self) -> None:
        _check_text(self, "name")


@dataclass(frozen=True)
class Member(Node):
    """A column of an extra table.

    Attributes
    ----------
    table, column : str

    Examples
    --------
    >>> print(sf.ir.Member("air", "pm10"))
    air$pm10
    """

    table: str
    column: str

    _places = _ANYWHERE

    def _check(self) -> None:
        _check_text(self, "table")
        _check_text(self, "column")


@dataclass(frozen=True)
class Part(Node):
    """A column of an extra table, in the rows that meet a condition.

    Attributes
    ----------
    table : str
    condition : Node
    column : str
    title : str
        The name that a study file gave these rows, for results. Like `span`, it is not compared or saved.

    Examples
    --------
    >>> is_stroke = sf.ir.Binary("==", sf.ir.Member("dx", "icd"), sf.ir.Text("I63"))
    >>> print(sf.ir.Part("dx", is_stroke, "date"))
    dx[dx$icd == "I63"]$date
    """

    table: str
    condition: Node
    column: str
    title: str = field(default="", compare=False, repr=False, kw_only=True)

    _places = _ANYWHERE

    def _check(self) -> None:
        _check_text(self, "table")
        _check_text(self, "column")
        _check_text(self, "title", may_be_empty=True)
        _hold(self, (self.condition,), _AS_VALUE)


@dataclass(frozen=True)
class Number(Node):
    """A finite number without a sign. A negative one is a `Unary`, and infinity is `Name("inf")`.

    Attributes
    ----------
    value : int or float
    unit : str
        "", or "d", "w" or "y" for days, weeks or years.

    Examples
    --------
    >>> print(sf.ir.Number(2, "w"))
    2w
    """

    value: int | float
    unit: str = ""

    _places = _ANYWHERE

    def _check(self) -> None:
        value: Any = self.value
        if type(value) is not int:
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or _is_duration(value):
                raise _wrong(self, f"value must be a number, not {type(value).__name__}")
            # Adding zero takes the sign off -0.0.
            value = vars(self)["value"] = (
                int(value) if isinstance(value, numbers.Integral) else float(value) + 0.0
            )
        if not 0 <= value <= sys.float_info.max:
            raise _wrong(self, 'value must be finite and not negative. Use Unary("-", ...) or Name("inf")')
        _check_choice(self, "unit", ("", "d", "w", "y"))


@dataclass(frozen=True)
class Date(Node):
    """A day of the calendar, inside a call.

    Attributes
    ----------
    iso : str
        Year-month-day, in full.

    Examples
    --------
    >>> print(sf.ir.Date("2021-03-01"))
    2021-03-01
    """

    iso: str

    _places = _INSIDE_CALLS

    def _check(self) -> None:
        _check_text(self, "iso")
        try:
            is_in_full = datetime.date.fromisoformat(self.iso).isoformat() == self.iso
        except ValueError:
            is_in_full = False
        if not is_in_full:
            raise _wrong(
                self, f"there is no date {self.iso[:40]}. Write year-month-day in full, as in 2020-01-31"
            )


@dataclass(frozen=True)
class Text(Node):
    """A string, inside a call.

    Attributes
    ----------
    value : str
        Without its quotes. It is one line.

    Examples
    --------
    >>> print(sf.ir.Text("Brand A"))
    "Brand A"
    """

    value: str

    _places = _INSIDE_CALLS

    def _check(self) -> None:
        _check_text(self, "value", may_be_empty=True)


@dataclass(frozen=True)
class List(Node):
    """`[a, b]`, inside a call.

    Attributes
    ----------
    items : tuple of Node

    Examples
    --------
    >>> print(sf.ir.List([sf.ir.Number(400), sf.ir.Number(500)]))
    [400, 500]
    """

    items: tuple[Node, ...]

    _places = _INSIDE_CALLS

    def _check(self) -> None:
        _hold(self, _tuple(self, "items"), _AS_VALUE)


@dataclass(frozen=True)
class Range(Node):
    """`first:last`, inside a call.

    Attributes
    ----------
    first, last : Node

    Examples
    --------
    >>> print(sf.ir.Range(sf.ir.Number(0), sf.ir.Number(28)))
    0:28
    """

    first: Node
    last: Node

    _places = _INSIDE_CALLS

    def _check(self) -> None:
        _hold(self, (self.first, self.last), _AS_VALUE)


@dataclass(frozen=True)
class Keyword(Node):
    """`name=value`, among a call's arguments.

    Attributes
    ----------
    name : str
    value : Node

    Examples
    --------
    >>> print(sf.ir.Keyword("delta", sf.ir.Number(42)))
    delta=42
    """

    name: str
    value: Node

    _places = _AS_ARGUMENT

    def _check(self) -> None:
        _check_text(self, "name")
        _hold(self, (self.value,), _AS_VALUE)


@dataclass(frozen=True)
class Call(Node):
    """A term, a part of a design, or a function of columns.

    Attributes
    ----------
    name : str
    arguments : tuple of Node

    Examples
    --------
    >>> print(sf.ir.Call("pre", [sf.ir.Name("mmr"), sf.ir.Number(14)]))
    pre(mmr, 14)
    """

    name: str
    arguments: tuple[Node, ...] = ()

    _places = _ANYWHERE

    def _check(self) -> None:
        _check_text(self, "name")
        _hold(self, _tuple(self, "arguments"), _AS_ARGUMENT)


@dataclass(frozen=True)
class Unary(Node):
    """`-x`, or inside a call `!x`.

    Attributes
    ----------
    operator : str
    operand : Node

    Examples
    --------
    >>> print(sf.ir.Unary("-", sf.ir.Number(14)))
    -14
    """

    operator: str
    operand: Node

    def _check(self) -> None:
        _check_choice(self, "operator", _UNARY)
        _combine(self, (self.operand,), _UNARY[self.operator])


@dataclass(frozen=True)
class Binary(Node):
    """`* / ^`, and `:` between terms, and `== != < <= > >= & |` inside a call.

    Attributes
    ----------
    operator : str
    left, right : Node

    Examples
    --------
    >>> print(sf.ir.Binary("==", sf.ir.Name("sex"), sf.ir.Text("F")))
    sex == "F"
    """

    operator: str
    left: Node
    right: Node

    def _check(self) -> None:
        _check_choice(self, "operator", _BINARY)
        _combine(self, (self.left, self.right), _BINARY[self.operator])


@dataclass(frozen=True)
class Sum(Node):
    """`a + b - c`, kept flat so that a thousand terms do not nest.

    Attributes
    ----------
    operands : tuple of Node
        Two or more.
    signs : tuple of str
        "+" or "-" for each. The first is always "+".

    Examples
    --------
    >>> print(sf.ir.Sum([sf.ir.Name("stop"), sf.ir.Number(14)], ["+", "-"]))
    stop - 14
    """

    operands: tuple[Node, ...]
    signs: tuple[str, ...]

    def _check(self) -> None:
        operands, signs = _tuple(self, "operands"), _tuple(self, "signs")
        # In a change, `(a - b)` is one sum to add, where `a - b` takes b out of the formula.
        is_bracket = len(operands) == 1 and isinstance(operands[0], Sum)
        if len(signs) != len(operands) or (len(operands) < 2 and not is_bracket):
            raise _wrong(self, "there must be two or more operands and a sign for each")
        if not all(type(sign) is str and sign in ("+", "-") for sign in signs) or signs[0] != "+":
            raise _wrong(self, 'each sign is "+" or "-", and the first is "+". Negate that with Unary')
        _combine(self, operands, _OUTSIDE_CALLS if is_bracket else _ANYWHERE)
        if is_bracket:
            vars(self)["_places"] = _AS_CHANGE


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

    def _check(self) -> None:
        _hold(self, (self.response, self.terms, self.design), _AS_TERM, own_levels=0)

    def __repr__(self) -> str:
        return str(self)

    def update(self, change: str | Fragment, values: Mapping[str, Any] | None = None) -> Formula:
        """A new formula, by the rules of a derived model in a study file. It is checked as by `parse`.

        Parameters
        ----------
        change
            `terms`, `terms | parts` or `| parts`, each with + to add it or - to take it out. A part
            replaces one of the same name, except that where(), within() and without() add up. A whole
            design, such as `| cohort(id)`, replaces the design.
        values
            What names in `change` stand for, as in `parse`.

        Returns
        -------
        Formula

        Examples
        --------
        >>> formula = sf.parse("event ~ age(6) + expo(0:28) | case(id)")
        >>> print(formula.update("- age(6) + age(spline=df) | first()", values={"df": 5}))
        event ~ expo(0:28) + age(spline=5) | case(id) + first()
        """
        from sccsformula.designs.registry import read_model
        from sccsformula.language.edit import update

        formula = update(self, change, values)
        read_model(formula)
        return formula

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
    """A change for `Formula.update`: `terms`, `terms | design` or `| design`.

    Attributes
    ----------
    terms, design : Node or None

    Examples
    --------
    >>> print(sf.ir.Fragment(design=sf.ir.Call("first")))
    | first()
    """

    terms: Node | None = None
    design: Node | None = None

    def _check(self) -> None:
        _hold(self, () if self.design is None else (self.design,), _AS_TERM, own_levels=0)
        _hold(self, () if self.terms is None else (self.terms,), _AS_CHANGE, own_levels=0)


def is_terms(node: Node) -> bool:
    """Whether `node` could be written outside a call."""
    return bool(node._places & _AS_CHANGE)


def too_deep(span: Span | None) -> FormulaError:
    return FormulaError(
        f"This is nested more than {MAX_NESTING} levels deep, which is the limit. "
        "Each bracket is a level, and so is each operator in a chain such as a * b * c; + and - between "
        "terms are not.",
        span,
        code="too-deep",
    )


def _wrong(node: Node, fault: str) -> FormulaError:
    return FormulaError(f"{type(node).__name__}: {fault}.", node.span, code="invalid-tree")


def _check_text(node: Node, name: str, may_be_empty: bool = False) -> None:
    text = getattr(node, name)
    if type(text) is not str:
        if not isinstance(text, str):
            raise _wrong(node, f"{name} must be a string, not {type(text).__name__}")
        text = vars(node)[name] = str.__str__(text)
    if "\n" in text or "\r" in text:
        raise _wrong(node, f"{name} cannot hold a line break")
    if not (text or may_be_empty):
        raise _wrong(node, f"{name} cannot be empty")


def _is_duration(value: Any) -> bool:
    """NumPy counts a timedelta64 as an integer, whatever its unit."""
    return hasattr(value, "dtype") and value.dtype.kind == "m"


def _check_choice(node: Node, name: str, choices: Collection[str]) -> None:
    if type(given := getattr(node, name)) is not str or given not in choices:
        raise _wrong(node, f"{name} must be one of {', '.join(map(repr, choices))}")


def _tuple(node: Node, name: str) -> tuple[Any, ...]:
    given = getattr(node, name)
    if type(given) is not tuple:
        if not isinstance(given, list | tuple):
            raise _wrong(node, f"{name} must be a tuple or a list, not {type(given).__name__}")
        given = vars(node)[name] = tuple(given)
    return given


def _hold(node: Node, held: tuple[Any, ...], places: int, own_levels: int = 1) -> int:
    """Check the nodes under `node`, and give those of `places` in which all of them may stand."""
    levels, size = 0, own_levels
    for child in held:
        if not isinstance(child, Node):
            raise _wrong(node, f"it holds nodes of sf.ir, not {type(child).__name__}")
        if not places & child._places:
            raise _wrong(node, _misplaced(child, places))
        places &= child._places
        size += child._size
        if child._levels > levels:
            levels = child._levels
    # Every reader of trees may recurse.
    if levels + own_levels > MAX_NESTING:
        raise too_deep(node.span)
    # Substitution shares subtrees, so a few lines can stand for billions of nodes.
    if size > MAX_FORMULA_LENGTH:
        message = f"Written out, this is longer than the limit of {MAX_FORMULA_LENGTH:,} characters."
        raise FormulaError(message, node.span, code="too-long")
    vars(node).update(_levels=levels + own_levels, _size=size)
    return places


def _combine(node: Node, operands: tuple[Any, ...], places: int) -> None:
    """An operation may stand where its operator and all its operands may."""
    shared = _hold(node, operands, places & (_AS_TERM | _AS_VALUE))
    vars(node)["_places"] = (_OUTSIDE_CALLS if shared & _AS_TERM else 0) | (
        _INSIDE_CALLS if shared & _AS_VALUE else 0
    )


def _misplaced(child: Node, places: int) -> str:
    if isinstance(child, Keyword):
        return f"{child} can only stand among the arguments of a Call"
    if child._places == _AS_CHANGE:
        return "a Sum of one operand can only be the terms of a Fragment"
    if not child._places:
        return f"a {type(child).__name__} cannot stand inside another node"
    if places & _OUTSIDE_CALLS:
        return f"{child} can only stand inside a call, not between terms"
    return f"{child} can only stand between terms. Inside a call, a colon is a Range"
