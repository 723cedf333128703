"""The steps from people to a rate problem, and to its rows as a GLM, which the Poisson designs share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sccsformula.arrays import Array, offsets
from sccsformula.data.responses import Counts
from sccsformula.data.spans import Spans, keyed
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.expansion import ExpandedTime, Expander, Measure
from sccsformula.plan.matrix import DesignMatrix, build_matrix
from sccsformula.plan.model import Model
from sccsformula.plan.nodes import FEWEST_NODES, at_nodes, highest_degree
from sccsformula.solve.likelihoods.poisson import Conditional
from sccsformula.solve.likelihoods.rates import INSTANT
from sccsformula.solve.person_time import RunningTotals
from sccsformula.solve.problem import column_extremes
from sccsformula.terms.variable import Track, Variable

_SAMPLED_ROWS = 5_000
# Keeps rows of counts apart though their covariates agree, since Pearson's statistic is over rows.
_EACH_ROW = Variable(name="row", labels=(), track=lambda _: Track(None, lambda _, time: time))


class ExpandedRates(NamedTuple):
    expansion: ExpandedTime
    matrix: DesignMatrix
    # The offset of counts is a length of time, which is no part of the rate at an event.
    loglik_shift: float


def expand_rates(
    model: Model,
    coding: Coding,
    comparisons: Comparisons,
    *,
    keep_spans: bool = False,
    measure: Measure | None = None,
    sizes: Array | None = None,
    n_nodes: int = FEWEST_NODES,
) -> ExpandedRates:
    """`sizes` is the number of people whom each stratum stands for, in the person-time that is reported."""
    counts = isinstance(model.response, Counts)
    coding = coding.with_variable(_EACH_ROW) if counts else coding

    def expand() -> ExpandedTime:
        expander = Expander(coding.people, _alike_outside_windows(coding), comparisons)
        lists_days = keep_spans or measure is not None or model.lists_days
        if not lists_days:
            found = at_nodes(expander, highest_degree(coding), n_nodes, not coding.sparse)
            if found is not None:
                return found
        return expander.expand(
            running_totals=not coding.sparse,
            keep_spans=keep_spans,
            measure=measure,
            n_columns=coding.width,
            merges_cells=not model.lists_days,
        )

    expansion = coding.people.study_facts.once("expansion", expand)
    time = expansion.time.total_time
    if sizes is not None:
        ends = np.cumsum([len(block.person) for block in expansion.time.blocks])
        time = expansion.time.weighted_time(np.split(sizes.astype(float), ends[:-1]))
    events = expansion.time.total_events
    if not isinstance(expansion.time, RunningTotals) and coding.people.periods is None:
        coding = coding.for_patterns(len(events))
    matrix = build_matrix(coding, expansion.values, time, events, offset_is_time=counts)
    return ExpandedRates(
        expansion, matrix, -float(events[events > 0] @ matrix.offset[events > 0]) if counts else 0.0
    )


def _alike_outside_windows(coding: Coding) -> list[Variable]:
    """The variables, with one value outside the windows for a covariate that only modifies an exposure.

    It has no effect there, and people then share the patterns of most of their time.
    """
    variables = list(coding.variables)
    if coding.intercept is not None or coding.people.periods is not None or not len(coding.people):
        return variables
    for index, variable in enumerate(coding.variables):
        used = [effect for effect in coding.effects if index in effect.variables and not effect.hidden]
        others = {tuple(i for i in effect.variables if i != index) for effect in used}
        if variable.constant and not variable.factor and [len(own) for own in others] == [1]:
            exposure = coding.variables[others.pop()[0]]
            if exposure.factor and exposure.windows:
                variables[index] = _only_inside(variable, exposure)
    return variables


def _only_inside(covariate: Variable, exposure: Variable) -> Variable:
    def track(block: slice) -> Track:
        own, windows = covariate.track(block), exposure.track(block)

        def at(person: Array, time: Array) -> Array:
            return own.at(np.where(windows.at(person, time) > 0, person, block.start), time)

        return Track(None, at)

    return replace(covariate, track=track)


def conditional_problem(coding: Coding, rates: ExpandedRates) -> Conditional:
    """Columns far from zero are centred, which only saves the digits of the information."""
    values, offset = rates.matrix.values, rates.matrix.offset
    if sparse.issparse(values):
        return Conditional(values, offset, rates.expansion.time)
    time, live = rates.expansion.time, np.isfinite(offset)
    if (
        coding.people.periods is not None
        and not isinstance(time, RunningTotals)
        and not rates.expansion.spans
    ):
        graded = [np.isnan(level.events) for level in rates.matrix.levels if not level.reference]
        return Conditional(values, offset, time).centred_within(np.array(graded, dtype=bool))
    # A few rows show that most columns come near 0, so that a large matrix is seldom read or copied.
    sample = slice(None, None, 1 + len(live) // _SAMPLED_ROWS)
    centre = _centres(values[sample][live[sample]])
    if (far := np.flatnonzero(centre)).size:
        centre[far] = _centres(values[:, far][live])
    return Conditional(values - centre if centre.any() else values, offset, time)


def _centres(values: Array) -> Array:
    """The middle of each column that is further from 0 than it is wide, and otherwise 0."""
    low, high = column_extremes(values)
    return np.where(np.maximum(low, -high) > high - low, (low + high) / 2, 0)


class RowPatterns(NamedTuple):
    """The variables of the coding on intervals of time, before they are coded as a matrix."""

    of_row: Array
    # Each variable's value in each pattern.
    values: list[Array]
    # The levels of each factor that are coded, by its position in the coding; the reference is first.
    levels: dict[int, Array]


class ModelRows(NamedTuple):
    person: Array
    # Whatever else says what each row is, by column name. `start` and `stop` bound a span (start, stop].
    about: dict[str, Array]
    matrix: Any
    response: Array
    offset: Array
    weights: Array
    # None where the model has no baseline for each stratum.
    strata: Array | None
    family: str = "poisson"
    # None unless the rows are intervals of person-time.
    patterns: RowPatterns | None = None


def interval_rows(
    coding: Coding, comparisons: Comparisons, stratified: bool, measure: Measure | None = None
) -> ModelRows:
    expansion = Expander(coding.people, coding.variables, comparisons).expand(
        running_totals=False, keep_spans=True, measure=measure
    )
    blocks, events = expansion.time.blocks, comparisons.events
    design = build_matrix(coding, expansion.values, expansion.time.total_time, expansion.time.total_events)
    first = offsets(np.array([len(block.person) for block in blocks]))
    stratum = np.concatenate(
        [start + block.entry_stratum for start, block in zip(first, blocks, strict=False)]
    )
    spans = Spans(*map(np.concatenate, zip(*expansion.spans, strict=True)))
    pattern, length = (
        np.concatenate([getattr(block.time, name) for block in blocks]) for name in ("indices", "data")
    )
    own = np.concatenate([block.event_pattern for block in blocks])
    row = np.searchsorted(
        keyed(stratum, spans.stop.astype(events.time.dtype)), keyed(comparisons.event_stratum, events.time)
    )
    apart = pattern[row] != own
    response = np.append(np.bincount(row[~apart], events.count[~apart], len(pattern)), events.count[apart])
    order, pattern = np.append(np.arange(len(pattern)), row[apart]), np.append(pattern, own[apart])
    length = np.append(length, INSTANT * length[row[apart]])
    kept = np.flatnonzero(np.isfinite(design.offset)[pattern] & (length > 0))
    order, pattern, length = order[kept], pattern[kept], length[kept]
    about = {"start": spans.start[order], "stop": spans.stop[order], "length": length}
    offset, strata = np.log(length) + design.offset[pattern], stratum[order] if stratified else None
    return ModelRows(
        spans.person[order],
        about,
        design.values[pattern],
        response[kept],
        offset,
        np.ones(len(kept)),
        strata,
        patterns=RowPatterns(pattern, expansion.values, design.present),
    )
