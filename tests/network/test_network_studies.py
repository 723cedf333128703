"""Screens, calibration, pooling, databases and warnings in study files and from the command."""

import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.cli import main
from sccsformula.study.statements import format_study

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
SITES = ("north", "south", "island")
TERMS = "dx$day ~ age(cuts=[181]) + expo(vaccine, 1:28)"
OPENING = "database site\ndata read_table(site, people)\ntable dx = read_table(site, diagnoses)\n"


@pytest.fixture
def network(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES / "network", tmp_path / "network"))
    monkeypatch.setattr("sccsformula.report.page.images", lambda draw, **options: [])


def test_three_sites_and_one_that_pools(network):
    for name in ("site.sccs", "pool.sccs"):
        assert format_study(Path(name).read_text()) == Path(name).read_text()
    for site in SITES:
        assert main(["run", "site.sccs", "--database", f"site={site}", "--out", f"sent/{site}"]) == 0
    assert sorted(path.suffix for path in Path("sent/north").iterdir()) == [".csv"] * 4 + [".html", ".json"]
    study = sf.run("pool.sccs", "pooled")
    pooled, [calibration] = study.results("pool")[0], study.results("calibrate")

    def stacked(name):
        tables = [pd.read_csv(f"{site}/{name}.csv").assign(site=site) for site in SITES]
        return pd.concat(table.assign(id=table["site"] + table["id"].astype(str)) for table in tables)

    formula = TERMS.replace("age(", "site / age(") + ' | case(id) + where(dx$code == "neuritis")'
    joint = sf.fit(formula, stacked("people"), {"dx": stacked("diagnoses")}, "native")
    assert pooled.sites["estimate"].iloc[-1] == -np.inf
    assert pooled.estimate == pytest.approx(joint.coef["vaccine[1:28]"], abs=1e-6)
    assert pooled.ci_lower < np.log(2) < pooled.ci_upper
    assert calibration.mean == pytest.approx(0.22, abs=0.15)
    content = json.loads(Path("pooled/pool.json").read_text())
    assert content["calibrate"][0]["mean"] == calibration.mean
    assert [source["source"] for source in content["provenance"]["data"]][0] == "sent/north/site.json"


def test_statements_give_what_python_gives(network):
    with sqlite3.connect("site.db") as connection:
        for name in ("people", "diagnoses"):
            pd.read_csv(f"north/{name}.csv").to_sql(name.upper(), connection, index=False)
    Path("s.sccs").write_text(
        f"""{OPENING}screen s each dx$code: {TERMS} | case(id) with fdr=true, level=0.9
let signals = ["neuritis"]
calibrate s with controls=!isin(code, signals)
model a = {TERMS} | case(id) + where(dx$code == "control01") with solver=native
model b = {TERMS} | case(id) + where(dx$code == "control02") with solver=native
pool p from a, b with method=fixed
show wald(a)
show confint(a, method="profile", terms=["vaccine[1:28]"])"""
    )
    study = sf.run("s.sccs", "out", databases={"site": "site.db"})
    screen = sf.screen(
        f"{TERMS} | case(id)",
        "north/people.csv",
        {"dx": "north/diagnoses.csv"},
        "dx$code",
        fdr=True,
        level=0.9,
    )
    a, b = study.models.values()
    expected = [
        screen,
        sf.calibrate(screen, screen.table["code"] != "neuritis"),
        sf.pool([a, b], method="fixed"),
        sf.wald(a),
    ]
    for found, wanted in zip([*study.findings[:2], *study.findings[4:6]], expected, strict=True):
        pd.testing.assert_frame_equal(found.result.table, wanted.table)
    assert not list(Path("out").glob("*.jsonl"))
    assert "site.db" not in study.to_json()


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_an_omop_study_names_its_database(tmp_path, shared):
    text = """database cdm
data read_omop(cdm, exposure=1118084, outcome=192671, washout=180, descendants=false)
model m = event ~ expo(rx$start, 0:60) | case(person_id) with solver=native"""
    (tmp_path / "s.sccs").write_text(text)
    study = sf.run(tmp_path / "s.sccs", tmp_path, databases={"cdm": shared / "data" / "omop"})
    assert study.models["m"].n_events == 479
    assert (tmp_path / "s-data-1.csv").exists()


@pytest.mark.parametrize(
    ("text", "places", "message"),
    [
        ("", [], "--database site=PLACE"),
        ("", ["sit=north"], "Did you mean site?"),
        ("", ["north"], "NAME=PLACE"),
        ("", ["site=nowhere"], "line 1"),
        ("table v = read_table(site, diagnosis)", ["site=north"], "diagnoses"),
        ("table v = read_table(other, doses)", ["site=north"], "name of a database"),
        ('database other "north"', ["site=north"], "--database cdm=PLACE"),
        (f"screen s each dx$cod: {TERMS} | case(id)", ["site=north"], "Did you mean 'code'"),
        (f'screen s each dx$code: {TERMS} | case(id) with out="x"', ["site=north"], "no option `out`"),
        (
            f"screen s each dx$code: {TERMS} | case(id)\ncalibrate s with controls=cod",
            ["site=north"],
            "on code",
        ),
        ("calibrate s with controls=code", ["site=north"], "no screen s"),
        ('pool p from "absent.json"', ["site=north"], "no file"),
        ("min_count 0", ["site=north"], "1 or more"),
    ],
)
def test_mistakes(network, capsys, text, places, message):
    Path("s.sccs").write_text(OPENING + text)
    assert main(["run", "s.sccs", *(word for place in places for word in ("--database", place))]) == 2
    assert message in capsys.readouterr().err


def test_a_misplaced_address_is_not_repeated(network, capsys):
    for words in (
        ["postgresql://me:secret@localhost/db"],
        ["--database", "postgresql://me:secret@localhost/db?a=b"],
    ):
        assert main(["run", "site.sccs", *words]) == 2
        assert "secret" not in capsys.readouterr().err


def test_nothing_is_written_inside_a_database(network):
    with pytest.raises(sf.UsageError, match="input of this study"):
        sf.run("site.sccs", "north/out", databases={"site": "north"})


def test_a_warning_reaches_the_terminal_once_above_the_table(tmp_path, vaccine, monkeypatch):
    vaccine.assign(end=vaccine.groupby("id")["event"].transform("max")).to_csv(
        tmp_path / "d.csv", index=False
    )
    formula = "event ~ expo(0:28) | case(id)"
    (tmp_path / "s.sccs").write_text(
        f'data "d.csv"\nmodel m = {formula} with solver=native\nsweep w in [7]: event ~ expo(0:w) | case(id)'
    )
    with pytest.warns(sf.SccsWarning):
        [warning] = sf.fit(formula, tmp_path / "d.csv", solver="native").warnings
    for command in (
        ["fit", formula, str(tmp_path / "d.csv")],
        ["run", str(tmp_path / "s.sccs"), "--out", str(tmp_path)],
    ):
        printed = []
        for stream in ("show", "tell"):
            monkeypatch.setattr(f"sccsformula.cli.console.{stream}", printed.append)
        assert main(command) == 0
        text = "\n".join(printed)
        assert text.count(warning) == 1
        assert text.index(warning) < text.index("relative incidence")
    content = json.loads((tmp_path / "s.json").read_text())
    assert content["models"]["m"]["warnings"] == [warning]
    assert content["warnings"][0] == f"Model m: {warning}"


def test_the_registry_formula_runs_from_the_command_and_a_study(shared, tmp_path, capsys):
    files = {
        name: shared / "data" / "registry" / f"{name}.csv" for name in ("people", "diagnoses", "vaccinations")
    }
    formula = (
        "dx$date ~ calendar(quarter) + sex / expo(vac$date, 1:28, by=vac$brand, by_dose=true) | case(id) "
        '+ obs(start, min(end, death)) + within(2020-10-01, 2022-03-31) + where(dx$code == "myo")'
    )
    more = 'where(sex == "M") + within(2021-01-01, 2021-12-31)'
    tables = {"dx": files["diagnoses"], "vac": files["vaccinations"]}
    flags = [word for name, path in tables.items() for word in ("--table", f"{name}={path}")]
    assert main(["fit", formula, str(files["people"]), *flags, "--solver", "native", "--json"]) == 0
    lines = [f'data "{files["people"]}"', *(f'table {name} = "{path}"' for name, path in tables.items())]
    (tmp_path / "s.sccs").write_text(
        "\n".join([*lines, f"model m = {formula} with solver=native", f"model n = m | {more}"])
    )
    models = sf.run(tmp_path / "s.sccs").models
    expected = sf.fit(formula, files["people"], tables, "native").coef
    pd.testing.assert_series_equal(sf.load(capsys.readouterr().out).coef, expected)
    pd.testing.assert_series_equal(models["m"].coef, expected)
    pd.testing.assert_series_equal(
        models["n"].coef, sf.fit(f"{formula} + {more}", files["people"], tables, "native").coef
    )
