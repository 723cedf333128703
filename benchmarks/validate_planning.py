"""Planned power against the simulated power of the likelihood-ratio test.

python -m benchmarks.validate_planning [--runs 4000]
"""

import argparse
import math

import numpy as np
from scipy.stats import binom, chi2

import sccsformula as sf
from benchmarks.assumption_tables.independent import multinomial_fit
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized

FIRST, LAST = 366, 730
CRITICAL = chi2.isf(0.05, 1)
AGES = {"age_cuts": [457, 548, 639], "age_effects": [1, 1.2, 1.6, 2], "exposed": [0.5, 0.35, 0.1, 0.05]}
# Name, relative incidence, risk days, wanted power, and the rest of the design.
DESIGNS = [
    ("all exposed", 2.5, 21, 0.8, {}),
    ("75% exposed", 2.5, 21, 0.8, {"exposed": 0.75}),
    ("all exposed", 1.5, 42, 0.9, {}),
    ("all exposed", 0.5, 42, 0.8, {}),
    ("all exposed", 8, 7, 0.8, {}),
    ("four age groups", 2.5, 21, 0.8, AGES),
]


def simulated_power(effect, risk_days, events, design, **options) -> tuple[float, int]:
    """The share of runs whose profile interval excludes 1, and the runs without one."""
    window = f"0:{risk_days - 1}"
    arguments = {"cases": events, "start": FIRST, "end": LAST, "windows": [0, risk_days - 1], **design}
    if "age_cuts" in design:
        age = f"age(cuts={design['age_cuts']}) + "
    else:
        # As the formula assumes, the whole risk period is observed.
        age, arguments["exposure_days"] = "", [FIRST, LAST - risk_days + 1]
    row = sf.simulate.run(
        "standard",
        f"event ~ {age}expo({window}) | case(id)",
        arguments=arguments | {"relative_incidence": effect},
        terms=f"expo[{window}]",
        interval="profile",
        **options,
    ).table.iloc[0]
    return row["power"], int(row["failed"] + row["absent"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=sized(500, 2))
    parser.add_argument("--workers", type=int, help="processes; all cores by default")
    options, rows = vars(parser.parse_args()), []
    for seed, (name, effect, risk_days, wanted, design) in enumerate(few(DESIGNS, 2), start=1):
        plan = {"risk_days": risk_days, "observation": [FIRST, LAST], **design}
        events = sf.sample_size(effect, power=wanted, **plan)
        planned = sf.power(effect, events, **plan)
        found, failed = simulated_power(effect, risk_days, events, design, seed=seed, **options)
        error = math.sqrt(planned * (1 - planned) / (options["runs"] - failed))
        exact = f"{exact_power(effect, risk_days, events):.3f}" if not design else ""
        measured = [with_error(found, error), f"{(found - planned) / error:+.1f}", exact, failed]
        rows.append([name, effect, risk_days, events, f"{planned:.3f}", *measured])
    header = ["Design", "Relative incidence", "Risk days", "Events", "Planned", "Simulated", "Errors off"]
    print_table([*header, "Exact", "Failed"], rows, f"Power in {options['runs']:,} runs")
    print_cost_of_age(runs=sized(2000, 2))


def exact_power(effect, risk_days, events) -> float:
    """With everyone exposed and no age effect, the events in the risk period are binomial."""
    share, counts = risk_days / (LAST - FIRST + 1), range(events + 1)
    ratios = [2 * (binom.logpmf(k, events, k / events) - binom.logpmf(k, events, share)) for k in counts]
    chances = binom.pmf(counts, events, effect * share / (effect * share + 1 - share))
    return chances[np.array(ratios) > CRITICAL].sum()


def age_design(effect, risk_days):
    """For each day of exposure: days by risk and age group, their rates, and the chance of being a case."""
    days = np.arange(FIRST, LAST + 1)
    group, lag = np.searchsorted(AGES["age_cuts"], days, side="right"), days - days[:, None]
    time = np.array([np.bincount(row, minlength=8) for row in 4 * ((lag >= 0) & (lag < risk_days)) + group])
    rates = time * np.outer([1, effect], AGES["age_effects"]).ravel()
    chances = (AGES["exposed"] / np.bincount(group))[group, None] * rates
    return time, chances / chances.sum()


def print_cost_of_age(runs, effect=2.5, risk_days=21, events=132) -> None:
    """The design with age groups by independent code, with the age effects known and estimated."""
    time, chances = age_design(effect, risk_days)
    design = np.column_stack([np.arange(8) >= 4, *(np.arange(8) % 4 == k for k in (1, 2, 3))]).astype(float)
    models = {
        "known": (time * np.tile(AGES["age_effects"], 2), [0 * design[:, :1], design[:, :1]]),
        "estimated": (time, [design[:, 1:], design]),
    }
    rng, rejected = np.random.default_rng(1), dict.fromkeys(models, 0)
    for _ in range(runs):
        counts = rng.multinomial(events, chances.ravel()).reshape(chances.shape)
        cases = counts.any(axis=1)
        for name, (offset, pair) in models.items():
            null, alternative = (multinomial_fit(model, offset[cases], counts[cases])[1] for model in pair)
            rejected[name] += 2 * (alternative - null) > CRITICAL
    shares = {name: count / runs for name, count in rejected.items()}
    rows = [[name, with_error(p, math.sqrt(p * (1 - p) / runs))] for name, p in shares.items()]
    print_table(["Age effects", "Power"], rows, f"Four age groups by independent code, in {runs:,} runs")


if __name__ == "__main__":
    main()
