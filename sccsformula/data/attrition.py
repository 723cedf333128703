"""The record of what was left out of an analysis, and of anything else that the reader should know."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from sccsformula.messages import Count, Message, Safe, joined, restated

_PLURALS = {"person": "people", "stratum": "strata", "unit of time": "units of time"}
MANY_LOST = "many-events-lost"
REPEATED = Message("repeated-event", "rows that repeat a person and an event time are one event")


class Exclusion(NamedTuple):
    unit: str
    count: float  # type: ignore[assignment]
    # A clause, whose code is that of the note.
    reason: str

    @property
    def message(self) -> Message:
        reason = restated(self.reason)
        return Message(
            reason.code,
            "{count} {_fate}: {reason}.",
            span=reason.span,
            count=Count(self.count, self.unit, _PLURALS.get(self.unit)),
            unit=Safe(self.unit),
            reason=reason,
            _fate=Safe("merged" if reason.code == REPEATED.code else "left out"),
        )

    def __str__(self) -> str:
        return str(self.message)


@dataclass
class Attrition:
    counts: dict[tuple[str, str], float] = field(default_factory=dict)
    remarks: list[Message] = field(default_factory=list)
    asked_for: set[str] = field(default_factory=set)
    # Why the estimates are probably wrong. A remark only says what was done.
    warnings: list[Message] = field(default_factory=list)
    # Losses that were counted among everybody, while only some people are enrolled.
    known: dict[tuple[str, str], float] = field(default_factory=dict)

    @classmethod
    def merged(cls, parts: list[Attrition]) -> Attrition:
        """One attrition from those of different people. They all lose the same terms, which count once."""
        counts = {}
        for key in _interleaved([list(part.counts) for part in parts]):
            own = [part.counts.get(key, 0) for part in parts]
            counts[key] = max(own) if key[0] == "term" else sum(own)
        remarks = _interleaved([part.remarks for part in parts])
        asked_for = {reason for part in parts for reason in part.asked_for}
        return cls(counts, remarks, asked_for, _interleaved([part.warnings for part in parts]))

    def left_out(self, count: float, unit: str, reason: Message, asked: bool = False) -> None:
        """Count a loss. One that the formula `asked` for raises no warning."""
        if (unit, reason) in self.known:
            self.counts[unit, reason] = self.known[unit, reason]
        elif count:
            self.counts[unit, reason] = self.counts.get((unit, reason), 0) + float(count)
        if asked:
            self.asked_for.add(reason)

    def note(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(restated(text, severity="note"))

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(restated(text, severity="warning"))

    def alerts(self) -> list[Message]:
        """What is raised as `SccsWarning`: the warnings, and the loss of events if there is any."""
        is_told = any(warning.code == MANY_LOST for warning in self.warnings)
        return [message for message in (*self.warnings, None if is_told else self.warning()) if message]

    def losses(self) -> tuple[Exclusion, ...]:
        return tuple(Exclusion(unit, count, reason) for (unit, reason), count in self.counts.items())

    def notes(self) -> tuple[Message, ...]:
        return (*(loss.message for loss in self.losses()), *self.remarks)

    def unasked_events(self) -> list[Exclusion]:
        return [loss for loss in self.losses() if loss.unit == "event" and loss.reason not in self.asked_for]

    def warning(self) -> Message:
        lost = joined(loss.message for loss in self.unasked_events())
        return restated(lost, code="events-lost", severity="warning")


def _interleaved(lists: list[list]) -> list:
    """The distinct entries of several lists, each before those that follow it in its own."""
    merged: list = []
    for entries in lists:
        place = len(merged)
        for entry in reversed(entries):
            if entry in merged:
                place = merged.index(entry)
            else:
                merged.insert(place, entry)
    return merged
