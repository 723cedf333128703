"""Tables as text and as HTML."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import NamedTuple

# A summary's cells are written with these, so they can be imported from here with it.
from sccsformula.wording import (  # noqa: F401
    amount_text,
    estimate_text,
    interval_text,
    p_text,
    ratio_digits,
    ratio_text,
)

_LONGEST_FORMULA = 600


class Heading(list[str]):
    """A row of a table that opens a section: its title, and empty cells."""

    is_heading = True

    @classmethod
    def of(cls, title: str, width: int) -> Heading:
        return cls([title, *[""] * (width - 1)])


class SummaryParts(NamedTuple):
    """Lines above, a table whose first row is its header, and lines below."""

    head: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    foot: Sequence[str] = ()


class Summary(str):
    """Text that shows as it is in a terminal, and as a table in a notebook."""

    html: str = ""
    # What it was made of, for a page that lays it out in its own way. Warnings are no part of it.
    parts: SummaryParts | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        head: Sequence[str],
        rows: Sequence[Sequence[str]] = (),
        foot: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> Summary:
        """Lines above, any warnings, a table whose first row is its header, and lines below."""
        warned = [f"Warning: {warning}" for warning in warnings]
        parts = ["\n".join(head), "\n".join(warned), aligned(rows), "\n".join(foot)]
        summary = cls("\n\n".join(part for part in parts if part))
        marked = _paragraph(warned, "; border-left: 3px solid #b3261e; padding-left: 0.6em")
        summary.html = "".join([_paragraph(head), marked, html_table(rows), _paragraph(foot)])
        summary.parts, summary.warnings = SummaryParts(head, rows, foot), tuple(warnings)
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        # The classes stop a notebook's MathJax from reading `$x$` as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.html}</div>'


def printable(text: str) -> str:
    """A user's text without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row, (first, *others) in zip(rows, cells, strict=True):
        if isinstance(row, Heading):
            lines.append("")
        lines.append("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())
    return "\n".join(lines)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    head = "".join(f"<th>{html.escape(cell)}</th>" for cell in rows[0])
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(map(_html_row, rows[1:]))}</tbody></table>"


def _html_row(row: Sequence[str]) -> str:
    if isinstance(row, Heading):
        return f'<tr><th colspan="{len(row)}" style="text-align: left">{html.escape(row[0])}</th></tr>'
    return "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>"


def _paragraph(lines: Sequence[str], style: str = "") -> str:
    text = "<br>".join(map(html.escape, lines))
    return f'<p style="white-space: pre-wrap{style}">{text}</p>' if lines else ""


def formula_text(formula: str) -> str:
    return formula if len(formula) <= _LONGEST_FORMULA else f"{formula[:_LONGEST_FORMULA]} ..."
