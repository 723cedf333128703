"""Whole commands on the small example, beside Rscript loading gnm and fitting the same model."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sccsformula as sf
from benchmarks.markdown import print_table
from benchmarks.peers import rscript

DATA = Path(__file__).resolve().parents[1] / "docs" / "examples" / "vaccine.csv"
FORMULA = "event ~ age(6) + expo(0:14, 15:28) | case(id)"
PEER = "`Rscript`, loading gnm and fitting split data"
R_FIT = """suppressMessages(library(gnm)); d <- read.csv(commandArgs(TRUE)); x <- as.matrix(d[-(1:3)])
print(summary(gnm(y ~ x + offset(off), eliminate = factor(id), family = poisson, data = d)))"""


def seconds(commands):
    """Medians of seven runs. The commands take turns, so that a busy spell slows them all alike."""
    times = {name: [] for name in commands}
    for _ in range(7):
        for name, command in commands.items():
            started = time.perf_counter()
            subprocess.run(command, capture_output=True, check=True)
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(taken) for name, taken in times.items()}


def report():
    table = sf.design(FORMULA, DATA)
    split = table.rows[["id"]].assign(y=table.response, off=table.offset).join(table.matrix)
    ours, python = [sys.executable, "-m", "sccsformula"], [sys.executable, "-c"]
    commands = {
        "`sccsformula --help`": [*ours, "--help"],
        "`sf.parse`": [*python, f"import sccsformula as sf; sf.parse({FORMULA!r})"],
        "`sccsformula fit --solver native`": [*ours, "fit", FORMULA, DATA, "--solver", "native"],
        "`sccsformula fit`, by glum": [*ours, "fit", FORMULA, DATA],
        "Only importing pandas, SciPy and formulaic": [
            *python,
            "import pandas, scipy.linalg, formulaic.transforms",
        ],
        "Only importing glum": [*python, "import glum"],
    }
    with tempfile.TemporaryDirectory() as folder:
        split.to_csv(path := Path(folder) / "split.csv", index=False)
        rscript("-e", R_FIT, path)  # To find out that gnm is there, before anything is timed.
        times = seconds({PEER: ["Rscript", "-e", R_FIT, path], **commands})
    rows = [[name, f"{own:.2f}", f"{own / times[PEER]:.2f}"] for name, own in times.items()]
    print_table(["Command", "Seconds", "As a multiple of R"], rows, "Start-up")
