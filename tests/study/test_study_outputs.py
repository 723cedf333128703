"""What a study may write, and what it may never touch."""

import json
import os

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("sccsformula.report.page.images", lambda draw, **options: [])


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def refused(tmp_path, monkeypatch):
    """Asserts that a run stops before its first fit, with every file as it was."""

    def refused(study, message, out=None):
        before = snapshot(tmp_path)
        monkeypatch.setattr(
            "sccsformula.solve.optimiser.Optimiser.point", lambda *a, **k: pytest.fail("a model was fitted")
        )
        with pytest.raises(sf.SccsError, match=message):
            sf.run(study, out)
        assert snapshot(tmp_path) == before

    return refused


def test_out_gets_the_report_tables_and_json_and_nothing_goes_elsewhere(write, tmp_path):
    study, out = (
        write('model n = m + sex:expo(0:7)\ncompare m, n\nreport "pages/r.html"'),
        tmp_path / "a" / "b",
    )
    before = snapshot(study.parent)
    result = sf.run(study, out)
    tables = {f"study-{name}.csv" for name in ("estimates", "levels", "attrition", "compare-1")}
    assert {path.relative_to(out).as_posix() for path in result.files} == {
        "study.json",
        "pages/r.html",
        *tables,
    }
    assert {path for path in out.rglob("*") if path.is_file()} == set(result.files)
    assert snapshot(study.parent) == before

    saved = pd.read_csv(out / "study-estimates.csv").query("model == 'm'")
    np.testing.assert_allclose(saved["estimate"], result.models["m"].coef, rtol=1e-14)
    np.testing.assert_allclose(saved["ratio_upper"], np.exp(result.models["m"].confint()["ci_upper"]))
    pd.testing.assert_frame_equal(sf.load(out / "study.json")["n"].tidy(), result.models["n"].tidy())


def test_without_out_only_the_report_is_written_beside_the_study(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = write('report "r.html"')
    assert sf.run("work/study.sccs").files[0].resolve() == study.parent / "r.html"
    assert sorted(os.listdir(study.parent)) == ["r.html", "study.sccs", "vaccine.csv"]


def test_a_second_run_replaces_its_own_outputs_and_names_those_it_leaves(write, tmp_path):
    out = tmp_path / "out"
    sf.run(write('show attributable(m)\nreport "r.html"'), out)
    first = snapshot(out)
    sf.run(write('show attributable(m)\nreport "r.html"'), out)
    assert snapshot(out) == first
    changed = sf.run(write('model n = m + pre(expo, 7)\nreport "r.html"'), out)
    assert changed.notes == (f"{out / 'study-show-1.csv'} is left from an earlier run.",)
    assert set(json.loads((out / "study.json").read_text())["models"]) == {"m", "n"}
    assert sf.run(write("show tidy(m)"), out).notes == ()


@pytest.mark.parametrize("name", ["r.html", "study.json", "study-estimates.csv"])
def test_a_file_that_is_not_ours_is_kept(write, tmp_path, refused, name):
    (tmp_path / name).write_text('{"mine": 1}')
    refused(write('report "r.html"'), "not an unchanged output", tmp_path)


@pytest.mark.parametrize("name", ["r.html", "study-levels.csv"])
def test_an_output_that_was_edited_is_kept(write, tmp_path, refused, name):
    study = write('report "r.html"')
    sf.run(study, tmp_path)
    (tmp_path / name).write_text("my remark\n" + (tmp_path / name).read_text("utf-8"), "utf-8")
    refused(study, "not an unchanged output", tmp_path)


@pytest.mark.parametrize("target", ["cases.html", "CASES.html", "./cases.html", "soft.html", "hard.html"])
def test_an_input_is_never_written(write, refused, target):
    study = write(f'table t = "cases.html"\nreport "{target}"')
    (data := study.parent / "cases.html").write_text("id,x\n1,2\n")
    (study.parent / "soft.html").symlink_to(data)
    (study.parent / "hard.html").hardlink_to(data)
    refused(study, "line 4.*an input of this study")


def test_the_study_itself_is_never_written(write, refused):
    refused(study := write(name="s.json"), "an input of this study", study.parent)


def test_an_earlier_output_is_kept_once_it_is_an_input(write, refused):
    study = write()
    sf.run(study, study.parent)
    refused(write('table t = "study-levels.csv"'), "an input of this study", study.parent)


def test_nothing_is_written_into_a_folder_of_data(write, refused):
    study = write('table t = "parts"')
    (folder := study.parent / "parts").mkdir()
    pd.DataFrame({"id": [1]}).to_parquet(folder / "0.parquet")
    refused(study, "an input of this study", folder / "results")


@pytest.mark.parametrize(
    "target", ["../r.html", "a/../../r.html", "..\\r.html", "{top}/r.html", "link/r.html"]
)
def test_nothing_leaves_out(write, tmp_path, refused, target):
    (out := tmp_path / "out").mkdir()
    (out / "link").symlink_to(tmp_path)
    refused(write(f'report "{target.format(top=tmp_path)}"'), "line 3.*stays inside", out)


def test_a_link_in_out_is_not_followed(write, tmp_path, refused):
    (out := tmp_path / "out").mkdir()
    (out / "study-levels.csv").symlink_to(tmp_path / "elsewhere.csv")
    refused(write(), "is a link", out)


def test_names_of_models_never_become_names_of_files(write, tmp_path):
    result = sf.run(write("model `../../x` = m\nshow tidy(`../../x`)"), tmp_path / "out")
    assert {path.parent for path in result.files} == {tmp_path / "out"}
    assert "../../x" in result.models


def test_out_must_be_a_folder(write, refused):
    study = write()
    refused(study, "is not a folder", study.parent / "vaccine.csv" / "results")


def test_out_must_be_writable(write, tmp_path, refused, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    refused(write(), "read-only", tmp_path / "out")


def test_a_failed_step_or_write_leaves_the_earlier_outputs_whole(write, tmp_path, monkeypatch):
    out = tmp_path / "out"
    sf.run(write('report "r.html"'), out)
    before = snapshot(out)
    with pytest.raises(sf.UsageError, match="line 3: There is no coefficient"):
        sf.run(write('show contrast(m, "absent")\nreport "r.html"'), out)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(sf.UsageError, match="No space left"):
        sf.run(write('model n = m\nreport "r.html"'), out)
    assert snapshot(out) == before
