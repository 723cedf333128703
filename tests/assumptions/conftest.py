import pytest

import sccsformula as sf


@pytest.fixture(scope="session")
def fit(vaccine):
    return sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", vaccine, solver="native")


@pytest.fixture(scope="session")
def itp(shared):
    def fitted(terms):
        formula = f"itp ~ age(6) + {terms} | case(case) + obs(sta, end)"
        return sf.fit(formula, shared / "data" / "itpdat.csv", solver="native")

    return fitted
