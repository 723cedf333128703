"""The partial likelihood when each log rate is a member's own part plus a part that changes with time.

A group is those at risk in one set who share the changing part. Their own parts are summed over ranges of
groups, as rows are over ranges of sets. At given coefficients a group then acts as one row, with its members'
total rate and mean covariates, and only their spread about that mean is missing from the information.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged
from sccsformula.data.spans import Spans, keyed
from sccsformula.designs.cohort.partial_likelihood import (
    TOO_MANY_MEMBERS,
    AtRisk,
    PartialLikelihood,
    SetRanges,
    equal_heights,
)
from sccsformula.limits import require_memory
from sccsformula.messages import Message, phrase
from sccsformula.solve.likelihoods.matched import FEW_ROWS, empty_columns
from sccsformula.solve.paths import RiskSetPath
from sccsformula.solve.problem import Evaluation, GlmRows, Problem, gram

_TINY = 1e-300


def covered(spans: Spans) -> tuple[Array, Array, Array]:
    """Each distinct (label, place) in these labelled ranges, in order, and where each range starts there."""
    held = spans.union()
    span, place = ragged(held.start, held.length)
    label = held.person[span]
    return label, place, np.searchsorted(keyed(label, place), keyed(spans.person, spans.start))


class RiskSetGroups(NamedTuple):
    risk_set: Array
    # Zero in the columns that are the members' own.
    values: Array


class _Summed(NamedTuple):
    """The groups at some coefficients."""

    # Its rows are the events and then the groups.
    likelihood: PartialLikelihood
    # The own part of each member's rate, with its weight; by group, their total and mean own covariates.
    rates: Array
    totals: Array
    means: Array


@dataclass(frozen=True)
class GroupedLikelihood(Problem):
    """`events` are rows in one set each, and `members` are rows in the groups `first:last`, without events.

    The patterns of both are rows of `matrix` and `offset`. A member takes the columns `is_own` and the offset
    from there, and the other columns from the group. Every set holds an event, and every group a member.
    """

    matrix: Array
    offset: Array
    is_own: Array
    events: AtRisk
    members: AtRisk
    groups: RiskSetGroups
    efron: bool = False

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @functools.cached_property
    def _ranges(self) -> SetRanges:
        return SetRanges(self.members.first, self.members.last, len(self.groups.risk_set))

    @functools.cached_property
    def _centre(self) -> Array:
        """Own covariates far from zero are centred, which only saves digits."""
        own = self.matrix[:, self.is_own][np.append(self.events.pattern, self.members.pattern)]
        low, high = own.min(axis=0), own.max(axis=0)
        return np.where(low * high > 0, (low + high) / 2, 0)

    @functools.cached_property
    def _own_values(self) -> Array:
        return self.matrix[:, self.is_own][self.members.pattern] - self._centre

    @functools.cached_property
    def _event_values(self) -> Array:
        values = self.matrix[self.events.pattern]
        values[:, self.is_own] -= self._centre
        return values

    def _beside_events(self, group: Array, own: Array, offset: Array, weights: Array) -> PartialLikelihood:
        """The likelihood of the events' rows and of rows with these own covariates in these groups."""
        events, sets, none = self.events, self.groups.risk_set[group], np.zeros(len(group), dtype=np.int64)
        values = np.vstack([self._event_values, self.groups.values.take(group, axis=0)])
        values[len(events.person) :, self.is_own] = own
        added = AtRisk(none, none, sets, sets + 1, none, weights)
        rows = AtRisk(*map(np.append, events, added))._replace(pattern=np.arange(len(values)))
        return PartialLikelihood(values, np.append(self.offset[events.pattern], offset), rows, self.efron)

    def _summed(self, beta: Array) -> _Summed:
        return self._summed_at(beta[self.is_own]) if self.is_own.any() else self._summed_once

    @functools.cached_property
    def _summed_once(self) -> _Summed:
        """Where members have no covariates of their own, the groups are the same at any coefficients."""
        return self._summed_at(np.zeros(0))

    def _summed_at(self, own_beta: Array) -> _Summed:
        log_rates = self._own_values @ own_beta + self.offset[self.members.pattern]
        top = log_rates.max(initial=-np.inf)
        rates = self.members.weights * np.exp(log_rates - top)
        totals = np.maximum(self._ranges.over_rows(rates), _TINY)
        means = self._ranges.over_rows(rates[:, None] * self._own_values) / totals[:, None]
        offset = top + np.log(totals) - means @ own_beta
        likelihood = self._beside_events(np.arange(len(totals)), means, offset, np.ones(len(totals)))
        return _Summed(likelihood, rates, totals, means)

    def _expected(self, summed: _Summed, beta: Array) -> tuple[Array, Array]:
        """The expected events of each group, and of each member."""
        of_groups = summed.likelihood.expected_events(beta)[len(self.events.person) :]
        return of_groups, summed.rates * self._ranges.over_sets(of_groups / summed.totals)

    def evaluate(self, beta: Array, information: bool = True) -> Evaluation:
        summed = self._summed(beta)
        found = summed.likelihood.evaluate(beta, information)
        if information and self.is_own.any():
            of_groups, of_members = self._expected(summed, beta)
            spread = gram(self._own_values, of_members) - gram(summed.means, of_groups)
            found.information[np.ix_(self.is_own, self.is_own)] += spread
            magnitude = found.magnitude.copy()
            magnitude[self.is_own] += spread.diagonal()
            return found._replace(magnitude=magnitude)
        return found

    def change(self, step: Array) -> float:
        """An upper bound, which takes the highest member to be in the highest group."""
        heights = self._event_values @ step
        if len(self.members.person):
            own, groups = self._own_values @ step[self.is_own], self.groups.values @ step
            heights = np.append(heights, [own.min() + groups.min(), own.max() + groups.max()])
        return float(np.ptp(heights))

    def person_logliks(self, beta: Array, n_people: int) -> Array:
        return self._summed(beta).likelihood.person_logliks(beta, n_people)

    def person_scores(self, beta: Array) -> Iterator[tuple[Array, Array]]:
        """A member has a share of each group's residual, and one for their own distance from its mean."""
        summed = self._summed(beta)
        of_groups, of_members = self._expected(summed, beta)
        residuals = next(summed.likelihood.person_scores(beta))[1]
        at_events, in_groups = np.split(residuals, [len(self.events.person)])
        in_groups[:, self.is_own] += of_groups[:, None] * summed.means
        shares = summed.rates[:, None] * self._ranges.over_sets(in_groups / summed.totals[:, None])
        shares[:, self.is_own] -= of_members[:, None] * self._own_values
        yield np.append(self.events.person, self.members.person), np.vstack([at_events, shares])

    def reweighted(self, weights: Array) -> GroupedLikelihood:
        events, members = (
            rows._replace(weights=rows.weights * weights[rows.person]) for rows in (self.events, self.members)
        )
        events, members = events.take(events.weights > 0), members.take(members.weights > 0)
        sets, first = np.unique(events.first, return_inverse=True)
        kept = np.flatnonzero(np.isin(self.groups.risk_set, sets))
        groups = RiskSetGroups(np.searchsorted(sets, self.groups.risk_set[kept]), self.groups.values[kept])
        fewer = replace(self, events=events._replace(first=first, last=first + 1))
        return fewer._with_groups(members.within(members.first, members.last, kept), groups)

    def _with_groups(self, members: AtRisk, groups: RiskSetGroups) -> GroupedLikelihood:
        """With these members, in those of the groups that have any."""
        sizes = SetRanges(members.first, members.last, len(groups.risk_set)).over_rows(members.weights)
        kept = np.flatnonzero(sizes)
        members = members.within(members.first, members.last, kept)
        return replace(
            self, members=members, groups=RiskSetGroups(groups.risk_set[kept], groups.values[kept])
        )

    def limit(self, direction: Array) -> GroupedLikelihood:
        """A member stays in the groups where they are as high as the events."""
        tops = np.zeros(self.events.last.max())
        tops[self.events.first] = self._event_values @ direction
        wanted = tops[self.groups.risk_set] - self.groups.values @ direction
        of_groups, of_members = equal_heights(wanted, self._own_values @ direction[self.is_own])
        members, tier = self.members.take(of_members >= 0), of_members[of_members >= 0]
        order = np.argsort(of_groups, kind="stable")
        members = members.within(
            keyed(tier, members.first), keyed(tier, members.last), keyed(of_groups[order], order)
        )
        return self._with_groups(
            members, RiskSetGroups(self.groups.risk_set[order], self.groups.values[order])
        )

    def empty_columns(self) -> Array:
        at_events, empty = self.events.pattern, np.zeros(self.size, dtype=bool)
        own = self.matrix[:, self.is_own]
        empty[self.is_own] = empty_columns(own, np.append(at_events, self.members.pattern), at_events)
        shared = np.vstack([self._event_values, self.groups.values])[:, ~self.is_own]
        empty[~self.is_own] = empty_columns(shared, np.arange(len(shared)), np.arange(len(at_events)))
        return empty

    @property
    def _pattern_ranges(self) -> Spans:
        return Spans(self.members.pattern, self.members.first, self.members.last)

    @functools.cached_property
    def _n_listed(self) -> int:
        return int(self._pattern_ranges.union().length.sum())

    @functools.cached_property
    def _listed(self) -> PartialLikelihood:
        """The same likelihood with a row for each pattern in each group. It does not tell people apart."""
        pattern, group, first = covered(ranges := self._pattern_ranges)
        weights = SetRanges(first, first + ranges.length, len(group)).over_rows(self.members.weights)
        own = self.matrix[:, self.is_own][pattern] - self._centre
        return self._beside_events(group, own, self.offset[pattern], weights)

    def glm_size(self) -> float:
        return self._listed.glm_size() if self._n_listed <= FEW_ROWS else np.inf

    @property
    def paths(self) -> tuple[Enum, ...]:
        return (RiskSetPath.GROUPS,)

    @property
    def why_no_glm_rows(self) -> Message:
        return TOO_MANY_MEMBERS

    def glm_rows(self, beta: Array) -> GlmRows:
        return self._listed.glm_rows(beta)

    def constraints(self) -> Any:
        require_memory(
            self._n_listed * (200.0 + 40 * self.size),
            phrase("The search for infinite coefficients"),
            phrase("Merge levels that have few events, round continuous covariates, or use riskset(m)."),
        )
        return self._listed.constraints()
