"""What a study found, in the form that the terminal, the page and the files all draw on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.plots.canvas import Image
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.fit import Fit
from sccsformula.results.summary import summarise
from sccsformula.results.text import Summary, p_text
from sccsformula.tables.delimited import flat

_MOST_ROWS = 60


@dataclass(frozen=True, repr=False)
class Picture:
    """A plot, as PNG images."""

    images: tuple[Image, ...]

    def __repr__(self) -> str:
        return "A plot, for the report."

    def _repr_png_(self) -> bytes:
        return bytes(self.images[0])


@dataclass(frozen=True, eq=False)
class ReportItem:
    """The `result` of one statement, as the Python function behind it returns it."""

    kind: str
    subject: str
    title: str
    line: int
    statement: str
    result: Any = field(repr=False)
    # The attributes of the result that are saved as tables.
    parts: tuple[str, ...] = field(default=(), repr=False)
    section: str = field(default="results", repr=False)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {part: _frame(self.result, part) for part in self.parts}

    @property
    def notes(self) -> list[str]:
        """Those of a model. Any other result's notes are part of its text."""
        return list(self.result.notes) if self.kind == "model" else []

    @property
    def warnings(self) -> list[str]:
        return list(getattr(self.result, "warnings", ())) if isinstance(self.result, Result) else []

    @property
    def text(self) -> str:
        if self.kind == "model":
            return fit_table(self.result)
        if hasattr(type(self.result), "summary"):
            return self.result.summary()
        if isinstance(self.result, pd.DataFrame | pd.Series | np.ndarray):
            return frame_table(_frame(self.result, "table"))
        return f"{self.result:.4g}" if isinstance(self.result, float) else str(self.result)

    def to_dict(self) -> dict[str, Any]:
        content = {"line": self.line, "statement": self.statement, "subject": self.subject}
        tables = {part: flat(table) for part, table in self.tables.items()}
        if hasattr(type(self.result), "details"):
            content["details"] = {title: flat(table) for title, table in self.result.details.items()}
        if isinstance(self.result, Result):
            content |= getattr(self.result, "headline", {})
        if self.warnings:
            content["warnings"] = self.warnings
        return stored.plain(content | tables | {"text": str(self.text)})


def fit_table(fit: Any, level: float = 0.95, with_plots: bool = False) -> Summary:
    """The summary of any fit, without its notes."""
    if isinstance(fit, Fit):
        return summarise(fit, level, with_notes=False, with_plots=with_plots)
    from sccsformula.designs.aalen import fit as additive

    return additive.summarise(fit, level, with_notes=False)


def _frame(result: Any, part: str) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame | pd.Series):
        return pd.DataFrame(result)
    if isinstance(result, int | float | np.ndarray):
        return pd.DataFrame({"value": np.ravel(result)})
    return getattr(result, part)


def frame_table(frame: pd.DataFrame) -> Summary:
    shown = flat(frame.head(_MOST_ROWS))
    rows = [list(map(_cell, shown.columns, row)) for row in shown.itertuples(index=False, name=None)]
    rest = len(frame) - len(shown)
    foot = [f"And {rest:,} more rows, in the CSV and JSON."] if rest else []
    return Summary.of([], [list(shown.columns), *rows], foot)


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None or value is pd.NA else str(value).removesuffix(" 00:00:00")
    if column == "p_value" or pd.isna(value):
        return p_text(value)
    return f"{value:,.2f}".removesuffix(".00") if 100 <= abs(value) < 1e12 else f"{value:.4g}"
