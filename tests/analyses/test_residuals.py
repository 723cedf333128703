import numpy as np
import pandas as pd
import pytest
from scipy import stats
from terms.areas import AIR, DEATHS, SURFACE, Slow, by_counts, by_rows, lagged, surface

import sccsformula as sf
from sccsformula.assumptions.counts import autocorrelation, overdispersion

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
SLOW = Slow(surface(lagged()))


def test_fitted_counts_line_up_with_the_rows_of_the_data():
    data = AIR.sample(frac=1, random_state=3).assign(keep=1)
    data = pd.concat([data[:5].assign(keep=0, area="z").set_axis(range(-5, 0)), data])
    fit = by_counts(SURFACE, more="+ where(keep == 1)", data=data)
    fitted = fit.fitted()
    assert fitted.index.equals(data.index)
    assert list(fitted.dropna().sort_index()) == pytest.approx(SLOW.fitted)
    pearson, deviance, raw = (
        fit.residuals(kind).dropna().sort_index() for kind in ("pearson", "deviance", "response")
    )
    assert list(raw) == pytest.approx(SLOW.y - SLOW.fitted) and list(pearson) == pytest.approx(
        list(raw / SLOW.fitted**0.5)
    )
    saturated = stats.poisson.logpmf(SLOW.y, SLOW.y) - stats.poisson.logpmf(SLOW.y, SLOW.fitted)
    assert list(deviance) == pytest.approx(list(np.sign(raw) * np.sqrt(2 * saturated)), abs=1e-6)


def test_deaths_as_rows_have_the_same_daily_cells_and_tests():
    rows, counts = by_rows(SURFACE), by_counts(SURFACE)
    fitted = rows.fitted()
    assert list(fitted.index) == list(AIR[SLOW.used][["area", "date"]].itertuples(index=False, name=None))
    assert list(fitted) == pytest.approx(SLOW.fitted)
    for test in (overdispersion, autocorrelation):
        pd.testing.assert_frame_equal(test(rows).table, test(counts).table)
    assert (
        overdispersion(rows).estimate == pytest.approx(SLOW.dispersion)
        and overdispersion(rows).p_value < 0.01
    )


def test_one_persons_days_have_no_expected_counts():
    fit = sf.fit("date ~ weekday() | case(id) + strata(month)", DEATHS, solver="native")
    with pytest.raises(sf.UsageError, match="cells of several events"):
        fit.fitted()


def test_the_error_ratio_is_that_of_serially_correlated_counts_and_lagged_residuals_mend_them():
    rng, days = np.random.default_rng(2), pd.date_range("2010-01-01", periods=3000)

    def moving_sum():
        return np.convolve(rng.normal(size=len(days) + 2), np.ones(3), "valid")

    data = pd.DataFrame({"date": days, "x": moving_sum(), "y": rng.poisson(400 * np.exp(0.1 * moving_sum()))})
    formula = "counts(y, time=date) ~ env(x) {} | case()"
    fit = sf.fit(formula.format(""), data, solver="native", vcov="quasi")
    found, share = autocorrelation(fit), 1 - 1 / fit.dispersion
    assert found.p_value < 1e-6 and found.estimate == pytest.approx(share * 2 / 3, abs=0.05)
    assert found.error_ratio == pytest.approx(np.sqrt(1 + 2 * share * (4 / 9 + 1 / 9)), abs=0.08)
    mended = sf.fit(formula.format("+ env(r, lags=1:4)"), data.assign(r=fit.residuals()), solver="native")
    assert abs(autocorrelation(mended).estimate) < 0.1
