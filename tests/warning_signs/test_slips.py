"""Formulas that give another model than was meant. The data have events in exact proportion to the rate."""

import numpy as np
import pandas as pd
import pytest
from cluster.test_shards import AtOnce

import sccsformula as sf
from sccsformula.cluster import fitting

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


def cases(*raised, days=range(1, 121), **columns):
    """A case for each day, or `n` of them from `first` to `last`, for each (first, last, n)."""
    event = [day for day in days for _ in range(next((n for a, b, n in raised if a <= day <= b), 1))]
    return pd.DataFrame(
        {"id": range(len(event)), "start": days[0], "end": days[-1], "event": event, **columns}
    )


def together(*frames):
    return pd.concat(frames, ignore_index=True).assign(id=lambda rows: rows.index)


def with_rows(data, *rows, columns=("day",), name="rx"):
    return data, {
        name: pd.concat([data[["id"]].assign(**dict(zip(columns, row, strict=True))) for row in rows])
    }


def fit(formula, data, **options):
    data, tables = data if isinstance(data, tuple) else (data, None)
    return sf.fit(formula, data, tables, **(options or {"solver": "native"}))


TODDLERS = cases((457, 500, 2), days=range(420, 501))
SEXES = together(cases((61, 70, 2), expo=61, sex=1), cases((61, 70, 3), expo=61, sex=2))
RESUMED = with_rows(cases((11, 30, 4), (31, 40, 2), (41, 60, 4), (61, 80, 2)), [11], [41])
COURSES = with_rows(cases((31, 40, 3)), (5, "other"), (31, "statin"), (81, "statin"), columns=("day", "drug"))
COURSE_TERM = "expo(rx$day, 0:stop, supply=10, gap=0, by_dose=true"
# The code of the warning, the formula, its data, and the ratios of the fix.
SLIPS = {
    "years": (
        "all-cuts-dropped",
        "event ~ age(cuts=[2]) | case(id)",
        cases((731, 760, 2), days=range(700, 761)),
        [2],
    ),
    "months": ("all-cuts-dropped", "event ~ age(cuts=[15]) | case(id)", TODDLERS, [2]),
    "no unit": ("all-cuts-dropped", "event ~ age(cuts=[9000]) | case(id)", cases(), [1]),
    "strata": (
        "all-cuts-dropped",
        "event ~ expo(0:9) | case(id) + strata(cuts=[15])",
        TODDLERS.assign(expo=470),
        [1],
    ),
    "codes": ("codes-as-numbers", "event ~ sex / expo(0:9) | case(id)", SEXES, [2, 3]),
    "crossed codes": ("codes-as-numbers", "event ~ sex * expo(0:9) | case(id)", SEXES, [2, 1.5]),
    "nested in 0 and 1": (
        "codes-as-numbers",
        "event ~ sex / expo(0:9) | case(id)",
        SEXES.eval("sex = sex - 1"),
        [2, 3],
    ),
    "bare times": (
        "times-as-covariate",
        "event ~ mmr | case(id)",
        together(*(cases((day, day + 28, 2), mmr=day) for day in (11, 81))),
        [2],
    ),
    "nested windows": (
        "terms-share-days",
        "event ~ expo(0:9, 10:19) + expo(0:29) | case(id)",
        cases((31, 40, 2), (41, 50, 4), (51, 60, 3), expo=31),
        [2, 4, 3],
    ),
    "start of use": (
        "terms-share-days",
        "event ~ expo(rx$day, 0:stop, supply=30) + expo(rx$day, 0:9, supply=30) | case(id)",
        with_rows(cases((31, 40, 3), (41, 60, 2)), [31]),
        [3, 2],
    ),
    "washout alone": (
        "washout-in-use",
        "event ~ expo(rx$day, stop+1:stop+20, supply=20) | case(id)",
        RESUMED,
        [4, 2],
    ),
    "washout apart": (
        "washout-in-use",
        "event ~ expo(rx$day, 0:stop, supply=20) + expo(rx$day, stop+1:stop+20, supply=20) | case(id)",
        RESUMED,
        [4, 2],
    ),
    "refills": (
        "refills-restart",
        "event ~ expo(rx$day, 0:9, 10:stop, supply=20) | case(id)",
        with_rows(cases((31, 40, 3), (41, 93, 2)), [31], [51], [74]),
        [3, 2],
    ),
    "strengths": (
        "strength-restarts",
        "event ~ expo(rx$day, 0:9, 10:stop, supply=20, gap=0, by=rx$mg) | case(id)",
        with_rows(cases((31, 40, 3), (41, 70, 2)), (31, 10), (51, 20), columns=("day", "mg")),
        [3, 2],
    ),
    "other drugs": (
        "other-rows-numbered",
        f'event ~ {COURSE_TERM}, where=rx$drug == "statin") | case(id)',
        COURSES,
        [3, 1],
    ),
    "other drugs in the design": (
        "other-rows-numbered",
        f'event ~ {COURSE_TERM}) | case(id) + where(rx$drug == "statin")',
        COURSES,
        [3, 1],
    ),
}


@pytest.mark.parametrize("name", SLIPS)
def test_the_fix_of_a_slip_gives_the_model_that_was_meant(name, monkeypatch):
    code, formula, data, right = SLIPS[name]
    (warning,) = fit(formula, data).warnings
    assert warning.code == code and warning.span.source == formula
    better = fit(sf.parse(str(warning.fix)), data)
    np.testing.assert_allclose(np.exp(better.coef), right, rtol=1e-6)
    assert better.warnings == []
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    assert fit(formula, data, client=AtOnce(2)).warnings == [warning]


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("event ~ age(cuts=[15, 457]) | case(id)", TODDLERS),
        ("event ~ I(sex) * expo(0:9) | case(id)", SEXES),
        ("event ~ sex * expo(0:9) | case(id)", SEXES.eval("sex = sex - 1")),
        ("event ~ weight + expo(0:9) | case(id)", SEXES.eval("weight = 50 + id % 40")),
        ("event ~ expo(0:9) + expo(10:19) | case(id)", SEXES),
        ("event ~ expo(rx$day, 0:stop, supply=20) | case(id)", with_rows(cases(), [31], [51], [71])),
        (
            "event ~ expo(rx$day, 0:9, 10:stop, supply=20, gap=0, by=rx$drug) | case(id)",
            with_rows(cases(), (31, "A"), (51, "B"), columns=("day", "drug")),
        ),
    ],
)
def test_what_was_meant_gets_no_warning(formula, data):
    assert fit(formula, data).warnings == []


def test_a_covariate_cut_in_other_units_makes_one_group():
    data = SEXES.eval("days = 20000 * sex")
    (warning,) = fit("event ~ cut(days, [65]) / expo(0:9) | case(id)", data).warnings
    assert warning.code == "all-cuts-dropped" and "20000 to 40000" in warning
    better = fit("event ~ cut(days, [65y]) / expo(0:9) | case(id)", data)
    assert better.warnings == [] and np.exp(better.coef).tolist() == pytest.approx([2, 3])


def test_sparse_records_are_pointed_to_last(monkeypatch):
    data = with_rows(cases((61, 120, 2)), (1, 0), (61, 1), columns=("day", "high"), name="lab")
    formula = "event ~ env(lab$high, time=day, by=id) | case(id)"
    with pytest.warns(sf.SccsWarning) as raised:
        (warning,) = fit(formula, data).warnings
    assert [own.message.message.code for own in raised] == ["many-events-lost"]
    better = fit(warning.fix, data)
    assert better.warnings == [] and np.exp(better.coef.iloc[0]) == pytest.approx(2)
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    assert fit(formula, data, client=AtOnce(2)).warnings == [warning]


def test_many_events_outside_observation_warn_unless_the_period_was_asked_for():
    data = cases(expo=21).assign(end=60)
    (warning,) = fit("event ~ expo(0:9) | case(id)", data).warnings
    assert warning.code == "many-events-lost" and warning.fields["share"] == 0.5
    assert fit("event ~ expo(0:9) | case(id) + obs(start, end)", data).warnings == []
    assert fit("dx$event ~ expo(0:9) | case(id)", (data, {"dx": data})).warnings == []


@pytest.mark.parametrize("cuts", ["[1.25]", "1.25"])
def test_a_fraction_of_a_day_is_mended_to_years(cuts):
    (fault,) = sf.validate(f"event ~ age(cuts={cuts}) | case(id)")
    assert np.exp(fit(fault.fix, TODDLERS).coef.iloc[0]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("event ~ expo(ad, endad) | case(id)", "0:stop, stop=endad"),
        ("Surv(time, status) ~ trt", "| cohort()"),
        ("event ~ age(dob, 6) | case(id)", "+ born(dob)"),
        ("event ~ age(6) | case(id) + subset(sex == 1)", "+ where("),
    ],
)
def test_habits_from_elsewhere_are_told_the_form_here(formula, advice):
    assert advice in sf.validate(formula)[0]


def test_lrtest_in_a_study_is_told_of_compare(tmp_path):
    (study := tmp_path / "a.sccs").write_text("lrtest a b\n")
    assert "`compare`" in sf.validate(study)[0]


def test_a_code_that_where_removed_is_not_said_never_to_occur():
    data = SEXES.assign(site=np.where(SEXES["sex"] == 1, "a", "b"))
    with pytest.raises(sf.DataError, match="never 'a' in the rows that where"):
        fit('event ~ expo(0:9, where=site == "a") | case(id) + where(site == "b")', data)


@pytest.mark.parametrize(
    ("formula", "dated"),
    [
        ("event ~ expo(0:9) | case(id) + within(2020-07-01, inf)", []),
        ("event ~ expo(0:9) | case(id)", ["event"]),
    ],
)
def test_serial_dates_are_told_of_the_option_that_reads_them(formula, dated):
    data = cases((44061, 44070, 2), days=range(44001, 44121), expo=44061)
    data = data.assign(**{name: pd.to_datetime(data[name], unit="D", origin="1899-12-30") for name in dated})
    with pytest.raises(sf.SccsError, match='dates="excel"'):
        fit(formula, data)
    assert np.exp(fit(formula, data, solver="native", dates="excel").coef.iloc[0]) == pytest.approx(2)


def test_weekly_rows_are_told_their_spacing_and_a_form_that_works():
    rng = np.random.default_rng(1)
    weeks = pd.DataFrame(
        {"date": pd.date_range("2012-01-01", periods=60, freq="7D"), "x": rng.normal(size=60)}
    )
    weeks = weeks.assign(y=rng.poisson(20, 60), before=weeks["x"].shift())
    with pytest.raises(sf.DataError, match="7 days apart") as refusal:
        fit("counts(y, time=date) ~ env(x, lags=0:1w) | cohort()", weeks)
    time = str(refusal.value).rpartition("such as ")[2].rstrip(".")
    lagged = fit(f"counts(y, {time}) ~ env(x, lags=0:1) | cohort()", weeks)
    np.testing.assert_allclose(lagged.coef, fit("counts(y) ~ x + before | cohort()", weeks[1:]).coef)


def test_counts_of_a_population_are_not_called_cases():
    months = pd.DataFrame({"law": np.arange(24) // 12, "y": 300 + np.arange(24)})
    for counts, is_noted in ((months["y"], False), (1 + months.index % 2, True)):
        notes = fit("counts(y) ~ law | cohort()", months.assign(y=counts)).notes
        assert any(note.code == "only-cases" for note in notes) == is_noted


def test_a_frailty_needs_two_people():
    with pytest.raises(sf.DataError, match="hold one"):
        fit(
            "Surv(a, b, y) ~ 1 | aalen(id) + frailty()",
            {"id": [1, 1], "a": [2, 93], "b": [93, 167], "y": [1, 0]},
        )


def test_a_penalised_column_that_nobody_has_leaves_the_frailty_errors_finite():
    start = np.arange(3, 27, 2)
    data = {"id": range(12), "start": start, "end": [300] * 12, "event": start, "expo": start + 60}
    found = fit("event ~ penalize(expo(0:40), l2=1) | aalen(id) + frailty()", data)
    assert np.isfinite(found.record.robust_se).all()


def test_a_robust_variance_that_rounds_below_zero_gives_an_error_all_the_same():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(range(6), 8), "start": 1, "event": rng.integers(1, 150, 48)})
    data = data.eval("end = 150 + 40 * id").eval("expo = 30 + 10 * id")
    formula = "event ~ expo(0:28) + age(free) | case(id) + strata(every=60)"
    table = fit(formula, data, vcov="robust", solver="native").tidy()
    assert table["std_error"][np.isfinite(table["estimate"])].notna().all()
