"""The tables, columns and codes that a study needs, from its text alone."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from sccsformula.data.clock import number_text
from sccsformula.dummy.needs import Code, ColumnNeed, Needs, Role, TableNeed
from sccsformula.dummy.reading import ModelReader
from sccsformula.language import ir
from sccsformula.language.arithmetic import date_text
from sccsformula.passwords import without_password
from sccsformula.study.inputs import NamedInput, relative_path

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope, StudyModel

_WIDTH = 100


class Place(NamedTuple):
    """A file, or a table of a database. A workbook's `sheet` stands as its schema."""

    database: str | None
    schema: str | None
    name: str

    @classmethod
    def of(cls, given: NamedInput) -> Place | None:
        """None for data that are generated, or drawn from several tables."""
        if isinstance(given.source, ir.Text):
            sheet = given.reading.get("sheet")
            return cls(None, None if sheet is None else str(sheet), relative_path(given.source).as_posix())
        if given.database is None or given.selects_cases:
            return None
        return cls(given.database, given.arguments.get("schema"), given.arguments["name"])

    def __str__(self) -> str:
        if self.database is None:
            return f'file "{without_password(self.name)}"' + (f", sheet {self.schema}" if self.schema else "")
        return f"table {'.'.join(filter(None, (self.schema, self.name)))} of database {self.database}"


@dataclass
class DataRequest:
    tables: dict[Place, TableNeed] = field(default_factory=dict)
    # The tables of each group of people, by the data or the OMOP database that they are about.
    groups: dict[Place | NamedInput | str, Needs] = field(default_factory=dict)
    # The files of other sites' results.
    results: tuple[str, ...] = ()
    # What is asked of the tables that a generator or `read_omop` makes, which nobody has to supply.
    brought: dict[tuple[NamedInput, str | None], TableNeed] = field(default_factory=dict)

    @classmethod
    def of(cls, scope: Scope) -> DataRequest:
        request = cls(results=tuple(scope.files))
        for given in scope.inputs:
            if given.selects_cases:
                request._read_selection(given)
        readers = {model: request._reader(model) for model in scope.data_models}
        for reader in readers.values():
            reader.read()
        for use in scope.uses:
            if use.model in readers:
                readers[use.model].read_options(use.options)
                for node in use.nodes:
                    readers[use.model].read_expression(node, Role.SCREENED if use.is_screened else Role.NONE)
        for given in scope.inputs:
            if (place := Place.of(given)) and place not in request.tables:
                request._table(place, given.name, request.groups.setdefault(place, Needs()))
        return request

    def _table(self, place: Place, name: str, needs: Needs) -> TableNeed:
        if place not in self.tables:
            self.tables[place] = TableNeed(name)
            needs.tables.append(self.tables[place])
        return self.tables[place]

    def _read_selection(self, given: NamedInput) -> None:
        from sccsformula.dummy.omop import read_selection

        assert given.database is not None
        needs = self.groups.setdefault(given.database, Needs())
        read_selection(
            given.arguments,
            needs,
            lambda name, schema: self._table(Place(given.database, schema, name), name, needs),
        )

    def _reader(self, model: StudyModel) -> ModelReader:
        data = model.data
        assert data is not None
        key = Place.of(data) or data.database or data
        # Two data sets that share a table are about the same people.
        places = [Place.of(own) for own in (data, *model.tables.values())]
        shared = [self.tables[place] for place in places if place in self.tables]
        joined = (own for own in self.groups.values() if any(table in own.tables for table in shared))
        needs = self.groups.setdefault(
            key, (next(joined, None) if isinstance(key, Place) else None) or Needs()
        )

        def table_of(name: str | None) -> TableNeed:
            given = data if name is None else model.tables.get(name)
            if given and (place := Place.of(given)):
                return self._table(place, given.name, needs)
            return self.brought.setdefault((data, name), TableNeed(name or "data"))

        return ModelReader(model.design, needs, table_of)

    def to_dict(self) -> dict[str, Any]:
        tables = [
            {
                "name": table.name,
                "file": None if place.database else without_password(place.name),
                "database": place.database,
                "table": place.name if place.database else None,
                "schema" if place.database else "sheet": place.schema,
                "rows": table.layout.value if table.columns else None,
                "columns": list(map(_column, table.columns.values())),
            }
            for place, table in self.tables.items()
        ]
        return {"tables": tables, "results": list(map(without_password, self.results))}

    def __str__(self) -> str:
        blocks = ["\n".join(_lines(place, table)) for place, table in self.tables.items()]
        if self.results:
            blocks.append(
                "\n".join(["Results of other sites:", *(f"  {without_password(n)}" for n in self.results)])
            )
        return "\n\n".join(blocks) or "The study needs no table."


def _column(column: ColumnNeed) -> dict[str, Any]:
    lists = (test for test in column.tests if test.listed_in)
    return {
        "name": column.name,
        "kind": column.kind,
        "meaning": "" if column.role is Role.ID else column.role.value,
        "codes": column.codes(),
        "prefixes": column.codes(prefixes=True),
        "code_lists": [
            {"table": own.listed_in.table.name, "column": own.listed_in.name, "prefixes": own.is_prefix}
            for own in lists
            if own.listed_in
        ],
        "thresholds": [date_text(t) if column.has_dated_thresholds else t for t in sorted(column.thresholds)],
    }


def _lines(place: Place, table: TableNeed) -> Iterator[str]:
    yield f"{table.name}: {place}, " + (
        f"with {table.layout.value}" if table.columns else "which no model reads"
    )
    width = max(map(len, table.columns), default=0)
    for column in map(_column, table.columns.values()):
        lead = f"  {column['name']:{width}}  {column['kind']:8}  "
        said = [column["meaning"]]
        said += [f"codes {_listed(column['codes'])}"] if column["codes"] else []
        said += [f"codes that start with {_listed(column['prefixes'])}"] if column["prefixes"] else []
        for own in column["code_lists"]:
            which = "that start with those" if own["prefixes"] else "listed"
            said.append(f"codes {which} in {own['table']}${own['column']}")
        cuts = (own if isinstance(own, str) else number_text(own) for own in column["thresholds"])
        said += [f"cut at {', '.join(cuts)}"] if column["thresholds"] else []
        text = "; ".join(filter(None, said))
        lines = textwrap.wrap(text, _WIDTH - len(lead), break_long_words=False, break_on_hyphens=False)
        yield (lead + f"\n{' ' * len(lead)}".join(lines)).rstrip()


def _listed(codes: list[Code]) -> str:
    return ", ".join(str(ir.Text(code)) if isinstance(code, str) else str(code) for code in codes)
