"""The effect of a value, in the value's own units: all that a saved fit needs in order to draw it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, quantiles
from sccsformula.terms.shapes import Basis, Shape, Tally
from sccsformula.terms.variable import Variable

_BINS = 40


class Distribution(NamedTuple):
    """Of the values analysed: the percentiles from 0 to 100, and the share in each of some equal bins."""

    percentiles: Array
    shares: Array

    @classmethod
    def of(cls, tally: Tally) -> Distribution:
        values, counts = tally
        shares = np.histogram(values, _BINS, weights=counts / counts.sum())[0]
        return cls(quantiles(values, counts, np.linspace(0, 1, 101)), shares)

    @property
    def low(self) -> float:
        return float(self.percentiles[0])

    @property
    def high(self) -> float:
        return float(self.percentiles[-1])

    def rounded(self, value: float) -> float:
        """To about a hundredth of the spread, and within the range."""
        spread = self.percentiles[99] - self.percentiles[1] or self.high - self.low or 1
        rounded = round(float(value), 2 - int(np.floor(np.log10(spread))))
        return rounded + 0.0 if self.low <= rounded <= self.high else float(value)


class Part(NamedTuple):
    """What some coefficients add to a curve. They run over the lags within each column of the basis."""

    columns: tuple[str, ...]
    basis: Basis
    # The first and last lag; none for a covariate.
    lags: tuple[int, ...] = ()
    # A row for each lag. None where the value is the mean over several lags, or has no lags.
    lag_basis: Array | None = None

    def rows(self, values: Array, lag: int | None) -> Array:
        """What multiplies the coefficients at each value: summed over the lags, or at one."""
        if self.lag_basis is None:
            return self.basis(values)
        chosen = (
            np.ones(len(self.lag_basis)) if lag is None else np.arange(self.lags[0], self.lags[1] + 1) == lag
        )
        return np.kron(self.basis(values), chosen @ self.lag_basis)

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"basis": self.basis.to_dict()}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> Part:
        over_lags = None if content["lag_basis"] is None else np.array(content["lag_basis"], dtype=float)
        part = cls(
            tuple(content["columns"]), Basis.from_dict(content["basis"]), tuple(content["lags"]), over_lags
        )
        if part.rows(np.zeros(1), None).shape[1] != len(part.columns):
            raise ValueError("the basis and the coefficients of a curve disagree")
        return part


@dataclass(frozen=True, eq=False)
class ResponseCurve:
    # The series or covariate, without any group.
    exposure: str
    parts: tuple[Part, ...]
    distribution: Distribution
    # The value that others are compared with, unless the reader names one.
    reference: float
    # If it is a straight line, the step in the value that its coefficients are for.
    unit: float | None
    # The terms whose coefficients the summary leaves out for the curve.
    folded_terms: tuple[str, ...] = ()
    # What the curve holds for, if a numeric modifier changes it.
    remark: str = ""
    # Whether the values are dates, as days from 1970.
    dated: bool = False
    # Whether the values are a daily series that everybody reads, and so are nobody's own.
    is_shared_series: bool = False

    @property
    def columns(self) -> list[str]:
        return [column for part in self.parts for column in part.columns]

    @property
    def lags(self) -> list[int]:
        """The lags that have an effect of their own."""
        if any(part.lag_basis is None for part in self.parts):
            return []
        return sorted({lag for part in self.parts for lag in range(part.lags[0], part.lags[1] + 1)})

    @property
    def is_one_slope(self) -> bool:
        return self.unit is not None and len(self.lags) <= 1

    def to_dict(self) -> dict[str, Any]:
        parts = [part.to_dict() for part in self.parts]
        return vars(self) | {"parts": parts, "distribution": self.distribution._asdict()}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> ResponseCurve:
        return cls(
            exposure=str(content["exposure"]),
            parts=tuple(map(Part.from_dict, content["parts"])),
            distribution=Distribution(
                *(np.array(content["distribution"][key], dtype=float) for key in Distribution._fields)
            ),
            reference=float(content["reference"]),
            unit=None if content["unit"] is None else float(content["unit"]),
            folded_terms=tuple(content["folded_terms"]),
            remark=str(content["remark"]),
            dated=bool(content.get("dated", False)),
            is_shared_series=content.get("is_shared_series") is True,
        )


class CurveSource(NamedTuple):
    """What a variable knows of its curve before the columns are coded."""

    exposure: str
    # Tells apart different exposures of one name.
    identity: str
    shape: Shape
    part: Part
    distribution: Distribution
    folded: bool
    dated: bool = False
    is_shared_series: bool = False


@dataclass(frozen=True, kw_only=True)
class CurvedVariable(Variable):
    source: CurveSource
