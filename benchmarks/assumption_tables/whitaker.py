"""Section 5.1 of Whitaker et al. (2018), with a pre-exposure period of 30 days."""

import math

import numpy as np

import sccsformula as sf
from benchmarks.assumption_tables import independent
from benchmarks.assumption_tables.cells import Cell, power_cell, print_cells
from benchmarks.sizes import few

TAU, EXPOSURE = 30, "expo[0:9]"
# The paper does not say.
PRINTED_RUNS = 1000
RULES = {
    "none": "",
    "expo": f" + pre(expo, {TAU}, overlap=expo)",
    "pre": f" + pre(expo, {TAU}, overlap=pre)",
    "separate": f" + pre(expo, {TAU})",
    "multiplied": f" + expo(-{TAU}:-1)",
}
UNCHANGED = ("removed", 30, 0)

# (change, true tau, probability): the printed value under each rule. "separate" and "multiplied" are two
# readings of the paper's "new overlap period".
TABLE_1 = {
    UNCHANGED: {"expo": 0.05, "pre": 0.11, "separate": 0.04},
    ("delayed", 30, 0.5): {"separate": 0.87},
    ("delayed", "permanent", 0.9): {"separate": 0.98},
    ("removed", 30, 0.5): {"separate": 0.83},
    ("removed", "permanent", 0.9): {"separate": 0.93},
    ("added", 30, 0.5): {"separate": 1.0, "multiplied": 1.0},
    ("added", "permanent", 0.5): {"expo": 0.57, "pre": 0.87, "separate": 0.77, "multiplied": 0.77},
}
TABLE_2 = {
    ("delayed", 30, 0.5): {"none": 0.019, "expo": -0.29, "separate": -0.104},
    ("delayed", "permanent", 0.9): {"none": 0.063, "separate": -0.039},
    ("removed", 30, 0.5): {"none": 0.063, "separate": -0.034},
    ("removed", "permanent", 0.9): {"none": 0.866, "separate": 0.78},
    ("added", 30, 0.5): {
        "none": -0.103,
        "expo": 0.586,
        "pre": -0.037,
        "separate": 0.048,
        "multiplied": 0.048,
    },
    ("added", "permanent", 0.5): {"none": -0.116, "separate": -0.06, "multiplied": -0.06},
}
TABLE_3 = {
    ("delayed", 30, 0.5): {"none": 0.0, "separate": -0.069},
    ("delayed", "permanent", 0.9): {"none": -0.021, "separate": -0.083},
    ("removed", 30, 0.5): {"none": 0.045, "separate": -0.006},
    ("removed", "permanent", 0.9): {"none": 0.574, "separate": 0.468},
    ("added", 30, 0.5): {
        "none": -0.446,
        "expo": 0.358,
        "pre": -0.281,
        "separate": -0.012,
        "multiplied": -0.012,
    },
}
HEADER = ["Exposures", "True tau", "Probability", "Rule"]
_RUNS_CHECKED = 10


class Study:
    """Every scenario with one number of exposures. All start from the same complete data."""

    def __init__(self, exposures: int, tables: list[dict], runs: int, workers: int | None):
        self.exposures, self.runs, self.workers = exposures, runs, workers
        rules = {UNCHANGED: {"none"}}
        for table in tables:
            for scenario, printed in few(table).items():
                rules.setdefault(scenario, set()).update(printed)
        self.estimates = {
            scenario: self._simulate(scenario, sorted(used)) for scenario, used in rules.items()
        }

    def _data(self, scenario, seed):
        change, tau, probability = scenario
        generator = sf.simulate.GENERATORS[f"{change}_exposures"]
        return generator(exposures=self.exposures, tau=tau, probability=probability, seed=seed)

    def _simulate(self, scenario, rules):
        result = sf.simulate.run(
            lambda seed: self._data(scenario, seed),
            {rule: f"event ~ age(cuts=[101, 201]) + expo(0:9){RULES[rule]} | case(id)" for rule in rules},
            terms=[EXPOSURE, "expo[pre]", f"expo[-{TAU}:-1]"],
            runs=self.runs,
            seed=self.exposures,
            workers=self.workers,
        )
        if len(result.failures):
            raise SystemExit(str(result))
        return result.estimates

    def _rows(self, scenario, rule, exposure=True):
        rows = self.estimates[scenario]
        return rows[(rows["model"] == rule) & ((rows["term"] == EXPOSURE) == exposure)]

    def power(self, scenario, rule, printed) -> Cell:
        # The paper's is a Wald test, which cannot reject when the period holds no events.
        rows = self._rows(scenario, rule, exposure=False)
        significant = np.isfinite(rows["estimate"]) & ((rows["ci_lower"] > 0) | (rows["ci_upper"] < 0))
        labels = _labels(scenario, rule)
        return power_cell(labels, printed, PRINTED_RUNS, significant.mean(), self.runs, printed_digits=2)

    def bias(self, scenario, rule, printed) -> Cell:
        """A difference of medians. Its error comes from resampling runs, which keeps them paired."""
        changed, complete = (
            self._rows(*key)["estimate"].to_numpy() for key in [(scenario, rule), (UNCHANGED, "none")]
        )
        resampled = np.random.default_rng(1).integers(self.runs, size=(500, self.runs))
        error = np.std(np.median(changed[resampled], axis=1) - np.median(complete[resampled], axis=1))
        bias = np.median(changed) - np.median(complete)
        return Cell(
            _labels(scenario, rule), printed, error * math.sqrt(self.runs / PRINTED_RUNS), bias, error
        )

    def differences_from_independent_code(self) -> list[float]:
        differences = []
        for scenario, estimates in self.estimates.items():
            checked = estimates[(estimates["term"] == EXPOSURE) & (estimates["run"] <= _RUNS_CHECKED)]
            for row in checked.itertuples():
                other = independent.exposure_estimate(self._data(scenario, row.seed), TAU, row.model)
                differences.append(abs(other - row.estimate))
        return differences


def _labels(scenario, rule) -> tuple:
    return ("unchanged", "", 0, rule) if scenario == UNCHANGED else (*scenario, rule)


def print_tables(scale: float, workers: int | None) -> None:
    runs = round(200 * scale)
    five, one = Study(5, [TABLE_1, TABLE_2], runs, workers), Study(1, [TABLE_3], runs, workers)
    for title, table, measure in [
        ("Table 1: power with five exposures", TABLE_1, five.power),
        ("Table 2: bias with five exposures", TABLE_2, five.bias),
        ("Table 3: bias with one exposure", TABLE_3, one.bias),
    ]:
        cells = [
            measure(scenario, *printed) for scenario, row in few(table).items() for printed in row.items()
        ]
        print_cells(f"{title}, in {runs:,} runs", HEADER, cells)
    differences = five.differences_from_independent_code() + one.differences_from_independent_code()
    print(f"Independent code repeats {len(differences)} of these fits to within {np.max(differences):.0e}.\n")
