"""Speed of the additive model against R at the size of Elgmati et al. (2008), and memory at larger sizes.

python -m benchmarks.additive_speed [--only aareg errors timereg scale]
"""

import argparse
import resource
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.fresh import in_fresh_process
from benchmarks.markdown import print_table
from benchmarks.peers import rscript, unless_absent
from benchmarks.sizes import few, sized

CLUSTERED = " + frailty(cluster=district)"
TINY_COHORT = {"children": 40, "districts": 4, "days": 10}
REPEATS = sized(3, 1)


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def formula(data, design=""):
    terms = " + ".join(data.columns[5:])
    if "status" in data:
        return f"Surv(start, stop, status) ~ {terms} | aalen(id){design}"
    return f"event ~ {terms} | aalen(id) + washout(3){design}"


def counting_rows():
    """The paper-sized cohort as the rows that R needs. Both sides start from these."""
    data = sf.simulate.diarrhoea_cohort(**sized({}, TINY_COHORT), seed=1)
    rows = sf.fit(formula(data), data).origin.estimate.process.rows
    frame = {"id": rows.person + 1, "start": rows.start, "stop": rows.stop, "status": rows.events.astype(int)}
    frame["district"] = data.groupby("id")["district"].first().to_numpy()[rows.person]
    return pd.DataFrame(frame | dict(zip(rows.names[1:], rows.matrix.T[1:], strict=True)))


def in_r(rows, peer):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        output = rscript("additive_peers.R", path, peer)
    return map(float, output.split()[-3:])


def with_multipliers(data, vcov="robust"):
    return sf.additive.constancy(sf.fit(formula(data), data, vcov=vcov), runs=sized(1000, 100))


def clustered_fit(data):
    return sf.fit(formula(data, CLUSTERED), data, vcov="paper")


def cost_of_errors():
    rows, lines = counting_rows(), []
    for name, design in few((("Clustered frailty", CLUSTERED), ("frailty()", " + frailty()"))):
        (paper, paper_cpu), (default, cpu) = (
            min(timed(partial(sf.fit, formula(rows, design), rows, vcov=vcov)) for _ in range(REPEATS))
            for vcov in ("paper", None)
        )
        seconds = f"{paper:.2f} ({paper_cpu:.2f})", f"{default:.2f} ({cpu:.2f})"
        lines.append([name, *seconds, f"{default / paper:.1f} ({cpu / paper_cpu:.1f})"])
    print_table(["Fit", 'Seconds with vcov="paper" (CPU)', "With the default errors", "Ratio"], lines)


def against_r(peers):
    rows, lines = counting_rows(), []
    tasks = {
        "timereg": ("Robust errors and 1,000 multiplier draws", "timereg::aalen, the same", with_multipliers),
        "aareg": ("Clustered frailty, before its errors", "survival::aareg, no frailty", clustered_fit),
    }
    intercept = sf.fit(formula(rows), rows).cumulative().iloc[-1, 0]
    for peer in peers:
        ours, theirs, work = tasks[peer]
        wall, cpu = min(timed(lambda work=work: work(rows)) for _ in range(REPEATS))
        with unless_absent():
            r_wall, r_cpu, r_intercept = in_r(rows, peer)
            seconds = f"{wall:.2f} ({cpu:.2f})", theirs, f"{r_wall:.2f} ({r_cpu:.2f})"
            ratio = f"{r_wall / wall:.3g} ({r_cpu / cpu:.3g})"
            lines.append([ours, *seconds, ratio, f"{abs(r_intercept / intercept - 1):.0e}"])
    header = [
        "Task",
        "Seconds (CPU)",
        "Peer",
        "Seconds (CPU)",
        "Times as fast (CPU)",
        "Plain baselines differ by",
    ]
    # timereg moves tied events apart at random, so its estimates differ a little.
    print_table(header, lines, f"754 children, 455 days, 12 covariates, {rows['status'].sum():,} events")


def daily():
    return sf.simulate.diarrhoea_cohort(
        **sized({"children": 100_000, "districts": 2800}, TINY_COHORT), seed=1
    )


def continuous():
    options = {"duration": sized(455, 50), "baseline": 0.005, "effects": [0.001] * 12}
    return sf.simulate.additive_cohort(people=sized(100_000, 100), **options, seed=1)


def large_clusters():
    options = {
        "duration": 365,
        "baseline": 0.18,
        "effects": [0.04, 0.04],
        "variance": 0.84,
        "shared": 0.27,
    }
    rows = sf.simulate.additive_cohort(people=2000, clusters=4, **options, seed=1)
    rows = rows.assign(start=np.ceil(rows["start"]), stop=np.ceil(rows["stop"]))
    return rows[rows["stop"] > rows["start"]].rename(columns={"cluster": "district"})


# Each has its data, and its design or else a function of the data.
SCALE = {
    "100,000 people, 455 days": (daily, ""),
    "The same, robust errors and 1,000 multiplier draws": (daily, with_multipliers),
    "The same, frailty()": (daily, " + frailty()"),
    "100,000 people, every event at its own time": (continuous, ""),
    "4 clusters of 500 people, 365 days, clustered frailty": (large_clusters, CLUSTERED),
}


def at_scale(name):
    make, task = SCALE[name]
    data = make()
    wall, cpu = timed(lambda: task(data) if callable(task) else sf.fit(formula(data, task), data))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    events = data["status"].sum() if "status" in data else data["event"].count()
    return name, f"{events:,}", f"{wall:.1f} ({cpu:.1f})", f"{peak / 1e9:.2f}"


def main():
    parts = ["timereg", "aareg", "errors", "scale"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    if peers := [part for part in chosen if part in ("timereg", "aareg")]:
        against_r(peers)
    if "errors" in chosen:
        cost_of_errors()
    if "scale" in chosen:
        # A fresh process for each, so that each peak is its own.
        rows = [in_fresh_process(at_scale, name) for name in sized(SCALE, list(SCALE)[::3])]
        print_table(["Fit", "Events", "Seconds (CPU)", "Peak GB, with the data"], rows, "Larger data")


if __name__ == "__main__":
    main()
