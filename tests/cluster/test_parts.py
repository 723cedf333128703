"""Each shard works out its own people's parts and values, and holds all of a list of codes."""

import pytest
from cluster.test_shards import _any_client, both, same_error  # noqa: F401
from data.records import records

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning", "error::RuntimeWarning")
DATA, TABLES = records(people=30)


@pytest.mark.parametrize(
    "formula",
    [
        'dx[isin(dx$icd, codes$code)]$day ~ expo(rx[near(rx$day, dx[dx$icd == "C50"]$day, 0:150)]$day, 0:90,'
        ' by=ifelse(rx$days > 10, "long", "short")) | case(id)',
        'earliest(dx[startsWith(dx$icd, "I2") & dx$day > start + 9]$day) ~ count(rx$mg > 10) + I(pi * start)'
        ' | cohort(id) + first() + where(!any(dx$icd == "C50" & dx$day < start))',
    ],
)
def test_shards_give_the_same_fit(formula):
    both(formula, DATA.assign(pi=DATA.id % 3), TABLES)


def test_an_empty_part_is_one_error():
    assert "No row" in same_error('dx[dx$icd == "i21"]$day ~ age(2) | case(id)', DATA, tables=TABLES)
