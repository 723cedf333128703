"""Whether the model follows the rate over time closely enough: the test against finer groups."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sccsformula.analyses import refits
from sccsformula.arrays import Array
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, side_by_side
from sccsformula.data.people import Axis, People
from sccsformula.errors import DataError, UsageError
from sccsformula.language import ir
from sccsformula.language.edit import update
from sccsformula.language.values import as_node, call
from sccsformula.messages import Message, Safe, counted
from sccsformula.results.fit import Fit
from sccsformula.solve.estimate import estimate
from sccsformula.terms.kinds import TimeTerm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer events in a period the statistic is no longer close to chi-square.
_LEAST_EVENTS = 15
_LEAST_IN_MONTH = 8
_PERIODS = 24
_MOST_PERIODS = 120
_MONTH = 30.4
LONGEST_LIFE = 130 * 365.25
SCALES = {"age": "age", "calendar": "calendar time"}


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Sensitivity):
    """The test of the model of time on one `scale`."""

    scale: str = "age"
    # Groups at all the cuts, and the first and last time of each.
    _groups: ir.Call | None = None
    _bounds: tuple[Array, ...] = ()

    @property
    def periods(self) -> pd.DataFrame:
        """The events observed in each period from `start` to `end`, and those that the model expects."""
        assert self._groups is not None
        counts = _observed_and_expected(self._fits["as fitted"], self._groups)
        return (
            pd.DataFrame(dict(zip(("label", "start", "end"), self._bounds, strict=True)))
            .merge(counts, on="label")
            .drop(columns="label")
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot observed over expected events through time.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.assumptions import observed_and_expected

        return observed_and_expected(self.periods, self.scale, ax)


def time_stability(fit: Fit, scale: str | None = None) -> Stability:
    """Test the model's effects of time against finer groups added to them.

    Parameters
    ----------
    fit : Fit
        A case series with event times.
    scale : {"calendar", "age"}, optional
        By default calendar time where there are dates.

    Returns
    -------
    Stability
        The likelihood-ratio test, with observed and expected events in `periods`.

    Examples
    --------
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", "vaccine.csv", solver="native")
    >>> list(sf.assumptions.time_stability(fit).periods)
    ['start', 'end', 'observed', 'expected']
    """
    subject = CheckedFit.of(fit)
    known = scales(subject.people)
    if scale is not None and scale not in known:
        raise UsageError(f"scale must be {' or '.join(map(repr, known))} for these data, not {scale!r}.")
    return stability_test(subject, scale or next(iter(known)))


def scales(people: People) -> dict[str, Axis]:
    calendar, age = people.calendar(), people.age()
    return ({"calendar": calendar} if calendar else {}) | ({} if age.clock.dated else {"age": age})


def terms_on(subject: CheckedFit, axis: Axis) -> list[TimeTerm]:
    own = ((term, term.time_axis(subject.people)) for term in subject.model.find(TimeTerm))
    return [term for term, other in own if (other.shift is None) == (axis.shift is None)]


def stability_test(subject: CheckedFit, scale: str) -> Stability:
    fit, axis = subject.fit, scales(subject.people)[scale]
    if any(term.is_free_at_event_times for term in terms_on(subject, axis)):
        raise UsageError(
            Message(
                "cannot-test",
                "The model has a free {scale} effect at each event time, and nothing is finer.",
                scale=Safe(scale),
            )
        )
    edges = _own_edges(subject, axis)
    if not len(cuts := _finer_cuts(subject.people, axis, edges)):
        raise DataError(
            Message(
                "cannot-test",
                "The data are too few to split the model's groups: a group needs {limit} events.",
                limit=Safe(2 * _LEAST_EVENTS),
            )
        )
    term = _groups(scale, axis, cuts)
    finer = subject.refit(update(subject.formula, ir.Fragment(term)))
    added = [level.name for level in finer.record.levels if level.term == str(term) and not level.reference]
    if not added:
        raise DataError(
            Message(
                "cannot-test",
                "The data cannot tell finer groups of {scale} from the model's own terms.",
                scale=Safe(SCALES[scale]),
            )
        )
    shown = _all_cuts(edges, cuts)
    if axis.clock.dated:
        # A formula holds whole dates only.
        shown = np.unique(np.clip([shown[0], *shown[1:-1].round(), shown[-1]], shown[0], shown[-1]))
    fits = {"as fitted": fit, counted(len(cuts), f"more {scale} cut"): finer}
    return Stability(
        f"The model of {SCALES[scale]}",
        side_by_side(fits, subject.effects),
        fits,
        {"No gain from finer groups": refits.joint_test(finer, added, fit)},
        tuple(added),
        added=(term,),
        scale=scale,
        _groups=_groups(scale, axis, shown[1:-1]),
        _bounds=_bounds(scale, axis, shown),
    )


def yearly_cycle(fit: Fit) -> Sensitivity:
    """Test for a yearly cycle that the model misses.

    The test adds months, or quarters if the events are few, or half-months to a model that has months.

    Parameters
    ----------
    fit : Fit
        A case series with dates, or with ages and born().

    Returns
    -------
    Sensitivity
        The estimates without and with the finer season(), and its likelihood-ratio test.

    Examples
    --------
    >>> data = pd.read_csv("vaccine.csv")
    >>> data["dob"] = pd.Timestamp("2015-01-01") + pd.to_timedelta(data["id"] * 7, "D")
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id) + born(dob)", data, solver="native")
    >>> sf.assumptions.yearly_cycle(fit).label
    'season(month)'
    """
    return season_test(CheckedFit.of(fit))


def season_test(subject: CheckedFit) -> Sensitivity:
    fit, calendar = subject.fit, subject.people.calendar()
    if calendar is None or not calendar.clock.dated:
        raise UsageError(
            Message("cannot-test", "A yearly cycle needs dates, or ages with born() and dates of birth.")
        )
    if subject.people.observed.length.max() > LONGEST_LIFE:
        raise DataError(
            Message(
                "cannot-test",
                "Some cases are observed for longer than anyone lives. Give them a real end first.",
            )
        )
    own = {term.text for term in subject.model.terms if term.is_seasonal}
    periods = max(sum(level.term == text for level in fit.record.levels) for text in [*own, ""])
    if periods < 12 and fit.n_events >= 12 * _LEAST_IN_MONTH:
        term = call("season", ir.Name("month"))
    elif periods < 4 and fit.n_events >= 4 * _LEAST_IN_MONTH:
        term = call("season", ir.Name("quarter"))
    elif periods < 24 and fit.n_events >= 24 * _LEAST_EVENTS:
        starts = (ir.Text(f"{month:02}-{day}") for month in range(1, 13) for day in ("01", "16"))
        term = call("season", cuts=ir.List(tuple(starts)))
    else:
        raise DataError(Message("cannot-test", "The data are too few to split the model's year further."))
    finer = subject.refit(update(subject.formula, ir.Fragment(term)))
    if not (added := refits.names_of(finer, [str(term)])):
        raise DataError(
            Message("cannot-test", "The data cannot tell a yearly cycle from the model's own terms.")
        )
    fits = {"as fitted": fit, "season() by half-month" if periods >= 12 else str(term): finer}
    tests = {"No further yearly cycle": refits.joint_test(finer, added, fit)}
    return Sensitivity(
        "The yearly cycle", side_by_side(fits, subject.effects), fits, tests, tuple(added), added=(term,)
    )


def _groups(scale: str, axis: Axis, edges: Array) -> ir.Call:
    clock = axis.clock
    cuts = (
        ir.Date(clock.text(edge + clock.tick)) if clock.dated else as_node(edge + clock.tick)
        for edge in edges
    )
    return call(scale, cuts=ir.List(tuple(cuts)))


def _own_edges(subject: CheckedFit, axis: Axis) -> Array:
    start, stop = subject.people.extent(axis)
    each = (term.group_edges(subject.people, axis) for term in terms_on(subject, axis))
    edges = np.concatenate([[start, stop], *(own for own in each if own is not None)])
    return np.unique(np.clip(edges, start, stop)).astype(float)


def _finer_cuts(people: People, axis: Axis, edges: Array) -> Array:
    """Cuts inside the model's groups. They follow the time observed: cuts at events would bias the test."""
    start, stop = edges[0], edges[-1]
    events = np.bincount(
        edges.searchsorted(axis.at(*people.events[:2])) - 1, people.events.count, len(edges) - 1
    )
    wanted = np.clip((stop - start) / _MONTH, _PERIODS, _MOST_PERIODS) if axis.clock.dated else _PERIODS
    pieces = np.minimum(events // _LEAST_EVENTS, np.maximum(np.ceil(wanted * events / events.sum()), 2))
    times, mass = _cumulative_mass(people, axis)
    bounds = np.interp(edges, times, mass)
    targets = [
        np.linspace(a, b, int(n) + 1)[1:-1] for a, b, n in zip(bounds, bounds[1:], pieces, strict=False)
    ]
    cuts = np.interp(np.concatenate(targets), mass, times)
    digits = 5 - math.floor(math.log10(stop - start)) if axis.clock.continuous and not axis.clock.dated else 0
    cuts = np.setdiff1d(cuts.round(digits), edges)
    return cuts[(start < cuts) & (cuts < stop)]


def _cumulative_mass(people: People, axis: Axis) -> tuple[Array, Array]:
    """The events expected by each time, if each person's fell evenly over their observation."""
    person, start, stop = people.spells
    rate = (people.event_counts() / np.bincount(person, stop - start))[person]
    times, at = np.unique(
        np.concatenate([axis.at(person, start), axis.at(person, stop)]), return_inverse=True
    )
    slope = np.maximum(np.cumsum(np.bincount(at, np.concatenate([rate, -rate])))[:-1], 0)
    return times, np.append(0, np.cumsum(slope * np.diff(times)))


def _all_cuts(edges: Array, cuts: Array) -> Array:
    """The new cuts and the model's, except where a group would get the name of one of the model's."""
    split = np.diff(cuts.searchsorted(edges)) > 0
    return np.union1d(cuts, edges[np.concatenate([[True], split[1:] & split[:-1], [True]])])


def _bounds(scale: str, axis: Axis, edges: Array) -> tuple[Array, ...]:
    first, last, text = edges[:-1] + axis.clock.tick, edges[1:], axis.clock.text
    labels = np.array([f"{scale}[{text(a)}:{text(b)}]" for a, b in zip(first, last, strict=True)])
    return labels, *((86400 * t).astype("datetime64[s]") if axis.clock.dated else t for t in (first, last))


def _observed_and_expected(fit: Fit, groups: ir.Call) -> pd.DataFrame:
    """The score of a group that is not in the model is its observed events less its expected ones."""
    request = replace(fit.origin.request, formula=update(fit.origin.request.formula, ir.Fragment(groups)))
    plan = request.plan(request.design())
    columns = [level for level in plan.matrix.levels if not level.reference]
    added = np.array([level.term == str(groups) for level in columns])
    held = added.copy()
    for part in plan.matrix.penalties:
        held[part.columns] = True
    fitted = fit.coef.reindex([level.name for level in columns]).to_numpy()
    null = estimate(plan.problem, start=np.where(held & np.isfinite(fitted), fitted, 0), held=held)
    excess = null.optimiser.problem.evaluate(null.optimum.beta, information=False).score[added]
    rows = [(level.name, level.events) for level in plan.matrix.levels if level.term == str(groups)]
    table = pd.DataFrame(rows, columns=["label", "observed"])
    return table.assign(expected=table["observed"] - np.append(-excess.sum(), excess))
