"""The case-crossover, against a likelihood written out by hand."""

import numpy as np
import pandas as pd
import pytest
from designs.crossover.drug_study import (
    AIR,
    EXPO,
    by_hand,
    case_sets,
    fitted,
    is_exposed,
    is_observed,
    left_out,
    people,
    tables,
)

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def exposure(person, day):
    return [is_exposed(person, day)]


def with_pre(person, day):
    before = any(1 <= fill - day <= 10 for fill in person.fills)
    return [is_exposed(person, day) and not before, before]


TERMS = {
    EXPO: exposure,
    f"sex * {EXPO}": lambda p, day: [is_exposed(p, day), is_exposed(p, day) and p.sex == "M"],
    f"{EXPO} + pre(rx$day, 10, overlap=pre)": with_pre,
    f"age(cuts=[101]) / {EXPO}": lambda p, day: [
        is_exposed(p, day) and (day > 100) == late for late in (0, 1)
    ],
    f"age(cuts=[101]):{EXPO}": lambda p, day: [is_exposed(p, day) and (day > 100) == late for late in (0, 1)],
}


@pytest.mark.parametrize("terms", TERMS)
def test_recurrent_events_have_errors_by_person(terms):
    fit, slow = fitted(terms), by_hand(case_sets([-30, -60]), TERMS[terms])
    np.testing.assert_allclose(fit.coef, slow.coef, atol=1e-6)
    np.testing.assert_allclose(fit.se, slow.robust_se, atol=1e-6)
    assert fit.loglik == pytest.approx(slow.loglik)
    assert fit.record.covariance_kind == "robust" and not fit.warnings


def test_glum_gives_the_same():
    fit = fitted(solver="glum")
    assert fit.solver == "glum"
    np.testing.assert_allclose(fit.coef, fitted().coef, atol=1e-7)


def test_what_was_not_observed_is_counted():
    fit, sets = fitted(), case_sets([-30, -60])
    n_observed = sum(is_observed(p, day) for p in people() for day in p.events)
    n_referents = sum(len(days) - 1 for _, days in sets)
    assert left_out(fit, "referent day") == {"referent-not-observed": 2 * n_observed - n_referents}
    assert left_out(fit, "event")["no-referent"] == n_observed - len(sets) > 0
    assert (fit.n_events, fit.n_cases) == (len(sets), len({p.id for p, _ in sets}))
    exposed = [sum(is_exposed(p, day) for p, days in sets for day in days[own]) for own in np.s_[:1, 1:]]
    assert fit.levels.loc["day[0:14]", ["events", "person_time"]].tolist() == exposed
    assert fit.levels["person_time"].sum() == n_referents


def test_a_term_counts_once_and_only_those_analysed():
    fit = fitted("expo(rx$day, 0:stop, supply=15 + 0 * rx$day, carry=true)")
    assert [note.code for note in fit.notes].count("fills-carried") == 1


def test_observation_may_end_with_the_event(recwarn):
    cases = [(p, [day for day in p.events if is_observed(p, day)]) for p in people()]
    data = pd.DataFrame(
        [(p.id, p.start, own[0]) for p, own in cases if own], columns=["id", "start", "event"]
    )
    fit = sf.fit(f"event ~ {EXPO} | case(id) + obs(start, event) + referents(-30)", data, tables(), "native")
    sets = [(p, [own[0], own[0] - 30]) for p, own in cases if own and is_observed(p, own[0] - 30)]
    only = [sum(is_exposed(p, days[k]) > is_exposed(p, days[1 - k]) for p, days in sets) for k in (0, 1)]
    assert np.exp(fit.coef.iloc[0]) == pytest.approx(only[0] / only[1])
    assert fit.se.iloc[0] == pytest.approx(np.sqrt(1 / only[0] + 1 / only[1]))
    assert fit.record.covariance_kind == "model" and not fit.warnings and not recwarn.list
    low, high = fit.confint(method="exact").iloc[0]
    assert low < fit.confint(method="profile").iloc[0, 0] < fit.coef.iloc[0] < high


def test_a_day_without_a_value_is_no_referent():
    fit = fitted(f"{EXPO} + env(air$pm, time=day)", "referents(-14, 14)")
    sets = case_sets([-14, 14], lambda p, day: is_observed(p, day) and day in AIR)
    slow = by_hand(sets, lambda p, day: [is_exposed(p, day), AIR[day]])
    np.testing.assert_allclose(fit.coef, slow.coef, atol=1e-6)
    assert fit.n_events == len(sets) and len(left_out(fit, "referent day")) == 2
    assert "later-referents" in [note.code for note in fit.notes]


@pytest.mark.parametrize(
    ("modifier", "referents"),
    [
        ("", [70, 110, 120, 80, 110, 150, 160]),
        ("+ washout(30)", [70, 110, 120, 80, 150, 160]),
        ("+ without(105, 115)", [70, 120, 80, 150, 160]),
        ("+ within(stays$first, stays$last, strata=true)", [70, 110, 150, 160]),
    ],
)
def test_the_days_of_one_person(modifier, referents):
    data = pd.DataFrame({"id": 1, "start": 70, "end": 160, "event": [100, 140], "expo": 95})
    stays = pd.DataFrame({"id": 1, "first": [1, 115], "last": [112, 200]})
    formula = f"event ~ expo(0:14) | case(id) + referents(-60, -30, 10, 20) {modifier}"
    rows = sf.design(formula, data, {"stays": stays}).rows
    assert rows.loc[rows["events"] == 1, "time"].tolist() == [100, 140]
    assert rows.loc[rows["events"] == 0, "time"].tolist() == referents


def test_dates_continuous_time_and_row_order_change_nothing():
    def dated(table):
        times = table.columns.intersection(["start", "end", "day"])
        return table.assign(**{c: pd.Timestamp("2020-01-01") + pd.to_timedelta(table[c], "D") for c in times})

    given = {name: dated(table).sample(frac=1, random_state=1) for name, table in tables().items()}
    expected = fitted(design="referents(-28, -63)").coef
    np.testing.assert_allclose(fitted(design="referents(-9w, -4w)", given=given).coef, expected)
    design = "referents(-28, -63) + time(continuous) + obs(start - 1, end)"
    np.testing.assert_allclose(fitted("expo(rx$day, -1:14)", design).coef, expected)


def test_the_rows_are_the_model():
    found = sf.design(f"dx$day ~ {EXPO} | case(id) + referents(-30, -60)", tables()["people"], tables())
    days = found.rows.groupby("stratum")["time"].agg(
        lambda own: [own.iloc[0], *sorted(own[1:], reverse=True)]
    )
    assert days.tolist() == [own for _, own in case_sets([-30, -60])]
    assert found.rows["events"].tolist() == (found.rows["days_from_index"] == 0).tolist()
    wanted = [is_exposed(people()[row.id], row.time) for row in found.rows.itertuples()]
    assert found.matrix["day[0:14]"].tolist() == wanted


def test_it_is_described_in_words():
    text = str(sf.explain("event ~ expo(0:14) | case(id) + referents(-90, 7, -60) + controls(4, by=sex)"))
    assert "60 and 90 days before, and 7 days after it" in " ".join(text.split())
    assert "4 controls, drawn from the people with the same sex" in " ".join(text.split())
    spellings = ("referents(-14, -7)", "referents(-1w, -2w)", "referents(-7)")
    first, same, other = (sf.model(f"event ~ expo(0:14) | case(id) + {own}") for own in spellings)
    assert first == same != other


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("event ~ x | case(id) + referents()", "give the days"),
        ("event ~ x | case(id) + referents(-7, 0)", "day of the event itself"),
        ("event ~ x | case(id) + referents(-7, -1w)", "listed twice"),
        ("event ~ x | case(id) + referents(-90:-60)", "each referent is one day"),
        ("event ~ x | case(id) + referents(-7.5)", "whole days"),
        ("event ~ x | cohort(id) + referents(-7)", r"goes with case\(id\)"),
        ("event ~ x | case(id) + referents(-7) + curtailed()", "different likelihoods"),
        ("event ~ x | case(id) + referents(-7) + strata(month)", "another way to choose the days"),
        ("event ~ x + terminal(7) | case(id) + referents(-7)", "may end with the event"),
        ("event ~ x + diag(7) | case(id) + referents(-7)", "standard case series"),
        ("counts(y, time=day) ~ x | case(id) + referents(-7)", "a count is of many people"),
        ("event ~ x | case(id) + referents(-7) + controls(0)", "whole number from 1"),
        ("event ~ x | case(id) + referents(-7) + controls(2) + recurrences()", "no event yet"),
        ("event ~ x | case(id) + referents(-7) + controls(2, by=expo(0:7))", "free to differ"),
    ],
)
def test_a_refusal_gives_its_reason(formula, reason):
    with pytest.raises(sf.FormulaError, match=reason):
        sf.model(formula)


@pytest.mark.parametrize(
    ("terms", "design", "reason"),
    [
        ("age(3)", "referents(-30)", "passing of time"),
        ("env(air$pm, time=day)", "referents(-30) + controls(2)", "same days as the case"),
        ("sex", "controls(2)", "so it needs them"),
    ],
)
def test_the_fix_of_a_refusal_fits(terms, design, reason):
    with pytest.raises(sf.FormulaError, match=reason) as error:
        fitted(f"{terms} + {EXPO}", design)
    fit = sf.fit(error.value.message.fix, tables()["people"], tables(), "native")
    assert np.isfinite(fit.se["day[0:14]"])


def test_no_event_with_a_referent_is_an_error():
    with pytest.raises(sf.DataError, match="none of their referent days"):
        fitted(design="referents(-900)")
