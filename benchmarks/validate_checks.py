"""How often check() raises a false alarm or finds a fault, and where its advice leads.

python -m benchmarks.validate_checks [--runs 200] [--only TEXT] [--workers 2] [--keep FOLDER] [--report]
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
from benchmarks.assumption_tables import misfits, studies
from benchmarks.markdown import print_table
from benchmarks.sizes import few, sized
from sccsformula.language import ir
from sccsformula.language.tree import walk
from sccsformula.parallel import run_jobs

MOST_STEPS, BATCH = 5, 10
ONE, TWO = "event ~ age(4) + expo(d1, 0:27)", "event ~ age(4) + expo([d1, d2], 0:27)"
DATED = "event ~ expo([d1, d2], 0:27)"
QUARTERS, AGES = "event ~ calendar(quarter)", "event ~ age(4)"
COURSE = "expo(dose, 0:stop, stop=last)"
SERIES, AREAS = "counts(y, time=date) ~ env(x, per=10)", "case(area) + strata(month, weekday)"


class Row(NamedTuple):
    name: str
    size: int
    make: object
    terms: str = ONE
    design: str = "case(id)"
    # None where there is no single true ratio.
    truth: float | None = 2.0
    censoring: str | None = None
    # The coefficient, by each name that advice may leave it with.
    names: tuple[str, ...] = ("d1[0:27]",)
    # What should point at the fault: the scan's first clock, a failed check or the code of a warning.
    sign: str = ""


def _row(name, size, make, terms, truth, names, sign="", design="case(id)"):
    return Row(name, size, make, terms, design, truth, None, tuple(names.split()), sign)


def _sound_rows():
    yield Row("No effect of age, and leaving at random", 500, studies.sound, censoring="cen")
    for cases in (50, 5_000):
        yield Row("A smooth age trend, two doses", cases, partial(studies.sound, trend=1, doses=2), TWO)
    yield Row(
        "A smooth season in months", 500, partial(studies.seasonal, ratio=2), f"{DATED} + season(month)"
    )
    window = f"{QUARTERS} + expo(dose, 0:27)"
    for cases in (500, 50_000):
        yield _row(
            "An effect that peaks on day 8",
            cases,
            misfits.not_flat,
            window,
            misfits.PEAK.mean(),
            "dose[0:27]",
        )
    decay = partial(misfits.not_flat, effect=misfits.DECAY)
    yield _row("An effect that decays from day 0", 5_000, decay, window, misfits.DECAY.mean(), "dose[0:27]")
    early = misfits.early_risk_of_drug
    yield _row(
        "A drug whose risk is all in two weeks", 2_000, early, f"{AGES} + {COURSE}", None, "dose[0:stop]"
    )
    yield Row("Cancelled doses under curtailed()", 500, studies.cancelled, design="case(id) + curtailed()")
    cohort = "dx$day ~ age(4) + expo(dose, 1:56)"
    yield _row("A cohort", 3_000, misfits.late_risk_in_cohort, cohort, 3, "dose[1:56]", design="cohort(id)")
    yield _row(
        "Daily counts in 30 areas",
        20_000,
        partial(misfits.areas, ratio=1.35),
        SERIES,
        1.35,
        "x",
        design=AREAS,
    )


def _misfit_rows():
    in_month = f"{QUARTERS} + expo(dose, 1:28)"
    yield _row(
        "10% of events coded on day 0",
        1000,
        misfits.coded_at_the_visit,
        in_month,
        2,
        "dose[1:28]",
        "days from dose",
    )
    yield _row(
        "A drug is started on the day of 5% of events",
        1000,
        misfits.dispensed_at_diagnosis,
        f"event ~ calendar(year) + {COURSE}",
        1,
        "dose[0:stop] dose[1:stop]",
        "days from the start of an episode of dose, in the risk windows",
    )
    yield _row(
        "Events dated a day early",
        1500,
        misfits.shifted,
        f"{AGES} + expo(dose, 0:1)",
        8,
        "dose[0:1]",
        "days from dose",
    )
    yield _row(
        "Dates known to the month",
        1000,
        misfits.month_only,
        f"{QUARTERS} + expo(dose, 1:7)",
        4,
        "dose[1:7]",
        "day of the month",
    )
    yield _row(
        "40% of events stop the drug",
        1500,
        misfits.stopped_after_event,
        f"{QUARTERS} + {COURSE}",
        1,
        "dose[0:stop]",
        "days from the end of an episode of dose, in the risk windows",
    )
    yield _row(
        "Half of the events stop refills, under gap=0",
        2000,
        misfits.not_refilled,
        f"{AGES} + expo(rx$day, 0:stop, stop=rx$last, gap=0)",
        1,
        "day[0:stop]",
        "days from the end of a course of rx$day, in the risk windows",
    )
    yield _row(
        "Events coded again beyond washout(30)",
        1000,
        misfits.coded_again,
        f"{AGES} + expo(dose, 1:28)",
        4,
        "dose[1:28]",
        "days from the previous event",
        "case(id) + washout(30)",
    )
    yield _row(
        "Waves and doses that differ by age",
        1200,
        misfits.waves_by_age,
        "event ~ calendar(month) + expo(dose, 1:28)",
        1,
        "dose[1:28]",
        "calendar time by age band",
        "case(id) + born(dob)",
    )
    yield _row(
        "A cohort whose risk outlasts its window",
        3000,
        misfits.late_risk_in_cohort,
        "dx$day ~ age(4) + expo(dose, 1:28)",
        3,
        "dose[1:28]",
        "days from dose",
        "cohort(id)",
    )
    entry = "days from the start of observation"
    yield _row(
        "Old diagnoses recorded at entry",
        1000,
        misfits.recorded_at_entry,
        f"{AGES} + expo(dose, 1:28)",
        1,
        "dose[1:28]",
        entry,
    )
    quarters, months = "case() + strata(quarter, weekday)", "case() + strata(month)"
    yield _row(
        "A season within strata of quarters",
        9000,
        misfits.season_within_strata,
        SERIES,
        1,
        "x",
        "model of calendar time",
        quarters,
    )
    yield _row(
        "Weekends, in strata of months", 16_000, misfits.weekends, SERIES, 1, "x", "day of the week", months
    )
    yield _row(
        "30 areas share waves",
        25_000,
        partial(misfits.areas, wave=0.12),
        SERIES,
        1,
        "x",
        "independent units",
        AREAS,
    )
    yield _row(
        "-99 for a missing temperature",
        6000,
        misfits.code_for_missing,
        SERIES,
        1.35,
        "x",
        "missing-code",
        AREAS,
    )
    yield _row(
        "No rows for days without events",
        5000,
        misfits.no_rows_for_zeros,
        SERIES,
        1.35,
        "x",
        "zero-days-absent",
        AREAS,
    )
    by_dose = f"{QUARTERS} + expo(vac$date, 1:21, by_dose=true)"
    yield _row(
        "A quarter of first doses missing",
        1500,
        misfits.first_doses_missing,
        by_dose,
        1,
        "date,dose=1[1:21]",
        "doses-missing",
    )
    yield _row(
        "Doses deferred during illness",
        2000,
        misfits.deferred_in_illness,
        f"{AGES} + expo(dose, 1:28)",
        1,
        "dose[1:28]",
    )


BROKEN = [
    Row("Each event raises the rate", 2000, studies.clustered, truth=3),
    Row("Dependent pairs, and no single events", 500, studies.paired, truth=5),
    Row("30% of events cancel the dose", 500, studies.cancelled),
    Row(
        "80% cancel two doses; exposed cases only",
        1500,
        partial(studies.cancelled, share=0.8, exposed_only=True, doses=2),
        TWO,
    ),
    Row("Events prompt a dose; pre() in the model", 2000, studies.prompted, f"{TWO} + pre([d1, d2], 30)"),
    Row("The risk lasts twice as long as its window", 2000, partial(studies.sound, window=56)),
    Row(
        "Half die, and the risk has no end",
        1000,
        partial(studies.deaths, wait=60, window=365),
        "event ~ age(4) + expo(d1, 0:inf)",
        censoring="cen",
        names=("d1[0:inf]",),
    ),
    Row("A season that the model lacks", 250, studies.seasonal, DATED, truth=1),
    Row(
        "A steep age trend in two groups",
        2000,
        partial(studies.sound, trend=2.3, dose_days=(190, 230)),
        "event ~ age(2) + expo(d1, 0:27)",
    ),
]
SOUND, MISFITS = list(_sound_rows()), list(_misfit_rows())


def step_of(checks) -> str:
    """The first call that the advice adds, or the kind of standard error that it asks for."""
    remedy = next(found.remedy for found in checks.findings if found.remedy.fit)
    if remedy.change is None:
        return remedy.label
    return next(f"{node.name}()" for node in walk(remedy.change) if isinstance(node, ir.Call))


def data_of(row: Row, seed: int) -> tuple:
    data = row.make(np.random.default_rng([seed, row.size, *row.name.encode()]), row.size)
    return data if isinstance(data, tuple) else (data,)


def signs(checks) -> set[str]:
    first_clock = checks.scan.clocks["clock"][:1] if checks.failed and checks.scan else []
    return {*first_clock, *checks.failed, *(warning.code for warning in checks.fit.warnings)}


def accuracy(row: Row, fit, when: str) -> dict:
    if (name := next((name for name in row.names if name in fit.coef), None)) is None:
        # Advice that loses the coefficient counts as harm.
        return {f"error_{when}": math.inf, f"se_{when}": math.nan, f"covers_{when}": 0.0}
    truth, (lower, upper) = math.log(row.truth or math.nan), fit.confint(terms=[name]).iloc[0]
    covers = float(lower <= truth <= upper) if row.truth else math.nan
    return {f"error_{when}": fit.coef[name] - truth, f"se_{when}": fit.se[name], f"covers_{when}": covers}


def one_run(row: Row, seed: int) -> dict:
    """Follow the advice until there is none that has a fit."""
    warnings.simplefilter("ignore", sf.SccsWarning)
    started, data = time.process_time(), data_of(row, seed)
    fit = sf.fit(f"{row.terms} | {row.design}", *data, solver="native")
    checks = first = fit.check(censoring=row.censoring)
    steps = []
    while checks.advised_fit is not None and len(steps) < MOST_STEPS:
        steps.append(step_of(checks))
        checks = checks.advised_fit.check(censoring=row.censoring)
    found = {
        "violated": not first.passed,
        "warned": bool(fit.warnings),
        "pointed": row.sign in signs(first) if row.sign else math.nan,
        "verdict": first.verdict,
        "failed": "; ".join(first.failed),
        "steps": ", ".join(steps),
        "end": checks.verdict,
        "covers_fixed": math.nan,
    }
    if fix := next((warning.fix for warning in fit.warnings if warning.fix), None):
        mended = checks.fit if checks.fit.formula == str(fix) else sf.fit(fix, *data, solver="native")
        found["covers_fixed"] = accuracy(row, mended, "fixed")["covers_fixed"]
    found |= accuracy(row, fit, "before") | accuracy(row, checks.fit, "after")
    return found | {"seconds": time.process_time() - started}


def _path(keep: Path, row: Row) -> Path:
    return keep / f"{row.name} {row.size}.parquet"


def all_runs(rows: list[Row], options: argparse.Namespace) -> dict[Row, pd.DataFrame]:
    """The rows take turns, and each batch is kept, so that a long run can be stopped and taken up again."""
    keep = options.keep
    kept = {row: pd.read_parquet(_path(keep, row)) for row in rows if keep and _path(keep, row).exists()}
    for goal in () if options.report else (*range(BATCH, options.runs, BATCH), options.runs):
        for row in rows:
            if seeds := range(len(kept.get(row, ())), goal):
                batch = pd.DataFrame(run_jobs(one_run, seeds, shared=row, workers=options.workers))
                kept[row] = pd.concat([kept.get(row), batch], ignore_index=True)
                if keep:
                    keep.mkdir(parents=True, exist_ok=True)
                    kept[row].to_parquet(_path(keep, row))
    return kept


def mean(values: pd.Series, digits: int = 3) -> str:
    values = values.astype(float)
    return f"{values[np.isfinite(values)].mean():.{digits}f}" if np.isfinite(values).any() else ""


def harmed(runs: pd.DataFrame) -> pd.Series:
    """Whether the advice left the estimate over two of its first standard errors further from the truth."""
    further = runs["error_after"].abs() - runs["error_before"].abs()
    return (further > 2 * runs["se_before"]).where(runs["error_before"].notna())


def sound_cells(runs: pd.DataFrame) -> dict:
    return {
        "Violated": mean(runs["violated"]),
        "Warned": mean(runs["warned"]),
        "Inconclusive": mean(runs["verdict"] == "inconclusive"),
        "Harmed": mean(harmed(runs)),
        "Coverage after": mean(runs["covers_after"]),
    }


def broken_cells(runs: pd.DataFrame) -> dict:
    paths = Counter(steps for steps in runs["steps"] if steps).most_common(1)
    return {
        "Flagged": mean(runs["violated"] | runs["warned"]),
        "Usual advice (runs)": "".join(f"`{path}` ({count})" for path, count in paths) or "no formula",
        "Bias before": mean(runs["error_before"], 2),
        "Bias after": mean(runs["error_after"], 2),
        "Harmed": mean(harmed(runs)),
        "Coverage before": mean(runs["covers_before"]),
        "Coverage after": mean(runs["covers_after"]),
    }


def misfit_cells(runs: pd.DataFrame) -> dict:
    cells = broken_cells(runs)
    first = {"Flagged": cells.pop("Flagged"), "On the right clock": mean(runs["pointed"])}
    return first | cells | {"Coverage after the warning's fix": mean(runs["covers_fixed"])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=sized(200, 1))
    parser.add_argument(
        "--only", nargs="+", default=[""], help="rows whose table, name or size holds any of these"
    )
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--keep", type=Path, help="a folder for finished runs, which are not made again")
    parser.add_argument(
        "--report", action="store_true", help="print the runs that are kept, and make no more"
    )
    options = parser.parse_args()
    tables = {
        "Sound studies": (SOUND, sound_cells),
        "Misfits": (MISFITS, misfit_cells),
        "Broken assumptions": (BROKEN, broken_cells),
    }
    labels = {row: f"{title}: {row.name} {row.size}." for title, (own, _) in tables.items() for row in own}
    rows = [row for row, label in few(labels).items() if any(text in label for text in options.only)]
    found = all_runs(rows, options)
    for title, (own, cells) in tables.items():
        lines = [
            {"Study": row.name, "Size": f"{row.size:,}", "Runs": len(found[row]), **cells(found[row])}
            for row in own
            if row in found
        ]
        if lines:
            print_table(list(lines[0]), [list(line.values()) for line in lines], title)
    print(f"{sum(runs['seconds'].sum() for runs in found.values()):.0f} s of processor time")


if __name__ == "__main__":
    main()
