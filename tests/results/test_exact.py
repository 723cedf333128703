"""Exact intervals, against the beta distribution and against every outcome listed."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sccsformula as sf


def risk_interval(inside, outside, end=20):
    """Days 1 to 10 are at risk, and the days after them are the control window."""
    events = [5] * inside + [11] * outside
    return pd.DataFrame({"id": range(len(events)), "event": events, "start": 1, "end": end, "expo": 1})


def clopper_pearson(inside, outside, level=0.95):
    lower = stats.beta.ppf((1 - level) / 2, inside, outside + 1) if inside else 0
    upper = stats.beta.ppf((1 + level) / 2, inside + 1, outside) if outside else 1
    return special.logit([lower, upper])


def test_seven_events_against_one(fitted):
    fit = fitted("expo(0:9)", data=risk_interval(7, 1))
    assert list(np.exp(fit.confint(method="exact").iloc[0])) == pytest.approx([0.899, 315.5], rel=1e-3)


@pytest.mark.parametrize(("inside", "outside"), [(7, 1), (0, 6), (5, 0), (1, 1), (900, 2500)])
@pytest.mark.parametrize("level", [0.9, 0.999])
def test_one_binomial_has_the_interval_of_clopper_and_pearson(fitted, inside, outside, level):
    fit = fitted("expo(0:9)", data=risk_interval(inside, outside, end=40))
    expected = clopper_pearson(inside, outside, level) + np.log(3)
    np.testing.assert_allclose(fit.confint(level, "exact").iloc[0], expected, atol=1e-8)


@pytest.mark.parametrize(("method", "share"), [("exact", 1), ("mid-p", 0.5)])
def test_a_sum_of_binomials_against_every_outcome(fitted, method, share):
    data = risk_interval(4, 3, end=[12, 15, 20, 30, 60, 14, 25])
    # A second event in one person.
    data = pd.concat([data, data.iloc[[3]].assign(event=20)])
    limits = fitted("expo(0:9)", data=data).confint(method=method).iloc[0]
    outcomes = np.array(list(itertools.product([0, 1], repeat=len(data))))
    for limit, sign in zip(limits, (1, -1), strict=True):
        p = special.expit(limit + np.log(10 / (data["end"].to_numpy() - 10)))
        chance, beyond = np.where(outcomes, p, 1 - p).prod(axis=1), sign * (outcomes.sum(axis=1) - 4)
        assert chance[beyond > 0].sum() + share * chance[beyond == 0].sum() == pytest.approx(0.025)


def test_each_group_and_each_window_is_set_against_its_own_reference_time(fitted):
    women, men = risk_interval(7, 1, end=25).assign(sex="F"), risk_interval(2, 4, end=25).assign(sex="M")
    data = pd.concat([women, men.assign(id=men["id"] + 100), women.head(3).assign(event=23)])
    limits = fitted("sex / expo(0:9, 20:24)", data=data).confint(method="exact")
    np.testing.assert_allclose(limits.loc["sex[F]:expo[0:9]"], clopper_pearson(7, 1))
    np.testing.assert_allclose(limits.loc["sex[M]:expo[0:9]"], clopper_pearson(2, 4))
    np.testing.assert_allclose(limits.loc["sex[F]:expo[20:24]"], clopper_pearson(3, 1) + np.log(2))


def test_two_poisson_counts_and_matched_pairs_are_binomials_too():
    counts = pd.DataFrame({"id": [1, 2], "y": [7, 1], "x": [1, 0], "days": [100, 300]})
    cohort = sf.fit("counts(y) ~ x + offset(log(days)) | cohort(id)", counts, solver="native")
    np.testing.assert_allclose(cohort.confint(method="exact"), [clopper_pearson(7, 1) + np.log(3)])
    exposed = [1, 0] * 7 + [0, 1] + [1, 1] * 3
    pairs = pd.DataFrame({"set": np.repeat(range(11), 2), "y": [1, 0] * 11, "x": exposed})
    matched = sf.fit("counts(y) ~ x | matched(set)", pairs, solver="native")
    np.testing.assert_allclose(matched.confint(method="exact"), [clopper_pearson(7, 1)])


@pytest.mark.parametrize(
    ("terms", "design", "reason"),
    [
        ("age(3) + expo(0:28)", "", "effects of age"),
        ("sex * expo(0:28)", "", "also depend on"),
        ("expo(0:28) + terminal(300)", "", "also depend on"),
        ("expo(0:28) + diag(30)", "", "not independent"),
        ("expo(0:28)", "+ washout(5)", "washout"),
        ("expo(0:28)", "+ lookback()", "depends on the events"),
        ("expo(0:28)", "+ base(5)", "not independent draws"),
    ],
)
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_other_models_are_sent_to_the_profile_interval(fitted, terms, design, reason):
    fit = fitted(terms, design)
    with pytest.raises(sf.UsageError, match=f'{reason}.*method="profile"'):
        fit.confint(method="exact")
    assert np.isfinite(fit.confint(method="profile", terms="expo[0:28]")).all(axis=None)


def test_robust_errors_have_no_exact_interval(fitted):
    with pytest.raises(sf.UsageError, match="independent events"):
        fitted("expo(0:28)", vcov="robust").confint(method="mid-p")


@pytest.mark.parametrize(("inside", "outside", "noted"), [(7, 1, True), (3, 40, True), (9, 12, False)])
def test_few_events_get_a_note_that_points_to_the_profile(fitted, inside, outside, noted):
    fit = fitted("expo(0:9)", data=risk_interval(inside, outside))
    assert any("few events" in note and 'method="profile"' in note for note in fit.notes) == noted
    assert np.isfinite(fit.confint(method="profile")).all(axis=None)
