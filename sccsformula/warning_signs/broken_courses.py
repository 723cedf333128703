"""Windows that are counted from each refill, or each change of strength, and not from the whole course."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.spans import keyed, unkeyed
from sccsformula.language.edit import replaced, with_options
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, Share

# The share of episodes that must carry on from another.
_REFILLED, _CHANGED = 0.25, 0.05
_USUAL_GAPS = (0, 7, 14, 30)
# A level such as 20, 2.5 mg or <40, and not the long number of a product.
_AMOUNT = re.compile(r"[<>\[(]?\d{1,4}(?!\d)")
_AMOUNT_NAME = re.compile(r"dos|strength|mg", re.IGNORECASE)


def broken_courses(study: EnrolledStudy) -> Iterator[Message]:
    for term, exposures in study.exposures.items():
        if not term.source.stops or len(term.source.starts) > 1:
            continue
        if term.source.gap is None and _times_from_start(term):
            yield from _refills(study, term, exposures)
        elif term.source.gap is not None and _is_by_amount(term, exposures):
            yield from _changes_of_strength(study, term, exposures)


def _times_from_start(term: Exposure) -> bool:
    """Whether it matters which day of an episode it is, or which episode."""
    edges = [edge for window in term.windows for edge in window]
    return term.source.by_dose or any(not e.from_stop and 0 < e.days < math.inf for e in edges)


def _is_by_amount(term: Exposure, exposures: Exposures) -> bool:
    if len(term.source.by) != 1:
        return False
    levels = [kind.by[0][1] for kind in exposures.kinds]
    return bool(_AMOUNT_NAME.search(term.source.by_names[0])) or all(map(_AMOUNT.match, levels))


def _breaks(study: EnrolledStudy, episodes: Episodes) -> Array:
    """The days without supply before each of these ordered episodes but a person's first."""
    reach = unkeyed(np.maximum.accumulate(keyed(episodes.person, episodes.end)))[1]
    follows = episodes.person[1:] == episodes.person[:-1]
    return (episodes.start[1:] - reach[:-1] - study.people.clock.tick)[follows]


def _refills(study: EnrolledStudy, term: Exposure, exposures: Exposures) -> Iterator[Message]:
    episodes = exposures.episodes.ordered()
    # Only episodes of one level of by= can be joined.
    own = episodes.person * max(len(exposures.kinds), 1) + exposures.by_level[episodes.level]
    breaks = _breaks(study, episodes._replace(person=own).take(np.argsort(own, kind="stable")))
    n_episodes, *n_within = study.total(
        f"refills in {term.text}", len(own), *((breaks <= gap).sum() for gap in _USUAL_GAPS)
    )
    if n_within[1] <= max(_REFILLED * n_episodes, 2):
        return
    gap = next(gap for gap, n in zip(_USUAL_GAPS, n_within, strict=True) if n >= 0.98 * n_within[-1])
    fault = Message(
        "refills-restart",
        "In {term}, {share}% of the episodes start within a week of the end of another, as refills do. The "
        "windows start again with each, so the first days of treatment are mixed with later ones.",
        span=term.call.span,
        term=Safe(term.text),
        share=Share(n_within[1] / n_episodes),
    )
    mended = replaced(study.formula, term.call, with_options(term.call, gap=gap))
    yield study.warning(fault, phrase("Join the refills into courses"), mended)


def _changes_of_strength(study: EnrolledStudy, term: Exposure, exposures: Exposures) -> Iterator[Message]:
    if not (_times_from_start(term) or any(window.first.from_stop for window in term.windows)):
        return
    courses = exposures.joined(study.people.clock, term.source.gap)
    breaks = _breaks(study, courses)
    # Two drugs that are taken side by side overlap for longer.
    carries_on = (breaks >= -_USUAL_GAPS[-1]) & (breaks <= term.source.gap)
    n_changes, n_courses = study.total(f"changes in {term.text}", carries_on.sum(), len(courses.person))
    if n_changes <= max(_CHANGED * n_courses, 2):
        return
    fault = Message(
        "strength-restarts",
        "In {term}, {share}% of the courses carry on from one with another {column}. gap= joins only "
        "episodes of one level, so each change ends a course and starts a new one. If the levels are "
        "strengths of one drug, days of treatment fall in the windows of starting and of stopping.",
        span=term.call.span,
        term=Safe(term.text),
        column=Safe(term.source.by_names[0]),
        share=Share(n_changes / n_courses),
    )
    remedy = phrase("Take the course whole; last() gives the strength on each day, for an interaction")
    yield study.warning(fault, remedy, replaced(study.formula, term.call, with_options(term.call, by=None)))
