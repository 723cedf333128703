"""A loss of many events that the formula did not ask for. It is known only once the model is planned."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from sccsformula.data.attrition import MANY_LOST, Attrition
from sccsformula.language import ir
from sccsformula.language.arguments import given_columns
from sccsformula.language.edit import replaced
from sccsformula.language.values import call
from sccsformula.messages import Message, joined, phrase, restated
from sccsformula.plan.model import Model
from sccsformula.warning_signs.enrolled_study import Share, advised

if TYPE_CHECKING:
    from sccsformula.designs.base import Design

# The share of the events that is many. A table of events often holds other years and other people too.
_MANY, _MANY_OF_A_TABLE = 0.25, 0.9
_FEWEST = 5


def warn_of_lost_events(
    model: Model, attrition: Attrition, n_kept: float, design_of: Callable[[ir.Formula], Design]
) -> None:
    losses = attrition.unasked_events()
    is_from_table = any(column.table for column in given_columns(filter(None, [model.response.time_column])))

    def lost(*codes: str) -> float:
        return sum(loss.count for loss in losses if restated(loss.reason).code in codes)

    in_gaps = lost("gap-in-series")
    # Whoever writes obs() asks for that period.
    elsewhere = lost("unknown-id") + (0 if "obs" in model.parts else lost("outside-observation"))
    if in_gaps >= max(_FEWEST, _MANY * (n_kept + in_gaps)):
        share, mended = in_gaps / (n_kept + in_gaps), _with_latest_records(model)
        remedy = phrase(
            "env() needs a value for every day. last() carries each person's record forward"
            if mended
            else "Give the series a value for every day observed, or keep the days it covers with within()"
        )
    elif elsewhere >= max(_FEWEST, (_MANY_OF_A_TABLE if is_from_table else _MANY) * (n_kept + elsewhere)):
        share, mended = elsewhere / (n_kept + elsewhere), None
        remedy = phrase(
            "Check that the events have the ids and the time scale of the observation periods. If the loss "
            "is meant, say so with obs(start, end), or leave those rows out of the data"
        )
    else:
        return
    fault = Message(
        MANY_LOST,
        "{share}% of the events are lost, which the formula does not ask for, and those that remain may be "
        "unlike them. {losses}",
        share=Share(share),
        losses=joined(loss.message for loss in losses),
    )
    attrition.warn(advised(fault, remedy, mended, design_of))


def _with_latest_records(model: Model) -> ir.Formula | None:
    """With last() in place of each series that is a person's own records."""
    formula = model.formula
    for term in model.terms:
        if term.daily_series and term.daily_series.by == model.id and term.daily_series.column.table:
            latest = call("last", term.daily_series.column, time=term.as_read.values["time"])
            formula = replaced(formula, term.written, latest)
    return None if formula == model.formula else formula
