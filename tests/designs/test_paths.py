"""`explain` names the short cuts and the solver that the fit then takes."""

import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.designs.case import day_lines
from sccsformula.designs.cohort import grouped_sets
from sccsformula.plan import expansion, nodes
from sccsformula.solve import estimate
from sccsformula.solve.paths import DaySumPath, PairPath, PatternPath, RiskSetPath, SolverPath, StrataPath

pytestmark = pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")

PATHS = [*StrataPath, *DaySumPath, *PatternPath, *PairPath, *RiskSetPath, *SolverPath]
# The class that does the work of each short cut.
WORKERS = {
    StrataPath.SHARED: "SharedConditional",
    DaySumPath.NODES: "TimeAtNodes",
    PatternPath.OWN: "OwnPatterns",
    PatternPath.RUNNING_TOTALS: "RunningTotals",
    PairPath.POLYGONS: "Pairs",
    PairPath.CONVOLUTION: "DayPairs",
    RiskSetPath.ROWS: "PartialLikelihood",
    RiskSetPath.GROUPS: "GroupedLikelihood",
}
LARGE = [(nodes, "_FEW_DAYS"), (nodes, "_FEW_STEPS"), (day_lines, "_FEW_POLYGONS")]
LARGE += [(grouped_sets, "_FEWEST_MEMBERS"), (estimate, "_GLUM_ENTRIES")]
DAILY = "event ~ age(poly=2) + diag(delta=9) | case(id)"
CHANGING = "Surv(start, event, status) ~ sex + sex:log(event) | cohort(id) + riskset()"
SERIES = "event ~ env(air$temp, time=date) | case(id)"


def people(n=60, origin=0):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": range(n), "start": 1, "end": 300, "expo": rng.integers(1, 250, n)})
    frame = frame.assign(event=rng.integers(2, 280, n), sex=np.arange(n) % 2, x=rng.normal(size=n), status=1)
    if origin:
        for name in ("start", "end", "expo", "event"):
            frame[name] = (origin + frame[name].to_numpy()).astype("datetime64[D]")
    return frame


def data_for(formula):
    frame = people(origin=14610 if "season" in formula else 0)
    if "diag" in formula:
        frame = pd.concat([frame, frame[:20].assign(event=frame["event"][:20] + np.arange(1, 21))])
    air = pd.DataFrame({"date": range(1, 301), "temp": np.sin(np.arange(300))})
    return frame, {"air": air} if "air" in formula else None


def explained(*arguments, **options):
    lines = [line.strip() for line in sf.explain(*arguments, **options).splitlines()]
    return {path for path in PATHS if path.value in lines}


@pytest.mark.parametrize(
    ("formula", "options", "is_large", "wanted"),
    [
        ("event ~ expo(0:28) | case(id)", {"solver": "native"}, False, PatternPath.SHARED),
        ("event ~ expo(0:28) + age(30) | case(id)", {}, True, SolverPath.NATIVE),
        ("event ~ expo(0:28) + age(poly=2) | case(id)", {}, True, PatternPath.RUNNING_TOTALS),
        ("event ~ x * age(poly=2) | case(id)", {}, True, DaySumPath.NODES),
        ("event ~ x * age(poly=2) | case(id)", {"vcov": "quasi"}, True, DaySumPath.INTERVALS),
        ("event ~ x:age(3) | cohort(id)", {}, True, PatternPath.OWN),
        ("event ~ season(spline=3) | case(id) + time(continuous)", {}, True, DaySumPath.SMOOTH_CURVE),
        (f"{SERIES} + strata(every=30)", {}, True, StrataPath.SHARED),
        (SERIES, {"vcov": "quasi"}, True, StrataPath.SHARED),
        (SERIES, {}, True, DaySumPath.INTERVALS),
        (DAILY, {"solver": "native"}, False, PairPath.POLYGONS),
        (DAILY, {"solver": "glum"}, True, PairPath.CONVOLUTION),
        (CHANGING, {"solver": "native"}, False, RiskSetPath.ROWS),
        (CHANGING, {}, True, RiskSetPath.GROUPS),
        ("event ~ expo(0:28) | case(id)", {}, False, SolverPath.GLUM),
        ("event ~ penalize(expo(0:28), l1=0.1) | case(id)", {}, True, SolverPath.GLUM),
    ],
)
def test_explain_names_the_path_that_the_fit_takes(formula, options, is_large, wanted, monkeypatch):
    for module, threshold in LARGE if is_large else []:
        monkeypatch.setattr(module, threshold, 0)
    if wanted is PatternPath.OWN:
        monkeypatch.setattr(expansion, "_PIECES_IN_BLOCK", 20)
    said = explained(formula, *data_for(formula), **options)
    fit = sf.fit(formula, *data_for(formula), **options)
    problem = fit.origin.estimate.problem
    time = getattr(getattr(problem, "plain", problem), "time", None)
    classes = {kind.__name__ for part in (problem, time) for kind in type(part).__mro__}
    assert wanted in said
    assert said & set(WORKERS) == {path for path, name in WORKERS.items() if name in classes}
    assert [path.solver for path in said & set(SolverPath)] == [fit.solver]


@pytest.mark.parametrize(("term", "solver"), [("sex", "glum"), ("const(sex)", "native")])
def test_explain_names_the_solver_of_an_additive_fit(term, solver):
    formula, data = f"Surv(start, event, status) ~ {term} | aalen(id)", people(8)
    assert [path.solver for path in explained(formula, data)] == [sf.fit(formula, data).solver] == [solver]
