"""The time line of the invented tables, and the people who are observed on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sccsformula.arrays import Array
from sccsformula.dummy.needs import ColumnNeed, Layout, Needs, Role
from sccsformula.dummy.values import around

_YEAR = 365.25
# 1 January 2020, and two years from it.
_FIRST_DATE, _USUAL_LENGTH = 18_262, 730
_LONGEST = 40 * 365
_USUAL_AGES = (30 * _YEAR, 60 * _YEAR)
# People are added until the smallest effect of any model can expect so many events, within these limits.
_EVENTS_IN_AN_EFFECT = 30
_FEWEST_PEOPLE, _MOST_PEOPLE = 1000, 20_000
_PEOPLE_WITH_OWN_SERIES = 300
# The share of people who enter late, and of those who leave early.
_PARTLY_OBSERVED = 0.3


@dataclass(frozen=True)
class TimeLine:
    """In days, which for dates count from 1970."""

    first: float
    last: float
    is_dated: bool
    is_continuous: bool
    # How long before observation records start, and the usual length of an episode.
    history: float
    episode: float

    @property
    def length(self) -> float:
        return self.last - self.first

    @classmethod
    def of(cls, needs: Needs) -> TimeLine:
        columns = [column for table in needs.tables for column in table.columns.values()]
        timed = [own for own in columns if own.kind == "time" and own.role not in (Role.BIRTH, Role.NONE)]
        given = [*needs.cuts, *((t, own.has_dated_thresholds) for own in timed for t in own.thresholds)]
        marks = [mark for mark in (*needs.firsts, *needs.lasts, *given) if math.isfinite(mark[0])]
        is_dated = all(dated for _, dated in marks) if marks else not needs.counts_days
        firsts, lasts, cuts = (
            sorted(mark[0] for mark in own if mark in marks and mark[1] == is_dated)
            for own in (needs.firsts, needs.lasts, given)
        )
        reach = max([needs.reach, *(abs(days) for own, days in needs.gaps if own.role is not Role.BIRTH)])
        length = min(max(_USUAL_LENGTH, 4 * reach, 3 * needs.washout), _LONGEST)
        if needs.is_continuous and not is_dated and (cuts or 0 < reach < 1):
            length = max([10 * reach, *(2 * cut for cut in cuts)])
        if cuts:
            margin = max((length - (cuts[-1] - cuts[0])) / 2, (cuts[-1] - cuts[0]) / len(cuts))
            firsts = firsts if firsts and firsts[0] < cuts[0] else [cuts[0] - margin]
            lasts = lasts if lasts and lasts[-1] > cuts[-1] else [cuts[-1] + margin]
        origin = _FIRST_DATE if is_dated else float(not needs.is_continuous)
        first = firsts[0] if firsts else lasts[-1] - length if lasts else origin
        if not is_dated and not needs.firsts:
            first = 0 if needs.is_continuous else max(first, origin)
        last = lasts[-1] if lasts and lasts[-1] > first else first + length
        if is_dated or not needs.is_continuous:
            first, last = math.ceil(first), math.floor(last)
        episode = max(needs.episode, min(_USUAL_LENGTH, last - first) / 16)
        history = max(2 * episode, (last - first) / 10) if needs.looks_back else 0
        return cls(first, last, is_dated, needs.is_continuous and not is_dated, history, episode)

    def between(self, rng: np.random.Generator, first: Array, last: Array) -> Array:
        """A time in each period, every day of which is as likely as any other."""
        if self.is_continuous:
            return last - (last - first) * rng.random(len(last))
        return np.floor(np.ceil(first) + (last - np.ceil(first) + 1) * rng.random(len(last)))

    def rounded(self, times: Array) -> Array:
        return times if self.is_continuous else np.round(times)


@dataclass(frozen=True)
class Population:
    """Arrays with an entry for each person."""

    line: TimeLine
    ids: Array
    birth: Array
    start: Array
    end: Array
    leaves_early: Array
    # For people who were not invented here, the levels of each column that a series goes by.
    levels: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def of(cls, needs: Needs, rng: np.random.Generator) -> Population:
        line = TimeLine.of(needs)
        size = _size(needs, line)
        columns = [column for table in needs.tables for column in table.columns.values()]
        roles = {column.role for column in columns}
        late, early = rng.random((2, size)) < _PARTLY_OBSERVED
        late &= Role.START in roles and not (needs.counts_days and needs.needs_non_cases)
        early &= bool(roles & {Role.END, Role.EXIT, Role.CENSORED})
        start = line.rounded(line.first + late * rng.uniform(0, 0.2 * line.length, size))
        end = line.rounded(line.last - early * rng.uniform(0, 0.5 * line.length, size))
        if is_anchored(needs):
            assert needs.fixed_span is not None
            start = line.rounded(line.first + rng.uniform(0, max(line.length - needs.fixed_span, 0), size))
            end = start + math.floor(needs.fixed_span) - 1
        births = [column for column in columns if column.role is Role.BIRTH]
        if not line.is_dated and needs.has_births:
            birth = _FIRST_DATE + rng.integers(0, _USUAL_LENGTH, size).astype(float)
        else:
            middle = line.first + line.length / 2
            birth = np.round(middle - around(_ages(needs, births, middle), rng, size))
            birth = np.minimum(birth, np.floor(start + (end - start) / 2) if Role.START in roles else start)
            start = np.maximum(start, birth) if births else start
        return cls(line, np.arange(1, size + 1), birth, start, end, early & (end < line.last))


def is_anchored(needs: Needs) -> bool:
    """Whether every model counts observation from one column, as obs(dob + 1y, dob + 2y) does."""
    return needs.fixed_span is not None and not any(table.with_role(Role.START) for table in needs.tables)


def _ages(needs: Needs, births: list[ColumnNeed], middle: float) -> list[float]:
    ages = [*needs.ages, *(days for column, days in needs.gaps if column in births)]
    ages += [middle - day for column in births if column.has_dated_thresholds for day in column.thresholds]
    return [age for age in ages if age > 0] or list(_USUAL_AGES)


def _size(needs: Needs, line: TimeLine) -> int:
    keys = [table.key[1] for table in needs.tables if table.key and table.layout is Layout.SERIES]
    if any(key.role is Role.ID for key in keys):
        return _PEOPLE_WITH_OWN_SERIES
    span = needs.fixed_span if needs.fixed_span and is_anchored(needs) else line.length
    shares = (own.share * min(1, (own.window or line.episode) / max(span, 1e-9)) for own in needs.demands)
    wanted = _EVENTS_IN_AN_EFFECT / min(shares, default=1)
    return int(np.clip(round(wanted, -2), _FEWEST_PEOPLE, _MOST_PEOPLE))
