"""censored() against scipy's distributions and integrals taken a day at a time."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import sccsformula as sf
from sccsformula.designs.censored import models as censoring
from sccsformula.designs.censored.models import fit_mixture
from sccsformula.errors import ConvergenceError, DataError, FormulaError, SccsWarning

TERMS = "event ~ age(cuts=[20060]) + expo(0:19) | case(id)"
MODELS = list(censoring.FAMILIES)


@functools.cache
def cases(size=60, seed=1):
    """Some die within days of the event, some later, and a few on its day."""
    rng = np.random.default_rng(seed)
    start = rng.integers(20000, 20030, size)
    event, planned = start + rng.integers(0, 80, size), start + 100
    end = event + rng.exponential(np.where(rng.random(size) < 0.3, 3, 150)).astype(int)
    columns = {"id": np.arange(size), "start": start, "event": event, "end": np.minimum(end, planned)}
    return pd.DataFrame(columns).assign(cen=(end < planned) * 1, expo=start + rng.integers(0, 60, size))


@pytest.fixture(autouse=True)
def each_mixture_is_fitted_once(monkeypatch, fits={}):  # noqa: B006
    def remembered(name, ends, ages, seed):
        key = (name, ages, seed, *(column[np.lexsort(ends)].tobytes() for column in ends))
        if key not in fits:
            fits[key] = fit_mixture(name, ends, ages, seed)
        return fits[key]

    monkeypatch.setattr(censoring, "fit_mixture", remembered)
    monkeypatch.setattr(censoring, "_MOST_REMEMBERED", 0)


def log_survivor(law, shape, scale, time):
    """Where scipy's gamma tail underflows, it is the density times a Laguerre integral."""
    shape, scale, time = np.broadcast_arrays(shape, scale, time)
    result = law.logsf(time, shape, 0, scale)
    if law is stats.gamma and (far := result < -600).any():
        (nodes, weights), x, k = special.roots_laguerre(30), (time / scale)[far], shape[far]
        result[far] = law.logpdf(x, k) + np.log(weights @ (1 + nodes[:, None] / x) ** (k - 1))
    return result


def contribution(row, age, wait, early):
    """From a row of the details, in days. The density is per year."""
    older = (age - row.age_youngest) / (row.age_oldest - row.age_youngest)

    def at_age(name, link, inverse):
        return inverse((1 - older) * link(row[f"{name}_youngest"]) + older * link(row[f"{name}_oldest"]))

    share = at_age("exponential_share", special.logit, special.expit)
    scale, shape = at_age("scale", np.log, np.exp), at_age("shape", np.log, np.exp)
    law, scale = (
        (stats.weibull_min, scale) if row.model.startswith("weibull") else (stats.gamma, scale / shape)
    )
    entry = age if row.model.endswith("age") else 0
    survivor = functools.partial(log_survivor, law, shape, scale)
    logs = np.where(early, law.logpdf(entry + wait, shape, 0, scale), survivor(entry + wait))
    second = np.exp(logs - survivor(entry))
    first = np.exp(-wait / row.exponential_mean) / np.where(early, row.exponential_mean, 1)
    return (share * first + (1 - share) * second) * np.where(early, 365.25, 1)


def day_weights(frame, chosen):
    """A row for each day observed, with the integral of the contribution over it."""
    days = frame.loc[frame.index.repeat(frame.end - frame.start + 1)]
    days = days.assign(day=days.start + days.groupby("id").cumcount())
    day, end, early = days.day.to_numpy(), days.end.to_numpy(), days.cen.to_numpy() == 1

    # The power flattens a density that is infinite at a wait of 0.
    def integrand(u):
        return contribution(chosen, day - u**8, end - day + u**8, early) * 8 * u**7

    nodes, weights = special.roots_legendre(48)
    return days.assign(
        weight=sum(w / 2 * integrand((u + 1) / 2) for u, w in zip(nodes, weights, strict=True))
    )


def by_days(days):
    x = np.column_stack([days.day >= 20060, (days.day - days.expo).between(0, 19)]).astype(float)
    person, own = pd.factorize(days.id)[0], (days.day == days.event).to_numpy()

    def cost(beta):
        mass = days.weight.to_numpy() * np.exp(x @ beta)
        share = mass / np.bincount(person, mass)[person]
        return -np.log(share[own]).sum(), (share - own) @ x

    beta = optimize.root(lambda beta: cost(beta)[1], np.zeros(2), tol=1e-12).x
    information = [(cost(beta + h)[1] - cost(beta - h)[1]) / 2e-5 for h in 1e-5 * np.eye(2)]
    return beta, np.sqrt(np.diag(np.linalg.inv(information))), -cost(beta)[0]


def assert_agrees(fit, days):
    beta, se, loglik = by_days(days)
    np.testing.assert_allclose(fit.coef, beta, atol=1e-5)
    np.testing.assert_allclose(fit.se, se, rtol=1e-5)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)


def chosen_row(fit):
    table = fit.details["censoring models"]
    return table[table.chosen].iloc[0]


@pytest.mark.parametrize("model", MODELS)
def test_each_model_agrees_with_the_days(model):
    frame = cases()
    assert (frame.end == frame.event).any()
    fit = sf.fit(f"{TERMS} + censored(cen, model={model})", frame, solver="native")
    row = chosen_row(fit)
    own = contribution(row, frame.event, np.maximum(frame.end - frame.event, 1), frame.cen == 1)
    assert row.model == model and row.loglik == pytest.approx(np.log(own).sum(), abs=1e-6)
    assert_agrees(fit, day_weights(frame, row))


def test_groups_have_models_of_their_own():
    frame = pd.concat([cases().assign(sex="f"), cases(50, 2).assign(sex="m", id=lambda f: f.id + 100)])
    frame = frame.reset_index(drop=True)
    fit = sf.fit(f"{TERMS} + censored(cen, by=sex)", frame, solver="glum")
    table = fit.details["censoring models"].query("chosen").set_index("group")
    assert_agrees(fit, pd.concat([day_weights(own, table.loc[sex]) for sex, own in frame.groupby("sex")]))


@pytest.mark.parametrize("model", MODELS)
def test_gradients_and_total_probability(model):
    rng = np.random.default_rng(3)
    ends = censoring.Ends(rng.uniform(40, 80, 30), rng.exponential(2, 30), rng.random(30) < 0.5)
    point = np.array([-2, -1, 0.5, 3.8, 4.1, -0.5, 0.9])
    mixture = censoring.Mixture(model, (40, 80), point)
    steps = 1e-5 * np.eye(7)
    slopes = [(mixture.cost(point + h, ends)[0] - mixture.cost(point - h, ends)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(mixture.cost(point, ends)[1], slopes, rtol=1e-5, atol=1e-5)

    def at(wait, early):
        return np.exp(mixture.log_contributions(censoring.Ends(*map(np.array, ([70.0], [wait], [early])))))[0]

    assert integrate.quad(at, 0, 3, (True,))[0] + at(3.0, False) == pytest.approx(1)


def test_the_gamma_tail_goes_on_where_it_underflows():
    x = np.array([600.0, 700.0, 5000.0])
    wanted = -x + np.log(1 + x + x**2 / 2)
    np.testing.assert_allclose(censoring._log_upper(np.full(3, 3.0), x), wanted, rtol=1e-13)


def test_the_nicotine_data_reach_the_published_likelihoods(shared):
    formula = "mi ~ expo(nrt, 0:7, 8:14) | case(case) + obs(nrt, act) + censored(cen)"
    fit = sf.fit(formula, shared / "data" / "nrtdat.csv", solver="native")
    table = fit.details["censoring models"]
    assert table.model.tolist() == ["weibull_age", "weibull_interval", "gamma_age", "gamma_interval"]
    assert (table.loglik >= [-28.579, -25.410, -28.591, -25.649]).all() and table.converged.all()
    assert table.chosen.idxmax() == table.aic.idxmin()


def test_the_summary_shows_real_time_the_four_fits_and_what_was_left_out():
    frame = cases()
    again = frame[frame.event < frame.end].head(3).assign(event=lambda rows: rows.end)
    with pytest.warns(SccsWarning, match="3 events left out: censored"):
        fit = sf.fit(f"{TERMS} + censored(cen)", pd.concat([again, frame]), solver="native")
    pd.testing.assert_frame_equal(fit.levels, sf.fit(TERMS, frame, solver="native").levels)
    assert all(word in " ".join(fit.notes) for word in [*MODELS, "as known"])
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
    pd.testing.assert_frame_equal(
        sf.load(fit.to_dict()).details["censoring models"], fit.details["censoring models"]
    )


def test_dates_ids_and_continuous_time_change_nothing():
    frame = cases()
    wanted = sf.fit(f"{TERMS} + censored(cen)", frame, solver="native")
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(frame.id * 37, unit="D")
    dates = {
        name: born + pd.to_timedelta(frame[name], unit="D") for name in ("start", "end", "event", "expo")
    }
    dated = frame.assign(**dates, dob=born, id="p" + frame.id.astype(str), cen=frame.cen == 1)
    fit = sf.fit(f"{TERMS} + censored(cen) + born(dob)", dated, solver="native")
    np.testing.assert_allclose(fit.coef, wanted.coef, atol=1e-9)
    with pytest.raises(DataError, match="Add born"):
        sf.fit("event ~ expo(0:19) | case(id) + censored(cen)", dated)
    formula = "event ~ age(cuts=[20059]) + expo(0:20) | case(id) + censored(cen) + time(continuous)"
    fit = sf.fit(formula, frame.assign(start=frame.start - 1, expo=frame.expo - 1), solver="native")
    np.testing.assert_allclose(fit.coef, wanted.coef, atol=1e-7)


def test_the_rows_for_other_tools_carry_the_weights():
    table = sf.design(f"{TERMS} + censored(cen)", cases())
    mass = np.exp(table.offset + table.matrix.to_numpy() @ sf.fit(f"{TERMS} + censored(cen)", cases()).coef)
    share = mass / np.bincount(table.strata, mass)[table.strata]
    np.testing.assert_allclose((table.response - share) @ table.matrix.to_numpy(), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda f: f.assign(cen=f.cen + 1), "neither 0 nor 1"),
        (lambda f: f.assign(cen=f.cen.where(f.id > 0)), "is empty"),
        (lambda f: f.assign(cen=0), "No case is marked"),
        (lambda f: f.assign(cen=1), "Every case is marked"),
        (lambda f: f.assign(cen=(f.id < 3) * 1), "only 3 cases"),
        (lambda f: pd.concat([f, f.head(1).assign(cen=1 - f.cen[0])]), "varies within a person"),
        (lambda f: f.assign(start=-5), "starts before 0"),
    ],
)
def test_bad_data_say_why(change, reason):
    with pytest.raises(DataError, match=reason):
        sf.fit(f"{TERMS} + censored(cen)", change(cases()))


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (f"{TERMS} + censored()", "is missing"),
        (f"{TERMS} + censored(cen, model=weibul_age)", "Did you mean weibull_age"),
        (f"{TERMS} + censored(cen) + curtailed()", "different likelihoods"),
        ("event ~ diag(delta=5) | case(id) + censored(cen)", "no pairs"),
    ],
)
def test_invalid_models_say_why(formula, reason):
    with pytest.raises(FormulaError, match=reason):
        sf.fit(formula, cases())


def test_a_model_that_does_not_converge_is_never_used(monkeypatch):
    fitted = censoring.fit_mixture
    best = chosen_row(sf.fit(f"{TERMS} + censored(cen)", cases(), solver="native")).model
    monkeypatch.setattr(
        censoring, "fit_mixture", lambda name, *rest: replace(fitted(name, *rest), converged=name != best)
    )
    fit = sf.fit(f"{TERMS} + censored(cen)", cases(), solver="native")
    assert chosen_row(fit).model != best and f"{best} did not converge" in " ".join(fit.notes)
    with pytest.raises(ConvergenceError, match=f"{best} did not converge.*Try model="):
        sf.fit(f"{TERMS} + censored(cen, model={best})", cases())


def test_a_search_that_is_cut_short_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(censoring, "fit_mixture", fit_mixture)
    monkeypatch.setattr(censoring, "_MAX_STEPS", 1)
    with pytest.raises(ConvergenceError, match="No censoring model converged"):
        sf.fit(f"{TERMS} + censored(cen)", cases())


def test_a_likelihood_ratio_needs_the_same_weights():
    def fitted(windows, seed):
        formula = f"event ~ expo({windows}) | case(id) + censored(cen)"
        return sf.fit(formula, cases(), solver="native", seed=seed)

    small, large = fitted("0:19", 1), fitted("0:9, 10:19", 1)
    assert sf.lrtest(small, large).statistic == pytest.approx(2 * (large.loglik - small.loglik))
    with pytest.raises(sf.UsageError, match="different seeds"):
        sf.lrtest(fitted("0:19", 2), large)
