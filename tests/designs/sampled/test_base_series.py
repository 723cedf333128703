"""base(ratio), unmatched and self-matched."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sccsformula as sf

VARYING = "intensity=[w, expo(0:2) * 5, age(cuts=[10]) * [1, 3]]"


def cohort(people=150, continuous=False, seed=0):
    """Events are common, so that base moments often fall on their days."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(people), "start": rng.integers(1, 5, people)})
    data = data.assign(end=rng.integers(15, 21, people), expo=rng.integers(3, 14, people))
    data = data.assign(w=rng.choice([1, 2.5], people), x=rng.normal(size=people))
    days = data.merge(pd.DataFrame({"event": range(1, 21)}), how="cross").query("start < event <= end")
    rate = 0.06 * np.where((days.event - days.expo).between(0, 2), 3, 1)
    events = days.loc[rng.random(len(days)) < rate, ["id", "event"]]
    return data.merge(events.assign(event=events.event - continuous * rng.random(len(events))), how="left")


def test_whole_days_are_drawn_in_proportion_to_the_intensity():
    data = cohort(people=8)
    table = sf.design(f"event ~ x | cohort(id) + base(5000, {VARYING})", data)
    days = data.drop_duplicates("id").merge(pd.DataFrame({"time": range(25)}), how="cross")
    days = days.query("start <= time <= end").set_index(["id", "time"], drop=False)
    weight = days.w * np.where((days.time - days.expo).between(0, 2), 5, 1) * np.where(days.time >= 10, 3, 1)
    expected = weight / weight.sum() * 5000 * data.event.count()
    drawn = table.rows[table.response == 0].groupby(["id", "time"]).size()
    assert list(drawn.index) == list(expected.index)
    assert stats.chisquare(drawn, expected).pvalue > 0.01
    assert_allclose(table.offset, -np.log(expected[pd.MultiIndex.from_frame(table.rows[["id", "time"]])]))


def test_continuous_times_are_uniform_over_the_time_at_risk():
    data = pd.DataFrame({"id": [1, 1, 2], "start": [0, 5, 1], "stop": [2, 6, 4], "status": [1, 0, 0]})
    table = sf.design("Surv(start, stop, status) ~ 1 | cohort(id) + base(6000)", data)
    base = table.rows[table.response == 0]
    lined_up = np.where(base.id == 2, base.time + 2, np.where(base.time > 5, base.time - 3, base.time))
    assert stats.kstest(lined_up, stats.uniform(0, 6).cdf).pvalue > 0.01
    assert_allclose(table.offset, -np.log(1000))


def test_self_matched_shares_follow_time_and_not_events():
    data = pd.DataFrame({"id": [1, 1, 1, 1, 2, 3], "event": [1, 2, 3, 4, 5, None], "start": 1, "end": 10})
    rows = sf.design("event ~ age(2) | case(id) + base(2000)", data).rows
    counts = rows[rows.events == 0].id.value_counts()
    assert sorted(counts.index) == [1, 2] and counts.sum() == 10_000
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize("base", ["case", "cohort"])
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("options", ["", f", {VARYING}"])
def test_a_large_sample_gives_the_full_likelihoods_estimates(base, continuous, options):
    data = cohort(people=60, continuous=continuous)
    formula = f"event ~ age(poly=2) + x * expo(0:2) | {base}(id)" + " + time(continuous)" * continuous
    full = sf.fit(formula, data, solver="native")
    sampled = sf.fit(f"{formula} + base(600{options})", data, solver="native")
    # Sampling adds about 1/600 to the variance, which is 0.04 standard errors, and more under uneven weights.
    assert ((sampled.coef - full.coef).abs() < 0.2 * full.se).all()
    assert_allclose(sampled.se, full.se, rtol=0.03)
    pd.testing.assert_frame_equal(sampled.levels, full.levels)
    assert (sampled.n_events, sampled.n_cases) == (full.n_events, full.n_cases)


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize("base", ["case", "cohort"])
def test_a_small_sample_of_whole_days_is_unbiased(base):
    # Leaving out the days of events, or repeated days, would be far off with events this common.
    data, formula = cohort(people=6000), f"event ~ expo(0:2) | {base}(id) + obs(start + 1, end)"
    full = sf.fit(formula, data, solver="native")
    sampled = sf.fit(f"{formula} + base(5, {VARYING})", data, solver="native")
    assert ((sampled.coef - full.coef).abs() < 3 * np.sqrt(sampled.se**2 - full.se**2)).all()


@pytest.mark.parametrize("solver", ["native", "glum"])
def test_unmatched_fit_is_the_logistic_regression_of_its_rows(solver):
    import statsmodels.api as sm

    formula, data = f"event ~ x + prior(levels=1) + expo(0:2) | cohort(id) + base(5, {VARYING})", cohort()
    table, fit = sf.design(formula, data), sf.fit(formula, data, solver=solver)
    glm = sm.GLM(table.response, table.matrix, sm.families.Binomial(), offset=table.offset)
    peer = glm.fit(tol=1e-13)
    assert_allclose([*fit.coef, *fit.se, fit.loglik], [*peer.params, *peer.bse, peer.llf], rtol=1e-6)
    robust = glm.fit(cov_type="cluster", cov_kwds={"groups": table.rows.id, "use_correction": False})
    assert_allclose(sf.fit(formula, data, vcov="robust").se, robust.bse, rtol=1e-5)
    problem, weights = fit.origin.estimate.problem, np.arange(150) % 3.0
    logliks = problem.person_logliks(fit.coef.to_numpy(), 150)
    assert_allclose(logliks.sum(), peer.llf)
    assert_allclose(problem.reweighted(weights).evaluate(fit.coef.to_numpy()).loglik, weights @ logliks)


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize("solver", ["native", "glum"])
@pytest.mark.parametrize("strata", ["", "+ strata(every=10)"])
def test_self_matched_fit_sums_over_subsets(solver, strata):
    formula, data = f"event ~ expo(0:2) | case(id) + base(3, {VARYING}) {strata}", cohort(people=40)
    table, fit, loglik = sf.design(formula, data), sf.fit(formula, data, solver=solver), 0
    log_odds = table.matrix.to_numpy() @ fit.coef.to_numpy() + table.offset
    for stratum in np.unique(table.strata):
        own, events = log_odds[table.strata == stratum], table.response[table.strata == stratum]
        subsets = itertools.combinations(own, int(events.sum()))
        loglik += events @ own - special.logsumexp([sum(subset) for subset in subsets])
    assert_allclose(fit.loglik, loglik)


def test_glum_fits_a_smooth_cohort_in_continuous_time():
    formula, data = "event ~ age(poly=2) | cohort(id) + time(continuous)", cohort(30, continuous=True)
    assert_allclose(*(sf.fit(formula, data, solver=solver).coef for solver in ("glum", "native")))


@pytest.mark.parametrize("base", ["case", "cohort"])
def test_the_seed_alone_decides_the_sample(base):
    formula, data = f"event ~ expo(0:2) | {base}(id) + base(20, {VARYING})", cohort()
    rows = sf.design(formula, data, seed=5).rows
    pd.testing.assert_frame_equal(rows, sf.design(formula, data.sample(frac=1, random_state=1), seed=5).rows)
    pd.testing.assert_frame_equal(rows, sf.design(formula.replace("~", "~ age(4) +"), data, seed=5).rows)
    assert not rows.equals(sf.design(formula, data, seed=6).rows)
    assert "20 moments per event" in sf.explain(formula, data)


def test_events_without_a_base_moment_are_counted():
    formula, data = "event ~ expo(0:2) | case(id) + base(1)", cohort()
    with pytest.warns(sf.SccsWarning, match="no base moment"):
        fit, rows = sf.fit(formula, data), sf.design(formula, data).rows
    alone = rows.groupby("id").events.transform("min").sum()
    assert fit.attrition.query("unit == 'event'")["count"].to_list() == [alone]


def test_levels_without_events_or_base_moments():
    data = cohort().assign(none=lambda rows: 1 * rows.event.isna(), once=np.nan)
    first = data.dropna(subset="event").iloc[0]
    data.loc[data.id == first.id, "once"] = first.event
    fit = sf.fit("event ~ none + expo(once, 0:0) | cohort(id) + base(1)", data)
    assert list(fit.coef[1:]) == [-np.inf, np.inf] and fit.levels.person_time["once[0:0]"] == 1
    assert any("No base moment fell in once[0:0]" in note for note in fit.notes)


@pytest.mark.parametrize(
    "design", ["case(id) + base(300)", "cohort(id) + base(300)", "cohort(id) + riskset(50)"]
)
def test_gaps_in_a_series_are_those_of_the_data(design):
    air = pd.DataFrame({"day": range(1, 21), "pm": np.sin(np.arange(20))}).query("day != 7")
    formula, data = "event ~ env(air$pm, time=day) + expo(0:2) | ", cohort(people=60)
    with pytest.warns(sf.SccsWarning):
        fit, full = (sf.fit(formula + d, data, {"air": air}) for d in (design, design.split("+")[0]))
    assert fit.n_events == full.n_events
    if "base" in design:
        pd.testing.assert_frame_equal(fit.attrition, full.attrition)
        assert ((fit.coef - full.coef).abs() < 0.25 * full.se).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x | cohort(id) + base()", "`ratio` is missing"),
        ("x | cohort(id) + base(0)", "above 0"),
        ("x | cohort(id) + base(5, intensity=3)", "no intensity"),
        ("x | cohort(id) + base(5, intensity=nope)", "no column 'nope'"),
        ("x | cohort(id) + base(5, intensity=expo(0:2))", "not a weight"),
        ("x | cohort(id) + base(5, intensity=expo(0:2) * 0)", "above zero"),
        ("x | cohort(id) + base(5, intensity=expo(0:2) * -1)", "above zero"),
        ("x | cohort(id) + base(5, intensity=age(3) * [1, 2])", "needs 3 weights"),
        ("x | cohort(id) + base(5, intensity=age(poly=2) * 2)", "no levels"),
        ("x | cohort(id) + base(5, intensity=C(w))", "not one number"),
        ("x | cohort(id) + base(5, intensity=prior(levels=1) * [1, 2])", "cannot depend"),
        ("prior(count) | case(id) + base(5)", "conditions on the number of events"),
        ("diag(delta=3) | case(id) + base(5)", "standard case series"),
        ("age(free) | case(id) + base(5)", "semiparametric"),
        ("x | cohort(id) + base(5) + riskset()", "choose one"),
        ("x | case(id) + riskset()", "goes with cohort"),
        ("x | cohort(id) + riskset(0)", "whole number"),
        ("x | cohort(id) + riskset() + strata(every=5)", "not valid"),
        ("x | matched(id)", "counts"),
    ],
)
def test_invalid_models_are_refused(text, message):
    with pytest.raises(sf.FormulaError, match=message):
        sf.fit(f"event ~ {text}", cohort(people=20))


def test_bad_intensities_and_sizes_are_refused():
    with pytest.raises(sf.DataError, match="sampling intensity x zero or negative"):
        sf.fit("event ~ 1 | cohort(id) + base(5, intensity=x)", cohort())
    with pytest.raises(sf.DataError, match="'w' is empty"):
        sf.fit("event ~ 1 | cohort(id) + base(5, intensity=w)", cohort().assign(w=np.nan))
    with pytest.raises(sf.LimitError, match="base series"):
        sf.fit("event ~ 1 | cohort(id) + base(1000000000)", cohort())
    with pytest.raises(sf.UsageError, match="quasi"):
        sf.fit("event ~ age(2) | case(id) + base(5)", cohort(), vcov="quasi")
