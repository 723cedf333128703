import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.data.io.headers import column_names
from sccsformula.data.io.options import ReadOptions
from sccsformula.editor import diagnostics
from sccsformula.editor.cursor import cursor_at
from sccsformula.editor.outline import Outline, statement_kinds
from sccsformula.editor.suggestions import definition, help_at, suggestions
from sccsformula.terms import registry


@pytest.mark.parametrize(
    ("text", "offered", "not_offered"),
    [
        ("@", ["model", "sweep"], ["expo"]),
        ("mo@", ["model"], ["main"]),
        ("model m = @", ["main", "event", "first dose"], ["age", "SECRET"]),
        ("model m = main + a@", ["age", "w"], ["case"]),
        ("model m = event ~ age(6)\n    | @", ["case", "first"], ["age"]),
        ("model m = main + diag(@", ["delta", "kernel", "w"], ["band", "spline"]),
        ("model m = main + diag(42, kernel=@)", ["band", "gaussian"], ["event"]),
        ("model m = main + expo(rx$@", ["date", "atc"], ["event"]),
        ("model m = main + expo(nsaid$@", ["date"], ["event"]),
        ('model m = main + expo(rx[isin(rx$atc, ["a"])]$@', ["date"], ["event"]),
        ("model m = main + env(later$@", ["pm10"], ["event"]),
        ("model m = main with @", ["vcov", "profile"], ["age"]),
        ("check @", ["main"], ["w", "event"]),
        ("check main @", ["with"], ["main"]),
        ("bootstrap main with seed=1, @", ["runs"], ["workers"]),
        ("compare main, @", ["main"], ["w"]),
        ("show @", ["attributable"], ["expo"]),
        ("show confint(main, @", ["level"], ["delta"]),
        ('data "x.csv" @', ["dates"], ["vcov"]),
        ("simulate s = @", ["standard"], ["age"]),
        ("simulate s = standard(@", ["cases"], ["diag"]),
        ("simulate s = standard() @", ["for", "with"], ["standard"]),
        ("simulate s = standard() with @", ["runs", "against"], ["over"]),
        ("sweep a in [1], b in [2]: main + @", ["pre"], ["case"]),
    ],
)
def test_completion(pointed, text, offered, not_offered):
    names = {own.name for own in suggestions(*pointed(text))}
    assert names >= set(offered)
    assert not names & set(not_offered)


@pytest.mark.parametrize("text", ["check main # @", 'data "ca@', 'data "ca@ses"'])
def test_nothing_is_offered_in_a_comment_or_a_string(pointed, text):
    assert pointed(text)[1] is None


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("model m = main + di@ag(42)", "diag(delta"),
        ("model m = main + diag(42, ker@nel=band)", "One of band, gaussian."),
        ("model m = main + pre(@w)", "let w = 28"),
        ("model m = main + pre(ex@po, 7)", "A column of cases.csv."),
        ("che@ck main", "assumptions"),
    ],
)
def test_hover(pointed, text, said):
    assert said in help_at(*pointed(text))


def test_every_statement_has_help():
    assert [word for word, kind in statement_kinds().items() if not kind.help] == []


@pytest.mark.parametrize(
    ("text", "line"),
    [("check ma@in", "main ="), ("let v = r@x$date", "rx ="), ("sweep w in [1]: main + pre(@w)", "w in")],
)
def test_definition(pointed, text, line):
    outline, cursor = pointed(text)
    assert outline.source[definition(outline, cursor).start :].startswith(line)


def test_a_term_of_a_plug_in_appears_by_itself(pointed, monkeypatch):
    sf.declarations()
    monkeypatch.setattr(registry, "_TERMS", dict(registry._TERMS))

    @sf.register_term("lunar")
    class Lunar(sf.Term):
        help = "The phase of the moon."
        arguments = (sf.Argument("phase", "word", "Which.", choices=("full", "new")),)

    assert "moon" in help_at(*pointed("model m = main + lu@nar(phase=full)"))
    assert [own.name for own in suggestions(*pointed("model m = main + lunar(phase=@"))][:2] == [
        "full",
        "new",
    ]


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("model m = main + diag(w, kernal=band)", "model m = main + diag(w, kernel=band)"),
        ("model m = main + exop(30:40)  # late", "model m = main + expo(30:40)  # late"),
        ("model m = main + age(cuts=[1.5, 2.5])", "model m = main + age(cuts=[1.5y, 2.5y])"),
        ("model m = main | where(sex == “f”)", 'model m = main | where(sex == "f")'),
        (
            "model m = event ~ age(3) + expo(0:7) | case(id) + referents(-60)",
            "model m = event ~ expo(0:7) | case(id) + referents(-60)",
        ),
        ("check mian", "check main"),
        ("chekc main", "check main"),
        ("bootstrap main with rnus=20", "bootstrap main with runs=20"),
    ],
)
def test_a_fix_mends_the_words_at_fault(pointed, wrong, right):
    outline, _ = pointed(f"{wrong}@")
    fault = diagnostics.all_faults(outline)[-1]
    assert next(diagnostics.fixes(outline, fault)).source == outline.source.replace(wrong, right)


def test_an_edit_is_checked_with_all_that_it_needs(pointed):
    text = "model a = main + age(3)\nlet v = w\nmodel c = a + diag(v, kernel=@band)\nmodel b = main + pre(0)"
    (old, _), (outline, _) = pointed(text), pointed(text.replace("band", "x"))
    assert "pre(0)" not in outline.only(outline.needed_by(outline.entries[-2:-1]))
    found = [
        [(str(own), own.line, own.column) for own in faults]
        for faults in (
            diagnostics.faults_after_edit(outline, old, diagnostics.all_faults(old)),
            diagnostics.all_faults(outline),
        )
    ]
    assert found[0] == found[1]
    assert len(found[0]) == 2


def test_no_prefix_of_a_study_is_too_little(tmp_path):
    text = (
        'data "a.csv" dates=dmy\ntable t = x[x$`a b` == "😀"] # c\nlet w = [1, 2]\n'
        "model m = e ~ age(3)\n  | case(id) with vcov=robust\nshow tidy(m)\nsweep a in w: m + pre(a)"
    )
    for end in range(len(text) + 1):
        outline = Outline(text[:end], tmp_path / "study.sccs")
        for fault in diagnostics.all_faults(outline):
            assert fault.span.start <= end, fault
            assert all(fix.source != outline.source for fix in diagnostics.fixes(outline, fault))
        if cursor := cursor_at(outline, end):
            help_at(outline, cursor)
            definition(outline, cursor)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("ending", ["parquet", "stata"])
def test_the_header_of_a_binary_file(tmp_path, ending):
    frame, path = pd.DataFrame({"id": [1], "event": [2]}).set_index("id"), tmp_path / "file"
    getattr(frame, f"to_{ending}")(path)
    assert sorted(column_names(path, ReadOptions())) == ["event", "id"]
