import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stratification.by_hand import AIR, EVENTS, FORMULA, X, comparisons, logliks, means, root

import sccsformula as sf
from sccsformula.stratification.selection import judge

CUTS = [[], [51], [21, 51, 71]]
NESTED = ["none", "strata(cuts=[51])", "strata(cuts=[21, 51, 71])"]


def select(candidates=NESTED, formula=FORMULA, data=EVENTS, **options):
    return sf.select(formula, candidates, data=data, tables={"air": AIR}, workers=1, **options)


def test_leave_one_out_matches_the_reference(shared):
    known = json.loads((shared / "reference" / "pieces.json").read_text())["leave_one_out_cvll"]
    fit = sf.fit(
        "day ~ env(air$x, time=day) | case(id) + obs(1, 100) + strata(every=7)",
        shared / "data" / known["data"],
        {"air": shared / "data" / known["series"]},
        solver="native",
    )
    found = sf.select(fit, [f"strata(cuts={cuts})" if cuts else "none" for cuts in known["cuts"]], workers=1)
    assert list(found.table["cvll"]) == pytest.approx(known["cvll"], abs=6e-6)


@pytest.mark.parametrize("lookback", [False, True])
@pytest.mark.parametrize("folds", [None, 4])
def test_each_fold_matches_a_day_by_day_refit(folds, lookback):
    found = select(NESTED[::-1], FORMULA + " + lookback()" * lookback, folds=folds, seed=2)
    person, day, finest = comparisons(CUTS[-1], lookback)
    people, fold = np.unique(person, return_inverse=True)
    fold = np.random.default_rng(2).permutation(len(people))[fold] % folds if folds else fold
    for name, cuts in zip(NESTED, CUTS, strict=True):
        days, expected = comparisons(cuts, lookback)[2], []
        for held in fold == np.unique(fold)[:, None]:
            beta = root(lambda b: (X[day - 1] - means(b, days))[~held].sum())  # noqa: B023
            expected.append(logliks(beta, day, finest)[held].sum())
        assert list(found.folds[name]) == pytest.approx(expected, abs=1e-7)
    assert found.finest == NESTED[-1] and ("trend" in str(found)) == lookback


@pytest.mark.parametrize("terms", ["age(poly=2) + expo(0:9)", "penalize(expo(0:4, 5:9), l2=2)"])
def test_personal_exposures_and_penalties_match_refits_on_the_other_people(terms):
    data = EVENTS.assign(expo=EVENTS["id"] * 37 % 90)
    formula = FORMULA.replace("|", f"+ {terms} |")
    found = select(NESTED[:2], formula, data)
    fine = sf.fit(f"{formula} + {NESTED[1]}", data, {"air": AIR}, solver="native").origin.estimate.problem
    for row, person in list(enumerate(found.folds.index))[::10]:
        beta = sf.fit(formula, data[data["id"] != person], {"air": AIR}, solver="native").coef.to_numpy()
        assert found.folds["none"][person] == pytest.approx(
            fine.person_logliks(beta, found.n_people)[row], abs=1e-7
        )


def test_a_cohort_is_scored_by_what_each_fold_adds_to_the_profile_likelihood():
    formula = "event ~ env(air$x, time=day) + age(cuts=[51]) | cohort(id)"
    found = select(["none", "age(cuts=[51])", "age(cuts=[21, 51, 71])"], formula)
    (person, day, finest), people = comparisons(CUTS[-1]), found.n_people
    days, held = comparisons([51])[2], person == person[0]
    beta = root(lambda b: (X[day - 1] - means(b, days))[~held].sum())
    own = logliks(beta, day, finest)
    expected = (own - np.log(people)).sum() - (own - np.log(people - 1))[~held].sum()
    assert found.folds.loc[person[0], "age(cuts=[51])"] == pytest.approx(expected, abs=1e-7)
    assert found.formula.count("age(") == (found.chosen != "none") and "nested" not in str(found)
    assert "not nested" in str(select(["age(every=30)", "age(every=20)"], formula, folds=3))


def test_the_rule_takes_the_coarsest_that_neither_test_rejects():
    noise = np.random.default_rng(1).normal(size=28)
    noise -= noise.mean()
    outlying = np.append(np.full(27, 0.05), -1.0)
    scores = -np.column_stack([noise + 2, outlying, noise + 0.01, np.zeros(28)])
    table = judge(scores, np.array([4, 3, 2, 1]))
    assert table["p_t_test"][0] == pytest.approx(
        stats.ttest_1samp(noise + 2, 0, alternative="greater").pvalue
    )
    assert table["p_t_test"][1] > 0.1 > table["p_wilcoxon"][1]
    assert list(table["chosen"]) == [False, False, True, False] and table["best"][3]


def test_nesting_is_judged_from_the_strata_and_not_their_text():
    assert "nested" not in str(select(["strata(every=50)", "strata(cuts=[11, 51, 91])"]))
    assert "The candidates are not nested" in str(select(["strata(every=50)", "strata(every=30)"]))
    assert "The candidates are not nested" in str(select(["strata(every=50)", "strata(weekday)"]))
    chain = select(["strata(every=50)", "strata(every=20)", "strata(every=10)"])
    assert "strata(every=20) is not nested in strata(every=50)" in str(chain)
    assert select(["strata(cuts=[51])", "strata(every=50)"]).table["similar"].all()


@pytest.mark.parametrize("others_exposed", [False, True])
def test_a_fold_that_alone_determines_a_coefficient_is_left_out_and_shown(others_exposed):
    """Without this person the exposure is either never seen, or never has an event."""
    first = EVENTS.dropna().iloc[0]
    quiet = EVENTS.groupby("id")["event"].transform(lambda days: min({*range(60, 99)} - {*days}))
    data = EVENTS.assign(
        expo=np.where(EVENTS["id"] == first["id"], first["event"], quiet if others_exposed else np.nan)
    )
    found = select(NESTED[:2], FORMULA.replace("|", "+ expo(0:0) |"), data)
    assert list(found.folds.index[found.folds.isna().any(axis=1)]) == [first["id"]]
    assert list(found.table["failed_folds"]) == [1, 1] and "1 fold left out of every total" in str(found)
    assert list(found.table["cvll"]) == pytest.approx(list(found.folds.dropna().sum()))


def test_a_level_without_events_changes_no_fold():
    found = select(
        NESTED[:2], FORMULA.replace("|", "+ expo(0:0) |"), EVENTS[EVENTS["event"] != 60].assign(expo=60)
    )
    assert not found.table["failed_folds"].any() and np.isinf(found.estimates["estimate"]).sum() == 2


def test_a_candidate_without_finite_estimates_is_left_out():
    rows = pd.DataFrame(
        {"id": range(8), "start": 1, "end": 40, "expo": 1, "event": [1, 2, 3, 4, 5, 25, 30, 35]}
    )
    found = select(["none", "strata(every=20)"], "event ~ expo(0:9) | case(id)", rows)
    assert found.chosen == "none" and "strata(every=20) is left out: it has no finite" in str(found)


def test_an_infinite_slope_of_the_finest_does_not_change_the_score_of_another():
    """Within each half, the event is on the row with the lowest value."""
    rows = pd.DataFrame({"id": np.repeat(range(6), 4), "a": [0, 1, 2, 3] * 6, "x": [5, 7, 2, 3] * 6})
    rows["b"], rows["y"] = rows["a"] + 1, [1, 0, 0, 0] * 2 + [0, 0, 1, 0] * 4
    formula = "Surv(a, b, y) ~ x | case(id)"
    found = select(["none", "strata(every=2)"], formula, rows)
    slope = sf.fit(formula, rows[4:], solver="native").coef["x"]
    assert found.folds["none"][0] == pytest.approx(-np.log1p(np.exp(2 * slope)))
    assert "strata(every=2) is left out" in str(found)


def test_the_result_is_seeded_immutable_and_drawn():
    found = select(folds=5, seed=7)
    table = found.table
    table["cvll"] = 0.0
    pd.testing.assert_frame_equal(found.table, select(folds=5, seed=7).table)
    assert not found.table.equals(select(folds=5, seed=8).table)
    assert str(pickle.loads(pickle.dumps(found))) == str(found) and "5-fold" in str(found)
    assert [label.get_text() for label in found.plot().get_yticklabels()] == NESTED


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"candidates": ["none"]}, "at least two"),
        ({"candidates": "strata(every=7)"}, "is a list"),
        ({"candidates": [None, "none"]}, "given twice"),
        ({"candidates": ["none", "age(3)"]}, "is strata"),
        ({"candidates": ["none", "strata(evry=7)"]}, "every"),
        ({"candidates": ["none", "strata(every=1)"]}, "No term varies within strata"),
        ({"folds": 1}, "from 2 to the 30 people"),
        ({"folds": 2.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"data": None}, "data="),
        ({"formula": "event ~ penalize(env(air$x, time=day), l1=cv) | case(id)"}, "strength"),
        (
            {"formula": FORMULA.replace("case", "cohort"), "candidates": ["none", "age(poly=2)"]},
            "step function",
        ),
        ({"formula": FORMULA.replace("case", "aalen")}, "not aalen"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(sf.SccsError, match=words):
        select(**arguments)
