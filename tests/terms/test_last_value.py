"""last(): its boundary days, the covariates that hold it, and its messages."""

import day_by_day as slow
import numpy as np
import pandas as pd
import pytest
from cluster.cases import assert_same_fit
from cluster.test_shards import AtOnce
from terms.test_crossing import people, tables

import sccsformula as sf
from sccsformula.cluster import fitting

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
LAST = "last(lab$value, time=lab$day)"


def fit(terms, design="case(id)", **changed):
    return sf.fit(f"dx$day ~ {terms} | {design}", tables()["people"], tables() | changed, solver="native")


def stretches(options, design=""):
    person = pd.DataFrame({"id": [1], "start": [0], "end": [99], "event": [12]})
    lab = pd.DataFrame({"id": 1, "day": [60, -5, 10, 15, 30], "x": [4, 1, 2, 3, None]})
    found = sf.design(
        f"event ~ last(lab$x, time=lab$day{options}) | cohort(id) {design}", person, {"lab": lab}
    )
    return list(zip(found.rows["start"], found.rows["stop"], np.asarray(found.matrix)[:, -1], strict=True))


def test_a_value_holds_from_its_own_day_for_so_many_days():
    assert stretches("") == [(0, 9, 1), (10, 14, 2), (15, 59, 3), (60, 99, 4)]
    assert stretches(", days=10") == [(0, 4, 1), (10, 14, 2), (15, 24, 3), (60, 69, 4)]
    assert stretches(", days=10, default=9")[:2] == [(0, 4, 1), (5, 9, 9)]
    continuous = [(0, 5.5, 1), (10, 15, 2), (15, 25.5, 3), (60, 70.5, 4)]
    assert stretches(", days=10.5", "+ time(continuous)") == continuous


def test_days_and_events_without_a_value_are_counted():
    with pytest.warns(sf.SccsWarning, match="has no value"):
        lost = fit("last(lab$value, time=lab$day, days=10)").attrition
    counts = lost[lost["reason"].str.startswith("last(")].set_index("unit")["count"]
    assert counts["day"] == sum(
        not slow.last_value(p.labs, d, 10) for p in people() for d in range(p.start, p.end + 1)
    )
    assert counts["event"] == sum(not slow.last_value(p.labs, day, 10) for p in people() for day in p.events)


def test_an_expression_of_two_records_and_the_person_agrees_with_the_days():
    term = f'I({LAST} / last(lab$value, time=lab$day + 7, days=9, default=50) * (1 + (sex == "M")))'
    strata = []
    for p in people():
        days = [day for day in range(p.start, p.end + 1) if slow.last_value(p.labs, day)]

        def value(day, p=p):
            return {
                "x": slow.last_value(p.labs, day)
                / slow.last_value(p.labs, day - 7, 9, 50)
                * (1 + (p.sex == "M"))
            }

        if events := set(p.events) & set(days):
            strata.append(slow.Stratum(days, events, value, ["x"]))
    slow.assert_agrees(fit(term), slow.conditional(strata))


def daily_rows():
    rows = [
        (p.id, day - 1, day, day in p.events, slow.last_value(p.labs, day), p.sex)
        for p in people()
        for day in range(p.start, p.end + 1)
    ]
    return pd.DataFrame(rows, columns=["id", "before", "day", "y", "x", "sex"]).astype({"y": int})


@pytest.mark.parametrize(
    ("form", "response", "design"),
    [
        ("ns({}, knots=[50], bounds=[20, 80])", "counts(y, time=day)", "case(id)"),
        ("sex:poly({}, 2, raw=true)", "Surv(before, day, y)", "cohort(id)"),
        ("I({} * day / 100)", "Surv(before, day, y)", "cohort(id) + riskset()"),
        ("C({} > 50)", "counts(y, time=day)", "matched(id)"),
    ],
)
def test_with_rows_of_periods_it_is_the_column_made_by_hand(form, response, design):
    rows = daily_rows().query("id < 60")
    # A row (before, day] is in continuous time, where a value holds after its own moment.
    last = LAST if "counts" in response else "last(lab$value, time=lab$day - 1)"
    found = sf.fit(f"{response} ~ {form.format(last)} | {design}", rows, tables(), solver="native")
    expected = sf.fit(f"{response} ~ {form.format('x')} | {design}", rows.dropna(), solver="native")
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-7)
    np.testing.assert_allclose(found.se, expected.se, atol=1e-7)


def test_text_is_a_factor_whose_reference_is_a_new_default():
    lab = tables()["lab"].assign(state=lambda t: np.where(t["value"] < 50, "low", "high"))
    term = 'last(lab$state, time=lab$day, default="untested")'
    found = fit(term, lab=lab)
    assert list(found.coef.index) == [f"{term}[high]", f"{term}[low]"]
    expected = fit("cut(last(lab$value, time=lab$day, default=0), [1, 50])")
    np.testing.assert_allclose(found.coef, expected.coef[::-1])
    assert fit(f'C({term}, ref="low")', lab=lab).loglik == pytest.approx(found.loglik)


def test_each_reads_its_own_part_of_one_table():
    lab = tables()["lab"]
    both = pd.concat([lab.assign(test="a"), lab.assign(test="b", value=lab["value"] ** 2)])
    a, b = (f'last(lab[lab$test == "{test}"]$value, time=lab$day)' for test in "ab")
    np.testing.assert_allclose(fit(f"I({b} / {a})", lab=both).coef, fit(LAST).coef)


def test_two_values_on_one_day_get_one_message_whose_fix_works():
    lab = tables()["lab"]
    twice = pd.concat([lab, lab[:5], lab[5:9].assign(value=lambda t: t["value"] + 10)])
    with pytest.raises(sf.DataError) as raised:
        fit(f"cut({LAST}, [50]) + log({LAST})", lab=twice)
    [message] = raised.value.messages
    assert (message.code, message.fields["rows"]) == ("conflicting-records", 8)
    mended = sf.fit(message.fix, tables()["people"], tables() | {"lab": twice}, solver="native")
    means = twice.drop_duplicates().groupby(["id", "day"], as_index=False).mean()
    np.testing.assert_allclose(mended.coef, fit(f"cut({LAST}, [50]) + log({LAST})", lab=means).coef)
    np.testing.assert_allclose(fit("last(lab$value, lab$day, ties=min)", lab=twice).coef, fit(LAST).coef)


@pytest.mark.parametrize(
    ("term", "error", "reason"),
    [
        ("last(lab$value)", sf.FormulaError, "`time` is missing"),
        ("last(lab$value, time=rx$first)", sf.FormulaError, "of one table"),
        ('last(lab$value, time=lab$day, default="none")', sf.DataError, "default is text"),
        ("log(last(lab$value, time=lab$day, default=0))", sf.DataError, "infinite or undefined on some days"),
        ("last(lab$value, time=lab$day + 99)", sf.DataError, "no events.*has no value"),
    ],
)
def test_faults_are_named(term, error, reason):
    with pytest.raises(error, match=reason):
        fit(term)


def test_a_value_that_the_event_sets_gets_a_warning():
    found = fit("last(dx$day, time=dx$day + 1, default=0)")
    assert "exposure-from-event" in [warning.code for warning in found.warnings]


def test_explain_says_it_in_words():
    text = " ".join(str(sf.explain("event ~ cut(last(lab$x, lab$day, days=30), [2]) | case(id)")).split())
    assert "latest record by lab$day, for 30 days at most; other days are left out" in text


def test_the_checks_run_on_the_days_with_a_value():
    found = fit("expo(rx$first, 0:9) + last(lab$value, time=lab$day, days=20)").check()
    assert not [message for message in found.messages if message.severity == "error"]


@pytest.mark.parametrize(
    "formula",
    [
        "ns(last(lab$value, time=lab$day, days=20), df=2) + expo(rx$first, 0:9) | case(id)",
        'last(rx$brand, time=rx$first, days=9, default="none") | cohort(id)',
    ],
)
def test_shards_give_the_fit_of_one_machine(formula, monkeypatch):
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    arguments = (f"dx$day ~ {formula}", tables()["people"], tables())
    assert_same_fit(sf.fit(*arguments, client=AtOnce(3)), sf.fit(*arguments, solver="native"))
