"""Choosing the cases, their observed time and their drug eras, with a count after each step."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.data.invented import MARK, marked_table
from sccsformula.data.io.source import snapshot
from sccsformula.data.sources import EMPTY
from sccsformula.data.table import Table
from sccsformula.errors import DataError, SccsWarning, UsageError
from sccsformula.messages import Count, Message, Safe, counted, followed_by, phrase
from sccsformula.omop import people as persons
from sccsformula.omop.concepts import Concepts, Records, id_list, narrowest
from sccsformula.omop.people import NEVER
from sccsformula.omop.tables import (
    COHORT,
    CONDITION_ERA,
    DRUG_EXPOSURE,
    EXPOSURES,
    OUTCOMES,
    CdmTable,
    with_moments,
)
from sccsformula.results.base import Result
from sccsformula.results.text import Summary

_PERIOD = ("observation_period_start_date", "observation_period_end_date")
_RULES = ("person", "ohdsi")
_SOON = 30


@dataclass(frozen=True, eq=False, repr=False)
class OmopCases(Result):
    """What `sf.fit(cases.formula, cases.data, tables=cases.tables)` needs, and how it was selected."""

    formula: str
    notes: tuple[Message, ...]
    _data: pd.DataFrame
    _tables: dict[str, pd.DataFrame]
    _attrition: pd.DataFrame
    warnings: tuple[Message, ...] = ()

    @property
    def data(self) -> pd.DataFrame:
        """A row for each event, and one with an empty `event` for each spell of a case that has none."""
        return snapshot(self._data)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The eras of each exposure, and with named outcomes their events, in `dx`."""
        return {name: snapshot(table) for name, table in self._tables.items()}

    @property
    def attrition(self) -> pd.DataFrame:
        """The people and events that remain after each step, and the events that it left out."""
        return snapshot(self._attrition)

    @property
    def table(self) -> pd.DataFrame:
        """The same as `attrition`."""
        return self.attrition

    def summary(self) -> Summary:
        """The formula, the attrition and the notes.

        Returns
        -------
        Summary
        """
        rows = [[step, *(f"{n:,}" for n in counts)] for step, *counts in self._attrition.to_numpy()]
        return Summary.of([self.formula], [list(self._attrition.columns), *rows], self.notes, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The formula, the attrition and the notes, and no row of data.

        Returns
        -------
        dict
        """
        return super().to_dict() | {"formula": self.formula}


@dataclass(frozen=True)
class Criteria:
    """What the user asked for, once checked. An outcome without a name has the key None."""

    exposures: dict[str, list[int]]
    outcomes: dict[str | None, list[int]]
    nesting: list[int] | None
    by_drug: bool
    washout: int
    first_day: int
    last_day: int
    first_only: bool
    # Whether each observation period is a case of its own, as in OHDSI's package.
    by_period: bool

    @classmethod
    def of(
        cls,
        *,
        exposure: Any,
        outcome: Any,
        nesting: Any = None,
        by_drug: bool,
        washout: Any,
        study_start: Any,
        study_end: Any,
        first_only: bool,
        rules: str,
    ) -> Criteria:
        if rules not in _RULES:
            raise UsageError(f'rules must be "person" or "ohdsi", not {rules!r}.', code="invalid-selection")
        exposures = exposure if isinstance(exposure, Mapping) and exposure else {"rx": exposure}
        named = isinstance(outcome, Mapping) and bool(outcome)
        outcomes = {str(name): ids for name, ids in outcome.items()} if named else {None: outcome}
        for name in exposures:
            if not re.fullmatch(r"[A-Za-z]\w*", str(name)):
                raise UsageError(
                    f"An exposure cannot be called {name!r}: use letters, digits and underscores.",
                    code="invalid-selection",
                )
        if named and "dx" in exposures:
            raise UsageError(
                "An exposure cannot be called 'dx', which is the table of the outcomes.",
                code="invalid-selection",
            )
        if not isinstance(washout, int | np.integer) or isinstance(washout, bool) or not 0 <= washout < NEVER:
            raise UsageError(
                f"washout must be a whole number of days from 0, not {washout!r}.", code="invalid-selection"
            )
        first, last = _day("study_start", study_start, -NEVER), _day("study_end", study_end, NEVER)
        if first > last:
            raise UsageError(
                f"study_end ({study_end}) is before study_start ({study_start}).", code="invalid-selection"
            )
        return cls(
            exposures={name: id_list("exposure", ids) for name, ids in exposures.items()},
            outcomes={name: id_list("outcome", ids) for name, ids in outcomes.items()},
            nesting=None if nesting is None else id_list("nesting", nesting),
            by_drug=by_drug,
            washout=int(washout),
            first_day=first,
            last_day=last,
            first_only=first_only,
            by_period=rules == "ohdsi",
        )


def _day(option: str, date: Any, default: int) -> int:
    if date is None:
        return default
    try:
        return (dt.datetime.fromisoformat(str(date)).date() - dt.date(1970, 1, 1)).days
    except ValueError:
        raise UsageError(
            f"{option} must be a date such as '2020-01-31', not {date!r}.", code="invalid-selection"
        ) from None


@dataclass(frozen=True)
class Cdm:
    """The tables of one study."""

    person: CdmTable
    observation_period: CdmTable
    exposures: CdmTable
    outcomes: CdmTable
    death: CdmTable | None = None
    nesting: CdmTable | None = None
    concepts: Concepts = Concepts()

    @property
    def has_deaths(self) -> bool:
        return self.death is not None or self.person.has(persons.DIED)


class CaseSelection:
    """The events that are still in. A person is a position in `ids`, the people with the outcome."""

    def __init__(self, cdm: Cdm, criteria: Criteria) -> None:
        self.cdm, self.criteria = cdm, criteria
        self.notes: list[Message] = []
        self.read: list[Table] = []
        self.exposure_concepts: dict[str, set[int]] = {}
        wanted = list(dict.fromkeys(each for ids in criteria.outcomes.values() for each in ids))
        self.records = cdm.concepts.records(cdm.outcomes, OUTCOMES, wanted, self.notes)
        self.ids, self.events = self._outcome_events()
        self.steps = [("Records of the outcome", self.events.person.nunique(), len(self.events), 0)]

    def cases(self) -> OmopCases:
        self._keep("One event a day", ~self.events.duplicated(["person", "event", "outcome"]))
        if "until" in self.events:
            self._keep("One event for eras that overlap or touch", _starts_illness(self.events))
            self.events = self.events.drop(columns="until")
        if self.criteria.first_only and not self.criteria.by_period:
            self._keep("First of each person", ~self.events.duplicated(["person", "outcome"]))
        spells = self._observed()
        eras = {name: self._eras(name, ids) for name, ids in self.criteria.exposures.items()}
        units, unit = ["person"], "person_id"
        if self.criteria.by_period:
            units, unit = ["person", "period"], "period_id"
            self.events = _within(self.events, spells)[[*units, "event", "outcome"]]
        spells = spells[spells[units[-1]].isin(self.events[units[-1]])]
        # The first column names the coefficients, so several exposures cannot share it.
        starts = {name: "start" if name == "rx" else f"{name}_start" for name in eras}
        tables = {
            name: self._presented(spells[units].drop_duplicates().merge(own)).rename(
                columns={"start": starts[name]}
            )
            for name, own in eras.items()
        }
        terms = [self._term(name, start) for name, start in starts.items()]
        if None in self.criteria.outcomes:
            events = _within(self.events[["person", "event"]], spells)[["person", "start", "event"]]
            response, data = "event", spells.merge(events, how="left", on=["person", "start"])
        else:
            response, data = "dx$date", spells
            tables["dx"] = self._presented(self.events.rename(columns={"event": "date"}))
            self.notes.append(
                Message(
                    "several-outcomes",
                    'The outcomes are in table dx. Fit each with sf.screen(..., each=["dx$outcome"]).',
                )
            )
        order = [name for name in (*units, "start", "end", "event", "dob", "sex", "cen") if name in data]
        self.notes += [note for table in self.read for note in table.notes if note.code != "column-matched"]
        nested = self._nested_exposures()
        for warning in nested:
            warnings.warn(warning, SccsWarning, stacklevel=3)
        shown = self._presented(data[order])
        return OmopCases(
            f"{response} ~ {' + '.join(terms)} + age(spline=4) | case({unit}) + obs(start, end) + born(dob)",
            tuple(dict.fromkeys(self.notes)),
            marked_table(shown) if self.cdm.person.has(MARK) else shown,
            tables,
            pd.DataFrame(self.steps, columns=["step", "people", "events", "events_left_out"]),
            nested,
        )

    def _nested_exposures(self) -> tuple[Message, ...]:
        """Each table stays whole, since a model may use one alone."""
        return tuple(
            Message(
                "nested-exposures",
                "Exposure '{inner}' lies within '{outer}'. In a model of both, its ratio is relative to "
                "that of '{outer}'. For its own ratio, take its concepts out of '{outer}'.",
                severity="warning",
                inner=Safe(inner),
                outer=Safe(outer),
            )
            for inner, own in self.exposure_concepts.items()
            for outer, other in self.exposure_concepts.items()
            if own < other
        )

    def _outcome_events(self) -> tuple[np.ndarray, pd.DataFrame]:
        columns = self.records.columns
        dates = [columns.start, columns.end] if columns == CONDITION_ERA else [columns.start]
        rows = self.records.table.fetched(columns.person, columns.concept, *with_moments(*dates))
        self.read.append(rows)
        person, ids = rows.labels(columns.person)
        persons.check_rows(rows, columns.person, EMPTY, person < 0)
        day = persons.days(rows, columns.start, self.notes)
        events = pd.DataFrame({"person": person, "event": day, "concept": self.records.concept_of(rows)})
        if columns == CONDITION_ERA and any(map(rows.resolve, with_moments(columns.end))):
            events["until"] = np.fmax(day, persons.days_or_nan(rows, columns.end, self.notes))
        names = list(self.criteria.outcomes)
        asked = [(number, each) for number, name in enumerate(names) for each in self.criteria.outcomes[name]]
        concepts = pd.DataFrame(asked, columns=["outcome", "asked"]).merge(self.records.concepts)
        events = events.merge(concepts[["concept", "outcome"]].drop_duplicates()).drop(columns="concept")
        if "until" in events:  # Of the eras that start on one day, only one stays.
            events["until"] = events.groupby(["person", "event", "outcome"]).until.transform("max")
        return ids, events.sort_values(["person", "event", "outcome"], ignore_index=True)

    def _fetched(self, table: CdmTable, person: str, *columns: str) -> Table:
        rows = table.sharing(person, self.records.people).fetched(person, *with_moments(*columns))
        self.read.append(rows)
        return rows

    def _periods(
        self, table: CdmTable, column: str, start: str, end: str, touching: bool = True
    ) -> pd.DataFrame:
        """Joined where they overlap or touch, so that a washout starts only once."""
        rows, person = persons.rows_of(self._fetched(table, column, start, end), column, self.ids)
        return persons.joined(persons.periods(rows, person, start, end, self.notes), ["person"], touching)

    def _keep(self, step: str, rows: Any) -> None:
        before, self.events = len(self.events), self.events[rows]
        self.steps.append((step, self.events.person.nunique(), len(self.events), before - len(self.events)))
        if self.events.empty:
            raise DataError(
                Message(
                    "no-events",
                    "No events are left after the step '{step}', which left out {events}.",
                    step=Safe(step),
                    events=Count(before),
                )
            )

    def _keep_within(self, step: str, spells: pd.DataFrame) -> pd.DataFrame:
        self._keep(step, self.events.index.isin(_within(self.events.reset_index(), spells)["index"]))
        return spells[spells.start <= spells.end]

    def _observed(self) -> pd.DataFrame:
        """The spells of observation, with each person's birth, sex and death."""
        cdm, criteria = self.cdm, self.criteria
        spells = self._periods(cdm.observation_period, "person_id", *_PERIOD, not criteria.by_period)
        spells = spells.assign(period=np.arange(1, len(spells) + 1), period_end=spells.end)
        person_rows = self._fetched(cdm.person, *persons.PERSON_COLUMNS)
        people = persons.demographics(person_rows, self.ids, spells, self.notes)
        self._keep("In the person table", self.events.person.isin(people.index))
        spells = self._keep_within("In an observation period", spells.join(people, on="person", how="inner"))
        if criteria.first_only and criteria.by_period:
            firsts = _within(self.events.reset_index(), spells).drop_duplicates(["period", "outcome"])
            self._keep("First of each observation period", self.events.index.isin(firsts["index"]))
        if (spells.start < spells.dob).any():
            spells = self._keep_within(
                "Not before birth", spells.assign(start=np.maximum(spells.start, spells.dob))
            )
        if cdm.has_deaths:
            rows = None if cdm.death is None else self._fetched(cdm.death, "person_id", "death_date")
            deaths = persons.deaths(rows, person_rows, self.ids, self.notes)
            died = deaths.reindex(spells.person, fill_value=NEVER).to_numpy()
            spells = self._keep_within(
                "Not after death", spells.assign(died=died, end=np.minimum(spells.end, died))
            )
        if criteria.washout:
            step = f"After a washout of {counted(criteria.washout, 'day')}"
            spells = self._keep_within(step, spells.assign(start=spells.start + criteria.washout))
        if (criteria.first_day, criteria.last_day) != (-NEVER, NEVER):
            start, end = spells.start.clip(lower=criteria.first_day), spells.end.clip(upper=criteria.last_day)
            spells = self._keep_within("Within the study dates", spells.assign(start=start, end=end))
        if cdm.nesting is not None and criteria.nesting:
            cohort = cdm.concepts.records(cdm.nesting, [COHORT], criteria.nesting, self.notes)
            nests = self._periods(cohort.table, COHORT.person, COHORT.start, COHORT.end)
            both = spells.merge(nests, on="person", suffixes=("", "_nest"))
            start, end = np.maximum(both.start, both.start_nest), np.minimum(both.end, both.end_nest)
            spells = self._keep_within("In the nesting cohort", both.assign(start=start, end=end))
        if criteria.by_period:
            return self._with_early_ends(spells)
        return self._with_censoring(spells) if cdm.has_deaths else spells

    def _with_early_ends(self, spells: pd.DataFrame) -> pd.DataFrame:
        """Any end before the database's last day is early, unless the study dates or the nesting set it."""
        ends = self.cdm.observation_period.distinct(_PERIOD[1])
        last_day = np.nanmax(persons.days_or_nan(ends, _PERIOD[1], self.notes))
        end = spells.groupby("period").end.transform("max")
        early = (end == spells.period_end) & (end < last_day)
        if "died" in spells:
            early |= (end == spells.died) & (end < spells.period_end)
        with_events = spells.period.isin(_within(self.events, spells).period)
        self.notes.append(
            Message(
                "ohdsi-rules",
                "By OHDSI's rules, each observation period is a case of its own, and cen is 1 for {periods} "
                "that ended before the last day in the database.",
                periods=Count(spells.period[early & with_events].nunique(), "period"),
            )
        )
        return spells.assign(cen=early.astype(np.int64))

    def _with_censoring(self, spells: pd.DataFrame) -> pd.DataFrame:
        spells = spells[spells.person.isin(self.events.person)]
        days_after = spells.died - spells.groupby("person").end.transform("max")
        ended, soon = (
            spells.person[rows].nunique() for rows in (days_after == 0, days_after.between(1, _SOON))
        )
        note = Message(
            "ends-in-death",
            "cen is 1 for {cases} whose observation ends in death.",
            cases=Count(ended, "case"),
        )
        later = phrase(
            "It is 0 for {cases} who died within a month after it ended.", cases=Count(soon, "case")
        )
        self.notes.append(followed_by(note, later) if soon else note)
        return spells.assign(cen=(days_after == 0).astype(np.int64))

    def _eras(self, name: str, ids: list[int]) -> pd.DataFrame:
        """Eras outside observation stay, since a risk window may reach into it."""
        records = self.cdm.concepts.records(self.cdm.exposures, EXPOSURES, ids, self.notes)
        self.exposure_concepts[name] = set(records.concepts.concept)
        eras = self._exposure_records(records)
        exposure = Safe(name)
        if eras.empty:
            raise DataError(
                Message(
                    "no-exposed-cases",
                    "None of the cases has any of the {eras} of exposure '{exposure}'.",
                    eras=Count(records.n_rows, "era"),
                    exposure=exposure,
                )
            )
        self.notes.append(
            Message(
                "eras-of-cases",
                "Exposure '{exposure}': {eras} in {cases}; {others} of other people are left out.",
                exposure=exposure,
                eras=Count(len(eras), "era"),
                cases=Count(eras.person.nunique(), "case"),
                others=Count(records.n_rows - len(eras)),
            )
        )
        before = len(eras)
        if records.columns == DRUG_EXPOSURE:  # Its concepts are products, and those of eras are ingredients.
            eras = eras.merge(self._products(records, name), left_on="drug", right_on="concept")
            eras = eras.assign(drug=eras.asked)
        eras = persons.joined(eras, ["person", "drug"]) if self.criteria.by_drug else _pooled(eras)
        if len(eras) < before:
            self.notes.append(
                Message(
                    "eras-joined",
                    "Exposure '{exposure}': joining those that overlap or touch leaves {eras}.",
                    exposure=exposure,
                    eras=Count(len(eras), "era"),
                )
            )
        if isinstance(eras.drug.dtype, pd.CategoricalDtype):
            self.notes.append(
                Message(
                    "eras-of-several-drugs",
                    "Some joined eras of '{exposure}' are of several drugs. by_drug=True keeps them apart.",
                    exposure=exposure,
                )
            )
        return eras.sort_values(["person", "start", "end", "drug"])[["person", "start", "end", "drug"]]

    def _products(self, records: Records, name: str) -> pd.DataFrame:
        """Under both a brand and its ingredient, a record would have two effects, which multiply."""
        concepts = narrowest(records.concepts)
        if self.criteria.by_drug and len(concepts) < len(records.concepts):
            outer = records.concepts.asked.drop(concepts.index).unique()
            self.notes.append(
                Message(
                    "nested-exposures",
                    "Exposure '{exposure}': a record counts under the narrowest id that holds it, so drug "
                    "{outer} leaves out the other ids within it.",
                    exposure=Safe(name),
                    outer=Safe(", ".join(map(str, outer))),
                )
            )
        return concepts

    def _exposure_records(self, records: Records) -> pd.DataFrame:
        column, concept, start, end = records.columns
        rows, person = persons.rows_of(
            self._fetched(records.table, column, concept, start, end, persons.SUPPLY), column, self.ids
        )
        is_case = np.isin(person, self.events.person)
        rows, person = rows.take(is_case), person[is_case]
        return persons.periods(rows, person, start, end, self.notes).assign(drug=records.concept_of(rows))

    def _term(self, name: str, start: str) -> str:
        by = f", by={name}$drug" if self.criteria.by_drug else ""
        return f"expo({name}${start}, 0:stop, stop={name}$end{by})"

    def _presented(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {"person_id": self.ids[frame.person.to_numpy()]}
        for name in frame.columns.drop("person"):
            if name in ("start", "end", "event", "date", "dob"):
                columns[name] = frame[name].to_numpy().astype("datetime64[D]")
            elif name == "period":
                columns["period_id"] = frame.period.to_numpy()
            elif name == "outcome":
                columns[name] = pd.Categorical.from_codes(frame.outcome, list(self.criteria.outcomes))
            else:
                columns[name] = frame[name].array
        return pd.DataFrame(columns)


def _within(events: pd.DataFrame, spells: pd.DataFrame) -> pd.DataFrame:
    pairs = events.merge(spells, on="person")
    return pairs[pairs.event.between(pairs.start, pairs.end)]


def _starts_illness(events: pd.DataFrame) -> pd.Series:
    eras = events.rename(columns={"event": "start", "until": "end"})
    eras = eras.sort_values(["person", "outcome", "start"])
    runs = pd.Series(persons.run_numbers(eras, ["person", "outcome"]), eras.index)
    return ~runs.duplicated().reindex(events.index)


def _pooled(eras: pd.DataFrame) -> pd.DataFrame:
    """One era for those that overlap or touch. If they are of several drugs, its `drug` is as 11+12."""
    eras = eras.sort_values(["person", "start"], ignore_index=True)
    eras["run"] = persons.run_numbers(eras, ["person"])
    pooled = eras.groupby("run").agg({"person": "first", "start": "min", "end": "max", "drug": "first"})
    drugs = eras[["run", "drug"]].drop_duplicates().sort_values("drug")
    if (mixed := drugs[drugs.run.duplicated(keep=False)]).empty:
        return pooled
    labels = mixed.drug.map(str).groupby(mixed.run).agg("+".join)
    return pooled.assign(drug=pd.Categorical(labels.reindex(pooled.index).fillna(pooled.drug.map(str))))
