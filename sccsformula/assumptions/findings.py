"""The finding of each check: recurrences, exposure, the end of observation, time and power."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.analyses import refits
from sccsformula.analyses.planning import detectable_from_shares
from sccsformula.analyses.refits import argument, call, with_part, without_parts, without_terms
from sccsformula.arrays import Array
from sccsformula.assumptions import verdicts
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity
from sccsformula.assumptions.observation import censored_cases, censoring_test, exposure_test, terminal_test
from sccsformula.assumptions.recurrence import Independence, independence
from sccsformula.assumptions.stability import SCALES, scales, stability_test, terms_on
from sccsformula.assumptions.verdicts import Finding, Move, Rules
from sccsformula.errors import DataError, FormulaError, LimitError, SccsError, UsageError
from sccsformula.language import ir
from sccsformula.results.base import normal_quantile
from sccsformula.results.fit import Fit
from sccsformula.results.text import estimate_text, ratio_text
from sccsformula.solve.estimate import Estimate
from sccsformula.solve.identification import independent_columns
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.problem import dense
from sccsformula.terms.diag import Diagonal
from sccsformula.terms.expo import Exposure

RECURRENCES = "independent recurrences"
EXPOSURE = "event-independent exposure"
_MOST_RATIOS = 3
_CURTAILED = "| curtailed()"
_FOR_GOOD = (
    "If events change exposure for good, a period before exposure leaves most of the bias: add curtailed() "
    "to the design."
)
OBSERVATION = "event-independent observation"
ROBUSTNESS = "robustness to censoring"
DETECTABLE = "detectable effect"
_POWER = 0.8
_MOST_EFFECTS = 30
# With fewer, a test that is not significant says little.
_FEW_EVENTS = 200


def detectable(fit: Fit, names: Sequence[str], alpha: float, power: float) -> dict[str, float]:
    """For each 0/1 column among `names`, from the events expected in it if none of them had an effect.

    The formula takes the other effects as known. So each case's time outside the column is cut down until
    it gives the information that is left once they are estimated, as if only that time were compared.
    """
    graded = {level.name for level in fit.record.levels if np.isnan(level.events)}
    if not (names := [name for name in names if name not in graded]):
        raise DataError("It is defined for a risk period or a 0/1 exposure, and the model has none.")
    null, columns = refits.held_at_zero(fit, names), refits.columns_of(fit, names)
    problem = null.optimiser.problem.without_dependence
    if not isinstance(problem, Conditional):
        raise UsageError("It is defined for the conditional Poisson likelihood of a case series.")
    rate = np.exp(problem.log_rates(null.optimum.beta[: problem.size]))
    events = np.concatenate([block.counts for block in problem.time.blocks]) / fit.dispersion
    totals = _integrals(problem, rate)
    found = {}
    for name, column, efficiency in zip(names, columns, _efficiencies(null, columns), strict=True):
        inside = _integrals(problem, rate * dense(problem.matrix[:, [column]])[:, 0])
        shares = np.clip(inside / np.where(totals > 0, totals, 1), 0, 1).round(9)
        compared = 1 - min(efficiency, 1) * (1 - shares)
        counts = events * np.divide(shares, compared, out=np.zeros(len(shares)), where=compared > 0)
        found[name] = detectable_from_shares(compared, counts, alpha, power)
    return found


def _integrals(problem: Conditional, values: Array) -> Array:
    table = problem.time.lift(values)
    return np.concatenate([block.time @ table for block in problem.time.blocks])


def _efficiencies(null: Estimate, columns: Array) -> Array:
    """The share of each column's information that is left once all the others are estimated."""
    at, wanted = null.optimum.at, null.optimiser.free.copy()
    wanted[columns] = True
    kept = independent_columns(at, wanted)
    information = at.information[np.ix_(kept, kept)]
    scale = np.sqrt(information.diagonal())
    shares = np.zeros(len(kept))
    shares[kept] = 1 / np.linalg.inv(information / np.outer(scale, scale)).diagonal()
    return shares[columns]


def ratios(rows: pd.DataFrame) -> str:
    shown = [estimate_text(r.estimate, r.ci_lower, r.ci_upper) for r in rows.head(_MOST_RATIOS).itertuples()]
    return " and ".join([*shown, "others"] if len(rows) > _MOST_RATIOS else shown)


def recurrences(subject: CheckedFit, rules: Rules, delta: Any) -> Finding:
    if subject.design.uses_first_events_only or "first" in subject.model.parts:
        message = "The design uses first events only, which is valid if the event is rare."
        return Finding(RECURRENCES, verdicts.HANDLED, message)
    result = _independence(subject, delta)
    test, rows = list(result.fits)[-1], verdicts.tested_rows(result)
    # The conditional method leaves events out, which moves the estimate by chance too.
    move, weak = (
        rules.move(*verdicts.models(result), skip=["diag"], noisy="conditional" in test),
        verdicts.is_wide(rows),
    )
    verdict = rules.verdict(result, move, weak)
    message = f"Close pairs of events are {ratios(rows)} times as common as under independence. "
    if any(term.text == test for term in subject.model.find(Diagonal)):
        return Finding(
            RECURRENCES,
            verdicts.HANDLED,
            message + verdicts.conclusion("", move, weak, "With it"),
            test,
            result,
            move,
        )
    step, advice = _recurrence_step(verdict, test, result.theta)
    message += verdicts.conclusion(verdict, move, weak, "Allowing for it")
    return Finding(RECURRENCES, verdict, message, test, result, move, step, advice)


def _recurrence_step(verdict: str, test: str, theta: float) -> tuple[str, str]:
    if verdict == verdicts.NO_EVIDENCE:
        return "", ""
    if verdict == verdicts.INCONCLUSIVE:
        return "| first()", "Compare with first events alone: add first() to the design."
    advice = f"Add the term {test}, or fit the design with first() and again with recurrences()."
    apart = " If the case definition keeps events apart, state that with washout(DAYS)."
    return f"+ {test}", advice + apart if theta < 0 else advice


def _independence(subject: CheckedFit, delta: Any) -> Independence:
    """From all pairs, or by the conditional method where the model's effects of time do not allow that."""
    try:
        return independence(subject.fit, delta)
    except (FormulaError, LimitError):
        return independence(subject.fit, delta, method="conditional")


def exposure(subject: CheckedFit, rules: Rules, label: str, terms: Sequence[Exposure], tau: Any) -> Finding:
    assumption = f"{EXPOSURE}: {label}"
    if subject.design.allows_events_to_alter_exposure:
        return Finding(assumption, verdicts.HANDLED, "curtailed() uses no exposure that follows an event.")
    result = exposure_test(subject, terms, tau)
    fitted, rows = list(result.fits.values())[-1] is subject.fit, verdicts.tested_rows(result)
    test = list(result.fits)[-1] if len(result.fits) > 1 else ", ".join(result.tested)
    move = rules.move(*verdicts.models(result), skip=result.tested) if len(result.fits) > 1 else Move()
    verdict = rules.verdict(result, move, weak := verdicts.is_wide(rows))
    message = f"Just before exposure the rate is {ratios(rows)} times the usual one. "
    message += verdicts.conclusion("" if fitted else verdict, move, weak, "With that period set apart")
    if result.table["term"].str.contains("[overlap]", regex=False).any():
        message += " Days that are in a risk window too have their own estimate, which adds to the move."
    lasting, said = _lasting(subject, rules, terms) if rules.rejects(result) else (False, "")
    verdict = verdicts.MATTERS if lasting else verdicts.HANDLED if fitted else verdict
    step, advice = _exposure_step(verdict, test, lasting, rules.rejects(result))
    return Finding(assumption, verdict, f"{message} {said}".strip(), test, result, move, step, advice)


def _exposure_step(verdict: str, test: str, lasting: bool, rejected: bool) -> tuple[str, str]:
    if lasting:
        return (
            _CURTAILED,
            "Add curtailed() to the design, unless events are known to change exposure only briefly.",
        )
    if verdict == verdicts.HANDLED:
        return (_CURTAILED, _FOR_GOOD) if rejected else ("", "")
    if verdict == verdicts.NO_EVIDENCE:
        return "", ""
    return (
        f"+ {test}",
        f"If events delay or prompt exposure for a short time, add the term {test}. {_FOR_GOOD}",
    )


def _lasting(subject: CheckedFit, rules: Rules, terms: Sequence[Exposure]) -> tuple[bool, str]:
    """Whether there are signs of a lasting effect on exposure, which a period before it hardly moves."""
    people = subject.people
    first = people.history.time[people.history.person.searchsorted(range(len(people)))]
    doses = (people.times(column) for column in terms[0].source.starts)
    never = not any((time > first[person]).any() for person, time in doses)
    said = ["No exposure starts after a case's first event, so the effect looks lasting."] if never else []
    try:
        move, sentence = _under_curtailed(subject, rules)
    except SccsError:
        return never, " ".join(said)
    return never or move.matters, " ".join([*said, sentence] if move.term else said)


def _under_curtailed(subject: CheckedFit, rules: Rules) -> tuple[Move, str]:
    fit, names = subject.fit, refits.exposure_names(subject.fit)
    plain = without_terms(subject.formula, *(t.text for t in subject.model.terms if t.role == "check"))
    opening = "With"
    if len(subject.people.history.person) > len(subject.people):
        fit, refined = _first_events(refits.refit(fit, with_part(plain, "first"), vcov="model"), rules)
        plain = without_parts(fit.origin.request.formula, "first")
        opening = f"Among first events, {'which need a finer model of time, ' if refined else ''}with"
    curtailed = refits.refit(fit, with_part(plain, "curtailed"), vcov="model")
    move = rules.move(refits.estimates(fit, names), refits.estimates(curtailed, names), noisy=True)
    return move, f"{opening} curtailed(), {move}."


def _first_events(fit: Fit, rules: Rules) -> tuple[Fit, bool]:
    """curtailed() keeps first events, which thin out over time. Unmodelled, that would move it too."""
    given = fit
    for scale in scales(CheckedFit(fit).people):
        with contextlib.suppress(SccsError):
            if rules.rejects(result := stability_test(CheckedFit(fit), scale)):
                fit = list(result.fits.values())[-1]
    return fit, fit is not given


_LIKELY = re.compile(r"cen$|cens|cen_|.*_cen$|.*(censor|died|dead|death)", re.IGNORECASE)
_BY_DESIGN = "censored() weights each case by a model of how observation ends after an event."


def _remedy(column: str | None) -> str:
    return f"| {call('censored', ir.Name(column or 'COLUMN'))}"


def terminal(subject: CheckedFit, rules: Rules, kappa: Any, column: str | None) -> Finding:
    if subject.design.allows_events_to_end_observation:
        return Finding(OBSERVATION, verdicts.HANDLED, _BY_DESIGN)
    if np.ptp(subject.people.observed.stop) == 0:
        message = (
            "Every case is observed to the same end, so no event has shortened observation as recorded. "
            "That end must be one at which the cases could still have events."
        )
        return Finding(OBSERVATION, verdicts.NOT_TESTED, message)
    result = terminal_test(subject, kappa)
    rows, move = verdicts.tested_rows(result), rules.move(*verdicts.models(result), skip=result.tested)
    verdict = rules.verdict(result, move, weak := verdicts.is_wide(rows))
    message = f"Just before the end of observation the rate is {ratios(rows)} times the usual one. "
    message += verdicts.conclusion(verdict, move, weak, "With that period set apart")
    step, advice = "", ""
    if rules.rejects(result) and (rows["estimate"] < 0).all():
        advice = (
            "Fewer events at the end point to late recording or to the model of time, more than to deaths."
        )
        advice += " If recording is late, end observation earlier, as in obs(start, end - 30)."
    elif verdict != verdicts.NO_EVIDENCE:
        column = column if column and _marks_censoring(subject, column) else None
        step = _remedy(column)
        if rules.rejects(result):
            message += " This test does not measure the bias, which may be larger."
        advice = f"If the event can be fatal or end follow-up, add {step[2:]} to the design"
        advice += "." if column else ", with a column that is 1 where observation ended early."
    return Finding(OBSERVATION, verdict, message, list(result.fits)[-1], result, move, step, advice)


def robustness(subject: CheckedFit, rules: Rules, column: str | None, by: str | None) -> Finding:
    if subject.design.allows_events_to_end_observation:
        return Finding(ROBUSTNESS, verdicts.HANDLED, _BY_DESIGN)
    if column is None:
        message = "It needs censoring=, the name of a column that is 1 where observation ended early."
        return Finding(ROBUSTNESS, verdicts.NOT_TESTED, message + _suggestion(subject))
    result = censoring_test(subject, column, by)
    move, weak = _to_uncensored(result, rules), _is_weak(result)
    verdict = rules.verdict(result, move, weak)
    differs = (
        "The exposure's effect differs between censored and uncensored cases."
        if rules.rejects(result)
        else ""
    )
    message = " ".join(
        filter(
            None, [*result.notes, differs, verdicts.conclusion(verdict, move, weak, "In uncensored cases")]
        )
    )
    step = "" if verdict == verdicts.NO_EVIDENCE else _remedy(column)
    advice = (
        f"{'Add' if verdict == verdicts.MATTERS else 'Try adding'} {step[2:]} to the design." if step else ""
    )
    test = f"exposure by {column}" + ("" if by is None else f" within {by}")
    return Finding(ROBUSTNESS, verdict, message, test, result, move, step, advice)


def _to_uncensored(result: Sensitivity, rules: Rules) -> Move:
    table = result.table
    table["term"] += table["subgroup"].map(lambda label: f" where {label}" if label else "")
    everyone, uncensored = (table[table["cases"] == cases] for cases in ("all", "uncensored"))
    return rules.move(everyone, uncensored, noisy=not rules.rejects(result))


def _is_weak(result: Sensitivity) -> bool:
    """Whether the two groups' effects could differ twofold. They share only the effects of time."""
    table = result.table
    groups = (table[table["cases"] == cases] for cases in ("censored", "uncensored"))
    censored, uncensored = (group.set_index(["subgroup", "term"]) for group in groups)
    margin = normal_quantile(0.95) * (censored["std_error"] ** 2 + uncensored["std_error"] ** 2) ** 0.5
    return not ((censored["estimate"] - uncensored["estimate"]).abs() + margin < verdicts.WIDE).all()


def _suggestion(subject: CheckedFit) -> str:
    for name in filter(_LIKELY.match, subject.people.sources.table.columns):
        if _marks_censoring(subject, name):
            return f" If '{name}' is such a column, give censoring={name!r}."
    return ""


def _marks_censoring(subject: CheckedFit, column: str) -> bool:
    try:
        censored_cases(subject.people, column)
    except SccsError:
        return False
    return True


def time_label(scale: str) -> str:
    return f"model of {SCALES[scale]}"


def time_model(subject: CheckedFit, rules: Rules, scale: str) -> Finding:
    assumption, own = time_label(scale), terms_on(subject, scales(subject.people)[scale])
    if any(term.form == "free" for term in own):
        return Finding(assumption, verdicts.HANDLED, "The effect is free at each event time.")
    if subject.model.strata or "lookback" in subject.model.parts:
        message = "strata() and lookback() control time by design. Compare stratifications with sf.select."
        return Finding(assumption, verdicts.NOT_TESTED, message)
    result = stability_test(subject, scale)
    move, weak = rules.move(*verdicts.models(result)), subject.fit.n_events < _FEW_EVENTS
    verdict, step, advice = rules.verdict(result, move, weak), "", ""
    message = "The rate changes over time in a way that the model misses. " if rules.rejects(result) else ""
    message += verdicts.conclusion(verdict, move, weak, "With finer groups")
    if rules.rejects(result) or move.matters:
        cuts = sum(level.term == term.text for term in own for level in subject.fit.record.levels)
        finer = call(scale, quantiles=argument(max(cuts, 1) + result.df))
        crossed = {t for p in subject.model.products if len(p.factors) > 1 or p.penalty for t in p.factors}
        step = f"+ {finer}" + "".join(f" - {term.text}" for term in own if term not in crossed)
        advice = f"Model time more closely, as with {step}, or with a spline"
        advice += (
            "; a yearly cycle takes + season(month)." if scales(subject.people)[scale].clock.dated else "."
        )
    return Finding(assumption, verdict, message, list(result.fits)[-1], result, move, step, advice)


def detectable_effects(fit: Fit, rules: Rules) -> list[Finding]:
    names = refits.exposure_names(fit)
    found = detectable(fit, names[:_MOST_EFFECTS], rules.alpha, _POWER)
    findings = [
        Finding(
            f"{DETECTABLE}: {name}", verdicts.INFORMATION, _detectable_text(name, value), detectable=value
        )
        for name, value in found.items()
    ]
    if len(names) > _MOST_EFFECTS:
        findings.append(
            Finding(DETECTABLE, verdicts.NOT_TESTED, f"Only the first {_MOST_EFFECTS} effects are covered.")
        )
    return findings


def _detectable_text(name: str, value: float) -> str:
    return f"{ratio_text(math.log(value))} for {name}" if value < math.inf else f"none for {name}"
