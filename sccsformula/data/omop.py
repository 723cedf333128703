"""Cases, their observation and their drug eras from tables in the OMOP common data model."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sccsformula import limits
from sccsformula.data.io.source import first_few
from sccsformula.data.table import ReadOptions, Table, label_text, load_table, match_labels
from sccsformula.errors import DataError, UsageError, counted

_NEVER = limits.MAX_DAY
_SEXES = {"8507": "male", "8532": "female"}


class CdmColumns(NamedTuple):
    person: str
    concept: str
    start: str
    end: str


def _layout(domain: str, prefix: str) -> CdmColumns:
    return CdmColumns("person_id", f"{domain}_concept_id", f"{prefix}_start_date", f"{prefix}_end_date")


_COHORT = CdmColumns("subject_id", "cohort_definition_id", "cohort_start_date", "cohort_end_date")
OUTCOMES = (_COHORT, _layout("condition", "condition"), _layout("condition", "condition_era"))
EXPOSURES = (_layout("drug", "drug_era"), _layout("drug", "drug_exposure"), _COHORT)


def layout_of(table: Table, layouts: Sequence[CdmColumns]) -> CdmColumns:
    for layout in layouts:
        if table.resolve(layout.start):
            return layout
    wanted = ", ".join(layout.start for layout in layouts)
    raise DataError(
        f"Table '{table.name}' needs one of the columns {wanted}. It has {', '.join(table.columns)}."
    )


def with_concepts(table: Table, column: str, wanted: list[Any], notes: list[str]) -> Table:
    codes, levels = table.labels(column)
    found = match_labels(wanted, levels)
    absent = ", ".join(label_text(concept) for concept, at in zip(wanted, found, strict=True) if at < 0)
    if (found < 0).all():
        known = first_few(map(label_text, levels[:8]), len(levels))
        raise DataError(f"No row of table '{table.name}' has {column} {absent}. It has {known or 'none'}.")
    if absent:
        notes.append(f"No row of table '{table.name}' has {column} {absent}.")
    return table.take(np.isin(codes, found[found >= 0]))


def people_in(table: Table, column: str, ids: np.ndarray) -> np.ndarray:
    """Each row's position in `ids`, or -1."""
    codes, levels = table.labels(column, sort=False)
    check_rows(table, column, "is empty", codes < 0)
    return match_labels(levels, ids)[codes]


def days(table: Table, column: str) -> np.ndarray:
    values, dated = table.times(column)
    check_rows(table, column, "is empty", np.isnan(values))
    check_rows(table, column, "holds a number, not a date,", np.full(len(table), not dated))
    return np.floor(values).astype(np.int64)


def periods(table: Table, person: np.ndarray, start: str, end: str) -> pd.DataFrame:
    """The first and last days of the rows whose `person` is known."""
    table, person = table.take(person >= 0), person[person >= 0]
    frame = pd.DataFrame({"person": person, "start": days(table, start), "end": days(table, end)})
    check_rows(table, end, f"is before '{start}'", (frame.end < frame.start).to_numpy())
    return frame


def births(people: Table, first_seen: np.ndarray, notes: list[str]) -> np.ndarray:
    """An unknown day is the 15th and an unknown month 1 July, unless observation starts sooner."""
    year = _part(people, "year_of_birth", 1800, 2200)
    check_rows(people, "year_of_birth", "is empty", np.isnan(year))
    month, day = _part(people, "month_of_birth", 1, 12), _part(people, "day_of_birth", 1, 31)
    no_month, no_day = np.isnan(month), np.isnan(day) & ~np.isnan(month)
    months = (year - 1970) * 12 + np.where(no_month, 6, month - 1)
    born = _month_start(months) + np.where(no_month, 0, np.where(no_day, 14, day - 1)).astype(np.int64)
    check_rows(people, "day_of_birth", "is past the end of the month", born >= _month_start(months + 1))
    earliest = np.where(no_month | no_day, _month_start(np.where(no_month, months - 6, months)), born)
    for unknown, part, rule in ((no_month, "month", "1 July"), (no_day, "day", "the 15th")):
        if unknown.any():
            notes.append(
                f"The {part} of birth is unknown for {counted(unknown.sum(), 'person', 'people')} with the "
                f"outcome: {rule} is used, or the first day observed if that is earlier."
            )
    return np.clip(first_seen, earliest, born)


def sexes(people: Table) -> np.ndarray:
    if not people.resolve("gender_concept_id"):
        return np.full(len(people), "unknown")
    codes, levels = people.labels("gender_concept_id")
    return np.array([*(_SEXES.get(label_text(level), "unknown") for level in levels), "unknown"])[codes]


def check_rows(table: Table, column: str, what: str, rows: np.ndarray) -> None:
    if rows.any():
        raise DataError(table.problem(column, what, rows))


def _part(people: Table, column: str, low: int, high: int) -> np.ndarray:
    if column != "year_of_birth" and not people.resolve(column):
        return np.full(len(people), np.nan)
    values = people.numbers(column).astype(float)
    values[values == 0] = np.nan  # The model's usual code for unknown.
    wrong = (values < low) | (values > high) | (values > np.floor(values))
    check_rows(people, column, f"is not a whole number from {low} to {high}", wrong)
    return values


def _month_start(months: np.ndarray) -> np.ndarray:
    return months.astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class OmopCases:
    """What `sf.fit(cases.formula, cases.data, tables=cases.tables)` needs, and how it was selected."""

    formula: str
    notes: tuple[str, ...]
    _data: pd.DataFrame
    _tables: dict[str, pd.DataFrame]
    _attrition: pd.DataFrame

    @property
    def data(self) -> pd.DataFrame:
        """A row for each event, and one with an empty `event` for each spell of a case that has none."""
        return self._data.copy(deep=False)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: table.copy(deep=False) for name, table in self._tables.items()}

    @property
    def attrition(self) -> pd.DataFrame:
        """The people and events that remain after each step, and the events that it left out."""
        return self._attrition.copy(deep=False)

    def __repr__(self) -> str:
        return "\n".join([self.formula, self._attrition.to_string(index=False), *self.notes])


class _EventCounts:
    """The events that are still in, and a count after each step."""

    def __init__(self, events: pd.DataFrame) -> None:
        self.events = events
        self.steps = [("Records of the outcome", events.person.nunique(), len(events), 0)]

    def keep(self, step: str, rows: Any) -> None:
        before, self.events = len(self.events), self.events[rows]
        self.steps.append((step, self.events.person.nunique(), len(self.events), before - len(self.events)))
        if self.events.empty:
            raise DataError(f"No events are left after the step '{step}', which left out {before:,}.")

    def keep_within(self, step: str, spells: pd.DataFrame) -> None:
        self.keep(step, self.events.index.isin(_within(self.events.reset_index(), spells)["index"]))


def from_omop(
    person: Any,
    observation_period: Any,
    drug_era: Any,
    outcomes: Any,
    *,
    exposure: int | Iterable[int] | Mapping[str, int | Iterable[int]],
    outcome: int | Iterable[int],
    washout: int = 0,
    study_start: str | dt.date | None = None,
    study_end: str | dt.date | None = None,
    first_only: bool = False,
    **reading: Any,
) -> OmopCases:
    """A case series from four OMOP tables, each a frame or a file.

    Parameters
    ----------
    person, observation_period : frame or path
        The tables of those names.
    drug_era : frame or path
        That table, or drug_exposure, or a cohort table.
    outcomes : frame or path
        A cohort, condition_occurrence or condition_era table.
    exposure : int, list or dict
        Concept or cohort ids, which are pooled. A dict of names and ids keeps several exposures apart.
    outcome : int or list
        Concept or cohort ids. Records on the same day are one event.
    washout : int
        Days left out at the start of each observation period.
    study_start, study_end : str or date, optional
        The first and last dates to observe.
    first_only : bool
        Keep only each person's first record of the outcome, if it falls in the time observed.
    **reading
        The options of `read`, for all four tables.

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
    options, drugs = ReadOptions.of(reading), _exposures(exposure)
    window = _window(washout, study_start, study_end)
    sources = {"person": person, "observation_period": observation_period}
    sources |= {"drug_era": drug_era, "outcomes": outcomes}
    given = {name: load_table(source, name, options) for name, source in sources.items()}
    notes: list[str] = []
    ids, selection = _outcomes(given["outcomes"], _concepts("outcome", outcome), first_only, notes)
    spells = _spells(given["observation_period"], ids)
    people = _people(given["person"], ids, spells, notes)
    selection.keep("In the person table", selection.events.person.isin(people.index))
    spells = _observed(selection, spells.join(people, on="person", how="inner"), washout, window)
    data = _within(selection.events, spells)[["person", "start", "event"]]
    data = spells[spells.person.isin(data.person)].merge(data, how="left", on=["person", "start"])
    tables = {name: _eras(given["drug_era"], name, drugs[name], ids, data, notes) for name in drugs}
    notes += [note for table in given.values() for note in table.notes if " is used for " not in note]
    attrition = pd.DataFrame(selection.steps, columns=["step", "people", "events", "events_left_out"])
    data = _presented(data[["person", "start", "end", "event", "dob", "sex"]], ids)
    return OmopCases(_formula(tables), tuple(notes), data, tables, attrition)


def _outcomes(
    table: Table, concepts: list[Any], first: bool, notes: list[str]
) -> tuple[np.ndarray, _EventCounts]:
    layout = layout_of(table, OUTCOMES)
    table = with_concepts(table, layout.concept, concepts, notes)
    person, ids = table.labels(layout.person)
    check_rows(table, layout.person, "is empty", person < 0)
    events = pd.DataFrame({"person": person, "event": days(table, layout.start)})
    selection = _EventCounts(events.sort_values(["person", "event"], ignore_index=True))
    selection.keep("One event a day", ~selection.events.duplicated())
    if first:
        selection.keep("First of each person", ~selection.events.person.duplicated())
    return ids, selection


def _spells(table: Table, ids: np.ndarray) -> pd.DataFrame:
    """Observation periods, joined where they overlap or touch so that a washout starts only once."""
    person = people_in(table, "person_id", ids)
    spans = periods(table, person, "observation_period_start_date", "observation_period_end_date")
    spans = spans.sort_values(["person", "start"])
    reach = spans.groupby("person").end.cummax().groupby(spans.person).shift()
    spell = (~(spans.start <= reach + 1)).cumsum().to_numpy()
    return spans.groupby(spell).agg({"person": "first", "start": "min", "end": "max"})


def _people(table: Table, ids: np.ndarray, spells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    person = people_in(table, "person_id", ids)
    table, person = table.take(person >= 0), person[person >= 0]
    check_rows(table, "person_id", "is repeated", pd.Index(person).duplicated())
    first_seen = spells.groupby("person").start.min().reindex(person, fill_value=_NEVER).to_numpy()
    return pd.DataFrame({"dob": births(table, first_seen, notes), "sex": sexes(table)}, index=person)


def _observed(
    selection: _EventCounts, spells: pd.DataFrame, washout: int, window: tuple[int, int]
) -> pd.DataFrame:
    selection.keep_within("In an observation period", spells)
    if (spells.start < spells.dob).any():
        spells = spells.assign(start=np.maximum(spells.start, spells.dob))
        selection.keep_within("Not before birth", spells)
    if washout:
        spells = spells.assign(start=spells.start + washout)
        selection.keep_within(f"After a washout of {counted(washout, 'day')}", spells)
    if window != (-_NEVER, _NEVER):
        spells = spells.assign(start=spells.start.clip(lower=window[0]), end=spells.end.clip(upper=window[1]))
        selection.keep_within("Within the study dates", spells)
    return spells[spells.start <= spells.end]


def _within(events: pd.DataFrame, spells: pd.DataFrame) -> pd.DataFrame:
    pairs = events.merge(spells, on="person")
    return pairs[pairs.event.between(pairs.start, pairs.end)]


def _eras(
    table: Table, name: str, concepts: list[Any], ids: np.ndarray, cases: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """Eras outside observation stay, since a risk window may reach into it."""
    layout = layout_of(table, EXPOSURES)
    table = with_concepts(table, layout.concept, concepts, notes)
    person = people_in(table, layout.person, ids)
    eras = periods(table, np.where(np.isin(person, cases.person), person, -1), layout.start, layout.end)
    if eras.empty:
        raise DataError(
            f"None of the cases has any of the {counted(len(table), 'era')} of exposure '{name}'."
        )
    notes.append(
        f"Exposure '{name}': {counted(len(eras), 'era')} in {counted(eras.person.nunique(), 'case')}; "
        f"{len(table) - len(eras):,} of other people are left out."
    )
    eras = _presented(eras.sort_values(["person", "start", "end"]), ids)
    # The first column names the coefficients, so several exposures cannot share it.
    return eras if name == "rx" else eras.rename(columns={"start": f"{name}_start"})


def _presented(frame: pd.DataFrame, ids: np.ndarray) -> pd.DataFrame:
    columns = {"person_id": ids[frame.person.to_numpy()]}
    for name in frame.columns.drop("person"):
        values = frame[name].to_numpy()
        columns[name] = values if name == "sex" else values.astype("datetime64[D]")
    return pd.DataFrame(columns)


def _formula(tables: Mapping[str, pd.DataFrame]) -> str:
    terms = [f"expo({name}${table.columns[1]}, 0:stop, stop={name}$end)" for name, table in tables.items()]
    return f"event ~ {' + '.join(terms)} + age(spline=4) | case(person_id) + obs(start, end) + born(dob)"


def _exposures(exposure: Any) -> dict[str, list[Any]]:
    named = exposure if isinstance(exposure, Mapping) and exposure else {"rx": exposure}
    for name in named:
        if not re.fullmatch(r"[A-Za-z]\w*", str(name)):
            raise UsageError(f"An exposure cannot be called {name!r}: use letters, digits and underscores.")
    return {name: _concepts("exposure", concepts) for name, concepts in named.items()}


def _concepts(option: str, given: Any) -> list[Any]:
    concepts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not concepts or not all(re.fullmatch(r"[0-9]{1,18}", str(concept)) for concept in concepts):
        raise UsageError(f"{option} must be a concept or cohort id, or a list of them, not {given!r}.")
    return [int(concept) for concept in concepts]


def _window(washout: Any, start: Any, end: Any) -> tuple[int, int]:
    if not isinstance(washout, int | np.integer) or isinstance(washout, bool) or not 0 <= washout < _NEVER:
        raise UsageError(f"washout must be a whole number of days from 0, not {washout!r}.")
    first, last = _day("study_start", start, -_NEVER), _day("study_end", end, _NEVER)
    if first > last:
        raise UsageError(f"study_end ({end}) is before study_start ({start}).")
    return first, last


def _day(option: str, date: Any, default: int) -> int:
    if date is None:
        return default
    try:
        return (dt.datetime.fromisoformat(str(date)).date() - dt.date(1970, 1, 1)).days
    except ValueError:
        raise UsageError(f"{option} must be a date such as '2020-01-31', not {date!r}.") from None
