"""Events that follow a shared daily series, as in section 4 of Dewanji and Moolgavkar (2002)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.simulate import arguments as checks
from sccsformula.simulate.frames import Simulated, event_frame


def stratified_series(
    *,
    people: int = 100,
    days: int = 100,
    slope: float = 0.05,
    cuts: Sequence[int] = (21, 51, 71),
    baselines: Sequence[Sequence[float]] = ((0.01, 0.03), (0.03, 0.05), (0.05, 0.07), (0.07, 0.09)),
    trend: bool = True,
    time: str = "days",
    seed: int | None = None,
) -> Simulated:
    """Events at the daily rate `baseline * exp(slope * x)`, where everyone shares the series `x`.

    Parameters
    ----------
    people, days, slope
        The size of the study, and the log ratio for a unit of `x`.
    cuts, baselines
        The first day of each later stratum, and for every stratum the pair between which each person's
        baseline is uniform.
    trend : bool
        On day t, `x` is uniform from 6 + 0.05 t to 10 + 0.05 t; without a trend, from 6 to 15.
    time : {"days", "continuous"}
        A day has one event with its rate as the chance, or none: merging a Poisson count would flatten the
        slope. In continuous time, the paper's Poisson process itself, in which day t is (t - 1, t].
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    Simulated
        With the table `air` of `day` and `x`.

    Examples
    --------
    >>> sf.simulate.stratified_series(seed=1).tables["air"].shape
    (100, 2)
    """
    rng = checks.random_numbers(seed)
    people, days = checks.whole("people", people, 1), checks.whole("days", days, 2)
    checks.room_for(people * days / 3)
    cuts = checks.cuts("cuts", cuts, 1, days)
    low, high = np.array(
        [_bounds(b) for b in checks.one_each("baselines", baselines, len(cuts) + 1, "stratum")]
    ).T
    day = np.arange(1, days + 1)
    x = rng.uniform(6, 10, days) + 0.05 * day if checks.flag("trend", trend) else rng.uniform(6, 15, days)
    baseline = rng.uniform(low, high, (people, len(low)))[:, np.searchsorted(cuts, day, side="right")]
    rates = baseline * np.exp(checks.number("slope", slope) * x)
    in_days = checks.word("time", time, ("days", "continuous")) == "days"
    person, event = _event_days(rng, rates) if in_days else _event_times(rng, rates)
    data = event_frame(person, event, {"start": 1 if in_days else 0, "end": days}, {"x": slope})
    return Simulated(data, {"air": pd.DataFrame({"day": day, "x": x})})


def _bounds(pair: Any) -> tuple[float, float]:
    if not checks.is_list(pair) or len(pair) != 2:
        raise UsageError(f"Each of baselines is [lowest, highest], not {pair!r}.", code="invalid-option")
    low = checks.number("The lowest baseline", pair[0], 0)
    return low, checks.number("The highest baseline", pair[1], low)


def _event_days(rng: np.random.Generator, rates: Array) -> tuple[Array, Array]:
    if rates.max() > 1:
        raise UsageError(
            f"A daily rate reaches {rates.max():.3g}, and a whole day holds one event at most. "
            "Lower the baselines or the slope, or use time=continuous.",
            code="invalid-option",
        )
    person, day = np.nonzero(rng.random(rates.shape) < rates)
    return person, day + 1


def _event_times(rng: np.random.Generator, rates: Array) -> tuple[Array, Array]:
    checks.room_for(rates.sum())
    cell = np.repeat(np.arange(rates.size), rng.poisson(rates).ravel())
    person, day = np.divmod(cell, rates.shape[1])
    time = day + 1 - rng.random(len(day))
    return person, time[np.lexsort([time, person])]
