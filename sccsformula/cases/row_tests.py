"""Conditions that one row settles by its own cells. They are worked out once for each kind of row."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.cases import scans
from sccsformula.cases.excerpts import PickedSource, excerpt
from sccsformula.cases.scans import GroupRows, RowKinds, TableScan
from sccsformula.data.clock import Clock
from sccsformula.data.facts import StudyFacts
from sccsformula.data.sources import Sources
from sccsformula.data.table import Table, load_table
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, all_columns, given_columns
from sccsformula.language.expressions import node_of, read_values
from sccsformula.language.parts import source_of
from sccsformula.plan.model import Model

# The ids that stand for each kind of owner.
_STAND_INS = {scans.IN_DATA: "p", scans.EMPTY_ID: None, scans.OTHER_ZEROS: "0p", scans.UNKNOWN_ID: "u"}


@dataclass(frozen=True)
class GivenTables:
    """A model with its whole tables, by name. The data are under None."""

    model: Model
    tables: Mapping[str | None, Table]
    scans: Mapping[str | None, TableScan]
    # The header of the id in each table that is joined on it.
    ids: Mapping[str | None, str] = field(default_factory=dict)

    def headers(self, table: str | None, columns: Iterable[Column]) -> tuple[str, ...]:
        """Those of one table that some columns read."""
        found = (self.tables[table].resolve(c.name) for c in given_columns(columns) if c.table == table)
        return tuple(sorted({header for header in found if header is not None}))

    def key(self, columns: Iterable[Column]) -> frozenset[str]:
        """Stands in a cache for the tables that some columns read."""
        return frozenset(self.scans[column.table].key for column in given_columns(columns))

    def is_by_row(self, condition: Column) -> bool:
        """Whether it reads no more than one row, apart from the id, and lists that everybody shares."""
        table = source_of(condition.table)
        for column in all_columns([condition]):
            if column.made_by and (column.made_by.days or source_of(column.made_by.table) is None):
                return False
            if source_of(column.table) != table and source_of(column.table) in self.ids:
                return False
        return self.ids.get(table) not in self.headers(table, [condition])

    def reads_one_column(self, table: str | None, column: Column) -> bool:
        return column.table == table and self.is_by_row(column) and len(self.headers(table, [column])) == 1

    def conjuncts(self, condition: Column) -> Iterator[Column]:
        """The conditions that & joins in this one."""
        for node in _conjuncts(node_of(condition)):
            args = Arguments(ir.Call("where", (node,)), self.model.continuous, shares_parts=False)
            yield read_values(args, node)

    def in_groups(self, table: str | None, groups: RowKinds, facts: StudyFacts) -> Sources:
        """A study in which a table has one row for each group, and one person stands for all in the data."""
        header, scan = self.ids[table], self.scans[table]
        owners = np.array([stand_in(owner) for owner in range(groups.owner.max(initial=0) + 1)], dtype=object)
        body = GroupRows(groups, {header: pd.Series(owners[groups.owner], dtype=object)})
        rows = excerpt(PickedSource.like(scan.whole._store.source, body), scan, header)
        rows = load_table(rows, self.tables[table].name).weighted(groups.counts)
        for filled, flags in groups.filled.items():
            rows = rows.with_derived(f"({filled} is filled)", flags)
        shared: dict[Any, Table] = {name: own for name, own in self.tables.items() if name not in self.ids}
        model = self.model
        if table is None:
            return Sources(rows, shared, model.id, Clock(model.continuous), facts)
        person = load_table({model.id.name: [stand_in(scans.IN_DATA)]})
        return Sources(person, shared | {table: rows}, model.id, Clock(model.continuous), facts)


def is_filled(groups: Table, header: str) -> Array:
    """For the rows of `in_groups`."""
    return groups.numbers(f"({header} is filled)") == 1


def stand_in(owner: int) -> str | None:
    return _STAND_INS.get(owner, f"left out {owner}")


def _conjuncts(node: ir.Node) -> list[ir.Node]:
    if isinstance(node, ir.Binary) and node.operator == "&":
        return _conjuncts(node.left) + _conjuncts(node.right)
    return [node]
