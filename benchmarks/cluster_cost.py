"""What a fit sends over a cluster: round trips, and bytes between workers and to the driver.

python -m benchmarks.cluster_cost [--cases 20000 200000] [--workers 2]

The workers are processes on this machine, and read a folder of Parquet files in which each person's rows are
scattered. Sizes are those of the pickled answers, and Dask's own count of the results that workers fetch.
"""

import argparse
import pickle
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
from distributed import Client, LocalCluster

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.sizes import few, is_tiny, sized
from sccsformula.cluster import fitting

PLAIN = "event ~ age(12) + expo(0:14, 15:28) | case(id)"
FORMULAS = {"plain": PLAIN, "with diag": PLAIN.replace("|", "+ diag(delta=42) |")}
PARTS = 4


def write_parts(folder, cases):
    rows = sf.simulate.standard(cases=cases, seed=1)
    again = rows.sample(frac=0.3, random_state=1)
    again["event"] = np.random.default_rng(1).integers(again["start"], again["end"] + 1)
    rows = rows.reindex([*rows.index, *again.index]).assign(event=[*rows["event"], *again["event"]])
    rows = rows.sample(frac=1, random_state=2)
    for part in range(PARTS):
        rows[part::PARTS].to_parquet(Path(folder, f"part-{part}.parquet"), index=False)
    return rows.memory_usage(index=False).sum()


def fetched(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def metered_fit(client, formula, folder):
    """The fit, and its traffic before and after the plan is made."""
    meter, phase, gather, estimate = Counter(), ["plan"], client.gather, fitting.estimated_fit

    def counting(futures):
        answers = gather(futures)
        meter.update({(phase[0], "trips"): 1, (phase[0], "answers"): len(pickle.dumps(answers))})
        return answers

    def solving(*arguments):
        meter["plan", "moved"], phase[0] = fetched(client) - before, "solve"
        return estimate(*arguments)

    before = fetched(client)
    with mock.patch.object(client, "gather", counting), mock.patch.object(fitting, "estimated_fit", solving):
        fit = sf.fit(formula, folder, client=client)
    meter["solve", "moved"] = fetched(client) - before - meter["plan", "moved"]
    return fit, meter


def measured(client, cases):
    with tempfile.TemporaryDirectory() as folder:
        size = write_parts(folder, cases)
        for name, formula in few(FORMULAS).items():
            (fit, meter), local = (
                metered_fit(client, formula, folder),
                sf.fit(formula, folder, solver="native"),
            )
            gap = max((fit.coef - local.coef).abs().max(), (fit.se - local.se).abs().max())
            if not gap < 1e-8:
                raise SystemExit(f"The estimates differ from those in memory by {gap:.1e}.")
            traffic = [
                cell
                for phase in ("plan", "solve")
                for cell in (
                    meter[phase, "trips"],
                    *(f"{meter[phase, k] / 1e3:,.0f}" for k in ("answers", "moved")),
                )
            ]
            yield [f"{cases:,}", f"{size / 1e3:,.0f}", name, fit.df, *traffic, f"{gap:.0e}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, nargs="+", default=sized([20_000, 200_000], [200]))
    parser.add_argument("--workers", type=int, default=sized(2, 1))
    options = parser.parse_args()
    local = {
        "n_workers": options.workers,
        "threads_per_worker": 1,
        "processes": not is_tiny(),
        "host": sized("127.0.0.1", None),
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**local) as cluster, Client(cluster) as client:
        rows = [row for cases in options.cases for row in measured(client, cases)]
    traffic = [
        f"{phase}: {what}"
        for phase in ("Plan", "Solve")
        for what in ("trips", "kB to driver", "kB sent by workers")
    ]
    print_table(["Cases", "Data, kB", "Model", "Coefficients", *traffic, "Largest difference"], rows)


if __name__ == "__main__":
    main()
