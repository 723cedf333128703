"""Listing the days of those who have a pair of events, for `DayPairs`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array, offsets, ragged, run_starts
from sccsformula.designs.case.day_pairs import DayLine, DayPairs
from sccsformula.designs.case.dependence import event_pairs
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.expansion import Expander
from sccsformula.plan.matrix import DesignMatrix, columns_like, offset_of
from sccsformula.plan.pieces import distinct_patterns
from sccsformula.solve.likelihoods.kernels import Kernel
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.paths import PairPath
from sccsformula.solve.problem import dense
from sccsformula.threads import thread_map

# Polygons are kept while they are few, since glum can take them, and while intervals are some days long.
_FEW_POLYGONS = 1_000_000
_SHORT_INTERVAL = 3
# So many empty days would follow each person.
_LONGEST_REACH = 5_000
# The entries of a line's columns should stay in the processor's cache.
_ENTRIES_IN_LINE = 300_000


def choose_pairs(coding: Coding, comparisons: Comparisons, kernel: Kernel) -> PairPath:
    """A convolution along the days, where that is less work than the polygons."""
    people = coding.people
    if (
        kernel.continuous
        or coding.sparse
        or not (len(people) and coding.variables)
        or kernel.reach > _LONGEST_REACH
    ):
        return PairPath.POLYGONS
    n_cells, days = Expander(people, coding.variables, comparisons).n_cells, people.spells.length
    paired_days = days[people.event_counts()[people.spells.person] > 1].sum()
    is_cut_daily = days.sum() < _SHORT_INTERVAL * n_cells
    are_many = n_cells + kernel.reach * paired_days > _FEW_POLYGONS
    return PairPath.CONVOLUTION if is_cut_daily and are_many else PairPath.POLYGONS


def day_pair_problem(coding: Coding, matrix: DesignMatrix, plain: Conditional, kernel: Kernel) -> DayPairs:
    people = coding.people
    paired = np.flatnonzero(people.event_counts() > 1)
    if not len(paired):
        return DayPairs(plain=plain, kernel=kernel, lines=())
    n_days = int((people.observed.length[paired] + kernel.reach).sum())
    what = phrase("Listing {days} days of people with several events", days=Count(n_days))
    require_memory(
        n_days * (60.0 + 8 * plain.size), what, phrase("Use groups of time, or diag(method=conditional).")
    )
    n_lines = min(len(paired), 1 + n_days * max(plain.size, 6) // _ENTRIES_IN_LINE)
    listed = thread_map(lambda own: _line(coding, own, kernel), np.array_split(paired, n_lines))
    # The columns are coded for all the lines at once, since formulaic takes as long for few rows as for many.
    values = [np.concatenate(columns) for columns in zip(*(table for _, table in listed), strict=True)]
    ends = offsets(np.array([line.pattern.max() + 1 for line, _ in listed]))
    rows, offset = dense(columns_like(coding, matrix, values)), offset_of(coding, values)
    lines = (
        replace(line, matrix=rows[first:last], offset=line.offset + offset[first:last][line.pattern])
        for (line, _), first, last in zip(listed, ends, ends[1:], strict=False)
    )
    return DayPairs(plain=plain, kernel=kernel, lines=tuple(lines))


def _rows_among(person: Array, wanted: Array) -> Array:
    first = np.searchsorted(person, wanted)
    return ragged(first, np.searchsorted(person, wanted, side="right") - first)[1]


def _line(coding: Coding, paired: Array, kernel: Kernel) -> tuple[DayLine, list[Array]]:
    """The line, as yet without its matrix, and each variable's value in each of its patterns."""
    people, block = coding.people, slice(int(paired[0]), int(paired[-1]) + 1)
    spells = people.spells.take(_rows_among(people.spells.person, paired))
    events = people.events.take(_rows_among(people.events.person, paired))
    observed = people.observed.take(paired)
    bounds = offsets(observed.length + int(kernel.reach))

    def place(person: Array, day: Array) -> Array:
        return (bounds[:-1] - observed.start - 1)[np.searchsorted(paired, person)] + day

    spell, day = ragged(spells.start + 1, spells.length)
    person, on_line = spells.person[spell], place(spells.person[spell], day)
    values = [(own.between_knots or own).track(block).at(person, day) for own in coding.variables]
    numbers, table = distinct_patterns(coding.variables, values, len(day))
    pattern, offset = np.zeros(bounds[-1], dtype=np.int32), np.full(bounds[-1], -np.inf)
    pattern[on_line], offset[on_line] = numbers, 0
    line = DayLine(
        person=paired,
        weights=np.ones(len(paired)),
        pairs=event_pairs(events, np.searchsorted(paired, events.person), len(paired), kernel, people.clock)[
            0
        ],
        starts=bounds[:-1],
        owner=np.repeat(np.arange(len(paired), dtype=np.int32), np.diff(bounds)),
        event=place(paired, events.time[run_starts(events.person)]),
        pattern=pattern,
        offset=offset,
        matrix=np.zeros((0, 0)),
    )
    return line, table
