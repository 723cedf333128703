"""A table as a journal prints it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from sccsformula.results.text import Summary

_UNWRITABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def clean(text: str) -> str:
    """One line, without the characters that XML forbids."""
    return _UNWRITABLE.sub(" ", text)


class Row(NamedTuple):
    """A heading opens a group of rows, and only its first cell is filled."""

    cells: Sequence[str]
    is_heading: bool = False
    indent: int = 0


@dataclass(frozen=True)
class PaperTable:
    """The first `text_columns` hold words, and the others figures."""

    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    footnotes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    text_columns: int = 1

    @classmethod
    def of_summary(cls, summary: Summary, title: str = "") -> PaperTable:
        """What a result prints. Without a `title`, a single line above the table serves as one."""
        head, rows, foot = summary.parts or ((), (), [str(summary)])
        if not title and len(head) == 1 and rows:
            title, head = head[0], ()
        body = [Row(tuple(row), getattr(row, "is_heading", False)) for row in rows[1:]]
        lines = [line for text in (*head, *foot) for line in text.splitlines() if line]
        return cls(title, tuple(rows[0]) if rows else (), body, lines, summary.warnings)

    @property
    def remarks(self) -> list[str]:
        """All that stands under the table, the warnings first."""
        return [*(f"Warning: {warning}" for warning in self.warnings), *self.footnotes]

    def cells(self, row: Row) -> list[str]:
        """One for each column."""
        return [*map(clean, row.cells), *[""] * (len(self.header) - len(row.cells))]
