"""The tables of all the models of a study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.results.fit import Fit
from sccsformula.results.layout import described

_LOG_SCALE = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
_RATIOS = {"estimate": "ratio", "ci_lower": "ratio_lower", "ci_upper": "ratio_upper"}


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
