"""Episodes that are worked out from the time of the event, as when they are cut off at it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.edit import replaced, without_terms
from sccsformula.language.expressions import ROW_EXTREMES, Expression, node_of
from sccsformula.language.tree import map_children, walk
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.exposure_source import inputs_of
from sccsformula.terms.kinds import RowTerm
from sccsformula.warning_signs.enrolled_study import (
    EnrolledStudy,
)
from sccsformula.warning_signs.moved_events import columns_of_event


def exposure_by_event(study: EnrolledStudy) -> Iterator[Message]:
    if not study.design.is_case_series or study.response is None:
        return
    event = study.response.event
    for covariate in study.model.find(RowTerm):
        if covariate.needs_time and inputs_of(event) & set(covariate.columns):
            fault = Message(
                "exposure-from-event",
                "{term} changes with the events themselves. A case series is biased unless a covariate would "
                "have been the same whenever the event had come.",
                span=covariate.span,
                term=Safe(covariate.text),
            )
            yield study.warning(
                fault, phrase("Leave it out"), without_terms(study.formula, covariate.written)
            )
    for term in study.model.exposures:
        columns = [*term.source.starts, *term.source.stops]
        # curtailed() drops the doses after the event in any case.
        if term.source.where and not study.design.allows_events_to_alter_exposure:
            columns.append(term.source.where)
        worked_out = [own for own in columns if isinstance(own, Expression) or own.is_derived]
        if {*inputs_of(event), *columns_of_event(event)} & set(_read_for(worked_out)):
            node = node_of(event)
            planned = _without(term.call, node)
            fault = Message(
                "exposure-from-event",
                "{term} reads the time of the event. A case series compares all of a person's time, and is "
                "biased unless exposure would have been the same whenever the event had come.",
                span=term.call.span,
                term=Safe(term.text),
            )
            yield study.warning(
                fault,
                phrase("Give the episodes as they were planned"),
                None if node in walk(planned) else replaced(study.formula, term.call, planned),
            )


def _read_for(columns: Iterable[Column]) -> Iterator[Column]:
    """Also through near() and per-person values. The conditions of parts have a sign of their own."""
    for column in (own for each in columns for own in each.read_columns):
        yield column
        if column.made_by and column.is_derived:
            yield from _read_for(column.made_by.inputs)


def _without(node: ir.Node, event: ir.Node) -> ir.Node:
    """The node without the event in any min() or max(), and without a where= that reads it."""
    node = map_children(node, lambda child: _without(child, event))
    if not isinstance(node, ir.Call):
        return node
    if node.name in ROW_EXTREMES:
        kept = tuple(each for each in node.arguments if event not in walk(each)) or node.arguments
        return kept[0] if len(kept) == 1 else replace(node, arguments=kept)
    conditions = [each for each in node.arguments if isinstance(each, ir.Keyword) and each.name == "where"]
    kept = tuple(each for each in node.arguments if each not in conditions or event not in walk(each))
    return replace(node, arguments=kept)
