"""Results that are written down as they come, so that an interrupted run goes on where it stopped."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sccsformula.errors import UsageError
from sccsformula.messages import Message, Safe
from sccsformula.version import __version__


class Journal:
    """A line of JSON for each job, with its name, so that the order of the lines does not matter.

    The file is named after everything that decides the results, so other data or another formula get
    a file of their own and never a stale result.
    """

    def __init__(self, folder: str | os.PathLike[str], kind: str, decided_by: Sequence[object]) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise UsageError(f"out must be the name of a folder, not {folder!r}.")
        digest = hashlib.sha256(repr([__version__, *decided_by]).encode()).hexdigest()
        self.path = Path(os.path.expanduser(folder)) / f"{kind}-{digest[:20]}.jsonl"

    def read(self, restore: Callable[[Any], Any]) -> dict[str, Any]:
        """The results so far. A last line that was cut short is taken off, and its job is done again."""
        entries: dict[str, Any] = {}
        length = 0
        with self._open() as file:
            file.seek(0)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                try:
                    entries |= {name: restore(saved) for name, saved in json.loads(line).items()}
                except (ValueError, TypeError, KeyError, AttributeError):
                    raise UsageError(
                        Message(
                            "damaged-journal",
                            "{path} is damaged. Remove it, to start again.",
                            path=Safe(self.path),
                        )
                    ) from None
                length += len(line)
            file.truncate(length)
        return entries

    def add(self, entries: Sequence[dict[str, Any]], save: Callable[[Any], Any]) -> None:
        lines = [json.dumps({name: save(own) for name, own in entry.items()}) for entry in entries]
        try:
            with self._open() as file:
                file.write("".join(f"{line}\n" for line in lines).encode())
        except OSError as error:
            raise UsageError(
                Message(
                    "cannot-write",
                    "Progress cannot be kept in {folder}: {cause}. Mend that and run again with the same "
                    "folder, and the screen goes on from where it stopped.",
                    folder=Safe(self.path.parent),
                    cause=Safe(error.strerror),
                )
            ) from None

    def _open(self) -> Any:
        if self.path.is_symlink():
            raise UsageError(
                Message(
                    "cannot-write",
                    "{path} is a link, and nothing is written through one. Move it first.",
                    path=Safe(self.path),
                )
            )
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return self.path.open("a+b")
        except OSError as error:
            raise UsageError(
                Message(
                    "cannot-write",
                    "Nothing can be written in {folder}: {cause}.",
                    folder=Safe(self.path.parent),
                    cause=Safe(error.strerror),
                )
            ) from None
