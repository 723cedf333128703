"""The time column of Surv() in a term, against closed forms and against rows that were split by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sccsformula as sf


def weibull(shape=1.5, size=300, seed=1):
    rng = np.random.default_rng(seed)
    x = np.arange(size) % 2
    time = 10 * (rng.exponential(size=size) / 2.0**x) ** (1 / shape)
    columns = {"time": time.clip(max=15), "status": 1 * (time < 15), "wait": rng.uniform(0, 12, size)}
    return pd.DataFrame({"id": range(size), "x": x, **columns})


def fitted(terms, data, design="cohort()", response="Surv(time, status)"):
    return sf.fit(f"{response} ~ {terms} | {design}", data, solver="native")


def weibull_maximum(data, start):
    """The intercept, and the coefficients of log(time) and of x."""

    def score(point):
        shape, rate = point[1] + 1, np.exp(point[0] + point[2] * data.x)
        total = rate * data.time**shape / shape
        slope = data.status @ np.log(data.time) - total @ (np.log(data.time) - 1 / shape)
        return [(data.status - total).sum(), slope, (data.status - total) @ data.x]

    return optimize.root(score, start, tol=1e-12).x


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.5, 6])
def test_log_time_is_weibulls_model_down_to_zero(shape):
    data = weibull(shape)
    fit = fitted("log(time) + x", data)
    a, b, effect = want = weibull_maximum(data, fit.coef.to_numpy())
    assert_allclose(fit.coef, want, atol=2e-5)
    times = np.array([0.01, 1, 14]) if shape < 2 else np.array([5, 10])
    found = fit.predict(times, {"x": 1}).table
    assert_allclose(found["intensity"], np.exp(a + effect) * times**b, rtol=1e-4)
    assert_allclose(found["risk"], -np.expm1(-np.exp(a + effect) * times ** (b + 1) / (b + 1)), rtol=1e-4)


def test_the_clock_may_start_again_in_each_row():
    data = weibull(0.6)
    moved = data.assign(entry=data.wait, exit=data.wait + data.time)
    fit = fitted("log(exit - entry) + x", moved, response="Surv(entry, exit, status)")
    assert_allclose(fit.coef, weibull_maximum(data, fit.coef.to_numpy()), atol=1e-4)


@pytest.mark.parametrize(
    "design", ["cohort()", "cohort() + base(10)", "cohort() + riskset()", "cohort() + riskset(5)"]
)
@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("x + x:log(time)", "x + I(x * log(time))"),
        ("x * cut(time, [4, 9])", "x * age(cuts=[4, 9])"),
        ("x * C(time > 5)", "x * age(cuts=[5])"),
        ("x * time", "x * age(poly=1)"),
        ("x * scale(time)", "x * time"),
        ("x * bs(time, df=4)", "x * age(spline=4)"),
    ],
)
def test_two_spellings_of_one_model(design, one, other):
    data = weibull(size=120)
    assert fitted(one, data, design).loglik == pytest.approx(fitted(other, data, design).loglik, abs=1e-5)


@pytest.mark.parametrize("design", ["cohort(id)", "cohort(id) + riskset()", "aalen(id)"])
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_a_step_at_each_persons_own_time(design):
    data = weibull()
    before = data.assign(start=0.0, stop=data[["time", "wait"]].min(axis=1), after=0)
    before["status"] *= data.time <= data.wait
    rows = pd.concat([before, data.assign(start=data.wait, stop=data.time, after=1).query("time > wait")])
    want = fitted("x + after", rows, design, "Surv(start, stop, status)").tidy()
    found = fitted("x + I(time > wait)", data, design).tidy()
    assert_allclose(found[["estimate", "std_error"]], want[["estimate", "std_error"]], rtol=1e-7)


def test_risk_sets_read_each_expression_at_the_event_time():
    data = weibull(size=80).assign(time=lambda d: np.ceil(d.time))
    terms = "x:I(time >= 5) + I(abs(time - wait)) + I(x * min(time, 8))"
    sets = pd.concat([data[data.time >= t].assign(t=t) for t in data.time[data.status == 1].unique()])
    sets = sets.assign(start=sets.t - 0.5, status=sets.status * (sets.time == sets.t), stop=sets.t)
    want = fitted(terms.replace("time", "t"), sets, "cohort(id) + riskset()", "Surv(start, stop, status)")
    assert_allclose(fitted(terms, data, "cohort() + riskset()").coef, want.coef, rtol=1e-7)
    step = "x:I(time >= 5)"
    want = fitted(step.replace("time", "t"), sets, "cohort(id) + riskset()", "Surv(start, stop, status)")
    assert_allclose(fitted(step, data, "cohort() + riskset()").coef, want.coef, rtol=1e-7)


@pytest.mark.parametrize(
    ("terms", "rate"),
    [
        ("I(abs(time - wait))", lambda t, b: np.exp(b[0] + b[1] * abs(t - 3))),
        ("sqrt(time) + offset(log(time))", lambda t, b: t * np.exp(b[0] + b[1] * np.sqrt(t))),
        ("floor(time / 4)", lambda t, b: np.exp(b[0] + b[1] * (t // 4))),
    ],
)
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_predictions_integrate_bends_and_jumps(terms, rate):
    fit = fitted(terms, weibull())
    found = fit.predict([13], {"wait": 3} if "wait" in terms else {}).table
    middles = (np.arange(130_000) + 0.5) / 10_000
    assert_allclose(found["cumulative"], rate(middles, fit.coef.to_numpy()).sum() / 10_000, rtol=1e-6)


def test_a_factors_changing_effect_is_against_its_reference():
    data = weibull(size=80).assign(arm=lambda d: d.x.map({0: "control", 1: "treated"}))
    factor, number = (fitted(f"{x} + {x}:log(time)", data, "cohort() + riskset()") for x in ("arm", "x"))
    assert list(factor.coef.index) == ["arm[treated]", "arm[treated]:log(time)"]
    assert_allclose(factor.coef, number.coef)


def test_an_offset_of_the_time_at_risk_warns_and_the_advice_gives_the_rate():
    data = weibull(size=80)
    with pytest.warns(sf.SccsWarning, match="leave the offset out"):
        assert "'time' is the running time" in fitted("offset(log(time))", data).summary()
    assert np.exp(fitted("1", data).coef["Intercept"]) == pytest.approx(data.status.sum() / data.time.sum())


def test_dates_run_too():
    data = weibull().assign(time=lambda d: np.ceil(d.time * 10))
    dated = data.assign(start=pd.Timestamp("2020-01-01"))
    dated["stop"] = dated.start + pd.to_timedelta(data.time, "D")
    found = fitted("log(stop - start) + x", dated, response="Surv(start, stop, status)")
    assert_allclose(found.coef, fitted("log(time) + x", data).coef, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, status) ~ expo(time, 0:1) | cohort()", "which the event decides"),
        ("Surv(time, status) ~ C(time) | cohort()", r"cut\(time"),
        ("Surv(min(time, 5), status) ~ log(time) | cohort()", "explain itself"),
        ("Surv(time, status) ~ x | cohort() + base(5, intensity=time)", "the event decides"),
        ("Surv(time, status) ~ log(time - 1) | cohort()", "needs a value at all times at risk"),
        ("Surv(time, status) ~ bs(log(time), df=4) | cohort()", r"Use ns\(\)"),
    ],
)
def test_where_it_cannot_run(formula, message):
    with pytest.raises(sf.SccsError, match=message):
        sf.fit(formula, weibull(), solver="native")


def test_the_advised_natural_spline_holds_weibulls_model():
    data = weibull()
    assert fitted("ns(log(time), df=1) + x", data).loglik == pytest.approx(
        fitted("log(time) + x", data).loglik
    )
    assert fitted("ns(log(time), df=3) + x", data).loglik > fitted("log(time) + x", data).loglik
