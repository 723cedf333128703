"""The advice for a condition across two tables, whose rows are not paired with each other."""

from __future__ import annotations

import functools

from sccsformula.errors import FormulaError
from sccsformula.language import ir, parts
from sccsformula.language.printer import argument_text
from sccsformula.language.tree import conjuncts
from sccsformula.messages import Message, Safe


def unpaired(
    call: ir.Call, table: str | None, other: str, node: ir.Node | None, fault: str | None = None
) -> FormulaError:
    """Its field `rewritten` is the expression that asks each person's rows of `other`, if there is one."""
    rewritten = node and _for_each_person(node, other)
    if rewritten is not None:
        advice = f"To ask whether the person has such a row, write {argument_text(rewritten)}."
    elif parts.source_of(table) == parts.source_of(other):
        advice = f"Write {parts.source_of(table)}$COLUMN, and put the part's condition beside it with &."
    else:
        advice = (
            "For one value of each person, write any(), count(), earliest() or latest(), as in "
            f"earliest({other}$DATE). To pair rows by their times, write "
            f"near({parts.member(parts.source_of(table), 'DATE')}, {other}$DATE, 0:30)."
        )
    if call.name in ("where", "within", "without"):
        advice += f" Or write one {call.name}() for each table."
    mixes = f"this mixes the tables '{table}' and '{other}', whose rows are not paired with each other."
    message = Message(
        "wrong-table",
        "{call}(): {_fault} {_advice}",
        call=Safe(call.name),
        _fault=Safe(fault or mixes),
        _advice=Safe(advice),
        written=Safe(node),
        rewritten=Safe(rewritten),
    )
    return FormulaError(message, (node and node.span) or call.span)


def _for_each_person(node: ir.Node, other: str) -> ir.Node | None:
    """The tests of `other` alone go into any(), or into near() beside a comparison of two times."""
    kept, theirs, mixed = list[ir.Node](), list[ir.Node](), list[ir.Node]()
    for test in conjuncts(node):
        tables = {parts.table_of(column) for column in parts.columns_under(test)} - {None}
        (kept if other not in tables else theirs if tables == {other} else mixed).append(test)
    if not mixed:
        return _all([*kept, ir.Call("any", (_all(theirs),))]) if _are_tests(theirs) else None
    near = _as_near(mixed[0], other, theirs) if len(mixed) == 1 else None
    return near and _all([*kept, near])


def _as_near(test: ir.Node, other: str, theirs: list[ir.Node]) -> ir.Node | None:
    """`rx$date >= dx$date` is near(rx$date, dx$date, 0:inf)."""
    if not (isinstance(test, ir.Binary) and test.operator in ("<", "<=", ">", ">=")):
        return None
    is_first = parts.table_of(test.right) == other
    own, second = (test.left, test.right) if is_first else (test.right, test.left)
    if not (isinstance(own, ir.Member | ir.Part) and isinstance(second, ir.Member | ir.Part)):
        return None
    if theirs:
        if not isinstance(second, ir.Member):
            return None
        second = ir.Part(second.table, _all(theirs), second.column)
    least, endless = ir.Number(0 if "=" in test.operator else 1), ir.Name("inf")
    if (">" in test.operator) == is_first:
        return ir.Call("near", (own, second, ir.Range(least, endless)))
    most = ir.Unary("-", least) if least.value else least
    return ir.Call("near", (own, second, ir.Range(ir.Unary("-", endless), most)))


def _are_tests(nodes: list[ir.Node]) -> bool:
    """Whether they are surely conditions. A bare column or a sum may be a time or a factor."""
    return bool(nodes) and all(
        (isinstance(node, ir.Binary) and node.operator not in ("*", "/", "^"))
        or (isinstance(node, ir.Unary) and node.operator == "!")
        or (isinstance(node, ir.Call) and node.name in (*parts.CODE_TESTS, "near", "is.na"))
        for node in nodes
    )


def _all(tests: list[ir.Node]) -> ir.Node:
    return functools.reduce(lambda left, right: ir.Binary("&", left, right), tests)
