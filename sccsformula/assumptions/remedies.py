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
from sccsformula.arrays import Array, run_starts
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity
from sccsformula.assumptions.evidence import Remedy
from sccsformula.assumptions.observation import censored_cases, dose_times, window_term
from sccsformula.errors import SccsError
from sccsformula.language import ir
from sccsformula.language.edit import added, replaced, update, without_parts, without_terms
from sccsformula.language.tree import sum_of
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, followed_by, phrase, restated
from sccsformula.results.fit import Fit
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.kinds import Dependence
from sccsformula.terms.registry import Term
from sccsformula.terms.windows import Edge
from sccsformula.warning_signs.enrolled_study import rounded, within

# The risk over the observation period up to which first events are rare.
RARE = 0.1
_LEAST_NON_CASES = 0.2
_LEAST_EXPECTED_RECURRENCES = 10
_LEAST_SINGLE_EVENTS = 1 / 3
_MOST_TRIPLES = 0.05
_LEAST_UNEXPOSED = 0.01
# Lengths of a window after the model's own, as multiples of tau, each with its share of the test's level.
_FURTHER_WINDOWS = ((1, 0.5), (3, 0.25), (6, 0.25))
UNTESTABLE = phrase(
    "This holds only if the data hold all the unexposed cases and the effect is over when the windows end. "
    "A lasting effect gives the same signs, and the remedy then adds to the bias. Exposure that is "
    "deferred during "
    "illness (a healthy-vaccinee effect) gives them too, and its bias remains."
)
_COHORT = phrase(
    "If the data hold people without events too, cohort(id) compares people and needs no such condition."
)
_PLANNED_ENDS = phrase("curtailed() with the ends that observation would have had without the event")
_UNKNOWN_BIAS = phrase("The size of the bias is not known.")


class Risk(NamedTuple):
    """A person's risk of the event over their observation, and what it was worked out from."""

    value: float
    source: Message
    # About the most that the use of first events could bias a log relative incidence.
    bias: float


def first_event_risk(subject: CheckedFit, population: int | None) -> Risk | None:
    """From the population if it is known, and otherwise from the recurrences. Cases alone may not tell."""
    people, cases = subject.people, len(subject.people)
    in_data = people.sources.n_people
    lost = sum(loss.count for loss in subject.fit.record.losses if loss.unit == "event")
    if population is not None:
        risk, source = cases / population, phrase("in the population given")
    elif in_data - cases - lost >= _LEAST_NON_CASES * in_data:
        risk, source = cases / in_data, phrase("if the people in the data are the whole population")
    elif (mean := _episodes(subject) / cases) > 1:
        # The Poisson mean that gives this many episodes among those who have any.
        risk = 1 + float(special.lambertw(-mean * math.exp(-mean)).real) / mean
        source = phrase("among people like the cases, to judge by their recurrences")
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


def why_not_first_events(subject: CheckedFit, risk: Risk | None, tolerance: float) -> Message:
    if (np.bincount(subject.people.history.person) == 1).mean() < _LEAST_SINGLE_EVENTS:
        return phrase("most cases have several events, so first ones are not rare")
    if risk and risk.bias > math.log1p(tolerance):
        return phrase(
            "first events are too common, with a risk of {risk:.0%} {source}",
            risk=risk.value,
            source=risk.source,
        )
    return phrase("")


def has_pairs_only(subject: CheckedFit) -> bool:
    """diag() models pairs. Where each event raises the rate, it overcorrects for those who have more."""
    counts = np.bincount(subject.people.history.person)
    return bool((counts > 2).sum() <= _MOST_TRIPLES * (counts > 1).sum())


def tried(subject: CheckedFit, plain: ir.Formula, change: ir.Fragment, advice: Message) -> Remedy:
    return offered(subject, update(plain, change), change, advice)


def offered(subject: CheckedFit, formula: ir.Formula, change: ir.Fragment, advice: Message) -> Remedy:
    """`formula` has the `change`. It is advised only if it can be fitted, and its fit gives no warning."""
    label, written = Safe(Remedy(change=change).label), subject.formula
    span = (written.terms if change.terms else written.design).span
    try:
        fit = subject.refit(formula)
    except SccsError as error:
        template, reason = (
            "The remedy is {remedy}, which cannot be fitted here. {reason}",
            refits.reason(error),
        )
    else:
        if not fit.warnings:
            return Remedy(restated(advice, span=span, fix=Safe(formula)), change, fit)
        template, reason = "The remedy is {remedy}, but this must be mended first: {reason}", fit.warnings[0]
    return Remedy(Message("remedy-blocked", template, span=span, remedy=label, reason=reason))


def _listed(terms: Sequence[Term]) -> Safe:
    return Safe(" and ".join(term.text for term in terms))


def _without(subject: CheckedFit, terms: Sequence[Term]) -> tuple[ir.Formula, Message]:
    """The formula without these terms, and the words for that."""
    instead = phrase(", in place of {terms}" if terms else "", terms=_listed(terms))
    return without_terms(subject.formula, *(term.written for term in terms)), instead


def with_first_events(subject: CheckedFit, is_excess: bool) -> Remedy:
    plain, instead = _without(subject, subject.model.find(Dependence))
    advice = Message(
        "use-first-events", "Use first events only: add first() to the design{instead}.", instead=instead
    )
    if not is_excess:
        washout = phrase("If the case definition keeps events apart, washout(DAYS) states that.")
        advice = followed_by(advice, washout)
    return tried(subject, plain, ir.Fragment(design=call("first")), advice)


def for_dependence(subject: CheckedFit, result: Sensitivity, obstacle: Message) -> Remedy:
    """`obstacle` is why first events will not do."""
    if not obstacle:
        return with_first_events(subject, not result.tested_rows["estimate"].iloc[0] < 0)
    plain = _without(subject, subject.model.find(Dependence))[0]
    if has_pairs_only(subject):
        (term,) = result.added
        advice = Message(
            "model-dependence",
            "Add the term {term}. first() is no remedy here: {obstacle}.",
            term=Safe(term),
            obstacle=obstacle,
        )
        return tried(subject, plain, ir.Fragment(term), advice)
    advice = Message(
        "no-remedy",
        "No case series is known to be valid: {obstacle}, and diag() overcorrects when people have three or "
        "more. The size of the bias is not known. If the data hold people without events too, use cohort(id) "
        "with prior().",
        obstacle=obstacle,
    )
    return Remedy(advice)


def for_common_events() -> Remedy:
    advice = Message(
        "use-all-events", "Use all events if they can recur, or a shorter period of observation."
    )
    return Remedy(followed_by(advice, _COHORT))


def marks_censoring(subject: CheckedFit, column: str) -> bool:
    try:
        censored_cases(subject.people, column)
    except SccsError:
        return False
    return True


def for_early_ends(subject: CheckedFit, column: str | None, obstacle: Message) -> Remedy:
    """`obstacle` is why first events will not do."""
    people = subject.people
    if obstacle:
        advice = Message(
            "no-remedy", "The remedies use first events only, and {obstacle}.", obstacle=obstacle
        )
        return Remedy(followed_by(advice, _COHORT, _UNKNOWN_BIAS))
    if subject.design.allows_events_to_end_observation:
        advice = Message(
            "use-planned-ends", "Try censored() with by= for subgroups, or {_ends}.", _ends=_PLANNED_ENDS
        )
        return Remedy(followed_by(advice, _UNKNOWN_BIAS))
    last = people.history.time[np.roll(run_starts(people.history.person), -1)]
    if (people.observed.stop - last <= people.clock.tick).mean() > 0.5:
        advice = Message(
            "use-planned-ends",
            "Most events end observation at once, which takes {_ends}.",
            _ends=_PLANNED_ENDS,
        )
        return Remedy(followed_by(advice, _UNKNOWN_BIAS))
    if column is None or not marks_censoring(subject, column):
        advice = Message(
            "mark-early-ends",
            "Add censored(COLUMN) to the design, with a column that is 1 where observation ended early, or "
            "use {_ends}.",
            _ends=_PLANNED_ENDS,
        )
        return Remedy(
            followed_by(advice, _UNKNOWN_BIAS), ir.Fragment(design=call("censored", ir.Name("COLUMN")))
        )
    part = call("censored", ir.Name(column))
    plain, instead = _without(
        subject, [t for t in subject.model.terms if t.pairs_events or t.marks_last_days]
    )
    if subject.design.allows_events_to_alter_exposure:
        instead = phrase(
            " in place of curtailed(). If events also change exposure, use {_ends}", _ends=_PLANNED_ENDS
        )
    advice = Message("use-censored", "Add {part} to the design{instead}.", part=Safe(part), instead=instead)
    return tried(subject, without_parts(plain, "curtailed"), ir.Fragment(design=part), advice)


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


def for_changed_exposure(
    subject: CheckedFit, terms: Sequence[Exposure], obstacle: Message, alpha: float
) -> Remedy:
    """`obstacle` is a condition of curtailed() that is known to fail."""
    unknown = phrase("The size of the bias is not known: pre() corrects only a part of it, or too much.")
    if obstacle:
        advice = Message(
            "no-remedy", "curtailed() is no remedy as the data stand: {obstacle}.", obstacle=obstacle
        )
        return Remedy(followed_by(advice, unknown))
    unchecked, instead = _without(subject, [term for term in subject.model.terms if term.role == "check"])
    plain = _without_windows_before(subject, unchecked)
    lacks_unexposed = may_lack_unexposed(subject, terms)
    if lacks_unexposed:
        remedy = _from_first_dose(subject, terms, plain, instead)
    else:
        advice = Message(
            "use-curtailed",
            "Add curtailed() to the design{instead}: it uses no exposure that follows an event.",
            instead=instead,
        )
        if plain != unchecked:
            advice = followed_by(advice, phrase("Leave out the windows before exposure."))
        remedy = tried(subject, plain, ir.Fragment(design=call("curtailed")), advice)
    if remedy.fit is None:
        return Remedy(followed_by(remedy.advice, unknown))
    if term := outlasting_window(subject, terms, remedy.fit, alpha):
        advice = Message(
            "add-later-window",
            "The effect seems to outlast the risk windows, which gives the same signs. Add {term}.",
            term=Safe(term),
        )
        return tried(subject, subject.formula, ir.Fragment(term), advice)
    if lacks_unexposed:
        # This step discards the days that do not fit, so its own fit cannot show that it has done good.
        return Remedy(followed_by(remedy.advice, unknown))
    return remedy._replace(advice=followed_by(remedy.advice, UNTESTABLE))


def _from_first_dose(
    subject: CheckedFit, terms: Sequence[Exposure], plain: ir.Formula, instead: Message
) -> Remedy:
    why = Message(
        "add-unexposed-cases",
        "Hardly any case is unexposed, so those whose event stopped the first dose may be missing.",
    )
    start = terms[0].first_start(subject.people)
    if len(subject.exposures) > 1 or start is None:
        return Remedy(followed_by(why, phrase("Add the unexposed cases, and use curtailed().")))
    parts = [within(start, None)]
    if _first_doses(subject, terms)[1]:
        parts.append(call("curtailed"))
    design = added(parts)
    advice = Message(
        "start-at-exposure",
        "{_why} If so, add them and use curtailed(), or compare only the time from that dose on: add {parts} "
        "to the design{instead}. Do that only if you know that events change the dose, and that the effect "
        "is over when the windows end. A lasting effect, or a rate that changes with the time since entry, "
        "gives the same signs, and the step then adds to the bias.",
        _why=why,
        parts=Safe(design),
        instead=instead,
    )
    remedy = tried(subject, plain, ir.Fragment(design=design), advice)
    if remedy.fit and not set(subject.effects) <= set(remedy.fit.record.names):
        no_effect = phrase("The time from that dose on cannot give the effect. Add the unexposed cases.")
        return Remedy(followed_by(why, no_effect))
    # Without the fix that `tried` adds: only the analyst can know whether the step is right.
    return remedy._replace(advice=advice) if remedy.fit else remedy


def _without_windows_before(subject: CheckedFit, formula: ir.Formula) -> ir.Formula:
    for term in subject.model.exposures:
        node, before = term.call, [subject.is_before(window) for window in term.windows]
        if all(before):
            formula = without_terms(formula, node)
        elif any(before):
            windows = [each for each in node.arguments if isinstance(each, ir.Range)]
            gone = [window for window, early in zip(windows, before, strict=True) if early]
            kept = replace(node, arguments=tuple(each for each in node.arguments if each not in gone))
            formula = replaced(formula, node, kept)
    return formula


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
        window = ir.Range(*(edge_node(Edge(each, last.from_stop)) for each in days))
        term = window_term(terms, window, "after")
        with contextlib.suppress(SccsError):
            fit = refits.refit(remedied, update(remedied.origin.request.formula, ir.Fragment(term)))
            test = refits.joint_test(fit, refits.names_of(fit, [str(term)]))
            if test.p_value < share * alpha:
                found[term] = test.statistic
    return max(found, key=found.__getitem__, default=None)


def edge_node(edge: Edge) -> ir.Node:
    if not edge.from_stop:
        return rounded(edge.days)
    offset = [("+" if edge.days > 0 else "-", rounded(abs(edge.days)))] if edge.days else []
    return sum_of([("+", ir.Name("stop")), *offset])


def for_time(subject: CheckedFit, finer: ir.Call, own: Sequence[Term], aim: Message) -> Remedy:
    """`finer` takes the place of the model's `own` terms, unless those are crossed or penalised."""
    bound = {term for p in subject.model.products if len(p.factors) > 1 or p.penalty for term in p.factors}
    old = [term for term in own if term not in bound]
    instead = phrase(" in place of {terms}" if old else "", terms=_listed(old))
    advice = Message("refine-time", "{aim}: use {term}{instead}.", aim=aim, term=Safe(finer), instead=instead)
    change = sum_of([("+", finer), *(("-", term.written) for term in old)])
    return tried(subject, subject.formula, ir.Fragment(change), advice)
