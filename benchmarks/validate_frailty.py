"""Size and coverage of the default errors of `frailty()`, on cohorts that the package did not simulate.

python -m benchmarks.validate_frailty [--runs 400] [--rows 0 1 ...] [--workers N]
"""

import argparse
import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized
from sccsformula.parallel import run_jobs, seeds


class Scenario(NamedTuple):
    """`x` has no effect, and is a cluster's if there are clusters. `w` doubles the rate."""

    people: int
    events: float
    variance: float
    days: int = 40
    clusters: int = 0
    shared: float = 0.0
    lognormal: bool = False
    dropout: bool = False
    terms: str = "x + w"

    def __str__(self):
        parts = [f"{self.people} people", f"mean count {self.events:g}", f"variance {self.variance:g}"]
        if self.clusters:
            parts.append(f"{self.shared:.0%} shared in {self.clusters} clusters")
        optional = {
            f"{self.days} days": self.days != 40,
            "log-normal frailty": self.lognormal,
            "dropout": self.dropout,
            "constant effects": "const" in self.terms,
        }
        return ", ".join(parts + [text for text, holds in optional.items() if holds])


SCENARIOS = [
    Scenario(200, 5, 1.0, days=200),
    Scenario(60, 3, 0.5),
    Scenario(600, 1, 1.0, dropout=True),
    Scenario(200, 3, 0.0),
    Scenario(300, 3, 0.5, lognormal=True),
    Scenario(200, 1.5, 0.5, days=20, terms="const(x) + w"),
    Scenario(400, 2, 0.8, clusters=20, shared=0.3),
    Scenario(500, 2, 0.8, clusters=50, shared=0.5, dropout=True),
]


def frailties(rng, scenario, cluster):
    if scenario.variance == 0:
        return np.ones(scenario.people)
    if scenario.lognormal:
        spread = math.log1p(scenario.variance)
        return rng.lognormal(-spread / 2, math.sqrt(spread), scenario.people)
    own = rng.gamma((1 - scenario.shared) / scenario.variance, scenario.variance, scenario.people)
    return own + rng.gamma(scenario.shared / scenario.variance, scenario.variance, cluster.max() + 1)[cluster]


def cohort(rng, scenario):
    """A chance of an event on each day, and a row for each event."""
    size, days = scenario.people, scenario.days
    cluster = np.arange(size) % (scenario.clusters or size)
    people = pd.DataFrame({"x": cluster % 2, "w": rng.integers(0, 2, size), "site": cluster, "start": 1})
    people["end"] = rng.integers(days // 3, 2 * days, size).clip(max=days) if scenario.dropout else days
    chance = frailties(rng, scenario, cluster) * (1 + people["w"].to_numpy()) * scenario.events / 1.5 / days
    observed = np.arange(days) < people[["end"]].to_numpy()
    person, day = np.nonzero((rng.random((size, days)) < chance[:, None]) & observed)
    return people.join(pd.Series(day + 1, person, name="event")).rename_axis("id").reset_index()


def one_run(scenario, seed):
    """Whether each test rejects and each interval covers; NaN where the fit has no such thing."""
    warnings.simplefilter("ignore", sf.SccsWarning)
    frailty = "frailty(cluster=site)" if scenario.clusters else "frailty()"
    data = cohort(np.random.default_rng(seed), scenario)
    try:
        fit = sf.fit(f"event ~ {scenario.terms} | aalen(id) + {frailty}", data)
    except sf.ConvergenceError:
        return [np.nan] * 7
    table, variances = fit.tidy().set_index("term"), fit.frailty.confint()
    paper = fit.tests("paper")["p_value"].get("x", np.nan)

    def covers(limits, name, truth):
        return (
            limits.loc[name, "ci_lower"] <= truth <= limits.loc[name, "ci_upper"]
            if name in limits.index
            else np.nan
        )

    return [
        table.loc["x", "p_value"] < 0.05,
        np.nan if np.isnan(paper) else paper < 0.05,
        covers(table, "x", 0),
        covers(table, "w", scenario.events / 1.5),
        covers(table, "Intercept", scenario.events / 1.5),
        covers(variances, "variance", scenario.variance),
        covers(variances, "shared", scenario.variance * scenario.shared),
    ]


def share(flags):
    flags = flags[~np.isnan(flags)]
    if not len(flags):
        return ""
    return with_error(flags.mean(), math.sqrt(flags.mean() * (1 - flags.mean()) / len(flags)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=sized(400, 1))
    parser.add_argument("--rows", type=int, nargs="+", default=few(range(len(SCENARIOS))))
    parser.add_argument("--workers", type=int)
    options, rows = parser.parse_args(), []
    for k in options.rows:
        jobs = run_jobs(one_run, seeds(k, options.runs), shared=SCENARIOS[k], workers=options.workers)
        found = np.array(jobs, dtype=float)
        rows.append([SCENARIOS[k], int((~np.isnan(found[:, 0])).sum()), *map(share, found.T)])
    covered = ["Covers: no effect", "Effect", "Baseline", "Variance", "Shared variance"]
    print_table(["Cohort", "Fits", "Size at 5%", "The paper's", *covered], rows)


if __name__ == "__main__":
    main()
