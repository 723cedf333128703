"""The lags of a series, and the product of a shape over its values with one over the lags."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.series import DailySeries
from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.messages import Message
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.response_curve import CurvePart, Placement
from sccsformula.terms.shapes import Shape, Tally, read_shape

_MAX_LAGS = 3660
# The windows of so many entries stay in the processor's cache.
_ENTRIES_AT_ONCE = 100_000


@dataclass(frozen=True)
class Lags:
    first: int = 0
    last: int = 0
    # Whether each lag has an effect, or their mean has one.
    distributed: bool = False
    shape: Shape | None = None

    @property
    def width(self) -> int:
        return self.last - self.first + 1

    @property
    def suffix(self) -> str:
        """What a mean, or a single lag, adds to the name."""
        if self.distributed or self.first == self.last == 0:
            return ""
        return f"[lag {self.first}:{self.last}]" if self.width > 1 else f"[lag {self.first}]"

    def describe(self) -> str:
        if self.distributed:
            constraint = f" in the shape {self.shape.text}" if self.shape else ""
            return f", with an effect at each lag of {self.first} to {self.last} days{constraint}"
        if self.width > 1:
            return f", averaged over lags of {self.first} to {self.last} days"
        return f", {self.first} days earlier" if self.first else ""

    def basis(self, note: Callable[[Message], None]) -> Array | None:
        """A row for each lag; None for a mean over several."""
        if self.shape is None:
            return np.eye(self.width) if self.distributed or self.width == 1 else None
        lags = np.arange(self.first, self.last + 1.0)
        tally = Tally(lags, np.ones(self.width, dtype=int))

        def over_lags(own: Message) -> None:
            note(Message(own.code, "over the lags, {note}", note=own))

        return self.shape.settled(lambda: tally, over_lags).basis()(lags)


def read_lags(args: Arguments) -> Lags:
    mean, each, shape = args["lag"], args["lags"], args["lag_shape"]
    if mean and each:
        raise args.conflict(
            "lag= is the mean over some lags and lags= an effect at each, so give one of them."
        )
    if each is None:
        if shape:
            raise args.conflict(
                "lag_shape= shapes the effects of lags=, as in lags=0:21. lag= is their mean."
            )
        first, last = mean or (0, 0)
        args.settle("lag", first if first == last else mean)
        return Lags(first, last)
    lags = Lags(each[0], each[1], distributed=True, shape=shape)
    if lags.width == 1:
        hint = f"lags=0:{lags.last} for every lag up to it, or " if lags.last > 0 else ""
        raise args.error(f"lags= is a range. Write {hint}lag={lags.last} for that lag alone.")
    if shape:
        _check_lag_shape(args, lags, shape)
    return lags


def _check_lag_shape(args: Arguments, lags: Lags, shape: Shape) -> None:
    if shape.is_curved and not all(lags.first < knot < lags.last for knot in shape.knots):
        raise args.error(f"the knots of {shape.text} must lie between the lags {lags.first} and {lags.last}.")
    basis = None if (shape.df or 0) > lags.width else lags.basis(lambda _: None)
    if basis is None or np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise args.error(
            f"the lags {lags.first}:{lags.last} cannot tell apart all the columns of {shape.text}"
            f"{', with its constant' * shape.has_constant}. Take fewer knots, or leave lag_shape= out for a "
            "free effect at each lag."
        )


def _read_range(args: Arguments, node: ir.Node) -> tuple[int, int]:
    ends = (node.first, node.last) if isinstance(node, ir.Range) else (node, node)
    if isinstance(node, ir.List) or (isinstance(node, ir.Call) and node.name == "c"):
        raise args.error("lags are a range, written with a colon: 0:3.", node)
    first, last = map(args.as_days, ends)
    if first != int(first) or last != int(last) or not 0 <= last - first < _MAX_LAGS:
        raise args.error(
            f"a lag is whole days, or a rising range of at most {_MAX_LAGS:,} such as 0:2.", node
        )
    return int(first), int(last)


LAGS = (
    Argument(
        "lag",
        "days or range",
        "The series so many days earlier, or its mean over these lags.",
        None,
        positional=True,
        read=_read_range,
    ),
    Argument("lags", "range", "An effect at each of these lags.", None, read=_read_range),
    Argument(
        "lag_shape",
        "shape",
        "The shape of the effects over the lags.",
        None,
        read=functools.partial(read_shape, has_constant=True),
    ),
)


@dataclass(frozen=True, eq=False)
class CrossBasis:
    """A day's code is its value. With distributed lags it is the row of the series at which they end."""

    series: DailySeries
    shape: Shape
    lags: Lags
    lag_basis: Array | None
    # Gives the columns had the series held other values.
    change: Callable[[Array], Array] = np.asarray

    def codes(self, key: Array, day: Array) -> Array:
        """NaN for a day that lacks any lag."""
        last = self.lags.last if self.lags.distributed else self.lags.first
        rows = self.series.rows(key, day, self.lags.first, last)
        return np.where(rows < 0, np.nan, rows if self.lags.distributed else self.series.values[rows])

    @property
    def basis(self) -> Callable[[Array], Array] | None:
        """None where the code is the one column."""
        return None if self.shape == Shape() and not self.lags.distributed else self.columns

    @functools.cached_property
    def _by_day(self) -> Array:
        """The shape's columns on each day of the series."""
        position, distinct = self.series.distinct
        return self.shape.basis()(self.change(distinct)).take(position, axis=0)

    def columns(self, codes: Array) -> Array:
        """They run over the lag basis within each column of the value's basis."""
        if not self.lags.distributed:
            return self.shape.basis()(self.change(np.nan_to_num(codes)))
        assert self.lag_basis is not None
        by_day = self._by_day
        width, size = self.lags.width, by_day.shape[1]
        # A window is the rows of its days end to end, from the longest lag to the shortest.
        weights = np.einsum("lk,vw->lvwk", self.lag_basis[::-1], np.eye(size)).reshape(width * size, -1)
        windows = np.lib.stride_tricks.sliding_window_view(by_day.ravel(), width * size)[::size]
        starts, columns = self._window_starts(codes), np.empty((len(codes), weights.shape[1]))
        step = max(1, _ENTRIES_AT_ONCE // len(weights))
        for first in range(0, len(codes), step):
            np.matmul(windows[starts[first : first + step]], weights, out=columns[first : first + step])
        return columns

    def reaches(self, codes: Array, wanted: Callable[[Array], Array]) -> Array:
        """Whether any value over each day's lags is `wanted`."""
        if not self.lags.distributed:
            return wanted(codes)
        so_far, starts = np.append(0, np.cumsum(wanted(self.series.values))), self._window_starts(codes)
        return so_far[starts + self.lags.width] > so_far[starts]

    def _window_starts(self, codes: Array) -> Array:
        return np.fmax(codes - (self.lags.width - 1), 0).astype(np.int64)

    def labels(self, exposure: str) -> tuple[str, ...]:
        over_lags = [self.lags.suffix]
        if self.lags.shape and self.lag_basis is not None:
            over_lags = [f"[lag basis {column + 1}]" for column in range(self.lag_basis.shape[1])]
        elif self.lags.distributed:
            over_lags = [f"[lag {lag}]" for lag in range(self.lags.first, self.lags.last + 1)]
        return tuple(exposure + value + lag for value in self.shape.labels() for lag in over_lags)

    def part(self, labels: tuple[str, ...]) -> CurvePart:
        lags = (self.lags.first, self.lags.last)
        return CurvePart(labels, self.shape.basis(), lags, self.lag_basis, Placement.of(self.shape))


@register_term("lag", "Lag", "crossbasis", "onebasis")
class RFunction(Term):
    """Says how env() writes what R does with these."""

    listed = False

    def __init__(self, args: Arguments) -> None:
        call, series = args.call, args.unnamed[0] if args.unnamed else ir.Name("x")
        given = {node.name: node.value for node in call.arguments if isinstance(node, ir.Keyword)}
        lag = args.unnamed[1] if len(args.unnamed) > 1 else given.get("lag", given.get("k", given.get("n")))
        if isinstance(series, ir.Call) and series.name == "env":
            start = ", ".join(map(str, series.arguments))
        elif isinstance(series, ir.Member):
            start = f"{series}, time=date"
        else:
            start = str(series)
        days = _days_in(lag)
        if call.name == "onebasis":
            options = "shape=ns(df=3)"
        elif call.name == "crossbasis":
            first, last = days if len(days) == 2 else (0, days[0] if days and days[0] > 0 else 21)
            options = f"lags={first}:{last}, shape=ns(df=3), lag_shape=ns(df={min(3, last - first + 1)})"
        else:
            options = f"lags={days[0]}:{days[1]}" if len(days) == 2 else f"lag={days[0] if days else 1}"
        needs = "" if "time=" in start else " A column of the data needs the response counts(y, time=date)."
        raise FormulaError(
            f"`{call.name}()` is R's. Here, write `env({start}, {options})`.{needs}",
            call.span,
            code="unknown-term",
        )


def _days_in(node: ir.Node | None) -> list[int]:
    """The whole numbers in `3`, `0:3` or `c(0, 3)`."""
    match node:
        case ir.Range(first, last) | ir.Call("c", (first, last)):
            return _days_in(first) + _days_in(last)
        case ir.Number(value) if np.isfinite(value):
            return [int(value)]
    return []
