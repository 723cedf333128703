"""Our formulas inside another Lark grammar."""

import pytest
from lark import Lark, Transformer, UnexpectedInput

from sccsformula.embedding import FormulaTransformer, grammar_loader, host_parser, parse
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


FAULTS = [
    "y ~ x",
    "y x | c",
    "~ x | c",
    "y ~ | c",
    "y ~ a b | c",
    "y ~ a, b | c",
    "y ~ a + * b | c",
    "y ~ expo(0:, 3) | c",
    "y ~ expo(0:14 | case(id)",
    "y ~ expo(0:14)) | c",
    "y ~ expo(0:14; 3) | c",
    "y ~ I(a && b) | c",
    "y ~ f('x) | c",
    "y ~ x | case(id) | first()",
    "y ~ x | case(id) first()",
    "y ~ x ? | c",
    "y ~ x[0] | c",
]


@pytest.mark.parametrize("formula", FAULTS)
def test_a_fault_in_a_formula_is_worded_as_by_parse(host, formula):
    before = "fit a = y ~ x | c on 1 + 1\nfit b = "
    with pytest.raises(FormulaError) as alone:
        parse_formula(formula)
    with pytest.raises(FormulaError) as hosted:
        host.parse(f"{before}{formula} on 1 + 2\n")
    error = hosted.value
    assert isinstance(error, UnexpectedInput) and error.line == error.span.line == 2
    assert error.message.startswith(alone.value.message) and error.message.code == alone.value.message.code
    assert error.span.start == len(before) + alone.value.span.start


@pytest.mark.parametrize(
    "text",
    [
        "fot a = y ~ x | c on 1 + 1\n",
        "fit = y ~ x | c on 1 + 1\n",
        "fit a y ~ x | c on 1 + 1\n",
        "fit a = y ~ x | c on 1 + \n",
        "fit a = y ~ x | c\n",
        "fit a = y ~ x | c",
        "fit a = y ~ x | c = 1\n",
    ],
)
def test_a_hosts_own_fault_stays_its_own(host, text):
    with pytest.raises(UnexpectedInput) as caught:
        host.parse(text)
    assert not isinstance(caught.value, FormulaError) and "__ANON" not in str(caught.value)


def test_after_a_whole_formula_the_hosts_word_is_named(host):
    with pytest.raises(FormulaError, match="If the formula ends here, 'on' comes next"):
        host.parse("fit a = y ~ x | c in 1 + 1\n")


@pytest.mark.parametrize(
    "options", [{}, {"parser": "lalr"}, {"parser": "lalr", "lexer": "basic", "transformer": Transformer()}]
)
def test_a_lark_of_the_hosts_own(options):
    grammar = 'start: ("<" more ">")+\n%import sccsformula.fragment -> more\n%ignore /\\s|#[^\\n]*/'
    parser = Lark(grammar, import_paths=[grammar_loader], **options)
    with pytest.raises(FormulaError, match=r"jobs.txt, line 3: A range needs both") as caught:
        parse(parser, "<a>\n<b + # it's (\n expo(0:) | first()>", file="jobs.txt")
    assert isinstance(caught.value, UnexpectedInput) and caught.value.span.column == 9
    with pytest.raises(FormulaError, match="Something is missing after '\\+'"):
        parse(parser, "<a +")
    with pytest.raises(UnexpectedInput) as caught:
        parse(parser, "<a> b")
    assert not isinstance(caught.value, FormulaError)
