"""`env(...)`: a daily series (Dewanji and Moolgavkar 2002), with lags (Gasparrini et al. 2010)."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, cut_at
from sccsformula.data.people import Axis, People
from sccsformula.data.series import DailySeries, keys_text
from sccsformula.data.sources import EMPTY, Sources
from sccsformula.data.spans import Spans, Steps, keyed, rows_of
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, given_columns
from sccsformula.language.declarations import Argument
from sccsformula.language.expressions import Expression, read_values
from sccsformula.language.parts import member, source_of, table_of
from sccsformula.messages import Aside, Count, Message, Safe, counted, phrase
from sccsformula.terms.cross_basis import LAGS, CrossBasis, Lags, read_lags
from sccsformula.terms.factor_levels import filling_in
from sccsformula.terms.registry import SeriesSource, Term, register_term
from sccsformula.terms.response_curve import CurveSource, Distribution
from sccsformula.terms.series_variable import Reader, SeriesVariable
from sccsformula.terms.shapes import Shape, Tally, numbers_text, read_shape
from sccsformula.terms.variable import Track, Variable, by_day, days_of

if TYPE_CHECKING:
    from sccsformula.data.table import Table

_PEOPLE_PER_SHARED_SERIES = 10


class _Settled(NamedTuple):
    """What the data of one analysis decide."""

    sources: Sources
    cross_basis: CrossBasis
    # The series of each row of the data, or -1.
    row_keys: Array
    distribution: Distribution


def _read_series(args: Arguments, node: ir.Node) -> Column:
    """A column, or an expression on the columns of one table, such as `log(air$pm10)`."""
    series = read_values(args, node)
    tables = {column.table for column in given_columns([series]) if not column.is_optional}
    if tables != {source_of(series.table)}:
        raise args.error("the series is a column, or is worked out from the columns of one table.", node)
    return series


def _in_table(args: Arguments, node: ir.Node) -> ir.Node:
    """A bare name is a column of the table that holds the series."""
    table = args["series"].table
    if table and isinstance(node, ir.Member | ir.Part) and table_of(node) not in (table, source_of(table)):
        raise args.error(f"this must be a column of table '{table}'.", node, code="wrong-table")
    return replace(member(table, node.name), span=node.span) if table and isinstance(node, ir.Name) else node


def _read_time(args: Arguments, node: ir.Node) -> Column:
    return args.as_column(_in_table(args, node), "time")


def _read_key(args: Arguments, node: ir.Node) -> Column:
    """Both tables must have it."""
    if not args["series"].table:
        raise args.error("a column of the data is read within each unit, so name it there: case(area).")
    key = args.as_column(_in_table(args, node), "category")
    return args.as_column(ir.Name(key.name, span=node.span), "category")


def _shape_of(args: Arguments) -> Shape:
    shape, per = args["shape"] or Shape(), args["per"]
    if per != 1 and shape.kind != "linear" and shape.threshold is None:
        raise args.conflict(f"per= sets the unit of a slope, and {shape.text} has no single slope.")
    if per <= 0:
        raise args.error("per= is a number above zero, such as 10.")
    return replace(shape, per=per)


@register_term("env")
class Environment(Term):
    has_gaps = True
    help = "A daily series that people share."
    arguments = (
        Argument(
            "series",
            "values",
            "A column of an extra table, or of dated counts.",
            positional=True,
            read=_read_series,
        ),
        Argument(
            "time",
            "times",
            "The column of days, which an extra table needs.",
            None,
            positional=True,
            read=_read_time,
        ),
        Argument(
            "by",
            "category",
            "The column, in both tables, that gives each person's series.",
            None,
            read=_read_key,
        ),
        *LAGS,
        Argument("shape", "shape", "The shape of the effect over the values.", None, read=read_shape),
        Argument("per", "number", "The slope is per so many units.", 1),
        Argument("name", "label", "What the coefficients are called.", None),
    )

    def __init__(self, args: Arguments) -> None:
        self.series: Column = args["series"]
        self.time: Column | None = args["time"]
        self.by: Column | None = args["by"]
        if self.series.table and self.time is None:
            raise args.missing("time")
        self.lags: Lags = read_lags(args)
        self.shape = _shape_of(args)
        self.exposure = args.settle("name", str(self.series.name if args["name"] is None else args["name"]))
        self.name = self.exposure + self.lags.suffix
        self.daily_series = SeriesSource(self.series, self.exposure, self.by)
        self._read: tuple[object, DailySeries] | None = None
        self._spacing: int | None = None
        self._settled: _Settled | None = None

    def describe(self) -> str:
        own = f" of each {self.by}" if self.by else ""
        unit = "per unit" if self.shape.per == 1 else f"per {self.shape.per:g} units"
        effect = unit if self.shape.kind == "linear" else f"in the shape {self.shape.text}"
        return f"the daily series {self.series}{own}{self.lags.describe()}, {effect}"

    def check_rows(self, sources: Sources) -> None:
        if self.series.table is None:
            self._check_own_column(sources)
            return
        if self.by:
            codes = sources.table.labels(self.by.name).codes
            sources.refuse(self.by, EMPTY, codes < 0, filling_in(self.by))
            if not sources.rows_are_periods:
                advice = phrase(
                    "For people who move, write Surv() rows, or give each place an id of its own."
                )
                sources.require_fixed(self.by, np.where(codes < 0, np.nan, codes), advice)
        self._daily_series(sources)

    def _check_own_column(self, sources: Sources) -> None:
        if sources.day_column is None:
            raise self.error(
                "env(): only counts(y, time=date) has a row for each day. Otherwise the series is a column "
                f"of an extra table, as in env(air${ir.Name(self.series.name)}, time=day)."
            )
        if self.time not in (None, sources.day_column):
            raise self.error(f"env(): the days of a column of the data are those of '{sources.day_column}'.")
        sources.refuse(
            self.series, Message("not-finite", "is infinite"), np.isinf(sources.numbers(self.series))
        )

    def _daily_series(self, sources: Sources) -> DailySeries:
        table = sources.table_of(self.series)
        if self._read is None or self._read[0] is not table:
            if self.series.table and self.time:
                series = DailySeries.read(
                    _with_series(sources, self.series),
                    self.series.name,
                    self.time.name,
                    self.by.name if self.by else None,
                )
            else:
                assert sources.day_column is not None
                series = DailySeries.of_rows(sources, self.series, sources.day_column)
            self._spacing = series.spacing
            self._read = table, series if self.lags.distributed else series.averaged(self.lags.width)
        return self._read[1]

    def _axis(self, people: People, dated: bool) -> Axis:
        axis = Axis(people.clock) if dated == people.clock.dated else people.calendar()
        if axis is None or axis.clock.dated != dated:
            held = "dates, but the event times are numbers. Add `+ born(...)` if they are ages"
            raise DataError(
                Message(
                    "dates-and-numbers",
                    "Column '{column}' holds {held}.",
                    column=Safe(str(self.time)),
                    held=Safe(held if dated else "numbers, but the event times are dates"),
                )
            )
        return axis

    def variable(self, people: People) -> Variable:
        series = self._daily_series(people.sources)
        axis = self._axis(people, series.dated)
        if self._settled is None or self._settled.sources is not people.sources:
            self._settled = self._settle(people, series, axis)
        _, cross, row_keys, distribution = self._settled
        labels = cross.labels(self.exposure)
        folded = self.shape.is_curved or self.lags.shape is not None
        source = CurveSource(
            self.exposure,
            self._identity,
            cross.shape,
            cross.part(labels),
            distribution,
            folded,
            is_shared_series=self._is_shared(people, row_keys),
        )
        read = None
        fields: dict[str, Any] = {
            "name": self.name,
            "labels": labels,
            "gaps": self._gaps(),
            "basis": cross.basis,
        }
        if self.by or not self.series.table:
            read = _reader(people, axis, cross, row_keys)
            track = functools.partial(_daily_track, people, axis, read)
            plain = Variable(track=track, n_cuts=int(np.ceil(people.spells.length).sum()), **fields)
        else:
            days = days_of(people, axis)
            plain = by_day(people, axis, days, cross.codes(np.zeros_like(days), days), **fields)
        own = row_keys[people.first_rows]
        return SeriesVariable(
            **vars(plain),
            source=source,
            cross_basis=cross,
            series_of_person=own,
            read=read,
            shifted=axis.shift is not None,
        )

    def _is_shared(self, people: People, row_keys: Array) -> bool:
        """The weather of an area is nobody's own, unlike the readings of a home or of a worn monitor."""
        if self.by is None or people.sources.day_column is not None:
            return True
        own = row_keys[people.first_rows]
        return len(own) >= _PEOPLE_PER_SHARED_SERIES * len(np.unique(own))

    @property
    def _identity(self) -> str:
        return str(self.series) if self.exposure == self.series.name else self.exposure

    def _gaps(self) -> Message:
        lags = f" at one of the lags {self.lags.first}:{self.lags.last}" if self.lags.distributed else ""
        place = f" in table '{self.series.table}'" if self.series.table else ""
        return Message(
            "gap-in-series",
            "no value of {series}{place}{lags}{spacing}",
            series=Safe(self.name),
            place=Safe(place),
            lags=Safe(lags),
            spacing=_spaced(self._spacing) if self._spacing else "",
        )

    def _settle(self, people: People, series: DailySeries, axis: Axis) -> _Settled:
        def note(own: Message) -> None:
            people.attrition.note(Message(own.code, "{series}: {note}", series=Safe(self.name), note=own))

        row_keys = self._row_keys(people, series)
        analysed = self._analysed_values(people, series, axis, row_keys)
        if not len(analysed.values):
            raise DataError(
                Message(
                    "no-events",
                    "There are no events to analyse: the days observed have {gaps}.",
                    gaps=self._gaps(),
                )
            )
        # As in dlnm, a table's whole column places the knots, so that subgroups of people share a basis.
        shape = self.shape.settled(
            lambda: Tally(*series.tally()) if self.series.table else analysed,
            note,
        )
        low, high = analysed.values[[0, -1]]
        if outside := [knot for knot in shape.knots if not low <= knot <= high]:
            note(
                Message(
                    "knots-outside-values",
                    "{shape} has {n} outside the values analysed, {low:.6g} to "
                    "{high:.6g}: {knots}. The data say nothing of the effect there.",
                    shape=Safe(shape.text),
                    n=Safe(counted(len(outside), "knot")),
                    low=low,
                    high=high,
                    knots=numbers_text(outside),
                )
            )
        if shape.bounds and (low < shape.bounds[0] or high > shape.bounds[1]):
            note(
                Message(
                    "beyond-knots",
                    "the values analysed, {low:.6g} to {high:.6g}, reach beyond the bounds of {shape}.",
                    low=low,
                    high=high,
                    shape=Safe(shape.text),
                )
            )
        if shape.per != 1:
            note(Message("slope-unit", "coefficients are per {per:g} units.", per=Safe(shape.per)))
        cross = CrossBasis(series, shape, self.lags, self.lags.basis(note))
        return _Settled(people.sources, cross, row_keys, Distribution.of(analysed))

    def _row_keys(self, people: People, series: DailySeries) -> Array:
        from sccsformula.data.table import label_text, match_labels

        sources = people.sources
        if self.by is None:
            return np.zeros(len(sources.table), dtype=np.int64) if self.series.table else sources.person
        codes, labels = sources.table.labels(self.by.name)
        has_values = np.bincount(series.runs.person, minlength=len(series.keys) + 1) > 0
        found = match_labels(labels, series.keys)
        found = np.where(has_values[found], found, -1)
        used = np.bincount(codes[_rows(people)], minlength=len(labels)) > 0
        lacking = {label_text(label) for label in np.asarray(labels)[used & (found < 0)]}
        lacking = people.study_facts.settle(f"keys of {self.text}", lacking, _all_of)
        row_keys = found[codes]
        lost = people.events.count[_key_reader(people, row_keys)(*people.events[:2]) < 0].sum()
        matched, lost = people.study_facts.total(
            f"join {self.text}", np.array([(found[used] >= 0).sum(), lost])
        )
        if lacking and not matched:
            raise DataError(
                Message(
                    "no-series",
                    "No value of '{column}' in the data, such as {keys}, has a series in table "
                    "'{table}'. Check that it is written the same way in both (007 is not 7).",
                    column=Safe(str(self.by)),
                    keys=keys_text(sorted(lacking)),
                    table=Safe(self.series.table),
                )
            )
        if lacking:
            people.attrition.note(
                Message(
                    "no-series",
                    "Table '{table}' has no series of {series} for {values} of '{column}', "
                    "with {events}{keys}.",
                    table=Safe(self.series.table),
                    series=Safe(self.series.name),
                    values=Count(len(lacking), "value"),
                    column=Safe(str(self.by)),
                    events=Count(lost, "event"),
                    keys=Aside(f": {keys_text(sorted(lacking))}"),
                )
            )
        return row_keys

    def _analysed_values(self, people: People, series: DailySeries, axis: Axis, row_keys: Array) -> Tally:
        """Those of the series that somebody reads, within the lags of anybody's days of observation."""
        observed = _observed_days(people, axis)
        reach = self.lags.last if self.lags.distributed else self.lags.first
        days = Spans(np.zeros_like(observed), observed - 1 - reach, observed - self.lags.first).union()
        n_keys = len(people.sources.ids) if not self.series.table else len(series.keys) if self.by else 1
        readers = np.bincount(row_keys[_rows(people)] + 1, minlength=n_keys + 1)[1:]
        if self.series.table:
            readers = people.study_facts.total(f"readers of {self.text}", readers)
            return Tally(*series.tally(series.among(readers > 0, days)))
        own = series.tally(series.among(readers > 0, days))
        return Tally(*people.study_facts.settle(f"values of {self.text}", own, _added))


def _spaced(days: int) -> Message:
    return phrase(
        ". Its rows are {days} days apart, and env() reads a value for each day. To count time and lags in "
        "weeks or months, give their number as time=, such as time=floor((date - 2000-01-03) / 7)",
        days=days,
    )


def _with_series(sources: Sources, series: Column) -> Table:
    table = sources.table_of(series)
    return (
        table.with_columns({series.name: sources.numbers(series)})
        if isinstance(series, Expression)
        else table
    )


def _added(tallies: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    values, counts = map(np.concatenate, zip(*tallies, strict=True))
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, counts, len(distinct)).astype(np.int64)


def _all_of(parts: list[set[str]]) -> set[str]:
    return set().union(*parts)


def _observed_days(people: People, axis: Axis) -> Array:
    """The days on which anybody is observed."""
    days, (person, start, stop) = days_of(people, axis), people.spells
    start, stop = axis.at(person, start), axis.at(person, stop)
    first = axis.clock.day(np.nextafter(start, np.inf) if axis.clock.continuous else start + 1) - days[0]
    after = axis.clock.day(stop) - (days[0] - 1)
    steps = np.bincount(first, minlength=len(days) + 1) - np.bincount(after, minlength=len(days) + 1)
    return days[
        np.cumsum(people.study_facts.total(f"days observed {people.stage} {axis.clock.dated}", steps))[:-1]
        > 0
    ]


def _rows(people: People) -> Array:
    return people.first_rows if people.periods is None else people.periods.rows


def _key_reader(people: People, row_keys: Array) -> Reader:
    """A person's series can change from one row to the next, where rows are periods."""
    fixed = row_keys[people.first_rows]
    if people.periods is not None:
        (person, _, stop), rows = people.periods
        if (row_keys[rows] != fixed[person]).any():
            return Steps(keyed(person, stop), np.append(row_keys[rows], -1)).at
    return lambda person, _: fixed[person]


def _reader(people: People, axis: Axis, cross: CrossBasis, row_keys: Array) -> Reader:
    key = _key_reader(people, row_keys)
    return lambda person, time: cross.codes(key(person, time), axis.clock.day(axis.at(person, time)))


def _daily_track(people: People, axis: Axis, read: Reader, block: slice) -> Track:
    person, start, stop = people.spells.take(rows_of(people.spells.person, block))
    if people.clock.continuous or (stop - start > 1).any():
        midnights = axis.clock.start_of_day(days_of(people, axis))
        spell, _, _, ends = cut_at(midnights, axis.at(person, start), axis.at(person, stop))
        person = person[spell]
        stop = ends if axis.shift is None else ends - axis.shift[person]
    return Track(keyed(person, stop), read)
