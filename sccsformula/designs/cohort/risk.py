"""When 1 - exp(-cumulative intensity) is a risk: not beside competing causes, nor if events recur."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sccsformula.data.people import People
from sccsformula.data.survival import Survival
from sccsformula.designs.cohort.strata import whole_people
from sccsformula.language.elsewhere import COMPETING_RISKS
from sccsformula.language.expressions import Expression
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.plan.model import Model

# A column with more values than this is a measurement, and no list of causes.
_MOST_CODES = 50
_FIRST_EVENTS = "For the risk of a first event, add + first() and a term of time, as that rate falls."


class RiskDoubt(NamedTuple):
    note: Message
    # Whether the data bear out the assumption under which the figure is a risk all the same.
    is_plausible: bool = False


def risk_doubt(model: Model, people: People) -> RiskDoubt | None:
    """Why the figure is not called a risk, if it is not."""
    if column := _column_of_causes(model, people):
        return RiskDoubt(
            Message(
                "no-risk",
                "No risk is given. Column '{column}' has several codes that are not the event, and if "
                "one is a competing cause, 1 - exp(-cumulative) is too high. The rates hold. {elsewhere} "
                "If all of them are censoring, make the status a column of 0 and 1.",
                column=Safe(column),
                elsewhere=Safe(COMPETING_RISKS),
            )
        )
    people = whole_people(model, people)[0]
    counts = people.event_counts()
    # With prior() the rates are those before a first event.
    if counts.max() < 2 or any(term.counts_earlier_events for term in model.terms):
        return None
    time = np.bincount(people.spells.person, people.spells.length, len(people))
    cases, by_chance = int((counts > 0).sum()), -np.expm1(-time * counts.sum() / time.sum()).sum()
    recur = phrase("Events recur in {people}", people=Count(int((counts > 1).sum()), "person", "people"))
    if abs(cases - by_chance) > 2 * np.sqrt(max(min(counts.sum() - by_chance, len(people) - by_chance), 1)):
        return RiskDoubt(
            Message(
                "no-risk",
                "{recur}, so no risk is given: {cases} have an event, where independent events at one "
                "rate would reach {by_chance}. {advice}",
                recur=recur,
                cases=Count(cases),
                by_chance=Count(by_chance),
                advice=Safe(_FIRST_EVENTS),
            )
        )
    return RiskDoubt(
        Message(
            "no-risk",
            "{recur}, so these are mean counts. The column `risk` of the table is 1 - exp(-cumulative), "
            "which holds only if a person's events are independent. {advice}",
            recur=recur,
            advice=Safe(_FIRST_EVENTS),
        ),
        is_plausible=True,
    )


def _column_of_causes(model: Model, people: People) -> str:
    """The column behind the status in which two or more codes are never the event, before any where()."""
    if not isinstance(response := model.response, Survival):
        return ""
    sources = people.sources.unfiltered(None)[0]
    is_event = sources.numbers(response.status) == 1
    for column in response.status.inputs if isinstance(response.status, Expression) else [response.status]:
        codes = sources.table.labels(column.name).codes
        seen = np.unique(codes)
        is_code = column.name not in response.exit_columns and len(seen) <= _MOST_CODES
        if is_code and len(np.setdiff1d(seen, codes[is_event])) > 1:
            return column.name
    return ""
