"""A large text file in blocks of whole lines, each read by the rules of `delimited`."""

from __future__ import annotations

import codecs
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from sccsformula.data.io import delimited, layout
from sccsformula.data.io.decoding import as_utf8, check_memory
from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import Source, cannot_read
from sccsformula.data.io.streams import LargeFile, NeedsWholeTable, StreamedSource, file_digest
from sccsformula.errors import DataError
from sccsformula.messages import Message

# The separator is looked for in the first million bytes.
HEAD_BYTES = 1 << 20
BLOCK_BYTES = 1 << 24


def open_text(name: str, path: Path, head: bytes, options: ReadOptions) -> Source | None:
    """None unless the first lines are a plain table, in an encoding in which a line ends with one byte."""
    lines = head[: head.rfind(b"\n") + 1]
    if not lines or b"\0" in lines or head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return None
    try:
        first = delimited.read_delimited(lines, options)
        dialect = delimited.find_dialect(as_utf8(lines, options.encoding).data, options)
    except DataError:
        return None
    if not len(set(first.headers)) == dialect.width == len(dialect.header.cells):
        return None
    body = _TextFile(
        name, path, options, dialect, first.headers, len(first) * path.stat().st_size / len(lines)
    )
    return StreamedSource(
        first.headers, body, row_word="line", usual_decimal=first.usual_decimal, unreadable=body.unreadable
    )


class _TextFile(LargeFile):
    def __init__(
        self,
        name: str,
        path: Path,
        options: ReadOptions,
        dialect: delimited.Dialect,
        headers: tuple[str, ...],
        rough_length: float,
    ) -> None:
        super().__init__(name, [path])
        self.options, self.dialect, self.headers = options, dialect, headers
        self._rough_length = rough_length
        self._whole: Source | None = None
        # Known once all the blocks have been read.
        self._n_rows: int | None = None
        self._skipped_lines = np.zeros(0, np.int64)

    def whole(self) -> Source:
        if self._whole is None:
            with self.opened():
                check_memory(self.paths[0].stat().st_size)
                self._whole = delimited.read_delimited(self.paths[0].read_bytes(), self.options)
            self.notes, self._n_rows = self._whole.notes, len(self._whole)
            for header, read_as in zip(self.headers, self._whole.headers, strict=True):
                if reason := self._whole.unreadable.get(read_as):
                    self.unreadable[header] = cannot_read(self.name, reason)
        return self._whole

    def __len__(self) -> int:
        if self._n_rows is not None:
            return self._n_rows
        try:
            return sum(map(len, self.batches(())))
        except NeedsWholeTable:
            return len(self.whole())

    def rough_length(self) -> float:
        return self._rough_length

    def column(self, position: int) -> Any:
        whole = self.whole()
        if reason := self.unreadable.get(self.headers[position]):
            raise DataError(reason)
        return whole.column(position)

    def row_numbers(self, positions: np.ndarray) -> np.ndarray:
        if self._whole is not None:
            return self._whole.row_numbers(positions)
        first = self.dialect.header.last_line + 1
        rows_above = self._skipped_lines - first - np.arange(len(self._skipped_lines))
        return first + positions + np.searchsorted(rows_above, positions, side="right")

    @functools.cached_property
    def digest(self) -> str:
        with self.opened():
            return file_digest(self.paths[0]).hex()

    def batches(self, headers: Sequence[str]) -> Iterator[pa.Table]:
        positions = [self.headers.index(header) for header in headers]
        if self._whole is None:
            with self.opened():
                for body in self._bodies():
                    yield body.select(positions).rename_columns(headers) if headers else body
        elif self.unreadable:
            raise NeedsWholeTable
        else:
            yield self._whole.body.select(positions).rename_columns(headers)

    def _bodies(self) -> Iterator[pa.Table]:
        """The rows of each block. The lines that are no rows are noted once the last has been read."""
        names = layout.column_names(self.dialect.header.cells)
        skipped: dict[str, list[np.ndarray]] = {}
        # For each block beyond ASCII, what had to be assumed of its encoding.
        encodings: set[tuple[Message, ...]] = set()
        line = first_line = self.dialect.header.last_line + 1
        for number, (raw, is_last) in enumerate(self._blocks()):
            data = self._decoded(raw, encodings)
            body = delimited.regular_cells(data, self.dialect, has_header=not number)
            if body is None or len(encodings) > 1:
                raise NeedsWholeTable
            masks = layout.skipped_rows(names, body, is_first=not number, is_last=is_last)
            for kind, mask in masks.items():
                skipped.setdefault(kind, []).append(line + np.flatnonzero(mask))
            line += len(body)
            dropped = np.logical_or.reduce(list(masks.values()))
            rows = body.filter(~dropped) if dropped.any() else body
            yield rows
        lines = {kind: np.concatenate(own) for kind, own in skipped.items()}
        notes = [
            note for kind, own in lines.items() for note in layout.skip_notes(f"{kind} line", "line", own)
        ]
        if not data.endswith(b"\n") and not dropped[-1]:
            notes += delimited.short_ending(rows.columns[-1])
        self.notes = (*next(iter(encodings), ()), *self.dialect.notes, *notes)
        self._skipped_lines = np.unique(np.concatenate(list(lines.values())))
        self._n_rows = line - first_line - len(self._skipped_lines)

    def _decoded(self, raw: bytes, encodings: set[tuple[Message, ...]]) -> bytes:
        try:
            data, notes, doubt = as_utf8(raw, self.options.encoding)
        except (DataError, EOFError):
            raise NeedsWholeTable from None
        if doubt is not None:
            raise NeedsWholeTable
        if not raw.isascii():
            encodings.add(tuple(notes))
        return delimited.without_formulas(data)

    def _blocks(self) -> Iterator[tuple[bytes, bool]]:
        """Whole lines, and whether they are the last. No block is short, so the last holds any footer."""
        size = self.paths[0].stat().st_size
        with self.paths[0].open("rb") as file:
            while (left := size - file.tell()) >= 2 * BLOCK_BYTES:
                start = file.tell()
                file.seek(start + BLOCK_BYTES)
                if not file.readline(BLOCK_BYTES // 2).endswith(b"\n"):
                    raise NeedsWholeTable
                length = file.tell() - start
                file.seek(start)
                yield file.read(length), False
            yield file.read(left), True
