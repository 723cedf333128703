"""Table 1 of Saarela (2015), beside the printed values, with Monte Carlo errors.

Usage: python -m benchmarks.validate_case_base [--runs N] [--workers N]
"""

import argparse

import numpy as np
from scipy.special import gammainc

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized
from sccsformula.parallel import run_jobs, seeds

EFFECTS = (0.0, 0.5, 1.5)
TERM = "expo[0:7]"
FULL = "Conditional logistic, full risk sets"
# For each effect, the printed mean estimate, its standard deviation, and the mean standard error.
PRINTED = {
    "Mantel-Haenszel": ((-0.021, 0.240, 0.239), (0.492, 0.193, 0.195), (1.499, 0.140, 0.142)),
    FULL: ((-0.021, 0.240, 0.238), (0.492, 0.192, 0.194), (1.497, 0.138, 0.139)),
    ("case", 2, 100): ((0.096, 0.239, 0.237), (0.610, 0.189, 0.193), (1.619, 0.138, 0.140)),
    ("case", 3, 10): ((-0.012, 0.264, 0.267), (0.508, 0.227, 0.227), (1.521, 0.181, 0.179)),
    ("case", 3, 100): ((-0.011, 0.242, 0.241), (0.503, 0.193, 0.198), (1.512, 0.145, 0.146)),
    ("cohort", 2, 100): ((0.094, 0.236, 0.232), (0.606, 0.189, 0.188), (1.610, 0.128, 0.132)),
    ("cohort", 3, 10): ((-0.012, 0.266, 0.257), (0.504, 0.226, 0.216), (1.514, 0.162, 0.165)),
    ("cohort", 3, 100): ((-0.009, 0.238, 0.236), (0.503, 0.193, 0.192), (1.508, 0.133, 0.137)),
}
AGES = (70.0, 100.0, 140.0)


def true_risks():
    """Without vaccination, under the generator's default baseline."""
    return -np.expm1(-0.03 * gammainc(15, np.array(AGES) / 6) / gammainc(15, 140 / 6))


def one_run(effect, seed):
    """The estimate and error of each estimator; and the last fit's risks with their limits."""
    data = sf.simulate.vaccinated_cohort(**sized({}, {"people": 1000}), log_effect=effect, seed=seed)
    fit = sf.fit("event ~ expo(0:7) | cohort(id) + riskset() + time(continuous)", data, solver="native")
    found = [sf.cohort.mantel_haenszel(fit).table.loc[0, ["estimate", "std_error"]].to_list()]
    found.append([fit.coef[TERM], fit.se[TERM]])
    for base, degree, ratio in list(PRINTED)[2:]:
        formula = f"event ~ age(poly={degree}) + expo(0:7) | {base}(id) + base({ratio}) + time(continuous)"
        fit = sf.fit(formula, data, solver="native", seed=seed + 1)
        found.append([fit.coef[TERM], fit.se[TERM]])
    return found, fit.predict(AGES).table[["risk", "risk_lower", "risk_upper"]].to_numpy()


def mean(values, digits=3):
    return with_error(values.mean(), values.std(ddof=1) / np.sqrt(len(values)), digits)


def estimator_row(key, printed, effect, estimate, error, full):
    name = key
    if isinstance(key, tuple):
        shape = "quadratic" if key[1] == 2 else "cubic"
        name = f"{'Self-matched' if key[0] == 'case' else 'Case-base'}, {shape}, {key[2]} per event"
    spread, squares = estimate.std(ddof=1), [(own - own.mean()) ** 2 for own in (full, estimate)]
    efficiency = squares[0].mean() / squares[1].mean()
    # By the delta method, since both estimators saw the same data sets.
    relative = efficiency * (1 + (squares[0] / squares[0].mean() - squares[1] / squares[1].mean()))
    measured = (mean(estimate), with_error(spread, spread / np.sqrt(2 * len(estimate) - 2)), mean(error))
    beside = [
        cell for pair in zip(measured, (f"{value:.3f}" for value in printed), strict=True) for cell in pair
    ]
    return [name, *beside, mean(np.abs(estimate - effect) < 1.96 * error, 2), mean(relative, 2)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(200, 2))
    parser.add_argument("--workers", type=int)
    options, risks = parser.parse_args(), []
    header = ["Estimator", "Mean", "printed", "SD", "printed", "Mean SE", "printed", "Coverage", "Efficiency"]
    for place, effect in enumerate(few(EFFECTS)):
        runs = run_jobs(
            one_run, seeds(place, options.runs), shared=effect, workers=options.workers, progress="runs"
        )
        found = np.array([run[0] for run in runs]).transpose(1, 2, 0)
        risks += [run[1] for run in runs]
        rows = [
            estimator_row(key, printed[place], effect, *own, found[1, 0])
            for (key, printed), own in zip(PRINTED.items(), found, strict=True)
        ]
        print_table(header, rows, f"Log rate ratio {effect:g}")
    rows = [
        [f"{age:g}", f"{1000 * truth:.2f}", mean(1000 * risk, 2), mean((lower < truth) & (truth < upper), 2)]
        for age, truth, (risk, lower, upper) in zip(
            AGES, true_risks(), np.transpose(risks, (1, 2, 0)), strict=True
        )
    ]
    print_table(["Age", "True risk per 1,000", "Mean", "Coverage"], rows, "Baseline risk")


if __name__ == "__main__":
    main()
