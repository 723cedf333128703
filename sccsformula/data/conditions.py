"""`where(...)`: the rows of the data, or of one extra table, that meet a condition."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.expressions import Evaluator
from sccsformula.data.sources import Sources
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.declarations import Argument, read_call
from sccsformula.language.expressions import Expression, read_values
from sccsformula.language.parts import source_of
from sccsformula.messages import Count, Message, Safe, followed_by

CONDITION = Argument(
    "condition",
    "values",
    "A comparison, on the data or on one extra table.",
    positional=True,
    read=read_values,
)


def read_condition(args: Arguments) -> Column:
    for node in args.call.arguments:
        if isinstance(node, ir.Keyword):
            raise args.error(
                f"write == to compare: {node.name} == {node.value}.", node, code="invalid-expression"
            )
    return read_call(args, (CONDITION,), lambda args: args["condition"])


class Outcome(NamedTuple):
    # 1, 0 or NaN in each row.
    truth: Array
    # In the whole study.
    n_met: int
    # What its tests of codes have missed.
    remarks: list[Message]


def tested(sources: Sources, condition: Column, text: str, table: str | None) -> Outcome:
    """A condition in each row of `table`. `text` names it in errors."""
    evaluator = Evaluator(sources, table=table)
    truth = evaluator(condition.node) if isinstance(condition, Expression) else evaluator.column(condition)
    sources.raise_problems()
    neither = (truth != 0) & (truth != 1) & ~np.isnan(truth)
    other, met = sources.study_facts.total(
        f"truth of {text} in {table}", np.array([neither.sum(), (truth == 1).sum()])
    )
    if other:
        raise DataError(
            Message(
                "not-a-condition",
                "{condition} is neither true nor false in {rows}. Write a comparison.",
                condition=Safe(text),
                rows=Count(other, "row"),
            )
        )
    return Outcome(truth, int(met), evaluator.unmatched)


def never_met(table: str | None, text: str, outcome: Outcome, empties: bool = True) -> Message:
    """`empties` says whether only the rows that meet the condition would be analysed."""
    unmet = Message(
        "condition-never-met",
        "No row of table '{table}' meets {condition}." if table else "No row meets {condition}{_so}.",
        table=Safe(table and str(table)),
        condition=Safe(text),
        _so=Safe(", so there are no events" if empties else ""),
    )
    return followed_by(unmet, *outcome.remarks)


def truth_of(sources: Sources, condition: Column, text: str) -> Array:
    """1, 0 or NaN in each row of the condition's table. It must hold somewhere."""
    outcome = tested(sources, condition, text, condition.table)
    if not outcome.n_met:
        raise DataError(never_met(condition.table, text, outcome))
    return outcome.truth


def keep_people(
    sources: Sources, conditions: Sequence[Column], count_events: Callable[[Sources], float]
) -> None:
    """Apply the conditions on the data itself. `count_events` gives the events in the rows that remain."""
    for condition in conditions:
        if condition.table is not None:
            continue
        text = f"where({condition})"
        met = _counted_truth(sources, condition)
        person, ids = sources.table.labels(sources.id.name)
        kept, lost = (np.bincount(person[rows] + 1, minlength=len(ids) + 1)[1:] > 0 for rows in (met, ~met))
        reason = Message("where-false", "none of their rows meets {condition}", condition=Safe(text))
        # A row with a weight stands for so many people, who have one row each.
        n_lost = (~kept).sum() if sources.table.weights is None else sources.table.count(~met)
        sources.attrition.left_out(n_lost, "person", reason)
        if (kept & lost).any():
            sources.attrition.note(
                Message(
                    "where-splits-people",
                    "{condition} keeps only some rows of some people; all else on the other rows goes too.",
                    condition=Safe(text),
                )
            )
        sources.left_out_ids.append((text, np.asarray(ids)[~kept]))
        before = count_events(sources)
        sources.keep_rows(None, np.flatnonzero(met))
        reason = Message("where-false", "their rows do not meet {condition}", condition=Safe(text))
        sources.attrition.left_out(before - count_events(sources), "event", reason, asked=True)


def keep_records(sources: Sources, conditions: Sequence[Column], series: Collection[str]) -> None:
    """Apply the conditions on extra tables. Those that need no person go first, since they need no join."""
    on_tables = [condition for condition in conditions if condition.table is not None]
    for condition in sorted(on_tables, key=reads_the_person):
        if reads_the_person(condition):
            # Rows without a person are counted by the join, under their own reason.
            sources.keep_rows(condition.table, np.flatnonzero(sources.person_of(condition) >= 0))
        if source_of(condition.table) in series:
            # Every worker of a cluster holds all of a series, so its rows cannot be added up.
            met = truth_of(sources, condition, f"where({condition})") == 1
            sources.attrition.note(
                Message(
                    "where-keeps",
                    "where({condition}) keeps {kept} of {rows}.",
                    condition=Safe(str(condition)),
                    kept=Count(met.sum()),
                    rows=Count(len(met), "row"),
                )
            )
        else:
            met = _counted_truth(sources, condition)
        sources.keep_rows(condition.table, np.flatnonzero(met))


def reads_the_person(condition: Column) -> bool:
    """Whether a condition on an extra table also needs each row's person."""
    return any(
        (column.table is None and not column.is_optional) or (column.made_by and column.made_by.days)
        for column in condition.read_columns
    )


def _counted_truth(sources: Sources, condition: Column) -> Array:
    text = f"where({condition})"
    truth = truth_of(sources, condition, text)
    false = Message("where-false", "{condition} is false", condition=Safe(text))
    unknown = Message("where-unknown", "an empty cell leaves {condition} unknown", condition=Safe(text))
    table = sources.table_of(condition)
    sources.attrition.left_out(table.count(truth == 0), "row", false)
    sources.attrition.left_out(table.count(np.isnan(truth)), "row", unknown)
    return truth == 1
