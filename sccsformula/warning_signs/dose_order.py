"""Doses with effects of their own whose numbers disagree with their dates or count rows that are none."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from sccsformula.language import ir
from sccsformula.language.edit import added, replaced, update, with_options
from sccsformula.language.expressions import node_of
from sccsformula.language.printer import argument_text
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.warning_signs.enrolled_study import (
    YEAR_1901,
    EnrolledStudy,
    Share,
)

# The share of those with several doses from which the estimates suffer.
_NOTABLE = 0.01
# A column whose numbers fall more often than this is no count of doses, and may be their strength.
_NO_COUNT = 0.35
_MOST_DOSES = 12
# A dose this many days after another is a second record of it, if far fewer come in the next few days.
_SAME_DOSE, _NEXT_DAYS = 3, 12


def doses_out_of_order(study: EnrolledStudy) -> Iterator[Message]:
    for term, exposures in study.exposures.items():
        if term.source.by_dose and not term.source.numbers_rows:
            yield from _in_columns(study, term)
        elif term.source.numbers_rows:
            yield from _extra_rows(study, term, exposures)
        elif (named := _recorded_dose(term, exposures)) is not None:
            yield from _in_rows(study, term, exposures, named)


def _in_columns(study: EnrolledStudy, term: Exposure) -> Iterator[Message]:
    people, starts = study.people, term.source.starts
    if len({column.table for column in starts}) > 1 or len(starts) > _MOST_DOSES:
        return
    analysed = people.person_of(starts[0]) >= 0
    times = [people.sources.times(column)[analysed].astype(float) for column in starts]
    pairs = list(itertools.combinations(range(len(starts)), 2))
    backwards = [times[b] <= times[a] for a, b in pairs]
    several = (np.isfinite(times).sum(axis=0) > 1).sum()
    n_several, n_wrong, *by_pair = study.total(
        f"order in {term.text}", several, np.any(backwards, axis=0).sum(), *(own.sum() for own in backwards)
    )
    if n_wrong <= _NOTABLE * n_several:
        return
    wrong = [(node_of(starts[a]), node_of(starts[b])) for (a, b), n in zip(pairs, by_pair, strict=True) if n]
    fault = Message(
        "doses-out-of-order",
        "In {share}% of the rows with several doses, a later dose is not dated after an earlier one "
        "({later} <= {earlier}). by_dose=true goes by the columns, so with doses out of order it mixes up "
        "their effects.",
        span=term.call.span,
        share=Share(n_wrong / n_several),
        earlier=Safe(argument_text(wrong[0][0])),
        later=Safe(argument_text(wrong[0][1])),
    )
    mended = update(study.formula, ir.Fragment(design=added(itertools.starmap(_in_order, wrong))))
    yield study.warning(fault, phrase("Correct the dates, or leave those rows out"), mended)


def _in_order(earlier: ir.Node, later: ir.Node) -> ir.Call:
    lacks_one = ir.Binary("|", call("is.na", earlier), call("is.na", later))
    return call("where", ir.Binary("|", lacks_one, ir.Binary("<", earlier, later)))


def _extra_rows(study: EnrolledStudy, term: Exposure, exposures: Exposures) -> Iterator[Message]:
    """Rows that are no dose of their own push the real ones up by a number."""
    clock = study.people.clock
    person, start, _, _ = exposures.joined(clock, term.source.gap)
    gaps = np.diff(start)[person[1:] == person[:-1]]
    n_close, n_near, n_later, n_undated, n_doses = study.total(
        f"extra rows in {term.text}",
        (gaps <= _SAME_DOSE).sum(),
        (gaps <= _NEXT_DAYS).sum(),
        len(gaps),
        (start < YEAR_1901).sum() if clock.dated else 0,
        len(start),
    )
    effect = phrase("by_dose=true counts them, so the doses after them get the wrong numbers.")
    if n_undated > _NOTABLE * n_doses:
        fault = Message(
            "undated-doses",
            "In {exposure}, {share}% of the doses are dated before 1901. {_effect}",
            span=term.call.span,
            exposure=Safe(term.title),
            share=Share(n_undated / n_doses),
            _effect=effect,
        )
        yield study.warning(
            fault, phrase("If such a date stands for no dose, give it in the option missing=")
        )
    # Continuous time without dates may be in any unit.
    in_days = clock.dated or not clock.continuous
    stands_out = n_close > max(_NOTABLE * n_later, 2 * (n_near - n_close) + 2) and n_near < 0.75 * n_later
    if in_days and stands_out and term.source.gap is None:
        fault = Message(
            "doses-recorded-twice",
            "In {exposure}, {share}% of later doses follow the one before within {days} days, and are "
            "probably that dose recorded twice. {_effect}",
            span=term.call.span,
            exposure=Safe(term.title),
            share=Share(n_close / n_later),
            days=Safe(_SAME_DOSE),
            _effect=effect,
        )
        mended = replaced(study.formula, term.call, with_options(term.call, gap=_SAME_DOSE))
        yield study.warning(fault, phrase("Join such records"), mended)


def _recorded_dose(term: Exposure, exposures: Exposures) -> int | None:
    """Which attribute of by= is a count of doses, to judge by its name and values."""
    counts = {str(number) for number in range(1, _MOST_DOSES + 1)}
    for position, name in enumerate(term.source.by_names):
        values = {kind.by[position][1] for kind in exposures.kinds}
        if "dos" in name.lower() and {"1", "2"} <= values <= counts and not term.source.stops:
            return position
    return None


def _in_rows(study: EnrolledStudy, term: Exposure, exposures: Exposures, position: int) -> Iterator[Message]:
    person, start, _, level = exposures.joined(study.people.clock, term.source.gap)
    dose = np.array([int(kind.by[position][1]) for kind in exposures.kinds])[level]
    follows = person[1:] == person[:-1]
    wrong = follows & ((dose[1:] <= dose[:-1]) | (start[1:] == start[:-1]))
    n_wrong, n_later = study.total(f"order in {term.text}", wrong.sum(), follows.sum())
    if not _NOTABLE * n_later < n_wrong < _NO_COUNT * n_later:
        return
    others = [node_of(own[0]) for k, own in enumerate(term.source.by) if k != position]
    by = functools.reduce(ir.Range, others) if others else None
    numbered = with_options(term.call, by=by, by_dose=True)
    fault = Message(
        "dose-numbers",
        "In {column}, {share}% of later doses repeat the number or the date of the one before, or have a "
        "lower number. That mixes up the effects of the doses.",
        span=term.call.span,
        column=Safe(term.source.by[position][0]),
        share=Share(n_wrong / n_later),
    )
    yield study.warning(
        fault,
        phrase("Correct the records, or number the doses by their dates"),
        replaced(study.formula, term.call, numbered) if len(term.source.starts) == 1 else None,
    )
