"""Pygments lexers. They follow the TextMate grammar, so that editors, the manual and reports agree."""

from __future__ import annotations

import json
from typing import Any

from pygments import token
from pygments.lexer import RegexLexer

from sccsformula.language.parser import grammar_directory

_TOKENS = {
    "comment.line.number-sign.sccs": token.Comment.Single,
    "constant.language.sccs": token.Keyword.Constant,
    "constant.numeric.sccs": token.Number,
    "entity.name.function.sccs": token.Name.Function,
    "keyword.control.sccs": token.Keyword,
    "keyword.operator.sccs": token.Operator,
    "punctuation.sccs": token.Punctuation,
    "string.quoted.sccs": token.String,
    "variable.other.sccs": token.Name,
    "variable.parameter.sccs": token.Name.Attribute,
}


def _rules(*groups: str) -> dict[str, list[Any]]:
    grammar = json.loads((grammar_directory() / "sccs.tmLanguage.json").read_text("utf-8"))
    patterns = [pattern for group in groups for pattern in grammar["repository"][group]["patterns"]]
    return {"root": [*((own["match"], _TOKENS[own["name"]]) for own in patterns), (r"\s+|.", token.Text)]}


class StudyLexer(RegexLexer):
    name = "sccs study"
    aliases = ("sccs",)
    filenames = ("*.sccs",)
    tokens = _rules("study", "formula")


class FormulaLexer(RegexLexer):
    name = "sccs formula"
    aliases = ("sccs-formula", "formula")
    tokens = _rules("formula")
