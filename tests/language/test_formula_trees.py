"""Formula text to trees, and back to canonical text."""

import copy
import dataclasses
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sccsformula.language.ir import (
    Binary,
    Call,
    Date,
    Formula,
    Fragment,
    Keyword,
    List,
    Member,
    Name,
    Number,
    Range,
    Sum,
    Text,
    Unary,
)
from sccsformula.language.parser import parse_argument, parse_formula, parse_fragment
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import walk

HEADLINE = "event ~ age(6) + expo(0:14,15:28) + diag(delta=42) | case(id)"
a, b, c, stop = map(Name, ["a", "b", "c", "stop"])
one, two = Number(1), Number(2)


def plus(*operands):
    return Sum(operands, ("+",) * len(operands))


def test_headline():
    windows = (Range(Number(0), Number(14)), Range(Number(15), Number(28)))
    terms = plus(
        Call("age", (Number(6),)), Call("expo", windows), Call("diag", (Keyword("delta", Number(42)),))
    )
    assert parse_formula(HEADLINE) == Formula(Name("event"), terms, Call("case", (Name("id"),)))
    assert str(parse_formula(HEADLINE)) == HEADLINE.replace(",", ", ")


@pytest.mark.parametrize(
    ("text", "tree", "canonical"),
    [
        ("a+b-c", Sum((a, b, c), ("+", "+", "-")), "a + b - c"),
        ("a+(b+c)", plus(a, plus(b, c)), "a + (b + c)"),
        ("(a+b)+c", plus(plus(a, b), c), "(a + b) + c"),
        ("((a))", a, "a"),
        ("a + b : c", plus(a, Binary(":", b, c)), "a + b:c"),
        ("a*b:c", Binary("*", a, Binary(":", b, c)), "a * b:c"),
        ("a:b:c", Binary(":", Binary(":", a, b), c), "a:b:c"),
        ("(a*b)/c", Binary("/", Binary("*", a, b), c), "a * b / c"),
        ("a*(b/c)", Binary("*", a, Binary("/", b, c)), "a * (b / c)"),
        ("(a+b)**2:c", Binary(":", Binary("^", plus(a, b), two), c), "(a + b)^2:c"),
        ("-1+a", plus(Unary("-", one), a), "-1 + a"),
        ("a+-1", plus(a, Unary("-", one)), "a + -1"),
        ("-a:b", Unary("-", Binary(":", a, b)), "-a:b"),
        ("air $ pm10", Member("air", "pm10"), "air$pm10"),
        ("age+case+diag+true", plus(*map(Name, ["age", "case", "diag", "true"])), "age + case + diag + true"),
        ("`a`", a, "a"),
        ("`dose (mg) #1`", Name("dose (mg) #1"), "`dose (mg) #1`"),
        ("`a``b`", Name("a`b"), "`a``b`"),
        ("`2020`", Name("2020"), "`2020`"),
        (".a_1.b", Name(".a_1.b"), ".a_1.b"),
        ("âge+年齢+टीका", plus(*map(Name, ["âge", "年齢", "टीका"])), "âge + 年齢 + टीका"),
        ("a\n\t+\u00a0b", plus(a, b), "a + b"),
    ],
)
def test_terms(text, tree, canonical):
    assert parse_fragment(text) == Fragment(tree, None)
    assert str(tree) == canonical


@pytest.mark.parametrize(
    ("text", "tree", "canonical"),
    [
        ("stop + 1 : stop + 2", Range(plus(stop, one), plus(stop, two)), "stop+1:stop+2"),
        ("-2:-1", Range(Unary("-", two), Unary("-", one)), "-2:-1"),
        ("-2:+1", Range(Unary("-", two), one), "-2:1"),
        ("1w:2.5y", Range(Number(1, "w"), Number(2.5, "y")), "1w:2.5y"),
        ("1:inf", Range(one, Name("inf")), "1:inf"),
        ("2020-01-01:2020-02-29", Range(Date("2020-01-01"), Date("2020-02-29")), "2020-01-01:2020-02-29"),
        ("1e-3", Number(0.001), "0.001"),
        (".5", Number(0.5), "0.5"),
        ("9007199254740993", Number(9007199254740993), "9007199254740993"),
        ("a ** -2", Binary("^", a, Unary("-", two)), "a^-2"),
        ("-a^2", Unary("-", Binary("^", a, two)), "-a^2"),
        ("(-a)^2", Binary("^", Unary("-", a), two), "(-a)^2"),
        ("a^b^c", Binary("^", a, Binary("^", b, c)), "a^b^c"),
        ("a-(b-c)", Sum((a, Sum((b, c), ("+", "-"))), ("+", "-")), "a - (b - c)"),
        ("a|b&c", Binary("|", a, Binary("&", b, c)), "a | b & c"),
        ("!a==1&b", Binary("&", Unary("!", Binary("==", a, one)), b), "!a == 1 & b"),
        ("a<-1", Binary("<", a, Unary("-", one)), "a < -1"),
        ("(a<b)!=c", Binary("!=", Binary("<", a, b), c), "(a < b) != c"),
        ("[a,[1:2],[]]", List((a, List((Range(one, two),)), List(()))), "[a, [1:2], []]"),
        ("'it''s'", Text("it's"), '"it\'s"'),
        ("'say \"no\"'", Text('say "no"'), "'say \"no\"'"),
        (r'"C:\new\"', Text("C:\\new\\"), r'"C:\new\"'),
        ("ref = 2", Keyword("ref", two), "ref=2"),
        ("f(k=1,a)", Call("f", (Keyword("k", one), a)), "f(k=1, a)"),
    ],
)
def test_arguments(text, tree, canonical):
    assert parse_argument(text) == tree
    assert argument_text(tree) == canonical


@pytest.mark.parametrize("text", ["2020 - 10 - 10:a", "a:1 / 2 / 2020", "a:2020 - 1 / 2", "2020-01-01 - 1:a"])
def test_arithmetic_in_a_range_never_prints_as_a_date(text):
    assert parse_argument(argument_text(parse_argument(text))) == parse_argument(text)


@pytest.mark.parametrize("text", ["a + b", "a | first()", "| first() + obs(a, b)"])
def test_fragments_print_as_written(text):
    assert str(parse_fragment(text)) == text


def test_every_node_points_at_its_text():
    text = "y ~ (a + b):f(k = -1:2w, ['s']) | c$d"
    assert [text[node.span.start : node.span.end] for node in walk(parse_formula(text))] == [
        text, "y", "(a + b):f(k = -1:2w, ['s'])", "(a + b)", "a", "b", "f(k = -1:2w, ['s'])",
        "k = -1:2w", "-1:2w", "-1", "1", "2w", "['s']", "'s'", "c$d",
    ]  # fmt: skip


def test_nodes_are_immutable_and_pickle_and_hash():
    formula = parse_formula(HEADLINE)
    restored = pickle.loads(pickle.dumps(formula))
    assert restored.design.span == formula.design.span
    assert len({formula, restored, copy.deepcopy(formula), parse_formula(str(formula))}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        formula.terms = a


def test_threads_keep_their_own_positions():
    texts = [f"y{i} ~ {' + '.join(['f(0:1)'] * 100)} | c" for i in range(8)]
    with ThreadPoolExecutor(4) as pool:
        sources = [{node.span.source for node in walk(tree)} for tree in pool.map(parse_formula, texts)]
    assert sources == [{text} for text in texts]


def test_the_language_loads_no_numerical_library():
    code = f"""
import sys
from sccsformula import embedding
from sccsformula.language import parser, serialize
from sccsformula.study import statements
formula = parser.parse_formula({HEADLINE!r})
assert formula.from_json(formula.to_json()) == formula
statements.format_study("model m = " + str(formula))
print(sorted({{"numpy", "pandas", "glum", "scipy", "formulaic"}} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
