"""Expressions on columns, checked without data. `data/expressions.py` works out their values."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, column_of, items
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import summands, walk

TRANSFORMS = ("I", "log", "log2", "log10", "exp", "sqrt", "abs", "floor")
ROW_EXTREMES = ("min", "max", "pmin", "pmax")
FUNCTIONS = (*TRANSFORMS, *ROW_EXTREMES, "isin", "is.na", "scale")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
TRUTH = {"true": 1.0, "TRUE": 1.0, "false": 0.0, "FALSE": 0.0}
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


def node_of(column: Column) -> ir.Node:
    """A column or an expression as it is written in a formula."""
    if isinstance(column, Expression):
        return column.node
    return ir.Member(column.table, column.name) if column.table else ir.Name(column.name)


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
        case ir.Member() if not extra_tables:
            advice = (
                f"Use env() for a shared series, and where() or expo(by=) for the rows of '{node.table}'."
            )
            raise error(f"a covariate must be a column of the data. {advice}")
        case ir.Name() | ir.Member():
            return [args.as_column(node, kind, peers)]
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
        case ir.Binary("==" | "!=", ir.Name() | ir.Member() as column, ir.Text()):
            return read(column, kind="category")
        case ir.Binary("==" | "!=", ir.Text(), ir.Name() | ir.Member() as column):
            return read(column, kind="category")
        case ir.Binary(operator, left, right) if operator in COMPARISONS and not _has_text(left, right):
            return read(left, right, kind=_kind_together(left, right), peers=_anchors(left, right))
        case ir.Binary("/", ir.Sum(_, signs) as left, right) if "-" in signs and _is_length(right):
            return read(left, kind="time")
        case ir.Binary(operator, left, right) if operator != ":" and not _has_text(left, right):
            return read(left, right)
        case ir.Call("is.na", (ir.Name() | ir.Member() as column,)):
            read(column, kind="")
            return []
        case ir.Call("isin", (column, listed)) if _is_list_test(column, listed):
            return read(column, kind="category" if _has_text(*items(listed)) else "number")
        case ir.Call("isin"):
            raise error('write a column and a list of texts or of numbers: isin(x, ["a", "b"]).')
        case ir.Call(name, arguments) if name in ROW_EXTREMES:
            if len(arguments) < 2 or any(isinstance(each, ir.Keyword) for each in arguments):
                reason = "goes by row and skips empty cells, so it takes two or more values and no option"
                raise error(f"{name}() {reason}.")
            own = "time" if kind == "time" else _kind_together(*arguments)
            read(*arguments, kind=own, peers=(*peers, *_anchors(*arguments)))
            return []
        case ir.Call("I" | "floor", (argument,)) if kind in ("time", "number"):
            return read(argument, kind=kind, peers=peers)
        case ir.Call(name, (argument,)) if name in TRANSFORMS or name == "scale":
            return read(argument, peers=peers)
        case ir.Call(name):
            hint = (
                near_miss(name, FUNCTIONS, "{}()") if name not in FUNCTIONS else " This one takes one value."
            )
            message = f"the functions allowed here are {', '.join(FUNCTIONS)}.{hint}"
            known = () if name in FUNCTIONS else FUNCTIONS
            raise args.misspelt(message, node, name, known, code="invalid-expression")
    raise error(f"this is not arithmetic or a comparison of columns and numbers.{quoted_date_hint(node)}")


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
        elif isinstance(node, ir.Call) and node.name in (*ROW_EXTREMES, "floor", "I"):
            found += _anchors(*node.arguments)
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
    return isinstance(column, ir.Name | ir.Member) and kinds in ({ir.Text}, {ir.Number})


def read_values(args: Arguments, node: ir.Node, is_last_day: bool = False, kind: str = "number") -> Column:
    """A column, or an expression on the data and at most one extra table, such as a condition."""
    if isinstance(node, ir.Name | ir.Member) and str(node) not in TRUTH:
        return args.as_column(node, kind)
    known = len(args.columns)
    read_expression(args, node, extra_tables=True, kind=kind)
    inputs = tuple(args.columns[known:])
    table = one_table(args, inputs, node)
    return Expression(
        argument_text(node), table, node.span, node=node, inputs=inputs, is_last_day=is_last_day
    )


def read_times(args: Arguments, node: ir.Node, is_last_day: bool = False) -> Column:
    """A column of times, or an expression such as `min(end, death)` or `vac$date + 6w`."""
    if isinstance(node, ir.Name | ir.Member):
        return args.as_column(node, "time")
    for part in walk(node):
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


def one_table(args: Arguments, columns: tuple[Column, ...], node: ir.Node | None = None) -> str | None:
    """The extra table whose rows these columns are read on, or None for the data."""
    tables = list(dict.fromkeys(column.table for column in columns if column.table))
    if len(tables) > 1:
        raise args.error(
            f"this mixes the tables '{tables[0]}' and '{tables[1]}', whose rows are not paired with each "
            f"other. Write one {args.call.name}() for each table.",
            node,
            code="wrong-table",
        )
    return tables[0] if tables else None
