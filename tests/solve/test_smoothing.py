"""Penalties that marginal likelihood chooses, against a likelihood written out day by day."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, special

import sccsformula as sf

DAYS = np.arange(1, 201)
CURVE = "event ~ expo(0:40, spline=7) | case(id)"


def peaked(n=250, seed=1, age_peak=0.0):
    rng = np.random.default_rng(seed)
    expo = rng.integers(1, 160, n)
    lag = DAYS - expo[:, None]
    log_rate = 1.6 * np.exp(-(((lag - 15) / 8) ** 2)) * (lag >= 0) + age_peak * np.exp(
        -(((DAYS - 80) / 30) ** 2)
    )
    event = [rng.choice(DAYS, p=shares) for shares in special.softmax(log_rate, axis=1)]
    return pd.DataFrame(
        {"id": range(n), "start": 1, "end": 200, "expo": expo, "event": event, "sex": expo % 2}
    )


def splines(x, first, last, size):
    knots = first + (last - first) * np.arange(-3, size + 1) / (size - 3)
    columns = interpolate.BSpline(knots, np.eye(size), 3)(x)
    return columns * ((first <= x) & (x <= last))[..., None]


def by_hand(columns, event, roughness, strength):
    """The penalised estimate, the marginal log-likelihood by Laplace, and the covariance."""
    beta, penalty = np.zeros(columns.shape[2]), strength * roughness.T @ roughness
    for _ in range(8):
        log_shares = special.log_softmax(columns @ beta, axis=1)
        centred = columns - np.einsum("pd,pdc->pc", np.exp(log_shares), columns)[:, None]
        rows = (centred * np.exp(log_shares / 2)[:, :, None]).reshape(-1, len(beta))
        information, observed = rows.T @ rows + penalty, (np.arange(len(event)), event - 1)
        beta = beta + np.linalg.solve(information, centred[observed].sum(axis=0) - penalty @ beta)
    objective = log_shares[observed].sum() - beta @ penalty @ beta / 2
    marginal = objective + (len(roughness) * np.log(strength) - np.linalg.slogdet(information)[1]) / 2
    return beta, marginal, np.linalg.inv(information)


def chosen(fit):
    return float(next(note for note in fit.notes if "marginal" in note).split("smoothing=")[-1].split()[0])


@pytest.mark.parametrize("term", ["expo(0:40, spline=7)", "age(spline=6, smoothing=auto)"])
def test_the_penalty_has_the_highest_marginal_likelihood(term):
    data, second = peaked(150, age_peak=1.5), np.diff(np.eye(7), 2, axis=0)
    fit = sf.fit(f"event ~ {term} | case(id)", data)
    if term.startswith("age"):
        columns, second = np.tile(splines(DAYS, 1, 200, 7)[:, 1:], (len(data), 1, 1)), second[:, 1:]
    else:
        columns = splines(DAYS - data["expo"].to_numpy()[:, None], 0, 40, 7)

    def slow(strength):
        return by_hand(columns, data["event"].to_numpy(), second, strength)

    best = optimize.minimize_scalar(lambda x: -slow(np.exp(x))[1], bounds=(-5, 4), options={"xatol": 1e-2})
    assert np.log(chosen(fit)) == pytest.approx(best.x, abs=0.03)
    np.testing.assert_allclose(fit.coef, slow(chosen(fit))[0], atol=1e-3)
    row = fit.details["smoothing"].iloc[-3]
    # The fits on the path stop within 1e-3 of their maxima.
    assert row["marginal_loglik"] == pytest.approx(slow(row["smoothing"])[1], abs=1e-3)


def test_the_curve_depends_on_neither_seed_nor_row_order():
    data = peaked()
    first, second = (
        sf.fit(CURVE, data, seed=1),
        sf.fit(CURVE, data[::-1].assign(id=data["id"].values), seed=2),
    )
    pd.testing.assert_frame_equal(first.curve(), second.curve(), rtol=1e-6)


@pytest.mark.parametrize("vcov", ["model", "robust"])
def test_the_band_is_wider_than_that_of_a_known_penalty(vcov):
    fit = sf.fit(CURVE, data := peaked(), vcov=vcov)
    known = sf.fit(CURVE.replace("=7", f"=7, smoothing={chosen(fit)}"), data, vcov=vcov).curve()
    np.testing.assert_allclose(fit.curve()["estimate"], known["estimate"], atol=1e-3)
    ratio = fit.curve()["std_error"] / known["std_error"]
    assert 1 < ratio.min() < ratio.max() < 2


def test_the_band_is_the_mean_squared_error_over_the_penalties():
    data, second = peaked(100), np.diff(np.eye(7), 2, axis=0)
    fit = sf.fit(CURVE, data, solver="native")
    columns, peak = (
        splines(DAYS - data["expo"].to_numpy()[:, None], 0, 40, 7),
        splines(np.array(15), 0, 40, 7),
    )
    table = fit.details["smoothing"].query("weight > 1e-4")
    variance = 1 / table["smoothing"]
    weights = special.softmax(table["marginal_loglik"] + np.log(variance**1.5 / (1 + variance / 4) ** 2.5))
    squares = []
    for strength in table["smoothing"]:
        beta, _, covariance = by_hand(columns, data["event"].to_numpy(), second, strength)
        corrected = beta + strength * covariance @ second.T @ second @ beta
        squares.append(peak @ covariance @ peak + (peak @ (corrected - fit.coef)) ** 2)
    assert fit.curve()["std_error"][15] == pytest.approx(np.sqrt(weights @ squares), rel=2e-3)


def test_two_curves_are_smoothed_together():
    formula = "event ~ expo(0:40, spline=7{}) + age(spline=8, smoothing={}) | case(id)"
    fit = sf.fit(formula.format("", "auto"), data := peaked(age_peak=1.5), solver="native")
    exposure, age = (float(n.split("smoothing=")[-1].split()[0]) for n in fit.notes if "marginal" in n)
    assert chosen(sf.fit(formula.format("", age), data, solver="native")) == pytest.approx(exposure, rel=0.05)
    assert fit.curve("age").set_index("x")["estimate"].idxmax() == pytest.approx(80, abs=10)


def test_a_plain_age_spline_has_no_penalty():
    fit = sf.fit("event ~ age(spline=5) | case(id)", peaked())
    assert not fit.record.penalised and not fit.details


def test_a_curve_for_each_group_shares_one_penalty():
    fit = sf.fit("event ~ C(sex) / age(spline=6, smoothing=auto) | case(id)", peaked(age_peak=1.5))
    assert len(fit.record.curves) == 2 and fit.details["smoothing"]["penalty"].nunique() == 1


def test_a_stiff_season_is_flat_and_a_stiff_age_is_straight():
    data = peaked(age_peak=1.5).assign(dob=pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(250), "D"))
    formula = "event ~ age(spline=6, smoothing=1e8) + season(spline=5, smoothing=1e8) | case(id) + born(dob)"
    fit, line = sf.fit(formula, data), sf.fit("event ~ age(poly=1) | case(id)", data)
    np.testing.assert_allclose(fit.curve("season")["estimate"], 0, atol=1e-4)
    np.testing.assert_allclose(fit.curve("age")["estimate"], line.curve()["estimate"], atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age(6, smoothing=auto) | case(id)", "goes with spline="),
        ("age(spline=5, smoothing=-1) | case(id)", "not negative"),
        ("age(spline=5, smoothing=reml) | case(id)", "auto"),
        ("age(log) | case(id)", r"poly=.*log\(time\)"),
        ("expo(0:9) + age(spline=5, smoothing=auto) | case(id) + curtailed()", "likelihood"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(sf.SccsError, match=message):
        sf.fit(f"event ~ {formula}", peaked(60))


def test_adult_ages_are_shown_in_years_and_keep_their_names():
    data = peaked().assign(start=13_000, end=20_000, event=lambda rows: 13_000 + 35 * rows["event"])
    table = sf.fit("event ~ age(cuts=[40y, 50y]) | case(id)", data).tidy()
    assert list(table["term"]) == ["age[14610:18262]", "age[18263:20000]"]
    assert list(table["label"]) == ["age[40 to <50 years]", "age[50 to <54.8 years]"]
    infants = sf.fit("event ~ age(2) | case(id)", peaked()).tidy()
    assert list(infants["label"]) == list(infants["term"])


def test_the_strengths_tried_keep_their_released_title_and_columns(vaccine):
    fit = sf.fit("event ~ age(3) + expo(0:56, spline=8) | case(id)", vaccine, solver="native")
    tried, path = fit.details["cross-validation"], fit.details["smoothing"]
    assert {"penalty", "option", "strength", "cv_loglik", "chosen"} <= set(tried)
    assert tried["strength"][tried["chosen"]].item() == path["smoothing"][path["marginal_loglik"].idxmax()]
    assert list(fit.details) == ["smoothing"]
