import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import sccsformula as sf

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
pytest_plugins = ["databases"]

SHARED = Path(__file__).resolve().parents[2] / "shared"
EXAMPLES = Path(__file__).resolve().parents[1] / "docs" / "examples"
REGISTRY = EXAMPLES / "registry"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference answers, which is kept beside the repository."""
    if not (SHARED / "reference" / "models.json").exists():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("the reference data are not in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def vaccine():
    """The simulated example. Tests must not change it."""
    import pandas as pd

    return pd.read_csv(EXAMPLES / "vaccine.csv")


@pytest.fixture(scope="session")
def fitted(vaccine):
    """A case series of the simulated children, from its terms and any further parts of its design."""

    def fit(terms, design="", data=vaccine, **options):
        return sf.fit(f"event ~ {terms} | case(id) {design}", data, solver="native", **options)

    return fit


@pytest.fixture(scope="session")
def extract():
    """The simulated registry: its people, and the tables beside them."""
    tables = {"vac": sf.read(REGISTRY / "doses.csv"), "dx": sf.read(REGISTRY / "diagnoses.csv")}
    return sf.read(REGISTRY / "people.csv"), tables


@pytest.fixture(scope="session")
def linked(extract):
    """A case series of one diagnosis in the simulated registry."""

    def fit(terms, design="", code="carditis", people=extract[0], **options):
        formula = f'dx$date ~ {terms} | case(id) + where(dx$code == "{code}") {design}'
        return sf.fit(formula, people, extract[1], solver="native", **options)

    return fit


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
