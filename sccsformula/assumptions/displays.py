"""Plots of the cases behind a fit (Whitaker et al. 2018, sections 3.2 and 4.3)."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array, ragged, run_starts, sorted_distinct
from sccsformula.assumptions.case_series import CheckedFit
from sccsformula.assumptions.observation import censored_cases
from sccsformula.data.people import People
from sccsformula.data.spans import Spans, keyed, rows_of, unkeyed
from sccsformula.data.table import label_text
from sccsformula.designs.base import Plan
from sccsformula.errors import DataError, UsageError
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, phrase
from sccsformula.plan import pieces as cutting
from sccsformula.results.fit import Fit
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.variable import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sccsformula.plots.assumptions import Intervals, Timelines

_MOST_CASES = 60


def timeline_parts(fit: Fit, cases: int | Sequence[Any]) -> Timelines:
    from sccsformula.plots.assumptions import Timelines

    subject = CheckedFit.of(fit)
    plan = subject.fit.origin.request.plan(subject.design)
    people, chosen = plan.people, _chosen(plan.people, cases)
    rows = {
        "spells": [pd.DataFrame(_own(people.spells, person)._asdict()) for person in chosen],
        "windows": [_windows(plan, person) for person in chosen],
        "cuts": [pd.DataFrame({"time": _cuts(plan, person)}) for person in chosen],
        "events": [pd.DataFrame({"time": people.events.time[people.events.person == p]}) for p in chosen],
        "exposures": [pd.DataFrame({"time": times}) for times in _exposures(subject, people, chosen)],
    }
    frames = {
        name: pd.concat(parts, keys=range(len(chosen)), names=["row"])
        .reset_index(level=0)
        .reset_index(drop=True)
        for name, parts in rows.items()
    }
    labels = [label_text(label) for label in people.ids[chosen]]
    return Timelines(labels, str(subject.model.id), people.clock.tick, people.clock.dated, **frames)


def _chosen(people: People, cases: Any) -> Array:
    if isinstance(cases, numbers.Integral) and 1 <= int(cases) <= _MOST_CASES:
        return np.unique(np.linspace(0, len(people) - 1, int(cases)).round().astype(int))
    wanted = list(cases) if isinstance(cases, Iterable) and not isinstance(cases, str) else []
    if not 1 <= len(wanted) <= _MOST_CASES:
        raise UsageError(f"cases must be a number from 1 to {_MOST_CASES}, or a list of that many ids.")
    position = {label_text(label): index for index, label in enumerate(people.ids)}
    if unknown := [label_text(label) for label in wanted if label_text(label) not in position]:
        raise UsageError(
            Message(
                "invalid-usage", "These ids are not among the cases analysed: {ids}.", ids=", ".join(unknown)
            )
        )
    return np.array([position[label_text(label)] for label in wanted])


def _own(spans: Spans, person: int) -> Spans:
    return spans.take(rows_of(spans.person, slice(person, person + 1)))


def _pieces(plan: Plan, variable: Variable, person: int) -> tuple[cutting.Pieces, Array]:
    spells, track = _own(plan.people.spells, person), variable.track(slice(person, person + 1))
    shared = None if variable.edges is None else keyed(np.full(len(variable.edges), person), variable.edges)
    pieces = cutting.split(spells, cutting.merged_cuts([track.cuts, shared]))
    return pieces, track.at(pieces.person, pieces.moment)


def _windows(plan: Plan, person: int) -> pd.DataFrame:
    """Each risk period with its label. Periods of one `lane` never overlap."""
    rows = []
    for lane, variable in enumerate(plan.coding.variables):
        if variable.edges is not None or variable.points is not None or variable.constant:
            continue
        if variable.windows or variable.sparse or variable.roughness is not None:
            pieces, values = _pieces(plan, variable, person)
            rows += [(lane, *span) for span in _labelled(variable, pieces, values)]
    return pd.DataFrame(rows, columns=["lane", "start", "stop", "order", "label"]).astype(
        {"start": float, "stop": float}
    )


def _labelled(
    variable: Variable, pieces: cutting.Pieces, values: Array
) -> list[tuple[float, float, int, str]]:
    if variable.windows:
        row = np.flatnonzero(values)
        column = values[row]
    else:
        assert variable.basis is not None
        row, column = variable.basis(values).nonzero()
    smooth = variable.roughness is not None
    labels = [(0, variable.name) if smooth else (k, variable.labels[k]) for k in column]
    return list(
        dict.fromkeys((pieces.start[r], pieces.stop[r], *own) for r, own in zip(row, labels, strict=True))
    )


def _cuts(plan: Plan, person: int) -> Array:
    """Where a group of time or a stratum ends within the person's observation."""
    spells = _own(plan.people.spells, person)
    ends = [spells.stop]
    if (plan.comparisons.person == person).sum() > 1:
        ends.append(plan.comparisons.spans.stop[plan.comparisons.spans.person == person])
    for variable in plan.coding.variables:
        if variable.factor and not variable.windows:
            pieces, values = _pieces(plan, variable, person)
            ends.append(pieces.stop[:-1][values[1:] != values[:-1]])
    return np.setdiff1d(np.concatenate(ends), spells.stop)


def _exposures(subject: CheckedFit, people: People, chosen: Array) -> list[Array]:
    keys = [keyed(people.events.person[:0], people.events.time[:0])]
    keys += [keyed(*_dose_times(people, terms[0])) for terms in subject.exposures.values()]
    person, time = unkeyed(np.concatenate(keys))
    seen = people.spells.locate(person, time) >= 0
    return [time[seen & (person == each)] for each in chosen]


def plot_exposure_intervals(
    fit: Fit,
    exposure: str | None = None,
    ax: Axes | None = None,
    *,
    by_dose: bool = False,
    width: float | None = None,
    limits: Sequence[float] | None = None,
) -> Axes:
    """Plot the time from each exposure to each event of its case, with S(t), the number under observation.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    exposure : str, optional
        The column or name of the exposure, where there are several.
    ax : Axes, optional
        Where to draw; by default a new figure.
    by_dose : bool
        Shade by the column of each dose or, with one column, by a case's first, second and later exposures.
    width : float, optional
        The width of the bars.
    limits : pair of float, optional
        The first and last interval shown.

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> ax = sf.assumptions.plot_exposure_intervals(fit, width=15)
    """
    from sccsformula.plots.assumptions import exposure_intervals

    subject = CheckedFit.of(fit)
    people, term = subject.people, subject.exposure(exposure)[0]
    starts = term.source.starts
    groups = {label: _intervals(people, *times) for label, times in _doses(people, term, by_dose).items()}
    if not (groups := {label: group for label, group in groups.items() if len(group.intervals)}):
        raise DataError(Message("nothing-to-plot", "No case is exposed, so there are no intervals to plot."))
    return exposure_intervals(groups, " or ".join(map(str, starts)), people.clock.tick, width, limits, ax)


def _dose_times(people: People, term: Exposure) -> tuple[Array, Array]:
    episodes = term.episodes(people)
    return unkeyed(sorted_distinct(keyed(episodes.person, episodes.start)))


def _doses(people: People, term: Exposure, by_dose: bool) -> dict[str, tuple[Array, Array]]:
    person, time = _dose_times(people, term)
    if not by_dose:
        return {"events": (person, time)}
    if len(term.source.starts) > 1:
        kept = {str(c): np.isin(keyed(person, time), keyed(*people.times(c))) for c in term.source.starts}
        return {label: (person[rows], time[rows]) for label, rows in kept.items()}
    order = np.minimum(np.arange(len(person)) - person.searchsorted(person), 3)
    labels = ("first exposure", "second exposure", "third exposure", "later exposures")
    return {label: (person[order == k], time[order == k]) for k, label in enumerate(labels)}


def _intervals(people: People, person: Array, time: Array) -> Intervals:
    from sccsformula.plots.assumptions import Intervals

    exposure, event = _paired(person, people.events.person)
    spell_of, spell = _paired(person, people.spells.person)
    start, stop = (ends[spell] - time[spell_of] for ends in people.spells[1:])
    weights = people.event_counts()[person[spell_of]]
    return Intervals(people.events.time[event] - time[exposure], start, stop, weights)


def _paired(person: Array, others: Array) -> tuple[Array, Array]:
    """Each row of `person` with each row of the sorted `others` that is the same person's."""
    first = others.searchsorted(person)
    counts = others.searchsorted(person, side="right") - first
    work = phrase("Plotting {intervals}", intervals=Count(counts.sum(), "interval"))
    require_memory(60.0 * counts.sum(), work, phrase("Use where() for a subset."))
    return ragged(first, counts)


def plot_time_to_end(
    fit: Fit, censoring: str | None = None, ax: Axes | None = None, *, width: float | None = None
) -> Axes:
    """Plot the time from each event to the end of observation. Look for a spike at zero.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    censoring : str, optional
        A 0/1 column by which the cases are split.
    ax : Axes, optional
        Where to draw; by default a new figure.
    width : float, optional
        The width of the bars.

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> ax = sf.assumptions.plot_time_to_end(fit, "cen")
    """
    from sccsformula.plots.assumptions import durations

    people = CheckedFit.of(fit, censoring).people
    person, time, _ = people.events
    left = people.observed.stop[person] - time
    groups = {"events": left}
    if censoring is not None:
        censored = censored_cases(people, censoring)[person]
        groups = {"censored": left[censored], "uncensored": left[~censored]}
    return durations(groups, "from event to end of observation", "Events", people.clock.tick, width, ax)


def plot_gaps(fit: Fit, ax: Axes | None = None, *, width: float | None = None) -> Axes:
    """Plot the time between a case's successive events.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    ax : Axes, optional
        Where to draw; by default a new figure.
    width : float, optional
        The width of the bars.

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> ax = sf.assumptions.plot_gaps(fit)
    """
    from sccsformula.plots.assumptions import durations

    people = CheckedFit.of(fit).people
    person, time, _ = people.history
    if not len(gaps := np.diff(time)[~run_starts(person)[1:]]):
        raise DataError(
            Message(
                "nothing-to-plot", "There are no gaps between events to plot: there are no recurrent events."
            )
        )
    return durations({"gaps": gaps}, "between successive events", "Gaps", people.clock.tick, width, ax)


def plot_timelines(fit: Fit, cases: int | Sequence[Any] = 12, ax: Axes | None = None) -> Axes:
    """Plot how the formula cuts the time of some cases.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    cases : int or sequence
        How many, spread over the ids, or a list of ids.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> ax = sf.assumptions.plot_timelines(fit, cases=4)
    """
    from sccsformula.plots.assumptions import timelines

    return timelines(timeline_parts(fit, cases), ax)
