import numpy as np
import pandas as pd
import pytest
from terms.areas import (
    AIR,
    DEATHS,
    STRATA,
    STRATUM,
    SURFACE,
    Slow,
    by_counts,
    by_rows,
    lagged,
    natural_spline,
    surface,
)

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
X, LAG = lagged(), np.arange(4)
MEAN = X.mean(axis=1)
# The options of env(), and columns that span the same model.
MODELS = {
    SURFACE: surface(X),
    "lag=0": X[:, :1],
    "lag=-1": lagged([-1]),
    "lags=1:3": X[:, 1:],
    "lag=0:3, shape=poly(2)": np.column_stack([MEAN, MEAN**2]),
    "lag=0:3, shape=bs([19], degree=1)": np.column_stack([MEAN, np.maximum(MEAN - 19, 0)]),
    "lags=0:3, shape=above(21), lag_shape=steps([1])": np.maximum(X - 21, 0)
    @ np.column_stack([LAG < 1, LAG >= 1]),
    "lags=0:3, shape=below(15), lag_shape=poly(0)": np.maximum(15 - X, 0).sum(axis=1, keepdims=True),
    "lags=0:3, lag_shape=ns([1])": X @ np.column_stack([np.ones(4), natural_spline(LAG, (0, 1, 3))]),
    "shape=steps([15, 22])": np.column_stack([X[:, 0] >= 15, X[:, 0] >= 22]) + 0 * X[:, :1],
}


@pytest.mark.parametrize("options", MODELS)
def test_deaths_as_rows_and_as_daily_counts_give_the_same_fit_and_dispersion(options):
    slow, rows, counts = (
        Slow(MODELS[options]),
        by_rows(options, vcov="quasi"),
        by_counts(options, vcov="quasi"),
    )
    for fit in (rows, counts):
        assert [fit.loglik, fit.dispersion, fit.df] == pytest.approx(
            [slow.loglik, slow.dispersion, len(slow.coef)]
        )
        assert fit.n_events == slow.y.sum()
    pd.testing.assert_frame_equal(
        rows.tidy()[["term", "estimate", "std_error"]], counts.tidy()[["term", "estimate", "std_error"]]
    )
    assert slow.dispersion > 1.2


def test_both_solvers_fit_a_cross_basis_in_any_order_of_rows():
    expected = by_counts(SURFACE).coef
    for fit in (
        by_rows(SURFACE, air=AIR.sample(frac=1, random_state=2), solver="glum"),
        by_counts(SURFACE, data=AIR.sample(frac=1, random_state=2), solver="glum"),
    ):
        assert fit.solver == "glum" and list(fit.coef) == pytest.approx(list(expected), abs=1e-6)


def test_slopes_have_plain_names_and_the_unit_asked_for():
    fit, slow = by_rows("lags=0:3, per=10"), Slow(X / 10)
    assert list(fit.coef.index) == [f"temp[lag {lag}]" for lag in LAG]
    assert list(fit.coef) == pytest.approx(slow.coef) and "per 10 units" in str(fit)
    assert list(by_counts("lag=0:1, shape=above(25)").coef.index) == ["temp[above 25][lag 0:1]"]


@pytest.mark.parametrize("design", ["strata(month, weekday)", "strata(month)", "obs(2020-06-01, 2021-06-30)"])
def test_one_shared_series_merges_everybody_by_day(design):
    one, deaths = AIR[AIR["area"] == "c"], DEATHS[DEATHS["area"] == "c"]
    rows = sf.fit(f"date ~ env(air$temp, time=date) | case() + {design}", deaths, {"air": one}, vcov="quasi")
    strata = f"+ {design}" if "strata" in design else ""
    counts = sf.fit(f"counts(y, time=date) ~ env(temp) | case() {strata}", one, vcov="quasi")
    assert [rows.dispersion, rows.se.item()] == pytest.approx([counts.dispersion, counts.se.item()])


def test_a_study_wide_obs_changes_no_dispersion_and_one_that_cannot_be_merged_says_so():
    fit = by_rows("lag=0", more="+ obs(2020-01-01, 2021-12-31)", vcov="quasi")
    assert fit.dispersion == pytest.approx(Slow(X[:, :1]).dispersion)
    assert "cannot show overdispersion" in str(by_rows("lag=0", more="+ time(continuous)", vcov="quasi"))


def test_people_with_an_exposure_of_their_own_share_a_stratum_with_those_who_share_it():
    starts = pd.to_datetime(["2020-06-10", "2020-07-05", "2020-06-10", "2021-06-02", None])
    alert = dict(zip("abcde", starts, strict=True))
    terms = "{} + expo(alert, 0:13)"
    rows = by_rows("lag=0", terms, data=DEATHS.assign(alert=DEATHS["area"].map(alert)), vcov="quasi")
    counts = by_counts("lag=0", terms, data=AIR.assign(alert=AIR["area"].map(alert)), vcov="quasi")
    slow = Slow(np.column_stack([X[:, 0], (AIR["date"] - AIR["area"].map(alert)).dt.days.between(0, 13)]))
    assert [rows.dispersion, counts.dispersion] == pytest.approx([slow.dispersion] * 2)


def test_merged_people_keep_their_own_scores_weights_and_time():
    """Continuous time is never merged, and gives the same likelihood on whole days."""
    data = DEATHS.assign(id=DEATHS["area"] + (DEATHS["id"] % 40).astype(str))
    merged, apart = (
        by_rows(SURFACE, more=more, data=data, vcov="robust") for more in ("", "+ time(continuous)")
    )
    pd.testing.assert_frame_equal(merged.vcov, apart.vcov)
    assert merged.attrition["count"].tolist() == pytest.approx(apart.attrition["count"].tolist())
    pd.testing.assert_frame_equal(*(sf.bootstrap(fit, 5, workers=1).table for fit in (merged, apart)))


def test_lags_stay_within_areas_that_all_have_the_same_days():
    full = AIR.fillna({"temp": 19})
    known = full.set_index(["area", "date"])["temp"]
    earlier = known.reindex(pd.MultiIndex.from_arrays([AIR["area"], AIR["date"] - pd.Timedelta(days=2)]))
    columns = np.where(AIR[["area"]] < "e", earlier.to_numpy()[:, None], np.nan)
    assert by_rows("lag=2", air=full[full["area"] < "e"]).coef.item() == pytest.approx(
        Slow(columns).coef.item()
    )
    assert by_counts("lag=2", data=full).coef.item() == pytest.approx(
        Slow(earlier.to_numpy()[:, None]).coef.item()
    )


def test_a_series_may_be_an_expression():
    expected = Slow(np.log(X[:, :2]).mean(axis=1, keepdims=True)).coef
    rows = sf.fit(
        f"date ~ env(log(air$temp), date, by=area, lag=0:1) | case() + {STRATA}", DEATHS, {"air": AIR}
    )
    counts = sf.fit(f"counts(y, time=date) ~ env(log(temp), lag=0:1) | case(area) + {STRATA}", AIR)
    assert [*rows.coef, *counts.coef] == pytest.approx([*expected, *expected])


def test_fits_that_merge_people_differently_can_be_tested_against_each_other():
    same, by_group = by_rows("lags=0:3"), by_rows("lags=0:3", "urban / {}")
    urban = (AIR[["urban"]] == "yes").to_numpy()
    gain = Slow(np.hstack([X, X * urban])).loglik - Slow(X).loglik
    assert sf.lrtest(same, by_group).statistic == pytest.approx(2 * gain)


def test_a_cohort_of_events_has_the_dispersion_of_its_daily_counts():
    air, deaths = AIR[AIR["date"] < "2020-08"], DEATHS[DEATHS["date"] < "2020-08"]
    formula = "date ~ env(air$temp, date, by=area) | cohort(id) + obs(2020-06-01, 2020-07-31)"
    rows = sf.fit(formula, deaths, {"air": air}, solver="native", vcov="quasi")
    days = air.assign(n=air["area"].map(deaths["area"].value_counts()))
    counts = sf.fit("counts(y, time=date) ~ env(temp) + offset(log(n)) | cohort(area)", days, vcov="quasi")
    assert [rows.dispersion, *rows.se] == pytest.approx([counts.dispersion, *counts.se])


def test_a_series_for_each_person_follows_the_id():
    data = DEATHS.assign(id=DEATHS["area"]).drop_duplicates(["id", "date"])
    own = sf.fit(
        f"date ~ env(air$temp, date, by=id) | case(id) + {STRATA}", data, {"air": AIR.assign(id=AIR["area"])}
    )
    assert own.coef.item() == pytest.approx(
        by_counts("lag=0", data=AIR.assign(y=AIR["y"].clip(upper=1))).coef.item()
    )


def test_a_unit_that_moves_reads_the_series_of_each_row():
    moved = AIR.assign(place=AIR["area"].where(AIR["date"] < "2020-07-10", "a"))
    fit = sf.fit(
        f"counts(y, time=date) ~ env(air$temp, date, by=place, lag=1) | case(area) + {STRATA}",
        moved,
        {"air": AIR.assign(place=AIR["area"])},
    )
    values = np.where(moved["place"] == "a", np.tile(X[AIR["area"] == "a", 1], 5), X[:, 1])
    assert fit.coef.item() == pytest.approx(Slow(values[:, None]).coef.item())


def test_a_cohort_of_counts_is_the_poisson_regression():
    fit = sf.fit(f"counts(y, time=date) ~ area + env(temp, {SURFACE}) | cohort(area)", AIR, vcov="quasi")
    slow = Slow(surface(X), AIR["area"])
    assert fit.dispersion == pytest.approx(slow.dispersion)
    assert list(fit.fitted().dropna()) == pytest.approx(slow.fitted)


def test_lags_come_from_rows_that_where_leaves_out_but_never_from_another_series():
    late = (AIR["date"] >= "2020-06-20").to_numpy()
    slow = Slow(np.where(late[:, None], X, np.nan))
    for limit in ("+ where(date >= 2020-06-20)", "+ within(2020-06-20, 2022-01-01)"):
        assert list(by_counts("lags=0:3", more=limit).coef) == pytest.approx(slow.coef)
    formula = f'counts(y, time=date) ~ env(temp, lags=0:3) | case() + {STRATA} + where(area == "b")'
    assert list(sf.fit(formula, AIR).coef) == pytest.approx(
        Slow(np.where(AIR[["area"]] == "b", X, np.nan)).coef
    )


def test_what_gaps_lags_and_areas_without_a_series_cost_is_counted():
    fit, lost = by_counts("lags=0:3"), np.isnan(X).any(axis=1)
    gone = fit.attrition[fit.attrition["reason"].str.contains("no value of temp")].set_index("unit")["count"]
    informative = (AIR["y"] * ~lost).groupby(STRATUM).transform("sum") > 0
    assert lost.sum() == 5 * 2 * 3 + 4
    assert gone.to_dict() == {"event": AIR["y"][lost].sum(), "day": (lost & informative).sum()}
    with pytest.warns(sf.SccsWarning, match="no value of temp"):
        fit = by_rows("lag=0", air=AIR[AIR["area"] < "d"])
    assert f"for 2 values of 'area', with {(DEATHS['area'] >= 'd').sum()} events: 'd', 'e'" in str(fit)


@pytest.mark.parametrize("folds", [None, 3])
def test_select_scores_merged_people_as_it_does_people_apart(folds):
    data, candidates = DEATHS[:150], ["strata(year)", "strata(month)", STRATA]
    tables = [
        sf.select(by_rows("lags=0:1", more=more, data=data), candidates, folds=folds, workers=1).table
        for more in ("", "+ time(continuous)")
    ]
    pd.testing.assert_frame_equal(*tables)
    assert list(tables[0]["candidate"]) == candidates


def test_select_divides_one_series_of_counts_by_event():
    one, candidates = AIR[AIR["area"] == "c"], ["strata(year)", STRATA]
    deaths = DEATHS[DEATHS["area"] == "c"].sort_values("date").assign(id=range(one["y"].sum()))
    fit = by_counts("lags=0:1", data=one)
    counts, rows = (
        sf.select(own, candidates, folds=4, workers=1) for own in (fit, by_rows("lags=0:1", data=deaths))
    )
    pd.testing.assert_frame_equal(counts.folds, rows.folds)
    with pytest.raises(sf.UsageError, match="Give folds="):
        sf.select(fit, candidates)


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (
            lambda: by_rows("lag=0", air=pd.concat([AIR, AIR[100:101]])),
            "repeats a day within area 'b' in 2 rows",
        ),
        (lambda: by_counts("lag=0", data=pd.concat([AIR, AIR[100:101]])), "repeats a day within area 'b'"),
        (lambda: sf.fit("counts(y, time=date) ~ env(temp) | case()", AIR), r"case\(area\)"),
        (lambda: by_rows("lag=0", air=AIR.assign(area=AIR["area"].str.upper())), "written the same way"),
        (lambda: by_rows("lag=0", data=DEATHS.assign(id=DEATHS["id"] // 2)), "'area' varies within a person"),
        (lambda: by_rows("lag=0", air=AIR.drop(columns="area")), "no column 'area' in table 'air'"),
        (lambda: by_counts("lags=0:70"), "no events to analyse"),
        (lambda: by_counts("lag=0:70"), "no events to analyse"),
        (
            lambda: by_counts("lag=0", data=AIR.assign(y=AIR["y"].where(AIR.index > 0))),
            r"where\(!is.na\(y\)\)",
        ),
        (lambda: by_counts("lag=0", more="+ first()"), "many people"),
        (lambda: by_counts("by=area"), "within each unit"),
        (lambda: by_counts("lag=0:1, lags=0:3"), "one of them"),
        (lambda: by_counts("lags=3"), "lags=0:3"),
        (lambda: by_counts("lag=0:3, lag_shape=poly(1)"), "lags="),
        (lambda: by_counts("lags=0:2, lag_shape=ns(df=4)"), "cannot tell apart"),
        (lambda: by_counts("lags=0:3, lag_shape=ns([5])"), "between the lags"),
        (lambda: by_counts("shape=ns(4)"), "square brackets"),
        (lambda: by_counts("shape=ns([20, 10])"), "rising"),
        (lambda: by_counts("shape=ns([30], bounds=[0, 25])"), "between the bounds"),
        (lambda: by_counts("shape=ns(df=60)"), "ties"),
        (lambda: by_counts("shape=abov(3)"), "above"),
        (lambda: by_counts("shape=poly(2), per=10"), "no single slope"),
        (lambda: sf.fit(f"date ~ env(id) | case() + {STRATA}", DEATHS), "extra table"),
        (lambda: sf.fit("counts(y) ~ temp | case(area) + strata(month)", AIR), "time=date"),
        (
            lambda: sf.fit("counts(y, time=date) ~ temp | case(area) + strata(mnth)", AIR),
            "Did you mean month",
        ),
    ],
)
def test_bad_input_is_named(fit, words):
    with pytest.raises(sf.SccsError, match=words):
        fit()


@pytest.mark.parametrize(
    ("slip", "df"),
    [
        ("lag(temp, 2)", 1),
        ("Lag(air$temp, 0:2)", 3),
        ("lag(env(air$temp, time=date), 1)", 1),
        ('crossbasis(temp, lag=5, argvar=list(fun="ns"))', 9),
        ("crossbasis(air$temp, lag=c(0, 1))", 6),
        ("onebasis(temp)", 3),
        ("cr(env(temp), df=4)", 4),
        ("ns(env(air$temp, time=date, lag=1), 3)", 3),
        ("poly(env(temp), 2)", 2),
        ("bs(env(temp), knots=[19])", 4),
    ],
)
def test_the_hint_for_an_r_habit_is_a_term_that_fits(slip, df):
    one, formula = AIR[AIR["area"] == "c"], "counts(y, time=date) ~ {} | case()"
    with pytest.raises(sf.FormulaError) as error:
        sf.fit(formula.format(slip), one, {"air": one})
    hint = error.value.message.split("rite `")[1].split("`")[0]
    assert sf.fit(formula.format(hint), one, {"air": one}, solver="native").df == df
