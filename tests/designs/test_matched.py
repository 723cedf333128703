"""matched(set), against the sum over every subset."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sccsformula as sf

FORMULA = "counts(y) ~ a + b + offset(o) | matched(set)"


def sets_of(shapes, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.concat(
        pd.DataFrame({"set": number, "y": 1 * (rng.permutation(size) < events)})
        for number, (size, events) in enumerate(shapes)
    ).reset_index(drop=True)
    size = len(data)
    return data.assign(a=rng.normal(size=size) + data.y / 2, b=rng.integers(3, size=size), o=rng.random(size))


def by_subsets(data, beta):
    """The log-likelihood, score and information of each set."""
    found = []
    for _, rows in data.groupby("set"):
        x, y = rows[["a", "b", "o"]].to_numpy(), rows.y.to_numpy()
        sums = np.array([x[list(s)].sum(axis=0) for s in itertools.combinations(range(len(y)), y.sum())])
        sums -= y @ x
        log_mass = sums @ [*beta, 1]
        shares, sums = special.softmax(log_mass), sums[:, :2]
        centred = sums - shares @ sums
        found.append((-special.logsumexp(log_mass), -shares @ sums, centred.T * shares @ centred))
    return [np.array(part) for part in zip(*found, strict=True)]


def by_recursion(x, y, beta):
    """The log-likelihood, score and information of one set, from elementary symmetric polynomials."""
    x, k = (x - x.mean()).astype(np.longdouble), y.sum()
    sums = np.zeros((3, k + 1), dtype=np.longdouble)
    sums[0, 0] = 1
    for value in x:
        total, first, second = sums[:, :-1].copy()
        added = [total, first + value * total, second + 2 * value * first + value**2 * total]
        sums[:, 1:] += np.exp(beta * value) * np.array(added)
    total, first, second = sums[:, k]
    return beta * (y @ x) - np.log(total), y @ x - first / total, second / total - (first / total) ** 2


SHAPES = [(size, events) for size in (2, 3, 4, 7, 11, 12) for events in range(1, size)]


def test_one_set_by_hand():
    # Two events among x = 0, 1, 1, 2 have the sums 1, 1, 2, 2, 3, 3; the observed one is 2.
    data = pd.DataFrame({"set": 1, "x": [0, 1, 1, 2], "y": [0, 1, 1, 0]})
    fit = sf.fit("counts(y) ~ x | matched(set)", data)
    assert_allclose([fit.coef["x"], fit.se["x"] ** -2, fit.loglik], [0, 2 / 3, -np.log(6)], atol=1e-12)


@pytest.mark.parametrize("beta", [(0, 0), (0.7, -0.4), (9, 5), (-300, 200)])
def test_likelihood_is_the_sum_over_subsets(beta):
    data = sets_of(SHAPES)
    problem = sf.fit(FORMULA, data, solver="native").origin.estimate.problem
    logliks, scores, informations = by_subsets(data, beta)
    found = problem.evaluate(np.array(beta, dtype=float))
    assert_allclose(problem.person_logliks(np.array(beta), len(SHAPES)), logliks, atol=1e-11)
    assert_allclose(found.loglik, logliks.sum(), rtol=1e-12)
    assert_allclose(found.score, scores.sum(axis=0), atol=1e-10)
    assert_allclose(found.information, informations.sum(axis=0), atol=1e-10)


@pytest.mark.parametrize(("size", "events"), [(1000, 2), (1000, 50), (1000, 500), (1000, 998), (60, 30)])
@pytest.mark.parametrize("beta", [0, 1.5, 8])
def test_large_sets_agree_with_the_recursion(size, events, beta):
    data = sets_of([(size, events)]).assign(a=lambda rows: rows.a + 1000)
    problem = sf.fit("counts(y) ~ a | matched(set)", data, solver="native").origin.estimate.problem
    found = problem.evaluate(np.array([beta], dtype=float))
    wanted = np.array(by_recursion(data.a.to_numpy(), data.y.to_numpy(), beta), dtype=float)
    assert_allclose([found.loglik, found.score[0], found.information[0, 0]], wanted, rtol=1e-10)


def test_solvers_agree_and_glum_takes_the_step():
    native, glum = (sf.fit(FORMULA, sets_of(SHAPES), solver=solver) for solver in ("native", "glum"))
    assert (native.solver, glum.solver) == ("native", "glum")
    assert_allclose(glum.coef, native.coef, rtol=1e-8)
    problem, beta = glum.origin.estimate.problem, np.array([0.3, -0.2])
    rows, at = problem.glm_rows(beta), problem.evaluate(beta)
    mean = np.exp(rows.offset)
    assert_allclose(rows.weights * (rows.response - mean) @ rows.matrix, at.score)
    assert_allclose(rows.matrix.T * (rows.weights * mean) @ rows.matrix, at.information)


@pytest.mark.parametrize("solver", ["auto", "glum"])
def test_sets_with_too_many_subsets_for_glum_are_fitted_natively_and_say_so(solver):
    data = sets_of([(200, 40), (300, 299), (5, 1)])
    fit, native = sf.fit(FORMULA, data, solver=solver), sf.fit(FORMULA, data, solver="native")
    assert fit.solver == "native"
    assert_allclose(fit.coef, native.coef, rtol=1e-8)
    assert "too many subsets" in fit.notes[-1]
    assert not any("glum" in note for note in native.notes)


def test_a_pilot_fit_changes_nothing(monkeypatch):
    data = sets_of(SHAPES * 12).assign(rare=lambda rows: 1 * (rows.set % 16 == 5) * rows.b)
    formula = "counts(y) ~ a + rare + I(2 * a) | matched(set)"
    plain = sf.fit(formula, data, solver="native")
    monkeypatch.setattr("sccsformula.solve.likelihoods.matched._LARGE", 100)
    piloted = sf.fit(formula, data, solver="native")
    assert piloted.origin.estimate.problem.pilot() is not None
    assert_allclose([*piloted.coef, *piloted.se], [*plain.coef, *plain.se], rtol=1e-6)


def test_robust_errors_and_profile():
    data = sets_of(SHAPES)
    fit = sf.fit(FORMULA, data, vcov="robust")
    _, scores, informations = by_subsets(data, fit.coef)
    bread = np.linalg.inv(informations.sum(axis=0))
    assert_allclose(fit.vcov, bread @ scores.T @ scores @ bread, rtol=1e-6)
    fit = sf.fit("counts(y) ~ a + offset(o) | matched(set)", data)
    for limit in fit.confint(method="profile").loc["a"]:
        assert_allclose(2 * (fit.loglik - by_subsets(data, (limit, 0))[0].sum()), 3.841459, rtol=1e-5)


def test_weights_are_copies_of_sets():
    data, beta = sets_of(SHAPES), np.array([0.2, 0.1])
    weights = np.arange(len(SHAPES)) % 3.0
    found = sf.fit(FORMULA, data).origin.estimate.problem.reweighted(weights).evaluate(beta)
    for got, parts in zip(found, by_subsets(data, beta), strict=False):
        assert_allclose(got, np.tensordot(weights, parts, 1))


def test_ridge_balances_the_score_and_cross_validation_runs():
    data = sets_of(SHAPES)
    fit = sf.fit("counts(y) ~ penalize(a + b, l2=7) + offset(o) | matched(set)", data)
    assert_allclose(by_subsets(data, fit.coef)[1].sum(axis=0), 7 * fit.coef, rtol=1e-6)
    assert (
        sf.fit("counts(y) ~ penalize(a + b) | matched(set)", data).details["cross-validation"].chosen.sum()
        == 1
    )


@pytest.mark.parametrize("solver", ["native", "glum"])
@pytest.mark.parametrize("status", [0, 1])
def test_infinite_coefficient_takes_out_its_rows(solver, status):
    data = sets_of(SHAPES)
    data["z"] = 1 * ((data.y == status) & (data.index % 4 == 0))
    fit = sf.fit("counts(y) ~ a + z | matched(set)", data, solver=solver)
    rest = data[data.z == 0]
    rest = sf.fit("counts(y) ~ a | matched(set)", rest[rest.groupby("set").y.transform("nunique") == 2])
    assert fit.coef["z"] == (np.inf if status else -np.inf)
    assert_allclose([fit.coef["a"], fit.se["a"], fit.loglik], [rest.coef["a"], rest.se["a"], rest.loglik])
    assert np.isfinite(fit.confint().loc["z"]).sum() == 1


@pytest.mark.parametrize("solver", ["native", "glum"])
def test_complete_separation(solver):
    data = sets_of(SHAPES).assign(a=lambda rows: rows.o + rows.y)
    fit = sf.fit("counts(y) ~ a | matched(set)", data, solver=solver)
    assert (fit.coef["a"], fit.loglik) == (np.inf, 0)


def test_constant_and_aliased_terms_are_named():
    data = sets_of(SHAPES).assign(group=lambda rows: rows.set % 2, c=lambda rows: 2 * rows.a + rows.set)
    fit = sf.fit("counts(y) ~ a * group + c | matched(set)", data)
    assert list(fit.coef.index) == ["a", "a:group"]
    assert "group is constant" in fit.notes[0] and "c is aliased with a" in fit.notes[1]


def test_sets_without_a_comparison_are_counted():
    data = sets_of([(3, 0), (2, 2), (1, 1), *SHAPES])
    with pytest.warns(sf.SccsWarning, match="3 events left out"):
        fit = sf.fit(FORMULA, data)
    assert fit.attrition[["unit", "count"]].to_numpy().tolist() == [["set", 1], ["event", 3], ["set", 2]]
    kept = data[data.set > 2]
    assert f"{kept.y.sum()} events in {len(SHAPES)} sets" in str(fit)
    assert_allclose(fit.coef, sf.fit(FORMULA, kept.sample(frac=1, random_state=1)).coef)
    assert_allclose(pickle.loads(pickle.dumps(fit)).confint(method="profile"), fit.confint(method="profile"))
    with pytest.warns(sf.SccsWarning):
        table = sf.design(FORMULA, data)
    assert table.family == "conditional logistic"
    assert_allclose(table.matrix, data.loc[table.rows.row, ["a", "b"]])
    assert_allclose(table.response, data.y[table.rows.row])


@pytest.mark.parametrize(
    ("y", "message"),
    [([2, 0], "is above 1"), ([-1, 1], "negative"), ([0.5, 1], "fractional"), ([None, 1], "empty")]
    + [([1, 1], "nothing to compare"), ([0, 0], "no events")],
)
def test_bad_responses(y, message):
    with pytest.raises(sf.DataError, match=message):
        sf.fit("counts(y) ~ x | matched(set)", pd.DataFrame({"set": 1, "x": [0, 1], "y": y}))


def test_design_names_the_rows_of_counts_after_people_are_left_out():
    data = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "y": [0, 0, 1, 0, 2, 1], "x": [1, 2, 3, 4, 5, 6]})
    assert list(sf.design("counts(y) ~ x | case(id)", data).rows.row) == [2, 3, 4, 5]


def dated_pairs():
    """Each event's day and the day 50 before it: 30 exposed only at the event, 10 only before, 20 neither."""
    day = 100 + 7 * (np.arange(60) % 13)
    given = day - np.repeat([5, 55, 30], [30, 10, 20])
    events = pd.DataFrame({"id": range(60), "day": day, "given": given, "y": 1})
    return pd.concat([events, events.assign(day=day - 50, y=0)], ignore_index=True)


def test_dated_rows_take_exposures_limits_and_series():
    rows, formula = dated_pairs(), "counts(y, time=day) ~ expo(given, 1:10) | matched(id)"
    assert np.exp(sf.fit(formula, rows, solver="native").coef.iloc[0]) == pytest.approx(3)
    late = rows[rows["day"] >= 70]
    found = sf.fit(f"{formula} + within(70, inf)", rows, solver="native")
    assert found.loglik == pytest.approx(sf.fit(formula, late, solver="native").loglik)
    air = pd.DataFrame({"day": np.arange(70, 170)}).assign(pm=lambda t: np.sin(t["day"]))
    with pytest.warns(sf.SccsWarning):
        found = sf.fit("counts(y, time=day) ~ env(air$pm, time=day) | matched(id)", rows, {"air": air})
        expected = sf.fit("counts(y) ~ pm | matched(id)", rows.merge(air))
    assert (found.coef.iloc[0], found.n_events) == (pytest.approx(expected.coef.iloc[0]), expected.n_events)


def test_the_exposures_of_different_people_in_a_set_are_not_pooled():
    rows = dated_pairs().assign(given=lambda t: t["given"].where((t["y"] == 1) | (t["id"] % 2 == 0)))
    with pytest.raises(sf.DataError, match="varies within") as raised:
        sf.fit("counts(y, time=day) ~ expo(given, 1:10) | matched(id)", rows)
    advised = str(raised.value).partition("such as ")[2].rstrip(".")
    found = sf.fit(f"counts(y, time=day) ~ {advised} | matched(id)", rows, solver="native")
    assert np.exp(found.coef.iloc[0]) == pytest.approx(30 / 5)
