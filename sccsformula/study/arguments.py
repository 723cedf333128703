"""A statement's arguments as Python values, matched with the parameters of the function that does the work.

Nothing is ever evaluated but arithmetic.
"""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arithmetic import constant, date_text
from sccsformula.language.printer import argument_text
from sccsformula.messages import Message, Safe
from sccsformula.study.step import together

MOST_RUNS = 1_000_000
# The runner's own business: a file cannot choose where work is done, or what is drawn on.
_WITHHELD = ("ax", "axes", "client", "workers", "tables", "progress", "checks")
_TYPES: dict[str, tuple[str, tuple[type, ...]]] = {
    "int": ("a whole number", (int,)),
    "float": ("a number", (int, float)),
    "bool": ("true or false", (bool,)),
    "str": ("a name or text", (str,)),
    "Sequence": ("a list", (list, tuple)),
    "Mapping": ("named values, c(name=value)", (dict,)),
    "None": ("", ()),
}
# These end up in a formula, which has its own rule for a length such as 1y in whole days.
_LENGTHS = ("delta", "tau", "kappa")
_RANGES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "level": ("lie between 0 and 1, such as 0.95", lambda value: 0 < value < 1),
    "alpha": ("lie between 0 and 1, such as 0.05", lambda value: 0 < value < 1),
    "seed": ("not be negative", lambda value: value >= 0),
    "runs": (f"be from 2 to {MOST_RUNS:,}", lambda value: 2 <= value <= MOST_RUNS),
    **dict.fromkeys(("draws", "permutations", *_LENGTHS), ("be above zero", lambda value: value > 0)),
}
_CHOICES = {"interval": ("wald", "profile")}
_WORDS = {"true": True, "false": False, "TRUE": True, "FALSE": False, "True": True, "False": False}


@dataclass(frozen=True)
class Signature:
    """The parameters that a file may set, in order. `owner` is what messages call the function."""

    owner: str
    parameters: dict[str, inspect.Parameter] = field(default_factory=dict)

    @classmethod
    def of(cls, owner: str, function: Callable, skip: int = 0, without: Collection[str] = ()) -> Signature:
        """`skip` leading parameters, and those named in `without`, are filled by the runner."""
        listed = list(inspect.signature(function).parameters.values())[skip:]
        single = (p for p in listed if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        return cls(owner, {p.name: p for p in single if p.name not in (*_WITHHELD, *without)})

    def accepting(self, *names: str) -> Signature:
        """With more options, which the caller reads for itself."""
        more = {name: inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in names}
        return Signature(self.owner, self.parameters | more)

    def match(self, arguments: Sequence[ir.Node], place: ir.Node) -> dict[str, ir.Node]:
        """The node for each parameter that is given."""
        return self._read(arguments, place, lambda _, node: node)

    def values(self, arguments: Sequence[ir.Node], place: ir.Node) -> dict[str, Any]:
        return self._read(arguments, place, self.value)

    def _read(
        self, arguments: Sequence[ir.Node], place: ir.Node, convert: Callable[[str, ir.Node], Any]
    ) -> dict[str, Any]:
        given: dict[str, Any] = {}
        unnamed = iter(p.name for p in self.parameters.values() if p.kind != p.KEYWORD_ONLY)

        def read(node: ir.Node) -> None:
            name = self._known(node) if isinstance(node, ir.Keyword) else next(unnamed, None)
            if name is None:
                raise self._error(f"this argument needs a name. {self._takes()}", node, code="extra-argument")
            if name in given:
                raise self._error(f"`{name}` is given twice.", node, code="repeated-argument")
            given[name] = convert(name, node.value if isinstance(node, ir.Keyword) else node)

        together(*(partial(read, node) for node in arguments))
        for name, parameter in self.parameters.items():
            if name not in given and parameter.default is parameter.empty:
                raise self._error(f"the argument `{name}` is missing.", place, code="missing-argument")
        return given

    def _error(self, text: str, node: ir.Node, code: str = "invalid-option") -> FormulaError:
        return FormulaError(f"{self.owner}: {text}", node.span, code=code)

    def value(self, name: str, node: ir.Node) -> Any:
        if name in _LENGTHS and isinstance(node, ir.Number) and node.unit:
            return str(node)
        value, kinds = value_of(node), _kinds(self.parameters[name].annotation)
        if kinds and not any(type(value) in _TYPES[kind][1] for kind in kinds):
            wanted = ", or ".join(_TYPES[kind][0] for kind in kinds if kind != "None")
            raise self._error(f"{name} must be {wanted}.", node)
        if name in _RANGES and type(value) in (int, float) and not _RANGES[name][1](value):
            raise self._error(f"{name} must {_RANGES[name][0]}.", node)
        if name == "baseline" and isinstance(value, dict):
            # Its names are days or dates.
            return {
                int(day) if re.fullmatch(r"-?[0-9]{1,10}", day) else day: rate for day, rate in value.items()
            }
        if name in _CHOICES and value not in _CHOICES[name]:
            raise self._error(f"{name} must be {' or '.join(_CHOICES[name])}.", node)
        return value

    def _known(self, keyword: ir.Keyword) -> str:
        if keyword.name not in self.parameters:
            hint = near_miss(keyword.name, self.parameters, "`{}=`") or f" {self._takes()}"
            text = f"{self.owner}: there is no option `{keyword.name}`.{hint}"
            # An editor completes the options from `known`.
            message = Message(
                "unknown-option", "{_text}", _text=Safe(text), known=Safe(tuple(self.parameters))
            )
            raise FormulaError(message, keyword.span)
        return keyword.name

    def _takes(self) -> str:
        return f"It takes {', '.join(f'{name}=' for name in self.parameters) or 'none'}."


def _kinds(annotation: Any) -> list[str]:
    """The alternatives of an annotation such as `int | Sequence[int]`, or none if one is not a plain type."""
    kinds = [kind.strip() for kind in re.sub(r"\[.*?\]+", "", str(annotation)).split("|")]
    return kinds if all(kind in _TYPES for kind in kinds) else []


def whole_number(number: ir.Number, what: str, least: int) -> int:
    if number.unit or not isinstance(number.value, int) or number.value < least:
        raise FormulaError(
            f"{what} is a whole number, {least} or more, written in digits.",
            number.span,
            code="invalid-option",
        )
    return number.value


def value_of(node: ir.Node) -> Any:
    """A range is a pair, `c(name=value)` is a dict, and any other call or expression is its text."""
    match node:
        case ir.Name(name) if name != "inf":
            return _WORDS.get(name, name)
        case ir.Text(text) | ir.Date(text):
            return text
        case ir.List(items):
            return [value_of(item) for item in items]
        case ir.Range(first, last):
            return value_of(first), value_of(last)
        case ir.Call("c", arguments):
            return _named(arguments)
    if (worked_out := constant(node, {"inf": math.inf})) is None:
        return argument_text(node)
    number = worked_out.value
    if worked_out.dated:
        return date_text(number)
    return int(number) if abs(number) < 2**53 and number == int(number) else number


def _named(arguments: tuple[ir.Node, ...]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for argument in arguments:
        if not isinstance(argument, ir.Keyword) or argument.name in named:
            advice = "c() gives each name one value, as in c(`expo[0:14]`=log(2)). A plain list is [1, 2]."
            raise FormulaError(advice, argument.span, code="invalid-option")
        named[argument.name] = value_of(argument.value)
    return named
