"""Columns of any library brought to a few plain dtypes, and text cleaned of padding and missing marks."""

from __future__ import annotations

import datetime as dt
import decimal
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("NA", ".", "N/A", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N")
# These could be levels of a factor, so they count only among numbers and dates.
MISSING_AMONG_NUMBERS = (
    *("na", "n/a", "N/a", "n.a.", "N.A.", "NAN", "null", "Null", "None", "NaT", "#NULL!", "#NA"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
PADDING = " \t\r\n\f\v\xa0\u2007\u2009\u202f\u200b\u200e\u200f\u3000\ufeff"

# Text in Arrow's memory with NaN for missing, which pandas 3 calls "str".
if pd.__version__.startswith("2.2."):
    TEXT = pd.StringDtype("pyarrow_numpy")
else:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)

_LOOKS_GROUPED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_NULLABLE = {pa.bool_(): pd.BooleanDtype(), pa.uint64(): pd.UInt64Dtype()}


def plain(column: pd.Series | pa.Array | pa.ChunkedArray) -> pd.Series:
    """Integers, floats, booleans, local datetimes, timedeltas, categories or text."""
    if not isinstance(column, pd.Series):
        return _from_arrow(column)
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(pa.array(column))
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return pd.Series(column.to_numpy().astype(dtype.newbyteorder("=")))
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if isinstance(dtype, pd.DatetimeTZDtype):
        return local_times(column)
    if isinstance(dtype, pd.PeriodDtype) and dtype == pd.PeriodDtype("D"):
        return column.dt.to_timestamp()
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype) or dtype.kind in "iufbMm":
        return column
    return _from_objects(column.astype(object))


def is_string(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def text_series(text: pa.Array | pa.ChunkedArray) -> pd.Series:
    return pd.Series(pd.array(text.cast(pa.large_string()), dtype=TEXT))


def local_times(column: pd.Series) -> pd.Series:
    """Times as the clocks of their zone show them."""
    utc = column.dt.tz_convert(None)
    # Zones cannot be worked out at the end of the calendar, and an open end needs none.
    is_open = utc.to_numpy().astype("datetime64[D]") >= np.datetime64("9999-12-30")
    if not is_open.any():
        return column.dt.tz_localize(None)
    return column.mask(is_open).dt.tz_localize(None).mask(is_open, np.datetime64("9999-12-31", "s"))


def folded(header: str) -> str:
    """A header without the differences of letter case and spaces."""
    return " ".join(unicodedata.normalize("NFKC", header.strip(PADDING)).casefold().split())


def trimmed(column: pd.Series) -> pa.ChunkedArray:
    return pc.utf8_trim(pa.chunked_array(pa.array(column, type=pa.large_string())), PADDING)


def composed(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Accents as one character each, so that a label typed on macOS equals the same one from Windows."""
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return text
    distinct = pc.unique(text).drop_null()
    normal = pa.array([unicodedata.normalize("NFC", cell) for cell in distinct.to_pylist()], text.type)
    return pc.take(normal, pc.index_in(text, distinct))


def without(text: pa.ChunkedArray, marks: tuple[str, ...]) -> pa.ChunkedArray:
    """`text` with its empty cells and `marks` as nulls."""
    absent = pc.is_in(text, pa.array(("", *marks), text.type))
    return pc.if_else(absent, None, text) if pc.any(absent).as_py() else text


def without_levels(column: pd.Series, dropped: np.ndarray) -> pd.Series:
    levels = column.cat.categories
    if not dropped.any():
        return column
    renumbered = np.append(np.where(dropped, -1, np.cumsum(~dropped) - 1), -1)
    return pd.Series(pd.Categorical.from_codes(renumbered[column.cat.codes], levels[~dropped]))


def matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False))


def present(text: pa.ChunkedArray) -> np.ndarray:
    return np.asarray(text.is_valid())


def cell_text(cell: Any) -> str:
    """One typed cell as text that reads back as the same value."""
    if isinstance(cell, str):
        return cell.encode(errors="backslashreplace").decode()
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating):
        return _float_text(float(cell))
    if isinstance(cell, decimal.Decimal):
        return str(int(cell)) if cell.is_finite() and cell == int(cell) else _float_text(float(cell))
    if isinstance(cell, dt.datetime):
        return cell.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, dt.timedelta | np.timedelta64):
        return _float_text(pd.Timedelta(cell) / pd.Timedelta(days=1))
    if isinstance(cell, bytes):
        return cell.decode() if cell.isascii() and cell.decode().isprintable() else f"0x{cell.hex()}"
    return str(cell)


def _float_text(number: float) -> str:
    if number.is_integer():  # A float this large keeps its exponent, so that it is never taken for an id.
        return str(int(number)) if abs(number) <= 2**53 else f"{number:.16e}"
    text = repr(number)
    return text + "0" if _LOOKS_GROUPED.fullmatch(text) else text


def _from_objects(column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    only_dates = kind == "date" and set(map(type, column.dropna())) == {dt.date}
    if only_dates or kind in ("string", "integer", "floating", "boolean"):
        try:
            return _from_arrow(pa.array(column, from_pandas=True))
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return text_series(pa.array([cell_text(cell) for cell in column], pa.large_string()))


def _from_arrow(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    kind, types = column.type, pa.types
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return text_series(column)
    if types.is_decimal(kind):
        return text_series(column) if kind.scale == 0 else _from_objects(column.to_pandas())
    if types.is_null(kind):
        return pd.Series(np.full(len(column), np.nan))
    if column.null_count and (types.is_integer(kind) or types.is_boolean(kind)):
        dtype = _NULLABLE.get(kind, pd.Int64Dtype())
        return column.to_pandas(types_mapper=lambda _: dtype)
    if types.is_dictionary(kind) and types.is_string_view(kind.value_type):
        column = column.cast(pa.dictionary(pa.int32(), pa.large_string()))
    elif types.is_dictionary(kind) and types.is_unsigned_integer(kind.index_type):
        column = column.cast(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    return plain(column.to_pandas(date_as_object=False))
