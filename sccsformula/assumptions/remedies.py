"""The remedy for each failed assumption, with the conditions under which it is one."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sccsformula.analyses import refits
from sccsformula.analyses.refits import argument, call, with_part, with_term, without_parts, without_terms
from sccsformula.arrays import Array, run_starts
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity
from sccsformula.assumptions.evidence import Remedy
from sccsformula.assumptions.observation import censored_cases, dose_times, lasting_period, window_term
from sccsformula.errors import SccsError
from sccsformula.language import ir
from sccsformula.language.tree import map_children
from sccsformula.results.fit import Fit
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.kinds import Dependence
from sccsformula.terms.windows import Edge

# The risk over the observation period up to which first events are rare.
RARE = 0.1
_LEAST_NON_CASES = 0.2
_LEAST_EXPECTED_RECURRENCES = 10
_LEAST_SINGLE_EVENTS = 1 / 3
_MOST_TRIPLES = 0.05
_LEAST_UNEXPOSED = 0.01
# Lengths of a window after the model's own, as multiples of tau, each with its share of the test's level.
_FURTHER_WINDOWS = ((1, 0.5), (3, 0.25), (6, 0.25))
UNTESTABLE = (
    "This holds only if the data hold all the unexposed cases and the effect is over when the windows end. "
    "A lasting effect gives the same signs, and the remedy then adds to the bias."
)
_COHORT = (
    "If the data hold people without events too, cohort(id) compares people and needs no such condition."
)
_PLANNED_ENDS = "curtailed() with the ends that observation would have had without the event"


class Risk(NamedTuple):
    """A person's risk of the event over their observation, and what it was worked out from."""

    value: float
    source: str
    # About the most that the use of first events could bias a log relative incidence.
    bias: float


def first_event_risk(subject: CheckedFit, population: int | None) -> Risk | None:
    """From the population if it is known, and otherwise from the recurrences. Cases alone may not tell."""
    people, cases = subject.people, len(subject.people)
    in_data = len(people.sources.ids)
    lost = sum(loss.count for loss in subject.fit.record.losses if loss.unit == "event")
    if population is not None:
        risk, source = cases / population, "in the population given"
    elif in_data - cases - lost >= _LEAST_NON_CASES * in_data:
        risk, source = cases / in_data, "if the people in the data are the whole population"
    elif (mean := _episodes(subject) / cases) > 1:
        # The Poisson mean that gives this many episodes among those who have any.
        risk = 1 + float(special.lambertw(-mean * math.exp(-mean)).real) / mean
        source = "among people like the cases, to judge by their recurrences"
    else:
        return None
    # The time terms take up the loss of people at risk, but for the part that exposure causes.
    hazard = -math.log1p(-min(risk, 0.999))
    return Risk(risk, source, hazard * _excess_share(subject.fit) / 2)


def _episodes(subject: CheckedFit) -> int:
    """Events that do not closely follow another."""
    person, time, _ = subject.people.history
    close = ~run_starts(person)[1:] & (np.diff(time) < subject.default_length("delta"))
    return len(person) - int(close.sum())


def _excess_share(fit: Fit) -> float:
    names = refits.exposure_names(fit)
    events = np.array([level.events for level in fit.record.levels if level.name in names])
    with np.errstate(invalid="ignore", over="ignore"):
        excess = events * -np.expm1(-fit.coef[names].to_numpy())
    return abs(float(excess[np.isfinite(excess)].sum())) / fit.n_events


def seems_not_to_recur(subject: CheckedFit, risk: Risk) -> bool:
    """Whether an event this common would have recurred if it could."""
    return not subject.has_recurrences and len(subject.people) * risk.value / 2 > _LEAST_EXPECTED_RECURRENCES


def why_not_first_events(subject: CheckedFit, risk: Risk | None, tolerance: float) -> str:
    if (np.bincount(subject.people.history.person) == 1).mean() < _LEAST_SINGLE_EVENTS:
        return "most cases have several events, so first ones are not rare"
    if risk and risk.bias > math.log1p(tolerance):
        return f"first events are too common, with a risk of {risk.value:.0%} {risk.source}"
    return ""


def has_pairs_only(subject: CheckedFit) -> bool:
    """diag() models pairs. Where each event raises the rate, it overcorrects for those who have more."""
    counts = np.bincount(subject.people.history.person)
    return bool((counts > 2).sum() <= _MOST_TRIPLES * (counts > 1).sum())


def _tried(subject: CheckedFit, formula: ir.Formula, step: str, advice: str) -> Remedy:
    """A remedy is advised only if it can be fitted, and its fit gives no warning."""
    name = step.lstrip("|+ ")
    try:
        fit = subject.refit(formula)
    except SccsError as error:
        return Remedy(f"The remedy is {name}, which cannot be fitted here. {refits.reason(error)}")
    if fit.warnings:
        return Remedy(f"The remedy is {name}, but this must be mended first: {fit.warnings[0]}")
    return Remedy(advice, step, fit)


def _without_checks(subject: CheckedFit, kind: type | None = None) -> tuple[ir.Formula, str]:
    """The formula without its diag(), pre() and terminal(), or those of one kind, and the words for that."""
    terms = subject.model.find(kind) if kind else subject.model.terms
    texts = [term.text for term in terms if term.role == "check"]
    return without_terms(subject.formula, *texts), f", in place of {' and '.join(texts)}" if texts else ""


def for_dependence(subject: CheckedFit, result: Sensitivity, obstacle: str) -> Remedy:
    """`obstacle` is why first events will not do."""
    plain, instead = _without_checks(subject, Dependence)
    if not obstacle:
        advice = f"Use first events only: add first() to the design{instead}."
        if result.tested_rows["estimate"].iloc[0] < 0:
            advice += " If the case definition keeps events apart, washout(DAYS) states that."
        return _tried(subject, with_part(plain, "first"), "| first()", advice)
    if has_pairs_only(subject):
        advice = f"Add the term {result.label}. first() is no remedy here: {obstacle}."
        return _tried(subject, with_term(plain, result.added[0]), f"+ {result.label}", advice)
    return Remedy(
        f"No case series is known to be valid: {obstacle}, and diag() overcorrects when people have three or "
        "more. The size of the bias is not known. If the data hold people without events too, use cohort(id) "
        "with prior()."
    )


def for_common_events() -> Remedy:
    return Remedy(f"Use all events if they can recur, or a shorter period of observation. {_COHORT}")


def marks_censoring(subject: CheckedFit, column: str) -> bool:
    try:
        censored_cases(subject.people, column)
    except SccsError:
        return False
    return True


def for_early_ends(subject: CheckedFit, column: str | None, obstacle: str) -> Remedy:
    """`obstacle` is why first events will not do."""
    people, unknown = subject.people, "The size of the bias is not known."
    if obstacle:
        return Remedy(f"The remedies use first events only, and {obstacle}. {_COHORT} {unknown}")
    if subject.design.allows_events_to_end_observation:
        return Remedy(f"Try censored() with by= for subgroups, or {_PLANNED_ENDS}. {unknown}")
    last = people.history.time[np.roll(run_starts(people.history.person), -1)]
    if (people.observed.stop - last <= people.clock.tick).mean() > 0.5:
        return Remedy(f"Most events end observation at once, which takes {_PLANNED_ENDS}. {unknown}")
    if column is None or not marks_censoring(subject, column):
        advice = "Add censored(COLUMN) to the design, with a column that is 1 where observation ended early"
        return Remedy(f"{advice}, or use {_PLANNED_ENDS}. {unknown}", "| censored(COLUMN)")
    part = call("censored", ir.Name(column))
    texts = [term.text for term in subject.model.terms if term.pairs_events or term.marks_last_days]
    plain = without_parts(without_terms(subject.formula, *texts), "curtailed")
    advice = f"Add {part} to the design"
    if subject.design.allows_events_to_alter_exposure:
        advice += f" in place of curtailed(). If events also change exposure, use {_PLANNED_ENDS}"
    elif texts:
        advice += f", in place of {' and '.join(texts)}"
    return _tried(subject, with_part(plain, part), f"| {part}", f"{advice}.")


def _first_doses(subject: CheckedFit, terms: Sequence[Exposure]) -> tuple[Array, bool]:
    """Each case's first dose, which is infinite if there is none, and whether anyone has two."""
    person, time = dose_times(subject, terms)
    first = np.full(len(subject.people), np.inf)
    np.minimum.at(first, person, time)
    return first, bool((time > first[person]).any())


def may_lack_unexposed(subject: CheckedFit, terms: Sequence[Exposure]) -> bool:
    """An extract of exposed people lacks those whose event stopped their first dose."""
    first, observed = _first_doses(subject, terms)[0], subject.people.observed
    time_before = (first - subject.people.clock.tick > observed.start) & np.isfinite(first)
    return bool(time_before.any() and np.isinf(first).mean() < _LEAST_UNEXPOSED)


def events_end_episodes(subject: CheckedFit, terms: Sequence[Exposure], alpha: float) -> bool:
    """curtailed() takes the end of an episode as fixed at its start. If not, events crowd before it."""
    if not terms[0].has_ends(subject.people):
        return False
    stop = ir.Name("stop")
    days = argument(subject.default_length("tau") / 4 if subject.model.continuous else 7)
    term = window_term(terms, ir.Range(ir.Sum((stop, days), ("+", "-")), stop), "end of")
    formula = with_term(without_parts(subject.formula, "curtailed"), lasting_period(subject, terms))
    with contextlib.suppress(SccsError):
        fit = subject.refit(with_term(formula, term))
        names = refits.names_of(fit, [str(term)])
        return bool((fit.coef[names] > 0).all() and refits.joint_test(fit, names).p_value < alpha)
    return False


def for_changed_exposure(
    subject: CheckedFit, terms: Sequence[Exposure], obstacle: str, alpha: float
) -> Remedy:
    """`obstacle` is a condition of curtailed() that is known to fail."""
    unknown = "The size of the bias is not known: pre() corrects only a part of it, or too much."
    if not obstacle and events_end_episodes(subject, terms, alpha):
        obstacle = "events also seem to end episodes, so it needs their planned ends"
    if obstacle:
        return Remedy(f"curtailed() is no remedy as the data stand: {obstacle}. {unknown}")
    plain, instead = _without_checks(subject)
    plain = _without_windows_before(subject, plain)
    if may_lack_unexposed(subject, terms):
        remedy = _from_first_dose(subject, terms, plain, instead)
    else:
        advice = f"Add curtailed() to the design{instead}: it uses no exposure that follows an event."
        if plain != _without_checks(subject)[0]:
            advice += " Leave out the windows before exposure."
        remedy = _tried(subject, with_part(plain, "curtailed"), "| curtailed()", advice)
    if remedy.fit is None:
        return Remedy(f"{remedy.advice} {unknown}")
    if term := outlasting_window(subject, terms, remedy.fit, alpha):
        advice = f"The effect seems to outlast the risk windows, which gives the same signs. Add {term}."
        return _tried(subject, with_term(subject.formula, term), f"+ {term}", advice)
    return remedy._replace(advice=f"{remedy.advice} {UNTESTABLE}")


def _from_first_dose(
    subject: CheckedFit, terms: Sequence[Exposure], plain: ir.Formula, instead: str
) -> Remedy:
    start = terms[0].first_start(subject.people)
    why = "Hardly any case is unexposed, so those whose event stopped the first dose may be missing."
    if len(subject.exposures) > 1 or start is None:
        return Remedy(f"{why} Add the unexposed cases, and use curtailed().")
    part = call("within", start, ir.Name("inf"))
    formula, step = with_part(plain, part), str(part)
    if _first_doses(subject, terms)[1]:
        formula, step = with_part(formula, "curtailed"), f"{part} + curtailed()"
    advice = f"{why} Compare only the time from that dose on: add {step} to the design{instead}."
    remedy = _tried(subject, formula, f"| {step}", advice)
    if remedy.fit and not set(subject.effects) <= set(remedy.fit.record.names):
        return Remedy(f"{why} The time from that dose on cannot give the effect. Add the unexposed cases.")
    return remedy


def _without_windows_before(subject: CheckedFit, formula: ir.Formula) -> ir.Formula:
    for term in subject.model.exposures:
        node, before = term.call, [subject.is_before(window) for window in term.windows]
        if all(before):
            formula = without_terms(formula, term.text)
        elif any(before):
            windows = [each for each in node.arguments if isinstance(each, ir.Range)]
            gone = [window for window, early in zip(windows, before, strict=True) if early]
            kept = replace(node, arguments=tuple(each for each in node.arguments if each not in gone))
            formula = replace(formula, terms=_replaced(formula.terms, node, kept))
    return formula


def _replaced(node: ir.Node, old: ir.Node, new: ir.Node) -> ir.Node:
    return new if node == old else map_children(node, lambda child: _replaced(child, old, new))


def outlasting_window(
    subject: CheckedFit, terms: Sequence[Exposure], remedied: Fit, alpha: float
) -> ir.Call | None:
    """The window after the model's own in which the rate is most clearly not the usual one, if any.

    A risk that outlasts its windows looks like a lack of events before exposure. The remedies compare the
    windows with the time after them, so they would add to that bias.
    """
    ends = (window.last for term in terms for window in term.windows)
    last = max(ends, key=lambda edge: (edge.from_stop, edge.days))
    found = {}
    for multiple, share in _FURTHER_WINDOWS if math.isfinite(last.days) else ():
        days = (last.days + subject.people.clock.tick, last.days + multiple * subject.default_length("tau"))
        window = ir.Range(*(argument(str(Edge(each, last.from_stop))) for each in days))
        term = window_term(terms, window, "after")
        with contextlib.suppress(SccsError):
            fit = refits.refit(remedied, with_term(remedied.origin.request.formula, term))
            test = refits.joint_test(fit, refits.names_of(fit, [str(term)]))
            if test.p_value < share * alpha:
                found[term] = test.statistic
    return max(found, key=found.__getitem__, default=None)


def for_time(subject: CheckedFit, finer: ir.Call, own: Sequence[str], advice: str) -> Remedy:
    """`finer` takes the place of the model's `own` terms, unless those are crossed or penalised."""
    products = subject.model.products
    bound = {term.text for p in products if len(p.factors) > 1 or p.penalty for term in p.factors}
    replaced = [text for text in own if text not in bound]
    step = " - ".join([f"+ {finer}", *replaced])
    instead = f" in place of {' and '.join(replaced)}" if replaced else ""
    formula = with_term(without_terms(subject.formula, *replaced), finer)
    return _tried(subject, formula, step, f"{advice}: use {finer}{instead}.")
