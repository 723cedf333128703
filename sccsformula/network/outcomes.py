"""What a screen found in one combination, and how that is kept in its journal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sccsformula.messages import Message, restated
from sccsformula.results import stored

# Strict JSON data, but for its messages: a `failure`, or `warnings` and the reasons in `left_out`.
Outcome = dict[str, Any]
# Gives the part of an outcome that may be kept and shown. Its `repr` tells it from any other.
OutcomeRelease = Callable[[Outcome], Outcome]


def with_messages(outcome: Outcome, change: Callable[[Any], Any]) -> Outcome:
    """`outcome` with what `change` gives for each of its messages."""
    if "failure" in outcome:
        return outcome | {"failure": change(outcome["failure"])}
    if "rows" not in outcome:
        return outcome
    left_out = [[unit, count, change(reason)] for unit, count, reason in outcome["left_out"]]
    return outcome | {"left_out": left_out, "warnings": [change(own) for own in outcome["warnings"]]}


def outcome_to_dict(outcome: Outcome) -> dict[str, Any]:
    return with_messages(outcome, lambda message: restated(message).to_dict())


def outcome_from_dict(content: dict[str, Any]) -> Outcome:
    return with_messages(content, _message)


def _message(saved: str | dict[str, Any]) -> Message:
    """The journals of earlier releases hold plain text."""
    return restated(saved) if isinstance(saved, str) else stored.read_messages([saved])[0]
