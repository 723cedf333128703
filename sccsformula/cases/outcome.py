"""Who may be a case: everybody with a row that could give an event."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sccsformula.cases.ids import IdSet
from sccsformula.cases.row_tests import GivenTables
from sccsformula.cases.scans import RowKindRule
from sccsformula.data.conditions import tested
from sccsformula.data.derived import derive
from sccsformula.data.facts import StudyFacts
from sccsformula.data.sources import missing
from sccsformula.errors import DataError
from sccsformula.language.arguments import Column, derivations_of
from sccsformula.language.expressions import Expression
from sccsformula.language.parts import TablePart, source_of


class CaseRule(NamedTuple):
    """What holds in every row that gives an event. Whatever needs several columns is left to the fit."""

    table: str | None
    # Each reads one column of the table.
    conditions: tuple[Column, ...]
    # The event's time, if it is in the data and reads one column. Most rows there are no events.
    time: Column | None

    @classmethod
    def of(cls, given: GivenTables) -> CaseRule | None:
        event = given.model.response.time_column
        assert event is not None
        conditions = [own for own in given.model.selection.conditions if own.table == event.table]
        if event.times_from:  # earliest() and latest() see the table as it was given.
            event, conditions = event.times_from, []
        table = source_of(event.table)
        if table not in given.ids:
            return None
        if isinstance(event.table, TablePart):
            part = next(own for own in derivations_of([event]) if own.table == event.table and not own.name)
            conditions += part.inputs
        conjuncts = (own for each in conditions for own in given.conjuncts(each))
        tests = tuple(own for own in conjuncts if given.reads_one_column(table, own))
        time = event if table is None and given.reads_one_column(None, event) else None
        return cls(table, tests, time) if table or tests or time else None


def find_cases(given: GivenTables, rule: CaseRule) -> IdSet:
    """The people of an earlier model serve again if their rule asked no more than this one."""
    scan, id_header = given.scans[rule.table], given.ids[rule.table]
    asked = {(test, given.key([test])) for test in rule.conditions}
    asked |= {("time", rule.time)} if rule.time else set()  # type: ignore[arg-type]
    known: list[tuple[set, IdSet]] = scan.kept.setdefault(("cases", id_header, given.model.continuous), [])
    for earlier, cases in sorted(known, key=lambda entry: -len(entry[0])):
        if earlier <= asked:
            return cases
    found = accepted_cells(given, rule.table, rule.conditions)
    accepted = {header: cells for header, cells in found.items() if cells is not None}
    filled = []
    if rule.time:
        (header,) = given.headers(None, [rule.time])
        if not isinstance(rule.time, Expression) and not scan.marks(header).given:
            filled.append(header)
        elif (cells := _passing(given, None, header, [], rule.time)) is not None:
            accepted.setdefault(header, cells)
    known.append((asked, scan.ids_where(id_header, accepted, filled)))
    return known[-1][1]


def accepted_cells(given: GivenTables, table: str | None, tests: Sequence[Column]) -> dict[str, Any]:
    """For each column that some tests read, the distinct cells that pass. None leaves it to the fit."""
    return {
        header: _passing(
            given, table, header, [own for own in tests if header in given.headers(table, [own])]
        )
        for header in given.headers(table, tests)
    }


def _passing(
    given: GivenTables, table: str | None, header: str, tests: Sequence[Column], time: Column | None = None
) -> Any:
    if (groups := given.scans[table].groups(given.ids[table], RowKindRule((header,)))) is None:
        return None
    sources = given.in_groups(table, groups, StudyFacts())
    try:
        derive(sources, derivations_of(tests), given.model.selection.series_tables)
        passes = [tested(sources, test, str(test), table).truth == 1 for test in tests]
        passes += [~missing(sources.raw_times(time)[0])] if time else []
    except DataError:
        return None
    return groups.cells[header].filter(np.logical_and.reduce(passes))
