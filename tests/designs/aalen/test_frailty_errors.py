"""The default errors of a frailty fit, against refits with one person or cluster more and less."""

import numpy as np
import pandas as pd
import pytest
from designs.aalen import slow
from numpy.testing import assert_allclose

import sccsformula as sf
from sccsformula.designs.aalen import estimate, frailty_errors

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "Surv(start, stop, status) ~ {} | aalen(id) + {}"


def cohort(duration=12, people=90):
    options = {"clusters": 9, "shared": 0.4, "variance": 0.8, "baseline": 0.1, "seed": 4}
    data = sf.simulate.additive_cohort(people=people, duration=duration, **options)
    return data.assign(start=np.ceil(data["start"]), stop=np.ceil(data["stop"])).query("stop > start")


@pytest.mark.parametrize(
    ("terms", "frailty"),
    [("x1 + x2", "frailty()"), ("x1 + const(x2)", "frailty()"), ("x1 + x2", "frailty(cluster=cluster)")],
)
def test_influence_is_the_derivative_of_the_whole_fit(terms, frailty):
    data, copies = cohort(), 8
    unit = "cluster" if "cluster" in frailty else "id"
    own = data[unit] == 4

    def figures(last):
        parts = [*[data] * (copies - 1), data[~own], *[data[own]] * last]
        frame = pd.concat(
            p.assign(id=p.id + 1000 * k, cluster=p.cluster + 100 * k) for k, p in enumerate(parts)
        )
        fit = sf.fit(FORMULA.format(terms, frailty), frame, vcov="paper")
        return np.array(
            [*fit.origin.estimate.increments.sum(axis=0), fit.frailty.shared, fit.frailty.individual]
        )

    fit = sf.fit(FORMULA.format(terms, frailty), data)
    influence = frailty_errors.frailty_influence(fit.origin.estimate)
    assert fit.frailty.individual > 0.05
    found = [*influence.curves[3, -1], *influence.variances[3]]
    assert_allclose(found, (figures(2) - figures(0)) * copies / 2, rtol=0.01, atol=1e-4)


def test_following_the_feedback_by_periods_is_close_to_exact(monkeypatch):
    data, formula = (
        sf.simulate.additive_cohort(people=60, duration=25, seed=2),
        FORMULA.format("x1", "frailty()"),
    )
    by_periods = sf.fit(formula, data)
    monkeypatch.setattr(frailty_errors, "_MOST_PERIODS", 10_000)
    exact = sf.fit(formula, data)
    assert len(exact.cumulative()) > 150
    assert_allclose(by_periods.tests()["std_error"], exact.tests()["std_error"], rtol=0.03)
    gaps = np.abs(by_periods.cumulative_se() / exact.cumulative_se() - 1).to_numpy()[20:]
    assert gaps.mean() < 0.03
    assert gaps.max() < 0.06


def test_the_default_is_near_the_bootstrap_and_the_papers_is_not():
    data = cohort(people=150)
    fit, paper = (sf.fit(FORMULA.format("x1", "frailty()"), data, vcov=vcov) for vcov in (None, "paper"))
    resampled = sf.additive.bootstrap(fit, 60, workers=1).table["std_error"].to_numpy()
    assert_allclose([*fit.frailty.confint()["std_error"], *fit.tidy()["std_error"]], resampled, rtol=0.25)
    assert (paper.tidy()["std_error"] < 0.85 * resampled[1:]).all()
    assert "too small" in paper.summary()
    assert "too small" not in fit.summary()
    for vcov in ("model", "robust"):
        pd.testing.assert_frame_equal(paper.tests(vcov), fit.tests())
        assert sf.fit(fit.formula, data, vcov=vcov).summary() == fit.summary()
    pd.testing.assert_frame_equal(fit.cumulative_se(vcov="paper"), paper.cumulative_se())


def test_a_variance_of_zero_has_an_upper_limit():
    rows = [(i, i % 2, i % 6, day + i % 5, 1, 40) for i in range(30) for day in (5, 15, 25)]
    data = pd.DataFrame(rows, columns=["id", "x", "site", "event", "start", "end"])
    limits = sf.fit("event ~ x | aalen(id) + frailty(cluster=site)", data).frailty.confint()
    assert (limits[["estimate", "ci_lower"]] == 0).all(axis=None)
    assert limits["ci_upper"].between(0.01, 1).all()


def test_the_effect_of_one_cluster_is_not_tested_against_its_own_frailty():
    data = cohort(people=200).assign(cluster=lambda d: d.id % 25)
    fit = sf.fit(FORMULA.format("x1 + I(cluster == 3)", "frailty(cluster=cluster)"), data)
    assert fit.tidy()["p_value"].isna().tolist() == [False, False, True]
    assert "rests on about one cluster" in fit.summary()


def test_errors_by_larger_clusters_than_the_frailtys():
    data = cohort().assign(region=lambda d: d.cluster // 2, odd=lambda d: d.id % 7)
    formula = FORMULA.format("x1", "frailty(cluster=cluster)")
    own, same, larger = (
        sf.fit(formula + more, data) for more in ("", " + cluster(cluster)", " + cluster(region)")
    )
    pd.testing.assert_frame_equal(own.tidy(), same.tidy())
    assert "robust errors by region" in larger.summary()
    assert larger.record.degrees_of_freedom.max() <= 4
    with pytest.raises(sf.DataError, match="Leave it out"):
        sf.fit(formula + " + cluster(odd)", data)


def test_cluster_without_frailty_adds_up_the_influences():
    data = slow.awkward_rows(1)
    fit, want = sf.fit(FORMULA.format("group", "cluster(site)"), data), slow.aalen(data, ["group"])
    by_site = want.influence.cumsum(axis=0).reshape(len(want.times), 8, 5, 2).sum(axis=1)
    assert_allclose(fit.cumulative_se(), np.linalg.norm(by_site, axis=1), rtol=1e-6, atol=1e-9)
    assert "only 5 clusters" in fit.summary()


def test_a_rough_start_ends_at_the_same_variances(monkeypatch):
    data, formula = cohort(duration=30), FORMULA.format("x1", "frailty(cluster=cluster)")
    plain = sf.fit(formula, data, vcov="paper").frailty
    monkeypatch.setattr(estimate, "_ROUGH_UPDATES", 3)
    rough = sf.fit(formula, data, vcov="paper").frailty
    assert_allclose(
        [rough.shared, rough.individual], [plain.shared, plain.individual], atol=1e-3 * plain.variance
    )
