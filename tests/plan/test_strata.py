"""Strata by spell and by column are the same likelihood as a new id for each."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf


@pytest.fixture(scope="module")
def spells():
    """Two spells a person, the first recorded as two rows that touch."""
    rng, rows = np.random.default_rng(3), []
    for person in range(60):
        cut, dose = rng.integers(60, 140), rng.integers(1, 280)
        for spell, start, end in ((1, 1, 40), (1, 41, cut), (2, cut + rng.integers(2, 30), 300)):
            event = rng.integers(start, end + 1) if rng.random() < 0.6 else np.nan
            rows.append((person, f"{person}-{spell}", start, end, dose, event))
    return pd.DataFrame(rows, columns=["id", "unit", "start", "end", "expo", "event"])


def fit(formula, data):
    return sf.fit(formula, data, solver="native")


def eventless(found):
    return found.attrition.query("unit == 'stratum' and reason.str.contains('no event')")["count"].sum()


@pytest.mark.parametrize("limit", ["", "+ without(20, 30)", "+ within(10, 250) + without(200, 210)"])
@pytest.mark.parametrize("also", ["", "every=50, ", "weekday, "])
def test_a_spell_is_a_period_as_recorded_however_time_is_cut(spells, limit, also):
    found = fit(f"event ~ expo(0:40) | case(id) + strata(spell, {also}) {limit}".replace(", )", ")"), spells)
    strata = f"+ strata({also[:-2]})" if also else ""
    expected = fit(f"event ~ expo(0:40) | case(unit) {strata} {limit}", spells)
    assert found.loglik == pytest.approx(expected.loglik)
    assert found.coef.item() == pytest.approx(expected.coef.item())
    assert found.loglik > fit(f"event ~ expo(0:40) | case(id) {strata} {limit}", spells).loglik + 1


@pytest.mark.parametrize("length", [3, 10, 50])
def test_strata_without_events_are_counted_without_being_built(spells, length):
    found = fit(f"event ~ expo(0:40) | case(id) + strata(weekday, every={length})", spells)
    cases = spells[spells.groupby("id")["event"].transform("count") > 0]

    def stratum(row, day):
        return row.id, (day - 1) // length, day % 7

    every = {stratum(row, day) for row in cases.itertuples() for day in range(row.start, row.end + 1)}
    assert eventless(found) == len(every - {stratum(row, row.event) for row in cases.dropna().itertuples()})


@pytest.mark.parametrize("response", ["counts(y)", "Surv(a, b, y)"])
def test_columns_divide_rows_that_are_periods(response):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"id": np.repeat(range(20), 12), "a": np.tile(range(12), 20)})
    rows = rows.assign(b=rows["a"] + 1, x=rng.normal(size=240), y=rng.integers(0, 2, 240))
    rows = rows.assign(site=rng.choice(["n", "s"], 240), month=rng.integers(1, 3, 240))
    rows["unit"] = rows["id"].astype(str) + rows["site"] + rows["month"].astype(str)
    found = fit(f"{response} ~ x | case(id) + strata(site, C(month))", rows)
    expected = fit(f"{response} ~ x | case(unit)", rows)
    assert [found.loglik, found.se.item()] == pytest.approx([expected.loglik, expected.se.item()])
    assert eventless(found) == (rows.groupby("unit")["y"].sum() == 0).sum()


def test_a_column_that_changes_between_event_rows_points_to_spell(spells):
    with pytest.raises(sf.DataError, match=r"varies within a person.*strata\(spell\)"):
        fit("event ~ expo(0:40) | case(id) + strata(unit)", spells)
    assert "divides nobody's time" in str(fit("event ~ expo(0:40) | case(id) + strata(expo)", spells))
