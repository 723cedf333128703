"""The columns that hold the episodes of `expo()` and `pre()`, and the options that pick and label them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.conditions import truth_of
from sccsformula.data.sources import Sources, missing
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, column_of, items
from sccsformula.language.arithmetic import constant
from sccsformula.language.declarations import Argument
from sccsformula.language.expressions import Expression, node_of, read_times, read_values
from sccsformula.language.pairing import unpaired
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import walk
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.attributes import attribute_labels, attribute_name, read_attribute, values_of
from sccsformula.terms.own_periods import TermStarts
from sccsformula.terms.registry import Term, is_custom_term, make_term
from sccsformula.terms.supply import check_supply, read_supplies


@dataclass(frozen=True)
class ExposureSource:
    # A column for each dose, and the columns that end them if episodes have an end.
    starts: tuple[Column, ...]
    stops: tuple[Column, ...] = ()
    # For each attribute, such as brand: its column for each of `starts`.
    by: tuple[tuple[Column, ...], ...] = ()
    by_dose: bool = False
    where: Column | None = None
    gap: float | None = None
    # Whether `stops` give the length of each episode, and not its last day.
    is_supply: bool = False
    # The most days by which a fill waits for the earlier supply to run out.
    carry: float = 0
    # The dose whose effect all later ones share.
    last_dose: float = math.inf

    @classmethod
    def read(cls, args: Arguments) -> ExposureSource:
        """From the arguments in `STARTS`, and those in `EPISODES` if the term has them."""
        source = cls(_starts(args), where=args["where"])
        if source.term:
            for name in (own.name for own in (STARTS[1], *EPISODES) if own.name in args.nodes):
                message = f"{source.starts[0]} gives the episodes whole, so {name}= has no place."
                raise args.error(message, args.nodes[name], code="conflicting-options")
        if "stop" in args.declared:
            if args["stop"] and args["supply"]:
                raise args.conflict("stop= and supply= both end the episodes. Give one of them.")
            source = replace(
                source,
                stops=args["stop"] or args["supply"] or (),
                by=args["by"] or (),
                by_dose=bool(args["by_dose"]),
                gap=args["gap"],
                is_supply=bool(args["supply"]),
                carry=math.inf if args["carry"] is True else float(args["carry"]),
                last_dose=math.inf if isinstance(args["by_dose"], bool) else args["by_dose"],
            )
            if source.carry and not source.stops:
                raise args.conflict("carry= needs to know how long each fill lasts: add supply= or stop=.")
            # One column is the same as a list of one.
            args.settle("supply" if source.is_supply else "stop", _one_or_all(source.stops))
            args.settle("by", tuple(map(_one_or_all, source.by)) or None)
        args.settle("column", _one_or_all(source.starts))
        return source

    @property
    def term(self) -> Term | None:
        """The term of one's own whose periods are the episodes, if no columns hold them."""
        return next((start.term for start in self.starts if isinstance(start, TermStarts)), None)

    def linked(self, terms: Sequence[Term]) -> ExposureSource:
        """A term that gives the episodes sees the formula's terms, as it would on its own."""
        if self.term is None:
            return self
        if same := next((term for term in terms if term.written == self.term.written), None):
            return replace(self, starts=(TermStarts.of(same),))
        self.term.link((*terms, self.term))
        return self

    @property
    def numbers_rows(self) -> bool:
        return self.by_dose and len(self.starts) == 1

    @property
    def moves_starts(self) -> bool:
        """Whether the days on which episodes start depend on their ends and levels."""
        return self.gap is not None or bool(self.carry)

    @property
    def by_names(self) -> list[str]:
        """Columns that differ only by a last number, as brand1 and brand2 do, share the rest as a name."""
        names = []
        for columns in self.by:
            stems = {re.sub(r"[\d_.]+$", "", attribute_name(column)) for column in columns}
            shared = len(set(columns)) > 1 and len(stems) == 1 and stems.pop()
            names.append(shared or attribute_name(columns[0]))
        return names

    def only(self, starts: Sequence[Column]) -> ExposureSource:
        """The doses in these columns alone, not numbered."""
        own = [k for k, start in enumerate(self.starts) if start in starts]
        return replace(
            self,
            starts=tuple(self.starts[k] for k in own),
            stops=tuple(self.stops[k] for k in own) if self.stops else (),
            by=tuple(tuple(columns[k] for k in own) for columns in self.by),
            by_dose=False,
        )

    def starts_only(self) -> ExposureSource:
        return replace(self, stops=(), is_supply=False, by=())

    def check_rows(self, sources: Sources, call: ir.Call) -> None:
        if self.term:
            self.term.check_rows(sources)
            return
        for column in self.starts if self.is_supply else (*self.starts, *self.stops):
            with sources.collecting():
                sources.times(column)
                sources.person_of(column)
        for dose, start in enumerate(self.starts):
            filled, wanted = ~missing(sources.times(start)), self.wanted(sources, start)
            if self.is_supply:
                check_supply(sources, call, start, self.stops[dose], filled & wanted)
            elif self.stops:
                _check_stops(sources, start, self.stops[dose], wanted)
            for columns in self.by:
                _check_attribute(sources, start, columns[dose], filled & wanted)

    def count_unwanted(
        self, sources: Sources, term: str, is_filled: Callable[[Column], Array] | None = None
    ) -> None:
        """Count the episodes that where= takes from `term`. `is_filled` may tell which rows start one."""
        if self.where is None:
            return
        for start in self.starts:
            filled = is_filled(start) if is_filled else ~missing(sources.times(start))
            own, table = filled & (sources.person_of(start) >= 0), sources.table_of(start)
            truth = self._truth(sources, start)
            reason = Message("where-false", "where= is false in {term}", term=Safe(term))
            sources.attrition.left_out(table.count(own & (truth == 0)), "episode", reason)
            reason = Message(
                "where-unknown", "an empty cell leaves where= unknown in {term}", term=Safe(term)
            )
            sources.attrition.left_out(table.count(own & np.isnan(truth)), "episode", reason)

    def wanted(self, sources: Sources, start: Column) -> Array:
        """Which rows of a column's table meet where=."""
        if self.where is None:
            return np.broadcast_to(True, len(sources.table_of(start)))
        return self._truth(sources, start) == 1

    def _truth(self, sources: Sources, start: Column) -> Array:
        assert self.where is not None
        truth = truth_of(sources, self.where, f"where={self.where}")
        return sources.on_rows_of(start.table, self.where, truth)


def _is_column(node: ir.Node) -> bool:
    """Whether the first argument gives the starts, and not a window or a length."""
    if isinstance(node, ir.List):
        return True
    return not isinstance(node, ir.Range) and any(map(column_of, walk(node)))


def _read_times(args: Arguments, node: ir.Node, is_last_day: bool = False) -> tuple[Column, ...]:
    if not items(node):
        raise args.error("the list of columns is empty.", node)
    for item in items(node):
        if isinstance(item, ir.List) or not _is_column(item):
            raise args.error("a column name is needed here.", item)
    return tuple(read_times(args, item, is_last_day) for item in items(node))


def _one_or_all(columns: tuple[Column, ...]) -> Column | tuple[Column, ...] | None:
    return columns[0] if len(set(columns)) == 1 else columns or None


def _starts(args: Arguments) -> tuple[Column, ...]:
    if isinstance(args["column"], str):
        args.settle("column", _read_starts(args, ir.Name(args["column"], span=args.call.span)))
    return args["column"]


def _read_starts(args: Arguments, node: ir.Node) -> tuple[Column, ...]:
    if is_custom_term(node):
        term = make_term(node, args.continuous)
        args.columns += term.columns
        return (TermStarts.of(term),)
    starts = _read_times(args, node)
    if len(set(starts)) < len(starts):
        raise args.error("a column is listed twice.")
    return starts


def _read_stops(args: Arguments, node: ir.Node) -> tuple[Column, ...]:
    stops = _read_times(args, node, is_last_day=True)
    if [stop.table for stop in stops] != [start.table for start in _starts(args)]:
        raise args.error("stop= needs one column for each start, from the same table: stop=rx$end.")
    return stops


def _read_supplies(args: Arguments, node: ir.Node) -> tuple[Column, ...]:
    supplies = read_supplies(args, node, _starts(args))
    for supply, start in zip(supplies, _starts(args), strict=True):
        _check_table(args, "supply=", supply, start, node)
    return supplies


def _read_carry(args: Arguments, node: ir.Node) -> bool | float:
    if not constant(node):
        return args.as_flag(node)
    if (days := args.as_days(node)) < 0:
        raise args.error("carry= is true, or the most days by which a fill is put off, so at least 0.", node)
    return args.last_day(days) or False


def _read_by_dose(args: Arguments, node: ir.Node) -> bool | int:
    return args.as_count(node, least=2) if constant(node) else args.as_flag(node)


def _read_gap(args: Arguments, node: ir.Node) -> float:
    if (gap := args.as_days(node)) < 0:
        raise args.error("gap= is the most days between two episodes that are joined, so at least 0.")
    return args.last_day(gap)


def _read_where(args: Arguments, node: ir.Node) -> Column:
    condition = read_values(args, node)
    if isinstance(condition, Expression) and not condition.inputs:
        raise args.error('where= needs a condition on a column, such as rx$drug == "N".', node)
    for start in _starts(args):
        _check_table(args, "where=", condition, start, node)
    return condition


def _read_by(args: Arguments, node: ir.Node, starts: Sequence[Column]) -> tuple[tuple[Column, ...], ...]:
    """`a:b` gives two attributes, and a list gives each dose its own."""
    if isinstance(node, ir.Range):
        return _read_by(args, node.first, starts) + _read_by(args, node.last, starts)
    if not isinstance(node, ir.List):
        column = read_attribute(args, node)
        for start in starts:
            _check_table(args, "by=", column, start, node)
        return ((column,) * len(starts),)
    each = [_read_by(args, item, [start]) for item, start in zip(node.items, starts, strict=False)]
    if len(node.items) != len(starts) or len(set(map(len, each))) > 1:
        raise args.error(
            "a list in by= has one entry for each column of doses, all of the same form. For an effect in "
            "each combination of two columns, write by=a:b.",
            node,
        )
    return tuple(tuple(own[0] for own in attribute) for attribute in zip(*each, strict=True))


def _check_table(args: Arguments, option: str, column: Column, start: Column, node: ir.Node) -> None:
    if column.table not in (None, start.table):
        place = f"table '{start.table}'" if start.table else "the data"
        fault = (
            f"{option} reads table '{column.table}', whose rows are not paired with the episodes in {place}."
        )
        raise unpaired(args.call, start.table, str(column.table), node, fault)


STARTS = (
    Argument(
        "column",
        "times",
        "When each episode starts; for doses, a list of columns.",
        "expo",
        positional=True,
        read=_read_starts,
        suits=lambda node: is_custom_term(node) or _is_column(node),
    ),
    Argument("where", "values", "Only the episodes that meet this condition.", None, read=_read_where),
)
EPISODES = (
    Argument("stop", "times", "When each episode ends.", None, read=_read_stops),
    Argument("supply", "values", "In place of stop=: how many days each lasts.", None, read=_read_supplies),
    Argument(
        "carry",
        "flag",
        "A fill waits for the earlier supply to run out; with a number, at most so many days.",
        False,
        read=_read_carry,
    ),
    Argument(
        "by_dose",
        "flag",
        "An effect for each dose; with a number, one for that dose and all later ones.",
        False,
        read=_read_by_dose,
    ),
    Argument(
        "by",
        "category",
        "An effect for each level of a column or an expression; a:b crosses two.",
        None,
        read=lambda args, node: _read_by(args, node, _starts(args)),
    ),
    Argument("gap", "days", "Episodes at most so many days apart are joined.", None, read=_read_gap),
)


def _check_stops(sources: Sources, start: Column, stop: Column, wanted: Array) -> None:
    opens, closes = sources.times(start), sources.times(stop)
    no_start, no_stop = missing(opens), missing(closes)
    opener, closer = Safe(start.name), Safe(stop.name)
    what = Message("empty-cell", "is empty where '{other}' starts an episode", other=opener)
    advice = phrase("Give an episode that is still open the last day observed.")
    sources.refuse(stop, what, wanted & no_stop & ~no_start, advice)
    # An expression such as min(end, death) has a value in rows without an episode too.
    if not isinstance(stop, Expression):
        what = Message("empty-cell", "is empty where '{other}' ends an episode", other=closer)
        sources.refuse(start, what, wanted & no_start & ~no_stop)
    what = Message("end-before-start", "is before the start of its episode in '{other}'", other=opener)
    sources.refuse(stop, what, wanted & (closes < opens))


def _check_attribute(sources: Sources, start: Column, column: Column, is_episode: Array) -> None:
    codes, column = attribute_labels(sources, column)[0], values_of(column)
    empty = codes < 0
    if column.table != start.table:
        sources.require_fixed(column, np.where(empty, np.nan, codes))
        is_episode = np.isin(sources.person, sources.person_of(start)[is_episode])
    inputs = sorted(inputs_of(column), key=str)
    filled = " & ".join(f"!is.na({argument_text(node_of(own))})" for own in inputs)
    advice = phrase("Fill it in, or leave those episodes out with where={filled}.", filled=Safe(filled))
    sources.refuse(column, Message("empty-cell", "is empty in an episode"), empty & is_episode, advice)


def inputs_of(*columns: Column | None) -> set[Column]:
    """The columns of tables that these columns or expressions read."""
    own = (column.inputs if isinstance(column, Expression) else (column,) for column in columns if column)
    return {column for inputs in own for column in inputs}
