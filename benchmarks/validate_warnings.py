"""How often the warnings fire on sound studies and on faulty ones, and what they cost."""

import argparse
import statistics
import time
from collections import Counter

import numpy as np

import sccsformula as sf
from benchmarks import profile_studies, warning_studies, workloads
from benchmarks.markdown import print_table
from benchmarks.sizes import sized
from sccsformula.designs.registry import design_of
from sccsformula.fitting import make_request
from sccsformula.warning_signs import record_warnings

SOUND = warning_studies.SOUND | profile_studies.SOUND
FAULTY = warning_studies.FAULTY | profile_studies.FAULTY
# The runs for each number of cases.
SOUND_RUNS = {20: 50, 50: 50, 200: 70, 1000: 30, 10_000: 2, 50_000: 1}
FAULTY_RUNS = {50: 20, 200: 20, 1000: 20}
FIX_RUNS, FIX_CASES = 200, 1000


def enrolled(study):
    request = make_request(*study)
    design = request.design()
    return design, request.people(design)


def warnings_of(study):
    """The warnings are found before the fit, which is therefore not made."""
    design, people = enrolled(study)
    record_warnings(design, people, design_of)
    return {warning.code: warning for warning in people.attrition.warnings}


def runs_of(make, row, size, runs):
    return [list(warnings_of(make(np.random.default_rng([row, size, run]), size))) for run in range(runs)]


def false_alarms(scale):
    runs = {size: max(1, round(count * scale)) for size, count in sized(SOUND_RUNS, {50: 1}).items()}
    rows, totals, kinds = [], Counter(), Counter()
    for row, (name, make) in enumerate(SOUND.items()):
        found = {size: runs_of(make, row, size, count) for size, count in runs.items()}
        fired = {size: sum(map(bool, own)) for size, own in found.items()}
        kinds.update(f"{name}: {code}" for own in found.values() for codes in own for code in codes)
        totals.update(fired)
        rows.append([name, *fired.values()])
    rows.append(["All", *(f"{totals[size]} of {len(SOUND) * count:,}" for size, count in runs.items())])
    print_table(["Sound study", *(f"{size:,} cases" for size in runs)], rows)
    print(*(f"{count} x {kind}" for kind, count in kinds.items()), sep="\n", end="\n\n")


def catches(scale):
    runs = {size: max(1, round(count * scale)) for size, count in sized(FAULTY_RUNS, {50: 1}).items()}
    rows = []
    for row, (name, (make, code)) in enumerate(FAULTY.items(), 100):
        found = (runs_of(make, row, size, count) for size, count in runs.items())
        rows.append([name, *(f"{np.mean([code in codes for codes in own]):.0%}" for own in found)])
    print_table(["Fault", *(f"{size:,} cases" for size in runs)], rows)


def coverage(scale):
    rows = []
    for row, (name, (position, ratio)) in enumerate(profile_studies.TRUTHS.items(), 200):
        (make, code), fits, runs = FAULTY[name], [], max(1, round(sized(FIX_RUNS, 1) * scale))
        for run in range(runs):
            study = make(np.random.default_rng([row, run]), FIX_CASES)
            if warning := warnings_of(study).get(code):
                fits.append(sf.fit(warning.fix, *study[1:], solver="native"))
        coef, se = np.array([(fit.coef.iloc[position], fit.se.iloc[position]) for fit in fits]).T
        covered = np.mean(abs(coef - np.log(ratio)) < 1.96 * se)
        warned = sum(bool(fit.warnings) for fit in fits)
        rows.append([name, len(fits), f"{ratio:.3g}", f"{np.exp(coef.mean()):.3g}", f"{covered:.3f}", warned])
    print_table(["Fault", "Runs fixed", "True ratio", "After the fix", "Coverage", "Still warned"], rows)


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def cost():
    cases, repeats, rows = sized(100_000, 200), sized(7, 1), []
    studies = {
        "The headline benchmark": workloads.standard(cases)[:2],
        "Second year of life": SOUND["Second year of life"](np.random.default_rng(1), cases),
        "Dated supplies": SOUND["Supplies of 28, 30 and 90 days"](np.random.default_rng(1), cases),
        "Refills, unequal follow-up": SOUND["Refills, unequal follow-up"](np.random.default_rng(1), cases),
    }
    for name, study in studies.items():
        whole = statistics.median(seconds(lambda s=study: sf.fit(*s)) for _ in range(repeats))
        each = (enrolled(study) for _ in range(repeats))
        part = statistics.median(seconds(lambda own=own: record_warnings(*own, design_of)) for own in each)
        rows.append([name, f"{1000 * whole:.0f}", f"{1000 * part:.1f}", f"{part / (whole - part):.1%}"])
    print_table([f"{cases:,} cases", "Fit, CPU ms", "Of which warnings", "They add"], rows)


if __name__ == "__main__":
    parts = {"sound": false_alarms, "faulty": catches, "fixes": coverage, "cost": lambda _: cost()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the runs")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.scale)
