"""R's .rds and .rda files. They are parsed as data; nothing in them is run."""

from __future__ import annotations

import contextlib
import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RData, RObject, RObjectType

from sccsformula.data.io.cells import local_times
from sccsformula.data.io.options import ReadOptions, choose
from sccsformula.data.io.source import Source
from sccsformula.data.io.stata_sas_spss import moments
from sccsformula.errors import DataError
from sccsformula.messages import Message, Safe

_DAYS_IN = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
_RDATA_ERRORS = (ValueError, TypeError, RuntimeError, AssertionError, LookupError, AttributeError)


def read_r(data: bytes, options: ReadOptions) -> Source:
    with warnings.catch_warnings(action="ignore"):  # About classes such as tbl_df, which fall back well.
        parsed = _parse(data)
        encoding = options.encoding or parsed.extra.encoding
        convert = partial(rdata.conversion.convert, constructor_dict=_CLASSES, default_encoding=encoding)
        if _is_frame(parsed.object, convert):
            return _source(parsed.object, convert, ())
        objects = dict(_members(parsed.object, convert))
        tables = [name for name, value in objects.items() if _is_frame(value, convert)]
        name = choose(tables, tables, options.sheet if tables else None, "data frame")
        chosen = Message("table-chosen", "Read the data frame '{name}'.", name=Safe(name))
        return _source(objects[name], convert, (chosen,) if len(objects) > 1 else ())


def _parse(data: bytes) -> RData:
    with contextlib.suppress(*_RDATA_ERRORS):
        return rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    if start := re.match(rb"(RDX[23]\n)?X\n", data):
        with contextlib.suppress(ImportError, *_RDATA_ERRORS):
            from sccsformula.data.io.r_workspaces import parse_workspace

            return parse_workspace(data[start.end() :])
    raise DataError(
        Message(
            "unsupported-format",
            "Not all of its R objects can be parsed. Save the data frame alone, with saveRDS().",
        )
    )


def _members(value: RObject, convert: Callable) -> Iterator[tuple[str, RObject]]:
    """The named objects in a workspace, a list or a set of attributes, not yet converted."""
    if value.info.type == RObjectType.VEC and (names := _attribute(value, "names", convert)) is not None:
        yield from zip(map(str, names), value.value, strict=True)
    while value.info.type == RObjectType.LIST and value.tag is not None:
        yield str(convert(value.tag)), value.value[0]
        value = value.value[1]


def _attribute(value: RObject, name: str, convert: Callable) -> Any:
    attributes = dict(_members(value.attributes, convert)) if value.attributes else {}
    return convert(attributes[name]) if name in attributes else None


def _is_frame(value: RObject, convert: Callable) -> bool:
    classes = _attribute(value, "class", convert) if value.info.type == RObjectType.VEC else None
    return classes is not None and "data.frame" in classes


def _source(frame: RObject, convert: Callable, notes: tuple[Message, ...]) -> Source:
    """Each column is converted alone, so that one of an odd kind stops only a formula that uses it."""
    headers, columns, unreadable = [], {}, {}
    for position, (name, column) in enumerate(_members(frame, convert)):
        headers.append(name)
        try:
            columns[position] = _vector(convert(column))
        except _RDATA_ERRORS:
            unreadable[name] = Message(
                "not-a-column",
                "Its column '{column}' is an R object that is no vector of numbers, dates or text.",
                column=Safe(name),
            )
    body = pd.DataFrame(columns).reindex(columns=range(len(headers))) if unreadable else pd.DataFrame(columns)
    return Source(tuple(headers), body, notes, unreadable=unreadable)


def _vector(values: Any) -> pd.Series:
    if isinstance(values, Mapping):
        raise TypeError("a list with names is no vector")
    if getattr(values, "ndim", 1) > 1:  # scale() leaves a matrix of one column.
        matrix = np.asarray(values)
        return pd.Series(matrix[:, 0] if matrix.shape[1] == 1 else [str(row) for row in matrix])
    if np.ma.isMaskedArray(values):
        return pd.Series(pd.array(values.data)).mask(np.ma.getmaskarray(values))
    return pd.Series(np.asarray(values) if hasattr(values, "dims") else values)


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = [None if level is None else str(level) for level in attributes["levels"]]
    labels = np.array([None, *levels], dtype=object)[np.ma.filled(codes, 0)]
    return pd.Categorical(labels, [level for level in levels if level is not None])


def _date(days: Any, attributes: Mapping[str, Any]) -> pd.Series:
    return moments(_floats(days), "1970-01-01", 1)


def _moment(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    from dateutil.tz import tzlocal

    # R shows times without a zone in the computer's own.
    zone = str(next(iter(attributes.get("tzone", ())), "")) or tzlocal()
    utc = moments(_floats(seconds), "1970-01-01", 86_400)
    with contextlib.suppress(OSError):
        return local_times(utc.dt.tz_localize("UTC").dt.tz_convert(zone))
    # Windows knows no zone before 1970. Then standard time is taken, unless summer time gives a midnight.
    is_early = utc < pd.Timestamp("1970-01-03")
    standard, summer = (utc - pd.Timedelta(seconds=west) for west in (time.timezone, time.altzone))
    later = local_times(utc.mask(is_early).dt.tz_localize("UTC").dt.tz_convert(zone))
    return later.mask(is_early, standard.mask(summer == summer.dt.normalize(), summer))


def _moment_in_parts(parts: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.Series:
    year, month, day, hour, minute, second = (
        _floats(parts[name]) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    months = np.nan_to_num((year - 70) * 12 + month).astype(np.int64)
    first = months.astype("datetime64[M]").astype("datetime64[D]").astype(float)
    return moments(first + day - 1 + (hour + (minute + second / 60) / 60) / 24, "1970-01-01", 1)


def _duration(lengths: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return _floats(lengths) * _DAYS_IN[str(attributes["units"][0])]


def _long(bits: Any, attributes: Mapping[str, Any]) -> pd.Series:
    integers = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))


def _with_missing_codes(values: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """haven keeps the missing codes of SPSS as values, and R's is.na() counts them as missing."""
    column = _vector(values)
    coded = column.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        coded |= column.between(*_floats(attributes["na_range"])).fillna(False)
    return column.mask(coded)


_CLASSES: dict[Any, Any] = {
    "factor": _factor,
    "Date": _date,
    "POSIXct": _moment,
    "POSIXlt": _moment_in_parts,
    "difftime": _duration,
    "integer64": _long,
    "haven_labelled_spss": _with_missing_codes,
    "labelled_spss": _with_missing_codes,
}
