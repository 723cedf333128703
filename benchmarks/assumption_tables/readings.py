"""Other ways to read Farrington and Hocine (2009) where its figures differ, by the independent code."""

import math

from benchmarks.assumption_tables import independent
from benchmarks.assumption_tables.farrington_hocine import BIAS, POWER, SETTING
from benchmarks.markdown import print_table
from benchmarks.sizes import few


def print_readings() -> None:
    header = ["Table", *SETTING, "Printed", "As stated", "Without age", "Without diag"]
    print_table(header, _bias_rows(), "Large-sample bias of model C, read in other ways")
    header = ["Table", *SETTING, "Pairs", "Printed", "As stated", "With age", "Band of 0.1", "Both"]
    print_table(header, _power_rows(), "Large-sample power, read in other ways")


def _bias_rows():
    for (number, model, _), table in few(BIAS).items():
        for (delta, effect, dependence), (_, printed) in few(table).items():
            if model != "planar" and dependence >= 5:
                cells = independent.pair_cells(model, effect, dependence, delta)
                models = ([0, 1, 2, 3, 4], [0, 1], [0, 2, 3, 4])
                biases = [independent.limiting_estimate(cells, m) - math.log(effect) for m in models]
                yield [number, delta, effect, dependence, *(f"{value:z.3f}" for value in (printed, *biases))]


def _power_rows():
    for (number, model), table in few(POWER).items():
        for (delta, effect, dependence, cases), printed in few(table).items():
            if dependence > 1 and (model == "frailty" or (model == "event" and delta == 0.25)):
                bands = [independent.pair_cells(model, effect, dependence, delta, b) for b in (None, 0.1)]
                powers = [
                    independent.large_sample_power(c, cases, age) for c in bands for age in (False, True)
                ]
                yield [number, delta, effect, dependence, cases, *(f"{p:.3f}" for p in (printed, *powers))]
