"""Simulated people as frames under the default column names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sccsformula.arrays import Array, offsets, ragged


@dataclass(frozen=True, eq=False)
class Simulated:
    """Data with their extra tables.

    Parameters
    ----------
    data : DataFrame
    tables : mapping of str to DataFrame
        As `fit` takes them.

    Examples
    --------
    >>> made = sf.simulate.stratified_series(seed=1)
    >>> list(made.tables)
    ['air']
    """

    data: pd.DataFrame
    tables: Mapping[str, pd.DataFrame]


def event_frame(
    person: Array, event: Array, columns: Mapping[str, Array | float], truth: Mapping[str, float]
) -> pd.DataFrame:
    """A row per event. `columns` hold a value for each person, or one for all."""
    by_row = {name: values[person] if np.ndim(values) else values for name, values in columns.items()}  # type: ignore[index]
    frame = pd.DataFrame({"id": person + 1, "event": event, **by_row})
    frame.attrs["truth"] = {term: float(value) for term, value in truth.items()}
    return frame


def episode_frame(
    person: Array,
    event: Array,
    columns: Mapping[str, Array | float],
    exposures: Array,
    truth: Mapping[str, float],
) -> pd.DataFrame:
    """A row per event and exposure. `exposures` has a row per person, with NaN for none."""
    exposures = np.sort(exposures, axis=1)
    exposures[:, 1:][exposures[:, 1:] == exposures[:, :-1]] = np.nan
    kept = ~np.isnan(exposures)
    kept[:, 0] |= ~kept.any(axis=1)
    counts = kept.sum(axis=1)
    source, episode = ragged(offsets(counts)[person], counts[person])
    frame = event_frame(person[source], event[source], columns, truth)
    frame["expo"] = exposures[kept][episode]
    return frame


def window_name(first: float, last: float, column: str = "expo") -> str:
    """The coefficient of a risk window."""
    return f"{column}[{first:.15g}:{last:.15g}]"
