"""Planning in passes. A worker stops at a fact that depends on everybody, and the driver settles it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

from sccsformula.cluster.problem import ClusterProblem, ShardProblem, for_everybody, positions_among_all
from sccsformula.cluster.spread import WorkerState, answers, each
from sccsformula.data.attrition import Attrition
from sccsformula.data.facts import Fact, StudyFacts
from sccsformula.data.faulty_rows import added_up, kind_of
from sccsformula.data.people import People
from sccsformula.data.sources import Sources
from sccsformula.designs.base import Design
from sccsformula.designs.estimation import PlanSummary
from sccsformula.designs.request import Request
from sccsformula.errors import DataError, SccsError
from sccsformula.messages import Message


class Question(Exception):
    """A worker's part of a fact, and how the parts make the whole."""

    def __init__(self, key: str, local: Any, merge: Callable[[list[Any]], Any]) -> None:
        super().__init__(key, local, merge)
        self.key, self.local, self.merge = key, local, merge


@dataclass
class ShardFacts(StudyFacts):
    settled: dict[str, Any]
    finished: dict[str, Any]
    # What is wrong with the data so far, since a question can come before that is raised.
    problems: list[Message] = field(default_factory=list)

    def settle(self, key: str, local: Fact, merge: Callable[[list[Fact]], Fact]) -> Fact:
        if key not in self.settled:
            raise Question(key, local, merge)
        return self.settled[key]

    def once(self, key: str, work: Callable[[], Fact]) -> Fact:
        if key not in self.finished:
            self.finished[key] = work()
        return self.finished[key]


class ShardRequest(Request):
    def sources(self, design: Design, study_facts: StudyFacts | None = None) -> Sources:
        assert isinstance(study_facts, ShardFacts)
        return replace(super().sources(design, study_facts), problems=study_facts.problems)

    def people(self, design: Design, study_facts: StudyFacts | None = None) -> People:
        """People are enrolled once, and each pass writes in its own copy of their attrition."""
        assert isinstance(study_facts, ShardFacts)
        people = study_facts.once("people", lambda: Request.people(self, design, study_facts))
        attrition = copy.deepcopy(people.attrition)
        return replace(
            people,
            sources=replace(
                people.sources, study_facts=study_facts, attrition=attrition, problems=study_facts.problems
            ),
        )


class PassReport(NamedTuple):
    """All that leaves a worker after a pass. The summary has no problem, and its matrix no rows."""

    outcome: Question | SccsError | PlanSummary | None = None
    problems: tuple[Message, ...] = ()
    enrolled: bool = False


@dataclass(frozen=True)
class Stage(WorkerState):
    """One shard after some passes. It is plain data, and a pass leaves the stage before it as it was."""

    request: ShardRequest
    facts: dict[str, Any] = field(default_factory=dict)
    finished: dict[str, Any] = field(default_factory=dict)
    report: PassReport = PassReport()
    share: ShardProblem | None = None

    def advanced(self, settled: dict[str, Any]) -> Stage:
        study_facts, share = ShardFacts(self.facts | settled, dict(self.finished)), None
        outcome: Question | SccsError | PlanSummary
        try:
            design = self.request.design()
            plan = self.request.plan(design, study_facts)
            share, matrix = (
                ShardProblem(plan.problem, plan.people.ids),
                replace(plan.matrix, values=None, offset=None),
            )
            outcome = replace(PlanSummary.of(plan, design.model.cluster), matrix=matrix, problem=None)  # type: ignore[arg-type]
        except (Question, SccsError) as stop:
            outcome = stop.with_traceback(None)
        raised = outcome.problems if isinstance(outcome, DataError) else ()
        problems = DataError(*study_facts.problems, *raised).problems
        report = PassReport(outcome, tuple(dict.fromkeys(problems)), "people" in study_facts.finished)
        return Stage(self.request, study_facts.settled, study_facts.finished, report, share)


def plan_shards(client: Any, stages: list[Any], local: Request | None) -> PlanSummary:
    settled: dict[str, Any] | None = {}
    while settled is not None:
        stages = each(client, functools.partial(Stage.advanced, settled=settled), stages)
        reports = answers(client, attrgetter("report"), stages)
        settled = _settle(reports)
    summaries = _summaries(reports)
    shares = each(client, attrgetter("share"), stages)
    initial, linear = answers(client, _shape, shares)[0]
    positions = functools.cache(functools.partial(positions_among_all, client, shares))
    clusters = [summary.clusters for summary in summaries if summary.clusters is not None]
    return replace(
        summaries[0],
        clusters=for_everybody(positions(), clusters) if clusters else None,
        attrition=Attrition.merged([summary.attrition for summary in summaries]),
        problem=ClusterProblem(client, shares, initial, linear, local, positions=positions),
        counts=sum(summary.counts for summary in summaries),  # type: ignore[arg-type]
        loglik_shift=sum(summary.loglik_shift for summary in summaries),
    )


def _shape(share: ShardProblem) -> tuple[Any, int]:
    return share.problem.start(), share.problem.n_linear


def _settle(reports: list[PassReport]) -> dict[str, Any] | None:
    """The answer, if all the shards ask the same question."""
    questions = [report.outcome for report in reports if isinstance(report.outcome, Question)]
    if len(questions) < len(reports) or len({question.key for question in questions}) > 1:
        return None
    return {questions[0].key: questions[0].merge([question.local for question in questions])}


def _summaries(reports: list[PassReport]) -> list[PlanSummary]:
    outcomes = [report.outcome for report in reports]
    for error in outcomes:
        if isinstance(error, SccsError) and not isinstance(error, DataError):
            raise error
    if any(report.problems for report in reports):
        raise _data_error(reports)
    summaries = [outcome for outcome in outcomes if isinstance(outcome, PlanSummary)]
    if len(summaries) < len(reports) or len({tuple(summary.matrix.names) for summary in summaries}) > 1:
        raise SccsError(
            Message(
                "workers-disagree",
                "The workers planned different models. Check that all run this version of sccsformula.",
            )
        )
    return summaries


def _data_error(reports: list[PassReport]) -> DataError:
    # A term that fails skips its questions, and may find problems that other shards have yet to count.
    ahead = any(report.enrolled and isinstance(report.outcome, Question) for report in reports)
    complete = (report.problems[:1] if ahead and report.enrolled else report.problems for report in reports)
    kinds = dict.fromkeys(kind_of(problem) for problems in complete for problem in problems)
    found = [problem for report in reports for problem in report.problems]
    return DataError(*(added_up([own for own in found if kind_of(own) == kind]) for kind in kinds))
