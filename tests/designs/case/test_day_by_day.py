"""Random small studies against likelihoods that share nothing with the planner."""

import math
from dataclasses import dataclass

import day_by_day as slow
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sccsformula as sf

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
WINDOWS = {
    "x[0:3]": slow.fixed(0, 3),
    "x[4:stop]": (lambda start, _: start + 4, lambda _, stop: stop),
    "x[stop+1:stop+5]": (lambda _, stop: stop + 1, lambda _, stop: stop + 5),
}
TERMS = "age(3) + expo(x, 0:3, 4:stop, stop+1:stop+5, stop=y)"
SERIES = pd.DataFrame({"day": np.arange(-5, 60), "z": np.sin(np.arange(65.0) ** 2)})


@dataclass
class Person:
    spells: list
    episodes: list
    events: list
    weight: float

    @property
    def days(self):
        return {day for start, end in self.spells for day in range(start, end + 1)}


@st.composite
def studies(draw, least_events=1):
    """Overlapping spells and episodes, on few days, so that every kind of boundary is hit."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    people = []
    for number in range(draw(st.sampled_from([2, 5, 25]))):
        spells = [(a, a + rng.integers(14, 25)) for a in rng.integers(0, 30, rng.integers(1, 3))]
        episodes = [(a, a + rng.integers(0, 12)) for a in rng.integers(-5, 50, rng.integers(0, 4))]
        person = Person(spells, episodes, [], rng.normal())
        count = rng.integers(2 if number == 0 else least_events, 6)
        person.events = sorted(rng.choice(sorted(person.days), count, replace=False))
        people.append(person)
    return people


def frame(people):
    rows = [
        (number, event, *spell, *episode, person.weight)
        for number, person in enumerate(people)
        for event in person.events or [None]
        for spell in person.spells
        for episode in person.episodes or [(None, None)]
    ]
    columns = ["id", "event", "start", "end", "x", "y", "w"]
    return pd.DataFrame(rows, columns=columns).astype(float).sample(frac=1, random_state=0)


def covariates(people, person, more=lambda day: {}):
    days = set().union(*(other.days for other in people))
    lo, hi = min(days), max(days)
    return lambda day: (
        {slow.age_label(day, lo, hi, 3): 1, slow.window_of(day, person.episodes, WINDOWS): 1} | more(day)
    )


def strata(people, fit, more=lambda person, day: {}, parts=lambda person: [(person.days, person.events)]):
    return [
        slow.Stratum(days, events, covariates(people, p, lambda day, p=p: more(p, day)), fit.coef.index)
        for p in people
        for days, events in parts(p)
    ]


solvers = st.sampled_from(["native", "native", "glum"])
few = settings(max_examples=15)


@settings(max_examples=40)
@given(studies(), solvers)
def test_standard_model(people, solver):
    formula = f"event ~ {TERMS} | case(id)"
    fit, robust = (sf.fit(formula, frame(people), solver=solver, vcov=kind) for kind in ("model", "robust"))
    slow.assert_agrees(fit, slow.conditional(strata(people, fit)), robust)


@settings(max_examples=30)
@given(studies(), solvers, st.integers(2, 12))
def test_band_dependence(people, solver, delta):
    formula = f"event ~ {TERMS} + diag(delta={delta}) | case(id)"
    fit, robust = (sf.fit(formula, frame(people), solver=solver, vcov=kind) for kind in ("model", "robust"))
    slow.assert_agrees(fit, slow.with_pairs(strata(people, fit), lambda gap: gap < delta), robust)


@few
@given(studies().filter(lambda people: len(people) > 5), solvers, st.integers(2, 12))
def test_gaussian_dependence(people, solver, delta):
    formula = f"event ~ {TERMS} + diag(delta={delta}, kernel=gaussian) | case(id)"
    fit, robust = (sf.fit(formula, frame(people), solver=solver, vcov=kind) for kind in ("model", "robust"))
    each = slow.with_pairs(strata(people, fit), lambda gap: np.exp(-((gap / delta) ** 2) / 2))
    slow.assert_agrees(fit, each, robust)


@few
@given(studies().filter(lambda people: len(people) > 5), st.sampled_from(["band", "gaussian"]))
def test_conditional_dependence(people, kernel):
    fit = sf.fit(
        f"event ~ {TERMS} + diag(6, {kernel}, conditional) | case(id)", frame(people), solver="native"
    )

    def previous(person):
        return person.events[-2] if len(person.events) > 1 else -1000

    def closeness(person, day):
        gap = day - previous(person)
        return {"diag": gap < 6 if kernel == "band" else math.exp(-((gap / 6) ** 2) / 2)}

    def last(person):
        return [({day for day in person.days if day > previous(person)}, person.events[-1:])]

    slow.assert_agrees(fit, slow.conditional(strata(people, fit, closeness, last)))


@few
@given(studies(), st.sampled_from(["separate", "expo", "pre"]))
def test_pre_exposure_and_terminal_periods(people, rule):
    formula = f"event ~ {TERMS} + pre(x, 6, overlap={rule}) + terminal(4) | case(id)"
    fit = sf.fit(formula, frame(people), solver="native")

    def more(person, day):
        window = slow.window_of(day, person.episodes, WINDOWS)
        own = {"terminal": day > max(person.days) - 4}
        if not any(start - 6 <= day < start for start, _ in person.episodes) or (window and rule == "expo"):
            return own
        return own | {window: 0, "x[overlap]" if window and rule == "separate" else "x[pre]": 1}

    slow.assert_agrees(fit, slow.conditional(strata(people, fit, more)))


@few
@given(studies(), st.booleans(), st.booleans())
def test_strata_and_lookback_on_a_series_with_gaps(people, weekly, back):
    series = SERIES[SERIES["day"] % 11 != 3]
    value = series.set_index("day")["z"]
    design = f"strata(every=20{', weekday' * weekly})" + " + lookback()" * back
    formula = f"event ~ env(air$z, time=day, lag=1:2) + w:env(air$z, day) | case(id) + {design}"
    known = {day for day in range(60) if {day, day - 1, day - 2} <= set(value.index)}
    cases = [person for person in people if known & set(person.events)]
    if not cases:
        with pytest.raises(sf.DataError, match="no events"):
            sf.fit(formula, frame(people), {"air": series})
        return
    fit = sf.fit(formula, frame(people), {"air": series}, solver="native")
    first = min(min(person.days) for person in cases)

    def more(person, day):
        return {"z[lag 1:2]": (value[day - 1] + value[day - 2]) / 2, "w:z": person.weight * value[day]}

    def parts(person):
        for before, event in zip([-1, *person.events], person.events, strict=False):
            same = {day for day in person.days & known if (day - first) // 20 == (event - first) // 20}
            same = {day for day in same if not weekly or (day - event) % 7 == 0}
            if event in known:
                yield {day for day in same if not back or before < day <= event}, [event]

    if np.isfinite(fit.coef).all():
        slow.assert_agrees(fit, slow.conditional(strata(cases, fit, more, parts)))
    assert fit.n_events == sum(len(known & set(person.events)) for person in people)


@few
@given(studies(least_events=0), solvers)
def test_cohort_with_earlier_events_and_a_washout(people, solver):
    formula = f"event ~ {TERMS} + w + prior(count) + prior(rate) | cohort(id) + washout(2)"
    for person in people:
        person.spells = [(start + 1, end + 1) for start, end in person.spells]
        person.events = [event + 1 for event in person.events]
        person.events = [e for e in person.events if not {e - 1, e - 2} & set(person.events)]
    fit, robust = (sf.fit(formula, frame(people), solver=solver, vcov=kind) for kind in ("model", "robust"))

    def at_risk(person):
        return person.days - {event + lag for event in person.events for lag in (1, 2)}

    lo, hi = (pick(pick(at_risk(person)) for person in people) for pick in (min, max))

    def stratum(person):
        def values(day):
            earlier = sum(event < day for event in person.events)
            own = {"Intercept": 1, "w": person.weight, "prior[count]": earlier, "prior[rate]": earlier / day}
            return own | {slow.age_label(day, lo, hi, 3): 1, slow.window_of(day, person.episodes, WINDOWS): 1}

        return slow.Stratum(at_risk(person), person.events, values, fit.coef.index)

    if len(people) > 5:
        slow.assert_agrees(fit, slow.poisson([stratum(person) for person in people]), robust)
    assert fit.n_events == sum(len(person.events) for person in people)


@few
@given(studies())
def test_washout_compares_each_event_with_the_days_that_the_others_leave(people):
    for person in people:
        person.events = [e for e in person.events if not {e - 1, e - 2, e - 3} & set(person.events)]
    fit = sf.fit(f"event ~ {TERMS} | case(id) + washout(3)", frame(people), solver="native")

    def parts(person):
        for event in person.events:
            others = set(person.events) - {event}
            yield {day for day in person.days if not any(0 < day - other <= 3 for other in others)}, [event]

    slow.assert_agrees(fit, slow.conditional(strata(people, fit, parts=parts)))


@few
@given(studies().filter(lambda people: len(people) > 5), st.booleans())
def test_polynomial_age_alone_and_with_dependence(people, paired):
    terms = TERMS.replace("age(3)", "age(poly=2)") + " + diag(delta=5)" * paired
    fit = sf.fit(f"event ~ {terms} | case(id)", frame(people), solver="native")
    lo, hi = (pick(pick(person.days) for person in people) for pick in (min, max))

    def legendre(_, day):
        x = 2 * (day - lo) / (hi - lo) - 1
        return {"age[poly 1]": x, "age[poly 2]": (3 * x**2 - 1) / 2}

    own = strata(people, fit, legendre)
    slow.assert_agrees(fit, slow.with_pairs(own, lambda gap: gap < 5) if paired else slow.conditional(own))
