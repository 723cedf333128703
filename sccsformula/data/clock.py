"""The convention for time: whole days or continuous, day numbers or dates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.spans import FOREVER
from sccsformula.errors import FormulaError
from sccsformula.language.arguments import Moment

IF_EXCEL = 'If the numbers are Excel\'s serial dates, read them with dates="excel".'


@dataclass(frozen=True)
class Clock:
    continuous: bool = False
    dated: bool = False
    # Dates that carry a time of day: day d then runs from d to d + 1.
    stamped: bool = False

    @property
    def tick(self) -> int:
        """The period `a:b` is `(a - tick, b]`."""
        return 0 if self.continuous else 1

    @property
    def unit(self) -> str:
        return "unit of time" if self.continuous else "day"

    def times(self, values: Array | list[float] | float) -> Array:
        """Numbers as this clock stores them."""
        values = np.asarray(values)
        if self.continuous:
            return values.astype(float, copy=False)
        if values.dtype.kind == "f":
            values = np.clip(values, -FOREVER, FOREVER)
        return values.astype(np.int64, copy=False)

    def shifted(self, times: Array, by: Array | float) -> Array:
        by = self.times(by)
        if not self.continuous:
            return times + by
        # Without rounding, an event at 0.8 would fall outside the window that ends at 0.7 + 0.1.
        exact = times + by
        rounded = np.round(exact, 9)
        with np.errstate(invalid="ignore"):
            return np.where(
                (by != 0) & (np.abs(rounded - exact) <= 4e-16 * (abs(times) + abs(by))), rounded, exact
            )

    def day(self, time: Array) -> Array:
        """The whole day that holds each time."""
        return np.ceil(time).astype(np.int64) - self.stamped if self.continuous else time

    def start_of_day(self, day: Array) -> Array:
        """The time after which each day starts."""
        return self.times(day - 1 + self.stamped)

    def text(self, time: float) -> str:
        if self.dated and abs(time) < 3e6:
            unit, count = ("D", int(time)) if time == int(time) else ("m", round(time * 1440))
            return str(np.datetime64(count, unit))  # type: ignore[call-overload]
        return number_text(time)

    def value(self, moment: Moment, hint: str = "") -> float:
        """A constant from the formula, which must be of the same kind as this time line."""
        if moment.dated != self.dated:
            given, held = ("a date", "day numbers") if moment.dated else ("a number", "dates")
            hint += f" {IF_EXCEL}" if moment.dated else ""
            raise FormulaError(
                f"This is {given}, but the time line here is in {held}.{hint}",
                moment.span,
                code="dates-and-numbers",
            )
        return moment.value


def number_text(value: float) -> str:
    return f"{value + 0:.12g}"
