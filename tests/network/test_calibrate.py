import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import sccsformula as sf


def estimates(rng, n, mean=0.2, sd=0.2):
    error = rng.uniform(0.05, 0.4, n)
    return pd.DataFrame({"estimate": rng.normal(mean, np.hypot(sd, error)), "std_error": error})


def test_the_reference_calibration(shared):
    wanted = json.loads((shared / "reference" / "network.json").read_text())["calibration"]
    table = pd.read_csv(shared / "data" / wanted["data"]).rename(
        columns={"logRr": "estimate", "seLogRr": "std_error"}
    )
    found = sf.calibrate(table, controls=table["groundTruth"] == 0, interval="normal")
    assert [found.mean, found.sd, found.ease] == pytest.approx(
        [wanted[k] for k in ("mean", "sd", "ease")], abs=1e-6
    )
    row = found.table.set_index("drugName").loc[wanted["drug"]]
    assert row["calibrated_p_value"] == pytest.approx(wanted["p_value"], abs=1e-6)
    assert [row["calibrated_ci_lower"], row["calibrated_ci_upper"]] == pytest.approx(
        wanted["interval"], abs=1e-6
    )
    assert wanted["drug"] in str(found)


@pytest.mark.parametrize("sd", [0, 0.3])
def test_the_fit_is_the_maximum_of_the_likelihood(sd):
    table = estimates(np.random.default_rng(4), 30, -0.1, sd)
    found = sf.calibrate(table, np.ones(30, bool))

    def deviance(p):
        return -stats.norm.logpdf(table["estimate"], p[0], np.hypot(p[1], table["std_error"])).sum()

    best = optimize.minimize(
        deviance, [0, 0.2], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    ).x
    assert [found.mean, found.sd] == pytest.approx([best[0], abs(best[1])], abs=1e-5)
    absolute = integrate.quad(lambda z: abs(found.mean + found.sd * z) * stats.norm.pdf(z), -9, 9)[0]
    assert found.ease == pytest.approx(absolute, abs=1e-6)


def test_calibrated_intervals_cover_held_out_controls():
    rng, before, after = np.random.default_rng(1), [], []
    for _ in range(60):
        table = estimates(rng, 200)
        held_out = sf.calibrate(table, table.index < 100).table[100:]
        before.append((held_out["estimate"].abs() < 1.96 * held_out["std_error"]).mean())
        after.append(((held_out["calibrated_ci_lower"] < 0) & (held_out["calibrated_ci_upper"] > 0)).mean())
    assert np.mean(before) < 0.75
    assert np.mean(after) == pytest.approx(0.95, abs=0.012)


def test_missing_and_infinite_controls_are_counted_and_too_few_get_a_warning():
    table = estimates(np.random.default_rng(1), 12).assign(code=list("abcdefghijkl"))
    table.loc[0, "estimate"], table.loc[1:2, "estimate"] = np.nan, -np.inf
    given = table.copy()
    with pytest.warns(sf.SccsWarning, match="Only 8 negative controls"):
        found = sf.calibrate(table, 'code != "l"')
    pd.testing.assert_frame_equal(table, given)
    assert found.notes[0].startswith("1 control left out: the estimate or its error is missing")
    assert found.notes[1].startswith("2 controls left out: the estimate is infinite")
    assert found.table["calibrated_p_value"].isna().sum() == 3
    assert json.loads(found.to_json())["n_controls"] == 8
    labels = found.plot().get_legend_handles_labels()[1]
    assert {"p < 0.05 before calibration", "p < 0.05 after calibration"} <= set(labels)


def test_a_mask_follows_its_index_and_a_term_can_be_chosen():
    table = estimates(np.random.default_rng(1), 60).assign(term=["a", "b"] * 30)
    mask = pd.Series(table.index < 40)
    assert sf.calibrate(table, mask[::-1]).mean == sf.calibrate(table, mask).mean
    assert "2 terms" in sf.calibrate(table, mask).notes[0]
    assert sf.calibrate(table, mask, term="b").mean == sf.calibrate(table[1::2], mask).mean


@pytest.mark.parametrize(
    ("change", "controls", "message"),
    [
        ({}, [True] * 3, "each of the table's 20 rows"),
        ({}, list(range(20)), "true or false"),
        ({}, [True] + [False] * 19, "at least 2"),
        ({}, "cod == 1", "no column 'cod'"),
        ({"std_error": 0.0}, [True] * 20, "not above zero"),
        ({"std_error": -1.0}, [True] * 20, "below zero"),
        ({"estimate": "high"}, [True] * 20, "other than numbers"),
    ],
)
def test_bad_input(change, controls, message):
    with pytest.raises(sf.SccsError, match=message):
        sf.calibrate(estimates(np.random.default_rng(1), 20).assign(**change), controls)
