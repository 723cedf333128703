"""A cohort whose response is each person's first event ever, and who stay at risk after it."""

from __future__ import annotations

from collections.abc import Iterator

from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.language.expressions import node_of
from sccsformula.language.tree import sum_of
from sccsformula.language.values import call
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.warning_signs.enrolled_study import EnrolledStudy


def at_risk_after_first_event(study: EnrolledStudy) -> Iterator[Message]:
    event, people = study.response and study.response.event, study.people
    if study.design.self_controlled or not (event and event.made_by and event.made_by.function == "earliest"):
        return
    first = people.sources.times(event)[people.first_rows]
    if count := study.total("time after the first event", (first < people.observed.stop).sum())[0]:
        fault = Message(
            "at-risk-after-first",
            "{event} can come only once, and yet {people} {people:is|are} counted as at risk after it. That "
            "time lowers the rates.",
            event=Safe(str(event)),
            people=Count(count, "person", "people"),
            span=event.span,
        )
        after = sum_of([("+", node_of(event)), ("+", ir.Number(1))]) if people.clock.tick else node_of(event)
        mended = update(study.formula, ir.Fragment(design=call("without", after, ir.Name("inf"))))
        yield study.warning(fault, phrase("Take that time out"), mended)
