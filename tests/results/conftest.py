from pathlib import Path

import pytest

import sccsformula as sf

REGISTRY = Path(__file__).resolve().parents[2] / "docs" / "examples" / "registry"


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
