"""Parts, per-person values and near(), against plain Python that looks at one person at a time."""

import json
import math
import pickle

import jsonschema
import numpy as np
import pandas as pd
import pytest
from data.records import records

import sccsformula as sf
from sccsformula.fitting import make_request
from sccsformula.language.arguments import Arguments
from sccsformula.language.expressions import read_values
from sccsformula.language.parser import parse_argument

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning", "error::RuntimeWarning")
DATA, TABLES = records()
HEART, NSAID = 'dx[startsWith(dx$icd, "I2")]', 'rx[rx$atc == "M01A"]'
MODEL = f"{HEART}$day ~ expo({NSAID}$day, 0:stop, stop=rx$day + rx$days) | case(id)"


def fit(formula, data=DATA, **tables):
    return sf.fit(formula, data, TABLES | tables, solver="native")


def codes_of(messages):
    return [message.code for message in messages]


def rows_of(frame):
    return [{k: None if pd.isna(v) else v for k, v in row.items()} for row in frame.to_dict("records")]


def values(text, data=DATA, tables=TABLES, design=""):
    """An expression in each row of its table."""
    request = make_request(f"end ~ I(is.na(latest({text}))) | cohort(id) {design}", data, tables)
    sources = request.people(request.design()).sources
    return sources.numbers(read_values(Arguments(sf.ir.Call("I")), parse_argument(text))).tolist()


def days(rows, keep=lambda row: True):
    return [row["day"] for row in rows if row["day"] is not None and keep(row)]


def is_heart(row):
    return (row["icd"] or "").startswith("I2")


def is_near(day, others, low, high):
    return None if day is None else any(low <= day - other <= high for other in others)


PER_PERSON = {
    'any(startsWith(dx$icd, "C") & dx$day < start)': lambda p, dx, rx: any(
        day < p["start"] for day in days(dx, lambda row: row["icd"] == "C50")
    ),
    "count(rx$mg > 10)": lambda p, dx, rx: sum(row["mg"] == 20 for row in rx),
    f"count({NSAID}$days > 10 & rx$mg > 10)": lambda p, dx, rx: sum(
        (row["atc"], row["days"], row["mg"]) == ("M01A", 30, 20) for row in rx
    ),
    f"earliest({HEART}$day)": lambda p, dx, rx: min(days(dx, is_heart), default=None),
    "latest(rx$day + rx$days)": lambda p, dx, rx: max(
        (row["day"] + row["days"] for row in rx if row["day"] is not None), default=None
    ),
    f"earliest(rx[rx$day > earliest({HEART}$day)]$day)": lambda p, dx, rx: min(
        (day for day in days(rx) if day > min(days(dx, is_heart), default=math.inf)), default=None
    ),
    'count(isin(dx$icd, codes[codes$group == "heart"]$code))': lambda p, dx, rx: sum(
        row["icd"] == "I21" for row in dx
    ),
    "count(startsWith(dx$icd, codes$code))": lambda p, dx, rx: sum(
        row["icd"] in ("I21", "I210", "K92") for row in dx
    ),
    f"count(near(rx$day, {HEART}$day, -3:20))": lambda p, dx, rx: sum(
        is_near(day, days(dx, is_heart), -3, 20) for day in days(rx)
    ),
    f"count(!near({NSAID}$day, {NSAID}$day, 1:inf))": lambda p, dx, rx: (
        own := days(rx, lambda row: row["atc"] == "M01A")
    ).count(min(own, default=None)),
    f"count({NSAID}$day > 0 & near(rx$day, rx$day, 1:40))": lambda p, dx, rx: sum(
        day > 0 and is_near(day, days(rx), 1, 40) for day in days(rx, lambda row: row["atc"] == "M01A")
    ),
    "near(start, dx$day, 1:30)": lambda p, dx, rx: is_near(p["start"], days(dx), 1, 30),
    "coalesce(earliest(rx$day), end) - start": lambda p, dx, rx: min(days(rx), default=300) - p["start"],
    'count(ifelse(rx$mg > 10, "high", coalesce(rx$atc, "none")) == "none")': lambda p, dx, rx: sum(
        row["mg"] == 5 and row["atc"] is None for row in rx
    ),
}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("text", PER_PERSON)
def test_each_person_has_the_value_of_their_own_rows(text, seed):
    data, tables = records(seed)
    dx, rx = rows_of(tables["dx"]), rows_of(tables["rx"])
    expected = [
        PER_PERSON[text](person, *([row for row in rows if row["id"] == person["id"]] for rows in (dx, rx)))
        for person in rows_of(data)
    ]
    np.testing.assert_array_equal(values(text, data, tables), np.array(expected, dtype=float))


def test_where_changes_no_part_and_no_value():
    text = f"count(near(rx$day, {HEART}$day, 0:30))"
    assert values(text, design='+ where(dx$icd == "K92") + where(rx$mg > 10)') == values(text)


def test_near_in_continuous_time_leaves_out_its_first_end():
    data = pd.DataFrame({"id": [1, 2, 3], "start": [10, 15, 15.5], "end": 20})
    tables = {"dx": pd.DataFrame({"id": [1, 2, 3], "day": 10})}
    assert values("near(start, dx$day, 0:5)", data, tables, "+ time(continuous)") == [0, 1, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("round(x)", [0, 2, -2, 0, np.nan]),
        ("round(x, 1)", [0.5, 1.5, -2.5, 0.1, np.nan]),
        ("round(100 * x, digits=-2)", [0, 200, -200, 0, np.nan]),
        ("ceiling(x)", [1, 2, -2, 1, np.nan]),
        ("ifelse(x > 1, 7, x)", [0.5, 7, -2.5, 0.15, np.nan]),
        ("ifelse(is.na(x), 0, x)", [0.5, 1.5, -2.5, 0.15, 0]),
        ("coalesce(x, x, id)", [0.5, 1.5, -2.5, 0.15, 4]),
        ("round(sin(pi * x) + cos(pi * id), 2)", [2, -2, 0, -0.55, np.nan]),
    ],
)
def test_functions_are_those_of_r(text, expected):
    data = pd.DataFrame({"id": range(5), "start": 0, "end": 9, "x": [0.5, 1.5, -2.5, 0.15, None]})
    np.testing.assert_array_equal(values(text, data, {}, "+ time(continuous)"), expected)


def test_a_column_called_pi_wins():
    assert values("pi * 2", DATA.assign(pi=4)) == [8] * len(DATA)
    assert "pi" not in [column.name for column in sf.model("t ~ I(sin(pi * x)) | cohort(id)").columns]


def prepared():
    dx, rx = TABLES["dx"], TABLES["rx"]
    return {"heart": dx[dx.icd.str.startswith("I2", na=False)], "nsaid": rx[rx.atc == "M01A"]}


@pytest.mark.parametrize(
    "formula",
    [
        "{h}$day ~ expo({n}$day, 0:stop, stop={rx}$day + {rx}$days) + pre({n}$day, 20) | case(id)",
        "{h}$day ~ expo({n}$day, 0:30, by_dose=2, where=!is.na({rx}$mg), by={rx}$days) | case(id)",
        "{h}$day ~ expo({n}$day, 0:30, by=cut({rx}$days, [20])) | case(id) + where({n}$mg > 10)",
        "earliest({h}$day) ~ age(2) | case(id) + without({n}$day, {rx}$day + {rx}$days)",
        "{h}$day ~ any({n}$days > 10) + cut(count({n}$days > 0), [2]) | cohort(id)"
        " + obs(start, min(end, latest({n}$day) + 200))",
    ],
)
def test_a_part_is_a_table_of_its_own(formula):
    found = fit(formula.format(h=HEART, n=NSAID, rx="rx"))
    expected = fit(formula.format(h="heart", n="nsaid", rx="nsaid"), **prepared())
    assert found.loglik == pytest.approx(expected.loglik)
    np.testing.assert_allclose(found.coef, expected.coef)


def test_dates_give_what_day_numbers_give():
    def dated(frame):
        times = frame.columns.intersection(["day", "start", "end"])
        return frame.assign(**{c: pd.Timestamp("2020-01-01") + pd.to_timedelta(frame[c], "D") for c in times})

    formula = (
        f"earliest({HEART}$day) ~ expo(rx[near(rx$day, dx[dx$icd == 'K92']$day, 0:90)]$day, 0:60) | case(id)"
        " + obs(coalesce(earliest(rx[rx$day >= start & rx$day <= end]$day), start), end)"
        " + where(latest(dx$day) - start > 100 & earliest(dx$day) < latest(dx$day) - 1w)"
    )
    found = fit(formula, dated(DATA), **{name: dated(table) for name, table in TABLES.items()})
    assert found.loglik == pytest.approx(fit(formula).loglik)


def test_a_series_may_be_a_part():
    rng = np.random.default_rng(1)
    air = pd.DataFrame({"day": [*range(301)] * 2, "site": ["A"] * 301 + ["B"] * 301, "pm": rng.random(602)})
    found = fit(f'{HEART}$day ~ env(air[air$site == "B"]$pm, time=day) | case(id)', air=air)
    assert (
        found.coef["pm"] == fit(f"{HEART}$day ~ env(air$pm, time=day) | case(id)", air=air[301:]).coef["pm"]
    )


def test_the_running_time_is_set_against_a_value_of_the_person():
    rows = pd.DataFrame({"id": range(60), "t": np.linspace(20, 300, 60), "dead": [1, 1, 0] * 20})
    rows["first"] = TABLES["rx"].groupby("id").day.min().reindex(rows.id).fillna(999).to_numpy()
    formula = "Surv(t, dead) ~ I(t > {} + 50) | cohort(id)"
    found = fit(formula.format("coalesce(earliest(rx$day), 999)"), rows)
    assert found.loglik == pytest.approx(fit(formula.format("first"), rows).loglik)
    with pytest.raises(sf.FormulaError, match="which the event decides"):
        fit("Surv(t, dead) ~ any(rx$day < t) | cohort(id)", rows)


def test_a_wave_in_the_running_time_is_integrated():
    rows = pd.DataFrame({"id": range(60), "t": np.linspace(20, 300, 60), "dead": [1, 1, 0] * 20})
    found = fit("Surv(t, dead) ~ sin(2 * pi * t / 7) | cohort(id)", rows)
    grid = np.linspace(0, 300, 300_001)
    rate = np.exp(found.coef.iloc[0] + found.coef.iloc[1] * np.sin(2 * np.pi * grid / 7))
    assert np.interp(rows.t, grid, np.cumsum(rate) / 1000).sum() == pytest.approx(40, rel=1e-4)


def test_the_tree_is_saved_and_described():
    formula = sf.parse(
        f"{MODEL} + where(any(isin(dx$icd, codes$code) & dx$day < index) & latest(rx$day) < seen)"
    )
    assert sf.parse(str(formula)) == sf.Formula.from_json(formula.to_json()) == formula
    jsonschema.validate(json.loads(formula.to_json()), sf.json_schema())
    kinds = {(column.table, column.name): column.kind for column in sf.model(formula).columns}
    assert kinds == {
        **dict.fromkeys([("dx", "icd"), ("rx", "atc"), ("codes", "code")], "category"),
        **dict.fromkeys([("dx", "day"), ("rx", "day")], "time"),
        **dict.fromkeys([(None, name) for name in ("start", "end", "index", "seen")], "time"),
        **dict.fromkeys([(None, "id"), ("dx", "id"), ("rx", "id")], "id"),
        ("rx", "days"): "number",
    }
    text = f"fit {MODEL}"
    parser = sf.embedding.host_parser('start: "fit" formula\n%import sccsformula.formula')
    assert sf.embedding.FormulaTransformer(text).transform(parser.parse(text)).children == [sf.parse(MODEL)]


def test_each_is_counted_and_explained():
    formula = f"{HEART}$day ~ age(2) | case(id) + where(any(near(rx$day, rx$day, 1:99)))"
    notes, dx = {note.code: note for note in fit(formula).notes}, TABLES["dx"]
    assert f"holds {len(prepared()['heart'])} of 360 rows" in notes["part-of-table"]
    assert f"unknown in {dx.icd.isna().sum()} rows" in notes["part-of-table"]
    assert "of 60 people" in notes["per-person-value"]
    strays = f"{(TABLES['rx'].id >= 60).sum()} rows left out: they are in table 'rx' under an id"
    assert any(note.startswith(strays) for note in fit(formula).notes)
    words = " ".join(str(sf.explain(formula)).split())
    assert "holds the rows of dx where" in words and "is 1 to 99 days after any rx$day" in words


@pytest.mark.parametrize(
    ("formula", "code", "words"),
    [
        ('dx[dx$icd == "i21"]$day ~ age(2)', "condition-never-met", "but for dots, case or blanks"),
        ('earliest(dx[dx$icd == "I2"]$day) ~ age(2)', "condition-never-met", "write startsWith"),
        ("dx[isin(dx$icd, codes$group)]$day ~ age(2)", "condition-never-met", "No code of codes$group"),
        ("dx[dx$day]$day ~ age(2)", "not-a-condition", "neither true nor false"),
        ("dx[1]$day ~ age(2)", "invalid-expression", "hold a condition"),
        ('dx[dx$icd == "I21", ]$day ~ age(2)', "foreign-syntax", "one condition and then the column"),
        ('dx[icd == "I21"]$day ~ age(2)', "no-column", "write dx$icd"),
        ("dx[isin(dx$icd, dx$icd)]$day ~ age(2)", "wrong-table", "table of its own"),
        ("dx$day ~ expo(rx[near(rx$day, dx$day, 5)]$day, 0:9)", "invalid-argument", "range of days"),
        (f"dx$day ~ expo([{NSAID}$day, rx[true]$day], 0:9, by=rx$mg)", "wrong-table", "several parts"),
        (f"dx$day ~ {NSAID}$mg", "invalid-expression", "any(), count()"),
        ("count(dx$day > 0) ~ age(2)", "invalid-response", "counts("),
    ],
)
def test_bad_input_has_one_message(formula, code, words):
    with pytest.raises(sf.SccsError) as caught:
        fit(f"{formula} | case(id)")
    assert codes_of(caught.value.messages) == [code]
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("condition", "mended"),
    [
        ('rx$mg > 10 & dx$icd == "K92"', 'rx$mg > 10 & any(dx$icd == "K92")'),
        ('rx$day > dx$day & dx$icd == "K92"', 'near(rx$day, dx[dx$icd == "K92"]$day, 1:inf)'),
        ("rx$day <= dx$day", "near(rx$day, dx$day, -inf:0)"),
    ],
)
def test_a_condition_across_tables_has_a_fix(condition, mended):
    formula = "start ~ expo(rx[{}]$day, 0:90) | cohort(id)"
    (fault,) = sf.validate(formula.format(condition))
    assert (fault.code, fault.fix) == ("wrong-table", sf.parse(formula.format(mended)))
    assert fit(fault.fix).converged


def test_a_condition_of_a_term_on_another_table_has_a_fix():
    (fault,) = sf.validate('dx$day ~ expo(rx$day, 0:30, where=dx$icd == "K92") | case(id)')
    assert 'where=any(dx$icd == "K92")' in str(fault.fix)
    assert fit(fault.fix).converged


def test_an_empty_exclusion_is_a_warning():
    assert "condition-never-met" in codes_of(fit(f'{MODEL} + where(!any(dx$icd == "C99"))').warnings)


def test_where_beside_a_part_is_moved_inside():
    (warning,) = [own for own in fit(f"{MODEL} + where(rx$mg > 10)").warnings if own.code == "idle-condition"]
    assert fit(warning.fix).loglik == pytest.approx(fit(f"{MODEL} + where({NSAID}$mg > 10)").loglik)


def test_a_value_beside_a_part_says_that_it_reads_the_whole_table():
    notes = fit(f"{HEART}$day ~ expo({NSAID}$day, 0:90, where=rx$day == earliest(rx$day)) | case(id)").notes
    assert any(note.code == "whole-table" and f"earliest({NSAID}$day)" in note for note in notes)


PICKED = ("events-picked-by-time", "exposure-from-event")


@pytest.mark.parametrize(
    ("formula", "code"),
    [
        ('dx[dx$icd == "K92" & dx$day > start + 99]$day ~ age(2) | case(id)', PICKED[0]),
        (
            f"earliest({HEART}$day) ~ age(2) | case(id) + where(earliest(rx$day) < earliest({HEART}$day))",
            PICKED[0],
        ),
        (f"{HEART}$day ~ age(2) | case(id) + where(any(near(rx$day, dx$day, 0:9)))", PICKED[0]),
        (f"{HEART}$day ~ expo(rx[rx$mg > 9 & rx$day < latest({HEART}$day)]$day, 0:30) | case(id)", PICKED[1]),
        (f"{HEART}$day ~ expo(rx$day, 0:30, where=near(rx$day, {HEART}$day, -90:0)) | case(id)", PICKED[1]),
    ],
)
def test_picking_by_the_time_of_the_event_warns(formula, code):
    (warning,) = [own for own in fit(formula).warnings if own.code in PICKED]
    assert warning.code == code
    if "any(" not in formula:
        assert not set(PICKED) & set(codes_of(fit(warning.fix).warnings))


@pytest.mark.parametrize(
    "formula",
    [
        f"{MODEL} + where(!any(dx$day < start - 30))",
        f'{HEART}$day ~ expo(rx[near(rx$day, dx[dx$icd == "K92"]$day, 0:60)]$day, 0:30) | case(id)',
        "earliest(dx[dx$day >= start]$day) ~ age(2) | case(id)",
    ],
)
def test_history_and_other_diagnoses_are_no_such_picking(formula):
    assert not set(PICKED) & set(codes_of(fit(formula).warnings))


def test_a_cohort_is_not_at_risk_after_its_first_event_ever():
    formula = f"earliest({HEART}$day) ~ sex | cohort(id)"
    (warning,) = [own for own in fit(formula).warnings if own.code == "at-risk-after-first"]
    mended = fit(warning.fix)
    assert "at-risk-after-first" not in codes_of(mended.warnings)
    expected = fit(f"{formula} + first() + where(!any({HEART}$day < start))")
    np.testing.assert_allclose(mended.coef, expected.coef)


def test_a_profile_gives_a_value_of_the_person():
    found = fit(f"{HEART}$day ~ any(rx$mg > 10) | cohort(id)")
    with_one, without = (found.predict([100], {"any(rx$mg > 10)": k}).table["intensity"] for k in (1, 0))
    assert np.log(with_one / without).item() == pytest.approx(found.coef.iloc[1])


def test_refits_cope_with_parts():
    formula = f"{MODEL} + where(any(isin(dx$icd, codes$code)))"
    found = pickle.loads(pickle.dumps(fit(formula)))
    by_hand = formula.replace(HEART, "heart").replace(NSAID, "nsaid").replace("rx$", "nsaid$")
    expected = fit(by_hand, **prepared())
    pd.testing.assert_frame_equal(sf.bootstrap(found, 3).table, sf.bootstrap(expected, 3).table)
    assert found.check().verdict == expected.check().verdict
    swept = sf.sweep(
        f"{HEART}$day ~ expo(rx[rx$mg > m]$day, 0:30) | case(id)", DATA, {"m": [1, 9]}, tables=TABLES
    )
    assert swept.table["estimate"].iloc[1] == pytest.approx(
        fit(f"{HEART}$day ~ expo(rx[rx$mg > 9]$day, 0:30) | case(id)").coef.iloc[0]
    )


@pytest.mark.parametrize("response", ["{}$day", "earliest({}$day)"])
def test_a_screen_narrows_the_parts(response):
    formula = f"{response} ~ expo({{}}$day, 0:60) | case(id)"
    found = sf.screen(formula.format(HEART, "rx[rx$mg > 1]"), DATA, TABLES, each=["dx$icd", "rx$atc"]).table
    assert sorted(set(found.icd)) == ["I21", "I210", "I22"]
    own = fit(formula.format('dx[dx$icd == "I22"]', 'rx[rx$mg > 1 & rx$atc == "B01"]'))
    assert found.set_index(["icd", "atc"]).estimate["I22", "B01"] == pytest.approx(own.coef.iloc[0])


def test_a_study_names_parts(tmp_path):
    for name, frame in {"people": DATA, **TABLES}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    (study := tmp_path / "study.sccs").write_text(
        'data "people.csv"\ntable dx = "dx.csv"\ntable rx = "rx.csv"\nlet drug = "M01A"\n'
        f"table heart = {HEART}\ntable nsaid = rx[rx$atc == drug]\n"
        "table new = nsaid[!near(nsaid$day, nsaid$day, 1:99)]\n"
        "model one = heart$day ~ expo(new$day, 0:stop, stop=new$day + new$days) | case(id)\n"
        "model two = one + expo(nsaid$day, 31:60)\nscreen s each heart$icd: two\n"
    )
    assert sf.validate(study) == ()
    found = sf.run(study).models["two"]
    new = f'rx[rx$atc == "M01A" & !near(rx$day, {NSAID}$day, 1:99)]'
    expected = fit(
        f"{HEART}$day ~ expo({new}$day, 0:stop, stop=rx$day + rx$days) + expo({NSAID}$day, 31:60) | case(id)"
    )
    assert list(found.coef.index) == ["new$day[0:stop]", "nsaid$day[31:60]"]
    np.testing.assert_allclose(found.coef, expected.coef, rtol=1e-5)
    study.write_text(
        'data "people.csv"\ntable a = rx[rx$mg > 1]\nmodel m = start ~ expo(a$day, 0:9) | case(id)\n'
    )
    assert codes_of(sf.validate(study)) == ["no-table"]
