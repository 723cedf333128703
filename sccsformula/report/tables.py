"""The tables of all the models of a study, and any table as safe CSV."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.results.fit import Fit
from sccsformula.results.layout import described

_LOG_SCALE = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
_RATIOS = {"estimate": "ratio", "ci_lower": "ratio_lower", "ci_upper": "ratio_upper"}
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


def estimates_table(models: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each model and coefficient. `scale` says what the estimate is."""
    return _stacked({name: _estimates(fit) for name, fit in models.items()})


def _estimates(fit: Any) -> pd.DataFrame:
    is_ratio = isinstance(fit, Fit)
    tidy = fit.tidy()
    table = tidy[["term", *_LOG_SCALE]].copy()
    table.insert(1, "scale", f"log {fit.record.effect}" if is_ratio else "cumulative events per person")
    if not is_ratio and "constant" in tidy:
        table.loc[tidy["constant"], "scale"] = "rate difference"
    with np.errstate(over="ignore"):
        ratios = {new: np.exp(table[old]) if is_ratio else np.nan for old, new in _RATIOS.items()}
    table = table.assign(**ratios)
    return table.join(described(fit.record.columns)) if is_ratio else table


def levels_table(models: Mapping[str, Any]) -> pd.DataFrame:
    fits = {name: fit for name, fit in models.items() if isinstance(fit, Fit)}
    tables = {name: fit.levels.reset_index().assign(unit=fit.record.time_unit) for name, fit in fits.items()}
    columns = ["model", "term", "events", "person_time", "unit", "reference"]
    return _stacked(tables)[columns] if tables else pd.DataFrame(columns=columns)


def attrition_table(models: Mapping[str, Any]) -> pd.DataFrame:
    return _stacked({name: fit.attrition for name, fit in models.items()})


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["model"]).reset_index(level=0).reset_index(drop=True)
