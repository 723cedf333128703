"""Every fault of a study that shows without data comes at once, each in its place, and only once."""

import subprocess
import sys
from pathlib import Path

import pytest

import sccsformula as sf
from sccsformula.study.validation import prepare_study

ROOT = Path(__file__).resolve().parents[2]
DATA = 'data "absent.csv"\n'
MODEL = "model m = event ~ expo(0:14) | case(id)\n"
USES = """model n = m + age(3)
check n
compare m, n
sweep w in [7]: m + pre(expo, w)
show wald(m)
pool p from m, n
"""


def places(text):
    """The line of each fault, and the text that it points at."""
    return [(own.line, text[own.span.start : own.span.end]) for own in prepare_study(text).messages]


def test_every_fault_at_once(tmp_path):
    lines = {
        'data "absent.csv"': [],
        'table t = "absent.csv" dates=dym, shet=1': ["dates=dym", "shet=1"],
        "model m = event ~ expo(0:14) | case(id)": [],
        "model a = event ~ exposure(0:14) | case(id) with solvr=glum": ["exposure", "solvr"],
        "model b = event ~ age(3)) | case(id)": [")"],
        "model m = m + age(2)": ["m = m"],
        "chekc m": ["chekc"],
        "check nosuch": ["nosuch"],
        "compare a, x, y": ["x,", "y"],
        "bootstrap m with rnus=5, level=95": ["rnus", "95"],
        "model c = m + env(air$pm10, time=day)": ["air$"],
        "show nothing(c)": ["nothing"],
        "screen s each sex: event ~ age(2) | cohort(id) with check=true": ["s each"],
        'report "study.pdf"': ['"study'],
        "seed 1": [],
        "seed 2": ["seed"],
    }
    (path := tmp_path / "study.sccs").write_text("\n".join(lines))
    messages = sf.validate(path)
    expected = [
        (number, (line.index("))") + 1 if piece == ")" else line.index(piece)) + 1)
        for number, (line, pieces) in enumerate(lines.items(), start=1)
        for piece in pieces
    ]
    assert [(own.line, own.column) for own in messages] == expected
    assert {(own.severity, own.span.file) for own in messages} == {("error", str(path))}
    assert {"name-taken", "unknown-model", "unknown-option", "no-table"} <= {own.code for own in messages}


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (DATA + "model m = event ~ exop(0:14) | case(id)\n" + USES, 2),
        (DATA + "model m = event ~ expo(0:14 | case(id)\n" + USES, 2),
        (DATA + "modle m = event ~ expo(0:14) | case(id)\n" + USES, 2),
        (DATA + "model m = event ~ expo(0:14)\n| case(id)\n" + USES, 3),
        (
            DATA
            + "let risk = exop(0:14)\nmodel m = event ~ risk | case(id)\nmodel k = event ~ risk | cohort(id)",
            2,
        ),
        (DATA + "let w = [1,, 2]\nlet v = w\nmodel m = event ~ age(cuts=v) | case(id)\n" + USES, 2),
        (DATA + "let d = case(id) +\nmodel m = event ~ age(2) | d\n" + USES, 2),
        (DATA + "let r = expo(0:\nmodel m = event ~ r | case(id) + curtailed()\n", 2),
        (DATA + "table air = air.csv\nmodel m = event ~ env(air$x, time=day) | case(id)\n" + USES, 2),
        (DATA + "screen s each sex: event ~ exop(1) | case(id)\ncalibrate s with controls=sex == 1", 2),
        ("data absent.csv\n" + MODEL + USES, 1),
        ("  " + DATA + MODEL + USES, 1),
        ("database\ndata read_table(cdm, people)\n" + MODEL + USES, None),
        (MODEL + USES, 1),
        ("# Nothing yet.\n", 1),
    ],
)
def test_one_fault_has_no_followers(text, line):
    assert [found for found, _ in places(text)] == ([line] if line else [1, 2])


def test_a_statement_that_rests_on_a_broken_one_shows_its_own_slips():
    text = DATA + "model m = event ~ ~\nmodel n = m + exop(0:1) + expo(0:0.5) | frist() with solvr=glum"
    assert [line for line, _ in places(text)] == [2, 3, 3, 3]


def test_a_model_has_the_faults_and_fixes_of_its_formula():
    formula = "event ~ age(0) + diag(42, kernal=band) + prior(count) | case(id)"
    found, alone = prepare_study(f"{DATA}model m = {formula}").messages, sf.validate(formula)
    assert len(alone) == 3
    assert [(own, own.fix, own.column - 10) for own in found] == [(own, own.fix, own.column) for own in alone]


def test_the_models_and_inputs_come_from_text_alone():
    inputs = 'database cdm\ndata read_table(cdm, people)\ntable air = "air.csv" dates=dmy\n'
    study = prepare_study(f"{inputs}{MODEL}model n = m | first()")
    assert study.messages == ()
    assert [(own.name, str(own.source), own.reading) for own in study.inputs] == [
        ("data", "read_table(cdm, people)", {}),
        ("air", '"air.csv"', {"dates": "dmy"}),
    ]
    assert study.models["n"].formula == sf.parse("event ~ expo(0:14) | case(id) + first()")
    assert study.models["n"].data is study.inputs[0]


def test_a_file_that_cannot_be_read_is_a_message(tmp_path):
    assert [own.code for own in sf.validate(tmp_path / "absent.sccs")] == ["no-file"]


def test_sound_studies_pass_and_neither_data_nor_glum_are_opened():
    script = """if True:
        import sys, pathlib, sccsformula as sf
        folders = [pathlib.Path("docs/examples").resolve(), pathlib.Path("tests/stored").resolve()]
        studies, opened = [path for folder in folders for path in folder.rglob("*.sccs")], set()
        sys.addaudithook(lambda event, given: event == "open" and opened.add(str(given[0])))
        assert [message for path in studies for message in sf.validate(path)] == []
        opened = {name for name in opened if name.startswith(tuple(map(str, folders)))}
        assert opened == set(map(str, studies))
        assert not {"glum", "ibis", "duckdb"} & set(sys.modules)
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
