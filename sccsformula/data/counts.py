"""`counts(y)`: a row for each period, and `counts(y, time=date)`: a row for each unit and day."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sccsformula.arrays import Array, is_rising
from sccsformula.data.people import Events, Periods, Timeline
from sccsformula.data.series import check_one_row_a_day
from sccsformula.data.sources import EACH_ROW, EMPTY, ONE_SERIES, ImpliedId, Sources, missing
from sccsformula.data.spans import Spans, keyed
from sccsformula.language.arguments import Column
from sccsformula.language.expressions import Expression
from sccsformula.messages import Message, Safe, phrase

_NO_HISTORY = "follows one person from event to event, and a day's count is of many people, in no order."
_NOT_FOR_DAILY_ROWS = {
    "time": "has no use here: each row of dated counts() is a whole day.",
    **dict.fromkeys(("first", "recurrences", "washout", "lookback"), _NO_HISTORY),
}


@dataclass(frozen=True)
class Counts:
    """Rows without times are each laid out as a day of their own, so the planner needs no other path."""

    counts: Column
    time_column: Column | None = None

    @property
    def implied_id(self) -> ImpliedId:
        """What a person is, in a design that names no id."""
        return ONE_SERIES if self.time_column else EACH_ROW

    def describe(self, continuous: bool) -> str:
        if self.time_column:
            return f"Column {self.counts} holds the number of events on the day in {self.time_column}."
        return f"Column {self.counts} holds the number of events in each row."

    def refusal(self, modifier: str) -> str:
        """Why a modifier of the design does not suit these rows, if it does not."""
        if self.time_column:
            return f"{modifier}() {_NOT_FOR_DAILY_ROWS[modifier]}" if modifier in _NOT_FOR_DAILY_ROWS else ""
        if modifier in ("where", "cluster", "strata"):
            return ""
        return f"{modifier}() needs times, and counts() rows have none."

    def count_events(self, sources: Sources) -> float:
        counts = sources.numbers(self.counts)
        return counts[np.isfinite(counts) & (counts > 0)].sum()

    def check_rows(self, sources: Sources) -> None:
        with sources.collecting():
            counts = sources.numbers(self.counts)
            advice = None
            if self.time_column:
                advice = phrase(
                    "Write 0 for a day without events, or add where(!is.na({column})).",
                    column=Safe(str(self.counts)),
                )
            sources.refuse(self.counts, EMPTY, missing(counts), advice)
            sources.refuse(self.counts, Message("not-a-count", "is a negative count"), counts < 0)
            sources.refuse(
                self.counts,
                Message("not-a-count", "is a fractional or infinite count"),
                (counts > np.floor(counts)) | np.isinf(counts),
            )
        if self.time_column:
            with sources.collecting():
                self._check_days(sources, self.time_column)

    def _check_days(self, sources: Sources, time: Column) -> None:
        before, days = len(sources.problems), sources.times(time)
        sources.refuse(time, EMPTY, missing(days))
        if len(sources.problems) > before or (sources.person < 0).any():
            return
        moments = keyed(sources.person, sources.clock.times(days))
        if not is_rising(moments):
            table = (
                sources.table.with_columns({time.name: days})
                if isinstance(time, Expression)
                else sources.table
            )
            unit = None if isinstance(sources.id, ImpliedId) else sources.id.name
            check_one_row_a_day(table, time.name, unit, moments, np.argsort(moments, kind="stable"))

    def timeline(self, sources: Sources) -> Timeline:
        rows, day = self._days(sources)
        spans = Spans(sources.person[rows].astype(np.int64), day - 1, day)
        counts = sources.numbers(self.counts)[rows].astype(float)
        return spans, Events(spans.person, day, counts).take(counts > 0), Periods(spans, rows)

    def _days(self, sources: Sources) -> tuple[Array, Array]:
        """The rows in order of unit and day, and the day of each."""
        if self.time_column is None:
            rows = np.argsort(sources.person, kind="stable")
            return rows, np.arange(1, len(rows) + 1)
        days = sources.clock.times(sources.times(self.time_column))
        if is_rising(moments := keyed(sources.person, days)):
            return np.arange(len(days)), days
        rows = np.argsort(moments, kind="stable")
        return rows, days[rows]
