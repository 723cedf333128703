"""The effect of a value or of time, in its own units: all that a saved fit needs in order to draw it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, quantiles
from sccsformula.terms.shapes import Shape, Tally
from sccsformula.terms.splines import Basis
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


class Placement(NamedTuple):
    """A spline whose knots are at percentiles of the values, so that sites share it on that scale."""

    kind: str
    percentiles: tuple[float, ...]

    @classmethod
    def of(cls, shape: Shape) -> Placement | None:
        # The columns of cr() depend on all the values, and not on the knots alone.
        return cls(shape.kind, shape.percentiles) if shape.percentiles and shape.kind != "cr" else None

    def basis(self, breaks: Array, degree: int) -> Basis:
        return Shape(
            self.kind, knots=tuple(breaks[1:-1]), bounds=tuple(breaks[[0, -1]]), degree=degree
        ).basis()


class CurvePart(NamedTuple):
    """What some coefficients add to a curve. They run over the lags within each column of the basis."""

    columns: tuple[str, ...]
    basis: Basis
    # The first and last lag; none for a covariate.
    lags: tuple[int, ...] = ()
    # A row for each lag. None where the value is the mean over several lags, or has no lags.
    lag_basis: Array | None = None
    placement: Placement | None = None

    def rows(self, values: Array, lag: int | None) -> Array:
        """What multiplies the coefficients at each value: summed over the lags, or at one."""
        if self.lag_basis is None:
            return self.basis(values)
        chosen = (
            np.ones(len(self.lag_basis)) if lag is None else np.arange(self.lags[0], self.lags[1] + 1) == lag
        )
        return np.kron(self.basis(values), chosen @ self.lag_basis)

    def shares_basis(self, other: CurvePart) -> bool:
        """On the scale of the values, or on that of their percentiles."""
        if self.placement and (self.placement, self.basis.degree) == (other.placement, other.basis.degree):
            return True
        return self.basis.is_like(other.basis)

    def summed(self) -> tuple[CurvePart, Array]:
        """The part with its lags added up, and what turns these coefficients into its own."""
        identity = np.eye(self.basis.size)
        if self.lag_basis is None:
            return self, identity
        part = self._replace(columns=self.columns[:: self.lag_basis.shape[1]], lag_basis=None)
        return part, np.kron(identity, self.lag_basis.sum(axis=0))

    def to_dict(self) -> dict[str, Any]:
        placement = self.placement._asdict() if self.placement else None
        return self._asdict() | {"basis": self.basis.to_dict(), "placement": placement}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> CurvePart:
        over_lags = None if content["lag_basis"] is None else np.array(content["lag_basis"], dtype=float)
        part = cls(
            tuple(content["columns"]), Basis.from_dict(content["basis"]), tuple(content["lags"]), over_lags
        )
        if placed := content.get("placement"):
            part = part._replace(placement=Placement(str(placed["kind"]), tuple(placed["percentiles"])))
        if part.rows(np.zeros(1), None).shape[1] != len(part.columns):
            raise ValueError("the basis and the coefficients of a curve disagree")
        return part


@dataclass(frozen=True, eq=False)
class ResponseCurve:
    # The series or covariate, without any group.
    exposure: str
    parts: tuple[CurvePart, ...]
    distribution: Distribution
    # The value that others are compared with, unless the reader names one. None for a curve over time,
    # whose basis is 0 at its own baseline: no exposure, the median event or the year's mean.
    reference: float | None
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
    # For a curve over time, the times at which it is shown. It holds from the first to the last.
    times: Array | None = None
    # Whether it was saved at those times alone, and they lie too far apart to give it between them.
    is_coarse: bool = False

    @classmethod
    def over_time(
        cls, label: str, columns: tuple[str, ...], basis: Basis, times: Array, dated: bool = False
    ) -> ResponseCurve:
        span = Distribution(np.linspace(times[0], times[-1], 101), np.zeros(0))
        return cls(label, (CurvePart(columns, basis),), span, None, None, dated=dated, times=times)

    def with_columns(self, columns: tuple[str, ...]) -> ResponseCurve:
        """The same curve over time, from other coefficients."""
        return replace(self, parts=(self.parts[0]._replace(columns=columns),))

    @property
    def is_over_time(self) -> bool:
        return self.times is not None

    @property
    def is_on_percentiles(self) -> bool:
        return any(part.placement for part in self.parts)

    def summed(self) -> tuple[ResponseCurve, Array]:
        """The curve over all its lags, and what turns these coefficients into its own."""
        from scipy.linalg import block_diag

        parts, sums = zip(*(part.summed() for part in self.parts), strict=True)
        return replace(self, parts=parts), block_diag(*sums)

    @property
    def is_cyclic(self) -> bool:
        return self.parts[0].basis.cyclic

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
            parts=tuple(map(CurvePart.from_dict, content["parts"])),
            distribution=Distribution(
                *(np.array(content["distribution"][key], dtype=float) for key in Distribution._fields)
            ),
            reference=None if content["reference"] is None else float(content["reference"]),
            unit=None if content["unit"] is None else float(content["unit"]),
            folded_terms=tuple(content["folded_terms"]),
            remark=str(content["remark"]),
            dated=bool(content.get("dated", False)),
            is_shared_series=content.get("is_shared_series") is True,
            times=None if content.get("times") is None else np.array(content["times"], dtype=float),
            is_coarse=bool(content.get("is_coarse", False)),
        )


class CurveSource(NamedTuple):
    """What a variable knows of its curve before the columns are coded."""

    exposure: str
    # Tells apart different exposures of one name.
    identity: str
    shape: Shape
    part: CurvePart
    distribution: Distribution
    folded: bool
    dated: bool = False
    is_shared_series: bool = False


@dataclass(frozen=True, kw_only=True)
class CurvedVariable(Variable):
    source: CurveSource
