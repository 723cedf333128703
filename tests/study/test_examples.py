import math
from pathlib import Path

import pytest

import sccsformula as sf
from sccsformula.study.statements import format_study

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
# A model of each example, one of its terms, and the value that the data were simulated with.
TRUTHS = {
    "vaccine": ("standard", "expo[15:28]", math.log(3)),
    "registry": ("brand_by_dose", "brand=B,dose=2[1:28]", math.log(6)),
    "drugs": ("with_controls", "NSAID[0:stop]", math.log(3)),
    "heat": ("heat", "temp", math.log(1.63)),
    "farrington-hocine": ("dependent", "diag", math.log(2)),
    "whitaker": ("corrected", "expo[0:9]", math.log(2)),
    "saarela": ("unmatched", "expo[0:7]", 1.5),
    "dewanji-moolgavkar": ("stratified", "x", 0.05),
    "elgmati": ("clustered", "crowded", 0.003 * 200),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.sccs")), ids=lambda path: path.stem)
def test_an_example_runs_and_finds_its_truth(path, tmp_path):
    text = path.read_text("utf-8")
    assert "simulated" in text
    assert format_study(text) == text

    sf.run(path, tmp_path, workers=1)
    model, term, truth = TRUTHS[path.stem]
    fit = sf.load(tmp_path / f"{path.stem}.json")[model]
    if path.stem == "heat":
        found = fit.curve(term, at=[26], ref=17).iloc[0]
    else:
        found = fit.tidy().set_index("term").loc[term]
    assert found["ci_lower"] < truth < found["ci_upper"]
    page = (tmp_path / f"{path.stem}.html").read_text("utf-8")
    assert "<img" in page
    assert "not drawn" not in page
