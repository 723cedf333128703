"""Runs a study file: check all of it, do each step, and only then write."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from sccsformula.data.invented import MARK, NOTICE, marked_table, with_notice
from sccsformula.errors import SccsWarning, UsageError
from sccsformula.files import read_study
from sccsformula.messages import Message, Safe, as_messages, phrase, preceded_by, restated
from sccsformula.network.screen import Screen
from sccsformula.parallel import check_placement
from sccsformula.passwords import without_password
from sccsformula.plots.canvas import stamped
from sccsformula.report.disclosure import Disclosure, Excerpt, check_rule, is_jackknifed
from sccsformula.report.findings import Picture, ReportItem
from sccsformula.report.provenance import InputRecord, Provenance, versions
from sccsformula.report.tables import attrition_table, estimates_table, levels_table
from sccsformula.results.base import Result
from sccsformula.study.outputs import Outputs, is_word
from sccsformula.study.results import Study
from sccsformula.study.scope import Scope
from sccsformula.study.statements.settings import RoundCountsStatement
from sccsformula.study.step import Release, Step, Work, located
from sccsformula.study.validation import check_places, prepare_study
from sccsformula.tables.delimited import csv_bytes

FilePath = str | os.PathLike[str]
_MODEL_TABLES = {"estimates": estimates_table, "levels": levels_table, "attrition": attrition_table}


def run(
    path: FilePath,
    out: FilePath | None = None,
    *,
    workers: int | None = None,
    client: Any = None,
    databases: Mapping[str, Any] | None = None,
    min_count: int | None = None,
    round_counts: int | None = None,
    values: Mapping[str, Any] | None = None,
    dummy: bool = False,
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
    databases : dict, optional
        The place of each database that the study names: a folder, a file, a URL or a connection.
    min_count : int, optional
        Withhold smaller counts, and whatever could reveal them, from the result and from every file.
    round_counts : int, optional
        Show the counts that are not small, and person-time, as multiples of this. It is a minimum count too.
    values : dict, optional
        Values in place of the study's lets, such as `{"w": 42}`. They are recorded in the provenance.
    dummy : bool
        Run on invented data, and open none of the study's files and databases. Every output says so.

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
    with Runner(
        path, out, workers, client, databases, min_count, round_counts, values=values, dummy=dummy
    ) as runner:
        return runner.write([runner.do(step) for step in runner.steps])


class Runner:
    """Making one checks the whole study: everything that can be wrong without a fit is found then."""

    def __init__(
        self,
        path: FilePath,
        out: FilePath | None,
        workers: int | None,
        client: Any,
        databases: Mapping[str, Any] | None = None,
        min_count: int | None = None,
        round_counts: int | None = None,
        *,
        values: Mapping[str, Any] | None = None,
        dummy: bool = False,
        text: str | None = None,
        frames: Mapping[str, Any] | None = None,
    ) -> None:
        """A notebook gives `text` in place of a file at `path`, and the `frames` that it names."""
        check_placement(workers, client)
        check_rule(min_count, round_counts)
        study, folder = _path("path", path), None if out is None else _path("out", out)
        if databases is not None and not isinstance(databases, Mapping):
            message = 'databases maps the names in the study to places: databases={"cdm": place}.'
            raise UsageError(message, code="invalid-option")
        self._path, self._text = study, read_study(study) if text is None else text
        prepared = prepare_study(
            self._text,
            study,
            has_cluster=client is not None,
            min_count=min_count,
            places=databases or {},
            values={} if values is None else values,
            is_dummy=dummy,
            frames=frames or {},
        )
        self._scope, self.steps = prepared.scope, prepared.steps
        if self._scope.faults:
            raise self._scope.faults[0]
        check_places(self._scope)
        self._round_counts = _step_of_rounding(self._scope, round_counts)
        rule = self._scope.min_count, self._round_counts
        self._disclosure = Disclosure(*rule) if any(rule) else None
        self._work = Work(workers, client, self._disclosure, folder)
        self._warnings: dict[ReportItem, list[Message]] = {}
        try:
            with self._disclosure.errors() if self._disclosure else contextlib.nullcontext():
                for check in self._scope.data_checks:
                    check()
            if not self.steps:
                raise prepared.nothing_to_run()
            # Tables that `dummy` wrote stay dummy data, in any run.
            has_mark = any(MARK in given.opened.table.columns for given in self._scope.inputs)
            self.is_dummy = bool(dummy or has_mark or self._scope.pools_dummy)
            if self.is_dummy:
                self._work.journal_folder = None
            self._outputs = Outputs(
                study, folder, self._input_paths(), self._table_names(), self._scope.reports, self.is_dummy
            )
            self._outputs.check()
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._scope.close()

    def _stamping(self) -> contextlib.AbstractContextManager[None]:
        return stamped("INVENTED DUMMY DATA" if self.is_dummy else "")

    def do(self, step: Step) -> ReportItem:
        with warnings.catch_warnings(record=True) as raised, self._stamping():
            warnings.simplefilter("always", SccsWarning)
            found = self._released(step, self._disclosure) if self._disclosure else self._found(step)
        if self.is_dummy:
            found = replace(found, result=with_notice(found.result))
        if hasattr(step.statement, "name"):
            self._work.shown[step.subject] = found.result
        self._warnings[found] = self._new_warnings(found, raised)
        for each in [] if self._disclosure else raised:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        for text in self._warnings[found] if self._disclosure else []:
            warnings.warn(text, SccsWarning, stacklevel=2)
        return found

    def warnings_of(self, found: ReportItem) -> list[Message]:
        return self._warnings[found]

    def _new_warnings(self, found: ReportItem, raised: Sequence[warnings.WarningMessage]) -> list[Message]:
        """A result's own warnings. One that keeps none, as a sweep, has those that it was first to raise."""
        if isinstance(found.result, Result) and (own := getattr(found.result, "warnings", ())):
            return list(as_messages(own, "warning"))
        if found.kind in ("model", "additive"):
            return []
        given = [each.message.message for each in raised if isinstance(each.message, SccsWarning)]
        # A loss of events is raised too, but is no sign of a wrong number.
        given = [warning for warning in given if warning.code != "events-lost"]
        given = list(map(self._disclosure.text, given)) if self._disclosure else given
        told = {message for old, own in self._warnings.items() for message in (*own, *old.notes)}
        return [warning for warning in dict.fromkeys(given) if warning not in told]

    def _found(self, step: Step) -> ReportItem:
        with located(step.statement):
            return _item(step, step.do(self._work))

    def _released(self, step: Step, disclosure: Disclosure) -> ReportItem:
        """The step's finding as it may be shown under a minimum count."""
        if step.release is Release.NOTHING or (
            step.release is Release.IF_ROUNDED and not disclosure.rounding
        ):
            return _item(step, disclosure.left_out(step.tables))
        if any(disclosure.is_too_small(self._work.fits[name]) for name in step.models):
            return _item(step, disclosure.left_out(step.tables, "a model rests on too few cases"))
        with contextlib.nullcontext() if step.release is Release.WHOLE else disclosure.errors(UsageError):
            found = self._found(step)
        if step.release is Release.WHOLE:
            return found
        has_t_intervals = step.is_jackknifed or any(
            is_jackknifed(self._work.fits[name]) for name in step.models
        )
        if isinstance(found.result, Screen):
            return replace(found, result=disclosure.screen(found.result, has_t_intervals))
        if found.kind != "model":
            return replace(
                found, result=disclosure.excerpt(found.tables, found.result, step.keys, has_t_intervals)
            )
        shared = disclosure.fit(found.result)
        return replace(found, result=shared, kind="additive" if isinstance(shared, Excerpt) else "model")

    def write(self, findings: list[ReportItem]) -> Study:
        warned = tuple(
            _of_step(step, warning)
            for step, found in zip(self.steps, findings, strict=True)
            for warning in self._warnings[found]
        )
        study = Study(
            tuple(findings),
            self._provenance(),
            notes=(NOTICE,) if self.is_dummy else (),
            warnings=warned,
            min_count=self._disclosure.least if self._disclosure else None,
            round_counts=self._round_counts,
        )
        reports, figures = self._reports(study) if self._scope.reports else ([], {})
        tables, content = {}, {}
        if self._outputs.out is not None:
            tables = {
                name: csv_bytes(marked_table(table) if self.is_dummy else table)
                for name, table in self._tables(study)
            }
            content = study.to_dict()
        files = self._outputs.write(reports, figures, tables, content)
        for journal in self._work.journals:
            journal.unlink(missing_ok=True)
        return replace(study, files=tuple(files), notes=(*study.notes, *self._notes(study, files)))

    def _reports(self, study: Study) -> tuple[list[bytes], dict[str, bytes]]:
        """The file of each report, and each figure as a vector drawing, by its number."""
        from sccsformula.report import web, word
        from sccsformula.report.paper import paper

        scope = self._scope
        title = ("Dummy data: " if self.is_dummy else "") + (scope.title or self._path.stem)
        with self._stamping():
            document = paper(title, study.findings, study.provenance, scope.prose, scope.labels)
        writers = [word.word_bytes if is_word(report) else web.page_bytes for report in scope.reports]
        return [write(document) for write in writers], {own.number: own.image.svg for own in document.figures}

    def _notes(self, study: Study, files: Sequence[Path]) -> Iterator[Message]:
        caution = phrase(" It may hold small counts: do not share it.") if self._disclosure else ""
        for path in self._outputs.left_over(files):
            yield Message(
                "file-left-over",
                "{file} is left from an earlier run.{_caution}",
                file=Safe(path),
                _caution=caution,
            )
        if self._disclosure and self._outputs.out is not None:
            for path in sorted(self._outputs.out.glob("screen-*.jsonl")):
                yield Message(
                    "file-left-over",
                    "{file} is the progress of another screen.{_caution}",
                    file=Safe(path),
                    _caution=caution,
                )
        if not self._scope.reports and any(isinstance(found.result, Picture) for found in study.findings):
            yield Message(
                "no-report", 'Plots are shown in a report, and this study has none. Add: report "study.html"'
            )

    def _tables(self, study: Study) -> Iterator[tuple[str, pd.DataFrame]]:
        if study.models:
            yield from ((name, table(study.models)) for name, table in _MODEL_TABLES.items())
        for names, found in zip(self._names_by_step(), study.findings, strict=True):
            yield from ((names[part], table) for part, table in found.tables.items())

    def _table_names(self) -> list[str]:
        of_models = list(_MODEL_TABLES) if any(step.kind == "model" for step in self.steps) else []
        return of_models + [name for names in self._names_by_step() for name in names.values()]

    def _names_by_step(self) -> Iterator[dict[str, str]]:
        """No name from the study's text becomes part of a file's name."""
        for position, step in enumerate(self.steps, start=1):
            stem = f"{step.kind}-{sum(earlier.kind == step.kind for earlier in self.steps[:position])}"
            yield {part: stem if part == "table" else f"{stem}-{part}" for part in step.tables}

    def _input_paths(self) -> list[Path]:
        scope = self._scope
        places = (place for place in scope.places.values() if isinstance(place, str | os.PathLike))
        databases = [
            Path(os.path.expanduser(place)) for place in places if os.path.exists(os.path.expanduser(place))
        ]
        paths = (given.opened.path for given in scope.inputs)
        return [*filter(None, paths), *scope.files.values(), *databases]

    def _provenance(self) -> Provenance:
        scope, sources = self._scope, []
        for given in scope.inputs:
            sources += given.opened.sources(
                tuple(name for name, own in scope.models.items() if own.data is given)
            )
        for name, path in scope.files.items():
            digest = None if scope.is_dummy else hashlib.sha256(path.read_bytes()).hexdigest()
            sources.append(InputRecord("of results", name, scope.is_dummy, None, digest, ()))
        if self._disclosure is not None:
            sources = [source._replace(rows=None) for source in sources]
        text = re.sub("#.*", lambda comment: without_password(comment[0]), self._text)
        values = tuple((name, without_password(value)) for name, value in scope.replaced.items())
        return Provenance(
            self._path.name, text, scope.seed, tuple(sources), versions(), values, self.is_dummy
        )


def _step_of_rounding(scope: Scope, of_site: int | None) -> int | None:
    """Counts are multiples of both the study's step and the site's."""
    steps = [own.value for own in scope.statements if isinstance(own, RoundCountsStatement)]
    return math.lcm(*steps, of_site or 1) if steps else of_site


def _item(step: Step, result: Any) -> ReportItem:
    line = step.statement.span.line if step.statement.span else 0
    return ReportItem(
        step.kind, step.subject, step.title, line, str(step.statement), result, step.tables, step.section
    )


def _of_step(step: Step, warning: Message) -> Message:
    """With the step's title, and its place in the study unless the warning has one there."""
    span = step.statement.span
    titled = preceded_by(warning, phrase("{title}: ", title=Safe(step.title)))
    return titled if span is None or span.shares_text_with(warning.span) else restated(titled, span=span)


def _path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or not os.fspath(given) or "\0" in os.fspath(given):
        raise UsageError(
            f"{name} must be the name of a file or folder, not {given!r}.", code="invalid-file-name"
        )
    return Path(os.path.expanduser(given))
