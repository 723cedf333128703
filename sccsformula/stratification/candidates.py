"""The same model under several stratifications: their formulas, their plans, and how they nest."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sccsformula.analyses.compare import is_nested
from sccsformula.arrays import Array
from sccsformula.data.facts import StudyFacts
from sccsformula.data.people import People
from sccsformula.data.responses import EventTimes
from sccsformula.data.spans import keyed
from sccsformula.designs.base import Design, Plan
from sccsformula.designs.registry import design_of, design_words
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, FormulaError, UsageError
from sccsformula.language import ir
from sccsformula.language.edit import update, without_parts
from sccsformula.language.parser import parse_argument
from sccsformula.language.tree import summands
from sccsformula.messages import (
    Message,
    Safe,
)
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.matrix import Level

ONE_STRATUM = "none"
Candidates = Iterable[str | ir.Node | None]


def check_stratifiable(formula: ir.Formula) -> None:
    """Only a Poisson likelihood has a baseline that strata of time can divide."""
    design = design_of(formula)
    if not design.is_plain_poisson:
        parts, words = design.model.parts, design_words()
        word = next((name for name in parts.calls if name in words.variants), None)
        word = word or next(name for name in parts.calls if name in words.bases)
        message = f"Strata belong to plain case(id) or cohort(id), not {word}()."
        raise FormulaError(message, parts.calls[word].span, code="wrong-design")


def variants(formula: ir.Formula, candidates: Candidates) -> dict[str, ir.Formula]:
    """The formula with each candidate in place of its own stratification, by the candidate's text."""
    if isinstance(candidates, str | ir.Node) or not isinstance(candidates, Iterable):
        raise UsageError(
            'candidates is a list, such as ["none", "strata(year)", "strata(month)"].',
            code="invalid-candidate",
        )
    check_stratifiable(formula)
    self_controlled = design_of(formula).self_controlled
    calls = [_call(candidate, self_controlled) for candidate in candidates]
    names = [str(call) if call else ONE_STRATUM for call in calls]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"The candidate {repeated[0]} is given twice.", code="invalid-candidate")
    plain = without_parts(formula, "strata")
    if not self_controlled:
        words = {call.name for call in calls if call}
        own = {
            node: None
            for sign, node in summands(formula.terms)
            if sign == "+" and isinstance(node, ir.Call) and node.name in words
        }
        plain = functools.reduce(lambda kept, term: update(kept, "- term", {"term": term}), own, formula)
    change = "| candidate" if self_controlled else "+ candidate"
    return {
        name: update(plain, change, {"candidate": call}) if call else plain
        for name, call in zip(names, calls, strict=True)
    }


def _call(candidate: Any, self_controlled: bool) -> ir.Call | None:
    node = parse_argument(candidate) if isinstance(candidate, str) else candidate
    if node is None or node == ir.Name(ONE_STRATUM):
        return None
    if not isinstance(node, ir.Node):
        raise UsageError(
            f'A candidate is text, such as "strata(every=28)", not {candidate!r}.', code="invalid-candidate"
        )
    if not isinstance(node, ir.Call) or (node.name == "strata") != self_controlled:
        wanted = (
            "case() is strata(...)"
            if self_controlled
            else "cohort() is a step function of time, such as calendar(month)"
        )
        raise FormulaError(
            f"A candidate for {wanted}, or `none` for one stratum.", node.span, code="invalid-candidate"
        )
    return node


@dataclass(frozen=True)
class _Enrolled(Request):
    """Strata do not change who is analysed, so the candidates share their people, not their attrition."""

    enrolled: Any = None

    def people(self, design: Design, study_facts: StudyFacts | None = None) -> People:
        sources = replace(self.enrolled.sources, attrition=copy.deepcopy(self.enrolled.attrition))
        sources.require(design.model.columns)
        design.check_rows(sources)
        sources.raise_problems()
        return replace(self.enrolled, sources=sources)


def plans_of(request: Request, formulas: Mapping[str, ir.Formula]) -> dict[str, Plan]:
    """The plan of each candidate. All are checked before any is planned."""
    designs = {name: replace(request, formula=formula).design() for name, formula in formulas.items()}
    responses = [design.model.response for design in (request.design(), *designs.values())]
    if any(isinstance(own, EventTimes) and own.is_observed_around_events(request.table) for own in responses):
        # In a case-crossover the strata decide when people are observed.
        return {name: request.plan(design) for name, design in designs.items()}
    shared = _Enrolled(**vars(request), enrolled=request.people(request.design()))
    return {name: shared.plan(design) for name, design in designs.items()}


def check_same_references(models: Iterable[Iterable[Level]]) -> None:
    """Coefficients pass from one candidate to another by name, so they must mean the same in each."""
    references: dict[str, str] = {}
    for level in (level for levels in models for level in levels if level.reference):
        if references.setdefault(level.term, level.name) != level.name:
            raise DataError(
                Message(
                    "candidates-differ",
                    "The first level of {term} has no events, so the candidates measure the other levels "
                    "against different ones. Join it to the next.",
                    term=Safe(level.term),
                )
            )


def refines(fine: Plan, coarse: Plan, self_controlled: bool) -> bool:
    """Whether each stratum of one plan lies within a stratum of the other."""
    if not self_controlled:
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
