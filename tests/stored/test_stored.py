"""What users stored with a release must open whole in every later one. Each format version has a folder."""

import json
from pathlib import Path

import pytest

import sccsformula as sf

FOLDERS = sorted(Path(__file__).parent.glob("version*"))
each_version = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
each_study = pytest.mark.parametrize(
    ("study", "results"),
    [
        (folder / study, folder / results)
        for folder in FOLDERS
        for study, results in [("study.sccs", "results.json"), ("every_design.sccs", "every_design.json")]
    ],
    ids=lambda path: path.name,
)


@each_version
def test_a_stored_formula(folder):
    assert sf.Formula.from_json((folder / "formula.json").read_text()) == sf.parse(
        (folder / "formula.txt").read_text()
    )


@each_study
def test_stored_results(study, results):
    stored = json.loads(results.read_text())["models"]
    for name, fit in sf.load(results).items():
        again = fit.to_dict()
        for key in stored[name].keys() - {"package_version", "format_version"}:
            assert _close(again[key], stored[name][key]), (name, key)
        assert fit.formula in str(fit)
        assert list(fit.tidy()["term"]) == [row["term"] for row in stored[name]["coefficients"]]


@each_study
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_a_stored_study_file(study, results):
    stored, run = sf.load(results), sf.run(study, workers=1)
    assert {name: fit.formula for name, fit in run.models.items()} == {
        name: fit.formula for name, fit in stored.items()
    }
    for name, fit in run.models.items():
        assert list(fit.tidy()["term"]) == list(stored[name].tidy()["term"])
        assert list(fit.tidy()["estimate"]) == pytest.approx(list(stored[name].tidy()["estimate"]), abs=1e-4)
    assert _keys(json.loads(results.read_text())) <= _keys(run.to_dict())


def _keys(content, path=()):
    """Every path of keys, whatever the place in a list."""
    if isinstance(content, list):
        return {found for item in content for found in _keys(item, path)}
    if isinstance(content, dict):
        return {
            found for key, item in content.items() for found in {(*path, key), *_keys(item, (*path, key))}
        }
    return set()


def _close(got, stored):
    if isinstance(stored, dict):
        return all(_close(got[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(got) == len(stored) and all(map(_close, got, stored))
    return got == (pytest.approx(stored, rel=1e-12) if isinstance(stored, float) else stored)
