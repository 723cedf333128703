"""A series' effect: summed over the lags, lag by lag, and as a surface."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.plots.canvas import axes, plain
from sccsformula.plots.estimates import ratio_axis, ratio_range
from sccsformula.terms.response_curve import ResponseCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of the height that the histogram takes.
_HISTOGRAM = 0.18
_LIMITS = ["estimate", "ci_lower", "ci_upper"]


def over_histogram(
    table: pd.DataFrame, name: str, curve: ResponseCurve, effect: str, level: float, ax: Axes | None = None
) -> Axes:
    """`table` is from `Fit.curve`, and has a `lag` column unless it is summed over the lags."""
    ax, spread = axes(ax), curve.distribution
    lines = {f"lag {lag}": own for lag, own in table.groupby("lag")} if "lag" in table else {"": table}
    _bands(ax, lines, "x", room_below=_HISTOGRAM + 0.02 if len(spread.shares) else 0)
    if len(spread.shares):
        edges = np.linspace(spread.low, spread.high, len(spread.shares) + 1)
        heights = _HISTOGRAM * spread.shares / spread.shares.max()
        style: dict[str, Any] = {"color": "0.8", "edgecolor": "white", "linewidth": 0.4, "zorder": 0}
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", transform=ax.get_xaxis_transform(), **style)
    remark = f" ({curve.remark})" if curve.remark else ""
    ax.set_xlabel(plain(f"{name}{remark}, against {_marked(ax, table, curve)}"))
    summed = len(curve.lags) > 1 and "lag" not in table
    lags = f", lags {curve.lags[0]} to {curve.lags[-1]}," if summed else ""
    ax.set_ylabel(f"{effect.capitalize()}{lags} with {100 * level:g}% band")
    return ax


def among_sites(
    table: pd.DataFrame,
    sites: Sequence[tuple[Array, Array]],
    label: str,
    name: str,
    curve: ResponseCurve,
    effect: str,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """A curve with its band, over a thin line for each site's values and log ratios."""
    ax = axes(ax)
    _bands(ax, {"": table}, "x", also=np.concatenate([ratios for _, ratios in sites]))
    main = ax.get_lines()[-2]
    for values, ratios in sites:
        x = pd.to_datetime(values, unit="D") if curve.dated else values
        [line] = ax.plot(x, np.exp(np.clip(ratios, -50, 50)), color="0.55", linewidth=0.6, zorder=1)
    ax.legend([main, line], [plain(label), "Each site's best prediction"], frameon=False)
    name = curve.exposure if curve.is_over_time else name
    ax.set_xlabel(plain(f"{name}, against {_marked(ax, table, curve)}" if "ref" in table else name))
    lags = curve.parts[0].lags
    summed = f", lags {lags[0]} to {lags[1]}," if len(set(lags)) > 1 else ""
    ax.set_ylabel(f"{effect.capitalize()}{summed} with {100 * level:g}% band")
    return ax


def _marked(ax: Axes, table: pd.DataFrame, curve: ResponseCurve) -> str:
    """The reference as text, once it is drawn."""
    reference = table["ref"].iloc[0]
    ax.axvline(reference, color="0.5", linewidth=0.8, linestyle=":")
    return f"{reference:%Y-%m-%d}" if curve.dated else f"{reference:.4g}"


def lag_slices(table: pd.DataFrame, name: str, effect: str, level: float, ax: Axes | None = None) -> Axes:
    ax, reference = axes(ax), table["ref"].iloc[0]
    lines = {plain(f"{name} {value:.4g} against {reference:.4g}"): own for value, own in table.groupby("x")}
    _bands(ax, lines, "lag", marker="o" if table["lag"].nunique() <= 31 else "")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="Lag in days", ylabel=f"{effect.capitalize()} with {100 * level:g}% band")
    return ax


def _bands(
    ax: Axes, lines: dict[str, pd.DataFrame], x: str, room_below: float = 0, marker: str = "", also: Any = ()
) -> None:
    """The axis has room for the log ratios `also`."""
    low, high = ratio_range(np.append(pd.concat(lines.values())[_LIMITS].to_numpy(float), also))
    for label, own in lines.items():
        estimate, lower, upper = np.exp(np.clip(own[_LIMITS].to_numpy(float), low - 1, high + 1)).T
        [line] = ax.plot(own[x], estimate, marker=marker, markersize=3, label=label)
        ax.fill_between(own[x], lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
    low -= (high - low) * room_below / (1 - room_below)
    ax.set(yscale="log", ylim=np.exp([low, high]))
    ratio_axis(ax.yaxis, *np.exp([low, high]))
    if any(lines):
        # Given outright, as Matplotlib would skip a label that starts with an underscore.
        ax.legend(ax.get_lines()[-len(lines) - 1 : -1], list(lines), frameon=False)


def surface(table: pd.DataFrame, name: str, effect: str, ax: Axes | None = None) -> Axes:
    from matplotlib.colors import LogNorm

    ax, grid = axes(ax), table.pivot(index="lag", columns="x", values="estimate")
    grid = grid.reindex(range(grid.index.min(), grid.index.max() + 1)).replace([np.inf, -np.inf], np.nan)
    reach = min(max(np.nan_to_num(grid.abs().to_numpy()).max(), 1e-3), 50)
    # White is no effect, and a halving is as dark as a doubling.
    norm = LogNorm(np.exp(-reach), np.exp(reach))
    mesh = ax.pcolormesh(grid.columns, grid.index, np.exp(grid), norm=norm, cmap="RdBu_r", shading="nearest")
    bar = ax.figure.colorbar(mesh, ax=ax, label=effect.capitalize())
    ratio_axis(bar.ax.yaxis, *np.exp([-reach, reach]))
    reference = table["ref"].iloc[0]
    ax.axvline(reference, color="0.5", linewidth=0.8, linestyle=":")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel=plain(f"{name}, against {reference:.4g}"), ylabel="Lag in days")
    return ax
