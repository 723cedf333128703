"""What each command does, and on which cores or cluster. Each returns its exit code."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import os
import re
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sccsformula.cli import console, protocol
from sccsformula.cli.arguments import READING
from sccsformula.errors import UsageError
from sccsformula.messages import counted

if TYPE_CHECKING:
    from sccsformula.report.disclosure import Disclosure
    from sccsformula.report.findings import ReportItem
    from sccsformula.study.runner import Runner

_CONNECT_SECONDS = 10
_QUIET_SECONDS = 5


@contextlib.contextmanager
def placed(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the scheduler, or None without one."""
    # Worker processes inherit these, so they too keep Python's warnings to themselves.
    settings = {"PYTHONWARNINGS": "ignore", "MPLBACKEND": "Agg"}
    settings |= {"OMP_NUM_THREADS": str(workers)} if workers else {}
    with (
        _environment(settings),
        contextlib.nullcontext() if scheduler is None else _connect(scheduler) as client,
    ):
        yield client


@contextlib.contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(before)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            '--scheduler needs Dask: pip install "dask[dataframe,distributed]".', code="missing-package"
        ) from None
    if not address.strip():
        raise UsageError(
            "--scheduler takes the address that the Dask scheduler prints as it starts.",
            code="invalid-option",
        )
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise UsageError(f"No Dask scheduler answers at {address}: {error}", code="no-scheduler") from None
    if not client.nthreads():
        client.close()
        raise UsageError(
            f"The Dask scheduler at {address} has no workers. Start some, and try again.", code="no-scheduler"
        )
    return client


def fit(arguments: Namespace) -> int:
    from sccsformula import api

    if not 0 < arguments.level < 1:
        raise UsageError(
            f"--level must lie between 0 and 1, such as 0.95; it is {arguments.level:g}.",
            code="invalid-option",
        )
    if arguments.json and arguments.level != 0.95:
        raise UsageError(
            "--json always holds 95% intervals, so it does not go with --level.", code="conflicting-options"
        )
    if arguments.profile and not arguments.json:
        raise UsageError("--profile adds to the JSON, so it goes with --json.", code="conflicting-options")
    formula, options = api.parse(arguments.formula), _data_options(arguments)
    options |= {"solver": arguments.solver, "vcov": arguments.vcov, "seed": arguments.seed}
    with placed(arguments.workers, arguments.scheduler) as client:
        from sccsformula.report.findings import fit_table
        from sccsformula.results.base import FitBase
        from sccsformula.study.statements.models import with_profiles

        disclosure = _disclosure(arguments.min_count, arguments.round_counts)
        with disclosure.errors() if disclosure else contextlib.nullcontext():
            found = api.fit(formula, arguments.data, **options, client=client)
            result = with_profiles(found, arguments.profile)
        if disclosure:
            result = disclosure.fit(result, arguments.level)
        for warning in result.warnings:
            console.tell(f"Warning: {warning}")
        if arguments.json:
            console.show(result.to_json())
        elif isinstance(result, FitBase):
            console.show(fit_table(result, arguments.level))
        else:
            console.show(replace(result, notes=(), warnings=()).summary())
    for note in result.notes:
        console.tell(f"Note: {note}")
    return 0


def _disclosure(min_count: int | None, round_counts: int | None) -> Disclosure | None:
    """It loads every analysis, which takes longer than a small fit, so only a minimum count pays for it."""
    if not (min_count or round_counts):
        return None
    from sccsformula.report.disclosure import Disclosure

    return Disclosure(min_count, round_counts)


def run(arguments: Namespace) -> int:
    databases = _databases(arguments.database)
    with placed(arguments.workers, arguments.scheduler) as client:
        from sccsformula.study.runner import Runner

        with Runner(
            arguments.study,
            arguments.out,
            arguments.workers,
            client,
            databases,
            arguments.min_count,
            arguments.round_counts,
            values=protocol.set_values(arguments.set),
            dummy=arguments.dummy,
        ) as runner:
            study = runner.write(list(_findings(runner, quietly=arguments.json)))
    for line in (*(f"Wrote {path}" for path in study.files), *(f"Note: {note}" for note in study.notes)):
        console.tell(line)
    if arguments.json:
        console.show(study.to_json())
    return 0


def validate(arguments: Namespace) -> int:
    return protocol.validate(arguments, _databases(arguments.database))


def dummy(arguments: Namespace) -> int:
    return protocol.dummy(arguments)


def _databases(given: list[str]) -> dict[str, str]:
    """No message repeats a place, which may hold a password."""
    places: dict[str, str] = {}
    for each in given:
        name, _, place = each.partition("=")
        if not re.fullmatch(r"[\w.]+", name) or not place:
            raise UsageError("--database takes NAME=PLACE, such as cdm=site.duckdb.", code="invalid-option")
        if name in places:
            raise UsageError(f"--database gives the name {name} twice.", code="invalid-option")
        places[name] = place
    return places


def _findings(runner: Runner, quietly: bool) -> Iterator[ReportItem]:
    """Each is shown as it comes. Once a study has proved long, each step is also announced."""
    from sccsformula.study.results import heading

    started = time.monotonic()
    for number, step in enumerate(runner.steps, start=1):
        if time.monotonic() - started > _QUIET_SECONDS:
            console.tell(f"[{number}/{len(runner.steps)}] {step.title} ...")
        found = runner.do(step)
        text = "" if quietly else found.text
        if not quietly:
            title = heading(
                replace(found, title=f"{found.title} (invented dummy data)") if runner.is_dummy else found
            )
            console.show(f"\n{title}" if number > 1 else title)
        for warning in runner.warnings_of(found):
            if warning not in getattr(text, "warnings", ()):
                console.tell(f"Warning on {found.subject or found.title}: {warning}")
        if not quietly:
            console.show(text)
        for note in found.notes:
            console.tell(f"Note on {found.subject}: {note}")
        yield found


def explain(arguments: Namespace) -> int:
    from sccsformula import api

    options = _data_options(arguments)
    if arguments.data is None and options:
        raise UsageError(
            "--table and the options for reading need DATA after the formula.", code="conflicting-options"
        )
    text, messages = api.explanation(arguments.formula, arguments.data, **options)
    if arguments.json:
        console.show_json({"formula": str(api.parse(arguments.formula)), "text": str(text)}, messages)
    else:
        console.show(text)
    return 0


def rows(arguments: Namespace) -> int:
    from sccsformula import api

    formula, options = api.parse(arguments.formula), _data_options(arguments)

    from sccsformula.cli.row_files import check_destination, file_content
    from sccsformula.designs.split_time import split_time
    from sccsformula.files import write_atomically
    from sccsformula.fitting import make_request

    path, inputs = (
        Path(os.path.expanduser(arguments.out)),
        [arguments.data, *options.get("tables", {}).values()],
    )
    check_destination(path, inputs, arguments.overwrite)
    request = make_request(formula, arguments.data, seed=arguments.seed, **options)
    design = request.design()
    split = split_time(design, request.plan(design))
    content = file_content(split, path)
    # The folder may have changed while the data were cut.
    check_destination(path, inputs, arguments.overwrite)
    write_atomically(path, content)
    for message in split.messages:
        console.tell(f"{message.severity.capitalize()}: {message}")
    if arguments.json:
        written = {"file": str(path), "n_rows": len(split.frame), "columns": list(split.frame)}
        console.show_json(written | {"titles": split.titles, "terms": split.terms}, split.messages)
    else:
        strata = ", and a free level for each stratum" if "stratum" in split.frame else ""
        console.show(f"Wrote {counted(len(split.frame), 'row')} to {path}: {', '.join(split.frame)}.")
        console.show(f"The model is a Poisson regression of events on {split.terms}, with offset{strata}.")
    return 0


def fmt(arguments: Namespace) -> int:
    from sccsformula.files import read_study, write_atomically
    from sccsformula.study.statements import format_study

    prints = not (arguments.write or arguments.check)
    if len(arguments.studies) > 1 and prints and not arguments.json:
        raise UsageError(
            "fmt prints one file. For several, add --write or --check.", code="conflicting-options"
        )
    texts = {name: read_study(Path(name)) for name in arguments.studies}
    tidy = {name: format_study(text, name) for name, text in texts.items()}
    untidy = [
        name for name in texts if tidy[name] != texts[name].removeprefix("\ufeff").replace("\r\n", "\n")
    ]
    for name in [] if prints else untidy:
        if arguments.write:
            text = tidy[name].replace("\n", "\r\n") if "\r\n" in texts[name] else tidy[name]
            write_atomically(Path(name).resolve(), text.encode())
        console.tell(f"{name} {'was laid out anew' if arguments.write else 'would change'}.")
    faults = protocol.faults_of_studies(texts) if arguments.check else []
    protocol.tell_faults(faults)
    if arguments.json:
        files = [{"file": name, "was_tidy": name not in untidy, "text": tidy[name]} for name in texts]
        console.show_json({"files": files}, faults)
    elif prints:
        console.show_file(tidy[arguments.studies[0]])
    return protocol.HAS_ERRORS if faults else int(arguments.check and bool(untidy))


def lsp(arguments: Namespace) -> int:
    if importlib.util.find_spec("pygls") is None:
        message = 'The language server needs pygls. Install it with: pip install "sccsformula[editor]"'
        raise UsageError(message, code="missing-package")
    from sccsformula.editor.server import serve

    serve()
    return 0


def _data_options(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in READING if getattr(arguments, name) is not None}
    options |= {"check_all": True} if arguments.check_all else {}
    for given in arguments.table:
        name, _, file = given.partition("=")
        if not name or not file:
            raise UsageError(
                f"--table takes NAME=FILE, such as air=pm10.csv, not {given!r}.", code="invalid-option"
            )
        if name in options.setdefault("tables", {}):
            raise UsageError(f"--table gives the name {name} twice.", code="invalid-option")
        options["tables"][name] = file
    return options
