"""Table I of Dewanji and Moolgavkar (2002): how often leave-one-out picks each of five stratifications.

python -m benchmarks.validate_strata [--runs 150]
"""

import argparse

import numpy as np
from scipy.stats import chi2_contingency

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized
from sccsformula.parallel import run_jobs, seeds

FORMULA = "event ~ env(air$x, time=day) | case(id) + time(continuous)"
CUTS = [[50], [20, 50, 70], [20, 40, 50, 70, 90], list(range(10, 100, 10))]
CANDIDATES = ["none", *(f"strata(cuts={cuts})" for cuts in CUTS)]
TRUE, PAPER_RUNS = 2, 100


def rising(first, width):
    return [(first + k * width, first + (k + 1) * width) for k in range(4)]


# The bounds of the baselines, then the paper's counts with a trend in the covariate (I) and without (II).
TABLE = [
    (rising(0.01, 0.005), [2, 27, 56, 12, 3], [21, 33, 26, 12, 8]),
    (rising(0.01, 0.01), [0, 14, 61, 21, 4], [18, 29, 33, 11, 9]),
    (rising(0.01, 0.02), [0, 1, 74, 15, 10], [11, 20, 42, 12, 15]),
    (rising(0, 0.04), [0, 0, 79, 12, 9], [13, 16, 47, 19, 5]),
    ([(0.01, 0.03)] * 4, [74, 14, 6, 4, 2], [52, 16, 16, 8, 8]),
    ([(0, 0.16)] * 4, [73, 14, 7, 3, 3], [45, 18, 20, 12, 5]),
]


def choices(scenario, seed):
    """The candidate with the largest CVLL, and the one that the rule of section 5 takes."""
    study = sf.simulate.stratified_series(**scenario, time="continuous", seed=seed)
    found = sf.select(FORMULA, CANDIDATES, data=study.data, tables=study.tables)
    return CANDIDATES.index(found.best), CANDIDATES.index(found.chosen)


def shares(counts):
    runs = sum(counts)
    return [with_error(n / runs, np.sqrt(n / runs * (1 - n / runs) / runs), 2) for n in counts]


def homogeneity(ours, theirs):
    table = np.array([ours, theirs])
    return chi2_contingency(table[:, table.any(axis=0)], correction=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(150, 1))
    parser.add_argument("--workers", type=int, help="processes; all cores by default")
    options, rows = parser.parse_args(), []
    cells = [(bounds, *row) for bounds, *paper in TABLE for row in zip(("I", "II"), paper, strict=True)]
    for seed, (bounds, pattern, paper) in enumerate(few(cells), start=1):
        scenario = {"baselines": bounds, "trend": pattern == "I"}
        found = run_jobs(choices, seeds(seed, options.runs), shared=scenario, workers=options.workers)
        best, chosen = np.array(found).T
        counts, enough = np.bincount(best, minlength=len(CANDIDATES)), int((chosen >= TRUE).sum())
        name = "({:g}, {:g}) to ({:g}, {:g})".format(*bounds[0], *bounds[-1])
        rule = shares([enough, options.runs - enough])[0]
        rows.append(
            [name, pattern, "here", *shares(counts), f"{homogeneity(counts, paper).pvalue:.3f}", rule]
        )
        rows.append(["", "", "paper", *shares(paper), "", ""])
    header = ["Baselines", "Covariate", "", "P1", "P2", "P3", "P4", "P5", "p", "Rule takes P3 to P5"]
    print_table(header, rows, f"{options.runs} runs here and {PAPER_RUNS} in the paper")


if __name__ == "__main__":
    main()
