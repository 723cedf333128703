"""`check()`: all the tests of a fit as one procedure, with one false alarm rate and one piece of advice.

Each test is made on the model as fitted, at a Bonferroni share of `alpha`. One that is significant must stay
so with finer time and with the remedy for any earlier fault, since one fault sets off several tests.
"""

from __future__ import annotations

import contextlib
import math
import numbers
import pkgutil
from dataclasses import replace
from typing import Any, NamedTuple

from sccsformula.analyses import refits
from sccsformula.assumptions import findings, misfits
from sccsformula.assumptions.assumption import Assumption, Context, Test
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity
from sccsformula.assumptions.clocks import MOST_EXPOSURES
from sccsformula.assumptions.detectable import DETECTABLE, detectable_effects
from sccsformula.assumptions.evidence import (
    FAILED,
    HANDLED,
    INCONCLUSIVE,
    NOT_TESTED,
    VIOLATED,
    Evidence,
    Finding,
    Move,
    Remedy,
    Rules,
)
from sccsformula.assumptions.findings import (
    EXPOSURE,
    OBSERVATION,
    RECURRENCES,
    TIME,
    TimeModel,
)
from sccsformula.assumptions.scan import Misfit
from sccsformula.assumptions.stability import LONGEST_LIFE, scales
from sccsformula.assumptions.variation import of_counts
from sccsformula.assumptions.verdicts import Checks
from sccsformula.errors import DataError, SccsError, UsageError, near_miss
from sccsformula.language.edit import without_parts
from sccsformula.messages import Count, Message, Safe, counted, followed_by, phrase
from sccsformula.progress import progress
from sccsformula.results.fit import Fit
from sccsformula.terms.exposure import Exposure

_OPEN = Message(
    "open-ends",
    "Some cases are observed for longer than anyone lives. Give them a real end, and check again.",
)
_UNSEEN = Message(
    "beyond-checks",
    "No check sees confounding that changes within a person, and long-term dependence cannot be seen from "
    "cases alone.",
)
_UNSEEN_IN_COHORT = Message("beyond-checks", "No check sees confounding by what differs between people.")
_NO_REASSURANCE = Message("beyond-checks", "This is no reassurance.")


def check(
    fit: Fit,
    *,
    censoring: str | None = None,
    by: str | None = None,
    delta: float | str | None = None,
    tau: float | str | None = None,
    kappa: float | str | None = None,
    alpha: float = 0.05,
    tolerance: float = 0.1,
    population: int | None = None,
) -> Checks:
    """Test the assumptions of a fit, and look for any misfit, as far as the data allow.

    Parameters
    ----------
    fit : Fit
    censoring, by : str, optional
        A column that is 1 where observation ended early, and one of subgroups for its test.
    delta, tau, kappa : float or str, optional
        The lengths of diag(), pre() and terminal(): by default a tenth of the median observation, and at
        most 30, 30 and 183 days.
    alpha, tolerance : float
        The chance of a false alarm over all the tests, and the share by which an estimate may move.
    population : int, optional
        The number of people among whom the cases arose, which shows whether first events are rare.

    Returns
    -------
    Checks
    """
    rules = _rules(alpha, tolerance)
    if not isinstance(fit, Fit):
        raise UsageError(CheckedFit.obstacle(fit))
    _check_columns(fit, censoring, by)
    _check_population(fit, population)
    if own_checks := fit.origin.request.design().own_checks:
        return pkgutil.resolve_name(own_checks)(fit, rules)
    if obstacle := CheckedFit.obstacle(fit):
        return _without_people(fit, rules, obstacle)
    subject, notes = _subject(fit, [name for name in (censoring, by) if name])
    for option, value in {"delta": delta, "tau": tau, "kappa": kappa}.items():
        subject.length(option, value)
    if subject.people.clock.dated and subject.people.observed.length.max() > LONGEST_LIFE:
        names = (RECURRENCES, EXPOSURE, OBSERVATION, TIME)
        return Checks(subject.fit, tuple(Finding(name, NOT_TESTED, _OPEN) for name in names), rules, (_OPEN,))
    context = Context(subject, rules, censoring, population)
    exposures, untested = _exposures(context, tau)
    of_events = [findings.Recurrences(context, delta)]
    robustness = findings.Robustness(context, by)
    of_ends = [findings.Observation(context, kappa), robustness]
    of_time = [TimeModel(context, scale) for scale in scales(subject.people)]
    of_days, scan = of_counts(context), misfits.ObservedAgainstExpected(context)
    # In the order of causes. The first three distort time, and are themselves tested with finer time.
    found = _run(context, [*of_events, *of_ends, *exposures, *of_time, *of_days], scan)
    rows = [found[each] for each in (*of_events, *exposures)] + untested
    rows += [found[each] for each in (*of_ends, *of_time, *of_days, scan)] + findings.rarity(context)
    rows += findings.own_strata(context)
    tested = found[robustness].evidence is not None
    rows = [*_one_piece_of_advice(rows, list(found.values())), *_detectable(subject.fit, rules)]
    return Checks(subject.fit, tuple(rows), rules, (*notes, _UNSEEN), censoring if tested else None)


class _Made(NamedTuple):
    """The tests of an assumption that could be made, and why the first of the others could not."""

    results: dict[Test, Sensitivity]
    reason: Message


@progress("Checks")
def _run(
    context: Context, assumptions: list[Assumption], scan: misfits.ObservedAgainstExpected
) -> dict[Assumption, Finding]:
    made = {each: _make_tests(each) for each in (*assumptions, scan)}
    context.level = context.rules.alpha / max(1, sum(len(tests.results) for tests in made.values()))
    of_time = [r for each in assumptions if isinstance(each, TimeModel) for r in made[each].results.values()]
    context.finer = [term for result in of_time for term in result.added]
    context.time_is_coarse = any(result.p_value < context.level for result in of_time)
    found: dict[Assumption, Finding] = {}
    if first := _misfit_as_cause(scan, made):
        found[scan] = first
    for assumption, (results, reason) in made.items():
        if assumption in found:
            continue
        if not results:
            found[assumption] = assumption.without_test() or Finding(assumption.name, NOT_TESTED, reason)
            continue
        earlier = [row for each, row in found.items() if each.cause != assumption.cause]
        context.has_fault = any(row.verdict in FAILED for row in earlier)
        found[assumption] = _judged(assumption, _evidence(assumption, results, earlier), earlier)
    if found[scan].verdict in FAILED and scan.lead:
        found |= _failing_with(found[scan], scan.lead.misfit, found)
    return _never_handled_beside_a_fault(_best_model_of_time(found))


def _misfit_as_cause(scan: misfits.ObservedAgainstExpected, made: dict[Assumption, _Made]) -> Finding | None:
    """A misfit is judged first if it is sharp, or is the strongest sign and no other test covers it."""
    if not made[scan].results or (lead := scan.lead) is None or lead.verdict not in FAILED:
        return None
    (result,), clock = made[scan].results.values(), lead.misfit.clock
    others = {each: own.results.values() for each, own in made.items() if own.results and each is not scan}
    p_value = result.p_value ** misfits.precedence(lead.misfit)
    strongest = all(p_value <= own.p_value for results in others.values() for own in results)
    if not (lead.misfit.is_spike or lead.misfit.is_heap) and (
        not strongest or any(each.shows_on(clock) for each in others)
    ):
        return None
    found = _judged(scan, Evidence((result,), True, True), [])
    # Waves that no model of time follows may be a matter for the standard errors.
    return None if lead.misfit.measures_bias and found.remedy.fit is None else found


def _failing_with(
    row: Finding, misfit: Misfit, found: dict[Assumption, Finding]
) -> dict[Assumption, Finding]:
    """An assumption that has no test of its own here fails with the misfit on its clock."""
    message = phrase("The scan by {clock} shows it: see {row}.", clock=misfit.clock.name, row=row.assumption)
    untested = (
        each for each, own in found.items() if own.verdict == NOT_TESTED and each.shows_on(misfit.clock)
    )
    return {each: Finding(each.name, row.verdict, message, move=row.move) for each in untested}


def _never_handled_beside_a_fault(found: dict[Assumption, Finding]) -> dict[Assumption, Finding]:
    fault = next((row for row in found.values() if row.verdict in FAILED), None)
    handled = {each: row for each, row in found.items() if row.verdict == HANDLED}
    if fault is None:
        return found | {each: replace(row, remarkable=True) for each, row in handled.items()}
    doubt = phrase(
        "This cannot be relied on while the check of {assumption} fails.", assumption=fault.assumption
    )
    return found | {
        each: replace(row, verdict=INCONCLUSIVE, message=followed_by(row.message, doubt), remarkable=True)
        for each, row in handled.items()
    }


def _make_tests(assumption: Assumption) -> _Made:
    results, reason = {}, phrase("")
    for test in [] if assumption.without_test() else assumption.tests():
        try:
            with progress(assumption.name):
                results[test] = test(assumption.subject).exact_if_empty()
        except SccsError as error:
            reason = reason or refits.reason(error)
    return _Made(results, reason)


def _evidence(assumption: Assumption, results: dict[Test, Sensitivity], earlier: list[Finding]) -> Evidence:
    level, alpha = assumption.context.level, assumption.context.rules.alpha
    # Beside a fault that has no remedy, no test can be confirmed.
    is_moot = any(row.verdict in FAILED and row.remedy.fit is None for row in earlier)
    confirmed = []
    for test, result in results.items():
        if result.p_value < alpha and not is_moot:
            with contextlib.suppress(SccsError):
                control = _control(assumption, earlier)
                again = (
                    result
                    if control is assumption.subject.fit
                    else test(assumption.context.checked(control)).exact_if_empty()
                )
                overturned = again.p_value >= (level if result.p_value < level else alpha)
                if overturned or (assumption.context.time_is_coarse and again.p_value > result.p_value):
                    result = again
        confirmed.append(result)
    confirmed.sort(key=lambda result: (result.p_value, -result.statistic))
    return Evidence(tuple(confirmed), confirmed[0].p_value < level, confirmed[0].p_value < alpha)


def _control(assumption: Assumption, earlier: list[Finding]) -> Fit:
    """The model in which the other known causes of a significant test are allowed for."""
    context = assumption.context
    faults = (row for row in earlier if row.evidence and row.evidence.significant)
    fit = [context.subject.fit, *(row.remedy.fit for row in faults if row.remedy.fit)][-1]
    return assumption.with_other_causes(fit)


def _judged(assumption: Assumption, evidence: Evidence, earlier: list[Finding]) -> Finding:
    try:
        found = assumption.judge(evidence)
    except SccsError as error:
        return Finding(assumption.name, NOT_TESTED, refits.reason(error))
    first = next((row for row in earlier if row.verdict in FAILED), None)
    if first is None:
        return _with_remedy_tested(assumption, found)
    if found.verdict not in FAILED:
        return found
    cause = phrase(
        "The failure of {assumption} can cause this: mend that first.", assumption=first.assumption
    )
    return replace(found, verdict=INCONCLUSIVE, message=followed_by(found.message, cause), remedy=Remedy())


def _with_remedy_tested(assumption: Assumption, found: Finding) -> Finding:
    """A remedy that leaves the misfit, or no reference time, is neither advised nor a measure of the bias."""
    context, remedy, evidence = assumption.context, found.remedy, found.evidence
    if not (evidence and evidence.significant and remedy.fit and remedy.change and not remedy.vcov):
        return found
    if isinstance(assumption, misfits.ObservedAgainstExpected):
        return found
    own: list[Misfit] = []
    with contextlib.suppress(SccsError):
        own = [
            each
            for each in context.misfits(context.subject.fit).significant(context.level)
            if assumption.shows_on(each.clock)
        ]
    if not (
        why := misfits.why_no_remedy(
            context, remedy, [each for each in own if not each.is_course_of_effect][:1]
        )
    ):
        return found
    message = assumption.state(evidence.result)
    return replace(found, verdict=VIOLATED, message=message, move=Move(), remedy=Remedy(why), remarkable=True)


def _best_model_of_time(found: dict[Assumption, Finding]) -> dict[Assumption, Finding]:
    """A trend in age shows in calendar time too. The advice is for the scale that gains more."""
    gains = {
        each: findings.gain(row.result)
        for each, row in found.items()
        if isinstance(each, TimeModel) and row.verdict in FAILED and row.result
    }
    losers = sorted(gains, key=gains.__getitem__)[:-1]
    return found | {each: replace(found[each], remedy=Remedy()) for each in losers}


def _one_piece_of_advice(rows: list[Finding], by_cause: list[Finding]) -> list[Finding]:
    """Only the first cause keeps its remedy. If several rows call for that one, it stands with the last."""
    failed = [row for row in [*by_cause, *rows] if row.verdict in FAILED and row.remedy.advice]
    chosen = next((row for row in reversed(failed) if row.remedy.advice == failed[0].remedy.advice), None)
    return [row if row is chosen else replace(row, remedy=Remedy()) for row in rows]


def _exposures(context: Context, tau: float | str | None) -> tuple[list[Assumption], list[Finding]]:
    subject = context.subject
    chosen = list(subject.free_exposures.items())
    tested: list[Assumption] = [
        findings.ExposureProcess(context, label, terms, tau) for label, terms in chosen[:MOST_EXPOSURES]
    ]
    untested = [_without_episodes(term) for term in subject.without_episodes]
    if others := len(subject.exposures) - len(tested):
        message = phrase(
            "{exposures} under a penalty, or after the first {limit}, can be tested one by one with "
            "sf.assumptions.pre_exposure.",
            exposures=Safe(counted(others, "exposure")),
            limit=Safe(MOST_EXPOSURES),
        )
        return tested, [*untested, Finding(EXPOSURE, NOT_TESTED, message, remarkable=True)]
    message = phrase(
        "The model has no expo() term. Events cannot change an env() series; they may change a covariate."
    )
    return tested, untested if tested or untested else [Finding(EXPOSURE, NOT_TESTED, message)]


def _without_episodes(term: Exposure) -> Finding:
    message = phrase(
        "{term} is a number for each day, with no start before which events could be missing, so no test "
        "shows whether events change it. If they do, the estimates are biased.",
        term=Safe(term.text),
    )
    return Finding(findings.exposure_name(term.text, term), INCONCLUSIVE, message, remarkable=True)


def _detectable(fit: Fit, rules: Rules) -> list[Finding]:
    try:
        return detectable_effects(fit, rules)
    except SccsError as error:
        return [Finding(DETECTABLE, NOT_TESTED, refits.reason(error))]


def _without_people(fit: Fit, rules: Rules, obstacle: Message) -> Checks:
    """Other designs and counts() rows, which get the scan, and for counts some tests of their own."""
    rows = [Finding(name, NOT_TESTED, obstacle) for name in (RECURRENCES, EXPOSURE, OBSERVATION)]
    subject, assumptions = CheckedFit(refits.local(fit)), list[Assumption]()
    context = Context(subject, rules)
    if subject.design.is_case_series and subject.model.response.time_column is not None:
        assumptions += [TimeModel(context, scale) for scale in scales(subject.people)]
    if not assumptions:
        rows.append(Finding(TIME, NOT_TESTED, obstacle))
    assumptions += of_counts(context) if subject.has_counts else []
    scan = misfits.ObservedAgainstExpected(context)
    found = _run(context, assumptions, scan)
    rows += [found[each] for each in (*assumptions, scan)]
    unseen = _UNSEEN if subject.design.self_controlled else _UNSEEN_IN_COHORT
    notes = (unseen,) if any(row.evidence for row in rows) else (obstacle, _NO_REASSURANCE)
    if subject.design.is_case_series:
        rows += _detectable(subject.fit, rules)
    return Checks(subject.fit, tuple(_one_piece_of_advice(rows, list(found.values()))), rules, notes)


def _subject(fit: Fit, columns: list[str]) -> tuple[CheckedFit, list[Message]]:
    likely = filter(findings.LIKELY_CENSORING.match, fit.origin.request.table.columns)
    subject, notes = CheckedFit.of(fit, *columns, *likely), []
    if subject.design.samples_base_series:
        subject = CheckedFit(subject.refit(without_parts(subject.formula, "base")))
        notes.append(
            Message(
                "scope-of-tests",
                "base() samples the time of a case series, so the checks are those of the whole series.",
            )
        )
    if fit.record.is_robust and not math.isnan(fit.loglik):
        notes.append(
            Message(
                "scope-of-tests", "Likelihood-ratio tests trust the model, and do not use the robust errors."
            )
        )
    if fit.record.penalised:
        notes.append(
            Message("scope-of-tests", "The fit is penalised, so its likelihood-ratio tests are approximate.")
        )
    return subject, notes


def _rules(alpha: Any, tolerance: Any) -> Rules:
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 0.5):
        raise UsageError(f"alpha must lie between 0 and 0.5, such as 0.05, not {alpha!r}.")
    if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < math.inf):
        raise UsageError(f"tolerance must be a share of the estimate, such as 0.1, not {tolerance!r}.")
    return Rules(float(alpha), float(tolerance))


def _check_columns(fit: Fit, censoring: Any, by: Any) -> None:
    if by is not None and censoring is None:
        raise UsageError("by= gives the subgroups of the censoring test, so it needs censoring= too.")
    table = fit.origin.request.table
    for option, name in (("censoring", censoring), ("by", by)):
        if name is not None and not isinstance(name, str):
            raise UsageError(f"{option} must be the name of a column, not {type(name).__name__}.")
        if name is not None and table.resolve(name) is None:
            hint = (
                near_miss(name, table.columns, "'{}'") or f" The columns are {', '.join(table.columns[:30])}."
            )
            raise DataError(
                Message(
                    "no-column", "There is no column '{column}'.{hint}", column=Safe(name), hint=Safe(hint)
                )
            )


def _check_population(fit: Fit, population: Any) -> None:
    if population is not None and not (isinstance(population, numbers.Real) and population >= fit.n_cases):
        raise UsageError(
            Message(
                "invalid-usage",
                "population must be the number of people among whom the {cases} arose, not {population!r}.",
                cases=Count(fit.n_cases, "case"),
                population=Safe(population),
            )
        )
