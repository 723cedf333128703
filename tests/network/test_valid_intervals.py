"""Intervals that allow for an estimated spread, and what is done with fits that failed."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sccsformula as sf

NAMES = {"logRr": "estimate", "seLogRr": "std_error"}


@pytest.fixture
def reference(shared):
    return json.loads((shared / "reference" / "pooling.json").read_text())


def sparse_site(risk, control, z=3):
    event = [5] * risk + [15] * control
    cases = pd.DataFrame({"id": range(len(event)), "event": event, "start": 1, "end": 10 + 10 * z, "expo": 1})
    return sf.fit("event ~ expo(0:9) | case(id)", cases, solver="native")


def test_hartung_knapp_is_the_default(shared, reference):
    for wanted in reference["hartung_knapp"]["results"]:
        table = pd.read_csv(shared / "data" / wanted["data"]).rename(columns=NAMES)
        found = sf.pool(table, method=wanted["method"])
        figures = [found.estimate, found.std_error, found.ci_lower, found.ci_upper, found.p_value, found.tau2]
        keys = ("estimate", "se", "ci_lower", "ci_upper", "p", "tau2")
        assert figures == pytest.approx([wanted[key] for key in keys], abs=1e-5)
        assert found.estimate == sf.pool(table, method=wanted["method"], interval="normal").estimate


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize("data", ["network/sparse_sites.csv", "network/es_sccs_sites.csv"])
def test_random_effects_on_profiles(shared, reference, data):
    rows, wanted = pd.read_csv(shared / "data" / data), reference["bayes"]["results"][data]
    if "risk" in rows:
        fits, term = [sparse_site(row.risk, row.control, row.z) for row in rows.itertuples()], None
    else:
        formula, term = "counts(y) ~ a + x1 + x2 + x3 + x4 + offset(log(time)) | case(id)", "a"
        fits = [sf.fit(formula, own, solver="native") for _, own in rows.groupby("site")]
    found = sf.pool(fits, term, "bayes")
    assert [found.estimate, found.ci_lower, found.ci_upper, found.tau2**0.5] == pytest.approx(
        [wanted["mu"], *wanted["mu_equal_tails"], wanted["tau"]], abs=0.01
    )
    assert found.n_sites == len(fits) and (found.sites["weight"] > 0).all()


@pytest.mark.parametrize("scale", [1, 0.01])
def test_the_posterior_of_normal_sites_has_a_closed_form_for_each_tau(scale):
    estimate, error = 0.5 + scale * np.array([-0.4, 0.1, 0.9, 0.3]), scale * np.array([0.1, 0.4, 0.3, 0.2])
    tau = np.linspace(0, 4, 40001)
    weight = 1 / (error**2 + tau[:, None] ** 2)
    precision = weight.sum(axis=1) + 1 / 4
    mean = weight @ estimate / precision
    deviance = weight @ estimate**2 - precision * mean**2 - np.log(weight).sum(axis=1) + np.log(precision)
    mass = np.exp(-(deviance - deviance.min()) / 2) * stats.norm.pdf(tau, 0, 0.5)
    mass /= mass.sum()
    found = sf.pool(pd.DataFrame({"estimate": estimate, "std_error": error}), method="bayes")
    assert found.estimate == pytest.approx(mass @ mean, abs=1e-3 * scale)
    assert mass @ stats.norm.cdf(found.ci_lower, mean, precision**-0.5) == pytest.approx(0.025, abs=5e-4)
    beyond = mass @ stats.norm.sf(found.prediction_interval[1], mean, np.sqrt(1 / precision + tau**2))
    assert beyond == pytest.approx(0.025, abs=5e-4)


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_the_advice_on_a_site_without_exposed_events_makes_it_count():
    fits = [sparse_site(0, 6), sparse_site(3, 5), sparse_site(4, 7)]
    without = sf.pool(fits)
    [method] = re.findall(r'method="(\w+)"', without.warnings[-1])
    found = sf.pool(fits, method=method)
    assert (method, without.n_sites, found.n_sites) == ("bayes", 2, 3)
    assert found.estimate < without.estimate
    assert sf.pool([fits[0], sparse_site(0, 9)], method=method).warnings[-1].code == "priors-decide"


def test_predictive_calibration_is_the_default(shared, reference):
    wanted = reference["calibration"]
    rows = pd.read_csv(shared / "data" / wanted["data"]).query("groundTruth == 0")
    for controls, own in zip((rows, rows[:10]), wanted["sets"], strict=True):
        table = pd.concat([controls, pd.DataFrame(wanted["targets"])], ignore_index=True).rename(
            columns=NAMES
        )
        mask = table.index < len(controls)
        found, answers = sf.calibrate(table, mask).table[~mask], pd.DataFrame(own["answers"])
        limits = found[["calibrated_ci_lower", "calibrated_ci_upper"]].to_numpy()
        assert limits == pytest.approx(answers[["lower", "upper"]].to_numpy(), abs=1e-3)
        assert list(found["calibrated_p_value"]) == pytest.approx(list(answers["predictive_p"]), rel=0.01)
        mean = sf.calibrate(table, mask).mean
        assert list(found["calibrated_estimate"]) == list(found["estimate"] - mean)


@pytest.mark.parametrize("failed", [(-18, 5e-4), (-18, 0), (0.1, 0), (17, 4000), (np.log(150), 0.4)])
def test_a_failed_fit_is_left_out_with_a_warning(failed):
    sound = pd.DataFrame({"estimate": np.linspace(-0.3, 0.3, 12), "std_error": 0.12})
    table = pd.concat([sound, pd.DataFrame([failed], columns=list(sound))], ignore_index=True)
    with pytest.warns(sf.SccsWarning, match=r"1 control left out \(12\)"):
        found = sf.calibrate(table, np.ones(13, bool))
    assert (found.n_controls, found.sd) == (12, sf.calibrate(sound, np.ones(12, bool)).sd)
    with pytest.warns(sf.SccsWarning, match=r"1 site \(row 13\) left out for a failed fit"):
        assert sf.pool(table).ci_upper == sf.pool(sound).ci_upper
    with pytest.warns(sf.SccsWarning, match="In 1 row, sites whose fit has failed"):
        assert list(sf.pool(table.assign(code="a"), each="code").table["sites"]) == [12]


def test_a_very_large_ratio_stands_if_the_sites_agree():
    found = sf.pool(pd.DataFrame({"estimate": np.log([60, 150, 400]), "std_error": 0.5}))
    assert (found.n_sites, found.warnings) == (3, ())


@pytest.mark.parametrize("columns", [["window"], ["window", "sex"]])
def test_the_advice_on_repeated_sites_can_be_followed(columns):
    levels = {"site": ["north", "south"], "window": ["early", "late"], "sex": ["F", "M"]}
    names = ["site", *columns]
    table = pd.MultiIndex.from_product([levels[name] for name in names], names=names).to_frame(index=False)
    table = table.assign(estimate=table.index / 10, std_error=0.2)
    with pytest.raises(sf.UsageError) as refusal:
        sf.pool(table)
    each = json.loads(re.search(r"each=(.*)\.", str(refusal.value))[1])
    found = sf.pool(table, method="fixed", each=each)
    assert list(found.table["estimate"]) == pytest.approx(list(table.groupby(columns)["estimate"].mean()))
    assert "early" in str(found)
