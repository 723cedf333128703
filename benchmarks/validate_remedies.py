"""Bias and coverage of curtailed(), censored() and the smooth exposure curve.

python -m benchmarks.validate_remedies [--scale 2] [--only curtailed censored curve] [--workers 1]
"""

import argparse
import math

import numpy as np

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from sccsformula.errors import SccsError
from sccsformula.parallel import run_jobs, seeds
from sccsformula.simulate import outcome as performance

AGES = "age(cuts=[101, 201])"
COLUMNS = ["Standard: bias", "coverage", "Remedy: bias", "coverage", "empirical SE", "mean SE", "lost runs"]
# What happens to exposures after the event, their number, the reach in days, and the probability.
EXPOSURE_SCENARIOS = [
    ("removed", 5, "permanent", 0.0),
    ("delayed", 5, "permanent", 0.9),
    ("removed", 5, 30, 0.9),
    ("removed", 5, "permanent", 0.5),
    ("removed", 5, "permanent", 0.9),
    ("added", 5, 30, 0.9),
    ("added", 5, "permanent", 0.9),
    ("removed", 1, "permanent", 0.9),
]
# The exposure, and when observation ends after the event.
CENSORING_SCENARIOS = [
    ("rising", "soon"),
    ("to_end", "uniform"),
    ("to_end", "soon"),
    ("from_start", "uniform"),
    ("from_start", "soon"),
]
# The shape, how many times the baseline grows over the year, and the model of age.
CURVE_SCENARIOS = [("hump", 1, ""), ("decay", 1, ""), ("hump", 4, "age(spline=5) + ")]
CURVE_DAYS = [0, 7, 14, 21, 28, 35, 42]


def compared(generator, terms, remedy, term, runs, workers, **arguments):
    """The cells of `COLUMNS`. Lost runs are those in which the remedy failed or was infinite."""
    standard = f"event ~ {terms} | case(id)"
    formulas = {"standard": standard, "remedy": f"{standard} + {remedy}"}
    table = sf.simulate.run(
        generator, formulas, arguments=arguments, runs=round(runs), terms=term, workers=workers
    ).table
    rows = [table.loc[model, term] for model in formulas]
    cells = [with_error(row[name], row[f"{name}_mcse"]) for row in rows for name in ("bias", "coverage")]
    own = rows[1]
    return [*cells, f"{own.empirical_se:.3f}", f"{own.model_se:.3f}", int(own.failed + own.infinite)]


def overlapping_doses(seed):
    """Three doses whose windows often overlap, none of which is given after the event."""
    frame = sf.simulate.standard(
        cases=500,
        end=300,
        windows=(0, 41),
        age_cuts=(101, 201),
        age_effects=(1, 2, 3),
        exposures=3,
        exposure_days=(30, 130),
        exposure_gap=14,
        seed=seed,
    )
    frame["expo"] = frame["expo"].where(frame["expo"] <= frame["event"])
    return frame


def print_curtailed(scale, workers):
    rows, runs = [], 250 * scale
    for change, exposures, tau, probability in EXPOSURE_SCENARIOS:
        generator = getattr(sf.simulate, f"{change}_exposures")
        options = {"exposures": exposures, "tau": tau, "probability": probability}
        cells = compared(
            generator, f"{AGES} + expo(0:9)", "curtailed()", "expo[0:9]", runs, workers, **options
        )
        reach = "for good" if tau == "permanent" else f"for {tau} days"
        rows.append(
            [f"{change} {reach}, p = {probability}" if probability else "unchanged", exposures, *cells]
        )
    cells = compared(overlapping_doses, f"{AGES} + expo(0:41)", "curtailed()", "expo[0:41]", runs, workers)
    rows.append(["all removed; windows overlap", 3, *cells])
    print_table(["Later doses", "Doses", *COLUMNS], rows, f"curtailed(), {runs:.0f} runs")


def print_censored(scale, workers):
    rows, runs, terms = [], 250 * scale, f"{AGES} + expo(0:stop, stop=expo_end)"
    for exposure, censoring in CENSORING_SCENARIOS:
        options = {"cases": 200, "exposure": exposure, "censoring": censoring}
        cells = compared(
            sf.simulate.early_censoring, terms, "censored(cen)", "expo[0:stop]", runs, workers, **options
        )
        rows.append([exposure, censoring, *cells])
    print_table(["Exposure", "Censoring", *COLUMNS], rows, f"censored(), {runs:.0f} runs")


def fitted_curve(scenario, seed):
    """The true curve, the estimate and whether the band holds the truth, by day; None if the fit fails."""
    shape, trend, age = scenario
    frame = sf.simulate.standard(
        cases=1000, windows=(0, 42), relative_incidence=4, shape=shape, age_trend=trend, seed=seed
    )
    try:
        fit = sf.fit(f"event ~ {age}expo(0:42, spline=8) | case(id)", frame, solver="native")
    except SccsError:
        return None
    curve = fit.curve("expo")
    truth = np.array([frame.attrs["curve"][int(day)] for day in curve["x"]])
    return truth, curve["estimate"], (curve["ci_lower"] <= truth) & (truth <= curve["ci_upper"])


def print_curve(scale, workers):
    runs, overall, daily = round(60 * scale), [], []
    for scenario in CURVE_SCENARIOS:
        found = [
            run for run in run_jobs(fitted_curve, seeds(1, runs), shared=scenario, workers=workers) if run
        ]
        truth, estimate, covered = np.array(found, dtype=float).transpose(1, 0, 2)
        name = scenario[0] + " with smooth age" * bool(scenario[2])
        error = math.sqrt(((estimate - truth) ** 2).mean())
        coverage = with_error(*performance.mean(covered.mean(axis=1)))
        overall.append(
            [name, f"{error:.3f}", coverage, f"{covered.mean(axis=0).min():.2f}", runs - len(found)]
        )
        daily += [
            [name, "true", *(f"{truth[0, day]:.2f}" for day in CURVE_DAYS)],
            [
                "",
                "mean estimate",
                *(with_error(*performance.mean(estimate[:, day]), 2) for day in CURVE_DAYS),
            ],
            ["", "coverage", *(f"{covered[:, day].mean():.2f}" for day in CURVE_DAYS)],
        ]
    header = ["Shape", "Root mean squared error", "Coverage over the days", "On the worst day", "Lost runs"]
    print_table(header, overall, f"The smooth curve, {runs} runs")
    print_table(["Shape", "Day", *map(str, CURVE_DAYS)], daily)


PARTS = {"curtailed": print_curtailed, "censored": print_censored, "curve": print_curve}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--workers", type=int, help="processes; all cores by default")
    options = parser.parse_args()
    for part in options.only:
        PARTS[part](options.scale, options.workers)


if __name__ == "__main__":
    main()
