"""Reading the response and the parts of a design."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from sccsformula.data.bounds import Bound, read_bounds
from sccsformula.data.conditions import read_condition
from sccsformula.data.enrol import SelectionRules
from sccsformula.data.responses import Counts, EventTimes, Response, Survival
from sccsformula.data.time_limits import TimeLimit
from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.elsewhere import elsewhere
from sccsformula.language.expressions import of_the_data, one_table, read_own_times, read_times

Read = TypeVar("Read")
MODIFIERS = (
    "obs",
    "within",
    "without",
    "born",
    "first",
    "recurrences",
    "where",
    "time",
    "washout",
    "strata",
    "lookback",
    "cluster",
)
# Every design takes these wherever its response allows, since they only choose the data.
SELECTING = ("where", "within", "without")


class DesignWords(NamedTuple):
    """The words that start a design, and those that change its likelihood."""

    bases: tuple[str, ...]
    variants: tuple[str, ...]

    @property
    def all(self) -> tuple[str, ...]:
        return (*self.bases, *self.variants, *MODIFIERS)


@dataclass
class DesignCalls:
    """The calls after the `|`, by name, and every column that has been read from the formula so far."""

    # The first call of each name. `listed` also has the repeats of those that choose the data.
    calls: dict[str, ir.Call]
    listed: tuple[ir.Call, ...] = ()
    continuous: bool = False
    columns: list[Column] = field(default_factory=list)

    @classmethod
    def of(cls, formula: ir.Formula, words: DesignWords) -> DesignCalls:
        parts = cls({}, tuple(_calls(formula.design, words.all)))
        for call in parts.listed:
            if parts.calls.setdefault(call.name, call) is not call and call.name not in SELECTING:
                raise FormulaError(f"`{call.name}()` is given twice.", call.span)
        scale = parts.read("time", lambda args: args.word("scale", ("continuous", "days")))
        survival = isinstance(formula.response, ir.Call) and formula.response.name == "Surv"
        if survival and scale == "days":
            raise parts.error("time", "Surv() rows are always real-valued (start, stop].")
        parts.continuous = survival or scale == "continuous"
        return parts

    def __contains__(self, name: str) -> bool:
        return name in self.calls

    def read(self, name: str, reader: Callable[[Arguments], Read]) -> Read | None:
        """What `reader` makes of a part's arguments, or None if the design has no such part."""
        return self.read_call(self.calls[name], reader) if name in self.calls else None

    def read_each(self, names: tuple[str, ...], reader: Callable[[Arguments], Read]) -> tuple[Read, ...]:
        """What `reader` makes of every part with one of these names, in order, and each once."""
        return tuple(
            self.read_call(call, reader) for call in dict.fromkeys(self.listed) if call.name in names
        )

    def read_call(self, call: ir.Call, reader: Callable[[Arguments], Read]) -> Read:
        args = Arguments(call, self.continuous)
        result = reader(args)
        args.refuse_unread()
        self.columns += args.columns
        return result

    def error(self, name: str, message: str) -> FormulaError:
        return FormulaError(message, self.calls[name].span)


def _calls(node: ir.Node, words: tuple[str, ...]) -> Iterator[ir.Call]:
    match node:
        case ir.Sum(operands, signs) if "-" not in signs:
            for operand in operands:
                yield from _calls(operand, words)
        case ir.Call(name) if name in words:
            yield node
        case ir.Call(name) if elsewhere(name):
            raise FormulaError(f"`{name}` is not part of a design.{elsewhere(name)}", node.span)
        case ir.Call(name):
            hint = near_miss(name, words, "`{}(`") or f" Its parts are {', '.join(words)}."
            raise FormulaError(f"`{name}` is not part of a design; terms go before the `|`.{hint}", node.span)
        case ir.Name(name):
            wanted = f"{name}(...)" if name in words else f"case({node})"
            raise FormulaError(f"A design is made of calls. Did you mean `{wanted}`?", node.span)
        case _:
            raise FormulaError(
                "The parts of a design are joined by +, as in case(id) + obs(start, end).", node.span
            )


def own_column(args: Arguments, name: str) -> Column:
    return of_the_data(args, args.column(name))


def _read_id(args: Arguments) -> Column | None:
    named = any(isinstance(node, ir.Keyword) and node.name == "id" for node in args.call.arguments)
    return own_column(args, "id") if args.unnamed or named else None


def read_base(parts: DesignCalls, design: ir.Node, known: tuple[str, ...]) -> tuple[str, Column | None]:
    """The design's first word, and its id column if it names one."""
    bases = [name for name in parts.calls if name in known]
    if len(bases) != 1:
        choices = "case(id), cohort(id), matched(set) or aalen(id)"
        raise FormulaError(
            f"A design needs exactly one of {choices}.", parts.calls[bases[1]].span if bases else design.span
        )
    return bases[0], parts.read_call(parts.calls[bases[0]], _read_id)


def read_response(node: ir.Node, parts: DesignCalls) -> Response:
    match node:
        case ir.Call("counts"):
            return parts.read_call(node, Counts.read)
        case ir.Call("Surv"):
            return parts.read_call(node, Survival.read)
        case ir.Name() | ir.Member() | ir.Call("I" | "floor" | "min" | "max" | "pmin" | "pmax"):
            name = node.name if isinstance(node, ir.Call) else "response"
            event = parts.read_call(ir.Call(name, span=node.span), lambda args: read_times(args, node))
            place = next(iter(parts.calls.values())).span
            default = ir.Call("obs", (ir.Name("start", span=place), ir.Name("end", span=place)))
            return EventTimes(event, *parts.read_call(parts.calls.get("obs", default), _read_observation))
    name = node.name if isinstance(node, ir.Call) else ""
    hint = elsewhere(name) or near_miss(name, ("counts", "Surv"), "`{}(`")
    raise FormulaError(
        f"The response is a column of event times, counts(y) or Surv(start, stop, status).{hint}", node.span
    )


def _read_observation(args: Arguments) -> tuple[Bound, Bound]:
    bounds = read_bounds(args)
    if table := one_table(args, tuple(args.columns)):
        periods = ir.Call("within", args.call.arguments)
        raise args.error(
            f"its ends are columns of the data itself. To keep the days that the rows of '{table}' cover, "
            f"write {periods}."
        )
    return bounds


def read_selection(parts: DesignCalls, series_tables: frozenset[str]) -> SelectionRules:
    if "first" in parts and "recurrences" in parts:
        raise parts.error("recurrences", "first() and recurrences() together leave no events.")
    return SelectionRules(
        conditions=parts.read_each(("where",), read_condition),
        limits=parts.read_each(("within", "without"), TimeLimit.read),
        series_tables=series_tables,
        born=parts.read("born", lambda args: read_own_times(args, "date")),
        first_only=bool(parts.read("first", lambda _: True)),
        recurrences_only=bool(parts.read("recurrences", lambda _: True)),
        washout=parts.read("washout", lambda args: args.last_day(args.length("days"))) or 0,
    )
