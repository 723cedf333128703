"""Measuring in a fresh process, so that one run's memory and caches are not the next one's. Linux only."""

import multiprocessing
from pathlib import Path

from benchmarks.sizes import is_tiny


def in_fresh_process(function, *arguments, start="spawn"):
    if is_tiny():
        return function(*arguments)
    with multiprocessing.get_context(start).Pool(1) as pool:
        return pool.apply(function, arguments)


def memory(field="VmHWM"):
    """Bytes: the peak so far, or with "VmRSS" the present size."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])
