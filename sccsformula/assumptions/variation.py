"""What `check()` makes of the tests on counts. These faults leave an estimate, and shrink its error."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from sccsformula.analyses import refits
from sccsformula.analyses.compare import LikelihoodRatio
from sccsformula.assumptions.assumption import Assumption, Context, Test
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, side_by_side
from sccsformula.assumptions.counts import (
    CountTest,
    Residuals,
    autocorrelation_test,
    dispersion_test,
    shared_days_test,
)
from sccsformula.assumptions.evidence import (
    HANDLED,
    INCONCLUSIVE,
    MATTERS,
    NO_EVIDENCE,
    SMALL,
    Evidence,
    Finding,
    Remedy,
)
from sccsformula.errors import SccsError
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, followed_by, phrase, restated
from sccsformula.plan.shared_strata import has_daily_cells
from sccsformula.results.text import Summary

# Robust errors need about this many independent units.
_MANY_UNITS = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Variation(Sensitivity):
    """A test on counts as one of the checks. `counts` is the test itself."""

    counts: CountTest

    def summary(self) -> Summary:
        """That of `counts`."""
        return self.counts.summary()


class _OfCounts(Assumption):
    cause = "variation of counts"
    function: Callable[[Residuals], CountTest]

    def tests(self) -> list[Test]:
        return [self._test]

    def _test(self, subject: CheckedFit) -> Variation:
        residuals = self.context.residuals if subject is self.subject else Residuals(subject.fit)
        found, fits = self.function(residuals), {"as fitted": subject.fit}
        tests = {found.name: LikelihoodRatio(found.statistic, found.df, found.p_value)}
        table = side_by_side(fits, subject.effects)
        return Variation(str(self.name), table, fits, tests, notes=found.notes, name=found.name, counts=found)

    def judge(self, evidence: Evidence) -> Finding:
        assert isinstance(evidence.result, Variation)
        counts = evidence.result.counts
        message = phrase(
            "The {name} is {estimate:.2f}, and allowing for it multiplies a standard error by {ratio:.2f}.",
            name=Safe(counts.name),
            estimate=Safe(counts.estimate),
            ratio=Safe(counts.error_ratio),
        )
        if self.is_allowed_for():
            message = followed_by(
                message,
                phrase("The fit's errors allow for it, {assumption}.", assumption=self.assumption_of_errors),
            )
            return Finding(self.name, HANDLED, message, evidence)
        matters = counts.error_ratio > 1 + self.context.rules.tolerance
        if evidence.significant and matters:
            return Finding(self.name, MATTERS, message, evidence, remedy=self.remedy(), remarkable=True)
        if evidence.significant or (evidence.suspect and matters):
            return Finding(self.name, INCONCLUSIVE if matters else SMALL, message, evidence, remarkable=True)
        return Finding(self.name, NO_EVIDENCE, message, evidence)

    @property
    def assumption_of_errors(self) -> Message:
        if self.subject.fit.record.covariance_kind == "quasi":
            return phrase("if the variance is in proportion to the mean")
        return phrase("if the clusters are independent of each other")

    @property
    def has_many_series(self) -> bool:
        return self.subject.has_counts and self.subject.fit.n_cases >= _MANY_UNITS

    def is_allowed_for(self) -> bool:
        """Errors by person do not help where a person is one death, and the days are shared."""
        robust = self.subject.fit.record.is_robust
        return robust and (self.has_many_series or self.subject.model.cluster is not None)

    def remedy(self) -> Remedy:
        raise NotImplementedError

    def with_errors(self, kind: str, advice: Message, change: ir.Fragment | None = None) -> Remedy:
        with contextlib.suppress(SccsError):
            formula = update(self.subject.formula, change) if change else self.subject.formula
            fit = refits.refit(self.subject.fit, formula, vcov=kind)
            return Remedy(restated(advice, fix=Safe(formula)) if change else advice, change, fit, kind)
        blocked = Message(
            "remedy-blocked",
            'vcov="{vcov}" cannot be fitted here, so take the intervals to be too narrow.',
            vcov=Safe(kind),
        )
        return Remedy(blocked)


class Dispersion(_OfCounts):
    name = Message("check-dispersion", "Poisson variation")
    function = staticmethod(dispersion_test)

    def is_allowed_for(self) -> bool:
        return self.subject.fit.record.covariance_kind == "quasi" or super().is_allowed_for()

    def remedy(self) -> Remedy:
        return self.with_errors(
            "quasi",
            Message(
                "widen-errors",
                'Fit with vcov="{vcov}", which widens the intervals by that much.',
                vcov=Safe("quasi"),
            ),
        )


class SerialCorrelation(_OfCounts):
    name = Message("check-autocorrelation", "independent days")
    function = staticmethod(autocorrelation_test)

    def remedy(self) -> Remedy:
        if self.has_many_series:
            return self.with_errors(
                "robust",
                Message(
                    "widen-errors",
                    'Fit with vcov="{vcov}", which needs only the units to be independent.',
                    vcov=Safe("robust"),
                ),
            )
        advice = Message(
            "refine-time",
            "Follow time more closely, by shorter strata or a finer calendar(). Or cluster(month) with "
            'vcov="jackknife" gives errors that allow for it. '
            "Until then the intervals are too narrow.",
        )
        return Remedy(advice)


class SharedDays(_OfCounts):
    name = Message("check-shared-days", "independent units")
    function = staticmethod(shared_days_test)

    def is_allowed_for(self) -> bool:
        return bool(self.subject.model.cluster_period)

    def remedy(self) -> Remedy:
        part = call("cluster", ir.Name("month"))
        advice = Message(
            "widen-errors",
            "The units share their ups and downs, which errors by unit miss. Put {part} in the design, "
            "and fit "
            'with vcov="{vcov}".',
            part=Safe(part),
            vcov=Safe("jackknife"),
        )
        return self.with_errors("jackknife", advice, ir.Fragment(design=part))


def of_counts(context: Context) -> list[Assumption]:
    subject = context.subject
    if not (subject.has_counts or has_daily_cells(subject.model)):
        return []
    series = [term.daily_series for term in subject.model.terms if term.daily_series]
    has_units = subject.fit.n_cases > 1 if subject.has_counts else any(own.by for own in series)
    # Errors that are clustered by time allow for the other two faults as well.
    kinds = [SharedDays] if has_units and subject.model.response.time_column else []
    return [kind(context) for kind in (*kinds, Dispersion, SerialCorrelation)]
