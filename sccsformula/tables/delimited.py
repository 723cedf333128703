"""Any frame as CSV that a spreadsheet opens safely."""

from __future__ import annotations

import csv
import io
import re
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# Where the list separator is a semicolon, a spreadsheet may start a new cell even inside quotes.
_LATER_FORMULA = re.compile(r"([;\t\r\n]\s*)(?=[=+@]|-[^0-9.])")


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With row labels that mean something as columns, and one row of headers."""
    unnamed_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = frame.reset_index(drop=unnamed_numbers, allow_duplicates=True)
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame]
    return frame.set_axis(names, axis=1)


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Numbers keep every digit and their sign. Text that would be read as a formula gets a leading '."""
    frame, text = flat(frame), io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(csv_cell, frame.columns))
    writer.writerows(map(csv_cell, row) for row in frame.itertuples(index=False, name=None))
    # Excel takes UTF-8 for a legacy code page unless a byte-order mark says otherwise.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def csv_cell(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    text = str(value)
    if pd.api.types.is_number(value) or _NEGATIVE_NUMBER.fullmatch(text):
        return text
    guarded = _LATER_FORMULA.sub(r"\1'", text)
    return f"'{guarded}" if _FORMULA.match(text) else guarded
