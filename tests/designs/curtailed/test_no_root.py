"""Where the equations of curtailed() have no root, the error names the level that is too sparse."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf


def test_a_sparse_brand_is_named_and_pooling_the_brands_mends_it():
    # Most events of brand B fall where dose 2 takes over from dose 1, and their weights grow without end.
    rng, lags = np.random.default_rng(1), [5, 22, 23, 24, 25, 80, 90, 95]
    first, event = np.append(rng.integers(20, 100, 200), [50] * 8), rng.integers(1, 201, 208)
    event[200:] = first[200:] + lags
    people = pd.DataFrame({"id": range(208), "start": 1, "end": 200, "event": event})
    given = pd.DataFrame({"id": range(208), "day": first, "brand": np.repeat(["A", "B"], [200, 8])})
    doses = pd.concat([given, given.assign(day=first + 21)])
    tables = {"vac": doses[doses["day"].to_numpy() <= event[doses["id"]]]}
    formula = "event ~ expo(vac$day, 0:27, {}by_dose=true) | case(id) + curtailed()"
    with pytest.raises(sf.ConvergenceError, match="does not settle is [^ ]*brand=B") as error:
        sf.fit(formula.format("by=vac$brand, "), people, tables, solver="native")
    assert "brand=A" not in str(error.value)
    assert np.isfinite(sf.fit(formula.format(""), people, tables, solver="native").coef).all()
