"""Grouped risk sets under an effect that changes with time, against a row for each person in each set."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sccsformula as sf
from sccsformula import limits
from sccsformula.designs.cohort import grouped_sets
from sccsformula.designs.cohort.grouped_likelihood import GroupedLikelihood

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def periods(people=60, tied=True, seed=1):
    """Three consecutive rows each, after a late entry."""
    rng, size = np.random.default_rng(seed), 3 * people
    rows = pd.DataFrame({"id": np.arange(size) // 3, "x": rng.normal(size=size)})
    edges = (rng.integers(2, 9, (people, 4)) if tied else rng.uniform(2, 9, (people, 4))).cumsum(axis=1)
    return rows.assign(
        start=edges[:, :-1].ravel(),
        stop=edges[:, 1:].ravel(),
        treated=rng.integers(0, 2, size),
        arm=rng.choice(list("abc"), size),
        site=rows.id % 2,
        status=1 * (rng.random(size) < 0.4 + 0.1 * np.sign(rows.x)),
    )


def both_fits(monkeypatch, formula, data, solver="native"):
    monkeypatch.setattr(grouped_sets, "_FEWEST_MEMBERS", np.inf)
    listed = sf.fit(formula, data, solver="native", vcov="robust")
    monkeypatch.setattr(grouped_sets, "_FEWEST_MEMBERS", 0)
    grouped = sf.fit(formula, data, solver=solver, vcov="robust")
    problem = grouped.origin.estimate.problem
    assert isinstance(problem, GroupedLikelihood)
    assert problem.is_own.any()
    pd.testing.assert_frame_equal(grouped.tidy(), listed.tidy(), rtol=1e-6)
    assert grouped.loglik == pytest.approx(listed.loglik, rel=1e-10)
    assert grouped.notes == listed.notes
    return grouped, listed


def surv(terms, design="riskset()"):
    return f"Surv(start, stop, status) ~ {terms} | cohort(id) + {design}"


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("design", ["riskset()", "riskset(ties=efron) + strata(site)"])
@pytest.mark.parametrize(
    "terms",
    [
        "x + treated + treated:log(stop)",
        "I(x + 1000) + treated:x + arm + treated * ns(stop, df=2) + offset(x / 3)",
        "x + arm * log(stop)",
    ],
)
def test_the_likelihood_is_that_of_the_listed_sets(terms, design, tied, monkeypatch):
    fits = both_fits(monkeypatch, surv(terms, design), periods(tied=tied))
    rng = np.random.default_rng(2)
    beta, weights = rng.normal(size=len(fits[0].coef)) / 3, rng.poisson(0.7, 60)
    whole = [pickle.loads(pickle.dumps(fit.origin.estimate.problem)) for fit in fits]
    for grouped, listed in (whole, [problem.reweighted(weights) for problem in whole]):
        for found, want in zip(grouped.evaluate(beta)[:3], listed.evaluate(beta)[:3], strict=True):
            assert_allclose(found, want, rtol=1e-9, atol=1e-9)
        assert_allclose(grouped.score_products(beta), listed.score_products(beta), rtol=1e-9, atol=1e-9)
        assert_allclose(grouped.person_logliks(beta, 60), listed.person_logliks(beta, 60), atol=1e-9)
        assert grouped.change(beta) >= listed.change(beta) - 1e-9


@pytest.mark.parametrize(
    ("terms", "infinite"),
    [
        ("never + treated * log(stop)", "never"),
        ("I(1 - never) + treated * log(stop)", "I(1 - never)"),
        ("never * log(stop)", "never"),
        ("I(1 - never) + never:log(stop) + treated * log(stop)", "I(1 - never)"),
    ],
)
def test_infinite_coefficients_leave_the_same_limit(terms, infinite, monkeypatch):
    data = periods(seed=3).assign(never=lambda d: 1 * ((d.status == 0) & (d.id < 15)))
    grouped, _ = both_fits(monkeypatch, surv(f"x + {terms}", "riskset(ties=efron)"), data)
    assert not np.isfinite(grouped.coef[infinite])
    assert np.isfinite(grouped.coef["x"])


def test_columns_that_cannot_be_estimated_are_still_found(monkeypatch):
    formula = surv("x + I(2 * x) + I(site + 0.1) + treated * log(stop)", "riskset() + strata(site)")
    grouped, _ = both_fits(monkeypatch, formula, periods())
    assert np.isfinite(grouped.coef).sum() == 3


def test_glum_gets_the_rows_of_the_same_likelihood(monkeypatch):
    grouped, _ = both_fits(monkeypatch, surv("x + treated * log(stop)"), periods(), solver="glum")
    assert grouped.solver == "glum"


def test_untied_times_take_rows_in_proportion_to_the_data():
    data = periods(people=1500, tied=False)
    problem = sf.fit(surv("x + treated * log(stop)"), data, solver="native").origin.estimate.problem
    assert len(problem.members.person) <= len(data)
    assert len(problem.groups.risk_set) <= 2 * data.status.sum()


def test_a_continuous_covariate_times_time_is_refused_with_advice_that_works(monkeypatch):
    data = periods(people=1500, tied=False)
    monkeypatch.setattr(limits, "available_memory", lambda: 100e6)
    with pytest.raises(sf.SccsError, match=r"riskset\(m\)"):
        sf.fit(surv("x * log(stop)"), data, solver="native")
    sampled = sf.fit(surv("x * log(stop)", "riskset(20)"), data, solver="native")
    rounded = sf.fit(surv("x * log(stop)"), data.assign(x=data.x.round(1)), solver="native")
    assert_allclose(sampled.coef, rounded.coef, atol=0.1)
