"""Which checks a fit gets. One that cannot be made says why, and does not stop the others."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from sccsformula.analyses import refits
from sccsformula.analyses.refits import without_parts
from sccsformula.assumptions import findings as find
from sccsformula.assumptions.case_series import CheckedFit
from sccsformula.assumptions.recurrence import LONG_TERM
from sccsformula.assumptions.stability import Stability, scales
from sccsformula.assumptions.verdicts import MATTERS, NOT_TESTED, VIOLATED, Checks, Finding, Rules
from sccsformula.errors import SccsError, UsageError, counted
from sccsformula.parallel import run_jobs
from sccsformula.results.fit import Fit

_MOST_EXPOSURES = 20
Job = tuple[str, Callable[[], Finding | list[Finding]]]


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
) -> Checks:
    """Test the assumptions of a self-controlled fit, as far as the data allow.

    Parameters
    ----------
    fit : Fit
    censoring, by : str, optional
        A column that is 1 where observation ended early, and one of subgroups for its test.
    delta, tau, kappa : float or str, optional
        The lengths of diag(), pre() and terminal(): by default a tenth of the median observation, and at
        most 30, 30 and 183 days.
    alpha, tolerance : float
        The level of the tests, and the share by which an estimate may move without its mattering.

    Returns
    -------
    Checks
    """
    rules = _rules(alpha, tolerance)
    if not isinstance(fit, Fit):
        raise UsageError(CheckedFit.obstacle(fit))
    _check_columns(fit, censoring, by)
    if obstacle := CheckedFit.obstacle(fit):
        return _without_times(fit, rules, obstacle)
    subject, notes = _subject(fit)
    lengths = {"delta": delta, "tau": tau, "kappa": kappa}
    for option, value in lengths.items():
        subject.length(option, value)
    findings = _findings(list(_jobs(subject, rules, censoring, by, lengths)))
    notes = _linked(findings) + _dependent(findings) + notes
    tested = any(found.assumption == find.ROBUSTNESS and found.result for found in findings)
    return Checks(subject.fit, findings, rules, (*notes, _rules_text(rules)), censoring if tested else None)


def _linked(findings: tuple[Finding, ...]) -> list[str]:
    failed = [
        isinstance(found.result, Stability) for found in findings if found.verdict in (VIOLATED, MATTERS)
    ]
    note = (
        "A coarse model of time can make other tests significant, and events that end observation distort "
        "the effect of time. Refine the model of time first, and check again."
    )
    return [note] if any(failed) and not all(failed) else []


def _dependent(findings: tuple[Finding, ...]) -> list[str]:
    failed = {found.assumption: found for found in findings if found.verdict in (VIOLATED, MATTERS)}
    if find.RECURRENCES not in failed or len(failed) == 1:
        return []
    return [
        "The other tests take events to be independent, and are significant too often when they cluster. "
        f"Add {failed[find.RECURRENCES].test} and check again before acting on them."
    ]


def _rules(alpha: Any, tolerance: Any) -> Rules:
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 0.5):
        raise UsageError(f"alpha must lie between 0 and 0.5, such as 0.05, not {alpha!r}.")
    if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < math.inf):
        raise UsageError(f"tolerance must be a share of the estimate, such as 0.1, not {tolerance!r}.")
    return Rules(float(alpha), float(tolerance))


def _rules_text(rules: Rules) -> str:
    return (
        f"Each test is at the {100 * rules.alpha:g}% level, with no allowance for there being several. A "
        f"move matters if it is over {100 * rules.tolerance:g}% and either exceeds a standard error or "
        "changes whether the interval holds 1. No check can see confounding by something that changes "
        "within a person."
    )


def _check_columns(fit: Fit, censoring: Any, by: Any) -> None:
    if by is not None and censoring is None:
        raise UsageError("by= gives the subgroups of the censoring test, so it needs censoring= too.")
    for option, name in (("censoring", censoring), ("by", by)):
        if name is not None and not isinstance(name, str):
            raise UsageError(f"{option} must be the name of a column, not {type(name).__name__}.")
        if name is not None:
            fit.origin.request.table.empty(name)


def _without_times(fit: Fit, rules: Rules, obstacle: str) -> Checks:
    assumptions = (find.RECURRENCES, find.EXPOSURE, find.OBSERVATION, "model of time")
    findings = tuple(Finding(assumption, NOT_TESTED, obstacle) for assumption in assumptions)
    if fit.origin.request.design().is_case_series:
        findings += _findings([(find.DETECTABLE, partial(find.detectable_effects, fit, rules))])
    return Checks(fit, findings, rules, ("No assumption was tested, so this is no reassurance.", LONG_TERM))


def _subject(fit: Fit) -> tuple[CheckedFit, list[str]]:
    subject, notes = CheckedFit(fit), [LONG_TERM]
    if subject.design.samples_base_series:
        subject = CheckedFit(refits.refit(fit, without_parts(subject.formula, "base")))
        notes.append("base() samples the time of a case series, so the checks are those of the whole series.")
    if fit.record.covariance_kind == "robust" and not math.isnan(fit.loglik):
        notes.append("Likelihood-ratio tests trust the model, and do not use the robust errors.")
    if fit.record.penalised:
        notes.append("The fit is penalised, so its likelihood-ratio tests are approximate.")
    return subject, notes


def _jobs(
    subject: CheckedFit, rules: Rules, censoring: str | None, by: str | None, lengths: dict[str, Any]
) -> Iterator[Job]:
    yield find.RECURRENCES, partial(find.recurrences, subject, rules, lengths["delta"])
    yield from _exposure_jobs(subject, rules, lengths["tau"])
    yield find.OBSERVATION, partial(find.terminal, subject, rules, lengths["kappa"], censoring)
    yield find.ROBUSTNESS, partial(find.robustness, subject, rules, censoring, by)
    for scale in scales(subject.people):
        yield find.time_label(scale), partial(find.time_model, subject, rules, scale)
    yield find.DETECTABLE, partial(find.detectable_effects, subject.fit, rules)


def _exposure_jobs(subject: CheckedFit, rules: Rules, tau: Any) -> Iterator[Job]:
    free = {term for product in subject.model.products if not product.penalty for term in product.factors}
    chosen = [(label, terms) for label, terms in subject.exposures.items() if free & set(terms)]
    for label, terms in (chosen := chosen[:_MOST_EXPOSURES]):
        yield f"{find.EXPOSURE}: {label}", partial(find.exposure, subject, rules, label, terms, tau)
    others, message = len(subject.exposures) - len(chosen), ""
    if others:
        message = (
            f"{counted(others, 'exposure')} under a penalty, or after the first {_MOST_EXPOSURES}, can be "
            "tested one by one with sf.assumptions.pre_exposure."
        )
    elif not chosen:
        message = (
            "The model has no expo() term. Events cannot change an env() series; they may change a covariate."
        )
    if message:
        yield find.EXPOSURE, partial(Finding, find.EXPOSURE, NOT_TESTED, message)


def _findings(jobs: list[Job]) -> tuple[Finding, ...]:
    return tuple(found for own in run_jobs(_attempt, jobs, workers=1, progress="Checks") for found in own)


def _attempt(_: None, job: Job) -> list[Finding]:
    assumption, work = job
    try:
        found = work()
    except SccsError as error:
        return [Finding(assumption, NOT_TESTED, refits.reason(error))]
    return found if isinstance(found, list) else [found]
