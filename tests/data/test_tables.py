"""Events from an extra table, conditions, expressions and limits of time, against a row for each day."""

import numpy as np
import pandas as pd
import pytest
from data.extract import conditional_fit, covered, extract, on, person_days

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
PEOPLE, TABLES = extract()
DAYS = person_days(PEOPLE, TABLES)
OBSERVED = "case(id) + obs(start, min(end, death)) + within(2020-01-01, 2020-12-31)"
STUDY = f'dx$date ~ expo(vac$date, 1:28) | {OBSERVED} + where(dx$code == "myo")'


def fit(formula, people=PEOPLE, **tables):
    return sf.fit(formula, people, TABLES | tables, solver="native")


def plus(column, days):
    return lambda rows: rows[column] + pd.Timedelta(days=days)


def after_dose(first, last):
    return covered(DAYS, TABLES["vac"], plus("date", first), plus("date", last))


def counted(result, unit, reason):
    table = result.attrition
    return table["count"][(table.unit == unit) & table.reason.str.contains(reason, regex=False)].sum()


IN_HOSPITAL = covered(DAYS, TABLES["stays"], plus("admitted", 0), plus("discharged", 0))
AGE = (DAYS.day - DAYS.dob).dt.days
KEPT = {
    "within(2020-03-01, 2020-08-31)": DAYS.day.between("2020-03-01", "2020-08-31"),
    "without(2020-03-01, 2020-03-01 + 4w)": ~DAYS.day.between("2020-03-01", "2020-03-29"),
    "within(dob + 18y, inf)": AGE >= 6575,
    "within(-inf, dob + 18y)": AGE <= 6574,
    "within(max(start + 30, dob + 17y), min(end, dob + 18y))": (
        DAYS.day >= DAYS.start + pd.Timedelta(days=30)
    )
    & AGE.between(6210, 6574),
    "within(start, death)": DAYS.day.notna(),
    "within(death - 100, death)": DAYS.day >= DAYS.death - pd.Timedelta(days=100),
    "without(stays$admitted, stays$discharged)": ~IN_HOSPITAL,
    "within(stays$admitted, end)": covered(DAYS, TABLES["stays"], plus("admitted", 0), plus("end", 0)),
    "within(vac$date + 1, vac$date + 70) + without(vac$date + 29, vac$date + 42)": after_dose(1, 70)
    & ~after_dose(29, 42),
    "within(vac$date - 50, vac$date + 50) + within(2020-02-01, 2020-10-31)": after_dose(-50, 50)
    & DAYS.day.between("2020-02-01", "2020-10-31"),
    'where(sex == "M") + where(dob > 2002-01-01)': (DAYS.sex == "M") & (DAYS.dob > "2002-01-01"),
    "where((2020-01-01 - dob) / 1y >= 17.5)": (on(0) - DAYS.dob).dt.days >= 17.5 * 365.25,
}


@pytest.mark.parametrize("parts", KEPT)
def test_the_fit_is_that_of_the_days_kept(parts):
    result = fit(f"{STUDY} + {parts}")
    estimate, loglik = conditional_fit(DAYS[KEPT[parts]])
    assert result.coef.item() == pytest.approx(estimate, abs=1e-6)
    assert result.loglik == pytest.approx(loglik)
    assert result.n_events == DAYS.y[KEPT[parts]].sum()


@pytest.mark.parametrize("part", [part for part in KEPT if part.count("with") == 1])
def test_the_days_events_and_people_removed_are_counted(part):
    result, kept = fit(f"{STUDY} + {part}"), KEPT[part]
    assert counted(result, "day", part) == (~kept).sum()
    assert counted(result, "event", part) == DAYS.y[~kept].sum()
    assert counted(result, "person", part) == DAYS.id.nunique() - DAYS.id[kept].nunique()


def test_a_cohort_keeps_the_people_without_a_row():
    result = fit(STUDY.replace("case(id)", "cohort(id)"))
    rates = DAYS.groupby("x").y.mean()
    assert np.exp(result.coef).tolist() == pytest.approx([rates[0], rates[1] / rates[0]])


def test_a_list_of_codes_is_one_outcome():
    result = fit(STUDY.replace('dx$code == "myo"', 'isin(dx$code, ["myo", "peri", "perri"])'))
    assert result.loglik == pytest.approx(conditional_fit(person_days(PEOPLE, TABLES, ["myo", "peri"]))[1])
    assert any(note.endswith("1 matches nothing ('perri'). Did you mean 'peri'?") for note in result.notes)


def test_a_condition_may_set_a_row_against_its_person():
    dx = TABLES["dx"].merge(PEOPLE[["id", "start"]])
    by_hand = fit(STUDY, dx=dx[dx.date >= dx.start + pd.Timedelta(days=60)])
    assert fit(f"{STUDY} + where(dx$date >= start + 60)").loglik == pytest.approx(by_hand.loglik)


def test_rows_of_people_left_out_are_counted_under_that_reason():
    strangers = TABLES["vac"].head(3).assign(id=-1)
    result = fit(f'{STUDY} + where(sex == "M")', vac=pd.concat([TABLES["vac"], strangers]))
    women, dx = PEOPLE.id[PEOPLE.sex == "F"], TABLES["dx"]
    assert (
        counted(result, "row", "table 'vac' for people whom where(sex") == TABLES["vac"].id.isin(women).sum()
    )
    assert (
        counted(result, "event", "for people whom where(sex")
        == (dx.id.isin(women) & (dx.code == "myo")).sum()
    )
    assert counted(result, "row", "not in the data") == 3


def test_events_in_the_rows_that_where_drops_are_counted(vaccine):
    result = sf.fit('event ~ age(3) | case(id) + where(sex == "M")', vaccine, solver="native")
    assert (
        counted(result, "event", "where(sex") == (vaccine.sex != "M").sum() == len(vaccine) - result.n_events
    )


def test_an_open_end_is_not_counted_as_days():
    closed = PEOPLE.assign(end=PEOPLE.end.where(PEOPLE.end < "2200-01-01", on(365)))
    assert counted(fit(STUDY), "day", "within") == counted(fit(STUDY, closed), "day", "within")


def test_floor_takes_timestamps_to_their_days():
    dx = TABLES["dx"].assign(date=TABLES["dx"].date + pd.Timedelta(hours=18))
    with pytest.raises(sf.DataError, match=r"time of day.*floor\(dx\$date\) takes each to its day"):
        fit(STUDY, dx=dx)
    assert fit(STUDY.replace("dx$date", "floor(dx$date)"), dx=dx).loglik == fit(STUDY).loglik


@pytest.mark.parametrize("written", ["digits", "excel", "text"])
def test_expressions_read_dates_however_they_are_written(written):
    convert = {
        "digits": lambda column: pd.to_numeric(column.dt.strftime("%Y%m%d")),
        "excel": lambda column: (column - pd.Timestamp("1899-12-30")).dt.days,
        "text": lambda column: column.dt.strftime("%d %b %Y"),
    }[written]

    def saved(frame):
        return frame.assign(**{name: convert(frame[name]) for name in frame.select_dtypes("datetime")})

    people = PEOPLE.assign(end=PEOPLE.end.clip(upper=on(400)), wait=PEOPLE.id % 50)
    formula = STUDY.replace("~", "~ cut((2020-01-01 - dob) / 1y, [17.5]) /") + " + within(start + wait, inf)"
    tables = {name: saved(table) for name, table in TABLES.items()}
    result = sf.fit(formula, saved(people), tables, "native", dates="excel" if written == "excel" else None)
    assert result.loglik == pytest.approx(fit(formula, people).loglik)


def test_a_cut_is_the_lowest_value_of_its_group():
    people = PEOPLE.assign(
        x=np.resize([39.9, 40, 64, 65], len(PEOPLE)), g=np.resize([0, 1, 1, 2], len(PEOPLE))
    )
    result = fit(STUDY.replace("~", "~ cut(x, [40, 65]) /"), people)
    assert [name.partition(":")[0] for name in result.coef.index] == ["x[<40]", "x[40 to <65]", "x[65+]"]
    assert result.coef.tolist() == pytest.approx(fit(STUDY.replace("~", "~ C(g) /"), people).coef.tolist())
    by_birth = fit(STUDY.replace("~", "~ cut(dob, [2002-06-01]) /"))
    assert by_birth.loglik == pytest.approx(fit(STUDY.replace("~", "~ C(dob >= 2002-06-01) /")).loglik)


def test_a_covariate_may_be_the_larger_of_two_columns():
    people = PEOPLE.assign(a=PEOPLE.id % 5, b=(PEOPLE.id % 7).where(PEOPLE.id % 2 == 0))
    formula = STUDY.replace("case(id)", "cohort(id)")
    by_hand = fit(formula.replace("~", "~ c +"), people.assign(c=people[["a", "b"]].max(axis=1)))
    assert fit(formula.replace("~", "~ pmax(a, b) +"), people).loglik == pytest.approx(by_hand.loglik)


def test_without_an_id_each_row_is_a_person(vaccine):
    numbered = vaccine.assign(id=np.arange(len(vaccine)))
    formula = "event ~ age(3) + expo(0:28) | case(id) + where(start < 400)"
    result = sf.fit(formula.replace("(id)", "()"), vaccine.drop(columns="id"), solver="native")
    assert result.loglik == pytest.approx(sf.fit(formula, numbered, solver="native").loglik)


def test_limits_cut_counting_process_rows_too():
    rows = pd.DataFrame({"time": [4.0, 6, 10, 12], "status": [2, 2, 1, 2]})
    result = sf.fit("Surv(time, status == 2) ~ 1 | cohort() + within(4, 11)", rows, solver="native")
    assert np.exp(result.coef.item()) == pytest.approx(1 / (2 + 6 + 7))


def test_first_says_when_an_earlier_event_was_cut_away():
    assert any(
        "an earlier one lies outside" in note
        for note in fit(f"{STUDY} + first() + within(2020-06-01, inf)").notes
    )


def test_a_condition_that_changes_nothing_says_so():
    assert any(
        "changes nothing" in note for note in fit(f"{STUDY} + where(stays$admitted > 2020-05-01)").notes
    )


@pytest.mark.parametrize(
    ("part", "error", "message"),
    [
        ("where(dx$date > vac$date)", sf.FormulaError, "mixes the tables 'dx' and 'vac'"),
        ("within(stays$admitted, vac$date)", sf.FormulaError, "mixes the tables 'stays' and 'vac'"),
        ('where(dx$code == "my0")', sf.DataError, "No row of table 'dx' meets .* Did you mean 'myo'"),
        ("within(2021-01-01, 2020-01-01)", sf.FormulaError, "the end is before the start"),
        ("without(vac$date + 9, vac$date + 1)", sf.FormulaError, "the end is before the start"),
        ("within(stays$discharged, stays$admitted)", sf.DataError, "'admitted' of table 'stays' is before"),
        (
            "within(2030-01-01, 2031-01-01)",
            sf.DataError,
            "No observed time is left after within.2030.*2020-12-31",
        ),
        ("within(100, 200)", sf.FormulaError, "This is a number, but the time line here is in dates"),
        ("within(start + end, inf)", sf.DataError, "adds two dates"),
        ("within(start, min(end, id))", sf.DataError, "'id' holds numbers, but is set beside dates"),
        ("within(start, min(end))", sf.FormulaError, "two or more values"),
        ('where(code == "myo")', sf.FormulaError, r"write dx\$code"),
        ("where(dx$code == myo)", sf.FormulaError, 'put it in quotes: "myo"'),
        ('where(dx$date > "2020-05-01")', sf.FormulaError, "without quotes: 2020-05-01"),
        ('within("2020-05-01", inf)', sf.FormulaError, "without quotes: 2020-05-01"),
        ("within(2020-05-01:2020-06-01)", sf.FormulaError, r"within\(2020-05-01, 2020-06-01\)"),
        ("where(dob > 1980)", sf.DataError, "'dob' holds dates, but the formula sets it against 1980"),
        ("where(isin(dob, [1980]))", sf.DataError, "'dob' holds dates"),
        ("where(isin(sex, M))", sf.FormulaError, "a list of texts or of numbers"),
    ],
)
def test_bad_input_gets_one_message(part, error, message):
    with pytest.raises(error, match=message) as caught:
        fit(f"{STUDY} + {part}")
    assert len(getattr(caught.value, "problems", [1])) == 1


def test_a_message_quotes_an_expression_and_its_values():
    people = PEOPLE.assign(death=PEOPLE.death.where(PEOPLE.index != 2, pd.Timestamp("1999-01-01")))
    with pytest.raises(sf.DataError, match=r"'min\(end, death\)' is before the start.*row 3: 1999-01-01"):
        fit(STUDY, people)


def test_advice_for_periods_in_an_extra_table_works():
    formula = "dx$date ~ expo(vac$date, 1:28) | case(id) + obs(stays$admitted, stays$discharged)"
    with pytest.raises(sf.FormulaError, match=r"write within\(stays\$admitted, stays\$discharged\)"):
        sf.parse(formula)
    assert fit(formula.replace("obs(", "within(")).n_events > 0


def test_extra_tables_need_an_id():
    with pytest.raises(sf.FormulaError, match="the design must name it"):
        fit(STUDY.replace("case(id)", "case()"))


def test_dates_are_not_cut_at_numbers_and_the_advice_gives_ages():
    with pytest.raises(sf.DataError, match=r"holds dates.*such as \(2021-01-01 - dob\) / 1y"):
        fit(STUDY.replace("~", "~ cut(dob, [18.5]) /"))
    in_years = fit(STUDY.replace("~", "~ cut((2021-01-01 - dob) / 1y, [18.5], name=age) /"))
    in_days = fit(STUDY.replace("~", "~ cut(2021-01-01 - dob, [18.5y], name=age) /"))
    assert in_days.coef.tolist() == pytest.approx(in_years.coef.tolist())
    assert in_days.coef.index[0].startswith("age[<18.5y]")


def test_an_episode_that_began_before_the_period_is_no_new_event_in_it():
    rows = pd.DataFrame({"id": 1, "event": [95, 105, 180], "start": 1, "end": 200})
    result = sf.fit("event ~ 1 | cohort(id) + within(100, 200) + washout(30)", rows, solver="native")
    assert result.n_events == 1
    assert np.exp(result.coef.item()) == pytest.approx(1 / len(range(136, 181)))


def test_ids_that_differ_by_leading_zeros_get_a_warning():
    vac = TABLES["vac"].assign(id=TABLES["vac"].id.map("{:03d}".format))
    [warning] = fit(STUDY, vac=vac).warnings
    assert f"{(TABLES['vac'].id < 100).sum()} rows" in warning and "leading zeros" in warning
    assert fit(
        STUDY,
        PEOPLE.assign(id=PEOPLE.id.map("{:03d}".format)),
        vac=vac,
        dx=TABLES["dx"].assign(id=TABLES["dx"].id.map("{:03d}".format)),
    ).loglik == pytest.approx(fit(STUDY).loglik)


def test_advice_for_empty_ends_and_for_a_study_period_works():
    people = PEOPLE.assign(end=PEOPLE.end.where(PEOPLE.end < "2200-01-01"))
    with pytest.raises(sf.DataError, match=r"end obs\(\) with min\(min\(end, death\), LAST\)"):
        fit(STUDY, people)
    mended = STUDY.replace("min(end, death)", "min(min(end, death), 2020-12-31)")
    assert fit(mended, people).loglik == pytest.approx(fit(STUDY).loglik)
    with pytest.raises(sf.DataError, match=r"Set a study period with within"):
        fit(STUDY.replace("obs(start", "obs(max(start, 2020-08-01)"))
    assert fit(f"{STUDY} + within(2020-08-01, inf)").n_events == DAYS.y[DAYS.day >= "2020-08-01"].sum()


def test_a_death_must_end_all_the_rows_that_run_past_it():
    rows = pd.DataFrame({"id": 1, "event": [20, 40], "start": 1, "end": 200, "death": [None, 50]})
    formula = "event ~ 1 | cohort(id) + obs(start, min(end, death))"
    with pytest.raises(sf.DataError, match="'death' is empty in 1 row .* Give it in each row"):
        sf.fit(formula, rows)
    assert np.exp(sf.fit(formula, rows.assign(death=50), solver="native").coef.item()) == pytest.approx(
        2 / 50
    )
    spells = rows.assign(start=[1, 31], end=[25, 200])
    assert np.exp(sf.fit(formula, spells, solver="native").coef.item()) == pytest.approx(2 / 45)
