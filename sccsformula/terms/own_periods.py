"""The periods of a term of one's own, read as episodes of exposure.

A period's first day is its start. Levels that lie the same number of days apart in every episode, as the
weeks after a dose do, are the windows of one episode, since the first of them settles the others.
"""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged
from sccsformula.data.people import People
from sccsformula.data.spans import Spans
from sccsformula.errors import DataError
from sccsformula.language.arguments import Column, Reading
from sccsformula.language.expressions import Expression
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.registry import Term
from sccsformula.terms.variable import Variable, joined_spans, window_factor

# Continuous times that differ by less are the same.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class TermStarts(Expression):
    """Stands where a column of starts would, for the episodes of a term."""

    term: Term = field(kw_only=True, compare=False)

    @classmethod
    def of(cls, term: Term) -> TermStarts:
        return cls(term.text, None, term.span, node=term.written, inputs=tuple(term.columns), term=term)

    def as_data(self) -> Reading:
        return self.term.as_read


class OwnPeriods(NamedTuple):
    """The `level` of each episode is its own number, by which its periods are found again."""

    name: str
    labels: tuple[str, ...]
    episodes: Episodes
    # The periods in the order of their episodes, with the episode and the level of each.
    spans: Spans
    episode: Array
    level: Array

    def of(self, episodes: Episodes) -> tuple[Spans, Array]:
        """The periods of some episodes, which may have been given to other people, and their levels."""
        first = np.searchsorted(self.episode, episodes.level)
        owner, row = ragged(first, np.searchsorted(self.episode, episodes.level, side="right") - first)
        return self.spans.take(row)._replace(person=episodes.person[owner]), self.level[row]

    def variable(self, episodes: Episodes) -> Variable:
        spans, level = self.of(episodes)
        layers = [spans.take(level == k) for k in range(len(self.labels) - 1)]
        return window_factor(self.name, self.labels, layers)


def read_periods(term: Term, people: People) -> OwnPeriods | None:
    """None if the term is not made of periods."""
    whole = copy.copy(term)
    whole._days_taken = None
    variable = whole.variable(people)
    if not (isinstance(variable, Variable) and variable.periods):
        return None
    layers = [Spans(*map(np.atleast_1d, spans)) for spans in variable.periods]
    spans, episode = joined_spans(layers), np.concatenate(_episode_numbers(layers))
    level = np.repeat(np.arange(len(layers)), [len(own.person) for own in layers])
    filled = np.flatnonzero(spans.length > 0)
    rows = filled[np.argsort(episode[filled], kind="stable")]
    spans, level = spans.take(rows), level[rows]
    _, first, episode = np.unique(episode[rows], return_index=True, return_inverse=True)
    episodes = Episodes(
        spans.person[first].astype(np.int64),
        np.minimum.reduceat(spans.start, first) + people.clock.tick,
        np.maximum.reduceat(spans.stop, first),
        np.arange(len(first)),
    )
    return OwnPeriods(variable.name, variable.labels, episodes.ordered(), spans, episode, level)


def _episode_numbers(layers: list[Spans]) -> list[Array]:
    numbers: list[Array] = []
    for spans in layers:
        earlier = (own for own, other in zip(numbers, layers, strict=False) if _keep_step(other, spans))
        numbers.append(next(earlier, sum(map(len, numbers)) + np.arange(len(spans.person))))
    return numbers


def _keep_step(one: Spans, other: Spans) -> bool:
    """Whether each period of one level opens a fixed time from an end of the other level's."""
    if not np.array_equal(one.person, other.person):
        return False
    ends = ((other.start, one.start), (other.start, one.stop), (other.stop, one.start))
    return any(_fixed_gap(*pair) is not None for pair in ends)


def _fixed_gap(later: Array, earlier: Array) -> float | None:
    if not (len(later) and np.isfinite(later).all() and np.isfinite(earlier).all()):
        return None
    gaps = later - earlier
    return round(float(gaps[0]), 9) if np.ptp(gaps) <= _ROUNDING else None


def counted_from(term: Term, people: People, episodes: Episodes) -> tuple[Column, float] | None:
    """The column whose first time settles each person's first start, and the days from it to that start."""
    exposed, first = np.unique(episodes.person, return_index=True)
    # A column that holds no times is no fault here.
    trial = replace(people, sources=replace(people.sources, problems=[]))
    for column in term.columns:
        with contextlib.suppress(DataError):
            person, time = trial.times(column)
            listed, row = np.unique(person, return_index=True)
            gap = _fixed_gap(episodes.start[first], time[row]) if np.array_equal(listed, exposed) else None
            if gap is not None:
                return column, gap
    return None
