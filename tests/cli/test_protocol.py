"""`validate`, `--dummy`, `dummy` and `--set`, on studies that have no data."""

import json
import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import sccsformula as sf

DOCS = Path(__file__).resolve().parents[2] / "docs"
STUDY = """\
data "people.csv"
table rx = "extract/rx.csv"
table codes = "codes.csv"
let w = 90
model m = event ~ expo(rx[isin(rx$atc, codes$code)]$date, 0:w, stop=rx$until)
    | case(id) + where(startsWith(region, "N")) + within(2015-01-01, 2015-12-31) with solver=native
"""


def write(text, name="s.sccs"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def test_validate_gives_every_fault_and_so_does_fmt_check(command):
    write('data "a.csv"\nmodel m = e ~ exposure(0:14) | case(id)\ncheck nosuch\n')
    for words in (["validate"], ["fmt", "--check"]):
        status, out, _ = command(*words, "s.sccs", "--json")
        found = [(own["code"], own["line"]) for own in json.loads(out)["messages"]]
        assert (status, found) == (2, [("unknown-term", 2), ("unknown-model", 3)])


def test_the_data_request_and_faults_of_the_data(command):
    status, out, _ = command("validate", write(STUDY), "--json")
    tables = {own["file"]: {c["name"]: c for c in own["columns"]} for own in json.loads(out)["tables"]}
    assert status == 0
    assert {name: own["kind"] for name, own in tables["extract/rx.csv"].items()} == {
        "id": "id",
        "atc": "category",
        "date": "time",
        "until": "time",
    }
    assert tables["people.csv"]["region"]["prefixes"] == ["N"]
    assert tables["extract/rx.csv"]["atc"]["code_lists"][0]["table"] == "codes"
    status, out, _ = command("validate", "s.sccs", "--data", "--json")
    assert (status, len(json.loads(out)["messages"])) == (2, 3)


def test_written_tables_join_overwrite_nothing_and_stay_dummy(command):
    assert command("dummy", write(STUDY), "--out", "made")[0] == 0
    assert command("dummy", "s.sccs", "--out", "made")[0] == 2
    assert command("dummy", "s.sccs", "--out", ".")[0] == 2
    people, rx = pd.read_csv("made/people.csv"), pd.read_csv("made/extract/rx.csv")
    assert rx.id.isin(people.id).all()
    assert (rx.date <= rx.until).all()
    assert people.event.between("2015-01-01", "2015-12-31").all()
    study = sf.run(shutil.copy("s.sccs", "made"))
    assert study.provenance.dummy
    assert study.models["m"].coef.equals(sf.run("s.sccs", dummy=True).models["m"].coef)


def test_every_output_is_marked_and_real_results_are_spared(command):
    Path("people.csv").write_bytes(b"\0 no table")
    status, out, _ = command(
        "run", write(STUDY + 'report "s.html"\n'), "--dummy", "--set", "w=42", "--out", "o"
    )
    assert (status, "invented" in out) == (0, True)
    assert all("invented" in path.read_text("utf-8").lower() for path in Path("o").iterdir())
    assert json.loads(Path("o/s.json").read_text())["provenance"]["values"] == {"w": "42"}
    dummy = sf.load("o/s.json")["m"]
    assert abs(dummy.coef.iloc[0]) < 3 * dummy.se.iloc[0]
    real = pd.DataFrame({"term": dummy.coef.index, "estimate": 0.1, "std_error": 0.2})
    for saved in ("o/s.json", "o/s-estimates.csv"):
        with pytest.raises(sf.DataError, match="dummy data"):
            sf.pool([saved, real])
    shutil.copy(DOCS / "examples" / "vaccine.csv", "v.csv")
    write('data "v.csv"\nmodel m = event ~ expo(0:28) | case(id) with solver=native\n', "v.sccs")
    assert command("run", "v.sccs", "--out", "o")[0] == 0
    before = Path("o/v.json").read_bytes()
    assert command("run", "v.sccs", "--out", "o", "--dummy")[0] == 2
    assert Path("o/v.json").read_bytes() == before


@pytest.mark.parametrize("given", ["w=age(6)", "w=start", "w=1) + sex", "w=1\nseed 2", "w=[1, x]", "v=1"])
def test_set_takes_only_a_value_for_a_known_let(command, given):
    status, _, err = command("validate", write(STUDY), "--set", given)
    assert status == 2
    assert ("Its lets are w." if given == "v=1" else "can be set only to") in err


def test_omop_and_other_sites_are_invented(command):
    text = """\
database cdm
data read_omop(cdm, exposure=[11, 12], outcome=9, washout=180)
model m = event ~ expo(rx$start, 0:stop, stop=rx$end) | case(person_id) with solver=native
pool p from m, "north.json", "south.json" with method=likelihood
"""
    study = sf.run(write(text), dummy=True)
    assert (study.warnings, study.results("pool")[0].n_sites) == ((), 3)


def test_other_sites_curves_are_invented(command):
    text = 'pool p from "a.json", "b.json", "c.json" with term=temp\nshow curve(p, at=[5, 25], ref=15)\n'
    [curve] = sf.run(write(text), dummy=True).results("show")
    assert len(getattr(curve, "table", curve)) == 2


def test_columns_that_only_a_statement_reads_are_invented(command):
    text = 'data "a.csv"\nmodel m = e ~ expo(0:60) | case(id) with solver=native\n'
    text += "show describe(m, [bmi], by=sex)\n"
    status, out, err = command("run", write(text), "--dummy")
    assert (status, "bmi" in out.lower()) == (0, True), err


def manual_studies():
    yield from (pytest.param(path.read_text("utf-8"), id=path.name) for path in sorted(DOCS.rglob("*.sccs")))
    for page in sorted(DOCS.glob("*.md")):
        blocks = re.findall(r"^```sccs\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
        yield from (pytest.param(text, id=f"{page.name}-{k}") for k, text in enumerate(blocks))


@pytest.mark.skipif(not os.environ.get("SCCS_REHEARSE_ALL"), reason="slow: set SCCS_REHEARSE_ALL=1")
@pytest.mark.parametrize("text", list(manual_studies()))
def test_every_study_of_the_manual_runs_without_its_data(command, text):
    text = re.sub(r"\b(runs|draws|permutations)=\d+", r"\1=3", text)
    status, _, err = command("run", write(text), "--dummy", "--out", "o", "--workers", "1")
    assert status == 0, err
    assert json.loads(Path("o/s.json").read_text())["dummy"]
    assert bool(list(Path("o").glob("*.html"))) == ("\nreport " in text)
