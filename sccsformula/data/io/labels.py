"""Ids and factor levels as integer codes."""

from __future__ import annotations

import datetime as dt
import unicodedata
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sccsformula.data.io.cells import cell_text, is_string, matches, trimmed
from sccsformula.data.io.source import QUOTED, Fault, TypedColumn, first_few
from sccsformula.messages import Aside, Message, Safe, phrase

_BLOCK = 1 << 20
# A column with more distinct values than this holds ids, which may differ in any way.
_MOST_LEVELS = 1000


class Labels(NamedTuple):
    """`levels[codes]` is the column, and a code of -1 is a missing cell."""

    codes: np.ndarray
    levels: np.ndarray


def encode(values: pd.Series, sort: bool = True) -> Labels:
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories().cat
        return Labels(used.codes.to_numpy(np.int32), used.categories.to_numpy())
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        integers = values.to_numpy()
        if quick := _from_sorted(integers) or _from_dense(integers) or _from_scattered(integers):
            return quick
    codes, levels = pd.factorize(values, sort=sort)
    labels = Labels(codes.astype(np.int32), levels.to_numpy())
    return _in_numeric_order(labels) if sort and is_string(values) else labels


def _from_sorted(ids: np.ndarray) -> Labels | None:
    if np.any(ids[1:1000] < ids[:-1][:999]) or np.any(ids[1:] < ids[:-1]):
        return None
    return _runs(ids)


def _runs(ids: np.ndarray) -> Labels:
    starts = np.ones(len(ids), bool)
    np.not_equal(ids[1:], ids[:-1], out=starts[1:])
    codes = starts.astype(np.int32)
    codes[0] = 0
    return Labels(np.cumsum(codes, out=codes), ids[starts])


def _from_dense(ids: np.ndarray) -> Labels | None:
    """A look-up table in place of hashing, when the ids leave few gaps."""
    low, high = int(ids.min()), int(ids.max())
    if high - low > 2 * len(ids) + 1000 or high >= 2**63:
        return None
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(ids), _BLOCK)]
    seen = np.zeros(high - low + 1, bool)
    for block in blocks:
        seen[ids[block].astype(np.int64) - low] = True
    ranks = np.cumsum(seen, dtype=np.int32) - 1
    codes = np.empty(len(ids), np.int32)
    for block in blocks:
        codes[block] = ranks[ids[block].astype(np.int64) - low]
    return Labels(codes, (np.flatnonzero(seen) + low).astype(ids.dtype))


def _from_scattered(ids: np.ndarray) -> Labels | None:
    """Sorting beats hashing when most values are distinct."""
    sample = ids[:: len(ids) // 10_000 + 1]
    if 2 * len(np.unique(sample)) < len(sample):
        return None
    order = np.argsort(ids)
    ranked = _runs(ids[order])
    codes = np.empty(len(ids), np.int32)
    codes[order] = ranked.codes
    return Labels(codes, ranked.levels)


def _in_numeric_order(labels: Labels) -> Labels:
    try:
        keys = [Decimal(level) for level in labels.levels]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    except InvalidOperation:
        return labels
    ranks = np.append(np.argsort(order), -1).astype(np.int32)
    return Labels(ranks[labels.codes], labels.levels[order])


def rounded_labels(column: TypedColumn) -> Fault | None:
    """Ids that have lost digits in a float, so that two people may now be one."""
    values = column.values
    if values.dtype.kind == "f":
        exact_below = 2.0 ** (24 if values.dtype.itemsize == 4 else 53)
        sizes = np.abs(values.to_numpy(float, na_value=np.nan))
        rounded = (sizes >= exact_below) & (sizes < np.inf)
    elif column.numbers is not None:
        rounded = matches(trimmed(values), r"\d[.,]\d{1,5}E\+[1-9]\d")
    else:
        return None
    advice = phrase(
        "Digits may have been lost, so different ids may look alike. Store ids as integers or as text."
    )
    what = Message("rounded-ids", "has a label too long for the floating-point number that holds it")
    return Fault(what, np.flatnonzero(rounded), advice) if rounded.any() else None


def lookalikes_note(text: pa.ChunkedArray, name: str) -> Message | None:
    """Levels such as `Male`, `male` and `Male.` stay apart, and are most often one level mistyped."""
    if len(text[: 20 * _MOST_LEVELS].unique()) > _MOST_LEVELS or len(levels := text.unique()) > _MOST_LEVELS:
        return None
    spellings: dict[str, list[str]] = {}
    for level in sorted(levels.drop_null().to_pylist()):
        folded = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        spellings.setdefault(folded, []).append(f"'{level}'")
    if not (alike := [" and ".join(own) for own in spellings.values() if len(own) > 1]):
        return None
    shown = first_few(alike[:QUOTED], len(alike), "; ")
    return Message(
        "similar-levels",
        "In column '{column}', values that look alike are kept apart{quoted}.",
        column=Safe(name),
        quoted=Aside(f": {shown}"),
    )


def label_text(level: Any) -> str:
    """A level as people write it: 2 for 2.0, and a date without its midnight."""
    if isinstance(level, bool | np.bool_):
        return "true" if level else "false"
    if isinstance(level, float | np.floating):
        return str(int(level)) if float(level).is_integer() and abs(float(level)) < 2**63 else str(level)
    if isinstance(level, np.datetime64 | dt.datetime):
        return cell_text(pd.Timestamp(level))
    return cell_text(level)


def match_labels(levels: Any, among: Any) -> np.ndarray:
    """The position in `among` of each of `levels`, or -1 where it has none, whatever their dtypes."""
    left, right = np.asarray(levels), np.asarray(among)
    if (a := _as_integers(left)) is not None and (b := _as_integers(right)) is not None:
        if len(b) and np.all(b[1:] > b[:-1]):
            found = np.minimum(np.searchsorted(b, a), len(b) - 1)
            return np.where(b[found] == a, found, -1)
        return pd.Index(b).get_indexer(a)
    are_text = all(pd.api.types.infer_dtype(side, skipna=False) == "string" for side in (left, right))
    if are_text and (index := pd.Index(right, dtype=object)).is_unique:
        return index.get_indexer(pd.Index(left, dtype=object))
    positions = {label_text(level): position for position, level in enumerate(right)}
    return np.fromiter((positions.get(label_text(level), -1) for level in left), np.intp, len(left))


def _as_integers(levels: np.ndarray) -> np.ndarray | None:
    if levels.dtype.kind not in "iuf":
        return None
    if levels.dtype.kind != "i" and (np.any(np.abs(levels) >= 2**63) or np.any(levels % 1)):
        return None
    return levels.astype(np.int64, copy=False)
