"""Simulated data for the speed benchmarks. Each workload is a function of the number of cases."""

from typing import NamedTuple

import numpy as np
import pandas as pd

WINDOWS = ((0, 14), (15, 28), (29, 42))
_WINDOW_TEXT = ", ".join(f"{first}:{last}" for first, last in WINDOWS)


class Workload(NamedTuple):
    formula: str
    data: pd.DataFrame
    tables: dict | None = None


def _people(cases, rng):
    """A year of observation that starts on one of the first 366 days of life, with one exposure in it."""
    start = rng.integers(1, 367, cases)
    return {
        "id": np.arange(cases),
        "start": start,
        "end": start + 364,
        "expo": start + rng.integers(0, 365, cases),
    }


def _event_days(people, rng):
    """By rejection, from a rate that halves each year and is 2, 3 and 1.5 times as high in the windows."""
    day = np.empty(len(people["id"]), dtype=np.int64)
    waiting = np.arange(len(day))
    while len(waiting):
        since_start = rng.integers(0, 365, len(waiting))
        day[waiting] = people["start"][waiting] + since_start
        window = np.searchsorted([0, 15, 29, 43], day[waiting] - people["expo"][waiting], side="right")
        rate = np.array([1, 2, 3, 1.5, 1])[window] * 0.5 ** (since_start / 365)
        waiting = waiting[3 * rng.random(len(waiting)) > rate]
    return day


def standard(cases, events=1):
    """The main workload. Its windows and age groups cut a year into some 14 intervals."""
    rng = np.random.default_rng(1)
    people = _people(cases, rng)
    if events > 1:
        people = {name: np.repeat(column, events) for name, column in people.items()}
    data = pd.DataFrame(people | {"event": _event_days(people, rng)}, copy=False)
    return Workload(f"event ~ age(20) + expo({_WINDOW_TEXT}) | case(id)", data)


def two_events(cases):
    return standard(cases, events=2)


def two_events_diag(cases):
    formula, data, _ = two_events(cases)
    return Workload(formula.replace(" |", " + diag(delta=42) |"), data)


def episodes(cases):
    """Twenty drug episodes per person, which may overlap, over ten years."""
    rng = np.random.default_rng(2)
    start = rng.integers(7300, 25000, cases)
    data = pd.DataFrame({"id": np.arange(cases), "start": start, "end": start + 3651})
    data["event"] = start + rng.integers(0, 3652, cases)
    first = (start[:, None] + np.sort(rng.integers(0, 3652, (cases, 20)))).ravel()
    rx = pd.DataFrame({"id": np.repeat(data["id"], 20), "first": first})
    rx["last"] = first + rng.integers(14, 90, len(first))
    formula = "event ~ age(20) + expo(rx$first, 0:stop, stop+1:stop+30, stop=rx$last) | case(id)"
    return Workload(formula, data, {"rx": rx})


def spline_season(cases):
    data = standard(cases).data
    births = np.random.default_rng(3).integers(0, 3652, cases)
    data["dob"] = np.datetime64("2005-01-01") + births.astype("timedelta64[D]")
    return Workload(
        f"event ~ age(spline=5) + season(month) + expo({_WINDOW_TEXT}) | case(id) + born(dob)", data
    )


def three_splines(cases):
    """OHDSI's standard adjustment, on adults who are observed for one to five years of a decade."""
    rng = np.random.default_rng(7)
    start, length = rng.integers(14610, 16436, cases), rng.integers(365, 1827, cases)
    dob, expo = start - rng.integers(6575, 29220, cases), start + rng.integers(0, length)
    event, waiting = np.empty(cases, dtype=np.int64), np.arange(cases)
    while len(waiting):
        event[waiting] = day = start[waiting] + rng.integers(0, length[waiting])
        exposed = (expo[waiting] <= day) & (day <= expo[waiting] + 28)
        log_rate = 0.4 * np.cos(2 * np.pi * day / 365.25) + 0.1 * (day - start[waiting]) / 365 + 0.7 * exposed
        waiting = waiting[np.exp(1.6) * rng.random(len(waiting)) > np.exp(log_rate)]
    days = {"start": start, "end": start + length - 1, "dob": dob, "expo": expo, "event": event}
    data = pd.DataFrame({"id": np.arange(cases)} | {k: v.astype("datetime64[D]") for k, v in days.items()})
    terms = "expo(0:28) + age(spline=5) + season(spline=4) + calendar(spline=5)"
    return Workload(f"event ~ {terms} | case(id) + born(dob)", data)


def numeric_counts(cases):
    """Six rows of counts for each case, with 20 covariates that never repeat."""
    rng = np.random.default_rng(8)
    values = rng.normal(size=(6 * cases, 20))
    data = pd.DataFrame(values).add_prefix("x")
    formula = f"counts(y) ~ {' + '.join(data)} | case(id)"
    data["id"] = np.repeat(np.arange(cases), 6)
    data["y"] = rng.poisson(np.exp(values @ np.linspace(-0.2, 0.2, 20)))
    # An event for each case, so that every row is used.
    data.loc[::6, "y"] += data.groupby("id")["y"].sum().to_numpy() == 0
    return Workload(formula, data)


def busy_person(cases):
    """The standard workload under `diag`: a tenth have two events, and one more person has 1,000."""
    formula, data, _ = two_events(cases)
    data = data[(data.index % 2 == 0) | (data["id"] % 10 == 0)]
    days = np.sort(np.random.default_rng(4).choice(3652, 1000, replace=False)) + 1
    busy = pd.DataFrame({"id": cases, "start": 1, "end": 3652, "expo": 400, "event": days})
    cuts = ", ".join(str(cut) for cut in range(38, 731, 37))
    formula = formula.replace("age(20)", f"age(cuts=[{cuts}])").replace(" |", " + diag(delta=42) |")
    return Workload(formula, pd.concat([data, busy], ignore_index=True))


def lasso_strength(cases):
    """About twice the standard deviation of a drug's score, so that most drugs are left out."""
    return round(cases**0.5 / 25, 3)


def sparse_exposures(cases):
    """The standard workload, adjusted under the lasso for 1,000 other drugs, five for each person."""
    formula, data, _ = standard(cases)
    rng = np.random.default_rng(5)
    rx = pd.DataFrame({"id": np.repeat(data["id"], 5), "drug": rng.integers(0, 1000, 5 * cases)})
    rx["first"] = np.repeat(data["start"], 5) + rng.integers(0, 365, 5 * cases)
    lasso = f"penalize(expo(rx$first, 0:29, by=rx$drug), l1={lasso_strength(cases)})"
    return Workload(formula.replace(" |", f" + {lasso} |"), data, {"rx": rx})


def graded_effect(cases):
    """An effect that depends on a continuous covariate, so that every person has patterns of their own."""
    formula, data, _ = standard(cases)
    data["weight"] = np.random.default_rng(6).normal(size=cases)
    return Workload(formula.replace("expo(", "weight * expo("), data)
