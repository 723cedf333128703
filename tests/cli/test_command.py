import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import sccsformula as sf

VACCINE = str(Path(__file__).resolve().parents[2] / "docs" / "examples" / "vaccine.csv")
FORMULA = "event ~ age(3) + expo(0:14, 15:28) | case(id)"
FIT = ["fit", FORMULA, VACCINE, "--solver", "native"]


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def in_a_process(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, *arguments], check=False, timeout=120, **options)


def test_fit_prints_what_python_does(command):
    assert command(*FIT) == (0, f"{sf.fit(FORMULA, VACCINE, solver='native')}\n", "")


def test_the_papers_frailty_errors_from_the_command_and_a_study(command):
    formula = "Surv(start, stop, status) ~ x1 | aalen(id) + frailty()"
    data = sf.simulate.additive_cohort(people=60, duration=12, variance=0.8, baseline=0.1, seed=4)
    data.to_csv("d.csv", index=False)
    Path("s.sccs").write_text(f'data "d.csv"\nmodel m = {formula} with solver=native, vcov=paper')
    with warnings.catch_warnings(action="ignore"):
        paper, default = (sf.fit(formula, "d.csv", solver="native", vcov=v).tidy() for v in ("paper", None))
    assert list(paper["std_error"]) != pytest.approx(list(default["std_error"]), rel=1e-3)
    fit = command("fit", formula, "d.csv", "--solver", "native", "--vcov", "paper", "--json")
    study = command("run", "s.sccs", "--json")
    for content in (strict(fit[1]), strict(study[1])["models"]["m"]):
        assert [row["std_error"] for row in content["coefficients"]] == pytest.approx(
            list(paper["std_error"])
        )
    assert command(*FIT, "--vcov", "paper")[0] == 2


def test_the_headline_formula(command, shared):
    formula = "event ~ age(6) + expo(0:14,15:28) + diag(delta=42) | case(id)"
    code, out, _ = command("fit", formula, str(shared / "data" / "itp_card.csv"))
    assert code == 0
    assert "44 events in 35 cases" in out
    assert "fitted by glum" in out


def test_json_is_strict_and_notes_go_to_standard_error(command):
    Path("c.csv").write_text("id,event,start,end,expo\n1,5,1,99,50\n2,9,1,99,60\n3,200,1,99,20\n")
    for option in (["--json"], []):
        code, out, err = command(
            "fit", "event ~ expo(0:7) | case(id)", "c.csv", "--solver", "native", *option
        )
        assert code == 0
        assert "Note: 1 event left out" in err
        assert "Warning" not in err
        assert strict(out)["coefficients"][0]["estimate"] == "-inf" if option else "left out" not in out


def test_options_reach_the_fit(command):
    days = pd.date_range("2020-01-01", periods=12)
    air = pd.DataFrame({"day": days, "x": [1.5, 2, 0.5, 3, 1, 2.5] * 2})
    cases = pd.DataFrame({"id": [1, 2, 3, 4], "event": days[[1, 3, 4, 9]], "start": days[0], "end": days[-1]})
    for name, frame in (("air.csv", air), ("cases.csv", cases)):
        frame.to_csv(name, index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    formula = "event ~ env(air$x, time=day) | case(id)"
    arguments = ["fit", formula, "cases.csv", "--table", "air=air.csv", "--solver", "native", "--json"]
    assert "--dates dmy" in command(*arguments)[2]
    printed = strict(
        command(*arguments, "--dates", "dmy", "--vcov", "robust", "--seed", "7", "--workers", "1")[1]
    )
    expected = sf.fit(formula, cases, {"air": air}, "native", "robust", 7).to_dict()
    assert (printed["coefficients"], printed["seed"]) == (expected["coefficients"], 7)


def test_an_additive_fit_prints_too(command):
    code, out, _ = command("fit", "event ~ sex | aalen(id)", VACCINE, "--solver", "native", "--level", "0.9")
    assert code == 0
    assert "cumulative" in out
    assert "90% interval" in out


def test_explain(command):
    assert command("explain", FORMULA) == (0, f"{sf.explain(FORMULA)}\n", "")
    assert "491 events" in command("explain", FORMULA, VACCINE)[1]


def test_run_prints_text_or_json(command):
    Path("s.sccs").write_text(
        f'data "{VACCINE}"\nmodel a = {FORMULA} with solver=native\nmodel b = a | first()\ncompare a, b'
    )
    code, out, err = command("run", "s.sccs")
    assert (code, out.count("Model "), out.count("Comparison of a, b")) == (0, 2, 1)
    assert "Note on b:" in err
    content = strict(command("run", "s.sccs", "--json", "--out", "results")[1])
    assert content["models"]["a"] == strict(command(*FIT, "--json")[1])
    assert [row["model"] for row in content["compare"][0]["table"]] == ["a", "b"]
    assert sf.load(content)["b"].n_events == sf.load("results/s.json")["b"].n_events == 369


def test_fmt_prints_checks_and_writes(command):
    untidy, tidy = (
        "# café\r\nmodel  m=e~age( 6 )|case(id) # why\r\n",
        "# café\nmodel m = e ~ age(6) | case(id)  # why\n",
    )
    Path("s.sccs").write_bytes(untidy.encode())
    assert command("fmt", "s.sccs") == (0, tidy, "")
    assert command("fmt", "--check", "s.sccs")[:2] == (1, "")
    Path("bad.sccs").write_text("model m = (")
    assert command("fmt", "--write", "s.sccs", "bad.sccs")[0] == 2
    assert Path("s.sccs").read_bytes() == untidy.encode()
    assert command("fmt", "--write", "s.sccs")[:2] == (0, "")
    assert Path("s.sccs").read_bytes() == tidy.replace("\n", "\r\n").encode()
    assert command("fmt", "--check", "s.sccs") == (0, "", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["fitt"], "invalid choice"),
        (["fit", "event", "~", "age(3)", VACCINE], "goes in quotes"),
        (["fit", FORMULA, "absent.csv"], "no file 'absent.csv'"),
        (["fit", "event ~ sexx | case(id)", VACCINE], "Did you mean 'sex'?"),
        (["fit", "event ~ expo(0:14, 7:21) | case(id)", VACCINE], "overlap"),
        (["fit", "event ~ I(print(1)) | case(id)", VACCINE], "^"),
        (["fit", FORMULA + " + obs(end, start)", VACCINE], "before"),
        ([*FIT, "--solver", "gnm"], "auto, glum, native"),
        ([*FIT, "--seed", "-1"], "seed"),
        ([*FIT, "--level", "95"], "between 0 and 1"),
        ([*FIT, "--level", "0.9", "--json"], "always holds 95%"),
        ([*FIT, "--table", "air"], "NAME=FILE"),
        ([*FIT, "--table", "a=x", "--table", "a=y"], "twice"),
        ([*FIT, "--dates", "dym"], "dmy"),
        ([*FIT, "--workers", "0"], "whole number"),
        ([*FIT, "--scheduler", " "], "address"),
        (["explain", FORMULA, "--dates", "dmy"], "need DATA"),
        (["run", "absent.sccs"], "no study file"),
        (["fmt", "a.sccs", "b.sccs"], "prints one file"),
    ],
)
def test_bad_input_is_one_error_and_exit_code_2(command, arguments, message):
    code, out, err = command(*arguments)
    assert (code, err.count("Error: ")) == (2, 1)
    assert message in err
    assert message in strict(out)["messages"][0]["text"] if "--json" in arguments else out == ""


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 2, "memory ran out"),
        (PermissionError(13, "Permission denied", "x"), 2, "x: Permission denied."),
        (sf.DataError("a \x1b[31m cell"), 2, "a  [31m cell"),
        (KeyError("k"), 1, "a fault in sccsformula"),
    ],
)
def test_other_failures_are_one_line(command, monkeypatch, failure, code, message):
    def fail(*arguments, **options):
        warnings.warn("overflow in exp", RuntimeWarning, stacklevel=1)
        raise failure

    monkeypatch.setattr("sccsformula.api.fit", fail)
    with warnings.catch_warnings(record=True) as escaped:
        found, _, err = command(*FIT)
    assert (found, err.count("\n"), escaped) == (code, 1, [])
    assert message in err


def test_help_has_examples_and_loads_nothing_heavy():
    script = (
        "import sys; from sccsformula.cli import main\n"
        "for words in ('--help', 'fit -h', 'run -h', 'explain -h', 'fmt -h', '--version'):\n"
        "    assert main(words.split()) == 0\n"
        "assert not {'pandas', 'glum', 'numpy'} & set(sys.modules)"
    )
    done = in_a_process("-c", script, text=True)
    assert (done.returncode, done.stderr, done.stdout.count("examples:")) == (0, "", 5)
    assert done.stdout.endswith(f"sccsformula {sf.__version__}\n")


def test_a_small_native_fit_loads_no_other_analysis():
    script = (
        "import sys; from sccsformula.cli import main\n"
        "assert main(sys.argv[1:]) == 0\n"
        "slow = {'glum', 'scipy.optimize', 'scipy.interpolate', 'scipy.stats', 'sccsformula.network.pool'}\n"
        "assert not slow & set(sys.modules), slow & set(sys.modules)"
    )
    done = in_a_process("-c", script, *map(str, FIT), text=True)
    assert done.returncode == 0, done.stderr


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = in_a_process("-m", "sccsformula", "explain", FORMULA, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_console_that_lacks_a_letter_gets_its_code(tmp_path):
    (study := tmp_path / "s.sccs").write_text("# 疫苗\nseed 1\n", "utf-8")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = in_a_process("-m", "sccsformula", "explain", "é ~ age(3) | case(id)", env=ascii_only)
    assert (done.returncode, done.stdout[:6]) == (0, rb"\xe9 ~")
    assert in_a_process("-m", "sccsformula", "fmt", study, env=ascii_only).stdout == study.read_bytes()
