"""riskset() and the Mantel-Haenszel ratio, against loops over the event times."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sccsformula as sf
from sccsformula.designs.cohort import partial_likelihood as risk_sets
from sccsformula.designs.cohort.partial_likelihood import SetRanges

SURV = "Surv(start, stop, status) ~ {} | cohort(id) + riskset({})"


def counting_rows(people=60, seed=0):
    """Late entry, gaps, ties, recurrences, and covariates that change."""
    rng = np.random.default_rng(seed)
    ends = np.cumsum(rng.integers(1, 9, (people, 5)), axis=1)
    data = pd.DataFrame({"id": np.repeat(np.arange(people), 4), "start": ends[:, :-1].ravel()})
    data = data.assign(stop=ends[:, 1:].ravel(), a=rng.normal(size=len(data)), o=rng.random(len(data)))
    data["b"] = rng.integers(2, size=len(data))
    data["status"] = 1 * (rng.random(len(data)) < special.expit(data.a - 1))
    return data.sample(frac=0.85, random_state=seed)


def by_loops(data, columns, beta):
    """Breslow's log-likelihood, information, and score residuals by person."""
    x, loglik, information = data[columns].to_numpy(float), 0, 0
    log_rate, residuals = x @ beta + data.o.to_numpy(), np.zeros(x.shape)
    for time in data.stop[data.status == 1].unique():
        held = ((data.start < time) & (time <= data.stop)).to_numpy()
        events = ((data.stop == time) * data.status).to_numpy()[held]
        shares = special.softmax(log_rate[held])
        centred = x[held] - shares @ x[held]
        loglik += events @ special.log_softmax(log_rate[held])
        information += events.sum() * centred.T * shares @ centred
        residuals[held] += (events - events.sum() * shares)[:, None] * centred
    return loglik, information, pd.DataFrame(residuals).groupby(data.id.to_numpy()).sum().to_numpy()


@pytest.mark.parametrize("n_sets", [1, 2, 7, 16, 45])
def test_cover_is_the_incidence_matrix(n_sets):
    rng = np.random.default_rng(n_sets)
    first, last = np.sort(rng.integers(n_sets, size=(2, 80)), axis=0) + [[0], [1]]
    inside = (first <= np.arange(n_sets)[:, None]) & (np.arange(n_sets)[:, None] < last)
    ranges, by_row, by_set = (
        SetRanges(first, last, n_sets),
        np.exp(rng.normal(0, 60, (80, 2))),
        rng.random(n_sets),
    )
    assert_allclose(ranges.over_rows(by_row), inside @ by_row, rtol=1e-13)
    assert_allclose(ranges.over_sets(by_set), by_set @ inside, rtol=1e-13)
    for number, rows in enumerate(inside):
        found = ranges.member(np.full(rows.sum(), number), np.arange(rows.sum()))
        assert sorted(found) == list(np.flatnonzero(rows))


def test_three_people_by_hand():
    # r / (2r + 1) * 1 / (r + 1) is largest where r = 1 / sqrt(2).
    data = pd.DataFrame({"id": [1, 2, 3], "time": [1, 2, 3], "status": [1, 1, 0], "x": [1, 0, 1]})
    fit = sf.fit("Surv(time, status) ~ x | cohort(id) + riskset()", data)
    assert_allclose(fit.coef["x"], -np.log(2) / 2)
    # Mantel and Haenszel: (1/3) / (1/2), with variance (2/9 + 1/4) / (1/6).
    found = sf.cohort.mantel_haenszel(fit).table.iloc[0]
    assert_allclose([found.estimate, found.std_error**2], [np.log(2 / 3), 17 / 6])


@pytest.mark.parametrize(("solver", "few"), [("native", 0), ("glum", 0), ("glum", 10**5)])
@pytest.mark.parametrize("controls", ["", 1000])
def test_fit_is_breslows(solver, few, controls, monkeypatch):
    monkeypatch.setattr(risk_sets, "FEW_ROWS", few)
    data, formula = counting_rows(), SURV.format("a + b + offset(o)", controls)
    fit = sf.fit(formula, data, solver=solver)
    assert fit.solver == (solver if few else "native")
    loglik, information, scores = by_loops(data, ["a", "b"], fit.coef.to_numpy())
    bread = np.linalg.inv(information)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-8)
    assert_allclose(fit.loglik, loglik)
    assert_allclose(fit.vcov, bread, rtol=1e-6)
    with pytest.raises(sf.UsageError, match="nested case-control") if controls else contextlib.nullcontext():
        robust = sf.fit(formula, data, vcov="robust")
        assert_allclose(robust.vcov, bread @ scores.T @ scores @ bread, rtol=1e-6)
    assert_allclose(fit.levels.person_time["b"], (data.stop - data.start) @ data.b)


def test_robust_errors_are_those_of_coxph(shared):
    formula = "Surv(tstart, tstop, status) ~ treat + entry_age | cohort(id) + riskset()"
    fit = sf.fit(formula, shared / "data" / "cgd.csv", vcov="robust")
    # R survival 3.5-3, with cluster(id) and ties = "breslow".
    assert_allclose([*fit.se, fit.loglik], [0.309179778, 0.0144015762, -329.322711], rtol=1e-6)


def test_weights_are_copies_of_people():
    data, beta = counting_rows(), np.array([0.4, -0.3])
    problem = sf.fit(SURV.format("a + b + offset(o)", ""), data).origin.estimate.problem
    weights = np.unique(data.id) % 3.0
    copies = pd.concat([data[data.id % 3 > 0], data[data.id % 3 > 1]])
    loglik, information, _ = by_loops(copies, ["a", "b"], beta)
    found = problem.reweighted(weights).evaluate(beta)
    assert_allclose([found.loglik, *found.information.ravel()], [loglik, *information.ravel()])
    assert_allclose(problem.person_logliks(beta, len(weights)).sum(), problem.evaluate(beta).loglik)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("controls", ["", 1000])
def test_infinite_coefficients_are_limits(seed, controls):
    data = counting_rows(seed=seed)
    # Nobody else has an event while somebody with `high` is at risk, and `low` has no events.
    early = data.stop <= 12
    data["high"] = early * data.b
    data.loc[(data.high == 0) & early, "status"] = 0
    data["low"] = (data.status == 0) * (data.id % 4 == 0) * 1
    fit = sf.fit(SURV.format("a + high + low + offset(o)", controls), data)
    assert list(fit.coef[1:]) == [np.inf, -np.inf]
    loglik, information, scores = by_loops(data, ["a", "high", "low"], [fit.coef["a"], 40, -40])
    assert_allclose([fit.loglik, fit.se["a"] ** -2], [loglik, information[0, 0]], rtol=1e-6)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-7)


def test_a_covariate_that_orders_the_events_is_infinite():
    data = pd.DataFrame({"id": range(30), "time": range(1, 31), "status": [1, 1, 0] * 10})
    fit = sf.fit("Surv(time, status) ~ x | cohort(id) + riskset()", data.assign(x=data.time))
    assert (fit.coef["x"], fit.loglik) == (-np.inf, 0)


@pytest.mark.parametrize("controls", ["", 1000])
def test_time_drops_out_and_its_interactions_stay(controls):
    data = counting_rows().assign(o=0)
    fit = sf.fit(SURV.format("age(poly=2) + b * age(cuts=[15])", controls), data)
    assert sum("same for everybody in a risk set" in note for note in fit.notes) == 2
    early, late = (
        data.assign(stop=data.stop.clip(upper=15), c=0),
        data.assign(start=data.start.clip(15), c=data.b),
    )
    split = pd.concat([early.assign(status=data.status * (data.stop <= 15)), late]).query("stop > start")
    assert_allclose(fit.coef, sf.fit(SURV.format("b + c", ""), split).coef)
    assert sf.fit(SURV.format("age(poly=2)", controls), data).df == 0


def test_whole_days_and_windows():
    data = pd.DataFrame({"id": [1, 2, 3], "start": [1, 1, 5], "end": [9, 4, 9], "expo": [4, 2, 5]})
    table = sf.design("event ~ expo(0:1) | cohort(id) + riskset()", data.assign(event=[5, 4, None]))
    found = table.rows.assign(x=table.matrix["expo[0:1]"])[["time", "id", "x", "events"]]
    assert found.to_numpy().tolist() == [[4, 1, 1, 0], [4, 2, 0, 1], [5, 1, 1, 1], [5, 3, 1, 0]]


@pytest.mark.parametrize("controls", [2, 6])
def test_controls_are_a_simple_random_sample_of_the_others(controls):
    data = pd.DataFrame({"id": np.repeat(range(12), 150), "start": 1, "end": 1800, "event": range(1, 1801)})
    data.loc[data.id == 11, ["start", "end", "event"]] = 2000, 2001, 2000
    formula = f"event ~ id | cohort(id) + riskset({controls})"
    rows = sf.design(formula, data.drop_duplicates()).rows.query("time < 2000")
    assert (rows.groupby("stratum").id.nunique() == controls + 1).all() and rows.id.max() == 10
    rows["case"] = (rows.time - 1) // 150
    counts = rows[rows.events == 0].groupby(["case", "id"]).size()
    assert len(counts) == 110 and stats.chisquare(counts).pvalue > 0.01
    shuffled = data.drop_duplicates().sample(frac=1, random_state=1)
    assert list(sf.design(formula, shuffled).rows.query("time < 2000").id) == list(rows.id)
    assert list(sf.design(formula, shuffled, seed=2).rows.query("time < 2000").id) != list(rows.id)


def test_mantel_haenszel_compares_each_level_with_the_reference():
    data = counting_rows().assign(group=lambda rows: np.array(list("xyz"))[rows.id % 3])
    found = sf.cohort.mantel_haenszel(sf.fit(SURV.format("a + group", 3), data))
    assert list(found.table.term) == ["group[y]", "group[z]"] and "group[x]" in str(found)
    assert "without levels: a." in str(found)
    pair, sums = data[data.group != "y"], np.zeros(3)
    for time in pair.stop[pair.status == 1].unique():
        held = pair[(pair.start < time) & (time <= pair.stop)]
        z, events = held.group == "z", held.status * (held.stop == time)
        share = z.mean()
        sums += events[z].sum() * (1 - share), events[~z].sum() * share, events.sum() * share * (1 - share)
    wanted = np.log(sums[0] / sums[1]), np.sqrt(sums[2] / sums[0] / sums[1])
    assert_allclose(found.table.loc[1, ["estimate", "std_error"]].to_list(), wanted)
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["group[y]", "group[z]"]
    with pytest.raises(sf.UsageError, match="compares levels"):
        sf.cohort.mantel_haenszel(sf.fit(SURV.format("a", ""), data))
    with pytest.raises(sf.UsageError, match="whole cohort"):
        sf.cohort.mantel_haenszel(sf.fit("Surv(start, stop, status) ~ b | case(id)", data))
