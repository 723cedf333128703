"""The dates, births, deaths and periods of the people with the outcome. Days count from 1970."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sccsformula import limits
from sccsformula.data.dates import day_of_month, month_number, month_start
from sccsformula.data.sources import EMPTY
from sccsformula.data.table import Table, label_text, match_labels
from sccsformula.errors import DataError
from sccsformula.messages import Count, Message, Safe
from sccsformula.omop.tables import with_moments

NEVER = limits.MAX_DAY
DIED, SUPPLY = "death_datetime", "days_supply"
PERSON_COLUMNS = (
    "person_id",
    "gender_concept_id",
    "year_of_birth",
    "month_of_birth",
    "day_of_birth",
    "birth_datetime",
    DIED,
)
_SEXES = {"8507": "male", "8532": "female"}
_SECONDS_A_DAY = 86_400
# Smaller numbers are likelier to count days, and larger ones milliseconds.
_FEWEST_SECONDS, _MOST_SECONDS = 1e7, 2.6e11
_IN_SECONDS = Message(
    "dates-in-seconds",
    "Dates that are stored as numbers are read as seconds since 1970.",
)


def check_rows(table: Table, column: str, what: Message, rows: np.ndarray) -> None:
    if rows.any():
        raise DataError(table.problem(column, what, rows))


def rows_of(table: Table, column: str, ids: np.ndarray) -> tuple[Table, np.ndarray]:
    """The rows of the people in `ids`, and each row's position among them."""
    codes, levels = table.labels(column, sort=False)
    check_rows(table, column, EMPTY, codes < 0)
    person = match_labels(levels, ids)[codes]
    return table.take(person >= 0), person[person >= 0]


def days_or_nan(table: Table, column: str, notes: list[Message]) -> np.ndarray:
    """Where a date is empty or absent, that of its column of times is taken, as version 6 needs."""
    moment = f"{column}time"
    if not table.resolve(moment):
        return _days_of(table, column, notes)
    values = _days_of(table, column, notes) if table.resolve(column) else np.full(len(table), np.nan)
    if (empty := np.isnan(values)).any():
        values[empty] = _days_of(table.take(empty), moment, notes)
    return values


def _days_of(table: Table, column: str, notes: list[Message]) -> np.ndarray:
    values, dated = table.times(column)
    if dated or np.isnan(values).all():
        return np.floor(values).astype(float)
    # As in the SQLite files that OHDSI's tools write.
    has_times = column.endswith("_datetime") and np.nanmax(np.abs(values)) > _FEWEST_SECONDS
    wrong = (np.abs(values) > _MOST_SECONDS) | ((values % _SECONDS_A_DAY > 0) & (not has_times))
    check_rows(table, column, Message("not-a-date", "holds a number, not a date,"), wrong)
    notes.append(_IN_SECONDS)
    return np.floor(values / _SECONDS_A_DAY)


def days(table: Table, column: str, notes: list[Message]) -> np.ndarray:
    values = days_or_nan(table, column, notes)
    check_rows(table, column, EMPTY, np.isnan(values))
    return values.astype(np.int64)


def periods(table: Table, person: np.ndarray, start: str, end: str, notes: list[Message]) -> pd.DataFrame:
    first = days(table, start, notes)
    last = _supplied_ends(table, first, end, notes) if table.resolve(SUPPLY) else days(table, end, notes)
    frame = pd.DataFrame({"person": person, "start": first, "end": last})
    what = Message("end-before-start", "is before '{start}'", start=Safe(start))
    check_rows(table, end, what, (frame.end < frame.start).to_numpy())
    return frame


def _supplied_ends(table: Table, first: np.ndarray, end: str, notes: list[Message]) -> np.ndarray:
    """The last days of prescriptions. One without an end lasts for its supply, and for one day at least."""
    has_ends = any(map(table.resolve, with_moments(end)))
    last = days_or_nan(table, end, notes) if has_ends else np.full(len(table), np.nan)
    if (empty := np.isnan(last)).any():
        rows = table.take(empty)
        supply = rows.numbers(SUPPLY).astype(float)
        check_rows(
            rows, SUPPLY, Message("empty-cell", "is empty, as is '{end}',", end=Safe(end)), np.isnan(supply)
        )
        check_rows(
            rows, SUPPLY, Message("out-of-range", "is no number of days"), (supply < 0) | (supply > NEVER)
        )
        last[empty] = first[empty] + np.maximum(np.ceil(supply), 1) - 1
        notes.append(
            Message(
                "ends-from-supply",
                "The last day of supply, by days_supply, is taken as the end of {records} without one.",
                records=Count(empty.sum(), "record"),
            )
        )
    return last.astype(np.int64)


def run_numbers(spans: pd.DataFrame, keys: list[str], touching: bool = True) -> np.ndarray:
    """For spans in order of `keys` and start, a number that those which overlap or touch have in common."""
    group = spans.groupby(keys, sort=False).ngroup()
    reach = spans.end.groupby(group).cummax().groupby(group).shift()
    return (~(spans.start <= reach + int(touching))).cumsum().to_numpy()


def joined(spans: pd.DataFrame, keys: list[str], touching: bool = True) -> pd.DataFrame:
    spans = spans.sort_values([*keys, "start"], ignore_index=True)
    rules = dict.fromkeys(keys, "first") | {"start": "min", "end": "max"}
    return spans.groupby(run_numbers(spans, keys, touching)).agg(rules)


def demographics(table: Table, ids: np.ndarray, spells: pd.DataFrame, notes: list[Message]) -> pd.DataFrame:
    """`dob` and `sex`, indexed by person."""
    table, person = rows_of(table, "person_id", ids)
    check_rows(table, "person_id", Message("repeated-person", "is repeated"), pd.Index(person).duplicated())
    first_seen = spells.groupby("person").start.min().reindex(person, fill_value=NEVER).to_numpy()
    return pd.DataFrame({"dob": _births(table, first_seen, notes), "sex": _sexes(table)}, index=person)


def deaths(death: Table | None, people: Table, ids: np.ndarray, notes: list[Message]) -> pd.Series:
    """The day of death, indexed by person. Version 6 has it in the person table."""
    found = []
    if death is not None:
        death, person = rows_of(death, "person_id", ids)
        found.append(pd.Series(days(death, "death_date", notes), person))
    if people.resolve(DIED):
        people, person = rows_of(people, "person_id", ids)
        found.append(pd.Series(days_or_nan(people, DIED, notes), person).dropna().astype(np.int64))
        if len(found[-1]):
            notes.append(
                Message(
                    "deaths-in-person-table",
                    "The person table gives the death of {people} with the outcome.",
                    people=Count(len(found[-1]), "person", "people"),
                )
            )
    dates = pd.concat(found).groupby(level=0)
    if several := (dates.nunique() > 1).sum():
        notes.append(
            Message(
                "several-deaths",
                "Of several dates of death, the first is used for {people}.",
                people=Count(several, "person", "people"),
            )
        )
    return dates.min()


def _births(people: Table, first_seen: np.ndarray, notes: list[Message]) -> np.ndarray:
    """An unknown day is the 15th and an unknown month 1 July, unless observation starts sooner."""
    year, month, day = _birth_parts(people, notes)
    check_rows(people, "year_of_birth", EMPTY, np.isnan(year))
    no_month, no_day = np.isnan(month), np.isnan(day) & ~np.isnan(month)
    months = ((year - 1970) * 12 + np.where(no_month, 6, month - 1)).astype(np.int64)
    born = month_start(months) + np.where(no_month, 0, np.where(no_day, 14, day - 1)).astype(np.int64)
    check_rows(
        people,
        "day_of_birth",
        Message("not-a-date", "is past the end of the month"),
        born >= month_start(months + 1),
    )
    earliest = np.where(no_month | no_day, month_start(np.where(no_month, months - 6, months)), born)
    for unknown, part, rule in ((no_month, "month", "1 July"), (no_day, "day", "the 15th")):
        if unknown.any():
            notes.append(
                Message(
                    "birth-imputed",
                    "The {part} of birth is unknown for {people} with the "
                    "outcome: {rule} is used, or the first day observed if that is earlier.",
                    part=Safe(part),
                    people=Count(unknown.sum(), "person", "people"),
                    rule=Safe(rule),
                )
            )
    return np.clip(first_seen, earliest, born)


def _birth_parts(people: Table, notes: list[Message]) -> np.ndarray:
    """Year, month and day. birth_datetime fills in those that are unknown, if it agrees with the others."""
    has_moment = people.resolve("birth_datetime") is not None
    if not has_moment:
        people.numbers("year_of_birth")  # Raises if there is none.
    ranges = {"year_of_birth": (1800, 2200), "month_of_birth": (1, 12), "day_of_birth": (1, 31)}
    parts = np.array([_part(people, column, *bounds) for column, bounds in ranges.items()])
    rows = np.flatnonzero(np.isnan(parts).any(axis=0))
    if not has_moment or not len(rows):
        return parts
    born = days_or_nan(people.take(rows), "birth_datetime", notes)
    rows, born = rows[~np.isnan(born)], born[~np.isnan(born)].astype(np.int64)
    years, months = np.divmod(month_number(born), 12)
    given = np.array([years + 1970, months + 1, day_of_month(born)])
    agrees = (np.isnan(parts[:, rows]) | (parts[:, rows] == given)).all(axis=0)
    parts[:, rows[agrees]] = given[:, agrees]
    if conflicts := (~agrees).sum():
        notes.append(
            Message(
                "births-disagree",
                "birth_datetime is not used for {people}, since it disagrees with their year or month of "
                "birth.",
                people=Count(conflicts, "person", "people"),
            )
        )
    return parts


def _part(people: Table, column: str, low: int, high: int) -> np.ndarray:
    if not people.resolve(column):
        return np.full(len(people), np.nan)
    values = people.numbers(column).astype(float)
    values[values == 0] = np.nan  # The model's usual code for unknown.
    wrong = (values < low) | (values > high) | (values > np.floor(values))
    what = Message(
        "out-of-range", "is not a whole number from {low} to {high}", low=Safe(low), high=Safe(high)
    )
    check_rows(people, column, what, wrong)
    return values


def _sexes(people: Table) -> np.ndarray:
    if not people.resolve("gender_concept_id"):
        return np.full(len(people), "unknown")
    codes, levels = people.labels("gender_concept_id")
    return np.array([*(_SEXES.get(label_text(level), "unknown") for level in levels), "unknown"])[codes]
