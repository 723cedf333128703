"""R's .rds and .rda files. They are parsed as data; nothing in them is run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.data.io.options import ReadOptions, choose
from sccsformula.data.io.source import Source, from_frame
from sccsformula.data.io.stata_sas_spss import moments
from sccsformula.errors import DataError

_DAYS_IN = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


def read_r(data: bytes, options: ReadOptions) -> Source:
    import rdata

    classes: dict[Any, Any] = {"data.frame": _frame, "factor": _factor, "Date": _date, "POSIXct": _moment}
    classes |= {"difftime": _duration, "integer64": _long, "POSIXlt": _unsupported}
    with warnings.catch_warnings(action="ignore"):  # About classes such as tbl_df, which fall back well.
        parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
        content = rdata.conversion.convert(parsed, classes, default_encoding=options.encoding)
    if isinstance(content, pd.DataFrame):
        return from_frame(content)
    objects = {str(name): value for name, value in content.items()} if isinstance(content, dict) else {}
    tables = [name for name, value in objects.items() if isinstance(value, pd.DataFrame)]
    name = choose(tables, tables, options.sheet if tables else None, "data frame")
    notes = (f"Read the data frame '{name}'.",) if len(objects) > 1 else ()
    return replace(from_frame(objects[name]), notes=notes)


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    if len(columns) != len(attributes.get("names", ())):
        raise DataError("One of its data frames has two columns of the same name.")
    return pd.DataFrame({str(name): _vector(values) for name, values in columns.items()})


def _vector(values: Any) -> Any:
    if getattr(values, "ndim", 1) > 1:  # scale() leaves a matrix of one column.
        matrix = np.asarray(values)
        return matrix[:, 0] if matrix.shape[1] == 1 else [str(row) for row in matrix]
    if not np.ma.isMaskedArray(values):
        return values
    return pd.Series(pd.array(values.data)).mask(np.ma.getmaskarray(values))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = [None if level is None else str(level) for level in attributes["levels"]]
    labels = np.array([None, *levels], dtype=object)[np.ma.filled(codes, 0)]
    return pd.Categorical(labels, [level for level in levels if level is not None])


def _date(days: Any, attributes: Mapping[str, Any]) -> pd.Series:
    return moments(_floats(days), "1970-01-01", 1)


def _moment(seconds: Any, attributes: Mapping[str, Any]) -> pd.Series:
    zone = str(next(iter(attributes.get("tzone", ())), "")) or None
    utc = moments(_floats(seconds), "1970-01-01", 86_400).dt.tz_localize("UTC")
    if zone is None:  # R shows these in the computer's own zone.
        from dateutil.tz import tzlocal

        return utc.dt.tz_convert(tzlocal())
    return utc.dt.tz_convert(zone)


def _duration(lengths: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return _floats(lengths) * _DAYS_IN[str(attributes["units"][0])]


def _long(bits: Any, attributes: Mapping[str, Any]) -> pd.Series:
    integers = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))


def _unsupported(value: Any, attributes: Mapping[str, Any]) -> None:
    raise DataError("It holds POSIXlt times. Convert them with as.Date() and save again.")
