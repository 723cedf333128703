"""Bringing the rows of each person, from every table, to one worker."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.cluster.spread import answers, each, partitions, row_numbers
from sccsformula.cluster.table import ShardTable, Vocabulary, as_ids, settled_type, survey
from sccsformula.data.io import cells
from sccsformula.data.io.source import Source
from sccsformula.data.sources import ImpliedId
from sccsformula.data.table import ReadOptions, Table, label_text


@dataclass(frozen=True)
class ShardLayout:
    """What all the pieces of one table share."""

    name: str
    id_header: str
    # A vocabulary or a dtype for each column.
    types: dict[str, Any]
    # The notes and conventions of the whole source, without its rows.
    like: Source
    options: ReadOptions
    # The id, if it is no column of the table.
    implied: ImpliedId | None = None

    def split(self, n_shards: int, frame: pd.DataFrame, numbering: Any) -> list[pd.DataFrame]:
        """The rows for each shard, in their order, indexed by their numbers in the whole table."""
        frame = pd.DataFrame({header: self._typed(header, frame[header]) for header in self.types})
        frame.index = pd.Index(np.arange(len(frame)) + numbering if isinstance(numbering, int) else numbering)
        if self.implied:
            frame[self.id_header] = self.implied.values(frame.index.to_numpy())
        shard = shard_of(frame[self.id_header], n_shards)
        order = np.argsort(shard, kind="stable")
        return [
            frame.take(rows) for rows in np.split(order, np.searchsorted(shard[order], range(1, n_shards)))
        ]

    def _typed(self, header: str, column: pd.Series) -> Any:
        wanted = self.types[header]
        if isinstance(wanted, Vocabulary):
            return wanted.codes(column)
        column = as_ids(column, self.options) if header == self.id_header else column
        return column.astype(wanted) if column.count() else pd.Series(index=column.index, dtype=wanted)

    def table(self, *pieces: pd.DataFrame) -> ShardTable:
        frame = pd.concat(pieces)
        source = replace(self.like, body=frame.reset_index(drop=True), numbering=frame.index.to_numpy())
        vocabularies = {header: kind for header, kind in self.types.items() if isinstance(kind, Vocabulary)}
        return ShardTable.of(self.name, source, vocabularies, self.id_header, self.options)


@dataclass(frozen=True)
class Surveyed:
    layout: ShardLayout
    frames: list[Any]
    numbering: list[Any]
    n_rows: int

    @classmethod
    def of(cls, client: Any, table: Table, headers: list[str], id: str | ImpliedId) -> Surveyed:
        implied, id_header = (None, id) if isinstance(id, str) else (id, id.name)
        frames, numbering = partitions(client, table, headers, id_header)
        source, options = table._store.source, table._store.options
        parts = answers(client, partial(survey, id_header, options), frames)
        types = {h: settled_type(h, table.name, [part.columns[h] for part in parts]) for h in headers}
        like = source.without_rows(
            dict.fromkeys([*headers, id_header]), [*source.later_notes(), *table._store.notes]
        )
        lengths = [part.n_rows for part in parts]
        layout = ShardLayout(table.name, id_header, types, like, options, implied)
        return cls(layout, frames, row_numbers(numbering, lengths), sum(lengths))

    def shuffled(self, client: Any, homes: list[str | None]) -> list[Any]:
        """A future of a table for each shard, on its home worker while that lives."""
        layout = client.submit(partial(replace, self.layout), pure=False)
        size, n_shards = len(self.frames), len(homes)
        splits = each(
            client, ShardLayout.split, [layout] * size, [n_shards] * size, self.frames, self.numbering
        )
        pieces = (each(client, operator.itemgetter(shard), splits) for shard in range(n_shards))
        return [
            client.submit(ShardLayout.table, layout, *own, **placed(home))
            for own, home in zip(pieces, homes, strict=True)
        ]


def placed(home: str | None) -> dict[str, Any]:
    return {"pure": False} | ({"workers": [home], "allow_other_workers": True} if home else {})


def shard_of(ids: pd.Series, n_shards: int) -> np.ndarray:
    """Ids that match across tables, such as 7, 7.0 and "7", share a shard. Empty ones go to the first."""
    if (
        ids.dtype.kind in "iu"
        and not ids.hasnans
        and not (ids >= 10**18).any()
        and not (ids <= -(10**18)).any()
    ):
        return _spread(pd.util.hash_array(ids.to_numpy(np.int64)), n_shards)
    codes, distinct = pd.factorize(ids)
    text = pd.Series(distinct if cells.is_string(ids) else list(map(label_text, distinct)), dtype=cells.TEXT)
    whole = text.str.fullmatch(r"-?[0-9]{1,18}").to_numpy(bool)
    hashes = np.zeros(len(text) + 1, dtype=np.uint64)
    hashes[:-1][whole] = pd.util.hash_array(text[whole].astype(np.int64).to_numpy())
    hashes[:-1][~whole] = pd.util.hash_array(text[~whole].to_numpy(object), categorize=False)
    return _spread(hashes, n_shards)[codes]


def _spread(hashes: np.ndarray, n_shards: int) -> np.ndarray:
    return (hashes % np.uint64(n_shards)).astype(np.min_scalar_type(n_shards))
