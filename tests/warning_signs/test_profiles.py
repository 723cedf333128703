"""Values that a column should not hold, and the sound columns that look like them."""

import numpy as np
import pandas as pd
import pytest
from cluster.test_shards import AtOnce

import sccsformula as sf
from sccsformula.cluster import fitting
from sccsformula.warning_signs.profiles import DateProfile, NumberProfile

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
DAY_0 = np.datetime64("2019-01-01", "s")
AGES = np.repeat(np.arange(18, 91), 3)


def fit(formula, data, tables=None, **options):
    return sf.fit(formula, data, tables, solver="native", **options)


def dates(days):
    return DAY_0 + np.asarray(days) * 86400


@pytest.fixture
def only_warning(monkeypatch):
    """The one warning of a fit, which a cluster must give too."""
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)

    def find(code, *study):
        (warning,) = fit(*study).warnings
        assert warning.code == code
        assert sf.fit(*study, client=AtOnce(2)).warnings == [warning]
        return warning

    return find


@pytest.mark.parametrize(
    ("values", "strays"),
    [
        ([*AGES, 999, 999], [[999]]),
        ([*AGES, 997, 998, 999, -99, -99, -99, -99], [[-99], [997, 998, 999]]),
        ([*AGES, *[-1] * 30], [[-1]]),
        ([*AGES, *[32767] * 3], [[32767]]),
        ([*AGES + 100, *[0] * 12], [[0]]),
        ([0, 1] * 50 + [9] * 5, [[9]]),
        ([*AGES, 500], []),
        ([*AGES, *range(91, 99), *[99] * 60], []),
        ([*AGES + 100, *[0] * 100], []),
        ([5, 10, 20, 40, 400] * 40, []),
        ([-1, 0, 1, 2] * 40, []),
        ([0] * 50 + [99] * 5, []),
        ([], []),
    ],
)
def test_which_values_stand_apart(values, strays):
    values = np.array(values, dtype=float)
    halves = NumberProfile.merged([NumberProfile.of(values[::2]), NumberProfile.of(values[1::2])])
    for profile in (NumberProfile.of(values), halves):
        assert [own.values.tolist() for own in profile.strays()] == strays


def days_of(*texts, times=1):
    return np.repeat(np.array(texts, dtype="datetime64[D]").astype(int), times)


TWO_YEARS = np.arange(*days_of("2019-01-01", "2021-01-01"))
FIRSTS = np.arange("2019-02", "2020-12", dtype="datetime64[M]").astype("datetime64[D]").astype(int)


@pytest.mark.parametrize(
    ("days", "heap"),
    [
        ([*TWO_YEARS, *np.repeat(FIRSTS + 14, 5)], (15, None)),
        ([*np.repeat(FIRSTS - 1, 2)], (0, None)),
        ([*TWO_YEARS, *days_of("2020-01-01", times=50)], (1, 1)),
        ([*TWO_YEARS, *days_of("2019-07-01", "2020-07-01", times=40)], (1, 7)),
        ([*TWO_YEARS, *days_of("2019-03-01", "2019-04-01", times=200)], None),
        ([*days_of("2020-01-01", times=500)], None),
        ([*np.repeat(TWO_YEARS[365:400], np.arange(35, 0, -1))], None),
        ([*np.repeat(TWO_YEARS[::7], 30)], None),
    ],
)
def test_which_dates_are_heaped(days, heap):
    found = DateProfile.of(np.arange(len(days)), np.array(days)).heap(0.04, one_new_year_counts=True)
    assert (found and found[:2]) == heap


def test_one_persons_monthly_fills_are_no_heap():
    person = np.r_[np.arange(1, 20), np.zeros(len(FIRSTS), dtype=int)]
    assert DateProfile.of(person, np.r_[TWO_YEARS[::37][:19], FIRSTS]).heap(0.04, True) is None


@pytest.mark.parametrize("column", ["event", "dose"])
def test_dates_known_to_the_month_matter_in_short_windows(column, only_warning):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({name: dates(rng.integers(0, 700, 200)) for name in ("event", "dose")})
    data = data.assign(id=range(200), start=DAY_0, end=dates(730))
    data[column] = data[column].dt.to_period("M").dt.to_timestamp()
    warning = only_warning("heaped-dates", "event ~ expo(dose, 1:7) | case(id)", data)
    assert warning.fields["column"] == column and "day 1 of the month" in warning and warning.fix is None
    assert fit("event ~ expo(dose, 0:364) | case(id)", data).warnings == []


SERIES = "counts(y, time=date) ~ env(temp) | case(area)"


def series():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"area": np.repeat([1, 2], 200), "date": dates(np.tile(range(200), 2))})
    data["temp"] = rng.normal(20, 4, 400).round(1)
    return data.assign(y=rng.poisson(np.exp(0.03 * (data["temp"] - 20))))


def test_a_code_in_a_series_is_mended_by_declaring_it(only_warning):
    data, lacking = series(), np.arange(400) % 80 == 7
    coded = data.assign(temp=data["temp"].mask(lacking, -99.9).astype("float32"))
    warning = only_warning("missing-code", SERIES, coded)
    assert 'missing="temp=-99.9"' in warning and warning.fix is None
    assert "99" not in warning.to_dict()["shareable"]
    declared = fit(SERIES, coded, missing="temp=-99.9")
    assert declared.warnings == []
    np.testing.assert_allclose(declared.coef, fit(SERIES, data[~lacking]).coef, rtol=1e-5)


def test_a_code_in_a_shared_series_is_counted_once(only_warning):
    data = series()
    air = data[data["area"] == 1].assign(temp=lambda rows: rows["temp"].mask(rows.index % 50 == 0, 999))
    formula = "counts(y, time=date) ~ env(air$temp, time=date) | case(area)"
    assert only_warning("missing-code", formula, data, {"air": air}).fields["rows"] == 4


def test_a_code_in_a_covariate_is_mended_by_its_fix(only_warning):
    data = pd.DataFrame({"id": range(len(AGES)), "age": AGES, "y": AGES // 30})
    coded = data.assign(age=data["age"].mask(data["id"] % 20 == 0, 999))
    better = fit(only_warning("missing-code", "counts(y) ~ age | cohort(id)", coded).fix, coded)
    assert better.warnings == []
    np.testing.assert_allclose(
        better.coef, fit("counts(y) ~ age | cohort(id)", coded[coded["age"] < 999]).coef
    )
    assert fit("counts(y) ~ age + I(age == 999) | cohort(id)", coded).warnings == []
    assert fit("counts(y) ~ I(age == 50) | cohort(id)", coded).warnings == []


def test_days_without_events_must_have_rows(only_warning):
    data = series()
    only_warning("zero-days-absent", SERIES, data[data["y"] > 0])
    only_warning("zero-days-absent", f"{SERIES} + where(y > 0)", data)
    assert fit(SERIES, data[::2]).warnings == fit(SERIES, data.assign(y=data["y"] + 5)[::2]).warnings == []


def users(supply):
    """Each day has a case, and the 30 days of use have three."""
    event = [day for day in range(1, 121) for _ in range(3 if 31 <= day <= 60 else 1)]
    data = pd.DataFrame({"start": 1, "end": 120, "event": event * 2, "day": 31})
    return data.assign(id=data.index, supply=np.repeat([30, supply], len(event)))


@pytest.mark.parametrize(
    "term",
    [
        "expo(rx$day, 0:stop, supply=rx$supply)",
        "expo(rx$day, 0:stop, stop=rx$day + rx$supply - 1)",
        "expo(rx[rx$day > 0]$day, 0:stop, stop=rx$last)",
        "expo(day, 0:stop, stop=last)",
    ],
)
@pytest.mark.parametrize("supply", [999, 2_900_000])
def test_absurd_supplies_and_open_stops(term, supply, only_warning):
    data = users(supply).eval("last = day + supply - 1")
    better = fit(
        only_warning("absurd-episodes", f"event ~ {term} | case(id)", data, {"rx": data}).fix,
        data,
        {"rx": data},
    )
    assert better.warnings == [] and np.exp(better.coef.iloc[0]) == pytest.approx(3)


def test_an_open_stop_that_adds_no_time_is_let_be():
    data = users(9999).assign(day=lambda rows: np.where(rows["supply"] > 30, 100, 31))
    assert fit("event ~ expo(day, 0:stop, stop=day + supply - 1) | case(id)", data).warnings == []


def test_a_table_that_starts_inside_observation(only_warning):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"id": range(300), "start": DAY_0, "end": dates(799), "event": dates(rng.integers(0, 800, 300))}
    )
    rx = pd.DataFrame({"id": np.repeat(range(300), 3), "date": dates(rng.integers(-30, 800, 900))})
    formula, late = (
        "event ~ expo(rx$date, 0:stop, supply=30) | case(id)",
        {"rx": rx[rx["date"] >= dates(400)]},
    )
    fix = only_warning("table-starts-late", formula, data, late).fix
    assert fit(fix, data, late).warnings == []
    np.testing.assert_allclose(fit(fix, data, late).coef, fit(fix, data, {"rx": rx}).coef)
    launched = rx.assign(date=dates((400 + 400 * np.sqrt(rng.random(900))).astype(int)))
    assert fit(formula, data, {"rx": launched}).warnings == []


def two_doses():
    """The second dose triples the rate."""
    event = [day for day in range(1, 121) for _ in range(3 if 61 <= day <= 70 else 1)]
    data = pd.DataFrame({"id": range(2 * len(event)), "start": 1, "end": 120, "event": event * 2})
    return data, pd.concat([data[["id"]].assign(day=day, dose=k, brand="A") for k, day in ((1, 31), (2, 61))])


def test_doses_that_their_own_numbers_show_to_be_missing(only_warning):
    (data, vac), formula = two_doses(), "event ~ expo(vac$day, 0:9, by_dose=true) | case(id)"
    tables = {"vac": vac[(vac["dose"] == 2) | (vac["id"] < len(data) / 2)]}
    better = fit(only_warning("doses-missing", formula, data, tables).fix, data, tables)
    assert better.warnings == [] and np.exp(better.coef).tolist() == pytest.approx([1, 3])
    for amount in (5, 0.5, "full"):
        assert fit(formula, data, {"vac": vac.assign(dose=amount)}).warnings == []


@pytest.mark.parametrize("gap", ["", ", gap=3"])
def test_a_dose_recorded_again_under_another_brand(gap, only_warning):
    data, vac = two_doses()
    tables = {"vac": pd.concat([vac, vac[vac["dose"] == 1].assign(day=33, brand="unknown")])}
    formula = f"event ~ expo(vac$day, 0:9, by=vac$brand, by_dose=true{gap}) | case(id)"
    better = fit(only_warning("doses-recorded-twice", formula, data, tables).fix, data, tables)
    assert better.warnings == [] and np.exp(better.coef).tolist() == pytest.approx([1, 3])
