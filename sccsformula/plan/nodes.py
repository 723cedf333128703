"""Person-time under smooth terms on several clocks, at a few nodes between knots instead of on every day."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, offsets
from sccsformula.data.spans import rows_of
from sccsformula.limits import require_memory
from sccsformula.plan.coding import Coding
from sccsformula.plan.expansion import Expander, Expansion, expansion_of_blocks
from sccsformula.plan.pieces import merged_cuts, split
from sccsformula.solve.day_sums import gauss_rule
from sccsformula.solve.person_time import Block
from sccsformula.threads import thread_map

FEWEST_NODES = 4
# Days are listed while they are this few, or the nodes would not be far fewer.
_FEW_DAYS = 100_000
_GAIN = 3
# A row of nodes has a dense row of the matrix, and weighs as much as this many plain pieces.
_ROW_WEIGHT = 5


def highest_degree(coding: Coding) -> int:
    """Of any column between knots, as a polynomial in the day."""
    degrees = (sum(coding.variables[i].degree for i in effect.variables) for effect in coding.effects)
    return max(degrees, default=0)


def at_nodes(
    daily: Expander, degree: int, n_nodes: int = FEWEST_NODES, running_totals: bool = False
) -> Expansion | None:
    """The expansion by a Gauss rule for sums over days, unless listing the days is about as cheap."""
    if daily.pointwise or daily.n_cells < _FEW_DAYS or not any(v.between_knots for v in daily.variables):
        return None
    runs = Expander(daily.people, [v.between_knots or v for v in daily.variables], daily.comparisons)
    n_nodes = max(n_nodes, degree + 1)
    n_rows = n_nodes * runs.n_cells
    # Running totals take the days that everybody shares at no cost, unless each person has their own values.
    is_shared = running_totals and not any(v.constant and not v.factor for v in daily.variables)
    if _GAIN * n_rows > (daily.n_pieces if is_shared else daily.n_cells):
        return None
    require_memory(40 * n_rows, f"Summing at about {n_rows:,.0f} nodes", "Use fewer knots or people.")
    smooth = [variable.between_knots is not None for variable in daily.variables]
    parts = thread_map(lambda block: _block(runs, block, smooth, n_nodes), runs.blocks(_ROW_WEIGHT * n_rows))
    return expansion_of_blocks(parts, n_nodes=n_nodes, degree=degree)


def _block(runs: Expander, people: slice, smooth: list[bool], n_nodes: int) -> tuple[Block, list[Array]]:
    """Its patterns are the nodes of each run of days, and then the events."""
    held = runs.comparisons
    strata, rows, own = (
        rows_of(person, people) for person in (held.person, held.spans.person, held.events.person)
    )
    events, tracks = held.events.take(own), [variable.track(people) for variable in runs.variables]
    pieces = split(held.spans.take(rows), merged_cuts(track.cuts for track in tracks)).cut(runs.edges)[2]
    nodes, weights = gauss_rule(pieces.length, n_nodes)
    person = np.append(np.repeat(pieces.person, n_nodes), events.person)
    moment = np.append(nodes + (pieces.start + 1)[:, None], events.time)
    values = []
    for variable, track, is_smooth in zip(runs.variables, tracks, smooth, strict=True):
        if is_smooth:
            values.append(track.at(person, moment))
            continue
        on_nodes = np.repeat(track.at(pieces.person, pieces.stop), n_nodes)
        column = np.append(on_nodes, track.at(events.person, events.time))
        values.append(column.astype(np.int16) if variable.factor and len(variable.labels) < 2**15 else column)
    n_strata = strata.stop - strata.start
    stratum = held.span_stratum[rows][pieces.source] - strata.start
    bounds = n_nodes * offsets(np.bincount(stratum, minlength=n_strata)).astype(np.int32)
    entries = (weights.ravel(), np.arange(weights.size, dtype=np.int32), bounds)
    event_stratum = (held.event_stratum[own] - strata.start).astype(np.int32)
    block = Block(
        time=sparse.csr_array(entries, shape=(n_strata, len(moment))),
        person=held.person[strata],
        counts=np.bincount(event_stratum, events.count, n_strata),
        event_stratum=event_stratum,
        event_pattern=np.arange(weights.size, len(moment), dtype=np.int32),
        event_count=events.count,
        days=pieces.length.astype(np.int32),
    )
    return block, values
