"""The commands for a study that has no data yet: `validate` and `dummy`."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sccsformula.cli import console
from sccsformula.errors import FormulaError, UsageError
from sccsformula.messages import Message, counted

HAS_ERRORS = 2


def set_values(given: list[str]) -> dict[str, Any]:
    from sccsformula.study.replacements import Typed

    values: dict[str, Any] = {}
    for each in given:
        name, _, value = (part.strip() for part in each.partition("="))
        if not name or not value:
            raise UsageError("--set takes NAME=VALUE, such as w=42.", code="invalid-option")
        if name in values:
            raise UsageError(f"--set gives the name {name} twice.", code="invalid-option")
        values[name] = Typed(value)
    return values


def tell_faults(faults: Iterable[Message]) -> None:
    for fault in faults:
        console.tell(f"{fault.severity.capitalize()}: {FormulaError(fault, fault.span)}")


def faults_of_studies(texts: dict[str, str]) -> list[Message]:
    """For `fmt --check`, to which a file that has nothing to run yet is as good as any."""
    from sccsformula.study.validation import prepare_study

    faults = (fault for name, text in texts.items() for fault in prepare_study(text, Path(name)).messages)
    return [fault for fault in faults if fault.code not in ("nothing-to-run", "no-data")]


def validate(arguments: Namespace, databases: dict[str, str]) -> int:
    from sccsformula.files import read_study
    from sccsformula.study.data_request import DataRequest
    from sccsformula.study.validation import faults_in_data, prepare_study

    if (databases or arguments.min_count) and not arguments.data:
        raise UsageError("--database and --min-count go with --data.", code="conflicting-options")
    path = Path(os.path.expanduser(arguments.study))
    settings = {"values": set_values(arguments.set), "places": databases, "min_count": arguments.min_count}
    study = prepare_study(read_study(path), path, **settings)
    faults = (*study.messages, *(faults_in_data(study.scope) if arguments.data else ()))
    request = DataRequest.of(study.scope)
    errors = sum(fault.severity == "error" for fault in faults)
    tell_faults(faults)
    if arguments.json:
        console.show_json({"valid": not errors, "checked_data": arguments.data} | request.to_dict(), faults)
    elif request.tables or request.results or not errors:
        console.show(str(request))
    if errors:
        left_out = " The data request leaves out the statements that have one." if study.messages else ""
        console.tell(f"{path} has {counted(errors, 'error')}.{left_out}")
    else:
        console.tell(
            f"{path} has no fault" + (", nor have its data." if arguments.data else ". No data were read.")
        )
    return HAS_ERRORS if errors else 0


def dummy(arguments: Namespace) -> int:
    from sccsformula.study.dummy_files import write_dummy_tables

    if not arguments.out:
        raise UsageError("--out takes the name of a folder.", code="invalid-file-name")
    study, out = (Path(os.path.expanduser(name)) for name in (arguments.study, arguments.out))
    written = write_dummy_tables(study, out, set_values(arguments.set))
    if arguments.json:
        files = [{"file": str(path), "n_rows": rows} for path, rows in written.rows.items()]
        console.show_json({"dummy": True, "files": files}, written.notes)
    for path, rows in {} if arguments.json else written.rows.items():
        console.show(f"Wrote {counted(rows, 'invented row')} to {path}")
    for note in written.notes:
        console.tell(f"Note: {note}")
    return 0
