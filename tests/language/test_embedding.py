"""Our formulas inside another Lark grammar."""

import pytest
from lark import Lark

from sccsformula.embedding import FormulaTransformer, grammar_loader, host_parser
from sccsformula.errors import FormulaError
from sccsformula.language.parser import parse_formula, parse_fragment

# The host's name, sum and NAME share their names with rules of ours.
HOST = r"""
start: (job _NEWLINE)+
job: "fit" name "=" formula "on" sum
name: NAME
sum: INT "+" INT
%import sccsformula.formula
%import common (INT, NEWLINE, CNAME)
NAME: CNAME
_NEWLINE: NEWLINE
"""


class Jobs(FormulaTransformer):
    start = list
    job = tuple

    def name(self, parts):
        return parts[0].upper()

    def sum(self, parts):
        return int(parts[0]) + int(parts[1])


@pytest.fixture(scope="module")
def host():
    return host_parser(HOST)


def test_a_host_gets_formulas_with_positions(host):
    formula = "fit ~ -1 + (on + a$b):expo([d], 0:2w, k='x', 2020-01-01) | case(id)"
    text = f"fit a = y ~ x | c on 1 + 1\nfit b = {formula} on 1 + 2\n"
    jobs = Jobs(text, file="jobs.txt").transform(host.parse(text))
    assert jobs == [("A", parse_formula("y ~ x | c"), 2), ("B", parse_formula(formula), 3)]
    span = jobs[1][1].design.span
    assert (span.file, span.line, text[span.start : span.end]) == ("jobs.txt", 2, "case(id)")


@pytest.mark.parametrize(
    ("terms", "message"),
    [("f(2021-02-30)", "no date"), ("f(" * 2000 + ")" * 2000, "deep")],
    ids=["date", "nesting"],
)
def test_our_errors_reach_the_host_unwrapped(host, terms, message):
    text = f"fit a = y ~ {terms} | c on 1 + 1\n"
    with pytest.raises(FormulaError, match=message):
        Jobs(text).transform(host.parse(text))


def test_the_loader_alone_with_a_renamed_rule():
    grammar = '?start: "<" more ">"\n%import sccsformula.fragment -> more\n%ignore " "'
    tree = Lark(grammar, parser="lalr", import_paths=[grammar_loader]).parse("<a + b | first()>")
    assert FormulaTransformer("<a + b | first()>").transform(tree) == parse_fragment("a + b | first()")
