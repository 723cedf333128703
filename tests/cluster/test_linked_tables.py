"""The registry formulas give on a cluster what they give in memory."""

import dask.dataframe as dd
import pandas as pd
import pytest
from dask.distributed import Client
from data.extract import extract

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
PEOPLE, TABLES = extract()
DESIGN = 'case(id) + obs(start, min(end, death)) + within(2020-02-01, 2020-11-30) + where(dx$code == "myo")'


@pytest.fixture(scope="module")
def client():
    options = {
        "processes": False,
        "host": "tcp://127.0.0.1",
        "dashboard_address": None,
        "set_as_default": False,
    }
    with Client(n_workers=3, threads_per_worker=1, **options) as client:
        yield client


def both(formula, client, people=PEOPLE):
    tables = {name: dd.from_pandas(table, 2) for name, table in TABLES.items()}
    return sf.fit(formula, dd.from_pandas(people, 2), tables, client=client), sf.fit(
        formula, people, TABLES, "native"
    )


def counts(fit):
    return fit.attrition.set_index(["unit", "reason"])["count"].to_dict()


@pytest.mark.parametrize(
    "formula",
    [
        f"dx$date ~ age(3) + cut((2020-01-01 - dob) / 1y, [17.5]) / expo(vac$date, 1:28) | {DESIGN}"
        " + without(stays$admitted, stays$discharged) + where(dx$date > start + 10)",
        f'dx$date ~ expo(vac$date, 1:28) | {DESIGN} + where(isin(sex, ["M"])) + within(vac$date, end)',
        "death ~ sex + calendar(2) | cohort() + within(2020-01-01, 2020-12-31)",
    ],
)
def test_the_fit_and_its_attrition_are_the_same(formula, client):
    shared, local = both(formula, client)
    pd.testing.assert_series_equal(shared.coef, local.coef, atol=1e-7)
    assert shared.loglik == pytest.approx(local.loglik)
    assert counts(shared) == counts(local)


def test_an_error_in_an_expression_counts_all_rows(client):
    people = PEOPLE.assign(death=PEOPLE.death.where(PEOPLE.index % 30 != 0, pd.Timestamp("1999-01-01")))
    with pytest.raises(
        sf.DataError, match=r"'min\(end, death\)' is before the start.* 4 rows \(rows 1, 31, 61"
    ):
        both(f"dx$date ~ expo(vac$date, 1:28) | {DESIGN}", client, people)
