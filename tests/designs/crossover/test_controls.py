"""The case-time-control design: who is drawn, the likelihood by hand, and what is shown."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from designs.crossover.drug_study import (
    EXPO,
    by_hand,
    case_sets,
    fitted,
    is_exposed,
    is_observed,
    people,
    tables,
)

import sccsformula as sf
from sccsformula.report.disclosure import Disclosure

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
DESIGN = "referents(-30, -60) + controls(3, by=sex)"
EFFECT, TREND = "day[0:14]", "day[0:14] in controls"


@pytest.fixture(scope="module")
def fit():
    return fitted(design=DESIGN)


def sets_of(design, seed=1, given=None):
    """The sets of the cases and those of the controls, as (person, days)."""
    given = given or tables()
    rows = sf.design(f"dx$day ~ {EXPO} | case(id) + {design}", given["people"], given, seed=seed).rows
    found = {}
    for row in rows.itertuples():
        found.setdefault((row.is_case, row.stratum), (people()[row.id], []))[1].append(row.time)
    return [[own for (is_case, _), own in found.items() if is_case == wanted] for wanted in (1, 0)]


def may_be_control(person, day):
    return is_observed(person, day) and all(event > day for event in person.events)


def slow_fit(cases, controls, columns):
    marked = [
        (SimpleNamespace(**vars(person), is_case=own is cases), days)
        for own in (cases, controls)
        for person, days in own
    ]
    return by_hand(marked, lambda p, day: [*np.multiply(p.is_case, columns(p, day)), *columns(p, day)])


@pytest.mark.parametrize(
    ("by", "group"), [("sex", lambda p: p.sex), ("[sex, cut(start, [20])]", lambda p: (p.sex, p.start >= 20))]
)
def test_with_enough_controls_each_case_takes_all_who_qualify(by, group):
    given = tables() | {"people": tables()["people"][:60]}
    cases, controls = sets_of(f"referents(-30, -60) + controls(999, by={by})", given=given)
    wanted = [
        (person.id, [days[0], *(day for day in days[1:] if is_observed(person, day))])
        for case, days in cases
        for person in people()[:60]
        if group(person) == group(case) and may_be_control(person, days[0])
    ]
    assert sorted((p.id, days) for p, days in controls) == sorted(own for own in wanted if len(own[1]) > 1)


def test_a_value_that_changes_is_matched_on_the_index_day():
    lab = pd.DataFrame([(p.id, day, (p.id + day) % 3) for p in people() for day in (20, 100)])
    given = tables() | {"lab": lab.set_axis(["id", "day", "x"], axis=1)}
    cases, controls = sets_of("referents(-30) + controls(1, by=last(lab$x, time=lab$day))", given=given)
    of_cases, of_controls = (
        {(days[0], (p.id + (100 if days[0] >= 100 else 20)) % 3) for p, days in own}
        for own in (cases, controls)
    )
    assert of_controls <= of_cases and len(controls) > 0.8 * len(cases)


def test_the_estimates_and_errors_are_those_written_by_hand(fit):
    cases, controls = sets_of(DESIGN)
    assert len({person.id for person, _ in controls}) < len(controls) <= 3 * len(cases)
    assert all(may_be_control(person, days[0]) for person, days in controls)
    slow = slow_fit(cases, controls, lambda p, day: [is_exposed(p, day)])
    assert list(fit.coef.index) == [EFFECT, TREND]
    np.testing.assert_allclose(fit.coef, slow.coef, atol=1e-6)
    np.testing.assert_allclose(fit.se, slow.robust_se, atol=1e-6)
    np.testing.assert_allclose(fitted(design=DESIGN, solver="glum").coef, slow.coef, atol=1e-6)
    assert fit.record.n_people == len({person.id for person, _ in cases + controls})


def test_each_group_of_an_interaction_has_its_own_trend():
    fit = fitted(f"sex / {EXPO}", DESIGN)
    slow = slow_fit(*sets_of(DESIGN), lambda p, day: [is_exposed(p, day) and p.sex == sex for sex in "FM"])
    np.testing.assert_allclose(fit.coef, slow.coef, atol=1e-6)
    difference = slow.coef[0] - slow.coef[1]
    variance = np.array([1, -1]) @ fit.vcov.to_numpy()[:2, :2] @ [1, -1]
    assert sf.wald(fit, across="sex").statistic == pytest.approx(difference**2 / variance, rel=1e-4)


def test_the_seed_decides_and_the_order_of_rows_does_not(fit):
    shuffled = {name: table.sample(frac=1, random_state=2) for name, table in tables().items()}
    pd.testing.assert_series_equal(fitted(design=DESIGN, given=shuffled).coef, fit.coef)
    assert fitted(design=DESIGN, seed=2).coef[TREND] != fit.coef[TREND]


def test_everybody_who_qualifies_is_as_likely_to_be_drawn():
    data = pd.DataFrame({"id": range(2005), "start": 1, "end": 99, "expo": 45, "event": np.nan})
    data.loc[5:, "event"] = 50
    data.loc[:4, "start"], data.loc[:4, "end"] = [1, 10, 20, 30, 39], [50, 51, 60, 70, 99]
    rows = sf.design("event ~ expo(0:9) | case(id) + referents(-10) + controls(2)", data).rows
    drawn = rows.loc[(rows["is_case"] == 0) & (rows["events"] == 1), "id"].value_counts()
    assert sorted(drawn.index) == [0, 1, 2, 3, 4] and drawn.between(800 - 90, 800 + 90).all()


def test_both_ratios_are_shown_and_saved(fit):
    alone = by_hand(case_sets([-30, -60]), lambda p, day: [is_exposed(p, day)])
    row = fit.tidy().set_index("term").loc[EFFECT]
    assert row["cases_estimate"] == pytest.approx(alone.coef[0], abs=1e-6)
    assert row["cases_std_error"] == pytest.approx(alone.robust_se[0], abs=1e-6)
    assert row["estimate"] == pytest.approx(row["cases_estimate"] - row["controls_estimate"])
    saved = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert [saved[group][0]["estimate"] for group in ("cases", "controls")] == [
        row["cases_estimate"],
        fit.coef[TREND],
    ]
    for own in (fit, sf.load(saved), Disclosure(5).fit(fit)):
        lines = [line.split() for line in str(own).splitlines() if line.startswith("  in ")]
        assert [(line[1], line[2]) for line in lines] == [
            (group, f"{np.exp(row[f'{group}_estimate']):.2f}") for group in ("cases", "controls")
        ]


def test_no_likelihood_ratio_takes_a_trend_for_an_effect(fit):
    with pytest.raises(sf.UsageError, match="wald"):
        sf.lrtest(fitted("1", DESIGN), fit)
    assert sf.wald(fit).df == 1


def test_a_screen_keeps_the_people_without_events(fit):
    given = tables() | {"dx": tables()["dx"].assign(code="bleed")}
    screen = sf.screen(fit.formula, given["people"], given, each=["dx$code"], check=True, solver="native")
    row = screen.table.set_index("term").loc[EFFECT]
    assert row["estimate"] == pytest.approx(fit.coef[EFFECT]) and row["verdict"] == "handled by the model"


def test_a_smooth_effect_has_a_smooth_trend():
    fit = fitted("expo(rx$day, 0:28, spline=4, smoothing=5)", DESIGN)
    assert list(fit.record.curves) == ["day in controls", "day"] and "spline 1" not in str(fit)
    assert np.isfinite(fit.curve()["std_error"]).all()


def test_controls_who_never_change_get_a_warning():
    cases = [person.id for person in people() if person.events]
    given = tables() | {"rx": tables()["rx"].query("id in @cases")}
    given["people"] = given["people"].assign(start=lambda own: own["start"].mask(~own["id"].isin(cases), 1))
    given["dx"] = pd.concat([given["dx"], pd.DataFrame({"id": cases, "day": -50})])
    fit = fitted(design=DESIGN, given=given)
    assert [warning.code for warning in fit.warnings] == ["trend-not-estimable"]


def test_cases_alone_give_a_note_or_an_error():
    cases = tables()["people"][[bool(person.events) for person in people()]]
    fit = fitted(design=DESIGN, given=tables() | {"people": cases})
    assert "controls-are-later-cases" in [note.code for note in fit.notes]
    with pytest.raises(sf.DataError, match="There are no controls"):
        fitted(design="referents(-30) + controls(2, by=id)")
