"""`base(ratio)`: the case series and a sampled base series (Saarela 2015, section 4)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from sccsformula import limits
from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.data.survival import Survival
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, items
from sccsformula.language.arithmetic import constant
from sccsformula.language.declarations import Argument
from sccsformula.messages import Count, Levels, Message, Safe, phrase
from sccsformula.plan.coding import Coding
from sccsformula.plan.comparisons import Comparisons
from sccsformula.plan.matrix import DesignMatrix
from sccsformula.plan.model import Model
from sccsformula.plan.moments import constant_pieces, matrix_at
from sccsformula.plan.pieces import Pieces
from sccsformula.plan.rates import ModelRows
from sccsformula.terms.kinds import RowTerm
from sccsformula.terms.registry import Term, make_term
from sccsformula.terms.variable import Track, Variable

_FORMS = "Write a positive covariate, or levels times their weights: [w, expo(0:6) * 5, age(2) * [1, 3]]."


class Weight(NamedTuple):
    term: Term
    # One for each level of a factor; None where the term's own value is the weight.
    levels: tuple[float, ...] | None

    def as_data(self) -> dict[str, object]:
        # Weights that differ follow the levels in the order in which they are written.
        in_order = len(set(self.levels or ())) > 1
        return {"term": self.term.written if in_order else self.term.as_read, "weights": self.levels}

    def variable(self, people: People) -> Variable:
        """The variable whose value is the weight."""
        variable = self.term.variable(people)
        if self.levels is None:
            self._check_positive(people, variable)
            return variable
        weights = self._of_levels(variable, self.levels)

        def track(block: slice) -> Track:
            own = variable.track(block)
            return Track(own.cuts, lambda person, time: weights[own.at(person, time)])

        return replace(variable, track=track, factor=False)

    def _check_positive(self, people: People, variable: Variable) -> None:
        if variable.factor or variable.basis or not isinstance(self.term, RowTerm):
            raise self.term.error(
                Message(
                    "invalid-intensity",
                    "base(): {term} is not one number. {forms}",
                    term=Safe(self.term.text),
                    forms=Safe(_FORMS),
                )
            )
        if (wrong := self.term.numbers(people) <= 0).any():
            rows = people.first_rows if people.periods is None else people.periods.rows
            what = Message(
                "invalid-intensity",
                "makes the sampling intensity {term} zero or negative",
                term=Safe(self.term.text),
            )
            advice = phrase("Every moment needs a chance of being sampled.")
            raise DataError(
                people.sources.table.problem(self.term.columns[0].name, what, np.sort(rows[wrong]), advice)
            )

    def _of_levels(self, variable: Variable, levels: tuple[float, ...]) -> Array:
        if not variable.factor:
            raise self.term.error(
                Message(
                    "invalid-intensity",
                    "base(): {term} has no levels to weight. {forms}",
                    term=Safe(self.term.text),
                    forms=Safe(_FORMS),
                )
            )
        labels = list(variable.labels[variable.windows :])
        if len(levels) != len(labels) and not (variable.windows and len(levels) == 1):
            raise self.term.error(
                Message(
                    "invalid-intensity",
                    "base(): {term} needs {needed}, for {coefficients}, and has {given}.",
                    term=Safe(self.term.text),
                    needed=Count(len(labels), "weight"),
                    coefficients=Levels(labels),
                    given=Safe(len(levels)),
                )
            )
        return np.append([1.0] if variable.windows else [], np.broadcast_to(levels, len(labels)))


@dataclass(frozen=True)
class Intensity:
    weights: tuple[Weight, ...] = ()

    @classmethod
    def read(cls, args: Arguments, node: ir.Node) -> Intensity:
        weights = tuple(_read_weight(args, item) for item in items(node))
        for weight in weights:
            weight.term.link([other.term for other in weights])
        return cls(weights)

    def as_data(self) -> tuple[Weight, ...]:
        return self.weights

    def describe(self) -> str:
        if not self.weights:
            return "evenly"
        return f"with an intensity that varies with {', '.join(w.term.text for w in self.weights)}"

    def check_rows(self, sources: Sources) -> None:
        for weight in self.weights:
            weight.term.check_rows(sources)

    def variables(self, people: People) -> list[Variable]:
        variables = [weight.variable(people) for weight in self.weights]
        people.sources.raise_problems()
        return variables


def _read_weight(args: Arguments, node: ir.Node) -> Weight:
    levels = None
    if isinstance(node, ir.Binary) and node.operator == "*":
        for named, numbers in ((node.left, node.right), (node.right, node.left)):
            if isinstance(numbers, ir.List | ir.Unary) or constant(numbers):
                node, levels = named, tuple(_read_positive(args, item) for item in items(numbers))
                break
    if isinstance(node, ir.Number | ir.List | ir.Text | ir.Date | ir.Range):
        raise args.error(f"this is no intensity. {_FORMS}", node)
    term = make_term(node, args.continuous)
    if term.counts_earlier_events or term.role == "check" or term.is_free_at_event_times:
        reason = "it may follow covariates, time and exposure, but not events or what they may cause"
        raise args.error(f"the intensity cannot depend on {term.text}: {reason}.", node)
    if term.is_offset or (levels is None and (term.needs_time or not isinstance(term, RowTerm))):
        raise args.error(f"{term.text} is not a weight. {_FORMS}", node)
    args.columns += term.columns
    return Weight(term, levels)


def _read_positive(args: Arguments, node: ir.Node) -> float:
    if not 0 < (value := args.as_number(node)) < np.inf:
        raise args.error("weights must be above zero: every moment needs a chance of being sampled.", node)
    return value


class BaseSeries(NamedTuple):
    """The events, and then the base moments."""

    person: Array
    time: Array
    stratum: Array
    is_event: Array
    pattern: Array
    # The formula's own, less the log of the sampling intensity.
    offset: Array

    def rows(self, matrix: DesignMatrix, matched: bool) -> ModelRows:
        order = np.lexsort((self.time, self.stratum))
        person, time, stratum, is_event, pattern, offset = (column[order] for column in self)
        strata, family = (stratum, "conditional logistic") if matched else (None, "binomial")
        values, ones = matrix.values[pattern], np.ones(len(order))
        return ModelRows(person, {"time": time}, values, ones * is_event, offset, ones, strata, family)


@dataclass(frozen=True)
class Sampler:
    ratio: float
    intensity: Intensity
    help: ClassVar = "Compares the events with a sample of moments: case-base sampling."
    arguments: ClassVar = (
        Argument("ratio", "number", "The base moments for each event.", positional=True),
        Argument(
            "intensity", "weights", "What makes some moments likelier to be drawn.", None, read=Intensity.read
        ),
    )

    @classmethod
    def of(cls, model: Model) -> Sampler:
        sampler = model.parts.read_call(model.parts.calls["base"], cls._read, cls.arguments)
        exits = model.response.exit_columns if isinstance(model.response, Survival) else set()
        for term in (weight.term for weight in sampler.intensity.weights):
            if any(column.table is None and column.name in exits for column in term.columns):
                raise term.error(
                    f"base(): the intensity cannot depend on {term.text}, as the event decides when a row "
                    "ends. To sample some times more, weight age(cuts=[...])."
                )
        return sampler

    @classmethod
    def _read(cls, args: Arguments) -> Sampler:
        if not 0 < (ratio := args["ratio"]) <= limits.MAX_DAY:
            raise args.error(f"the base moments per event must be above 0 and at most {limits.MAX_DAY:,}.")
        return cls(ratio, args["intensity"] or Intensity())

    def describe(self, whose: str) -> str:
        how = self.intensity.describe()
        return f"The base series is {self.ratio:g} moments per event, drawn from {whose} {how}."

    def series(self, coding: Coding, comparisons: Comparisons, seed: int) -> tuple[BaseSeries, DesignMatrix]:
        people, events = coding.people, comparisons.events
        size = max(1, round(self.ratio * len(events.person)))
        what = phrase("A base series of {moments} moments", moments=Count(size))
        limits.require_memory(
            size * (200.0 + 30 * len(coding.variables)), what, phrase("Use a smaller ratio.")
        )
        weights = self.intensity.variables(people)
        pieces = constant_pieces(people, weights, comparisons.spans)
        mass = pieces.length * _intensity(people, weights, pieces.person, pieces.moment)
        piece, time = _draw(pieces, mass, size, np.random.default_rng(seed))
        person, time = np.append(events.person, pieces.person[piece]), np.append(events.time, time)
        stratum = np.append(comparisons.event_stratum, comparisons.span_stratum[pieces.source[piece]])
        is_event = np.arange(len(person)) < len(events.person)
        pattern, matrix = matrix_at(coding, comparisons, person, time, 1.0 * is_event)
        offset = matrix.offset[pattern] - np.log(
            _intensity(people, weights, person, time) / mass.sum() * size
        )
        # A moment on a day without a value goes, as an event would; the rest keep their intensity.
        known = np.isfinite(offset)
        series = BaseSeries(*(column[known] for column in (person, time, stratum, is_event, pattern, offset)))
        _note_sample(people, series, matrix, seed)
        return series, matrix


def _intensity(people: People, weights: list[Variable], person: Array, time: Array) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        product = np.prod([np.ones(len(person)), *(w.at(people, person, time) for w in weights)], axis=0)
    if not ((product > 1e-100) & (product < 1e100)).all():
        raise DataError(
            Message(
                "invalid-intensity",
                "The weights of the sampling intensity multiply to less than 1e-100 or over 1e100.",
            )
        )
    return product


def _draw(pieces: Pieces, mass: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Independent moments, as (piece, time).

    Inverting the running total of the mass takes both steps at once: people get multinomial counts, in
    proportion to their mass, and their times follow their own intensity. Whole days are drawn with
    replacement, the days of events included, as a Poisson process would.
    """
    ends = np.cumsum(mass)
    reach = np.sort(1 - rng.random(size)) * ends[-1]
    piece = np.searchsorted(ends, reach)
    start, stop = pieces.start[piece], pieces.stop[piece]
    back = (ends[piece] - reach) / mass[piece] * (stop - start)
    if start.dtype.kind == "f":
        return piece, np.maximum(stop - back, np.nextafter(start, np.inf))
    return piece, np.maximum(stop - back.astype(np.int64), start + 1)


def _note_sample(people: People, series: BaseSeries, matrix: DesignMatrix, seed: int) -> None:
    base = np.bincount(series.pattern[~series.is_event], minlength=len(matrix.offset)) * 1.0
    if not base.any():
        raise DataError(
            Message(
                "base-series-too-small",
                "No base moment fell on a day that has values. Use a larger ratio in base().",
            )
        )
    people.attrition.note(
        Message(
            "base-series-drawn",
            "The base series has {moments}, drawn with seed {seed}.",
            moments=Count(base.sum(), "moment"),
            seed=Safe(seed),
        )
    )
    drawn = dict(zip(matrix.names, base @ abs(matrix.values), strict=True))
    for level in (level for level in matrix.levels if level.reference):
        others = (drawn[own.name] for own in matrix.levels if own.term == level.term and not own.reference)
        drawn[level.name] = base.sum() - sum(others)
    if missed := [level.name for level in matrix.levels if level.time > 0 and not drawn[level.name]]:
        people.attrition.note(
            Message(
                "base-series-too-small",
                "No base moment fell in {coefficients}, so an infinite or missing estimate may come from "
                "the sample and not from the data. Use a larger ratio, or raise the intensity there.",
                coefficients=Levels(missed),
            )
        )
