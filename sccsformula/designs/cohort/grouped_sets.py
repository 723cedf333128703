"""Risk sets under an effect that changes smoothly with time, such as `x:log(time)`.

Everybody then has other covariates in every set, which would take a row for each person and event time.
Those of one kind, who are alike in what interacts with time, are grouped instead, into one row a set.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.spans import Spans, keyed
from sccsformula.designs.cohort.grouped_likelihood import GroupedLikelihood, RiskSetGroups, covered
from sccsformula.designs.cohort.partial_likelihood import AtRisk, tier_of
from sccsformula.designs.cohort.set_index import RiskSetIndex
from sccsformula.designs.cohort.strata import level_at
from sccsformula.limits import require_memory
from sccsformula.messages import Count, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.plan.model import Model
from sccsformula.plan.moments import constant_pieces, matrix_at
from sccsformula.plan.pieces import distinct_patterns, merged_cuts, split
from sccsformula.solve.paths import RiskSetPath
from sccsformula.solve.problem import dense

# Grouping must at least halve the rows, and there must be this many.
_FEWEST_MEMBERS = 100_000


class _Members(NamedTuple):
    """Pieces of time lines in the sets `first:last`, where they have no event."""

    person: Array
    first: Array
    last: Array
    # Numbers the distinct `values` of the variables that belong to a person, by their place in the coding.
    pattern: Array
    values: dict[int, Array]


class _Kinds(NamedTuple):
    """Members who are alike in `variables`, with the kind of each in place of the person."""

    variables: set[int]
    spans: Spans
    n_groups: int
    # The groups, and the members too if they have covariates of their own.
    n_rows: int


class Grouping(NamedTuple):
    sets: RiskSetIndex
    members: _Members
    kinds: _Kinds


def choose_risk_sets(model: Model, coding: Coding) -> tuple[RiskSetPath, Grouping | None]:
    """Groups where they are possible and gain much; with the grouping, which is costly to find."""
    people, events = coding.people, coding.people.events
    smooth = [variable for variable in coding.variables if variable.smooth]
    if not smooth or any(variable.edges is None for variable in smooth):
        return RiskSetPath.ROWS, None
    sets = RiskSetIndex.of(level_at(model, people, events.person, events.time), events.time)
    members = _members(model, coding, sets)
    n_listed = (members.last - members.first).sum()
    if n_listed < max(_FEWEST_MEMBERS, 1):
        return RiskSetPath.ROWS, None
    kinds = _cheapest_kinds(coding, members)
    if n_listed < 2 * kinds.n_groups:
        return RiskSetPath.ROWS, None
    return RiskSetPath.GROUPS, Grouping(sets, members, kinds)


def grouped_likelihood(
    model: Model, coding: Coding, grouping: Grouping, owner: Array, efron: bool
) -> tuple[GroupedLikelihood, DesignMatrix]:
    """`owner` maps time lines to people."""
    people, events = coding.people, coding.people.events
    sets, members, kinds = grouping
    level = level_at(model, people, events.person, events.time)
    require_memory(
        kinds.n_rows * (200.0 + 60 * coding.width),
        phrase("Listing {groups} groups at risk", groups=Count(kinds.n_groups)),
        phrase("Round the covariates whose effects change with time, round the times, or use riskset(m)."),
    )
    group_kind, group_set, first_group = covered(kinds.spans)
    own_set = sets.of_events(level, events.time)
    # The matrix is read at each event, at one member of each pattern, and at one member of each group.
    _, of_pattern, member_pattern = np.unique(members.pattern, return_index=True, return_inverse=True)
    examples = np.append(of_pattern, _example_members(kinds.spans, group_kind, group_set))
    in_set = np.concatenate([own_set, members.first[of_pattern], group_set])
    person = np.append(events.person, members.person[examples])
    counts = np.append(events.count, np.zeros(len(examples)))
    pattern, matrix = matrix_at(coding, whole(people), person, sets.set_times[in_set], counts)
    n_events = len(own_set)
    of_rows, of_groups = np.split(pattern, [n_events + len(of_pattern)])
    is_own, group_values = _own_columns(coding, matrix, kinds.variables), dense(matrix.values[of_groups])
    group_values[:, is_own] = 0
    last_group, ones = first_group + kinds.spans.length, np.ones(len(first_group))
    in_groups = AtRisk(
        owner[members.person], n_events + member_pattern, first_group, last_group, 0 * ones, ones
    )
    at_events = AtRisk(
        owner[events.person], np.arange(n_events), own_set, own_set + 1, counts[:n_events], np.ones(n_events)
    )
    problem = GroupedLikelihood(
        matrix=dense(matrix.values[of_rows]),
        offset=matrix.offset[of_rows],
        is_own=is_own,
        events=at_events,
        members=in_groups.take(np.argsort(tier_of(first_group, last_group), kind="stable")),
        groups=RiskSetGroups(group_set, group_values),
        efron=efron,
    )
    return problem, matrix


def _members(model: Model, coding: Coding, sets: RiskSetIndex) -> _Members:
    people, ends = coding.people, keyed(coding.people.events.person, coding.people.events.time)
    personal = {k: variable for k, variable in enumerate(coding.variables) if variable.edges is None}
    spells = split(people.spells, merged_cuts([ends]))
    pieces = constant_pieces(people, list(personal.values()), Spans(spells.person, spells.start, spells.stop))
    first, last = sets.ranges(level_at(model, people, pieces.person, pieces.stop), pieces.start, pieces.stop)
    # An event has a row of its own in its set.
    last[np.searchsorted(keyed(pieces.person, pieces.stop), ends)] -= 1
    moments = np.where(pieces.moment > pieces.start, pieces.moment, pieces.stop)
    pattern, values = replace(coding, variables=list(personal.values())).at(pieces.person, moments)
    kept = last > first
    for variable, own in zip(personal.values(), values, strict=True):
        if variable.gaps:
            kept &= ~np.isnan(own)[pattern]
    by_variable = dict(zip(personal, values, strict=True))
    return _Members(pieces.person[kept], first[kept], last[kept], pattern[kept].astype(np.int64), by_variable)


def _cheapest_kinds(coding: Coding, members: _Members) -> _Kinds:
    """By what interacts with time; or by everything, where few people differ in anything."""

    def kinds(variables: set[int], kind: Array) -> _Kinds:
        spans = Spans(kind.astype(np.int64), members.first, members.last)
        n_groups = int(spans.union().length.sum())
        return _Kinds(variables, spans, n_groups, n_groups + (0 if variables == personal else len(kind)))

    personal = set(members.values)
    with_time = (effect.variables for effect in coding.effects if not personal.issuperset(effect.variables))
    changing = sorted(personal & {k for variables in with_time for k in variables})
    fine = kinds(personal, members.pattern)
    if len(changing) == len(personal):
        return fine
    values = [members.values[k][members.pattern] for k in changing]
    kind = distinct_patterns([coding.variables[k] for k in changing], values, len(members.person))[0]
    return min(fine, kinds(set(changing), kind), key=lambda each: each.n_rows)


def _example_members(spans: Spans, group_kind: Array, group_set: Array) -> Array:
    """In the order of entry, the first member of its kind who has not left by a group's set is in it."""
    order = np.lexsort((spans.start, spans.person))
    reach = np.maximum.accumulate(keyed(spans.person, spans.stop)[order])
    return order[np.searchsorted(reach, keyed(group_kind, group_set), side="right")]


def _own_columns(coding: Coding, matrix: DesignMatrix, shared: set[int]) -> Array:
    """The columns in which the members of a group, who agree in the `shared` variables, can differ."""
    own = {k for k, variable in enumerate(coding.variables) if variable.edges is None} - shared
    terms = {effect.text for effect in coding.effects if own.intersection(effect.variables)}
    return np.array([level.term in terms for level in matrix.levels if not level.reference], dtype=bool)
