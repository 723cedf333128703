"""The parts of a model as phrases, for the methods, the diagram and the flow of people."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from sccsformula.data.attrition import Exclusion
from sccsformula.designs.description import CallDescription, described
from sccsformula.designs.registry import design_of
from sccsformula.language import ir
from sccsformula.language.arithmetic import anchored
from sccsformula.language.expressions import node_of
from sccsformula.language.parser import parse_argument, parse_formula
from sccsformula.language.tree import map_children, walk
from sccsformula.messages import counted, restated
from sccsformula.plan.levels import Level
from sccsformula.presentation.labels import UserLabels
from sccsformula.presentation.words import Words

_EXTREMES = {"min": "earlier", "pmin": "earlier", "max": "later", "pmax": "later"}
_MONTHS = "January February March April May June July August September October November December"


def listed(items: Iterable[str], last: str = "and") -> str:
    *first, final = list(items) or [""]
    if any("," in item for item in first):
        return f"{'; '.join(first)}; {last} {final}"
    return f"{', '.join(first)} {last} {final}" if first else final


def days(number: float) -> str:
    return counted(number, "day")


def several(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else () if value is None else (value,)


def offset_from(moment: Any) -> tuple[str, float] | None:
    """The column and the days of a time such as `vac$date + 28`."""
    node = parse_argument(str(moment))
    if isinstance(node, ir.Name | ir.Member | ir.Part):
        return str(moment), 0.0
    found = anchored(node)
    if found and isinstance(found[0], ir.Name | ir.Member | ir.Part):
        return str(found[0]), float(found[1].value)
    return None


def _replaced(text: str, names: Mapping[str, str]) -> str:
    found = sorted((name for name in names if name in text), key=len, reverse=True)
    return re.sub("|".join(map(re.escape, found)), lambda name: names[name[0]], text) if found else text


def _without_parts(node: ir.Node) -> ir.Node:
    return (
        ir.Member(node.table, node.column)
        if isinstance(node, ir.Part)
        else map_children(node, _without_parts)
    )


class Phrases:
    """A model's description, with words for what is in it."""

    def __init__(
        self, formula: str, labels: Mapping[str, Any] | None = None, levels: Iterable[Level] = ()
    ) -> None:
        self.formula = formula
        self.design = design_of(parse_formula(formula))
        self.model = described(self.design)
        self.words = Words(formula, UserLabels(labels))
        self.parts = self.model.design.parts
        self.is_continuous = self.design.model.continuous
        self._levels = {
            name: self.words.level(level) for level in levels for name in (level.name, level.label) if name
        }

    def with_levels(self, text: str) -> str:
        """`text` with words for the names of coefficients. A formula in it stays as it is."""
        return _replaced(text, {name: words for name, words in self._levels.items() if name.endswith("]")})

    def renamed(self, text: str) -> str:
        """A cell or a caption, with words for the coefficients, exposures and terms that it names."""
        names = {str(own): self.name(node_of(own)) for own in self.design.model.columns}
        for exposure in self.design.model.exposures:
            names |= dict.fromkeys((exposure.title, exposure.text), self.words.exposure(exposure.title))
        names |= self._levels
        # A plain name could be any word of a sentence.
        marked = {name: words for name, words in names.items() if not name.replace(" ", "").isalnum()}
        text = names.get(text) or _replaced(text, marked)
        for name in (term.arguments["name"] for term in self.model.terms if "series" in term.arguments):
            if (label := self.words.exposure(name)).lower() not in text.lower():
                text = label.join(re.split(rf"\b{re.escape(name)}\b", text, flags=re.IGNORECASE))
        return text

    def parts_of(self, *kinds: str) -> list[CallDescription]:
        return [part for part in self.parts if part.kind in kinds]

    def name(self, column: Any) -> str:
        """Of a column, an expression or a condition, as a formula writes it."""
        node = parse_argument(str(column))
        # An option of an exposure is read in the exposure's own rows, whatever the study wrote.
        is_whole = isinstance(node, ir.Part)
        label = None if is_whole else self.words.labels.get(_without_parts(node))
        words = label or self.words.condition(node)
        own = (part for part in walk(node) if isinstance(part, ir.Member | ir.Part))
        return _replaced(words, {str(part): self._operand(part) for part in own})

    def _operand(self, column: ir.Member | ir.Part) -> str:
        return (
            self.words.condition(column) if isinstance(column, ir.Member) else self.words.name(column.column)
        )

    @property
    def outcome(self) -> str:
        """As it stands inside a sentence. A label keeps its own capitals."""
        text = self.words.outcome
        is_label = any(text.startswith(label) for label in self.words.labels.texts.values())
        return text if is_label or not text.partition(" ")[0].istitle() else text[0].lower() + text[1:]

    def exposure(self, term: CallDescription) -> str:
        own = (own for own in self.design.model.exposures if own.term.span == term.span)
        if exposure := next(own, None):
            return self.words.exposure(exposure.title)
        return listed(map(self.name, several(term.arguments.get("column"))), "or")

    def moment(self, moment: Any) -> str:
        if not isinstance(moment, str):
            return f"{'time' if self.is_continuous else 'day'} {moment:g}"
        match parse_argument(moment):
            case ir.Date(text):
                year, month, day = map(int, text.split("-"))
                return f"{day} {_MONTHS.split()[month - 1]} {year}"
            case ir.Call(name, arguments) if name in _EXTREMES:
                return f"the {_EXTREMES[name]} of {listed(self.moment(str(own)) for own in arguments)}"
        if (found := offset_from(moment)) is None:
            return self.name(moment)
        column, shift = found
        side = "after" if shift > 0 else "before"
        return f"{days(abs(shift))} {side} {self.name(column)}" if shift else self.name(column)

    def period(self, part: CallDescription) -> str:
        first, last = (part.arguments[end] for end in ("start", "end"))
        starts, ends = offset_from(first), offset_from(last)
        if starts and ends and starts[0] == ends[0] and starts[1] >= 0:
            return f"days {starts[1]:g} to {ends[1]:g} after {self.name(starts[0])}"
        return f"the period from {self.moment(first)} to {self.moment(last)}"

    def observation(self) -> str:
        """Empty where rows give the time, or where calendar strata may stand in for the columns."""
        if not (given := self.parts_of("obs")):
            return ""
        if given[0].span is None:
            has_default = getattr(self.design.model.response, "default_period", None)
            return "" if has_default else "from the start to the end of their follow-up"
        first, last = given[0].arguments.values()
        return f"from {self.moment(first)} to {self.moment(last)}"

    def window(self, first: Any, last: Any) -> str:
        return self.words.window(f"{first}:{last}")

    def strata(self) -> str:
        found = []
        for own in (part.arguments for part in self.parts_of("strata")):
            found += [{"weekday": "day of the week"}.get(period, period) for period in own["periods"]]
            found += [f"period of {days(own['every'])}"] if own["every"] else []
            found += ["period between given cuts"] if own["cuts"] else []
            found += map(self.name, own["columns"])
        found += ["period" for part in self.parts_of("within") if part.arguments["strata"]]
        return listed(found)

    def loss(self, loss: Exclusion) -> Exclusion:
        """With words in place of the parts of the formula that its reason quotes."""
        reason = restated(loss.reason)
        quoted = {str(call): call for call in self.design.model.parts.listed}
        call = next((quoted[text] for text in map(str, reason.fields.values()) if text in quoted), None)
        part = next((own for own in self.parts if call and own.span == call.span), None)
        if part and part.kind in ("within", "without", "where"):
            if part.kind == "where":
                words = f"the criterion “{self.name(part.arguments['condition'])}”"
            else:
                words = self.period(part)
            wording = _REASONS.get((reason.code, part.kind))
            reason = restated(wording.format(words) if wording else reason.replace(str(call), words))
        return loss._replace(reason=restated(reason, code=restated(loss.reason).code))


_REASONS = {
    ("where-false", "where"): "{} is not met",
    ("time-limit", "without"): "in {}",
    ("no-time-left", "within"): "never observed in {}",
    ("no-time-left", "without"): "observed only in {}",
}
