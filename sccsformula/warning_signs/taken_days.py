"""A washout, or a window before exposure, that takes days from the risk windows of an earlier episode."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sccsformula.language import ir
from sccsformula.language.edit import replaced, update, with_options
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, Share, rounded

# The share of a window's days that must belong elsewhere.
_NOTABLE = 0.01
# A share is known well enough from this many episodes.
_SAMPLE = 5_000


def taken_days(study: EnrolledStudy) -> Iterator[Message]:
    tick = study.people.clock.tick
    for term, exposures in study.exposures.items():
        if term.overlap == "add" or len(term.windows) < 2:
            continue
        before = np.array([not w.last.from_stop and w.last.days <= -tick for w in term.windows])
        after = np.array([w.first.from_stop and w.first.days >= tick for w in term.windows])
        current = ~before & ~after
        if share := _share_taken(study, term, exposures, after, current, "washout"):
            fault = Message(
                "washout-in-use",
                "In {term}, {share}% of the days after episodes are days on which an earlier, longer episode "
                "is still running. They go to the latest episode, so the window after exposure takes over "
                "some of the effect of current use.",
                span=term.call.span,
                term=Safe(term.text),
                share=Share(share),
            )
            mended = replaced(study.formula, term.call, with_options(term.call, gap=0))
            yield study.warning(fault, phrase("Join the episodes that overlap"), mended)
        if share := _share_taken(study, term, exposures, before, ~before, "before"):
            fault = Message(
                "days-before-at-risk",
                "In {term}, {share}% of the days before episodes are in a risk window of an earlier one. "
                "They go to the latest episode, so the window before exposure takes over some of the effect "
                "of exposure.",
                span=term.call.span,
                term=Safe(term.text),
                share=Share(share),
            )
            mended = _with_days_before_apart(study, term, before.tolist())
            yield study.warning(fault, phrase("Leave those days in their risk window"), mended)


def _share_taken(
    study: EnrolledStudy,
    term: Exposure,
    exposures: Exposures,
    takers: np.ndarray,
    owners: np.ndarray,
    key: str,
) -> float:
    """The share of the observed days in the windows `takers` that also lie in one of `owners`, if notable."""
    if not (takers.any() and owners.any()):
        return 0.0
    people, clock, episodes = study.people, study.people.clock, exposures.episodes
    if (step := math.ceil(len(episodes.person) / _SAMPLE)) > 1:
        episodes = episodes.take(np.flatnonzero(episodes.person % step == 0))
    episodes = episodes.ordered().joined(clock, term.source.gap)
    held = term.held_days(people, episodes, exposures)
    source, days = held.spans.take(takers[held.window]).within(people.spells)
    others = episodes.window_spans(clock, [w for w, own in zip(term.windows, owners, strict=True) if own])
    if term.overlap == "multiply" or key == "washout":
        # Only episodes of one level of by= compete, or can be joined.
        level, size = exposures.by_level[episodes.level], len(exposures.kinds)
        days = days._replace(person=days.person * size + level[held.episode[takers[held.window]][source]])
        others = others._replace(person=others.person * size + np.repeat(level, owners.sum()))
    taken, total = study.total(
        f"{key} in {term.text}", days.within(others.union())[1].length.sum(), days.length.sum()
    )
    return taken / total if taken > _NOTABLE * total else 0.0


def _with_days_before_apart(study: EnrolledStudy, term: Exposure, before: list[bool]) -> ir.Formula:
    """With pre() for the days just before exposure; other windows before it get a term of their own."""
    nodes = [node for node in term.call.arguments if isinstance(node, ir.Range)]
    early = [node for node, own in zip(nodes, before, strict=True) if own]
    rest = replace(term.call, arguments=tuple(node for node in term.call.arguments if node not in early))
    formula = replaced(study.formula, term.call, rest)
    first, last = term.windows[before.index(True)]
    if len(early) == 1 and last.days == -study.people.clock.tick and math.isfinite(first.days):
        starts, where = term.source.starts, term.source.where
        doses = list(starts) if len(starts) > 1 else starts[0]
        days_before = call("pre", doses, rounded(-first.days), overlap=ir.Name("expo"), where=where)
        mended = update(formula, ir.Fragment(days_before))
        if study.is_valid(mended):
            return mended
    arguments = tuple(node for node in term.call.arguments if node in early or node not in nodes)
    return update(formula, ir.Fragment(replace(term.call, arguments=arguments)))
