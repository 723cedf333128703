"""supply=, carry=, by_dose=N and expressions in by=: boundary days, names and messages."""

import numpy as np
import pandas as pd
import pytest
from cluster.cases import assert_same_fit
from cluster.test_shards import AtOnce
from terms.test_crossing import tables

import sccsformula as sf
from sccsformula.cluster import fitting
from sccsformula.data.clock import Clock
from sccsformula.designs.registry import design_of
from sccsformula.fitting import make_request
from sccsformula.terms.episodes import Episodes

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
PERSON = pd.DataFrame({"id": [1], "start": [0], "end": [400], "event": [5]})


def episodes(options, design="", **columns):
    formula = f"event ~ expo(rx$day, 0:stop, {options}) | case(id) {design}"
    request = make_request(formula, PERSON, {"rx": pd.DataFrame({"id": 1, **columns})})
    design = design_of(request.formula)
    found = design.model.exposures[0].episodes(request.people(design))
    return list(zip(found.start.tolist(), found.stop.tolist(), strict=True))


def fit(terms, design="case(id)", data=None, **changed):
    data = tables()["people"] if data is None else data
    return sf.fit(f"dx$day ~ {terms} | {design}", data, tables() | changed, solver="native")


def test_a_supply_is_rounded_up_to_whole_days():
    found = episodes("supply=rx$n / rx$rate", day=[0, 50, 100, 150], n=[30, 7, 21, 1], rate=[1, 2, 0.7, 4])
    assert found == [(0, 29), (50, 53), (100, 129), (150, 150)]


def test_in_continuous_time_a_supply_is_not_rounded():
    found = episodes("supply=rx$n, carry=true", "+ time(continuous)", day=[0.1, 0.5], n=[0.7, 2.25])
    assert found == [(0.1, 0.8), (0.8, 3.05)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", [(0, 29), (10, 39), (20, 49), (90, 119)]),
        (", carry=true", [(0, 29), (30, 59), (60, 89), (90, 119)]),
        (", carry=25", [(0, 29), (30, 59), (45, 74), (90, 119)]),
        (", carry=true, gap=0", [(0, 119)]),
        (", carry=25, gap=14", [(0, 74), (90, 119)]),
        (", carry=25, gap=15", [(0, 119)]),
        (", carry=true, by=rx$drug", [(0, 29), (10, 39), (30, 59), (90, 119)]),
        (', carry=true, where=rx$drug == "a"', [(0, 29), (30, 59), (90, 119)]),
    ],
)
def test_a_fill_waits_for_the_earlier_supply(options, expected):
    assert episodes(f"supply=30{options}", day=[20, 0, 90, 10], drug=list("aaab")) == expected


def test_a_long_supply_still_delays_the_fill_after_next():
    found = episodes("supply=rx$n, carry=10", day=[0, 5, 95], n=[100, 7, 7])
    assert found == [(0, 99), (15, 21), (100, 106)]


def test_carrying_agrees_with_one_fill_at_a_time():
    rng = np.random.default_rng(3)
    person, start, days, level = (rng.integers(0, top, 600) for top in (20, 300, 40, 2))
    found = Episodes(person, start, start + days, level).carried(Clock(), 30)
    covered = {}
    for row in np.lexsort((days, start)):
        last = covered.get((person[row], level[row]), -1)
        first = min(max(start[row], last + 1), start[row] + 30)
        covered[person[row], level[row]] = max(last, first + days[row])
        assert (found.start[row], found.stop[row]) == (first, first + days[row])


def test_two_packs_add_up_but_the_rows_of_two_events_do_not():
    assert episodes("supply=30, carry=true, gap=0", day=[0, 0]) == [(0, 59)]
    rows = pd.DataFrame({"id": 1, "start": 0, "end": 99, "event": [5, 45], "day": 0})
    found = sf.fit("event ~ expo(day, 0:stop, supply=30, carry=true) | case(id)", rows, solver="native")
    assert found.coef.iloc[0] == pytest.approx(np.log(70 / 30))
    notes = fit("expo(rx$first, 0:stop, supply=5, carry=true)").notes
    assert [note.fields["fills"] for note in notes if note.code == "fills-alike"] == [
        tables()["rx"].duplicated().sum()
    ]


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ("by_dose=2", ["first,dose=1", "first,dose=2+"]),
        ("by=cut(rx$pills, [6, 12])", ["pills=under 6", "pills=6 to <12", "pills=12+"]),
        ("by=cut(rx$pills / 2, [4])", ["(pills / 2)=under 4", "(pills / 2)=4+"]),
        ("by=cut(rx$pills / 2, [4], name=days)", ["days=under 4", "days=4+"]),
        ("by=rx$pills > 8", ["(pills > 8)=false", "(pills > 8)=true"]),
        ("by=floor(rx$pills / 10)", ["floor(pills / 10)=0", "floor(pills / 10)=1"]),
        ("by=cut(end, [50])", ["end=under 50", "end=50+"]),
    ],
)
def test_levels_are_named_in_order(options, names):
    assert list(fit(f"expo(rx$first, 0:9, {options})").coef.index) == [f"{name}[0:9]" for name in names]


def test_later_columns_of_doses_share_an_effect():
    data = tables()["people"].assign(d1=5, d2=lambda t: 15 + t.id % 4, d3=lambda t: 30 + t.id % 5)
    found = fit("expo([d1, d2, d3], 0:stop, supply=[3, 4, 4], by_dose=2)", data=data)
    assert list(found.coef.index) == ["d1[0:stop]", "d2+[0:stop]"]
    np.testing.assert_allclose(found.coef, fit("expo(d1, 0:2) + expo([d2, d3], 0:3)", data=data).coef)


@pytest.mark.parametrize(
    ("value", "code"),
    [(0, "invalid-supply"), (-4, "invalid-supply"), (np.inf, "invalid-supply"), (np.nan, "empty-cell")],
)
@pytest.mark.parametrize("where", ["", ', where=rx$site == "arm"'])
def test_a_faulty_supply_gets_one_message_whose_fix_works(value, code, where):
    rx = tables()["rx"].astype({"pills": float})
    faulty = (rx["id"] < 20) & (rx["site"] == "arm")
    rx.loc[faulty, "pills"] = value
    term = f"expo(rx$first, 0:stop, supply=rx$pills / 2{where})"
    with pytest.raises(sf.DataError) as raised:
        fit(term, rx=rx)
    [message] = raised.value.messages
    assert (message.code, message.fields["rows"]) == (code, faulty.sum())
    mended = sf.fit(message.fix, tables()["people"], tables() | {"rx": rx}, solver="native")
    np.testing.assert_allclose(mended.coef, fit(term, rx=rx[~faulty]).coef)


def test_the_other_forms_for_an_empty_supply_work():
    rx = tables()["rx"].assign(pills=lambda t: t["pills"].where(t["id"] > 20))
    with pytest.raises(sf.DataError, match=r"supply=coalesce\(rx\$pills, 30\).* rx\[rx\$pills > 0\]"):
        fit("expo(rx$first, 0:stop, supply=rx$pills)", rx=rx)
    for term, prepared in [
        ("expo(rx$first, 0:stop, supply=coalesce(rx$pills, 30))", rx.fillna({"pills": 30})),
        ("expo(rx[rx$pills > 0]$first, 0:stop, supply=rx$pills)", rx.dropna()),
    ]:
        expected = fit("expo(rx$first, 0:stop, supply=rx$pills)", rx=prepared)
        np.testing.assert_allclose(fit(term, rx=rx).coef, expected.coef)


def test_dates_are_no_supply():
    rx = tables()["rx"].assign(until=pd.Timestamp("2020-01-01"))
    with pytest.raises(sf.DataError, match=r"holds dates.*stop=rx\$until"):
        fit("expo(rx$first, 0:stop, supply=rx$until)", rx=rx)


def test_an_episode_without_a_group_is_refused_with_a_condition_that_works():
    rx = tables()["rx"].assign(pills=lambda t: t["pills"].where(t["id"] > 20))
    with pytest.raises(sf.DataError, match=r"where=!is.na\(rx\$pills\)"):
        fit("expo(rx$first, 0:9, by=cut(rx$pills / 2, [4]))", rx=rx)
    assert fit("expo(rx$first, 0:9, by=cut(rx$pills / 2, [4]), where=!is.na(rx$pills))", rx=rx).df == 2


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("supply=0", "above zero"),
        ("supply=rx$n, stop=rx$end", "Give one of them"),
        ("supply=lab$n", "not paired"),
        ("supply=[1, 2]", "one entry for each"),
        ("carry=true", "add supply= or stop="),
        ("supply=30, carry=-1", "at least 0"),
        ("by_dose=1", "from 2"),
        ("by=cut(last(lab$x, time=lab$day), [1])", "changes from day to day"),
    ],
)
def test_options_that_make_no_sense_are_refused_without_data(options, reason):
    with pytest.raises(sf.FormulaError, match=reason):
        sf.parse(f"event ~ expo(rx$day, 0:9, {options}) | case(id)")


def test_explain_says_it_in_words():
    text = str(sf.explain("event ~ expo(rx$day, 0:stop, supply=rx$n, carry=90, by_dose=2) | case(id)"))
    for words in ("lasts rx$n days", "dose 2 and all later ones", "has run out, but at most 90 days late"):
        assert words in " ".join(text.split())


@pytest.mark.parametrize("by", ["rx$brand", "cut(rx$pills, [8])"])
def test_the_checks_see_the_carried_episodes(by):
    found = fit(f"expo(rx$first, 0:stop, supply=rx$pills / 2, carry=true, by={by})").check()
    assert not [message for message in found.messages if message.severity == "error"]
    assert "not valid" not in str(found)


@pytest.mark.parametrize(
    "formula",
    [
        "expo(rx$first, 0:stop, supply=rx$pills / 2, carry=3, gap=1, by_dose=2)"
        " + pre(rx$first, 3) | case(id)",
        'expo(rx[rx$site == "arm"]$first, 0:9, by=cut(rx$pills, [8]):floor(rx$pills / 18)) | cohort(id)',
        "expo(rx$first, 0:9) | case(id) + within(courses$first, courses$last, gap=2, strata=true)"
        " + washout(3)",
    ],
)
def test_shards_give_the_fit_of_one_machine(formula, monkeypatch):
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    arguments = (f"dx$day ~ {formula}", tables()["people"], tables())
    assert_same_fit(sf.fit(*arguments, client=AtOnce(3)), sf.fit(*arguments, solver="native"))
