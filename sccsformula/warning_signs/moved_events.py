"""Whether a condition would keep other rows if the events had come at other times under observation."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array, sorted_distinct
from sccsformula.data.attrition import Attrition
from sccsformula.data.derived import derive
from sccsformula.data.facts import StudyFacts
from sccsformula.data.sources import Sources, as_cells, missing
from sccsformula.data.spans import keyed
from sccsformula.errors import DataError
from sccsformula.language.arguments import Column, derivations_of, given_columns, in_given_table
from sccsformula.language.parts import TablePart, source_of, title_of
from sccsformula.warning_signs.enrolled_study import EnrolledStudy

_TRIED_TIMES = 9
# A condition that bars no time in so many cases bars too little to matter.
_MOST_CASES = 2000


class RowChoice(NamedTuple):
    """The condition of a `where()`, or of a part."""

    condition: Column
    part: TablePart | None = None

    @property
    def table(self) -> str | None:
        return self.part or self.condition.table

    @property
    def text(self) -> str:
        return f"The part {title_of(self.part)}" if self.part else f"where({self.condition})"


class _Events(NamedTuple):
    """The rows of a given table in which `column` holds an event, with its person and time."""

    column: Column
    rows: Array
    person: Array
    time: Array


def columns_of_event(event: Column) -> list[Column]:
    """The columns of tables or parts that hold the events' times."""
    found = []
    for column in event.read_columns:
        if not column.is_derived:
            found.append(column)
        elif column.times_from:
            found += columns_of_event(column.times_from)
    return [column for column in found if column.kind == "time"]


def lost_if_events_moved(study: EnrolledStudy, event: Column, choices: Sequence[RowChoice]) -> Array:
    """For each choice, how often a row that it keeps would be lost, in the whole study."""
    lost = np.zeros(len(choices))
    # A fault of these few rows, such as a list of codes that they all miss, is none of the study.
    with contextlib.suppress(DataError):
        trial = _Trial(study, event, choices)
        kept = trial.kept(trial.actual)
        for share in np.linspace(1e-6, 1 - 1e-6, _TRIED_TIMES):
            lost += [(was > now).sum() for was, now in zip(kept, trial.kept(trial.moved(share)), strict=True)]
    return study.total("rows picked by the event's time", *lost)


class _Trial:
    """The rows of some cases, as they were given."""

    def __init__(self, study: EnrolledStudy, event: Column, choices: Sequence[RowChoice]) -> None:
        self.study, self.choices, strata = study, choices, study.model.strata
        # First, since every worker of a cluster must ask for them.
        self.edges = strata.edges(study.people) if strata and study.has_time_strata else None
        conditions, own = study.model.selection.conditions, columns_of_event(event)
        self.conditions = [each for each in conditions if each.table in {column.table for column in own}]
        parts = {choice.part for choice in choices}
        columns = [event, *self.conditions, *(choice.condition for choice in choices)]
        columns += [column for column in study.model.used_columns if column.table in parts]
        self.derivations = derivations_of(columns)
        self.cases = sorted_distinct(study.people.events.person)[:_MOST_CASES]
        self.given = self._of_cases({column.table for column in given_columns(columns)})
        self.actual = self._derived(self.given)
        self.events = [self._events(event, column) for column in own]

    def _of_cases(self, tables: set[str | None]) -> Sources:
        people, sources = self.study.people, self.study.people.sources
        local = replace(sources, study_facts=StudyFacts(), attrition=Attrition(), problems=[], _joins={})
        members, own = people.members[self.cases], dict(sources.tables)
        for name in filter(None, tables):
            own[name] = sources.whole[name][0] if name in sources.whole else own[name]
            if name not in self.study.model.selection.series_tables:
                own[name] = own[name].take(np.isin(local.owners_of(own[name]), members))
        table = sources.table.take(np.isin(sources.person, members))
        given = replace(local, table=table, tables=own, whole={}, left_out_ids=[], _times={})
        given.identify()
        return given

    def _derived(self, given: Sources) -> Sources:
        sources = replace(given, problems=[], _times={}, _joins={})
        derive(sources, self.derivations, self.study.model.selection.series_tables)
        return sources

    def _events(self, event: Column, column: Column) -> _Events:
        from sccsformula.data.table import match_labels

        people, sources = self.study.people, self.actual
        time = sources.raw_times(event if event.table == column.table else column)[0].astype(float)
        number = np.append(self.cases[match_labels(sources.ids, people.ids[self.cases])], -1)
        person = number[sources.person_of(column)]
        is_event = ~missing(time) & (person >= 0)
        for condition in (each for each in self.conditions if each.table == column.table):
            is_event &= sources.numbers(condition) == 1
        observed = keyed(people.events.person, people.events.time.astype(float))
        is_event[is_event] = np.isin(keyed(person[is_event], time[is_event]), observed)
        rows = (
            sources.part_rows[column.table][is_event]
            if column.table in sources.part_rows
            else is_event.nonzero()[0]
        )
        return _Events(in_given_table(column), rows, person[is_event], time[is_event])

    def moved(self, share: float) -> Sources:
        """With each event at this share of the time that it is compared with, if that was observed."""
        people, given, clock = self.study.people, replace(self.given), self.study.people.clock
        for column, rows, person, time in self.events:
            _, start, stop = people.observed.take(person)
            if self.edges:
                # An event is compared only within its stratum, so whole strata can be left out.
                low, high = self._stratum_around(person, time)
                start, stop = np.clip(start, low, high), np.clip(stop, low, high)
            other = start + share * (stop - start)
            other = other if clock.continuous else np.ceil(other)
            observed = people.spells.locate(person, clock.times(other)) >= 0
            table = given.table_of(column)
            values, dated = table.times(column.name)
            values = values.astype(float)
            values[rows[observed]] += (other - time)[observed]
            table = table.with_derived(str(table.resolve(column.name)), as_cells(values, dated))
            if column.table is None:
                given.table = table
            else:
                given.tables = {**given.tables, column.table: table}
        return self._derived(given)

    def _stratum_around(self, person: Array, time: Array) -> tuple[Array, Array]:
        assert self.edges is not None
        axis, edges = self.edges
        bounds, on_axis = np.concatenate([[-np.inf], edges, [np.inf]]), axis.at(person, time)
        number = np.searchsorted(edges, on_axis)
        return bounds[number] - (on_axis - time), bounds[number + 1] - (on_axis - time)

    def kept(self, sources: Sources) -> list[Array]:
        """For each choice, which rows of the given table it keeps."""
        masks = []
        for choice in self.choices:
            mask = np.zeros(len(sources.table_of(Column("", source_of(choice.table)))), dtype=bool)
            rows = sources.part_rows.get(choice.table or "", np.arange(len(mask)))
            mask[rows] = True if choice.part else sources.numbers(choice.condition) == 1
            masks.append(mask)
        return masks
