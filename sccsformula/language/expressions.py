"""Expressions on columns, checked without data. `data/expressions.py` works out their values."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from sccsformula.errors import FormulaError, near_miss
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column, items
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import walk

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


def read_expression(args: Arguments, node: ir.Node, extra_tables: bool = False) -> list[Column]:
    """Check an expression, and give the columns that must be filled in for it to have a value."""

    def read(*nodes: ir.Node) -> list[Column]:
        return [column for each in nodes for column in read_expression(args, each, extra_tables)]

    match node:
        case ir.Name(name) if name in TRUTH:
            return []
        case ir.Member() if not extra_tables:
            advice = (
                f"Use env() for a shared series, and where() or expo(by=) for the rows of '{node.table}'."
            )
            raise args.error(f"a covariate must be a column of the data. {advice}", node)
        case ir.Name() | ir.Member():
            return [args.as_column(node)]
        case ir.Number() | ir.Date():
            return []
        case ir.Unary(_, operand):
            return read(operand)
        case ir.Sum(operands):
            return read(*operands)
        case ir.Binary("==" | "!=", ir.Name() | ir.Member() as column, ir.Text()):
            return read(column)
        case ir.Binary("==" | "!=", ir.Text(), ir.Name() | ir.Member() as column):
            return read(column)
        case ir.Binary(operator, left, right) if operator != ":" and not _has_text(left, right):
            return read(left, right)
        case ir.Call("is.na", (ir.Name() | ir.Member() as column,)):
            read(column)
            return []
        case ir.Call("isin", (column, listed)) if _is_list_test(column, listed):
            return read(column)
        case ir.Call("isin"):
            raise args.error('write a column and a list of texts or of numbers: isin(x, ["a", "b"]).', node)
        case ir.Call(name, arguments) if name in ROW_EXTREMES:
            if len(arguments) < 2 or any(isinstance(each, ir.Keyword) for each in arguments):
                reason = "goes by row and skips empty cells, so it takes two or more values and no option"
                raise args.error(f"{name}() {reason}.", node)
            read(*arguments)
            return []
        case ir.Call(name, (argument,)) if name in TRANSFORMS or name == "scale":
            return read(argument)
        case ir.Call(name):
            hint = (
                near_miss(name, FUNCTIONS, "{}()") if name not in FUNCTIONS else " This one takes one value."
            )
            raise args.error(f"the functions allowed here are {', '.join(FUNCTIONS)}.{hint}", node)
    raise args.error(
        f"this is not arithmetic or a comparison of columns and numbers.{quoted_date_hint(node)}", node
    )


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


def read_values(args: Arguments, node: ir.Node, is_last_day: bool = False) -> Column:
    """A column, or an expression on the data and at most one extra table, such as a condition."""
    if isinstance(node, ir.Name | ir.Member) and str(node) not in TRUTH:
        return args.as_column(node)
    known = len(args.columns)
    read_expression(args, node, extra_tables=True)
    inputs = tuple(args.columns[known:])
    table = one_table(args, inputs, node)
    return Expression(
        argument_text(node), table, node.span, node=node, inputs=inputs, is_last_day=is_last_day
    )


def read_times(args: Arguments, node: ir.Node, is_last_day: bool = False) -> Column:
    """A column of times, or an expression such as `min(end, death)` or `vac$date + 6w`."""
    if isinstance(node, ir.Name | ir.Member):
        return args.as_column(node)
    for part in walk(node):
        if isinstance(part, ir.Sum):
            for number in (operand for operand in part.operands if isinstance(operand, ir.Number)):
                args.as_days(number)
    column = read_values(args, node, is_last_day)
    if isinstance(column, Expression) and not column.inputs:
        raise args.error("a column is needed here.", node)
    return column


def read_own_times(args: Arguments, name: str) -> Column:
    """The argument `name` as times, in the rows of the data itself."""
    return of_the_data(args, args.take(name, lambda node: read_times(args, node)))


def read_own_values(args: Arguments, name: str) -> Column:
    """The argument `name` as numbers or a condition, in the rows of the data itself."""
    column = of_the_data(args, args.take(name, lambda node: read_values(args, node)))
    if isinstance(column, Expression) and not column.inputs:
        raise args.error("a column name is needed here.", column.node)
    return column


def of_the_data(args: Arguments, column: Column) -> Column:
    if column.table:
        raise FormulaError(f"{args.call.name}(): this must be a column of the data itself.", column.span)
    return column


def one_table(args: Arguments, columns: tuple[Column, ...], node: ir.Node | None = None) -> str | None:
    """The extra table whose rows these columns are read on, or None for the data."""
    tables = list(dict.fromkeys(column.table for column in columns if column.table))
    if len(tables) > 1:
        raise args.error(
            f"this mixes the tables '{tables[0]}' and '{tables[1]}', whose rows are not paired with each "
            f"other. Write one {args.call.name}() for each table.",
            node,
        )
    return tables[0] if tables else None
