"""The plain additive fit against least squares at each event time."""

import numpy as np
import pandas as pd
import pytest
from designs.aalen import slow
from numpy.testing import assert_allclose

import sccsformula as sf
from sccsformula.designs.aalen.risk_sets import cross_products
from sccsformula.solve import glum_steps

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "Surv(start, stop, status) ~ group + dose | aalen(id)"


def assert_same(fit, want):
    assert_allclose(fit.cumulative().index, want.times)
    assert_allclose(fit.cumulative(), want.steps.cumsum(axis=0), rtol=1e-6, atol=1e-7)
    assert_allclose(
        fit.cumulative_se(vcov="model") ** 2, want.variances.cumsum(axis=0), rtol=1e-6, atol=1e-12
    )
    z = (want.weights * want.steps).sum(axis=0) / np.sqrt((want.weights**2 * want.variances).sum(axis=0))
    assert_allclose(fit.tests("model")["z"], z, rtol=1e-6)


def test_four_people_by_hand():
    data = pd.DataFrame({"id": range(4), "time": [1, 3, 1, 2], "status": [1, 0, 1, 1], "x": [0, 0, 1, 1]})
    fit = sf.fit("Surv(time, status) ~ x | aalen(id)", data, solver="native")
    # Half of each group has an event at 1. At 2 the one person left with x = 1 has one.
    assert_allclose(fit.cumulative([0.5, 1, 2.5]), [[0, 0], [0.5, 0], [0.5, 1]], atol=1e-12)
    assert_allclose(fit.cumulative_se([0.5, 1, 2.5]) ** 2, [[0, 0], [0.25, 0.5], [0.25, 1.5]], atol=1e-12)
    assert fit.tests().loc["x", "z"] == pytest.approx(0.5 / np.sqrt(0.5 + 0.25))


@pytest.mark.parametrize("ties", [True, False])
@pytest.mark.parametrize(("seed", "solver"), [(1, "glum"), (1, "native"), (2, "native"), (3, "native")])
def test_awkward_rows(seed, solver, ties):
    data = slow.awkward_rows(seed, ties=ties)
    fit, want = sf.fit(FORMULA, data, solver=solver, vcov="robust"), slow.aalen(data, ["group", "dose"])
    assert fit.solver == solver
    assert_same(fit, want)
    robust = np.linalg.norm(want.influence.cumsum(axis=0), axis=1)
    assert_allclose(fit.cumulative_se(), robust, rtol=1e-6, atol=1e-8)
    weighted = (want.influence * want.weights[:, None]).sum(axis=0)
    assert_allclose(fit.tests()["std_error"], np.linalg.norm(weighted, axis=0), rtol=1e-6)
    # Asked for later, errors come from long blocks of time and not from single steps.
    lazy = sf.fit(FORMULA, data, solver="native").cumulative_se(want.times[[20, 5, 20]], "robust")
    assert_allclose(lazy, robust[[20, 5, 20]], rtol=1e-6)


def test_glum_gets_the_rows_at_risk(monkeypatch):
    calls, fitted_by_glum = [], glum_steps.fitted_by_glum

    def watched(x, y, options, **data):
        calls.append((x, y, data["sample_weight"]))
        return fitted_by_glum(x, y, options, **data)

    monkeypatch.setattr(glum_steps, "fitted_by_glum", watched)
    data = slow.awkward_rows(1).query("stop < 12")
    fit = sf.fit("Surv(start, stop, status) ~ group | aalen(id)", data)
    assert fit.solver == "glum"
    for time, (x, y, share) in zip(fit.cumulative().index, calls, strict=True):
        rows = data[(data["start"] < time) & (time <= data["stop"])]
        cells = pd.crosstab(rows["group"], rows["status"] * (rows["stop"] == time)).to_numpy()
        assert_allclose(sorted(share * len(rows)), sorted(cells[cells > 0]))
        assert (x[:, 0] > 0).all()
        assert share[y > 0].sum() * len(rows) == pytest.approx(cells[:, 1].sum())


def test_a_failure_of_glum_is_named(monkeypatch):
    monkeypatch.setattr(glum_steps, "fitted_by_glum", lambda x, *_, **__: np.zeros(x.shape[1]))
    data = slow.awkward_rows(1)
    fit = sf.fit(FORMULA, data, solver="glum")
    assert fit.solver == "native"
    assert "glum did not converge" in " ".join(fit.notes)
    assert_same(fit, slow.aalen(data, ["group", "dose"]))
    with pytest.raises(sf.ConvergenceError, match="glum did not converge"):
        sf.fit("Surv(start, stop, status) ~ penalize(dose, l1=1) | aalen(id)", data)


def test_auto_leaves_large_risk_sets_to_the_native_solver():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"time": rng.integers(1, 60, 40_000), "status": rng.integers(0, 2, 40_000)})
    data = data.assign(id=data.index, x=rng.random(len(data)))
    assert sf.fit("Surv(time, status) ~ x | aalen(id)", data).solver == "native"


def test_more_times_than_one_block():
    data = sf.simulate.additive_cohort(people=90, seed=1)
    fit = sf.fit("Surv(start, stop, status) ~ x1 + x2 | aalen(id)", data, vcov="robust")
    want = slow.aalen(data, ["x1", "x2"])
    assert len(want.times) > 1100
    assert_same(fit, want)
    robust = np.linalg.norm(want.influence.cumsum(axis=0), axis=1)
    assert_allclose(fit.cumulative_se(want.times[::97]), robust[::97], rtol=1e-6)


@pytest.mark.parametrize("n_times", [1, 2, 5, 64, 100])
@pytest.mark.parametrize("few", [0, 10**6])
def test_sweep_is_the_sum_over_each_risk_set(n_times, few, monkeypatch):
    monkeypatch.setattr("sccsformula.designs.aalen.risk_sets._FEW_CELLS", few)
    rng = np.random.default_rng(n_times)
    x, ends = rng.normal(size=(200, 3)), np.sort(rng.integers(0, n_times, (200, 2)))
    at_risk = [(ends[:, 0] <= time) & (time <= ends[:, 1]) for time in range(n_times)]
    assert_allclose(cross_products(x, ends[:, 0], ends[:, 1] + 1, n_times), [x[r].T @ x[r] for r in at_risk])


def test_an_outlier_that_has_left_leaves_no_trace():
    data = slow.awkward_rows(4)
    outlier = pd.DataFrame([(99, 0, 5, 0, 1, 1e9, 0)], columns=data.columns)
    fits = [sf.fit(FORMULA, rows, solver="native") for rows in (data, pd.concat([data, outlier]))]
    assert_allclose(*(fit.cumulative([5, 30]).diff().iloc[1] for fit in fits), rtol=1e-8)


def test_units_order_ids_and_origin_change_nothing():
    data = slow.awkward_rows(5)
    other = data.sample(frac=1, random_state=0).assign(dose=lambda d: (d["dose"] + 1e6) * 1e-9)
    other = other.assign(
        id="p" + other["id"].astype(str), start=other["start"] - 500, stop=other["stop"] - 500
    )
    one, two = (sf.fit(FORMULA + " + frailty()", rows) for rows in (data, other))
    assert_allclose(
        two.cumulative().iloc[:, 1:] * [1, 1e-9], one.cumulative().iloc[:, 1:], rtol=1e-5, atol=1e-7
    )
    assert two.frailty.variance == pytest.approx(one.frailty.variance, rel=1e-6)


def test_event_times_with_exposure_prior_events_gaps_and_washout():
    data = sf.simulate.diarrhoea_cohort(children=60, days=220, districts=3, washout=0, seed=2)
    data["shot"] = data["id"] * 7 % 200
    fit = sf.fit("event ~ expo(shot, 0:29) + prior(count) | aalen(id) + washout(3)", data, solver="native")
    days = []
    for person, own in data.groupby("id"):
        seen = {day for row in own.itertuples() for day in range(row.start, row.end + 1)}
        listed, shot, count, clear = set(own["event"].dropna()), own["shot"].iloc[0], 0, 0
        for day in sorted(seen):
            if day >= clear:
                days.append((person, day - 1, day, int(day in listed), int(0 <= day - shot <= 29), count))
                count += day in listed and day >= clear
            clear = day + 4 if day in listed else clear
    frame = pd.DataFrame(days, columns=["id", "start", "stop", "status", "exposed", "before"])
    assert_same(fit, slow.aalen(frame, ["exposed", "before"]))


def test_singular_times_are_skipped_counted_and_warned_of():
    rows = [(1, 1, 1, 0), (2, 2, 0, 1), (3, 3, 1, 0), (4, 3, 1, 0), (5, 4, 1, 0)]
    data = pd.DataFrame(rows, columns=["id", "time", "status", "x"])
    with pytest.warns(sf.SccsWarning, match="3 events left out"):
        fit = sf.fit("Surv(time, status) ~ x | aalen(id)", data, solver="native")
    assert fit.attrition.set_index("unit")["count"].to_dict() == {"event time": 2, "event": 3}
    assert fit.n_events == 1
    assert_allclose(fit.cumulative([4]), [[0.25, -0.25]])


@pytest.mark.parametrize("solver", ["auto", "native"])
def test_ridge(solver):
    data = slow.awkward_rows(6)
    fit = sf.fit("Surv(start, stop, status) ~ group + penalize(dose, l2=80) | aalen(id)", data, solver=solver)
    assert fit.solver == solver.replace("auto", "glum")
    assert_same(fit, slow.aalen(data, ["group", "dose"], ridge=np.array([0, 0, 80])))


def test_lasso_meets_its_optimality_conditions():
    data = slow.awkward_rows(7)
    fit = sf.fit("Surv(start, stop, status) ~ group + penalize(dose, l1=3, l2=5) | aalen(id)", data)
    curves = fit.cumulative()
    steps = np.diff(curves, axis=0, prepend=0)
    assert 0 < (abs(steps[:, 2]) < 1e-12).sum() < len(steps)
    for time, step in zip(curves.index, steps, strict=True):
        rows = data[(data["start"] < time) & (time <= data["stop"])]
        x = np.column_stack([np.ones(len(rows)), rows[["group", "dose"]]])
        slope = x.T @ (rows["status"] * (rows["stop"] == time) - x @ step) - [0, 0, 5 * step[2]]
        assert_allclose(slope[:2], 0, atol=1e-6)
        assert abs(slope[2]) <= 3 if abs(step[2]) < 1e-12 else slope[2] == pytest.approx(3 * np.sign(step[2]))
    assert fit.tidy()[["std_error", "p_value"]].isna().all(axis=None)


def test_robust_errors_and_constancy_match_timereg(shared):
    # timereg::aalen 2.0.5 on the same rows, at time 300, once ties are moved apart.
    data = pd.read_csv(shared / "data" / "cgd.csv")
    shift = data["id"] * 1e-4
    data = data.assign(tstart=data["tstart"] + shift * (data["tstart"] > 0), tstop=data["tstop"] + shift)
    fit = sf.fit("Surv(tstart, tstop, status) ~ treat + autosomal | aalen(id)", data, solver="native")
    assert_allclose(fit.cumulative([300]), [[0.86369458778, -0.60583988149, 0.08471097399]], rtol=1e-6)
    assert_allclose(
        fit.cumulative_se([300], "robust"), [[0.1795230282, 0.1819679418, 0.2004290336]], rtol=1e-6
    )
    table = sf.additive.constancy(fit, until=300, draws=5000).table
    assert_allclose(table["integrated_square"], [5.2230050819, 2.9432813120, 0.7047713574], rtol=1e-6)
    assert_allclose(table["supremum"], [0.2479684623, 0.2043572734, 0.1182017729], rtol=1e-6)
    assert_allclose(table["p_supremum"], [0.0354, 0.0870, 0.5552], atol=0.02)
