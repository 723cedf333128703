"""Covariates, calendar time and penalties, each against a plainer way to get the same answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sccsformula as sf
from sccsformula.language import algebra
from sccsformula.language.parser import parse_formula

ALGEBRA = {
    "a + b + a": "a b",
    "a * b": "a b a:b",
    "a / b": "a a:b",
    "(a * b) / c": "a b a:b a:b:c",
    "(a + b):c + b:a - a:b": "a:c b:c",
    "(a + b + c)^2 - a:c": "a b c a:b b:c",
    "a:b + c - 1": "c a:b",
    "penalize(a + (b:c), l1=1) + d": "a d b:c",
}


@pytest.mark.parametrize("terms", ALGEBRA)
def test_terms_combine_as_in_r(terms):
    products = algebra.expand(parse_formula(f"y ~ {terms} | case(id)").terms).ordered()
    assert " ".join(":".join(map(str, product)) for product in products) == ALGEBRA[terms]


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"id": np.arange(300) // 3, "x": rng.uniform(1, 5, 300), "days": rng.integers(1, 9, 300)}
    )
    return data.assign(
        g=rng.choice([10, 2, 33], 300), word=rng.choice(["b", "a"], 300), y=rng.poisson(data["days"] / 3)
    )


SAME_AS_STATSMODELS = {
    "C(g) + word": "C(g) + word",
    "factor(g, ref=10) * x": "C(g, Treatment(10)) * x",
    "0 + word + log(x)": "0 + word + np.log(x)",
    "I(x^2 / 3 - 1) + sqrt(x) + exp(-x)": "I(x**2) + np.sqrt(x) + np.exp(-x)",
    'I(x > 2 & word == "a" | g == 2)': 'I((x > 2) & (word == "a") | (g == 2))',
    "scale(x) + word / poly(days, 2)": "x + word + word:days + word:I(days**2)",
    "bs(x, df=5)": "bs(x, df=5)",
    "cr(x, df=3)": "cr(x, df=3, constraints='center')",
}


@pytest.mark.parametrize("terms", SAME_AS_STATSMODELS)
def test_covariates_span_what_they_do_in_statsmodels(counts, terms):
    fit = sf.fit(
        f"counts(y) ~ {terms} + offset(log(days)) | cohort(id)", counts, solver="native", vcov="quasi"
    )
    peer = sm.GLM.from_formula(
        f"y ~ {SAME_AS_STATSMODELS[terms]}", counts, family=sm.families.Poisson(), exposure=counts["days"]
    )
    peer = peer.fit(scale="X2", tol=1e-12)
    assert fit.df == len(peer.params)
    assert fit.loglik == pytest.approx((counts["y"] * np.log(peer.mu / counts["days"]) - peer.mu).sum())
    assert fit.dispersion == pytest.approx(peer.scale)


def test_levels_sort_as_numbers_and_the_reference_can_be_chosen(counts):
    first, second = (
        sf.fit(f"counts(y) ~ {term} | cohort(id)", counts).coef for term in ("C(g)", "C(g, ref=33)")
    )
    assert (list(first.index), list(second.index)) == (
        ["Intercept", "g[10]", "g[33]"],
        ["Intercept", "g[2]", "g[10]"],
    )
    assert second["g[2]"] == pytest.approx(-first["g[33]"])


def test_scale_gives_the_effect_of_one_standard_deviation(counts):
    raw, scaled = (
        sf.fit(f"counts(y) ~ {term} | cohort(id)", counts).coef.iloc[1] for term in ("x", "scale(x)")
    )
    assert scaled == pytest.approx(raw * counts["x"].std())


def test_an_interaction_without_its_constant_main_effect_is_coded_against_the_reference(vaccine):
    fit = sf.fit("event ~ sex:expo(0:28) | case(id)", vaccine)
    women = sf.fit('event ~ expo(0:28) | case(id) + where(sex == "F")', vaccine)
    assert list(fit.coef.index) == ["sex[F]:expo[0:28]", "sex[M]:expo[0:28]"]
    assert fit.coef.iloc[0] == pytest.approx(women.coef.iloc[0])
    assert women.attrition.set_index("unit")["count"].to_dict() == {
        "row": (vaccine["sex"] == "M").sum(),
        "person": vaccine.loc[vaccine["sex"] == "M", "id"].nunique(),
        "event": (vaccine["sex"] == "M").sum(),
    }


@pytest.fixture(scope="module")
def born(vaccine):
    data = vaccine[vaccine["id"] < 120]
    return data.assign(dob=pd.Timestamp("1967-11-01") + pd.to_timedelta(data["id"] * 37 % 900, "D"))


@pytest.fixture(scope="module")
def daily(born):
    """A row for each day, with its date worked out by pandas."""
    people = born.drop_duplicates("id")
    days = people.assign(
        age=[range(a, b + 1) for a, b in zip(people["start"], people["end"], strict=True)]
    ).explode("age")
    days = days.astype({"age": int}).reset_index(drop=True)
    date = days["dob"] + pd.to_timedelta(days["age"], "D")
    days["y"] = (
        pd.MultiIndex.from_frame(days[["id", "age"]]).isin(list(zip(born["id"], born["event"], strict=True)))
        * 1
    )
    days["exposed"] = (days["age"] - days["expo"]).between(0, 28) * 1
    return days.assign(
        date=date, year=date.dt.year, month=date.dt.month, weekday=date.dt.day_of_week, day=date.dt.day
    )


def on_dates(data):
    return data.assign(
        **{name: data["dob"] + pd.to_timedelta(data[name], "D") for name in ("event", "start", "end", "expo")}
    )


CALENDAR = {
    "season(month)": "C(month)",
    "season(quarter)": "I(month > 3) + I(month > 6) + I(month > 9)",
    'season(cuts=["10-16", "03-01"])': "I(month < 3 | month > 10 | month == 10 & day > 15)",
    "weekday()": "C(weekday)",
    "calendar(year)": "C(year)",
    "calendar(cuts=[1970-01-01])": "I(date >= 1970-01-01)",
    "age(cuts=[500]) + season(month)": "I(age >= 500) + C(month)",
    "age(poly=2)": "poly(age, 2)",
}


@pytest.mark.parametrize("terms", CALENDAR)
@pytest.mark.parametrize("dated", [False, True])
def test_calendar_terms_on_ages_and_on_dates(born, daily, terms, dated):
    fit = sf.fit(
        f"event ~ expo(0:28) + {terms} | case(id) + born(dob)",
        on_dates(born) if dated else born,
        solver="native",
    )
    plain = sf.fit(f"counts(y) ~ exposed + {CALENDAR[terms]} | case(id)", daily, solver="native")
    assert (fit.df, fit.loglik, fit.coef.iloc[0]) == pytest.approx(
        (plain.df, plain.loglik, plain.coef.iloc[0])
    )


STRATA = {
    "year": lambda d: d["year"],
    "month": lambda d: 12 * d["year"] + d["month"],
    "season": lambda d: (12 * d["year"] + d["month"]) // 3,
    "halfmonth": lambda d: 2 * (12 * d["year"] + d["month"]) + (d["day"] > 15),
    "month, weekday": lambda d: 7 * (12 * d["year"] + d["month"]) + d["weekday"],
}


@pytest.mark.parametrize("strata", STRATA)
@pytest.mark.parametrize("dated", [False, True])
def test_calendar_strata(born, daily, strata, dated):
    formula = f"event ~ expo(0:28) | case(id) + born(dob) + strata({strata})"
    fit = sf.fit(formula, on_dates(born) if dated else born, solver="native")
    sets = daily.assign(set=10**6 * daily["id"] + STRATA[strata](daily))
    plain = sf.fit("counts(y) ~ exposed | case(set)", sets, solver="native")
    assert (fit.loglik, fit.coef.iloc[0]) == pytest.approx((plain.loglik, plain.coef.iloc[0]))
    groups = sets.groupby("set").agg(events=("y", "sum"), values=("exposed", "nunique"))
    counted = fit.attrition.query("unit == 'stratum'")["count"]
    assert list(counted) == [
        (groups["events"] == 0).sum(),
        ((groups["events"] > 0) & (groups["values"] == 1)).sum(),
    ]


def test_a_cyclic_spline_joins_up_at_the_new_year(born):
    curve = sf.fit("event ~ season(spline=4) | case(id) + born(dob)", born, solver="native").curve()[
        "estimate"
    ]
    assert abs(curve.iloc[0] - curve.iloc[-1]) < 1.1 * curve.diff().abs().max()
    assert curve.std() > 10 * curve.diff().abs().max()


def test_a_slope_for_each_season_on_a_series_with_gaps(born, daily):
    air = pd.DataFrame({"date": pd.date_range("1968-01-01", "1973-01-01")})
    air = air.assign(temp=np.sin(np.arange(len(air)) ** 2.0)).drop(index=range(500, 540))
    with pytest.warns(sf.SccsWarning, match="no value of temp"):
        fit = sf.fit(
            "event ~ env(air$temp, time=date):season(quarter) | case(id) + born(dob)", born, {"air": air}
        )
    joined = daily.merge(air).assign(quarter=lambda d: (d["month"] - 1) // 3)
    plain = sf.fit("counts(y) ~ temp:C(quarter) | case(id)", joined, solver="native")
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-9)
    lost = fit.attrition.set_index("unit")["count"]
    cases = daily[daily["id"].isin(joined.loc[joined["y"] > 0, "id"])]
    assert (lost["event"], lost["day"]) == (
        daily["y"].sum() - joined["y"].sum(),
        (~cases["date"].isin(air["date"])).sum(),
    )


@pytest.fixture(scope="module")
def drugs(vaccine):
    rng = np.random.default_rng(5)
    size = vaccine["id"].max() + 1
    days = np.where(rng.random((size, 12)) < 0.4, rng.integers(366, 700, (size, 12)), np.nan)
    return vaccine.assign(**{f"d{k}": days[vaccine["id"], k] for k in range(12)})


MANY = " + ".join(f"expo(d{k}, 0:40)" for k in range(12))


def test_many_exposures_give_the_same_fit_however_they_are_written(drugs, monkeypatch):
    wide = sf.fit(f"event ~ age(3) + {MANY} | case(id)", drugs, solver="native", vcov="robust")
    rx = (
        drugs.melt("id", [f"d{k}" for k in range(12)], "drug", "day")
        .dropna()
        .assign(drug=lambda d: d["drug"].str[1:].astype(int))
    )
    long = sf.fit(
        "event ~ age(3) + expo(rx$day, 0:40, by=rx$drug) | case(id)", drugs, {"rx": rx}, vcov="robust"
    )
    monkeypatch.setattr("sccsformula.plan.coding._MANY_WINDOWS", 99)
    separate = sf.fit(f"event ~ age(3) + {MANY} | case(id)", drugs, solver="native", vcov="robust")
    assert list(wide.coef.index) == list(separate.coef.index)
    assert long.coef.index[-1] == "drug=11[0:40]"
    figures = slice("estimate", "person_time")
    for fit in (wide, long):
        np.testing.assert_allclose(fit.tidy().loc[:, figures], separate.tidy().loc[:, figures], atol=1e-7)


@pytest.mark.parametrize(("l1", "l2"), [(2.5, 0), (0, 8), (1, 3)])
def test_a_penalised_fit_meets_its_optimality_conditions(drugs, l1, l2):
    formula = f"event ~ age(3) + expo(0:28) + penalize({MANY}, l1={l1}, l2={l2}) | case(id)"
    fit, table = sf.fit(formula, drugs), sf.design(formula, drugs)
    matrix, beta = np.asarray(table.matrix, dtype=float), fit.coef.to_numpy()
    mass = np.exp(matrix @ beta + table.offset)
    expected = (
        mass * (np.bincount(table.strata, table.response) / np.bincount(table.strata, mass))[table.strata]
    )
    score = (table.response - expected) @ matrix
    assert fit.solver == "glum"
    np.testing.assert_allclose(score[:3], 0, atol=1e-6)
    slack, zero = score[3:] - l2 * beta[3:], beta[3:] == 0
    np.testing.assert_allclose(slack[~zero], l1 * np.sign(beta[3:][~zero]), atol=1e-6)
    assert (np.abs(slack[zero]) <= l1).all()
    assert zero.any() == (l1 > 0)
    assert np.isfinite(fit.se["expo[0:28]"])


def test_a_large_lasso_fit_may_reuse_its_information(drugs, monkeypatch):
    formula = f"event ~ age(3) + expo(0:28) + penalize({MANY}, l1=2) | case(id)"
    plain = sf.fit(formula, drugs)
    monkeypatch.setattr("sccsformula.solve.likelihoods.rates._LARGE", 0)
    pd.testing.assert_frame_equal(sf.fit(formula, drugs).tidy(), plain.tidy(), atol=1e-6)


def test_cross_validation_keeps_a_real_effect_and_drops_most_noise(drugs):
    formula = f"event ~ age(3) + penalize(expo(15:28) + {MANY}) | case(id)"
    fit = sf.fit(formula, drugs, seed=3)
    trials = fit.details["cross-validation"]
    assert trials.loc[trials["chosen"], "cv_loglik"].item() == trials["cv_loglik"].max()
    assert fit.coef["expo[15:28]"] > 0.5
    assert (fit.coef[3:] == 0).sum() >= 6
    pd.testing.assert_series_equal(
        sf.fit(formula, drugs.sample(frac=1, random_state=0), seed=3).coef, fit.coef
    )


@pytest.mark.parametrize("solver", ["glum", "native"])
@pytest.mark.parametrize("smoothing", [3e7, 1e8, 2e8, 5e8])
def test_a_stiff_exposure_curve_is_a_straight_line(daily, born, smoothing, solver):
    formula = f"event ~ expo(0:28, spline=6, smoothing={smoothing}) | case(id)"
    curve = sf.fit(formula, born, solver=solver).curve()
    lags = daily.assign(lag=(daily["age"] - daily["expo"]).fillna(0) * daily["exposed"])
    level, slope = sf.fit("counts(y) ~ exposed + lag | case(id)", lags, solver="native").coef
    np.testing.assert_allclose(curve["estimate"], level + slope * curve["x"], atol=1e-5)


def test_smoothing_that_would_round_the_data_away_is_refused(born):
    with pytest.raises(sf.DataError, match=r"smoothing=1e\+14 is so strong"):
        sf.fit("event ~ expo(0:28, spline=6, smoothing=1e14) | case(id)", born)


def test_recurrences_start_after_the_first_event(vaccine):
    fit = sf.fit("event ~ expo(0:90) | case(id) + recurrences()", vaccine)
    first = vaccine.groupby("id")["event"].transform("min")
    plain = sf.fit("event ~ expo(0:90) | case(id)", vaccine.assign(start=first + 1)[vaccine["event"] > first])
    assert (fit.n_events, fit.loglik) == pytest.approx((plain.n_events, plain.loglik))
