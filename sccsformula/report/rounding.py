"""Counts as multiples of a step, and figures from which no exact count can be worked back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sccsformula.messages import Count


@dataclass(frozen=True)
class Rounding:
    step: int
    # A multiple of the step, so that no count is rounded to a small one.
    least: int

    @classmethod
    def of(cls, step: int, least: int) -> Rounding:
        return cls(step, step * math.ceil(least / step))

    def count(self, count: float) -> float:
        """The nearest multiple, or NaN for a small count."""
        if not math.isfinite(count) or 0 < count < self.least:
            return math.nan
        return self.step * math.floor(count / self.step + 0.5)

    def in_message(self, count: Count) -> float | None:
        shown = self.count(math.nan if count.value is None else count.value)
        return None if math.isnan(shown) else shown

    def bounds(self, count: float) -> tuple[float, float]:
        """The lowest and the highest count that are shown as this one is."""
        if count < self.least:
            return (1, self.least - 1) if count else (0, 0)
        shown = self.count(count)
        return max(self.least, shown - self.step // 2), shown + (self.step - 1) // 2

    def cells(self, counts: Sequence[float], total: float) -> list[float]:
        """Of one term's levels. All are withheld if their bounds leave a small one a single value."""
        n_small = sum(0 < count < self.least for count in counts)
        if n_small and self.least > 2 and sum(counts) == total:
            low, high = np.sum([self.bounds(count) for count in counts], axis=0)
            least_total, most_total = self.bounds(total)
            if low == most_total or high == least_total:
                return [math.nan] * len(counts)
        return [self.count(count) for count in counts]


def blurred(table: pd.DataFrame) -> pd.DataFrame:
    """With limits and p-values to about two digits. In full, those of t give its degrees of freedom."""
    table = table.copy()
    for name in {"p_value", "lr_p_value", "adjusted_p_value", "q_value"} & set(table):
        table[name] = [float(f"{value:.2g}") for value in table[name].astype(float)]
    if {"ci_lower", "ci_upper"} <= set(table):
        lower, upper = (table[name].to_numpy(float) for name in ("ci_lower", "ci_upper"))
        with np.errstate(all="ignore"):
            step = 10 ** np.floor(np.log10((upper - lower) / 30))
            is_bounded = np.isfinite(step) & (step > 0)
            table["ci_lower"] = np.where(is_bounded, np.floor(lower / step) * step, lower)
            table["ci_upper"] = np.where(is_bounded, np.ceil(upper / step) * step, upper)
    return table
