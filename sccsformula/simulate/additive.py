"""Recurrent events under the additive model with gamma frailty (Elgmati et al. 2008)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from sccsformula.arrays import Array, run_starts
from sccsformula.errors import UsageError
from sccsformula.simulate import arguments as checks

# Each indicator's prevalence, and what it adds to the daily rate.
_HOUSEHOLD = {
    "low_income": (0.45, 0.0),
    "siblings": (0.40, 0.0),
    "crowded": (0.25, 0.003),
    "poor_street": (0.35, 0.0),
    "bad_source": (0.25, 0.0),
    "bad_storage": (0.30, 0.0),
    "standing_water": (0.25, 0.0),
    "open_sewer": (0.20, 0.004),
    "rain": (0.30, 0.002),
    "young_mother": (0.45, 0.002),
    "boy": (0.50, 0.0),
}
_PER_MONTH_OF_AGE = -0.00022
_OUTBREAK_DISTRICTS = 2


def additive_cohort(
    *,
    people: int = 500,
    duration: float = 100.0,
    baseline: float = 0.05,
    effects: Sequence[float] = (0.1, 0.1),
    trend: float = 0.0,
    variance: float = 0.5,
    clusters: int = 1,
    shared: float = 0.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Counting-process rows in continuous time. The defaults are the setting of the paper's Table I.

    Fit `Surv(start, stop, status) ~ x1 + x2 | aalen(id) + frailty()`, or `frailty(cluster=cluster)`.

    Parameters
    ----------
    people, duration, clusters
        How many people are observed, for how long, and in how many equal clusters.
    baseline, effects
        The rate is the frailty times `baseline` plus the `effects` of fair coins x1, x2, ...
    trend : float
        The effect of x1 runs in a straight line from `1 - trend` to `1 + trend` times its size.
    variance, shared : float
        The variance of the frailty, and the cluster's share of it.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> sf.simulate.additive_cohort(people=50, seed=1)["id"].nunique()
    50
    """
    rng, people = checks.random_numbers(seed), checks.whole("people", people, 1)
    duration, baseline = checks.positive("duration", duration), checks.positive("baseline", baseline)
    sizes = np.array([checks.number("effects", effect, 0) for effect in checks.as_list(effects)])
    slope = checks.number("trend", trend, -1, 1) * sizes[:1]
    checks.room_for(people * (len(sizes) + 5) * (1 + duration * (baseline + sizes.sum())) / 4)
    cluster = np.arange(people) * _cluster_count("clusters", clusters, people) // people
    x = rng.integers(0, 2, (people, len(sizes)))
    mean, swing = baseline + x @ sizes, x[:, :1] @ slope
    highest = mean + np.abs(swing)
    person = np.repeat(
        np.arange(people), rng.poisson(_frailty(rng, cluster, variance, shared) * highest * duration)
    )
    time = rng.random(len(person))
    kept = rng.random(len(person)) * highest[person] < mean[person] + swing[person] * (2 * time - 1)
    columns = {"cluster": cluster + 1, **{f"x{j + 1}": x[:, j] for j in range(len(sizes))}}
    return _counting_rows(person[kept], time[kept] * duration, duration, columns)


def diarrhoea_cohort(
    *,
    children: int = 754,
    days: int = 455,
    districts: int = 21,
    variance: float = 0.84,
    shared: float = 0.27,
    washout: int = 3,
    outbreak: float = 0.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Daily episodes in children, shaped like the paper's study. None of it is real.

    Fit `event ~ crowded + open_sewer + ... + age | aalen(id) + frailty(cluster=district) + washout(3)`.
    Visits lapse for whole districts, and a quarter of the children drop out. Of twelve covariates,
    `crowded` adds 0.003 to the daily rate, `open_sewer` 0.004, `rain` and `young_mother` 0.002, and each
    month of `age` at entry takes 0.00022 from it.

    Parameters
    ----------
    children, days, districts : int
        The size of the study.
    variance, shared : float
        The variance of the frailty, and the district's share of it.
    washout : int
        The days after an episode on which no other can start.
    outbreak : float
        Added to the rate in districts 1 and 2 over the last quarter of the days.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        A row for each event, and for each spell of observation without one.

    Examples
    --------
    >>> sf.simulate.diarrhoea_cohort(children=60, seed=1)["id"].nunique()
    60
    """
    rng = checks.random_numbers(seed)
    children, days = checks.whole("children", children, 1), checks.whole("days", days, 1)
    checks.room_for(children * (20 + days / 8))
    weights = rng.uniform(23, 47, _cluster_count("districts", districts, children))
    district = _in_proportion(children, weights)
    columns = {name: (rng.random(children) < share).astype(int) for name, (share, _) in _HOUSEHOLD.items()}
    columns["age"] = rng.integers(0, 36, children)
    own = (
        sum(columns[name] * size for name, (_, size) in _HOUSEHOLD.items())
        + _PER_MONTH_OF_AGE * columns["age"]
    )
    day = np.arange(1, days + 1)[:, None]
    struck = (np.arange(len(weights)) < _OUTBREAK_DISTRICTS) & (day > 0.75 * days)
    common = 0.009 + 0.009 * np.exp(-day / 150) + checks.share("outbreak", outbreak) * struck
    frailty, seen = _frailty(rng, district, variance, shared), _visits(rng, district, days)
    rates = (frailty * (own + today[district]) * visited for today, visited in zip(common, seen, strict=True))
    events = _episodes(rng, rates, children, checks.whole("washout", washout, 0))
    return _spell_rows(seen, events, {"district": district + 1, **columns})


def _cluster_count(name: str, value: int, people: int) -> int:
    if (count := checks.whole(name, value, 1)) > people:
        raise UsageError(
            f"{name} must be at most the number of people, {people:,}, not {count:,}.", code="invalid-option"
        )
    return count


def _in_proportion(people: int, weights: Array) -> Array:
    """A cluster for each person, with at least one in each."""
    extra = np.diff(np.round((people - len(weights)) * np.cumsum(weights) / weights.sum()), prepend=0)
    return np.repeat(np.arange(len(weights)), 1 + extra.astype(int))


def _frailty(rng: np.random.Generator, cluster: Array, variance: float, shared: float) -> Array:
    variance, shared = checks.number("variance", variance, 0, 100), checks.share("shared", shared)
    if variance < 1e-12:
        return np.ones(len(cluster))
    common = rng.gamma(shared / variance, variance, cluster.max() + 1)
    return common[cluster] + rng.gamma((1 - shared) / variance, variance, len(cluster))


def _visits(rng: np.random.Generator, district: Array, days: int) -> Array:
    """Days by children: who is observed. Everybody is at first."""
    day, count, children = np.arange(1, days + 1)[:, None], district.max() + 1, len(district)
    visited = np.ones((days, count), dtype=bool)
    for _ in range(days // 200):
        first = rng.integers(10, days, count)
        visited &= (day < first) | (day >= first + rng.integers(3, 15, count))
    last = np.where(rng.random(children) < 0.25, rng.integers(min(90, days), days + 1, children), days)
    return visited[:, district] & (day <= last)


def _episodes(rng: np.random.Generator, rates: Iterable[Array], children: int, washout: int) -> Array:
    clear_on, events = np.zeros(children, dtype=int), []
    for day, rate in enumerate(rates):
        events.append((rng.random(children) < rate) & (clear_on <= day))
        clear_on[events[-1]] = day + washout + 1
    return np.array(events)


def _counting_rows(person: Array, time: Array, end: float, columns: dict[str, Array]) -> pd.DataFrame:
    everyone = np.arange(len(columns["cluster"]))
    person, stop = np.append(person, everyone), np.append(time, np.full(len(everyone), end))
    order = np.lexsort((stop, person))
    person, stop = person[order], stop[order]
    start = np.where(run_starts(person), 0.0, np.roll(stop, 1))
    frame = {"id": person + 1, "start": start, "stop": stop, "status": (order < len(time)).astype(int)}
    return pd.DataFrame(frame | {name: values[person] for name, values in columns.items()})


def _spell_rows(seen: Array, events: Array, columns: dict[str, Array]) -> pd.DataFrame:
    edge, width = np.diff(seen.T.astype(np.int8), prepend=np.int8(0), append=np.int8(0)), len(seen) + 1
    (child, start), end = np.nonzero(edge == 1), np.nonzero(edge == -1)[1]
    event_child, event_day = np.nonzero(events.T)
    spell = np.searchsorted(child * width + start, event_child * width + event_day, "right") - 1
    quiet = np.setdiff1d(np.arange(len(child)), spell)
    spell, day = np.append(spell, quiet), np.append(event_day + 1.0, np.full(len(quiet), np.nan))
    order = np.argsort(spell, kind="stable")
    spell, event = spell[order], pd.array(day[order], dtype="Int64")
    frame = {"id": child[spell] + 1, "event": event, "start": start[spell] + 1, "end": end[spell]}
    return pd.DataFrame(frame | {name: values[child[spell]] for name, values in columns.items()})
