"""Every combination of the levels of some columns, and the few rows that a model needs in each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sccsformula.arrays import Array
from sccsformula.cases.census import ColumnLevels
from sccsformula.data.sources import ImpliedId, Sources
from sccsformula.data.table import label_text, match_labels
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, LimitError
from sccsformula.language import ir
from sccsformula.language.arguments import Column, in_given_table
from sccsformula.language.edit import update
from sccsformula.language.expressions import node_of
from sccsformula.language.parts import TablePart, source_of, title_of, with_condition
from sccsformula.language.tree import all_of
from sccsformula.messages import Count, Message, Safe

MOST_COMBINATIONS = 1_000_000

# A position in the levels of each column.
Combination = tuple[int, ...]


class _LevelWithLineBreak(ir.Text):
    """No text can spell this string, but a cell of the data can hold it, and a screen must still fit it."""

    def _check(self) -> None:
        pass


class _Groups:
    """The rows that hold each code, found without a pass over the table."""

    def __init__(self, codes: Array, size: int) -> None:
        self._order = np.argsort(codes, kind="stable")
        self._starts = np.searchsorted(codes[self._order], np.arange(size + 1))

    def rows(self, codes: Array) -> Array:
        starts = self._starts[codes]
        sizes = self._starts[codes + 1] - starts
        offsets = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return np.sort(self._order[offsets + np.arange(len(offsets))])


class Combinations:
    """Making one reads, joins and checks the tables, which no combination then does again."""

    def __init__(self, request: Request, columns: Sequence[Column]) -> None:
        design = request.design()
        self.request, self.columns = request, tuple(columns)
        cases = request.case_tables(design, columns)
        # The same, with only the rows of those who are a case in some combination.
        self.on_cases = request.on(cases)
        given = self.on_cases.sources(design)
        self.fault: DataError | None
        try:
            checked, self.fault = request.people(design).sources, None
        except DataError as error:
            # Rows can be at odds with each other and yet sound within each combination.
            checked, self.fault = given, error
        # The formula's own where() has its say on which levels there are.
        at_hand = (in_given_table(column) if self.fault else column for column in columns)
        known = cases.levels if cases and not self.fault else {}
        found = [known.get(column) or ColumnLevels.of(checked, column) for column in at_hand]
        self.levels = [own.levels for own in found]
        self.without_level = [own.n_empty for own in found]
        self.notes = cases.notes if cases else []
        self.attrition = checked.attrition
        self._check_size()
        self._by_person: dict[str | None, _Groups] = {}
        if self.fault is None and not isinstance(design.model.id, ImpliedId):
            time = design.model.response.time_column
            # Where only cases count, people without a row of the combination's events can go at once.
            events = (time.times_from or time).table if time and design.model.selection.cases_only else None
            self._deciding = [t for t in dict.fromkeys([events, None]) if any(c.table == t for c in columns)]
            joined = {column.table for column in design.model.columns} - design.model.selection.series_tables
            self._index(given, joined | {None})

    def __iter__(self) -> Iterator[Combination]:
        return itertools.product(*(range(len(levels)) for levels in self.levels))

    def name(self, combination: Combination) -> str:
        """By its levels, which stay the same in whatever order the data have them."""
        return repr([label_text(own[k]) for own, k in zip(self.levels, combination, strict=True)])

    def conditions(self, combination: Combination) -> tuple[ir.Call, ...]:
        calls = []
        for column, levels, position in zip(self.columns, self.levels, combination, strict=True):
            node = node_of(in_given_table(column))
            text = label_text(levels[position])
            level = _LevelWithLineBreak(text) if "\n" in text or "\r" in text else ir.Text(text)
            calls.append(ir.Call("where", (ir.Binary("==", node, level),)))
        return tuple(calls)

    def on_all_rows(self, combination: Combination) -> Request:
        formula = self.request.formula
        narrowed: dict[TablePart, list[ir.Node]] = {}
        for column, condition in zip(self.columns, self.conditions(combination), strict=True):
            if isinstance(part := column.table, TablePart):
                narrowed.setdefault(part, [part.node.condition]).extend(condition.arguments)
            else:
                formula = update(formula, ir.Fragment(design=condition))
        # where() leaves a part as it is. The part keeps its name, and so do its coefficients.
        for part, tests in sorted(narrowed.items(), key=lambda entry: -len(entry[0])):
            formula = with_condition(formula, part, all_of(tests), title_of(part))
        return replace(self.request, formula=formula)

    def on_own_rows(self, combination: Combination) -> Request | None:
        """The same model on the people who can take part in it, with all their rows. None if nobody can."""
        request = replace(self.on_cases, formula=self.on_all_rows(combination).formula)
        if not (self._by_person and self._deciding):
            return request
        people = self._people(combination)
        if not len(people):
            return None
        rows = {table: groups.rows(people) for table, groups in self._by_person.items()}
        tables = {name: own.take(rows[name]) if name in rows else own for name, own in request.tables.items()}
        return replace(request, table=request.table.take(rows[None]), tables=tables)

    def _people(self, combination: Combination) -> Array:
        people = None
        for table in self._deciding:
            own = [k for k, column in enumerate(self.columns) if column.table == table]
            table = source_of(table)
            if people is None:
                rows = self._by_level[own[0]].rows(np.array([combination[own[0]]]))
            else:
                rows = self._by_person[table].rows(people)
            for k in own:
                rows = rows[self._codes[k][rows] == combination[k]]
            people = np.unique(self._person[table][rows])
            people = people[people >= 0]
        assert people is not None
        return people

    def _index(self, given: Sources, tables: set[str | None]) -> None:
        ids = given.table.labels(given.id.name).levels
        self._person: dict[str | None, Array] = {}
        for table in tables:
            rows = given.table_of(Column("", table))
            if rows.resolve(given.id.name) is not None:
                self._person[table] = _positions(*rows.labels(given.id.name), ids)
                self._by_person[table] = _Groups(self._person[table], len(ids))
        self._codes = [
            _positions(*given.table_of(in_given_table(column)).codes(column.name), levels)
            for column, levels in zip(self.columns, self.levels, strict=True)
        ]
        self._by_level = [_Groups(c, len(levels)) for c, levels in zip(self._codes, self.levels, strict=True)]

    def _check_size(self) -> None:
        for column, levels in zip(self.columns, self.levels, strict=True):
            if not len(levels):
                raise DataError(
                    Message(
                        "nothing-screened",
                        "Column '{column}' is empty in every row, so there is nothing to screen.",
                        column=Safe(str(column)),
                    )
                )
        if (size := math.prod(map(len, self.levels))) > MOST_COMBINATIONS:
            raise LimitError(
                Message(
                    "too-many-combinations",
                    "There are {combinations}, and the limit is {limit:,}. "
                    "Screen fewer columns, or keep some levels with where().",
                    combinations=Count(size, "combination"),
                    limit=Safe(MOST_COMBINATIONS),
                )
            )


def _positions(codes: Array, levels: Array, among: Array) -> Array:
    """Each row's position in `among`, or -1."""
    return np.append(match_labels(levels, among), -1)[codes]
