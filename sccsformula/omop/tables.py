"""The tables of the common data model, and the choice of their rows, in memory or inside a database."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sccsformula.data.io.cells import folded
from sccsformula.data.io.queries import attempt, fetch
from sccsformula.data.io.source import first_few, from_frame, is_expression
from sccsformula.data.table import ReadOptions, Table, label_text, load_table, match_labels
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe


class CdmColumns(NamedTuple):
    person: str
    concept: str
    start: str
    # Empty where the records are single days.
    end: str = ""


def _columns(domain: str, prefix: str) -> CdmColumns:
    return CdmColumns("person_id", f"{domain}_concept_id", f"{prefix}_start_date", f"{prefix}_end_date")


COHORT = CdmColumns("subject_id", "cohort_definition_id", "cohort_start_date", "cohort_end_date")
DRUG_EXPOSURE = _columns("drug", "drug_exposure")
CONDITION_ERA = _columns("condition", "condition_era")
OUTCOMES = (
    COHORT,
    _columns("condition", "condition"),
    CONDITION_ERA,
    CdmColumns("person_id", "observation_concept_id", "observation_date"),
    CdmColumns("person_id", "procedure_concept_id", "procedure_date"),
)
EXPOSURES = (_columns("drug", "drug_era"), DRUG_EXPOSURE, COHORT)
# An export has a file for each table, though it be empty.
_MAY_BE_EMPTY = {
    "death": ("person_id", "death_date"),
    "concept_ancestor": ("ancestor_concept_id", "descendant_concept_id"),
}


def with_moments(*columns: str) -> list[str]:
    """Each column, and after each of dates the one of times that version 6 may fill in its place."""
    return [name + end for name in columns for end in ("", "time") if not end or name.endswith("_date")]


class CdmTable:
    """A table whose rows are chosen before they are fetched."""

    name: str

    @property
    def headers(self) -> Sequence[str]:
        raise NotImplementedError

    def with_ids(
        self, column: str, ids: Sequence[int], listed_in: tuple[CdmTable, str] | None = None
    ) -> Self:
        """The rows with one of `ids`. A database finds them in the table and column `listed_in`, if any."""
        raise NotImplementedError

    def sharing(self, column: str, other: tuple[CdmTable, str]) -> Self:
        """At least the rows whose value is also in another table and column."""
        raise NotImplementedError

    def counts(self, column: str) -> dict[str, int]:
        """The number of rows with each label."""
        raise NotImplementedError

    def fetched(self, *columns: str) -> Table:
        """The rows, with at least those of `columns` that exist."""
        raise NotImplementedError

    def distinct(self, column: str) -> Table:
        """At least one row for each value of the column."""
        raise NotImplementedError

    def has(self, column: str) -> bool:
        return folded(column) in map(folded, self.headers)

    def kind_among(self, kinds: Sequence[CdmColumns]) -> CdmColumns:
        for columns in kinds:
            if any(map(self.has, with_moments(columns.start))):
                return columns
        wanted = ", ".join(columns.start for columns in kinds)
        raise DataError(
            Message(
                "no-column",
                "Table '{table}' needs one of the columns {wanted}. It has {columns}.",
                table=Safe(self.name),
                wanted=Safe(wanted),
                columns=Safe(", ".join(self.headers)),
            )
        )


def cdm_table(source: Any, name: str, options: ReadOptions) -> CdmTable:
    if is_expression(source):
        return _InDatabase(name, source, options)
    try:
        return _InMemory(name, load_table(source, name, options))
    except DataError as error:
        if error.messages[0].code != "no-rows" or name not in _MAY_BE_EMPTY:
            raise
    return _InMemory(name, load_table({column: np.empty(0) for column in _MAY_BE_EMPTY[name]}, name))


@dataclass(frozen=True)
class _InMemory(CdmTable):
    name: str
    table: Table

    @property
    def headers(self) -> Sequence[str]:
        return self.table.columns

    def has(self, column: str) -> bool:
        return self.table.resolve(column) is not None

    def with_ids(
        self, column: str, ids: Sequence[int], listed_in: tuple[CdmTable, str] | None = None
    ) -> Self:
        codes, levels = self.table.labels(column)
        found = match_labels(ids, levels)
        return replace(self, table=self.table.take(np.isin(codes, found[found >= 0])))

    def sharing(self, column: str, other: tuple[CdmTable, str]) -> Self:
        return self

    def counts(self, column: str) -> dict[str, int]:
        codes, levels = self.table.labels(column)
        counts = np.bincount(codes[codes >= 0], minlength=len(levels))
        return {label_text(level): int(count) for level, count in zip(levels, counts, strict=True) if count}

    def fetched(self, *columns: str) -> Table:
        return self.table

    def distinct(self, column: str) -> Table:
        return self.table


@dataclass(frozen=True)
class _InDatabase(CdmTable):
    """Each choice is a subquery, since a list of people sent back would be a table written."""

    name: str
    expression: Any
    options: ReadOptions

    @property
    def headers(self) -> Sequence[str]:
        return self.expression.columns

    def with_ids(
        self, column: str, ids: Sequence[int], listed_in: tuple[CdmTable, str] | None = None
    ) -> Self:
        if listed_in and isinstance(listed_in[0], _InDatabase):
            return self.sharing(column, listed_in)
        values = self._column(column)
        wanted = [str(each) for each in ids] if values.type().is_string() else list(ids)
        return self._filtered(column, lambda: values.isin(wanted))

    def sharing(self, column: str, other: tuple[CdmTable, str]) -> Self:
        if not isinstance(table := other[0], _InDatabase):
            return self
        own, theirs = self._column(column), table._column(other[1])
        if own.type().is_string() != theirs.type().is_string():
            own, theirs = (
                ids if ids.type().is_string() else ids.cast("int64").cast("string") for ids in (own, theirs)
            )
        return self._filtered(column, lambda: own.isin(theirs))

    def counts(self, column: str) -> dict[str, int]:
        found = fetch(
            self.expression.group_by(label=self._column(column)).aggregate(n=self.expression.count())
        )
        found_rows = zip(found["label"].dropna(), found["n"][found["label"].notna()], strict=True)
        counts: Counter[str] = Counter()
        for label, count in sorted(found_rows):
            counts[label_text(label).strip()] += int(count)  # Text of a fixed width is padded.
        return counts

    def distinct(self, column: str) -> Table:
        return replace(self, expression=self.expression.select(self._column(column)).distinct()).fetched(
            column
        )

    def fetched(self, *columns: str) -> Table:
        chosen = {column: self._column(column) for column in columns if self.has(column)}
        source = replace(
            from_frame(fetch(self.expression.select(chosen or self._column(columns[0])))),
            row_word="fetched row",
        )
        return load_table(source, self.name, self.options)

    def _column(self, column: str) -> Any:
        for header in self.headers:
            if folded(header) == folded(column):
                return self.expression[header]
        known = first_few(self.headers[:30], len(self.headers))
        raise DataError(
            Message(
                "no-column",
                "There is no column '{column}' in table '{table}'. The columns are {columns}.",
                column=Safe(column),
                table=Safe(self.name),
                columns=Safe(known),
            )
        )

    def _filtered(self, column: str, condition: Any) -> Self:
        failure = Message(
            "database-failure",
            "Column '{column}' of table '{table}' cannot be matched as an id",
            column=Safe(column),
            table=Safe(self.name),
        )
        return replace(self, expression=attempt(failure, lambda: self.expression.filter(condition())))
