"""Gamma and correlated frailty against the convolution and a slow forward pass."""

import json

import numpy as np
import pandas as pd
import pytest
from designs.aalen import slow
from numpy.testing import assert_allclose
from scipy import special

import sccsformula as sf
from sccsformula.designs.aalen import estimate
from sccsformula.designs.aalen.frailty import GammaFrailty
from sccsformula.designs.aalen.posterior import Clusters, gamma_rule
from sccsformula.designs.aalen.risk_sets import CountingRows

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "Surv(start, stop, status) ~ group + dose | aalen(id)"


def one_cluster(size, variance, fraction):
    return GammaFrailty(variance * fraction, variance * (1 - fraction), Clusters(np.zeros(size, dtype=int)))


def test_reference_piece(shared):
    piece = json.loads((shared / "reference" / "pieces.json").read_text())["correlated_frailty"]
    data, options = (
        np.array([piece["counts"], piece["hazards"]]),
        (piece["variance"], piece["shared_fraction"]),
    )
    frailty = one_cluster(4, *options)
    for value in (frailty.log_expectation(*data), slow.convolved(*data, *options)):
        assert value == pytest.approx(piece["log_expectation"], abs=1e-8)
    assert_allclose(frailty.expected(*data), piece["posterior_means"], atol=1e-8)


@pytest.mark.parametrize("shape", [1e-9, 0.01, 0.3, 1, 2.1, 35, 37, 1e4])
@pytest.mark.parametrize("degree", [1, 50, 2000])
def test_rule_gives_every_gamma_moment_to_nine_digits(shape, degree):
    (nodes, log_weights), k = gamma_rule(shape, degree), np.arange(degree + 1)
    got = special.logsumexp(log_weights + k[:, None] * np.log(nodes), axis=1)
    assert_allclose(got, special.gammaln(shape + k) - special.gammaln(shape), rtol=0, atol=1e-9)


@pytest.mark.parametrize("variance", [0.002, 0.8, 30])
@pytest.mark.parametrize("fraction", [1e-6, 0.3, 1 - 1e-6])
def test_quadrature_is_the_convolution(variance, fraction):
    rng = np.random.default_rng(1)
    cluster, hazards = rng.permutation(18) % 3, rng.gamma(1, 4, 18) * (rng.random(18) < 0.9)
    counts = (rng.poisson(hazards * rng.gamma(1, 1, 18) + 0.3) * (cluster > 0)).astype(float)
    frailty = GammaFrailty(variance * fraction, variance * (1 - fraction), Clusters(cluster))
    parts = [(counts[cluster == k], hazards[cluster == k], variance, fraction) for k in range(3)]
    assert frailty.log_expectation(counts, hazards) == pytest.approx(
        sum(slow.convolved(*p) for p in parts), abs=1e-8
    )
    for k, part in enumerate(parts):
        assert_allclose(
            frailty.expected(counts, hazards)[cluster == k], slow.convolved_means(*part), rtol=1e-7
        )


@pytest.mark.parametrize(("people", "each"), [(80, 40), (3, 900)])
def test_many_events_are_still_the_convolution(people, each):
    rng = np.random.default_rng(2)
    hazards = np.full(people, float(each))
    counts = rng.poisson(hazards * (0.4 + rng.gamma(0.75, 0.8, people))).astype(float)
    frailty, given = one_cluster(people, 0.84, 0.27), (counts, hazards, 0.84, 0.27)
    assert frailty.log_expectation(counts, hazards) == pytest.approx(slow.convolved(*given), abs=1e-7)
    assert_allclose(frailty.expected(counts, hazards)[:1], slow.convolved_means(*given, [0]), rtol=1e-7)


def test_500_people_with_50_events_each():
    hazards = np.full(500, 50.0)
    counts = np.random.default_rng(3).poisson(50, 500).astype(float)
    frailty = one_cluster(500, 0.84, 0.27)
    # The derivative of the log expectation in a hazard is minus the expected frailty.
    lower, upper = (frailty.log_expectation(counts, hazards + step) for step in (-1e-3, 1e-3))
    assert frailty.expected(counts, hazards).sum() == pytest.approx((lower - upper) / 2e-3, rel=1e-6)
    assert frailty.expected(counts, hazards).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("fraction", [0.0, 1.0])
def test_closed_forms_are_the_limits(fraction):
    data = np.array([[0.0, 3, 1, 7], [0.8, 2.1, 0, 3.2]])
    exact, near = one_cluster(4, 0.8, fraction), one_cluster(4, 0.8, abs(fraction - 1e-9))
    assert exact.log_expectation(*data) == pytest.approx(near.log_expectation(*data), abs=1e-6)
    assert_allclose(exact.expected(*data), near.expected(*data), rtol=1e-6)


@pytest.mark.parametrize(
    ("seed", "ties", "solver"), [(1, True, "glum"), (2, True, "native"), (3, False, "auto")]
)
def test_independent_frailty_is_the_papers_fixed_point(seed, ties, solver):
    data = slow.awkward_rows(seed, ties=ties)
    fit = sf.fit(FORMULA + " + frailty()", data, solver=solver, vcov="paper")
    xi = fit.frailty.variance
    want = slow.aalen(data, ["group", "dose"], lambda n, h: (1 + xi * n) / (1 + xi * h))
    assert xi > 0.1
    assert xi == pytest.approx(slow.best_variance(want.counts, want.hazards), rel=1e-4)
    assert_allclose(fit.cumulative(), want.steps.cumsum(axis=0), rtol=1e-6, atol=1e-7)
    assert_allclose(fit.cumulative_se() ** 2, want.variances.cumsum(axis=0), rtol=1e-6)
    assert_allclose(fit.expected_frailty(want.times), want.frailties, rtol=1e-6)
    assert any("floored at zero" in note for note in fit.notes)
    assert any("may be too small" in note for note in fit.notes)


def test_correlated_frailty_is_the_papers_fixed_point():
    data = slow.awkward_rows(11, people=20)
    fit = sf.fit("Surv(start, stop, status) ~ group | aalen(id) + frailty(cluster=site)", data)
    variance, fraction = fit.frailty.variance, fit.frailty.shared_fraction
    assert 0.05 < fraction < 0.95

    def expected(counts, hazards):
        means = [slow.convolved_means(counts[k::5], hazards[k::5], variance, fraction) for k in range(5)]
        return np.transpose(means).ravel()

    want = slow.aalen(data, ["group"], expected)
    assert_allclose(fit.cumulative(), want.steps.cumsum(axis=0), rtol=1e-6, atol=1e-8)

    def loglik(*at):
        return sum(slow.convolved(want.counts[k::5], want.hazards[k::5], *at) for k in range(5))

    for move in 1e-3 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        assert loglik(*move + [variance, fraction]) < loglik(variance, fraction)


@pytest.mark.parametrize("part", ["frailty()", "frailty(cluster=site)"])
def test_a_variance_of_zero_is_reported(part):
    rows = [(i, i % 2, i % 3, day + i % 5, 1, 40) for i in range(30) for day in (5, 15, 25)]
    data = pd.DataFrame(rows, columns=["id", "x", "site", "event", "start", "end"])
    fit = sf.fit(f"event ~ x | aalen(id) + {part}", data)
    assert fit.frailty.variance == 0
    assert "The frailty variance is zero" in fit.summary()
    assert_allclose(fit.cumulative(), sf.fit("event ~ x | aalen(id)", data, solver="native").cumulative())
    assert (fit.expected_frailty([30]) == 1).all(axis=None)


def test_fewer_updates_hold_the_frailties_in_between_and_say_so(monkeypatch):
    data = slow.awkward_rows(3, people=60, ties=False)
    exact = sf.fit(FORMULA + " + frailty()", data)
    monkeypatch.setattr(estimate, "_EXACT_WORK", 0)
    monkeypatch.setattr(estimate, "_FEWEST_UPDATES", 50)
    held = sf.fit(FORMULA + " + frailty()", data)
    assert ["updated at 50 of" in str(fit.notes) for fit in (exact, held)] == [False, True]
    xi, updates, used = held.frailty.variance, np.arange(50) * len(held.cumulative()) // 50, []

    def expected(counts, hazards):
        used.append((1 + xi * counts) / (1 + xi * hazards) if len(used) in updates else used[-1])
        return used[-1]

    want = slow.aalen(data, ["group", "dose"], expected)
    assert_allclose(held.cumulative(), want.steps.cumsum(axis=0), rtol=1e-6, atol=1e-7)
    assert xi == pytest.approx(slow.best_variance(want.counts, want.hazards), rel=1e-4)


def test_a_floored_group_does_not_lead_to_the_spurious_solution():
    # Without frailty the baseline is negative here, and iterating freely from there ends at 14.6.
    data = sf.simulate.additive_cohort(people=100, variance=1.0, seed=2858887403865800)
    data = data.groupby(["id", "x1", "x2", np.ceil(data["stop"] / 2.5)])["status"].sum().reset_index()
    start, x = (
        data.groupby("id")["stop"].shift(fill_value=0),
        np.column_stack([data["id"] > 0, data[["x1", "x2"]]]),
    )
    columns = (column.to_numpy() for column in (data["id"] - 1, start, data["stop"], data["status"]))
    rows = CountingRows(*columns, x, ("Intercept", "x1", "x2"), 100, np.zeros(3), np.zeros(3))
    assert estimate.estimate_additive(rows).increments[:, 0].sum() < 0
    assert estimate.estimate_additive(rows, frailty=True).process.frailty.variance == pytest.approx(
        0.915, abs=0.01
    )


def test_events_without_any_fitted_intensity_are_noted():
    rows = [
        (i, i % 2, i // 2 % 2, day, 1, 60) for i in range(40) for day in range(1 + i % 3, 60, 5) if i % 4 == 3
    ]
    rows += [(i, i % 2, i // 2 % 2, None if i else 60, 1, 60) for i in range(40)]
    data = pd.DataFrame(rows, columns=["id", "a", "b", "event", "start", "end"])
    assert (
        "For 1 person with events it is still floored"
        in sf.fit("event ~ a + b | aalen(id) + frailty()", data).summary()
    )
