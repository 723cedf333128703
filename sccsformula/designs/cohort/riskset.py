"""`cohort(id) + riskset()`: each event against everybody at risk at its time, or against m of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array, ragged
from sccsformula.data.people import People
from sccsformula.designs.base import Plan
from sccsformula.designs.cohort.design import note_if_only_cases
from sccsformula.designs.cohort.partial_likelihood import AtRisk, PartialLikelihood, SetRanges
from sccsformula.designs.estimation import LikelihoodDesign
from sccsformula.errors import counted
from sccsformula.limits import require_memory
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import whole
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.plan.model import Model
from sccsformula.plan.moments import matrix_at, risk_rows
from sccsformula.plan.rates import ModelRows


def sets_of(times: Array, start: Array, stop: Array) -> tuple[Array, Array]:
    """The range of the sorted `times` in each span (start, stop]."""
    return np.searchsorted(times, start, side="right"), np.searchsorted(times, stop, side="right")


def draw_controls(people: People, size: int, seed: int) -> tuple[Array, Array]:
    """Up to `size` controls for each event, as (event, person). Somebody with a tied event can be one."""
    events, spells = people.events, people.spells
    times, own = np.unique(events.time, return_inverse=True)
    first, last = sets_of(times, spells.start, spells.stop)
    person = spells.person[last > first]
    ranges = SetRanges(first[last > first], last[last > first], len(times))
    others = ranges.over_rows(np.ones(len(person))).astype(np.int64)[own] - 1
    total = np.minimum(others, size).sum()
    require_memory(300.0 * total, f"Drawing {total:,} controls", "Use fewer, or riskset() for all at risk.")
    event, rank = _distinct_ranks(others, size, np.random.default_rng(seed))
    control = person[ranges.member(own[event], rank)]
    # Nobody drew the last at risk, who stands in where the case itself was drawn.
    itself = control == events.person[event]
    control[itself] = person[ranges.member(own[event[itself]], others[event[itself]])]
    return event, control


def _distinct_ranks(counts: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """For each i, `size` distinct numbers below `counts[i]`, or all of them, as (i, number)."""
    few, many = np.flatnonzero(counts <= 3 * size), np.flatnonzero(counts > 3 * size)
    owner, place = ragged(np.zeros(len(few), dtype=np.int64), counts[few])
    shuffled, kept = place[np.lexsort((rng.random(len(owner)), owner))], place < size
    if not len(many):
        return few[owner[kept]], shuffled[kept]
    drawn = _by_rejection(counts[many], size, rng).ravel()
    return np.append(few[owner[kept]], np.repeat(many, size)), np.append(shuffled[kept], drawn)


def _by_rejection(counts: Array, size: int, rng: np.random.Generator) -> Array:
    drawn, unsettled = rng.integers(counts[:, None], size=(len(counts), size)), np.arange(len(counts))
    while len(unsettled):
        drawn[unsettled] = own = np.sort(drawn[unsettled], axis=1)
        row, column = np.nonzero(own[:, 1:] == own[:, :-1])
        drawn[unsettled[row], column] = rng.integers(counts[unsettled[row]])
        unsettled = unsettled[np.unique(row)]
    return drawn


Sets = tuple[AtRisk, Array, DesignMatrix]


class RiskSet(LikelihoodDesign):
    title = "risk-set analysis of a cohort"
    effect = "rate ratio"
    reweights = True

    def __init__(self, model: Model, controls: int | None = None) -> None:
        super().__init__(model)
        self.controls = controls

    def describe(self) -> list[str]:
        whom = "everybody" if self.controls is None else f"a sample of {self.controls:,} of the others"
        return [
            f"Each event is compared with {whom} at risk at its time.",
            "The likelihood is conditional logistic on these risk sets, with Breslow's rule for ties.",
        ]

    def plan(self, people: People, seed: int) -> Plan:
        coding = _without_time(Coding.of(self.model, people, intercept=None))
        note_if_only_cases(coding.people)
        at_risk, times, matrix = (
            _full(coding) if self.controls is None else _sampled(coding, self.controls, seed)
        )
        names = set(matrix.names)
        matrix = replace(matrix, curves={k: own for k, own in matrix.curves.items() if names & set(own[1])})
        problem = PartialLikelihood(matrix.values, matrix.offset, at_risk)
        return Plan(coding, matrix, problem, lambda: _rows(problem, times), whole(coding.people))


class SampledRiskSet(RiskSet):
    title = "nested case-control analysis"
    # Weights would let a control count without its case, so a bootstrap draws the sets again.
    reweights = False
    # Score residuals by person miss the dependence within a small set: half the variance, with one control.
    covariances = ("model",)
    uses_seed = True


def risk_set_design(model: Model) -> RiskSet:
    controls = model.parts.read("riskset", lambda args: args.take("m", args.as_count, None))
    return RiskSet(model) if controls is None else SampledRiskSet(model, controls)


def _without_time(coding: Coding) -> Coding:
    """Effects of time alone cancel. They stay, hidden, only where an interaction is coded against them."""
    shared = [e for e in coding.effects if all(coding.variables[k].edges is not None for k in e.variables)]
    for effect in shared:
        reason = f"{effect.text} is the same for everybody in a risk set, so it drops out"
        coding.people.attrition.left_out(1, "term", reason)
    used = sorted({k for effect in coding.effects if effect not in shared for k in effect.variables})
    effects = [
        effect._replace(variables=tuple(map(used.index, effect.variables)), hidden=effect in shared)
        for effect in coding.effects
        if set(effect.variables) <= set(used)
    ]
    return replace(coding, variables=[coding.variables[k] for k in used], effects=effects)


def _full(coding: Coding) -> Sets:
    rows, matrix = risk_rows(coding)
    times = np.unique(rows.stop[rows.events > 0])
    first, last = sets_of(times, rows.start, rows.stop)
    at_risk = AtRisk(rows.person, rows.pattern, first, last, rows.events, np.ones(len(first)))
    return at_risk.take(last > first), times, matrix


def _sampled(coding: Coding, size: int, seed: int) -> Sets:
    people, events = coding.people, coding.people.events
    event, control = draw_controls(people, size, seed)
    people.attrition.note(f"The risk sets hold {counted(len(control), 'control')}, drawn with seed {seed}.")
    if short := int((np.bincount(event, minlength=len(events.time)) < size).sum()):
        people.attrition.note(
            f"{counted(short, 'event')} had fewer than {size:,} others at risk, and took them all."
        )
    stratum, person = np.append(np.arange(len(events.time)), event), np.append(events.person, control)
    counts = np.append(events.count, np.zeros(len(control)))
    pattern, matrix = matrix_at(coding, whole(people), person, events.time[stratum], counts)
    at_risk = AtRisk(person, pattern, stratum, stratum + 1, counts, np.ones(len(person)))
    return at_risk.take(np.isfinite(matrix.offset)[pattern]), events.time, matrix


def _rows(problem: PartialLikelihood, times: Array) -> ModelRows:
    """A Poisson model with a level for each set has Breslow's estimates."""
    row, stratum, events = problem.members()
    order = np.lexsort((problem.rows.person[row], stratum))
    members, stratum = problem.rows.take(row[order]), stratum[order]
    values, offset = problem.matrix[members.pattern], problem.offset[members.pattern]
    return ModelRows(
        members.person, {"time": times[stratum]}, values, events[order], offset, members.weights, stratum
    )
