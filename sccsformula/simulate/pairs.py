"""Dependent pairs of events, as in section 6 of Farrington and Hocine (2009).

Everyone is observed over (0, 1] and exposed at 0.45 for 0.1, with no age effect. Time is
continuous: fit `event ~ expo(0:0.1) + diag(delta=0.15) | case(id) + time(continuous)`.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.simulate import arguments as checks
from sccsformula.simulate.frames import event_frame, window_name
from sccsformula.simulate.rates import StepRates, accepted

_EXPOSURE, _RISK = 0.45, 0.1


def planar_pairs(
    *,
    cases: int = 100,
    relative_incidence: float = 2.0,
    dependence: float = 2.0,
    delta: float = 0.15,
    seed: int | None = None,
) -> pd.DataFrame:
    """Pairs of events from a planar Poisson process: the model that diag() fits.

    Parameters
    ----------
    cases, relative_incidence
        How many people, each with two events, and the effect of exposure.
    dependence, delta : float
        Pairs less than `delta` apart are `dependence` times as likely.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects.

    Examples
    --------
    >>> len(sf.simulate.planar_pairs(cases=50, seed=1))
    100
    """
    rng = _check_and_seed(cases, relative_incidence, dependence, delta, seed)

    def propose(size: int) -> tuple[Array, Array]:
        times = _independent_times(rng, 2 * size, relative_incidence).reshape(size, 2)
        weights = np.where(np.abs(times[:, 0] - times[:, 1]) < delta, dependence, 1.0)
        return times, weights / max(dependence, 1.0)

    return _frame(accepted(rng, int(cases), propose), relative_incidence, diag=math.log(dependence))


def event_dependent_pairs(
    *,
    cases: int = 100,
    relative_incidence: float = 2.0,
    dependence: float = 2.0,
    delta: float = 0.15,
    rate: float = 0.01,
    seed: int | None = None,
) -> pd.DataFrame:
    """Pairs of events of which the first raises the rate for a time.

    Parameters
    ----------
    cases, relative_incidence
        How many people, each with two events, and the effect of exposure.
    dependence, delta : float
        The first event multiplies the rate by `dependence` for a time `delta`.
    rate : float
        The baseline. People without a second event are not sampled, so a low rate gives `planar_pairs`.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects.

    Examples
    --------
    >>> len(sf.simulate.event_dependent_pairs(cases=50, seed=1))
    100
    """
    rng = _check_and_seed(cases, relative_incidence, dependence, delta, seed)
    rate = checks.positive("rate", rate)
    excess = _RISK * max(relative_incidence - 1, 0)
    most = rate * (1 + excess + max(dependence - 1, 0) * (delta + excess))

    def propose(size: int) -> tuple[Array, Array]:
        first = _independent_times(rng, size, relative_incidence)
        later = _rates(first, first, first + delta, relative_incidence, dependence)
        expected = rate * later.totals
        chance = -np.expm1(-expected)
        # The wait for the next event, given that it comes in time.
        second = later.time_at(np.arange(size), -np.log1p(-rng.random(size) * chance) / expected)
        return np.column_stack([first, second]), chance / -math.expm1(-most)

    return _frame(accepted(rng, int(cases), propose), relative_incidence, diag=math.log(dependence))


def frailty_pairs(
    *,
    cases: int = 100,
    relative_incidence: float = 2.0,
    dependence: float = 2.0,
    delta: float = 0.15,
    seed: int | None = None,
) -> pd.DataFrame:
    """Pairs of events that cluster in an unseen spell of high risk.

    Parameters
    ----------
    cases, relative_incidence
        How many people, each with two events, and the effect of exposure.
    dependence, delta : float
        The rate is `dependence` times as high in a spell of length `delta`.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects.

    Examples
    --------
    >>> len(sf.simulate.frailty_pairs(cases=50, seed=1))
    100
    """
    rng = _check_and_seed(cases, relative_incidence, dependence, delta, seed)
    onset = rng.uniform(-delta, 1, int(cases))
    rates = _rates(np.zeros(len(onset)), onset, onset + delta, relative_incidence, dependence)
    person = np.repeat(np.arange(len(onset)), 2)
    return _frame(rates.time_at(person, rng.random(len(person))).reshape(-1, 2), relative_incidence)


def _check_and_seed(
    cases: int, relative_incidence: float, dependence: float, delta: float, seed: int | None
) -> np.random.Generator:
    checks.room_for(4 * checks.whole("cases", cases, 1))
    checks.positive("relative_incidence", relative_incidence)
    checks.positive("dependence", dependence)
    checks.share("delta", checks.positive("delta", delta))
    return checks.random_numbers(seed)


def _independent_times(rng: np.random.Generator, size: int, relative_incidence: float) -> Array:
    edges = np.array([0, _EXPOSURE, _EXPOSURE + _RISK, 1])
    cumulative = np.cumsum([0, *(np.diff(edges) * [1, relative_incidence, 1])])
    return np.interp(rng.random(size) * cumulative[-1], cumulative, edges)


def _rates(start: Array, onset: Array, stop: Array, relative_incidence: float, raised: float) -> StepRates:
    """From `start` to 1, multiplied by `raised` from `onset` to `stop`."""
    fixed = np.broadcast_to([_EXPOSURE, _EXPOSURE + _RISK, 1], (len(start), 3))
    edges = np.sort(np.clip(np.column_stack([start, onset, stop, fixed]), start[:, None], 1), axis=1)
    left = edges[:, :-1]
    exposure = np.where((left >= _EXPOSURE) & (left < _EXPOSURE + _RISK), relative_incidence, 1.0)
    return StepRates(edges, exposure * np.where((left >= onset[:, None]) & (left < stop[:, None]), raised, 1))


def _frame(pairs: Array, relative_incidence: float, **truth: float) -> pd.DataFrame:
    person = np.repeat(np.arange(len(pairs)), 2)
    truth = {window_name(0, _RISK): math.log(relative_incidence), **truth}
    return event_frame(
        person, np.sort(pairs, axis=1).ravel(), {"start": 0.0, "end": 1.0, "expo": _EXPOSURE}, truth
    )
