"""Formulas that seem to pick other rows than they do, since where() never changes a part."""

from __future__ import annotations

from sccsformula.data.attrition import Attrition
from sccsformula.language import ir, parts
from sccsformula.language.arguments import Column, given_columns
from sccsformula.language.edit import replaced
from sccsformula.language.expressions import node_of
from sccsformula.language.tree import all_of
from sccsformula.language.values import call
from sccsformula.messages import Message, Safe, followed_by, phrase
from sccsformula.plan.model import Model


def note_rows_meant(model: Model, attrition: Attrition) -> None:
    tested = [column for condition in model.selection.conditions for column in condition.read_columns]
    others = [column for column in model.used_columns if not any(column is own for own in tested)]
    read = {column.table for column in others}
    read_whole = {
        column.table
        for column in given_columns([*others, *(c for c in tested if c.is_derived and not c.table)])
    }
    for condition in model.selection.conditions:
        if condition.table is None or condition.table in read:
            continue
        if parts.source_of(condition.table) in read_whole:
            attrition.warn(_beside_parts(model, condition))
        else:
            attrition.note(_idle(condition))
    for node in (*(term.written for term in model.terms), *model.parts.listed):
        if isinstance(node, ir.Call):
            _note_whole_tables(node, attrition)


def _idle(condition: Column) -> Message:
    return Message(
        "idle-condition",
        "where({condition}) changes nothing: it picks rows of table '{table}', which no "
        "other part of the formula reads, and it drops no person. To keep only the people "
        "with such a row, write where(any({condition})).",
        condition=Safe(condition),
        table=Safe(condition.table),
    )


def _beside_parts(model: Model, condition: Column) -> Message:
    table, test = parts.source_of(condition.table), node_of(condition)
    fault = Message(
        "idle-condition",
        "where({condition}) changes nothing: parts, per-person values and near() see table '{table}' as it "
        "was given.",
        condition=Safe(condition),
        table=Safe(table),
        span=condition.span,
    )
    own = [part for part in model.needed_parts if parts.source_of(part) == table]
    if len(own) != 1 or condition.table != table:
        return followed_by(fault, phrase("Put the condition inside the brackets that it is meant for."))
    (part,) = own
    mended = replaced(model.formula, call("where", test), None)
    mended = parts.with_condition(mended, part, all_of([part.node.condition, test]))
    return followed_by(fault, phrase("Put the condition inside the brackets: {fix}", fix=Safe(mended)))


def _note_whole_tables(term: ir.Call, attrition: Attrition) -> None:
    """Beside a part, `earliest(rx$date)` could be taken to read that part, as a plain `rx$days` does."""
    beside = parts.parts_in(term.arguments)
    for value in (node for argument in term.arguments for node in parts.columns_under(argument)):
        if not (isinstance(value, ir.Call) and value.name in parts.PER_PERSON):
            continue
        (argument,) = value.arguments
        tables = {parts.table_of(column) for column in parts.columns_under(argument)}
        for table in sorted((tables & beside.keys()) - parts.parts_in([argument]).keys(), key=str):
            attrition.note(
                Message(
                    "whole-table",
                    "{value} reads all of table '{table}', though a part stands beside it. For that part's "
                    "rows alone, write {form}.",
                    value=Safe(str(value)),
                    table=Safe(table),
                    form=Safe(str(call(value.name, parts.on_part(argument, beside[str(table)][0])))),
                    span=value.span,
                )
            )
