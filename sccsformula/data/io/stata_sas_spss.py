"""Stata, SAS and SPSS files."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.data.io.options import ReadOptions
from sccsformula.data.io.source import Source

_SECONDS_A_DAY = 86_400
_SAS_DAYS = r"DATE|(DDMMYY|MMDDYY|YYMMDD)\w?|[BEI]S?8601DA|(WEEK|WORD)DAT[EX]|JULIAN|MONYY|NLDATE|EURDFDE"
_SAS_SECONDS = r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|[BEI]S?8601D[TNZ]|NLDATM|EURDFDT"
# For each package: its display formats that mark dates, the first day of its count, and steps in a day.
_DATE_FORMATS = {
    "dta": [(r"%-?t?d.*", "1960-01-01", 1), (r"%-?t[cC].*", "1960-01-01", 1000 * _SECONDS_A_DAY)],
    "sas": [
        (rf"({_SAS_DAYS})\d*\.?\d*", "1960-01-01", 1),
        (rf"({_SAS_SECONDS})\d*\.?\d*", "1960-01-01", _SECONDS_A_DAY),
    ],
    "spss": [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)\d*\.?\d*", "1582-10-14", _SECONDS_A_DAY)],
}
_PACKAGES = {"dta": "dta", "sas7bdat": "sas", "xport": "sas", "sav": "spss", "por": "spss"}


def read_package(kind: str, data: bytes, options: ReadOptions) -> Source:
    """Values are kept in place of their labels, and the package's own missing codes are missing."""
    import pyreadstat

    settings = {} if kind == "por" else {"encoding": options.encoding}
    frame, about = getattr(pyreadstat, f"read_{kind}")(
        io.BytesIO(data), disable_datetime_conversion=True, **settings
    )
    for name in frame.columns:
        frame[name] = _typed(frame[name], name, about, _PACKAGES[kind])
    labelled = ", ".join(f"'{name}'" for name in about.variable_value_labels)
    notes = (f"The codes of {labelled} are used, not their value labels.",) if labelled else ()
    return Source(tuple(frame.columns), frame, notes)


def _typed(column: pd.Series, name: str, about: Any, package: str) -> pd.Series:
    stored = about.readstat_variable_types[name]
    if stored == "string":
        return column
    for pattern, epoch, steps in _DATE_FORMATS[package]:
        if re.fullmatch(pattern, about.original_variable_types.get(name) or ""):
            return moments(column.to_numpy(float, na_value=np.nan), epoch, steps)
    # A Stata float holds only seven digits of an id, and its dtype must keep saying so.
    return column.astype(np.float32) if stored == "float" else column


def moments(counts: np.ndarray, epoch: str, steps_a_day: int) -> pd.Series:
    """Datetimes, to the millisecond, from a count of days or their parts since `epoch`."""
    milliseconds = np.round(counts * (1000 * _SECONDS_A_DAY / steps_a_day))
    latest = np.datetime64("9999-12-31", "ms") - np.datetime64(epoch, "ms")
    milliseconds[np.isposinf(milliseconds)] = latest.astype(float)
    return pd.Series(np.datetime64(epoch, "ms") + milliseconds.astype("timedelta64[ms]"))
