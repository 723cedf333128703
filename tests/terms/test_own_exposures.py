"""An exposure of one's own is checked, warned of and curtailed as the same expo() is."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.assumptions.displays import timeline_parts
from sccsformula.terms import registry

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


class Between(sf.Term):
    def __init__(self, args):
        # An author is free to use names that expo() has too.
        self.source, self.windows = args.column(), (args.number("first"), args.number("last"))

    def variable(self, people):
        person, day = people.times(self.source)
        return self.periods(people, "between", person, day + self.windows[0], day + self.windows[1])


class Halves(sf.Term):
    def __init__(self, args):
        self.column = args.column()

    def variable(self, people):
        person, day = people.times(self.column)
        halves = {"early": (person, day, day + 4), "late": (person, day + 5, day + 9)}
        return self.periods_by_level(people, "half", halves)


class TwoDoses(sf.Term):
    def __init__(self, args):
        self.doses = args.column("first"), args.column("second")

    def variable(self, people):
        times = map(people.times, self.doses)
        periods = {str(k): (person, day, day + 19) for k, (person, day) in enumerate(times)}
        return self.periods_by_level(people, "dose", periods)


class Fading(sf.Term):
    def __init__(self, args):
        self.column = args.column()

    def variable(self, people):
        dose = np.full(len(people), np.inf)
        person, day = people.times(self.column)
        dose[person] = day
        return self.daily(people, "fading", lambda p, t: (t >= dose[p]) * np.exp(-abs(t - dose[p]) / 10))


@pytest.fixture(autouse=True)
def own_terms(monkeypatch):
    sf.parse("event ~ age(2) | case(id)")
    monkeypatch.setattr(registry, "_TERMS", dict(registry._TERMS))
    for name, term in {"between": Between, "halves": Halves, "two_doses": TwoDoses, "fading": Fading}.items():
        sf.register_term(name)(term)


@pytest.fixture(scope="module")
def stopped():
    """Events stop exposure for good, and the truth is 2."""
    return sf.simulate.removed_exposures(cases=400, tau="permanent", seed=1)


@pytest.fixture(scope="module")
def doses():
    """Two doses whose windows may overlap, neither of which is given after the event."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": range(300), "start": 1, "end": 200, "event": rng.integers(1, 201, 300)})
    first = rng.integers(-10, 120, 300)
    data = data.assign(d1=first, d2=first + rng.integers(10, 60, 300))
    return data.assign(**{dose: data[dose].where(data[dose] <= data["event"]) for dose in ("d1", "d2")})


def assert_same(own, built_in):
    columns = ["estimate", "std_error", "events"]
    np.testing.assert_allclose(own.tidy()[columns].astype(float), built_in.tidy()[columns].astype(float))
    assert [each.code for each in own.warnings] == [each.code for each in built_in.warnings]


@pytest.mark.parametrize("terms", [("between(expo, 0, 9)", "expo(0:9)"), ("halves(expo)", "expo(0:4, 5:9)")])
def test_it_gets_the_verdict_of_expo_and_advice_that_fits(fitted, stopped, terms):
    own, built_in = (fitted(f"age(3) + {term}", data=stopped).check() for term in terms)
    assert_same(own.fit, built_in.fit)
    assert own.verdict == built_in.verdict == "violated, and it matters"
    np.testing.assert_allclose(own.tests["statistic"], built_in.tests["statistic"])
    assert own.advised_formula == f"event ~ age(3) + {terms[0]} | case(id) + curtailed()"
    assert_same(sf.fit(own.advised_formula, stopped, solver="native"), built_in.advised_fit)
    assert f"Time from {terms[0]} to event" in own.plots()


def test_levels_that_start_apart_are_curtailed_as_doses(fitted, doses):
    terms = "two_doses(d1, d2)", "expo([d1, d2], 0:19, by_dose=true)"
    assert_same(*(fitted(term, "+ curtailed()", doses) for term in terms))


@pytest.mark.parametrize("overlap", ["separate", "expo", "pre"])
def test_a_period_before_it_shares_days_as_with_expo(fitted, doses, overlap):
    own = fitted(f"two_doses(d1, d2) + pre(two_doses(d1, d2), 15, overlap={overlap})", data=doses)
    built_in = fitted(
        f"expo([d1, d2], 0:19, by_dose=true) + pre([d1, d2], 15, overlap={overlap})", data=doses
    )
    assert_same(own, built_in)


def test_it_is_warned_of_and_the_fix_starts_at_its_first_day(fitted, stopped):
    exposed = stopped[stopped["expo"] < stopped["event"]]
    own, built_in = (fitted(term, data=exposed) for term in ("between(expo, 1, 9)", "expo(expo + 1, 0:8)"))
    assert_same(own, built_in)
    [warning], [same] = own.warnings, built_in.warnings
    assert str(warning.fix) == "event ~ between(expo, 1, 9) | case(id) + within(expo + 1, inf)"
    assert_same(*(sf.fit(each.fix, exposed, solver="native") for each in (warning, same)))


def test_a_number_for_each_day_is_inconclusive_and_cannot_be_curtailed(fitted, stopped):
    checks = fitted("age(3) + fading(expo)", data=stopped).check()
    row = checks.table.set_index("assumption").loc["event-independent exposure: fading(expo)"]
    assert checks.verdict == row.verdict == "inconclusive"
    assert "a number for each day" in row.message
    for terms in ("fading(expo)", "expo(0:9) + fading(expo)"):
        with pytest.raises(sf.FormulaError, match="a number for each day has no doses"):
            fitted(terms, "+ curtailed()", stopped)
    with pytest.raises(sf.FormulaError, match="no episodes to count days from"):
        fitted("fading(expo) + pre(fading(expo), 10)", data=stopped)


def test_curtailed_refuses_periods_that_start_before_their_dose(fitted, stopped):
    with pytest.raises(sf.FormulaError, match="looks ahead to doses"):
        fitted("between(expo, -5, 9)", "+ curtailed()", stopped)


def test_its_episodes_take_no_options(fitted):
    with pytest.raises(sf.FormulaError, match="gives the episodes whole, so gap= has no place"):
        fitted("expo(halves(expo), 0:stop, gap=3)")


def test_other_analyses_treat_it_as_expo(fitted, vaccine):
    own, built_in = fitted("halves(expo)"), fitted("expo(0:4, 5:9)")
    np.testing.assert_allclose(*(sf.attributable(fit).table["excess"] for fit in (own, built_in)))
    assert timeline_parts(own, 5).exposures.equals(timeline_parts(built_in, 5).exposures)
    added = ((own, "pre(halves(expo), tau)"), (built_in, "pre(tau)"))
    sweeps = (sf.sweep(fit, term, tau=[7, 30], workers=1).table["estimate"] for fit, term in added)
    np.testing.assert_allclose(*sweeps)
