"""Plots of many analyses: a screen, the calibration by negative controls, and pooled sites."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.plots.canvas import axes, plain
from sccsformula.plots.estimates import forest, ratio_axis, ratio_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 12


def labelled_forest(table: pd.DataFrame, labels: Sequence[str], level: float, ax: Axes | None) -> Axes:
    if table.empty:
        raise UsageError("No row has an estimate.", code="not-applicable")
    return forest(table.set_axis(list(labels)), "ratio", level, ax)


def pooled_forest(sites: pd.DataFrame, pooled: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """A square for each site, whose area is its weight, and a diamond that spans the pooled interval."""
    limits = ["estimate", "ci_lower", "ci_upper"]
    rows = [sites[limits].set_axis(sites["site"]), pooled[limits].set_axis(["Pooled"])]
    own = pooled.iloc[0]
    if np.isfinite(own["prediction_lower"]):
        wider = pooled[["estimate", "prediction_lower", "prediction_upper"]].set_axis(limits, axis=1)
        rows.append(wider.set_axis(["Another site"]))
    ax = forest(pd.concat(rows), "ratio", level, ax)
    weighted = np.flatnonzero(np.isfinite(sites["weight"] + sites["estimate"]))
    area = 30 + 200 * sites["weight"].to_numpy()[weighted].clip(0)
    ax.scatter(np.exp(sites["estimate"].to_numpy()[weighted]), weighted, area, "C0", marker="s", zorder=3)
    y = len(sites)
    ax.axhline(y - 0.5, color="0.8", linewidth=0.8)
    if np.isfinite(corners := own[["ci_lower", "estimate", "ci_upper", "estimate"]].to_numpy(float)).all():
        ax.fill(np.exp(corners), [y, y - 0.35, y, y + 0.35], color="C3", zorder=3)
    return ax


def calibration(
    table: pd.DataFrame,
    labels: Sequence[str],
    limits: Callable[[Array, float], tuple[Array, Array]],
    level: float,
    ax: Axes | None,
) -> Axes:
    """A point is significant if it lies in the shaded region, which is below its edge."""
    ax = axes(ax, (7, 4.8))
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    drawn, is_control = np.isfinite(estimate + error), table["is_control"].to_numpy()
    z = special.ndtri((1 + level) / 2)
    errors = np.linspace(0, 1.1 * error[drawn].max(), 200)
    after = limits(errors, level)
    low, high = ratio_range(np.append(estimate[drawn], [bound[100] for bound in after]))
    regions: list[tuple[str, tuple[Array, Array], dict[str, Any]]] = [
        ("before", (-z * errors, z * errors), {"color": "0.45", "linestyle": "--"}),
        ("after", after, {"color": "C1"}),
    ]
    for when, bounds, style in regions:
        for limit, edge in zip(bounds, (low, high), strict=True):
            bound = np.exp(np.clip(limit, low, high))
            label = f"p < {1 - level:.2g} {when} calibration" if edge == high else None
            ax.fill_betweenx(errors, bound, np.exp(edge), color=style["color"], alpha=0.2, lw=0, label=label)
            ax.plot(np.exp(np.clip(limit, low - 1, high + 1)), errors, linewidth=1, **style)
    for rows, marker, color, label in (
        (drawn & is_control, "o", "C0", "negative controls"),
        (drawn & ~is_control, "D", "C3", "other estimates"),
    ):
        if rows.any():
            ax.plot(np.exp(estimate[rows]), error[rows], marker, color=color, markersize=5, label=label)
    if len(others := np.flatnonzero(drawn & ~is_control)) <= _MOST_LABELS:
        for k in map(int, others):
            place = np.exp(estimate[k]), error[k]
            ax.annotate(
                plain(labels[k]), place, (0, 6), textcoords="offset points", ha="center", size="small"
            )
    ax.set(xscale="log", xlim=np.exp([low, high]), ylim=(0, errors[-1]))
    ax.set(xlabel="Ratio", ylabel="Standard error of the log ratio")
    ratio_axis(ax.xaxis, *np.exp([low, high]))
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
