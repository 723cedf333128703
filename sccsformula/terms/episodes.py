"""Exposure episodes, the columns that hold them, and risk windows such as `0:14` and `15:stop`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, is_rising, run_starts
from sccsformula.data.clock import Clock, number_text
from sccsformula.data.people import People
from sccsformula.data.sources import Sources, missing
from sccsformula.data.spans import Spans, Steps, keyed, rows_of, steps_over
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, items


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


def read_windows(args: Arguments, nodes: Sequence[ir.Node], has_stop: bool) -> list[Window]:
    if not nodes:
        raise args.error("give at least one risk window, such as 0:14.")
    windows = [_read_window(args, node, has_stop) for node in nodes]
    clock = Clock(args.continuous)
    durations = _critical_durations(windows)
    start, stop = np.zeros_like(clock.times(durations)), clock.times(durations) if has_stop else None
    opens, closes = map(
        np.array, zip(*(window.bounds(clock, start, stop) for window in windows), strict=True)
    )
    for later, (window, node) in enumerate(zip(windows, nodes, strict=True)):
        if not (closes[later] > opens[later]).any():
            advice = " In continuous time a:b is (a, b]." if args.continuous else ""
            raise args.error(f"the window {window} is empty: it must not end before it starts.{advice}", node)
        shared = (np.minimum(closes[:later], closes[later]) > np.maximum(opens[:later], opens[later])).any(
            axis=1
        )
        if shared.any():
            advice = "" if args.continuous else " Both ends of a window count, so 0:14 is followed by 15:28."
            raise args.error(f"the windows {windows[shared.argmax()]} and {window} overlap.{advice}", node)
    return windows


def _critical_durations(windows: Sequence[Window]) -> list[float]:
    """Lengths of episode such that windows which overlap for any length do so for one of these."""
    edges = [edge for window in windows for edge in window if math.isfinite(edge.days)]
    after_stop = {0.0} | {edge.days for edge in edges if edge.from_stop}
    if not any(edge.from_stop for window in windows for edge in window):
        return [1e9]
    crossings = {a.days - b for a, b in itertools.product(edges, after_stop) if not a.from_stop}
    return [0.0, 2e9, *(duration for duration in crossings if duration > 0)]


def _read_window(args: Arguments, node: ir.Node, has_stop: bool) -> Window:
    if not isinstance(node, ir.Range):
        raise args.error("a window is written first:last, such as 0:14. Doses go in a list: [d1, d2].", node)
    first, last = _read_edge(args, node.first), _read_edge(args, node.last)
    if (first.from_stop or last.from_stop) and not has_stop:
        raise args.error("this window needs the column that ends each episode: add stop=COLUMN.", node)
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
        case ir.Sum((ir.Name("stop"), *rest), (_, *signs)):
            return Edge(args.as_days(ir.Sum(tuple(rest), tuple(signs))), True)
        case ir.Name():
            raise args.error("a window's ends are days, inf, stop, or stop plus or minus days.", node)
    return Edge(args.as_days(node))


class Episodes(NamedTuple):
    """Once `ordered`, distinct and sorted by person, start, stop and dose: their order of precedence."""

    person: Array
    start: Array
    stop: Array | None
    dose: Array

    def take(self, rows: Array | slice) -> Episodes:
        return Episodes(
            self.person[rows],
            self.start[rows],
            None if self.stop is None else self.stop[rows],
            self.dose[rows],
        )

    def of(self, people: slice) -> Episodes:
        """Some people's episodes, ordered here so that a whole registry's are never copied."""
        return self.take(rows_of(self.person, people)).ordered()

    def ordered(self) -> Episodes:
        """In order, and each once: the rows of a person's events repeat their episodes."""
        if is_rising(self.person):
            return self
        episodes = self._without_repeats()
        keys = keyed(episodes.person, episodes.start)
        if is_rising(keys):
            return episodes
        order = np.argsort(keys, kind="stable")
        opens = run_starts(keys[order])
        tied = np.flatnonzero(~(opens & np.roll(opens, -1)))
        rows, last = order[tied], episodes.start if episodes.stop is None else episodes.stop
        order[tied] = rows[np.lexsort((episodes.dose[rows], last[rows], keys[rows]))]
        return episodes.take(order)._without_repeats()

    def _without_repeats(self) -> Episodes:
        new = np.logical_or.reduce([run_starts(column) for column in self if column is not None])
        return self if new.all() else self.take(np.flatnonzero(new))

    def window_spans(self, clock: Clock, windows: Sequence[Window]) -> Spans:
        """Every window of every episode, episode by episode."""
        opens, closes = zip(*(window.bounds(clock, self.start, self.stop) for window in windows), strict=True)
        return Spans(
            np.repeat(self.person, len(windows)), np.stack(opens, 1).ravel(), np.stack(closes, 1).ravel()
        )

    def steps(self, clock: Clock, windows: Sequence[Window], by_dose: bool = False) -> Steps:
        """The window that each day goes to, counted from 1, and through the doses if `by_dose`."""
        levels = np.tile(np.arange(1, len(windows) + 1), len(self.person))
        if by_dose:
            levels += np.repeat(self.dose * len(windows), len(windows))
        return steps_over(self.window_spans(clock, windows), levels)


@dataclass(frozen=True)
class ExposureColumns:
    """A column for each dose, and the columns that end them if episodes have an end."""

    starts: tuple[Column, ...]
    stops: tuple[Column, ...] = ()

    @classmethod
    def read(cls, args: Arguments, with_stop: bool = True) -> ExposureColumns:
        def as_columns(node: ir.Node) -> tuple[Column, ...]:
            if not items(node):
                raise args.error("the list of columns is empty.", node)
            return tuple(args.as_column(item) for item in items(node))

        named = args.unnamed and isinstance(args.unnamed[0], ir.Name | ir.Member | ir.List)
        starts = as_columns(args.unnamed.pop(0) if named else ir.Name("expo", span=args.call.span))
        stops = args.option("stop", as_columns, ()) if with_stop else ()
        if stops and [stop.table for stop in stops] != [start.table for start in starts]:
            raise args.error("stop= needs one column for each start, from the same table: stop=rx$end.")
        if len(set(starts)) < len(starts):
            raise args.error("a column is listed twice.")
        return cls(starts, stops)

    def check_rows(self, sources: Sources) -> None:
        for column in (*self.starts, *self.stops):
            with sources.collecting():
                sources.times(column)
                sources.person_of(column)
        for start, stop in zip(self.starts, self.stops, strict=False):
            opens, closes = sources.times(start), sources.times(stop)
            advice = "Give an episode that is still open the last day observed."
            sources.refuse(
                stop,
                f"is empty where '{start.name}' starts an episode",
                missing(closes) & ~missing(opens),
                advice,
            )
            sources.refuse(
                start, f"is empty where '{stop.name}' ends an episode", missing(opens) & ~missing(closes)
            )
            sources.refuse(stop, f"is before the start of its episode in '{start.name}'", closes < opens)

    def episodes(self, people: People) -> Episodes:
        """Sorted by person alone, and with repeats: read them through `of` or `ordered`."""
        parts = [
            people.records(start, *self.stops[dose : dose + 1]) for dose, start in enumerate(self.starts)
        ]
        if len(parts) == 1:
            (person, times), dose = parts[0], np.broadcast_to(0, len(parts[0][0]))
        else:
            person = np.concatenate([person for person, _ in parts])
            times = [np.concatenate(column) for column in zip(*(times for _, times in parts), strict=True)]
            dose = np.repeat(np.arange(len(parts)), [len(person) for person, _ in parts])
        episodes = Episodes(person, times[0], times[1] if self.stops else None, dose)
        return (
            episodes.take(np.argsort(person, kind="stable")) if (person[1:] < person[:-1]).any() else episodes
        )
