import pickle

import numpy as np
import pandas as pd
import pytest
from stratification.by_hand import AIR, DAYS, EVENTS, FORMULA, comparisons, means, root

import sccsformula as sf

FIT = sf.fit(FORMULA, EVENTS, {"air": AIR}, solver="native")
CUTS = {"none": [], "strata(cuts=[51])": [51], "strata(cuts=[21, 51, 71])": [21, 51, 71]}
STEPS = {1: 2, 21: 4, 51: 6, 71: 8}
DAILY = pd.Series(STEPS).reindex(DAYS).ffill()


def by_hand(cuts, beta):
    """The information (10), and the expected score from (5)."""
    days = comparisons(cuts)[2]
    expected = means(beta, days, baseline=DAILY.to_numpy()).sum()
    return (means(beta, days, 2) - means(beta, days) ** 2).sum(), lambda b: expected - means(b, days).sum()


def test_information_is_equation_10():
    found = sf.stratification.information(FIT, list(CUTS), coef={"x": 0.05})
    expected = np.array([by_hand(cuts, 0.05)[0] for cuts in CUTS.values()])
    assert list(found.table["information"]) == pytest.approx(expected)
    assert list(found.table["efficiency"]) == pytest.approx(expected / expected[0])
    assert found.matrices["none"].loc["x", "x"] == pytest.approx(expected[0])
    assert sf.stratification.information(FIT).table["std_error"].item() == pytest.approx(FIT.se["x"])


@pytest.mark.parametrize("baseline", [STEPS, DAILY.sample(frac=1, random_state=0)])
def test_bias_is_the_root_of_the_expected_score(baseline):
    table = sf.stratification.bias(FIT, baseline, list(CUTS), coef={"x": 0.05}).table
    for row, cuts in zip(table.itertuples(), CUTS.values(), strict=True):
        information, score = by_hand(cuts, 0.05)
        assert row.bias == pytest.approx(root(score) - 0.05, abs=1e-10)
        assert row.first_order == pytest.approx(score(0.05) / information, abs=1e-10)
    assert table["bias"][0] > table["bias"][1] > 0.01 and abs(table["bias"][2]) < 1e-12


def test_a_large_study_is_off_by_that_bias():
    study = sf.simulate.stratified_series(people=8000, seed=3)
    fit = sf.fit(FORMULA, study.data, study.tables, solver="native")
    bias = sf.stratification.bias(fit, STEPS, coef={"x": 0.05}).table["bias"].item()
    assert bias > 20 * fit.se["x"] and fit.coef["x"] - 0.05 == pytest.approx(bias, abs=3 * fit.se["x"])


def test_dates_give_the_same_bias_as_day_numbers():
    def dated(days):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")

    events = EVENTS.assign(**{column: dated(EVENTS[column]) for column in ("start", "end", "event")})
    fit = sf.fit(FORMULA, events, {"air": AIR.assign(day=dated(AIR["day"]))}, solver="native")
    found = sf.stratification.bias(fit, {f"{dated(day):%Y-%m-%d}": rate for day, rate in STEPS.items()})
    pd.testing.assert_frame_equal(found.table, sf.stratification.bias(FIT, STEPS).table)
    with pytest.raises(sf.UsageError, match="given by numbers, but the time line is in dates"):
        sf.stratification.bias(fit, STEPS)


def test_a_term_that_the_strata_absorb_has_no_figures():
    fit = sf.fit(FORMULA.replace("|", "+ age(cuts=[51]) |"), EVENTS, {"air": AIR}, solver="native")
    found = sf.stratification.bias(fit, {1: 1, 51: 3}, list(CUTS)[:2])
    assert list(found.table["bias"]) == pytest.approx([0, np.log(3), 0, np.nan], abs=1e-9, nan_ok=True)
    assert "cannot estimate" in str(found)


def test_results_print_pickle_and_plot():
    for found in (
        sf.stratification.information(FIT, list(CUTS)),
        sf.stratification.bias(FIT, STEPS, list(CUTS)),
    ):
        assert "strata(cuts=[51])" in str(pickle.loads(pickle.dumps(found)))
        assert [label.get_text() for label in found.plot().get_yticklabels()] == list(CUTS)
        with pytest.raises(sf.UsageError, match="no coefficient 'y'"):
            found.plot(term="y")


@pytest.mark.parametrize(
    ("baseline", "coef", "words"),
    [
        ({5: 1, 51: 2}, None, "starts at 5, but observation at 1"),
        ({1: 1, 51: 0}, None, "not a positive number"),
        ({1: 1, 50.5: 2}, None, "within a day"),
        (pd.Series([1, 2], [1, 1]), None, "repeated"),
        ([1, 2], None, "maps days"),
        (STEPS, {"X": 1}, "Did you mean 'x'"),
        (STEPS, {"x": np.inf}, "finite"),
    ],
)
def test_bad_arguments_are_named(baseline, coef, words):
    with pytest.raises(sf.SccsError, match=words):
        sf.stratification.bias(FIT, baseline, coef=coef)


@pytest.mark.parametrize("design", ["cohort(id)", "case(id) + lookback()"])
def test_other_likelihoods_are_refused(design):
    fit = sf.fit(FORMULA.replace("case(id)", design), EVENTS, {"air": AIR}, solver="native")
    with pytest.raises(sf.UsageError, match="ection 3"):
        sf.stratification.bias(fit, STEPS)
