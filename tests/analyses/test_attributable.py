"""Attributable events count the time that exposure can affect, and all of it."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def table(fit, **options):
    return sf.attributable(fit, **options).table.set_index("term")


@pytest.fixture(scope="module")
def two_doses(vaccine):
    """A second dose so soon that the days before it, and a window of 28 days, overlap the first's."""
    return vaccine.assign(d2=vaccine["expo"] + 15 + vaccine["id"] % 30)


def test_a_window_before_exposure_is_not_counted(fitted):
    fit = fitted("expo(-30:-1, 0:14, 15:28)")
    found, levels = sf.attributable(fit), ["expo[0:14]", "expo[15:28]"]
    total = found.table.iloc[-1]
    assert list(found.table["term"][:-1]) == levels
    assert total["excess"] == pytest.approx(fit.levels["events"][levels] @ -np.expm1(-fit.coef[levels]))
    assert "expo[-30:-1] is not counted" in found.notes[1]


@pytest.mark.parametrize(
    ("terms", "design", "last"),
    [
        ("expo(-7:28)", "", 28),
        ("expo(-2w:0)", "", 0),
        ("age(3) + sex / expo(-7:14, 15:28)", "", 28),
        ("expo(-30:-8, -7:28)", "+ strata(every=120)", 28),
        ("expo(-7:28)", "+ time(continuous)", 28),
    ],
)
def test_a_window_on_both_sides_of_exposure_counts_the_days_from_0(fitted, vaccine, terms, design, last):
    fit = fitted(terms, design)
    found = sf.attributable(fit)
    rows = found.table[found.table["term"].isin(fit.coef.index)]
    first = 1 if "continuous" in design else 0
    assert rows["events"].sum() == (vaccine["event"] - vaccine["expo"]).between(first, last).sum()
    excess = rows["events"].to_numpy() * -np.expm1(-fit.coef[rows["term"]].to_numpy())
    assert rows["excess"].to_numpy() == pytest.approx(excess)
    assert found.table["excess"].iloc[-1] == pytest.approx(excess.sum())
    assert "only the events from day 0 on" in found.notes[-1]


def test_risk_days_in_the_early_part_of_the_next_window_are_counted(fitted, two_doses):
    since = two_doses[["expo", "d2"]].rsub(two_doses["event"], axis=0)
    found = table(fitted("expo([expo, d2], -14:28)", data=two_doses))
    assert found["events"].iloc[0] == ((since >= 0) & (since <= 28)).any(axis=1).sum()


def test_a_negative_window_of_another_exposure_leaves_the_overlap_of_pre_alone(fitted, two_doses):
    terms = "expo([expo, d2], 0:28) + pre([expo, d2], 20) + expo(other, -14:-1, 0:14)"
    assert "expo[overlap]" in table(fitted(terms, data=two_doses.assign(other=600))).index


def test_added_windows_have_no_total_without_the_data(fitted, vaccine):
    # Each window holds a day once, but the second of one dose lies over the first of the next.
    fit = fitted("expo([expo, d2], 0:14, 15:28, overlap=add)", data=vaccine.assign(d2=vaccine["expo"] + 15))
    assert table(fit)["events"].iloc[-1] == (vaccine["event"] - vaccine["expo"]).between(0, 43).sum()
    loaded = sf.attributable(sf.load(fit.to_dict()))
    assert len(loaded.table) == 2 and "must not be added" in loaded.notes[-1]


def test_days_that_cannot_be_counted_apart_need_the_window_split(fitted):
    for fit in (sf.load(fitted("expo(-7:28)").to_dict()), fitted("expo(-7:28, spline=4, smoothing=1)")):
        with pytest.raises(sf.UsageError, match="Split the window in two: -7:-1"):
            sf.attributable(fit)
    assert list(table(fitted("expo(-7:-1, 0:28)")).index) == ["expo[0:28]"]


def test_risk_days_before_the_next_dose_are_set_against_other_days_before_a_dose(fitted, two_doses):
    fit = fitted("expo([expo, d2], 0:28) + pre([expo, d2], 20)", data=two_doses)
    events, coef = fit.levels["events"], fit.coef
    own = events["expo[overlap]"] * -np.expm1(coef["expo[pre]"] - coef["expo[overlap]"])
    found = table(fit)
    assert found["excess"]["expo[overlap]"] == pytest.approx(own)
    assert found["excess"].iloc[-1] == pytest.approx(
        own + events["expo[0:28]"] * -np.expm1(-coef["expo[0:28]"])
    )
    since = two_doses[["expo", "d2"]].rsub(two_doses["event"], axis=0)
    assert found["events"].iloc[-1] == ((since >= 0) & (since <= 28)).any(axis=1).sum()
    ratio = sf.contrast(fit, "expo[overlap]", against="expo[pre]")
    assert found["fraction_lower"]["expo[overlap]"] == pytest.approx(-np.expm1(-ratio.ci_lower))
    pd.testing.assert_frame_equal(table(sf.load(fit.to_dict())), found)


@pytest.mark.parametrize("terms", ["expo(0:28) + expo(d2, 0:28)", "expo([expo, d2], 0:28, overlap=add)"])
def test_an_event_under_two_exposures_is_counted_once(fitted, two_doses, terms):
    fit = fitted(terms, data=two_doses)
    since = two_doses[["expo", "d2"]].rsub(two_doses["event"], axis=0)
    exposed = ((since >= 0) & (since <= 28)).to_numpy()
    effect = exposed @ np.resize(fit.coef.to_numpy(), 2)
    total = table(fit).iloc[-1]
    assert exposed.all(axis=1).any()
    assert list(total[["events", "excess"]]) == pytest.approx(
        [exposed.any(axis=1).sum(), -np.expm1(-effect).sum()]
    )


def test_without_the_data_separate_terms_get_no_total(fitted, two_doses):
    found = sf.attributable(sf.load(fitted("expo(0:28) + expo(d2, 0:28)", data=two_doses).to_dict()))
    assert len(found.table) == 2 and "must not be added" in found.notes[-1]


def test_a_smooth_effect_is_summed_over_the_events(fitted, vaccine):
    fit = fitted("expo(0:40, spline=5, smoothing=1)")
    curve = fit.curve("expo").set_index("x")["estimate"]
    effect = curve.reindex(vaccine["event"] - vaccine["expo"]).dropna()
    assert list(table(fit).iloc[0, :2]) == pytest.approx([len(effect), -np.expm1(-effect).sum()])


def test_a_window_without_events_lacks_those_that_were_expected(fitted):
    """Two events on six control days make one expected on the three days of the empty window."""
    data = pd.DataFrame({"id": range(6), "event": [1, 1, 1, 1, 5, 9], "start": 1, "end": 10, "expo": 1})
    found = table(fitted("expo(0:0, 1:3)", data=data))
    assert list(found["excess"]) == pytest.approx([4 - 1 / 3, -1, 4 - 1 / 3 - 1], rel=1e-5)
    assert found["excess_lower"].iloc[-1] < found["excess"].iloc[-1] < found["excess_upper"].iloc[-1]


def test_one_exposure_by_name(fitted, two_doses):
    fit = fitted("expo(0:28) + expo(d2, 0:28)", data=two_doses)
    assert list(table(fit, term="d2").index) == ["d2[0:28]"]
    with pytest.raises(sf.UsageError, match="Did you mean 'expo'"):
        sf.attributable(fit, term="exp")
