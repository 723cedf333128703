"""Efron's ties, strata and clusters in cohorts, against loops and against R's coxph."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sccsformula as sf
from sccsformula.designs.cohort import grouped_sets

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
EFRON = "Surv(start, stop, status) ~ a + b | cohort(id) + riskset(ties=efron) + strata(g)"


def overlapping_rows(seed=1, people=40):
    """Up to two rows in each of three strata, with many ties."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(people):
        for g in "uvw":
            time = rng.integers(0, 3)
            for _ in range(rng.integers(1, 3)):
                stop = time + rng.integers(1, 5)
                rows.append(
                    (person, g, time, stop, int(rng.random() < 0.6), rng.normal(), person % 2, person % 8)
                )
                time = stop
    frame = pd.DataFrame(rows, columns=["id", "g", "start", "stop", "status", "a", "b", "site"])
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def efron_by_loops(data, beta):
    """The log-likelihood, the information, and each row's score residual."""
    x, level, start, stop = (data[name].to_numpy() for name in (["a", "b"], "g", "start", "stop"))
    rate, loglik, information, scores = np.exp(x @ beta), 0.0, np.zeros((2, 2)), np.zeros(x.shape)
    for (g, time), tied in data[data.status == 1].groupby(["g", "stop"]):
        is_event = data.index.isin(tied.index)
        at_risk = (level == g) & (start < time) & (time <= stop)
        for gone in np.arange(len(tied)) / len(tied):
            mass = rate * (at_risk - gone * is_event)
            share, centred = mass / mass.sum(), x - mass @ x / mass.sum()
            loglik += (x[is_event] @ beta).mean() - np.log(mass.sum())
            information += (share * centred.T) @ centred
            scores += (is_event / len(tied) - share)[:, None] * centred
    return loglik, information, pd.DataFrame(scores)


@pytest.mark.parametrize("solver", ["native", "glum"])
def test_efron_with_overlapping_strata(solver):
    data = overlapping_rows()
    fit = sf.fit(EFRON, data, solver=solver)
    loglik, information, scores = efron_by_loops(data, fit.coef.to_numpy())
    bread = np.linalg.inv(information)
    assert (fit.solver, fit.record.n_people, fit.n_events) == (solver, 40, data.status.sum())
    assert fit.n_cases == data.query("status == 1").id.nunique()
    assert_allclose(scores.sum(), 0, atol=1e-7)
    assert_allclose(fit.loglik, loglik)
    assert_allclose(fit.vcov, bread, rtol=1e-6)
    for unit, design in (("id", ""), ("site", " + cluster(site)")):
        sums = scores.groupby(data[unit]).sum().to_numpy()
        robust = sf.fit(EFRON + design, data, solver="native", vcov="robust")
        assert_allclose(robust.vcov, bread @ sums.T @ sums @ bread, rtol=1e-6)


def test_a_weight_counts_as_copies_of_a_person():
    data = overlapping_rows(2)
    problem = sf.fit(EFRON, data, solver="native", vcov="robust").origin.estimate.problem
    weights, beta = np.arange(40) % 3, np.array([0.3, -0.2])
    copies = data.loc[data.index.repeat(weights[data.id])].reset_index(drop=True)
    found, (loglik, information, _) = (
        problem.reweighted(1.0 * weights).evaluate(beta),
        efron_by_loops(copies, beta),
    )
    assert_allclose(found.loglik, loglik)
    assert_allclose(found.information, information)
    assert_allclose(problem.person_logliks(beta, 40).sum(), problem.evaluate(beta).loglik)


def test_rows_for_other_tools_have_efrons_score():
    data = overlapping_rows(3, people=15)
    beta, table = sf.fit(EFRON, data, solver="native", vcov="robust").coef, sf.design(EFRON, data)
    x, rows = np.asarray(table.matrix), table.rows
    mass = pd.Series(np.exp(x @ beta.to_numpy() + np.asarray(table.offset)))
    share = mass / mass.groupby(np.asarray(table.strata)).transform("sum")
    assert_allclose((rows["events"].to_numpy() - share.to_numpy()) @ x, 0, atol=1e-7)


def test_an_infinite_coefficient_within_strata():
    data = overlapping_rows(4)
    data["c"] = (data.status == 0) & (data.g == "v") & (data.a > 0)
    fit = sf.fit(EFRON.replace("a + b", "a + b + c"), data, solver="native", vcov="robust")
    rest = sf.fit(EFRON, data[~data.c], solver="native", vcov="robust")
    assert fit.coef["c"] == -np.inf
    assert_allclose(fit.coef[["a", "b"]], rest.coef, rtol=1e-6)


@pytest.mark.parametrize("extra", ["", " + never"])
def test_grouping_people_who_are_alike_changes_nothing(extra, monkeypatch):
    data = overlapping_rows(8).assign(a=lambda d: np.sign(d.a), never=lambda d: (d.status == 0) & (d.id < 4))
    formula = EFRON.replace("a + b", "a + b + b:log(stop)" + extra)
    listed = sf.fit(formula, data, solver="native", vcov="robust")
    monkeypatch.setattr(grouped_sets, "_FEWEST_MEMBERS", 0)
    grouped = sf.fit(formula, data, solver="native", vcov="robust")
    assert isinstance(grouped.origin.estimate.problem, grouped_sets.GroupedLikelihood)
    pd.testing.assert_frame_equal(grouped.tidy(), listed.tidy(), rtol=1e-6)
    draws = [sf.bootstrap(fit, 3, workers=1).draws for fit in (grouped, listed)]
    assert_allclose(*draws, rtol=1e-6)
    assert sf.design(formula, data).rows["id"].nunique() == 40


def test_gap_times_within_one_stratum_are_told_how_to_go_on():
    data, formula = (
        overlapping_rows(9, people=15),
        "Surv(stop - start, status) ~ a + b | riskset(ties=efron) + strata(g)",
    )
    with pytest.raises(sf.DataError, match=r"cohort\(\) \+ cluster\(id\)"):
        sf.fit(formula + " + cohort(id)", data)
    fit = sf.fit(formula + " + cohort() + cluster(id)", data, solver="native")
    _, information, scores = efron_by_loops(
        data.assign(start=0, stop=data.stop - data.start), fit.coef.to_numpy()
    )
    influence = scores.groupby(data.id).sum().to_numpy() @ np.linalg.inv(information)
    assert_allclose(fit.vcov, influence.T @ influence, rtol=1e-6)


def test_sampled_controls_come_from_the_stratum():
    data = overlapping_rows(5)
    full, sampled = (
        sf.fit(EFRON.replace("ties=efron", controls), data, solver="native") for controls in ("", "1000")
    )
    assert_allclose(sampled.coef, full.coef, rtol=1e-7)


def test_mantel_haenszel_keeps_to_the_strata():
    data = overlapping_rows(6)
    shift = data.g.map({"u": 0, "v": 100, "w": 200})
    apart = data.assign(start=data.start + shift, stop=data.stop + shift)
    fits = sf.fit(EFRON, data, vcov="robust"), sf.fit(EFRON.replace(" + strata(g)", ""), apart)
    pd.testing.assert_frame_equal(*(sf.cohort.mantel_haenszel(fit).table for fit in fits))


@pytest.mark.parametrize("design", ["cohort({})", "cohort({}) + base(20)", "aalen({})"])
def test_a_baseline_for_each_level_is_a_factor(design):
    data = overlapping_rows(7).assign(line=lambda d: d.id * 3 + d.g.map("uvw".index))
    fit = sf.fit(
        f"Surv(start, stop, status) ~ a | {design.format('id')} + strata(g)",
        data,
        solver="native",
        vcov="robust",
    )
    same = sf.fit(
        f"Surv(start, stop, status) ~ a + C(g) | {design.format('line')} + cluster(id)", data, solver="native"
    )
    columns = ["estimate", "std_error"]
    assert fit.record.n_people == 40
    assert_allclose(fit.tidy()[columns], same.tidy()[columns], rtol=1e-7)


def test_the_marginal_model_warns_until_errors_are_robust(shared):
    formula = "Surv(stop, event) ~ rx + size + number | cohort(id) + riskset(ties=efron) + strata(enum)"
    with pytest.warns(sf.SccsWarning, match='marginal model.*vcov="robust"'):
        sf.fit(formula, shared / "data" / "bladder_marginal.csv", solver="native")
    assert not sf.fit(
        formula, shared / "data" / "bladder_marginal.csv", solver="native", vcov="robust"
    ).warnings


def test_gap_times_are_those_of_coxph(shared):
    data = pd.read_csv(shared / "data" / "cgd.csv").sort_values(["id", "tstart"])
    data["number"] = data.groupby("id").cumcount()
    formula = "Surv(tstop - tstart, status) ~ treat | cohort(id) + riskset(ties=efron) + strata(number)"
    fit, robust = (sf.fit(formula, data, solver="native", vcov=vcov) for vcov in ("model", "robust"))
    # R survival 3.5-3.
    assert_allclose([*fit.coef, *fit.se, *robust.se], [-0.875960951, 0.278212225, 0.280946453], rtol=1e-6)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (EFRON + " + first()", r"first\(\) needs each person on one time line"),
        (EFRON.replace("a + b", "prior(count)"), r"prior\(count\) needs each person on one time line"),
        (EFRON.replace("strata(g)", "strata(b)"), "overlaps another row of the same person and stratum"),
        (EFRON.replace(" + strata(g)", ""), "overlaps another row of the same person"),
        (EFRON.replace("strata(g)", "strata(every=3)"), "people share a baseline"),
        (EFRON.replace("strata(g)", "strata(stop)"), "The event decides 'stop'"),
        ("Surv(start, stop, g) ~ a | cohort()", 'a condition such as g == "dead"'),
        (EFRON.replace("efron", "exact"), "coxph"),
        (EFRON + " + cluster(g)", "cannot be in two clusters"),
        (EFRON + " + weights(a)", "lifelines"),
        (EFRON.replace("a + b", "tt(a)"), "follows the clock"),
        (EFRON.replace("status)", 'status, type="interval")'), "icenReg"),
        (EFRON.replace("status)", "site)"), "(?s)site == 7.*cmprsk"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(sf.SccsError, match=message):
        sf.fit(formula, overlapping_rows())


def follow_up(seed=1, size=300):
    rng = np.random.default_rng(seed)
    x, entry = np.arange(size) % 2, rng.uniform(20, 80, size).round(1)
    exact = (0.3 * np.ceil(3 * rng.exponential(size=size) / (1 + x))).round(9)
    return pd.DataFrame(
        {"x": x, "exact": exact, "time": entry + exact - entry, "status": rng.integers(0, 2, size)}
    )


@pytest.mark.parametrize("design", ["cohort() + riskset()", "cohort() + riskset(ties=efron)", "aalen()"])
def test_times_that_differ_by_rounding_are_ties(design):
    data = follow_up()
    noisy, exact = (
        sf.fit(f"Surv({time}, status) ~ x | {design}", data, solver="native") for time in ("time", "exact")
    )
    assert data.time.nunique() > data.exact.nunique()
    assert_allclose(noisy.tidy()["estimate"], exact.tidy()["estimate"], rtol=1e-10)
    assert ["rounding error" in str(fit.notes) for fit in (noisy, exact)] == [True, False]


def test_rounding_neither_overlaps_rows_nor_merges_two_events():
    rows = [(1, 0, 0.1 + 0.2, 1), (1, 0.3, 1, 1), (1, 1, 1 + 1e-9, 1), (2, 0, 2, 0)]
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "status"])
    assert len(sf.fit("Surv(start, stop, status) ~ 1 | aalen(id)", data, solver="native").cumulative()) == 3


@pytest.mark.parametrize("change", [lambda t: t * 1e-9, lambda t: t + 1e6])
def test_ties_do_not_depend_on_the_unit_or_the_origin(change):
    data = follow_up().assign(start=0.0, exact=lambda d: d.exact + d.index * 1e-4)
    moved = data.assign(start=change(data.start), exact=change(data.exact))
    fits = [
        sf.fit("Surv(start, exact, status) ~ x | cohort() + riskset()", d, solver="native")
        for d in (data, moved)
    ]
    assert_allclose(fits[0].coef, fits[1].coef, rtol=1e-9)


def recurrences(variance, size=2000):
    rng = np.random.default_rng(3)
    counts = rng.poisson(rng.gamma(1 / variance, variance, size))
    events = pd.Series(rng.uniform(0, 365, counts.sum()), np.repeat(np.arange(size), counts), name="event")
    return pd.DataFrame({"id": range(size), "start": 0, "end": 365}).join(events), (counts > 0).mean()


def test_a_mean_count_is_not_called_a_risk_and_the_advice_gives_one():
    (data, share), design = recurrences(2.0), "cohort(id) + time(continuous)"
    found = sf.fit(f"event ~ 1 | {design}", data, solver="native").predict([365])
    assert found.table["cumulative"][0] == pytest.approx(data.event.count() / 2000)
    assert found.table["risk"].isna().all()
    assert "risk" not in found.title + " ".join(found.summary().parts.rows[0])
    with pytest.raises(sf.UsageError, match=r"first\(\) and a term of time"):
        found.plot(what="risk")
    first = sf.fit(f"event ~ age(6) | {design} + first()", data, solver="native").predict([365])
    assert first.table["risk"][0] == pytest.approx(share, abs=0.005)


def test_independent_recurrences_keep_the_column_with_its_condition():
    data, share = recurrences(1e-6)
    found = sf.fit("event ~ 1 | cohort(id) + time(continuous)", data, solver="native").predict([365])
    assert found.table["risk"][0] == pytest.approx(share, abs=0.02)
    assert "only if a person's events are independent" in found.notes[0]
    assert "risk" not in found.title


@pytest.mark.parametrize(
    ("status", "design", "has_risk"),
    [
        ("cause == 2", "", False),
        ("cause", " + where(cause < 2)", False),
        ("cause > 0", "", True),
        ("status == 1", "", True),
    ],
)
def test_no_risk_ignores_a_competing_cause(status, design, has_risk):
    data = follow_up().assign(cause=lambda d: d.index % 3)
    found = sf.fit(f"Surv(exact, {status}) ~ x | cohort(){design}", data, solver="native").predict([1])
    assert found.table["risk"].notna().all() == has_risk
    assert ("cmprsk" in str(found)) != has_risk


def test_ties_and_the_running_time_agree_between_workers():
    distributed = pytest.importorskip("distributed")
    data = follow_up().assign(id=range(300))
    formula = "Surv(time, status) ~ x + log(time) + cut(time, [0.9]) | cohort(id)"
    with distributed.Client(
        n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None
    ) as client:
        there = sf.fit(formula, data, client=client)
    here = sf.fit(formula, data, solver="native")
    assert_allclose(there.coef, here.coef, rtol=1e-7)
    assert [note for note in here.notes if "rounding" in note][0] in there.notes
