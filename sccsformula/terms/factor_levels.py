"""The levels of a factor, which are the same in every part of a study."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.errors import LimitError
from sccsformula.language.arguments import Column
from sccsformula.language.expressions import node_of
from sccsformula.messages import Count, Message, Safe, phrase


def settled_levels(people: People, key: str, codes: Array, levels: Any) -> tuple[Array, list[str]]:
    """Codes and names of the levels that occur anywhere in the study."""
    from sccsformula.data.table import label_text  # Not at the top, as parsing a formula needs no pandas.

    # Levels that are absent here still tell the order of those that occur elsewhere.
    local = dict(zip(map(label_text, levels), np.bincount(codes, minlength=len(levels)) > 0, strict=True))
    settled = people.study_facts.levels(key, local, _merged_levels)
    names = [name for name, seen in settled.items() if seen]
    position = {name: index for index, name in enumerate(names)}
    return np.array([position.get(name, 0) for name in local], dtype=np.int64)[codes], names


def filling_in(column: Column) -> Message:
    """The advice for a column of the data that has empty cells."""
    advice = "Fill it in, or leave those rows out with where(!is.na({column}))."
    return phrase(advice, column=Safe(str(node_of(column))))


def too_many_levels(term: str, levels: int) -> LimitError:
    return LimitError(
        Message(
            "too-many-columns",
            "{term} has {levels} levels; the limit is {limit:,} columns.",
            term=Safe(term),
            levels=Count(levels),
            limit=Safe(limits.MAX_COLUMNS),
        )
    )


def _merged_levels(parts: list[dict[str, bool]]) -> dict[str, bool]:
    return {name: any(part.get(name) for part in parts) for name in _in_order(list(map(list, parts)))}


def _in_order(parts: list[list[str]]) -> list[str]:
    names = {name for part in parts for name in part}
    if len(fullest := max(parts, key=len)) == len(names):
        return fullest
    with contextlib.suppress(ValueError):
        return sorted(names, key=float)
    return sorted(names)
