"""The data and the extra tables of one analysis, read by the columns that its formula names."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.data.clock import Clock
from sccsformula.data.facts import StudyFacts
from sccsformula.errors import DataError, FormulaError, counted, near_miss
from sccsformula.language.arguments import Column

if TYPE_CHECKING:
    from sccsformula.data.table import Table


def missing(values: Array) -> Array:
    return np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), dtype=bool)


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
    # Each row's person, as a position in `ids`.
    person: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    ids: Any = None
    problems: list[str] = field(default_factory=list)
    _times: dict[Column, Array] = field(default_factory=dict)
    _joins: dict[str, Array] = field(default_factory=dict)

    def table_of(self, column: Column) -> Table:
        return self.table if column.table is None else self.tables[column.table]

    def require(self, columns: Iterable[Column]) -> None:
        """One error for all the columns that do not exist."""
        absent = {column: text for column in dict.fromkeys(columns) if (text := self._absence(column))}
        if absent:
            first = next(iter(absent))
            shown = list(dict.fromkeys(absent.values()))[:10]
            if first.table is None or first.table in self.tables:
                names = self.table_of(first).columns
                more = ", ..." if len(names) > 30 else ""
                shown.append(f"The columns are: {', '.join(names[:30])}{more}.")
            raise FormulaError("\n".join(shown), first.span)

    def _absence(self, column: Column) -> str:
        if column.table is not None and column.table not in self.tables:
            how = f" Give it in `tables=`, as `--table {column.table}=FILE` or in a `table` statement."
            return f"There is no table '{column.table}'.{near_miss(column.table, self.tables, '{!r}') or how}"
        table = self.table_of(column)
        if table.resolve(column.name) is not None:
            return ""
        place = f"table '{column.table}'" if column.table else "the data"
        return (
            f"There is no column '{column.name}' in {place}.{near_miss(column.name, table.columns, '{!r}')}"
        )

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep a data error for later, so that one report holds them all."""
        try:
            yield
        except DataError as error:
            self.problems.extend(error.problems)

    def refuse(self, column: Column, what: str, rows: Array, advice: str = "") -> None:
        """Record a problem with the rows of a mask, if there are any."""
        if rows.any():
            self.problems.append(f"{self.table_of(column).problem(column.name, what, rows)} {advice}".strip())

    def raise_problems(self) -> None:
        if self.problems:
            raise DataError(*dict.fromkeys(self.problems))

    def times(self, column: Column) -> Array:
        """A column of times on the study's own time line, with NaN for an empty cell."""
        if column not in self._times:
            values, dated = self.any_times(column)
            if dated != self.clock.dated and not missing(values).all():
                held, wanted = ("dates", "day numbers") if dated else ("numbers", "dates")
                raise DataError(f"Column '{column}' holds {held}, but the event times are {wanted}.")
            self._times[column] = values
        return self._times[column]

    def any_times(self, column: Column) -> tuple[Array, bool]:
        """A column of times, and whether they are dates."""
        values, dated = self.table_of(column).times(column.name)
        if len(values) and not (values.min() >= -limits.MAX_DAY and values.max() <= limits.MAX_DAY):
            huge = (values > limits.MAX_DAY) | (values < -limits.MAX_DAY)
            self.refuse(column, f"is infinite or beyond {limits.MAX_DAY:,} days", huge)
        if values.dtype.kind == "f" and not self.clock.continuous:
            advice = "Times are whole days unless the design has `+ time(continuous)`."
            self.refuse(
                column, "has a time of day" if dated else "is fractional", values > np.floor(values), advice
            )
        return values.astype(float if values.dtype.kind == "f" else np.int64, copy=False), dated

    def identify(self) -> None:
        self.person, self.ids = self.table.labels(self.id.name)
        self.refuse(self.id, "is empty", self.person < 0)

    def person_of(self, column: Column) -> Array:
        """The person of each row of a column's table; -1 for somebody who is not in the data."""
        if column.table is None:
            return self.person
        if column.table not in self._joins:
            self._joins[column.table] = self._join(Column(self.id.name, column.table, column.span))
        return self._joins[column.table]

    def _join(self, key: Column) -> Array:
        from sccsformula.data.table import match_labels

        self.require([key])
        codes, levels = self.table_of(key).labels(key.name)
        self.refuse(key, "is empty", codes < 0)
        person = np.append(match_labels(levels, self.ids), -1)[codes]
        matched, rows = self.study_facts.total(f"join {key}", np.array([(person >= 0).sum(), len(person)]))
        if rows and not matched:
            raise DataError(
                f"None of the {counted(rows, 'row')} of table '{key.table}' has an id that is in the data. "
                f"Ids are labels, so check that '{key.name}' is written the same way in both (007 is not 7)."
            )
        reason = f"they are in table '{key.table}' under an id that is not in the data"
        self.attrition.left_out((person < 0).sum(), "row", reason)
        return person

    def first_rows(self) -> Array:
        """One row for each person."""
        rows = np.zeros(len(self.ids) + 1, dtype=np.int64)
        rows[self.person[::-1]] = np.arange(len(self.person) - 1, -1, -1)
        return rows[:-1]

    def require_fixed(self, column: Column, values: Array, advice: str = "") -> None:
        """Record a problem if a person's rows disagree."""
        if len(self.person) > len(self.ids) > 0:
            own = values[self.first_rows()[self.person]]
            differs = (values != own) & ~missing(values) & ~missing(own) & (self.person >= 0)
            self.refuse(column, "varies within a person: it differs from their first row", differs, advice)
