"""A model's outcome, exposures and levels in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sccsformula.designs.registry import read_model
from sccsformula.errors import FormulaError
from sccsformula.language import ir
from sccsformula.language.expressions import node_of
from sccsformula.language.parser import as_formula
from sccsformula.language.printer import argument_text
from sccsformula.plan.levels import Level
from sccsformula.plan.model import Model
from sccsformula.presentation.labels import UserLabels, capitalised

_WINDOWS = {
    "none": "outside the risk windows",
    "pre": "pre-exposure period",
    "overlap": "both pre-exposure and at risk",
}
_COMPARISONS = {
    "==": "",
    "!=": "other than ",
    "<": "below ",
    "<=": "at most ",
    ">": "above ",
    ">=": "at least ",
}
# Columns whose names say less than that of their table.
_OF_TIME = ("date", "day", "time", "start")
_SPELT_OUT = {"expo": "exposure", "dob": "date of birth"}


class Words:
    def __init__(
        self, formula: str | ir.Formula, labels: Mapping[Any, Any] | UserLabels | None = None
    ) -> None:
        self.labels, self.formula = UserLabels(labels), as_formula(formula)
        self.model: Model | None = None
        try:
            self.model = read_model(self.formula)
        except FormulaError:
            # A loaded fit may have a term of somebody's own, which is not registered here.
            return

    @property
    def outcome(self) -> str:
        """From the conditions on the table of events, or else from its part or its column."""
        event = self.formula.response
        if isinstance(event, ir.Call):
            named = (node.value if isinstance(node, ir.Keyword) else node for node in event.arguments[:1])
            event = next(named, event) if event.name == "counts" else ir.Name("event")
        conditions = self.model.selection.conditions if self.model else ()
        own = [node_of(c) for c in conditions if isinstance(event, ir.Member) and c.table == event.table]
        return capitalised(", ".join(self.condition(node, bare=True) for node in own) or self._column(event))

    def name(self, name: str) -> str:
        """Of a column, as a formula writes it."""
        table, _, column = name.rpartition("$")
        return self._column(ir.Member(table, column) if table else ir.Name(column))

    def _column(self, node: ir.Node) -> str:
        match node:
            case ir.Name(name):
                return self.labels.get(name) or _SPELT_OUT.get(name) or self.labels.column(name)
            case ir.Member(table, column):
                return self.labels.get(node) or self.labels.column(table if column in _OF_TIME else column)
            case ir.Part():
                return self.labels.column(node.title) if node.title else self.condition(node.condition, True)
        return self.labels.get(argument_text(node)) or argument_text(node)

    def condition(self, node: ir.Node, bare: bool = False) -> str:
        """With `bare`, a value that is a word stands without its column."""
        if given := self.labels.get(argument_text(node)):
            return given
        match node:
            case ir.Binary(
                "<" | ">" as sign, ir.Member(_, column) | ir.Part(_, _, column) as left, right
            ) if column in _OF_TIME:
                return f"{self._operand(left)} {'before' if sign == '<' else 'after'} {self._operand(right)}"
            case ir.Binary("==", ir.Name(column) | ir.Member(_, column), ir.Text(value)):
                return (
                    self.labels.value(column, value)
                    if bare and value.isalpha()
                    else self.group(column, value)
                )
            case ir.Binary("&" | "|" as sign, left, right):
                sides = (
                    f"({self.condition(side, bare)})"
                    if isinstance(side, ir.Binary) and side.operator in {"&", "|"} - {sign}
                    else self.condition(side, bare)
                    for side in (left, right)
                )
                return (" and " if sign == "&" else " or ").join(sides)
            case ir.Binary(sign, left, right) if sign in _COMPARISONS:
                return f"{self._operand(left)} {_COMPARISONS[sign]}{self._operand(right)}"
            case ir.Call("isin", (column, ir.Member(table, _))):
                return f"{self._operand(column)} listed in {self.labels.column(table)}"
            case ir.Call("isin" | "startsWith" as test, (column, *values)):
                verb = "" if test == "isin" else "starting with "
                return f"{self._operand(column)} {verb}{self._operand(ir.List(tuple(values)))}"
            case ir.Unary("!", ir.Call("any", (inner,))):
                return f"no record with {self.condition(inner)}"
            case ir.Call("any", (inner,)):
                return f"a record with {self.condition(inner)}"
        return self._column(node)

    def _operand(self, node: ir.Node) -> str:
        match node:
            case ir.List(items):
                return " or ".join(map(self._operand, items))
            case ir.Text(value):
                return self.labels.get(value) or value
            case ir.Member(_, column) | ir.Part(_, _, column) if column in _OF_TIME:
                return f"{self._column(node)} {column}"
        return self._column(node)

    def exposure(self, title: str) -> str:
        if given := self.labels.get(title):
            return given
        own = next((own for own in self.model.exposures if own.title == title), None) if self.model else None
        if own is None or own.source.term or own.options("name"):
            return title
        text = " or ".join(self._column(node_of(column)) for column in own.source.starts)
        return f"{text} ({self.condition(node_of(own.source.where))})" if own.source.where else text

    def window(self, window: str) -> str:
        """Of the field `window` of a level."""
        first, colon, last = window.partition(":")
        if self.labels.get(window) or not colon:
            return self.labels.get(window) or _WINDOWS.get(window, window)
        if first.startswith("stop"):
            first, last = (edge.removeprefix("stop").removeprefix("+") or "0" for edge in (first, last))
            return f"{self.window(f'{first}:{last}')} after the end of exposure"
        if last.startswith("stop"):
            days = last.removeprefix("stop")
            beyond = f"{days[1:]} days {'after' if days[0] == '+' else 'before'} " if days else ""
            return "while exposed" if window == "0:stop" else f"day {first} to {beyond}the end of exposure"
        if last == "inf":
            return f"day {first} onwards"
        return f"day {first}" if first == last else f"days {first} to {last}"

    def group(self, column: str, value: str) -> str:
        """A level that has a label stands alone. An empty one is that of a number."""
        if given := self.labels.get(f"{column}={value}", value):
            return given
        name, terms = self.name(column), self.model.terms if self.model else ()
        read = (term.as_read.values for term in terms)
        cuts = next((own["cuts"] for own in read if own.get("cuts") and own.get("name") == column), None)
        if cuts is None or not value:
            return f"{name} {value}".strip()
        below, above = ("before", "later") if cuts[0].dated else ("under", "more")
        value = value.replace("-01-01", "").replace("<", f"{below} ").replace("+", f" or {above}")
        return f"{'born' if name == _SPELT_OUT['dob'] else name} {value}"

    def level(self, level: Level) -> str:
        if given := self.labels.get(level.name, level.label):
            return given
        each = level.of_each_exposure()
        shared = [group for group in level.groups if all(group in own.groups for own in each)]
        parts = [self.group(*group) for group in shared]
        if level.exposure:
            parts.append(" and ".join(self._exposed(own, bool(shared)) for own in each))
        return capitalised(", ".join(parts) or level.label or level.name)

    def _exposed(self, level: Level, has_groups: bool) -> str:
        parts = [self.group(*pair) for pair in level.by]
        if level.dose:
            parts.append(f"dose {level.dose.replace('+', ' or later')}")
        exposures = self.model.exposures if self.model else []
        # An only exposure goes without saying, unless it was given a name or nothing else is said.
        is_implied = len(exposures) == 1 and not exposures[0].options("name")
        if not (is_implied and (parts or has_groups or level.window in _WINDOWS)):
            parts.insert(0, self.exposure(level.exposure))
        return ", ".join([*parts, self.window(level.window)])
