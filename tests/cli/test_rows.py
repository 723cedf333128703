"""The rows that the command writes give this package's estimates in other software."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pyarrow import parquet

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
READERS = {"csv": pd.read_csv, "parquet": pd.read_parquet, "dta": pd.read_stata}
FORMULA = "event ~ calendar(month) + expo(0:6, 7:20) | case(id)"


@pytest.fixture
def people(tmp_path):
    random, size = np.random.default_rng(3), 40
    first = pd.Timestamp("2021-01-01")
    days = lambda low, high: first + pd.to_timedelta(random.integers(low, high, size), "D")  # noqa: E731
    frame = pd.DataFrame({"id": range(1, size + 1), "start": first, "end": days(80, 90), "expo": days(5, 50)})
    frame = frame.assign(event=days(0, 80), dose2=frame["expo"] + pd.Timedelta(days=10))
    frame = frame.assign(
        sex=random.choice(["F", "M"], size), weight=random.normal(size=size), town=frame["id"] % 5
    )
    frame.to_csv(tmp_path / "people.csv", index=False)
    return frame


def refitted(command, formula, kind):
    code, out, _ = command("rows", formula, "people.csv", "--out", f"rows.{kind}", "--json")
    written, rows = json.loads(out), READERS[kind](f"rows.{kind}")
    assert (code, written["n_rows"], written["columns"]) == (0, len(rows), list(rows))
    strata = " + C(stratum)" if "stratum" in rows else ""
    model = smf.poisson(f"events ~ {written['terms']}{strata}", rows, offset=rows["offset"])
    return model.fit(disp=False), written


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        *((FORMULA, kind) for kind in READERS),
        ("event ~ calendar(spline=3) + expo(0:13) | case(id)", "dta"),
        ("event ~ expo([expo, dose2], 0:13, overlap=add) | case(id) + strata(month)", "parquet"),
        ("event ~ weekday() + sex + weight + expo(0:13) + offset(weight) | cohort(id)", "csv"),
    ],
)
def test_a_poisson_regression_of_the_rows_is_the_fit(command, people, formula, kind):
    other, _ = refitted(command, formula, kind)
    own = ~other.params.index.str.contains("stratum" if "cohort" in formula else "stratum|Intercept")
    tidy = sf.fit(formula, "people.csv", solver="native").tidy()
    expected = tidy.sort_values("estimate")[["estimate", "std_error"]].to_numpy()
    found = np.array(sorted(zip(other.params[own], other.bse[own], strict=True)))
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", READERS)
def test_one_persons_intervals(command, kind):
    Path("one.csv").write_text("id,event,start,end,expo\n007,10/02/2021,01/02/2021,28/02/2021,08/02/2021\n")
    command("rows", "event ~ expo(0:6) | case(id)", "one.csv", "--dates", "dmy", "--out", f"rows.{kind}")
    rows = pd.read_csv("rows.csv", dtype={"id": str}) if kind == "csv" else READERS[kind](f"rows.{kind}")
    days = [list(pd.to_datetime(rows[end]).dt.strftime("%m-%d")) for end in ("start", "stop")]
    assert days == [["02-01", "02-08", "02-15"], ["02-07", "02-14", "02-28"]]
    assert [list(rows[name]) for name in ("id", "length", "events")] == [["007"] * 3, [7, 7, 14], [0, 1, 0]]
    levels = ["0 expo[none]", "1 expo[0:6]"] if kind == "csv" else ["expo[none]", "expo[0:6]"]
    assert list(rows["expo"].astype("category").cat.categories) == levels
    assert kind != "parquet" or str(parquet.read_schema("rows.parquet").field("start").type) == "date32[day]"


def test_names_are_made_valid_and_text_stays_text(command, people):
    long = "a very long name of a column, for its size"
    people = people.assign(
        **{"id": "=1+" + people["id"].astype(str), "class": people["sex"], "length": people["weight"]}
    )
    people.assign(**{long: people["weight"] ** 2, f"{long}!": people["weight"] ** 3}).to_csv(
        "people.csv", index=False
    )
    formula = f"event ~ class + length + `{long}` + `{long}!` | cohort(id) + cluster(town)"
    code, _, err = command("rows", formula, "people.csv", "--out", "rows.dta")
    names = ["x_class", "length_2", "a_very_long_name_of_a_column_for", "a_very_long_name_of_a_column_f_2"]
    with pd.read_stata("rows.dta", iterator=True) as file:
        rows, labels = file.read(), file.variable_labels()
    assert (code, list(rows)[-4:], labels["x_class"]) == (0, names, "class")
    assert all(f" is {name}" in err for name in names)
    assert dict(zip(rows["id"], rows["cluster"], strict=True)) == dict(
        zip(people["id"], people["town"], strict=True)
    )
    command("rows", formula, "people.csv", "--out", "rows.csv")
    assert set(pd.read_csv("rows.csv")["id"]) == set("'" + people["id"])


def test_large_ids_keep_their_digits_in_stata(command, people):
    people.assign(id=people["id"] + 2**60).to_parquet("people.parquet")
    command("rows", FORMULA, "people.parquet", "--out", "rows.dta")
    assert set(map(int, pd.read_stata("rows.dta")["id"])) == set(people["id"] + 2**60)


def test_nothing_is_replaced_unasked_and_an_input_never(command, people):
    Path("rows.csv").write_text("mine")
    data = Path("people.csv").read_bytes()
    for more in (["rows.csv"], ["people.csv", "--overwrite"], ["rows.xlsx"], ["no/rows.csv"]):
        assert command("rows", FORMULA, "people.csv", "--out", *more)[:2] == (2, "")
    assert (Path("rows.csv").read_text(), Path("people.csv").read_bytes()) == ("mine", data)
    assert command("rows", FORMULA, "people.csv", "--out", "rows.csv", "--overwrite")[0] == 0
    assert pd.read_csv("rows.csv")["events"].sum() == len(people)


@pytest.mark.parametrize(
    ("design", "reason"),
    [
        ("case(id) + curtailed()", "depend on its own estimates"),
        ("case(id) + base(5)", "no Poisson regression"),
        ("cohort(id) + riskset()", "no Poisson regression"),
        ("aalen(id)", "no Poisson regression"),
    ],
)
def test_designs_without_such_rows_are_refused(command, people, design, reason):
    code, out, err = command("rows", f"event ~ expo(0:13) | {design}", "people.csv", "--out", "rows.csv")
    assert (code, out, reason in err, Path("rows.csv").exists()) == (2, "", True, False)


def test_a_penalty_that_the_rows_lack_is_a_warning(command, people):
    formula = "event ~ expo(0:13) + penalize(weekday(), l2=1) | case(id)"
    assert "Warning: The penalty is not part" in command("rows", formula, "people.csv", "--out", "r.csv")[2]
