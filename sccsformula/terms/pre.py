"""`pre(...)`: the days before each exposure (Whitaker et al. 2018, section 3.1)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.data.spans import Spans, steps_over
from sccsformula.language.arguments import Arguments
from sccsformula.terms.episodes import Edge, ExposureColumns, Window
from sccsformula.terms.expo import Exposure
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.variable import Track, Variable, joined_spans, stepped

_RULES = {
    "separate": "has a level of its own",
    "expo": "stays exposed",
    "pre": "counts as pre-exposure",
}


@register_term("pre")
class PreExposure(Term):
    role = "check"

    def __init__(self, args: Arguments) -> None:
        self.source = ExposureColumns.read(args, with_stop=False)
        self.days = args.last_day(args.length("days"))
        self.overlap = args.word("overlap", tuple(_RULES), "separate")
        self.exposures: list[Exposure] = []

    def link(self, terms: Sequence[Term]) -> None:
        own = set(self.source.starts)
        self.exposures = [
            term for term in terms if isinstance(term, Exposure) and own & set(term.source.starts)
        ]
        for exposure in self.exposures:
            if exposure.by or exposure.spline or exposure.pre_exposure:
                raise self.error(
                    "pre() goes once with an exposure, and not with one that has by= or spline=."
                )
            if self.overlap != "expo":
                exposure.pre_exposure = self._spans

    def describe(self) -> str:
        columns = " or ".join(map(str, self.source.starts))
        return (
            f"the {self.days:g} days before each {columns}; time also in a risk window {_RULES[self.overlap]}"
        )

    def check_rows(self, sources: Sources) -> None:
        self.source.check_rows(sources)

    def _spans(self, people: People) -> Callable[[slice], Spans]:
        episodes = self.source.episodes(people)
        window = Window(Edge(-self.days), Edge(-people.clock.tick))
        return lambda block: episodes.of(block).window_spans(people.clock, [window]).union()

    def variable(self, people: People) -> Variable:
        before = self._spans(people)
        risks = [
            (term.source.episodes(people), term.windows) for term in self.exposures if self.overlap != "pre"
        ]
        self._note_other_doses(people)

        def track(block: slice) -> Track:
            layers = [before(block)]
            for episodes, windows in risks:
                layers.append(episodes.of(block).window_spans(people.clock, windows).within(layers[0])[1])
            levels = np.full(
                sum(len(layer.person) for layer in layers), 2 if self.overlap == "separate" else 0
            )
            levels[: len(layers[0].person)] = 1
            return stepped(steps_over(joined_spans(layers), levels))

        own = self.source.starts[0]
        name = next((term.names[0] for term in self.exposures if term.source.starts[0] == own), own.name)
        labels = (
            ("", f"{name}[pre]", f"{name}[overlap]") if self.overlap == "separate" else ("", f"{name}[pre]")
        )
        n_cuts = 3 * sum(len(people.sources.table_of(column)) for column in self.source.starts)
        return Variable(name=name, labels=labels, track=track, factor=True, windows=True, n_cuts=n_cuts)

    def _note_other_doses(self, people: People) -> None:
        for exposure in self.exposures:
            if others := [str(c) for c in exposure.source.starts if c not in self.source.starts]:
                people.attrition.note(
                    f"{self.text} does not cover {', '.join(others)}; list them to cover each dose."
                )
