"""Invented tables. Events fall at one constant rate over the time observed, so nothing has any effect."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.invented import marked_table
from sccsformula.dummy.constants import is_named
from sccsformula.dummy.needs import Code, ColumnNeed, Layout, Needs, Role, TableNeed
from sccsformula.dummy.population import Population, is_anchored
from sccsformula.dummy.values import (
    around,
    code_groups,
    codes_meeting,
    draw_values,
    has_levels,
    levels,
    listed_codes,
    picked,
)

# Mean numbers for each person: of events, of events where pairs of them are studied, and of other records.
_EVENTS, _RECURRENT_EVENTS, _RECORDS, _HISTORY_RECORDS = 0.4, 1.5, 2.0, 0.3
_EVENTS_A_DAY = 8
_UNITS, _SET_SIZE = 4, 4
_EMPTY = 0.2
_DEATHS = 0.3
_WEEK = 7


class InventedRows(NamedTuple):
    """Whose each row is, and the columns that were settled in making the rows."""

    person: Array
    settled: dict[ColumnNeed, Array]
    # Whether a covariate changes from one of a person's rows to the next.
    numbers_vary: bool = False
    levels_vary: bool = False


class Inventor:
    """`frames()` gives a frame for each table of `needs`."""

    def __init__(self, needs: Needs, rng: np.random.Generator, people: Population | None = None) -> None:
        self.needs, self.rng = needs, rng
        self.people = people or Population.of(needs, rng)
        self.line = self.people.line
        self._made: dict[TableNeed, InventedRows] = {}

    def frames(self) -> Iterator[tuple[TableNeed, pd.DataFrame]]:
        # A table that echoes another, or has a series for its levels, is made after it.
        for table in sorted(self.needs.tables, key=lambda own: bool(own.echoes or own.key)):
            rows = self._made[table] = self._rows(table)
            for column in table.columns.values():
                self._values(column, rows)
            frame = pd.DataFrame({name: self._shown(own, rows) for name, own in table.columns.items()})
            yield table, marked_table(frame if table.columns else pd.DataFrame(index=rows.person))

    def _rows(self, table: TableNeed) -> InventedRows:
        return {
            Layout.DAYS: self._daily_counts,
            Layout.COUNTS: self._counts,
            Layout.INTERVALS: self._intervals,
            Layout.PEOPLE: self._people,
            Layout.SERIES: self._series,
            Layout.CODES: self._code_list,
            Layout.RECORDS: self._records,
        }[table.layout](table)

    def _event_counts(self, mean: float | None = None) -> Array:
        mean = mean or (_RECURRENT_EVENTS if self.needs.needs_recurrences else _EVENTS)
        spans = self.people.end - self.people.start
        return self.rng.poisson(mean * spans / max(spans.max(), 1e-9))

    def _people(self, table: TableNeed) -> InventedRows:
        everybody, events = np.arange(len(self.people)), table.with_role(Role.EVENT)
        if not events:
            return InventedRows(everybody, {})
        counts = self._event_counts() + (not self.needs.needs_non_cases)
        person = everybody if table.has_one_row_each else np.repeat(everybody, np.maximum(counts, 1))
        times = {own: np.where(counts[person] > 0, self._observed_time(person), np.nan) for own in events}
        order = np.lexsort((times[events[0]], person))
        return InventedRows(person, {column: own[order] for column, own in times.items()})

    def _intervals(self, table: TableNeed) -> InventedRows:
        """Each person's time, cut at their events and at some other moments."""
        people, everybody = self.people, np.arange(len(self.people))
        has_one_row = table.has_one_row_each or Layout.PEOPLE in table.layouts
        events = np.repeat(everybody, self._event_counts(1.0))
        changes = np.repeat(everybody, 0 if has_one_row else 2)
        person = np.concatenate([events, changes, everybody])
        exits = np.concatenate([self._observed_time(events), self._observed_time(changes), people.end])
        frame = pd.DataFrame(
            {"person": person, "exit": exits, "status": np.arange(len(person)) < len(events)}
        )
        frame = frame[frame["exit"] > people.start[person]].sort_values(["person", "exit"], kind="stable")
        frame = frame.drop_duplicates(["person"] if has_one_row else ["person", "exit"])
        person, exits, status = (frame[name].to_numpy() for name in ("person", "exit", "status"))
        entries = np.where(frame["person"].duplicated(), np.roll(exits, 1), people.start[person])
        settled = dict.fromkeys(table.with_role(Role.EXIT), exits)
        settled |= dict.fromkeys(table.with_role(Role.START), entries)
        settled |= dict.fromkeys(table.with_role(Role.EVENT), np.where(status, exits, np.nan))
        for column in table.with_role(Role.STATUS, Role.COUNT):
            causes = [code for code in column.codes() if code != 0] or [1]
            no_event = "censored" if isinstance(causes[0], str) else 0
            settled[column] = np.where(status, picked(causes, self.rng, len(person)), no_event)
        varies = self.needs.compares_own_rows and not has_one_row
        return InventedRows(person, settled, varies, varies)

    def _counts(self, table: TableNeed) -> InventedRows:
        size = 1 if table.has_one_row_each else _SET_SIZE
        person = np.repeat(np.arange(len(self.people)), size)
        if self.needs.compares_own_rows and size > 1:
            counts = (np.arange(len(person)) % size == 0).astype(int)
        else:
            counts = self.rng.poisson(1, len(person))
        settled: dict[ColumnNeed, Array] = dict.fromkeys(table.with_role(Role.COUNT), counts)
        for column in table.with_role(Role.DAY):
            turn = self.rng.permuted(np.arange(len(person)).reshape(-1, size) % size, axis=1).ravel()
            first = self.line.first + turn * (step := self.line.length // size)
            settled[column] = self.line.between(self.rng, first, first + step - 1)
        return InventedRows(person, settled, True, True)

    def _days(self, table: TableNeed, units: int, margin: float = 0) -> InventedRows:
        days = np.arange(
            math.floor(self.line.first - margin), math.ceil(self.line.last) + bool(margin) * _WEEK + 1
        )
        settled: dict[ColumnNeed, Array] = dict.fromkeys(table.with_role(Role.DAY), np.tile(days, units))
        return InventedRows(np.repeat(np.arange(units), len(days)), settled, True, units == 1)

    def _daily_counts(self, table: TableNeed) -> InventedRows:
        ids = table.with_role(Role.ID)
        names = levels(ids[0]) if ids and ids[0].tests else list(range(1, _UNITS + 1))
        rows = self._days(table, 1 if table.has_one_row_each else len(names))
        rows.settled.update(dict.fromkeys(ids, np.array(names, dtype=object)[rows.person]))
        for column in table.with_role(Role.COUNT):
            rows.settled[column] = self.rng.poisson(_EVENTS_A_DAY, len(rows.person))
        for column in table.columns.values():
            # So few units would not have every level by chance.
            if column not in rows.settled and has_levels(column) and not rows.levels_vary:
                rows.settled[column] = np.resize(np.array(levels(column), object), len(names))[rows.person]
        return rows

    def _series(self, table: TableNeed) -> InventedRows:
        margin = self.needs.reach + _WEEK
        if table.key is None:
            return self._days(table, 1, margin)
        own, of_data = table.key
        data = self._made.get(of_data.table)
        keys = pd.unique(data.settled[of_data]) if data else self.people.levels[of_data.name]
        rows = self._days(table, len(keys), margin)
        rows.settled[own] = keys[rows.person]
        return rows._replace(levels_vary=True)

    def _code_list(self, table: TableNeed) -> InventedRows:
        lists = {own: np.array(listed_codes(own), dtype=object) for own in table.with_role(Role.CODE_LIST)}
        row = np.arange(max(map(len, lists.values()), default=1))
        step = 1
        for column in table.columns.values():
            if column.tests and column not in lists:
                own = np.array(levels(column), dtype=object)
                lists[column], step = own[row // step % len(own)], step * len(own)
        return InventedRows(np.zeros(len(row), dtype=int), lists, True, True)

    def _records(self, table: TableNeed) -> InventedRows:
        """Each test of the column that has the most gets records of its own, so that none finds too few."""
        coded = [own for own in table.columns.values() if own.tests or own.role is Role.SCREENED]
        main = (
            None if table.numbers_doses else max(coded, key=lambda own: len(code_groups(own)), default=None)
        )
        groups: list[list[Code]] = code_groups(main) if main else [[0]]
        picks = list(main.tests.values()) if main else []
        persons, codes = [], []
        for number, group in enumerate(groups):
            is_analysed = (
                picks[number] if number < len(picks) else not any(picks) or len(groups) > len(picks) + 1
            )
            lists = main and number < len(picks) and list(main.tests)[number].listed_in
            for _ in range(max(1, len(listed_codes(lists)) // 6) if lists else 1):
                persons.append(
                    np.repeat(np.arange(len(self.people)), self._record_counts(table, is_analysed))
                )
                codes.append(picked(group, self.rng, len(persons[-1])))
        person = np.concatenate(persons)
        rows = InventedRows(person, {main: np.concatenate(codes)} if main else {}, True, True)
        times = [own for own in table.columns.values() if own.kind == "time" and own.follows is None]
        if not times:
            return rows
        rows.settled[times[0]] = self._observed_time(person, self.line.history)
        return self._in_order(table, self._with_echoes(table, rows), times[0])

    def _record_counts(self, table: TableNeed, is_analysed: bool) -> Array:
        if not is_analysed:
            return self._event_counts(_HISTORY_RECORDS)
        if table.with_role(Role.EVENT):
            return self._event_counts(None if self.needs.needs_recurrences else 2 * _EVENTS)
        if table.with_role(Role.EXPOSURE, Role.PERIOD_START):
            # With no long tail, the last dose has events too.
            return np.minimum(self.rng.integers(0, self.needs.doses + 2, len(self.people)), self.needs.doses)
        return self._event_counts(_RECORDS)

    def _with_echoes(self, table: TableNeed, rows: InventedRows) -> InventedRows:
        for echo in table.echoes:
            source = self._made.get(echo.source.table)
            if source is None or echo.time not in rows.settled:
                continue
            chosen = self.rng.random(len(source.person)) < 0.5
            person = source.person[chosen]
            added = {echo.time: source.settled[echo.source][chosen] - echo.days}
            added |= {own: picked(codes_meeting(test), self.rng, len(person)) for own, test in echo.tests}
            settled = {}
            for column in dict.fromkeys([*rows.settled, *added]):
                more = added[column] if column in added else draw_values(column, self.rng, len(person))
                settled[column] = np.concatenate([self._values(column, rows), more])
            rows = rows._replace(person=np.concatenate([rows.person, person]), settled=settled)
        return rows

    def _in_order(self, table: TableNeed, rows: InventedRows, time: ColumnNeed) -> InventedRows:
        """By person and time, with one record of a person on a day."""
        keys = pd.DataFrame({"person": rows.person, "time": rows.settled[time]})
        keys = keys.drop_duplicates().sort_values(["person", "time"])
        settled = {column: values[keys.index] for column, values in rows.settled.items()}
        for column in table.columns.values():
            is_numbered = all(code in range(1, self.needs.doses + 1) for code in column.codes())
            if has_levels(column) and is_numbered and is_named(column, "dose(_?n(o|um|umber)?)?$"):
                settled[column] = keys.groupby("person").cumcount().to_numpy() % self.needs.doses + 1
        return rows._replace(person=keys["person"].to_numpy(), settled=settled)

    def _observed_time(self, person: Array, history: float = 0) -> Array:
        first = self.people.start[person] - history
        if history and (self.line.is_dated or not self.needs.has_births):
            first = np.maximum(first, np.minimum(self.people.birth[person], self.people.start[person]))
        return self.line.between(self.rng, first, self.people.end[person])

    def _values(self, column: ColumnNeed, rows: InventedRows) -> Array:
        if column not in rows.settled:
            varies = rows.levels_vary if has_levels(column) else rows.numbers_vary
            is_own_time = column.kind == "time" and column.table.layout is not Layout.RECORDS
            if varies and not is_own_time and column.role is not Role.CLUSTER:
                rows.settled[column] = self._drawn(column, rows)
            else:
                person, first, place = np.unique(rows.person, return_index=True, return_inverse=True)
                if column.follows:
                    self._values(column.follows, rows)
                each = InventedRows(person, {own: values[first] for own, values in rows.settled.items()})
                rows.settled[column] = self._drawn(column, each)[place]
        return rows.settled[column]

    def _drawn(self, column: ColumnNeed, rows: InventedRows) -> Array:
        person, size = rows.person, len(rows.person)
        if column.role is Role.ID:
            return self.people.ids[person]
        if column.role is Role.CENSORED:
            return self.people.leaves_early[person].astype(int)
        values = self._times(column, rows) if column.kind == "time" else draw_values(column, self.rng, size)
        empty = np.zeros(size, dtype=bool)
        if column.may_be_empty and column.role in (Role.NONE, Role.EXPOSURE, Role.SUPPLY):
            empty = self.rng.random(size) < _EMPTY
        if column.follows:
            empty |= pd.isna(self._values(column.follows, rows))
        return np.where(empty, np.nan, values) if empty.any() else values

    def _times(self, column: ColumnNeed, rows: InventedRows) -> Array:
        people, line, rng, role = self.people, self.line, self.rng, column.role
        start, end, size = people.start[rows.person], people.end[rows.person], len(rows.person)
        if role is Role.START or (Role.ANCHOR in column.roles and is_anchored(self.needs)):
            return start - math.ceil(column.offset)
        if role is Role.END:
            return end - math.floor(column.offset)
        if role is Role.EARLY_END:
            return np.where(people.leaves_early[rows.person] & (rng.random(size) < _DEATHS), end, np.nan)
        if role is Role.BIRTH:
            return people.birth[rows.person]
        if column.follows:
            before = self._values(column.follows, rows)
            usual = line.length / 2 if role is Role.PERIOD_END else line.episode
            later = before + np.maximum(
                line.rounded(usual * rng.uniform(0.5, 1.5, size)), not line.is_continuous
            )
            if role is not Role.EXPOSURE:
                return np.minimum(later, np.maximum(end, before))
            later += line.rounded(np.array(min(self.needs.reach, line.length / 8)))
            return np.where(later <= end, later, np.nan)
        if role is Role.PERIOD_START:
            return line.between(rng, start, line.rounded(start + (end - start) / 3))
        if role is Role.NONE and column.thresholds:
            origin = line.first if column.has_dated_thresholds else 0
            days = [day - origin for day in column.thresholds]
            return line.rounded(origin + around([*days, min(days) - 1, max(days) + line.episode], rng, size))
        return self._observed_time(rows.person)

    def _shown(self, column: ColumnNeed, rows: InventedRows) -> Any:
        values = rows.settled[column]
        if column.kind != "time":
            shown = pd.Series(values).infer_objects()
            return shown if shown.dtype != object else shown.map(str, na_action="ignore")
        is_birthday = column.role is Role.BIRTH and self.needs.has_births
        if self.line.is_dated or is_birthday or column.has_dated_thresholds:
            return pd.Series(pd.to_datetime(values, unit="D"))
        return pd.Series(values) if self.line.is_continuous else pd.Series(values).astype("Int64")
