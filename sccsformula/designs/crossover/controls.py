"""Drawing controls: for each event, people who were observed on its day and had no event yet."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sccsformula.arrays import Array
from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.data.spans import Spans
from sccsformula.designs.cohort.partial_likelihood import SetRanges
from sccsformula.designs.cohort.set_index import RiskSetIndex, distinct_ranks
from sccsformula.designs.crossover.referents import IndexDays, Referents
from sccsformula.language import ir
from sccsformula.language.arguments import Arguments, items
from sccsformula.language.declarations import Argument
from sccsformula.messages import Count, Message, Safe, counted
from sccsformula.plan.model import Model
from sccsformula.plan.moments import constant_pieces
from sccsformula.terms.kinds import RowTerm
from sccsformula.terms.registry import Term, make_term
from sccsformula.terms.variable import Variable


@dataclass(frozen=True)
class Matching:
    """The terms in whose value, on the index day, a control equals the case."""

    terms: tuple[Term, ...] = ()

    @classmethod
    def read(cls, args: Arguments, node: ir.Node) -> Matching:
        terms = tuple(make_term(item, args.continuous) for item in items(node))
        for term in terms:
            if term.role not in ("covariate", "time") or term.counts_earlier_events:
                raise args.error(
                    f"controls cannot be matched on {term.text}: their exposure must be free to differ "
                    "from the case's. Match on what people are, such as by=[sex, cut(birth_year, [1950])].",
                    term.written,
                )
            term.link(terms)
            args.columns += term.columns
        return cls(terms)

    def as_data(self) -> tuple[object, ...]:
        return tuple(term.as_read for term in self.terms)

    def check_rows(self, sources: Sources) -> None:
        for term in self.terms:
            term.check_rows(sources)

    def on_known_days(self, people: People) -> People:
        for term in self.terms:
            if isinstance(term, RowTerm):
                people = term.on_known_days(people)
        return people

    def variables(self, people: People) -> list[Variable]:
        variables = [term.variable(people) for term in self.terms]
        people.sources.raise_problems()
        for term, variable in zip(self.terms, variables, strict=True):
            if variable.basis or variable.smooth or variable.points is not None:
                raise term.error(
                    Message(
                        "invalid-in-design",
                        "controls(): {term} is a curve, and people are matched in groups. Give it cuts.",
                        term=Safe(term.text),
                    )
                )
        return variables


class Candidates(NamedTuple):
    """All that a draw needs, which a cluster gathers. `values` have a column for each term of `by=`."""

    ids: Array
    # The time in which each person can be a control.
    spans: Spans
    span_values: Array
    cases: IndexDays
    case_values: Array

    @classmethod
    def merged(cls, parts: list[Candidates]) -> Candidates:
        """With people in the order of their ids, as on one machine, so that a seed draws the same."""
        import pandas as pd

        from sccsformula.data.table import load_table

        everybody = pd.concat([pd.Series(part.ids) for part in parts if len(part.ids)], ignore_index=True)
        number, ids = load_table({"id": everybody}).labels("id")
        numbers = np.split(number.astype(np.int64), np.cumsum([len(part.ids) for part in parts])[:-1])

        def in_order(tables: list[tuple[Array, ...]]) -> list[Array]:
            renumbered = ((own[person], *rest) for own, (person, *rest) in zip(numbers, tables, strict=True))
            columns = list(map(np.concatenate, zip(*renumbered, strict=True)))
            order = np.argsort(columns[0], kind="stable")
            return [column[order] for column in columns]

        *spans, span_values = in_order([(*part.spans, part.span_values) for part in parts])
        *cases, case_values = in_order([(*part.cases, part.case_values) for part in parts])
        return cls(np.asarray(ids), Spans(*spans), span_values, IndexDays(*cases), case_values)

    def drawn(self, size: int, referents: Referents, seed: int) -> tuple[Array, Array]:
        """Up to `size` different people for each of `cases`, as (case, person)."""
        level = np.zeros(len(self.span_values) + len(self.case_values), dtype=np.int64)
        for column in np.concatenate([self.span_values, self.case_values]).T:
            distinct, code = np.unique(column, return_inverse=True)
            level = np.unique(level * len(distinct) + code, return_inverse=True)[1]
        span_level, case_level = np.split(level, [len(self.span_values)])
        sets = RiskSetIndex.of(case_level, self.cases.time)
        own = sets.of_events(case_level, self.cases.time)
        first, last = sets.ranges(span_level, self.spans.start, self.spans.stop)
        used = last > first
        ranges = SetRanges(first[used], last[used], len(sets.keys))
        available = ranges.over_rows(np.ones(used.sum())).astype(np.int64)[own]
        referents.require_memory(np.minimum(available, size).sum())
        case, rank = distinct_ranks(available, size, np.random.default_rng(seed))
        person = self.spans.person[used][ranges.member(own[case], rank)]
        order = np.lexsort((person, case))
        return case[order], person[order]


@dataclass(frozen=True)
class Controls:
    size: int
    matching: Matching
    # False keeps to the people who never have the event.
    takes_later_cases: bool = True
    arguments: ClassVar = (
        Argument("m", "count", "The controls for each event.", positional=True),
        Argument(
            "by", "terms", "What a control shares with the case, such as sex.", None, read=Matching.read
        ),
    )

    @classmethod
    def of(cls, model: Model) -> Controls:
        return model.parts.read_call(
            model.parts.calls["controls"],
            lambda args: cls(args["m"], args["by"] or Matching()),
            cls.arguments,
        )

    def describe(self) -> str:
        terms = " and ".join(term.text for term in self.matching.terms)
        return (
            f"Each event's day also goes to {counted(self.size, 'control')}, drawn from the people"
            f"{f' with the same {terms}' if terms else ''} who were observed on it and had no event yet."
        )

    def draw(
        self, people: People, first_event: Array, cases: IndexDays, referents: Referents, seed: int
    ) -> IndexDays:
        """The controls among these people. Each is asked for the referents that their case has."""
        from sccsformula.data.table import match_labels

        facts, local = people.study_facts, self._candidates(people, first_event, cases)
        study = facts.settle("candidates for controls", local, Candidates.merged)
        case, person = facts.once("controls", lambda: study.drawn(self.size, referents, seed))
        if short := int((np.bincount(case, minlength=len(study.cases.time)) < self.size).sum()):
            people.attrition.note(
                Message(
                    "few-controls",
                    "{events} had fewer than {wanted:,} possible controls, and took any that there were.",
                    events=Count(short, "event"),
                    wanted=Safe(self.size),
                )
            )
        if study is not local:
            person = match_labels(study.ids, local.ids)[person]
        return study.cases.take(case)._replace(person=person).take(person >= 0)

    def _candidates(self, people: People, first_event: Array, cases: IndexDays) -> Candidates:
        clock, variables = people.clock, self.matching.variables(people)
        until = np.nextafter(first_event, -np.inf) if clock.continuous else first_event - 1
        if not self.takes_later_cases:
            until = np.where(np.isfinite(first_event), -np.inf, until)
        spans = people.spells._replace(
            stop=np.minimum(people.spells.stop, clock.times(until)[people.spells.person])
        )
        pieces = constant_pieces(people, variables, spans.take(spans.stop > spans.start))

        def values(person: Array, time: Array) -> Array:
            columns = [variable.at(people, person, time) for variable in variables]
            return np.array(columns, dtype=float).reshape(len(variables), len(person)).T

        return Candidates(
            people.ids,
            Spans(pieces.person, pieces.start, pieces.stop),
            values(pieces.person, pieces.moment),
            cases,
            values(cases.person, cases.time),
        )


def first_event_times(people: People) -> Array:
    """Each person's first known event, observed or not; infinite for somebody who has none."""
    first = np.full(len(people), np.inf)
    for events in filter(None, (people.history, people.unobserved)):
        np.minimum.at(first, events.person, events.time)
    return first
