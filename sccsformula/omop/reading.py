"""The two ways in: tables that the user hands over, and a database to find them in."""

from __future__ import annotations

import datetime as dt
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from sccsformula.data.io.databases import Database, connect
from sccsformula.data.table import ReadOptions
from sccsformula.errors import DataError, UsageError
from sccsformula.messages import Message, Safe
from sccsformula.omop.cases import CaseSelection, Cdm, Criteria, OmopCases
from sccsformula.omop.concepts import Concepts
from sccsformula.omop.tables import COHORT, CdmTable, cdm_table

_CLINICAL_TABLES = (
    "drug_era",
    "drug_exposure",
    "condition_occurrence",
    "condition_era",
    "observation",
    "procedure_occurrence",
)


def from_omop(
    person: Any,
    observation_period: Any,
    drug_era: Any,
    outcomes: Any,
    *,
    exposure: int | Iterable[int] | Mapping[str, int | Iterable[int]],
    outcome: int | Iterable[int] | Mapping[str, int | Iterable[int]],
    death: Any = None,
    by_drug: bool = False,
    washout: int = 0,
    study_start: str | dt.date | None = None,
    study_end: str | dt.date | None = None,
    first_only: bool = False,
    rules: str = "person",
    **reading: Any,
) -> OmopCases:
    """A case series from four OMOP tables, each a frame, a file or an Ibis expression.

    Parameters
    ----------
    person, observation_period : frame or path
        The tables of those names.
    drug_era : frame or path
        That table, or drug_exposure, or a cohort table.
    outcomes : frame or path
        A cohort, condition_occurrence, condition_era, observation or procedure_occurrence table.
    exposure : int, list or dict
        Concept or cohort ids, which are pooled. A dict of names and ids keeps several exposures apart.
    outcome : int, list or dict
        Concept or cohort ids. Records on the same day are one event. A dict of names and ids gives several
        outcomes, in the table `dx`, for `screen`.
    death : frame or path, optional
        That table. Observation then ends at death, and `cen` is 1 for those whose observation does so.
        A column `death_datetime` in `person` serves too.
    by_drug : bool
        Keep the eras of each drug apart, for an effect of each. Otherwise eras that overlap are joined.
    washout : int
        Days left out at the start of each observation period.
    study_start, study_end : str or date, optional
        The first and last dates to observe.
    first_only : bool
        Keep only each person's first record of the outcome, if it falls in the time observed.
    rules : str
        "person" makes each person one case. With "ohdsi", each observation period has its own baseline and
        its own first outcome, and `cen` is 1 if it ends before the last day in the database.
    **reading
        The options of `read`, for all tables.

    Returns
    -------
    OmopCases
        `formula`, `data` and `tables` for `fit`, with the `attrition` and `notes`.

    Examples
    --------
    >>> person = {"person_id": [1], "year_of_birth": [1960]}
    >>> period = {"person_id": [1], "observation_period_start_date": ["2020-01-01"],
    ...           "observation_period_end_date": ["2020-12-31"]}
    >>> eras = {"person_id": [1], "drug_concept_id": [11],
    ...         "drug_era_start_date": ["2020-03-01"], "drug_era_end_date": ["2020-03-30"]}
    >>> cohort = {"subject_id": [1], "cohort_definition_id": [9], "cohort_start_date": ["2020-03-05"]}
    >>> cases = sf.from_omop(person, period, eras, cohort, exposure=11, outcome=9)
    >>> list(cases.tables), len(cases.data)
    (['rx'], 1)
    """
    options = ReadOptions.of(reading)
    criteria = Criteria.of(
        exposure=exposure,
        outcome=outcome,
        by_drug=by_drug,
        washout=washout,
        study_start=study_start,
        study_end=study_end,
        first_only=first_only,
        rules=rules,
    )
    cdm = Cdm(
        person=cdm_table(person, "person", options),
        observation_period=cdm_table(observation_period, "observation_period", options),
        exposures=cdm_table(drug_era, "drug_era", options),
        outcomes=cdm_table(outcomes, "outcomes", options),
        death=None if death is None else cdm_table(death, "death", options),
    )
    return CaseSelection(cdm, criteria).cases()


def read_omop(
    source: Any,
    *,
    exposure: int | Iterable[int] | Mapping[str, int | Iterable[int]],
    outcome: int | Iterable[int] | Mapping[str, int | Iterable[int]],
    descendants: bool = True,
    nesting: int | Iterable[int] | None = None,
    by_drug: bool = False,
    washout: int = 0,
    study_start: str | dt.date | None = None,
    study_end: str | dt.date | None = None,
    first_only: bool = False,
    rules: str = "person",
    exposure_table: str = "drug_era",
    outcome_table: str = "condition_occurrence",
    cohort_table: str = "cohort",
    schema: str | None = None,
    vocabulary_schema: str | None = None,
    cohort_schema: str | None = None,
    **reading: Any,
) -> OmopCases:
    """A case series from an OMOP database, which sends only the rows of the people with the outcome.

    Parameters
    ----------
    source : path, URL or connection
        A folder with a file for each table, a SQLite or DuckDB file, the URL of a PostgreSQL database,
        or a connection from Ibis, sqlite3, duckdb or psycopg. Nothing is written to it.
    exposure, outcome, by_drug, washout, study_start, study_end, first_only, rules
        As in `from_omop`.
    descendants : bool
        Whether a concept includes those below it in concept_ancestor.
    nesting : int or list, optional
        Cohort ids. Only the time in these cohorts is observed.
    exposure_table : str
        "drug_era", "drug_exposure", or "cohort" if `exposure` gives cohort ids.
    outcome_table : str
        "condition_occurrence", "condition_era", "observation", "procedure_occurrence", or "cohort" if
        `outcome` gives cohort ids.
    cohort_table : str
        The name of the table that holds the cohorts.
    schema : str, optional
        The schema of the clinical tables, which may be written "catalog.schema".
    vocabulary_schema, cohort_schema : str, optional
        Those of the vocabulary and the cohorts, if they are not in `schema`.
    **reading
        The options of `read`, for all tables.

    Returns
    -------
    OmopCases
        `formula`, `data` and `tables` for `fit`, with the `attrition` and `notes`.

    Examples
    --------
    >>> from pathlib import Path
    >>> files = {
    ...     "person": "person_id,year_of_birth\\n1,1960",
    ...     "observation_period": "person_id,observation_period_start_date,observation_period_end_date\\n"
    ...     "1,2020-01-01,2020-12-31",
    ...     "drug_era": "person_id,drug_concept_id,drug_era_start_date,drug_era_end_date\\n"
    ...     "1,11,2020-03-01,2020-03-30",
    ...     "condition_occurrence": "person_id,condition_concept_id,condition_start_date\\n1,91,2020-03-05",
    ...     "concept_ancestor": "ancestor_concept_id,descendant_concept_id\\n9,91",
    ... }
    >>> Path("cdm").mkdir(exist_ok=True)
    >>> for name, text in files.items():
    ...     _ = Path(f"cdm/{name}.csv").write_text(text)
    >>> len(sf.read_omop("cdm", exposure=11, outcome=9).data)
    1
    """
    options = ReadOptions.of(reading)
    criteria = Criteria.of(
        exposure=exposure,
        outcome=outcome,
        nesting=nesting,
        by_drug=by_drug,
        washout=washout,
        study_start=study_start,
        study_end=study_end,
        first_only=first_only,
        rules=rules,
    )
    names = (
        exposure_table,
        outcome_table,
        cohort_table,
        schema or "",
        vocabulary_schema or "",
        cohort_schema or "",
    )
    if not all(isinstance(name, str) for name in names):
        raise UsageError("The names of tables and schemas are text.", code="invalid-selection")
    with connect(source) as database:

        def table(name: str) -> CdmTable:
            if name.lower() in ("person", "observation_period", *_CLINICAL_TABLES):
                return cdm_table(database.table(name, schema), name, options)
            name = cohort_table if name.lower() == "cohort" else name
            return cdm_table(database.table(name, cohort_schema or schema), name, options)

        death = database.find("death", schema)
        cdm = Cdm(
            person=table("person"),
            observation_period=table("observation_period"),
            exposures=table(exposure_table),
            outcomes=table(outcome_table),
            death=None if death is None else cdm_table(death, "death", options),
            nesting=None if nesting is None else table("cohort"),
        )
        if not (cdm.exposures.has(COHORT.start) and cdm.outcomes.has(COHORT.start)):
            cdm = replace(
                cdm, concepts=_concepts(database, vocabulary_schema or schema, descendants, options)
            )
        selection = CaseSelection(cdm, criteria)
        if not (cdm.has_deaths or criteria.by_period):
            selection.notes.append(
                Message("no-death-table", "There is no death table, so the data have no column cen.")
            )
        return selection.cases()


def with_defaults(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a call of `read_omop`, with those that were left out."""
    return {name: own.default for name, own in inspect.signature(read_omop).parameters.items()} | dict(
        arguments
    )


def criteria_of(arguments: Mapping[str, Any]) -> Criteria:
    """What a call of `read_omop` asks for, checked without a database."""
    given = with_defaults(arguments)
    return Criteria.of(**{name: given[name] for name in inspect.signature(Criteria.of).parameters})


def _concepts(database: Database, schema: str | None, descendants: bool, options: ReadOptions) -> Concepts:
    def known() -> CdmTable | None:
        found = database.find("concept", schema)
        return None if found is None else cdm_table(found, "concept", options)

    if not descendants:
        return Concepts(known)
    if (ancestors := database.find("concept_ancestor", schema)) is None:
        raise DataError(
            Message(
                "no-table",
                "The {database} has no table '{table}', which lists the descendants of concepts. "
                "Name the vocabulary_schema that holds it, or take exact ids only, with descendants=False.",
                database=Safe(database.label),
                table=Safe("concept_ancestor"),
            )
        )
    return Concepts(known, cdm_table(ancestors, "concept_ancestor", options))
