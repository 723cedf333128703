"""The options of expo() as the manual words them, a person and a day at a time, without the package."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

SPLINE_DAYS = 12
_BY = {"size": "cut(rx$pills, [9])"}
IN_ARM, NEW_USE = 'rx$site == "arm"', "!near(rx$first, rx$first, 1:4)"
PARTS = {
    IN_ARM: lambda row, rows: row.site == "arm",
    NEW_USE: lambda row, rows: not any(1 <= row.start - other.start <= 4 for other in rows),
}
_SPLINES = BSpline.design_matrix(np.arange(SPLINE_DAYS + 1.0), SPLINE_DAYS * np.arange(-3.0, 5), 3).toarray()


class Row(NamedTuple):
    start: int
    stop: int
    brand: str
    site: str
    # For a row that carry= has moved, the day that the table holds.
    dispensed: int | None = None

    @property
    def size(self):
        return "under 9" if self.stop - self.start + 1 < 5 else "9+"


class Episode(NamedTuple):
    start: int
    stop: int
    by: tuple
    dose: str


@dataclass(frozen=True)
class Options:
    by: tuple = ()
    by_dose: bool | int = False
    where: bool = False
    gap: int | None = None
    overlap: str | None = None
    stops: bool = False
    spline: bool = False
    # Whether the stops are written as a supply, and the condition of a part of the table.
    supply: bool = False
    part: str = ""
    carry: bool | int = False

    @property
    def column(self):
        return f"rx[{self.part}]$first" if self.part else "rx$first"

    def __str__(self):
        windows = "0:2, 3:stop, stop+1:stop+4" if self.stops else "0:3, 4:9"
        given = {
            f"0:{SPLINE_DAYS}, spline=4, smoothing=0" if self.spline else windows: True,
            "supply=rx$pills / 2" if self.supply else "stop=rx$last": self.stops,
            f"carry={self.carry}".lower(): self.carry,
            "by=" + ":".join(_BY.get(column, f"rx${column}") for column in self.by): self.by,
            f"by_dose={self.by_dose}".lower(): self.by_dose,
            'where=rx$site == "arm"': self.where,
            f"gap={self.gap}": self.gap is not None,
            f"overlap={self.overlap}": self.overlap,
        }
        return f"expo({self.column}, {', '.join(text for text, holds in given.items() if holds)})"

    def _group(self, row, keeps):
        kept = keeps(row) and (not self.where or row.site == "arm")
        return kept, tuple(getattr(row, column) for column in self.by)

    def fills(self, rows, keeps=lambda row: True):
        """The rows of the part, each on the days on which its supply is used."""
        rows = sorted(row for row in rows if not self.part or PARTS[self.part](row, rows))
        if not self.carry:
            return sorted(set(rows))
        moved = []
        for row in rows:
            earlier = [other.stop for other in moved if self._group(other, keeps) == self._group(row, keeps)]
            delay = max([0, *(stop + 1 - row.start for stop in earlier)])
            delay = delay if self.carry is True else min(delay, self.carry)
            moved.append(row._replace(start=row.start + delay, stop=row.stop + delay, dispensed=row.start))
        return moved

    def _dose(self, number):
        if self.by_dose is True or number < self.by_dose:
            return str(number)
        return f"{self.by_dose}+" if self.by_dose else ""

    def episodes(self, rows, keeps=lambda row: True):
        """`rows` are fills, and `keeps` stands for a where() of the design."""
        courses = []
        for row in sorted(set(rows)):
            group = self._group(row, keeps)
            stop = row.stop if self.stops else row.start
            earlier = [course for course in courses if course["group"] == group]
            if self.gap is not None and earlier and row.start - earlier[-1]["stop"] - 1 <= self.gap:
                earlier[-1]["stop"] = max(earlier[-1]["stop"], stop)
            else:
                day = row.start if row.dispensed is None else row.dispensed
                courses.append({"group": group, "start": row.start, "stop": stop, "day": day})
        days = sorted({course["day"] for course in courses})
        return sorted(
            Episode(
                course["start"], course["stop"], course["group"][1], self._dose(days.index(course["day"]) + 1)
            )
            for course in courses
            if course["group"][0]
        )

    def windows_at(self, episode, day):
        """The value of each of an episode's columns on a day."""
        since = day - episode.start
        if self.spline:
            inside = 0 <= since <= SPLINE_DAYS
            return {f"spline {k + 1}": value for k, value in enumerate(_SPLINES[since])} if inside else {}
        if not self.stops:
            return {"0:3": 1} if 0 <= since <= 3 else {"4:9": 1} if 4 <= since <= 9 else {}
        if episode.start <= day <= episode.stop:
            return {"0:2" if since <= 2 else "3:stop": 1}
        return {"stop+1:stop+4": 1} if 1 <= day - episode.stop <= 4 else {}

    def columns(self, episodes, day, pre=0):
        """By (levels of by=, dose, window). With `pre`, that many days before an episode are set apart."""
        over = [episode for episode in episodes if self.windows_at(episode, day)]
        if any(1 <= episode.start - day <= pre for episode in episodes):
            return {((), "", "overlap" if over else "pre"): 1}
        rule = self.overlap or ("multiply" if self.by and not self.by_dose else "latest")
        if rule != "add":
            over = {episode.by if rule == "multiply" else None: episode for episode in over}.values()
        columns = Counter()
        for episode in over:
            for window, value in self.windows_at(episode, day).items():
                columns[episode.by, episode.dose, window] += value
        return columns
