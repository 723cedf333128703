"""Risk windows such as `0:14` and `15:stop`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.clock import Clock, number_text
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, column_of
from sccsformula.language.arithmetic import anchored

_MAX_WINDOWS = 1000


class Edge(NamedTuple):
    """A number of days from the start of an episode, or from its stop."""

    days: float
    from_stop: bool = False

    def __str__(self) -> str:
        if not self.from_stop:
            return number_text(self.days)
        if not self.days:
            return "stop"
        return f"stop{'+' if self.days > 0 else ''}{number_text(self.days)}"

    def as_data(self) -> float | str:
        return str(self) if self.from_stop else self.days


class Window(NamedTuple):
    first: Edge
    last: Edge

    def __str__(self) -> str:
        return f"{self.first}:{self.last}"

    def bounds(self, clock: Clock, start: Array, stop: Array | None) -> tuple[Array, Array]:
        """The span (a, b] of this window in each episode."""
        opens, closes = (stop if edge.from_stop and stop is not None else start for edge in self)
        last = clock.shifted(closes, self.last.days)
        if stop is not None and not (self.last.from_stop or self.first.from_stop):
            last = np.minimum(last, stop)
        return clock.shifted(opens, self.first.days - clock.tick), last


def check_windows(args: Arguments, windows: Sequence[Window], has_stop: bool) -> None:
    """Record each window that is empty, that overlaps an earlier one, or that lacks its column of stops."""
    if not windows:
        raise args.error("give at least one risk window, such as 0:14.", code="missing-argument")
    if len(windows) > _MAX_WINDOWS:
        raise args.error(f"the limit is {_MAX_WINDOWS:,} windows in one term.")
    nodes = [node for node in args.call.arguments if isinstance(node, ir.Range)]
    for window, node in zip(windows, nodes, strict=True):
        if (window.first.from_stop or window.last.from_stop) and not has_stop:
            message = "this window needs the column that ends each episode: add stop=COLUMN, or supply=DAYS."
            raise args.error(message, node, code="missing-argument")
    clock = Clock(args.continuous)
    durations = _critical_durations(windows)
    start, stop = np.zeros_like(clock.times(durations)), clock.times(durations) if has_stop else None
    opens, closes = map(
        np.array, zip(*(window.bounds(clock, start, stop) for window in windows), strict=True)
    )
    for later, (window, node) in enumerate(zip(windows, nodes, strict=True)):
        if not (closes[later] > opens[later]).any():
            advice = " In continuous time a:b is (a, b]." if args.continuous else ""
            message = f"the window {window} is empty: it must not end before it starts.{advice}"
            args.faults.add(args.error(message, node, code="empty-window"))
        shared = (np.minimum(closes[:later], closes[later]) > np.maximum(opens[:later], opens[later])).any(
            axis=1
        )
        if shared.any():
            advice = "" if args.continuous else " Both ends of a window count, so 0:14 is followed by 15:28."
            message = f"the windows {windows[shared.argmax()]} and {window} overlap.{advice}"
            args.faults.add(args.error(message, node, code="overlapping-windows"))


def _critical_durations(windows: Sequence[Window]) -> list[float]:
    """Lengths of episode such that windows which overlap for any length do so for one of these."""
    edges = [edge for window in windows for edge in window if math.isfinite(edge.days)]
    after_stop = {0.0} | {edge.days for edge in edges if edge.from_stop}
    if not any(edge.from_stop for window in windows for edge in window):
        return [1e9]
    crossings = {a.days - b for a, b in itertools.product(edges, after_stop) if not a.from_stop}
    return [0.0, 2e9, *(duration for duration in crossings if duration > 0)]


def read_window(args: Arguments, node: ir.Node) -> Window:
    if not isinstance(node, ir.Range):
        advice = ""
        if column_of(node):
            advice = f" If {node} ends each episode, write 0:stop, stop={node}. Doses go in a list: [d1, d2]."
        raise args.error(f"a window is written first:last, such as 0:14.{advice}", node)
    first, last = _read_edge(args, node.first), _read_edge(args, node.last)
    if first.from_stop and not last.from_stop and last.days != math.inf:
        raise args.error("a window that starts from stop must end from stop too, or at inf.", node)
    return Window(
        first._replace(days=args.first_day(first.days)), last._replace(days=args.last_day(last.days))
    )


def _read_edge(args: Arguments, node: ir.Node) -> Edge:
    match node:
        case ir.Name("inf" | "Inf"):
            return Edge(math.inf)
        case ir.Unary("-", ir.Name("inf" | "Inf")):
            return Edge(-math.inf)
        case ir.Name("stop"):
            return Edge(0, True)
        case ir.Name():
            raise args.error("a window's ends are days, inf, stop, or stop plus or minus days.", node)
    if (parts := anchored(node)) and parts[0] == ir.Name("stop"):
        return Edge(args.days_of(parts[1], node), True)
    return Edge(args.as_days(node))
