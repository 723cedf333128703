"""Seeded properties of both parsers: only our errors, and round trips."""

import json
import os
import re

import jsonschema
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as s

from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.parser import parse_argument, parse_formula, parse_fragment
from sccsformula.language.printer import argument_text
from sccsformula.language.serialize import json_schema
from sccsformula.language.study_parser import split_study
from sccsformula.study.statements import format_study, parse_study

seeded = settings(
    max_examples=int(os.environ.get("LANGUAGE_EXAMPLES", 100)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
VALIDATOR = jsonschema.Draft202012Validator(json_schema())
PARSER_WORDS = re.compile(r"\b(NAME|NUMBER|STRING|DATE|[LR]PAR|[LR]SQB|VBAR|TILDE)\b|\$END|__ANON|[Tt]oken")

characters = s.characters(exclude_characters="\r\n")
names = s.sampled_from(["a", "e", "x1", "with", "in", "__a__", ".5", "#", "`"]) | s.text(
    characters, min_size=1, max_size=3
)
amounts = s.sampled_from([0, 1, 10, 2020]) | s.integers(0) | s.floats(0, allow_infinity=False).map(abs)
numbers = s.builds(ir.Number, amounts, s.sampled_from(["", "", "d", "w", "y"]))
leaves = s.builds(ir.Name, names) | numbers | s.builds(ir.Member, names, names)


def tuples(items):
    return s.lists(items, max_size=3).map(tuple)


def operations(inner, unary, binary):
    later = s.lists(s.tuples(s.sampled_from("+-"), inner), min_size=1, max_size=3)
    sums = s.builds(
        lambda first, rest: ir.Sum(*list(zip(("+", first), *rest, strict=True))[::-1]), inner, later
    )
    unaries = s.builds(ir.Unary, s.sampled_from(unary), inner)
    return sums | unaries | s.builds(ir.Binary, s.sampled_from(binary.split()), inner, inner)


def calls(inner):
    return s.builds(ir.Call, names, tuples(inner | s.builds(ir.Keyword, names, inner)))


values = s.recursive(
    leaves
    | s.dates().map(lambda day: ir.Date(day.isoformat()))
    | s.builds(ir.Text, s.text(characters, max_size=3)),
    lambda inner: (
        operations(inner, "-!", "* / ^ == != < <= > >= & |")
        | s.builds(ir.Range, inner, inner)
        | s.builds(ir.List, tuples(inner))
        | s.builds(ir.Part, names, inner, names)
        | calls(inner)
    ),
    max_leaves=8,
)
terms = s.recursive(leaves | calls(values), lambda inner: operations(inner, "-", "* / ^ :"), max_leaves=6)
formulas = s.builds(ir.Formula, leaves, terms, terms)

FORMULA = (
    "Surv(a, b) ~ -1 + (C(x) * `y z`) / expo([d, t$e], -3:2w, k='s') + I(!x^2 > 1) | obs(2020-01-31, e + 1)"
)
STUDY = f"""# A study
data "a#.csv" dates = dmy , sheet = 2
table t = 'b'
seed 1

let w = stop + 1 : stop + 9
let v = ( a + b ) : c + ( d : e )
model m = {FORMULA} with vcov = robust
model n = m - a + ( b - c ) | first( )
compare m , n
sweep k in [ 1 , 2 ] : m + pre( x , k )
check m with a = 1
select m from f( 1 ) , f( 2 ) folds 3
simulate s = g( n = 1 ) with runs = 2 , w = ( 0 : 1 ) : m + x
bootstrap m
show f( m )
report "r"
"""
SCRAPS = [
    *"~|+-*/^:,=()[]$!&<'\"`#.\\ \n\r\t1ew–“\0\ufeff",
    "",
    "\n ",
    " with ",
    " folds ",
    "lambda ",
    "2020-1-",
]


def mutated(texts):
    def apply(text, edits):
        for place, removed, added in edits:
            at = place % (len(text) + 1)
            text = text[:at] + added + text[at + removed :]
        return text

    edit = s.tuples(s.integers(0, 1000), s.integers(0, 3), s.sampled_from(SCRAPS))
    return s.builds(apply, s.sampled_from(texts), s.lists(edit, min_size=1, max_size=3))


noise = s.text() | s.lists(s.sampled_from([*SCRAPS, "a", "f(", "model ", "let "])).map("".join)


def attempt(parse, text):
    """The parse, or None after checking that the error is ours and points into the text."""
    try:
        return parse(text)
    except FormulaError as error:
        assert 0 <= error.span.start <= len(text)
        assert "^" in str(error).split("\n")[-1]
        assert PARSER_WORDS.search(text) or not PARSER_WORDS.search(error.message)
        return None


def comments(text):
    return [span.source[span.start : span.end].rstrip() for span in split_study(text).comments]


def check_formatting(text):
    formatted = format_study(text)
    assert parse_study(formatted) == parse_study(text)
    assert comments(formatted) == comments(text)
    assert format_study(formatted) == formatted


@seeded
@given(values)
def test_arguments_print_and_parse_back(value):
    assert parse_argument(argument_text(value)) == value


@seeded
@given(formulas)
def test_formulas_round_trip_through_text_and_json(formula):
    assert parse_formula(str(formula)) == formula
    assert ir.Formula.from_json(formula.to_json()) == formula
    VALIDATOR.validate(json.loads(formula.to_json()))


@seeded
@given(noise | mutated([FORMULA]))
def test_any_formula_text_round_trips_or_gets_our_error(text):
    for parse, show in ((parse_formula, str), (parse_fragment, str), (parse_argument, argument_text)):
        tree = attempt(parse, text)
        assert tree is None or parse(show(tree)) == tree


@seeded
@given(noise | mutated(STUDY.split("\n")) | mutated([STUDY]))
def test_any_study_text_formats_or_gets_our_error(text):
    if attempt(parse_study, text) is not None:
        check_formatting(text)


@seeded
@given(
    s.dictionaries(
        s.integers(3, STUDY.count(" ") - 1), s.sampled_from(["\n ", " # it's\n\t", "\n#`\n\n  ", "  "])
    )
)
def test_comments_and_breaks_anywhere_change_nothing(gaps):
    words = STUDY.replace("`y z`", "y ").split(" ")
    text = "".join(word + gaps.get(index, " ") for index, word in enumerate(words))
    assert parse_study(text) == parse_study(" ".join(words))
    check_formatting(text)


@seeded
@given(terms, values)
def test_any_terms_and_values_survive_formatting(term, value):
    argument = argument_text(value)
    check_formatting(f"let a = {term}\nlet b = {argument}\nmodel m = n + {term} with k={argument}")


@seeded
@given(mutated([parse_formula("y ~ -1 + f(k=[1:2w]) | c").to_json()]))
def test_damaged_json_loads_or_gets_our_error(text):
    try:
        formula = ir.Formula.from_json(text)
    except FormulaError as error:
        assert "JSON" in error.message
    else:
        assert parse_formula(str(formula)) == formula
