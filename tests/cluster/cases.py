"""A simulated registry, formulas that cover the language, and what it means for two fits to agree."""

import numpy as np
import pandas as pd
import pytest

FIRST_DAY = np.datetime64("2019-01-01")


def registry(people=150, seed=1):
    """Shuffled rows. Some people have no event, and some events are outside observation or repeated."""
    rng = np.random.default_rng(seed)
    start = rng.integers(1, 60, people)
    person = pd.DataFrame(
        {
            "id": 7 * np.arange(people) + 3,
            "start": start,
            "end": start + rng.integers(200, 340, people),
            "expo": np.where(rng.random(people) < 0.8, start + rng.integers(20, 200, people), np.nan),
            "sex": rng.choice(["f", "m"], people),
            "site": pd.Categorical(rng.choice(["west", "east", "north"], people), ["west", "north", "east"]),
            "weight": rng.normal(70, 9, people).round(1),
            "dob": FIRST_DAY - rng.integers(0, 300, people).astype("timedelta64[D]"),
        }
    )
    rows = person.loc[person.index.repeat(1 + rng.poisson(1.5, people))].reset_index(drop=True)
    anywhere = rng.integers(rows["start"] - 4, rows["end"])
    near = rows["expo"].notna() & (rng.random(len(rows)) < 0.2)
    rows["event"] = np.where(near, rows["expo"] + rng.integers(0, 29, len(rows)), anywhere)
    rows.loc[rows["id"] % 5 == 0, "event"] = np.nan
    rows = pd.concat([rows, rows.head(3)]).sample(frac=1, random_state=seed).reset_index(drop=True)
    for column in ("start", "end", "event"):
        rows[f"{column}_date"] = (FIRST_DAY + pd.to_timedelta(rows[column], "D")).dt.strftime("%d/%m/%Y")
    rows["n"], rows["dose"] = rng.poisson(2, len(rows)), rng.gamma(2, size=len(rows)).round(2)
    rows["from"] = 10 * rows.groupby("id").cumcount()
    rows["to"], rows["status"] = rows["from"] + rng.uniform(1, 10, len(rows)), (rows["n"] > 1).astype(int)
    return rows, {"air": _air(rng), "rx": _prescriptions(rng, person["id"])}


def _air(rng):
    air = pd.DataFrame({"day": np.arange(-5, 420), "pm": rng.gamma(9, size=425)})
    return air[~air["day"].between(100, 130)]


def _prescriptions(rng, ids):
    """The ids are text here, and some are strangers."""
    owner = rng.choice([*ids, 1, 2], 3 * len(ids)).astype(str)
    first = rng.integers(1, 380, len(owner))
    drug = rng.choice(["statin", "aspirin", "insulin"], len(owner))
    return pd.DataFrame({"id": owner, "first": first, "last": first + 20, "drug": drug})


MAIN = [
    ("event ~ age(quantiles=4) + expo(0:14, 15:28) * sex + weight | case(id)", {}),
    ("event ~ age(spline=4) + expo(0:28):site + diag(delta=30) | case(id)", {"vcov": "robust"}),
    ("event ~ env(air$pm, time=day, lag=0:2) | case(id) + strata(every=28, weekday)", {}),
    ("event ~ env(air$pm, time=day) + expo(0:28) | case(id) + strata(every=90) + lookback()", {}),
    ("event ~ expo(rx$first, 0:10, by=rx$drug) + age(3) | case(id) + where(weight > 60)", {"vcov": "quasi"}),
    ("event ~ age(3) + site + scale(weight) + prior(levels=2) + expo(0:28) | cohort(id)", {"vcov": "robust"}),
    ("event_date ~ season(quarter) + weekday() | case(id) + obs(start_date, end_date) + first()", {}),
    ("event ~ age(cuts=[2, 150]) + expo(0:28) | case(id)", {}),
]
MORE = [
    ("event ~ expo(0:28) + diag(delta=20, kernel=gaussian) | case(id) + time(continuous)", {}),
    ("event ~ expo(0:28) + diag(delta=30, method=conditional) | case(id)", {}),
    ("event ~ expo(0:28) + pre(14) + age(poly=2) | case(id) + washout(10)", {}),
    ("event ~ expo(0:28) + age(poly=2) | case(id) + time(continuous) + recurrences()", {}),
    ("event ~ expo(0:28) + calendar(quarter) | case(id) + born(dob) + strata(year)", {}),
    ("event ~ expo(0:28) + age(free) | case(id) + where(weight > 76)", {}),
    ("event ~ expo(rx$first, 0:stop, stop=rx$last) + env(air$pm, time=day) | cohort(id) + first()", {}),
    ("event ~ bs(weight, df=4) + prior(rate) + C(sex, ref=m) | cohort(id) + recurrences()", {}),
    ("event ~ penalize(expo(0:7, 8:14, 15:28), l1=1) + age(3) | case(id)", {}),
    ("event ~ expo(0:42, spline=5, smoothing=2) | case(id)", {}),
    ("counts(n) ~ dose + sex + offset(log(to)) | case(id)", {"vcov": "quasi"}),
    ("counts(n) ~ dose * site | cohort(id)", {"vcov": "quasi"}),
    ("Surv(from, to, status) ~ dose + age(2) | case(id)", {}),
    ('Surv(from, to, status) ~ dose + prior(count) | cohort(id) + where(site != "east")', {}),
]


def assert_same_fit(found, expected):
    close = {"rtol": 1e-8, "atol": 1e-8}
    pd.testing.assert_series_equal(found.coef, expected.coef, **close)
    pd.testing.assert_frame_equal(found.vcov, expected.vcov, **close)
    pd.testing.assert_frame_equal(found.levels, expected.levels, **close)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-8, nan_ok=True)
    losses = [fit.attrition.sort_values(["unit", "reason"], ignore_index=True) for fit in (found, expected)]
    pd.testing.assert_frame_equal(*losses, **close)
    assert sorted(found.notes) == sorted(expected.notes)
    counts = [(fit.record.n_people, fit.n_cases, fit.n_events) for fit in (found, expected)]
    assert counts[0] == counts[1]
