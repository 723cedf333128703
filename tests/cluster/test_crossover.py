"""A case-crossover on shards, where a case's controls are on other workers."""

import numpy as np
import pandas as pd
import pytest
from cluster.cases import assert_same_fit, registry
from cluster.test_shards import AtOnce

import sccsformula as sf
from sccsformula.cluster import fitting

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning", "error::RuntimeWarning")
ROWS, TABLES = registry()
REFERENTS = "case(id) + referents(-30, -60)"


@pytest.mark.parametrize(
    ("formula", "rows", "shards"),
    [
        (f"event ~ expo(0:28) * sex + env(air$pm, time=day) | {REFERENTS}", ROWS, 3),
        (f"event ~ expo(rx$first, 0:20) | {REFERENTS} + controls(3, by=[site, cut(weight, [70])])", ROWS, 3),
        (f"event ~ expo(0:28) | {REFERENTS} + controls(2) + cluster(site)", ROWS.astype({"id": str}), 4),
        # Some shards hold nobody, and a coefficient is infinite.
        (f"event ~ expo(0:0, 1:60) | {REFERENTS} + controls(5)", ROWS[ROWS["id"] < 100], 12),
    ],
)
def test_the_fit_is_that_in_memory(formula, rows, shards, monkeypatch):
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    found, expected = (
        sf.fit(formula, rows, TABLES, client=AtOnce(shards)),
        sf.fit(formula, rows, TABLES, "native"),
    )
    assert_same_fit(found, expected)
    assert np.isfinite(found.coef).any()
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), atol=1e-6)
