"""What `check()` makes of the scan: the verdict on a misfit, its remedy, and the test of every remedy."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.analyses import refits
from sccsformula.assumptions import clocks, remedies, stability
from sccsformula.assumptions.assumption import Assumption, Context, Test
from sccsformula.assumptions.case_series import CheckedFit
from sccsformula.assumptions.evidence import (
    FAILED,
    FEW_EVENTS,
    INCONCLUSIVE,
    MATTERS,
    NO_EVIDENCE,
    SMALL,
    VIOLATED,
    Evidence,
    Finding,
    Move,
    Remedy,
    doubt,
)
from sccsformula.assumptions.observation import window_term
from sccsformula.assumptions.scan import Misfit, Misfits
from sccsformula.data.responses import EventTimes
from sccsformula.data.spans import Spans
from sccsformula.designs.registry import design_of, read_model
from sccsformula.errors import SccsError
from sccsformula.language import ir
from sccsformula.language.edit import added, update
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, joined, phrase
from sccsformula.results.fit import Fit
from sccsformula.terms.variable import joined_spans
from sccsformula.terms.windows import Edge
from sccsformula.warning_signs import spikes
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, rounded, within

MISFIT = Message("check-misfit", "observed against expected")
_UNKNOWN = phrase("So the cause is unknown, and so is the size of the bias.")
_VISIT = phrase(
    "So sharp a peak may be the effect itself, which is no bias, or events that are recorded at a "
    "planned visit, "
    "which is one."
)
_HEAP = phrase(
    "Common causes are dates that are known only to the week, month or year, and records that are entered in "
    "batches. Such dates hide the effect of a short window."
)
_BY_GRAVITY = (MATTERS, VIOLATED, INCONCLUSIVE, SMALL)
# A remedy must leave this share of the compared time outside the risk windows, and may widen errors so much.
_LEAST_REFERENCE, _MOST_WIDENING = 0.2, 5
_SHORTER_STRATA = {"year": "month", "season": "month", "quarter": "month", "month": "halfmonth"}
_AGE_BANDS = (2, 3, 5)
_LEAST_IN_PERIOD, _MOST_PERIODS = 15, 48


class Weighed(NamedTuple):
    misfit: Misfit
    verdict: str
    move: Move


def weighed(context: Context, misfit: Misfit) -> Weighed:
    """The verdict on a significant misfit, from how far the estimates move without it."""
    if misfit.is_course_of_effect:
        return Weighed(misfit, INCONCLUSIVE if misfit.is_sharp else SMALL, Move())
    clock, move = misfit.clock, _move_without(context, misfit)
    if move.matters:
        return Weighed(misfit, MATTERS, move)
    if isinstance(clock, clocks.FromPreviousEvent):
        return Weighed(misfit, SMALL if move.negligible else VIOLATED, move)
    if misfit.measures_bias:
        return Weighed(misfit, SMALL if move.small else INCONCLUSIVE, move)
    # Leaving out misplaced events does not put them back, so their number counts too.
    events = clock.timetable.expected.events
    if isinstance(clock, clocks.FromExposure):
        events = events.take(clock.windows.locate(events.person, events.time) >= 0)
    is_few = abs(misfit.run.observed - misfit.run.expected) <= context.rules.tolerance * events.count.sum()
    return Weighed(misfit, SMALL if is_few and (move.small or not move.term) else VIOLATED, move)


def _move_without(context: Context, misfit: Misfit) -> Move:
    subject, found = misfit.clock.timetable.subject, misfit.tally.expected_events
    # The time after an event is no fixed part of a study, so the later events are left out in its place.
    if isinstance(misfit.clock, clocks.FromPreviousEvent):
        with contextlib.suppress(SccsError):
            firsts = subject.refit(update(subject.formula, ir.Fragment(design=call("first"))))
            return context.move(subject.fit, firsts)
        return Move()
    names = [name for name in subject.effects if name in found.names]
    columns = [found.names.index(name) for name in names]
    (move, variance), usual = (own[columns] for own in misfit.moved()), found.covariance.diagonal()[columns]
    before, known = refits.with_errors(subject.fit, names), (usual > 0) & (variance > 0)
    widening = np.sqrt(variance / np.where(known, usual, 1))
    after = np.where(known, [before[0] + move, before[1] * widening], np.nan)
    return context.rules.move(names, before, after, subject.slopes)


def faults(context: Context, scan: Misfits) -> list[Weighed]:
    """The significant misfits, the gravest first."""
    found = [weighed(context, misfit) for misfit in scan.significant(context.level)]
    return sorted(found, key=lambda own: (own.verdict not in FAILED, not own.misfit.is_spike, _rank(own)))


def _rank(own: Weighed) -> float:
    """Of several faults, the strongest is likeliest to cause the others."""
    if own.verdict not in FAILED:
        return _BY_GRAVITY.index(own.verdict)
    return -own.misfit.strength * precedence(own.misfit)


def precedence(misfit: Misfit) -> int:
    """A misfit of time counts double: it shows round exposures too, and its remedy adds no bias."""
    return 2 if isinstance(misfit.clock, clocks.OverTime) else 1


def _causes(misfit: Misfit) -> Message:
    if misfit.is_spike:
        return spikes.ON_THE_DAY if misfit.days == (0, 0) else spikes.JUST_BEFORE
    if misfit.is_heap:
        return _HEAP
    if misfit.is_course_of_effect and misfit.is_sharp:
        return _VISIT
    return misfit.clock.excess if misfit.is_excess else misfit.clock.deficit


class ObservedAgainstExpected(Assumption):
    name = cause = MISFIT

    def tests(self) -> list[Test]:
        return [lambda subject: self.context.misfits(subject.fit).result]

    def with_other_causes(self, fit: Fit) -> Fit:
        return self.context.with_finer_time(fit) if self.context.time_is_coarse else fit

    @functools.cached_property
    def lead(self) -> Weighed | None:
        """The gravest misfit of the model as fitted."""
        return next(iter(faults(self.context, self.context.misfits(self.subject.fit))), None)

    def judge(self, evidence: Evidence) -> Finding:
        context, scan = self.context, self.context.misfits(evidence.result.unadjusted)
        lead = self.lead if scan.fit is self.subject.fit else next(iter(faults(context, scan)), None)
        if lead is None:
            return self._without_misfit(evidence, scan)
        misfit, verdict, move = lead
        remedy = self._remedy(misfit) if verdict in FAILED and not context.has_fault else Remedy()
        adjustment = misfit.clock.adjustment
        if remedy.fit is not None and (to_remedy := context.move(self.subject.fit, remedy.fit)).term:
            move, adjustment = to_remedy, phrase("With {remedy}", remedy=Safe(remedy.label))
            verdict = (
                MATTERS if move.matters else SMALL if move.negligible and not misfit.is_spike else VIOLATED
            )
        message = joined([misfit.statement, _causes(misfit), move.under(adjustment), *scan.notes])
        return Finding(self.name, verdict, message, evidence, move, remedy, remarkable=True)

    def _without_misfit(self, evidence: Evidence, scan: Misfits) -> Finding:
        if evidence.suspect:
            misfit, _, move = weighed(
                self.context, next(own for own in scan.each if not own.is_course_of_effect)
            )
            if move.matters:
                message = joined(
                    [misfit.statement, doubt(evidence, move, False), move.under(misfit.clock.adjustment)]
                )
                return Finding(self.name, INCONCLUSIVE, message, evidence, move, remarkable=True)
        names = joined(
            [misfit.clock.name for misfit in sorted(scan.each, key=lambda own: own.clock.name)], "; "
        )
        message = phrase("No misfit stands out on any clock: {clocks}.", clocks=names)
        if self.subject.fit.n_events < FEW_EVENTS:
            few = phrase("But the data are too few for that to reassure.")
            return Finding(self.name, INCONCLUSIVE, joined([message, few]), evidence)
        return Finding(self.name, NO_EVIDENCE, joined([message, *scan.notes]), evidence)

    def _remedy(self, misfit: Misfit) -> Remedy:
        """The first of the clock's remedies whose fit removes the misfit."""
        failed = Remedy()
        for remedy in () if misfit.is_heap else _candidates(misfit.clock, misfit, self.context):
            if remedy.fit is not None and not (why := why_no_remedy(self.context, remedy, [misfit])):
                return remedy
            failed = failed if failed.advice else remedy if remedy.fit is None else Remedy(why)
        unknown = Message(
            "unexplained-misfit",
            "Look at the records {place}. No change of the model is known to mend this misfit. {_unknown}",
            place=misfit.place,
            _unknown=_UNKNOWN,
        )
        return failed if failed.advice else Remedy(unknown)


def why_no_remedy(context: Context, remedy: Remedy, misfits: list[Misfit]) -> Message:
    """Why a step that can be fitted is not offered, or nothing if it is. It is meant to remove `misfits`."""
    assert remedy.fit is not None
    after = context.checked(remedy.fit)
    if not _keeps_reference(context, after):
        reason = phrase("leaves too little time to compare the risk windows with")
    elif left := _remaining(context, after, misfits):
        reason = phrase("leaves a misfit by {clock}", clock=left.clock.name)
    else:
        return phrase("")
    return Message(
        "unexplained-misfit",
        "The usual remedy is not advised: {remedy} {reason}. {_unknown}",
        _unknown=_UNKNOWN,
        remedy=Safe(remedy.label),
        reason=reason,
    )


def _remaining(context: Context, after: CheckedFit, misfits: list[Misfit]) -> Misfit | None:
    """A design that sets time aside hides a misfit there, so it must fit all round those exposures."""
    before = context.subject
    narrows = type(after.design) is not type(before.design)
    narrows |= len(after.model.selection.limits) > len(before.model.selection.limits)
    with contextlib.suppress(SccsError):
        if context.time_is_coarse and not any(isinstance(own.clock, clocks.OverTime) for own in misfits):
            after = context.checked(context.with_finer_time(after.fit))
        for own in context.misfits(after.fit).significant(context.level):
            is_same = any(own.clock.name == old.clock.name and own.overlaps(old) for old in misfits)
            counts = is_same or (narrows and isinstance(own.clock, clocks.FromExposure))
            if counts and weighed(context, own).verdict in FAILED:
                return own
    return None


def _keeps_reference(context: Context, after: CheckedFit) -> bool:
    before = context.subject
    names = [name for name in before.effects if name in after.fit.record.names]
    old, new = (refits.with_errors(own.fit, names)[1] for own in (before, after))
    if (np.isfinite(old) & ~(new <= _MOST_WIDENING * old)).all() and np.isfinite(old).any():
        return False
    if not (before.free_exposures and after.free_exposures and before.design.self_controlled):
        return True
    return _reference_share(after) >= min(_LEAST_REFERENCE, _reference_share(before) / 2)


def _reference_share(subject: CheckedFit) -> float:
    """Of the time from the first exposure on, the share that lies in no risk window."""
    people, terms = subject.people, [term for own in subject.free_exposures.values() for term in own]
    read = {term: term.exposures(people) for term in terms}
    windows = joined_spans([term.window_spans(people.clock, own) for term, own in read.items()])
    first = people.observed.stop.copy()
    for own in read.values():
        np.minimum.at(first, own.episodes.person, own.episodes.start - people.clock.tick)
    later = people.spells.within(Spans(people.observed.person, first, people.observed.stop))[1]
    return float(later.outside(windows)[1].length.sum() / (later.length.sum() or 1))


@functools.singledispatch
def _candidates(clock: clocks.ScanClock, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    """The remedies for a misfit on a clock, the likeliest first. One without a fit is advice in words."""
    yield from ()


@_candidates.register
def _(clock: clocks.FromExposure, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    subject, first = context.subject, misfit.days[0]
    if misfit.is_spike and first < 0:
        yield Remedy(Message("compare-dates", "{_advice}.", _advice=spikes.COMPARE_DATES))
    elif misfit.is_spike and (formula := spikes.with_day_0_apart(subject.formula, clock.terms)):
        advice = Message("set-day-apart", "Give day 0 a window of its own, 0:0.")
        old = [own.call for own in subject.model.exposures]
        term = next(own.call for own in read_model(formula).exposures if own.call not in old)
        yield remedies.offered(subject, formula, ir.Fragment(term), advice)
    elif misfit.is_excess and first > 0 and not clock.is_inside and not context.exposure_may_follow_events:
        yield from _with_later_window(clock, misfit, subject)


def _with_later_window(clock: clocks.FromExposure, misfit: Misfit, subject: CheckedFit) -> Iterator[Remedy]:
    """For the days of an excess, and any few that part them from the model's windows."""
    from_stop, tick, unit = clock.anchor == "end", subject.people.clock.tick, misfit.tally.unit
    if from_stop != clock.terms[0].has_ends(subject.people):
        return
    first, last = (misfit.days[0] - 1) * unit, misfit.days[1] * unit
    ends = [own.last.days for term in clock.terms for own in term.windows if own.last.from_stop == from_stop]
    earlier = max((end for end in ends if end <= first), default=-math.inf)
    first = earlier if first - earlier <= last - first else first
    window = ir.Range(*(remedies.edge_node(Edge(days, from_stop)) for days in (first + tick, last)))
    term = window_term(clock.terms, window, "after")
    advice = Message(
        "add-later-window",
        "Add {term}, so that those days are no reference time. This assumes that the exposure causes the "
        "excess.",
        term=Safe(term),
    )
    yield remedies.tried(subject, subject.formula, ir.Fragment(term), advice)


@_candidates.register
def _(clock: clocks.BeforeStop, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    yield Remedy(
        Message(
            "no-remedy",
            "If events end episodes, give the ends that were planned, or use a fixed window from each "
            "start. A "
            "window for the last days would hide the misfit and leave the bias, whose size is not known.",
        )
    )


@_candidates.register
def _(clock: clocks.FromPreviousEvent, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    subject = context.subject
    if subject.design.is_case_series and not context.why_not_first_events:
        yield remedies.with_first_events(subject, misfit.is_excess)
    advice = Message(
        "separate-recurrences",
        "If one illness is recorded again, a washout() that covers those days merges its records. If events "
        "raise the risk, use cohort(id) with prior(). The size of the bias is not known.",
    )
    yield Remedy(advice)


@_candidates.register
def _(clock: clocks.FromEntry, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    subject, (first, last) = context.subject, misfit.days
    if isinstance(subject.model.response, EventTimes) and first <= last / 2 + 1:
        start = EnrolledStudy(subject.design, subject.people, design_of).observation_start
        part = within(added([start, rounded((last + subject.people.clock.tick) * misfit.tally.unit)]), None)
        advice = Message(
            "start-observation-later", "Leave the first days out: add {part} to the design.", part=Safe(part)
        )
        yield remedies.tried(subject, subject.formula, ir.Fragment(design=part), advice)


@_candidates.register
def _(clock: clocks.DayOfWeek, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    yield remedies.for_time(context.subject, call("weekday"), [], phrase("Allow for the day of the week"))


@_candidates.register
def _(clock: clocks.DayOfMonth, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    yield from ()


@_candidates.register
def _(clock: clocks.OverTime, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    subject, strata = context.subject, context.subject.model.strata
    shorter = strata.period if strata and clock.axis.clock.dated else None
    while shorter := _SHORTER_STRATA.get(shorter or ""):
        written = subject.model.parts.calls["strata"]
        kept = [node for node in written.arguments if node not in [*map(ir.Name, _SHORTER_STRATA)]]
        part = replace(written, arguments=(ir.Name(shorter), *kept))
        advice = Message("refine-time", "Take shorter strata: use {term}.", term=Safe(part))
        yield remedies.tried(subject, subject.formula, ir.Fragment(design=part), advice)
    if isinstance(clock, clocks.DayOfYear):
        own = [term for term in subject.model.terms if term.is_seasonal]
        yield remedies.for_time(
            subject, call("season", ir.Name("month")), own, phrase("Model the yearly cycle")
        )
    elif (count := min(subject.fit.n_events // _LEAST_IN_PERIOD, _MOST_PERIODS)) > 1:
        finer, aim = call(clock.scale, quantiles=count), phrase("Model time more closely")
        yield remedies.for_time(subject, finer, stability.terms_on(subject, clock.axis), aim)


@_candidates.register
def _(clock: clocks.OverTimeByGroup, misfit: Misfit, context: Context) -> Iterator[Remedy]:
    """Each group gets its own effect of time. Of several bands of age, those of least AIC come first."""
    subject, coding = context.subject, clock.timetable.subject.plan.coding
    groups: list[ir.Node] = [call("age", count) for count in _AGE_BANDS]
    if clock.factor:
        texts = {
            own.text
            for own in coding.effects
            if [coding.variables[k].name for k in own.variables] == [clock.factor.name]
        }
        groups = [term.written for term in subject.model.terms if term.text in texts]
    own = [term.written for term in stability.terms_on(subject, clock.axis)[:1]]
    count = min(subject.fit.n_events // (5 * _LEAST_IN_PERIOD), _MOST_PERIODS // 4)
    for time in [*own, *[call(clock.scale, count)] * (count > 1)]:
        found = []
        for group in groups:
            product = ir.Binary(":", group, time)
            advice = Message(
                "refine-time", "Let time differ between the groups: add {term}.", term=Safe(product)
            )
            change = ir.Fragment(product if time in own else added([time, product]))
            found.append(remedies.tried(subject, subject.formula, change, advice))
        yield from sorted(found, key=lambda remedy: math.inf if remedy.fit is None else remedy.fit.aic)
