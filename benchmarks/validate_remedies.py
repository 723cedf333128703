"""Bias and coverage of curtailed() and censored().

python -m benchmarks.validate_remedies [--scale 2] [--only curtailed censored] [--workers 1]
"""

import argparse

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized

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
    for change, exposures, tau, probability in few(EXPOSURE_SCENARIOS):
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
    for exposure, censoring in few(CENSORING_SCENARIOS):
        options = {"cases": sized(200, 60), "exposure": exposure, "censoring": censoring}
        cells = compared(
            sf.simulate.early_censoring,
            terms,
            sized("censored(cen)", "censored(cen, model=weibull_age)"),
            "expo[0:stop]",
            runs,
            workers,
            **options,
        )
        rows.append([exposure, censoring, *cells])
    print_table(["Exposure", "Censoring", *COLUMNS], rows, f"censored(), {runs:.0f} runs")


PARTS = {"curtailed": print_curtailed, "censored": print_censored}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=sized(1.0, 0.008), help="multiplies the runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--workers", type=int, help="processes; all cores by default")
    options = parser.parse_args()
    for part in options.only:
        PARTS[part](options.scale, options.workers)


if __name__ == "__main__":
    main()
