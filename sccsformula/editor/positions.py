"""Offsets in a study's source, and the lines and code units in which an editor counts."""

from __future__ import annotations

import bisect
import itertools
import os
import re

from lsprotocol import types

_CODECS = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}


class Positions:
    """`text` is the editor's own, with any byte-order mark and whatever line ends it has."""

    def __init__(self, text: str, encoding: str) -> None:
        self._codec, self._unit = _CODECS[encoding]
        self._lines = re.split(r"\r\n?|\n", text.removeprefix("\ufeff"))
        self._starts = [0, *itertools.accumulate(len(line) + 1 for line in self._lines[:-1])]
        self._mark = self._units("\ufeff") if text.startswith("\ufeff") else 0
        self._line_end = "\r\n" if "\r\n" in text else "\n"

    def _units(self, text: str) -> int:
        return len(text.encode(self._codec, "surrogatepass")) // self._unit

    def position(self, offset: int) -> types.Position:
        line = bisect.bisect_right(self._starts, offset) - 1
        before = self._lines[line][: offset - self._starts[line]]
        return types.Position(line, self._units(before) + (0 if line else self._mark))

    def range(self, start: int, end: int) -> types.Range:
        return types.Range(self.position(start), self.position(end))

    def offset(self, position: types.Position) -> int:
        if position.line >= len(self._lines):
            return self._starts[-1] + len(self._lines[-1])
        units = position.character - (0 if position.line else self._mark)
        ends = itertools.accumulate(map(self._units, self._lines[position.line]))
        return self._starts[position.line] + sum(end <= units for end in ends)

    def edit(self, old: str, new: str) -> types.TextEdit:
        """The smallest edit from one source to another."""
        same = len(os.path.commonprefix([old, new]))
        tail = len(os.path.commonprefix([old[same:][::-1], new[same:][::-1]]))
        inserted = new[same : len(new) - tail].replace("\n", self._line_end)
        return types.TextEdit(self.range(same, len(old) - tail), inserted)
