"""The p-values of a screen where events are few, against exact tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def test_a_rare_outcome_gets_the_binomial_chance_of_its_count():
    counts = [(0, 150), (1, 12), (2, 20), (3, 3), (12, 300)]
    rows = [
        (code, 50 if k < inside else 200 + k) for code, (inside, n) in enumerate(counts) for k in range(n)
    ]
    data = pd.DataFrame(rows, columns=["code", "event"]).assign(start=1, end=500, expo=48)
    options = {"each": "code", "solver": "native", "workers": 1}
    found = sf.screen("event ~ expo(0:4) | case()", data, **options)
    exact = [2 * min(stats.binom.sf(k - 1, n, 0.01), stats.binom.cdf(k, n, 0.01)) for k, n in counts]
    assert list(found.table["p_value"]) == pytest.approx(exact, rel=0.1)
    assert "conditional-p-values" in [note.code for note in found.notes]
    wald = sf.screen("event ~ expo(0:4) | case()", data, p_values="wald", **options).table.iloc[1]
    assert wald["p_value"] == pytest.approx(2 * stats.norm.sf(wald["estimate"] / wald["std_error"]))


def test_an_adjusted_p_value_is_conditional_on_the_events_of_each_age():
    """The window is a twentieth of the first age group, which holds 20 of the events."""
    days = np.r_[np.full(4, 12), 30 + np.arange(16), 101 + np.arange(200)]
    data = pd.DataFrame({"event": days, "start": 1, "end": 400, "expo": 10, "code": "a"})
    found = sf.screen("event ~ age(cuts=[101]) + expo(0:4) | case()", data, each="code", workers=1)
    assert found.table["p_value"][0] == pytest.approx(2 * stats.binom.sf(3, 20, 0.05), rel=0.05)
