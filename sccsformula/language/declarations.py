"""The arguments of a call as data. Reading, validation and the manual's reference all follow from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeVar

from sccsformula.errors import UsageError
from sccsformula.language import ir
from sccsformula.language.arguments import REQUIRED, Arguments, Column
from sccsformula.language.expressions import of_the_data, read_column_values, read_times

Made = TypeVar("Made")
Reader = Callable[[Arguments, ir.Node], Any]
_READERS: dict[str, Reader] = {
    "times": read_times,
    "values": read_column_values,
    "category": lambda args, node: args.as_column(node, "category"),
    "id": lambda args, node: args.as_column(node, "id"),
    "number": Arguments.as_number,
    "length": Arguments.as_length,
    "days": Arguments.as_days,
    "cuts": Arguments.as_cuts,
    "flag": Arguments.as_flag,
    "label": Arguments.as_label,
}
_KINDS = (*_READERS, "count", "word")


@dataclass(frozen=True)
class Argument:
    """One argument of a term or of a design, as its class declares it in `arguments`.

    Parameters
    ----------
    name : str
        It is written `name=value`, and read as `args[name]`.
    kind : str
        For a column or an expression, "times" or "values"; for a column, "category" or "id". For a constant,
        "number", "count", "length" (days above zero), "days" (of either sign), "cuts", "flag", "label" or
        "word".
    help : str
        One line that says what it means.
    default : optional
        Without one, the argument must be given.
    choices : tuple of str
        The words that a "word" may be.
    positional : bool
        Whether it may also be given without its name, in its turn.
    repeated : bool
        Whether it takes all the remaining arguments that have no name, as a tuple.
    least : int
        The lowest value of a "count".
    in_data : bool
        Whether a column must be one of the data itself, and not of an extra table.
    read : callable, optional
        For a kind of your own: `read(args, node)` gives the value of a node of `sf.ir`.
    suits : callable, optional
        `suits(node)` says whether an argument without a name is meant for this one.

    Examples
    --------
    >>> @sf.register_term("following")
    ... class Following(sf.Term):
    ...     help = "The days after each time in a column."
    ...     arguments = (
    ...         sf.Argument("column", "times", "The times.", positional=True),
    ...         sf.Argument("days", "length", "How long the effect lasts.", default=14),
    ...     )
    ...     def __init__(self, args):
    ...         self.column, self.days = args["column"], args["days"]
    >>> dict(sf.model("event ~ following(expo, days=4w) | case(id)").terms[0].arguments)
    {'column': 'expo', 'days': 28}
    """

    name: str
    kind: str
    help: str
    default: Any = REQUIRED
    _: KW_ONLY
    choices: tuple[str, ...] = ()
    positional: bool = False
    repeated: bool = False
    least: int = 1
    in_data: bool = False
    read: Reader | None = field(default=None, repr=False)
    suits: Callable[[ir.Node], bool] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "choices", tuple(self.choices))
        if self.read is None and self.kind not in _KINDS:
            raise UsageError(f"The kind of `{self.name}` is one of {', '.join(_KINDS)}, not {self.kind!r}.")
        if self.kind == "word" and not self.choices:
            raise UsageError(f"`{self.name}` is a word, so it needs `choices`.")

    @property
    def required(self) -> bool:
        """Whether it must be given. A repeated argument may be left out."""
        return self.default is REQUIRED and not self.repeated


class Declaration(NamedTuple):
    """A call that a formula may hold. `place` is "response", "term", "shape", "design" or "modifier"."""

    name: str
    place: str
    help: str
    arguments: tuple[Argument, ...] = ()


def declared_by(owner: object) -> tuple[Argument, ...]:
    """The `arguments` of a class. One that declares none may use that name for something else."""
    given = getattr(owner, "arguments", ())
    declares = isinstance(given, tuple | list) and all(isinstance(each, Argument) for each in given)
    return tuple(given) if declares else ()


def declaration_of(name: str, place: str, owner: object) -> Declaration:
    """Without `help`, the first line of the class's docstring serves."""
    given = getattr(owner, "help", "")
    text = given if given and isinstance(given, str) else owner.__doc__ or ""
    return Declaration(name, place, text.strip().partition("\n")[0], declared_by(owner))


def read_call(args: Arguments, declared: Sequence[Argument], make: Callable[[Arguments], Made]) -> Made:
    """What `make` gives, once the declared arguments are read. An error holds the faults of them all."""
    args.declared = frozenset(argument.name for argument in declared)
    for argument in declared:
        args.attempt(argument.name, _read, args, argument)
    if declared:
        # A rule across arguments would only repeat the fault of one that is misspelt.
        args.refuse_unread()
    with args.faults.collecting():
        made = make(args)
    args.faults.raise_all()
    args.refuse_unread()
    return made


def _read(args: Arguments, argument: Argument) -> None:
    def value(node: ir.Node) -> Any:
        return _value(args, argument, node)

    suits = argument.suits or (lambda _: True)
    if argument.repeated:
        args.take_each(argument.name, value, suits)
    else:
        is_next = argument.positional and bool(args.unnamed) and suits(args.unnamed[0])
        (args.take if is_next else args.option)(argument.name, value, argument.default)


def _value(args: Arguments, argument: Argument, node: ir.Node) -> Any:
    if argument.read:
        value = argument.read(args, node)
    elif argument.kind == "word":
        value = args.as_word(node, argument.choices)
    elif argument.kind == "count":
        value = args.as_count(node, argument.least)
    else:
        value = _READERS[argument.kind](args, node)
    return of_the_data(args, value) if argument.in_data and isinstance(value, Column) else value
