"""Observation that ends on the event or soon after it, as it does when the event kills."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sccsformula.data.counts import Counts
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.edit import replaced, update
from sccsformula.language.expressions import node_of
from sccsformula.language.tree import sum_of, summands, walk
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, phrase
from sccsformula.warning_signs.enrolled_study import (
    EnrolledStudy,
    Share,
    rounded,
    time_node,
)
from sccsformula.warning_signs.last_days import FEWEST, share_ending_soon

_NEARLY_ALL = 0.9


def ends_after_events(study: EnrolledStudy) -> Iterator[Message]:
    design, model = study.design, study.model
    if not design.is_case_series or design.allows_events_to_end_observation or model.looks_back:
        return
    if isinstance(model.response, Counts) or (study.response is None and study.people.periods is None):
        return
    if limits := _limits_by_event(study):
        yield _laid_out_by_event(study, limits[0])
        return
    share = share_ending_soon(study, study.people.spells, "analysed")
    # Rows that are cut beforehand put every event at the end of a row.
    if share < (FEWEST if study.response else _NEARLY_ALL):
        return
    fault = Message(
        "ends-after-events",
        "Observation ends with the event, or soon after it, in {share}% of cases beyond those that chance "
        "explains. A case series is biased if the end of observation depends on the event.",
        span=study.observation_span,
        share=Share(share),
    )
    if study.response is None:
        yield study.warning(
            fault, phrase("Let the rows run on to the planned end of observation, or use cohort(id)")
        )
        return
    remedy = phrase(
        "Give obs() the end that would have applied without the event"
        if design.allows_events_to_alter_exposure
        else "If the planned ends are unknown, mark the early ones for censored(). Or else give obs() the "
        "end that would have applied without the event"
    )
    recorded = _recorded_end(study)
    if (end := recorded or _common_end(study, share)) is None:
        yield study.warning(fault, remedy)
        return
    mended = update(study.formula, ir.Fragment(design=call("obs", study.observation_start, end)))
    curtailed = update(mended, "| curtailed()")
    if (
        not design.allows_events_to_alter_exposure
        and _doses_stop_at_the_end(study)
        and study.is_valid(curtailed)
    ):
        remedy, mended = (
            phrase("{_first}, and allow for the doses that it prevented", _first=remedy),
            curtailed,
        )
    remedy = phrase("{_first}. Check that the end here is the planned one", _first=remedy)
    yield study.warning(fault, remedy, mended, quotes_data=recorded is None)


def _limits_by_event(study: EnrolledStudy) -> list[ir.Call]:
    """The limits that count days from the event. One that ends on it is judged by the data."""
    if study.response is None:
        return []
    event = node_of(study.response.event)
    # Time around the event does no harm if it holds the event's whole stratum.
    names = ("without",) if study.has_time_strata else ("obs", "within", "without")
    parts = [part for part in study.model.parts.listed if part.name in names]
    return [
        part
        for part in parts
        if event in walk(Arguments(part).take("start", lambda node: node))
        or any(isinstance(node, ir.Sum) and event in node.operands for node in walk(part))
    ]


def _laid_out_by_event(study: EnrolledStudy, part: ir.Call) -> Message:
    fault = Message(
        "observation-from-event",
        "{part} counts observation from the event. A case series is biased unless the time observed would "
        "have been the same whenever the event had come.",
        span=part.span,
        part=Safe(part),
    )
    without_it = replaced(study.formula, part, None)
    if part.name == "without":
        limit = next(limit for limit in study.model.selection.limits if limit.call == part)
        if 0 <= limit.first.offset <= 1 <= limit.last.offset and limit.first.source == limit.last.source:
            washout = update(without_it, ir.Fragment(design=call("washout", rounded(limit.last.offset))))
            if not study.model.selection.washout and study.is_valid(washout):
                remedy = phrase("washout() allows for days in which no event can follow")
                return study.warning(fault, remedy, washout)
        return study.warning(fault, phrase("Keep those days"), without_it)
    has_bounds = part.name == "within" or all(
        study.default_bound(own) is not None for own in ("start", "end")
    )
    remedy = phrase(
        "Days near the event are compared by strata(month) or strata(every=). Use the time for which people "
        "were really observed"
    )
    return study.warning(fault, remedy, without_it if has_bounds else None)


def _recorded_end(study: EnrolledStudy) -> ir.Node | None:
    """The data's `end`, if obs() stops short of it."""
    people = study.people
    if (recorded := study.default_bound("end")) is None:
        return None
    last = np.append(np.full(len(people), -np.inf), np.inf)
    np.maximum.at(last, people.enrolled.person, people.enrolled.stop)
    later = (recorded > last[people.person_of(Column("end"))]).sum()
    n_later, n_empty, n_cases = study.total("later ends", later, np.isnan(recorded).sum(), len(people))
    return ir.Name("end") if n_later >= FEWEST * n_cases and not n_empty else None


def _common_end(study: EnrolledStudy, share_early: float) -> ir.Node | None:
    """The latest end, or the longest follow-up, if that could have been planned for everybody."""
    assert study.response is not None
    people, first = study.people, study.observation_start
    _, start, end = people.observed
    longest, latest = study.extent("lengths", end - start, end - start)[1], study.extent("ends", end, end)[1]
    earliest, last_start = study.extent("starts", start, start)
    # People who are not analysed may enter later still, and no observation may end before it starts.
    later = (study.response.first.values(people.sources) > latest).sum()
    at_longest, at_latest, n_later, n_cases = study.total(
        "planned ends", (end - start == longest).sum(), (end == latest).sum(), later, len(people)
    )
    if at_longest + share_early * n_cases > (1 + FEWEST) * n_cases:
        # Those with the longest follow-up are among those who end early, so it was laid out from the event.
        return None
    if at_longest > 2 * at_latest and people.recorded_spells is None:
        planned = sum_of([*summands(first), ("+", rounded(longest - people.clock.tick))])
        n_planned = at_longest
    else:
        planned, n_planned = time_node(people.clock, latest), at_latest
        planned = call("max", first, planned) if n_later else planned
    # Ages at which follow-up was to end differ, unless nearly all who did not end early reach the same.
    explains_all = n_planned / n_cases + 2 * share_early >= _NEARLY_ALL
    return planned if explains_all or people.clock.dated or earliest == last_start else None


def _doses_stop_at_the_end(study: EnrolledStudy) -> bool:
    """Whether hardly any dose is recorded after observation has ended."""
    end = study.people.observed.stop
    episodes = [own.episodes for own in study.exposures.values()]
    later = sum((own.start > end[own.person]).sum() for own in episodes)
    n_later, n_doses = study.total("doses after the end", later, sum(len(own.person) for own in episodes))
    return n_later < 0.01 * n_doses
