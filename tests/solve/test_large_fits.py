"""The short cuts of large fits give the estimates of the plain calculation."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.plan import expansion, nodes
from sccsformula.solve import estimate
from sccsformula.solve.day_sums import gauss_rule
from sccsformula.solve.person_time import OwnPatterns

SPLINES = "age(spline=4) + season(spline=3) + calendar(spline=4)"
DESIGN = "case(id) + born(dob)"


def adults(n, amplitude=0.5, seed=1):
    rng = np.random.default_rng(seed)
    start, length = rng.integers(14610, 15500, n), rng.integers(3, 700, n)
    expo, event = start + rng.integers(0, length), np.zeros(n, dtype=int)
    for k in range(n):
        days = start[k] + np.arange(length[k])
        rate = np.exp(amplitude * np.cos(2 * np.pi * days / 365.25) + 0.7 * (abs(days - expo[k] - 14) <= 14))
        event[k] = rng.choice(days, p=rate / rate.sum())
    days = {"start": start, "end": start + length - 1, "expo": expo, "event": event}
    days["dob"] = start - rng.integers(7000, 9000, n)
    dates = {name: column.astype("datetime64[D]") for name, column in days.items()}
    return pd.DataFrame({"id": np.arange(n), "sex": rng.integers(0, 2, n), "x": rng.normal(size=n), **dates})


def by_day_and_at_nodes(formula, data, monkeypatch, solver="native", **options):
    monkeypatch.setattr(expansion, "_PIECES_IN_BLOCK", 12_000)
    monkeypatch.setattr(nodes, "_FEW_DAYS", np.inf)
    daily = sf.fit(formula, data, solver=solver, **options)
    monkeypatch.setattr(nodes, "_FEW_DAYS", 0)
    fit = sf.fit(formula, data, solver=solver, **options)
    assert fit.origin.estimate.problem.has_nodes and not daily.origin.estimate.problem.has_nodes
    return daily, fit


def assert_same(fit, other, errors=1e-6):
    assert list(fit.coef.index) == list(other.coef.index) and fit.notes == other.notes
    np.testing.assert_allclose(fit.coef, other.coef, atol=1e-6, rtol=1e-7)
    np.testing.assert_allclose(fit.se, other.se, rtol=errors)
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-6, nan_ok=True)
    pd.testing.assert_frame_equal(fit.levels, other.levels, rtol=1e-9)


@pytest.mark.parametrize("n_nodes", [4, 7])
def test_the_rule_sums_polynomials_over_whole_days(n_nodes):
    lengths = np.array([1, 2, 3, 4, 5, 8, 73, 366, 5000])
    for length, own, weights in zip(lengths, *gauss_rule(lengths, n_nodes), strict=True):
        powers = np.arange(2 * n_nodes)[:, None]
        wanted = ((np.arange(length) / length) ** powers).sum(axis=1)
        np.testing.assert_allclose((own / length) ** powers @ weights, wanted, atol=1e-11 * length)


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"event ~ expo(0:28) + {SPLINES} | {DESIGN}", {}),
        (f"event ~ x * expo(0:28) + sex / age(spline=3) + season(quarter) | {DESIGN}", {"vcov": "robust"}),
        (f"event ~ expo(0:28, spline=5, smoothing=1) + age(poly=1) + season(spline=3) | {DESIGN}", {}),
        (f"event ~ x * expo(0:28) + age(spline=4) + season(spline=3) | {DESIGN} + curtailed()", {}),
        (f"event ~ expo(0:28) + age(poly=5) | {DESIGN} + strata(every=300)", {}),
        (f"event ~ expo(0:28) + age(poly=2):season(spline=2) + age(poly=2) | {DESIGN}", {}),
        (f"event ~ expo(0:28) + age(spline=6, smoothing=3) | {DESIGN}", {}),
        (f"event ~ expo(0:28) + {SPLINES} | cohort(id) + born(dob)", {"vcov": "robust"}),
    ],
)
def test_nodes_give_the_fit_by_day(formula, options, monkeypatch):
    assert_same(*by_day_and_at_nodes(formula, adults(150), monkeypatch, **options))


def test_a_steep_season_gets_more_nodes(monkeypatch):
    formula = f"event ~ expo(0:28) + age(poly=1) + season(spline=3) | {DESIGN}"
    daily, fit = by_day_and_at_nodes(formula, adults(150, amplitude=6), monkeypatch)
    assert fit.origin.estimate.problem.time.n_nodes > 4
    assert_same(fit, daily)
    assert pickle.loads(pickle.dumps(fit)).confint(method="profile", terms=["expo[0:28]"]).to_numpy() == (
        pytest.approx(daily.confint(method="profile", terms=["expo[0:28]"]).to_numpy(), abs=1e-6)
    )


@pytest.mark.parametrize("age", ["age(poly=1)", "age(poly=1) + penalize(expo(40:60, name=late), l1=0.5)"])
def test_new_weights_stand_in_for_more_nodes_in_a_large_fit(age, monkeypatch):
    monkeypatch.setattr(estimate, "_MANY_NODES", 0)
    monkeypatch.setattr(estimate, "_SAMPLED_NODE_ERROR", 0)
    formula = f"event ~ expo(0:0, 1:28) + {age} + season(spline=4) | {DESIGN}"
    daily, fit = by_day_and_at_nodes(formula, adults(300, amplitude=0.3), monkeypatch, "auto")
    assert fit.origin.estimate.problem.time.n_nodes == 4
    assert_same(fit, daily, errors=1e-5)
    np.testing.assert_allclose(fit.coef, daily.coef, atol=1e-8)


def test_a_sample_corrects_a_small_error_of_the_nodes(monkeypatch):
    monkeypatch.setattr(estimate, "_MANY_NODES", 0)
    monkeypatch.setattr(estimate, "_with_new_weights", None)
    formula = f"event ~ expo(0:28) + age(poly=1) + season(spline=4) | {DESIGN}"
    daily, fit = by_day_and_at_nodes(formula, adults(900, amplitude=0.2), monkeypatch)
    problem = fit.origin.estimate.problem
    assert problem.time.n_nodes == 4 and len(problem.time.blocks) > 4
    uncorrected = estimate.estimate(problem)
    assert np.abs(uncorrected.coef - daily.coef).max() > 10 * np.abs(fit.coef - daily.coef).max()
    assert abs(uncorrected.loglik - daily.loglik) > 5 * abs(fit.loglik - daily.loglik)
    np.testing.assert_allclose(fit.coef, daily.coef, atol=3e-7)
    np.testing.assert_allclose(fit.se, daily.se, rtol=1e-6)


@pytest.mark.parametrize("exposed", [False, True])
def test_nodes_find_infinite_coefficients(exposed, monkeypatch):
    data = adults(100)
    data["expo"] = data["event"] + pd.to_timedelta(-(data["id"] % 61) if exposed else 1, "D")
    formula = f"event ~ expo(0:60) + age(poly=1) + season(spline=2) | {DESIGN}"
    daily, fit = by_day_and_at_nodes(formula, data, monkeypatch)
    assert fit.coef["expo[0:60]"] == (np.inf if exposed else -np.inf)
    assert_same(fit, daily)
    np.testing.assert_allclose(fit.confint(), daily.confint(), atol=1e-4)


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize(
    "formula",
    [
        f"event ~ expo(0:28) + season(spline=4) | {DESIGN} + time(continuous)",
        f"event ~ expo(0:28) + age(poly=2) + season(spline=3) | {DESIGN} + time(continuous)",
        "Surv(start, event, status) ~ x + season(spline=4) | cohort(id)",
    ],
)
@pytest.mark.parametrize("hours", [0, 7])
def test_a_season_in_continuous_time_is_integrated_through_its_days(formula, hours, monkeypatch):
    data = adults(150).query("start < event < end").assign(status=1)
    data["event"] += pd.Timedelta(hours=hours)
    daily = sf.fit(formula, data, solver="native")
    monkeypatch.setattr(nodes, "_FEW_DAYS", 0)
    monkeypatch.setattr(nodes, "_FEW_STEPS", 0)
    fit = sf.fit(formula, data, solver="native")
    assert 3 * fit.origin.estimate.problem.time.n_cells < daily.origin.estimate.problem.time.n_cells
    np.testing.assert_allclose(fit.coef, daily.coef, atol=1e-4)
    np.testing.assert_allclose(fit.se, daily.se, rtol=1e-4)


@pytest.mark.parametrize("design", [DESIGN, "cohort(id) + born(dob)"])
@pytest.mark.parametrize("vcov", ["robust", "quasi"])
def test_days_with_the_same_values_share_a_pattern_unless_they_are_cells(design, vcov, monkeypatch):
    formula, data = f"event ~ expo(0:28) + age(poly=2) + weekday() + season(quarter) | {design}", adults(150)
    apart = sf.fit(formula, data, solver="native", vcov=vcov)
    monkeypatch.setattr(expansion, "_MANY_CELLS", 0)
    fit = sf.fit(formula, data, solver="native", vcov=vcov)
    assert_same(fit, apart)
    new, old = (len(own.origin.estimate.problem.offset) for own in (fit, apart))
    assert new == old if vcov == "quasi" else new < 0.8 * old


def test_a_dispersion_still_has_a_cell_for_each_day(monkeypatch):
    monkeypatch.setattr(nodes, "_FEW_DAYS", 0)
    fit = sf.fit(f"event ~ age(poly=2) | {DESIGN}", data := adults(60), vcov="quasi", solver="native")
    days = (data["end"] - data["start"]).dt.days.sum() + len(data)
    assert f"on {days - len(data) - 2:,} degrees of freedom" in " ".join(fit.notes)


def numeric_rows(n=400):
    rng = np.random.default_rng(2)
    rows = pd.DataFrame(rng.normal(size=(4 * n, 3)), columns=list("abc")).assign(id=np.arange(4 * n) // 4)
    rows["far"] = 1e4 * rows["id"] + rows["c"]
    rows["flag"], rows["stop"] = rng.integers(0, 2, 4 * n), np.arange(4 * n) % 4 + 1.0
    rows["y"] = rng.poisson(np.exp(0.3 * rows["a"]))
    return rows.assign(start=rows["stop"] - 1, status=np.minimum(rows["y"], 1))


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize(
    ("formula", "data", "vcov"),
    [
        ("counts(y) ~ a + b + far + flag | case(id)", numeric_rows, "quasi"),
        ("counts(y) ~ a * flag + offset(b) | cohort(id)", numeric_rows, "robust"),
        ("Surv(start, stop, status) ~ a + far + flag | case(id)", numeric_rows, "robust"),
        ("event ~ calendar(4) + x * expo(0:28) | case(id)", lambda: adults(400), "robust"),
    ],
)
def test_blocks_with_patterns_of_their_own_change_nothing(formula, data, vcov, monkeypatch):
    data = data()
    whole = sf.fit(formula, data, vcov=vcov, solver="native")
    monkeypatch.setattr(expansion, "_PIECES_IN_BLOCK", 150)
    monkeypatch.setattr("sccsformula.solve.likelihoods.rates._LARGE", 0)
    fit = sf.fit(formula, data, vcov=vcov, solver="native")
    time = fit.origin.estimate.problem.time
    assert isinstance(time, OwnPatterns) and len(time.blocks) > 4
    assert_same(fit, whole)
    resampled = [sf.bootstrap(own, 3, workers=1).table for own in (fit, whole)]
    pd.testing.assert_frame_equal(*resampled, rtol=1e-5)


def test_a_covariate_that_only_modifies_an_exposure_shares_the_other_time():
    data = adults(200)
    fit = sf.fit(formula := "event ~ calendar(4) + x * expo(0:28) | case(id)", data, solver="native")
    table = sf.design(formula, data)
    assert fit.origin.estimate.problem.matrix.shape[0] < len(table.matrix) / 2
    mass = np.exp(table.matrix.to_numpy() @ fit.coef + table.offset)
    residuals = table.response - mass / np.bincount(table.strata, mass)[table.strata]
    np.testing.assert_allclose(residuals @ table.matrix, 0, atol=1e-8)


@pytest.mark.parametrize("design", ["case", "cohort"])
def test_one_unit_has_no_robust_errors(design):
    rows = numeric_rows(20).assign(id=1)
    with pytest.raises(sf.DataError, match='hold one.*vcov="quasi"'):
        sf.fit(f"counts(y) ~ a | {design}(id)", rows, vcov="robust")
    assert sf.fit(f"counts(y) ~ a | {design}(id)", rows, vcov="quasi", solver="native").se["a"] > 0.01
