"""Stated limits of size. docs/limits.md lists them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from sccsformula.errors import LimitError
from sccsformula.messages import Message, Safe

MAX_FORMULA_LENGTH = 200_000
MAX_STUDY_LENGTH = 2_000_000
MAX_NESTING = 40
MAX_TERMS = 5_000
MAX_COLUMNS = 10_000
MAX_DAY = 10**9

_ALWAYS_FITS = 100e6
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# For each version of control groups: the files of the limit and the usage, and the prefix of their counts.
_GROUP_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}


def available_memory() -> float:
    """Bytes that this process may still take, under the limits of the machine, `ulimit` and a container."""
    import psutil

    return max(
        0, min(psutil.virtual_memory().available, *_under_ulimit(), *_under_control_groups(), math.inf)
    )


def _under_ulimit() -> Iterator[int]:
    import psutil

    try:
        import resource
    except ImportError:  # Windows has no ulimit.
        return
    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - taken


def _under_control_groups() -> Iterator[int]:
    """Linux containers and batch schedulers set these limits, which psutil does not read."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, prefix = _GROUP_FILES[1 if controllers else 2]
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = _GROUPS / ("memory" if controllers else "") / level
            # A group that is not visible here, or whose limit is "max", sets no bound.
            with contextlib.suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                # Cached files count as used, but are given up on demand.
                yield room + sum(
                    int(counts.get(prefix + cache, 0)) for cache in ("active_file", "inactive_file")
                )


def require_memory(size: float, what: Message, advice: Message) -> None:
    """Refuse work of about `size` bytes before it starts, if it cannot fit."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise LimitError(
            Message(
                "out-of-memory",
                "{work} would take about {needed:,.1f} GB of memory, "
                "and {available:,.1f} GB is available. {advice}",
                work=what,
                needed=size / 1e9,
                available=Safe(available / 1e9),
                advice=advice,
            )
        )
