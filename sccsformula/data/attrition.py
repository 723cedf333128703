"""The record of what was left out of an analysis, and of anything else that the reader should know."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from sccsformula.errors import counted

_PLURALS = {"person": "people", "stratum": "strata", "unit of time": "units of time"}
REPEATED = "rows that repeat a person and an event time are one event"


class Exclusion(NamedTuple):
    unit: str
    count: float  # type: ignore[assignment]
    reason: str

    def __str__(self) -> str:
        fate = "merged" if self.reason == REPEATED else "left out"
        return f"{counted(self.count, self.unit, _PLURALS.get(self.unit))} {fate}: {self.reason}."


@dataclass
class Attrition:
    counts: dict[tuple[str, str], float] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    asked_for: set[str] = field(default_factory=set)
    # Why the estimates are probably wrong. A remark only says what was done.
    warnings: list[str] = field(default_factory=list)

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

    def left_out(self, count: float, unit: str, reason: str, asked: bool = False) -> None:
        """Count a loss. One that the formula `asked` for raises no warning."""
        if count:
            self.counts[unit, reason] = self.counts.get((unit, reason), 0) + float(count)
        if asked:
            self.asked_for.add(reason)

    def note(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def alerts(self) -> list[str]:
        """What is raised as `SccsWarning`: the warnings, and the loss of events if there is any."""
        return [message for message in (*self.warnings, self.warning()) if message]

    def losses(self) -> tuple[Exclusion, ...]:
        return tuple(Exclusion(unit, count, reason) for (unit, reason), count in self.counts.items())

    def notes(self) -> tuple[str, ...]:
        return (*map(str, self.losses()), *self.remarks)

    def warning(self) -> str:
        lost = [loss for loss in self.losses() if loss.unit == "event" and loss.reason not in self.asked_for]
        return " ".join(map(str, lost))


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
