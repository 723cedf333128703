"""`expo(...)`: risk windows after each exposure, or a smooth effect over one window."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from sccsformula import limits
from sccsformula.arrays import run_starts
from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.data.spans import keyed
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, items
from sccsformula.language.declarations import Argument
from sccsformula.language.expressions import Expression
from sccsformula.messages import Count, Message, Safe
from sccsformula.terms.age import SMOOTHING
from sccsformula.terms.episodes import HeldDays
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_curve import exposure_curve
from sccsformula.terms.exposure_rows import Exposures, Kind
from sccsformula.terms.exposure_source import EPISODES, STARTS, ExposureSource
from sccsformula.terms.factor_levels import too_many_levels
from sccsformula.terms.registry import Term, register_term
from sccsformula.terms.shapes import MAX_SIZE, Shape, percentiles_argument, spline_argument
from sccsformula.terms.variable import ExposureLevel, Track, Variable, overlay, stepped, without_days
from sccsformula.terms.windows import check_windows, read_window

_OVERLAPS = {
    "latest": "a day in several episodes' windows goes to the latest",
    "multiply": "the effects of different levels multiply",
    "add": "each episode adds its log effect",
}


def _read_knots(args: Arguments, node: ir.Node) -> tuple[float, ...]:
    knots = tuple(float(args.as_days(item)) for item in items(node))
    if not knots or any(later <= knot for knot, later in pairwise(knots)):
        raise args.error("the knots must be rising days, as [7, 14].", node)
    return knots


@register_term("expo")
class RiskWindows(Exposure, Term):
    help = "Risk windows, in days from each exposure."
    arguments = (
        *STARTS,
        *EPISODES,
        Argument(
            "overlap",
            "word",
            "Who has a day in several windows: latest, or with by= multiply, unless given.",
            None,
            choices=tuple(_OVERLAPS),
        ),
        spline_argument(
            "A smooth effect over one window, with so many columns or these knots.", 4, _read_knots
        ),
        percentiles_argument("The same with knots at these percentiles of the events' days in the window."),
        SMOOTHING,
        Argument("name", "label", "What the coefficients are called.", None),
        Argument(
            "windows",
            "range",
            "The first and last day, such as 0:14 or 15:stop+30.",
            repeated=True,
            read=read_window,
        ),
    )

    def __init__(self, args: Arguments) -> None:
        self.call = args.call
        self.source = ExposureSource.read(args)
        self.windows = list(args["windows"])
        check_windows(args, self.windows, bool(self.source.stops or self.source.term))
        args.settle("windows", sorted(self.windows, key=lambda own: (own.first.from_stop, own.first.days)))
        self._usual_overlap = "multiply" if self.source.by and not self.source.by_dose else "latest"
        self.overlap = args.settle("overlap", args["overlap"] or self._usual_overlap)
        self.spline, self.smoothing, self.alias = args["spline"], args["smoothing"], args["name"]
        self.names = [str(self.alias or column.name) for column in self.source.starts]
        self.title = str(self.alias or " or ".join(map(str, self.source.starts)))
        self._check_spline(args)

    @property
    def term(self) -> Term:
        return self

    def options(self, *names: str) -> dict[str, ir.Node]:
        return {n.name: n.value for n in self.call.arguments if isinstance(n, ir.Keyword) and n.name in names}

    def _check_spline(self, args: Arguments) -> None:
        knots: tuple[float, ...] = self.spline if isinstance(self.spline, tuple) else ()
        percentiles = args["percentiles"] or ()
        if self.spline and percentiles:
            raise args.conflict("give either spline= or percentiles=.")
        if placed := knots or percentiles:
            self.spline = len(placed) + 4
        if self.smoothing is not None and not self.spline:
            raise args.conflict("smoothing= goes with spline=.")
        if self.spline:
            if self.smoothing is None:
                args.settle("smoothing", "auto")
            (first, last), *others = self.windows
            if others or first.from_stop or last.from_stop or not 0 < last.days - first.days < math.inf:
                raise args.conflict("spline= needs one window of fixed length, such as 0:42.")
            if self.spline > MAX_SIZE:
                raise args.error(f"the limit for spline= is {MAX_SIZE:,}.")
            if not all(first.days < knot < last.days for knot in knots):
                raise args.conflict(f"the knots must lie inside the window, {self.windows[0]}.")
            self._shape = Shape(
                "bs",
                str(args.call),
                knots=knots,
                percentiles=percentiles,
                df=None if placed else self.spline,
                bounds=(first.days, last.days),
                degree=3,
                has_constant=True,
                ends="extended",
            )

    def link(self, terms: Sequence[Term]) -> None:
        """Terms that would share a name are told apart by their tables, or by their conditions."""
        self.source = self.source.linked(terms)
        own, where = self.source.starts[0], self.source.where
        if self.alias or not (own.table or where):
            return
        others = [term.source for term in terms if isinstance(term, Exposure)]
        if own.table and any(o.starts[0].name == own.name and o.starts[0] != own for o in others):
            self.names = [str(column) for column in self.source.starts]
        if where and any(other.starts[0] == own and other.where != where for other in others):
            self.names = [_selection_name(name, where) for name in self.names]
            self.title = self.names[0] if len(self.names) == 1 else _selection_name(self.title, where)

    def describe(self) -> str:
        source = self.source
        shape = f"a penalised spline with {self.spline} columns over" if self.spline else "risk windows"
        columns = " or ".join(map(str, source.starts))
        text = f"{shape} {', '.join(map(str, self.windows))}, in days from each {columns}"
        if source.where:
            text += f" where {source.where}"
        if source.is_supply:
            text += f", which lasts {' or '.join(dict.fromkeys(map(str, source.stops)))} days"
        each = [f"level of {' or '.join(dict.fromkeys(map(str, own)))}" for own in source.by]
        if source.by_dose:
            each.append("dose, numbered in time order" if source.numbers_rows else "dose")
        if each:
            text += f", with an effect for each {' and '.join(each)}"
        if math.isfinite(source.last_dose):
            text += f", but one for dose {source.last_dose} and all later ones"
        if source.carry:
            limit = f", but at most {source.carry:g} days late" if math.isfinite(source.carry) else ""
            text += f"; a fill starts when the earlier supply{' of its level' * self.by} has run out{limit}"
        if source.gap is not None:
            text += f"; episodes at most {source.gap:g} days apart are joined"
        return text if self.overlap == self._usual_overlap else f"{text}; {_OVERLAPS[self.overlap]}"

    def check_rows(self, sources: Sources) -> None:
        self.source.check_rows(sources, self.call)
        self.source.count_unwanted(sources, self.text)

    def variable(self, people: People) -> Variable:
        exposures = self.exposures(people)
        if self.by or self.source.numbers_rows or self.overlap == "add":
            exposures = self._ordered_with_notes(people, exposures)
        if self.overlap == "multiply" and not self.by:
            people.attrition.note(
                Message(
                    "idle-overlap",
                    "{term} has no by=, so each day goes to the latest episode. "
                    "To let every episode count, write overlap=add.",
                    term=Safe(self.text),
                    span=self.span,
                )
            )
        reason = Message("no-episodes", "{term} has no episodes", term=Safe(self.text))
        people.attrition.left_out(not exposures.kinds, "term", reason)
        return self.variable_from(people, exposures)

    def _ordered_with_notes(self, people: People, exposures: Exposures) -> Exposures:
        """With levels or sums of effects, it matters that an episode is recorded twice."""
        episodes = exposures.episodes.ordered()
        # In the data itself, the rows of a person's events have to repeat their episodes.
        if any(column.table for column in self.source.starts):
            reason = Message(
                "repeated-episode",
                "they record an episode of {exposure} a second time, and it counts once",
                exposure=Safe(self.title),
            )
            people.attrition.left_out(len(exposures.episodes.person) - len(episodes.person), "row", reason)
        if self.by and self.overlap == "latest" and not self.source.numbers_rows:
            tied = ~run_starts(keyed(episodes.person, episodes.start)) & run_starts(episodes.level)
            if count := people.study_facts.total(f"ties in {self.text}", int(tied.sum())):
                people.attrition.note(
                    Message(
                        "tied-episodes",
                        "In {term}, episodes of two levels start together {times}. The one that stops "
                        "later has the days, or else the later level. Under overlap=multiply both "
                        "count.",
                        term=Safe(self.text),
                        times=Count(count, "time"),
                    )
                )
        return exposures._replace(episodes=episodes)

    def variable_from(self, people: People, exposures: Exposures) -> Variable:
        fields = self._label_fields(exposures.kinds)
        if self.overlap == "latest" and not self.spline:
            return self._factor(people, exposures, fields)
        episodes = exposures.joined(people.clock, self.source.gap)
        held = self.held_days(people, episodes, exposures)
        if self._days_taken:
            source, spans = held.spans.outside(self._days_taken(people)(slice(0, len(people))))
            held = HeldDays(spans, held.episode[source], held.window[source])
        if self.spline:
            curves = tuple(self._name(kind, self.names[0]) for kind in exposures.kinds)
            return exposure_curve(
                people,
                episodes,
                held,
                self.windows[0],
                self._shape,
                smoothing=None if self.smoothing == "auto" else self.smoothing,
                curve_names=curves,
                **fields,
            )
        column = episodes.level[held.episode] * len(self.windows) + held.window
        return overlay(spans=held.spans, column=column, **fields)

    def _factor(self, people: People, exposures: Exposures, fields: dict[str, Any]) -> Variable:
        """Each day is in one window at most, so the windows are the levels of a factor."""
        episodes = exposures.episodes

        def track(block: slice) -> Track:
            own = episodes.of(block).joined(people.clock, self.source.gap)
            return stepped(own.steps(people.clock, self.windows))

        variable = Variable(
            name=fields["name"],
            labels=(f"{fields['name']}[none]", *fields["labels"]),
            shown=(f"{self.title}[none]", *fields["shown"]),
            exposure_levels=(ExposureLevel(self.title, "none"), *fields["exposure_levels"]),
            track=track,
            factor=True,
            windows=True,
            n_cuts=len(episodes.person) * (len(self.windows) + 1),
        )
        return without_days(variable, self._days_taken(people)) if self._days_taken else variable

    def _label_fields(self, kinds: Sequence[Kind]) -> dict[str, Any]:
        windows = [str(window) for window in self.windows]
        if self.spline:
            windows = [f"spline {k + 1}" for k in range(self.spline)]
        if len(kinds) * len(windows) > limits.MAX_COLUMNS:
            raise too_many_levels(self.text, len(kinds))
        pairs = [(kind, window) for kind in kinds for window in windows]
        return {
            "name": self.source.by_names[0] if self.by and not self.spline else self.names[0],
            "labels": tuple(f"{self._name(kind, self.names[0])}[{window}]" for kind, window in pairs),
            "shown": tuple(f"{self._name(kind, self.title)}[{window}]" for kind, window in pairs),
            "exposure_levels": tuple(
                ExposureLevel(self.title, window, self._dose(kind), kind.by) for kind, window in pairs
            ),
        }

    def _has_later_doses(self, kind: Kind) -> bool:
        source = self.source
        return kind.dose == source.last_dose and (source.numbers_rows or kind.dose < len(source.starts))

    def _dose(self, kind: Kind) -> str:
        return f"{kind.dose or ''}{'+' * self._has_later_doses(kind)}"

    def _name(self, kind: Kind, exposure: str) -> str:
        """The part of a coefficient's name before its window."""
        if kind == Kind():
            return exposure
        if not (kind.by or self.alias or self.source.numbers_rows):
            return self.names[kind.dose - 1] + "+" * self._has_later_doses(kind)
        if self.alias and len(kind.by) == 1 and not kind.dose:
            return f"{self.alias}={kind.by[0][1]}"
        parts = [f"{column}={value}" for column, value in kind.by]
        if kind.dose:
            parts.append(f"dose={self._dose(kind)}")
        return ",".join([exposure, *parts] if self.alias or not kind.by else parts)


def _selection_name(name: str, where: Column) -> str:
    match where.node if isinstance(where, Expression) else where:
        case ir.Binary("==", ir.Member(_, column) | ir.Name(column), ir.Text(value)):
            return f"{name},{column}={value}"
    return f"{name}({where})"
