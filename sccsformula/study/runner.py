"""Runs a study file: check all of it, do each step, and only then write."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from sccsformula.errors import UsageError
from sccsformula.parallel import run_jobs
from sccsformula.report.findings import Picture, ReportItem
from sccsformula.report.provenance import Provenance, versions
from sccsformula.report.tables import csv_bytes
from sccsformula.study.located import located
from sccsformula.study.outputs import Outputs
from sccsformula.study.reader import Reader
from sccsformula.study.result import Study
from sccsformula.study.source import read_study
from sccsformula.study.step import Step, Work

FilePath = str | os.PathLike[str]
_MODEL_TABLES = ("estimates", "levels", "attrition")


def run(
    path: FilePath, out: FilePath | None = None, *, workers: int | None = None, client: Any = None
) -> Study:
    """Run a `.sccs` file. With `out`, that folder gets the report, CSV and JSON, and nothing else is written.

    Long work is shared among `workers` processes, or the workers of a Dask `client`.
    """
    runner = Runner(path, out, workers, client)
    return runner.finish([runner.do(step) for step in runner.steps])


class Runner:
    """Making one checks the whole study."""

    def __init__(self, path: FilePath, out: FilePath | None, workers: int | None, client: Any) -> None:
        run_jobs(max, [], workers=workers, client=client)
        study, folder = _path("path", path), None if out is None else _path("out", out)
        self._text, self._reader, self._work = (
            read_study(study),
            Reader(study, client is not None),
            Work(workers, client),
        )
        self._reader.read(self._text)
        self.steps = self._reader.steps
        files = [given.path for given in self._reader.inputs if given.path is not None]
        self._outputs = Outputs(study, folder, files, list(self._table_names()), self._reader.report)
        self._outputs.check()

    def do(self, step: Step) -> ReportItem:
        statement = step.statement
        with located(statement):
            result = step.do(self._work)
        line = statement.span.line if statement.span else 0
        return ReportItem(step.kind, step.subject, step.title, line, str(statement), result, step.tables)

    def finish(self, findings: list[ReportItem]) -> Study:
        study, page = Study(tuple(findings), self._provenance()), None
        if self._reader.report is not None:
            from sccsformula.report.page import render

            page = render(self._reader.title or self._reader.path.stem, findings, study.provenance)
        tables, content = {}, {}
        if self._outputs.out is not None:
            frames = [*_model_tables(study.models), *(t for found in findings for t in found.tables.values())]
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
            yield from (f"{step.kind}-{number}" + f"-{part}" * (part != "table") for part in step.tables)

    def _provenance(self) -> Provenance:
        reader, sources = self._reader, []
        requests = {name: model.request for name, model in reader.scope.models.items() if model.request}
        for given in reader.inputs:
            sources += given.sources(tuple(name for name, r in requests.items() if r.table is given.table))
        return Provenance(reader.path.name, self._text, reader.scope.seed, tuple(sources), versions())


def _path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or not os.fspath(given) or "\0" in os.fspath(given):
        raise UsageError(f"{name} must be the name of a file or folder, not {given!r}.")
    return Path(os.path.expanduser(given))


def _model_tables(models: dict[str, Any]) -> list[pd.DataFrame]:
    from sccsformula.report.tables import attrition_table, estimates_table, levels_table

    return [table(models) for table in (estimates_table, levels_table, attrition_table)] if models else []
