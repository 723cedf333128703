"""The clocks along which observed events are set against expected ones. A new one is a class and a line."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sccsformula.arrays import Array, run_starts
from sccsformula.assumptions.case_series import CheckedFit
from sccsformula.assumptions.expected import ExpectedEvents
from sccsformula.assumptions.tally import ClockReadings, DailyTally, Run
from sccsformula.data import dates
from sccsformula.data.people import Axis
from sccsformula.data.spans import Spans, keyed
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.variable import Variable, joined_spans, label_of

MOST_EXPOSURES = 20
_MOST_FACTORS = 4
_MOST_LEVELS = 8
# How many days an exposure, an event or the end of observation is followed for.
_REACH = 366
# Supplies that are at most this many days apart are one course, unless gap= says otherwise.
_REFILL_GAP = 14
_EVENTS_FOR_WAVE = 30
_YEAR = 365.25
_DAYS_OF_YEAR = np.arange(365)


class Timetable:
    """A fit's expected events, and what the clocks of one scan share."""

    def __init__(self, subject: CheckedFit, expected: ExpectedEvents) -> None:
        self.subject, self.expected, self.people = subject, expected, expected.people
        self._tallies: dict[bool, DailyTally | None] = {}

    @functools.cached_property
    def unit(self) -> float:
        """A day. In continuous time without dates, a power of ten that is no finer than the records."""
        clock, times = self.people.clock, self.expected.events.time
        if not clock.continuous or clock.dated:
            return 1
        unit = 10.0 ** math.ceil(math.log10(np.quantile(self.people.observed.length, 0.9) / 1000))
        while len(times) and np.allclose(times / (10 * unit), np.round(times / (10 * unit)), 0, 1e-6):
            if (unit := 10 * unit) > np.abs(times).max():
                break
        return unit

    @property
    def looks_ahead(self) -> bool:
        """Whether the design takes exposure after an event to be what it would have been without it."""
        design = self.subject.design
        return design.self_controlled and not design.allows_events_to_alter_exposure

    def allow_for(self, tally: DailyTally) -> None:
        """From here on, the expected events follow the observed ones on this clock."""
        self.expected, self._tallies = tally.absorbed(), {}

    def on(self, axis: Axis, group: Array | None = None) -> DailyTally | None:
        if group is None and (axis.shift is None) in self._tallies:
            return self._tallies[axis.shift is None]
        observed = self.people.observed
        origin = (
            np.zeros_like(observed.start) + axis.clock.stamped - (0 if axis.shift is None else axis.shift)
        )
        tally = DailyTally.of(
            self.expected, ClockReadings(observed, origin, group), 1 if axis.clock.dated else self.unit
        )
        if group is None:
            self._tallies[axis.shift is None] = tally
        return tally

    def around(self, person: Array, time: Array, allowed: Spans, before: bool, after: bool) -> ClockReadings:
        """The time from the nearest of some moments, or from the nearest on one side, in `allowed`."""
        clock = self.people.clock
        order = np.unique(keyed(person, time), return_index=True)[1]
        person, time, reach = person[order], time[order], clock.times(_REACH * self.unit)
        start, stop = time - (reach if before else clock.tick), time + (reach if after else 0)
        joins = np.flatnonzero(~run_starts(person))
        earlier, later = time[joins - 1], time[joins]
        middle = clock.times((earlier + later) / 2 if clock.continuous else (earlier + later) // 2)
        border = middle if before and after else earlier if before else later - clock.tick
        stop[joins - 1], start[joins] = np.minimum(stop[joins - 1], border), np.maximum(start[joins], border)
        source, spans = Spans(person, start, stop).within(allowed)
        return ClockReadings(spans, time[source])


class ScanClock:
    """A way to number the days of a study. The scan sums over the days that share a number."""

    name: Message
    # What commonly makes too many events in a run of its days, and too few.
    excess: Message
    deficit: Message
    # For a cycle, how many bins it has.
    period = 0
    # Whether the move of the estimate is all the bias that a misfit here can bring.
    measures_bias = False
    # What that move is the move to.
    adjustment = phrase("Without those days")

    def __init__(self, timetable: Timetable) -> None:
        self.timetable = timetable

    def tally(self) -> DailyTally | None:
        raise NotImplementedError

    def bins(self, days: Array) -> Array:
        """The bin of each day, counted from 0."""
        return days - days[0]

    def shapes(self, tally: DailyTally) -> Array | None:
        """Columns for a broad misfit, which no short run shows. They have a row for each day."""
        return None

    def place(self, tally: DailyTally, run: Run) -> Message:
        raise NotImplementedError

    def ticks(self, tally: DailyTally, bins: Array) -> Array:
        """What an axis shows for some bins."""
        return (tally.days[0] + bins) * tally.unit

    def _days(self, tally: DailyTally, run: Run) -> Message:
        first, last = self.ticks(tally, np.array([run.first, run.last]))
        if self.timetable.people.clock.continuous:
            return phrase("at times {first:g} to {last:g}", first=first - tally.unit, last=last)
        template = "on day {first:g}" if first == last else "on days {first:g} to {last:g}"
        return phrase(template, first=first, last=last)


def _waves(tally: DailyTally, most: int) -> Array | None:
    """Cosines over each group's expected events: Neyman's smooth test."""
    blocks = []
    for group, expected in enumerate(tally.expected):
        if count := min(most, int(expected.sum() // _EVENTS_FOR_WAVE)):
            share = (np.cumsum(expected) - expected / 2) / expected.sum()
            blocks.append(np.zeros((*tally.expected.shape, count)))
            blocks[-1][group] = np.cos(np.pi * np.outer(share, np.arange(1, count + 1)))
    return np.concatenate(blocks, axis=2).reshape(tally.expected.size, -1) if blocks else None


class FromExposure(ScanClock):
    """Days from the start or the stop of episodes, within their risk windows or outside them."""

    anchor: str
    is_inside: bool

    def __init__(
        self, timetable: Timetable, label: str, episodes: Episodes, windows: Spans, unit: str
    ) -> None:
        super().__init__(timetable)
        self.label, self.episodes, self.windows = label, episodes, windows
        self.origin = Safe(f"the {self.anchor} of {unit} {label}" if unit else label)
        template = "days from {origin}, in the risk windows" if self.is_inside else "days from {origin}"
        self.name = phrase(template, origin=self.origin)

    @property
    def terms(self) -> list[Exposure]:
        return self.timetable.subject.exposures[self.label]

    def moments(self) -> tuple[Array, Array]:
        return self.episodes.person, self.episodes.start

    def sides(self) -> tuple[bool, bool]:
        """Whether the days before the moments count, and those after."""
        return self.timetable.looks_ahead, True

    def tally(self) -> DailyTally | None:
        table = self.timetable
        allowed = self.windows if self.is_inside else table.people.observed.outside(self.windows)[1]
        return DailyTally.of(
            table.expected, table.around(*self.moments(), allowed, *self.sides()), table.unit
        )

    def place(self, tally: DailyTally, run: Run) -> Message:
        return phrase("{days} from {origin}", days=self._days(tally, run), origin=self.origin)


class WithinWindows(FromExposure):
    anchor, is_inside = "start", True
    excess = deficit = phrase(
        "An effect that is not flat in its window does this. That is no bias: the estimate is an average "
        "over "
        "the window, and shorter windows show its course."
    )

    def sides(self) -> tuple[bool, bool]:
        return False, True

    def shapes(self, tally: DailyTally) -> Array | None:
        return _waves(tally, 3)


class FromStart(FromExposure):
    anchor, is_inside = "start", False
    excess = phrase(
        "Common causes are a risk that lasts longer than its windows, events that prompt or cancel exposure, "
        "and a coarse model of time."
    )
    deficit = phrase(
        "Common causes are exposure that is put off or cancelled by the event or by ill health, and a coarse "
        "model of time."
    )


class FromStop(FromExposure):
    anchor, is_inside = "end", False
    excess = deficit = phrase(
        "Common causes are a risk that outlasts the exposure, withdrawal, and supplies that last longer than "
        "recorded."
    )

    def moments(self) -> tuple[Array, Array]:
        """An episode that runs to the end of observation has no end of its own."""
        person, stop = self.episodes.person, self.episodes.end
        limit = self.timetable.people.observed.stop[person]
        ended = stop < limit if self.timetable.subject.design.self_controlled else stop <= limit
        return person[ended], stop[ended]

    def sides(self) -> tuple[bool, bool]:
        return False, True


class BeforeStop(FromStop):
    is_inside = True
    excess = deficit = phrase(
        "The common cause is that events end or prolong the exposure, as when a drug is stopped or not "
        "refilled after one."
    )

    def sides(self) -> tuple[bool, bool]:
        return True, False


class FromPreviousEvent(ScanClock):
    """Every second event, given the ones before and after it. Those are independent, and free of frailty."""

    name = phrase("days from the previous event")
    excess = phrase("Common causes are one illness that is recorded again, and events that raise the risk.")
    deficit = phrase("The common cause is a case definition that keeps events apart.")
    adjustment = phrase("With first events only")

    def tally(self) -> DailyTally | None:
        table, found = self.timetable, self.timetable.expected
        found = found if table.subject.design.self_controlled else found.by_person()
        order = np.argsort(keyed(*found.events[:2]), kind="stable")
        (person, time, _), clock = found.events.take(order), table.people.clock
        opens = run_starts(person)
        chosen = np.flatnonzero((np.arange(len(person)) - np.flatnonzero(opens)[np.cumsum(opens) - 1]) % 2)
        if not len(chosen):
            return None
        before_next = clock.shifted(
            np.roll(time, -1), -clock.tick - (table.subject.model.selection.washout or 0)
        )
        stop = np.where(np.roll(opens, -1), table.people.observed.stop[person], before_next)[chosen]
        between = Spans(person[chosen], time[chosen - 1], np.maximum(stop, time[chosen]))
        strata = between._replace(person=found.event_stratum[order][chosen])
        given = found.given(strata.take(np.argsort(keyed(strata.person, strata.start), kind="stable")))
        near = ClockReadings(between, between.start).between(0, _REACH * table.unit)
        return DailyTally.of(given, ClockReadings(near, between.start), table.unit)

    def place(self, tally: DailyTally, run: Run) -> Message:
        return phrase("{days} after the previous event", days=self._days(tally, run))


class ToEnd(ScanClock):
    name = phrase("days from the end of observation")
    excess = phrase("The common cause is that events end observation, as by death.")
    deficit = phrase("Common causes are late recording, and time in which no event could be recorded.")

    def tally(self) -> DailyTally | None:
        table, observed = self.timetable, self.timetable.people.observed
        readings = table.around(observed.person, observed.stop, observed, True, False)
        return DailyTally.of(table.expected, readings, table.unit)

    def place(self, tally: DailyTally, run: Run) -> Message:
        return phrase("{days} from the end of observation", days=self._days(tally, run))


class FromEntry(ScanClock):
    name = phrase("days from the start of observation")
    excess = phrase(
        "Common causes are old diagnoses that are recorded at entry, and entry because of illness."
    )
    deficit = phrase("Common causes are entry only in good health, and records that start late.")
    measures_bias = True

    def tally(self) -> DailyTally | None:
        table, observed = self.timetable, self.timetable.people.observed
        first_day = observed.start + table.people.clock.tick
        return DailyTally.of(
            table.expected, table.around(observed.person, first_day, observed, False, True), table.unit
        )

    def place(self, tally: DailyTally, run: Run) -> Message:
        return phrase("{days} from the start of observation", days=self._days(tally, run))


class OverTime(ScanClock):
    """Age or calendar time."""

    excess = deficit = phrase("Common causes are a trend or a wave that the model of time is too coarse for.")
    adjustment = phrase("Allowing for it")
    measures_bias = True

    def __init__(self, timetable: Timetable, axis: Axis, scale: str) -> None:
        super().__init__(timetable)
        self.axis, self.scale = axis, scale
        self.name = self.title()

    def title(self) -> Message:
        return phrase("age" if self.scale == "age" else "calendar time")

    def tally(self) -> DailyTally | None:
        return self.timetable.on(self.axis)

    def shapes(self, tally: DailyTally) -> Array | None:
        return _waves(tally, int(np.clip(len(tally.days) // 90, 8, 24)))

    def ticks(self, tally: DailyTally, bins: Array) -> Array:
        days = super().ticks(tally, bins)
        return days.astype("datetime64[D]") if self.axis.clock.dated else days

    def place(self, tally: DailyTally, run: Run) -> Message:
        if not self.axis.clock.dated:
            return phrase("{days} of {scale}", days=self._days(tally, run), scale=OverTime.title(self))
        first, last = map(str, self.ticks(tally, np.array([run.first, run.last])))
        return phrase("on {first}" if first == last else "from {first} to {last}", first=first, last=last)


class OverTimeByGroup(OverTime):
    """`factor` is the formula's variable that groups the people, or None for bands of age."""

    excess = deficit = phrase("The common cause is a wave or a trend that differs between such groups.")

    def __init__(
        self, timetable: Timetable, axis: Axis, scale: str, group: Array, factor: Variable | None = None
    ) -> None:
        self.group, self.factor = group, factor
        super().__init__(timetable, axis, scale)

    def title(self) -> Message:
        by = Safe(self.factor.name if self.factor else "age band")
        return phrase("{scale} by {by}", scale=super().title(), by=by)

    def tally(self) -> DailyTally | None:
        return self.timetable.on(self.axis, self.group)

    def shapes(self, tally: DailyTally) -> Array | None:
        return _waves(tally, 6)

    def group_name(self, group: int) -> str:
        if self.factor:
            return label_of(self.factor, group)
        return f"the {('youngest', 'middle', 'oldest')[group]} third"

    def place(self, tally: DailyTally, run: Run) -> Message:
        return phrase("{days}, in {group}", days=super().place(tally, run), group=self.group_name(run.group))


class Cycle(OverTime):
    labels: Sequence[str]

    def ticks(self, tally: DailyTally, bins: Array) -> Array:
        return bins + 1

    def place(self, tally: DailyTally, run: Run) -> Message:
        first, last = self.labels[run.first % self.period], self.labels[run.last % self.period]
        return phrase("on {first}" if first == last else "from {first} to {last}", first=first, last=last)


class DayOfWeek(Cycle):
    period = 7
    labels = [f"{day}day" for day in ("Mon", "Tues", "Wednes", "Thurs", "Fri", "Satur", "Sun")]
    excess = deficit = phrase("The common cause is that care is sought, or recorded, on working days.")

    def title(self) -> Message:
        return phrase("day of the week")

    def bins(self, days: Array) -> Array:
        return dates.weekday(days)

    def shapes(self, tally: DailyTally) -> Array | None:
        return np.eye(7)[self.bins(tally.days)] if tally.expected.sum() > 2 * _EVENTS_FOR_WAVE else None


class DayOfMonth(Cycle):
    period = 31
    excess = deficit = phrase("Common causes are cycles of billing or of recording.")

    def title(self) -> Message:
        return phrase("day of the month")

    def bins(self, days: Array) -> Array:
        return dates.day_of_month(days) - 1

    def shapes(self, tally: DailyTally) -> Array | None:
        return None

    def place(self, tally: DailyTally, run: Run) -> Message:
        first, last = run.first % self.period + 1, run.last % self.period + 1
        template = (
            "on day {first} of the month" if first == last else "on days {first} to {last} of the month"
        )
        return phrase(template, first=first, last=last)


class DayOfYear(Cycle):
    period = 365
    labels = [
        f"{day} {dates.MONTHS[month]}"
        for day, month in zip(
            dates.day_of_month(_DAYS_OF_YEAR), dates.month_number(_DAYS_OF_YEAR), strict=True
        )
    ]
    excess = deficit = phrase("Common causes are the seasons and holidays.")

    def title(self) -> Message:
        return phrase("day of the year")

    def bins(self, days: Array) -> Array:
        day = dates.day_of_year(days) - 1
        # In a leap year, 29 February goes with the day before.
        is_leap = dates.day_of_year(days - day + 365) == 366
        return day - (is_leap & (day > 58))

    def shapes(self, tally: DailyTally) -> Array | None:
        angle = 2 * np.pi * self.bins(tally.days) / self.period
        return (
            np.column_stack([np.sin(angle), np.cos(angle)])
            if tally.expected.sum() > _EVENTS_FOR_WAVE
            else None
        )


def clocks_of(timetable: Timetable) -> list[ScanClock]:
    """The clocks that mean something in this design, and on these data."""
    return [*_of_exposures(timetable), *_of_cases(timetable), *_of_time(timetable)]


def _of_exposures(table: Timetable) -> Iterator[ScanClock]:
    people = table.people
    for label, terms in list(table.subject.free_exposures.items())[:MOST_EXPOSURES]:
        read = {term: term.exposures(people) for term in terms}
        windows = joined_spans([term.window_spans(people.clock, own) for term, own in read.items()]).union()
        term = next((term for term in terms if term.source.stops), terms[0])
        apart = read[term].episodes.ordered()
        if not len(apart.person):
            continue
        has_ends, gap = term.has_ends(people), term.source.gap
        versions = {"an episode of" if has_ends else "": apart}
        if has_ends or gap is not None:
            joined = apart.joined(people.clock, _REFILL_GAP * table.unit if gap is None else gap)
            if len(joined.person) < len(apart.person):
                versions = {"a course of": joined, **versions}
        for unit, episodes in versions.items():
            kinds: list[type[FromExposure]] = [WithinWindows, FromStart]
            # Where all last equally long, the days from the stop are those from the start.
            if has_ends and np.ptp(episodes.end - episodes.start) > 1e-6 * table.unit:
                kinds += [FromStop, BeforeStop] if table.looks_ahead else [FromStop]
            yield from (kind(table, label, episodes, windows, unit) for kind in kinds)


def _of_cases(table: Timetable) -> Iterator[ScanClock]:
    subject, design = table.subject, table.subject.design
    if subject.has_counts or table.expected.is_merged:
        return
    is_modelled = any(term.pairs_events or term.counts_earlier_events for term in subject.model.terms)
    # In a cohort, a washout has taken the time after each event from its own comparison.
    if not is_modelled and (design.self_controlled or not subject.model.selection.washout):
        yield FromPreviousEvent(table)
    # Where everybody starts at once, the study's own time is this clock.
    if subject.has_recorded_ends and np.ptp(table.people.observed.start) > 0:
        yield FromEntry(table)
    ends_differ = subject.has_recorded_ends and np.ptp(table.people.observed.stop) > 0
    if ends_differ and table.looks_ahead and not design.allows_events_to_end_observation:
        yield ToEnd(table)


def _of_time(table: Timetable) -> Iterator[ScanClock]:
    people, design = table.people, table.subject.design
    calendar, age = people.calendar(), people.age()
    axes = ({"calendar": calendar} if calendar else {}) | ({} if age.clock.dated else {"age": age})
    if not (design.self_controlled or design.estimates_baselines):
        # Risk sets leave the study's own time free.
        axes = {scale: axis for scale, axis in axes.items() if axis.shift is not None}
    elif table.expected.is_merged:
        axes = {scale: axis for scale, axis in axes.items() if axis.shift is None}
    for scale, axis in axes.items():
        yield OverTime(table, axis, scale)
        if axis.clock.dated:
            yield from (DayOfWeek(table, axis, scale), DayOfMonth(table, axis, scale))
            if np.ptp(people.extent(axis)) > 1.1 * _YEAR:
                yield DayOfYear(table, axis, scale)
    if not axes or table.expected.is_merged:
        return
    (scale, axis), observed = next(iter(axes.items())), people.observed
    if people.born is not None and scale == "calendar":
        ages = age.at(observed.person, observed.start)
        if np.ptp(ages) > np.median(observed.length):
            yield OverTimeByGroup(table, axis, scale, np.quantile(ages, [1 / 3, 2 / 3]).searchsorted(ages))
    factors = [own for own in table.subject.plan.coding.variables if own.constant and own.factor]
    for factor in [own for own in factors if 1 < len(own.labels) <= _MOST_LEVELS][:_MOST_FACTORS]:
        group = factor.at(people, observed.person, observed.stop).astype(np.int64)
        yield OverTimeByGroup(table, axis, scale, group, factor)
