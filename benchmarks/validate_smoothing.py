"""How often the 95% band of a smoothed curve covers the truth, at its peak and on average.

Usage: python -m benchmarks.validate_smoothing [RUNS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized
from sccsformula.parallel import run_jobs

DAYS = np.arange(1, 366)


def bump(centre, width, height):
    return lambda x: np.log1p((height - 1) * np.exp(-0.5 * ((x - centre) / width) ** 2))


# The term, the true log curve, where it peaks, and the numbers of cases.
CURVES = {
    "Broad peak of 4 on day 18": ("expo(0:42, spline=8)", bump(18, 7, 4), 18, (100, 500, 2000)),
    "Narrow peak of 6 on day 10": ("expo(0:42, spline=12)", bump(10, 4, 6), 10, (100, 500, 2000)),
    "Low peak of 2 on day 14": ("expo(0:42, spline=8)", bump(14, 5, 2), 14, (500,)),
    "Peak of 3 on day 14": ("expo(0:42, spline=8)", bump(14, 5, 3), 14, (200,)),
    "Decay from 5 on day 0": ("expo(0:42, spline=8)", lambda x: np.log1p(4 * np.exp(-x / 10)), 0, (500,)),
    "No effect": ("expo(0:42, spline=8)", np.zeros_like, 21, (500,)),
    "Age peak of 3 on day 100": ("age(spline=12, smoothing=auto)", bump(100, 35, 3), 100, (500,)),
}


def case_series(term, truth, cases, rng):
    """A year of observation, with one exposure and one event for each case."""
    expo = rng.integers(1, 324, cases)
    lag = (DAYS - expo[:, None]).astype(float)
    inside = (lag >= 0) & (lag <= 42)
    log_rate = truth(DAYS * 1.0) + 0.7 * inside if term.startswith("age") else truth(lag * inside) * inside
    totals = np.exp(log_rate).cumsum(axis=1)
    event = 1 + (totals < rng.random(cases)[:, None] * totals[:, -1:]).sum(axis=1)
    return pd.DataFrame({"id": range(cases), "start": 1, "end": 365, "expo": expo, "event": event})


def one_run(row, seed):
    """At the peak: covered, the error, the standard error, and covered if the penalty is taken as known."""
    term, truth, peak, _ = CURVES[row[0]]
    data = case_series(term, truth, row[1], np.random.default_rng([seed, row[1]]))
    formula = "event ~ expo(0:42) + {} | case(id)" if term.startswith("age") else "event ~ {} | case(id)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SccsWarning)
        fit = sf.fit(formula.format(term), data, solver="native")
    curve = fit.curve()
    x, place = curve["x"].to_numpy(), np.abs(curve["x"] - peak).argmin()
    # An age curve is measured against the median age at an event.
    error = curve["estimate"] - truth(x) + (truth(data["event"].median()) if term.startswith("age") else 0)
    covered = np.abs(error) <= 1.96 * curve["std_error"] + 1e-12
    saved = next(iter(fit.record.curves.values()))
    basis, names = saved.parts[0].basis(x), saved.columns
    own = [fit.origin.columns[fit.record.names.index(name)] for name in names]
    known = np.sqrt(basis[place] @ fit.origin.estimate.covariance()[np.ix_(own, own)] @ basis[place])
    return (
        covered[place],
        abs(error[place]) <= 1.96 * known,
        covered.mean(),
        error[place],
        curve["std_error"][place],
    )


def main(runs):
    rows = []
    for name, (term, _, _, sizes) in few(CURVES, 2).items():
        for cases in few(sizes):
            found = np.array(run_jobs(one_run, range(runs), shared=(name, cases), progress=name), dtype=float)
            means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(runs)
            cells = [with_error(mean, error) for mean, error in zip(means[:4], errors, strict=False)]
            rows.append([name, f"`{term}`", f"{cases:,}", *cells, f"{means[4]:.2f}"])
    header = ["True curve", "Term", "Cases", "Coverage at the peak", "The same, penalty taken as known"]
    print_table([*header, "Mean coverage", "Bias at the peak", "Standard error there"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else sized(400, 2))
