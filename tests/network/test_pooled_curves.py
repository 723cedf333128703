import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sccsformula as sf
from sccsformula.network.multivariate import meta_regression

FIGURES = ["estimate", "std_error"]
FORMULA = "counts(y, time=date) ~ env(temp, {}) | case() + strata(month)"
SHARED = "lags=0:2, shape=ns([15], bounds=[0, 30])"
CITIES = {"a": 0, "b": 2, "c": 4, "d": 6}


@functools.cache
def days(city):
    random, warmth = np.random.default_rng(CITIES[city]), CITIES[city]
    temp = random.uniform(warmth, 24 + warmth, 300)
    y = random.poisson(np.exp(4 + (0.002 + warmth**2 / 20_000) * (temp - 14) ** 2))
    return pd.DataFrame({"date": pd.date_range("2010-01-01", periods=300), "temp": temp, "y": y})


@functools.cache
def fit(city, options=SHARED):
    return sf.fit(FORMULA.format(options), days(city), solver="native")


def fits(options=SHARED, cities="abcd"):
    return {city: fit(city, options) for city in cities}


@pytest.fixture
def reference(shared):
    return json.loads((shared / "reference/pooling.json").read_text())["curves"]


@pytest.mark.parametrize("model", ["reml", "fixed", "reml_regression"])
def test_us_cities_agree_with_mixmeta(shared, reference, model):
    data, expected = (
        pd.read_csv(shared / "data" / reference["us_cities"]["data"]),
        reference["us_cities"][model],
    )
    within, (row, column) = np.zeros((len(data), 4, 4)), np.triu_indices(4)
    within[:, row, column] = within[:, column, row] = data.filter(like="vcov")
    traits = [data["pop100"] / 1e6, data["Phigh"], data["Punem"]] if model == "reml_regression" else []
    x = np.column_stack([np.ones(len(data)), *traits])
    found = meta_regression(data.filter(like="coef").to_numpy(), within, x, model != "fixed")
    errors = np.sqrt(found.covariance.diagonal())
    np.testing.assert_allclose(errors, expected["se"], rtol=2e-3)
    assert np.abs((found.coef.ravel() - list(expected["coef"].values())) / errors).max() < 0.01
    assert (found.q, found.q_df) == (pytest.approx(expected["Q"], rel=1e-6), expected["Q_df"])
    if model != "fixed":
        np.testing.assert_allclose(found.between, expected["Psi"], atol=1e-4)
        np.testing.assert_allclose(found.predictions[:5], expected["blup"], atol=0.003)


def test_london_agrees_with_mixmeta(shared, reference):
    london = reference["london"]
    boroughs = pd.read_csv(shared / "data" / london["data"]).groupby("borough")
    sites = {name: sf.fit(london["formula"], rows, vcov="quasi", solver="native") for name, rows in boroughs}
    pooled = sf.pool(sites, term="tmean")
    curve = pooled.curve(at=london["at"], ref=london["ref"])
    np.testing.assert_allclose(curve["estimate"], london["pooled"]["log_rr"], atol=1e-5)
    np.testing.assert_allclose(curve["std_error"], london["pooled"]["se"], rtol=1e-4)
    assert pooled.q == pytest.approx(london["Q"], rel=1e-5) and pooled.i2 == 0


def test_a_slope_summed_over_lags_is_pooled_as_a_number_is():
    sites = fits("lags=0:2")
    sums = pd.concat([own.curve(at=20, ref=10) for own in sites.values()], ignore_index=True)
    expected, found = sf.pool(sums[FIGURES], interval="normal"), sf.pool(sites, "temp", interval="normal")
    row = found.curve(at=20, ref=10).iloc[0]
    for name in ("estimate", "std_error", "ci_lower"):
        assert row[name] == pytest.approx(getattr(expected, name), rel=1e-4)
    assert found.q == pytest.approx(expected.q) and found.i2 == pytest.approx(1 - 3 / expected.q)


def test_a_misspelt_curve_is_not_taken_for_a_coefficient():
    with pytest.raises(sf.UsageError, match="Did you mean 'temp'"):
        sf.pool(fits(), "tmp")


def test_the_default_interval_is_students():
    row = sf.pool(fits()).curve(at=22, ref=14).iloc[0]
    assert row["ci_upper"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, 3) * row["std_error"])


def test_saved_fits_pool_and_the_result_is_saved():
    traits = pd.DataFrame({"site": list("dcba"), "warmth": [6, 4, 2, 0]})
    pooled = sf.pool(fits(), "temp", moderators=traits)
    loaded = sf.pool({city: sf.load(own.to_json()) for city, own in fits().items()}, moderators=traits)
    for other in (loaded, sf.load(pooled.to_json())):
        assert str(other) == str(pooled)
        for options in ({}, {"site": "b"}, {"moderators": {"warmth": 1}}):
            pd.testing.assert_frame_equal(other.curve(**options), pooled.curve(**options))
    cool, warm = (pooled.curve(at=22, ref=14, moderators={"warmth": own})["estimate"][0] for own in (0, 6))
    assert cool < warm and pooled.moderators["df"].tolist() == [2]


def test_on_percentiles_each_site_keeps_its_units():
    sites = fits("shape=ns(percentiles=[50])")
    sites["d"] = sf.fit(sites["a"].formula, days("d").assign(temp=days("d")["temp"] + 100), solver="native")
    moved, usual = sf.pool(sites, "temp"), sf.pool(fits("shape=ns(percentiles=[50])"), "temp")
    for site, shift in (("d", 100), ("a", 0), (None, 25)):
        found = moved.curve(site=site, at=22 + shift, ref=14 + shift)
        np.testing.assert_allclose(found[FIGURES], usual.curve(site=site, at=22, ref=14)[FIGURES], atol=1e-6)
    assert moved.least_risk(site="d", draws=100).estimate == pytest.approx(114, abs=1.5)
    assert len(moved.plot().lines) > 4


def test_attributable_events_follow_the_curve_that_is_chosen():
    sites = fits("shape=ns(percentiles=[50])")
    pooled, data = sf.pool(sites, "temp"), days("b")
    effect = pooled.curve(site="b", at=data["temp"], ref=14)["estimate"]
    found = sf.attributable(pooled, site="b", ref=14, draws=100).table
    assert found["excess"][0] == pytest.approx(data["y"] @ -np.expm1(-effect))
    at_site = sf.attributable(sites["b"], pooled=sf.load(pooled.to_json()), site="b", ref=14, draws=100)
    pd.testing.assert_frame_equal(at_site.table, found)
    total = sf.attributable(pooled, ref="min", draws=100).table
    assert total["excess"][3:].sum() == pytest.approx(total["excess"][0])
    with pytest.raises(sf.UsageError, match="site's own fit"):
        sf.attributable(sites["a"], pooled=pooled, site="b", ref=14)
    with pytest.raises(sf.UsageError, match="pooled=sf.load"):
        sf.attributable(sf.load(pooled.to_json()), site="b", ref=14)


def test_one_site_gives_its_own_curve_and_events():
    pooled = sf.pool(fits(cities="a"), "temp")
    pd.testing.assert_frame_equal(pooled.curve(at=[5, 20], ref=14), fit("a").curve(at=[5, 20], ref=14))
    found, expected = (sf.attributable(own, ref=14).table for own in (pooled, fit("a")))
    np.testing.assert_allclose(found["excess"], expected["excess"])
    np.testing.assert_allclose(found["excess_lower"], expected["excess_lower"], rtol=0.1)


@pytest.mark.parametrize(
    ("options", "other", "term", "fault"),
    [
        ("shape=poly(2)", "shape=poly(2)", "temp", "its basis"),
        ("shape=poly(2)", "shape=poly(2)", "temp[2]", "pool the whole curve"),
        ("per=10", "per=1", "temp", "same per="),
        (SHARED, "lags=0:3, shape=ns([15], bounds=[0, 30])", "temp", "its lags"),
        (SHARED, SHARED + ", name=heat", "temp", "no curve 'temp' at 1 site"),
        ("shape=steps([10, 25])", "shape=steps([10, 25])", "temp", r"singular at 1 site \(a\)"),
    ],
)
def test_sites_that_cannot_be_pooled(options, other, term, fault):
    with pytest.raises(sf.DataError, match=fault):
        sf.pool({"a": fit("a", options), "b": fit("b", other)}, term)


@pytest.mark.parametrize(
    ("traits", "fault"),
    [
        ({"site": list("abcd"), "region": list("wxyz")}, "at least 5 sites, not 4"),
        ({"site": list("abcd"), "x": 1}, "same at every site"),
        ({"site": list("abcd"), "x": [1, 2, None, 4]}, "no value for c"),
        ({"site": list("abcz"), "x": range(4)}, "a row for each site"),
    ],
)
def test_moderators_that_cannot_be_used(traits, fault):
    with pytest.raises(sf.DataError, match=fault):
        sf.pool(fits(), "temp", moderators=pd.DataFrame(traits))


@pytest.mark.parametrize("min_count", [None, 5])
def test_a_study_pools_curves(tmp_path, min_count):
    for city, own in fits().items():
        own.save(tmp_path / f"{city}.json")
    pd.DataFrame({"site": list(CITIES), "warmth": CITIES.values()}).to_csv(
        tmp_path / "traits.csv", index=False
    )
    (tmp_path / "pool.sccs").write_text(
        'pool p from "a.json", "b.json", "c.json", "d.json" with term=temp, moderators="traits.csv"\n'
        "show curve(p, at=[22], ref=14, site=b)\nshow least_risk(p, draws=100)\n"
        + 'report "pool.html"\n'
        * bool(min_count)
    )
    study = sf.run(tmp_path / "pool.sccs", out=tmp_path / "out", min_count=min_count)
    expected = sf.pool(fits(), "temp", moderators=tmp_path / "traits.csv").curve(at=22, ref=14, site="b")
    pd.testing.assert_frame_equal(study.results("show")[0], expected)
    saved = sf.load(study.to_dict()["pool"][0]["curve"])
    pd.testing.assert_frame_equal(saved.curve(at=22, ref=14, site="b"), expected)
    assert not min_count or "data:image/png" in next(tmp_path.rglob("pool.html")).read_text()


def test_a_minimum_count_shows_no_percentiles_of_a_covariate(tmp_path):
    for city in "ab":
        own = sf.fit("counts(y) ~ ns(temp, [15], bounds=[0, 30]) | cohort()", days(city), solver="native")
        own.save(tmp_path / f"{city}.json")
    (tmp_path / "pool.sccs").write_text('pool p from "a.json", "b.json" with term=temp')
    assert sf.run(tmp_path / "pool.sccs").results("pool")[0].n_sites == 2
    with pytest.raises(sf.SccsError, match="No site has a term"):
        sf.run(tmp_path / "pool.sccs", min_count=5)
