"""`case(id) + curtailed()`: events that stop later exposure (Farrington, Whitaker and Hocine 2009).

A person's strata overlap in time and differ in exposure, so each is planned as a person of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged, run_starts, sorted_distinct
from sccsformula.data.attrition import Attrition
from sccsformula.data.people import People
from sccsformula.data.responses import EventTimes
from sccsformula.data.sources import Sources
from sccsformula.data.spans import FOREVER, Spans, keyed, unkeyed
from sccsformula.data.time_limits import TimeLimit
from sccsformula.designs.base import NO_PRIOR, Plan
from sccsformula.designs.curtailed.equations import WeightedScores, weighted_scores
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.errors import FormulaError, UsageError
from sccsformula.limits import require_memory
from sccsformula.messages import Message, Safe, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.model import Model
from sccsformula.plan.rates import ModelRows, conditional_problem, expand_rates
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.terms.exposure_source import inputs_of
from sccsformula.terms.variable import Track, Variable

_MOST_EXPOSURES = 8
_FEW_EVENTS = 10
# Sums over days by a Gauss rule get enough nodes at once, since these equations have no check of them.
_NODES = 8
_METHOD = Message(
    "curtailed-method",
    "curtailed() solves weighted equations, so it has no likelihood, and its errors are the sandwich "
    "by case. It needs a rare event, and observation periods as planned, not as an event cut them "
    "short.",
)
_LOOKS_AHEAD = "a window that can start before its dose looks ahead to doses that the event may have stopped."
_ENDLESS = "the effect is estimated against the time after the windows, and an endless one leaves none."


class Doses(NamedTuple):
    """The rows of one term. With gap= they are joined only within a stratum, from the doses that it knows."""

    term: Exposure
    exposures: Exposures

    @property
    def episodes(self) -> Episodes:
        return self.exposures.episodes

    def with_episodes(self, episodes: Episodes) -> Doses:
        return Doses(self.term, self.exposures._replace(episodes=episodes))

    def windows(self, people: People) -> Spans:
        return self.term.window_spans(people.clock, self.exposures)

    def reach(self, people: People) -> Array:
        """When the last window of each episode closes, with what it has been joined to by its own start."""
        clock, gap, episodes = people.clock, self.term.source.gap, self.episodes
        if gap is not None:
            course, first = episodes.courses(clock, gap)
            order, stop = np.argsort(course, kind="stable"), episodes.end.copy()
            stop[order] = unkeyed(np.maximum.accumulate(keyed(course, stop)[order]))[1]
            stop_so_far = None if episodes.stop is None else stop
            episodes = episodes._replace(start=episodes.start[first][course], stop=stop_so_far)
        closes = episodes.window_spans(clock, self.term.windows).stop
        return closes.reshape(-1, len(self.term.windows)).max(axis=1)

    def needed_until(self, people: People) -> Array:
        """Until when a stratum must know each episode. The first of a course places all its windows."""
        reach, gap = self.reach(people), self.term.source.gap
        if gap is None:
            return reach
        course, first = self.episodes.courses(people.clock, gap)
        latest = reach[first]
        np.maximum.at(latest, course, np.maximum(reach, people.clock.shifted(self.episodes.end, gap + 1)))
        return latest[course]

    def variable(self, people: People) -> Variable:
        return self.term.variable_from(people, self.exposures)


class DoseStrata(NamedTuple):
    """Sorted by case and `known`, the time of the last dose that a stratum holds."""

    case: Array
    start: Array
    known: Array


def doses_up_to_event(people: People, term: Exposure) -> Doses:
    """The episodes that came no later than each person's one event. The others are counted."""
    doses = Doses(term, term.exposures(people))
    episodes = doses.episodes.ordered()
    later = episodes.start - people.clock.tick >= people.events.time[episodes.person]
    reason = Message(
        "dose-after-event",
        "curtailed() does not use {exposure} after the event",
        exposure=Safe(term.names[0]),
    )
    people.attrition.left_out(later.sum(), "dose", reason)
    return doses.with_episodes(episodes.take(~later))


def dose_strata(people: People, exposures: Sequence[Doses]) -> DoseStrata:
    first, clock = people.observed.start, people.clock
    starts_exposed = np.zeros(len(people), dtype=bool)
    keys = []
    for doses in exposures:
        person, opens, closes = doses.windows(people)
        starts_exposed[person[(opens <= first[person]) & (first[person] < closes)]] = True
        # A dose whose windows closed before observation would only repeat the stratum from the start.
        felt = doses.episodes.take(doses.reach(people) > first[doses.episodes.person])
        keys.append(keyed(felt.person, felt.start))
    plain = np.flatnonzero(~starts_exposed)
    keys.append(keyed(plain, clock.times(np.full(len(plain), -np.inf))))
    case, known = unkeyed(sorted_distinct(np.concatenate(keys)))
    return DoseStrata(case, np.maximum(known - clock.tick, first[case]), known)


def with_doses(coding: Coding, exposures: Sequence[Doses], variables: Sequence[Variable]) -> Coding:
    """`variables` stand for those of the coding, except that exposures are built from these doses."""
    rebuilt = {variable.labels: variable for variable in (d.variable(coding.people) for d in exposures)}
    return replace(coding, variables=[rebuilt.get(variable.labels, variable) for variable in variables])


def strata_as_people(coding: Coding, exposures: Sequence[Doses], strata: DoseStrata) -> Coding:
    people = coding.people
    own = [doses.with_episodes(_known_episodes(people, doses, strata)) for doses in exposures]
    variables = [_for_strata(variable, strata.case, len(people)) for variable in coding.variables]
    return with_doses(replace(coding, people=_as_people(people, strata)), own, variables)


def _as_people(people: People, strata: DoseStrata) -> People:
    stratum, row = _copies(people.spells.person, strata.case)
    _, start, stop = people.spells.take(row)
    spells = Spans(stratum, np.maximum(start, strata.start[stratum]), stop)
    events = people.events.take(strata.case)._replace(person=np.arange(len(strata.case)))
    return replace(
        people,
        # What these strata leave out has been counted once, on the people themselves.
        sources=replace(people.sources, attrition=Attrition()),
        members=people.members[strata.case],
        spells=spells.take(spells.length > 0),
        events=events,
        history=events,
        born=None if people.born is None else people.born[strata.case],
    )


def _known_episodes(people: People, doses: Doses, strata: DoseStrata) -> Episodes:
    """Each episode in its own stratum, and in the later ones that start before its windows have closed."""
    person, start = doses.episodes[:2]
    first = np.searchsorted(keyed(strata.case, strata.known), keyed(person, start))
    last = np.searchsorted(keyed(strata.case, strata.start), keyed(person, doses.needed_until(people)))
    counts = np.maximum(last - first, 0)
    require_memory(
        200.0 * counts.sum(),
        phrase("curtailed() with so many overlapping doses"),
        phrase("Use shorter windows."),
    )
    episode, stratum = ragged(first, counts)
    order = np.argsort(stratum, kind="stable")
    return doses.episodes.take(episode[order])._replace(person=stratum[order])


def _copies(person: Array, case: Array) -> tuple[Array, Array]:
    """For each stratum, the rows of its case in an array that is sorted by person, as (stratum, row)."""
    first = np.searchsorted(person, case)
    return ragged(first, np.searchsorted(person, case, side="right") - first)


def _for_strata(variable: Variable, case: Array, n_people: int) -> Variable:
    def track(block: slice) -> Track:
        own = case[block]
        real = variable.track(slice(int(own[0]), int(own[-1]) + 1))
        if (cuts := real.cuts) is not None:
            person, time = unkeyed(cuts)
            stratum, row = _copies(person, own)
            cuts = keyed(stratum + block.start, time[row])
        return Track(cuts, lambda stratum, time: real.at(case[stratum], time))

    between_knots = variable.between_knots and _for_strata(variable.between_knots, case, n_people)
    n_cuts = variable.n_cuts * len(case) // n_people
    return replace(variable, track=track, n_cuts=n_cuts, between_knots=between_knots)


class Curtailed(LikelihoodDesign):
    title = "case series with curtailed exposure"
    help = "Allows for events that stop or alter later exposure."
    responses = (EventTimes,)
    modifiers = ("obs", "born", "first", "where", "time")
    self_controlled = True
    is_case_series = True
    uses_first_events_only = True
    allows_events_to_alter_exposure = True
    refused = {
        **NO_PRIOR,
        "precedes_exposure": "it drops every dose after the event, so no event can lie before one. The two "
        "are different remedies for the same fault: fit each alone.",
        "pairs_events": "it uses first events only, so there are no pairs of events.",
    }

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        model.parts.read("curtailed", lambda _: None)
        self.exposures = model.exposures
        if not 0 < len(self.exposures) <= _MOST_EXPOSURES:
            raise model.parts.error(
                "curtailed",
                Message(
                    "invalid-in-design",
                    "curtailed() works from the doses of 1 to {most} expo() terms, and this formula has "
                    "{terms}.",
                    most=Safe(_MOST_EXPOSURES),
                    terms=Safe(len(self.exposures)),
                ),
            )
        for term in self.exposures:
            if reason := _fault(term):
                raise _refusal(term, reason)
            self._check_limits(term)
        if penalty := next((product.penalty for product in model.products if product.penalty), None):
            raise penalty.error(Message("invalid-penalty", "curtailed() has no likelihood to penalise."))

    def _check_limits(self, term: Exposure) -> None:
        """Time may start at a dose. Whatever else follows the doses is curtailed along with them."""
        source = term.source
        doses = inputs_of(*source.starts, *source.stops)
        for limit in self.model.selection.limits:
            first, last = inputs_of(limit.first.column) & doses, inputs_of(limit.last.column) & doses
            follows_one_dose = first == last and len(last) == 1 and limit.table is None
            if (last and not follows_one_dose) or (not limit.keeps and first | last):
                raise term.term.error(_follows_doses(limit, term))

    def check_rows(self, sources: Sources) -> None:
        doses = inputs_of(*(start for term in self.exposures for start in term.source.starts))
        for limit in self.model.selection.limits:
            for column in inputs_of(limit.last.column) & doses:
                advice = phrase(
                    "curtailed() cannot use {limit}, whose time an event could cut short.",
                    limit=Safe(limit.text),
                )
                sources.require_fixed(column, sources.times(column), advice)

    def describe(self) -> list[str]:
        return [
            f"Each {self.model.id}'s first event is compared with their own time from the start of "
            "observation, and from each dose before the event, as if no later dose had come.",
            "Doses after the event are dropped, and an event in the window of a later dose is weighted by "
            "1 over its relative incidence. There is no likelihood; errors are the sandwich by case.",
        ]

    def plan(self, people: People, seed: int) -> Plan:
        for term in self.exposures:
            if term.source.term and (reason := _fault_of_periods(term, people)):
                raise _refusal(term, reason)
        people = people.without_events(
            ~run_starts(people.events.person),
            Message("first-events-only", "curtailed() uses first events only"),
        )
        coding = Coding.of(self.model, replace(people, history=people.events), intercept=None)
        people = coding.people
        exposures = [doses_up_to_event(people, term) for term in self.exposures]
        coding = with_doses(coding, exposures, coding.variables)
        matrix = expand_rates(self.model, coding, whole(people), n_nodes=_NODES).matrix
        equations = self._equations(coding, exposures, matrix.names)
        _note_assumptions(people, exposures)
        if any(level.role == "exposure" and 0 < level.events < _FEW_EVENTS for level in matrix.levels):
            people.attrition.note(
                Message(
                    "few-events-in-level",
                    "Sandwich intervals can be too narrow for a window with fewer than {fewest} events.",
                    fewest=Safe(_FEW_EVENTS),
                )
            )
        return Plan(coding, matrix, equations.problem, _no_rows, whole(people), estimator=equations.solve)

    def _equations(self, coding: Coding, exposures: Sequence[Doses], names: list[str]) -> WeightedScores:
        strata = dose_strata(coding.people, exposures)
        supposed = strata_as_people(coding, exposures, strata)
        rates = expand_rates(self.model, supposed, whole(supposed.people), n_nodes=_NODES)
        problem = conditional_problem(supposed, rates)
        # Later doses may hide a level in everybody. It has no real time, so it is absent here too.
        hidden = ~np.isin(rates.matrix.names, names)
        if hidden.any():
            problem = replace(problem.without(hidden), matrix=problem.matrix[:, np.flatnonzero(~hidden)])
        usable = problem.live[np.concatenate([block.event_pattern for block in problem.time.blocks])]
        return weighted_scores(problem, strata.case, usable, names)


def _fault(term: Exposure) -> str:
    if any(window.first.days < 0 for window in term.windows):
        return _LOOKS_AHEAD
    if any(math.isinf(window.last.days) for window in term.windows):
        return _ENDLESS
    if term.spline:
        return "the curve's penalty needs a likelihood, and there is none. Use several windows."
    shortened = any(window.last.from_stop and window.last.days < 0 for window in term.windows)
    if term.source.stops and term.source.gap is not None and (term.source.gap > 0 or shortened):
        return (
            "a refill would change the exposure of the days before it, and the event may have stopped that "
            "refill. Write gap=0, and let the window run on after each episode, as in 0:stop+30."
        )
    return ""


def _fault_of_periods(term: Exposure, people: People) -> str:
    """What a term of one's own shows only on data."""
    if not term.has_episodes(people):
        return (
            "the method sets aside each dose that follows the event, and a number for each day has no doses. "
            "Its values after an event would be used as if the event could not have changed them. Give it "
            'as periods, or, if no event can change it, give its class the role "time" or "covariate".'
        )
    if term.lead(people):
        return _LOOKS_AHEAD
    return _ENDLESS if (term.episodes(people).end >= FOREVER).any() else ""


def _refusal(term: Exposure, reason: str) -> FormulaError:
    message = Message(
        "invalid-in-design",
        "{term} is not valid with curtailed(): {reason}",
        term=Safe(term.text),
        reason=Safe(reason),
    )
    return FormulaError(message, term.term.span)


def _follows_doses(limit: TimeLimit, term: Exposure) -> str:
    start = "DOSE" if term.source.term else term.source.starts[0]
    return Message(
        "invalid-in-design",
        "{limit} is not valid with curtailed(): it makes the time observed depend on the doses of "
        "{exposure}, which the event may have stopped. Observation may start at a dose, as in "
        "within({start}, inf), and must then run to its planned end.",
        limit=Safe(limit.text),
        exposure=Safe(term.title),
        start=Safe(start),
    )


def _note_assumptions(people: People, exposures: Sequence[Doses]) -> None:
    people.attrition.note(_METHOD)
    for term, _ in exposures:
        if term.has_ends(people):
            people.attrition.note(
                Message(
                    "episode-ends-fixed",
                    "The end of each episode of {exposure} is taken as fixed when it starts. If events "
                    "cut episodes short, the estimates are biased: give the planned ends.",
                    exposure=Safe(term.names[0]),
                )
            )


def _no_rows() -> ModelRows:
    raise UsageError(
        "The weights of curtailed() depend on its own estimates, so it has no fixed rows for other tools.",
        code="no-rows",
    )
