"""Reading the response and the parts of a design."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from sccsformula.data.bounds import Bound, read_bounds
from sccsformula.data.conditions import read_condition
from sccsformula.data.enrol import SelectionRules
from sccsformula.data.responses import Counts, EventTimes, Response, Survival
from sccsformula.data.time_limits import TimeLimit
from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Reading
from sccsformula.language.declarations import Argument, read_call
from sccsformula.language.elsewhere import elsewhere
from sccsformula.language.expressions import PICKS, ROUNDINGS, read_times
from sccsformula.language.faults import Faults, misspelt
from sccsformula.language.parts import is_column
from sccsformula.plan.declared import COUNTS, DECLARED_MODIFIERS, ID, SURVIVAL, SURVIVAL_FROM_ZERO

Read = TypeVar("Read")
MODIFIERS = tuple(DECLARED_MODIFIERS)
# Every design takes these wherever its response allows, since they only choose the data.
SELECTING = ("where", "within", "without")
_OF_TIMES = ("I", *ROUNDINGS, *PICKS)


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
    # Each call as it was read, with the response and any default part.
    readings: dict[ir.Node, Reading] = field(default_factory=dict)
    # Whether some part is no known call, and may have been meant for any.
    has_unknown: bool = False

    @classmethod
    def of(cls, formula: ir.Formula, words: DesignWords, faults: Faults) -> DesignCalls:
        calls = [faults.attempt(_known_call, node, words.all) for node in _summands(formula.design)]
        parts = cls({}, tuple(filter(None, calls)), has_unknown=None in calls)
        for call in parts.listed:
            if parts.calls.setdefault(call.name, call) is not call and call.name not in SELECTING:
                faults.add(FormulaError(f"`{call.name}()` is given twice.", call.span, code="repeated-part"))
        scale = faults.attempt(parts.read, "time", lambda args: args["scale"])
        survival = isinstance(formula.response, ir.Call) and formula.response.name == "Surv"
        if survival and scale == "days":
            faults.add(parts.error("time", "Surv() rows are always real-valued (start, stop]."))
        parts.continuous = survival or ("time" in parts and scale != "days")
        return parts

    def __contains__(self, name: str) -> bool:
        return name in self.calls

    def read(
        self, name: str, reader: Callable[[Arguments], Read], declared: Sequence[Argument] = ()
    ) -> Read | None:
        """What `reader` makes of a part's arguments, or None if the design has no such part."""
        return self.read_call(self.calls[name], reader, declared) if name in self.calls else None

    def read_call(
        self, call: ir.Call, reader: Callable[[Arguments], Read], declared: Sequence[Argument] = ()
    ) -> Read:
        """A modifier's arguments are declared already. Those of any other call are given here."""
        if call.name in DECLARED_MODIFIERS:
            declared = DECLARED_MODIFIERS[call.name].arguments
        args = Arguments(call, self.continuous)
        return self.kept(args, read_call(args, declared, reader))

    def kept(self, args: Arguments, result: Read) -> Read:
        self.columns += args.columns
        self.readings[args.call] = args.reading
        return result

    def error(self, name: str, message: str) -> FormulaError:
        return FormulaError(
            message, self.calls[name].span, code=getattr(message, "code", "") or "invalid-design"
        )


def _summands(node: ir.Node) -> Iterator[ir.Node]:
    if isinstance(node, ir.Sum) and "-" not in node.signs:
        for operand in node.operands:
            yield from _summands(operand)
    else:
        yield node


def _known_call(node: ir.Node, words: tuple[str, ...]) -> ir.Call:
    match node:
        case ir.Call(name) if name in words:
            return node
        case ir.Call(name) if elsewhere(name):
            message = f"`{name}` is not part of a design.{elsewhere(name)}"
        case ir.Call(name):
            hint = near_miss(name, words, "`{}(`") or f" Its parts are {', '.join(words)}."
            message = f"`{name}` is not part of a design; terms go before the `|`.{hint}"
            raise misspelt(message, node.span, name, words, code="unknown-part")
        case ir.Name(name):
            wanted = f"{name}(...)" if name in words else f"case({node})"
            message = f"A design is made of calls. Did you mean `{wanted}`?"
        case _:
            message = "The parts of a design are joined by +, as in case(id) + obs(start, end)."
    raise FormulaError(message, node.span, code="unknown-part")


def read_base(parts: DesignCalls, design: ir.Node, known: tuple[str, ...]) -> str:
    """The design's first word, or "" if the fault of another part explains why there is none."""
    bases = [name for name in parts.calls if name in known]
    if len(bases) > 1 or not (bases or parts.has_unknown):
        choices = "case(id), cohort(id), matched(set) or aalen(id)"
        span = parts.calls[bases[1]].span if bases else design.span
        raise FormulaError(f"A design needs exactly one of {choices}.", span, code="invalid-design")
    return bases[0] if bases else ""


def read_id(parts: DesignCalls, base: str) -> Column | None:
    return parts.read(base, lambda args: args["id"], (ID,))


def read_response(node: ir.Node, parts: DesignCalls, faults: Faults) -> Response:
    """After a fault, event times stand in for it, so that the rest can be checked."""
    read = faults.attempt(_read_rows_or_times, node, parts)
    if isinstance(read, Counts | Survival):
        return read
    place = parts.listed[0].span if parts.listed else None
    default = ir.Call("obs", (ir.Name("start", span=place), ir.Name("end", span=place)))
    bounds = faults.attempt(parts.read_call, parts.calls.get("obs", default), _read_observation)
    unknown = Column("", None, node.span)
    return EventTimes(read or unknown, *(bounds or (Bound(unknown), Bound(unknown))))


def _read_rows_or_times(node: ir.Node, parts: DesignCalls) -> Counts | Survival | Column:
    match node:
        case ir.Call("counts"):
            return parts.read_call(node, lambda args: Counts(args["y"], args["time"]), COUNTS.arguments)
        case ir.Call("Surv"):
            return _read_survival(node, parts)
        case ir.Call("any" | "count" | "near"):
            pass
        case _ if is_column(node) or (isinstance(node, ir.Call) and node.name in _OF_TIMES):
            name = node.name if isinstance(node, ir.Call) else "response"
            args = Arguments(ir.Call(name, (node,), span=node.span), parts.continuous)
            event = read_times(args, node)
            parts.columns += args.columns
            parts.readings[node] = Reading("times", {"column": event}, node.span)
            return event
    name, known = node.name if isinstance(node, ir.Call) else "", ("counts", "Surv")
    hint = elsewhere(name) or near_miss(name, known, "`{}(`")
    message = f"The response is a column of event times, counts(y) or Surv(start, stop, status).{hint}"
    raise misspelt(message, node.span, name, known, code="invalid-response")


def _read_survival(call: ir.Call, parts: DesignCalls) -> Survival:
    for option in (node for node in call.arguments if isinstance(node, ir.Keyword)):
        word = str(option.value).strip("\"'") if option.name == "type" else option.name
        if advice := elsewhere(word):
            message = f"there is no option `{option.name}`.{advice}"
            raise Arguments(call).error(message, option, code="unknown-option")
    if len(call.arguments) == 2:
        return parts.read_call(
            call, lambda args: Survival(None, args["time"], args["status"]), SURVIVAL_FROM_ZERO.arguments
        )
    return parts.read_call(
        call, lambda args: Survival(args["start"], args["stop"], args["status"]), SURVIVAL.arguments
    )


def _read_observation(args: Arguments) -> tuple[Bound, Bound]:
    bounds = read_bounds(args)
    if table := args.one_table():
        periods = ir.Call("within", args.call.arguments)
        raise args.error(
            f"its ends are columns of the data itself. To keep the days that the rows of '{table}' cover, "
            f"write {periods}. For one time of each person, write earliest() or latest().",
            code="wrong-table",
        )
    return bounds


def read_selection(parts: DesignCalls, series_tables: frozenset[str], faults: Faults) -> SelectionRules:
    def read(name: str, reader: Callable[[Arguments], Read]) -> Read | None:
        return faults.attempt(parts.read, name, reader)

    def read_where(call: ir.Call) -> Column:
        args = Arguments(call, parts.continuous)
        return parts.kept(args, read_condition(args))

    if "first" in parts and "recurrences" in parts:
        faults.add(parts.error("recurrences", "first() and recurrences() together leave no events."))
    calls = dict.fromkeys(parts.listed)
    conditions = [faults.attempt(read_where, call) for call in calls if call.name == "where"]
    periods = (call for call in calls if call.name in ("within", "without"))
    limits = [faults.attempt(parts.read_call, call, TimeLimit.read) for call in periods]
    return SelectionRules(
        conditions=tuple(filter(None, conditions)),
        limits=tuple(filter(None, limits)),
        series_tables=series_tables,
        born=read("born", lambda args: args["date"]),
        first_only=bool(read("first", lambda _: True)),
        recurrences_only=bool(read("recurrences", lambda _: True)),
        washout=read("washout", lambda args: args.settle("days", args.last_day(args["days"]))) or 0,
    )
