"""Far more events on the day that an exposure starts, or on one just before, than on the days around it.

It is the grossest misfit that `check()` scans for, and is told from the events alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from sccsformula.arrays import Array, is_rising, ragged
from sccsformula.data.people import People
from sccsformula.data.responses import Counts
from sccsformula.data.spans import keyed
from sccsformula.language import ir
from sccsformula.language.edit import replaced
from sccsformula.language.values import as_node
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.windows import Window
from sccsformula.warning_signs.enrolled_study import EnrolledStudy

# A spike lies on day 0 or up to so many days before. It is set against the week before, and as many after.
SPIKE_DAYS = 3
_WEEK = 7
_LAGS = np.arange(-SPIKE_DAYS - _WEEK, SPIKE_DAYS + 1)
# It is this many times the rate on either side, and at the level surely more than twice.
_GROSS, _LEVEL = 4, 1e-3
_FEWEST_EVENTS = 8
# The share of the events beside which it could move an estimate.
_LEAST_SHARE = 0.02
ON_THE_DAY = phrase(
    "Common causes are an exposure that is given because of the event, and earlier events that are "
    "recorded at "
    "the visit."
)
JUST_BEFORE = phrase(
    "Common causes are dates that differ by a day or two between tables, as through time zones, and events "
    "that prompt the exposure."
)
COMPARE_DATES = phrase(
    "Compare some dates with their source. If they are shifted, mend them: a window for those days would "
    "hide "
    "the fault and leave the bias"
)


def spikes_at_exposure(study: EnrolledStudy) -> Iterator[Message]:
    design, model = study.design, study.model
    has_person_time = design.is_case_series or not design.self_controlled
    if model.continuous or isinstance(model.response, Counts) or not has_person_time:
        return
    alike: dict[tuple, list[Exposure]] = {}
    for term in study.exposures:
        alike.setdefault((term.source.starts, term.source.where), []).append(term)
    for terms in alike.values():
        episodes = study.exposures[terms[0]].joined(study.people.clock, terms[0].source.gap)
        events = study.total(f"events around {terms[0].text}", *_events_by_lag(study.people, episodes))
        if warning := _spike(study, terms, episodes, events):
            yield warning


def _events_by_lag(people: People, episodes: Episodes) -> Array:
    person, time, _ = people.events
    if is_rising(episodes.person):
        start = np.full(len(people), np.iinfo(np.int64).max // 2)
        start[episodes.person] = episodes.start
        lags = time - start[person]
        lags = lags[(lags >= _LAGS[0]) & (lags <= _LAGS[-1])]
    else:
        starts, keys = keyed(episodes.person, episodes.start), keyed(person, time)
        first = starts.searchsorted(keys - _LAGS[-1])
        event, episode = ragged(first, starts.searchsorted(keys - _LAGS[0], "right") - first)
        lags = keys[event] - starts[episode]
    return np.bincount(lags - _LAGS[0], minlength=len(_LAGS))


def _covering(terms: Sequence[Exposure], day: int) -> list[Window]:
    windows = (window for term in terms for window in term.windows if not window.first.from_stop)
    return [own for own in windows if own.first.days <= day and (own.last.from_stop or day <= own.last.days)]


def _sides(terms: Sequence[Exposure], day: int) -> list[Array]:
    """The days that a spike stands above. None if the model has a window for it, or a curve."""
    windows = _covering(terms, day)
    ends = [np.inf if window.last.from_stop else window.last.days for window in windows]
    if any(
        end <= 0 and end - window.first.days < SPIKE_DAYS for window, end in zip(windows, ends, strict=True)
    ):
        return []
    before = (day - _WEEK <= _LAGS) & (day > _LAGS)
    if day < 0:
        return [before]
    if any(term.spline and _covering([term], 0) for term in terms):
        return []
    return [before, (_LAGS > 0) & (max(1, min(ends, default=np.inf)) >= _LAGS)]


def _stands_out(events: Array, time: Array, day: int, sides: list[Array]) -> bool:
    count, own = events[day - _LAGS[0]], time[day - _LAGS[0]]
    others = [(events[side].sum(), time[side].sum()) for side in sides if time[side].sum()]
    return (count >= _FEWEST_EVENTS and bool(others)) and all(
        count * days >= _GROSS * seen * own
        and special.betainc(count, seen + 1, 2 * own / (2 * own + days)) < _LEVEL
        for seen, days in others
    )


def _spike(study: EnrolledStudy, terms: list[Exposure], episodes: Episodes, events: Array) -> Message | None:
    people, key = study.people, f"days around {terms[0].text}"
    for day in range(-SPIKE_DAYS, 1):
        sides = _sides(terms, day)
        if not _stands_out(events, np.ones(len(_LAGS)), day, sides):
            continue
        observed = (people.spells.locate(episodes.person, episodes.start + lag) >= 0 for lag in _LAGS)
        time = study.total(key, *map(np.sum, observed))
        if not _stands_out(events, time, day, sides):
            continue
        count = events[day - _LAGS[0]]
        usual = time[day - _LAGS[0]] * max(events[own].sum() / max(time[own].sum(), 1) for own in sides)
        exposed = study.windows.locate(*people.events[:2]) >= 0
        n_exposed, n_events = study.total("exposed events", exposed.sum(), len(exposed))
        if count - usual >= _LEAST_SHARE * (n_exposed if day < 0 or _covering(terms, 0) else n_events):
            return _warning(study, terms, day, count, usual, _starts_earlier(events, time))
    return None


def _starts_earlier(events: Array, time: Array) -> bool:
    """Whether day -1 is raised at all, so that a spike on day 0 may be the rest of a shifted effect."""
    day, before = -1 - _LAGS[0], (_LAGS < -1) & (_LAGS >= -1 - _WEEK)
    share = time[day] / max(time[day] + time[before].sum(), 1)
    return bool(events[day] and special.betainc(events[day], events[before].sum() + 1, share) < _LEVEL)


def _warning(
    study: EnrolledStudy, terms: list[Exposure], day: int, count: float, usual: float, starts_earlier: bool
) -> Message:
    may_be_shifted = day < 0 or starts_earlier
    fault = Message(
        "spike-at-exposure",
        "There are {events} on day {day} from {exposure}, where the days around it lead one to expect "
        "{expected:.1f}. {_causes}",
        span=terms[0].call.span,
        events=Count(count, "event"),
        day=day,
        exposure=Safe(terms[0].title),
        expected=usual,
        _causes=JUST_BEFORE if may_be_shifted else ON_THE_DAY,
    )
    if may_be_shifted:
        return study.warning(fault, COMPARE_DATES)
    return study.warning(
        fault, phrase("Give day 0 a window of its own"), with_day_0_apart(study.formula, terms)
    )


def with_day_0_apart(formula: ir.Formula, terms: Sequence[Exposure]) -> ir.Formula | None:
    """With 0:0 as a window, cut out of any that holds it. None for a curve, or a term of one's own."""
    holders = [term for term in terms if _covering([term], 0)] or list(terms[:1])
    if any(term.spline or term.term is not term for term in holders):
        return None
    for term in holders:
        arguments: list[ir.Node] = []
        windows, day_0 = iter(term.windows), [ir.Range(as_node(0), as_node(0))]
        for node in term.call.arguments:
            if isinstance(node, ir.Range):
                first, last = window = next(windows)
                if window in _covering([term], 0):
                    arguments += [ir.Range(node.first, as_node(-1))] * (first.days < 0) + day_0
                    arguments += [ir.Range(as_node(1), node.last)] * (last.from_stop or last.days > 0)
                    day_0 = []
                    continue
                if not _covering([term], 0):
                    arguments, day_0 = arguments + day_0, []
            arguments.append(node)
        formula = replaced(formula, term.call, replace(term.call, arguments=tuple(arguments)))
    return formula
