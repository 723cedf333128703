"""The attrition as a flow diagram: what there was, what left it at each step, and what was analysed."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from sccsformula.data.attrition import Exclusion
from sccsformula.messages import Message, restated
from sccsformula.wording import count_text


class FlowStep(NamedTuple):
    """A box of the main line, and the losses that branch off below it."""

    title: str
    counts: str
    losses: list[str]


def flow(record: Any, worded: Callable[[Exclusion], Exclusion] = lambda loss: loss) -> list[FlowStep]:
    """The numbers at each step are worked back from those analysed. A term is no part of the data."""
    losses = _by_reason([worded(loss) for loss in record.losses if loss.unit != "term"])
    if not losses:
        return []
    people, events = record.n_people, record.n_events
    steps = [FlowStep("Analysed", _counts(people, events), [])]
    # Rows are chosen before it is known which of them are events.
    rows = list(itertools.takewhile(lambda loss: loss.unit == "row", losses))
    for step in reversed(_steps(losses[len(rows) :])):
        people, events = _before(people, step, "person"), _before(events, step, "event")
        steps.append(FlowStep("Remaining", _counts(people, events), [loss_text(loss) for loss in step]))
    if rows:
        steps.append(FlowStep("", count_text(people, "person", "people"), list(map(loss_text, rows))))
    steps[-1] = steps[-1]._replace(title="At the start")
    return steps[::-1]


def _by_reason(losses: list[Exclusion]) -> list[Exclusion]:
    """A reason is told once. Where it leaves people out, their rows in each table go without saying."""
    reasons = [loss.reason for loss in losses]
    of_people = {loss.reason for loss in losses if loss.unit == "person"}
    told = (loss for loss in losses if loss.unit != "row" or loss.reason not in of_people)
    return sorted(told, key=lambda loss: reasons.index(loss.reason))


def loss_text(loss: Exclusion) -> str:
    return f"Left out: {loss.reason}." if loss.count is None else str(loss)


def _steps(losses: list[Exclusion]) -> list[list[Exclusion]]:
    """Losses for one reason are one step, and a step that changes no box joins the next."""
    steps: list[list[Exclusion]] = []
    for _, own in itertools.groupby(losses, key=lambda loss: loss.reason):
        if not steps or any(loss.unit in ("person", "event") for loss in steps[-1]):
            steps.append([])
        steps[-1] += own
    return steps


def _before(after: float | None, step: list[Exclusion], unit: str) -> float | None:
    lost = [loss.count for loss in step if loss.unit == unit]
    return None if after is None or None in lost else after + sum(lost)


def _counts(people: float | None, events: float | None) -> str:
    return f"{count_text(people, 'person', 'people')}, {count_text(events, 'event')}"


def other_notes(record: Any) -> list[Message]:
    """The notes that do not repeat a loss."""
    reasons = [loss.reason for loss in record.losses]
    return [note for note in record.notes if restated(note).fields.get("reason") not in reasons]
