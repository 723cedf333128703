"""`counts(y)`: a row for each period, with its number of events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sccsformula.data.people import Events, Periods, Timeline
from sccsformula.data.sources import EACH_ROW, ImpliedId, Sources, missing
from sccsformula.data.spans import Spans
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.expressions import read_own_values


@dataclass(frozen=True)
class Counts:
    """Rows without times. Each is laid out as one day of its own, so that the planner needs no other path."""

    counts: Column
    time_column = None

    @classmethod
    def read(cls, args: Arguments) -> Counts:
        return cls(read_own_values(args, "y"))

    @property
    def implied_id(self) -> ImpliedId:
        """What a person is, in a design that names no id."""
        return EACH_ROW

    def describe(self, continuous: bool) -> str:
        return f"Column {self.counts} holds the number of events in each row."

    def refusal(self, modifier: str) -> str:
        """Why a modifier of the design does not suit these rows, if it does not."""
        return (
            ""
            if modifier in ("where", "cluster")
            else f"{modifier}() needs times, and counts() rows have none."
        )

    def count_events(self, sources: Sources) -> float:
        counts = sources.numbers(self.counts)
        return counts[np.isfinite(counts) & (counts > 0)].sum()

    def check_rows(self, sources: Sources) -> None:
        with sources.collecting():
            counts = sources.numbers(self.counts)
            sources.refuse(self.counts, "is empty", missing(counts))
            sources.refuse(self.counts, "is a negative count", counts < 0)
            sources.refuse(
                self.counts,
                "is a fractional or infinite count",
                (counts > np.floor(counts)) | np.isinf(counts),
            )

    def timeline(self, sources: Sources) -> Timeline:
        rows = np.argsort(sources.person, kind="stable")
        day = np.arange(1, len(rows) + 1)
        spans = Spans(sources.person[rows].astype(np.int64), day - 1, day)
        counts = sources.numbers(self.counts)[rows].astype(float)
        return spans, Events(spans.person, day, counts).take(counts > 0), Periods(spans, rows)
