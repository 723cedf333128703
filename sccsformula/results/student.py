"""What an estimate over its standard error is referred to: Student's t, which is normal in the limit."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.messages import Message, Safe


def check_level(level: float) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise UsageError(
            Message(
                "invalid-usage",
                "level must lie between 0 and 1, such as 0.95; it is {level!r}.",
                level=Safe(level),
            )
        )


def normal_quantile(level: float) -> float:
    """How many standard errors an interval at `level` reaches to each side."""
    check_level(level)
    return float(special.ndtri((1 + level) / 2))


class Student(NamedTuple):
    degrees_of_freedom: float = math.inf

    @property
    def is_normal(self) -> bool:
        return math.isinf(self.degrees_of_freedom)

    def quantile(self, level: float) -> float:
        """How many standard errors an interval at `level` reaches to each side."""
        normal = normal_quantile(level)
        return normal if self.is_normal else float(special.stdtrit(self.degrees_of_freedom, (1 + level) / 2))

    def p_value(self, z: Any) -> Any:
        """Two-sided."""
        below = -np.abs(z)
        return 2 * (special.ndtr(below) if self.is_normal else special.stdtr(self.degrees_of_freedom, below))

    def joint_p_value(self, statistic: float, df: int) -> float:
        """Of Wald's statistic for `df` contrasts: by chi-squared, or as Hotelling's T-squared."""
        if self.is_normal:
            return float(special.chdtrc(df, statistic))
        left = self.degrees_of_freedom - df + 1
        if left < 1:
            return math.nan
        return float(special.fdtrc(df, left, statistic * left / (self.degrees_of_freedom * df)))

    def scales(self, random: np.random.Generator, draws: int) -> Array:
        """What turns each of so many normal vectors into a draw of the multivariate t."""
        if self.is_normal:
            return np.ones(draws)
        return np.sqrt(self.degrees_of_freedom / random.chisquare(self.degrees_of_freedom, draws))


NORMAL = Student()
