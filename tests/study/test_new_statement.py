"""A new statement is one file, toy_statement.py, and one line in the registry."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.study import statements
from sccsformula.study.statements import format_study, parse_study


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    monkeypatch.setattr(statements, "STATEMENTS", [*statements.STATEMENTS, "toy_statement:Rank"])


def test_it_runs_and_reaches_every_output(write, tmp_path):
    study = sf.run(write('rank r top 2 of: m with log=true\nreport "r.html"'), tmp_path)
    expected = study.models["m"].coef.nlargest(2)
    pd.testing.assert_series_equal(study.results("rank")[0], expected, rtol=1e-6)
    assert list(pd.read_csv(tmp_path / "study-rank-1.csv").iloc[:, -1]) == pytest.approx(list(expected))
    [entry] = json.loads((tmp_path / "study.json").read_text())["rank"]
    assert entry["statement"] == "rank r top 2 of: m with log=true"
    assert "Largest effects" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rank  r   of :m+x", "rank r of: m + x\n"),
        ("rank top top 2 of:of with log = true", "rank top top 2 of: of with log=true\n"),
        (
            "rank r of: # why\n y~x|c with log=true",
            "rank r of:  # why\n    y ~ x\n    | c\n    with log=true\n",
        ),
    ],
)
def test_it_is_formatted(text, expected):
    assert format_study(text) == expected
    assert parse_study(expected) == parse_study(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rnak r of: m", "Did you mean rank?"),
        ("rank r m", "Write it like this: rank r top 2"),
        ("rank r of: y ~ x", "The design is missing"),
        ("seed 1\n  rank r of: m", "remove the indent"),
        ("rank r of: m with lg=true", "Did you mean `log=`?"),
    ],
)
def test_its_mistakes_are_explained(write, text, message):
    with pytest.raises(sf.FormulaError) as raised:
        sf.run(write(text))
    assert message in raised.value.message


def test_formatting_loads_nothing_heavy():
    script = (
        "import sys; from sccsformula.study.statements import format_study; format_study('seed 1')\n"
        "assert not {'pandas', 'numpy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
