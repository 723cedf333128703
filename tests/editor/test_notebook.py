import sys

import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
FORMULA = "event ~ expo(0:28) | case(id)"


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = Config({"HistoryManager": {"enabled": False}})
    # A shell takes the place of the main module, which worker processes of later tests need.
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    shell = InteractiveShell.instance(config=config, ipython_dir=str(tmp_path))
    shell.run_cell("%load_ext sccsformula").raise_error()
    shell.user_ns["cases"] = sf.simulate.standard(cases=60, seed=1)
    yield shell
    InteractiveShell.clear_instance()


def test_a_cell_runs_on_the_frames_of_the_notebook(shell):
    cases = shell.user_ns["cases"]
    shell.user_ns["doses"] = cases[["id", "expo"]].drop_duplicates()
    model = FORMULA.replace("0:28", "vac$expo, 0:28")
    cell = f"%%sccs found\ndata cases  # a frame\ntable vac = doses\nmodel m = {model} with solver=native"
    study = shell.run_cell(cell).result
    assert study is shell.user_ns["found"]
    assert study.models["m"].coef.iloc[0] == pytest.approx(
        sf.fit(FORMULA, cases, solver="native").coef.iloc[0]
    )
    assert "Model m" in shell.display_formatter.format(study)[0]["text/html"]
    assert study.files == ()


@pytest.mark.parametrize(
    ("cell", "said"),
    [
        ("%%sccs {ran.append(1)}\ndata cases", "Only a name"),
        ("%%sccs\ndata ran.append(1)", "no generator"),
        ("%%sccs\ndata ran", "no frame ran. Its frames are cases."),
        ("%%sccs\ndata cases\nmodel m = event ~ ran.append(1) | case(id)", "ran.append"),
    ],
)
def test_no_python_is_run(shell, cell, said):
    shell.user_ns["ran"] = []
    error = shell.run_cell(cell).error_in_exec
    assert isinstance(error, sf.SccsError)
    assert said in str(error)
    assert shell.user_ns["ran"] == []


def test_a_formula_displays_as_its_text(shell):
    assert shell.display_formatter.format(sf.parse(FORMULA))[0] == {"text/plain": FORMULA}
