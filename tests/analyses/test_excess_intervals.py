"""The limits of excess events, against the two counts that they come from."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

Z = 1.959964


def one_window(inside, outside):
    """The window holds a tenth of everybody's time."""
    days = np.r_[np.full(inside, 15), np.full(outside, 70)]
    data = pd.DataFrame({"id": range(len(days)), "event": days + np.arange(len(days)) % 5, "expo": 10})
    return sf.fit("event ~ expo(1:10) | case(id)", data.assign(start=1, end=100), solver="native")


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize(("inside", "outside"), [(90, 270), (12, 450)])
def test_the_expected_excess_has_the_chance_of_both_counts(inside, outside):
    fit, anyway = one_window(inside, outside), outside / 9
    low = np.hypot(inside * np.expm1(-Z / inside**0.5), anyway * np.expm1(Z / outside**0.5))
    high = np.hypot(inside * np.expm1(Z / inside**0.5), anyway * np.expm1(-Z / outside**0.5))
    for own in (fit, sf.load(fit.to_dict())):
        row = sf.attributable(own).table.iloc[0]
        assert [row["excess_lower"], row["excess_upper"]] == pytest.approx(
            inside - anyway + np.array([-low, high])
        )
    fractions = list(-np.expm1(-fit.confint().iloc[0]))
    given = sf.attributable(fit, interval="observed").table.iloc[0]
    assert [row["fraction_lower"], row["fraction_upper"]] == pytest.approx(fractions)
    assert [given["excess_lower"] / inside, given["excess_upper"] / inside] == pytest.approx(fractions)


def series_fit(effect, terms):
    rng, days = np.random.default_rng(2), pd.date_range("2021-01-01", periods=400)
    temp = rng.normal(size=400)
    data = pd.DataFrame({"date": days, "temp": temp, "y": rng.poisson(10 * np.exp(effect(temp)))})
    return sf.fit(f"counts(y, time=date) ~ {terms} | case()", data, solver="native"), data


def test_a_series_in_two_steps_has_the_variance_of_two_counts():
    fit, data = series_fit(lambda temp: temp > 1, "env(temp, shape=steps([1]))")
    hot = data["temp"] > 1
    variance = data["y"][hot].sum() + data["y"][~hot].sum() * (hot.sum() / (~hot).sum()) ** 2
    row = sf.attributable(fit, ref=0, draws=20_000).table.iloc[0]
    assert row["excess_upper"] - row["excess_lower"] == pytest.approx(2 * Z * variance**0.5, rel=0.03)


def test_the_least_risk_of_a_flat_curve_is_warned_of():
    fit, _ = series_fit(np.zeros_like, "env(temp, shape=ns(df=4))")
    with pytest.warns(sf.SccsWarning, match="cannot be told from a flat one"):
        found = sf.attributable(fit, ref="min")
    assert (found.table["excess_lower"] <= 0).all()
    assert found.to_dict()["messages"][0]["code"] == "reference-not-determined"
    assert not sf.attributable(fit, ref=0).warnings
    real = sf.attributable(series_fit(lambda temp: 0.1 * temp**2, "env(temp, shape=ns(df=4))")[0], ref="min")
    assert not real.warnings
    assert real.table["excess_lower"][0] > 0
