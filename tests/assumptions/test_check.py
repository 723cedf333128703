import json
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sccsformula as sf

STANDARD = "event ~ age(6) + expo(0:14, 15:28)"
THIRDS = "event ~ age(cuts=[101, 201]) + "
RECURRENCES, EXPOSURE = "independent recurrences", "event-independent exposure: expo"
OBSERVATION, ROBUSTNESS = "event-independent observation", "robustness to censoring"
SCAN = "observed against expected"
MATTERS, HANDLED = "violated, and it matters", "handled by the model"


def checked(formula, data, **options):
    return sf.fit(formula, data, solver="native").check(**options).table.set_index("assumption")


def test_sound_data_raise_no_alarm(fit):
    checks = fit.check()
    table = checks.table.set_index("assumption")
    assert not table["verdict"].str.startswith("violated").any()
    assert table.loc[EXPOSURE, "verdict"] == table.loc["model of age", "verdict"] == "no evidence against"
    assert table.loc[ROBUSTNESS, "verdict"] == "not tested" and "censoring='cen'" in str(checks)
    assert "long-term dependence cannot be seen from cases alone" in str(checks)
    assert str(pickle.loads(pickle.dumps(checks))) == str(checks)
    assert len(json.loads(json.dumps(checks.to_dict(), allow_nan=False))["checks"]) == len(table)
    assert [draw().has_data() for draw in checks.plots().values()] == [True] * 6


def test_dependent_events():
    data = sf.simulate.planar_pairs(cases=400, relative_incidence=10, dependence=10, seed=1)
    row = checked("event ~ expo(0:0.1) | case(id) + time(continuous)", data, delta=0.15).loc[RECURRENCES]
    assert (row.verdict, row.next_step) == (MATTERS, "+ diag(delta=0.15)")
    assert row.estimate > np.log(15) and row.adjusted_estimate == approx(np.log(10), abs=0.2)


@pytest.mark.parametrize("term", ["", " + pre(30)"])
@pytest.mark.parametrize("probability", [0.8, 1])
def test_exposures_removed_for_good_are_not_called_mended_by_pre(term, probability):
    data = sf.simulate.removed_exposures(cases=4000, tau="permanent", probability=probability, seed=1)
    row = checked(f"{THIRDS}expo(0:9){term} | case(id)", data).loc[EXPOSURE]
    assert (row.verdict, row.next_step) == (MATTERS, "| curtailed()")


def test_dropping_recurrences_is_not_taken_for_a_lasting_change_of_exposure():
    data = sf.simulate.planar_pairs(cases=400, dependence=3, seed=4)
    checks = sf.fit("event ~ expo(0:0.1) | case(id) + time(continuous)", data, solver="native").check()
    assert checks.failed == [RECURRENCES] and set(checks.table["next_step"]) == {"", "+ diag(delta=0.1)"}


def test_a_lasting_change_of_exposure_is_found_among_recurrent_events():
    data = sf.simulate.standard(cases=3000, recurrences=0.1, seed=1)
    removed = (data["expo"] > data.groupby("id")["event"].transform("min")) & (data["id"] % 5 > 0)
    row = checked("event ~ age(6) + expo(0:14) | case(id)", data.assign(expo=data["expo"].mask(removed)))
    assert row.loc[EXPOSURE, ["verdict", "next_step"]].tolist() == [MATTERS, "| curtailed()"]


def test_a_refused_censoring_column_is_not_advised():
    data = sf.simulate.early_censoring(censoring="soon", seed=1).assign(sex="F")
    table = checked(f"{THIRDS}expo(0:29) | case(id)", data, censoring="sex")
    assert table.loc[OBSERVATION, "next_step"] == "| censored(COLUMN)"


def test_events_that_end_observation():
    data = sf.simulate.early_censoring(cases=1500, exposure="to_end", seed=1)
    table = checked(f"{THIRDS}expo(0:stop, stop=expo_end) | case(id)", data, censoring="cen")
    assert table.loc[ROBUSTNESS, ["verdict", "next_step"]].tolist() == [MATTERS, "| censored(cen)"]
    assert table.loc[OBSERVATION, "verdict"].startswith("violated")


def test_the_next_step_mends_a_coarse_model_of_age():
    data = sf.simulate.standard(cases=2000, age_trend=10, exposure_days=[300, 340], seed=1)
    formula = sf.parse("event ~ age(2) + expo(0:14) | case(id)")
    checks = sf.fit(formula, data, solver="native").check()
    row = checks.table.set_index("assumption").loc["model of age"]
    assert checks.advice.fix == formula.update(row.next_step.removeprefix("+"))
    mended = checked(checks.advice.fix, data).loc["model of age"]
    assert row.verdict == MATTERS and not mended.verdict.startswith("violated")


def test_few_events_are_no_reassurance(vaccine):
    verdicts = checked("event ~ expo(0:28) | case(id)", vaccine.head(40), censoring="cen")["verdict"]
    assert "inconclusive" in set(verdicts) and "no evidence against" not in set(verdicts)


def test_the_detectable_effect_agrees_with_the_planning_formula():
    data = sf.simulate.standard(cases=300, exposure_days=[50, 300], seed=1)
    found = checked("event ~ expo(0:14) | case(id)", data)["detectable"].dropna().item()
    assert found == approx(sf.detectable(300, risk_days=15, observation=365), rel=1e-6)


def test_the_detectable_effect_counts_only_the_time_that_is_compared():
    data = sf.simulate.standard(cases=300, exposure_days=[100, 110], seed=1)
    found = checked("event ~ age(cuts=[100, 130]) + expo(0:14) | case(id)", data)["detectable"].max()
    events = data["event"].between(100, 129).sum()
    assert found == approx(sf.detectable(events, risk_days=15, observation=30), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "assumption", "verdict", "text"),
    [
        (f"{STANDARD} | case(id)", {"delta": 400}, RECURRENCES, "not tested", "not shorter than any"),
        (f"{STANDARD} | case(id)", {"censoring": "sex"}, ROBUSTNESS, "not tested", "neither 0 nor 1"),
        (f"{STANDARD} | case(id) + first()", {}, RECURRENCES, HANDLED, "first events only"),
        (f"{STANDARD} | case(id) + where(cen == 0)", {}, OBSERVATION, "not tested", "same end"),
        (f"{STANDARD} | case(id) + strata(every=90)", {}, RECURRENCES, "not tested", "strata()"),
        (f"{STANDARD} | case(id) + curtailed()", {}, EXPOSURE, HANDLED, "curtailed()"),
        (f"{STANDARD} | case(id) + base(10)", {}, EXPOSURE, "no evidence against", "Just before"),
        (f"{STANDARD} | cohort(id)", {}, RECURRENCES, "not tested", "cohort()"),
        (f"{STANDARD} + diag(delta=6w) + pre(14) | case(id)", {}, RECURRENCES, HANDLED, "Close pairs"),
        (
            f"{STANDARD} + penalize(sex:age(2), l2=1) | case(id)",
            {"censoring": "cen"},
            ROBUSTNESS,
            "not tested",
            "penalised",
        ),
        ("event ~ age(free) + expo(0:28) | case(id)", {}, "model of age", HANDLED, "free"),
        (
            "event ~ age(6) + expo(0:28, by=sex) | case(id)",
            {},
            EXPOSURE,
            "no evidence against",
            "Just before",
        ),
        (
            "event ~ expo(0:28) | case(id) + obs(expo, end) + where(expo < 480)",
            {},
            EXPOSURE,
            "not tested",
            "No time",
        ),
        ("event ~ 1 | case(id)", {}, "model of age", "violated", "misses"),
        ("counts(cen) ~ event | case(sex)", {}, OBSERVATION, "not tested", "counts()"),
    ],
)
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_every_kind_of_fit_gets_an_answer(vaccine, formula, options, assumption, verdict, text):
    data = vaccine.assign(event=vaccine["event"] / 100) if "counts" in formula else vaccine
    row = checked(formula, data, **options).loc[assumption]
    assert row.verdict == verdict and text in row.message


def test_dates_give_the_same_tests_and_one_of_calendar_time(vaccine, fit):
    born = pd.Timestamp("2015-01-01") + pd.to_timedelta(vaccine["id"] * 37 % 900, "D")
    dates = {name: born + pd.to_timedelta(vaccine[name], "D") for name in ("event", "start", "end", "expo")}
    dated = checked(f"{STANDARD} | case(id) + born(dob)", vaccine.assign(dob=born, **dates))[
        "statistic"
    ].dropna()
    expected = fit.check().table.set_index("assumption")["statistic"].dropna()
    # The scan has more clocks with dates.
    dated, expected = dated.drop(["model of calendar time", SCAN]), expected.drop(SCAN)
    assert dated.to_dict() == approx(expected.to_dict(), abs=1e-6)


def test_names_stay_text(vaccine):
    data = vaccine.rename(columns={"expo": "<b>$x$) + y", "cen": "<i>"})
    checks = sf.fit("event ~ expo(`<b>$x$) + y`, 0:28) | case(id)", data, solver="native").check(
        censoring="<i>"
    )
    assert checks.table["statistic"].notna().sum() == 6
    assert "<b>" not in checks._repr_html_() and "<i>" not in checks._repr_html_()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"censoring": "cenn"}, "Did you mean 'cen'"),
        ({"by": "sex"}, "needs censoring="),
        ({"tau": -3}, "tau=-3: the length must be above zero"),
        ({"delta": 2.5}, "whole days"),
        ({"alpha": 5}, "alpha must"),
    ],
)
def test_a_wrong_option_is_an_error(fit, options, text):
    with pytest.raises(sf.SccsError, match=text):
        fit.check(**options)
