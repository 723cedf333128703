"""`expo(...)`: risk windows after each exposure, or a smooth effect over one window."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array, sorted_distinct
from sccsformula.data.people import People
from sccsformula.data.sources import Sources, missing
from sccsformula.data.spans import Spans, Steps, steps_over
from sccsformula.errors import LimitError
from sccsformula.language.arguments import Arguments
from sccsformula.terms import splines
from sccsformula.terms.covariate import settled_levels
from sccsformula.terms.episodes import Episodes, ExposureColumns, Window, read_windows
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Curve, Track, Variable, overlay, regular_cuts, stepped

_OUTSIDE = -1.0
_MAX_WINDOWS = 1000
_MAX_SPLINE = 100


def exposure_curve(
    people: People, name: str, episodes: Episodes, window: Window, size: int, smoothing: float | None
) -> Variable:
    """B-splines on even knots, with squared second differences as their roughness (a P-spline)."""
    clock, first, width = people.clock, window.first.days, window.last.days - window.first.days
    knots = splines.even_knots(0, width, size)
    step = width / (2 * (size - 3)) if clock.continuous else 1

    def track(block: slice) -> Track:
        held = episodes.of(block)
        latest = steps_over(held.window_spans(clock, [window]), np.arange(1, len(held.person) + 1))
        origin = np.append(0, held.start + first)

        def days_into_window(person: Array, time: Array) -> Array:
            episode = latest.at(person, time)
            return np.where(episode > 0, np.maximum(time - origin[episode], 0), _OUTSIDE)

        return Track(sorted_distinct(regular_cuts(latest.spans()[0], step)), days_into_window)

    def basis(days: Array) -> Array:
        return splines.cubic_basis(days, knots) * (days != _OUTSIDE)[:, None]

    x = np.linspace(0, width, 200) if clock.continuous or width > 1000 else np.arange(width + 1.0)
    return Variable(
        name=name,
        labels=tuple(f"{name}[spline {k + 1}]" for k in range(size)),
        track=track,
        basis=basis,
        smooth=clock.continuous,
        n_cuts=int(len(episodes.person) * (width / step + 2)),
        curve=Curve(first + x, basis(x), f"days since {name}"),
        roughness=np.diff(np.eye(size), 2, axis=0),
        smoothing=smoothing,
    )


@register_term("expo")
class Exposure(Term):
    def __init__(self, args: Arguments) -> None:
        self.source = ExposureColumns.read(args)
        self.by_dose = args.option("by_dose", args.as_flag, False)
        self.by = args.option("by", args.as_column)
        self.spline = args.option("spline", functools.partial(args.as_count, least=4))
        self.smoothing = args.option("smoothing", args.as_number)
        self.alias = args.option("name", args.as_label)
        nodes = args.rest()
        args.refuse_unread()
        if len(nodes) > _MAX_WINDOWS:
            raise args.error(f"the limit is {_MAX_WINDOWS:,} windows in one term.")
        self.windows = read_windows(args, nodes, bool(self.source.stops))
        self.names = [str(self.alias or column.name) for column in self.source.starts]
        # Set by a pre() term that takes time away from the windows.
        self.pre_exposure: Callable[[People], Callable[[slice], Spans]] | None = None
        self.may_interact = not (self.by or self.spline)
        self._check_options(args)

    def _check_options(self, args: Arguments) -> None:
        starts = self.source.starts
        if self.by_dose and (len(starts) < 2 or self.alias or self.by or self.spline):
            raise args.error(
                "by_dose=true needs a column for each dose, [d1, d2], and no name=, by= or spline=."
            )
        if self.by and (len(starts) > 1 or self.by.table != starts[0].table or self.spline):
            raise args.error("by= needs one column of starts in the same table, and no spline=.")
        if self.smoothing is not None and (self.smoothing < 0 or not self.spline):
            raise args.error("smoothing= goes with spline=, and cannot be negative.")
        if self.spline:
            (first, last), *others = self.windows
            if others or first.from_stop or last.from_stop or not 0 < last.days - first.days < math.inf:
                raise args.error("spline= needs one window of fixed length, such as 0:42.")
            if self.spline > _MAX_SPLINE:
                raise args.error(f"the limit for spline= is {_MAX_SPLINE}.")

    def link(self, terms: Sequence[Term]) -> None:
        own = self.source.starts[0]
        if own.table and not self.alias:
            others = (term.source.starts[0] for term in terms if isinstance(term, Exposure))
            if any(other.name == own.name and other != own for other in others):
                self.names = [str(column) for column in self.source.starts]

    def describe(self) -> str:
        columns = " or ".join(map(str, self.source.starts))
        windows = ", ".join(map(str, self.windows))
        shape = f"a penalised spline with {self.spline} columns over" if self.spline else "risk windows"
        each = "dose" if self.by_dose else self.by and f"level of {self.by}"
        return f"{shape} {windows}, in days from each {columns}" + (
            f", with an effect for each {each}" if each else ""
        )

    def check_rows(self, sources: Sources) -> None:
        self.source.check_rows(sources)
        if self.by:
            empty = sources.table_of(self.by).labels(self.by.name).codes < 0
            sources.refuse(
                self.by, "is empty in an episode", empty & ~missing(sources.times(self.source.starts[0]))
            )

    def variable(self, people: People) -> Variable:
        if self.by:
            return self._by_level(people)
        episodes = self.source.episodes(people)
        if self.spline:
            return exposure_curve(
                people, self.names[0], episodes, self.windows[0], self.spline, self.smoothing
            )
        pre_exposure = self.pre_exposure and self.pre_exposure(people)

        def steps(block: slice) -> Steps:
            own = episodes.of(block).steps(people.clock, self.windows, self.by_dose)
            if pre_exposure is None:
                return own
            spans, levels = own.spans()
            source, kept = spans.outside(pre_exposure(block))
            return steps_over(kept, levels[source])

        labels = [
            f"{name}[{window}]"
            for name in self.names[: None if self.by_dose else 1]
            for window in self.windows
        ]
        return Variable(
            name=self.names[0],
            labels=(f"{self.names[0]}[none]", *labels),
            track=lambda block: stepped(steps(block)),
            factor=True,
            windows=True,
            n_cuts=len(episodes.person) * (len(self.windows) + 1),
        )

    def _by_level(self, people: People) -> Variable:
        start = self.source.starts[0]
        person, times = people.records(start, *self.source.stops)
        codes, levels = people.sources.table_of(self.by).labels(self.by.name)
        level, names = settled_levels(people, self.text, codes[people.filled_rows(start)], levels)
        people.attrition.left_out(not names, "term", f"{self.text} has no episodes")
        if len(names) * len(self.windows) > limits.MAX_COLUMNS:
            raise LimitError(
                f"{self.text} has {len(names):,} levels; the limit is {limits.MAX_COLUMNS:,} columns."
            )
        # Each level's episodes settle their overlaps among themselves, as if they were one person's.
        pairs, pair = np.unique(person * len(names) + level, return_inverse=True)
        episodes = Episodes(pair, times[0], times[1] if self.source.stops else None, level).ordered()
        spans, window = episodes.steps(people.clock, self.windows).spans()
        owner, level = np.divmod(pairs[spans.person], max(len(names), 1))
        labels = [f"{self.alias or self.by.name}={name}[{w}]" for name in names for w in self.windows]
        return overlay(
            self.by.name, labels, spans._replace(person=owner), level * len(self.windows) + window - 1
        )
