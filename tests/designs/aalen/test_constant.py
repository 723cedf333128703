"""const() against the estimator of McKeague and Sasieni, written out one interval at a time."""

import numpy as np
import pandas as pd
import pytest
from designs.aalen import slow
from numpy.testing import assert_allclose

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "Surv(start, stop, status) ~ const(dose) + group | aalen(id)"


def by_intervals(data):
    """The rate, the curves after each interval, and each person's influence on both."""
    edges, steps = np.unique(data[["start", "stop"]]), []
    person, start, stop, status, group, dose = (data[c].to_numpy() for c in data.columns[:6])
    for before, time in zip(edges, edges[1:], strict=False):
        rows, x, z, events = (start < time) & (time <= stop), np.zeros((40, 2)), np.zeros(40), np.zeros(40)
        x[person[rows], 0], x[person[rows], 1], z[person[rows]] = 1, group[rows], dose[rows]
        events[person[rows]] = (status * (stop == time))[rows]
        if np.linalg.matrix_rank(x) == 2:
            inverse = np.linalg.pinv(x)
            steps.append((time, time - before, x, z, events, inverse, z - x @ inverse @ z))
    times, width, x, z, events, inverse, left = map(np.array, zip(*steps, strict=True))
    information = width @ (left**2).sum(axis=1)
    rate = (left * events).sum() / information
    increments = np.einsum("tji,ti->tj", inverse, events - rate * width[:, None] * z)
    residuals = events - np.einsum("tij,tj->ti", x, increments) - rate * width[:, None] * z
    on_rate = (left * residuals).sum(axis=0) / information
    drift = np.einsum("t,tji,ti->tj", width, inverse, z).cumsum(axis=0)
    on_curves = (inverse * residuals[:, None]).cumsum(axis=0) - drift[:, :, None] * on_rate
    model_se = np.sqrt((left**2 * events).sum()) / information
    return times, rate, increments.cumsum(axis=0), model_se, on_rate, on_curves


@pytest.mark.parametrize(("ties", "solver"), [(True, "glum"), (False, "auto")])
def test_estimates_and_errors(ties, solver):
    data = slow.awkward_rows(2, ties=ties)
    times, rate, curves, model_se, on_rate, on_curves = by_intervals(data)
    fit, robust = sf.fit(FORMULA, data, solver=solver), sf.fit(FORMULA, data, vcov="robust")
    assert fit.solver == solver.replace("auto", "native")
    assert_allclose([fit.coef["dose"], fit.se["dose"]], [rate, model_se], rtol=1e-7)
    assert_allclose(fit.cumulative(times), curves, rtol=1e-6, atol=1e-7)
    assert_allclose(robust.se["dose"], np.linalg.norm(on_rate), rtol=1e-7)
    assert_allclose(robust.cumulative_se(times), np.linalg.norm(on_curves, axis=2), rtol=1e-6)
    by_site = pd.Series(on_rate).groupby(np.arange(40) % 5).sum()
    assert_allclose(sf.fit(FORMULA + " + cluster(site)", data).se, np.linalg.norm(by_site), rtol=1e-7)


def test_errors_of_the_curves_are_those_of_timereg(shared):
    formula = "Surv(time, dead) ~ const(age + sex + diabetes) + chf + vf | aalen(id)"
    fit = sf.fit(formula, shared / "data" / "strace.csv")
    # timereg::aalen 2.0.5.
    assert_allclose(fit.cumulative_se([2.971]), [[0.048064225, 0.070271659, 0.206489871]], rtol=1e-6)
    assert_allclose(
        fit.cumulative_se([2.971], "robust"), [[0.050169539, 0.071454596, 0.196321511]], rtol=1e-6
    )


def test_the_curves_drift_between_events():
    data = pd.DataFrame({"time": [4, 10, 10, 10], "status": [1, 0, 0, 0], "x": [1, 1, 0, 0]})
    fit = sf.fit("Surv(time, status) ~ const(x) | aalen()", data)
    # The score is 1/2. The sum of squares of x is 1 up to time 4, and 2/3 for the 6 after it.
    assert fit.coef["x"] == pytest.approx(1 / 16)
    assert_allclose(fit.cumulative([0, 2, 4, 7, 20])["Intercept"], [0, -1 / 16, 1 / 8, 1 / 16, 0], atol=1e-12)


def test_a_risk_window_has_one_rate_difference_and_costs_no_events():
    rng, size = np.random.default_rng(1), 4000
    shot, days = rng.integers(20, 60, size), np.arange(1, 101)
    exposed = (days >= shot[:, None]) & (days < shot[:, None] + 14)
    person, day = np.nonzero(rng.random(exposed.shape) < 0.002 + 0.006 * exposed)
    data = pd.DataFrame({"id": range(size), "shot": shot, "start": 1, "end": 100})
    fit = sf.fit(
        "event ~ const(expo(shot, 0:13)) | aalen(id)", data.join(pd.Series(day + 1, person, name="event"))
    )
    lower, upper = fit.confint().loc["shot[0:13]"]
    assert 0.004 < lower < 0.006 < upper < 0.008
    assert fit.n_events == len(day)


def test_many_constant_exposures():
    data = slow.awkward_rows(1).assign(**{f"d{k}": lambda d, k=k: (d.id * (k + 2)) % 23 for k in range(9)})
    terms = " + ".join(f"expo(d{k}, 0:5)" for k in range(9))
    assert len(sf.fit(f"Surv(start, stop, status) ~ const({terms}) | aalen(id)", data).coef) == 9


def test_saving_tidying_and_the_analyses():
    fit = sf.fit(FORMULA, slow.awkward_rows(3), vcov="robust")
    again = sf.load(fit.to_dict())
    assert (again.summary(), again.to_dict()) == (fit.summary(), fit.to_dict())
    pd.testing.assert_frame_equal(again.cumulative([7.5]), fit.cumulative([7.5]))
    assert fit.tidy().query("constant")["estimate"].tolist() == fit.coef.tolist()
    assert list(sf.additive.constancy(fit, runs=20).table.index) == ["Intercept", "group"]
    resampled = sf.additive.bootstrap(fit, 60, workers=1).table.loc["dose"]
    assert resampled["estimate"] == pytest.approx(fit.coef["dose"])
    assert resampled["std_error"] == pytest.approx(fit.se["dose"], rel=0.3)
    assert sf.additive.rank_test(fit, "site").table["df"].iloc[0] == 4
    assert sf.additive.cluster_effects(fit, "site", runs=20, workers=1).table["z"].notna().all()
    assert len(sf.additive.residuals(fit).table) == 3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("const(dose + I(2 * dose))", r"constant effect of dose, I\(2 \* dose\) cannot"),
        ("const(age(3))", "baseline already changes"),
        ("const(dose) + penalize(group, l2=1)", "take up that bias"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(sf.SccsError, match=message):
        sf.fit(f"Surv(start, stop, status) ~ {terms} | aalen(id)", slow.awkward_rows(1))
