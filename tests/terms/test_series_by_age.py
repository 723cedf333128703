"""A series by date, in studies whose events or terms are by age."""

import numpy as np
import pandas as pd
import pytest
from terms.areas import AIR

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
TABLES = {"air": AIR, "one": AIR[AIR["area"] == "a"]}
BY_AREA, SHARED = "env(air$temp, time=date, by=area)", "env(one$temp, time=date)"


@pytest.fixture(scope="module")
def infants():
    """All are observed over the same ages, but on different dates."""
    rng = np.random.default_rng(1)
    dob = pd.Timestamp("2020-06-01") + pd.to_timedelta(rng.integers(0, 25, 150), "D")
    people = pd.DataFrame({"id": range(150), "dob": dob, "area": rng.choice(list("acd"), 150)})
    people = people.assign(young=1, old=28, age=rng.integers(1, 29, 150))
    dates = {"start": "young", "end": "old", "date": "age"}
    return people.assign(**{name: dob + pd.to_timedelta(people[age], "D") for name, age in dates.items()})


def fitted(formula, data, **options):
    return sf.fit(formula, data, TABLES, solver="native", **options)


@pytest.mark.parametrize("vcov", ["model", "quasi"])
@pytest.mark.parametrize(("term", "strata"), [(BY_AREA, ""), (SHARED, "+ strata(month)")])
def test_events_as_ages_give_the_fit_of_events_as_dates(infants, term, strata, vcov):
    by_age = fitted(f"age ~ {term} | case(id) + obs(young, old) + born(dob) {strata}", infants, vcov=vcov)
    by_date = fitted(f"date ~ {term} | case(id) {strata}", infants)
    assert [by_age.coef["temp"], by_age.loglik] == pytest.approx([by_date.coef["temp"], by_date.loglik])
    assert ("each person's own time" in str(by_age)) == (vcov == "quasi")


def test_events_as_ages_have_no_daily_cells(infants):
    fit = fitted(f"age ~ {BY_AREA} | case(id) + obs(young, old) + born(dob)", infants)
    with pytest.raises(sf.DataError, match="Give them as dates"):
        fit.fitted()
    assert "Poisson variation" in str(fit.check())


def test_a_free_effect_of_age_keeps_apart_those_born_on_different_days(infants):
    together = infants.assign(start=pd.Timestamp("2020-06-26"), end=pd.Timestamp("2020-07-25"))
    together["date"] = together["start"] + pd.to_timedelta(together["age"], "D")
    formula = f"date ~ {SHARED} + age(free) | case(id) + born(dob)"
    plain, quasi = fitted(formula, together), fitted(formula, together, vcov="quasi")
    assert [quasi.coef["temp"], quasi.loglik] == pytest.approx([plain.coef["temp"], plain.loglik])


@pytest.mark.parametrize(
    ("more", "words"),
    [("", "pooled by day"), ("+ time(continuous)", "own time"), ("+ washout(3)", "own time")],
)
def test_a_cohort_says_which_cells_its_dispersion_is_over(infants, more, words):
    fit = fitted(f"date ~ {SHARED} | cohort(id) {more}", infants, vcov="quasi")
    assert any(words in note for note in fit.notes)
