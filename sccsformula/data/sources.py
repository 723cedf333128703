"""The data and the extra tables of one analysis, read by the columns that its formula names."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.data.clock import IF_EXCEL, Clock
from sccsformula.data.expressions import Evaluator
from sccsformula.data.facts import StudyFacts
from sccsformula.errors import DataError, FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Column
from sccsformula.language.expressions import Expression, node_of
from sccsformula.language.parts import source_of, walk_row
from sccsformula.messages import Count, Message, Safe, followed_by, phrase, restated

if TYPE_CHECKING:
    from sccsformula.data.table import Table

EMPTY = Message("empty-cell", "is empty")
_VARIES = Message("varies-within-person", "varies within a person: it differs from their first row")


def missing(values: Array) -> Array:
    return np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), dtype=bool)


def as_cells(times: Array, dated: bool) -> Array:
    """Times as a table holds them, from which they read back unchanged."""
    if not dated:
        return times
    return np.round(86_400_000 * np.clip(times, -limits.MAX_DAY, limits.MAX_DAY)).astype("datetime64[ms]")


class ImpliedId(Column):
    """The id of a design that names none: each row's number, or one value if the rows are one series."""

    def __str__(self) -> str:
        return self.name.strip("()")

    def values(self, row_numbers: Array) -> Array:
        return np.ones_like(row_numbers) if self == ONE_SERIES else row_numbers

    def added_to(self, table: Table) -> Table:
        if self.name in table.columns:
            return table
        return table.with_columns({self.name: self.values(np.arange(1, len(table) + 1))})


EACH_ROW = ImpliedId("(row)")
ONE_SERIES = ImpliedId("(series)")


@dataclass
class Sources:
    table: Table
    tables: Mapping[str, Table]
    id: Column
    clock: Clock
    study_facts: StudyFacts = field(default_factory=StudyFacts)
    attrition: Attrition = field(default_factory=Attrition)
    # Whether a person's covariates may change from row to row.
    rows_are_periods: bool = False
    # The day of each row, if the rows are dated counts.
    day_column: Column | None = None
    # Each row's person, as a position in `ids`.
    person: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    ids: Any = None
    # How many more people the data hold, whose rows were not read since they have no event.
    n_unread: int = 0
    problems: list[Message] = field(default_factory=list)
    # The extra table whose rows are the events, once no condition is left to remove any.
    event_table: str | None = None
    # Each where() that has left people out, with their ids.
    left_out_ids: list[tuple[str, Array]] = field(default_factory=list)
    # Each table that where() has cut, as it was given, with the positions of the rows that are kept.
    whole: dict[str | None, tuple[Table, Array]] = field(default_factory=dict)
    # As it was written, so that a message can mend it.
    formula: ir.Formula | None = None
    # For each part, the positions of its rows in its table as that was given.
    part_rows: dict[str, Array] = field(default_factory=dict)
    _times: dict[Column, Array] = field(default_factory=dict)
    _joins: dict[str, Array] = field(default_factory=dict)

    @property
    def n_people(self) -> int:
        return len(self.ids) + self.n_unread

    def table_of(self, column: Column) -> Table:
        return self.table if column.table is None else self.tables[column.table]

    def keep_rows(self, table: str | None, rows: Array) -> None:
        """Cut an extra table, or the data before people are identified, down to some positions."""
        current = self.table_of(Column("", table))
        given, kept = self.whole.get(table, (current, None))
        self.whole[table] = given, rows if kept is None else kept[rows]
        if table is None:
            self.table = current.take(rows)
        else:
            self.tables = {**self.tables, table: current.take(rows)}
        if table in self._joins:
            self._joins[table] = self._joins[table][rows]

    def with_rows(self, rows: Array) -> Sources:
        """The same people, with these rows of the data, which may repeat."""
        return replace(self, table=self.table.take(rows), person=self.person[rows], whole={}, _times={})

    def unfiltered(self, table: str | None) -> tuple[Sources, Array | None]:
        """These people with all the rows of one table, and the positions that where() keeps, if it cut any.

        Nothing is counted twice: the result has an attrition of its own.
        """
        if table not in self.whole:
            return self, None
        given, kept = self.whole[table]
        sources = replace(self, attrition=Attrition(), whole={}, _times={}, _joins={})
        person = self.owners_of(given)
        if table is None:
            return replace(sources, table=given, person=person), kept
        return replace(sources, tables={**self.tables, table: given}, _joins={table: person}), kept

    def owners_of(self, table: Table) -> Array:
        """The person of each row of a table, or -1. Nothing is checked or counted."""
        from sccsformula.data.table import match_labels

        codes, levels = table.labels(self.id.name, sort=False)
        return np.append(match_labels(levels, self.ids), -1)[codes]

    def require(self, columns: Iterable[Column]) -> None:
        """One error for all the columns that do not exist."""
        absent = {column: text for column in dict.fromkeys(columns) if (text := self._absence(column))}
        if absent:
            first = next(iter(absent))
            shown = list(dict.fromkeys(absent.values()))[:10]
            if first.table is None or first.table in self.tables:
                names = self.table_of(first).columns
                more = ", ..." if len(names) > 30 else ""
                shown.append(phrase("The columns are: {names}.", names=Safe(", ".join(names[:30]) + more)))
            raise FormulaError(followed_by(*shown, separator="\n"), first.span)

    def _absence(self, column: Column) -> Message | None:
        if column.table is not None and column.table not in self.tables:
            return no_table(column.table, self.tables)
        table = self.table_of(column)
        if table.resolve(column.name) is not None:
            return None
        return Message(
            "no-column",
            "There is no column '{column}' in {_place}.{_hint}",
            column=Safe(column.name),
            _place=Safe(f"table '{column.table}'" if column.table else "the data"),
            _hint=Safe(near_miss(column.name, table.columns, "{!r}")),
        )

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep a data error for later, so that one report holds them all."""
        try:
            yield
        except DataError as error:
            self.problems.extend(error.problems)

    def refuse(self, column: Column, what: Message, rows: Array, advice: Message | None = None) -> None:
        """Record a problem with the rows of a mask, if there are any. The clause `what` gives the code."""
        if rows.any():
            table = self._with_values(column) if isinstance(column, Expression) else self.table_of(column)
            self.problems.append(table.problem(column.name, what, rows, advice))

    def _with_values(self, expression: Expression) -> Table:
        """The table with an expression as one more column, so that a message can quote its values."""
        values, dated = Evaluator(replace(self, problems=[]), table=expression.table).times(expression.node)
        return self.table_of(expression).with_columns({expression.name: as_cells(values, dated)})

    def raise_problems(self) -> None:
        if self.problems:
            raise DataError(*dict.fromkeys(self.problems))

    def times(self, column: Column) -> Array:
        """A column of times on the study's own time line, with NaN for an empty cell."""
        if column not in self._times:
            values, dated = self.any_times(column)
            if dated != self.clock.dated and not missing(values).all():
                held, wanted = ("dates", "day numbers") if dated else ("numbers", "dates")
                raise DataError(
                    Message(
                        "dates-and-numbers",
                        "Column '{column}' holds {held}, but the event times are {wanted}. {_hint}",
                        _hint=Safe(IF_EXCEL),
                        column=Safe(str(column)),
                        held=Safe(held),
                        wanted=Safe(wanted),
                    )
                )
            self._times[column] = values
        return self._times[column]

    def any_times(self, column: Column) -> tuple[Array, bool]:
        """A column of times, and whether they are dates."""
        values, dated = self.raw_times(column)
        if len(values) and not (values.min() >= -limits.MAX_DAY and values.max() <= limits.MAX_DAY):
            huge = (values > limits.MAX_DAY) | (values < -limits.MAX_DAY)
            what = Message("out-of-range", "is infinite or beyond {limit:,} days", limit=Safe(limits.MAX_DAY))
            self.refuse(column, what, huge)
        if values.dtype.kind == "f" and not self.clock.continuous:
            what = Message("fractional-time", "has a time of day" if dated else "is fractional")
            advice = phrase(
                "Times are whole days: {whole_day} takes each to its day. To keep the fractions, add "
                "`+ time(continuous)`, under which a window a:b means (a, b].",
                whole_day=Safe(str(ir.Call("floor", (node_of(column),)))),
            )
            self.refuse(column, what, values > np.floor(values), advice)
        return values.astype(float if values.dtype.kind == "f" else np.int64, copy=False), dated

    def raw_times(self, column: Column) -> tuple[Array, bool]:
        """A column or an expression as times, unchecked, and whether they are dates."""
        if not isinstance(column, Expression):
            return self.table_of(column).times(column.name)
        values, dated = Evaluator(self, table=column.table).times(column.node)
        in_years = any(isinstance(node, ir.Number) and node.unit for node in walk_row(column.node))
        if in_years and not self.clock.continuous:
            # As in obs(dob + 18y, ...), a period holds the whole days that lie inside it.
            values = np.floor(values) if column.is_last_day else np.ceil(values)
        return values, dated

    def numbers(self, column: Column) -> Array:
        """A column or an expression as numbers, with NaN for an empty cell. Truth is 0 or 1."""
        if isinstance(column, Expression):
            return Evaluator(self, table=column.table)(column.node)
        return self.table_of(column).numbers(column.name)

    def on_rows_of(self, table: str | None, column: Column, values: Array) -> Array:
        """A column's values in the rows of a table. A column of the data gives each row its person's."""
        if column.table == table:
            return values
        advice = phrase("It is read beside table '{table}', so it needs one value.", table=Safe(table))
        self.require_fixed(column, values, advice)
        return np.append(values[self.first_rows()], np.nan)[self.person_of(Column("", table))]

    def identify(self) -> None:
        self.person, self.ids = self.table.labels(self.id.name)
        self.refuse(self.id, EMPTY, self.person < 0)

    def person_of(self, column: Column) -> Array:
        """The person of each row of a column's table; -1 for somebody who is not in the data."""
        if column.table is None:
            return self.person
        if column.table not in self._joins:
            self._joins[column.table] = self._join(Column(self.id.name, column.table, column.span))
        return self._joins[column.table]

    def require_id_for(self, column: Column) -> None:
        if column.table and isinstance(self.id, ImpliedId):
            message = (
                f"Table '{column.table}' is joined on the person's id, so the design must name it: case(id)."
            )
            raise FormulaError(message, column.span, code="needs-id")

    def _join(self, key: Column) -> Array:
        from sccsformula.data.table import match_labels

        self.require_id_for(key)
        self.require([key])
        codes, levels = self.table_of(key).labels(key.name, sort=False)
        self.refuse(key, EMPTY, codes < 0)
        found = match_labels(levels, self.ids)
        n_rows = np.bincount(codes + 1, self.table_of(key).weights, len(levels) + 1)[1:].astype(
            int, copy=False
        )
        unknown = self._count_unjoined(key, levels, n_rows, found < 0)
        n_unknown, rows = self.study_facts.total(f"join {key}", np.array([unknown, n_rows.sum()]))
        if n_unknown == rows > 0:
            raise DataError(
                Message(
                    "no-ids-match",
                    "None of the {rows} of table '{table}' has an id that is in the data. "
                    "Ids are labels, so check that '{column}' is written the same way in both (007 is not "
                    "7).",
                    rows=Count(rows, "row"),
                    table=Safe(key.table),
                    column=Safe(key.name),
                )
            )
        return np.append(found, -1)[codes]

    def _count_unjoined(self, key: Column, ids: Array, n_rows: Array, unjoined: Array) -> int:
        """Count the rows without a person under their reasons, and give those whose id is unknown."""
        from sccsformula.data.table import match_labels

        unit = "event" if key.table == self.event_table else "row"
        ids, n_rows = np.asarray(ids)[unjoined], n_rows[unjoined]
        for condition, left_out in self.left_out_ids:
            own = match_labels(ids, left_out) >= 0
            reason = Message(
                "where-false",
                "they are in table '{table}' for people whom {condition} leaves out",
                table=Safe(key.table),
                condition=Safe(condition),
            )
            self.attrition.left_out(n_rows[own].sum(), unit, reason, asked=True)
            ids, n_rows = ids[~own], n_rows[~own]
        self._warn_of_leading_zeros(key, ids, n_rows)
        reason = Message(
            "unknown-id",
            "they are in table '{table}' under an id that is not in the data",
            table=Safe(key.table),
        )
        self.attrition.left_out(n_rows.sum(), unit, reason)
        return int(n_rows.sum())

    def count_strays(self, losses: Attrition) -> None:
        """Count the rows of nobody in the tables that only per-person values and near() have read."""
        joined = {source_of(table) for table in self._joins}
        for loss in losses.losses():
            reason = restated(loss.reason)
            if source_of(reason.fields["table"]) not in joined:
                self.attrition.left_out(loss.count, loss.unit, reason)

    def _warn_of_leading_zeros(self, key: Column, unknown: Array, n_rows: Array) -> None:
        from sccsformula.data.table import label_text

        count = 0
        if len(unknown) and not all(np.asarray(ids).dtype.kind in "iuf" for ids in (unknown, self.ids)):
            known = {label_text(id).lstrip("0") for id in self.ids}
            count = n_rows[[label_text(id).lstrip("0") in known for id in unknown]].sum()
        if count := self.study_facts.total(f"zeros in {key}", int(count)):
            self.attrition.warn(
                Message(
                    "leading-zeros",
                    "Table '{table}' has {rows} left out under an id that differs from one "
                    "in the data only by leading zeros (007 is not 7). If these are the same people, the "
                    "estimates miss those rows: write '{column}' the same way in both.",
                    table=Safe(key.table),
                    rows=Count(count, "row"),
                    column=Safe(key.name),
                )
            )

    def first_rows(self) -> Array:
        """One row for each person."""
        rows = np.zeros(len(self.ids) + 1, dtype=np.int64)
        rows[self.person[::-1]] = np.arange(len(self.person) - 1, -1, -1)
        return rows[:-1]

    def require_fixed(self, column: Column, values: Array, advice: Message | None = None) -> None:
        """Record a problem if a person's rows disagree."""
        if len(self.person) > len(self.ids) > 0:
            own = values[self.first_rows()[self.person]]
            differs = (values != own) & ~missing(values) & ~missing(own) & (self.person >= 0)
            self.refuse(column, _VARIES, differs, advice)


def no_table(name: str, known: Iterable[str]) -> Message:
    how = f" Give it in `tables=`, as `--table {name}=FILE` or in a `table` statement."
    hint = near_miss(name, known, "{!r}") or how
    return Message("no-table", "There is no table '{table}'.{_hint}", table=Safe(name), _hint=Safe(hint))
