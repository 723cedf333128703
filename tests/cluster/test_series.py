"""Series on a cluster whose shards split each area's deaths, so that daily cells span shards."""

import pandas as pd
import pytest
from cluster.cases import assert_same_fit
from cluster.test_shards import AtOnce
from terms.areas import AIR, DEATHS, STRATA, SURFACE, by_counts, by_rows

import sccsformula as sf
from sccsformula.cluster import fitting

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
BY_QUANTILE = "lags=0:2, shape=ns(df=3)"
ONE = AIR[AIR["area"] == "c"]
FITS = {
    "rows, quasi": lambda **how: by_rows(SURFACE, "urban / {}", vcov="quasi", **how),
    "rows, an area without a series": lambda **how: by_rows(BY_QUANTILE, air=AIR[AIR["area"] != "b"], **how),
    "rows, robust by area": lambda **how: by_rows("lag=0:1", more="+ cluster(area)", **how),
    "counts": lambda **how: by_counts(BY_QUANTILE, more="+ where(date >= 2020-06-10)", vcov="quasi", **how),
    "counts in strata of a column": lambda **how: sf.fit(
        "counts(y, time=date) ~ env(temp) | case(area) + strata(wet, spell)",
        AIR.assign(wet=AIR.index % 3),
        **how,
    ),
    "one series": lambda **how: sf.fit(
        f"counts(y, time=date) ~ env(temp, {SURFACE}) | case() + {STRATA}", ONE, **how
    ),
    "one shared series": lambda **how: sf.fit(
        f"date ~ env(air$temp, date) | case() + {STRATA}", DEATHS, {"air": ONE}, vcov="quasi", **how
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_shards_give_the_fit_in_memory(name, monkeypatch):
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    found, expected = FITS[name](client=AtOnce(3), solver="native"), FITS[name](solver="native")
    assert_same_fit(found, expected)
    assert found.dispersion == pytest.approx(expected.dispersion)
    assert list(found.record.response_curves) == list(expected.record.response_curves)
    pd.testing.assert_frame_equal(found.curve(), expected.curve())
    pd.testing.assert_series_equal(found.fitted(), expected.fitted())
