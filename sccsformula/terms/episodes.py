"""Exposure episodes, and the days that their windows hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, is_rising, run_starts
from sccsformula.data.clock import Clock
from sccsformula.data.spans import Spans, Steps, keyed, rows_of, steps_over
from sccsformula.terms.windows import Window


class HeldDays(NamedTuple):
    """Stretches of time, each in one window of one episode."""

    spans: Spans
    episode: Array
    window: Array


class Episodes(NamedTuple):
    """Once `ordered`, distinct and sorted by person, start, stop and level: their order of precedence."""

    person: Array
    start: Array
    stop: Array | None
    # Which of its term's effects each episode has, as by brand and dose.
    level: Array

    @property
    def end(self) -> Array:
        """An episode without a stop lasts no longer than its start."""
        return self.start if self.stop is None else self.stop

    def take(self, rows: Array | slice) -> Episodes:
        stop = None if self.stop is None else self.stop[rows]
        return Episodes(self.person[rows], self.start[rows], stop, self.level[rows])

    def of(self, people: slice) -> Episodes:
        """Some people's episodes, ordered here so that a whole registry's are never copied."""
        return self.take(rows_of(self.person, people)).ordered()

    def ordered(self) -> Episodes:
        """In order, and each once: the rows of a person's events repeat their episodes."""
        if is_rising(self.person):
            return self
        episodes = self._without_repeats()
        keys = keyed(episodes.person, episodes.start)
        if is_rising(keys):
            return episodes
        order = np.argsort(keys, kind="stable")
        opens = run_starts(keys[order])
        tied = np.flatnonzero(~(opens & np.roll(opens, -1)))
        rows = order[tied]
        order[tied] = rows[np.lexsort((episodes.level[rows], episodes.end[rows], keys[rows]))]
        return episodes.take(order)._without_repeats()

    def _without_repeats(self) -> Episodes:
        new = np.logical_or.reduce([run_starts(column) for column in self if column is not None])
        return self if new.all() else self.take(np.flatnonzero(new))

    def courses(self, clock: Clock, gap: float) -> tuple[Array, Array]:
        """The number of each episode's course, and the first episode of each course.

        A course is a run of a person's episodes of one level, with at most `gap` days between them.
        """
        own = np.unique(self._person_and(self.level), return_inverse=True)[1]
        starts = keyed(own, self.start - clock.tick)
        order = np.argsort(starts, kind="stable")
        reach = np.maximum.accumulate(keyed(own, clock.shifted(self.end, gap))[order])
        opens = np.ones(len(order), dtype=bool)
        opens[1:] = starts[order][1:] > reach[:-1]
        course = np.empty(len(order), dtype=np.int64)
        course[order] = np.cumsum(opens) - 1
        return course, order[opens]

    def joined(self, clock: Clock, gap: float | None) -> Episodes:
        """Each course as one episode, in order. Without a gap, the episodes as they are."""
        if gap is None:
            return self
        course, first = self.courses(clock, gap)
        joined = self.take(first)
        if joined.stop is not None:
            np.maximum.at(joined.stop, course, self.end)
        return joined.take(np.argsort(joined.person, kind="stable")).ordered()

    def carried(self, clock: Clock, most: float) -> Episodes:
        """Each as long as it is, but put off by up to `most` days until its level's earlier ones are over.

        They keep their places. Each round moves the next fill of everybody who has one.
        """
        own = np.unique(self._person_and(self.level), return_inverse=True)[1]
        order = np.lexsort((self.end, keyed(own, self.start)))
        start, stop = self.start[order], self.end[order]
        is_first = np.append(run_starts(own[order]), True)
        fills = np.flatnonzero(is_first[:-1])
        covered = stop[fills]
        while (has_next := ~is_first[fills + 1]).any():
            fills, covered = fills[has_next] + 1, covered[has_next]
            dispensed = start[fills]
            start[fills] = np.clip(covered + clock.tick, dispensed, clock.shifted(dispensed, most))
            stop[fills] = clock.shifted(stop[fills], start[fills] - dispensed)
            covered = np.maximum(covered, stop[fills])
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        return self._replace(start=start[place], stop=stop[place])

    def _person_and(self, number: Array) -> Array:
        return self.person.astype(np.int64) * (int(number.max(initial=0)) + 1) + number

    def window_spans(self, clock: Clock, windows: Sequence[Window]) -> Spans:
        """Every window of every episode, episode by episode."""
        opens, closes = zip(*(window.bounds(clock, self.start, self.stop) for window in windows), strict=True)
        return Spans(
            np.repeat(self.person, len(windows)), np.stack(opens, 1).ravel(), np.stack(closes, 1).ravel()
        )

    def steps(self, clock: Clock, windows: Sequence[Window]) -> Steps:
        """The level and window of the latest episode over each day, counted from 1 through the levels."""
        numbers = self.level[:, None] * len(windows) + np.arange(1, len(windows) + 1)
        return steps_over(self.window_spans(clock, windows), numbers.ravel())

    def held_days(self, clock: Clock, windows: Sequence[Window], rivals: Array) -> HeldDays:
        """The days that each episode keeps. Of a person's with the same `rivals`, the latest has a day."""
        group = np.unique(self._person_and(rivals), return_inverse=True)[1]
        order = np.argsort(group, kind="stable")
        apart = self._replace(person=group).take(order).window_spans(clock, windows)
        spans, number = steps_over(apart, np.arange(1, len(apart.person) + 1)).spans()
        position, window = np.divmod(number - 1, len(windows))
        episode = order[position]
        return HeldDays(spans._replace(person=self.person[episode]), episode, window)
