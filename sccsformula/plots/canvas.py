"""What every plot starts from, and a plot as the bytes of an image."""

from __future__ import annotations

import contextlib
import io
import struct
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DOTS_PER_INCH = 160
_STAMP = ContextVar("stamp", default="")
_ONE_POINT = "one point"
# A reader's own settings could send a label through TeX.
_STYLE = ["default", {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9.5}]


class Image(bytes):
    """A figure as a PNG, with the same as a vector drawing in `svg`."""

    svg: bytes = b""

    @property
    def inches(self) -> tuple[float, float]:
        width, height = struct.unpack(">II", self[16:24])
        return width / DOTS_PER_INCH, height / DOTS_PER_INCH


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(text: object) -> str:
    """A user's text as a label: Matplotlib would read `$x$` as mathematics."""
    return str(text).replace("$", r"\$")


def mark_one_point(ax: Axes) -> None:
    """Say that these axes show a single estimate, which a line of text shows as well."""
    ax.set_gid(_ONE_POINT)


@contextlib.contextmanager
def stamped(text: str) -> Iterator[None]:
    """Write `text` across every image that is made in the block."""
    token = _STAMP.set(text)
    try:
        yield
    finally:
        _STAMP.reset(token)


def images(
    draw: Callable[[], object], *, with_one_point: bool = True, rename: Callable[[str], str] | None = None
) -> list[Image]:
    """Each figure that `draw` opens, with its labels through `rename`. None is shown or left open."""
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    with plt.ioff(), plt.style.context(_STYLE):  # type: ignore[arg-type]
        try:
            draw()
            return [
                _image(_renamed(plt.figure(number), rename))
                for number in plt.get_fignums()
                if number not in before
                and (with_one_point or any(ax.get_gid() != _ONE_POINT for ax in plt.figure(number).axes))
            ]
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)


def _renamed(figure: Figure, rename: Callable[[str], str] | None) -> Figure:
    if rename is None:
        return figure

    def renamed(label: str) -> str:
        given = label.replace(r"\$", "$")
        return label if rename(given) == given else plain(rename(given))

    for ax in figure.axes:
        legend = ax.get_legend()
        for text in (ax.xaxis.label, ax.yaxis.label, *ax.texts, *(legend.get_texts() if legend else ())):
            text.set_text(renamed(text.get_text()))
        for side in ("left", "center"):
            if (title := ax.get_title(side)) != renamed(title):
                ax.set_title(renamed(title), loc=side, fontsize="medium")
        ticks = [label.get_text() for label in ax.get_yticklabels()]
        if list(map(renamed, ticks)) != ticks:
            ax.set_yticks(ax.get_yticks(), list(map(renamed, ticks)))
    return figure


def _image(figure: Figure) -> Image:
    import matplotlib

    if stamp := _STAMP.get():
        figure.text(0.5, 0.5, stamp, ha="center", va="center", size=30, color="firebrick", alpha=0.3)
    png, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight", metadata={"Software": None})
    # The layout stands, and is most of the work. Text stays text, and two runs give the same file.
    figure.set_layout_engine("none")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sccsformula"}):
        figure.savefig(svg, format="svg", bbox_inches="tight", metadata={"Date": None, "Creator": None})
    image = Image(png.getvalue())
    image.svg = svg.getvalue()
    return image
