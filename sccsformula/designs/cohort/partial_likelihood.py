"""The partial likelihood over risk sets, with Breslow's treatment of ties.

Running totals would do it by subtraction, and lose a small risk set after a large rate has left. Instead each
range is parted at the middle of the smallest block, of a power of two, that holds it. Each half then reaches
from one end to that middle, so sums within half blocks need additions alone.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, ragged, run_starts
from sccsformula.data.spans import Spans, keyed
from sccsformula.limits import require_memory
from sccsformula.solve.likelihoods.matched import FEW_ROWS, differences, empty_columns
from sccsformula.solve.likelihoods.poisson import centred_rows
from sccsformula.solve.problem import TIE, Evaluation, GlmRows, Problem, dense, gram, summing


class _Tier(NamedTuple):
    """The rows whose blocks have halves this wide; 0 for rows in a single set."""

    half: int
    rows: Array
    # A one for each end of each of those rows, by set.
    ends: Any


class SetRanges:
    """Row i is in the sets `first[i] : last[i]`, which are at least one."""

    def __init__(self, first: Array, last: Array, n_sets: int) -> None:
        self.n_rows, self.n_sets, self.tiers = len(first), n_sets, []
        power = np.frexp(first ^ (last - 1))[1]
        for own in np.flatnonzero(np.bincount(power)):
            rows, block = np.flatnonzero(power == own), 1 << int(own)
            sets = np.append(first[rows], last[rows] - 1) if own else first[rows]
            entries = (np.ones(len(sets)), (sets, np.arange(len(sets)) % len(rows)))
            ends = sparse.csr_array(entries, shape=(n_sets + -n_sets % block, len(rows)))
            self.tiers.append(_Tier(block // 2, rows, ends))

    def over_rows(self, values: Array) -> Array:
        """For each set, the sum of `values` over its rows."""
        total = np.zeros((self.n_sets, *values.shape[1:]))
        for half, rows, ends in self.tiers:
            total += _accumulated(ends @ values[rows], half, inwards=True)[: self.n_sets]
        return total

    def over_sets(self, values: Array) -> Array:
        """For each row, the sum of `values` over its sets."""
        total = np.zeros((self.n_rows, *values.shape[1:]))
        for half, rows, ends in self.tiers:
            padded = np.zeros((ends.shape[0], *values.shape[1:]))
            padded[: self.n_sets] = values
            total[rows] = ends.T @ _accumulated(padded, half, inwards=False)
        return total

    def member(self, sets: Array, rank: Array) -> Array:
        """The row that comes at `rank`, from 0, among the rows of each of `sets`."""
        found = np.zeros(len(sets), dtype=np.int64)
        for tier, (first, count) in zip(self.tiers, self._runs(sets), strict=True):
            here = (rank >= 0) & (rank < count)
            found[here] = tier.rows[tier.ends.indices[(first + rank)[here]]]
            rank = rank - count
        return found

    def _runs(self, sets: Array) -> Iterator[tuple[Array, Array]]:
        """In each tier, the rows of a set are one run of the entries of `ends`."""
        for half, _, ends in self.tiers:
            low, high = sets, sets + 1
            if half:
                edge, right = sets - sets % half, sets // half % 2 == 1
                low, high = np.where(right, low, edge), np.where(right, edge + half, high)
            yield ends.indptr[low], ends.indptr[high] - ends.indptr[low]


def _accumulated(table: Array, half: int, inwards: bool) -> Array:
    """Running sums in each half block, towards the block's middle or away from it."""
    if half < 2 or not table.size:
        return table
    blocks = table.reshape(len(table) // (2 * half), 2, half, -1)
    forward, backward = blocks[:, int(not inwards)], blocks[:, int(inwards), ::-1]
    np.cumsum(forward, axis=1, out=forward)
    np.cumsum(backward, axis=1, out=backward)
    return blocks.reshape(table.shape)


class AtRisk(NamedTuple):
    """Each row is in the sets `first:last`, and has `events` in the last of them."""

    person: Array
    pattern: Array
    first: Array
    last: Array
    events: Array
    weights: Array

    def take(self, rows: Array) -> AtRisk:
        return AtRisk(*(column[rows] for column in self))


@dataclass(frozen=True)
class PartialLikelihood(Problem):
    """Pattern k has log rate `matrix[k] @ beta + offset[k]`. Every set holds an event."""

    matrix: Any
    offset: Array
    rows: AtRisk

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @functools.cached_property
    def _counts(self) -> Array:
        return np.bincount(self.rows.last - 1, self.rows.events * self.rows.weights)

    @functools.cached_property
    def _ranges(self) -> SetRanges:
        return SetRanges(self.rows.first, self.rows.last, len(self._counts))

    @functools.cached_property
    def _values(self) -> Array:
        """Each row's covariates. Those far from zero are centred, which only saves digits."""
        what = f"Risk sets of {len(self.rows.pattern):,} rows and {self.size:,} columns"
        require_memory(40.0 * len(self.rows.pattern) * self.size, what, "Use fewer columns.")
        values = dense(self.matrix[self.rows.pattern])
        low, high = values.min(axis=0), values.max(axis=0)
        return values - np.where(low * high > 0, (low + high) / 2, 0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def change(self, step: Array) -> float:
        return float(np.ptp(self._values @ step))

    def _rates(self, beta: Array) -> tuple[Array, Array, Array]:
        """Each row's log rate, with the largest at 0; its weighted rate; and each set's total."""
        log_rate = self._values @ beta + self.offset[self.rows.pattern]
        log_rate -= log_rate.max()
        rate = self.rows.weights * np.exp(log_rate)
        return log_rate, rate, self._ranges.over_rows(rate)

    def _means(self, rate: Array, totals: Array) -> Array:
        return self._ranges.over_rows(rate[:, None] * self._values) / totals[:, None]

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        log_rate, rate, totals = self._rates(beta)
        observed = self.rows.events * self.rows.weights
        expected = rate * self._ranges.over_sets(self._counts / totals)
        loglik = observed @ log_rate - self._counts @ np.log(totals)
        score = (observed - expected) @ self._values
        if not information:
            return Evaluation(loglik, score)
        second = gram(self._values, expected)
        return Evaluation(
            loglik, score, second - gram(self._means(rate, totals), self._counts), second.diagonal()
        )

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        (log_rate, _, totals), rows = self._rates(beta), self.rows
        own = rows.events * rows.weights * (log_rate - np.log(totals)[rows.last - 1])
        return np.bincount(rows.person, own, n_people)

    def score_products(self, beta: Array) -> Array:
        """From the score residuals of Lin and Wei (1989), added up by person."""
        (_, rate, totals), rows = self._rates(beta), self.rows
        means, hazard = self._means(rate, totals), self._counts / totals
        residuals = (rows.events * rows.weights)[:, None] * (self._values - means[rows.last - 1])
        residuals -= (rate * self._ranges.over_sets(hazard))[:, None] * self._values
        residuals += rate[:, None] * self._ranges.over_sets(hazard[:, None] * means)
        count = rows.person.max() + 1
        return gram(summing(rows.person, count) @ residuals, np.ones(count))

    def reweighted(self, weights: Array) -> PartialLikelihood:
        rows = self.rows._replace(weights=self.rows.weights * weights[self.rows.person])
        rows = rows.take(rows.weights > 0)
        return self._within(rows, rows.first, rows.last, np.unique(rows.last[rows.events > 0] - 1))

    def _within(self, rows: AtRisk, first: Array, last: Array, sets: Array) -> PartialLikelihood:
        """The rows on those of the sorted keys `sets` that lie in `first:last`."""
        rows = rows._replace(first=np.searchsorted(sets, first), last=np.searchsorted(sets, last))
        return replace(self, rows=rows.take(rows.last > rows.first))

    def members(self) -> tuple[Array, Array, Array]:
        """Every set written out, as (row, set, events)."""
        rows, count = self.rows, self._n_members
        require_memory(
            count * (100.0 + 24 * self.size), f"Listing {count:,} people at risk", "Try riskset(m)."
        )
        row, stratum = ragged(rows.first, rows.last - rows.first)
        return row, stratum, rows.events[row] * (stratum == rows.last[row] - 1)

    @property
    def _n_members(self) -> int:
        return int((self.rows.last - self.rows.first).sum())

    def glm_size(self) -> float:
        return self._n_members if self._n_members <= FEW_ROWS else np.inf

    @property
    def why_no_glm_rows(self) -> str:
        return "the risk sets have too many members to list as rows"

    def glm_rows(self, beta: Array) -> GlmRows:
        row, stratum, events = self.members()
        mass, observed = self._rates(beta)[1][row], events * self.rows.weights[row]
        return centred_rows(self._values[row], stratum, mass, observed, self._counts)

    def empty_columns(self) -> Array:
        return empty_columns(self.matrix, self.rows.pattern, self.rows.pattern[self.rows.events > 0])

    @functools.cached_property
    def _event_patterns(self) -> Array:
        """The pattern of one event of each set."""
        ended, cases = self.rows.take(self.rows.events > 0), np.zeros(len(self._counts), dtype=np.int64)
        cases[ended.last - 1] = ended.pattern
        return cases

    def constraints(self) -> Any:
        """Nobody at risk may rise against an event.

        Where the next set's event is itself at risk in this set, staying below that one is enough.
        """
        cases, ended = self._event_patterns, self.rows.take(self.rows.events > 0)
        held = Spans(self.rows.pattern, self.rows.first, self.rows.last).union()
        chained = held.locate(cases[1:], np.arange(1, len(cases))) >= 0
        breaks = np.flatnonzero(~chained)
        first, last = np.searchsorted(breaks, held.start), np.searchsorted(breaks, held.stop)
        require_memory(
            50.0 * (last - first).sum(), "The search for infinite coefficients", "Simplify the model."
        )
        span, place = ragged(first, last - first)
        lower = [held.person, held.person[span], cases[1:][chained], cases[ended.last - 1]]
        upper = [cases[held.stop - 1], cases[breaks[place]], cases[:-1][chained], ended.pattern]
        return differences(self.matrix, np.concatenate(lower), np.concatenate(upper))

    def limit(self, direction: Array) -> PartialLikelihood:
        """A row stays in the sets whose events are as high as it is. Sorted by height, those are a range."""
        height, rows = self.matrix @ direction, self.rows
        tops = np.sort(height[self._event_patterns])
        floors = tops[run_starts(np.cumsum(np.diff(tops, prepend=tops[0]) > TIE))]
        tier = np.searchsorted(floors, height + TIE) - 1
        ceilings = tops[np.append(np.searchsorted(tops, floors[1:]), len(tops)) - 1]
        rows = rows.take(((tier >= 0) & (height < ceilings[tier] + TIE))[rows.pattern])
        own, sets = tier[rows.pattern], np.sort(keyed(tier[self._event_patterns], np.arange(len(tops))))
        return self._within(rows, keyed(own, rows.first), keyed(own, rows.last), sets)
