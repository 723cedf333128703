"""`last(lab$egfr, time=lab$date)`: the value of a person's latest record, which changes over their time.

A covariate that holds it is worked out as any other is, on a row for each stretch between the changes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sccsformula.arrays import Array, cut_at, run_starts, sorted_distinct
from sccsformula.data.people import People, Periods
from sccsformula.data.sources import Sources, missing
from sccsformula.data.spans import Spans, Steps, keyed, steps_over, unkeyed
from sccsformula.errors import DataError
from sccsformula.language import ir, parts
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.declarations import Argument, read_call
from sccsformula.language.edit import replaced, with_options
from sccsformula.language.expressions import Expression
from sccsformula.language.tree import map_children
from sccsformula.messages import Message, Safe, phrase
from sccsformula.terms.factor_levels import settled_levels

_OF_ONE_DAY = {"mean": np.add, "min": np.minimum, "max": np.maximum}


def _read_default(args: Arguments, node: ir.Node) -> str | float:
    return node.value if isinstance(node, ir.Text) else args.as_number(node)


LAST = (
    Argument("x", "values", "The value in each record: a column, or an expression.", positional=True),
    Argument("time", "times", "The day of each record.", positional=True),
    Argument("days", "length", "How many days a value holds, unless the next record comes first.", None),
    Argument(
        "default", "label", "The value on other days, which else are left out.", None, read=_read_default
    ),
    Argument("ties", "word", "What counts of several values on one day.", None, choices=tuple(_OF_ONE_DAY)),
)


class DatedValues(NamedTuple):
    """Sorted by person and time. `rows` are their places in their table."""

    person: Array
    time: Array
    value: Array
    rows: Array


@dataclass(frozen=True)
class LastValue:
    call: ir.Call
    value: Column
    time: Column
    days: float | None
    default: str | float | None
    ties: str | None
    # Whether the term takes it as a label, whatever the column holds.
    is_category: bool = False

    @classmethod
    def read(cls, args: Arguments) -> LastValue:
        if args["x"].table != args["time"].table:
            raise args.error(
                "the value and time= must be of one table: last(lab$egfr, time=lab$date).", code="wrong-table"
            )
        days = args["days"] and args.settle("days", args.last_day(args["days"]))
        return cls(args.call, args["x"], args["time"], days, args["default"], args["ties"])

    @property
    def name(self) -> str:
        return str(self.call)

    def describe(self) -> str:
        lasting = f"for {self.days:g} days at most" if self.days else "until the next"
        default = f"{self.default:g}" if isinstance(self.default, float) else self.default
        otherwise = "other days are left out" if self.default is None else f"otherwise it is {default}"
        tied = f", or the {self.ties} of several on one day" if self.ties else ""
        return f"{self.value} is that of the latest record by {self.time}{tied}, {lasting}; {otherwise}"

    def _is_factor(self, sources: Sources) -> bool:
        if isinstance(self.value, Expression) or self.ties:
            return False
        is_text = self.is_category or sources.table_of(self.value).is_text(self.value.name)
        return bool(sources.study_facts.total(f"{self.name} is text", int(is_text)))

    def _cells(self, sources: Sources) -> Array:
        """A number in each row of the table, which for a factor stands for its level."""
        if not self._is_factor(sources):
            return sources.numbers(self.value).astype(float, copy=False)
        codes = sources.table_of(self.value).labels(self.value.name).codes
        return np.where(codes < 0, np.nan, codes)

    def _records(self, sources: Sources, person: Array) -> DatedValues:
        time, value = sources.times(self.time), self._cells(sources)
        rows = np.flatnonzero((person >= 0) & ~missing(time) & ~np.isnan(value))
        time = sources.clock.times(time[rows])
        order = np.argsort(keyed(person[rows], time), kind="stable")
        return DatedValues(person[rows[order]], time[order], value[rows[order]], rows[order])

    def check_rows(self, sources: Sources) -> None:
        person, is_factor = sources.person_of(self.time), self._is_factor(sources)
        if isinstance(self.default, str) and not is_factor:
            message = "In {term}, the default is text, but the values are numbers."
            raise DataError(Message("invalid-argument", message, term=Safe(self.name), span=self.call.span))
        records = self._records(sources, person)
        if self.time.table:
            reason = Message("empty-cell", "they have no value or no time for {term}", term=Safe(self.name))
            sources.attrition.left_out((person >= 0).sum() - len(records.rows), "row", reason)
        opens = run_starts(keyed(records.person, records.time))
        day = np.cumsum(opens) - 1
        clashes = np.isin(day, day[records.value != records.value[opens][day]])
        if clashes.any() and not self.ties:
            faulty = np.zeros(len(person), dtype=bool)
            faulty[records.rows[clashes]] = True
            what = Message("conflicting-records", "has different values for one person and day")
            sources.refuse(self.value, what, faulty, self._advice_on_ties(sources, is_factor))

    def _advice_on_ties(self, sources: Sources, is_factor: bool) -> Message:
        if is_factor or sources.formula is None:
            return phrase("last() needs one. Correct them, or read a part of the table that has one a day.")
        return phrase(
            "last() needs one. If the table holds several tests, read the part that has this one. For "
            "repeats of one test, say which counts with ties=min, max or mean: {fix}",
            fix=Safe(replaced(sources.formula, self.call, with_options(self.call, ties=ir.Name("mean")))),
        )

    def _daily_records(self, people: People) -> DatedValues:
        """One for each person and day."""
        records = self._records(people.sources, people.person_of(self.time))
        first = np.flatnonzero(run_starts(keyed(records.person, records.time)))
        daily = DatedValues(*(column[first] for column in records))
        if not (self.ties and len(first)):
            return daily
        value = _OF_ONE_DAY[self.ties].reduceat(records.value, first)
        counts = np.diff(first, append=len(records.value))
        return daily._replace(value=value / counts if self.ties == "mean" else value)

    def _in_force(self, people: People, records: DatedValues) -> Spans:
        clock = people.clock
        start = records.time - clock.tick
        stop = clock.shifted(start, self.days or math.inf)
        has_next = np.append(records.person[1:] == records.person[:-1], False)[: len(start)]
        return Spans(records.person, start, np.where(has_next, np.minimum(stop, np.roll(start, -1)), stop))

    def on_known_days(self, people: People) -> People:
        if self.default is not None:
            return people
        known = self._in_force(people, self._daily_records(people)).union()
        reason = Message("no-value", "{term} has no value", term=Safe(self.name), span=self.call.span)
        return people.only_during(people.spells.within(known)[1], reason)

    def steps(self, people: People) -> tuple[Steps, Any]:
        """Which record is in force, counted from 1, and the values: first the default, then each record's."""
        records = self._daily_records(people)
        steps = steps_over(self._in_force(people, records), np.arange(1, len(records.person) + 1))
        if self._is_factor(people.sources):
            return steps, self._levels(people, records.value.astype(np.int64))
        return steps, np.append(np.nan if self.default is None else self.default, records.value)

    def _levels(self, people: People, codes: Array) -> Any:
        """A default that no record has is the reference."""
        import pandas as pd

        from sccsformula.data.table import label_text

        levels = people.sources.table_of(self.value).labels(self.value.name).levels
        codes, names = settled_levels(people, f"records of {self.name}", codes, levels)
        default = None if self.default is None else label_text(self.default)
        if default is not None and default not in names:
            codes, names = codes + 1, [default, *names]
        return pd.Categorical.from_codes(
            np.append(-1 if default is None else names.index(default), codes), names
        )


def with_stand_ins(args: Arguments, node: ir.Node) -> tuple[ir.Node, list[LastValue]]:
    """The expression with a name in place of each last(), and those. Their columns go to `args`."""
    found: dict[str, LastValue] = {}

    def stand_in(node: ir.Node) -> ir.Node:
        if not (isinstance(node, ir.Call) and node.name == "last"):
            return node if parts.is_column(node) else map_children(node, stand_in)
        # Each may read a part of its own, as a ratio of two tests in one table does.
        own = Arguments(node, args.continuous) if parts.parts_in(node.arguments) else args.nested(node)
        found[str(node)] = read_call(own, LAST, LastValue.read)
        args.columns += own.columns
        return ir.Name(str(node), span=node.span)

    return stand_in(node), list(found.values())


def in_stretches(people: People, lasts: Sequence[LastValue]) -> People:
    """The same people, whose rows are the stretches in which these stay the same, with a column for each."""
    spans, rows = people.spells, people.first_rows[people.spells.person]
    if people.periods is not None:
        source, spans = people.periods.spans.within(spans)
        rows = people.periods.rows[source]
    steps = [last.steps(people) for last in lasts]
    cuts = sorted_distinct(np.concatenate([own.cuts for own, _ in steps]))
    source, _, start, stop = cut_at(cuts, keyed(spans.person, spans.start), keyed(spans.person, spans.stop))
    spans, rows = Spans(*unkeyed(start), unkeyed(stop)[1]), rows[source]
    sources = people.sources.with_rows(rows)
    for last, (own, values) in zip(lasts, steps, strict=True):
        record = own.at(spans.person, spans.stop)
        # An analysis has left such days out, but a prediction or a weight cannot.
        if last.default is None and not record.all():
            message = "{term} has no value on some of the days that are needed. Give it default=."
            raise DataError(Message("no-value", message, term=Safe(last.name), span=last.call.span))
        sources.table = sources.table.with_derived(last.name, values[record])
    return replace(people, sources=sources, periods=Periods(spans, np.arange(len(rows))))
