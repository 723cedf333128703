"""Exposure and observation that depend on the event, as in section 5 of Whitaker et al. (2018).

Each case has one event in days 1 to 300, with age effects 1, 2 and 3 cut at days 101 and 201, and
risk windows `0:9`. Exposures after the event are then changed with some `probability`.
With the same seed, `probability=0` gives the complete data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.simulate import arguments as checks
from sccsformula.simulate.frames import episode_frame, event_frame, window_name
from sccsformula.simulate.rates import DayModel, StepRates, age_truth, spaced_days, step_baseline

LAST_DAY, AGE_CUTS = 300, [101, 201]
_AGE_EFFECTS, _RISK_DAYS, _PERMANENT_DELAY = [1.0, 2.0, 3.0], 10, 15
_CENSORING_AGE_EFFECTS, _CENSORING_RISK_DAYS, _SOON = [3.0, 2.0, 1.0], 30, 30
_OTHER_WINDOW = {
    "uniform": "expo[0:29]",
    "rising": "expo[0:29]",
    "falling": "expo[0:29]",
    "to_end": "expo[0:inf]",
    "from_start": "expo[0:stop]",
}


def delayed_exposures(
    *,
    cases: int = 200,
    exposures: int = 1,
    relative_incidence: float = 2.0,
    tau: int | str = 30,
    probability: float = 0.5,
    per: str = "exposure",
    seed: int | None = None,
) -> pd.DataFrame:
    """Cases whose event delays later exposures.

    Parameters
    ----------
    cases, exposures, relative_incidence
        How many cases, the exposures of each before any change, and their effect.
    tau : int or "permanent"
        Exposures this soon after the event come `tau` days later; if permanent, all come 15 days later.
    probability, per
        The chance of the change, drawn for each "exposure" or once for the "case".
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects.

    Examples
    --------
    >>> sf.simulate.delayed_exposures(cases=50, seed=1)["id"].nunique()
    50
    """
    reach, complete = _reach(tau), _complete(cases, exposures, relative_incidence, seed)
    delay = reach if math.isfinite(reach) else _PERMANENT_DELAY
    return complete.frame(complete.exposures + delay * complete.affected(reach, probability, per))


def removed_exposures(
    *,
    cases: int = 200,
    exposures: int = 1,
    relative_incidence: float = 2.0,
    tau: int | str = 30,
    probability: float = 0.5,
    per: str = "exposure",
    seed: int | None = None,
) -> pd.DataFrame:
    """Cases whose event cancels later exposures.

    Parameters
    ----------
    cases, exposures, relative_incidence
        How many cases, the exposures of each before any change, and their effect.
    tau : int or "permanent"
        Exposures this soon after the event never happen; if permanent, no later one does.
    probability, per
        The chance of the change, drawn for each "exposure" or once for the "case".
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects.

    Examples
    --------
    >>> sf.simulate.removed_exposures(cases=50, tau="permanent", seed=1)["id"].nunique()
    50
    """
    reach, complete = _reach(tau), _complete(cases, exposures, relative_incidence, seed)
    return complete.frame(np.where(complete.affected(reach, probability, per), np.nan, complete.exposures))


def added_exposures(
    *,
    cases: int = 200,
    exposures: int = 1,
    relative_incidence: float = 2.0,
    tau: int | str = 30,
    probability: float = 0.5,
    seed: int | None = None,
) -> pd.DataFrame:
    """Cases whose event prompts one more exposure.

    Parameters
    ----------
    cases, exposures, relative_incidence
        How many cases, the exposures of each before any change, and their effect.
    tau : int or "permanent"
        It comes within this many days of the event; if permanent, by day 300.
    probability
        The chance of the change.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects.

    Examples
    --------
    >>> sf.simulate.added_exposures(cases=50, seed=1)["id"].nunique()
    50
    """
    reach, complete = _reach(tau), _complete(cases, exposures, relative_incidence, seed)
    event, rng = complete.event, complete.rng
    room = reach if math.isfinite(reach) else LAST_DAY - event
    chosen = (rng.random(len(event)) < checks.share("probability", probability)) & (room > 0)
    extra = np.where(chosen, event + 1 + np.floor(rng.random(len(event)) * room), np.nan)
    return complete.frame(np.column_stack([complete.exposures, extra]))


@dataclass(frozen=True)
class _Complete:
    event: Array
    exposures: Array
    relative_incidence: float
    rng: np.random.Generator

    def affected(self, reach: float, probability: float, per: str) -> Array:
        draws = 1 if checks.word("per", per, ("case", "exposure")) == "case" else self.exposures.shape[1]
        chosen = self.rng.random((len(self.event), draws)) < checks.share("probability", probability)
        lag = self.exposures - self.event[:, None]
        return chosen & (lag > 0) & (lag <= reach)

    def frame(self, exposures: Array) -> pd.DataFrame:
        truth = {window_name(0, _RISK_DAYS - 1): math.log(self.relative_incidence)}
        truth |= age_truth(LAST_DAY, AGE_CUTS, _AGE_EFFECTS)
        return episode_frame(
            np.arange(len(self.event)), self.event, {"start": 1, "end": LAST_DAY}, exposures, truth
        )


def _reach(tau: Any) -> float:
    if isinstance(tau, str):
        checks.word("tau, unless it is a number of days,", tau, ("permanent",))
        return math.inf
    return checks.whole("tau", tau, 1)


def _complete(cases: int, exposures: int, relative_incidence: float, seed: int | None) -> _Complete:
    rng = checks.random_numbers(seed)
    cases, exposures = checks.whole("cases", cases, 1), checks.whole("exposures", exposures, 1)
    if exposures * _RISK_DAYS > LAST_DAY:
        raise UsageError(
            f"{exposures} exposures {_RISK_DAYS} days apart do not fit in {LAST_DAY} days.",
            code="invalid-option",
        )
    checks.room_for(2 * cases * exposures)
    effect = checks.positive("relative_incidence", relative_incidence)
    baseline = step_baseline(1, LAST_DAY, AGE_CUTS, _AGE_EFFECTS)
    model = DayModel(1, baseline, np.array([[0, _RISK_DAYS - 1]]), np.array([effect]))
    days = spaced_days(rng, (cases, exposures), 1, LAST_DAY, _RISK_DAYS)
    rates = model.rates(np.ones(cases), np.full(cases, LAST_DAY), days)
    return _Complete(model.event_days(rng, rates, np.arange(cases)), days, effect, rng)


def early_censoring(
    *,
    cases: int = 200,
    relative_incidence: float = 2.0,
    exposure: str = "uniform",
    censoring: str = "uniform",
    censored: float = 0.5,
    seed: int | None = None,
) -> pd.DataFrame:
    """Cases whose event can end observation, with one exposure and age effects 3, 2 and 1.

    `expo(0:stop, stop=expo_end)` fits every scenario. Exposure after the end is not seen.

    Parameters
    ----------
    cases, relative_incidence
        How many cases, and the effect of exposure.
    exposure : {"uniform", "rising", "falling", "to_end", "from_start"}
        30 days from a start of that density; to the end from a rising start; or up to a falling end.
    censoring : {"uniform", "soon"}
        The censoring day is uniform from the event to day 300, or has a density that rises over 30 days.
    censored : float
        The share of cases with a censoring day. With the same seed, 0 gives the complete data.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects. `cen` is 1 where observation ends before day 300.

    Examples
    --------
    >>> print(sf.simulate.early_censoring(censored=0, seed=1)["end"].unique())
    [300]
    """
    rng = checks.random_numbers(seed)
    checks.room_for(2 * (cases := checks.whole("cases", cases, 1)))
    effect = checks.positive("relative_incidence", relative_incidence)
    onset, stop = _episodes(rng, cases, checks.word("exposure", exposure, tuple(_OTHER_WINDOW)))
    event = _event_days(rng, onset, stop, effect)
    end = _ends(rng, event, checks.word("censoring", censoring, ("uniform", "soon")), censored)
    unseen = np.where(onset > end, np.nan, 0.0)
    columns: dict = {
        "start": 1,
        "end": end,
        "expo": onset + unseen,
        "expo_end": np.minimum(stop, end) + unseen,
    }
    truth = dict.fromkeys(["expo[0:stop]", _OTHER_WINDOW[exposure]], math.log(effect))
    truth |= age_truth(LAST_DAY, AGE_CUTS, _CENSORING_AGE_EFFECTS)
    return event_frame(np.arange(cases), event, columns | {"cen": (end < LAST_DAY).astype(np.int64)}, truth)


def _episodes(rng: np.random.Generator, cases: int, exposure: str) -> tuple[Array, Array]:
    draw = rng.random(cases)
    day = 1 + np.floor(LAST_DAY * (draw if exposure == "uniform" else np.sqrt(draw)))
    if exposure in ("falling", "from_start"):
        day = LAST_DAY + 1 - day
    if exposure == "from_start":
        return np.ones(cases), day
    return day, np.minimum(day + (LAST_DAY if exposure == "to_end" else _CENSORING_RISK_DAYS - 1), LAST_DAY)


def _event_days(rng: np.random.Generator, onset: Array, stop: Array, effect: float) -> Array:
    fixed = np.broadcast_to([1, *AGE_CUTS, LAST_DAY + 1], (len(onset), len(AGE_CUTS) + 2))
    edges = np.sort(np.column_stack([fixed, onset, stop + 1]), axis=1)
    left = edges[:, :-1]
    age = np.array(_CENSORING_AGE_EFFECTS)[np.searchsorted(AGE_CUTS, left, side="right")]
    rates = StepRates(edges, age * np.where((left >= onset[:, None]) & (left <= stop[:, None]), effect, 1))
    return rates.time_at(np.arange(len(onset)), rng.random(len(onset))).astype(np.int64)


def _ends(rng: np.random.Generator, event: Array, censoring: str, censored: float) -> Array:
    chosen = rng.permutation(len(event)) < round(checks.share("censored", censored) * len(event))
    draw = rng.random(len(event))
    wait = draw * (LAST_DAY - event) if censoring == "uniform" else _SOON * np.sqrt(draw)
    return np.where(chosen, np.minimum(event + wait.astype(np.int64), LAST_DAY), LAST_DAY)
