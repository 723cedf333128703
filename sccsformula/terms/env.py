"""`env(...)`: a daily series that everybody shares (Dewanji and Moolgavkar 2002)."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import Axis, People
from sccsformula.data.sources import Sources, missing
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Variable, by_day, days_of

_MAX_LAGS = 3660


@register_term("env")
class Environment(Term):
    has_gaps = True

    def __init__(self, args: Arguments) -> None:
        self.series = args.column("series")
        if self.series.table is None:
            raise args.error("the series is a column of an extra table, as in env(air$pm10, time=day).")
        self.time = args.take("time", lambda node: args.as_column(self._in_table(args, node)))
        self.first_lag, self.last_lag = args.take("lag", lambda node: _read_lags(args, node), (0, 0))
        self.name = str(args.option("name", args.as_label, self.series.name))
        if self.last_lag > self.first_lag:
            self.name += f"[lag {self.first_lag}:{self.last_lag}]"
        elif self.first_lag:
            self.name += f"[lag {self.first_lag}]"

    def _in_table(self, args: Arguments, node: ir.Node) -> ir.Node:
        if isinstance(node, ir.Member) and node.table != self.series.table:
            raise args.error(f"time= must be a column of table '{self.series.table}'.", node)
        return (
            ir.Member(str(self.series.table), node.name, span=node.span)
            if isinstance(node, ir.Name)
            else node
        )

    def describe(self) -> str:
        lag = f", {self.first_lag} days earlier" if self.first_lag else ""
        if self.last_lag > self.first_lag:
            lag = f", averaged over lags of {self.first_lag} to {self.last_lag} days"
        return f"the daily series {self.series}{lag}, per unit"

    def check_rows(self, sources: Sources) -> None:
        table = sources.table_of(self.series)
        days = table.times(self.time.name).values
        sources.refuse(self.time, "is empty", missing(days))
        sources.refuse(self.time, "is not a whole day", (days > np.floor(days)) | np.isinf(days))
        _, index, counts = np.unique(days, return_inverse=True, return_counts=True, equal_nan=False)
        sources.refuse(self.time, "repeats a day", counts[index] > 1, "A series has one row for each day.")
        sources.refuse(self.series, "is infinite", np.isinf(table.numbers(self.series.name)))

    def _axis(self, people: People, dated: bool) -> Axis:
        axis = Axis(people.clock) if dated == people.clock.dated else people.calendar()
        if axis is None or axis.clock.dated != dated:
            held = "dates, but the event times are numbers. Add `+ born(...)` if they are ages"
            raise DataError(
                f"Column '{self.time}' holds {held if dated else 'numbers, but the event times are dates'}."
            )
        return axis

    def variable(self, people: People) -> Variable:
        table = people.sources.table_of(self.series)
        known, dated = table.times(self.time.name)
        axis = self._axis(people, dated)
        days = days_of(people, axis)
        values = self._lagged(days, known.astype(np.int64), table.numbers(self.series.name))
        gaps = f"no value of {self.name} in table '{self.series.table}'"
        return by_day(people, axis, days, values, name=self.name, labels=(self.name,), gaps=gaps)

    def _lagged(self, days: Array, known: Array, readings: Array) -> Array:
        """The mean over the lags for each day; NaN unless all of them are known."""
        width = self.last_lag - self.first_lag + 1
        series = np.full(len(days) + width - 1, np.nan)
        place = known - (days[0] - self.last_lag)
        inside = (place >= 0) & (place < len(series))
        series[place[inside]] = readings[inside]
        return np.lib.stride_tricks.sliding_window_view(series, width).mean(axis=1)


def _read_lags(args: Arguments, node: ir.Node) -> tuple[int, int]:
    first, last = (
        args.as_days(end) for end in ((node.first, node.last) if isinstance(node, ir.Range) else (node, node))
    )
    if first != int(first) or last != int(last) or not 0 <= last - first < _MAX_LAGS:
        raise args.error(
            f"a lag is whole days, or a rising range of at most {_MAX_LAGS:,} such as 0:2.", node
        )
    return int(first), int(last)
