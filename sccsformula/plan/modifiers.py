"""Reading the response and the parts of a design."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from sccsformula.data.enrol import SelectionRules
from sccsformula.data.expressions import read_expression
from sccsformula.data.responses import Bound, Counts, EventTimes, Response, Survival
from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, Moment

Read = TypeVar("Read")
MODIFIERS = ("obs", "born", "first", "recurrences", "where", "time", "washout", "strata", "lookback")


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

    calls: dict[str, ir.Call]
    continuous: bool = False
    columns: list[Column] = field(default_factory=list)

    @classmethod
    def of(cls, formula: ir.Formula, words: DesignWords) -> DesignCalls:
        parts = cls({})
        for call in _calls(formula.design, words.all):
            if parts.calls.setdefault(call.name, call) is not call:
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
    column = args.column(name)
    if column.table:
        raise FormulaError(f"{args.call.name}(): this must be a column of the data itself.", column.span)
    return column


def read_base(parts: DesignCalls, design: ir.Node, known: tuple[str, ...]) -> tuple[str, Column]:
    """The design's first word and its id column."""
    bases = [name for name in parts.calls if name in known]
    if len(bases) != 1:
        choices = "case(id), cohort(id), matched(set) or aalen(id)"
        raise FormulaError(
            f"A design needs exactly one of {choices}.", parts.calls[bases[1]].span if bases else design.span
        )
    return bases[0], parts.read_call(parts.calls[bases[0]], lambda args: own_column(args, "id"))


def read_response(node: ir.Node, parts: DesignCalls) -> Response:
    match node:
        case ir.Name(name):
            parts.columns.append(event := Column(name, None, node.span))
            place = next(iter(parts.calls.values())).span
            default = ir.Call("obs", (ir.Name("start", span=place), ir.Name("end", span=place)))
            return EventTimes(event, *parts.read_call(parts.calls.get("obs", default), _read_bounds))
        case ir.Call("counts"):
            return Counts(parts.read_call(node, lambda args: own_column(args, "y")))
        case ir.Call("Surv"):
            return parts.read_call(node, _read_survival)
    hint = near_miss(node.name, ("counts", "Surv"), "`{}(`") if isinstance(node, ir.Call) else ""
    raise FormulaError(
        f"The response is a column of event times, counts(y) or Surv(start, stop, status).{hint}", node.span
    )


def _read_survival(args: Arguments) -> Survival:
    if len(args.call.arguments) == 2:
        return Survival(None, own_column(args, "time"), own_column(args, "status"))
    return Survival(own_column(args, "start"), own_column(args, "stop"), own_column(args, "status"))


def _read_bounds(args: Arguments) -> tuple[Bound, Bound]:
    first = args.take("start", lambda node: _read_bound(args, node, args.first_day))
    last = args.take("end", lambda node: _read_bound(args, node, args.last_day))
    if (
        isinstance(first.source, Moment)
        and isinstance(last.source, Moment)
        and last.source.value < first.source.value
    ):
        raise args.error("the end is before the start.")
    return first, last


def _read_bound(args: Arguments, node: ir.Node, rounded: Callable[[float], float]) -> Bound:
    match node:
        case ir.Name():
            return Bound(args.as_column(node))
        case ir.Sum((ir.Name() as column, *rest), (_, *signs)):
            return Bound(args.as_column(column), rounded(args.as_days(ir.Sum(tuple(rest), tuple(signs)))))
        case ir.Number() | ir.Date() | ir.Unary():
            moment = args.as_moment(node)
            return Bound(Moment(rounded(moment.value), moment.dated, moment.span))
    raise args.error("each end is a column of the data, a number, a date, or column + days.", node)


def _read_condition(args: Arguments) -> ir.Node:
    for keyword in (node for node in args.call.arguments if isinstance(node, ir.Keyword)):
        raise args.error(f"write == to compare: {keyword.name} == {keyword.value}.", keyword)
    condition = args.take("condition", lambda node: node)
    read_expression(args, condition)
    return condition


def read_selection(parts: DesignCalls) -> SelectionRules:
    if "first" in parts and "recurrences" in parts:
        raise parts.error("recurrences", "first() and recurrences() together leave no events.")
    return SelectionRules(
        where=parts.read("where", _read_condition),
        born=parts.read("born", lambda args: own_column(args, "date")),
        first_only=bool(parts.read("first", lambda _: True)),
        recurrences_only=bool(parts.read("recurrences", lambda _: True)),
        washout=parts.read("washout", lambda args: args.last_day(args.length("days"))) or 0,
    )
