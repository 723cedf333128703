"""Arithmetic on constants, wherever a formula or a study file wants a number, a length or a date."""

import pytest

import sccsformula as sf
from sccsformula.language.parser import parse_argument
from sccsformula.study.arguments import value_of

SAME = [
    ("expo(0:2*14) | case(id)", "expo(0:28) | case(id)"),
    ("expo(-2^3:-1, 0.07*100:4w/2) | case(id)", "expo(-8:-1, 7:14) | case(id)"),
    ("expo(0:stop+2*7, stop=e) | case(id)", "expo(0:stop+14, stop=e) | case(id)"),
    ("expo(0:1w+(stop+7), stop=e) | case(id)", "expo(0:stop+14, stop=e) | case(id)"),
    ("age(2*3) + diag(delta=6w/2) | case(id)", "age(6) + diag(21) | case(id)"),
    ("age(52w/2w) | case(id)", "age(26) | case(id)"),
    ("terminal(1y/2) | case(id)", "terminal(182) | case(id)"),
    ("terminal(2020-03-01 - 2020-02-01) | case(id)", "terminal(29) | case(id)"),
    (
        "calendar(cuts=[2020-01-01 + 4w, 2020-01-01 + 1y]) | case(id)",
        "calendar(cuts=[2020-01-29, 2021-01-01]) | case(id)",
    ),
    ("season(cuts=[2020-01-01 + 4w, 2020-06-01]) | case(id)", 'season(cuts=["06-01", "01-29"]) | case(id)'),
    ("env(a$x, day, lag=0:2*3, per=sqrt(100)) | case(id)", "env(a$x, day, lag=0:6, per=10) | case(id)"),
    ("penalize(x, l1=1/4) | cohort(id) + base(10^2)", "penalize(x, l1=0.25) | cohort(id) + base(100)"),
    (
        "1 | case(id) + obs(2*183, end - 2*7) + washout(2*2w)",
        "1 | case(id) + obs(366, end - 14) + washout(28)",
    ),
    ("terminal(7/2) | case(id) + time(continuous)", "terminal(3.5) | case(id) + time(continuous)"),
]
FAULTS = [
    ("terminal(1/0)", "invalid-arithmetic", "divides by zero"),
    ("terminal(9^9^9)", "invalid-arithmetic", "too large"),
    ("terminal(1e308*10)", "invalid-arithmetic", "too large"),
    ("terminal((-8)^0.5)", "invalid-arithmetic", "not a number"),
    ("terminal(1w*1w)", "invalid-arithmetic", "a length by a length"),
    ("terminal(2^1w)", "invalid-arithmetic", "plain numbers"),
    ("terminal(1w + 1/1w)", "invalid-arithmetic", "different units"),
    ("age(cuts=2020-01-01 * 2)", "invalid-arithmetic", "days added or taken off"),
    ("age(cuts=2020-01-01 + 2020-01-01)", "invalid-arithmetic", "adds two dates"),
    ("age(cuts=9999-01-01 + 2y)", "invalid-arithmetic", "outside the years"),
    ("terminal(7/2)", "fraction-of-a-day", "whole days"),
    ("expo(0:stop+7/2, stop=e)", "fraction-of-a-day", "whole days"),
    ("terminal(10^10)", "invalid-argument", "limited to"),
    ("terminal(2/1w)", "invalid-argument", "a number of days"),
    ("terminal(2020-01-01 + 1)", "invalid-argument", "a number of days"),
    ("age(7/2)", "invalid-argument", "a whole number"),
    ("age(2*3w)", "invalid-argument", "a plain number"),
    ("expo(0:7-stop, stop=e)", "invalid-argument", "a number of days"),
]


@pytest.mark.parametrize(("worked", "plain"), SAME)
def test_arithmetic_gives_the_model_of_its_value(worked, plain):
    assert sf.model(f"y ~ {worked}") == sf.model(f"y ~ {plain}")


@pytest.mark.parametrize(("term", "code", "words"), FAULTS)
def test_arithmetic_without_a_value_says_why(term, code, words):
    [fault] = sf.validate(f"y ~ {term} | case(id)")
    assert fault.code == code
    assert words in fault


def test_a_fit_has_the_windows_that_are_worked_out(vaccine):
    worked = sf.fit("event ~ age(1+2) + expo(0:2*7, 2w+1:4w) | case(id)", vaccine, solver="native")
    assert worked.coef.equals(
        sf.fit("event ~ age(3) + expo(0:14, 15:28) | case(id)", vaccine, solver="native").coef
    )


def test_an_end_of_observation_may_still_take_a_date_from_a_column():
    assert sf.validate("y ~ 1 | case(id) + obs(0, end - 2020-01-01)") == ()


@pytest.mark.parametrize(
    ("text", "value"),
    [("2 * 2w", 28), ("2020-01-01 + 4w", "2020-01-29"), ("1 / 2w", 1 / 14), ("x + 1", "x + 1")],
)
def test_options_of_study_files_have_the_same_arithmetic(text, value):
    assert value_of(parse_argument(text)) == value
