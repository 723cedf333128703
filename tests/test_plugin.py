"""A package of a term and a design is built, installed, and found through its entry points."""

import ast
import math
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from hatchling.builders.wheel import WheelBuilder

import sccsformula as sf
from sccsformula.cli import main
from sccsformula.designs import registry as designs
from sccsformula.terms import registry as terms

SOURCE = Path(__file__).parent / "plugin"
FORMULA = "event ~ days_after(dose, 10) | case(id) + risk_interval(dose, risk=10, gap=5, control=30)"
# Days from the dose. Six are in the risk interval, 1 to 10, and four in the control interval, 16 to 45.
DAYS = [-20, 0, 1, 2, 4, 7, 9, 10, 11, 15, 16, 25, 38, 45, 46, 100]
# Given that an event is in either interval, it is in the first with odds of 10 days x ratio to 30 days.
LOG_RATIO, ERROR = math.log((6 / 10) / (4 / 30)), math.sqrt(1 / 6 + 1 / 4)
LOGLIK = 6 * math.log(0.6) + 4 * math.log(0.4)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    [wheel] = WheelBuilder(str(SOURCE)).build(directory=str(folder / "dist"), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "packages")
    return folder / "packages"


@pytest.fixture
def installed(site, monkeypatch):
    sf.parse("event ~ age(2) | case(id)")
    monkeypatch.setattr(terms, "_TERMS", dict(terms._TERMS))
    monkeypatch.setattr(designs, "_CUSTOM", {})
    monkeypatch.syspath_prepend(site)


@pytest.fixture
def cases(tmp_path):
    data = pd.DataFrame({"id": range(len(DAYS)), "start": 1, "end": 365})
    data["dose"] = 100 + 3 * data["id"]
    data.assign(event=data["dose"] + DAYS).to_csv(tmp_path / "cases.csv", index=False)
    return tmp_path / "cases.csv"


def test_the_package_uses_public_names_only():
    tree = ast.parse((SOURCE / "risk_interval" / "__init__.py").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert list(map(ast.unparse, imports)) == ["import numpy as np", "import sccsformula as sf"]
    read = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    assert {node.attr for node in read if ast.unparse(node.value) == "sf"} <= set(sf.__all__)
    assert {node.attr for node in read if ast.unparse(node.value) == "people"} == {"times"}
    assert not [node.attr for node in read if node.attr.startswith("_")]


def test_without_the_package_its_words_are_unknown():
    with pytest.raises(sf.FormulaError, match="`risk_interval` is not part of a design"):
        sf.parse("event ~ expo(1:10) | case(id) + risk_interval(expo, risk=10, control=30)")


def test_from_python_it_gives_the_answer_derived_by_hand(installed, cases):
    fit = sf.fit(FORMULA, cases, solver="native")
    row = fit.tidy().iloc[0]
    assert (row.term, row.estimate, row.std_error) == ("risk", pytest.approx(LOG_RATIO), pytest.approx(ERROR))
    assert "6 events left out: outside the strata of risk_interval(" in " ".join(fit.notes)
    assert "Self-controlled risk interval design: 10 events in 10 cases" in fit.summary()
    assert "compared with a later control interval" in sf.explain(FORMULA)
    assert sf.load(fit.to_json()).coef.equals(fit.coef)
    assert sf.attributable(fit).table["excess"].tolist() == pytest.approx([6 - 10 * 4 / 30])
    null = sf.fit(FORMULA.replace("days_after(dose, 10)", "1"), cases, solver="native")
    gain = LOGLIK - 6 * math.log(0.25) - 4 * math.log(0.75)
    assert sf.lrtest(null, fit).statistic == pytest.approx(2 * gain)


def test_the_model_and_its_faults_are_known_without_data(installed):
    model = sf.model(FORMULA)
    assert model.terms[0].kind == "days_after"
    assert model == sf.model(FORMULA.replace("risk=10", "risk=1w + 3"))
    assert model != sf.model(FORMULA.replace("gap=5", "gap=6"))
    assert ("dose", "time") in {(column.name, column.kind) for column in model.columns}
    assert not sf.validate(FORMULA)
    [slip] = sf.validate(FORMULA.replace("gap=", "gapp="))
    assert "Did you mean `gap=`?" in slip
    [own] = sf.validate(FORMULA.replace("gap=5", "gap=-5"))
    assert "the gap cannot be negative" in own


def test_a_misspelt_design_is_matched_with_the_installed_ones(installed):
    with pytest.raises(sf.FormulaError, match=r"Did you mean `risk_interval\(`"):
        sf.parse(FORMULA.replace("risk_interval", "risk_intervl"))


def test_a_new_process_of_the_command_finds_it(site, cases):
    path = os.pathsep.join([str(site), str(Path(sf.__file__).parents[1])])
    command = [sys.executable, "-m", "sccsformula", "fit", FORMULA, cases, "--json", "--solver", "native"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, check=True)
    assert sf.load(done.stdout.decode()).coef["risk"] == pytest.approx(LOG_RATIO)


def test_a_study_file_fits_checks_and_reports_it(installed, cases, tmp_path):
    study = tmp_path / "study.sccs"
    study.write_text(f'data "cases.csv"\nmodel main = {FORMULA}\ncheck main\nreport "report.html"\n')
    assert main(["run", str(study)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("risk interval design", "4.50", "choice of strata"))


def test_a_package_that_cannot_be_loaded_fails_only_the_formulas_that_name_it(
    installed, tmp_path, monkeypatch
):
    record = tmp_path / "broken-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: broken\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(
        "[sccsformula.designs]\nlost = nowhere:Lost\nfirst = nowhere:First\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert not sf.validate(f"{FORMULA} + first()")
    [fault] = sf.validate("event ~ expo(1:10) | case(id) + lost()")
    assert (fault.code, fault.column) == ("invalid-extension", 33)
    assert "No module named 'nowhere'" in fault
