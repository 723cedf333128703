"""Coverage of a series' intervals, and the size and power of the tests on counts.

python -m benchmarks.validate_series [--runs 200]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized
from sccsformula.assumptions.counts import autocorrelation, overdispersion
from sccsformula.parallel import run_jobs, seeds

FORMULA = (
    "counts(y, time=date) ~ env(temp, lags=0:2, shape=poly(2), lag_shape=poly(1)) | case(area) + strata({})"
)
LEAST_RISK, CURVATURE, LAG_SHARES, HOT = 18, 0.006, np.array([3, 2, 1]) / 6, 25
# Areas, days, deaths a day, the strata, the variance of a day's own rate, and how many days that rate lasts.
SCENARIOS = {
    "One city": (1, 1096, 30, "month, weekday", 0, 1),
    "One city, strata(month)": (1, 1096, 30, "month", 0, 1),
    "100 small areas": (100, 92, 0.13, "month, weekday", 0, 1),
    "100 very small areas": (100, 92, 0.03, "month", 0, 1),
    "One city, overdispersed": (1, 1096, 30, "month, weekday", 0.015, 1),
    "One city, autocorrelated": (1, 1096, 30, "month, weekday", 0.015, 3),
}


def moving_sums(rng, areas, days, width):
    """Standard normal, and correlated over `width` days."""
    noise = rng.normal(size=(areas, days + width - 1))
    return np.lib.stride_tricks.sliding_window_view(noise, width, axis=1).sum(axis=2) / np.sqrt(width)


def one_run(scenario, seed):
    warnings.simplefilter("ignore", sf.SccsWarning)
    areas, days, rate, strata, variance, width = scenario
    rng = np.random.default_rng(seed)
    temp = 19 + 4 * moving_sums(rng, areas, days, 4)
    squares = CURVATURE * (temp - LEAST_RISK) ** 2
    effect = sum(share * np.roll(squares, lag, axis=1) for lag, share in enumerate(LAG_SHARES))
    y = rng.poisson(rate * np.exp(effect + np.sqrt(variance) * moving_sums(rng, areas, days, width)))
    dates = np.tile(pd.date_range("2020-06-01", periods=days), areas)
    data = pd.DataFrame(
        {"area": np.repeat(range(areas), days), "date": dates, "temp": temp.ravel(), "y": y.ravel()}
    )
    fit = sf.fit(FORMULA.format(strata), data, solver="native", vcov="quasi")
    curve, least = fit.curve(at=HOT, ref=LEAST_RISK).iloc[0], fit.least_risk(draws=400)
    burden = sf.attributable(fit, term="temp", ref=LEAST_RISK, draws=400).table.iloc[0]
    return [
        curve["ci_lower"] < CURVATURE * (HOT - LEAST_RISK) ** 2 < curve["ci_upper"],
        least.ci_lower < LEAST_RISK < least.ci_upper,
        burden["excess_lower"] < (y * -np.expm1(-effect))[:, 2:].sum() < burden["excess_upper"],
        overdispersion(fit).p_value < 0.05,
        autocorrelation(fit).p_value < 0.05,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(200, 1))
    parser.add_argument("--workers", type=int, help="processes; all cores by default")
    options, rows = parser.parse_args(), []
    for seed, (name, scenario) in enumerate(few(SCENARIOS).items(), start=1):
        found = run_jobs(one_run, seeds(seed, options.runs), shared=scenario, workers=options.workers)
        shares = np.mean(found, axis=0)
        rows.append([name, *(with_error(p, np.sqrt(p * (1 - p) / options.runs)) for p in shares)])
    header = ["", "Curve covers", "Least risk covers", "Attributable covers", "Overdispersion found"]
    print_table([*header, "Autocorrelation found"], rows, f"{options.runs} runs, at the 5% level")


if __name__ == "__main__":
    main()
