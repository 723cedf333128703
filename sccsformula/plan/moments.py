"""The design matrix at person-moments and on counting-process rows, for designs that need no integral."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, sorted_distinct
from sccsformula.data.people import People
from sccsformula.data.spans import Spans, keyed
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.expansion import Expander
from sccsformula.plan.matrix import DesignMatrix, build_matrix
from sccsformula.plan.pieces import Pieces, merged_cuts, split
from sccsformula.terms.variable import Variable

# The time given to a sampled moment, so that its pattern is coded and adds nothing to any total.
INSTANT = 1e-200


def constant_pieces(people: People, variables: Sequence[Variable], spans: Spans) -> Pieces:
    """`spans` cut wherever one of the variables changes."""
    shared = (variable.edges for variable in variables if variable.edges is not None)
    edges = sorted_distinct(np.concatenate([spans.start[:0], *shared]))
    size = (np.searchsorted(edges, spans.stop) - np.searchsorted(edges, spans.start) + 1).sum()
    size += sum(variable.n_cuts for variable in variables)
    require_memory(
        150.0 * size,
        phrase("Cutting the data into {size} intervals", size=Count(size)),
        phrase("Use coarser terms of time."),
    )
    cuts = merged_cuts(variable.track(slice(0, len(people))).cuts for variable in variables)
    return split(spans, cuts).cut(edges)[2]


def matrix_at(
    coding: Coding, comparisons: Comparisons, person: Array, time: Array, events: Array
) -> tuple[Array, DesignMatrix]:
    """The pattern of each moment, and the matrix. The moments must hold each of the data's events once."""
    pattern, values = coding.at(person, time)
    # Only indicators have person-time, so the data need not be cut for a curve or a continuous covariate.
    tallied = [k for k, variable in enumerate(coding.variables) if _is_tallied(variable, values[k])]
    expander = Expander(coding.people, [coding.variables[k] for k in tallied], comparisons)
    expansion = expander.expand(running_totals=True)
    real, table = expansion.time.total_time, dict(zip(tallied, expansion.values, strict=True))
    values = [np.append(own, table.get(k, np.repeat(own[:1], len(real)))) for k, own in enumerate(values)]
    counts = np.bincount(pattern, events)
    time = np.append(np.full(len(counts), INSTANT), real)
    return pattern, build_matrix(coding, values, time, np.append(counts, np.zeros(len(real))))


def _is_tallied(variable: Variable, values: Array) -> bool:
    if variable.factor or variable.gaps or (variable.sparse and not variable.smooth):
        return True
    return variable.basis is None and not variable.smooth and bool(((values == 0) | (values == 1)).all())


class RiskRows(NamedTuple):
    """At risk on (start, stop] in one pattern, with `events` at stop. Sorted by person and time."""

    person: Array
    start: Array
    stop: Array
    events: Array
    pattern: Array


def risk_rows(coding: Coding) -> tuple[RiskRows, DesignMatrix]:
    people, variables = coding.people, coding.variables
    spells, events = people.spells, people.events
    # A variable that changes smoothly is needed at the event times alone, so rows end at each of them.
    smooth = any(variable.smooth for variable in variables)
    shared = [variable.edges for variable in variables if variable.edges is not None]
    if smooth:
        shared.append(events.time)
    edges = sorted_distinct(np.concatenate([spells.start[:0], *shared]))
    size = (np.searchsorted(edges, spells.stop) - np.searchsorted(edges, spells.start) + 1).sum()
    size += sum(variable.n_cuts for variable in variables)
    require_memory(
        size * (150.0 + 16 * len(variables)),
        phrase("Cutting the data into {size} rows", size=Count(size)),
        phrase("Use coarser terms of time, or sample with riskset(m) or base().")
        if smooth
        else phrase("Use coarser terms of time."),
    )
    tracks = [variable.track(slice(0, len(people))) for variable in variables]
    ends = keyed(events.person, events.time)
    pieces = split(spells, merged_cuts([ends, *(track.cuts for track in tracks)])).cut(edges)[2]
    counts = np.zeros(len(pieces.person))
    counts[np.searchsorted(keyed(pieces.person, pieces.stop), ends)] = events.count
    # A piece can be so short that its middle rounds to its start.
    moments = pieces.stop if smooth else np.where(pieces.moment > pieces.start, pieces.moment, pieces.stop)
    pattern, values = coding.at(pieces.person, moments)
    matrix = build_matrix(coding, values, np.bincount(pattern, pieces.length), np.bincount(pattern, counts))
    rows = (pieces.person, pieces.start, pieces.stop, counts, pattern)
    known = np.isfinite(matrix.offset)[pattern]
    return RiskRows(*(column[known] for column in rows)), matrix
