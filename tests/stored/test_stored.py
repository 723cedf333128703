"""What users stored with a release must open whole in every later one. Each release has a folder."""

import json
from pathlib import Path

import pytest

import sccsformula as sf

FIRST, SECOND = Path(__file__).parent / "version1", Path(__file__).parent / "86abe92"
each_study = pytest.mark.parametrize(
    ("study", "results", "options"),
    [
        pytest.param(study, study.with_name(results), options, id=f"{study.parent.name}/{results}")
        for study, results, options in [
            (FIRST / "study.sccs", "results.json", {}),
            (FIRST / "every_design.sccs", "every_design.json", {}),
            (SECOND / "study.sccs", "results.json", {"databases": {"site": SECOND}}),
            (SECOND / "study.sccs", "min_count.json", {"databases": {"site": SECOND}, "min_count": 5}),
        ]
    ],
)


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=lambda folder: folder.name)
def test_a_stored_formula(folder):
    assert sf.Formula.from_json((folder / "formula.json").read_text()) == sf.parse(
        (folder / "formula.txt").read_text()
    )


@each_study
def test_stored_results(study, results, options):
    stored = json.loads(results.read_text())["models"]
    for name, fit in sf.load(results).items():
        again = fit.to_dict()
        for key in stored[name].keys() - {"package_version", "format_version"}:
            assert _close(again[key], stored[name][key]), (name, key)
        assert fit.formula in str(fit)
        assert list(fit.tidy()["term"]) == [row["term"] for row in stored[name]["coefficients"]]


@each_study
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_a_stored_study_file(study, results, options):
    stored, run = sf.load(results), sf.run(study, workers=1, **options)
    assert {name: fit.formula for name, fit in run.models.items()} == {
        name: fit.formula for name, fit in stored.items()
    }
    for name, fit in run.models.items():
        assert list(fit.tidy()["term"]) == list(stored[name].tidy()["term"])
        assert list(fit.tidy()["estimate"]) == pytest.approx(list(stored[name].tidy()["estimate"]), abs=1e-4)
    before, now = json.loads(results.read_text()), run.to_dict()
    assert _keys(before) <= _keys(now)
    for kind in before.keys() & {"screen", "calibrate", "pool"}:
        assert _estimates(now[kind]) == pytest.approx(_estimates(before[kind]), abs=1e-4)


def test_stored_results_hold_their_warnings_profiles_and_curves():
    fits, stored = sf.load(SECOND / "results.json"), json.loads((SECOND / "results.json").read_text())
    assert "the events stop at 2021-03-24" in fits["warned"].warnings[0]
    assert list(fits["main"].record.profiles) == ["date[1:14]"]
    assert _estimates(fits["heat"].least_risk().to_dict()) == pytest.approx(_estimates(stored["show"][1]))


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_a_site_that_is_too_small_and_a_withheld_profile_are_pooled_as_before():
    fits, stored = sf.load(SECOND / "min_count.json"), json.loads((SECOND / "pooled.json").read_text())
    pooled = sf.pool({name: fits[name] for name in ("main", "few", "cuts")}, method="likelihood")
    assert _estimates(pooled.to_dict()) == pytest.approx(_estimates(stored), abs=1e-6)
    assert list(pooled.warnings) == stored["warnings"]


def _estimates(content):
    """Every estimate and limit, wherever it lies."""
    if isinstance(content, list):
        return [found for item in content for found in _estimates(item)]
    if not isinstance(content, dict):
        return []
    own = [content[key] for key in ("estimate", "ci_lower", "ci_upper", "value") if key in content]
    return own + [
        found for key in sorted(content.keys() - {"messages"}) for found in _estimates(content[key])
    ]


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
