"""Cases for whom every assumption of the self-controlled case series holds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sccsformula.arrays import Array
from sccsformula.errors import UsageError
from sccsformula.simulate import arguments as checks
from sccsformula.simulate.frames import episode_frame, event_frame, window_name
from sccsformula.simulate.rates import DayModel, accepted, age_truth, spaced_days, step_baseline

Schedule = Callable[[np.random.Generator, int], Array]
# The share of the peak log relative incidence, by position in the window from 0 to 1.
_CURVES = {"hump": lambda x: np.sin(np.pi * x) ** 2, "decay": lambda x: (1 - x) ** 2}
_SHAPES = ("flat", *_CURVES)


def standard(
    *,
    cases: int = 200,
    start: int | Sequence[int] = 1,
    end: int | Sequence[int] = 365,
    windows: Sequence[Any] = (0, 14),
    relative_incidence: float | Sequence[float] = 2.0,
    shape: str = "flat",
    age_cuts: Sequence[int] = (),
    age_effects: Sequence[float] = (1.0,),
    age_trend: float = 1.0,
    exposed: float | Sequence[float] = 1.0,
    exposures: int = 1,
    exposure_days: Sequence[int] | None = None,
    exposure_gap: int = 1,
    dose_columns: bool = False,
    events: int = 1,
    recurrences: float = 0.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Cases of the standard model, in whole days. Both ends of every range count.

    Parameters
    ----------
    cases : int
        People become cases in proportion to their total rate, as they do when events are rare.
    start, end : int or pair of int
        The first and last day observed. A pair `[lowest, highest]` draws it for each person.
    windows, relative_incidence
        One risk window `[first, last]` or a list of them, and one effect or one for each.
    shape : {"flat", "hump", "decay"}
        Bends the log effect over one window. `attrs["curve"]` then has its value on each day.
    age_cuts, age_effects, age_trend
        The first day of each later age group, the relative rate in every group, and a smooth trend: the
        rate on the last day over that on the first.
    exposed : float or sequence of float
        The share of the population that is exposed, or the share within each age group.
    exposures, exposure_days, exposure_gap
        How many, the `[first, last]` days over which they are uniform, and the fewest days between two.
    dose_columns : bool
        A column per dose, in place of a row per event and exposure.
    events, recurrences
        The events of each case, and the mean number of further, Poisson ones. Two on one day are one
        event; `attrs["merged_events"]` counts those lost.
    seed : int, optional
        Fixes the random numbers.

    Returns
    -------
    DataFrame
        `attrs["truth"]` holds the true log effects.

    Examples
    --------
    >>> data = sf.simulate.standard(cases=300, relative_incidence=1, seed=1)
    >>> data.attrs["truth"]
    {'expo[0:14]': 0.0}
    """
    rng = checks.random_numbers(seed)
    starts, ends = _observation(start, end)
    first, last = starts[0], ends[1]
    baseline, cuts, truth = _age(first, last, age_cuts, age_effects, age_trend)
    spans, effects = _read_windows(windows, relative_incidence)
    if checks.word("shape", shape, _SHAPES) == "flat":
        column = "expo1" if checks.flag("dose_columns", dose_columns) else "expo"
        truth = {
            window_name(a, b, column): np.log(e) for (a, b), e in zip(spans, effects, strict=True)
        } | truth
    else:
        spans, effects = _shaped(spans, effects, shape)
    model = DayModel(first, baseline, spans, effects)
    cases, exposures = checks.whole("cases", cases, 1), checks.whole("exposures", exposures, 1)
    events, recurrences = checks.whole("events", events, 1), checks.number("recurrences", recurrences, 0)
    checks.room_for(cases * exposures * (events + recurrences) * max(1, len(spans) / 3))
    schedule = _schedule(exposed, exposures, exposure_days, exposure_gap, [first, *cuts, last + 1])

    people = _cases(rng, cases, model, starts, ends, schedule, exposures)
    person, day, merged = _events(rng, model, people, events, recurrences)
    frame = _frame(person, day, people, truth, checks.flag("dose_columns", dose_columns))
    frame.attrs["merged_events"] = merged
    if shape != "flat":
        frame.attrs["curve"] = dict(
            zip(spans[:, 0].astype(int).tolist(), np.log(effects).tolist(), strict=True)
        )
    return frame


def _observation(start: Any, end: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    starts, ends = checks.day_range("start", start), checks.day_range("end", end)
    if starts[1] > ends[0]:
        raise UsageError(
            f"Observation could start on day {starts[1]}, after it ends on day {ends[0]}.",
            code="invalid-option",
        )
    checks.room_for(ends[1] - starts[0])
    return starts, ends


def _age(first: int, last: int, cuts: Any, effects: Any, trend: Any) -> tuple[Array, list[int], dict]:
    cuts = checks.cuts("age_cuts", cuts, first, last)
    given = checks.one_each("age_effects", effects, len(cuts) + 1, "age group")
    effects = [checks.positive("age_effects", effect) for effect in given]
    slope = checks.positive("age_trend", trend) ** np.linspace(0, 1, last - first + 1)
    baseline = step_baseline(first, last, cuts, effects) * slope
    return baseline, cuts, age_truth(last, cuts, effects) if trend == 1 else {}


def _schedule(exposed: Any, count: int, days: Any, gap: Any, age_edges: list[int]) -> Schedule:
    gap = checks.whole("exposure_gap", gap, 1)
    if checks.is_list(exposed):
        if count > 1 or days is not None:
            raise UsageError(
                "exposed by age group means one exposure: leave out exposures and exposure_days.",
                code="invalid-option",
            )
        return _by_age_group(exposed, np.array(age_edges))
    share = checks.share("exposed", exposed)
    first, last = checks.day_range(
        "exposure_days", (age_edges[0], age_edges[-1] - 1) if days is None else days
    )
    if (count - 1) * gap > last - first:
        raise UsageError(
            f"{count} exposures {gap} days apart do not fit in days {first} to {last}.", code="invalid-option"
        )
    return lambda rng, people: np.where(
        rng.random((people, 1)) < share, spaced_days(rng, (people, count), first, last, gap), np.nan
    )


def _by_age_group(exposed: Any, edges: Array) -> Schedule:
    given = checks.one_each("exposed", exposed, len(edges) - 1, "age group")
    cumulative = np.cumsum([checks.share("exposed", share) for share in given])
    if cumulative[-1] > 1 + 1e-9:
        raise UsageError(
            f"The shares in exposed add up to {cumulative[-1]:g}, which is more than 1.",
            code="invalid-option",
        )

    def schedule(rng: np.random.Generator, people: int) -> Array:
        draw = rng.random((people, 1))
        group = np.searchsorted(cumulative[:-1], draw, side="right")
        return np.where(draw < cumulative[-1], rng.integers(edges[group], edges[group + 1]), np.nan)

    return schedule


def _cases(
    rng: np.random.Generator,
    cases: int,
    model: DayModel,
    starts: tuple[int, int],
    ends: tuple[int, int],
    schedule: Schedule,
    exposures: int,
) -> Array:
    """A row per case: start, end, and the days of exposure."""

    def propose(size: int) -> tuple[Array, Array]:
        start, end = (rng.integers(low, high + 1, size) for low, high in (starts, ends))
        days = schedule(rng, size)
        totals = model.rates(start, end, days).totals
        return np.column_stack([start, end, days]), totals / model.greatest_total(exposures)

    return accepted(rng, cases, propose)


def _events(
    rng: np.random.Generator, model: DayModel, people: Array, events: int, recurrences: float
) -> tuple[Array, Array, int]:
    rates = model.rates(people[:, 0], people[:, 1], people[:, 2:])
    counts = events + rng.poisson(recurrences * rates.totals / rates.totals.mean())
    person = np.repeat(np.arange(len(people)), counts)
    days = len(model.baseline)
    keys = np.unique(person * days + model.event_days(rng, rates, person) - model.first_day)
    return keys // days, keys % days + model.first_day, len(person) - len(keys)


def _frame(person: Array, day: Array, people: Array, truth: dict, dose_columns: bool) -> pd.DataFrame:
    columns = {"start": people[:, 0].astype(np.int64), "end": people[:, 1].astype(np.int64)}
    if not dose_columns:
        return episode_frame(person, day, columns, people[:, 2:], truth)
    doses = {f"expo{number}": days for number, days in enumerate(people[:, 2:].T, start=1)}
    return event_frame(person, day, columns | doses, truth)


def _read_windows(windows: Any, relative_incidence: Any) -> tuple[Array, Array]:
    """Sorted rows `(first, last)`, and the relative incidence of each."""
    listed = checks.as_list(windows)
    spans = np.array([_read_window(w) for w in (listed if any(map(checks.is_list, listed)) else [listed])])
    if not checks.is_list(relative_incidence):
        relative_incidence = [relative_incidence] * len(spans)
    given = checks.one_each("relative_incidence", relative_incidence, len(spans), "window")
    effects = np.array([checks.positive("relative_incidence", value) for value in given])
    order = np.argsort(spans[:, 0])
    if (spans[order][1:, 0] <= spans[order][:-1, 1]).any():
        raise UsageError(
            f"windows may not overlap, and both ends of each count: {windows!r}.", code="invalid-option"
        )
    return spans[order], effects[order]


def _read_window(window: Any) -> tuple[float, float]:
    if not checks.is_list(window) or len(window) != 2:
        raise UsageError(
            f"A window is [first, last], in days from exposure, not {window!r}.", code="invalid-option"
        )
    first = checks.whole("The first day of a window", window[0])
    if window[1] in ("inf", math.inf):
        return first, math.inf
    return float(first), checks.whole("The last day of this window", window[1], least=first)


def _shaped(windows: Array, effects: Array, shape: str) -> tuple[Array, Array]:
    """One window as a window for each of its days, with its relative incidence at the curve's peak."""
    if len(windows) != 1 or not np.isfinite(windows[0, 1]) or windows[0, 1] - windows[0, 0] < 2:
        raise UsageError(
            f"shape={shape} needs a single window with an end, at least 3 days long.", code="invalid-option"
        )
    checks.room_for(windows[0, 1] - windows[0, 0])
    lags = np.arange(windows[0, 0], windows[0, 1] + 1)
    return np.column_stack([lags, lags]), effects[0] ** _CURVES[shape](np.linspace(0, 1, len(lags)))
