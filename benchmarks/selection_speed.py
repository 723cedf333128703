"""28-fold selection among five stratifications, against the same 140 fits by R gnm on pooled daily counts.

python -m benchmarks.selection_speed [--repeats 3]

The size is that of section 5 of Dewanji and Moolgavkar (2002). gnm is given its counts and timed on the fits
alone; `select` is timed from the data frame to the choice. Neither is timed on loading its libraries.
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

PEOPLE, EVENTS, FOLDS, TARGET = sized(2801, 100), sized(5362, 200), sized(28, 3), 5
DAYS = pd.date_range("1990-01-01", "1995-12-31")
FORMULA = "event ~ env(air$co, time=day) + env(air$temp, time=day) | case(id) + obs(1990-01-01, 1995-12-31)"
# Each candidate, and the days on which a new stratum starts.
STARTS = {
    "none": np.zeros(len(DAYS), dtype=bool),
    "strata(year)": DAYS.day_of_year == 1,
    "strata(season)": (DAYS.day == 1) & (DAYS.month % 3 == 0),
    "strata(month)": DAYS.day == 1,
    "strata(halfmonth)": DAYS.day.isin([1, 16]),
}


def study():
    rng, winter = np.random.default_rng(1), np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365.25)
    air = pd.DataFrame({"day": DAYS, "co": rng.gamma(8, 0.2 + 0.05 * winter)})
    air["temp"] = 11 - 7 * winter + rng.normal(0, 3, len(DAYS))
    rate = np.exp(0.05 * air["co"] + 0.25 * winter + np.linspace(0, 0.4, len(DAYS)))
    person = np.append(np.arange(PEOPLE), rng.integers(PEOPLE, size=EVENTS - PEOPLE))
    events = pd.DataFrame({"id": person, "event": rng.choice(DAYS, EVENTS, p=rate / rate.sum())})
    return events.drop_duplicates(), air


def timed_selection(events, air, folds):
    wall, cpu = time.perf_counter(), time.process_time()
    found = sf.select(FORMULA, list(STARTS), data=events, tables={"air": air}, folds=folds, workers=1)
    return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu, "found": found}


def timed_gnm(air, training):
    strata = {f"stratum{k}": np.cumsum(starts) for k, starts in enumerate(STARTS.values())}
    with tempfile.TemporaryDirectory() as folder:
        days, counts, out = (Path(folder, name) for name in ("days.csv", "counts.csv", "out.csv"))
        air.assign(**strata).to_csv(days, index=False)
        training.to_csv(counts, index=False)
        rscript("selection_peer.R", days, counts, out)
        found = pd.read_csv(out)
    return dict(found.iloc[0]) | {"coef": found[["co", "temp"]].to_numpy().reshape(len(STARTS), -1, 2)}


def held_out_logliks(air, held_out, coefficients):
    """Each fold under the finest strata, at gnm's estimates from the other folds."""
    log_rate = air[["co", "temp"]].to_numpy() @ coefficients.T
    half_month = np.cumsum(STARTS["strata(halfmonth)"])
    totals = pd.DataFrame(np.exp(log_rate)).groupby(half_month).transform("sum").to_numpy()
    return (held_out.to_numpy() * (log_rate - np.log(totals))).sum(axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the best time of so many counts")
    repeats, (events, air) = parser.parse_args().repeats, study()
    found = timed_selection(events, air, FOLDS)["found"]
    held_out = pd.crosstab(events["event"], events["id"].map(found.fold_of)).reindex(DAYS, fill_value=0)
    training = held_out.rsub(held_out.sum(axis=1), axis=0)
    runs = {
        "gnm, 140 fits": [timed_gnm(air, training) for _ in range(repeats)],
        "select, 28 folds": [timed_selection(events, air, FOLDS) for _ in range(repeats)],
        "select, leave-one-out (14,005 fits)": [timed_selection(events, air, None)],
    }
    theirs = [held_out_logliks(air, held_out, own) for own in runs["gnm, 140 fits"][0]["coef"]]
    gap = np.abs(found.folds[list(STARTS)].to_numpy().T - theirs).max()
    best = {name: np.min([[run["wall"], run["cpu"]] for run in own], axis=0) for name, own in runs.items()}
    rows = [[name, *(f"{seconds:.3f}" for seconds in times)] for name, times in best.items()]
    print_table(["", "Wall seconds", "CPU seconds"], rows, f"{PEOPLE:,} people, {len(events):,} events")
    wall, cpu = best["gnm, 140 fits"] / best["select, 28 folds"]
    print(f"select is {wall:.1f} times as fast ({cpu:.1f} in CPU time); the target is {TARGET}.")
    print(f"The 140 held-out log-likelihoods differ from those at gnm's estimates by at most {gap:.1e}.")
    if not gap < 1e-5:
        raise SystemExit("The estimates disagree.")


if __name__ == "__main__":
    with unless_absent():
        main()
