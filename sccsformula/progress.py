"""A line on standard error that shows what long work is doing. Short work shows nothing."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

_QUIET_SECONDS = 3.0
# A log file gets a line now and then; a terminal's line is redrawn.
_LOG_SECONDS, _TERMINAL_SECONDS = 10.0, 0.5

_stages: ContextVar[list[str] | None] = ContextVar("stages", default=None)


@contextlib.contextmanager
def progress(stage: str) -> Iterator[None]:
    """Name the work inside. The outermost stage keeps the clock, and those within it add to its line."""
    with contextlib.ExitStack() as stack:
        if (stages := _stages.get()) is None:
            stages = stack.enter_context(_new_stages())
            stack.enter_context(_shown(stages))
        stages.append(stage)
        stack.callback(stages.pop)
        yield


@contextlib.contextmanager
def no_progress() -> Iterator[None]:
    """For work that has a bar of its own, or that runs in a worker."""
    if (outer := _stages.get()) is not None:
        outer.append("")
    try:
        with _new_stages():
            yield
    finally:
        if outer is not None:
            outer.pop()


@contextlib.contextmanager
def _new_stages() -> Iterator[list[str]]:
    stages: list[str] = []
    token = _stages.set(stages)
    try:
        yield stages
    finally:
        _stages.reset(token)


@contextlib.contextmanager
def _shown(stages: list[str]) -> Iterator[None]:
    # A thread keeps the time, since one long array operation cannot report by itself.
    done = threading.Event()
    thread = threading.Thread(target=_show, args=(stages, done), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _show(stages: list[str], done: threading.Event) -> None:
    started = time.monotonic()
    if done.wait(_QUIET_SECONDS) or (stream := sys.stderr) is None:
        return
    redraws, width = stream.isatty() or "ipykernel" in sys.modules, 0
    while True:
        now = list(stages)
        if now and all(now):
            line = f"{': '.join(now)} [{time.monotonic() - started:.0f} s]"
            stream.write(f"\r{line:<{width}}" if redraws else f"{line}\n")
            stream.flush()
            width = max(width, len(line))
        if done.wait(_TERMINAL_SECONDS if redraws else _LOG_SECONDS):
            break
    if redraws and width:
        stream.write(f"\r{'':<{width}}\r")
        stream.flush()
