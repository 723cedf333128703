"""Study files to statements."""

import pickle

import pytest

from sccsformula.errors import FormulaError
from sccsformula.language.edit import update
from sccsformula.language.ir import Fragment, Name, Text
from sccsformula.language.parser import parse_argument as value
from sccsformula.language.parser import parse_formula, parse_fragment
from sccsformula.language.statements import Derived
from sccsformula.language.tree import walk
from sccsformula.language.values import filled
from sccsformula.study.statements import parse_study
from sccsformula.study.statements.models import (
    BootstrapStatement,
    CheckStatement,
    CompareStatement,
    ModelStatement,
)
from sccsformula.study.statements.refits import SelectStatement, SimulateStatement, SweepStatement
from sccsformula.study.statements.settings import (
    DataStatement,
    LetStatement,
    ReportStatement,
    SeedStatement,
    TableStatement,
    define,
)
from sccsformula.study.statements.show import ShowStatement

m, n = Name("m"), Name("n")
BARE = Derived(m, Fragment())


def terms(text):
    return parse_fragment(text).terms


def options(*texts):
    return tuple(map(value, texts))


STATEMENTS = {
    'data "a#b.csv"': DataStatement(Text("a#b.csv")),
    'data "f" dates=dmy, sheet="x"': DataStatement(Text("f"), options=options("dates=dmy", "sheet='x'")),
    "data standard(n=5) folds=1, with=2": DataStatement(
        value("standard(n=5)"), options=options("folds=1", "with=2")
    ),
    r'table n = "C:\new.csv" sheet=2': TableStatement(n, Text("C:\\new.csv"), options=options("sheet=2")),
    "seed 0": SeedStatement(0),
    "let n = age(6) + x": LetStatement(n, terms("age(6) + x"), value("age(6) + x")),
    "let n = stop+1:stop+9": LetStatement(n, terms("stop+1:stop+9"), value("stop+1:stop+9")),
    "let n = a:b:c": LetStatement(n, terms("a:b:c"), None),
    "let n = | case(id) + first()": LetStatement(n, terms("case(id) + first()"), None),
    "let n = [1, 2w]": LetStatement(n, None, value("[1, 2w]")),
    "let n = 2020-01-02": LetStatement(n, None, value("2020-01-02")),
    "model n = y ~ x | c with vcov=robust": ModelStatement(
        n, parse_formula("y~x|c"), options=options("vcov=robust")
    ),
    "model n = m": ModelStatement(n, BARE),
    "model n = m + a - b | first()": ModelStatement(n, Derived(m, parse_fragment("a - b | first()"))),
    "model n = m | first()": ModelStatement(n, Derived(m, parse_fragment("| first()"))),
    "model n = m - a:b": ModelStatement(n, Derived(m, parse_fragment("-a:b"))),
    "compare m, n with test=false": CompareStatement((m, n), options=options("test=false")),
    "sweep n in [1, 0:2]: m": SweepStatement(n, value("[1, 0:2]"), BARE),
    "sweep n in values: m with a=1:2": SweepStatement(n, Name("values"), BARE, options=options("a=1:2")),
    "check m with censoring=cen": CheckStatement(m, options=options("censoring=cen")),
    "select m from f(1), f(2) + g() folds 10": SelectStatement(m, (terms("f(1)"), terms("f(2) + g()")), 10),
    "select m from n with a=1": SelectStatement(m, (n,), None, options=options("a=1")),
    'report "r.html" with title="T"': ReportStatement(Text("r.html"), options=options("title='T'")),
    "simulate n = g(k=1): m": SimulateStatement(n, value("g(k=1)"), BARE),
    "simulate n = g() with runs=9, w=(0:1): m": SimulateStatement(
        n, value("g()"), BARE, options=options("runs=9", "w=0:1")
    ),
    "bootstrap m with runs=200": BootstrapStatement(m, options=options("runs=200")),
    "show contrast(m, a=1)": ShowStatement(value("contrast(m, a=1)")),
}


@pytest.mark.parametrize("text", STATEMENTS)
def test_statement(text):
    (statement,) = parse_study(text)
    assert statement == STATEMENTS[text]
    assert str(statement) == text
    assert all(node.span for node in walk(statement))
    assert hash(pickle.loads(pickle.dumps(statement))) == hash(statement)


@pytest.mark.parametrize("word", ["data", "check", "model", "let", "from", "in", "folds", "with", "within"])
def test_no_word_is_reserved(word):
    template = (
        "let @ = @\nmodel @ = @ ~ @ + f(@, @=@) | @ with @=@\ncompare @, @\ncheck @\n"
        "sweep @ in @: @ + @\nselect @ from @, @ folds 2\ntable @ = 'f' @=@\nsimulate @ = @(): @"
    )
    assert parse_study(template.replace("@", word)) == parse_study(template.replace("@", f"`{word}`"))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_continuations_comments_and_positions(line_end):
    lines = [
        "\ufeff# it's a study",
        "",
        "model m = y ~ `a#` # one",
        "# + gone",
        "",
        "\t| case(id)",
        "check m",
    ]
    model, check = parse_study(line_end.join(lines), file="s.sccs")
    assert model == ModelStatement(m, parse_formula("y ~ `a#` | case(id)"))
    span = model.model.design.span
    assert (span.file, span.line, span.column, check.span.line) == ("s.sccs", 6, 4, 7)


def test_an_empty_study_has_no_statements():
    assert parse_study("") == parse_study("  # nothing\n\n") == ()


@pytest.mark.parametrize("added", ["+ (a * b - b)", "- (a + b)", "- b + (c + d)", "+ a * b", "+ (a - b)"])
def test_a_derived_model_has_the_change_that_update_reads(added):
    (model,) = parse_study(f"model n = m {added}")
    base = parse_formula("y ~ a + b | c")
    assert update(base, model.model.change) == update(base, added)


# » marks where the caret starts.
@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("»modle m = n", "Did you mean model?"),
        ("»Data 'f'", "Did you mean data?"),
        ("»y ~ x | c", "Statements start with data, table"),
        ("model m = y ~ x\n»| case(id)", "indent this one"),
        ("model m = y ~ x | c\n  »check m", "remove the indent"),
        ("model m = y ~ x» # | case(id)", "The design is missing"),
        ("model m = y ~ x »with a=1", "The design is missing"),
        ("model m = y ~ f»(x\n  | c", "never closed"),
        ("model m = n + x»[0]", "never runs Python"),
        ("model m = »age(6) + x", "name of another model"),
        ("model m = »n * x", "name of another model"),
        ("model m = »| first()", "name of another model"),
        ("data »itp.csv", "plain quotes"),
        ("table air = »C:\\my data\\pm10.csv", "plain quotes"),
        ("data »“itp.csv”", "curly quote"),
        ('data »"itp.csv', "never closed"),
        ('report »""', "name of a file"),
        ("seed »1.5", "whole number"),
        ("seed »-1", "seed 1"),
        ("let d = »2021-02-30", "no date"),
        ("let d = »01/02/2021", "year-month-day"),
        ("let w = 0:14», 15:28", "[427, 488]"),
        ("compare m »n", "compare m1, m2"),
        ("sweep t in »[]: m", "needs values"),
        ("sweep t in [1] »m", "sweep tau in"),
        ("select m from a, b folds »1", "2 or more"),
        ("check m with a=1, »a=2", "given twice"),
        ("check»", "check m"),
    ],
)
def test_errors_give_file_line_and_caret(marked, message):
    marked = f"seed 1\n\n{marked}"
    with pytest.raises(FormulaError) as caught:
        parse_study(marked.replace("»", ""), file="s.sccs")
    line = marked.count("\n", 0, marked.index("»")) + 1
    assert str(caught.value).startswith(f"s.sccs, line {line}: ")
    assert message in caught.value.message
    assert caught.value.span.start == marked.index("»")


BAD_STUDIES = {
    "as text": b"seed 1",
    "Remove the indent": "  seed 1",
    "study file is 2,000,001 characters": "#" * 2_000_001,
    "statement is 200,008 characters": "let x = " + "y" * 200_000,
    "levels deep": "show f(" + "-" * 39 + "x)",
}


@pytest.mark.parametrize("message", BAD_STUDIES)
def test_bad_studies(message):
    with pytest.raises(FormulaError, match=message):
        parse_study(BAD_STUDIES[message])


def expanded(text, formula):
    lets = {}
    for let in parse_study(text):
        lets[let.name.name] = define(let, lets)
    return filled(parse_formula(formula), lets)


def test_a_let_is_read_to_suit_its_place():
    lets = "let k = 9\nlet w = stop+1:stop+k\nlet both = a + b:c\nlet cuts = [1, k]\nlet same = cuts"
    assert expanded(lets, "y ~ both + expo(w) + age(cuts=same) | c") == parse_formula(
        "y ~ a + b:c + expo(stop+1:stop+9) + age(cuts=[1, 9]) | c"
    )


def test_a_value_cannot_stand_as_a_term():
    with pytest.raises(FormulaError, match="stands for a value"):
        expanded("let cuts = [1, 2]", "y ~ cuts | c")


def test_lets_that_multiply_are_refused():
    lets = [f"let x{i + 1} = {' + '.join([f'x{i}'] * 100)}" for i in range(10)]
    with pytest.raises(FormulaError, match="longer than the limit"):
        expanded("\n".join(lets), "y ~ x10 | c")
