"""Observed against expected events along every clock, as one test that needs no refit."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.analyses import refits
from sccsformula.analyses.compare import LikelihoodRatio
from sccsformula.arrays import Array
from sccsformula.assumptions.case_series import CheckedFit, Sensitivity, side_by_side
from sccsformula.assumptions.clocks import (
    DayOfWeek,
    FromExposure,
    OverTime,
    OverTimeByGroup,
    ScanClock,
    Timetable,
    WithinWindows,
    clocks_of,
)
from sccsformula.assumptions.expected import ExpectedEvents
from sccsformula.assumptions.stability import LONGEST_LIFE
from sccsformula.assumptions.tally import DailyTally, Run, chi_square_strength, worst_run
from sccsformula.data import dates
from sccsformula.errors import DataError
from sccsformula.messages import Count, Message, phrase
from sccsformula.plan.shared_strata import has_daily_cells
from sccsformula.results import stored
from sccsformula.results.fit import Fit, require_fit
from sccsformula.results.text import Summary, p_text
from sccsformula.warning_signs.spikes import SPIKE_DAYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Errors of a day or two show next to the start of an exposure, so those days get a share of their own.
_NEAR = 7
# Below this p-value, the course of an effect within its windows is allowed for on the other clocks.
_NOT_FLAT = 0.05
_SPIKE_RATIO = 3
# The part of a clock's error rate that goes to its broad shape, whose signs are the fainter.
_BROAD_SHARE = 0.75
_POINTS, _LEAST_IN_POINT = 40, 5
_MOST_PANELS = 12
# The p-value below which a plot marks the worst run.
_MARKED = 0.05


@dataclass(frozen=True, eq=False)
class Misfit:
    """Where one clock fits worst. It is a misfit in truth only if `strength` is large enough."""

    clock: ScanClock
    tally: DailyTally
    run: Run
    # Minus the log of the clock's p-value.
    strength: float
    # Whether the evidence is in the broad shape of the clock, more than in the run.
    is_broad: bool

    @property
    def is_excess(self) -> bool:
        return self.run.observed > self.run.expected

    @property
    def days(self) -> tuple[int, int]:
        """The first and last day of the run, on a clock that is no cycle."""
        return int(self.tally.days[self.run.first]), int(self.tally.days[self.run.last])

    @functools.cached_property
    def is_sharp(self) -> bool:
        """An excess of a few days, far above the days around it."""
        run, (observed, expected) = self.run, _by_bin(self.clock, self.tally)
        if run.strength <= 0 or run.last - run.first >= SPIKE_DAYS:
            return False
        around, size = np.arange(run.first - SPIKE_DAYS, run.last + SPIKE_DAYS + 1), observed.shape[1]
        around = np.unique(around % size if self.clock.period else around.clip(0, size - 1))
        seen, due = observed[run.group, around].sum(), expected[run.group, around].sum()
        usual = (seen - run.observed + 1) / (due - run.expected + 1)
        return bool(run.observed > _SPIKE_RATIO * usual * run.expected)

    @property
    def is_spike(self) -> bool:
        """A sharp excess on the day that an exposure starts, or just before. No effect explains that."""
        clock = self.clock
        if not isinstance(clock, FromExposure) or clock.anchor != "start":
            return False
        in_days = not clock.timetable.people.clock.continuous
        return in_days and -SPIKE_DAYS <= self.days[0] <= self.days[1] <= 0 and self.is_sharp

    @property
    def is_heap(self) -> bool:
        """A sharp excess on some dates. Such events belong to other days, which no term puts right."""
        return isinstance(self.clock, OverTime) and self.is_sharp

    @property
    def measures_bias(self) -> bool:
        return self.clock.measures_bias and not self.is_heap

    def overlaps(self, other: Misfit) -> bool:
        """For two misfits on one clock: whether this is the `other` still, over half of its days or more."""
        if self.is_broad or other.is_broad or self.clock.period:
            return True
        shared = min(self.days[1], other.days[1]) - max(self.days[0], other.days[0]) + 1
        return 2 * shared > other.days[1] - other.days[0] and self.is_excess == other.is_excess

    @property
    def is_course_of_effect(self) -> bool:
        """Whether it says only that the effect is not flat in its window, which is no bias."""
        return isinstance(self.clock, WithinWindows) and not self.is_spike

    @functools.cached_property
    def shown(self) -> Run:
        """A broad misfit is shown by a long run, since its worst short one may be chance."""
        observed, expected = _by_bin(self.clock, self.tally)
        if not self.is_broad or self.is_sharp or (eighth := observed.shape[1] // 8) < 2:
            return self.run
        return worst_run(observed, expected, bool(self.clock.period), [eighth]) or self.run

    @property
    def place(self) -> Message:
        return self.clock.place(self.tally, self.shown)

    @property
    def statement(self) -> Message:
        observed, expected = self.shown.observed, self.shown.expected
        return phrase(
            "By {clock} the rate differs broadly from the model's: there are {ratio} times the expected "
            "events "
            "{place} ({observed} against {expected})."
            if self.is_broad and not self.is_sharp
            else "There are {ratio} times the expected events {place} ({observed} against {expected}).",
            clock=self.clock.name,
            ratio=float(f"{observed / expected:.3g}")
            if observed < 10 * expected
            else round(observed / expected),
            place=self.place,
            observed=Count(round(observed)),
            expected=round(expected, 1) if expected < 100 else round(expected),
        )

    def moved(self) -> tuple[Array, Array]:
        """How far each coefficient moves without the misfit, and its variance then."""
        tally, run, clock = self.tally, self.run, self.clock
        if not isinstance(clock, OverTime):
            first, last = self.days
            removed = tally.readings.between((first - 1) * tally.unit, last * tally.unit)
            return tally.expected_events.moved_without(removed)
        bins = clock.bins(tally.days) - run.first
        inside = np.zeros(tally.observed.shape)
        inside[run.group] = (bins % clock.period if clock.period else np.where(bins < 0, np.inf, bins)) <= (
            run.last - run.first
        )
        columns = [own for own in (clock.shapes(tally), inside.reshape(-1, 1)) if own is not None]
        return tally.shape_test(np.hstack(columns))[2:]

    def points(self, marks_worst: bool) -> dict[str, Array]:
        """Runs of bins that expect enough events to be drawn. A run that is marked keeps its own ends."""
        clock, run, frames = self.clock, self.shown, []
        for group, (observed, expected) in enumerate(zip(*_by_bin(clock, self.tally), strict=True)):
            bins = np.flatnonzero(expected)
            share = max(self.tally.expected.sum() / _POINTS, _LEAST_IN_POINT)
            point = bins if len(bins) <= _POINTS else (np.cumsum(expected) - expected)[bins] // share
            offset = (bins - run.first) % clock.period if clock.period else bins - run.first
            is_worst = (offset >= 0) & (offset <= run.last - run.first) & (group == run.group and marks_worst)
            opens = np.diff(point, prepend=-1) != 0
            opens[1:] |= (is_worst[1:] != is_worst[:-1]) | (np.diff(bins) > 1 + len(expected) // _POINTS)
            firsts, lasts = np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))
            if len(bins):
                columns = {
                    "group": np.full(
                        len(firsts), clock.group_name(group) if isinstance(clock, OverTimeByGroup) else ""
                    ),
                    "start": clock.ticks(self.tally, bins[firsts]),
                    "end": clock.ticks(self.tally, bins[lasts]),
                    "observed": np.add.reduceat(observed[bins], firsts),
                    "expected": np.add.reduceat(expected[bins], firsts),
                    "worst": is_worst[firsts],
                }
                if isinstance(clock, DayOfWeek):
                    columns["label"] = np.array(dates.WEEKDAYS)[bins[firsts]]
                frames.append(columns)
        return {name: np.concatenate([own[name] for own in frames]) for name in frames[0]}


def _by_bin(clock: ScanClock, tally: DailyTally) -> tuple[Array, Array]:
    if not clock.period:
        return tally.observed, tally.expected
    bins = clock.bins(tally.days)
    observed, expected = (
        np.bincount(bins, own[0], clock.period)[None] for own in (tally.observed, tally.expected)
    )
    return observed, expected


def misfit_on(clock: ScanClock, dispersion: float = 1.0) -> Misfit | None:
    """The clock's runs, those next to its origin and its broad shape share its error rate."""
    if (tally := clock.tally()) is None:
        return None
    observed, expected = (own / dispersion for own in _by_bin(clock, tally))
    if (anywhere := worst_run(observed, expected, bool(clock.period))) is None:
        return None
    runs = [anywhere]
    if isinstance(clock, FromExposure) and len(near := np.flatnonzero(np.abs(tally.days) <= _NEAR)):
        close, shift = worst_run(observed[:, near], expected[:, near], False), int(near[0])
        runs += [close._replace(first=close.first + shift, last=close.last + shift)] if close else []
    # A run that ends where the near days do may go on beyond them.
    run = runs[0] if runs[0].strength > runs[-1].strength - 2 else runs[-1]
    strength, is_broad = max(own.strength for own in runs) - math.log(len(runs)), False
    if (shapes := clock.shapes(tally)) is not None and (test := tally.shape_test(shapes)).df:
        broad = chi_square_strength(max(test.statistic, 0) / dispersion, test.df) + math.log(_BROAD_SHARE)
        strength += math.log(1 - _BROAD_SHARE)
        strength, is_broad = max(strength, broad), broad > strength
    run = run._replace(observed=run.observed * dispersion, expected=run.expected * dispersion)
    return Misfit(clock, tally, run, strength, is_broad)


def _daily_dispersion(tally: DailyTally) -> float:
    """Of the days' totals, from the differences between days a week apart, which no broad misfit raises."""
    observed, expected = tally.observed[0], tally.expected[0]
    residuals = (observed - expected) / np.sqrt(np.where(expected > 0, expected, np.nan))
    differences = residuals[7:] - residuals[:-7]
    differences = differences[np.isfinite(differences)]
    if not len(differences):
        return 1.0
    dispersion = float((differences**2).mean() / 2)
    return dispersion if dispersion > 1 + 2 * math.sqrt(3 / len(differences)) else 1.0


def _dispersion(timetable: Timetable) -> float:
    """Counts may vary more than Poisson counts do, which is a fault of another kind."""
    subject, people = timetable.subject, timetable.people
    if not (subject.has_counts or has_daily_cells(subject.model)):
        return 1.0
    tally = timetable.on(people.calendar() or people.age())
    if tally is None:
        return 1.0
    # Errors that are clustered by time allow for waves, and show how large those are.
    names, found = (
        [name for name in subject.effects if name in timetable.expected.names],
        tally.expected_events,
    )
    plain = found.covariance.diagonal()[[found.names.index(name) for name in names]]
    ratios = refits.with_errors(subject.fit, names)[1][plain > 0] ** 2 / plain[plain > 0]
    return max(_daily_dispersion(tally), np.nanmax(ratios, initial=1))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan(Sensitivity):
    """Observed against expected events on each clock. Its `p_value` allows for all that was searched."""

    _clocks: list[tuple[str, str, float, float, float]]
    # For each clock, the columns of its points.
    _panels: dict[str, dict[str, Array]]

    @property
    def clocks(self) -> pd.DataFrame:
        """A row for each clock: where it fits worst, the events there, and its share of the p-value."""
        return pd.DataFrame(self._clocks, columns=["clock", "where", "observed", "expected", "p_value"])

    def summary(self) -> Summary:
        """`clocks` as text."""
        rows = [
            [row.clock, row.where, f"{row.observed:,.0f}", f"{row.expected:,.1f}", p_text(row.p_value)]
            for row in self.clocks.itertuples()
        ]
        return Summary.of(
            [self.title], [["clock", "worst fit", "observed", "expected", "p"], *rows], self.notes
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot observed over expected events, with a panel for each clock.

        Parameters
        ----------
        ax : Axes, optional
            The place that the panels take; by default a new figure.

        Returns
        -------
        Axes
            The first panel, whose clock fits worst.
        """
        from sccsformula.plots.assumptions import clock_panels

        return clock_panels({name: pd.DataFrame(points) for name, points in self._panels.items()}, ax)

    def to_dict(self) -> dict[str, Any]:
        """The test and its clocks as strict JSON data."""
        return super().to_dict() | stored.plain({"clocks": self.clocks})


@dataclass(frozen=True)
class Misfits:
    """The worst fit of each clock, the strongest first, with the intervals that a `Scan` does not keep."""

    fit: Fit
    each: tuple[Misfit, ...]
    notes: tuple[Message, ...]

    def p_value(self, misfit: Misfit) -> float:
        return math.exp(min(0, math.log(len(self.each)) - misfit.strength))

    def significant(self, level: float) -> list[Misfit]:
        return [misfit for misfit in self.each if self.p_value(misfit) < level]

    @functools.cached_property
    def result(self) -> Scan:
        # An effect that is not flat breaks no assumption, so it is no part of the test.
        strength = max((own.strength for own in self.each if not own.is_course_of_effect), default=0)
        strength = max(0.0, strength - math.log(len(self.each)))
        # Minus twice the log of a p-value is chi-squared on 2 degrees of freedom.
        test, fits = LikelihoodRatio(2 * strength, 2, math.exp(-strength)), {"as fitted": self.fit}
        marked = self.significant(_MARKED)
        return Scan(
            "Observed against expected events",
            side_by_side(fits, []),
            fits,
            {"No misfit on any clock": test},
            notes=self.notes,
            name="scan of every clock",
            _clocks=[
                (
                    str(own.clock.name),
                    str(own.place),
                    own.shown.observed,
                    own.shown.expected,
                    self.p_value(own),
                )
                for own in self.each
            ],
            _panels={str(own.clock.name): own.points(own in marked) for own in self.each[:_MOST_PANELS]},
        )


def observed_against_expected(fit: Fit) -> Scan:
    """Look for days with more or fewer events than the fit expects, along every clock of the study.

    The clocks count from the starts and stops of exposures, from the previous event and from the end of
    observation, and run over age, the calendar and its cycles. Nothing is fitted again.

    Parameters
    ----------
    fit : Fit
        A case series or a cohort, with event times or daily counts.

    Returns
    -------
    Scan
        With one `p_value`, a row for each clock in `clocks`, and `plot()`.

    Examples
    --------
    >>> data = pd.read_csv("vaccine.csv").drop_duplicates("id")
    >>> data["event"] = data["event"].mask(data["id"] % 10 == 0, data["expo"] + 40).clip(upper=data["end"])
    >>> fit = sf.fit("event ~ age(6) + expo(0:28) | case(id)", data, solver="native")
    >>> sf.assumptions.observed_against_expected(fit).clocks["where"][0]
    'on day 40 from expo'
    """
    require_fit(fit)
    return misfits_of(CheckedFit(refits.local(fit))).result


def misfits_of(subject: CheckedFit) -> Misfits:
    if subject.model.response.time_column and subject.people.observed.length.max() > _longest(subject):
        raise DataError(Message("cannot-test", "Some people are observed for longer than anyone lives."))
    timetable = Timetable(subject, ExpectedEvents.of(subject))
    clocks, dispersion = clocks_of(timetable), _dispersion(timetable)
    courses = [misfit_on(clock, dispersion) for clock in clocks if isinstance(clock, WithinWindows)]
    for misfit in filter(None, courses):
        if misfit.strength > -math.log(_NOT_FLAT) and (tally := misfit.clock.tally()):
            timetable.allow_for(tally)
    others = [misfit_on(clock, dispersion) for clock in clocks if not isinstance(clock, WithinWindows)]
    misfits = sorted(filter(None, [*courses, *others]), key=lambda own: -own.strength)
    if not misfits:
        raise DataError(
            Message("cannot-test", "These data have no clock along which events can be compared.")
        )
    return Misfits(subject.fit, tuple(misfits), timetable.expected.notes)


def _longest(subject: CheckedFit) -> float:
    """A day is a bin, so open ends would make millions of them."""
    return np.inf if subject.model.continuous and not subject.people.clock.dated else LONGEST_LIFE
