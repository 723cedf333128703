"""Exact intervals where a level's events are a sum of binomials, and the note for levels with few events."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.messages import Levels, Message, Safe, followed_by, phrase
from sccsformula.plan.levels import Level
from sccsformula.results.layout import label_of
from sccsformula.results.record import Record
from sccsformula.solve.problem import dense

if TYPE_CHECKING:
    from sccsformula.designs.base import Design
    from sccsformula.results.coefficients import Origin

_FEW_EVENTS = 5
_NEGLIGIBLE = 1e-200


class Binomials(NamedTuple):
    """`observed` events are exposed, of `sizes[i]` with log odds `log_odds[i]` plus the log ratio."""

    sizes: Array
    log_odds: Array
    observed: int

    def limits(self, level: float, mid_p: bool) -> tuple[float, float]:
        """The log ratios at which each tail of the observed count has probability (1 - level) / 2."""
        total = int(self.sizes.sum())
        if total == 0:
            return -np.inf, np.inf
        # The distribution is found once, where it is centred on the count, and tilted from there.
        target = np.clip(self.observed, 0.5, total - 0.5)
        centre = _root(lambda value: self.sizes @ special.expit(self.log_odds + value) - target, 0.0)
        counts, log_mass = self._distribution(centre)
        own = np.where(counts == self.observed, 0.5 if mid_p else 1.0, 0.0)

        def tail(value: float, beyond: Array) -> float:
            return float(special.softmax(log_mass + (value - centre) * (counts - target)) @ (beyond + own))

        wanted, lower, upper = (1 - level) / 2, -np.inf, np.inf
        if self.observed > 0:
            lower = _root(lambda value: tail(value, counts > self.observed) - wanted, centre)
        if self.observed < total:
            upper = _root(lambda value: wanted - tail(value, counts < self.observed), centre)
        return lower, upper

    def _distribution(self, value: float) -> tuple[Array, Array]:
        """The counts that can occur at a log ratio, and the logarithms of their probabilities."""
        from scipy.stats import binom

        log_odds, same = np.unique(self.log_odds, return_inverse=True)
        first, mass = 0, np.ones(1)
        for size, odds in zip(np.bincount(same, self.sizes).astype(int), log_odds, strict=True):
            part = binom.pmf(np.arange(size + 1), size, special.expit(odds + value))
            skipped, part = _trimmed(part)
            more, mass = _trimmed(np.convolve(mass, part))
            first += skipped + more
        return first + np.arange(len(mass)), np.log(mass)


def _trimmed(mass: Array) -> tuple[int, Array]:
    kept = np.flatnonzero(mass > _NEGLIGIBLE)
    return int(kept[0]), mass[kept[0] : kept[-1] + 1]


def _root(rising: Callable[[float], float], near: float) -> float:
    from scipy.optimize import brentq

    reach = 1.0
    while rising(near - reach) > 0 or rising(near + reach) < 0:
        reach *= 2
    return float(brentq(rising, near - reach, near + reach, xtol=1e-12))


def exact_limits(
    record: Record, origin: Origin, names: list[str], level: float, mid_p: bool
) -> list[tuple[float, float]]:
    design = origin.request.design()
    _require_counted_events(record, origin, design)
    rows = origin.request.plan(design).rows()
    # Without strata, the intercept is conditioned away as a stratum's baseline is.
    stratum = np.zeros(len(rows.response), dtype=int) if rows.strata is None else rows.strata
    stratum = np.unique(stratum, return_inverse=True)[1]
    if rows.strata is None and not any(column.role == "intercept" for column in record.columns):
        raise _not_exact(phrase("Without an intercept, the events are not shared out as binomials."))
    if rows.family != "poisson" and np.bincount(stratum, rows.response).max() > 1:
        raise _not_exact(phrase("The events of a sample or set are not independent draws from it."))
    cells = ExactCells(
        matrix=dense(rows.matrix[:, list(origin.columns)]),
        stratum=stratum,
        events=rows.response,
        mass=rows.weights * np.exp(rows.offset - rows.offset.max()),
    )
    return [cells.binomials(record.columns, record.names.index(name)).limits(level, mid_p) for name in names]


def _not_exact(cause: Message) -> UsageError:
    return UsageError(Message("no-exact-interval", '{cause} Use method="profile".', cause=cause))


def _require_counted_events(record: Record, origin: Origin, design: Design) -> None:
    if not record.has_plain_likelihood or record.covariance_kind != "model":
        raise UsageError(
            Message(
                "no-exact-interval",
                "An exact interval needs independent events and a plain likelihood: no penalty, "
                "no curtailed(), and no robust or quasi covariance.",
            )
        )
    if origin.estimate.problem.dependence is not None:
        raise _not_exact(phrase("Under diag() events are not independent, so they are no binomials."))
    if adjustment := next((level.term for level in record.columns if level.role == "time"), None):
        raise _not_exact(
            phrase("The effects of {term} are estimated, so no interval is exact.", term=Safe(adjustment))
        )
    if design.allows_events_to_end_observation:
        raise _not_exact(phrase("The weights of censored() are estimated, so no interval is exact."))
    if design.model.looks_back or not (design.is_plain_poisson or design.self_controlled):
        raise _not_exact(phrase("What each event is compared with depends on the events themselves."))
    if design.self_controlled and design.model.selection.washout and record.n_events > record.n_cases:
        raise _not_exact(phrase("Under washout() one event changes the time of the next."))


class ExactCells(NamedTuple):
    """Pieces of time, with their coefficients' columns and their expected events at ratios of 1."""

    matrix: Array
    stratum: Array
    events: Array
    mass: Array

    def binomials(self, levels: list[Level], column: int) -> Binomials:
        """Given how many of a stratum's events fall in the level or in its reference time."""
        level, exposed = levels[column], self.matrix[:, column] == 1
        if level.role == "intercept" or not np.isin(self.matrix[:, column], (0, 1)).all():
            raise _not_exact(
                phrase(
                    "{level} is no window or group, so its events are no binomial.",
                    level=Levels([level.name]),
                )
            )
        compared = np.bincount(self.stratum, exposed)[self.stratum] > 0
        for index, other in enumerate(levels):
            values = self.matrix[:, index]
            if index == column or other.role == "intercept" or not self._varies(values, compared):
                continue
            # Another window has a ratio of its own, so its time tells nothing about this one.
            is_window = other.term == level.term or other.exposure
            if not is_window or not np.isin(values, (0, 1)).all() or values[exposed].any():
                raise _not_exact(
                    phrase(
                        "The events of {level} are no sum of binomials: their odds also depend on "
                        "{other}, which is estimated.",
                        level=Levels([level.name]),
                        other=Levels([other.name]),
                    )
                )
            compared &= values == 0
        sizes, inside, outside = (
            np.bincount(self.stratum, values * compared)
            for values in (self.events, self.mass * exposed, self.mass * ~exposed)
        )
        used = (sizes > 0) & (inside > 0) & (outside > 0)
        observed = self.events[exposed & used[self.stratum]].sum()
        return Binomials(sizes[used], np.log(inside[used] / outside[used]), round(observed))

    def _varies(self, values: Array, among: Array) -> bool:
        """Whether `values` differ within any stratum."""
        one = np.zeros(self.stratum.max() + 1)
        one[self.stratum[among]] = values[among]
        return bool((values != one[self.stratum])[among].any())


def few_events_notes(record: Record) -> tuple[Message, ...]:
    """A Wald interval rests on the events in a window and on those that it is compared with."""
    sparse_terms = {level.term for level in record.levels if level.reference and level.events < _FEW_EVENTS}
    few = []
    for level, variance in zip(record.columns, record.covariance.diagonal(), strict=True):
        if level.role != "exposure" or np.isnan(level.events) or np.isnan(variance):
            continue
        # A group's reference time has no count of its own, but the variance is about 1/a + 1/b.
        little_compared = level.term in sparse_terms or variance / record.dispersion > 2 / _FEW_EVENTS
        if level.events < _FEW_EVENTS or little_compared:
            few.append(label_of(level))
    if not few:
        return ()
    note = Message(
        "few-events",
        "{coefficients}: the estimate rests on few events, so its Wald interval is rough.",
        coefficients=Levels(few),
    )
    better = phrase('confint(method="profile") is better.')
    return (followed_by(note, better) if record.has_plain_likelihood else note,)
