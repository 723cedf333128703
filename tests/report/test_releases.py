"""Each statement of a study says what of its result may leave, and the runner holds it to that."""

import warnings
from dataclasses import replace

import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.messages import Count, Message
from sccsformula.report.disclosure import Excerpt
from sccsformula.study.runner import Runner
from sccsformula.study.step import Release

OPENING = """min_count 5
data "cases.csv"
model m = event ~ expo(0:9) | case(id) with solver=native
model few = m | where(id < 3)
model a = event ~ x | aalen(id) with solver=native
model b = a - x + id
"""
FEW = Message("example", "{people} left.", severity="warning", people=Count(2, "person", "people"))


@pytest.fixture
def runner(tmp_path):
    data = pd.DataFrame({"id": range(40), "event": range(1, 41), "start": 1, "end": 40, "expo": 20})
    data.assign(expo=data["id"] * 7 % 30 + 1, x=data["id"] % 2).to_csv(tmp_path / "cases.csv", index=False)

    def make(text):
        (tmp_path / "study.sccs").write_text(OPENING + text)
        with warnings.catch_warnings(action="ignore"):
            made = Runner(tmp_path / "study.sccs", None, 1, None)
            for step in made.steps[:2]:
                made.do(step)
        return made

    return make


def test_each_statement_declares_what_may_leave(runner):
    expected = {
        Release.SAFE_PARTS: [
            *(
                "compare m, few",
                "check m",
                "bootstrap m",
                "screen s each x: m",
                "select m from none, strata(x)",
            ),
            "sweep w in [8, 9]: event ~ expo(0:w) | case(id)",
        ],
        Release.NOTHING: ["compare a, b", "check a", "bootstrap a"],
        Release.IF_ROUNDED: ["show attributable(m)"],
    }
    steps = runner("\n".join(line for lines in expected.values() for line in lines)).steps[4:]
    assert [step.release for step in steps] == [release for release, own in expected.items() for _ in own]


def test_the_runner_holds_a_step_to_what_it_declares(runner):
    study = runner("show attributable(m)\nshow tidy(few)\nshow tidy(m)")
    nothing, of_few, parts = (study.do(step).result for step in study.steps[4:])
    assert [own.notes[0].code for own in (nothing, of_few, parts)] == [
        *["result-withheld"] * 2,
        "estimates-only",
    ]
    assert isinstance(parts, Excerpt) and "events" not in parts.table
    assert [source.rows for source in study._provenance().data] == [None]


def test_what_a_step_raises_is_withheld(runner):
    def warn(work):
        warnings.warn(FEW, sf.SccsWarning, stacklevel=1)
        return pd.DataFrame({"estimate": [1.0]})

    def refuse(work):
        raise sf.UsageError("Only Ann is exposed.")

    study = runner("show tidy(m)")
    with pytest.warns(sf.SccsWarning) as raised:
        study.do(replace(study.steps[-1], do=warn))
    assert [str(own.message) for own in raised] == ["# people left."]
    with pytest.raises(sf.UsageError, match="is withheld") as caught:
        study.do(replace(study.steps[-1], do=refuse))
    assert "Ann" not in str(caught.value)


def test_a_step_that_is_shown_whole_reads_only_what_was_released(runner, tmp_path):
    site = sf.fit("event ~ expo(0:9) | case(id)", tmp_path / "cases.csv", solver="native")
    sf.Fit(replace(site.record, warnings=(FEW,))).save(tmp_path / "north.json")
    study = runner('pool p from "north.json", few\nshow plot(few)\nscreen s each x: m')
    with pytest.warns(sf.SccsWarning):
        pooled = study.do(study.steps[4]).result
    assert [own.code for own in pooled.warnings] == ["site-warning", "site-withheld"]
    assert pooled.warnings[0] == "north: # people left."
    drawn = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sccsformula.study.statements.show._result", lambda _, fits, *rest: drawn.extend(fits))
        study.do(replace(study.steps[5], models=()))
    assert [fit.record.withheld for fit in drawn] == [True]
    screen = study.do(study.steps[6]).result
    assert screen.table["events"].isna().all() and screen.notes[-1].code == "minimum-count"
