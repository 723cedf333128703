"""The read-only face of the model that a design plans: its values as they were read, as plain data."""

from __future__ import annotations

import functools
import json
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from sccsformula.designs.registry import design_of, variant_of
from sccsformula.errors import FormulaError, Span
from sccsformula.language import ir
from sccsformula.language.arguments import Column, Moment, Reading
from sccsformula.language.arithmetic import constant, date_text
from sccsformula.language.expressions import node_of
from sccsformula.language.parser import as_formula
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import map_children
from sccsformula.language.values import as_node
from sccsformula.plan.column_kinds import column_kinds
from sccsformula.plan.model import Model
from sccsformula.terms.registry import Term

if TYPE_CHECKING:
    from sccsformula.designs.base import Design

FORMAT_VERSION = 1


class NamedValues(Mapping[str, Any]):
    """A mapping that cannot be changed, and so can be hashed."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


@dataclass(frozen=True)
class CallDescription:
    """A response, a penalty or a part of a design. A default part has no `span`."""

    kind: str
    arguments: Mapping[str, Any]
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class TermDescription(CallDescription):
    role: str = field(kw_only=True)


@dataclass(frozen=True)
class EffectDescription:
    """A main effect, or an interaction of several terms."""

    terms: tuple[TermDescription, ...]
    # In the additive model, whether it is the same at all times.
    constant: bool = False


@dataclass(frozen=True)
class PenaltyDescription(CallDescription):
    effects: tuple[EffectDescription, ...] = field(kw_only=True)


@dataclass(frozen=True)
class DesignDescription:
    """`kind` is the first word, such as "case", and `variant` any word that changes the likelihood."""

    kind: str
    variant: str | None
    title: str
    parts: tuple[CallDescription, ...]


class ColumnDescription(NamedTuple):
    """`table` is None for the data itself."""

    table: str | None
    name: str
    kind: str


@dataclass(frozen=True, eq=False, repr=False)
class ModelDescription:
    """What `sf.model` gives."""

    response: CallDescription
    terms: tuple[TermDescription, ...]
    effects: tuple[EffectDescription, ...]
    penalties: tuple[PenaltyDescription, ...]
    intercept: bool
    design: DesignDescription
    columns: tuple[ColumnDescription, ...]

    @property
    def interactions(self) -> tuple[EffectDescription, ...]:
        return tuple(effect for effect in self.effects if len(effect.terms) > 1)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data. Positions are left out, and lists are sorted, so equal models give the same."""
        return {"format": "sccsformula-model", "version": FORMAT_VERSION, **_json(self)}

    @functools.cached_property
    def _identity(self) -> str:
        return _key(self.to_dict())

    def __repr__(self) -> str:
        terms = ", ".join(term.kind for term in self.terms) or "no terms"
        return f"<Model of {terms}, in the {self.design.title}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelDescription) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def model(formula: str | ir.Formula) -> ModelDescription:
    """Give what a formula means, without reading any data.

    Parameters
    ----------
    formula
        Text, or a tree from `parse`. One that is not a valid model raises a `FormulaError`.

    Returns
    -------
    ModelDescription
        It is immutable, and two spellings of one model are equal. Each of its `terms` has a `kind`, a
        `role`, `arguments` and a `span`. The `design` has a `kind`, a `variant` and `parts`. Each of the
        `columns` has a `table`, a `name` and a `kind`. It also has the `response`, the `effects`, the
        `interactions`, the `penalties`, the `intercept` and `to_dict()`.

    Examples
    --------
    >>> model = sf.model("event ~ age(6) + diag(6w) | case(id)")
    >>> model.terms[1].arguments
    {'delta': 42, 'kernel': 'band', 'method': 'pairs'}
    >>> model == sf.model("event ~ diag(delta=42) + age(2 * 3) | obs(start, end) + case(id)")
    True
    """
    return described(design_of(as_formula(formula)))


def described(design: Design) -> ModelDescription:
    model = design.model
    terms = {
        term: TermDescription(term.as_read.kind, _arguments(term.as_read), term.span, role=term.role)
        for term in model.terms
    }
    effects = []
    penalised: dict[Term, list[EffectDescription]] = {}
    for product in model.products:
        effects.append(EffectDescription(tuple(terms[term] for term in product.factors), product.constant))
        if product.penalty:
            penalised.setdefault(product.penalty, []).append(effects[-1])
    ids = _joining_ids(model)
    every = column_kinds([*model.used_columns, *ids])
    kinds = {column: every[column] for column in (*model.columns, *ids)}
    return ModelDescription(
        response=_call(model.parts.readings[model.formula.response]),
        terms=tuple(terms.values()),
        effects=tuple(effects),
        penalties=tuple(
            PenaltyDescription("penalize", _arguments(own.as_read), own.span, effects=tuple(held))
            for own, held in penalised.items()
        ),
        intercept=model.intercept and not design.self_controlled,
        design=DesignDescription(model.base, variant_of(model), design.title, _parts(model)),
        columns=tuple(ColumnDescription(column.table, column.name, kind) for column, kind in kinds.items()),
    )


def _parts(model: Model) -> tuple[CallDescription, ...]:
    readings = model.parts.readings
    written = [_call(readings.get(call, Reading(call.name, {}, call.span))) for call in model.parts.listed]
    unwritten = (
        own for node, own in readings.items() if node not in (model.formula.response, *model.parts.listed)
    )
    scale = Reading("time", {"scale": "continuous" if model.continuous else "days"}, None)
    return tuple(dict.fromkeys([*written, *map(_call, (*unwritten, scale))]))


def _call(reading: Reading) -> CallDescription:
    return CallDescription(reading.kind, _arguments(reading), reading.span)


def _arguments(reading: Reading) -> NamedValues:
    return NamedValues({name: _data(value) for name, value in reading.values.items()})


def _data(value: Any) -> Any:
    """Numbers, text, and tuples and mappings of these. A class of values says which it is by `as_data`."""
    if hasattr(value, "as_data"):
        return _data(value.as_data())
    match value:
        case None | bool() | str():
            return value
        case numbers.Real():
            return int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
        case Moment():
            return _moment(value)
        case Column():
            return _data(node_of(value))
        case ir.Node():
            return argument_text(_simplified(value))
        case Reading():
            return _call(value)
        case Mapping():
            return NamedValues({str(name): _data(own) for name, own in value.items()})
        case list() | tuple():
            return tuple(map(_data, value))
    return str(value)


def _moment(moment: Moment) -> Any:
    if not moment.dated:
        return _data(moment.value)
    day, fraction = divmod(moment.value, 1)
    return f"{date_text(day)} + {fraction}" if fraction else date_text(day)


def _simplified(node: ir.Node) -> ir.Node:
    """With its constants worked out, and without an `I()` that changes nothing."""
    try:
        value = constant(node)
    except FormulaError:
        # Among columns, 1 / 0 is infinite.
        value = None
    if value is not None and not value.dated:
        return as_node(_data(value.value))
    if value is not None and value.value % 1 == 0:
        return ir.Date(date_text(value.value))
    match node:
        # I(x) is a number, where a bare x may be a factor.
        case ir.Call("I", (inner,)) if not isinstance(inner, ir.Name | ir.Keyword):
            return _simplified(inner)
    return map_children(node, _simplified)


def _joining_ids(model: Model) -> list[Column]:
    """An extra table other than a series says whose each row is, in a column named as the id."""
    tables = dict.fromkeys(
        c.table for c in model.columns if c.table not in (None, *model.selection.series_tables)
    )
    return [Column(model.id.name, table, kind="id") for table in tables if model.id in model.columns]


def _json(value: Any) -> Any:
    if isinstance(value, ColumnDescription):
        return value._asdict()
    if is_dataclass(value):
        own = {part.name: getattr(value, part.name) for part in fields(value) if part.compare}
        # The order of arguments' values has a meaning, and that of terms, effects and parts has none.
        return {name: _sorted(part) if isinstance(part, tuple) else _json(part) for name, part in own.items()}
    if isinstance(value, Mapping):
        return {name: _json(part) for name, part in value.items()}
    if isinstance(value, tuple):
        return [_json(part) for part in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _sorted(parts: tuple[Any, ...]) -> list[Any]:
    return sorted(map(_json, parts), key=_key)


def _key(content: Any) -> str:
    return json.dumps(content, sort_keys=True)
