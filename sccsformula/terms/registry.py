"""The table of terms. Built-in terms and other packages' terms enter it the same way."""

from __future__ import annotations

import contextlib
import functools
import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from sccsformula.data.spans import Spans
from sccsformula.entry_points import advertised, load
from sccsformula.errors import DataError, FormulaError, Span, UsageError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Reading
from sccsformula.language.declarations import Argument, Declaration, declaration_of, declared_by, read_call
from sccsformula.language.elsewhere import elsewhere
from sccsformula.language.faults import misspelt
from sccsformula.messages import Message, Safe
from sccsformula.terms.shapes import SHAPES
from sccsformula.terms.variable import Track, Variable, regular_cuts, window_factor, without_days

if TYPE_CHECKING:
    from sccsformula.arrays import Array
    from sccsformula.data.people import People
    from sccsformula.data.sources import Sources

ENTRY_POINT_GROUP = "sccsformula.terms"
# No other package may take these names. The list must never grow: a program that has registered a term
# keeps it when a built-in one of the same name is added.
_RESERVED = {
    *("age", "calendar", "season", "weekday", "expo", "pre", "terminal", "diag", "env", "prior", "penalize"),
    *("covariate", "C", "factor", "offset", "poly", "bs", "cr", "scale"),
    *("I", "abs", "exp", "log", "log2", "log10", "sqrt"),
}


class SeriesSource(NamedTuple):
    """A daily series that people share, and that their events cannot change."""

    column: Column
    # What results call it.
    exposure: str
    # The column that says which series each person reads.
    by: Column | None


class Term:
    """Something that changes the event rate: the base of every term, and of one of your own.

    A subclass declares its `arguments`, each an `Argument`, and a line of `help`. It takes their values in
    `__init__`, and gives its own in `variable` by way of `periods`, `periods_by_level` or `daily`.
    `register_term` makes it usable in formulas.

    Parameters
    ----------
    args : Arguments
        The arguments of the call. `args[name]` is the value of one that is declared. A term that declares
        none reads each, by name or in turn, with `args.column(name)`, `args.length(name)`,
        `args.number(name)` or `args.word(name, choices)`.

    Examples
    --------
    >>> @sf.register_term("fortnights")
    ... class Fortnights(sf.Term):
    ...     def __init__(self, args):
    ...         self.column = args.column()
    ...     def variable(self, people):
    ...         person, day = people.times(self.column)
    ...         periods = {"first": (person, day, day + 13), "second": (person, day + 14, day + 27)}
    ...         return self.periods_by_level(people, "fortnight", periods)
    >>> list(sf.fit("event ~ fortnights(expo) | case(id)", "vaccine.csv", solver="native").coef.index)
    ['fortnight[first]', 'fortnight[second]']
    """

    help = ""
    arguments: tuple[Argument, ...] = ()
    # "exposure", "time", "covariate", "offset", or "check" for a term that tests an assumption.
    role = "exposure"
    needs_time = True
    may_interact = True
    # Whether the variable may lack a value on some days.
    has_gaps = False
    # False for a name that is registered only to say what to write in its place.
    listed = True
    # What designs and checks ask of a term. `terms/kinds.py` and `terms/exposure.py` have the rest.
    counts_earlier_events = False
    pairs_events = False
    precedes_exposure = False
    marks_last_days = False
    is_seasonal = False
    follows_age = False
    is_offset = False
    is_free_at_event_times = False
    daily_series: SeriesSource | None = None
    # The days that a period before exposure takes from this term's own periods.
    _days_taken: Callable[[People], Callable[[slice], Spans]] | None = None
    written: ir.Node
    as_read: Reading
    text: str
    span: Span | None
    columns: list[Column]

    def __init__(self, args: Arguments) -> None:
        pass

    def link(self, terms: Sequence[Term]) -> None:
        """Look at the formula's other terms, before any data are read.

        Parameters
        ----------
        terms : sequence of Term
            All the terms of the formula, this one among them.
        """

    def check_rows(self, sources: Sources) -> None:
        """Record what is wrong with the rows that this term reads.

        Parameters
        ----------
        sources : Sources
            The data and the extra tables. A `DataError` raised here joins the other faults in one report.
        """

    def variable(self, people: People) -> Variable:
        """Give the term's value on each person's time. Every subclass defines this.

        Parameters
        ----------
        people : People
            Those analysed, numbered from 0. `people.times(column)` gives a column's (person, time).

        Returns
        -------
        Variable
            From `periods`, `periods_by_level` or `daily`.
        """
        raise NotImplementedError

    def describe(self) -> str:
        """Say what the term is, for `explain`.

        Returns
        -------
        str
            By default its `help`, or else the first line of the class's docstring.
        """
        return declaration_of("", "term", type(self)).help.rstrip(".") or "a registered term"

    def error(self, message: str) -> FormulaError:
        """Make an error that points at this term in the formula.

        Parameters
        ----------
        message : str
            What is wrong, and what would work.

        Returns
        -------
        FormulaError
            For the caller to raise.
        """
        return FormulaError(message, self.span, code=getattr(message, "code", "") or "unsuitable-term")

    def periods(self, people: People, name: str, person: Array, first: Array, last: Array) -> Variable:
        """Make one effect over some periods, which may overlap.

        Parameters
        ----------
        people : People
            As given to `variable`.
        name : str
            The name of the coefficient.
        person, first, last : array_like
            Each period's person, first day and last day.

        Returns
        -------
        Variable
            One column, which is 1 in the periods.
        """
        return self._in_periods(people, name, ("", name), [(person, first, last)])

    def periods_by_level(
        self, people: People, name: str, periods: Mapping[str, tuple[Any, Any, Any]]
    ) -> Variable:
        """Make a factor with an effect for each level, against the time that is in none.

        Parameters
        ----------
        people : People
            As given to `variable`.
        name : str
            The coefficients are called `name[level]`.
        periods : mapping
            From each level to its (person, first day, last day), as for `periods`. Where levels overlap,
            the later one in the mapping has the day. The levels must not depend on the data.

        Returns
        -------
        Variable
            A column for each level.
        """
        if not periods:
            raise UsageError(f"{self.text} gives `periods_by_level` no level.")
        labels = tuple(f"{name}[{level}]" for level in ("none", *periods))
        return self._in_periods(people, name, labels, list(periods.values()))

    def _in_periods(
        self, people: People, name: str, labels: tuple[str, ...], periods: Sequence[tuple[Any, Any, Any]]
    ) -> Variable:
        layers = tuple(as_spans(people, *own) for own in periods)
        variable = replace(window_factor(name, labels, layers), periods=layers)
        return without_days(variable, self._days_taken(people)) if self._days_taken else variable

    def daily(
        self,
        people: People,
        name: str,
        value: Callable[[Array, Array], Array],
        basis: Callable[[Array], Array] | None = None,
        columns: Sequence[str] = (),
    ) -> Variable:
        """Make a number that changes from day to day, or several columns that are functions of it.

        Parameters
        ----------
        people : People
            As given to `variable`.
        name : str
            The name of the coefficient; with a basis, the coefficients are called `name[column]`.
        value : callable
            `value(person, day)` gives the number on whole days, for arrays of both.
        basis : callable, optional
            From an array of those numbers to a matrix with a row for each. It is called on parts of the
            data, so its knots and scales must not depend on the numbers that it is given.
        columns : sequence of str
            The names of the columns of `basis`.

        Returns
        -------
        Variable
            One column, or those of the basis.
        """
        clock, (person, start, stop) = people.clock, people.observed
        days = Spans(person, clock.start_of_day(clock.day(start)), clock.start_of_day(clock.day(stop) + 1))

        def at(person: Array, time: Array) -> Array:
            values = np.broadcast_to(np.asarray(value(person, clock.day(time)), dtype=float), len(time))
            if not np.isfinite(values).all():
                raise DataError(
                    Message(
                        "not-finite", "{term} is infinite or undefined on some days.", term=Safe(self.text)
                    )
                )
            return values

        def track(block: slice) -> Track:
            return Track(regular_cuts(days.take(block), 1), at)

        if basis is None:
            return Variable(name=name, labels=(name,), track=track, n_cuts=int(days.length.sum()))

        def checked_basis(values: Array) -> Array:
            matrix = np.asarray(basis(values), dtype=float)
            if matrix.shape != (len(values), len(columns)):
                raise UsageError(
                    f"The basis of {self.text} must give a row for each value and a column for each of the "
                    f"{len(columns)} names in `columns`, and its shape is {matrix.shape}."
                )
            if not np.isfinite(matrix).all():
                raise DataError(
                    Message(
                        "not-finite",
                        "The basis of {term} is infinite or undefined on some days.",
                        term=Safe(self.text),
                    )
                )
            return matrix

        labels = tuple(f"{name}[{column}]" for column in columns)
        return Variable(
            name=name, labels=labels, track=track, basis=checked_basis, n_cuts=int(days.length.sum())
        )


def as_spans(people: People, person: Any, first: Any, last: Any) -> Spans:
    clock = people.clock
    return Spans(*np.broadcast_arrays(np.asarray(person), clock.times(first) - clock.tick, clock.times(last)))


TermType = TypeVar("TermType", bound=type[Term])
_TERMS: dict[str, type[Term]] = {}
# The first of the names under which each term was registered.
_KINDS: dict[str, str] = {}
_ADVERTISED: set[str] = set()


def register_term(name: str, *aliases: str) -> Callable[[TermType], TermType]:
    """Make a subclass of `Term` usable in formulas.

    Parameters
    ----------
    name : str
        The term is written `name(...)`. The core terms, such as `age` and `expo`, cannot be replaced.
    *aliases : str
        Other names for it.

    Returns
    -------
    callable
        A class decorator, which gives back the class unchanged.

    Examples
    --------
    >>> @sf.register_term("opening")
    ... class Opening(sf.Term):
    ...     def variable(self, people):
    ...         return self.periods(people, "opening", range(len(people)), 366, 399)
    >>> list(sf.fit("event ~ opening() | case(id)", "vaccine.csv", solver="native").coef.index)
    ['opening']
    """

    def register(term: TermType) -> TermType:
        if not (isinstance(term, type) and issubclass(term, Term)):
            raise UsageError(f"register_term({name!r}) decorates a subclass of sccsformula.Term.")
        if not _is_built_in(term):
            _load_built_in_terms()
        for word in (name, *aliases):
            if word in _RESERVED and not _is_built_in(term):
                raise UsageError(f"`{word}` is a built-in term and cannot be replaced.")
            _TERMS[word], _KINDS[word] = term, name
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
    offered = advertised(ENTRY_POINT_GROUP)
    _ADVERTISED.update(offered)
    if call.name in offered:
        load(offered[call.name], register_term, call.span)


def _class_of(call: ir.Call) -> type[Term] | None:
    _load_built_in_terms()
    if call.name not in _TERMS or (call.name not in _RESERVED and _is_built_in(_TERMS[call.name])):
        _load_advertised_term(call)
    return _TERMS.get(call.name)


def is_custom_term(node: ir.Node) -> bool:
    kind = _class_of(node) if isinstance(node, ir.Call) else None
    return kind is not None and not _is_built_in(kind)


def make_term(node: ir.Node, continuous: bool, design_words: Sequence[str] = ()) -> Term:
    """The term for one factor of a formula, with its arguments checked."""
    call = node if isinstance(node, ir.Call) else ir.Call("covariate", (node,), span=node.span)
    if (kind := _class_of(call)) is None:
        raise _unknown(call, design_words)
    args = Arguments(call, continuous)
    args.kind = _KINDS.get(call.name, call.name)
    term = read_call(args, declared_by(kind), kind)
    term.text, term.span, term.columns = str(node), node.span, args.columns
    term.written, term.as_read = node, args.reading
    return term


def term_declarations() -> list[Declaration]:
    """Every term, with those of installed packages that load, and the shapes that stand inside terms."""
    _load_built_in_terms()
    for name in advertised(ENTRY_POINT_GROUP):
        with contextlib.suppress(FormulaError):
            _class_of(ir.Call(name))
    terms = [declaration_of(name, "term", _TERMS[name]) for name in _known_names() if name in _TERMS]
    return [*terms, *SHAPES.values()]


def _known_names() -> list[str]:
    return sorted({*(name for name, term in _TERMS.items() if term.listed), *_ADVERTISED} - {"covariate"})


def _unknown(call: ir.Call, design_words: Sequence[str]) -> FormulaError:
    name, known = call.name, _known_names()
    if name in design_words:
        other_models = elsewhere("coxme") if name == "frailty" else ""
        message = f"`{name}()` is part of the design, so it goes after the `|`.{other_models}"
        return FormulaError(message, call.span, code="misplaced-call")
    hint = (
        elsewhere(name)
        or near_miss(name, known, "`{}(`")
        or f" The terms are {', '.join(known)}. A formula never runs Python."
    )
    return misspelt(f"There is no term `{name}`.{hint}", call.span, name, known, code="unknown-term")
