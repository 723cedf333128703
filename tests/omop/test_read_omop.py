"""read_omop on a small model whose answers are known, and on OHDSI's synthetic data."""

import contextlib
import hashlib
import json
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import psycopg
import pytest

import sccsformula as sf
from sccsformula import from_omop, read_omop
from sccsformula.data.io import queries
from sccsformula.errors import DataError

KINDS = ["folder", "sqlite", "duckdb", "postgres"]
each_source = pytest.mark.parametrize("kind", KINDS)


def rows(header, *lines):
    frame = pd.DataFrame([line.split(",") for line in lines], columns=header.split(","))
    for name in frame:
        frame[name] = pd.to_datetime(frame[name]) if "date" in name else pd.to_numeric(frame[name])
    return frame


def lines(frame):
    return frame.to_csv(index=False, header=False).splitlines()


def vocabulary():
    """Drug 10 is the class of 11 and 12, and 111 is a product of 11. Conditions 91 and 92 are kinds of 9."""
    pairs = ("10,10", "10,11", "10,12", "10,111", "11,11", "11,111", "12,12", "9,9", "9,91", "9,92", "7,7")
    return {
        "concept_ancestor": rows("ancestor_concept_id,descendant_concept_id", *pairs),
        "concept": rows("concept_id", "7", "8", "9", "91", "92", "10", "11", "12", "111"),
    }


def clinical():
    drugs = ("1,11,2020-02-01,2020-03-01", "1,12,2020-02-20,2020-04-01", "2,12,2020-05-01,2020-05-10")
    return {
        "person": rows(
            "person_id,year_of_birth,month_of_birth,day_of_birth,birth_datetime",
            *("1,1960,,,1960-02-29", "2,1970,3,,1971-01-01", "3,1980,1,2,1980-01-01", "4,1990,1,1,"),
        ),
        "observation_period": rows(
            "person_id,observation_period_start_date,observation_period_end_date",
            *(f"{person},2020-01-01,2020-12-31" for person in range(1, 5)),
        ),
        "drug_era": rows(
            "person_id,drug_concept_id,drug_era_start_date,drug_era_end_date",
            *drugs,
            "4,11,2020-02-01,2020-03-01",
        ),
        "drug_exposure": rows(
            "person_id,drug_concept_id,drug_exposure_start_date,drug_exposure_end_date",
            *("1,111,2020-02-01,2020-02-10", "1,11,2020-02-11,2020-03-01", "1,111,2020-03-03,2020-03-04"),
        ),
        "condition_occurrence": rows(
            "person_id,condition_concept_id,condition_start_date",
            *("1,9,2020-03-05", "1,91,2020-03-05", "2,91,2020-06-30", "2,92,2020-07-01", "3,92,2020-09-01"),
            "4,8,2020-02-02",
        ),
        "death": rows("person_id,death_date", "2,2020-06-30", "2,2020-08-01", "3,2021-01-05"),
    }


def cohorts():
    header = "cohort_definition_id,subject_id,cohort_start_date,cohort_end_date"
    nests = ("3,1,2019-01-01,2020-03-31", "3,1,2020-06-01,2020-06-30", "3,3,2020-01-01,2020-08-31")
    outcomes = ("9,1,2020-03-31,2020-03-31", "9,3,2020-09-01,2020-09-01")
    return {"my_cohorts": rows(header, "10,1,2020-01-10,2020-01-20", *nests, *outcomes)}


def in_capitals(tables):
    return {name.upper(): frame.rename(columns=str.upper) for name, frame in tables.items()}


@each_source
def test_descendants_births_deaths_and_pooled_eras(stored, kind):
    place = stored(kind, in_capitals(clinical() | vocabulary()))
    cases = read_omop(place, exposure=10, outcome=9)
    assert list(cases.data) == ["person_id", "start", "end", "event", "dob", "sex", "cen"]
    assert lines(cases.data) == [
        "1,2020-01-01,2020-12-31,2020-03-05,1960-02-29,unknown,0",
        "2,2020-01-01,2020-06-30,2020-06-30,1970-03-15,unknown,1",
        "3,2020-01-01,2020-12-31,2020-09-01,1980-01-02,unknown,0",
    ]
    assert lines(cases.tables["rx"]) == ["1,2020-02-01,2020-04-01,11+12", "2,2020-05-01,2020-05-10,12"]
    assert lines(cases.table)[0::4] == ["Records of the outcome,3,5,0", "Not after death,3,3,1"]
    for note in (
        "3 eras in 2 cases; 1 of other",
        "It is 0 for 1 case",
        "several dates of death",
        "disagrees",
    ):
        assert note in str(cases)
    assert cases.to_dict()["formula"] == cases.formula and "2020" not in cases.to_json()


@pytest.mark.parametrize("kind", ["folder", "duckdb"])
def test_exact_ids_drugs_apart_and_products(stored, kind):
    place = stored(kind, clinical() | vocabulary())
    exact = read_omop(place, exposure=[11, 12], outcome=9, descendants=False, by_drug=True)
    assert lines(exact.tables["rx"]) == ["1,2020-02-01,2020-03-01,11", "1,2020-02-20,2020-04-01,12"]
    assert "by=rx$drug" in exact.formula
    products = read_omop(place, exposure=11, outcome=9, exposure_table="drug_exposure")
    assert lines(products.tables["rx"]) == ["1,2020-02-01,2020-03-01,11", "1,2020-03-03,2020-03-04,11"]


@pytest.mark.parametrize("kind", ["folder", "duckdb", "postgres"])
def test_cohorts_and_nesting_in_schemas_of_their_own(stored, kind):
    for schema, tables in {"CDM": clinical(), "words": vocabulary(), "my results": cohorts()}.items():
        place = stored(kind, tables, schema)
    where = {"schema": "cdm", "cohort_schema": "my results", "cohort_table": "my_cohorts"}
    cases = read_omop(
        place,
        exposure=10,
        outcome=9,
        exposure_table="cohort",
        outcome_table="cohort",
        nesting=3,
        washout=5,
        **where,
    )
    assert lines(cases.data[["person_id", "start", "end", "event"]]) == [
        "1,2020-01-06,2020-03-31,2020-03-31",
        "1,2020-06-01,2020-06-30,",
    ]
    assert lines(cases.tables["rx"]) == ["1,2020-01-10,2020-01-20,10"]
    assert lines(cases.attrition)[-1] == "In the nesting cohort,1,1,1"
    with pytest.raises(
        DataError, match="no table 'person'" + ("" if kind == "folder" else ".*schemas are CDM")
    ):
        read_omop(place, exposure=10, outcome=9)
    with pytest.raises(DataError, match="no table 'concept_ancestor'.*vocabulary_schema.*descendants=False"):
        read_omop(place, exposure=11, outcome=9, **where)
    assert len(read_omop(place, exposure=11, outcome=9, vocabulary_schema="words", **where).data) == 3
    assert len(read_omop(place, exposure=11, outcome=9, descendants=False, **where).data) == 1


def test_named_outcomes_share_one_table(stored):
    place = stored("sqlite", clinical() | vocabulary())
    cases = read_omop(place, exposure=11, outcome={"any": 9, "other": [8, 91], "never": 7}, first_only=True)
    assert lines(cases.tables["dx"]) == [
        *("1,2020-03-05,any", "1,2020-03-05,other", "2,2020-06-30,any", "2,2020-06-30,other"),
        *("3,2020-09-01,any", "4,2020-02-02,other"),
    ]
    assert "No row of table 'condition_occurrence' has condition_concept_id 7." in cases.notes
    formula = cases.formula.replace(" + age(spline=4)", "") + ' + where(dx$outcome == "other")'
    fit = sf.fit(formula, cases.data, tables=cases.tables, solver="native")
    # Two cases are exposed on 30 of 366 days, and one has the event then.
    assert np.exp(fit.coef.iloc[0]) == pytest.approx(336 / 30)


@pytest.mark.parametrize("kind", ["folder", "sqlite"])
def test_unknown_concepts_and_absent_columns(stored, kind):
    place = stored(kind, clinical() | vocabulary() | {"cohort": rows("cohort_start_date", "2020-01-01")})
    for options, message in [
        ({"exposure": [11, 1234]}, "There is no concept 1234 in the vocabulary"),
        ({"outcome": 7}, "has condition_concept_id 7. It has 8, 9, 91, 92"),
        ({"outcome_table": "condition_era"}, "no table 'condition_era'"),
        ({"nesting": 1}, "no column 'cohort_definition_id' in table 'cohort'"),
    ]:
        with pytest.raises(DataError, match=message):
            read_omop(place, **({"exposure": 11, "outcome": 9} | options))


def test_sqlite_with_text_ids_and_dates_in_seconds(stored):
    tables = clinical() | vocabulary()
    expected = read_omop(stored("folder", tables), exposure=10, outcome=9)
    for frame in tables.values():
        for name in frame.select_dtypes("datetime"):
            frame[name] = (frame[name] - pd.Timestamp(0)).dt.total_seconds()
    tables["condition_occurrence"] = tables["condition_occurrence"].astype(str)
    cases = read_omop(stored("sqlite", tables), exposure=10, outcome=9)
    assert lines(cases.data) == lines(expected.data)
    assert "seconds since 1970" in str(cases)


@pytest.mark.parametrize("kind", ["sqlite", "duckdb"])
def test_only_the_rows_of_cases_leave_the_database_and_nothing_enters(stored, monkeypatch, kind):
    path = stored(kind, clinical() | vocabulary())
    before, sent, fetch = hashlib.sha256(path.read_bytes()).digest(), [], queries._fetch
    monkeypatch.setattr(queries, "_fetch", lambda table: sent.append(fetch(table)) or sent[-1])
    expected = read_omop(path, exposure=11, outcome=9)
    assert {person for columns in sent for person in columns.get("person_id", ())} == {1, 2, 3}
    assert hashlib.sha256(path.read_bytes()).digest() == before and list(path.parent.iterdir()) == [path]
    with contextlib.closing({"sqlite": sqlite3, "duckdb": duckdb}[kind].connect(str(path))) as connection:
        assert lines(read_omop(connection, exposure=11, outcome=9).data) == lines(expected.data)
        assert connection.execute("SELECT count(*) FROM person").fetchone() == (4,)


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference" / "network.json").read_text())["omop"]


@pytest.fixture(scope="module")
def eunomia(shared):
    return {path.name.partition(".")[0]: sf.read(path) for path in (shared / "data" / "omop").iterdir()}


def days_observed(data):
    spells = data.drop_duplicates(["person_id", "start"])
    return ((spells.end - spells.start).dt.days + 1).sum()


@each_source
def test_the_reference_study_and_descendants(stored, shared, eunomia, reference, kind):
    place = shared / "data" / "omop" if kind == "folder" else stored(kind, eunomia)
    cases = read_omop(place, exposure=[1118084, 1124300], outcome=192671, washout=180, descendants=False)
    formula = (
        "event ~ expo(rx$start, 0:60, by=rx$drug) + age(cuts=[13149, 14610]) | case(person_id) + born(dob)"
    )
    fit, right = (
        sf.fit(formula, cases.data, tables=cases.tables, solver="native"),
        reference["studies"]["gibleed"],
    )
    assert (fit.n_cases, fit.n_events, days_observed(cases.data)) == (
        right["cases"],
        right["events"],
        right["days"],
    )
    assert fit.coef.tolist() == pytest.approx(list(right["coef"].values()), abs=1e-6)
    assert fit.se.tolist() == pytest.approx(list(right["se"].values()), abs=1e-6)
    right = reference["descendants"]
    for descendants, records in ((False, right["records_exact"]), (True, right["records_with_descendants"])):
        found = read_omop(place, exposure=1118084, outcome=right["concept"], descendants=descendants)
        assert found.attrition.events[0] == records


def test_the_study_that_ohdsi_stores(shared, eunomia, reference):
    options = {
        "exposure": 1118084,
        "outcome": 192671,
        "washout": 180,
        "study_start": "1941-12-05",
        "study_end": "2019-06-21",
    }
    cases, right = read_omop(shared / "data" / "omop", **options), reference["studies"]["ohdsi"]
    given = from_omop(
        *(eunomia[name] for name in ("person", "observation_period", "drug_era", "condition_occurrence")),
        **options,
    )
    assert (lines(cases.data), lines(cases.tables["rx"])) == (lines(given.data), lines(given.tables["rx"]))
    formula = "event ~ expo(rx$start, 0:7) + pre(rx$start, 30) + terminal(30)"
    formula += ' | case(person_id) + where(sex == "male")'
    fit = sf.fit(formula, cases.data, tables=cases.tables, solver="native")
    assert (fit.n_cases, days_observed(cases.data[cases.data.sex == "male"])) == (
        right["cases"],
        right["days"],
    )
    names = ["start[0:7]", "terminal"]
    assert fit.coef[names].tolist() == pytest.approx(list(right["coef"].values()), abs=1e-6)
    assert fit.se[names].tolist() == pytest.approx(list(right["se"].values()), abs=1e-6)
    assert fit.coef["start[pre]"] == -np.inf
    stored = right["stored_by_OHDSI"]
    limits = fit.confint(method="profile").loc["start[0:7]"]
    assert limits.tolist() == pytest.approx(np.log([stored["ci_95_lb"], stored["ci_95_ub"]]), abs=1e-4)


@pytest.mark.parametrize("kind", ["folder", "sqlite", "postgres"])
def test_a_study_takes_observations_and_ohdsis_rules(stored, tmp_path, kind):
    tables = clinical() | vocabulary()
    tables["observation_period"].loc[3, "observation_period_end_date"] = pd.Timestamp("2021-06-30")
    tables["observation"] = rows("person_id,observation_concept_id,observation_date", "1,91,2020-02-05")
    call = "read_omop(cdm, exposure=11, outcome=9, outcome_table=observation, rules=ohdsi)"
    (study := tmp_path / "s.sccs").write_text(f"database cdm\ndata {call}\n")
    [found] = sf.run(study, databases={"cdm": stored(kind, tables)}).findings
    # The last day in the database is that of somebody without the outcome.
    assert lines(found.result.data[["period_id", "event", "cen"]]) == ["1,2020-02-05,1"]


def test_a_product_counts_under_the_narrowest_id_that_holds_it(stored):
    place = stored("folder", clinical() | vocabulary())
    cases = read_omop(place, exposure=[111, 11], outcome=9, exposure_table="drug_exposure", by_drug=True)
    assert lines(cases.tables["rx"]) == [
        "1,2020-02-01,2020-02-10,111",
        "1,2020-02-11,2020-03-01,11",
        "1,2020-03-03,2020-03-04,111",
    ]
    assert "so drug 11 leaves out" in str(cases)


def test_an_export_may_have_no_deaths_and_unquoted_names(stored):
    place = stored("folder", clinical() | vocabulary())
    (place / "death.csv").write_text("person_id,death_date\n")
    (place / "concept.csv").write_text('concept_id\tname\n9\tRash\n77\t"Itch\n7\tCough\n78\t5" wound\n')
    cases = read_omop(place, exposure=11, outcome=[9, 7])
    assert cases.data.cen.tolist() == [0] * 4 and "has condition_concept_id 7" in str(cases)


def test_concept_ids_may_be_padded_text(stored):
    place = stored("postgres", clinical() | vocabulary())
    expected = read_omop(place, exposure=11, outcome=9).data
    with psycopg.connect(place) as connection:
        connection.execute("ALTER TABLE condition_occurrence ALTER condition_concept_id TYPE char(10)")
    pd.testing.assert_frame_equal(read_omop(place, exposure=11, outcome=9).data, expected)
