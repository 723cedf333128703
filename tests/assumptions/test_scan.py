"""Observed against expected events: the sums, each kind of misfit, and advice that cannot run away."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sccsformula as sf
from benchmarks import validate_checks
from benchmarks.assumption_tables import misfits, studies
from sccsformula.assumptions import expected
from sccsformula.assumptions.case_series import CheckedFit
from sccsformula.assumptions.scan import misfits_of
from sccsformula.messages import withheld

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")

SCAN, HANDLED = "observed against expected", "handled by the model"
ROWS = {row.name: row for row in validate_checks.MISFITS}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def fitted(formula, *data, **options):
    formula = formula if "|" in str(formula) else f"{formula} | case(id)"
    return sf.fit(formula, *data, solver="native", **options)


def study(name):
    row = ROWS[name]
    # At its own size, this one is missed in about one run in ten.
    row = row._replace(size=2 * row.size) if "season" in name else row
    return row, fitted(f"{row.terms} | {row.design}", *validate_checks.data_of(row, 0))


def covers(fit, truth, name):
    return abs(fit.coef[name] - math.log(truth)) < 2.5 * fit.se[name]


def tally_on(fit, clock):
    return next(own.tally for own in misfits_of(CheckedFit(fit)).each if own.clock.name == clock)


def test_expected_events_are_those_of_a_sum_over_days(rng):
    data = studies.sound(rng, 200)
    fit = fitted("event ~ age(cuts=[150]) + expo(d1, 0:27)", data)
    older, exposed = np.exp(fit.coef)
    by_lag = pd.Series(0.0, range(-400, 400))
    for _, case in data.dropna().groupby("id"):
        days = np.arange(1, case["end"].iloc[0] + 1)
        lags = (days - case["d1"].iloc[0]).astype(int)
        rate = np.where(days >= 150, older, 1) * np.where((lags >= 0) & (lags < 28), exposed, 1)
        by_lag[lags] += len(case) * rate / rate.sum()
    by_lag.loc[0:27] = 0
    tally = tally_on(fit, "days from d1")
    assert tally.expected[0] == approx(by_lag[tally.days].to_numpy()) and tally.expected.sum() == approx(
        by_lag.sum()
    )
    lags = data["event"] - data["d1"]
    assert (
        tally.observed[0, tally.days == 40] == (lags == 40).sum()
        and tally.observed.sum() == (abs(lags - 13.5) > 14).sum()
    )


def test_the_move_is_that_of_a_fit_without_the_days(rng):
    (data,) = misfits.coded_at_the_visit(rng, 500)
    fit = fitted("event ~ calendar(quarter) + expo(dose, 1:28)", data)
    misfit = misfits_of(CheckedFit(fit)).each[0]
    without = fitted(f"{fit.formula} + without(dose, dose)", data).coef
    assert misfit.days == (0, 0) and fit.coef.to_numpy() + misfit.moved()[0] == approx(
        without.to_numpy(), abs=2e-3
    )


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("10% of events coded on day 0", "+ expo(dose, 0:0, 1:28)"),
        ("A drug is started on the day of 5% of events", "+ expo(dose, 0:0, 1:stop, stop=last)"),
        ("Events coded again beyond washout(30)", "| first()"),
        ("Waves and doses that differ by age", "+ age(2):calendar(month)"),
        ("A cohort whose risk outlasts its window", "+ expo(dose, 29:"),
        ("Old diagnoses recorded at entry", "| within(start + 4"),
        ("A season within strata of quarters", "| strata(month, weekday)"),
        ("Weekends, in strata of months", "+ weekday()"),
        ("30 areas share waves", "| cluster(month)"),
    ],
)
def test_a_misfit_is_found_on_its_clock_and_one_step_mends_it(name, step):
    row, fit = study(name)
    checks = fit.check()
    assert not checks.passed and row.sign in validate_checks.signs(checks)
    (given,) = filter(None, checks.table["next_step"])
    assert given.startswith(step) and HANDLED not in set(checks.table["verdict"])
    assert covers(checks.advised_fit, row.truth, row.names[-1]) and not checks.advised_fit.warnings


@pytest.mark.parametrize(
    ("name", "code", "place"),
    [
        ("Events dated a day early", "compare-dates", "on day -1 from dose"),
        ("Dates known to the month", "unexplained-misfit", "on day 1 of the month"),
        ("40% of events stop the drug", "no-remedy", "on days -14 to 0 from the end"),
        ("Half of the events stop refills, under gap=0", "no-remedy", "to 0 from the end of a course"),
    ],
)
def test_a_misfit_that_no_model_mends_stays_violated(name, code, place):
    checks = study(name)[1].check()
    assert (checks.failed, checks.advice.code, checks.advised_fit) == ([SCAN], code, None)
    (message,) = [own for own in checks.messages if own.code == "check-misfit"]
    assert place in message and place not in withheld(message)


def test_dates_known_to_the_week_are_not_mended_by_a_term_for_the_weekday(rng):
    (data,) = misfits.not_flat(rng, 600, np.full(3, 8))
    data["event"] += pd.to_timedelta(6 - data["event"].dt.dayofweek, "D")
    checks = fitted("event ~ expo(dose, 0:2)", data[data["event"] <= data["end"]]).check()
    assert (checks.failed, checks.advised_fit) == ([SCAN], None)
    assert "on Sunday" in checks.advice and "known only to the week" in str(checks)


def test_errors_by_area_do_not_handle_waves_that_areas_share(rng):
    formula = "counts(y, time=date) ~ env(x) | case(area) + strata(month, weekday) + cluster(area)"
    checks = fitted(formula, *misfits.areas(rng, 12_000, wave=0.2, size=12)).check()
    assert checks.failed == ["independent units"] and HANDLED not in set(checks.table["verdict"])
    assert checks.advised_fit.se["x"] > 1.5 * checks.fit.se["x"]
    assert "independent units" not in checks.advised_fit.check().failed


def test_curtailed_is_not_called_handled_beside_a_spike(rng):
    formula = "event ~ expo(dose, 1:28) | case(id) + curtailed()"
    checks = fitted(formula, *misfits.coded_at_the_visit(rng, 1000)).check()
    assert checks.failed == [SCAN] and HANDLED not in set(checks.table["verdict"])
    assert covers(checks.advised_fit, 2, "dose[1:28]") and "healthy-vaccinee" in str(
        checks.advised_fit.check()
    )


def test_no_step_leaves_the_windows_without_reference_time(rng):
    dose = rng.integers(298, 302, 4000).astype(float)
    event = misfits._one_day_each(rng, misfits._after(dose, np.full(58, 3)))
    checks = fitted("event ~ expo(dose, 1:28)", *misfits._series(dose, event, dated=False)).check()
    assert not checks.passed and checks.advised_fit is None
    assert checks.advice.code == "unexplained-misfit" and "too little time" in checks.advice


@pytest.mark.parametrize("effect", [misfits.PEAK, misfits.DECAY])
def test_an_effect_that_is_not_flat_is_a_misfit_and_no_fault(rng, effect):
    fit = fitted("event ~ expo(dose, 0:27)", *misfits.not_flat(rng, 4000, effect))
    checks = fit.check()
    assert checks.scan.clocks["p_value"][0] < 1e-6 and not fit.warnings
    assert checks.verdict == "too small to matter" and "That is no bias" in str(checks)


@pytest.mark.parametrize(
    ("windows", "mended"),
    [
        ("1:28", "0:0, 1:28"),
        ("0:28", "0:0, 1:28"),
        ("-7:28", "-7:-1, 0:0, 1:28"),
        ("-30:-1, 0:28", "-30:-1, 0:0, 1:28"),
    ],
)
def test_a_spike_on_day_0_is_a_warning_whose_fix_removes_the_error(rng, windows, mended):
    (data,) = misfits.coded_at_the_visit(rng, 1000)
    (warning,) = fitted(f"event ~ expo(dose, {windows})", data).warnings
    assert (
        warning.code == "spike-at-exposure" and str(warning.fix) == f"event ~ expo(dose, {mended}) | case(id)"
    )
    assert warning.fields["events"] == (data["event"] == data["dose"]).sum()
    fit = fitted(warning.fix, data)
    assert not fit.warnings and covers(fit, 2, "dose[1:28]")


def test_a_spike_on_day_0_gets_no_fix_if_the_day_before_is_raised_too():
    row = ROWS["Events dated a day early"]
    (warning,) = fitted(row.terms, *validate_checks.data_of(row, 12)).warnings
    assert (warning.fields["day"], warning.fix) == (0, None) and "Compare some dates" in warning


def test_dates_two_days_early_are_a_warning_without_a_fix(rng):
    (warning,) = fitted("event ~ expo(dose, 0:1)", *misfits.shifted(rng, 2000, days=2)).warnings
    assert (warning.code, warning.fields["day"], warning.fix) == ("spike-at-exposure", -2, None)


@pytest.mark.parametrize(
    ("design", "most"),
    [
        ("case(id) + strata(every=180)", expected.MOST_INTERVALS),
        ("cohort(id) + riskset()", expected.MOST_INTERVALS),
        ("case(id) + time(continuous)", 2000),
        ("cohort(id)", 4000),
    ],
)
def test_every_design_with_time_at_risk_is_scanned(rng, design, most, monkeypatch):
    monkeypatch.setattr(expected, "MOST_INTERVALS", most)
    data = misfits.late_risk_in_cohort(rng, 6000)
    short, right = (
        sf.assumptions.observed_against_expected(fitted(f"dx$day ~ expo(dose, 0:{last}) | {design}", *data))
        for last in (28, 56)
    )
    assert short.p_value < 1e-4 and short.clocks["clock"][0] == "days from dose" and right.p_value > 0.01


def test_waves_that_differ_by_a_factor_of_the_formula(rng):
    (data,) = misfits.waves_by_age(rng, 1200)
    data["old"] = np.where(data["dob"] < "1960", "yes", "no")
    checks = fitted("event ~ calendar(month) + old / expo(dose, 1:28)", data).check()
    assert checks.scan.clocks["clock"][0] == "calendar time by old"
    assert covers(checks.advised_fit, 1, "old[yes]:dose[1:28]")


def test_the_scan_is_drawn_saved_and_kept_without_its_intervals(rng):
    scan = sf.assumptions.observed_against_expected(
        fitted("event ~ expo(dose, 1:28)", *misfits.coded_at_the_visit(rng, 500))
    )
    assert len(scan.plot().figure.axes) == len(scan.clocks) == len(json.loads(scan.to_json())["clocks"]) == 5
    assert "on day 0 from dose" in str(pickle.loads(pickle.dumps(scan)))
