"""Diagonal dependence where the rate changes every day, so that the polygons would be pairs of days.

Equation (13) of Farrington and Hocine (2009) is the standard likelihood plus, for each person with a pair,
    log(mean of H over their pairs) - log q,    q = 1 + sum over days s, t of p(s) p(t) (H(s - t) - 1),
where p is each day's share of the person's rate. The sum is a convolution along the days, and only those
people's days are listed: the standard likelihood keeps its nodes or running totals.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NoReturn

import numpy as np

from sccsformula.arrays import Array
from sccsformula.designs.case.dependence import DependentEvents, EventPairs
from sccsformula.messages import Message, phrase
from sccsformula.solve.likelihoods.kernels import Kernel
from sccsformula.solve.paths import PairPath
from sccsformula.solve.problem import TIE, Evaluation, dense
from sccsformula.threads import thread_results


@dataclass(frozen=True)
class DayLine:
    """The days of some people end to end, with enough empty days after each to be out of the next's reach."""

    person: Array
    weights: Array
    pairs: EventPairs
    # Where each person begins, the person of each day, and the day of one event of each person.
    starts: Array
    owner: Array
    event: Array
    # Each day's row of the matrix, and its offset: minus infinity for a day that does not count.
    pattern: Array
    offset: Array
    matrix: Array

    def per_person(self, values: Array) -> Array:
        """Sums along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def along(self, beta: Array) -> Array:
        return (self.matrix @ beta)[self.pattern]

    def without(self, days: Array) -> DayLine:
        return replace(self, offset=np.where(days, -np.inf, self.offset))


class _Sums:
    """q and its derivatives, for the people of one line."""

    def __init__(self, line: DayLine, kernel: Kernel, beta: Array, theta: float) -> None:
        self.line, self.kernel, self.theta = line, kernel, theta
        log_rate = line.along(beta) + line.offset
        top = np.maximum.reduceat(log_rate, line.starts)
        rate = np.exp(log_rate - np.where(np.isfinite(top), top, 0)[line.owner])
        self.share = rate / np.maximum(line.per_person(rate), 1)[line.owner]
        self.near, self.near_slope = (self._times_neighbours(order) for order in (0, 1))
        self.q = 1 + line.per_person(self.near)
        self.q_slope = line.per_person(self.near_slope) / self.q
        log_mean, slope, self.observed_curve = line.pairs.log_mean(theta)
        self.logliks, self.theta_scores = log_mean - np.log(self.q), slope - self.q_slope
        # How log q changes with the log rate of each day.
        self.pull = (2 / self.q)[line.owner] * (self.near - (self.q - 1)[line.owner] * self.share)

    def _times_neighbours(self, order: int) -> Array:
        return self.share * self.kernel.neighbour_sums(self.share, self.theta, order)

    def _columns(self) -> Array:
        """A row for each column, so that the days are contiguous."""
        return self.line.matrix.T.take(self.line.pattern, axis=1)

    def person_scores(self) -> Array:
        of_log_q = self.line.per_person(self._columns() * self.pull)
        return (np.vstack([-of_log_q, self.theta_scores]) * self.line.weights).T

    def evaluation(self, information: bool) -> Evaluation:
        line, weights = self.line, self.line.weights
        by_pattern = np.bincount(line.pattern, weights[line.owner] * self.pull, len(line.matrix))
        at = Evaluation(
            weights @ self.logliks, np.append(-by_pattern @ line.matrix, weights @ self.theta_scores)
        )
        if not information:
            return at
        total = self._information()
        return at._replace(information=total, magnitude=np.zeros(len(total)))

    def _information(self) -> Array:
        line, weights, centred = self.line, self.line.weights, self._columns()
        centred -= line.per_person(centred * self.share).take(line.owner, axis=1)
        pulled, moved = centred * self.pull, centred * self.share
        of_log_q, scale = line.per_person(pulled), (2 * weights / self.q)[line.owner]
        # One part is from a single day of each pair, and the other from its two days moving at once.
        pulled *= weights[line.owner]
        pulled += self.kernel.neighbour_sums(moved, self.theta, 0) * (scale * self.share)
        total = np.empty((len(centred) + 1,) * 2)
        total[:-1, :-1] = pulled @ centred.T - (of_log_q * weights) @ of_log_q.T
        total[-1, :-1] = total[:-1, -1] = centred @ (scale * self.near_slope) - of_log_q @ (
            weights * self.q_slope
        )
        curve = line.per_person(self._times_neighbours(2)) / self.q - self.q_slope**2
        total[-1, -1] = weights @ (curve - self.observed_curve)
        return (total + total.T) / 2


@dataclass(frozen=True, kw_only=True)
class DayPairs(DependentEvents):
    lines: tuple[DayLine, ...]

    def weighted_pairs(self) -> list[tuple[Array, EventPairs]]:
        return [(line.weights, line.pairs) for line in self.lines]

    def _sums(self, line: DayLine, beta: Array) -> _Sums:
        return _Sums(line, self.kernel, beta[:-1], self.theta(beta))

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        def added(line: DayLine) -> Evaluation:
            # Each thread has its own handling of errors, and a trial step may overflow.
            with np.errstate(all="ignore"):
                return self._sums(line, beta).evaluation(information)

        plain = _with_theta(self.plain.evaluate(beta[:-1], information), information)
        total = functools.reduce(Evaluation.plus, thread_results(added, self.lines), plain)
        if information:
            total.magnitude[-1] = abs(total.information[-1, -1])
        return total

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Any]]:
        paired = np.concatenate([np.zeros(0, dtype=int), *(line.person for line in self.lines)])
        added = np.vstack(
            [np.zeros((0, self.size)), *(self._sums(own, beta).person_scores() for own in self.lines)]
        )
        for person, plain in self.plain.person_scores(beta[:-1]):
            scores = np.column_stack([dense(plain), np.zeros(len(person))])
            _, here, there = np.intersect1d(person, paired, assume_unique=True, return_indices=True)
            scores[here] += added[there]
            yield person, scores

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        result = self.plain.person_logliks(beta[:-1], n_people)
        for line in self.lines:
            result[line.person] += line.weights * self._sums(line, beta).logliks
        return result

    def reweighted(self, weights: Array) -> DayPairs:
        lines = (replace(line, weights=line.weights * weights[line.person]) for line in self.lines)
        return replace(self, plain=self.plain.reweighted(weights), lines=tuple(lines))

    def glm_size(self) -> float:
        return np.inf

    @property
    def paths(self) -> tuple[Enum, ...]:
        return *self.plain.paths, PairPath.CONVOLUTION

    @property
    def why_no_glm_rows(self) -> Message:
        return phrase("the rate changes daily, and the pairs of days are too many to list")

    def glm_rows(self, beta: Array) -> NoReturn:
        raise NotImplementedError(self.why_no_glm_rows)

    def limit(self, direction: Array) -> DayPairs:
        lines = []
        for line in self.lines:
            height = line.along(direction[:-1])
            lines.append(line.without(height <= height[line.event][line.owner] - TIE))
        return replace(self, plain=self.plain.limit(direction[:-1]), lines=tuple(lines))

    def without(self, empty: Array) -> DayPairs:
        lines = (line.without(line.along(empty[:-1].astype(float)) > 0) for line in self.lines)
        return replace(super().without(empty), lines=tuple(lines))

    @property
    def has_nodes(self) -> bool:
        return self.plain.has_nodes

    def quadrature_error(self, beta: Array) -> Evaluation | None:
        error = self.plain.quadrature_error(beta[:-1])
        return None if error is None else _with_theta(error, information=True)

    def with_weights_for(self, beta: Array) -> DayPairs:
        return replace(self, plain=self.plain.with_weights_for(beta[:-1]))

    def with_more_nodes(self) -> DayPairs:
        return replace(self, plain=self.plain.with_more_nodes())


def _with_theta(at: Evaluation, information: bool) -> Evaluation:
    """With a last coefficient on which it does not depend."""
    if not information:
        return Evaluation(at.loglik, np.append(at.score, 0))
    return Evaluation(
        at.loglik, np.append(at.score, 0), np.pad(at.information, (0, 1)), np.append(at.magnitude, 0)
    )
