"""Infinite, absent and aliased coefficients."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sccsformula as sf
from sccsformula.solve.identification import RecessionCone, independent_columns
from sccsformula.solve.problem import Evaluation

both_solvers = pytest.mark.parametrize("solver", ["glum", "native"])
CRITICAL = stats.chi2.ppf(0.95, 1)


def ten_days(events, **columns):
    return pd.DataFrame(
        {"id": range(len(events)), "event": events, "start": 1, "end": 10, "expo": 1} | columns
    )


@both_solvers
def test_a_level_without_events_has_a_finite_profile_upper_limit(solver):
    fit = sf.fit("event ~ expo(0:1) | case(id)", ten_days([3, 5, 7, 9]), solver=solver)
    assert fit.coef["expo[0:1]"] == -np.inf
    assert fit.loglik == pytest.approx(-4 * np.log(8))
    # The likelihood is -4 log(8 + 2 ratio).
    upper = np.log(4 * np.expm1(CRITICAL / 8))
    for method in ("wald", "profile"):
        assert list(fit.confint(method=method).iloc[0]) == [-np.inf, pytest.approx(upper, abs=1e-6)]
    assert fit.tidy()["p_value"][0] == pytest.approx(stats.chi2.sf(8 * np.log(10 / 8), 1))
    assert "-inf" in fit.notes[0]
    assert "(0, 2.47)" in fit.summary()


@both_solvers
def test_a_level_with_all_the_events(solver):
    fit = sf.fit("event ~ expo(0:1) | case(id)", ten_days([1, 2, 2]), solver=solver)
    assert fit.coef["expo[0:1]"] == np.inf
    assert fit.loglik == pytest.approx(-3 * np.log(2))
    assert list(fit.confint().iloc[0]) == [
        pytest.approx(np.log(4 / np.expm1(CRITICAL / 6)), abs=1e-6),
        np.inf,
    ]


@both_solvers
def test_a_reference_level_without_events_leaves_the_other_estimates_at_their_limits(vaccine, solver):
    later = vaccine[vaccine["event"] >= 400]
    fit = sf.fit("event ~ age(cuts=[400, 500]) + expo(0:28) | case(id)", later, solver=solver)
    limit = sf.fit("event ~ age(cuts=[500]) + expo(0:28) | case(id) + obs(400, end)", later)
    assert list(fit.coef[:2]) == [np.inf, np.inf]
    assert (fit.coef.iloc[2], fit.se.iloc[2], fit.loglik) == pytest.approx(
        (limit.coef.iloc[1], limit.se.iloc[1], limit.loglik)
    )
    pd.testing.assert_frame_equal(
        *(each.confint(method="profile", terms="expo[0:28]") for each in (fit, limit)), atol=1e-6
    )


@both_solvers
def test_an_interaction_whose_base_cell_is_empty(solver):
    data = ten_days([5, 6, 1, 7, 8], sex=list("aabbb"))
    assert list(sf.fit("event ~ sex * expo(0:1) | case(id)", data, solver=solver).coef) == [-np.inf, np.inf]
    nested = sf.fit("event ~ sex / expo(0:1) | case(id)", data, solver=solver)
    assert list(nested.coef) == [-np.inf, pytest.approx(np.log(2))]


@both_solvers
def test_a_continuous_covariate_that_separates(solver):
    data = pd.DataFrame({"id": [1, 1, 2, 2], "y": [0, 1, 0, 2], "x": [0.1, 0.4, 7, 7.01]})
    fit = sf.fit("counts(y) ~ x | case(id)", data, solver=solver)
    assert (fit.coef["x"], fit.loglik) == (np.inf, pytest.approx(0))


@both_solvers
def test_a_cohort_whose_reference_group_has_no_events(solver):
    data = pd.DataFrame({"id": range(4), "t": [5.0, 5, 2, 8], "y": [0, 0, 1, 1], "x": [0, 0, 1, 1]})
    fit = sf.fit("Surv(t, y) ~ x | cohort(id)", data, solver=solver)
    assert list(fit.coef) == [-np.inf, np.inf]
    assert fit.loglik == pytest.approx(2 * np.log(0.2) - 2)


@both_solvers
@pytest.mark.parametrize(("events", "wanted"), [([1, 9, 2, 8], -np.inf), ([1, 2, 7, 8], np.inf)])
def test_dependence_without_close_pairs_or_without_far_ones(solver, events, wanted):
    fit = sf.fit("event ~ diag(3) | case(id)", ten_days(events, id=[1, 1, 2, 2]), solver=solver)
    # Of the 50 day pairs, 17 are close; the 10 of a day with itself count half.
    assert (fit.coef["diag"], fit.loglik) == (
        wanted,
        pytest.approx(-2 * np.log(2 * (33 if wanted < 0 else 17))),
    )
    assert np.isfinite(fit.confint().iloc[0]).sum() == 1


def test_a_level_without_time_is_absent_and_counted(vaccine):
    fit = sf.fit("event ~ expo(0:28, 900:999) | case(id)", vaccine)
    assert list(fit.coef.index) == ["expo[0:28]"]
    assert "no person-time in expo[900:999]" in fit.attrition["reason"].item()


@both_solvers
def test_an_aliased_term_is_named_and_dropped(vaccine, solver):
    fit = sf.fit("event ~ expo(0:14, 15:28) + expo(0:28) + cen | case(id)", vaccine, solver=solver)
    plain = sf.fit("event ~ expo(0:14, 15:28) | case(id)", vaccine)
    pd.testing.assert_series_equal(fit.coef, plain.coef, atol=1e-9)
    assert any("expo[0:28] is aliased with expo[0:14], expo[15:28]" in note for note in fit.notes)
    assert any("cen is constant within each person" in note for note in fit.notes)


def test_failure_to_converge_is_an_error(vaccine, monkeypatch):
    monkeypatch.setattr("sccsformula.solve.optimiser._MAX_STEPS", 1)
    with pytest.raises(sf.ConvergenceError, match="did not converge"):
        sf.fit("event ~ expo(0:28) | case(id)", vaccine, solver="native")


@both_solvers
def test_dependence_finds_the_higher_of_two_peaks(solver):
    data = pd.DataFrame({"id": [1] * 4 + [2] * 3, "event": [1, 4, 14, 24, 9, 22, 23], "start": 1})
    fit = sf.fit("event ~ diag(10) | case(id)", data.assign(end=[30] * 4 + [3000] * 3), solver=solver)
    # In the limit only close pairs count: 1 of 6 and 1 of 3, among 225 and 26,955 pairs of days.
    wanted = np.log(1 / 6 / (2 * 225) / 30**2) + np.log(1 / 3 / (2 * 26955) / 3000)
    assert (fit.coef["diag"], fit.loglik) == (np.inf, pytest.approx(wanted))


@both_solvers
def test_raw_powers_of_a_year_are_not_taken_for_aliased(solver):
    year = np.repeat(np.arange(2005, 2021), 5)
    counts = np.random.default_rng(0).poisson(9 * np.exp(-0.02 * (year - 2012) ** 2))
    data = pd.DataFrame({"id": range(80), "year": year, "y": counts})
    raw, centred = (
        sf.fit(f"counts(y) ~ year + I(({x})^2) | cohort(id)", data, solver=solver)
        for x in ("year", "year - 2012")
    )
    assert (raw.coef.iloc[2], raw.loglik) == pytest.approx((centred.coef.iloc[2], centred.loglik))
    assert raw.se.iloc[2] == pytest.approx(centred.se.iloc[2], rel=1e-3)


def test_an_unbounded_likelihood_is_an_error(vaccine):
    formula = "event ~ expo(0:28) + age(poly=1) | case(id) + lookback() + obs(365, end) + time(continuous)"
    with pytest.raises(sf.ConvergenceError):
        sf.fit(formula, vaccine[vaccine["id"] < 100], solver="native")


@pytest.mark.parametrize(("outside", "kept"), [(0, False), (1e-4, True)])
def test_a_rare_level_that_completes_common_ones_is_aliased(outside, kept):
    """The common levels' last digits are large beside the rare one's information."""
    events = np.append(np.full(50, 2000.0), 1)
    information = np.diag(events) - np.outer(events, events) / (events.sum() + outside)
    information[np.diag_indices(50)] *= 1 + 1e-15
    at = Evaluation(0.0, np.zeros(51), information, events)
    assert list(independent_columns(at, np.ones(51, dtype=bool))) == [True] * 50 + [kept]


def test_levels_that_run_away_together_share_one_linear_programme(monkeypatch):
    data = pd.DataFrame({"id": range(30), "start": 1, "end": 310, "event": 15 + 10 * np.arange(30)})
    calls, real = [], RecessionCone.limit_of
    monkeypatch.setattr(RecessionCone, "limit_of", lambda *arguments: calls.append(1) or real(*arguments))
    fit = sf.fit("event ~ age(every=10) | case(id)", data, solver="native")
    assert list(fit.coef) == [np.inf] * 30 and len(calls) == 1
