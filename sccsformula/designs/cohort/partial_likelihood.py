"""The partial likelihood over risk sets, with Breslow's or Efron's treatment of ties.

Running totals would do it by subtraction, and lose a small risk set after a large rate has left. Instead each
range is parted at the middle of the smallest block, of a power of two, that holds it. Each half then reaches
from one end to that middle, so sums within half blocks need additions alone.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, offsets, ragged, run_starts
from sccsformula.data.spans import Spans, keyed
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, phrase
from sccsformula.solve.likelihoods.matched import FEW_ROWS, differences, empty_columns
from sccsformula.solve.likelihoods.poisson import centred_rows
from sccsformula.solve.paths import RiskSetPath
from sccsformula.solve.problem import TIE, Evaluation, GlmRows, Problem, dense, gram, summing

TOO_MANY_MEMBERS = phrase("the risk sets have too many members to list as rows")


class _Tier(NamedTuple):
    """The rows whose blocks have halves this wide; 0 for rows in a single set."""

    half: int
    rows: Array | slice
    # A one for each end of each of those rows, by set.
    ends: Any


def tier_of(first: Array, last: Array) -> Array:
    return np.frexp(first ^ (last - 1))[1].astype(np.uint8)


class SetRanges:
    """Row i is in the sets `first[i] : last[i]`, which are at least one. Rows by `tier_of` are quickest."""

    def __init__(self, first: Array, last: Array, n_sets: int) -> None:
        self.n_rows, self.n_sets, self.tiers = len(first), n_sets, []
        power = tier_of(first, last)
        for own in np.flatnonzero(np.bincount(power)):
            rows, block = np.flatnonzero(power == own), 1 << int(own)
            sets = np.column_stack([first[rows], last[rows] - 1]).ravel() if own else first[rows]
            entries = (np.ones(len(sets)), sets, np.arange(0, len(sets) + 1, len(sets) // len(rows)))
            ends = sparse.csc_array(entries, shape=(n_sets + -n_sets % block, len(rows)))
            is_run = rows[-1] - rows[0] < len(rows)
            self.tiers.append(_Tier(block // 2, slice(rows[0], rows[-1] + 1) if is_run else rows, ends))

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
        for half, rows, ends in self.tiers:
            # In each tier, the rows of a set are one run of the entries, taken by set.
            by_set, low, high = ends.tocsr(), sets, sets + 1
            if half:
                edge, right = sets - sets % half, sets // half % 2 == 1
                low, high = np.where(right, low, edge), np.where(right, edge + half, high)
            first, count = by_set.indptr[low], by_set.indptr[high] - by_set.indptr[low]
            here = (rank >= 0) & (rank < count)
            found[here] = np.arange(self.n_rows)[rows][by_set.indices[(first + rank)[here]]]
            rank = rank - count
        return found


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

    def within(self, first: Array, last: Array, sets: Array) -> AtRisk:
        """The rows on those of the sorted keys `sets` that lie in `first:last`."""
        rows = self._replace(first=np.searchsorted(sets, first), last=np.searchsorted(sets, last))
        return rows.take(rows.last > rows.first)


def equal_heights(tops: Array, heights: Array) -> tuple[Array, Array]:
    """Numbers for the distinct `tops`, to rounding; and for each height the number that it equals, or -1."""
    if not len(tops):
        return np.zeros(0, dtype=np.int64), np.full(len(heights), -1)
    rising = np.sort(tops)
    floors = rising[run_starts(np.cumsum(np.diff(rising, prepend=rising[0]) > TIE))]
    ceilings = rising[np.append(np.searchsorted(rising, floors[1:]), len(rising)) - 1]
    of_tops, tier = (np.searchsorted(floors, own + TIE) - 1 for own in (tops, heights))
    return of_tops, np.where(heights < ceilings[tier] + TIE, tier, -1)


class Members(NamedTuple):
    row: Array
    # The denominator, and the risk set that it belongs to.
    stratum: Array
    risk_set: Array
    events: Array
    # How much of the row is still in the denominator.
    presence: Array


@dataclass(frozen=True)
class PartialLikelihood(Problem):
    """Pattern k has log rate `matrix[k] @ beta + offset[k]`. Every set holds an event.

    Under Efron's rule, the l-th of d tied events meets a set that lacks l / d of each of them. Weights are
    whole numbers, and count as copies of a person.
    """

    matrix: Any
    offset: Array
    rows: AtRisk
    efron: bool = False

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @functools.cached_property
    def _counts(self) -> Array:
        return np.bincount(self.rows.last - 1, self.rows.events * self.rows.weights)

    @functools.cached_property
    def _ended(self) -> Array:
        """The rows that end in an event."""
        return np.flatnonzero(self.rows.events)

    @functools.cached_property
    def _denominators(self) -> tuple[Array, Array, Array]:
        """For each denominator of the likelihood: its set, the share of the events gone, and its power."""
        if not self.efron:
            return np.arange(len(self._counts)), np.zeros(len(self._counts)), self._counts
        tied = np.rint(self._counts).astype(np.int64)
        own, place = ragged(np.zeros(len(tied), dtype=np.int64), tied)
        return own, place / tied[own], np.ones(len(own))

    @functools.cached_property
    def _ranges(self) -> SetRanges:
        return SetRanges(self.rows.first, self.rows.last, len(self._counts))

    @functools.cached_property
    def _values(self) -> Array:
        """Each row's covariates. Those far from zero are centred, which only saves digits."""
        what = phrase(
            "Risk sets of {rows} rows and {columns} columns",
            rows=Count(len(self.rows.pattern)),
            columns=Count(self.size),
        )
        require_memory(40.0 * len(self.rows.pattern) * self.size, what, phrase("Use fewer columns."))
        values = dense(self.matrix[self.rows.pattern])
        low, high = values.min(axis=0), values.max(axis=0)
        values -= np.where(low * high > 0, (low + high) / 2, 0)
        return values

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def change(self, step: Array) -> float:
        return float(np.ptp(self._values @ step))

    @functools.cached_property
    def _offsets(self) -> Array:
        return self.offset[self.rows.pattern]

    def _rates(self, beta: Array) -> tuple[Array, Array, Array]:
        """Each row's log rate, with the largest at 0; its weighted rate; and the denominators."""
        log_rate = self._values @ beta + self._offsets
        log_rate -= log_rate.max()
        rate, (own, gone, _) = self.rows.weights * np.exp(log_rate), self._denominators
        totals = self._ranges.over_rows(rate)[own]
        if self.efron:
            totals -= gone * np.bincount(self.rows.last[self._ended] - 1, rate[self._ended])[own]
        return log_rate, rate, totals

    def _by_set(self, values: Array) -> Array:
        """Sums over each set's denominators."""
        own, _, power = self._denominators
        return np.bincount(own, power * values)

    def _expected(self, rate: Array, totals: Array) -> Array:
        """Each row's expected events."""
        hazard = self._ranges.over_sets(self._by_set(1 / totals))
        if self.efron:
            hazard[self._ended] -= self._by_set(self._denominators[1] / totals)[
                self.rows.last[self._ended] - 1
            ]
        return rate * hazard

    def expected_events(self, beta: Array) -> Array:
        return self._expected(*self._rates(beta)[1:])

    @functools.cached_property
    def _event_sums(self) -> Any:
        """Adds up the rows that end in an event, by set."""
        entries = (np.ones(len(self._ended)), (self.rows.last[self._ended] - 1, self._ended))
        return sparse.csr_array(entries, shape=(len(self._counts), len(self.rows.last)))

    def _sums(self, rate: Array) -> tuple[Array, Array]:
        """By set, the covariates times the rates: of all at risk, and of the events that leave in turn."""
        weighted = rate[:, None] * self._values
        everybody = self._ranges.over_rows(weighted)
        return everybody, self._event_sums @ weighted if self.efron else np.zeros(everybody.shape)

    def _means(self, rate: Array, totals: Array) -> Array:
        """The mean covariates of each denominator."""
        (own, gone, _), (everybody, events) = self._denominators, self._sums(rate)
        return (everybody[own] - gone[:, None] * events[own]) / totals[:, None]

    def _mean_products(self, rate: Array, totals: Array) -> Array:
        """The sum over the denominators of `_means` times its transpose, without listing them."""
        (own, gone, _), (everybody, events) = self._denominators, self._sums(rate)
        # Ratios to each set's first denominator cannot overflow.
        whole = totals[gone == 0]
        everybody, events, weight = (
            everybody / whole[:, None],
            events / whole[:, None],
            (whole[own] / totals) ** 2,
        )
        products = gram(everybody, self._by_set(weight))
        if not self.efron:
            return products
        cross = (everybody.T * self._by_set(gone * weight)) @ events
        return products - cross - cross.T + gram(events, self._by_set(gone**2 * weight))

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        (log_rate, rate, totals), power = self._rates(beta), self._denominators[2]
        observed, expected = self.rows.events * self.rows.weights, self._expected(rate, totals)
        loglik = observed @ log_rate - power @ np.log(totals)
        score = (observed - expected) @ self._values
        if not information:
            return Evaluation(loglik, score)
        second = gram(self._values, expected)
        return Evaluation(loglik, score, second - self._mean_products(rate, totals), second.diagonal())

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        (log_rate, _, totals), rows = self._rates(beta), self.rows
        log_totals = self._by_set(np.log(totals)) / self._counts
        return np.bincount(
            rows.person, rows.events * rows.weights * (log_rate - log_totals[rows.last - 1]), n_people
        )

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Array]]:
        """The score residuals of Lin and Wei (1989)."""
        (_, rate, totals), rows, ended = self._rates(beta), self.rows, self._ended
        (own, gone, power), means = self._denominators, self._means(rate, totals)
        by_set, last = summing(own, len(self._counts), power), rows.last[ended] - 1
        observed, pulls = rows.events * rows.weights, means / totals[:, None]
        residuals = (observed - self._expected(rate, totals))[:, None] * self._values
        residuals += rate[:, None] * self._ranges.over_sets(by_set @ pulls)
        residuals[ended] -= (observed[ended] / self._counts[last])[:, None] * (by_set @ means)[last]
        residuals[ended] -= rate[ended, None] * (by_set @ (gone[:, None] * pulls))[last]
        yield rows.person, residuals

    def reweighted(self, weights: Array) -> PartialLikelihood:
        rows = self.rows._replace(weights=self.rows.weights * weights[self.rows.person])
        rows = rows.take(rows.weights > 0)
        sets = np.unique(rows.last[rows.events > 0] - 1)
        return replace(self, rows=rows.within(rows.first, rows.last, sets))

    def members(self) -> Members:
        """Every denominator written out, as the rows of a Poisson model with a level for each."""
        rows, count, (own, gone, power) = self.rows, self._n_members, self._denominators
        require_memory(
            count * (100.0 + 24 * self.size),
            phrase("Listing {people} people at risk", people=Count(count)),
            phrase("Try riskset(m)."),
        )
        first, last = np.searchsorted(own, rows.first), np.searchsorted(own, rows.last)
        row, stratum = ragged(first, last - first)
        events = rows.events[row] * (own[stratum] == rows.last[row] - 1)
        share = (power / self._counts[own])[stratum]
        return Members(row, stratum, own[stratum], events * share, 1 - (events > 0) * gone[stratum])

    @property
    def _n_members(self) -> int:
        starts = offsets(np.bincount(self._denominators[0]))
        return int((starts[self.rows.last] - starts[self.rows.first]).sum())

    def glm_size(self) -> float:
        return self._n_members if self._n_members <= FEW_ROWS else np.inf

    @property
    def paths(self) -> tuple[Enum, ...]:
        return (RiskSetPath.ROWS,)

    @property
    def why_no_glm_rows(self) -> Message:
        return TOO_MANY_MEMBERS

    def glm_rows(self, beta: Array) -> GlmRows:
        row, stratum, _, events, presence = self.members()
        mass, observed = self._rates(beta)[1][row] * presence, events * self.rows.weights[row]
        return centred_rows(self._values[row], stratum, mass, observed, self._denominators[2])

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
            50.0 * (last - first).sum(),
            phrase("The search for infinite coefficients"),
            phrase("Simplify the model."),
        )
        span, place = ragged(first, last - first)
        lower = [held.person, held.person[span], cases[1:][chained], cases[ended.last - 1]]
        upper = [cases[held.stop - 1], cases[breaks[place]], cases[:-1][chained], ended.pattern]
        return differences(self.matrix, np.concatenate(lower), np.concatenate(upper))

    def limit(self, direction: Array) -> PartialLikelihood:
        """A row stays in the sets whose events are as high as it is. Sorted by height, those are a range."""
        height = self.matrix @ direction
        of_sets, tier = equal_heights(height[self._event_patterns], height)
        rows = self.rows.take(tier[self.rows.pattern] >= 0)
        own, sets = tier[rows.pattern], np.sort(keyed(of_sets, np.arange(len(of_sets))))
        return replace(self, rows=rows.within(keyed(own, rows.first), keyed(own, rows.last), sets))
