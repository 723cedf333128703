"""Stata, SAS and SPSS files."""

from __future__ import annotations

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.data.io.options import ReadOptions, choose, how_to_set
from sccsformula.data.io.source import Source
from sccsformula.messages import Message, Safe

_SECONDS_A_DAY = 86_400
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|NENGO|MINGUO|H(EB)?DATE"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(YY)?WEEK[UVW]|WEEKDAY|(WEEK|WORD)DAT[EX]"
    r"|([BE]|IS|ND)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS|ND)8601(D[TNXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_WIDTH = r"\d*\.?\d*"
# For each package: its display formats that mark dates, the first day of its count, and steps in a day.
_DATE_FORMATS = {
    "dta": [(r"%-?t?d.*", "1960-01-01", 1), (r"%-?tc.*", "1960-01-01", 1000 * _SECONDS_A_DAY)],
    "sas": [
        (rf"({_SAS_DAYS}){_WIDTH}", "1960-01-01", 1),
        (rf"({_SAS_SECONDS}){_WIDTH}", "1960-01-01", _SECONDS_A_DAY),
    ],
    "spss": [(rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", "1582-10-14", _SECONDS_A_DAY)],
}
# The formats of times that are counted in something other than days.
_OTHER_UNITS = {
    r"%-?tw.*": "weeks",
    r"%-?tm.*": "months",
    r"%-?tq.*": "quarters",
    r"%-?th.*": "half-years",
    r"%-?ty.*": "years",
    r"%-?tb.*": "business days",
    rf"([DM]?TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR){_WIDTH}": "seconds",
}
_PACKAGES = {"dta": "dta", "sas7bdat": "sas", "xport": "sas", "sav": "spss", "por": "spss"}
# A SAS transport file is made of records of this many bytes.
_RECORD = 80


def read_package(kind: str, data: bytes, options: ReadOptions) -> Source:
    """Values are kept in place of their labels, and the package's own missing codes are missing."""
    notes: list[Message] = []
    if kind == "xport":
        data = _transport_member(data, options, notes)
    frame, about, unreadable = _decoded(kind, data, options)
    if kind == "xport":
        _check_whole_rows(data, about)
    formats = {name: about.original_variable_types.get(name) or "" for name in frame.columns}
    units = {}
    for name, form in formats.items():
        if (stored := about.readstat_variable_types[name]) != "string":
            frame[name] = _typed(frame[name], stored, form, _PACKAGES[kind])
            for pattern, unit in _OTHER_UNITS.items():
                if re.fullmatch(pattern, form, re.IGNORECASE):
                    units[name] = unit
    if labelled := ", ".join(f"'{name}'" for name in about.variable_value_labels):
        notes.append(
            Message(
                "value-labels",
                "The codes of {columns} are used, not their value labels.",
                columns=Safe(labelled),
            )
        )
    return Source(tuple(frame.columns), frame, tuple(notes), units=units, unreadable=unreadable)


def _decoded(kind: str, data: bytes, options: ReadOptions) -> tuple[pd.DataFrame, Any, dict[str, Message]]:
    """The columns, what the file says of them, and those whose text is in an encoding it does not state."""
    import pyreadstat

    settings = {} if kind == "por" else {"encoding": options.encoding}
    reader = getattr(pyreadstat, f"read_{kind}")
    try:
        frame, about = reader(io.BytesIO(data), disable_datetime_conversion=True, **settings)
        return frame, about, {}
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        # Any bytes are valid Latin-1, so a file that fails in that too is damaged.
        if kind == "por" or options.encoding == "latin1":
            raise
    frame, about, _ = _decoded(kind, data, replace(options, encoding="latin1"))
    texts = [name for name, stored in about.readstat_variable_types.items() if stored == "string"]
    unreadable = {
        name: Message(
            "unknown-encoding",
            "The encoding of the text in its column '{column}' is not known. Name it, for example {option}.",
            column=Safe(name),
            option=Safe(how_to_set("encoding", "cp1252")),
        )
        for name in texts
        if not all(map(str.isascii, frame[name].dropna()))
    }
    return frame, about, unreadable


def _transport_member(data: bytes, options: ReadOptions, notes: list[Message]) -> bytes:
    """A transport file with only the data set that is wanted."""
    if len(data.removesuffix(b"\x1a").rstrip(b"\r\n")) % _RECORD and len(data) % _RECORD:
        raise EOFError(f"its length is no multiple of {_RECORD} bytes")
    data = data[: len(data) - len(data) % _RECORD]
    starts = _headers(data, rb"MEMBER |MEMBV8 ")
    if len(starts) < 2:
        return data
    length = 32 if data[starts[0] :].startswith(b"HEADER RECORD*******MEMBV8") else 8
    names = [data[start + 2 * _RECORD + 8 :][:length].decode("latin1").strip() for start in starts]
    at = names.index(name := choose(names, names, options.sheet, "data set"))
    notes.append(
        Message("table-chosen", "Read the data set '{name}' of {n}.", name=Safe(name), n=Safe(len(names)))
    )
    return data[: starts[0]] + data[starts[at] : [*starts, len(data)][at + 1]]


def _headers(data: bytes, kinds: bytes) -> list[int]:
    found = re.finditer(rb"HEADER RECORD\*{7}(?:" + kinds + rb") HEADER RECORD!{7}", data)
    return [header.start() for header in found if header.start() % _RECORD == 0]


def _check_whole_rows(data: bytes, about: Any) -> None:
    """The format does not count its rows, but only blanks may follow the last one."""
    starts = _headers(data, rb"OBS    |OBSV8  ")
    width = sum(about.variable_storage_width.values())
    if not starts or not width:
        raise EOFError("it ends before its rows")
    left_over = (len(data) - starts[0] - _RECORD) % width
    if left_over >= _RECORD or data[len(data) - left_over :].strip(b" \0"):
        raise EOFError("it ends within a row")


def _typed(column: pd.Series, stored: str, form: str, package: str) -> pd.Series:
    for pattern, epoch, steps in _DATE_FORMATS[package]:
        if re.fullmatch(pattern, form, re.IGNORECASE):
            return moments(column.to_numpy(float, na_value=np.nan), epoch, steps)
    # A Stata float holds only seven digits of an id, and its dtype must keep saying so.
    return column.astype(np.float32) if stored == "float" else column


def moments(counts: np.ndarray, epoch: str, steps_a_day: int) -> pd.Series:
    """Datetimes, to the millisecond, from a count of days or their parts since `epoch`."""
    milliseconds = np.round(counts * (1000 * _SECONDS_A_DAY / steps_a_day))
    latest = np.datetime64("9999-12-31", "ms") - np.datetime64(epoch, "ms")
    milliseconds[np.isposinf(milliseconds)] = latest.astype(float)
    return pd.Series(np.datetime64(epoch, "ms") + milliseconds.astype("timedelta64[ms]"))
