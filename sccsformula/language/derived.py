"""Reading parts of tables, and the calls that are read as columns. `data/derived.py` works them out."""

from __future__ import annotations

import math

from sccsformula.language import ir, parts
from sccsformula.language.arguments import Arguments, Column, Derivation, given_columns
from sccsformula.language.expressions import TRUTH, Expression, read_column_values, read_times, read_values
from sccsformula.language.pairing import unpaired
from sccsformula.language.printer import argument_text

_EXAMPLES = {
    "any": 'any(dx$icd == "I21")',
    "count": 'count(dx$icd == "I21")',
    "earliest": "earliest(rx$date)",
    "latest": "latest(rx$date)",
    "near": "near(rx$date, dx$date, 0:5)",
    "isin": "isin(dx$icd, codes$code)",
    "startsWith": "startsWith(dx$icd, codes$code)",
    "ifelse": 'ifelse(dose > 40, "high", "low")',
    "coalesce": 'coalesce(brand, "unknown")',
}
_SIZES = {"near": 3, "ifelse": 3, "isin": 2, "startsWith": 2}


def read_derivation(outer: Arguments, node: ir.Node) -> Derivation:
    """How a part, or a call that is read as a column, is made."""
    if isinstance(node, ir.Part):
        return _read_part(outer, node)
    assert isinstance(node, ir.Call)
    # In near() a plain column is of the whole table, whatever stands beside it.
    args = Arguments(node, outer.continuous, shares_parts=node.name not in ("near", *parts.CODE_TESTS))
    size = len(node.arguments) if node.name == "coalesce" else _SIZES.get(node.name, 1)
    if len(node.arguments) != size or len(args.unnamed) != size:
        raise args.error(f"it is written as in {_EXAMPLES[node.name]}.", code="invalid-expression")
    first, days = node.arguments[0], None
    if node.name in ("any", "count"):
        inputs = [read_column_values(args, first)]
    elif node.name in ("earliest", "latest"):
        inputs = [read_times(args, first)]
    elif node.name == "near":
        inputs = [read_times(args, times) for times in node.arguments[:2]]
        days = _read_range(args, node.arguments[2])
    elif node.name in parts.CODE_TESTS:
        inputs = [args.as_column(first, "category"), _read_code_list(args, node.arguments[1])]
    else:
        inputs = _read_choices(args, node)
    return Derivation(node, argument_text(node), parts.table_of(node), tuple(inputs), days)


def _read_part(outer: Arguments, node: ir.Part) -> Derivation:
    part = parts.TablePart.of(node)
    args = Arguments(outer.call, outer.continuous, shares_parts=False)
    condition = read_values(args, node.condition)
    if not args.columns and str(node.condition) not in TRUTH:
        example = ir.Part(
            node.table, ir.Binary("==", ir.Member(node.table, "code"), ir.Text("A")), node.column
        )
        message = f"the brackets hold a condition on columns, as in {example}."
        raise args.error(message, node.condition, code="invalid-expression")
    if condition.table and parts.source_of(condition.table) != node.table:
        raise unpaired(args.call, node.table, condition.table, node.condition)
    return Derivation(node, "", part, (condition,))


def _read_range(args: Arguments, node: ir.Node) -> tuple[float, float]:
    def end(node: ir.Node) -> float:
        match node:
            case ir.Name("inf" | "Inf"):
                return math.inf
            case ir.Unary("-", ir.Name("inf" | "Inf")):
                return -math.inf
        return args.as_days(node)

    if not isinstance(node, ir.Range):
        raise args.error("the first time less the second must lie in a range of days, such as 0:5.", node)
    first, last = args.first_day(end(node.first)), args.last_day(end(node.last))
    if last < first or (last == first and (args.continuous or math.isinf(first))):
        raise args.error("this range holds no time.", node, code="end-before-start")
    return first, last


def _read_code_list(args: Arguments, node: ir.Node) -> Column:
    codes = args.as_column(node, "category")
    if any(column.table != parts.source_of(codes.table) for column in given_columns([codes])):
        message = "a list of codes is the same for everybody, so it reads no other table."
        raise args.error(message, node, code="wrong-table")
    return codes


def _read_choices(args: Arguments, call: ir.Call) -> list[Column]:
    """The test of ifelse(), and each choice that is a column."""
    inputs = [read_values(args, call.arguments[0])] if call.name == "ifelse" else []
    for choice in parts.choices(call):
        if not (isinstance(choice, ir.Text) or parts.is_column(choice)):
            raise args.error(
                "beside a text, each value is a text or a column.", choice, code="invalid-expression"
            )
        if not isinstance(choice, ir.Text):
            inputs.append(args.as_column(choice, "category"))
    args.one_table(call)
    if all(isinstance(own, Expression) and not own.inputs for own in inputs):
        raise args.error("a column is needed here.", call)
    return inputs
