"""Times that differ only by rounding error are one time, as in R's survival package."""

from __future__ import annotations

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.sources import Sources
from sccsformula.messages import Aside, Count, Message

# survival's tolerance, as a share of the typical time.
_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
# As a share of a number's own size, what a few sums and products can lose.
_ROUNDING = 1e-13
_MOST_OF_ITSELF = 1e-5


def tied_times(
    sources: Sources, start: Array | None, stop: Array, is_event: Array
) -> tuple[Array | None, Array]:
    """Each run of nearly equal times becomes its lowest. A `start` of None is an exact 0."""
    local = np.unique(stop if start is None else np.concatenate([start, stop]))
    distinct = sources.study_facts.settle("times of Surv()", local, _union)
    if len(distinct) < 2 or not np.isfinite(distinct[[0, -1]]).all():
        return start, stop
    tolerance = rounding = _ROUNDING * np.abs(distinct[[0, -1]]).max()
    if not sources.clock.dated:
        # A distant origin makes times large and no less exact. Dates have one, and are read exactly.
        extent = distinct[-1] - (0 if start is None else distinct[0])
        tolerance = max(tolerance, _TOLERANCE * min(np.abs(distinct).mean(), extent))
    # Very early times are close to each other and still far apart on the scale of log(time).
    limit = np.clip(_MOST_OF_ITSELF * np.abs(distinct), 0 if start is None else rounding, tolerance)
    opens = np.diff(distinct, prepend=-np.inf) > limit
    if opens.all():
        return start, stop
    if start is not None:
        # Two events of one person can truly be that close, and the time between them must not vanish.
        length = stop - start
        brief = is_event & (length > rounding) & (length <= 10 * tolerance)
        apart = sources.study_facts.settle("ends of brief rows", stop[brief], _union)
        opens[np.searchsorted(distinct, apart)] = True
    if opens.all():
        return start, stop
    moved, lowest = distinct[~opens], distinct[opens][np.cumsum(opens)[~opens] - 1]
    sources.attrition.note(
        Message(
            "rounding-ties",
            "{times} of Surv() differed from the one before only by rounding error{_size}, and became a tie.",
            times=Count(len(moved), "distinct time"),
            _size=Aside(f" (under {tolerance:.1g})"),
        )
    )
    return None if start is None else _replaced(start, moved, lowest), _replaced(stop, moved, lowest)


def _union(parts: list[Array]) -> Array:
    return np.unique(np.concatenate(parts))


def _replaced(times: Array, old: Array, new: Array) -> Array:
    place = np.searchsorted(old, times).clip(max=len(old) - 1)
    return np.where(old[place] == times, new[place], times)
