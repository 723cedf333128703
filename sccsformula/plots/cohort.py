"""Plots of a cohort: absolute rates, and events in population-time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from sccsformula.plots.canvas import axes, mark_one_point, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BANDS = 4_000
_FEW_POINTS = 500
_FEW_TIMES = 20
_OBSERVED, _EXPOSED = "0.85", "#f5c26b"


def absolute(table: pd.DataFrame, y_label: str, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The columns of `table` are the time, the estimate and its two limits."""
    ax = axes(ax)
    time, estimate, lower, upper = (column for _, column in table.sort_values("time").items())
    few = len(time) < _FEW_TIMES
    # A line between a few times would claim rates that were not worked out.
    (line,) = ax.plot(time, estimate, "o" if few else "-", label=label and plain(label))
    if few:
        ax.vlines(time, lower, upper, color=line.get_color())
    else:
        ax.fill_between(time, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if len(time) == 1:
        mark_one_point(ax)
    ax.set_ylim(0, 1.05 * ax.dataLim.y1 if 0 < ax.dataLim.y1 < np.inf else 1)
    ax.set_ylabel(y_label)
    _time_axis(ax, time)
    if label:
        ax.legend(frameon=False)
    return ax


def _time_axis(ax: Axes, time: pd.Series) -> None:
    ax.set_xlabel("Date" if time.dtype.kind == "M" else "Time")
    if time.dtype.kind == "M":
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def population_time(
    points: pd.DataFrame, observed: pd.DataFrame, exposed: pd.DataFrame, ax: Axes | None = None
) -> Axes:
    """Points have `rank`, `time` and `series`; spans have `rank`, `start` and `stop`."""
    ax, size = axes(ax, (7, 5.5)), int(observed["rank"].max())
    stride, handles = -(-size // _MOST_BANDS), list[Any]()
    for spans, colour, name in ((observed, _OBSERVED, "At risk"), (exposed, _EXPOSED, "Exposed")):
        if len(spans):
            ax.add_collection(_bands(spans[(spans["rank"] - 1) % stride == 0], stride, colour))
            handles.append(Patch(color=colour, label=name))
    events, base = (points[points["series"] == name] for name in ("case", "base"))
    # A hundred base moments for each event would hide everything else.
    shown = base.sample(min(len(base), max(len(events), _FEW_POINTS)), random_state=0)
    part = f"{len(shown):,} of " if len(shown) < len(base) else ""
    name = f"Base series ({part}{len(base):,})"
    area = 12 * min(1, 2 * _FEW_POINTS / len(events))
    for own, label, face in ((shown, name, "none"), (events, f"Events ({len(events):,})", "black")):
        if len(own):
            style: Any = {
                "facecolors": face,
                "edgecolors": "C0" if face == "none" else face,
                "linewidths": 0.6,
            }
            handles.append(ax.scatter(_numbers(own["time"]), own["rank"], area, label=label, **style))
    order = "first exposure" if len(exposed) else "start and end of follow-up"
    ax.set(ylim=(0.5, size + 0.5), ylabel=f"People, by {order}")
    ax.set_xlim(_numbers(observed["start"]).min(), _numbers(observed["stop"]).max())
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    _time_axis(ax, points["time"])
    ax.legend(
        handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9
    )
    return ax


def _numbers(time: pd.Series) -> np.ndarray:
    return dates.date2num(time.to_numpy()) if time.dtype.kind == "M" else time.to_numpy(float)


def _bands(spans: pd.DataFrame, height: int, colour: str) -> PolyCollection:
    start, stop, low = _numbers(spans["start"]), _numbers(spans["stop"]), spans["rank"].to_numpy() - 0.5
    corners = [(start, low), (stop, low), (stop, low + height), (start, low + height)]
    shapes: Any = np.array(corners).transpose(2, 0, 1)
    return PolyCollection(shapes, facecolors=colour, linewidths=0, antialiaseds=False, rasterized=True)
