"""A design as lanes of periods on a time line, from its formula alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from sccsformula.designs.description import CallDescription
from sccsformula.language import ir
from sccsformula.language.parser import as_formula
from sccsformula.plots.timeline import Lane, Period, Shade, timeline
from sccsformula.presentation.labels import capitalised
from sccsformula.presentation.phrases import Phrases, days, offset_from, several
from sccsformula.results.base import FitBase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The day on which an episode is drawn to end: after every window that counts from its start.
_STOP = 1e7


class _Stretch(NamedTuple):
    """The time (start, stop] from a lane's origin. A later stretch is drawn over an earlier one."""

    start: float
    stop: float
    shade: Shade
    label: str = ""


def diagram(
    formula: str | ir.Formula | FitBase, labels: Mapping[str, Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a design on a time line: observation, risk windows, washouts and referents. It reads no data.

    Parameters
    ----------
    formula : str, Formula or fit
    labels : dict, optional
        Words for columns, as for `table`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        The periods are in order, and not to scale.

    Examples
    --------
    >>> ax = sf.diagram("event ~ pre(expo, 14) + expo(0:14, 15:28) | case(id) + washout(30)")
    """
    text = formula.formula if isinstance(formula, FitBase) else str(as_formula(formula))
    return timeline(lanes(Phrases(text, labels)), ax)


def lanes(phrases: Phrases) -> list[Lane]:
    limits = phrases.parts_of("within", "without")
    exposures = [term for term in phrases.model.terms if "windows" in term.arguments]
    apart = [part for part in limits if not any(_offsets(part, term) for term in exposures)]
    return [
        _observation(phrases),
        *(_limit(phrases, part) for part in apart),
        *(_exposure(phrases, term, limits) for term in exposures),
        *_around_events(phrases),
    ]


def _observation(phrases: Phrases) -> Lane:
    text = capitalised(phrases.observation() or "the time that the data cover")
    if phrases.parts_of("recurrences"):
        text += ", after the first event"
    if strata := phrases.strata():
        text += f"; compared within the same {strata}"
    last = [
        Period(Shade.CHECK, f"Last {days(term.arguments['days'])}")
        for term in phrases.model.terms
        if term.kind == "terminal"
    ]
    return Lane("Observation", [Period(Shade.OBSERVED, text, 5), *last])


def _limit(phrases: Phrases, part: CallDescription) -> Lane:
    keeps = part.kind == "within"
    inside, outside = (Shade.OBSERVED, Shade.LEFT_OUT) if keeps else (Shade.LEFT_OUT, Shade.OBSERVED)
    middle = Period(inside, capitalised(phrases.period(part)), 7)
    return Lane("Restricted to" if keeps else "Left out", [Period(outside), middle, Period(outside)])


def _offsets(part: CallDescription, exposure: CallDescription) -> tuple[float, float] | None:
    """The first and last day of a limit that is counted from this exposure."""
    first, last = (offset_from(part.arguments[end]) for end in ("start", "end"))
    is_own = first and last and (first[0],) == (last[0],) == several(exposure.arguments.get("column"))
    return (first[1], last[1]) if first and last and is_own else None


def _day(edge: float | str) -> float:
    return _STOP + float(edge.removeprefix("stop") or 0) if isinstance(edge, str) else edge


def _exposure(phrases: Phrases, term: CallDescription, limits: Sequence[CallDescription]) -> Lane:
    tick, own = 0 if phrases.is_continuous else 1, term.arguments
    stretches = [
        _Stretch(_day(first) - tick, _day(last), Shade.RISK, capitalised(phrases.window(first, last)))
        for first, last in own["windows"]
    ]
    before = [
        _Stretch(
            -other.arguments["days"] - tick, -tick, Shade.CHECK, f"{days(other.arguments['days'])} before"
        )
        for other in phrases.model.terms
        if other.kind == "pre" and set(several(other.arguments["column"])) & set(several(own["column"]))
    ]
    stretches = [*before, *stretches]
    for part in limits:
        if (offsets := _offsets(part, term)) is None:
            continue
        start, stop = offsets[0] - tick, offsets[1]
        if part.kind == "within":
            stretches += [
                _Stretch(-math.inf, start, Shade.LEFT_OUT),
                _Stretch(stop, math.inf, Shade.LEFT_OUT),
            ]
        else:
            stretches.append(_Stretch(start, stop, Shade.LEFT_OUT, f"Days {offsets[0]:g} to {stop:g}"))
    has_end = any(isinstance(edge, str) for window in own["windows"] for edge in window)
    marks = {-tick: "Start" if has_end else "Day 0", **({_STOP: "End"} if has_end else {})}
    return _lane(capitalised(phrases.exposure(term)), Shade.REFERENCE, stretches, marks, tick)


def _around_events(phrases: Phrases) -> Iterator[Lane]:
    tick = 0 if phrases.is_continuous else 1
    for term in phrases.model.terms:
        own = term.arguments
        if "lags" in own:
            first, last = (several(own["lags"] or own["lag"] or 0) * 2)[:2]
            label = f"Lags {first} to {last} days" if first != last else f"Lag of {days(first)}"
            lags = [_Stretch(-last - 1, -first, Shade.RISK, label)]
            title = capitalised(phrases.words.exposure(own["name"]))
            yield _lane(title, Shade.NONE, lags, {0: "Day of event or referent"})
    for part in phrases.parts_of("referents"):
        referents = [
            _Stretch(day - 1, day, Shade.REFERENCE, f"{days(abs(day))} {'before' if day < 0 else 'after'}")
            for day in part.arguments["days"]
        ]
        yield _lane(
            "Referent days", Shade.NONE, [*referents, _Stretch(-1, 0, Shade.RISK, "Day of event")], {}
        )
    for part in phrases.parts_of("washout"):
        length = part.arguments["days"]
        washout = [_Stretch(0, length, Shade.LEFT_OUT, f"{days(length)} with no new event")]
        yield _lane("Washout", Shade.OBSERVED, washout, {0: "Event"}, tick)


def _lane(
    title: str, ground: Shade, stretches: Sequence[_Stretch], marks: Mapping[float, str], tick: int = 1
) -> Lane:
    ends = {end for own in stretches for end in own[:2]}
    edges = sorted({-math.inf, math.inf, *ends, *marks})
    periods: list[Period] = []
    places: dict[int, str] = {}
    for start, stop in itertools.pairwise(edges):
        if start in marks:
            places[len(periods)] = marks[start]
        over = [own for own in stretches if own.start <= start and stop <= own.stop]
        if over:
            periods.append(Period(over[-1].shade, over[-1].label, 2 if over[-1].label else 1))
        elif ground is Shade.REFERENCE and tick < stop - start and abs(stop) + abs(start) < _STOP:
            periods.append(Period(ground, f"Days {start + tick:g} to {stop:g}", 2))
        else:
            periods.append(Period(ground, width=0.3 if stop - start <= tick else 1))
    return Lane(title, periods, places)
