"""Daily series, one for each key, and the lags that each day has."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sccsformula.arrays import Array, is_rising, ragged, run_starts
from sccsformula.data.sources import EMPTY, Sources, missing
from sccsformula.data.spans import Spans, keyed
from sccsformula.errors import DataError
from sccsformula.language.arguments import Column
from sccsformula.limits import MAX_DAY
from sccsformula.messages import Aside, Message, Safe, phrase

if TYPE_CHECKING:
    from sccsformula.data.table import Table

_KEYS_NAMED = 3
_SAMPLE = 10_000


@dataclass(frozen=True, eq=False)
class DailySeries:
    """The values that are known, sorted by key and day."""

    values: Array
    # Stretches of days without a gap. Their `person` is the key, and they fill `values` one after another.
    runs: Spans
    dated: bool
    # The label of each key, if they are those of an extra table.
    keys: Any = None

    @classmethod
    def read(cls, table: Table, value: str, time: str, key: str | None) -> DailySeries:
        (days, dated), values = table.times(time), table.numbers(value).astype(float, copy=False)
        codes, keys = table.labels(key) if key else (np.zeros(len(table), dtype=np.int64), None)
        faults = [
            (time, EMPTY, missing(days)),
            (
                time,
                Message("fractional-time", "is not a whole day"),
                (days > np.floor(days)) | (np.abs(days) > MAX_DAY),
            ),
            (value, Message("not-finite", "is infinite"), np.isinf(values)),
            (str(key), EMPTY, codes < 0),
        ]
        if problems := [table.problem(*fault) for fault in faults if fault[2].any()]:
            raise DataError(*problems)
        days = days.astype(np.int64, copy=False)
        moments, known = keyed(codes, days), ~np.isnan(values)
        rows: Array | slice = slice(None) if known.all() else np.flatnonzero(known)
        if not is_rising(moments):
            order = np.argsort(moments, kind="stable")
            check_one_row_a_day(table, time, key, moments, order)
            rows = order[known[order]]
        return cls._sorted(codes[rows], days[rows], values[rows], dated, keys)

    @classmethod
    def of_rows(cls, sources: Sources, value: Column, time: Column) -> DailySeries:
        """A column of dated counts, keyed by the unit.

        Rows that where() leaves out still give lags, unless they are another series under the same unit.
        """
        whole, kept = sources.unfiltered(None)
        values = whole.numbers(value).astype(float, copy=False)
        days = sources.times(time) if kept is None else whole.raw_times(time)[0]
        if kept is None and np.isfinite(values).all():
            whole_days = sources.clock.times(days)
            if is_rising(keyed(sources.person, whole_days)):
                return cls._sorted(sources.person, whole_days, values, sources.clock.dated)
        rows = np.flatnonzero((whole.person >= 0) & np.isfinite(values) & (days == np.floor(days)))
        moments = keyed(whole.person[rows], sources.clock.times(days[rows]))
        if not is_rising(moments):
            order = np.argsort(moments, kind="stable")
            rows, new = rows[order], run_starts(moments[order])
            mixed = np.isin(whole.person[rows], whole.person[rows[~new & run_starts(values[rows])]])
            rows = rows[new if kept is None else np.where(mixed, np.isin(rows, kept), new)]
        return cls._sorted(
            whole.person[rows], sources.clock.times(days[rows]), values[rows], sources.clock.dated
        )

    @classmethod
    def _sorted(cls, codes: Array, days: Array, values: Array, dated: bool, keys: Any = None) -> DailySeries:
        opens = run_starts(codes)
        opens[1:] |= np.diff(days) != 1
        runs = Spans(codes[opens].astype(np.int64), days[opens] - 1, days[np.roll(opens, -1)])
        return cls(values, runs, dated, keys)

    def averaged(self, width: int) -> DailySeries:
        """The mean of each day and those before it, `width` in all, where all of them are known."""
        if width == 1:
            return self
        long = self.runs.length >= width
        runs = self.runs._replace(start=self.runs.start + width - 1).take(long)
        if not long.any():
            return replace(self, values=self.values[:0], runs=runs)
        means = np.lib.stride_tricks.sliding_window_view(self.values, width).mean(axis=1)
        return replace(self, values=means[ragged(self.first_rows[long], runs.length)[1]], runs=runs)

    @property
    def spacing(self) -> int | None:
        """The usual days from one value to the next, if they are evenly spaced as weeks or months are."""
        key, _, day = self.runs
        if len(key) < len(self.values) or not len(steps := np.diff(day)[key[1:] == key[:-1]]):
            return None
        usual = int(np.median(steps))
        return usual if np.mean(abs(steps - usual) <= usual / 9) > 0.8 else None

    @functools.cached_property
    def first_rows(self) -> Array:
        """Where each run begins in `values`."""
        return np.cumsum(self.runs.length) - self.runs.length

    @functools.cached_property
    def distinct(self) -> tuple[Array, Array]:
        """Each value's position among the distinct ones, and those in order. Rounding leaves few."""
        import pandas as pd

        sample = self.values[:: 1 + len(self.values) // _SAMPLE]
        if len(np.unique(sample)) > 0.9 * len(sample):
            return np.unique(self.values, return_inverse=True)[::-1]
        position, values = pd.factorize(self.values)
        order = np.argsort(values)
        return np.argsort(order).astype(np.int32)[position], values[order]

    def tally(self, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The sorted distinct values of some rows, and how often each is seen."""
        position, values = self.distinct
        counts = np.bincount(position[rows], minlength=len(values))
        return values[counts > 0], counts[counts > 0]

    def rows(self, key: Array, day: Array, first_lag: int, last_lag: int) -> Array:
        """Where the value at `first_lag` stands, with the later lags before it; -1 unless all are known."""
        if not len(self.values):
            return np.full(len(day), -1)
        run = self._run_at(key, day - first_lag)
        place = day - first_lag - 1 - self.runs.start[run]
        return np.where((run >= 0) & (place >= last_lag - first_lag), self.first_rows[run] + place, -1)

    def _run_at(self, key: Array, day: Array) -> Array:
        if self._shared_runs is None:
            return self.runs.locate(key, day)
        own = self._shared_runs.locate(np.zeros_like(key, dtype=np.int64), day)
        run = key.astype(np.int64) * len(self._shared_runs.person) + own
        return np.where((own >= 0) & (run >= 0) & (run < len(self.runs.person)), run, -1)

    @functools.cached_property
    def _shared_runs(self) -> Spans | None:
        """The runs of the first key, if every key has the same. A search among those few is far quicker."""
        first = self.runs.take(self.runs.person == 0)
        n_keys = self.runs.person[-1] + 1
        everybody = (
            np.repeat(np.arange(n_keys), len(first.person)),
            np.tile(first.start, n_keys),
            np.tile(first.stop, n_keys),
        )
        return first if all(map(np.array_equal, self.runs, everybody)) else None

    def among(self, keys: Array, days: Spans) -> Array:
        """A mask of the rows that have a key of a mask, and lie on sorted and disjoint spans of days."""
        runs = self.runs._replace(person=np.zeros(len(self.runs.person), dtype=np.int64))
        run, parts = runs.within(days)
        held = keys[self.runs.person[run]]
        first = (self.first_rows[run] + parts.start - runs.start[run])[held]
        bounds = np.column_stack([first, first + parts.length[held]]).ravel()
        lengths = np.diff(bounds, prepend=0, append=len(self.values))
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)


def check_one_row_a_day(table: Table, time: str, key: str | None, moments: Array, order: Array) -> None:
    """`moments` holds each row's key and day as one number, and `order` sorts them."""
    again = ~run_starts(moments[order])
    if not again.any():
        return
    repeated = np.zeros(len(moments), dtype=bool)
    repeated[order[again | np.roll(again, -1)]] = True
    if key is None:
        advice = phrase(
            "A series has one row for each day. If the rows are those of several places, name their column: "
            "by=area in env(), or case(area) for counts()."
        )
        raise DataError(table.problem(time, Message("repeated-day", "repeats a day"), repeated, advice))
    codes, labels = table.labels(key)
    names = keys_text(np.asarray(labels)[np.unique(codes[repeated])])
    what = Message(
        "repeated-day", "repeats a day within {key}{names}", key=Safe(key), names=Aside(f" {names}")
    )
    advice = phrase("A series has one row for each {key} and day.", key=Safe(key))
    raise DataError(table.problem(time, what, repeated, advice))


def keys_text(names: Any) -> str:
    from sccsformula.data.table import label_text

    shown = ", ".join(f"'{label_text(name)}'" for name in names[:_KEYS_NAMED])
    return f"{shown} and {len(names) - _KEYS_NAMED:,} more" if len(names) > _KEYS_NAMED else shown
