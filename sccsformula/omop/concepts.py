"""The records of some concepts and their descendants, or of some cohorts."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula.data.io.source import first_few
from sccsformula.data.table import Table, label_text
from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Aside, Count, Message, Safe, counted, followed_by
from sccsformula.omop.tables import COHORT, CdmColumns, CdmTable

_ANCESTOR, _DESCENDANT = "ancestor_concept_id", "descendant_concept_id"
_UNMAPPED = 0


def id_list(option: str, given: Any) -> list[int]:
    ids = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    if not ids or not all(re.fullmatch(r"[0-9]{1,18}", str(each)) for each in ids):
        raise UsageError(
            f"{option} must be a concept or cohort id, or a list of them, not {given!r}.",
            code="invalid-selection",
        )
    return list(dict.fromkeys(int(each) for each in ids))


class Records(NamedTuple):
    """The rows of a table that were asked for. `concepts` pairs each `asked` id with each `concept` in it."""

    table: CdmTable
    columns: CdmColumns
    concepts: pd.DataFrame
    n_rows: int

    @property
    def people(self) -> tuple[CdmTable, str]:
        return self.table, self.columns.person

    def concept_of(self, rows: Table) -> np.ndarray:
        codes, levels = rows.labels(self.columns.concept)
        return np.array([int(label_text(level)) for level in levels], np.int64)[codes]


def narrowest(concepts: pd.DataFrame) -> pd.DataFrame:
    """The pairs, without those whose concept is also in another asked id that lies within theirs."""
    members = {asked: set(own) for asked, own in concepts.groupby("asked").concept}
    inner = {
        asked: set().union(*(other for other in members.values() if other < own))
        for asked, own in members.items()
    }
    return concepts[[concept not in inner[asked] for asked, concept in concepts.to_numpy()]]


def _mapped(table: CdmTable, columns: CdmColumns, ids: list[int], notes: list[Message]) -> list[int]:
    """Lists of concepts get a 0 from each source code that has no mapping."""
    n_rows = sum(table.with_ids(columns.concept, [_UNMAPPED]).counts(columns.concept).values())
    message = Message(
        "unmapped-records",
        "Concept 0 stands for whatever was not mapped, so it is left out, with its {records} in table "
        "'{table}'.",
        records=Count(n_rows, "record"),
        table=Safe(table.name),
    )
    if len(ids) == 1:
        raise DataError(message)
    notes.append(message)
    return [each for each in ids if each != _UNMAPPED]


@dataclass(frozen=True)
class Concepts:
    """The vocabulary's tables. Without `ancestors`, no descendants are looked up."""

    # The table concept is large, and is opened only to explain an id without records.
    known: Callable[[], CdmTable | None] | None = None
    ancestors: CdmTable | None = None

    def records(
        self, table: CdmTable, kinds: Sequence[CdmColumns], ids: list[int], notes: list[Message]
    ) -> Records:
        columns = table.kind_among(kinds)
        if columns != COHORT and _UNMAPPED in ids:
            ids = _mapped(table, columns, ids, notes)
        concepts, listed_in = pd.DataFrame({"asked": ids, "concept": ids}), None
        if self.ancestors is not None and columns != COHORT:
            concepts, listed_in = self._with_descendants(self.ancestors, concepts, notes)
        chosen = table.with_ids(columns.concept, concepts.concept.unique().tolist(), listed_in)
        counts = chosen.counts(columns.concept)
        n_rows = (
            concepts.concept.map(lambda concept: counts.get(str(concept), 0)).groupby(concepts.asked).sum()
        )
        if absent := [each for each in ids if not n_rows[each]]:
            if columns != COHORT:
                self._check_known(absent)
            listed = first_few(absent[:20], len(absent))
            unseen = Message(
                "concept-without-records",
                "No row of table '{table}' has {column} {ids}.",
                table=Safe(table.name),
                column=Safe(columns.concept),
                ids=Safe(listed),
            )
            if len(absent) == len(ids):
                others = list(table.counts(columns.concept))
                held = Aside(f" It has {first_few(others[:8], len(others)) or 'none'}.")
                raise DataError(followed_by(unseen, held, separator=""))
            notes.append(unseen)
        return Records(chosen, columns, concepts, sum(counts.values()))

    def _with_descendants(
        self, ancestors: CdmTable, concepts: pd.DataFrame, notes: list[Message]
    ) -> tuple[pd.DataFrame, tuple[CdmTable, str] | None]:
        """The pairs, and where a database finds them all."""
        ids = concepts.asked.tolist()
        below = ancestors.with_ids(_ANCESTOR, ids)
        rows = below.fetched(_ANCESTOR, _DESCENDANT)
        pairs = pd.DataFrame({"asked": rows.numbers(_ANCESTOR), "concept": rows.numbers(_DESCENDANT)})
        pairs = pairs.dropna().astype(np.int64)
        if unlisted := [each for each in ids if each not in set(pairs.asked)]:
            listed = first_few(unlisted[:20], len(unlisted))
            notes.append(
                Message(
                    "no-descendants",
                    "concept_ancestor does not list {ids}, so no descendants of theirs are used.",
                    ids=Safe(listed),
                )
            )
        if descendants := len(set(pairs.concept) - set(ids)):
            listed = first_few(ids[:3], len(ids))
            notes.append(
                Message(
                    "descendants-used",
                    "The records of {ids} include those of {concepts}.",
                    ids=Safe(listed),
                    concepts=Safe(counted(descendants, "descendant concept")),
                )
            )
        listed_in = (below, _DESCENDANT) if set(ids) <= set(pairs.concept) else None
        return pd.concat([concepts, pairs]).drop_duplicates(ignore_index=True), listed_in

    def _check_known(self, ids: list[int]) -> None:
        if self.known is None or (table := self.known()) is None:
            return
        found = table.with_ids("concept_id", ids).counts("concept_id")
        if unknown := [each for each in ids if str(each) not in found]:
            listed = first_few(unknown[:20], len(unknown))
            raise DataError(
                Message(
                    "unknown-concept",
                    "There is no concept {ids} in the vocabulary, and no record has that id.",
                    ids=Safe(listed),
                )
            )
