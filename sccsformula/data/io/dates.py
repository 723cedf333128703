"""Columns of dates written as text."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sccsformula.data.io.cells import matches, plain, present, text_series
from sccsformula.data.io.numerals import stray_cells
from sccsformula.data.io.options import ReadOptions, how_to_set
from sccsformula.data.io.source import Fault, TypedColumn
from sccsformula.messages import Message, Safe, phrase

ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = "january february march april may june july august september october november december"
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?"
_IN_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SAMPLE, _FEWEST_MOMENTS = 400, 10
_EXCEL_EPOCHS = {"excel": -25569, "excel1904": -24107}

_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], "sept" if number == 9 else name)
}
_ZONE_NAME = r"(?-i:Z|UTC|MSK|WIB|WITA|[A-Z]{1,4}T)|\[?[a-z]+/[a-z_/-]+\]?"
_CLOCK = (
    r"(?:(?:T|:|-|,? +)(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,:]\d+)?))? *(?:([ap])\.?m\.?)?"
    rf" *(?:z|utc|gmt)?(?:[-+]\d\d(?::?\d\d)?)?)? *(?:{_ZONE_NAME})?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY, _WORD, _YEAR = r"(\d\d?)(?:st|nd|rd|th)?", r"([a-z]{3,9})", r"(\d{4}|\d\d)"
_GAP = r"[-/., ]{0,2}"
# Each shape, and the orders that its three parts can be in.
_SHAPES = [
    (re.compile(_WEEKDAY + shape + _CLOCK, re.IGNORECASE), orders)
    for shape, orders in [
        (r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?", ("ymd",)),
        (r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})\.?", ("dmy", "mdy")),
        (r"(\d\d?)[-/.](\d\d?)[-/.](\d\d?)", ORDERS),
        (rf"{_DAY}{_GAP}{_WORD}{_GAP}{_YEAR}", ("dmy",)),
        (rf"{_WORD}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}", ("mdy",)),
        (rf"(\d{{4}}){_GAP}{_WORD}{_GAP}{_DAY}", ("ymd",)),
    ]
]


class WrittenDate(NamedTuple):
    parts: tuple[str, ...]
    orders: tuple[str, ...]
    clock: dt.timedelta | None

    @property
    def short_year(self) -> bool:
        return not any(len(part) == 4 and part.isdigit() for part in self.parts)

    def moment(self, order: str, first_year: int | None) -> dt.datetime | None:
        """The date if its parts are in `order`, or in the only order they can be in; None if impossible."""
        order = self.orders[0] if len(self.orders) == 1 else order
        if order not in self.orders or self.clock is None:
            return None
        year, month, day = (self.parts[order.index(letter)] for letter in "ymd")
        first = first_year or 2000
        full_year = int(year) if len(year) == 4 else first + (int(year) - first) % 100
        try:
            return dt.datetime(full_year, _MONTHS.get(month.lower()) or int(month), int(day)) + self.clock
        except (ValueError, OverflowError):
            return None


def written_date(text: str) -> WrittenDate | None:
    """The parts of `text` if it has the shape of a date, be it a possible one or not."""
    for shape, orders in _SHAPES:
        if found := shape.fullmatch(text):
            parts = found.groups()
            if all(part.isdigit() or part.lower() in _MONTHS for part in parts[:3]):
                return WrittenDate(parts[:3], orders, _clock(*parts[3:]))
    return None


def _clock(hour: str | None, minute: str, second: str | None, half: str | None) -> dt.timedelta | None:
    if hour is None:
        return dt.timedelta()
    hours, seconds = int(hour), float(re.sub("[,:]", ".", second or "0"))
    if hours > (12 if half else 23) or int(minute) > 59 or seconds >= 60:
        return None
    if half:
        hours = hours % 12 + (12 if half.lower() == "p" else 0)
    return dt.timedelta(hours=hours, minutes=int(minute), seconds=seconds)


class DateCells:
    """The distinct cells of a column, each parsed once."""

    def __init__(self, text: pa.ChunkedArray, first_year: int | None) -> None:
        distinct = pc.unique(text).drop_null()
        self.text, self.first_year = text, first_year
        self.codes = np.asarray(pc.index_in(text, distinct).fill_null(-1))
        self.cells = [written_date(cell) for cell in distinct.to_pylist()]

    def where(self, test: Callable[[WrittenDate | None], bool]) -> np.ndarray:
        return np.array([*map(test, self.cells), False])[self.codes]

    def moments(self, order: str) -> np.ndarray:
        moments = [cell and cell.moment(order, self.first_year) for cell in self.cells]
        return np.array([*moments, None], dtype="datetime64[us]")[self.codes]

    def possible_orders(self) -> set[str]:
        """The orders that explain the most cells, so that one slip of the pen does not rule out all."""
        open_cells = [cell for cell in self.cells if cell and len(cell.orders) > 1]
        fitting = {o: {c for c in open_cells if c.moment(o, self.first_year)} for o in ORDERS}
        explained = set().union(*fitting.values())
        return {order for order in ORDERS if fitting[order] == explained}


def read_dates(
    text: pa.ChunkedArray, options: ReadOptions, table_orders: Callable[[], set[str]]
) -> TypedColumn:
    if is_iso(text):
        with contextlib.suppress(pa.ArrowInvalid):
            return TypedColumn(plain(text.cast(pa.timestamp("us"))))
    cells = DateCells(text, options.first_year)
    orders = {options.dates} if options.dates in ORDERS else cells.possible_orders()
    is_open = cells.where(lambda cell: cell is not None and len(cell.orders) > 1)
    if orders and is_open.any() and options.dates not in ORDERS:
        orders &= table_orders()
    order = min(orders, default="dmy")
    if fault := _spelling_fault(cells) or _order_fault(cells, orders, is_open, options):
        return TypedColumn(text_series(text), fault=fault)
    found = is_open.any() and options.dates not in ORDERS and len(orders) == 1
    note = Message(
        "date-order",
        "Dates are read {order}, the only order that fits them all.",
        order=Safe(_IN_WORDS[order]),
    )
    return TypedColumn(pd.Series(cells.moments(order)), note=note if found else None)


def is_iso(text: pa.ChunkedArray) -> bool:
    return bool((matches(text, _ISO) == present(text)).all())


def _spelling_fault(cells: DateCells) -> Fault | None:
    if (stray := cells.where(lambda cell: cell is None)).any():
        return stray_cells(cells.text, stray, Message("not-a-date", "is not a date"))
    if cells.first_year is None and (short := cells.where(lambda c: c is not None and c.short_year)).any():
        advice = phrase(
            "Give the earliest year that they can mean: {option}.",
            option=Safe(how_to_set("first_year", 1950)),
        )
        what = Message("two-digit-year", "has a two-digit year")
        return Fault(what, np.flatnonzero(short), advice, ambiguous=True)
    return None


def _order_fault(
    cells: DateCells, orders: set[str], is_open: np.ndarray, options: ReadOptions
) -> Fault | None:
    if not orders:
        advice = phrase(
            "Mend them, or name the right order to see which are wrong: {option}.",
            option=Safe(how_to_set("dates", "dmy")),
        )
        what = Message(
            "mixed-date-orders", "has dates that fit no one order of day and month with the others"
        )
        return Fault(what, np.flatnonzero(is_open), advice)
    first, *others = (cells.moments(order) for order in sorted(orders))
    if (impossible := np.isnat(first) & (cells.codes >= 0)).any():
        read_as = f" when read {_IN_WORDS[min(orders)]}" if (impossible & is_open).any() else ""
        what = Message("not-a-date", "is not a possible date{_read_as}", _read_as=Safe(read_as))
        return Fault(what, np.flatnonzero(impossible))
    if others and (differ := is_open & np.any([first != other for other in others], axis=0)).any():
        words = " or ".join(f"{_IN_WORDS[order]} ({order})" for order in sorted(orders))
        advice = phrase("Say which: {option}.", option=Safe(how_to_set("dates", min(orders))))
        what = Message("ambiguous-date", "has an ambiguous date, {orders},", orders=Safe(words))
        return Fault(what, np.flatnonzero(differ), advice, ambiguous=True)
    return None if options.dates in ORDERS else _half_converted(cells, first, is_open)


def _half_converted(cells: DateCells, moments: np.ndarray, is_open: np.ndarray) -> Fault | None:
    """A spreadsheet set to the other order converts the dates it can, wrongly, and leaves the rest."""
    converted = ~is_open & (cells.codes >= 0)
    early = (moments.astype("datetime64[D]") - moments.astype("datetime64[M]")) < np.timedelta64(12, "D")
    if not is_open.any() or len(np.unique(moments[converted])) < 3:
        return None
    if not early[converted].all() or early[is_open].any():
        return None
    advice = phrase(
        "Only days up to the 12th are written so, as when a spreadsheet has swapped day and month. "
        "If they are right, name the order of the others: {option}.",
        option=Safe(how_to_set("dates", "dmy")),
    )
    what = Message("mixed-date-orders", "has dates in a second spelling")
    return Fault(what, np.flatnonzero(converted), advice)


def zone_note(moments: pd.Series, name: str) -> Message | None:
    """Dates from a zone further east show as one late time of the day before, or two with summer time."""
    sample = moments.to_numpy()[:: max(1, len(moments) // _SAMPLE)]
    sample = np.unique(sample[~np.isnat(sample)])
    early = np.unique((sample.astype("datetime64[D]") - sample) / np.timedelta64(1, "h") % 24)
    if len(sample) < _FEWEST_MOMENTS or not 0 < early[-1] < 12 or (early % 0.25).any():
        return None
    if not np.isin(early - early[0], (0, 1)).all():
        return None
    return Message(
        "other-time-zone",
        "The times in column '{column}' are as if they were midnights in a zone further east. If so, their "
        "dates are read a day early: give them in that zone, or set it in the database's connection.",
        column=Safe(name),
    )


def excel_days(serials: np.ndarray, system: str) -> np.ndarray:
    days = serials.astype(float) + _EXCEL_EPOCHS[system]
    # Excel counts a 29 February 1900 that never was.
    return days + (serials < 60) if system == "excel" else days


def days_since_1970(moments: np.ndarray) -> np.ndarray:
    """Datetimes or timedeltas of any unit as days, with NaN for missing."""
    per_day = np.timedelta64(1, "D").astype(moments.dtype.str.replace("M", "m", 1)).astype(np.int64)
    ticks = moments.view(np.int64)
    whole = ticks // per_day
    rest = ticks - whole * per_day
    days = whole + rest / per_day if rest.any() else whole.astype(float)
    days[np.isnat(moments)] = np.nan
    return days
