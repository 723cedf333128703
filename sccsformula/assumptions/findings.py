"""The assumptions that `check()` goes through: for each, its tests and what follows from them."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sccsformula.assumptions import clocks, observation, remedies, stability
from sccsformula.assumptions.assumption import Assumption, Context, Test
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity
from sccsformula.assumptions.evidence import (
    HANDLED,
    INCONCLUSIVE,
    NO_EVIDENCE,
    NOT_TESTED,
    SMALL,
    VIOLATED,
    WIDE,
    Evidence,
    Finding,
    Move,
    Remedy,
    is_wide,
    may_be_doubled,
)
from sccsformula.assumptions.recurrence import independence
from sccsformula.errors import FormulaError, LimitError, SccsError
from sccsformula.language import ir
from sccsformula.language.edit import update, without_parts
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, followed_by, joined, phrase
from sccsformula.results.fit import Fit
from sccsformula.results.student import normal_quantile
from sccsformula.results.text import estimate_text
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.kinds import Dependence

RECURRENCES = Message("check-recurrences", "independent recurrences")
RARITY = Message("check-rarity", "rare first events")
EXPOSURE = Message("check-exposure", "event-independent exposure")
OBSERVATION = Message("check-observation", "event-independent observation")
ROBUSTNESS = Message("check-censoring", "robustness to censoring")
STRATA = Message("check-strata", "choice of strata")
TIME = Message("check-time", "model of time")
LIKELY_CENSORING = re.compile(r"cen$|cens|cen_|.*_cen$|.*(censor|died|dead|death)", re.IGNORECASE)
_NO_ENDS = phrase(
    "Each case is observed over the strata of their events, so no end of observation is recorded."
)
_SET_APART = phrase("With that period set apart")
_MOST_RATIOS = 3
# Recurrences that are a smaller share of the events can neither move an estimate nor thin out first events.
_FEW_RECURRENCES = 0.1
# The sandwich of curtailed() is too narrow for a window with fewer.
_LEAST_IN_WINDOW = 10


def _ratios(rows: pd.DataFrame) -> Safe:
    shown = [estimate_text(r.estimate, r.ci_lower, r.ci_upper) for r in rows.head(_MOST_RATIOS).itertuples()]
    return Safe(" and ".join([*shown, "others"] if len(rows) > _MOST_RATIOS else shown))


def is_excess(result: Sensitivity) -> bool:
    return bool((result.tested_rows["estimate"] > 0).any())


def _recurrent_share(subject: CheckedFit) -> float:
    return 1 - len(subject.people) / len(subject.people.history.person)


class Recurrences(Assumption):
    name = cause = RECURRENCES

    def __init__(self, context: Context, delta: float | str | None) -> None:
        super().__init__(context)
        self.delta = delta

    def without_test(self) -> Finding | None:
        if self.subject.uses_first_events:
            message = phrase("The design uses first events only, which is valid if the event is rare.")
            return Finding(self.name, INCONCLUSIVE if self.context.why_not_first_events else HANDLED, message)
        if not self.subject.has_recurrences:
            return Finding(self.name, NOT_TESTED, phrase("There are no recurrent events, as nobody has two."))
        return None

    def tests(self) -> list[Test]:
        return [self._independence]

    def shows_on(self, clock: clocks.ScanClock) -> bool:
        return isinstance(clock, clocks.FromPreviousEvent)

    def _independence(self, subject: CheckedFit) -> Sensitivity:
        """From all pairs, or by the conditional method if the model's effects of time allow no pairs."""
        try:
            return independence(subject.fit, self.delta)
        except (FormulaError, LimitError):
            return independence(subject.fit, self.delta, method="conditional")

    def state(self, result: Sensitivity) -> Message:
        return phrase(
            "Close pairs of events are {ratios} times as common as under independence.",
            ratios=_ratios(result.tested_rows),
        )

    def judge(self, evidence: Evidence) -> Finding:
        subject, result, obstacle = self.subject, evidence.result, self.context.why_not_first_events
        could_move = _recurrent_share(subject) > _FEW_RECURRENCES
        weak = could_move and may_be_doubled(result.tested_rows)
        own = any(term.written in result.added for term in subject.model.find(Dependence))
        if own and (not evidence.suspect or (obstacle and remedies.has_pairs_only(subject))):
            return self._with_own_term(evidence)
        remedy = remedies.for_dependence(subject, result, obstacle) if evidence.suspect else Remedy()
        found = self.by_remedy(evidence, remedy, phrase("Allowing for it"), weak)
        if found.verdict == SMALL and own and not remedies.has_pairs_only(subject):
            overcorrects = phrase("diag() overcorrects when people have three or more events.")
            return replace(found, verdict=VIOLATED, message=followed_by(found.message, overcorrects))
        if found.verdict == SMALL and not own and subject.fit.record.covariance_kind == "model":
            robust = phrase('vcov="robust" gives intervals that allow for it.')
            return replace(found, message=followed_by(found.message, robust))
        return found

    def _with_own_term(self, evidence: Evidence) -> Finding:
        """diag() is a cure only if the dependence reaches no further than its delta."""
        subject, result = self.subject, evidence.result
        move = self.context.move_in(result)
        assumes = phrase("diag() assumes that the dependence reaches no further than its delta.")
        message = joined([self.state(result), move.under(phrase("With it")), assumes])
        found = Finding(self.name, HANDLED, message, evidence, move)
        with contextlib.suppress(SccsError):
            wider = independence(subject.fit, 2 * subject.model.find(Dependence)[0].delta)
            if evidence.suspect and wider.statistic > result.statistic:
                hint = phrase(
                    "{term} fits better, so delta may be too short: sweep it.", term=Safe(wider.label)
                )
                message = followed_by(found.message, hint)
                return replace(found, verdict=INCONCLUSIVE, message=message, remarkable=True)
        return found


def own_strata(context: Context) -> list[Finding]:
    """Only for a design of one's own."""
    design = context.subject.design
    if not design.chooses_own_strata:
        return []
    message = phrase(
        "The {design} chooses the days that are compared. No test shows whether events change that choice, "
        "and the other checks see those days only.",
        design=Safe(design.title),
    )
    return [Finding(STRATA, NOT_TESTED, message, remarkable=True)]


def rarity(context: Context) -> list[Finding]:
    """Only where the analysis rests on first events."""
    subject = context.subject
    if subject.has_recurrences and not subject.uses_first_events:
        return []
    if (risk := context.risk) is None:
        message = phrase(
            "Cases alone do not show how common the event is. Give population=, the number at risk."
        )
        return [Finding(RARITY, NOT_TESTED, message)]
    message = phrase(
        "The risk of the event over the observation period is {percent:.2g}% {source}.",
        percent=100 * risk.value,
        source=risk.source,
    )
    if risk.value <= remedies.RARE or not (
        subject.uses_first_events or remedies.seems_not_to_recur(subject, risk)
    ):
        return [Finding(RARITY, NO_EVIDENCE, message)]
    common = phrase(
        "Above {limit:.0%}, first events are too common for the method to be sure.", limit=Safe(remedies.RARE)
    )
    message = followed_by(message, common)
    if not context.why_not_first_events:
        message = followed_by(
            message,
            phrase("If the model of time is close, the bias is likely to be small at this size of effect."),
        )
        return [Finding(RARITY, INCONCLUSIVE, message, remarkable=True)]
    message = followed_by(message, phrase("The size of the bias is not known."))
    return [Finding(RARITY, VIOLATED, message, remedy=remedies.for_common_events(), remarkable=True)]


class Observation(Assumption):
    name = cause = OBSERVATION

    def __init__(self, context: Context, kappa: float | str | None) -> None:
        super().__init__(context)
        self.kappa = kappa

    def without_test(self) -> Finding | None:
        if not self.subject.has_recorded_ends:
            return Finding(self.name, NOT_TESTED, _NO_ENDS)
        if np.ptp(self.subject.people.observed.stop) > 0:
            return None
        message = phrase(
            "Every case is observed to the same end, so no event has shortened observation as recorded. "
            "That end must be one at which the cases could still have events."
        )
        return Finding(self.name, NOT_TESTED, message)

    def tests(self) -> list[Test]:
        return [lambda subject: observation.terminal_test(subject, self.kappa)]

    def shows_on(self, clock: clocks.ScanClock) -> bool:
        return isinstance(clock, clocks.ToEnd)

    def state(self, result: Sensitivity) -> Message:
        return phrase(
            "With the weights of censored(), the rate just before the end is {ratios} times the usual."
            if self.subject.design.allows_events_to_end_observation
            else "Just before the end of observation the rate is {ratios} times the usual one.",
            ratios=_ratios(result.tested_rows),
        )

    def judge(self, evidence: Evidence) -> Finding:
        context, result = self.context, evidence.result
        weak = may_be_doubled(result.tested_rows)
        weighted = self.subject.design.allows_events_to_end_observation
        if evidence.significant and not is_excess(result) and not weighted:
            advice = Message(
                "end-observation-earlier",
                "Fewer events at the end point to late recording more than to deaths. "
                "If recording is late, end observation earlier, as in obs(start, end - 30).",
            )
            move = context.move(result.unadjusted, result.adjusted)
            return self.finding(evidence, move, _SET_APART, weak, Remedy(advice))
        context.ends_may_follow_events = evidence.suspect and is_excess(result)
        remedy = Remedy()
        if evidence.significant:
            remedy = remedies.for_early_ends(self.subject, context.censoring, context.why_not_first_events)
        found = self.by_remedy(evidence, remedy, _SET_APART, weak)
        if weighted and found.verdict == NO_EVIDENCE and not context.why_not_first_events:
            assumes = phrase("This assumes that its model of the time from event to end is close enough.")
            return replace(found, verdict=HANDLED, message=followed_by(found.message, assumes))
        return found


class Robustness(Assumption):
    name, cause = ROBUSTNESS, OBSERVATION

    def __init__(self, context: Context, by: str | None) -> None:
        super().__init__(context)
        self.by = by

    def without_test(self) -> Finding | None:
        if self.subject.design.allows_events_to_end_observation:
            return Finding(
                self.name, NOT_TESTED, phrase("censored() models how censored cases differ from others.")
            )
        if not self.subject.has_recorded_ends:
            return Finding(self.name, NOT_TESTED, _NO_ENDS)
        if self.context.censoring is not None:
            return None
        message = phrase("It needs censoring=, the name of a column that is 1 where observation ended early.")
        for name in filter(LIKELY_CENSORING.match, self.subject.people.sources.table.columns):
            if remedies.marks_censoring(self.subject, name):
                hint = phrase("If '{column}' is such a column, give censoring={column!r}.", column=Safe(name))
                return Finding(self.name, NOT_TESTED, followed_by(message, hint), remarkable=True)
        return Finding(self.name, NOT_TESTED, message)

    def tests(self) -> list[Test]:
        return [lambda subject: observation.censoring_test(subject, str(self.context.censoring), self.by)]

    def state(self, result: Sensitivity) -> Message:
        differs = phrase("The exposure's effect differs between censored and uncensored cases.")
        return joined([*result.notes, differs if result.p_value < self.context.rules.alpha else ""])

    def judge(self, evidence: Evidence) -> Finding:
        context, table = self.context, evidence.result.table
        table["term"] += table["subgroup"].map(lambda label: f" where {label}" if label else "")
        everyone, censored, uncensored = (
            table[table["cases"] == cases].set_index("term")[["estimate", "std_error"]]
            for cases in ("all", "censored", "uncensored")
        )
        # The two groups share only the effects of time.
        margin = normal_quantile(0.95) * (censored["std_error"] ** 2 + uncensored["std_error"] ** 2) ** 0.5
        weak = not ((censored["estimate"] - uncensored["estimate"]).abs() + margin < WIDE).all()
        remedy = Remedy()
        if evidence.significant:
            context.ends_may_follow_events = True
            remedy = remedies.for_early_ends(self.subject, context.censoring, context.why_not_first_events)
        if remedy.fit is not None:
            return self.by_remedy(evidence, remedy, phrase(""), weak)
        estimates = everyone.to_numpy().T, uncensored.reindex(everyone.index).to_numpy().T
        move = context.rules.move(list(everyone.index), *estimates, self.subject.slopes)._replace(
            negligible=False
        )
        return self.finding(evidence, move, phrase("In uncensored cases"), weak, remedy)


class TimeModel(Assumption):
    cause = TIME

    def __init__(self, context: Context, scale: str) -> None:
        super().__init__(context)
        self.scale = scale
        self.name = Message(TIME.code, "model of {scale}", scale=Safe(stability.SCALES[scale]))
        self.axis = stability.scales(self.subject.people)[scale]
        self.own = stability.terms_on(self.subject, self.axis)

    def without_test(self) -> Finding | None:
        if any(term.is_free_at_event_times for term in self.own):
            return Finding(
                self.name,
                HANDLED,
                phrase("The effect is free at each event time, and assumed to be the same for everybody."),
            )
        if self.subject.controls_time_by_design:
            message = phrase(
                "strata() and lookback() control time by design, so no finer groups are fitted. Compare "
                "stratifications with sf.select."
            )
            return Finding(self.name, NOT_TESTED, message)
        return None

    def tests(self) -> list[Test]:
        tests: list[Test] = [lambda subject: stability.stability_test(subject, self.scale)]
        return [*tests, stability.season_test] if self.axis.clock.dated else tests

    def shows_on(self, clock: clocks.ScanClock) -> bool:
        return (
            type(clock) in (clocks.OverTime, clocks.DayOfYear) and getattr(clock, "scale", "") == self.scale
        )

    def with_other_causes(self, fit: Fit) -> Fit:
        return fit

    def state(self, result: Sensitivity) -> Message:
        if result.p_value >= self.context.rules.alpha:
            return phrase("")
        if isinstance(result, stability.Stability):
            return phrase("The rate changes over time in a way that the model misses.")
        return phrase("The rate has a yearly cycle that the model misses.")

    def judge(self, evidence: Evidence) -> Finding:
        """Large data reject any grouping of time, so only a move that matters is a fault."""
        context = self.context
        moves = {result: context.move(result.unadjusted, result.adjusted) for result in evidence.results}
        faults = [result for result in moves if result.p_value < context.level and moves[result].matters]
        result = max(faults, key=gain, default=evidence.result)
        evidence = evidence._replace(results=(result, *(other for other in moves if other is not result)))
        move = moves[result]._replace(negligible=moves[result].small)
        is_grouping = isinstance(result, stability.Stability)
        adjustment = phrase("With finer groups" if is_grouping else "With {term}", term=Safe(result.label))
        remedy = self._remedy(result) if faults or (evidence.significant and not move.term) else Remedy()
        found = self.finding(evidence, move, adjustment, False, remedy)
        if found.verdict == VIOLATED and move.term:
            chance = phrase("The finer model leaves so little to compare that this move may be chance.")
            return replace(found, verdict=INCONCLUSIVE, message=followed_by(found.message, chance))
        return found

    def _remedy(self, result: Sensitivity) -> Remedy:
        subject = self.subject
        if not isinstance(result, stability.Stability):
            own = [term for term in subject.model.terms if term.is_seasonal]
            return remedies.for_time(subject, result.added[0], own, phrase("Model the yearly cycle"))
        cuts = sum(level.term == term.text for term in self.own for level in subject.fit.record.levels)
        finer = call(self.scale, quantiles=max(cuts, 1) + result.df)
        return remedies.for_time(subject, finer, self.own, phrase("Model time more closely"))


def gain(result: Sensitivity) -> float:
    """The fall in AIC that a test's terms bring."""
    return result.statistic - 2 * result.df


def exposure_name(label: str, exposure: Exposure) -> Message:
    span = exposure.call.span
    return Message(EXPOSURE.code, "{_name}: {exposure}", span=span, _name=EXPOSURE, exposure=Safe(label))


class ExposureProcess(Assumption):
    cause = EXPOSURE

    def __init__(
        self, context: Context, label: str, terms: Sequence[Exposure], tau: float | str | None
    ) -> None:
        super().__init__(context)
        self.label, self.terms, self.tau = label, terms, tau
        self.name = exposure_name(label, terms[0])

    def without_test(self) -> Finding | None:
        if not self.subject.design.allows_events_to_alter_exposure:
            return None
        message = phrase("curtailed() uses no exposure that follows an event.")
        if obstacle := self._unmet_condition():
            but = phrase("But {obstacle}.", obstacle=obstacle, fix=obstacle.fix and Safe(obstacle.fix))
            message = followed_by(message, but)
            return Finding(self.name, INCONCLUSIVE, message, remarkable=True)
        return Finding(self.name, HANDLED, followed_by(message, remedies.UNTESTABLE), remarkable=True)

    def _unmet_condition(self) -> Message:
        subject, context = self.subject, self.context
        if obstacle := self._known_obstacle():
            return obstacle
        if remedies.may_lack_unexposed(subject, self.terms):
            return phrase(
                "hardly any case is unexposed, and it is biased if the extract holds exposed people only"
            )
        # The level is not known until the tests are counted, and then this is asked again.
        level = context.level
        if level > 0 and (term := remedies.outlasting_window(subject, self.terms, subject.fit, level)):
            return phrase(
                "the effect seems to outlast the risk windows, which biases it: add {term}",
                term=Safe(term),
                fix=Safe(update(subject.formula, ir.Fragment(term))),
            )
        levels = (level for level in subject.fit.record.levels if level.name in subject.effects)
        if any(level.events < _LEAST_IN_WINDOW for level in levels):
            return phrase(
                "its intervals are too narrow for a window with fewer than {limit} events",
                limit=_LEAST_IN_WINDOW,
            )
        return phrase("")

    def _known_obstacle(self) -> Message:
        if self.context.ends_may_follow_events or self.subject.design.allows_events_to_end_observation:
            return phrase("events seem to end observation, and it needs the ends that were planned")
        if self._events_end_episodes:
            return phrase("events also seem to end episodes, so it needs their planned ends")
        return self.context.why_not_first_events

    @functools.cached_property
    def _events_end_episodes(self) -> bool:
        """curtailed() takes the end of an episode as fixed at its start. If not, events crowd before it."""
        subject, context = self.subject, self.context
        if not self.terms[0].has_ends(subject.people):
            return False
        with contextlib.suppress(SccsError):
            plain = subject.refit(without_parts(subject.formula, "curtailed"))
            own = (each for each in context.misfits(plain).each if self._is_own(each.clock))
            crowded = (each for each in own if isinstance(each.clock, clocks.BeforeStop) and each.is_excess)
            return any(math.exp(-each.strength) < context.rules.alpha for each in crowded)
        return False

    def _is_own(self, clock: clocks.ScanClock) -> bool:
        return isinstance(clock, clocks.FromExposure) and clock.label == self.label

    def shows_on(self, clock: clocks.ScanClock) -> bool:
        return self._is_own(clock) and not isinstance(clock, clocks.BeforeStop)

    def tests(self) -> list[Test]:
        return [
            lambda subject: observation.exposure_test(subject, subject.exposures[self.label], self.tau),
            lambda subject: observation.lasting_test(subject, subject.exposures[self.label]),
        ]

    def state(self, result: Sensitivity) -> Message:
        return phrase(
            "In all the time before exposure the rate is {ratios} times the usual one."
            if result.is_lasting
            else "Just before exposure the rate is {ratios} times the usual one.",
            ratios=_ratios(result.tested_rows),
        )

    def judge(self, evidence: Evidence) -> Finding:
        context = self.context
        if not evidence.suspect:
            # The term for all earlier time overcorrects, so its move is not shown.
            short_first = sorted(evidence.results, key=lambda result: result.is_lasting)
            evidence = evidence._replace(results=tuple(short_first))
        weak = all(is_wide(result.tested_rows) for result in evidence.results)
        remedy = Remedy()
        context.exposure_may_follow_events |= evidence.suspect
        if evidence.suspect and not context.has_fault:
            remedy = remedies.for_changed_exposure(
                self.subject, self.terms, self._known_obstacle(), context.level
            )
        if remedy.fit is not None and (
            context.time_is_coarse or _recurrent_share(self.subject) > _FEW_RECURRENCES
        ):
            # A coarse model of time, or the thinning out of first events, would move the remedy too.
            with contextlib.suppress(SccsError):
                before, after = self.subject.fit, context.with_finer_time(remedy.fit)
                if context.move(remedy.fit, after).matters:
                    # Time is a fault of its own, whose move is not this one's.
                    before = context.with_finer_time(before)
                move = context.move(before, after)
                if move.term:
                    adjustment = phrase("With finer time and {remedy}", remedy=Safe(remedy.label))
                    return self.finding(evidence, move, adjustment, weak, remedy)
        if remedy.fit is None and evidence.result.is_lasting:
            return self.finding(evidence, Move(), phrase(""), weak, remedy)
        return self.by_remedy(evidence, remedy, _SET_APART, weak)
