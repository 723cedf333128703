"""The rows that a data error counts and quotes. They stay data, so that a cluster can add up its workers'."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from sccsformula.data.io.source import QUOTED, rows_text
from sccsformula.messages import Aside, Count, Message, marked_fields, with_fields


class RowCount(Count):
    """How many rows are at fault. Any other count in a message is already that of the whole study."""


@dataclass(frozen=True)
class QuotedRows(Aside):
    """' (rows 4, 9, 12, ...: a, b, c)'. `first` holds the number and the cell of each row that is quoted."""

    row_word: str = "row"
    total: int = 0
    first: tuple[tuple[int, str], ...] = ()

    @classmethod
    def of(cls, row_word: str, total: int, first: Iterable[tuple[int, str]]) -> QuotedRows:
        first = tuple(first)
        numbers, cells = [number for number, _ in first], ", ".join(cell for _, cell in first)
        return cls(f" ({rows_text(row_word, numbers, total)}: {cells})", "", row_word, total, first)

    @property
    def count(self) -> RowCount:
        return RowCount(self.total, "row")


def kind_of(problem: Message) -> tuple[str, Message]:
    """What the problems that differ only in their rows have in common."""
    return problem.code, _with_rows(problem, QuotedRows(""))


def added_up(problems: Sequence[Message]) -> Message:
    """One problem with all the rows of several of one kind."""
    parts = [field for own in problems for field in marked_fields(own) if isinstance(field, QuotedRows)]
    if not parts:
        return problems[0]
    first = sorted(row for part in parts for row in part.first)[:QUOTED]
    total = sum(part.total for part in parts)
    return _with_rows(problems[0], QuotedRows.of(parts[0].row_word, total, first))


def _with_rows(problem: Message, rows: QuotedRows) -> Message:
    replacements: dict[type, Any] = {QuotedRows: rows, RowCount: rows.count}
    return with_fields(problem, lambda field: replacements.get(type(field), field))
