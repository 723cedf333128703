"""`pre(...)`: the days before each exposure (Whitaker et al. 2018, section 3.1)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.data.spans import Spans, steps_over
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.messages import Message, Safe
from sccsformula.terms.exposure import Exposure, PeriodBefore, exposures_among
from sccsformula.terms.exposure_rows import read_exposures
from sccsformula.terms.exposure_source import STARTS, ExposureSource
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import ExposureLevel, Track, Variable, joined_spans, stepped
from sccsformula.terms.windows import Edge, Window

_RULES = {
    "separate": "has a level of its own",
    "expo": "stays exposed",
    "pre": "counts as pre-exposure",
}


@register_term("pre")
class PreExposure(Term):
    role = "check"
    precedes_exposure = True
    help = "The days before each exposure."
    arguments = (
        *STARTS,
        Argument("days", "length", "How many days.", positional=True),
        Argument(
            "overlap",
            "word",
            "Who has a day that is in a risk window too.",
            "separate",
            choices=tuple(_RULES),
            positional=True,
        ),
    )

    def __init__(self, args: Arguments) -> None:
        self.call, self.source = args.call, ExposureSource.read(args)
        self.days = args.settle("days", args.last_day(args["days"]))
        self.overlap = args["overlap"]
        self.exposures: list[Exposure] = []

    def link(self, terms: Sequence[Term]) -> None:
        self.source = self.source.linked(terms)
        own, where = set(self.source.starts), self.source.where
        related = [term for term in exposures_among(terms) if own & set(term.source.starts)]
        self.exposures = [term for term in related if where is None or term.source.where in (where, None)]
        for exposure in self.exposures:
            if any(other.overlap != "expo" for other in exposure.periods_before):
                raise self.error(
                    f"Another pre() already takes days from {exposure.text}, and a day can have one level. "
                    "For several periods before exposure, give expo() negative windows."
                )
            exposure.periods_before += (PeriodBefore(self, self.overlap),)
            if self.overlap != "expo":
                exposure.give_up_days(self._spans)

    def describe(self) -> str:
        columns = " or ".join(map(str, self.source.starts))
        if self.source.where:
            columns += f" where {self.source.where}"
        return (
            f"the {self.days:g} days before each {columns}; time also in a risk window {_RULES[self.overlap]}"
        )

    def check_rows(self, sources: Sources) -> None:
        self.source.check_rows(sources, self.call)

    def _sources(self) -> list[ExposureSource]:
        """The episodes are those of the linked terms, as their where=, carry= and gap= leave them."""
        where = self.source.where
        linked = [term.source.only(self.source.starts) for term in self.exposures]
        covered = {column for source in linked for column in source.starts}
        rest = self.source.only([column for column in self.source.starts if column not in covered])
        sources = [
            replace(source, where=where or source.where) for source in (*linked, rest) if source.starts
        ]
        return list(dict.fromkeys(s if s.moves_starts else s.starts_only() for s in sources))

    def _spans(self, people: People) -> Callable[[slice], Spans]:
        clock = people.clock
        window = Window(Edge(-self.days), Edge(-clock.tick))
        read = [
            (read_exposures(people, source, f"{self.text} {k}").episodes, source.gap)
            for k, source in enumerate(self._sources())
        ]

        def spans(block: slice) -> Spans:
            own = [episodes.of(block).joined(clock, gap) for episodes, gap in read]
            return joined_spans([episodes.window_spans(clock, [window]) for episodes in own]).union()

        return spans

    def variable(self, people: People) -> Variable:
        clock, before = people.clock, self._spans(people)
        risks = [(term, term.exposures(people)) for term in self.exposures if self.overlap != "pre"]
        self._note_other_doses(people)

        def track(block: slice) -> Track:
            layers = [before(block)]
            for term, own in risks:
                windows = term.window_spans(clock, own._replace(episodes=own.episodes.of(block)))
                layers.append(windows.within(layers[0])[1])
            levels = np.full(
                sum(len(layer.person) for layer in layers), 2 if self.overlap == "separate" else 0
            )
            levels[: len(layers[0].person)] = 1
            return stepped(steps_over(joined_spans(layers), levels))

        name, title = self._names()
        levels = [ExposureLevel(title, "none"), ExposureLevel(title, "pre")]
        if self.overlap == "separate":
            levels.append(ExposureLevel(title, "overlap"))
        return Variable(
            name=name,
            labels=("", *(f"{name}[{level.window}]" for level in levels[1:])),
            shown=tuple(f"{title}[{level.window}]" for level in levels),
            exposure_levels=tuple(levels),
            track=track,
            factor=True,
            windows=True,
            n_cuts=3 * sum(len(people.sources.table_of(column)) for column in self.source.starts),
        )

    def _names(self) -> tuple[str, str]:
        """The name of the coefficients, and what tables call the exposure."""
        starts = self.source.starts
        name, title = starts[0].name, " or ".join(map(str, starts))
        first = next((term for term in self.exposures if term.source.starts[0] == starts[0]), None)
        if first is None or len({term.source.where for term in self.exposures}) > 1:
            return name, title
        return first.names[0], first.title if first.source.starts == starts else title

    def _note_other_doses(self, people: People) -> None:
        for exposure in self.exposures:
            if others := [str(c) for c in exposure.source.starts if c not in self.source.starts]:
                people.attrition.note(
                    Message(
                        "doses-not-covered",
                        "{term} does not cover {columns}; list them to cover each dose.",
                        term=Safe(self.text),
                        columns=Safe(", ".join(others)),
                        span=self.span,
                    )
                )
