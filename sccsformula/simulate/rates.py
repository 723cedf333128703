"""Event rates that are constant on pieces of time, and exact draws from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sccsformula.arrays import Array
from sccsformula.errors import LimitError
from sccsformula.messages import (
    Message,
)

_BLOCK = 50_000
_LOWEST_ACCEPTANCE = 1e-4


def accepted(rng: np.random.Generator, count: int, propose: Callable[[int], tuple[Array, Array]]) -> Array:
    """`count` rows of those that `propose(size)` gives, each kept with the chance given beside it."""
    blocks, found, acceptance = [], 0, 0.5
    while found < count:
        rows, chances = propose(min(_BLOCK, int(1.2 * (count - found) / acceptance) + 20))
        blocks.append(rows[rng.random(len(rows)) < chances])
        found += len(blocks[-1])
        acceptance = max(float(chances.mean()), 1e-9)
        if acceptance < _LOWEST_ACCEPTANCE and len(rows) == _BLOCK:
            raise LimitError(
                Message(
                    "limit",
                    "These settings are too extreme to simulate: fewer than 1 in 10,000 people drawn would "
                    "be kept. Bring the effects closer to 1.",
                )
            )
    return np.concatenate(blocks)[:count]


@dataclass(frozen=True)
class StepRates:
    """Person i has `rates[i, j]` between `edges[i, j]` and `edges[i, j + 1]`."""

    edges: Array
    rates: Array

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(np.diff(self.edges, axis=1) * self.rates, axis=1)

    @property
    def totals(self) -> Array:
        return self._cumulative[:, -1]

    def time_at(self, person: Array, shares: Array) -> Array:
        """When each person has run up a share, below 1, of their total. Uniform shares give event times."""
        cumulative = self._cumulative[person]
        target = np.minimum(shares * cumulative[:, -1], np.nextafter(cumulative[:, -1], 0))
        piece = (cumulative[:, :-1] <= target[:, None]).sum(axis=1)
        first, last = self.edges[person, piece], self.edges[person, piece + 1]
        time = last - (cumulative[np.arange(len(person)), piece] - target) / self.rates[person, piece]
        return np.clip(time, first, np.nextafter(last, -np.inf))


@dataclass(frozen=True)
class DayModel:
    """The standard model in whole days.

    `baseline` is the age effect on each day from `first_day`. `windows` has a sorted row
    `(first, last)` for each relative incidence in `effects`.
    """

    first_day: int
    baseline: Array
    windows: Array
    effects: Array

    @cached_property
    def _clock(self) -> Array:
        # Time that runs at the baseline rate takes age out of the pieces, whatever its shape.
        return np.concatenate([[0.0], np.cumsum(self.baseline)])

    def rates(self, start: Array, end: Array, exposures: Array) -> StepRates:
        """`exposures` has a sorted row per person, with NaN for none."""
        lags = np.union1d(self.windows[:, 0], self.windows[:, 1] + 1)
        changes = (exposures[:, :, None] + lags).reshape(len(start), -1)
        inside = np.fmin(np.fmax(changes, start[:, None]), end[:, None] + 1)
        days = np.sort(np.column_stack([start, inside, end + 1]), axis=1).astype(np.int64)
        return StepRates(self._clock[days - self.first_day], self._effect_on(days[:, :-1], exposures))

    def _effect_on(self, days: Array, exposures: Array) -> Array:
        effect = np.ones(days.shape)
        for exposure in exposures.T:  # The latest episode with a window over a day takes it.
            lag = days - exposure[:, None]
            window = np.searchsorted(self.windows[:, 0], lag, side="right") - 1
            effect = np.where((window >= 0) & (lag <= self.windows[window, 1]), self.effects[window], effect)
        return effect

    def event_days(self, rng: np.random.Generator, rates: StepRates, person: Array) -> Array:
        times = rates.time_at(person, rng.random(len(person)))
        return self.first_day + np.searchsorted(self._clock, times, side="right") - 1

    def greatest_total(self, exposures: int) -> float:
        """A bound on the total rate of anyone with that many exposures."""
        excess = np.maximum(self.effects - 1, 0)
        lengths = np.minimum(self.windows[:, 1] - self.windows[:, 0] + 1, len(self.baseline))
        in_windows = exposures * self.baseline.max() * (lengths @ excess)
        return self._clock[-1] + min(in_windows, self._clock[-1] * excess.max())


def step_baseline(first: int, last: int, cuts: list[int], effects: list[float]) -> Array:
    return np.repeat(np.array(effects, dtype=float), np.diff([first, *cuts, last + 1]))


def age_truth(last: int, cuts: list[int], effects: list[float]) -> dict[str, float]:
    groups = zip(cuts, [*cuts, last + 1][1:], effects[1:], strict=True)
    return {f"age[{cut}:{following - 1}]": np.log(effect / effects[0]) for cut, following, effect in groups}


def spaced_days(rng: np.random.Generator, shape: tuple[int, int], first: int, last: int, gap: int) -> Array:
    """Sorted rows of days, drawn uniformly from all those at least `gap` apart."""
    people, count = shape
    slots = last - first + 1 - (count - 1) * (gap - 1)
    chosen = np.empty(shape, dtype=np.int64)
    for k in range(count):  # Floyd's sampling without replacement, for everyone at once.
        top = slots - count + k
        draw = rng.integers(0, top + 1, people)
        chosen[:, k] = np.where((chosen[:, :k] == draw[:, None]).any(axis=1), top, draw)
    return (first + np.sort(chosen, axis=1) + (gap - 1) * np.arange(count)).astype(float)
