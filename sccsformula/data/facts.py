"""Facts about the whole study, such as cut points and factor levels.

Whatever depends on everybody's data is asked of `StudyFacts`. In memory it answers at once; on a cluster,
a subclass merges the answers of all partitions, so that each builds the same columns.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sccsformula.arrays import Array

Fact = TypeVar("Fact")


class StudyFacts:
    def settle(self, key: str, local: Fact, merge: Callable[[list[Fact]], Fact]) -> Fact:
        """The fact called `key` for the whole study, given its value for the people held here."""
        return local

    def once(self, key: str, work: Callable[[], Fact]) -> Fact:
        """The result of costly work, which is kept if planning has to start again."""
        return work()

    def levels(self, factor: str, local: Fact, merge: Callable[[list[Fact]], Fact]) -> Fact:
        """Whether each level of a factor occurs anywhere in the study."""
        return self.settle(f"levels of {factor}", local, merge)

    def total(self, key: str, local: Fact) -> Fact:
        return self.settle(key, local, _total)

    def extent(self, key: str, lows: Array, highs: Array) -> tuple[float, float]:
        local = (lows.min().item(), highs.max().item()) if len(lows) else (np.inf, -np.inf)
        return self.settle(key, local, _extent)

    def tally(self, key: str, values: Array) -> tuple[Array, Array]:
        """The sorted distinct values, and how often each is seen."""
        distinct, counts = np.unique(values, return_counts=True)
        return self.settle(key, (distinct, counts), _tally)


def _total(parts: list[Fact]) -> Fact:
    return functools.reduce(operator.add, parts)


def _extent(parts: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in parts), max(high for _, high in parts)


def _tally(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    distinct, index = np.unique(np.concatenate([values for values, _ in parts]), return_inverse=True)
    counts = np.bincount(index, np.concatenate([counts for _, counts in parts]), len(distinct))
    return distinct, counts.astype(np.int64)
