"""`cohort(id) + riskset()`: each event against everybody at risk at its time, or against m of them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.designs.base import Plan
from sccsformula.designs.cohort.design import CohortDesign, CohortPlan, note_if_only_cases
from sccsformula.designs.cohort.grouped_sets import choose_risk_sets, grouped_likelihood
from sccsformula.designs.cohort.partial_likelihood import AtRisk, PartialLikelihood, SetRanges, tier_of
from sccsformula.designs.cohort.set_index import RiskSetIndex, distinct_ranks
from sccsformula.designs.cohort.strata import level_at, whole_people
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments
from sccsformula.language.declarations import Argument
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.plan.coding import Coding, Effect
from sccsformula.plan.comparisons import whole
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.plan.model import Model
from sccsformula.plan.moments import matrix_at, risk_rows
from sccsformula.plan.rates import ModelRows
from sccsformula.solve.problem import Problem
from sccsformula.terms.kinds import RowTerm


def draw_controls(model: Model, people: People, size: int, seed: int) -> tuple[Array, Array]:
    """Up to `size` controls for each event, as (event, person). Somebody with a tied event can be one."""
    events, spells = people.events, people.spells
    level = level_at(model, people, events.person, events.time)
    sets = RiskSetIndex.of(level, events.time)
    own = sets.of_events(level, events.time)
    first, last = sets.ranges(level_at(model, people, spells.person, spells.stop), spells.start, spells.stop)
    person = spells.person[last > first]
    ranges = SetRanges(first[last > first], last[last > first], len(sets.keys))
    others = ranges.over_rows(np.ones(len(person))).astype(np.int64)[own] - 1
    total = np.minimum(others, size).sum()
    require_memory(
        300.0 * total,
        phrase("Drawing {controls} controls", controls=Count(total)),
        phrase("Use fewer, or riskset() for all at risk."),
    )
    event, rank = distinct_ranks(others, size, np.random.default_rng(seed))
    control = person[ranges.member(own[event], rank)]
    # Nobody drew the last at risk, who stands in where the case itself was drawn.
    itself = control == events.person[event]
    control[itself] = person[ranges.member(own[event[itself]], others[event[itself]])]
    return event, control


Sets = tuple[AtRisk, Array, DesignMatrix]


class _ListedSets(NamedTuple):
    problem: PartialLikelihood
    times: Array
    matrix: DesignMatrix


def _read_ties(args: Arguments, node: ir.Node) -> str:
    if str(node).strip("\"'") == "exact":
        raise args.error(
            "the exact rule is for time that is truly discrete. List each risk set as rows for "
            "matched(set), or see coxph in R's survival package. For rounded times use ties=efron.",
            node,
        )
    return args.as_word(node, _TIES.choices)


_TIES = Argument(
    "ties",
    "word",
    "The rule for events at one time.",
    "breslow",
    choices=("breslow", "efron"),
    read=_read_ties,
)


class RiskSet(CohortDesign):
    title = "risk-set analysis of a cohort"
    effect = "rate ratio"
    reweights = True
    estimates_baselines = False
    help = "Compares each event with those at risk at its time: Cox's model."
    arguments = (
        Argument("m", "count", "So many sampled controls, in place of all at risk.", None, positional=True),
        _TIES,
    )

    def __init__(self, model: Model, controls: int | None = None, ties: str = "breslow") -> None:
        super().__init__(model)
        self.controls, self.ties = controls, ties

    @classmethod
    def of(cls, model: Model) -> RiskSet:
        call = model.parts.calls["riskset"]
        controls, ties = model.parts.read_call(call, lambda args: (args["m"], args["ties"]), cls.arguments)
        return (RiskSet if controls is None else SampledRiskSet)(model, controls, ties)

    def describe(self) -> list[str]:
        whom = "everybody" if self.controls is None else f"a sample of {self.controls:,} of the others"
        strata = self.model.strata
        where = f", with the same {' and '.join(map(str, strata.columns))}" if strata else ""
        rule = (
            f", with {self.ties.title()}'s rule for ties" if self.controls is None else ", each of one event"
        )
        return [
            f"Each event is compared with {whom} at risk at its time{where}.",
            f"The likelihood is conditional logistic on these risk sets{rule}.",
        ]

    @property
    def likelihood(self) -> tuple[object, ...]:
        strata = self.model.strata
        return type(self), self.controls, self.ties, strata and frozenset(map(str, strata.columns))

    def plan(self, people: People, seed: int) -> Plan:
        coding = _without_time(self.model, Coding.of(self.model, people, intercept=None))
        people, owner = whole_people(self.model, coding.people)
        note_if_only_cases(people)
        efron = self.ties == "efron"

        def listed() -> _ListedSets:
            if self.controls is None:
                at_risk, times, matrix = _full(self.model, coding)
            else:
                at_risk, times, matrix = _sampled(self.model, coding, self.controls, seed)
            at_risk = at_risk._replace(person=owner[at_risk.person])
            return _ListedSets(PartialLikelihood(matrix.values, matrix.offset, at_risk, efron), times, matrix)

        problem: Problem
        _, grouping = choose_risk_sets(self.model, coding) if self.controls is None else (None, None)
        if grouping is None:
            sets = listed()
            problem, matrix = sets.problem, sets.matrix
        else:
            sets = None
            problem, matrix = grouped_likelihood(self.model, coding, grouping, owner, efron)

        def rows() -> ModelRows:
            own = sets or listed()
            return _rows(own.problem, own.times)

        names = set(matrix.names)
        matrix = replace(
            matrix, curves={k: own for k, own in matrix.curves.items() if names & set(own.columns)}
        )
        return CohortPlan(coding, matrix, problem, rows, whole(people), whole_people=people)


class SampledRiskSet(RiskSet):
    title = "nested case-control analysis"
    # Weights would let a control count without its case, so a bootstrap draws the sets again.
    reweights = False
    # Score residuals by person miss the dependence within a small set: half the variance, with one control.
    covariances = ("model",)
    uses_seed = True


def _without_time(model: Model, coding: Coding) -> Coding:
    """Effects of time alone cancel. They stay, hidden, only where an interaction is coded against them."""
    shared = [e for e in coding.effects if all(coding.variables[k].edges is not None for k in e.variables)]
    for effect in shared:
        reason = Message(
            "constant-term",
            "{term} is the same for everybody in a risk set, so it drops out",
            term=Safe(effect.text),
        )
        coding.people.attrition.left_out(1, "term", reason)
    used = sorted({k for effect in coding.effects if effect not in shared for k in effect.variables})
    effects = [
        effect._replace(variables=tuple(map(used.index, effect.variables)), hidden=effect in shared)
        for effect in coding.effects
        if set(effect.variables) <= set(used)
    ]
    variables = [coding.variables[k] for k in used]
    # With the running time as a hidden main effect, sex:log(time) is a contrast against the reference level.
    running = {term.text for term in model.find(RowTerm) if term.clock_name and term.role == "time"}
    alone = {effect.variables for effect in effects}
    hidden = [
        Effect((k,), variable.name, "time", hidden=True)
        for k, variable in enumerate(variables)
        if variable.name in running and (k,) not in alone
    ]
    return replace(coding, variables=variables, effects=[*hidden, *effects])


def _full(model: Model, coding: Coding) -> Sets:
    rows, matrix = risk_rows(coding)
    level, ended = level_at(model, coding.people, rows.person, rows.stop), rows.events > 0
    sets = RiskSetIndex.of(level[ended], rows.stop[ended])
    first, last = sets.ranges(level, rows.start, rows.stop)
    at_risk = AtRisk(rows.person, rows.pattern, first, last, rows.events, np.ones(len(first)))
    kept = np.flatnonzero(last > first)
    return at_risk.take(kept[np.argsort(tier_of(first, last)[kept], kind="stable")]), sets.set_times, matrix


def _sampled(model: Model, coding: Coding, size: int, seed: int) -> Sets:
    people, events = coding.people, coding.people.events
    event, control = draw_controls(model, people, size, seed)
    people.attrition.note(
        Message(
            "controls-drawn",
            "The risk sets hold {controls}, drawn with seed {seed}.",
            controls=Count(len(control), "control"),
            seed=Safe(seed),
        )
    )
    if short := int((np.bincount(event, minlength=len(events.time)) < size).sum()):
        people.attrition.note(
            Message(
                "few-controls",
                "{events} had fewer than {wanted:,} others at risk, and took them all.",
                events=Count(short, "event"),
                wanted=Safe(size),
            )
        )
    stratum, person = np.append(np.arange(len(events.time)), event), np.append(events.person, control)
    counts = np.append(events.count, np.zeros(len(control)))
    pattern, matrix = matrix_at(coding, whole(people), person, events.time[stratum], counts)
    at_risk = AtRisk(person, pattern, stratum, stratum + 1, counts, np.ones(len(person)))
    return at_risk.take(np.isfinite(matrix.offset)[pattern]), events.time, matrix


def _rows(problem: PartialLikelihood, times: Array) -> ModelRows:
    """A Poisson model with a level for each stratum of these rows has the same estimates."""
    members = problem.members()
    order = np.lexsort((problem.rows.person[members.row], members.stratum))
    row, stratum, risk_set, events, presence = (column[order] for column in members)
    rows = problem.rows.take(row)
    values, offset = problem.matrix[rows.pattern], problem.offset[rows.pattern] + np.log(presence)
    return ModelRows(rows.person, {"time": times[risk_set]}, values, events, offset, rows.weights, stratum)
