"""The ratios to other packages that docs/performance.md opens with. It stops if any estimates disagree.

Usage: python -m benchmarks.ratios [PART ...] [--omop FOLDER]

The parts are headline, splines, counts, interaction, omop and frailty. Linux only.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import sccsformula as sf
from benchmarks import additive_speed, by_day, workloads
from benchmarks.markdown import print_table
from benchmarks.peers import require_package, unless_absent
from benchmarks.scale import against, ours, timed
from benchmarks.scale_peers import fit_rows
from benchmarks.sizes import sized
from sccsformula.progress import no_progress

OMOP_TABLES = ("person", "observation_period", "drug_era", "condition_occurrence")
# Celecoxib, and gastrointestinal haemorrhage.
PRINT_OMOP = """import sys, sccsformula as sf
cases = sf.from_omop(*sys.argv[1:], exposure=1118084, outcome=192671)
print(sf.fit(cases.formula, cases.data, cases.tables))"""


def row(model, peer, own, other, gap, remark=""):
    ratios = (f"{other[clock] / own[clock]:.3g}" for clock in ("wall", "cpu"))
    difference = "" if gap is None else f"{gap:.0e}"
    return [model, f"{own['wall']:.2f}", peer, f"{other['wall']:.2f}", *ratios, difference, remark]


def headline(_):
    own, other, gap = against("gnm", "standard", sized(100_000, 300))
    remark = f"Peak memory {own['peak'] / 1e9:.2f} GB against {other['peak'] / 1e9:.2f}"
    return row("Age groups and three windows, 100,000 cases", "gnm", own, other, gap, remark)


def splines(_):
    """gnm on monthly rows only approximates the model, so exactness is judged by the likelihood by day."""
    fit = sf.fit(*workloads.three_splines(sized(10_000, 100)))
    step, errors = by_day.newton_step(fit)
    other = fit_rows("gnm", *by_day.monthly_rows(fit))
    monthly = abs(other["coef"][0] - fit.coef.iloc[0])
    if not (np.abs(step).max() < 1e-6 and monthly < 0.01):
        raise SystemExit(
            f"The splines are {np.abs(step).max():.2g} from the fit by day, {monthly:.2g} from gnm."
        )
    errors = np.abs(fit.se / errors - 1).max()
    remark = (
        f"The difference is from the fit by day, whose errors differ by {errors:.0e} "
        f"of their size; gnm's exposure effect differs by {monthly:.0e}. "
        f"100,000 cases peak at {ours('three_splines', 100_000, runs=1)['peak'] / 1e9:.2f} GB"
    )
    model = "Splines of age, season and calendar time, 10,000 cases of 1 to 5 years"
    return row(model, "gnm, monthly rows", ours("three_splines", 10_000), other, np.abs(step).max(), remark)


def counts(_):
    model = "`counts()` with 20 numeric columns, 600,000 rows"
    return row(model, "gnm", *against("gnm", "numeric_counts", sized(100_000, 100)))


def interaction(_):
    own, other, gap = against("pyfixest", "graded_effect", sized(30_000, 300))
    large = ours("graded_effect", 300_000)
    growth = f"Ten times the cases take {large['wall'] / own['wall']:.1f} times as long"
    model = "An interaction with a continuous covariate, 30,000 cases"
    return row(model, "pyfixest", own, other, gap, f"{growth} ({large['cpu'] / own['cpu']:.1f} in CPU time)")


def _command(*arguments):
    def once():
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        subprocess.run([sys.executable, "-c", *map(str, arguments)], capture_output=True, check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.perf_counter() - started, sum(after[:2]) - sum(before[:2])

    runs = [once() for _ in range(3)]
    return dict(zip(("wall", "cpu"), map(statistics.median, zip(*runs, strict=True)), strict=True))


def omop(folder):
    model = "`from_omop`'s formula on Eunomia, read, fitted and printed"
    files = [next(folder.glob(f"{name}.*"), None) for name in OMOP_TABLES]
    if None in files:
        return [model, *[""] * 6, f"Not run: {folder} lacks the OMOP tables"]
    require_package("glum")
    own, other = _command(PRINT_OMOP, *files), _command("import glum")
    return row(model, "only `import glum`", own, other, None, "Whole commands; a coefficient is infinite")


def frailty(_):
    rows = additive_speed.counting_rows()
    clustered = additive_speed.formula(rows, additive_speed.CLUSTERED)
    own = timed(lambda: sf.fit(clustered, rows, vcov="paper"), additive_speed.REPEATS)
    wall, cpu, baseline = additive_speed.in_r(rows, "aareg")
    other = {"wall": wall, "cpu": cpu}
    if (
        not (gap := abs(baseline - sf.fit(additive_speed.formula(rows), rows).cumulative().iloc[-1, 0]))
        < 1e-6
    ):
        raise SystemExit(f"aareg's baseline differs from ours by {gap:.2g}.")
    remark = "Before its errors; the difference is between the baselines without frailty"
    return row("Clustered frailty, 754 children", "`aareg`, no frailty", own, other, gap, remark)


PARTS = {part.__name__: part for part in (headline, splines, counts, interaction, omop, frailty)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="all of them by default")
    parser.add_argument("--omop", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data/omop")
    arguments = parser.parse_args()
    rows = []
    for part in arguments.parts or PARTS:
        with no_progress(), unless_absent():
            rows.append(PARTS[part](arguments.omop))
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Model", "Seconds", "Peer", "Seconds", "Times as fast", "In CPU time", "Largest difference"]
    print_table([*header, "Remarks"], rows)


if __name__ == "__main__":
    main()
