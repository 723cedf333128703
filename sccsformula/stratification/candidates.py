"""The same model under several stratifications, each a likelihood from which its baselines are gone."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sccsformula.analyses.compare import is_nested
from sccsformula.arrays import Array
from sccsformula.data.facts import StudyFacts
from sccsformula.data.people import People
from sccsformula.data.spans import keyed
from sccsformula.designs.base import Design, Plan
from sccsformula.designs.registry import design_words, read_model
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, FormulaError, UsageError
from sccsformula.fitting import make_request
from sccsformula.language import ir
from sccsformula.language.parser import parse_argument
from sccsformula.language.tree import summands
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.matrix import Level
from sccsformula.results.fit import Fit
from sccsformula.solve.likelihoods.poisson import Conditional, Poisson
from sccsformula.solve.penalty import Penalty
from sccsformula.solve.person_time import Block, PersonTime

ONE_STRATUM = "none"


@dataclass(frozen=True)
class Candidate:
    name: str
    names: list[str]
    problem: Conditional
    penalty: Penalty | None
    # Levels in which nobody has an event. They have no rate under any candidate, so they are no obstacle.
    eventless: Array
    # For a cohort: its Poisson likelihood, and the step of the baseline that each pattern is in.
    cohort: tuple[Poisson, Array] | None = None

    @classmethod
    def of(cls, name: str, plan: Plan) -> Candidate:
        problem, levels = plan.problem, [level for level in plan.matrix.levels if not level.reference]
        baseline = np.array([level.role == "intercept" or level.term == name for level in levels], dtype=bool)
        names = [level.name for level, skipped in zip(levels, baseline, strict=True) if not skipped]
        if not names:
            raise UsageError(f"Under {name} the model has no coefficient by which to judge it.")
        penalty = _penalty(plan, baseline)
        eventless = np.array([level.events == 0 for level in levels])[~baseline]
        eventless &= ~penalty.columns if penalty else True
        if isinstance(problem, Conditional):
            return cls(name, names, problem, penalty, eventless)
        assert isinstance(problem, Poisson)
        _require_steps(name, plan)
        marks = problem.matrix[:, np.flatnonzero(baseline)] @ np.arange(1.0, baseline.sum() + 1)
        step = np.unique(marks, return_inverse=True)[1]
        rest = replace(problem, matrix=problem.matrix[:, np.flatnonzero(~baseline)])
        return cls(name, names, _profiled(rest, step), penalty, eventless, (rest, step))

    def among(self, people: Array) -> Conditional:
        """The likelihood of the people of a mask."""
        if self.cohort is None:
            return self.problem.reweighted(people.astype(float))
        return _profiled(self.cohort[0].reweighted(people.astype(float)), self.cohort[1])

    @property
    def n_strata(self) -> int:
        return sum(int(np.count_nonzero(block.counts)) for block in self.problem.time.blocks)


def _penalty(plan: Plan, baseline: Array) -> Penalty | None:
    parts, position = plan.matrix.penalties, np.cumsum(~baseline) - 1
    if unset := [part.name for part in parts if None in (part.l1, part.l2)]:
        raise UsageError(
            f"Give {unset[0]} its strength, so that the candidates differ in their strata alone."
        )
    return Penalty.of([p._replace(columns=position[p.columns]) for p in parts], int((~baseline).sum()))


def _require_steps(name: str, plan: Plan) -> None:
    coding = plan.coding
    if not coding.intercept:
        raise UsageError("A cohort needs its intercept here, which is the baseline of the first stratum.")
    own = [effect for effect in coding.effects if effect.text == name]
    if name != ONE_STRATUM and not any(
        effect.role == "time" and coding.variables[effect.variables[0]].factor for effect in own
    ):
        raise UsageError(f"{name} is not a step function of time, such as age(every=30) or calendar(month).")


def _profiled(cohort: Poisson, step: Array) -> Conditional:
    """The last likelihood of section 7, in which everybody shares the baseline of each step."""
    exposure, events = cohort.exposure, cohort.time.total_events
    seen, size = np.flatnonzero(events), step.max() + 1
    counts = np.bincount(step, events, size)
    used = np.flatnonzero((exposure > 0) & (counts[step] > 0))
    time = sparse.csr_array((exposure[used], (step[used], used)), (size, len(step)))
    block = Block(time, np.zeros(size, dtype=int), counts, step[seen], seen, events[seen])
    return Conditional(cohort.matrix, cohort.offset, PersonTime((block,), len(step)))


def coarseness(plan: Plan, candidate: Candidate) -> float:
    """The mean time that an event is compared with; in a cohort, the person-time of its step."""
    if candidate.cohort:
        [block] = candidate.problem.time.blocks
        return float(np.average(block.time.sum(axis=1), weights=block.counts))
    held = plan.comparisons
    return float(np.bincount(held.span_stratum, held.spans.length)[held.event_stratum].mean())


def refines(fine: Plan, coarse: Plan) -> bool:
    """Whether each stratum of one plan lies within a stratum of the other."""
    if isinstance(fine.problem, Poisson):
        return is_nested(coarse, fine, self_controlled=False)
    inner, outer = fine.comparisons, coarse.comparisons
    around = np.zeros(len(inner.person), dtype=np.int64)
    around[_strata_of_events(inner)] = _strata_of_events(outer)
    spans = inner.spans._replace(person=around[inner.span_stratum])
    source, inside = spans.within(outer.spans._replace(person=outer.span_stratum))
    return bool(np.allclose(np.bincount(source, inside.length, len(spans.person)), spans.length, 1e-9, 0))


def _strata_of_events(comparisons: Comparisons) -> Array:
    person, time, _ = comparisons.events
    return comparisons.event_stratum[np.argsort(keyed(person, time), kind="stable")]


Candidates = Iterable[str | ir.Node | None]


def request_of(model: Any, data: Any, tables: Mapping[str, Any] | None, reading: dict[str, Any]) -> Request:
    """The request behind a fit, or that of a formula with its data."""
    if isinstance(model, Fit):
        if data is not None or tables is not None or reading:
            extra = ", ".join(reading) or "data or tables"
            raise UsageError(f"A fit brings its own data, so it takes no {extra}.")
        return model.origin.request
    if not isinstance(model, str | ir.Formula) or data is None:
        raise UsageError("Give a fit of case(id) or cohort(id), or a formula with data=.")
    return make_request(model, data, tables, **reading)


def base_of(formula: ir.Formula) -> str:
    """`case` or `cohort`; other designs have no strata of time."""
    model = read_model(formula)
    others = [name for name in model.parts.calls if name in (*design_words().variants, "matched", "aalen")]
    if others:
        raise model.parts.error(
            others[0], f"Strata belong to plain case(id) or cohort(id), not {others[0]}()."
        )
    return model.base


def variants(formula: ir.Formula, candidates: Candidates) -> dict[str, ir.Formula]:
    """The formula with each candidate in place of its own stratification, by the candidate's text."""
    if isinstance(candidates, str | ir.Node) or not isinstance(candidates, Iterable):
        raise UsageError('candidates is a list, such as ["none", "strata(year)", "strata(month)"].')
    base = base_of(formula)
    calls = [_call(candidate, base) for candidate in candidates]
    names = [str(call) if call else ONE_STRATUM for call in calls]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"The candidate {repeated[0]} is given twice.")
    part = "design" if base == "case" else "terms"
    replaced = {"strata", *(call.name for call in calls if call)}
    changed = (_replacing(getattr(formula, part), replaced, call) for call in calls)
    return {name: replace(formula, **{part: node}) for name, node in zip(names, changed, strict=True)}  # type: ignore[arg-type]


def _call(candidate: Any, base: str) -> ir.Call | None:
    node = parse_argument(candidate) if isinstance(candidate, str) else candidate
    if node is None or node == ir.Name(ONE_STRATUM):
        return None
    if not isinstance(node, ir.Node):
        raise UsageError(f'A candidate is text, such as "strata(every=28)", not {candidate!r}.')
    if not isinstance(node, ir.Call) or (node.name == "strata") != (base == "case"):
        wanted = "strata(...)" if base == "case" else "a step function of time, such as calendar(month)"
        raise FormulaError(f"A candidate for {base}() is {wanted}, or `none` for one stratum.", node.span)
    return node


def _replacing(node: ir.Node, names: set[str], call: ir.Call | None) -> ir.Node:
    kept = [(s, part) for s, part in summands(node) if not (isinstance(part, ir.Call) and part.name in names)]
    kept += [("+", call)] if call else []
    if not kept or kept[0][0] == "-":
        kept.insert(0, ("+", ir.Number(1)))
    signs, operands = zip(*kept, strict=True)
    return ir.Sum(operands, signs) if len(kept) > 1 else operands[0]


@dataclass(frozen=True)
class _Enrolled(Request):
    """Strata do not change who is analysed, so the candidates share their people but not their ledgers."""

    enrolled: Any = None

    def people(self, design: Design, study_facts: StudyFacts | None = None) -> People:
        sources = replace(self.enrolled.sources, attrition=copy.deepcopy(self.enrolled.attrition))
        sources.require(design.model.columns)
        return replace(self.enrolled, sources=sources)


def plans_of(request: Request, formulas: Mapping[str, ir.Formula]) -> dict[str, Plan]:
    # Every candidate is checked before any is planned.
    designs = {name: replace(request, formula=formula).design() for name, formula in formulas.items()}
    shared = _Enrolled(**vars(request), enrolled=request.people(request.design()))
    return {name: shared.plan(design) for name, design in designs.items()}


def require_same_references(models: Iterable[Iterable[Level]]) -> None:
    """Coefficients pass from one candidate to another by name, so they must mean the same in each."""
    references: dict[str, str] = {}
    for level in (level for levels in models for level in levels if level.reference):
        if references.setdefault(level.term, level.name) != level.name:
            raise DataError(
                f"The first level of {level.term} has no events, so the candidates measure the other levels "
                "against different ones. Join it to the next."
            )
