"""Bad input, dates, saving, plots and the simulators."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from designs.aalen import slow
from numpy.testing import assert_allclose

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
DATA = slow.awkward_rows(1).assign(one=1, twice=lambda d: 2 * d["dose"], row=lambda d: d.index % 2)
DATA["holed"] = DATA["site"].where(DATA["id"] != 3)


def fitted(terms="group", design="", data=DATA, **options):
    return sf.fit(f"Surv(start, stop, status) ~ {terms} | aalen(id){design}", data, **options)


@pytest.mark.parametrize(
    ("terms", "design", "error", "message"),
    [
        ("group", " + frailty(cluster=row)", sf.DataError, "cannot be in two clusters"),
        ("group", " + frailty(cluster=one)", sf.DataError, "single cluster"),
        ("group", " + frailty(cluster=site) + where(site == 1)", sf.DataError, "single cluster"),
        ("group", " + frailty(cluster=id)", sf.DataError, "one person each"),
        ("group", " + frailty(cluster=holed)", sf.DataError, "holed.*is empty"),
        ("group", " + frailty(cluster=sight)", sf.FormulaError, "no column 'sight'"),
        ("group", " + frailty(clusters=site)", sf.FormulaError, "cluster="),
        ("group", " + strata(every=7)", sf.FormulaError, "not valid in the additive"),
        ("group + dose + twice", "", sf.DataError, "singular at every event time.*: dose, twice"),
        ("group + one", "", sf.DataError, "singular at every event time.*: one"),
        ("age(2)", "", sf.DataError, "baseline already changes freely"),
        ("0 + group", "", sf.FormulaError, "needs its Intercept"),
        ("group + offset(dose)", "", sf.FormulaError, "offset multiplies"),
        ("group + diag(delta=5)", "", sf.FormulaError, "not valid in the additive"),
        ("penalize(group)", "", sf.FormulaError, "Give its strength"),
    ],
)
def test_bad_models(terms, design, error, message):
    with pytest.raises(error, match=message):
        fitted(terms, design)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fitted(design=" + frailty()", vcov="paper").frailty.confint(), "no errors"),
        (lambda fit: fitted(vcov="quasi"), "not defined"),
        (lambda fit: fitted("penalize(group, l1=1)", solver="native"), "by glum"),
        (lambda fit: fit.coef, "no likelihood"),
        (lambda fit: fit.cumulative(["2001-01-01"]), "must be numbers"),
        (lambda fit: fit.cumulative([np.nan]), "must be numbers"),
        (lambda fit: fit.cumulative_se([1], "sandwich"), "'model' or 'robust'"),
        (lambda fit: fit.expected_frailty([1]), "no frailty"),
        (lambda fit: fit.plot(terms=["grup"]), "Did you mean 'group'"),
        (lambda fit: sf.additive.constancy(fit, draws=0), "draws must be"),
        (lambda fit: sf.additive.constancy(fit, seed=-1), "seed must be"),
        (lambda fit: sf.additive.bands(fit, level=95), "level must"),
        (lambda fit: sf.additive.bands(fitted("penalize(group, l2=1)", solver="native")), "penalty biases"),
        (lambda fit: sf.additive.bands(sf.load(fit.to_dict())), "needs the data"),
        (lambda fit: sf.additive.rank_test(fit), "Name the column"),
        (lambda fit: sf.additive.residuals(DATA), "takes an additive fit"),
        (lambda fit: sf.additive.cluster_rates(fit, "site", period=0), "period must"),
        (lambda fit: sf.additive.cluster_rates(fit, "site", period=1e-6), "the limit is"),
        (lambda fit: sf.additive.frailty_by_period(fitted(design=" + frailty()"), [20, 10]), "must rise"),
        (lambda fit: sf.simulate.additive_cohort(people=3, clusters=4), "at most the number of people"),
        (lambda fit: sf.simulate.diarrhoea_cohort(shared=2), "shared must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sf.UsageError, match=message):
        call(fitted(solver="native"))


def test_a_refused_cluster_does_not_spoil_the_fit():
    fit = fitted(solver="native")
    with pytest.raises(sf.DataError, match="two clusters"):
        sf.additive.rank_test(fit, "row")
    assert sf.additive.rank_test(fit, "site").table["df"].iloc[0] == 4


@pytest.mark.parametrize(
    ("terms", "design", "vcov"),
    [
        ("group", "", "robust"),
        ("1", " + frailty(cluster=site)", "model"),
        ("penalize(dose, l1=2)", "", "robust"),
    ],
)
def test_saving_and_pickling(terms, design, vcov, tmp_path):
    fit = fitted(terms, design, vcov=vcov)
    fit.save(tmp_path / "fit.json")
    content = json.loads(fit.to_json(), parse_constant=pytest.fail)
    assert {"formula", "solver", "loglik", "df", "n_cases", "n_events", "notes", "coefficients"} <= set(
        content
    )
    for again in (sf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert (again.summary(), again.frailty, again.to_dict()) == (fit.summary(), fit.frailty, content)
        pd.testing.assert_frame_equal(again.cumulative_se(), fit.cumulative_se())
    content["curves"]["times"].pop()
    with pytest.raises(sf.DataError, match="damaged"):
        sf.load(content)


def test_frames_are_copies():
    fit = fitted(solver="native")
    before = fit.to_json()
    for frame in (fit.cumulative(), fit.cumulative_se(), fit.tests()):
        frame.iloc[:, :] = 0.0
    assert fit.to_json() == before


@pytest.fixture(scope="module")
def by_day_and_date():
    days = sf.simulate.diarrhoea_cohort(children=90, days=70, districts=3, seed=3)
    days = days.rename(columns={"rain": "_$\\a$"}).assign(
        district=lambda d: "<b>$\\b$" + d["district"].astype(str)
    )
    dates = days.assign(
        **{c: pd.Timestamp("2000-09-30") + pd.to_timedelta(days[c], "D") for c in days.columns[1:4]}
    )
    formula = "event ~ `_$\\a$` | aalen(id) + frailty(cluster=district) + washout(3)"
    return sf.fit(formula, days), sf.fit(formula, dates)


def test_dates_are_days(by_day_and_date):
    days, dates = by_day_and_date
    assert_allclose(dates.cumulative(["2000-10-31", np.datetime64("2000-11-01")]), days.cumulative([31, 32]))
    one, two = (sf.additive.constancy(fit, draws=50).table for fit in by_day_and_date)
    assert_allclose(one, two)
    assert sf.additive.frailty_by_period(dates, "2000-10-31").table.index[0] == "2000-10-01 to 2000-10-31"
    assert sf.additive.frailty_by_period(days, 31).table.index[1] == "32:70"
    with pytest.raises(sf.UsageError, match="must be dates"):
        dates.cumulative([31])


@pytest.mark.parametrize(
    "analyse",
    [
        lambda fit: fit,
        lambda fit: sf.additive.bands(fit, draws=20),
        lambda fit: sf.additive.residuals({"_$\\c$": fit}),
        lambda fit: sf.additive.frailty_by_period(fit, "2000-10-31"),
        lambda fit: sf.additive.cluster_baselines(fit, draws=20),
        lambda fit: sf.additive.cluster_rates(fit, permutations=20),
        lambda fit: sf.additive.cluster_effects(fit, draws=20),
    ],
)
def test_results_print_pickle_and_plot_awkward_names(analyse, by_day_and_date):
    result = pickle.loads(pickle.dumps(analyse(by_day_and_date[1])))
    assert "<b>" not in result._repr_html_()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["format_version"] == 1
    figure, ax = plt.subplots()
    assert result.plot(ax=ax) is ax
    assert ax.has_data()
    figure.canvas.draw()
    plt.close(figure)


def test_panels_and_event_patterns():
    data = pd.DataFrame(
        {"id": [1, 2, 3], "event": [4, 6, None], "start": 1, "end": [9, 9, 7], "x": [0, 1, 0]}
    )
    fit = sf.fit("event ~ x | aalen(id)", data, solver="native")
    assert [panel.get_title() for panel in fit.plot().figure.axes] == ["Intercept", "x"]
    events, dropouts = fit.plot_events().get_lines()
    assert (events.get_xydata().tolist(), dropouts.get_xydata().tolist()) == ([[4, 0], [6, 1]], [[7, 2]])
    plt.close("all")


def test_additive_cohort_has_the_stated_moments():
    data = sf.simulate.additive_cohort(
        people=8000, clusters=2000, shared=0.4, effects=[], baseline=0.1, seed=1
    )
    counts = data.groupby("id")["status"].sum().to_numpy()
    assert counts.mean() == pytest.approx(10, rel=0.04)
    assert (counts.var() - 10) / 100 == pytest.approx(0.5, rel=0.1)
    assert np.cov(counts[::2], counts[1::2])[0, 1] / 100 == pytest.approx(0.2, rel=0.2)


def test_diarrhoea_cohort_is_shaped_like_the_paper():
    data = sf.simulate.diarrhoea_cohort(seed=1)
    assert (data["id"].nunique(), data["end"].max(), data["district"].nunique(), data.shape[1] - 5) == (
        754,
        455,
        21,
        12,
    )
    assert data.dropna().groupby("id")["event"].diff().min() == 4
    pd.testing.assert_frame_equal(data, sf.simulate.diarrhoea_cohort(seed=1))
    large = sf.simulate.diarrhoea_cohort(children=20_000, days=100, variance=0, seed=2)
    fit = sf.fit("event ~ open_sewer + age + boy | aalen(id) + washout(3)", large, solver="native")
    table = fit.tidy().iloc[1:]
    assert (abs(table["estimate"] - [0.4, -0.022, 0]) < 3 * table["std_error"]).all()


def test_a_level_with_few_events_is_noted():
    notes = [str(fitted(terms, solver="native").notes) for terms in ("group", "I(id == 3)")]
    assert ["under 10 events in I(id == 3)" in note for note in notes] == [False, True]


def test_a_series_of_cases_is_pointed_out():
    cases = DATA[DATA.groupby("id")["status"].transform("any")]
    assert "series of cases" in " ".join(fitted(data=cases, solver="native").notes)
    assert "series of cases" not in " ".join(fitted(solver="native").notes)


def test_frailty_needs_follow_up_after_events():
    with pytest.raises(sf.DataError, match="Nobody is at risk after an event"):
        fitted(design=" + first() + frailty()")
    assert "individual part" in " ".join(fitted(design=" + first() + frailty(cluster=site)").notes)
    check = sf.additive.residuals(fitted(design=" + first()", solver="native"))
    assert "frailty" not in check.table.index and "frailty model could not" in " ".join(check.notes)
