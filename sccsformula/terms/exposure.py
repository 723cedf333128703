"""What an exposure offers to designs, checks and warnings, whether `expo()` or a term of one's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sccsformula.data.clock import Clock
from sccsformula.data.people import People
from sccsformula.data.spans import Spans
from sccsformula.language import ir
from sccsformula.language.expressions import node_of
from sccsformula.terms.episodes import Episodes, HeldDays
from sccsformula.terms.exposure_rows import Exposures, Kind, read_exposures
from sccsformula.terms.exposure_source import ExposureSource
from sccsformula.terms.own_periods import OwnPeriods, TermStarts, counted_from, read_periods
from sccsformula.terms.registry import Term
from sccsformula.terms.variable import Variable
from sccsformula.terms.windows import Edge, Window


class PeriodBefore(NamedTuple):
    """A term for the days before an exposure, and its rule for those that are in a risk window too."""

    term: Term
    overlap: str


class Exposure:
    """Risk windows that are counted from episodes."""

    call: ir.Call
    text: str
    # What tables of results call the exposure, whatever the dose, and what coefficients call each dose.
    title: str
    names: list[str]
    source: ExposureSource
    windows: list[Window]
    overlap = "latest"
    # The number of columns of a smooth effect over the one window.
    spline: int | None = None
    periods_before: tuple[PeriodBefore, ...] = ()

    @property
    def term(self) -> Term:
        raise NotImplementedError

    @property
    def by(self) -> bool:
        return bool(self.source.by)

    def options(self, *names: str) -> dict[str, ir.Node]:
        """Those of these options of `expo()` that the term has, as they are written."""
        return {}

    def give_up_days(self, days: Callable[[People], Callable[[slice], Spans]]) -> None:
        """From here on, these days are in none of the windows."""
        self.term._days_taken = days

    def has_episodes(self, people: People) -> bool:
        """False for a number that changes from day to day, of which nothing below can be asked."""
        return True

    def exposures(self, people: People) -> Exposures:
        return read_exposures(people, self.source, self.text)

    def episodes(self, people: People) -> Episodes:
        """In order, each once, and after where= and gap=."""
        return self.exposures(people).joined(people.clock, self.source.gap)

    def window_spans(self, clock: Clock, exposures: Exposures) -> Spans:
        """Every window of these episodes."""
        return exposures.joined(clock, self.source.gap).window_spans(clock, self.windows)

    def variable_from(self, people: People, exposures: Exposures) -> Variable:
        """The variable if the episodes were these."""
        raise NotImplementedError

    def has_ends(self, people: People) -> bool:
        """Whether the data say when each episode ends, so that an event might have changed that."""
        if self.source.term is None:
            return bool(self.source.stops)
        episodes = self.episodes(people)
        lengths = episodes.end - episodes.start
        return not np.allclose(lengths, lengths[:1], rtol=0)

    def lead(self, people: People) -> float:
        """The days by which episodes are seen to start before the times that they are counted from."""
        origin = self.source.term and counted_from(self.source.term, people, self.episodes(people))
        return max(0.0, -origin[1]) if origin else 0.0

    def first_start(self, people: People) -> ir.Node | None:
        """What a formula can write for the start of each person's first episode, if anything."""
        if self.source.term is None:
            starts = tuple(map(node_of, self.source.starts))
            return None if self.source.where else starts[0] if len(starts) == 1 else ir.Call("min", starts)
        if not (origin := counted_from(self.source.term, people, self.episodes(people))):
            return None
        column, days = node_of(origin[0]), origin[1]
        length = ir.Number(int(abs(days)) if days.is_integer() else abs(days))
        return ir.Sum((column, length), ("+", "+" if days > 0 else "-")) if days else column

    def held_days(self, people: People, episodes: Episodes, exposures: Exposures) -> HeldDays:
        """The days that each of these ordered episodes keeps under overlap=."""
        if self.overlap == "add":
            rivals = np.arange(len(episodes.person))
        elif self.overlap == "multiply":
            rivals = exposures.by_level[episodes.level]
        else:
            rivals = np.zeros(len(episodes.person), dtype=np.int64)
        return episodes.held_days(people.clock, self.windows, rivals)


class OwnExposure(Exposure):
    """A term of one's own. It is wrapped, since its author may have used any of these names."""

    def __init__(self, term: Term) -> None:
        assert isinstance(term.written, ir.Call)
        self._term, self.call = term, term.written
        self.text = self.title = term.text
        self.names = [term.text, self.call.name]
        self.source = ExposureSource((TermStarts.of(term),))
        self.windows = [Window(Edge(0), Edge(0, from_stop=True))]
        self._read: tuple[People, OwnPeriods | None] | None = None

    @property
    def term(self) -> Term:
        return self._term

    def _periods(self, people: People) -> OwnPeriods | None:
        if self._read is None or self._read[0] is not people:
            self._read = people, read_periods(self.term, people)
        return self._read[1]

    def has_episodes(self, people: People) -> bool:
        return self._periods(people) is not None

    def exposures(self, people: People) -> Exposures:
        periods = self._periods(people)
        return (
            super().exposures(people) if periods is None else Exposures(periods.episodes, [Kind()], periods)
        )

    def episodes(self, people: People) -> Episodes:
        episodes = self.exposures(people).episodes
        return episodes._replace(level=np.zeros_like(episodes.level)).ordered()

    def window_spans(self, clock: Clock, exposures: Exposures) -> Spans:
        assert exposures.periods is not None
        return exposures.periods.of(exposures.episodes)[0]

    def variable_from(self, people: People, exposures: Exposures) -> Variable:
        assert exposures.periods is not None
        return exposures.periods.variable(exposures.episodes)


def exposures_among(terms: Sequence[Term]) -> list[Exposure]:
    """The exposures that an event might change. A series that people share is none."""
    found: list[Exposure] = []
    for term in terms:
        if isinstance(term, Exposure):
            found.append(term)
        elif term.role == "exposure" and term.daily_series is None:
            # One wrapper serves all who ask, since pre() leaves its mark on it.
            if "_exposure" not in vars(term):
                vars(term)["_exposure"] = OwnExposure(term)
            found.append(vars(term)["_exposure"])
    return found
