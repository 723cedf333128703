"""Running another package beside ours. A comparison whose peer is absent is skipped, with a message."""

import contextlib
import importlib.util
import re
import shutil
import subprocess
from pathlib import Path

from benchmarks.sizes import is_tiny


class AbsentPeer(Exception):
    pass


@contextlib.contextmanager
def unless_absent():
    """Within it, run our side before the peer's, so that ours is tried on every machine."""
    try:
        yield
    except AbsentPeer as reason:
        print(f"Skipped a comparison: {reason}.\n", flush=True)


def _require(name, is_installed):
    if is_tiny():
        raise AbsentPeer(f"{name} is not run at the tiny size")
    if not is_installed:
        raise AbsentPeer(f"{name} is not installed")


def require_package(name):
    _require(name, importlib.util.find_spec(name))


def rscript(script, *arguments):
    """What R prints. `script` is the name of a file in this folder, or "-e" before some code."""
    _require("R", shutil.which("Rscript"))
    start = script if script == "-e" else Path(__file__).with_name(script)
    done = subprocess.run(["Rscript", start, *map(str, arguments)], capture_output=True, text=True)
    if absent := re.search(r"no package called .([\w.]+)", done.stderr):
        raise AbsentPeer(f"R's {absent[1]} is not installed")
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout
