"""Predictions and the population-time plot."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import sccsformula as sf

Z = 1.959963984540054


@pytest.fixture(scope="module")
def data():
    data = sf.simulate.vaccinated_cohort(
        people=500, background=0.6, baseline_shape=2, baseline_scale=40, seed=1
    )
    data[["event", "expo"]] = np.ceil(data[["event", "expo"]])
    data = data.assign(start=1, sex=np.where(data.id % 2, "F", "M"), x=1 + data.id % 7)
    return data.assign(dob=np.datetime64("2020-01-01") + pd.to_timedelta(data.id, "D"))


def test_a_constant_rate_by_hand():
    data = pd.DataFrame({"id": [1, 1, 2], "event": [3, 8, None], "start": 1, "end": 10})
    fit = sf.fit("event ~ 1 | cohort(id)", data)
    limits = np.exp(np.array([0, -Z, Z]) / np.sqrt(2))
    row = fit.predict(7, start=3).table.iloc[0]
    assert_allclose(row, [7, *0.1 * limits, *0.5 * limits, *(1 - np.exp(-0.5 * limits))], rtol=1e-6)
    assert_allclose(sf.cohort.baseline(fit).table.cumulative, np.arange(1, 11) / 10)


@pytest.mark.parametrize(
    "terms",
    [
        "age(spline=4) + sex * expo(0:7, 8:20) + scale(x)",
        "age(quantiles=3) * C(sex, ref=M) + poly(x, 2) + expo(0:7) + offset(log(x))",
        "0 + sex:age(2) + x:expo(0:7) + season(quarter)",
        "age(3) + sex + bs(x, df=3) + expo(0:30, spline=5, smoothing=1)",
    ],
)
def test_a_profile_gets_the_fitted_rates_of_such_a_person(data, terms):
    formula = f"event ~ {terms} | cohort(id) + born(dob)"
    fit, table = sf.fit(formula, data, solver="native"), sf.design(formula, data)
    person = data.dropna(subset="expo").iloc[40]
    own = (table.rows.id == person.id).to_numpy()
    matrix, rows = table.matrix[own], table.rows[own]
    expected = np.exp(matrix @ fit.coef + table.offset[own])
    found = fit.predict(rows.stop, person[["sex", "x", "expo", "dob"]]).table
    assert_allclose(found.intensity, expected / rows.length)
    assert_allclose(found.cumulative, expected.cumsum())
    gradient = expected @ matrix / expected.sum()
    assert_allclose(
        found.cumulative_upper.iloc[-1], expected.sum() * np.exp(Z * np.sqrt(gradient @ fit.vcov @ gradient))
    )


def test_terms_outside_the_profile_stay_at_their_reference(data):
    fit = sf.fit("event ~ sex + log(x) + prior(count) + expo(0:7) | cohort(id) + base(20)", data)
    base, male = np.exp(fit.coef["Intercept"]), np.exp(fit.coef["sex[M]"])
    assert_allclose(sf.cohort.baseline(fit).table.intensity, base)
    found = sf.cohort.predict(fit, [140, 59], {"sex": "M", "expo": [60, 100]})
    assert_allclose(
        found.table.cumulative, base * male * np.array([124 + 16 * np.exp(fit.coef["expo[0:7]"]), 59])
    )
    assert "log(x), prior(count)" in str(found)
    assert_allclose(fit.predict(140, {"expo": None}).table.cumulative, 140 * base)


def test_continuous_risk_is_the_integral(data):
    fit = sf.fit("event ~ age(poly=3) + expo(0:7) | cohort(id) + base(20) + time(continuous)", data)
    grid = np.linspace(10, 100, 90_001)
    found = fit.predict(grid, {"expo": 60.5}, start=10).table
    total = fit.predict(100, {"expo": 60.5}, start=10).table.cumulative[0]
    assert_allclose([total, found.cumulative.iloc[-1]], integrate.trapezoid(found.intensity, grid), rtol=1e-4)


def test_dates_and_extra_tables(data):
    dated = data.assign(
        **{c: data.dob + pd.to_timedelta(data[c], "D") for c in ("event", "start", "end", "expo")}
    )
    rx = dated[["id", "expo"]].dropna().drop_duplicates()
    fit = sf.fit("event ~ age(3) + expo(rx$expo, 0:7) | cohort(id) + born(dob)", dated, {"rx": rx})
    found = fit.predict(profile={"dob": "2020-03-01", "rx$expo": "2020-04-30"}).table
    wanted = sf.fit("event ~ age(3) + expo(0:7) | cohort(id)", data).predict(profile={"expo": 60}).table
    assert found.time[0] == pd.Timestamp("2020-03-02")
    assert_allclose(found.iloc[:, 1:], wanted.iloc[:, 1:], rtol=1e-6)
    with pytest.raises(sf.UsageError, match="needs 'dob'"):
        fit.predict()
    with pytest.raises(sf.UsageError, match="must be dates"):
        fit.predict(30, {"dob": "2020-03-01"})


def test_a_level_without_events_has_rate_zero_and_no_limits(data):
    fit = sf.fit("event ~ none | cohort(id)", data.assign(none=1 * data.event.isna()))
    row = fit.predict(10, {"none": 1}).table.iloc[0]
    assert row.risk == 0 and np.isnan(row.risk_upper)
    assert np.isfinite(fit.predict(10).table.risk_upper[0])


@pytest.mark.parametrize("terms", ["sex * expo(0:7)", "sex / expo(0:7)", "0 + sex:expo(0:7)"])
@pytest.mark.parametrize(("never", "other"), [("F", "M"), ("M", "F")])
def test_a_group_that_was_never_exposed_has_no_exposed_rate(data, terms, never, other):
    data = data.assign(expo=data.expo.where(data.sex == other))
    fit = sf.fit(f"event ~ {terms} | cohort(id)", data, solver="native")
    with pytest.raises(sf.UsageError, match="which the fit left out"):
        fit.predict(100, {"sex": never, "expo": 60})
    alone = sf.fit("event ~ expo(0:7) | cohort(id)", data[data.sex == other], solver="native")
    found = fit.predict([62, 100], {"sex": other, "expo": 60}).table
    assert_allclose(found, alone.predict([62, 100], {"expo": 60}).table, rtol=1e-5)
    own = data[data.sex == never].drop_duplicates(["id", "event"])
    assert_allclose(fit.predict(140, {"sex": never}).table.cumulative, own.event.count() / own.id.nunique())


def test_aliased_covariates_predict_only_where_the_data_tie_them(data):
    fit = sf.fit("event ~ x + y | cohort(id)", data.assign(y=3 + 2 * data.x), solver="native")
    wanted = sf.fit("event ~ x | cohort(id)", data, solver="native").predict(50, {"x": 2}).table
    assert_allclose(fit.predict(50, {"x": 2, "y": 7}).table, wanted, rtol=1e-6)
    for profile in ({"x": 2, "y": 8}, {"x": 2}):
        with pytest.raises(sf.UsageError, match="needs y"):
            fit.predict(50, profile)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": 141}, "cover 1 to 140"),
        ({"times": 5, "start": 6}, "counts from 6"),
        ({"times": 1.5}, "whole days"),
        ({"times": []}, "must be numbers"),
        ({"start": 0}, "cover 1 to 140"),
        ({"level": 95}, "between 0 and 1"),
        ({"profile": [1]}, "maps columns"),
        ({"profile": {"sexx": "F"}}, "Did you mean 'sex'"),
        ({"profile": {"sex": "X"}}, "which are F, M"),
        ({"profile": {"sex": ["F", "M"]}}, "varies"),
        ({"profile": {"sex": None}}, "empty"),
        ({"profile": {"expo": -500}}, r"needs expo\[500:600\]"),
    ],
)
def test_bad_predictions_are_refused(data, arguments, message):
    fit = sf.fit("event ~ sex + expo(0:7, 500:600) | cohort(id)", data, solver="native")
    with pytest.raises(sf.SccsError, match=message):
        fit.predict(**arguments)


@pytest.mark.parametrize("design", ["case(id)", "case(id) + base(30)", "cohort(id) + riskset()"])
def test_matched_designs_have_no_absolute_rates(data, design):
    with pytest.raises(sf.UsageError, match="baseline cancels"):
        sf.cohort.baseline(sf.fit(f"event ~ expo(0:7) | {design}", data, solver="native"))


def test_prediction_is_a_result(data):
    found = pickle.loads(pickle.dumps(sf.cohort.baseline(sf.fit("event ~ age(3) | cohort(id)", data))))
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["table"]) == 140
    assert_allclose(found.plot(what="risk").lines[0].get_ydata(), found.table.risk)
    plt.close("all")


def test_population_time_shows_the_fits_own_sample(data):
    formula = "event ~ expo(0:7) | cohort(id) + base(3)"
    fit, table = sf.fit(formula, data, seed=4), sf.design(formula, data, seed=4)
    found = sf.cohort.population_time(fit)
    assert_allclose(found.table[["id", "time"]], table.rows[["id", "time"]])
    assert_allclose(found.table.exposed, table.matrix["expo[0:7]"])
    assert f"{fit.levels.person_time['expo[0:7]']:,.0f}" in str(found)
    ranked = found.table.merge(data[["id", "expo"]].drop_duplicates()).sort_values("rank")
    assert ranked.expo.fillna(999).is_monotonic_increasing
    assert len(found.plot().collections[-1].get_offsets()) == fit.n_events
    plt.close("all")
