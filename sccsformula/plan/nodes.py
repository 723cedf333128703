"""Person-time under smooth terms on several clocks, at a few nodes between knots instead of on every day."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, offsets
from sccsformula.data.spans import rows_of
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.expansion import ExpandedTime, Expander
from sccsformula.plan.pieces import merged_cuts, split
from sccsformula.solve.day_sums import gauss_rule, one_entry_each
from sccsformula.solve.paths import DaySumPath
from sccsformula.solve.person_time import Block, TimeAtNodes, side_by_side
from sccsformula.terms.variable import Track
from sccsformula.threads import thread_map

FEWEST_NODES = 4
# Days are listed while they are this few, or the nodes would not be far fewer.
_FEW_DAYS = 100_000
_GAIN = 3
# A smooth stand-in for daily steps is right to four or five decimals only, so it is kept for larger data.
_FEW_STEPS = 2_000_000
# A row of nodes has a dense row of the matrix, and weighs as much as this many plain pieces.
_ROW_WEIGHT = 5


def highest_degree(coding: Coding) -> int:
    """Of any column between knots, as a polynomial in the day."""
    degrees = (sum(coding.variables[i].degree for i in effect.variables) for effect in coding.effects)
    return max(degrees, default=0)


def choose_day_sums(daily: Expander, n_nodes: int, running_totals: bool) -> DaySumPath:
    """Nodes, or a smooth stand-in in continuous time, unless listing the days is about as cheap."""
    if daily.points or daily.n_cells < _FEW_DAYS or not any(v.between_knots for v in daily.variables):
        return DaySumPath.INTERVALS
    if daily.people.clock.continuous:
        gains = daily.n_cells >= _FEW_STEPS and _GAIN * _between_knots(daily).n_cells <= daily.n_cells
        return DaySumPath.SMOOTH_CURVE if gains else DaySumPath.INTERVALS
    if daily.smooth:
        return DaySumPath.INTERVALS
    # Running totals take the days that everybody shares at no cost, unless each person has their own values.
    is_shared = running_totals and not any(v.constant and not v.factor for v in daily.variables)
    n_rows = _n_rows(daily, _between_knots(daily), n_nodes)
    gains = _GAIN * n_rows <= (daily.n_pieces if is_shared else daily.n_cells)
    return DaySumPath.NODES if gains else DaySumPath.INTERVALS


def at_nodes(
    daily: Expander, degree: int, n_nodes: int = FEWEST_NODES, running_totals: bool = False
) -> ExpandedTime | None:
    """The expansion at the nodes of a Gauss rule, or None where the days are to be listed."""
    n_nodes = max(n_nodes, degree + 1)
    path = choose_day_sums(daily, n_nodes, running_totals)
    if path is DaySumPath.NODES:
        return _by_rule_for_days(daily, degree, n_nodes)
    if path is DaySumPath.SMOOTH_CURVE:
        smooth = _between_knots(daily).expand(running_totals=False)
        return smooth._replace(time=replace(smooth.time, day_sums=path))
    return None


def _between_knots(daily: Expander) -> Expander:
    """With each curve that has a value for each day as the smooth one through them."""
    variables = [variable.between_knots or variable for variable in daily.variables]
    return Expander(daily.people, variables, daily.comparisons, at_events=daily.variables)


def _n_rows(daily: Expander, runs: Expander, n_nodes: int) -> float:
    # A series or an exposure curve cuts single days, which take one row each.
    daily_cuts = sum(v.n_cuts for v in daily.variables if not (v.between_knots or v.factor or v.sparse))
    return n_nodes * runs.n_cells - (n_nodes - 1) * min(daily_cuts, runs.n_cells)


def _by_rule_for_days(daily: Expander, degree: int, n_nodes: int) -> ExpandedTime:
    runs = _between_knots(daily)
    n_rows = _n_rows(daily, runs, n_nodes)
    require_memory(
        40 * n_rows,
        phrase("Summing at about {nodes} nodes", nodes=Count(n_rows)),
        phrase("Use fewer knots or people."),
    )
    cut = thread_map(lambda people: _Runs.of(runs, people), runs.blocks(_ROW_WEIGHT * n_rows))
    ends = offsets(np.array([own.n_entries(n_nodes) + own.n_events for own in cut]))
    # The values are written in place, since at this size a copy of them would set the peak of memory.
    values = [np.empty(ends[-1], dtype) for dtype in _dtypes(daily, cut)]

    def block(k: int) -> Block:
        own = [column[ends[k] : ends[k + 1]] for column in values]
        return cut[k].at_nodes(daily, n_nodes, own)

    blocks, n_patterns = side_by_side(thread_map(block, range(len(cut))))
    return ExpandedTime(TimeAtNodes(blocks, n_patterns, n_nodes, degree), values, [])


def _dtypes(daily: Expander, cut: list[_Runs]) -> list[Any]:
    """The type of each variable's values, as read on one run."""
    own = max(cut, key=lambda runs: len(runs.source))
    moment = daily.comparisons.spans.person[own.source[:1]], own.start[:1] + 1
    return [
        np.int16 if variable.factor and len(variable.labels) < 2**15 else track.at(*moment).dtype
        for variable, track in zip(daily.variables, own.tracks, strict=True)
    ]


class _Runs(NamedTuple):
    """The runs of days of a block of people, each a part of the span `source`."""

    people: slice
    tracks: list[Track]
    source: Array
    start: Array
    days: Array
    n_events: int

    @classmethod
    def of(cls, runs: Expander, people: slice) -> _Runs:
        held, tracks = runs.comparisons, [variable.track(people) for variable in runs.variables]
        rows, events = rows_of(held.spans.person, people), rows_of(held.events.person, people)
        pieces = split(held.spans.take(rows), merged_cuts(track.cuts for track in tracks)).cut(runs.edges)[2]
        source, days = (rows.start + pieces.source).astype(np.int32), pieces.length.astype(np.int32)
        return cls(people, tracks, source, pieces.start, days, events.stop - events.start)

    def n_entries(self, n_nodes: int) -> int:
        return len(self.days) + (n_nodes - 1) * int((self.days > 1).sum())

    def at_nodes(self, daily: Expander, n_nodes: int, values: list[Array]) -> Block:
        """Fills in `values`. The patterns are the nodes of each longer run, single days, and the events."""
        held, long = daily.comparisons, self.days > 1
        strata, own = rows_of(held.person, self.people), rows_of(held.events.person, self.people)
        events, person, first_day = held.events.take(own), held.spans.person[self.source], self.start + 1
        nodes, weights = gauss_rule(self.days[long], n_nodes)
        at_nodes = np.repeat(person[long], n_nodes), (nodes + first_day[long, None]).ravel()
        at_days = np.append(person[~long], events.person), np.append(first_day[~long], events.time)
        for variable, track, column in zip(daily.variables, self.tracks, values, strict=True):
            if variable.between_knots:
                column[: nodes.size] = track.at(*at_nodes)
            else:
                column[: nodes.size] = np.repeat(track.at(person[long], first_day[long]), n_nodes)
            column[nodes.size :] = track.at(*at_days)
        stratum = held.span_stratum[self.source] - strata.start
        stratum = np.append(np.repeat(stratum[long], n_nodes), stratum[~long])
        n_strata, n_patterns = strata.stop - strata.start, len(stratum) + self.n_events
        time = np.append(weights, np.ones(len(stratum) - nodes.size))
        event_stratum = (held.event_stratum[own] - strata.start).astype(np.int32)
        return Block(
            time=one_entry_each(stratum, time, (n_strata, n_patterns)),
            person=held.person[strata],
            counts=np.bincount(event_stratum, events.count, n_strata),
            event_stratum=event_stratum,
            event_pattern=np.arange(len(stratum), n_patterns, dtype=np.int32),
            event_count=events.count,
            days=self.days[long],
        )
