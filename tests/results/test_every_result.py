"""Whatever a public function returns prints, shows in a notebook, and has a table, notes and JSON."""

import functools
import inspect
import json
import re

import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.designs.explain import DesignTable
from sccsformula.results.base import Result

SERIES = "event ~ age(3) + expo(0:28) | case(id)"
NAMESPACES = (sf, sf.additive, sf.assumptions, sf.cohort, sf.simulate, sf.stratification)
# Data, figures, numbers, text and formulas are no results of ours.
PLAIN = re.compile(
    r"Axes|DataFrame|Simulated|OmopCases|Summary|Formula|Callable|Array|ndarray|\b(float|int|dict)\b"
)


def fitted(formula, data, **options):
    return sf.fit(formula, data, solver="native", **options)


@functools.cache
def series(extra=""):
    data = sf.simulate.early_censoring(cases=80, seed=1)
    return fitted(f"event ~ age(3) + expo(0:stop, stop=expo_end) {extra} | case(id)", data)


@functools.cache
def recurrent():
    return fitted(SERIES, sf.simulate.standard(cases=80, recurrences=0.5, seed=1))


@functools.cache
def cohort():
    data = sf.simulate.vaccinated_cohort(people=2000, seed=1)
    return fitted("event ~ expo(0:28) | cohort(id) + time(continuous)", data)


@functools.cache
def additive():
    data = sf.simulate.diarrhoea_cohort(children=40, days=30, districts=3, seed=1)
    return fitted("event ~ crowded | aalen(id) + frailty()", data)


def study(folder):
    (folder / "study.sccs").write_text(f"data standard(cases=30)\nmodel m = {SERIES} with solver=native\n")
    return sf.run(folder / "study.sccs")


ESTIMATES = pd.DataFrame({"estimate": [k / 40 for k in range(30)], "std_error": 0.1})
STRATA = ["none", "strata(every=200)"]
CALLS = {
    "fit": lambda _: series(),
    "additive fit": lambda _: additive(),
    "load": lambda _: sf.load(series().to_dict()),
    "check": lambda _: recurrent().check(),
    "design": lambda _: sf.design(SERIES, sf.simulate.standard(cases=10, seed=1)),
    "compare": lambda _: sf.compare(series(), series("+ terminal(30)")),
    "lrtest": lambda _: sf.lrtest(series(), series("+ terminal(30)")),
    "contrast": lambda _: sf.contrast(recurrent(), "expo[0:28]"),
    "attributable": lambda _: sf.attributable(recurrent()),
    "bootstrap": lambda _: sf.bootstrap(series(), 3, workers=1),
    "select": lambda _: sf.select(recurrent(), STRATA, folds=2, workers=1),
    "run": study,
    "wald": lambda _: sf.wald(recurrent()),
    "screen": lambda _: sf.screen(
        SERIES, sf.simulate.early_censoring(cases=80, seed=1), each="cen", workers=1
    ),
    "calibrate": lambda _: sf.calibrate(ESTIMATES, ESTIMATES.index > 0),
    "pool": lambda _: sf.pool(ESTIMATES),
    "additive.bands": lambda _: sf.additive.bands(additive(), draws=20),
    "additive.bootstrap": lambda _: sf.additive.bootstrap(additive(), 2, workers=1),
    "additive.cluster_baselines": lambda _: sf.additive.cluster_baselines(additive(), "district", draws=5),
    "additive.cluster_effects": lambda _: sf.additive.cluster_effects(additive(), "district", draws=20),
    "additive.cluster_rates": lambda _: sf.additive.cluster_rates(additive(), "district", permutations=5),
    "additive.constancy": lambda _: sf.additive.constancy(additive(), draws=20),
    "additive.frailty_by_period": lambda _: sf.additive.frailty_by_period(additive(), [15], workers=1),
    "additive.rank_test": lambda _: sf.additive.rank_test(additive(), "district"),
    "additive.residuals": lambda _: sf.additive.residuals({"frailty": additive()}),
    "assumptions.censoring": lambda _: sf.assumptions.censoring(series(), "cen"),
    "assumptions.first_and_recurrences": lambda _: sf.assumptions.first_and_recurrences(recurrent()),
    "assumptions.independence": lambda _: sf.assumptions.independence(recurrent()),
    "assumptions.pre_exposure": lambda _: sf.assumptions.pre_exposure(recurrent()),
    "assumptions.terminal": lambda _: sf.assumptions.terminal(series()),
    "assumptions.time_stability": lambda _: sf.assumptions.time_stability(series()),
    "cohort.baseline": lambda _: sf.cohort.baseline(cohort()),
    "cohort.mantel_haenszel": lambda _: sf.cohort.mantel_haenszel(cohort()),
    "cohort.population_time": lambda _: sf.cohort.population_time(cohort()),
    "cohort.predict": lambda _: sf.cohort.predict(cohort(), [70]),
    "simulate.run": lambda _: sf.simulate.run(sf.simulate.standard, SERIES, runs=2, workers=1),
    "stratification.bias": lambda _: sf.stratification.bias(exposed_to_air(), {1: 2, 51: 4}, STRATA[:1]),
    "stratification.information": lambda _: sf.stratification.information(exposed_to_air(), STRATA[:1]),
}


@functools.cache
def exposed_to_air():
    data = sf.simulate.stratified_series(people=30, seed=1)
    return fitted("event ~ env(air$x, time=day) | case(id)", data.data, tables=data.tables)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
def test_a_result_keeps_the_promise_of_its_base(name, tmp_path):
    result = CALLS[name](tmp_path)
    assert isinstance(result, Result)
    assert repr(result) == str(result) == str(result.summary()) != ""
    assert result._repr_html_().startswith("<")
    assert isinstance(result.table, pd.DataFrame) and len(result.table)
    assert isinstance(result.notes, list | tuple)
    messages = [*getattr(result, "warnings", ()), *result.notes]
    assert [own for own in messages if not isinstance(own, sf.Message) or own.code in ("", "text")] == []
    content = result.to_dict()
    assert set(messages) <= {own["text"] for own in content["messages"]}
    assert content["format"].startswith("sccsformula.") and content["format_version"] == 1
    assert json.loads(result.to_json()) == content


def test_a_sweep_is_a_frame_with_notes():
    data = sf.simulate.standard(cases=30, seed=1)
    found = sf.sweep("event ~ expo(0:n) | case(id)", data, n=[14, 28], workers=1)
    assert len(found.table) == 2 and list(found.notes) == [] and "<table" in found._repr_html_()


def _subclasses(base):
    return {base.__name__}.union(*map(_subclasses, base.__subclasses__()))


def test_every_public_function_returns_a_result_or_a_plain_value():
    functions = [getattr(space, name) for space in NAMESPACES for name in space.__all__]
    results = _subclasses(Result) | {
        DesignTable.__name__,
        "Sweep",
        "Declaration",
        "ModelDescription",
        "Message",
    }
    returned = {f.__qualname__: str(f.__annotations__["return"]) for f in functions if inspect.isfunction(f)}
    others = {
        name: kind
        for name, kind in returned.items()
        if not PLAIN.search(kind) and not results & set(re.findall(r"\w+", kind))
    }
    assert others == {}
