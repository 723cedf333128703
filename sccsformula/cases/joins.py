"""The same questions put to a database, so that of other people only counts leave it."""

from __future__ import annotations

import contextlib
import functools
import operator
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sccsformula.cases import scans
from sccsformula.cases.excerpts import Witnesses, excerpt
from sccsformula.cases.ids import Ids, IdSet, keys_of
from sccsformula.cases.scans import RowKindRule, RowKinds, TableScan
from sccsformula.data.io import cells
from sccsformula.data.io.queries import QuerySource, attempt, fetch
from sccsformula.data.io.streams import NeedsWholeTable
from sccsformula.data.table import Table
from sccsformula.errors import DataError
from sccsformula.messages import Message

# The longest list of ids or cells that is written into a query. No table is ever made in the database.
_MOST_LISTED = 50_000
_FAILURE = Message("database-failure", "The database did not answer the query")
_IN_NUMBERS = (".", ",", "+", "'", " ")
_UNSEEN_PADDING = ("\xa0", "\u200b", "\ufeff")


@contextlib.contextmanager
def _or_whole_table() -> Iterator[None]:
    """A database that cannot answer one of our queries may still send its rows."""
    try:
        yield
    except DataError:
        raise NeedsWholeTable from None


class QueriedIds(IdSet):
    """Ids that stay in their database, as the one column `key` of a query."""

    def __init__(self, query: Any) -> None:
        self.query, self.key = query, uuid.uuid4().hex
        self._size: int | None = None
        self._local: Ids | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the query, since its connection may hold a password."""
        return vars(self) | {"query": None}

    def __len__(self) -> int:
        if self._size is None:
            self._size = int(fetch(self._live().aggregate(n=self._live().count()))["n"].iloc[0])
        return self._size

    def local(self) -> Ids:
        if self._local is None:
            self._local = Ids([keys_of(pa.array(fetch(self._live())["key"]))])
        return self._local

    def _live(self) -> Any:
        if self.query is None:
            raise NeedsWholeTable
        return self.query


class DatabaseScan(TableScan):
    is_local = False

    def __init__(self, whole: Table) -> None:
        super().__init__(whole)
        self._body = whole._store.source.body

    @property
    def _table(self) -> Any:
        if self._body.expression is None:
            raise NeedsWholeTable
        return self._body.expression

    def ids_where(self, id_header: str, accepted: Mapping[str, Any], filled: Sequence[str] = ()) -> IdSet:
        table, key = self._table, self._key(id_header)

        def query() -> Any:
            tests = [_is_among(table[header], wanted) for header, wanted in accepted.items()]
            tests += [~self._is_empty(header) for header in (id_header, *filled)]
            rows = table.filter(*tests)
            return rows.select(key=key).distinct()

        with _or_whole_table():
            return QueriedIds(attempt(_FAILURE, query))

    def is_exact_for(self, header: str, cells: Any) -> bool:
        return _can_be_listed(self._table[header], cells)

    def everybody(self, id_header: str) -> IdSet:
        if ("everybody", id_header) not in self.kept:
            self.kept["everybody", id_header] = self.ids_where(id_header, {})
        return self.kept["everybody", id_header]

    def witnesses(self, header: str) -> Witnesses | None:
        """For text alone: dates that are stored as digits are told from day numbers by the cases' rows."""
        if header not in self._body.expected:
            return None
        if ("witnesses", header) not in self.kept:
            groups = None
            with contextlib.suppress(NeedsWholeTable):
                if self._table[header].type().is_string():
                    groups = self._grouped(self._table, {"0": self._table[header]}, scans.MOST_CELLS)
            is_text = groups is not None and cells.is_string(groups["0"])
            found = (
                Witnesses.of_counts(groups["0"], groups["n"].to_numpy(int)) if groups and is_text else None
            )
            self.kept["witnesses", header] = found
        return self.kept["witnesses", header]

    def _pick(
        self, id_header: str, cases: IdSet, headers: Sequence[str], grouping: RowKindRule | None
    ) -> Table:
        table, key = self._table, self._key(id_header)

        def query() -> Any:
            own = table.filter(_is_one_of(key, self._reachable(cases)), ~self._is_empty(id_header))
            # Under an OR, a database would no longer join, or use an index.
            return own.union(table.filter(self._is_empty(id_header)), distinct=False)

        with _or_whole_table():
            source = QuerySource.of(attempt(_FAILURE, query))
            for header in (id_header, *headers):
                source.expect(header)
            rows = excerpt(source, self, id_header)
        self._body.is_narrowed = True
        return rows

    def _count(self, id_header: str, grouping: RowKindRule) -> RowKinds | None:
        def counted() -> dict[str, pd.Series] | None:
            table = self._table
            columns = [table[header] for header in grouping.cells]
            columns += [~self._is_empty(header) for header in grouping.filled]
            named = {str(position): column for position, column in enumerate(columns)}
            if grouping.roster is None:
                return self._grouped(table, named, scans.MOST_CELLS)
            rows = table.select(**named, key=self._key(id_header), empty=self._is_empty(id_header))
            rows, owner = self._with_owner(rows, grouping.roster)
            return self._grouped(
                rows, {name: rows[name] for name in named} | {"owner": owner}, scans.MOST_CELLS
            )

        try:
            found = attempt(_FAILURE, counted)
        except DataError:
            return None
        if found is None:
            return None
        columns, n_cells = list(found.values()), len(grouping.cells)
        return RowKinds(
            {
                header: pa.chunked_array([pa.array(own)])
                for header, own in zip(grouping.cells, columns, strict=False)
            },
            {
                header: own.to_numpy(bool)
                for header, own in zip(grouping.filled, columns[n_cells:], strict=False)
            },
            found["owner"].to_numpy(int) if "owner" in found else np.zeros(len(found["n"]), int),
            found["n"].to_numpy(int),
        )

    def _with_owner(self, rows: Any, roster: scans.Roster) -> tuple[Any, Any]:
        import ibis

        present = self._reachable(roster.present)
        tests = [(present, scans.IN_DATA, False)]
        tests += [(self._reachable(ids), scans.LEFT_OUT + k, False) for k, ids in enumerate(roster.left_out)][
            ::-1
        ]
        if rows.key.type().is_string() or _holds_text(present):
            tests.append((present, scans.OTHER_ZEROS, True))
        for ids, owner, without_zeros in tests:
            rows = _with_flag(rows, ids, f"is {owner}", without_zeros)
        branches = [(rows[f"is {owner}"], owner) for _, owner, _ in tests]
        return rows, ibis.cases((rows["empty"], scans.EMPTY_ID), *branches, else_=scans.UNKNOWN_ID)

    def _grouped(self, table: Any, columns: Mapping[str, Any], most: int) -> dict[str, pd.Series] | None:
        with _or_whole_table():
            rows = table.select(**columns)
            found = fetch(rows.group_by(list(columns)).aggregate(n=rows.count()).limit(most + 1))
        return found if len(found["n"]) <= most else None

    def _reachable(self, ids: IdSet) -> Any:
        """A query of this database, or else a list."""
        import ibis

        query = ids.query if isinstance(ids, QueriedIds) else None
        if query is not None and ibis.get_backend(query) is ibis.get_backend(self._table):
            return query
        if len(ids) > _MOST_LISTED:
            raise NeedsWholeTable
        return ids.local().keys.to_pylist()

    def _key(self, header: str) -> Any:
        """The id as a whole number or as text, if the database then matches it as we would."""
        column = self._table[header]
        if (kind := column.type()).is_integer():
            return column
        if kind.is_string():
            key = column.strip()
            is_number = _any(key.contains(mark) for mark in _IN_NUMBERS) & (key.lower() == key.upper())
            is_odd = (is_number & (key != ".")) | _any(key.contains(mark) for mark in _UNSEEN_PADDING)
        elif kind.is_floating() or kind.is_decimal():
            key, is_odd = column.cast("int64"), (column != column.floor()) | (column.abs() >= 2**53)
        elif kind.is_uuid():
            return column.cast("string")
        else:
            raise NeedsWholeTable
        if ("odd ids", header) not in self.kept:
            odd = self._table.filter(is_odd)
            with _or_whole_table():
                self.kept["odd ids", header] = fetch(odd.aggregate(n=odd.count()))["n"].iloc[0]
        if self.kept["odd ids", header]:
            raise NeedsWholeTable
        return key

    def _is_empty(self, header: str) -> Any:
        column, marks = self._table[header], self.marks(header).among_labels
        if column.type().is_string():
            return column.isnull() | column.strip().isin(["", *marks])
        numbers = [int(mark) for mark in marks if mark.removeprefix("-").isdecimal()]
        return (
            column.isnull() | column.isin(numbers)
            if numbers and column.type().is_numeric()
            else column.isnull()
        )


def _any(tests: Any) -> Any:
    return functools.reduce(operator.or_, tests)


def _holds_text(ids: Any) -> bool:
    return any(isinstance(id, str) for id in ids) if isinstance(ids, list) else ids.key.type().is_string()


def _alike(key: Any, ids: Any) -> tuple[Any, Any]:
    """Both as text, if either is."""
    if key.type().is_string() == _holds_text(ids):
        return key, ids
    as_text = list(map(str, ids)) if isinstance(ids, list) else ids.select(key=ids.key.cast("string"))
    return key.cast("string"), as_text


def _is_one_of(key: Any, ids: Any) -> Any:
    key, ids = _alike(key, ids)
    return key.isin(ids if isinstance(ids, list) else ids.key)


def _with_flag(rows: Any, ids: Any, name: str, without_zeros: bool) -> Any:
    """By a join, since in a column PostgreSQL would run a large subquery once for each row."""
    key, ids = _alike(rows.key, ids)
    if isinstance(ids, list):
        listed = [id.lstrip("0") for id in ids] if without_zeros else ids
        return rows.mutate(**{name: (_without_zeros(key) if without_zeros else key).isin(listed)})
    if without_zeros:
        key, ids = _without_zeros(key), ids.select(key=_without_zeros(ids.key)).distinct()
    ids = ids.select(other=ids.key).view()
    joined = rows.left_join(ids, key == ids.other)
    return joined.select(*rows.columns, **{name: joined.other.notnull()})


def _without_zeros(text: Any) -> Any:
    import ibis

    def ltrim(text: str, characters: str) -> str: ...  # type: ignore[empty-body]

    return ibis.udf.scalar.builtin(ltrim, signature=(("string", "string"), "string"))(text, "0")


def _can_be_listed(column: Any, wanted: pa.ChunkedArray) -> bool:
    """Whether cells that were fetched are sure to equal the stored ones."""
    kind, types = column.type(), pa.types
    alike = [
        kind.is_string() and types.is_large_string(wanted.type),
        kind.is_integer() and types.is_integer(wanted.type),
        kind.is_boolean() and types.is_boolean(wanted.type),
    ]
    return any(alike) and len(wanted) <= _MOST_LISTED


def _is_among(column: Any, wanted: pa.ChunkedArray) -> Any:
    """True too of other filled cells, if these cannot be listed."""
    among = (
        column.isin(wanted.drop_null().to_pylist()) if _can_be_listed(column, wanted) else column.notnull()
    )
    return among | column.isnull() if wanted.null_count else among
