"""Plots of the additive model. Times may be numbers or dates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sccsformula.errors import UsageError
from sccsformula.plots.canvas import axes, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_LABELS = 40
_MOST_CURVES = 64
_STYLES = ("-", "--", ":", "-.")


def cumulative(
    curves: Mapping[str, pd.DataFrame], ax: Any = None, label: str = "Cumulative coefficient"
) -> Any:
    """Each frame is indexed by time, with `estimate`, and perhaps `ci_` and `band_` `lower` and `upper`.

    Without `ax` there is a panel for each curve. One `ax` takes them all, and a list one each.
    """
    if len(curves) > _MOST_CURVES:
        raise UsageError(
            f"{len(curves):,} curves are too many for one figure, which takes {_MOST_CURVES}. Choose some.",
            code="invalid-option",
        )
    panels = _panels(ax, len(curves), label)
    together = len(panels) < len(curves)
    for k, (name, curve) in enumerate(curves.items()):
        panel = panels[0 if together else k]
        _curve(panel, curve, plain(name), f"C{k % 10 if together else 0}")
        panel.set_title("" if together else plain(name), fontsize="medium")
    for panel in panels:
        panel.axhline(0, color="0.4", linewidth=0.8)
        _dates(panel, next(iter(curves.values())).index)
    if together:
        _legend(panels[0], list(curves))
    if len(panels) == 1 or ax is not None:
        panels[0].set(xlabel="Time", ylabel=label)
    return panels[0] if ax is None else ax


def _panels(ax: Any, count: int, label: str) -> list[Axes]:
    if ax is not None or count == 1:
        given = list(np.ravel(np.array(axes(ax), dtype=object)))
        if 1 < len(given) < count:
            raise UsageError(
                f"There are {count} curves and {len(given)} axes. Give one for all, or one each.",
                code="invalid-option",
            )
        return given[:count]
    import matplotlib.pyplot as plt

    columns = min(count, max(3, math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(2.7 * columns + 0.3, 2.0 * rows + 0.6), layout="constrained")
    figure.supxlabel("Time", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _curve(ax: Axes, curve: pd.DataFrame, name: str, colour: str) -> None:
    ax.step(curve.index, curve["estimate"], where="post", color=colour, label=name)
    if "ci_lower" in curve:
        ax.fill_between(
            curve.index, curve["ci_lower"], curve["ci_upper"], step="post", color=colour, alpha=0.2, lw=0
        )
    for column in {"band_lower", "band_upper"} & set(curve):
        ax.step(curve.index, curve[column], where="post", color=colour, linewidth=0.8, linestyle="--")


def _legend(ax: Axes, names: Sequence[str]) -> None:
    # Handles are passed, because Matplotlib would hide a name that starts with an underscore.
    lines = {line.get_label(): line for line in ax.get_lines()}
    ax.legend(
        [lines[plain(name)] for name in names],
        [plain(name) for name in names],
        fontsize="small",
        frameon=False,
    )


def _dates(ax: Axes, times: Any) -> None:
    if np.asarray(times).dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def residual_deviations(curves: Mapping[str, pd.Series], ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    for k, (name, curve) in enumerate(curves.items()):
        ax.plot(curve.index, curve, _STYLES[k % len(_STYLES)], label=plain(name))
        _dates(ax, curve.index)
    _legend(ax, list(curves))
    ax.axhline(1, color="0.4", linewidth=0.8)
    ax.set(xlabel="Time", ylabel="SD of standardised residuals")
    ax.set_ylim(bottom=0)
    return ax


def event_patterns(rows: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """`rows` has `id`, `start`, `stop`, and whether each ends in an `event` or a `dropout`."""
    line, ids = rows["id"].factorize()
    ax = axes(ax, (7.5, float(np.clip(1.2 + 0.1 * len(ids), 3, 12))))
    ax.hlines(line, rows["start"], rows["stop"], color="0.65", linewidth=0.8)
    for column, marker, colour in (("event", "x", "C3"), ("dropout", "o", "C0")):
        marked = rows[column].to_numpy()
        ax.plot(
            rows["stop"][marked],
            line[marked],
            marker,
            color=colour,
            fillstyle="none",
            ms=4,
            label=column.title(),
        )
    _label_rows(ax, list(ids), most=12)
    _dates(ax, rows["stop"])
    ax.set(xlabel="Time", ylabel="Person")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def _label_rows(ax: Axes, labels: list, most: int) -> None:
    step = math.ceil(len(labels) / most)
    ax.set_yticks(range(0, len(labels), step), [plain(label) for label in labels[::step]], fontsize="small")


def baselines(by_cluster: pd.DataFrame, common: pd.Series, ax: Axes | None = None) -> Axes:
    """`by_cluster` has a row for each time and a column for each cluster."""
    ax = axes(ax)
    lines = ax.step(by_cluster.index, by_cluster.to_numpy(), where="post", color="0.7", linewidth=0.8)
    everybody = ax.step(common.index, common, where="post", color="black", linewidth=2)
    ax.legend([lines[0], everybody[0]], ["Each cluster", "Everybody"], frameon=False)
    _dates(ax, common.index)
    ax.set(xlabel="Time", ylabel="Cumulative events per person")
    return ax


def rate_map(rates: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """`rates` has a row for each cluster and a column for each period. A cell without time is blank."""
    ax = axes(ax, (7.5, 5.0))
    image = ax.imshow(
        rates.to_numpy(), aspect="auto", origin="lower", cmap="viridis", vmin=0, interpolation="none"
    )
    ax.figure.colorbar(image, ax=ax, label="Events per unit of time at risk")
    _label_rows(ax, list(rates.index), _MOST_LABELS)
    step = math.ceil(rates.shape[1] / 16)
    ax.set_xticks(range(0, rates.shape[1], step), [plain(c) for c in rates.columns[::step]], fontsize="small")
    ax.set_xticklabels(ax.get_xticklabels(), rotation=45, ha="right", rotation_mode="anchor")
    ax.set(xlabel="Period", ylabel="Cluster, by overall rate")
    return ax


def variances_by_period(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """`table` has a row for each period, and the columns `individual` and `shared`."""
    ax, places = axes(ax), np.arange(len(table))
    ax.bar(places, table["individual"], label="Individual")
    if table["shared"].any():
        ax.bar(places, table["shared"], bottom=table["individual"], label="Shared")
        ax.legend(frameon=False)
    ax.set_xticks(places, [plain(period) for period in table.index], rotation=30, ha="right")
    ax.set(xlabel="Period", ylabel="Frailty variance")
    return ax
