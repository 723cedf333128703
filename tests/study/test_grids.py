"""`sweep` and `simulate` over several variables."""

import json

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.study.statements import format_study
from sccsformula.study.validation import prepare_study

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
MODEL = "event ~ expo(0:w) | case(id)"
SWEEP = "sweep w in [14, 28], tau in taus: m + expo(0:w) + pre(tau)"
SIMULATE = f"simulate s = standard(cases=n) for n in [20, 40], w in [7, 14] with runs=2: {MODEL}"
HEAD = (
    "data standard(cases=150, seed=1)\nlet w = 99\nlet taus = [7, 21]\nmodel m = event ~ age(2) | case(id)\n"
)


def test_a_sweep_in_a_study_fits_every_combination_under_a_minimum_count_too(tmp_path):
    path = tmp_path / "grid.sccs"
    path.write_text(HEAD + SWEEP)
    [table] = [found.tables["table"] for found in sf.run(path, min_count=3).findings if found.kind == "sweep"]
    assert list(table[["w", "tau"]].drop_duplicates().itertuples(index=False)) == [
        (14, 7),
        (14, 21),
        (28, 7),
        (28, 21),
    ]
    assert "events" not in table
    alone = sf.fit(
        "event ~ age(2) + expo(0:28) + pre(7) | case(id)",
        sf.simulate.standard(cases=150, seed=1),
        solver="native",
    )
    found = table.query("w == 28 and tau == 7").set_index("term")["estimate"]
    assert found["expo[0:28]"] == pytest.approx(alone.coef["expo[0:28]"], abs=1e-6)


def test_each_row_of_a_simulation_is_that_of_its_combination_alone(tmp_path):
    grid = sf.simulate.run("standard", MODEL, over={"cases": [20, 40], "w": [7, 14]}, runs=2, workers=1)
    alone = sf.simulate.run(
        "standard", MODEL.replace(":w", ":14"), arguments={"cases": 40}, runs=2, workers=1
    )
    assert grid.table[["cases", "w"]].to_numpy().tolist() == [[20, 7], [20, 14], [40, 7], [40, 14]]
    pd.testing.assert_frame_equal(grid.table.iloc[3:, 2:].set_index(["model", "term"]), alone.table)
    assert len(grid.estimates) == 8
    assert len(json.loads(grid.to_json())["points"]) == 4
    assert len(grid.plot().containers) == 2
    plt.close("all")

    path = tmp_path / "grid.sccs"
    path.write_text(f"let n = 5\n{SIMULATE}")
    [written] = sf.run(path, tmp_path / "out", workers=1, min_count=5).results("simulate")
    pd.testing.assert_series_equal(written.table["mean"], grid.table["mean"])
    assert list(pd.read_csv(tmp_path / "out" / "grid-simulate-1.csv"))[:4] == ["n", "w", "model", "term"]


@pytest.mark.parametrize("text", [SWEEP, SIMULATE])
def test_a_grid_is_laid_out(text):
    assert format_study(text.replace(", ", "  ,")).split() == text.split()


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (SWEEP.replace("tau in", "w in"), "listed-twice"),
        (SWEEP.replace("pre(tau)", "pre(7)"), "nothing-to-sweep"),
        (SWEEP.replace("taus", "[]"), "too-few-listed"),
        (SWEEP.replace("taus", "[7, 0]"), "invalid-argument"),
        (SIMULATE.replace("cases=n", "cases=9"), "nothing-to-sweep"),
        (SIMULATE.replace("runs=2", "runs=n"), "invalid-option"),
        (SIMULATE.replace("=n) for n", "=bias) for bias"), "name-taken"),
    ],
)
def test_faults_of_a_grid_show_without_data(text, code):
    assert [message.code for message in prepare_study(HEAD + text).messages] == [code]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"over": {"csaes": [20]}}, "Did you mean cases"),
        ({"over": {"cases": []}}, "one or more"),
        ({"over": {"cases": [20]}, "arguments": {"cases": 9}}, "Keep one"),
    ],
)
def test_a_wrong_grid_is_refused(options, said):
    with pytest.raises(sf.UsageError, match=said):
        sf.simulate.run("standard", "event ~ expo(0:14) | case(id)", **options)
