"""How often check() raises a false alarm or finds a fault, and where its advice leads.

python -m benchmarks.validate_checks [--runs 400] [--only TEXT] [--workers 2] [--keep FOLDER]
"""

import argparse
import math
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import sccsformula as sf
from benchmarks.assumption_tables import studies
from benchmarks.markdown import print_table, with_error
from benchmarks.sizes import few, sized
from sccsformula.language import ir
from sccsformula.language.tree import walk
from sccsformula.parallel import run_jobs

MOST_STEPS = 5
HANDLED, SMALL = "handled by the model", "too small to matter"
ONE, TWO = "event ~ age(4) + expo(d1, 0:27)", "event ~ age(4) + expo([d1, d2], 0:27)"
DATED = "event ~ expo([d1, d2], 0:27)"
COUNTED = "counts(y, time=date) ~ hot + calendar(month)"


class Row(NamedTuple):
    name: str
    cases: int
    make: object
    terms: str = ONE
    design: str = "case(id)"
    truth: float = 2.0
    censoring: str | None = None
    term: str = "d1[0:27]"


def _sound_rows():
    for cases in (50, 500):
        yield Row("No effect of age, and leaving at random", cases, studies.sound, censoring="cen")
    for cases in (50, 500, 5_000, 50_000):
        yield Row(
            "A smooth age trend in four groups, two doses",
            cases,
            partial(studies.sound, trend=1, doses=2),
            TWO,
        )
    for cases in (50, 500):
        yield Row(
            "A smooth season in months", cases, partial(studies.seasonal, ratio=2), f"{DATED} + season(month)"
        )
    yield Row("Cancelled doses under curtailed()", 500, studies.cancelled, design="case(id) + curtailed()")
    for cases in (500, 50_000):
        yield Row("Daily counts in 40 areas", cases, studies.daily_counts, COUNTED, term="hot")


SOUND = list(_sound_rows())
BROKEN = [
    Row("Each event raises the rate", 2000, studies.clustered, truth=3),
    Row("The same, with diag() in the model", 2000, studies.clustered, f"{ONE} + diag(delta=30)", truth=3),
    Row("Dependent pairs, and no single events", 500, studies.paired, truth=5),
    Row("30% of events cancel the dose", 500, studies.cancelled),
    Row(
        "80% cancel two doses; exposed cases only",
        1500,
        partial(studies.cancelled, share=0.8, exposed_only=True, doses=2),
        TWO,
    ),
    Row("Events delay the dose", 1000, studies.delayed),
    Row("Events prompt a dose; pre() in the model", 2000, studies.prompted, f"{TWO} + pre([d1, d2], 30)"),
    Row("The risk lasts twice as long as its window", 2000, partial(studies.sound, window=56)),
    Row("Half of the cases die", 1000, studies.deaths, censoring="cen"),
    Row(
        "Half die, and the risk has no end",
        1000,
        partial(studies.deaths, wait=60, window=365),
        "event ~ age(4) + expo(d1, 0:inf)",
        censoring="cen",
        term="d1[0:inf]",
    ),
    Row("A season that the model lacks", 250, studies.seasonal, DATED, truth=1),
    Row(
        "A steep age trend in two groups",
        2000,
        partial(studies.sound, trend=2.3, dose_days=(190, 230)),
        "event ~ age(2) + expo(d1, 0:27)",
    ),
    Row("First events in half of the people", 2000, studies.common),
]


def step_of(checks) -> str:
    """The first call that the advice adds, or the kind of standard error that it asks for."""
    remedy = next(found.remedy for found in checks.findings if found.remedy.fit)
    if remedy.change is None:
        return remedy.label
    return next(f"{node.name}()" for node in walk(remedy.change) if isinstance(node, ir.Call))


def one_run(row: Row, seed: int) -> dict:
    """Follow the advice until there is none that has a formula."""
    warnings.simplefilter("ignore", sf.SccsWarning)
    data = row.make(np.random.default_rng([seed, row.cases, *row.name.encode()]), sized(row.cases, 200))
    fit = first_fit = sf.fit(f"{row.terms} | {row.design}", data, solver="native")
    checks = first = fit.check(censoring=row.censoring)
    steps = []
    while checks.advised_fit is not None and len(steps) < MOST_STEPS:
        steps.append(step_of(checks))
        fit = checks.advised_fit
        checks = fit.check(censoring=row.censoring)
    found = {
        "verdict": first.verdict,
        "advised": bool(first.advice),
        "steps": ", ".join(steps),
        "end": checks.verdict,
    }
    found["seen"] = any(each.remarkable and each.verdict != "not tested" for each in first.findings)
    found["handled"] = HANDLED in set(checks.table["verdict"])
    for when, each in (("before", first_fit), ("after", fit)):
        lower, upper = each.confint(terms=[row.term]).iloc[0]
        found[f"error_{when}"] = each.coef[row.term] - math.log(row.truth)
        found[f"covers_{when}"] = lower <= math.log(row.truth) <= upper
    return found


def all_runs(row: Row, runs: int, workers: int, keep: Path | None) -> pd.DataFrame:
    """A finished row is kept, so that a long run can be stopped and taken up again."""
    path = keep and keep / f"{row.name} {row.cases} {runs}.parquet"
    if path and path.exists():
        return pd.read_parquet(path)
    found = pd.DataFrame(run_jobs(one_run, range(runs), shared=row, workers=workers))
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        found.to_parquet(path)
    return found


def mean(values: pd.Series) -> str:
    values = values[np.isfinite(values)].astype(float)
    return with_error(values.mean(), values.std() / math.sqrt(len(values))) if len(values) > 1 else "-"


def sound_cells(runs: pd.DataFrame) -> dict:
    return {
        "Violated": mean(runs["verdict"].str.startswith("violated")),
        "Given advice": mean(runs["advised"]),
        "Inconclusive": mean(runs["verdict"] == "inconclusive"),
        "Too small to matter": mean(runs["verdict"] == SMALL),
        "Coverage after any advice": mean(runs["covers_after"]),
    }


def broken_cells(runs: pd.DataFrame) -> dict:
    paths = Counter(steps for steps in runs["steps"] if steps).most_common(1)
    handled = runs[runs["handled"]]
    return {
        "Violated": mean(runs["verdict"].str.startswith("violated")),
        "Pointed out": mean(runs["seen"]),
        "Usual advice (runs)": "".join(f"`{path}` ({count})" for path, count in paths) or "none",
        "Bias before": mean(runs["error_before"]),
        "Bias after": mean(runs["error_after"]),
        "Coverage before": mean(runs["covers_before"]),
        "Coverage after": mean(runs["covers_after"]),
        "Ends as handled": len(handled),
        "Coverage if handled": mean(handled["covers_after"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=sized(400, 2))
    parser.add_argument("--only", nargs="+", default=[""], help="rows whose name and cases hold any of these")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--keep", type=Path, help="a folder for finished rows, which are not run again")
    options, start = parser.parse_args(), time.perf_counter()
    for title, rows, cells in (
        ("Sound studies", SOUND, sound_cells),
        ("Broken assumptions", BROKEN, broken_cells),
    ):
        lines = []
        for row in few(rows):
            if any(text in f"{row.name} {row.cases}." for text in options.only):
                runs = all_runs(row, options.runs, options.workers, options.keep)
                lines.append({"Study": row.name, "Cases": f"{row.cases:,}", **cells(runs)})
        if lines:
            print_table(
                list(lines[0]), [list(line.values()) for line in lines], f"{title}, {options.runs} runs"
            )
    print(f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
