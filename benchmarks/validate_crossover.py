"""The case-crossover under a trend in use, with and without controls, and the test of that trend.

Usage: python -m benchmarks.validate_crossover [--runs 400]
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized

PEOPLE, DAYS, SUPPLY, LAG = sized(6000, 1500), 540, 30, 90


class Scenario(NamedTuple):
    name: str
    # The factor by which the rate of new courses grows in LAG days.
    trend: float
    ratio: float = 2
    referents: str = f"-{LAG}"
    recurs: bool = False
    # Only the old have the trend, and they have five times the events.
    by_age: bool = False
    controls: str = "4"


SCENARIOS = (
    Scenario("No trend", 1),
    Scenario("No trend, recurrences, 2 referents", 1, referents="-60, -120", recurs=True),
    Scenario("Use rises by 20%", 1.2),
    Scenario("Use rises by 50%, no effect", 1.5, ratio=1),
    Scenario("Use rises by 50%", 1.5),
    Scenario("The same, recurrences, 2 referents", 1.5, referents="-60, -120", recurs=True),
    Scenario("Use rises in the old alone, not matched", 1.5, by_age=True),
    Scenario("The same, `by=old`", 1.5, by_age=True, controls="4, by=old"),
)


def study(scenario, rng):
    """Frail people have more courses and more events. Unless events recur, the first ends observation."""
    frailty, old = rng.gamma(3, 1 / 3, PEOPLE), rng.random(PEOPLE) < 0.25
    days = np.arange(1 - SUPPLY, DAYS + 1)
    rising = scenario.trend ** (days / LAG)
    user = np.repeat(np.arange(PEOPLE), rng.poisson(2.5 * frailty))
    date = rng.choice(days, len(user), p=rising / rising.sum())
    if scenario.by_age:
        date = np.where(old[user], date, rng.choice(days, len(user)))

    rate = 0.11 * frailty * (np.where(old, 2.5, 0.5) if scenario.by_age else 1)
    if scenario.recurs:
        rate = rate * rng.gamma(0.3, 1 / 0.3, PEOPLE)
    person = np.repeat(np.arange(PEOPLE), rng.poisson(rate * scenario.ratio))
    day = rng.integers(1, DAYS + 1, len(person))
    starts, moments = np.sort(user * 10_000 + date), person * 10_000 + day
    exposed = np.searchsorted(starts, moments, "right") > np.searchsorted(starts, moments - SUPPLY, "right")
    events = pd.DataFrame({"id": person, "day": day})[exposed | (rng.random(len(day)) < 1 / scenario.ratio)]
    people = pd.DataFrame({"id": np.arange(PEOPLE), "start": 1, "end": DAYS, "old": 1 * old})
    if not scenario.recurs:
        events = events.groupby("id", as_index=False).min()
        people.loc[events["id"], "end"] = events["day"].to_numpy()
    return people, {"dx": events, "rx": pd.DataFrame({"id": user, "day": date})}


def run(scenario, seed):
    people, tables = study(scenario, np.random.default_rng([seed, SCENARIOS.index(scenario)]))
    formula = f"dx$day ~ expo(rx$day, 0:{SUPPLY - 1}) | case(id) + referents({scenario.referents})"
    plain = sf.fit(formula, people, tables, solver="native", seed=seed)
    checks = None if scenario.by_age else plain.check()
    # The advice is this same fit, so it need not be made twice.
    corrected = (checks and checks.advised_fit) or sf.fit(
        f"{formula} + controls({scenario.controls})", people, tables, solver="native", seed=seed
    )
    figures = [plain.coef.iloc[0], plain.se.iloc[0], corrected.coef.iloc[0], corrected.se.iloc[0]]
    return [plain.n_events, *figures, checks.p_value < 0.05 if checks else np.nan]


def row(scenario, runs):
    events, *figures, rejected = np.array([run(scenario, seed) for seed in range(runs)]).T
    cells = [scenario.name, f"{events.mean():.0f}"]
    for estimate, error in (figures[:2], figures[2:]):
        bias = estimate - np.log(scenario.ratio)
        cells += [
            with_error(bias.mean(), bias.std() / np.sqrt(runs)),
            f"{(abs(bias) < 1.96 * error).mean():.3f}",
        ]
    return [*cells, f"{error.mean() / bias.std():.2f}", "" if scenario.by_age else f"{rejected.mean():.3f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(400, 2))
    runs = parser.parse_args().runs
    header = [
        *("Scenario", "Events", "Bias", "Coverage"),
        *("Bias with `controls()`", "Its coverage", "Its error over its spread", "Trend found"),
    ]
    print_table(header, [row(scenario, runs) for scenario in few(SCENARIOS)])
