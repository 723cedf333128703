"""Doses with effects of their own whose numbers disagree with their dates or with the records' own."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.data.spans import keyed
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.edit import added, replaced, update, with_options
from sccsformula.language.expressions import node_of
from sccsformula.language.printer import argument_text
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.terms.exposure_source import inputs_of
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, Share
from sccsformula.warning_signs.profiles import YEAR_1901

if TYPE_CHECKING:
    from sccsformula.data.table import Table

# The share of those with several doses from which the estimates suffer.
_NOTABLE = 0.01
# The share of the exposed who must lack a dose. Every register lacks a few.
_MISSING = 0.04
# A column whose numbers fall more often than this is no count of doses, and may be their strength.
_NO_COUNT = 0.35
_MOST_DOSES = 12
# A dose this many days after another is a second record of it, if far fewer come in the next few days.
_SAME_DOSE, _NEXT_DAYS = 3, 12
_DOSE_NUMBER = re.compile("dos|seq|shot", re.IGNORECASE)


def doses_out_of_order(study: EnrolledStudy) -> Iterator[Message]:
    for term, exposures in study.exposures.items():
        if term.source.by_dose and not term.source.numbers_rows:
            yield from _in_columns(study, term)
        elif term.source.numbers_rows:
            episodes = exposures.joined(study.people.clock, term.source.gap)
            yield from _extra_rows(study, term, episodes)
            if term.source.stops:
                yield from _other_drugs(study, term, exposures, episodes)
            else:
                yield from _missing_doses(study, term, exposures, episodes)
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


def _extra_rows(study: EnrolledStudy, term: Exposure, episodes: Episodes) -> Iterator[Message]:
    """Rows that are no dose of their own push the real ones up by a number."""
    clock = study.people.clock
    person, start, _, _ = episodes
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
    if in_days and stands_out:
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
        if not term.source.by:
            joined = with_options(term.call, gap=max(_SAME_DOSE, term.source.gap or 0))
            yield study.warning(
                fault, phrase("Join such records"), replaced(study.formula, term.call, joined)
            )
            return
        # gap= would join only the records of one level of by=.
        times = node_of(term.source.starts[0])
        repeats = call("near", times, times, ir.Range(ir.Number(1), ir.Number(_SAME_DOSE)))
        firsts = None if term.source.where else _of_part(term, ir.Unary("!", repeats))
        mended = replaced(study.formula, term.call, firsts) if firsts else None
        yield study.warning(fault, phrase("Keep the first of such records"), mended)


def _of_part(term: Exposure, condition: ir.Node) -> ir.Call | None:
    """The term on those rows of its table that meet a condition, among which doses are then numbered."""
    start = node_of(term.source.starts[0])
    if not isinstance(start, ir.Member):
        return None
    part = ir.Part(start.table, condition, start.column)
    return replace(term.call, arguments=tuple(part if own == start else own for own in term.call.arguments))


def _doses_of(exposures: Exposures, episodes: Episodes) -> Array:
    return np.array([kind.dose for kind in exposures.kinds], dtype=np.int64)[episodes.level]


def _other_drugs(
    study: EnrolledStudy, term: Exposure, exposures: Exposures, courses: Episodes
) -> Iterator[Message]:
    """Rows that a condition leaves out keep their numbers, which suits brands and not other drugs."""
    table = term.source.starts[0].table
    conditions = [own for own in study.model.selection.conditions if table and own.table == table]
    if not (conditions or term.source.where):
        return
    firsts = _doses_of(exposures, courses)[run_starts(courses.person)]
    n_shifted, n_exposed = study.total(f"first courses in {term.text}", (firsts > 1).sum(), len(firsts))
    if n_shifted <= _NOTABLE * n_exposed:
        return
    fault = Message(
        "other-rows-numbered",
        "In {term}, the first course that is kept is not number 1 for {share}% of the exposed, since "
        "by_dose= also counts the rows that the condition leaves out. If those are other drugs, first "
        "courses are taken for later ones.",
        span=term.call.span,
        term=Safe(term.text),
        share=Share(n_shifted / n_exposed),
    )
    tests = map(node_of, filter(None, [term.source.where, *conditions]))
    part = _of_part(term, functools.reduce(functools.partial(ir.Binary, "&"), tests))
    mended = replaced(study.formula, term.call, with_options(part, where=None)) if part else None
    # The conditions have moved into the part, and stay only if something else reads the table.
    tested = inputs_of(*conditions)
    read = [column for column in study.model.parts.columns if column not in tested]
    read += [column for other in study.model.terms if other is not term.term for column in other.columns]
    if mended and not any(column.table == table for column in read):
        for condition in conditions:
            mended = replaced(mended, call("where", condition), None)
    yield study.warning(fault, phrase("Number them within a part of the table"), mended)


def dose_number_columns(table: Table) -> list[str]:
    """The columns that may hold the records' own numbers of doses, to judge by their names."""
    return [name for name in table.columns if _DOSE_NUMBER.search(name)]


def _missing_doses(
    study: EnrolledStudy, term: Exposure, exposures: Exposures, episodes: Episodes
) -> Iterator[Message]:
    """People whose own records give a higher number than they have doses."""
    people, start = study.people, term.source.starts[0]
    table, rows = people.sources.table_of(start), people.filled_rows(start)
    person, (times,) = people.records(start)
    wanted, highest = term.source.wanted(people.sources, start)[rows], np.zeros(len(people))
    np.maximum.at(highest, episodes.person, _doses_of(exposures, episodes))
    for name in dose_number_columns(table):
        numbers = np.full(len(person), np.nan)
        with contextlib.suppress(DataError):
            numbers = numbers if table.is_text(name) else table.numbers(name)[rows].astype(float)
        known = np.flatnonzero(~np.isnan(numbers) & wanted)
        known = known[np.argsort(keyed(person[known], times[known]), kind="stable")]
        who, when, numbers = person[known], times[known], numbers[known]
        follows = (who[1:] == who[:-1]) & (when[1:] > when[:-1])
        is_count = np.isin(numbers, np.arange(1, _MOST_DOSES + 1))
        skips = is_count & (np.minimum(numbers, term.source.last_dose) > highest[who])
        n_counts, n_rows, n_rising, n_later, n_short, n_exposed = study.total(
            f"numbers {name} in {term.text}",
            is_count.sum(),
            len(numbers),
            (follows & (numbers[1:] > numbers[:-1])).sum(),
            follows.sum(),
            len(np.unique(who[skips])),
            np.count_nonzero(highest),
        )
        counts_doses = n_counts > 0.9 * n_rows and n_rising > (1 - _NO_COUNT) * n_later
        if not counts_doses or n_short <= _MISSING * n_exposed:
            continue
        column = Column(name, start.table)
        fault = Message(
            "doses-missing",
            "For {share}% of the exposed, {column} gives a higher number than the doses that {exposure} "
            "holds. Earlier doses seem to be missing, so by_dose= takes later doses for earlier ones, and "
            "mixes up their effects.",
            span=term.call.span,
            column=Safe(str(column)),
            exposure=Safe(term.title),
            share=Share(n_short / n_exposed),
        )
        n_doses = call("count", ir.Unary("!", call("is.na", start)))
        complete = ir.Unary("!", call("any", ir.Binary(">", node_of(column), n_doses)))
        remedy = phrase(
            "Add the missing doses, go by the recorded numbers with by={column}, or leave those people out",
            column=Safe(str(column)),
        )
        mended = update(study.formula, ir.Fragment(design=call("where", complete)))
        yield study.warning(fault, remedy, mended if start.table else None)
        return


def _recorded_dose(term: Exposure, exposures: Exposures) -> int | None:
    """Which attribute of by= is a count of doses, to judge by its name and values."""
    counts = {str(number) for number in range(1, _MOST_DOSES + 1)}
    for position, name in enumerate(term.source.by_names):
        values = {kind.by[position][1] for kind in exposures.kinds}
        if _DOSE_NUMBER.search(name) and {"1", "2"} <= values <= counts and not term.source.stops:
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
