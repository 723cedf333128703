"""The jackknife and clusters of time, against refits of smaller data and against sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def fitted(formula, data, **options):
    return sf.fit(formula, data, solver="native", **options)


@pytest.fixture(scope="module")
def cohort():
    rng, n = np.random.default_rng(3), 150
    site, x, dose = rng.integers(0, 5, n), rng.integers(0, 2, n), rng.integers(20, 150, n)
    counts = rng.poisson(1.2 * rng.gamma(2, 0.5, n))
    rows = [
        (i, site[i], x[i], dose[i], day)
        for i in range(n)
        for day in (rng.choice(np.arange(1, 201), counts[i], replace=False) if counts[i] else [np.nan])
    ]
    return pd.DataFrame(rows, columns=["id", "site", "x", "dose", "event"]).assign(start=1, end=200)


@pytest.fixture(scope="module")
def series():
    rng, days = np.random.default_rng(4), pd.date_range("2021-01-01", "2021-06-30")
    wave = np.tile(np.exp(rng.normal(0, 0.3, len(days))), 3)
    data = pd.DataFrame({"area": np.repeat(range(3), len(days)), "date": np.tile(days, 3)})
    return data.assign(temp=rng.normal(size=len(data)), y=rng.poisson(3 * wave))


def spread(whole, parts):
    moves = np.array([part - whole for part in parts])
    return moves.T @ moves


@pytest.mark.parametrize(
    "formula",
    [
        "event ~ expo(dose, 0:40) + age(cuts=[100]) | case(id)",
        "event ~ expo(dose, 0:40) + diag(10) | case(id)",
        "event ~ expo(dose, 0:40) | case(id) + first() + curtailed()",
        "event ~ x + expo(dose, 0:40) | cohort(id)",
        "event ~ x + expo(dose, 0:40) | cohort(id) + riskset(ties=efron)",
        "event ~ const(x) | aalen(id)",
    ],
)
def test_the_jackknife_is_the_spread_of_the_fits_without_each_cluster(cohort, formula):
    fit = fitted(f"{formula} + cluster(site)", cohort, vcov="jackknife")
    parts = [fitted(formula, cohort[cohort["site"] != site]).coef for site in range(5)]
    assert fit.vcov.to_numpy() == pytest.approx(spread(fit.coef, parts), rel=1e-5, abs=1e-12)
    for own in (fit, sf.load(fit.to_dict())):
        reach = own.confint()["ci_upper"] - own.coef
        assert reach.to_numpy() == pytest.approx(stats.t.ppf(0.975, 4) * fit.se.to_numpy())


def test_the_curves_of_an_additive_fit_are_jackknifed_at_each_time(cohort):
    formula, times = "event ~ x | aalen(id)", [50, 120, 200]
    fit = fitted(f"{formula} + cluster(site)", cohort, vcov="jackknife")
    parts = [fitted(formula, cohort[cohort["site"] != site]).cumulative(times) for site in range(5)]
    wanted = np.sqrt(sum((part - fit.cumulative(times)) ** 2 for part in parts))
    assert fit.cumulative_se(times).to_numpy() == pytest.approx(wanted.to_numpy())
    robust = fitted(f"{formula} + cluster(site)", cohort)
    pd.testing.assert_frame_equal(fit.tests("robust"), robust.tests())
    pd.testing.assert_frame_equal(fit.tests(), robust.tests("jackknife"))


def test_with_many_clusters_the_few_that_matter_are_refitted():
    rng = np.random.default_rng(5)
    x = np.arange(600) < 5
    data = pd.DataFrame({"x": 1 * x, "y": rng.poisson(3 * rng.gamma(4, 0.25, 600))})
    fit, y = fitted("counts(y) ~ x | cohort()", data, vcov="jackknife"), data["y"].to_numpy()
    kept = ~np.eye(600, dtype=bool)
    left = np.log((kept & x) @ y / (kept & x).sum(1)) - np.log((kept & ~x) @ y / (kept & ~x).sum(1))
    assert fit.se["x"] == pytest.approx(np.sqrt(((left - fit.coef["x"]) ** 2).sum()), rel=0.01)
    assert fit.se["x"] > 1.15 * fitted("counts(y) ~ x | cohort()", data, vcov="robust").se["x"]


def test_every_interval_and_test_takes_the_degrees_of_freedom(series):
    formula = "counts(y, time=date) ~ env(temp, shape=ns(df=2)) | case(area) + cluster(month)"
    fit, t = fitted(formula, series, vcov="jackknife"), stats.t(5)
    table, curve = fit.tidy(), fit.curve(at=[1], ref=0).iloc[0]
    assert list(table["p_value"]) == pytest.approx(list(2 * t.sf(abs(fit.coef / fit.se))))
    assert curve["ci_upper"] - curve["estimate"] == pytest.approx(t.ppf(0.975) * curve["std_error"])
    assert sf.contrast(fit, table["term"][0]).p_value == pytest.approx(table["p_value"][0])
    square = fit.coef @ np.linalg.solve(fit.vcov, fit.coef)
    assert sf.wald(fit, list(table["term"])).p_value == pytest.approx(stats.f.sf(square * 4 / 10, 2, 4))
    assert "jackknife errors by month" in str(fit)


@pytest.mark.parametrize("design", ["case(area)", "case(area) + strata(month, weekday)", "cohort(area)"])
def test_a_month_is_left_out_as_if_its_rows_were_not_there(series, design):
    formula = f"counts(y, time=date) ~ temp | {design}"
    fit = fitted(f"{formula} + cluster(month)", series, vcov="jackknife")
    parts = [fitted(formula, series[series["date"].dt.month != month]).coef for month in range(1, 7)]
    assert fit.vcov.to_numpy() == pytest.approx(spread(fit.coef, parts), rel=1e-5)


def test_the_sandwich_by_week_is_that_of_poisson_regression_with_a_level_for_each_area(series):
    fit = fitted("counts(y, time=date) ~ env(temp) | case(area) + cluster(week)", series)
    rate = np.exp(fit.coef["temp"] * series["temp"])
    mean = rate * series.groupby("area")["y"].transform("sum") / rate.groupby(series["area"]).transform("sum")
    x = np.column_stack([series["temp"], np.eye(3)[series["area"]]])
    scores = pd.DataFrame(x * (series["y"] - mean).to_numpy()[:, None])
    moves = scores.groupby(series["date"].dt.to_period("W")).sum() @ np.linalg.inv(x.T * mean.to_numpy() @ x)
    assert fit.se["temp"] == pytest.approx(np.linalg.norm(moves[0]))


def test_a_case_series_on_dates_loses_each_quarter_with_its_events(cohort):
    days = {
        name: pd.Timestamp("2020-12-31") + pd.to_timedelta(cohort[name], "D") for name in ("event", "dose")
    }
    data = cohort.assign(**days, start=pd.Timestamp("2021-01-01"), end=pd.Timestamp("2021-07-19"))
    formula = "event ~ expo(dose, 0:40) | case(id)"
    fit = fitted(f"{formula} + cluster(quarter)", data, vcov="jackknife")
    quarters = ["2021-01-01, 2021-03-31", "2021-04-01, 2021-06-30", "2021-07-01, 2021-09-30"]
    parts = [fitted(f"{formula} + without({quarter})", data).coef for quarter in quarters]
    assert fit.vcov.to_numpy() == pytest.approx(spread(fit.coef, parts), rel=1e-5)


def test_a_row_for_each_death_and_daily_counts_give_the_same_errors(series):
    one = series[series["area"] == 0]
    terms, design = "env(air$temp, time=date)", "case() + strata(month, weekday) + cluster(month)"
    options = {"tables": {"air": one}, "vcov": "jackknife"}
    daily = fitted(f"counts(y, time=date) ~ {terms} | {design}", one, **options)
    deaths = fitted(
        f"date ~ {terms} | {design}", pd.DataFrame({"date": one["date"].repeat(one["y"])}), **options
    )
    assert deaths.se.iloc[0] == pytest.approx(daily.se.iloc[0])
    assert 0.3 < sf.bootstrap(daily, runs=20, workers=1).draws.std().iloc[0] / daily.se.iloc[0] < 2


def test_a_column_called_month_is_the_cluster(cohort):
    by_site = fitted("event ~ x | cohort(id) + cluster(site)", cohort)
    by_month = fitted("event ~ x | cohort(id) + cluster(month)", cohort.rename(columns={"site": "month"}))
    pd.testing.assert_series_equal(by_site.se, by_month.se)


@pytest.mark.parametrize(
    ("design", "reason"), [("cohort(id)", "needs dates"), ("cohort(id) + riskset()", "no sum over days")]
)
def test_clusters_of_time_say_what_they_need(cohort, design, reason):
    with pytest.raises(sf.FormulaError, match=reason):
        fitted(f"event ~ x | {design} + cluster(month)", cohort)


def test_a_coefficient_that_rests_on_one_cluster_has_no_error(series):
    formula = "counts(y, time=date) ~ temp + calendar(month) | case(area) + cluster(month)"
    fit = fitted(formula, series, vcov="jackknife")
    assert list(fit.se.dropna().index) == ["temp"]
    assert "one-unit" in [note.code for note in fit.notes]


@pytest.mark.parametrize("design", ["cohort(id)", "cohort(id) + riskset()", "aalen(id)"])
@pytest.mark.parametrize("variance", [1e-6, 1])
def test_recurrences_are_warned_of_only_if_people_differ(design, variance):
    rng, n = np.random.default_rng(6), 300
    counts = rng.poisson(2 * rng.gamma(1 / variance, variance, n))
    person = np.repeat(range(n), np.maximum(counts, 1))
    event = np.where(counts[person] > 0, rng.integers(1, 731, len(person)), np.nan)
    data = pd.DataFrame({"id": person, "start": 1, "end": 730, "x": person % 2, "event": event})
    warnings = fitted(f"event ~ x | {design}", data).warnings
    assert [own.code for own in warnings] == ["recurrent-errors"] * (variance == 1)
    for own in warnings:
        # The variance of a count of mean 2 is 2 + 4.
        assert own.fields["factor"] == pytest.approx(np.sqrt(3), rel=0.2)
        assert not fitted(f"event ~ x | {design}", data, vcov=own.fields["vcov"]).warnings


@pytest.mark.parametrize("design", ["cohort(id)", "cohort(id) + riskset()", "aalen(id)"])
@pytest.mark.parametrize(("sites", "treated", "warned"), [(12, 6, True), (60, 4, True), (60, 30, False)])
def test_few_or_unequal_clusters_are_warned_of(design, sites, treated, warned):
    rng, site = np.random.default_rng(7), np.repeat(range(sites), 20)
    time = np.ceil(rng.exponential(10, len(site)))
    data = pd.DataFrame(
        {"site": site, "x": 1 * (site < treated), "time": time.clip(max=9), "status": time < 10}
    )
    fit = fitted(f"Surv(time, status) ~ x | {design} + cluster(site)", data.assign(id=data.index))
    assert [(own.code, own.fields["vcov"]) for own in fit.warnings] == [
        ("few-clusters", "jackknife")
    ] * warned


def test_one_treated_cluster_among_many_gives_no_error():
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"x": 1 * (np.arange(300) == 7), "y": rng.poisson(20, 300)})
    fit = fitted("counts(y) ~ x | cohort()", data, vcov="jackknife")
    assert list(fit.se.isna()) == [False, True]
