"""A record outside observation starts a washout, and periods with gap= and strata=true, worked by hand."""

import day_by_day as slow
import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
# Days 1 to 100, of which 1 to 40 are exposed.
PEOPLE = pd.DataFrame({"id": [1, 2, 3], "start": 1, "end": 100, "given": 1})


def fit(design, records, people=PEOPLE, **tables):
    dx = pd.DataFrame(records, columns=["id", "day"])
    return sf.fit(f"dx$day ~ expo(given, 0:39) | {design}", people, {"dx": dx, **tables}, solver="native")


@pytest.mark.parametrize("design", ["case(id)", "case(id) + first()"])
def test_a_record_before_observation_starts_a_washout(design):
    # Both cases are washed out up to day 20: one by a record on day -10, one by a chain from day -40.
    records = [(1, -10), (1, 21), (2, -40), (2, -15), (2, -10), (2, 70), (3, -5), (3, 25)]
    found = fit(f"{design} + washout(30)", records)
    assert (found.n_cases, found.n_events) == (2, 2)
    assert np.exp(found.coef.iloc[0]) == pytest.approx(60 / 20)


def test_washouts_with_a_history_agree_with_the_days():
    rng = np.random.default_rng(5)
    people = pd.DataFrame({"id": range(80), "start": 1, "end": 100, "given": rng.integers(1, 60, 80)})
    records = {number: set(rng.integers(-40, 110, 4).tolist()) for number in people["id"]}
    strata = [
        slow.Stratum(days, events, lambda day, given=given: {"x": 0 <= day - given <= 39}, ["x"])
        for number, given in enumerate(people["given"])
        for days, events in slow.outside_washouts(range(1, 101), records[number], 20)
    ]
    rows = [(number, day) for number, days in records.items() for day in days]
    slow.assert_agrees(fit("case(id) + washout(20)", rows, people), slow.conditional(strata))


def test_lookback_starts_after_the_washout():
    found = fit("case(id) + lookback() + washout(30)", [(1, -10), (1, 50), (2, 45)])
    assert found.levels["person_time"].tolist() == [10 + 5, 20 + 40]


def test_a_cohort_is_not_at_risk_then():
    # The third person's washouts fill all their time, and a record between two spells counts too.
    people = pd.concat([PEOPLE.assign(end=[100, 50, 20]), PEOPLE[1:2].assign(start=61)])
    found = fit("cohort(id) + washout(30)", [(1, -10), (1, 21), (1, 100), (2, 55), (2, 85), (3, -5)], people)
    assert np.exp(found.coef.cumsum()).tolist() == pytest.approx([1 / (49 + 10), 1 / (1 + 40)])


@pytest.mark.parametrize(
    ("options", "ratio"),
    [
        ("", (2 / 30) / (1 / 25)),
        (", gap=4", (2 / 30) / (1 / 25)),
        (", gap=5", (2 / 30) / (1 / 30)),
        # Only the second period, days 31 to 50, holds both kinds of day.
        (", strata=true", (1 / 10) / (1 / 10)),
        (", gap=5, strata=true", (1 / 10) / (1 / 30)),
    ],
)
def test_periods_are_joined_and_get_baselines(options, ratio):
    courses = pd.DataFrame({"id": 1, "a": [1, 31, 56], "b": [20, 50, 70]})
    found = fit(f"case(id) + within(c$a, c$b{options})", [(1, 5), (1, 35), (1, 45)], c=courses)
    assert np.exp(found.coef.iloc[0]) == pytest.approx(ratio)
