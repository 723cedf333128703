"""The absolute intensity and the cumulative risk of an unmatched fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.data.clock import Clock
from sccsformula.data.responses import Counts
from sccsformula.data.spans import Spans
from sccsformula.data.table import load_table
from sccsformula.designs.cohort.profile_rows import DroppedColumns, ProfilePerson, new_rows
from sccsformula.designs.cohort.risk import RiskDoubt, risk_doubt
from sccsformula.designs.request import Request
from sccsformula.errors import UsageError
from sccsformula.messages import Message, Safe, followed_by, phrase
from sccsformula.plan.matrix import listed
from sccsformula.plan.moments import constant_pieces
from sccsformula.plan.pieces import quadrature
from sccsformula.results import stored
from sccsformula.results.base import Result
from sccsformula.results.record import Record
from sccsformula.results.text import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from sccsformula.results.fit import Origin

_GRID = 400
_ROWS_SHOWN = 11
_MEASURES = ("intensity", "cumulative", "risk")


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """The result of `Fit.predict`: absolute rates over time for one person."""

    _table: pd.DataFrame
    title: str
    # "day", or "unit of time".
    unit: str
    level: float
    notes: tuple[str, ...]
    # Why the summary gives the integral of the rate, and no risk.
    _doubt: RiskDoubt | None = None

    @property
    def table(self) -> pd.DataFrame:
        """By `time`: the `intensity`, its integral `cumulative`, and the `risk`, each with its limits.

        The risk is empty beside competing causes, and where events recur more than by chance.
        """
        return self._table.copy()

    def summary(self) -> Summary:
        size = len(self._table)
        shown = self._table.iloc[np.linspace(0, size - 1, size if size <= 30 else _ROWS_SHOWN).astype(int)]
        interval = f"{100 * self.level:g}% interval"
        total = "cumulative" if self._doubt else "risk"
        rows = [["time", f"events per {self.unit}", interval, total, interval]]
        for row in shown.to_dict("records"):
            time = f"{row['time']:.6g}" if isinstance(row["time"], int | float) else str(row["time"])
            rows.append([time.removesuffix(" 00:00:00"), *_cells(row, "intensity"), *_cells(row, total)])
        foot = [f"All {size:,} times are in `table`."] if len(shown) < size else []
        return Summary.of([self.title], rows, [*foot, *(f"Note: {note}" for note in self.notes)])

    def plot(self, ax: Axes | None = None, what: str = "intensity", label: str | None = None) -> Axes:
        """Draw one measure over time, with its limits.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        what : {"intensity", "cumulative", "risk"}
            The measure.
        label : str, optional
            The name in the legend, to set several predictions on one `ax`.

        Returns
        -------
        Axes
        """
        from sccsformula.plots.cohort import absolute

        if what not in _MEASURES:
            raise UsageError(f"what must be one of {', '.join(_MEASURES)}, not {what!r}.")
        if what == "risk" and self._doubt and not self._doubt.is_plausible:
            raise UsageError(
                followed_by(self._doubt.note, phrase('what="cumulative" draws the integral of the rate.'))
            )
        risk = "Risk if events are independent," if self._doubt else "Risk"
        name = dict(zip(_MEASURES, (f"Events per {self.unit}", "Expected events", risk), strict=True))[what]
        table = self._table[["time", what, f"{what}_lower", f"{what}_upper"]]
        return absolute(table, f"{name} with {100 * self.level:g}% limits", label, ax)

    def to_dict(self) -> dict[str, Any]:
        content = {"title": self.title, "level": self.level, "table": self._table, "notes": self.notes}
        return stored.header("prediction") | stored.plain(content) | stored.messages_of(self)


def _cells(row: dict[str, Any], name: str) -> list[str]:
    value, lower, upper = (row[name + end] for end in ("", "_lower", "_upper"))
    return [
        "-" if np.isnan(value) else f"{value:.3g}",
        "" if np.isnan(lower) else f"({lower:.3g}, {upper:.3g})",
    ]


def prediction(
    record: Record, source: Origin, times: Any, profile: Any, start: Any, level: float
) -> Prediction:
    quantile = record.student.quantile(level)
    _check_has_times(source.request)
    profile = dict(profile.items()) if isinstance(profile, pd.Series) else {} if profile is None else profile
    if not isinstance(profile, Mapping):
        raise UsageError(
            'profile maps columns to values, as in profile={"sex": "F", "expo": [60, 120]}.',
            code="invalid-profile",
        )
    subject = ProfilePerson.of(source, profile)
    dropped = DroppedColumns.of(source.dropped, source.estimate)
    clock = subject.people.clock
    origin, times = _times(subject, times, start)
    rate, gradient = _rates(subject, record, dropped, times)
    total, total_gradient = _integrals(subject, record, dropped, origin, times)
    intensity = _with_limits(rate, gradient, record, quantile)
    cumulative = _with_limits(total, total_gradient, record, quantile)
    names = [name + end for name in _MEASURES for end in ("", "_lower", "_upper")]
    doubt, risk = risk_doubt(subject.model, subject.cohort), -np.expm1(-cumulative)
    if doubt and not doubt.is_plausible:
        risk[:] = np.nan
    table = pd.DataFrame(np.hstack([intensity, cumulative, risk]), columns=names)
    table.insert(0, "time", as_given(clock, times))
    whom = ", ".join(f"{name} = {value}" for name, value in profile.items()) or "the baseline"
    measure = "its integral" if doubt else "risk"
    title = f"Intensity and {measure} from {clock.text(origin + clock.tick)}, for {whom}."
    unit = "unit of time" if clock.continuous and not clock.dated else "day"
    notes = _notes(subject, record, table)
    return Prediction(table, title, unit, level, (doubt.note, *notes) if doubt else notes, doubt)


def as_given(clock: Clock, times: Array) -> Array:
    """Numbers or dates, like the data's own times."""
    return np.round(86400.0 * times).astype("datetime64[s]") if clock.dated else times


def _check_has_times(request: Request) -> None:
    design = request.design()
    if isinstance(design.model.response, Counts):
        if design.model.response.time_column:
            raise UsageError(
                "Daily counts are of many people, and have no one person's risk. See fit.fitted().",
                code="no-prediction",
            )
        raise UsageError(
            "counts() rows have no times to predict over. Their rates are exp(coefficients).",
            code="no-prediction",
        )


def _times(subject: ProfilePerson, times: Any, start: Any) -> tuple[Any, Array]:
    """The time after which risk accumulates, and the times to report."""
    clock, (_, (low,), (high,)) = subject.people.clock, subject.people.spells
    covered = phrase(
        "The data cover {first} to {last}", first=clock.text(low + clock.tick), last=clock.text(high)
    )
    origins = [low] if start is None else _read(clock, start, "start") - clock.tick
    if len(origins) != 1 or not low <= (origin := origins[0]) < high:
        raise UsageError(
            Message(
                "invalid-profile", "{covered}, and start must be one time before their end.", covered=covered
            )
        )
    if times is None and clock.continuous:
        return origin, np.linspace(origin, high, _GRID + 1)[1:]
    times = np.arange(origin + 1, high + 1) if times is None else _read(clock, times, "times")
    if (outside := (times < origin + clock.tick) | (times > high)).any():
        since = (
            phrase("")
            if start is None
            else phrase(", and risk counts from {start}", start=clock.text(origin + clock.tick))
        )
        raise UsageError(
            Message(
                "invalid-profile",
                "{covered}{since}, so there is no prediction at {time}.",
                covered=covered,
                since=since,
                time=clock.text(times[outside][0]),
            )
        )
    return origin, times


def _read(clock: Clock, given: Any, name: str) -> Array:
    listing = list(given) if pd.api.types.is_list_like(given) else [given]
    values, dated = load_table(pd.DataFrame({name: listing}), name).times(name)
    if not len(values) or not np.isfinite(values).all() or dated != clock.dated:
        raise UsageError(
            f"{name} must be {'dates' if clock.dated else 'numbers'}, like the data's times.",
            code="invalid-profile",
        )
    if not clock.continuous and (values % 1).any():
        raise UsageError(
            f"{name} must be whole days, unless the design has time(continuous).", code="invalid-profile"
        )
    return clock.times(values)


def _rates(
    subject: ProfilePerson, record: Record, dropped: DroppedColumns, times: Array
) -> tuple[Array, Array]:
    """The intensity, and its derivatives. A coefficient that is not finite counts only where it applies."""
    if subject.people.clock.continuous:
        times = np.maximum(times, np.nextafter(subject.people.spells.start[0], np.inf))
    matrix, offset = new_rows(subject, record.levels, dropped, times)
    with np.errstate(invalid="ignore", over="ignore"):
        rate = np.exp(np.where(matrix == 0, 0, matrix * record.coef).sum(axis=1) + offset)
        return rate, rate[:, None] * matrix


def _integrals(
    subject: ProfilePerson, record: Record, dropped: DroppedColumns, origin: Any, times: Array
) -> tuple[Array, Array]:
    people, variables, ends = subject.people, list(subject.own.values()), np.unique(times)
    span = Spans(people.spells.person, people.clock.times([origin]), people.spells.stop)
    pieces = constant_pieces(people, variables, span).cut(ends)[2]
    pieces = pieces.take(np.flatnonzero(pieces.stop <= ends[-1]))
    if len(pieces.stop) and any(variable.smooth for variable in variables):
        pieces = quadrature(pieces)
    both = pieces.length[:, None] * np.column_stack(_rates(subject, record, dropped, pieces.moment))
    totals = np.cumsum(np.vstack([np.zeros(both.shape[1]), both]), axis=0)
    totals = totals[np.searchsorted(pieces.stop, times, side="right")]
    return totals[:, 0], totals[:, 1:]


def _with_limits(value: Array, gradient: Array, record: Record, quantile: float) -> Array:
    """Wald limits for the logarithm; none where a coefficient without a standard error is involved."""
    known = np.isfinite(record.covariance.diagonal())
    with np.errstate(all="ignore"):
        slope = gradient / value[:, None]
        variance = ((slope[:, known] @ record.covariance[np.ix_(known, known)]) * slope[:, known]).sum(axis=1)
        margin = np.where(slope[:, ~known].any(axis=1), np.nan, quantile * np.sqrt(np.maximum(variance, 0)))
        return np.column_stack([value, value * np.exp(-margin), value * np.exp(margin)])


def _notes(subject: ProfilePerson, record: Record, table: pd.DataFrame) -> tuple[str, ...]:
    notes = [loss.message for loss in record.losses if loss.unit == "term"]
    if idle := [term.text for term in subject.model.terms if term not in subject.own]:
        notes.append(
            Message(
                "terms-at-reference",
                "At their reference (no exposure, the first level, or zero): {terms}.",
                terms=Safe(listed(idle)),
            )
        )
    if not np.isfinite(record.coef).all():
        notes.append(
            Message(
                "prediction-incomplete",
                "Some coefficients are not finite. Limits take them as known, and so are too narrow.",
            )
        )
    if table["cumulative"].isna().any():
        notes.append(
            Message(
                "prediction-incomplete",
                "There is no risk past a day that lacks a value of a series, or of a coefficient.",
            )
        )
    return tuple(notes)
