"""Records of exposure that cannot be right: episodes of absurd length, and a table that begins too late."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.spans import Spans
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.language.expressions import node_of
from sccsformula.language.tree import sum_of, summands
from sccsformula.language.values import call
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure import Exposure
from sccsformula.warning_signs.enrolled_study import EnrolledStudy, Share, rounded, time_node, within

# An absurd length is over two years, and this many times the next shorter one.
_TWO_YEARS, _ABSURD = 730, 5
# The share of exposed time that absurd lengths must add.
_NOTABLE = 0.05
# The share of observed time that must precede a table, and the stretches in which its rate is compared.
_LATE, _STRETCHES = 0.2, 16
# Refills come in runs, so a rate needs many people.
_FEWEST_IN_STRETCH, _FEWEST_EXPOSED = 12, 60
# With so many records each, people use a drug for long, and some were using it before any given day.
_REFILLS = 4


def absurd_lengths(study: EnrolledStudy) -> Iterator[Message]:
    people, clock = study.people, study.people.clock
    for term, (episodes, *_) in study.exposures.items():
        if episodes.stop is None or not any(window.last.from_stop for window in term.windows):
            continue
        lengths = np.ceil(episodes.stop - episodes.start + clock.tick)
        if not study.total(f"long episodes in {term.text}", (lengths > _TWO_YEARS).sum())[0]:
            continue
        longest = _longest_ordinary(*people.study_facts.tally(f"lengths in {term.text}", lengths))
        if longest is None:
            continue
        absurd = lengths > longest
        whole = Spans(episodes.person, episodes.start - clock.tick, episodes.stop)
        beyond = whole._replace(start=clock.shifted(whole.start, longest)).take(absurd)
        added, exposed = (own.union().within(people.spells)[1].length.sum() for own in (beyond, whole))
        added, exposed, n_absurd = study.total(f"absurd time in {term.text}", added, exposed, absurd.sum())
        if added <= _NOTABLE * exposed:
            continue
        fault = Message(
            "absurd-episodes",
            "In {exposure}, {episodes} {episodes:lasts|last} for years, though no other lasts over "
            "{longest:g} days, and that adds {share}% of the exposed time. If the supply is wrong or the "
            "stop stands for an unknown one, unexposed time counts as exposed, and ratios come out too close "
            "to 1.",
            span=term.call.span,
            exposure=Safe(term.title),
            episodes=Count(n_absurd, "episode"),
            longest=longest,
            share=Share(added / exposed),
        )
        remedy = phrase(
            "Correct them, end those that really go on with the last day observed, or leave those people out"
        )
        yield study.warning(fault, remedy, _without_longer(study, term, longest), quotes_data=True)


def _longest_ordinary(lengths: Array, counts: Array) -> float | None:
    """The length before the first gap that is too wide, with too many beyond it, for any real tail."""
    ratio = lengths[1:] / np.maximum(lengths[:-1], 1)
    beyond = counts.sum() - np.cumsum(counts)[:-1]
    is_gap = (lengths[1:] > _TWO_YEARS) & (ratio >= _ABSURD) & (ratio > np.exp(5 / beyond))
    is_gap &= beyond <= 0.75 * counts.sum()
    return float(lengths[is_gap.argmax()]) if is_gap.any() else None


def _without_longer(study: EnrolledStudy, term: Exposure, longest: float) -> ir.Formula | None:
    source, sources = term.source, study.people.sources
    if len(source.starts) > 1 or source.term:
        return None
    start, length = node_of(source.starts[0]), node_of(source.stops[0])
    if not source.is_supply:
        others = [part for part in summands(length) if part != ("+", start)]
        length = sum_of(others if others and others != summands(length) else [("+", length), ("-", start)])
    if source.starts[0].table:
        too_long: ir.Node = ir.Binary(">", length, rounded(longest))
        if source.where:
            too_long = ir.Binary("&", node_of(source.where), too_long)
        kept: ir.Node = ir.Unary("!", call("any", too_long))
    elif study.total("repeated rows", len(sources.table) - len(sources.ids))[0]:
        # where() would take only some of a person's rows.
        return None
    else:
        kept = ir.Binary("|", call("is.na", start), ir.Binary("<=", length, rounded(longest)))
    return update(study.formula, ir.Fragment(design=call("where", kept)))


def late_tables(study: EnrolledStudy) -> Iterator[Message]:
    """A new drug or a campaign gathers pace or dies away. A register runs at full rate from its first day."""
    people, clock = study.people, study.people.clock
    for term, (episodes, *_) in study.distinct_exposures.items():
        if not term.source.starts[0].table:
            continue
        first = study.extent(f"records of {term.text}", episodes.start, episodes.start)[0] - clock.tick
        start, stop = study.extent("spells", people.spells.start, people.spells.stop)
        if not start < first < stop:
            continue
        early, whole, n_records, n_exposed = study.total(
            f"time before {term.text}",
            _time_between(people.spells, start, first),
            people.spells.length.sum(),
            len(episodes.person),
            np.count_nonzero(np.bincount(episodes.person)),
        )
        # Single doses of a routine vaccine do start at full rate, and so does anything at an age.
        is_drug = n_records >= _REFILLS * n_exposed or (clock.dated and episodes.stop is not None)
        is_late = is_drug and early >= _LATE * whole and n_exposed >= _FEWEST_EXPOSED
        if not is_late or not _is_steady(study, term, episodes, first):
            continue
        fault = Message(
            "table-starts-late",
            "The records of {exposure} begin on {first}, at their full rate, and {share}% of the time "
            "analysed is earlier. If the table does not cover that time, exposure in it counts as none, and "
            "the ratios are biased.",
            span=term.call.span,
            exposure=Safe(term.title),
            first=time_node(clock, first + clock.tick),
            share=Share(early / whole),
        )
        covered = within(time_node(clock, first + clock.tick + _reach(study, term, episodes)), None)
        remedy = phrase("Start once any unrecorded episode is over")
        yield study.warning(
            fault, remedy, update(study.formula, ir.Fragment(design=covered)), quotes_data=True
        )


def _time_between(spells: Spans, low: float, high: float) -> float:
    return (np.clip(spells.stop, low, high) - np.clip(spells.start, low, high)).sum()


def _is_steady(study: EnrolledStudy, term: Exposure, episodes: Episodes, first: float) -> bool:
    """Whether records come as often in the first stretch as later, and keep coming to the last."""
    spells = study.people.spells
    # Observation may have open ends, where the events do not.
    times = study.people.events.time
    edges = np.linspace(first, max(first + 1, study.extent("events", times, times)[1]), _STRETCHES + 1)
    observed = episodes.start[spells.locate(episodes.person, episodes.start) >= 0]
    time = [_time_between(spells, low, high) for low, high in zip(edges, edges[1:], strict=False)]
    records, days = study.total(f"rate of {term.text}", np.histogram(observed, edges)[0], time)
    due = days * records.sum() / max(days.sum(), 1e-300)
    if due[0] < _FEWEST_IN_STRETCH or not 0.7 < records[0] / due[0] < 1.5:
        return False
    return bool((records > 0.5 * due - 2 * np.sqrt(due) - 1).all())


def _reach(study: EnrolledStudy, term: Exposure, episodes: Episodes) -> float:
    """How long the windows of all but the longest episodes last, up to a year."""
    closes = [window.bounds(study.people.clock, episodes.start, episodes.stop)[1] for window in term.windows]
    own = np.ceil(np.clip(np.max(closes, axis=0) - episodes.start, 0, 365))
    days, counts = study.people.study_facts.tally(f"reach of {term.text}", own)
    return float(days[np.searchsorted(np.cumsum(counts), 0.99 * counts.sum())])
