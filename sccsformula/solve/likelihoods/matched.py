"""Exact conditional logistic regression, with any number of events in a set.

Give the rows independent events, with odds scaled so that k are expected. The sum over subsets is then the
chance of exactly k, which is never small, so nothing overflows. It is one coefficient of the polynomial
prod(1 - p + p z), and is read from the polynomial's values at roots of unity. At most about 20 roots matter
whatever k is, where the usual recursion takes k passes over the rows.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from sccsformula.arrays import Array, offsets, run_starts
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, phrase
from sccsformula.solve.likelihoods.poisson import centred_rows
from sccsformula.solve.problem import TIE, Evaluation, GlmRows, Problem, column_extremes, dense

# Up to this many subsets, or members of risk sets, are written out for glum.
FEW_ROWS = 100_000
# Terms below exp(-36), the last digit of a float, are left out.
_NEGLIGIBLE = 36.0
_NEAR_ENOUGH = 0.3
# A batch's arrays should stay in the processor's cache.
_ROWS_IN_BATCH = 25_000
_PADDING = 1.2
# Past this many rows, one set in `_PILOT_STRIDE` is fitted first.
_LARGE = 300_000
_PILOT_STRIDE = 16


def empty_columns(matrix: Any, patterns: Array, event_patterns: Array) -> Array:
    """The columns that are positive in some of `patterns`, negative in none, and zero at every event."""
    used, at_events = (
        np.bincount(own, minlength=matrix.shape[0]) * 1.0 for own in (patterns, event_patterns)
    )
    empty = at_events @ abs(matrix) == 0
    if empty.any():
        empty &= (used @ (matrix > 0) > 0) & (used @ (matrix < 0) == 0)
    return empty


def differences(matrix: Any, lower: Array, upper: Array) -> Any:
    """The constraints that no pattern of `lower` rises against its pattern of `upper`."""
    lower, upper = np.divmod(
        np.unique((lower * np.int64(matrix.shape[0]) + upper)[lower != upper]), matrix.shape[0]
    )
    width = 3 * matrix.nnz / matrix.shape[0] if sparse.issparse(matrix) else matrix.shape[1]
    require_memory(
        48.0 * len(lower) * width,
        phrase("The search for infinite coefficients"),
        phrase("Simplify the model."),
    )
    return matrix[lower] - matrix[upper]


class Batch(NamedTuple):
    """Sets padded to one width, each with its events first. Padding has an offset of minus infinity."""

    sets: Array
    # By set, row and column, measured from the set's first row.
    matrix: Array
    offset: Array
    sizes: Array
    events: Array
    weights: Array


class SubsetMoments(NamedTuple):
    """The log-likelihood and score of each set, and the weighted information of them all."""

    logliks: Array
    scores: Array
    information: Array
    magnitude: Array


def moments(batch: Batch, beta: Array, information: bool) -> SubsetMoments:
    sets, width, size = batch.matrix.shape
    log_odds = (batch.matrix.reshape(sets * width, size) @ beta).reshape(sets, width) + batch.offset
    return (_one_event if batch.events.max() == 1 else _several_events)(batch, log_odds, information)


def _one_event(batch: Batch, log_odds: Array, information: bool) -> SubsetMoments:
    top = log_odds.max(axis=1)
    shares = np.exp(log_odds - top[:, None])
    total = shares @ np.ones(shares.shape[1])
    shares /= total[:, None]
    means, logliks = _row_sums(shares, batch.matrix), -top - np.log(total)
    if not information:
        return SubsetMoments(logliks, -means, np.zeros((0, 0)), np.zeros(0))
    second = _products(batch.matrix, shares * batch.weights[:, None])
    return SubsetMoments(logliks, -means, second - _products(means, batch.weights), second.diagonal())


def _several_events(batch: Batch, log_odds: Array, information: bool) -> SubsetMoments:
    log_odds, chance = _scaled_to_events(batch, log_odds)
    is_event, spread = np.arange(chance.shape[1]) < batch.events[:, None], chance * (1 - chance)
    reach = np.maximum(batch.events, batch.sizes - batch.events).max()
    z, count = _roots(np.einsum("sr->s", spread), reach)
    factors = (chance.reshape(-1, 1) @ (z - 1).view(float)[None]).view(complex).reshape(*chance.shape, -1)
    factors += 1
    # The root 1 adds 1 to the total, and each of the others stands for its conjugate too.
    distinct, position = np.unique(batch.events, return_inverse=True)
    terms = factors.prod(axis=1) * (2 * z.conj() ** distinct[:, None])[position]
    total = 1 + np.einsum("sm->s", terms.real)
    terms *= 1 / total[:, None]
    inverse = np.reciprocal(factors, out=factors)
    # At each root, how far the sum of the covariates over the events lies from its unconditional mean.
    levers = spread[:, :, None] * batch.matrix
    shifts = (levers.transpose(0, 2, 1) @ inverse.view(float)).view(complex)
    means = _real_sums(shifts, terms * (z - 1))
    logliks = _bernoulli_logliks(log_odds, is_event) - np.log(total / count)
    scores = _row_sums(is_event - chance, batch.matrix) - means
    if not information:
        return SubsetMoments(logliks, scores, np.zeros((0, 0)), np.zeros(0))
    own = spread * (1 / total[:, None] + _real_sums(np.square(inverse, out=inverse), terms * z))
    weights = batch.weights[:, None]
    shared = _products(shifts.transpose(0, 2, 1), weights * terms * (z - 1) ** 2).real
    second = _products(batch.matrix, weights * own)
    magnitude = np.repeat(batch.weights, chance.shape[1]) @ (levers * batch.matrix).reshape(
        chance.size, levers.shape[2]
    )
    return SubsetMoments(logliks, scores, second + shared - _products(means, batch.weights), magnitude)


def _real_sums(values: Array, terms: Array) -> Array:
    """For each set, the real part of `values @ terms`."""
    return (values.view(float) @ terms.conj().view(float)[:, :, None])[:, :, 0]


def _scaled_to_events(batch: Batch, log_odds: Array) -> tuple[Array, Array]:
    """Shifted log odds, and their chances, which add up to about each set's number of events."""
    even, present = np.log(batch.events / (batch.sizes - batch.events)), np.isfinite(batch.offset)
    # The first row's log odds are 0, so 0 can stand in for the padding.
    filled = np.where(present, log_odds, 0)
    low, high = even - filled.max(axis=1), even - filled.min(axis=1)
    shift = even - filled.sum(axis=1) / batch.sizes
    for _ in range(200):
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            chance = 1 / (1 + np.exp(-shift[:, None] - log_odds))
            expected = np.einsum("sr->s", chance)
            excess = expected - batch.events
            if not (far := np.abs(excess) > _NEAR_ENOUGH).any():
                break
            newton = shift - excess / (expected - np.einsum("sr,sr->s", chance, chance))
        low, high = np.where(excess < 0, shift, low), np.where(excess > 0, shift, high)
        shift = np.where(far, np.where((low < newton) & (newton < high), newton, (low + high) / 2), shift)
    return log_odds + shift[:, None], chance


def _roots(variance: Array, reach: int) -> tuple[Array, int]:
    """The roots that matter above the real axis, and the number M of all roots.

    The chances of k - M and k + M events are mixed in with that of k. They are zero beyond `reach`, and
    Bennett's inequality says when they are negligible. M is odd, since a factor can vanish at z = -1.
    """
    least, largest = np.nan_to_num([variance.min(), variance.max() + 1e-3], nan=1)
    counts = np.arange(3, min(reach + 1, 40 + 10 * np.sqrt(largest)) + 2, 2)
    beyond = counts - _NEAR_ENOUGH
    enough = (largest + beyond) * np.log1p(beyond / largest) - beyond > _NEGLIGIBLE
    count = int(counts[enough.argmax() if enough.any() else -1])
    angles = 2 * np.pi * np.arange(1, (count + 1) // 2) / count
    return np.exp(1j * angles[least * (1 - np.cos(angles)) < _NEGLIGIBLE]), count


def _bernoulli_logliks(log_odds: Array, is_event: Array) -> Array:
    against = np.where(is_event, -log_odds, log_odds)
    return -np.einsum("sr->s", np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against))))


def _row_sums(weights: Array, matrix: Array) -> Array:
    return np.einsum("sr,src->sc", weights, matrix)


def _products(rows: Array, weights: Array) -> Array:
    """The weighted sum of each row times its transpose, over all axes but the last."""
    rows = rows.reshape(weights.size, rows.shape[-1])
    return (rows.T * weights.ravel()) @ rows


@dataclass(frozen=True)
class Matched(Problem):
    """Row i has log odds `matrix[pattern[i]] @ beta + offset[i]`. Build it with `of`."""

    matrix: Any
    # For each row, sorted by set with its events first. Every set has both kinds of row.
    pattern: Array
    offset: Array
    stratum: Array
    is_event: Array
    # For each set.
    person: Array
    weights: Array

    @classmethod
    def of(
        cls, matrix: Any, pattern: Array, offset: Array, stratum: Array, is_event: Array, person: Array
    ) -> Matched:
        order = np.argsort(2 * stratum + ~is_event, kind="stable")
        return cls(matrix, pattern, offset, stratum, is_event, person, np.ones(len(person)))._keeping(order)

    def _keeping(self, rows: Array) -> Matched:
        """These rows, less the sets that they leave with nothing to compare."""
        stratum, count = self.stratum[rows], len(self.person)
        events = np.bincount(stratum, self.is_event[rows], count)
        kept = (events > 0) & (events < np.bincount(stratum, minlength=count))
        rows = rows[kept[stratum]]
        stratum = (np.cumsum(kept) - 1)[self.stratum[rows]]
        return Matched(
            matrix=self.matrix,
            pattern=self.pattern[rows],
            offset=self.offset[rows],
            stratum=stratum,
            is_event=self.is_event[rows],
            person=self.person[kept],
            weights=self.weights[kept],
        )

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def pilot(self) -> tuple[Matched, float] | None:
        if len(self.pattern) < _LARGE or len(self.person) < 20 * _PILOT_STRIDE:
            return None
        part = self._keeping(np.flatnonzero(self.stratum % _PILOT_STRIDE == 0))
        return part, len(part.pattern) / len(self.pattern)

    @functools.cached_property
    def _sets(self) -> tuple[Array, Array, Array]:
        """Each set's first row, number of rows and number of events."""
        sizes = np.bincount(self.stratum, minlength=len(self.person))
        return offsets(sizes)[:-1], sizes, np.bincount(self.stratum[self.is_event], minlength=len(sizes))

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        what = phrase(
            "Matched sets of {rows} rows and {columns} columns",
            rows=Count(len(self.pattern)),
            columns=Count(self.size),
        )
        require_memory(10.0 * len(self.pattern) * (self.size + 1), what, phrase("Use fewer rows or columns."))
        _, sizes, events = self._sets
        kind = 64 * np.ceil(np.log(sizes) / np.log(_PADDING)) + np.ceil(np.log2(events))
        order, batches = np.argsort(kind, kind="stable"), list[Batch]()
        for alike in np.split(order, np.flatnonzero(run_starts(kind[order])))[1:]:
            count = min(len(alike), 1 + sizes[alike].sum() // _ROWS_IN_BATCH)
            batches += map(self._batch, np.array_split(alike, count))
        return batches

    def _batch(self, sets: Array) -> Batch:
        first, sizes, events = (column[sets] for column in self._sets)
        place = np.arange(sizes.max())
        present = place < sizes[:, None]
        rows = first[:, None] + place * present
        values = dense(self.matrix[self.pattern[rows.ravel()]]).reshape(*rows.shape, self.size)
        offset = np.where(present, self.offset[rows] - self.offset[first, None], -np.inf)
        return Batch(sets, values - values[:, :1], offset, sizes, events, self.weights[sets])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        size = self.size if information else 0
        total = Evaluation(0.0, np.zeros(self.size), np.zeros((size, size)), np.zeros(size))
        for batch in self._batches:
            logliks, scores, *second = moments(batch, beta, information)
            total = total.plus(Evaluation(float(batch.weights @ logliks), batch.weights @ scores, *second))
        return total

    def _by_set(self, beta: Array) -> tuple[Array, Array]:
        logliks, scores = np.zeros(len(self.person)), np.zeros((len(self.person), self.size))
        for batch in self._batches:
            found = moments(batch, beta, False)
            logliks[batch.sets], scores[batch.sets] = found.logliks, found.scores
        return self.weights * logliks, self.weights[:, None] * scores

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        return np.bincount(self.person, self._by_set(beta)[0], n_people)

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Array]]:
        yield self.person, self._by_set(beta)[1]

    def change(self, step: Array) -> float:
        moved = (b.matrix.reshape(b.offset.size, self.size) @ step for b in self._batches)
        return float(max((np.abs(part).max() for part in moved), default=0))

    def reweighted(self, weights: Array) -> Matched:
        own = self.weights * weights[self.person]
        return replace(self, weights=own)._keeping(np.flatnonzero(own[self.stratum] > 0))

    @functools.cached_property
    def _n_subsets(self) -> float:
        return float(np.minimum(special.binom(*self._sets[1:]), 1e18).sum())

    def glm_size(self) -> float:
        # A set with one event has as many subsets as rows, so such sets can always be listed.
        return self._n_subsets if self._n_subsets <= max(FEW_ROWS, len(self.pattern)) else np.inf

    @property
    def why_no_glm_rows(self) -> Message:
        return phrase("the sets have too many subsets of events to list as rows")

    def glm_rows(self, beta: Array) -> GlmRows:
        """A Poisson row for each subset."""
        stratum, members = self._subsets()
        anchor = self._sets[0][self.stratum]
        matrix = members @ dense(self.matrix[self.pattern] - self.matrix[self.pattern[anchor]])
        log_mass, observed = matrix @ beta + members @ self.offset, run_starts(stratum)
        log_mass -= np.maximum.reduceat(log_mass, np.flatnonzero(observed))[np.cumsum(observed) - 1]
        return centred_rows(matrix, stratum, np.exp(np.maximum(log_mass, -600)), 1.0 * observed, self.weights)

    def _subsets(self) -> tuple[Array, Any]:
        """The set of each subset, the observed one first, and the matrix that adds up its rows."""
        first, sizes, events = self._sets
        strata, members = [], []
        for size, k in np.unique(np.column_stack([sizes, events]), axis=0):
            sets = np.flatnonzero((sizes == size) & (events == k))
            # Listing the smaller side keeps a set of nearly all events small; the rest only shifts its sums.
            fewer = min(k, size - k)
            places = np.array(list(itertools.combinations(range(size), fewer)))
            rows = (first[sets, None, None] + (places if fewer == k else size - 1 - places)).ravel()
            entries = (
                np.full(len(rows), 1.0 if fewer == k else -1.0),
                rows,
                np.arange(0, len(rows) + 1, fewer),
            )
            members.append(sparse.csr_array(entries, shape=(len(rows) // fewer, len(self.pattern))))
            strata.append(np.repeat(sets, len(places)))
        return np.concatenate(strata), sparse.vstack(members, format="csr")

    @property
    def extremes(self) -> tuple[Array, Array]:
        return column_extremes(self.matrix[np.unique(self.pattern)])

    def empty_columns(self) -> Array:
        return empty_columns(self.matrix, self.pattern, self.pattern[self.is_event])

    def constraints(self) -> Any:
        """No row without an event may rise against an event of its set."""
        shape = (len(self.person), self.matrix.shape[0])
        events, others = (
            sparse.csr_array((np.ones(kind.sum()), (self.stratum[kind], self.pattern[kind])), shape)
            for kind in (self.is_event, ~self.is_event)
        )
        pairs = min(np.diff(events.indptr) @ np.diff(others.indptr).astype(float), float(shape[1]) ** 2)
        require_memory(
            40.0 * pairs, phrase("The search for infinite coefficients"), phrase("Simplify the model.")
        )
        beside = (others.T @ events).tocoo()
        return differences(self.matrix, beside.row, beside.col)

    def limit(self, direction: Array) -> Matched:
        """An event above every other row is certain, and another row below every event is impossible."""
        if not len(self.person):
            return self
        height, first = (self.matrix @ direction)[self.pattern], self._sets[0]
        lowest = np.minimum.reduceat(np.where(self.is_event, height, np.inf), first)[self.stratum]
        highest = np.maximum.reduceat(np.where(self.is_event, -np.inf, height), first)[self.stratum]
        return self._keeping(
            np.flatnonzero(np.where(self.is_event, height < highest + TIE, height > lowest - TIE))
        )
