"""Section 6 of Farrington and Hocine (2009)."""

import math

import sccsformula as sf
from benchmarks.assumption_tables import independent
from benchmarks.assumption_tables.cells import Cell, power_cell, print_cells
from benchmarks.sizes import few, sized

EXPOSURE = "expo[0:0.1]"
GENERATORS = {"planar": "planar_pairs", "event": "event_dependent_pairs", "frailty": "frailty_pairs"}
NAMES = {"planar": "planar Poisson", "event": "event-dependent", "frailty": "varying-frailty"}
SETTING = ["delta", "exp(beta)", "exp(theta)"]

# Table number, model and the paper's pairs; then (delta, exp(beta), exp(theta)): bias without and with diag.
BIAS = {
    (1, "planar", 10**6): {
        (0.15, 10, 10): (0.722, 0.000),
        (0.15, 2, 3): (0.113, -0.002),
        (0.25, 5, 5): (0.268, 0.002),
        (0.25, 0.5, 10): (0.080, 0.002),
    },
    (4, "event", 10**5): {
        (0.15, 10, 10): (0.715, 0.006),
        (0.15, 2, 3): (0.105, -0.004),
        (0.25, 5, 5): (0.266, 0.041),
        (0.25, 0.5, 10): (0.081, 0.058),
    },
    (9, "frailty", 10**6): {
        (0.15, 10, 10): (-0.403, -0.416),
        (0.15, 2, 3): (-0.021, -0.022),
        (0.25, 5, 5): (-0.159, -0.110),
        (0.25, 0.5, 10): (-0.002, -0.002),
    },
}

# (delta, exp(beta), exp(theta), pairs): power in the paper's 1,000 runs.
POWER = {
    (3, "planar"): {
        (0.15, 2, 1, 100): 0.053,
        (0.15, 2, 1.5, 100): 0.442,
        (0.15, 10, 2, 50): 0.541,
        (0.25, 10, 1.25, 500): 0.591,
        (0.25, 2, 1.5, 100): 0.536,
        (0.25, 10, 2, 100): 0.821,
    },
    (7, "event"): {
        (0.15, 2, 1, 100): 0.047,
        (0.15, 2, 1.5, 100): 0.474,
        (0.15, 10, 2, 50): 0.541,
        (0.25, 10, 1.25, 500): 0.233,
        (0.25, 2, 1.5, 100): 0.148,
        (0.25, 10, 2, 100): 0.291,
    },
    (11, "frailty"): {
        (0.15, 2, 1, 100): 0.059,
        (0.15, 2, 5, 100): 0.541,
        (0.15, 10, 10, 50): 0.556,
        (0.25, 2, 3, 500): 0.740,
        (0.25, 10, 5, 100): 0.307,
        (0.25, 10, 10, 50): 0.890,
    },
}


def formula(*terms: str) -> str:
    return f"event ~ {' + '.join(['expo(0:0.1)', *terms])} | case(id) + time(continuous)"


def arguments(delta, effect, dependence, cases) -> dict:
    return {"delta": delta, "relative_incidence": effect, "dependence": dependence, "cases": cases}


def bias_cells(model, printed_pairs, setting, printed, pairs, seed) -> list[Cell]:
    delta, effect, dependence = setting
    data = sf.simulate.GENERATORS[GENERATORS[model]](**arguments(*setting, pairs), seed=seed)
    age = [] if model == "planar" else ["age(cuts=[0.25, 0.5, 0.75])"]
    models = {
        "NC": (formula(), [0]),
        "C": (formula(f"diag(delta={delta})", *age), list(range(5 if age else 2))),
    }
    exact, cells = independent.pair_cells(model, effect, dependence, delta), []
    for (name, (text, columns)), value in zip(models.items(), printed, strict=True):
        fit = sf.fit(text, data, solver="native", vcov="robust")
        error, limit = fit.se[EXPOSURE], independent.limiting_estimate(exact, columns)
        bias, limit = fit.coef[EXPOSURE] - math.log(effect), limit - math.log(effect)
        cells.append(
            Cell((*setting, name), value, error * math.sqrt(pairs / printed_pairs), bias, error, limit)
        )
    return cells


def print_bias(scale: float) -> None:
    pairs = round(100_000 * scale)
    for (number, model, printed_pairs), table in few(BIAS).items():
        cells = [
            cell
            for k, (setting, printed) in enumerate(few(table).items())
            for cell in bias_cells(model, printed_pairs, setting, printed, pairs, seed=100 * number + k)
        ]
        print_cells(f"Table {number}: bias in {pairs:,} {NAMES[model]} pairs", [*SETTING, "Model"], cells)


def simulated_power(model, setting, printed, runs, seed, workers) -> Cell:
    delta, effect, dependence, cases = setting
    tests = sf.simulate.run(
        GENERATORS[model],
        {"standard": formula(), "diag": formula(f"diag(delta={delta})")},
        arguments=arguments(*setting),
        compare=["standard", "diag"],
        terms=[],
        runs=runs,
        seed=seed,
        workers=workers,
    ).tests.iloc[0]
    if tests["failed"]:
        print(f"The test could not be made in {tests['failed']:.0f} runs of {setting}.\n")
    check = independent.independence_power(
        independent.pair_cells(model, effect, dependence, delta), cases, sized(1000, 2)
    )
    return power_cell(setting, printed, 1000, tests["power"], tests["tested"], independent=check)


def print_power(scale: float, workers: int | None) -> None:
    runs = round(400 * scale)
    for (number, model), table in few(POWER).items():
        cells = [
            simulated_power(model, setting, printed, runs, 100 * number + k, workers)
            for k, (setting, printed) in enumerate(few(table).items())
        ]
        title = f"Table {number}: power in {runs:,} runs of {NAMES[model]} pairs"
        print_cells(title, [*SETTING, "Pairs"], cells)
