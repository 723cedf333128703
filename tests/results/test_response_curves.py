import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from terms.areas import AIR, DEATHS, SURFACE, Slow, by_counts, by_rows, lagged, natural_spline, surface

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore:.*left out:sccsformula.SccsWarning")
X = lagged()
SLOW = Slow(surface(X))
R_NS = [
    [0.1040532, -0.33817289, 0.23411969],
    [0.42259467, 0.41962287, -0.18110643],
    [-1.12781955, 0.66541353, 1.46240602],
]


@pytest.fixture(scope="module")
def fit():
    return by_rows(SURFACE)


def held(value, ref, lag=None):
    """The change in the columns when one lag, or all, moves from `ref` to `value`."""
    moved = np.where(np.arange(4) == lag, value, ref) if lag is not None else np.full(4, value)
    return (surface(moved[None] * 1.0) - surface(np.full((1, 4), ref * 1.0)))[0]


def point(fit, *name, **options):
    return list(fit.curve(*name, **options).iloc[0][["estimate", "std_error"]])


@pytest.mark.parametrize("lag", [None, 0, 3])
@pytest.mark.parametrize("value", [9, 18, 29])
def test_a_curve_is_the_log_ratio_to_the_reference(fit, value, lag):
    assert point(fit, "temp", at=[value], ref=20, lag=lag) == pytest.approx(
        SLOW.contrast(held(value, 20, lag))
    )


def test_a_saved_fit_keeps_its_curves_and_its_summary(fit):
    loaded = sf.load(fit.to_json())
    pd.testing.assert_frame_equal(loaded.curve(lag=[0, 2], ref="min"), fit.curve(lag=[0, 2], ref="min"))
    assert str(loaded) == str(fit) and "lag basis" not in str(fit)
    hot = round(AIR["temp"].quantile(0.99), 1)
    [line] = [line for line in str(fit).splitlines() if f"temp {hot:g} vs 19 (99th percentile)" in line]
    assert f"{np.exp(held(hot, 19) @ SLOW.coef):#.3g}" in line


def test_the_least_risk_is_the_lowest_point_and_its_interval_is_seeded(fit):
    grid = np.linspace(AIR["temp"].min(), AIR["temp"].max(), 2001)
    rows = surface(np.repeat(grid[:, None], 4, axis=1))
    found = fit.least_risk(draws=4000)
    assert found.estimate == pytest.approx(grid[np.argmin(rows @ SLOW.coef)], abs=0.02)
    drawn = np.random.default_rng(0).multivariate_normal(SLOW.coef, SLOW.vcov, 4000)
    limits = np.quantile(grid[np.argmin(drawn @ rows.T, axis=1)], [0.025, 0.975])
    assert [found.ci_lower, found.ci_upper] == pytest.approx(limits, abs=0.4)
    assert found.table.equals(fit.least_risk(draws=4000).table) and not found.notes
    assert fit.curve(ref="min")["estimate"].min() == 0
    assert "at an end" in str(fit.least_risk(between=(24, 28)))


def excess(slow, columns, change, ref, members=True):
    effect = (columns(change(X)) - columns(np.full_like(X, ref)))[slow.used]
    return lambda coef: (slow.y * np.broadcast_to(members, len(X))[slow.used]) @ -np.expm1(-effect @ coef)


def test_attributable_events_are_summed_over_the_days(fit):
    table = sf.attributable(fit, term="temp", ref=18, draws=4000, interval="observed").table
    assert list(table["term"]) == ["temp", "temp below 18", "temp above 18"]
    drawn = np.random.default_rng(0).multivariate_normal(SLOW.coef, SLOW.vcov, 4000).T
    changes = (lambda x: x, lambda x: np.minimum(x, 18), lambda x: np.maximum(x, 18))
    for row, change in zip(table.itertuples(), changes, strict=True):
        own = excess(SLOW, surface, change, 18)
        assert [row.excess, row.population_fraction] == pytest.approx(
            own(SLOW.coef) / np.array([1, SLOW.y.sum()])
        )
        limits = np.quantile(own(drawn), [0.025, 0.975])
        assert [row.excess_lower, row.excess_upper] == pytest.approx(limits, abs=0.05 * np.ptp(limits))
    same = sf.attributable(by_counts(SURFACE), term="temp", ref=18, draws=4000, interval="observed").table
    pd.testing.assert_frame_equal(same, table)


@pytest.mark.parametrize("terms", ["urban * {}", "urban / {}", "{}:urban"])
def test_each_group_has_a_curve_however_the_interaction_is_coded(terms):
    fit, urban = by_rows(SURFACE, terms), (AIR["urban"] == "yes").to_numpy()
    total = 0
    for name, members in (("urban[yes]:temp", urban), ("urban[no]:temp", ~urban)):
        slow = Slow(np.where(members[:, None], surface(X), np.nan))
        assert point(fit, name, at=27, ref=20) == pytest.approx(slow.contrast(held(27, 20)))
        total += excess(slow, surface, lambda x: x, fit.least_risk(name).estimate)(slow.coef)
    assert sf.attributable(fit, term="temp", ref="min").table["excess"][0] == pytest.approx(total)
    with pytest.raises(sf.UsageError, match=r"Name one of urban\[no\]:temp"):
        fit.curve("temp")


def test_a_numeric_modifier_says_where_the_curve_holds():
    size = AIR["area"].map({"a": 0, "b": 1, "c": 2, "d": 5, "e": 1})
    fit = by_counts("lags=0:3", "size * {}", data=AIR.assign(size=size))
    slow = Slow(np.hstack([X, X * size.to_numpy()[:, None]]))
    assert point(fit, "temp", at=21, ref=20) == pytest.approx(slow.contrast(np.repeat([1, 0], 4)))
    assert point(fit, "size:temp", at=21, ref=20) == pytest.approx(slow.contrast(np.repeat([0, 1], 4)))
    assert "where size is 0" in str(fit)
    expected = excess(slow, lambda x: np.hstack([x, x * size.to_numpy()[:, None]]), lambda x: x, 19)(
        slow.coef
    )
    assert sf.attributable(fit, term="temp", ref=19).table["excess"][0] == pytest.approx(expected)


def test_the_shaped_series_is_the_default_curve():
    fit = by_counts(SURFACE, "{} + calendar(poly=2) + env(temp, lag=4, name=earlier)")
    assert fit.curve(at=25).equals(fit.curve("temp", at=25))


def test_a_cohort_predicts_from_the_series_of_the_profile():
    formula = f"date ~ env(air$temp, date, by=area, {SURFACE}) | cohort(id) + obs(2020-06-04, 2020-07-31)"
    fit = sf.fit(formula, DEATHS[DEATHS["date"].between("2020-06-04", "2020-07-31")], {"air": AIR}, "native")
    days = AIR.index[(AIR["area"] == "c") & AIR["date"].between("2020-06-20", "2020-06-21")]
    rates = fit.predict(AIR["date"][days], {"area": "c"}).table["intensity"]
    by_lag = [point(fit, at=X[days[1], lag], ref=X[days[0], lag], lag=lag)[0] for lag in range(4)]
    assert np.log(rates[1] / rates[0]) == pytest.approx(sum(by_lag))


def test_two_thresholds_of_one_series_are_one_curve():
    fit = by_counts("shape=above(21), per=2", "{} + env(temp, lag=0:3, shape=below(17))")
    assert list(fit.curve("temp", at=[15, 19, 25], ref=19)["estimate"]) == pytest.approx(
        [2 * fit.coef["temp[below 17][lag 0:3]"], 0, 2 * fit.coef["temp[above 21]"]]
    )
    with pytest.raises(sf.UsageError, match="no effect at a single lag"):
        fit.curve("temp", lag=0)


def test_a_step_without_events_spoils_only_its_own_values():
    data = AIR.assign(y=AIR["y"].where(AIR["temp"] >= 11, 0).where(AIR["temp"] < 29, 0))
    fit = by_counts("shape=steps([20, 29])", data=data)
    table = fit.curve(at=[25, 29], ref=15)
    assert table["estimate"][1] == -np.inf and table["std_error"][0] == pytest.approx(fit.se.iloc[0])
    fitted = fit.fitted()
    assert (fitted[data["temp"] >= 29].dropna() == 0).all() and fitted.sum() == pytest.approx(fit.n_events)


@pytest.mark.parametrize("term", ["ns(temp, df=3)", "bs(temp, df=5)", "cr(temp, df=4)", "poly(temp, 3)"])
def test_a_curved_covariate_has_a_curve(term):
    data, formula = AIR.dropna().reset_index(), f"counts(y) ~ {term} | cohort()"
    fit = sf.fit(formula, data, solver="native")
    log_rate = np.log(fit.fitted())
    for name in ("temp", term):
        found = sf.load(fit.to_json()).curve(name, at=data["temp"][:20], ref=data["temp"][0])
        assert list(found["estimate"]) == pytest.approx(list(log_rate[:20] - log_rate[0]), abs=1e-9)


def test_df_says_where_its_knots_go():
    data = AIR.dropna().assign(x=lambda rows: np.maximum(rows["temp"], 16))
    for term, values in (("ns", data["x"]), ("cr", data["x"].unique())):
        knots = ", ".join(f"{knot:.6g}" for knot in np.quantile(values, [1 / 3, 2 / 3]))
        fit = sf.fit(f"counts(y) ~ {term}(x, df=3) | case(area)", data, solver="native")
        assert f"has knots at {knots} (quantiles of the" in str(fit)
        same = sf.fit(f"counts(y) ~ ns(x, knots=[{knots}]) | case(area)", data, solver="native")
        assert fit.loglik == pytest.approx(same.loglik)
    knots = (AIR["temp"].min(), *AIR["temp"].quantile([1 / 3, 2 / 3]), AIR["temp"].max())
    assert by_rows("shape=ns(df=3)").loglik == pytest.approx(Slow(natural_spline(X[:, 0], knots)).loglik)


def test_ns_has_the_columns_of_r():
    rows = pd.DataFrame({"x": [1, 2, 4, 7, 11, 16], "y": 1})
    matrix = sf.design("counts(y) ~ 0 + ns(x, [3, 8], bounds=[2, 12]) | cohort()", rows).matrix
    # splines::ns(c(1, 7, 16), knots = c(3, 8), Boundary.knots = c(2, 12))
    assert np.asarray(matrix)[[0, 3, 5]] == pytest.approx(np.array(R_NS), abs=1e-7)


def test_knots_and_values_beyond_the_data_are_pointed_out(fit):
    dropped = by_counts("shape=ns([19, 70])")
    assert "were dropped: 70" in str(dropped) and dropped.df == 2
    assert "1 knot outside the values analysed" in str(by_counts("shape=ns([19, 40], bounds=[0, 50])"))
    assert "outside the values analysed" in str(by_counts("shape=above(70)", "{} + calendar(poly=1)"))
    for options in ({"at": [20, 45]}, {"ref": 45}):
        with pytest.warns(sf.SccsWarning, match="At 45, outside that range"):
            fit.curve("temp", **options)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.curve("tmp"), "temp"),
        (lambda fit: fit.curve(lag=4), "from 0 to 3"),
        (lambda fit: fit.curve(ref="max"), '"min"'),
        (lambda fit: fit.curve(at=["warm"]), "list of numbers"),
        (lambda fit: fit.least_risk(between=(20, 10)), "between"),
        (lambda fit: fit.least_risk(draws=3), "draws"),
        (lambda fit: fit.residuals("raw"), "pearson"),
        (lambda fit: sf.attributable(fit), "Give ref="),
        (lambda fit: sf.attributable(fit, term="tmp", ref=1), "Did you mean 'temp'"),
        (lambda fit: sf.attributable(sf.load(fit.to_json()), term="temp", ref=20), "needs the data"),
    ],
)
def test_bad_arguments_are_named(fit, ask, words):
    with pytest.raises(sf.UsageError, match=words):
        ask(fit)


def test_the_plots_draw_the_curves(fit):
    expected = np.exp(fit.curve(ref=20)["estimate"])
    ax = fit.plot_curve(ref=20)
    assert ax.lines[0].get_ydata() == pytest.approx(expected) and len(ax.patches) == 40
    slices = fit.plot_lags(at=[27], ref=20).lines[0].get_ydata()
    assert np.log(slices) == pytest.approx([held(27, 20, lag) @ SLOW.coef for lag in range(4)])
    assert fit.plot_surface(ref=20).collections[0].get_array().prod(axis=0).data == pytest.approx(expected)
    assert "temp" in fit.plot().get_xlabel()
    plt.close("all")


def test_a_flat_stretch_of_least_risk_is_given_whole():
    fit = by_counts("shape=above(22)", "{} + env(temp, shape=below(14))")
    assert (fit.coef > 2 * fit.se).all()
    found = fit.least_risk()
    assert [found.ci_lower, found.ci_upper] == pytest.approx([14, 22])
    assert "equally low from 14 to 22" in str(found)


def test_the_summary_sums_each_step_over_the_lags():
    fit = by_counts("lags=0:1, shape=steps([17, 20])")
    for label, columns in (("17 to <20", fit.coef.iloc[:2]), ("from 20", fit.coef.iloc[2:])):
        [line] = [line for line in str(fit).splitlines() if f"temp {label} vs <17, all lags" in line]
        assert f"{np.exp(columns.sum()):#.3g}" in line


def test_a_curve_of_dates_is_read_and_drawn_by_date():
    days = AIR[(AIR["area"] == "c") & (AIR["date"] < "2021")]
    days = days.assign(day=days["date"].dt.day_of_year)
    dated, plain = (
        sf.fit(f"counts(y, time=date) ~ env(temp) + ns({x}, df=3) | cohort()", days, solver="native")
        for x in ("date", "day")
    )
    assert "percentile" not in str(dated)
    found = sf.load(dated.to_json()).curve("date", at=["2020-07-20"], ref="2020-06-10")
    assert found["estimate"][0] == pytest.approx(plain.curve("day", at=202, ref=162)["estimate"][0])
    assert str(found["x"][0].date()) == "2020-07-20"
    assert dated.plot_curve("date").get_xlabel() == "date, against 2020-07-01"


@pytest.mark.parametrize("covariate", ["temp", "poly(temp, 2)"])
def test_a_series_that_is_also_a_covariate_is_not_attributed_in_part(covariate):
    known = AIR.dropna()
    with pytest.raises(sf.UsageError, match=r"series too: env\(temp\)"):
        sf.attributable(by_counts("lag=1", f"{covariate} + {{}}", data=known), term="temp", ref=18)
    both, lags = by_counts("lag=1", "env(temp) + {}", data=known), by_counts("lags=0:1", data=known)
    totals = [sf.attributable(fit, term="temp", ref=18).table["excess"][0] for fit in (both, lags)]
    assert totals[0] == pytest.approx(totals[1])
