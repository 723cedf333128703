"""The `sccsformula` command. Whatever goes wrong ends in one message and an exit code."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence

from sccsformula.cli import commands, console
from sccsformula.cli.arguments import asks_for_json, parse_arguments
from sccsformula.errors import SccsError

_OUR_FAULT = 1
_BAD_INPUT = 2
_INTERRUPTED = 130
_CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    console.accept_any_text()
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        return _dispatch(argv)
    except BrokenPipeError:
        console.abandon_output()
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        error, code = SccsError("Interrupted.", code="interrupted"), _INTERRUPTED
        console.tell(str(error))
    except Exception as raised:
        if os.environ.get("SCCSFORMULA_TRACEBACK"):
            raise
        error, code = _diagnose(raised)
        console.tell(f"Error: {error}")
    if asks_for_json(argv):
        with contextlib.suppress(OSError):
            console.show_json({}, error.messages)
    return code


def _dispatch(argv: Sequence[str]) -> int:
    try:
        arguments = parse_arguments(argv)
    except SystemExit as stop:
        console.flush()
        return int(stop.code or 0)
    with warnings.catch_warnings():
        # What our own warnings say is in each fit's notes, and other libraries' are not for users.
        warnings.simplefilter("ignore")
        return getattr(commands, arguments.command)(arguments)


def _diagnose(error: Exception) -> tuple[SccsError, int]:
    if isinstance(error, SccsError):
        return error, _BAD_INPUT
    if isinstance(error, MemoryError):
        text = "The memory ran out. Use fewer time groups, fewer rows or fewer workers."
        return SccsError(text, code="out-of-memory"), _BAD_INPUT
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return SccsError(f"{place}{error.strerror or error}.", code="system-error"), _BAD_INPUT
    advice = "Set SCCSFORMULA_TRACEBACK=1 to see where, and please report it."
    text = f"This is a fault in sccsformula ({type(error).__name__}: {error}). {advice}"
    return SccsError(text, code="internal-error"), _OUR_FAULT
