import pickle

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula import from_omop
from sccsformula.errors import DataError, UsageError


def rows(header, *lines):
    return pd.DataFrame([line.split(",") for line in lines], columns=header.split(","))


@pytest.fixture
def cdm():
    return {
        "person": rows(
            "person_id,year_of_birth,month_of_birth,day_of_birth,gender_concept_id",
            *("1,1960,2,29,8507", "2,1970,,,8532", "3,2020,3,,0", "4,1980,1,1,8507", "6,1990,5,,8507"),
        ),
        "observation_period": rows(
            "person_id,observation_period_start_date,observation_period_end_date",
            *("1,2020-01-01,2020-06-30", "1,2020-07-01,2020-12-31", "1,2022-01-01,2022-12-31"),
            *("2,2020-01-01,2020-12-31", "3,2020-03-04,2020-12-31", "4,2020-01-01,2020-12-31"),
            "5,2020-01-01,2020-12-31",
        ),
        "drug_era": rows(
            "person_id,drug_concept_id,drug_era_start_date,drug_era_end_date",
            *("1,11,2020-02-01,2020-03-01", "2,12,2019-12-01,2020-01-31", "4,11,2020-02-01,2020-03-01"),
        ),
        "outcomes": rows(
            "subject_id,cohort_definition_id,cohort_start_date",
            *("1,9,2020-07-05", "1,9,2020-01-30", "1,9,2020-01-30", "2,9,2020-01-31", "2,9,2021-01-01"),
            *("3,9,2020-12-31", "4,8,2020-05-05", "5,9,2020-05-05", "6,9,2020-05-05"),
        ),
    }


def lines(frame):
    return frame.to_csv(index=False, header=False).splitlines()


def test_cases_spells_births_and_eras(cdm):
    cases = pickle.loads(pickle.dumps(from_omop(**cdm, exposure=[11, 12], outcome=9)))
    assert lines(cases.data) == [
        "1,2020-01-01,2020-12-31,2020-01-30,1960-02-29,male",
        "1,2020-01-01,2020-12-31,2020-07-05,1960-02-29,male",
        "1,2022-01-01,2022-12-31,,1960-02-29,male",
        "2,2020-01-01,2020-12-31,2020-01-31,1970-07-01,female",
        "3,2020-03-04,2020-12-31,2020-12-31,2020-03-04,unknown",
    ]
    assert lines(cases.tables["rx"]) == ["1,2020-02-01,2020-03-01,11", "2,2019-12-01,2020-01-31,12"]
    assert lines(cases.attrition) == [
        "Records of the outcome,5,8,0",
        "One event a day,5,7,1",
        "In the person table,4,6,1",
        "In an observation period,3,4,2",
    ]
    assert "month of birth is unknown for 1 person" in cases.notes[0]
    assert "day of birth is unknown for 2 people" in cases.notes[1]
    assert "2 eras in 2 cases; 1 of other people" in cases.notes[2]


@pytest.mark.parametrize(
    ("options", "events"),
    [
        ({"washout": 30}, ["2020-07-05", "2020-01-31", "2020-12-31"]),
        ({"washout": 30, "first_only": True}, ["2020-01-31", "2020-12-31"]),
        ({"study_start": "2020-01-31", "study_end": "2020-07-05"}, ["2020-07-05", "2020-01-31"]),
    ],
)
def test_boundary_days_of_the_restrictions(cdm, options, events):
    cases = from_omop(**cdm, exposure=[11, 12], outcome=9, **options)
    assert lines(cases.data.event.dropna()) == events
    assert cases.data.start.min() == pd.Timestamp("2020-01-31")
    assert cases.attrition.events_left_out.sum() == 8 - len(events)


def test_files_in_capitals_and_a_condition_table(cdm, tmp_path):
    expected = from_omop(**cdm, exposure=11, outcome=9).data
    cdm["outcomes"].columns = ["person_id", "condition_concept_id", "condition_start_date"]
    for name, frame in cdm.items():
        frame.rename(columns=str.upper).replace("-", "", regex=True).to_csv(
            tmp_path / name, sep="\t", index=False
        )
    cases = from_omop(*(tmp_path / name for name in cdm), exposure=11, outcome=9)
    pd.testing.assert_frame_equal(cases.data, expected)


def test_the_result_cannot_be_changed(cdm):
    cases = from_omop(**cdm, exposure=11, outcome=9)
    data = cases.data
    data.loc[0, "person_id"] = 99
    cases.tables.clear()
    assert (cases.data.person_id[0], list(cases.tables)) == (1, ["rx"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"outcome": 7}, DataError, "No row of table 'outcomes' has cohort_definition_id 7. It has 8, 9"),
        ({"exposure": "aspirin"}, UsageError, "concept or cohort id"),
        ({"exposure": 12, "outcome": 8}, DataError, "None of the cases"),
        ({"exposure": {"a b": 11}}, UsageError, "cannot be called"),
        ({"washout": -1}, UsageError, "washout"),
        ({"washout": 1000}, DataError, "No events are left after the step 'After a washout"),
        ({"study_start": "01/02/2020"}, UsageError, "study_start must be a date"),
        ({"outcomes": {"x": [1]}}, DataError, "needs one of the columns cohort_start_date"),
    ],
)
def test_bad_arguments(cdm, options, error, message):
    with pytest.raises(error, match=message):
        from_omop(**(cdm | {"exposure": 11, "outcome": 9} | options))


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("person", "person_id", "2", "is repeated"),
        ("person", "day_of_birth", "30", "past the end of the month"),
        ("person", "year_of_birth", "", "is empty"),
        ("drug_era", "drug_era_end_date", "", "is empty"),
        ("drug_era", "drug_era_end_date", "2020-01-31", "is before 'drug_era_start_date'"),
    ],
)
def test_bad_cells(cdm, table, column, value, message):
    cdm[table].loc[0, column] = value
    with pytest.raises(DataError, match=f"'{column}' of table '{table}' .*{message}"):
        from_omop(**cdm, exposure=11, outcome=9)


def test_the_fit_has_the_closed_form_estimate():
    """Everyone is exposed on 50 of 250 days, so the estimate is a ratio of crude rates."""
    ids, first = np.arange(30), np.datetime64("2020-01-01")
    person = {"person_id": ids, "year_of_birth": 1950}
    period = {"person_id": ids, "observation_period_start_date": first - 100}
    period["observation_period_end_date"] = first + 249
    eras = {"person_id": np.repeat(ids, 2), "drug_concept_id": np.tile([11, 12], 30)}
    eras["drug_era_start_date"] = first + np.tile([100, 200], 30)
    eras["drug_era_end_date"] = first + np.tile([149, 209], 30)
    days = np.repeat([0, 99, 100, 149, 150, 209], [5, 4, 6, 6, 5, 4])
    cohort = {"subject_id": ids, "cohort_definition_id": 1, "cohort_start_date": first + days}

    def estimates(exposure):
        cases = from_omop(person, period, eras, cohort, exposure=exposure, outcome=1, washout=100)
        formula = cases.formula.replace(" + age(spline=4)", "")
        return np.exp(sf.fit(formula, cases.data, tables=cases.tables, solver="native").coef).to_dict()

    assert estimates(11) == pytest.approx({"start[0:stop]": (12 / 50) / (18 / 200)})
    assert estimates({"a": 11, "b": 12}) == pytest.approx(
        {"a_start[0:stop]": (12 / 50) / (14 / 190), "b_start[0:stop]": (4 / 10) / (14 / 190)}
    )


def test_the_suggested_formula_recovers_a_simulated_effect():
    rng, ids, first = np.random.default_rng(1), np.arange(1500), np.datetime64("2015-01-01")
    began, day = rng.integers(0, 900, len(ids)), np.arange(1000)
    rate = np.where((day >= began[:, None]) & (day < began[:, None] + 100), 3.0, 1.0)
    subject, when = np.nonzero(rng.random(rate.shape) < rate / 1000)
    period = {"observation_period_start_date": first, "observation_period_end_date": first + 999}
    eras = {"drug_era_start_date": first + began, "drug_era_end_date": first + began + 99}
    cases = from_omop(
        {"person_id": ids, "year_of_birth": rng.integers(1950, 1960, len(ids))},
        {"person_id": ids} | period,
        {"person_id": ids, "drug_concept_id": 11} | eras,
        {"person_id": subject, "condition_concept_id": 5, "condition_era_start_date": first + when},
        exposure=11,
        outcome=5,
    )
    fit = sf.fit(cases.formula, cases.data, tables=cases.tables, solver="native")
    assert fit.n_events == len(when)
    assert abs(fit.coef["start[0:stop]"] - np.log(3)) < 2 * fit.se["start[0:stop]"] < 0.15


def codes(cases):
    return {note.code: note.fields for note in cases.notes}


def test_refills_of_one_concept_are_joined_and_an_empty_end_follows_the_supply(cdm):
    cdm["drug_era"] = rows(
        "person_id,drug_concept_id,drug_exposure_start_date,drug_exposure_end_date,days_supply",
        *("1,11,2020-02-01,2020-03-01,5", "1,11,2020-02-29,,30", "1,11,2020-06-01,,0"),
    )
    for exposure in (11, [11, 999]):
        cases = from_omop(**cdm, exposure=exposure, outcome=9)
        assert lines(cases.tables["rx"]) == ["1,2020-02-01,2020-03-29,11", "1,2020-06-01,2020-06-01,11"]
        assert codes(cases)["ends-from-supply"]["records"] == 2
    cdm["drug_era"].loc[1, "days_supply"] = ""
    with pytest.raises(DataError, match="'days_supply'.* is empty, as is 'drug_exposure_end_date'"):
        from_omop(**cdm, exposure=11, outcome=9)


def test_eras_of_one_illness_are_one_event(cdm):
    cdm["outcomes"] = rows(
        "person_id,condition_concept_id,condition_era_start_date,condition_era_end_date",
        *("1,91,2020-03-05,2020-03-06", "1,92,2020-03-05,2020-03-25", "1,91,2020-03-26,"),
        *("1,91,2020-03-28,2020-03-30", "2,92,2020-03-07,2020-03-09"),
    )
    cases = from_omop(**cdm, exposure=11, outcome=[91, 92])
    assert lines(cases.data.event.dropna()) == ["2020-03-05", "2020-03-28", "2020-03-07"]
    assert len(from_omop(**cdm, exposure=11, outcome={"a": 91, "b": 92}).tables["dx"]) == 5


def test_unmapped_records_are_left_out_and_counted(cdm):
    header = "person_id,procedure_concept_id,procedure_date,procedure_datetime"
    cdm["outcomes"] = rows(header, "1,9,,2020-03-05 23:00", "1,0,2020-04-01,", "2,0,2020-04-01,")
    cases = from_omop(**cdm, exposure=11, outcome=[0, 9])
    assert lines(cases.data.event.dropna()) == ["2020-03-05"]
    assert codes(cases)["unmapped-records"]["records"] == 2
    with pytest.raises(DataError, match="whatever was not mapped"):
        from_omop(**cdm, exposure=11, outcome=0)


def test_deaths_in_the_person_table_equal_those_of_a_death_table(cdm):
    expected = from_omop(**cdm, exposure=11, outcome=9, death=rows("person_id,death_date", "1,2020-08-01"))
    cdm["person"]["death_datetime"] = ["2020-08-01 22:15", "", "", "", ""]
    cases = from_omop(**cdm, exposure=11, outcome=9)
    pd.testing.assert_frame_equal(cases.data, expected.data)
    assert lines(cases.data[["end", "cen"]])[:3] == ["2020-08-01,1", "2020-08-01,1", "2020-12-31,0"]


def test_a_time_of_birth_in_seconds_gives_its_day(cdm):
    seconds = (pd.Timestamp("1969-03-04 07:30") - pd.Timestamp(0)).total_seconds()
    cdm["person"] = {"person_id": [1], "year_of_birth": [1969], "birth_datetime": [seconds]}
    assert set(lines(from_omop(**cdm, exposure=11, outcome=9).data.dob)) == {"1969-03-04"}


def test_an_exposure_within_another_is_warned_of(cdm):
    with pytest.warns(sf.SccsWarning, match="'one' lies within 'all'"):
        cases = from_omop(**cdm, exposure={"all": [11, 12], "one": 11}, outcome=9)
    assert len(cases.tables["all"]) == 2 and "Warning: Exposure 'one'" in str(cases)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["1,1,2020-01-30,1", "1,2,2020-07-05,1", "1,3,2022-05-01,0", "2,4,2020-01-31,1"]),
        ({"washout": 10}, ["1,1,2020-01-30,1", "1,3,2022-05-01,0", "2,4,2020-01-31,1"]),
        ({"study_end": "2020-12-30"}, ["1,1,2020-01-30,1", "1,2,2020-07-05,0", "2,4,2020-01-31,0"]),
    ],
)
def test_by_ohdsis_rules_each_period_is_a_case(cdm, options, expected):
    events = ("1,9,2020-01-30", "1,9,2020-07-05", "1,9,2020-09-05", "1,9,2022-05-01", "2,9,2015-01-01")
    cdm["outcomes"] = rows("subject_id,cohort_definition_id,cohort_start_date", *events, "2,9,2020-01-31")
    cases = from_omop(**cdm, exposure=11, outcome=9, first_only=True, rules="ohdsi", **options)
    assert lines(cases.data[["person_id", "period_id", "event", "cen"]]) == expected


@pytest.mark.parametrize("outcome", [9, {"a": 9}])
def test_by_ohdsis_rules_a_period_has_its_own_baseline(cdm, outcome):
    """The first period alone has exposed days: 30 of 182, with one of its two events."""
    cdm["outcomes"].loc[1, "cohort_start_date"] = "2020-02-10"
    cases = from_omop(**cdm, exposure=11, outcome=outcome, rules="ohdsi")
    fit = sf.fit(cases.formula.replace(" + age(spline=4)", ""), cases.data, cases.tables, solver="native")
    assert np.exp(fit.coef.iloc[0]) == pytest.approx(152 / 30)
