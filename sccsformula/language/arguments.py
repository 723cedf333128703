"""Reading the arguments of a call, with errors that point at the one that is wrong."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from sccsformula import limits
from sccsformula.errors import FormulaError, Span, near_miss
from sccsformula.language import ir, parts
from sccsformula.language.arithmetic import Constant, constant
from sccsformula.language.elsewhere import elsewhere
from sccsformula.language.faults import Faults, misspelt
from sccsformula.language.pairing import unpaired
from sccsformula.language.printer import argument_text
from sccsformula.messages import Message, Safe


class _Default(Enum):
    REQUIRED = "required"

    def __repr__(self) -> str:
        return "REQUIRED"


REQUIRED: Any = _Default.REQUIRED


@dataclass(frozen=True)
class Column:
    """A column of the data, or of `table`, which is an extra table or a part of one."""

    name: str
    table: str | None = None
    span: Span | None = field(default=None, compare=False, repr=False)
    # What this use of it needs: "id", "time", "number" or "category", or "" if several would do.
    kind: str = field(default="", compare=False, repr=False, kw_only=True)
    # The columns that it is compared with or taken from. If one of them holds times, so does this one.
    peers: tuple[Column, ...] = field(default=(), compare=False, repr=False, kw_only=True)
    # How the part that holds it is made, or the column itself if no table has it.
    made_by: Derivation | None = field(default=None, compare=False, repr=False, kw_only=True)
    # Whether the data may lack it, as they may `pi`.
    is_optional: bool = field(default=False, compare=False, repr=False, kw_only=True)

    def __str__(self) -> str:
        return (
            f"{parts.title_of(self.table)}${self.name}" if self.table and not self.is_derived else self.name
        )

    @property
    def is_derived(self) -> bool:
        """Whether it is worked out before the analysis, as `any(...)` is. Its name is then its text."""
        return self.made_by is not None and self.made_by.name == self.name

    @property
    def times_from(self) -> Column | None:
        """For `earliest(x)` and `latest(x)`, the times among which it picks."""
        made = self.made_by
        return (
            made.inputs[0] if made and self.is_derived and made.function in ("earliest", "latest") else None
        )

    @property
    def read_columns(self) -> tuple[Column, ...]:
        """Those that are read in one of its rows. An expression has several."""
        return (self,)


class Derivation(NamedTuple):
    """A part of a table, or a column that is worked out from the tables as they are given."""

    node: ir.Node
    # The new column, which is "" for a part, and the table or part that has it.
    name: str
    table: str | None
    # Its condition, or its arguments.
    inputs: tuple[Column, ...]
    # The range of near().
    days: tuple[float, float] | None = None

    @property
    def function(self) -> str:
        return self.node.name if isinstance(self.node, ir.Call) else ""


def all_columns(columns: Iterable[Column]) -> Iterator[Column]:
    """The columns that these read, each after those from which it or its part is made."""
    for column in (own for each in columns for own in each.read_columns):
        if column.made_by:
            yield from all_columns(column.made_by.inputs)
        yield column


def in_given_table(column: Column) -> Column:
    """For a column of a part, that of the whole table."""
    table = parts.source_of(column.table)
    return column if table is column.table else replace(column, table=table, made_by=None)


def given_columns(columns: Iterable[Column]) -> list[Column]:
    """All that must be read from the user's tables to have these columns."""
    return [in_given_table(column) for column in all_columns(columns) if not column.is_derived]


def derivations_of(columns: Iterable[Column]) -> tuple[Derivation, ...]:
    """What must be worked out to have these columns, in an order in which it can be."""
    found: dict[tuple[str, str | None], Derivation] = {}
    for own in (column.made_by for column in all_columns(columns) if column.made_by):
        found.setdefault((own.name, own.table), own)
    return tuple(found.values())


@dataclass(frozen=True)
class Moment:
    """A constant on a time line. Dates are days since 1970-01-01."""

    value: float
    dated: bool
    span: Span | None = field(default=None, compare=False, repr=False)


class Reading(NamedTuple):
    """A call as it was read: the value of each argument by name, and the one name for its spellings."""

    kind: str
    values: dict[str, Any]
    span: Span | None


class Arguments:
    """The arguments of one call. `args[name]` is the value of one that is declared.

    Each of the other readers takes `name=value`, or else the next unnamed argument.
    """

    def __init__(self, call: ir.Call, continuous: bool = False, shares_parts: bool = True) -> None:
        self.call = call
        self.continuous = continuous
        # Whether a plain `rx$days` reads the rows of a part of rx that stands beside it.
        self._shares_parts = shares_parts
        self.unnamed = [node for node in call.arguments if not isinstance(node, ir.Keyword)]
        self.columns: list[Column] = []
        # The one name for all the spellings of this call.
        self.kind = call.name
        # By name: the value of each argument that was read, and the node of each that was given.
        self.values: dict[str, Any] = {}
        self.nodes: dict[str, ir.Node] = {}
        self.declared: frozenset[str] = frozenset()
        self.faults = Faults()
        self._failed: dict[str, FormulaError] = {}
        self._named: dict[str, ir.Keyword] = {}
        self._asked: list[str] = []
        for keyword in (node for node in call.arguments if isinstance(node, ir.Keyword)):
            if self._named.setdefault(keyword.name, keyword) is not keyword:
                self.faults.add(
                    self.error(f"`{keyword.name}=` is given twice.", keyword, code="repeated-argument")
                )

    def __getitem__(self, name: str) -> Any:
        # Whatever depends on a faulty argument stops with that same fault, which is reported once.
        if name in self._failed:
            raise self._failed[name]
        return self.values[name]

    @property
    def reading(self) -> Reading:
        return Reading(self.kind, self.values, self.call.span)

    def settle(self, name: str, value: Any) -> Any:
        """Give an argument the value that counts, where its default or its rounding is worked out."""
        self.values[name] = value
        return value

    def error(
        self, message: str, node: ir.Node | None = None, *, code: str = "invalid-argument"
    ) -> FormulaError:
        fault = Message(code, "{call}(): {_fault}", call=Safe(self.call.name), _fault=Safe(message))
        return FormulaError(fault, self._span(node))

    def conflict(self, message: str) -> FormulaError:
        """For arguments that are each valid, and do not go together."""
        return self.error(message, code="conflicting-options")

    def misspelt(
        self, message: str, node: ir.Node | None, word: str, known: Sequence[str], *, code: str
    ) -> FormulaError:
        return misspelt(f"{self.call.name}(): {message}", self._span(node), word, known, code=code)

    def _span(self, node: ir.Node | None) -> Span | None:
        return (node and node.span) or self.call.span

    def attempt(self, name: str, read: Callable[..., object], *given: Any) -> None:
        """Read the argument `name`, and keep its fault for later."""
        try:
            read(*given)
        except FormulaError as error:
            self._failed[name] = error
            self.faults.add(error)

    def option(self, name: str, read: Callable[[ir.Node], Any], default: Any = None) -> Any:
        """An argument that must be given by name."""
        self._asked.append(name)
        if name in self._named:
            return self._read(name, read, self._named.pop(name).value)
        if default is REQUIRED:
            raise self.missing(name)
        self.values.setdefault(name, default)
        return default

    def take(self, name: str, read: Callable[[ir.Node], Any], default: Any = REQUIRED) -> Any:
        if name in self._named or not self.unnamed:
            return self.option(name, read, default)
        self._asked.append(name)
        return self._read(name, read, self.unnamed.pop(0))

    def _read(self, name: str, read: Callable[[ir.Node], Any], node: ir.Node) -> Any:
        # A term that declares nothing may read several arguments under one name, as `column()` twice does.
        key = name if name not in self.nodes else f"{name}{len(self.nodes) + 1}"
        self.nodes[key] = node
        return self.settle(key, read(node))

    def take_each(self, name: str, read: Callable[[ir.Node], Any], suits: Callable[[ir.Node], bool]) -> None:
        """Read all the unnamed arguments that suit, as a tuple."""
        values: list[Any] = []
        nodes, self.unnamed = self.unnamed, [node for node in self.unnamed if not suits(node)]
        for node in filter(suits, nodes):
            self.attempt(name, lambda node: values.append(read(node)), node)
        self.settle(name, tuple(values))

    def rest(self) -> list[ir.Node]:
        nodes, self.unnamed = self.unnamed, []
        if nodes:
            self.settle("rest", tuple(nodes))
        return nodes

    def missing(self, name: str) -> FormulaError:
        message = f"the argument `{name}` is missing."
        slips = [word for word in self._named if word not in self.declared and near_miss(name, [word])]
        if not slips:
            return self.error(message, code="missing-argument")
        # The misspelt option is this same fault.
        del self._named[slips[0]]
        return self.misspelt(
            f"{message} Did you mean `{name}=`?", None, slips[0], [name], code="missing-argument"
        )

    def refuse_unread(self) -> None:
        """Refuse whatever no reader has taken."""
        for name, keyword in self._named.items():
            known = f" It takes {', '.join(f'{n}=' for n in self._asked)}." if self._asked else ""
            hint = elsewhere(name) or near_miss(name, self._asked, "`{}=`") or known
            message = f"there is no option `{name}`.{hint}"
            self.faults.add(self.misspelt(message, keyword, name, self._asked, code="unknown-option"))
        for node in self.unnamed:
            self.faults.add(self.error("this argument is one too many.", node, code="extra-argument"))
        if self._named or self.unnamed:
            self.faults.raise_all()

    def column(self, name: str = "column", default: Any = REQUIRED) -> Column:
        """A column of times."""
        return self.take(name, lambda node: self.as_column(node, "time"), default)

    def length(self, name: str, default: Any = REQUIRED) -> float:
        """A length of time above zero, in days."""
        return self.take(name, self.as_length, default)

    def number(self, name: str, default: Any = REQUIRED) -> float:
        return self.take(name, self.as_number, default)

    def word(self, name: str, choices: Sequence[str], default: Any = REQUIRED) -> str:
        return self.take(name, lambda node: self.as_word(node, choices), default)

    def as_column(self, node: ir.Node, kind: str = "", peers: tuple[Column, ...] = ()) -> Column:
        if (column := column_of(node)) is None:
            raise self.error("a column name is needed here.", node)
        made_by = None
        if not isinstance(node, ir.Name | ir.Member):
            from sccsformula.language.derived import read_derivation

            made_by = read_derivation(self, node)
        table = self._rows_meant(column.table, node)
        self.columns.append(replace(column, table=table, kind=kind, peers=peers, made_by=made_by))
        return self.columns[-1]

    @functools.cached_property
    def _parts(self) -> dict[str, list[parts.TablePart]]:
        return parts.parts_in(self.call.arguments) if self._shares_parts else {}

    def nested(self, call: ir.Call) -> Arguments:
        """The arguments of a call inside this one, whose plain columns read the same parts."""
        inner = Arguments(call, self.continuous)
        inner._parts = self._parts
        return inner

    def _rows_meant(self, table: str | None, node: ir.Node) -> str | None:
        beside = self._parts.get(table, []) if table else []
        if len(beside) > 1:
            written = parts.on_part(node, beside[0])
            message = f"{node} stands beside several parts of '{table}'. Say which it reads: {written}."
            raise self.error(message, node, code="wrong-table")
        return beside[0] if beside else table

    def one_table(self, node: ir.Node | None = None, columns: Sequence[Column] | None = None) -> str | None:
        """The table on whose rows these columns, or all so far, are read. None is the data."""
        own = self.columns if columns is None else columns
        tables = list(dict.fromkeys(column.table for column in own if column.table))
        if len(tables) > 1:
            raise unpaired(self.call, tables[0], tables[1], node)
        return tables[0] if tables else None

    def as_number(self, node: ir.Node) -> float:
        if (number := constant(node)) is None or not number.is_plain:
            raise self.error("a plain number is needed here.", node)
        return number.value

    def as_count(self, node: ir.Node, least: int = 1) -> int:
        value = self.as_number(node)
        if value != int(value) or not least <= value <= limits.MAX_DAY:
            raise self.error(f"a whole number from {least} to {limits.MAX_DAY:,} is needed here.", node)
        return int(value)

    def as_days(self, node: ir.Node) -> float:
        """A signed number of days. In whole days, only a length in weeks or years may have a fraction."""
        return self.days_of(constant(node), node)

    def days_of(self, days: Constant | None, node: ir.Node) -> float:
        """The rules of `as_days`, for a constant that is worked out from `node`."""
        if days is None or days.dated or days.power < 0:
            raise self.error("a number of days is needed here, such as 42, 6w or 1y.", node)
        if abs(days.value) > limits.MAX_DAY:
            raise self.error(f"times are limited to {limits.MAX_DAY:,} days.", node)
        if not (self.continuous or days.rounds) and days.value != int(days.value):
            message = "time is in whole days; write years as 1.5y, or add `+ time(continuous)` for fractions."
            raise self.error(message, node, code="fraction-of-a-day")
        return days.value

    def as_length(self, node: ir.Node) -> float:
        days = self.as_days(node)
        if days <= 0 or (days < 1 and not self.continuous):
            raise self.error("the length must be above zero.", node)
        return days

    def as_moment(self, node: ir.Node) -> Moment:
        time = constant(node)
        days = self.days_of(time._replace(dated=False) if time else None, node)
        return Moment(days, bool(time and time.dated), node.span)

    def as_cuts(self, node: ir.Node) -> list[Moment]:
        """Rising times, each the first day of a group."""
        if isinstance(node, ir.Call) and node.name in ("c", "seq"):
            raise self.error(
                "a list is written in square brackets, as [427, 488]; even steps are every=.", node
            )
        self._refuse_bare_years(node)
        cuts = [self.as_moment(item) for item in items(node)]
        for before, cut, item in zip(cuts, cuts[1:], items(node)[1:], strict=False):
            if cut.dated != before.dated or cut.value <= before.value:
                raise self.error("cuts must rise, all days or all dates.", item)
        return [Moment(self.first_day(cut.value), cut.dated, cut.span) for cut in cuts]

    def _refuse_bare_years(self, node: ir.Node) -> None:
        """Cuts such as 1.25 are more likely years than fractions of a day."""
        bare = [item for item in items(node) if isinstance(item, ir.Number) and not item.unit]
        if self.continuous or all(number.value % 1 == 0 for number in bare):
            return
        years = ir.List(tuple(replace(own, unit="y") if own in bare else own for own in items(node)))
        fault = Message(
            "fraction-of-a-day",
            "{call}(): cuts are whole days. For years write {rewritten}, and for fractions of a day add "
            "`+ time(continuous)`.",
            call=Safe(self.call.name),
            written=Safe(node),
            rewritten=Safe(years),
        )
        raise FormulaError(fault, self._span(node))

    def as_word(self, node: ir.Node, choices: Sequence[str]) -> str:
        word = node.name if isinstance(node, ir.Name) else node.value if isinstance(node, ir.Text) else ""
        if word not in choices:
            message = f"this must be one of {', '.join(choices)}.{near_miss(word, choices)}"
            raise self.misspelt(message, node, word, choices, code="unknown-choice")
        return word

    def as_flag(self, node: ir.Node) -> bool:
        return self.as_word(node, ("true", "false", "TRUE", "FALSE", "True", "False")).lower() == "true"

    def as_label(self, node: ir.Node) -> str | float:
        match node:
            case ir.Name(text) | ir.Text(text) | ir.Date(text):
                return text
        return self.as_number(node)

    def first_day(self, days: float) -> float:
        """The first whole day at or after `days`; in continuous time, `days` itself."""
        return days if self.continuous or math.isinf(days) else math.ceil(days)

    def last_day(self, days: float) -> float:
        return days if self.continuous or math.isinf(days) else math.floor(days)


def column_of(node: ir.Node) -> Column | None:
    """The column that `node` stands for, if it is no mere expression."""
    match node:
        case ir.Name(name):
            return Column(name, None, node.span)
        case ir.Member(table, name):
            return Column(name, table, node.span)
        case ir.Part(column=name):
            return Column(name, parts.TablePart.of(node), node.span)
    return Column(argument_text(node), parts.table_of(node), node.span) if parts.is_derived(node) else None


def items(node: ir.Node) -> tuple[ir.Node, ...]:
    """The items of a list; anything else is a list of one."""
    return node.items if isinstance(node, ir.List) else (node,)
