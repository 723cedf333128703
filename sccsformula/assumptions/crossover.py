"""The checks of a case-crossover: a trend in exposure, and use that never stops."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from sccsformula.analyses import refits
from sccsformula.analyses.compare import LikelihoodRatio
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, side_by_side
from sccsformula.assumptions.evidence import (
    FAILED,
    HANDLED,
    NO_EVIDENCE,
    NOT_TESTED,
    Evidence,
    Finding,
    Move,
    Remedy,
    Rules,
    doubt,
    is_wide,
    verdict_of,
)
from sccsformula.assumptions.verdicts import Checks
from sccsformula.designs.crossover.design import CaseTimeControl
from sccsformula.designs.registry import design_of
from sccsformula.errors import FormulaError, SccsError
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.language.values import call
from sccsformula.messages import Levels, Message, Safe, joined, phrase
from sccsformula.results.fit import Fit
from sccsformula.wording import estimate_text

TREND = Message("check-trend", "no trend in exposure")
LASTING_USE = Message("check-lasting-use", "use that stops")
# The test takes more, so that the controls' chance hides little.
_TESTED_CONTROLS, _ADVISED_CONTROLS = 10, 4
_UNSEEN = Message(
    "beyond-checks",
    "No check sees confounding that changes within a person, such as early symptoms that lead to the drug.",
)
_NOBODY_TO_TEST = phrase(
    "It cannot be tested, as the data hold nobody without events who was observed on the cases' days. "
    "If use was rising, the odds ratio is too high."
)
_NOTHING_TO_TEST = phrase(
    "No exposure differs between people on the same days, so controls would show nothing. For a series, "
    "strata(month, weekday) in place of referents() is free of bias from a trend."
)


def check_crossover(fit: Fit, rules: Rules) -> Checks:
    subject = CheckedFit(refits.local(fit))
    has_controls = bool(_of_controls(subject.fit, subject.fit.record.names))
    findings = [_handled_trend(subject) if has_controls else _trend(subject, rules)]
    if subject.model.exposures:
        findings.append(_lasting_use())
    return Checks(subject.fit, tuple(findings), rules, (_UNSEEN,))


def _lasting_use() -> Finding:
    message = phrase(
        "Somebody who starts a drug and never stops can be exposed on the event's day alone, and never on an "
        "earlier referent alone. Use that never stops therefore biases the design upwards: it is for "
        "drugs that come and go."
    )
    return Finding(LASTING_USE, NOT_TESTED, message, remarkable=True)


def _of_controls(fit: Fit, effects: list[str]) -> dict[str, str]:
    """The controls' coefficient for each of these effects that has one."""
    return {own.control_of: own.name for own in fit.record.columns if own.control_of in effects}


def _strongest(fit: Fit, effects: list[str]) -> Message:
    """The trend that is furthest from none, as a clause."""
    names = _of_controls(fit, effects)
    rows = refits.estimates(fit, list(names.values()))
    size = (rows["estimate"] / rows["std_error"].fillna(1)).abs().fillna(0)
    row = rows.iloc[place := int(size.argmax())]
    return phrase(
        "the odds of {term} on the cases' days are {ratio} times those on their referents",
        term=Levels([list(names)[place]]),
        ratio=Safe(estimate_text(row["estimate"], row["ci_lower"], row["ci_upper"])),
    )


def _handled_trend(subject: CheckedFit) -> Finding:
    if not _of_controls(subject.fit, subject.effects):
        return Finding(TREND, NOT_TESTED, phrase("No control's exposure differs between their days."))
    message = phrase(
        "Among the controls, {trend}. The effect is divided by that, which assumes that the cases would have "
        "had the same trend. Match with by= on whatever changes it, such as age.",
        trend=_strongest(subject.fit, subject.effects),
    )
    return Finding(TREND, HANDLED, message, remarkable=True)


def _trend(subject: CheckedFit, rules: Rules) -> Finding:
    try:
        tested = _with_people_without_events(subject)
    except SccsError as error:
        nobody = error.messages[0].code == "no-controls"
        return Finding(
            TREND, NOT_TESTED, _NOBODY_TO_TEST if nobody else refits.reason(error), remarkable=True
        )
    if tested is None or not (trends := _of_controls(tested, subject.effects)):
        return Finding(TREND, NOT_TESTED, _NOTHING_TO_TEST, remarkable=True)
    fits = {"as fitted": subject.fit, "with people without events": tested}
    result = Sensitivity(
        "Trend in exposure among people without events.",
        side_by_side(fits, [*trends, *trends.values()]),
        fits,
        {"trend": _no_trend(tested, trends)},
        tuple(trends.values()),
        name="people without events",
    )
    evidence = Evidence((result,), *[result.p_value < rules.alpha] * 2)
    move, weak = _move(subject, tested, list(trends), rules), is_wide(result.tested_rows)
    verdict = verdict_of(evidence, move, weak)
    message = joined(
        [
            phrase("Among people without events, {trend}.", trend=_strongest(tested, list(trends))),
            doubt(evidence, move, weak),
            move.under(phrase("Divided by that")),
        ]
    )
    remedy = _remedy(subject, list(trends)) if verdict in FAILED else Remedy()
    return Finding(TREND, verdict, message, evidence, move, remedy, remarkable=verdict != NO_EVIDENCE)


def _with_controls(formula: ir.Formula, size: int) -> ir.Formula:
    """Without the terms that controls allow for by themselves, such as season()."""
    formula = update(formula, ir.Fragment(design=call("controls", size)))
    while True:
        try:
            design_of(formula)
        except FormulaError as error:
            if (fix := error.message.fix) is None:
                raise
            formula = fix
        else:
            return formula


def _with_people_without_events(subject: CheckedFit) -> Fit | None:
    """Later cases are left out, as a true effect would show in them. None if no term is left."""
    request = subject.fit.origin.request
    request = replace(request, formula=_with_controls(request.formula, _TESTED_CONTROLS), vcov="robust")
    request = replace(request, solver=refits.quick_solver(request))
    design = request.design()
    assert isinstance(design, CaseTimeControl)
    design.controls = replace(design.controls, takes_later_cases=False)
    return design.fit(request, request.plan(design)) if design.model.terms else None


def _no_trend(fit: Fit, trends: dict[str, str]) -> LikelihoodRatio:
    """Wald's test by person, or the score test if all the changes of some exposure go one way."""
    names = list(trends.values())
    if np.isfinite(fit.coef[names]).all():
        return refits.joint_test(fit, names)
    problem = fit.origin.estimate.problem
    # The controls' own score is that of the column for everybody, less that of the cases' column.
    columns, unit = refits.columns_of(fit, names), np.eye(problem.size)
    contrasts = unit[columns] - unit[columns - problem.size // 2]
    score = contrasts @ problem.evaluate(problem.start(), information=False).score
    variance = contrasts @ problem.score_products(problem.start()) @ contrasts.T
    return refits.chi_square(score @ np.linalg.pinv(variance, hermitian=True) @ score, len(names))


def _remedy(subject: CheckedFit, effects: list[str]) -> Remedy:
    """controls() is advised only if it gives each of the effects a finite estimate that is corrected."""
    with contextlib.suppress(SccsError):
        fit = subject.refit(formula := _with_controls(subject.formula, _ADVISED_CONTROLS))
        finite = [name for name in effects if np.isfinite(subject.fit.coef[name])]
        if (
            finite
            and np.isfinite(fit.coef.reindex(finite)).all()
            and set(finite) <= set(_of_controls(fit, finite))
        ):
            part = call("controls", _ADVISED_CONTROLS)
            advice = Message(
                "use-controls",
                "Add {part}, which divides the cases' odds ratio by the trend. Match with by= on whatever "
                "changes the trend, such as age.",
                part=Safe(part),
                fix=Safe(formula),
            )
            return Remedy(advice, ir.Fragment(design=part), fit)
    return Remedy(
        Message(
            "use-case-series",
            "Too few people stop the exposure for controls() to correct this. Use a case series that allows "
            "for time, or a cohort.",
        )
    )


def _move(subject: CheckedFit, after: Fit, effects: list[str], rules: Rules) -> Move:
    names = [name for name in effects if name in after.record.names]
    estimates = refits.with_errors(subject.fit, names), refits.with_errors(after, names)
    return rules.move(names, *estimates, subject.slopes)
