"""The size of the test of independence, on independent events in whole days."""

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized

DELTAS = (3, 90)
DATA = {
    "1,500 cases with two events": {"cases": 1500, "events": 2},
    "1,500 cases with 1 + Poisson(1.5) events": {"cases": 1500, "recurrences": 1.5},
}
COMMON = {"age_cuts": [183], "age_effects": [1, 2], "windows": [0, 27], "relative_incidence": 3}


def print_size(scale: float, workers: int | None) -> None:
    runs, rows = round(400 * scale), []
    standard = "event ~ age(cuts=[183]) + expo(0:27)"
    formulas = {f"{delta}": f"{standard} + diag(delta={delta}) | case(id)" for delta in few(DELTAS)}
    for seed, (name, arguments) in enumerate(few(DATA).items(), start=1):
        result = sf.simulate.run(
            "standard",
            {"standard": f"{standard} | case(id)", **formulas},
            arguments=COMMON | arguments | sized({}, {"cases": 100}),
            compare=[("standard", delta) for delta in formulas],
            terms="diag",
            runs=runs,
            seed=seed,
            workers=workers,
        )
        for delta in formulas:
            test, theta = result.tests.loc["standard", delta], result.table.loc[delta, "diag"]
            size = with_error(test["power"], (0.05 * 0.95 / test["tested"]) ** 0.5)
            rows.append([name, delta, size, int(test["failed"]), int(theta["infinite"])])
    print_table(["Data", "delta", "Rejected at 5%", "Failed", "Infinite"], rows, f"Size in {runs:,} runs")
