"""Large files, whose rows stay on disk until it is known which of them are needed."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from sccsformula.data.io.source import Source, cannot_read
from sccsformula.errors import DataError, SccsError
from sccsformula.messages import Aside, Message, Safe


class NeedsWholeTable(Exception):
    """Only the whole of this table shows how to read or to match its rows."""


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Any failure inside is told as that of the file called `name`."""
    try:
        yield
    except DataError as error:
        raise DataError(*(cannot_read(name, reason) for reason in error.messages)) from None
    except (SccsError, MemoryError, ImportError, NeedsWholeTable):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        if isinstance(error, OSError) and error.errno:
            raise DataError(
                Message(
                    "unreadable-file", "Cannot read '{file}': {cause}.", file=Safe(name), cause=error.strerror
                )
            ) from error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        damaged = Message(
            "damaged-file", "It is damaged or was cut short{cause}.", cause=Aside(f" ({cause})")
        )
        raise DataError(cannot_read(name, damaged)) from error


def file_digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


class LargeFile:
    """The body of a `StreamedSource`. `name` is the file or folder as the user wrote it."""

    # Whether one column can be read without the others.
    is_columnar = False

    def __init__(self, name: str, paths: Sequence[Path]) -> None:
        self.name, self.paths = name, [path.absolute() for path in paths]
        self._stamps = self._current_stamps()
        # Both may grow as the rows are read.
        self.unreadable: dict[str, Message] = {}
        self.notes: tuple[Message, ...] = ()

    def __len__(self) -> int:
        raise NotImplementedError

    def rough_length(self) -> float:
        return len(self)

    def batches(self, headers: Sequence[str]) -> Iterator[pa.Table]:
        """All rows in their order. Text may come as a dictionary, though it is no category."""
        raise NotImplementedError

    def is_category(self, header: str) -> bool:
        return False

    def column(self, position: int) -> Any:
        raise NotImplementedError

    def row_numbers(self, positions: np.ndarray) -> np.ndarray:
        return positions + 1

    @property
    def digest(self) -> str:
        raise NotImplementedError

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Rows of two versions of a file must never meet in one analysis."""
        with reading(self.name):
            self._require_unchanged()
            yield
            self._require_unchanged()

    def _require_unchanged(self) -> None:
        if self._current_stamps() != self._stamps:
            raise DataError(
                Message(
                    "changing-table",
                    "It was changed or moved after it was opened, and more of it is needed. "
                    "Fit the model again.",
                )
            )

    def _current_stamps(self) -> list[tuple[int, int]] | None:
        try:
            return [(found.st_size, found.st_mtime_ns) for found in map(Path.stat, self.paths)]
        except FileNotFoundError:
            return None


@dataclass(frozen=True, eq=False)
class StreamedSource(Source):
    body: LargeFile

    def column(self, position: int) -> Any:
        if reason := self.unreadable.get(self.headers[position]):
            raise DataError(reason)
        return self.body.column(position)

    def row_numbers(self, positions: np.ndarray) -> np.ndarray:
        return self.body.row_numbers(positions)

    def rough_length(self) -> float:
        return self.body.rough_length()

    def file_digest(self) -> str:
        return self.body.digest

    def later_notes(self) -> tuple[Message, ...]:
        return self.body.notes
