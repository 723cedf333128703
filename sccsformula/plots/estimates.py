"""Plots of estimates: a forest plot, a smooth curve, a profile likelihood and a sweep."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from sccsformula.plots.canvas import axes, mark_one_point, plain
from sccsformula.wording import amount_text, estimate_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_WIDEST = 12.0
_MOST_SERIES = 10
_MOST_TICKS = 12
# The width of a digit or a letter, as a share of the size of the font.
_CHARACTER = 0.62


def ratio_axis(axis: Axis, low: float, high: float) -> None:
    """Plain numbers on a logarithmic axis that spans `low` to `high`."""
    if high / low < 2.5:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    elif high / low < 10:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def ratio_range(log_values: np.ndarray) -> tuple[float, float]:
    """Log-scale limits that hold 1 and every finite value, with room for arrows."""
    finite = np.clip(np.append(log_values[np.isfinite(log_values)], 0), -_WIDEST, _WIDEST)
    margin = 0.1 * np.ptp(finite) or 0.5
    return finite.min() - margin, finite.max() + margin


def forest(
    table: pd.DataFrame,
    effect: str,
    level: float,
    ax: Axes | None = None,
    *,
    adjustments: int = 0,
    headings: Sequence[int] = (),
) -> Axes:
    """`table` has `estimate`, `ci_lower` and `ci_upper` on the log scale, and maybe `events`, by label.

    Its last rows, so many as there are `adjustments`, are set apart. The rows at `headings` open groups.
    """
    longest = max((len(str(label)) for label in table.index), default=0)
    is_main = np.arange(len(table)) < len(table) - adjustments
    y = np.arange(len(table)) + np.where(is_main, 0, 1.4)
    ax = axes(ax, (min(12, 6 + 0.08 * longest), min(60, 1.3 + 0.28 * y.max(initial=0))))
    values = table[["estimate", "ci_lower", "ci_upper"]].to_numpy(float)
    low, high = ratio_range(values)
    inset = 0.02 * (high - low)
    estimate, lower, upper = np.exp(np.clip(values, low + inset, high - inset)).T
    for rows, color in ((is_main, "C0"), (~is_main, "0.45")):
        ax.hlines(y[rows], lower[rows], upper[rows], color=color)
        finite = rows & np.isfinite(values[:, 0])
        ax.plot(estimate[finite], y[finite], "o", color=color)
        for marker, ends, beyond in (("<", lower, values[:, 1] < low), (">", upper, values[:, 2] > high)):
            ax.plot(ends[rows & beyond], y[rows & beyond], marker, color=color, markerfacecolor="white")
    ax.axvline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xscale="log", xlim=np.exp([low, high]), ylim=(y.max(initial=0) + 0.6, -0.6))
    ax.set_xlabel(f"{effect.capitalize()} with {100 * level:g}% interval")
    ax.set_yticks(y, [plain(label) for label in table.index])
    for row in headings:
        ax.get_yticklabels()[row].set_fontweight("bold")
    ax.tick_params(axis="y", length=0)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ratio_axis(ax.xaxis, *np.exp([low, high]))
    if adjustments:
        _beside(ax, "Adjusted for", 0, y[~is_main][0] - 1, -4, weight="bold")
    ratios = ["" if k in headings else estimate_text(*row) for k, row in enumerate(values)]
    columns = {f"Ratio ({100 * level:g}% interval)": ratios}
    if "events" in table and table["events"].notna().any():
        columns = {"Events": [amount_text(events) for events in table["events"]], **columns}
    _text_columns(ax, y, columns)
    if len(table) < 2:
        mark_one_point(ax)
    return ax


def _text_columns(ax: Axes, y: np.ndarray, columns: dict[str, list[str]]) -> None:
    right, size = 0.0, ax.xaxis.label.get_fontproperties().get_size_in_points()
    for title, cells in columns.items():
        right += _CHARACTER * size * (2 + max(map(len, [title, *cells])))
        _beside(ax, title, 1, -0.6, right, weight="bold", va="bottom")
        for place, cell in zip(y, cells, strict=True):
            _beside(ax, cell, 1, place, right)


def _beside(ax: Axes, text: str, side: int, y: float, points: float, **style: str) -> None:
    """Text that ends so many points from the left (0) or right (1) side of the axes."""
    place = {"xycoords": ("axes fraction", "data"), "xytext": (points, 0), "textcoords": "offset points"}
    options: dict[str, Any] = {"ha": "right", "va": "center", **place, **style}
    ax.annotate(text, (side, y), annotation_clip=False, **options)


def curve(table: pd.DataFrame, x_label: str, effect: str, level: float, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    values = table[["estimate", "ci_lower", "ci_upper"]].to_numpy(float)
    low, high = ratio_range(values)
    estimate, lower, upper = np.exp(np.clip(values, low - 1, high + 1)).T
    ax.fill_between(table["x"], lower, upper, color="C0", alpha=0.2, linewidth=0)
    ax.plot(table["x"], estimate, color="C0")
    ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=np.exp([low, high]), xlabel=plain(x_label[:1].upper() + x_label[1:]))
    ax.set_ylabel(f"{effect.capitalize()} with {100 * level:g}% band")
    ratio_axis(ax.yaxis, *np.exp([low, high]))
    return ax


def profile(table: pd.DataFrame, term: str, cut: float, level: float, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    ax.plot(table.iloc[:, 0], table.iloc[:, 1], color="C0")
    ax.axhline(cut, color="0.5", linestyle="--", linewidth=0.8, label=f"{100 * level:g}% interval")
    ax.set(xlabel=f"Coefficient of {plain(term)} (log scale)", ylabel="Profile log-likelihood")
    ax.legend(frameon=False)
    return ax


def sweep(table: pd.DataFrame, parameters: Sequence[str], ax: Axes | None = None) -> Axes:
    """The first parameter runs along the axis. Squares are swept effects, and circles the others."""
    ax = axes(ax)
    x = _positions(table[parameters[0]], ax)
    failed = np.unique(x[table["term"] == ""])
    fitted = table.assign(_x=x)[table["term"] != ""]
    fitted = fitted[fitted["role"] != "time"] if (fitted["role"] != "time").any() else fitted
    series = list(fitted.groupby(_series_names(fitted, parameters), sort=False))
    if len(series) > _MOST_SERIES:
        ax.set_title(f"The first {_MOST_SERIES} of {len(series)} effects", fontsize="medium")
        series = series[:_MOST_SERIES]
    drawn = pd.concat([fitted[:0], *(rows for _, rows in series)])
    limits = ratio_range(drawn[["estimate", "ci_lower", "ci_upper", "estimate_without"]].to_numpy(float))
    spacing = min(np.diff(np.unique(x)).min(initial=np.inf), np.ptp(x) / 8 or 1)
    for index, (name, rows) in enumerate(series):
        dodge = 0.4 * spacing * (index - (len(series) - 1) / 2) / len(series)
        _series(ax, rows.sort_values("_x"), dodge, limits, plain(name), f"C{index}")
    if len(failed):
        ax.plot(failed, np.ones(len(failed)), "x", color="0.3", label="no estimate")
    if drawn["estimate_without"].notna().any():
        ax.plot([], [], ":", color="0.3", label="without the swept term")
    ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=np.exp(limits), xlabel=plain(parameters[0]), ylabel="Ratio with 95% interval")
    ratio_axis(ax.yaxis, *np.exp(limits))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    if len(drawn) + len(failed) < 2:
        mark_one_point(ax)
    return ax


def simulation_grid(
    table: pd.DataFrame, variables: Sequence[str], measure: str, ax: Axes | None = None
) -> Axes:
    """The first variable runs along the axis."""
    ax = axes(ax)
    table = table.assign(_x=_positions(table[variables[0]], ax), swept=True)
    keys = [*variables, "model"] if table["model"].nunique() > 1 else variables
    series = list(table.groupby(_series_names(table, keys), sort=False))
    if len(series) > _MOST_SERIES:
        ax.set_title(f"The first {_MOST_SERIES} of {len(series)} effects", fontsize="medium")
    for name, rows in series[:_MOST_SERIES]:
        rows = rows.sort_values("_x")
        margin = 1.96 * rows[f"{measure}_mcse"]
        ax.errorbar(
            rows["_x"], rows[measure], margin, marker="o", markersize=5, linewidth=1, label=plain(name)
        )
    if measure in ("power", "coverage"):
        ax.set_ylim(-0.03, 1.03)
    label = measure.replace("_se", " SE").replace("_", " ")
    ax.set(xlabel=plain(variables[0]), ylabel=f"{label[0].upper()}{label[1:]} with 95% Monte Carlo interval")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _positions(values: pd.Series, ax: Axes) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values) and np.isfinite(values).all():
        if values.nunique() <= _MOST_TICKS and (np.diff(np.unique(values)) > np.ptp(values) / 25).all():
            ax.set_xticks(np.unique(values))
        return values.astype(float)
    codes, labels = values.factorize()
    ax.set_xticks(range(len(labels)), [plain(label) for label in labels])
    return pd.Series(codes, values.index, dtype=float)


def _series_names(table: pd.DataFrame, parameters: Sequence[str]) -> pd.Series:
    """A swept window changes its name from point to point, so such coefficients are joined by their order."""
    once = (
        table["swept"] & (table.groupby("term")["_x"].transform("nunique") < 2) & (table["_x"].nunique() > 1)
    )
    stems = table["term"].map(lambda term: re.sub(r"\[[^\]]*[:\s][^\]]*\]", "[swept]", term))
    # Lag 0 has no bracket in its name, and belongs with the other lags.
    stems = stems.replace({stem.replace("[swept]", ""): stem for stem in stems[once] if "[swept]" in stem})
    rank = table[once].groupby([stems[once], *(table[name][once] for name in parameters)]).cumcount()
    numbers = " " + (rank + 1).astype(str) if rank.any() else ""
    names = table["term"].mask(once, stems + numbers)
    for name in parameters[1:]:
        names = names + f", {name} = " + table[name].astype(str)
    return names


def _series(
    ax: Axes, rows: pd.DataFrame, dodge: float, limits: tuple[float, float], label: str, color: str
) -> None:
    (low, high), x = limits, rows["_x"].to_numpy() + dodge
    values = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy(float)
    inset = 0.02 * (high - low)
    estimate, lower, upper = np.exp(np.clip(values, low + inset, high - inset)).T
    marker = "s" if rows["swept"].any() else "o"
    ax.vlines(x, lower, upper, color=color, linewidth=1)
    finite = np.where(np.isfinite(values[:, 0]), estimate, np.nan)
    ax.plot(x, finite, marker=marker, markersize=5, linewidth=0.8, color=color, label=label)
    for arrow, ends, beyond in (("v", lower, values[:, 1] < low), ("^", upper, values[:, 2] > high)):
        ax.plot(x[beyond], ends[beyond], arrow, color=color, markerfacecolor="white")
    if np.isfinite(without := rows["estimate_without"].iloc[0]):
        ax.axhline(np.exp(without), color=color, linestyle=":", linewidth=1)
