"""Multipliers, residuals, refits and cluster screening against direct calculation."""

import numpy as np
import pandas as pd
import pytest
from designs.aalen import slow
from numpy.testing import assert_allclose

import sccsformula as sf
from sccsformula.designs.aalen import influence

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "Surv(start, stop, status) ~ group + dose | aalen(id)"
DATA = slow.awkward_rows(1, people=60)


@pytest.fixture(scope="module")
def fit():
    return sf.fit(FORMULA, DATA, solver="native")


def simulated(formula="x1", **options):
    data = sf.simulate.additive_cohort(people=200, duration=30, effects=[0.2], **options)
    return sf.fit(f"Surv(start, stop, status) ~ {formula} | aalen(id)", data)


@pytest.mark.parametrize("cells", [50_000_000, 20_000])
def test_multipliers_are_appendix_a2(fit, cells, monkeypatch):
    monkeypatch.setattr(influence, "_DRAW_CELLS", cells)
    monkeypatch.setattr(influence, "_BUFFER_CELLS", cells // 20)
    want = slow.aalen(DATA[DATA["start"] < 30], ["group", "dose"])
    times = want.times[want.times <= 30]
    normals = np.random.default_rng(3).standard_normal((300, 60), dtype=np.float32)
    draws = np.einsum("di,kij->dkj", normals, want.influence.cumsum(axis=0)[: len(times)])

    def statistics(paths):
        gap = paths - paths[..., -1:, :] * (times / times[-1])[:, None]
        return (gap**2 * np.diff(times, prepend=0)[:, None]).sum(axis=-2), abs(gap).max(axis=-2)

    table = sf.additive.constancy(fit, draws=300, until=30, seed=3).table
    pairs = zip(statistics(want.steps.cumsum(axis=0)[: len(times)]), statistics(draws), strict=True)
    for name, (observed, null) in zip(("integrated_square", "supremum"), pairs, strict=True):
        assert_allclose(table[name], observed, rtol=1e-6)
        assert_allclose(table[f"p_{name}"], (1 + (null >= observed).sum(axis=0)) / 301)
    band = sf.additive.bands(fit, draws=300, until=30, seed=3, level=0.9).table
    widths = (band["band_upper"] - band["estimate"]).to_numpy().reshape(3, -1).T
    assert_allclose((abs(draws) <= widths).all(axis=1).mean(axis=0), 0.9, atol=0.004)


def test_constancy_finds_a_trend_and_only_that():
    tables = [sf.additive.constancy(simulated(trend=0.8, seed=seed), draws=200).table for seed in range(5)]
    p_values = pd.concat(tables)[["p_integrated_square", "p_supremum"]]
    assert p_values.loc["x1"].max(axis=None) < 0.01
    assert p_values.loc["Intercept"].median().min() > 0.1


def test_time_with_nobody_at_risk_does_not_bend_a_constant_effect():
    data = DATA[(DATA["stop"] <= 20) | (DATA["start"] >= 20)]
    late = 1000 * (data["start"] >= 20)
    moved = data.assign(start=data["start"] + late + 50, stop=data["stop"] + late + 50)
    one, two = (
        sf.additive.constancy(sf.fit(FORMULA, d, solver="native"), draws=50).table for d in (data, moved)
    )
    assert_allclose(one, two)


@pytest.mark.parametrize("ties", [True, False])
@pytest.mark.parametrize("frailty", [True, False])
def test_residual_deviations(ties, frailty):
    data = slow.awkward_rows(2, people=90, ties=ties)
    fit = sf.fit(FORMULA + " + frailty()" * frailty, data, solver="native")
    xi = fit.frailty.variance if frailty else 0
    want = slow.aalen(data, ["group", "dose"], lambda n, h: (1 + xi * n) / (1 + xi * h))
    residual, variance = (
        (want.events - want.fitted).sum(axis=0),
        (want.fitted * (1 - want.fitted)).sum(axis=0),
    )
    row = sf.additive.residuals({"it": fit}).table.loc["it"]
    kept = variance > 0
    assert row["sd"] == pytest.approx(np.std(residual[kept] / np.sqrt(variance[kept]), ddof=1))
    assert row["no_variance"] == (~kept).sum()


@pytest.mark.parametrize("extra", ["", " + prior(count)"])
def test_residuals_compare_three_forms(extra):
    data = sf.simulate.diarrhoea_cohort(children=200, days=150, shared=0, variance=1.5, seed=1)
    fit = sf.fit(f"event ~ crowded{extra} | aalen(id) + washout(3)", data)
    spread = sf.additive.residuals(fit).table["pooled_sd"]
    assert list(spread.index) == ["fixed", f"dynamic: {extra[3:] or 'prior(rate)'}", "frailty"]
    assert spread["fixed"] > 1.6
    assert_allclose(spread.iloc[1:], 1, atol=0.2)


def test_rank_test_is_the_log_rank_test(shared):
    # survival::survdiff on first infections by centre.
    data = pd.read_csv(shared / "data" / "cgd.csv")
    fit = sf.fit("Surv(tstart, tstop, status) ~ treat | aalen(id) + first()", data, solver="native")
    row = sf.additive.rank_test(fit, "center").table.loc["nothing"]
    assert (row["chi_square"], row["df"]) == (pytest.approx(6.867316212, rel=1e-6), 12)


def test_rank_test_with_covariates(fit):
    want, groups = slow.aalen(DATA, ["group", "dose"]), np.eye(5)[np.arange(60) % 5]
    variance = np.zeros((5, 5))
    for levers, fitted in zip(want.levers, want.fitted, strict=True):
        at_risk = levers.any(axis=1)
        x, n = levers[at_risk], at_risk.sum()  # The levers span the same columns as the design.
        apart = groups[at_risk] - x @ np.linalg.lstsq(x, groups[at_risk])[0]
        variance += apart.T * (fitted * (1 - fitted))[at_risk] @ apart * n / max(n - 3, 1)
    excess = (want.events - want.fitted).sum(axis=0) @ groups
    table = sf.additive.rank_test(fit, "site").table
    assert table.loc["covariates", "chi_square"] == pytest.approx(
        excess[1:] @ np.linalg.solve(variance[1:, 1:], excess[1:])
    )
    assert list(table["df"]) == [4, 4, 4]


def test_baselines_and_rates_by_cluster(fit):
    own = DATA[DATA["site"] == 2]
    curves = sf.additive.cluster_baselines(fit, "site", draws=20).details["baselines"]
    assert curves[2].iloc[-1] == pytest.approx(slow.aalen(own, []).steps.sum())
    result = sf.additive.cluster_rates(fit, "site", period=10, permutations=20)
    time = (own["stop"].clip(10, 20) - own["start"].clip(10, 20)).sum()
    events = own["status"][own["stop"].between(10, 20, inclusive="right")].sum()
    assert result.details["rates"].loc[2, "(10, 20]"] == pytest.approx(events / time)
    assert_allclose(result.table["variance"], result.details["rates"].var())


@pytest.mark.parametrize("variance", [0, 0.5])
def test_screening_tells_clusters_from_chance(variance):
    fit = simulated(clusters=8, variance=variance, shared=1, seed=2)
    p_values = [
        sf.additive.cluster_baselines(fit, "cluster", draws=199).table.loc["mean", "p_value"],
        *sf.additive.cluster_rates(fit, "cluster", period=15, permutations=199).table["p_value"],
        *sf.additive.rank_test(fit, "cluster").table["p_value"],
    ]
    assert max(p_values) <= 0.005 if variance else min(p_values) > 0.02


def test_a_cluster_effect_is_its_indicator(fit):
    result = sf.additive.cluster_effects(fit, "site", draws=20, workers=1)
    alone = sf.fit(FORMULA.replace("dose", "dose + I(site == 3)"), DATA, vcov="robust", solver="native")
    columns = ["estimate", "std_error", "z", "p_value"]
    assert_allclose(result.table.loc[3, columns].astype(float), alone.tidy()[columns].iloc[-1])


def test_periods_are_separate_fits():
    formula = FORMULA + " + frailty(cluster=site)"
    fit = sf.fit(formula, DATA)
    table = sf.additive.frailty_by_period(fit, [15, 15.5], workers=1).table
    early = DATA[DATA["start"] < 15].assign(
        status=DATA["status"] * (DATA["stop"] <= 15), stop=DATA["stop"].clip(upper=15)
    )
    alone = sf.fit(formula, early).frailty
    assert_allclose(table.iloc[0, :3], [alone.variance, alone.shared, alone.individual])
    assert np.isnan(table.loc["(15, 15.5]", "variance"])
    assert table.loc["all", "variance"] == fit.frailty.variance
    assert table["events"].iloc[:3].sum() == fit.n_events


def test_a_bootstrap_sample_is_a_fit_to_resampled_clusters():
    from sccsformula.parallel import seeds

    formula = FORMULA + " + frailty(cluster=site)"
    samples = sf.additive.bootstrap(sf.fit(formula, DATA), 2, time=20, seed=5).details["samples"]
    drawn = np.random.default_rng(seeds(5, 1)[0]).integers(0, 5, 5)
    parts = [
        DATA[DATA["site"] == site].assign(site=k, id=DATA["id"] + 100 * k) for k, site in enumerate(drawn)
    ]
    again = sf.fit(formula, pd.concat(parts))
    assert_allclose(samples.iloc[0, :2], [again.frailty.variance, again.frailty.shared], atol=1e-3)
    assert_allclose(samples.iloc[0, 4:], again.cumulative([20]).iloc[0], rtol=1e-2)


def test_bootstrap_of_people_is_near_the_robust_errors_with_any_workers(fit):
    here = sf.additive.bootstrap(fit, 200, time=20, workers=1)
    assert_allclose(here.table["std_error"], fit.cumulative_se([20], "robust").iloc[0], rtol=0.25)
    assert_allclose(here.table["z"], fit.tests("robust")["z"], rtol=0.25)
    there = sf.additive.bootstrap(fit, 6, time=20, workers=2)
    pd.testing.assert_frame_equal(there.details["samples"], here.details["samples"].head(6), check_exact=True)
