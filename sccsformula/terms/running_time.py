"""The time column of `Surv()` in a term is the running time, as in casebase, and never the time of exit.

Time is cut wherever such a term jumps or bends, and ever finer towards a point where it is singular, as
`log(time)` is at zero. The planner's quadrature is then accurate on every piece.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, cut_at, quantiles, ragged, sorted_distinct
from sccsformula.data.expressions import Evaluator, Value
from sccsformula.data.people import Axis, People
from sccsformula.data.spans import Spans, keyed, rows_of, unkeyed
from sccsformula.data.survival import Survival
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Column, column_of, given_columns
from sccsformula.language.expressions import COMPARISONS, ROUNDINGS, ROW_EXTREMES, TRUTH, Expression
from sccsformula.language.parts import columns_under
from sccsformula.limits import require_memory
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.kinds import RowTerm
from sccsformula.terms.registry import Term
from sccsformula.terms.variable import Track, Variable

_SINGULAR = ("log", "log2", "log10", "sqrt")
_SMOOTH_CELLS = 6
_SPLINE_CELLS = 16
_WAVE_CELL = np.pi / 4
# An expression that jumps there and back within one of this many parts of the time is missed.
_SEARCH_CELLS = 64
# The first cell may hold this share of a rate's integral. Weibull shapes down to the last are allowed for.
_NEGLIGIBLE = 2e-6
_LEAST_SHAPE = 0.15
# As a share of the time itself, the shortest cell in which nodes can still be told apart.
_RESOLUTION = 1e-12


class State(NamedTuple):
    """Something whose changes are to be found: `at(rows, times)`, a function of the expression `node`."""

    node: ir.Node
    at: Callable[[Array, Array], Array]


def names_in(node: ir.Node) -> set[str]:
    return {column.name for column in map(column_of, columns_under(node)) if column} - set(TRUTH)


@dataclass(frozen=True)
class _AtMoments(Evaluator):
    """Works out an expression at some times, with the other columns from the rows then in force."""

    clock_name: str = field(kw_only=True)
    rows: Array = field(kw_only=True)
    time: Array = field(kw_only=True)
    # Whatever does not change with the clock, in each row of the data, by its text.
    fixed: dict[tuple[str, bool], Value] = field(kw_only=True)

    def _in_each_row(self, numbers: Any) -> Array:
        return np.broadcast_to(np.asarray(numbers, dtype=float), len(self.time))

    def _of_rows(self, node: ir.Node, as_time: bool) -> Value | None:
        """The value of the time column itself, or of an expression on other columns alone."""
        if isinstance(node, ir.Name) and node.name == self.clock_name:
            return Value(self.time, self.sources.clock.dated)
        if not (names := names_in(node)) or self.clock_name in names:
            return None
        if (key := (str(node), as_time)) not in self.fixed:
            plain = Evaluator(self.sources, self.scale)
            self.fixed[key] = plain.times(node) if as_time else Value(plain(node))
        return Value(self.fixed[key].numbers[self.rows], self.fixed[key].dated)

    def _number(self, node: ir.Node) -> Any:
        if isinstance(node, ir.Call) and node.name == "scale" and self.clock_name in names_in(node):
            assert self.scale is not None
            return self.scale(str(node), self(node.arguments[0]))
        return super()._number(node) if (value := self._of_rows(node, False)) is None else value.numbers

    def _time(self, node: ir.Node, whole_days: bool = False) -> Value:
        return self._of_rows(node, True) or super()._time(node, whole_days)

    def _holds_dates(self, node: ir.Node) -> bool:
        is_clock = isinstance(node, ir.Name) and node.name == self.clock_name
        return self.sources.clock.dated if is_clock else super()._holds_dates(node)

    def _are_dates(self, column: Column) -> bool:
        return self.sources.clock.dated if column.name == self.clock_name else super()._are_dates(column)


class RunningExpression:
    """An expression of the running time and of other columns, on some people."""

    def __init__(self, node: ir.Node, clock_name: str, text: str, people: People) -> None:
        self.node, self.clock_name, self.text, self.people = node, clock_name, text, people
        self.spans, self.rows = people.periods or (people.observed, people.first_rows)
        self._ends = keyed(self.spans.person, self.spans.stop)
        self._fixed: dict[tuple[str, bool], Value] = {}
        self._scales: dict[str, tuple[float, float]] = {}
        # scale() takes its mean and deviation from the ends of the rows, which come first.
        self._values(node, self.rows, self.spans.stop)

    def _scaled(self, key: str, values: Array) -> Array:
        if key not in self._scales:
            own = values if len(values) == len(self.rows) else values[self.rows]
            distinct, counts = self.people.study_facts.tally(key, own)
            mean = np.average(distinct, weights=counts)
            self._scales[key] = mean, np.sqrt(counts @ (distinct - mean) ** 2 / (counts.sum() - 1))
        return (values - self._scales[key][0]) / self._scales[key][1]

    def _values(self, node: ir.Node, rows: Array, time: Array) -> Array:
        at = _AtMoments(
            self.people.sources,
            self._scaled,
            clock_name=self.clock_name,
            rows=rows,
            time=time,
            fixed=self._fixed,
        )
        return at(node)

    def _rows_at(self, person: Array, time: Array) -> Array:
        return self.rows[np.searchsorted(self._ends, keyed(person, time)).clip(max=len(self.rows) - 1)]

    def at(self, person: Array, time: Array) -> Array:
        values = self._values(
            self.node, person if self._is_shared(self.node) else self._rows_at(person, time), time
        )
        if not (finite := np.isfinite(values)).all():
            raise DataError(
                Message(
                    "not-finite",
                    "{term} is infinite or undefined at time {time}. "
                    "'{column}' is the running time, so the term needs a value at all times at risk.",
                    term=Safe(self.text),
                    time=self.people.clock.text(time[~finite][0]),
                    column=Safe(self.clock_name),
                )
            )
        return values

    def _following(self) -> Message:
        return phrase("Following {term} in each row", term=Safe(self.text))

    def sample(self) -> Array:
        """The values at the events, from which knots are chosen. The outermost reach the ends of the time."""
        facts, (person, time, _) = self.people.study_facts, self.people.events
        values = self.at(person, time)
        ends = np.concatenate([self._values(self.node, self.rows, end) for end in self.spans[1:]])
        ends = np.append(ends[np.isfinite(ends)], values)
        low, high = facts.extent(f"{self.text} at events", values, values)
        least, most = facts.extent(f"{self.text} at risk", ends, ends)
        return np.where(values == low, least, np.where(values == high, most, values))

    def levels(self) -> Array:
        """The values of an expression that only jumps."""
        if not self._is_step(self.node):
            raise DataError(
                Message(
                    "running-time",
                    "{term} would have a level for every moment, as '{column}' is the running "
                    "time. Make groups with cut({name}, [...]).",
                    term=Safe(self.text),
                    column=Safe(self.clock_name),
                    name=Safe(str(ir.Name(self.clock_name))),
                )
            )
        span, time = self._cuts(list(self._states(self.node, False)), self.spans, self.rows)
        values = self.at(
            np.append(self.spans.person, self.spans.person[span]), np.append(self.spans.stop, time)
        )
        return self.people.study_facts.tally(f"levels in {self.text}", values)[0]

    def variable(self, transform: Callable[[Array], Array] | None = None, **fields: Any) -> Variable:
        """`transform` takes the values to the codes of a factor."""

        def value(person: Array, time: Array) -> Array:
            return self.at(person, time) if transform is None else transform(self.at(person, time))

        smooth = transform is None and not self._is_step(self.node)
        states = list(self._states(self.node, smooth))
        if transform is not None:
            states.append(self._state(self.node, transform))
        low, high = self.people.extent(Axis(self.people.clock))
        cells = self._cells(low, high, fields.get("basis") is not None) if smooth else np.zeros(0)
        fields |= {"name": self.text, "smooth": smooth}
        # What depends on the time alone is searched once, and not in each row.
        shared, one = [state for state in states if self._is_shared(state.node)], np.zeros(1, dtype=np.int64)
        cells = np.union1d(cells, self._cuts(shared, Spans(one, np.array([low]), np.array([high])), one)[1])
        if self._is_shared(self.node):
            return Variable(track=lambda _: Track(None, value), edges=cells, **fields)
        person, start, stop = self.spans
        first = np.searchsorted(cells, start, "right")
        counts = np.searchsorted(cells, stop) - first
        require_memory(60.0 * counts.sum(), self._following(), phrase("Write it as an interaction."))
        owner, cell = ragged(first, counts)
        span, time = self._cuts([state for state in states if state not in shared], self.spans, self.rows)
        owners = np.concatenate([person, person[owner], person[span]])
        cuts = sorted_distinct(keyed(owners, np.concatenate([stop, cells[cell], time])))
        owners = np.asarray(unkeyed(cuts)[0])
        return Variable(
            track=lambda block: Track(cuts[rows_of(owners, block)], value), n_cuts=len(cuts), **fields
        )

    def _cells(self, low: float, high: float, is_spline: bool) -> Array:
        count = _SPLINE_CELLS if is_spline else _SMOOTH_CELLS
        edges = np.linspace(low, high, count + 1)
        if is_spline:
            tally = self.people.event_tally(Axis(self.people.clock))
            edges = np.union1d(edges, quantiles(*tally, np.arange(1, count) / count))
        return edges[(low < edges) & (edges < high)]

    def _runs(self, node: ir.Node) -> bool:
        return self.clock_name in names_in(node)

    def _is_shared(self, node: ir.Node) -> bool:
        return names_in(node) == {self.clock_name}

    def _state(self, node: ir.Node, transform: Callable[[Array], Array] = np.asarray) -> State:
        return State(node, lambda rows, time: transform(self._values(node, rows, time)))

    def _is_step(self, node: ir.Node) -> bool:
        """Whether the value stays the same between jumps."""
        if not self._runs(node) or _jumps(node):
            return True
        return not isinstance(node, ir.Name) and all(map(self._is_step, _operands(node)))

    def _states(self, node: ir.Node, smooth: bool) -> Iterator[State]:
        """Whatever changes where the expression jumps; if `smooth`, also where it bends or gets steeper."""
        if not self._runs(node):
            return
        operands = _operands(node)
        if _jumps(node):
            yield self._state(node)
            smooth = False
        elif smooth and isinstance(node, ir.Call) and node.name == "abs":
            yield self._state(operands[0], np.signbit)
        elif smooth and isinstance(node, ir.Call) and node.name in ("sin", "cos"):
            yield self._state(operands[0], lambda angles: np.floor(angles / _WAVE_CELL))
        elif smooth and isinstance(node, ir.Call) and node.name in ROW_EXTREMES:
            for one, other in combinations(operands, 2):
                yield self._state(ir.Binary("<", one, other))
        elif smooth and (singular := _singular_argument(node)) and not self._is_step(singular):
            grades = self._grades(singular)
            yield self._state(singular, lambda values: np.searchsorted(grades, np.abs(values)))
        for operand in operands:
            yield from self._states(operand, smooth)

    def _grades(self, node: ir.Node) -> Array:
        """The sizes of a singular function's argument at which to cut."""
        facts, key, (person, time, _) = self.people.study_facts, f"{node} in {self.text}", self.people.events
        sizes = np.abs(self._values(node, self._rows_at(person, time), time))
        sizes, counts = facts.tally(f"{key} at events", sizes[sizes > 0])
        if not len(sizes):
            return sizes
        ends = np.abs(self._values(node, self.rows, self.spans.stop))
        ends = ends[np.isfinite(ends)]
        return _graded(max(facts.extent(f"{key} at ends", ends, ends)[1], sizes[-1]), sizes, counts)

    def _cuts(self, states: Sequence[State], spans: Spans, rows: Array) -> tuple[Array, Array]:
        """Each last time before a state changes, with its span."""
        if not states:
            return np.zeros(0, dtype=np.int64), np.zeros(0)
        grid = np.linspace(*self.people.extent(Axis(self.people.clock)), _SEARCH_CELLS + 1)
        require_memory(60.0 * len(rows) * _SEARCH_CELLS, self._following(), phrase("Simplify it."))
        span, _, start, stop = cut_at(grid, spans.start, spans.stop)
        # Each row starts just after its start; each later cell where the one before ended.
        start = np.where(start == spans.start[span], np.nextafter(start, np.inf), start)
        found = [part for state in states for part in _changes(state, rows, span, start, stop)]
        span = np.concatenate([span[:0], *(own for own, _ in found)])
        time = np.concatenate([start[:0], *(times for _, times in found)])
        kept = time - spans.start[span] > _RESOLUTION * np.abs(time)
        return span[kept], time[kept]


def _graded(top: float, sizes: Array, counts: Array) -> Array:
    """Points that fall from `top` towards zero, by larger ratios once little of the integral is left.

    The share of the integral below a point is about that of the events, which are `counts` at `sizes`.
    """
    shares = np.cumsum(counts) / counts.sum()
    middle = np.searchsorted(shares, 0.5)
    shape = np.log(shares[middle] / shares[0]) / np.log(sizes[middle] / sizes[0]) if middle else 0
    shape, grades, left = np.clip(shape, _LEAST_SHAPE, 1), [top], 1.0
    while left > _NEGLIGIBLE and grades[-1] > 1e-250:
        grades.append(grades[-1] / (2.5 if left > 0.02 else 4 if left > 0.002 else 8))
        below = np.searchsorted(sizes, grades[-1])
        left = shares[below - 1] if below else shares[0] * (grades[-1] / sizes[0]) ** shape
    return np.array(grades[:0:-1])


def _changes(
    state: State, rows: Array, span: Array, start: Array, stop: Array
) -> Iterator[tuple[Array, Array]]:
    """By bisection, the changes between ends whose states differ."""
    before, after = (1.0 * state.at(rows[span], end) for end in (start, stop))
    while True:
        differs = (before != after) & ~np.isnan(before + after) & (start < stop)
        if not differs.any():
            return
        span, start, stop, before, after = (each[differs] for each in (span, start, stop, before, after))
        low, high = _ordinals(start), _ordinals(stop)
        while (open_ := high - 1 > low).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            same = state.at(rows[span], _floats(middle)) == before
            low, high = np.where(open_ & same, middle, low), np.where(open_ & ~same, middle, high)
        yield span, _floats(low)
        start = _floats(high)
        before = 1.0 * state.at(rows[span], start)


def _ordinals(times: Array) -> Array:
    """Whole numbers in the order of the floats, so that halving finds neighbours at any magnitude."""
    return np.abs(times).view(np.int64) * np.where(times < 0, -1, 1)


def _floats(ordinals: Array) -> Array:
    return np.abs(ordinals).view(float) * np.where(ordinals < 0, -1, 1)


def _operands(node: ir.Node) -> tuple[ir.Node, ...]:
    match node:
        case ir.Unary(_, operand):
            return (operand,)
        case ir.Binary(_, left, right):
            return left, right
        case ir.Sum(operands) | ir.Call(_, operands):
            return tuple(operands)
    return ()


def _jumps(node: ir.Node) -> bool:
    match node:
        case ir.Binary(operator):
            return operator in (*COMPARISONS, "&", "|")
        case ir.Unary(operator):
            return operator == "!"
    return isinstance(node, ir.Call) and node.name in ROUNDINGS


def _singular_argument(node: ir.Node) -> ir.Node | None:
    """The operand at whose zero the function is not smooth."""
    match node:
        case ir.Call(name, (argument,)) if name in _SINGULAR:
            return argument
        case ir.Binary("/", _, divisor):
            return divisor
        case ir.Binary("^", base, power) if not (isinstance(power, ir.Number) and power.value % 1 == 0):
            return base
    return None


def follow_running_time(terms: Sequence[Term], response: object) -> None:
    """Make the time column of `Surv()` the running time in every term, or refuse the term."""
    if not isinstance(response, Survival):
        return
    for term in terms:
        for column in term.columns:
            inner = given_columns(column.made_by.inputs if column.made_by else ())
            if exits := [c for c in inner if c.table is None and c.name in response.exit_columns]:
                raise term.error(
                    f"{column} is worked out once, and would read '{exits[0]}', which the event decides. To "
                    f"follow the running time, compare outside it, as in I({exits[0]} > earliest(rx$date))."
                )
        for name in (c.name for c in term.columns if c.table is None and c.name in response.exit_columns):
            if isinstance(response.stop, Expression):
                raise term.error(
                    f"{term.text} reads '{name}', which sets when each row ends, so the outcome would "
                    f"explain itself. For the running time, make {response.stop} a column, and use that."
                )
            if not isinstance(term, RowTerm):
                raise term.error(
                    f"{term.text} would read '{name}' as a time that is known beforehand, but it is when the "
                    "row ends, which the event decides. Give the term a column of its own."
                )
            term.follow_clock(name)
