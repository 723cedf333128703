"""`where(...)`: the rows of the data, or of one extra table, that meet a condition."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.expressions import Evaluator
from sccsformula.data.sources import Sources
from sccsformula.errors import DataError
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, Column
from sccsformula.language.expressions import Expression, read_values
from sccsformula.messages import counted


def read_condition(args: Arguments) -> Column:
    for node in args.call.arguments:
        if isinstance(node, ir.Keyword):
            raise args.error(f"write == to compare: {node.name} == {node.value}.", node)
    return args.take("condition", lambda node: read_values(args, node))


def truth_of(sources: Sources, condition: Column, text: str) -> Array:
    """1, 0 or NaN in each row of the condition's table. It must hold somewhere. `text` names it in errors."""
    evaluator = Evaluator(sources, table=condition.table)
    truth = evaluator(condition.node) if isinstance(condition, Expression) else evaluator.column(condition)
    sources.raise_problems()
    neither = (truth != 0) & (truth != 1) & ~np.isnan(truth)
    other, met = sources.study_facts.total(f"truth of {text}", np.array([neither.sum(), (truth == 1).sum()]))
    if other:
        raise DataError(f"{text} is neither true nor false in {counted(other, 'row')}. Write a comparison.")
    if not met:
        what = (
            f" of table '{condition.table}' meets {text}"
            if condition.table
            else f" meets {text}, so there are no events"
        )
        raise DataError(" ".join([f"No row{what}.", *evaluator.unmatched]))
    return truth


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
        sources.attrition.left_out((~kept).sum(), "person", f"none of their rows meets {text}")
        if (kept & lost).any():
            sources.attrition.note(
                f"{text} keeps only some rows of some people; all else on the other rows goes too."
            )
        sources.left_out_ids.append((text, np.asarray(ids)[~kept]))
        before = count_events(sources)
        sources.keep_rows(None, np.flatnonzero(met))
        sources.attrition.left_out(
            before - count_events(sources), "event", f"their rows do not meet {text}", asked=True
        )


def keep_records(sources: Sources, conditions: Sequence[Column], series: Collection[str]) -> None:
    """Apply the conditions on extra tables. Those that need no person go first, since they need no join."""
    on_tables = [condition for condition in conditions if condition.table is not None]
    for condition in sorted(on_tables, key=_reads_the_data):
        if _reads_the_data(condition):
            # Rows without a person are counted by the join, under their own reason.
            sources.keep_rows(condition.table, np.flatnonzero(sources.person_of(condition) >= 0))
        if condition.table in series:
            # Every worker of a cluster holds all of a series, so its rows cannot be added up.
            met = truth_of(sources, condition, f"where({condition})") == 1
            sources.attrition.note(f"where({condition}) keeps {met.sum():,} of {counted(len(met), 'row')}.")
        else:
            met = _counted_truth(sources, condition)
        sources.keep_rows(condition.table, np.flatnonzero(met))


def _reads_the_data(condition: Column) -> bool:
    return isinstance(condition, Expression) and any(column.table is None for column in condition.inputs)


def _counted_truth(sources: Sources, condition: Column) -> Array:
    text = f"where({condition})"
    truth = truth_of(sources, condition, text)
    sources.attrition.left_out((truth == 0).sum(), "row", f"{text} is false")
    sources.attrition.left_out(np.isnan(truth).sum(), "row", f"an empty cell leaves {text} unknown")
    return truth == 1
