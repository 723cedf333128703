"""What other packages offer through entry points. None of their code is loaded until a formula names it."""

from __future__ import annotations

import functools
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


def advertised(group: str) -> dict[str, EntryPoint]:
    return _advertised(group, tuple(sys.path))


@functools.lru_cache(maxsize=2)
def _advertised(group: str, search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """Reading every package's metadata is slow, so it is done again only if the path has changed."""
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=group)}
