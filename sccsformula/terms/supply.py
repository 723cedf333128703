"""`supply=`: how many days each fill lasts, in place of its last day."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.data.clock import Clock
from sccsformula.data.sources import EMPTY, Sources
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, items
from sccsformula.language.arithmetic import constant
from sccsformula.language.edit import replaced, with_options
from sccsformula.language.expressions import Expression, node_of, read_values
from sccsformula.language.parts import source_of
from sccsformula.language.printer import argument_text
from sccsformula.messages import Message, Safe, followed_by, phrase


def read_supplies(args: Arguments, node: ir.Node, starts: Sequence[Column]) -> tuple[Column, ...]:
    """One for each column of starts. One that is given alone serves them all."""
    for item in items(node):
        if (days := constant(item)) and (days.dated or days.value <= 0):
            raise args.error("a supply is a number of days above zero.", item)
    supplies = tuple(read_values(args, item) for item in items(node))
    if len(supplies) not in (1, len(starts)):
        raise args.error("a list in supply= has one entry for each column of doses.", node)
    return supplies * (len(starts) // len(supplies))


def supply_of(sources: Sources, start: Column, supply: Column) -> Array:
    """In each row of the table of `start`."""
    return sources.on_rows_of(start.table, supply, sources.numbers(supply).astype(float, copy=False))


def last_days(clock: Clock, start: Array, supply: Array) -> Array:
    """When each supply runs out. A row that is left out may have none, and then lasts as a single dose."""
    days = np.where(supply > 0, supply, 0)
    if not clock.continuous:
        # 21 / 0.7 is 30 days, although its float lies just above.
        days = np.maximum(np.ceil(np.round(days, 9)), 1)
    return clock.shifted(start, days - clock.tick)


def check_supply(sources: Sources, term: ir.Call, start: Column, supply: Column, is_fill: Array) -> None:
    days = sources.numbers(supply)
    if _holds_dates(sources, supply, days):
        sources.problems.append(
            Message(
                "dates-and-numbers",
                "supply= is a number of days, and '{column}' holds dates. For the last day of each episode, "
                "write stop={column}.",
                column=Safe(str(supply)),
                span=supply.span,
            )
        )
        return
    if supply.table != start.table:
        supply_of(sources, start, supply)
        is_fill = np.isin(sources.person, sources.person_of(start)[is_fill])
    empty, nothing, endless = (is_fill & own for own in (np.isnan(days), days <= 0, days >= limits.MAX_DAY))
    counts = np.array([(empty | nothing).sum(), endless.sum()])
    n_lacking, n_endless = sources.study_facts.total(f"faults of supply {supply} of {start}", counts)
    if not (n_lacking or n_endless):
        return
    usable = ir.Binary(">", node_of(supply), ir.Number(0))
    if n_endless:
        usable = ir.Binary("&", usable, ir.Binary("<", node_of(supply), ir.Number(limits.MAX_DAY)))
    leave_out = _leaving_out(sources, term, start, usable)
    fill_in = phrase(
        "Every fill needs a supply. Give those the usual one, as in supply={filled}.",
        filled=Safe(ir.Call("coalesce", (node_of(supply), ir.Number(30)))),
    )
    sources.refuse(supply, EMPTY, empty, followed_by(fill_in, leave_out))
    sources.refuse(supply, Message("invalid-supply", "gives a supply of 0 days or less"), nothing, leave_out)
    sources.refuse(supply, Message("invalid-supply", "gives an endless supply"), endless, leave_out)


def _holds_dates(sources: Sources, supply: Column, days: Array) -> bool:
    """Under dates="excel" any number reads as a date, but not as the same number."""
    if isinstance(supply, Expression) and not isinstance(supply.node, ir.Sum):
        return False
    if not (days > 1000).any():
        return False
    times, dated = sources.raw_times(supply)
    return dated and np.array_equal(times, days, equal_nan=True)


def _leaving_out(sources: Sources, term: ir.Call, start: Column, usable: ir.Node) -> Message:
    given = {node.name: node.value for node in term.arguments if isinstance(node, ir.Keyword)}
    if sources.formula is None or any(isinstance(node, ir.List) for node in term.arguments[:1]):
        # A condition would take all the doses of a row.
        return phrase("To leave such a fill out, empty its cell in '{start}'.", start=Safe(str(start)))
    wanted = ir.Binary("&", given["where"], usable) if "where" in given else usable
    part = f"a part of the table, {start.table}[{argument_text(usable)}], or by "
    part = part if start.table and source_of(start.table) is start.table else ""
    return phrase(
        "Such fills can be left out by {_part}where=, and their days then count as unexposed: {fix}",
        _part=Safe(part),
        fix=Safe(replaced(sources.formula, term, with_options(term, where=wanted))),
    )
