"""Errors of additive fits where they have closed forms: constant effects, and two groups always at risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sccsformula as sf
from sccsformula.designs.aalen.frailty_errors import frailty_influence

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
DAYS, GROUPS = 10, np.array([16, 24])


def daily_rows():
    """Everybody is at risk on every day. Each site has four people of one group."""
    rng, person = np.random.default_rng(3), np.arange(GROUPS.sum())
    proneness = rng.gamma(2, 0.5, 10)[person // 4] * rng.gamma(2, 0.5, len(person))
    events = rng.random((DAYS, len(person))) < 0.3 * proneness
    people = pd.DataFrame({"id": person, "x": 1 * (person >= GROUPS[0]), "site": person // 4})
    people["dose"] = rng.random(len(person))
    days = (people.assign(start=day, stop=day + 1, status=1 * events[day]) for day in range(DAYS))
    return pd.concat(days, ignore_index=True), people, events


def fitted(terms, design):
    return sf.fit(f"Surv(start, stop, status) ~ {terms} | {design}", daily_rows()[0], solver="native")


def test_martingale_variances_are_the_squared_effects_of_the_events_through_the_rate_too():
    (_, people, events), fit = daily_rows(), fitted("x + const(dose)", "aalen(id)")
    x, dose = np.column_stack([np.ones(len(people)), people["x"]]), people["dose"].to_numpy()
    inverse, (day, person) = np.linalg.pinv(x), np.nonzero(events)
    left = dose - x @ inverse @ dose
    on_rate = left[person] / (DAYS * left @ left)
    # Events by days by curves.
    effects = np.eye(DAYS)[day, :, None] * inverse.T[person, None] - on_rate[:, None, None] * (inverse @ dose)
    assert_allclose(fit.se["dose"], np.linalg.norm(on_rate))
    assert_allclose(fit.cumulative_se(), np.linalg.norm(effects.cumsum(axis=1), axis=0))
    # The weights of the tests are the same on every day.
    assert_allclose(
        fit.tests()["z"][:2], fit.cumulative().iloc[-1] / np.linalg.norm(effects.sum(axis=1), axis=0)
    )


@pytest.mark.parametrize(("frailty", "size", "power"), [("frailty()", 1, 2), ("frailty(cluster=site)", 4, 1)])
def test_a_unit_has_the_leverage_of_one_among_its_group(frailty, size, power):
    fit, units = fitted("x", f"aalen(id) + {frailty}"), GROUPS // size
    at_end = frailty_influence(fit.origin.estimate).curves[:, -1, 1]
    inflation = np.repeat(units / (units - 1), units) ** power
    assert_allclose(fit.cumulative_se()["x"].iloc[-1], np.sqrt(inflation @ at_end**2))
    satterthwaite = (1 / units).sum() ** 2 / (1 / units**3).sum()
    assert_allclose(fit.record.degrees_of_freedom, [units[0] - 1, satterthwaite - 1])


def test_the_error_of_a_variance_is_the_sandwich_times_n_over_n_less_one():
    fit = fitted("x", "aalen(id) + frailty()")
    sandwich = np.linalg.norm(frailty_influence(fit.origin.estimate).variances.sum(axis=1))
    assert_allclose(fit.frailty.confint().loc["variance", "std_error"], sandwich * 40 / 39)


def test_the_error_of_a_shared_variance_is_at_least_that_of_normal_theory():
    fit = fitted("x", "aalen(id) + frailty(cluster=site)")
    of_site_means = fit.frailty.shared + (fit.frailty.individual + GROUPS.sum() / fit.n_events) / 4
    sandwich = np.linalg.norm(frailty_influence(fit.origin.estimate).variances[:, 0]) * 10 / 9
    assert fit.frailty.confint().loc["shared", "std_error"] == pytest.approx(of_site_means * (2 / 9) ** 0.5)
    assert sandwich < of_site_means * (2 / 9) ** 0.5
