"""Invented tables and sites in the places of a study's own, none of which is opened."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.data.invented import MARK
from sccsformula.data.io.databases import Database
from sccsformula.data.table import Table, load_table
from sccsformula.dummy.needs import Layout, Needs, Role
from sccsformula.dummy.population import Population, TimeLine
from sccsformula.dummy.tables import Inventor
from sccsformula.language import ir
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import walk
from sccsformula.study.data_request import DataRequest, Place
from sccsformula.study.inputs import Input, NamedInput

if TYPE_CHECKING:
    from sccsformula.study.scope import Scope

# Keeps these random numbers apart from those of generators and sampling, which have the same seed.
_STREAM = 27


class Rehearsal:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.request = DataRequest.of(scope)
        self._frames: dict[Place, pd.DataFrame] = {}

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._scope.seed, _STREAM, *purpose])

    def database(self, name: str) -> Database:
        return InventedDatabase(name, self)

    def traits(self, sites: Sequence[str]) -> pd.DataFrame:
        """In place of a file of moderators, whose columns the study does not name."""
        return pd.DataFrame({"site": sites, "invented_trait": self.rng(2).normal(size=len(sites)).round(2)})

    def opened(self, given: NamedInput) -> Input:
        label = given.source.value if isinstance(given.source, ir.Text) else argument_text(given.source)
        if place := Place.of(given):
            found = Input(label, load_table(self.frame(place), given.name))
        else:
            # A generator, or `read_omop` on an invented database.
            found = given.read()
        table = found.table
        if MARK not in table.columns:
            table = table.with_columns({MARK: np.full(len(table), "invented", dtype=object)})
        return replace(found, table=table, is_simulated=True)

    def frame(self, place: Place) -> pd.DataFrame:
        if place not in self._frames:
            groups = enumerate(self.request.groups.items())
            number, (key, needs) = next(
                own for own in groups if self.request.tables[place] in own[1][1].tables
            )
            self._invent(key, needs, self.rng(0, number))
        return self._frames[place]

    def _invent(self, key: Place | NamedInput | str, needs: Needs, rng: np.random.Generator) -> None:
        people = self._generated_people(key, needs) if isinstance(key, NamedInput) else None
        inventor = Inventor(needs, rng, people)
        places = {table: place for place, table in self.request.tables.items()}
        for table, frame in inventor.frames():
            if isinstance(key, str) and places[table].database == key:
                from sccsformula.dummy.omop import as_cdm

                frame = as_cdm(table, frame, inventor.people)
            self._frames[places[table]] = frame

    def _generated_people(self, data: NamedInput, needs: Needs) -> Population:
        """Those of a generator, whom the invented tables beside it must be about."""
        table, asked = data.opened.table, self.request.brought[data, None]
        ids = [own.name for own in asked.with_role(Role.ID) if table.resolve(own.name)]
        people = pd.unique(table.frame[ids[0]]) if ids else np.arange(1, len(table) + 1)
        timed = [own.name for own in asked.columns.values() if own.kind == "time" and table.resolve(own.name)]
        line = _time_line(table, timed, TimeLine.of(needs))
        keys = (own.key[1].name for own in needs.tables if own.key and own.layout is Layout.SERIES)
        start, end = np.full(len(people), line.first), np.full(len(people), line.last)
        levels = {name: pd.unique(table.frame[name]) for name in keys if table.resolve(name)}
        return Population(line, people, start, start, end, np.zeros(len(people), dtype=bool), levels)

    def sites(
        self, names: Sequence[str], own: Mapping[str, Any], options: Mapping[str, Any], pool: str
    ) -> dict[str, Any]:
        """For the files of the statement `pool`, results like the study's `own`, if it has any."""
        from sccsformula.dummy.sites import invented_sites

        rng = self.rng(1, self._scope.lines[pool])
        conditions, is_curve = self._scope.controls.get(pool, []), self._is_curve(pool, options)
        return invented_sites(names, list(own.values()), options, conditions, is_curve, rng)

    def _is_curve(self, pool: str, options: Mapping[str, Any]) -> bool:
        """Only a pooled curve has moderators, or is the subject of a further analysis."""
        calls = (node for own in self._scope.statements for node in walk(own) if isinstance(node, ir.Call))
        return "moderators" in options or any(call.arguments[:1] == (ir.Name(pool),) for call in calls)


def _time_line(table: Table, columns: list[str], usual: TimeLine) -> TimeLine:
    times = table.frame[columns].melt()["value"].dropna()
    if times.empty:
        return usual
    is_dated = times.dtype.kind == "M"
    days = (times - pd.Timestamp(0)).dt.days if is_dated else times
    return replace(usual, first=float(days.min()), last=float(days.max()), is_dated=is_dated)


class InventedDatabase(Database):
    label = "invented database"

    def __init__(self, name: str, rehearsal: Rehearsal) -> None:
        self._name, self._rehearsal = name, rehearsal

    def find(self, name: str, schema: str | None = None) -> Any:
        place = Place(self._name, schema, name)
        return self._rehearsal.frame(place) if place in self._rehearsal.request.tables else None

    def _tables(self, schema: str | None) -> list[str]:
        return [place.name for place in self._rehearsal.request.tables if place[:2] == (self._name, schema)]
