"""Which counts may be shown under a minimum count."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence

# Past so many sums and differences, hardly any new count would pass, so none is tried.
_MOST_SUMS = 4096


class CountAudit:
    """The counts shown so far. Another joins them only if no sum or difference with them is small.

    Counts of different `kinds` are margins of a table, such as events by age and by exposure, which say
    nothing of its cells. Within a kind, one count may be part of another, so all are set against each other.
    Single levels are set against those of other kinds too, as a window on a shared date is a span of time.
    """

    def __init__(self, least: int) -> None:
        self.least = least
        # None for a kind that has too many.
        self._sums: dict[str, set[float] | None] = defaultdict(lambda: {0.0})
        self._shown: set[tuple[object, ...]] = set()
        self._cells: dict[str, set[float]] = defaultdict(set)
        self._is_closed = False

    def is_small(self, count: float) -> bool:
        return 0 < abs(count) < self.least

    def close(self) -> None:
        """Show no further count."""
        self._is_closed = True

    def total(self, count: float, kinds: Sequence[str]) -> bool:
        """Whether a count may be shown. If so, it now counts as shown among each of `kinds`."""
        if not math.isfinite(count) or self._is_closed:
            return False
        new = [kind for kind in kinds if (kind, count) not in self._shown]
        if not all(self._keeps_clear(kind, {count}) for kind in new):
            return False
        for kind in new:
            self._add(kind, {0.0, count})
            self._shown.add((kind, count))
        return True

    def cells(self, counts: Sequence[float], total: float, *kinds: str) -> list[float]:
        """The counts of one term's levels, out of a `total` that is shown, with NaN for those withheld."""
        nothing = [math.nan] * len(counts)
        if self._is_closed or not all(map(math.isfinite, counts)):
            return nothing
        # The events in no level are a cell too. Where levels overlap, so is their excess over the total.
        cells = [*counts, abs(total - sum(counts))]
        hidden = self._to_hide(cells)
        if hidden is None or (sum(counts) > total and any(self.is_small(total - c) for c in counts)):
            return nothing
        parts = [cell for k, cell in enumerate(cells) if k not in hidden] + [sum(cells[k] for k in hidden)]
        key = (total, *sorted(part for part in parts if part))
        new, sums = [kind for kind in kinds if (kind, *key) not in self._shown], _subset_sums(parts)
        for kind in new:
            # Against the total alone, the hidden cells have already seen to it.
            is_first = self._sums[kind] == {0.0, total} and sum(counts) <= total
            if not is_first and (sums is None or not self._keeps_clear(kind, sums - {0.0, total})):
                return nothing
        others = {cell for kind, own in self._cells.items() if kind not in kinds for cell in own}
        if new and any(self.is_small(part - other) for part in parts for other in others):
            return nothing
        for kind in new:
            self._add(kind, sums)
            self._shown.add((kind, *key))
            self._cells[kind] |= set(parts)
        return [math.nan if k in hidden else count for k, count in enumerate(counts)]

    def _to_hide(self, cells: Sequence[float]) -> set[int] | None:
        """The small cells, and the largest as cover, if their sum leaves every small value possible."""
        small = {k for k, cell in enumerate(cells) if self.is_small(cell)}
        if not small:
            return set()
        hidden = small | {max(range(len(cells)), key=cells.__getitem__)}
        # Whatever the small ones hold, the rest must still be enough to be the largest.
        floor = max(self.least, 1 + max((cell for k, cell in enumerate(cells) if k not in hidden), default=0))
        return hidden if sum(cells[k] for k in hidden) >= len(small) * (self.least - 1) + floor else None

    def _keeps_clear(self, kind: str, counts: Iterable[float]) -> bool:
        if (sums := self._sums[kind]) is None:
            return False
        known = sorted(sums)
        for count in counts:
            near = known[bisect_left(known, count - self.least) : bisect_left(known, count + self.least)]
            if any(self.is_small(count - other) for other in near):
                return False
        return True

    def _add(self, kind: str, sums: set[float] | None) -> None:
        known = self._sums[kind]
        if known is None or sums is None or len(known) * len(sums) > 16 * _MOST_SUMS:
            self._sums[kind] = None
            return
        both = {abs(old + sign * new) for old in known for new in sums for sign in (1, -1)}
        self._sums[kind] = both if len(both) <= _MOST_SUMS else None


def _subset_sums(parts: Iterable[float]) -> set[float] | None:
    sums = {0.0}
    for part in parts:
        sums |= {old + part for old in sums}
        if len(sums) > _MOST_SUMS:
            return None
    return sums
