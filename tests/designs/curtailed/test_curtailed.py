"""curtailed() against its equations written out day by day."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import sccsformula as sf
from sccsformula.errors import ConvergenceError, FormulaError, SccsWarning, UsageError
from sccsformula.plan import expansion

DESIGN = "| case(id) + curtailed()"
WINDOWS = [(2, 8), (9, 16)]


def cases(seed, size=70):
    """Doses that overlap, and that come before, at and after the start of observation."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(size), "start": rng.integers(1, 25, size)})
    frame["end"] = rng.integers(100, 130, size)
    frame["d1"] = rng.integers(-15, 50, size).astype(float)
    frame["d2"] = np.where(rng.random(size) < 0.8, frame.d1 + rng.integers(4, 40, size), np.nan)
    frame["other"] = np.where(rng.random(size) < 0.8, rng.integers(10, 80, size), np.nan)
    near = np.where(rng.random(size) < 0.5, frame.d1, frame.d2) + rng.integers(0, 18, size)
    anywhere = rng.integers(frame.start, frame.end + 1)
    frame["event"] = np.where((rng.random(size) < 0.45) & (near >= frame.start), near, anywhere).astype(int)
    return frame.assign(sex=rng.integers(0, 2, size), dob=pd.Timestamp("2020-01-01") + days(rng, size))


def days(rng, size):
    return pd.to_timedelta(rng.integers(0, 365, size), unit="D")


def window_of(day, doses, windows=WINDOWS):
    """(dose number, window number) of the latest dose that has a window over the day."""
    for start, number in sorted(doses, reverse=True):
        for index, (first, last) in enumerate(windows):
            if start + first <= day <= start + last:
                return number, index
    return None, None


def pooled(row, day, doses):
    window = window_of(day, doses["d"])[1]
    return [window == 0, window == 1, day >= 50]


def strata_of(row, columns, terms):
    """For each stratum: its days' columns, its event's, and those that the event really had."""
    given = {
        name: [(getattr(row, c), k) for k, c in enumerate(names) if getattr(row, c) <= row.event]
        for name, (names, _) in terms.items()
    }
    opens = {
        start for name, own in given.items() for start, _ in own if start + terms[name][1][-1][1] >= row.start
    }
    if all(window_of(row.start, own, terms[name][1])[1] is None for name, own in given.items()):
        opens.add(-np.inf)
    for opening in opens:
        known = {name: [dose for dose in own if dose[0] <= opening] for name, own in given.items()}
        time = [columns(row, day, known) for day in range(int(max(opening, row.start)), row.end + 1)]
        yield tuple(
            np.array(x, float) for x in (time, columns(row, row.event, known), columns(row, row.event, given))
        )


def by_days(frame, columns, terms=None):
    """Estimates and standard errors, with a numerical derivative as the bread."""
    terms = terms or {"d": (["d1", "d2"], WINDOWS)}
    people = [list(strata_of(row, columns, terms)) for row in frame.itertuples()]

    def stratum(beta, time, supposed, real):
        rate = np.exp(time @ beta)
        return np.exp((supposed - real) @ beta) * (supposed - rate @ time / rate.sum())

    def scores(beta):
        return np.array([sum(stratum(beta, *each) for each in person) for person in people])

    found = optimize.root(lambda beta: scores(beta).sum(axis=0), np.zeros(len(people[0][0][1])), tol=1e-11)
    beta, steps = found.x, 1e-5 * np.eye(len(found.x))
    assert np.abs(found.fun).max() < 1e-8
    bread = np.linalg.inv(
        np.column_stack([(scores(beta + h) - scores(beta - h)).sum(0) / 2e-5 for h in steps])
    )
    return beta, np.sqrt(np.diag(bread @ scores(beta).T @ scores(beta) @ bread.T))


def assert_agrees(fit, names, wanted):
    np.testing.assert_allclose(fit.coef[names], wanted[0][: len(names)], atol=1e-7)
    np.testing.assert_allclose(fit.se[names], wanted[1][: len(names)], rtol=1e-6)


POOLED = f"event ~ age(cuts=[50]) + expo([d1, d2], 2:8, 9:16) {DESIGN}"


@pytest.mark.parametrize(("seed", "solver"), [(1, "native"), (2, "glum"), (3, "native")])
def test_overlapping_doses(seed, solver):
    frame = cases(seed)
    fit = sf.fit(POOLED, frame, solver=solver)
    assert_agrees(fit, ["d1[2:8]", "d1[9:16]", f"age[50:{frame.end.max()}]"], by_days(frame, pooled))
    assert fit.solver == solver and np.isnan(fit.loglik)


def test_by_dose_with_smooth_age():
    def columns(row, day, doses):
        place = window_of(day, doses["d"])
        return [*(place == (k, w) for k in (0, 1) for w in (0, 1)), day / 100, (day / 100) ** 2]

    frame = cases(4, 120)
    fit = sf.fit(f"event ~ age(poly=2) + expo([d1, d2], 2:8, 9:16, by_dose=true) {DESIGN}", frame)
    assert_agrees(fit, ["d1[2:8]", "d1[9:16]", "d2[2:8]", "d2[9:16]"], by_days(frame, columns))


def test_two_exposures_an_interaction_and_season_in_several_blocks(monkeypatch):
    def columns(row, day, doses):
        own = window_of(day, doses["d"], [(2, 16)])[1] == 0
        quarter = (row.dob + pd.Timedelta(days=day)).quarter
        other = window_of(day, doses["o"], [(0, 20)])[1] == 0
        return [own, other, own * row.sex, *(quarter == q for q in (2, 3, 4))]

    monkeypatch.setattr(expansion, "_PIECES_IN_BLOCK", 150)
    frame, terms = cases(5, 90), {"d": (["d1", "d2"], [(2, 16)]), "o": (["other"], [(0, 20)])}
    formula = f"event ~ season(quarter) + expo([d1, d2], 2:16) * sex + expo(other, 0:20) {DESIGN} + born(dob)"
    fit = sf.fit(formula, frame, solver="native")
    assert_agrees(fit, ["d1[2:16]", "other[0:20]", "d1[2:16]:sex"], by_days(frame, columns, terms))


def test_copies_of_the_cases_in_one_cluster_add_no_precision():
    frame = cases(1).assign(family=lambda rows: rows.id)
    twice = pd.concat([frame, frame.assign(id=frame.id + 100)])
    fit = sf.fit(f"{POOLED} + cluster(family)", twice, solver="native")
    np.testing.assert_allclose(fit.vcov, sf.fit(POOLED, frame, solver="native").vcov, atol=1e-8)


def test_every_layout_of_the_doses_gives_one_answer():
    frame = cases(1)
    wanted = sf.fit(POOLED, frame, solver="native")
    rows = frame.melt(["id", "start", "end", "event"], ["d1", "d2", "d2"], value_name="dose")
    rows = rows.sample(frac=1, random_state=1)
    moved = frame.assign(start=frame.start - 1)
    others = [
        ("expo(dose, 2:8, 9:16)", "50", "", rows, None),
        ("expo(rx$dose, 2:8, 9:16)", "50", "", frame, {"rx": rows}),
        ("expo(dose, 2:8, 9:stop, stop=last)", "50", "", rows.assign(last=rows.dose + 16), None),
        # Day d is (d - 1, d], so a dose on day d comes at d - 1.
        (
            "expo([d1, d2], 2:9, 9:17)",
            "49",
            "+ time(continuous)",
            moved.assign(d1=frame.d1 - 1, d2=frame.d2 - 1),
            None,
        ),
    ]
    for term, cut, clock, data, tables in others:
        fit = sf.fit(f"event ~ age(cuts=[{cut}]) + {term} {DESIGN} {clock}", data, tables, solver="native")
        np.testing.assert_allclose(fit.coef, wanted.coef, atol=1e-8)
        np.testing.assert_allclose(fit.vcov, wanted.vcov, atol=1e-8)


@pytest.mark.parametrize("design", ["| case(id)", DESIGN])
def test_the_solvers_agree_on_smooth_age_in_continuous_time(design):
    formula = f"event ~ age(poly=2) + expo([d1, d2], 2:16) {design} + time(continuous)"
    frame = cases(1).assign(start=lambda rows: rows.start - 1.5)
    glum, native = (sf.fit(formula, frame, solver=solver) for solver in ("glum", "native"))
    np.testing.assert_allclose(glum.coef, native.coef, atol=1e-7)


def test_what_follows_the_event_is_counted_and_changes_nothing():
    frame = cases(2)
    later = frame[["d1", "d2"]].gt(frame.event, axis=0)
    again = frame[frame.event < frame.end].head(5).assign(event=lambda rows: rows.end)
    with pytest.warns(SccsWarning, match="5 events left out: curtailed"):
        fit = sf.fit(POOLED, pd.concat([frame, again]), solver="native")
    unseen = frame.assign(**frame[["d1", "d2"]].mask(later))
    pd.testing.assert_frame_equal(fit.tidy(), sf.fit(POOLED, unseen, solver="native").tidy())
    assert fit.attrition.set_index("unit").loc["dose", "count"] == later.sum().sum() > 0
    exposed = [
        (day == row.event)
        for row in unseen.itertuples()
        for day in range(row.start, row.end + 1)
        if window_of(day, [(d, 0) for d in (row.d1, row.d2) if d == d])[1] == 0
    ]
    assert fit.levels.loc["d1[2:8]", ["events", "person_time"]].tolist() == [sum(exposed), len(exposed)]
    assert (fit.n_events, fit.n_cases) == (70, 70)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def really_in(frame):
    return np.array(
        [window_of(r.event, [(d, 0) for d in (r.d1, r.d2) if d <= r.event])[1] for r in frame.itertuples()]
    )


def test_a_window_without_events_is_minus_infinity():
    def columns(row, day, doses):
        window = window_of(day, doses["d"])[1]
        return [window == 0, day >= 50, window == 1]

    frame = cases(3, 120)
    frame = frame[really_in(frame) != 1]
    fit = sf.fit(POOLED, frame)
    assert fit.coef["d1[9:16]"] == -np.inf and np.isnan(fit.se["d1[9:16]"])
    assert "profile" not in str(fit)
    beta = np.array([*fit.coef[["d1[2:8]", f"age[50:{frame.end.max()}]"]], -40])
    total = 0
    for row in frame.itertuples():
        for time, supposed, real in strata_of(row, columns, {"d": (["d1", "d2"], WINDOWS)}):
            rate = np.exp(time @ beta)
            total += np.exp((supposed - real) @ beta) * (supposed - rate @ time / rate.sum())
    np.testing.assert_allclose(total, 0, atol=1e-7)


def test_events_only_in_the_window_are_plus_infinity_and_leave_the_unexposed():
    frame = cases(6, 150).assign(d2=np.nan)
    frame = frame[(frame.d1 > frame.start) & (frame.d1 < 30) | (frame.d1 > 55)]
    frame = frame.assign(d1=frame.d1.where(frame.event > frame.d1))
    frame = pd.concat(
        [
            frame.assign(event=frame.d1 + 3).dropna(subset="d1"),
            cases(7).assign(id=lambda f: -1 - f.id, d1=np.nan, d2=np.nan),
        ]
    )
    fit = sf.fit(f"event ~ age(cuts=[50]) + expo(d1, 2:8) {DESIGN}", frame)
    alone = sf.fit("event ~ age(cuts=[50]) | case(id)", frame[frame.d1.isna()], vcov="robust")
    assert fit.coef["d1[2:8]"] == np.inf
    np.testing.assert_allclose([fit.coef.iloc[0], fit.se.iloc[0]], [alone.coef.iloc[0], alone.se.iloc[0]])


def test_a_reference_group_without_exposed_events_leaves_the_other_group_finite():
    frame = cases(8, 160)
    frame = frame[(frame.sex == 1) | pd.isna(really_in(frame))]
    crossed, nested = (
        sf.fit(
            f"event ~ age(cuts=[50]) + C(sex) {sign} expo([d1, d2], 2:16) {DESIGN}", frame, solver="native"
        )
        for sign in "*/"
    )
    assert crossed.coef.iloc[1:].tolist() == [-np.inf, np.inf] and np.isfinite(nested.coef.iloc[2])
    np.testing.assert_allclose(crossed.coef.iloc[0], nested.coef.iloc[0])
    np.testing.assert_allclose(crossed.se.iloc[0], nested.se.iloc[0])


def test_a_window_that_runs_to_everybodys_end_gives_no_weights():
    with pytest.raises(ConvergenceError, match="past the windows"):
        sf.fit(f"event ~ age(cuts=[50]) + expo(d1, 0:500) {DESIGN}", cases(1))


def test_observation_that_ends_with_the_event_is_pointed_out():
    frame = cases(1)
    assert "ends with the event" not in str(sf.fit(POOLED, frame, solver="native"))
    frame.loc[frame.event > 80, "end"] = frame.event
    assert "ends with the event" in str(sf.fit(POOLED, frame, solver="native"))


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (f"expo(d1, 0:7) + pre(d1, 14) {DESIGN}", "no event can lie before one"),
        (f"expo(d1, 0:7) + diag(delta=9) {DESIGN}", "no pairs"),
        (f"expo(d1, -7:-1, 0:7) {DESIGN}", "before its dose"),
        (f"expo(d1, 0:7, 8:inf) {DESIGN}", "endless"),
        (f"expo(d1, 0:40, spline=5) {DESIGN}", "needs a likelihood"),
        (f"expo(d1, 0:stop, stop=d2, gap=5) {DESIGN}", "may have stopped that refill"),
        (f"penalize(expo(d1, 0:7), l2=1) {DESIGN}", "no likelihood to penalise"),
        (f"age(3) {DESIGN}", "this formula has 0"),
        (f"expo(d1, 0:7) {DESIGN} + strata(every=30)", "strata\\(\\) is not valid"),
        ("expo(d1, 0:7) | case(id) + curtailed(d1)", "one too many"),
    ],
)
def test_invalid_models_say_why(formula, reason):
    with pytest.raises(FormulaError, match=reason):
        sf.fit(f"event ~ {formula}", cases(1))


def test_there_is_no_likelihood_and_no_fixed_rows():
    with pytest.raises(UsageError, match="plain likelihood"):
        sf.fit(POOLED, cases(1), solver="native").confint(method="profile")
    with pytest.raises(UsageError, match="no fixed rows"):
        sf.design(POOLED, cases(1))
