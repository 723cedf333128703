"""Runs a study file: check all of it, do each step, and only then write."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sccsformula.errors import FormulaError, UsageError
from sccsformula.files import read_study
from sccsformula.parallel import check_placement
from sccsformula.report.findings import Picture, ReportItem
from sccsformula.report.provenance import Provenance, versions
from sccsformula.report.tables import attrition_table, csv_bytes, estimates_table, levels_table
from sccsformula.study.outputs import Outputs
from sccsformula.study.results import Study
from sccsformula.study.scope import Scope
from sccsformula.study.statements import parse_study
from sccsformula.study.step import Step, StudyStatement, Work, located

FilePath = str | os.PathLike[str]
_MODEL_TABLES = {"estimates": estimates_table, "levels": levels_table, "attrition": attrition_table}


def run(
    path: FilePath, out: FilePath | None = None, *, workers: int | None = None, client: Any = None
) -> Study:
    """Check a `.sccs` study file, run it, and write its outputs.

    Parameters
    ----------
    path : str or path
        The study. The files that it names are found from its folder.
    out : str or path, optional
        A folder for the report, CSV and JSON; nothing is written elsewhere. Without it, only the report is.
    workers : int, optional
        Processes that share repeated fits. By default, work that proves long spreads to all cores.
    client : dask.distributed.Client, optional
        A cluster to use instead.

    Returns
    -------
    Study
        With the fits in `models`, the other statements' `results(kind)`, and the `files` written.

    Examples
    --------
    >>> with open("short.sccs", "w") as file:
    ...     print('data "vaccine.csv"', "model m = event ~ expo(0:28) | case(id)", sep="\\n", file=file)
    >>> list(sf.run("short.sccs").models["m"].coef.index)
    ['expo[0:28]']
    """
    runner = Runner(path, out, workers, client)
    return runner.write([runner.do(step) for step in runner.steps])


class Runner:
    """Making one checks the whole study: everything that can be wrong without a fit is found then."""

    def __init__(self, path: FilePath, out: FilePath | None, workers: int | None, client: Any) -> None:
        check_placement(workers, client)
        study, folder = _path("path", path), None if out is None else _path("out", out)
        self._text = read_study(study)
        self._work = Work(workers, client)
        statements = parse_study(self._text, study)
        _check_unique(statements)
        self._scope = Scope(study, statements, has_cluster=client is not None)
        for statement in statements:
            statement.declare(self._scope)
        self.steps = [step for statement in statements if (step := statement.prepare(self._scope))]
        if not self.steps:
            raise UsageError(
                f"{study} has nothing to run. Add a model: model m = event ~ expo(0:14) | case(id)"
            )
        files = [given.path for given in self._scope.inputs if given.path is not None]
        self._outputs = Outputs(study, folder, files, list(self._table_names()), self._scope.report)
        self._outputs.check()

    def do(self, step: Step) -> ReportItem:
        statement = step.statement
        with located(statement):
            result = step.do(self._work)
        line = statement.span.line if statement.span else 0
        return ReportItem(step.kind, step.subject, step.title, line, str(statement), result, step.tables)

    def write(self, findings: list[ReportItem]) -> Study:
        study, page = Study(tuple(findings), self._provenance()), None
        if self._scope.report is not None:
            from sccsformula.report.page import render

            page = render(self._scope.title or self._scope.path.stem, findings, study.provenance)
        tables, content = {}, {}
        if self._outputs.out is not None:
            frames = [table(study.models) for table in _MODEL_TABLES.values()] if study.models else []
            frames += [table for found in findings for table in found.tables.values()]
            tables = dict(zip(self._table_names(), map(csv_bytes, frames), strict=True))
            content = study.to_dict()
        files = self._outputs.write(page, tables, content)
        notes = [f"{path} is left from an earlier run." for path in self._outputs.left_over(files)]
        if page is None and any(isinstance(found.result, Picture) for found in findings):
            notes.append('Plots are shown in a report, and this study has none. Add: report "study.html"')
        return replace(study, files=tuple(files), notes=tuple(notes))

    def _table_names(self) -> Iterator[str]:
        """No name from the study's text becomes part of a file's name."""
        if any(step.kind == "model" for step in self.steps):
            yield from _MODEL_TABLES
        for position, step in enumerate(self.steps, start=1):
            number = sum(earlier.kind == step.kind for earlier in self.steps[:position])
            for part in step.tables:
                yield f"{step.kind}-{number}" if part == "table" else f"{step.kind}-{number}-{part}"

    def _provenance(self) -> Provenance:
        scope, sources = self._scope, []
        requests = {name: model.request for name, model in scope.models.items() if model.request}
        for given in scope.inputs:
            sources += given.sources(tuple(name for name, r in requests.items() if r.table is given.table))
        return Provenance(scope.path.name, self._text, scope.seed, tuple(sources), versions())


def _path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or not os.fspath(given) or "\0" in os.fspath(given):
        raise UsageError(f"{name} must be the name of a file or folder, not {given!r}.")
    return Path(os.path.expanduser(given))


def _check_unique(statements: Sequence[StudyStatement]) -> None:
    unique = [statement for statement in statements if statement.is_unique]
    for position, statement in enumerate(unique):
        if type(statement) in map(type, unique[:position]):
            message = f"A study has one {statement.word()}, which covers all of it, and this is a second."
            raise FormulaError(message, statement.span)
