"""Expressions on columns, checked without data. `data/expressions.py` works out their values."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import cast

from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir, parts
from sccsformula.language.arguments import Arguments, Column, column_of, items
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import summands, walk

ROUNDINGS = ("floor", "ceiling", "round")
TRANSFORMS = ("I", "log", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", *ROUNDINGS)
ROW_EXTREMES = ("min", "max", "pmin", "pmax")
# Each of these gives one of its values, and so a date if they are dates.
PICKS = (*ROW_EXTREMES, *parts.CHOICES)
FUNCTIONS = (*TRANSFORMS, *PICKS, *parts.CODE_TESTS, *parts.PER_PERSON, "near", "is.na", "scale")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
TRUTH = {"true": 1.0, "TRUE": 1.0, "false": 0.0, "FALSE": 0.0}
_MOST_DIGITS = 15
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Expression(Column):
    """A column that is worked out from others, for each row of `table`. Its name is its text."""

    node: ir.Node = field(kw_only=True)
    # The columns that it reads: at least one of `table`, and perhaps some of the data.
    inputs: tuple[Column, ...] = field(kw_only=True)
    # Whether a time that falls within a day, as a birthday plus 18y does, is the last day of a period.
    is_last_day: bool = field(default=False, kw_only=True)

    def __str__(self) -> str:
        return self.name

    @property
    def read_columns(self) -> tuple[Column, ...]:
        return self.inputs


def node_of(column: Column) -> ir.Node:
    """A column or an expression as it is written in a formula."""
    if isinstance(column, Expression):
        stands_beside = isinstance(column.table, parts.TablePart) and not parts.parts_in([column.node])
        return (
            parts.on_part(column.node, cast(parts.TablePart, column.table)) if stands_beside else column.node
        )
    if column.made_by and column.is_derived:
        return column.made_by.node
    return parts.member(column.table, column.name)


def read_expression(
    args: Arguments,
    node: ir.Node,
    extra_tables: bool = False,
    kind: str = "number",
    peers: tuple[Column, ...] = (),
) -> list[Column]:
    """Check an expression, and give the columns that must be filled in for it to have a value.

    `kind` and `peers` say what is wanted of its value, as those of a `Column` do.
    """

    def read(*nodes: ir.Node, kind: str = "number", peers: tuple[Column, ...] = ()) -> list[Column]:
        return [column for each in nodes for column in read_expression(args, each, extra_tables, kind, peers)]

    def error(message: str) -> FormulaError:
        return args.error(message, node, code="invalid-expression")

    match node:
        case ir.Name(name) if name in TRUTH:
            return []
        case ir.Name("pi"):
            args.columns.append(Column("pi", None, node.span, kind=kind, peers=peers, is_optional=True))
            return args.columns[-1:]
        case _ if parts.is_column(node):
            column = args.as_column(node, kind, peers)
            if column.table and not extra_tables:
                advice = (
                    f"Use env() for a shared series, and where() or expo(by=) for the rows of "
                    f"'{column.table}'. For one value of each person, write any(), count(), "
                    "earliest() or latest()."
                )
                raise error(f"a covariate must be a column of the data. {advice}")
            return [column]
        case ir.Number() | ir.Date():
            return []
        case ir.Unary(_, operand):
            return read(operand)
        case ir.Sum():
            return [
                column
                for operand, own, beside in _summand_kinds(node, kind, peers)
                for column in read(operand, kind=own, peers=beside)
            ]
        case ir.Binary("==" | "!=", tested, ir.Text()) if parts.is_column(tested):
            return read(tested, kind="category")
        case ir.Binary("==" | "!=", ir.Text(), tested) if parts.is_column(tested):
            return read(tested, kind="category")
        case ir.Binary(operator, left, right) if operator in COMPARISONS and not _has_text(left, right):
            return read(left, right, kind=_kind_together(left, right), peers=_anchors(left, right))
        case ir.Binary("/", ir.Sum(_, signs) as left, right) if "-" in signs and _is_length(right):
            return read(left, kind="time")
        case ir.Binary(operator, left, right) if operator != ":" and not _has_text(left, right):
            return read(left, right)
        case ir.Call("is.na", (tested,)) if parts.is_column(tested):
            read(tested, kind="")
            return []
        case ir.Call("isin", (tested, listed)) if _is_list_test(tested, listed):
            return read(tested, kind="category" if _has_text(*items(listed)) else "number")
        case ir.Call("isin"):
            raise error(
                'write a column and a list of texts or of numbers: isin(x, ["a", "b"]). '
                "For a list in a table, write isin(x, codes$code)."
            )
        case ir.Call("startsWith", (tested, listed)) if _is_list_test(tested, listed) and _has_text(
            *items(listed)
        ):
            return read(tested, kind="category")
        case ir.Call("startsWith"):
            raise error(
                'write a column and codes in quotes: startsWith(x, "I21") or startsWith(x, ["I21", "410"]). '
                "For a list in a table, write startsWith(x, codes$code)."
            )
        case ir.Call(name, arguments) if name in parts.CHOICES:
            if any(isinstance(each, ir.Keyword) for each in arguments) or not _has_enough(node):
                form = (
                    "ifelse(test, yes, no)" if name == "ifelse" else "coalesce(x, y), with two or more values"
                )
                raise error(f"write {form}.")
            needed = read(arguments[0]) if name == "ifelse" else []
            values = parts.choices(node)
            read(
                *values,
                kind="time" if kind == "time" else _kind_together(*values),
                peers=(*peers, *_anchors(*values)),
            )
            return needed
        case ir.Call("round", (argument, _)):
            digits_of(args, node)
            return read(argument)
        case ir.Call(name, arguments) if name in ROW_EXTREMES:
            if len(arguments) < 2 or any(isinstance(each, ir.Keyword) for each in arguments):
                reason = "goes by row and skips empty cells, so it takes two or more values and no option"
                raise error(f"{name}() {reason}.")
            own = "time" if kind == "time" else _kind_together(*arguments)
            read(*arguments, kind=own, peers=(*peers, *_anchors(*arguments)))
            return []
        case ir.Call(name, (argument,)) if name in ("I", *ROUNDINGS) and kind in ("time", "number"):
            return read(argument, kind=kind, peers=peers)
        case ir.Call(name, (argument,)) if name in TRANSFORMS or name == "scale":
            return read(argument, peers=peers)
        case ir.Call("last"):
            raise error(
                "last() changes from day to day, so it stands only in the numbers of a covariate. For "
                "groups, write cut(last(...), [...]); for an effect in each, "
                "cut(last(...), [...]) / expo(...)."
            )
        case ir.Call(name):
            hint = (
                near_miss(name, FUNCTIONS, "{}()") if name not in FUNCTIONS else " This one takes one value."
            )
            message = f"the functions allowed here are {', '.join(FUNCTIONS)}.{hint}"
            known = () if name in FUNCTIONS else FUNCTIONS
            raise args.misspelt(message, node, name, known, code="invalid-expression")
    raise error(f"this is not arithmetic or a comparison of columns and numbers.{quoted_date_hint(node)}")


def _has_enough(call: ir.Call) -> bool:
    return len(call.arguments) == 3 if call.name == "ifelse" else len(call.arguments) > 1


def digits_of(args: Arguments, call: ir.Call) -> int:
    """The decimal places of `round(x, 1)` or `round(x, digits=1)`."""
    node = call.arguments[1]
    digits = args.as_number(node.value if isinstance(node, ir.Keyword) and node.name == "digits" else node)
    if digits % 1 or abs(digits) > _MOST_DIGITS:
        raise args.error(f"round() takes a whole number of digits, at most {_MOST_DIGITS}.", node)
    return int(digits)


def _summand_kinds(
    node: ir.Sum, kind: str, peers: tuple[Column, ...]
) -> list[tuple[ir.Node, str, tuple[Column, ...]]]:
    """What is added to a time is a number of days. What is taken from one is another time."""
    moving = _moving_summands(node)
    own = "time" if kind == "time" or _is_time(node) else "number"
    beside = (*peers, *_anchors(*moving)) if len(moving) <= 2 else ()
    return [
        (operand, own, beside) if any(operand is each for each in moving) else (operand, "number", ())
        for operand in node.operands
    ]


def _moving_summands(node: ir.Sum) -> list[ir.Node]:
    """Those that are times if the sum is about times: its date or first column, and what is taken off."""
    added = [operand for sign, operand in summands(node) if sign == "+"]
    dates = [operand for operand in added if isinstance(operand, ir.Date)]
    first = dates or [operand for operand in added if _anchors(operand)][:1]
    return [*first, *(operand for sign, operand in summands(node) if sign == "-" and _anchors(operand))]


def _anchors(*nodes: ir.Node) -> tuple[Column, ...]:
    """The columns that would be times if these nodes were."""
    found: list[Column] = []
    for node in nodes:
        if column := column_of(node):
            found.append(column)
        elif isinstance(node, ir.Sum) and not _is_difference(node):
            found += _anchors(*node.operands)[:1]
        elif isinstance(node, ir.Call) and node.name in (*PICKS, *ROUNDINGS, "I"):
            found += _anchors(*parts.choices(node))
    return tuple(found)


def _is_difference(node: ir.Sum) -> bool:
    return any(sign == "-" and (isinstance(n, ir.Date) or column_of(n)) for sign, n in summands(node))


def _is_length(node: ir.Node) -> bool:
    return isinstance(node, ir.Number) and bool(node.unit)


def _is_time(node: ir.Node) -> bool:
    """Whether it is a date, or a sum with a date or a length."""
    if isinstance(node, ir.Sum):
        return any(isinstance(operand, ir.Date) or _is_length(operand) for operand in node.operands)
    return isinstance(node, ir.Date)


def _kind_together(*nodes: ir.Node) -> str:
    """The kind of values that are set against each other."""
    times = (_is_time(node) and not (isinstance(node, ir.Sum) and _is_difference(node)) for node in nodes)
    return "time" if any(times) else "number"


def quoted_date_hint(node: ir.Node) -> str:
    texts = (part.value for part in walk(node) if isinstance(part, ir.Text))
    date = next((text for text in texts if _ISO_DATE.fullmatch(text)), None)
    return f" A date is written without quotes: {date}." if date else ""


def _has_text(*nodes: ir.Node) -> bool:
    return any(isinstance(node, ir.Text) for node in nodes)


def _is_list_test(column: ir.Node, listed: ir.Node) -> bool:
    values = [item.operand if isinstance(item, ir.Unary) else item for item in items(listed)]
    kinds = {type(value) for value in values}
    return parts.is_column(column) and kinds in ({ir.Text}, {ir.Number})


def read_values(args: Arguments, node: ir.Node, is_last_day: bool = False, kind: str = "number") -> Column:
    """A column, or an expression on the data and at most one extra table, such as a condition."""
    if parts.is_column(node) and str(node) not in TRUTH:
        return args.as_column(node, kind)
    known = len(args.columns)
    read_expression(args, node, extra_tables=True, kind=kind)
    inputs = tuple(args.columns[known:])
    table = args.one_table(node, inputs)
    return Expression(
        argument_text(node), table, node.span, node=node, inputs=inputs, is_last_day=is_last_day
    )


def read_times(args: Arguments, node: ir.Node, is_last_day: bool = False) -> Column:
    """A column of times, or an expression such as `min(end, death)` or `vac$date + 6w`."""
    if parts.is_column(node):
        return args.as_column(node, "time")
    for part in parts.walk_row(node):
        if isinstance(part, ir.Sum):
            for number in (operand for operand in part.operands if isinstance(operand, ir.Number)):
                args.as_days(number)
    column = read_values(args, node, is_last_day, "time")
    if isinstance(column, Expression) and not column.inputs:
        raise args.error("a column is needed here.", node)
    return column


def read_column_values(args: Arguments, node: ir.Node) -> Column:
    """Numbers or a condition, which read at least one column."""
    column = read_values(args, node)
    if isinstance(column, Expression) and not column.inputs:
        raise args.error("a column name is needed here.", node)
    return column


def of_the_data(args: Arguments, column: Column) -> Column:
    if column.table:
        place = replace(node_of(column), span=column.span)
        raise args.error("this must be a column of the data itself.", place, code="wrong-table")
    return column
