"""Exact conditional logistic regression against survival::clogit, from data frame to standard errors.

Usage: python -m benchmarks.matched_speed [--rows N]. clogit needs about two minutes.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.fresh import in_fresh_process, memory
from benchmarks.markdown import print_table
from benchmarks.peers import rscript, unless_absent
from benchmarks.sizes import sized

FORMULA = "counts(y) ~ x1 + x2 + x3 + x4 | matched(set)"
# Rows and events in a set.
SHAPES = ((5, 1), (10, 3), (1000, 50))


def matched_rows(rows, size, events):
    """Two continuous covariates and two of 0 and 1. The rows with the highest latent values have events."""
    rng, sets = np.random.default_rng(size), max(1, rows // size)
    x = np.vstack([rng.normal(size=(2, sets * size)).round(6), rng.random((2, sets * size)) < 0.3])
    latent = ([0.5, -0.3, 0.7, 0] @ x + rng.logistic(size=sets * size)).reshape(sets, size)
    y = latent >= np.sort(latent, axis=1)[:, [-events]]
    columns = {f"x{k + 1}": column for k, column in enumerate(x)}
    return pd.DataFrame({"set": np.repeat(np.arange(sets), size), "y": y.ravel().astype(int), **columns})


def ours(rows, size, events):
    """Runs in a fresh process. Imports are left out of the time, as they are for R."""
    sf.fit(FORMULA, matched_rows(20 * size, size, events), solver="native")
    data = matched_rows(rows, size, events)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = sf.fit(FORMULA, data)
    times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return times | {"coef": fit.coef.to_numpy(), "se": fit.se.to_numpy(), "peak": memory()}


def clogit(rows, size, events):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        matched_rows(rows, size, events).to_csv(path, index=False)
        return json.loads(rscript("matched_peer.R", path))


def compared(rows, size, events):
    own = in_fresh_process(ours, rows, size, events)
    peer = clogit(rows, size, events)
    gap = max(np.abs((own[name] - peer[name]) / own["se"]).max() for name in ("coef", "se"))
    if not gap < 1e-3:
        raise SystemExit(
            f"In sets of {size} the estimates differ from clogit's by {gap:.2g} standard errors."
        )
    seconds = (f"{found['wall']:.2f} ({found['cpu']:.2f})" for found in (own, peer))
    ratio = f"{peer['wall'] / own['wall']:.1f} ({peer['cpu'] / own['cpu']:.1f})"
    return [f"{size:,}", events, *seconds, ratio, f"{own['peak'] / 1e9:.2f}", f"{gap:.0e}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=sized(1_000_000, 500))
    rows = parser.parse_args().rows
    header = ["Rows in a set", "Events", "sccsformula, s (CPU)", "clogit, s (CPU)", "Ratio (CPU)", "Peak GB"]
    found = [compared(rows, *shape) for shape in SHAPES]
    print_table([*header, "Largest difference, in standard errors"], found, f"{rows:,} rows")


if __name__ == "__main__":
    with unless_absent():
        main()
