import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sccsformula as sf
from sccsformula.simulate import outcome as performance
from sccsformula.simulate import run, standard

PLAIN = "event ~ expo(0:14) | case(id)"
PAIRS = {"standard": PLAIN, "diag": "event ~ expo(0:14) + diag(delta=30) | case(id)"}


@pytest.fixture(scope="module")
def result():
    return run(
        "standard", PAIRS, arguments={"cases": 150, "events": 2}, compare=["standard", "diag"], runs=12
    )


def test_each_run_is_the_fit_to_the_data_of_its_seed(result):
    row = result.estimates.query("run == 7 and term == 'diag'").iloc[0]
    small, large = (
        sf.fit(f, standard(cases=150, events=2, seed=row.seed), solver="native") for f in PAIRS.values()
    )
    expected = [large.coef["diag"], large.se["diag"], *large.confint().loc["diag"]]
    assert row[["estimate", "std_error", "ci_lower", "ci_upper"]].tolist() == pytest.approx(expected)
    ratio = result.likelihood_ratios.query("run == 7").iloc[0]
    assert ratio.p_value == pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), 1))
    assert result.tests.loc["standard", "diag"].power == (result.likelihood_ratios.p_value < 0.05).mean()


def test_the_truth_comes_with_the_data_and_can_be_given(result):
    assert result.table.truth.tolist() == pytest.approx([math.log(2), math.log(2), math.nan], nan_ok=True)
    assert result.table.loc[("diag", "diag"), ["bias", "coverage"]].isna().all()
    given = run(standard, PLAIN, truth={"expo[0:14]": 5, "expo[0:15]": 1}, runs=3)
    assert given.table.iloc[0][["truth", "coverage"]].tolist() == [5, 0]
    assert given.notes == ("No fit had a coefficient 'expo[0:15]'. Did you mean 'expo[0:14]'?",)


def test_the_measures_by_hand():
    runs = pd.DataFrame(
        [
            [1, 0.5, 0.2, 0.1, 0.9],
            [1, 1.5, 0.4, 0.7, 2.3],
            [1, 2.5, 1.5, -0.5, 5.5],
            [1, -np.inf, np.nan, -np.inf, 2],
        ],
        columns=["truth", "estimate", "std_error", "ci_lower", "ci_upper"],
    )
    found = dict(zip(performance.COLUMNS, performance.performance(runs), strict=True))
    del found["median_bias_mcse"]
    assert found == pytest.approx(
        {
            "truth": 1, "estimated": 4, "infinite": 1, "mean": 1.5, "bias": 0.5, "bias_mcse": 3**-0.5,
            "median_bias": 0, "empirical_se": 1, "empirical_se_mcse": 0.5, "model_se": 0.7,
            "model_se_mcse": 0.7 / 3**0.5, "coverage": 0.75, "coverage_mcse": (3 / 64) ** 0.5,
            "power": 0.5, "power_mcse": 0.25,
        }
    )  # fmt: skip


@pytest.mark.parametrize("measure", [performance.mean, performance.median, performance.deviation])
def test_monte_carlo_errors_match_the_spread_between_simulations(measure):
    values, errors = np.array([measure(row) for row in np.random.default_rng(1).normal(size=(2000, 200))]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.05)


def test_the_result_is_the_same_on_any_workers(result):
    from distributed import Client

    def again(**placement):
        made = lambda seed: standard(cases=150, events=2, seed=seed)  # noqa: E731
        return run(made, PAIRS, compare=[("standard", "diag")], runs=12, **placement)

    with Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0"
    ) as client:
        others = [again(workers=2), again(client=client)]
    for other in others:
        assert other.estimates.equals(result.estimates) and str(other) == str(result)


def test_failed_fits_and_infinite_estimates_are_counted():
    result = run("standard", PAIRS, arguments={"cases": 8, "recurrences": 0.1}, compare=list(PAIRS), runs=20)
    data = [standard(cases=8, recurrences=0.1, seed=seed) for seed in result.estimates.seed.unique()]
    single = sum(frame.id.is_unique for frame in data)
    empty = sum(not (frame.event - frame.expo).between(0, 14).any() for frame in data)
    assert len(data) == 20 and 0 < single < 20 and empty > 0
    assert result.table.loc[("diag", "diag"), ["estimated", "failed"]].tolist() == [20 - single, single]
    assert result.table.loc[("standard", "expo[0:14]"), ["failed", "infinite"]].tolist() == [0, empty]
    assert result.tests.iloc[0].failed == single
    assert f"diag failed in {single} of 20 runs:\n  {single}: " in str(result)
    assert "no recurrent events" in str(result) and f"infinite in {empty} runs" in str(result)


def test_a_model_that_never_fits_still_gives_a_result():
    result = run("standard", PAIRS["diag"], runs=3)
    assert result.table.empty and len(result.failures) == 3
    assert "No estimates." in str(result) and "failed in 3 of 3 runs" in str(result)


def test_events_left_out_are_noted_without_a_warning_each(recwarn):
    result = run("standard", PLAIN + " + obs(1, 200)", runs=3)
    assert result.notes == ("model left out some events in 3 runs.",) and not recwarn


def test_extra_tables_reach_the_fit():
    formula = "event ~ env(air$x, time=day) | case(id) + strata(cuts=[21, 51, 71])"
    row = run("stratified_series", formula, arguments={"people": 1000}, runs=4).table.iloc[0]
    assert row.truth == 0.05 and abs(row.bias) < 3 * row.model_se / 2


@pytest.mark.parametrize(
    ("formulas", "options", "most_runs", "message"),
    [
        ("event ~ exp0(0:14) | case(id)", {}, 0, "no term `exp0`"),
        ("event ~ expo(mmr, 0:14) | case(id)", {}, 5, "no column 'mmr'"),
        ("event ~ expo(0:14) | aalen(id)", {}, 5, "additive"),
        ({"a": PLAIN, "b": "event ~ age(3) | case(id)"}, {"compare": ["a", "b"]}, 5, "nested"),
        (PAIRS, {"compare": ["standard", "diagonal"]}, 0, "Did you mean diag"),
        (PAIRS, {"compare": "diag"}, 0, "two formulas"),
        ([PLAIN], {}, 0, "dict of formulas"),
        (PLAIN, {"runs": 0}, 0, "runs must"),
        (PLAIN, {"level": 95}, 0, "level must"),
        (PLAIN, {"truth": 2}, 0, "truth maps"),
        (PLAIN, {"vcov": "sandwich"}, 0, "vcov must"),
        (PLAIN, {"arguments": {"seed": 1}}, 0, "each run has its own"),
    ],
)
def test_a_wrong_request_fails_at_once(formulas, options, most_runs, message):
    made = []
    with pytest.raises((sf.FormulaError, sf.UsageError), match=message):
        run(lambda seed: made.append(seed) or standard(seed=seed), formulas, **{"runs": 10_000, **options})
    assert len(made) <= most_runs


def test_a_wrong_generator_says_what_would_work():
    with pytest.raises(sf.UsageError, match="Did you mean cases"):
        run("standard", PLAIN, arguments={"case": 10})
    with pytest.raises(sf.UsageError, match="Did you mean standard"):
        run("standart", PLAIN)
    with pytest.raises(sf.UsageError, match="not the data themselves"):
        run(standard(), PLAIN)


def test_the_result_is_immutable_and_can_be_pickled(result):
    before, estimates = str(result), result.estimates
    estimates["estimate"] = 0.0
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.runs = 1
    assert str(pickle.loads(pickle.dumps(result))) == before


def test_without_a_seed_the_result_names_the_one_that_repeats_it():
    fresh = run("standard", PLAIN, runs=2, seed=None)
    assert run("standard", PLAIN, runs=2, seed=fresh.seed).estimates.equals(fresh.estimates)
