"""A profile that is saved with a fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import sccsformula as sf


@pytest.mark.parametrize(("inside", "outside"), [(7, 3), (0, 6), (5, 0), (400, 900)])
def test_the_saved_profile_is_the_binomial_likelihood_even_at_an_infinite_estimate(
    fitted, tmp_path, inside, outside
):
    events = [5] * inside + [15] * outside
    data = pd.DataFrame({"id": range(len(events)), "event": events, "start": 1, "end": 20, "expo": 1})
    fitted("expo(0:9)", data=data).save(tmp_path / "site.json", profile=["expo[0:9]"])
    loaded = sf.load(tmp_path / "site.json")
    grid, values = sf.load(loaded.to_dict()).profile_grid("expo[0:9]"), np.linspace(-6, 6, 50)
    expected = inside * values - len(events) * np.log(10 * (1 + np.exp(values)))
    np.testing.assert_allclose(CubicSpline(grid["value"], grid["loglik"])(values), expected, atol=1e-3)


def test_other_coefficients_are_profiled_out(fitted):
    fit = fitted("age(cuts=[500]) + expo(0:28)")
    grid = fit.profile_grid("expo[0:28]").iloc[::20]
    for value, loglik in grid.itertuples(index=False):
        assert fit.profile("expo[0:28]", [value])["loglik"].item() == pytest.approx(loglik)
    assert fit.profile_grid("expo[0:28]")["loglik"].max() == pytest.approx(fit.loglik)


def test_a_profile_that_cannot_be_had_says_why_and_writes_nothing(fitted, tmp_path):
    with pytest.raises(sf.UsageError, match=r"save\(path, profile=\['expo\[0:28\]'\]\)"):
        sf.load(fitted("expo(0:28)").to_dict()).profile_grid("expo[0:28]")
    with pytest.raises(sf.UsageError, match="plain likelihood"):
        fitted("expo(0:28)", vcov="robust").save(tmp_path / "site.json", profile=["expo[0:28]"])
    assert not (tmp_path / "site.json").exists()


def test_a_fit_saved_without_its_counts_loads_and_prints(fitted):
    content = fitted("expo(0:28)", "+ where(cen == 0)").to_dict()
    content |= dict.fromkeys(["n_cases", "n_events", "n_people", "loglik"])
    content["levels"] = [level | {"events": None, "time": None} for level in content["levels"]]
    content["attrition"] = [loss | {"count": None} for loss in content["attrition"]]
    loaded = sf.load(content)
    assert "an undisclosed number of events" in str(loaded)
    assert loaded.attrition["count"].isna().all() and loaded.to_dict() == content
