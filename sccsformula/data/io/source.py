"""A table as it was handed over, and what reading one of its columns gives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa

from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Count, Message, Safe, followed_by, joined, phrase

# How many rows or values a message quotes.
QUOTED = 3
# Where a frame from `read` keeps the `units` of its source.
KEPT_UNITS = "sccsformula.units"


def first_few(items: Iterable[Any], total: int, separator: str = ", ") -> str:
    """'4, 9, 12, ...' for the `items` that a message quotes out of `total`."""
    texts = [str(item) for item in items]
    return separator.join([*texts, "..."] if total > len(texts) else texts)


def rows_text(row_word: str, numbers: Iterable[int], total: int) -> str:
    """'row 4', or 'rows 4, 9, 12, ...'."""
    return f"{row_word if total == 1 else row_word + 's'} {first_few(numbers, total)}"


def cannot_read(file: object, reason: Message) -> Message:
    """`reason`, under its own code, after the name of the file or folder that it speaks of."""
    return Message(reason.code, "Cannot read '{file}'. {reason}", file=Safe(str(file)), reason=reason)


@dataclass(frozen=True, eq=False)
class Fault:
    """Cells that keep a column from being numbers or dates. `what` completes "Column 'x' ..."."""

    what: Message
    rows: np.ndarray
    advice: Message | None = None
    # The cells are sound, and an option would settle how to read them.
    ambiguous: bool = False

    def advising(self, more: Message) -> Fault:
        return replace(self, advice=followed_by(self.advice, more) if self.advice else more)


@dataclass(frozen=True, eq=False)
class TypedColumn:
    """`values` stay text if there is a `fault`, or if they are labels such as 007 that spell `numbers`."""

    values: pd.Series
    numbers: pd.Series | None = None
    fault: Fault | None = None
    note: Message | None = None

    @property
    def quantities(self) -> pd.Series:
        return self.values if self.numbers is None else self.numbers


@dataclass(frozen=True, eq=False)
class Source:
    """`body` is a pandas or Polars frame or an Arrow table, with a column for each header."""

    headers: tuple[str, ...]
    body: Any
    notes: tuple[Message, ...] = ()
    digest: str | None = None
    # What messages call each row: the first row's number if they run on, or else all the numbers.
    numbering: int | np.ndarray = 1
    row_word: str = "row"
    # The decimal mark to take for 1.234 when no cell of the table shows which is in use.
    usual_decimal: str | None = "."
    index_names: tuple[str, ...] = ()
    # What a column counts, where the file says that it is a time and not in days.
    units: Mapping[str, str] = field(default_factory=dict)
    # Why a column cannot be read. That is an error only for whoever uses it.
    unreadable: Mapping[str, Message] = field(default_factory=dict)

    is_in_database: ClassVar[bool] = False

    def __len__(self) -> int:
        return len(self.body)

    def rough_length(self) -> float:
        """About how many rows there are, without reading any."""
        return len(self)

    def column(self, position: int) -> pd.Series | pa.Array | pa.ChunkedArray:
        """Named index levels of a pandas frame come after its columns."""
        if reason := self.unreadable.get(self.names[position]):
            raise DataError(reason)
        if isinstance(self.body, pa.Table):
            return self.body.column(position)
        if not isinstance(self.body, pd.DataFrame):
            return _from_polars(self.body.to_series(position))
        if position < len(self.headers):
            return self.body.iloc[:, position].reset_index(drop=True)
        level = [str(name) for name in self.body.index.names].index(self.names[position])
        return pd.Series(self.body.index.get_level_values(level))

    @property
    def names(self) -> tuple[str, ...]:
        return self.headers + self.index_names

    def expect(self, header: str) -> None:
        """Say that a column will be asked for, so that a database can send several at once."""

    def at_hand(self) -> list[int]:
        """The positions of the columns that can be looked at without being asked for."""
        return [position for position, name in enumerate(self.names) if name not in self.unreadable]

    def file_digest(self) -> str | None:
        return self.digest

    def later_notes(self) -> tuple[Message, ...]:
        """What has been skipped or assumed in a file that is read only when its rows are needed."""
        return ()

    def without_rows(self, headers: Iterable[str], notes: Iterable[Message]) -> Source:
        """The conventions of this source, for a part of its rows to be read by."""
        return Source(
            tuple(headers),
            None,
            tuple(notes),
            row_word=self.row_word,
            usual_decimal=self.usual_decimal,
            units=self.units,
        )

    def row_numbers(self, positions: np.ndarray) -> np.ndarray:
        return positions + self.numbering if isinstance(self.numbering, int) else self.numbering[positions]


def _from_polars(column: Any) -> pd.Series | pa.Array:
    kind = str(column.dtype.base_type())
    if kind == "Categorical":  # Its order is an accident of loading; an Enum's is meant.
        return column.cast(str).to_arrow().to_pandas().astype("category")
    if kind == "Object":
        return pd.Series(column.to_list(), dtype=object)
    return (column.cast(str) if kind.endswith("Int128") else column).to_arrow()


def is_expression(source: Any) -> bool:
    return type(source).__module__.startswith("ibis.expr.")


def from_frame(frame: Any) -> Source:
    if hasattr(frame, "__dask_graph__"):
        raise UsageError(
            "Only `fit` takes a Dask frame. This is local: give it frame.compute().", code="local-only"
        )
    if isinstance(frame, pd.DataFrame):
        return _from_pandas(frame)
    if isinstance(frame, Mapping):
        return _from_pandas(_from_columns(frame))
    if type(frame).__module__.startswith("polars") and hasattr(frame, "lazy"):
        # One collection for all columns: a query need not give its rows in the same order twice.
        eager = frame.lazy().collect()
        return Source(tuple(eager.columns), eager)
    if hasattr(frame, "__arrow_c_stream__") and not isinstance(frame, pd.Series):
        try:
            table = frame if isinstance(frame, pa.Table) else pa.table(frame)
            return Source(tuple(table.column_names), table)
        except (pa.ArrowException, TypeError, ValueError):
            pass
    raise UsageError(
        "Data must be a pandas, Polars or Arrow frame, an Ibis table, a dict of columns or a path, "
        f"not {type(frame).__name__}.",
        code="not-a-table",
    )


def _from_pandas(frame: pd.DataFrame) -> Source:
    headers = tuple(str(header) for header in frame.columns)
    levels = tuple(str(name) for name in frame.index.names if name is not None and str(name) not in headers)
    units = frame.attrs.get(KEPT_UNITS, {})
    return Source(headers, snapshot(frame), index_names=levels, units=units)


def snapshot(frame: Any) -> Any:
    """A frame or series that later changes to `frame` do not reach. From pandas 3 that needs no copy."""
    return frame.copy(deep=pd.__version__.startswith("2."))


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    series = {str(name): _series(str(name), values) for name, values in columns.items()}
    lengths = {name: len(values) for name, values in series.items() if isinstance(values, pd.Series)}
    if len(set(lengths.values())) > 1:
        each = (phrase("'{column}' has {n}", column=Safe(name), n=Count(n)) for name, n in lengths.items())
        raise DataError(
            Message("uneven-columns", "The columns differ in length: {lengths}.", lengths=joined(each, ", "))
        )
    return pd.DataFrame(series, index=pd.RangeIndex(max(lengths.values(), default=0)), copy=False)


def _series(name: str, values: Any) -> Any:
    if pd.api.types.is_scalar(values):
        return values
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, list | tuple):  # As objects, so that None does not turn long ids into floats.
        return pd.Series(values, dtype=object)
    if hasattr(values, "__arrow_c_stream__") or isinstance(values, pa.Array):
        return pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(values)))
    if isinstance(values, range) or np.ndim(values) == 1:
        return pd.Series(values, copy=True)
    raise DataError(
        Message(
            "not-a-column", "Column '{column}' must be a list or a one-dimensional array.", column=Safe(name)
        )
    )
