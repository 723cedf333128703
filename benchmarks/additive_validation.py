"""The additive model on simulated data, beside Elgmati et al. (2008).

python -m benchmarks.additive_validation [--scale 1] [--only NAME ...]
"""

import argparse
import math

import numpy as np

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized
from sccsformula.additive.clusters import rank_statistic
from sccsformula.designs.aalen.estimate import estimate_additive
from sccsformula.designs.aalen.influence import multiplier_draws, robust_variances
from sccsformula.designs.aalen.risk_sets import CountingRows
from sccsformula.parallel import run_jobs, seeds

# People and true variance: the printed mean and standard deviation, each from 100 samples.
TABLE_I = {
    (100, 0.5): (0.493, 0.082),
    (100, 1.0): (0.980, 0.148),
    (250, 0.5): (0.495, 0.052),
    (250, 1.0): (1.014, 0.096),
    (500, 0.5): (0.497, 0.038),
    (500, 1.0): (1.012, 0.070),
    (1000, 0.5): (0.495, 0.026),
    (1000, 1.0): (1.012, 0.048),
}
PRINTED_SAMPLES = 100
STEPS = 40
FORMULA = "Surv(start, stop, status) ~ x1 + x2 | aalen(id)"


def grouped(data):
    """Rows with the events counted at STEPS equally spaced times, which makes a fit far quicker."""
    width = data["stop"].max() / STEPS
    data = data.assign(stop=np.ceil(data["stop"] / width).clip(upper=STEPS) * width)
    data = data.groupby(["id", "stop"], as_index=False).agg({"status": "sum", "x1": "first", "x2": "first"})
    person, stop = data["id"].to_numpy() - 1, data["stop"].to_numpy()
    start = np.where(np.diff(person, prepend=-1) > 0, 0.0, np.roll(stop, 1))
    matrix, names = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]]), ("Intercept", "x1", "x2")
    events = data["status"].to_numpy(float)
    return CountingRows(
        person, start, stop, events, matrix, names, person.max() + 1, np.zeros(3), np.zeros(3)
    )


def repeated(function, options, count, seed):
    return np.array(
        run_jobs(function, seeds(seed, max(2, round(count))), shared=options, progress=function.__name__)
    )


def mean(values, digits=3):
    return with_error(values.mean(), values.std(ddof=1) / math.sqrt(len(values)), digits)


def sd_error(values):
    """The Monte Carlo error of a standard deviation, without assuming normality."""
    return ((values - values.mean()) ** 2).std(ddof=1) / math.sqrt(len(values)) / (2 * values.std(ddof=1))


def percent(flags):
    return with_error(100 * flags.mean(), 100 * math.sqrt(flags.mean() * (1 - flags.mean()) / len(flags)), 1)


def frailty_sample(options, seed):
    rows = grouped(sf.simulate.additive_cohort(**options, seed=seed))
    frail, plain = estimate_additive(rows, frailty=True), estimate_additive(rows)
    robust = robust_variances(plain, np.array([len(plain.times)]))[0, 1]
    effects = frail.increments[:, 1].sum(), plain.increments[:, 1].sum()
    return frail.process.frailty.variance, *effects, np.sqrt(frail.variances[:, 1].sum()), np.sqrt(robust)


def table_one(scale):
    rows, errors = [], []
    for k, ((people, variance), (printed, printed_sd)) in enumerate(few(TABLE_I).items()):
        options = {"people": sized(people, 15), "variance": variance}
        found, effect, plain, se, robust = repeated(frailty_sample, options, 100 * scale, k).T
        sd, both = found.std(ddof=1), math.sqrt(1 + len(found) / PRINTED_SAMPLES)
        off = (found.mean() - printed) / math.sqrt(sd**2 / len(found) + printed_sd**2 / PRINTED_SAMPLES)
        spread = [
            with_error(sd, sd_error(found)),
            f"{printed_sd:.3f}",
            f"{(sd - printed_sd) / sd_error(found) / both:+.1f}",
        ]
        rows.append([people, variance, mean(found), f"{printed:.3f}", f"{off:+.1f}", *spread])
        covered = [percent(abs(b - 10) < 1.96 * error) for b, error in ((effect, se), (plain, robust))]
        errors.append(
            [people, variance, mean(effect, 2), f"{effect.std(ddof=1):.2f}", f"{se.mean():.2f}", *covered]
        )
    header = ["People", "True variance", "Mean", "Printed", "Errors off", "SD", "Printed", "Errors off"]
    print_table(header, rows, f"Table I, {len(found)} samples a row")
    header = [
        "People",
        "Variance",
        "Mean",
        "SD",
        "Mean martingale error",
        "Its coverage, %",
        "Robust coverage, %",
    ]
    print_table(header, errors, "The cumulative effect of x1, truly 10, in the same samples")


def grouping_sample(_, seed):
    data = sf.simulate.additive_cohort(people=sized(100, 5), seed=seed)
    exact = sf.fit(FORMULA + " + frailty()", data).frailty.variance
    return estimate_additive(grouped(data), frailty=True).process.frailty.variance - exact


def grouping(scale):
    gaps = repeated(grouping_sample, None, 6 * scale, 20)
    row = [len(gaps), mean(gaps, 4), f"{abs(gaps).max():.4f}"]
    print_table(
        ["Samples", "Mean difference", "Largest"], [row], "Variance on grouped less exact times, 100 people"
    )


def clustered_sample(_, seed):
    data = sf.simulate.diarrhoea_cohort(**sized({}, {"children": 60, "districts": 4, "days": 15}), seed=seed)
    terms = " + ".join(data.columns[5:])
    frailty = sf.fit(
        f"event ~ {terms} | aalen(id) + frailty(cluster=district) + washout(3)", data, vcov="paper"
    ).frailty
    return frailty.variance, frailty.shared, frailty.individual, frailty.shared_fraction


def clustered(scale):
    found = repeated(clustered_sample, None, 30 * scale, 21).T
    truth = {
        "Total variance": 0.84,
        "Shared": 0.84 * 0.27,
        "Individual": 0.84 * 0.73,
        "Shared fraction": 0.27,
    }
    rows = []
    for (name, true), values in zip(truth.items(), found, strict=True):
        off = (values.mean() - true) / values.std(ddof=1) * math.sqrt(len(values))
        rows.append([name, f"{true:.3f}", mean(values), f"{off:+.1f}", f"{values.std(ddof=1):.3f}"])
    print_table(
        ["", "True", "Mean", "Errors off", "SD"], rows, f"Correlated frailty, {found.shape[1]} samples"
    )


def constancy_sample(options, seed):
    found = estimate_additive(grouped(sf.simulate.additive_cohort(duration=40, **options, seed=seed)))
    paths, time = multiplier_draws(found, len(found.times), np.array([1]), 499, seed + 1), found.times
    truth = 0.1 * (time + options["trend"] * (time**2 / 40 - time))
    held = abs(paths.cumulative[:, 0] - truth) <= paths.half_widths(0.95)[:, 0]
    return *(paths.p_values[:, 0] <= 0.05), held.all()


def constancy(scale):
    rows = []
    for k, (people, trend) in enumerate(few([(100, 0), (400, 0), (400, 0.1), (400, 0.2), (400, 0.4)])):
        found = repeated(
            constancy_sample,
            {"people": sized(people, 30), "trend": trend},
            (150 if trend else 600) * scale,
            30 + k,
        )
        rows.append([people, trend, len(found), *map(percent, found.T)])
    header = ["People", "Trend", "Samples", "Integrated square, %", "Supremum, %", "Band holds the curve, %"]
    print_table(header, rows, "Rejections of a constant effect at 5%")


def rank_sample(variance, seed):
    from scipy.special import chdtrc

    rows = grouped(sf.simulate.additive_cohort(people=400, duration=8, variance=variance, seed=seed))
    tests = (
        rank_statistic(estimate_additive(rows, frailty), np.arange(400) % 10) for frailty in (False, True)
    )
    return [chdtrc(df, statistic) <= 0.05 for statistic, df, _ in tests]


def rank(scale):
    found = {variance: repeated(rank_sample, variance, 150 * scale, 40) for variance in few((0, 0.5))}
    rows = [[variance, len(flags), *map(percent, flags.T)] for variance, flags in found.items()]
    header = ["Individual variance", "Samples", "Given covariates, %", "Given frailty too, %"]
    print_table(header, rows, "Rejections by the rank test at 5%, when clusters do not differ")


def main():
    parts = {part.__name__: part for part in (table_one, grouping, clustered, constancy, rank)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=sized(1, 0), help="multiplies the numbers of samples")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.scale)


if __name__ == "__main__":
    main()
