"""What is asked of each table and column. `reading.py` fills these in, and the data request prints them."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

Code = str | float


class Role(enum.Enum):
    """What a column is for, in the words of the data request. Of several, the first here decides."""

    ID = "id"
    DAY = "day of the row"
    EXIT = "end of the row"
    EVENT = "event"
    COUNT = "number of events"
    STATUS = "whether the row ends in an event"
    START = "start of observation"
    END = "end of observation"
    EXPOSURE = "start of exposure"
    ANCHOR = "observation is counted from it"
    STOP = "end of exposure"
    EARLY_END = "ends observation, if filled"
    PERIOD_END = "end of a period"
    BIRTH = "birth or origin"
    PERIOD_START = "start of a period"
    CENSORED = "1 if observation ended early"
    FLAG = "0 or 1"
    SUPPLY = "gives the days of supply"
    OFFSET = "offset"
    CODE_LIST = "list of codes"
    CLUSTER = "cluster"
    SCREENED = "each level is analysed"
    SERIES = "daily value"
    NONE = ""


class Layout(enum.Enum):
    """What one row is. If models differ, the first here decides."""

    DAYS = "a row for each unit and day"
    COUNTS = "a row for each count"
    INTERVALS = "a row for each interval at risk"
    PEOPLE = "a row for each person, or for each of their events"
    SERIES = "a row for each day of each series"
    CODES = "a row for each code"
    RECORDS = "a row for each record of a person"


class NamedCodes(NamedTuple):
    """The codes that one test names, or the column of another table that lists them."""

    codes: tuple[Code, ...] = ()
    is_prefix: bool = False
    listed_in: ColumnNeed | None = None


@dataclass(eq=False)
class ColumnNeed:
    name: str
    table: TableNeed = field(repr=False)
    # As `Column.kind` has them, one for each use.
    kinds: set[str] = field(default_factory=set)
    roles: set[Role] = field(default_factory=set)
    # For each test, whether it picks rows to analyse, and is not only asked of a person's history.
    tests: dict[NamedCodes, bool] = field(default_factory=dict)
    # The numbers or days with which the study compares it, and those at which an expression of it is cut.
    thresholds: set[float] = field(default_factory=set)
    implied_thresholds: set[float] = field(default_factory=set)
    has_dated_thresholds: bool = False
    bounds: tuple[float, float] | None = None
    may_be_empty: bool = False
    # Whether it only scales another column, as tablets a day do.
    is_multiplier: bool = False
    # The start of the episode that this column ends or describes, or the dose before this one.
    follows: ColumnNeed | None = field(default=None, repr=False)
    # The days that obs() adds to it.
    offset: float = 0

    @property
    def role(self) -> Role:
        return next((role for role in Role if role in self.roles), Role.NONE)

    @property
    def kind(self) -> str:
        has_text = any(test.listed_in or isinstance(test.codes[0], str) for test in self.tests)
        kinds = ("id", "time", "category", "number") if has_text else ("id", "time", "number", "category")
        return next((kind for kind in kinds if kind in self.kinds), "number")

    def codes(self, prefixes: bool = False) -> list[Code]:
        return list(dict.fromkeys(c for test in self.tests if test.is_prefix == prefixes for c in test.codes))

    def add_test(self, test: NamedCodes, picks_rows: bool = True) -> None:
        self.tests[test] = self.tests.get(test, False) or picks_rows


class Echo(NamedTuple):
    """`near()` asks for records in `time`, with these codes, so many `days` before those in `source`."""

    time: ColumnNeed
    source: ColumnNeed
    days: float
    tests: tuple[tuple[ColumnNeed, NamedCodes], ...]


@dataclass(eq=False)
class TableNeed:
    name: str
    columns: dict[str, ColumnNeed] = field(default_factory=dict)
    layouts: set[Layout] = field(default_factory=set)
    # For a series, its column that says whose it is, and the data's column of that name.
    key: tuple[ColumnNeed, ColumnNeed] | None = None
    # Whether some model names no id, so that a second row would be a second person.
    has_one_row_each: bool = False
    # Whether doses are numbered over all of a person's rows.
    numbers_doses: bool = False
    echoes: list[Echo] = field(default_factory=list)

    @property
    def layout(self) -> Layout:
        return next((layout for layout in Layout if layout in self.layouts), Layout.RECORDS)

    def column(self, name: str, kind: str = "", role: Role = Role.NONE) -> ColumnNeed:
        column = self.columns.setdefault(name, ColumnNeed(name, self))
        column.kinds.add(kind)
        column.roles.add(role)
        return column

    def with_role(self, *roles: Role) -> list[ColumnNeed]:
        return [column for column in self.columns.values() if column.role in roles]


class Demand(NamedTuple):
    """How thinly one model spreads its events: its shortest window, and the share of people in one effect."""

    window: float | None
    share: float


@dataclass(eq=False)
class Needs:
    """Tables that are about the same people, and what their models say of time. All times are in days."""

    tables: list[TableNeed] = field(default_factory=list)
    # The constants that open and close observation, and those that cut it, each with whether it is a date.
    firsts: list[tuple[float, bool]] = field(default_factory=list)
    lasts: list[tuple[float, bool]] = field(default_factory=list)
    cuts: list[tuple[float, bool]] = field(default_factory=list)
    ages: list[float] = field(default_factory=list)
    # Days since a column that the study compares with a constant. They are ages if the column is a birth.
    gaps: list[tuple[ColumnNeed, float]] = field(default_factory=list)
    # How far windows, lags and washouts reach, and how long an episode must last to have every window.
    reach: float = 0
    episode: float = 0
    washout: float = 0
    doses: int = 2
    # The length of observation, where obs() counts both ends from one column.
    fixed_span: float | None = None
    is_continuous: bool = False
    # Whether times are ages or follow-up, and so no dates.
    counts_days: bool = False
    has_births: bool = False
    # Whether anything is asked of the time before observation.
    looks_back: bool = False
    needs_non_cases: bool = False
    needs_recurrences: bool = False
    compares_own_rows: bool = False
    demands: list[Demand] = field(default_factory=list)
