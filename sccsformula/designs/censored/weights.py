"""The weights of `censored()`: how likely each end of observation is after an event at another time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sccsformula.arrays import Array, cut_at
from sccsformula.data.people import People
from sccsformula.data.spans import Spans
from sccsformula.designs.censored.models import YEAR, Ends, Mixture
from sccsformula.errors import ConvergenceError
from sccsformula.messages import Message

# A density can be infinite at a wait of 0, so waits below this many days come from the survivor function.
_INSTANT = 1e-4
# Panels on the log of the wait: wide below a day, where nothing was fitted, and a factor of 1.65 above.
_EDGES = np.concatenate([np.arange(-8.0, 0, 2), np.arange(0, 22, 0.5)])
_SPANS_AT_ONCE = 20_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_TOLERANCE = 1e-7
# Three nodes do for a panel this narrow, if the integrand rises and bends by no more than these shares on it.
_NARROW, _MOST_RISE, _MOST_BEND = 0.1, 0.2, 0.01
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.legendre.leggauss(3)
_NEGLIGIBLE = 1e-12
_MAX_HALVINGS = 30
_MAX_PANELS = 2_000_000

# The values of integrand `which[i]` at `x[i]`.
Integrands = Callable[[Array, Array], Array]


def integrals(function: Integrands, low: Array, high: Array, edges: Array) -> Array:
    """Positive integrands over (low, high), by Gauss-Legendre panels that are halved until they agree.

    `edges` must be close enough for no peak to hide between them.
    """
    result, filled = np.zeros(len(low)), np.flatnonzero(high > low)
    owner, _, low, high = cut_at(edges, low[filled], high[filled])
    which = filled[owner]
    narrow, values = _nearly_straight(function, which, low, high)
    result += np.bincount(which[narrow], values, len(result))
    which, low, high = (np.delete(column, narrow) for column in (which, low, high))
    coarse = _panels(function, which, low, high)
    for halvings in range(1, _MAX_HALVINGS + 1):
        middle = (low + high) / 2
        left, right = _panels(function, which, low, middle), _panels(function, which, middle, high)
        fine = left + right
        # At a cusp, rounding keeps the last slivers from agreeing, so they are judged by the whole integral.
        scale = fine if halvings < _MAX_HALVINGS else fine + result[which] / np.bincount(which)[which]
        done = np.abs(fine - coarse) <= _TOLERANCE * scale + _NEGLIGIBLE
        result += np.bincount(which[done], fine[done], len(result))
        if done.all():
            return result
        if not np.isfinite(fine).all() or len(fine) > _MAX_PANELS:
            break
        halves = ((which, which), (low, middle), (middle, high), (left, right))
        which, low, high, coarse = (np.append(a[~done], b[~done]) for a, b in halves)
    raise ConvergenceError(
        Message(
            "no-censoring-fit",
            "The weights of the censoring model could not be integrated. Try another model=.",
        )
    )


def _nearly_straight(function: Integrands, which: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Those panels and their integrals. Under a spline, most panels are single days far from the end."""
    narrow = np.flatnonzero(high - low < _NARROW)
    which, middle, half = which[narrow], (low + high)[narrow] / 2, (high - low)[narrow] / 2
    first, centre, last = values = np.array([function(which, middle + half * node) for node in _FEW_NODES])
    straight = np.abs(last - first) <= _MOST_RISE * centre
    straight &= np.abs(first - 2 * centre + last) <= _MOST_BEND * centre
    return narrow[straight], (_FEW_WEIGHTS @ values * half)[straight]


def _panels(function: Integrands, which: Array, low: Array, high: Array) -> Array:
    half = (high - low) / 2
    x = (low + half)[:, None] + half[:, None] * _NODES
    return function(np.repeat(which, len(_NODES)), x.ravel()).reshape(x.shape) @ _WEIGHTS * half


def observed_ends(people: People, end: Array, early: Array) -> Ends:
    """For people with one event each. A wait of zero days is taken as one day."""
    person, time, _ = people.events
    wait = end - time
    return Ends(people.age().at(person, time) / YEAR, np.where(wait > 0, wait, 1) / YEAR, early)


@dataclass(frozen=True)
class EndWeights:
    """Each case's weight is 1 at its own event, since the likelihood does not see its scale."""

    people: People
    end: Array
    early: Array
    # Each person's position in `mixtures`.
    group: Array
    mixtures: tuple[Mixture, ...]

    def over(self, spans: Spans) -> Array:
        """The integral of the weight over each span."""
        parts = range(0, len(spans.person), _SPANS_AT_ONCE)
        return np.concatenate([[], *(self._over(spans.take(slice(k, k + _SPANS_AT_ONCE))) for k in parts)])

    def at_events(self) -> float:
        """The log weights at the events. In whole days, an event's is the integral over its day."""
        person, time, _ = self.people.events
        if self.people.clock.continuous:
            return 0.0
        return float(np.log(self.over(Spans(person, time - 1, time))).sum())

    def _over(self, spans: Spans) -> Array:
        end = self.end[spans.person]
        shortest, longest = (end - spans.stop).astype(float), (end - spans.start).astype(float)

        def integrand(which: Array, log_wait: Array) -> Array:
            person = spans.person[which]
            logs = self._logs(person, np.exp(log_wait), self.early[person])
            return np.exp(logs - self._own[person] + log_wait)

        low, high = np.log(np.maximum([shortest, longest], _INSTANT))
        result = integrals(integrand, low, high, _EDGES)
        last = np.flatnonzero(shortest < _INSTANT)
        result[last] += self._last_instant(
            spans.person[last], shortest[last], np.minimum(longest[last], _INSTANT)
        )
        return result

    def _last_instant(self, person: Array, shortest: Array, longest: Array) -> Array:
        waiting = np.zeros(len(person), dtype=bool)
        before, after = (self._logs(person, np.maximum(w, 1e-300), waiting) for w in (shortest, longest))
        # A density is per year, and the integral is over days.
        ended = YEAR * (np.expm1(before * (shortest > 0)) - np.expm1(after))
        integral = np.where(self.early[person], np.maximum(ended, 0), np.exp(after) * (longest - shortest))
        return integral * np.exp(-self._own[person])

    @functools.cached_property
    def _end_ages(self) -> Array:
        return self.people.age().at(np.arange(len(self.people)), self.end)

    @functools.cached_property
    def _own(self) -> Array:
        return self._contributions(
            np.arange(len(self.people)), observed_ends(self.people, self.end, self.early)
        )

    def _logs(self, person: Array, wait: Array, early: Array) -> Array:
        return self._contributions(person, Ends((self._end_ages[person] - wait) / YEAR, wait / YEAR, early))

    def _contributions(self, person: Array, ends: Ends) -> Array:
        if len(self.mixtures) == 1:
            return self.mixtures[0].log_contributions(ends)
        result, group = np.zeros(len(person)), self.group[person]
        for index, mixture in enumerate(self.mixtures):
            result[group == index] = mixture.log_contributions(ends.take(group == index))
        return result
