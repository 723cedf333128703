"""Rows or people that are picked by the time of the event, with `where()` or as a part of a table."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from sccsformula.data.responses import EventTimes
from sccsformula.language import ir
from sccsformula.language.arguments import Column, column_of, derivations_of, given_columns, in_given_table
from sccsformula.language.edit import added, replaced, update
from sccsformula.language.expressions import Expression, node_of
from sccsformula.language.parts import TablePart, member, source_of, with_condition
from sccsformula.language.tree import all_of, conjuncts, sum_of, summands, walk
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, phrase
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, within
from sccsformula.warning_signs.moved_events import RowChoice, columns_of_event, lost_if_events_moved

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def selected_event_times(study: EnrolledStudy) -> Iterator[Message]:
    model, response = study.model, study.model.response
    if not isinstance(response, EventTimes):
        return
    own = columns_of_event(response.event)
    times = set(map(in_given_table, own))
    choices = [RowChoice(condition) for condition in model.selection.conditions]
    choices += [
        RowChoice(made.inputs[0], made.table)
        for made in model.derivations
        if isinstance(made.table, TablePart) and not made.name and made.table in model.needed_parts
    ]
    if not (choices := [each for each in choices if times & set(given_columns([each.condition]))]):
        return
    for choice, lost in zip(choices, lost_if_events_moved(study, response.event, choices), strict=True):
        if not lost:
            continue
        if choice.table is None or choice.table in {column.table for column in own}:
            yield _events_picked(study, choice, response.event, times)
        elif not study.design.allows_events_to_alter_exposure:
            fault = Message(
                "exposure-from-event",
                "{choice} picks the rows of table '{table}' by the time of the event, so "
                "exposure depends on the event.",
                span=choice.condition.span,
                choice=Safe(choice.text),
                condition=Safe(choice.condition),
                table=Safe(source_of(choice.table)),
            )
            mended = _without_event(study, choice, times)
            yield study.warning(fault, phrase("Keep those rows whenever the event came"), mended)


def _events_picked(study: EnrolledStudy, choice: RowChoice, event: Column, times: set[Column]) -> Message:
    fault = Message(
        "events-picked-by-time",
        "{choice} picks events by their time, and keeps time in which an event would have "
        "been left out. That time counts as free of events.",
        span=choice.condition.span,
        choice=Safe(choice.text),
        condition=Safe(choice.condition),
    )
    # Inside its brackets, a part's own time is written as that of the whole table.
    written = (
        node_of(event) if choice.part is None else member(source_of(choice.part), next(iter(times)).name)
    )
    is_alone = choice.part is None or choice.part == event.table
    mended = _mended(study, choice, written, times) if is_alone else None
    pairs = (made.inputs for made in derivations_of([choice.condition]) if made.function == "near")
    if any(times.issuperset(map(in_given_table, pair)) for pair in pairs):
        return study.warning(fault, phrase("For events that belong to one episode, write washout(DAYS)"))
    return study.warning(fault, phrase("Limit the time instead, with within() or without()"), mended)


def _tests(choice: RowChoice) -> list[ir.Node]:
    condition = choice.condition
    return conjuncts(condition.node if isinstance(condition, Expression) else node_of(condition))


def _reads(node: ir.Node, times: set[Column]) -> bool:
    return any(in_given_table(column) in times for column in map(column_of, walk(node)) if column)


def _without_event(study: EnrolledStudy, choice: RowChoice, times: set[Column]) -> ir.Formula:
    """The formula without the tests of a condition that read the event's time."""
    others = [test for test in _tests(choice) if not _reads(test, times)]
    rest = all_of(others) if others else None
    if choice.part is not None:
        return with_condition(study.formula, choice.part, rest)
    condition = choice.condition
    written = condition.node if isinstance(condition, Expression) else node_of(condition)
    return replaced(study.formula, call("where", written), rest and call("where", rest))


def _mended(study: EnrolledStudy, choice: RowChoice, event: ir.Node, times: set[Column]) -> ir.Formula | None:
    """The formula with within() for each comparison of the event's time, if they are all simple."""
    limits = {"first": list[ir.Node](), "last": list[ir.Node]()}
    for test in _tests(choice):
        if _reads(test, times):
            if (limit := _as_limit(test, event, study.people.clock.tick)) is None:
                return None
            limits[limit[0]].append(limit[1])
    pairs = itertools.zip_longest(limits["first"], limits["last"])
    periods = ir.Fragment(design=added(itertools.starmap(within, pairs)))
    return update(_without_event(study, choice, times), periods)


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
