"""The reference models, whose answers come from R and from day-by-day likelihoods."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "group",
    [
        "core",
        "assumptions",
        "designs",
        "additive",
        "extensions",
        "registry",
        "environment",
        "cohorts",
        "drugs",
    ],
)
def test_reference_models_agree(shared, group):
    done = subprocess.run(
        [sys.executable, "-B", shared / "reference" / "check.py", group], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
