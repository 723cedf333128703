"""A design of one's own gives strata, and the package does the rest."""

import pickle

import numpy as np
import pytest

import sccsformula as sf
from sccsformula.designs import registry

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")


@pytest.fixture(autouse=True)
def no_designs_are_left(monkeypatch):
    monkeypatch.setattr(registry, "_CUSTOM", {})
    monkeypatch.setattr(registry, "custom_terms", dict)


class Around(sf.SelfControlledDesign):
    def __init__(self, args):
        self.column = args.column()

    def strata(self, people):
        person, day = people.times(self.column)
        return person, day - 100, day + 100


def giving(periods):
    sf.register_design("own")(
        type("Own", (sf.SelfControlledDesign,), {"strata": lambda _, p: periods(len(p))})
    )


def test_numbered_strata_are_those_of_strata(fitted):
    # The later stratum has the lower number, and the earlier one comes in two pieces that overlap.
    giving(lambda n: (np.repeat(range(n), 3), *(np.tile(own, n) for own in np.array(periods).T)))
    periods = [(500, np.inf, -1), (0, 450, 7), (400, 499, 7)]
    own, built_in = (
        fitted("expo(0:28)", part, vcov="robust") for part in ("+ own()", "+ strata(cuts=[500])")
    )
    assert own.loglik == pytest.approx(built_in.loglik)
    np.testing.assert_allclose(
        own.tidy()[["estimate", "std_error"]], built_in.tidy()[["estimate", "std_error"]]
    )


def test_it_is_checked_as_the_same_time_limits_are(fitted):
    sf.register_design("around")(Around)
    data = sf.simulate.removed_exposures(cases=1500, tau="permanent", seed=2)
    parts = "+ around(expo)", "+ within(expo - 100, expo + 100)"
    own, built_in = (fitted("age(3) + expo(0:9)", part, data) for part in parts)
    assert own.coef.to_dict() == pytest.approx(built_in.coef.to_dict())
    assert [each.code for each in own.warnings] == [each.code for each in built_in.warnings]
    rows, same = (fit.check().table.set_index("assumption") for fit in (own, built_in))
    exposure = "event-independent exposure: expo"
    assert rows.loc[exposure, "statistic"] == pytest.approx(same.loc[exposure, "statistic"])
    assert rows.loc[exposure, "verdict"].startswith("violated")
    assert rows.loc["choice of strata", "verdict"] == "not tested"


def test_strata_that_follow_the_event_get_a_warning(fitted):
    sf.register_design("around")(Around)
    assert "strata-by-event" in [each.code for each in fitted("expo(0:28)", "+ around(event)").warnings]


def test_it_travels_to_a_process_that_has_not_seen_it(fitted):
    sf.register_design("around")(Around)
    sent = pickle.dumps(fitted("expo(0:28)", "+ around(expo)").origin.request.portable())
    registry._CUSTOM.clear()
    assert pickle.loads(sent).design().title == "case series within the strata of around()"


@pytest.mark.parametrize(
    "periods, error, words",
    [
        (lambda n: None, sf.UsageError, r"must return \(person, first day, last day\)"),
        (lambda n: ([0, 1], [1, 2, 3], 9), sf.UsageError, "all of one length"),
        (lambda n: (range(n), np.nan, 700), sf.UsageError, "no missing value"),
        (lambda n: (range(1, n + 1), 400, 700), sf.UsageError, "number people from 0"),
        (lambda n: (range(n), 400.5, 700), sf.UsageError, "whole days"),
        (lambda n: (0, [400, 500], [500, 700], [1, 2]), sf.DataError, "share days in 1 person"),
        (lambda n: (range(n), 1, 2), sf.DataError, "no events to analyse"),
        (lambda n: ([], [], []), sf.DataError, "no events to analyse"),
    ],
)
def test_wrong_strata_are_refused(fitted, periods, error, words):
    giving(periods)
    with pytest.raises(error, match=words):
        fitted("expo(0:28)", "+ own()")


@pytest.mark.parametrize(
    "name, design, words",
    [
        *((word, Around, "cannot be replaced") for word in ("case", "curtailed", "within")),
        ("two words", Around, "letters, digits"),
        (Around, Around, "letters, digits"),
        ("own", sf.Term, "subclass of sf.SelfControlledDesign"),
        ("own", sf.SelfControlledDesign, "needs a `strata` method"),
    ],
)
def test_wrong_registrations_are_refused(name, design, words):
    with pytest.raises(sf.UsageError, match=words):
        sf.register_design(name)(design)


@pytest.mark.parametrize(
    "design, words",
    [
        ("cohort(id) + around(expo)", r"goes with case\(id\)"),
        ("case(id) + around(expo) + curtailed()", "choose one"),
        ("case(id) + around(expo) + strata(every=30)", "is not valid in the case series within"),
    ],
)
def test_it_is_refused_beside_parts_that_it_would_ignore(design, words):
    sf.register_design("around")(Around)
    with pytest.raises(sf.FormulaError, match=words):
        sf.explain(f"event ~ expo(0:28) | {design}")
