import shutil
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"
OPENING = 'data "vaccine.csv"\nmodel m = event ~ age(3) + expo(0:14, 15:28) | case(id) with solver=native\n'


@pytest.fixture
def write(tmp_path):
    """Writes a study beside vaccine.csv. Its first two lines name those data and the model `m`."""
    folder = tmp_path / "work"
    folder.mkdir()
    shutil.copy(EXAMPLES / "vaccine.csv", folder)

    def write(text="", opening=OPENING, name="study.sccs"):
        (folder / name).write_text(opening + text, "utf-8")
        return folder / name

    return write


@pytest.fixture
def no_fitting(monkeypatch):
    def fail(*arguments, **options):
        pytest.fail("a model was fitted before the mistake was found")

    monkeypatch.setattr("sccsformula.solve.optimiser.Optimiser.point", fail)
