"""The options of expo(): their names, layouts and messages, and where test_crossing.py does not reach."""

import numpy as np
import pandas as pd
import pytest
from cluster.cases import assert_same_fit
from cluster.test_shards import AtOnce
from scipy.interpolate import BSpline
from terms.slow_episodes import Options
from terms.test_crossing import Study, people, risk_sets, tables

import sccsformula as sf
from sccsformula.cluster import fitting

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
BRAND_BY_DOSE = "expo(rx$first, 0:9, by=rx$brand, by_dose=true)"


def fit(terms, design="case(id)", data=None, **changed):
    data = tables()["people"] if data is None else data
    return sf.fit(f"dx$day ~ {terms} | {design}", data, tables() | changed, solver="native")


def assert_same_estimates(found, expected):
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-7)
    np.testing.assert_allclose(found.se, expected.se, atol=1e-7)


def doses_in_columns():
    rx = tables()["rx"].drop_duplicates().sort_values("first")
    wide = rx.assign(dose=rx.groupby("id").cumcount() + 1).pivot(index="id", columns="dose")
    wide.columns = [f"{name}{dose}" for name, dose in wide.columns]
    return tables()["people"].join(wide, on="id")


@pytest.mark.parametrize(
    ("term", "name", "label"),
    [
        ("expo(rx$first, 0:9)", "first[0:9]", "rx$first[0:9]"),
        ("expo([first1, first2], 0:9)", "first1[0:9]", "first1 or first2[0:9]"),
        ("expo([first1, first2], 0:9, by_dose=true)", "first2[0:9]", None),
        ("expo([first1, first2], 0:9, by=[brand1, brand2])", "brand=B[0:9]", None),
        ("expo(rx$first, 0:9, by_dose=true)", "first,dose=3[0:9]", "rx$first,dose=3[0:9]"),
        ("expo(rx$first, 0:9, by_dose=true, name=jab)", "jab,dose=3[0:9]", None),
        ("expo(rx$first, 0:9, by=rx$brand:rx$site)", "brand=B,site=leg[0:9]", None),
        (BRAND_BY_DOSE, "brand=B,dose=3[0:9]", None),
        (
            'expo(rx$first, 0:9, where=rx$brand == "A") + expo(rx$first, 0:9, where=rx$brand == "B")',
            "first,brand=B[0:9]",
            None,
        ),
    ],
)
def test_the_last_coefficient_is_named_and_shown(term, name, label):
    last = fit(term, data=doses_in_columns()).record.levels[-1]
    assert (last.name, last.label) == (name, label or name)


def test_a_level_says_what_it_stands_for():
    last = fit(f"sex / {BRAND_BY_DOSE}").record.levels[-1]
    assert (last.exposure, last.window, last.dose) == ("rx$first", "0:9", "3")
    assert (last.by, last.groups) == ((("brand", "B"),), (("sex", "M"),))


@pytest.mark.parametrize("options", ["", ", by_dose=true", ", by_dose=true, gap=3, overlap=add"])
def test_doses_in_columns_and_in_the_rows_of_the_data_give_what_a_table_gives(options):
    expected = fit(f"expo(rx$first, 0:9, by=rx$brand{options})")
    rows = tables()["people"].merge(tables()["rx"], how="left")
    assert_same_estimates(fit(f"expo(first, 0:9, by=brand{options})", data=rows), expected)
    if "gap" not in options:
        columns = f"expo([first1, first2, first3], 0:9, by=[brand1, brand2, brand3]{options})"
        assert_same_estimates(fit(columns, data=doses_in_columns()), expected)


def test_doses_are_numbered_before_a_where_on_the_data_removes_rows():
    rows = tables()["people"].merge(tables()["rx"])
    found = fit("expo(first, 0:9, by_dose=true)", 'case(id) + where(brand == "A")', rows)
    own = tables()["people"][tables()["people"]["id"].isin(rows["id"][rows["brand"] == "A"])]
    assert_same_estimates(found, fit('expo(rx$first, 0:9, by_dose=true, where=rx$brand == "A")', data=own))


def test_a_column_of_the_data_labels_or_picks_the_episodes_of_a_table():
    by_sex = fit("sex / expo(rx$first, 0:9)")
    assert_same_estimates(fit("expo(rx$first, 0:9, by=sex)"), by_sex)
    assert fit('expo(rx$first, 0:9, where=sex == "M")').coef.iloc[0] == pytest.approx(by_sex.coef.iloc[1])


def test_expressions_stand_for_starts_and_stops():
    rx = tables()["rx"].assign(
        noon=lambda rx: rx["first"] + 0.5, days=lambda rx: rx["last"] - rx["first"] + 1
    )
    terms = "expo(floor(rx$noon), 0:stop, stop=rx$first + rx$days - 1, gap=2) + pre(floor(rx$noon), 4)"
    expected = fit("expo(rx$first, 0:stop, stop=rx$last, gap=2) + pre(rx$first, 4)")
    assert_same_estimates(fit(terms, rx=rx), expected)


def test_each_of_two_drugs_has_its_own_days_before():
    rx = tables()["rx"]
    terms = "expo({0}$first, 0:9{1}) + pre({0}$first, 4{1})"
    picked = " + ".join(terms.format("rx", f', where=rx$brand == "{brand}"') for brand in "AB")
    apart = " + ".join(terms.format(brand, "") for brand in "AB")
    assert_same_estimates(fit(picked), fit(apart, **{brand: rx[rx["brand"] == brand] for brand in "AB"}))


@pytest.mark.parametrize("options", ["gap=3, by=rx$brand", "gap=0, by_dose=true", "overlap=add"])
def test_continuous_time_gives_what_whole_days_do(options):
    days = fit(f"expo(rx$first, 0:stop, stop+1:stop+4, stop=rx$last, {options})")
    continuous = fit(
        f"expo(rx$first - 1, 0:stop, stop:stop+4, stop=rx$last, {options})",
        "case(id) + obs(start - 1, end) + time(continuous)",
    )
    assert_same_estimates(continuous, days)


def test_curves_that_add_in_continuous_time_give_the_integrated_likelihood():
    found = fit("expo(rx$first, 0:12, spline=4, smoothing=1, overlap=add)", "case(id) + time(continuous)")
    curve = BSpline(12 * np.arange(-3.0, 5), found.coef.to_numpy(), 3)
    nodes, weights = np.polynomial.legendre.leggauss(4)

    def log_rate(person, time):
        since = np.subtract.outer(time, [row.start for row in person.rows])
        return np.where((since > 0) & (since <= 12), curve(since), 0).sum(axis=-1)

    loglik = 0
    for person in people():
        events = [day for day in person.events if day > person.start]
        times = np.add.outer(np.arange(person.start, person.end), (nodes + 1) / 2)
        total = (np.exp(log_rate(person, times)) @ weights).sum() / 2
        loglik += log_rate(person, np.array(events)).sum() - len(events) * np.log(total)
    assert found.loglik == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize("term", ["sex / expo(rx$first, 0:12, {})", "expo(rx$first, 0:12, by=sex, {})"])
def test_each_group_has_a_curve_with_its_own_roughness(term):
    found = fit(term.format("spline=5, smoothing=3"))
    assert len(found.record.curves) == 2
    for sex, curve in zip("FM", found.record.curves.values(), strict=True):
        alone = fit("expo(rx$first, 0:12, spline=5, smoothing=3)", f'case(id) + where(sex == "{sex}")')
        np.testing.assert_allclose(found.coef[curve.columns], alone.coef, atol=1e-6)


def test_many_levels_in_an_interaction_are_coded_like_few(monkeypatch):
    terms = "age(2) + sex * expo(rx$first, 0:3, 4:9, by=rx$brand:rx$site)"
    dense = fit(terms)
    monkeypatch.setattr("sccsformula.plan.coding.FEW_COLUMNS", 2)
    pd.testing.assert_series_equal(fit(terms).coef, dense.coef, atol=1e-8)


@pytest.mark.parametrize(
    "options", [Options(by=("brand",), gap=2, where=True), Options(overlap="add")], ids=str
)
def test_the_additive_model_and_predictions_agree_with_the_days(options):
    rates = fit(str(options), "cohort(id)")
    study = Study(options, "alone", "", [level for level in rates.record.levels if not level.reference])
    increments = [
        np.linalg.lstsq(day.matrix, day.is_event, rcond=None)[0]
        for day in risk_sets(study)
        if np.linalg.matrix_rank(day.matrix) == day.matrix.shape[1]
    ]
    additive = fit(str(options), "aalen(id)").cumulative([50]).iloc[0]
    np.testing.assert_allclose(additive[rates.coef.index], np.sum(increments, axis=0), atol=1e-8)

    person = next(p for p in people() if len(p.rows) == 3 and {row.site for row in p.rows} == {"arm"})
    given = {"first": "start", "brand": "brand", "site": "site"} if options.by else {"first": "start"}
    profile = {f"rx${column}": [getattr(row, own) for row in person.rows] for column, own in given.items()}
    expected = np.exp(study.matrix(person, np.arange(1, 51)) @ rates.coef.to_numpy()).sum()
    assert rates.predict([50], profile).table["cumulative"].iloc[0] == pytest.approx(expected)


def test_a_prediction_for_a_dose_that_nobody_had_is_refused():
    rates = fit(BRAND_BY_DOSE, "cohort(id)")
    with pytest.raises(sf.UsageError, match="not among the doses"):
        rates.predict([50], {"rx$first": [5, 15, 25, 35], "rx$brand": "A"})


@pytest.mark.parametrize(
    "formula",
    [
        f'sex / {BRAND_BY_DOSE} + pre(rx$first, 4) | case(id) + where(rx$site == "arm")',
        'sex / expo(rx$first, 0:stop, stop=rx$last, by=rx$brand:sex, gap=2, where=rx$site != "arm")'
        " | cohort(id)",
        "expo(rx$first, 0:12, spline=4, smoothing=1, overlap=add, by_dose=true) | case(id)",
    ],
)
def test_shards_give_the_fit_of_one_machine(formula, monkeypatch):
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    arguments = (f"dx$day ~ {formula}", tables()["people"], tables())
    assert_same_fit(sf.fit(*arguments, client=AtOnce(3)), sf.fit(*arguments, solver="native"))


def test_repeated_and_unwanted_episodes_are_counted():
    rx = tables()["rx"]
    lost = fit('expo(rx$first, 0:9, by_dose=true, where=rx$site == "arm")').attrition
    counts = {reason.split()[0]: count for reason, count in zip(lost["reason"], lost["count"], strict=True)}
    assert counts["where="] == (rx["site"] != "arm").sum()
    assert counts["they"] == rx[rx["site"] == "arm"].duplicated().sum() > 0


def test_a_dose_that_is_recorded_twice_and_differently_is_one_error():
    rx = tables()["rx"].drop_duplicates().reset_index(drop=True)
    twice = pd.concat([rx, rx.head(1).assign(brand="C", last=60)], ignore_index=True)
    with pytest.raises(
        sf.DataError, match=rf"dose twice.*different rx\$brand.*rows 1, {len(twice)}"
    ) as error:
        fit(BRAND_BY_DOSE, rx=twice)
    assert len(error.value.problems) == 1
    with pytest.raises(sf.DataError, match="join them with gap=0"):
        fit("expo(rx$first, 0:stop, stop=rx$last, by_dose=true)", rx=twice)
    assert fit("expo(rx$first, 0:stop, stop=rx$last, by_dose=true, gap=0)", rx=twice).converged


def test_faults_in_episodes_that_where_leaves_out_do_not_matter():
    rx = tables()["rx"]
    faulty = rx.assign(
        last=rx["last"].where(rx["site"] == "arm"), brand=rx["brand"].where(rx["site"] == "arm")
    )
    term = "expo(rx$first, 0:stop, stop=rx$last, by=rx$brand{})"
    with pytest.raises(sf.DataError, match=r"where=!is.na\(rx\$brand\)"):
        fit(term.format(""), rx=faulty)
    expected = fit(term.format(""), rx=rx[rx["site"] == "arm"])
    assert_same_estimates(fit(term.format(", where=!is.na(rx$brand)"), rx=faulty), expected)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ('where=rx$site == "Arm"', "No row of table 'rx' meets.*Did you mean 'arm'"),
        ("where=rx$last", "neither true nor false"),
        ("where=stays$last > 3", "not paired with the episodes"),
        ("where=stays$last > rx$last", "mixes the tables"),
        ("by=stays$last", "not paired with the episodes"),
        ("by=[rx$brand, rx$site]", "write by=a:b"),
        ("gap=-1", "at least 0"),
        ("overlap=sum", "one of latest, multiply, add"),
    ],
)
def test_a_bad_option_gets_one_message(option, message):
    with pytest.raises(sf.SccsError, match=message) as error:
        fit(f"expo(rx$first, 0:9, {option})")
    assert len(getattr(error.value, "problems", [None])) == 1


def test_curtailed_may_start_at_the_first_dose():
    first = tables()["rx"].groupby("id")["first"].min()
    cut = tables()["people"].join(first, on="id", how="inner")
    cut = cut.assign(start=cut[["start", "first"]].max(axis=1))
    found = fit("expo(rx$first, 0:9)", "case(id) + curtailed() + within(rx$first, inf)")
    assert_same_estimates(found, fit("expo(rx$first, 0:9)", "case(id) + curtailed()", cut))


def test_censored_takes_the_end_of_a_study_period_as_planned_and_a_stay_as_followed():
    data, term = tables()["people"], "expo(rx$first, 0:9)"
    by_hand = data.assign(end=data["end"].clip(upper=45), died=data["end"] <= 45)
    expected = fit(term, "case(id) + censored(died)", by_hand)
    assert_same_estimates(fit(term, "case(id) + censored(end < 50) + within(1, 45)"), expected)

    # Some spend their last days in hospital, after their first event.
    first = by_hand["id"].map(tables()["dx"].groupby("id")["day"].min())
    by_hand["admitted"] = (by_hand["end"] - 3).where(by_hand["died"] & (first < by_hand["end"] - 3))
    whole, without = (
        fit(term, f"case(id) + censored(died) {more}", by_hand).details["censoring models"]
        for more in ("", "+ without(admitted, end)")
    )
    pd.testing.assert_frame_equal(without, whole)
