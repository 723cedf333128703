"""Ratios, intervals and counts as text, for tables and plots alike."""

from __future__ import annotations

import math

from sccsformula.messages import counted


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


def count_text(count: float | None, noun: str, plural: str | None = None) -> str:
    """'12 events'. A saved result may have been written without its counts."""
    if count is None:
        return f"an undisclosed number of {plural or noun + 's'}"
    return counted(count, noun, plural)


def amount_text(amount: float | None) -> str:
    if amount is None or math.isnan(amount):
        return ""
    return f"{amount:,.0f}" if amount >= 1000 or abs(amount - round(amount)) < 1e-6 else f"{amount:.4g}"
