"""Editing formulas, filling in values, and building trees by hand."""

import datetime
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula import ir
from sccsformula.language import edit
from sccsformula.language.parser import parse_formula

BASE = "event ~ age(6) + expo(0:28) | case(id) + obs(a, b) + where(x == 1)"
a, b, one = ir.Name("a"), ir.Name("b"), ir.Number(1)


@pytest.mark.parametrize(
    ("terms", "change", "expected"),
    [
        ("age(6) + expo(0:28)", "- age(6) + age(spline=5)", "expo(0:28) + age(spline=5)"),
        ("a", "- a", "1"),
        ("1", "a", "a"),
        ("a + b:c", "- c:b", "a"),
        ("a + b + c", "- (a + b)", "c"),
        ("a + a + b", "- a", "b"),
        ("a - 1", "- a + b", "-1 + b"),
        ("a", "- 1", "a - 1"),
        ("penalize(a, l2=1) + b", "- a", "b"),
        # These are no plain summands.
        ("a * b", "- a:b", "a * b - a:b"),
        ("a + a * b", "- a", "a + a * b - a"),
        ("penalize(a + b, l2=1)", "- a", "penalize(a + b, l2=1) - a"),
        # A subtraction in brackets leaves the formula's own term.
        ("b", "+ (a * b - b)", "b + (a * b - b)"),
    ],
)
def test_terms_are_added_and_taken_out(terms, change, expected):
    updated = sf.parse(f"event ~ {terms} | case(id)").update(change)
    assert str(updated) == f"event ~ {expected} | case(id)" and sf.parse(str(updated)) == updated


@pytest.mark.parametrize(
    ("change", "design"),
    [
        ("| first()", "case(id) + obs(a, b) + where(x == 1) + first()"),
        ("| obs(c, d)", "case(id) + obs(c, d) + where(x == 1)"),
        ("| where(y)", "case(id) + obs(a, b) + where(x == 1) + where(y)"),
        ("| - where(x == 1) - obs()", "case(id)"),
        ("| cohort(id) + first()", "cohort(id) + first()"),
        ("| - case(id) + cohort(id)", "obs(a, b) + where(x == 1) + cohort(id)"),
    ],
)
def test_parts_are_added_replaced_and_taken_out(change, design):
    assert str(sf.parse(BASE).update(change).design) == design


@pytest.mark.parametrize(
    ("change", "message", "place"),
    [
        ("- age(7)", r"Did you mean `age\(6\)`", "age(7)"),
        ("| - first()", "not in the design", "first()"),
        ("| - obs(a, c)", r"Did you mean `obs\(a, b\)`", "obs(a, c)"),
        ("| obs(c, d) + obs(e, f)", "given twice", "obs(e, f)"),
        ("+ exop(0:7)", "Did you mean", "exop(0:7)"),
    ],
)
def test_a_wrong_change_is_pointed_at(change, message, place):
    with pytest.raises(sf.FormulaError, match=message) as caught:
        sf.parse(BASE).update(change)
    span = caught.value.span
    assert span.source == change and change[span.start : span.end].lstrip("+- ") == place


def test_a_change_from_a_host_grammar():
    text = "change - age(6) + pre(tau) | first()"
    tree = sf.embedding.host_parser('start: "change" fragment\n%import sccsformula.fragment').parse(text)
    [fragment] = sf.embedding.FormulaTransformer(text).transform(tree).children
    formula = sf.parse("event ~ age(6) + expo(0:28) | case(id)")
    expected = "event ~ expo(0:28) + pre(14) | case(id) + first()"
    assert str(formula.update(fragment, values={"tau": 14})) == expected
    with pytest.raises(sf.FormulaError, match="not Formula"):
        formula.update(formula)


def test_terms_go_with_their_interactions_and_the_rest_stays_as_written():
    formula = parse_formula("y ~ 0 + c * d + a * b + const(a + e) + penalize(a + c * e, l2=1) | f")
    left = edit.without_terms(formula, a)
    assert str(left.terms) == "0 + c * d + b + const(e) + penalize(c, e, c:e, l2=1)"
    assert parse_formula(str(left)) == left


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.int64(28), "28"),
        (28.0, "28"),
        (np.float32(0.1), "0.1"),
        (-3, "(-3)"),
        (2**60 + 1, str(2**60 + 1)),
        (-np.inf, "(-inf)"),
        (np.True_, "true"),
        (pd.Timedelta(weeks=2), "14"),
        (np.timedelta64(36 * 3600 * 10**9, "ns"), "1.5"),
        (datetime.date(2021, 3, 1), "2021-03-01"),
        (np.datetime64("2021-03-01", "ns"), "2021-03-01"),
        (pd.date_range("2021-03-01", periods=2), "[2021-03-01, 2021-03-02]"),
        (np.array([400.0, 500.5]), "[400, 500.5]"),
        (pd.Series(["a", "b"], dtype="category"), '["a", "b"]'),
        (range(0, 3), "[0, 1, 2]"),
        ((1, 2), "[1, 2]"),
        (np.str_('a") + first('), """'a") + first('"""),
        (ir.Name("date of birth"), "`date of birth`"),
    ],
)
def test_values_are_what_their_text_would_be(value, text):
    updated = edit.update(parse_formula("y ~ 1 | c"), "v(v=v^2)", {"v": value})
    assert updated == parse_formula(f"y ~ v(v={text}^2) | c") == parse_formula(str(updated))


@pytest.mark.parametrize(
    "value",
    [
        None,
        np.nan,
        pd.NaT,
        pd.NA,
        np.ma.masked,
        np.datetime64("NaT"),
        [1, None],
        {1},
        {"a": 1},
        b"a",
        1j,
        10**400,
    ]
    + [
        pd.Timestamp("2021-03-01 12:00"),
        pd.DataFrame({"a": [1]}),
        "two\nlines",
        np.float64,
        ir.Keyword("k", one),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_that_no_formula_can_hold_is_refused(value):
    with pytest.raises(sf.FormulaError):
        sf.parse("event ~ expo(0:w) | case(id)", values={"w": value})


def test_a_string_is_never_a_term_and_an_error_points_at_the_name():
    with pytest.raises(sf.FormulaError, match="stands for a value"):
        sf.parse("event ~ t | case(id)", values={"t": "age(3)"})
    with pytest.raises(sf.FormulaError) as caught:
        sf.parse("event ~ pre(tau) | case(id)", values={"tau": -3})
    assert caught.value.span.column == 13


def test_terms_as_a_value_suit_their_place():
    terms = parse_formula("y ~ a + a:b:c | d").terms
    formula = sf.parse("event ~ d + t | case(id)", values={"t": terms})
    assert str(formula.terms) == "d + a + a:b:c"
    held = sf.parse("event ~ penalize(t, l2=1) | case(id)", values={"t": terms})
    assert sf.parse(str(held)) == held


def test_a_tree_built_by_hand_is_the_parsed_one():
    window = ir.Range(ir.Number(np.int64(0)), ir.Number(4, "w"))
    terms = ir.Sum([ir.Call("age", [ir.Number(3)]), ir.Call("expo", [window])], ["+", "+"])
    formula = ir.Formula(ir.Name("event"), terms, ir.Call("case", [ir.Name("id")]))
    assert {formula} == {sf.parse("event ~ age(3) + expo(0:4w) | case(id)")}
    assert sf.Formula.from_json(formula.to_json()) == pickle.loads(pickle.dumps(formula)) == formula


def nested(depth):
    return a if depth == 0 else ir.Call("f", [nested(depth - 1)])


@pytest.mark.parametrize(
    "build",
    [
        lambda: ir.Name(""),
        lambda: ir.Name(3),
        lambda: ir.Name("a\nb"),
        lambda: ir.Name("a", span=(0, 1)),
        lambda: ir.Member("t", None),
        lambda: ir.Number(-1),
        lambda: ir.Number(True),
        lambda: ir.Number("1"),
        lambda: ir.Number(float("nan")),
        lambda: ir.Number(float("inf")),
        lambda: ir.Number(1, "m"),
        lambda: ir.Date("2021-02-30"),
        lambda: ir.Date("20210203"),
        lambda: ir.Text(1),
        lambda: ir.Call("f", a),
        lambda: ir.Call("f", [1]),
        lambda: ir.Call("f", [ir.Binary(":", a, b)]),
        lambda: ir.Call("f", [ir.Formula(a, a, a)]),
        lambda: ir.List([ir.Keyword("k", a)]),
        lambda: ir.Keyword("k", ir.Keyword("k", a)),
        lambda: ir.Unary("+", a),
        lambda: ir.Binary("+", a, b),
        lambda: ir.Binary(["*"], a, b),
        lambda: ir.Binary(":", a, ir.Text("b")),
        lambda: ir.Sum([], []),
        lambda: ir.Sum([a], ["+"]),
        lambda: ir.Sum([a, b], ["+"]),
        lambda: ir.Sum([a, b], ["-", "+"]),
        lambda: ir.Sum([a, b], ["+", "*"]),
        lambda: ir.Formula("y", a, b),
        lambda: ir.Formula(a, None, b),
        lambda: ir.Formula(a, ir.Node(), b),
        lambda: ir.Formula(a, ir.Range(a, b), b),
        lambda: ir.Formula(a, ir.Keyword("k", a), b),
        lambda: ir.Formula(a, a, ir.Binary("|", a, b)),
        lambda: ir.Formula(a, ir.Sum([a, ir.Date("2021-01-01")], ["+", "+"]), b),
        lambda: ir.Fragment("a"),
        lambda: nested(100),
    ],
)
def test_a_tree_built_wrongly_is_refused(build):
    with pytest.raises(sf.FormulaError) as caught:
        build()
    assert caught.value.message.code in ("invalid-tree", "too-deep")


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("y ~ a, b, c | case(id) | first()", "y ~ a + b + c | case(id) + first()"),
        ("y ~ | case(id)", "y ~ 1 | case(id)"),
        ("y ∼ expo(−7:14; 15:28) | case(id)", "y ~ expo(-7:14, 15:28) | case(id)"),  # noqa: RUF001
        ("y ~ a | case(id) + where(s == “F” && b or c)", 'y ~ a | case(id) + where(s == "F" & b | c)'),
        ("y ~ expo(0–14) | case(id)", None),  # noqa: RUF001
        ("y ~ a b | case(id)", None),
        ("y ~ a, b", None),
    ],
)
def test_a_slip_with_one_meaning_has_a_fix(text, fix):
    with pytest.raises(sf.FormulaError) as caught:
        sf.parse(text)
    assert caught.value.message.fix == (fix and sf.parse(fix))


def test_editing_loads_neither_pandas_nor_glum():
    code = """
import sys, sccsformula as sf
sf.parse("event ~ expo(0:w) | case(id)", values={"w": sf.ir.Number(28)}).update("age(n) | first()", {"n": 3})
assert not {"pandas", "glum"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_screen_takes_a_level_that_no_formula_can_spell():
    data = sf.simulate.standard(seed=1).assign(site=lambda data: np.where(data["id"] % 2, "a\nb", "c"))
    table = sf.screen("event ~ expo(0:14) | case(id)", data, each="site", workers=1).table
    assert list(table["site"]) == ["a\nb", "c"] and np.isfinite(table["estimate"]).all()
