"""`where()` on the time of the event, which drops events and keeps the time that they fell in."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.data.responses import EventTimes
from sccsformula.data.sources import missing
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.edit import added, replaced, update
from sccsformula.language.expressions import Expression, node_of
from sccsformula.language.tree import sum_of, summands, walk
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.exposure_source import inputs_of
from sccsformula.warning_signs.enrolled_study import (
    EnrolledStudy,
    within,
)

_TRIED_TIMES = 9
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def selected_event_times(study: EnrolledStudy) -> Iterator[Message]:
    response = study.model.response
    if not isinstance(response, EventTimes):
        return
    own = inputs_of(response.event)
    for condition in study.model.selection.conditions:
        if not isinstance(condition, Expression) or not own & inputs_of(condition):
            continue
        if condition.table != response.event.table:
            if not study.design.allows_events_to_alter_exposure:
                fault = Message(
                    "exposure-from-event",
                    "where({condition}) picks the rows of table '{table}' by the time of the event, so "
                    "exposure depends on the event.",
                    span=condition.span,
                    condition=Safe(condition),
                    table=Safe(condition.table),
                )
                mended = _without_event(study, condition, node_of(response.event))
                yield study.warning(fault, phrase("Keep those rows whenever the event came"), mended)
        elif _bars_observed_time(study, condition, response.event):
            fault = Message(
                "events-picked-by-time",
                "where({condition}) picks events by their time, and keeps time in which an event would have "
                "been left out. That time counts as free of events.",
                span=condition.span,
                condition=Safe(condition),
            )
            yield study.warning(
                fault,
                phrase("Limit the time instead, with within() or without()"),
                _mended(study, condition, node_of(response.event)),
            )


def _bars_observed_time(study: EnrolledStudy, condition: Expression, event: Column) -> bool:
    """Whether a row that is kept would fail the condition if its event had come at another time observed."""
    people, sources, clock = study.people, study.people.sources, study.people.clock
    person = people.person_of(condition)
    rows = np.flatnonzero((person >= 0) & ~missing(sources.times(event)))
    _, start, stop = people.observed.take(person[rows])
    if study.has_time_strata:
        # An event is compared only within its stratum, so whole strata can be left out.
        low, high = _stratum_around(study, person[rows], sources.times(event)[rows])
        start, stop = np.clip(start, low, high), np.clip(stop, low, high)
    barred = 0
    for share in np.linspace(1e-6, 1 - 1e-6, _TRIED_TIMES):
        time = start + share * (stop - start)
        time = time if clock.continuous else np.ceil(time)
        values = np.full(len(sources.table_of(event)), np.nan)
        values[rows] = time
        moved = np.round(86400 * values).astype("datetime64[s]") if clock.dated else values
        table = sources.table_of(event)
        table = table.with_columns(
            {str(table.resolve(c.name)): moved for c in inputs_of(event) & inputs_of(condition)}
        )
        tables = {**sources.tables, event.table: table} if event.table else sources.tables
        supposed = replace(
            sources,
            table=sources.table if event.table else table,
            tables=tables,
            attrition=Attrition(),
            problems=[],
        )
        observed = people.spells.locate(person[rows], clock.times(time)) >= 0
        barred += (supposed.numbers(condition)[rows][observed] == 0).sum()
    return bool(study.total(f"times barred by {condition}", barred)[0])


def _stratum_around(study: EnrolledStudy, person: Array, time: Array) -> tuple[Array, Array]:
    assert study.model.strata is not None
    axis, edges = study.model.strata.edges(study.people)
    bounds, on_axis = np.concatenate([[-np.inf], edges, [np.inf]]), axis.at(person, time)
    number = np.searchsorted(edges, on_axis)
    return bounds[number] - (on_axis - time), bounds[number + 1] - (on_axis - time)


def _without_event(study: EnrolledStudy, condition: Expression, event: ir.Node) -> ir.Formula:
    """The formula without the parts of a condition that read the event's time."""
    others = [part for part in _conjuncts(condition.node) if event not in walk(part)]
    rest = call("where", functools.reduce(lambda a, b: ir.Binary("&", a, b), others)) if others else None
    return replaced(study.formula, call("where", condition.node), rest)


def _mended(study: EnrolledStudy, condition: Expression, event: ir.Node) -> ir.Formula | None:
    """The formula with within() for each comparison of the event's time, if they are all simple."""
    limits = {"first": list[ir.Node](), "last": list[ir.Node]()}
    for part in _conjuncts(condition.node):
        if event in walk(part):
            if (limit := _as_limit(part, event, study.people.clock.tick)) is None:
                return None
            limits[limit[0]].append(limit[1])
    pairs = itertools.zip_longest(limits["first"], limits["last"])
    return update(
        _without_event(study, condition, event), ir.Fragment(design=added(itertools.starmap(within, pairs)))
    )


def _conjuncts(node: ir.Node) -> list[ir.Node]:
    if isinstance(node, ir.Binary) and node.operator == "&":
        return _conjuncts(node.left) + _conjuncts(node.right)
    return [node]


def _as_limit(node: ir.Node, event: ir.Node, tick: int) -> tuple[str, ir.Node] | None:
    """`event - expo <= 90` is ("last", `expo + 90`)."""
    if not isinstance(node, ir.Binary) or node.operator not in _MIRRORED:
        return None
    operator, left, right = node.operator, summands(node.left), summands(node.right)
    if ("+", event) not in left and ("-", event) not in right:
        operator, left, right = _MIRRORED[operator], right, left
    # All but the event moves to the right.
    terms = [(_other(sign), part) for sign, part in left] + right
    if ("-", event) not in terms:
        return None
    terms.remove(("-", event))
    if not terms or any(event in walk(part) for _, part in terms):
        return None
    if tick and operator in ("<", ">"):
        terms.append(("+" if operator == ">" else "-", ir.Number(1)))
    terms.sort(key=lambda term: (term[0] == "-", isinstance(term[1], ir.Number)))
    if terms[0][0] == "-":
        return None
    return "first" if operator in (">", ">=") else "last", sum_of(terms)


def _other(sign: str) -> str:
    return "-" if sign == "+" else "+"
