"""Speed, memory and growth, beside peers in the same run. It stops if a peer's estimates differ from ours.

Usage: python -m benchmarks.scale [peers] [growth] [shapes] [repeats] [start-up] [--shrink N]
"""

import argparse
import functools
import pickle
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import sccsformula as sf
from benchmarks import start_up, workloads
from benchmarks.fresh import in_fresh_process, memory
from benchmarks.markdown import print_table
from benchmarks.peers import unless_absent
from benchmarks.scale_peers import fit_peer
from benchmarks.sizes import few, sized
from sccsformula.progress import no_progress

# The workload, the smaller size for growth, the peer, and a size that the peer can take.
SHAPES = {
    "20 drug episodes per person": ("episodes", 100_000, "pyfixest", 20_000),
    "Spline age with season": ("spline_season", 100_000, "pyfixest", 4_000),
    "`diag`, one person with 1,000 events": ("busy_person", 100_000, "gnm", 20_000),
    "1,000 sparse exposures under `penalize`": ("sparse_exposures", 30_000, "glmnet", 10_000),
}
# gnm has no way to add J_k, so under `diag` it fits a slightly different likelihood.
ALLOWED_GAP = {"busy_person": 0.02}
SLOW = ("sparse_exposures", "three_splines", "numeric_counts")
RESAMPLES = sized(50, 2)


def timed(function, runs):
    """The median wall and CPU seconds."""
    wall, cpu = [], []
    for _ in range(runs):
        started = time.perf_counter(), time.process_time()
        function()
        wall.append(time.perf_counter() - started[0])
        cpu.append(time.process_time() - started[1])
    return {"wall": statistics.median(wall), "cpu": statistics.median(cpu)}


def _ours(path, workload, runs):
    """From data frame to standard errors, after one small fit has paid for the imports."""
    sf.fit(
        *getattr(workloads, workload)(sized(3_000, 100)),
        solver="auto" if workload == "sparse_exposures" else "native",
    )
    with path.open("rb") as file:
        arguments = pickle.load(file)
    loaded, found = memory("VmRSS"), {}

    def fit():
        with no_progress():
            result = sf.fit(*arguments)
        found.update(coef=result.coef, se=result.se)
        found.setdefault("peak", memory())

    times = timed(fit, runs)
    return found | times | {"beyond": found["peak"] - loaded}


@functools.cache
def ours(workload, cases, runs=None):
    runs = runs or sized(9 if cases <= 100_000 and workload not in SLOW else 3, 1)
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "workload").open("wb") as file:
            pickle.dump(getattr(workloads, workload)(cases), file, protocol=5)
        return in_fresh_process(_ours, path, workload, runs)


def against(peer, workload, cases):
    """Our run, the peer's, and the largest difference between their estimates and errors."""
    own, other = ours(workload, cases), fit_peer(peer, workload, cases)
    exact = workload not in ALLOWED_GAP
    shared = own["coef"].index != "diag"
    gap = max(
        np.abs(np.asarray(other[name]) - own[name])[shared].max()
        for name in (("coef", "se") if exact and "se" in other else ("coef",))
    )
    if not gap < ALLOWED_GAP.get(workload, 1e-3):
        raise SystemExit(f"{peer} differs from us by {gap:.2g} on {workload}.")
    return own, other, gap


def peers(shrink):
    cases = 100_000 // shrink
    own = ours("standard", cases)
    rows = [["sccsformula, with the splitting", f"{own['wall']:.3f}", "1", f"{own['peak'] / 1e9:.2f}", ""]]
    for peer in ("clogit", "pyfixest"):
        with unless_absent():
            own, other, gap = against(peer, "standard", cases)
            ratio = other["wall"] / own["wall"]
            rows.append(
                [peer, f"{other['wall']:.1f}", f"{ratio:.0f}", f"{other['peak'] / 1e9:.2f}", f"{gap:.0e}"]
            )
    print_table(["", "Seconds", "Times ours", "Peak GB", "Largest difference"], rows, f"{cases:,} cases")
    plain, paired = (ours(workload, cases)["wall"] for workload in ("two_events", "two_events_diag"))
    print(f"With two events each, `diag` takes {paired:.2f} s, {paired / plain:.1f} times the plain fit.\n")


def growth(shrink):
    sizes = [size // shrink for size in (100_000, 1_000_000, 10_000_000)]
    runs = [ours("standard", size) for size in sizes]
    factors = [
        "",
        *(f"{large['wall'] / small['wall']:.1f}" for small, large in zip(runs, runs[1:], strict=False)),
    ]
    rows = [
        [f"{size:,}", f"{run['wall']:.3f}", factor, f"{run['beyond'] / 1e9:.2f}"]
        for size, run, factor in zip(sizes, runs, factors, strict=True)
    ]
    print_table(["Cases", "Seconds", "Times the row above", "GB beyond the input"], rows, "Growth")


def shapes(shrink):
    rows = []
    for name, (workload, size, peer, peer_size) in list(SHAPES.items())[: sized(None, 1)]:
        small, large = ours(workload, size // shrink), ours(workload, 10 * size // shrink)
        cells = [name, f"{10 * size // shrink:,}", f"{large['wall']:.2f}"]
        cells += [f"{large['wall'] / small['wall']:.1f}", f"{large['beyond'] / 1e9:.2f}"]
        compared, cases = [""] * 3, sized(max(3_000, peer_size // shrink), size // shrink)
        with unless_absent():
            own, other, gap = against(peer, workload, cases)
            compared = [f"{peer}, {cases:,}", f"{other['wall'] / own['wall']:.0f}", f"{gap:.0e}"]
        rows.append(cells + compared)
    header = [
        "Shape",
        "Cases",
        "Seconds",
        "Times a tenth of the cases",
        "GB beyond the input",
        "Peer and cases",
    ]
    print_table([*header, "Peer's time over ours", "Largest difference"], rows, "Harder shapes")


def repeats(shrink):
    rows = []
    for cases in few((1_000, 100_000 // shrink)):
        workload = workloads.standard(cases)
        fit = sf.fit(*workload, solver="native")
        once = timed(lambda workload=workload: sf.fit(*workload, solver="native"), sized(5, 1))["wall"]
        resample = timed(lambda fit=fit: sf.bootstrap(fit, RESAMPLES, workers=1), 1)["wall"] / RESAMPLES
        rows.append([f"{cases:,}", f"{1000 * once:.1f}", f"{1000 * resample:.1f}"])
    print_table(["Cases", "A native fit, ms", "A bootstrap resample, ms"], rows, "Refits in one process")


PARTS = {
    "peers": peers,
    "growth": growth,
    "shapes": shapes,
    "repeats": repeats,
    "start-up": lambda _: start_up.report(),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="all of them by default")
    parser.add_argument(
        "--shrink", type=int, default=sized(1, 1000), help="divide the numbers of cases by this"
    )
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        with unless_absent():
            PARTS[part](arguments.shrink)


if __name__ == "__main__":
    main()
