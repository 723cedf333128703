"""Parts of tables, per-person values and near(), worked out once from the tables as they were given.

A part becomes a table of its own, and each of the others a column that is named by its text. The rest of an
analysis reads them as it reads any table or column. A person's values depend on that person's rows alone.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.attrition import Attrition
from sccsformula.data.clock import number_text
from sccsformula.data.codes import CodeTest, tested_codes, written_codes
from sccsformula.data.conditions import never_met, reads_the_person, tested
from sccsformula.data.expressions import Evaluator
from sccsformula.data.sources import Sources, as_cells, missing
from sccsformula.data.spans import keyed
from sccsformula.errors import DataError
from sccsformula.language import ir, parts
from sccsformula.language.arguments import Column, Derivation
from sccsformula.language.expressions import node_of
from sccsformula.messages import Count, Message, Safe, followed_by, phrase, restated


def derive(
    sources: Sources, derivations: Sequence[Derivation], shared: Collection[str], needed: Collection[str] = ()
) -> Attrition:
    """Add these parts and columns to `sources`, and give the rows of the tables that belong to nobody.

    The tables in `shared` are the same for everybody. A part in `needed` must have a row.
    """
    if not derivations:
        return Attrition()
    given = replace(sources, attrition=Attrition(), _times={}, _joins={})
    given.person, given.ids = given.table.labels(given.id.name)
    work = _Work(given, shared, needed)
    for derivation in derivations:
        work.add(derivation)
        given.raise_problems()
    sources.table, sources.tables, sources.part_rows = given.table, given.tables, work.rows
    for note in given.attrition.remarks:
        sources.attrition.note(note)
    for warning in given.attrition.warnings:
        sources.attrition.warn(warning)
    return given.attrition


def describe(derivation: Derivation) -> str:
    node, name, (first, *others) = derivation.node, derivation.name, derivation.inputs
    if isinstance(node, ir.Part):
        title = parts.title_of(parts.TablePart.of(node))
        return f"The part {title} holds the rows of {node.table} where {node.condition}."
    assert isinstance(node, ir.Call)
    rows = f"rows of {parts.title_of(first.table)}" if first.table else "rows"
    match node.name:
        case "any":
            return f"{name} is whether at least one of a person's {rows} meets that condition."
        case "count":
            return f"{name} is how many of a person's {rows} meet that condition."
        case "earliest" | "latest":
            return f"{name} is the {node.name} such time in all of a person's {rows}, and empty without one."
        case "near":
            low, high = map(number_text, derivation.days or ())
            return f"{name} holds where {first} is {low} to {high} days after any {others[0]} of that person."
        case "isin" | "startsWith":
            relation = "is" if node.name == "isin" else "starts with"
            return f"{name} holds where {first} {relation} one of the codes in {others[0]}."
    return f"{name} is a factor."


@dataclass
class _Work:
    """`sources` are the whole tables, in which everybody is identified."""

    sources: Sources
    shared: Collection[str]
    needed: Collection[str]
    # For each part, the positions of its rows in its table.
    rows: dict[str, Array] = field(default_factory=dict)

    def add(self, derivation: Derivation) -> None:
        node = derivation.node
        if isinstance(node, ir.Part):
            self._add_part(derivation, node)
            return
        assert isinstance(node, ir.Call)
        if node.name in ("any", "count"):
            values = self._counts(derivation, is_any=node.name == "any")
        elif node.name in ("earliest", "latest"):
            values = self._extremes(derivation, np.fmin if node.name == "earliest" else np.fmax)
        elif node.name == "near":
            values = self._near(derivation)
        elif node.name in parts.CODE_TESTS:
            values = self._in_code_list(derivation, by_prefix=node.name == "startsWith")
        else:
            values = self._chosen_texts(derivation, node)
        self._add_column(derivation, values)

    def _add_column(self, derivation: Derivation, values: Array) -> None:
        sources, name, table = self.sources, derivation.name, derivation.table
        if table is None:
            sources.table = sources.table.with_derived(name, values)
            return
        own = {table: values} | {
            p: values[rows] for p, rows in self.rows.items() if parts.source_of(p) == table
        }
        changed = {key: sources.tables[key].with_derived(name, cells) for key, cells in own.items()}
        sources.tables = {**sources.tables, **changed}

    def _add_part(self, derivation: Derivation, node: ir.Part) -> None:
        sources, part, (condition,) = self.sources, parts.TablePart.of(node), derivation.inputs
        # The condition may be on the rows of another part of the same table.
        table = condition.table or node.table
        outcome = tested(sources, condition, str(node.condition), table)
        kept = outcome.truth == 1
        if reads_the_person(condition):
            # The part's own join then counts these rows under their true reason.
            kept |= np.isnan(outcome.truth) & (sources.person_of(Column("", table)) < 0)
        self.rows[part] = self.rows[table][kept] if table in self.rows else np.flatnonzero(kept)
        sources.tables = {**sources.tables, part: sources.tables[node.table].take(self.rows[part])}
        if not outcome.n_met:
            empty = restated(never_met(node.table, str(node.condition), outcome), span=node.span)
            if part in self.needed:
                raise DataError(empty)
            sources.attrition.warn(empty)
            return
        masks = (kept, np.ones_like(kept), np.isnan(outcome.truth) & ~kept)
        counts = np.array([sources.tables[table].count(mask) for mask in masks])
        if node.table not in self.shared:
            counts = sources.study_facts.total(f"rows of {part}", counts)
        note = Message(
            "part-of-table",
            "The part {part} holds {kept} of {rows}.",
            part=Safe(parts.title_of(part)),
            kept=Count(counts[0]),
            rows=Count(counts[1], "row"),
            span=node.span,
        )
        sources.attrition.note(_with_unknown(note, counts[2]))

    def _counts(self, derivation: Derivation, is_any: bool) -> Array:
        sources, (condition,) = self.sources, derivation.inputs
        outcome = tested(sources, condition, str(condition), condition.table)
        person = sources.person_of(condition)
        counts = np.bincount(person[outcome.truth == 1] + 1, minlength=len(sources.ids) + 1)[1:]
        unknown = (np.isnan(outcome.truth) & (person >= 0)).sum()
        self._note_people(derivation, "is true" if is_any else "is above 0", counts > 0, unknown)
        if not outcome.n_met:
            sources.attrition.warn(never_met(condition.table, str(condition), outcome, empties=False))
        return np.append(np.minimum(counts, 1) if is_any else counts, 0)[sources.person]

    def _extremes(self, derivation: Derivation, pick: Any) -> Array:
        sources, (column,) = self.sources, derivation.inputs
        times, dated = sources.raw_times(column)
        # The last place is for the rows of nobody.
        extremes = np.full(len(sources.ids) + 1, np.nan)
        pick.at(extremes, sources.person_of(column), times.astype(float, copy=False))
        extremes[-1] = np.nan
        self._note_people(derivation, "has a value", ~np.isnan(extremes[:-1]))
        return as_cells(extremes[sources.person], self._anywhere(f"dates in {column}", dated))

    def _note_people(self, derivation: Derivation, state: str, holds: Array, unknown: int = 0) -> None:
        counts = np.array([holds.sum(), self.sources.n_people, unknown])
        some, everybody, unknown = self.sources.study_facts.total(f"people with {derivation.name}", counts)
        note = Message(
            "per-person-value",
            "{value} {state} for {some} of {people}.",
            value=Safe(derivation.name),
            state=Safe(state),
            some=Count(some),
            people=Count(everybody, "person", "people"),
            span=derivation.node.span,
        )
        self.sources.attrition.note(_with_unknown(note, unknown))

    def _anywhere(self, key: str, holds: bool) -> bool:
        return bool(self.sources.study_facts.total(key, int(holds)))

    def _near(self, derivation: Derivation) -> Array:
        sources, (first, second) = self.sources, derivation.inputs
        assert derivation.days is not None
        (times, dated), (others, others_dated) = sources.any_times(first), sources.any_times(second)
        person, owner = sources.person_of(first), sources.person_of(second)
        asked, known = (person >= 0) & ~missing(times), (owner >= 0) & ~missing(others)
        if dated != others_dated and asked.any() and known.any():
            raise DataError(
                Message(
                    "dates-and-numbers",
                    "Only one of the columns '{first}' and '{second}' holds dates.",
                    first=Safe(str(first)),
                    second=Safe(str(second)),
                    span=derivation.node.span,
                )
            )
        keys = np.sort(keyed(owner[known], others[known].astype(float)))
        (low, high), person, times = derivation.days, person[asked], times[asked].astype(float)
        # In continuous time the range is (low, high], and so leaves out a time that is exactly `low` before.
        after = np.searchsorted(
            keys, keyed(person, times - low), "left" if sources.clock.continuous else "right"
        )
        truth = np.full(len(asked), np.nan)
        truth[asked] = after > np.searchsorted(keys, keyed(person, times - high))
        return truth

    def _in_code_list(self, derivation: Derivation, by_prefix: bool) -> Array:
        column, code_list = derivation.inputs
        positions, codes = written_codes(self.sources, code_list)
        listed = [codes[k] for k in np.unique(positions[positions >= 0])]
        test = CodeTest(derivation.name, column, listed, by_prefix, span=derivation.node.span)
        truth, remarks = tested_codes(self.sources, test)
        if not self._anywhere(f"rows in {derivation.name}", bool((truth == 1).any())):
            unmet = Message(
                "condition-never-met",
                "No code of {codes} matches anything in '{column}'. Check that both are written in one way.",
                codes=Safe(str(code_list)),
                column=Safe(str(column)),
                span=derivation.node.span,
            )
            raise DataError(followed_by(unmet, *remarks))
        return truth

    def _chosen_texts(self, derivation: Derivation, call: ir.Call) -> Array:
        evaluator = Evaluator(self.sources, table=derivation.table)
        first, *others = (evaluator.texts(choice) for choice in parts.choices(call))
        if call.name == "ifelse":
            test = evaluator(node_of(derivation.inputs[0]))
            return np.where(np.isnan(test), None, np.where(test != 0, first, others[0]))  # type: ignore[call-overload]
        for texts in others:
            first = np.where(np.equal(first, None), texts, first)  # type: ignore[call-overload]
        return first


def _with_unknown(note: Message, count: int) -> Message:
    more = phrase(
        "An empty cell leaves the condition unknown in {rows}, which {rows:does|do} not count.",
        rows=Count(count, "row"),
    )
    return followed_by(note, more) if count else note
