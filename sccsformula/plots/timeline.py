"""The periods of a design, in lanes along a time line that is not to scale."""

from __future__ import annotations

import enum
import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from sccsformula.plots.canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In characters, across the whole lane.
_LANE_WIDTH = 92
_NARROWEST_LABEL = 7


class Shade(enum.Enum):
    """The legend's words, the colour and the hatching."""

    NONE = ("", "none", "")
    OBSERVED = ("Observed", "#eef1f5", "")
    REFERENCE = ("Reference time", "#d3dbe5", "")
    RISK = ("Risk window", "#1f5f99", "")
    CHECK = ("Period with its own effect", "#9cc3e4", "")
    LEFT_OUT = ("Left out", "white", "////")


class Period(NamedTuple):
    shade: Shade
    label: str = ""
    width: float = 1


class Lane(NamedTuple):
    title: str
    periods: Sequence[Period]
    # The text above the start of a period, by its position.
    marks: Mapping[int, str] = {}


def timeline(lanes: Sequence[Lane], ax: Axes | None = None) -> Axes:
    from matplotlib.patches import Patch

    ax = axes(ax, (7.0, 0.62 * len(lanes) + 0.55))
    for row, lane in enumerate(lanes):
        _draw(ax, row, lane)
    ax.set_yticks(range(len(lanes)), [plain(textwrap.fill(lane.title, 18)) for lane in lanes])
    ax.set(xlim=(-0.005, 1.005), ylim=(len(lanes) - 0.6, -0.4), xticks=[])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    used = {period.shade for lane in lanes for period in lane.periods} - {Shade.NONE}
    keys = [Patch(label=shade.value[0], **_style(shade)) for shade in Shade if shade in used]
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=len(keys),
        frameon=False,
        fontsize=8,
        columnspacing=1.2,
    )
    return ax


def _style(shade: Shade) -> dict:
    _, colour, hatch = shade.value
    return {"facecolor": colour, "hatch": hatch, "edgecolor": "#9aa5b3", "linewidth": 0.6}


def _draw(ax: Axes, row: int, lane: Lane) -> None:
    total = sum(period.width for period in lane.periods)
    edges = [0, *itertools.accumulate(period.width / total for period in lane.periods)]
    ax.plot([0, 1], [row, row], color="#9aa5b3", linewidth=0.6, zorder=0)
    for period, (left, right) in zip(lane.periods, itertools.pairwise(edges), strict=True):
        if period.shade is not Shade.NONE:
            ax.barh(row, right - left, 0.56, left, **_style(period.shade))
        if period.label and (room := int(_LANE_WIDTH * (right - left))) >= _NARROWEST_LABEL:
            ax.text(
                (left + right) / 2,
                row,
                plain(textwrap.fill(period.label, room, max_lines=2, placeholder=" ...")),
                ha="center",
                va="center",
                fontsize=8,
                color="white" if period.shade is Shade.RISK else "black",
                bbox={"facecolor": "white", "linewidth": 0, "pad": 1}
                if period.shade is Shade.LEFT_OUT
                else None,
            )
    for position, text in lane.marks.items():
        ax.plot([edges[position]] * 2, [row - 0.36, row + 0.28], color="black", linewidth=1.2)
        ax.text(edges[position], row - 0.37, plain(text), ha="center", va="bottom", fontsize=7.5)
