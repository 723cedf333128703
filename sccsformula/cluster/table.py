"""One worker's rows of a table, which are typed, read and refused as in the whole table.

Alone, a partition could take 03/04/2021 for another day, or a factor for a number. So text and categories
become codes into one vocabulary, which every worker reads in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.data.io import cells, digit_dates
from sccsformula.data.io.columns import ColumnStore, as_numbers
from sccsformula.data.io.labels import Labels, encode, rounded_labels
from sccsformula.data.io.missing import MissingMarks
from sccsformula.data.io.source import Fault, Source, TypedColumn
from sccsformula.data.table import ColumnRef, ReadOptions, Table, of_table, row_positions
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe

# Whether a column is words or damaged numbers goes by most of its rows; this many cells stand for them.
_WEIGHT = 4000


class ColumnSurvey(NamedTuple):
    """One column of one partition. `counts` of its distinct cells are given if it may need a vocabulary."""

    empty: pd.Series
    filled: int
    counts: pd.Series | None


class Survey(NamedTuple):
    n_rows: int
    columns: dict[str, ColumnSurvey]


def survey(id_header: str, options: ReadOptions, frame: pd.DataFrame) -> Survey:
    columns = {}
    for header in frame:
        column = as_ids(frame[header], options) if header == id_header else frame[header]
        coded = header != id_header and (_is_text(column) or _may_be_dates(column, options))
        counts = column.value_counts(sort=False) if coded else None
        columns[header] = ColumnSurvey(column.iloc[:0].copy(), int(column.count()), counts)
    return Survey(len(frame), columns)


def _is_text(column: pd.Series) -> bool:
    return cells.is_string(column) or isinstance(column.dtype, pd.CategoricalDtype)


def _may_be_dates(column: pd.Series, options: ReadOptions) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    numbers = as_numbers(MissingMarks.of(options, str(column.name)).blanked(column))
    return options.dates != "none" and digit_dates.may_be_dates(numbers)


def as_ids(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Ids are too many for a vocabulary, so those in text stay labels, as they are written."""
    marks = MissingMarks.of(options, str(column.name)).among_labels
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = cells.plain(pd.Series(column.cat.categories.array))
        column = pd.Series(_nullable(labels).array.take(column.cat.codes.to_numpy(), allow_fill=True))
    if not cells.is_string(column):
        return column
    return cells.text_series(cells.composed(cells.without(cells.trimmed(column), marks)))


def _nullable(column: pd.Series) -> pd.Series:
    return column.convert_dtypes() if column.dtype.kind in "iub" else column


@dataclass(frozen=True)
class Vocabulary:
    """The distinct cells of a column. Code 0 is an empty cell."""

    counts: pd.Series
    categories: pd.Index | None

    def codes(self, column: pd.Series) -> np.ndarray:
        if not column.count():
            return np.zeros(len(column), dtype=np.int32)
        own, distinct = pd.factorize(column)
        return np.append(self.counts.index.get_indexer(np.asarray(distinct)) + 1, 0).astype(np.int32)[own]

    def cells(self) -> pd.Series:
        """The cell of each code, and then some again in proportion to their rows."""
        counts, codes = self.counts.to_numpy(), np.arange(len(self.counts))
        again = np.repeat(codes, np.minimum(counts - 1, counts * _WEIGHT // max(1, counts.sum())))
        values = _nullable(pd.Series(self.counts.index)).array
        values = values.take(np.concatenate([[-1], codes, again]), allow_fill=True)
        return pd.Series(values if self.categories is None else pd.Categorical(values, self.categories))


def settled_type(header: str, table: str, parts: list[ColumnSurvey]) -> Vocabulary | Any:
    """The vocabulary of a column, or else the dtype that all its partitions can take."""
    filled = [part for part in parts if part.filled]
    if not filled:
        return np.dtype(float)
    if len({"text" if _is_text(part.empty) else _kind(part.empty) for part in filled}) > 1:
        kinds = " and ".join(dict.fromkeys(str(part.empty.dtype) for part in filled))
        raise DataError(
            Message(
                "mixed-types",
                "Column '{column}'{_of} is stored as {types} in different partitions. Give it one type.",
                column=Safe(header),
                _of=of_table(table),
                types=Safe(kinds),
            )
        )
    if all(part.counts is not None for part in filled):
        return _vocabulary(filled)
    common = pd.concat([part.empty for part in filled])
    return (common if len(filled) == len(parts) else _nullable(common)).dtype


def _kind(column: pd.Series) -> str:
    return "f" if column.dtype.kind in "iuf" else column.dtype.kind


def _vocabulary(parts: list[ColumnSurvey]) -> Vocabulary:
    declared = all(isinstance(part.empty.dtype, pd.CategoricalDtype) for part in parts)
    tallies = [part.counts.set_axis(part.counts.index.tolist()) for part in parts if part.counts is not None]
    counts = pd.concat(tallies).groupby(level=0, sort=not declared).sum().astype(np.int64)
    return Vocabulary(counts[counts > 0], counts.index if declared else None)


class _UnevenSource(Source):
    """Columns of different lengths, in a list."""

    def column(self, position: int) -> pd.Series:
        return self.body[position]


class _Vocabularies(ColumnStore):
    def __init__(self, vocabularies: dict[str, Vocabulary], like: Source, options: ReadOptions) -> None:
        body = [vocabulary.cells() for vocabulary in vocabularies.values()]
        super().__init__(_UnevenSource(tuple(vocabularies), body, usual_decimal=like.usual_decimal), options)
        self.vocabularies = vocabularies

    def _note_mark(self, name: str, mark: str, count: int) -> None:
        counts = self.vocabularies[name].counts
        super()._note_mark(name, mark, counts[counts.index.str.strip(cells.PADDING) == mark].sum())


@dataclass(frozen=True, eq=False, repr=False)
class ShardTable(Table):
    """A coded column is a choice of rows from its vocabulary, and `_store` holds the codes."""

    id_header: str = ""
    # Planning starts again after each question about the whole study, and this is its costliest step.
    _labels: dict[tuple[str, bool], Labels] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        name: str,
        source: Source,
        vocabularies: dict[str, Vocabulary],
        id_header: str,
        options: ReadOptions,
    ) -> ShardTable:
        words = _Vocabularies(vocabularies, source, options)
        coded = tuple((h, ColumnRef(words, k, source.body[h].to_numpy())) for k, h in enumerate(vocabularies))
        return cls(name, ColumnStore(source, options), None, coded, id_header)

    @property
    def notes(self) -> list[Message]:
        return super().notes + (Table(self.name, self._added[0][1].store).notes if self._added else [])

    def labels(self, name: str, sort: bool = True) -> Labels:
        if (name, sort) not in self._labels:
            self._labels[name, sort] = self._read_labels(name, sort)
        return self._labels[name, sort]

    def _read_labels(self, name: str, sort: bool) -> Labels:
        ref = self._ref(name)
        if ref.store is not self._store:
            if fault := rounded_labels(column := ref.store[ref.position]):
                raise self._refusal(name, fault)
            codes, levels = encode(column.values, sort)
            return Labels(codes if ref.rows is None else codes[ref.rows], levels)
        if not cells.is_string(text := ref.store.raw(ref.position)):
            return super().labels(name, sort)
        if fault := rounded_labels(TypedColumn(text, numbers=text)):
            raise self._refusal(name, fault)
        return encode(ref.kept(text), sort)

    def _refusal(self, name: str, fault: Fault) -> DataError:
        coded = [(header, ref) for header, ref in self._added if isinstance(ref.store, _Vocabularies)]
        codes = {header: self._store.source.body[header].to_numpy() for header, _ in coded}
        added = tuple((header, ref._replace(rows=codes[header])) for header, ref in coded)
        header = self.resolve(name)
        rows = np.isin(codes[header], row_positions(fault.rows)) if header in codes else fault.rows
        whole = replace(self, _rows=None, _added=added)
        return DataError(whole.problem(name, fault.what, rows, fault.advice))
