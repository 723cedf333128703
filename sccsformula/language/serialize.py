"""A formula to JSON and back, and the schema of that JSON."""

from __future__ import annotations

import copy
import json
from dataclasses import fields
from typing import Any

from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.ir import too_deep
from sccsformula.language.parser import parse_formula
from sccsformula.limits import MAX_FORMULA_LENGTH, MAX_NESTING

FORMAT = "sccsformula.formula"
VERSION = 1

_NAME = {"type": "string", "pattern": "^[^\\r\\n]+$"}
_SIGNS = {"type": "array", "prefixItems": [{"const": "+"}], "items": {"enum": ["+", "-"]}, "minItems": 2}
_VALUE_OPERATORS = ["*", "/", "^", "==", "!=", "<", "<=", ">", ">=", "&", "|"]


def json_schema() -> dict[str, Any]:
    """The shape of what `Formula.to_json` writes.

    Returns
    -------
    dict
        A JSON Schema, draft 2020-12.

    Examples
    --------
    >>> sf.json_schema()["required"]
    ['format', 'version', 'formula']
    """
    term = _reference("term")
    formula = _node_schema("Formula", response=term, terms=term, design=term)
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "sccsformula formula",
        "description": "Loading also checks that dates exist, that a sum has a sign for each operand, "
        "and the limits of length and nesting.",
        **_record({"format": {"const": FORMAT}, "version": {"const": VERSION}, "formula": formula}),
        "$defs": _definitions(),
    }
    return copy.deepcopy(schema)


def _definitions() -> dict[str, Any]:
    value = _reference("value")
    keyword = _node_schema("Keyword", name=_NAME, value=value)
    anywhere = {
        "Name": _node_schema("Name", name=_NAME),
        "Member": _node_schema("Member", table=_NAME, column=_NAME),
        "Part": _node_schema("Part", table=_NAME, condition=value, column=_NAME),
        "Number": _node_schema(
            "Number", value={"type": "number", "minimum": 0}, unit={"enum": ["", "d", "w", "y"]}
        ),
        "Call": _node_schema("Call", name=_NAME, arguments=_array(_reference("argument"))),
    }
    in_calls = {
        "Date": _node_schema("Date", iso={"type": "string", "pattern": "^[0-9]{4}-[0-9]{2}-[0-9]{2}$"}),
        "Text": _node_schema("Text", value={"type": "string", "pattern": "^[^\\r\\n]*$"}),
        "List": _node_schema("List", items=_array(value)),
        "Range": _node_schema("Range", first=value, last=value),
    }
    shared = {kind: _reference(kind) for kind in anywhere}
    return {
        **anywhere,
        "term": _one_of({**shared, **_operations("term", ["-"], ["*", "/", "^", ":"])}),
        "value": _one_of({**shared, **in_calls, **_operations("value", ["-", "!"], _VALUE_OPERATORS)}),
        "argument": {"if": _is("Keyword"), "then": keyword, "else": value},
    }


def _operations(place: str, unary: list[str], binary: list[str]) -> dict[str, Any]:
    operand = _reference(place)
    return {
        "Unary": _node_schema("Unary", operator={"enum": unary}, operand=operand),
        "Binary": _node_schema("Binary", operator={"enum": binary}, left=operand, right=operand),
        "Sum": _node_schema("Sum", operands={**_array(operand), "minItems": 2}, signs=_SIGNS),
    }


def _one_of(kinds: dict[str, Any]) -> dict[str, Any]:
    """Chosen by the `node` field, so that a validator follows one branch and names the real fault."""
    return {
        "type": "object",
        "required": ["node"],
        "properties": {"node": {"enum": list(kinds)}},
        "allOf": [{"if": _is(kind), "then": shape} for kind, shape in kinds.items()],
    }


def _is(kind: str) -> dict[str, Any]:
    return {"properties": {"node": {"const": kind}}, "required": ["node"]}


def _node_schema(kind: str, **fields: Any) -> dict[str, Any]:
    return _record({"node": {"const": kind}, **fields})


def _record(fields: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "properties": fields, "required": list(fields), "additionalProperties": False}


def _array(items: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": items}


def _reference(name: str) -> dict[str, Any]:
    return {"$ref": f"#/$defs/{name}"}


# No character of a formula takes 100 characters of JSON.
_MAX_JSON_LENGTH = 100 * MAX_FORMULA_LENGTH
_LEAVES = (ir.Name, ir.Member, ir.Number, ir.Date, ir.Text)
_BRANCHES = (ir.Part, ir.List, ir.Range, ir.Keyword, ir.Call, ir.Unary, ir.Binary, ir.Sum, ir.Formula)
_KINDS: dict[str, type[ir.Node]] = {kind.__name__: kind for kind in (*_LEAVES, *_BRANCHES)}
_SCALARS = {"str": ((str,), "text"), "int | float": ((int, float), "a number")}
_FIELDS = {kind: {f.name: str(f.type) for f in fields(kind) if f.compare} for kind in _KINDS.values()}


def to_json(formula: ir.Formula) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, "formula": _plain(formula)}, allow_nan=False)


def from_json(text: str | bytes) -> ir.Formula:
    formula = _node(_contents(_decode(text)), "formula", depth=0)
    if not isinstance(formula, ir.Formula):
        raise _damaged("formula must be a Formula node")
    return parse_formula(str(formula))


def _plain(value: Any) -> Any:
    if isinstance(value, ir.Node):
        named = {name: _plain(getattr(value, name)) for name in _FIELDS[type(value)]}
        return {"node": type(value).__name__, **named}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _damaged(reason: str) -> FormulaError:
    return FormulaError(f"This formula's JSON is damaged: {reason}.", code="damaged-json")


def _decode(text: str | bytes) -> Any:
    if not isinstance(text, str | bytes):
        raise FormulaError(
            f"A formula's JSON must be given as text, not as {type(text).__name__}.", code="not-text"
        )
    if len(text) > _MAX_JSON_LENGTH:
        raise FormulaError(
            f"This JSON is {len(text):,} characters long, and the limit is {_MAX_JSON_LENGTH:,}.",
            code="too-long",
        )
    try:
        return json.loads(
            text.removeprefix("\ufeff") if isinstance(text, str) else text, object_pairs_hook=_once
        )
    except RecursionError:
        raise too_deep(None) from None
    except ValueError as error:
        raise _damaged(f"it cannot be read as JSON ({error})") from None


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        raise _damaged("an object has the same field twice")
    return record


def _contents(document: Any) -> Any:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FormulaError(
            f'This JSON is not a saved formula: it lacks "format": "{FORMAT}".', code="damaged-json"
        )
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damaged("its version must be a whole number from 1")
    if version > VERSION:
        raise FormulaError(
            f"This formula was saved in format version {version}, and this sccsformula reads version "
            f"{VERSION}. Upgrade sccsformula to load it.",
            code="newer-format",
        )
    if set(document) != {"format", "version", "formula"}:
        raise _damaged("it must have exactly the fields format, version and formula")
    return document["formula"]


def _node(record: Any, path: str, depth: int) -> ir.Node:
    if depth > MAX_NESTING:
        raise too_deep(None)
    kind = _KINDS.get(str(record.get("node"))) if isinstance(record, dict) else None
    if kind is None:
        raise _damaged(f'{path} must be an object whose "node" is one of {", ".join(_KINDS)}')
    if set(record) != {"node", *_FIELDS[kind]}:
        raise _damaged(
            f"{path}, a {kind.__name__}, must have exactly the fields node, {', '.join(_FIELDS[kind])}"
        )
    parts = {name: _field(record[name], of, f"{path}.{name}", depth) for name, of in _FIELDS[kind].items()}
    try:
        return kind(**parts)
    except FormulaError as error:
        message = f"This JSON does not hold a valid formula, at {path}. {error.message}"
        raise FormulaError(message, code=error.message.code) from None


def _field(value: Any, annotation: str, path: str, depth: int) -> Any:
    if annotation == "Node":
        return _node(value, path, depth + 1)
    if annotation.startswith("tuple["):
        if not isinstance(value, list):
            raise _damaged(f"{path} must be a list")
        item = annotation.removeprefix("tuple[").removesuffix(", ...]")
        return tuple(_field(entry, item, f"{path}[{index}]", depth) for index, entry in enumerate(value))
    types, described = _SCALARS[annotation]
    if type(value) not in types:
        raise _damaged(f"{path} must be {described}")
    return value
