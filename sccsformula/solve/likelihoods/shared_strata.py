"""The conditional Poisson likelihood when the people of a stratum share their time, series and covariates.

Their strata are then one, with all their events. The likelihood is unchanged. Each event keeps its person, so
that scores, weights and folds are still those of people.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.solve.likelihoods.poisson import Conditional, Poisson
from sccsformula.solve.paths import StrataPath
from sccsformula.solve.person_time import Block
from sccsformula.solve.problem import scaled, summing


@dataclass(frozen=True, kw_only=True)
class SharedBlock(Block):
    """`person` is one of the people of each stratum."""

    event_person: Array
    event_day: Array
    # For each stratum: a number that only the same time, series and covariates have, in any process.
    fingerprint: Array
    # The number of people in each.
    sizes: Array

    @classmethod
    def of(
        cls, block: Block, event_person: Array, event_day: Array, fingerprint: Array, sizes: Array
    ) -> SharedBlock:
        own = {field.name: getattr(block, field.name) for field in fields(block)}
        return cls(
            **own, event_person=event_person, event_day=event_day, fingerprint=fingerprint, sizes=sizes
        )

    def reweighted(self, weights: Array) -> SharedBlock:
        counts = self.event_count * weights[self.event_person]
        return replace(
            self, counts=np.bincount(self.event_stratum, counts, len(self.person)), event_count=counts
        )


class EventDays(NamedTuple):
    """All that Pearson's statistic over daily cells needs. Each field has an entry for each event."""

    fingerprint: Array
    day: Array
    events: Array
    # The day's share of its stratum's rate, and the number of days in the stratum.
    share: Array
    n_days: Array


class CohortDays(NamedTuple):
    """The same for a cohort, with an entry for each pattern."""

    fingerprint: Array
    events: Array
    expected: Array


def daily_pearson_sums(parts: Sequence[Any]) -> tuple[float, int]:
    """The statistic and the number of free cells, from the `event_days` of different people."""
    return _cohort_sums(parts) if isinstance(parts[0], CohortDays) else _conditional_sums(parts)


def _cohort_sums(parts: Sequence[CohortDays]) -> tuple[float, int]:
    fingerprint, events, expected = map(np.concatenate, zip(*parts, strict=True))
    used = expected > 0
    cell = np.unique(fingerprint[used], return_inverse=True)[1]
    events, expected = np.bincount(cell, events[used]), np.bincount(cell, expected[used])
    return float(((events - expected) ** 2 / expected).sum()), len(events)


def _conditional_sums(parts: Sequence[EventDays]) -> tuple[float, int]:
    """Expected and observed events have the same total, so the statistic is the sum of y^2 / mu less that.

    The days without an event then need not be listed.
    """
    joined = EventDays(*map(np.concatenate, zip(*parts, strict=True)))
    # The events of one part are in order of stratum and day already.
    order = np.lexsort((joined.day, joined.fingerprint)) if len(parts) > 1 else np.arange(len(joined.day))
    fingerprint, day, events, share, n_days = (column[order[joined.events[order] > 0]] for column in joined)
    opens_stratum = run_starts(fingerprint)
    opens_cell = opens_stratum | run_starts(day)
    stratum, cell = np.cumsum(opens_stratum) - 1, np.cumsum(opens_cell) - 1
    expected = (np.bincount(stratum, events)[stratum] * share)[opens_cell]
    statistic = (np.bincount(cell, events) ** 2 / expected).sum() - events.sum()
    return max(float(statistic), 0.0), int(np.rint(n_days[opens_stratum] - 1).sum())


@dataclass(frozen=True)
class SharedConditional(Conditional):
    @property
    def paths(self) -> tuple[Enum, ...]:
        return StrataPath.SHARED, *super().paths

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Any]]:
        people, scores = [], []
        for block, whole in zip(self.time.blocks, self.stratum_scores(beta), strict=True):
            assert isinstance(block, SharedBlock)
            observed = scaled(block.event_count, self.matrix[block.event_pattern])
            expected = summing(block.event_stratum, len(block.person)) @ observed - whole
            shares = block.event_count / np.where(block.counts > 0, block.counts, 1)[block.event_stratum]
            people.append(block.event_person)
            scores.append(observed - scaled(shares, expected[block.event_stratum]))
        # One person's events can lie in several blocks.
        distinct, person = np.unique(np.concatenate(people), return_inverse=True)
        ends = np.cumsum([len(own) for own in people])
        rows = zip(np.split(person, ends[:-1]), scores, strict=True)
        yield distinct, sum(summing(own, len(distinct)) @ score for own, score in rows)

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        result = np.zeros(n_people)
        for block, log_shares in self._log_shares(beta):
            result += np.bincount(block.event_person, block.event_count * log_shares, n_people)
        return result

    def uninformative_strata(self, sizes: Array | None = None) -> int:
        """Counted for each of their people."""
        own = [block.sizes for block in self.time.blocks if isinstance(block, SharedBlock)]
        return super().uninformative_strata(np.concatenate(own))

    def event_days(self, beta: Array) -> EventDays:
        live, parts = self.time.lift(self.live.astype(float)), []
        for block, log_shares in self._log_shares(beta):
            stratum = block.event_stratum
            n_days = (block.time @ live)[stratum]
            parts.append(
                (block.fingerprint[stratum], block.event_day, block.event_count, np.exp(log_shares), n_days)
            )
        return EventDays(*map(np.concatenate, zip(*parts, strict=True)))

    def pearson_sums(self, beta: Array) -> tuple[float, int]:
        return daily_pearson_sums([self.event_days(beta)])

    def _log_shares(self, beta: Array) -> Iterator[tuple[SharedBlock, Array]]:
        """For each event, the log of its rate over its stratum's total; 0 for one that has no weight."""
        log_rate = self.log_rates(beta)
        time = self._precise_time(np.exp(log_rate))
        table = time.lift(np.exp(log_rate))
        for block in time.blocks:
            assert isinstance(block, SharedBlock)
            with np.errstate(divide="ignore", invalid="ignore"):
                shares = log_rate[block.event_pattern] - np.log(block.time @ table)[block.event_stratum]
            yield block, np.where(block.event_count > 0, shares, 0)


@dataclass(frozen=True)
class DailyPoisson(Poisson):
    """A cohort whose patterns are single days. Those with one `fingerprint` are one cell."""

    fingerprint: Array

    def event_days(self, beta: Array) -> CohortDays:
        expected = self.exposure * np.exp(self.matrix @ beta + self.offset)
        return CohortDays(self.fingerprint, self.time.total_events, expected)

    def pearson_sums(self, beta: Array) -> tuple[float, int]:
        return daily_pearson_sums([self.event_days(beta)])
