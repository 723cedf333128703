"""From a typed model to what it needs of each table. It asks traits and arguments, and no term's name."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from sccsformula.data.bounds import Bound
from sccsformula.data.responses import Counts, EventTimes, Survival
from sccsformula.designs.base import Design
from sccsformula.dummy.constants import (
    anchors,
    code_tests,
    columns_in,
    is_named,
    note_constants,
    note_flag,
    solved,
)
from sccsformula.dummy.needs import ColumnNeed, Demand, Echo, Layout, Needs, Role, TableNeed
from sccsformula.language import ir, parts
from sccsformula.language.arguments import Column, Moment, all_columns, column_of, in_given_table
from sccsformula.language.arithmetic import Constant
from sccsformula.language.expressions import node_of
from sccsformula.language.tree import conjuncts, walk
from sccsformula.plan.column_kinds import column_kinds
from sccsformula.plan.modifiers import MODIFIERS
from sccsformula.terms.exposure import Exposure
from sccsformula.terms.registry import Term

# The options of an analysis that name a column of the data.
_OPTIONS = {
    "censoring": ("number", Role.CENSORED),
    "column": ("number", Role.CENSORED),
    "cluster": ("category", Role.CLUSTER),
    "by": ("category", Role.NONE),
}
# The options of a term or a design that say how many days it reaches over.
_REACHES = ("days", "delta", "lag", "lags")
_SHORTEST_EPISODE = 30
# About the share of people who meet one condition.
_KEPT = 0.6


class ModelReader:
    """Adds what one model needs to `needs`. `table_of` gives a table by its name, and the data for None."""

    def __init__(self, design: Design, needs: Needs, table_of: Callable[[str | None], TableNeed]) -> None:
        self.design, self.model, self.needs, self.table_of = design, design.model, needs, table_of
        self.data = table_of(None)

    def read(self) -> None:
        model, needs = self.model, self.needs
        self._read_columns()
        self._read_response()
        for exposure in model.exposures:
            self._read_exposure(exposure)
        for term in model.terms:
            self._read_term(term)
        self._read_design()
        note_constants(model.formula, self.find, needs)
        self._read_derivations()
        needs.is_continuous |= model.continuous
        needs.counts_days |= model.continuous or not self.design.is_multiplicative
        needs.needs_non_cases |= not model.selection.cases_only
        needs.compares_own_rows |= self.design.self_controlled
        needs.demands.append(self._demand())

    def read_expression(self, node: ir.Node, role: Role = Role.NONE) -> None:
        """A column or an expression that a statement reads beside the model's own."""
        for own in walk(node):
            if isinstance(own, ir.Name | ir.Member | ir.Part) and (column := column_of(own)):
                given = in_given_table(column)
                kind = "category" if own is node and role is not Role.NONE else ""
                self.table_of(given.table).column(given.name, kind, role if own is node else Role.NONE)
        note_constants(node, self.find, self.needs)

    def read_options(self, options: Mapping[str, Any]) -> None:
        """Those of an analysis of the fit, which may name columns, or values at which to read a curve."""
        for name, (kind, role) in _OPTIONS.items():
            for column in _flat(options.get(name)):
                if isinstance(column, str):
                    self.data.column(column, kind, role)
        values = set(_numbers([options.get("at"), options.get("ref")]))
        named = {value for value in options.values() if isinstance(value, str)}
        curved = [self._need(own) for term in self.model.terms if term.role != "time" for own in term.columns]
        numbers = [column for column in curved if column and column.kind == "number"]
        for column in [column for column in numbers if column.name in named] or numbers:
            column.implied_thresholds |= values

    def find(self, node: ir.Node) -> ColumnNeed | None:
        column = column_of(node) if isinstance(node, ir.Name | ir.Member | ir.Part) else None
        return self._need(column) if column else None

    def _need(self, column: Column) -> ColumnNeed | None:
        return self.table_of(parts.source_of(column.table)).columns.get(column.name)

    def _times(self, column: Column | None) -> list[ColumnNeed]:
        found = anchors(node_of(column), self.find) if column else ()
        return [own for own, _ in found if isinstance(own, ColumnNeed)]

    def _give(self, role: Role, column: Column | None) -> None:
        for need in columns_in(node_of(column), self.find)[:1] if column else ():
            need.roles.add(role)

    def _read_columns(self) -> None:
        model, response = self.model, self.model.response
        kinds = column_kinds(model.used_columns)
        around_events = isinstance(response, EventTimes) and response.default_period
        unread = response.bound_columns if isinstance(response, EventTimes) and around_events else []
        required = [column for column in model.columns if not any(column is own for own in unread)]
        has_id = model.id in required
        for table in dict.fromkeys([None, *(column.table for column in required)]):
            if has_id and table not in model.selection.series_tables:
                self.table_of(table).column(model.id.name, "id", Role.ID)
        for column in required:
            self.table_of(column.table).column(column.name, "time" if kinds[column] == "time" else "")
        for use in all_columns(model.used_columns):
            if not use.is_derived and (need := self._need(use)):
                need.kinds.add(use.kind)
                if need.kind == "time" and is_named(need, "dob|birth|born"):
                    need.roles.add(Role.BIRTH)
        self.data.has_one_row_each |= not has_id
        # A bare column may hold numbers or levels. One that modifies an effect is most often meant as groups.
        crossed = (term for product in model.products if len(product.factors) > 1 for term in product.factors)
        for use in (column for term in crossed if term.role == "covariate" for column in term.columns):
            if not use.kind and (need := self._need(use)):
                need.kinds.add("category")

    def _read_response(self) -> None:
        response = self.model.response
        if isinstance(response, Counts):
            # A design that takes nothing but counts compares the few rows of each set.
            is_daily = response.time_column and self.design.responses != (Counts,)
            self.data.layouts.add(Layout.DAYS if is_daily else Layout.COUNTS)
            self._give(Role.COUNT, response.counts)
            self._give(Role.DAY, response.time_column)
        elif isinstance(response, Survival):
            self.data.layouts.add(Layout.INTERVALS)
            self.data.has_one_row_each |= response.start is None
            self._give(Role.EXIT, response.stop)
            self._give(Role.START, response.start)
            self._give(Role.STATUS, response.status)
            # In Surv(exit - entry, status), the other column is where time starts.
            for origin in columns_in(node_of(response.stop), self.find)[1:] if not response.start else ():
                origin.roles.add(Role.START)
        else:
            self.data.layouts.add(Layout.PEOPLE)
            for column in self._times(response.event):
                column.roles.add(Role.EVENT)
            self._read_observation(response.first, response.last)

    def _ends(self, bound: Bound, constants: list[tuple[float, bool]]) -> list[tuple[ColumnNeed, float]]:
        """The columns of one end of a period, with their offsets. Its constants go to `constants`."""
        source = bound.source
        found: list[tuple[ColumnNeed | Constant, float]] = (
            [(Constant(source.value, dated=source.dated), 0)]
            if isinstance(source, Moment)
            else list(anchors(node_of(source), self.find, bound.offset))
        )
        constants += [(c.value + days, c.dated) for c, days in found if isinstance(c, Constant)]
        return [(column, days) for column, days in found if isinstance(column, ColumnNeed)]

    def _read_observation(self, first: Bound, last: Bound) -> None:
        starts, ends = self._ends(first, self.needs.firsts), self._ends(last, self.needs.lasts)
        starts.sort(key=lambda own: own[0].role is Role.BIRTH)
        ends.sort(key=lambda own: own[0].role is Role.BIRTH or is_named(own[0], "death|died|dod"))
        if starts and ends and starts[0][0] is ends[0][0]:
            (column, opens), (_, closes) = starts[0], ends[0]
            column.roles.add(Role.ANCHOR)
            column.offset, self.needs.fixed_span = opens, closes - opens
        else:
            for role, own in ((Role.START, starts), (Role.END, ends)):
                for column, days in own[:1]:
                    column.roles.add(role)
                    column.offset = days
        for role, own in ((Role.PERIOD_START, starts), (Role.EARLY_END, ends)):
            for column, days in own[1:]:
                column.roles.add(Role.BIRTH if days > 0 else role)
                self.needs.gaps.append((column, days))

    def _read_exposure(self, exposure: Exposure) -> None:
        source, needs = exposure.source, self.needs
        edges = [abs(edge.days) for window in exposure.windows for edge in window]
        reach = max((days for days in edges if math.isfinite(days)), default=0)
        needs.reach = max(needs.reach, reach)
        if source.term:
            return
        if source.stops:
            needs.episode = max(needs.episode, 2 * reach)
        if math.isfinite(source.last_dose):
            needs.doses = max(needs.doses, int(source.last_dose))
        if source.where:
            note_flag(node_of(source.where), self.find)
        earlier = None
        for dose, written in enumerate(source.starts):
            for start in self._times(written)[:1]:
                start.roles.add(Role.EXPOSURE)
                start.table.numbers_doses |= source.numbers_rows and written.table == start.table.name
                _follow(start, earlier or _dose_before(start))
                earlier = start
                if source.stops:
                    self._read_stop(start, source.stops[dose], source.is_supply, reach)
                for columns in source.by if len(source.starts) > 1 else ():
                    if len(set(columns)) > 1 and (attribute := self._need(columns[dose])):
                        _follow(attribute, start)

    def _read_stop(self, start: ColumnNeed, written: Column, is_supply: bool, reach: float) -> None:
        node = node_of(written)
        numbers = [column for column in columns_in(node, self.find) if column.kind != "time"]
        for stop in () if is_supply else self._times(written)[:1]:
            if stop is not start:
                stop.roles.add(Role.STOP)
                _follow(stop, start)
        if numbers:
            days = Constant(2 * max(_SHORTEST_EPISODE, reach))
            numbers[0].roles.add(Role.SUPPLY)
            numbers[0].implied_thresholds |= set(solved(node, [days], numbers[0], self.find))
            for column in numbers[1:]:
                column.is_multiplier = True

    def _read_term(self, term: Term) -> None:
        values, needs = term.as_read.values, self.needs
        self._read_reach(values)
        needs.needs_recurrences |= term.pairs_events or term.counts_earlier_events
        needs.looks_back |= any(column.table for column in term.columns) and term.role == "covariate"
        if term.role == "time":
            cuts = [(cut.value, cut.dated) for cut in _flat(values.get("cuts")) if isinstance(cut, Moment)]
            if term.follows_age and self.model.selection.born:
                needs.ages += [days for days, _ in cuts]
            else:
                needs.cuts += cuts
                needs.counts_days |= term.follows_age
        for column in term.columns if term.is_offset else ():
            self._give(Role.OFFSET, column)
        if series := term.daily_series:
            self._give(Role.SERIES, series.column)
            self._read_series(term, self.table_of(parts.source_of(series.column.table)), series.by)

    def _read_series(self, term: Term, table: TableNeed, by: Column | None) -> None:
        for column in term.columns:
            if column.kind == "time":
                self._give(Role.DAY, column)
        table.layouts.add(Layout.SERIES)
        if by:
            table.key = table.columns[by.name], self.data.columns[by.name]
        assert term.daily_series is not None
        shape, node = term.as_read.values.get("shape"), node_of(term.daily_series.column)
        points = [*(getattr(shape, "knots", None) or ()), getattr(shape, "threshold", None)]
        for need in columns_in(node, self.find)[:1]:
            if self.find(node):
                need.thresholds |= set(_numbers(points))
                need.bounds = getattr(shape, "bounds", None) or need.bounds
            else:
                targets = list(map(Constant, _numbers(points)))
                need.implied_thresholds |= set(solved(node, targets, need, self.find))

    def _read_reach(self, values: Mapping[str, Any]) -> None:
        days = _numbers([values.get(name) for name in _REACHES])
        self.needs.reach = max([self.needs.reach, *map(abs, days)])

    def _read_design(self) -> None:
        model, needs, selection = self.model, self.needs, self.model.selection
        self._give(Role.BIRTH, selection.born)
        self._give(Role.CLUSTER, model.cluster_column)
        needs.has_births |= selection.born is not None
        needs.washout = max(needs.washout, selection.washout)
        needs.needs_recurrences |= selection.recurrences_only or model.looks_back
        needs.looks_back |= self.design.self_controlled and not self.design.is_case_series
        needs.cuts += [(cut.value, cut.dated) for cut in (model.strata and model.strata.cuts) or ()]
        for condition in selection.conditions:
            note_flag(node_of(condition), self.find)
        for reading in model.parts.readings.values():
            self._read_reach(reading.values)
        for name, call in model.parts.calls.items():
            if name not in MODIFIERS and (own := model.parts.readings.get(call)):
                for option, (_, role) in _OPTIONS.items():
                    if isinstance(column := own.values.get(option), Column):
                        self._give(role, column)
        for limit in selection.limits:
            starts = self._ends(limit.first, needs.firsts if limit.keeps else needs.cuts)
            ends = self._ends(limit.last, needs.lasts if limit.keeps else needs.cuts)
            for column, days in (*starts, *ends):
                needs.gaps.append((column, days))
                if days > 0 and column.table is self.data:
                    column.roles.add(Role.BIRTH)
            for (start, _), (end, _) in itertools.product(starts[:1], ends[:1]):
                start.roles.add(Role.PERIOD_START)
                if end is not start and end.table is start.table:
                    end.roles.add(Role.PERIOD_END if limit.keeps else Role.STOP)
                    _follow(end, start)

    def _read_derivations(self) -> None:
        for made in self.model.derivations:
            self.needs.looks_back |= made.function in (*parts.PER_PERSON, "near")
            if made.function in parts.CODE_TESTS:
                self.table_of(parts.source_of(made.inputs[1].table)).layouts.add(Layout.CODES)
            if made.days is None:
                continue
            days = next((days for days in made.days if math.isfinite(days)), 0)
            nodes = walk(node_of(made.inputs[1]))
            tests = tuple(found for node in nodes for found in code_tests(node, self.find))
            # Records of the outcome itself, set beside those of an exposure, would be an effect.
            outcome = {
                own for node in walk(self.model.formula.response) for own in code_tests(node, self.find)
            }
            for source, time in zip(self._times(made.inputs[0]), self._times(made.inputs[1]), strict=False):
                may_be_outcome = Role.EVENT in time.roles and (not tests or bool(outcome & set(tests)))
                echo = Echo(time, source, days, tests)
                is_new = echo not in time.table.echoes and time.table is not source.table
                if is_new and not may_be_outcome and Role.EVENT not in source.roles:
                    time.table.echoes.append(echo)

    def _demand(self) -> Demand:
        model, windows, effects = self.model, [], 1
        for exposure in model.exposures:
            fixed = (own for own in exposure.windows if own.first.from_stop == own.last.from_stop)
            windows += [own.last.days - own.first.days + (not model.continuous) for own in fixed]
            effects = max(effects, 2 ** (len(exposure.source.by) + exposure.source.by_dose))
        effects *= 2 ** max((len(product.factors) - 1 for product in model.products), default=0)
        conditions = sum(len(conjuncts(node_of(own))) for own in model.selection.conditions)
        conditions += len(model.selection.limits)
        conditions += sum(len(conjuncts(part.node.condition)) - 1 for part in model.needed_parts)
        return Demand(min(filter(math.isfinite, windows), default=None), _KEPT**conditions / effects)


def _follow(column: ColumnNeed, earlier: ColumnNeed | None) -> None:
    """Unless that would make a circle, as two models that list doses in opposite orders do."""
    step = earlier
    while step is not None and step is not column:
        step = step.follows
    if earlier and step is None and column.follows is None and earlier.table is column.table:
        column.follows = earlier


def _dose_before(column: ColumnNeed) -> ColumnNeed | None:
    """`dose2` comes after `dose1`, also where each has a term of its own."""
    numbered = re.fullmatch(r"(.*?)(\d{1,2})(\D*)", column.name)
    return column.table.columns.get(f"{numbered[1]}{int(numbered[2]) - 1}{numbered[3]}") if numbered else None


def _flat(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple) and not isinstance(value, Moment):
        for own in value:
            yield from _flat(own)
    elif value is not None:
        yield value


def _numbers(value: Any) -> Iterator[float]:
    return (own for own in _flat(value) if type(own) in (int, float) and math.isfinite(own))
