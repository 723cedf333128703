"""Tables as text and as HTML."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

_LONGEST_FORMULA = 600


class SummaryParts(NamedTuple):
    """Lines above, a table whose first row is its header, and lines below."""

    head: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    foot: Sequence[str] = ()


class Summary(str):
    """Text that shows as it is in a terminal, and as a table in a notebook."""

    html: str = ""
    # What it was made of, for a page that lays it out in its own way.
    parts: SummaryParts | None = None

    @classmethod
    def of(cls, head: Sequence[str], rows: Sequence[Sequence[str]] = (), foot: Sequence[str] = ()) -> Summary:
        """Lines above, a table whose first row is its header, and lines below."""
        parts = ["\n".join(head), aligned(rows), "\n".join(foot)]
        summary = cls("\n\n".join(part for part in parts if part))
        summary.html = "".join([_paragraph(head), html_table(rows), _paragraph(foot)])
        summary.parts = SummaryParts(head, rows, foot)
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
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    head = "".join(f"<th>{html.escape(cell)}</th>" for cell in rows[0])
    body = "".join(
        "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in rows[1:]
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _paragraph(lines: Sequence[str]) -> str:
    return f'<p style="white-space: pre-wrap">{"<br>".join(map(html.escape, lines))}</p>' if lines else ""


def formula_text(formula: str) -> str:
    return formula if len(formula) <= _LONGEST_FORMULA else f"{formula[:_LONGEST_FORMULA]} ..."


def ratio_text(log_ratio: float, digits: int = 3) -> str:
    """exp(log_ratio) to three figures, or more where those would hide how far it is from 1."""
    if math.isnan(log_ratio):
        return "-"
    if abs(log_ratio) > 700:
        return "inf" if log_ratio > 0 else "0"
    return f"{math.exp(log_ratio):#.{digits}g}".rstrip(".")


def ratio_digits(lower: float, upper: float) -> int:
    """Enough figures to tell the ends of an interval apart."""
    width = upper - lower
    return min(10, max(3, 2 - math.floor(math.log10(width)))) if 0 < width < math.inf else 3


def interval_text(lower: float, upper: float) -> str:
    if math.isnan(lower) or math.isnan(upper):
        return ""
    digits = ratio_digits(lower, upper)
    return f"({ratio_text(lower, digits)}, {ratio_text(upper, digits)})"


def estimate_text(estimate: float, lower: float, upper: float) -> str:
    """'3.23 (1.53, 6.79)', from the log scale."""
    return f"{ratio_text(estimate, ratio_digits(lower, upper))} {interval_text(lower, upper)}".strip()


def p_text(p: float) -> str:
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def amount_text(amount: float) -> str:
    if math.isnan(amount):
        return ""
    return f"{amount:,.0f}" if amount >= 1000 or abs(amount - round(amount)) < 1e-6 else f"{amount:.4g}"
