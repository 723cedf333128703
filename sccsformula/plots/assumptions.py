"""Plots of the cases behind a fit: timelines, intervals, and observed against expected events."""

from __future__ import annotations

import math
import numbers
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from scipy import special

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.plots.canvas import axes, plain
from sccsformula.plots.estimates import ratio_axis, ratio_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEIGHT = 0.6
_MOST_LABELS = 16
_MOST_BARS = 2000
_CURVE_POINTS = 1000
_RATIO = "Observed over expected events"
# Red marks a misfit.
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C7", "C8", "C9")


class Timelines(NamedTuple):
    """Every frame has the `row` of its case. Spans are (start, stop], and `tick` is 1 in whole days."""

    labels: list[str]
    id_name: str
    tick: int
    dated: bool
    spells: pd.DataFrame
    # With a `label`, and a `lane` for each term.
    windows: pd.DataFrame
    cuts: pd.DataFrame
    events: pd.DataFrame
    exposures: pd.DataFrame


def timelines(parts: Timelines, ax: Axes | None = None) -> Axes:
    ax = axes(ax, (8, max(3, 1 + 0.32 * len(parts.labels))))
    # A whole day is drawn around its number, so that an event on a window's last day is inside it.
    shift, spells, cuts = parts.tick / 2, parts.spells, parts.cuts
    lengths = spells["stop"] - spells["start"]
    ax.barh(spells["row"], lengths, _HEIGHT, spells["start"] + shift, color="0.9", label="observed")
    _windows(ax, parts.windows, shift)
    if len(cuts):
        ends = cuts["row"] - _HEIGHT / 2, cuts["row"] + _HEIGHT / 2
        ax.vlines(cuts["time"] + shift, *ends, color="0.45", linewidth=0.7, label="new group of time")
    if len(exposures := parts.exposures):
        ax.plot(exposures["time"], exposures["row"] + 0.4, "^", color="0.3", markersize=4, label="exposure")
    ax.plot(parts.events["time"], parts.events["row"], "o", color="black", mec="white", label="event")
    ax.set_yticks(range(len(parts.labels)), [plain(label) for label in parts.labels])
    ax.set(ylim=(len(parts.labels) - 0.4, -0.6), ylabel=plain(parts.id_name))
    ax.set_xlabel("Date" if parts.dated else "Day" if parts.tick else "Time")
    ax.use_sticky_edges = False
    ax.margins(x=0.02)
    if parts.dated:
        date_axis(ax)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _windows(ax: Axes, windows: pd.DataFrame, shift: float) -> None:
    from matplotlib import colormaps

    lanes = _lanes(windows)
    height = _HEIGHT / max(1, lanes.nunique())
    labels = windows.sort_values(["lane", "order"], kind="stable")["label"].unique()
    colors = [c for c in colormaps["tab10"].colors + colormaps["tab20"].colors[1::2] if len(set(c)) > 1]  # type: ignore[attr-defined]
    for index, label in enumerate(labels):
        own = windows[windows["label"] == label]
        y = own["row"] - _HEIGHT / 2 + height * (lanes[own.index] + 0.5)
        style = {"color": colors[index], "label": plain(label)} if index < _MOST_LABELS else {"color": "0.6"}
        # An edge keeps a window of a few days visible on a line of many years.
        ax.barh(
            y, own["stop"] - own["start"], height, own["start"] + shift, ec=style["color"], lw=0.4, **style
        )


def _lanes(windows: pd.DataFrame) -> pd.Series:
    """Terms share the full height, unless some of their periods overlap."""
    ordered = windows.sort_values(["row", "start"])
    reach = ordered.groupby("row")["stop"].transform(lambda stop: stop.cummax().shift())
    if (ordered["start"] < reach).any():
        return windows["lane"].rank(method="dense") - 1
    return pd.Series(0.0, windows.index)


def date_axis(ax: Axes) -> None:
    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


class Intervals(NamedTuple):
    """Times from exposure to event, and the spans (start, stop] on which `weights` of them could be seen."""

    intervals: Array
    start: Array
    stop: Array
    weights: Array

    def observed(self, at: Array) -> Array:
        """S(t) of Whitaker et al. (2018)."""
        entered, left = (
            np.bincount(at.searchsorted(ends, "right"), self.weights, len(at) + 1) for ends in self[1:3]
        )
        return np.cumsum(entered - left)[:-1]


def exposure_intervals(
    groups: Mapping[str, Intervals],
    exposure: str,
    tick: int,
    width: float | None = None,
    limits: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """S(t) is scaled to what the bars would be without any effect. `tick` is 1 in whole days."""
    low, high = _limits(groups, tick) if limits is None else _checked(limits)
    shown = sum(((low <= g.intervals) & (g.intervals <= high)).sum() for g in groups.values())
    edges = _edges(low, high, shown, tick, width)
    ax, below = axes(ax), np.zeros(len(edges) - 1)
    for index, (label, group) in enumerate(groups.items()):
        counts = _counts(group.intervals, edges, tick)
        ax.stairs(
            below + counts, edges, baseline=below, fill=True, color=f"C{index}", alpha=0.6, label=plain(label)
        )
        below = below + counts
    _under_observation(ax, groups, edges, tick)
    ax.axvline(0, color="0.2", linewidth=0.8, linestyle="--")
    _label_histogram(ax, f"{'Days' if tick else 'Time'} from {plain(exposure)} to event", "Events", edges)
    _legend_above(ax)
    return ax


def _limits(groups: Mapping[str, Intervals], tick: int) -> tuple[float, float]:
    return min(g.start.min() for g in groups.values()) + tick, max(g.stop.max() for g in groups.values())


def _checked(limits: Sequence[float]) -> tuple[float, float]:
    pair = list(limits) if isinstance(limits, Sequence | np.ndarray) else []
    if (
        len(pair) != 2
        or not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in pair)
        or pair[0] >= pair[1]
    ):
        raise UsageError(
            f"limits must be the first and last interval to show, such as (-90, 90), not {limits!r}.",
            code="invalid-option",
        )
    return pair[0], pair[1]


def _under_observation(ax: Axes, groups: Mapping[str, Intervals], edges: Array, tick: int) -> None:
    x = np.linspace(edges[0], edges[-1], _CURVE_POINTS + 1)
    middle = (x[1:] + x[:-1]) / 2
    curves = [group.observed(np.floor(middle) if tick else middle) for group in groups.values()]
    total = np.sum(curves, axis=0)
    # From all the data: within the limits alone, a peak would lift the curve and make the rest look low.
    area = sum(group.weights @ (group.stop - group.start) for group in groups.values())
    scale = (edges[1] - edges[0]) * sum(len(group.intervals) for group in groups.values()) / area
    for index, curve in enumerate(curves if len(curves) > 1 else []):
        ax.stairs(scale * curve, x, baseline=None, color=f"C{index}", linewidth=1.2)
    ax.stairs(scale * total, x, baseline=None, color="black", linewidth=1.2, label="under observation, S(t)")
    right = ax.secondary_yaxis(
        "right", functions=(lambda y: np.divide(y, scale), lambda s: np.multiply(s, scale))
    )
    right.set_ylabel("Under observation, S(t)")


def durations(
    groups: Mapping[str, Array],
    what: str,
    counted: str,
    tick: int,
    width: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    values = np.concatenate(list(groups.values()))
    edges = _edges(0, values.max(), len(values), tick, width)
    ax = axes(ax)
    for index, (label, own) in enumerate(groups.items()):
        counts, color = _counts(own, edges, tick), f"C{index}"
        ax.stairs(
            counts, edges, fill=True, color=color, alpha=0.6 / len(groups), label=f"{label} ({len(own):,})"
        )
        ax.stairs(counts, edges, color=color, linewidth=1.2)
    _label_histogram(ax, f"{'Days' if tick else 'Time'} {what}", counted, edges)
    if len(groups) > 1:
        _legend_above(ax)
    return ax


def _edges(low: float, high: float, count: int, tick: int, width: float | None) -> Array:
    """Bars of a round width, one of which starts at zero."""
    if width is None:
        bars = int(np.clip(4 * math.sqrt(count), 12, 100))
        ticks = ticker.MaxNLocator(bars, steps=[1, 2, 2.5, 5, 10], integer=bool(tick)).tick_values(
            low, max(high, low + tick)
        )
        width = max(float(f"{ticks[1] - ticks[0]:.3g}"), tick)
        width = math.ceil(width) if tick else width
    if not (isinstance(width, numbers.Real) and 0 < width < math.inf) or (tick and width % 1):
        raise UsageError(
            f"width must be a {'whole ' if tick else ''}number above zero, not {width!r}.",
            code="invalid-option",
        )
    if (high - low) / width > _MOST_BARS:
        raise UsageError(
            f"A width of {width:g} would make more than {_MOST_BARS:,} bars.", code="invalid-option"
        )
    first = math.floor(low / width)
    return width * np.arange(first, max(math.ceil((high + tick) / width), first + 1) + 1)


def _counts(values: Array, edges: Array, tick: int) -> Array:
    return np.histogram(values + tick / 2, edges)[0]


def _label_histogram(ax: Axes, x_label: str, y_label: str, edges: Array) -> None:
    ax.set(xlabel=x_label, ylabel=y_label, xlim=(edges[0], edges[-1]), ylim=(0, None))
    ax.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _legend_above(ax: Axes) -> None:
    ax.legend(
        frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2
    )


def observed_and_expected(periods: pd.DataFrame, scale: str, ax: Axes | None = None) -> Axes:
    ax = _ratios(axes(ax), periods)
    ax.set(xlabel="Age" if scale == "age" else "Calendar time", ylabel=_RATIO)
    return ax


def clock_panels(panels: Mapping[str, pd.DataFrame], ax: Axes | None = None) -> Axes:
    """A panel for each clock, in the place of `ax`. The periods also have a `group`, and mark the `worst`."""
    n_columns = min(len(panels), 2 if len(panels) <= 6 else 3)
    n_rows = math.ceil(len(panels) / n_columns)
    whole = axes(ax, (max(7.0, 3.6 * n_columns), 0.3 + 2.4 * n_rows))
    if (place := whole.get_subplotspec()) is None:
        raise UsageError("The panels need axes that are a subplot, as from plt.subplots().")
    figure, drawn = whole.figure, []
    whole.remove()
    grid = (
        figure.add_gridspec(n_rows, n_columns)
        if ax is None
        else place.subgridspec(n_rows, n_columns, hspace=0.5)
    )
    for number, (name, periods) in enumerate(panels.items()):
        drawn.append(panel := _ratios(figure.add_subplot(grid[number]), periods))
        panel.set_xlabel(textwrap.fill(plain(name[0].upper() + name[1:]), 36))
        if number % n_columns == 0:
            panel.set_ylabel("Observed / expected")
    return drawn[0]


def _ratios(ax: Axes, periods: pd.DataFrame) -> Axes:
    """`periods` has `start`, `end`, `observed` and `expected`. The bars are exact Poisson intervals."""
    periods = periods[periods["expected"] > 1e-9]
    observed, expected = periods["observed"].to_numpy(float), periods["expected"].to_numpy(float)
    ends = np.nan_to_num([special.gammaincinv(observed, 0.025), special.gammaincinv(observed + 1, 0.975)])
    with np.errstate(divide="ignore"):
        values = np.log(np.vstack([observed, ends]) / expected)
    low, high = ratio_range(values)
    ratio, lower, upper = np.exp(np.clip(values, low, high))
    middle = (periods["start"] + (periods["end"] - periods["start"]) / 2).to_numpy()
    group, labels = pd.factorize(periods["group"] if "group" in periods else np.zeros(len(periods)))
    for number, label in enumerate(labels):
        own, colour = group == number, _COLOURS[number % len(_COLOURS)]
        ax.vlines(middle[own], lower[own], upper[own], color=colour, linewidth=1)
        ax.plot(middle[own], ratio[own], "o", color=colour, markersize=4, clip_on=False, label=plain(label))
    if "worst" in periods and (worst := periods["worst"].to_numpy()).any():
        ax.plot(middle[worst], ratio[worst], "o", color="C3", fillstyle="none", markersize=9, clip_on=False)
    if len(labels) > 1:
        ax.legend(fontsize="x-small", frameon=False)
    ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=np.exp([low, high]))
    ratio_axis(ax.yaxis, *np.exp([low, high]))
    if middle.dtype.kind == "M":
        date_axis(ax)
    elif middle.dtype.kind == "f" and "label" in periods:
        ax.set_xticks(middle, periods["label"])
    return ax
