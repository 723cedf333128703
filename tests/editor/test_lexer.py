"""The lexers read the TextMate grammar, so these tests hold both."""

import pkgutil
import tomllib
from pathlib import Path

import pytest
from pygments import token

from sccsformula.editor.lexer import FormulaLexer, StudyLexer
from sccsformula.editor.outline import statement_kinds
from sccsformula.language.statements import syntax_items

ROOT = Path(__file__).resolve().parents[2]


def marked(text, kind, lexer=StudyLexer):
    return [piece for own, piece in lexer().get_tokens(text) if own is kind]


@pytest.mark.parametrize("word", statement_kinds())
def test_the_words_of_every_statement_are_keywords(word):
    items = syntax_items(statement_kinds()[word].syntax.splitlines()[0])
    words = [word, *(item for item in items if isinstance(item, str) and item.isalpha()), "with"]
    assert marked(" x ".join(words) + " x", token.Keyword) == words


def test_each_kind_of_token():
    text = 'model m2 = e ~ f(`a#`, from=2w, x == "#", 2020-01-31) + model  # note'
    assert marked(text, token.Keyword) == ["model"]
    assert marked(text, token.Name.Function) == ["f"]
    assert marked(text, token.Name.Attribute) == ["from"]
    assert marked(text, token.Number) == ["2w", "2020-01-31"]
    assert marked(text, token.String) == ['"#"']
    assert marked(text, token.Comment.Single) == ["# note"]
    assert marked("event ~ age(6)", token.Keyword, FormulaLexer) == []


def test_the_entry_points_serve_the_blocks_of_the_manual():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lexers = map(pkgutil.resolve_name, project["entry-points"]["pygments.lexers"].values())
    assert {alias for lexer in lexers for alias in lexer.aliases} >= {"sccs", "formula"}
