"""Observation that ends on the event or soon after it, as it does when the event kills."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sccsformula.data.counts import Counts
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.parser import parse_argument
from sccsformula.language.tree import walk
from sccsformula.warning_signs.last_days import FEWEST, share_ending_soon
from sccsformula.warning_signs.study import Study, column_text, percent, replaced, time_text, with_parts

_NEARLY_ALL = 0.9


def ends_after_events(study: Study) -> Iterator[str]:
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
    fault = (
        f"Observation ends with the event, or soon after it, in {percent(share)} of cases beyond those "
        "that chance explains. A case series is biased if the end of observation depends on the event."
    )
    if study.response is None:
        yield study.warning(fault, "Let the rows run on to the planned end of observation, or use cohort(id)")
        return
    remedy = "Give obs() the end that would have applied without the event"
    if not design.allows_events_to_alter_exposure:
        remedy = (
            f"If the planned ends are unknown, mark the early ones for censored(). Or else {remedy.lower()}"
        )
    if (end := _recorded_end(study) or _common_end(study, share)) is None:
        yield study.warning(fault, remedy)
        return
    mended = study.with_observation(study.observation[0], end)
    if _doses_stop_at_the_end(study) and study.is_valid(curtailed := with_parts(mended, "curtailed()")):
        remedy, mended = f"{remedy}, and allow for the doses that it prevented", curtailed
    yield study.warning(fault, f"{remedy}. Check that the end here is the planned one", mended)


def _limits_by_event(study: Study) -> list[ir.Call]:
    """The limits that count days from the event. One that ends on it is judged by the data."""
    if study.response is None:
        return []
    event = parse_argument(column_text(study.response.event))
    # Time around the event does no harm if it holds the event's whole stratum.
    names = ("without",) if study.has_time_strata else ("obs", "within", "without")
    calls = [call for call in study.model.parts.listed if call.name in names]
    return [
        call
        for call in calls
        if event in walk(call.arguments[0])
        or any(isinstance(node, ir.Sum) and event in node.operands for node in walk(call))
    ]


def _laid_out_by_event(study: Study, call: ir.Call) -> str:
    fault = (
        f"{call} counts observation from the event. A case series is biased unless the time observed would "
        "have been the same whenever the event had come."
    )
    without_it = replaced(study.formula, call, None)
    if call.name == "without":
        limit = next(limit for limit in study.model.selection.limits if limit.text == str(call))
        if 0 <= limit.first.offset <= 1 <= limit.last.offset and limit.first.source == limit.last.source:
            washout = with_parts(without_it, f"washout({limit.last.offset:.12g})")
            if study.is_valid(washout):
                return study.warning(fault, "washout() allows for days in which no event can follow", washout)
        return study.warning(fault, "Keep those days", without_it)
    has_bounds = call.name == "within" or all(
        study.default_bound(own) is not None for own in ("start", "end")
    )
    return study.warning(
        fault,
        "Days near the event are compared by strata(month) or strata(every=). Use the time for which people "
        "were really observed",
        without_it if has_bounds else None,
    )


def _recorded_end(study: Study) -> str | None:
    """The data's `end`, if obs() stops short of it."""
    people = study.people
    if (recorded := study.default_bound("end")) is None:
        return None
    last = np.append(np.full(len(people), -np.inf), np.inf)
    np.maximum.at(last, people.enrolled.person, people.enrolled.stop)
    later = (recorded > last[people.person_of(Column("end"))]).sum()
    n_later, n_empty, n_cases = study.total("later ends", later, np.isnan(recorded).sum(), len(people))
    return "end" if n_later >= FEWEST * n_cases and not n_empty else None


def _common_end(study: Study, share_early: float) -> str | None:
    """The latest end, or the longest follow-up, if that could have been planned for everybody."""
    assert study.response is not None
    people, first = study.people, study.observation[0]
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
        end_text, n_planned = f"{first} + {longest - people.clock.tick:.12g}", at_longest
    else:
        end_text, n_planned = time_text(people.clock, latest), at_latest
        end_text = f"max({first}, {end_text})" if n_later else end_text
    # Ages at which follow-up was to end differ, unless nearly all who did not end early reach the same.
    explains_all = n_planned / n_cases + 2 * share_early >= _NEARLY_ALL
    return end_text if explains_all or people.clock.dated or earliest == last_start else None


def _doses_stop_at_the_end(study: Study) -> bool:
    """Whether hardly any dose is recorded after observation has ended."""
    end = study.people.observed.stop
    episodes = [own.episodes for own in study.exposures.values()]
    later = sum((own.start > end[own.person]).sum() for own in episodes)
    n_later, n_doses = study.total("doses after the end", later, sum(len(own.person) for own in episodes))
    return n_later < 0.01 * n_doses
