"""A birth cohort with scheduled vaccination, as in section 5 of Saarela (2015)."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincinv

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.simulate import arguments as checks
from sccsformula.simulate.frames import event_frame, window_name

_FOLLOW_UP, _RISK = 140.0, 7.0


def vaccinated_cohort(
    *,
    people: int = 10_000,
    log_effect: float = 1.5,
    background: float = 0.03,
    exposed: float = 0.75,
    baseline_shape: float = 15.0,
    baseline_scale: float = 6.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Infants followed over (0, 140] days in continuous time, with the risk window `0:7`.

    Parameters
    ----------
    people, log_effect
        How many infants, and the log relative incidence in the window.
    background : float
        The events expected in each person without vaccination, from a Poisson process.
    exposed : float
        The share that is vaccinated, at 50 + 7 Gamma(5, rate 2) days.
    baseline_shape, baseline_scale : float
        The baseline is proportional to this gamma density. The paper does not give it; the default, which
        peaks at 84 days, was chosen to match the biases and standard errors of its Table 1.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        Everyone has a row, with an empty `event` if they have none.

    Examples
    --------
    >>> sf.simulate.vaccinated_cohort(people=500, seed=1)["id"].nunique()
    500
    """
    rng, people = checks.random_numbers(seed), checks.whole("people", people, 1)
    effect = math.exp(checks.number("log_effect", log_effect, -20, 20))
    shape = checks.positive("baseline_shape", baseline_shape)
    scale = checks.positive("baseline_scale", baseline_scale)
    expected = checks.positive("background", background) * max(effect, 1)
    checks.room_for(people * (1 + expected))
    vaccinated = rng.random(people) < checks.share("exposed", exposed)
    vaccination = np.where(vaccinated, 50 + 7 * rng.gamma(5, 1 / 2, people), np.nan)

    # Draw at the higher of the two rates throughout, then thin.
    person = np.repeat(np.arange(people), rng.poisson(expected, people))
    time = _baseline_times(rng, len(person), shape, scale)
    lag = time - vaccination[person]
    kept = rng.random(len(person)) * max(effect, 1) < np.where((lag > 0) & (lag <= _RISK), effect, 1)
    columns: dict = {"start": 0.0, "end": _FOLLOW_UP, "expo": vaccination}
    person, time = _with_everyone(person[kept], time[kept], people)
    return event_frame(person, time, columns, {window_name(0, _RISK): log_effect})


def _baseline_times(rng: np.random.Generator, count: int, shape: float, scale: float) -> Array:
    if (inside := gammainc(shape, _FOLLOW_UP / scale)) < 1e-12:
        raise UsageError(
            f"A baseline of shape {shape:g} and scale {scale:g} lies beyond day {_FOLLOW_UP:g}.",
            code="invalid-option",
        )
    return np.clip(scale * gammaincinv(shape, inside * rng.random(count)), np.finfo(float).tiny, _FOLLOW_UP)


def _with_everyone(person: Array, time: Array, people: int) -> tuple[Array, Array]:
    others = np.flatnonzero(np.bincount(person, minlength=people) == 0)
    person, time = np.concatenate([person, others]), np.concatenate([time, np.full(len(others), np.nan)])
    order = np.lexsort([time, person])
    return person[order], time[order]
