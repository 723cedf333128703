"""What a term gives the planner: where it cuts time, and its value on each piece."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, ragged, sorted_distinct
from sccsformula.data.people import Axis, People
from sccsformula.data.spans import Spans, Steps, keyed, rows_of, steps_over
from sccsformula.limits import require_memory
from sccsformula.messages import Count, Message, phrase

if TYPE_CHECKING:
    from sccsformula.terms.response_curve import ResponseCurve

# An overlay with no more columns than this is coded like any dense variable.
FEW_COLUMNS = 32


class Track(NamedTuple):
    """A variable over some people: the sorted keys where it may change, and its value at any moment."""

    cuts: Array | None
    at: Callable[[Array, Array], Array]
    # The value up to each cut, if it is at hand.
    values: Array | None = None


class ExposureLevel(NamedTuple):
    """What one label of an exposure stands for."""

    exposure: str = ""
    # Such as "1:28", "pre", "overlap", "spline 3", or "none" for the reference.
    window: str = ""
    dose: str = ""
    # The level of by=, as (column, value).
    by: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, kw_only=True)
class Variable:
    """A term's columns over everybody's time, as `Term.variable` returns them.

    A term of your own gets one from `Term.periods`, `Term.periods_by_level` or `Term.daily`. Only
    `name` and `labels` are public fields.

    Attributes
    ----------
    name : str
        What the term calls itself.
    labels : tuple of str
        The levels of a factor, with the reference first, or the names of numeric columns.

    Examples
    --------
    >>> @sf.register_term("yearly")
    ... class Yearly(sf.Term):
    ...     def variable(self, people) -> sf.Variable:
    ...         angle = lambda person, day: 2 * np.pi * day / 365.25
    ...         waves = lambda x: np.column_stack([np.sin(x), np.cos(x)])
    ...         return self.daily(people, "year", angle, basis=waves, columns=["sin", "cos"])
    >>> list(sf.fit("event ~ yearly() | case(id)", "vaccine.csv", solver="native").coef.index)
    ['year[sin]', 'year[cos]']
    """

    name: str
    labels: tuple[str, ...]
    track: Callable[[slice], Track]
    # For each label, if given: what to show in its place, and what it stands for.
    shown: tuple[str, ...] = ()
    exposure_levels: tuple[ExposureLevel, ...] = ()
    factor: bool = False
    # A factor whose level 0 means "in none of the windows", and is the reference whatever the data hold.
    windows: bool = False
    # For a term of one's own, the periods of each level as it gave them.
    periods: tuple[Spans, ...] = ()
    # Columns from values, for a numeric variable. `sparse` says that they are a sparse matrix.
    basis: Callable[[Array], Any] | None = None
    sparse: bool = False
    # About how many cuts all tracks hold, for the estimate of memory.
    n_cuts: int = 0
    # Set if the variable depends on time alone, and changes at these times for everybody.
    edges: Array | None = None
    # The same on all of a person's time.
    constant: bool = False
    # Changes between its cuts too, in continuous time.
    smooth: bool = False
    # For a daily variable that is a polynomial of this degree between knots: the same variable cut only
    # there, whose track can be read between days. Large fits then sum over days by a Gauss rule.
    between_knots: Variable | None = None
    degree: int = 0
    # Set if only these times count, each with length one; for a person, they lie earlier by their shift.
    points: Array | None = None
    points_shift: Array | None = None
    # Why the value may be NaN, which takes that time and its events out of the analysis.
    gaps: Message | None = None
    curve: ResponseCurve | None = None
    # Set if the labels are those of several curves of the same form, one after another.
    curve_names: tuple[str, ...] = ()
    # Contrasts of one curve whose squares are penalised, and how strongly; None leaves that to the data.
    roughness: Array | None = None
    smoothing: float | None = None

    def at(self, people: People, person: Array, time: Array) -> Array:
        """Read the variable at some moments.

        Parameters
        ----------
        people : People
            Those for whom it was made.
        person, time : numpy.ndarray
            The person and the time of each moment.

        Returns
        -------
        numpy.ndarray
            A factor's positions in `labels`, or the numbers, before any basis is applied.
        """
        return self.track(slice(0, len(people))).at(person, time)


def label_of(variable: Variable, number: int) -> str:
    return variable.labels[number] or f"{variable.name}[none]"


def shown_label(variable: Variable, number: int) -> str:
    return variable.shown[number] if variable.shown else label_of(variable, number)


def curve_name(variable: Variable, number: int) -> str:
    """The curve that a label belongs to."""
    names = variable.curve_names or (variable.name,)
    return names[number * len(names) // len(variable.labels)]


def stepped(steps: Steps) -> Track:
    return Track(steps.cuts, steps.at, steps.values)


def indicator(people: People, name: str, spans: Spans) -> Variable:
    """1 on spans that may overlap, and 0 elsewhere."""
    return window_factor(name, ("", name), [spans])


def window_factor(name: str, labels: tuple[str, ...], layers: Sequence[Spans]) -> Variable:
    """Level k + 1 on `layers[k]`, and level 0 elsewhere. Where layers overlap, the later one wins."""
    layers = [spans.union() for spans in layers]

    def track(block: slice) -> Track:
        held = [spans.take(rows_of(spans.person, block)) for spans in layers]
        levels = np.repeat(np.arange(1, len(held) + 1), [len(spans.person) for spans in held])
        return stepped(steps_over(joined_spans(held), levels))

    n_cuts = 2 * sum(len(spans.person) for spans in layers)
    return Variable(name=name, labels=labels, track=track, factor=True, windows=True, n_cuts=n_cuts)


def without_days(variable: Variable, taken: Callable[[slice], Spans]) -> Variable:
    """A factor of windows that is at level 0 on the days `taken`."""

    def track(block: slice) -> Track:
        cuts, _, values = variable.track(block)
        spans, levels = Steps(np.asarray(cuts), np.asarray(values)).spans()
        source, kept = spans.outside(taken(block))
        return stepped(steps_over(kept, levels[source]))

    return replace(variable, track=track)


def joined_spans(parts: Sequence[Spans]) -> Spans:
    return Spans(*map(np.concatenate, zip(*parts, strict=True)))


def on_axis(
    people: People, axis: Axis, edges: Array, value: Callable[[Array], Array], **fields: Any
) -> Variable:
    """A function of age or of calendar time that changes after each of `edges`."""
    edges = people.clock.times(edges)
    if (shift := axis.shift) is None:
        return Variable(track=lambda _: Track(None, lambda _, time: value(time)), edges=edges, **fields)
    person, start, stop = people.observed
    first = np.searchsorted(edges, start + shift, side="right")
    counts = np.maximum(np.searchsorted(edges, stop + shift) - first, 0)

    def track(block: slice) -> Track:
        owner, edge = ragged(first[block], counts[block])
        cuts = keyed(person[block][owner], edges[edge] - shift[block][owner])
        return Track(cuts, lambda person, time: value(axis.at(person, time)))

    return Variable(track=track, n_cuts=int(counts.sum()), **fields)


def days_of(people: People, axis: Axis) -> Array:
    """Every whole day of an axis from the first observed to the last."""
    first, last = axis.clock.day(np.array(people.extent(axis)))
    require_memory(
        200.0 * (last - first),
        phrase("A value for each of {days:,} days", days=last - first),
        phrase("Check the unit of time."),
    )
    return np.arange(first, last + 1)


def by_day(people: People, axis: Axis, days: Array, values: Array, **fields: Any) -> Variable:
    """A variable with `values[i]` on `days[i]`, which are those of `days_of`."""
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))

    def value(time: Array) -> Array:
        return values[np.clip(axis.clock.day(time) - days[0], 0, len(days) - 1)]

    return on_axis(people, axis, axis.clock.start_of_day(days[1:][~same]), value, **fields)


def regular_cuts(spans: Spans, step: float) -> Array:
    """Keys that cut sorted, disjoint spans at both ends and after every `step`."""
    owner, number = ragged(
        np.zeros(len(spans.person), dtype=int), np.ceil(spans.length / step).astype(int) + 1
    )
    time = np.minimum(spans.start[owner] + (number * step).astype(spans.start.dtype), spans.stop[owner])
    return keyed(spans.person[owner], time)


def overlay(name: str, labels: Sequence[str], spans: Spans, column: Array, **fields: Any) -> Variable:
    """Column `column[i]` is raised by 1 on `spans[i]`."""
    from scipy import sparse

    start, stop = keyed(spans.person, spans.start), keyed(spans.person, spans.stop)
    cuts = sorted_distinct(np.concatenate([start, stop]))
    first = np.searchsorted(cuts, start) + 1
    counts = np.searchsorted(cuts, stop) + 1 - first
    require_memory(
        60.0 * counts.sum(),
        phrase("Overlaying {n} risk windows", n=Count(len(first))),
        phrase("Use fewer exposures or people."),
    )
    owner, step = ragged(first, counts)
    active = sparse.csr_array((np.ones(len(step)), (step, column[owner])), shape=(len(cuts) + 1, len(labels)))
    # Time under no span, or under one, shares a value with all other such time.
    depth = np.bincount(step, minlength=len(cuts) + 1)
    values = np.zeros(len(cuts) + 1, dtype=np.int64)
    values[depth == 1] = 1 + active.indices[active.indptr[:-1][depth == 1]]
    mixture, mixtures = _distinct_rows(active[depth > 1])
    values[depth > 1] = 1 + len(labels) + mixture
    rows = sparse.vstack([sparse.eye_array(len(labels) + 1, len(labels), k=-1), mixtures], format="csr")
    steps = Steps(cuts, values)
    return Variable(
        name=name,
        labels=tuple(labels),
        track=lambda block: stepped(steps.of(block)),
        basis=lambda codes: rows[codes],
        sparse=True,
        n_cuts=len(cuts),
        **fields,
    )


def _distinct_rows(counts: Any) -> tuple[Array, Any]:
    """Each row's position among the distinct rows, and those. With many columns few repeat, so all stay."""
    radix = np.zeros(counts.shape[1])
    np.maximum.at(radix, counts.indices, counts.data)
    if np.log2(radix + 1).sum() > 62:
        return np.arange(counts.shape[0]), counts
    digits = np.cumprod(np.append(1, radix[:-1] + 1).astype(np.int64))[: len(radix)]
    _, first, position = np.unique(counts.astype(np.int64) @ digits, return_index=True, return_inverse=True)
    return position, counts[first]
