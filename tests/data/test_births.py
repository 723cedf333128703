"""born() with dates that were saved as day numbers, which must not pass for ages."""

import pandas as pd
import pytest

import sccsformula as sf

FORMULA = "event ~ age(3) + expo(0:28) | case(id) + born(dob)"
TIMES = ["event", "start", "end", "expo"]
EXCEL_ORIGIN = pd.Timestamp("1899-12-30")


@pytest.fixture(scope="module")
def serials(vaccine):
    dob = 42_000 + vaccine["id"] * 37 % 900
    return vaccine.assign(dob=dob, **{name: dob + vaccine[name] for name in TIMES})


def test_numbers_that_could_be_ages_or_calendar_days_are_refused(serials):
    with pytest.raises(sf.DataError, match="could be ages or calendar days.*dates=excel"):
        sf.fit(FORMULA, serials)


def test_one_faulty_birth_does_not_settle_it(serials):
    with pytest.raises(sf.DataError, match="could be ages or calendar days"):
        sf.fit(FORMULA, serials.assign(dob=serials["dob"].mask(serials["id"] == 1, 99_999)))


def test_the_option_gives_the_true_ages(serials, vaccine):
    by_age = sf.fit("event ~ age(3) + expo(0:28) | case(id)", vaccine)
    pd.testing.assert_series_equal(sf.fit(FORMULA, serials, dates="excel").coef, by_age.coef)


def test_ages_with_numbered_births_follow_that_calendar(serials, vaccine):
    terms = "event ~ calendar(3) + expo(0:28) | case(id)"
    by_birth = sf.fit(f"{terms} + born(dob)", vaccine.assign(dob=serials["dob"]))
    pd.testing.assert_series_equal(
        by_birth.coef, sf.fit(terms.replace("calendar", "age"), serials).coef.set_axis(by_birth.coef.index)
    )


def test_serial_times_beside_real_birth_dates_are_noted(serials, vaccine):
    dob = EXCEL_ORIGIN + pd.to_timedelta(serials["dob"], "D")
    assert any("over 100 years" in note for note in sf.fit(FORMULA, serials.assign(dob=dob)).notes)
    assert not any("over 100 years" in note for note in sf.fit(FORMULA, vaccine.assign(dob=dob)).notes)
