"""Results go to standard output and everything else to standard error, on any console."""

from __future__ import annotations

import contextlib
import io
import json
import os
import sys
from collections.abc import Iterable
from typing import Any

from sccsformula.messages import Message


def accept_any_text() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    try:
        print(_harmless(text), flush=True)
    except OSError:
        abandon_output()
        raise


def show_json(content: dict[str, Any], messages: Iterable[Message]) -> None:
    listed = [own.to_dict() | {"file": own.span.file if own.span else None} for own in messages]
    show(json.dumps(content | {"messages": listed}, indent=1, allow_nan=False))


def show_file(text: str) -> None:
    """The text of a file, which stays UTF-8 when it is sent on to another file."""
    if sys.stdout is None or sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        show(text.removesuffix("\n"))
        return
    sys.stdout.buffer.write(text.encode())
    flush()


def tell(text: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(_harmless(text), file=sys.stderr, flush=True)


def flush() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()


def abandon_output() -> None:
    """Python flushes standard output once more as it exits, and would complain of the same failure."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _harmless(text: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "\n".join(
        line if line.isprintable() else "".join(c if c.isprintable() else " " for c in line)
        for line in text.split("\n")
    )
