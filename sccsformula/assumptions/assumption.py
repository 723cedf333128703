"""What the assumptions in `check()` have in common: what they know, and how each is judged."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from sccsformula.analyses import refits
from sccsformula.assumptions import remedies
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity
from sccsformula.assumptions.clocks import ScanClock
from sccsformula.assumptions.counts import Residuals
from sccsformula.assumptions.evidence import (
    FEW_EVENTS,
    NO_EVIDENCE,
    Evidence,
    Finding,
    Move,
    Remedy,
    Rules,
    doubt,
    verdict_of,
)
from sccsformula.assumptions.scan import Misfits, misfits_of
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.messages import Message, Safe, joined, phrase
from sccsformula.results.fit import Fit

Test = Callable[[CheckedFit], Sensitivity]


@dataclass
class Context:
    """The fit, the options, and what the procedure has found so far."""

    subject: CheckedFit
    rules: Rules
    censoring: str | None = None
    population: int | None = None
    # The level of each test.
    level: float = math.nan
    # The terms that the tests of time add, and whether any of those tests is significant.
    finer: list[ir.Call] = field(default_factory=list)
    time_is_coarse: bool = False
    ends_may_follow_events: bool = False
    exposure_may_follow_events: bool = False
    # Whether an assumption has failed already, so that no further remedy is needed.
    has_fault: bool = False
    _checked: dict[int, CheckedFit] = field(default_factory=dict)
    _scans: dict[int, Misfits] = field(default_factory=dict)

    def checked(self, fit: Fit) -> CheckedFit:
        """One for each fit, so that its people are enrolled once."""
        return self.subject if fit is self.subject.fit else self._checked.setdefault(id(fit), CheckedFit(fit))

    def misfits(self, fit: Fit) -> Misfits:
        if id(fit) not in self._scans:
            self._scans[id(fit)] = misfits_of(self.checked(fit))
        return self._scans[id(fit)]

    @functools.cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.subject.fit)

    @functools.cached_property
    def risk(self) -> remedies.Risk | None:
        return remedies.first_event_risk(self.subject, self.population)

    @functools.cached_property
    def why_not_first_events(self) -> Message:
        return remedies.why_not_first_events(self.subject, self.risk, self.rules.tolerance)

    def move(self, before: Fit, after: Fit) -> Move:
        efficient = not any(term.role == "check" for term in self.subject.model.terms)
        shared = set(before.record.names) & set(after.record.names)
        names = [name for name in self.subject.effects if name in shared]
        estimates = refits.with_errors(before, names), refits.with_errors(after, names)
        return self.rules.move(names, *estimates, self.subject.slopes, efficient)

    def move_in(self, result: Sensitivity) -> Move:
        """The move under a test's own term, which does not measure the bias."""
        if result.unadjusted is result.adjusted:
            return Move()
        return self.move(result.unadjusted, result.adjusted)._replace(negligible=False)

    def with_finer_time(self, fit: Fit) -> Fit:
        formula = functools.reduce(update, map(ir.Fragment, self.finer), fit.origin.request.formula)
        return self.subject.refit(formula)


class Assumption:
    """One row of the checks."""

    name: Message
    # Assumptions with one cause share their advice.
    cause: str

    def __init__(self, context: Context) -> None:
        self.context, self.subject = context, context.subject

    def without_test(self) -> Finding | None:
        """The finding, where the model or the data settle it."""
        return None

    def tests(self) -> list[Test]:
        raise NotImplementedError

    def shows_on(self, clock: ScanClock) -> bool:
        """Whether the failure of this assumption is the usual cause of a misfit on a clock."""
        return False

    def with_other_causes(self, fit: Fit) -> Fit:
        """The model in which a significant test is made again."""
        return self.context.with_finer_time(fit)

    def state(self, result: Sensitivity) -> Message:
        """What a test shows, as a sentence."""
        raise NotImplementedError

    def judge(self, evidence: Evidence) -> Finding:
        raise NotImplementedError

    def finding(
        self, evidence: Evidence, move: Move, adjustment: Message, weak: bool, remedy: Remedy
    ) -> Finding:
        """By the general rule. A `remedy` that has a fit gave the `move`."""
        weak = weak or self.subject.fit.n_events < FEW_EVENTS
        message = joined([self.state(evidence.result), doubt(evidence, move, weak), move.under(adjustment)])
        verdict = verdict_of(evidence, move, weak)
        remarkable = evidence.suspect and verdict != NO_EVIDENCE
        return Finding(self.name, verdict, message, evidence, move, remedy, remarkable=remarkable)

    def by_remedy(self, evidence: Evidence, remedy: Remedy, adjustment: Message, weak: bool) -> Finding:
        """Judged by the move to the remedy if there is one, and otherwise by the test's own term."""
        if remedy.fit is None:
            return self.finding(evidence, self.context.move_in(evidence.result), adjustment, weak, remedy)
        move = self.context.move(self.subject.fit, remedy.fit)
        return self.finding(evidence, move, phrase("With {remedy}", remedy=Safe(remedy.label)), weak, remedy)
