"""A design is one class and one line in the registry."""

import sys
import types

import numpy as np
import pytest

import sccsformula as sf
from sccsformula.designs import registry
from sccsformula.designs.base import Plan
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.rates import conditional_problem, expand_rates, interval_rows


class EarlyCaseSeries(LikelihoodDesign):
    """Each event against its person's time up to a given day, if it falls there."""

    title = "early case series"
    self_controlled = True

    def __init__(self, model):
        super().__init__(model)
        self.last_day = model.parts.read("until", lambda args: args.number("day"))

    def describe(self):
        return [f"Only the days up to {self.last_day} are compared."]

    def plan(self, people, seed):
        people = people.without_events(people.events.time > self.last_day, "too late", asked=True)
        coding = Coding.of(self.model, people.only(people.event_counts() > 0, "no event"), intercept=None)
        observed = coding.people.observed
        compared = whole(coding.people).clipped(observed.start, np.minimum(observed.stop, self.last_day))
        rates = expand_rates(self.model, coding, compared)
        problem = conditional_problem(coding, rates)
        return Plan(coding, rates.matrix, problem, lambda: interval_rows(coding, compared, True), compared)


@pytest.fixture(autouse=True)
def toy_design(monkeypatch):
    monkeypatch.setitem(sys.modules, "toy_design", types.SimpleNamespace(EarlyCaseSeries=EarlyCaseSeries))
    monkeypatch.setitem(registry.DESIGNS, ("case", "until"), "toy_design:EarlyCaseSeries")


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_a_registered_design_fits_as_the_same_model_made_by_hand(vaccine):
    fit = sf.fit("event ~ expo(0:28) + sex | case(id) + until(600)", vaccine)
    early = vaccine[vaccine.event <= 600].assign(end=vaccine.end.clip(upper=600))
    expected = sf.fit("event ~ expo(0:28) | case(id)", early)
    assert fit.coef.to_dict() == pytest.approx(expected.coef.to_dict())
    assert fit.loglik == pytest.approx(expected.loglik)
    assert "Early case series" in fit.summary()
    assert sf.load(fit.to_json()).coef.equals(fit.coef)


def test_the_rest_of_the_package_serves_it_from_its_declarations(vaccine):
    small, large = (
        sf.fit(f"event ~ {terms} | case(id) + until(600)", vaccine)
        for terms in ("expo(0:28)", "expo(0:14, 15:28)")
    )
    assert sf.lrtest(small, large).statistic == pytest.approx(2 * (large.loglik - small.loglik))
    assert "up to 600" in sf.explain(small.formula)
    assert list(sf.design(small.formula, vaccine).matrix) == ["expo[0:28]"]
    assert list(sf.bootstrap(small, runs=5, workers=1).table.term) == ["expo[0:28]"]
    with pytest.raises(sf.UsageError, match="baseline cancels in the early case series"):
        small.predict()
    with pytest.raises(sf.FormulaError, match=r"until\(\) goes with case\(id\), not with cohort"):
        sf.explain("event ~ expo(0:28) | cohort(id) + until(600)")
