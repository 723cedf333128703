"""The fit object, and what is computed from fits."""

import dataclasses
import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sccsformula as sf

STANDARD = "event ~ age(4) + expo(0:14, 15:28) | case(id)"


@pytest.fixture(scope="module")
def fit(vaccine):
    return sf.fit(STANDARD, vaccine)


def fitted(vaccine, terms, design=""):
    return sf.fit(f"event ~ {terms} | case(id) {design}", vaccine, solver="native")


def test_a_fit_cannot_be_changed_and_survives_pickling(fit):
    before = fit.tidy()
    for frame in (fit.coef, fit.se, fit.vcov):
        frame.iloc[0] = 99
    fit.notes.append("changed")
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.tidy(), before)
    pd.testing.assert_frame_equal(copy.confint(method="profile"), fit.confint(method="profile"))
    assert fit.notes == []


def test_levels_add_up_to_the_data(fit, vaccine):
    people = vaccine.drop_duplicates("id")
    for term in ("age", "expo"):
        totals = fit.levels.filter(like=term, axis=0)[["events", "person_time"]].sum()
        assert list(totals) == [len(vaccine), (people["end"] - people["start"] + 1).sum()]
    assert fit.aic == pytest.approx(2 * 5 - 2 * fit.loglik)


def test_profile_limits_are_where_the_likelihood_falls_by_the_critical_value(fit):
    limits = fit.confint(0.9, "profile").loc["expo[15:28]"]
    profile = fit.profile("expo[15:28]", list(limits))
    np.testing.assert_allclose(2 * (fit.loglik - profile["loglik"]), stats.chi2.ppf(0.9, 1), atol=1e-5)


def test_dependence_held_at_zero_is_the_standard_model(fit, vaccine):
    held = fitted(vaccine, "age(4) + expo(0:14, 15:28) + diag(42)").profile("diag", [0.0]).iloc[0]
    assert held["loglik"] == pytest.approx(fit.loglik)
    np.testing.assert_allclose(held[fit.coef.index], fit.coef, atol=1e-8)


@pytest.mark.parametrize(
    "terms", ["age(spline=4) + expo(0:28) + diag(2)", "expo(0:28, -400:-330) + cen", "1"]
)
def test_saved_results_load_whole(vaccine, terms, tmp_path):
    fit = fitted(vaccine[vaccine["event"] > 400], terms)
    fit.save(tmp_path / "fit.json")
    content = json.loads((tmp_path / "fit.json").read_text(), parse_constant=lambda text: pytest.fail(text))
    loaded = sf.load(tmp_path / "fit.json")
    assert content["format_version"] == 1
    assert loaded.to_dict() == content
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.vcov, fit.vcov)
    with pytest.raises(sf.UsageError, match="exists already"):
        fit.save(tmp_path / "fit.json")


def test_json_that_cannot_be_read_says_why(fit):
    content = fit.to_dict()
    with pytest.raises(sf.DataError, match="format version 2"):
        sf.load(content | {"format_version": 2})
    with pytest.raises(sf.DataError, match="damaged"):
        sf.load(content | {"vcov": [1]})
    with pytest.raises(sf.UsageError, match="loaded from JSON"):
        sf.load(content).confint(method="profile")


def test_users_text_stays_text_in_the_notebook_and_the_plot(vaccine):
    data = vaccine.assign(sex=vaccine["sex"].map({"F": "<script>", "M": r"$\x$"}))
    fit = fitted(data, "sex / expo(0:28)")
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "<script>" not in fit._repr_html_()
    ax = fit.plot()
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == r"sex[\$\x\$]:expo[0:28]"
    plt.close("all")


def test_plots_draw_the_estimates_on_the_axes_given(fit, vaccine):
    _, (left, middle, right) = plt.subplots(1, 3)
    assert fit.plot(ax=left) is left
    points = [x for line in left.lines if line.get_marker() == "o" for x in line.get_xdata()]
    np.testing.assert_allclose(points, np.exp(fit.coef.iloc[[3, 4, 0, 1, 2]]))
    assert fit.plot_profile("expo[0:14]", ax=middle).lines[0].get_ydata().max() == pytest.approx(
        fit.loglik, abs=0.01
    )
    smooth = fitted(vaccine, "age(spline=4)")
    np.testing.assert_allclose(smooth.plot(ax=right).lines[0].get_ydata(), np.exp(smooth.curve()["estimate"]))
    plt.close("all")


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("expo(0:28)", "expo(0:14, 15:28)", 1),
        ("age(cuts=[500])", "age(cuts=[450, 500]) + diag(42)", 2),
        ("expo(0:28)", "sex / expo(0:28)", 1),
        ("age(poly=2)", "age(spline=4)", 2),
        ("1", "expo(0:28) + pre(9)", 2),
    ],
)
def test_nested_fits_are_tested_whatever_their_names(vaccine, small, large, df):
    small, large = fitted(vaccine, small), fitted(vaccine, large)
    test = sf.lrtest(large, small)
    assert (test.df, test.statistic) == (df, pytest.approx(2 * (large.loglik - small.loglik)))
    assert sf.compare(small, large).table["p_value"][1] == pytest.approx(stats.chi2.sf(test.statistic, df))


@pytest.mark.parametrize(
    ("other", "design", "reason"),
    [
        ("age(7) + expo(0:14, 15:28)", "", "neither is nested"),
        ("age(4) + expo(0:14, 15:28) + diag(42)", "+ where(cen == 0)", "same events"),
        ("age(4) + expo(0:14, 15:28) + pre(9)", "+ strata(every=200)", "same events and time"),
        ("age(free) + expo(0:14, 15:28)", "", "semiparametric"),
    ],
)
def test_other_pairs_of_fits_get_no_test(fit, vaccine, other, design, reason):
    other = fitted(vaccine, other, design)
    with pytest.raises(sf.UsageError, match=reason):
        sf.lrtest(fit, other)
    row = sf.compare(a=fit, b=other).table.iloc[1]
    assert np.isnan(row["p_value"])
    assert reason in row["note"]


def test_contrasts(fit, vaccine):
    ratio = sf.contrast(fit, "expo[15:28]", against="expo[0:14]")
    recoded = fitted(vaccine, "age(4) + expo(0:28) + expo(15:28)")
    assert (ratio.estimate, ratio.std_error) == pytest.approx(
        (recoded.coef["expo[15:28]"], recoded.se["expo[15:28]"])
    )
    assert sf.contrast(fit, {"expo[15:28]": 1, "expo[0:14]": -1}).estimate == ratio.estimate
    with pytest.raises(sf.UsageError, match="Did you mean 'expo.0:14.'"):
        sf.contrast(fit, "expo[0:15]")


def test_pooling_windows_equals_fitting_one_where_everybody_has_the_same_time():
    data = pd.DataFrame(
        {"id": range(9), "event": [1, 1, 2, 3, 3, 3, 7, 8, 9], "start": 1, "end": 10, "expo": 1}
    )
    pooled = sf.contrast(fitted(data, "expo(0:0, 1:2, 3:3)"), ["expo[0:0]", "expo[1:2]", "expo[3:3]"])
    single = fitted(data, "expo(0:3)")
    assert (pooled.estimate, pooled.std_error) == pytest.approx((single.coef.iloc[0], single.se.iloc[0]))


def test_attributable_events_by_hand():
    """A ratio of 6 on 3 exposed events of 5: five sixths of them are excess."""
    data = pd.DataFrame({"id": range(5), "event": [1, 2, 2, 5, 9], "start": 1, "end": 10, "expo": 1})
    fit = fitted(data, "expo(0:1)")
    row = sf.attributable(fit).table.iloc[0]
    assert list(row[["excess", "fraction", "population_fraction"]]) == pytest.approx([2.5, 5 / 6, 0.5])
    assert row["fraction_upper"] == pytest.approx(1 - np.exp(-fit.confint().iloc[0, 1]))


@pytest.mark.parametrize("terms", ["sex * expo(0:28)", "expo(0:28):age(2)", "expo(0:28) * terminal(300)"])
def test_attributable_events_are_refused_where_a_coefficient_is_not_the_whole_effect(vaccine, terms):
    with pytest.raises(sf.UsageError, match="interaction"):
        sf.attributable(fitted(vaccine, terms))


def test_a_bootstrap_draw_is_the_fit_to_the_resampled_people(vaccine, monkeypatch):
    fit = fitted(vaccine, "age(cuts=[500]) + expo(0:28) + diag(42)")
    weighted = sf.bootstrap(fit, 3, workers=1)
    monkeypatch.setattr("sccsformula.designs.case.design.CaseSeries.reweights", False)
    pd.testing.assert_frame_equal(sf.bootstrap(fit, 3, workers=1).draws, weighted.draws, atol=1e-8)


def test_bootstrap_errors_are_near_the_robust_ones(fit, vaccine):
    table = sf.bootstrap(fit, 400, workers=1).table
    np.testing.assert_allclose(table["std_error"], sf.fit(STANDARD, vaccine, vcov="robust").se, rtol=0.15)


def test_explain_says_what_will_be_fitted(vaccine):
    assert "4 groups of equal length" in sf.explain(STANDARD)
    assert f"{len(vaccine)} events in {vaccine['id'].nunique()} people" in sf.explain(STANDARD, vaccine)


def test_explain_describes_an_exposure_that_is_only_in_an_interaction():
    text = sf.explain("event ~ sex / expo(vac$date, 1:28, by_dose=true) | case(id)")
    assert text.count("dose, numbered in time order") == 1 and text.count("a covariate") == 1


def test_counts_with_different_offsets_are_tested_on_one_scale():
    data = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "y": [1, 3, 2, 2, 4, 1], "d": [10, 30, 20, 25, 40, 15]})
    fixed, free = (sf.fit(f"counts(y) ~ {term} | case(id)", data) for term in ("offset(log(d))", "log(d)"))
    held_at_one = free.profile("log(d)", 1.0)["loglik"].item()
    assert sf.lrtest(fixed, free).statistic == pytest.approx(2 * (free.loglik - held_at_one))
    assert "AICs do not compare" in str(sf.compare(fixed, free))


def test_a_robust_error_that_rests_on_one_person_gets_a_note(vaccine):
    case = vaccine[vaccine.duplicated("id")].iloc[0]
    data = vaccine.assign(rare=np.where(vaccine["id"] == case["id"], case["event"] - 1, np.nan))
    fit = sf.fit("event ~ age(3) + expo(rare, 0:2) | case(id)", data, vcov="robust")
    assert any("rare[0:2] is under half" in note for note in fit.notes)


def test_quasi_errors_are_refused_where_there_are_no_cells(vaccine):
    with pytest.raises(sf.UsageError, match="smooth term in continuous time"):
        sf.fit("event ~ age(poly=2) | case(id) + obs(365, end) + time(continuous)", vaccine, vcov="quasi")


def test_robust_errors_survive_rates_that_swamp_the_running_totals(monkeypatch):
    rng = np.random.default_rng(0)
    series = pd.DataFrame({"day": np.arange(400), "x": -np.arange(400) / 10})
    start = rng.integers(0, 370, 300)
    data = pd.DataFrame({"id": range(300), "start": start, "end": start + 29})
    data["event"] = start + rng.geometric(0.1, 300) % 30
    arguments = {"formula": "event ~ env(s$x, day) | case(id)", "data": data, "tables": {"s": series}}
    running = sf.fit(**arguments, vcov="robust", solver="native")
    monkeypatch.setattr("sccsformula.plan.coding._MANY_COLUMNS", 0)
    pd.testing.assert_series_equal(running.se, sf.fit(**arguments, vcov="robust", solver="native").se)
