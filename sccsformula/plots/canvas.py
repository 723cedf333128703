"""What every plot starts from, and a plot as the bytes of an image."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DOTS_PER_INCH = 160
_STAMP = ContextVar("stamp", default="")
_ONE_POINT = "one point"
# A reader's own settings could send a label through TeX.
_STYLE = ["default", {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9.5}]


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


def images(draw: Callable[[], object], *, with_one_point: bool = True) -> list[bytes]:
    """Each figure that `draw` opens, as a PNG. None of them is shown or left open."""
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    with plt.ioff(), plt.style.context(_STYLE):  # type: ignore[arg-type]
        try:
            draw()
            return [
                _png(number)
                for number in plt.get_fignums()
                if number not in before
                and (with_one_point or any(ax.get_gid() != _ONE_POINT for ax in plt.figure(number).axes))
            ]
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)


def _png(number: int) -> bytes:
    import matplotlib.pyplot as plt

    if stamp := _STAMP.get():
        plt.figure(number).text(
            0.5, 0.5, stamp, ha="center", va="center", size=30, color="firebrick", alpha=0.3
        )
    image = io.BytesIO()
    plt.figure(number).savefig(
        image, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight", metadata={"Software": None}
    )
    return image.getvalue()
