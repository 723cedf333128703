"""The table of terms. Built-in terms and other packages' terms enter it the same way."""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sccsformula.data.spans import Spans
from sccsformula.errors import DataError, FormulaError, Span, UsageError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.terms.variable import Track, Variable, indicator, regular_cuts

if TYPE_CHECKING:
    from sccsformula.arrays import Array
    from sccsformula.data.people import People
    from sccsformula.data.sources import Sources

ENTRY_POINT_GROUP = "sccsformula.terms"


class Term:
    """Something that changes the event rate. `__init__` reads its arguments, and `variable` its values."""

    # "exposure", "time", "covariate", "offset", or "check" for a term that tests an assumption.
    role = "exposure"
    needs_time = True
    may_interact = True
    # Whether the variable may lack a value on some days.
    has_gaps = False
    text: str
    span: Span | None
    columns: list[Column]

    def __init__(self, args: Arguments) -> None:
        pass

    def link(self, terms: Sequence[Term]) -> None:
        """Look at the formula's other terms, before any data are read."""

    def check_rows(self, sources: Sources) -> None:
        """Record what is wrong with the rows that this term reads."""

    def variable(self, people: People) -> Variable:
        raise NotImplementedError

    def describe(self) -> str:
        return (type(self).__doc__ or "a registered term").strip().splitlines()[0].rstrip(".")

    def error(self, message: str) -> FormulaError:
        return FormulaError(message, self.span)

    def periods(self, people: People, name: str, person: Array, first: Array, last: Array) -> Variable:
        """An effect called `name` over the periods `first:last` of each `person`. Periods may overlap."""
        clock = people.clock
        start, stop = clock.times(first) - clock.tick, clock.times(last)
        return indicator(people, name, Spans(*np.broadcast_arrays(np.asarray(person), start, stop)))

    def daily(self, people: People, name: str, value: Callable[[Array, Array], Array]) -> Variable:
        """A covariate called `name` that is `value(person, day)` on each whole day."""
        clock, (person, start, stop) = people.clock, people.observed
        days = Spans(person, clock.start_of_day(clock.day(start)), clock.start_of_day(clock.day(stop) + 1))

        def at(person: Array, time: Array) -> Array:
            values = np.broadcast_to(np.asarray(value(person, clock.day(time)), dtype=float), len(time))
            if not np.isfinite(values).all():
                raise DataError(f"{self.text} is infinite or undefined on some days.")
            return values

        def track(block: slice) -> Track:
            return Track(regular_cuts(days.take(block), 1), at)

        return Variable(name=name, labels=(name,), track=track, n_cuts=int(days.length.sum()))


TermType = TypeVar("TermType", bound=type[Term])
_TERMS: dict[str, type[Term]] = {}
_ADVERTISED: set[str] = set()


def register_term(name: str, *aliases: str) -> Callable[[TermType], TermType]:
    """A class decorator that makes a subclass of `Term` usable as `name(...)` in formulas."""

    def register(term: TermType) -> TermType:
        if not (isinstance(term, type) and issubclass(term, Term)):
            raise UsageError(f"register_term({name!r}) decorates a subclass of sccsformula.Term.")
        if not _is_built_in(term):
            _load_built_in_terms()
        for word in (name, *aliases):
            if word in _TERMS and _is_built_in(_TERMS[word]):
                raise UsageError(f"`{word}` is a built-in term and cannot be replaced.")
            _TERMS[word] = term
        return term

    if not isinstance(name, str):
        raise UsageError('register_term takes the name of the term: @register_term("name").')
    return register


def _is_built_in(term: type[Term]) -> bool:
    return term.__module__.startswith(f"{__package__}.")


def custom_terms() -> dict[str, type[Term]]:
    """The terms that a worker process has to be told about."""
    return {name: term for name, term in _TERMS.items() if not _is_built_in(term)}


@functools.cache
def _load_built_in_terms() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")


def _load_advertised_term(call: ir.Call) -> None:
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINT_GROUP):
        _ADVERTISED.add(entry.name)
        if entry.name == call.name:
            try:
                register_term(entry.name)(entry.load())
            except Exception as error:
                raise FormulaError(
                    f"The package that adds `{call.name}` failed to load: {error}", call.span
                ) from error


def make_term(node: ir.Node, continuous: bool, design_words: Sequence[str] = ()) -> Term:
    """The term for one factor of a formula, with its arguments checked."""
    _load_built_in_terms()
    call = node if isinstance(node, ir.Call) else ir.Call("covariate", (node,), span=node.span)
    if call.name not in _TERMS:
        _load_advertised_term(call)
    if call.name not in _TERMS:
        raise FormulaError(_unknown(call.name, design_words), call.span)
    args = Arguments(call, continuous)
    term = _TERMS[call.name](args)
    args.refuse_unread()
    term.text, term.span, term.columns = str(node), node.span, args.columns
    return term


def _unknown(name: str, design_words: Sequence[str]) -> str:
    if name in design_words:
        return f"`{name}()` is part of the design, so it goes after the `|`."
    known = sorted({*_TERMS, *_ADVERTISED} - {"covariate"})
    hint = (
        near_miss(name, known, "`{}(`") or f" The terms are {', '.join(known)}. A formula never runs Python."
    )
    return f"There is no term `{name}`.{hint}"
