"""`strata(column)` in a cohort: a baseline for each level, across which one person's rows may overlap."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.data.people import Events, People
from sccsformula.data.spans import keyed
from sccsformula.data.survival import Survival
from sccsformula.designs.base import COHORT_MODIFIERS, no_baseline_by_period
from sccsformula.language import ir
from sccsformula.messages import Message, Safe
from sccsformula.plan.model import Model, Product
from sccsformula.terms.registry import make_term

STRATIFIED_MODIFIERS = (*COHORT_MODIFIERS, "strata")
# In a marginal model, most people who leave without a last event do so in several strata at once.
_MARGINAL_SHARE = 0.1


def stratified(model: Model, title: str, as_terms: bool) -> Model:
    """The model whose rows may overlap across strata. `as_terms` gives each level coefficients."""
    if model.strata is None:
        return model
    if model.strata.limits:
        raise no_baseline_by_period(model.strata, title, "people share a baseline in it")
    if model.strata.divides_time:
        raise model.parts.error(
            "strata",
            Message(
                "invalid-in-design",
                "strata() of time is not valid in the {design}, where people share a baseline: it "
                "belongs to case(id). Name a column here, or let the rate change with age(), calendar() "
                "or season().",
                design=Safe(title),
            ),
        )
    if isinstance(model.response, Survival):
        strata, outcome = model.strata, model.response.exit_columns | {model.response.status.name}
        if made := [column.name for column in strata.columns if column.name in outcome]:
            raise model.parts.error(
                "strata",
                Message(
                    "invalid-in-design",
                    "The event decides '{column}', and strata must be known at the start of each row.",
                    column=Safe(made[0]),
                ),
            )
        response = replace(
            model.response,
            levels=lambda sources: strata.row_levels(sources)[0],
            needs_one_timeline=_needs_one_timeline(model),
        )
        model = replace(model, response=response)
    return _with_level_terms(model) if as_terms else model


def _needs_one_timeline(model: Model) -> str:
    history = [
        str(call)
        for call in model.parts.listed
        if call.name in ("first", "recurrences", "washout", "frailty")
    ]
    history += [term.text for term in model.terms if term.counts_earlier_events]
    joined = [str(c) for c in model.columns if c.table and c.table not in model.selection.series_tables]
    return next(iter([*history, *joined]), "")


def _with_level_terms(model: Model) -> Model:
    assert model.strata is not None
    nodes = [ir.Call("C", (ir.Name(c.name, span=c.span),), span=c.span) for c in model.strata.columns]
    written = {term.text: term for term in model.terms}
    factors = [written.get(str(node)) or make_term(node, model.continuous) for node in nodes]
    crossed = [Product(own) for size in range(len(factors)) for own in combinations(factors, size + 1)]
    known = {frozenset(product.factors) for product in model.products}
    return replace(
        model,
        terms=tuple(dict.fromkeys([*model.terms, *factors])),
        products=(*model.products, *(each for each in crossed if frozenset(each.factors) not in known)),
    )


def level_at(model: Model, people: People, person: Array, time: Array) -> Array:
    """The stratum at each of some moments at risk."""
    if model.strata is None:
        return np.zeros(len(person), dtype=np.int64)
    codes = model.strata.row_levels(people.sources)[0]
    if people.periods is None:
        return codes[people.first_rows[person]]
    spans, rows = people.periods
    return codes[rows[np.searchsorted(keyed(spans.person, spans.stop), keyed(person, time))]]


def whole_people(model: Model, people: People) -> tuple[People, Array]:
    """Where rows overlap, `people` are time lines, one for each person and stratum.

    This gives the people themselves, to be counted and resampled, and the one of each time line.
    """
    if model.strata is None:
        return people, np.arange(len(people))
    first = run_starts(people.ids)
    owner = np.cumsum(first) - 1
    if first.all():
        return people, owner
    people.attrition.note(
        Message(
            "overlapping-strata",
            "One person's rows overlap across strata. Only robust errors allow for what they have in common.",
        )
    )
    person, time, count = people.events
    events = Events(owner[person], time, count).take(np.lexsort((time, owner[person])))
    spells = people.spells._replace(person=owner[people.spells.person]).union()
    born = None if people.born is None else people.born[first]
    return People(people.sources, people.members[first], spells, events, events, born=born), owner


def warn_if_marginal(model: Model, timelines: People) -> None:
    """For errors that take the strata as independent, which suit gap times and never the marginal model."""
    if model.strata is None or (first := run_starts(timelines.ids)).all():
        return
    person, _, stop = timelines.observed
    leaves = ~np.isin(keyed(person, stop), keyed(timelines.events.person, timelines.events.time))
    repeats = np.unique(keyed(np.cumsum(first), stop)[leaves], return_counts=True)[1]
    if (repeats > 1).sum() > _MARGINAL_SHARE * len(repeats):
        timelines.attrition.warn(
            Message(
                "marginal-errors",
                "People are at risk in several strata at once, as in a marginal model, and these errors "
                'take their rows as independent. They are probably too small: use vcov="robust".',
            )
        )
