"""Every spline takes knots and percentiles, and every curve is read at any value."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import TRANSFORMS

import sccsformula as sf
from sccsformula.terms.shapes import Shape, Tally
from sccsformula.terms.splines import Basis

FIGURES = ["estimate", "std_error"]
SERIES = "counts(y, time=date) ~ {} | cohort()"


@functools.cache
def days():
    random, t = np.random.default_rng(1), np.arange(730)
    w = random.uniform(0, 20, len(t)).round(1)
    y = random.poisson(np.exp(3 + 0.002 * (w - 8) ** 2 + 0.2 * np.cos(t / 58.1)))
    return pd.DataFrame({"date": pd.date_range("2001-01-01", periods=len(t)), "w": w, "y": y})


@functools.cache
def cases():
    random = np.random.default_rng(2)
    expo = random.integers(20, 150, 300)
    event = np.where(
        random.random(300) < 0.3, expo + random.integers(0, 15, 300), random.integers(1, 201, 300)
    )
    return pd.DataFrame({"id": range(300), "start": 1, "end": 200, "expo": expo, "event": event})


@functools.cache
def of_days(terms):
    return sf.fit(SERIES.format(terms), days(), solver="native")


@functools.cache
def of_cases(terms):
    return sf.fit(f"event ~ {terms} | case(id)", cases(), solver="native")


@pytest.mark.parametrize("kind", ["bs", "cr"])
@pytest.mark.parametrize("ties", [(), (0,), (4,), (20,)])
def test_columns_are_those_of_formulaic(kind, ties):
    values = np.concatenate([days()["w"], np.repeat(ties, 900)])
    tally = Tally(*np.unique(values, return_counts=True))
    shape = Shape(kind, df=6, degree=3, ties="kept" if kind == "bs" else "refused")
    options = {"constraints": "center"} if kind == "cr" else {}
    expected = np.column_stack(list(TRANSFORMS[kind](values, df=6, **options, _state={}).values()))
    found = shape.settled(lambda: tally, lambda _: None).basis(tally)(values)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("form", ["ns(w, {})", "bs(w, {})", "cr(w, {})", "env(w, shape=bs({}))"])
def test_percentiles_are_knots(form):
    knots = np.percentile(days()["w"], [10, 75]).tolist()
    placed, given = (of_days(form.format(own)) for own in ("percentiles=[10, 75]", knots))
    np.testing.assert_allclose(placed.coef, given.coef, atol=1e-8)


def test_knots_of_time_give_the_spline_of_a_covariate():
    by_time = of_days("calendar(spline=[2001-06-01, 2002-03-01])")
    by_value = of_days("bs(date, [11474, 11747])")
    found, expected = (
        fit.curve(at=["2001-02-03", "2002-11-30"], ref="2002-01-01") for fit in (by_time, by_value)
    )
    np.testing.assert_allclose(found[FIGURES], expected[FIGURES], atol=1e-7)
    assert found["x"].tolist() == expected["x"].tolist() and found["ref"][0] == pd.Timestamp("2002-01-01")


def test_other_ways_to_place_the_usual_knots():
    same = [
        (of_cases, "age(spline=6)", "age(percentiles=[25, 50, 75])"),
        (of_cases, "expo(0:30, spline=6, smoothing=2)", "expo(0:30, spline=[10, 20], smoothing=2)"),
        (of_days, 'season(spline=["01-10", "04-10", "09-07"])', "season(spline=[10, 100, 250])"),
    ]
    for fit, usual, placed in same:
        np.testing.assert_allclose(fit(placed).coef, fit(usual).coef, atol=1e-8)


def test_percentiles_of_a_window_and_of_the_year_are_those_of_the_events():
    since = (cases()["event"] - cases()["expo"]).loc[lambda own: own.between(2, 30)]
    [curve] = of_cases("expo(2:30, percentiles=[50], smoothing=1)").record.curves.values()
    assert curve.parts[0].basis.breaks.tolist() == [2, since.median(), 30]
    [curve] = of_days("season(percentiles=[10, 50, 90])").record.curves.values()
    np.testing.assert_allclose(curve.parts[0].basis.breaks[:-1], [37, 183, 329], atol=1)


def test_a_line_is_not_rough_on_uneven_knots():
    basis, x = Basis.on(np.array([0, 1, 3, 10, 30]), 3, "extended"), np.linspace(0, 30, 50)
    line = np.linalg.lstsq(basis(x), 2 + x, rcond=None)[0]
    np.testing.assert_allclose(basis.roughness() @ line, 0, atol=1e-9)
    cycle = Basis.on(np.linspace(0, 1, 6), 3, "cyclic").roughness()
    np.testing.assert_allclose(cycle, np.diff(np.eye(5)[np.arange(7) % 5], 2, axis=0), atol=1e-12)


def test_more_than_a_hundred_columns():
    by_r, by_mgcv = (of_days(f"env(w) + {kind}(date, df=110)") for kind in ("ns", "cr"))
    assert len(by_r.coef) == 112 and by_r.coef["w"] == pytest.approx(by_mgcv.coef["w"], abs=1e-9)


@pytest.mark.parametrize(
    ("fit", "terms", "name"),
    [(of_cases, "expo(0:30, spline=6, smoothing=2)", "expo"), (of_days, "season(spline=4)", "season")],
)
def test_a_curve_over_time_is_read_anywhere_and_by_any_release(fit, terms, name):
    fit = fit(terms)
    whole, old = fit.curve(name).set_index("x"), json.loads(fit.to_json())
    del old["curves"][name]["form"]
    for own in (fit, sf.load(fit.to_json()), sf.load(old), sf.load(sf.load(old).to_json())):
        np.testing.assert_allclose(
            own.curve(name, at=[7, 14])[FIGURES], whole.loc[[7, 14], FIGURES], atol=1e-9
        )
        against = own.curve(name, at=[7, 14], ref=14)
        assert against["estimate"][0] == pytest.approx(whole["estimate"][7] - whole["estimate"][14])
        assert against["std_error"][1] == 0
        np.testing.assert_allclose(own.curve(at=7.5)[FIGURES], fit.curve(at=7.5)[FIGURES], atol=1e-4)
    assert fit.curve(ref="min")["estimate"].min() >= 0 and fit.plot_curve(ref=14).lines


def test_a_season_takes_dates_and_a_window_has_ends():
    fit = of_days("season(spline=4)")
    pd.testing.assert_frame_equal(fit.curve(at=["2010-02-01"], ref="2011-01-01"), fit.curve(at=32, ref=1))
    with pytest.raises(sf.UsageError, match="runs from 0 to 30, so it has no value at 31"):
        of_cases("expo(0:30, spline=6, smoothing=2)").curve(at=31)


def test_an_old_curve_with_too_few_points_warns():
    old = json.loads(of_days("calendar(spline=90)").to_json())
    del old["curves"]["calendar"]["form"]
    with pytest.warns(sf.SccsWarning, match="too few times"):
        sf.load(old).curve(at="2001-05-05")


def test_a_lag_shape_without_its_constant_starts_at_zero():
    fit = of_days("env(w, lags=0:6, lag_shape=ns([3], constant=false))")
    by_lag = fit.curve("w", at=15, ref=5, lag=[0, 1])["estimate"]
    assert len(fit.coef) == 3 and by_lag[0] == 0 and by_lag[1] != 0


def test_attribution_over_a_range_of_values():
    fit, w = of_days("env(w, shape=poly(2))"), days()["w"]
    excess = days()["y"] * -np.expm1(-fit.curve("w", at=w, ref=8)["estimate"])
    for low, high in ((15, np.inf), (2, 12)):
        table = sf.attributable(fit, ref=8, between=(low, high), draws=100).table
        sides = [w.between(low, high) & side for side in (True, w < 8, w > 8)]
        np.testing.assert_allclose(table["excess"], [excess[side].sum() for side in sides], atol=1e-8)
        assert table["events"].tolist() == [days()["y"][side].sum() for side in sides]


@pytest.mark.parametrize(
    ("term", "fault"),
    [
        ("ns(w, percentiles=[0.1, 0.9])", "between 0 and 100"),
        ("bs(w, [5], percentiles=[50])", "either knots"),
        ("env(w, shape=ns([5], constant=false))", "is for lag_shape"),
        ("season(spline=[10, 200])", "three or more"),
        ("expo(d, 0:30, spline=[10, 30])", "inside the window"),
    ],
)
def test_faults(term, fault):
    with pytest.raises(sf.FormulaError, match=fault):
        sf.parse(SERIES.format(term))
