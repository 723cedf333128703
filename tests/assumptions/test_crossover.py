"""check() on a case-crossover."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "event ~ expo(0:59) | case(id) + referents(-90)"


def study(trend, size=6000):
    """A drug without effect, whose starts grow by `trend` in 90 days."""
    rng, days = np.random.default_rng(3), np.arange(-59, 361)
    rising = trend ** (days / 90)
    event = np.where(rng.random(size) < 0.3, rng.integers(91, 361, size), np.nan)
    # Starts are spread evenly, so that the data have no trend by chance.
    expo = days[np.searchsorted(np.cumsum(rising) / rising.sum(), (np.arange(size) + 0.5) / size)]
    return pd.DataFrame({"id": range(size), "start": 1, "end": 360, "event": event, "expo": expo})


def trend_row(checks):
    return checks.table.set_index("assumption").loc["no trend in exposure"]


def test_following_the_advice_removes_the_bias():
    fit = sf.fit(FORMULA, study(2), solver="native")
    checks = fit.check()
    assert fit.confint().iloc[0, 0] > 0 and checks.verdict == "violated, and it matters"
    assert (checks.advice.code, str(checks.advice.fix)) == ("use-controls", f"{FORMULA} + controls(4)")
    mended = sf.fit(checks.advice.fix, study(2), solver="native")
    assert abs(mended.coef.iloc[0]) < 2 * mended.se.iloc[0]
    assert mended.check().verdict == "handled by the model"
    assert "never stops" in " ".join(str(checks).split())
    assert checks.to_dict()["advised_formula"] == str(checks.advice.fix)


def test_steady_use_passes():
    checks = sf.fit(FORMULA, study(1), solver="native").check()
    assert checks.passed and not checks.advice
    assert abs(trend_row(checks)["change"]) < 0.1


def test_later_cases_are_no_test():
    checks = sf.fit(FORMULA, study(2).dropna(), solver="native").check()
    assert checks.verdict == "not tested" and "nobody without events" in trend_row(checks)["message"]


def test_use_that_never_stops_is_found_and_controls_are_not_advised():
    checks = sf.fit(FORMULA.replace("0:59", "0:999"), study(1), solver="native").check()
    assert checks.verdict == "violated" and checks.p_value < 1e-6
    assert checks.advice.code == "use-case-series" and checks.advice.fix is None


def test_terms_that_controls_allow_for_leave_the_advice():
    data = study(2)
    for column in ("start", "end", "event", "expo"):
        data[column] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data[column], "D")
    checks = sf.fit(FORMULA.replace("~", "~ weekday() +"), data, solver="native").check()
    assert str(checks.advice.fix) == f"{FORMULA} + controls(4)"


def test_a_series_has_no_controls():
    air = pd.DataFrame({"day": range(400), "pm": np.random.default_rng(1).normal(size=400)})
    fit = sf.fit(
        "event ~ env(air$pm, time=day) | case(id) + referents(-7, 7)", study(1), {"air": air}, "native"
    )
    assert "strata(month, weekday)" in trend_row(fit.check())["message"]
