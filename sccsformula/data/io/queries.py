"""An Ibis table expression as a source, of which only the columns in use are fetched."""

from __future__ import annotations

import contextlib
import datetime as dt
import decimal
import warnings
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from sccsformula import limits
from sccsformula.data.io.cells import local_times, plain
from sccsformula.data.io.connections import time_zone
from sccsformula.data.io.source import Source
from sccsformula.errors import DataError, SccsError, UsageError
from sccsformula.messages import Aside, Message, phrase
from sccsformula.passwords import without_password

Answer = TypeVar("Answer")

_BATCH = 100_000
_LAST_DAY = dt.date(9999, 12, 31)
_LOCAL = " (local)"
_FEWEST_MOMENTS = 10


def attempt(failure: Message, work: Callable[[], Answer], address: str = "") -> Answer:
    """The result of talking to a database, or the error `failure`, without the password in `address`."""
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Of Ibis's own calls.
            return work()
    except (SccsError, MemoryError):
        raise
    except Exception as error:  # Each driver has errors of its own.
        cause = without_password(str(error), address)
        cause = " ".join(cause.split())[:300].rstrip(".") or type(error).__name__
    # Raised out here, so that a traceback does not show the driver's error as its context.
    raise DataError(Message(failure.code, "{failure}{cause}.", failure=failure, cause=Aside(f": {cause}")))


def fetch(expression: Any) -> dict[str, pd.Series]:
    """The rows of a table expression, refused as soon as they are too many for memory."""
    failure = Message("database-failure", "The database did not answer the query")
    return attempt(failure, lambda: _fetch(expression))


def _fetch(expression: Any) -> dict[str, pd.Series]:
    import ibis
    from ibis.expr.operations import InMemoryTable, ScalarUDF
    from ibis.expr.operations.udf import InputType

    backend = ibis.get_backend(expression)
    own = expression.op().find((InMemoryTable, ScalarUDF))
    is_plain_sql = all(getattr(node, "__input_type__", None) is InputType.BUILTIN for node in own)
    if backend.name == "sqlite" and is_plain_sql:
        return _fetch_as_stored(backend, expression)
    kinds = dict(expression.schema().items())
    columns = {name: _fetchable(expression[name], backend) for name in kinds}
    zoned = [name for name, kind in kinds.items() if kind.is_timestamp() and kind.timezone]
    if zoned and (zone := time_zone(backend)):
        for name in zoned:
            columns[name] = _fetchable(_on_clocks("UTC", expression[name]), backend)
            columns[name + _LOCAL] = _fetchable(_on_clocks(zone, expression[name]), backend)
    expression = expression.select(columns)
    batches, size = [], 0
    if "duckdb" not in type(getattr(backend, "con", None)).__module__:
        reader = expression.to_pyarrow_batches(chunk_size=_BATCH, limit=None)
    elif is_plain_sql:  # Ibis's own batches fail on DuckDB 2.
        reader = pa.RecordBatchReader.from_stream(backend.con.sql(backend.compile(expression)))
    else:
        reader = expression.to_pyarrow(limit=None).to_reader()
    with reader:
        for batch in reader:
            batches.append(batch)
            _check_memory(3 * (size := size + batch.nbytes))
        table = pa.Table.from_batches(batches, None if batches else reader.schema)
    return {name: _fetched_column(table, name, kind) for name, kind in kinds.items()}


def _on_clocks(zone: str, moments: Any) -> Any:
    """The database converts, since it knows zones under names of its own."""
    import ibis

    def timezone(zone: str, moment: Any) -> Any: ...

    signature = ((ibis.dtype("string"), moments.type()), ibis.dtype("timestamp"))
    return ibis.udf.scalar.builtin(timezone, signature=signature)(zone, moments)


def _fetched_column(table: pa.Table, name: str, kind: Any) -> pd.Series:
    if kind.is_decimal() and not pa.types.is_decimal(table[name].type):
        cells = [cell and decimal.Decimal(cell) for cell in table[name].to_pylist()]
        return plain(pd.Series(cells, dtype=object))
    column = plain(table[name])
    if name + _LOCAL not in table.column_names:
        return column
    local = plain(table[name + _LOCAL])
    zone = _zone_of_midnights(column, local)
    return local if zone is None else local_times(column.dt.tz_localize("UTC").dt.tz_convert(zone))


def _zone_of_midnights(utc: pd.Series, local: pd.Series) -> str | None:
    """Moments that are all midnight in one zone are its dates, which another zone might move a day back.

    Any one time of day is midnight somewhere, so a zone other than UTC must show itself by its summer time.
    """
    known = utc < pd.Timestamp(_LAST_DAY)
    times, local_clock = ((own - own.dt.normalize()).unique() for own in (utc[known], local[known]))
    if not len(times) or times.max() == pd.Timedelta(0):
        return "UTC"
    moments = pd.DatetimeIndex(utc[known].unique(), tz="UTC")
    if len(times) != 2 or len(local_clock) == 1 or len(moments) < _FEWEST_MOMENTS:
        return None
    for zone in sorted(zoneinfo.available_timezones()):
        shown = moments.tz_convert(zone).tz_localize(None)
        if (shown == shown.normalize()).all():
            return zone
    return None


def _fetchable(column: Any, backend: Any) -> Any:
    kind = column.type()
    if kind.is_decimal() and backend.name == "postgres":  # It may have more digits than Arrow holds.
        return column.cast("string")
    if kind.is_timestamp() and kind.scale == 9 and backend.name == "duckdb":  # These end in 2262.
        return column
    if kind.is_date() or kind.is_timestamp():  # The date "infinity" is an open end like any other.
        last = _LAST_DAY if kind.is_date() else dt.datetime.combine(_LAST_DAY, dt.time())
        return (column > last).ifelse(last, column).cast(kind)
    if kind.is_numeric() or kind.is_boolean() or kind.is_string() or kind.is_interval() or kind.is_binary():
        return column
    return column if kind.is_null() else column.cast("string")


def _fetch_as_stored(backend: Any, expression: Any) -> dict[str, pd.Series]:
    """A column of SQLite holds values of any type, whatever it declares, so ours are the rules for typing."""
    rows: list[Any] = []
    with contextlib.closing(backend.raw_sql(backend.compile(expression))) as cursor:
        while batch := cursor.fetchmany(_BATCH):
            rows += batch
            _check_memory(80 * len(rows) * len(expression.columns))
    return {
        name: plain(pd.Series([row[position] for row in rows], dtype=object))
        for position, name in enumerate(expression.columns)
    }


def _check_memory(size: int) -> None:
    limits.require_memory(
        size, phrase("Fetching the rows"), phrase("Filter the table expression to the cases.")
    )


class _Query:
    """The columns that have been fetched, and those that the next query is to bring."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression
        self.expected: dict[str, None] = {}
        self.fetched: dict[str, pd.Series] = {}
        self.n_rows: int | None = None
        # Set once the cases' rows have been fetched in its place. No column is then fetched unasked.
        self.is_narrowed = False

    def __len__(self) -> int:
        if self.n_rows is None and self.expected and not self.is_narrowed:
            self.fetch_expected()
        if self.n_rows is None:
            self.n_rows = int(fetch(self._live().aggregate(n=self._live().count()))["n"].iloc[0])
        return self.n_rows

    def __getstate__(self) -> dict[str, Any]:
        """Without the expression, since its connection may hold a password."""
        if self.expression is not None and not self.is_narrowed:
            with contextlib.suppress(DataError):
                self.fetch_expected()
        return vars(self) | {"expression": None, "expected": dict.fromkeys(self.fetched)}

    def column(self, header: str) -> pd.Series:
        if header not in self.fetched:
            self.expected[header] = None
            self.fetch_expected()
        return self.fetched[header]

    def fetch_expected(self) -> None:
        if not (new := [header for header in self.expected if header not in self.fetched]):
            return
        columns = fetch(self._live().select(*self.fetched, *new))
        rows = self._matching_rows(columns)
        self.fetched = self.fetched | {name: columns[name].iloc[rows].reset_index(drop=True) for name in new}
        self.n_rows = len(self.fetched[new[0]])

    def _matching_rows(self, columns: dict[str, pd.Series]) -> np.ndarray | slice:
        """A second query need not give the rows in the same order, so it repeats the columns of the first."""
        unchanged = self.n_rows in (None, len(next(iter(columns.values()))))
        if unchanged and not self.fetched:
            return slice(None)
        if unchanged:
            old, new = (
                _row_hashes({name: held[name] for name in self.fetched}) for held in (self.fetched, columns)
            )
            rows = np.empty(len(old), np.intp)
            rows[np.argsort(old, kind="stable")] = np.argsort(new, kind="stable")
            if np.array_equal(new[rows], old):
                return rows
        raise DataError(
            Message(
                "changing-table",
                "The table expression gave other rows when more columns were fetched. If it samples or its "
                "tables change, fetch it once, with .to_pyarrow(), and give that.",
            )
        )

    def _live(self) -> Any:
        if self.expression is None:
            absent = ", ".join(f"'{header}'" for header in self.expected if header not in self.fetched)
            raise UsageError(
                f"This copy of a database table has no connection to fetch {absent or 'its rows'} with. "
                "Fetch the table first, with .to_pyarrow(), and give that.",
                code="no-connection",
            )
        return self.expression


def _row_hashes(columns: dict[str, pd.Series]) -> np.ndarray:
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()


@dataclass(frozen=True, eq=False)
class QuerySource(Source):
    is_in_database = True

    @classmethod
    def of(cls, expression: Any) -> QuerySource:
        if not hasattr(expression, "schema"):
            raise UsageError(
                f"Data must be an Ibis table expression, not a {type(expression).__name__}.",
                code="not-a-table",
            )
        return cls(tuple(expression.columns), _Query(expression), row_word="fetched row")

    def column(self, position: int) -> pd.Series:
        return self.body.column(self.headers[position])

    def rough_length(self) -> float:
        return np.inf

    def expect(self, header: str) -> None:
        self.body.expected[header] = None

    def at_hand(self) -> list[int]:
        if not self.body.fetched and not self.body.is_narrowed:
            self.body.fetch_expected()
        return [position for position, header in enumerate(self.headers) if header in self.body.fetched]
