"""From rows to episodes: carried, joined by `gap=`, numbered by `by_dose=`, and then picked by a `where`."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, run_starts, sorted_distinct
from sccsformula.data.clock import Clock
from sccsformula.data.people import People
from sccsformula.data.sources import missing
from sccsformula.data.spans import keyed, unkeyed
from sccsformula.errors import DataError, UsageError
from sccsformula.language.arguments import Column
from sccsformula.messages import Count, Message, Safe, phrase
from sccsformula.terms.attributes import attribute_labels
from sccsformula.terms.episodes import Episodes
from sccsformula.terms.exposure_source import ExposureSource
from sccsformula.terms.factor_levels import settled_levels
from sccsformula.terms.own_periods import OwnPeriods, read_periods
from sccsformula.terms.supply import last_days, supply_of

_NUMBER_BITS = 31


class Kind(NamedTuple):
    """What the episodes of one level have in common."""

    # As (column, value).
    by: tuple[tuple[str, str], ...] = ()
    # Counted from 1, or 0 for all doses together.
    dose: int = 0


class Exposures(NamedTuple):
    """Episodes whose `level` is a position in `kinds`. They are sorted by person, and not yet joined."""

    episodes: Episodes
    kinds: list[Kind]
    # Set for a term of one's own, whose episodes have a level each.
    periods: OwnPeriods | None = None

    @property
    def by_level(self) -> Array:
        """For each kind, the number of its level of by=."""
        numbers = {by: k for k, by in enumerate(dict.fromkeys(kind.by for kind in self.kinds))}
        return np.array([numbers[kind.by] for kind in self.kinds], dtype=np.int64)

    def joined(self, clock: Clock, gap: float | None) -> Episodes:
        return self.episodes.ordered().joined(clock, gap)


def read_exposures(people: People, source: ExposureSource, key: str) -> Exposures:
    """`key` names the term among the facts of the study."""
    if source.term:
        if (periods := read_periods(source.term, people)) is None:
            raise source.term.error(
                f"{source.term.text} is a number for each day, and has no episodes to count days from."
            )
        return Exposures(periods.episodes._replace(level=np.zeros_like(periods.episodes.level)), [Kind()])
    if len(source.starts) == 1 and not (
        source.by or source.by_dose or source.where or source.is_supply or source.carry
    ):
        # A registry's rows are not copied unless an option needs that.
        person, (start, *stop) = people.records(source.starts[0], *source.stops)
        episodes = Episodes(person, start, stop[0] if stop else None, np.broadcast_to(0, len(person)))
        return Exposures(_by_person(episodes), [Kind()])
    rows = [_wanted_rows(people, source, start) for start in source.starts]
    episodes, kinds = _episodes(people, source, rows), [Kind()]
    for name, columns in zip(source.by_names, source.by, strict=True):
        codes, values = _attribute(people, source, columns, rows, f"{name} in {key}")
        level, pairs = _crossed(people, f"levels and {name} in {key}", episodes.level, codes)
        kinds = [Kind((*kinds[old].by, (name, values[new]))) for old, new in pairs]
        episodes = episodes._replace(level=level)
    dispensed = episodes
    if source.carry:
        episodes = _carried(people, source, dispensed)
        _note_carried(people, source, dispensed, episodes, key)
    if source.by_dose:
        doses = _doses(people, source, dispensed, _first_of_course(people.clock, episodes, source.gap), rows)
        doses = np.minimum(doses, source.last_dose - 1).astype(np.int64)
        level, pairs = _crossed(people, f"doses of {key}", episodes.level, doses)
        kinds = [Kind(kinds[old].by, dose + 1) for old, dose in pairs]
        episodes = episodes._replace(level=level)
    return Exposures(_by_person(episodes), kinds)


def _carried(people: People, source: ExposureSource, episodes: Episodes) -> Episodes:
    """Each row of an extra table is a fill. The rows of a person's events only repeat theirs."""
    if not source.carry:
        return episodes
    if not _rows_repeat_fills(people, source):
        return episodes.carried(people.clock, source.carry)
    first, copy = _distinct(episodes)
    return episodes.take(first).carried(people.clock, source.carry).take(copy)


def _rows_repeat_fills(people: People, source: ExposureSource) -> bool:
    return any(start.table in (None, people.sources.event_table) for start in source.starts)


def _distinct(episodes: Episodes) -> tuple[Array, Array]:
    """The first of each set of equal episodes, and each episode's set."""
    keys = keyed(episodes.person, episodes.start)
    order = np.lexsort((episodes.level, episodes.end, keys))
    opens = run_starts(keys[order]) | run_starts(episodes.end[order]) | run_starts(episodes.level[order])
    number = np.empty_like(order)
    number[order] = np.cumsum(opens) - 1
    return order[opens], number


def _note_carried(
    people: People, source: ExposureSource, dispensed: Episodes, carried: Episodes, key: str
) -> None:
    exposure, moved = Safe(" or ".join(map(str, source.starts))), carried.start > dispensed.start
    n_fills, n_moved = len(_distinct(dispensed)[0]), int(moved.sum())
    n_twins = len(moved) - n_fills
    if _rows_repeat_fills(people, source):
        n_moved, n_twins = len(_distinct(dispensed.take(moved))[0]), 0
    n_moved, n_twins = people.study_facts.total(
        f"carried in {key} {people.stage}", np.array([n_moved, n_twins])
    )
    if n_moved:
        people.attrition.note(
            Message(
                "fills-carried",
                "carry= puts off {fills} of {exposure}, dispensed while earlier supply was left.",
                fills=Count(n_moved, "fill"),
                exposure=exposure,
            )
        )
    if n_twins:
        people.attrition.note(
            Message(
                "fills-alike",
                "{fills} of {exposure} {fills:has|have} the person, day and supply of another. Under "
                "carry= each adds its supply, as a second pack does; remove any that are recorded twice.",
                fills=Count(n_twins, "fill"),
                exposure=exposure,
            )
        )


def _by_person(episodes: Episodes) -> Episodes:
    in_order = (episodes.person[1:] >= episodes.person[:-1]).all()
    return episodes if in_order else episodes.take(np.argsort(episodes.person, kind="stable"))


def _wanted_rows(people: People, source: ExposureSource, start: Column) -> Array:
    filled = ~missing(people.sources.times(start)) & (people.person_of(start) >= 0)
    return np.flatnonzero(filled & source.wanted(people.sources, start))


def _episodes(people: People, source: ExposureSource, rows: list[Array]) -> Episodes:
    """The episodes in these rows of each dose's column, end to end and all of one level."""

    def times(columns: tuple[Column, ...]) -> Array:
        return np.concatenate([people.sources.times(c)[own] for c, own in zip(columns, rows, strict=True)])

    person = np.concatenate([people.person_of(c)[own] for c, own in zip(source.starts, rows, strict=True)])
    clock, stop = people.clock, None
    start = clock.times(times(source.starts))
    if source.is_supply:
        doses = zip(source.starts, source.stops, rows, strict=True)
        stop = last_days(
            clock, start, np.concatenate([supply_of(people.sources, *c)[own] for *c, own in doses])
        )
    elif source.stops:
        # Only a row that a where leaves out, and that is read for its place among the doses, can lack one.
        stop = clock.times(np.fmax(times(source.stops), start))
    return Episodes(person, start, stop, np.zeros(len(person), dtype=np.int64))


def _labels(people: People, column: Column, start: Column, rows: Array) -> tuple[Array, Array]:
    """Codes and levels of a column in some rows of the table of `start`."""
    codes, levels = attribute_labels(people.sources, column)
    if column.table != start.table:
        rows = people.first_rows[people.person_of(start)[rows]]
    return codes[rows], levels


def _attribute(
    people: People, source: ExposureSource, columns: tuple[Column, ...], rows: list[Array], key: str
) -> tuple[Array, list[str]]:
    """Each episode's level of one attribute, which may stand in another column for each dose."""
    parts = [
        settled_levels(people, f"{key} for {start}", *_labels(people, column, start, own))
        for column, start, own in zip(columns, source.starts, rows, strict=True)
    ]
    names = max((own for _, own in parts), key=len)
    if len(every := {name for _, own in parts for name in own}) > len(names):
        names = sorted(every)
        with contextlib.suppress(ValueError):
            names = sorted(every, key=float)
    position = {name: index for index, name in enumerate(names)}
    codes = [np.array([position[name] for name in own], dtype=np.int64)[codes] for codes, own in parts]
    return np.concatenate(codes), names


def _crossed(people: People, key: str, first: Array, second: Array) -> tuple[Array, list[tuple[int, int]]]:
    """Each row's position among the pairs of numbers that occur anywhere in the study, and those pairs."""
    codes = (first << _NUMBER_BITS) + second
    known = people.study_facts.tally(key, codes)[0]
    if not np.isin(codes, known).all():
        raise UsageError(f"This needs an effect that the data do not give: it is not among the {key}.")
    return np.searchsorted(known, codes), [divmod(int(code), 1 << _NUMBER_BITS) for code in known]


def _doses(
    people: People, source: ExposureSource, episodes: Episodes, first: Array, rows: list[Array]
) -> Array:
    """Each episode's dose, from 0: that of the `first` of its course, by the day it was dispensed."""
    if not source.numbers_rows:
        return np.repeat(np.arange(len(rows)), [len(own) for own in rows])[first]
    keys = keyed(episodes.person, episodes.start)
    _check_recorded_once(people, source, episodes, first, rows[0])
    every = sorted_distinct(np.concatenate([keys[first], _starts_left_out(people, source, rows[0])]))
    opens = np.flatnonzero(run_starts(unkeyed(every)[0]))
    number = np.arange(len(every)) - np.repeat(opens, np.diff(opens, append=len(every)))
    return number[np.searchsorted(every, keys[first])]


def _first_of_course(clock: Clock, episodes: Episodes, gap: float | None) -> Array:
    if gap is None:
        return np.arange(len(episodes.person))
    course, first = episodes.courses(clock, gap)
    return first[course]


def _starts_left_out(people: People, source: ExposureSource, wanted: Array) -> Array:
    """The keys of the doses that where= or where() has removed. They keep their place in the numbering."""
    start = source.starts[0]
    sources, kept = people.sources.unfiltered(start.table)
    # A fault in a row that is left out must not stop the fit.
    whole = replace(people, sources=replace(sources, problems=[]))
    others = ~missing(whole.sources.times(start)) & (whole.person_of(start) >= 0)
    others[wanted if kept is None else kept[wanted]] = False
    rows = np.flatnonzero(others)
    episodes = _episodes(whole, source if source.gap is not None else source.starts_only(), [rows])
    if source.by and source.gap is not None:
        codes = [_labels(whole, column, start, rows)[0] for (column,) in source.by]
        episodes = episodes._replace(level=np.unique(codes, axis=1, return_inverse=True)[1].ravel())
    carried = episodes if source.gap is None else _carried(people, source, episodes)
    return keyed(episodes.person, episodes.start)[_first_of_course(people.clock, carried, source.gap)]


def _check_recorded_once(
    people: People, source: ExposureSource, episodes: Episodes, first: Array, rows: Array
) -> None:
    """Two rows of one day are one dose, so they must agree."""
    keys = keyed(episodes.person, episodes.start)[first]
    order = np.argsort(keys, kind="stable")
    other_level = run_starts(episodes.level[order])
    other_stop = run_starts(episodes.end[order]) & (not source.moves_starts)
    clashes = np.flatnonzero(~run_starts(keys[order]) & (other_level | other_stop))
    if not len(clashes):
        return
    start, twice = source.starts[0], np.union1d(order[clashes], order[clashes - 1])
    if other_level[clashes].any():
        differing = " or ".join(str(column) for (column,) in source.by)
        advice = phrase("Correct or remove one row of each pair.")
    else:
        differing = str(source.stops[0])
        advice = phrase("Correct one row of each pair, or join them with gap=0.")
    faults = replace(people.sources, problems=[])
    mask = np.isin(np.arange(len(faults.table_of(start))), rows[twice])
    what = Message(
        "conflicting-doses",
        "records a dose twice, for one person and day with different {other},",
        other=Safe(differing),
    )
    faults.refuse(
        start, what, mask, phrase("by_dose=true cannot tell which is right. {advice}", advice=advice)
    )
    raise DataError(*faults.problems)
