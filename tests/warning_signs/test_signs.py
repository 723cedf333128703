"""Each fault raises its warning, and the formula in it gives the right value and raises none.

The events are laid out evenly, so that the right values follow by counting.
"""

import numpy as np
import pandas as pd
import pytest
from cluster.test_shards import AtOnce

import sccsformula as sf
from sccsformula.cluster import fitting
from sccsformula.language import ir

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
PLAIN = "event ~ expo(0:9) | case(id)"


def cases(events_on=lambda day: 1, days=range(1, 121), **columns):
    """A case for each event, with `events_on(day)` of them on each day."""
    event = [day for day in days for _ in range(events_on(day))]
    own = {"id": range(len(event)), "start": days[0], "end": days[-1], "expo": 61, "event": event}
    return pd.DataFrame(own | columns)


def doubled(day):
    return 2 if 61 <= day <= 70 else 1


def together(*frames):
    return pd.concat(frames, ignore_index=True).assign(id=lambda rows: rows.index)


def dated(frame):
    days = {
        name: np.datetime64("2020-12-31", "s") + frame[name].to_numpy() * 86400
        for name in frame
        if name != "id"
    }
    return frame.assign(**days)


def with_open(**bound):
    return together(cases(doubled), cases(doubled).assign(**bound))


def leavers():
    return together(cases(doubled), cases(doubled, range(1, 81)))


def fatal():
    """No dose is given after the event."""
    frame = together(*(cases(lambda day, d=dose: 1 + (d <= day < d + 10), expo=dose) for dose in (31, 61)))
    return frame.assign(expo=frame["expo"].where(frame["expo"] <= frame["event"]))


def dying(wait):
    frame = cases(lambda day: 3 * doubled(day))
    return frame.assign(death=(frame["event"] + wait).where(frame["id"] % 2 == 0).clip(upper=120))


def nested_prescriptions():
    frame = cases(lambda day: 3 if 21 <= day <= 70 else 1)
    return frame, {"rx": pd.concat([frame[["id"]].assign(a=a, b=b) for a, b in ((21, 70), (31, 35))])}


def two_doses():
    def events_on(day):
        return 6 if 41 <= day <= 54 or 61 <= day <= 74 else 1 if 27 <= day <= 60 else 2

    return cases(events_on, d1=41, d2=61)


def swapped_doses():
    right = cases(lambda day: 1 + (31 <= day <= 40) + 2 * (61 <= day <= 70), d1=31, d2=61)
    return together(right, right.assign(d1=61, d2=31))


def misnumbered_doses():
    frame = cases(lambda day: 5 * (1 + (31 <= day <= 40) + 2 * (61 <= day <= 70)))
    second = np.where(frame["id"] % 5 == 0, 1, 2)
    return frame, {
        "vac": pd.concat([frame[["id"]].assign(day=d, dose=k) for d, k in ((31, 1), (61, second))])
    }


def doses_on(*days):
    frame = cases(lambda day: 1 + (31 <= day <= 40) + 2 * (61 <= day <= 70))
    return frame, {"vac": pd.concat([frame[["id"]].assign(day=day) for day in days])}


def inclusive_rows():
    parts = [(1, 40, 0), (41, 45, 1), (46, 90, 0)]
    held = [0] * 40 + [1] * 10 + [2] * 45
    rows = [(id, *part, int(k == own)) for id, own in enumerate(held) for k, part in enumerate(parts)]
    return pd.DataFrame(rows, columns=["id", "a", "b", "risk", "y"])


def one_site():
    return cases(lambda day: 4 if 61 <= day <= 70 else 1 + 2 * (day % 2), site=1)


BY_DOSE = "event ~ expo(vac$day, 0:9, by_dose=true) | case(id)"
WASHOUT = "event ~ expo(rx$a, 0:stop, stop+1:stop+20, stop=rx$b) | case(id)"
# The formula, its data, words of the warning, and the ratios of the formula that the warning gives.
FAULTS = {
    "open day number": (PLAIN, with_open(end=9999), "runs to 9999, but the events stop at 120", [2]),
    "open, with age groups": (PLAIN.replace("|", "+ age(2) |"), with_open(end=999), "runs to 999,", [2, 1]),
    "open date": (PLAIN, dated(with_open(end=2914269)), "runs to 9999-12-31", [2]),
    "far date": (PLAIN, dated(with_open(end=1500)), "the events stop at 2021-04-30", [2]),
    "unknown start": (PLAIN, dated(with_open(start=-44194)), "as early as 1900-01-01", [2]),
    "open in a cohort": (
        "event ~ 0 + expo(0:9) | cohort(id)",
        with_open(end=9999),
        "runs to",
        [1 / 130, 2 / 130],
    ),
    "open last stratum": (f"{PLAIN} + strata(cuts=[31])", with_open(end=9999), "runs to 9999", [2]),
    "an event at the code": (
        PLAIN,
        together(with_open(end=9999), cases(days=[9999]).assign(start=1)),
        "stop at 120",
        [2],
    ),
    "weekdays do not hide it": (
        "event ~ expo(0:6) + weekday() | case(id)",
        dated(cases(lambda day: 1 + (61 <= day <= 67)).assign(start=-200)),
        "begin at 2021-01-01",
        [2, *[1] * 6],
    ),
    "nor does a coarse group": (
        "event ~ expo(0:9) + age(cuts=[100]) | case(id)",
        cases(doubled).assign(start=-200),
        "as early as -200",
        [2, 1],
    ),
    "part of a stratum": (
        f"{PLAIN} + strata(every=40) + where(event < 75)",
        cases(doubled),
        "by their time",
        [2],
    ),
    "study period": (f"{PLAIN} + obs(1, 120)", leavers(), "reaches beyond 'start' and 'end'", [2]),
    "risk interval": (f"{PLAIN} + obs(expo, expo + 49)", leavers(), "reaches beyond", [2]),
    "only an end": (f"{PLAIN} + obs(1, 120)", leavers().drop(columns="start"), "beyond 'end' in", [2]),
    "inclusive rows": ("Surv(a, b, y) ~ risk | case(id)", inclusive_rows(), "exactly 1 after", [2]),
    "end on the event": (PLAIN, cases(doubled).eval("end = event"), "ends with the event", [2]),
    "end soon after": (f"{PLAIN} + obs(start, min(end, death))", dying(3), "ends with the event", [2]),
    "deaths stop doses": (PLAIN, fatal().eval("end = event"), "ends with the event", [2]),
    "actual ends": (
        f"{PLAIN} + curtailed() + obs(start, min(end, death))",
        fatal().eval("death = event + 500 * (id % 2)"),
        "ends with the event",
        [2],
    ),
    "days around": (f"{PLAIN} + within(event - 20, event + 20)", cases(doubled), "from the event", [2]),
    "obs around": (f"{PLAIN} + obs(event - 20, event + 20)", cases(doubled), "from the event", [2]),
    "doses before": (
        "event ~ expo(vac$expo, 0:9) | case(id) + where(vac$expo <= event)",
        (cases(doubled), {"vac": cases(doubled)}),
        "exposure depends on the event",
        [2],
    ),
    "days after": (f"{PLAIN} + without(event + 1, event + 20)", cases(doubled), "washout()", [2]),
    "cut at the event": (
        "event ~ expo(0:stop, stop=max(expo, min(expo + 9, event))) | case(id)",
        cases(doubled),
        "reads the time of the event",
        [2],
    ),
    "dose entered twice": (BY_DOSE, doses_on(31, 32, 61), "recorded twice", [2, 3]),
    "later events": (f"{PLAIN} + where(event >= expo)", cases(doubled), "picks events by their time", [2]),
    "near events": (
        f"{PLAIN} + where(event - expo < 30 & id >= 0 & 20 < event)",
        cases(doubled),
        "picks events by their time",
        [2],
    ),
    "dates of a table": (
        "dx$event ~ expo(0:9) | case(id) + where(dx$event <= 2021-03-31)",
        (dated(cases(doubled)), {"dx": dated(cases(doubled))}),
        "picks events by their time",
        [2],
    ),
    "exposed first": (PLAIN, fatal().dropna(), "only those exposed before their event", [2]),
    "exposed only": (f"{PLAIN} + curtailed()", fatal().dropna(), "never exposed too", [2]),
    "event stops doses": (PLAIN, fatal(), "an event prevents exposure", [2]),
    "washout": (WASHOUT, nested_prescriptions(), "still running", [3, 1]),
    "days before": ("event ~ expo([d1, d2], -14:-1, 0:13) | case(id)", two_doses(), "days before", [3, 0.5]),
    "dose columns": (
        "event ~ expo([d1, d2], 0:9, by_dose=true) | case(id)",
        swapped_doses(),
        "order",
        [2, 3],
    ),
    "dose numbers": (
        "event ~ expo(vac$day, 0:9, by=vac$dose) | case(id)",
        misnumbered_doses(),
        "number",
        [2, 3],
    ),
    "a stop from the start": (
        "Surv(a, a + days, y) ~ risk | case(id)",
        inclusive_rows().eval("days = b - a"),
        "exactly 1 after",
        [2],
    ),
    "named ends": (f"{PLAIN} + obs(end=event, start=start)", cases(doubled), "ends with the event", [2]),
    "site as id": ("event ~ expo(0:9) | case(site)", one_site(), "no person", [2]),
}


def fit(formula, data, **options):
    data, tables = data if isinstance(data, tuple) else (data, None)
    return sf.fit(formula, data, tables, **(options or {"solver": "native"}))


@pytest.mark.parametrize("name", FAULTS)
def test_the_formula_in_a_warning_mends_the_fault(name):
    formula, data, words, right = FAULTS[name]
    (warning,) = [text for text in fit(formula, data).warnings if words in text]
    assert warning.severity == "warning" and warning.endswith(f": {warning.fix}")
    assert warning.span.source == formula
    better = fit(warning.fix, data)
    np.testing.assert_allclose(np.exp(better.coef), right, rtol=1e-6)
    assert better.warnings == []


@pytest.mark.parametrize(
    "name", [name for name, (formula, *_) in FAULTS.items() if "curtailed" not in formula]
)
def test_shards_give_the_same_warnings(name, monkeypatch):
    monkeypatch.setattr(fitting, "chosen_client", lambda client: client)
    formula, data, *_ = FAULTS[name]
    assert fit(formula, data, client=AtOnce(2)).warnings == fit(formula, data).warnings != []


@pytest.mark.parametrize("column", ["inf", "stop", "first dose", 'it\'s {a}: "b"'])
@pytest.mark.parametrize(
    ("name", "usual"),
    [
        ("exposed first", "expo"),
        ("later events", "expo"),
        ("near events", "event"),
        ("inclusive rows", "a"),
        ("dose columns", "d1"),
        ("days before", "d2"),
    ],
)
def test_a_fix_is_right_whatever_a_column_is_called(name, usual, column):
    text, data, words, right = FAULTS[name]
    formula = sf.parse(text.replace("expo(0", "expo(expo, 0"), values={usual: ir.Name(column)})
    data = data.rename(columns={usual: column})
    (warning,) = [text for text in fit(formula, data).warnings if words in text]
    assert sf.parse(str(warning.fix)) == warning.fix
    np.testing.assert_allclose(np.exp(fit(warning.fix, data).coef), right, rtol=1e-6)


def test_a_fix_keeps_a_code_with_quotes():
    code = 'it\'s "A" + {b}'
    formula = sf.parse(
        "event ~ expo([d1, d2], -14:-1, 0:13, where=k == code) | case(id)", values={"code": code}
    )
    data = two_doses().assign(k=code)
    (warning,) = fit(formula, data).warnings
    assert warning.code == "days-before-at-risk"
    np.testing.assert_allclose(np.exp(fit(warning.fix, data).coef), [3, 0.5], rtol=1e-6)


def test_a_fix_keeps_the_washout_that_was_asked_for():
    (warning,) = fit(f"{PLAIN} + washout(30) + without(event + 1, event + 20)", cases(doubled)).warnings
    assert warning.fix == sf.parse(f"{PLAIN} + washout(30)")


def test_times_from_the_data_are_not_shareable_and_the_formulas_own_words_are():
    (warning,) = fit(PLAIN, with_open(end=9999)).warnings
    assert warning.code == "open-ends" and warning.fields["share"] == pytest.approx(9879 / 10119)
    assert not any(map(str.isdigit, warning.to_dict()["shareable"]))
    (warning,) = fit(f"{PLAIN} + where(event >= 20)", cases(doubled)).warnings
    assert warning.to_dict()["shareable"] == warning


def test_a_warning_is_raised_and_shown_above_the_table():
    with pytest.warns(sf.SccsWarning, match="runs to 9999"):
        text = str(sf.fit(PLAIN, with_open(end=9999), solver="native"))
    assert text.index("Warning:") < text.index("expo[0:9]")


def test_windows_well_before_exposure_get_a_term_of_their_own():
    (warning,) = fit("event ~ expo([d1, d2], -14:-8, -7:-1, 0:13) | case(id)", two_doses()).warnings
    assert "expo([d1, d2], 0:13) + expo([d1, d2], -14:-8, -7:-1) |" in warning
    better = fit(warning.fix, two_doses())
    assert better.warnings == [] and better.levels.loc["d1[0:13]", "person_time"] == 28 * better.n_cases


def test_unknown_planned_ends_point_to_censored():
    rng = np.random.default_rng(1)
    start = rng.integers(20000, 25000, 200)
    planned = start + rng.integers(200, 900, 200)
    event = rng.integers(start, planned + 1)
    end = np.where(rng.random(200) < 0.3, np.minimum(event + rng.integers(0, 6, 200), planned), planned)
    data = pd.DataFrame({"id": range(200), "start": start, "end": end, "expo": start + 90, "event": event})
    (warning,) = fit(PLAIN, data).warnings
    assert "censored()" in warning and warning.fix is None
    assert fit(f"{PLAIN} + censored(early)", data.assign(early=end < planned)).warnings == []


def test_a_condition_that_within_cannot_say_is_warned_of_without_a_formula():
    (warning,) = fit(f"{PLAIN} + where(event < 20 | event > 50)", cases(doubled)).warnings
    assert "without()" in warning and warning.fix is None
    assert np.exp(fit(f"{PLAIN} + without(20, 50)", cases(doubled)).coef.iloc[0]) == pytest.approx(2)


def test_equal_lengths_that_end_on_the_event_are_no_planned_ends():
    (warning,) = fit(PLAIN, cases(doubled).eval("end = event").eval("start = event - 30")).warnings
    assert "ends with the event" in warning and warning.fix is None


def test_a_code_for_no_dose_is_not_dose_1_once_it_is_declared():
    frame, tables = doses_on(-44194, 31, 61)
    data = dated(frame), {"vac": dated(tables["vac"])}
    (warning,) = fit(BY_DOSE, data).warnings
    assert "missing=" in warning
    better = fit(BY_DOSE, data, solver="native", missing="1900-01-01")
    assert np.exp(better.coef).tolist() == pytest.approx([2, 3]) and better.warnings == []


def test_open_starts_are_not_also_taken_for_early_ends():
    (warning,) = fit(PLAIN, dated(together(leavers().assign(start=-44194), leavers()))).warnings
    assert "1900-01-01" in warning


def test_rows_that_stop_at_the_event_are_no_case_series():
    rows = cases().eval("y = 1").eval("x = id % 2")
    (warning,) = fit("Surv(event, y) ~ expo(0:9) | case(id)", rows).warnings
    assert "cohort(id)" in warning
    assert fit("Surv(event, y) ~ expo(0:9) | cohort(id)", rows).warnings == []


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        (f"{PLAIN} + within(1, 100) + where(event <= 100)", cases()),
        (f"{PLAIN} + where(!is.na(event))", cases()),
        (f"{PLAIN} + obs(start, min(end, death)) + where(is.na(death) | event <= death)", cases(death=110)),
        (f"{PLAIN} + strata(cuts=[41, 81]) + where(event < 81)", cases()),
        (BY_DOSE, doses_on(31, 34, 38, 45, 59)),
        (f"{PLAIN} + strata(cuts=[121])", with_open(end=9999)),
        (f"{PLAIN} + strata(every=40)", with_open(end=9999)),
        ("event ~ expo(start, 0:stop, stop=end) | case(id) + obs(1, 120)", cases().assign(start=61, end=70)),
        (f"{PLAIN} + obs(1, 120)", cases().assign(start=30, end=50)),
        (f"{PLAIN} + obs(start, 120) + curtailed()", fatal().eval("end = event")),
        ("event ~ age(cuts=[121]) + expo(0:9) | case(id)", cases().assign(end=400)),
        ("event ~ expo(0:9) | case(id)", cases(days=range(61, 121))),
        ("event ~ expo([d1, d2], 0:9) | case(id)", swapped_doses()),
        (WASHOUT.replace("stop=rx$b", "stop=rx$b, overlap=add"), nested_prescriptions()),
    ],
)
def test_what_only_looks_like_a_fault_gets_no_warning(formula, data):
    assert fit(formula, data).warnings == []
