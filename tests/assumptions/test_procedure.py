"""check() as one procedure: its verdict, and its advice followed to the end."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sccsformula as sf
from benchmarks.assumption_tables import studies
from sccsformula.language import ir

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")

ONE, TWO = "event ~ age(4) + expo(d1, 0:27)", "event ~ age(4) + expo([d1, d2], 0:27)"
EFFECT, EXPOSURE, RARITY = "d1[0:27]", "event-independent exposure: d1", "rare first events"
MATTERS, SMALL, HANDLED = "violated, and it matters", "too small to matter", "handled by the model"


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def fitted(formula, data, **options):
    return sf.fit(
        formula if "|" in str(formula) else f"{formula} | case(id)", data, solver="native", **options
    )


def rows(checks):
    return checks.table.set_index("assumption")


def steps(checks):
    return [step for step in checks.table["next_step"] if step]


def covers(fit, truth, term=EFFECT):
    return abs(fit.coef[term] - math.log(truth)) < 2.5 * fit.se[term]


@pytest.mark.parametrize(
    ("make", "cases", "terms", "step", "truth"),
    [
        (studies.clustered, 4000, ONE, "| first()", 3),
        (studies.clustered, 4000, f"{ONE} + diag(delta=30)", "| first()", 3),
        (studies.paired, 500, ONE, "+ diag(delta=30)", 5),
        (studies.cancelled, 3000, ONE, "| curtailed()", 2),
        (studies.cancelled, 3000, "event ~ age(4) + expo(d1, -30:-1, 0:27)", "| curtailed()", 2),
        (studies.prompted, 2000, f"{TWO} + pre([d1, d2], 30)", "| curtailed()", 2),
        (studies.seasonal, 400, "event ~ expo([d1, d2], 0:27)", "+ season(month)", 1),
        (lambda *a: studies.sound(*a, window=56), 3000, ONE, '+ expo(d1, 28:57, name="after d1")', 2),
    ],
)
def test_one_fault_gets_one_step_that_mends_it(rng, make, cases, terms, step, truth):
    data = make(rng, cases)
    checks = fitted(terms, data).check()
    assert checks.verdict.startswith("violated") and not checks.passed and steps(checks) == [step]
    assert HANDLED not in set(checks.table["verdict"])
    assert checks.advised_formula == str(checks.advice.fix) == checks.advised_fit.formula
    mended = fitted(checks.advice.fix, data)
    assert mended.coef[EFFECT] == approx(checks.advised_fit.coef[EFFECT]) and covers(mended, truth)
    assert mended.check().passed


@pytest.mark.parametrize("column", ["inf", "first {dose}, it's"])
def test_a_step_that_the_data_cannot_vouch_for_is_named_but_not_taken(rng, column):
    data = studies.cancelled(rng, 3000, 0.8, exposed_only=True).rename(columns={"d1": column})
    formula = sf.parse(f"{ONE} | case(id)", values={"d1": ir.Name(column)})
    checks = fitted(formula, data).check()
    assert checks.verdict.startswith("violated") and checks.advised_fit is None
    assert (checks.advice.code, checks.advice.fix) == ("start-at-exposure", None)
    mended = formula.update(ir.Fragment(design=checks.advice.fields["parts"]))
    assert sf.parse(str(mended)) == mended and covers(fitted(mended, data), 2, f"{column}[0:27]")


def test_findings_advice_and_notes_reach_json_as_messages(rng):
    checks = fitted(ONE, studies.cancelled(rng, 1500)).check()
    messages = {own["code"]: own for own in json.loads(checks.to_json())["messages"]}
    found, advice = messages["check-exposure"], messages["use-curtailed"]
    assert (found["severity"], found["column"]) == ("warning", ONE.index("expo") + 1)
    assert (found["fields"]["assumption"], found["fields"]["verdict"]) == (EXPOSURE, MATTERS)
    assert advice["fix"] == checks.advised_formula and advice["text"] == advice["shareable"] == checks.advice
    assert messages["check-time"]["severity"] == "note" and "beyond-checks" in messages
    assert "[withheld] for" in messages["detectable-effect"]["shareable"]
    assert not {"", "text"} & set(messages)


def test_deaths_are_not_taken_for_cancelled_doses(rng):
    data = studies.deaths(rng, 1000)
    for checks in (fitted(ONE, data).check(), fitted(ONE, data).check(censoring="cen")):
        assert "curtailed" not in "".join(steps(checks)) + str(checks.advised_formula)
    checks = fitted(f"{ONE} | case(id) + curtailed()", data).check(censoring="cen")
    assert checks.verdict == MATTERS and rows(checks).loc[EXPOSURE, "verdict"] == "inconclusive"
    assert checks.advised_formula == f"{ONE} | case(id) + censored(cen)" and covers(checks.advised_fit, 2)
    assert rows(checks.advised_fit.check()).loc["event-independent observation", "verdict"] == HANDLED


def test_curtailed_is_no_cure_for_an_extract_of_exposed_people(rng):
    formula = f"{ONE} | case(id) + curtailed()"
    assert fitted(formula, studies.cancelled(rng, 1500)).check().verdict == HANDLED
    row = rows(fitted(formula, studies.cancelled(rng, 1000, exposed_only=True)).check()).loc[EXPOSURE]
    assert row.verdict == "inconclusive" and "exposed people only" in row.message


def test_a_window_that_curtailed_lacks_is_the_fix_of_its_finding(rng):
    data = studies.sound(rng, 2000, window=56)
    checks = fitted(f"{ONE} | case(id) + curtailed()", data).check()
    (found,) = [message for message in checks.messages if message.code == "check-exposure"]
    assert "outlast" in found and covers(fitted(found.fix, data), 2)


def test_curtailed_is_not_advised_if_events_end_episodes(rng):
    data = studies.cancelled(rng, 3000).assign(last=lambda d: d["d1"] + 59)
    formula = "event ~ age(4) + expo(d1, 0:27, 28:stop, stop=last)"
    assert steps(fitted(formula, data).check()) == ["| curtailed()"]
    data["last"] = data["last"].mask(data["event"].between(data["d1"], data["last"]), data["event"])
    checks = fitted(formula, data).check()
    assert checks.advised_fit is None and "end episodes" in checks.advice and "not known" in checks.advice
    assert (checks.advice.code, checks.advice.fix) == ("no-remedy", None)


def test_the_model_of_time_is_tested_under_curtailed(rng):
    data = studies.sound(rng, 3000, mean=0.02, trend=2.3, dose_days=(190, 230))
    checks = fitted("event ~ age(2) + expo(d1, 0:27) | case(id) + curtailed()", data).check()
    assert checks.failed == ["model of age"] and covers(checks.advised_fit, 2)
    assert "Wald" in str(checks.results["model of age"])


def test_large_data_are_judged_by_the_move(rng):
    checks = fitted(ONE, studies.sound(rng, 20_000, trend=1)).check()
    assert checks.p_value < 1e-6 and (checks.verdict, checks.passed, checks.advice) == (SMALL, True, "")


@pytest.mark.parametrize("cases", [50, 1000])
def test_a_sound_study_gets_a_few_lines_and_no_step(rng, cases):
    checks = fitted(ONE, studies.sound(rng, cases).drop(columns="cen")).check()
    assert checks.passed and not steps(checks) and checks.advised_formula is None
    assert len(str(checks).splitlines()) <= 8 < len(checks.summary(full=True).splitlines())
    assert checks.p_value == approx(min(1, len(checks.tests) * checks.tests["p_value"].min()))
    assert json.loads(checks.to_json())["verdict"] == checks.verdict


def test_an_empty_period_gets_the_exact_chance_of_that():
    data = pd.DataFrame({"id": range(28), "event": range(101, 129), "start": 1, "end": [300, 200] * 14})
    row = rows(fitted("event ~ 1", data).check(kappa=30)).loc["event-independent observation"]
    assert row.p_value == approx((270 / 300) ** 14 * (170 / 200) ** 14)


def test_common_first_events(rng):
    data = studies.common(rng, 1000)
    row = rows(fitted(ONE, data).check()).loc[RARITY]
    assert row.verdict == "inconclusive" and f"{data['event'].notna().mean():.0%}" in row.message
    cases = fitted(ONE, data.dropna(subset="event"))
    found = [rows(cases.check(population=size)).loc[RARITY, "verdict"] for size in (None, 10**6, len(data))]
    assert found == ["not tested", "no evidence against", "inconclusive"]
    with pytest.raises(sf.UsageError, match="population must be"):
        cases.check(population=10)


def test_first_events_that_are_common_enough_to_bias_are_a_violation():
    data = sf.simulate.standard(cases=1000, windows=[0, 150], relative_incidence=4, seed=1)
    checks = fitted("event ~ expo(0:150) | case(id) + first()", data).check(population=1500)
    assert checks.failed == [RARITY] and HANDLED not in set(checks.table["verdict"])


def test_registry_tables_give_the_checks_of_the_joined_data(rng):
    data = studies.cancelled(rng, 1500).drop(columns="cen")
    doses = data[["id", "d1"]].dropna().assign(drug="N", brand=lambda d: d["id"] % 2)
    tables = {
        "dx": data[["id", "event"]].assign(code="a"),
        "rx": pd.concat([doses, doses.assign(drug="other", d1=300)]),
    }
    term = 'expo(rx$d1, 0:27, where=rx$drug == "N", by=rx$brand)'
    formula = f'dx$event ~ age(4) + {term} | case(id) + within(1, 365) + where(dx$code == "a")'
    fit = fitted(formula, data[["id", "start", "end"]], tables=tables)
    joined = fitted("event ~ age(4) + expo(d1, 0:27, by=brand)", data.assign(brand=data["id"] % 2))
    checks = fit.check()
    assert list(checks.tests["statistic"]) == approx(list(joined.check().tests["statistic"]), abs=1e-5)
    assert checks.advised_formula == f"{fit.formula} + curtailed()"
    assert all(draw().has_data() for draw in checks.plots().values())
    bars = sf.assumptions.plot_exposure_intervals(fit).patches[0].get_data().values
    assert bars.sum() == len(doses)
    swept, expected = (sf.sweep(f, f"pre({c}, tau)", tau=[14]) for f, c in ((fit, "rx$d1"), (joined, "d1")))
    assert swept["lr_statistic"][0] == approx(expected["lr_statistic"][0], abs=1e-5)


def test_each_row_may_be_a_case(rng):
    data = studies.deaths(rng, 300).assign(group=lambda d: d["id"] % 2)
    fits = fitted(ONE, data), fitted(f"{ONE} | case()", data.drop(columns="id"))
    with_id, without = (sf.assumptions.censoring(fit, "cen", by="group").statistic for fit in fits)
    assert with_id == approx(without) and fits[1].check().verdict == fits[0].check().verdict
    assert sf.assumptions.plot_timelines(fits[1], 3).has_data()


def series(rng, seasonal=0.0, dispersed=False):
    day = np.arange(1500)
    x = 10 * np.cos(2 * np.pi * day / 365.25) + rng.normal(0, 3, len(day))
    mean = 30 * np.exp(0.002 * x + seasonal * np.cos(2 * np.pi * day / 365.25))
    counts = rng.poisson(mean * (rng.gamma(20, 1 / 20, len(day)) if dispersed else 1))
    return pd.DataFrame({"date": pd.Timestamp("2010-01-01") + pd.to_timedelta(day, "D"), "x": x, "y": counts})


def test_overdispersed_counts_are_advised_quasi_errors(rng):
    formula = "counts(y, time=date) ~ env(x) | case() + strata(month, weekday)"
    assert fitted(formula, series(rng)).check().verdict == "no evidence against"
    checks = fitted(formula, series(rng, dispersed=True)).check()
    assert (checks.failed, steps(checks)) == (["Poisson variation"], ['vcov="quasi"'])
    assert checks.advised_formula is None and checks.advised_fit.check().verdict == HANDLED


def test_a_slope_is_judged_against_itself(rng):
    checks = fitted("counts(y, time=date) ~ env(x) | case()", series(rng, seasonal=0.1)).check()
    assert abs(rows(checks).loc["model of calendar time", "change"]) < 0.02
    assert checks.verdict == MATTERS and steps(checks) == ["+ season(month)"]
    assert covers(checks.advised_fit, math.exp(0.002), "x")


def test_a_fit_of_a_dask_frame(rng):
    distributed, dd = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    data = studies.cancelled(rng, 1000).assign(unused="x")
    expected = fitted(ONE, data).check(censoring="cen")
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        fit = sf.fit(f"{ONE} | case(id)", dd.from_pandas(data, npartitions=2))
        checks = fit.check(censoring="cen")
        assert len(sf.sweep(fit, "pre(d1, tau)", tau=[14], workers=1)) == 2
    assert list(checks.tests["statistic"]) == approx(list(expected.tests["statistic"]), abs=1e-5)
    assert checks.advised_formula == expected.advised_formula is not None
    assert "unused" not in checks.fit.origin.request.table.columns


def test_open_ends_are_not_cut_into_months(rng):
    data = studies.seasonal(rng, 100).assign(end="9999-12-31")
    fit = fitted("event ~ expo([d1, d2], 0:27)", data)
    with pytest.raises(sf.DataError, match="longer than anyone lives"):
        sf.assumptions.yearly_cycle(fit)
    checks = fit.check()
    assert fit.warnings[0] in str(checks) and checks.advised_fit is None


def test_a_long_risk_is_not_taken_for_cancelled_doses(rng):
    data = studies.sound(rng, 3000, mean=0.02, window=150)
    assert steps(fitted(ONE, data).check())[0].startswith("+ expo(d1, 28:")
    row = rows(fitted(f"{ONE} | case(id) + curtailed()", data).check()).loc[EXPOSURE]
    assert row.verdict == "inconclusive" and "outlast" in row.message
