"""The attrition of everybody, although only the cases' rows are enrolled.

Most of it depends on single rows, which are counted by kind. The rest, such as the time that within() takes,
needs people to be enrolled one by one, which is done once for all the models that select alike.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.cases import scans
from sccsformula.cases.ids import Ids
from sccsformula.cases.outcome import accepted_cells
from sccsformula.cases.row_tests import GivenTables, is_filled, stand_in
from sccsformula.cases.scans import Roster, RowKindRule, RowKinds
from sccsformula.data.clock import Clock
from sccsformula.data.conditions import keep_people, keep_records, tested
from sccsformula.data.derived import derive
from sccsformula.data.enrol import enrol
from sccsformula.data.facts import Fact, StudyFacts
from sccsformula.data.responses import EventTimes
from sccsformula.data.sources import Sources
from sccsformula.data.table import Table
from sccsformula.errors import DataError, LimitError
from sccsformula.language.arguments import Column, Derivation, all_columns, derivations_of, given_columns
from sccsformula.language.expressions import Expression
from sccsformula.language.parts import CODE_TESTS, source_of
from sccsformula.messages import Message
from sccsformula.terms.exposure import Exposure

# The longest table that is read whole for the sake of counts alone.
MOST_ROWS = 5_000_000
# These are faults of the formula, and not of somebody's row.
_FAULTS_OF_ALL = ("condition-never-met", "no-ids-match")


class KnownFacts(StudyFacts):
    """Answers for everybody where that is `known`, and otherwise for the people at hand."""

    def __init__(self, known: Mapping[str, Any]) -> None:
        self.known = known

    def settle(self, key: str, local: Fact, merge: Callable[[list[Fact]], Fact]) -> Fact:
        return self.known.get(key, local)


class _NotedFacts(StudyFacts):
    def __init__(self, noted: dict[str, Any]) -> None:
        self.noted = noted

    def settle(self, key: str, local: Fact, merge: Callable[[list[Fact]], Fact]) -> Fact:
        self.noted[key] = local
        return local


class ColumnLevels(NamedTuple):
    """The levels of a column in the rows that where() keeps, and in how many it is empty."""

    levels: Array
    n_empty: int

    @classmethod
    def of(cls, sources: Sources, column: Column) -> ColumnLevels:
        table = sources.table_of(column)
        codes, levels = table.codes(column.name)
        return cls(levels, table.count(codes < 0))


@dataclass
class CensusCounts:
    """What one run over everybody has found."""

    counts: dict[tuple[str, str], float] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    levels: dict[Column, ColumnLevels] = field(default_factory=dict)


@dataclass
class Enrolment(CensusCounts):
    roster: Roster | None = None
    # The where() that has left out each of the roster's groups.
    conditions: tuple[str, ...] = ()
    remarks: tuple[Message, ...] = ()
    # False if it stops after where(), and so has not counted the people without an event.
    is_complete: bool = True


@dataclass(frozen=True)
class Census:
    """Splits what a model leaves out into the two ways of counting it. `listed` columns give their levels."""

    given: GivenTables
    listed: Sequence[Column] = ()

    @cached_property
    def _exposures(self) -> list[Exposure]:
        """Those whose where= leaves episodes out."""
        return [own for own in self.given.model.exposures if own.source.where and not own.source.term]

    @cached_property
    def _derivations(self) -> tuple[Derivation, ...]:
        return self.given.model.derivations

    def is_by_row(self, column: Column) -> bool:
        return column.table is not None and self.given.is_by_row(column)

    @cached_property
    def by_person(self) -> dict[str, list[Column]]:
        """Each piece of the formula whose counts need people to be enrolled, with its columns."""
        model, found = self.given.model, dict[str, list[Column]]()
        selection, response = model.selection, model.response
        assert isinstance(response, EventTimes)
        for condition in selection.conditions:
            if not self.is_by_row(condition):
                found[f"where({condition})"] = [condition]
        for limit in selection.limits:
            found[limit.text] = [bound.column for bound in (limit.first, limit.last) if bound.column]
        for own in self._exposures:
            columns = [column for column in (own.source.where, *own.source.starts) if column]
            if not all(map(self.is_by_row, columns)):
                found[own.term.text] = columns
        # All who have the outcome's own per-person value are among those who are read.
        of_outcome = {own.name for own in derivations_of([response.event]) if own.name == response.event.name}
        for made in self._derivations:
            is_by_row = made.table and not made.days and all(map(self.is_by_row, made.inputs))
            if not is_by_row and made.name not in of_outcome:
                found[made.name or str(made.table)] = [Column(made.name, made.table, made_by=made)]
        found |= {str(column): [column] for column in self.listed if not self.is_by_row(column)}
        if selection.recurrences_only:
            found["recurrences()"] = []
        if model.continuous or response.is_observed_around_events(self.given.tables[None]):
            found["the observation period"] = []
        return found

    @cached_property
    def whole_tables(self) -> set[str | None]:
        """Those that `enrolled` reads for everybody."""
        columns = given_columns(column for own in self.by_person.values() for column in own)
        return {None, *(column.table for column in columns)} & set(self.given.ids)

    def enrolled(self, event_table: str | None, events: Callable[[], Table]) -> Enrolment | None:
        """None if the tables are too long or in a database, or if somebody's row is at fault."""
        given, model = self.given, self.given.model
        for scan in (given.scans[table] for table in self.whole_tables):
            if not scan.is_local or scan.whole._store.source.rough_length() > MOST_ROWS:
                return None
        read = {*self.whole_tables, event_table, *model.selection.series_tables}

        def is_read(*columns: Column) -> bool:
            return all(column.table in read for column in given_columns(columns))

        conditions = tuple(filter(is_read, model.selection.conditions))
        selection = replace(model.selection, conditions=conditions, born=None)
        derivations = [
            own for own in self._derivations if source_of(own.table) in read and is_read(*own.inputs)
        ]
        exposures = [own for own in self._exposures if is_read(*own.source.starts)]
        listed = tuple(filter(is_read, self.listed))
        key = (
            (model.id, model.response, model.continuous, selection, listed),
            tuple((own.name, own.table) for own in derivations),
            tuple(own.term.text for own in exposures),
            frozenset(given.scans[table].key for table in read if table in given.scans),
            frozenset(self.whole_tables),
        )

        def count_rows(sources: Sources) -> None:
            for table in self._joined(self.whole_tables):
                sources.person_of(Column("", table))
            for own in exposures:
                own.source.count_unwanted(sources, own.term.text)

        kept = given.scans[None].kept
        if key not in kept:
            found = Enrolment()
            tables: dict[Any, Table] = dict(given.tables)
            if event_table not in self.whole_tables:
                tables[event_table] = events()
            sources = Sources(
                tables.pop(None), tables, model.id, Clock(model.continuous), _NotedFacts(found.facts)
            )
            try:
                strays = derive(sources, derivations, selection.series_tables, model.needed_parts)
                enrol(sources, model.response, selection, [count_rows])
                sources.count_strays(strays)
                found.levels = {column: ColumnLevels.of(sources, column) for column in listed}
            except (DataError, LimitError) as error:
                if _is_fault_of_all(error):
                    raise
                return kept.setdefault(key, None)
            found.counts, found.conditions = (
                sources.attrition.counts,
                tuple(c for c, _ in sources.left_out_ids),
            )
            left_out = tuple(Ids.of_labels(ids) for _, ids in sources.left_out_ids)
            found.roster = Roster(Ids.of_labels(sources.ids), left_out)
            # All other remarks follow from the facts.
            found.remarks = tuple(r for r in sources.attrition.remarks if r.code == "where-splits-people")
            kept[key] = found
        return kept[key]

    def sifted(self) -> Enrolment | None:
        """In place of `enrolled`, where people have one row each and only where() on its cells picks them."""
        given, model, scan = self.given, self.given.model, self.given.scans[None]
        conditions = tuple(own for own in model.selection.conditions if own.table is None)
        tests = [list(given.conjuncts(condition)) for condition in conditions]
        if set(self.by_person) != {f"where({own})" for own in conditions}:
            return None
        if not all(given.reads_one_column(None, test) for own in tests for test in own):
            return None
        key = ("sifted", conditions, model.id, model.response.time_column, given.key(conditions))
        if key not in scan.kept:
            try:
                scan.kept[key] = self._sifted(conditions, tests)
            except DataError as error:
                if _is_fault_of_all(error):
                    raise
                scan.kept[key] = None
        return scan.kept[key]

    def _sifted(self, conditions: tuple[Column, ...], tests: list[list[Column]]) -> Enrolment | None:
        given, scan, id_header = self.given, self.given.scans[None], self.given.ids[None]
        event, stages = given.model.response.time_column, [scan.everybody(id_header)]
        assert event is not None
        is_in_data = event.table is None and not event.is_derived
        if len(stages[0]) != len(given.tables[None]) or (is_in_data and isinstance(event, Expression)):
            return None
        for number in range(1, len(conditions) + 1):
            accepted = accepted_cells(given, None, [test for own in tests[:number] for test in own])
            if any(
                cells is None or not scan.is_exact_for(header, cells) for header, cells in accepted.items()
            ):
                return None
            stages.append(scan.ids_where(id_header, accepted))
        grouping = RowKindRule(
            given.headers(None, conditions), given.headers(None, [event]) if is_in_data else ()
        )
        if (groups := scan.groups(id_header, grouping)) is None:
            return None
        found = Enrolment(roster=Roster(stages[-1], tuple(stages[:-1])), is_complete=False)
        sources = given.in_groups(None, groups, _NotedFacts(found.facts))

        def count_events(sources: Sources) -> float:
            return sum(sources.table.count(is_filled(sources.table, header)) for header in grouping.filled)

        derive(sources, derivations_of(conditions), given.model.selection.series_tables)
        keep_people(sources, conditions, count_events)
        found.counts, found.conditions = sources.attrition.counts, tuple(c for c, _ in sources.left_out_ids)
        return found

    def _joined(self, tables: set[str | None]) -> list[str]:
        """The tables and parts, among these tables, whose rows the analysis gives to people."""
        used = dict.fromkeys(column.table for column in self.given.model.used_columns)
        return [table for table in used if table and source_of(table) in tables]

    def _tests(self, table: str) -> _RowTests:
        def own(columns: Sequence[Column]) -> list[Column]:
            return [c for c in columns if source_of(c.table) == table and self.is_by_row(c)]

        # So that a code or a condition that no case meets is not reported as never met.
        probes = [Column(d.name, d.table, made_by=d) for d in self._derivations if d.table and _is_test(d)]
        for derivation in self._derivations:
            if derivation.function in ("any", "count") or not derivation.name:
                (condition,) = derivation.inputs
                probes += own([condition]) or filter(_tests_codes, self.given.conjuncts(condition))
        exposures = [e for e in self._exposures if e.term.text not in self.by_person and own(e.source.starts)]
        return _RowTests(own(self.given.model.selection.conditions), exposures, own(probes), own(self.listed))

    def grouping(self, table: str, roster: Roster) -> RowKindRule:
        tests = self._tests(table)
        starts = [
            column for own in tests.exposures for start in own.source.starts for column in _cells_of(start)
        ]
        cells = self.given.headers(table, tests.columns)
        return RowKindRule(cells, self.given.headers(table, starts), roster)

    def tallied(self, table: str, roster: Roster, conditions: Sequence[str]) -> CensusCounts | None:
        """None if the rows are of too many kinds, or if somebody's row is at fault."""
        given, tests = self.given, self._tests(table)
        scan, joined = given.scans[table], self._joined({table})
        key = (tests.key, given.key(tests.columns), given.model.id, given.model.response.time_column)
        key += (given.model.continuous, tuple(joined), roster.key, tuple(conditions))  # type: ignore[assignment]
        if key not in scan.kept:
            found, groups = None, scan.groups(given.ids[table], self.grouping(table, roster))
            try:
                found = groups and self._tallied(table, groups, tests, conditions)
            except DataError as error:
                if _is_fault_of_all(error):
                    raise
            scan.kept[key] = found
        return scan.kept[key]

    def _tallied(
        self, table: str, groups: RowKinds, tests: _RowTests, conditions: Sequence[str]
    ) -> CensusCounts:
        given, found = self.given, CensusCounts()
        model, shared = given.model, given.model.selection.series_tables
        sources = given.in_groups(table, groups, _NotedFacts(found.facts))
        derive(sources, derivations_of(tests.columns), shared, model.needed_parts)
        sources.identify()
        for probe in (probe for probe in tests.probes if probe.name):
            with contextlib.suppress(DataError):
                tested(sources, probe, str(probe), probe.table)
        sources.left_out_ids = [
            (text, np.array([stand_in(scans.LEFT_OUT + k)], dtype=object))
            for k, text in enumerate(conditions)
        ]
        keep_records(sources, tests.conditions, shared)
        sources.event_table = model.response.time_column.table if model.response.time_column else None
        for joined in self._joined({table}):
            if joined in sources.tables:
                sources.person_of(Column("", joined))
        # An empty id is for the fit to refuse, with its row.
        sources.problems.clear()

        def starts_episode(start: Column) -> Array:
            rows = sources.table_of(start)
            flags = (is_filled(rows, header) for header in given.headers(table, _cells_of(start)))
            return np.logical_and.reduce([np.ones(len(rows), bool), *flags])

        for own in tests.exposures:
            own.source.count_unwanted(sources, own.term.text, starts_episode)
        found.counts = sources.attrition.counts
        found.levels = {column: ColumnLevels.of(sources, column) for column in tests.listed}
        return found


class _RowTests(NamedTuple):
    """All that a model asks of single rows of one table."""

    conditions: list[Column]
    exposures: list[Exposure]
    probes: list[Column]
    listed: list[Column]

    @property
    def columns(self) -> list[Column]:
        wanted = [own.source.where for own in self.exposures if own.source.where]
        return [*self.conditions, *wanted, *self.probes, *self.listed]

    @property
    def key(self) -> tuple:
        exposures = tuple(own.term.text for own in self.exposures)
        return tuple(self.conditions), exposures, tuple(self.probes), tuple(self.listed)


def _cells_of(start: Column) -> list[Column]:
    """Without the columns that pick the rows of its part."""
    return [replace(column, made_by=None) for column in start.read_columns]


def _is_test(derivation: Derivation) -> bool:
    return not derivation.name or derivation.function in CODE_TESTS


def _tests_codes(condition: Column) -> bool:
    return any(column.kind == "category" for column in all_columns([condition]))


def _is_fault_of_all(error: Exception) -> bool:
    return isinstance(error, DataError) and error.messages[0].code in _FAULTS_OF_ALL
