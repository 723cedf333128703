"""Windows of one exposure that belong in one term: they overlap, or a washout runs through renewed use."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sccsformula.data.spans import Spans
from sccsformula.language import ir
from sccsformula.language.edit import replaced, with_options, without_terms
from sccsformula.language.tree import sum_of
from sccsformula.language.values import as_node
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.exposure_rows import Exposures
from sccsformula.terms.windows import Edge, Window
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, Share, rounded

# The share of a washout's days that must be days of use.
_NOTABLE = 0.01
# Windows are set side by side on an episode of this length.
_LONG = 10**7
_CURRENT_USE = Window(Edge(0), Edge(0, from_stop=True))


def shared_days(study: EnrolledStudy) -> Iterator[Message]:
    tick = study.people.clock.tick
    alone = {product.factors[0] for product in study.model.products if len(product.factors) == 1}
    terms = [term for term in study.exposures if term.term in alone and not term.source.term]
    for one, other in itertools.combinations(terms, 2):
        if one.source == other.source and any(
            _overlap(a, b, tick) for a, b in itertools.product(one.windows, other.windows)
        ):
            fault = Message(
                "terms-share-days",
                "{one} and {other} have days in common. Separate terms multiply, so on those days each "
                "ratio is against the other's, and not against unexposed time.",
                span=other.call.span,
                one=Safe(one.text),
                other=Safe(other.text),
            )
            yield study.warning(fault, phrase("Give each day one window"), _as_one(study, [one, other]))
    for term in terms:
        is_washout = all(window.first.from_stop and window.first.days >= tick for window in term.windows)
        if is_washout and (share := _share_in_use(study, term, study.exposures[term])):
            fault = Message(
                "washout-in-use",
                "In {term}, {share}% of the days after episodes are days of another episode. The term has no "
                "window for those, so the window after exposure runs on through them.",
                span=term.call.span,
                term=Safe(term.text),
                share=Share(share),
            )
            source = replace(term.source, gap=None)
            others = [own for own in terms if own is not term and replace(own.source, gap=None) == source]
            remedy = phrase("Give the days of use to a window of the same term")
            yield study.warning(fault, remedy, _as_one(study, [*others, term], is_washout=True))


def _place(edge: Edge) -> float:
    return edge.days + _LONG * edge.from_stop


def _overlap(one: Window, other: Window, tick: int) -> bool:
    return max(_place(one.first), _place(other.first)) - tick < min(_place(one.last), _place(other.last))


def _share_in_use(study: EnrolledStudy, term: Exposure, exposures: Exposures) -> float:
    people, clock = study.people, study.people.clock
    episodes = exposures.joined(clock, term.source.gap)
    after = episodes.window_spans(clock, term.windows).union().within(people.spells)[1]
    in_use = Spans(episodes.person, episodes.start - clock.tick, episodes.end).union()
    used, total = study.total(f"use in {term.text}", after.within(in_use)[1].length.sum(), after.length.sum())
    return used / total if used > _NOTABLE * total else 0.0


def _as_one(study: EnrolledStudy, terms: Sequence[Exposure], is_washout: bool = False) -> ir.Formula | None:
    """The formula with one term in place of these, whose windows are cut wherever any of theirs ends."""
    if any(term.spline for term in terms):
        return None
    tick, (kept, *others) = study.people.clock.tick, terms
    windows = [window for term in terms for window in term.windows] + [_CURRENT_USE] * is_washout
    # The edges after which a window starts or ends.
    cuts = {edge for first, last in windows for edge in (first._replace(days=first.days - tick), last)}
    pieces = (
        Window(low._replace(days=low.days + tick), high)
        for low, high in itertools.pairwise(sorted(cuts, key=_place))
    )
    ranges = [
        ir.Range(*map(_edge_node, piece))
        for piece in pieces
        if any(_overlap(piece, window, tick) for window in windows)
    ]
    arguments = [node for node in kept.call.arguments if not isinstance(node, ir.Range)]
    place = sum(not isinstance(node, ir.Keyword) for node in arguments)
    merged = replace(kept.call, arguments=(*arguments[:place], *ranges, *arguments[place:]))
    if is_washout and kept.source.gap is None:
        merged = with_options(merged, gap=0)
    return replaced(without_terms(study.formula, *(term.call for term in others)), kept.call, merged)


def _edge_node(edge: Edge) -> ir.Node:
    if math.isinf(edge.days):
        return as_node(edge.days)
    if not edge.from_stop:
        return rounded(edge.days)
    shift = [("+" if edge.days > 0 else "-", rounded(abs(edge.days)))] if edge.days else []
    return sum_of([("+", ir.Name("stop")), *shift])
