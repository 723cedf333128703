"""Formulas as JSON, and its schema."""

import json

import jsonschema
import pytest

from sccsformula.errors import FormulaError
from sccsformula.language.ir import Formula
from sccsformula.language.parser import parse_formula
from sccsformula.language.serialize import json_schema

VALIDATOR = jsonschema.Draft202012Validator(json_schema())
X = {"node": "Name", "name": "x"}


def document(terms=X, **changes):
    formula = {"node": "Formula", "response": X, "terms": terms, "design": X}
    return {"format": "sccsformula.formula", "version": 1, "formula": formula, **changes}


def call(argument):
    return {"node": "Call", "name": "f", "arguments": [argument]}


def test_the_stored_form():
    assert json.loads(parse_formula("x ~ f(x) | x").to_json()) == document(call(X))


def test_every_kind_of_node_round_trips_and_fits_the_schema():
    formula = parse_formula("y ~ -1 + a:b * f(t$c, [1w:2.5], k=!x == 'é' | 2020-01-01 - 1) | case(`my id`)")
    jsonschema.Draft202012Validator.check_schema(json_schema())
    VALIDATOR.validate(json.loads(formula.to_json()))
    assert Formula.from_json(formula.to_json()) == Formula.from_json(formula.to_json().encode()) == formula


def test_a_loaded_formula_has_positions_for_later_errors():
    span = Formula.from_json(parse_formula("y~x|case(id)").to_json()).design.span
    assert span.source[span.start : span.end] == "case(id)"


@pytest.mark.parametrize(
    "terms",
    [
        None,
        {"node": "Import", "name": "os"},
        {"node": "Name"},
        {"node": "Name", "name": "x", "more": 1},
        {"node": "Name", "name": 1},
        {"node": "Name", "name": ""},
        {"node": "Name", "name": "a\nb"},
        {"node": "Number", "value": -1, "unit": ""},
        {"node": "Number", "value": True, "unit": ""},
        {"node": "Number", "value": 1, "unit": " + x"},
        {"node": "Range", "first": X, "last": X},
        {"node": "Text", "value": "x"},
        {"node": "Keyword", "name": "k", "value": X},
        {"node": "Binary", "operator": "+", "left": X, "right": X},
        {"node": "Sum", "operands": [], "signs": []},
        {"node": "Sum", "operands": [X, X], "signs": ["-", "+"]},
        {"node": "Call", "name": "f", "arguments": X},
        call({"node": "Binary", "operator": ":", "left": X, "right": X}),
        call({"node": "Date", "iso": "x"}),
        document()["formula"],
    ],
    ids=str,
)
def test_the_loader_and_the_schema_both_refuse_a_damaged_tree(terms):
    assert not VALIDATOR.is_valid(document(terms))
    with pytest.raises(FormulaError, match="JSON"):
        Formula.from_json(json.dumps(document(terms)))


def nested(depth):
    return call(nested(depth - 1)) if depth else X


BAD_DOCUMENTS = {
    "as text": None,
    "cannot be read as JSON": json.dumps(document())[:-5],
    "not a saved formula": "[1]",
    "Upgrade sccsformula": json.dumps(document(version=2)),
    "version must be": json.dumps(document(version="1")),
    "exactly the fields": json.dumps(document(more=1)),
    "must be a Formula": json.dumps(document(formula=X)),
    "same field twice": '{"version": 1, "version": 2}',
    "no date 2021-02-30": json.dumps(document(call({"node": "Date", "iso": "2021-02-30"}))),
    "not negative": json.dumps(document({"node": "Number", "value": float("inf"), "unit": ""})),
    "a sign for each": json.dumps(document({"node": "Sum", "operands": [X, X], "signs": ["+"] * 3})),
    "levels deep": json.dumps(document(nested(100))),
    "nested more than": "[" * 100_000,
    "characters long": json.dumps(document({"node": "Name", "name": "x" * 200_000})),
}


@pytest.mark.parametrize("message", BAD_DOCUMENTS)
def test_bad_documents(message):
    with pytest.raises(FormulaError, match=message):
        Formula.from_json(BAD_DOCUMENTS[message])
