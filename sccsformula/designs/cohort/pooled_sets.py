"""Risk sets under an effect that changes smoothly with time, such as `x:log(time)`.

Everybody then has other covariates in every set, which would take a row for each person and event time.
Those who are alike but for the time are pooled instead, into one weighted row a set. Events keep their own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged
from sccsformula.data.spans import Spans, keyed
from sccsformula.designs.cohort.partial_likelihood import AtRisk, PartialLikelihood
from sccsformula.designs.cohort.set_index import RiskSetIndex
from sccsformula.designs.cohort.strata import level_at
from sccsformula.limits import require_memory
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.plan.model import Model
from sccsformula.plan.moments import constant_pieces, matrix_at

# Pooling must at least halve the rows, and there must be this many.
_FEWEST_MEMBERS = 100_000


class Pools(NamedTuple):
    """Each piece of a person's time is in the pools `first:last`, but for those where it has an event."""

    person: Array
    first: Array
    last: Array
    event_person: Array
    event_pool: Array
    # Each person's weight.
    weights: Array

    def sizes(self, weights: Array) -> Array:
        count, own = self.last.max(), weights[self.person]
        changes = np.bincount(self.first, own, count + 1) - np.bincount(self.last, own, count + 1)
        return np.cumsum(changes)[:-1] - np.bincount(self.event_pool, weights[self.event_person], count)


@dataclass(frozen=True)
class PooledLikelihood(PartialLikelihood):
    """In `rows`, a pool stands as a person, numbered after the real ones."""

    pools: Pools = field(kw_only=True)

    def reweighted(self, weights: Array) -> PooledLikelihood:
        pools = self.pools._replace(weights=self.pools.weights * weights[: len(self.pools.weights)])
        before, after = pools.sizes(self.pools.weights), pools.sizes(pools.weights)
        factors = np.append(weights[: len(pools.weights)], after / np.maximum(before, 1))
        rows = super().reweighted(factors).rows
        return replace(self, rows=rows, pools=pools)

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        return super().person_logliks(beta, n_people)[:n_people]

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Array]]:
        (person, scores), pools = next(super().person_scores(beta)), self.pools
        pooled = person >= len(pools.weights)
        each = np.zeros((pools.last.max(), self.size))
        each[person[pooled] - len(pools.weights)] = scores[pooled] / self.rows.weights[pooled, None]
        running = np.vstack([np.zeros(self.size), np.cumsum(each, axis=0)])
        members = np.append(pools.person, pools.event_person)
        shares = np.vstack([running[pools.last] - running[pools.first], -each[pools.event_pool]])
        yield (
            np.append(person[~pooled], members),
            np.vstack([scores[~pooled], pools.weights[members, None] * shares]),
        )


def pooled_likelihood(
    model: Model, coding: Coding, owner: Array, efron: bool
) -> tuple[PooledLikelihood, DesignMatrix] | None:
    """None where pooling is not possible, or gains little. `owner` maps time lines to people."""
    people, events = coding.people, coding.people.events
    personal = [variable for variable in coding.variables if variable.edges is None]
    if not any(v.smooth for v in coding.variables) or any(v.smooth for v in personal):
        return None
    pieces = constant_pieces(people, personal, people.spells)
    level = level_at(model, people, pieces.person, pieces.stop)
    ended = np.searchsorted(keyed(pieces.person, pieces.stop), keyed(events.person, events.time))
    sets = RiskSetIndex.of(level[ended], events.time)
    own_set, (first, last) = (
        sets.of_events(level[ended], events.time),
        sets.ranges(level, pieces.start, pieces.stop),
    )
    moments = np.where(pieces.moment > pieces.start, pieces.moment, pieces.stop)
    kind = replace(coding, variables=personal).at(pieces.person, moments)[0].astype(np.int64)
    kept = np.flatnonzero(last > first)
    kept = kept[np.lexsort((first[kept], kind[kept]))]
    spans = Spans(kind, first, last).take(kept)
    held = spans.union()
    if spans.length.sum() < max(_FEWEST_MEMBERS, 2 * held.length.sum()):
        return None
    size = held.length.sum()
    require_memory(size * (200.0 + 40 * coding.width), f"Listing {size:,} groups at risk", "Try riskset(m).")
    span, pool_set = ragged(held.start, held.length)
    keys = keyed(held.person[span], pool_set)
    # In the order of entry, the first piece that has not left by a pool's set is in it.
    reach = np.maximum.accumulate(keyed(spans.person, spans.stop))
    example = kept[np.searchsorted(reach, keys, side="right")]
    first_pool = np.searchsorted(keys, keyed(spans.person, spans.start))
    pools = Pools(
        person=owner[pieces.person[kept]],
        first=first_pool,
        last=first_pool + spans.length,
        event_person=owner[events.person],
        event_pool=np.searchsorted(keys, keyed(kind[ended], own_set)),
        weights=np.ones(owner[-1] + 1),
    )
    in_set, counts = np.append(own_set, pool_set), np.append(events.count, np.zeros(size))
    person = np.append(events.person, pieces.person[example])
    pattern, matrix = matrix_at(coding, whole(people), person, sets.set_times[in_set], counts)
    numbers = np.append(pools.event_person, len(pools.weights) + np.arange(size))
    weights = np.append(np.ones(len(own_set)), pools.sizes(pools.weights))
    rows = AtRisk(numbers, pattern, in_set, in_set + 1, counts, weights)
    rows = rows.take((weights > 0) & np.isfinite(matrix.offset)[pattern])
    return PooledLikelihood(matrix.values, matrix.offset, rows, efron, pools=pools), matrix
