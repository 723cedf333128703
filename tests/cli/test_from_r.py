"""The manual's R script, run by R against the real command."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sccsformula as sf

ROOT = Path(__file__).resolve().parents[2]


def test_the_script_reads_results_and_errors(tmp_path):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(jsonlite)"], capture_output=True).returncode:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("R with jsonlite is not installed")
    page = (ROOT / "docs" / "embedding.md").read_text("utf-8")
    [(script, shown)] = re.findall(r"^```r\n(.*?)^```\n\n```text\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    (tmp_path / "script.R").write_text(script)
    data = shutil.copy(ROOT / "docs" / "examples" / "vaccine.csv", tmp_path)
    # The command of this checkout, whichever one is installed.
    (command := tmp_path / "sccsformula").write_text(
        f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m sccsformula "$@"\n'
    )
    command.chmod(0o755)
    paths = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [rscript, "script.R"], cwd=tmp_path, env=os.environ | paths, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, shown), done.stderr
    fit = sf.fit("event ~ age(6) + expo(0:14, 15:28) | case(id)", data, solver="native")
    assert f"{np.exp(fit.coef['expo[15:28]']):.2f}" in shown
