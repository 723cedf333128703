"""Which level each day belongs to, for one person."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf


def days_by_level(terms, design="", tables=None, **columns):
    """The days of each column of the design, as (first, last) runs."""
    data = pd.DataFrame({"id": [1], "event": 1, "start": 1, "end": 100}).merge(
        pd.DataFrame(columns or {"_": [0]}), how="cross"
    )
    table = sf.design(f"event ~ 0 + {terms} | cohort(id) {design}", data, tables)
    runs = {}
    for name, column in table.matrix.items():
        for first, last in table.rows.loc[column.to_numpy() == 1, ["start", "stop"]].to_numpy():
            own = runs.setdefault(name, [])
            own.append((own.pop()[0] if own and own[-1][1] + 1 == first else first, last))
    return {name: own for name, own in runs.items() if not name.endswith("[none]")}


CASES = [
    ("expo(0:14, 15:28)", {"expo": [10]}, {"expo[0:14]": [(10, 24)], "expo[15:28]": [(25, 38)]}),
    (
        "expo(-3:-1, 0:0, 1:inf)",
        {"expo": [10]},
        {"expo[-3:-1]": [(7, 9)], "expo[0:0]": [(10, 10)], "expo[1:inf]": [(11, 100)]},
    ),
    ("expo(0:2w)", {"expo": [10]}, {"expo[0:14]": [(10, 24)]}),
    ("expo(0:14)", {"expo": [-13, 100]}, {"expo[0:14]": [(1, 1), (100, 100)]}),
    ("expo(0:14)", {"expo": [-14, 101]}, {}),
    (
        "expo(0:4, 5:9)",
        {"expo": [10, 17]},
        {"expo[0:4]": [(10, 14), (17, 21)], "expo[5:9]": [(15, 16), (22, 26)]},
    ),
    # The later episode takes a day only where it has a window over it.
    (
        "expo(3:4, 5:9)",
        {"expo": [10, 14]},
        {"expo[3:4]": [(13, 14), (17, 18)], "expo[5:9]": [(15, 16), (19, 23)]},
    ),
    (
        "expo(a, 0:14, 15:stop, stop+1:stop+5, stop=b)",
        {"a": [10, 50], "b": [12, 70]},
        {"a[0:14]": [(10, 12), (50, 64)], "a[15:stop]": [(65, 70)], "a[stop+1:stop+5]": [(13, 17), (71, 75)]},
    ),
    ("expo(stop, 0:stop, stop=case)", {"stop": [10], "case": [10]}, {"stop[0:stop]": [(10, 10)]}),
    ("expo([a, b], 0:7)", {"a": [10], "b": [50]}, {"a[0:7]": [(10, 17), (50, 57)]}),
    ("expo([a, b], 0:7, by_dose=true)", {"a": [10], "b": [15]}, {"a[0:7]": [(10, 14)], "b[0:7]": [(15, 22)]}),
    ("expo([a, b], 0:7)", {"a": [np.nan], "b": [50]}, {"a[0:7]": [(50, 57)]}),
    ("expo(0:7, name=jab)", {"expo": [10]}, {"jab[0:7]": [(10, 17)]}),
    ("expo(0:7) + pre(5)", {"expo": [10]}, {"expo[0:7]": [(10, 17)], "expo[pre]": [(5, 9)]}),
    ("terminal(10)", {}, {"terminal": [(91, 100)]}),
    ("age(3)", {}, {"age[1:34]": [(1, 34)], "age[35:67]": [(35, 67)], "age[68:100]": [(68, 100)]}),
    ("age(every=40)", {}, {"age[1:40]": [(1, 40)], "age[41:80]": [(41, 80)], "age[81:100]": [(81, 100)]}),
    ("age(cuts=[1, 100, 101])", {}, {"age[1:99]": [(1, 99)], "age[100:100]": [(100, 100)]}),
]


@pytest.mark.parametrize(("terms", "columns", "wanted"), CASES)
def test_days_of_each_level(terms, columns, wanted):
    assert days_by_level(terms, **columns) == wanted


def test_episodes_come_from_an_extra_table_and_strangers_are_counted():
    rx = pd.DataFrame({"id": [1, 1, 9], "start": [10, 40, 1], "end": [12, 41, 99]})
    assert days_by_level("expo(rx$start, 0:stop, stop=rx$end)", tables={"rx": rx}) == {
        "start[0:stop]": [(10, 12), (40, 41)]
    }
    data = pd.DataFrame({"id": [1], "event": 11, "start": 1, "end": 100})
    fit = sf.fit("event ~ expo(rx$start, 0:3) | case(id)", data, {"rx": rx})
    assert fit.attrition.set_index("unit").loc["row", "count"] == 1


@pytest.mark.parametrize(
    ("day", "level"), [(9, "none"), (10, "0:14"), (24, "0:14"), (25, "15:28"), (38, "15:28"), (39, "none")]
)
def test_an_event_on_a_boundary_day(day, level):
    data = pd.DataFrame({"id": [1], "event": day, "start": 1, "end": 100, "expo": 10})
    levels = sf.fit("event ~ expo(0:14, 15:28) | case(id)", data, solver="native").levels
    assert levels["events"].idxmax() == f"expo[{level}]"
    assert list(levels["person_time"]) == [71, 15, 14]


@pytest.mark.parametrize(("time", "level"), [(0.7, "none"), (0.71, "0:0.1"), (0.8, "0:0.1"), (0.81, "none")])
def test_continuous_windows_are_open_on_the_left(time, level):
    data = pd.DataFrame({"id": [1], "event": time, "expo": 0.7})
    levels = sf.fit(
        "event ~ expo(0:0.1) | case(id) + obs(0, 1) + time(continuous)", data, solver="native"
    ).levels
    assert levels["events"].idxmax() == f"expo[{level}]"
    np.testing.assert_allclose(levels["person_time"], [0.9, 0.1])


def test_observation_is_the_union_of_spells_and_both_ends_count():
    data = pd.DataFrame(
        {"id": 1, "event": [0, 1, 30, 31, 50], "start": [1, 5, 21, 50, 50], "end": [10, 20, 30, 50, 50]}
    )
    with pytest.warns(sf.SccsWarning, match="2 events left out") as caught:
        fit = sf.fit("event ~ 1 | case(id)", data)
    assert (len(caught), fit.n_events) == (1, 3)
    assert fit.loglik == pytest.approx(-3 * np.log(31))


def test_years_round_inwards_and_columns_take_offsets():
    data = pd.DataFrame({"id": [1], "event": 400, "v": 390})
    assert sf.fit("event ~ 1 | case(id) + obs(1y, 2y)", data).loglik == pytest.approx(-np.log(365))
    assert sf.fit("event ~ 1 | case(id) + obs(v - 1w, v + 12)", data).loglik == pytest.approx(-np.log(20))


def test_a_hand_derived_likelihood():
    """Exposed for a fifth of the time: 3 of 5 events give odds (3/2) / (1/4) and variance 1/3 + 1/2."""
    data = pd.DataFrame({"id": range(5), "event": [1, 2, 2, 5, 9], "start": 1, "end": 10, "expo": 1})
    fit = sf.fit("event ~ expo(0:1) | case(id)", data)
    assert fit.solver == "glum"
    assert fit.coef["expo[0:1]"] == pytest.approx(np.log(6), abs=1e-10)
    assert fit.se["expo[0:1]"] == pytest.approx(np.sqrt(1 / 3 + 1 / 2), abs=1e-7)
    assert fit.loglik == pytest.approx(3 * np.log(6) - 5 * np.log(20))


def test_quantile_cuts_share_out_the_events():
    data = pd.DataFrame({"id": range(12), "event": np.arange(12) ** 2 + 1, "start": 1, "end": 200})
    assert list(sf.fit("event ~ age(quantiles=4) | case(id)", data).levels["events"]) == [3, 3, 3, 3]


@pytest.mark.parametrize("modifier", ["washout(28)", "first()"])
def test_the_terminal_period_does_not_move_with_the_persons_own_event(modifier):
    data = pd.DataFrame({"id": [1, 2], "event": [80, 97], "start": 1, "end": 100})
    levels = sf.fit(f"event ~ terminal(7) | cohort(id) + {modifier}", data).levels
    assert list(levels.loc["terminal", ["events", "person_time"]]) == [1, 4]


def test_a_first_event_outside_observation_is_noted():
    data = pd.DataFrame({"id": 1, "event": [-3, 5], "start": 1, "end": 10})
    with pytest.warns(sf.SccsWarning):
        fit = sf.fit("event ~ 1 | case(id) + first()", data)
    assert any("For 1 person, the first event observed" in note for note in fit.notes)
