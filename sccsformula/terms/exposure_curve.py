"""`expo(..., spline=)`: B-splines on even knots, with squared second differences as their roughness."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sccsformula.arrays import Array, ragged, sorted_distinct
from sccsformula.data.clock import Clock
from sccsformula.data.spans import Spans, keyed, rows_of, unkeyed
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.terms import splines
from sccsformula.terms.episodes import Episodes, HeldDays
from sccsformula.terms.variable import Curve, Track, Variable, regular_cuts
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
    clock: Clock, episodes: Episodes, held: HeldDays, window: Window, size: int, **fields: Any
) -> Variable:
    """`fields` are those of the variable, and hold `size` labels for each level."""
    width = window.last.days - window.first.days
    knots = splines.even_knots(0, width, size)
    step = width / (2 * (size - 3)) if clock.continuous else 1
    ages = _DaysIntoWindows(episodes, held, window)

    def track(block: slice) -> Track:
        pieces = ages.pieces.take(rows_of(ages.pieces.person, block))
        return Track(sorted_distinct(regular_cuts(pieces, step)), ages.at)

    x = np.linspace(0, width, 200) if clock.continuous or width > 1000 else np.arange(width + 1.0)
    return Variable(
        track=track,
        basis=_summed_basis(ages, knots, len(fields["labels"]) // size),
        smooth=clock.continuous,
        n_cuts=int(ages.pieces.length.sum() / step) + 2 * len(ages.depth),
        curve=Curve(window.first.days + x, splines.cubic_basis(x, knots), f"days since {fields['name']}"),
        roughness=np.diff(np.eye(size), 2, axis=0),
        **fields,
    )


def _summed_basis(ages: _DaysIntoWindows, knots: Array, n_levels: int) -> Callable[[Array], Array]:
    def basis(values: Array) -> Array:
        row, level, days = ages.episodes(values)
        columns = np.zeros((len(values), n_levels, len(knots) - 4))
        np.add.at(columns, (row, level), splines.cubic_basis(days, knots))
        return columns.reshape(len(values), n_levels * (len(knots) - 4))

    return basis
