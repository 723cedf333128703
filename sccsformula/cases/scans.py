"""What is asked of a whole table, and the answers, which all models of the same data share."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.cases.excerpts import Witnesses
from sccsformula.cases.ids import IdSet
from sccsformula.data.io.missing import MissingMarks
from sccsformula.data.table import Table

# Beyond so many kinds of row, counting them would cost as much as reading them.
MOST_GROUPS = 1_000_000
# A column with more distinct cells than this is known by a sample.
MOST_CELLS = 100_000
# Whose a row is. Those of the people whom the first where() leaves out are LEFT_OUT, and so on.
IN_DATA, EMPTY_ID, OTHER_ZEROS, UNKNOWN_ID, LEFT_OUT = range(5)


class Roster(NamedTuple):
    """The people in the data, and those whom each where() on the data has left out.

    Somebody who is in several of the sets is `present`, or else was left out by the last.
    """

    present: IdSet
    left_out: tuple[IdSet, ...] = ()

    @property
    def key(self) -> tuple[str, ...]:
        return tuple(ids.key for ids in (self.present, *self.left_out))


class RowKindRule(NamedTuple):
    """Rows are of one kind if they agree in their `cells`, in which of `filled` are empty, and in owner."""

    cells: tuple[str, ...]
    filled: tuple[str, ...] = ()
    roster: Roster | None = None


class RowKinds(NamedTuple):
    """One entry for each kind of row."""

    cells: dict[str, Any]
    filled: dict[str, Array]
    owner: Array
    counts: Array


class TableScan:
    """A subclass asks a file, a frame or a database. Each may raise `NeedsWholeTable`."""

    is_local = True

    def __init__(self, whole: Table) -> None:
        self.whole = whole
        self.key = uuid.uuid4().hex
        # Whatever has been worked out from this table, under a key that names all else it depends on.
        self.kept: dict[Any, Any] = {}
        self.excerpts: dict[tuple[str, str], Table] = {}
        self._groups: list[tuple[RowKindRule, Any, RowKinds | None]] = []

    def marks(self, header: str) -> MissingMarks:
        return MissingMarks.of(self.whole.read_options, header)

    def ids_where(self, id_header: str, accepted: Mapping[str, Any], filled: Sequence[str] = ()) -> IdSet:
        """The ids of the rows with one of the `accepted` cells in some columns, and any in the `filled`."""
        raise NotImplementedError

    def is_exact_for(self, header: str, cells: Any) -> bool:
        """Whether `ids_where` takes no other rows than those with these cells."""
        return True

    def expects_everybody(self, id_header: str) -> None:
        """Say that all the ids will be asked for, so that another pass can gather them."""

    def everybody(self, id_header: str) -> IdSet:
        raise NotImplementedError

    def witnesses(self, header: str) -> Witnesses | None:
        raise NotImplementedError

    def rows_of(
        self, id_header: str, cases: IdSet, headers: Sequence[str], grouping: RowKindRule | None = None
    ) -> Table:
        """The rows of these people, and those without an id. A `grouping` is counted on the way."""
        if (id_header, cases.key) not in self.excerpts:
            self.excerpts[id_header, cases.key] = self._pick(id_header, cases, headers, grouping)
        return self.excerpts[id_header, cases.key]

    def groups(self, id_header: str, grouping: RowKindRule) -> RowKinds | None:
        """These groups or finer ones, or None if there are too many."""
        owners = grouping.roster and (id_header, grouping.roster.key)
        for known, known_owners, groups in self._groups:
            if known_owners == owners and known[:2] == grouping[:2]:
                return groups
            is_finer = {*known.cells} >= {*grouping.cells} and {*known.filled} >= {*grouping.filled}
            if groups and is_finer and known_owners == owners:
                return groups
        return self._keep(id_header, grouping, self._count(id_header, grouping))

    def _keep(self, id_header: str, grouping: RowKindRule, groups: RowKinds | None) -> RowKinds | None:
        owners = grouping.roster and (id_header, grouping.roster.key)
        self._groups.append((grouping._replace(roster=None), owners, groups))
        return groups

    def _pick(
        self, id_header: str, cases: IdSet, headers: Sequence[str], grouping: RowKindRule | None
    ) -> Table:
        raise NotImplementedError

    def _count(self, id_header: str, grouping: RowKindRule) -> RowKinds | None:
        raise NotImplementedError


class GroupRows:
    """The body of a source with a row for each group. Of its other columns there are only witnesses."""

    def __init__(self, groups: RowKinds, more: Mapping[str, Any]) -> None:
        self.size, self.cells = len(groups.counts), {**groups.cells, **more}

    def __len__(self) -> int:
        return self.size

    def column(self, header: str) -> Any:
        return self.cells[header] if header in self.cells else pd.Series([], dtype=object)

    def expect(self, header: str) -> None:
        pass

    def row_numbers(self, positions: Array) -> Array:
        return np.asarray(positions) + 1
