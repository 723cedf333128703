"""`expo(..., spline=)`: B-splines over the days since each exposure, under a penalty on their roughness."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sccsformula.arrays import Array, ragged, sorted_distinct
from sccsformula.data.people import People
from sccsformula.data.spans import Spans, keyed, rows_of, unkeyed
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.terms.episodes import Episodes, HeldDays
from sccsformula.terms.response_curve import ResponseCurve
from sccsformula.terms.shapes import Shape, Tally
from sccsformula.terms.splines import Basis
from sccsformula.terms.variable import Track, Variable, regular_cuts
from sccsformula.terms.windows import Window

_OUTSIDE = -1.0


class _DaysIntoWindows:
    """One number for each moment, from which the level and age of every episode over it can be found.

    Under one episode it is the days into the window, plus a stride for each level, so that it repeats from
    person to person. Under several it is negative, and says where in which piece of time the moment lies.
    """

    def __init__(self, episodes: Episodes, held: HeldDays, window: Window) -> None:
        self.stride = 2 * (window.last.days - window.first.days) + 1
        spans = held.spans
        start, stop = keyed(spans.person, spans.start), keyed(spans.person, spans.stop)
        cuts = sorted_distinct(np.concatenate([start, stop]))
        first = np.searchsorted(cuts, start)
        counts = np.searchsorted(cuts, stop) - first
        require_memory(
            100.0 * counts.sum(),
            phrase("A curve over {n} windows", n=Count(len(first))),
            phrase("Use fewer episodes."),
        )
        owner, piece = ragged(first, counts)
        order = np.argsort(piece, kind="stable")
        episode = held.episode[owner[order]]
        self.level, self.origin = episodes.level[episode], episodes.start[episode] + window.first.days
        # Each piece has `depth` entries of those two, from `entry` on.
        piece, self.entry, self.depth = np.unique(piece[order], return_index=True, return_counts=True)
        self.pieces = Spans(*unkeyed(cuts[piece]), unkeyed(cuts[piece + 1])[1])

    def at(self, person: Array, time: Array) -> Array:
        values, piece = np.full(len(time), _OUTSIDE), self.pieces.locate(person, time)
        inside = np.flatnonzero(piece >= 0)
        piece, time = piece[inside], time[inside]
        entry = self.entry[piece]
        alone = self.level[entry] * self.stride + np.maximum(time - self.origin[entry], 0)
        together = -(2 + piece) * self.stride - (time - self.pieces.start[piece]) / 2
        values[inside] = np.where(self.depth[piece] == 1, alone, together)
        return values

    def episodes(self, values: Array) -> tuple[Array, Array, Array]:
        """For each episode behind these values: the value's position, its level, and its days."""
        alone, together = np.flatnonzero(values >= 0), np.flatnonzero(values < _OUTSIDE)
        level, days = self._split(values[alone])
        piece, half = self._split(-values[together])
        row, entry = ragged(self.entry[piece - 2], self.depth[piece - 2])
        time = self.pieces.start[piece - 2] + 2 * half
        return (
            np.concatenate([alone, together[row]]),
            np.concatenate([level, self.level[entry]]),
            np.concatenate([days, time[row] - self.origin[entry]]),
        )

    def _split(self, values: Array) -> tuple[Array, Array]:
        # The remainders fill only half of a stride, so rounding cannot move one into the next.
        strides = np.floor(values / self.stride + 0.25)
        return strides.astype(np.int64), values - strides * self.stride


def exposure_curve(
    people: People, episodes: Episodes, held: HeldDays, window: Window, shape: Shape, **fields: Any
) -> Variable:
    """`fields` are those of the variable, and hold a label for each column of `shape` in each level."""
    clock, ages = people.clock, _DaysIntoWindows(episodes, held, window)
    first, width = window.first.days, window.last.days - window.first.days

    def tally() -> Tally:
        days = ages.episodes(ages.at(people.events.person, people.events.time))[2]
        return Tally(*people.study_facts.tally(f"days into {shape.text} {people.stage}", first + days))

    spline = shape.settled(tally, people.attrition.note).basis()
    step = max(np.diff(spline.breaks).min() / 2, width / (20 * spline.size)) if clock.continuous else 1

    def track(block: slice) -> Track:
        pieces = ages.pieces.take(rows_of(ages.pieces.person, block))
        return Track(sorted_distinct(regular_cuts(pieces, step)), ages.at)

    x = np.linspace(0, width, 200) if clock.continuous or width > 1000 else np.arange(width + 1.0)
    return Variable(
        track=track,
        basis=_summed_basis(ages, spline.in_units(-first), len(fields["labels"]) // spline.size),
        smooth=clock.continuous,
        n_cuts=int(ages.pieces.length.sum() / step) + 2 * len(ages.depth),
        curve=ResponseCurve.over_time(
            f"days since {fields['name']}", fields["labels"][: spline.size], spline, first + x
        ),
        roughness=spline.roughness(),
        **fields,
    )


def _summed_basis(ages: _DaysIntoWindows, spline: Basis, n_levels: int) -> Callable[[Array], Array]:
    def basis(values: Array) -> Array:
        row, level, days = ages.episodes(values)
        columns = np.zeros((len(values), n_levels, spline.size))
        # Not by `quick()`, whose rounding would leave a B-spline below 0 on the last day.
        np.add.at(columns, (row, level), spline(np.clip(days, *spline.breaks[[0, -1]])))
        return columns.reshape(len(values), n_levels * spline.size)

    return basis
