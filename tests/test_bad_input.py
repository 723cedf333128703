"""Each mistake gets one error of ours that names its cause."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf

GOOD = pd.DataFrame(
    {
        "id": [1, 1, 2, 3],
        "event": [5, 9, 20, 30],
        "start": 1,
        "end": 50,
        "expo": [3, 3, 18, 10],
        "sex": [1, 1, 2, 2],
    }
)
PLAIN = "event ~ expo(0:7) | case(id)"

FORMULAS = [
    ("event ~ exp0(0:14) | case(id)", "Did you mean `expo(`"),
    ("event ~ exp(0:14, 15:28) | case(id)", "Did you mean `expo(`"),
    ("event ~ expo(0:14, 14:28) | case(id)", "windows 0:14 and 14:28 overlap"),
    ("event ~ expo(0:stop, 5:9, stop=end) | case(id)", "overlap"),
    ("event ~ expo(0:14, stop-3:stop, stop=end) | case(id)", "overlap"),
    ("event ~ expo(14:0) | case(id)", "is empty"),
    ("event ~ expo(0:stop) | case(id)", "add stop=COLUMN"),
    ("event ~ expo(0:1.5) | case(id)", "time(continuous)"),
    ("event ~ expo(expo) | case(id)", "at least one risk window"),
    ("event ~ expo(0:7, bydose=true) | case(id)", "Did you mean `by_dose=`"),
    ("event ~ expo(exop, 0:7) | case(id)", "no column 'exop' in the data. Did you mean 'expo'"),
    ("event ~ expo(rx$a, 0:7) | case(id)", "no table 'rx'"),
    ("event ~ expo(0:7) + expo(0:7, 9:12) | case(id)", "both give the coefficient expo[0:7]"),
    ("event ~ age + expo(0:7) | case(id)", "write age(6)"),
    ("event ~ age(cuts=c(10, 20)) | case(id)", "square brackets"),
    ("event ~ age() | case(id)", "exactly one of"),
    ("event ~ age(0) | case(id)", "whole number from 1"),
    ("event ~ age(cuts=[9, 3]) | case(id)", "cuts must rise"),
    ("event ~ age(cuts=[2020-01-01]) | case(id)", "This is a date"),
    ("event ~ age(1000000) | case(id)", "limit"),
    ("event ~ diag() | case(id)", "`delta` is missing"),
    ("event ~ diag(delta=1) | case(id)", "2 or more"),
    ("event ~ diag(5, kernel=gauss) | case(id)", "Did you mean gaussian"),
    ("event ~ sex:diag(5) | case(id)", "cannot be part of an interaction"),
    ("event ~ diag(5) | case(id) + first()", "no recurrent events"),
    ("event ~ diag(5) | cohort(id)", "not valid in the Poisson cohort"),
    ("event ~ prior(count) | case(id)", "conditions on the number of events"),
    ("event ~ season(month) | case(id)", "needs dates"),
    ("event ~ expo(0:7) + case(id) | case(id)", "goes after the `|`"),
    ("event ~ expo(0:7) - age(3) | case(id)", "not in the model"),
    ("event ~ sex^2 | cohort(id)", "I(x^2)"),
    ("event ~ 1 | cse(id)", "Did you mean `case(`"),
    ("event ~ 1 | id", "case(id)"),
    ("event ~ 1 | case(id) + cohort(id)", "exactly one of"),
    ("event ~ 1 | case(id) + riskset()", "goes with cohort(id)"),
    ("event ~ 1 | cohort(id) + strata(every=7)", "not valid in"),
    ("event ~ 1 | case(id) + obs(9, 3)", "end is before the start"),
    ("event ~ 1 | case(id) + where(sex = 1)", "write =="),
    ("counts(sex) ~ age(3) | case(id)", "needs times"),
    ("Surv(start, end, sex) ~ 1 | cohort(id) + obs(1, 2)", "obs() has no place"),
    ("event ~ C(sex, ref=3):expo(0:7) | case(id)", "The levels are 1, 2"),
    ("event ~ eval('1') | case(id)", "no term `eval`"),
    ("event ~ I(open('f')) | case(id)", "functions allowed here"),
    ("event ~ np.log(sex) | case(id)", "no term `np.log`"),
    ("event ~ penalize(sex*end:start) | cohort(id)", "in brackets"),
    ("event ~ " + "*".join(f"x{k}" for k in range(30)) + " | case(id)", "at most 5,000 terms"),
]


@pytest.mark.parametrize(("formula", "wanted"), FORMULAS, ids=[case[0][:60] for case in FORMULAS])
def test_formula_errors(formula, wanted):
    with pytest.raises(sf.FormulaError) as caught:
        sf.fit(formula, GOOD)
    assert wanted in str(caught.value)


def test_the_caret_stands_under_the_mistake():
    with pytest.raises(sf.FormulaError) as caught:
        sf.fit("event ~ expo(exop, 0:7) | case(id)", GOOD)
    assert str(caught.value).splitlines()[-2:] == [
        "    event ~ expo(exop, 0:7) | case(id)",
        "                 ^^^^",
    ]


DATA = [
    (
        PLAIN,
        {"end": [50, 50, 0, 50]},
        "Column 'end' is before the start of observation in 'start' in 1 row (row 3: 0)",
    ),
    (PLAIN, {"event": [5, 9, 20.5, 30]}, "time(continuous)"),
    (PLAIN, {"event": np.nan}, "no events"),
    (PLAIN, {"event": 99}, "no events"),
    (PLAIN, {"id": [1, None, 2, 3]}, "Column 'id' is empty"),
    (PLAIN, {"start": [1, 1, None, 1]}, "Column 'start' is empty"),
    (PLAIN, {"end": np.inf}, "infinite"),
    (PLAIN, {"expo": pd.Timestamp("2020-01-01")}, "holds dates, but the event times are day numbers"),
    ("event ~ sex:expo(0:7) | case(id)", {"sex": [1, 2, 2, 2]}, "varies within a person"),
    ("event ~ sex:expo(0:7) | case(id)", {"sex": ["a", "b", "b", "b"]}, "varies within a person"),
    ("event ~ sex:expo(0:7) | case(id)", {"sex": [1, 1, None, 2]}, "where(!is.na(sex))"),
    ("event ~ log(sex - 1):expo(0:7) | case(id)", {}, "infinite or undefined"),
    ("event ~ expo(0:stop, stop=s) | case(id)", {"s": [4, 4, 17, 12]}, "before the start of its episode"),
    ("event ~ expo(0:stop, stop=s) | case(id)", {"s": [4, 4, None, 12]}, "is empty where 'expo' starts"),
    ("event ~ diag(50) | case(id)", {}, "not shorter than any observation"),
    ("event ~ diag(5) | case(id)", {"id": [1, 2, 3, 4]}, "no recurrent events"),
    ("event ~ 1 | case(id) + where(sex > 5)", {}, "No row meets"),
    ("event ~ 1 | case(id) + where(sex)", {}, "neither true nor false"),
    ("counts(y) ~ sex | case(id)", {"y": [1, -1, 0, 1]}, "negative count"),
    ("counts(y) ~ sex | case(id)", {"y": [1, 0.5, 0, 1]}, "fractional"),
    (
        "Surv(start, end, y) ~ sex | cohort(id)",
        {"y": 1},
        "overlaps another row of the same person in 1 row (row 2",
    ),
    ("Surv(event, sex) ~ 1 | cohort(id)", {"id": [1, 2, 3, 4]}, "is not 0 or 1"),
]


@pytest.mark.parametrize(("formula", "changes", "wanted"), DATA)
def test_data_errors(formula, changes, wanted):
    with pytest.raises(sf.DataError) as caught:
        sf.fit(formula, GOOD.assign(**changes))
    assert wanted in str(caught.value)


def test_all_problems_are_reported_at_once():
    data = GOOD.assign(end=[50, 50, 0, 50], expo=[3, 3, 1.5, 9], sex=[1, 2, 2, 2])
    with pytest.raises(sf.DataError) as caught:
        sf.fit("event ~ C(sex) * expo(0:7) | case(id)", data)
    assert [problem.split("'")[1] for problem in caught.value.problems] == ["end", "sex", "expo"]


def test_every_missing_column_is_named_with_the_way_to_change_a_default():
    with pytest.raises(sf.FormulaError, match=r"(?s)'expo'.*'start'.*obs\(START, END\)"):
        sf.fit(PLAIN, GOOD.drop(columns=["start", "expo"]))


def test_a_series_with_a_repeated_day_is_refused():
    air = pd.DataFrame({"day": [1, 2, 2], "x": 1.0})
    with pytest.raises(sf.DataError, match="repeats a day in 2 rows"):
        sf.fit("event ~ env(air$x, time=day) | case(id)", GOOD, {"air": air})


def test_a_table_whose_ids_never_match_is_refused():
    with pytest.raises(sf.DataError, match="007 is not 7"):
        sf.fit("event ~ expo(rx$t, 0:7) | case(id)", GOOD, {"rx": pd.DataFrame({"id": ["001"], "t": 3})})


@pytest.mark.parametrize(
    "options", [{"solver": "nativ"}, {"vcov": "sandwich"}, {"seed": -1}, {"tables": []}, {"soler": 1}]
)
def test_bad_arguments(options):
    with pytest.raises(sf.UsageError):
        sf.fit(PLAIN, GOOD, **options)


def test_too_many_columns_or_too_much_memory_is_refused_before_the_work(monkeypatch):
    with pytest.raises(sf.LimitError, match="columns"):
        sf.fit("event ~ age(every=1) | case(id) + obs(1, 50000)", GOOD)
    monkeypatch.setattr("sccsformula.limits.available_memory", lambda: 2e8)
    data = pd.DataFrame({"id": np.arange(20000), "event": 5, "start": 1, "end": 3000, "expo": 1})
    with pytest.raises(sf.LimitError, match=r"intervals would take about [\d.]+ GB"):
        sf.fit("event ~ expo(0:2000, spline=5, smoothing=1) | case(id)", data)


def test_a_column_named_as_python_code_is_only_a_column(tmp_path, vaccine):
    name = f"open('{tmp_path}/ran', 'w')"
    fit = sf.fit(
        f"event ~ `{name}`:expo(0:28) | case(id)", vaccine.rename(columns={"sex": name}), solver="native"
    )
    assert f"{name}[M]:expo[0:28]" in fit.coef.index
    assert not list(tmp_path.iterdir())
