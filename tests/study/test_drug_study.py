"""One formula on an extract as it was delivered, from Python, the command and a study file."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import sccsformula as sf
from sccsformula import cli

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
DRUGS = Path(__file__).resolve().parents[2] / "docs" / "examples" / "drugs"
FILES = {"dx": "diagnoses.csv", "rx": "prescriptions.csv", "codes": "bleeding.csv"}
FORMULA = """earliest(dx[isin(dx$icd, codes$code)]$date)
  ~ calendar(year) + expo(rx[startsWith(rx$atc, "M01A")]$date, 0:29, 30:stop,
                          supply=rx$quantity / coalesce(rx$per_day, 1), carry=true, gap=14)
  | case(id) + where(!any(startsWith(dx$icd, "C") & dx$date < start))"""


@pytest.fixture(scope="module")
def by_hand():
    """The estimates from tables that pandas has prepared."""
    people = pd.read_csv(DRUGS / "people.csv", parse_dates=["start", "end"]).set_index("id")
    dx, rx = (pd.read_csv(DRUGS / FILES[name], parse_dates=["date"]) for name in ("dx", "rx"))
    people["event"] = dx[dx["icd"].str.startswith("K92")].groupby("id")["date"].min()
    cancer = dx[dx["icd"].str.startswith("C") & (dx["date"] < dx["id"].map(people["start"]))]
    courses, day = [], pd.Timedelta(days=1)
    for fill in rx[rx["atc"].str.startswith("M01A")].fillna({"per_day": 1}).itertuples():
        supply = fill.quantity / fill.per_day * day
        if courses and courses[-1][0] == fill.id and fill.date <= courses[-1][2] + 15 * day:
            courses[-1][2] = max(courses[-1][2], fill.date - day) + supply
        else:
            courses.append([fill.id, fill.date, fill.date + supply - day])
    formula = "event ~ calendar(year) + expo(rx$first, 0:29, 30:stop, stop=rx$last) | case(id)"
    tables = {"rx": pd.DataFrame(courses, columns=["id", "first", "last"])}
    fit = sf.fit(formula, people.drop(cancer["id"].unique()).reset_index(), tables, "native")
    return pytest.approx(fit.coef.tolist(), abs=1e-6)


def estimates(saved):
    return [row["estimate"] for row in json.loads(saved)["coefficients"]]


def test_from_python(by_hand):
    fit = sf.fit(
        FORMULA, DRUGS / "people.csv", {name: DRUGS / file for name, file in FILES.items()}, "native"
    )
    assert fit.coef.tolist() == by_hand and not fit.warnings


def test_from_the_command(by_hand, capsys):
    tables = [f"--table={name}={DRUGS / file}" for name, file in FILES.items()]
    assert not cli.main(["fit", FORMULA, str(DRUGS / "people.csv"), *tables, "--solver=native", "--json"])
    assert estimates(capsys.readouterr().out) == by_hand


def test_from_a_study_file(by_hand, tmp_path):
    folder = shutil.copytree(DRUGS, tmp_path / "study")
    tables = "".join(f'table {name} = "{file}"\n' for name, file in FILES.items())
    (folder / "study.sccs").write_text(f'data "people.csv"\n{tables}model bleeding = {FORMULA}\n')
    assert sf.run(folder / "study.sccs", out=tmp_path / "out").models["bleeding"].coef.tolist() == by_hand
