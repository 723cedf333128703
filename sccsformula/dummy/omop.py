"""What `read_omop` needs of a database, as tables like any others."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from sccsformula.data.invented import marked_table
from sccsformula.dummy.needs import Layout, NamedCodes, Needs, Role, TableNeed
from sccsformula.dummy.population import Population
from sccsformula.omop.people import NEVER
from sccsformula.omop.reading import criteria_of, with_defaults
from sccsformula.omop.tables import COHORT, EXPOSURES, OUTCOMES, CdmColumns

_SEXES = (8507, 8532)


def read_selection(
    arguments: Mapping[str, Any], needs: Needs, table_of: Callable[[str, str | None], TableNeed]
) -> None:
    """Add the tables that a call of `read_omop` with these arguments reads."""
    given, criteria = with_defaults(arguments), criteria_of(arguments)
    person, period = table_of("person", given["schema"]), table_of("observation_period", given["schema"])
    for table in (person, period):
        table.layouts.add(Layout.PEOPLE)
        table.column("person_id", "id", Role.ID)
    person.column("gender_concept_id", "category")
    for part in ("year", "month", "day"):
        person.column(f"{part}_of_birth", "number")
    period.column("observation_period_start_date", "time", Role.START)
    period.column("observation_period_end_date", "time", Role.END)
    death = table_of("death", given["schema"])
    death.layouts.add(Layout.PEOPLE)
    death.column("person_id", "id", Role.ID)
    death.column("death_date", "time", Role.EARLY_END)

    def records(name: str, kinds: tuple[CdmColumns, ...], role: Role, groups: list[list[int]]) -> None:
        stem = name.lower().removesuffix("_occurrence")
        columns = next((own for own in kinds if own.start in (f"{stem}_start_date", f"{stem}_date")), COHORT)
        schema = (columns == COHORT and given["cohort_schema"]) or given["schema"]
        table = table_of(given["cohort_table"] if name.lower() == "cohort" else name, schema)
        table.column(columns.person, "id", Role.ID)
        for ids in groups:
            table.column(columns.concept, "category").add_test(NamedCodes(tuple(ids)))
        start = table.column(columns.start, "time", role)
        if columns.end and (role is not Role.EVENT or "era" in stem):
            table.column(
                columns.end, "time", Role.STOP if role is Role.EXPOSURE else Role.PERIOD_END
            ).follows = start
        if columns != COHORT and given["descendants"]:
            ancestors = table_of("concept_ancestor", given["vocabulary_schema"] or given["schema"])
            ancestors.layouts.add(Layout.CODES)
            for ids in groups:
                ancestors.column("ancestor_concept_id", "category").add_test(NamedCodes(tuple(ids)))
            ancestors.column("descendant_concept_id", "category")

    records(given["exposure_table"], EXPOSURES, Role.EXPOSURE, list(criteria.exposures.values()))
    records(given["outcome_table"], OUTCOMES, Role.EVENT, list(criteria.outcomes.values()))
    if criteria.nesting:
        records("cohort", (COHORT,), Role.PERIOD_START, [criteria.nesting])
    needs.has_births = True
    needs.washout = max(needs.washout, criteria.washout)
    needs.firsts += [(criteria.first_day - criteria.washout, True)] if criteria.first_day > -NEVER else []
    needs.lasts += [(criteria.last_day, True)] if criteria.last_day < NEVER else []


def as_cdm(table: TableNeed, frame: pd.DataFrame, people: Population) -> pd.DataFrame:
    """The columns that only the common data model has, filled in by its rules."""
    if "year_of_birth" in frame:
        born = pd.to_datetime(people.birth, unit="D")
        sexes = [_SEXES[number % 2] for number in range(len(people))]
        return frame.assign(
            gender_concept_id=sexes, year_of_birth=born.year, month_of_birth=born.month, day_of_birth=born.day
        )
    if "ancestor_concept_id" in frame:
        ids = table.columns["ancestor_concept_id"].codes()
        return marked_table(pd.DataFrame({"ancestor_concept_id": ids, "descendant_concept_id": ids}))
    return frame.dropna(subset="death_date") if "death_date" in frame else frame
