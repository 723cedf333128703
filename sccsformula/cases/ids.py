"""Sets of ids that match the stored cells of any table, as the labels of whole tables would match."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula.arrays import Array, sorted_distinct
from sccsformula.data.io import cells
from sccsformula.data.io.labels import label_text
from sccsformula.data.io.streams import NeedsWholeTable

_TEXT = pa.large_string()
# 7.0, +7 and 1,234 are other ids than their text if the whole of their column is numbers.
_RESPELT_NUMBER = (
    "[-\\d]*[+.,' \u2212\u2019\xa0\u202f\u2009][-+\\d.,' \u2019\xa0\u202f\u2009]*([eE][-+]?\\d+)?"
)
# A table of flags beats hashing while it takes no more bytes than this for each id, or in all.
_FLAGS_PER_ID, _FLAGS = 16, 1 << 26


def keys_of(column: Any, marks: Sequence[str] = ()) -> pa.Array:
    """Stored ids as whole numbers if they all are, or else as text. An empty id is null.

    It raises `NeedsWholeTable` for ids that mean what the rest of their column makes of them.
    """
    keys = _whole_numbers_or_text(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
    if keys.type == _TEXT:
        return cells.without(keys, tuple(marks))
    absent = _as_numbers(pa.array(marks, _TEXT))
    return pc.if_else(pc.is_in(keys, absent), None, keys) if len(absent) else keys


def keys_of_labels(labels: Any) -> pa.Array:
    """Ids that have been typed, and so are as they will be matched."""
    labels = np.asarray(labels)
    if labels.dtype.kind == "i":
        return pa.array(labels, pa.int64())
    is_text = pd.api.types.infer_dtype(labels, skipna=False) == "string"
    return pa.array(labels if is_text else [label_text(label) for label in labels], _TEXT)


def _whole_numbers_or_text(column: pa.Array) -> pa.Array:
    kind, types = column.type, pa.types
    if types.is_string(kind) or types.is_large_string(kind):
        return _from_text(column)
    if types.is_decimal(kind) and kind.scale == 0:
        return _from_text(column.cast(_TEXT))
    if types.is_floating(kind):
        column = pc.if_else(pc.is_nan(column), None, column)
        if (pc.max(pc.abs(column)).as_py() or 0) >= 2 ** (24 if kind.bit_width == 32 else 53):
            raise NeedsWholeTable
    if types.is_integer(kind) or types.is_floating(kind) or types.is_null(kind):
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    raise NeedsWholeTable


def _from_text(text: pa.Array) -> pa.Array:
    if _all(pc.ascii_is_decimal(text)) and (pc.max(pc.binary_length(text)).as_py() or 0) <= 18:
        is_padded = _any(pc.not_equal(text.filter(pc.starts_with(text, "0")), "0"))
        return text.cast(_TEXT if is_padded else pa.int64())
    text = text.cast(_TEXT)
    if _all(pc.ascii_is_alnum(text)):
        return text
    text = pc.utf8_trim(text, cells.PADDING)
    if cells.matches(text.filter(cells.matches(text, _RESPELT_NUMBER)), r".*\d.*").any():
        raise NeedsWholeTable
    return cells.composed(text)


def _all(mask: pa.Array) -> bool:
    return pc.all(mask, min_count=0).as_py()


def _any(mask: pa.Array) -> bool:
    return pc.any(mask, min_count=0).as_py()


def _as_numbers(text: pa.Array) -> pa.Array:
    """Those of some ids that equal a whole number."""
    digits = text.filter(cells.matches(text, r"0|-?[1-9]\d{0,18}")).cast(pa.decimal128(19))
    fits = pc.less_equal(pc.abs(digits), pa.scalar(2**63 - 1).cast(digits.type))
    return digits.filter(fits).cast(pa.int64())


class IdSet:
    """The ids of some people, wherever they are kept."""

    # Tells this set from any other, in a cache.
    key: str

    def __len__(self) -> int:
        raise NotImplementedError

    def local(self) -> Ids:
        raise NotImplementedError


class Ids(IdSet):
    """Distinct keys, held here."""

    def __init__(self, parts: Iterable[pa.Array]) -> None:
        parts = [part.drop_null() for part in parts]
        if any(part.type == _TEXT for part in parts):
            self.keys = pc.unique(pa.chunked_array([part.cast(_TEXT) for part in parts]))
        else:
            numbers = pa.chunked_array(parts, pa.int64()).to_numpy()
            self.keys = pa.array(sorted_distinct(numbers))

    @classmethod
    def of_labels(cls, labels: Any) -> Ids:
        return cls([keys_of_labels(labels)])

    def __len__(self) -> int:
        return len(self.keys)

    def __getstate__(self) -> dict[str, Any]:
        return {"keys": self.keys, "key": self.key}

    def local(self) -> Ids:
        return self

    @property
    def is_text(self) -> bool:
        return self.keys.type == _TEXT

    @functools.cached_property
    def key(self) -> str:  # type: ignore[override]
        digest = hashlib.sha1(usedforsecurity=False)
        for buffer in filter(None, self.keys.buffers()[1:]):
            digest.update(buffer)
        return digest.hexdigest()

    def has(self, keys: pa.Array) -> Array:
        if keys.type == _TEXT:
            return np.asarray(pc.is_in(keys, self._text))
        if not len(self._numbers):
            return np.zeros(len(keys), bool)
        numbers = np.asarray(keys.fill_null(0) if keys.null_count else keys)
        if self._flags is None:
            found = self._index.get_indexer(numbers) >= 0
        else:
            found = self._flags.take(numbers - (self._numbers[0] - 1), mode="clip")
        return found & cells.present(keys) if keys.null_count else found

    def has_but_for_zeros(self, keys: pa.Array) -> Array:
        if not self.is_text and keys.type != _TEXT:
            return np.zeros(len(keys), bool)
        return np.asarray(pc.is_in(pc.utf8_ltrim(keys.cast(_TEXT), "0"), pc.utf8_ltrim(self._text, "0")))

    @functools.cached_property
    def _text(self) -> pa.Array:
        return self.keys.cast(_TEXT)

    @functools.cached_property
    def _numbers(self) -> Array:
        return np.sort(np.asarray(_as_numbers(self.keys))) if self.is_text else np.asarray(self.keys)

    @functools.cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._numbers, copy=False)

    @functools.cached_property
    def _flags(self) -> Array | None:
        """From just below the lowest id to just above the highest, so that all others fall on an end."""
        low, high = int(self._numbers[0]), int(self._numbers[-1])
        if high - low > max(_FLAGS, _FLAGS_PER_ID * len(self._numbers)) or max(high, -low) > 2**62:
            return None
        flags = np.zeros(high - low + 3, bool)
        flags[self._numbers - (low - 1)] = True
        return flags
