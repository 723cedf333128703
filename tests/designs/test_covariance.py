"""Sandwiches, dispersions and penalised covariances, against sums written out over the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, optimize, special, stats

import sccsformula as sf
from sccsformula.analyses import refits

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def overdispersed(n=24, each=6):
    rng = np.random.default_rng(5)
    rows = pd.DataFrame({"id": np.arange(n * each) // each, "half": np.arange(n * each) % each // 3})
    rows = rows.assign(x=rng.normal(size=len(rows)), z=rng.normal(size=len(rows)), family=rows["id"] % 7)
    return rows.assign(y=1 + rng.poisson(rng.gamma(1.5, 4, len(rows)) * np.exp(0.3 * rows["x"])))


class PoissonRows:
    """A Poisson regression on some columns, after a free level for each of the `strata`."""

    def __init__(self, rows, columns, strata=(), offset=0.0, ridge=0.0):
        level = rows.groupby(list(strata)).ngroup().to_numpy() if strata else np.zeros(len(rows), dtype=int)
        self.x, y = np.column_stack([np.eye(level.max() + 1)[level], rows[columns]]), rows["y"].to_numpy()
        self.own = slice(level.max() + 1, None)
        penalty = np.diag(np.append(np.zeros(level.max() + 1), np.full(len(columns), ridge)))
        beta = np.linalg.lstsq(self.x, np.log(y) - offset, rcond=None)[0]
        for _ in range(20):
            mean = np.exp(self.x @ beta + offset)
            self.information = self.x.T @ (mean[:, None] * self.x)
            self.bread = np.linalg.inv(self.information + penalty)
            beta = beta + self.bread @ (self.x.T @ (y - mean) - penalty @ beta)
        self.coef, self.residuals, self.loglik = beta[self.own], y - mean, stats.poisson.logpmf(y, mean).sum()
        self.dispersion = (self.residuals**2 / mean).sum() / (len(y) - len(beta))

    def sandwich(self, unit):
        scores = pd.DataFrame(self.residuals[:, None] * self.x).groupby(unit.to_numpy()).sum().to_numpy()
        return (self.bread @ scores.T @ scores @ self.bread)[self.own, self.own]


def fitted(rows, terms, design="case(id)", vcov="quasi"):
    return sf.fit(f"counts(y) ~ {terms} | {design}", rows, solver="native", vcov=vcov)


DESIGNS = {"case(id)": ["id"], "case(id) + strata(half)": ["id", "half"], "cohort(id)": []}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("more", "unit"), [("", "id"), (" + cluster(family)", "family")])
def test_the_sandwich_adds_up_the_scores_of_each_person_or_cluster(design, more, unit):
    fit = fitted(rows := overdispersed(), "x + z", design + more, "robust")
    wanted = PoissonRows(rows, ["x", "z"], DESIGNS[design]).sandwich(rows[unit])
    np.testing.assert_allclose(fit.vcov.loc[["x", "z"], ["x", "z"]], wanted, rtol=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_dispersion_loses_a_degree_of_freedom_for_each_stratum_and_estimated_coefficient(design):
    rows = overdispersed().assign(twice=lambda own: 2 * own["x"])
    fit, slow = fitted(rows, "x + z + twice", design), PoissonRows(rows, ["x", "z"], DESIGNS[design])
    assert fit.dispersion == pytest.approx(slow.dispersion) and slow.dispersion > 2
    wanted = slow.dispersion * slow.bread[slow.own, slow.own]
    np.testing.assert_allclose(fit.vcov.loc[["x", "z"], ["x", "z"]], wanted, rtol=1e-6)


def test_every_likelihood_ratio_is_divided_by_the_dispersion():
    rows = overdispersed()
    small, large = fitted(rows, "z"), fitted(rows, "x + z")
    full = PoissonRows(rows, ["x", "z"], ["id"])

    def scaled_fall(value):
        held = PoissonRows(rows, ["z"], ["id"], offset=value * rows["x"].to_numpy())
        return 2 * (full.loglik - held.loglik) / full.dispersion

    tests = (
        refits.likelihood_ratio(large, ["x"]),
        refits.joint_test(large, ["x"], small),
        sf.lrtest(small, large),
    )
    assert [test.statistic for test in tests] == pytest.approx([scaled_fall(0)] * 3)
    upper = optimize.brentq(lambda value: scaled_fall(value) - stats.chi2.ppf(0.95, 1), full.coef[0], 1)
    assert large.confint(method="profile").loc["x"].iloc[1] == pytest.approx(upper, abs=1e-4)


def test_the_p_value_of_an_infinite_estimate_is_scaled_too():
    rows = overdispersed().assign(flag=lambda own: 1 * (own.index == 0))
    rows.loc[0, "y"] = 0
    fit, counts = fitted(rows, "flag"), rows.loc[rows["id"] == 0, "y"]
    # Without an effect, each of this person's events misses one row of their six with a chance of 5 in 6.
    statistic = -2 * counts.sum() * np.log(5 / 6) / fit.dispersion
    assert fit.coef["flag"] == -np.inf and fit.dispersion > 2
    assert fit.tidy()["p_value"].item() == pytest.approx(stats.chi2.sf(statistic, 1))


@pytest.mark.parametrize("vcov", ["model", "robust"])
def test_a_given_ridge_is_in_the_bread_and_in_the_effective_coefficients(vcov):
    fit = fitted(rows := overdispersed(), "penalize(x + z, l2=400)", vcov=vcov)
    slow = PoissonRows(rows, ["x", "z"], ["id"], ridge=400)
    wanted = slow.sandwich(rows["id"]) if vcov == "robust" else slow.bread[slow.own, slow.own]
    np.testing.assert_allclose(fit.vcov, wanted, rtol=1e-6)
    [note] = [note for note in fit.notes if note.code == "penalised"]
    effective = np.trace((slow.bread @ slow.information)[slow.own, slow.own])
    assert note.fields["effective_df"] == pytest.approx(effective) and effective < 1.8


def test_robust_errors_of_a_smoothed_curve_hold_the_smoothing_bias():
    """With information I and penalty S, the model's covariance is B (I + S) B and the robust one B (J + S) B.

    Both get the same allowance for the choice of S, so they differ by B (J - I) B.
    """
    rng, days, n = np.random.default_rng(1), np.arange(1, 101), 120
    lag = days - (expo := rng.integers(1, 60, n))[:, None]
    shares = special.softmax(1.6 * np.exp(-(((lag - 15) / 8) ** 2)) * (lag >= 0), axis=1)
    event = np.array([rng.choice(days, p=own) for own in shares])
    data = pd.DataFrame({"id": range(n), "start": 1, "end": 100, "expo": expo, "event": event})
    model, robust = (
        sf.fit("event ~ expo(0:40, spline=7) | case(id)", data, solver="native", vcov=vcov)
        for vcov in ("model", "robust")
    )
    [strength] = [note.fields["smoothing"] for note in model.notes if note.code == "smoothing-chosen"]
    columns = interpolate.BSpline(10 * np.arange(-3, 8), np.eye(7), 3)(lag) * (abs(lag - 20) <= 20)[..., None]
    shares = special.softmax(columns @ model.coef.to_numpy(), axis=1)
    centred = columns - np.einsum("pd,pdc->pc", shares, columns)[:, None]
    information = np.einsum("pd,pdc,pde->ce", shares, centred, centred)
    second, scores = np.diff(np.eye(7), 2, axis=0), centred[np.arange(n), event - 1]
    bread = linalg.inv(information + strength * second.T @ second)
    wanted = bread @ (scores.T @ scores - information) @ bread
    np.testing.assert_allclose(robust.vcov - model.vcov, wanted, atol=1e-6)


def test_the_sandwich_of_risk_sets_follows_efrons_rule_for_ties():
    rng = np.random.default_rng(2)
    x, time, status = rng.normal(size=40), rng.integers(1, 6, 40), rng.random(40) < 0.7
    data = pd.DataFrame({"id": range(40), "x": x, "time": time, "status": 1 * status})
    formula = "Surv(time, status) ~ x | cohort(id) + riskset(ties=efron)"
    fit = sf.fit(formula, data, solver="native", vcov="robust")
    scores, information = np.zeros(40), 0.0
    for day in np.unique(time[status]):
        tied = status & (time == day)
        for gone in np.arange(tied.sum()) / tied.sum():
            rates = np.exp(fit.coef["x"] * x) * (time >= day) * (1 - gone * tied)
            shares = rates / rates.sum()
            scores += (tied / tied.sum() - shares) * (x - shares @ x)
            information += shares @ (x - shares @ x) ** 2
    assert fit.se["x"] == pytest.approx(np.linalg.norm(scores) / information)
