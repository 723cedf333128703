"""Sample size, power and the smallest detectable effect of a self-controlled case series.

All use the signed root likelihood ratio formula of Musonda, Farrington and Whitaker (2006): one risk
period, a two-sided test, and age effects that are taken as known.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from sccsformula.arrays import Array
from sccsformula.errors import UsageError

_LOG_EFFECTS_SEARCHED = np.geomspace(1e-6, 20, 60)


def sample_size(
    relative_incidence: float,
    *,
    risk_days: float,
    observation: float | Sequence[int],
    exposed: float | Sequence[float] = 1.0,
    age_cuts: Sequence[int] = (),
    age_effects: Sequence[float] = (1.0,),
    alpha: float = 0.05,
    power: float = 0.8,
) -> int:
    """The events that a case series needs, in exposed and unexposed cases together.

    Parameters
    ----------
    relative_incidence : float
        The effect to be detected.
    risk_days : float
        The length of the risk period.
    observation : float or pair of int
        `[first, last]` day, or a number of days from day 1.
    exposed : float or sequence of float
        The share of the population that is exposed during observation; with `age_cuts`, in each age group.
    age_cuts, age_effects : sequence
        The first day of each later age group, and the relative rate in every group.
    alpha, power : float
        The level of the two-sided test, and the chance wanted of a significant result.

    Returns
    -------
    int

    Examples
    --------
    >>> sf.sample_size(2, risk_days=42, observation=365)
    121
    """
    groups = _groups(risk_days, observation, exposed, age_cuts, age_effects)
    deviance, variance = groups.per_event(_log_effect(relative_incidence))
    critical, wanted = _quantiles(alpha, power)
    return max(1, math.ceil(max(critical + wanted * math.sqrt(variance), 0) ** 2 / deviance))


def power(
    relative_incidence: float,
    events: float,
    *,
    risk_days: float,
    observation: float | Sequence[int],
    exposed: float | Sequence[float] = 1.0,
    age_cuts: Sequence[int] = (),
    age_effects: Sequence[float] = (1.0,),
    alpha: float = 0.05,
) -> float:
    """The chance of a significant result in the true direction.

    Parameters
    ----------
    relative_incidence, events : float
        The true effect, and the events in exposed and unexposed cases together.
    risk_days, observation, exposed, age_cuts, age_effects, alpha
        As in `sample_size`.

    Returns
    -------
    float

    Examples
    --------
    >>> round(sf.power(2, 100, risk_days=42, observation=365), 2)
    0.73
    """
    groups = _groups(risk_days, observation, exposed, age_cuts, age_effects)
    score = groups.power_score(_log_effect(relative_incidence), _positive("events", events), _critical(alpha))
    return float(ndtr(score))


def detectable(
    events: float,
    *,
    risk_days: float,
    observation: float | Sequence[int],
    exposed: float | Sequence[float] = 1.0,
    age_cuts: Sequence[int] = (),
    age_effects: Sequence[float] = (1.0,),
    alpha: float = 0.05,
    power: float = 0.8,
    protective: bool = False,
) -> float:
    """The relative incidence closest to 1 that a case series can detect.

    Parameters
    ----------
    events : float
        In exposed and unexposed cases together.
    risk_days, observation, exposed, age_cuts, age_effects, alpha, power
        As in `sample_size`.
    protective : bool
        Look below 1.

    Returns
    -------
    float
        Infinite, or 0, if no effect is large enough.

    Examples
    --------
    >>> round(sf.detectable(100, risk_days=42, observation=365), 2)
    2.12
    """
    groups = _groups(risk_days, observation, exposed, age_cuts, age_effects)
    return groups.detectable(_positive("events", events), alpha, power, protective)


def detectable_from_shares(
    shares: Any, events: Any, alpha: float = 0.05, power: float = 0.8, *, protective: bool = False
) -> float:
    """`detectable` for cases in hand.

    Case i has `events[i]` events, of which `shares[i]` are expected in the risk window with no effect.
    """
    shares, events = np.asarray(shares, dtype=float), np.asarray(events, dtype=float)
    if shares.ndim != 1 or events.shape != shares.shape:
        raise UsageError("shares and events must each hold one number for every case.", code="invalid-option")
    if not (((shares >= 0) & (shares <= 1 + 1e-9)).all() and (np.isfinite(events) & (events >= 0)).all()):
        raise UsageError(
            "shares must lie between 0 and 1, and events may not be negative or missing.",
            code="invalid-option",
        )
    informative = (shares > 0) & (shares < 1) & (events > 0)
    distinct, group = np.unique(shares[informative], return_inverse=True)
    groups = _RiskShares(distinct, np.bincount(group, events[informative]), is_population=False)
    return groups.detectable(events[informative].sum(), alpha, power, protective)


@dataclass(frozen=True)
class _RiskShares:
    """Groups of people, with the share of their events that the risk period would hold with no effect."""

    shares: Array
    sizes: Array
    is_population: bool

    def per_event(self, log_effect: float) -> tuple[float, float]:
        """The expected likelihood ratio statistic per event, and the variance of its signed root."""
        growth = self.shares * math.expm1(log_effect)
        # In a population, those whose rate is raised supply more of the cases.
        weights = self.sizes * (1 + growth) if self.is_population else self.sizes
        at_risk = expit(logit(self.shares) + log_effect)
        deviance = 2 * np.average(at_risk * log_effect - np.log1p(growth), weights=weights)
        information = np.average(at_risk * (1 - at_risk), weights=weights)
        return float(deviance), float(log_effect**2 * information / deviance)

    def power_score(self, log_effect: float, events: float, critical: float) -> float:
        deviance, variance = self.per_event(log_effect)
        return (math.sqrt(events * deviance) - critical) / math.sqrt(variance)

    def detectable(self, events: float, alpha: float, power: float, protective: bool) -> float:
        critical, wanted = _quantiles(alpha, power)
        sign = -1 if protective else 1
        size = _first_reached(lambda b: events > 0 and self.power_score(sign * b, events, critical) >= wanted)
        return math.exp(sign * size)


def _first_reached(is_enough: Callable[[float], bool]) -> float:
    # With few events the approximate power need not rise throughout, so scan before halving.
    low = 0.0
    for high in _LOG_EFFECTS_SEARCHED:
        if is_enough(high):
            for _ in range(40):
                middle = (low + high) / 2
                low, high = (low, middle) if is_enough(middle) else (middle, high)
            return float(high)
        low = high
    return math.inf


def _groups(risk_days: Any, observation: Any, exposed: Any, age_cuts: Any, age_effects: Any) -> _RiskShares:
    lengths = _group_lengths(observation, age_cuts)
    effects = np.array(
        [_positive("age_effects", e) for e in _per_group("age_effects", age_effects, len(lengths))]
    )
    sizes = _exposed_shares(exposed, len(lengths))
    shortest = lengths[sizes > 0].min()
    if _positive("risk_days", risk_days) >= shortest:
        period = "observation" if len(lengths) == 1 else "each age group in which people are exposed"
        raise UsageError(
            f"The formula needs a risk period shorter than {period}, and {risk_days:g} days are not "
            f"shorter than {shortest:g}. Find the power of this design with sf.simulate.run.",
            code="invalid-option",
        )
    shares = np.where(sizes > 0, effects * risk_days / (effects @ lengths), 0)
    return _RiskShares(np.append(shares, 0), np.append(sizes, max(0, 1 - sizes.sum())), is_population=True)


def _group_lengths(observation: Any, age_cuts: Any) -> Array:
    ends = _numbers("observation", observation)
    if len(ends) not in (1, 2) or (first := ends[0] if len(ends) == 2 else 1) > ends[-1]:
        raise UsageError(
            f"observation must be [first, last] day, or a number of days, not {observation!r}.",
            code="invalid-option",
        )
    lengths = np.diff([first, *_numbers("age_cuts", age_cuts), ends[-1] + 1])
    if (lengths <= 0).any():
        raise UsageError(
            f"age_cuts must rise, after day {first:g} and no later than day {ends[-1]:g}.",
            code="invalid-option",
        )
    return lengths


def _exposed_shares(exposed: Any, groups: int) -> Array:
    shares = np.array(_per_group("exposed", exposed, groups))
    if (shares < 0).any() or not 0 < shares.sum() <= 1 + 1e-9:
        raise UsageError(
            f"exposed must hold shares of the population that add up to more than 0 and at most 1, not "
            f"{exposed!r}. The formula covers one exposure in each person.",
            code="invalid-option",
        )
    return shares


def _per_group(name: str, value: Any, groups: int) -> list[float]:
    if len(values := _numbers(name, value)) != groups:
        raise UsageError(
            f"{name} needs one value for each age group: {groups}, not {len(values)}.", code="invalid-option"
        )
    return values


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _numbers(name: str, value: Any) -> list[float]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if not all(map(_is_number, values)):
        raise UsageError(f"{name} must hold numbers, not {value!r}.", code="invalid-option")
    return [float(number) for number in values]


def _positive(name: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise UsageError(f"{name} must be one number above 0, not {value!r}.", code="invalid-option")
    return float(value)


def _log_effect(relative_incidence: Any) -> float:
    log_effect = math.log(_positive("relative_incidence", relative_incidence))
    if abs(log_effect) < _LOG_EFFECTS_SEARCHED[0]:
        raise UsageError(
            "A relative incidence of 1 is no effect, so no number of events can detect it.",
            code="invalid-option",
        )
    if abs(log_effect) > _LOG_EFFECTS_SEARCHED[-1]:
        raise UsageError(
            f"A relative incidence of {relative_incidence:g} is too far from 1 for the formula.",
            code="invalid-option",
        )
    return log_effect


def _critical(alpha: Any) -> float:
    if not (_is_number(alpha) and 0 < alpha < 1):
        raise UsageError(
            f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.", code="invalid-option"
        )
    return float(-ndtri(alpha / 2))


def _quantiles(alpha: Any, power: Any) -> tuple[float, float]:
    critical = _critical(alpha)
    if not (_is_number(power) and alpha < power < 1):
        raise UsageError(
            f"power must lie between alpha and 1, such as 0.8, not {power!r}.", code="invalid-option"
        )
    return critical, float(ndtri(power))
