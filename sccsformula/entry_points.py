"""What other packages offer through entry points. None of their code is loaded until a formula names it."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sccsformula.errors import FormulaError, Span

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


def advertised(group: str) -> dict[str, EntryPoint]:
    return _advertised(group, tuple(sys.path))


def load(entry: EntryPoint, register: Callable[[str], Callable[[Any], Any]], span: Span | None) -> None:
    """Import a class and register it. `span` is where a formula names it."""
    try:
        register(entry.name)(entry.load())
    except Exception as error:
        message = f"The package that adds `{entry.name}` failed to load: {error}"
        raise FormulaError(message, span, code="invalid-extension") from error


@functools.lru_cache(maxsize=2)
def _advertised(group: str, search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """Reading every package's metadata is slow, so it is done again only if the path has changed."""
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=group)}
