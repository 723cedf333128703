"""Efron's ties and strata against R's coxph, each from a frame in memory to estimates and errors.

python -m benchmarks.cox_speed [--rows 1000000]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.peers import rscript, unless_absent
from benchmarks.sizes import sized

FORMULA = (
    "Surv(start, stop, status) ~ treat + sex + age + dose + score"
    " | cohort(id) + riskset(ties=efron) + strata(centre)"
)


def counting_rows(size, seed=1):
    """Four rows a person in whole days, 20 centres, and a dose that changes from row to row."""
    rng, people = np.random.default_rng(seed), size // 4
    fixed = {
        "id": np.arange(people),
        "centre": rng.integers(0, 20, people),
        "treat": rng.integers(0, 2, people),
        "sex": rng.integers(0, 2, people),
        "age": rng.integers(20, 80, people),
        "score": rng.normal(size=people).round(4),
    }
    rows = pd.DataFrame({name: np.repeat(values, 4) for name, values in fixed.items()})
    rows["dose"] = rng.gamma(2, 1, len(rows)).round(2)
    effect = -0.4 * rows.treat + 0.2 * rows.sex + 0.01 * rows.age + 0.1 * rows.dose + 0.2 * rows.score
    wait = rng.exponential(1500 / np.exp(effect + rows.centre / 20))
    length = np.ceil(np.minimum(wait, planned := rng.uniform(30, 365, len(rows))))
    stop = length.reshape(-1, 4).cumsum(axis=1).ravel()
    return rows.assign(start=stop - length, stop=stop, status=1 * (wait < planned))


def in_r(rows):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        output = rscript("cox_peer.R", path)
    wall, cpu, *figures = map(float, output.split())
    return wall, cpu, np.array(figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=sized(1_000_000, 1000))
    rows = counting_rows(parser.parse_args().rows)
    # Imports are paid before the clock starts, on both sides.
    sf.fit(FORMULA, rows.head(4000), solver="native")
    wall, cpu = time.perf_counter(), time.process_time()
    fit = sf.fit(FORMULA, rows, solver=sized("auto", "native"))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    r_wall, r_cpu, figures = in_r(rows)
    line = [
        f"{len(rows):,}",
        f"{fit.n_events:,}",
        f"{wall:.2f} ({cpu:.2f})",
        f"{r_wall:.2f} ({r_cpu:.2f})",
        f"{r_wall / wall:.1f} ({r_cpu / cpu:.1f})",
        f"{np.abs(np.append(fit.coef, fit.se) / figures - 1).max():.0e}",
    ]
    header = ["Rows", "Events", "Seconds (CPU)", "coxph", "Times as fast", "Estimates and errors differ by"]
    print_table(header, [line])


if __name__ == "__main__":
    with unless_absent():
        main()
