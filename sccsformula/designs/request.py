"""Everything that decides a fit. Analyses that refit change one field and ask again."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sccsformula.data.clock import Clock
from sccsformula.data.clusters import CLUSTER_PERIODS, check_cluster_column
from sccsformula.data.derived import derive
from sccsformula.data.enrol import enrol, note_unseen_firsts, with_events
from sccsformula.data.facts import StudyFacts
from sccsformula.data.invented import MARK, NOTICE
from sccsformula.data.people import People
from sccsformula.data.responses import Counts, EventTimes
from sccsformula.data.sources import ImpliedId, Sources
from sccsformula.designs.base import Design
from sccsformula.designs.registry import Extensions, design_of
from sccsformula.designs.time_clusters import check_time_clusters
from sccsformula.errors import ConvergenceError, DataError, FormulaError, LimitError
from sccsformula.language import ir
from sccsformula.language.tree import walk
from sccsformula.messages import Message, Safe, followed_by, phrase
from sccsformula.plan.model import Model
from sccsformula.terms.kinds import RowTerm
from sccsformula.threads import one_blas_thread
from sccsformula.warning_signs import record_warnings
from sccsformula.warning_signs.lost_events import warn_of_lost_events
from sccsformula.warning_signs.rows_meant import note_rows_meant

if TYPE_CHECKING:
    from sccsformula.cases.narrowing import CaseTables
    from sccsformula.data.table import Table
    from sccsformula.language.arguments import Column

_INSTEAD_OF = {
    "start": "obs(START, END) after the `|`",
    "end": "obs(START, END) after the `|`",
    "expo": "expo(COLUMN, ...)",
}
_AS_TERM = {"age": "age(6) or age(cuts=[...])", "season": "season(month)", "weekday": "weekday()"}


@dataclass(frozen=True)
class Request:
    formula: ir.Formula
    table: Table
    tables: Mapping[str, Table] = field(default_factory=dict)
    solver: str = "auto"
    vcov: str = "model"
    seed: int = 1
    # Set for a request that travels to another process.
    extensions: Extensions | None = None
    # False for a refit, whose attrition is not worth another pass over the people without events.
    counts_everybody: bool = True

    def portable(self) -> Request:
        return replace(self, extensions=Extensions.registered())

    def design(self) -> Design:
        design = design_of(self.formula)
        design.model = replace(design.model, lists_days=self.vcov == "quasi")
        cluster = design.model.cluster
        if cluster and cluster.name in CLUSTER_PERIODS and self.table.resolve(cluster.name) is None:
            design.model = replace(design.model, cluster_period=cluster.name)
            check_time_clusters(design)
        return design

    def sources(self, design: Design, study_facts: StudyFacts | None = None) -> Sources:
        """The data, once every column of the formula is found in them."""
        model = design.model
        periods = not isinstance(model.response, EventTimes)
        sources = Sources(
            self.table,
            self.tables,
            model.id,
            Clock(model.continuous),
            study_facts or StudyFacts(),
            rows_are_periods=periods,
            formula=self.formula,
            day_column=model.response.time_column if isinstance(model.response, Counts) else None,
        )
        try:
            sources.require(model.columns_in(self.table))
        except FormulaError as error:
            hints = map(Safe, self._hints(model))
            raise FormulaError(followed_by(error.message, *hints, separator="\n"), error.span) from None
        for name in {column.table for column in model.columns if column.table}:
            # A database then sends each table's id with its other columns.
            self.tables[name].resolve(model.id.name)
        return sources

    def _hints(self, model: Model) -> Iterator[str]:
        """For missing columns that the user never wrote, or meant as a term."""
        written = {node.name for node in walk(self.formula) if isinstance(node, ir.Name)}
        absent = {c.name for c in model.columns if c.table is None and self.table.resolve(c.name) is None}
        if wanted := dict.fromkeys(_INSTEAD_OF[name] for name in _INSTEAD_OF if name in absent - written):
            yield f"To use columns other than the default ones, write {' and '.join(wanted)}."
        yield from self._hints_for_names(absent & written)
        if model.strata:
            yield from model.strata.hints(absent)
        for term in model.terms:
            if term.text in absent and term.text in _AS_TERM:
                yield f"For the term, write {_AS_TERM[term.text]}: only a name with a bracket is a function."

    def _hints_for_names(self, absent: set[str]) -> Iterator[str]:
        """For a name that is a column of another table, or a code without its quotes."""
        compared = [
            n.right for n in walk(self.formula) if isinstance(n, ir.Binary) and n.operator in ("==", "!=")
        ]
        for name in sorted(absent):
            if homes := [ir.Member(key, name) for key, table in self.tables.items() if name in table.columns]:
                yield f"For the column of an extra table, write {' or '.join(map(str, homes))}."
            elif ir.Name(name) in compared:
                yield f"If {name} is a value, put it in quotes: {ir.Text(name)}."

    def table_with_id(self, design: Design) -> Table:
        """The data, with a column for the id if the design names none."""
        id = design.model.id
        return id.added_to(self.table) if isinstance(id, ImpliedId) else self.table

    def case_tables(self, design: Design, listed: Sequence[Column] = ()) -> CaseTables | None:
        """The rows of the cases, unless everybody's are to be read. The tables keep what was found."""
        from sccsformula.cases.narrowing import case_tables

        self.sources(design)
        return case_tables(design.model, self.table, self.tables, self.counts_everybody, listed)

    def on_cases(self) -> Request:
        """For work that takes rows of the tables, and reports no attrition."""
        return self.on(self.case_tables(self.design()))

    def on(self, cases: CaseTables | None) -> Request:
        return (
            self
            if cases is None
            else replace(self, table=cases.table, tables={**self.tables, **cases.tables})
        )

    def people(self, design: Design, study_facts: StudyFacts | None = None) -> People:
        cases = None if study_facts else self.case_tables(design)
        model = design.model
        checks = [design.check_rows, *(term.check_rows for term in model.terms)]
        if model.cluster_column:
            checks.append(partial(check_cluster_column, column=model.cluster_column))
        request = self.on(cases)
        sources = request.sources(design, study_facts)
        sources.table = request.table_with_id(design)
        with cases.enrolling(sources) if cases else contextlib.nullcontext():
            strays = derive(sources, model.derivations, model.selection.series_tables, model.needed_parts)
            people = enrol(sources, model.response, model.selection, checks)
            sources.count_strays(strays)
        return design.select(_on_known_days(design, people))

    def plan(self, design: Design, study_facts: StudyFacts | None = None) -> Any:
        people = self.people(design, study_facts)
        if MARK in self.table.columns:
            people.attrition.note(NOTICE)
        if design.uses_first_events_only:
            note_unseen_firsts(people)
        record_warnings(design, people, design_of)
        with one_blas_thread(), naming_likely_causes(people):
            plan = design.plan(people, self.seed)
        if study_facts is None:
            # A cluster does this with its merged attrition, since one more question would repeat the plan.
            warn_of_lost_events(design.model, people.attrition, plan.people.events.count.sum(), design_of)
        note_rows_meant(design.model, people.attrition)
        used = {column.table for column in design.model.columns}
        sources = people.sources
        for table in (sources.table, *(table for name, table in sources.tables.items() if name in used)):
            for note in table.notes:
                people.attrition.note(note)
        return plan


def _on_known_days(design: Design, people: People) -> People:
    """Without the days on which a covariate has no value."""
    known = people
    for term in design.model.find(RowTerm):
        known = term.on_known_days(known)
    if known is people:
        return people
    if design.uses_first_events_only:
        # A later event must not take the place of a first one that had no value.
        first = known.history.time[np.searchsorted(known.history.person, known.events.person)]
        reason = Message("first-events-only", "the design uses first events only")
        known = known.without_events(known.events.time > first, reason)
    return with_events(known, design.model.selection.cases_only, "with known values")


@contextlib.contextmanager
def naming_likely_causes(people: People) -> Iterator[None]:
    """A fault that would have got a warning may make the fit fail instead, and is then the real cause."""
    try:
        yield
    except (ConvergenceError, DataError, LimitError) as error:
        if not (warnings := people.attrition.warnings):
            raise
        if isinstance(error, DataError):
            raise DataError(*error.problems, *warnings) from None
        kind = LimitError if isinstance(error, LimitError) else ConvergenceError
        causes = (phrase("Warning: {warning}", warning=warning) for warning in warnings)
        raise kind(followed_by(*error.messages, *causes, separator="\n")) from None
