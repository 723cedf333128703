"""From whole tables to those of the cases: find them, take their rows, and count what the others lose."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sccsformula.cases.census import Census, ColumnLevels, Enrolment, KnownFacts
from sccsformula.cases.outcome import CaseRule, find_cases
from sccsformula.cases.passes import LocalScan
from sccsformula.cases.row_tests import GivenTables
from sccsformula.cases.scans import Roster, RowKindRule, TableScan
from sccsformula.data.enrol import NOT_A_CASE
from sccsformula.data.io.options import how_to_set
from sccsformula.data.io.streams import NeedsWholeTable
from sccsformula.data.responses import EventTimes
from sccsformula.data.sources import ImpliedId, Sources
from sccsformula.data.table import Table, load_table
from sccsformula.language.arguments import Column
from sccsformula.messages import Message, Safe, followed_by, phrase
from sccsformula.plan.model import Model

# While no table is longer, checking everybody costs no more than finding the cases.
SMALL_ROWS = 10_000
# Looked at, where the data have them, for signs that obs() is wrong.
_DEFAULT_BOUNDS = (Column("start"), Column("end"))


@dataclass
class CaseTables:
    """The cases' rows as ordinary tables, and what their enrolment must know of everybody else."""

    table: Table
    tables: Mapping[str, Table]
    counts: dict[tuple[str, str], float] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    levels: dict[Column, ColumnLevels] = field(default_factory=dict)
    enrolment: Enrolment | None = None
    # The people in the data who were not read.
    n_unread: int = 0
    # False if where() may have left some of them out, uncounted.
    are_unread_kept: bool = True
    notes: list[Message] = field(default_factory=list)

    @contextlib.contextmanager
    def enrolling(self, sources: Sources) -> Iterator[None]:
        """The counts that `sources` record inside are those of everybody."""
        attrition, enrolment = sources.attrition, self.enrolment
        sources.study_facts, attrition.known = KnownFacts(self.facts), self.counts
        sources.n_unread = self.n_unread if self.are_unread_kept else 0
        yield
        attrition.known = {}
        if enrolment and enrolment.roster:
            sources.n_unread = len(enrolment.roster.present) - len(sources.ids)
            attrition.counts |= {
                key: self.counts[key] for key in enrolment.counts if key not in attrition.counts
            }
        if not (enrolment and enrolment.is_complete):
            attrition.left_out(sources.n_unread if enrolment else self.n_unread, "person", NOT_A_CASE)
        for note in (*(enrolment.remarks if enrolment else ()), *self.notes):
            attrition.note(note)


def case_tables(
    model: Model,
    table: Table,
    tables: Mapping[str, Table],
    counts_everybody: bool = True,
    listed: Sequence[Column] = (),
) -> CaseTables | None:
    """None if everybody is to be read. The `listed` columns give their levels among everybody."""
    if not (given := _given(model, table, tables)) or not (rule := CaseRule.of(given)):
        return None
    if listed and rule.time:  # A screen counts the events that where() leaves out in each combination.
        rule = rule._replace(conditions=())
    try:
        return _Narrowing(given, rule, Census(given, listed)).tables(counts_everybody)
    except NeedsWholeTable:
        return None


def _given(model: Model, data: Table, extra: Mapping[str, Table]) -> GivenTables | None:
    if not model.selection.cases_only or not isinstance(model.response, EventTimes):
        return None
    tables: dict[str | None, Table] = {None: data}
    tables |= {column.table: extra[column.table] for column in model.columns if column.table}
    if isinstance(model.id, ImpliedId) or any(own.read_options.check_all for own in tables.values()):
        return None
    if not all(own.is_as_given for own in tables.values()):
        return None
    joined = {name: own for name, own in tables.items() if name not in model.selection.series_tables}
    if all(own._store.source.rough_length() <= SMALL_ROWS for own in joined.values()):
        return None
    ids = {name: header for name, own in joined.items() if (header := own.resolve(model.id.name))}
    return GivenTables(model, tables, {name: _scan(own) for name, own in tables.items()}, ids)


def _scan(table: Table) -> TableScan:
    store = table._store
    if store.scan is None:
        from sccsformula.cases.joins import DatabaseScan

        store.scan = (DatabaseScan if store.source.is_in_database else LocalScan)(table)
    return store.scan


class _Narrowing:
    def __init__(self, given: GivenTables, rule: CaseRule, census: Census) -> None:
        self.given, self.rule, self.census = given, rule, census
        self.own: dict[str | None, Table] = {}

    def tables(self, counts_everybody: bool) -> CaseTables | None:
        given, data = self.given, self.given.scans[None]
        if self._holds_mostly_cases():
            return None
        self.cases = find_cases(given, self.rule)
        data.expects_everybody(given.ids[None])
        found = CaseTables(self._rows(None), {})
        uncounted = self._count(found) if counts_everybody else self._recall(found)
        found.tables = {name: self._rows(name) for name in given.tables if name is not None}
        if not len(found.table):
            return None
        if any(len(self._rows(name)) < len(given.tables[name]) for name in given.ids):
            found.notes.append(_unchecked_note(uncounted))
        return found

    def _holds_mostly_cases(self) -> bool:
        """A file of cases, with no other table, is quicker read than searched."""
        time, scan = self.rule.time, self.given.scans[None]
        if len(self.given.ids) > 1 or self.rule.conditions or time is None:
            return False
        return isinstance(scan, LocalScan) and scan.is_mostly_filled(*self.given.headers(None, [time]))

    def _rows(self, name: str | None, grouping: RowKindRule | None = None) -> Table:
        given, whole = self.given, self.given.tables[name]
        if name not in self.own:
            self.own[name] = whole
            if name in given.ids:
                columns = [*given.model.columns_in(given.tables[None]), *self.census.listed]
                present = [bound for bound in _DEFAULT_BOUNDS if bound.name in given.tables[None].columns]
                headers = (
                    given.ids[name],
                    *given.headers(name, columns),
                    *(c.name for c in present if name is None),
                )
                rows = given.scans[name].rows_of(given.ids[name], self.cases, headers, grouping)
                self.own[name] = load_table(rows, whole.name)
        return self.own[name]

    def _n_unread(self, rows: Table) -> int:
        given = self.given
        if len(rows) == len(given.tables[None]):
            return 0
        key = ("people among", given.ids[None], self.cases.key)
        if key not in (kept := given.scans[None].kept):
            kept[key] = len(rows.labels(given.ids[None], sort=False).levels)
        return len(given.scans[None].everybody(given.ids[None])) - kept[key]

    def _count(self, found: CaseTables) -> list[str]:
        """Fill in the counts of everybody, and give the pieces of the formula that lack them."""
        given, census, events = self.given, self.census, self.rule.table
        has_others = len(found.table) < len(given.tables[None])
        enrolment = None
        if census.by_person and has_others:
            enrolment = census.enrolled(events, lambda: self._rows(events)) or census.sifted()
        uncounted = list(census.by_person) if has_others and not enrolment else []
        if enrolment and enrolment.roster:
            found.enrolment, roster, conditions = enrolment, enrolment.roster, enrolment.conditions
            found.counts |= enrolment.counts
            found.facts |= enrolment.facts
            found.levels |= enrolment.levels
        else:
            roster, conditions = Roster(given.scans[None].everybody(given.ids[None])), ()
        found.n_unread, found.are_unread_kept = self._n_unread(found.table), not uncounted
        # Without an enrolment it is not known whose episodes a where() has taken out already.
        knows_episodes = enrolment or all(map(census.is_by_row, given.model.selection.conditions))
        for name in given.ids:
            if name is None or (enrolment and name in census.whole_tables):
                continue
            rows = self._rows(name, census.grouping(name, roster))
            if not has_others and len(rows) == len(given.tables[name]):
                continue
            if (tally := census.tallied(name, roster, conditions)) is None:
                uncounted.append(f"table '{name}'")
                continue
            found.counts |= {
                key: n for key, n in tally.counts.items() if knows_episodes or key[0] != "episode"
            }
            found.facts |= tally.facts
            found.levels |= tally.levels
            given.scans[name].kept.setdefault(("facts", self._tables_key), {}).update(tally.facts)
        return uncounted

    def _recall(self, found: CaseTables) -> list[str]:
        """For a refit, whose attrition is seldom shown, nobody is counted again."""
        for scan in self.given.scans.values():
            found.facts |= scan.kept.get(("facts", self._tables_key), {})
        found.n_unread = self._n_unread(found.table)
        found.are_unread_kept = not self.given.model.selection.conditions or not self.census.by_person
        return ["this refit"]

    @property
    def _tables_key(self) -> tuple[str, Column]:
        return self.given.scans[None].key, self.given.model.id


def _unchecked_note(uncounted: Sequence[str]) -> Message:
    note = Message(
        "others-not-checked",
        "The rows of people without an event were not checked. To check them too: {option}.",
        option=Safe(how_to_set("check_all", True)),
    )
    partial = phrase("For {pieces}, the counts are of the cases alone.", pieces=Safe(", ".join(uncounted)))
    return followed_by(note, partial) if uncounted else note
