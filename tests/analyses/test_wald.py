"""Joint Wald tests, against contrasts written out by hand and against other codings of one model."""

import numpy as np
import pytest
from scipy import stats

import sccsformula as sf

BY_BRAND_AND_DOSE = "expo(vac$date, 1:28, by=vac$brand, by_dose=true)"


def by_hand(fit, pairs):
    """Each pair of rows of `tidy()` has one ratio."""
    contrasts = np.zeros((len(pairs), fit.df))
    for row, (first, second) in zip(contrasts, pairs, strict=True):
        row[first], row[second] = 1, -1
    differences = contrasts @ fit.coef.to_numpy()
    return differences @ np.linalg.solve(contrasts @ fit.vcov.to_numpy() @ contrasts.T, differences)


@pytest.mark.parametrize(
    ("across", "alike"),
    [
        ("dose", ["brand", "sex"]),
        ("brand", ["dose", "sex"]),
        ("sex", ["brand", "dose"]),
        ("group", ["brand", "dose"]),
    ],
)
def test_effects_that_differ_in_one_thing(linked, across, alike):
    fit = linked(f"sex / {BY_BRAND_AND_DOSE}")
    statistic = by_hand(fit, [rows.index for _, rows in fit.tidy().groupby(alike)])
    test = sf.wald(fit, across=across)
    assert (test.statistic, test.df, test.p_value) == pytest.approx(
        (statistic, 4, stats.chi2.sf(statistic, 4))
    )


@pytest.mark.parametrize(
    "terms",
    [
        "(sex * C(half)) * expo(0:14, 15:28)",
        "sex / (C(half) * expo(0:14, 15:28))",
        "expo(0:14, 15:28) + sex:C(half):expo(0:14, 15:28)",
    ],
)
def test_the_coding_of_an_interaction_changes_no_test(fitted, vaccine, terms):
    data = vaccine.assign(half=vaccine["id"] % 2)
    separate = sf.wald(fitted("sex:C(half):expo(0:14, 15:28)", data=data)).table.set_index("hypothesis")
    coded = sf.wald(fitted(terms, data=data)).table.set_index("hypothesis")
    assert sorted(separate["df"]) == [4, 4, 4, 8]
    np.testing.assert_allclose(coded.loc[separate.index], separate, rtol=1e-6)


def test_a_number_that_changes_the_effect_is_tested_by_its_slope(fitted):
    fit = fitted("id * expo(0:28)")
    assert sf.wald(fit, across="id").p_value == pytest.approx(fit.tidy()["p_value"].iloc[-1])


def test_named_coefficients_and_whole_terms(fitted):
    fit = fitted("age(4) + expo(0:14, 15:28)", vcov="robust")
    ages = fit.coef.iloc[:3]
    expected = ages @ np.linalg.solve(fit.vcov.iloc[:3, :3], ages)
    assert sf.wald(fit, "age(4)").statistic == pytest.approx(expected)
    assert sf.wald(sf.load(fit.to_dict()), list(ages.index)).statistic == pytest.approx(expected)
    equal = sf.wald(fit, ["expo[0:14]", "expo[15:28]"], equal=True)
    assert equal.p_value == pytest.approx(sf.contrast(fit, "expo[0:14]", "expo[15:28]").p_value)


def test_days_before_exposure_are_no_part_of_its_effect(fitted):
    assert list(sf.wald(fitted("expo(-20:-1, 0:14, 15:28)")).table["df"]) == [2, 1]


def test_doses_are_compared_without_a_likelihood(linked):
    terms = "calendar(quarter) + expo(vac$date, 1:28, by_dose=true)"
    fit = linked(terms, "+ curtailed()", code="arrest")
    assert sf.wald(fit, across="dose").statistic == pytest.approx(by_hand(fit, [(-2, -1)]))
    with pytest.raises(sf.UsageError, match=r"wald\(\)"):
        sf.lrtest(fit, linked("calendar(quarter)+ expo(vac$date, 1:28)", "+ curtailed()", code="arrest"))


def test_an_infinite_estimate_is_left_out_and_named(fitted, vaccine):
    data = vaccine[vaccine["event"] - vaccine["expo"] != 30]
    fit = fitted("expo(0:14, 15:28, 30:30)", data=data)
    test = sf.wald(fit, across="window")
    assert test.df == 1 and "expo[30:30]: left out" in test.notes[0]
    with pytest.raises(sf.UsageError, match="not tested"):
        sf.wald(fit, "expo[30:30]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"across": "sx"}, "Did you mean 'sex'"),
        ({"across": "dose"}, "differ by sex"),
        ({"equal": True}, "needs"),
    ],
)
def test_a_test_that_makes_no_sense_is_refused(fitted, options, message):
    with pytest.raises(sf.UsageError, match=message):
        sf.wald(fitted("sex / expo(0:28)"), **options)
