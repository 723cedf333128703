"""Meaning travels as data: messages are built from literal templates, and the manual lists every code."""

import ast
import functools
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "sccsformula"
PARTS = sorted(
    path.name for path in PACKAGE.iterdir() if path.suffix == ".py" or (path / "__init__.py").exists()
)
LISTED = re.findall(r"^\| `([a-z0-9-]+)` \|", (ROOT / "docs" / "messages.md").read_text(), re.MULTILINE)
# What the data decide must be in fields, or a minimum count would withhold the whole sentence.
TAKE_MESSAGES = {"DataError", "LimitError", "ConvergenceError", "note", "warn"}


@functools.cache
def nodes(part):
    path = PACKAGE / part
    return [
        (f"{file.name}:{node.lineno}", node)
        for file in (path.rglob("*.py") if path.is_dir() else [path])
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call | ast.Constant)
    ]


def calls(part):
    for place, node in nodes(part):
        if isinstance(node, ast.Call):
            yield place, getattr(node.func, "id", getattr(node.func, "attr", "")), node


def literals(node):
    if isinstance(node, ast.IfExp):
        return literals(node.body) + literals(node.orelse)
    return [node.value] if isinstance(node, ast.Constant) and isinstance(node.value, str) else []


def codes(part):
    given = [call.args[0] for _, name, call in calls(part) if name == "Message"]
    given += [word.value for _, _, call in calls(part) for word in call.keywords if word.arg == "code"]
    return {code for node in given for code in literals(node) if code}


def is_pasted(node):
    return any(isinstance(part, ast.JoinedStr | ast.BinOp | ast.Call) for part in ast.walk(node))


@pytest.mark.parametrize("part", PARTS)
def test_the_manual_lists_each_code(part):
    assert codes(part) <= set(LISTED)


def test_the_manual_lists_no_code_twice_and_none_that_is_gone():
    written = {text for part in PARTS for _, node in nodes(part) for text in literals(node)}
    assert sorted(LISTED) == sorted(set(LISTED) & written)


@pytest.mark.parametrize("part", [part for part in PARTS if part != "messages.py"])
def test_nothing_is_pasted_into_a_template(part):
    templates = [
        (place, call.args[name == "Message"])
        for place, name, call in calls(part)
        if name in ("Message", "phrase")
    ]
    assert [place for place, template in templates if is_pasted(template)] == []


@pytest.mark.parametrize("part", PARTS)
def test_notes_warnings_and_errors_about_data_are_no_plain_text(part):
    given = [(place, call.args) for place, name, call in calls(part) if name in TAKE_MESSAGES]
    given += [(place, call.args[2:]) for place, name, call in calls(part) if name == "left_out"]
    plain = [
        place for place, args in given for arg in args if isinstance(arg, ast.JoinedStr) or literals(arg)
    ]
    assert plain == []
